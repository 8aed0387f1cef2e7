"""Data and constants that several test files use."""

import tracemalloc
import warnings

import numpy as np
import pytest
from scipy import stats

import elsurv
from elsurv._core.distribution import batch_solver
from elsurv._core.distribution.one_step import OneStepMeans
from elsurv.datasets import load_veteran
from elsurv.estimands import average_hazard, cumulative_hazard, gehan, logrank, restricted_mean, survival_at

C95 = stats.chi2.ppf(0.95, 1)
CHI2 = {"calibration": "chi2"}
SMALL = {"calibration": "small_sample"}
T = np.array([2.0, 3, 5, 7, 8, 11, 13, 16])
E = np.array([1, 1, 0, 1, 1, 0, 1, 0])
ARMS = np.arange(8) % 2

quiet = pytest.mark.filterwarnings("ignore::lifelines.exceptions.StatisticalWarning")


def awkward_rows(rng, entry=None, sizes=(3, 4, 5, 6, 8, 12, 20)):
    """Draw a small sample with whole-number times: up to 95% censored, often heavily tied, perhaps weighted."""
    n = rng.choice(sizes)
    durations = rng.integers(1, rng.choice([4, 8, 40]) + 1, n).astype(float)
    rows = {"durations": durations, "events": rng.random(n) >= rng.choice([0, 0.3, 0.6, 0.95])}
    if rng.random() < 0.4 if entry is None else entry:
        rows["entry"] = np.floor(durations * rng.random(n)) * (rng.random(n) < 0.7)
    if rng.random() < 0.3:
        rows["weights"] = rng.integers(1, 6, n).astype(float)
    return rows


def dies_out_early(rows):
    """Say whether everybody at risk has the event at some time before the last."""
    durations, entry = rows["durations"], rows.get("entry", -np.inf)
    at_risk = ((entry < t) & (t <= durations) for t in durations)
    return any(
        t < durations.max() and (rows["events"] & (durations == t))[risk].all()
        for t, risk in zip(durations, at_risk, strict=True)
    )


def two_groups(first, second):
    """Stack two samples as the arguments of a two-sample `fit`."""
    sizes = [len(rows["durations"]) for rows in (first, second)]
    fill = {"entry": 0.0, "weights": 1.0}
    stacked = {
        key: np.concatenate(
            [rows.get(key, np.full(n, fill.get(key))) for rows, n in zip((first, second), sizes, strict=True)]
        )
        for key in sorted(first.keys() | second.keys())
    }
    return {**stacked, "groups": np.repeat([0, 1], sizes)}


def g_test(failed, size, chance):
    """Return the binomial likelihood-ratio statistic."""
    return 2 * (stats.binom.logpmf(failed, size, failed / size) - stats.binom.logpmf(failed, size, chance))


def limits_of(fitter):
    return fitter.confidence_interval_.to_numpy()[0]


def peak_megabytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def warned(work):
    """Return the text of every warning that some work gives."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return " ".join(str(warning.message) for warning in caught)


def veteran_design():
    """Return the veteran trial with made-up weights, counts, clusters and entry times. The R values are for these."""
    df, i = load_veteran(), np.arange(137)
    return df.assign(w=1 + i % 5 / 2, n=1 + i % 3, site=i % 23, start=np.floor(df["time"] * (i % 3) / 4))


def implied_error(statistic, estimate, guess):
    """Return the standard error that a statistic's curvature at the estimate implies."""
    step = 0.01 * guess
    return step / np.sqrt(np.mean([statistic(estimate - step), statistic(estimate + step)]))


def numerical_influence(estimate, weights, cluster=None):
    """Return the derivative of `estimate(weights)` in the log weight of each cluster, or each row."""
    cluster = np.arange(len(weights)) if cluster is None else np.asarray(cluster)
    steps = [1e-4 * (cluster == code) for code in np.unique(cluster)]
    return np.array([(estimate(weights * np.exp(step)) - estimate(weights / np.exp(step))) / 2e-4 for step in steps])


def cluster_threshold(clusters, degrees, alpha=0.05):
    return stats.t.isf(alpha / 2, degrees) ** 2 * clusters / degrees


def shaded(ax, which=0):
    """Return the distinct heights of a plot's shaded band."""
    return np.unique(np.concatenate([path.vertices[:, 1] for path in ax.collections[which].get_paths()]).round(9))


# Three small censored samples, each named for its size.
EIGHT = {"durations": np.array([1.0, 2, 3, 4, 6, 7, 11, 12]), "events": np.array([0, 1, 0, 1, 1, 0, 0, 1])}
SIX = {"durations": np.array([5.0, 8, 11, 12, 13, 14]), "events": np.array([0, 0, 0, 1, 0, 0])}
TEN = {"durations": np.arange(1.0, 11), "events": np.array([1, 1, 0, 1, 1, 0, 1, 1, 0, 1])}


def stopped_sample(failed, size):
    """Return a sample in which some fail before time 1, and the others are censored at 2."""
    is_failure = np.arange(size) < failed
    return {"durations": np.where(is_failure, np.linspace(0.1, 0.9, size), 2.0), "events": is_failure}


# Twelve clusters of four subjects, each with two in either arm. A cluster's lives share a random scale.
CLUSTER_RNG = np.random.default_rng(3)
CLUSTER_ID, CLUSTER_ARM = np.arange(48) // 4, np.arange(48) % 2
CLUSTER_ROWS = {
    "durations": CLUSTER_RNG.exponential(size=48) ** 0.4
    * np.exp(CLUSTER_RNG.normal(size=12))[CLUSTER_ID]
    * 0.7
    * (1 + CLUSTER_ARM),
    "events": CLUSTER_RNG.random(48) < 0.85,
    "cluster": CLUSTER_ID,
}
CLUSTER_WEIGHTS = 0.5 + np.arange(48) % 5
CLUSTER_GROUPS = {"groups": CLUSTER_ARM}


