"""The one counter: from checked rows to the tables of every cell of every problem."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._data.sample import Sample, describe_location
from elsurv._data.subjects import normalised
from elsurv._data.times import after, before, first_of_ties, just_past
from elsurv._segments import Segments, Sorted
from elsurv._types import Array

_UNCANCELLED = 1e-13  # Sums of fractional weights cancel only to this share of their size.


@dataclass(frozen=True)
class Cells:
    """A cell is one group within one stratum of one problem. Only the c cells with subjects are listed, in order.

    A problem can be solved only if it has subjects in every group.
    """

    dataset: Array
    """(c,)"""
    group: Array
    """(c,)"""
    stratum: Array
    """(c,)"""
    n_datasets: int
    group_names: tuple[object, ...]
    stratum_names: tuple[object, ...]

    def __len__(self) -> int:
        return len(self.dataset)

    @property
    def groups(self) -> int:
        return max(len(self.group_names), 1)

    @functools.cached_property
    def arm(self) -> Array:
        """(c,) An arm is one group of one problem, over all its strata. They are numbered by problem and then group."""
        return np.asarray(self.dataset * self.groups + self.group)

    @functools.cached_property
    def by_dataset(self) -> Segments:
        return Segments.of(self.dataset, self.n_datasets)

    @functools.cached_property
    def by_arm(self) -> Segments:
        return Segments.of(self.arm, self.n_datasets * self.groups)

    @functools.cached_property
    def dataset_stratum(self) -> Array:
        """(c,) A layer is one stratum of one problem, over all its groups. They are numbered in order."""
        if not self.stratum_names:
            return self.dataset
        return np.unique(self.dataset * len(self.stratum_names) + self.stratum, return_inverse=True)[1]

    @functools.cached_property
    def cell_of_stratum(self) -> Array:
        """(groups, layers) The number of each cell, or −1 where a group has no subjects."""
        numbers = np.full((self.groups, self.dataset_stratum.max() + 1), -1)
        numbers[self.group, self.dataset_stratum] = np.arange(len(self))
        return numbers

    def location(self, group: int, stratum: int | None = None) -> str:
        """Return the phrase, such as " in group 'a'", that says which rows a message is about."""
        return describe_location(self.group_names, group, self.stratum_names, stratum)

    def location_of(self, cell: int) -> str:
        """Return that phrase for the group and the stratum of one cell."""
        return self.location(self.group[cell], self.stratum[cell])


@dataclass(frozen=True)
class Entries:
    time: Sorted
    """Each cell's entry times."""
    not_entered: Array
    """How many of the cell enter at or after each."""

    def not_entered_from(self, cell: Array | int, place: Array) -> Array:
        return np.asarray(self.not_entered.take(place, mode="clip") * (place < self.time.segments.stops[cell]))


