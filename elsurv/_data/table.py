"""The risk table of one sample, from which its nonparametric likelihoods start."""

from typing import NamedTuple

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.times import after, before, distinct, first_of_ties, just_past
from elsurv._types import Array

_ONE = np.uint64(1)
_UNCANCELLED = 1e-13  # Sums of fractional weights cancel only to this share of their size.


def remaining(counts: Array) -> Array:
    """Return the sum of each count and those after it, along the last axis."""
    return np.add.accumulate(counts[..., ::-1], axis=-1)[..., ::-1]


class RiskTable(NamedTuple):
    """One row for each of m distinct exit times. At risk at t means entry < t ≤ exit."""

    time: Array
    events: Array
    at_risk: Array
    staying: Array
    """How many exit at or after each time, whether or not they have entered."""
    entries: Array | None = None
    """The sorted entry times."""
    waiting: Array | None = None
    """How many enter at or after each of `entries`, then a final 0."""
    exit_row: Array | None = None
    """For a sample with sampling weights, the table's row at which each of its rows exits."""

    @property
    def ends_censored(self) -> bool:
        return bool(self.events[-1] < self.at_risk[-1])

    def at_risk_at(self, times: Array) -> Array:
        earliest = before(times)
        count: Array = np.append(self.staying, 0.0)[self.time.searchsorted(earliest)]
        if self.entries is None or self.waiting is None:
            return count
        entered = count - self.waiting[self.entries.searchsorted(earliest)]
        return np.where(entered > _UNCANCELLED * count, entered, 0.0)

    def at_risk_after(self, times: Array) -> Array:
        """Count those at risk just after each time: after its exits and its entries."""
        return self.at_risk_at(just_past(times))

    def outliving(self, times: Array) -> Array:
        """Count those known to outlive each time: at risk after it or, if follow-up stops there, censored at it."""
        count = self.at_risk_after(times)
        stops = np.flatnonzero(count == 0)
        rows = np.minimum(self.time.searchsorted(before(times[stops])), len(self.time) - 1)
        is_exit = (before(times[stops]) <= self.time[rows]) & (self.time[rows] <= after(times[stops]))
        count[stops] = (self.at_risk - self.events)[rows] * is_exit
        return count

    def origin(self, landmark: float | None) -> float:
        """Return the earliest time that the data speak of."""
        start = min(0.0, self.time[0]) if landmark is None else landmark
        if self.entries is not None and np.isfinite(self.entries[0]):
            start = self.entries[0] if landmark is None else max(landmark, self.entries[0])
        return float(start)

    def scaled(self, factor: float) -> "RiskTable":
        """Return the table that weights multiplied by `factor` would give."""
        waiting = None if self.waiting is None else factor * self.waiting
        counts = {name: factor * getattr(self, name) for name in ("events", "at_risk", "staying")}
        return self._replace(waiting=waiting, **counts)

    def candidates(self, landmark: float | None, knots: Array) -> Array:
        """List the times at which an unseen event could be placed: at, and just past, each change in the risk set."""
        origin = self.origin(landmark)
        entries = np.empty(0) if self.entries is None else self.entries[np.isfinite(self.entries)]
        times = np.concatenate([[origin], self.time, entries, knots])
        unchanged = (times == 0) & (self.time[0] > 0) & (self.entries is None) & (landmark is None)
        times = distinct(np.concatenate([times, just_past(times[~unchanged])]))
        kept: Array = times[times >= origin] if landmark is None else times[times > after(landmark)]
        return kept

    def gaps(self) -> Array:
        """Return the (g, 2) stretches between the first entry and the last exit in which nobody is at risk."""
        if self.entries is None:
            return np.empty((0, 2))
        emptied = self.time[:-1][self.at_risk[:-1] <= -np.diff(self.staying) * (1 + 1e-9)]
        starts = emptied[self.at_risk_after(emptied) == 0]
        return np.column_stack([starts, self.entries[self.entries.searchsorted(before(starts))]])

    def rows_of(self, times: Array) -> Array:
        """Return the row of each of these exit times."""
        return self.time.searchsorted(after(times), side="right") - 1

    def cause_events(self, sample: Sample, cause: int) -> Array:
        """Return the count of one cause's events in each row."""
        rows = (sample.cause == cause).nonzero()[0]
        if sample.weight is None:  # Sorted times are looked up several times faster.
            return np.bincount(self.rows_of(np.sort(sample.time[rows])), minlength=len(self.time)).astype(float)
        return np.bincount(self.rows_of(sample.time[rows]), sample.weight[rows], len(self.time))


def _sorted_rows(sample: Sample) -> tuple[Array, Array, Array | None]:
    """Return the sorted times, their event flags, and the order of the rows if it was needed."""
    if sample.weight is None and sample.time.min() >= 0:
        # Non-negative floats sort as their bits do, and the sign bit leaves room to carry the event along.
        # One sort of these keys is several times cheaper than an argsort.
        keys = sample.time.view(np.uint64) << _ONE
        keys |= sample.event
        keys.sort()
        event = (keys.astype(np.uint8) & 1).view(bool)
        keys >>= _ONE
        return keys.view(np.float64), event, None
    order = np.argsort(sample.time)
    return sample.time[order], sample.event[order], order


def risk_table(sample: Sample) -> RiskTable:
    time, events, order = _sorted_rows(sample)
    size = len(time)
    is_first = first_of_ties(time)
    starts = is_first.nonzero()[0]
    events = events.astype(np.float64)
    exits = None
    if sample.weight is not None:
        exits = sample.weight[order]
        events *= exits
    if len(starts) < size:
        time = time[starts]
        events = np.add.reduceat(events, starts)
        exits = None if exits is None else np.add.reduceat(exits, starts)
    staying = np.subtract(size, starts, dtype=np.float64) if exits is None else remaining(exits)
    exit_row = None
    if sample.robust:
        exit_row = np.empty(size, dtype=np.intp)
        exit_row[order] = np.cumsum(is_first) - 1
    if sample.entry is None:
        return RiskTable(time, events, staying, staying, None, None, exit_row)

    if sample.weight is None:
        entries = np.sort(sample.entry)
        waiting = np.arange(size, -1.0, -1.0)
    else:
        order = np.argsort(sample.entry)
        entries = sample.entry[order]
        waiting = np.append(remaining(sample.weight[order]), 0.0)
    if exits is None:
        exits = np.diff(starts, append=size).astype(np.float64)
    entered = entries.searchsorted(before(time))
    # Whether anybody remains is decided by counting rows, as sums of fractional weights do not cancel exactly.
    remain = entered > np.append(starts[1:], size)
    at_risk = np.where(remain, np.maximum(staying - waiting[entered], exits), exits)
    return RiskTable(time, events, at_risk, staying, entries, waiting, exit_row)
