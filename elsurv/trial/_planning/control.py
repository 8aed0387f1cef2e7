"""The distribution of the time to the event in a plan's control arm.

The user gives the median of an exponential distribution, one of scipy's distributions, or a pilot study's fitted curve.
Each is reduced to its cumulative hazard H(t) = −log S(t), and the inverse of that. If E is a standard exponential
variable, then H⁻¹(E) has the survival function S, which is how event times are drawn.
"""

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
from elsurv.reporting._numbers import count_text, time_text

HOW_TO_EXTRAPOLATE = (
    "To assume a tail, give `control` as a scipy distribution, such as scipy.stats.weibull_min(shape, scale=scale)."
)
_MAX_CUMULATIVE_HAZARD = 700.0  # Not far beyond this, the survival exp(−H) rounds to 0.


class ControlDistribution(NamedTuple):
    """The distribution of the time to the event under control. Its functions act on each element of an array."""

    cumulative_hazard: Callable[[Array], Array]
    """H(t) = −log S(t)."""
    inverse_cumulative_hazard: Callable[[Array], Array]
    """H⁻¹(h), the first time at which H reaches h. It is infinite if H never does."""
    description: str
    """The phrase that names the distribution in a protocol."""
    median: float | None = None
    """The median that a protocol states. It is None for a step curve."""
    known_until: float = math.inf
    """The end of a pilot study's follow-up, after which nothing is known."""


def read_control(control: Any) -> ControlDistribution:
    """Check the argument `control` of `TrialPlan`, and return its distribution."""
    if isinstance(control, Real):
        return _exponential(settings.positive(control, "control"))
    if isinstance(control, stats.distributions.rv_frozen):
        return _from_scipy(control)
    if not isinstance(control, KaplanMeierFitter | NelsonAalenFitter | KnownModelParametricUnivariateFitter):
        raise TypeError(
            "`control` must be a median, a scipy distribution with its parameters, such as "
            "scipy.stats.weibull_min(1.5, scale=15), or a fitted Kaplan-Meier, Nelson-Aalen or parametric curve, "
            f"not {control!r:.60}."
        )
    if not hasattr(control, "timeline"):
        raise ValueError("The curve `control` has not been fitted. Call its `fit` with the pilot's data first.")
    is_parametric = isinstance(control, KnownModelParametricUnivariateFitter)
    if not is_parametric and not CensoringType.is_right_censoring(control):
        raise ValueError(
            "A curve of left- or interval-censored times does not say when in each interval the events occur. "
            "Use a ParametricLRFitter."
        )
    with collected_warnings():
        fitted: Any = control if isinstance(control, BaseFitter) else _refit_lifelines(control)
    return _from_parametric_fit(fitted) if is_parametric else _from_step_curve(fitted)


# Distributions that are given by their parameters


def _exponential(median: float) -> ControlDistribution:
    rate = math.log(2) / median
    return ControlDistribution(
        cumulative_hazard=partial(np.multiply, rate),
        inverse_cumulative_hazard=partial(np.multiply, 1 / rate),
        description="an exponential distribution",
        median=median,
    )


def _from_scipy(frozen: Any) -> ControlDistribution:
    """Check that a frozen scipy distribution is one of positive times, and return it as the control's."""
    median = frozen.median()
    if np.ndim(median) or not math.isfinite(median):
        raise ValueError("The parameters of the scipy distribution `control` must be single valid numbers. Check them.")
    if frozen.support()[0] < 0 or frozen.cdf(0) > 0:
        raise ValueError(
            "`control` can give a life of 0 or less. Use a distribution of positive times, such as weibull_min."
        )
    arguments = [f"{value:.6g}" for value in frozen.args] + [f"{k}={value:.6g}" for k, value in frozen.kwds.items()]
    return ControlDistribution(
        cumulative_hazard=partial(_scipy_cumulative_hazard, frozen),
        inverse_cumulative_hazard=partial(_scipy_inverse_cumulative_hazard, frozen),
        description=f"scipy's distribution {frozen.dist.name}({', '.join(arguments)})",
        median=float(median),
    )


