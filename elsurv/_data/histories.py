"""Detecting which start–stop rows belong to one subject.

A subject's history may be split into several rows (entry, exit], as it is for time-varying covariates or for recurrent
events. Two rows *adjoin* if one enters at the time when the other exits. Risk sets do not depend on where histories are
split, but counts of subjects, lengths of follow-up and robust variances do.

If the user names the subjects, or gives clusters, `successive_rows` links their rows. If not, `detect_split_rows`
judges from the times alone whether subjects seem to have several rows, so that a result which depends on that can be
refused. Its rules are heuristics.
"""

import math
from typing import NamedTuple

import numpy as np

from elsurv._data.times import after, before, distinct, first_of_ties
from elsurv._errors import report_progress
from elsurv._types import Array

MIN_EVIDENCE_ROWS = 5
"""A few rows can adjoin, or fail to overlap, by chance. From this many on, we take it that they do so by design."""
# The proportions that the words "many", "most" and "nearly all" stand for in `detect_split_rows`.
_MANY_PROPORTION, _MOST_PROPORTION, _NEARLY_ALL_PROPORTION = 0.25, 0.8, 0.9
# The estimate of how many rows adjoin by chance is rough, so it is first raised by this factor.
_CHANCE_SAFETY_FACTOR = 1.25


class SuccessiveRows(NamedTuple):
    """The k pairs of rows that follow one another in time within one subject, or within one cluster."""

    earlier: Array
    """(k,) The index of the row that exits first."""
    later: Array
    """(k,) The index of the row that exits next."""
    overlaps: Array
    """(k,) Whether the later row enters before the earlier one exits."""
    adjoins: Array
    """(k,) Whether the later row enters just as the earlier one exits."""


def successive_rows(unit: Array, entry: Array, exit: Array) -> SuccessiveRows:
    """Sort the rows of each `unit`, which is a subject or a cluster, by exit time, and pair each with the next."""
    order = np.lexsort([exit, unit])
    is_same_unit = unit[order[1:]] == unit[order[:-1]]
    earlier, later = order[:-1][is_same_unit], order[1:][is_same_unit]
    overlaps = entry[later] < before(exit[earlier])
    adjoins = ~overlaps & (entry[later] <= after(exit[earlier]))
    return SuccessiveRows(earlier=earlier, later=later, overlaps=overlaps, adjoins=adjoins)


def clusters_are_subjects(pairs: SuccessiveRows) -> bool:
    """Say whether each cluster appears to be one subject, from the pairs of successive rows within the clusters.

    A subject's rows never overlap. If no rows overlap, the clusters are taken as subjects when some rows adjoin, when
    there are too many pairs for the lack of overlap to be chance, or when every cluster is a single row.
    """
    if pairs.overlaps.any():
        return False
    return bool(pairs.adjoins.any()) or not 0 < len(pairs.earlier) < MIN_EVIDENCE_ROWS


def _count_tied(ordered: Array, times: Array) -> Array:
    """Return, for each of the `times`, how many of the sorted values `ordered` are tied with it."""
    report_progress()
    return np.asarray(ordered.searchsorted(after(times), side="right") - ordered.searchsorted(before(times)))


def any_adjoin(entry: Array, exit: Array) -> bool:
    """Say whether any of these entries is tied with any of these exits."""
    late = entry[after(entry) >= exit.min(initial=np.inf)]
    return bool(len(late) and _count_tied(np.sort(exit), np.sort(late)).any())


def _is_beyond_chance(matched: float, by_chance: float) -> bool:
    """Say whether a count is well above `by_chance`, a rough estimate of its expectation under chance alone.

    The count must exceed the inflated estimate by three Poisson standard deviations, plus 1. If chance would give none,
    any positive count is enough.
    """
    threshold = _CHANCE_SAFETY_FACTOR * by_chance + 3 * math.sqrt(by_chance) + 1 if by_chance else 0
    return matched > threshold


def detect_split_rows(entry: Array, exit: Array, is_event: Array) -> tuple[int, bool]:
    """Return how many rows seem to continue an earlier row, and whether events seem to recur, from the times alone.

    Only a *late* entry, one at or after the first exit, can continue another row. Late entries are matched one to one
    with exits at the same time: with censored exits first, and then with events.

    Events seem to recur if most of them are matched and so is every late entry. If nearly all the event times are
    distinct, it is enough that many events are matched, and far more than chance would give.

    Otherwise, rows seem to be split if nearly all the late entries are matched with censored exits, or if far more are
    than chance would give. Times that are rounded, as to months, produce some matches by chance. We take the greatest
    of three estimates of how many: the matches when the entries are moved one step of the times' grid earlier, or one
    step later, and the matches if the censored exits were distributed over time as the events are.
    """
    exits = np.sort(exit)
    late_entries = np.sort(entry[after(entry) >= exits[0]])
    first_at_time = np.flatnonzero(first_of_ties(late_entries))
    entry_times = late_entries[first_at_time]
    n_entering = np.diff(first_at_time, append=len(late_entries))
    exits_at_entry = _count_tied(exits, entry_times)
    if not exits_at_entry.any():
        return 0, False
    events, censorings = np.sort(exit[is_event]), np.sort(exit[~is_event])
    censorings_at_entry = _count_tied(censorings, entry_times)
    grid_step = np.diff(distinct(np.append(exits, entry_times))).min(initial=np.finfo(float).max)

    def matches_when_moved(sorted_exits: Array) -> float:
        """Return how many entries match these exits once moved a step earlier, or later if that matches more."""
        tied = (_count_tied(sorted_exits, entry_times + shift) for shift in (-grid_step, grid_step))
        return max(float(np.minimum(n_entering, n_tied).sum()) for n_tied in tied)

    after_censoring = np.minimum(n_entering, censorings_at_entry)
    after_event = np.minimum(n_entering, exits_at_entry) - after_censoring
    n_after_censoring = int(after_censoring.sum())

    # Do events recur?
    if np.count_nonzero(after_event) >= MIN_EVIDENCE_ROWS:
        n_after_event = int(after_event.sum())
        n_matched = n_after_censoring + n_after_event
        most_are_matched = n_after_event >= _MOST_PROPORTION * len(events) and n_matched == len(late_entries)
        has_few_ties = np.count_nonzero(first_of_ties(events)) >= _NEARLY_ALL_PROPORTION * len(events)
        many_are_matched = n_after_event >= _MANY_PROPORTION * len(events)
        if most_are_matched or (
            has_few_ties and many_are_matched and _is_beyond_chance(n_after_event, matches_when_moved(events))
        ):
            return n_matched, True

    # Are rows split at censored exits?
    events_at_entry = exits_at_entry - censorings_at_entry
    if_like_events = np.minimum(n_entering, events_at_entry * len(censorings) / max(len(events), 1))
    by_chance = max(matches_when_moved(censorings), if_like_events.sum())
    nearly_all_are_matched = n_after_censoring >= _NEARLY_ALL_PROPORTION * len(late_entries)
    is_split = nearly_all_are_matched or _is_beyond_chance(n_after_censoring, by_chance)
    return (n_after_censoring if is_split else 0), False
