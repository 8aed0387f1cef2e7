"""The small-sample form: a fraction of an event, where one would matter most. See "Small samples" in docs/methods.md.

A rank test's padding must leave the scores' sums as they are, and is in `hazard.scores`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after, just_past
from elsurv._models.conventions.unseen import most_influential, nothing_to_estimate
from elsurv._models.means.payoffs import Payoffs, constant
from elsurv._models.notes import Notes
from elsurv._models.rows import Rows
from elsurv._segments import Segments, Sorted, in_order, marked
from elsurv._types import Array
from elsurv.estimands import cumulative_hazard

_SAME_PAYOFF = 1e-12


def hazard_rows(
    tables: Tables,
    wanted: Array,
    parts: Sequence[Any],
    candidates_in: Callable[[Array], Rows],
    events: float,
    binomial: bool,
) -> list[Rows]:
    """Give the arms of the `wanted` cells, for each estimand alone, `events` where they would move it most each way.

    For a cumulative hazard that is at its horizon, among those still at risk, and a Poisson row counts at least one.
    For any other g it is among the rows from `candidates_in`. `parts` has the estimand behind each column of g.
    """
    cells = tables.cells
    candidates = None
    found = []
    for unit, part in zip(np.eye(len(parts)), parts, strict=True):
        if isinstance(part, cumulative_hazard):
            time = np.full(len(wanted), part.horizon)
            outliving = tables.outliving(wanted, time)
            least = Segments.of(cells.arm[wanted], cells.by_arm.count).argmin(np.where(outliving, outliving, np.inf))
            at_risk = np.maximum(outliving, 0.0 if binomial else 1.0)
            rows = Rows(wanted, time, time, at_risk, np.ones((len(wanted), 1))).take(least[least >= 0])
        else:
            candidates = candidates or candidates_in(wanted)
            by_arm = Segments.of(cells.arm[candidates.cell], cells.by_arm.count)
            rows = candidates.take(most_influential(candidates.g @ unit / candidates.at_risk, by_arm))
        found.append(replace(rows, events=np.full(len(rows.time), events), g=rows.g * unit))
    return found


def _extremes(values: Array, by_cell: Segments) -> Array:
    """Return the places of each cell's greatest value and its least, each the last among its equals."""
    places = []
    for signed in (values, -values):
        top = by_cell.reduce(np.fmax, signed, np.nan)
        nearly_top = np.where(np.isfinite(top), top - _SAME_PAYOFF * np.abs(top), top)
        places.append(by_cell.last(signed >= by_cell.spread(nearly_top)))
    return np.concatenate(places)


def _with_subjects(points: Rows, added: Array, cells: int) -> Rows:
    """Add subjects who have the event at their own points, and so are at risk at all those before."""
    return replace(points, events=points.events + added, at_risk=points.at_risk + points.by_cell(cells).from_end(added))


def _places_for_subjects(tables: Tables, payoffs: Payoffs) -> tuple[Rows, Array]:
    """Return the times at which a subject may be added, and which of those come after the exits at their time."""
    every = np.arange(len(tables.cells))
    origin = tables.origin if tables.entries is None and tables.landmark is None else just_past(tables.origin)
    owner = tables.rows.owner
    last_horizon = payoffs.last_horizon[owner]
    is_known = np.isnan(last_horizon) | ((tables.events > 0) & (tables.time <= after(last_horizon)))
    horizons = np.column_stack([payoffs.horizons, just_past(np.fmax.reduce(payoffs.horizons, axis=1))])
    is_horizon = horizons >= origin[:, None]
    cell = np.concatenate([every, owner[is_known], is_horizon.nonzero()[0]])
    time = np.concatenate([origin, tables.time[is_known], horizons[is_horizon]])
    order = in_order(cell, time)
    none = np.zeros(len(order))
    return Rows(cell[order], time[order], none, none), order >= len(every)


def mean_points(points: Rows, tables: Tables, payoffs: Payoffs, columns: Array, weight: Array, notes: Notes) -> Rows:
    """Add to each cell two subjects of its `weight`, shared among some estimands: where each gains most, and least.

    Among equal payoffs the latest is taken. So a restricted mean gains one who fails at the origin, and survival one
    who fails at the horizon, after all its exits. Both gain one who outlives the horizon.
    """
    cells = tables.cells
    rows, is_later = _places_for_subjects(tables, payoffs)
    picks = []
    for j in columns:
        own = payoffs.probe(rows, payoffs.column_causes[j])
        gain = own.g[:, j] if own.denominator is None else own.g[:, j] / own.denominator[:, j]
        picks.append(_extremes(gain, rows.by_cell(len(cells))))
    places = np.concatenate(picks)
    causes = payoffs.column_causes[columns].repeat(2 * len(cells))
    order = np.lexsort([causes, places])
    places, causes = places[order], causes[order]

    cell, time, is_later = rows.cell[places], rows.time[places], is_later[places]
    at_risk = np.where(is_later, tables.outliving(cell, time), tables.at_risk_at(cell, time))
    added = payoffs.probe(Rows(cell, time, np.zeros(len(cell)), at_risk, cause=causes), causes)
    by_cell = points.by_cell(len(cells))
    after_exits = Sorted(points.time, by_cell).search(cell, after(time), "right")
    before_end = (by_cell.stops - tables.ends_censored)[cell]
    at = np.where(is_later, np.minimum(after_exits, before_end), by_cell.starts[cell])

    subjects = np.zeros(len(points.time) + len(at))
    subjects[at + np.arange(len(at))] = weight[cell] / len(columns)
    points = _with_subjects(points.inserted(at, added), subjects, len(cells)).with_columns(columns)
    for i in marked(constant(points, points.by_cell(len(cells))).any(axis=1)):
        notes.refuse(cells.problem[i], nothing_to_estimate(cells.where(i)))
    return points


def value_points(points: Rows, columns: Array, weight: float) -> Rows:
    """Pad one cell in which each row has its own values. The subjects join the points with the extreme ones."""
    places = np.concatenate([_extremes(points.g[:, j], Segments.one(len(points.time))) for j in columns])
    subjects = np.bincount(places, minlength=len(points.time)) * weight / len(columns)
    return _with_subjects(points, subjects, 1).with_columns(columns)
