"""The jackknife covariance of a case-weighted regression, beside the covariance that its likelihood implies.

The sandwich covariance of a regression estimate, which sets the scale of every search over β.

U is a step function, so its slopes are differences over about one standard error. "Axes" are the columns of a
square root of a covariance: a step of 1 along each is one standard error.
"""

import numpy as np

from elsurv._aft.equations import CaseWeighted, Equation
from elsurv._aft.residuals import RegressionRows
from elsurv._core.survival import from_end, lagged
from elsurv._errors import NotConverged
from elsurv._types import Array

_HAIR = 1e-4  # In standard errors.
_WIDTHS = 2.0 ** np.arange(8)  # In standard errors, tried in turn until U is not flat.
_ILL_CONDITIONED = 1e7
_RIDGE = 1e-10  # As a share of the trace. With few events the variance of U can be singular.


def least_squares_axes(rows: RegressionRows, beta: Array) -> Array:
    """Return the (p, p) axes that least squares would have with this many events."""
    residuals = rows.y - beta @ rows.x
    proportion = rows.counts / rows.counts.sum()
    variance = max(proportion @ (residuals - proportion @ residuals) ** 2, 1e-12 * np.ptp(rows.y) ** 2)
    information = (rows.x * proportion) @ rows.x.T * (rows.counts @ rows.event) / variance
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


def _without_each_subject(equation: CaseWeighted, terms: Array) -> tuple[Array, Array]:
    """Return Σ p u, of (p, m) terms u at the m events, with the Kaplan–Meier masses p of a sample less one subject.

    The first (p, m) result leaves out a subject who has the event at each point, and the second one who is censored
    just after it. Leaving a subject out lowers each earlier risk set by 1, and changes no later hazard.
    """
    events, censored, mass, survival = equation.points[:4]
    others_at_risk = from_end(events + censored) - 1
    hazard = np.append(events[:-1] / others_at_risk[:-1], 1.0)
    surviving = np.cumprod(1 - hazard)
    reaching = lagged(surviving, 1.0)
    up_to = np.cumsum(reaching * hazard * terms, axis=1)
    mean_beyond = np.zeros(terms.shape)
    mean_beyond[:, :-1] = from_end(mass * terms)[:, 1:] / survival[:-1]
    mean_beyond[:, -1] = terms[:, -2]  # Without the last subject, the mass that is left goes to the one before.

    own_hazard = (events - 1) / np.maximum(others_at_risk, 1)
    without_event = lagged(up_to, 0.0) + reaching * (own_hazard * terms + (1 - own_hazard) * mean_beyond)
    return without_event, up_to + surviving * mean_beyond


def covariances(equation: CaseWeighted, beta: Array) -> tuple[Array, Array]:
    """Return the (p, p) covariance of the estimate β that the likelihood implies, and the jackknife's.

    Both are M⁻¹ V M⁻¹, with M = Σ p xx′ and V a variance of the estimating function U = Σ p ψ(e) x. For a ψ other than
    the identity they lack one common factor, which cancels in their ratio. The jackknife's V is (n − 1) / n times the
    sum of squares of U without each of the n subjects, and an event's change in U is divided by 1 less its leverage.
    """
    points = equation.points
    x, unit_mass = points.g, points.mass / points.events
    terms = equation.terms(beta[None], stacked=False).scores[:, 0] / unit_mass
    inverse = np.linalg.inv((x * points.mass) @ x.T)
    leverage = unit_mass * ((inverse @ x) * x).sum(axis=0)

    total = (terms @ points.mass)[:, None]
    without_event, without_censored = _without_each_subject(equation, terms)
    # Those who are censored before the first event change nothing, and have the last column.
    changes = np.hstack([(without_event - total) / (1 - leverage), without_censored - total, 0 * total])
    size = equation.rows.counts.sum()
    counts = np.concatenate([points.events, points.right, [size - points.events.sum() - points.right.sum()]])
    changes -= (changes @ counts)[:, None] / size
    jackknife = (size - 1) / size * (changes * counts) @ changes.T
    return inverse @ equation.variance(beta) @ inverse, inverse @ jackknife @ inverse
