"""Many problems solved together, against a fitter on each alone: the numbers, the warnings and the refusals."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import elsurv
from elsurv import estimands as e
from elsurv._core.distribution.safeguarded import ConstrainedSolver
from elsurv._core.hazard import joint
from elsurv._cox.batch import CoxSpec
from elsurv._cox.batch_solver import CoxBatchSolver
from elsurv._cox.model import CoxModel
from elsurv._cox.rows import CoxSettings
from elsurv._curves.quantile_model import QuantileSpec
from elsurv._data.sample import read_sample
from elsurv._data.tables import count
from elsurv._errors import Refusal, numerical
from elsurv._hazard.model import HazardSpec
from elsurv._inference.batch import BatchResults
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import ONE_SAMPLE, TWO_SAMPLES, compare_several_groups
from elsurv._mean.model import MeanSpec
from elsurv.exceptions import NotConverged
from tests.support import answers, g_test, only_the_safeguarded_solver, quiet, served

SIZES = [6, 8, 12, 20, 30, 60, 150]
DIFFERENCE, RATIO = TWO_SAMPLES["difference"], TWO_SAMPLES["ratio"]


def hazard(parts, comparison, **settings):
    if comparison is ONE_SAMPLE:
        fitter = elsurv.HazardIntegralELFitter(parts[0], **settings)
    else:
        kind = elsurv.KSampleELFitter if comparison.labels else elsurv.TwoSampleHazardDiffELFitter
        fitter = kind(parts if len(parts) > 1 else parts[0], **settings)
    return fitter, HazardSpec(
        estimands=parts, reference_estimands=parts, comparison=comparison, binomial="likelihood" in settings
    )


def mean(part, comparison):
    fitter = elsurv.CensoredMeanELFitter(part) if comparison is ONE_SAMPLE else elsurv.KSampleELFitter(part)
    if comparison.joining_word:
        fitter = elsurv.TwoSampleMeanELFitter(part, contrast="ratio" if comparison is RATIO else "difference")
    return fitter, MeanSpec(estimands=[part], comparison=comparison, causes=[1, 2])


def quantile(comparison):
    fitter = elsurv.TwoSampleQuantileELFitter(contrast="ratio" if comparison is RATIO else "difference")
    fitter = elsurv.QuantileELFitter() if comparison is ONE_SAMPLE else fitter
    return fitter, QuantileSpec(proportion=0.5, comparison=comparison)


CASES = {
    "cumulative hazard": hazard([e.cumulative_hazard(3)], ONE_SAMPLE),
    "binomial difference": hazard([e.cumulative_hazard(3)], DIFFERENCE, likelihood="binomial"),
    "two rank weights": hazard([e.logrank(), e.fleming_harrington(0, 1)], DIFFERENCE),
    "three-sample log-rank": hazard([e.logrank()], compare_several_groups([0, 1, 2], None, True)),
    "restricted mean": mean(e.restricted_mean(3), ONE_SAMPLE),
    "survival difference": mean(e.survival_at(3), DIFFERENCE),
    "time lost ratio": mean(e.time_lost(3, 1), RATIO),
    "average hazard ratio": mean(e.average_hazard(3), RATIO),
    "three restricted means": mean(e.restricted_mean(2), compare_several_groups([0, 1, 2], None, False)),
    "median": quantile(ONE_SAMPLE),
    "median difference": quantile(DIFFERENCE),
    "median ratio": quantile(RATIO),
}


def datasets_of_sizes(seed, groups=1, causes=1, strata=False, sizes=SIZES):
    """Draw a problem of each size, and by the bits of the seed add ties, entry and counts."""
    rng = np.random.default_rng(seed)
    problem = np.repeat(np.arange(len(sizes)), sizes)
    n = len(problem)
    time = rng.exponential(4, n) + 0.01
    seen = rng.random(n) < rng.choice([0.15, 0.7, 1], len(sizes))[problem]
    df = pd.DataFrame({"durations": np.ceil(time) if seed & 1 else time, "problem": problem})
    df["events"] = seen * rng.integers(1, causes + 1, n)
    if seed & 2:
        df["entry"] = np.floor(time * rng.random(n)) * (rng.random(n) < 0.4)
        df["subjects"] = np.arange(n)
    if seed & 4:
        df["weights"] = rng.integers(1, 4, n)
    if groups > 1:
        df["groups"] = np.arange(n) % groups
    if strata:
        df["strata"] = np.arange(n) // groups % 2
    return df.sample(frac=1, random_state=seed)


def stacked(df, competing=False, X=None):
    sample = read_sample(**df.drop(columns="problem"), competing=competing)
    return replace(sample, dataset=df["problem"].to_numpy(), n_datasets=df["problem"].max() + 1, covariates=X)


@numerical
def together(*arguments):
    """Return each problem's first interval with the p-value for no effect in all components, and its notes."""
    solved = BatchResults(*arguments)
    p = np.full(solved.count, np.nan) if solved.batch.no_effect is None else solved.p_values()
    return np.column_stack([solved.intervals(0.05), p]), solved


