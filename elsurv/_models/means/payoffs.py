"""What a death at some time, of some cause, adds to each mean estimand."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data import functions
from elsurv._data.columns import listed
from elsurv._data.counter import count
from elsurv._data.sample import Sample
from elsurv._data.settings import check_size
from elsurv._data.tables import Tables
from elsurv._data.times import just_past
from elsurv._errors import DataWarning, UnobservedTimeWarning, warn
from elsurv._models import estimand
from elsurv._models.comparison import ONE_SAMPLE, Comparison
from elsurv._models.notes import Notes
from elsurv._models.rows import Rows
from elsurv._segments import Segments
from elsurv._types import Array
from elsurv.estimands import MeanEstimand, average_hazard, restricted_mean

OTHER_CAUSE = -1
"""The code of a point whose cause no estimand asks about."""

_UNCHANGED = 1e-12
# Where g is tried beyond the last time and the first, as shares of that time.
_LATER = np.array([1e-9, 0.01, 0.5, 1, 9, 1e3])
_EARLIER = np.array([-1e-9, -0.01, -0.5, -0.999])


def cause_of(part: Any) -> Any:
    return getattr(part, "cause", None) if isinstance(part, MeanEstimand) else None


class MeanQuestion(NamedTuple):
    """What is to be estimated."""

    parts: Sequence[Any]
    comparison: Comparison = ONE_SAMPLE
    is_list: bool = False
    plain_words: str = "mean of g(t)"
    value_names: Sequence[Any] = ()
    """The names of the sample's own `values`, if those stand in place of `parts`."""
    causes: Sequence[Any] = ()
    """The labels of the causes, whose codes count from 1."""
    horizons: Array | None = None
    """(p,) Each problem's own horizon for the one built-in estimand, if they differ."""

    def with_causes(self, causes: Sequence[Any]) -> "MeanQuestion":
        """Take the data's causes. An estimand's cause that they lack gets a code of its own, and a warning."""
        known = list(causes)
        for cause in map(cause_of, self.parts):
            if cause is not None and cause not in known:
                found = f"The causes there are {listed(causes)}" if causes else "There are no events at all"
                warn(
                    DataWarning,
                    f"cause={cause!r} appears nowhere in the data. {found}.",
                    "Check that it is not a slip.",
                )
                known.append(cause)
        return self._replace(causes=known)

    @property
    def codes(self) -> list[int | None]:
        """The code of each estimand's cause."""
        return [None if cause is None else self.causes.index(cause) + 1 for cause in map(cause_of, self.parts)]

    def tables(self, sample: Sample, with_rows: bool = False) -> Tables:
        """Count the tables that this question needs."""
        causes = sorted({code for code in self.codes if code is not None})
        return count(sample, causes, with_rows or bool(self.value_names))

    def parts_of(self, problem: int) -> Sequence[Any]:
        if self.horizons is None:
            return self.parts
        (part,) = self.parts
        return [dataclasses.replace(part, **{dataclasses.fields(part)[0].name: float(self.horizons[problem])})]


def excess(rows: Rows, which: Array | slice, others: Rows, against: Array) -> Array:
    """Return how far mass on some rows would move the parameters from their values on some others."""
    if rows.denominator is None or others.denominator is None:
        return np.asarray(rows.g[which] - others.g[against])
    return np.asarray(rows.g[which] * others.denominator[against] - others.g[against] * rows.denominator[which])


def constant(points: Rows, by_cell: Segments) -> Array:
    """Mark, as (cells, e), the estimands that no distribution on a cell's points can move."""
    if excess(points, by_cell.ends, points, by_cell.starts).all():  # The first point and the last usually differ.
        return np.zeros((by_cell.count, points.g.shape[1]), dtype=bool)
    return ~by_cell.any(excess(points, slice(None), points, by_cell.spread(by_cell.starts)) != 0)


