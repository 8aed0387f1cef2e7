"""Rank tests, written as sums of scores.

Give each of the k groups a coefficient c, and let c̄(t) be the mean coefficient of those at risk at time t. With a rank
weight w(t), an event at t in group j has the score w(t) (cⱼ − c̄(t)). The sum of the events' scores is Σ cⱼ (Oⱼ − Eⱼ), a
contrast of the groups' weighted observed minus expected events. With two groups, c = (0, 1) and w = 1, it is the
log-rank statistic.

That sum is a hazard integral. Group j's hazard jumps by d / R at t, so its function g is the score times R. In this
form the Poisson likelihood can move every jump, even a jump of 1, and any number of groups can be compared.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._core.influence import row_influence
from elsurv._data import functions
from elsurv._data.tables import Tables
from elsurv._data.times import after, just_past
from elsurv._hazard.risk_sets import PooledEventTimes, PooledRiskSets, at_risk_by_group
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments
from elsurv._types import Array
from elsurv.estimands import RankWeight

_PSEUDO_EVENTS = 1 / 3  # For each degree of freedom: a sixth of an event on each side.
# The pseudo-events of a joint test have a row for every group at every event time. So that memory stays linear,
# neighbouring times are merged into one row if the table would pass both of these sizes.
_MOST_ROWS_PER_OBSERVED = 3
_MOST_NUMBERS_UNMERGED = 100_000


class RankScores:
    """The scores of a rank test at the T pooled event times of all the data sets.

    There are e `rank_weights`, and r contrasts with the (r, k) `coefficients`. Each pair of a contrast and a weight is
    one of the q = r e components.

    Attributes
    ----------
    times : PooledEventTimes
    events, at_risk : (T,) arrays
        The totals over all the groups.
    weights : (T, e) array
        The weights w.
    proportion : (k, T) array
        The proportion of the risk set that is in each group.
    is_compared : (T,) array
        Whether several groups are at risk. If not, every score is 0.
    mean_coefficient : (T, r) array
        c̄
    """

    def __init__(self, tables: Tables, rank_weights: Sequence[RankWeight], coefficients: Array) -> None:
        self.cells = tables.cells
        self.rank_weights = rank_weights
        self.coefficients = coefficients
        self.n_components = len(coefficients) * len(rank_weights)
        self.times = PooledEventTimes(tables)
        self.events = self.times.events.sum(axis=0)
        self.at_risk = self.times.at_risk.sum(axis=0)
        pooled = PooledRiskSets(self.times.stratum, self.times.time, self.at_risk, lambda: self.times)
        self.weights = pooled.weights(rank_weights)
        functions.check_finite(self.weights, self.times.time)
        self.proportion = self.times.at_risk / self.at_risk
        self.is_compared = np.count_nonzero(self.proportion, axis=0) > 1
        self.mean_coefficient = (coefficients @ self.proportion).T

    def _scores(self, group: Array | int, index: Array | slice) -> Array:
        """Return the (m, q) scores of m events, given the group of each and the index of its time."""
        centred = self.coefficients.T[group] - self.mean_coefficient[index]
        return np.asarray(centred[:, :, None] * self.weights[index][:, None]).reshape(len(centred), self.n_components)

    def _rows(self, group: Array, index: Array, events: Array, at_risk: Array, scores: Array) -> LikelihoodRows:
        """Turn scores into rows of a hazard integral, whose g is the score times the number at risk."""
        cell = self.cells.cell_of_stratum[group, self.times.stratum[index]]
        return LikelihoodRows(cell, self.times.time[index], events, at_risk, scores * at_risk[:, None])

    def rows(self, added: Array | None = None) -> LikelihoodRows:
        """Return the rows of the observed events, together with any (k, T) `added` ones, in order of group."""
        events = self.times.events if added is None else self.times.events + added
        flat_index = np.flatnonzero(events > 0)
        group = flat_index // max(events.shape[1], 1)
        index = flat_index - group * events.shape[1]
        at_risk = self.times.at_risk.take(flat_index)
        return self._rows(group, index, events.take(flat_index), at_risk, self._scores(group, index))

    def with_pseudo_events(self, tables: Tables, observed: LikelihoodRows, has_pseudo_events: Array) -> LikelihoodRows:
        """Add a third of an event for each degree of freedom to the data sets in the mask `has_pseudo_events`.

        The added scores sum to 0, so the estimate stays as it is. With one component the pseudo-events go at the two
        most extreme scores. With several they are spread over the times as the events are, and over the groups as the
        risk sets are.
        """
        if self.n_components == 1:
            extremes = self._rows_at_extreme_scores(tables)
            return observed.joined(extremes.take(has_pseudo_events[self.cells.dataset[extremes.cell]]))
        by_dataset = self.times.by_dataset
        compared_events = self.events * self.is_compared
        total_added = _PSEUDO_EVENTS * self.n_components * has_pseudo_events
        added_per_event = np.nan_to_num(total_added / by_dataset.sum(compared_events), posinf=0)
        added = self.proportion * (compared_events * by_dataset.spread(added_per_event))

        n_groups = len(added)
        n_observed_rows = by_dataset.sum(np.count_nonzero(self.times.events, axis=0))
        most_rows = np.maximum(_MOST_ROWS_PER_OBSERVED * n_observed_rows, _MOST_NUMBERS_UNMERGED // self.n_components)
        is_merged = n_groups * by_dataset.sizes > most_rows
        if not is_merged.any():
            return self.rows(added)

        # Cut the times of each large data set into runs of equal length, and find the index at which each run starts.
        runs = Segments(np.maximum(most_rows // n_groups, 1))
        dataset = runs.labels
        run_number = runs.counted_from(np.zeros(runs.count, dtype=int))
        starts = by_dataset.starts[dataset] + run_number * by_dataset.sizes[dataset] // runs.sizes[dataset]
        starts = np.union1d(starts[is_merged[dataset]], by_dataset.starts[by_dataset.sizes > 0])
        is_merged_time = by_dataset.spread(is_merged)
        return self.rows(added * ~is_merged_time).joined(self._merged_rows(added * is_merged_time, starts))

    def _merged_rows(self, added: Array, starts: Array) -> LikelihoodRows:
        """Return one row for each group in each run of times, with the mean score of its (k, T) `added` events."""
        events = np.add.reduceat(added, starts, axis=1)
        score_sums = np.empty((*events.shape, self.n_components))
        for group, counts in enumerate(added):
            score_sums[group] = np.add.reduceat(counts[:, None] * self._scores(group, slice(None)), starts)
        groups, run = events.nonzero()
        events = events[groups, run]
        at_risk = np.maximum.reduceat(self.times.at_risk, starts, axis=1)[groups, run]
        # The row stands at the run's first time with added events, when its group is sure to be in the stratum.
        n_times = added.shape[1]
        with_events = np.flatnonzero(added)
        index = with_events[with_events.searchsorted(groups * n_times + starts[run])] % n_times
        return self._rows(groups, index, events, at_risk, score_sums[groups, run] / events[:, None])

    def _first_times(self, tables: Tables) -> Array:
        """Return a time in each stratum at which its first subjects are at risk, and none has yet left."""
        first = np.full(self.times.by_stratum.count, np.inf)
        np.minimum.at(first, self.cells.dataset_stratum, tables.time[tables.rows.starts])
        if tables.entries is not None:
            first_entry = np.maximum(tables.origin, min(tables.time.min(), 0.0))
            np.minimum.at(first, self.cells.dataset_stratum, just_past(first_entry))
        return first

    def _rows_at_extreme_scores(self, tables: Tables) -> LikelihoodRows:
        """Return the two pseudo-events of each data set, for a test with one component.

        Let a and −b be the greatest and the least score that an event could have, in any group, at any event time or
        at the start of follow-up. A third of an event is divided between them in the ratio b : a, so that the added
        scores sum to 0.
        """
        cells = self.cells
        strata, first_times = np.arange(self.times.by_stratum.count), self._first_times(tables)
        first_at_risk = at_risk_by_group(tables, strata, first_times)
        first = PooledRiskSets(strata, first_times, first_at_risk.sum(axis=0), lambda: self.times)

        # The (k, strata + T) scores that an event would have, at the first times and then at the event times.
        stratum = np.concatenate([strata, self.times.stratum])
        time = np.concatenate([first_times, self.times.time])
        at_risk = np.hstack([first_at_risk, self.times.at_risk])
        mean_coefficient = np.append(self.coefficients @ first_at_risk / first.at_risk, self.mean_coefficient)
        scores = (self.coefficients.T - mean_coefficient) * np.append(first.weights(self.rank_weights), self.weights)
        scores[(at_risk == 0) | np.isnan(scores)] = 0

        # These arrays have a column for each data set. Their first row is for the greatest score, and their second for
        # the least.
        dataset = cells.dataset_of_stratum[stratum]
        order = dataset.argsort(kind="stable")
        by_dataset = Segments.from_labels(dataset[order], cells.n_datasets)
        index = order[[by_dataset.argmin(-scores.max(axis=0)[order]), by_dataset.argmin(scores.min(axis=0)[order])]]
        group = np.array([scores[:, index[0]].argmax(axis=0), scores[:, index[1]].argmin(axis=0)])
        score = scores[group, index]
        events = _PSEUDO_EVENTS * np.abs(score[::-1]) / (score[0] - score[1])

        has_events = events > 0
        group, index = group[has_events], index[has_events]
        g = (score[has_events] * at_risk[group, index])[:, None]
        cell = cells.cell_of_stratum[group, stratum[index]]
        return LikelihoodRows(cell, time[index], events[has_events], at_risk[group, index], g)

    def sums(self) -> Array:
        """Return the rank statistics U, which are the (data sets, q) sums of the observed events' scores."""
        by_time = sum(
            events[:, None] * self._scores(group, slice(None)) for group, events in enumerate(self.times.events)
        )
        return self.times.by_dataset.sum(np.asarray(by_time))

    def variances(self) -> tuple[Array, Array]:
        """Return the (data sets, q, q) null variance of U, without and then with a correction for ties.

        The first sums, over the events, the variance of the score among those at risk. The second is the hypergeometric
        variance of the classical test, which multiplies each term by (R − d) / (R − 1) for d events among R at risk.
        """
        tie_factor = np.maximum(np.fmin((self.at_risk - self.events) / (self.at_risk - 1), 1.0), 0.0)
        by_dataset = self.times.by_dataset
        uncorrected, hypergeometric = np.zeros((2, by_dataset.count, self.n_components, self.n_components))
        for group, proportion in enumerate(self.proportion):
            scores = self._scores(group, slice(None))
            weighted = scores * (self.events * proportion)[:, None]
            uncorrected += by_dataset.products(weighted, scores)
            hypergeometric += by_dataset.products(weighted * tie_factor[:, None], scores)
        return uncorrected, hypergeometric

    def influence(self, tables: Tables) -> Array:
        """Return the (n, q) weighted score residuals of the sample's rows, from which the robust variance is made.

        A row's residual is ∫ w (c − c̄) dM, where M is its count of events less that expected under the pooled hazard.
        """
        sample = tables.sample
        assert sample is not None and tables.exit_row is not None
        # Row i is at risk at the pooled event times from `first[i]` to `stop[i]` − 1.
        table_stratum = tables.rows.spread(self.cells.dataset_stratum)
        stop = self.times.sorted.search(table_stratum, after(tables.time), "right")[tables.exit_row]
        stratum = table_stratum[tables.exit_row]
        first = self.times.by_stratum.starts[stratum]
        if sample.entry is not None:
            first = self.times.sorted.search(stratum, after(sample.entry), "right")
        pooled_hazard = self.events / self.at_risk
        influence = np.empty((len(sample.time), self.n_components))
        for group, rows in enumerate(sample.partition(sample.group, len(self.proportion))):
            scores = self._scores(group, slice(None))
            influence[rows] = row_influence(scores, pooled_hazard, first[rows], stop[rows], sample.event[rows])
        return np.asarray(influence * sample.counts[:, None])
