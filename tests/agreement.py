"""An interval and its test agree, in every fitter, on tiny awkward samples: python -m tests.agreement [COUNT]

A limit is accepted by its own test, a point outside is rejected, the estimate is accepted, and levels nest.
Nothing is raised but a deliberate error, and no result is NaN without a warning.
"""

import collections
import sys
import warnings

import numpy as np
from joblib import Parallel, delayed
from lifelines.exceptions import StatisticalWarning

import elsurv
from elsurv import estimands as e
from elsurv.exceptions import NotConverged, NotEstimableError, UnsupportedError

ALPHA = 0.05
CALIBRATIONS = ("chi2", *["auto"] * 4, "small_sample")
CURVES = (
    elsurv.KaplanMeierELFitter,
    elsurv.NelsonAalenELFitter,
    elsurv.AalenJohansenELFitter,
    elsurv.TwoSampleSurvivalELFitter,
    elsurv.MeanCumulativeELFitter,
)
SLACK = 1e-5
"""Of a p-value, as a share of it."""
NO_MAXIMUM = (
    "grows without bound",
    "is flat in some direction",
    "neither converges nor cycles",
    "score of 0",
    "no root near",
)
"""The documented cases in which an estimate does not exist, which are reported as a failure to converge."""


def draw_rows(rng, groups=0, causes=1, entry=True, design=True, smallest=2):
    n = int(rng.integers(smallest, 31))
    time = rng.exponential(5, n) + 0.01
    time = np.ceil(time / rng.choice([1, 3])) if rng.random() < 0.6 else time
    events = (rng.random(n) >= rng.choice([0, 0.3, 0.6, 0.9])) * rng.integers(1, causes + 1, n)
    rows = {"durations": time, "events": events}
    if groups:
        rows["groups"] = rng.integers(groups, size=n)
        if rng.random() < 0.2:
            rows["events"] = events * (rows["groups"] > 0)
    if entry and rng.random() < 0.25:
        rows["entry"] = np.floor(time * rng.random(n)) * (rng.random(n) < 0.5)
    if rng.random() < 0.15:
        rows["weights"] = rng.integers(0, 4, n) + (np.arange(n) == 0)
    elif design and rng.random() < 0.15:
        rows |= {"weights": rng.uniform(0.2, 3, n), "robust": True}
        if rng.random() < 0.5:
            rows["cluster"] = np.arange(n) // 2
    return rows


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def fitted(fitter, rows):
    return (fitter.fit_interval_censoring if "lower_bound" in rows else fitter.fit)(**rows)


def horizon(rng, rows):
    times = rows.get("durations", rows.get("times"))
    times = rows["lower_bound"][rows["lower_bound"] > 0].tolist() or [1] if times is None else times
    return float(np.quantile(times, rng.uniform(0.1, 0.7), method=pick(rng, "lower", "linear")))


def mean_estimand(rng, rows):
    t = horizon(rng, rows)
    if rows["events"].max() > 1:
        return pick(rng, e.incidence_at(t, 1), e.time_lost(t, 2))
    return pick(
        rng,
        e.restricted_mean(t),
        e.survival_at(t),
        e.average_hazard(t),
        e.time_lost(t),
        None,
        [e.restricted_mean(t), e.survival_at(t / 2)],
    )


def covariates(rng, rows, most=2):
    n = len(rows["durations"])
    X = np.column_stack(
        [pick(rng, rng.normal(size=n), rng.integers(2, size=n)) for _ in range(rng.integers(1, most + 1))]
    )
    return rows | {"X": X}


def hazard(rng, options):
    rows = draw_rows(rng)
    estimand = pick(rng, e.cumulative_hazard(horizon(rng, rows)), None, lambda t: np.exp(-t / 5))
    return elsurv.HazardIntegralELFitter(estimand, likelihood=pick(rng, "poisson", "binomial"), **options), rows


def stratified(rng, rows):
    return rows | ({"strata": rng.integers(2, size=len(rows["durations"]))} if rng.random() < 0.25 else {})


def hazard_difference(rng, options):
    rows = stratified(rng, draw_rows(rng, 2))
    estimand = pick(
        rng, None, e.gehan(), e.cumulative_hazard(horizon(rng, rows)), [e.logrank(), e.fleming_harrington(0, 1)]
    )
    return elsurv.TwoSampleHazardDiffELFitter(estimand, **options), rows


def mean(rng, options):
    rows = draw_rows(rng, causes=pick(rng, 1, 1, 2))
    return elsurv.CensoredMeanELFitter(mean_estimand(rng, rows), **options), rows


def two_means(rng, options):
    rows = stratified(rng, draw_rows(rng, 2, pick(rng, 1, 1, 2)))
    return elsurv.TwoSampleMeanELFitter(
        mean_estimand(rng, rows), contrast=pick(rng, "difference", "ratio"), **options
    ), rows


