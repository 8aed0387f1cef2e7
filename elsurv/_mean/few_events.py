"""The support points that are added to a mean when there are few events. See "Small samples" in docs/methods.md.

Empirical likelihood puts mass only where an event was seen, and there are two remedies when that is too few times.

An *unseen event* is a support point with no events. It is added only where a mean has one value on all the observed
points, as it does with no events or no survivors. The estimate stays as it is, and the interval can reach away from it.

A *pseudo-event* is a fraction of a subject who has the event at a chosen time. One is added where it raises the mean
most, and one where it lowers it most. This is the default's correction for small samples.

A cell is one group within one stratum of one data set. There are c cells, and e columns of the function g.
"""

from dataclasses import replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import TOLERANCE, after, before, just_past
from elsurv._errors import FewEventsWarning, NotEstimableError
from elsurv._inference import corrections
from elsurv._inference.batch import Notes
from elsurv._inference.rows import LikelihoodRows, is_event_time
from elsurv._inference.unseen_events import ALLOWED_FOR, candidate_times, most_influential
from elsurv._mean.estimand_values import EstimandValues, constant_estimands, difference_in_g
from elsurv._segments import Segments, SortedSegments, in_order, true_indices
from elsurv._types import Array

# These are relative differences within which two numbers are equal.
_G_TOLERANCE = 10 * TOLERANCE  # For values of g, so that a time just past another does not count as changing g.
_TIE_TOLERANCE = 1e-12  # For the effects of pseudo-events.
_COUNT_TOLERANCE = 1e-9  # For sums of fractional weights.


def _nothing_to_estimate(where: str) -> NotEstimableError:
    return NotEstimableError(
        f"The estimand takes one value at every time that the data{where} cover, so there is nothing to estimate.",
        "Check its times against those of the data.",
    )


# Unseen events


def choose_unseen_events(
    points: LikelihoodRows, candidates: LikelihoodRows, cost: Array, estimands: EstimandValues, notes: Notes
) -> tuple[Array, LikelihoodRows]:
    """Choose the unseen events of the means that have one value on all of a cell's `points`.

    A small mass ε at a candidate time moves a mean by ε × gain, where the gain is the change in g, and lowers the
    log-likelihood by ε × `cost`. The candidates with the greatest gain / cost, upward and downward, are chosen.
    Return their indices, and their rows with a cause and g.
    """
    cells = estimands.cells
    is_constant = constant_estimands(points, points.by_cell(len(cells)))
    first_point = points.cell.searchsorted(candidates.cell)
    by_cell = candidates.by_cell(len(cells))
    picks = []
    for j, cause in enumerate(estimands.column_causes):
        gain = difference_in_g(estimands.probe(candidates, cause), slice(None), points, first_point)
        # After a jump of 1 nobody is left to have an unseen event, and its cost is infinite.
        is_usable = is_constant[candidates.cell, j] & np.isfinite(gain).all(axis=1) & (cost > 0) & (cost < np.inf)
        is_usable &= np.abs(gain[:, j]) > _G_TOLERANCE * np.abs(points.g[first_point, j])
        for cell in true_indices(is_constant[:, j] & ~by_cell.any(is_usable)):
            notes.refuse(cells.dataset[cell], _nothing_to_estimate(cells.location_of(cell)))
        best = most_influential(np.where(is_usable, gain[:, j] / cost, 0), by_cell)
        picks.append([best, np.full(len(best), cause)])
    indices, causes = np.unique(np.hstack(picks), axis=1)
    for cell in np.unique(candidates.cell[indices]).tolist():
        reason = (
            f"The estimand does not vary{cells.location_of(cell)}: there are no events, or no survivors, in its range."
        )
        notes.warn(cells.dataset[cell], FewEventsWarning, f"{reason} {ALLOWED_FOR}")
    return indices, estimands.probe(replace(candidates.take(indices), cause=causes), causes)


def with_unseen_events(
    points: LikelihoodRows, tables: Tables, estimands: EstimandValues, notes: Notes
) -> LikelihoodRows:
    """Add unseen events to the right-censored cells in which some mean has one value on all the points.

    Mass at a time t costs R / S, where R are at risk at t, and S is the Kaplan–Meier estimate just before it.
    """
    by_cell = points.by_cell(len(tables.cells))
    constant_cells = np.flatnonzero(constant_estimands(points, by_cell).any(axis=1))
    if not len(constant_cells):
        return points
    candidates = candidate_times(tables, constant_cells, estimands.horizons)
    survival = tables.rows.lagged(tables.rows.running(np.multiply, 1 - tables.events / tables.at_risk), 1.0)
    last_row = tables.rows.ends[candidates.cell]
    next_row = tables.times.search(candidates.cell, before(candidates.time))
    # Where follow-up ends with no survivors, an unseen one would be one of those who died last.
    is_survivor = (next_row > last_row) & ~tables.ends_censored[candidates.cell]
    at_risk = np.where(is_survivor, tables.at_risk[last_row], candidates.at_risk)
    cost = at_risk / survival[np.minimum(next_row, last_row)]
    _, added = choose_unseen_events(points, candidates, cost, estimands, notes)
    return points.inserted(SortedSegments(points.time, by_cell).search(added.cell, before(added.time)), added)


