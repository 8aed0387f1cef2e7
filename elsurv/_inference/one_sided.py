"""One-sided bounds and p-values, which are all derived from two-sided ones.

A one-sided bound at level α is one end of the two-sided interval at level 2α. As in scipy, the alternative "less" has
an upper bound, and "greater" a lower one.
"""

from typing import get_args

import numpy as np

from elsurv._data import settings
from elsurv._inference.calibration import ALMOST_ONE
from elsurv._types import Alternative, Array, ValueRange


def two_sided_alpha(alpha: float, alternative: Alternative) -> float:
    """Return the α of the two-sided interval that has the wanted limits among its ends."""
    if settings.choice(alternative, "alternative", get_args(Alternative)) == "two-sided":
        return alpha
    return min(2 * alpha, ALMOST_ONE)


def one_sided_limits(limits: Array, alternative: Alternative, bounds: ValueRange = (-np.inf, np.inf)) -> Array:
    """Return rows of (lower, upper) with the open side at the parameter's bound. A limit that is NaN stays so."""
    if alternative == "two-sided":
        return limits
    open_side = int(alternative == "greater")
    opened = limits.copy()
    opened[:, open_side] = np.where(np.isnan(limits[:, open_side]), np.nan, bounds[open_side])
    return opened


def one_sided_p(p: Array | float, is_above: Array | bool, alternative: Alternative) -> Array:
    """Return the p-values for "less" or "greater", from two-sided ones and whether each estimate is above its θ."""
    return np.where(is_above == (alternative == "greater"), p / 2, 1 - p / 2)
