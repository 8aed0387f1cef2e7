"""When two times are the same time.

Times within a relative 2⁻³³ are one time. That absorbs the error of sums, and of differences such as 2010.4 − 2010.1.
The slack is never more than an eighth, so two whole numbers, such as Unix times in milliseconds, stay apart.
"""

from typing import TypeVar

import numpy as np

from elsurv._segments import in_order
from elsurv._types import Array

TOLERANCE = 2.0**-33
MOST_SLACK = 0.125
_BLOCK = 65536

Time = TypeVar("Time", float, Array, float | Array)


def slack(time: Time) -> Time:
    """Return how far a value may be from this time, and still be it."""
    if isinstance(time, np.ndarray):
        return np.minimum(np.abs(time) * TOLERANCE, MOST_SLACK)
    return min(abs(time) * TOLERANCE, MOST_SLACK)


def after(time: Time) -> Time:
    """Return the largest value that is still this time."""
    return time + slack(time)


def before(time: Time) -> Time:
    """Return the smallest value that is still this time."""
    return time - slack(time)


def just_past(time: Array) -> Array:
    """Return a distinct time barely later than this one."""
    return np.asarray(np.maximum(time + np.maximum(3 * slack(time), 1e-300), np.nextafter(time, np.inf)))


def first_of_ties(ordered: Array) -> Array:
    """Mark where each distinct time starts in a sorted array."""
    new = np.empty(len(ordered), dtype=bool)
    new[:1] = True
    for start in range(0, len(ordered), _BLOCK):  # In blocks, as a temporary of full size costs more than the sums.
        part = ordered[start : start + _BLOCK + 1]
        np.greater(part[1:], after(part[:-1]), out=new[start + 1 : start + _BLOCK + 1])
    return new


def distinct(times: Array) -> Array:
    ordered = np.sort(times)
    result: Array = ordered[first_of_ties(ordered)]
    return result


def distinct_within(owner: Array, times: Array) -> tuple[Array, Array]:
    """Return the order that sorts times by their owner and then by time, and which in that order are not repeats."""
    order = in_order(owner, times)
    owner = owner[order]
    is_first = first_of_ties(times[order])
    is_first[1:] |= owner[1:] != owner[:-1]
    return order, is_first


def merged(times: Array) -> Array:
    """Give the times that differ only by rounding the value of the least among them."""
    levels = distinct(times)
    return levels[levels.searchsorted(times, side="right") - 1]


def time_zero(landmark: float | None) -> float:
    """Return the time from which lengths of life count: the landmark if there is one, and otherwise 0."""
    return max(landmark or 0.0, 0.0)
