"""A quantile of interval-censored rows. It can be θ if some curve has fallen to 1 − q by θ, and not below before."""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from elsurv._core.solvers import crossing
from elsurv._data.times import just_past
from elsurv._errors import UnboundedWarning, warn
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import NOT_REACHED, quantile_words
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._interval import arm
from elsurv._interval.arm import Arm
from elsurv._interval.upper_limit import UpperLimit
from elsurv._types import Array, Facts

_REACHED = 1e-8  # A share of the mass within this of the quantile's has reached it.
_PRECISION = 1e-9  # Of a limit between two bounds, as a share of their distance.


def open_quantile(own: Arm, proportion: float) -> tuple[float, float]:
    """Return the earliest and the latest time at which a maximum of the likelihood reaches a share."""
    fit = own.fit
    running = fit.mass.cumsum()
    j = int(running.searchsorted(proportion - _REACHED))
    start, stop = own.ends[[fit.opens[j] // 2, fit.closes[j] // 2]].tolist()
    if stop == math.inf:
        return stop, stop
    if own.is_uniform:
        start = stop = stop - (stop - start) * max(running[j] - proportion, 0.0) / fit.mass[j]
    return start, stop


class IntervalQuantile(Model):
    infinite = NOT_REACHED

    def __init__(self, own: Arm, proportion: float, counts: GroupCounts, calibration: Calibration) -> None:
        self.arm = own
        self.proportion = proportion
        self.counts = counts
        self.calibration = arm.for_survival(calibration, own)
        self.names = [f"quantile({proportion:.12g})"]
        self.range = open_quantile(own, proportion)
        self.fewest_events = float(own.events_by(np.array([min(self.range[1], own.fit.times[-1])]))[0])

    def warn_if_not_reached(self) -> None:
        if self.range[1] == math.inf:
            warn(
                UnboundedWarning, f"The {self.proportion:g} quantile is not reached: it lies past the end of follow-up."
            )

    @property
    def estimate(self) -> Array:
        return np.array([np.mean(self.range)])

    def _test(self, time: float, is_late: bool) -> ConstrainedFit:
        """Test that the curve is at 1 − q or above just before a time if `is_late`, and else at or below just after."""
        own, sign = self.arm, 1 if is_late else -1
        at = np.array(min(time, 2 * own.fit.times[-1] + 1))
        beside = -just_past(-at) if is_late else just_past(at)
        payoff = own.guarded_survival(float(beside), is_late)
        side, target = payoff.side, sign * (1 - self.proportion)
        if sign * payoff.estimate >= target - _REACHED:
            return ConstrainedFit(0.0, own.placed(side.mass, is_late))
        statistic, mass = UpperLimit(side.runs, side.mass, own.fit.chance, sign * payoff.g).test(target)
        return ConstrainedFit(statistic, own.placed(0 * side.mass if mass is None else mass, is_late))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        time = max(float(theta[0]), -1.0)
        return max((self._test(time, is_late) for is_late in (False, True)), key=lambda outcome: outcome.statistic)

    def _limit(self, threshold: float, is_late: bool) -> float:
        """Bisect for the outermost bound that is accepted. Spread mass may take the limit on into the next gap."""
        ends = self.arm.ends
        outward = ends[ends >= self.range[0]] if is_late else ends[:-1][ends[:-1] <= self.range[1]][::-1]
        times = np.append(min(self.range[0], ends[-2]), outward).tolist()

        def statistic(time: float) -> float:
            return self._test(time, is_late).statistic

        count = bisect.bisect(times, False, lo=1, key=lambda time: statistic(time) > threshold)
        accepted: float = times[count - 1]
        if self.arm.is_uniform and count < len(times) and times[count] < math.inf:
            return crossing(statistic, accepted, times[count] - accepted, threshold, precision=_PRECISION)
        return accepted

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([[self._limit(thresholds[0], is_late) for is_late in (False, True)]])

    def facts(self) -> Facts:
        return [
            ("estimand", quantile_words(self.proportion)),
            *arm.facts(self.arm.within),
            *arm.open_range(*self.range),
            *self.counts.facts(),
        ]
