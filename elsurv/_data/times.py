"""When two times are the same time.

Times within a relative 2⁻⁴², about a thousand rounding steps, are one time. That absorbs the error of sums and
of most differences, and still tells apart Unix times in milliseconds.
"""

from typing import TypeVar

import numpy as np

from elsurv._types import Array

TOLERANCE = 2.0**-42
_BLOCK = 65536

Time = TypeVar("Time", float, Array)


def after(time: Time) -> Time:
    """Return the largest value that is still this time."""
    if isinstance(time, np.ndarray):
        return np.maximum(time * (1 + TOLERANCE), time * (1 - TOLERANCE))
    return max(time * (1 + TOLERANCE), time * (1 - TOLERANCE))


def before(time: Time) -> Time:
    """Return the smallest value that is still this time."""
    if isinstance(time, np.ndarray):
        return np.minimum(time * (1 + TOLERANCE), time * (1 - TOLERANCE))
    return min(time * (1 + TOLERANCE), time * (1 - TOLERANCE))


def least(times: Array) -> float:
    """Return the smallest time. On a short array this takes a third as long as `min`."""
    smallest: float = times.item(times.argmin())
    return smallest


def just_past(time: Array) -> Array:
    """Return a distinct time barely later than this one."""
    return np.asarray(time + np.maximum(np.abs(time) * (4 * TOLERANCE), 1e-300))


def first_of_ties(ordered: Array) -> Array:
    """Mark where each distinct time starts in a sorted array."""
    new = np.empty(len(ordered), dtype=bool)
    new[:1] = True
    for start in range(0, len(ordered), _BLOCK):  # In blocks, as a temporary of full size costs more than the sums.
        part = ordered[start : start + _BLOCK + 1]
        reach = part[:-1] * (1 + TOLERANCE) if part[0] >= 0 else after(part[:-1])
        np.greater(part[1:], reach, out=new[start + 1 : start + _BLOCK + 1])
    return new


def distinct(times: Array) -> Array:
    ordered = np.sort(times)
    result: Array = ordered[first_of_ties(ordered)]
    return result
