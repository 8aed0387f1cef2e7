"""Where to allow for an event that was not observed.

An empirical likelihood puts mass only on the observed events. If none of those bears on an estimand, its interval would
have no width, although the estimate is far from certain. So the hazard and mean families add a row with no events, at
the time when an event would move θ most for a given loss of likelihood. Such a row leaves the estimate as it is, and
lets the interval reach away from it. Pseudo-events are placed by the same search.
"""

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after, distinct_within, just_past
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments
from elsurv._types import Array

_SAME_GAIN = 1e-14  # Gains that differ by less than this fraction are equal.
ALLOWED_FOR = "The interval allows for unseen ones, at the time where they are hardest to rule out."


def candidate_times(tables: Tables, cells: Array, horizons: Array, pooled: bool = False) -> LikelihoodRows:
    """Return rows with no events at the times where an added event could matter most, in some `cells`.

    A risk set is constant between its changes, so the candidates are the origin, each exit, entry and horizon, and a
    time just past each of those. `horizons` has a row for every cell of the tables, with NaN for none. With `pooled`,
    the other groups' changes in the stratum count too, since a rank weight depends on them.
    """
    # Each `cell` takes candidates from the times of a `source` cell.
    cell = source = cells
    if pooled:
        sources = tables.cells.cell_of_stratum[:, tables.cells.dataset_stratum[cells]].T
        cell, source = cells[(sources >= 0).nonzero()[0]], sources[sources >= 0]
    owners = [cell, cell.repeat(horizons.shape[1])]
    times = [tables.origin[source], horizons[cell].ravel()]
    exits_and_entries = [tables.times] if tables.entries is None else [tables.times, tables.entries.time]
    for changes in exits_and_entries:
        indices, segments = changes.segments.take(source)
        owners.append(segments.spread(cell))
        times.append(changes.values[indices])
    owner, time = np.concatenate(owners), np.concatenate(times)

    is_change = np.isfinite(time)
    if tables.entries is None and tables.landmark is None:  # Then nothing changes at 0, unless some leave there.
        is_change &= (time != 0) | (tables.time[tables.rows.starts[owner]] <= 0)
    owner = np.concatenate([owner, owner[is_change]])
    time = np.concatenate([time, just_past(time[is_change])])
    is_observed = time >= tables.origin[owner] if tables.landmark is None else time > after(tables.landmark)
    owner, time = owner[is_observed], time[is_observed]
    order, is_first = distinct_within(owner, time)
    return LikelihoodRows.empty_at(tables, owner[order[is_first]], time[order[is_first]])


def most_influential(gain: Array, segments: Segments) -> Array:
    """Return the indices of each segment's greatest positive `gain` and its most negative one, if it has them.

    These are the candidates that move θ up and down most for their cost. Among equals, the last is taken.
    """
    picks = []
    for signed in (gain, -gain):
        is_best = (signed > 0) & (signed >= segments.spread(segments.max(signed)) * (1 - _SAME_GAIN))
        picks.append(segments.last(is_best))
    indices = np.sort(np.concatenate(picks))
    return indices[indices >= 0]
