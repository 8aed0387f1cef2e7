"""Cox's (1972) partial log-likelihood and its derivatives, with or without Firth's (1993) penalty.

The notation is that of `risk_sets`: row i has covariates xᵢ and weight wᵢ, denominator j has the value S⁰ⱼ and the
multiplicity mⱼ, and π is the matrix of event probabilities. Let x̄ⱼ = Σᵢ πⱼᵢ xᵢ be the mean of the covariates over the
j-th risk set, and Vⱼ their covariance matrix there. The log-likelihood, the score and the information are

    ℓ = Σ_events wᵢ xᵢβ − Σⱼ mⱼ log S⁰ⱼ,
    U = Σ_events wᵢ xᵢ − Σⱼ mⱼ x̄ⱼ,
    I = Σⱼ mⱼ Vⱼ = X′ diag(π′m) X − Σⱼ mⱼ x̄ⱼ x̄ⱼ′.

The last form needs no (p, p) matrix for each risk set. In it, π′m is each row's expected number of events.

Firth's penalty adds ½ log det I to ℓ, which keeps the estimate finite (Heinze and Schemper 2001).
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from elsurv._cox.risk_sets import EventProbabilities, RiskSets
from elsurv._errors import report_progress
from elsurv._types import Array

_MIN_INFORMATION_PER_EVENT = 1e-11  # For a standardised covariate, less information than this is rounding error.
# The information at one β also serves at another, if the move between them changes no row's log hazard by this much.
_NEAR_LOG_HAZARD = 0.25
_BLOCK_ROWS = 8192  # Products are summed over this many rows at a time, so that the temporary arrays stay in cache.


class CoxDerivatives(NamedTuple):
    """The partial log-likelihood and its first two derivatives at one value of β."""

    beta: Array
    """(p,)"""
    value: float
    """ℓ, including any penalty. It is −∞ where it cannot be computed."""
    score: Array
    """(p,) The gradient of `value`."""
    information: Array
    """(p, p) The information I. With Firth's penalty it is still that of the unpenalised likelihood."""
    information_beta: Array
    """(p,) The β at which I was computed. It is `beta` itself, unless the point is from `PartialLikelihood.near`."""

    def inverse_information(self) -> Array:
        """Return the (p, p) inverse of I, or a generalised inverse if a monotone likelihood has made I singular."""
        return scaled_inverse(self.information)


def scaled_inverse(matrix: Array) -> Array:
    """Return a generalised inverse of an information or covariance matrix.

    The matrix is first scaled to a unit diagonal, or one huge entry would make the others look like 0.
    """
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scales = np.outer(scale, scale)
    return np.asarray(np.linalg.pinv(matrix / scales, hermitian=True) / scales)


