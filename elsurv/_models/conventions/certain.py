"""The jump of 1, at a time when everybody at risk has the event. A hazard holds it fixed, and a mean stops there."""

from dataclasses import replace

import numpy as np

from elsurv._data.tables import Cells, Tables
from elsurv._errors import FewEventsWarning, NotEstimableError, UnobservedTimeWarning
from elsurv._models.conventions.follow_up import certain_jump
from elsurv._models.notes import Notes
from elsurv._models.rows import Rows
from elsurv._segments import Segments
from elsurv._types import Array


def unmoved(rows: Rows, cells: Cells) -> Array:
    """Mark, as (arms, e), the estimands that are 0 in all of an arm's rows."""
    return ~rows.by_cell(len(cells)).merged(cells.by_arm).any(rows.g != 0)


def held_fixed(rows: Rows, tables: Tables, notes: Notes) -> tuple[Rows, Rows | None]:
    """Take the jumps of 1 out of the tilt, as the papers do, unless nothing else in their arm can be tilted.

    Return the rows with g at 0 wherever a jump is held, and the held rows with their g, if there are any.
    """
    certain = (rows.events == rows.at_risk).nonzero()[0]
    if not len(certain) or not rows.g[certain].any():
        return rows, None
    cells = tables.cells
    held = rows.take(certain)
    arm = cells.arm[held.cell]
    rows = replace(rows, g=rows.g.copy())
    rows.g[certain] = 0
    is_alone = unmoved(rows, cells)[arm] & (held.g != 0)
    rows.g[certain] = np.where(is_alone, held.g, 0)

    for problem, group in zip(*np.divmod(np.unique(arm[is_alone.any(axis=1)]), cells.groups), strict=True):
        cause = f"There are no survivors{cells.where_in(group)} at the only event time that the estimand covers."
        notes.warn(problem, FewEventsWarning, cause)
    is_early = (held.time < tables.end[held.cell]) & held.g.any(axis=1)
    latest = Segments.of(arm[is_early], cells.by_arm.count).max(held.time[is_early])
    for early in np.unique(arm[is_early]).tolist():
        problem, group = divmod(early, cells.groups)
        words = certain_jump(latest[early], cells.where_in(group), "that jump of 1 is taken as known")
        notes.warn(problem, UnobservedTimeWarning, *words)
    return rows, replace(held, g=np.where(is_alone, 0, held.g))


def refuse_mass_beyond(points: Rows, cells: Cells, notes: Notes) -> None:
    """Refuse a mean that depends on those who entered after a jump of 1, since the estimate leaves them no mass."""
    certain = (points.events[:-1] >= points.at_risk[:-1]).nonzero()[0]
    certain = certain[(points.cell[certain] == points.cell[certain + 1]) & (points.at_risk[certain + 1] > 0)]
    for cell, time in dict(zip(points.cell[certain].tolist(), points.time[certain], strict=True)).items():
        words = certain_jump(time, cells.where(cell), "nothing after it can be estimated")
        notes.refuse(int(cells.problem[cell]), NotEstimableError(*words))
