"""The rows of a hazard integral: each event time of each group, with its d, R and g, and the conventions on them."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.survival import kaplan_meier, restarting_cumsum
from elsurv._data import functions
from elsurv._data.pooled import PooledTable, pooled_table
from elsurv._data.sample import Sample
from elsurv._data.settings import check_size
from elsurv._data.subjects import normalised
from elsurv._data.table import RiskTable, risk_table
from elsurv._data.times import after, before, just_past
from elsurv._errors import FewEventsWarning, warn
from elsurv._models import estimand
from elsurv._models.conventions import follow_up
from elsurv._models.counts import GroupCounts
from elsurv._types import Array
from elsurv.estimands import RankWeight, cumulative_hazard

_SAME_GAIN = 1e-14


class Rows(NamedTuple):
    """r rows, in order of group, stratum and time, unless some were added."""

    group: Array
    stratum: Array | None
    time: Array
    events: Array
    at_risk: Array
    g: Array
    """(r, e) Each group's own estimands, before any contrast."""

    def take(self, rows: Array | slice) -> "Rows":
        return Rows(*(None if column is None else column[rows] for column in self))  # type: ignore[arg-type]

    def joined(self, other: "Rows") -> "Rows":
        pairs = zip(self, other, strict=True)
        return Rows(*(None if a is None else np.concatenate([a, b]) for a, b in pairs))  # type: ignore[arg-type]

    def scaled(self, factors: Array | None) -> "Rows":
        """Multiply each group's counts by its factor."""
        if factors is None:
            return self
        return self._replace(events=self.events * factors[self.group], at_risk=self.at_risk * factors[self.group])


class Pooled:
    """All the groups together, at some columns of a table. This is what a rank weight sees."""

    def __init__(self, table: PooledTable, columns: Array) -> None:
        self.table = table
        self.columns = columns
        self.time = table.time[columns]
        self.at_risk: Array = np.add.reduce(table.at_risk).take(columns)

    @functools.cached_property
    def by_group(self) -> Array:
        """(k, columns) Each group's number at risk."""
        return self.table.at_risk.take(self.columns, axis=1)

    @functools.cached_property
    def _strata(self) -> Array:
        return np.zeros(len(self.table.time), dtype=int) if self.table.stratum is None else self.table.stratum

    @functools.cached_property
    def _curve(self) -> tuple[Array, Array]:
        """Each stratum's Kaplan–Meier curve at every column, and which columns begin a stratum.

        With strata the product is a sum of logarithms, since only a sum can start again at each stratum in one pass.
        """
        hazard = np.fmax(self.table.events.sum(axis=0) / self.table.at_risk.sum(axis=0), 0.0)
        first = np.concatenate([[True], self._strata[1:] != self._strata[:-1]])
        if self.table.stratum is None:
            return kaplan_meier(hazard), first
        logs = restarting_cumsum(np.log1p(-np.where(hazard < 1, hazard, 0)), first)
        return np.exp(np.minimum(logs, 0)) * (restarting_cumsum(hazard >= 1, first) == 0), first

    @functools.cached_property
    def survival(self) -> Array:
        curve, first = self._curve
        return np.where(first[self.columns], 1.0, curve[self.columns - 1])

    def survival_at(self, t: float) -> Array:
        by_stratum = np.ones(self._strata[-1] + 1)
        passed = self.table.time <= after(t)
        np.minimum.at(by_stratum, self._strata[passed], self._curve[0][passed])
        return np.asarray(by_stratum[self._strata[self.columns]])

    def weights(self, parts: Sequence[RankWeight]) -> Array:
        """Return the (columns, e) weights w."""
        weights = np.empty((len(self.time), len(parts)))
        for j, part in enumerate(parts):
            weights[:, j] = part.weight(self)
        return weights


def count(sample: Sample, one: RiskTable | None, last_as_event: bool) -> PooledTable:
    """Count the risk sets, from the table of a single sample if that is at hand."""
    table = pooled_table(sample) if one is None else PooledTable.of_one(one)
    if last_as_event:
        ends = table.ends()
        table = table._replace(events=table.events.copy())
        table.events[ends] = table.at_risk[ends]
    return table


class Counted(NamedTuple):
    """A sample with its risk sets, which its model and that model's small-sample form share."""

    sample: Sample
    table: PooledTable
    one: RiskTable | None
    """The table of a single sample with no sampling weights."""
    counts: GroupCounts

    @classmethod
    def of(cls, given: Sample, landmark: float | None, last_as_event: bool = False) -> "Counted":
        sample = normalised(given)
        one = risk_table(sample) if sample.group is None and not sample.robust else None
        return cls(sample, count(sample, one, last_as_event), one, GroupCounts.of(given, landmark))


