"""Evaluating the function g of each mean estimand, at the time and the cause of each support point.

An estimand is ∫ g dF, or for a rate such as the average hazard, ∫ g dF / ∫ h dF. The function h is its *denominator*.
With competing risks, g is 0 at the points of every cause but the estimand's own. A user's function may return several
values, so the estimands give e columns of g between them. There are p data sets, which have c cells in all. A cell is
one group within one stratum of one data set.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._data.settings import check_size
from elsurv._data.tables import Tables
from elsurv._data.times import just_past, time_zero
from elsurv._inference.estimand import component_names, describe, evaluate, horizon, probe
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
    """Return t, which is the g of the plain mean."""
    return t


def _is_time_lived(estimand: Any) -> bool:
    return estimand is lifetime or isinstance(estimand, restricted_mean)


def difference_in_g(rows: LikelihoodRows, index: Array | slice, others: LikelihoodRows, other_index: Array) -> Array:
    """Return g − g′, where g is from `rows[index]` and g′ from `others[other_index]`, with a column for each estimand.

    It is 0 if moving mass from the one point to the other leaves the estimand as it is. With denominators h and h′ it
    is g h′ − g′ h, which compares the ratios g / h without dividing.
    """
    if rows.denominator is None or others.denominator is None:
        return np.asarray(rows.g[index] - others.g[other_index])
    return np.asarray(rows.g[index] * others.denominator[other_index] - others.g[other_index] * rows.denominator[index])


def constant_estimands(points: LikelihoodRows, by_cell: Segments) -> Array:
    """Return a (c, e) mask of the estimands that have one value under every distribution on a cell's points."""
    if difference_in_g(points, by_cell.ends, points, by_cell.starts).all():  # The first and last usually differ.
        return np.zeros((by_cell.count, points.g.shape[1]), dtype=bool)
    return ~by_cell.any(difference_in_g(points, slice(None), points, by_cell.spread(by_cell.starts)) != 0)


class NamesByDataset(NamedTuple):
    """The names of the e columns in data sets whose horizons differ, such as "restricted_mean(12)".

    A fitted model keeps this in place of the `EstimandValues`. It holds no user's function, so it can be pickled.
    """

    spec: "MeanSpec | None"
    """The specification, if that gives each data set its own horizon for a built-in estimand."""
    names: Sequence[str]
    """The names before any restriction."""
    is_plain_mean: bool
    """Whether the estimand is the mean of T itself."""
    ends: Array
    """(p, e) The time to which each column is restricted, or NaN."""

    def of(self, dataset: int) -> list[str]:
        if self.spec is not None:
            return [str(estimand) for estimand in self.spec.estimands_of(dataset)]
        names = list(self.names)
        for j, end in enumerate(self.ends[dataset].tolist()):
            if not math.isnan(end):
                names[j] = f"restricted_mean({end:.12g})" if self.is_plain_mean else f"{names[j]} up to {end:.12g}"
        return names


