"""Power is that of a loop of single fits on the same trials, and agrees with rpact's."""

import dataclasses
import html
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone

import elsurv
from elsurv import CoxPHELFitter, TrialPlan, TwoSampleHazardDiffELFitter, TwoSampleMeanELFitter
from elsurv import estimands as e
from elsurv.exceptions import NotConverged, NotesWarning, UnsupportedError
from elsurv.trial._planning import power
from elsurv.trial._planning.planned_test import PlannedTest, TrialPValues
from tests.agreement import pick

LOGRANK = TwoSampleHazardDiffELFitter(calibration="small_sample")
PLAN = TrialPlan(12, hazard_ratio=0.7, accrual=18, follow_up=12)
BOTH_WEIGHTS = TwoSampleHazardDiffELFitter([e.logrank(), e.fleming_harrington(0, 1)])
TESTS = [  # Each fitter, with a margin.
    (TwoSampleHazardDiffELFitter(), 1.0),
    (TwoSampleHazardDiffELFitter(e.modestly_weighted(6)), None),
    (TwoSampleHazardDiffELFitter(e.cumulative_hazard(9), likelihood="binomial"), 0.2),
    (BOTH_WEIGHTS, [0.5, 0]),
    (TwoSampleMeanELFitter(e.restricted_mean(12)), -1.0),
    (TwoSampleMeanELFitter(e.survival_at(9), contrast="ratio"), 0.8),
    (TwoSampleMeanELFitter([e.average_hazard(9), e.survival_at(6)]), {"survival_at(6)": -0.1}),
    (elsurv.KSampleELFitter(), None),
    (elsurv.TwoSampleQuantileELFitter(0.3), -2.0),
    (CoxPHELFitter(), 0.3),
    (CoxPHELFitter("breslow"), {"arm": -0.1}),
    (CoxPHELFitter(firth=True), 0.3),
    (elsurv.FineGrayELFitter(1), 0.3),
    (elsurv.ROCELFitter(0.7), 0.6),
    (elsurv.TwoSampleSurvivalELFitter(), None),
    (elsurv.TwoSampleParametricLRFitter(), 0.8),
    (elsurv.ParametricLRFitter(), -0.2),
]


def single_p(fitter, df, theta, alternative):
    is_regression = type(fitter).fit.frame_form.has_formula
    null = [] if theta is None else [{"arm": theta} if is_regression and np.isscalar(theta) else theta]
    try:
        fitter = clone(fitter).fit(df, "time", "event", **{} if is_regression else {"group_col": "arm"})
        return fitter.test(*null, alternative=alternative).p_value
    except (ValueError, NotConverged):
        return np.nan


def random_plan(rng):
    pilot = elsurv.KaplanMeierELFitter().fit(np.ceil(rng.exponential(12, 30)))
    return TrialPlan(
        pick(rng, 10, stats.weibull_min(1.5, scale=12), pilot),
        hazard_ratio=pick(rng, 1, 0.4, {0: 1, 3: 0.3}, {0: 2, 5: 0.4}),
        accrual=pick(rng, 0, 6, 40),
        **pick(rng, {"follow_up": 13}, {"events": 10}),
        dropout=pick(rng, 0, 0.05),
        allocation=pick(rng, 1, 2, 0.5),
    )


