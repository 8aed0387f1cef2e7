"""The unseen event. Where no event moves an estimand, a row with no events goes where one is hardest to rule out.

Such a row leaves the estimate as it is, and lets the interval reach away from it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from elsurv._data.tables import Cells, Tables
from elsurv._data.times import TOLERANCE, after, before, distinct_within, just_past
from elsurv._errors import FewEventsWarning, NotEstimableError
from elsurv._models.means.payoffs import Payoffs, constant, excess
from elsurv._models.notes import Notes
from elsurv._models.rows import Rows
from elsurv._segments import Segments, Sorted, marked
from elsurv._types import Array

_SAME_GAIN = 1e-14
_SAME_PAYOFF = 10 * TOLERANCE  # A time just past another does not count as having another payoff.
_ALLOWED_FOR = "The interval allows for unseen ones, at the time where they are hardest to rule out."


def candidates(tables: Tables, wanted: Array, horizons: Array, pooled: bool = False) -> Rows:
    """Return a row with no events at, and just past, each change in the risk sets of the `wanted` cells.

    `horizons` is (c, h), with NaN for none. With `pooled`, the other groups' changes in the stratum count too.
    """
    cell = source = wanted
    if pooled:
        sources = tables.cells.in_layer[:, tables.cells.layer[wanted]].T
        cell, source = wanted[(sources >= 0).nonzero()[0]], sources[sources >= 0]
    owners = [cell, cell.repeat(horizons.shape[1])]
    times = [tables.origin[source], horizons[cell].ravel()]
    for changes in [tables.times] if tables.entries is None else [tables.times, tables.entries.time]:
        places, segments = changes.segments.take(source)
        owners.append(segments.spread(cell))
        times.append(changes.values[places])
    owner, time = np.concatenate(owners), np.concatenate(times)

    is_change = np.isfinite(time)
    if tables.entries is None and tables.landmark is None:  # Then nothing changes at 0, unless some leave there.
        is_change &= (time != 0) | (tables.time[tables.rows.starts[owner]] <= 0)
    owner = np.concatenate([owner, owner[is_change]])
    time = np.concatenate([time, just_past(time[is_change])])
    is_observed = time >= tables.origin[owner] if tables.landmark is None else time > after(tables.landmark)
    owner, time = owner[is_observed], time[is_observed]
    order, is_first = distinct_within(owner, time)
    return Rows.empty_at(tables, owner[order[is_first]], time[order[is_first]])


def most_influential(gain: Array, segments: Segments) -> Array:
    """Pick in each segment the candidates that move θ up and down most for their cost, and the last among equals."""
    picks = []
    for signed in (gain, -gain):
        is_best = (signed > 0) & (signed >= segments.spread(segments.max(signed)) * (1 - _SAME_GAIN))
        picks.append(segments.last(is_best))
    places = np.sort(np.concatenate(picks))
    return places[places >= 0]


def hazard_rows(candidates_in: Callable[[Array], Rows], is_idle: Array, cells: Cells, notes: Notes) -> Rows:
    """Return the rows to add for the (arms, e) estimands that are idle. `candidates_in` gives those of some cells."""
    rows = candidates_in(np.flatnonzero(is_idle[cells.arm].any(axis=1)))
    arm = cells.arm[rows.cell]
    by_arm = Segments.of(arm, len(is_idle))
    gains = rows.g * is_idle[arm] / rows.at_risk[:, None]
    picks = np.unique(np.concatenate([most_influential(gain, by_arm) for gain in gains.T]))
    for problem, group in zip(*np.divmod(np.unique(arm[picks]), cells.groups), strict=True):
        cause = f"There are no events{cells.where_in(group)} in the range of the estimand. {_ALLOWED_FOR}"
        notes.warn(problem, FewEventsWarning, cause)
    return rows.take(picks)


def nothing_to_estimate(where: str) -> NotEstimableError:
    return NotEstimableError(
        f"The estimand takes one value at every time that the data{where} cover, so there is nothing to estimate.",
        "Check its times against those of the data.",
    )


def cheapest(points: Rows, rows: Rows, cost: Array, payoffs: Payoffs, notes: Notes) -> tuple[Array, Rows]:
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
        for cell in marked(is_constant[:, j] & ~by_cell.any(is_usable)):
            notes.refuse(cells.problem[cell], nothing_to_estimate(cells.where(cell)))
        chosen = most_influential(np.where(is_usable, gain[:, j] / cost, 0), by_cell)
        picks.append([chosen, np.full(len(chosen), cause)])
    places, causes = np.unique(np.hstack(picks), axis=1)
    for cell in np.unique(rows.cell[places]).tolist():
        lack = f"The estimand does not vary{cells.where(cell)}: there are no events, or no survivors, in its range."
        notes.warn(cells.problem[cell], FewEventsWarning, f"{lack} {_ALLOWED_FOR}")
    return places, payoffs.probe(replace(rows.take(places), cause=causes), causes)


def mean_points(points: Rows, tables: Tables, payoffs: Payoffs, notes: Notes) -> Rows:
    """Add a point wherever a mean is constant on a cell's points. Mass there costs R / S subjects."""
    by_cell = points.by_cell(len(tables.cells))
    wanted = np.flatnonzero(constant(points, by_cell).any(axis=1))
    if not len(wanted):
        return points
    rows = candidates(tables, wanted, payoffs.horizons)
    survival = tables.rows.lagged(tables.rows.running(np.multiply, 1 - tables.events / tables.at_risk), 1.0)
    last = tables.rows.ends[rows.cell]
    next_row = tables.times.search(rows.cell, before(rows.time))
    # Where follow-up ends with no survivors, an unseen one would be one of those who died last.
    is_survivor = (next_row > last) & ~tables.ends_censored[rows.cell]
    cost = np.where(is_survivor, tables.at_risk[last], rows.at_risk) / survival[np.minimum(next_row, last)]
    _, added = cheapest(points, rows, cost, payoffs, notes)
    return points.inserted(Sorted(points.time, by_cell).search(added.cell, before(added.time)), added)
