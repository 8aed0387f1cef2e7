"""Parametric fits with no failures, and others whose limits are open."""

import numpy as np
import pandas as pd
import pytest
from lifelines.exceptions import StatisticalWarning

from elsurv import ParametricLRFitter
from elsurv._parametric.contour import LikelihoodContours
from elsurv._parametric.quantities import TargetQuantities
from elsurv._parametric.slices import LikelihoodSlices
from elsurv.exceptions import FewEventsWarning
from tests.oracles import parametric as oracle
from tests.parametric.support import DISTRIBUTIONS, FANS, THEIRS
from tests.support import C95


@pytest.mark.parametrize("distribution", THEIRS)
def test_no_failures(distribution):
    with pytest.warns(StatisticalWarning, match="exact bound"):
        fitter = ParametricLRFitter(distribution).fit([1000] * 10, [0] * 10)
    np.testing.assert_allclose(fitter.survival_interval(1000), [[1, 0.025 ** (1 / 10), 1]], rtol=1e-7)
    assert fitter.mean_interval().iloc[0, [0, 2]].tolist() == [np.inf, np.inf]
    assert fitter.test(0.9, quantity="survival", at=1000).p_value == pytest.approx(2 * 0.9**10)
    if distribution != "exponential":
        assert fitter.confidence_interval_.loc["sigma"].tolist() == [0, np.inf]
        assert fitter.survival_interval(2000).iloc[0, 1] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_a_group_with_no_failures(distribution):
    time, group = np.array([3, 5, 8] + [10.0] * 7), np.repeat([0, 1], 5)
    with pytest.warns(StatisticalWarning, match="does not exist"):
        fitter = ParametricLRFitter(distribution, calibration="chi2").fit(
            time, time < 10, X=pd.Series(group, name="group")
        )
    estimate, lower, upper = fitter.interval().loc["group"]
    best = oracle.maximum(
        lambda p: oracle.log_likelihood(
            distribution, p[0] + lower * group, p[1], time, np.where(time < 10, time, np.inf)
        ),
        [2, 1],
    )
    assert (estimate, upper, 2 * (fitter.log_likelihood_ - best)) == pytest.approx((np.inf, np.inf, C95))
    alone = ParametricLRFitter(distribution, calibration="chi2").fit(time[:5], time[:5] < 10)
    np.testing.assert_allclose(fitter.interval().loc[["Intercept", "sigma"]], alone.interval(), rtol=1e-6)


def test_inspections_that_allow_a_flat_curve_have_open_limits():
    fitter = ParametricLRFitter().fit_interval_censoring(
        [0, 100, 0, 200], [100, np.inf, 200, np.inf], weights=[1, 9, 2, 8]
    )
    assert fitter.interval().loc["sigma", "upper"] == fitter.quantile_interval(0.5).iloc[0, 2] == np.inf
    assert fitter.hazard_interval(150).iloc[0, 1] == fitter.quantile_interval(0.01).iloc[0, 1] == 0


def test_the_loglogistic_mean_is_unbounded_once_sigma_can_reach_one():
    fitter = ParametricLRFitter("loglogistic").fit(FANS["hours"], FANS["failed"])
    assert fitter.interval().loc["sigma", "upper"] > 1
    assert fitter.mean_interval().iloc[0, 2] == np.inf


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
@pytest.mark.parametrize(
    ("distribution", "empty"), [("weibull", [0]), ("lognormal", [1]), ("loglogistic", [1, 3]), ("exponential", [1])]
)
def test_levels_with_no_failures_have_the_bracketed_methods_limits_without_its_scans(distribution, empty, monkeypatch):
    rng, level = np.random.default_rng(len(empty)), np.arange(24) % 4
    life = rng.weibull(2, 24) * np.exp(level / 3)
    rows = {"durations": life, "events": (rng.random(24) < 0.8) & ~np.isin(level, empty), "X": pd.Categorical(level)}
    X = {"x0": [0, 1, 2]}

    def results():
        fitter = ParametricLRFitter(distribution).fit(**rows)
        limits = (
            fitter.contrast_interval({"x0[T.1]": 1}),
            fitter.quantile_interval(0.1, X),
            fitter.survival_interval(1, X),
        )
        return np.append(np.vstack(limits), fitter.test({"x0[T.2]": 0.5}).test_statistic)

    with monkeypatch.context() as patch:
        patch.setattr(LikelihoodSlices, "log_tau_range", lambda *_: pytest.fail("The scan ran."))
        fast = results()
    monkeypatch.setattr(
        LikelihoodContours, "has_peak_in_tau", property(lambda _: False, lambda *_: None), raising=False
    )
    np.testing.assert_allclose(fast, results(), rtol=1e-6, atol=1e-8)


def test_with_no_failures_the_test_is_the_chance_of_seeing_none():
    with pytest.warns(FewEventsWarning, match="exact bound"):
        fitter = ParametricLRFitter("exponential").fit([100] * 8, [0] * 8)
    assert fitter.test(300, quantity="mean", alternative="greater").p_value == pytest.approx(np.exp(-800 / 300))
    assert fitter.test(1e5, quantity="mean").p_value == 1 and "exact, for no failures" in fitter.to_html()


def test_one_scan_serves_limits_at_several_thresholds():
    """The modified signed root gives each limit a threshold of its own."""
    contours = ParametricLRFitter().fit([1, 2, 4, 7, 9], [1, 1, 1, 0, 0])._model.contours
    log_life = TargetQuantities(lambda eta, tau, at: (eta + at) / tau, 1, x=np.ones((2, 1)), at=np.full(2, 2.0))
    with np.errstate(all="ignore"):
        found = contours.scanned_limits(log_life, np.ones(2), np.array([0.5, 6.0]))
        expected = [contours.limits(log_life, threshold)[0, 1] for threshold in (0.5, 6.0)]
    np.testing.assert_allclose(found, expected, rtol=1e-5)
