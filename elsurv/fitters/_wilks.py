"""An interval from the user's own statistic."""

from collections.abc import Callable
from typing import Any, NamedTuple

from elsurv._data import settings
from elsurv._errors import numerical
from elsurv._models.calibration import Calibration
from elsurv._models.own_statistic import invert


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
    threshold = Calibration().threshold(settings.check_alpha(alpha))
    if not callable(statistic):
        raise TypeError(f"`statistic` must be a function of θ, not {statistic!r:.60}.")
    return Interval(*invert(statistic, settings.number(estimate, "estimate"), threshold))
