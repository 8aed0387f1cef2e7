"""Limits and tests of any smooth function of independent fits, whose likelihood is the sum of theirs.

`Newton` solves for them. Where it fails, or a fit has no failures, `Search` takes over.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from elsurv._core.solvers import MOST_SHRINK, newton_roots
from elsurv._parametric.contour import Contours
from elsurv._parametric.joint_search import Search
from elsurv._parametric.likelihood import Local
from elsurv._parametric.newton import Newton
from elsurv._types import Array

_STEP = 1e-4  # Of the central differences.
_RIM_POINTS = 24
_RIM_PRECISION = 1e-3  # A rim only gives starts.
_INSIDE = 0.99  # Its share of the threshold, which keeps them within the region.
_RIVAL = 0.6  # A start that alone goes this share of the way to a limit may lead to a further one,
_MOST = 0.4  # unless that limit already gives its part this share of the threshold.
_ONE_OPTIMUM = 0.01  # Below this W the likelihood is nearly quadratic,
_DECISIVE = 100.0  # and above this p is under 1e-22.
_SAME_LIMIT = 1e-6


@functools.cache
def _stencil(size: int) -> tuple[Array, Array, Array]:
    """Return the offsets 0, ±eᵢ and ±(eᵢ + eⱼ), and the i and j of those pairs."""
    first, second = np.triu_indices(size, 1)
    unit = np.eye(size)
    forward = np.vstack([unit, unit[first] + unit[second]])
    return np.vstack([np.zeros(size), forward, -forward]), first, second


class Smooth(NamedTuple):
    """A batch of k quantities. `function(parts, at)` takes each fit's (..., k, p + 1) φ, and returns (..., k)."""

    joint: "Joint"
    function: Callable[[Sequence[Array], Array], Array]
    at: Array

    def take(self, rows: Array) -> "Smooth":
        return self._replace(at=self.at[rows])

    def value(self, phi: Array) -> Array:
        return self.function(self.joint.split(phi), self.at)

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]:
        """Return the value, gradient and Hessian in φ, by differences."""
        size = phi.shape[1]
        offsets, first, second = _stencil(size)
        step = _STEP * np.where(self.joint.is_tau, phi, 1.0)
        values = self.value(phi + offsets[:, None] * step)
        forward, backward = np.split((values[1:] - values[0]).T, 2, axis=1)
        bend = forward + backward
        hessian = bend[:, :size, None] * np.eye(size)
        hessian[:, first, second] = hessian[:, second, first] = (bend[:, size:] - bend[:, first] - bend[:, second]) / 2
        return values[0], (forward - backward)[:, :size] / (2 * step), hessian / step[:, None] / step[:, :, None]


