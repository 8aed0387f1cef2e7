"""The table of events and risk sets from which every nonparametric method starts, and `count`, which makes it.

For one sample this is the life table of the Kaplan–Meier estimator. It has a row for each distinct exit time t, with
the number of events d at t and the number at risk R. A subject is at risk at t if entry < t ≤ exit. With weights, every
"number" in this file is a sum of weights.

A sample may have groups and strata, and may hold a batch of several data sets. A *cell* is one group within one stratum
of one data set, and each cell has a separate table. The tables of all the cells are laid end to end in the same arrays,
so that one numpy call works on them all. For example, with + for a censored time, the groups a = (2, 3+, 3) and b = (1,
4+) give

    cell      0  0  1  1
    time      2  3  1  4
    events    1  1  1  0
    at_risk   3  2  2  1

In the shapes below, c is the number of cells, m the number of rows in all their tables, and n the number of rows in the
sample.
"""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._data.sample import Sample, describe_location
from elsurv._data.subjects import with_normalised_weights
from elsurv._data.times import after, before, first_of_ties, just_past
from elsurv._errors import report_progress
from elsurv._segments import Segments, Side, SortedSegments
from elsurv._types import Array

# A risk set is a difference of two sums of weights. One below this fraction of those sums is rounding error, and so 0.
_CANCELLATION_TOLERANCE = 1e-13
_ONE_BIT = np.uint64(1)


@dataclass(frozen=True)
class Cells:
    """The list of the cells in a sample. A cell is one group within one stratum of one data set.

    Only the c cells that have subjects are listed. They are sorted by data set, then by group, and then by stratum. A
    data set can be fitted only if it has subjects in every group.
    """

    dataset: Array
    """(c,) The index of each cell's data set. It is 0 unless several data sets are fitted in a batch."""
    group: Array
    """(c,) The index of each cell's group in `group_names`, or 0 if there are no groups."""
    stratum: Array
    """(c,) The index of each cell's stratum in `stratum_names`, or 0 if there are no strata."""
    n_datasets: int
    """The number of data sets, including any that have no cells."""
    group_names: tuple[object, ...]
    """The user's label for each group, with the reference group first. It is empty if there are no groups."""
    stratum_names: tuple[object, ...]
    """The user's label for each stratum. It is empty if there are no strata."""

    def __len__(self) -> int:
        return len(self.dataset)

    @property
    def n_groups(self) -> int:
        """The number of groups, which is 1 for a single sample."""
        return max(len(self.group_names), 1)

    @functools.cached_property
    def arm(self) -> Array:
        """(c,) The index of each cell's arm. An arm is one group of one data set, with all its strata.

        Arms are numbered by data set and then by group.
        """
        return np.asarray(self.dataset * self.n_groups + self.group)

    @functools.cached_property
    def by_dataset(self) -> Segments:
        """The run of consecutive cells that belongs to each data set."""
        return Segments.from_labels(self.dataset, self.n_datasets)

    @functools.cached_property
    def by_arm(self) -> Segments:
        """The run of consecutive cells that belongs to each arm."""
        return Segments.from_labels(self.arm, self.n_datasets * self.n_groups)

    @functools.cached_property
    def dataset_stratum(self) -> Array:
        """(c,) The index of each cell's (data set, stratum) pair, which it has in common with the other groups there.

        The pairs are numbered by data set and then by stratum.
        """
        if not self.stratum_names:
            return self.dataset
        return np.unique(self.dataset * len(self.stratum_names) + self.stratum, return_inverse=True)[1]

    @functools.cached_property
    def cell_of_stratum(self) -> Array:
        """(groups, pairs) The index of the cell of each group in each (data set, stratum) pair.

        It is −1 where the group has no subjects in that stratum.
        """
        cell = np.full((self.n_groups, self.dataset_stratum.max() + 1), -1)
        cell[self.group, self.dataset_stratum] = np.arange(len(self))
        return cell

    @property
    def dataset_of_stratum(self) -> Array:
        """(pairs,) The data set of each (data set, stratum) pair."""
        return np.asarray(self.dataset[self.cell_of_stratum.max(axis=0)])

    def location(self, group: int, stratum: int | None = None) -> str:
        """Return the phrase, such as " in group 'a'", that says which rows a message is about."""
        return describe_location(self.group_names, group, self.stratum_names, stratum)

    def location_of(self, cell: int) -> str:
        """Return the phrase that names the group and the stratum of one cell in a message."""
        return self.location(self.group[cell], self.stratum[cell])


