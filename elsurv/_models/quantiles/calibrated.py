"""The calibrated tests of quantile contrasts and ROC points, each with the limits that invert it."""

import functools
import math
from typing import Any, NamedTuple

from elsurv._core.hazard.quantiles import QuantileContrast, ROCPoint

_MOST_GAIN = 0.6  # Sharing the threshold adds at most this to √W.
_NUDGE = 1e-9  # A threshold that is moved by this share is clear of the rounding in a statistic.


class Calibrated(NamedTuple):
    """The `plain` least sum or, if there is one, the statistic with a `shared` threshold; over a design `effect`.

    Sharing is right near 5%, and far too sure in the tail, where one sample's interval has reached the end of its
    data. So √W is the lesser of the shared one's and the plain one's plus `_MOST_GAIN`. If a group has no events,
    nothing is added, so that the interval holds the default one.
    """

    plain: QuantileContrast | ROCPoint
    shared: QuantileContrast | ROCPoint | None
    effect: float
    has_events: bool
    """Whether both groups have."""

    @property
    def _gain(self) -> float:
        return _MOST_GAIN if self.has_events else 0.0

    @property
    def estimate(self) -> float:
        return self.plain.estimate

    def limits(self, threshold: float) -> tuple[float, float]:
        threshold *= self.effect
        if self.shared is None:
            return self.plain.limits(threshold)
        lower, upper = self.shared.limits(threshold)
        root = math.sqrt(threshold) - self._gain
        low, high = self.plain.limits(root**2) if root > 0 else (lower, upper)
        return min(lower, low), max(upper, high)

    def solve(self, theta: float) -> tuple[float, Any]:
        """Return the statistic, and the steps at which it is reached."""
        statistic, steps = self.plain.solve(theta)
        if self.shared is not None:
            cap = (math.sqrt(statistic) + self._gain) ** 2, steps
            statistic, steps = min(self.shared.solve(theta), cap, key=lambda found: found[0])
        return statistic / self.effect, steps


class Ratio:
    """A ratio of quantiles, whose test of 1 is the difference's test of 0.

    The two have different shares, as a ratio's widths are on the log scale. Shares that changed with θ would leave
    gaps among the accepted values. So on the side of the estimate that holds 1, the ratio's statistic is raised or
    lowered, by no more than is needed, to pass through the difference's at 1.
    """

    def __init__(self, ratio: Calibrated, difference: Calibrated) -> None:
        self.ratio = ratio
        self.difference = difference
        self.estimate = ratio.estimate

    @functools.cached_property
    def _at_no_effect(self) -> tuple[float, float]:
        """The ratio's own statistic, and the difference's."""
        return self.ratio.solve(1.0)[0], self.difference.solve(0.0)[0]

    def limits(self, threshold: float) -> tuple[float, float]:
        lower, upper = self.ratio.limits(threshold)
        found, wanted = self._at_no_effect
        if (found <= threshold) == (wanted <= threshold):
            return lower, upper
        low, high = self.ratio.limits(found * (1 + _NUDGE if wanted <= threshold else 1 - _NUDGE))
        return (low, upper) if self.estimate > 1 else (lower, high)

    def solve(self, theta: float) -> tuple[float, Any]:
        statistic, steps = self.ratio.solve(theta)
        if (theta < self.estimate) != (self.estimate > 1):  # θ is on the other side.
            return statistic, steps
        found, wanted = self._at_no_effect
        if wanted < found:
            return min(statistic, wanted) if statistic <= found * (1 + _NUDGE) else statistic, steps
        return max(statistic, wanted) if statistic > found * (1 - _NUDGE) else statistic, steps