def alone(fitter, *rows, **columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            fitter.fit(*rows, **columns)
            p = np.nan if fitter._model.no_effect is None else fitter.test().p_value
            return [*fitter.interval().iloc[0], p], {str(warning.message) for warning in caught}
        except Refusal as error:
            return [np.nan] * 4, {str(error)}


@pytest.mark.seeds(4)
@pytest.mark.parametrize("name", CASES)
def test_each_problem_has_the_results_of_its_own_fit(name, seed):
    fitter, spec = CASES[name]
    groups = spec.comparison.coefficients.shape[1]
    causes = 2 if "lost" in name else 1
    seed += 4 * list(CASES).index(name)
    is_small_sample = seed % 3 == 0
    fitter.set_params(calibration="small_sample" if is_small_sample else "chi2")
    df = datasets_of_sizes(
        seed, groups, causes, strata=groups > 1 and not isinstance(spec, QuantileSpec) and seed % 5 < 2
    )
    tables = count(stacked(df, causes > 1), [1] * (causes > 1))
    numbers, solved = together(spec, tables, Calibration(fitter.calibration))
    assert not solved.notes.refused.all()
    for problem, rows in df.groupby("problem"):
        expected, said = alone(fitter, **rows.drop(columns="problem"))
        np.testing.assert_allclose(numbers[problem], expected, rtol=1e-6, atol=1e-9)
        assert solved.notes.refused[problem] == np.isnan(expected[0])
        notes = solved.notes_of(problem)
        assert {note.dataset for note in notes} <= {problem}
        # A fitter also checks the limits of the other components, and says if a cause is absent.
        is_same_work = groups < 3 and causes == 1
        assert {note.text for note in notes} == said or not is_same_work


@pytest.mark.seeds(8)
@pytest.mark.parametrize("width", [1, 3])
def test_small_cox_models(width, seed, monkeypatch):
    df = datasets_of_sizes(seed, strata=seed % 3 == 0)
    rng = np.random.default_rng(seed)
    X = np.column_stack([rng.integers(2, size=len(df)), rng.normal(size=(len(df), width - 1))])
    ties = "breslow" if seed % 4 == 3 else "efron"
    calibration = "auto" if seed < 6 else "chi2"
    stepped = [answers(monkeypatch, CoxBatchSolver, name) for name in ("limits", "statistics")]
    tables = count(stacked(df, X=X), with_rows=True)
    numbers, _ = together(
        CoxSpec(names=["x0", "x1", "x2"][:width], settings=CoxSettings(ties)), tables, Calibration(calibration)
    )
    assert all(map(served, stepped))
    for problem, rows in df.assign(row=np.arange(len(df))).groupby("problem"):
        expected, _ = alone(
            elsurv.CoxPHELFitter(ties, calibration=calibration),
            **rows.drop(columns=["problem", "row"]),
            X=X[rows["row"]],
        )
        np.testing.assert_allclose(numbers[problem], expected, rtol=1e-6, atol=1e-7)


def test_a_cox_model_with_no_events_in_one_arm_needs_no_fit_of_its_own(monkeypatch):
    # Problem 0 has one event, in arm 0, among 2 and 2. So ℓ = −log(2 + 2e^β), and W = 2 log(1 + e^β).
    df = pd.DataFrame({"durations": [1, 2, 2, 2] * 2, "events": [1, 0, 0, 0, 0, 0, 1, 1], "problem": [0] * 4 + [1] * 4})
    X = np.array([[0, 0, 1, 1, 0, 0, 0, 1]], dtype=float).T
    fitted_alone = answers(monkeypatch, CoxModel, "__init__")
    numbers, solved = together(CoxSpec(names=["x"]), count(stacked(df, X=X), with_rows=True), Calibration())
    assert not fitted_alone
    np.testing.assert_allclose(numbers[0], [-np.inf, -np.inf, np.log(np.expm1(3.841459 / 2)), 0.239032], rtol=1e-5)
    assert [note.kind for note in solved.notes_of(0)] == [elsurv.exceptions.UnboundedWarning]


@pytest.mark.parametrize("name", ["median", "median difference"])
def test_long_curves_beside_short_ones(name):
    fitter, spec = CASES[name]
    df = datasets_of_sizes(0, spec.comparison.coefficients.shape[1], sizes=[40, 5000, 5000, 30, 12_000])
    numbers, _ = together(spec, count(stacked(df)), Calibration())
    fitter.set_params(calibration="chi2")
    expected = [alone(fitter, **rows.drop(columns="problem"))[0] for _, rows in df.groupby("problem")]
    np.testing.assert_allclose(numbers, expected, rtol=1e-7)


def test_a_problem_that_does_not_converge_ends_no_other(monkeypatch):
    df = datasets_of_sizes(0, sizes=[60, 61, 62]).assign(events=1)
    arguments = MeanSpec(estimands=[e.restricted_mean(3)]), count(stacked(df)), Calibration()
    expected, _ = together(*arguments)
    limits, calls = ConstrainedSolver.limits, []

    def fail_in_the_second(*given):
        calls.append(given)
        if len(calls) == 2:
            raise NotConverged("the steps cycle.", "Try again.")
        return limits(*given)

    only_the_safeguarded_solver(monkeypatch)
    monkeypatch.setattr(ConstrainedSolver, "limits", fail_in_the_second)
    numbers, solved = together(*arguments)
    expected[1] = np.nan
    np.testing.assert_allclose(numbers, expected, rtol=1e-7)
    assert solved.notes.refused.tolist() == [False, True, False]
    (note,) = solved.notes_of(1)
    assert note == (NotConverged, "No converged answer was found: the steps cycle.", "Try again.", 1)


@quiet
@pytest.mark.seeds(6)
def test_stacked_steps_with_entry_find_what_the_restarts_do(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    n = [40, 80, 240][seed % 3]
    entry = rng.random(n) * (np.arange(n) >= n // 4)
    rows = {"durations": entry + rng.exponential(3, n), "events": rng.random(n) < 0.8, "entry": entry}
    rows |= {"groups": np.arange(n) % 2, "strata": np.arange(n) // 2 % (1 + n // 80)}

    def results():
        fitter = elsurv.TwoSampleMeanELFitter(e.restricted_mean(1.5)).fit(**rows)
        return [*fitter.interval().iloc[0], fitter.test().test_statistic]

    gone_alone = answers(monkeypatch, ConstrainedSolver, "__init__")
    fast = results()
    assert not gone_alone or n < 240
    only_the_safeguarded_solver(monkeypatch)
    np.testing.assert_allclose(fast, results(), rtol=1e-7, atol=1e-9)


def test_joint_tests_of_hazards_take_their_steps_together(monkeypatch):
    stepped = answers(monkeypatch, joint, "plain_steps")
    _, spec = CASES["two rank weights"]
    together(spec, count(stacked(datasets_of_sizes(0, 2, sizes=[80] * 4).assign(events=1))), Calibration())
    assert np.isfinite(np.concatenate(stepped)).tolist() == [True] * 4


@quiet
def test_a_ratio_of_0_among_other_values():
    # In problem 0 the second group's 4 times are all positive. In problem 1, 1 of its 4 is 0, against the median's 2.
    durations = [*[1, 2, 3, 4] * 3, 0, 2, 3, 4]
    df = pd.DataFrame({"durations": durations, "groups": np.arange(16) // 4 % 2, "problem": np.arange(16) // 8})
    _, solved = together(QuantileSpec(proportion=0.5, comparison=RATIO), count(stacked(df)), Calibration())
    found = numerical(solved.batch.statistics)(np.arange(2), np.zeros((2, 1), dtype=int), np.array([[1.0], [0.0]]))
    assert found == pytest.approx([0, g_test(1, 4, 0.5)])