@dataclass(frozen=True)
class Tables:
    """A row for each of the m distinct exit times of all the cells. At risk at t means entry < t ≤ exit.

    Methods that take `cell` and `times` look up each time in its own cell, or all in one.
    """

    cells: Cells
    rows: Segments
    """Each cell's rows."""
    time: Array
    """(m,)"""
    events: Array
    """(m,) d"""
    at_risk: Array
    """(m,) R"""
    not_exited: Array
    """(m,) How many exit at or after the time, whether or not they have entered."""
    landmark: float | None
    entries: Entries | None = None
    causes: Sequence[int] = ()
    """The codes of the causes that are counted apart."""
    by_cause: Array | None = None
    """(m, causes + 1) The events of each of those, and last the events of all the others."""
    sample: Sample | None = None
    """What was counted. Its arrays may be the user's, so a fitted model keeps the tables `without_sample`."""
    exit_row: Array | None = None
    """(n,) The row at which each row of the sample exits, if that was asked for or the design is robust."""

    def without_sample(self) -> "Tables":
        return dataclasses.replace(self, sample=None, exit_row=None)

    @functools.cached_property
    def times(self) -> Sorted:
        return Sorted(self.time, self.rows)

    @property
    def end(self) -> Array:
        """(c,) The last exit time."""
        return self.time[self.rows.ends]

    @property
    def ends_censored(self) -> Array:
        """(c,) Whether anybody is still event-free there."""
        last = self.rows.ends
        return self.events[last] < self.at_risk[last]

    @property
    def first_entry(self) -> Array:
        """(c,) −∞ if some are at risk from the start."""
        if self.entries is None:
            return np.full(len(self.cells), -np.inf)
        return self.entries.time.values[self.entries.time.segments.starts]

    @functools.cached_property
    def origin(self) -> Array:
        """(c,) The earliest time that the data speak of."""
        if self.landmark is not None:
            return np.maximum(self.first_entry, self.landmark)
        start = np.minimum(self.time[self.rows.starts], 0.0)
        return start if self.entries is None else np.where(self.first_entry > -np.inf, self.first_entry, start)

    def at_risk_at(self, cell: Array | int, times: Array) -> Array:
        earliest = before(times)
        row = self.times.search(cell, earliest)
        not_exited: Array = self.not_exited.take(row, mode="clip") * (row < self.rows.stops[cell])
        return self._entered(not_exited, cell, earliest)

    def _entered(self, not_exited: Array, cell: Array | int, earliest: Array) -> Array:
        """Take away, from those who are still to leave, those who enter at or after these times."""
        if self.entries is None:
            return not_exited
        entered = not_exited - self.entries.not_entered_from(cell, self.entries.time.search(cell, earliest))
        return np.where(entered > _UNCANCELLED * not_exited, entered, 0.0)

    def at_risk_after(self, cell: Array | int, times: Array) -> Array:
        """Count those at risk just after each time: after its exits and its entries."""
        return self.at_risk_at(cell, just_past(times))

    def outliving(self, cell: Array | int, times: Array) -> Array:
        """Count those known to outlive each time: at risk after it or, if follow-up stops there, censored at it."""
        at_risk = self.at_risk_after(cell, times)
        if at_risk.all():
            return at_risk
        stopped = np.flatnonzero(at_risk == 0)
        cell, times = cell if isinstance(cell, int) else cell[stopped], times[stopped]
        row = np.minimum(self.times.search(cell, before(times)), self.rows.ends[cell])
        is_exit = (before(times) <= self.time[row]) & (self.time[row] <= after(times))
        at_risk[stopped] = (self.at_risk[row] - self.events[row]) * is_exit
        return at_risk

    @functools.cached_property
    def outliving_exits(self) -> Array:
        """(m,) How many are `outliving` each row's own time."""
        outliving = np.append(self.not_exited[1:], 0.0)
        outliving[self.rows.ends] = 0
        if self.entries is not None:
            outliving = self._entered(
                outliving, 0 if len(self.cells) == 1 else self.rows.owner, before(just_past(self.time))
            )
        stopped = np.flatnonzero(outliving == 0)
        outliving[stopped] = self.at_risk[stopped] - self.events[stopped]
        return outliving

    def first_rows(self) -> Array:
        """Return the first row at which each of the n rows of the sample is at risk."""
        assert self.sample is not None and self.exit_row is not None
        cell = self.rows.owner[self.exit_row]
        if self.sample.entry is None:
            return self.rows.starts[cell]
        return self.times.search(cell, after(self.sample.entry), "right")

    def scaled(self, factors: Array) -> "Tables":
        """Return the tables that weights would give if they were multiplied by each cell's factor."""
        entries = self.entries
        if entries is not None:
            entries = Entries(entries.time, entries.not_entered * entries.time.segments.spread(factors))
        factor = self.rows.spread(factors)
        return dataclasses.replace(
            self,
            events=factor * self.events,
            at_risk=factor * self.at_risk,
            not_exited=factor * self.not_exited,
            entries=entries,
            by_cause=None if self.by_cause is None else factor[:, None] * self.by_cause,
        )

    def until(self, last_rows: Array) -> "Tables":
        """Return the tables as they would be if each cell's follow-up had ended at one of its rows."""
        rows = Segments(last_rows + 1 - self.rows.starts)
        kept = rows.counted_from(self.rows.starts)
        columns = {name: getattr(self, name)[kept] for name in ("time", "events", "at_risk", "not_exited")}
        by_cause = None if self.by_cause is None else self.by_cause[kept]
        return dataclasses.replace(self.without_sample(), rows=rows, by_cause=by_cause, **columns)

    def _of_cells(self, chosen: Array, cells: Cells) -> "Tables":
        """Return the tables of some cells, which are then to be known as these `cells`."""
        places, rows = self.rows.take(chosen)
        entries = self.entries
        if entries is not None:
            entered, segments = entries.time.segments.take(chosen)
            entries = Entries(Sorted(entries.time.values[entered], segments), entries.not_entered[entered])
        by_cause = None if self.by_cause is None else self.by_cause[places]
        columns = self.time[places], self.events[places], self.at_risk[places], self.not_exited[places]
        return Tables(cells, rows, *columns, self.landmark, entries, self.causes, by_cause)

    def copies(self, count: int) -> "Tables":
        """Return the tables of one problem as this many problems."""
        cells = self.cells
        dataset, chosen = np.divmod(np.arange(count * len(cells)), len(cells))
        codes = dataset, cells.group[chosen], cells.stratum[chosen]
        return self._of_cells(chosen, Cells(*codes, count, cells.group_names, cells.stratum_names))


