"""An interval from the user's own statistic."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from elsurv._core import chi2
from elsurv._core.roots import crossing
from elsurv._data import settings
from elsurv._errors import numerical


class Interval(NamedTuple):
    lower: float
    upper: float


@numerical
def wilks_interval(statistic: Callable[[float], Any], estimate: float, *, alpha: float = 0.05) -> Interval:
    """Invert a likelihood-ratio statistic of one parameter.

    The search finds its own bracket, at any scale, and goes outward from the estimate to where the statistic passes
    the χ² threshold. Each limit is an accepted value, within rounding of a rejected one.

    Parameters
    ----------
    statistic : function
        Returns −2 log of the likelihood ratio at θ. It may be stepped, and should return `inf` where θ is impossible.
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
    threshold, start = chi2.threshold(settings.check_alpha(alpha)), settings.number(estimate, "estimate")
    if not callable(statistic):
        raise TypeError(f"`statistic` must be a function of θ, not {statistic!r:.60}.")

    def checked(theta: float) -> float:
        value = statistic(theta)
        value = float(getattr(value, "test_statistic", value))
        if math.isnan(value):
            raise ValueError(f"`statistic` returned NaN at {theta!r}. Return inf where θ is impossible.")
        return value

    if (value := checked(start)) > threshold:
        raise ValueError(
            f"`statistic` is {value:.6g} at estimate={estimate}, above the threshold of {threshold:.6g}. "
            "Pass the value that minimises it."
        )
    step = 1e-3 * abs(start) or 1e-6
    return Interval(crossing(checked, start, -step, threshold), crossing(checked, start, step, threshold))
