"""Quantiles of many curves, whose statistics are step functions of time. Every step that could matter is searched.

A contrast of two samples has a nuisance time. Its statistic is the least over that time of W₀ + W₁, or, if the
threshold is shared out beforehand as f₀ + f₁ = 1, the least of max(W₀/f₀, W₁/f₁).

Questions come as arrays, with a `curve` or a `dataset` for each. Steps are numbered through all the curves.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import TINY
from elsurv._curves.cumulative import Cumulative, Places
from elsurv._segments import Segments, Sorted, inserted
from elsurv._types import Array

DECISIVE = 100.0
"""A statistic above any threshold in use: p is about 1e-23."""

REACHED = 1e-10
"""A curve within this of a level has reached it."""
_MARGIN = 1e-6  # A bound this near a threshold, as a share of it, does not settle which side W is on.


class Steps(NamedTuple):
    """Survival curves, cut where their likelihoods change. A step runs from its `start` to the next."""

    cumulative: Cumulative
    start: Sorted
    places: Places
    open_end: Array
    """Whether each curve's last step lies past a censored end of follow-up."""
    slack: Callable[[Array], Array]
    """Gives how far a value may be from each time, and still be that time."""

    def first(self, is_marked: Array) -> Array:
        """Return each curve's first marked step, or the number after its last step if it has none."""
        step = self.start.segments.first(is_marked)
        return np.where(step < 0, self.start.segments.stops, step)

    def reaching(self, target: float) -> Array:
        """Return the `first` step at which −log S has reached a target."""
        return self.first(self.cumulative.estimate_at(self.places) >= target * (1 - REACHED))

    def containing(self, curve: int, times: Array) -> Array:
        """Return the step of each time, where a time within rounding of a step's start is in that step."""
        return self.start.search(curve, times + self.slack(times), "right") - 1


class Accepted(NamedTuple):
    """Stretches of time, ends included, with their statistics."""

    start: Array
    stop: Array
    statistic: Array
    by_question: Segments


