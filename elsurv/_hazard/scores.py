"""Rank tests as sums of scores. An event in group g scores w (c_g − c̄), with c̄ the mean coefficient of those at risk.

Their sum is the contrast c of each group's observed minus expected events. It is a Poisson hazard integral whose g is
the score times R, and in this form every row is tilted, jumps of 1 included.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._core.influence import row_influence
from elsurv._data import functions
from elsurv._data.tables import Tables
from elsurv._data.times import after, just_past
from elsurv._hazard.risk_sets import EventTimes, Pooled, at_risk_by_group
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments
from elsurv._types import Array
from elsurv.estimands import RankWeight

_PSEUDO_EVENTS = 1 / 3  # Events for each degree of freedom: a sixth on each side.
# Pseudo-events have a row for each group at each event time. Where that is over this many an observed row, and over
_ROWS_AN_OBSERVED = 3
_SMALL_TABLE = 100_000  # this many numbers, neighbouring times share a row, so that memory stays linear.


class Scores:
    """The scores at the T pooled event times, for e weights and the (r, k) `coefficients`. There are q = r e.

    Rows come in order of group, and are for the caller to gather by problem.
    """

    def __init__(self, tables: Tables, parts: Sequence[RankWeight], coefficients: Array) -> None:
        self.cells = tables.cells
        self.parts = parts
        self.coefficients = coefficients
        self.size = len(coefficients) * len(parts)
        self.times = EventTimes(tables)
        self.deaths = self.times.events.sum(axis=0)
        self.at_risk = self.times.at_risk.sum(axis=0)
        self.weights = Pooled(self.times.layer, self.times.time, self.at_risk, lambda: self.times).weights(parts)
        functions.check_finite(self.weights, self.times.time)
        self.proportion = self.times.at_risk / self.at_risk
        self.is_compared = np.count_nonzero(self.proportion, axis=0) > 1
        """(T,) Whether several groups are at risk."""
        self.centre = (coefficients @ self.proportion).T
        """(T, r) c̄"""

    def _scores(self, group: Array | int, time: Array | slice) -> Array:
        """Return the (rows, q) scores of events in these groups at these times."""
        excess = self.coefficients.T[group] - self.centre[time]
        return np.asarray(excess[:, :, None] * self.weights[time][:, None]).reshape(len(excess), self.size)

    def _rows(self, group: Array, time: Array, events: Array, at_risk: Array, scores: Array) -> LikelihoodRows:
        cell = self.cells.cell_of_stratum[group, self.times.layer[time]]
        return LikelihoodRows(cell, self.times.time[time], events, at_risk, scores * at_risk[:, None])

    def rows(self, added: Array | None = None) -> LikelihoodRows:
        """Return the rows of the observed events, together with any (k, T) `added` ones."""
        events = self.times.events if added is None else self.times.events + added
        places = np.flatnonzero(events > 0)
        group = places // max(events.shape[1], 1)
        time = places - group * events.shape[1]
        return self._rows(group, time, events.take(places), self.times.at_risk.take(places), self._scores(group, time))

    def with_pseudo_events(self, tables: Tables, observed: LikelihoodRows, has_pseudo_events: Array) -> LikelihoodRows:
        """Add to some problems a third of an event for each degree of freedom, leaving every score's sum as it is."""
        if self.size == 1:
            extreme = self._extreme_rows(tables)
            return observed.joined(extreme.take(has_pseudo_events[self.cells.dataset[extreme.cell]]))
        # It is spread over the times as the events are, and over the groups as the risk sets are.
        by_dataset = self.times.by_dataset
        deaths = self.deaths * self.is_compared
        scale = np.nan_to_num(_PSEUDO_EVENTS * self.size * has_pseudo_events / by_dataset.sum(deaths), posinf=0)
        added = self.proportion * (deaths * by_dataset.spread(scale))

        observed_rows = by_dataset.sum(np.count_nonzero(self.times.events, axis=0))
        most_rows = np.maximum(_ROWS_AN_OBSERVED * observed_rows, _SMALL_TABLE // self.size)
        is_merged = len(added) * by_dataset.sizes > most_rows
        if not is_merged.any():
            return self.rows(added)
        is_merged_time = by_dataset.spread(is_merged)
        runs = Segments(np.maximum(most_rows // len(added), 1))
        dataset = runs.owner
        rank = runs.counted_from(np.zeros(runs.count, dtype=int))
        starts = by_dataset.starts[dataset] + rank * by_dataset.sizes[dataset] // runs.sizes[dataset]
        starts = np.union1d(starts[is_merged[dataset]], by_dataset.starts[by_dataset.sizes > 0])
        return self.rows(added * ~is_merged_time).joined(self._merged_rows(added * is_merged_time, starts))

    def _merged_rows(self, added: Array, starts: Array) -> LikelihoodRows:
        """Return a row for each group in each run of times, with the mean score of its (k, T) `added` events."""
        events = np.add.reduceat(added, starts, axis=1)
        totals = np.empty((*events.shape, self.size))
        for group, counts in enumerate(added):
            totals[group] = np.add.reduceat(counts[:, None] * self._scores(group, slice(None)), starts)
        groups, run = events.nonzero()
        events = events[groups, run]
        at_risk = np.maximum.reduceat(self.times.at_risk, starts, axis=1)[groups, run]
        # The row stands at the run's first time with added events, when its group is sure to be in the stratum.
        width = added.shape[1]
        with_events = np.flatnonzero(added)
        time = with_events[with_events.searchsorted(groups * width + starts[run])] % width
        return self._rows(groups, time, events, at_risk, totals[groups, run] / events[:, None])

    def _origins(self, tables: Tables) -> Array:
        """Return a time in each layer at which those are at risk who were so at its start."""
        first = np.full(self.times.by_layer.count, np.inf)
        np.minimum.at(first, self.cells.dataset_stratum, tables.time[tables.rows.starts])
        if tables.entries is not None:
            np.minimum.at(
                first, self.cells.dataset_stratum, just_past(np.maximum(tables.origin, min(tables.time.min(), 0.0)))
            )
        return first

    def _extreme_rows(self, tables: Tables) -> LikelihoodRows:
        """Return rows at each problem's largest score m₁ and its least −m₀, with counts in the proportion m₀ to m₁."""
        cells = self.cells
        places = np.arange(self.times.by_layer.count), self._origins(tables)
        at_origins = at_risk_by_group(tables, *places)
        origins = Pooled(*places, at_origins.sum(axis=0), lambda: self.times)
        layer = np.concatenate([origins.layer, self.times.layer])
        time = np.concatenate([origins.time, self.times.time])
        at_risk = np.hstack([at_origins, self.times.at_risk])
        centre = np.append(self.coefficients @ at_origins / origins.at_risk, self.centre)
        scores = (self.coefficients.T - centre) * np.append(origins.weights(self.parts), self.weights)
        scores[(at_risk == 0) | np.isnan(scores)] = 0

        dataset = cells.dataset[cells.cell_of_stratum.max(axis=0)][layer]
        order = dataset.argsort(kind="stable")
        by_dataset = Segments.of(dataset[order], cells.n_datasets)
        place = order[[by_dataset.argmin(-scores.max(axis=0)[order]), by_dataset.argmin(scores.min(axis=0)[order])]]
        group = np.array([scores[:, place[0]].argmax(axis=0), scores[:, place[1]].argmin(axis=0)])
        score = scores[group, place]
        events = _PSEUDO_EVENTS * np.abs(score[::-1]) / (score[0] - score[1])

        has_events = events > 0
        group, place = group[has_events], place[has_events]
        g = (score[has_events] * at_risk[group, place])[:, None]
        return LikelihoodRows(
            cells.cell_of_stratum[group, layer[place]], time[place], events[has_events], at_risk[group, place], g
        )

    def sums(self) -> Array:
        """Return the (p, q) sums of the observed events' scores."""
        by_time = sum(
            events[:, None] * self._scores(group, slice(None)) for group, events in enumerate(self.times.events)
        )
        return self.times.by_dataset.sum(np.asarray(by_time))

    def variances(self) -> tuple[Array, Array]:
        """Return the (p, q, q) variances of the scores' sums under no effect, without and with the correction for ties.

        The second is the hypergeometric one of the classical test, which has (R − d) / (R − 1) at each time.
        """
        untied = np.maximum(np.fmin((self.at_risk - self.deaths) / (self.at_risk - 1), 1.0), 0.0)
        by_dataset = self.times.by_dataset
        plain, corrected = np.zeros((2, by_dataset.count, self.size, self.size))
        for group, proportion in enumerate(self.proportion):
            scores = self._scores(group, slice(None))
            weighted = scores * (self.deaths * proportion)[:, None]
            plain += by_dataset.products(weighted, scores)
            corrected += by_dataset.products(weighted * untied[:, None], scores)
        return plain, corrected

    def influence(self, tables: Tables) -> Array:
        """Return each row's (n, q) score residual under no effect, ∫ w (c − c̄) dM."""
        sample = tables.sample
        assert sample is not None and tables.exit_row is not None
        layer = tables.rows.spread(self.cells.dataset_stratum)
        stop = self.times.sorted.search(layer, after(tables.time), "right")[tables.exit_row]
        layer = layer[tables.exit_row]
        first = self.times.by_layer.starts[layer]
        if sample.entry is not None:
            first = self.times.sorted.search(layer, after(sample.entry), "right")
        hazard = self.deaths / self.at_risk
        influence = np.empty((len(sample.time), self.size))
        for group, rows in enumerate(sample.partition(sample.group, len(self.proportion))):
            scores = self._scores(group, slice(None))
            influence[rows] = row_influence(scores, hazard, first[rows], stop[rows], sample.event[rows])
        return np.asarray(influence * sample.counts[:, None])