def _weighted_products(x: Array, weights: Array) -> Array:
    """Return the (p, p) matrix Σᵢ weightsᵢ xᵢxᵢ′, from (n, p) values and (n, 1) weights."""
    total = np.zeros((x.shape[1], x.shape[1]))
    for start in range(0, len(x), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        total += (x[block] * weights[block]).T @ x[block]
    return total


class PartialLikelihood:
    """Cox's partial log-likelihood. Calling it with (p,) coefficients gives its value, score and information.

    Parameters
    ----------
    sets : RiskSets
        The risk sets, which also determine the method for ties.
    x : (n, p) array
        The standardised covariates.
    firth : bool
        Whether to add Firth's penalty.

    Attributes
    ----------
    multiplicity : (J, 1) array
        The multiplicities m of the denominators.
    event_x_sum : (p,) array
        The weighted sum of the covariates over the rows with an event.
    """

    def __init__(self, sets: RiskSets, x: Array, firth: bool) -> None:
        self.sets = sets
        self.x = np.asfortranarray(x)  # Sums over risk sets run down the columns.
        self.firth = firth
        self.multiplicity = sets.denominators.multiplicity[:, None]
        self.event_x_sum = (sets.weight * sets.has_event) @ x

    def _value(self, beta: Array, probabilities: EventProbabilities) -> float:
        """Return ℓ without any penalty, or −∞ if it cannot be computed."""
        value = float(self.event_x_sum @ beta - self.multiplicity[:, 0] @ probabilities.log_denominator)
        return value if math.isfinite(value) else -np.inf

    def __call__(self, beta: Array, probabilities: EventProbabilities | None = None) -> CoxDerivatives:
        report_progress()
        probabilities = probabilities or self.sets.probabilities(self.x @ beta)
        x_mean = probabilities.risk_set_means(self.x)
        value = self._value(beta, probabilities)
        score = self.event_x_sum - self.multiplicity[:, 0] @ x_mean
        information = self.information(probabilities, x_mean, self.multiplicity)
        if self.firth:
            sign, log_determinant = np.linalg.slogdet(information)
            value = value + log_determinant / 2 if sign > 0 and math.isfinite(log_determinant) else -np.inf
            if sign > 0:
                score = score + self._penalty_gradient(probabilities, x_mean, np.linalg.inv(information))
        return CoxDerivatives(beta=beta, value=value, score=score, information=information, information_beta=beta)

    def near(
        self, beta: Array, known: CoxDerivatives, probabilities: EventProbabilities | None = None
    ) -> CoxDerivatives:
        """Return the value and the score at β, with the information of a `known` point if that is close enough.

        The information is most of the cost, and Newton's steps need it only roughly. Without it, the score is the sum
        of x over the events less X′π′m, which needs no means of the risk sets. A caller who has the event
        `probabilities` at β may pass them.
        """
        if self.firth or not self.max_abs_x @ np.abs(beta - known.information_beta) < _NEAR_LOG_HAZARD:
            return self(beta, probabilities)
        report_progress()
        probabilities = probabilities or self.sets.probabilities(self.x @ beta)
        score = self.event_x_sum - probabilities.row_sums(self.multiplicity)[:, 0] @ self.x
        return known._replace(beta=beta, value=self._value(beta, probabilities), score=score)

    @functools.cached_property
    def at_zero(self) -> CoxDerivatives:
        """The value and derivatives at β = 0."""
        return self(np.zeros(self.x.shape[1]))

    @functools.cached_property
    def max_abs_x(self) -> Array:
        """(p,) The largest |x| of each covariate: the most that a unit of its coefficient changes any log hazard."""
        return np.asarray(np.abs(self.x).max(axis=0))

    def information(self, probabilities: EventProbabilities, x_mean: Array, weights: Array) -> Array:
        """Return Σⱼ weightsⱼ Vⱼ from the (J, p) means x̄ and (J, 1) weights. With the weights m, this is I."""
        return np.asarray(
            _weighted_products(self.x, probabilities.row_sums(weights)) - _weighted_products(x_mean, weights)
        )

    def _penalty_gradient(self, probabilities: EventProbabilities, x_mean: Array, inverse: Array) -> Array:
        """Return the (p,) gradient of Firth's penalty ½ log det I, given the `inverse` A = I⁻¹.

        With Eⱼ the mean over the j-th risk set, the gradient is ½ Σⱼ mⱼ Eⱼ[(x − x̄ⱼ)′A(x − x̄ⱼ) (x − x̄ⱼ)] (Heinze and
        Schemper 2001). We multiply this out in terms of qᵢ = xᵢ′Axᵢ, which leaves one sum over the rows and one over
        the denominators, and needs no (p, p, p) array of third moments.
        """
        x = self.x
        q = ((x @ inverse) * x).sum(axis=1)
        a_mean = x_mean @ inverse  # A x̄
        expected_events = probabilities.row_sums(self.multiplicity)[:, 0]
        by_row = q * expected_events - 2 * (x * probabilities.row_sums(self.multiplicity * a_mean)).sum(axis=1)
        by_denominator = 2 * (a_mean * x_mean).sum(axis=1) - probabilities.risk_set_means(q[:, None])[:, 0]
        return np.asarray((by_row @ x + (self.multiplicity[:, 0] * by_denominator) @ x_mean) / 2)

    def schoenfeld_residuals(self, beta: Array) -> Array:
        """Return the (n, p) values of xᵢ − x̄ at each row's event, without its weight. A censored row has 0."""
        x_mean = self.sets.probabilities(self.x @ beta).risk_set_means(self.x)
        return np.asarray(self.x * self.sets.has_event[:, None] - self.sets.means_at_event(x_mean))

    def score_residuals(self, beta: Array, g: Array | None = None) -> Array:
        """Return the (n, p) score residuals ∫ (xᵢ − x̄) dMᵢ, which sum to the unpenalised score.

        Mᵢ is the row's martingale residual process: its observed events less its expected ones, times its weight.
        A row's score residual times I⁻¹ is its influence on the estimate. If `g` gives a function's values at the T
        event times, the result is ∫ g (xᵢ − x̄) dMᵢ.
        """
        sets = self.sets
        probabilities = sets.probabilities(self.x @ beta)
        x_mean = probabilities.risk_set_means(self.x)
        weight, m = sets.weight, self.multiplicity
        if g is not None:
            weight, m = weight * g[sets.stop - 1], m * g[sets.denominators.time_index, None]
        observed = weight[:, None] * (self.x * sets.has_event[:, None] - sets.means_at_event(x_mean))
        return np.asarray(observed - self.x * probabilities.row_sums(m) + probabilities.row_sums(m * x_mean))


def lacks_information(information: Array, n_events: float) -> Array:
    """Return a (p,) mask of the covariates whose coefficients the data cannot determine.

    Within every risk set, such a covariate is constant or is collinear with the covariates before it. So its pivot is
    0, up to rounding, in Gaussian elimination on the (p, p) `information`.
    """
    is_redundant = np.zeros(len(information), dtype=bool)
    for j in range(len(information)):
        is_redundant[j] = not information[j, j] > _MIN_INFORMATION_PER_EVENT * n_events
        if not is_redundant[j]:
            information = information - information[:, j, None] * information[j] / information[j, j]
    return is_redundant