@dataclass(frozen=True)
class EntryCounts:
    """The times of delayed entry in each cell, with the number of subjects who have yet to enter at each."""

    time: SortedSegments
    """The entry time of every row of the sample, sorted within each cell."""
    not_entered: Array
    """For each position in `time`, the total weight of the rows from that position to the end of its cell."""

    def not_entered_from(self, cell: Array | int, position: Array) -> Array:
        """Return `not_entered` at positions that a search of `time` gave, or 0 if one is past the end of its cell."""
        return np.asarray(self.not_entered.take(position, mode="clip") * (position < self.time.segments.stops[cell]))


@dataclass(frozen=True)
class Tables:
    """The numbers of events and of subjects at risk, at each distinct exit time of each cell.

    The tables of the c cells are laid end to end, and have m rows in all. A time at which subjects are only censored
    has a row too, with no events. The module's docstring has an example.

    A method that takes `cell` and `times` looks up `times[i]` in the table of `cell[i]`. If `cell` is one integer, it
    looks up all the times in that cell.
    """

    cells: Cells
    """The data set, group and stratum of each cell."""
    rows: Segments
    """The run of consecutive rows that belongs to each cell."""
    time: Array
    """(m,) The distinct exit times t, in increasing order within each cell."""
    events: Array
    """(m,) The number of events at t, of any cause. Formulas call it d."""
    at_risk: Array
    """(m,) The number at risk at t, which is those with entry < t ≤ exit. Formulas call it R."""
    not_exited: Array
    """(m,) The number who exit at or after t, whether or not they have entered. With no delayed entry it equals R."""
    landmark: float | None
    """The time on which a landmark analysis conditions, if there is one. Every exit is after it."""
    entries: EntryCounts | None = None
    """The entry times, or None if there is no delayed entry."""
    causes: Sequence[int] = ()
    """The codes, as in `Sample.cause`, of the k causes whose events are counted separately in `by_cause`."""
    by_cause: Array | None = None
    """(m, k + 1) The number of events of each of `causes`, and in the last column of all other causes together."""
    sample: Sample | None = None
    """The sample that was counted, with any sampling weights normalised.

    Its arrays may be the user's, so a fitted model keeps the tables `without_sample`.
    """
    exit_row: Array | None = None
    """(n,) For each row of the sample, the row of the tables at which it exits.

    It is None unless `count` was asked for it or the sample is robust.
    """

    def without_sample(self) -> "Tables":
        """Return the tables with no reference to the rows that were counted."""
        return dataclasses.replace(self, sample=None, exit_row=None)

    @functools.cached_property
    def times(self) -> SortedSegments:
        """The same values as `time`, in a form that can be searched within each cell."""
        return SortedSegments(self.time, self.rows)

    @property
    def end(self) -> Array:
        """(c,) The last exit time in each cell, at which its follow-up ends."""
        return self.time[self.rows.ends]

    @property
    def ends_censored(self) -> Array:
        """(c,) Whether anybody is censored at the cell's last exit time, and so is still event-free there."""
        last = self.rows.ends
        return self.events[last] < self.at_risk[last]

    @property
    def first_entry(self) -> Array:
        """(c,) The earliest entry time in each cell. It is −∞ if some subjects are at risk from the start."""
        if self.entries is None:
            return np.full(len(self.cells), -np.inf)
        return self.entries.time.values[self.entries.time.segments.starts]

    @functools.cached_property
    def origin(self) -> Array:
        """(c,) The time at which the observation of each cell begins.

        This is the later of the first entry and the landmark. With neither, it is 0, or the first exit time if that is
        negative.
        """
        if self.landmark is not None:
            return np.maximum(self.first_entry, self.landmark)
        start = np.minimum(self.time[self.rows.starts], 0.0)
        return start if self.entries is None else np.where(self.first_entry > -np.inf, self.first_entry, start)

    def at_risk_at(self, cell: Array | int, times: Array) -> Array:
        """Return the number at risk at each of the given times, which need not be exit times."""
        return self._at_risk_from(cell, before(times), "left")

    def at_risk_after(self, cell: Array | int, times: Array) -> Array:
        """Return the number at risk just after each time, once the exits and the entries at that time are over."""
        return self._at_risk_from(cell, after(times), "right")

    def _at_risk_from(self, cell: Array | int, bounds: Array, side: Side) -> Array:
        """Count those whose exit is past each of the `bounds`, and whose entry is not.

        As in `np.searchsorted`, a time that equals its bound counts as past it if the `side` is "left".
        """
        # Find the first such exit. If the cell has none, nobody is left.
        row = self.times.search(cell, bounds, side)
        not_exited: Array = self.not_exited.take(row, mode="clip") * (row < self.rows.stops[cell])
        return self.minus_not_entered(not_exited, cell, bounds, side)

    def minus_not_entered(self, not_exited: Array, cell: Array | int, bounds: Array, side: Side = "left") -> Array:
        """Turn the numbers who have not exited into numbers at risk, by removing those who enter past the `bounds`."""
        if self.entries is None:
            return not_exited
        at_risk = not_exited - self.entries.not_entered_from(cell, self.entries.time.search(cell, bounds, side))
        return np.where(at_risk > _CANCELLATION_TOLERANCE * not_exited, at_risk, 0.0)

    def survivors_past(self, cell: Array | int, times: Array) -> Array:
        """Return the number of subjects who are known to survive past each time.

        This is the number at risk just after the time. Where that is 0, it is the number who are censored at the time
        itself, since they too were event-free when follow-up stopped.
        """
        at_risk = self.at_risk_after(cell, times)
        if at_risk.all():
            return at_risk
        nobody_left = np.flatnonzero(at_risk == 0)
        cell = cell if isinstance(cell, int) else cell[nobody_left]
        times = times[nobody_left]
        row = np.minimum(self.times.search(cell, before(times)), self.rows.ends[cell])
        is_exit = (before(times) <= self.time[row]) & (self.time[row] <= after(times))
        at_risk[nobody_left] = (self.at_risk[row] - self.events[row]) * is_exit
        return at_risk

    @functools.cached_property
    def survivors_past_exits(self) -> Array:
        """(m,) The number who are known to survive past each row's time: `survivors_past`, at all the exit times."""
        survivors = np.append(self.not_exited[1:], 0.0)
        survivors[self.rows.ends] = 0
        if self.entries is not None:
            cell = 0 if len(self.cells) == 1 else self.rows.labels
            survivors = self.minus_not_entered(survivors, cell, after(self.time), "right")
        nobody_left = np.flatnonzero(survivors == 0)
        survivors[nobody_left] = self.at_risk[nobody_left] - self.events[nobody_left]
        return survivors

    def first_rows(self) -> Array:
        """Return, for each of the n rows of the sample, the first row of the tables at which it is at risk."""
        assert self.sample is not None and self.exit_row is not None
        cell = self.rows.labels[self.exit_row]
        if self.sample.entry is None:
            return self.rows.starts[cell]
        return self.times.search(cell, after(self.sample.entry), "right")

    def scaled(self, factors: Array) -> "Tables":
        """Return the tables with the weights in each cell multiplied by that cell's entry in the (c,) `factors`."""
        entries = self.entries
        if entries is not None:
            entries = EntryCounts(entries.time, entries.not_entered * entries.time.segments.spread(factors))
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
        """Return the tables as they would be if each cell's follow-up ended at its entry in the (c,) `last_rows`."""
        rows = Segments(last_rows + 1 - self.rows.starts)
        kept = rows.counted_from(self.rows.starts)
        columns = {name: getattr(self, name)[kept] for name in ("time", "events", "at_risk", "not_exited")}
        by_cause = None if self.by_cause is None else self.by_cause[kept]
        return dataclasses.replace(self.without_sample(), rows=rows, by_cause=by_cause, **columns)

    def copies(self, count: int) -> "Tables":
        """Return a batch of `count` data sets, each of which is a copy of the one data set in these tables."""
        dataset, original_cell = np.divmod(np.arange(count * len(self.cells)), len(self.cells))
        cells = dataclasses.replace(
            self.cells,
            dataset=dataset,
            group=self.cells.group[original_cell],
            stratum=self.cells.stratum[original_cell],
            n_datasets=count,
        )
        original_row, rows = self.rows.take(original_cell)
        entries = self.entries
        if entries is not None:
            original_entry, segments = entries.time.segments.take(original_cell)
            entry_times = SortedSegments(entries.time.values[original_entry], segments)
            entries = EntryCounts(entry_times, entries.not_entered[original_entry])
        return Tables(
            cells=cells,
            rows=rows,
            time=self.time[original_row],
            events=self.events[original_row],
            at_risk=self.at_risk[original_row],
            not_exited=self.not_exited[original_row],
            landmark=self.landmark,
            entries=entries,
            causes=self.causes,
            by_cause=None if self.by_cause is None else self.by_cause[original_row],
        )


