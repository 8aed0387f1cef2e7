"""Thresholds and p-values from Wilks' theorem."""

import functools
import math

from scipy import special

ALTERNATIVES = ("two-sided", "less", "greater")


@functools.lru_cache(maxsize=64)
def threshold(alpha: float, degrees: int = 1) -> float:
    return float(special.chdtri(degrees, alpha))


def p_value(statistic: float, degrees: int = 1) -> float:
    return float(special.chdtrc(degrees, statistic))


def one_sided(p: float, excess: float, alternative: str) -> float:
    """Split a two-sided p-value by the sign of `excess`, which is the estimate minus θ."""
    if alternative == "two-sided":
        return p
    return p / 2 if (excess > 0) == (alternative == "greater") else 1 - p / 2


def surprise(p: float, statistic: float, degrees: int = 1) -> float:
    """Return −log₂ p, from the tail's leading term where p has underflowed."""
    if p > 0 or statistic == math.inf:
        return abs(math.log2(p)) if p else math.inf
    half = statistic / 2
    return (half - (degrees / 2 - 1) * math.log(half) + math.lgamma(degrees / 2)) / math.log(2)
