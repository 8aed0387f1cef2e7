"""The end of follow-up: what may be asked of a cell that ends with subjects still event-free, and where they go."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after
from elsurv._models import estimand
from elsurv._models.notes import Notes
from elsurv._models.rows import Rows
from elsurv._segments import marked
from elsurv._types import Array


def last_as_event(tables: Tables) -> Tables:
    """Take everybody who is at risk at a cell's last time to have the event there."""
    is_last = np.zeros(len(tables.time), dtype=bool)
    is_last[tables.rows.ends] = True
    sample = tables.sample
    if sample is not None and tables.exit_row is not None:
        sample = replace(sample, cause=sample.event | is_last[tables.exit_row])
    return replace(tables, events=np.where(is_last, tables.at_risk, tables.events), sample=sample)


def with_censored_ends(rows: Rows, tables: Tables) -> Rows:
    """Give each cell that ends with subjects still event-free a last row, which holds them and has no cause."""
    cell = tables.ends_censored.nonzero()[0]
    last = tables.rows.ends[cell]
    left = tables.at_risk[last] - tables.events[last]
    ends = Rows(cell, tables.time[last], left, left, cause=np.zeros(len(cell), dtype=int))
    return rows.inserted(rows.cell.searchsorted(cell, side="right"), ends)


def check_horizons(tables: Tables, horizons: Array, parts_of: Callable[[int], Sequence[Any]], notes: Notes) -> None:
    """Refuse a problem if one of its cells' (c, e) horizons is past a censored end, or is not past the landmark.

    `parts_of` gives a cell's estimands, for the message, which names the cell that ends first.
    """
    end = np.where(tables.ends_censored, tables.end, np.inf)
    is_invalid = horizons > end[:, None]
    if tables.landmark is not None:
        is_invalid |= horizons <= after(tables.landmark)
    for cell in sorted(marked(is_invalid), key=end.__getitem__):
        arguments = parts_of(cell), float(end[cell]), tables.cells.where(cell), tables.landmark
        notes.attempt(tables.cells.problem[cell], estimand.check_horizons, *arguments)
