"""The bracketed method: one concave problem for each fixed τ, and a scan over τ.

It needs no starting point, no convexity in τ and no finite maximum, so it serves wherever Newton's method does not.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space

from elsurv._core.solvers import crossing, newton_roots, scan, solve_definite
from elsurv._errors import NotConverged
from elsurv._parametric.likelihood import Likelihood, Local
from elsurv._parametric.quantities import Targets
from elsurv._types import Array

_IRRELEVANT = 100.0  # A slice this far below the maximum of ℓ has no bearing on any limit.
ONE_PEAK = 100  # With delayed entry and fewer failures than this, a slice may have a plateau as well as a peak.
_REACHED = 1e-6  # A level of ℓ that is missed by less than this is reached, as at the end of a span of τ.
_CLIMBING = 0.5  # A quantity that gains this much over the last two units of log τ has no limit.
_HUGE_ETA = 1e9  # Stands for an infinite η.


def is_endless(targets: Targets, eta: Array, tau: Array) -> Array:
    """Mark the quantities that an unbounded η takes to infinity. Some level off instead."""
    far, further = (targets.function(eta.clip(-most, most), tau, targets.at) for most in (_HUGE_ETA / 10, _HUGE_ETA))
    return np.asarray(np.isinf(eta) & ~(np.abs(further - far) < 1e-3))


class Slices:
    """Maxima of ℓ over b at fixed values of τ. `phi` is the overall maximum, or a point near it."""

    def __init__(self, likelihood: Likelihood, phi: Array) -> None:
        self.likelihood = likelihood
        self.phi = phi
        self.slopes = np.eye(likelihood.size)[:, :-1]
        # The smallest and largest τ tried stand for 0 and ∞. Delayed entry cancels too much to go any lower.
        self.floor = math.log(1e-5 if likelihood.truncated else 1e-12 if likelihood.may_flatten else 1e-7)
        self.ceiling = math.log(1e5 * max(phi[-1], 1))

    def _maximise(self, phi: Array, basis: Array, final: bool = False) -> tuple[Array, Local]:
        phi, local, settled = self.likelihood.maximise(phi, basis)
        # A search far below the maximum may stop at the limits of floating point. Only a `final` one matters.
        if not settled.all() and (
            final or local.value[~settled].max() > self.likelihood(self.phi[None]).value[0] - _IRRELEVANT
        ):
            raise NotConverged("the likelihood could not be maximised at a fixed sigma.")
        return phi, local

    def centres(self, tau: Array) -> tuple[Array, Local]:
        """Maximise over b at each τ."""
        tau, inverse = np.unique(tau, return_inverse=True)
        likelihood = self.likelihood
        size = len(tau)
        # Start with the same μ, the same b, or every z below 0. At an extreme τ, the first two may overflow.
        starts = np.zeros((3, size, likelihood.size))
        starts[0] = np.outer(tau / self.phi[-1], self.phi)
        starts[1] = self.phi
        starts[2, :, 0] = tau * likelihood.latest
        starts[..., -1] = tau
        phi = starts.reshape(3 * size, -1)
        if likelihood.truncated and likelihood.failures < ONE_PEAK:
            phi = likelihood.maximise(phi, self.slopes)[0]
        phi = phi[likelihood(phi).value.reshape(3, size).argmax(axis=0) * size + np.arange(size)]
        phi, local = self._maximise(phi, self.slopes)
        return phi[inverse], local.take(inverse)

    def pinned(self, phi: Array, local: Local, rows: Array, values: Array, final: bool = False) -> tuple[Array, Local]:
        """Maximise where `rows` times b equals `values`, starting along the tangent from a nearby maximum."""
        tangents = np.stack(
            [solve_definite(-local.hessian[:, :-1, :-1], np.tile(row, (len(phi), 1))) for row in rows], axis=2
        )
        tangents /= np.abs(tangents).max(axis=1, keepdims=True)
        start = phi.copy()
        gap = values - phi[:, :-1] @ rows.T
        start[:, :-1] += (tangents @ np.linalg.pinv(rows @ tangents) @ gap[..., None])[..., 0]
        start[:, :-1] += (values - start[:, :-1] @ rows.T) @ np.linalg.pinv(rows).T  # What rounding has left.
        return self._maximise(start, self.slopes @ null_space(rows), final)

    def extreme(self, x: Array, side: Array, tau: Array, level: Array | float) -> Array:
        """Return the furthest η = x·b on one side with ℓ ≥ level at each τ. It may be infinite, or NaN if none."""
        phi, local = self.centres(tau)
        highest = local.value.copy()
        centre = phi[:, :-1] @ x
        wanted = np.sqrt(2 * np.maximum(highest - level, 1e-10))

        def residual(distance: Array, which: Array) -> tuple[Array, Array]:
            eta = centre[which] + side[which] * distance
            moved, new = self.pinned(phi[which], local.take(which), x[None], eta[:, None])
            drop = highest[which] - new.value
            root = np.sqrt(2 * np.where(drop > 2e-11, drop, 0))
            usable = root < wanted[which] + 3
            phi[which[usable]] = moved[usable]  # The next start.
            local.hessian[which[usable]] = new.hessian[usable]
            return root - wanted[which], -side[which] * (new.gradient[:, :-1] @ x) / (x @ x) / root

        spread = np.sqrt(solve_definite(-local.hessian[:, :-1, :-1], np.tile(x, (len(tau), 1))) @ x)
        cap = 1e3 * (1 + tau + self.likelihood.truncated / tau) * max(np.linalg.norm(x), 1) + 10 * np.abs(centre)
        distance = newton_roots(residual, np.minimum(wanted * spread, np.linalg.norm(x)), cap, 1e-10)
        is_reached = highest > level - _REACHED
        return np.where(is_reached, centre + side * np.where(distance < cap, distance, np.inf), np.nan)

    def span(self, level: float) -> tuple[float, float]:
        """Return the range of log τ over which ℓ reaches the level. An open end is the floor or the ceiling."""
        start = math.log(self.phi[-1])
        if self.likelihood.fixed_scale:
            return start, start
        highest = self.likelihood(self.phi[None]).value[0]

        def statistic(log_tau: float) -> float:
            if not self.floor <= log_tau <= self.ceiling:
                return math.inf
            return float(2 * (highest - self.centres(np.exp([log_tau]))[1].value[0]))

        threshold = 2 * (highest - level)
        low, high = (
            end
            if statistic(end) <= threshold
            else crossing(statistic, start, math.copysign(0.2, end - start), threshold, precision=1e-11)
            for end in (self.floor, self.ceiling)
        )
        return low, high

    def limits(self, targets: Targets, side: Array, level: Array | float, span: tuple[float, float]) -> Array:
        """Return the extreme of each quantity on its side, over the region where ℓ ≥ its level."""
        levels = np.broadcast_to(level, side.shape)

        def objective(log_tau: Array, which: Array) -> Array:
            tau = np.exp(log_tau)
            eta = np.zeros(len(which))
            for row, x in enumerate(distinct if targets.direction else ()):
                own = np.flatnonzero(row_of[which] == row)
                eta[own] = self.extreme(x, side[which[own]] * targets.direction, tau[own], levels[which[own]])
            values = targets.function(eta.clip(-_HUGE_ETA, _HUGE_ETA), tau, targets.at[which])
            return np.where(is_endless(targets.take(which), eta, tau), np.inf, side[which] * values)

        distinct, row_of = np.unique(targets.x, axis=0, return_inverse=True)
        row_of = row_of.ravel()
        low, high = span
        count = 1 if low == high else 33 + int(4 * (high - low))
        best, _, values = scan(objective, low + (high - low) * np.sin(np.linspace(0, np.pi / 2, count)) ** 2, len(side))
        each = np.arange(len(side))
        for end, column, inward in ((self.floor, 0, 2.0), (self.ceiling, -1, -2.0)):
            if end in span and low < high:  # A quantity that is still climbing at an open end has no limit.
                nearer = objective(np.full(len(side), np.clip(end + inward, low, high)), each)
                best[values[:, column] - nearer > _CLIMBING] = np.inf
        return np.asarray(side * best)

    def profile(self, rows: Array, values: Callable[[Array], Array]) -> tuple[float, Array]:
        """Return the largest ℓ, and its φ, where `rows` times b equals `values(τ)`."""

        def solve(log_tau: Array, final: bool = False) -> tuple[Array, Array]:
            tau = np.exp(log_tau)
            wanted = values(tau)
            phi, local = self.pinned(*self.centres(tau), rows, np.nan_to_num(wanted), final)
            return phi, np.where(np.isfinite(wanted).all(axis=1), local.value, -np.inf)

        grid = np.log(self.phi[-1:])
        if not self.likelihood.fixed_scale:
            offsets = np.sinh(np.linspace(-8, 8, 129)) / 40
            grid = np.unique(np.clip(grid + offsets, self.floor, self.ceiling))
        best, log_tau, _ = scan(lambda log_tau, _: solve(log_tau)[1], grid, 1)
        return float(best[0]), solve(log_tau, final=bool(np.isfinite(best[0])))[0][0]
