"""The rule that decides when two times are tied, and the helpers that sort and compare times by it.

Times that should be equal often differ by rounding error, from sums or from differences such as 2010.4 − 2010.1. So any
value within slack(t) = min(2⁻³³ |t|, 1/8) of a time t is tied with it. The limit of 1/8 keeps large whole numbers
apart, such as Unix times in milliseconds.

Times are compared through the two ends of that range, `before(t)` and `after(t)`:

    s > after(t)      s is later than t
    s <= after(t)     s is at or before t
    s < before(t)     s is earlier than t
    s >= before(t)    s is at or after t
"""

from typing import TypeVar

import numpy as np

from elsurv._segments import in_order
from elsurv._types import Array

TOLERANCE = 2.0**-33
"""The relative difference within which two times are tied."""
MAX_SLACK = 0.125
"""The greatest absolute difference at which two times can be tied, however large they are."""
# Long arrays are compared in blocks of this length, as a temporary array of full size costs more than the arithmetic.
_BLOCK_LENGTH = 65536

Time = TypeVar("Time", float, Array, float | Array)


def slack(time: Time) -> Time:
    """Return how far a value may be from this time and still be tied with it."""
    if isinstance(time, np.ndarray):
        return np.minimum(np.abs(time) * TOLERANCE, MAX_SLACK)
    return min(abs(time) * TOLERANCE, MAX_SLACK)


def after(time: Time) -> Time:
    """Return the largest value that is tied with this time."""
    return time + slack(time)


def before(time: Time) -> Time:
    """Return the smallest value that is tied with this time."""
    return time - slack(time)


def just_past(time: Array) -> Array:
    """Return a time that is barely later than this one, but far enough away not to be tied with it."""
    return np.asarray(np.maximum(time + np.maximum(3 * slack(time), 1e-300), np.nextafter(time, np.inf)))


def first_of_ties(ordered: Array) -> Array:
    """Return a mask of the values in a sorted array that are not tied with the value before them."""
    is_first = np.empty(len(ordered), dtype=bool)
    is_first[:1] = True
    for start in range(0, len(ordered), _BLOCK_LENGTH):
        block = ordered[start : start + _BLOCK_LENGTH + 1]
        np.greater(block[1:], after(block[:-1]), out=is_first[start + 1 : start + _BLOCK_LENGTH + 1])
    return is_first


def distinct(times: Array) -> Array:
    """Return the distinct times in increasing order. Each set of tied times is represented by its smallest."""
    ordered = np.sort(times)
    result: Array = ordered[first_of_ties(ordered)]
    return result


def distinct_within(owner: Array, times: Array) -> tuple[Array, Array]:
    """Find the distinct times within each of several sets, where `owner` is the index of each time's set.

    The result is the order that sorts the times by set and then by time, and a mask, in that order, of the first
    occurrence of each distinct time in each set.
    """
    order = in_order(owner, times)
    owner = owner[order]
    is_first = first_of_ties(times[order])
    is_first[1:] |= owner[1:] != owner[:-1]
    return order, is_first


def merge_ties(times: Array) -> Array:
    """Replace each time by the smallest time that it is tied with, so that tied times become exactly equal."""
    grid = distinct(times)
    return grid[grid.searchsorted(times, side="right") - 1]


def time_zero(landmark: float | None) -> float:
    """Return the time from which lifetimes are measured: the landmark if there is a positive one, and otherwise 0."""
    return max(landmark or 0.0, 0.0)
