"""The small-sample form: a fraction of an event, where one would matter most. See "Small samples" in docs/methods.md.

A cell is one group within one stratum, and an arm is one group over all its strata. A point is a time at which the
estimated distribution has mass. A rank test's pseudo-events must leave the sums of its scores as they are, and are in
`hazard.scores`.
"""

from dataclasses import replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import TOLERANCE, after, before, just_past
from elsurv._errors import FewEventsWarning, NotEstimableError
from elsurv._inference import corrections
from elsurv._inference.batch import Notes
from elsurv._inference.rows import LikelihoodRows, is_point
from elsurv._inference.unseen_events import ALLOWED_FOR, candidate_times, most_influential
from elsurv._mean.estimand_values import EstimandValues, constant, excess
from elsurv._segments import Segments, Sorted, in_order, true_indices
from elsurv._types import Array

_SAME_PAYOFF = 10 * TOLERANCE  # A time just past another does not count as having another payoff.


def nothing_to_estimate(where: str) -> NotEstimableError:
    return NotEstimableError(
        f"The estimand takes one value at every time that the data{where} cover, so there is nothing to estimate.",
        "Check its times against those of the data.",
    )


def cheapest(
    points: LikelihoodRows, rows: LikelihoodRows, cost: Array, payoffs: EstimandValues, notes: Notes
) -> tuple[Array, LikelihoodRows]:
    """Choose among candidate `rows` for the means that are constant on `points`, by their gain for the cost of mass.

    Return the places of the chosen, and their rows with a cause and the payoffs.
    """
    cells = payoffs.cells
    is_constant = constant(points, points.by_cell(len(cells)))
    first = points.cell.searchsorted(rows.cell)
    by_cell = rows.by_cell(len(cells))
    picks = []
    for j, cause in enumerate(payoffs.column_causes):
        gain = excess(payoffs.probe(rows, cause), slice(None), points, first)
        # After a jump of 1 nobody is left to have an unseen event, and its cost is infinite.
        is_usable = is_constant[rows.cell, j] & np.isfinite(gain).all(axis=1) & (cost > 0) & (cost < np.inf)
        is_usable &= np.abs(gain[:, j]) > _SAME_PAYOFF * np.abs(points.g[first, j])
        for cell in true_indices(is_constant[:, j] & ~by_cell.any(is_usable)):
            notes.refuse(cells.dataset[cell], nothing_to_estimate(cells.location_of(cell)))
        chosen = most_influential(np.where(is_usable, gain[:, j] / cost, 0), by_cell)
        picks.append([chosen, np.full(len(chosen), cause)])
    places, causes = np.unique(np.hstack(picks), axis=1)
    for cell in np.unique(rows.cell[places]).tolist():
        lack = (
            f"The estimand does not vary{cells.location_of(cell)}: there are no events, or no survivors, in its range."
        )
        notes.warn(cells.dataset[cell], FewEventsWarning, f"{lack} {ALLOWED_FOR}")
    return places, payoffs.probe(replace(rows.take(places), cause=causes), causes)


def with_unseen_events(points: LikelihoodRows, tables: Tables, payoffs: EstimandValues, notes: Notes) -> LikelihoodRows:
    """Add a point wherever a mean is constant on a cell's points. Mass there costs R / S subjects."""
    by_cell = points.by_cell(len(tables.cells))
    wanted = np.flatnonzero(constant(points, by_cell).any(axis=1))
    if not len(wanted):
        return points
    rows = candidate_times(tables, wanted, payoffs.horizons)
    survival = tables.rows.lagged(tables.rows.running(np.multiply, 1 - tables.events / tables.at_risk), 1.0)
    last = tables.rows.ends[rows.cell]
    next_row = tables.times.search(rows.cell, before(rows.time))
    # Where follow-up ends with no survivors, an unseen one would be one of those who died last.
    is_survivor = (next_row > last) & ~tables.ends_censored[rows.cell]
    cost = np.where(is_survivor, tables.at_risk[last], rows.at_risk) / survival[np.minimum(next_row, last)]
    _, added = cheapest(points, rows, cost, payoffs, notes)
    return points.inserted(Sorted(points.time, by_cell).search(added.cell, before(added.time)), added)


