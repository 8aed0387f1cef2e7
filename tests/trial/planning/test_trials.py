"""The simulated trials follow the plan."""

import dataclasses
import pickle

import lifelines
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurv
from elsurv import TrialPlan
from elsurv.exceptions import NotEstimableError

MANY = 40_000
NEAR = 0.01  # Over 2.8 standard errors of a share in one arm.
BASE = {"hazard_ratio": 0.7, "accrual": 18, "follow_up": 12}
PILOT = [2, 4, 4, 6, 9, 10, 10, 10], [1, 1, 0, 1, 1, 0, 0, 0]
PILOT_SURVIVAL = np.cumprod([7 / 8, 6 / 7, 4 / 5, 3 / 4])  # At 2, 4, 6 and 9.


def simulated_survival(plan, times):
    """Return each arm's share that outlives each time, in a plan that censors nobody by then."""
    df = plan.simulate(MANY)
    return [[(rows["time"] > t).mean() for t in times] for _, rows in df.groupby("arm")]


@pytest.mark.parametrize(
    ("control", "hazard"),
    [
        (5, lambda t: np.log(2) * t / 5),
        (stats.weibull_min(1.5, scale=6), lambda t: (t / 6) ** 1.5),
        (stats.uniform(0, 7), lambda t: -np.log(np.maximum(1 - t / 7, 1e-300))),
    ],
)
def test_crossing_hazards_by_hand(control, hazard):
    t = np.array([1, 2, 3, 5, 6.5, 9])
    treated = 2 * hazard(np.minimum(t, 2)) + 0.3 * (hazard(t.clip(2, 5)) - hazard(2))
    treated += 0.8 * (hazard(np.maximum(t, 5)) - hazard(5))
    plan = TrialPlan(control, hazard_ratio={5: 0.8, 0: 2, 2: 0.3, 9.5: 1}, accrual=0, follow_up=10)
    np.testing.assert_allclose(simulated_survival(plan, t), np.exp([-hazard(t), -treated]), atol=NEAR)


def test_accrual_and_dropout_by_hand():
    """With uniform entry, P(event) = λ/κ (1 − (exp(−κ f) − exp(−κ (a + f))) / κ a), where κ adds the dropout."""
    df = TrialPlan(12, **BASE, dropout=0.04, allocation=3).simulate(2 * MANY)
    rate = np.log(2) / 12 * np.array([1, 0.7])
    leaving = rate + 0.04
    expected = rate / leaving * (1 - (np.exp(-12 * leaving) - np.exp(-30 * leaving)) / (18 * leaving))
    by_arm = df.groupby("arm")
    np.testing.assert_allclose(by_arm["event"].mean(), expected, atol=NEAR)
    np.testing.assert_allclose(by_arm["time"].mean(), expected / rate, rtol=0.015)
    assert by_arm.size().tolist() == [MANY / 2, 1.5 * MANY] and df["time"].max() < 30


@pytest.mark.parametrize(("allocation", "n", "treated"), [(1, 10, 5), (2, 10, 7), (0.25, 3, 1), (9, 6, 5)])
def test_the_arms_are_as_near_the_allocation_as_can_be(allocation, n, treated):
    assert TrialPlan(12, **BASE, allocation=allocation).simulate(n)["arm"].sum() == treated


def test_a_trial_stops_at_its_count_even_before_accrual_ends():
    plan = TrialPlan(1, hazard_ratio=1, accrual=100, events=40, dropout=0.1)
    trials = [plan.simulate(200, run=run) for run in range(100)]
    assert {df["event"].sum() for df in trials} == {40} and min(df["time"].min() for df in trials) > 0
    # An event takes 1 + 0.1 / log 2 subjects, and 2 / (log 2 + 0.1) more are still followed.
    assert np.mean([len(df) for df in trials]) == pytest.approx(48.3, abs=1)


