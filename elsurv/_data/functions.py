"""Calling the user's own function g(t), which defines an estimand such as ∫g dF or ∫g dΛ.

The function may take an array of times or only one number, and may return one value or q values for each time.
`evaluate` hides those differences, and always returns an array with a row for each time and q columns.
"""

from typing import Any

import numpy as np

from elsurv._data.columns import listed
from elsurv._data.settings import check_size
from elsurv._types import Array


def _call(function: Any, times: Array) -> Array:
    """Call g on all the times at once if it accepts an array, and otherwise on each. The result has a row per time."""
    n_times = len(times)
    if n_times == 1:  # A function of one number may accept an array of one time, so the shape would prove nothing.
        return _call(function, np.repeat(times, 2))[:1]
    try:
        values = np.asarray(function(times.copy()))
    except Exception:  # A function of one number fails on an array in any number of ways.
        values = np.empty(0)
    if values.shape == (n_times, n_times):  # Either axis could be time. A call with one more time shows which it is.
        return _call(function, np.append(times, times[-1]))[:-1]
    if values.ndim in (1, 2) and n_times in values.shape:
        return values if len(values) == n_times else values.T
    return np.array([function(time) for time in times.tolist()])


def evaluate(function: Any, times: Array, *, finite: bool = True) -> Array:
    """Return the (m, q) values of g at m ≥ 1 times. If `finite`, a missing or infinite value is an error."""
    values = _call(function, times)
    if values.dtype.kind not in "biufO" or values.ndim > 2 or values.size == 0:
        raise TypeError(f"The estimand must return a number, or a row of numbers, per time, not {values[:2]!r}.")
    values = values.astype(np.float64).reshape(len(times), -1)
    check_size(values.shape[1], "components in the estimand")
    if finite:
        check_finite(values, times)
    return values


def check_finite(values: Array, times: Array) -> None:
    """Refuse (m, q) values of g that are missing or infinite, and name the times at which they are."""
    if np.count_nonzero(np.isfinite(values)) < values.size:
        is_not_finite = ~np.isfinite(values).all(axis=1)
        raise ValueError(
            f"The estimand is missing or infinite at times {listed(times[is_not_finite])}. Make it finite there."
        )


def probe(function: Any, times: Array, width: int) -> Array:
    """Return the (m, `width`) values of g at m times that are not in the data, with NaN wherever g raises an error.

    If a call fails, the times are halved and each half is tried again, until the failing times are isolated.
    """
    if not len(times):
        return np.empty((0, width))
    try:
        return evaluate(function, times, finite=False)
    except Exception:  # The user never promised that g works away from the data.
        if len(times) == 1:
            return np.full((1, width), np.nan)
        return np.vstack([probe(function, half, width) for half in np.array_split(times, 2)])
