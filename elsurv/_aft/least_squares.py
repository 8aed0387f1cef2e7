"""Profiles of case-weighted least squares, with no search over β.

β(p) = M⁻¹ Σ p x y, with M = Σ p xx′, is a smooth function of the masses p. So a coefficient is a parameter of the
distribution like any other, and its gradient in the masses is (k′M⁻¹x) e.
"""

import numpy as np
from scipy.linalg import null_space

from elsurv._aft.equations import CaseWeighted
from elsurv._core.distribution import newton
from elsurv._core.distribution.likelihood import DiscreteDistribution, mass_change
from elsurv._core.solvers import MOST_SHRINK, VANISHED, StepDamping
from elsurv._types import Array

_MOST_STEPS = 300
_SETTLED = 1e-11  # Σ d (Δp/p)² of the last step, relative to 1 + W.


class LeastSquares:
    def __init__(self, equation: CaseWeighted) -> None:
        self.x = equation.points.g
        self.y = equation.y
        self.likelihood = equation.points.likelihood()

    def _fit(self, mass: Array) -> tuple[Array, Array]:
        """Return β(p) and M."""
        weighted = self.x * mass
        moments = weighted @ self.x.T
        return np.linalg.solve(moments, weighted @ self.y), moments

    def limit(self, combination: Array, threshold: float) -> Array | None:
        """Return the β at which `combination`·β is largest for W = c, or None if the steps do not settle."""

        def gradient(points: newton.Points) -> list[Array]:
            beta, moments = self._fit(points[0].mass)
            return [((np.linalg.solve(moments, combination) @ self.x) * (self.y - beta @ self.x))[:, None]]

        try:
            end = newton.walk_to_limit([self.likelihood], [self.likelihood.best], gradient, threshold, linear=False)
        except np.linalg.LinAlgError:
            return None
        return None if end is None else self._fit(end[0].mass)[0]

    def _joint_step(
        self, point: DiscreteDistribution, beta: Array, lam: Array, free: Array, gap: Array
    ) -> tuple[Array, Array, bool]:
        """Return Newton's step in S, then the new λ with the step along `free`, and whether this nears a maximum."""
        x = self.x
        size = len(x)
        scores = x * (self.y - beta @ x)
        moments = (x * point.mass) @ x.T
        # The second block is the constraint's curvature, which joins the masses to the free coefficients.
        directions = np.diff(np.vstack([scores, -(lam @ x) * (free.T @ x) * (not gap.any())]), axis=1)
        missed = scores @ point.mass - moments @ gap
        del scores
        system = self.likelihood.newton(point, directions, 0.0, False)
        products = directions @ system.solutions.T
        link = np.zeros((len(directions), len(directions)))
        link[:size, size:] = -moments @ free
        link += link.T
        is_maximum = (np.linalg.eigvalsh(products[:, 1:] + link) < 0).sum() == free.shape[1]
        if not is_maximum:
            products[size:] = products[:, 1 + size :] = system.solutions[1 + size :] = 0
        wanted = -products[:, 0]
        wanted[:size] -= missed
        solution = np.linalg.solve(products[:, 1:] + link, wanted)
        return system.solutions[0] + solution @ system.solutions[1:], solution, is_maximum

    def minimise(self, fixed: Array, values: Array) -> tuple[float, Array] | None:
        """Return the least W and its β where `fixed` β = `values`, or None if the steps do not settle.

        These are Newton steps on ℓ + λ′Σ p x e in the survival values, λ and the free coefficients together. The
        fixed coefficients move to their values only as fast as the masses can follow, so every iterate is possible.
        """
        size = len(self.x)
        free = null_space(fixed)
        point = self.likelihood.best
        beta = self._fit(point.mass)[0]
        gap = np.linalg.lstsq(fixed, values - fixed @ beta, rcond=None)[0]
        lam = np.zeros(size)
        pace = StepDamping()
        for _ in range(_MOST_STEPS):
            try:
                step, solution, is_maximum = self._joint_step(point, beta, lam, free, gap)
            except np.linalg.LinAlgError:
                return None
            relative = mass_change(step) / point.mass
            proportion = MOST_SHRINK / max(-relative.min(), MOST_SHRINK)
            if not is_maximum and not gap.any():
                proportion = min(proportion, pace.of(relative))
            point = self.likelihood.moved(point, proportion * step, proportion * relative)
            beta = beta + proportion * (gap + free @ solution[size:])
            lam = lam + proportion * (solution[:size] - lam)
            gap = (1 - proportion) * gap
            if not (point.mass > VANISHED * self.likelihood.best.mass).all():
                return None
            if not gap.any() and self.likelihood.events @ relative**2 < _SETTLED * (1 + 2 * point.drop):
                return newton.statistic([point]), beta
        return None
