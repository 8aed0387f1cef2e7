"""The small-sample form: a fraction of an event, where one would matter most. See "Small samples" in docs/methods.md.

A cell is one group within one stratum, and an arm is one group over all its strata. A point is a time at which the
estimated distribution has mass. A rank test's pseudo-events must leave the sums of its scores as they are, and are in
`hazard.scores`.

The unseen event. Where no event moves an estimand, a row with no events goes where one is hardest to rule out.

Such a row leaves the estimate as it is, and lets the interval reach away from it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data.tables import Cells, Tables
from elsurv._errors import FewEventsWarning
from elsurv._inference import corrections
from elsurv._inference.batch import Notes
from elsurv._inference.rows import LikelihoodRows
from elsurv._inference.unseen_events import ALLOWED_FOR, most_influential
from elsurv._segments import Segments
from elsurv._types import Array
from elsurv.estimands import cumulative_hazard


def unseen_event_rows(
    candidates_in: Callable[[Array], LikelihoodRows], is_idle: Array, cells: Cells, notes: Notes
) -> LikelihoodRows:
    """Return the rows to add for the (arms, e) estimands that are idle. `candidates_in` gives those of some cells."""
    rows = candidates_in(np.flatnonzero(is_idle[cells.arm].any(axis=1)))
    arm = cells.arm[rows.cell]
    by_arm = Segments.of(arm, len(is_idle))
    gains = rows.g * is_idle[arm] / rows.at_risk[:, None]
    picks = np.unique(np.concatenate([most_influential(gain, by_arm) for gain in gains.T]))
    for dataset, group in zip(*np.divmod(np.unique(arm[picks]), cells.groups), strict=True):
        cause = f"There are no events{cells.location(group)} in the range of the estimand. {ALLOWED_FOR}"
        notes.warn(dataset, FewEventsWarning, cause)
    return rows.take(picks)


def pseudo_event_rows(
    tables: Tables,
    wanted: Array,
    parts: Sequence[Any],
    candidates_in: Callable[[Array], LikelihoodRows],
    has_events: Array,
    events: float,
    binomial: bool,
) -> list[LikelihoodRows]:
    """Give the arms of the `wanted` cells, for each estimand alone, `events` where they would move it most each way.

    For a cumulative hazard that is at its horizon, among those still at risk, and a Poisson row counts at least one.
    For any other g it is among the rows from `candidates_in`. `parts` has the estimand behind each column of g, and
    `has_events` is (arms, e).
    """
    cells = tables.cells
    candidates = None
    found = []
    for j, (unit, part) in enumerate(zip(np.eye(len(parts)), parts, strict=True)):
        if isinstance(part, cumulative_hazard):
            time = np.full(len(wanted), part.horizon)
            outliving = tables.outliving(wanted, time)
            least = Segments.of(cells.arm[wanted], cells.by_arm.count).argmin(np.where(outliving, outliving, np.inf))
            at_risk = np.maximum(outliving, 0.0 if binomial else 1.0)
            rows = LikelihoodRows(wanted, time, time, at_risk, np.ones((len(wanted), 1))).take(least[least >= 0])
        else:
            candidates = candidates or candidates_in(wanted)
            by_arm = Segments.of(cells.arm[candidates.cell], cells.by_arm.count)
            earliest = corrections.earliest_pseudo_event(tables, has_events[cells.arm, j])
            is_observed = candidates.time >= earliest[candidates.cell]
            rows = candidates.take(most_influential(is_observed * candidates.g[:, j] / candidates.at_risk, by_arm))
        found.append(replace(rows, events=np.full(len(rows.time), events), g=rows.g * unit))
    return found