_TIED_VALUES = 1e-12
_SAME_COUNT = 1e-9  # Sums of fractional weights that differ by this share are equal.


def _last_greatest(values: Array, by_cell: Segments) -> Array:
    """Return the index of each cell's greatest value, which is the last among its equals."""
    top = by_cell.reduce(np.fmax, values, np.nan)
    nearly_top = np.where(np.isfinite(top), top - _TIED_VALUES * np.abs(top), top)
    return by_cell.last(values >= by_cell.spread(nearly_top))


def _with_subjects(points: LikelihoodRows, added: Array, cells: int) -> LikelihoodRows:
    """Add subjects who have the event at their own points, and so are at risk at all those before."""
    return replace(points, events=points.events + added, at_risk=points.at_risk + points.by_cell(cells).from_end(added))


def _candidates(
    points: LikelihoodRows, tables: Tables, wanted: Array, start: Array, horizons: Array
) -> tuple[LikelihoodRows, Array]:
    """Return the times at which a subject may be added, with their risk sets, and the point that follows each.

    In each of the `wanted` cells they are its `start`, the moment after each exit, its (c, h) `horizons`, and a time
    just past the last of those. A horizon of NaN is none.
    """
    by_cell = points.by_cell(len(tables.cells))
    if tables.entries is not None or tables.landmark is not None:
        start = just_past(start)
    first = LikelihoodRows.empty_at(tables, wanted, start[wanted])

    row, by_wanted = tables.rows.take(wanted)
    cell, time = by_wanted.spread(wanted), tables.time[row]
    # Where a row ends and another enters, follow-up only continues, and nobody has left.
    is_exit = (tables.events[row] > 0) | (tables.outliving_exits[row] < tables.at_risk[row] * (1 - _SAME_COUNT))
    is_exit |= row == tables.rows.ends[cell]
    is_exit &= (time >= start[cell]) & ~(time > after(horizons.max(axis=1))[cell])
    row, cell = row[is_exit], cell[is_exit]
    exits = LikelihoodRows(cell, time[is_exit], np.zeros(len(row)), tables.outliving_exits[row])
    events_so_far = np.cumsum(is_point(tables)).reshape(len(tables.time), -1)[:, -1]
    earlier_ends = np.cumsum(tables.ends_censored) - tables.ends_censored
    after_exits = events_so_far[row] + earlier_ends[cell]

    horizons = np.column_stack([horizons, just_past(np.fmax.reduce(horizons, axis=1))])[wanted]
    is_horizon = horizons >= start[wanted, None]
    cell, time = wanted[is_horizon.nonzero()[0]], horizons[is_horizon]
    last = LikelihoodRows(cell, time, np.zeros(len(cell)), tables.outliving(cell, time))
    after_horizons = Sorted(points.time, by_cell).search(cell, after(time), "right")
    after_horizons = np.minimum(after_horizons, (by_cell.stops - tables.ends_censored)[cell])

    rows = first.joined(exits, last)
    order = in_order(rows.cell, rows.time)
    return rows.take(order), np.concatenate([by_cell.starts[wanted], after_exits, after_horizons])[order]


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
    on_points, on_rows = points.g[:, j], rows.g[:, j]
    if points.denominator is not None and rows.denominator is not None:
        on_points = on_points - estimate[points.cell] * points.denominator[:, j]
        on_rows = on_rows - estimate[rows.cell] * rows.denominator[:, j]
    final = on_points[by_cell.ends]
    on_points, on_rows = on_points - by_cell.spread(final), on_rows - final[rows.cell]

    hazard = np.fmin(points.events / points.at_risk, 1.0)
    hazard[by_cell.ends] = 1
    reaching = by_cell.lagged(by_cell.running(np.multiply, 1 - hazard), 1.0)
    later = by_cell.from_end(reaching * hazard * on_points)
    gain = reaching.take(following, mode="clip") * on_rows - later.take(following, mode="clip")

    rounding = _TIED_VALUES * np.fmax(by_cell.max(np.abs(on_points))[rows.cell], np.abs(on_rows))
    has_effect = (following < by_cell.stops[rows.cell]) & (rows.at_risk > 0) & (np.abs(gain) > rounding)
    has_effect[:-1] &= (on_rows[:-1] != on_rows[1:]) | (rows.cell[:-1] != rows.cell[1:])
    return np.where(has_effect, gain / rows.at_risk, 0.0)


