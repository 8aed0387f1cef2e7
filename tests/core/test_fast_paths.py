"""Each shortcut against the general solver behind it, on sizes either side of where it applies."""

import warnings

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv._aft import profile
from elsurv._aft.search import CoefficientSearch
from elsurv._core.distribution import closed_form
from elsurv._core.distribution.one_step import OneStepMeans
from elsurv._core.distribution.safeguarded import ConstrainedSolver
from elsurv._core.hazard import scalar, tilt
from elsurv._cox import likelihood as cox_likelihood
from elsurv._cox import risk_sets
from elsurv._cox.full_profile import FullProfile
from elsurv._cox.profile import CoxProfile
from elsurv._curves.prefixes import PrefixSolver
from elsurv._parametric import lifetimes
from elsurv._segments import Segments
from elsurv.estimands import average_hazard, cumulative_hazard, restricted_mean, survival_at
from tests.aft.support import censored_responses, fitted
from tests.support import C95, answers, awkward_rows, limits_of, only_the_safeguarded_solver, quiet, served

pytestmark = quiet


def censored_rows(seed, n):
    rng = np.random.default_rng(seed)
    durations = rng.exponential(1.5, n)
    durations[:3] = 9  # Each of three groups is followed past every horizon.
    if seed % 3 == 2:
        durations = np.ceil(10 * durations) / 10
    return {"durations": durations, "events": rng.random(n) < 0.7}


def only_the_bracketed_tilt(monkeypatch):
    monkeypatch.setattr(scalar, "_MAX_LIMIT_STEPS", 0)
    monkeypatch.setattr(scalar, "_MAX_TEST_STEPS", -1)
    monkeypatch.setitem(tilt.search.__kwdefaults__, "precision", 1e-12)


def assert_same_limits(fast, slow, fraction=1e-8):
    """Compare rows of (lower, upper), to within a fraction of their width."""
    assert (np.abs(fast - slow) <= fraction * (slow[:, 1:] - slow[:, :1])).all(), (fast, slow)


@pytest.mark.seeds(24)
@pytest.mark.parametrize("likelihood", ["poisson", "binomial"])
def test_the_plain_steps_of_a_hazard_integral(seed, likelihood, monkeypatch):
    rows = censored_rows(seed, [8, 12, 20, 50, 400, 10_000, 9, 15][seed % 8])
    estimand = cumulative_hazard(2) if seed % 2 else lambda t: np.cos(3 * t) * (t < 3)

    def results():
        fitter = elsurv.HazardIntegralELFitter(estimand, likelihood=likelihood).fit(**rows)
        tests = [fitter.test(fitter.estimate_ + gap) for gap in (-0.3, -0.01, 0.1, 2)]
        return fitter.confidence_interval_.to_numpy(), [(test.test_statistic, test.lam) for test in tests]

    plain_limits, plain_tests = (answers(monkeypatch, scalar.ScalarTilt, name) for name in ("limits", "solve"))
    limits, tests = results()
    assert served(plain_tests) and (served(plain_limits) or len(rows["events"]) < 50)
    only_the_bracketed_tilt(monkeypatch)
    slow_limits, slow_tests = results()
    assert_same_limits(limits, slow_limits, 1e-9)
    np.testing.assert_allclose(tests, slow_tests, rtol=1e-10, atol=1e-11)


@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("n", [30, 330, 400, 3000, 60_000])
def test_a_whole_curve_is_a_hazard_integral_at_each_time(n, late, monkeypatch):
    rows = censored_rows(0, n)
    if late:
        rows["entry"] = rows["durations"] * np.random.default_rng(1).random(n) * (np.arange(n) % 10 > 0)
    series = answers(monkeypatch, PrefixSolver, "_by_series")
    curve = elsurv.KaplanMeierELFitter().fit(**rows).confidence_interval_
    assert series or n < 3000
    times = np.sort(rows["durations"][rows["events"]])[:-1]
    ranks = np.geomspace(1, len(times), 12).astype(int)
    times = times[np.union1d(ranks - 1, len(times) - ranks)]
    only_the_bracketed_tilt(monkeypatch)
    fitters = [elsurv.HazardIntegralELFitter(cumulative_hazard(t), likelihood="binomial").fit(**rows) for t in times]
    hazards = np.vstack([fitter.confidence_interval_ for fitter in fitters])
    assert_same_limits(curve.loc[times].to_numpy(), np.exp(-hazards[:, ::-1]), 1e-9)


