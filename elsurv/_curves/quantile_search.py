"""Tests and confidence limits for a quantile of survival time, and for the difference or ratio of two.

**One sample.** That t is the q quantile means S(t) ≤ 1 − q ≤ S(t−). Between event times this is the hypothesis
S(t) = 1 − q, whose likelihood-ratio statistic W = −2 log R is that of the Kaplan–Meier curve at t. So W is a step
function of t, which falls to the estimated quantile and rises after it. A *step* is an interval of time on which it is
constant. Where two steps meet, W is the smaller of their two values, and at the estimate it is 0. The confidence
interval runs from the start of the first step whose W is within the threshold c, to the end of the last.

**Two samples.** A value θ of the contrast does not fix the reference group's quantile, which is a nuisance parameter.
The statistic is the least, over that time, of W₀ + W₁. The small-sample correction instead divides the threshold
between the samples beforehand, in *fractions* f₀ + f₁ = 1, and takes the least of max(W₀ / f₀, W₁ / f₁). A smooth
optimiser cannot minimise a step function, so every step that could matter is evaluated.

The methods work on many *problems* at once. A problem is one interval or one test: an entry in an array `curve` or
`dataset`, with the entry beside it in `threshold` or `theta`. Steps are numbered consecutively through all the curves.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import TINY
from elsurv._curves.cumulative import CumulativeHazards, TimePoints
from elsurv._data.times import slack
from elsurv._segments import Segments, SortedSegments, inserted
from elsurv._types import Array

DECISIVE_STATISTIC = 100.0
"""A value of W above any threshold in use. Its p-value is about 1e-23."""
REACHED_TOLERANCE = 1e-10
"""A cumulative hazard that is within this fraction of a value has reached it."""
_BOUND_MARGIN = 1e-6  # A bound on W that is within this fraction of the threshold does not show which side W is on.


class CurveSteps(NamedTuple):
    """The time axes of c survival curves, cut into s steps on each of which the likelihood for S(t) is the same."""

    cumulative: CumulativeHazards
    """The curves' values of −log S, with their tests."""
    start: SortedSegments
    """The (s,) times at which the steps start, curve by curve. Each step ends where the next starts, or at ∞."""
    points: TimePoints
    """A time point within each step."""
    ends_censored: Array
    """(c,) Whether each curve's last step lies past a censored end of follow-up."""

    def first(self, mask: Array) -> Array:
        """Return each curve's first step in an (s,) mask, or the index after its last step if it has none there."""
        step = self.start.segments.first(mask)
        return np.where(step < 0, self.start.segments.stops, step)

    def first_reaching(self, target: float) -> Array:
        """Return each curve's `first` step on which −log S has reached a target."""
        return self.first(self.cumulative.estimate_at(self.points) >= target * (1 - REACHED_TOLERANCE))

    def containing(self, curve: int, times: Array) -> Array:
        """Return the step that contains each time. A time within rounding of a step's start is in that step."""
        return self.start.search(curve, times + slack(times), "right") - 1


class AcceptedSteps(NamedTuple):
    """The closed intervals of time on which W is within the threshold, for several problems, laid end to end."""

    start: Array
    stop: Array
    statistic: Array
    by_problem: Segments
    """Which of the intervals belong to each problem."""


