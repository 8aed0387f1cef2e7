"""One run of each method. It returns the events in range, the truth, elsurv's limits, and the comparator's or None."""

from functools import partial

import numpy as np

import elsurv
from elsurv.estimands import cumulative_hazard, restricted_mean
from elsurv.fitters._parametric_model import QuantityModel
from tests.calibration import wald
from tests.calibration.scenarios import GRID, HORIZON


def limits(fitter):
    return fitter._limits(0.05)[0]


def seen(rows, until=HORIZON):
    return np.sum(rows["events"] & (rows["durations"] <= until + 1e-9))


def arms(rows):
    return [{key: rows[key][rows["groups"] == arm] for key in ("durations", "events", "entry")} for arm in (0, 1)]


def hazard(scenario, rng, n, **options):
    rows = scenario.one_sample(rng, n)
    fitter = elsurv.HazardIntegralELFitter(cumulative_hazard(HORIZON), random_state=rng, **options).fit(**rows)
    return (
        seen(rows),
        scenario.other.cumulative_hazard(HORIZON),
        limits(fitter),
        wald.at(wald.cumulative_hazard(rows), HORIZON),
    )


def log_rank(scenario, rng, n, **options):
    rows = scenario.two_samples(rng, n)
    fitter = elsurv.TwoSampleHazardDiffELFitter(random_state=rng, **options).fit(**rows)
    times = np.unique(np.concatenate([[0], rows["durations"], rows["entry"]]))
    (_, d0, r0), (_, d1, r1) = (wald.table(**arm, at=times[1:]) for arm in arms(rows))
    total, d = np.maximum(r0 + r1, 1), d0 + d1
    truth = (
        r0 * r1 / total @ np.diff(scenario.other.cumulative_hazard(times) - scenario.reference.cumulative_hazard(times))
    )
    variance = np.sum(d * r0 * r1 / total**2 * (total - d) / np.maximum(total - 1, 1))
    return seen(rows, np.inf), truth, limits(fitter), wald.around(np.sum(d1 - d * r1 / total), variance)


def rmst(scenario, rng, n, **options):
    rows = scenario.one_sample(rng, n)
    fitter = elsurv.CensoredMeanELFitter(restricted_mean(HORIZON), random_state=rng, **options).fit(**rows)
    return (
        seen(rows),
        scenario.other.restricted_mean(),
        limits(fitter),
        wald.around(*wald.restricted_mean(rows, HORIZON)),
    )


def rmst_difference(scenario, rng, n, **options):
    rows = scenario.two_samples(rng, n)
    fitter = elsurv.TwoSampleMeanELFitter(restricted_mean(HORIZON), random_state=rng, **options).fit(**rows)
    (first, u), (second, v) = (wald.restricted_mean(arm, HORIZON) for arm in arms(rows))
    truth = scenario.other.restricted_mean() - scenario.reference.restricted_mean()
    return seen(rows), truth, limits(fitter), wald.around(second - first, u + v)


def uncensored_mean(scenario, rng, n):
    values = scenario.other.draw(rng, n)
    truth = GRID / -np.expm1(-GRID) if scenario.other.rounded else 1.0
    return (
        n,
        truth,
        limits(elsurv.UncensoredMeanELFitter().fit(values)),
        wald.around(values.mean(), values.var(ddof=1) / n),
    )


def curve(scenario, rng, n, survival, band):
    rows = scenario.one_sample(rng, n)
    fitter = (elsurv.KaplanMeierELFitter if survival else elsurv.NelsonAalenELFitter)().fit(**rows)
    truth = scenario.other.survival if survival else scenario.other.cumulative_hazard
    theirs = (wald.survival if survival else wald.cumulative_hazard)(rows)
    if not band:
        return (
            seen(rows),
            truth(HORIZON),
            fitter._model.limits(np.array([HORIZON]), wald.Z**2)[0],
            wald.at(theirs, HORIZON),
        )
    # The band must hold the curve all along each step, so it is checked at both ends of each.
    table = fitter.confidence_band(0.2, HORIZON)
    times = table.index.to_numpy()
    checked = np.append(times, times[1:] - 1e-7)
    ours = table.to_numpy()[np.append(np.arange(len(times)), np.arange(len(times) - 1)), 1:]
    return seen(rows), truth(checked), ours, wald.at(theirs, checked)


