"""Every group's risk sets at the pooled times of every stratum, counted in one pass."""

from typing import NamedTuple

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.table import RiskTable, remaining
from elsurv._data.times import after, first_of_ties
from elsurv._types import Array


class Grid(NamedTuple):
    """The m distinct pairs of stratum and exit time, in order. Row i is at risk from `first[i]` to `last[i]`."""

    time: Array
    stratum: Array | None
    first: Array | None
    """None if every row is at risk from the start."""
    last: Array


def _ranks(order: Array, is_first: Array) -> Array:
    ranks = np.empty(len(order), dtype=np.intp)
    steps = is_first.astype(np.intp)
    steps[0] = 0
    ranks[order] = np.add.accumulate(steps, out=steps)
    return ranks


def time_grid(sample: Sample) -> Grid:
    order = sample.time.argsort()
    time = sample.time[order]
    is_first = first_of_ties(time)
    time = time.compress(is_first)
    last = _ranks(order, is_first)
    first = None if sample.entry is None else time.searchsorted(after(sample.entry), side="right")
    if sample.stratum is None:
        return Grid(time, None, first, last)

    offset = sample.stratum.astype(np.int64) * len(time)
    keys = offset + last
    order = keys.argsort()
    keys = keys[order]
    is_first = np.append(True, keys[1:] != keys[:-1])
    keys = keys[is_first]
    stratum, rank = np.divmod(keys, len(time))
    if first is None:
        first = stratum.searchsorted(np.arange(stratum[-1] + 1))[sample.stratum]
    else:
        first = keys.searchsorted(offset + first)
    return Grid(time[rank], stratum, first, _ranks(order, is_first))


class PooledTable(NamedTuple):
    """Counts for k groups at m pooled times, as (k, m) arrays."""

    time: Array
    stratum: Array | None
    events: Array
    at_risk: Array
    has_exits: Array | None = None
    """None for a single sample, which has exits at every time."""
    grid: Grid | None = None
    """Kept only with sampling weights, which need each row's influence."""

    @classmethod
    def of_one(cls, table: RiskTable) -> "PooledTable":
        return cls(table.time, None, table.events[None], table.at_risk[None])

    def reaches(self, time: float) -> bool:
        """Say whether there are no strata, and every group has somebody at risk at the first row from this time."""
        row = int(self.time.searchsorted(time))
        return self.stratum is None and row < len(self.time) and all(self.at_risk[:, row].tolist())

    def ends(self) -> tuple[Array, Array]:
        """Return the group and the row at which follow-up ends, for each group within each stratum."""
        if self.has_exits is None:
            return np.zeros(1, dtype=int), np.array([len(self.time) - 1])
        group, row = marked(self.has_exits)
        is_last = np.append(group[1:] != group[:-1], True)
        if self.stratum is not None:
            is_last[:-1] |= np.diff(self.stratum[row]) != 0
        return group[is_last], row[is_last]


def marked(counts: Array) -> tuple[Array, Array]:
    """Return the group and the column of each positive value in (k, m) counts, faster than `nonzero` does."""
    columns = [(own > 0).nonzero()[0] for own in counts]
    if len(columns) == 1:
        return np.zeros(len(columns[0]), dtype=np.int16), columns[0]
    return np.arange(len(columns), dtype=np.int16).repeat([len(own) for own in columns]), np.concatenate(columns)


def pooled_table(sample: Sample) -> PooledTable:
    grid = time_grid(sample)
    shape = max(len(sample.groups), 1), len(grid.time)
    offset = 0 if sample.group is None else sample.group.astype(np.intp) * shape[1]

    def count(places: Array, weight: Array | None) -> Array:
        return np.bincount(places, weight, shape[0] * shape[1]).reshape(shape).astype(np.float64, copy=False)

    def risk_sets(exits: Array, weight: Array | None) -> Array:
        if grid.first is None:
            return remaining(exits)
        changes = exits.copy()
        changes[:, :-1] -= count(offset + grid.first, weight)[:, 1:]
        return remaining(changes)

    leaves = offset + grid.last
    exits = count(leaves, sample.weight)
    at_risk = risk_sets(exits, sample.weight)
    if sample.weight is not None and grid.first is not None:
        # Whether anybody remains is decided by counting rows, as sums of fractional weights do not cancel exactly.
        rows_out = count(leaves, sample.weight > 0)
        at_risk = np.where(risk_sets(rows_out, sample.weight > 0) > rows_out, np.maximum(at_risk, exits), exits)
    has_exits = exits > 0
    del exits
    events = count(leaves, sample.event if sample.weight is None else sample.event * sample.weight)
    return PooledTable(grid.time, grid.stratum, events, at_risk, has_exits, grid if sample.robust else None)