# Every single sample has the same one cell, so it is built once.
_CODE_ZERO = np.zeros(1, dtype=np.intp)
_ONE_CELL = Cells(
    dataset=_CODE_ZERO, group=_CODE_ZERO, stratum=_CODE_ZERO, n_datasets=1, group_names=(), stratum_names=()
)


def _split_into_cells(sample: Sample) -> tuple[Cells, Array | slice, Segments]:
    """Return the cells, the order that sorts the sample's rows by cell, and each cell's run of the sorted rows."""
    n_groups = max(len(sample.groups), 1)
    n_strata = max(len(sample.strata), 1)
    n_possible = sample.n_datasets * n_groups * n_strata
    if n_possible == 1 and not sample.groups and not sample.strata:
        return _ONE_CELL, slice(None), Segments.single(len(sample.time))

    # Give each row the code (dataset × n_groups + group) × n_strata + stratum. Short integers sort fastest.
    codes = np.zeros(len(sample.time), dtype=np.min_scalar_type(n_possible))
    for column, stride in ((sample.dataset, n_groups * n_strata), (sample.group, n_strata), (sample.stratum, 1)):
        if column is not None:
            codes += column.astype(codes.dtype) * codes.dtype.type(stride)
    order = codes.argsort(kind="stable")
    codes = codes[order]

    # Each run of equal codes is a cell.
    edges = np.concatenate([[True], codes[1:] != codes[:-1], [True]]).nonzero()[0]
    arm, stratum = np.divmod(codes[edges[:-1]].astype(np.intp), n_strata)
    dataset, group = np.divmod(arm, n_groups)
    cells = Cells(
        dataset=dataset,
        group=group,
        stratum=stratum,
        n_datasets=sample.n_datasets,
        group_names=tuple(sample.groups),
        stratum_names=tuple(sample.strata),
    )
    return cells, order, Segments(edges[1:] - edges[:-1])