def adjusted(rng, options):
    rows = covariates(rng, draw_rows(rng, 2, entry=False, design=False, smallest=10))
    return elsurv.TwoSampleMeanELFitter(
        e.restricted_mean(horizon(rng, rows)), contrast=pick(rng, "difference", "ratio")
    ), rows


def k_samples(rng, options):
    rows = stratified(rng, draw_rows(rng, 3))
    t = horizon(rng, rows)
    return elsurv.KSampleELFitter(
        pick(rng, None, e.tarone_ware(), e.restricted_mean(t), e.survival_at(t)), **options
    ), rows


def parametric(rng, options):
    rows = draw_rows(rng, design=False)
    fitter = elsurv.ParametricLRFitter(pick(rng, "weibull", "lognormal", "loglogistic", "exponential"), **options)
    return fitter, covariates(rng, rows, 1) if rng.random() < 0.3 else rows


def cause_specific(rng, options):
    is_drawn = options["calibration"] == "small_sample"  # The other Cox families take that calibration.
    rows = draw_rows(rng, causes=2, entry=not is_drawn, design=not is_drawn)
    options = {"calibration": "bootstrap"} if is_drawn else options
    return elsurv.CoxPHELFitter(pick(rng, "efron", "breslow"), cause=1, **options), stratified(
        rng, covariates(rng, rows)
    )


def fine_gray(rng, options):
    rows = stratified(rng, covariates(rng, draw_rows(rng, causes=2, entry=False, smallest=10)))
    return elsurv.FineGrayELFitter(1, ties=pick(rng, "efron", "breslow"), **options), rows


def draw_bounds(rng, groups=0, most=60):
    """Each subject has a few visits, on a grid, near one or at random. Some times may be exact."""
    n, visits = int(rng.integers(2, most + 1)), pick(rng, 1, 2, 5)
    life = rng.exponential(pick(rng, 5, 5, 30), n) + 0.01
    times = np.ceil(rng.uniform(0, 4, (n, visits))) * 2 + rng.uniform(-1, 1, (n, visits)) * pick(rng, 0, 0.05, 1)
    lower = np.where(times < life[:, None], times, 0).max(axis=1)
    upper = np.where(times >= life[:, None], times, np.inf).min(axis=1)
    is_exact = (rng.random(n) < pick(rng, 0, 0, 0.3, 1)) & (upper < np.inf)
    life = pick(rng, np.floor, np.positive)(life)
    rows = {"lower_bound": np.where(is_exact, life, lower), "upper_bound": np.where(is_exact, life, upper)}
    rows |= {"weights": rng.integers(0, 4, n) + (np.arange(n) == 0)} if rng.random() < 0.2 else {}
    return rows | ({"groups": rng.integers(groups, size=n)} if groups else {})


def interval_mean(rng, groups):
    rows = draw_bounds(rng, groups) | {"within": pick(rng, "anywhere", "uniform")}
    estimand = pick(rng, e.restricted_mean, e.survival_at, e.time_lost)(horizon(rng, rows))
    if groups:
        return elsurv.TwoSampleMeanELFitter(estimand, contrast=pick(rng, "difference", "ratio")), rows
    return elsurv.CensoredMeanELFitter(estimand), rows


def law(rng):
    return pick(rng, "weibull", "weibull", "lognormal", "loglogistic", "exponential")


def two_populations(rng, options):
    fitter = elsurv.TwoSampleParametricLRFitter(law(rng), quantile=pick(rng, 0.01, 0.1, 0.5), **options)
    return fitter, draw_rows(rng, 2, design=False, smallest=10)


def failure_modes(rng, _):
    laws = {cause: law(rng) for cause in range(1, pick(rng, 3, 3, 3, 3, 4))}
    shape = pick(rng, None, None, {cause: 2 for cause in laws if laws[cause] != "exponential"})
    return elsurv.FailureModesLRFitter(laws, shape=shape), draw_rows(rng, causes=2, design=False, smallest=10)


def exact(rng, _):
    rows = draw_rows(rng, entry=False, design=False)
    if rng.random() < 0.5:
        return elsurv.ParametricLRFitter(shape=pick(rng, 1, 2.5), calibration="exact"), rows
    stop = np.quantile(rows["durations"], 0.8)
    rows |= {"durations": np.minimum(rows["durations"], stop), "events": rows["durations"] < stop}
    return elsurv.KaplanMeierELFitter(calibration="exact"), rows