@pytest.mark.seeds(3 * len(TESTS))
@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_power_is_that_of_a_loop_of_single_fits(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    fitter, margin = TESTS[seed % len(TESTS)]
    options = {"alpha": pick(rng, 0.05, 0.3), "landmark": pick(rng, None, None, 2)}
    if isinstance(fitter, TwoSampleHazardDiffELFitter | TwoSampleMeanELFitter | elsurv.TwoSampleQuantileELFitter):
        options["calibration"] = pick(rng, "chi2", "small_sample")
    fitter = clone(fitter).set_params(**options)
    theta = pick(rng, None, margin)
    is_joint = isinstance(vars(fitter).get("estimand"), list) and not isinstance(theta, dict)
    alternative = "two-sided" if is_joint else pick(rng, "two-sided", "less", "greater")
    plan, n, runs = random_plan(rng), pick(rng, 12, 60), 7

    trials = [plan.simulate(n, random_state=seed, run=run) for run in range(runs)]
    expected = np.array([single_p(fitter, df, theta, alternative) for df in trials])
    found = []

    def recorded(*arguments):
        found.append(TrialPValues(*arguments))
        return found[-1]

    monkeypatch.setattr(power, "TrialPValues", recorded)
    monkeypatch.setattr(power, "BATCH_ROWS", 4 * n)
    row = plan.power(fitter, n, runs=runs, alternative=alternative, theta=theta, random_state=seed).loc[n]
    np.testing.assert_allclose(np.concatenate([tests.p for tests in found]), expected, rtol=1e-5, atol=1e-9)
    share = np.mean(expected < fitter.alpha)
    events = np.mean([df["event"].sum() for df in trials])
    wanted = [share, np.sqrt(share * (1 - share) / runs), events, np.isnan(expected).sum()]
    np.testing.assert_allclose(row.drop("duration"), wanted)
    assert fitter._fit is None


@pytest.mark.parametrize(
    ("fitter", "hazard_ratio", "n", "events", "expected", "duration"),
    [(CoxPHELFitter(alpha=0.025), 0.65, 360, 200, 0.819, 28.513), (LOGRANK, {0: 1, 4: 0.5}, 300, 180, 0.781, 32.385)],
)
def test_against_rpact(fitter, hazard_ratio, n, events, expected, duration):
    """rpact 3.3.4's getPowerSurvival, which is good to about 0.02, and 40,000 runs of its getSimulationSurvival."""
    plan = TrialPlan(10, hazard_ratio=hazard_ratio, accrual=20, events=events, dropout=0.01, allocation=2)
    row = plan.power(clone(fitter).set_params(alpha=0.025), n, runs=3000, alternative="less").loc[n]
    assert row["power"] == pytest.approx(expected, abs=0.025)
    assert row["duration"] == pytest.approx(duration, rel=0.005)
    assert row[["events", "refused"]].tolist() == [events, 0]


@pytest.mark.parametrize(
    ("fitter", "hazard_ratio", "test"),
    [
        (LOGRANK, 1, {}),
        (CoxPHELFitter(), 1.3, {"theta": np.log(1.3), "alternative": "less"}),
        # With a hazard ratio of 2, survival at the control's median is 0.25 against 0.5.
        (TwoSampleMeanELFitter(e.survival_at(12)), 2, {"theta": -0.25, "alternative": "greater"}),
    ],
)
def test_the_level_holds_at_the_null_value(fitter, hazard_ratio, test):
    plan = TrialPlan(12, hazard_ratio=hazard_ratio, accrual=18, follow_up=12)
    assert plan.power(fitter, 100, runs=4000, **test)["power"].item() == pytest.approx(0.05, abs=0.01)


def test_results_repeat_for_a_seed():
    table = PLAN.power(LOGRANK, [200, 100], runs=300)
    assert table.index.tolist() == [200, 100] and table.index.name == "n"
    assert list(table) == ["power", "standard_error", "events", "duration", "refused"]
    pd.testing.assert_frame_equal(table.tail(1), PLAN.power(LOGRANK, np.array([100.0]), runs=300))
    pd.testing.assert_frame_equal(
        table, PLAN.power(LOGRANK, [200, 100], runs=300, random_state=np.random.default_rng(0))
    )
    assert not table.equals(PLAN.power(LOGRANK, [200, 100], runs=300, random_state=1))


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.NotesWarning")
@pytest.mark.parametrize("seed", range(6))
def test_a_plan_changes_nothing_else_and_survives_a_pickle(seed):
    plan, fitter = random_plan(np.random.default_rng(seed)), CoxPHELFitter()
    expected = plan.power(fitter, 60, runs=50)
    state = (np.geterr(), list(warnings.filters), pickle.dumps(fitter))
    with np.errstate(all="raise"):
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(plan)).power(fitter, 60, runs=50), expected)
    assert (np.geterr(), warnings.filters, pickle.dumps(fitter)) == state


def test_a_plan_keeps_its_own_hazard_ratios():
    ratios = {0: 1, 6: 0.5}
    plan = TrialPlan(12, hazard_ratio=ratios, accrual=18, follow_up=12)
    expected = plan.simulate(50)
    ratios[6] = 2
    pd.testing.assert_frame_equal(plan.simulate(50), expected)
    pd.testing.assert_frame_equal(dataclasses.replace(plan, time_unit="months").simulate(50), expected)


