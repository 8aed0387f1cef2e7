"""Rows whose time is known only to lie in (lower, upper]. Equal bounds are an exact time."""

from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data import columns
from elsurv._data.sample import Sample
from elsurv._data.times import after, first_of_ties
from elsurv._types import Array


def _upper_bound(values: Any, name: str) -> Array:
    return columns.numbers(values, name, allow=np.inf)


def reading_options(upper_bound: Any) -> dict[str, Any]:
    """Return what has `read_sample` take its durations as lower bounds, beside the upper ones."""
    return {"name": "lower_bound", "further": {"upper_bound": (upper_bound, _upper_bound)}}


def upper_bounds(sample: Sample, lower_bound: Any, upper_bound: Any) -> Array:
    """Check the order of the user's bounds, and return the sample's upper ones. An exact row's equals its lower one."""
    upper = sample.upper
    if (sample.time > after(upper)).any():
        wrong = columns.numbers(lower_bound, "lower_bound") > after(_upper_bound(upper_bound, "upper_bound"))
        raise ValueError(
            f"`lower_bound` is above `upper_bound` at {columns.rows(wrong, lower_bound)}. The lower bound is the last "
            "time seen event-free, and the upper the first time seen with the event, or inf. Correct those rows."
        )
    return np.where(upper <= after(sample.time), sample.time, upper)


def with_bounds(sample: Sample, lower_bound: Any, upper_bound: Any) -> Sample:
    """Check the bounds, and count as events the rows whose upper bound is finite."""
    upper = upper_bounds(sample, lower_bound, upper_bound)
    return replace(sample, cause=upper < np.inf, upper_bound=upper)


def is_right_censored(sample: Sample) -> bool:
    """Say whether every event is exact, so that these are ordinary durations and events."""
    return bool((sample.upper == sample.time)[sample.event].all())


def check_exact(flags: Any, lower_bound: Any, upper_bound: Any) -> None:
    """Refuse a column, as lifelines takes beside the bounds, that does not mark just the exact rows."""
    given = {"lower_bound": lower_bound, "event_observed": flags}
    lower, is_marked = columns.numbers(lower_bound, "lower_bound"), columns.flags(flags, "event_observed")
    columns.check_aligned(given, {"lower_bound": lower, "event_observed": is_marked})
    if (wrong := is_marked != (_upper_bound(upper_bound, "upper_bound") <= after(lower))).any():
        raise ValueError(
            f"`event_observed` must be 1 just where the two bounds are equal, and is not at "
            f"{columns.rows(wrong, lower_bound)}. Leave it out: an upper bound of inf is what marks a censoring."
        )


def distinct_bounds(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the sorted distinct bounds, from 0 to infinity, and the index among them of each lower and upper one."""
    bounds, index = np.unique(np.concatenate([[0, np.inf], lower, upper]), return_inverse=True)
    is_new = first_of_ties(bounds)
    lower_index, upper_index = (is_new.cumsum() - 1)[index[2:]].reshape(2, -1)
    return bounds[is_new], lower_index, upper_index
