"""Newton's method for the confidence limits of a quantity g(φ), and for tests of its value.

Let ℓ be the log-likelihood, ℓ̂ its maximum, and W = 2(ℓ̂ − ℓ) the likelihood-ratio statistic. Both problems lead to
Lagrange's condition ∇ℓ + ν∇g = 0, with a multiplier ν and one more equation:

- for a limit, W = r², where r is positive for an upper limit and negative for a lower one;
- for a test, g equals its hypothesised value.

The equations are solved for φ and ν together, as in Venzon and Moolgavkar (1988), and for a batch of k problems at
once. A solution is accepted only if it meets the second-order condition and, for a limit, ν has the sign of r. The
caller must solve the others by a safer method.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import numpy as np

from elsurv._parametric.likelihood import ParametricDerivatives
from elsurv._types import Array

_MAX_NEWTON_STEPS = 30
# A search ends with a step of this many standard errors, which leaves an error of about its square.
_STEP_TOLERANCE = 1e-5
_MAX_TAU_CHANGE = 0.6  # One step changes τ by at most this fraction of itself, which keeps τ positive.
# Where ℓ is flat in some direction, this fraction of the information's trace is added to the diagonal.
_RELATIVE_RIDGE = 1e-10


class DifferentiableTargets(Protocol):
    """A batch of k functions g(φ), each of which is evaluated at its own row of a batch of φ.

    `take` selects some of them, and `derivatives` returns their values, gradients and Hessians.
    """

    def take(self, rows: Array) -> Self: ...

    def value(self, phi: Array) -> Array: ...

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]: ...


class StationaryPoints(NamedTuple):
    """Solutions of ∇ℓ + ν∇g = 0, or approximations to them, with a row of `phi` and a `nu` for each quantity."""

    phi: Array
    nu: Array
    solved: Array
    """(k,) Whether each has converged to a true local optimum."""

    def take(self, rows: Array) -> "StationaryPoints":
        return StationaryPoints(self.phi[rows], self.nu[rows], self.solved[rows])


def _solve_regular(systems: Array, right_sides: Array) -> Array:
    """Solve (k, m, m) linear systems for (k, m) right-hand sides. One that is singular or not finite gives NaN."""
    try:
        return np.asarray(np.linalg.solve(systems, right_sides[..., None])[..., 0])
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(systems)[0] != 0
        solutions = np.full(right_sides.shape, np.nan)
        solutions[is_regular] = np.linalg.solve(systems[is_regular], right_sides[is_regular, :, None])[..., 0]
        return solutions


def _is_constrained_maximum(bordered: Array) -> Array:
    """Check the second-order condition, which is that a bordered Hessian has exactly one negative eigenvalue.

    Up to 3 × 3, the sign of the determinant decides that.
    """
    if bordered.shape[1] <= 3:
        return np.asarray(np.linalg.det(bordered) < 0)
    return np.asarray((np.linalg.eigvalsh(bordered) < 0).sum(axis=1) == 1)


class LagrangeNewton(NamedTuple):
    """Newton's method for Lagrange's condition, given a log-likelihood and its maximum.

    The free parameters come first in φ, and only they move.
    """

    likelihood: Callable[[Array], ParametricDerivatives]
    phi: Array
    """The maximum likelihood estimate."""
    value: float
    """The maximum ℓ̂."""
    information: Array
    """The observed information −∇²ℓ in the free parameters, at the estimate."""
    tau_indices: list[int]
    """The indices in φ of the parameters τ, which must stay positive."""
    is_flat: bool = False
    """Whether the maximum is at infinity in some direction. A search must then be given its start."""

    def wald_point(self, targets: DifferentiableTargets, goal: Array, is_limit: bool) -> StationaryPoints:
        """Return the Wald solutions, for which ℓ is taken as quadratic and g as linear about the estimate.

        They serve as starting points, so one that is too far for a single step is shortened. The arguments are those of
        `solve`.
        """
        n_free = len(self.information)
        phi = self.phi[None].repeat(len(goal), axis=0)
        value, g_gradient, _ = targets.derivatives(phi)
        g_gradient = g_gradient[:, :n_free]
        direction = g_gradient @ np.linalg.inv(self.information)
        variance = (direction * g_gradient).sum(axis=1)
        nu = goal / np.sqrt(variance) if is_limit else (goal - value) / variance
        step = nu[:, None] * direction
        phi[:, :n_free] += step * self._step_fraction(phi, step)[:, None]
        return StationaryPoints(phi, nu, np.zeros(len(goal), dtype=bool))

    def start_at(self, targets: DifferentiableTargets, phi: Array) -> StationaryPoints:
        """Return starting points at the given φ, each with the least-squares solution ν of ∇ℓ + ν∇g = 0 there."""
        n_free = len(self.information)
        g_gradient = targets.derivatives(phi)[1][:, :n_free]
        nu = -(self.likelihood(phi).gradient[:, :n_free] * g_gradient).sum(axis=1) / (g_gradient**2).sum(axis=1)
        return StationaryPoints(phi, nu, np.zeros(len(phi), dtype=bool))

    def _tau_change(self, phi: Array, step: Array) -> Array:
        """Return the largest relative change that each step makes in any τ."""
        return np.asarray((np.abs(step[:, self.tau_indices]) / phi[:, self.tau_indices]).max(axis=1, initial=0.0))

    def _step_fraction(self, phi: Array, step: Array) -> Array:
        """Return the fraction of each step to take, so that τ stays positive and φ does not move too far."""
        relative_length = np.abs(step).max(axis=1) / (2 + np.abs(phi).max(axis=1))
        return np.asarray(1 / np.maximum(1, np.maximum(self._tau_change(phi, step) / _MAX_TAU_CHANGE, relative_length)))

    def solve(
        self, targets: DifferentiableTargets, goal: Array, is_limit: bool, start: StationaryPoints | None = None
    ) -> StationaryPoints:
        """Find a confidence limit, or a constrained maximum of ℓ, for each of k quantities.

        If `is_limit`, the (k,) `goal` holds the signed roots r of W at the limits. Otherwise it holds the hypothesised
        values of g. The default `start` is the Wald solution.
        """
        n_free = len(self.information)
        start = start or self.wald_point(targets, goal, is_limit)
        phi, nu = start.phi.copy(), start.nu.copy()
        solved = np.zeros(len(goal), dtype=bool)
        active = np.flatnonzero(np.isfinite(nu))
        for _ in range(_MAX_NEWTON_STEPS):
            if not len(active):
                break
            current = phi[active]
            step, nu_step, bordered = self._step(targets.take(active), current, nu[active], goal[active], is_limit)
            fraction = self._step_fraction(current, step)
            step = step * fraction[:, None]
            nu[active] += nu_step * fraction

            # The length of a step is measured in standard errors.
            squared_length = ((step @ self.information) * step).sum(axis=1)
            if self.is_flat:  # The maximum's information does not see a step along the flat direction.
                squared_length += np.abs(np.einsum("ki,kij,kj->k", step, bordered[:, :n_free, :n_free], step))
            is_finite = squared_length < np.inf
            phi[active[is_finite], :n_free] += step[is_finite]
            is_close = (squared_length < _STEP_TOLERANCE**2) & (self._tau_change(current, step) < _STEP_TOLERANCE)
            if is_close.any():
                done = active[is_close]
                points_outward = nu[done] * goal[done] > 0 if is_limit else True
                solved[done] = _is_constrained_maximum(bordered[is_close]) & points_outward
            active = active[is_finite & ~is_close]
        return StationaryPoints(phi, nu, solved)

    def _step(
        self, targets: DifferentiableTargets, phi: Array, nu: Array, goal: Array, is_limit: bool
    ) -> tuple[Array, Array, Array]:
        """Return Newton's steps in φ and ν, which are NaN where there are none, and the bordered Hessians.

        The bordered Hessian is −(∇²ℓ + ν∇²g), with −∇g as a last row and column. It is the matrix of the linearised
        equations for a test. For a limit, the last row linearises ℓ = ℓ̂ − r²/2 instead.
        """
        n_free = len(self.information)
        value, gradient, hessian = self.likelihood(phi)
        g, g_gradient, g_hessian = targets.derivatives(phi)
        bordered = np.zeros((len(phi), n_free + 1, n_free + 1))
        bordered[:, :n_free, :n_free] = -(hessian + nu[:, None, None] * g_hessian)[:, :n_free, :n_free]
        if self.is_flat:
            bordered[:, :n_free, :n_free] += _RELATIVE_RIDGE * self.information.trace() * np.eye(n_free)
        bordered[:, :n_free, n_free] = bordered[:, n_free, :n_free] = -g_gradient[:, :n_free]
        system = bordered
        residuals = np.empty((len(phi), n_free + 1))
        residuals[:, :n_free] = (gradient + nu[:, None] * g_gradient)[:, :n_free]
        residuals[:, n_free] = g - goal
        if is_limit:
            system = bordered.copy()
            system[:, n_free, :n_free] = -gradient[:, :n_free]
            residuals[:, n_free] = value - self.value + goal * goal / 2
        residuals[~np.isfinite(value + g + system.sum(axis=(1, 2)))] = np.nan
        steps = _solve_regular(system, residuals)
        return steps[:, :n_free], steps[:, n_free], bordered