def test_subjects_keep_their_draws():
    plan = TrialPlan(12, **BASE, dropout=0.01)
    first = plan.simulate(30, run=4)
    pd.testing.assert_frame_equal(first, plan.simulate(50, run=4).head(30))
    pd.testing.assert_frame_equal(first, pickle.loads(pickle.dumps(plan)).simulate(30, run=4))
    for other in ({"run": 5}, {"run": 4, "random_state": 1}, {"run": 4, "random_state": None}):
        assert not set(first["time"]) & set(plan.simulate(30, **other)["time"])


@pytest.mark.parametrize(
    ("kind", "survival"),
    [
        (elsurv.KaplanMeierELFitter, PILOT_SURVIVAL),
        (lifelines.KaplanMeierFitter, PILOT_SURVIVAL),
        (elsurv.NelsonAalenELFitter, np.exp(-np.cumsum([1 / 8, 1 / 7, 1 / 5, 1 / 4]))),
        (lifelines.NelsonAalenFitter, np.exp(-np.cumsum([1 / 8, 1 / 7, 1 / 5, 1 / 4]))),
    ],
)
def test_a_pilots_curve_whatever_its_timeline(kind, survival):
    with np.errstate():
        pilot = kind().fit(*PILOT, timeline=[0, 5])
        plan = TrialPlan(pilot, hazard_ratio={0: 1, 4: 0.5}, accrual=0, follow_up=10)
        pilot.fit([1, 2, 3])
    treated = np.append(survival[:2], np.sqrt(survival[1] * survival[2:]))
    np.testing.assert_allclose(simulated_survival(plan, [2, 4, 6, 9]), [survival, treated], atol=NEAR)
    assert set(plan.simulate(200)["time"]) == {2, 4, 6, 9, 10}
    pd.testing.assert_frame_equal(dataclasses.replace(plan, time_unit="days").simulate(50), plan.simulate(50))
    assert ("Kaplan–Meier" if "Kaplan" in kind.__name__ else "Nelson–Aalen") + " curve of a pilot study with 4" in str(
        plan
    )


@pytest.mark.parametrize("distribution", ["weibull", "lognormal", "loglogistic", "exponential"])
def test_a_parametric_pilot(distribution):
    pilot = elsurv.ParametricLRFitter(distribution).fit(*PILOT)
    survival = pilot.survival_function_at_times([2, 5, 9]).to_numpy()
    plan = TrialPlan(pilot, hazard_ratio=1, accrual=0, follow_up=10)
    pilot.fit([1, 2, 3])
    found = simulated_survival(dataclasses.replace(plan, hazard_ratio=2), [2, 5, 9])
    np.testing.assert_allclose(found, [survival, survival**2], atol=NEAR)


@pytest.mark.parametrize("kind", [elsurv.KaplanMeierELFitter, elsurv.ParametricLRFitter, lifelines.WeibullFitter])
def test_nothing_is_simulated_past_the_pilot(kind):
    with np.errstate():
        pilot = kind().fit(*PILOT)
    with pytest.raises(NotEstimableError, match=r"followed to 11, .* only to 10\. Shorten"):
        TrialPlan(pilot, hazard_ratio=1, accrual=5, follow_up=6)
    plan = TrialPlan(pilot, hazard_ratio=1, accrual=5, events=40)
    assert plan.simulate(400)["event"].sum() == 40
    with pytest.raises(NotEstimableError, match=r"n=45, .* 40 events, .* only to 10\. Plan more subjects"):
        plan.simulate(45)


def test_a_curve_that_reaches_0_has_no_end():
    plan = TrialPlan(elsurv.KaplanMeierELFitter().fit([1, 2, 3]), hazard_ratio={0: 0.5, 4: 2}, accrual=9, follow_up=9)
    df = plan.simulate(100)
    assert df["event"].all() and set(df["time"]) == {1, 2, 3}


