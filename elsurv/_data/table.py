"""The risk table, from which every nonparametric likelihood starts."""

from typing import NamedTuple

import numpy as np

from elsurv._core import Array, from_end
from elsurv._data.sample import Sample
from elsurv._data.times import after, before, distinct, first_of_ties, just_past

_ONE = np.uint64(1)


class RiskTable(NamedTuple):
    """One row per distinct exit time. At risk at t means entry < t ≤ exit."""

    time: Array
    events: Array
    at_risk: Array
    staying: Array
    """How many exit at or after each time, whether or not they have entered."""
    entries: Array | None
    """The sorted entry times."""
    waiting: Array | None
    """How many enter at or after each of `entries`, then a final 0."""

    @property
    def ends_censored(self) -> bool:
        return bool(self.events[-1] < self.at_risk[-1])

    def at_risk_at(self, times: Array) -> Array:
        earliest = before(times)
        count: Array = np.append(self.staying, 0.0)[self.time.searchsorted(earliest)]
        if self.entries is None or self.waiting is None:
            return count
        entered = count - self.waiting[self.entries.searchsorted(earliest)]
        return np.where(entered > 1e-13 * count, entered, 0.0)

    def survival(self) -> Array:
        """Return the Kaplan–Meier curve: 1, then its value at each time."""
        return np.append(1.0, np.cumprod(1 - self.events / self.at_risk))

    def survival_before(self, times: Array) -> Array:
        return self.survival()[self.time.searchsorted(before(times))]

    def survival_at(self, time: float) -> float:
        return float(self.survival()[self.time.searchsorted(after(time), side="right")])

    def origin(self, landmark: float | None) -> float:
        """Return the earliest time that the data speak of."""
        start = min(0.0, self.time[0]) if landmark is None else landmark
        if self.entries is not None and np.isfinite(self.entries[0]):
            start = self.entries[0] if landmark is None else max(landmark, self.entries[0])
        return float(start)

    def candidates(self, landmark: float | None, knots: Array) -> Array:
        """List the times at which an unseen event could be placed: at, and just past, each change in the risk set."""
        origin = self.origin(landmark)
        entries = np.empty(0) if self.entries is None else self.entries[np.isfinite(self.entries)]
        times = np.concatenate([[origin], self.time, entries, knots])
        unchanged = (times == 0) & (self.time[0] > 0) & (self.entries is None) & (landmark is None)
        times = distinct(np.concatenate([times, just_past(times[~unchanged])]))
        kept: Array = times[times >= origin] if landmark is None else times[times > after(landmark)]
        return kept


def _sorted_rows(sample: Sample) -> tuple[Array, Array, Array | None]:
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
    weight = None if sample.weight is None else sample.weight[order]
    return sample.time[order], sample.event[order], weight


def risk_table(sample: Sample) -> RiskTable:
    time, events, weight = _sorted_rows(sample)
    size = len(time)
    starts = first_of_ties(time).nonzero()[0]
    if weight is not None:
        events = events * weight
    if len(starts) < size:
        time, events = time[starts], np.add.reduceat(events, starts, dtype=np.float64)
    events = events.astype(np.float64, copy=False)
    if weight is None:
        staying = np.subtract(size, starts, dtype=np.float64)
    else:
        exits = np.add.reduceat(weight, starts)
        staying = from_end(exits)
    if sample.entry is None:
        return RiskTable(time, events, staying, staying, None, None)

    if sample.weight is None:
        entries = np.sort(sample.entry)
        waiting = np.arange(size, -1.0, -1.0)
        exits = np.diff(starts, append=size).astype(np.float64)
    else:
        order = np.argsort(sample.entry)
        entries, waiting = sample.entry[order], np.append(from_end(sample.weight[order]), 0.0)
    entered = entries.searchsorted(before(time))
    # Whether anybody remains is decided by counting rows, as sums of fractional weights do not cancel exactly.
    remain = entered > np.append(starts[1:], size)
    at_risk = np.where(remain, np.maximum(staying - waiting[entered], exits), exits)
    return RiskTable(time, events, at_risk, staying, entries, waiting)
