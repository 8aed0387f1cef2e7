"""The rows that an engine sees: times in cells, each with its counts and the estimands' values there."""

from dataclasses import dataclass, field, replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._segments import Segments
from elsurv._types import Array


@dataclass(frozen=True)
class Rows:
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
    def of(cls, tables: Tables, places: Array) -> "Rows":
        """Return some increasing rows of the tables."""
        cell = tables.rows.among(places).owner
        return cls(cell, tables.time[places], tables.events[places], tables.at_risk[places])

    @classmethod
    def empty_at(cls, tables: Tables, cell: Array, time: Array) -> "Rows":
        """Return rows with no events, at any times."""
        return cls(cell, time, np.zeros(len(time)), tables.at_risk_at(cell, time))

    def _columns(self) -> dict[str, Array]:
        return {name: column for name, column in vars(self).items() if column is not None and column.shape != (0, 0)}

    def take(self, which: Array | slice) -> "Rows":
        return Rows(**{name: column[which] for name, column in self._columns().items()})

    def with_columns(self, columns: Array) -> "Rows":
        """Keep some of the estimands."""
        denominator = None if self.denominator is None else self.denominator[:, columns]
        return replace(self, g=self.g[:, columns], denominator=denominator)

    def joined(self, *others: "Rows") -> "Rows":
        """Add rows after these."""
        parts = [vars(rows) for rows in (self, *others)]
        return Rows(**{name: np.concatenate([part[name] for part in parts]) for name in self._columns()})

    def inserted(self, at: Array, new: "Rows") -> "Rows":
        """Put each of the `new` rows before the row that it is `at`."""
        count = len(self.time)
        return self.joined(new).take(np.insert(np.arange(count), at, count + np.arange(len(at))))

    def by_cell(self, cells: int) -> Segments:
        return Segments.of(self.cell, cells)
