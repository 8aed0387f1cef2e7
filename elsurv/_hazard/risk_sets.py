"""The risk sets of all the groups in a stratum together, on which the weights of rank tests depend.

Here `stratum` always numbers the strata of all the data sets in a batch, one after another, as
`Cells.dataset_stratum` does. There are k groups.
"""

import functools
import math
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
        # Merge the rows of each stratum's groups in order of time. Tied rows then form a run.
        row_stratum = tables.rows.spread(cells.dataset_stratum)
        order, starts_run = distinct_within(row_stratum, tables.time)
        row_group = tables.rows.spread(cells.group.astype(np.min_scalar_type(cells.n_groups)))
        merged_group = row_group[order]
        positions = (tables.events[order] > 0).nonzero()[0]
        run_start = positions
        if not starts_run.all():
            run_start = np.maximum.accumulate(np.arange(len(order)) * starts_run)[positions]
        is_new_time = np.diff(run_start, prepend=-1) > 0  # It is true at the first of each run's rows with events.

        first_rows = order[positions[is_new_time]]
        self.time = tables.time[first_rows]
        self.stratum = row_stratum[first_rows]
        self.by_stratum = Segments.from_labels(self.stratum, cells.cell_of_stratum.shape[1])
        self.by_dataset = self.by_stratum.merged(Segments.from_labels(cells.dataset_of_stratum, cells.n_datasets))
        self.sorted = SortedSegments(self.time, self.by_stratum)
        shape = cells.n_groups, len(self.time)
        flat_index = merged_group[positions].astype(np.intp) * len(self.time) + is_new_time.cumsum() - 1
        self.events = np.bincount(flat_index, tables.events[order[positions]], math.prod(shape)).reshape(shape)

        # A group's rows keep their order in the merge. So a count of those before a time gives its next row, with no
        # search. That row is in a later stratum if nobody is left in this one.
        time_start = run_start[is_new_time]
        self.at_risk = np.empty(shape)
        for group, cell_of_stratum in enumerate(cells.cell_of_stratum):
            is_member = merged_group == group
            n_earlier = np.cumsum(is_member, dtype=np.int32)[time_start] - is_member[time_start]
            next_row = np.append((row_group == group).nonzero()[0], len(order))[n_earlier]
            stop = self.by_stratum.spread(np.where(cell_of_stratum >= 0, tables.rows.stops[cell_of_stratum], 0))
            at_risk = tables.not_exited.take(next_row, mode="clip") * (next_row < stop)
            if tables.entries is not None:
                at_risk = tables.minus_not_entered(at_risk, cell_of_stratum[self.stratum], before(self.time))
            self.at_risk[group] = at_risk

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
