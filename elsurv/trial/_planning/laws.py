"""The law of life in a plan's control arm: exponential, one of scipy's, or a pilot study's fitted curve."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from lifelines.fitters import KnownModelParametricUnivariateFitter
from lifelines.utils import CensoringType
from scipy import stats

from elsurv._base.base_fitter import BaseFitter
from elsurv._curves.fitters import KaplanMeierELFitter, NelsonAalenELFitter
from elsurv._data import settings
from elsurv._errors import collected_warnings
from elsurv._parametric.fitter import ParametricLRFitter
from elsurv._types import Array
from elsurv.reporting._numbers import brief, count_text

EXTRAPOLATE = "To assume a tail, give `control` as a scipy law, such as scipy.stats.weibull_min(shape, scale=scale)."
_LARGEST_HAZARD = 700.0  # Beyond this cumulative hazard, survival rounds to 0.


class Law(NamedTuple):
    hazard: Callable[[Array], Array]
    """H(t) = −log S(t)"""
    life: Callable[[Array], Array]
    """The first time at which H reaches a value. At a standard exponential draw, that is a life."""
    description: str
    median: float | None = None
    end: float = math.inf
    """Nothing is known after this time."""


def _exponential(median: float) -> Law:
    rate = math.log(2) / median
    return Law(partial(np.multiply, rate), partial(np.multiply, 1 / rate), "an exponential law", median)


def _scipy_hazard(frozen: Any, times: Array) -> Array:
    return np.asarray(-frozen.logsf(times))


def _scipy_life(frozen: Any, hazard: Array) -> Array:
    return np.asarray(frozen.isf(np.exp(-np.minimum(hazard, _LARGEST_HAZARD))), dtype=float)


def _from_scipy(frozen: Any) -> Law:
    median = frozen.median()
    if np.ndim(median) or not math.isfinite(median):
        raise ValueError("The parameters of the scipy law `control` must be single valid numbers. Check them.")
    if frozen.support()[0] < 0 or frozen.cdf(0) > 0:
        raise ValueError("`control` can give a life of 0 or less. Use a law of positive times, such as weibull_min.")
    given = [*(f"{value:.6g}" for value in frozen.args), *(f"{k}={value:.6g}" for k, value in frozen.kwds.items())]
    description = f"scipy's law {frozen.dist.name}({', '.join(given)})"
    return Law(partial(_scipy_hazard, frozen), partial(_scipy_life, frozen), description, float(median))


def _step_at(knots: Array, values: Array, side: Any, points: Array) -> Array:
    return np.asarray(values[knots.searchsorted(points, side)])


def _pilot_words(fitted: Any) -> str:
    counts = fitted._model.counts
    return f"a pilot study with {count_text(counts.events[0])} events"


def _check_starts_at_zero(fitted: Any) -> None:
    start = max(fitted.landmark or 0.0, 0.0 if fitted.entry is None else fitted.entry.min())
    if start > 0:
        raise ValueError(
            f"The curve `control` starts at {brief(start)}, and a plan's times start at 0. "
            "Fit it to the times since then, with no landmark."
        )


def _from_curve(fitted: KaplanMeierELFitter | NelsonAalenELFitter) -> Law:
    """Lives fall at the pilot's event times. Those that outlast its follow-up are infinite."""
    _check_starts_at_zero(fitted)
    times = fitted._model.observed_times()
    values = fitted._model.values(None)
    is_survival = isinstance(fitted, KaplanMeierELFitter)
    hazard = -np.log(values) if is_survival else values
    description = f"the {'Kaplan–Meier' if is_survival else 'Nelson–Aalen'} curve of {_pilot_words(fitted)}"
    hazard_at = partial(_step_at, times.copy(), np.append(0.0, hazard), "right")
    life_at = partial(_step_at, hazard.copy(), np.append(times, np.inf), "left")
    return Law(hazard_at, life_at, description, end=math.inf if hazard[-1] == math.inf else float(times[-1]))


def _from_parametric(fitted: ParametricLRFitter) -> Law:
    model = fitted._model
    if model.size > 1 or not model.contours.maximum.exists:
        raise ValueError(f"A parametric `control` needs a finite estimate and no covariates. {EXTRAPOLATE}")
    _check_starts_at_zero(fitted)
    family = {"lognormal": stats.lognorm, "loglogistic": stats.fisk}.get(model.distribution, stats.weibull_min)
    shape = model.sigma if model.distribution == "lognormal" else 1 / model.sigma
    law = _from_scipy(family(shape, scale=math.exp(model.estimate[0])))
    return law._replace(description=f"{law.description}, fitted to {_pilot_words(fitted)}", end=model.data.last_time())


def _refitted(fitted: Any) -> Any:
    """Return elsurv's fit to the rows of a lifelines fit, whose frames a `timeline` may have thinned."""
    if isinstance(fitted, KnownModelParametricUnivariateFitter):
        return ParametricLRFitter.from_lifelines(fitted)
    kind = KaplanMeierELFitter if isinstance(fitted, KaplanMeierFitter) else NelsonAalenELFitter
    return kind().fit(fitted.durations, fitted.event_observed, entry=fitted.entry, weights=fitted.weights)


def read_control(control: Any) -> Law:
    if isinstance(control, Real):
        return _exponential(settings.positive(control, "control"))
    if isinstance(control, stats.distributions.rv_frozen):
        return _from_scipy(control)
    if not isinstance(control, KaplanMeierFitter | NelsonAalenFitter | KnownModelParametricUnivariateFitter):
        raise TypeError(
            "`control` must be a median, a scipy law with its parameters, such as scipy.stats.weibull_min(1.5, "
            f"scale=15), or a fitted Kaplan-Meier, Nelson-Aalen or parametric curve, not {control!r:.60}."
        )
    if not hasattr(control, "timeline"):
        raise ValueError("The curve `control` has not been fitted. Call its `fit` with the pilot's data first.")
    is_parametric = isinstance(control, KnownModelParametricUnivariateFitter)
    if not is_parametric and not CensoringType.is_right_censoring(control):
        raise ValueError("A curve of left- or interval-censored times leaves lives open. Use a ParametricLRFitter.")
    with collected_warnings():
        fitted: Any = control if isinstance(control, BaseFitter) else _refitted(control)
    return _from_parametric(fitted) if is_parametric else _from_curve(fitted)
