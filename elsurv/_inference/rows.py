"""The table that a nonparametric solver is given: times, with their events, risk sets and values of g."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._segments import Segments, inserted
from elsurv._types import Array


@dataclass(frozen=True)
class LikelihoodRows:
    """m times at which the hazard may jump, or at which the distribution may have mass.

    They start as the observed event times. The rules for the ends of the data and for small samples then add rows, or
    change them. Rows are in order of cell and then of time, unless they have been `joined`.
    """

    cell: Array
    """The cell, which is one group within one stratum of one data set."""
    time: Array
    events: Array
    """The number of events, d. It may be a fraction, or 0."""
    at_risk: Array
    """The number at risk, R."""
    g: Array = field(default_factory=lambda: np.empty((0, 0)))
    """(m, e) The functions g of the e estimands, once they have been evaluated."""
    denominator: Array | None = None
    """(m, e) For means, a second function by whose mean that of g is divided."""
    cause: Array | None = None
    """With competing risks, the cause's code. Causes at one time follow one another, each with its own risk set."""

    @classmethod
    def of(cls, tables: Tables, indices: Array) -> "LikelihoodRows":
        """Return the rows of the tables that have these increasing indices."""
        cell = tables.rows.among(indices).labels
        return cls(cell, tables.time[indices], tables.events[indices], tables.at_risk[indices])

    @classmethod
    def empty_at(cls, tables: Tables, cell: Array, time: Array) -> "LikelihoodRows":
        """Return rows with no events, at any times."""
        return cls(cell, time, np.zeros(len(time)), tables.at_risk_at(cell, time))

    def _each(self, change: Callable[..., Array], *others: "LikelihoodRows") -> "LikelihoodRows":
        """Apply a function to each column that is in use, together with the same column of some other rows."""
        columns = zip(*(vars(rows).values() for rows in (self, *others)), strict=True)
        # A column that is not in use is None or, for a g that has not been evaluated, has the shape (0, 0).
        changed = [
            first if first is None or first.shape == (0, 0) else change(first, *rest) for first, *rest in columns
        ]
        return LikelihoodRows(*changed)

    def take(self, which: Array | slice) -> "LikelihoodRows":
        if isinstance(which, np.ndarray) and which.dtype.kind == "b":
            which = which.nonzero()[0]  # A mask would be scanned again for each column.
        return self._each(lambda column: column[which] if isinstance(which, slice) else column.take(which, axis=0))

    def with_columns(self, columns: Array) -> "LikelihoodRows":
        """Keep some of the estimands."""
        denominator = None if self.denominator is None else self.denominator[:, columns]
        return replace(self, g=self.g[:, columns], denominator=denominator)

    def joined(self, *others: "LikelihoodRows") -> "LikelihoodRows":
        """Add rows after these."""
        return self._each(lambda *columns: np.concatenate(columns), *others)

    def inserted(self, at: Array, new: "LikelihoodRows") -> "LikelihoodRows":
        """Insert each of the `new` rows before the row whose index is in `at`."""
        return self._each(lambda column, added: inserted(column, at, added), new)

    def by_cell(self, cells: int) -> Segments:
        """Return the segment of the rows that belongs to each of so many cells."""
        return Segments.from_labels(self.cell, cells)


def is_event_time(tables: Tables) -> Array:
    """Say where the tables have events: an (m,) mask, or with competing risks an (m, causes + 1) one."""
    return (tables.events if tables.by_cause is None else tables.by_cause) > 0