_ONE = np.uint64(1)
_FIRST = np.zeros(1, dtype=np.intp)
_ONE_CELL = Cells(_FIRST, _FIRST, _FIRST, 1, (), ())


def _cells(sample: Sample) -> tuple[Cells, Array | slice, Segments]:
    """Return the cells, the order that puts the sample's rows in them, and each cell's share of that order."""
    groups = max(len(sample.groups), 1)
    strata = max(len(sample.strata), 1)
    possible = sample.n_datasets * groups * strata
    if possible == 1 and not sample.groups and not sample.strata:
        return _ONE_CELL, slice(None), Segments.one(len(sample.time))
    codes = np.zeros(len(sample.time), dtype=np.min_scalar_type(possible))  # Short integers sort fastest.
    for column, step in ((sample.dataset, groups * strata), (sample.group, strata), (sample.stratum, 1)):
        if column is not None:
            codes += column.astype(codes.dtype) * codes.dtype.type(step)
    order = codes.argsort(kind="stable")
    codes = codes[order]
    edges = np.concatenate([[True], codes[1:] != codes[:-1], [True]]).nonzero()[0]
    members = Segments(edges[1:] - edges[:-1])
    arm, stratum = np.divmod(codes[edges[:-1]].astype(np.intp), strata)
    dataset, group = np.divmod(arm, groups)
    return Cells(dataset, group, stratum, sample.n_datasets, tuple(sample.groups), tuple(sample.strata)), order, members


def _sorted_exits(time: Array, event: Array, members: Segments) -> tuple[Array, Array]:
    """Sort each cell's times, none of which is negative, with their event flags.

    Such floats sort as their bits do, and the sign bit leaves room to carry the event along. One sort of these keys
    is several times cheaper than an argsort.
    """
    keys = time.view(np.uint64) << _ONE
    keys |= event
    keys = members.sort(keys)
    event = (keys.astype(np.uint8) & 1).view(bool)
    keys >>= _ONE
    return keys.view(np.float64), event


