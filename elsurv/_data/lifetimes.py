"""From right-, left- or interval-censored rows to a parametric likelihood."""

from typing import Any, NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._core.parametric.families import Family
from elsurv._core.parametric.likelihood import Likelihood
from elsurv._core.parametric.quantities import Clock
from elsurv._data import columns
from elsurv._data.calls import Call
from elsurv._data.design import Design, standardise
from elsurv._data.sample import Reader, read_sample
from elsurv._data.times import after


class Lifetimes(NamedTuple):
    likelihood: Likelihood
    clock: Clock
    start: Array
    """A first guess at φ."""
    design: Design
    centre: Array
    scale: Array
    jacobian: float
    """What turns the log-likelihood of standardised log time into that of time."""
    totals: tuple[float, float]
    extent: tuple[float, float]
    """The first and last times in the data."""

    def rows(self, X: Any) -> tuple[Array, Any]:
        """Return new covariate rows as the model sees them, and their index."""
        matrix, index = self.design.rows(X)
        return np.column_stack([np.ones(len(matrix)), (matrix - self.centre) / self.scale]), index


def _upper_bound(values: Any, name: str) -> Array:
    return columns.numbers(values, name, allow=np.inf)


def read_lifetimes(
    call: Call, family: Family, landmark: float | None, censoring: str, upper_bound: Any = None
) -> Lifetimes:
    """Read rows whose `censoring` is "right", "left" or "interval". For intervals, durations are lower bounds."""
    if landmark is not None and censoring != "right":
        raise ValueError(
            f"`landmark` cannot be used with {censoring} censoring, as a row may lie on either side of it. "
            "Set landmark=None."
        )
    design, name = Design(call.formula), "lower_bound" if censoring == "interval" else "durations"
    extra: dict[str, tuple[Any, Reader]] = {} if call.covariates is None else {"X": (call.covariates, design)}
    if censoring == "interval":
        extra["upper_bound"] = upper_bound, _upper_bound
    sample = read_sample(
        call.durations, call.events, call.entry, call.weights, landmark=landmark, extra=extra, name=name
    )
    lower, upper = sample.time, sample.time
    if censoring == "interval":
        upper = sample.extra["upper_bound"]
        if (lower > after(upper)).any():
            wrong = columns.numbers(call.durations, name) > after(_upper_bound(upper_bound, "upper_bound"))
            raise ValueError(
                f"`lower_bound` is above `upper_bound` at {columns.rows(wrong, call.durations)}. "
                "Correct or drop those rows."
            )
        upper = np.where(upper <= after(lower), lower, upper)
    elif censoring == "left":
        lower = np.where(sample.event, lower, 0)
    else:
        upper = np.where(sample.event, upper, np.inf)
    if not upper.all():
        zero = columns.numbers(call.durations, name) == 0
        raise ValueError(
            f"`{name}` is 0 at {columns.rows(zero, call.durations)}, and these models give a failure at 0 no chance. "
            "Give such a failure a small positive time, or treat it as left-censored at one."
        )
    entry = np.maximum(np.zeros(len(lower)) if sample.entry is None else sample.entry, max(landmark or 0.0, 0.0))
    if reserved := {"Intercept", "sigma"} & set(design.names):
        raise ValueError(f"A covariate is named {reserved.pop()!r}, as a parameter is. Rename or remove it.")
    useful = (lower > 0) | (upper < np.inf)
    if not useful.any():
        raise ValueError(f"Every row is censored at time 0, so there is nothing to fit. Check `{name}`.")
    counts, matrix = sample.counts[useful], sample.extra.get("X", np.empty((len(lower), 0)))[useful]
    entry, lower, upper = np.log([entry[useful], np.maximum(lower, entry)[useful], upper[useful]])
    x, centre, scale = standardise(matrix, counts, design.names)

    seen, failed = np.where(upper < np.inf, upper, lower), upper < np.inf
    middle = float(np.average(seen, weights=counts))
    unit = (
        1.0
        if family.fixed_scale or not np.ptp(seen)
        else float(np.sqrt(np.average((seen - middle) ** 2, weights=counts)))
    )
    entry, lower, upper, y = ((t - middle) / unit for t in (entry, lower, upper, seen))
    likelihood = Likelihood(family, entry, lower, upper, np.vstack([np.ones(len(y)), x.T]), counts)
    tau = 1.0 if family.fixed_scale else min(1.0, 10 / max(np.abs(y).max(), 1))
    start = np.zeros(likelihood.size)
    start[0], start[-1] = np.log(counts @ np.exp(tau * y) / (counts @ failed or 0.5)), tau
    clock = Clock(family, middle, unit, (np.log(landmark) - middle) / unit if landmark and landmark > 0 else -np.inf)
    jacobian = -float(counts @ np.where(lower == upper, seen + np.log(unit), 0))
    totals = float(sample.counts.sum()), float(counts @ failed)
    return Lifetimes(
        likelihood, clock, start, design, centre, scale, jacobian, totals, (np.exp(seen.min()), np.exp(seen.max()))
    )


def read_lifelines(fitted: Any) -> tuple[str, str, Call, Any]:
    """Return a lifelines model's distribution, kind of censoring, data and upper bounds."""
    import lifelines
    from lifelines.utils import CensoringType

    kinds = {"Weibull": "weibull", "LogNormal": "lognormal", "LogLogistic": "loglogistic", "Exponential": "exponential"}
    found = [ours for theirs, ours in kinds.items() if isinstance(fitted, getattr(lifelines, f"{theirs}Fitter"))]
    if not found:
        raise TypeError(
            f"from_lifelines takes a WeibullFitter, LogNormalFitter, LogLogisticFitter or ExponentialFitter, not "
            f"{type(fitted).__name__}. For covariates, call fit(df, duration_col, event_col, formula=...)."
        )
    if not hasattr(fitted, "log_likelihood_"):
        raise ValueError("The lifelines model has no data yet. Call its `fit` first.")
    entry = np.where(np.asarray(fitted.entry) > 0, fitted.entry, -np.inf)
    if CensoringType.is_interval_censoring(fitted):
        # lifelines clips the bounds to [1e-20, 1e25].
        lower = np.where(fitted.lower_bound > 1e-20, fitted.lower_bound, 0)
        if (entry > 0).any():
            raise ValueError("Delayed entry with interval censoring is not supported. Fit the model without `entry`.")
        upper = np.where(fitted.upper_bound < 1e25, fitted.upper_bound, np.inf)
        return found[0], "interval", Call(lower, None, None, fitted.weights, None, None), upper
    censoring = "left" if CensoringType.is_left_censoring(fitted) else "right"
    return found[0], censoring, Call(fitted.durations, fitted.event_observed, entry, fitted.weights, None, None), None