# Pseudo-events


def _last_greatest(values: Array, by_cell: Segments) -> Array:
    """Return the index of each cell's greatest value, taking the last if several tie."""
    top = by_cell.reduce(np.fmax, values, np.nan)
    nearly_top = np.where(np.isfinite(top), top - _TIE_TOLERANCE * np.abs(top), top)
    return by_cell.last(values >= by_cell.spread(nearly_top))


def _with_subjects(points: LikelihoodRows, added: Array, n_cells: int) -> LikelihoodRows:
    """Add to each point `added` subjects who have the event there, and so are at risk at all the earlier points."""
    added_at_risk = points.by_cell(n_cells).from_end(added)
    return replace(points, events=points.events + added, at_risk=points.at_risk + added_at_risk)


def _pseudo_event_candidates(
    points: LikelihoodRows, tables: Tables, small_cells: Array, start: Array, horizons: Array
) -> tuple[LikelihoodRows, Array]:
    """Return rows for the times at which a pseudo-event may go, and the index of the support point that follows each.

    In each of the `small_cells` the times are its `start`, the moment after each exit, its `horizons`, and a time just
    past the last of those. `start` is (c,), and `horizons` is (c, estimands), with NaN for none.
    """
    by_cell = points.by_cell(len(tables.cells))
    if tables.entries is not None or tables.landmark is not None:
        start = just_past(start)
    at_start = LikelihoodRows.empty_at(tables, small_cells, start[small_cells])

    # The moment after each exit.
    row, by_small_cell = tables.rows.take(small_cells)
    cell, time = by_small_cell.spread(small_cells), tables.time[row]
    # Where a row ends and another enters, follow-up only continues, and nobody has left.
    has_departures = tables.survivors_past_exits[row] < tables.at_risk[row] * (1 - _COUNT_TOLERANCE)
    is_exit = (tables.events[row] > 0) | has_departures
    is_exit |= row == tables.rows.ends[cell]
    is_exit &= (time >= start[cell]) & ~(time > after(horizons.max(axis=1))[cell])
    row, cell = row[is_exit], cell[is_exit]
    at_exits = LikelihoodRows(cell, time[is_exit], np.zeros(len(row)), tables.survivors_past_exits[row])
    # The points so far are the events, and the censored ends of earlier cells.
    events_so_far = np.cumsum(is_event_time(tables)).reshape(len(tables.time), -1)[:, -1]
    earlier_ends = np.cumsum(tables.ends_censored) - tables.ends_censored
    after_exits = events_so_far[row] + earlier_ends[cell]

    # The horizons. An event there comes before the point that holds a censored end.
    horizons = np.column_stack([horizons, just_past(np.fmax.reduce(horizons, axis=1))])[small_cells]
    is_horizon = horizons >= start[small_cells, None]
    cell, time = small_cells[is_horizon.nonzero()[0]], horizons[is_horizon]
    at_horizons = LikelihoodRows(cell, time, np.zeros(len(cell)), tables.survivors_past(cell, time))
    after_horizons = SortedSegments(points.time, by_cell).search(cell, after(time), "right")
    after_horizons = np.minimum(after_horizons, (by_cell.stops - tables.ends_censored)[cell])

    rows = at_start.joined(at_exits, at_horizons)
    order = in_order(rows.cell, rows.time)
    return rows.take(order), np.concatenate([by_cell.starts[small_cells], after_exits, after_horizons])[order]


