"""The number of units that a reliability demonstration needs.

Let R be the reliability, which is the probability of surviving one required life. If lives are Weibull with a known
shape β, a unit that is tested for L required lives fails with probability q = 1 − R^(L^β). A test of n units that
allows r failures shows the reliability at a confidence C if P(X ≤ r) ≤ 1 − C, where X is binomial with n trials and
probability q. That is the one-sided bound of Clopper and Pearson (1934).
"""

import math

import numpy as np

from elsurv._data import settings
from elsurv._errors import numerical
from elsurv._inference import exact


@numerical
def demonstration_plan(
    reliability: float, *, confidence: float, failures: int = 0, shape: float | None = None, lifetimes: float = 1
) -> int:
    """Return the least number of units that shows a reliability, if at most some of them fail.

    The bound is Clopper and Pearson's, which is that of ``KaplanMeierELFitter(calibration="exact")``.

    Parameters
    ----------
    reliability : float
        The proportion of units that must survive one required life.
    confidence : float
        The level of the one-sided bound, such as 0.9.
    failures : int
        The largest number of failures that a passing test may have.
    shape : float, optional
        The Weibull shape, which is taken as known.
    lifetimes : float
        How long each unit is tested, in required lives. Any value but 1 needs `shape`. The test must then show a
        survival of ``reliability ** (lifetimes ** shape)`` at its end.

    Examples
    --------
    >>> demonstration_plan(0.9, confidence=0.9), demonstration_plan(0.9, confidence=0.9, shape=2, lifetimes=1.5)
    (22, 10)
    """
    cumulative_hazard = -math.log(settings.proportion(reliability, "reliability"))
    if settings.proportion(confidence, "confidence") < 0.5:
        raise ValueError(f"`confidence` must be at least 0.5, not {confidence}. It is the level: 0.9 gives 90%.")
    max_failures = settings.whole_number(failures, "failures", 0)
    test_length = settings.positive(lifetimes, "lifetimes")
    if shape is not None:
        cumulative_hazard *= np.power(test_length, settings.positive(shape, "shape"))
    elif test_length != 1:
        raise ValueError("`lifetimes` other than 1 needs the Weibull `shape`, which says what a longer test is worth.")
    return exact.least_units(-math.expm1(-cumulative_hazard), max_failures, 1 - confidence)