def test_a_bootstrap_repeats_and_keeps_its_own_seed():
    trials = PLAN._scenario.draw(40, 5, range(4))
    fitter = TwoSampleHazardDiffELFitter(calibration="bootstrap")
    first, second = (TrialPValues(PlannedTest(fitter, "two-sided", None), trials, 5).p for _ in range(2))
    np.testing.assert_array_equal(first, second)
    fitter.set_params(random_state=3)
    expected = [fitter.fit(*rows, groups=trials.arm).test().p_value for rows in zip(*trials[:2], strict=True)]
    np.testing.assert_array_equal(TrialPValues(PlannedTest(fitter, "two-sided", None), trials, 5).p, expected)


def test_refused_trials_are_counted_and_shown():
    with pytest.warns(NotesWarning, match=r"^50 of 50 trials with n=100 are refused.*past the end of follow-up"):
        row = PLAN.power(TwoSampleMeanELFitter(e.restricted_mean(31)), 100, runs=50).loc[100]
    assert row[["power", "refused", "duration"]].tolist() == [0, 50, 30]
    with pytest.warns(NotesWarning, match="3 of 3 trials.*Nobody is followed past landmark=31"):
        assert PLAN.power(CoxPHELFitter(landmark=31), 100, runs=3)["refused"].item() == 3


def test_trials_that_stop_with_an_empty_arm_are_refused():
    plan = TrialPlan(0.001, hazard_ratio=1, accrual=1000, events=1)
    with pytest.warns(NotesWarning, match="^1 of 1 trials with n=10 are refused.*two groups"):
        assert plan.power(LOGRANK, 10, runs=1)["refused"].item() == 1
    with pytest.warns(NotesWarning, match="^20 of 20 trials with n=10 are refused.*no subjects in group"):
        assert plan.power(LOGRANK, 10, runs=20)["power"].item() == 0


@pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")
def test_a_trial_with_an_empty_arm_does_not_hide_the_others():
    plan = TrialPlan(12, hazard_ratio=0.7, accrual=60, events=2)
    fitter = elsurv.ROCELFitter(0.7, alpha=0.5)
    trials = [plan.simulate(10, run=run) for run in range(20)]
    expected = np.array([single_p(fitter, df, None, "two-sided") for df in trials])
    assert any(df["arm"].nunique() == 1 for df in trials) and (expected < 0.5).any()
    row = plan.power(fitter, 10, runs=20).loc[10]
    assert row[["power", "refused"]].tolist() == [np.mean(expected < 0.5), np.isnan(expected).sum()]


def test_warnings_and_unreached_counts_are_shown():
    with pytest.warns(NotesWarning, match=r"^\d+ of 200 trials with n=16 have a warning. The first: There are no"):
        TrialPlan(12, hazard_ratio=0.1, accrual=18, follow_up=12).power(
            TwoSampleHazardDiffELFitter(calibration="chi2"), 16, runs=200
        )
    with warnings.catch_warnings(action="error"):
        PLAN.power(LOGRANK, 28, runs=9)
    plan = TrialPlan(np.log(2), hazard_ratio=1, accrual=0, events=100, dropout=1)
    with pytest.warns(NotesWarning, match="^500 of 500 trials with n=100 never reach their `events`"):
        row = plan.power(LOGRANK, 100, runs=500).loc[100]
    last_of_100_exits = np.sum(1 / np.arange(1, 101)) / 2
    np.testing.assert_allclose(row[["events", "duration"]], [50, last_of_100_exits], rtol=0.03)
    with warnings.catch_warnings(action="error"):
        plan.power(LOGRANK, 400, runs=20)


