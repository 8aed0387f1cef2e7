"""Rank tests as sums of scores. An event in group g scores w (c_g − c̄), with c̄ the mean coefficient of those at risk.

Their sum is the contrast c of each group's observed minus expected events. It is a Poisson hazard integral whose g is
the score times R, and in this form every row is tilted, jumps of 1 included.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._core.influence import row_influence
from elsurv._data import functions
from elsurv._data.pooled import PooledTable, marked
from elsurv._data.sample import Sample
from elsurv._models.hazard.integrands import Pooled, Rows
from elsurv._types import Array
from elsurv.estimands import RankWeight

_PADDING = 1 / 3  # Events for each degree of freedom: a sixth on each side.
# Padding has a row for each group at each event time. Where that is over this many for each observed row, and over
_ROWS_AN_OBSERVED = 3
_SMALL_TABLE = 100_000  # this many numbers, neighbouring times share a row, so that memory grows as the default's.


class Scores:
    """The scores at the T pooled event times, for e weights and the (r, k) `coefficients`. There are q = r e."""

    def __init__(self, table: PooledTable, parts: Sequence[RankWeight], coefficients: Array) -> None:
        self.table = table
        self.parts = parts
        self.coefficients = coefficients
        self.columns = (np.add.reduce(table.events) > 0).nonzero()[0]
        self.events = table.events.take(self.columns, axis=1)
        self.pooled = Pooled(table, self.columns)
        self.weights = self.pooled.weights(parts)
        functions.check_finite(self.weights, self.pooled.time)
        self.share = self.pooled.by_group / self.pooled.at_risk
        self.centre = (coefficients @ self.share).T
        """(T, r) c̄"""

    def _scores(self, group: Array | int, time: Array | slice) -> Array:
        """Return the (rows, q) scores of events in these groups at these times."""
        excess = self.coefficients.T[group] - self.centre[time]
        return np.asarray(excess[:, :, None] * self.weights[time][:, None]).reshape(len(excess), self.size)

    @property
    def size(self) -> int:
        return len(self.coefficients) * len(self.parts)

    def rows(self, events: Array | None = None) -> Rows:
        """Return the rows for (k, T) counts of events, by default those observed."""
        events = self.events if events is None else events
        group, time = marked(events)
        at_risk = self.pooled.by_group[group, time]
        stratum = None if self.table.stratum is None else self.table.stratum[self.columns[time]]
        g = self._scores(group, time) * at_risk[:, None]
        return Rows(group, stratum, self.pooled.time[time], events[group, time], at_risk, g)

    def padded_rows(self) -> Rows:
        """Add a third of an event for each degree of freedom, in a way that leaves every score's sum as it is."""
        if self.size == 1:
            return self.rows().joined(self._extreme_rows())
        # It is spread over the times as the events are, and over the groups as the risk sets are.
        deaths = self.events.sum(axis=0) * (np.count_nonzero(self.share, axis=0) > 1)
        added = _PADDING * self.size * self.share * deaths / (deaths.sum() or 1.0)
        most_rows = max(_ROWS_AN_OBSERVED * int(np.count_nonzero(self.events)), _SMALL_TABLE // self.size)
        if added.size <= most_rows:
            return self.rows(self.events + added)
        return self.rows().joined(self._merged_rows(added, max(most_rows // len(added), 1)))

    def _merged_rows(self, added: Array, runs: int) -> Rows:
        """Return a row for each group in each of some runs of times, with its (k, T) `added` events' mean score."""
        starts = np.arange(runs) * added.shape[1] // runs
        events = np.add.reduceat(added, starts, axis=1)
        scores = np.empty((*events.shape, self.size))
        for group, counts in enumerate(added):
            scores[group] = np.add.reduceat(counts[:, None] * self._scores(group, slice(None)), starts)
        groups, run = marked(events)
        events, time = events[groups, run], starts[run]
        at_risk = np.maximum.reduceat(self.pooled.by_group, starts, axis=1)[groups, run]
        stratum = None if self.table.stratum is None else self.table.stratum[self.columns[time]]
        g = scores[groups, run] * (at_risk / events)[:, None]
        return Rows(groups, stratum, self.pooled.time[time], events, at_risk, g)

    def _extreme_rows(self) -> Rows:
        """Return rows at the largest score m₁ and the least −m₀, with counts in the proportion m₀ to m₁."""
        table = self.table
        starts = [0] if table.stratum is None else np.flatnonzero(np.append(True, np.diff(table.stratum) != 0))
        columns = np.concatenate([starts, self.columns])  # The origin counts too.
        pooled = Pooled(table, columns)
        excess = self.coefficients.T - self.coefficients @ pooled.by_group / pooled.at_risk
        scores = excess * pooled.weights(self.parts)[:, 0]
        scores[(pooled.by_group == 0) | np.isnan(scores)] = 0
        group, time = np.divmod([scores.argmax(), scores.argmin()], len(columns))
        score = scores[group, time]
        at_risk = pooled.by_group[group, time]
        stratum = None if table.stratum is None else table.stratum[columns[time]]
        events = _PADDING * np.abs(score[::-1]) / (score[0] - score[1])
        rows = Rows(group, stratum, pooled.time[time], events, at_risk, (score * at_risk)[:, None])
        return rows.take(events > 0)

    def variances(self) -> tuple[Array, Array]:
        """Return the (q, q) variance of the scores' sum under no effect, without and with the correction for ties.

        The second is the hypergeometric one of the classical test, which has (R − d) / (R − 1) at each time.
        """
        deaths = self.events.sum(axis=0)
        at_risk = self.pooled.at_risk
        untied = np.maximum(np.fmin((at_risk - deaths) / (at_risk - 1), 1.0), 0.0)
        plain, corrected = np.zeros((2, self.size, self.size))
        for group, share in enumerate(self.share):
            scores = self._scores(group, slice(None))
            weighted = scores.T * (deaths * share)
            plain += weighted @ scores
            corrected += (weighted * untied) @ scores
        return plain, corrected

    def influence(self, sample: Sample, failed: Array) -> Array:
        """Return each row's (n, q) score residual under no effect, ∫ w (c − c̄) dM."""
        grid = self.table.grid
        assert grid is not None
        passed = np.zeros(len(grid.time) + 1, dtype=np.intp)  # The event times before each column.
        passed[self.columns + 1] = 1
        passed = passed.cumsum()
        hazard = self.events.sum(axis=0) / self.pooled.at_risk
        influence = np.empty((len(sample.time), self.size))
        for group, rows in enumerate(sample.partition(sample.group, len(self.share))):
            first = np.zeros(len(rows), dtype=np.intp) if grid.first is None else passed[grid.first[rows]]
            scores = self._scores(group, slice(None))
            influence[rows] = row_influence(scores, hazard, first, passed[grid.last[rows] + 1], failed[rows])
        return np.asarray(influence * sample.counts[:, None])