class EstimandValues:
    """The functions g of a specification's estimands, with the horizon that each has in each cell.

    Censored data cannot estimate a mean whose g still changes after follow-up has ended. Such an estimand is restricted
    to a time L, and becomes the mean of g(min(T, L)). `end` is called only if some estimand has no horizon. It returns
    each data set's L, or NaN where there is none.

    Attributes
    ----------
    estimands : list
    cause_codes : list
        The code of each estimand's cause, or None if any event counts.
    horizons : (c, estimands) array
        The time after which g is constant, or NaN if there is none.
    last_horizon : (c,) array
        The time after which every g is constant, or NaN.
    is_restricted : (c, estimands) array
        Whether the horizon is L, and not the estimand's own.
    is_complete : (c, estimands) array
        Whether g changes to the very end, in a cell whose lifetimes are all seen from the origin.
    is_cut_short : (c,) array
        Whether some g that is not restricted still changes beyond a censored last time.
    widths : list of int
        The number of columns that each estimand gives. It is set by `evaluate`.
    """

    def __init__(self, tables: Tables, spec: "MeanSpec", end: Callable[[], Array]) -> None:
        self.spec = spec
        self.cells = cells = tables.cells
        self.estimands = spec.estimands
        self.cause_codes = spec.cause_codes
        self.has_horizons_by_dataset = spec.horizons is not None
        declared = np.array([[horizon(estimand) for estimand in self.estimands]], dtype=float)
        self.horizons = (
            declared.repeat(len(cells), axis=0) if spec.horizons is None else spec.horizons[cells.dataset, None]
        )
        self.is_restricted = np.zeros(self.horizons.shape, dtype=bool)
        self.is_complete = np.zeros(self.horizons.shape, dtype=bool)
        self.is_cut_short = np.zeros(len(cells), dtype=bool)
        if np.isnan(declared).any():
            self._restrict(tables, end())
        self.last_horizon = self.horizons.max(axis=1)
        self._cell_origins = tables.origin
        self._landmark = tables.landmark
        # In a ratio, a mean life counts from the landmark. A ratio of two ages past a landmark would say little.
        self._time_zero = time_zero(tables.landmark) if spec.comparison.divisors is not None else 0.0
        self.widths: list[int] = []

    def _restrict(self, tables: Tables, end: Array) -> None:
        """Give a horizon to each estimand that needs one. `end` has the (p,) times L, or NaN where there is none."""
        end = end[self.cells.dataset]
        has_end = ~np.isnan(end)
        for j, estimand in enumerate(self.estimands):
            if horizon(estimand) is None:
                changes = restriction.changes_beyond(estimand, np.where(has_end, end, tables.end), tables, later=True)
                self.is_restricted[:, j] = changes & has_end
                self.is_complete[:, j] = changes & ~has_end & restriction.has_no_late_entry(tables)
                self.is_cut_short |= changes & ~has_end & tables.ends_censored
                self.horizons[:, j] = np.where(self.is_restricted[:, j], end, np.nan)

    def names_by_dataset(self) -> NamesByDataset | None:
        """Return the columns' names in each data set, or None if no data set has a horizon of its own."""
        if not self.has_horizons_by_dataset and not self.is_restricted.any():
            return None
        first_cells = self.cells.by_dataset.starts
        return NamesByDataset(
            spec=self.spec if self.has_horizons_by_dataset else None,
            names=component_names(self.estimands, self.widths),
            is_plain_mean=self.estimands[0] is lifetime,
            ends=np.where(self.is_restricted, self.horizons, np.nan)[first_cells][:, self.column_estimands],
        )

    def describe(self) -> str:
        """Say in words what the estimands are in the first data set."""
        descriptions = []
        ends = self.horizons[0].tolist()
        for estimand, is_restricted, end in zip(self.estimands, self.is_restricted[0], ends, strict=True):
            text = describe([estimand], self.spec.plain_description)
            if is_restricted and estimand is lifetime:
                text = f"{restricted_mean(end)._describe()}, where follow-up ends"
            elif is_restricted:
                text = f"{text}, with T restricted to {end:.12g}, where follow-up ends"
            if self._time_zero and _is_time_lived(estimand):
                text += ", counted from the landmark"
            descriptions.append(text)
        return "; ".join(descriptions)

    @property
    def column_estimands(self) -> Array:
        """(e,) The index of the estimand that each column is from."""
        return np.repeat(np.arange(len(self.estimands)), self.widths)

    @property
    def column_causes(self) -> Array:
        """(e,) The code of the cause that counts for each column."""
        return np.repeat([code or OTHER_CAUSE for code in self.cause_codes], self.widths)

    @property
    def origin(self) -> Array:
        """(c,) The time from which a rate's denominator counts: the group's first entry, in any stratum."""
        return np.maximum(self.cells.by_arm.min(self._cell_origins), self._landmark or 0.0)[self.cells.arm]

    def evaluate(self, points: LikelihoodRows, censored_ends: Array) -> LikelihoodRows:
        """Return the support points with their g and denominators.

        `censored_ends` indexes the points that hold those who are still event-free when follow-up ends. A built-in
        estimand takes that mass to lie just after the last time, and a plain function takes it to lie at that time.
        """
        shifted = points.time.copy()
        shifted[censored_ends] = just_past(shifted[censored_ends])
        times = [shifted if isinstance(estimand, MeanEstimand) else points.time for estimand in self.estimands]
        g_blocks = [self._g(j, points.cell, time, None) for j, time in enumerate(times)]
        self.widths = [g.shape[1] for g in g_blocks]
        check_size(sum(self.widths), "components in the estimand")
        return self._with_g(points, g_blocks, shifted, points.cause)

    def probe(self, rows: LikelihoodRows, cause: Array | int) -> LikelihoodRows:
        """Return `rows` with the g that events of this `cause` would have there, or NaN where g is undefined.

        The rows may be at any times. `evaluate` must have been called first.
        """
        g_blocks = [self._g(j, rows.cell, rows.time, width) for j, width in enumerate(self.widths)]
        return self._with_g(rows, g_blocks, rows.time, cause)

    def _g(self, j: int, cell: Array, time: Array, width: int | None) -> Array:
        """Return the columns of g for estimand j. If their number, `width`, is given, g may be undefined."""
        estimand = self.estimands[j]
        if self.is_restricted[:, j].any():
            end = self.horizons[:, j]
            time = np.fmin(time, (just_past(end) if isinstance(estimand, MeanEstimand) else end)[cell])
        if self.has_horizons_by_dataset:
            g = np.asarray(estimand._g(time, self.last_horizon[cell])[:, None])
        else:
            g = evaluate(estimand, time) if width is None else probe(estimand, time, width)
        return np.maximum(g - self._time_zero, 0.0) if self._time_zero and _is_time_lived(estimand) else g

    def _denominator(self, j: int, cell: Array, time: Array) -> Array | None:
        """Return h for estimand j, or None if it has none. The average hazard's is the time lived under observation."""
        estimand = self.estimands[j]
        if not isinstance(estimand, MeanEstimand) or type(estimand).denominator is MeanEstimand.denominator:
            return None
        origin = self.origin[cell]
        if type(estimand) is average_hazard:
            return np.asarray(restricted_mean._g(time, self.horizons[cell, j]) - origin)
        # A user's subclass takes one origin at a time.
        denominator = np.empty(len(time))
        for start in np.unique(self.origin).tolist():
            values = estimand.denominator(time[origin == start], start)
            if values is None:
                return None
            denominator[origin == start] = values
        return denominator

    def _with_g(
        self, rows: LikelihoodRows, g_blocks: list[Array], time: Array, cause: Array | int | None
    ) -> LikelihoodRows:
        """Attach each estimand's columns of g to the rows, with 0 at other causes, and the denominators at `time`."""
        g_blocks = [
            g if code is None else g * np.reshape(cause == code, (-1, 1))
            for g, code in zip(g_blocks, self.cause_codes, strict=True)
        ]
        denominators = [self._denominator(j, rows.cell, time) for j in range(len(g_blocks))]
        denominator = None
        if any(h is not None for h in denominators):
            columns = [np.ones(len(time)) if h is None else h for h in denominators]
            denominator = np.column_stack(columns).repeat(self.widths, axis=1)
        return LikelihoodRows(
            cell=rows.cell,
            time=rows.time,
            events=rows.events,
            at_risk=rows.at_risk,
            g=g_blocks[0] if len(g_blocks) == 1 else np.hstack(g_blocks),
            denominator=denominator,
            cause=rows.cause,
        )