def _sorted_exits(time: Array, event: Array, members: Segments) -> tuple[Array, Array]:
    """Sort each cell's exit times, none of which may be negative, and return them with their event indicators.

    Non-negative floats sort in the same order as their bit patterns, and their sign bit is not needed. So each time is
    shifted left by one bit, and the event indicator is stored in the lowest bit. One sort of these integer keys is
    several times cheaper than an argsort.
    """
    keys = time.view(np.uint64) << _ONE_BIT
    keys |= event
    keys = members.sort(keys)
    event = (keys.astype(np.uint8) & 1).view(bool)
    keys >>= _ONE_BIT
    return keys.view(np.float64), event


def _count_entries(sample: Sample, order: Array | slice, members: Segments) -> EntryCounts:
    """Sort each cell's entry times, and count the subjects who have yet to enter at each.

    `order` sorts the sample's rows by cell, and `members` is each cell's run of the sorted rows.
    """
    assert sample.entry is not None
    entry = sample.entry[order]
    if sample.weight is None:
        not_entered = members.spread(members.stops) - np.arange(len(entry), dtype=np.float64)
        return EntryCounts(SortedSegments(members.sort(entry), members), not_entered)
    by_entry = members.argsort(entry)
    return EntryCounts(SortedSegments(entry[by_entry], members), members.from_end(sample.weight[order][by_entry]))


def _total_at_each_time(is_counted: Array, weight: Array | None, first_at_time: Array) -> Array:
    """Return, for each distinct time, the total weight of the sorted rows for which `is_counted` is true.

    `first_at_time` is the position of the first of the sorted rows at each time.
    """
    counts = is_counted.astype(np.float64) if weight is None else is_counted * weight
    has_ties = first_at_time.size < counts.size
    return np.add.reduceat(counts, first_at_time) if has_ties else counts


def _at_risk_with_delayed_entry(
    entries: EntryCounts, rows: Segments, time: Array, exits: Array, not_exited: Array, first_at_time: Array
) -> Array:
    """Return the (m,) numbers at risk: those who have not exited before each time, less those who have not entered.

    `exits` is the number who exit at each time. Those subjects are at risk then, so the result is never smaller.
    """
    cell = rows.labels
    rows_entered = entries.time.search(cell, before(time))
    # Sums of fractional weights do not cancel exactly. So whether anybody remains at risk after a time is decided by
    # comparing the number of rows that have entered with the number that have exited.
    some_remain = rows_entered > np.append(first_at_time[1:], len(entries.not_entered))
    return np.where(some_remain, np.maximum(not_exited - entries.not_entered_from(cell, rows_entered), exits), exits)


