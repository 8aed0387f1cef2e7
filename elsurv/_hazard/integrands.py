"""The g of a hazard integral, evaluated at rows."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._data import functions
from elsurv._data.settings import check_size
from elsurv._data.tables import Tables
from elsurv._hazard.risk_sets import EventTimes, Pooled
from elsurv._inference import estimand
from elsurv._inference.rows import LikelihoodRows
from elsurv._inference.unseen_events import candidate_times
from elsurv._types import Array
from elsurv.estimands import RankWeight


class Integrands:
    """The estimands of each group. The reference group's are `first`, and every other group's are `parts`."""

    def __init__(self, tables: Tables, parts: Sequence[Any], first: Sequence[Any]) -> None:
        self.tables = tables
        self.parts = parts
        self.first = first
        self.widths: dict[bool, list[int]] = {}
        """The columns that each part gives, by whether it is the reference group's own."""

    @functools.cached_property
    def _event_times(self) -> EventTimes:
        return EventTimes(self.tables)

    def _rank_weight(self, part: RankWeight, rows: LikelihoodRows) -> Array:
        """Return w R₁R₂ / R, for two groups."""
        cells = self.tables.cells
        other = cells.cell_of_stratum[1 - cells.group, cells.dataset_stratum][rows.cell]
        others = self.tables.at_risk_at(np.maximum(other, 0), rows.time) * (other >= 0)
        pooled = Pooled(cells.dataset_stratum[rows.cell], rows.time, rows.at_risk + others, lambda: self._event_times)
        return np.asarray(pooled.weights([part]) * (rows.at_risk * (others / pooled.at_risk))[:, None])

    def _evaluate(self, is_first: bool, rows: LikelihoodRows, is_observed: bool) -> Array:
        blocks = []
        for i, part in enumerate(self.first if is_first else self.parts):
            if isinstance(part, RankWeight):
                blocks.append(self._rank_weight(part, rows))
                if is_observed:
                    functions.check_finite(blocks[-1], rows.time)
            elif not is_observed:
                blocks.append(estimand.probe(part, rows.time, self.widths[is_first][i]))
            elif len(rows.time):
                blocks.append(estimand.evaluate(part, rows.time))
            else:
                blocks.append(functions.evaluate(part, self.tables.time[-1:], finite=False)[:0])
        self.widths[is_first] = [block.shape[1] for block in blocks]
        return blocks[0] if len(blocks) == 1 else np.hstack(blocks)

    def at(self, rows: LikelihoodRows, is_observed: bool = True) -> LikelihoodRows:
        """Return the rows with their g, which may be NaN away from the observed events."""
        if self.first is self.parts:
            g = self._evaluate(False, rows, is_observed)
        else:
            is_first = self.tables.cells.group[rows.cell] == 0
            first = self._evaluate(True, rows.take(is_first), is_observed)
            other = self._evaluate(False, rows.take(~is_first), is_observed)
            if first.shape[1] != other.shape[1]:
                raise ValueError(
                    f"`reference_estimand` has {first.shape[1]} component(s) but `estimand` has {other.shape[1]}. "
                    "Give the same number in each."
                )
            g = np.empty((len(rows.time), first.shape[1]))
            g[is_first] = first
            g[~is_first] = other
        check_size(g.shape[1], "components in the estimand")
        return LikelihoodRows(rows.cell, rows.time, rows.events, rows.at_risk, g)

    def candidates_in(self, cells: Array) -> LikelihoodRows:
        """Return a row with no events wherever one of these cells has subjects at risk, and g is defined."""
        horizons = np.tile(estimand.horizons([*self.parts, *self.first]), (len(self.tables.cells), 1))
        rows = candidate_times(self.tables, cells, horizons, pooled=True)
        rows = self.at(rows.take(rows.at_risk > 0), is_observed=False)
        return rows.take(np.flatnonzero(np.isfinite(rows.g).all(axis=1)))

    def by_kind(self) -> list[tuple[Array, list[Any]]]:
        """Return each set of cells that share their estimands, with the estimand behind each column of their g."""

        def by_column(parts: Sequence[Any], widths: list[int]) -> list[Any]:
            return [part for part, width in zip(parts, widths, strict=True) for _ in range(width)]

        group = self.tables.cells.group
        others = by_column(self.parts, self.widths[False])
        if self.first is self.parts:
            return [(np.arange(len(group)), others)]
        return [(np.flatnonzero(group == 0), by_column(self.first, self.widths[True])), (np.flatnonzero(group), others)]