def with_candidate_times(sample: Sample, knots: Sequence[float], landmark: float | None) -> Sample:
    """Add rows of no weight wherever an unseen event could be placed: at, and just past, each change in a risk set."""
    strata = np.zeros(len(sample.time), dtype=int) if sample.stratum is None else sample.stratum
    each = np.arange(max(len(sample.strata), 1))
    origin = min(0.0, sample.time.min()) if landmark is None else float(just_past(np.array(landmark)))
    marks = np.array([origin, *knots, *just_past(np.array(knots))])
    entered = np.empty(0, dtype=int) if sample.entry is None else np.flatnonzero(sample.entry >= origin)
    entries = np.empty(0) if sample.entry is None else just_past(sample.entry[entered])
    time = np.concatenate([just_past(sample.time), entries, np.tile(marks, len(each))])
    stratum = np.concatenate([strata, strata[entered], np.repeat(each, len(marks))])[time >= origin]
    return _with_empty_rows(sample, time[time >= origin], stratum)


def with_origins(sample: Sample, landmark: float | None) -> Sample:
    """Add a row of no weight just past each stratum's first entry, so that a table starts with those then at risk."""
    assert sample.entry is not None
    each = np.arange(max(len(sample.strata), 1))
    first = np.full(len(each), np.inf)
    np.minimum.at(first, np.zeros(len(sample.time), int) if sample.stratum is None else sample.stratum, sample.entry)
    origins = np.maximum(first, min(0.0, sample.time.min()) if landmark is None else landmark)
    return _with_empty_rows(sample, just_past(origins[first < np.inf]), each[first < np.inf])


def _with_empty_rows(sample: Sample, time: Array, stratum: Array) -> Sample:
    def extended(column: Array | None, added: Array | float) -> Array | None:
        return (
            None
            if column is None
            else np.concatenate([column, np.broadcast_to(added, time.shape).astype(column.dtype)])
        )

    return replace(
        sample,
        time=np.append(sample.time, time),
        cause=np.append(sample.event, np.zeros(len(time), dtype=bool)),
        entry=extended(sample.entry, -np.inf),
        weight=extended(sample.counts, 0),
        group=extended(sample.group, 0),
        stratum=extended(sample.stratum, stratum),
    )


class Integrands:
    """The estimands of each group. The reference group's are `first`, and every other group's are `parts`."""

    def __init__(self, parts: Sequence[Any], first: Sequence[Any]) -> None:
        self.parts = parts
        self.first = first
        self.widths: dict[bool, list[int]] = {}
        """The columns that each part gives, by whether it is the reference group's own."""

    def _own(self, is_first: bool, table: PooledTable, group: Array, column: Array, observed: bool) -> Array:
        time = table.time[column]
        blocks = []
        for i, part in enumerate(self.first if is_first else self.parts):
            if isinstance(part, RankWeight):
                pooled = Pooled(table, column)
                own = table.at_risk[group, column]
                own *= (pooled.at_risk - own) / pooled.at_risk
                blocks.append(pooled.weights([part]))
                blocks[-1] *= own[:, None]
                if observed:
                    functions.check_finite(blocks[-1], time)
            elif not observed:
                blocks.append(estimand.probe(part, time, self.widths[is_first][i]))
            elif len(time):
                blocks.append(estimand.evaluate(part, time))
            else:
                blocks.append(functions.evaluate(part, table.time[-1:], finite=False)[:0])
        self.widths[is_first] = [block.shape[1] for block in blocks]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def rows(self, table: PooledTable, group: Array, column: Array, observed: bool = True) -> Rows:
        """Return the rows at these places of a table. Away from `observed` events, g may be NaN."""
        if self.first is self.parts:
            g = self._own(False, table, group, column, observed)
        else:
            split = int(group.searchsorted(1))
            first = self._own(True, table, group[:split], column[:split], observed)
            g = self._own(False, table, group[split:], column[split:], observed)
            if first.shape[1] != g.shape[1]:
                raise ValueError(
                    f"`reference_estimand` has {first.shape[1]} component(s) but `estimand` has {g.shape[1]}. "
                    "Give the same number in each."
                )
            g = np.vstack([first, g])
        check_size(g.shape[1], "components in the estimand")
        flat = column if len(table.events) == 1 else group.astype(np.intp) * len(table.time) + column
        stratum = None if table.stratum is None else table.stratum[column]
        return Rows(group, stratum, table.time[column], table.events.take(flat), table.at_risk.take(flat), g)

    def candidates(self, table: PooledTable) -> Rows:
        """Return a row with no events for every time at which a group is at risk."""
        group, column = table.at_risk.nonzero()
        rows = self.rows(table, group, column, observed=False)
        return rows._replace(events=np.zeros(len(rows.time))).take(np.asarray(np.isfinite(rows.g).all(axis=1)))

    def own_parts(self, group: int) -> list[Any]:
        """Return the estimand behind each of a group's columns."""
        is_first = group == 0 and self.first is not self.parts
        parts = self.first if is_first else self.parts
        return [part for part, width in zip(parts, self.widths[is_first], strict=True) for _ in range(width)]


def most_influential(gain: Array) -> set[int]:
    """Pick the candidates that move θ up and down most for their cost, and the last among equals."""
    picks = set()
    for signed in (gain, -gain):
        if len(signed) and signed.max() > 0:
            picks.add(int(np.flatnonzero(signed >= signed.max() * (1 - _SAME_GAIN))[-1]))
    return picks