def test_memory_does_not_grow_with_the_runs(monkeypatch):
    monkeypatch.setattr(power, "BATCH_ROWS", 3000)
    monkeypatch.setattr(elsurv.many._fits, "_LARGER_THAN_A_BATCH", 1)
    peaks = []
    for runs in (30, 30, 300):
        tracemalloc.start()
        PLAN.power(LOGRANK, 300, runs=runs)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("fitter", "options", "error", "words"),
    [
        (CoxPHELFitter, {}, TypeError, "made first"),
        (elsurv.QuantileELFitter(), {}, TypeError, "compare two arms"),
        (elsurv.MeanCumulativeELFitter(), {}, TypeError, "compare two arms"),
        (CoxPHELFitter(strata="site"), {}, ValueError, "no strata"),
        (LOGRANK, {"alternative": "better"}, ValueError, "`alternative` must be one of"),
        (TwoSampleMeanELFitter(np.sqrt), {"alternative": "benefit"}, ValueError, "use 'less' or 'greater'"),
        (BOTH_WEIGHTS, {"alternative": "harm"}, ValueError, "needs one estimand"),
        (CoxPHELFitter(), {"theta": 1.3}, ValueError, r"margin of 3.67.*np.log\(1.3\)"),
        (elsurv.RankRegELTest(), {"theta": 0.8}, ValueError, "logarithm of a ratio"),
        (LOGRANK, {"n": 10**7 + 1}, UnsupportedError, "n=10000001 is too many"),
        (LOGRANK, {"runs": 0}, ValueError, "`runs` must be a whole number"),
        (LOGRANK, {"n": []}, ValueError, "`n` is empty"),
        (LOGRANK, {"random_state": -1}, ValueError, "`random_state`"),
        (LOGRANK, {"theta": [0, 0]}, ValueError, "2 value"),
        (CoxPHELFitter(firth=True), {"theta": {"age": 0}}, ValueError, "no component 'age'"),
        (BOTH_WEIGHTS, {"alternative": "less"}, ValueError, "single component"),
        (elsurv.TwoSampleSurvivalELFitter(), {"theta": 0.1}, UnsupportedError, "takes no `theta`"),
        (clone(LOGRANK).set_params(likelihood="binomial"), {}, UnsupportedError, "binomial"),
        (CoxPHELFitter(firth=True, calibration="small_sample"), {}, UnsupportedError, "Firth's penalty"),
        (elsurv.KSampleELFitter(contrasts={"sum": {"a": 1}}), {}, ValueError, "not a group"),
        (elsurv.KSampleELFitter(e.survival_at(5), contrasts={"sum": {0: 1, 1: 1}}), {}, TypeError, "Give `theta`"),
    ],
)
@pytest.mark.filterwarnings("ignore:The coefficients of")
def test_a_bad_call(fitter, options, error, words):
    with pytest.raises(error, match=words):
        PLAN.power(fitter, **{"n": 50, "runs": 5} | options)


@pytest.mark.parametrize(
    ("fitter", "side"),
    [
        (CoxPHELFitter(), "less"),
        (LOGRANK, "less"),
        (elsurv.KSampleELFitter(), "less"),
        (TwoSampleMeanELFitter(), "greater"),
        (TwoSampleMeanELFitter([e.survival_at(10)]), "greater"),
        (TwoSampleMeanELFitter(e.time_lost(10)), "less"),
        (TwoSampleMeanELFitter(e.average_hazard(10), contrast="ratio"), "less"),
        (elsurv.TwoSampleQuantileELFitter(0.15), "greater"),
        (elsurv.ParametricLRFitter(), "greater"),
        (elsurv.TwoSampleSurvivalELFitter(), "greater"),
    ],
)
def test_benefit_is_the_side_on_which_a_good_treatment_shows(fitter, side):
    plan = TrialPlan(12, hazard_ratio=0.2, accrual=6, follow_up=24)
    benefit, harm = (plan.power(fitter, 150, runs=2, alternative=own) for own in ("benefit", "harm"))
    assert (benefit["power"].item(), harm["power"].item()) == (1, 0)
    assert f" {'<' if side == 'less' else '>'} " in benefit.heading
    assert benefit.heading.endswith("(benefit)") and harm.heading.endswith("(harm)")


def test_a_table_of_power_names_its_margin():
    def heading(**options):
        table = PLAN.power(CoxPHELFitter(), 50, runs=2, **options).round(3)
        first = repr(table).splitlines()[0]
        assert "..." not in repr(table) and (not options or f"<p>{html.escape(first)}</p>" in table._repr_html_())
        return first

    assert (
        heading(alternative="benefit", theta=np.log(1.3)) == "Power to show hazard ratio < 1.3 (better than the margin)"
    )
    assert heading(theta={"arm": 1.3}) == "Power to show hazard ratio ≠ 3.669" and "to show" not in heading()


def test_a_fitter_changed_by_hand_is_checked():
    fitter = clone(LOGRANK)
    fitter.alpha = 0.95
    with pytest.raises(ValueError, match="`alpha`"):
        PLAN.power(fitter, 50)


def test_the_paragraph_for_a_protocol():
    plan = TrialPlan(12, hazard_ratio=1, accrual=18, follow_up=12, allocation=2, time_unit="months")
    call = CoxPHELFitter(alpha=0.025, calibration="chi2"), 300
    options = {"runs": 200, "alternative": "less", "theta": np.log(1.3)}
    row = plan.power(*call, **options).loc[300]
    assert plan.describe(*call, **options) == (
        f"{plan} Treatment is compared with control by a one-sided likelihood-ratio test at the 2.5% level "
        "(likelihood: partial, Efron's ties; calibration: chi-squared). Its parameter is the hazard ratio, and the "
        "null hypothesis is that this is 1.3, against the alternative that it is less (better than the margin). "
        f"With 300 subjects (200 treated and 100 control), the test rejected in {row['power']:.1%} of 200 simulated "
        "trials (standard error "
        f"{row['standard_error']:.1%}). On average a trial had {row['events']:.0f} events, and lasted 30 months."
    )