class QuantileTests:
    """The tests that a time is the q quantile of a survival curve, for c curves, and the limits that invert them.

    It is made from the curves' s `steps`, and q, the `proportion` that has had the event by the quantile.

    Attributes
    ----------
    target : float
        The cumulative hazard at the quantile, −log(1 − q).
    start, stop : (s,) arrays
        The ends of each step.
    by_curve : Segments
        Which steps belong to each curve.
    estimate : (c,) array
        The estimated quantiles, which are ∞ where they are not reached.
    estimate_step : (c,) array
        The step that starts at the estimate, or the index after the curve's last step if the quantile is not reached.
    """

    def __init__(self, steps: CurveSteps, proportion: float) -> None:
        self.steps = steps
        self.by_curve = by_curve = steps.start.segments
        self.target = float(-np.log1p(-proportion))
        self.start = steps.start.values
        self.stop = np.append(self.start[1:], np.inf)
        self.stop[by_curve.ends] = np.inf
        self.estimate_step = steps.first_reaching(self.target)
        is_reached = self.estimate_step < by_curve.stops
        self.estimate = np.where(is_reached, self.start.take(self.estimate_step, mode="clip"), np.inf)
        self._first_event_step = steps.first(steps.points.n_jumps > 0)

        # W on each step, which is NaN until it is needed. The mass past a censored end of follow-up may lie anywhere,
        # so a quantile that is not reached may be at any time in the last step.
        self._statistics = np.full(len(self.start), np.nan)
        self._statistics[by_curve.ends[steps.ends_censored & (self.estimate == np.inf)]] = 0
        self._is_monotone = steps.points.pseudo_events is None and steps.points.design_effect is None

    # Tests

    def test(self, curve: Array, theta: Array) -> tuple[Array, Array]:
        """Return the (p,) values of W for the hypotheses that the quantiles are θ, and their (p, 1) steps."""
        statistic, step = self.statistics_at(curve, theta)
        return statistic, step[:, None]

    def statistics_at(self, curve: Array, times: Array, tolerance: Array | float = 0.0) -> tuple[Array, Array]:
        """Return W at each time, and the step that gives it.

        A time stands for any within `tolerance` of it, or within rounding. The step is −1 at the estimate, where W is
        0, and before the curve's first step, where W is infinite.
        """
        times = np.fmin(times, np.inf)  # A time of NaN comes from ∞ − ∞, and is past every step.
        tolerance = np.fmax(tolerance, slack(times))
        earliest = self.steps.start.search(curve, times - tolerance - TINY, "right") - 1
        latest = self.steps.start.search(curve, times + tolerance, "right") - 1
        estimate_step = self.estimate_step[curve]
        # Of the steps that the time touches, the one nearest the estimate has the least W.
        step = np.where(latest < estimate_step, latest, np.maximum(earliest, estimate_step))
        is_estimate = (earliest < estimate_step) & (estimate_step <= latest)
        is_on_step = (step >= self.by_curve.starts[curve]) & ~is_estimate
        statistic = np.where(is_estimate, 0.0, np.inf)
        statistic[is_on_step] = self.statistics_on(step[is_on_step])
        return statistic, np.where(is_on_step, step, -1)

    def statistics_on(self, steps: Array) -> Array:
        """Return W on the steps with these indices."""
        if not self._is_monotone:
            self._make_monotone()
        return self._solve_steps(steps)

    def _solve_steps(self, steps: Array) -> Array:
        """Return the stored W on some steps, after computing it on those where it is not yet known."""
        statistics = self._statistics
        missing = steps[np.isnan(statistics[steps])]
        if len(missing):
            # With delayed entry, small risk sets before the first event must not make early times more plausible than
            # later ones. So W on the first event's step is a floor for the steps before it.
            curve = self.by_curve.stops.searchsorted(missing, side="right")
            first_event = self._first_event_step[curve]
            has_floor = (missing < first_event) & (first_event < self.estimate_step[curve])
            floor_steps = first_event[has_floor]
            needed = np.unique(np.append(missing, floor_steps[np.isnan(statistics[floor_steps])]))
            statistics[needed] = self.steps.cumulative.statistics(self.steps.points.take(needed), self.target)
            statistics[missing[has_floor]] = np.maximum(statistics[missing[has_floor]], statistics[floor_steps])
        return statistics[steps]

    def _make_monotone(self) -> None:
        """Replace W on each step by its least value on that step and those further from the estimate.

        Pseudo-events and design effects change from step to step, and can make W dip on its way out from the estimate.
        With the dips levelled, the times that a test accepts form one interval.
        """
        self._is_monotone = True
        steps, windows = self._windows(np.arange(self.by_curve.count), np.full(self.by_curve.count, DECISIVE_STATISTIC))
        statistics = self._statistics[steps]
        is_before = steps < windows.spread(self.estimate_step)
        self._statistics[steps] = np.where(
            is_before, windows.running(np.minimum, statistics), windows.from_end(statistics, np.minimum, np.inf)
        )

    # Limits

    def _windows(self, curve: Array, threshold: Array) -> tuple[Array, Segments]:
        """Find, for each problem, a run of steps about the estimate that holds all those with W within its threshold.

        Return the indices of those steps, laid end to end, and which of them belong to each problem.
        """
        starts, ends, estimate_step = self.by_curve.starts[curve], self.by_curve.ends[curve], self.estimate_step[curve]
        # The first try reaches a little over √c standard errors of the quantile's rank to each side.
        half_width = 2 + np.sqrt(threshold * (estimate_step - starts) * 0.6).astype(int)
        while True:
            first = np.maximum(estimate_step - half_width, starts)
            last = np.minimum(estimate_step + half_width, ends)
            windows = Segments(last + 1 - first)
            steps = windows.counted_from(first)
            statistics = self.statistics_on(steps)
            is_too_short = (first > starts) & (statistics[windows.starts] <= threshold)
            is_too_short |= (last < ends) & (statistics[windows.ends] <= threshold)
            if not is_too_short.any():
                return steps, windows
            half_width[is_too_short] *= 3

    def accepted(self, curve: Array, threshold: Array) -> AcceptedSteps:
        """Return each problem's steps with W within its threshold, and then its estimate, as an interval with W = 0."""
        steps, windows = self._windows(curve, threshold)
        kept = (self._statistics[steps] <= windows.spread(threshold)).nonzero()[0]
        steps, by_problem = steps[kept], windows.among(kept)
        return AcceptedSteps(
            start=inserted(self.start[steps], by_problem.stops, self.estimate[curve]),
            stop=inserted(self.stop[steps], by_problem.stops, self.estimate[curve]),
            statistic=inserted(self._statistics[steps], by_problem.stops, 0),
            by_problem=Segments(by_problem.sizes + 1),
        )

    @functools.cached_property
    def _bounds(self) -> tuple[Array, Array]:
        """A lower and an upper bound on W, on every step."""
        return self.steps.cumulative.statistic_bounds(self.steps.points, self.target)

    def limits(self, curve: Array, threshold: Array) -> Array:
        """Return the (p, 2) lower and upper limits: the start of the first accepted step, and the end of the last.

        Cheap bounds on W show for most steps whether they are accepted. Of the others, W is computed only on those that
        could widen the interval. There are no such bounds under a design effect.
        """
        if self.steps.points.design_effect is not None:
            start, stop, _, by_problem = self.accepted(curve, threshold)
            return np.column_stack([by_problem.min(start), by_problem.max(stop)])
        lower_bound, upper_bound = self._bounds
        steps, by_problem = self.by_curve.take(curve)
        candidates = np.flatnonzero(lower_bound[steps] <= by_problem.spread(threshold * (1 + _BOUND_MARGIN)))
        steps, by_problem = steps[candidates], by_problem.among(candidates)
        estimate, threshold = self.estimate[curve], by_problem.spread(threshold)

        def span(is_accepted: Array) -> tuple[Array, Array]:
            """Return the ends of the shortest interval that holds each problem's estimate and its accepted steps."""
            first = by_problem.min(np.where(is_accepted, self.start[steps], np.inf))
            last = by_problem.max(np.where(is_accepted, self.stop[steps], -np.inf))
            return np.minimum(first, estimate), np.maximum(last, estimate)

        is_accepted = upper_bound[steps] < threshold * (1 - _BOUND_MARGIN)
        first, last = map(by_problem.spread, span(is_accepted))
        is_outside = (self.start[steps] < first) | (self.stop[steps] > last)
        is_accepted[is_outside] = self._solve_steps(steps[is_outside]) <= threshold[is_outside]
        return np.column_stack(span(is_accepted))


