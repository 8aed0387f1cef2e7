"""The modified signed root, which is the small-sample correction of the parametric fitters."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import elsurv
from elsurv._parametric.quantities import TargetQuantities
from elsurv.exceptions import UnboundedWarning
from tests import agreement, properties
from tests.support import ARMS, CHI2, SMALL, TEN, E, T, limits_of, quiet, two_groups


def test_weibull_quantile():
    fitter = elsurv.ParametricLRFitter(**SMALL).fit([2, 3, 5, 8, 9] + [10] * 5, [1] * 5 + [0] * 5)
    np.testing.assert_allclose(fitter.quantile_interval(0.1).iloc[0], [2.9059, 0.2807, 5.7714], atol=1e-4)


@quiet
@pytest.mark.seeds(6)
def test_past_a_landmark_the_order_of_the_rows_does_not_matter(seed):
    rng = np.random.default_rng(seed)
    time, died = 1 + rng.weibull(1.2, 12), rng.random(12) < 0.8
    found = [
        elsurv.ParametricLRFitter(landmark=1).fit(time[order], died[order]).quantile_interval(0.5)
        for order in (np.arange(12), rng.permutation(12))
    ]
    assert_allclose(*found, rtol=1e-6)


@pytest.mark.parametrize("censored", [[], [2, 5, 8]])
def test_cutting_rows_in_two_changes_no_parametric_limit(censored):
    time, died = TEN["durations"], ~np.isin(np.arange(10), censored)
    cut = {
        "durations": np.r_[time / 2, time],
        "events": np.r_[np.zeros(10), died],
        "entry": np.r_[np.zeros(10), time / 2],
    }
    whole, pieces = elsurv.ParametricLRFitter().fit(time, died), elsurv.ParametricLRFitter().fit(**cut)
    assert_allclose(pieces.interval(), whole.interval(), rtol=1e-5)
    joint = {"Intercept": 1.5, "sigma": 1}
    plain = elsurv.ParametricLRFitter(**CHI2).fit(time, died).test(joint).test_statistic
    for fitter in (whole, pieces):
        assert fitter.test(joint).test_statistic == pytest.approx(plain / (1 + 2 / np.sqrt(10 * died.sum())))


def test_rows_that_are_cut_at_one_time_are_joined_by_their_covariates():
    x = np.sin(np.arange(10.0))
    cut = {
        "durations": np.r_[np.full(10, 0.5), TEN["durations"]],
        "events": np.r_[np.zeros(10), TEN["events"]],
        "entry": np.repeat([0, 0.5], 10),
    }
    whole, pieces = elsurv.ParametricLRFitter().fit(**TEN, X=x), elsurv.ParametricLRFitter().fit(**cut, X=np.tile(x, 2))
    assert_allclose(pieces.interval(), whole.interval(), rtol=1e-5)


@pytest.mark.parametrize(("family", "seed"), [("parametric", 459), ("two populations", 870)])
def test_nor_where_the_correction_is_large(family, seed):
    assert properties.faults(family, seed) == (False, [])


@pytest.mark.parametrize(
    ("family", "seed"),
    [*(("parametric", seed) for seed in (2013, 2096, 2199, 2385)), ("two populations", 2040)],
)
@pytest.mark.slow
def test_limits_agree_with_their_tests_where_the_modified_root_breaks_down(family, seed):
    _, fitter, rows = properties.problem(family, seed)
    for name, row in agreement.fitted(fitter, rows).interval().iterrows():
        for limit in filter(np.isfinite, row[["lower", "upper"]]):
            assert fitter.test({name: limit}).p_value == pytest.approx(0.05, rel=1e-4)


def test_the_corrected_p_value_falls_steadily_where_q_passes_through_zero():
    _, fitter, rows = properties.problem("parametric", 2013)
    agreement.fitted(fitter, rows)
    p = [fitter.test({"Intercept": value}).p_value for value in np.linspace(1.2, -0.4, 33)]
    assert (np.diff(p) < 0).all() and (np.diff(p) > -0.03).all()


@pytest.mark.parametrize("cut", [None, 3.0, 3.65, 4.4])
def test_two_kinds_of_subject_are_too_few_for_the_modified_root(cut):
    rows = {"durations": [5, 7], "events": [1, 0], "weights": [2, 2]}
    expected = elsurv.ParametricLRFitter(**CHI2).fit(**rows).interval()
    if cut:
        rows = {"durations": [cut, 5, 7], "events": [0, 1, 0], "weights": [2, 2, 2], "entry": [0, cut, 0]}
    assert_allclose(elsurv.ParametricLRFitter().fit(**rows).interval(), expected, rtol=1e-5)


@pytest.mark.parametrize(("copies", "is_corrected"), [(714, True), (715, False)])
def test_the_modified_root_is_dropped_at_five_thousand_failures(copies, is_corrected):
    rows = TEN | {"weights": np.full(10, copies)}
    default, plain, small = (elsurv.ParametricLRFitter(**own).fit(**rows).interval() for own in ({}, CHI2, SMALL))
    pd.testing.assert_frame_equal(default, small if is_corrected else plain)
    assert 0 < (small - plain).abs().max().max() < 0.01 * (plain["upper"] - plain["lower"]).min()


@pytest.mark.parametrize(("rare", "is_corrected"), [(1, True), (2000, False)])
def test_but_not_for_a_level_or_a_group_with_fewer(rare, is_corrected):
    rows = {name: np.tile(column, 2) for name, column in TEN.items()} | {"weights": np.repeat([2000, rare], 10)}
    for kind, name in ((elsurv.ParametricLRFitter, "X"), (elsurv.TwoSampleParametricLRFitter, "groups")):
        default, plain, small = (
            kind(**own).fit(**rows, **{name: np.repeat([0, 1], 10)}).interval() for own in ({}, CHI2, SMALL)
        )
        pd.testing.assert_frame_equal(default, small if is_corrected else plain)


def test_two_populations_sum_each_groups_modified_root_at_the_plain_constrained_fit():
    samples = [{"durations": T, "events": E}, TEN]
    default, plain = ([elsurv.ParametricLRFitter(**own).fit(**rows) for rows in samples] for own in ({}, CHI2))

    def total(fitters, log_scale):
        """Add up the groups' statistics, where the second's scale is twice the first's."""
        first, second = fitters
        tests = first.test({"Intercept": log_scale}), second.test({"Intercept": log_scale + np.log(2)})
        return sum(test.test_statistic for test in tests)

    best = optimize.minimize_scalar(lambda log_scale: total(plain, log_scale), (1.5, 2), tol=1e-9).x
    fitter = elsurv.TwoSampleParametricLRFitter(quantile=1 - np.exp(-1)).fit(**two_groups(*samples))
    assert fitter.test(2).test_statistic == pytest.approx(total(default, best), rel=1e-5)
    for limit in limits_of(fitter):
        assert fitter.test(limit).p_value == pytest.approx(0.05, rel=1e-4)


