"""The rows that an engine sees: times in cells, each with its counts and the estimands' values there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._segments import Segments, inserted
from elsurv._types import Array


@dataclass(frozen=True)
class LikelihoodRows:
    """m rows, in order of cell and then time unless they were `joined`. The conventions take these and return them."""

    cell: Array
    time: Array
    events: Array
    """d"""
    at_risk: Array
    """R"""
    g: Array = field(default_factory=lambda: np.empty((0, 0)))
    """(m, e) The e estimands, once they have been evaluated."""
    denominator: Array | None = None
    """(m, e) For means, a second function by whose mean that of g is divided."""
    cause: Array | None = None
    """With competing risks. The causes at one time come one after another, each with its own risk set."""

    @classmethod
    def of(cls, tables: Tables, places: Array) -> "LikelihoodRows":
        """Return some increasing rows of the tables."""
        cell = tables.rows.among(places).owner
        return cls(cell, tables.time[places], tables.events[places], tables.at_risk[places])

    @classmethod
    def empty_at(cls, tables: Tables, cell: Array, time: Array) -> "LikelihoodRows":
        """Return rows with no events, at any times."""
        return cls(cell, time, np.zeros(len(time)), tables.at_risk_at(cell, time))

    def _each(self, change: Callable[..., Array], *others: "LikelihoodRows") -> "LikelihoodRows":
        """Apply a function to each column that is in use, together with the same column of some other rows."""
        columns = zip(*(vars(rows).values() for rows in (self, *others)), strict=True)
        return LikelihoodRows(
            *[own[0] if own[0] is None or own[0].shape == (0, 0) else change(*own) for own in columns]
        )

    def take(self, which: Array | slice) -> "LikelihoodRows":
        return self._each(lambda column: column[which])

    def with_columns(self, columns: Array) -> "LikelihoodRows":
        """Keep some of the estimands."""
        denominator = None if self.denominator is None else self.denominator[:, columns]
        return replace(self, g=self.g[:, columns], denominator=denominator)

    def joined(self, *others: "LikelihoodRows") -> "LikelihoodRows":
        """Add rows after these."""
        return self._each(lambda *columns: np.concatenate(columns), *others)

    def inserted(self, at: Array, new: "LikelihoodRows") -> "LikelihoodRows":
        """Put each of the `new` rows before the row that it is `at`."""
        return self._each(lambda column, added: inserted(column, at, added), new)

    def by_cell(self, cells: int) -> Segments:
        return Segments.of(self.cell, cells)


def is_point(tables: Tables) -> Array:
    """Mark the events in the tables, as (m,) or with competing risks (m, causes + 1)."""
    return (tables.events if tables.by_cause is None else tables.by_cause) > 0
