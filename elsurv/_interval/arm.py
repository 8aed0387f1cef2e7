"""One group of interval-censored rows: its estimate, and its estimands as linear functions θ = Σ g p of the masses.

The m distinct finite bounds, starting with 0, divide the time axis into *elementary intervals*. Number 2k is bound k
itself, number 2k + 1 is the gap that follows it, and number 2m is infinity. Every row covers a run of these, so the
likelihood depends only on the mass in each.

The estimate has mass only on the innermost intervals of Turnbull (1976), but a constrained maximum may need it
elsewhere. There are two sets of candidate support points, one for each direction in which an estimand can be pushed:

- The *early* points serve to shorten life. They are 0 and the lower bounds. A row (L, R] does not hold L, so its point
  is just after L, unless the row is an exact time.
- The *late* points serve to lengthen life. They are the upper bounds and infinity.

Throughout this folder, the argument `is_late` chooses between them. An estimate's open range, over which the likelihood
is at its maximum, runs from its value on one set to its value on the other.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.turnbull.estimate import DirectedSupport, TurnbullEstimate
from elsurv._data.bounds import distinct_bounds
from elsurv._data.sample import Sample
from elsurv._data.times import after, before, slack
from elsurv._inference.calibration import Calibration, Inflated
from elsurv._interval import threshold
from elsurv._types import Array, Facts, Within

# How a summary describes each value of `within`.
_ASSUMPTIONS = {
    "anywhere": "nothing is assumed",
    "uniform": "events are spread evenly between neighbouring bounds",
}


class ArmEstimand(NamedTuple):
    """An estimand θ = Σ g p of one group, written on its J early points or on its J late ones."""

    support: DirectedSupport
    """The points, with the estimate's masses on them."""
    g: Array
    """(J,) The value of the estimand's function at each point."""

    @property
    def estimate(self) -> float:
        return self.value(self.support.mass)

    def value(self, mass: Array) -> float:
        """Return θ for (J,) masses. It is exact if all the mass has one value of g, as at either end of θ's range."""
        g = self.g[mass > 0]
        return float(np.clip(mass @ self.g, g.min(), g.max()))


