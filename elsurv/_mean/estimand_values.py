"""What a death at some time, of some cause, adds to each mean estimand."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._data.settings import check_size
from elsurv._data.tables import Tables
from elsurv._data.times import just_past, time_zero
from elsurv._inference import estimand
from elsurv._inference.rows import LikelihoodRows
from elsurv._mean import restriction
from elsurv._segments import Segments
from elsurv._types import Array
from elsurv.estimands import MeanEstimand, average_hazard, restricted_mean

if TYPE_CHECKING:
    from elsurv._mean.model import MeanSpec

OTHER_CAUSE = -1
"""The code of a point whose cause no estimand asks about."""


def lifetime(t: Array) -> Array:
    """The g of the plain mean."""
    return t


def _is_time_lived(part: Any) -> bool:
    return part is lifetime or isinstance(part, restricted_mean)


def excess(rows: LikelihoodRows, which: Array | slice, others: LikelihoodRows, against: Array) -> Array:
    """Return how far mass on some rows would move the parameters from their values on some others."""
    if rows.denominator is None or others.denominator is None:
        return np.asarray(rows.g[which] - others.g[against])
    return np.asarray(rows.g[which] * others.denominator[against] - others.g[against] * rows.denominator[which])


def constant(points: LikelihoodRows, by_cell: Segments) -> Array:
    """Mark, as (cells, e), the estimands that no distribution on a cell's points can move."""
    if excess(points, by_cell.ends, points, by_cell.starts).all():  # The first point and the last usually differ.
        return np.zeros((by_cell.count, points.g.shape[1]), dtype=bool)
    return ~by_cell.any(excess(points, slice(None), points, by_cell.spread(by_cell.starts)) != 0)


class OwnNames(NamedTuple):
    """The names of e columns, in p problems whose horizons differ. It holds no user's function, so it pickles."""

    spec: "MeanSpec | None"
    """If it gives each problem its own horizon for a built-in estimand."""
    names: Sequence[str]
    is_plain_mean: bool
    ends: Array
    """(p, e) The time to which each column is restricted, or NaN."""

    def of(self, dataset: int) -> list[str]:
        if self.spec is not None:
            return [str(part) for part in self.spec.parts_of(dataset)]
        names = list(self.names)
        for j, end in enumerate(self.ends[dataset].tolist()):
            if not math.isnan(end):
                names[j] = f"restricted_mean({end:.12g})" if self.is_plain_mean else f"{names[j]} up to {end:.12g}"
        return names


