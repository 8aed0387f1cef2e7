"""Quantiles and ROC points, whose statistics are step functions of time. Every step that could matter is searched."""

import math
from typing import NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._core.cumulative import Cumulative, Places

_ROUNDING = 1e-10  # A curve within this of a level has reached it.


class Steps(NamedTuple):
    """A survival curve, cut where its likelihood changes. Step j runs from `start[j]` to `start[j + 1]`."""

    curve: Cumulative
    start: Array
    places: Places
    open_end: bool
    """Whether the last step lies past a censored end of follow-up."""

    def reaching(self, target: float) -> int:
        """Return the first step at which −log S has reached a target, or the number of steps if none has."""
        return int(self.curve.estimate[self.places.jumps].searchsorted(target * (1 - _ROUNDING)))

    def containing(self, times: Array) -> Array:
        """Return the step of each time, where a time within rounding of a step's start is in that step."""
        return self.start.searchsorted(times + np.where(np.isfinite(times), 2e-13 * np.abs(times), 0), side="right") - 1


class Quantile:
    """The statistic for "t is the quantile", which says that S(t) ≤ 1 − q ≤ S(t−).

    On a step this is the test of S = 1 − q. Where two steps meet it is the smaller of theirs, and 0 at the estimate.
    """

    def __init__(self, steps: Steps, quantile: float) -> None:
        self.steps, self.target = steps, float(-np.log1p(-quantile))
        self.start, self.stop = steps.start, np.append(steps.start[1:], np.inf)
        self.centre = steps.reaching(self.target)
        self.estimate = float(np.append(self.start, np.inf)[self.centre])
        self._known = np.full(len(self.start), np.nan)

    def on_steps(self, first: int, last: int) -> Array:
        """Return the statistic on a run of steps, both ends included."""
        steps, known = self.steps, self._known
        if np.isnan(known[first : last + 1]).any():
            rows = np.arange(first, last + 1)
            known[rows] = steps.curve.statistic(steps.places.take(rows), self.target)
            eventful = int(steps.places.jumps.searchsorted(1))
            if first < eventful < self.centre:
                # Small risk sets before the first event must not make early times more plausible than later ones.
                floor = steps.curve.statistic(steps.places.take(np.array([eventful])), self.target)
                known[:eventful] = np.maximum(known[:eventful], floor)
            if steps.open_end and self.centre == len(known):
                known[-1] = 0  # The mass past the end of follow-up can be anywhere.
        return known[first : last + 1]

    def accepted(self, threshold: float) -> tuple[Array, Array, Array]:
        """Return the start, stop and statistic of the estimate and of every step within the threshold."""
        width, end = 8 + int(1.2 * math.sqrt(threshold * self.centre)), len(self.start) - 1
        while True:
            first, last = max(self.centre - width, 0), min(self.centre + width, end)
            values = self.on_steps(first, last)
            if (first == 0 or values[0] > threshold) and (last == end or values[-1] > threshold):
                break
            width *= 4
        rows = np.flatnonzero(values <= threshold)
        own = [self.estimate] if math.isfinite(self.estimate) else []
        start, stop = (np.append(ends[first + rows], own) for ends in (self.start, self.stop))
        return start, stop, np.append(values[rows], np.zeros(len(own)))

    def limits(self, threshold: float) -> tuple[float, float]:
        start, stop, _ = self.accepted(threshold)
        if (
            self.estimate == np.inf
            and self.steps.curve.statistic(self.steps.places.take(slice(-1, None)), self.target)[0] > threshold
        ):
            return math.inf, math.inf  # Not even the curve's lower limit comes down this far.
        return float(start.min()), float(stop.max())

    def at(self, times: Array, slack: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the statistic at each time, and the step that gives it, or −1. Times are good to within `slack`."""
        slack = slack + 2e-13 * np.abs(times)
        early, late = (self.start.searchsorted(t, side="right") - 1 for t in (times - slack - 1e-300, times + slack))
        step = np.where(late < self.centre, late, np.maximum(early, self.centre))
        first, last = max(int(step.min()), 0), max(int(step.max()), 0)
        statistic = np.where(step < 0, np.inf, self.on_steps(first, last)[np.maximum(step - first, 0)])
        spans_estimate = (early < self.centre) & (self.centre <= late)
        return np.where(spans_estimate, 0.0, statistic), np.where(spans_estimate, -1, step)


class QuantileContrast:
    """The second sample's quantile minus, or divided by, the first's."""

    def __init__(self, first: Quantile, second: Quantile, ratio: bool) -> None:
        self.first, self.second, self.ratio = first, second, ratio
        self.combine = np.divide if ratio else np.subtract
        self.estimate = float(self.combine(second.estimate, first.estimate))

    def limits(self, threshold: float) -> tuple[float, float]:
        start, stop, spent = self.first.accepted(threshold)
        low, high, cost = self.second.accepted(threshold)
        order = np.argsort(cost)
        affordable = cost[order].searchsorted(threshold - spent, side="right") - 1
        lower = self.combine(np.minimum.accumulate(low[order])[affordable], stop)
        upper = self.combine(np.maximum.accumulate(high[order])[affordable], start)
        return float(np.fmin.reduce(lower)), float(np.fmax.reduce(upper))

    def solve(self, theta: float) -> tuple[float, list[int]]:
        """Return the least sum of the two statistics, and the step of each sample at which it is reached.

        Each statistic falls to its estimate and rises after, so the least sum is at a step's end between the two.
        """
        first, second = self.first, self.second
        if self.ratio and theta <= 0:
            statistic, step = second.at(np.array([theta]))
            return float(statistic[0]), [-1, int(step[0])]
        own, other = first.start, self.combine(second.start, theta)
        low, high = sorted([min(first.estimate, own[-1]), min(self.combine(second.estimate, theta), other[-1])])
        times = np.concatenate([own, other])
        times = times[(low <= times) & (times <= high)]
        one, step = first.at(times, 0.0 if self.ratio else 2e-13 * abs(theta))
        two, other_step = second.at(times * theta) if self.ratio else second.at(times + theta, 2e-13 * np.abs(times))
        best = int(np.argmin(one + two))
        return float(one[best] + two[best]), [int(step[best]), int(other_step[best])]


class ROCPoint:
    """The second sample's survival at the cutoff where the first's is a given rate, with the cutoff profiled out."""

    def __init__(self, first: Steps, second: Steps, cutoffs: Array, rate: float) -> None:
        self.first, self.second = (
            Steps(s.curve, cutoffs, s.places.take(np.maximum(s.containing(cutoffs), 0)), False) for s in (first, second)
        )
        self.cutoffs, self.reference = cutoffs, Quantile(self.first, 1 - rate)
        self.centre = self.reference.centre

    @property
    def estimate(self) -> float:
        return math.exp(-self.second.curve.estimate[self.second.places.jumps[self.centre]])

    def limits(self, threshold: float) -> tuple[float, float, bool]:
        """Return the limits, and whether any cutoff is accepted. If none is, those on either side of the rate serve."""
        start, _, spent = (values[:-1] for values in self.reference.accepted(threshold))
        rows = self.cutoffs.searchsorted(start)
        if not len(start):
            rows = np.arange(max(self.centre - 1, 0), self.centre + 1)
            spent = np.zeros(len(rows))
        upper, lower = (
            np.exp(-self.second.curve.limit(self.second.places.take(rows), s, threshold - spent)) for s in (-1, 1)
        )
        return min(float(lower.min()), self.estimate), max(float(upper.max()), self.estimate), bool(len(start))

    def solve(self, theta: float) -> tuple[float, int]:
        """Return the statistic, and the step whose cutoff gives it."""
        if not 0 <= theta <= 1:
            return math.inf, self.centre
        target = -math.log(theta) if theta else math.inf
        crossings = self.centre, self.second.reaching(target)
        first, last = max(min(crossings) - 1, 0), min(max(crossings), len(self.cutoffs) - 1)
        # Before its first event a sample's statistic falls with its risk set, at steps that are searched too.
        last = max(last, min(int(self.second.places.jumps.searchsorted(1)), len(self.cutoffs) - 1))
        total = self.reference.on_steps(first, last) + self.second.curve.statistic(
            self.second.places.take(slice(first, last + 1)), target
        )
        return float(total.min()), first + int(total.argmin())
