"""Rows that are added to a hazard integral when events are few. See "Pseudo-events" in docs/methods.md.

The likelihood lets the hazard jump only at the rows that it is given. One more event at a time with R at risk would
move the integral by g / R, so both kinds of added row go where g / R is greatest, and where it is least.

- A row for an *unseen event* has no events. It leaves the estimate as it is, and lets the interval reach away from it.
- A row for a *pseudo-event* has a fraction of an event. That is the small-sample correction.

An arm is one group of one data set, over all its strata. There are e estimands. The pseudo-events of a rank test must
leave its statistic as it is, and are made in `scores`.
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
    candidates_in: Callable[[Array], LikelihoodRows], lacks_events: Array, cells: Cells, notes: Notes
) -> LikelihoodRows:
    """Return rows for unseen events, wherever the (arms, e) mask says that an arm has no event in an estimand's range.

    Such an arm still has an uncertain hazard. We allow it one jump in each direction, at the time where a jump changes
    θ most for a given loss of likelihood. `candidates_in` returns the possible times in some cells.
    """
    rows = candidates_in(np.flatnonzero(lacks_events[cells.arm].any(axis=1)))
    arm = cells.arm[rows.cell]
    by_arm = Segments.from_labels(arm, len(lacks_events))
    effects = rows.g * lacks_events[arm] / rows.at_risk[:, None]
    best = np.unique(np.concatenate([most_influential(effect, by_arm) for effect in effects.T]))
    for dataset, group in zip(*np.divmod(np.unique(arm[best]), cells.n_groups), strict=True):
        cause = f"There are no events{cells.location(group)} in the range of the estimand. {ALLOWED_FOR}"
        notes.warn(dataset, FewEventsWarning, cause)
    return rows.take(best)


def pseudo_event_rows(
    tables: Tables,
    small_cells: Array,
    estimands: Sequence[Any],
    candidates_in: Callable[[Array], LikelihoodRows],
    has_events: Array,
    fraction: float,
    binomial: bool,
) -> list[LikelihoodRows]:
    """Return, for each estimand, rows that give every arm a `fraction` of an event where that moves it most each way.

    An estimand's rows have g = 0 in the other estimands' columns, so that its interval does not depend on which others
    are fitted beside it.

    Parameters
    ----------
    small_cells : array
        The cells whose arms get pseudo-events.
    estimands : sequence
        The estimand behind each of the e columns of g.
    candidates_in : function
        Returns the possible times in some cells.
    has_events : (arms, e) array
        Whether each arm has an event in each estimand's range.
    """
    cells = tables.cells
    candidates = None
    added = []
    for j, estimand in enumerate(estimands):
        if isinstance(estimand, cumulative_hazard):
            # The pseudo-event goes at the horizon, in the stratum with the fewest still at risk there. The Nelson–Aalen
            # curve puts it there too. A Poisson row has at least one subject at risk.
            horizon = np.full(len(small_cells), estimand.horizon)
            survivors = tables.survivors_past(small_cells, horizon)
            by_arm = Segments.from_labels(cells.arm[small_cells], cells.by_arm.count)
            fewest = by_arm.argmin(np.where(survivors > 0, survivors, np.inf))
            at_risk = np.maximum(survivors, 0.0 if binomial else 1.0)
            g = np.ones((len(small_cells), 1))
            rows = LikelihoodRows(small_cells, horizon, np.zeros_like(horizon), at_risk, g).take(fewest[fewest >= 0])
        else:
            candidates = candidates or candidates_in(small_cells)
            by_arm = Segments.from_labels(cells.arm[candidates.cell], cells.by_arm.count)
            earliest = corrections.earliest_pseudo_event(tables, has_events[cells.arm, j])
            is_observed = candidates.time >= earliest[candidates.cell]
            rows = candidates.take(most_influential(is_observed * candidates.g[:, j] / candidates.at_risk, by_arm))
        only_column_j = np.eye(len(estimands))[j]
        added.append(replace(rows, events=np.full(len(rows.time), fraction), g=rows.g * only_column_j))
    return added
