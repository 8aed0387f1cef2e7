"""Limits for survival and the restricted mean at given covariates, profiling β and the baseline together.

Centre the covariates at the given row, and let slot j have the jump exp αⱼ. The full likelihood (Johansen 1983),

    ℓ = Σ_deaths w xβ + Σ m α − Σ μ,   with μ = exp(α) S⁰,

is concave, and its profile is the partial likelihood. Both quantities are a weighted mean Σ Δⱼ exp(−Λⱼ) of the
survival after some slots, and the limit step is taken on φ = log(−log of that mean), which is nearly linear.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize

from elsurv._core.solvers import StepDamping, crossing, limit_multiplier
from elsurv._core.survival import from_end
from elsurv._cox.likelihood import PartialLikelihood
from elsurv._cox.risk_sets import Shares
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

_MOST_STEPS = 60
_SETTLED = 1e-9  # The squared length of the last step.
_ROUNDING = 1e-14  # Of the drop in ℓ, for each death.
_LONGEST_STEP = 1.0
_LEAST_CURVATURE = 0.2  # φ's curvature is left out if it takes a diagonal below this share of its size.
_FLAT = 1e-4  # The largest gradient at which the bracketed search counts a maximum as reached.
_SATURATED = 7.0  # From this φ up, survival underflows to 0.
_CERTAIN = -40.0  # From this φ down, it rounds to 1.


class _State(NamedTuple):
    mu: Array
    mean: Array
    """(J, p) x̄"""
    score: Array
    """In α, then β."""
    proportions: Shares


class Prediction:
    """The mean survival of the (p,) `row`, with (k,) `weights` Δ that sum to 1, after the `slots` of its stratum."""

    def __init__(self, likelihood: PartialLikelihood, beta: Array, row: Array, slots: slice, weights: Array) -> None:
        self.sets = likelihood.sets
        self.x = likelihood.x - row
        self.count = self.sets.slots.deaths
        self.death_total = (self.sets.weight * self.sets.died) @ self.x
        self.slots = slots
        self.weights = weights
        self.size = len(self.count)
        alpha = np.log(self.count) - self.sets.proportions(self.x @ beta).log_total
        self.best = np.append(alpha, beta)
        self.at_best = self._state(self.best)
        self.estimate = self._phi(self.best)[0]

    def _drop(self, point: Array, state: _State) -> float:
        """Return the fall in ℓ from its maximum, term by term, as the two values themselves can be vast."""
        change = point - self.best
        gain = self.count @ change[: self.size] + self.death_total @ change[self.size :]
        return float((state.mu - self.at_best.mu).sum() - gain)

    def _state(self, point: Array) -> _State:
        report_progress()
        alpha, beta = point[: self.size], point[self.size :]
        proportions = self.sets.proportions(self.x @ beta)
        mu = np.exp(alpha + proportions.log_total)
        mean = proportions.slot_means(self.x)
        return _State(mu, mean, np.append(self.count - mu, self.death_total - mu @ mean), proportions)

    def _phi(self, point: Array) -> tuple[float, Array]:
        """Return φ and its gradient a, which is 0 in β."""
        jumps = np.exp(point[self.slots])
        hazard = np.cumsum(jumps)
        least = hazard[self.weights > 0][0]
        excess = np.maximum(hazard - least, 0)
        relative = self.weights * np.exp(-excess)
        lost = -self.weights @ np.expm1(-excess)
        total = least - (np.log1p(-lost) if lost < 0.5 else np.log(relative.sum()))
        gradient = np.zeros(len(point))
        gradient[self.slots] = jumps * from_end(relative) / relative.sum() / total
        return float(np.log(total)), gradient

    def _solve(self, state: _State, a: Array, eta: float) -> tuple[Array, Array]:
        """Return u = H⁻¹∇ℓ and v = H⁻¹a, where H includes η times φ's curvature, about diag(a) − aa′ / Σa."""
        diagonal = (state.mu - eta * a[: self.size])[:, None]
        link = state.mu[:, None] * state.mean
        block = (self.x * state.proportions.row_sums(state.mu[:, None])).T @ self.x
        top, bottom = np.split(np.column_stack([state.score, a]), [self.size])
        in_beta = np.linalg.solve(block - link.T @ (link / diagonal), bottom - link.T @ (top / diagonal))
        u, v = np.vstack([(top - link @ in_beta) / diagonal, in_beta]).T
        rank_one = eta / (a.sum() + eta * a @ v)  # By Sherman and Morrison's formula.
        return u - v * (rank_one * a @ u), v - v * (rank_one * a @ v)

    def _quick_limit(self, side: int, threshold: float) -> float | None:
        point, state = self.best, self.at_best
        eta = 0.0
        pace = StepDamping()
        settled = _SETTLED + (_ROUNDING * self.count.sum()) ** 2
        for _ in range(_MOST_STEPS):
            phi, a = self._phi(point)
            is_mild = (eta * a[: self.size] < (1 - _LEAST_CURVATURE) * state.mu).all()
            u, v = self._solve(state, a, eta if is_mild else 0.0)
            if not (a @ v > 0 and state.score @ u >= 0):
                u, v = self._solve(state, a, 0.0)
            shortfall = threshold - 2 * self._drop(point, state) + state.score @ u
            eta = side * float(limit_multiplier(shortfall, a @ v))
            step = u + eta * v
            if abs((state.score + eta * a) @ step) < settled and shortfall > 0:
                return phi + float(a @ step)
            point = point + step * min(pace.of(step), _LONGEST_STEP / np.abs(step).max())
            state = self._state(point)
            if not np.isfinite(state.mu).all():
                return None
        return None

    def statistic(self, phi: float) -> float:
        """Return W at one φ. A common shift of the jumps meets the constraint, which leaves a free maximisation."""

        def cost(point: Array) -> tuple[float, Array]:
            def shifted(shift: float) -> Array:
                moved = point.copy()
                moved[self.slots] += shift
                return moved

            largest = point[self.slots].max()
            low, high = phi - largest - 50, min(phi - point[self.slots].min() + 50, 600 - largest)
            if not self._phi(shifted(low))[0] < phi < self._phi(shifted(high))[0]:
                return np.inf, np.zeros(len(point))
            moved = shifted(brentq(lambda shift: self._phi(shifted(shift))[0] - phi, low, high, xtol=1e-14))
            state = self._state(moved)
            a = self._phi(moved)[1]
            return self._drop(moved, state), state.score[self.slots].sum() / a.sum() * a - state.score

        found = minimize(cost, self.best, jac=True, method="L-BFGS-B", options={"gtol": 1e-8, "ftol": 0, "maxcor": 30})
        if not np.abs(found.jac).max() < _FLAT * (1 + found.fun) < np.inf:
            raise NotConverged("the likelihood could not be maximised at this prediction.", "Try a nearer `X`.")
        return 2 * float(found.fun)

    def limit(self, side: int, threshold: float) -> float:
        """Return the lower (−1) or upper (1) limit of φ."""
        try:
            limit = self._quick_limit(side, threshold)
        except np.linalg.LinAlgError:
            limit = None
        if limit is not None:
            return limit
        end = _SATURATED if side > 0 else _CERTAIN

        def statistic(phi: float) -> float:
            return self.statistic(phi) if side * (phi - end) <= 0 else np.inf

        if side * (self.estimate - end) >= 0:
            return self.estimate
        return crossing(statistic, self.estimate, side * 0.5, threshold, precision=1e-9)

    def influence(self) -> tuple[Array, float]:
        """Return each row's (n,) influence on φ, which is v times its score, and the variance a·v."""
        state, sets = self.at_best, self.sets
        a = self._phi(self.best)[1]
        v = self._solve(state, a, 0.0)[1]
        in_alpha = v[: self.size, None]
        through_beta = self.x @ v[self.size :]
        observed = sets.weight * (sets.own_slot_means(in_alpha)[:, 0] + sets.died * through_beta)
        expected = state.proportions.row_sums(state.mu[:, None] * np.column_stack([in_alpha, np.ones(self.size)]))
        return observed - expected[:, 0] - expected[:, 1] * through_beta, float(a @ v)
