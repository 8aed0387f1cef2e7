"""Confidence limits for survival and the restricted mean at given covariates, with β and the baseline profiled out.

The partial likelihood has no baseline hazard in it, so these limits use the full likelihood of Johansen (1983). Centre
the covariates at the given row, so that the baseline hazard is that row's hazard, and give it a jump exp(αⱼ) for each
denominator j. In the notation of `risk_sets`, the full log-likelihood is

    ℓ(α, β) = Σ_events wᵢ xᵢβ + Σⱼ mⱼ αⱼ − Σⱼ μⱼ,   where μⱼ = exp(αⱼ) S⁰ⱼ is an expected number of events.

It is concave. For a given β it is largest at exp(αⱼ) = mⱼ / S⁰ⱼ, and what is left is the partial likelihood.

Let Λⱼ be the sum of the stratum's jumps up to and including the j-th. Both predictions come from a weighted mean of the
survival curve, Σⱼ Δⱼ exp(−Λⱼ), whose weights Δ sum to 1. For survival at one time, a single Δ is 1. For the restricted
mean, Δ is proportional to the time from each event to the next. We find the limits of

    φ = log(−log Σⱼ Δⱼ exp(−Λⱼ)),

which is nearly linear in α. They are the least and greatest φ at which the likelihood-ratio statistic W = −2 log R,
twice the fall in ℓ from its maximum, is at most a threshold.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from elsurv._core.solvers import StepDamping, find_crossing, limit_multiplier
from elsurv._core.survival import from_end
from elsurv._cox.likelihood import PartialLikelihood
from elsurv._cox.risk_sets import EventProbabilities
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

_MAX_STEPS = 60
_STEP_TOLERANCE = 1e-9  # Newton's method has converged when the squared length of its step is below this.
_ROUNDING_PER_EVENT = 1e-14  # The rounding error of the fall in ℓ.
_MAX_STEP_LENGTH = 1.0
_MIN_DIAGONAL_FRACTION = 0.2  # The curvature of φ is left out if it would cut a diagonal entry of H to less than this.
_GRADIENT_TOLERANCE = 1e-4  # The largest gradient at which the bracketed search accepts a constrained maximum.
_MAX_PHI = 7.0  # Above this, survival underflows to 0.
_MIN_PHI = -40.0  # Below this, survival rounds to 1.


class _FullLikelihoodTerms(NamedTuple):
    """The terms of the full likelihood and of its derivatives at one point (α, β)."""

    mu: Array
    """(J,) The expected numbers of events μ."""
    x_mean: Array
    """(J, p) The mean x̄ of the covariates over each risk set."""
    score: Array
    """(J + p,) The gradient of ℓ, in α and then in β."""
    probabilities: EventProbabilities


class CoxPredictionProfile:
    """The profile likelihood of one prediction φ. A "point" here is the (J + p,) vector of α followed by β.

    Parameters
    ----------
    likelihood : PartialLikelihood
    beta : (p,) array
        The partial likelihood of the model, and its maximiser.
    row : (p,) array
        The standardised covariates at which to predict.
    jumps : slice
        The k denominators whose jumps enter the prediction, from the first of the row's stratum.
    weights : (k,) array
        The weights Δ of the survival just after each of those jumps.

    Attributes
    ----------
    maximum : (J + p,) array
        The point that maximises the full likelihood.
    estimate : float
        The value of φ there.
    """

    def __init__(self, likelihood: PartialLikelihood, beta: Array, row: Array, jumps: slice, weights: Array) -> None:
        self.sets = likelihood.sets
        self.x = likelihood.x - row
        self.multiplicity = self.sets.denominators.multiplicity
        self.event_x_sum = (self.sets.weight * self.sets.has_event) @ self.x
        self.jumps = jumps
        self.weights = weights
        self.n_alpha = len(self.multiplicity)
        alpha = np.log(self.multiplicity) - self.sets.probabilities(self.x @ beta).log_denominator
        self.maximum = np.append(alpha, beta)
        self._at_maximum = self._terms(self.maximum)
        self.estimate = self._phi(self.maximum)[0]

    def _terms(self, point: Array) -> _FullLikelihoodTerms:
        report_progress()
        alpha, beta = point[: self.n_alpha], point[self.n_alpha :]
        probabilities = self.sets.probabilities(self.x @ beta)
        mu = np.exp(alpha + probabilities.log_denominator)
        x_mean = probabilities.risk_set_means(self.x)
        score = np.append(self.multiplicity - mu, self.event_x_sum - mu @ x_mean)
        return _FullLikelihoodTerms(mu=mu, x_mean=x_mean, score=score, probabilities=probabilities)

    def _fall(self, point: Array, terms: _FullLikelihoodTerms) -> float:
        """Return the fall in ℓ from its maximum. We subtract term by term, since ℓ itself can be very large."""
        change = point - self.maximum
        linear_gain = self.multiplicity @ change[: self.n_alpha] + self.event_x_sum @ change[self.n_alpha :]
        return float((terms.mu - self._at_maximum.mu).sum() - linear_gain)

    def _phi(self, point: Array) -> tuple[float, Array]:
        """Return φ and its (J + p,) gradient a, which is 0 in β."""
        jump_sizes = np.exp(point[self.jumps])
        hazard = np.cumsum(jump_sizes)
        # Survival is taken relative to its first value with a positive weight, so that the mean cannot underflow.
        first_hazard = hazard[self.weights > 0][0]
        excess = np.maximum(hazard - first_hazard, 0)
        relative = self.weights * np.exp(-excess)
        complement = -self.weights @ np.expm1(-excess)  # This is 1 − Σ relative, and is accurate when it is small.
        minus_log_mean = first_hazard - (np.log1p(-complement) if complement < 0.5 else np.log(relative.sum()))
        gradient = np.zeros(len(point))
        gradient[self.jumps] = jump_sizes * from_end(relative) / relative.sum() / minus_log_mean
        return float(np.log(minus_log_mean)), gradient

    def _newton_directions(self, terms: _FullLikelihoodTerms, a: Array, eta: float) -> tuple[Array, Array]:
        """Return u = H⁻¹∇ℓ and v = H⁻¹a, where H is minus the Hessian of the Lagrangian ℓ + ηφ.

        The Hessian of φ is taken as diag(a) − aa′ / Σa, which is exact for survival at one time. Apart from that term
        of rank one, the block of H in α is diagonal. So we eliminate α and solve a (p, p) system for β, and then add
        the term of rank one by the Sherman–Morrison formula.
        """
        diagonal = (terms.mu - eta * a[: self.n_alpha])[:, None]
        cross_block = terms.mu[:, None] * terms.x_mean
        beta_block = (self.x * terms.probabilities.row_sums(terms.mu[:, None])).T @ self.x
        alpha_side, beta_side = np.split(np.column_stack([terms.score, a]), [self.n_alpha])
        schur_complement = beta_block - cross_block.T @ (cross_block / diagonal)
        in_beta = np.linalg.solve(schur_complement, beta_side - cross_block.T @ (alpha_side / diagonal))
        u, v = np.vstack([(alpha_side - cross_block @ in_beta) / diagonal, in_beta]).T
        rank_one = eta / (a.sum() + eta * a @ v)
        return u - v * (rank_one * a @ u), v - v * (rank_one * a @ v)

    def limit(self, side: int, threshold: float) -> float:
        """Return the lower (`side` = −1) or upper (+1) limit of φ, at which W reaches the `threshold`.

        Newton's method is tried first, and a bracketed search on W takes over if it fails.
        """
        try:
            limit = self._newton_limit(side, threshold)
        except np.linalg.LinAlgError:
            limit = None
        if limit is not None:
            return limit
        bound = _MAX_PHI if side > 0 else _MIN_PHI
        if side * (self.estimate - bound) >= 0:
            return self.estimate

        def bounded_statistic(phi: float) -> float:
            return self.statistic(phi) if side * (phi - bound) <= 0 else np.inf

        return find_crossing(bounded_statistic, self.estimate, side * 0.5, threshold, precision=1e-9)

    def _newton_limit(self, side: int, threshold: float) -> float | None:
        """Find a limit by the method of Venzon and Moolgavkar (1988). Return None if it does not converge.

        Each step is u + ηv, where η is chosen so that W equals the threshold in the quadratic model of ℓ.
        """
        point, terms = self.maximum, self._at_maximum
        eta = 0.0
        damping = StepDamping()
        tolerance = _STEP_TOLERANCE + (_ROUNDING_PER_EVENT * self.multiplicity.sum()) ** 2
        for _ in range(_MAX_STEPS):
            phi, a = self._phi(point)
            # The curvature of φ speeds up convergence, but is left out if it might make H indefinite.
            is_curvature_safe = (eta * a[: self.n_alpha] < (1 - _MIN_DIAGONAL_FRACTION) * terms.mu).all()
            u, v = self._newton_directions(terms, a, eta if is_curvature_safe else 0.0)
            if not (a @ v > 0 and terms.score @ u >= 0):
                u, v = self._newton_directions(terms, a, 0.0)
            shortfall = threshold - 2 * self._fall(point, terms) + terms.score @ u
            eta = side * float(limit_multiplier(shortfall, a @ v))
            step = u + eta * v
            if abs((terms.score + eta * a) @ step) < tolerance and shortfall > 0:
                return phi + float(a @ step)
            point = point + step * min(damping.next_fraction(step), _MAX_STEP_LENGTH / np.abs(step).max())
            terms = self._terms(point)
            if not np.isfinite(terms.mu).all():
                return None
        return None

    def statistic(self, phi: float) -> float:
        """Return W for one value of φ.

        Any point can be made to have that φ by adding a common shift to the log jumps in the prediction. Minimising
        the fall in ℓ after that shift is an unconstrained problem, which we give to L-BFGS.
        """

        def fall_and_gradient(point: Array) -> tuple[float, Array]:
            def shifted(shift: float) -> Array:
                moved = point.copy()
                moved[self.jumps] += shift
                return moved

            # The bracket is generous, but stops before a jump would overflow.
            largest = point[self.jumps].max()
            low, high = phi - largest - 50, min(phi - point[self.jumps].min() + 50, 600 - largest)
            if not self._phi(shifted(low))[0] < phi < self._phi(shifted(high))[0]:
                return np.inf, np.zeros(len(point))
            feasible = shifted(brentq(lambda shift: self._phi(shifted(shift))[0] - phi, low, high, xtol=1e-14))
            terms = self._terms(feasible)
            a = self._phi(feasible)[1]
            # The shift itself has the gradient −a / Σa, by implicit differentiation.
            return self._fall(feasible, terms), terms.score[self.jumps].sum() / a.sum() * a - terms.score

        result = minimize(
            fall_and_gradient,
            self.maximum,
            jac=True,
            method="L-BFGS-B",
            options={"gtol": 1e-8, "ftol": 0, "maxcor": 30},
        )
        if not np.abs(result.jac).max() < _GRADIENT_TOLERANCE * (1 + result.fun) < np.inf:
            raise NotConverged("the likelihood could not be maximised at this prediction.", "Try a nearer `X`.")
        return 2 * float(result.fun)

    def influence(self) -> tuple[Array, float]:
        """Return each row's (n,) influence on the estimate of φ, and the variance of φ that the likelihood implies.

        With v = H⁻¹a at the maximum, the influence is v times the row's contribution to ∇ℓ, and the variance is a·v.
        """
        terms, sets = self._at_maximum, self.sets
        a = self._phi(self.maximum)[1]
        v = self._newton_directions(terms, a, 0.0)[1]
        v_alpha = v[: self.n_alpha, None]
        x_v_beta = self.x @ v[self.n_alpha :]
        observed = sets.weight * (sets.means_at_event(v_alpha)[:, 0] + sets.has_event * x_v_beta)
        expected = terms.probabilities.row_sums(terms.mu[:, None] * np.column_stack([v_alpha, np.ones(self.n_alpha)]))
        return observed - expected[:, 0] - expected[:, 1] * x_v_beta, float(a @ v)
