"""A correction to the sandwich variance of a Cox or Fine–Gray model, for subjects or clusters of high leverage.

The sandwich sums the squares of the score residuals U of the independent units, which are subjects or clusters. If a
few units determine some combination of the coefficients, as at the end of a spline or in a rare level, the fit makes
their residuals small. The variance is then far too small, most of all when the estimate is far from the truth.

So for a unit of high leverage we also find E, the variance of its score that the model expects. With weights λ that
rise from 0 to 1 with the leverage, the matrix Σ λ (E − UU′) is what those units' residuals leave out. It is added to
the sandwich in the directions in which it is positive. See "Leverage in a robust Cox model" in docs/methods.md.

The notation is that of `likelihood`. Row i's part of the information is Iᵢ = Σⱼ mⱼ πⱼᵢ (xᵢ − x̄ⱼ)(xᵢ − x̄ⱼ)′, and its
leverage is the trace of I⁻¹Iᵢ. The leverages sum to p.
"""

import numpy as np
from scipy import linalg

from elsurv._core.influence import cluster_sums
from elsurv._cox.likelihood import CoxDerivatives, PartialLikelihood
from elsurv._cox.rows import CoxRows
from elsurv._types import Array

# These three were chosen by simulation.
_HIGH_LEVERAGE_RATIO = 2.0  # A leverage is high if it is over this many times the mean,
_LEAST_HIGH_LEVERAGE = 0.01  # and is also over this.
_LEVERAGE_RANGE = 0.05  # From there, the weight λ rises to 1 over this range of leverages.


class _RowInformation:
    """The rows' parts Iᵢ of the information at β. They are only ever summed, so no (n, p, p) array is needed."""

    def __init__(self, likelihood: PartialLikelihood, beta: Array) -> None:
        self.x, self.m = likelihood.x, likelihood.multiplicity
        self.probabilities = likelihood.sets.probabilities(self.x @ beta)
        self.x_mean = self.probabilities.risk_set_means(self.x)
        self.expected_events = self.probabilities.row_sums(self.m)
        """(n, 1) Σⱼ mⱼ πⱼᵢ."""
        self.expected_x_mean = self.probabilities.row_sums(self.m * self.x_mean)
        """(n, p) Σⱼ mⱼ πⱼᵢ x̄ⱼ."""

    def leverages(self, inverse: Array) -> Array:
        """Return the (n, 1) traces of I⁻¹Iᵢ, given the `inverse` information."""
        by_row = ((self.x @ inverse) * (self.expected_events * self.x - 2 * self.expected_x_mean)).sum(axis=1)
        by_denominator = ((self.x_mean @ inverse) * self.x_mean).sum(axis=1, keepdims=True)
        return np.asarray(by_row[:, None] + self.probabilities.row_sums(self.m * by_denominator))

    def weighted_sum(self, weights: Array) -> Array:
        """Return the (p, p) matrix Σᵢ weightsᵢ Iᵢ, from (n, 1) weights."""
        weighted_x = weights * self.x
        cross_products = weighted_x.T @ self.expected_x_mean
        by_denominator = (self.m * self.probabilities.risk_set_means(weights) * self.x_mean).T @ self.x_mean
        by_row = weighted_x.T @ (self.expected_events * self.x) - cross_products - cross_products.T
        return np.asarray(by_row + by_denominator)


def added_influence(
    rows: CoxRows, likelihood: PartialLikelihood, maximum: CoxDerivatives, inverse: Array, residuals: Array
) -> Array:
    """Return a (k, p) matrix Z, such that Z′Z is to be added to the sandwich variance. If nothing is, k is 0.

    `inverse` is the inverse of the information at the `maximum`. `residuals` has a row for each independent unit's
    score residual U, as `CoxRows.unit_influence` gives them.
    """
    information = _RowInformation(likelihood, maximum.beta)
    sample, weight = rows.sample, rows.sets.weight[:, None]
    # A sampling weight is one unit, whose score has w times the variance Iᵢ. A frequency weight is w separate units.
    unit, units_per_row = (sample.unit, np.ones_like(weight)) if sample.robust else (None, weight)
    leverage = cluster_sums(information.leverages(inverse) / units_per_row, unit)
    n_at_risk = cluster_sums(units_per_row * rows.sets.ever_at_risk[:, None], unit)
    n_units = n_at_risk.sum() if unit is None else np.count_nonzero(n_at_risk)

    least_high = max(_HIGH_LEVERAGE_RATIO * len(maximum.beta) / n_units, _LEAST_HIGH_LEVERAGE)
    lambdas = np.clip((leverage - least_high) / _LEVERAGE_RANGE, 0, 1)
    if not lambdas.any():
        return np.empty((0, len(maximum.beta)))

    expected = information.weighted_sum((lambdas if unit is None else lambdas[unit]) * weight / units_per_row)
    if sample.cluster is not None:
        expected += _variance_from_frailty(rows, information, lambdas)
    left_out = expected - (lambdas * residuals).T @ residuals
    # The eigenvalues are relative to the information, so the result is the same however the covariates are coded.
    eigenvalues, directions = linalg.eigh(left_out, maximum.information)
    is_positive = eigenvalues > 0
    return np.asarray((directions[:, is_positive] * np.sqrt(eigenvalues[is_positive])).T)


def _variance_from_frailty(rows: CoxRows, information: _RowInformation, lambdas: Array) -> Array:
    """Return the (p, p) part of Σ λE that is due to the correlation within clusters.

    Suppose that each cluster's hazard has a random factor, or frailty, of variance θ. If the cluster expects e events,
    that adds θe² to the variance of its count, which gives a moment estimate of θ. It adds θbb′ to the variance of its
    score, where b is the sum of x − x̄ over its expected events.
    """
    cluster, weight, expected_events = rows.sample.cluster, rows.sets.weight[:, None], information.expected_events
    e = cluster_sums(expected_events, cluster)
    observed_less_expected = cluster_sums(weight * rows.sets.has_event[:, None], cluster) - e
    excess_variance = (observed_less_expected**2).sum() - (weight * expected_events).sum()
    theta = max(excess_variance / (e**2).sum(), 0.0)
    b = cluster_sums(expected_events * information.x - information.expected_x_mean, cluster)
    return np.asarray(theta * (lambdas * b).T @ b)