def test_a_few_prefixes_whose_early_rows_enter_by_their_series():
    at_risk, lengths = 1e5 - np.arange(500), np.arange(300, 460)
    targets = 1.05e-5 * lengths
    with np.errstate(all="ignore"):
        found, _ = PrefixSolver(np.ones(500), at_risk, False).statistics(lengths, targets, None)
        rows = Segments(lengths)
        ones = np.ones(rows.total)
        tilts = tilt.HazardTilts(ones, at_risk[rows.counted_from(0 * lengths)], ones, rows, False)
        np.testing.assert_allclose(found, tilts.statistics(targets)[0], rtol=1e-7, atol=1e-10)


@pytest.mark.seeds(20)
def test_a_curve_that_reaches_0(seed, monkeypatch):
    durations = np.random.default_rng(seed).integers(1, 6, 4 + seed)
    fast = elsurv.KaplanMeierELFitter().fit(durations).confidence_interval_.to_numpy()
    only_the_bracketed_tilt(monkeypatch)
    assert_same_limits(fast, elsurv.KaplanMeierELFitter().fit(durations).confidence_interval_.to_numpy(), 1e-9)


@pytest.mark.seeds(8)
def test_components_that_are_solved_together(seed, monkeypatch):
    n = [45, 90, 1400, 2000][seed % 4]
    rows = censored_rows(seed, n) | {"groups": np.arange(n) % 3}
    fitter = elsurv.KSampleELFitter([restricted_mean(2), average_hazard(1.5)])
    alone = answers(monkeypatch, ConstrainedSolver, "__init__")
    fast = fitter.fit(**rows).summary.to_numpy()
    assert len(alone) == 1 or n < 100  # One is made to check that the estimands differ.
    only_the_safeguarded_solver(monkeypatch)
    slow = fitter.fit(**rows).summary.to_numpy()
    assert_same_limits(fast[:, 1:3], slow[:, 1:3])
    np.testing.assert_allclose(fast[:, 3], slow[:, 3], rtol=1e-7)


def test_the_closed_form_of_a_mean_at_its_cut_off(monkeypatch):
    fitter = elsurv.CensoredMeanELFitter(restricted_mean(2))
    distances = answers(monkeypatch, closed_form, "distances")
    samples = [censored_rows(0, n) for n in (400_000, 1_000_000)]
    fast = np.vstack([fitter.fit(**rows).confidence_interval_ for rows in samples])
    assert [served([answer]) for answer in distances] == [False, True]
    only_the_safeguarded_solver(monkeypatch)
    assert_same_limits(fast, np.vstack([fitter.fit(**rows).confidence_interval_ for rows in samples]))


@pytest.mark.seeds(12)
@pytest.mark.parametrize("estimand", [restricted_mean(1), average_hazard(1), np.sin])
def test_the_stacked_steps_of_a_mean(seed, estimand, monkeypatch):
    rng = np.random.default_rng(seed)
    n = [16, 24, 40, 100, 1000, 20_000][seed % 6]
    rows = {"durations": rng.exponential(1.5, n), "events": rng.random(n) < 0.7, "groups": np.arange(n) % 2}

    def results():
        fitter = elsurv.TwoSampleMeanELFitter(estimand).fit(**rows)
        return [*fitter.interval().iloc[0], fitter.test().test_statistic]

    alone = answers(monkeypatch, ConstrainedSolver, "__init__")
    fast = results()
    assert not alone or n < 40
    only_the_safeguarded_solver(monkeypatch)
    np.testing.assert_allclose(fast, results(), rtol=1e-7, atol=1e-9)


@pytest.mark.seeds(24)
@pytest.mark.parametrize("estimand", [survival_at(2), lambda t: 5 - 3 * (t > 2)])
def test_a_mean_with_one_step(seed, estimand, monkeypatch):
    rng = np.random.default_rng(seed)
    df = pd.DataFrame(censored_rows(seed, [30, 60, 900][seed % 3])).assign(part=lambda df: df.index % 3)
    df["events"] &= (df["part"] > 0) | (seed % 4 > 0)  # Then the first data set has no events, and is left over.
    df["entry"] = df["durations"] * rng.random(len(df)) * (df.index % 2) * (seed % 5 == 0)
    fitter = elsurv.CensoredMeanELFitter(estimand, calibration="chi2" if seed % 2 else "auto")
    low, high = sorted(estimand(np.array([0.0, 9.0])))

    def results():
        tables = [
            elsurv.fit_many(fitter, df, "durations", "events", by="part", entry_col="entry", theta=theta)
            for theta in low + (high - low) * np.array([-0.1, 0, 1e-6, 0.3, 0.7, 1, 1.1])
        ]
        return tables[0][["lower", "upper"]].to_numpy(), [table["p"] for table in tables]

    shortcut = answers(monkeypatch, OneStepMeans, "limits")
    limits, p = results()
    assert served(shortcut)
    only_the_safeguarded_solver(monkeypatch)
    slow_limits, slow_p = results()
    assert_same_limits(limits, slow_limits)
    np.testing.assert_allclose(p, slow_p, rtol=1e-6, atol=1e-300)


