"""Limits and tests for any smooth function g of the parameters of several independent fits.

The joint log-likelihood ℓ is the sum of the fits' own, and its parameter φ strings together the free parameters of each
fit's (b, τ). The likelihood-ratio statistic W = 2(ℓ̂ − ℓ) is likewise the sum of the fits' statistics. A limit is an
extreme of g over the region W ≤ c, for a threshold c.

`LagrangeNewton` solves for limits and tests. With few failures g can have a local extreme for each fit, at which that
fit accounts for most of W, and a quantile can have another where a fit's σ is greatest. So Newton's method is also
started from the furthest point on each fit's own contour. Where it fails, or a fit has no failures, `JointSearch`
takes over.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from elsurv._core.solvers import MAX_SHRINK, newton_roots
from elsurv._parametric.contour import LikelihoodContours
from elsurv._parametric.joint_search import JointSearch
from elsurv._parametric.likelihood import ParametricDerivatives
from elsurv._parametric.newton import LagrangeNewton
from elsurv._types import Array

_DIFFERENCE_STEP = 1e-4  # The step of the central differences.
_CONTOUR_POINTS = 24
_CONTOUR_TOLERANCE = 1e-3  # A fit's own contour gives only starting points, so it need not be precise.
_CONTOUR_FRACTION = 0.998  # It is drawn at this fraction of the threshold, which keeps those points within the region.
_FEW_FAILURES = 6  # With fewer, it is drawn at these fractions of the range of log τ, which crowd towards its ends.
_FRACTIONS_OF_RANGE = np.sin(np.linspace(0, np.pi / 2, 34)[1:-1]) ** 2
# If one fit alone moves g by the first fraction of the way to a limit, it may lead to a further limit. That is not
# tried if the fit already accounts for the second fraction of W at the limit that was found.
_RIVAL_GAIN_FRACTION = 0.6
_DOMINANT_W_FRACTION = 0.4
# A test looks for a second optimum only between these values of W. Below the first the likelihood is nearly quadratic,
# and above the second p is under 1e-22.
_QUADRATIC_W = 0.01
_DECISIVE_W = 100.0
_LIMIT_TOLERANCE = 1e-6  # A limit this close to a tested value, relative to 1 + |value|, is equal to it.


@functools.cache
def _stencil(size: int) -> tuple[Array, Array, Array]:
    """Return the offsets 0, ±eᵢ and ±(eᵢ + eⱼ) for central differences, and the indices i < j of those pairs."""
    first, second = np.triu_indices(size, 1)
    unit = np.eye(size)
    forward = np.vstack([unit, unit[first] + unit[second]])
    return np.vstack([np.zeros(size), forward, -forward]), first, second


def _is_thin(fit: LikelihoodContours) -> bool:
    """Say whether a fit of a scale and a shape has so few failures that its region may be long and thin in τ."""
    return fit.n_free == fit.likelihood.size == 2 and fit.likelihood.failures < _FEW_FAILURES


class JointTargets(NamedTuple):
    """A batch of k smooth functions of the parameters of several independent fits.

    `function(phis, at)` takes a list with each fit's (..., k, p + 1) φ, and returns the (..., k) values. The (k,) `at`
    holds the time, or other point, at which each is taken.
    """

    joint: "JointLikelihood"
    function: Callable[[Sequence[Array], Array], Array]
    at: Array

    def take(self, rows: Array) -> "JointTargets":
        return self._replace(at=self.at[rows])

    def value(self, phi: Array) -> Array:
        return self.function(self.joint.split(phi), self.at)

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]:
        """Return the values, gradients and Hessians in the joint φ, by central differences with relative steps in τ."""
        size = phi.shape[1]
        offsets, first, second = _stencil(size)
        step = _DIFFERENCE_STEP * np.where(self.joint.is_tau, phi, 1.0)
        values = self.value(phi + offsets[:, None] * step)
        forward, backward = np.split((values[1:] - values[0]).T, 2, axis=1)
        second_differences = forward + backward
        hessian = second_differences[:, :size, None] * np.eye(size)
        hessian[:, first, second] = hessian[:, second, first] = (
            second_differences[:, size:] - second_differences[:, first] - second_differences[:, second]
        ) / 2
        return values[0], (forward - backward)[:, :size] / (2 * step), hessian / step[:, None] / step[:, :, None]


class JointLikelihood:
    """The joint log-likelihood of independent fits, which also finds limits and tests for functions of them.

    Each fit either has a maximum, or has no failures and no covariates. The likelihood of such a failure-free fit
    approaches its supremum of 0 as its hazard goes to 0, so its intercept is estimated as infinite.

    Attributes
    ----------
    fits : sequence of LikelihoodContours
    blocks : list of slice
        The positions of each fit's free parameters in the joint φ.
    is_failure_free : list of bool
        Whether each fit has no failures.
    is_tau : boolean array
        Whether each element of φ is a τ.
    newton : LagrangeNewton
        The solver, which also holds the joint estimate and its information.
    """

    def __init__(self, fits: Sequence[LikelihoodContours]) -> None:
        self.fits = fits
        stops = np.cumsum([fit.n_free for fit in fits]).tolist()
        self.blocks = [slice(stop - fit.n_free, stop) for fit, stop in zip(fits, stops, strict=True)]
        self.is_failure_free = [not fit.likelihood.any_failure for fit in fits]
        self.is_tau = np.concatenate([np.arange(fit.n_free) == fit.likelihood.size - 1 for fit in fits])
        phi = np.concatenate([fit.maximum.phi[: fit.n_free] for fit in fits])
        for block in itertools.compress(self.blocks, self.is_failure_free):
            phi[block] = np.where(self.is_tau[block], 1.0, np.inf)
        value = sum(
            fit.maximum.value
            for fit, is_failure_free in zip(fits, self.is_failure_free, strict=True)
            if not is_failure_free
        )
        information = block_diag(*(fit.maximum.information for fit in fits))
        self.newton = LagrangeNewton(
            likelihood=self,
            phi=phi,
            value=value,
            information=information,
            tau_indices=np.flatnonzero(self.is_tau).tolist(),
        )

    def split(self, phi: Array) -> list[Array]:
        """Split a joint φ into each fit's own φ, which includes its τ even if that is fixed at 1."""
        ones = np.ones((*phi.shape[:-1], 1))
        free_parameters = [phi[..., block] for block in self.blocks]
        pairs = zip(self.fits, free_parameters, strict=True)
        return [np.concatenate([phi, ones], axis=-1) if fit.likelihood.fixed_scale else phi for fit, phi in pairs]

    def __call__(self, phi: Array) -> ParametricDerivatives:
        """Return the joint ℓ and its derivatives at a batch of φ. The Hessian is block diagonal."""
        total = ParametricDerivatives(
            value=np.zeros(len(phi)), gradient=np.zeros(phi.shape), hessian=np.zeros((*phi.shape, phi.shape[1]))
        )
        for fit, block, fit_phi in zip(self.fits, self.blocks, self.split(phi), strict=True):
            value, gradient, hessian = fit.likelihood(fit_phi)
            total.value[:] += value
            total.gradient[:, block] = gradient[:, : fit.n_free]
            total.hessian[:, block, block] = hessian[:, : fit.n_free, : fit.n_free]
        return total

    def statistics(self, phi: Array) -> Array:
        """Return W at each of a batch of φ."""
        return np.maximum(2 * (self.newton.value - self(phi).value), 0.0)

    def estimate(self, targets: JointTargets) -> Array:
        return targets.value(self.newton.phi[None].repeat(len(targets.at), axis=0))

    def _is_extreme_at_zero_hazard(self, targets: JointTargets, side: Array) -> Array:
        """Return a mask of the limits at which the failure-free fits keep a hazard of 0.

        Those are the limits for which any hazard from these fits would move the quantity away from its `side`.
        """
        phi = self.newton.phi.copy()
        for fit, block in itertools.compress(zip(self.fits, self.blocks, strict=True), self.is_failure_free):
            phi[block.start] = fit.likelihood.latest
        change = targets.value(phi[None].repeat(len(side), axis=0)) - self.estimate(targets)
        return np.asarray((side * change < 0) & (not all(self.is_failure_free)))

    def _without_failure_free(self, targets: JointTargets) -> JointTargets:
        """Return the quantities as functions of the fits that have failures, with the others held at a hazard of 0."""
        estimates = self.split(self.newton.phi)

        def function(phis: Sequence[Array], at: Array) -> Array:
            remaining, shape = iter(phis), (*phis[0].shape[:-1], 2)
            pairs = zip(estimates, self.is_failure_free, strict=True)
            return targets.function(
                [np.broadcast_to(phi, shape) if is_held else next(remaining) for phi, is_held in pairs], at
            )

        with_failures = [
            fit for fit, is_failure_free in zip(self.fits, self.is_failure_free, strict=True) if not is_failure_free
        ]
        return JointTargets(JointLikelihood(with_failures), function, targets.at)

    def _contour_points(self, k: int, threshold: float) -> Array:
        """Return values of φ all round the contour W = `threshold` of fit k, with the other fits at their maxima.

        They lie on rays from the estimate, which are evenly spaced once the parameters are scaled by their information.
        With few failures the region is so long and thin in τ that such rays would miss its ends. The rays then cross it
        at fixed values of τ, from the maximum at each.
        """
        fit = self.fits[k]
        if _is_thin(fit):
            low, high = fit.log_tau_range(threshold)
            centres = fit.slices.maximise_at(np.exp(low + (high - low) * _FRACTIONS_OF_RANGE))[0].repeat(2, axis=0)
            rays = np.tile([[-1.0, 0.0], [1.0, 0.0]], (len(_FRACTIONS_OF_RANGE), 1))
        else:
            angles = np.linspace(0, 2 * np.pi, 2 if fit.n_free == 1 else _CONTOUR_POINTS, endpoint=False)
            centres = fit.maximum.repeated(len(angles))
            rays = np.zeros(centres.shape)
            circle = np.column_stack([np.cos(angles), np.sin(angles)])[:, : fit.n_free]
            rays[:, : fit.n_free] = circle @ np.linalg.inv(np.linalg.cholesky(fit.maximum.information))

        def residual(length: Array, which: Array) -> tuple[Array, Array]:
            value, gradient, _ = fit.likelihood(centres[which] + length[:, None] * rays[which])
            root = np.sqrt(2 * np.maximum(fit.maximum.value - value, 0.0))
            return root - math.sqrt(threshold), -(gradient * rays[which]).sum(axis=1) / root

        to_zero_tau = np.where(rays[:, -1] < 0, -centres[:, -1] / rays[:, -1], np.inf)
        start = np.minimum(math.sqrt(threshold), MAX_SHRINK * to_zero_tau)
        length = newton_roots(residual, start, to_zero_tau * (1 - _CONTOUR_TOLERANCE**2), _CONTOUR_TOLERANCE)
        points = self.newton.phi[None].repeat(len(rays), axis=0)
        points[:, self.blocks[k]] = (centres + length[:, None] * rays)[:, : fit.n_free]
        return points

    def _rival_starts(self, targets: JointTargets, side: Array, threshold: float) -> Iterator[tuple[int, Array]]:
        """Yield the index of each fit with failures, and for each quantity its furthest φ when only that fit moves."""
        for k, is_failure_free in enumerate(self.is_failure_free):
            if not is_failure_free and (len(self.fits) > 1 or _is_thin(self.fits[k])):
                contour = self._contour_points(k, _CONTOUR_FRACTION * threshold)
                values = side * targets.value(contour[:, None].repeat(len(side), axis=1))
                yield k, contour[np.nan_to_num(values, nan=-np.inf).argmax(axis=0)]

    def _by_newton(
        self, targets: JointTargets, goal: Array, is_limit: bool, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Return each quantity's φ from `LagrangeNewton.solve`, and a mask of those that were solved.

        None is solved if some fit has no failures, since the estimate is then infinite.
        """
        if any(self.is_failure_free):
            return self.newton.phi[None].repeat(len(goal), axis=0), np.zeros(len(goal), dtype=bool)
        start_points = None if start is None else self.newton.start_at(targets, start)
        phi, _, solved = self.newton.solve(targets, goal, is_limit, start_points)
        return phi, solved

    def _furthest(self, targets: JointTargets, roots: Array) -> tuple[Array, Array]:
        """Return the limits at the signed `roots` of W, and their φ, after trying each fit's rival starting point.

        The starting points are on one contour, so they are tried only if the `roots` differ in nothing but sign.
        """
        side, estimate = np.sign(roots), self.estimate(targets)
        phi, solved = self._by_newton(targets, roots, True)
        is_one_level = (np.abs(roots) == abs(roots[0])).all()
        rival_starts = dict(self._rival_starts(targets, side, float(roots[0] ** 2))) if is_one_level else {}
        for k, start in rival_starts.items():
            # A gain is the distance from the estimate, towards the limit's side.
            gain, rival_gain = (side * (targets.value(points) - estimate) for points in (phi, start))
            fit_drop = self.fits[k].maximum.value - self.fits[k].likelihood(self.split(phi)[k]).value
            is_covered = (fit_drop > _DOMINANT_W_FRACTION * roots**2 / 2) & (gain >= rival_gain)
            rows = np.flatnonzero(solved & ~is_covered & (rival_gain > _RIVAL_GAIN_FRACTION * gain))
            if len(rows):
                rival_phi, solved[rows] = self._by_newton(targets.take(rows), roots[rows], True, start[rows])
                is_further = side[rows] * (targets.take(rows).value(rival_phi) - estimate[rows]) > gain[rows]
                phi[rows[is_further]] = rival_phi[is_further]
                # Newton's method may have gone back from its start, to an extreme that is only a local one.
                solved[rows] &= side[rows] * (targets.take(rows).value(phi[rows]) - estimate[rows]) >= rival_gain[rows]
        limits = targets.value(phi)
        for i in np.flatnonzero(~solved):
            search = JointSearch(self, targets.take(np.array([i])), [start[i] for start in rival_starts.values()])
            limits[i], phi[i] = search.limit(float(roots[i]))
        return limits, phi

    def limits(self, targets: JointTargets, roots: Array) -> Array:
        """Return one limit for each quantity: its extreme where W ≤ r², on the side given by the sign of its root r."""
        limits = self.estimate(targets)
        is_pending = (roots != 0) & (limits * np.sign(roots) != np.inf)
        if (
            any(self.is_failure_free)
            and (at_zero_hazard := is_pending & self._is_extreme_at_zero_hazard(targets, roots)).any()
        ):
            reduced = self._without_failure_free(targets.take(at_zero_hazard))
            limits[at_zero_hazard] = reduced.joint.limits(reduced, roots[at_zero_hazard])
            is_pending &= ~at_zero_hazard
        if len(rows := np.flatnonzero(is_pending)):
            limits[rows], _ = self._furthest(targets.take(rows), roots[rows])
        return limits

    def test(self, target: JointTargets, value: float) -> tuple[float, Array]:
        """Return W for the hypothesis that one quantity equals `value`, and the constrained maximum φ.

        A local solution is checked against the confidence limit at its own W. If that limit goes beyond `value`, a
        smaller W exists near it, and the search starts again from there.
        """
        (estimate,) = self.estimate(target)
        if not math.isfinite(value) or value == estimate:
            return 0.0 if value == estimate else math.inf, self.newton.phi
        side, start = np.sign([value - estimate]), None
        if any(self.is_failure_free) and self._is_extreme_at_zero_hazard(target, side)[0]:
            reduced, phi = self._without_failure_free(target), self.newton.phi.copy()
            has_failures = ~np.repeat(self.is_failure_free, [fit.n_free for fit in self.fits])
            statistic, phi[has_failures] = reduced.joint.test(reduced, value)
            return statistic, phi
        best = math.inf, self.newton.phi
        for _ in range(len(self.fits) + 1):
            (phi,), (solved,) = self._by_newton(target, np.array([value]), False, start)
            statistic = float(self.statistics(phi[None])[0])
            if not solved or statistic >= best[0]:
                statistic, phi = JointSearch(self, target, [] if start is None else start).test(value)
            best = min(best, (statistic, phi), key=lambda solution: solution[0])
            if not _QUADRATIC_W < best[0] < _DECISIVE_W:
                break
            (limit,), start = self._furthest(target, side * math.sqrt(best[0]))
            if side[0] * (limit - value) < _LIMIT_TOLERANCE * (1 + abs(value)):
                break
        return best
