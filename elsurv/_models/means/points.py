"""The points of right-censored cells that may carry mass."""

from dataclasses import replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._models.means.payoffs import OTHER_CAUSE
from elsurv._models.rows import Rows
from elsurv._segments import Segments
from elsurv._types import Array


def is_point(tables: Tables) -> Array:
    """Mark the events in the tables, as (m,) or with competing risks (m, causes + 1)."""
    return (tables.events if tables.by_cause is None else tables.by_cause) > 0


def _one_after_another(tables: Tables, row: Array, events: Array, earlier: Array) -> Rows:
    """Return points at these rows, which may repeat. The `earlier` events of its row have left each one's risk set."""
    points = Rows.of(tables, row)
    # Fractional weights do not cancel exactly, so the last of those who empty a risk set is given all that is left.
    empties = points.events == points.at_risk
    empties[:-1] &= row[1:] > row[:-1]
    return replace(points, events=events, at_risk=np.where(empties, events, points.at_risk - earlier))


def event_points(tables: Tables) -> Rows:
    """Return a point for each event time or, with competing risks, for each cause at each."""
    if tables.by_cause is None:
        return Rows.of(tables, is_point(tables).nonzero()[0])
    places = np.flatnonzero(is_point(tables))
    row, column = np.divmod(places, tables.by_cause.shape[1])
    events = tables.by_cause.take(places)
    points = _one_after_another(tables, row, events, tables.by_cause.cumsum(axis=1).take(places) - events)
    return replace(points, cause=np.array([*tables.causes, OTHER_CAUSE])[column])


def value_points(tables: Tables) -> Rows:
    """Return the points of one cell in which each row has its own g. Tied rows keep separate masses."""
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None
    values = sample.extra["values"]
    rows = np.flatnonzero(sample.event | (exit_row == len(tables.time) - 1))
    rows = rows[np.lexsort([*values[rows].T, ~sample.event[rows], exit_row[rows]])]
    row, events = exit_row[rows], sample.counts[rows]
    passed = events.cumsum() - events
    return replace(_one_after_another(tables, row, events, passed - passed[row.searchsorted(row)]), g=values[rows])


def up_to_last_change(points: Rows, by_cell: Segments) -> Segments:
    """Count each cell's points until its estimands stop changing. Later hazards never move."""
    is_change = np.zeros(len(points.time), dtype=bool)
    for payoff in [points.g] if points.denominator is None else [points.g, points.denominator]:
        for column in payoff.T:
            is_change[1:] |= column[1:] != column[:-1]
    is_change[by_cell.starts] = True
    return Segments(by_cell.last(is_change) + 1 - by_cell.starts)
