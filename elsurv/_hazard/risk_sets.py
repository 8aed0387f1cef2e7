"""All the groups of a stratum together, as a rank weight sees them. A layer is one stratum of one problem."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after, before, distinct_within
from elsurv._segments import Segments, Sorted
from elsurv._types import Array
from elsurv.estimands import RankWeight


def at_risk_by_group(tables: Tables, layer: Array, time: Array) -> Array:
    """Return the (k, T) numbers at risk in each group, at T times in their layers."""
    cell_of_stratum = tables.cells.cell_of_stratum
    at_risk = np.empty((len(cell_of_stratum), len(time)))
    for counts, cells in zip(at_risk, cell_of_stratum, strict=True):
        cell = int(cells[0]) if len(cells) == 1 else cells[layer]
        counts[:] = tables.at_risk_at(cell, time) * (cell >= 0)
    return at_risk


class EventTimes:
    """The T distinct event times of all the layers, with the (k, T) `events` and `at_risk` of each group."""

    def __init__(self, tables: Tables) -> None:
        cells = tables.cells
        rows = (tables.events > 0).nonzero()[0]
        cell = tables.rows.among(rows).owner
        order, is_first = distinct_within(cells.dataset_stratum[cell], tables.time[rows])
        rows, cell = rows[order], cell[order]
        self.time = tables.time[rows[is_first]]
        self.layer = cells.dataset_stratum[cell[is_first]]
        self.by_layer = Segments.of(self.layer, cells.cell_of_stratum.shape[1])
        self.by_dataset = Segments.of(cells.dataset[cell[is_first]], cells.n_datasets)
        self.sorted = Sorted(self.time, self.by_layer)
        self.at_risk = at_risk_by_group(tables, self.layer, self.time)
        places = cells.group[cell] * len(self.time) + is_first.cumsum() - 1
        self.events = np.bincount(places, tables.events[rows], self.at_risk.size).reshape(self.at_risk.shape)

    @functools.cached_property
    def _curve(self) -> Array:
        hazard = np.minimum(self.events.sum(axis=0) / self.at_risk.sum(axis=0), 1.0)
        return np.append(1.0, self.by_layer.running(np.multiply, 1 - hazard))

    def survival_before(self, layer: Array, place: Array) -> Array:
        """Return the pooled Kaplan–Meier curve just before these places among the event times."""
        return np.where(place > self.by_layer.starts[layer], self._curve[place], 1.0)


@dataclass(frozen=True)
class Pooled:
    """The `PooledSample` at any times in their layers. `events` is called only if a weight needs the pooled curve."""

    layer: Array
    time: Array
    at_risk: Array
    events: Callable[[], EventTimes]

    @functools.cached_property
    def survival(self) -> Array:
        events = self.events()
        is_own = self.time is events.time
        place = np.arange(len(self.time)) if is_own else events.sorted.search(self.layer, before(self.time))
        return events.survival_before(self.layer, place)

    def survival_at(self, t: float) -> Array:
        events = self.events()
        layers = np.arange(events.by_layer.count)
        place = events.sorted.search(layers, np.full(len(layers), after(t)), "right")
        return np.asarray(events.survival_before(layers, place)[self.layer])

    def weights(self, parts: Sequence[RankWeight]) -> Array:
        """Return the (times, e) weights w."""
        weights = np.empty((len(self.time), len(parts)))
        for j, part in enumerate(parts):
            weights[:, j] = part.weight(self)
        return weights
