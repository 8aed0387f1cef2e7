"""The unseen event. Where no event moves an estimand, a row with no events goes where one is hardest to rule out.

Such a row leaves the estimate as it is, and lets the interval reach away from it.
"""

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after, distinct_within, just_past
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments
from elsurv._types import Array

_SAME_GAIN = 1e-14
ALLOWED_FOR = "The interval allows for unseen ones, at the time where they are hardest to rule out."


def candidate_times(tables: Tables, wanted: Array, horizons: Array, pooled: bool = False) -> LikelihoodRows:
    """Return a row with no events at, and just past, each change in the risk sets of the `wanted` cells.

    `horizons` is (c, h), with NaN for none. With `pooled`, the other groups' changes in the stratum count too.
    """
    cell = source = wanted
    if pooled:
        sources = tables.cells.cell_of_stratum[:, tables.cells.dataset_stratum[wanted]].T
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
    return LikelihoodRows.empty_at(tables, owner[order[is_first]], time[order[is_first]])


def most_influential(gain: Array, segments: Segments) -> Array:
    """Pick in each segment the candidates that move θ up and down most for their cost, and the last among equals."""
    picks = []
    for signed in (gain, -gain):
        is_best = (signed > 0) & (signed >= segments.spread(segments.max(signed)) * (1 - _SAME_GAIN))
        picks.append(segments.last(is_best))
    places = np.sort(np.concatenate(picks))
    return places[places >= 0]
