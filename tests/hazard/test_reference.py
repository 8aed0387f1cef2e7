"""The hazard fitters against published values and cases worked by hand."""

import numpy as np
import pytest
from lifelines.exceptions import StatisticalWarning
from lifelines.statistics import logrank_test
from scipy import stats

import elsurv
from elsurv import HazardIntegralELFitter, TwoSampleHazardDiffELFitter, estimands
from elsurv import estimands as e
from elsurv.datasets import load_pbc, load_veteran
from elsurv.estimands import cumulative_hazard, gehan, logrank
from tests.hazard.support import LIKELIHOODS
from tests.oracles import hazard as oracle
from tests.support import C95, E, T, g_test, limits_of, quiet


def test_estimates_by_hand():
    assert HazardIntegralELFitter(cumulative_hazard(7)).fit(T, E).estimate_ == pytest.approx(1 / 8 + 1 / 7 + 1 / 5)
    assert HazardIntegralELFitter(cumulative_hazard(8, since=3)).fit(T, E).estimate_ == pytest.approx(1 / 5 + 1 / 4)
    binomial = HazardIntegralELFitter(cumulative_hazard(7), likelihood="binomial").fit(T, E)
    assert binomial.estimate_ == pytest.approx(-np.log(7 / 8 * 6 / 7 * 4 / 5))
    assert HazardIntegralELFitter(landmark=7).fit(T, E).estimate_ == pytest.approx(1 / 4 + 1 / 2)
    assert HazardIntegralELFitter(landmark=7, last_as_event=True).fit(T, E).estimate_ == pytest.approx(1.75)


def test_one_event_time_is_the_poisson_or_binomial_test():
    rows = {"durations": [1, 2], "events": [1, 0], "weights": [3, 7]}
    poisson = 2 * (stats.poisson.logpmf(3, 3) - stats.poisson.logpmf(3, 5))
    assert HazardIntegralELFitter(calibration="chi2").fit(**rows).test(0.5).test_statistic == pytest.approx(poisson)
    binomial = HazardIntegralELFitter(likelihood="binomial", calibration="chi2").fit(**rows)
    assert binomial.test(np.log(2)).test_statistic == pytest.approx(g_test(3, 10, 0.5))
    far = 2 * (3 * np.log(0.3) + 7 * np.log(0.7) + 7 * 500)  # Here λ is its pole, to rounding.
    assert binomial.test(500).test_statistic == pytest.approx(far, rel=1e-12)


@pytest.mark.parametrize(
    ("likelihood", "limits", "lam", "theta", "statistic"),
    [
        ("poisson", [0.29036, 0.42223], 0.159799, 0.2903727, 3.840033),
        ("binomial", [0.29087, 0.42298], 0.1595283, 0.2908711, 3.840848),
    ],
)
def test_zhous_analysis_of_pbc(likelihood, limits, lam, theta, statistic):
    df = load_pbc()
    fitter = HazardIntegralELFitter(cumulative_hazard(1826.25), likelihood=likelihood).fit(df["time"], df["died"])
    np.testing.assert_allclose(limits_of(fitter), limits, atol=5e-6)
    tilted = fitter.tilt(-418 * lam)
    assert (tilted.theta, tilted.test_statistic) == pytest.approx((theta, statistic), rel=5e-6)
    assert fitter.test(tilted.theta).lam == pytest.approx(-418 * lam)
    assert fitter.tilt(1e4).test_statistic == np.inf


@quiet
@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize("theta", [(0.1, 0.2), (0, 0.3), (0.5, 80), (3, 1e-9)])
def test_disjoint_windows_add_their_statistics_even_with_no_events_in_one(likelihood, theta):
    windows = [cumulative_hazard(1), cumulative_hazard(8, since=1)]
    alone = [
        HazardIntegralELFitter(w, likelihood=likelihood, calibration="chi2").fit(T, E).test(t)
        for w, t in zip(windows, theta, strict=True)
    ]
    joint = HazardIntegralELFitter(windows, likelihood=likelihood, calibration="chi2").fit(T, E).test(theta)
    assert joint.test_statistic == pytest.approx(sum(own.test_statistic for own in alone), rel=1e-8)
    assert joint.degrees_of_freedom == 2