@pytest.mark.parametrize(
    ("fitter", "theta", "words"),
    [
        (BOTH_WEIGHTS, None, "two-sided likelihood-ratio test at the 5% level"),
        (BOTH_WEIGHTS, None, "jointly with the Fleming-Harrington (0, 1) weighted hazard, and the null hypothesis"),
        (BOTH_WEIGHTS, {"logrank()": 2}, "the term 'logrank()' of the difference"),
        (elsurv.RankRegELTest(), None, "the time ratio, and the null hypothesis is that this is 1."),
        (elsurv.RankRegELTest(transform="identity"), 2, "the term 'arm' of the coefficients"),
        (TwoSampleMeanELFitter(e.restricted_mean(20), landmark=2), -1, "(landmark: survivors past 2; "),
        (elsurv.TwoSampleSurvivalELFitter("ratio"), None, "the ratio of the survival curves is 1 throughout."),
    ],
)
def test_the_paragraph_names_the_test(fitter, theta, words):
    assert words in PLAN.describe(fitter, 100, runs=2, theta=theta)
    assert fitter._fit is None


def test_the_paragraph_gives_the_defaults_rule_and_not_one_trials_correction():
    assert "a small-sample correction where the data need one" in PLAN.describe(CoxPHELFitter(), 300, runs=2)


def test_the_paragraph_tells_of_trials_that_went_wrong():
    fitter = TwoSampleMeanELFitter(e.restricted_mean(28))
    with pytest.warns(NotesWarning):
        refused = PLAN.power(fitter, 60, runs=40)["refused"].item()
    with pytest.warns(NotesWarning):
        assert f"could not be made in {refused} of them" in PLAN.describe(fitter, 60, runs=40)
    with pytest.warns(NotesWarning):
        plan = TrialPlan(1, hazard_ratio=1, accrual=0, events=50, dropout=1)
        assert "In 5, everybody had left" in plan.describe(LOGRANK, 50, runs=5)
    with pytest.raises(ValueError, match=r"Every trial is refused.*past the end"):
        PLAN.describe(TwoSampleMeanELFitter(e.restricted_mean(31)), 60, runs=3)


def test_the_plot_has_each_tests_power(ax):
    rmst = TwoSampleMeanELFitter(e.restricted_mean(20), label="$5 RMST")
    sides, margins = ["less", "greater"], [None, -1]
    options = {"runs": 100, "random_state": 2}
    assert PLAN.plot_power([LOGRANK, rmst], [200, 100], ax=ax, alternative=sides, theta=margins, **options) is ax
    for bars, fitter, side, theta in zip(ax.containers, [LOGRANK, rmst], sides, margins, strict=True):
        table = PLAN.power(fitter, [100, 200], alternative=side, theta=theta, **options)
        np.testing.assert_array_equal(bars.lines[0].get_xydata(), table.reset_index()[["n", "power"]])
        lengths = np.ptp(bars.lines[2][0].get_segments(), axis=1)[:, 1]
        np.testing.assert_allclose(lengths, 4 * table["standard_error"])
    PLAN.plot_power({"Cox": CoxPHELFitter()}, 100, ax=ax, runs=5, label="later", color="red")
    PLAN.plot_power(CoxPHELFitter(), 100, ax=ax, runs=5)
    names = [text.get_text() for text in ax.get_legend().get_texts()]
    assert names == [repr(LOGRANK), r"\$5 RMST", "later: Cox", "CoxPHELFitter()"]
    assert ax.containers[2].lines[0].get_color() == "red"
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.yaxis.get_major_formatter()(0.5)) == ("subjects", "power", "50%")


def test_a_bad_plot_draws_nothing(ax):
    with pytest.raises(ValueError, match="one for each of the 2"):
        PLAN.plot_power([LOGRANK, LOGRANK], 100, ax=ax, alternative=["less"])
    with pytest.raises(ValueError, match="`fitters` is empty"):
        PLAN.plot_power([], 100, ax=ax)
    assert not ax.lines