class Quantiles:
    """The statistic for "t is the quantile", which says that S(t) ≤ 1 − q ≤ S(t−).

    On a step this is the test of S = 1 − q. Where two steps meet it is the smaller of theirs, and 0 at the estimate.
    """

    def __init__(self, steps: Steps, quantile: float) -> None:
        self.steps = steps
        self.by_curve = by_curve = steps.start.segments
        self.target = float(-np.log1p(-quantile))
        self.start = steps.start.values
        self.stop = np.append(self.start[1:], np.inf)
        self.stop[by_curve.ends] = np.inf
        self.centre = steps.reaching(self.target)
        self.estimate = np.where(self.centre < by_curve.stops, self.start.take(self.centre, mode="clip"), np.inf)
        self._first_event = steps.first(steps.places.jumps > 0)
        self._known = np.full(len(self.start), np.nan)
        self._known[by_curve.ends[steps.open_end & (self.estimate == np.inf)]] = 0  # The mass there can be anywhere.
        self._is_monotone = steps.places.pseudo_events is None and steps.places.design_effect is None

    def on(self, steps: Array) -> Array:
        """Return the statistic on any steps."""
        if not self._is_monotone:
            self._make_monotone()
        return self._solved(steps)

    def _solved(self, steps: Array) -> Array:
        """Return the statistic on any steps, solving for those on which it is not yet known."""
        known = self._known
        missing = steps[np.isnan(known[steps])]
        if len(missing):
            # Small risk sets before the first event must not make early times more plausible than later ones.
            curve = self.by_curve.stops.searchsorted(missing, side="right")
            first_event = self._first_event[curve]
            has_floor = (missing < first_event) & (first_event < self.centre[curve])
            floors = first_event[has_floor]
            solved = np.unique(np.append(missing, floors[np.isnan(known[floors])]))
            known[solved] = self.steps.cumulative.statistics(self.steps.places.take(solved), self.target)
            known[missing[has_floor]] = np.maximum(known[missing[has_floor]], known[floors])
        return known[steps]

    def _make_monotone(self) -> None:
        """Give each step the least statistic from it outward, where pseudo-events or a design effect make ripples."""
        self._is_monotone = True
        count = self.by_curve.count
        steps, windows = self._windows(np.arange(count), np.full(count, DECISIVE))
        values = self._known[steps]
        is_before = steps < windows.spread(self.centre)
        self._known[steps] = np.where(
            is_before, windows.running(np.minimum, values), windows.from_end(values, np.minimum, np.inf)
        )

    def _windows(self, curve: Array, threshold: Array) -> tuple[Array, Segments]:
        """Return, for each question, a run of steps that holds all those within its threshold."""
        starts, ends, centre = self.by_curve.starts[curve], self.by_curve.ends[curve], self.centre[curve]
        width = 2 + np.sqrt(threshold * (centre - starts) * 0.6).astype(int)  # Over z standard errors of the rank.
        while True:
            first = np.maximum(centre - width, starts)
            last = np.minimum(centre + width, ends)
            windows = Segments(last + 1 - first)
            steps = windows.counted_from(first)
            values = self.on(steps)
            is_short = (first > starts) & (values[windows.starts] <= threshold)
            is_short |= (last < ends) & (values[windows.ends] <= threshold)
            if not is_short.any():
                return steps, windows
            width[is_short] *= 3

    def accepted(self, curve: Array, threshold: Array) -> Accepted:
        """Return every step within each question's threshold, and last the estimate."""
        steps, windows = self._windows(curve, threshold)
        kept = (self._known[steps] <= windows.spread(threshold)).nonzero()[0]
        steps, by_question = steps[kept], windows.among(kept)
        estimate = self.estimate[curve]
        start, stop = (inserted(ends[steps], by_question.stops, estimate) for ends in (self.start, self.stop))
        return Accepted(
            start, stop, inserted(self._known[steps], by_question.stops, 0), Segments(by_question.sizes + 1)
        )

    @functools.cached_property
    def _bounds(self) -> tuple[Array, Array]:
        return self.steps.cumulative.statistic_bounds(self.steps.places, self.target)

    def limits(self, curve: Array, threshold: Array) -> Array:
        """Return each question's (lower, upper): the start of the first accepted step, and the end of the last.

        Bounds on W show for most steps whether they are accepted. Only the others are solved, and of those only the
        ones that could widen the interval. There are no such bounds under a design effect.
        """
        if self.steps.places.design_effect is not None:
            start, stop, _, by_question = self.accepted(curve, threshold)
            return np.column_stack([by_question.min(start), by_question.max(stop)])
        lower, upper = self._bounds
        steps, by_question = self.by_curve.take(curve)
        is_possible = np.flatnonzero(lower[steps] <= by_question.spread(threshold * (1 + _MARGIN)))
        steps, by_question = steps[is_possible], by_question.among(is_possible)
        estimate, threshold = self.estimate[curve], by_question.spread(threshold)

        def span(is_accepted: Array) -> tuple[Array, Array]:
            first = by_question.min(np.where(is_accepted, self.start[steps], np.inf))
            last = by_question.max(np.where(is_accepted, self.stop[steps], -np.inf))
            return np.minimum(first, estimate), np.maximum(last, estimate)

        is_accepted = upper[steps] < threshold * (1 - _MARGIN)
        first, last = map(by_question.spread, span(is_accepted))
        is_outside = (self.start[steps] < first) | (self.stop[steps] > last)
        is_accepted[is_outside] = self._solved(steps[is_outside]) <= threshold[is_outside]
        return np.column_stack(span(is_accepted))

    def at(self, curve: Array, times: Array, error: Array | float = 0.0) -> tuple[Array, Array]:
        """Return the statistic at each time, and the step that gives it, or −1. Times are good to within `error`."""
        times = np.fmin(times, np.inf)  # ∞ − ∞ is past every step.
        error = np.fmax(error, self.steps.slack(times))
        early = self.steps.start.search(curve, times - error - TINY, "right") - 1
        late = self.steps.start.search(curve, times + error, "right") - 1
        centre = self.centre[curve]
        step = np.where(late < centre, late, np.maximum(early, centre))  # The one nearest the estimate.
        is_estimate = (early < centre) & (centre <= late)
        is_on_step = (step >= self.by_curve.starts[curve]) & ~is_estimate
        statistic = np.where(is_estimate, 0.0, np.inf)
        statistic[is_on_step] = self.on(step[is_on_step])
        return statistic, np.where(is_on_step, step, -1)

    def solve(self, curve: Array, theta: Array) -> tuple[Array, Array]:
        statistic, step = self.at(curve, theta)
        return statistic, step[:, None]


def threshold_shares(widths: Array) -> Array:
    """Share thresholds between pairs of samples as their variances: f ∝ the square of the (p, 2) intervals' widths."""
    total = (widths**2).sum(axis=1, keepdims=True)
    return np.where((total > 0) & (total < np.inf), np.maximum(widths**2 / total, TINY), 0.5)


def combined(first: Array, second: Array, proportions: Array | None) -> Array:
    return np.asarray(
        first + second if proportions is None else np.maximum(first / proportions[:, 0], second / proportions[:, 1])
    )


