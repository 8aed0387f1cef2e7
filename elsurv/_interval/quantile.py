"""A quantile of one interval-censored sample, with limits that invert those of the survival curve S.

A time θ is a q quantile of a distribution if S(θ−) ≥ 1 − q and S(θ) ≤ 1 − q. Each inequality is a one-sided hypothesis
about survival at a time, and the likelihood-ratio statistic W = −2 log R for θ is the larger of their two statistics.
The first can fail only for a θ that is too late, and so gives the upper limit. The second gives the lower limit. Both
use survival's threshold and its edge guard, which `threshold` describes.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from elsurv._core.solvers import find_crossing
from elsurv._data.times import just_past
from elsurv._errors import UnboundedWarning, warn
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import NOT_REACHED, describe_quantile
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._interval.arm import IntervalCensoredArm, likelihood_facts, open_range_facts, survival_calibration
from elsurv._interval.upper_limit import UpperLimitSolver
from elsurv._types import Array, Facts

_PROBABILITY_TOLERANCE = 1e-8  # A cumulative probability that is within this of q has reached it.
_LIMIT_TOLERANCE = 1e-9  # For a limit that lies between two bounds, as a fraction of its distance from the inner one.


def quantile_open_range(arm: IntervalCensoredArm, q: float) -> tuple[float, float]:
    """Return the earliest and the latest q quantile that any maximum of the likelihood has.

    They are the ends of the innermost interval in which the cumulative probability reaches q. If mass is uniform within
    intervals, both are the time that linear interpolation gives. Both are infinite if that interval has no upper end.
    """
    turnbull = arm.turnbull
    cumulative = turnbull.mass.cumsum()
    j = int(cumulative.searchsorted(q - _PROBABILITY_TOLERANCE))
    start, stop = arm.bounds[[turnbull.innermost_first[j] // 2, turnbull.innermost_last[j] // 2]].tolist()
    if stop == math.inf:
        return stop, stop
    if arm.is_uniform:
        start = stop = stop - (stop - start) * max(cumulative[j] - q, 0.0) / turnbull.mass[j]
    return start, stop


class IntervalCensoredQuantile(Model):
    """The model for the q quantile of one interval-censored `arm`, where q is the `proportion` who have had the event.

    `open_range` holds the earliest and the latest quantile that fit the data best. The estimate is their middle.
    """

    infinite = NOT_REACHED

    def __init__(
        self, arm: IntervalCensoredArm, proportion: float, counts: GroupCounts, calibration: Calibration
    ) -> None:
        self.arm = arm
        self.proportion = proportion
        self.counts = counts
        self.calibration = survival_calibration(calibration, arm)
        self.names = [f"quantile({proportion:.12g})"]
        self.open_range = quantile_open_range(arm, proportion)
        self.fewest_events = float(arm.events_by(np.array([min(self.open_range[1], arm.turnbull.times[-1])]))[0])

    def warn_if_not_reached(self) -> None:
        if self.open_range[1] == math.inf:
            warn(
                UnboundedWarning, f"The {self.proportion:g} quantile is not reached: it lies past the end of follow-up."
            )

    @property
    def estimate(self) -> Array:
        return np.array([np.mean(self.open_range)])

    def _one_sided_test(self, time: float, is_late: bool) -> ConstrainedFit:
        """Test that S is at least 1 − q just before a time if `is_late`, and otherwise at most 1 − q just after it."""
        arm, sign = self.arm, 1 if is_late else -1
        finite_time = np.array(min(time, 2 * arm.turnbull.times[-1] + 1))  # All times past the last bound are alike.
        adjacent_time = -just_past(-finite_time) if is_late else just_past(finite_time)
        survival = arm.guarded_survival(float(adjacent_time), is_late)
        support, target = survival.support, sign * (1 - self.proportion)
        if sign * survival.estimate >= target - _PROBABILITY_TOLERANCE:
            return ConstrainedFit(0.0, arm.mass_columns(support.mass, is_late))
        solver = UpperLimitSolver(support.runs, support.mass, arm.turnbull.probability, sign * survival.g)
        statistic, mass = solver.test(target)
        return ConstrainedFit(statistic, arm.mass_columns(0 * support.mass if mass is None else mass, is_late))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        time = max(float(theta[0]), -1.0)  # All negative times are alike, and this one is finite.
        return max((self._one_sided_test(time, is_late) for is_late in (False, True)), key=lambda fit: fit.statistic)

    def _limit(self, threshold: float, is_late: bool) -> float:
        """Return the upper limit if `is_late`, and otherwise the lower.

        W changes only at the bounds, so the limit is the outermost accepted one, which is found by bisection. But if
        mass is uniform within intervals, W changes between them too, and the limit may lie in the next gap.
        """
        bounds = self.arm.bounds
        earliest, latest = self.open_range
        outward = bounds[bounds >= earliest] if is_late else bounds[:-1][bounds[:-1] <= latest][::-1]
        times = np.append(min(earliest, bounds[-2]), outward).tolist()  # The first is taken as accepted.

        def statistic(time: float) -> float:
            return self._one_sided_test(time, is_late).statistic

        n_accepted = bisect.bisect(times, False, lo=1, key=lambda time: statistic(time) > threshold)
        accepted: float = times[n_accepted - 1]
        if self.arm.is_uniform and n_accepted < len(times) and times[n_accepted] < math.inf:
            return find_crossing(
                statistic, accepted, times[n_accepted] - accepted, threshold, precision=_LIMIT_TOLERANCE
            )
        return accepted

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([[self._limit(thresholds[0], is_late) for is_late in (False, True)]])

    def facts(self) -> Facts:
        return [
            ("estimand", describe_quantile(self.proportion)),
            *likelihood_facts(self.arm.within),
            *open_range_facts(*self.open_range),
            *self.counts.facts(),
        ]
