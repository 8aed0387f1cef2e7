"""The risk sets of all the groups in a stratum together, on which the weights of rank tests depend.

Here `stratum` always numbers the strata of all the data sets in a batch, one after another, as
`Cells.dataset_stratum` does. There are k groups.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after, before, distinct_within
from elsurv._segments import Segments, SortedSegments
from elsurv._types import Array
from elsurv.estimands import RankWeight


def at_risk_by_group(tables: Tables, stratum: Array, time: Array) -> Array:
    """Return the (k, T) numbers at risk in each group, at T times that each have a `stratum`."""
    cell_of_stratum = tables.cells.cell_of_stratum
    at_risk = np.empty((len(cell_of_stratum), len(time)))
    for group, cells in enumerate(cell_of_stratum):
        cell = int(cells[0]) if len(cells) == 1 else cells[stratum]
        # A cell of −1 means that the group has no subjects in the stratum.
        at_risk[group] = tables.at_risk_at(cell, time) * (cell >= 0)
    return at_risk


class PooledEventTimes:
    """The T distinct times at which any group of a stratum has an event, in order of stratum and then of time.

    Attributes
    ----------
    time, stratum : (T,) arrays
    events, at_risk : (k, T) arrays
        Each group's number of events, and number at risk.
    by_stratum, by_dataset : Segments
        Which of the times belong to each stratum, and to each data set.
    sorted : SortedSegments
        The times, ready to be searched within a stratum.
    """

    def __init__(self, tables: Tables) -> None:
        cells = tables.cells
        event_rows = (tables.events > 0).nonzero()[0]
        cell = tables.rows.among(event_rows).labels
        order, is_new_time = distinct_within(cells.dataset_stratum[cell], tables.time[event_rows])
        event_rows, cell = event_rows[order], cell[order]
        self.time = tables.time[event_rows[is_new_time]]
        self.stratum = cells.dataset_stratum[cell[is_new_time]]
        self.by_stratum = Segments.from_labels(self.stratum, cells.cell_of_stratum.shape[1])
        self.by_dataset = Segments.from_labels(cells.dataset[cell[is_new_time]], cells.n_datasets)
        self.sorted = SortedSegments(self.time, self.by_stratum)
        self.at_risk = at_risk_by_group(tables, self.stratum, self.time)
        flat_index = cells.group[cell] * len(self.time) + is_new_time.cumsum() - 1
        self.events = np.bincount(flat_index, tables.events[event_rows], self.at_risk.size).reshape(self.at_risk.shape)

    @functools.cached_property
    def _kaplan_meier(self) -> Array:
        """(T + 1,) A leading 1, and then the pooled Kaplan–Meier curve of each stratum just after each time."""
        hazard = np.minimum(self.events.sum(axis=0) / self.at_risk.sum(axis=0), 1.0)
        return np.append(1.0, self.by_stratum.running(np.multiply, 1 - hazard))

    def survival_before(self, stratum: Array, index: Array) -> Array:
        """Return the pooled Kaplan–Meier curve of each `stratum` just before the event time that has this `index`."""
        return np.where(index > self.by_stratum.starts[stratum], self._kaplan_meier[index], 1.0)


@dataclass(frozen=True)
class PooledRiskSets:
    """The pooled sample at any T times, as a rank weight sees it. This implements `estimands.PooledSample`."""

    stratum: Array
    time: Array
    at_risk: Array
    """(T,) The number at risk in all the groups together."""
    event_times: Callable[[], PooledEventTimes]
    """This is called only if a weight needs the pooled Kaplan–Meier curve, which the log-rank weight does not."""

    @functools.cached_property
    def survival(self) -> Array:
        """(T,) The pooled Kaplan–Meier curve just before each time."""
        event_times = self.event_times()
        if self.time is event_times.time:
            index = np.arange(len(self.time))
        else:
            index = event_times.sorted.search(self.stratum, before(self.time))
        return event_times.survival_before(self.stratum, index)

    def survival_at(self, t: float) -> Array:
        """Return, for each of the T times, the pooled Kaplan–Meier curve of its stratum at the fixed time `t`."""
        event_times = self.event_times()
        strata = np.arange(event_times.by_stratum.count)
        next_index = event_times.sorted.search(strata, np.full(len(strata), after(t)), "right")
        return np.asarray(event_times.survival_before(strata, next_index)[self.stratum])

    def weights(self, rank_weights: Sequence[RankWeight]) -> Array:
        """Return the (T, e) values w(t) of e rank weights."""
        weights = np.empty((len(self.time), len(rank_weights)))
        for j, rank_weight in enumerate(rank_weights):
            weights[:, j] = rank_weight.weight(self)
        return weights