def threshold_fractions(widths: Array) -> Array:
    """Return the (p, 2) fractions of the threshold for p pairs of samples, from the widths of their separate intervals.

    The fractions are in proportion to the squared widths, as the variances are. They are equal if both widths are 0, or
    if either is not finite.
    """
    total = (widths**2).sum(axis=1, keepdims=True)
    return np.where((total > 0) & (total < np.inf), np.maximum(widths**2 / total, TINY), 0.5)


def combined_statistic(reference: Array, other: Array, fractions: Array | None) -> Array:
    """Return W₀ + W₁ from two samples' statistics or, if the threshold is shared out, max(W₀ / f₀, W₁ / f₁)."""
    if fractions is None:
        return np.asarray(reference + other)
    return np.asarray(np.maximum(reference / fractions[:, 0], other / fractions[:, 1]))


class QuantileContrasts:
    """The tests and limits of the difference or ratio of two groups' quantiles, in each of several data sets.

    Attributes
    ----------
    quantiles : QuantileTests
        The separate tests. In data set i, the reference group has curve 2i, and the other group has curve 2i + 1.
    is_ratio : bool
        Whether the other group's quantile is divided by the reference group's. Otherwise the latter is subtracted.
    time_zero : float
        A ratio is of the times that have passed since this one, which is 0 or a landmark.
    fractions : (data sets, 2) array or None
        Each group's fraction of the threshold. With None, the statistic is the least sum W₀ + W₁.
    estimate : (data sets,) array
    """

    def __init__(
        self, quantiles: QuantileTests, is_ratio: bool, time_zero: float, fractions: Array | None = None
    ) -> None:
        self.quantiles = quantiles
        self.is_ratio = is_ratio
        self.fractions = fractions
        self.time_zero = time_zero
        self.estimate: Array = self._contrast(quantiles.estimate[1::2], quantiles.estimate[::2])

    def _contrast(self, other: Array, reference: Array) -> Array:
        if self.is_ratio:
            return np.asarray((other - self.time_zero) / (reference - self.time_zero))
        return np.asarray(other - reference)

    def _reference_time(self, other: Array, theta: Array) -> Array:
        """Return the time in the reference group against which a time in the `other` group has the contrast θ."""
        return np.asarray(self.time_zero + (other - self.time_zero) / theta if self.is_ratio else other - theta)

    def widths(self, threshold: float) -> Array:
        """Return the (data sets, 2) widths of the groups' separate intervals, on the log scale for a ratio."""
        n_curves = len(self.quantiles.estimate)
        limits = self.quantiles.limits(np.arange(n_curves), np.full(n_curves, threshold))
        return np.diff(np.log(limits - self.time_zero) if self.is_ratio else limits).reshape(-1, 2)

    def limits(self, dataset: Array, threshold: Array) -> Array:
        """Return the (p, 2) lower and upper limits of the contrast.

        The pairs of quantiles that are accepted form a union of rectangles. In each, the reference group's runs from
        `start` to `stop`, and the other group's from `other_start` to `other_stop`. The limits are at their corners.
        """
        n_problems = len(dataset)
        curves = np.concatenate([2 * dataset, 2 * dataset + 1])
        if self.fractions is not None:
            # There is one rectangle, whose sides are the groups' intervals at their fractions of the threshold.
            separate = self.quantiles.limits(curves, (self.fractions[dataset].T * threshold).ravel())
            (start, stop), (other_start, other_stop) = separate[:n_problems].T, separate[n_problems:].T
            by_problem = Segments(np.ones(n_problems, dtype=int))
        else:
            # Each accepted step of the reference group leaves some of the threshold for the other group. With that
            # group's steps in order of W, the steps that are within the remainder come first.
            start, stop, statistic, by_curve = self.quantiles.accepted(curves, np.tile(threshold, 2))
            by_problem = Segments(by_curve.sizes[:n_problems])
            order = by_curve.argsort(statistic)
            remainder = by_problem.spread(threshold) - statistic[: by_problem.total]
            last = (
                SortedSegments(statistic[order], by_curve).search(n_problems + by_problem.labels, remainder, "right")
                - 1
            )
            other_start = by_curve.running(np.minimum, start[order])[last]
            other_stop = by_curve.running(np.maximum, stop[order])[last]
            start, stop = start[: by_problem.total], stop[: by_problem.total]  # The reference groups come first.
        # A corner such as ∞ − ∞ is NaN, which `fmin` and `fmax` pass over.
        lower = by_problem.reduce(np.fmin, self._contrast(other_start, stop), np.nan)
        upper = by_problem.reduce(np.fmax, self._contrast(other_stop, start), np.nan)
        return np.column_stack([np.fmin(lower, self.estimate[dataset]), np.fmax(upper, self.estimate[dataset])])

    def test(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Return the (p,) statistics at θ, and the (p, 2) steps of the two groups at which each is reached.

        A step is −1 if that group's curve is not constrained. A negative ratio is impossible, and has W = ∞.
        """
        is_estimate = theta == self.estimate[dataset]
        statistic = np.where(is_estimate, 0.0, np.inf)
        steps = np.full((len(dataset), 2), -1)
        is_regular = ~is_estimate & (theta > 0) if self.is_ratio else ~is_estimate
        if is_regular.any():
            statistic[is_regular], steps[is_regular] = self._profile(dataset[is_regular], theta[is_regular])
        if self.is_ratio and (is_zero := ~is_estimate & (theta == 0)).any():
            statistic[is_zero], steps[is_zero] = self._test_ratio_of_zero(dataset[is_zero])
        return statistic, steps

    def _profile(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Minimise the combined statistic over the reference group's quantile. The results are those of `test`."""
        problem, times = self._candidate_times(dataset, theta)
        if self.is_ratio:
            other_times = self.time_zero + (times - self.time_zero) * theta[problem]
            tolerance = np.zeros(len(times))
        else:
            other_times = times + theta[problem]
            tolerance = slack(np.fmax(abs(times), abs(other_times)))  # A sum has the rounding error of its larger term.
        curves = 2 * dataset[problem] + [[0], [1]]
        statistic, steps = self.quantiles.statistics_at(
            curves.ravel(), np.append(times, other_times), np.tile(tolerance, 2)
        )
        fractions = None if self.fractions is None else self.fractions[dataset[problem]]
        combined = combined_statistic(statistic[: len(times)], statistic[len(times) :], fractions)
        best = Segments.from_labels(problem, len(dataset)).argmin(combined)
        return combined[best], steps.reshape(2, -1).T[best]

    def _candidate_times(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Return each candidate's problem, and the reference group's quantile at which the least statistic may be.

        Both groups' times are put on the reference group's axis. Each group's W falls to its estimate and rises after
        it, so the least combined statistic is at the end of a step, of either group, between the two estimates.
        """
        quantiles = self.quantiles
        curves = np.column_stack([2 * dataset, 2 * dataset + 1]).ravel()
        # The reference group's own times stay as they are under a ratio of 1, or a difference of 0.
        contrasts = np.column_stack([np.full(len(theta), 1.0 if self.is_ratio else 0.0), theta]).ravel()
        # A quantile that is not reached has its least W from the start of its last step.
        estimates = np.minimum(quantiles.estimate, quantiles.start[quantiles.by_curve.ends])
        estimates = self._reference_time(estimates[curves], contrasts)
        earlier, later = np.fmin(estimates[::2], estimates[1::2]), np.fmax(estimates[::2], estimates[1::2])
        steps, by_curve = quantiles.by_curve.take(curves)
        times = self._reference_time(quantiles.start[steps], by_curve.spread(contrasts))
        problem = by_curve.labels // 2
        is_between = (earlier[problem] <= times) & (times <= later[problem])
        return problem[is_between], times[is_between]

    def _test_ratio_of_zero(self, dataset: Array) -> tuple[Array, Array]:
        """Test a ratio of 0. Either the other group's quantile is at `time_zero`, or the reference group's is infinite.

        The latter is possible only if the reference group's follow-up ends in a censoring.
        """
        fractions = np.ones((len(dataset), 2)) if self.fractions is None else self.fractions[dataset]
        other, other_step = self.quantiles.statistics_at(2 * dataset + 1, np.full(len(dataset), self.time_zero))
        reference, reference_step = self.quantiles.statistics_at(2 * dataset, np.full(len(dataset), np.inf))
        reference = np.where(self.quantiles.steps.ends_censored[2 * dataset], reference, np.inf) / fractions[:, 0]
        by_reference = reference < other / fractions[:, 1]
        steps = np.column_stack([np.where(by_reference, reference_step, -1), np.where(by_reference, -1, other_step)])
        return np.minimum(reference, other / fractions[:, 1]), steps
