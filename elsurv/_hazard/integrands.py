"""Evaluating the functions g(t) of the hazard integrals ∫ g dΛ.

An estimand is a named one, such as `cumulative_hazard(t)`, a rank weight, or the user's own function. The user's may
return several columns, and each column is then one component.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._data import functions
from elsurv._data.settings import check_size
from elsurv._data.tables import Tables
from elsurv._hazard.risk_sets import PooledEventTimes, PooledRiskSets
from elsurv._inference.estimand import evaluate, horizons, probe
from elsurv._inference.rows import LikelihoodRows
from elsurv._inference.unseen_events import candidate_times
from elsurv._types import Array
from elsurv.estimands import RankWeight


class Integrands:
    """The functions g of every group, ready to be evaluated at times in the `tables`.

    The reference group has the `reference_estimands`, and every other group has the `estimands`. These are the same
    list unless the user gave a `reference_estimand`.
    """

    def __init__(self, tables: Tables, estimands: Sequence[Any], reference_estimands: Sequence[Any]) -> None:
        self.tables = tables
        self.estimands = estimands
        self.reference_estimands = reference_estimands
        self.widths: list[int] = []
        """How many columns each estimand gives. This is known once they have been evaluated at the events."""
        self.reference_widths: list[int] = []

    @functools.cached_property
    def _event_times(self) -> PooledEventTimes:
        return PooledEventTimes(self.tables)

    def _rank_integrand(self, rank_weight: RankWeight, rows: LikelihoodRows) -> Array:
        """Return g = w R₁R₂ / (R₁ + R₂), with which the difference of two groups' integrals is the rank statistic."""
        cells = self.tables.cells
        other_cell = cells.cell_of_stratum[1 - cells.group, cells.dataset_stratum][rows.cell]
        others_at_risk = self.tables.at_risk_at(np.maximum(other_cell, 0), rows.time) * (other_cell >= 0)
        stratum = cells.dataset_stratum[rows.cell]
        pooled = PooledRiskSets(stratum, rows.time, rows.at_risk + others_at_risk, lambda: self._event_times)
        return np.asarray(pooled.weights([rank_weight]) * (rows.at_risk * (others_at_risk / pooled.at_risk))[:, None])

    def _evaluate(self, estimands: Sequence[Any], widths: list[int], rows: LikelihoodRows, at_events: bool) -> Array:
        """Return the (m, e) values of some estimands at m rows, and record their `widths`."""
        blocks = []
        for i, estimand in enumerate(estimands):
            if isinstance(estimand, RankWeight):
                blocks.append(self._rank_integrand(estimand, rows))
                if at_events:
                    functions.check_finite(blocks[-1], rows.time)
            elif not at_events:
                blocks.append(probe(estimand, rows.time, widths[i]))
            elif len(rows.time):
                blocks.append(evaluate(estimand, rows.time))
            else:  # With no events, g is called at one other time, only to learn how many columns it has.
                blocks.append(functions.evaluate(estimand, self.tables.time[-1:], finite=False)[:0])
        widths[:] = [block.shape[1] for block in blocks]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def at(self, rows: LikelihoodRows, at_events: bool = True) -> LikelihoodRows:
        """Return the rows with their g. It must be finite at the observed events, and elsewhere it may be NaN."""
        if self.reference_estimands is self.estimands:
            g = self._evaluate(self.estimands, self.widths, rows, at_events)
        else:
            is_reference = self.tables.cells.group[rows.cell] == 0
            reference_rows = rows.take(is_reference)
            reference_g = self._evaluate(self.reference_estimands, self.reference_widths, reference_rows, at_events)
            other_g = self._evaluate(self.estimands, self.widths, rows.take(~is_reference), at_events)
            if reference_g.shape[1] != other_g.shape[1]:
                raise ValueError(
                    f"`reference_estimand` has {reference_g.shape[1]} component(s) but `estimand` has "
                    f"{other_g.shape[1]}. Give the same number in each."
                )
            g = np.empty((len(rows.time), other_g.shape[1]))
            g[is_reference] = reference_g
            g[~is_reference] = other_g
        check_size(g.shape[1], "components in the estimand")
        return LikelihoodRows(rows.cell, rows.time, rows.events, rows.at_risk, g)

    def candidates_in(self, cells: Array) -> LikelihoodRows:
        """Return the times at which an event could be added to some cells: somebody is at risk, and g is defined."""
        every_horizon = np.tile(horizons([*self.estimands, *self.reference_estimands]), (len(self.tables.cells), 1))
        rows = candidate_times(self.tables, cells, every_horizon, pooled=True)
        rows = self.at(rows.take(rows.at_risk > 0), at_events=False)
        return rows.take(np.flatnonzero(np.isfinite(rows.g).all(axis=1)))

    def cells_and_estimands(self) -> list[tuple[Array, list[Any]]]:
        """Pair each set of cells that have the same estimands with the estimand behind each column of their g."""

        def by_column(estimands: Sequence[Any], widths: list[int]) -> list[Any]:
            return [estimand for estimand, width in zip(estimands, widths, strict=True) for _ in range(width)]

        group = self.tables.cells.group
        columns = by_column(self.estimands, self.widths)
        if self.reference_estimands is self.estimands:
            return [(np.arange(len(group)), columns)]
        reference_columns = by_column(self.reference_estimands, self.reference_widths)
        return [(np.flatnonzero(group == 0), reference_columns), (np.flatnonzero(group > 0), columns)]
