"""Covariance matrices of a censored regression's estimate, which solves the estimating equation U(β) = 0.

None of them is reported to the user. They serve two purposes:

- The sandwich covariance sets the scale of every search over β. It is held as its *axes*, which are the columns of a
  (p, p) matrix L such that LL′ is the covariance. A move of 1 along any axis is then a move of one standard error.
- The jackknife covariance of a case-weighted estimate, compared with the covariance that its likelihood implies, gives
  the factor by which the default calibration divides the likelihood-ratio statistic.
"""

import numpy as np

from elsurv._aft.equations import CaseWeightedEquation, EstimatingEquation
from elsurv._aft.rows import RegressionRows
from elsurv._core.survival import from_end, lagged
from elsurv._errors import NotConverged
from elsurv._types import Array

_TIE_BREAKING_MOVE = 1e-4  # In standard errors.
_DIFFERENCE_WIDTHS = 2.0 ** np.arange(8)  # In standard errors. They are tried in turn, until U is not flat.
_MAX_CONDITION_NUMBER = 1e7  # A Jacobian with a larger one shows that U is flat in some direction.
_VARIANCE_RIDGE = 1e-10  # As a fraction of the trace. With few events the variance of U can be singular.


def least_squares_axes(rows: RegressionRows, beta: Array) -> Array:
    """Return the (p, p) axes of σ² (d M)⁻¹, which is a rough first guess at the covariance of any estimate.

    It is the covariance that ordinary least squares would have from d observations, where d is the number of events.
    M is the mean of xx′, and σ² is the variance of the residuals at β, both over all the rows.
    """
    residuals = rows.y - beta @ rows.x
    weights = rows.counts / rows.counts.sum()
    variance = max(weights @ (residuals - weights @ residuals) ** 2, 1e-12 * np.ptp(rows.y) ** 2)
    information = (rows.x * weights) @ rows.x.T * (rows.counts @ rows.event) / variance
    return np.linalg.inv(np.linalg.cholesky(information)).T


def break_ties(beta: Array, axes: Array) -> Array:
    """Move β very slightly, in a direction that is unlikely to leave any two residuals equal.

    Residuals often tie at an estimate, and there rounding would choose their order.
    """
    return np.asarray(beta + _TIE_BREAKING_MOVE * axes @ np.sqrt(np.arange(2.0, len(beta) + 2)))


def jacobian(equation: EstimatingEquation, beta: Array, axes: Array) -> Array:
    """Return the (p, p) matrix whose column j is the slope of U along axis j.

    U may be a step function, so the slopes are central differences over one standard error on each side, or over more
    if U is flat there.
    """
    for width in _DIFFERENCE_WIDTHS:
        ahead, behind = np.split(equation.totals(beta + width * np.vstack([axes.T, -axes.T])), 2)
        slopes: Array = (ahead - behind).T / (2 * width)
        if np.linalg.cond(slopes) < _MAX_CONDITION_NUMBER:
            return slopes
    raise NotConverged("the estimating equation is flat in some direction.", "Remove a covariate, or add events.")


def sandwich(equation: EstimatingEquation, beta: Array) -> tuple[Array, Array]:
    """Return the axes of the sandwich covariance A⁻¹VA⁻ᵀ at β, and the matrix that whitens U. Both are (p, p).

    A is the Jacobian of U, and V is its variance. The whitening matrix is the inverse of V's Cholesky factor, so that
    the squared length of the whitened U is the score statistic U′V⁻¹U.
    """
    axes = least_squares_axes(equation.rows, beta)
    beta = break_ties(beta, axes)
    variance = equation.variance(beta)
    if not np.trace(variance) > 0:
        raise NotConverged("every event has a score of 0 at the estimate.", "Remove a covariate, or add events.")
    cholesky = np.linalg.cholesky(variance + _VARIANCE_RIDGE * np.trace(variance) * np.eye(len(beta)))
    for _ in range(2):  # The second pass takes its differences on the scale that the first has found.
        factor = axes @ np.linalg.solve(jacobian(equation, beta, axes), cholesky)
        # The covariance is FF′ for this factor F. QR gives its Cholesky factor without squaring F's condition number.
        triangle = np.linalg.qr(factor.T)[1]
        axes = triangle.T * np.copysign(1, triangle.diagonal())
    return axes, np.linalg.inv(cholesky)


def _leave_one_out_means(equation: CaseWeightedEquation, g: Array) -> tuple[Array, Array]:
    """Return the Kaplan–Meier mean of g in every sample that lacks one subject.

    `g` is (p, m), with a column for each support point of the distribution, and so are both results. Column i of the
    first leaves out a subject who has the event at point i, and that of the second a subject censored just after it.

    Leaving a subject out lowers each risk set that held it by 1, and changes no later hazard. So each mean is a
    cumulative sum under the lowered risk sets, plus the chance of surviving them times the full sample's mean beyond.
    """
    km = equation.kaplan_meier
    others_at_risk = from_end(km.events + km.right) - 1
    hazard = np.append(km.events[:-1] / others_at_risk[:-1], 1.0)
    survival_after = np.cumprod(1 - hazard)
    survival_before = lagged(survival_after, 1.0)
    cumulative = np.cumsum(survival_before * hazard * g, axis=1)
    mean_beyond = np.zeros(g.shape)
    mean_beyond[:, :-1] = from_end(km.mass * g)[:, 1:] / km.survival[:-1]
    mean_beyond[:, -1] = g[:, -2]  # Without the last subject, the mass that is left goes to the point before.

    hazard_without_event = (km.events - 1) / np.maximum(others_at_risk, 1)
    mean_from_here = hazard_without_event * g + (1 - hazard_without_event) * mean_beyond
    return lagged(cumulative, 0.0) + survival_before * mean_from_here, cumulative + survival_after * mean_beyond


def implied_and_jackknife_covariances(equation: CaseWeightedEquation, beta: Array) -> tuple[Array, Array]:
    """Return two (p, p) covariances of a case-weighted estimate β: that implied by the likelihood, and the jackknife's.

    Both are M⁻¹VM⁻¹, where M is the Kaplan–Meier mean of xx′, and V is a variance of U, the mean of g = ψ(e) x. For a ψ
    other than the identity they both lack one factor, the mean slope of ψ to the power −2, which cancels in a ratio.

    The jackknife's V is (N − 1) / N times the centred sum of squares of the changes in U when each of the N subjects is
    left out. The change for an event is first divided by 1 − h, where h is its leverage.
    """
    km, x = equation.kaplan_meier, equation.x
    subject_mass = km.mass / km.events
    g = equation.terms(beta[None], with_distributions=False).scores[:, 0] / subject_mass
    inverse = np.linalg.inv((x * km.mass) @ x.T)
    leverage = subject_mass * ((inverse @ x) * x).sum(axis=0)

    total = (g @ km.mass)[:, None]
    without_event, without_censored = _leave_one_out_means(equation, g)
    # The last column is for the subjects who are censored before the first event. Leaving one out changes nothing.
    changes = np.hstack([(without_event - total) / (1 - leverage), without_censored - total, 0 * total])
    n_subjects = equation.rows.counts.sum()
    counts = np.concatenate([km.events, km.right, [n_subjects - km.events.sum() - km.right.sum()]])
    changes -= (changes @ counts)[:, None] / n_subjects
    jackknife = (n_subjects - 1) / n_subjects * (changes * counts) @ changes.T
    return inverse @ equation.variance(beta) @ inverse, inverse @ jackknife @ inverse
