"""Profile limits and tests for case-weighted least squares, by Newton's method and with no search over β.

Let the distribution of the response have masses π on the m rows that are events, and let ℓ be its censored-data
log-likelihood. The weighted least-squares coefficients are a smooth function of the masses:

    β(π) = M⁻¹ Σ π x y,  where M = Σ π xx′.

So a linear combination k′β is a parameter of the distribution, as a mean is, and is profiled in the same way. Its
derivative in a row's mass is (k′M⁻¹x) e, where e = y − x′β is the row's residual. The likelihood-ratio statistic
W = −2 log R is twice the fall in ℓ from its maximum, which is at the Kaplan–Meier masses.
"""

import numpy as np
from scipy.linalg import null_space

from elsurv._aft.equations import CaseWeightedEquation
from elsurv._core.distribution import newton
from elsurv._core.distribution.likelihood import DiscreteDistribution, mass_change
from elsurv._core.solvers import MAX_SHRINK, ZERO_RATIO, StepDamping
from elsurv._errors import report_progress
from elsurv._types import Array

_MAX_STEPS = 300
_STEP_TOLERANCE = 1e-11  # Bounds the last step's Σ d (Δπ / π)², relative to 1 + W, where d counts a row's events.


class LeastSquaresSolver:
    """The solver for the profile likelihood of case-weighted least squares.

    It holds the (p, m) covariates `x`, the (m,) responses `y` and the `likelihood` of the equation's distribution. Its
    methods return None if their steps do not converge, and the caller then falls back on the search over β.
    """

    def __init__(self, equation: CaseWeightedEquation) -> None:
        self.x = equation.x
        self.y = equation.y
        self.likelihood = equation.kaplan_meier.likelihood()

    def _fit(self, mass: Array) -> tuple[Array, Array]:
        """Return β(π) and M for these masses."""
        weighted_x = self.x * mass
        moments = weighted_x @ self.x.T
        return np.linalg.solve(moments, weighted_x @ self.y), moments

    def limit(self, combination: Array, threshold: float) -> Array | None:
        """Return the β that maximises k′β subject to W = `threshold`, where k is the (p,) `combination`."""

        def gradient(distributions: newton.Distributions) -> list[Array]:
            beta, moments = self._fit(distributions[0].mass)
            return [((np.linalg.solve(moments, combination) @ self.x) * (self.y - beta @ self.x))[:, None]]

        try:
            limit = newton.walk_to_limit(
                [self.likelihood], [self.likelihood.maximum], gradient, threshold, linear=False
            )
        except np.linalg.LinAlgError:
            return None
        return None if limit is None else self._fit(limit[0].mass)[0]

    def minimise(self, fixed: Array, values: Array) -> tuple[float, Array] | None:
        """Return the least W subject to `fixed` β = `values`, which are (q, p) and (q,), and the β that attains it.

        This is Newton's method on the Lagrangian ℓ + λ′ Σ π x e. Its unknowns are the survival values of the
        distribution, the p multipliers λ, and the p − q directions in which β is free. It starts at the estimate. The
        fixed coefficients move to their values only as fast as the masses can follow, so every iterate is feasible.
        """
        p = len(self.x)
        free = null_space(fixed)
        distribution = self.likelihood.maximum
        beta = self._fit(distribution.mass)[0]
        remaining_move = np.linalg.lstsq(fixed, values - fixed @ beta, rcond=None)[0]
        lam = np.zeros(p)
        damping = StepDamping()
        for _ in range(_MAX_STEPS):
            report_progress()
            try:
                step, solution, is_maximum = self._newton_step(distribution, beta, lam, free, remaining_move)
            except np.linalg.LinAlgError:
                return None
            relative_change = mass_change(step) / distribution.mass
            step_size = MAX_SHRINK / max(-relative_change.min(), MAX_SHRINK)  # This keeps every mass positive.
            if not is_maximum and not remaining_move.any():
                step_size = min(step_size, damping.next_fraction(relative_change))

            distribution = self.likelihood.moved(distribution, step_size * step, step_size * relative_change)
            beta = beta + step_size * (remaining_move + free @ solution[p:])
            lam = lam + step_size * (solution[:p] - lam)
            remaining_move = (1 - step_size) * remaining_move
            if not (distribution.mass > ZERO_RATIO * self.likelihood.maximum.mass).all():
                return None
            squared_step = self.likelihood.events @ relative_change**2
            if not remaining_move.any() and squared_step < _STEP_TOLERANCE * (1 + 2 * distribution.drop):
                return newton.statistic([distribution]), beta
        return None

    def _newton_step(
        self, distribution: DiscreteDistribution, beta: Array, lam: Array, free: Array, remaining_move: Array
    ) -> tuple[Array, Array, bool]:
        """Take one step of `minimise`, in which β changes by `remaining_move` + Fγ, and F is the (p, p − q) `free`.

        Let H = −∇²ℓ in the survival values S. Let D hold the gradients in S of the p constraints Σ π x e, and then
        those of the Lagrangian's p − q derivatives in γ. The step in S is H⁻¹(∇ℓ + D′s), where s holds the new λ and
        then γ. Eliminating that step leaves a small system for s, whose matrix is DH⁻¹D′ plus the blocks −MF that
        couple λ to γ.

        Return the (m − 1,) step in S, the (2p − q,) s, and whether the quadratic model has a constrained maximum.
        """
        x = self.x
        p = len(x)
        scores = x * (self.y - beta @ x)
        moments = (x * distribution.mass) @ x.T
        # The second block of D is the constraints' curvature. It is 0 until the fixed coefficients have their values.
        has_arrived = not remaining_move.any()
        directions = np.diff(np.vstack([scores, -(lam @ x) * (free.T @ x) * has_arrived]), axis=1)
        violation = scores @ distribution.mass - moments @ remaining_move
        del scores

        system = self.likelihood.newton_system(distribution, directions, 0.0, False)
        products = directions @ system.solutions.T  # DH⁻¹∇ℓ in the first column, and DH⁻¹D′ in the others.
        coupling = np.zeros((len(directions), len(directions)))
        coupling[:p, p:] = -moments @ free
        coupling += coupling.T
        # At a maximum the matrix has one negative eigenvalue for each free direction. If it has not, the curvature is
        # dropped, which leaves a Gauss–Newton step.
        is_maximum = (np.linalg.eigvalsh(products[:, 1:] + coupling) < 0).sum() == free.shape[1]
        if not is_maximum:
            products[p:] = products[:, 1 + p :] = system.solutions[1 + p :] = 0
        right_side = -products[:, 0]
        right_side[:p] -= violation
        solution = np.linalg.solve(products[:, 1:] + coupling, right_side)
        return system.solutions[0] + solution @ system.solutions[1:], solution, is_maximum
