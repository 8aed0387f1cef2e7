"""Prefixes of many tables. The series of `Prefixes` serve a long table, and the rest go together to `HazardTilts`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.hazard.tilt import HazardTilts, poles
from elsurv._core.solvers import BATCH
from elsurv._curves.prefixes import MOST_SHIFT, SMALLEST_THRESHOLD, Added, Prefixes
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

_WORTH_A_SERIES = 16_000  # Terms in all the prefixes that are asked of one table.


class Asked(NamedTuple):
    """Problems in order of table and length. Each has the first `length` rows of its table, and perhaps one more.

    That row has `added` events. In a binomial table they are subjects, who join every risk set with as many survivors.
    """

    table: Array
    length: Array
    added: Array | None = None
    added_at_risk: Array | None = None

    def take(self, which: Array | slice) -> "Asked":
        if self.added is None or self.added_at_risk is None:
            return Asked(self.table[which], self.length[which])
        return Asked(self.table[which], self.length[which], self.added[which], self.added_at_risk[which])


def _is_new(*columns: Array | None) -> Array:
    """Mark the places at which any of the columns differs from the place before."""
    given = [column for column in columns if column is not None]
    is_new = np.zeros(len(given[0]), dtype=bool)
    is_new[:1] = True
    for column in given:
        is_new[1:] |= column[1:] != column[:-1]
    return is_new


class PrefixTables:
    """From (m,) event counts and risk sets, of which each table has its `rows`."""

    def __init__(self, events: Array, at_risk: Array, rows: Segments, binomial: bool) -> None:
        self.events = events
        self.at_risk = at_risk
        self.rows = rows
        self.binomial = binomial
        self._uncorrected: dict[int, Prefixes] = {}

    def _prefixes(self, asked: Asked) -> tuple[Prefixes, Added | None]:
        """Return the one table that some problems share, and what each adds to it."""
        table = int(asked.table[0])
        rows = self.rows.slice(table)
        added = None
        if asked.added is not None and asked.added_at_risk is not None:
            added = Added(asked.added, asked.added_at_risk - asked.added * self.binomial)
        if added is None or not self.binomial:
            if table not in self._uncorrected:
                self._uncorrected[table] = Prefixes(self.events[rows], self.at_risk[rows], self.binomial)
            return self._uncorrected[table], added
        least = added.events.min()
        if added.events.max() > least:
            added = added._replace(shift=2 * (added.events - least))
        rows = slice(rows.start, rows.start + asked.length[-1])
        return Prefixes(self.events[rows], self.at_risk[rows] + 2 * least, self.binomial), added

    def _tilts(self, asked: Asked) -> HazardTilts:
        rows = Segments(asked.length + (asked.added is not None))
        places = rows.counted_from(self.rows.starts[asked.table])
        events, at_risk = (np.append(column, 0.0).take(places) for column in (self.events, self.at_risk))
        if asked.added is not None:
            at_risk += rows.spread(2 * asked.added * self.binomial)
            events[rows.ends] = asked.added
            at_risk[rows.ends] = asked.added_at_risk
        return HazardTilts(events, poles(events, at_risk, self.binomial), np.ones(rows.total), rows, self.binomial)

    def _split(self, asked: Asked) -> tuple[list[Array | slice], Iterator[Array]]:
        """Return the sets of problems that are worth a table's series, and batches of the others.

        A design effect gives each problem its own number of added subjects. Those with nearly as many share a table.
        """
        size_class, order = None, np.arange(len(asked.table))
        if self.binomial and asked.added is not None and np.count_nonzero(_is_new(asked.added)) > 1:
            size_class = np.floor(np.log(asked.added) / np.log1p(MOST_SHIFT))
            order = np.lexsort([size_class, asked.table])
            size_class = size_class[order]
        edges = np.append(_is_new(asked.table, size_class).nonzero()[0], len(asked.table))
        if len(edges) == 2:
            return [slice(None)], iter(())
        runs = Segments(np.diff(edges))
        is_long = runs.sum(asked.length[order]) > _WORTH_A_SERIES
        others = order[runs.spread(~is_long)]
        batches = (others[batch] for batch in Segments(asked.length[others] + 1).batches(BATCH))
        return [order[runs.slice(run)] for run in true_indices(is_long)], batches

    def limits(self, asked: Asked, threshold: Array) -> Array:
        """Return the (2, p) lower and upper limits."""
        is_first = _is_new(*asked, threshold)
        first = is_first.nonzero()[0]
        asked, threshold = asked.take(first), np.maximum(threshold[first], SMALLEST_THRESHOLD)
        limits = np.empty((2, len(threshold)))
        runs, batches = self._split(asked)
        for run in runs:
            table, added = self._prefixes(asked.take(run))
            limits[:, run] = table.limits(asked.length[run], threshold[run], added)
        for batch in batches:
            limits[:, batch] = np.maximum(self._tilts(asked.take(batch)).limits(threshold[batch]).T, 0.0)
        return np.asarray(limits.take(is_first.cumsum() - 1, axis=1))

    def statistics(self, asked: Asked, target: Array) -> Array:
        """Return the (2, p) W at each problem's positive target, and its estimate."""
        is_first = _is_new(*asked, target)
        asked, target = asked.take(is_first), target[is_first]
        found = np.empty((2, len(target)))
        runs, batches = self._split(asked)
        for run in runs:
            table, added = self._prefixes(asked.take(run))
            found[:, run] = table.statistics(asked.length[run], target[run], added)
        for batch in batches:
            tilts = self._tilts(asked.take(batch))
            found[:, batch] = tilts.statistics(target[batch])[0], tilts.estimate * tilts.scale
        return np.asarray(found.take(is_first.cumsum() - 1, axis=1))