class EstimandValues:
    """The estimands of a question, in the cells of some tables.

    Censored data cannot estimate a mean whose g still changes after follow-up has ended. Such an estimand is restricted
    to the `end` of its problem, and is then the mean of g(min(T, end)). It is NaN where there is none.
    """

    def __init__(self, tables: Tables, spec: "MeanSpec", end: Callable[[], Array]) -> None:
        self.spec = spec
        self.cells = cells = tables.cells
        self.parts = spec.parts
        self.codes = spec.codes
        self.has_own_horizons = spec.horizons is not None
        given = np.array([[estimand.horizon(part) for part in self.parts]], dtype=float)
        self.horizons = (
            given.repeat(len(cells), axis=0) if spec.horizons is None else spec.horizons[cells.dataset, None]
        )
        """(c, parts) NaN for an estimand that has none."""
        self.is_restricted = np.zeros(self.horizons.shape, dtype=bool)
        """(c, parts) Whether the horizon is the end of follow-up, and not the estimand's own."""
        self.is_complete = np.zeros(self.horizons.shape, dtype=bool)
        """(c, parts) Whether g changes to the very end, in a cell whose lifetimes are all seen from the origin."""
        self.is_cut_short = np.zeros(len(cells), dtype=bool)
        """(c,) Whether some g that is not restricted still changes beyond a censored last time."""
        if np.isnan(given).any():
            self._restrict(tables, end())
        self.last_horizon = self.horizons.max(axis=1)
        """(c,) The time after which every estimand is constant, or NaN."""
        self._origins = tables.origin
        self._landmark = tables.landmark
        self._zero = time_zero(tables.landmark) if spec.comparison.divisors is not None else 0.0
        """The time from which a mean life counts. A ratio of two ages past a landmark would say little."""
        self.widths: list[int] = []
        """The columns that each part gives, once `at` has been called."""

    def _restrict(self, tables: Tables, end: Array) -> None:
        """Give a horizon to each estimand that needs one, from the (p,) ends, which are NaN if nobody is censored."""
        end = end[self.cells.dataset]
        is_censored = ~np.isnan(end)
        for j, part in enumerate(self.parts):
            if estimand.horizon(part) is None:
                is_open = restriction.changes_beyond(part, np.where(is_censored, end, tables.end), tables, later=True)
                self.is_restricted[:, j] = is_open & is_censored
                self.is_complete[:, j] = is_open & ~is_censored & restriction.has_no_late_entry(tables)
                self.is_cut_short |= is_open & ~is_censored & tables.ends_censored
                self.horizons[:, j] = np.where(self.is_restricted[:, j], end, np.nan)

    def own_names(self) -> "OwnNames | None":
        """Return the columns' names in each problem, or None if no problem has a horizon of its own."""
        if not self.has_own_horizons and not self.is_restricted.any():
            return None
        first_cells = self.cells.by_dataset.starts
        ends = np.where(self.is_restricted, self.horizons, np.nan)[first_cells][:, self.column_parts]
        names = estimand.component_names(self.parts, self.widths)
        return OwnNames(self.spec if self.has_own_horizons else None, names, self.parts[0] is lifetime, ends)

    def describe(self) -> str:
        """Say what the estimands are in the first problem."""
        description = []
        for part, is_restricted, end in zip(self.parts, self.is_restricted[0], self.horizons[0].tolist(), strict=True):
            own = estimand.describe([part], self.spec.plain_description)
            if is_restricted and part is lifetime:
                own = f"{restricted_mean(end)._describe()}, where follow-up ends"
            elif is_restricted:
                own = f"{own}, with T restricted to {end:.12g}, where follow-up ends"
            if self._zero and _is_time_lived(part):
                own += ", counted from the landmark"
            description.append(own)
        return "; ".join(description)

    @property
    def column_parts(self) -> Array:
        """(e,) The estimand that each column is from."""
        return np.repeat(np.arange(len(self.parts)), self.widths)

    @property
    def origin(self) -> Array:
        """(c,) Where a rate's time begins: at the arm's first entry, in whichever stratum that is."""
        return np.maximum(self.cells.by_arm.min(self._origins), self._landmark or 0.0)[self.cells.arm]

    @property
    def column_causes(self) -> Array:
        """(e,) The cause that counts for each column."""
        return np.repeat([code or OTHER_CAUSE for code in self.codes], self.widths)

    def _g(self, j: int, cell: Array, time: Array, width: int | None) -> Array:
        part = self.parts[j]
        if self.is_restricted[:, j].any():
            end = self.horizons[:, j]
            time = np.fmin(time, (just_past(end) if isinstance(part, MeanEstimand) else end)[cell])
        if self.has_own_horizons:
            g = np.asarray(part._g(time, self.last_horizon[cell])[:, None])
        else:
            g = estimand.evaluate(part, time) if width is None else estimand.probe(part, time, width)
        return np.maximum(g - self._zero, 0.0) if self._zero and _is_time_lived(part) else g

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

    def _assembled(
        self, rows: LikelihoodRows, blocks: list[Array], time: Array, cause: Array | int | None
    ) -> LikelihoodRows:
        pairs = zip(blocks, self.codes, strict=True)
        blocks = [g if code is None else g * np.reshape(cause == code, (-1, 1)) for g, code in pairs]
        below = [self._denominator(j, rows.cell, time) for j in range(len(blocks))]
        denominator = None
        if any(own is not None for own in below):
            columns = [np.ones(len(time)) if own is None else own for own in below]
            denominator = np.column_stack(columns).repeat(self.widths, axis=1)
        g = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        return LikelihoodRows(rows.cell, rows.time, rows.events, rows.at_risk, g, denominator, rows.cause)

    def at(self, points: LikelihoodRows, censored_ends: Array) -> LikelihoodRows:
        """Evaluate on the points. Named estimands see the mass at these censored ends as just after them."""
        seen = points.time.copy()
        seen[censored_ends] = just_past(seen[censored_ends])
        times = [seen if isinstance(part, MeanEstimand) else points.time for part in self.parts]
        blocks = [self._g(j, points.cell, time, None) for j, time in enumerate(times)]
        self.widths = [g.shape[1] for g in blocks]
        check_size(sum(self.widths), "components in the estimand")
        return self._assembled(points, blocks, seen, points.cause)

    def probe(self, rows: LikelihoodRows, cause: Array | int) -> LikelihoodRows:
        """Evaluate away from the points, with NaN wherever an estimand is undefined."""
        blocks = [self._g(j, rows.cell, rows.time, width) for j, width in enumerate(self.widths)]
        return self._assembled(rows, blocks, rows.time, cause)