def test_a_tiny_risk_keeps_its_digits():
    """With d events among n, and n huge, the limits of the risk are those of a Poisson mean, divided by n."""
    fitter = elsurv.CensoredMeanELFitter(lambda t: t <= 1, calibration="chi2").fit([1, 2], [1, 0], weights=[3, 1e12])
    means = 1e12 * fitter.confidence_interval_.to_numpy()[0]
    np.testing.assert_allclose(2 * (means - 3 + 3 * np.log(3 / means)), C95, rtol=1e-8)
    assert fitter.test(means[0] / 1e12).test_statistic == pytest.approx(C95, rel=1e-7)
    assert fitter.test(fitter.estimate_).test_statistic == 0


@pytest.mark.parametrize("design", [{}, {"strata": np.arange(9000) % 3, "entry": np.arange(9000) % 5 / 1000}])
def test_cox_limits_and_tests_with_a_nearby_information(design, monkeypatch):
    y, event, X = censored_responses(0, 9000, width=3)
    X = np.column_stack([X, np.random.default_rng(1).random(9000)])

    def summary():
        fitter = elsurv.CoxPHELFitter().fit(0.01 + np.exp(y).round(2), event, X=X, **design)
        return fitter.summary, len(informations)

    informations = answers(monkeypatch, cox_likelihood.PartialLikelihood, "information")
    fast, n_fast = summary()
    monkeypatch.setattr(cox_likelihood, "_NEAR_LOG_HAZARD", 0)
    monkeypatch.setattr(cox_likelihood, "_BLOCK_ROWS", 10_000)
    monkeypatch.setattr(risk_sets, "_MAX_ROWS_FOR_ALL_COLUMNS", 10_000)
    slow, n_both = summary()
    assert n_fast < 0.6 * (n_both - n_fast)
    np.testing.assert_allclose(fast, slow, rtol=1e-7, atol=1e-8)


@pytest.mark.seeds(3)
def test_least_squares_limits_with_no_search(seed, monkeypatch):
    rows = censored_responses(seed, 150)
    direct = answers(monkeypatch, profile.LeastSquaresSolver, "limit")
    fast = fitted(elsurv.CaseWeightedELTest(calibration="chi2"), *rows).interval()
    assert served(direct)
    monkeypatch.setattr(profile, "LeastSquaresSolver", lambda _: None)
    np.testing.assert_allclose(fast, fitted(elsurv.CaseWeightedELTest(calibration="chi2"), *rows).interval(), atol=1e-5)


def test_corners_reach_limits_that_the_random_search_misses(monkeypatch):
    def widths():
        tables = [
            fitted(elsurv.CaseWeightedELTest(0.5, calibration="chi2"), *censored_responses(seed, 100)).interval()
            for seed in range(2)
        ]
        return np.concatenate([table["upper"] - table["lower"] for table in tables])

    with_corners = widths()
    monkeypatch.setattr(CoefficientSearch, "best_corner", lambda self, equation, frame, z, threshold: z)
    assert (with_corners / widths()).max() > 1.005


def test_screening_the_tries_of_a_median_regression(monkeypatch):
    rows = censored_responses(0, 550)
    fitter = fitted(elsurv.CaseWeightedELTest(0.5), *rows)
    fast = fitter.interval()
    assert fitter._model._profilers[0].search._is_screened
    monkeypatch.setattr(CoefficientSearch, "_is_screened", False)
    slow = fitted(elsurv.CaseWeightedELTest(0.5), *rows).interval()
    np.testing.assert_allclose(fast, slow, atol=0.01 * (slow["upper"] - slow["lower"]).min())


@pytest.mark.parametrize("firth", [False, True])
def test_the_limit_step_of_a_cox_coefficient(firth, monkeypatch):
    rows = censored_rows(1, 80) | {"X": np.random.default_rng(0).normal(size=(80, 2))}
    stepped = answers(monkeypatch, CoxProfile, "_newton_limit")
    fast = elsurv.CoxPHELFitter(firth=firth).fit(**rows).confidence_interval_.to_numpy()
    assert None not in stepped and len(stepped) == 4
    monkeypatch.setattr(CoxProfile, "_newton_limit", lambda *_: None)
    assert_same_limits(fast, elsurv.CoxPHELFitter(firth=firth).fit(**rows).confidence_interval_.to_numpy(), 1e-6)


