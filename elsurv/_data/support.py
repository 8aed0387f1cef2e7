"""From a sample and its estimands to the points that may carry mass.

The conventions for a censored end, and for a sample in which the estimand does not vary, are applied here.
"""

from typing import NamedTuple

import numpy as np

from elsurv._core import Array, distribution, from_end
from elsurv._core.chain import Chain, product_limit
from elsurv._core.means import Arm
from elsurv._data import estimand
from elsurv._data.mean_columns import Columns, Estimands, warn_placed
from elsurv._data.sample import Sample
from elsurv._data.table import RiskTable, risk_table
from elsurv._data.times import after, before, distinct, first_of_ties, just_past


class Support(NamedTuple):
    """An arm for the core, and what is needed to show its distribution."""

    arm: Arm
    time: Array
    tail: Array
    """The shares in which the arm's last mass falls on the last times, over which the estimands are constant."""

    def spread(self, mass: Array) -> Array:
        return np.append(mass[:-1], mass[-1] * self.tail)


def _finish(time: Array, events: Array, at_risk: Array, columns: Columns, who: str) -> Support:
    """Build the chain up to the last change in the estimands. Later hazards never move from their estimates."""
    size = int(np.flatnonzero(columns.changes().any(axis=1))[-1]) + 2
    certain = events[: size - 1] == at_risk[: size - 1]
    certain[-1] &= at_risk[size - 1] > 0
    if certain.any():
        when = time[certain.nonzero()[0][-1]]
        raise ValueError(
            f"Everybody at risk{who} has the event at {when:.12g}, before others have entered, so nothing after it "
            f"can be estimated. To start after it, pass landmark={when:.12g}."
        )
    hazard = events[size - 1 :] / at_risk[size - 1 :]
    hazard[-1] = 1
    chain = Chain.from_risk_sets(events[:size], at_risk[:size])
    arm = Arm(chain, *columns.take(slice(size)))
    if arm.bottom is not None and not (chain.best.mass @ arm.bottom).all():
        raise ValueError(f"No time is lived{who} before the horizon, so the average hazard is undefined.")
    return Support(arm, time, product_limit(hazard))


def right_censored(table: RiskTable, estimands: Estimands) -> Support:
    rows = table.events.nonzero()[0]
    if table.ends_censored:
        rows = np.append(rows, len(table.time) - 1)
    time, events, at_risk = table.time[rows], table.events[rows], table.at_risk[rows]
    if table.ends_censored:
        events[-1] = at_risk[-1] = at_risk[-1] - events[-1]
    columns = estimands.at(time, table.ends_censored)
    if columns.idle().any():
        times = table.candidates(estimands.landmark, estimand.horizons(estimands.parts))
        risk = table.at_risk_at(times)
        cost = risk / table.survival_before(times)
        if not table.ends_censored:
            cost[times > after(time[-1])] = table.at_risk[-1] / table.survival()[-2]
        picks, new = estimands.unseen(columns, times, cost)
        at = time.searchsorted(before(times[picks]))
        time, events, at_risk = (
            np.insert(a, at, b) for a, b in ((time, times[picks]), (events, 0), (at_risk, risk[picks]))
        )
        columns = columns.insert(at, new)
    return _finish(time, events, at_risk, columns, estimands.who)


def per_row(sample: Sample) -> Support:
    """Build the support when each row has its own g. Tied rows with different values keep separate masses."""
    table, values = risk_table(sample), sample.extra["values"]
    slot = table.time.searchsorted(after(sample.time), side="right") - 1
    rows = np.flatnonzero(sample.event | (slot == len(table.time) - 1))
    rows = rows[np.lexsort([*values[rows].T, ~sample.event[rows], slot[rows]])]
    slot, events = slot[rows], sample.counts[rows]
    earlier = np.cumsum(events) - events
    at_risk = table.at_risk[slot] - (earlier - earlier[slot.searchsorted(slot)])
    ends = np.append(np.diff(slot) > 0, True) & (table.events == table.at_risk)[slot]
    at_risk[ends] = events[ends]
    columns = Columns(values[rows], None)
    if columns.idle().any():
        raise ValueError("`values` is constant over the rows that carry mass, so there is nothing to estimate.")
    if table.ends_censored:
        warn_placed(table.time[-1], "", -1)
    return _finish(table.time[slot], events, at_risk, columns, "")


