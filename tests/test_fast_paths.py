"""Each shortcut against the general solver behind it, on sizes either side of where it applies."""

import numpy as np
import pytest

import elsurv
from elsurv._core.aft import profile
from elsurv._core.aft.search import Search
from elsurv._core.distribution import quick
from elsurv.estimands import average_hazard, restricted_mean, survival_at
from tests.support import quiet
from tests.test_regression import fitted, simulate

pytestmark = quiet


@pytest.mark.seeds(12)
@pytest.mark.parametrize("estimand", [restricted_mean(1), average_hazard(1), np.sin])
def test_the_iterated_tilt(seed, estimand, monkeypatch):
    rng = np.random.default_rng(seed)
    n = [16, 24, 40, 100, 1000, 20_000][seed % 6]
    rows = {"durations": rng.exponential(1.5, n), "events": rng.random(n) < 0.7, "groups": np.arange(n) % 2}

    def results():
        fitter = elsurv.TwoSampleMeanELFitter(estimand).fit(**rows)
        return [*fitter.interval().iloc[0], fitter.test().test_statistic]

    fast = results()
    monkeypatch.setattr(quick, "_is_regular", lambda *_: False)
    np.testing.assert_allclose(fast, results(), rtol=1e-7, atol=1e-9)


@pytest.mark.seeds(3)
def test_least_squares_limits_with_no_search(seed, monkeypatch):
    rows = simulate(seed, 150)
    fast = fitted(elsurv.CaseWeightedELTest(), *rows).interval()
    monkeypatch.setattr(profile, "LeastSquares", lambda _: None)
    np.testing.assert_allclose(fast, fitted(elsurv.CaseWeightedELTest(), *rows).interval(), atol=1e-5)


def test_corners_reach_limits_that_the_random_search_misses(monkeypatch):
    def widths():
        tables = [fitted(elsurv.CaseWeightedELTest(0.5), *simulate(seed, 100)).interval() for seed in range(2)]
        return np.concatenate([table["upper"] - table["lower"] for table in tables])

    with_corners = widths()
    monkeypatch.setattr(Search, "best_corner", lambda self, equation, frame, z, threshold: z)
    assert (with_corners / widths()).max() > 1.005


def test_screening_the_tries_of_a_median_regression(monkeypatch):
    rows = simulate(0, 550)
    fast = fitted(elsurv.CaseWeightedELTest(0.5), *rows).interval()
    monkeypatch.setattr(Search, "_is_screened", False)
    slow = fitted(elsurv.CaseWeightedELTest(0.5), *rows).interval()
    np.testing.assert_allclose(fast, slow, atol=0.01 * (slow["upper"] - slow["lower"]).min())


def test_a_region_with_delayed_entry_is_on_the_threshold():
    rng = np.random.default_rng(0)
    life, event, entry = rng.exponential(size=26), rng.random(26) < 0.7, rng.random(26)
    fitter = elsurv.CensoredMeanELFitter([restricted_mean(1.5), survival_at(1)]).fit(entry + life, event, entry=entry)
    found = [fitter.test(point).p_value for point in fitter.confidence_region().to_numpy()[1::4]]
    np.testing.assert_allclose(found, 0.05, rtol=1e-7)