class Joint:
    """Its φ has the free parameters of all its `parts`. Each has a maximum, or else no failures and no covariates."""

    def __init__(self, parts: Sequence[Contours]) -> None:
        self.parts = parts
        stops = np.cumsum([part.free for part in parts]).tolist()
        self.places = [slice(stop - part.free, stop) for part, stop in zip(parts, stops, strict=True)]
        self.is_idle = [not part.likelihood.any_failure for part in parts]
        self.is_tau = np.concatenate([np.arange(part.free) == part.likelihood.size - 1 for part in parts])
        phi = np.concatenate([part.maximum.phi[: part.free] for part in parts])
        for place in itertools.compress(self.places, self.is_idle):
            phi[place] = np.where(self.is_tau[place], 1.0, np.inf)
        value = sum(part.maximum.value for part, is_idle in zip(parts, self.is_idle, strict=True) if not is_idle)
        information = block_diag(*(part.maximum.information for part in parts))
        self.newton = Newton(self, phi, value, information, np.flatnonzero(self.is_tau).tolist())

    def split(self, phi: Array) -> list[Array]:
        """Return each part's own φ, which has its τ even if that is fixed at 1."""
        ones = np.ones((*phi.shape[:-1], 1))
        own = [phi[..., place] for place in self.places]
        pairs = zip(self.parts, own, strict=True)
        return [np.concatenate([phi, ones], axis=-1) if part.likelihood.fixed_scale else phi for part, phi in pairs]

    def __call__(self, phi: Array) -> Local:
        total = Local(np.zeros(len(phi)), np.zeros(phi.shape), np.zeros((*phi.shape, phi.shape[1])))
        for part, place, own in zip(self.parts, self.places, self.split(phi), strict=True):
            value, gradient, hessian = part.likelihood(own)
            total.value[:] += value
            total.gradient[:, place] = gradient[:, : part.free]
            total.hessian[:, place, place] = hessian[:, : part.free, : part.free]
        return total

    def statistics(self, phi: Array) -> Array:
        return np.maximum(2 * (self.newton.value - self(phi).value), 0.0)

    def estimate(self, targets: Smooth) -> Array:
        return targets.value(self.newton.phi[None].repeat(len(targets.at), axis=0))

    def _spares_idle(self, targets: Smooth, side: Array) -> Array:
        """Mark the quantities that any hazard from the idle parts would move away from their side."""
        phi = self.newton.phi.copy()
        for part, place in itertools.compress(zip(self.parts, self.places, strict=True), self.is_idle):
            phi[place.start] = part.likelihood.latest
        change = targets.value(phi[None].repeat(len(side), axis=0)) - self.estimate(targets)
        return np.asarray((side * change < 0) & (not all(self.is_idle)))

    def _without_idle(self, targets: Smooth) -> Smooth:
        """Return the quantities as functions of the other parts, with the idle ones at no hazard."""
        best = self.split(self.newton.phi)

        def function(parts: Sequence[Array], at: Array) -> Array:
            active, shape = iter(parts), (*parts[0].shape[:-1], 2)
            pairs = zip(best, self.is_idle, strict=True)
            return targets.function([np.broadcast_to(phi, shape) if idle else next(active) for phi, idle in pairs], at)

        active = [part for part, is_idle in zip(self.parts, self.is_idle, strict=True) if not is_idle]
        return Smooth(Joint(active), function, targets.at)

    def _rim(self, k: int, threshold: float) -> Array:
        """Return points all round the contour W = c of one part, with the others at their maxima."""
        part = self.parts[k]
        centre, turns = (
            part.maximum.phi,
            np.linspace(0, 2 * np.pi, 2 if part.free == 1 else _RIM_POINTS, endpoint=False),
        )
        rays = np.zeros((len(turns), len(centre)))
        circle = np.column_stack([np.cos(turns), np.sin(turns)])[:, : part.free]
        rays[:, : part.free] = circle @ np.linalg.inv(np.linalg.cholesky(part.maximum.information))

        def miss(length: Array, which: Array) -> tuple[Array, Array]:
            value, gradient, _ = part.likelihood(centre + length[:, None] * rays[which])
            root = np.sqrt(2 * np.maximum(part.maximum.value - value, 0.0))
            return root - math.sqrt(threshold), -(gradient * rays[which]).sum(axis=1) / root

        to_no_tau = np.where(rays[:, -1] < 0, -centre[-1] / rays[:, -1], np.inf)
        start = np.minimum(math.sqrt(threshold), MOST_SHRINK * to_no_tau)
        length = newton_roots(miss, start, to_no_tau * (1 - _RIM_PRECISION**2), _RIM_PRECISION)
        points = self.newton.phi[None].repeat(len(turns), axis=0)
        points[:, self.places[k]] += (length[:, None] * rays)[:, : part.free]
        return points

    def _rivals(self, targets: Smooth, side: Array, threshold: float) -> Iterator[tuple[int, Array]]:
        """Yield each part, and each quantity's furthest point when that part has the whole threshold."""
        for k in (k for k, is_idle in enumerate(self.is_idle) if len(self.parts) > 1 and not is_idle):
            rim = self._rim(k, _INSIDE * threshold)
            values = side * targets.value(rim[:, None].repeat(len(side), axis=1))
            yield k, rim[np.nan_to_num(values, nan=-np.inf).argmax(axis=0)]

    def _by_newton(
        self, targets: Smooth, goal: Array, on_level: bool, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each quantity's φ, and whether it was found."""
        if any(self.is_idle):
            return self.newton.phi[None].repeat(len(goal), axis=0), np.zeros(len(goal), dtype=bool)
        begun = None if start is None else self.newton.start_at(targets, start)
        phi, _, solved = self.newton.solve(targets, goal, on_level, begun)
        return phi, solved

    def _furthest(self, targets: Smooth, roots: Array) -> tuple[Array, Array]:
        """Return the limits and their φ. With several parts, the `roots` must differ only in sign.

        With few failures a limit can have a local optimum for each part, at which that part has most of the threshold.
        """
        side, estimate = np.sign(roots), self.estimate(targets)
        phi, solved = self._by_newton(targets, roots, True)
        rivals = dict(self._rivals(targets, side, float(roots[0] ** 2)))
        for k, start in rivals.items():
            gain, own_gain = (side * (targets.value(points) - estimate) for points in (phi, start))
            own_share = self.parts[k].maximum.value - self.parts[k].likelihood(self.split(phi)[k]).value
            is_found = (own_share > _MOST * roots**2 / 2) & (gain >= own_gain)
            rows = np.flatnonzero(solved & ~is_found & (own_gain > _RIVAL * gain))
            if len(rows):
                other, solved[rows] = self._by_newton(targets.take(rows), roots[rows], True, start[rows])
                is_further = side[rows] * (targets.take(rows).value(other) - estimate[rows]) > gain[rows]
                phi[rows[is_further]] = other[is_further]
        limits = targets.value(phi)
        for i in np.flatnonzero(~solved):
            search = Search(self, targets.take(np.array([i])), [start[i] for start in rivals.values()])
            limits[i], phi[i] = search.limit(float(roots[i]))
        return limits, phi

    def limits(self, targets: Smooth, roots: Array) -> Array:
        """Return each quantity's furthest value at which the signed root of W is its own of the `roots`."""
        limits = self.estimate(targets)
        is_open = (roots != 0) & (limits * np.sign(roots) != np.inf)
        if any(self.is_idle) and (is_spared := is_open & self._spares_idle(targets, roots)).any():
            others = self._without_idle(targets.take(is_spared))
            limits[is_spared] = others.joint.limits(others, roots[is_spared])
            is_open &= ~is_spared
        if len(rows := np.flatnonzero(is_open)):
            limits[rows], _ = self._furthest(targets.take(rows), roots[rows])
        return limits

    def test(self, target: Smooth, value: float) -> tuple[float, Array]:
        """Return W for one quantity's value, and the constrained φ.

        A solution stands if the limit at its own W goes no further than the value. If it does, a lesser W is near it.
        """
        (estimate,) = self.estimate(target)
        if not math.isfinite(value) or value == estimate:
            return 0.0 if value == estimate else math.inf, self.newton.phi
        side, start = np.sign([value - estimate]), None
        if any(self.is_idle) and self._spares_idle(target, side)[0]:
            others, phi = self._without_idle(target), self.newton.phi.copy()
            is_active = ~np.repeat(self.is_idle, [part.free for part in self.parts])
            statistic, phi[is_active] = others.joint.test(others, value)
            return statistic, phi
        best = math.inf, self.newton.phi
        for _ in range(len(self.parts) + 1):
            (phi,), (solved,) = self._by_newton(target, np.array([value]), False, start)
            statistic = float(self.statistics(phi[None])[0])
            if not solved or statistic >= best[0]:
                statistic, phi = Search(self, target, [] if start is None else start).test(value)
            best = min(best, (statistic, phi), key=lambda found: found[0])
            if not _ONE_OPTIMUM < best[0] < _DECISIVE:
                break
            (limit,), start = self._furthest(target, side * math.sqrt(best[0]))
            if side[0] * (limit - value) < _SAME_LIMIT * (1 + abs(value)):
                break
        return best