class IntervalCensoredArm:
    """One group's interval-censored sample, with Turnbull's estimate of its distribution.

    Parameters
    ----------
    sample
        The rows, with their lower and upper bounds.
    within
        Where the mass between two neighbouring bounds lies. With "anywhere", it can be at either end of the gap. With
        "uniform", it is spread evenly over the gap.

    Attributes
    ----------
    bounds
        The (m + 1,) distinct bounds, from 0 to infinity.
    turnbull
        The estimate.
    follow_up_end
        The time after which the data say nothing, if the estimate has survivors then. Otherwise it is infinite.
    """

    def __init__(self, sample: Sample, within: Within = "anywhere") -> None:
        self.within = within
        self.is_uniform = within == "uniform"
        self.bounds, lower, upper = distinct_bounds(sample.time, sample.upper)
        self.turnbull = turnbull = TurnbullEstimate(self.bounds[:-1], lower, upper, sample.counts)
        has_survivors = turnbull.innermost_last[-1] == turnbull.infinity
        self.follow_up_end = float(self.bounds[turnbull.innermost_first[-1] // 2]) if has_survivors else np.inf

    def support(self, is_late: bool) -> DirectedSupport:
        """Return the late or the early points, with the estimate's masses on them."""
        return self.turnbull.late if is_late else self.turnbull.early

    def interval_at(self, times: Array) -> Array:
        """Return the number of the elementary interval that holds each time, or −1 for a negative time."""
        last_bound = self.turnbull.times.searchsorted(after(times), side="right") - 1
        return np.where(last_bound < 0, -1, 2 * last_bound + (self.bounds[last_bound] < before(times)))

    def events_by(self, times: Array) -> Array:
        """Count the subjects who are known to have had the event, and may have had it by each of these times."""
        turnbull = self.turnbull  # Its rows are sorted by where they start.
        cumulative = np.append(0.0, np.cumsum(turnbull.weight * (turnbull.right < turnbull.infinity)))
        return np.asarray(cumulative[turnbull.left.searchsorted(self.interval_at(times), side="right")])

    def _spans(self, is_late: bool) -> tuple[Array, Array]:
        """Return the (J,) times from which and to which each point's mass is spread. They are equal for a point mass.

        If mass is uniform within gaps, an early point stands for the gap after its bound, and a late point for the gap
        before its bound. Exact times remain point masses, and so does mass beyond the last finite bound.
        """
        turnbull, intervals = self.turnbull, self.support(is_late).intervals
        bound = intervals // 2
        if not self.is_uniform:
            return self.bounds[bound], self.bounds[bound]
        gap_end = bound if is_late else bound + 1
        is_spread = ~np.isin(intervals, turnbull.left[turnbull.left == turnbull.right]) & (
            gap_end < len(turnbull.times)
        )
        start = bound - (is_spread & is_late)
        return self.bounds[start], self.bounds[start + is_spread]

    def mass_columns(self, mass: Array, is_late: bool) -> dict[str, Array]:
        """Return the `time` and `mass` of the points that have any. A mass that is spread is shown at its middle."""
        start, stop = self._spans(is_late)
        return {"time": ((start + stop) / 2)[mass > 0], "mass": mass[mass > 0]}

    # Estimands

    def restricted_mean(self, tau: float, is_late: bool) -> ArmEstimand:
        """Return the restricted mean E min(T, τ), for which g is the mean of min(T, τ) over each point's mass.

        For mass that is uniform on (a, b), that is min(a, τ) + h (1 − h / (2 (b − a))), where h is the length of the
        part of (a, b) that lies before τ.
        """
        start, stop = self._spans(is_late)
        h = np.clip(tau, start, stop) - start
        g = np.where(stop > start, h * (1 - h / (stop - start) / 2), 0.0) + np.minimum(start, tau)
        return ArmEstimand(self.support(is_late), np.where(start < before(tau), g, tau))

    def survival(self, time: float, is_late: bool) -> ArmEstimand:
        """Return survival at a time, for which g is the fraction of each point's mass that lies after that time."""
        support = self.support(is_late)
        start, stop = self._spans(is_late)
        is_later = support.intervals > self.interval_at(np.array([time]))
        return ArmEstimand(support, np.where(stop > start, np.clip((stop - time) / (stop - start), 0, 1), is_later))

    # The threshold and the edge guard for survival, which `threshold` explains

    @functools.cached_property
    def diffuseness(self) -> float:
        return threshold.diffuseness(self.turnbull)

    @functools.cached_property
    def _safe_intervals(self) -> tuple[Array, Array]:
        """For each finite elementary interval, the one that gives its lower limit of survival, and that for its upper.

        If the next bound is unsafe for a lower limit, that limit is taken from the first safe bound after it. If the
        previous bound is unsafe for an upper limit, that is taken from the last safe one before it. Survival falls with
        time, so both moves widen the confidence interval.
        """
        times = self.turnbull.times
        unsafe_for_lower, unsafe_for_upper = threshold.unsafe_times(self.turnbull, self.diffuseness, slack(times))
        intervals = np.arange(self.turnbull.infinity)
        next_bound, previous_bound = np.minimum((intervals + 1) // 2, len(times) - 1), intervals // 2
        safe_for_lower, safe_for_upper = np.flatnonzero(~unsafe_for_lower), np.flatnonzero(~unsafe_for_upper)
        next_safe = safe_for_lower[safe_for_lower.searchsorted(next_bound)]
        previous_safe = safe_for_upper[safe_for_upper.searchsorted(previous_bound, "right") - 1]
        return (
            np.maximum.accumulate(np.where(unsafe_for_lower[next_bound], 2 * next_safe, intervals)),
            np.where(unsafe_for_upper[previous_bound], 2 * previous_safe, intervals),
        )

    def safe_times(self, times: Array, is_late: bool) -> Array:
        """Return the safe time that stands in for each time, for survival's upper limit if `is_late`, or its lower."""
        intervals = self.interval_at(times)
        safe = self._safe_intervals[is_late][intervals]
        return np.where((safe == intervals) | (intervals < 0), times, self.bounds[safe // 2])

    def guarded_survival(self, time: float, is_late: bool) -> ArmEstimand:
        """Return survival at the safe time that stands in for this one, for its upper or its lower limit."""
        return self.survival(float(self.safe_times(np.array(time), is_late)), is_late)


def survival_calibration(calibration: Calibration, *arms: IntervalCensoredArm) -> Calibration:
    """Return the calibration for survival at a time, its quantiles and its contrasts, from the mean diffuseness."""
    factor = threshold.chi2_factor(float(np.mean([arm.diffuseness for arm in arms])))
    return calibration if factor == 1 else Inflated(calibration, factor, "for the spread of the visits")


def likelihood_facts(within: Within) -> Facts:
    """Return the lines of a summary that name the likelihood, and what it assumes between the bounds."""
    return [("likelihood", "empirical, interval-censored"), ("within intervals", _ASSUMPTIONS[within])]


def open_range_facts(lowest: float, highest: float, name: str = "estimate") -> Facts:
    """Return the line of a summary that gives an estimate's open range, or no line if its two ends print alike."""
    low, high = f"{lowest:.6g}", f"{highest:.6g}"
    return [] if low == high else [(f"{name} is open", f"from {low} to {high}")]