@quiet
def test_a_constrained_maximum_at_infinity_is_tested_by_the_plain_root():
    # Past a landmark, a log-logistic law whose intercept falls without end is a Pareto law with index 1 / sigma.
    times, events = np.array([2.0, 1, 4, 1]), np.array([0, 1, 0, 1])
    fitter = elsurv.ParametricLRFitter("loglogistic", landmark=0.5, calibration="small_sample").fit(times, events)
    upper = fitter.interval().loc["sigma", "upper"]
    for sigma in (upper, 500):
        pareto = -events @ np.log(sigma * times) - np.log(times / 0.5).sum() / sigma
        assert fitter.test({"sigma": sigma}).test_statistic == pytest.approx(2 * (fitter.log_likelihood_ - pareto))
    assert fitter.test({"sigma": upper}).p_value == pytest.approx(0.05)


@quiet
def test_a_parametric_group_with_no_failures_warns_and_a_stopped_test_has_its_own_root():
    with pytest.warns(UnboundedWarning, match="does not exist"):
        elsurv.ParametricLRFitter().fit(T, E * ARMS, X=ARMS)

    def bound(last, **more):
        fitter = elsurv.ParametricLRFitter(**SMALL).fit([2, 3, 5, 8, 9, last, last], [1] * 5 + [0] * 2, **more)
        return fitter.interval().loc["sigma", "upper"]

    assert bound(9, entry=[0] * 7) == pytest.approx(bound(9))
    assert (
        bound(9.0001) == pytest.approx(bound(9, entry=[0] * 6 + [1e-6]), rel=1e-3) != pytest.approx(bound(9), rel=1e-2)
    )


@quiet
def test_a_corrected_limit_on_a_likelihood_that_levels_off_agrees_with_its_test():
    _, fitter, rows = properties.problem("parametric", 829)
    lower = fitter.set_params(calibration="auto").fit(**rows).shape_interval()["lower"].item()
    assert fitter.test({"shape": lower}).p_value == pytest.approx(0.05, rel=1e-4)
    assert fitter.test({"shape": lower / 2}).p_value < 0.05


def test_the_derivatives_that_the_modified_root_uses_are_good_to_eight_digits():
    """The quantity is a quantile of log time, g = (η + a) / τ, whose derivatives are simple."""
    rng = np.random.default_rng(0)
    (eta, a), tau = rng.uniform(-1, 1, (2, 50)), rng.uniform(1, 2, 50)
    targets = TargetQuantities(lambda eta, tau, a: (eta + a) / tau, direction=1, x=np.ones((50, 1)), at=a)
    g, gradient, hessian = targets.derivatives(np.column_stack([eta, tau]))
    np.testing.assert_allclose(gradient.T, [1 / tau, -g / tau], rtol=0, atol=1e-11)
    expected = [[0 * tau, -1 / tau**2], [-1 / tau**2, 2 * g / tau**2]]
    np.testing.assert_allclose(hessian.transpose(1, 2, 0), expected, rtol=0, atol=2e-8)
