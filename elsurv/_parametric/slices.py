"""The safeguarded search for limits and tests: a concave problem at each fixed τ, and a scan over τ.

The parameters are φ = (b, τ). A slice is the log-likelihood ℓ as a function of b alone, at one τ. There every quantity
is monotone in the linear predictor η = x·b. So its extreme over the region where ℓ is at least some level is at the
furthest such η, which is a root of the profile of ℓ in η. The confidence limit is the most extreme of those over τ.

This needs no starting point, no convexity in τ and no finite maximum, so it serves wherever Newton's method does not.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from elsurv._core.solvers import grid_maximise, newton_roots, solve_definite
from elsurv._errors import NotConverged
from elsurv._parametric.likelihood import ParametricDerivatives, ParametricLikelihood
from elsurv._parametric.quantities import TargetQuantities
from elsurv._types import Array

_IRRELEVANT_DROP = 100.0  # A slice this far below the maximum of ℓ has no bearing on any limit.
# With delayed entry and fewer failures than this, a slice may have a plateau as well as a peak.
SINGLE_PEAK_FAILURES = 100
# A level of ℓ that is missed by less than this counts as reached, as at the ends of its range of τ.
_LEVEL_TOLERANCE = 1e-6
_DIVERGENT_GAIN = 0.5  # A quantity that gains this much over the last two units of log τ is taken to be unbounded.
_FIRST_LOG_TAU_STEP = 0.5
_RANGE_TOLERANCE = 1e-7  # The last relative step to an end of the range of τ, which leaves an error of its square.
_SLOW_ZOOM, _FAST_ZOOM = 4, 21
_MAX_ROWS_FOR_FAST_ZOOM = 100
_HUGE_ETA = 1e9  # Stands for an infinite η.


def diverges_with_eta(targets: TargetQuantities, eta: Array, tau: Array) -> Array:
    """Return a mask of the quantities whose η is infinite and takes them to infinity. Some level off instead."""
    far, further = (targets.function(eta.clip(-bound, bound), tau, targets.at) for bound in (_HUGE_ETA / 10, _HUGE_ETA))
    return np.asarray(np.isinf(eta) & ~(np.abs(further - far) < 1e-3))


class LikelihoodSlices:
    """The maxima of a log-likelihood over b at fixed values of τ, and the limits and tests that follow from them.

    Attributes
    ----------
    likelihood : ParametricLikelihood
    phi : (p + 1,) array
        The overall maximum, or a point near it.
    b_directions : (p + 1, p) array
        A basis of the directions in φ that leave τ fixed.
    min_log_tau, max_log_tau : float
        The range of log τ that is searched. Its ends stand for τ = 0 and τ = ∞.
    """

    def __init__(self, likelihood: ParametricLikelihood, phi: Array) -> None:
        self.likelihood = likelihood
        self.phi = phi
        self.b_directions = np.eye(likelihood.size)[:, :-1]
        if likelihood.truncated:  # The terms of delayed entry cancel too much to go any lower.
            self.min_log_tau = math.log(1e-5)
        else:
            self.min_log_tau = math.log(1e-12 if likelihood.may_have_plateau else 1e-7)
        self.max_log_tau = math.log(1e5 * max(phi[-1], 1))

    def zoom(self, n_functions: int) -> int:
        """Return the factor by which a scan of some functions of τ is to refine its grid.

        With few rows, an evaluation of ℓ takes hardly longer at a hundred points than at one. So a few fine grids are
        quicker than many coarse ones.
        """
        return _FAST_ZOOM if n_functions * len(self.likelihood.counts) <= _MAX_ROWS_FOR_FAST_ZOOM else _SLOW_ZOOM

    def _maximise(self, phi: Array, basis: Array, is_final: bool = False) -> tuple[Array, ParametricDerivatives]:
        """Maximise ℓ within the span of `basis`, and raise an error if a search that matters does not converge."""
        phi, derivatives, converged = self.likelihood.maximise(phi, basis)
        # A search far below the maximum may stop at the limits of floating point. That matters only if it `is_final`,
        # which means that its result goes to the user.
        if not converged.all() and (
            is_final
            or derivatives.value[~converged].max() > self.likelihood(self.phi[None]).value[0] - _IRRELEVANT_DROP
        ):
            raise NotConverged("the likelihood could not be maximised at a fixed sigma.")
        return phi, derivatives

    def maximise_at(self, tau: Array) -> tuple[Array, ParametricDerivatives]:
        """Maximise ℓ over b at each of k values of τ. Return the (k, p + 1) φ, and ℓ with its derivatives there."""
        tau, inverse = np.unique(tau, return_inverse=True)
        likelihood = self.likelihood
        size = len(tau)
        # Take the best of three starts: the overall maximum's location b / τ, its b, and a b that puts every z below 0.
        # At an extreme τ, the first two may overflow.
        starts = np.zeros((3, size, likelihood.size))
        starts[0] = np.outer(tau / self.phi[-1], self.phi)
        starts[1] = self.phi
        starts[2, :, 0] = tau * likelihood.latest
        starts[..., -1] = tau
        phi = starts.reshape(3 * size, -1)
        if likelihood.truncated and likelihood.failures < SINGLE_PEAK_FAILURES:
            phi = likelihood.maximise(phi, self.b_directions)[0]
        phi = phi[likelihood(phi).value.reshape(3, size).argmax(axis=0) * size + np.arange(size)]
        phi, derivatives = self._maximise(phi, self.b_directions)
        return phi[inverse], derivatives.take(inverse)

    def maximise_constrained(
        self, phi: Array, derivatives: ParametricDerivatives, rows: Array, values: Array, is_final: bool = False
    ) -> tuple[Array, ParametricDerivatives]:
        """Maximise ℓ over b at fixed τ, subject to the linear constraints `rows` @ b = `values`.

        `rows` is (q, p) and `values` is (k, q). `phi` holds k nearby maxima, at which ℓ has the given `derivatives`.
        Each search starts from one of those, moved along the tangent to the path of constrained maxima.
        """
        tangents = np.stack(
            [solve_definite(-derivatives.hessian[:, :-1, :-1], np.tile(row, (len(phi), 1))) for row in rows], axis=2
        )
        tangents /= np.abs(tangents).max(axis=1, keepdims=True)
        start = phi.copy()
        gap = values - phi[:, :-1] @ rows.T
        start[:, :-1] += (tangents @ np.linalg.pinv(rows @ tangents) @ gap[..., None])[..., 0]
        # Project onto the constraints, to remove the gap that rounding has left.
        start[:, :-1] += (values - start[:, :-1] @ rows.T) @ np.linalg.pinv(rows).T
        return self._maximise(start, self.b_directions @ null_space(rows), is_final)

    def extreme_eta(self, x: Array, side: Array, tau: Array, level: Array | float) -> Array:
        """Return the furthest η = x·b at which ℓ reaches a `level`, at each of k values of τ.

        `side` is −1 for the least η and 1 for the greatest. The result may be infinite, and is NaN if the whole slice
        is below the level.
        """
        phi, derivatives = self.maximise_at(tau)
        highest = derivatives.value.copy()
        centre = phi[:, :-1] @ x
        goal = np.sqrt(2 * np.maximum(highest - level, 1e-10))

        def residual(distance: Array, which: Array) -> tuple[Array, Array]:
            """Return the excess of √(2 × the drop in ℓ) over its goal at a distance from the peak, and its slope."""
            eta = centre[which] + side[which] * distance
            moved, at_moved = self.maximise_constrained(phi[which], derivatives.take(which), x[None], eta[:, None])
            drop = highest[which] - at_moved.value
            root = np.sqrt(2 * np.where(drop > 2e-11, drop, 0))
            # A point that is not far past the level is the start for the next evaluation.
            is_usable = root < goal[which] + 3
            phi[which[is_usable]] = moved[is_usable]
            derivatives.hessian[which[is_usable]] = at_moved.hessian[is_usable]
            return root - goal[which], -side[which] * (at_moved.gradient[:, :-1] @ x) / (x @ x) / root

        standard_error = np.sqrt(solve_definite(-derivatives.hessian[:, :-1, :-1], np.tile(x, (len(tau), 1))) @ x)
        cap = 1e3 * (1 + tau + self.likelihood.truncated / tau) * max(np.linalg.norm(x), 1) + 10 * np.abs(centre)
        distance = newton_roots(residual, np.minimum(goal * standard_error, np.linalg.norm(x)), cap, 1e-10)
        is_reached = highest > level - _LEVEL_TOLERANCE
        return np.where(is_reached, centre + side * np.where(distance < cap, distance, np.inf), np.nan)

    def log_tau_range(self, level: float) -> tuple[float, float]:
        """Return the range of log τ over which ℓ reaches a `level`. An open end is `min_log_tau` or `max_log_tau`."""
        start = math.log(self.phi[-1])
        if self.likelihood.fixed_scale:
            return start, start
        highest = self.likelihood(self.phi[None]).value[0]
        ends = np.array([self.min_log_tau, self.max_log_tau])
        closed = np.flatnonzero(self.maximise_at(np.exp(ends))[1].value < level)
        side, goal = np.sign(ends[closed] - start), math.sqrt(2 * max(highest - level, 0.0))

        def residual(distance: Array, which: Array) -> tuple[Array, Array]:
            """Return the excess of √(2 × the drop in ℓ) over its goal at a distance in log τ, and its slope."""
            tau = np.exp(start + side[which] * distance)
            _, derivatives = self.maximise_at(tau)
            root = np.sqrt(2 * np.maximum(highest - derivatives.value, 0.0))
            return root - goal, -side[which] * tau * derivatives.gradient[:, -1] / root

        first = np.full(len(closed), _FIRST_LOG_TAU_STEP)
        ends[closed] = start + side * newton_roots(residual, first, np.abs(ends[closed] - start), _RANGE_TOLERANCE)
        return float(ends[0]), float(ends[1])

    def limits(
        self, targets: TargetQuantities, side: Array, level: Array | float, log_tau_range: tuple[float, float]
    ) -> Array:
        """Return the extreme of each of k quantities on its `side`, over the region where ℓ is at least its `level`.

        `side` is −1 for the least value and 1 for the greatest, and `log_tau_range` is the range to scan.
        """
        levels = np.broadcast_to(level, side.shape)

        def objective(log_tau: Array, which: Array) -> Array:
            """Return the extremes of the quantities `which` within their slices, signed so that further is larger."""
            tau = np.exp(log_tau)
            eta = np.zeros(len(which))
            if targets.direction:
                for row, x in enumerate(distinct_x):
                    has_x = np.flatnonzero(row_of.ravel()[which] == row)
                    eta[has_x] = self.extreme_eta(
                        x, side[which[has_x]] * targets.direction, tau[has_x], levels[which[has_x]]
                    )
            values = targets.function(eta.clip(-_HUGE_ETA, _HUGE_ETA), tau, targets.at[which])
            return np.where(diverges_with_eta(targets.take(which), eta, tau), np.inf, side[which] * values)

        distinct_x, row_of = np.unique(targets.x, axis=0, return_inverse=True)
        low, high = log_tau_range
        count = 1 if low == high else 33 + int(4 * (high - low))
        grid = low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2  # It is densest at its ends.
        best, _, values = grid_maximise(objective, grid, len(side), zoom=self.zoom(len(side)))
        for end, column, inward in ((self.min_log_tau, 0, 2.0), (self.max_log_tau, -1, -2.0)):
            # A quantity that is still growing at an open end of the range is unbounded.
            if end in log_tau_range and low < high:
                further_in = objective(np.full(len(side), np.clip(end + inward, low, high)), np.arange(len(side)))
                best[values[:, column] - further_in > _DIVERGENT_GAIN] = np.inf
        return np.asarray(side * best)

    def profile(self, rows: Array, values: Callable[[Array], Array]) -> tuple[float, Array]:
        """Return the largest ℓ over b and τ subject to `rows` @ b = `values(τ)`, and the φ that attains it.

        `rows` is (q, p). `values` maps k values of τ to a (k, q) array, which is not finite where no b will do.
        """

        def solve(log_tau: Array, is_final: bool = False) -> tuple[Array, Array]:
            tau = np.exp(log_tau)
            required = values(tau)
            phi, derivatives = self.maximise_constrained(
                *self.maximise_at(tau), rows, np.nan_to_num(required), is_final
            )
            return phi, np.where(np.isfinite(required).all(axis=1), derivatives.value, -np.inf)

        grid = np.log(self.phi[-1:])
        if not self.likelihood.fixed_scale:
            offsets = np.sinh(np.linspace(-8, 8, 129)) / 40
            grid = np.unique(np.clip(grid + offsets, self.min_log_tau, self.max_log_tau))
        best, log_tau, _ = grid_maximise(lambda log_tau, _: solve(log_tau)[1], grid, 1, zoom=self.zoom(1))
        return float(best[0]), solve(log_tau, is_final=bool(np.isfinite(best[0])))[0][0]
