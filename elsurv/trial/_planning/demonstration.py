"""The number of units that a reliability demonstration needs."""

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
        The share that must survive one required life.
    confidence : float
        The level of the one-sided bound, such as 0.9.
    failures : int
        The most that a passing test may have.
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
    hazard = -math.log(settings.proportion(reliability, "reliability"))
    if settings.proportion(confidence, "confidence") < 0.5:
        raise ValueError(f"`confidence` must be at least 0.5, not {confidence}. It is the level: 0.9 gives 90%.")
    allowed = settings.whole(failures, "failures", 0)
    length = settings.positive(lifetimes, "lifetimes")
    if shape is not None:
        hazard *= np.power(length, settings.positive(shape, "shape"))
    elif length != 1:
        raise ValueError("`lifetimes` other than 1 needs the Weibull `shape`, which says what a longer test is worth.")
    return exact.least_units(-math.expm1(-hazard), allowed, 1 - confidence)