class QuantileContrasts:
    """Problem i is the quantile of curve 2i + 1 minus, or divided by, that of curve 2i. `proportions` is (p, 2).

    A ratio is of the times that have passed since `zero`.
    """

    def __init__(self, quantiles: Quantiles, ratio: bool, zero: float, proportions: Array | None = None) -> None:
        self.quantiles = quantiles
        self.ratio = ratio
        self.proportions = proportions
        self.zero = zero
        self.estimate: Array = self.combine(quantiles.estimate[1::2], quantiles.estimate[::2])

    def combine(self, second: Array, first: Array) -> Array:
        """Return the contrast of two times."""
        return np.asarray((second - self.zero) / (first - self.zero) if self.ratio else second - first)

    def _first_time(self, second: Array, theta: Array) -> Array:
        """Return the time in the first sample that has the contrast θ with a time in the second."""
        return np.asarray(self.zero + (second - self.zero) / theta if self.ratio else second - theta)

    def widths(self, threshold: float) -> Array:
        """Return the (p, 2) widths of the samples' own intervals, on the log scale for a ratio."""
        count = len(self.quantiles.estimate)
        limits = self.quantiles.limits(np.arange(count), np.full(count, threshold))
        return np.diff(np.log(limits - self.zero) if self.ratio else limits).reshape(-1, 2)

    def limits(self, dataset: Array, threshold: Array) -> Array:
        curves = np.concatenate([2 * dataset, 2 * dataset + 1])
        if self.proportions is not None:
            both = self.quantiles.limits(curves, (self.proportions[dataset].T * threshold).ravel())
            (start, stop), (low, high) = both[: len(dataset)].T, both[len(dataset) :].T
            by_question = Segments(np.ones(len(dataset), dtype=int))
        else:
            # Pair each step of the first sample with the range of the second that the rest of the threshold allows.
            start, stop, statistic, by_curve = self.quantiles.accepted(curves, np.tile(threshold, 2))
            by_question = Segments(by_curve.sizes[: len(dataset)])
            first = slice(by_question.total)
            order = by_curve.argsort(statistic)
            rest = by_question.spread(threshold) - statistic[first]
            allowed = Sorted(statistic[order], by_curve).search(len(dataset) + by_question.owner, rest, "right") - 1
            low = by_curve.running(np.minimum, start[order])[allowed]
            high = by_curve.running(np.maximum, stop[order])[allowed]
            start, stop = start[first], stop[first]
        lower = by_question.reduce(np.fmin, self.combine(low, stop), np.nan)
        upper = by_question.reduce(np.fmax, self.combine(high, start), np.nan)
        return np.column_stack([np.fmin(lower, self.estimate[dataset]), np.fmax(upper, self.estimate[dataset])])

    def _nuisance_times(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Return the questions' numbers, and the first sample's times at which the least statistic may be.

        Each sample's statistic falls to its estimate and rises after, so the least is at a step's end between the two.
        """
        quantiles = self.quantiles
        curves = np.column_stack([2 * dataset, 2 * dataset + 1]).ravel()
        shifts = np.column_stack([np.full(len(theta), float(self.ratio)), theta]).ravel()
        ends = self._first_time(
            np.minimum(quantiles.estimate, quantiles.start[quantiles.by_curve.ends])[curves], shifts
        )
        steps, by_curve = quantiles.by_curve.take(curves)
        times = self._first_time(quantiles.start[steps], by_curve.spread(shifts))
        spec = by_curve.owner // 2
        is_between = (np.fmin(ends[::2], ends[1::2])[spec] <= times) & (times <= np.fmax(ends[::2], ends[1::2])[spec])
        return spec[is_between], times[is_between]

    def _least(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        spec, times = self._nuisance_times(dataset, theta)
        others = self.zero + (times - self.zero) * theta[spec] if self.ratio else times + theta[spec]
        error = np.zeros(len(times)) if self.ratio else self.quantiles.steps.slack(np.fmax(abs(times), abs(others)))
        curves = 2 * dataset[spec] + [[0], [1]]
        statistic, steps = self.quantiles.at(curves.ravel(), np.append(times, others), np.tile(error, 2))
        proportions = None if self.proportions is None else self.proportions[dataset[spec]]
        total = combined(statistic[: len(times)], statistic[len(times) :], proportions)
        best = Segments.of(spec, len(dataset)).argmin(total)
        return total[best], steps.reshape(2, -1).T[best]

    def _at_zero(self, dataset: Array) -> tuple[Array, Array]:
        """Test a ratio of 0, which needs the second quantile at `zero`, or the first beyond every time."""
        quantiles = self.quantiles
        proportions = np.ones((len(dataset), 2)) if self.proportions is None else self.proportions[dataset]
        second, second_step = quantiles.at(2 * dataset + 1, np.full(len(dataset), self.zero))
        first, first_step = quantiles.at(2 * dataset, np.full(len(dataset), np.inf))
        first = np.where(quantiles.steps.open_end[2 * dataset], first, np.inf) / proportions[:, 0]
        is_first = first < second / proportions[:, 1]
        steps = np.column_stack([np.where(is_first, first_step, -1), np.where(is_first, -1, second_step)])
        return np.minimum(first, second / proportions[:, 1]), steps

    def solve(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Return each question's statistic, and the (questions, 2) steps of the samples at which it is reached."""
        is_estimate = theta == self.estimate[dataset]
        statistic = np.where(is_estimate, 0.0, np.inf)
        steps = np.full((len(dataset), 2), -1)
        if (asked := ~is_estimate & ((theta > 0) | (not self.ratio))).any():
            statistic[asked], steps[asked] = self._least(dataset[asked], theta[asked])
        if self.ratio and (asked := ~is_estimate & (theta == 0)).any():
            statistic[asked], steps[asked] = self._at_zero(dataset[asked])
        return statistic, steps
