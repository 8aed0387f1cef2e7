"""A curve fitted under the null has the tested value, and the drop in its likelihood is the statistic."""

import numpy as np
import pytest
from scipy.special import xlogy

import elsurv
from tests.support import E, T, awkward_rows, quiet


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


@quiet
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


@quiet
def test_a_small_sample_curve_with_no_events_shows_whichever_form_is_cheaper():
    # After heavy censoring the pseudo-event, among the one who is left, is cheaper than an unseen one.
    times, events = np.array([1.0] * 30 + [2, 2, 3]), np.arange(33) < 0
    curve = elsurv.NelsonAalenELFitter(calibration="small_sample").fit(times, events)
    result = curve.test(1.0, at=2.5)
    assert result.test_statistic == pytest.approx(2 * (1 - 1 / 6 - np.log(6) / 6))
    assert result.constrained.to_numpy() == pytest.approx(np.array([[2.5, 1]]))
    # Up to the estimate with that pseudo-event, the data stand as they are.
    assert curve.test(0.1, at=2.5).constrained.empty


@quiet
@pytest.mark.parametrize("calibration", ["chi2", "small_sample"])
@pytest.mark.parametrize(("at", "theta"), [(1, 0.8), (7, 0.4), (7, 0.9), (20, 0.1), (20, 0.6)])
def test_a_curves_constrained_jumps_meet_the_hypothesis(calibration, at, theta):
    held = elsurv.KaplanMeierELFitter(calibration=calibration).fit(T, E).test(theta, at=at).constrained
    assert (1 - held.query("time <= @at")["jump"]).prod() == pytest.approx(theta)
    hazard = elsurv.NelsonAalenELFitter(calibration=calibration).fit(T, E)
    assert hazard.test(-np.log(theta), at=at).constrained.query("time <= @at")["jump"].sum() == pytest.approx(
        -np.log(theta)
    )
    assert hazard.test(-1, at=at).constrained.empty
    assert hazard.test(hazard.predict(at), at=at).constrained["jump"].tolist() == [1 / 8, 1 / 7, 1 / 5, 1 / 4, 1 / 2]


@quiet
def test_past_the_end_a_lower_hazard_is_tested_as_at_the_end():
    fitter = elsurv.NelsonAalenELFitter(calibration="chi2").fit([1, 2, 3, 4], [1, 1, 1, 0])
    late, last = (fitter.test(0.4, at=at) for at in (9, 4))
    assert late.test_statistic == pytest.approx(last.test_statistic) and last.test_statistic > 0
    assert late.constrained["jump"].sum() == pytest.approx(0.4) and len(late.constrained) == 3
