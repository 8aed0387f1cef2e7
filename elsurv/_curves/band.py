"""The critical value of an equal-precision confidence band (Nair 1984), for any window and level.

In a large sample, the standardised error of a Kaplan–Meier or Nelson–Aalen curve behaves like B(x) / √(x(1 − x)). Here
B is a Brownian bridge, x = nσ² / (1 + nσ²), and σ² is Greenwood's sum at the time in question. On the time scale
½ logit x, this is a stationary Ornstein–Uhlenbeck process U with unit variance. So a window matters only through its
duration on that scale, T = ½ log(σ²(stop) / σ²(start)).

Let φ be the standard normal density, and ⟨f, g⟩ the integral of fg. The probability that U stays between two barriers
for a time T is ⟨√φ, exp(−TA) √φ⟩, where A is the operator −d²/du² + u²/4 − ½ on functions that vanish at the barriers.
In a trigonometric basis A is a symmetric matrix, and the probability follows from its eigenvalues and eigenvectors.
A two-sided band has its barriers at ±z. A one-sided band has one at z, and the other so low that U never reaches it.
"""

import functools
import math

import numpy as np
from scipy.optimize import brentq

from elsurv._types import Array

_FEW_MODES = 24  # This many cosines give nine digits for a long window at an ordinary level.
_MANY_MODES = 100  # A short window or a small α needs more, as the high modes have not decayed.
_SEARCH_WIDTH = 4.0  # The critical value exceeds the pointwise one by less than this.
_ROOT_TOLERANCE = 1e-9
_FAR_BARRIER = -8.0  # U gets this low with a probability of about 4e-14 T, which is far below any α.
_SINES_PER_COSINE = 4  # One side needs the odd modes too, and has about twice the distance between its barriers.


@functools.cache
def _cosine_basis(n_modes: int) -> tuple[Array, Array, Array, Array]:
    """Return the first k even modes that vanish at ±1, which are cos((j + ½)πv), at q Gauss–Legendre nodes.

    The results are the (q,) nodes, the (k,) frequencies, the (k, q) values of the modes times the quadrature weights,
    and the (k, k) matrix of multiplication by v². Odd modes are not needed, as √φ is even.
    """
    nodes, weights = np.polynomial.legendre.leggauss(4 * n_modes)
    frequency = (np.arange(n_modes) + 0.5) * np.pi
    modes = np.cos(frequency[:, None] * nodes)
    return nodes, frequency, modes * weights, (modes * weights * nodes**2) @ modes.T


@functools.cache
def _sine_basis(n_modes: int) -> tuple[Array, Array, Array, Array]:
    """Return the first k modes that vanish at ±1, which are sin(jπ(v + 1) / 2), at q Gauss–Legendre nodes.

    The results are the (q,) nodes, the (k,) frequencies, the (k, q) values of the modes times the quadrature weights,
    and the (k, q) values themselves.
    """
    nodes, weights = np.polynomial.legendre.leggauss(2 * n_modes)
    frequency = np.arange(1, n_modes + 1) * np.pi / 2
    modes = np.sin(frequency[:, None] * (nodes + 1))
    return nodes, frequency, modes * weights, modes


def _probability_within(z: float, duration: float, n_modes: int) -> float:
    """Return the probability that U stays within ±z. The basis is stretched by u = zv."""
    nodes, frequency, weighted_modes, square = _cosine_basis(n_modes)
    decay_rates, eigenvectors = np.linalg.eigh(np.diag((frequency / z) ** 2 - 0.5) + square * z**2 / 4)
    root_density = weighted_modes @ np.exp(-((z * nodes) ** 2) / 4) * math.sqrt(z / math.sqrt(2 * math.pi))
    return float((root_density @ eigenvectors) ** 2 @ np.exp(-duration * decay_rates))


def _probability_below(z: float, duration: float, n_modes: int) -> float:
    """Return the probability that U stays below z. The basis is stretched to run from `_FAR_BARRIER` to z."""
    nodes, frequency, weighted_modes, modes = _sine_basis(_SINES_PER_COSINE * n_modes)
    half_width = (z - _FAR_BARRIER) / 2
    u = _FAR_BARRIER + half_width * (nodes + 1)
    operator = np.diag((frequency / half_width) ** 2 - 0.5) + (weighted_modes * u**2 / 4) @ modes.T
    decay_rates, eigenvectors = np.linalg.eigh(operator)
    root_density = weighted_modes @ np.exp(-(u**2) / 4) * math.sqrt(half_width / math.sqrt(2 * math.pi))
    return float((root_density @ eigenvectors) ** 2 @ np.exp(-duration * decay_rates))


@functools.lru_cache(maxsize=64)
def critical_value(variance_ratio: float, pointwise: float, is_one_sided: bool = False) -> float:
    """Return the z that the supremum of |U| over a window, or on one side that of U, exceeds with probability α.

    `variance_ratio` is σ²(stop) / σ²(start). The level is given by `pointwise`, the normal quantile that |U|, or on one
    side U, exceeds with probability α at a single time.
    """
    alpha = math.erfc(pointwise / math.sqrt(2)) / (2 if is_one_sided else 1)
    duration = math.log(variance_ratio) / 2
    if duration <= 0:
        return pointwise
    n_modes = _FEW_MODES if duration > 0.5 and alpha > 1e-3 else _MANY_MODES
    coverage = _probability_below if is_one_sided else _probability_within

    def excess_coverage(z: float) -> float:
        return coverage(z, duration, n_modes) - (1 - alpha)

    if excess_coverage(pointwise) >= 0 or excess_coverage(pointwise + _SEARCH_WIDTH) <= 0:
        raise ValueError(f"A band cannot be computed at alpha={alpha:g}. Use an alpha of 1e-9 or more.")
    return float(brentq(excess_coverage, pointwise, pointwise + _SEARCH_WIDTH, xtol=_ROOT_TOLERANCE))
