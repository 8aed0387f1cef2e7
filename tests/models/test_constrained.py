"""The fit under the null has the tested value, and the drop in its likelihood is the statistic."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import xlogy

import elsurv
from elsurv import estimands as e
from tests.support import E, T, awkward_rows, quiet

pytestmark = quiet


def counts_at(rows, times):
    weights = rows.get("weights", np.ones(len(rows["durations"])))
    at_risk = (rows.get("entry", -1) < times[:, None]) & (times[:, None] <= rows["durations"])
    return (rows["events"] & (rows["durations"] == times[:, None])) @ weights, at_risk @ weights


def drop(rows, frame, binomial):
    """Return twice the drop in the log-likelihood of the data as given."""
    events, at_risk = counts_at(rows, frame["time"].to_numpy())

    def value(h):
        return (xlogy(events, h) + (xlogy(at_risk - events, 1 - h) if binomial else -at_risk * h)).sum()

    return 2 * (value(events / at_risk) - value(frame["jump"].to_numpy()))


@pytest.mark.seeds(12)
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize("binomial", [False, True])
def test_a_curve_passes_through_the_tested_value(seed, calibration, binomial):
    rows = awkward_rows(np.random.default_rng(seed), entry=False, sizes=(6, 12, 20))
    curve = (elsurv.KaplanMeierELFitter if binomial else elsurv.NelsonAalenELFitter)(calibration=calibration)
    curve.fit(**rows)
    for at in (0.5, np.sort(rows["durations"])[len(rows["events"]) // 2] - 0.5):
        table = (curve.survival_interval if binomial else curve.cumulative_hazard_interval)(at).iloc[0]
        for theta in {table["lower"], table["upper"]} - {0, 1}:
            result = curve.test(theta, at=at)
            jumps = result.constrained.query("time <= @at")["jump"]
            assert ((1 - jumps).prod() if binomial else jumps.sum()) == pytest.approx(theta)
            if calibration == "chi2":
                assert drop(rows, result.constrained, binomial) == pytest.approx(result.test_statistic)


def test_a_small_sample_curve_with_no_events_shows_whichever_form_is_cheaper():
    # After heavy censoring the padded event, among the one who is left, is cheaper than an unseen one.
    times, events = np.array([1.0] * 30 + [2, 2, 3]), np.arange(33) < 0
    curve = elsurv.NelsonAalenELFitter(calibration="small_sample").fit(times, events)
    result = curve.test(1.0, at=2.5)
    assert result.test_statistic == pytest.approx(2 * (1 - 1 / 6 - np.log(6) / 6))
    assert result.constrained.to_numpy() == pytest.approx(np.array([[2.5, 1]]))
    assert curve.test(0.1, at=2.5).constrained.empty  # Up to the padded estimate, the data stand as they are.


@pytest.mark.parametrize("entry", [None, np.array([0, 0, 1, 2.5, 0, 4, 0, 6])])
def test_a_covariate_that_is_balanced_already_leaves_the_estimate(entry):
    rows = {"durations": T, "events": E, "groups": np.arange(8) % 2} | ({} if entry is None else {"entry": entry})
    twice = {name: np.tile(column, 2) for name, column in rows.items()}
    fitter = elsurv.TwoSampleMeanELFitter(e.restricted_mean(10))
    plain = fitter.fit(**twice).interval().to_numpy()
    adjusted = fitter.fit(**twice, X=np.repeat([0.0, 1], 8))
    assert adjusted.estimate_ == pytest.approx(plain[0, 0])
    masses = adjusted.test(adjusted.estimate_ + 0.7).constrained
    means = (masses["time"].clip(upper=10) * masses["mass"]).groupby(masses["group"]).sum()
    assert means[1] - means[0] == pytest.approx(adjusted.estimate_ + 0.7)


def test_a_left_censored_median_is_the_first_time_at_a_half():
    assert elsurv.KaplanMeierELFitter().fit_left_censoring([1, 2, 3, 4]).quantile_interval()["estimate"].item() == 2


def test_a_test_of_several_arms_has_no_estimate():
    df = pd.DataFrame({"t": np.arange(1.0, 13), "d": 1, "arm": np.arange(12) % 3})
    tests = elsurv.compare_groups(df, "t", "d", "arm", tau=9).summary.query("kind == 'test'")
    assert tests[["estimate", "lower", "upper"]].isna().all(axis=None) and tests["p"].notna().all()


def test_tied_rows_of_a_regression_give_the_same_digits_in_any_order():
    rng = np.random.default_rng(0)
    times, events, X = rng.integers(1, 9, 40), rng.random(40) < 0.8, rng.normal(size=(40, 2))
    order = rng.permutation(40)
    first = elsurv.BuckleyJamesELTest().fit(times, events, X=X).params_
    assert elsurv.BuckleyJamesELTest().fit(times[order], events[order], X=X[order]).params_.equals(first)


def test_a_small_sample_curve_with_no_survivors_holds_the_default_limit():
    for times, entry in (([1, 2, 3], None), ([1, 3, 3, 3] + [3] * 30, [0, 0, 0, 0] + [2] * 30), ([2] * 5, None)):
        default, small = (
            elsurv.KaplanMeierELFitter(calibration=calibration).fit(times, entry=entry).survival_interval(3)["upper"]
            for calibration in ("chi2", "small_sample")
        )
        assert 0 < default.item() <= small.item() < 1