def unmoved(rows: Rows, groups: int) -> Array:
    """Mark, as (groups, e), the estimands that none of a group's rows moves."""
    edges = rows.group.searchsorted(np.arange(groups + 1)).tolist()
    return ~np.array([rows.g[start:stop].any(axis=0) for start, stop in itertools.pairwise(edges)])


def hold_certain_jumps(rows: Rows, sample: Sample, table: PooledTable) -> tuple[Rows, Rows | None]:
    """Take the jumps of 1 out of the tilt, as the papers do, unless nothing else in their group can be tilted.

    Return the rows with g at 0 wherever a jump is held, and the held rows with their g, if there are any.
    """
    certain = (rows.events == rows.at_risk).nonzero()[0]
    if not len(certain) or not rows.g[certain].any():
        return rows, None
    held = rows.take(certain)
    rows = rows._replace(g=rows.g.copy())
    rows.g[certain] = 0
    alone = unmoved(rows, len(table.events))[held.group] & (held.g != 0)
    rows.g[certain] = np.where(alone, held.g, 0)
    for group in np.unique(held.group[alone.any(axis=1)]):
        warn(
            FewEventsWarning,
            f"There are no survivors{sample.where(group)} at the only event time that the estimand covers.",
        )
    if sample.entry is not None:
        end_group, end_row = table.ends()
        ends = np.full((len(table.events), max(len(sample.strata), 1)), -np.inf)
        ends[end_group, 0 if table.stratum is None else table.stratum[end_row]] = table.time[end_row]
        early = (held.time < ends[held.group, 0 if held.stratum is None else held.stratum]) & held.g.any(axis=1)
        for group in np.unique(held.group[early]):
            time = held.time[early & (held.group == group)].max()
            follow_up.warn_of_certain_jump(time, sample.where(group), "that jump of 1 is taken as known")
    return rows, held._replace(g=np.where(alone, 0, held.g))


def unseen_events(candidates: Rows, idle: Array, sample: Sample) -> Rows:
    """For each estimand that a group's events leave `idle`, choose rows with no events where one would move it most."""
    picks: list[int] = []
    for group in np.flatnonzero(idle.any(axis=1)):
        own = np.flatnonzero(candidates.group == group)
        gains = candidates.g[own].T[idle[group]] / candidates.at_risk[own]
        found = sorted(set().union(*map(most_influential, gains)))
        if found:
            warn(
                FewEventsWarning,
                f"There are no events{sample.where(int(group))} in the range of the estimand. "
                "The interval allows for unseen ones, at the time where they are hardest to rule out.",
            )
        picks += own[found].tolist()
    return candidates.take(np.array(picks, dtype=int))


def _outliving(sample: Sample, time: float) -> Array:
    """Return `RiskTable.outliving` at one time, for every (group, stratum) at once."""
    later = sample.time > after(time)
    censored_there = ~later & ~sample.event & (sample.time >= before(time))
    if sample.entry is not None:
        later &= sample.entry <= after(time)
    shape = max(len(sample.groups), 1), max(len(sample.strata), 1)
    cell = np.zeros(len(later), dtype=np.intp) if sample.group is None else sample.group.astype(np.intp) * shape[1]
    if sample.stratum is not None:
        cell += sample.stratum
    weight = 1 if sample.weight is None else sample.weight
    after_it, at_it = (np.bincount(cell, rows * weight, shape[0] * shape[1]) for rows in (later, censored_there))
    return np.where(after_it > 0, after_it, at_it).reshape(shape)


def padding_rows(
    integrands: Integrands, sample: Sample, candidates: Any, events: float, factors: Array | None, binomial: bool
) -> Rows:
    """Give each group, for each estimand alone, a fraction of an event where one would move it most, up and down.

    For a cumulative hazard that is at its horizon, among those still at risk. A Poisson row counts at least one.
    `candidates()` returns the rows to choose from for any other g.
    """
    found = []
    candidates = functools.cache(candidates)
    for group in range(max(len(sample.groups), 1)):
        parts = integrands.own_parts(group)
        for j, part in enumerate(parts):
            if isinstance(part, cumulative_hazard):
                at_risk = _outliving(sample, part.horizon)[group] * (1 if factors is None else factors[group])
                stratum = int(np.where(at_risk > 0, at_risk, np.inf).argmin())
                places = [(stratum, part.horizon, max(at_risk[stratum], 0.0 if binomial else 1.0), 1.0)]
            else:
                rows = candidates().take(candidates().group == group)
                picks = sorted(most_influential(rows.g[:, j] / rows.at_risk))
                strata = np.zeros(len(rows.time), dtype=int) if rows.stratum is None else rows.stratum
                places = [(strata[i], rows.time[i], rows.at_risk[i], rows.g[i, j]) for i in picks]
            found += [(group, *place[:3], *(place[3] * np.eye(len(parts))[j])) for place in places]
    table = np.array(found).reshape(-1, 4 + len(parts))
    stratum_codes = None if sample.stratum is None else table[:, 1].astype(int)
    return Rows(
        table[:, 0].astype(int), stratum_codes, table[:, 2], np.full(len(table), events), table[:, 3], table[:, 4:]
    )
