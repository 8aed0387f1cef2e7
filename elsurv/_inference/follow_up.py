"""The rules for the stretches of time about which the data say little or nothing. See docs/conventions.md.

- With delayed entry there may be gaps in which nobody is at risk, or early events among very few. These bring warnings.
- If follow-up ends with subjects still event-free, nothing later can be estimated.
- If everybody at risk has the event at one time, the hazard has a jump of 1 there, and the curve falls to 0.

An estimand's range of time runs from `start` to `stop`, which have a value for each cell. A start of −∞ stands for the
first entry, and a stop of −∞ leaves the cell out. An arm is one group of one data set, over all its strata.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data.tables import Cells, Tables
from elsurv._data.times import after, before
from elsurv._errors import FewEventsWarning, NotEstimableError, UnobservedTimeWarning
from elsurv._inference import estimand
from elsurv._inference.batch import Notes
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

CellWarning = tuple[int, str, str]
"""A warning about one cell: its index, the cause and the remedy."""

_FEW_AT_RISK = 4.0  # An event among this many at risk, or fewer, moves a curve by a quarter or more.
_LATER_GROWTH = 4.0  # That is worth a warning if the risk set later grows to this many times the size,
_ENOUGH_AT_RISK = 10.0  # and the landmark that it names is where this many are at risk.
_LATE_START = 0.1  # A first entry this far into an estimand's range leaves the start of that range unobserved.
_CANCELLATION_ERROR = 1e-9  # Sums of fractional weights cancel only to this fraction of their size.
_POINTS_IN_GAP = np.array(
    [[0.99, 0.5, 0.01], [0.01, 0.5, 0.99]]
)  # Where an estimand is tried between the ends of a gap.


def _gaps(tables: Tables, start: Array, stop: Array) -> tuple[Array, Array]:
    """Find the gaps within the range in which nobody is at risk. Return the cell of each, and its (start, end).

    A gap opens when the risk set empties, and closes at the next entry. A late first entry makes one too.
    """
    assert tables.entries is not None
    is_emptied = tables.at_risk <= -np.diff(tables.not_exited, append=0) * (1 + _CANCELLATION_ERROR)
    is_emptied[tables.rows.ends] = False
    cell = tables.rows.labels[is_emptied]
    begins = tables.time[is_emptied]
    is_gap = tables.at_risk_after(cell, begins) == 0
    cell, begins = cell[is_gap], begins[is_gap]
    entries = tables.entries.time
    gaps = np.column_stack([begins, entries.values[entries.search(cell, before(begins))]])

    start = start if tables.landmark is None else np.maximum(start, tables.landmark)
    late = np.flatnonzero(tables.origin - start > _LATE_START * (stop - start))
    at = cell.searchsorted(late)
    cell = np.insert(cell, at, late)
    gaps = np.insert(gaps, at, np.column_stack([start[late], tables.origin[late]]), axis=0)
    is_in_range = (gaps[:, 1] > after(start[cell])) & (gaps[:, 0] < before(stop[cell]))
    return cell[is_in_range], gaps[is_in_range]


def _gap_warnings(
    tables: Tables, start: Array, stop: Array, g: Callable[[Array], Array] | None
) -> Iterator[CellWarning]:
    """Yield a warning for each cell that has a gap in which the estimand's function `g` is not 0."""
    cell, gaps = _gaps(tables, start, stop)
    if g is not None and len(cell):
        inside = np.minimum(gaps, stop[cell, None]) @ _POINTS_IN_GAP
        is_spanned = g(inside.ravel()).reshape(len(cell), -1).any(axis=1)
        cell, gaps = cell[is_spanned], gaps[is_spanned]
    by_cell = Segments.from_labels(cell, len(tables.cells))
    for i in true_indices(by_cell.sizes):
        cell_gaps = gaps[by_cell.slice(i)]
        opens, closes = cell_gaps[0]
        more = f", and in {len(cell_gaps) - 1} later stretch(es)" if len(cell_gaps) > 1 else ""
        yield (
            i,
            f"Nobody is at risk{tables.cells.location_of(i)} from {opens:.12g} to {closes:.12g}{more}, "
            "and the result assumes that no event could happen then.",
            f"To start after that, pass landmark={cell_gaps[-1, 1]:.12g}.",
        )