def with_pseudo_events(
    points: LikelihoodRows,
    tables: Tables,
    payoffs: EstimandValues,
    estimates: Array,
    columns: Array,
    weight: Array,
    notes: Notes,
) -> LikelihoodRows:
    """Add two subjects of its `weight`, unless that is 0, to each cell: one to raise a mean, and one to lower it.

    Each has the event where that moves the mean most. If no event can move it one way, the subject is put at the
    latest time at which g is most extreme. So a restricted mean gains an event and a subject who outlives the horizon.
    The mean of a complete sample gains its least value and its greatest, as it does in `value_points`.
    Several means, which are `columns` of the (cells, e) `estimates`, share the weight.
    """
    cells = tables.cells
    wanted = np.flatnonzero(weight)
    varies = ~constant(points, points.by_cell(len(cells)))[:, columns].any(axis=1)
    parts = np.unique(payoffs.column_parts[columns])
    earliest = corrections.earliest_pseudo_event(tables, np.asarray(varies))
    rows, following = _candidates(points, tables, wanted, earliest, payoffs.horizons[:, parts])
    by_wanted = Segments(rows.by_cell(len(cells)).sizes[wanted])
    picks = []
    for j in columns:
        own = payoffs.probe(rows, payoffs.column_causes[j])
        value = own.g[:, j] if own.denominator is None else own.g[:, j] / own.denominator[:, j]
        effect = _effect_of_an_event(points, own, following, j, estimates[:, j])
        is_complete = payoffs.is_complete[wanted, payoffs.column_parts[j]]
        if is_complete.any():
            value = value.copy()
            value[by_wanted.starts[is_complete]] = np.nan
        for sign in (1, -1):
            has_effect = (by_wanted.max(sign * effect) > 0) & ~is_complete
            ranking = sign * np.where(by_wanted.spread(has_effect), effect, value)
            picks.append(_last_greatest(ranking, by_wanted))
    places = np.concatenate(picks)
    causes = payoffs.column_causes[columns].repeat(2 * len(wanted))
    order = np.lexsort([causes, places])
    places, causes = places[order], causes[order]

    added = payoffs.probe(replace(rows.take(places), cause=causes), causes)
    at = np.maximum.accumulate(following[places])  # They are out of order only in a problem that has been refused.
    subjects = np.zeros(len(points.time) + len(at))
    subjects[at + np.arange(len(at))] = weight[added.cell] / len(columns)
    points = _with_subjects(points.inserted(at, added), subjects, len(cells)).with_columns(columns)
    for i in true_indices(constant(points, points.by_cell(len(cells))).any(axis=1) & (weight > 0)):
        notes.refuse(cells.dataset[i], nothing_to_estimate(cells.location_of(i)))
    return points


def with_pseudo_values(points: LikelihoodRows, columns: Array, weight: float) -> LikelihoodRows:
    """Add the subjects to one sample in which each row has its own values. They join the most extreme points."""
    one_cell = Segments.one(len(points.time))
    places = np.concatenate([_last_greatest(sign * points.g[:, j], one_cell) for j in columns for sign in (1, -1)])
    subjects = np.bincount(places, minlength=len(points.time)) * weight / len(columns)
    return _with_subjects(points, subjects, 1).with_columns(columns)
