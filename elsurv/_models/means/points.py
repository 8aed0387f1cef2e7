"""The points of a right-censored sample that may carry mass, and the conventions that add to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution.cell import Cell
from elsurv._core.survival import kaplan_meier, masses
from elsurv._data.sample import Sample
from elsurv._data.table import RiskTable, remaining
from elsurv._data.times import after, before, just_past
from elsurv._errors import NotEstimableError
from elsurv._models.conventions import follow_up
from elsurv._models.means.payoffs import OTHER_CAUSE, Payoff, Payoffs, nothing_to_estimate, warn_placed
from elsurv._types import Array

_SAME_PAYOFF = 1e-12


class Points(NamedTuple):
    """m points in order of time. Competing causes at one time come one after another, each with its own risk set."""

    time: Array
    events: Array
    at_risk: Array
    cause: Array | None = None

    def take(self, index: Array | slice) -> "Points":
        return Points(
            self.time[index], self.events[index], self.at_risk[index], None if self.cause is None else self.cause[index]
        )

    def insert(self, at: Array, new: "Points") -> "Points":
        pairs = zip(self, new, strict=True)
        return Points(*(None if own is None else np.insert(own, at, added) for own, added in pairs))  # type: ignore[arg-type]


class RowPlaces(NamedTuple):
    """Row i of a sample is at risk at the points `first[i]` to `stop[i]` − 1, and `failed` at the last or not."""

    first: Array
    stop: Array
    failed: Array

    def within(self, size: int) -> "RowPlaces":
        """Return the places among the first `size` points."""
        return RowPlaces(np.minimum(self.first, size), np.minimum(self.stop, size), self.failed & (self.stop <= size))


def events_by_cause(table: RiskTable, sample: Sample, causes: Sequence[int]) -> Array:
    """Return the (m, c + 1) counts at each time of c causes, and last of all the others together."""
    counts = np.empty((len(table.time), len(causes) + 1))
    for column, code in enumerate(causes):
        counts[:, column] = table.cause_events(sample, code)
    others = table.events - counts[:, :-1].sum(axis=1)
    counts[:, -1] = np.where(others > 1e-12 * table.events, others, 0)  # Fractional weights do not cancel exactly.
    return counts


def _points_at(table: RiskTable, rows: Array, ends_censored: bool) -> Points:
    """Return the points at some rows of a table. If it `ends_censored`, one more takes those who are left."""
    if ends_censored:
        rows = np.concatenate([rows, [len(table.time) - 1]])
    points = Points(table.time[rows], table.events[rows], table.at_risk[rows])
    if ends_censored:
        points.events[-1] = points.at_risk[-1] = points.at_risk[-1] - points.events[-1]
    return points


def single_cause_points(table: RiskTable, horizon: float | None) -> tuple[Points, bool]:
    """Return the points with events, then one for a censored end, and say whether the last is that one.

    The points past the first one after `horizon` are left out.
    """
    rows = (table.events > 0).nonzero()[0]
    needed = len(rows) + 1
    if horizon is not None:
        needed = int(rows.searchsorted(table.time.searchsorted(after(horizon), side="right"))) + 1
    ends_censored = needed > len(rows) and table.ends_censored
    return _points_at(table, rows[:needed], ends_censored), ends_censored


def competing_points(table: RiskTable, sample: Sample, causes: Sequence[int]) -> tuple[Points, bool]:
    """Return a point for each time and each of these causes, or any other, as `single_cause_points` does."""
    counts = events_by_cause(table, sample, causes)
    rows, column = counts.nonzero()
    events = counts[rows, column]
    at_risk = table.at_risk[rows] - (counts.cumsum(axis=1)[rows, column] - events)
    empties = np.append(np.diff(rows) > 0, True)[: len(rows)] & (table.events == table.at_risk)[rows]
    at_risk[empties] = events[empties]
    points = _points_at(table, rows, table.ends_censored)
    points.events[: len(rows)] = events
    points.at_risk[: len(rows)] = at_risk
    cause = np.zeros(len(points.time), dtype=int)
    cause[: len(rows)] = np.array([*causes, OTHER_CAUSE])[column]
    return points._replace(cause=cause), table.ends_censored


def row_places(table: RiskTable, sample: Sample, causes: Sequence[int], points: Points) -> RowPlaces:
    """Place each row of the sample among its points."""
    row = table.rows_of(sample.time) if table.exit_row is None else table.exit_row
    if causes:
        column = np.full(max(int(sample.cause.max()), *causes) + 1, len(causes))
        column[list(causes)] = np.arange(len(causes))
        passed = np.cumsum(events_by_cause(table, sample, causes) > 0)
        stop = passed[row * (len(causes) + 1) + column[sample.cause.astype(np.intp)]]
    else:
        stop = np.cumsum(table.events > 0)[row]
    first = np.zeros(len(row), dtype=np.intp)
    if sample.entry is not None:
        first = points.time.searchsorted(after(sample.entry), side="right")
    return RowPlaces(first, stop, sample.event)


class Support(NamedTuple):
    points: Points
    payoff: Payoff
    ends_censored: bool
    """Whether the last point is the mass that is left at a censored end."""
    table: RiskTable
    where: str
    payoffs: Payoffs | None = None
    """None if each row has its own value."""
    later_than: float | None = None
    """The time after which the table's points were left out, if they were."""

    @classmethod
    def observed(cls, table: RiskTable, sample: Sample, payoffs: Payoffs, where: str) -> "Support":
        if payoffs.causes:
            points, ends_censored = competing_points(table, sample, payoffs.causes)
        else:
            points, ends_censored = single_cause_points(table, payoffs.last_horizon)
        payoff = payoffs.at(points.time, points.cause, ends_censored, where)
        is_whole = ends_censored or bool(payoffs.causes)
        return cls(points, payoff, ends_censored, table, where, payoffs, None if is_whole else points.time[-1])

    @classmethod
    def of_values(cls, table: RiskTable, sample: Sample) -> "Support":
        """Build the support when each row has its own g. Tied rows with different values keep separate masses."""
        values = sample.extra["values"]
        slot = table.rows_of(sample.time)
        rows = np.flatnonzero(sample.event | (slot == len(table.time) - 1))
        rows = rows[np.lexsort([*values[rows].T, ~sample.event[rows], slot[rows]])]
        slot = slot[rows]
        events = sample.counts[rows]
        earlier = np.cumsum(events) - events
        at_risk = table.at_risk[slot] - (earlier - earlier[slot.searchsorted(slot)])
        empties = np.append(np.diff(slot) > 0, True) & (table.events == table.at_risk)[slot]
        at_risk[empties] = events[empties]
        payoff = Payoff(values[rows], None)
        if not payoff.varies():
            raise NotEstimableError(
                "`values` is constant over the rows that carry mass, so there is nothing to estimate."
            )
        if table.ends_censored:
            warn_placed("", True)
        return cls(Points(table.time[slot], events, at_risk), payoff, False, table, "")

    def scaled(self, factor: float) -> "Support":
        points = self.points._replace(events=factor * self.points.events, at_risk=factor * self.points.at_risk)
        return self._replace(points=points, table=self.table.scaled(factor))

    def with_unseen_events(self) -> "Support":
        """If an estimand is constant on the points, add one with no events where mass moves it most cheaply."""
        table, payoffs = self.table, self.payoffs
        if payoffs is None or self.payoff.varies():
            return self
        time = table.candidates(payoffs.landmark, np.array(payoffs.horizons))
        at_risk = table.at_risk_at(time)
        survival = np.append(1.0, kaplan_meier(table.events / table.at_risk))
        cost = at_risk / survival[table.time.searchsorted(before(time))]
        if not table.ends_censored:  # A survivor would be one of those who died last.
            cost[time > after(table.time[-1])] = table.at_risk[-1] / survival[-2]
        picks, cause, payoff = payoffs.unseen(self.payoff, time, cost, self.where)
        at = self.points.time.searchsorted(before(time[picks]))
        points = self.points.insert(at, Points(time[picks], np.zeros(len(at)), at_risk[picks], cause))
        return self._replace(points=points, payoff=self.payoff.insert(at, payoff))

    def padded(self, columns: Sequence[int], weight: float) -> "Support":
        """Add two subjects of this weight, shared among some estimands: where each gains most, and where least.

        Among equal payoffs the latest is taken. So a restricted mean gains one who fails at the origin, and survival
        one who fails at the horizon, after all its exits. Both gain one who outlives the horizon.
        """
        payoffs = self.payoffs
        if payoffs is None:  # Each row has its own value, so the subjects join the points with the extreme ones.
            places = np.concatenate([_extremes(self.payoff.numerator[:, j], self.points.time) for j in columns])
            added = np.bincount(places, minlength=len(self.points.time)) * weight / len(columns)
            at_risk = self.points.at_risk + remaining(added)
            points = self.points._replace(events=self.points.events + added, at_risk=at_risk)
            return self._replace(points=points, payoff=self.payoff.take((slice(None), list(columns))))

        table = self.table
        origin = table.origin(payoffs.landmark)
        if table.entries is not None or payoffs.landmark is not None:
            origin = float(just_past(np.array(origin)))
        horizons = np.array(payoffs.horizons)
        beyond = just_past(horizons.max(keepdims=True)) if len(horizons) else horizons
        known = table.time if payoffs.last_horizon is None else self.points.time[:-1]
        time = np.concatenate([[origin], known, horizons[horizons >= origin], beyond])
        picks = []
        for j in columns:
            cause = payoffs.by_column(payoffs.codes)[j] or OTHER_CAUSE
            gain = payoffs.probe(time, cause).take((slice(None), j))
            ratio = gain.numerator if gain.denominator is None else gain.numerator / gain.denominator
            picks += [(time[i], i > 0, cause) for i in _extremes(ratio, time)]
        when, is_later, causes = (np.array(column) for column in zip(*sorted(picks), strict=True))

        last = len(self.points.time) - self.ends_censored
        at = np.where(is_later, np.minimum(self.points.time.searchsorted(after(when), side="right"), last), 0)
        at_risk = np.where(is_later, table.outliving(when), table.at_risk_at(when))
        points = self.points.insert(at, Points(when, np.zeros(len(at)), at_risk, causes))
        added = np.zeros(len(points.time))
        added[at + np.arange(len(at))] = weight / len(columns)
        points = points._replace(events=points.events + added, at_risk=points.at_risk + remaining(added))
        payoff = self.payoff.insert(at, payoffs.probe(when, causes)).take((slice(None), list(columns)))
        if not payoff.varies():
            raise nothing_to_estimate(self.where)
        return self._replace(points=points, payoff=payoff)

    def cell(self) -> Cell:
        """Hand over the points up to the last change in the estimands. Later hazards never leave their estimates."""
        size = self.payoff.last_change() + 1
        cell = Cell(self.points.events[:size], self.points.at_risk[:size], *self.payoff.take(slice(size)))
        certain = [i for i in (cell.survivors <= 0).nonzero()[0].tolist() if cell.at_risk[i + 1] > 0]
        if certain:
            time = self.points.time[certain[-1]]
            raise NotEstimableError(*follow_up.certain_jump(time, self.where, "nothing after it can be estimated"))
        if cell.denominator is not None and not cell.divisor.all():
            raise NotEstimableError(
                f"No time is lived{self.where} before the horizon, so the average hazard is undefined."
            )
        return cell

    def distribution(self, mass: Array) -> Points:
        """Spread a cell's masses over all the points, its last one as the data do. They are returned as `events`."""
        points = self.points
        if self.later_than is not None:
            every, ends_censored = single_cause_points(self.table, None)
            later = every.time > self.later_than
            later[-1] |= ends_censored
            points = points.insert(np.full(later.sum(), len(points.time)), every.take(later))
        hazard = np.nan_to_num(points.events / points.at_risk)[len(mass) - 1 :]
        hazard[-1] = 1
        return points._replace(events=np.append(mass[:-1], mass[-1] * masses(hazard)))


def _extremes(values: Array, time: Array) -> Array:
    """Return the places of the greatest value and the least, each the latest among its equals."""
    places = []
    for signed in (values, -values):
        top = np.fmax.reduce(signed)
        equal = np.flatnonzero(signed >= (top - _SAME_PAYOFF * abs(top) if np.isfinite(top) else top))[::-1]
        places.append(equal[time[equal].argmax()])
    return np.array(places)
