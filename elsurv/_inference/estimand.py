"""Reading the user's estimand: a named one, a plain function, or a list of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv import estimands
from elsurv._data import functions
from elsurv._data.settings import check_size, number
from elsurv._data.times import after
from elsurv._errors import NotEstimableError
from elsurv._types import Array
from elsurv.estimands import Estimand, MeanEstimand


def read_estimands(estimand: Any, accepted: tuple[type, ...], fitter: str) -> list[Any]:
    """Return the estimands as a list, having checked that each belongs in this fitter."""
    parts = list(estimand) if isinstance(estimand, list | tuple) else [estimand]
    if not parts:
        raise ValueError("The list of estimands is empty. Give at least one.")
    check_size(len(parts), "estimands")
    for part in parts:
        if isinstance(part, accepted):
            continue
        if isinstance(part, Estimand):
            raise TypeError(f"{part._name()} is not an estimand for {fitter}. Use it with {part._fitters}.")
        if isinstance(part, type) and issubclass(part, Estimand):
            raise TypeError(f"The estimand {part.__name__} must be called: write {part.__name__}(...).")
        if not callable(part):
            raise TypeError(f"An estimand is a function g(t) or comes from elsurv.estimands, not {part!r:.60}.")
    return parts


def is_built_in(part: Any) -> bool:
    return type(part).__module__ == estimands.__name__


def evaluate(part: Any, times: Array) -> Array:
    """Return g at times in the data, with a column for each component."""
    return np.asarray(part(times)[:, None]) if is_built_in(part) else functions.evaluate(part, times)


def probe(part: Any, times: Array, width: int) -> Array:
    """Return g at other times, with NaN wherever it is undefined."""
    return np.asarray(part(times)[:, None]) if is_built_in(part) else functions.probe(part, times, width)


def component_names(parts: Sequence[Any], widths: Sequence[int]) -> list[str]:
    """Name the components: by estimand, or theta, or theta_0, theta_1 and so on for plain functions."""
    names: list[str] = []
    for part, width in zip(parts, widths, strict=True):
        if isinstance(part, Estimand):
            names += [part._name()] if width == 1 else [f"{part._name()}_{j}" for j in range(width)]
        else:
            names += ["theta" if sum(widths) == 1 else f"theta_{len(names) + j}" for j in range(width)]
    return names


def describe(parts: Sequence[Any], plain: str) -> str:
    return "; ".join(part._describe() if isinstance(part, Estimand) else plain for part in parts)


def horizon(part: Any) -> float | None:
    value = part.horizon if isinstance(part, Estimand) else None
    return None if value is None else number(value, "horizon")


def horizons(parts: Sequence[Any]) -> list[float]:
    """Return the horizons of those estimands that declare one."""
    return [value for value in map(horizon, parts) if value is not None]


def check_horizons(parts: Sequence[Any], end: float, where: str, landmark: float | None) -> None:
    """Refuse a horizon that is past `end`, the earliest censored end of follow-up, or is not past the landmark."""
    for part in parts:
        value = horizon(part)
        if value is not None and value > after(end):
            remedy = "Choose that, merge strata, or in a trial pass them as `X`." if "stratum" in where else ""
            raise NotEstimableError(
                f"{part._name()} reaches past the end of follow-up{where}, where subjects are still event-free. "
                f"The largest valid horizon is {end:.15g}.",
                remedy,
            )
        if value is not None and landmark is not None and value <= after(landmark):
            raise NotEstimableError(
                f"{part._name()} ends before landmark={landmark} is passed.", "Choose a later horizon."
            )


NOT_REACHED = "not reached"


def quantile_words(proportion: float) -> str:
    return "median" if proportion == 0.5 else f"time by which {100 * proportion:.10g}% have had the event"


def cause_of(part: Any) -> Any:
    """Return the cause that a mean estimand is about, or None if it is about any event."""
    return getattr(part, "cause", None) if isinstance(part, MeanEstimand) else None