def mean_count(rng, _):
    """Each subject has a row that ends its follow-up, or else an event does."""
    ends = draw_rows(rng, smallest=8)
    ends, has_row = ends["durations"], ~ends["events"].astype(bool)
    subjects = np.append(np.arange(len(ends)), rng.integers(len(ends), size=pick(rng, 0, 3, 40)))
    times = np.minimum(pick(rng, np.ceil, np.positive)(ends[subjects] * rng.random(len(subjects))), ends[subjects])
    times[: len(ends)] = ends
    rows = {"times": times, "events": ~np.pad(has_row, (0, len(times) - len(ends))), "subjects": subjects}
    rows["ends_at_last_event"] = True
    return elsurv.MeanCumulativeELFitter(), rows | pick(rng, {}, {"groups": subjects % 2})


def regression(kind):
    return lambda rng, options: (kind(rng, options), covariates(rng, draw_rows(rng, entry=False, design=False)))


FAMILIES = {
    "hazard": hazard,
    "hazard difference": hazard_difference,
    "mean": mean,
    "two means": two_means,
    "adjusted": adjusted,
    "k samples": k_samples,
    "uncensored": lambda rng, options: (
        elsurv.UncensoredMeanELFitter(**options),
        {"values": draw_rows(rng)["durations"]},
    ),
    "survival curve": lambda rng, options: (elsurv.KaplanMeierELFitter(**options), draw_rows(rng)),
    "hazard curve": lambda rng, options: (elsurv.NelsonAalenELFitter(**options), draw_rows(rng)),
    "incidence curve": lambda rng, options: (
        elsurv.AalenJohansenELFitter(**options),
        draw_rows(rng, causes=2) | {"event_of_interest": 1},
    ),
    "two curves": lambda rng, options: (
        elsurv.TwoSampleSurvivalELFitter(pick(rng, "difference", "ratio"), **options),
        draw_rows(rng, 2, smallest=pick(rng, 2, 25)),
    ),
    "quantile": lambda rng, options: (elsurv.QuantileELFitter(pick(rng, 0.25, 0.5), **options), draw_rows(rng)),
    "two quantiles": lambda rng, options: (
        elsurv.TwoSampleQuantileELFitter(pick(rng, 0.25, 0.5), contrast=pick(rng, "difference", "ratio"), **options),
        draw_rows(rng, 2),
    ),
    "roc": lambda rng, options: (elsurv.ROCELFitter(pick(rng, 0.5, 0.8), **options), draw_rows(rng, 2)),
    "parametric": parametric,
    "two populations": two_populations,
    "failure modes": failure_modes,
    "exact": exact,
    "recurrent": mean_count,
    "cox": lambda rng, options: (
        elsurv.CoxPHELFitter(pick(rng, "efron", "breslow"), firth=rng.random() < 0.3, **options),
        stratified(rng, covariates(rng, draw_rows(rng))),
    ),
    "cause-specific": cause_specific,
    "fine-gray": fine_gray,
    "interval curve": lambda rng, _: (elsurv.KaplanMeierELFitter(), draw_bounds(rng)),
    "interval quantile": lambda rng, _: (
        elsurv.QuantileELFitter(pick(rng, 0.25, 0.5)),
        draw_bounds(rng) | {"within": pick(rng, "anywhere", "uniform")},
    ),
    "interval mean": lambda rng, _: interval_mean(rng, 0),
    "interval two means": lambda rng, _: interval_mean(rng, 2),
    "interval log-rank": lambda rng, _: (elsurv.KSampleELFitter(), draw_bounds(rng, pick(rng, 2, 3))),
    "buckley-james": regression(lambda _, options: elsurv.BuckleyJamesELTest(**options)),
    "rank": regression(lambda rng, options: elsurv.RankRegELTest(pick(rng, "gehan", "logrank"), **options)),
    "case-weighted": regression(lambda rng, options: elsurv.CaseWeightedELTest(pick(rng, None, 0.5), **options)),
}
# The regression searches cost a hundred times as much as the rest, and get a smaller share of the problems.
ORDER = [*(list(FAMILIES)[:-3] * 3), *list(FAMILIES)[-3:]]


def problem(family, seed):
    rng = np.random.default_rng(seed)
    return rng, *FAMILIES[family](rng, {"calibration": pick(rng, *CALIBRATIONS)})


def disagreements(interval, test):
    """Yield what is wrong with one component, given its `interval(alpha)` and its `test(theta)`."""
    estimate, lower, upper = interval(ALPHA)
    if np.isnan([lower, upper]).any() or lower > estimate or upper < estimate:
        yield f"the limits ({lower}, {upper}) do not hold the estimate {estimate}"
        return
    if np.isfinite(estimate) and test(estimate) < 0.5:
        yield "the estimate is rejected"
    finite = [value for value in (estimate, lower, upper) if np.isfinite(value)]
    step = 0.05 * (np.ptp(finite) or abs(finite[0]) or 1.0) if finite else 0.0
    for limit, side in ((lower, -1), (upper, 1)):
        if np.isfinite(limit) and test(limit) < ALPHA * (1 - SLACK):
            yield "a limit is rejected"
        if np.isfinite(limit) and test(limit + side * step) > ALPHA * (1 + SLACK):
            yield "a point outside is accepted"
    _, inner_lower, inner_upper = interval(0.2)
    if inner_lower < lower - 1e-6 * step or inner_upper > upper + 1e-6 * step:
        yield "the levels do not nest"


