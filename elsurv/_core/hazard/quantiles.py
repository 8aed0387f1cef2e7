"""Quantiles and ROC points, whose statistics are step functions of time. Every step that could matter is searched.

A contrast of two samples has a nuisance time. Its statistic is the least over that time of W₀ + W₁, or, if the
threshold is shared out beforehand as f₀ + f₁ = 1, the least of max(W₀/f₀, W₁/f₁).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core.hazard.cumulative import Cumulative, Places
from elsurv._core.solvers import TINY
from elsurv._types import Array

_REACHED = 1e-10  # A curve within this of a level has reached it.
_DECISIVE = 100.0  # A statistic above any threshold in use: p is about 1e-23.
_MEDIAN_CHI2 = 0.45  # Just under the smallest two-sided threshold, at α = 0.5.

Shares = tuple[float, float]


class Steps(NamedTuple):
    """A survival curve, cut where its likelihood changes. Step j runs from `start[j]` to `start[j + 1]`."""

    curve: Cumulative
    start: Array
    places: Places
    open_end: bool
    """Whether the last step lies past a censored end of follow-up."""
    slack: Callable[[Array], Array]
    """Gives how far a value may be from each time, and still be that time."""

    def reaching(self, target: float) -> int:
        """Return the first step at which −log S has reached a target, or the number of steps if none has."""
        return int(self.curve.estimate[self.places.jumps].searchsorted(target * (1 - _REACHED)))

    def containing(self, times: Array) -> Array:
        """Return the step of each time, where a time within rounding of a step's start is in that step."""
        return self.start.searchsorted(times + self.slack(times), side="right") - 1


class Accepted(NamedTuple):
    """Stretches of time, ends included, with their statistics."""

    start: Array
    stop: Array
    statistic: Array