def _thin_start_warnings(tables: Tables, start: Array, stop: Array) -> Iterator[CellWarning]:
    """Yield a warning for each cell with an event among very few at risk, before most subjects had entered."""
    rows, time, at_risk = tables.rows, tables.time, tables.at_risk
    peak = rows.spread(rows.argmin(-at_risk))
    is_early_event = (tables.events > 0) & (np.arange(len(time)) < peak)
    is_thin = (
        is_early_event
        & (tables.events < at_risk)
        & (at_risk <= _FEW_AT_RISK)
        & (_LATER_GROWTH * at_risk <= at_risk[peak])
    )
    is_thin &= (time > rows.spread(np.where(start == 0, -np.inf, start))) & (time <= rows.spread(after(stop)))
    first = rows.first(is_thin)
    last = rows.last(is_early_event & (at_risk < np.minimum(_ENOUGH_AT_RISK, at_risk[peak] / 2)))
    for i in true_indices(first >= 0):
        yield (
            i,
            f"An event{tables.cells.location_of(i)} at {time[first[i]]:.12g} falls among only {at_risk[first[i]]:.3g} "
            "at risk, before most subjects have entered, and sets the level of all that follows.",
            f"To start later, pass landmark={time[last[i]]:.12g}.",
        )


def unit_jump_message(time: float, where: str, consequence: str) -> tuple[str, str]:
    """Return the cause and the remedy for a jump of 1 that comes before the end of follow-up."""
    return (
        f"Everybody at risk{where} has the event at {time:.12g}, before others have entered, so {consequence}.",
        f"To start after it, pass landmark={time:.12g}.",
    )


def _unit_jump_warnings(tables: Tables, stop: Array, consequence: str) -> Iterator[CellWarning]:
    """Yield a warning for each cell that has a jump of 1 in its range, before the end of its follow-up."""
    is_unit_jump = (tables.events == tables.at_risk) & (tables.time <= tables.rows.spread(stop))
    is_unit_jump[tables.rows.ends] = False
    last = tables.rows.last(is_unit_jump)
    for i in true_indices(last >= 0):
        yield i, *unit_jump_message(tables.time[last[i]], tables.cells.location_of(i), consequence)


def check_delayed_entry(
    tables: Tables,
    start: Array | float,
    stop: Array | float,
    notes: Notes,
    g: Callable[[Array], Array] | None = None,
    after_unit_jump: str | None = None,
) -> None:
    """Warn of gaps and thin risk sets. A gap in which `g` is 0 does not count.

    `after_unit_jump` says what follows from a jump of 1 before others have entered, if that is to be warned of.
    """
    if tables.entries is None:
        return
    starts = np.full(len(tables.cells), start)
    stops = np.full(len(tables.cells), stop)
    findings = [] if after_unit_jump is None else list(_unit_jump_warnings(tables, stops, after_unit_jump))
    findings += [*_gap_warnings(tables, starts, stops, g), *_thin_start_warnings(tables, starts, stops)]
    for cell, cause, remedy in sorted(findings, key=lambda finding: finding[0]):
        notes.warn(tables.cells.dataset[cell], UnobservedTimeWarning, cause, remedy)


def last_as_event(tables: Tables) -> Tables:
    """Take everybody who is at risk at a cell's last time to have the event there."""
    is_last = np.zeros(len(tables.time), dtype=bool)
    is_last[tables.rows.ends] = True
    sample = tables.sample
    if sample is not None and tables.exit_row is not None:
        sample = replace(sample, cause=sample.event | is_last[tables.exit_row])
    return replace(tables, events=np.where(is_last, tables.at_risk, tables.events), sample=sample)


