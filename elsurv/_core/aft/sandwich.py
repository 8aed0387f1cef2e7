"""The sandwich covariance of a regression estimate, which sets the scale of every search over β.

U is a step function, so its slopes are differences over about one standard error. "Axes" are the columns of a
square root of a covariance: a step of 1 along each is one standard error.
"""

import numpy as np

from elsurv._core.aft.equations import Equation
from elsurv._core.aft.residuals import Rows
from elsurv._errors import NotConverged
from elsurv._types import Array

_HAIR = 1e-4  # In standard errors.
_WIDTHS = 2.0 ** np.arange(8)  # In standard errors, tried in turn until U is not flat.
_ILL_CONDITIONED = 1e7
_RIDGE = 1e-10  # As a share of the trace. With few events the variance of U can be singular.


def least_squares_axes(rows: Rows, beta: Array) -> Array:
    """Return the (p, p) axes that least squares would have with this many events."""
    residuals = rows.y - beta @ rows.x
    share = rows.counts / rows.counts.sum()
    variance = max(share @ (residuals - share @ residuals) ** 2, 1e-12 * np.ptp(rows.y) ** 2)
    information = (rows.x * share) @ rows.x.T * (rows.counts @ rows.event) / variance
    return np.linalg.inv(np.linalg.cholesky(information)).T


def off_ties(beta: Array, axes: Array) -> Array:
    """Move a hair from an estimate, where residuals often tie, so that rounding cannot choose their order."""
    moved: Array = beta + _HAIR * axes @ np.sqrt(np.arange(2.0, len(beta) + 2))
    return moved


def slopes(equation: Equation, beta: Array, axes: Array) -> Array:
    """Return the (p, p) slopes of U along each axis."""
    for width in _WIDTHS:
        ahead, behind = np.split(equation.totals(beta + width * np.vstack([axes.T, -axes.T])), 2)
        found: Array = (ahead - behind).T / (2 * width)
        if np.linalg.cond(found) < _ILL_CONDITIONED:
            return found
    raise NotConverged("the estimating equation is flat in some direction.", "Remove a covariate, or add events.")


def sandwich(equation: Equation, beta: Array) -> tuple[Array, Array]:
    """Return the axes of A⁻¹VA⁻ᵀ at β, where A is the slope of U and V its variance, and the matrix that whitens U."""
    axes = least_squares_axes(equation.rows, beta)
    beta = off_ties(beta, axes)
    variance = equation.variance(beta)
    if not np.trace(variance) > 0:
        raise NotConverged("every event has a score of 0 at the estimate.", "Remove a covariate, or add events.")
    root = np.linalg.cholesky(variance + _RIDGE * np.trace(variance) * np.eye(len(beta)))
    for _ in range(2):  # The second pass takes its differences on the right scale.
        factor = axes @ np.linalg.solve(slopes(equation, beta, axes), root)
        triangle = np.linalg.qr(factor.T)[1]  # The Cholesky factor of FF′, without squaring F's condition.
        axes = triangle.T * np.copysign(1, triangle.diagonal())
    return axes, np.linalg.inv(root)