def _scipy_cumulative_hazard(frozen: Any, times: Array) -> Array:
    return np.asarray(-frozen.logsf(times))


def _scipy_inverse_cumulative_hazard(frozen: Any, cumulative_hazard: Array) -> Array:
    return np.asarray(frozen.isf(np.exp(-np.minimum(cumulative_hazard, _MAX_CUMULATIVE_HAZARD))), dtype=float)


# Distributions that are fitted to a pilot study


def _refit_lifelines(fitted: Any) -> Any:
    """Return elsurv's fit to the data of a lifelines fit, whose own curve may be known only on a coarse `timeline`."""
    if isinstance(fitted, KnownModelParametricUnivariateFitter):
        return ParametricLRFitter.from_lifelines(fitted)
    fitter = KaplanMeierELFitter() if isinstance(fitted, KaplanMeierFitter) else NelsonAalenELFitter()
    return fitter.fit(fitted.durations, fitted.event_observed, entry=fitted.entry, weights=fitted.weights)


def _from_step_curve(fitted: KaplanMeierELFitter | NelsonAalenELFitter) -> ControlDistribution:
    """Return the discrete distribution of a pilot study's Kaplan–Meier or Nelson–Aalen curve.

    Events occur only at the pilot's event times, and a life that outlasts its follow-up is infinite. A Kaplan–Meier
    curve that reaches 0 is known at all times.
    """
    _check_starts_at_zero(fitted)
    times = fitted._model.observed_times()
    values = fitted._model.values(None)
    is_survival = isinstance(fitted, KaplanMeierELFitter)
    cumulative_hazard = -np.log(values) if is_survival else values
    return ControlDistribution(
        cumulative_hazard=partial(_step_function, times.copy(), np.append(0.0, cumulative_hazard), "right"),
        inverse_cumulative_hazard=partial(_step_function, cumulative_hazard.copy(), np.append(times, np.inf), "left"),
        description=f"the {'Kaplan–Meier' if is_survival else 'Nelson–Aalen'} curve of {_describe_pilot(fitted)}",
        known_until=math.inf if cumulative_hazard[-1] == math.inf else float(times[-1]),
    )


def _step_function(knots: Array, values: Array, side: Any, points: Array) -> Array:
    """Evaluate the step function that has m knots and m + 1 values, and is continuous from this `side`."""
    return np.asarray(values[knots.searchsorted(points, side)])


def _from_parametric_fit(fitted: ParametricLRFitter) -> ControlDistribution:
    """Return a pilot study's parametric fit, which is trusted only up to the end of its follow-up.

    The model is log T = μ + σε. In scipy's terms the scale is exp(μ), and the shape is σ for the log-normal
    distribution, and 1 / σ for the others.
    """
    model = fitted._model
    if model.n_coefficients > 1 or not model.contours.maximum.exists:
        raise ValueError(f"A parametric `control` needs a finite estimate and no covariates. {HOW_TO_EXTRAPOLATE}")
    _check_starts_at_zero(fitted)
    family = {"lognormal": stats.lognorm, "loglogistic": stats.fisk}.get(model.distribution, stats.weibull_min)
    shape = model.sigma if model.distribution == "lognormal" else 1 / model.sigma
    control = _from_scipy(family(shape, scale=math.exp(model.estimate[0])))
    return control._replace(
        description=f"{control.description}, fitted to {_describe_pilot(fitted)}", known_until=model.data.last_time()
    )


def _describe_pilot(fitted: Any) -> str:
    return f"a pilot study with {count_text(fitted._model.counts.events[0])} events"


def _check_starts_at_zero(fitted: Any) -> None:
    """Refuse a curve that is conditional on survival to a landmark, or to a first entry after time 0."""
    start = max(fitted.landmark or 0.0, 0.0 if fitted.entry is None else fitted.entry.min())
    if start > 0:
        raise ValueError(
            f"The curve `control` starts at {time_text(start)}, and a plan's times start at 0. "
            "Fit it to the times since then, with no landmark."
        )
