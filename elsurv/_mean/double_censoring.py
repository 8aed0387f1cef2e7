"""Means of left- and right-censored data, whose maximum has no closed form (Turnbull 1976).

Each distinct time has three slots, for left-censorings, events and right-censorings, in that order. Mass may fall on
events, on a left slot that is first or follows a right one, and on a right slot that is last.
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
from elsurv._inference import corrections, estimand
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import cause_of
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._inference.rows import LikelihoodRows
from elsurv._mean import restriction
from elsurv._mean.estimand_values import OTHER_CAUSE, EstimandValues, constant
from elsurv._mean.few_events import cheapest
from elsurv._mean.model import LIKELIHOOD, MeanSpec, check_estimands
from elsurv._types import Array, Facts

_LEFT, _EVENT, _RIGHT = range(3)


class _Slots(NamedTuple):
    time: Array
    kind: Array
    counts: Array
    carries: Array
    """Whether mass may fall on it."""

    def likelihood(self, mass: Array | None) -> DistributionLikelihood:
        _, kind, counts, carries = self
        size = int(carries.sum())
        point = np.cumsum(carries) - 1  # The last at or before each slot.
        events, left = (np.bincount(point[kind == k], counts[kind == k], size).astype(float) for k in (_EVENT, _LEFT))
        # A right slot that carries mass lies before its own point. Censorings before the first point say nothing.
        gap = (point - carries)[kind == _RIGHT]
        right = np.bincount(gap + 1, counts[kind == _RIGHT], size + 1).astype(float)[1:size]
        # A censoring that only an end point can satisfy is an event there.
        events[0] += left[0]
        events[-1] += right[-1]
        left[0] = right[-1] = 0
        if mass is None:
            mass = events + counts.sum() / size
            mass /= mass.sum()
        return DistributionLikelihood(events, right, left[:-1], mass)


def _rows_at(time: Array) -> LikelihoodRows:
    """Return rows of the one cell. Their counts are not used, as these data have no risk sets."""
    none = np.zeros(len(time))
    return LikelihoodRows(none.astype(int), time, none, none)


def _warn_of_loose_mass(slots: _Slots, mass: Array, payoffs: EstimandValues) -> None:
    """Warn if an estimand varies between a right-censoring and the next left-censoring, where mass has no one place."""
    places = np.flatnonzero(slots.carries)
    loose = places[(slots.kind[places] == _LEFT) & (places > 0) & (mass > 0)]
    start, stop = slots.time[loose - 1], slots.time[loose]
    near, far = (payoffs.probe(_rows_at(time), OTHER_CAUSE) for time in (just_past(start), stop))
    varies = (near.g != far.g).any(axis=1)
    if varies.any():
        # The stretch that holds a horizon is the one to name.
        holds = [((start < horizon) & (horizon < stop)) for horizon in estimand.horizons(payoffs.parts)]
        first = int(np.argmax(varies * (1 + np.sum(holds, axis=0))))
        warn(
            UnobservedTimeWarning,
            f"The censoring puts some mass between {start[first]:.12g} and {stop[first]:.12g} but does not say where. "
            "It was put at the later time, and the result depends on this.",
            "Choose a horizon outside such a stretch, or use ParametricLRFitter.",
        )


def _maximum(sample: Sample, tables: Tables, payoffs: EstimandValues) -> tuple[DistributionLikelihood, LikelihoodRows]:
    """Return the likelihood, at its maximum, and its points."""
    times = distinct(sample.time)
    assert sample.left_censored is not None
    kind = np.where(sample.left_censored, _LEFT, np.where(sample.event, _EVENT, _RIGHT))
    keys, inverse = np.unique(
        3 * (times.searchsorted(after(sample.time), side="right") - 1) + kind, return_inverse=True
    )
    kind = keys % 3
    carries = (kind == _EVENT) | ((kind == _LEFT) & np.append(True, kind[:-1] == _RIGHT))
    ends_censored = bool(kind[-1] == _RIGHT)
    carries[-1] |= ends_censored
    slots = _Slots(times[keys // 3], kind, np.bincount(inverse, sample.counts), carries)

    estimand.check_horizons(payoffs.parts, times[-1] if ends_censored else np.inf, "", None)
    last = np.arange(carries.sum())[-1:] if ends_censored else np.empty(0, dtype=int)
    points = payoffs.at(_rows_at(slots.time[carries]), last)
    if kind[0] == _LEFT and any(restriction.changes_beyond(part, times[:1], tables, False) for part in payoffs.parts):
        cause = (
            "The smallest time is censored. The mass beyond it was put at that time, and the result depends on this."
        )
        warn(UnobservedTimeWarning, cause, "Make g constant below that time.")
    mass = np.ones(1)
    if carries.sum() > 1:
        likelihood = slots.likelihood(None)
        newton.maximise(likelihood)
        mass = likelihood.best.mass
    _warn_of_loose_mass(slots, mass, payoffs)
    if constant(points, points.by_cell(1)).any():
        slots, points, mass = _with_unseen_events(slots, keys, times, points, mass, payoffs)
    return slots.likelihood(mass), points


def _with_unseen_events(
    slots: _Slots, keys: Array, times: Array, points: LikelihoodRows, mass: Array, payoffs: EstimandValues
) -> tuple[_Slots, LikelihoodRows, Array]:
    """Add points with no events. The cost of mass at one is the number of subjects who could not have had it."""
    knots = np.concatenate([[min(0.0, times[0])], times, estimand.horizons(payoffs.parts)])
    time = np.sort(np.append(knots, just_past(knots[knots != 0])))
    time = time[first_of_ties(time)]
    at = keys.searchsorted(3 * times.searchsorted(before(time)) + np.isin(time, times))
    right_before = np.append(0, np.cumsum(slots.counts * (slots.kind == _RIGHT)))[at]
    left_after = np.append(from_end(slots.counts * (slots.kind == _LEFT)), 0)[at]
    cost = np.maximum(slots.counts.sum() - right_before - left_after, 1e-9)
    picks, new = cheapest(points, _rows_at(time), cost, payoffs, RaisingNotes())
    at = at[picks]
    among = np.flatnonzero(slots.carries).searchsorted(at)
    added: tuple[Any, ...] = time[picks], _EVENT, 0, True
    slots = _Slots(*(np.insert(column, at, value) for column, value in zip(slots, added, strict=True)))
    return slots, points.inserted(among, new), np.insert(mass, among, 0)


class DoublyCensoredModel(Model):
    """One sample with left-censored rows. Everything goes to the safeguarded solver."""

    def __init__(self, sample: Sample, spec: MeanSpec, calibration: Calibration) -> None:
        if calibration.name not in ("auto", "chi2"):
            raise UnsupportedError(
                "The small-sample and bootstrap calibrations are for right censoring.", "Use calibration='auto'."
            )
        corrections.check_weights_are_counts(calibration, sample.weight)
        if any(cause_of(part) is not None for part in spec.parts):
            raise UnsupportedError(
                "Competing risks need right-censored data.", "Use `fit`, or an estimand with no cause."
            )
        self.calibration = calibration
        self.counts = GroupCounts.of(sample)
        self.fewest_events = self.counts.events[0]
        tables = count(sample)
        assert sample.left_censored is not None
        is_right_censored = ~sample.event & ~sample.left_censored
        payoffs = EstimandValues(tables, spec, lambda: np.where(is_right_censored.any(), tables.end, np.nan))
        self.likelihood, self.points = _maximum(sample, tables, payoffs)
        self.description = payoffs.describe()
        own_names = payoffs.own_names()
        self.names = estimand.component_names(spec.parts, payoffs.widths) if own_names is None else own_names.of(0)
        self.is_vector = spec.is_list or len(self.names) > 1

        scale = np.ones(1) if self.points.denominator is None else self._mean(self.points.denominator)
        if not scale.all():
            raise NotEstimableError("No time is lived before the horizon, so the average hazard is undefined.")
        self._estimate = self._mean(self.points.g) / scale
        check_estimands(self._hypothesis(range(len(self.names))), self.names)

    def _mean(self, payoff: Array) -> Array:
        return np.asarray(payoff[0] + self.likelihood.best.survival @ np.diff(payoff, axis=0))

    def _hypothesis(self, which: Sequence[int]) -> ConstrainedSolver:
        points = self.points.with_columns(np.array(which))
        cell = CellMeans(self.likelihood, points.g, points.denominator, self.estimate[which])
        return ConstrainedSolver([cell], np.ones((len(which), 1)))

    @property
    def estimate(self) -> Array:
        return self._estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self._hypothesis([j]).limits(c) for j, c in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        solved = self._hypothesis(which).solve(theta)
        if solved is None:
            return ConstrainedFit(np.inf, {"time": np.empty(0), "mass": np.empty(0)})
        return ConstrainedFit(newton.statistic(solved), {"time": self.points.time, "mass": solved[0].mass})

    def facts(self) -> Facts:
        return [("estimand", self.description), LIKELIHOOD, *self.counts.facts()]