class Payoffs:
    """The estimands of a question, in the cells of some tables."""

    def __init__(self, tables: Tables, question: MeanQuestion) -> None:
        self.cells = cells = tables.cells
        self.parts = question.parts
        self.codes = question.codes
        self.has_own_horizons = question.horizons is not None
        given = np.array([[estimand.horizon(part) for part in self.parts]], dtype=float)
        self.horizons = (
            given.repeat(len(cells), axis=0) if question.horizons is None else question.horizons[cells.problem, None]
        )
        """(c, parts) NaN for an estimand that has none."""
        self.last_horizon = self.horizons.max(axis=1)
        """(c,) The time after which every estimand is constant, or NaN."""
        self._origins = tables.origin
        self._landmark = tables.landmark
        self.widths: list[int] = []
        """The columns that each part gives, once `at` has been called."""

    @property
    def origin(self) -> Array:
        """(c,) Where a rate's time begins: at the arm's first entry, in whichever stratum that is."""
        return np.maximum(self.cells.by_arm.min(self._origins), self._landmark or 0.0)[self.cells.arm]

    @property
    def column_causes(self) -> Array:
        """(e,) The cause that counts for each column."""
        return np.repeat([code or OTHER_CAUSE for code in self.codes], self.widths)

    def _g(self, part: Any, cell: Array, time: Array, width: int | None) -> Array:
        if self.has_own_horizons:
            return np.asarray(part._g(time, self.last_horizon[cell])[:, None])
        return estimand.evaluate(part, time) if width is None else estimand.probe(part, time, width)

    def _denominator(self, j: int, cell: Array, time: Array) -> Array | None:
        part = self.parts[j]
        if not isinstance(part, MeanEstimand) or type(part).denominator is MeanEstimand.denominator:
            return None
        origin = self.origin[cell]
        if type(part) is average_hazard:
            return np.asarray(restricted_mean._g(time, self.horizons[cell, j]) - origin)
        values = np.empty(len(time))
        for start in np.unique(self.origin).tolist():
            own = part.denominator(time[origin == start], start)
            if own is None:
                return None
            values[origin == start] = own
        return values

    def _assembled(self, rows: Rows, blocks: list[Array], time: Array, cause: Array | int | None) -> Rows:
        pairs = zip(blocks, self.codes, strict=True)
        blocks = [g if code is None else g * np.reshape(cause == code, (-1, 1)) for g, code in pairs]
        below = [self._denominator(j, rows.cell, time) for j in range(len(blocks))]
        denominator = None
        if any(own is not None for own in below):
            columns = [np.ones(len(time)) if own is None else own for own in below]
            denominator = np.column_stack(columns).repeat(self.widths, axis=1)
        g = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        return Rows(rows.cell, rows.time, rows.events, rows.at_risk, g, denominator, rows.cause)

    def at(self, points: Rows, censored_ends: Array) -> Rows:
        """Evaluate on the points. Named estimands see the mass at these censored ends as just after them."""
        seen = points.time.copy()
        seen[censored_ends] = just_past(seen[censored_ends])
        times = [seen if isinstance(part, MeanEstimand) else points.time for part in self.parts]
        blocks = [self._g(part, points.cell, time, None) for part, time in zip(self.parts, times, strict=True)]
        self.widths = [g.shape[1] for g in blocks]
        check_size(sum(self.widths), "components in the estimand")
        return self._assembled(points, blocks, seen, points.cause)

    def probe(self, rows: Rows, cause: Array | int) -> Rows:
        """Evaluate away from the points, with NaN wherever an estimand is undefined."""
        blocks = [self._g(part, rows.cell, rows.time, w) for part, w in zip(self.parts, self.widths, strict=True)]
        return self._assembled(rows, blocks, rows.time, cause)

    def warn_if_placed(self, points: Rows, ends: Array, is_last: bool, notes: Notes) -> None:
        """Warn if it matters that the mass beyond these censored ends, the last or the first, was put at them."""
        parts = [part for part in self.parts if not is_last or estimand.horizon(part) is None]
        if not parts or not len(ends):
            return
        cell, time = points.cell[ends], points.time[ends]
        by_cell = points.by_cell(len(self.cells))
        length = (points.time[by_cell.ends] - points.time[by_cell.starts])[cell]
        span = np.where(time, np.abs(time), np.where(length, length, 1.0))
        beyond = time[:, None] + span[:, None] * (_LATER if is_last else _EARLIER)
        matters = np.zeros(len(ends), dtype=bool)
        for part, width in zip(self.parts, self.widths, strict=True):
            if any(part is own for own in parts):
                seen = just_past(time) if is_last and isinstance(part, MeanEstimand) else time
                values = functions.probe(part, np.column_stack([seen, beyond]).ravel(), width)
                values = values.reshape(len(ends), -1, width)
                matters |= ~(np.abs(values - values[:, :1]) <= _UNCHANGED * np.abs(values[:, :1])).all(axis=(1, 2))
        for i in cell[matters]:
            notes.warn(self.cells.problem[i], UnobservedTimeWarning, *placed(self.cells.where(i), is_last))


def placed(where: str, is_last: bool) -> tuple[str, str]:
    """Return the cause and the remedy for mass that was put at a censored end."""
    return (
        f"The {'largest' if is_last else 'smallest'} time{where} is censored. The mass beyond it was put at that "
        "time, and the result depends on this.",
        "Use an estimand with a horizon, such as restricted_mean." if is_last else "Make g constant below that time.",
    )