def quantile(scenario, rng, n):
    rows, truth = scenario.one_sample(rng, n), scenario.other.quantile(scenario.share)
    fitter = elsurv.QuantileELFitter(scenario.share).fit(**rows)
    return seen(rows, truth), truth, limits(fitter), wald.quantile(rows, scenario.share)


def quantile_difference(scenario, rng, n):
    rows = scenario.two_samples(rng, n)
    first, second = (law.quantile(scenario.share) for law in (scenario.reference, scenario.other))
    return seen(rows, first), second - first, limits(elsurv.TwoSampleQuantileELFitter(scenario.share).fit(**rows)), None


def roc(scenario, rng, n):
    rows, cutoff = scenario.two_samples(rng, n), scenario.reference.quantile(scenario.share)
    fitter = elsurv.ROCELFitter(scenario.reference.survival(cutoff)).fit(**rows)
    return seen(rows, cutoff), scenario.other.survival(cutoff), limits(fitter), None


def weibull_hazard(scenario, rng, n):
    rows, law, fitter = scenario.one_sample(rng, n), scenario.other, elsurv.ParametricLRFitter()
    if law.rounded:
        times, events = rows["durations"], rows["events"]
        fitter.fit_interval_censoring((times - GRID * events).round(9), np.where(events, times, np.inf))
    else:
        fitter.fit(**rows)
    model = QuantityModel(fitter._model, "hazard", 0.5, None)
    log_hazard, variance = wald.delta_method(fitter, model.targets)
    truth = law.shape * law.rate * (law.rate * 0.5) ** (law.shape - 1)
    return seen(rows, np.inf), truth, model.limits(0.05)[0], np.exp(log_hazard) * wald.around(1, variance)


def regression(scenario, rng, n, fitter):
    """log T = x₀ / 2 − x₁ / 2 plus a standard normal error. The interval is for the first slope."""
    X = np.column_stack([rng.normal(size=n), np.arange(n) % 2 - 0.5])
    y = X @ [0.5, -0.5] + rng.normal(size=n)
    # A normal censoring time, centred so as to censor 0%, 30%, 60% or (for rare events) 80%.
    centre = -1.59 if scenario.end < np.inf else {0: np.inf, 3 / 7: 0.99, 1.5: -0.48}[scenario.censoring]
    limit = centre + 1.5 * rng.normal(size=n)
    if scenario.other.rounded:
        y, limit = y.round(1), limit.round(1)
    rows = {"durations": np.exp(np.minimum(y, limit)), "events": y <= limit, "X": X}
    model = fitter().fit(**rows)._model
    lognormal = elsurv.ParametricLRFitter("lognormal").fit(**rows)
    targets, (norm,) = lognormal._model._coefficients([1])
    return (
        np.sum(y <= limit),
        0.5,
        model.limits(0.05, [model.names.index("x0")])[0],
        norm * wald.around(*wald.delta_method(lognormal, targets)),
    )


RESAMPLED = {"cumulative hazard": hazard, "log-rank": log_rank, "RMST": rmst, "RMST difference": rmst_difference}
REGRESSIONS = {
    "Buckley-James": partial(regression, fitter=elsurv.BuckleyJamesELTest),
    "Gehan regression": partial(regression, fitter=elsurv.RankRegELTest),
    "case-weighted regression": partial(regression, fitter=elsurv.CaseWeightedELTest),
}
METHODS = {
    **RESAMPLED,
    "uncensored mean": uncensored_mean,
    "Kaplan-Meier": partial(curve, survival=True, band=False),
    "Nelson-Aalen": partial(curve, survival=False, band=False),
    "Kaplan-Meier band": partial(curve, survival=True, band=True),
    "Nelson-Aalen band": partial(curve, survival=False, band=True),
    "quantile": quantile,
    "quantile difference": quantile_difference,
    "ROC point": roc,
    "Weibull hazard": weibull_hazard,
    **{f"{name}, bootstrap": partial(method, calibration="bootstrap") for name, method in RESAMPLED.items()},
    **REGRESSIONS,
}
