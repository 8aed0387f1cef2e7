"""Covariate adjustment in a randomised trial (Qin and Lawless 1994; Wu and Ying 2011).

Each of n rows, with count w, has a weight P, and ℓ = Σ w log P. The weights keep each arm's total, and give the
covariates equal means in the two arms: A′P = b. θ(P) is the contrast of the weighted Kaplan–Meier estimates.
Steps are taken in √w log P, where the Hessian of ℓ is the identity.
"""

from collections.abc import Callable

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.solvers import MOST_SHRINK, ON_THRESHOLD, VANISHED, Pace, crossing, limit_multiplier
from elsurv._errors import NotConverged
from elsurv._types import Array

Parameter = Callable[[Array], tuple[Array, Array]]
"""Given the weights P, return the (q,) θ and its (n, q) gradient in log P."""

_MOST_STEPS = 500
_SETTLED = 1e-13  # The squared length of the last step.


def balancing_weights(counts: Array, in_second: Array, covariates: Array) -> tuple[Array, Array, Array] | None:
    """Return A, b and the weights that maximise ℓ, or None if no positive weights balance the (n, k) covariates."""
    arms = np.column_stack([~in_second, in_second]) * 1.0
    totals = counts @ arms
    constraints = np.column_stack([arms, covariates * (arms @ (counts.sum() / totals * [-1, 1]))[:, None]])
    target = np.append(totals, np.zeros(covariates.shape[1]))
    weights = joint.solve(counts, np.ones(len(counts)), constraints, target).x
    return None if weights is None else (constraints, target, weights)


class Balanced:
    """Limits and tests of θ, measured from the balanced `weights`."""

    def __init__(self, counts: Array, constraints: Array, target: Array, weights: Array, parameter: Parameter) -> None:
        self.counts = counts
        self.root = np.sqrt(counts)
        self.constraints = constraints
        self.target = target
        self.weights = weights
        self.parameter = parameter
        self.estimate = parameter(weights)[0]

    def _statistic(self, weights: Array) -> float:
        return float(2 * self.counts @ np.log(self.weights / weights))

    def _walk(self, which: list[int], multiplier: Callable[[Array, Array, Array, Array, Array], Array]) -> Array | None:
        """Take steps u + vη, where `multiplier(P, θ, a, u, v)` chooses η. Return None if a weight vanishes."""
        weights = self.weights
        pace = Pace()
        for _ in range(_MOST_STEPS):
            theta, gradient = self.parameter(weights)
            a = gradient[:, which] / self.root[:, None]
            normals = self.constraints * (weights / self.root)[:, None]
            # u is the Newton step that keeps the balance, and v is the part of a that leaves it alone.
            sides = normals.T @ np.column_stack([self.root, a])
            sides[:, 0] += weights @ self.constraints - self.target
            projected = normals @ np.linalg.solve(normals.T @ normals, sides)
            u = self.root - projected[:, 0]
            v = a - projected[:, 1:]
            step = u + v @ multiplier(weights, theta[which], a, u, v)
            relative = step / self.root
            weights = weights * (1 + relative * min(pace.of(step), MOST_SHRINK / max(-relative.min(), MOST_SHRINK)))
            if step @ step < _SETTLED:
                return weights
            if not (weights > VANISHED * self.weights).all():
                return None
        raise NotConverged("the balancing weights did not settle; θ may be at the very edge of what is possible.")

    def _limit(self, j: int, side: int, threshold: float) -> float:
        def multiplier(weights: Array, theta: Array, a: Array, u: Array, v: Array) -> Array:
            shortfall = threshold - self._statistic(weights) + 2 * self.root @ u - u @ u
            return side * limit_multiplier(shortfall, (a * v).sum(axis=0))

        weights = self._walk([j], multiplier)
        if weights is not None and abs(self._statistic(weights) - threshold) < ON_THRESHOLD * (1 + threshold):
            return float(self.parameter(weights)[0][j])
        step = 0.1 * side * (abs(self.estimate[j]) or 1.0)
        return crossing(lambda t: self.solve(np.array([t]), [j])[0], self.estimate[j], step, threshold, precision=1e-10)

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        return self._limit(j, -1, threshold), self._limit(j, 1, threshold)

    def solve(self, target: Array, which: list[int]) -> tuple[float, Array | None]:
        """Return W and the weights when the components `which` are fixed. W is infinite if they cannot be."""

        def multiplier(weights: Array, theta: Array, a: Array, u: Array, v: Array) -> Array:
            return np.asarray(np.linalg.lstsq(a.T @ v, target - theta - u @ a, rcond=None)[0])

        weights = self._walk(which, multiplier) if np.isfinite(target).all() else None
        if weights is None or not np.allclose(
            self.parameter(weights)[0][which], target, atol=1e-6 * np.abs(self.estimate[which] - target).max() + 1e-12
        ):
            return np.inf, None
        return max(self._statistic(weights), 0.0), weights