def doubly_censored(sample: Sample, estimands: Estimands) -> Support:
    """Build the support of left- and right-censored data, and find its maximum.

    Each distinct time has three slots, for left-censorings, events and right-censorings. Mass may fall on events,
    on a left slot that is first or follows a right one, and on a right slot that is last (Turnbull 1976).
    """
    is_left, times = sample.extra["left_censored"], distinct(sample.time)
    kind = np.where(is_left, 0, np.where(sample.event, 1, 2))
    slots, inverse = np.unique(
        3 * (times.searchsorted(after(sample.time), side="right") - 1) + kind, return_inverse=True
    )
    time, kind, counts = times[slots // 3], slots % 3, np.bincount(inverse, sample.counts)
    carries = (kind == 1) | ((kind == 0) & np.append(True, kind[:-1] == 2))
    carries[-1] |= kind[-1] == 2
    estimand.check_horizons(estimands.parts, time[-1] if kind[-1] == 2 else np.inf, None)
    columns = estimands.at(time[carries], bool(kind[-1] == 2))
    if kind[0] == 0:
        estimands.warn_if_placed(np.split(columns.top, np.cumsum(estimands.widths)[:-1], axis=1), time[carries], 0)
    mass = np.ones(1)
    if carries.sum() > 1:
        chain = _double_chain(kind, counts, carries, None)
        distribution.maximise(chain)
        mass = chain.best.mass
    if columns.idle().any():
        knots = np.concatenate([[min(0.0, time[0])], times, estimand.horizons(estimands.parts)])
        new_times = np.sort(np.append(knots, just_past(knots[knots != 0])))
        new_times = new_times[first_of_ties(new_times)]
        where = (3 * times.searchsorted(before(new_times)) + np.isin(new_times, times)).astype(int)
        where = slots.searchsorted(where)
        passed = np.append(0, np.cumsum(counts * (kind == 2)))[where]
        ahead = np.append(from_end(counts * (kind == 0)), 0)[where]
        picks, new = estimands.unseen(columns, new_times, np.maximum(counts.sum() - passed - ahead, 1e-9))
        where, among = where[picks], np.flatnonzero(carries).searchsorted(where[picks])
        time, kind, counts, carries = (
            np.insert(a, where, b) for a, b in ((time, new_times[picks]), (kind, 1), (counts, 0), (carries, True))
        )
        columns, mass = columns.insert(among, new), np.insert(mass, among, 0)
    return Support(Arm(_double_chain(kind, counts, carries, mass), *columns), time[carries], np.ones(1))


def _double_chain(kind: Array, counts: Array, carries: Array, mass: Array | None) -> Chain:
    size = int(carries.sum())
    gap = np.cumsum(carries) - 1  # The last point at or before each slot.
    events, left = (np.bincount(gap[kind == k], counts[kind == k], size).astype(float) for k in (1, 0))
    # A right slot that carries mass lies before its own point. Censorings before the first point say nothing.
    gap = (gap - carries)[kind == 2]
    right = np.bincount(gap + 1, counts[kind == 2], size + 1).astype(float)[1:size]
    # A censoring that only the end point can satisfy is an event there.
    events[0], events[-1], left[0], right[-1] = events[0] + left[0], events[-1] + right[-1], 0, 0
    if mass is None:
        mass = events + counts.sum() / size
        mass /= mass.sum()
    return Chain(events, right, left[:-1], mass)
