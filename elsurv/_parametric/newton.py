"""Newton's method for ∇ℓ + ν∇g = 0, which holds at a limit of g and under a hypothesis about it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from elsurv._parametric.likelihood import Local
from elsurv._types import Array

_MOST_STEPS = 30
_SETTLED = 1e-5  # In standard errors. The step of this length that ends a search leaves an error of its square.
_MOST_TAU_CHANGE = 0.6  # In one step, as a share of τ, which keeps τ positive.
_RIDGE = 1e-10  # Of the curvature, added where ℓ is flat in some direction.


class Quantities(Protocol):
    """A batch of functions g, each to be taken at its own row of φ."""

    def take(self, rows: Array) -> Self: ...

    def value(self, phi: Array) -> Array: ...

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]: ...


class Stationary(NamedTuple):
    """Solutions of ∇ℓ + ν∇g = 0, one for each quantity."""

    phi: Array
    nu: Array
    solved: Array
    """Which of them are true local optima."""

    def take(self, rows: Array) -> "Stationary":
        return Stationary(self.phi[rows], self.nu[rows], self.solved[rows])


def _solve_regular(systems: Array, sides: Array) -> Array:
    """Solve (k, p, p) systems for (k, p) sides. The solution of one that is singular, or not finite, is NaN."""
    try:
        return np.asarray(np.linalg.solve(systems, sides[..., None])[..., 0])
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(systems)[0] != 0
        solutions = np.full(sides.shape, np.nan)
        solutions[is_regular] = np.linalg.solve(systems[is_regular], sides[is_regular, :, None])[..., 0]
        return solutions


def _is_constrained_maximum(bordered: Array) -> Array:
    """Say which bordered Hessians have exactly one negative eigenvalue. Up to 3 × 3, the determinant tells."""
    if bordered.shape[1] <= 3:
        return np.asarray(np.linalg.det(bordered) < 0)
    return np.asarray((np.linalg.eigvalsh(bordered) < 0).sum(axis=1) == 1)


class Newton(NamedTuple):
    """A likelihood and its maximum. The parameters that `information` covers come first in φ, and only they move."""

    likelihood: Callable[[Array], Local]
    phi: Array
    value: float
    information: Array
    taus: list[int]
    """The places of those that must stay positive."""
    is_flat: bool = False
    """Whether the maximum is at infinity in some direction. A search must then be given its start."""

    def wald_point(self, targets: Quantities, goal: Array, on_level: bool) -> Stationary:
        """Return the solutions for the quadratic model of ℓ, or points on the way if those are far."""
        free = len(self.information)
        phi = self.phi[None].repeat(len(goal), axis=0)
        value, slope, _ = targets.derivatives(phi)
        slope = slope[:, :free]
        toward = slope @ np.linalg.inv(self.information)
        variance = (toward * slope).sum(axis=1)
        nu = goal / np.sqrt(variance) if on_level else (goal - value) / variance
        step = nu[:, None] * toward
        phi[:, :free] += step * self._share_allowed(phi, step)[:, None]
        return Stationary(phi, nu, np.zeros(len(goal), dtype=bool))

    def start_at(self, targets: Quantities, phi: Array) -> Stationary:
        """Return starts at some points, each with the ν that comes nearest to solving ∇ℓ + ν∇g = 0 there."""
        free = len(self.information)
        slope = targets.derivatives(phi)[1][:, :free]
        nu = -(self.likelihood(phi).gradient[:, :free] * slope).sum(axis=1) / (slope**2).sum(axis=1)
        return Stationary(phi, nu, np.zeros(len(phi), dtype=bool))

    def _tau_change(self, phi: Array, step: Array) -> Array:
        return np.asarray((np.abs(step[:, self.taus]) / phi[:, self.taus]).max(axis=1, initial=0.0))

    def _share_allowed(self, phi: Array, step: Array) -> Array:
        by_size = np.abs(step).max(axis=1) / (2 + np.abs(phi).max(axis=1))
        return np.asarray(1 / np.maximum(1, np.maximum(self._tau_change(phi, step) / _MOST_TAU_CHANGE, by_size)))

    def solve(self, targets: Quantities, goal: Array, on_level: bool, start: Stationary | None = None) -> Stationary:
        """Solve where `goal` is the signed root of W if `on_level`, and otherwise the value of g."""
        free = len(self.information)
        start = start or self.wald_point(targets, goal, on_level)
        phi, nu = start.phi.copy(), start.nu.copy()
        solved = np.zeros(len(goal), dtype=bool)
        active = np.flatnonzero(np.isfinite(nu))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            own = phi[active]
            step, nu_step, bordered = self._step(targets.take(active), own, nu[active], goal[active], on_level)
            proportion = self._share_allowed(own, step)
            step = step * proportion[:, None]
            nu[active] += nu_step * proportion

            length = ((step @ self.information) * step).sum(axis=1)
            if self.is_flat:  # The maximum's information does not see a step along the flat direction.
                length += np.abs(np.einsum("ki,kij,kj->k", step, bordered[:, :free, :free], step))
            is_finite = length < np.inf
            phi[active[is_finite], :free] += step[is_finite]
            is_close = (length < _SETTLED**2) & (self._tau_change(own, step) < _SETTLED)
            if is_close.any():
                done = active[is_close]
                points_outward = nu[done] * goal[done] > 0 if on_level else True
                solved[done] = _is_constrained_maximum(bordered[is_close]) & points_outward
            active = active[is_finite & ~is_close]
        return Stationary(phi, nu, solved)

    def _step(
        self, targets: Quantities, phi: Array, nu: Array, goal: Array, on_level: bool
    ) -> tuple[Array, Array, Array]:
        """Return the steps in φ and ν, which are NaN where there are none, and the bordered Hessians."""
        free = len(self.information)
        value, gradient, hessian = self.likelihood(phi)
        g, slope, bend = targets.derivatives(phi)
        bordered = np.zeros((len(phi), free + 1, free + 1))
        bordered[:, :free, :free] = -(hessian + nu[:, None, None] * bend)[:, :free, :free]
        if self.is_flat:
            bordered[:, :free, :free] += _RIDGE * self.information.trace() * np.eye(free)
        bordered[:, :free, free] = bordered[:, free, :free] = -slope[:, :free]
        system = bordered
        sides = np.empty((len(phi), free + 1))
        sides[:, :free] = (gradient + nu[:, None] * slope)[:, :free]
        sides[:, free] = g - goal
        if on_level:
            system = bordered.copy()
            system[:, free, :free] = -gradient[:, :free]
            sides[:, free] = value - self.value + goal * goal / 2
        sides[~np.isfinite(value + g + system.sum(axis=(1, 2)))] = np.nan
        steps = _solve_regular(system, sides)
        return steps[:, :free], steps[:, free], bordered
