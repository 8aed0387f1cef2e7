"""The search for a sample size, and demonstration plans."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import elsurv
from elsurv import CoxPHELFitter, TrialPlan, TwoSampleHazardDiffELFitter, TwoSampleMeanELFitter, demonstration_plan
from elsurv._errors import numerical
from elsurv.estimands import restricted_mean, survival_at
from elsurv.exceptions import DataWarning, NotEstimableError, UnsupportedError
from elsurv.trial._planning import search
from elsurv.trial._planning.noise_free import ImpliedSize, implied_size
from elsurv.trial._planning.planned_test import PlannedTest
from elsurv.trial._planning.power import SimulationTotals

LOGRANK = TwoSampleHazardDiffELFitter(calibration="small_sample")


def plan_for(hazard_ratio, **end):
    return TrialPlan(10, hazard_ratio=hazard_ratio, accrual=12, **end or {"follow_up": 6})


@pytest.mark.parametrize(
    ("fitter", "hazard_ratio", "test", "n", "events"),
    [
        (LOGRANK, 0.5, {}, 147.2, 65.3),
        (CoxPHELFitter(alpha=0.025), 1, {"theta": np.log(1.6), "alternative": "less"}, 257.4, 142.1),
    ],
)
def test_against_rpacts_formula(fitter, hazard_ratio, test, n, events):
    """From getSampleSizeSurvival in rpact 3.3.4. In 2,000 runs, n has a standard error of 2.3%."""
    plan = plan_for(hazard_ratio)
    table = plan.sample_size(fitter, 0.8, runs=2000, **test)
    np.testing.assert_allclose([table.index[0], table["events"].item()], [n, events], rtol=0.07)
    assert 0.8 <= table["power"].item() < 0.815
    pd.testing.assert_frame_equal(table, plan.power(fitter, table.index[0], runs=2000, **test))


def schoenfeld(hazard_ratio, allocation, z):
    """Return Schoenfeld's events and subjects for `plan_for`, from each arm's chance of an event by hand."""
    events = z**2 * (1 + allocation) ** 2 / allocation / math.log(hazard_ratio) ** 2
    rates = math.log(2) / 10 * np.array([1, hazard_ratio])
    chances = 1 - (np.exp(-6 * rates) - np.exp(-18 * rates)) / (12 * rates)
    return events, events / np.average(chances, weights=[1, allocation])


@pytest.mark.parametrize(
    ("fitter", "hazard_ratio", "allocation", "alternative", "z"),
    [
        (LOGRANK, 0.97, 1, "two-sided", 1.95996 + 1.28155),
        (CoxPHELFitter(), 0.9, 1, "benefit", 1.64485 + 1.28155),
        (TwoSampleHazardDiffELFitter(calibration="bootstrap"), 1.02, 2, "harm", 1.64485 + 1.28155),
    ],
)
def test_a_noise_free_trial_gives_schoenfelds_size(fitter, hazard_ratio, allocation, alternative, z):
    plan = plan_for(hazard_ratio, follow_up=6, allocation=allocation)
    implied = numerical(implied_size)(plan._scenario, PlannedTest(fitter, alternative, None), 0.9)
    np.testing.assert_allclose([implied.events, implied.n], schoenfeld(hazard_ratio, allocation, z), rtol=0.008)


@pytest.mark.parametrize(
    ("fitter", "plan"),
    [
        (TwoSampleMeanELFitter([restricted_mean(15), survival_at(5)]), plan_for({0: 1, 3: 0.55})),
        (CoxPHELFitter(), plan_for(0.7, follow_up=6, allocation=2, dropout=0.03)),
    ],
)
def test_simulated_trials_have_the_power_that_a_noise_free_one_implies(fitter, plan):
    n = math.ceil(numerical(implied_size)(plan._scenario, PlannedTest(fitter, "two-sided", None), 0.8).n)
    assert plan.power(fitter, n, runs=3000)["power"].item() == pytest.approx(0.8, abs=0.022)  # Three standard errors.


def test_a_large_size_is_returned_with_a_short_check(monkeypatch):
    monkeypatch.setattr(search, "_CHECK_SUBJECTS", 500_000)
    plan = plan_for(0.9)
    table = plan.sample_size(LOGRANK, alternative="benefit")
    (n,) = table.index
    assert n == pytest.approx(schoenfeld(0.9, 1, 1.64485 + 1.28155)[1], rel=0.008)
    runs = 500_000 // n
    pd.testing.assert_frame_equal(table, plan.power(LOGRANK, n, runs=runs, alternative="benefit"))
    remark = f"A noise-free trial gives this n a power of 0.9. The row is a check by {runs} simulated trials."
    assert repr(table).splitlines()[1] == remark and f"(benefit)</p>\n<p>{remark}</p>" in table._repr_html_()
    assert "check by 30 simulated" in repr(plan.sample_size(LOGRANK, runs=30))


def test_a_very_large_size_is_checked_by_fifty_trials(known_power):
    asked = known_power(lambda n: 0.9)
    (n,) = plan_for(0.99).sample_size(LOGRANK).index
    assert n == pytest.approx(schoenfeld(0.99, 1, 1.95996 + 1.28155)[1], rel=0.008) and asked == [(n, 50)]


def test_a_large_size_that_fails_its_check_is_searched_for(known_power):
    known_power(lambda n: stats.norm.cdf(3.24152 * math.sqrt(n / 9000) - 1.95996))
    table = plan_for(0.9).sample_size(LOGRANK)  # Its noise-free trial implies about 7,000.
    assert 9000 <= table.index[0] <= 9110 and "noise-free" not in repr(table)


def test_a_search_ends_at_a_hundred_times_the_implied_size(known_power):
    asked = known_power(lambda n: 0.5)
    with pytest.raises(NotEstimableError, match="cannot be reached"):
        plan_for(0.5).sample_size(LOGRANK)
    assert max(n for n, _ in asked) == 100 * asked[0][0]


def test_a_fitter_that_takes_no_such_trial_gives_its_own_error():
    with pytest.raises(UnsupportedError, match="Firth's penalty is itself a correction"):
        plan_for(0.5).sample_size(CoxPHELFitter(firth=True, calibration="small_sample"))


def test_a_large_size_with_few_events_is_simulated_in_full(known_power):
    asked = known_power(lambda n: 0.901)
    TrialPlan(500, hazard_ratio=0.5, accrual=12, follow_up=6).sample_size(LOGRANK)
    assert [runs for _, runs in asked] == [156, 10_000] and asked[0][0] == asked[1][0] > 2000


def test_a_fitter_that_refuses_only_large_trials():
    """Case weighting is refused once the subjects who outlive the follow-up are many beside √n."""
    fitter = elsurv.CaseWeightedELTest()
    strong = numerical(implied_size)(plan_for(4, follow_up=18)._scenario, PlannedTest(fitter, "two-sided", None), 0.8)
    assert 15 < strong.n < 60
    with pytest.raises(NotEstimableError, match="even a trial of 1,600 subjects is refused: Follow-up ends while"):
        plan_for(1.1, follow_up=25).sample_size(fitter)


@pytest.fixture
def known_power(monkeypatch):
    """Put binomial draws from a known power in the place of trials. Return the (n, runs) that are then asked for."""

    def install(power_at, seed=None):
        asked = []

        def simulate_tests(scenario, test, n, runs, *_):
            asked.append((n, runs))
            if seed is None:
                return SimulationTotals(n, runs, math.floor(runs * power_at(n) + 1e-9))
            return SimulationTotals(n, runs, int(np.sum(np.random.default_rng(seed).random(runs) < power_at(n))))

        monkeypatch.setattr(search, "simulate_tests", simulate_tests)
        return asked

    return install


@pytest.mark.parametrize("wanted", [0.5, 0.8, 0.95])
@pytest.mark.parametrize("needed", [9, 300, 70_000])
@pytest.mark.parametrize("error", [0.3, 1.05])
@pytest.mark.seeds(2)
def test_the_search_finds_a_known_size_for_the_cost_of_five_runs(known_power, wanted, needed, error, seed, monkeypatch):
    monkeypatch.setattr(search, "implied_size", lambda *_: ImpliedSize(error * needed, 9, 600, False))
    drift = (1.96 + stats.norm.ppf(wanted)) / math.sqrt(needed)
    asked = known_power(lambda n: stats.norm.cdf(drift * math.sqrt(n) - 1.96), seed)
    table = plan_for(0.5).sample_size(LOGRANK, wanted)
    # These draws have a power from the n at which its quantile among them is reached.
    powers = wanted + np.array([0, math.sqrt(wanted * (1 - wanted) / 10_000) + 1e-4])
    quantiles = np.quantile(np.random.default_rng(seed).random(10_000), powers, method="inverted_cdf")
    least, enough = np.ceil(((1.96 + stats.norm.ppf(quantiles)) / drift) ** 2)
    assert least <= table.index[0] <= max(enough, 1.0102 * least) and table["power"].item() >= wanted
    assert sum(n * runs for n, runs in asked) < 5 * 10_000 * needed


@pytest.mark.parametrize("needed", [2, 37, 99, 100, 5000])
def test_the_search_finds_a_jump(known_power, needed):
    known_power(lambda n: 1.0 if n >= needed else 0.1)
    assert needed <= plan_for(0.5).sample_size(LOGRANK).index[0] <= 1.01 * needed


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.DataWarning")
def test_a_power_that_hardly_changes_or_falls_again(known_power):
    plan = plan_for(0.5, events=100)
    asked = known_power(lambda n: 0.895)
    with pytest.raises(
        NotEstimableError, match=r"with 100 to 800 subjects. The most found is 0.90, in 10,000.*more `ev"
    ):
        plan.sample_size(LOGRANK)
    assert sum(runs == 10_000 for _, runs in asked) < 10
    known_power(lambda n: 0.97 if 150 <= n <= 350 else 0.3)
    assert 150 <= plan.sample_size(LOGRANK).index[0] <= 152


def test_a_count_of_events_that_is_enough_needs_no_more_subjects():
    with pytest.warns(DataWarning, match="duration far more than its power"):
        assert plan_for(0.3, events=80).sample_size(LOGRANK, runs=200).index[0] == 80


@pytest.mark.filterwarnings("ignore::elsurv.exceptions.DataWarning")
def test_a_pilot_may_need_more_subjects_than_the_power_does():
    pilot = elsurv.KaplanMeierELFitter().fit(np.arange(1, 41).clip(max=20), np.arange(1, 41) < 20)
    plan = TrialPlan(pilot, hazard_ratio=0.2, accrual=1, events=60)
    n = plan.sample_size(LOGRANK, runs=50).index[0]
    with pytest.raises(NotEstimableError, match="only to 20"):
        plan.power(LOGRANK, round(0.95 * n), runs=50)
    with pytest.raises(NotEstimableError, match=r"n=480.*only to 20"):
        TrialPlan(pilot, hazard_ratio=0.2, accrual=1, events=60, dropout=0.2).sample_size(LOGRANK, runs=500)


@pytest.mark.parametrize(
    ("plan", "fitter", "options", "words"),
    [
        (plan_for(1), LOGRANK, {}, "arms are alike"),
        (plan_for({0: 1, 18: 0.5}), LOGRANK, {}, "arms are alike"),
        (plan_for(0.5), LOGRANK, {"alternative": "greater"}, "not on the side of alternative='greater'. Use 'less'"),
        (plan_for(2), LOGRANK, {"alternative": "less"}, "Use 'greater'"),
        (plan_for(0.5), TwoSampleMeanELFitter(restricted_mean(19)), {}, "refused: .*past the end of follow-up"),
        (plan_for(0.998), LOGRANK, {}, "with 10,000,000 subjects, the most.*about 19 million. Check the effect"),
        (plan_for({0: 1, 9: 0.5}), TwoSampleMeanELFitter(restricted_mean(8)), {}, r"in a plan\. Check the effect"),
        (plan_for(1), LOGRANK, {"theta": 0, "alternative": "less"}, r"in a plan\. Check the effect"),
        (plan_for(0.3, events=60), LOGRANK, {"alternative": "harm"}, "not on the side of alternative='harm'"),
        (plan_for(0.8, events=50), LOGRANK, {}, "with 50 to 400 subjects.*Plan more `events`"),
        (plan_for(0.5), LOGRANK, {"power": 90}, "between 0 and 1"),
        (plan_for(0.5), LOGRANK, {"power": 0.05}, "above the fitter's alpha"),
        (plan_for(0.5), LOGRANK, {"power": 0.99, "runs": 100}, "at least 200"),
    ],
)
def test_a_power_out_of_reach_is_found_from_few_trials(plan, fitter, options, words, monkeypatch):
    simulate_tests = search.simulate_tests

    def only_few(scenario, test, n, runs, *others):
        assert runs < 20
        return simulate_tests(scenario, test, n, runs, *others)

    monkeypatch.setattr(search, "simulate_tests", only_few)
    with pytest.raises(ValueError, match=words):
        plan.sample_size(fitter, **options)


@pytest.mark.parametrize(
    ("reliability", "confidence", "options", "units"),
    [
        (0.9, 0.9, {}, 22),
        (0.95, 0.95, {}, 59),
        (0.95, 0.95, {"failures": 1}, 93),
        (0.95, 0.95, {"failures": 2}, 124),
        (0.3, 0.91, {}, 2),
        (0.999999, 0.9, {}, math.ceil(math.log(0.1) / math.log(0.999999))),
        (0.9, 0.9, {"shape": 2, "lifetimes": 0.5}, math.ceil(math.log(0.1) / math.log(0.9) / 0.5**2)),
        (0.9, 0.9, {"shape": 500, "lifetimes": 100, "failures": 2}, 3),
    ],
)
def test_demonstration_plans_by_hand_and_from_tables(reliability, confidence, options, units):
    assert demonstration_plan(reliability, confidence=confidence, **options) == units


@pytest.mark.seeds(12)
def test_a_demonstration_passes_the_exact_bound_and_one_unit_fewer_does_not(seed):
    rng = np.random.default_rng(seed)
    reliability, confidence, shape, lifetimes = rng.uniform([0.85, 0.5, 0.5, 0.5], [0.99, 0.99, 2, 1.5])
    failures, bound = seed % 3, {"alpha": 1 - confidence, "alternative": "greater"}
    units = demonstration_plan(reliability, confidence=confidence, failures=failures, shape=shape, lifetimes=lifetimes)
    for n in range(max(units - 1, failures + 1), units + 1):
        rows = np.where(np.arange(n) < failures, lifetimes / 2, lifetimes), np.arange(n) < failures
        counted = elsurv.KaplanMeierELFitter(calibration="exact").fit(*rows).survival_interval(lifetimes, **bound)
        assert (counted["lower"].item() >= reliability ** (lifetimes**shape)) == (n == units)
        if not failures:
            timed = elsurv.ParametricLRFitter(shape=shape, calibration="exact").fit(*rows).survival_interval(1, **bound)
            assert (timed["lower"].item() >= reliability) == (n == units)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"reliability": 90}, "between 0 and 1"),
        ({"reliability": 1 - 1e-13}, "over 1,000,000,000,000 units"),
        ({"confidence": 0.1}, "at least 0.5"),
        ({"failures": -1}, "whole number from 0"),
        ({"lifetimes": 2}, "needs the Weibull `shape`"),
        ({"lifetimes": 0, "shape": 2}, "`lifetimes` must be positive"),
        ({"shape": -2}, "`shape` must be positive"),
    ],
)
def test_a_bad_demonstration(options, words):
    with pytest.raises(ValueError, match=words):
        demonstration_plan(**{"reliability": 0.9, "confidence": 0.9} | options)