def test_the_limit_step_of_a_cox_prediction(monkeypatch):
    cox = elsurv.CoxPHELFitter().fit(**censored_rows(1, 40), X=np.random.default_rng(0).normal(size=40))

    def limits():
        return np.vstack([cox.survival_interval(1, [0.5]), cox.restricted_mean_interval(1, [0.5])])[:, 1:]

    monkeypatch.setattr("elsurv._cox.full_profile._MAX_TRUSTED_STEPS", np.inf)  # Each limit then has one start.
    stepped = answers(monkeypatch, FullProfile, "_newton_limit")
    fast = limits()
    assert None not in stepped and len(stepped) == 4
    monkeypatch.setattr(FullProfile, "_newton_limit", lambda *_: None)
    assert_same_limits(fast, limits(), 1e-6)


def test_a_long_parametric_sample_is_compressed(monkeypatch):
    rows = censored_rows(0, 30_000)
    compressed = answers(monkeypatch, lifetimes, "_fit_compressed")
    fast = elsurv.ParametricLRFitter().fit(**rows)
    assert len(compressed[0].contours.likelihood.counts) < 10_000
    monkeypatch.setattr(lifetimes, "_MANY_ROWS", np.inf)
    slow = elsurv.ParametricLRFitter().fit(**rows)
    assert_same_limits(fast.confidence_interval_.to_numpy(), slow.confidence_interval_.to_numpy(), 1e-6)
    assert fast.log_likelihood_ == pytest.approx(slow.log_likelihood_, abs=1e-4)


def test_a_region_with_delayed_entry_is_on_the_threshold():
    rng = np.random.default_rng(0)
    life, event, entry = rng.exponential(size=26), rng.random(26) < 0.7, rng.random(26)
    fitter = elsurv.CensoredMeanELFitter([restricted_mean(1.5), survival_at(1)]).fit(entry + life, event, entry=entry)
    found = [fitter.test(point).p_value for point in fitter.confidence_region().to_numpy()[1::4]]
    np.testing.assert_allclose(found, 0.05, rtol=1e-7)


@pytest.mark.seeds(60)
def test_the_bounds_that_a_quantile_uses_hold_the_statistic(seed):
    rng = np.random.default_rng(seed)
    rows = awkward_rows(rng, sizes=(5, 12, 40, 200))
    rows["events"][0] = True
    calibration = ["auto", "chi2", "small_sample"][seed % 3]
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        fitter = elsurv.QuantileELFitter(rng.choice([0.1, 0.5, 0.8]), calibration=calibration).fit(**rows)
        quantiles = fitter._model.batch.quantiles
        curves, places = quantiles.steps.cumulative, quantiles.steps.points
        lower, upper = curves.statistic_bounds(places, quantiles.target)
        statistic = curves.statistics(places, quantiles.target)
    assert (lower <= statistic * (1 + 1e-7) + 1e-12).all() and (statistic <= upper * (1 + 1e-7) + 1e-12).all()


@pytest.mark.parametrize("late", [0, 0.997])
@pytest.mark.parametrize("design", ["counts", "sampling weights", "clusters"])
def test_a_long_corrected_curve_has_the_limits_and_tests_of_each_time_alone(design, late):
    """With few at risk at the start every time has pseudo-events, and with a design effect each has its own number."""
    n, rng = 30_000, np.random.default_rng(0)
    entry = rng.uniform(0, 0.3, n) * (np.arange(n) % 1000 < 1000 * late)
    rows = {"durations": np.maximum(entry, 0.1 * late) + rng.exponential(size=n), "events": rng.random(n) < 0.7}
    rows["entry"] = np.where(entry > 0, np.maximum(entry, 0.05), 0) if late else None
    rows["durations"][999] = 0.04
    rows["events"][999] = True
    if design != "counts":
        rows |= {"weights": rng.lognormal(0, 0.6, n), "cluster": np.arange(n) // 3 if design == "clusters" else None}
    curve = elsurv.KaplanMeierELFitter().fit(**rows)
    times = np.sort(rows["durations"][rows["events"]])[[0, 3, 15, 40, 900, 9000, -3000, -60, -20, -6, -3]]
    with warnings.catch_warnings(action="ignore"):
        for time in times:
            alone = elsurv.HazardIntegralELFitter(cumulative_hazard(time), likelihood="binomial").fit(**rows)
            expected = np.exp(-limits_of(alone))[::-1]
            np.testing.assert_allclose(curve.confidence_interval_.loc[time], expected, rtol=1e-7)
        median = elsurv.QuantileELFitter().fit(**rows)
        np.testing.assert_allclose(median.interval(), curve.quantile_interval(0.5))
        assert curve.confidence_interval_.loc[median.interval()["lower"].item()].iloc[0] <= 0.5