def at_times(curve):
    """Return a curve's method for its interval at given times."""
    if isinstance(curve, elsurv.MeanCumulativeELFitter) and curve._model.counts.groups:
        return curve.contrast_interval
    names = "survival_interval", "cumulative_hazard_interval", "incidence_interval", "mean_interval"
    return next(getattr(curve, name) for name in names if hasattr(curve, name))


def band_disagreements(fitter, alternative):
    """The band excludes no effect at any level just above the maximal test's p, and at none below."""
    try:
        p = fitter.test(stop=np.inf, alternative=alternative).p_value
    except NotEstimableError:
        return
    null = float(fitter.contrast == "ratio")
    for alpha in (min(p * 0.999, 0.45), min(p * 1.001, 0.45)):
        band = fitter.confidence_band(stop=np.inf, alpha=alpha, alternative=alternative)
        if ((band["lower"] > null) | (band["upper"] < null)).any() != (p < alpha):
            yield "the band contradicts the maximal test"


def examine(rng, fitter, rows):
    fitted(fitter, rows)
    if isinstance(fitter, CURVES):
        at, is_pair = horizon(rng, rows), isinstance(fitter, elsurv.TwoSampleSurvivalELFitter)
        yield from disagreements(
            lambda alpha: at_times(fitter)(at, alpha=alpha).iloc[0],
            lambda theta: fitter.profile(theta, at=at)["p"].item() if is_pair else fitter.test(theta, at=at).p_value,
        )
        if is_pair and not rows.get("robust") and "cluster" not in rows:
            yield from band_disagreements(fitter, pick(rng, "two-sided", "less", "greater"))
        if "times" in rows and "groups" in rows:
            yield from disagreements(
                lambda alpha: fitter.contrast_interval(at, "ratio", alpha=alpha).iloc[0],
                lambda theta: fitter.test(theta, at=at, contrast="ratio").p_value,
            )
        return
    if isinstance(fitter, elsurv.FailureModesLRFitter):
        quantity, at = pick(
            rng, ("survival", [horizon(rng, rows) + (fitter.landmark or 0)]), ("quantile", [0.1]), ("mean", [])
        )
        yield from disagreements(
            lambda alpha: getattr(fitter, f"{quantity}_interval")(*at, alpha=alpha).iloc[0],
            lambda theta: fitter.test(theta, quantity=quantity, at=(*at, None)[0]).p_value,
        )
        return
    table = fitter.interval()
    name = table.index[rng.integers(len(table))]
    yield from disagreements(
        lambda alpha: fitter.interval(alpha=alpha).loc[name], lambda theta: fitter.test({name: theta}).p_value
    )
    corner = table[pick(rng, "lower", "upper")].to_numpy()
    if len(corner) > 1 and np.isfinite(corner).all() and not 0 <= fitter.test(corner).p_value <= 1:
        yield "the joint test at the limits has no p-value"


def faults(family, seed):
    """Return whether a problem was refused, and what is wrong with its results."""
    rng, fitter, rows = problem(family, seed)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", StatisticalWarning)
        try:
            return False, list(examine(rng, fitter, rows))
        except (NotEstimableError, UnsupportedError):
            return True, []
        except NotConverged as error:
            documented = any(words in str(error) for words in NO_MAXIMUM)
            return documented, [] if documented else [str(error)]
        except Exception as error:
            bad_input = type(error) is ValueError and ("two groups" in str(error) or "in every row" in str(error))
            return bad_input, [] if bad_input else [repr(error)]


def in_turn(order, *seeds):
    """Give each of a range of seeds a family."""
    return [(order[seed % len(order)], seed) for seed in range(*seeds)]


def print_faults(faults, problems):
    totals = collections.defaultdict(lambda: np.zeros(3, dtype=int))
    results = Parallel(-1, return_as="generator")(delayed(faults)(*problem) for problem in problems)
    for (family, seed), (refused, found) in zip(problems, results, strict=True):
        totals[family] += [1, refused, bool(found)]
        if found:
            print(family, seed, "; ".join(dict.fromkeys(found))[:150], flush=True)
    print("family: problems, refused, failed")
    print(*(f"{family}: {counts}" for family, counts in totals.items()), sum(totals.values()), sep="\n")


if __name__ == "__main__":
    print_faults(faults, in_turn(ORDER, *map(int, sys.argv[1:] or ["20000"])))
