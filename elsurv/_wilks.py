"""A confidence interval from a likelihood-ratio statistic that the user supplies.

By Wilks' theorem, the statistic W(θ) = −2 log R of one parameter has about a χ² distribution on one degree of freedom
at the true θ. So the values at which W is at most that distribution's 1 − α quantile form a confidence interval.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from elsurv._core.solvers import find_crossing
from elsurv._data import settings
from elsurv._errors import numerical
from elsurv._inference.calibration import Calibration


class Interval(NamedTuple):
    """A confidence interval, as its `lower` and `upper` limits."""

    lower: float
    upper: float


def _invert(statistic: Callable[[float], Any], estimate: float, threshold: float) -> Interval:
    """Return the values, below and above the estimate, at which the statistic passes the threshold."""

    def checked(theta: float) -> float:
        """Return W(θ). The user's function may give it as a number, or as the result of a test."""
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
    step = 1e-3 * abs(estimate) or 1e-6  # This is only a first guess, which the search lengthens or shortens.
    return Interval(
        lower=find_crossing(checked, estimate, -step, threshold),
        upper=find_crossing(checked, estimate, step, threshold),
    )


@numerical
def wilks_interval(statistic: Callable[[float], Any], estimate: float, *, alpha: float = 0.05) -> Interval:
    """Invert a likelihood-ratio statistic of one parameter.

    The search finds its own bracket, at any scale, and goes outward from the estimate to where the statistic passes
    the χ² threshold. Each limit is an accepted value, within rounding of a rejected one.

    Parameters
    ----------
    statistic : function
        Returns −2 log of the likelihood ratio at θ. It may have jumps, and should return `inf` where θ is impossible.
    estimate : float
        A value that the statistic accepts.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    named tuple
        `lower` and `upper`. A side on which the statistic never passes the threshold is infinite.

    Examples
    --------
    >>> limits = wilks_interval(lambda mu: (mu - 10) ** 2, 10)
    >>> round(limits.lower, 3), round(limits.upper, 3)
    (8.04, 11.96)
    """
    threshold = Calibration().threshold(settings.check_alpha(alpha))
    if not callable(statistic):
        raise TypeError(f"`statistic` must be a function of θ, not {statistic!r:.60}.")
    return _invert(statistic, settings.number(estimate, "estimate"), threshold)
