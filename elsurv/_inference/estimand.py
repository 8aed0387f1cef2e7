"""Reading and evaluating the user's estimands.

An estimand is a named one from `elsurv.estimands`, or a plain function g(t). A fitter takes one, or a list of them. A
plain function may return several columns, and each is then a component of the parameter.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._data import functions
from elsurv._data.settings import check_size, number
from elsurv._data.times import after
from elsurv._errors import NotEstimableError
from elsurv._types import Array
from elsurv.estimands import Estimand, MeanEstimand

NOT_REACHED = "not reached"
"""What is printed for a quantile that the curve never falls to."""


def read_estimands(given: Any, accepted: tuple[type, ...], fitter: str) -> list[Any]:
    """Return the estimands as a list, having checked that each belongs in this fitter."""
    estimands = list(given) if isinstance(given, list | tuple) else [given]
    if not estimands:
        raise ValueError("The list of estimands is empty. Give at least one.")
    check_size(len(estimands), "estimands")
    for estimand in estimands:
        if isinstance(estimand, accepted):
            continue
        if isinstance(estimand, Estimand):
            raise TypeError(f"{estimand._name()} is not an estimand for {fitter}. Use it with {estimand._fitters}.")
        check_is_called(estimand)
        if not callable(estimand):
            raise TypeError(f"An estimand is a function g(t) or comes from elsurv.estimands, not {estimand!r:.60}.")
    return estimands


def check_is_called(estimand: Any) -> None:
    """Refuse an estimand that was given without its arguments, such as `survival_at` for `survival_at(5)`."""
    if isinstance(estimand, type) and issubclass(estimand, Estimand):
        raise TypeError(f"The estimand {estimand.__name__} must be called: write {estimand.__name__}(...).")


def is_built_in(estimand: Any) -> bool:
    """Say whether an estimand is one of elsurv's own, whose values need no checking."""
    return type(estimand).__module__ == Estimand.__module__


def evaluate(estimand: Any, times: Array) -> Array:
    """Return g at observed times, where it must be finite, with a column for each component."""
    return np.asarray(estimand(times)[:, None]) if is_built_in(estimand) else functions.evaluate(estimand, times)


def probe(estimand: Any, times: Array, width: int) -> Array:
    """Return the `width` columns of g at times that were not observed, with NaN wherever g is undefined."""
    return np.asarray(estimand(times)[:, None]) if is_built_in(estimand) else functions.probe(estimand, times, width)


def component_names(estimands: Sequence[Any], widths: Sequence[int]) -> list[str]:
    """Name the components: by estimand, or theta, or theta_0, theta_1 and so on for plain functions."""
    names: list[str] = []
    for estimand, width in zip(estimands, widths, strict=True):
        if isinstance(estimand, Estimand):
            names += [estimand._name()] if width == 1 else [f"{estimand._name()}_{j}" for j in range(width)]
        else:
            names += ["theta" if sum(widths) == 1 else f"theta_{len(names) + j}" for j in range(width)]
    return names


def describe(estimands: Sequence[Any], plain: str) -> str:
    """Describe some estimands in words. `plain` is the description of a plain function."""
    return "; ".join(estimand._describe() if isinstance(estimand, Estimand) else plain for estimand in estimands)


def horizon(estimand: Any) -> float | None:
    """Return the time after which an estimand's g no longer changes, if it declares one."""
    value = estimand.horizon if isinstance(estimand, Estimand) else None
    return None if value is None else number(value, "horizon")


def horizons(estimands: Sequence[Any]) -> list[float]:
    """Return the horizons of those estimands that declare one."""
    return [value for value in map(horizon, estimands) if value is not None]


def check_horizons(estimands: Sequence[Any], end: float, where: str, landmark: float | None) -> None:
    """Refuse a horizon that is past `end`, the earliest censored end of follow-up, or is not past the landmark."""
    for estimand in estimands:
        value = horizon(estimand)
        if value is not None and value > after(end):
            remedy = "Choose that, merge strata, or in a trial pass them as `X`." if "stratum" in where else ""
            raise NotEstimableError(
                f"{estimand._name()} reaches past the end of follow-up{where}, where subjects are still event-free. "
                f"The largest valid horizon is {end:.15g}.",
                remedy,
            )
        if value is not None and landmark is not None and value <= after(landmark):
            raise NotEstimableError(
                f"{estimand._name()} ends before landmark={landmark} is passed.", "Choose a later horizon."
            )


def describe_quantile(proportion: float) -> str:
    """Describe the time by which this proportion has had the event."""
    return "median" if proportion == 0.5 else f"time by which {100 * proportion:.10g}% have had the event"


def cause_of(estimand: Any) -> Any:
    """Return the cause that a mean estimand is about, or None if it is about any event."""
    return getattr(estimand, "cause", None) if isinstance(estimand, MeanEstimand) else None
