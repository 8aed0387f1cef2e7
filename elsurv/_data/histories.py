"""Finding out which start–stop rows belong to one subject.

A subject's history may be cut into several rows (entry, exit], as it is for covariates that change with time or for
events that recur. Two rows adjoin if one enters at the time when the other exits. Risk sets do not depend on where
histories are cut. Counts of subjects, lengths of follow-up and robust variances do.
"""

import math
from typing import NamedTuple

import numpy as np

from elsurv._data.times import after, before, distinct, first_of_ties
from elsurv._types import Array

ENOUGH_EVIDENCE = 5
"""A few rows can adjoin, or fail to overlap, by chance. From this many on we take it that they do so by design."""
_MANY, _MOST, _NEARLY_ALL = 0.25, 0.8, 0.9  # The shares that those words mean in `signs_of_histories`.
_MARGIN = 1.25  # The estimate of how many rows adjoin by chance is rough, so it is first raised by this factor.


class Links(NamedTuple):
    """Each pair of successive rows with one owner: the (k,) numbers of the `earlier` row and of the `later` one."""

    earlier: Array
    later: Array
    overlaps: Array
    adjoins: Array


def links(owner: Array, entry: Array, exit: Array) -> Links:
    """Put the rows of each owner, who is a subject or a cluster, in order of time."""
    order = np.lexsort([exit, owner])
    is_same = owner[order[1:]] == owner[order[:-1]]
    earlier, later = order[:-1][is_same], order[1:][is_same]
    overlaps = entry[later] < before(exit[earlier])
    return Links(earlier, later, overlaps, ~overlaps & (entry[later] <= after(exit[earlier])))


def are_histories(found: Links) -> bool:
    """Say whether some clusters are subjects, from the links between their rows. A subject's rows never overlap."""
    if found.overlaps.any():
        return False
    return bool(found.adjoins.any()) or not 0 < len(found.earlier) < ENOUGH_EVIDENCE


def _count_at(ordered: Array, times: Array) -> Array:
    """Count the sorted values that are tied with each of some times."""
    return np.asarray(ordered.searchsorted(after(times), side="right") - ordered.searchsorted(before(times)))


def any_adjoin(entry: Array, exit: Array) -> bool:
    """Say whether any of these entries is tied with any of these exits."""
    late = entry[after(entry) >= exit.min(initial=np.inf)]
    return bool(len(late) and _count_at(np.sort(exit), np.sort(late)).any())


def _is_beyond_chance(matched: float, by_chance: float) -> bool:
    """Say whether a count is well above a rough estimate of what chance would give, by three Poisson deviations."""
    return matched > (_MARGIN * by_chance + 3 * math.sqrt(by_chance) + 1 if by_chance else 0)


def signs_of_histories(entry: Array, exit: Array, is_event: Array) -> tuple[int, bool]:
    """Judge rows whose subjects are not named. Return how many seem to continue others, and whether events recur.

    Rows seem to be cut if nearly every late entry ties with a censored exit, or if far more do than by chance. Times
    that are rounded, as to months, make some tie by chance. We take the greatest of three estimates of how many: with
    the entries moved one step of the times' grid, either way, and with the censored exits spread as the events are.

    Events seem to recur if most are followed by an entry, and every late entry follows some exit. If events hardly ever
    tie with each other, a quarter that are followed by an entry are enough.
    """
    exits = np.sort(exit)
    late = np.sort(entry[after(entry) >= exits[0]])
    starts = np.flatnonzero(first_of_ties(late))
    times, entering = late[starts], np.diff(starts, append=len(late))
    if not _count_at(exits, times).any():
        return 0, False
    events, censorings = np.sort(exit[is_event]), np.sort(exit[~is_event])
    step = np.diff(distinct(np.append(exits, times))).min(initial=np.finfo(float).max)

    def ties(ordered: Array, shift: float = 0.0) -> Array:
        return np.asarray(np.minimum(entering, _count_at(ordered, times + shift)))

    continued = int(ties(censorings).sum())
    after_event = ties(exits) - ties(censorings)
    if np.count_nonzero(after_event) >= ENOUGH_EVIDENCE:
        recurring = int(after_event.sum())
        is_usual = recurring >= _MOST * len(events) and continued + recurring == len(late)
        has_few_ties = np.count_nonzero(first_of_ties(events)) >= _NEARLY_ALL * len(events)
        by_chance = max(ties(events, shift).sum() for shift in (-step, step))
        if is_usual or (has_few_ties and recurring >= _MANY * len(events) and _is_beyond_chance(recurring, by_chance)):
            return continued + recurring, True

    like_events = np.minimum(entering, _count_at(events, times) * len(censorings) / max(len(events), 1))
    by_chance = max(ties(censorings, -step).sum(), ties(censorings, step).sum(), like_events.sum())
    is_cut = continued >= _NEARLY_ALL * len(late) or _is_beyond_chance(continued, by_chance)
    return continued if is_cut else 0, False
