"""Reading the user's estimand: a named one, a plain function, or a list of them."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._core import Array
from elsurv._data.columns import listed
from elsurv._data.settings import check_size
from elsurv._data.table import RiskTable
from elsurv._data.times import after
from elsurv.estimands import _Estimand


def read_estimands(estimand: Any, accepted: tuple[type, ...], fitter: str) -> list[Any]:
    """Return the estimands as a list, having checked that each belongs in this fitter."""
    parts = list(estimand) if isinstance(estimand, list | tuple) else [estimand]
    if not parts:
        raise ValueError("The list of estimands is empty. Give at least one.")
    check_size(len(parts), "estimands")
    for part in parts:
        if isinstance(part, accepted):
            continue
        if isinstance(part, _Estimand):
            raise TypeError(f"{part!r} is not an estimand for {fitter}. Use it with {part._fitters}.")
        if isinstance(part, type) and issubclass(part, _Estimand):
            raise TypeError(f"The estimand {part.__name__} must be called: write {part.__name__}(...).")
        if not callable(part):
            raise TypeError(f"An estimand is a function g(t) or comes from elsurv.estimands, not {part!r:.60}.")
    return parts


def _call(function: Any, times: Array) -> Array:
    """Call g on all the times at once if it can take them, and otherwise on each. The result has a row per time."""
    size = len(times)
    if size > 1:
        try:
            values = np.asarray(function(times.copy()))
        except Exception:  # A function of one number fails on an array in any number of ways.
            values = np.empty(0)
        if values.shape == (size, size):  # One more time shows which axis is time.
            return _call(function, np.append(times, times[-1]))[:-1]
        if values.ndim in (1, 2) and size in values.shape:
            return values if len(values) == size else values.T
    elif size == 1:
        return _call(function, np.repeat(times, 2))[:1]
    return np.array([function(time) for time in times.tolist()])


def evaluate(function: Any, times: Array, *, finite: bool = True) -> Array:
    """Return g at one or more times, with a column per component."""
    if isinstance(function, _Estimand):
        named: Array = function(times)  # type: ignore[operator]
        return named[:, None]
    values = _call(function, times)
    if values.dtype.kind not in "biufO" or values.ndim > 2 or values.size == 0:
        raise TypeError(f"The estimand must return a number, or a row of numbers, per time, not {values[:2]!r}.")
    values = values.astype(np.float64).reshape(len(times), -1)
    check_size(values.shape[1], "components in the estimand")
    if finite:
        check_finite(values, times)
    return values


def check_finite(values: Array, times: Array) -> None:
    bad = ~np.isfinite(values).all(axis=1)
    if bad.any():
        raise ValueError(f"The estimand is missing or infinite at times {listed(times[bad])}. Make it finite there.")


def probe(function: Any, times: Array, width: int) -> Array:
    """Return g at times that are not in the data, with NaN wherever it is undefined."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return evaluate(function, times, finite=False)
    except Exception:  # The user never promised that g works away from the data.
        if len(times) == 1:
            return np.full((1, width), np.nan)
        return np.vstack([probe(function, half, width) for half in np.array_split(times, 2)])


def component_names(parts: Sequence[Any], widths: Sequence[int]) -> list[str]:
    """Name the components: by estimand, or theta, or theta_0, theta_1 and so on for plain functions."""
    names: list[str] = []
    alone = sum(widths) == 1
    for part, width in zip(parts, widths, strict=True):
        for _ in range(width):
            names.append(repr(part) if isinstance(part, _Estimand) else "theta" if alone else f"theta_{len(names)}")
    return names


def describe(parts: Sequence[Any], plain: str) -> str:
    return "; ".join(part._describe() if isinstance(part, _Estimand) else plain for part in parts)


def horizons(parts: Sequence[Any]) -> Array:
    return np.array([p._horizon for p in parts if isinstance(p, _Estimand) and p._horizon is not None])


def check_horizons(parts: Sequence[Any], largest: float, landmark: float | None) -> None:
    """Refuse a named horizon that is past `largest`, the censored end of follow-up, or not past the landmark."""
    for part in parts:
        horizon = part._horizon if isinstance(part, _Estimand) else None
        if horizon is not None and horizon > after(largest):
            raise ValueError(
                f"{part!r} reaches past the end of follow-up, where subjects are still event-free. "
                f"The largest valid horizon is {largest:.15g}."
            )
        if horizon is not None and landmark is not None and horizon <= after(landmark):
            raise ValueError(f"{part!r} ends before landmark={landmark} is passed. Choose a later horizon.")


def largest_horizon(tables: Sequence[RiskTable]) -> float:
    """Return the latest time that every table supports: infinite if all their curves reach 0."""
    return min([float(table.time[-1]) for table in tables if table.ends_censored], default=np.inf)