def _events_by_cause(cause: Array, causes: Sequence[int], weight: Array | None, first_at_time: Array) -> Array:
    """Return the (m, k + 1) numbers of events of each of the k `causes`, and last of all other causes together."""
    masks = [cause == code for code in causes]
    is_other_cause = (cause != 0) & ~np.any(masks, axis=0)
    return np.column_stack([_total_at_each_time(mask, weight, first_at_time) for mask in [*masks, is_other_cause]])


def count(sample: Sample, causes: Sequence[int] = (), with_rows: bool = False) -> Tables:
    """Count the events and the subjects at risk, at each distinct exit time of each cell of a sample.

    Sampling weights are first scaled to sum to the effective sample size. The events of each of the `causes` are also
    counted separately, in `Tables.by_cause`. `with_rows` asks for `Tables.exit_row`, which a robust sample always gets.
    """
    sample = with_normalised_weights(sample)
    with_rows = with_rows or sample.robust

    # Sort the rows by cell, and by exit time within each cell. The faster sort does not say where each row went.
    cells, by_cell, members = _split_into_cells(sample)
    time = sample.time[by_cell]
    by_time = None
    if sample.weight is None and not causes and not with_rows and time.min() >= 0:
        time, event = _sorted_exits(time, sample.event[by_cell], members)
    else:
        within_cell = members.argsort(time)
        by_time = within_cell if isinstance(by_cell, slice) else by_cell[within_cell]
        time, event = time[within_cell], sample.event[by_time]
        del within_cell  # This lowers the peak memory of a large fit.

    report_progress()

    # Each run of tied times within a cell becomes one row of the tables.
    is_first_at_time = first_of_ties(time)
    is_first_at_time[members.starts] = True
    first_at_time = is_first_at_time.nonzero()[0]
    rows = members.among(first_at_time)
    weight = None if sample.weight is None else sample.weight[by_time]
    events = _total_at_each_time(event, weight, first_at_time)
    if len(first_at_time) < len(time):
        time = time[first_at_time]

    # Count the risk sets.
    entries = None
    if weight is None and sample.entry is None:
        # Those at risk are simply the sorted rows from the first at this time to the end of the cell.
        at_risk = not_exited = np.subtract(rows.spread(members.stops), first_at_time, dtype=np.float64)
    else:
        exits = _total_at_each_time(np.ones(len(event), dtype=bool), weight, first_at_time)
        at_risk = not_exited = rows.from_end(exits)
        if sample.entry is not None:
            entries = _count_entries(sample, by_cell, members)
            at_risk = _at_risk_with_delayed_entry(entries, rows, time, exits, not_exited, first_at_time)

    by_cause = _events_by_cause(sample.cause[by_time], causes, weight, first_at_time) if causes else None
    exit_row = None
    if with_rows:
        exit_row = np.empty(len(event), dtype=np.intp)
        exit_row[by_time] = np.cumsum(is_first_at_time) - 1
    return Tables(
        cells=cells,
        rows=rows,
        time=time,
        events=events,
        at_risk=at_risk,
        not_exited=not_exited,
        landmark=sample.landmark,
        entries=entries,
        causes=causes,
        by_cause=by_cause,
        sample=sample,
        exit_row=exit_row,
    )


def number_at_risk(sample: Sample, times: Array, origin: float) -> Array:
    """Return the number at risk in a single sample at each time, for the table under a plot.

    Sampling weights are ignored. Nobody is at risk before the `origin` of the curve, and subjects who enter at the
    origin are shown as at risk there.
    """
    tables = count(dataclasses.replace(sample, weight=None, robust=False) if sample.robust else sample)
    includes_entrants = (before(origin) <= times) & (times <= after(origin)) & (tables.entries is not None)
    at_risk = tables.at_risk_at(0, np.where(includes_entrants, just_past(times), times))
    return np.where(times < before(origin), 0.0, at_risk)


def number_of_events(sample: Sample, cause: int | None, times: Array) -> Array:
    """Return the cumulative number of events by each time, for the table under a plot.

    Only events with the code `cause` are counted, or all events if it is None. Sampling weights are ignored.
    """
    rows = np.flatnonzero(sample.event if cause is None else sample.cause == cause)
    rows = rows[np.argsort(sample.time[rows])]
    totals = np.append(0.0, np.cumsum(np.ones(len(rows)) if sample.robust else sample.counts[rows]))
    return totals[sample.time[rows].searchsorted(after(times), side="right")]