def _effect_of_an_event(
    points: LikelihoodRows, rows: LikelihoodRows, following: Array, j: int, estimate: Array
) -> Array:
    """Return how far one more event at each of the candidate `rows` would move mean j of its cell.

    An event at t among R at risk takes the proportion 1 / R of the mass beyond t and puts it at t. So the effect is
    Σ p(s) (g(t) − g(s)) / R, over the points s after t, of which the first is `following`. For a restricted mean that
    is −A(t) / R, with A the area under the curve from t to the horizon. A ratio of two means, with the cells'
    `estimate` θ, has g − θ × denominator in place of g.

    Where g is constant over several candidates, only the last has an effect, so that a step is placed as on a curve.
    """
    by_cell = points.by_cell(len(estimate))
    g_points, g_rows = points.g[:, j], rows.g[:, j]
    if points.denominator is not None and rows.denominator is not None:
        g_points = g_points - estimate[points.cell] * points.denominator[:, j]
        g_rows = g_rows - estimate[rows.cell] * rows.denominator[:, j]
    # Only differences in g matter, so it is measured from its value at the cell's last point.
    final_g = g_points[by_cell.ends]
    g_points, g_rows = g_points - by_cell.spread(final_g), g_rows - final_g[rows.cell]

    hazard = np.fmin(points.events / points.at_risk, 1.0)
    hazard[by_cell.ends] = 1
    survival_before = by_cell.lagged(by_cell.running(np.multiply, 1 - hazard), 1.0)
    tail_sum = by_cell.from_end(survival_before * hazard * g_points)
    gain = survival_before.take(following, mode="clip") * g_rows - tail_sum.take(following, mode="clip")

    rounding = _TIE_TOLERANCE * np.fmax(by_cell.max(np.abs(g_points))[rows.cell], np.abs(g_rows))
    has_effect = (following < by_cell.stops[rows.cell]) & (rows.at_risk > 0) & (np.abs(gain) > rounding)
    has_effect[:-1] &= (g_rows[:-1] != g_rows[1:]) | (rows.cell[:-1] != rows.cell[1:])
    return np.where(has_effect, gain / rows.at_risk, 0.0)


def with_pseudo_events(
    points: LikelihoodRows,
    tables: Tables,
    estimands: EstimandValues,
    estimates: Array,
    columns: Array,
    weight: Array,
    notes: Notes,
) -> LikelihoodRows:
    """Return the points with pseudo-events, and with only these `columns` of g.

    Each cell whose (c,) `weight` is not 0 gains two subjects of that weight: one to raise a mean, and one to lower it.
    Each has the event where that moves the mean most. If no event can move it one way, the subject is put at the
    latest time at which g is most extreme. So a restricted mean gains an event and a subject who outlives the horizon.
    The mean of a complete sample gains its least value and its greatest, as it does in `with_pseudo_values`.

    With several columns, each gets its own two subjects, and the weight is divided equally among them. `estimates`
    has the (c, e) estimates of each cell's group.
    """
    cells = tables.cells
    small_cells = np.flatnonzero(weight)
    varies = ~constant_estimands(points, points.by_cell(len(cells)))[:, columns].any(axis=1)
    horizons = estimands.horizons[:, np.unique(estimands.column_estimands[columns])]
    earliest = corrections.earliest_pseudo_event(tables, np.asarray(varies))
    candidates, following = _pseudo_event_candidates(points, tables, small_cells, earliest, horizons)
    by_small_cell = Segments(candidates.by_cell(len(cells)).sizes[small_cells])

    # For each column and each direction, pick a candidate in every small cell.
    picks = []
    for j in columns:
        probed = estimands.probe(candidates, estimands.column_causes[j])
        value = probed.g[:, j] if probed.denominator is None else probed.g[:, j] / probed.denominator[:, j]
        effect = _effect_of_an_event(points, probed, following, j, estimates[:, j])
        is_complete = estimands.is_complete[small_cells, estimands.column_estimands[j]]
        if is_complete.any():  # The start of follow-up is not one of a complete sample's values.
            value = value.copy()
            value[by_small_cell.starts[is_complete]] = np.nan
        for sign in (1, -1):
            has_effect = (by_small_cell.max(sign * effect) > 0) & ~is_complete
            ranking = sign * np.where(by_small_cell.spread(has_effect), effect, value)
            picks.append(_last_greatest(ranking, by_small_cell))
    indices = np.concatenate(picks)
    causes = estimands.column_causes[columns].repeat(2 * len(small_cells))
    order = np.lexsort([causes, indices])
    indices, causes = indices[order], causes[order]

    # Insert those as points, and give them their subjects.
    added = estimands.probe(replace(candidates.take(indices), cause=causes), causes)
    positions = np.maximum.accumulate(following[indices])  # They are out of order only in a refused data set.
    subjects = np.zeros(len(points.time) + len(positions))
    subjects[positions + np.arange(len(positions))] = weight[added.cell] / len(columns)
    points = _with_subjects(points.inserted(positions, added), subjects, len(cells)).with_columns(columns)
    for cell in true_indices(constant_estimands(points, points.by_cell(len(cells))).any(axis=1) & (weight > 0)):
        notes.refuse(cells.dataset[cell], _nothing_to_estimate(cells.location_of(cell)))
    return points


def with_pseudo_values(points: LikelihoodRows, columns: Array, weight: float) -> LikelihoodRows:
    """Add pseudo-events to one sample in which the user has given each row its own values of g.

    There is no function to evaluate at other times, so the subjects join the points with the least and the greatest g.
    """
    one_cell = Segments.single(len(points.time))
    extremes = np.concatenate([_last_greatest(sign * points.g[:, j], one_cell) for j in columns for sign in (1, -1)])
    subjects = np.bincount(extremes, minlength=len(points.time)) * weight / len(columns)
    return _with_subjects(points, subjects, 1).with_columns(columns)