@pytest.mark.parametrize(
    ("control", "error", "words"),
    [
        (lambda: 0, ValueError, "`control` must be positive"),
        (lambda: "12", TypeError, "must be a median"),
        (lambda: stats.expon, TypeError, "with its parameters"),
        (lambda: stats.norm(100, 1), ValueError, "0 or less"),
        (lambda: stats.poisson(3), ValueError, "0 or less"),
        (lambda: stats.weibull_min(-1), ValueError, "valid numbers"),
        (lambda: stats.weibull_min([1, 2]), ValueError, "single"),
        (elsurv.KaplanMeierELFitter, ValueError, "not been fitted"),
        (lifelines.KaplanMeierFitter, ValueError, "not been fitted"),
        (lambda: elsurv.KaplanMeierELFitter(landmark=3).fit(*PILOT), ValueError, "starts at 3"),
        (lambda: elsurv.ParametricLRFitter().fit(*PILOT, entry=[1] * 7 + [2]), ValueError, "starts at 1"),
        (lambda: elsurv.ParametricLRFitter().fit(*PILOT, X=np.arange(8) % 2), ValueError, "no covariates"),
        (lambda: elsurv.ParametricLRFitter(shape=2).fit([40, 50], [0, 0]), ValueError, "finite estimate"),
        (
            lambda: elsurv.KaplanMeierELFitter().fit_interval_censoring([0, 1], [2, 3]),
            ValueError,
            "does not say when in each interval",
        ),
        (lambda: elsurv.AalenJohansenELFitter().fit(*PILOT, 1), TypeError, "must be a median"),
    ],
)
def test_a_bad_control(control, error, words):
    with pytest.raises(error, match=words):
        TrialPlan(control(), **BASE)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"hazard_ratio": 0}, "`hazard_ratio` must be positive"),
        ({"hazard_ratio": {6: 0.5}}, "first start"),
        ({"hazard_ratio": {}}, "first start"),
        ({"hazard_ratio": {0: 1, 6: -1}}, r"hazard_ratio\[6\]"),
        ({"accrual": -1}, "`accrual` must be 0 or more"),
        ({"accrual": 0, "follow_up": 0}, "nobody is followed"),
        ({"follow_up": None}, "either `follow_up` or `events`"),
        ({"events": 100}, "either `follow_up` or `events`"),
        ({"follow_up": None, "events": 10.5}, "whole number from 1"),
        ({"dropout": np.nan}, "`dropout` must be a finite"),
        ({"allocation": 0}, "`allocation` must be positive"),
        ({"time_unit": 3}, "must be text"),
    ],
)
def test_bad_assumptions(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        dataclasses.replace(TrialPlan(12, **BASE), **change)


@pytest.mark.parametrize(
    ("change", "n", "words"),
    [
        ({}, 10.5, "whole number"),
        ({"follow_up": None, "events": 100}, 99, "100 events, which n=99 subjects cannot have"),
        ({"allocation": 9}, 5, "leaves an arm empty.*at least 6"),
        ({"allocation": 0.1}, 5, "leaves an arm empty.*at least 6"),
    ],
)
def test_bad_sizes(change, n, words):
    with pytest.raises(ValueError, match=words):
        TrialPlan(12, **BASE | change).simulate(n)


def test_the_assumptions_in_words():
    plan = TrialPlan(12, **BASE, dropout=0.01, allocation=2, time_unit="months")
    assert str(plan) == (
        "Subjects enter at a constant rate over 18 months, and are allocated 2:1 to treatment and control. Time to the "
        "event in the control arm follows an exponential distribution, with a median of 12 months. "
        "The hazard ratio of treated to control is 0.7 throughout. "
        "Dropout is independent, at a constant hazard of 0.01 (once in 100 months) in "
        "each arm. The analysis is 12 months after accrual ends."
    )
    weibull = stats.weibull_min(2, scale=10)
    assert str(TrialPlan(weibull, hazard_ratio={0: 1.2, 3: 1, 6: 0.5}, accrual=0, events=90, allocation=0.5)) == (
        "Subjects enter together, and are allocated 1:2 to treatment and control. Time to the event in the control arm "
        "follows scipy's distribution weibull_min(2, scale=10), with a median of 8.326. "
        "The hazard ratio of treated to control "
        "is 1.2 at first, 1 after 3 and 0.5 after 6 of follow-up. Nobody drops out. The analysis is when 90 events "
        "have occurred."
    )
    assert str(dataclasses.replace(plan, follow_up=0)).endswith("The analysis is when accrual ends.")
