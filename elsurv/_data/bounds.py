"""Reading interval-censored rows, whose event time is known only to lie in (lower, upper].

Equal bounds are an exact time. An upper bound of ∞ is a right-censored row, and a lower bound of 0 a left-censored one.
In a `Sample` the lower bound is `time`, and the upper one is `upper_bound`.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data import columns
from elsurv._data.sample import Sample
from elsurv._data.times import after, first_of_ties
from elsurv._types import Array


def _read_upper_bound(values: Any, name: str) -> Array:
    return columns.numbers(values, name, allow=np.inf)


def reading_options(upper_bound: Any) -> dict[str, Any]:
    """Return the keywords with which `read_sample` reads its durations as lower bounds, and also the upper bounds."""
    return {"name": "lower_bound", "further": {"upper_bound": (upper_bound, _read_upper_bound)}}


def upper_bounds(sample: Sample, lower_bound: Any, upper_bound: Any) -> Array:
    """Check that no lower bound is above its upper bound, and return the (n,) upper bounds of the sample.

    An upper bound that is tied with its lower bound is made exactly equal to it. `lower_bound` and `upper_bound` are
    the user's columns, from which an error message names the rows.
    """
    upper = sample.upper
    if (sample.time > after(upper)).any():
        is_reversed = columns.numbers(lower_bound, "lower_bound") > after(_read_upper_bound(upper_bound, "upper_bound"))
        raise ValueError(
            f"`lower_bound` is above `upper_bound` at {columns.describe_rows(is_reversed, lower_bound)}. "
            "The lower bound is the last time seen event-free, and the upper the first time seen with the event, or "
            "inf. "
            "Correct those rows."
        )
    return np.where(upper <= after(sample.time), sample.time, upper)


def with_bounds(sample: Sample, lower_bound: Any, upper_bound: Any) -> Sample:
    """Return the sample with its bounds checked, and with an event in each row whose upper bound is finite."""
    upper = upper_bounds(sample, lower_bound, upper_bound)
    return replace(sample, cause=upper < np.inf, upper_bound=upper)


def is_right_censored(sample: Sample) -> bool:
    """Say whether every event is exact, so that these are ordinary durations and events."""
    return bool((sample.upper == sample.time)[sample.event].all())


def check_exact(flags: Any, lower_bound: Any, upper_bound: Any) -> None:
    """Check the column `event_observed` that lifelines accepts beside the bounds.

    Its values, `flags`, must be 1 in the rows whose two bounds are equal, and 0 in all the others.
    """
    lower = columns.numbers(lower_bound, "lower_bound")
    is_observed = columns.indicators(flags, "event_observed")
    columns.check_aligned(
        {"lower_bound": lower_bound, "event_observed": flags}, {"lower_bound": lower, "event_observed": is_observed}
    )
    is_exact = _read_upper_bound(upper_bound, "upper_bound") <= after(lower)
    if (disagrees := is_observed != is_exact).any():
        raise ValueError(
            f"`event_observed` must be 1 just where the two bounds are equal, and is not at "
            f"{columns.describe_rows(disagrees, lower_bound)}. "
            "Leave it out: an upper bound of inf is what marks a censoring."
        )


def distinct_bounds(lower: Array, upper: Array) -> tuple[Array, Array, Array]:
    """Return the sorted distinct bounds, and the (n,) index among them of each lower bound and of each upper bound.

    The distinct bounds always include 0 and ∞. Bounds that differ only by rounding error count as one.
    """
    bounds, index = np.unique(np.concatenate([[0, np.inf], lower, upper]), return_inverse=True)
    is_new = first_of_ties(bounds)
    lower_index, upper_index = (is_new.cumsum() - 1)[index[2:]].reshape(2, -1)
    return bounds[is_new], lower_index, upper_index