class Quantile:
    """The statistic for "t is the quantile", which says that S(t) ≤ 1 − q ≤ S(t−).

    On a step this is the test of S = 1 − q. Where two steps meet it is the smaller of theirs, and 0 at the estimate.
    """

    def __init__(self, steps: Steps, quantile: float) -> None:
        self.steps = steps
        self.target = float(-np.log1p(-quantile))
        self.start = steps.start
        self.stop = np.concatenate([steps.start[1:], [np.inf]])
        self.centre = steps.reaching(self.target)
        self.estimate = float(self.start[self.centre]) if self.centre < len(self.start) else math.inf
        self._known = np.full(len(self.start), np.nan)
        self._accepted: dict[float, Accepted] = {}
        self._is_monotone = not steps.curve.padding and steps.places.design_effect is None

    def on_steps(self, first: int, last: int) -> Array:
        """Return the statistic on a run of steps, both ends included."""
        if not self._is_monotone:
            self._make_monotone()
        known = self._known
        missing = first + np.isnan(known[first : last + 1]).nonzero()[0]
        if len(missing):
            steps = self.steps
            # Small risk sets before the first event must not make early times more plausible than later ones.
            eventful = int(steps.places.jumps.searchsorted(1))
            has_floor = missing[0] < eventful < self.centre
            if has_floor and missing[-1] < eventful and np.isnan(known[eventful]):
                missing = np.append(missing, eventful)
            known[missing] = steps.curve.statistics(steps.places.take(missing), self.target)
            if has_floor:
                known[:eventful] = np.maximum(known[:eventful], known[eventful])
            if steps.open_end and self.centre == len(known):
                known[-1] = 0  # The mass past the end of follow-up can be anywhere.
        return known[first : last + 1]

    def _make_monotone(self) -> None:
        """Give each step the least statistic from it outward, where padding or a design effect make ripples."""
        self._is_monotone = True
        first, last = self._window(_DECISIVE)
        before = self._known[first : self.centre]
        after = self._known[self.centre : last + 1][::-1]
        for side in (before, after):
            np.minimum.accumulate(side, out=side)

    def _window(self, threshold: float) -> tuple[int, int]:
        """Return the first and last of a run of steps that holds all those within the threshold."""
        end = len(self.start) - 1
        width = 4 + int(math.sqrt(threshold * self.centre))  # A little over z standard errors of the rank.
        while True:
            first = max(self.centre - width, 0)
            last = min(self.centre + width, end)
            values = self.on_steps(first, last)
            if (first == 0 or values[0] > threshold) and (last == end or values[-1] > threshold):
                return first, last
            width *= 4

    def accepted(self, threshold: float) -> Accepted:
        """Return every step within the threshold, and last the estimate if it is reached."""
        if threshold not in self._accepted:
            first, last = self._window(threshold)
            rows = first + (self._known[first : last + 1] <= threshold).nonzero()[0]
            steps = np.array([self.start[rows], self.stop[rows], self._known[rows]])
            if math.isfinite(self.estimate):
                steps = np.concatenate([steps, [[self.estimate], [self.estimate], [0.0]]], axis=1)
            self._accepted[threshold] = Accepted(*steps)
        return self._accepted[threshold]

    def limits(self, threshold: float) -> tuple[float, float]:
        start, stop, _ = self.accepted(threshold)
        return start.item(start.argmin()), stop.item(stop.argmax())

    def at(self, times: Array, error: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the statistic at each time, and the step that gives it, or −1. Times are good to within `error`."""
        error = np.maximum(error, self.steps.slack(times))
        early = self.start.searchsorted(times - error - TINY, side="right") - 1
        late = self.start.searchsorted(times + error, side="right") - 1
        step = np.where(late < self.centre, late, np.maximum(early, self.centre))  # The one nearest the estimate.
        first = max(int(step.min()), 0)
        values = self.on_steps(first, max(int(step.max()), 0))
        statistic = np.where(step < 0, np.inf, values[np.maximum(step - first, 0)])
        is_estimate = (early < self.centre) & (self.centre <= late)
        return np.where(is_estimate, 0.0, statistic), np.where(is_estimate, -1, step)


def threshold_shares(first_width: float, second_width: float) -> Shares:
    """Share a threshold between two samples as their variances: fₖ ∝ the squared width of an interval."""
    total = first_width**2 + second_width**2
    if not 0 < total < math.inf:
        return 0.5, 0.5
    return max(first_width**2 / total, TINY), max(second_width**2 / total, TINY)


def _combined(first: Array, second: Array, shares: Shares | None) -> Array:
    return np.asarray(first + second if shares is None else np.maximum(first / shares[0], second / shares[1]))


class QuantileContrast:
    """The second sample's quantile minus, or divided by, the first's."""

    def __init__(self, first: Quantile, second: Quantile, ratio: bool, shares: Shares | None = None) -> None:
        self.first = first
        self.second = second
        self.ratio = ratio
        self.shares = shares
        self.combine = np.divide if ratio else np.subtract
        self.estimate = float(self.combine(second.estimate, first.estimate))

    def widths(self, threshold: float) -> list[float]:
        """Return the width of each sample's own interval, on the log scale for a ratio."""
        limits = np.array([self.first.limits(threshold), self.second.limits(threshold)])
        widths: list[float] = np.diff(np.log(limits) if self.ratio else limits)[:, 0].tolist()
        return widths

    def limits(self, threshold: float) -> tuple[float, float]:
        if self.shares is not None:
            start, stop = (np.array([end]) for end in self.first.limits(self.shares[0] * threshold))
            low, high = (np.array([end]) for end in self.second.limits(self.shares[1] * threshold))
        else:
            # Pair each step of the first sample with the range of the second that the rest of the threshold allows.
            start, stop, statistic = self.first.accepted(threshold)
            second = self.second.accepted(threshold)
            order = second.statistic.argsort()
            allowed = second.statistic[order].searchsorted(threshold - statistic, side="right") - 1
            low = np.minimum.accumulate(second.start[order])[allowed]
            high = np.maximum.accumulate(second.stop[order])[allowed]
        lower = np.fmin.reduce(self.combine(low, stop), initial=self.estimate)
        upper = np.fmax.reduce(self.combine(high, start), initial=self.estimate)
        return float(lower), float(upper)

    def solve(self, theta: float) -> tuple[float, list[int]]:
        """Return the statistic, and the step of each sample at which it is reached.

        Each sample's statistic falls to its estimate and rises after, so the least is at a step's end between the two.
        """
        first, second = self.first, self.second
        if theta == self.estimate:
            return 0.0, [-1, -1]
        if self.ratio and theta <= 0:
            # A ratio of 0 needs the second quantile at 0, or the first beyond every time.
            one, step = first.at(np.array([first.estimate, np.inf]))
            two, other_step = second.at(np.array([0.0, second.estimate]))
            two += np.inf if theta < 0 else 0.0
            one[1] += 0.0 if first.steps.open_end else np.inf
        else:
            own = first.start
            other = self.combine(second.start, theta)
            ends = min(first.estimate, own[-1]), min(self.combine(second.estimate, theta), other[-1])
            times = np.concatenate([own, other])
            times = times[(min(ends) <= times) & (times <= max(ends))]
            if self.ratio:
                one, step = first.at(times)
                two, other_step = second.at(times * theta)
            else:
                error = first.steps.slack(np.maximum(np.abs(times), np.abs(times + theta)))
                one, step = first.at(times, error)
                two, other_step = second.at(times + theta, error)
        total = _combined(one, two, self.shares)
        best = int(total.argmin())
        return float(total[best]), [int(step[best]), int(other_step[best])]


class ROCPoint:
    """The second sample's survival at the cutoff where the first's is a given rate, with the cutoff profiled out.

    The first curve jumps past the rate at the estimated cutoff. Ties there can be broken in any order, so that jump
    is itself a cutoff, at which the second curve may take any value in its own jump.
    """

    def __init__(self, first: Steps, second: Steps, cutoffs: Array, rate: float, shares: Shares | None = None) -> None:
        self.first, self.second = (
            Steps(own.curve, cutoffs, own.places.take(np.maximum(own.containing(cutoffs), 0)), False, own.slack)
            for own in (first, second)
        )
        self.cutoffs = cutoffs
        self.reference = Quantile(self.first, 1 - rate)
        self.centre = self.reference.centre
        self.shares = shares

    def survival(self, step: int) -> float:
        """Return the second curve on a step."""
        return math.exp(-self.second.curve.estimate[self.second.places.jumps[step]])

    @property
    def estimate(self) -> float:
        return self.survival(self.centre)

    @property
    def is_tied(self) -> bool:
        """Whether more than one event, in either sample, is at the estimated cutoff."""
        own = self.first.curve.events[self.first.places.jumps[self.centre] - 1]
        return bool(own > 1 or self.survival(max(self.centre - 1, 0)) != self.estimate)

    def _jump_statistic(self) -> float:
        """Return the first sample's statistic at its jump: that of the nearer side, or 0 if ties can be split."""
        if self.is_tied or self.shares is not None:
            return 0.0
        return min(float(self.reference.on_steps(max(self.centre - 1, 0), self.centre).min()), _MEDIAN_CHI2)

    def _cutoff_statistics(self, first: int, last: int) -> Array:
        """Return the first sample's statistic on a run of steps that includes the two beside its jump."""
        statistic = self.reference.on_steps(first, last).copy()
        centre = self.centre - first
        if self.shares is not None:  # The cutoff's interval is closed, so it includes the step that it ends on.
            statistic[centre + 1 :] = statistic[centre:-1].copy()
        statistic[max(centre - 1, 0) : centre + 1] = self._jump_statistic()
        return statistic

    def limits(self, threshold: float) -> tuple[float, float]:
        starts = self.reference.accepted(threshold).start
        first = max(min(int(self.cutoffs.searchsorted(starts.min())), self.centre - 1), 0)
        last = min(int(self.cutoffs.searchsorted(starts.max())) + 1, len(self.cutoffs) - 1)
        used = self._cutoff_statistics(first, last)
        if self.shares is None:
            rows = np.flatnonzero(used <= max(threshold, self._jump_statistic()))
            left = np.maximum(threshold - used[rows], 0)
        else:
            rows = np.flatnonzero(used <= self.shares[0] * threshold)
            left = np.full(len(rows), self.shares[1] * threshold)
        upper, lower = np.exp(-self.second.curve.limits(self.second.places.take(first + rows), left))
        return float(lower.min()), float(upper.max())

    def solve(self, theta: float) -> tuple[float, int]:
        """Return the statistic, and the step whose cutoff gives it."""
        if not 0 <= theta <= 1:
            return math.inf, self.centre
        if theta == self.estimate:
            return 0.0, self.centre
        if self.estimate < theta <= self.survival(max(self.centre - 1, 0)):
            return self._jump_statistic(), self.centre
        target = -math.log(theta) if theta else math.inf
        crossings = self.centre, self.second.reaching(target)
        # Before its first event a sample's statistic changes with its risk set, at steps that are searched too.
        eventful = int(self.second.places.jumps.searchsorted(1))
        first = max(min(crossings) - 1, 0)
        last = min(max(*crossings, eventful), len(self.cutoffs) - 1)
        if self.second.places.design_effect is not None:
            window = self.cutoffs.searchsorted(self.reference.accepted(_DECISIVE).start)
            first, last = min(first, int(window.min())), max(last, int(window.max()))
        own = self.second.curve.statistics(self.second.places.take(slice(first, last + 1)), target)
        total = _combined(self._cutoff_statistics(first, last), own, self.shares)
        return float(total.min()), first + int(total.argmin())