def test_log_rank_estimate_is_observed_minus_expected():
    df = load_veteran()
    first, second = (df[df["trt"] == arm] for arm in (1, 2))
    times, d, at_risk = oracle.table(df["time"].to_numpy(), df["died"].to_numpy())
    share = np.array([(second["time"] >= t).sum() for t in times]) / at_risk
    fitter = TwoSampleHazardDiffELFitter().fit(df["time"], df["died"], groups=df["trt"])
    assert fitter.estimate_ == pytest.approx(second["died"].sum() - d @ share)
    score = logrank_test(first["time"], second["time"], first["died"], second["died"])
    assert fitter.test().p_value == pytest.approx(score.p_value, abs=0.01)


@pytest.mark.parametrize(
    ("estimand", "weights"),
    [
        (logrank(), [1, 1, 1]),
        (gehan(), [6, 5, 3]),
        (estimands.tarone_ware(), np.sqrt([6, 5, 3])),
        (estimands.fleming_harrington(1, 0), [1, 5 / 6, 4 / 6]),
        (estimands.fleming_harrington(1, 2), [0, 5 / 6 / 36, 4 / 6 / 9]),
        (estimands.modestly_weighted(1), [1, 6 / 5, 6 / 5]),
    ],
)
@quiet
def test_rank_weights_by_hand(estimand, weights):
    fitter = TwoSampleHazardDiffELFitter(estimand).fit([1, 2, 3, 4, 5, 6], [1, 1, 0, 1, 0, 0], groups=list("babbab"))
    assert fitter.estimate_ == pytest.approx(np.dot(weights, [2 / 6, -3 / 5, 1 / 3]))


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
@pytest.mark.parametrize(
    ("estimand", "at_risk"), [(cumulative_hazard(5), 9), (lambda t: t <= 5.5, 8), (lambda t: t < 1, 10)]
)
def test_no_events_gives_the_exponential_bound(likelihood, estimand, at_risk):
    with pytest.warns(StatisticalWarning, match="no events"):
        fitter = HazardIntegralELFitter(estimand, likelihood=likelihood, calibration="chi2").fit(
            np.arange(4, 14), [0] * 8 + [1, 1]
        )
    np.testing.assert_allclose(limits_of(fitter), [0, C95 / (2 * at_risk)])
    assert fitter.test(0).test_statistic == 0
    assert fitter.test(0.5).test_statistic == pytest.approx(at_risk)


@quiet
@pytest.mark.parametrize("failed", [(1, 0), (19, 20), (0, 20)])
def test_a_group_with_no_events_or_no_survivors_gives_the_g_test(failed):
    rows = {"durations": [1, 5, 1, 5], "events": [1, 0, 1, 0], "groups": [0, 0, 1, 1]}
    fitter = TwoSampleHazardDiffELFitter(lambda t: t <= 5, likelihood="binomial", calibration="chi2")
    fitter.fit(**rows, weights=[failed[0], 20 - failed[0], failed[1], 20 - failed[1]])
    assert fitter.test().test_statistic == pytest.approx(sum(g_test(k, 20, sum(failed) / 40) for k in failed))


def test_no_survivors_has_a_finite_lower_limit():
    with pytest.warns(StatisticalWarning, match="no survivors"):
        fitter = HazardIntegralELFitter(likelihood="binomial", calibration="chi2").fit([2, 2, 2])
    assert fitter.estimate_ == np.inf
    np.testing.assert_allclose(limits_of(fitter), [-np.log(1 - np.exp(-C95 / 6)), np.inf])


@quiet
def test_a_held_jump_counts_only_in_the_components_that_reach_it():
    fitter = elsurv.HazardIntegralELFitter([e.cumulative_hazard(2), e.cumulative_hazard(4)], calibration="chi2").fit(
        [1, 2, 3, 4]
    )
    assert fitter.estimate_.tolist() == pytest.approx([1 / 4 + 1 / 3, 1 / 4 + 1 / 3 + 1 / 2 + 1])
    before = (
        elsurv.HazardIntegralELFitter(e.cumulative_hazard(3), calibration="chi2")
        .fit([1, 2, 3, 4])
        .interval()
        .to_numpy()[0]
    )
    assert fitter.interval().to_numpy()[1] == pytest.approx(before + 1)