def _entries(sample: Sample, order: Array | slice, members: Segments) -> Entries:
    assert sample.entry is not None
    entry = sample.entry[order]
    if sample.weight is None:
        not_entered = members.spread(members.stops) - np.arange(len(entry), dtype=np.float64)
        return Entries(Sorted(members.sort(entry), members), not_entered)
    by_entry = members.argsort(entry)
    return Entries(Sorted(entry[by_entry], members), members.from_end(sample.weight[order][by_entry]))


def count(sample: Sample, causes: Sequence[int] = (), with_rows: bool = False) -> Tables:
    """Count events and risk sets, with the events of these `causes` apart. Sampling weights are normalised first.

    `with_rows` also finds each row's place in the tables, as a robust design always does.
    """
    sample = normalised(sample)
    cells, order, members = _cells(sample)
    time = sample.time[order]
    with_rows = with_rows or sample.robust
    by_time = None
    if sample.weight is None and not causes and not with_rows and time.min() >= 0:
        time, event = _sorted_exits(time, sample.event[order], members)
    else:
        within = members.argsort(time)
        by_time = within if isinstance(order, slice) else order[within]
        time, event = time[within], sample.event[by_time]
        del within

    is_first = first_of_ties(time)
    is_first[members.starts] = True
    firsts = is_first.nonzero()[0]
    rows = members.among(firsts)
    weight = None if sample.weight is None else sample.weight[by_time]
    has_ties = len(firsts) < len(time)

    def total(marks: Array) -> Array:
        """Count, at each distinct time, the marked rows."""
        counts = marks.astype(np.float64) if weight is None else marks * weight
        return np.add.reduceat(counts, firsts) if has_ties else counts

    events = total(event)
    time = time[firsts] if has_ties else time
    exits = None if weight is None and sample.entry is None else total(np.ones(len(event), dtype=bool))
    if exits is None:
        not_exited = np.subtract(rows.spread(members.stops), firsts, dtype=np.float64)
    else:
        not_exited = rows.from_end(exits)

    at_risk = not_exited
    entries = None
    if exits is not None and sample.entry is not None:
        entries = _entries(sample, order, members)
        cell = rows.owner
        entered = entries.time.search(cell, before(time))
        # Whether anybody remains is decided by counting rows, as sums of fractional weights do not cancel exactly.
        some_remain = entered > np.append(firsts[1:], len(event))
        at_risk = np.where(some_remain, np.maximum(not_exited - entries.not_entered_from(cell, entered), exits), exits)

    by_cause = None
    if causes:
        cause = sample.cause[by_time]
        marks = [cause == code for code in causes]
        by_cause = np.column_stack([total(marked) for marked in [*marks, event & ~np.any(marks, axis=0)]])
    exit_row = None
    if with_rows:
        exit_row = np.empty(len(event), dtype=np.intp)
        exit_row[by_time] = np.cumsum(is_first) - 1
    landmark = sample.landmark
    return Tables(cells, rows, time, events, at_risk, not_exited, landmark, entries, causes, by_cause, sample, exit_row)


def number_at_risk(sample: Sample, times: Array, origin: float) -> Array:
    """Count the subjects of a single sample, to show under a plot. Those who enter at the origin are at risk there."""
    tables = count(dataclasses.replace(sample, weight=None, robust=False) if sample.robust else sample)
    entering = (before(origin) <= times) & (times <= after(origin)) & (tables.entries is not None)
    return np.where(times < before(origin), 0.0, tables.at_risk_at(0, np.where(entering, just_past(times), times)))


def number_of_events(sample: Sample, cause: int | None, times: Array) -> Array:
    """Count the events that have the code `cause`, or with None any, by each time. Sampling weights are not counted."""
    rows = np.flatnonzero(sample.event if cause is None else sample.cause == cause)
    rows = rows[np.argsort(sample.time[rows])]
    totals = np.append(0.0, np.cumsum(np.ones(len(rows)) if sample.robust else sample.counts[rows]))
    return totals[sample.time[rows].searchsorted(after(times), side="right")]