def stacked_samples(samples):
    """Stack pairs of times and causes as the arguments of `fit`, and return each row's sample beside them."""
    time, cause = map(np.concatenate, zip(*samples, strict=True))
    return {"durations": time, "events": cause > 0}, np.repeat(np.arange(len(samples)), [len(t) for t, _ in samples])


CURVES = (
    elsurv.KaplanMeierELFitter,
    elsurv.NelsonAalenELFitter,
    elsurv.AalenJohansenELFitter,
    elsurv.TwoSampleSurvivalELFitter,
)
REGRESSIONS = (elsurv.BuckleyJamesELTest, elsurv.RankRegELTest, elsurv.CaseWeightedELTest)
FITTERS = [
    elsurv.HazardIntegralELFitter(cumulative_hazard(8)),
    elsurv.HazardIntegralELFitter([lambda t: t <= 5, np.sqrt], likelihood="binomial"),
    elsurv.TwoSampleHazardDiffELFitter(),
    elsurv.TwoSampleHazardDiffELFitter([logrank(), gehan()], likelihood="binomial"),
    elsurv.CensoredMeanELFitter(lambda t: np.minimum(t, 8)),
    elsurv.CensoredMeanELFitter([restricted_mean(8), survival_at(5)], landmark=1),
    elsurv.TwoSampleMeanELFitter(restricted_mean(8)),
    elsurv.TwoSampleMeanELFitter(average_hazard(8), contrast="ratio"),
    elsurv.UncensoredMeanELFitter(),
    elsurv.QuantileELFitter(),
    elsurv.TwoSampleQuantileELFitter(0.4),
    elsurv.ROCELFitter(0.6),
    elsurv.ParametricLRFitter(),
    elsurv.TwoSampleParametricLRFitter(),
    elsurv.FailureModesLRFitter(),
    elsurv.CoxPHELFitter(),
    elsurv.FineGrayELFitter(1),
    elsurv.KSampleELFitter(restricted_mean(8)),
    *(kind() for kind in CURVES + REGRESSIONS),
]


def fit_arguments(fitter, seed=0, n=80):
    """Return the arguments of `fit` for this kind of fitter, on tied times."""
    rng = np.random.default_rng(seed)
    rows = {"durations": np.ceil(rng.exponential(40, n)) / 4, "events": rng.random(n) < 0.8}
    if isinstance(fitter, elsurv.UncensoredMeanELFitter):
        return {"values": rows["durations"]}
    if isinstance(fitter, elsurv.FineGrayELFitter):
        return rows | {"events": rows["events"] * (1 + np.arange(n) % 2), "X": rng.normal(size=n)}
    if isinstance(fitter, elsurv.CaseWeightedELTest):  # It refuses more censoring, and any at the end.
        rows["events"] |= (np.arange(n) % 2 == 0) | (rows["durations"] > 15)
    if isinstance(fitter, (*REGRESSIONS, elsurv.ParametricLRFitter, elsurv.CoxPHELFitter)):
        return rows | {"X": rng.normal(size=n)}
    if isinstance(fitter, elsurv.AalenJohansenELFitter):
        rows |= {"events": rows["events"] * (1 + np.arange(n) % 2), "event_of_interest": 1}
    if isinstance(fitter, elsurv.FailureModesLRFitter):
        rows["events"] = rows["events"] * (1 + np.arange(n) % 2)
    if isinstance(fitter, elsurv.KSampleELFitter):
        rows["groups"] = np.arange(n) % 3
    if "TwoSample" in type(fitter).__name__ or isinstance(fitter, elsurv.ROCELFitter):
        rows["groups"] = np.arange(n) % 2
    return rows | (
        {"entry": np.floor(rows["durations"] * rng.random(n) / 2) * (np.arange(n) % 3 == 0)} if seed % 2 else {}
    )


def first_component(fitter, **options):
    """Return a row of `interval`, and the function that tests that component."""
    if isinstance(fitter, CURVES):
        return fitter.interval(**options).asof(5), lambda theta, **more: fitter.test(theta, at=5, **more)
    row = fitter.interval(**options).iloc[0]
    return row, lambda theta, **more: fitter.test({row.name: theta}, **more)


def answers(monkeypatch, owner, name):
    """Record what a shortcut returns, to show that it ran."""
    found, shortcut = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **kwargs: found.append(shortcut(*args, **kwargs)) or found[-1])
    return found


def served(found):
    """Say whether a shortcut gave any answer. It gives None or NaN where it leaves one to the general solver."""
    return any(answer is not None and np.isfinite(np.hstack([answer])).any() for answer in found)


def only_the_safeguarded_solver(monkeypatch):
    monkeypatch.setattr(OneStepMeans, "of", lambda means: None)
    monkeypatch.setattr(
        batch_solver.BatchSolver, "limits", lambda self, problem, *_: np.full((len(problem), 2), np.nan)
    )
    monkeypatch.setattr(batch_solver.BatchSolver, "statistics", lambda self, problem, *_: np.full(len(problem), np.nan))


def times_and_causes(seed, n=16):
    """Draw sorted whole-number times and their causes, where 0 is censoring. The last is an event, far out."""
    rng = np.random.default_rng(seed)
    cause = rng.choice([0, 1, 2], n, p=[0.2, 0.4, 0.4])
    cause[[0, 1, -1]] = 1, 2, 2
    return np.sort(np.ceil(rng.exponential(5, n))) + 100 * (np.arange(n) == n - 1), cause
