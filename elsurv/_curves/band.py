"""The critical value of an equal-precision band (Nair 1984), for any window and level."""

import functools
import math

import numpy as np
from scipy.optimize import brentq

from elsurv._types import Array

_FEW_MODES = 24  # Cosines that give nine digits for a long window at an ordinary level.
_MANY_MODES = 100  # For a short window or a small α, where high modes have not decayed.
_REACH = 4.0  # The critical value is within this of the pointwise one.
_PRECISION = 1e-9


@functools.cache
def _basis(count: int) -> tuple[Array, Array, Array, Array]:
    """Return quadrature nodes on [−1, 1], the cosines' frequencies, their weighted values, and the matrix of u²."""
    nodes, weights = np.polynomial.legendre.leggauss(4 * count)
    frequency = (np.arange(count) + 0.5) * np.pi
    modes = np.cos(frequency[:, None] * nodes)
    return nodes, frequency, modes * weights, (modes * weights * nodes**2) @ modes.T


@functools.lru_cache(maxsize=64)
def critical_value(variance_ratio: float, pointwise: float) -> float:
    """Return the quantile of sup |B(x)| / √(x(1 − x)) whose level is that of the `pointwise` normal quantile.

    B is a Brownian bridge, and the odds of x grow by `variance_ratio` over the window. In the time ½ logit x the
    process is a stationary Ornstein–Uhlenbeck one. Its chance of staying within ±z for a time T is
    ⟨√φ, exp(−TA) √φ⟩, where A = −d²/du² + u²/4 − ½ vanishes at ±z. A is expanded in cosines.
    """
    alpha = math.erfc(pointwise / math.sqrt(2))
    duration = math.log(variance_ratio) / 2
    if duration <= 0:
        return pointwise
    nodes, frequency, modes, square = _basis(_FEW_MODES if duration > 0.5 and alpha > 1e-3 else _MANY_MODES)

    def excess(z: float) -> float:
        rates, vectors = np.linalg.eigh(np.diag((frequency / z) ** 2 - 0.5) + square * z**2 / 4)
        start = modes @ np.exp(-((z * nodes) ** 2) / 4) * math.sqrt(z / math.sqrt(2 * math.pi))
        return float((start @ vectors) ** 2 @ np.exp(-duration * rates)) - (1 - alpha)

    if excess(pointwise) >= 0 or excess(pointwise + _REACH) <= 0:
        raise ValueError(f"A band cannot be computed at alpha={alpha:g}. Use an alpha of 1e-9 or more.")
    return float(brentq(excess, pointwise, pointwise + _REACH, xtol=_PRECISION))
