"""Calling the user's own function g(t), which may take arrays or only numbers, and return one value or several."""

from typing import Any

import numpy as np

from elsurv._data.columns import listed
from elsurv._data.settings import check_size
from elsurv._types import Array


def _call(function: Any, times: Array) -> Array:
    """Call g on all the times at once if it can take them, and otherwise on each. The result has a row per time."""
    size = len(times)
    if size == 1:
        return _call(function, np.repeat(times, 2))[:1]
    try:
        values = np.asarray(function(times.copy()))
    except Exception:  # A function of one number fails on an array in any number of ways.
        values = np.empty(0)
    if values.shape == (size, size):  # One more time shows which axis is time.
        return _call(function, np.append(times, times[-1]))[:-1]
    if values.ndim in (1, 2) and size in values.shape:
        return values if len(values) == size else values.T
    return np.array([function(time) for time in times.tolist()])


def evaluate(function: Any, times: Array, *, finite: bool = True) -> Array:
    """Return g at one or more times, with a column per component."""
    values = _call(function, times)
    if values.dtype.kind not in "biufO" or values.ndim > 2 or values.size == 0:
        raise TypeError(f"The estimand must return a number, or a row of numbers, per time, not {values[:2]!r}.")
    values = values.astype(np.float64).reshape(len(times), -1)
    check_size(values.shape[1], "components in the estimand")
    if finite:
        check_finite(values, times)
    return values


def check_finite(values: Array, times: Array) -> None:
    if np.count_nonzero(np.isfinite(values)) < values.size:
        bad = ~np.isfinite(values).all(axis=1)
        raise ValueError(f"The estimand is missing or infinite at times {listed(times[bad])}. Make it finite there.")


def probe(function: Any, times: Array, width: int) -> Array:
    """Return g at times that are not in the data, with NaN wherever it is undefined."""
    if not len(times):
        return np.empty((0, width))
    try:
        return evaluate(function, times, finite=False)
    except Exception:  # The user never promised that g works away from the data.
        if len(times) == 1:
            return np.full((1, width), np.nan)
        return np.vstack([probe(function, half, width) for half in np.array_split(times, 2)])
