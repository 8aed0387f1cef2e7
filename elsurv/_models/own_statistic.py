"""The interval of a statistic that the user supplies."""

import math
from collections.abc import Callable
from typing import Any

from elsurv._core.solvers import crossing


def invert(statistic: Callable[[float], Any], estimate: float, threshold: float) -> tuple[float, float]:
    """Go outward from the estimate, on each side, to where the statistic passes the threshold."""

    def checked(theta: float) -> float:
        result = statistic(theta)
        value = float(getattr(result, "test_statistic", result))
        if math.isnan(value):
            raise ValueError(f"`statistic` returned NaN at {theta!r}. Return inf where θ is impossible.")
        return value

    at_estimate = checked(estimate)
    if at_estimate > threshold:
        raise ValueError(
            f"`statistic` is {at_estimate:.6g} at estimate={estimate}, above the threshold of {threshold:.6g}. "
            "Pass the value that minimises it."
        )
    step = 1e-3 * abs(estimate) or 1e-6
    return crossing(checked, estimate, -step, threshold), crossing(checked, estimate, step, threshold)
