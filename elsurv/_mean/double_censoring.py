"""The mean of one sample that has left-censored rows, and perhaps right-censored ones too (Turnbull 1976).

An event at t contributes the mass at t to the likelihood, a right-censoring the mass above t, and a left-censoring the
mass below t. The maximum has no closed form, so it is found by Newton's method before any limit or test.

The observations are put in order of time, and at one time in the order left-censored, event, right-censored. The
maximum can then have mass only at these support points: each event, each left-censoring that is first or follows a
right-censoring, and a right-censoring that is last.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.distribution import newton
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.distribution.safeguarded import CellMeans, ConstrainedSolver
from elsurv._core.survival import from_end
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables, count
from elsurv._data.times import after, before, distinct, first_of_ties, just_past
from elsurv._errors import NotEstimableError, UnobservedTimeWarning, UnsupportedError, warn
from elsurv._inference import corrections
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import cause_of, check_horizons, component_names, horizons
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._inference.rows import LikelihoodRows
from elsurv._mean import restriction
from elsurv._mean.estimand_values import OTHER_CAUSE, EstimandValues, constant_estimands
from elsurv._mean.few_events import choose_unseen_events
from elsurv._mean.model import LIKELIHOOD, MeanSpec, check_estimands
from elsurv._types import Array, Facts

_LEFT, _EVENT, _RIGHT = range(3)  # The statuses, in their order at one time.


class _StatusTable(NamedTuple):
    """A frequency table of the observations, with a row for each distinct pair of a time and a status, in order."""

    time: Array
    status: Array
    counts: Array
    is_support: Array
    """Whether the row is a support point."""

    def likelihood(self, mass: Array | None) -> DistributionLikelihood:
        """Return the likelihood on the support points, at these masses or else at a start value that has no 0."""
        _, status, counts, is_support = self
        n_points = int(is_support.sum())
        point = np.cumsum(is_support) - 1  # The last support point at or before each row.
        events = np.bincount(point[status == _EVENT], counts[status == _EVENT], n_points).astype(float)
        left = np.bincount(point[status == _LEFT], counts[status == _LEFT], n_points).astype(float)
        # Gap i lies after point i. A right-censoring that is a support point lies before its own mass, and those before
        # the first point say nothing.
        gap = (point - is_support)[status == _RIGHT]
        right = np.bincount(gap + 1, counts[status == _RIGHT], n_points + 1).astype(float)[1:n_points]
        # A censoring that only the first point or the last can satisfy is an event there.
        events[0] += left[0]
        events[-1] += right[-1]
        left[0] = right[-1] = 0
        if mass is None:
            mass = events + counts.sum() / n_points
            mass /= mass.sum()
        return DistributionLikelihood(events, right, left[:-1], mass)


def _rows_at(time: Array) -> LikelihoodRows:
    """Return rows at which to evaluate g. Their counts are 0 and are not used, as these data have no risk sets."""
    zeros = np.zeros(len(time))
    return LikelihoodRows(cell=zeros.astype(int), time=time, events=zeros, at_risk=zeros)


def _warn_of_unlocated_mass(table: _StatusTable, mass: Array, estimands: EstimandValues) -> None:
    """Warn if g varies between a right-censoring and the next left-censoring, where mass could lie at any time."""
    support_rows = np.flatnonzero(table.is_support)
    unlocated = support_rows[(table.status[support_rows] == _LEFT) & (support_rows > 0) & (mass > 0)]
    start, stop = table.time[unlocated - 1], table.time[unlocated]
    at_start, at_stop = (estimands.probe(_rows_at(time), OTHER_CAUSE) for time in (just_past(start), stop))
    varies = (at_start.g != at_stop.g).any(axis=1)
    if varies.any():
        # An interval that holds a horizon is the one to name.
        holds_horizon = [((start < horizon) & (horizon < stop)) for horizon in horizons(estimands.estimands)]
        named = int(np.argmax(varies * (1 + np.sum(holds_horizon, axis=0))))
        warn(
            UnobservedTimeWarning,
            f"The censoring puts some mass between {start[named]:.12g} and {stop[named]:.12g} but does not say where. "
            "It was put at the later time, and the result depends on this.",
            "Choose a horizon outside such a stretch, or use ParametricLRFitter.",
        )


def _maximised_likelihood(
    sample: Sample, tables: Tables, estimands: EstimandValues
) -> tuple[DistributionLikelihood, LikelihoodRows]:
    """Return the likelihood at its maximum, and its support points with their g."""
    times = distinct(sample.time)
    assert sample.left_censored is not None
    status = np.where(sample.left_censored, _LEFT, np.where(sample.event, _EVENT, _RIGHT))
    # The key 3 × (the index of the time) + status sorts the observations into the rows of the table.
    time_index = times.searchsorted(after(sample.time), side="right") - 1
    keys, table_row = np.unique(3 * time_index + status, return_inverse=True)
    status = keys % 3
    is_support = (status == _EVENT) | ((status == _LEFT) & np.append(True, status[:-1] == _RIGHT))
    ends_censored = bool(status[-1] == _RIGHT)
    is_support[-1] |= ends_censored
    table = _StatusTable(
        time=times[keys // 3], status=status, counts=np.bincount(table_row, sample.counts), is_support=is_support
    )

    check_horizons(estimands.estimands, times[-1] if ends_censored else np.inf, "", None)
    censored_end = np.arange(is_support.sum())[-1:] if ends_censored else np.empty(0, dtype=int)
    points = estimands.evaluate(_rows_at(table.time[is_support]), censored_end)
    if status[0] == _LEFT and any(
        restriction.changes_beyond(estimand, times[:1], tables, later=False) for estimand in estimands.estimands
    ):
        warn(
            UnobservedTimeWarning,
            "The smallest time is censored. The mass beyond it was put at that time, and the result depends on this.",
            "Make g constant below that time.",
        )
    mass = np.ones(1)
    if is_support.sum() > 1:
        likelihood = table.likelihood(None)
        newton.maximise(likelihood)
        mass = likelihood.maximum.mass
    _warn_of_unlocated_mass(table, mass, estimands)
    if constant_estimands(points, points.by_cell(1)).any():
        table, points, mass = _with_unseen_events(table, keys, times, points, mass, estimands)
    return table.likelihood(mass), points


def _with_unseen_events(
    table: _StatusTable, keys: Array, times: Array, points: LikelihoodRows, mass: Array, estimands: EstimandValues
) -> tuple[_StatusTable, LikelihoodRows, Array]:
    """Add support points with no events, so that a mean that has one value on the observed points can move.

    The candidates lie at and just past the distinct `times` and the horizons. The cost of mass at one is the number of
    subjects who could not have had the event there. `keys` are the sort keys of the table's rows.
    """
    knots = np.concatenate([[min(0.0, times[0])], times, horizons(estimands.estimands)])
    candidates = np.sort(np.append(knots, just_past(knots[knots != 0])))
    candidates = candidates[first_of_ties(candidates)]
    # The row of the table before which each candidate would go. At an observed time it follows the left-censorings.
    row = keys.searchsorted(3 * times.searchsorted(before(candidates)) + np.isin(candidates, times))
    right_before = np.append(0, np.cumsum(table.counts * (table.status == _RIGHT)))[row]
    left_after = np.append(from_end(table.counts * (table.status == _LEFT)), 0)[row]
    cost = np.maximum(table.counts.sum() - right_before - left_after, 1e-9)
    picks, new_points = choose_unseen_events(points, _rows_at(candidates), cost, estimands, RaisingNotes())
    row = row[picks]
    point = np.flatnonzero(table.is_support).searchsorted(row)
    new_rows: tuple[Any, ...] = candidates[picks], _EVENT, 0, True
    table = _StatusTable(*(np.insert(column, row, value) for column, value in zip(table, new_rows, strict=True)))
    return table, points.inserted(point, new_points), np.insert(mass, point, 0)


class DoublyCensoredModel(Model):
    """The empirical likelihood of means in one sample that has left-censored rows.

    `likelihood` is at its maximum, and `points` has its support points with their g. The fast solver needs risk sets,
    so every limit and test goes to the safeguarded one.
    """

    def __init__(self, sample: Sample, spec: MeanSpec, calibration: Calibration) -> None:
        if calibration.name not in ("auto", "chi2"):
            raise UnsupportedError(
                "The small-sample and bootstrap calibrations are for right censoring.", "Use calibration='auto'."
            )
        corrections.check_weights_are_counts(calibration, sample.weight)
        if any(cause_of(estimand) is not None for estimand in spec.estimands):
            raise UnsupportedError(
                "Competing risks need right-censored data.", "Use `fit`, or an estimand with no cause."
            )
        self.calibration = calibration
        self.counts = GroupCounts.of(sample)
        self.fewest_events = self.counts.events[0]
        tables = count(sample)
        assert sample.left_censored is not None
        is_right_censored = ~sample.event & ~sample.left_censored
        estimands = EstimandValues(tables, spec, lambda: np.where(is_right_censored.any(), tables.end, np.nan))
        self.likelihood, self.points = _maximised_likelihood(sample, tables, estimands)
        self.description = estimands.describe()
        restricted_names = estimands.names_by_dataset()
        self.names = (
            component_names(spec.estimands, estimands.widths) if restricted_names is None else restricted_names.of(0)
        )
        self.is_vector = spec.is_list or len(self.names) > 1

        scale = np.ones(1) if self.points.denominator is None else self._mean(self.points.denominator)
        if not scale.all():
            raise NotEstimableError("No time is lived before the horizon, so the average hazard is undefined.")
        self._estimate = self._mean(self.points.g) / scale
        check_estimands(self._solver(range(len(self.names))), self.names)

    def _mean(self, g: Array) -> Array:
        """Return the mean of each column of g at the maximum, as g₁ + Σ Sᵢ (gᵢ₊₁ − gᵢ), where S is survival."""
        return np.asarray(g[0] + self.likelihood.maximum.survival @ np.diff(g, axis=0))

    def _solver(self, which: Sequence[int]) -> ConstrainedSolver:
        """Return the solver for hypotheses about the components `which`."""
        points = self.points.with_columns(np.array(which))
        cell = CellMeans(self.likelihood, points.g, points.denominator, self.estimate[which])
        return ConstrainedSolver([cell], np.ones((len(which), 1)))

    @property
    def estimate(self) -> Array:
        return self._estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self._solver([j]).limits(threshold) for j, threshold in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        solution = self._solver(which).solve(theta)
        if solution is None:
            return ConstrainedFit(np.inf, {"time": np.empty(0), "mass": np.empty(0)})
        return ConstrainedFit(newton.statistic(solution), {"time": self.points.time, "mass": solution[0].mass})

    def facts(self) -> Facts:
        return [("estimand", self.description), LIKELIHOOD, *self.counts.facts()]