def with_censored_ends(rows: LikelihoodRows, tables: Tables) -> LikelihoodRows:
    """Give each cell that ends with subjects still event-free a last row, which holds them and has no cause."""
    cell = tables.ends_censored.nonzero()[0]
    last = tables.rows.ends[cell]
    survivors = tables.at_risk[last] - tables.events[last]
    ends = LikelihoodRows(cell, tables.time[last], survivors, survivors, cause=np.zeros(len(cell), dtype=int))
    return rows.inserted(rows.cell.searchsorted(cell, side="right"), ends)


def check_cell_horizons(
    tables: Tables, horizons: Array, estimands_of: Callable[[int], Sequence[Any]], notes: Notes
) -> None:
    """Refuse a data set if a horizon is past a censored end of follow-up, or is not past the landmark.

    `horizons` is (cells, e). `estimands_of` returns a cell's estimands for the message, which names the cell that ends
    first.
    """
    end = np.where(tables.ends_censored, tables.end, np.inf)
    is_invalid = horizons > end[:, None]
    if tables.landmark is not None:
        is_invalid |= horizons <= after(tables.landmark)
    for cell in sorted(true_indices(is_invalid), key=end.__getitem__):
        arguments = estimands_of(cell), float(end[cell]), tables.cells.location_of(cell), tables.landmark
        notes.attempt(tables.cells.dataset[cell], estimand.check_horizons, *arguments)


def is_zero_in_arm(rows: LikelihoodRows, cells: Cells) -> Array:
    """Return the (arms, e) mask of the estimands whose g is 0 in all of an arm's rows."""
    return ~rows.by_cell(len(cells)).merged(cells.by_arm).any(rows.g != 0)


def hold_unit_jumps(rows: LikelihoodRows, tables: Tables, notes: Notes) -> tuple[LikelihoodRows, LikelihoodRows | None]:
    """Keep each jump of 1 fixed at its estimate, as the published method does (Pan and Zhou 2002).

    A jump is left free if it is the only one in its arm that bears on an estimand, as θ could otherwise not move at
    all. Return the rows with g set to 0 wherever a jump is held, and the held rows with their g, or None if there are
    none.
    """
    unit_jumps = (rows.events == rows.at_risk).nonzero()[0]
    if not len(unit_jumps) or not rows.g[unit_jumps].any():
        return rows, None
    cells = tables.cells
    held = rows.take(unit_jumps)
    arm = cells.arm[held.cell]
    rows = replace(rows, g=rows.g.copy())
    rows.g[unit_jumps] = 0
    is_alone = is_zero_in_arm(rows, cells)[arm] & (held.g != 0)
    rows.g[unit_jumps] = np.where(is_alone, held.g, 0)

    for dataset, group in zip(*np.divmod(np.unique(arm[is_alone.any(axis=1)]), cells.n_groups), strict=True):
        cause = f"There are no survivors{cells.location(group)} at the only event time that the estimand covers."
        notes.warn(dataset, FewEventsWarning, cause)
    is_early = (held.time < tables.end[held.cell]) & held.g.any(axis=1)
    latest = Segments.from_labels(arm[is_early], cells.by_arm.count).max(held.time[is_early])
    for early in np.unique(arm[is_early]).tolist():
        dataset, group = divmod(early, cells.n_groups)
        message = unit_jump_message(latest[early], cells.location(group), "that jump of 1 is taken as known")
        notes.warn(dataset, UnobservedTimeWarning, *message)
    return rows, replace(held, g=np.where(is_alone, 0, held.g))


def refuse_mass_after_unit_jump(points: LikelihoodRows, cells: Cells, notes: Notes) -> None:
    """Refuse a mean that depends on those who entered after a jump of 1, since the estimate leaves them no mass."""
    unit_jumps = (points.events[:-1] >= points.at_risk[:-1]).nonzero()[0]
    unit_jumps = unit_jumps[
        (points.cell[unit_jumps] == points.cell[unit_jumps + 1]) & (points.at_risk[unit_jumps + 1] > 0)
    ]
    for cell, time in dict(zip(points.cell[unit_jumps].tolist(), points.time[unit_jumps], strict=True)).items():
        message = unit_jump_message(time, cells.location_of(cell), "nothing after it can be estimated")
        notes.refuse(int(cells.dataset[cell]), NotEstimableError(*message))
