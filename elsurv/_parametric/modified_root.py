"""Limits and tests from the modified signed root r*, which is closer to normal than r when failures are few.

Let ℓ be the log-likelihood in φ = (b, τ), W = 2(ℓ̂ − ℓ̃) the likelihood-ratio statistic for a value of a quantity, and
r = ±√W its signed root, which is positive below the estimate. Hats denote the maximum, and tildes the constrained
maximum. The modified root is r* = r + log(q / r) / r, where q is as follows. Let n be the unit gradient of the
quantity, ĵ the observed information, and j̃ the information along the constraint. Let ℓᵢ and uᵢ be a subject's
log-likelihood and score.

- Under time or random censoring (Severini 1999), with S = Σ ûᵢũᵢ′ and Q = Σ ûᵢ (ℓ̂ᵢ − ℓ̃ᵢ),
  q = det S × n·S⁻¹Q / det(Σ ûᵢûᵢ′) × √(det ĵ / det j̃).
- For complete data, or a life test that stopped at a failure, q has the form for the prior 1/σ:
  q = n·∇ℓ̃ × √(det j̃ / det ĵ) × (τ̃ / τ̂)ᵖ⁺¹, for p coefficients.

The formula can break down as |r| grows. With delayed entry or no exact failure times, the constrained maximum can move
off to infinity, where q does not exist. With few failures for each parameter, q can pass through 0, where r* turns
back. So we follow r* outwards over a fixed grid of |r|, and call it regular for as long as it exists and rises. From
the last regular point on, the correction r* − r is held constant. The test and the limits use the same grid, and so
they agree.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import find_crossing
from elsurv._parametric.contour import LikelihoodContours
from elsurv._parametric.newton import DifferentiableTargets, LagrangeNewton, StationaryPoints
from elsurv._parametric.quantities import TargetQuantities
from elsurv._types import Array

_MIN_ROOT = 0.05  # Below this |r|, log(q / r) / r is mostly rounding error, and r is used as it is.
# Below this √(det j̃ / det ĵ) the constrained maximum is at infinity, where there is no r*.
_MIN_DETERMINANT_RATIO = 1e-4
# A constrained maximum with less than this fraction of the estimate's information is moving off to infinity.
_MIN_RELATIVE_CURVATURE = 0.05
_MAX_CORRECTION = 0.9  # Such a maximum also shows itself in a correction that outgrows this.
# The scores' variance is rounding error in a direction where it is under this fraction of the information.
_MIN_SCORE_VARIANCE = 1e-9
_GRID_STEP = 0.25  # The grid of |r| along which r* is followed.
_GRID_END = 8.0
# The grid points that are solved for at once. They reach |r| = 3, which is far enough for most limits.
_GRID_BATCH = 12
_FEW_FAILURES_PER_PARAMETER = 5  # With more than this, r* was not seen to recover after it had broken down.
# If W stays below this as σ grows without bound, the constrained maximum may move off to infinity at a usual confidence
# level.
_PLATEAU_THRESHOLD = 16.0
_MAX_SECANT_STEPS = 12
_RISE_TOLERANCE = 1e-6  # r* may stay at 0 for some way, so it counts as rising unless it falls by this much.
_ROOT_TOLERANCE = 1e-4  # Once r* is this near its goal, the next secant step leaves an error of about 1e-7.
_MAX_SCORES = 2_000_000  # The number of scores, over all rows and values of φ, that are held in memory at once.


class _RootPath(NamedTuple):
    """The last grid point up to which r* was followed, for each of k quantities."""

    r: Array
    """(k,) The value of |r| there."""
    correction: Array
    """(k,) The value of |r*| − |r| there."""
    has_ended: Array
    """(k,) Whether r* broke down at the next point of the grid."""
    points: StationaryPoints
    """The constrained maxima there."""


def solve_for_modified_root(
    newton: LagrangeNewton,
    targets: DifferentiableTargets,
    side: Array,
    modified: Callable[[Array, Array], Array],
    critical_value: float,
    start: _RootPath | None = None,
) -> tuple[Array, Array, StationaryPoints]:
    """Find the |r| at which each of k quantities has |r*| = `critical_value`, by the secant method.

    `side` is −1 for a lower limit and 1 for an upper one. `modified(rows, phi)` returns |r*| for the quantities `rows`
    at their constrained maxima. The search starts from the end of a path, or else from |r| = `critical_value`.

    Return that |r| and the quantity's value there, which are NaN where the search fails, and the last points reached.
    """
    solutions = np.full((2, len(side)), np.nan)
    active = np.arange(len(side))
    r = (
        np.full(len(side), critical_value)
        if start is None
        else np.maximum(critical_value - start.correction, _MIN_ROOT)
    )
    points = maxima = newton.wald_point(targets, side * r, True) if start is None else start.points
    previous = None
    for _ in range(_MAX_SECANT_STEPS):
        active_targets = targets.take(active)
        maxima = newton.solve(active_targets, side[active] * r, True, maxima)
        points.phi[active], points.nu[active] = maxima.phi, maxima.nu
        miss = modified(active, maxima.phi) - critical_value
        current = np.array([r, active_targets.value(maxima.phi), miss])
        # The secant takes both r and the quantity to where the miss is 0. The first step takes the slope of r* as 1.
        if previous is None:
            proposal = np.array([r - miss, current[1]])
        else:
            proposal = (current - miss * (current - previous) / (miss - previous[2]))[:2]
        is_done = maxima.solved & (np.abs(miss) < _ROOT_TOLERANCE) & (previous is not None)
        solutions[:, active[is_done]] = np.where(np.isfinite(proposal), proposal, current[:2])[:, is_done]
        continues = maxima.solved & ~is_done & (proposal[0] > _MIN_ROOT)
        active, r, previous = active[continues], proposal[0, continues], current[:, continues]
        maxima = maxima.take(continues)
        if not len(active):
            break
    return solutions[0], solutions[1], points


class ModifiedRootSolver:
    """The solver of limits and tests from the modified signed root r*, for one fitted model.

    Parameters
    ----------
    contours : LikelihoodContours
        The maximised likelihood.
    failures : float
        The number of failures.
    stopped_at_failure : bool
        Whether to use the q for complete data or a life test that stopped at a failure, in place of Severini's.
    has_late_entry : bool
        Whether some subject is first seen after time 0.
    subject_totals : callable
        Given an array with a row for each row of the data, it replaces each by the sum over the rows of its subject.
    """

    def __init__(
        self,
        contours: LikelihoodContours,
        failures: float,
        stopped_at_failure: bool,
        has_late_entry: bool,
        subject_totals: Callable[[Array], Array],
    ) -> None:
        self.contours = contours
        self.likelihood = contours.likelihood
        self.maximum = contours.maximum
        self.stopped_at_failure = stopped_at_failure
        self.may_have_plateau = has_late_entry or not self.likelihood.has_bounded_life
        """Whether a constrained maximum may move off to infinity along a plateau of ℓ."""
        self.is_fragile = failures < _FEW_FAILURES_PER_PARAMETER * contours.n_free or not contours.is_closed(
            _PLATEAU_THRESHOLD
        )
        """Whether r* may break down and then recover, so that it must be followed all the way from the estimate."""
        self._regular_up_to: dict[Hashable, float] = {}
        (self.row_values,), (scores,) = self.likelihood.by_row(self.maximum.phi[None])
        self.weighted_scores = subject_totals(scores[: contours.n_free].T).T * self.likelihood.counts
        variance = self.weighted_scores @ scores[: contours.n_free].T
        # With no more distinct subjects than parameters their scores are collinear, and there is no q.
        is_singular = (
            np.abs(np.linalg.eigvals(np.linalg.solve(self.maximum.information, variance))).min() < _MIN_SCORE_VARIANCE
        )
        self.log_score_variance = np.nan if is_singular else np.linalg.slogdet(variance)[1]

    def _severini_factor(self, phi: Array, normal: Array) -> Array:
        """Return the factor det S × n·S⁻¹Q / det(Σ ûᵢûᵢ′) of Severini's q, at k constrained maxima φ.

        `normal` holds the k unit gradients n. The numerator is minus the determinant of S bordered by Q and n.
        """
        n_free = self.contours.n_free
        bordered = np.zeros((len(phi), n_free + 1, n_free + 1))
        block_size = max(_MAX_SCORES // self.weighted_scores.size, 1)
        for start in range(0, len(phi), block_size):
            block = slice(start, start + block_size)
            values, scores = self.likelihood.by_row(phi[block])
            bordered[block, :n_free, :n_free] = self.weighted_scores @ scores[:, :n_free].transpose(0, 2, 1)
            bordered[block, :n_free, n_free] = (self.row_values - values) @ self.weighted_scores.T
        bordered[:, n_free, :n_free] = normal
        sign, log_determinant = np.linalg.slogdet(bordered)
        return np.asarray(-sign * np.exp(log_determinant - self.log_score_variance))

    def modified_roots(self, targets: TargetQuantities, phi: Array) -> Array:
        """Return r* at each quantity's constrained maximum φ, or r where r* does not exist."""
        r, modified, _ = self._plain_and_modified(targets, phi)
        return np.where(np.isnan(modified), r, modified)

    def _plain_and_modified(self, targets: TargetQuantities, phi: Array) -> tuple[Array, Array, Array]:
        """Return r, r* and the relative curvature of ℓ, at each quantity's constrained maximum φ.

        r* is NaN where it does not exist. The relative curvature is det j̃, divided by the determinant of the
        information along the same constraint at the estimate.
        """
        n_free = self.contours.n_free
        value, gradient, hessian = self.likelihood(phi)
        g, g_gradient, g_hessian = targets.derivatives(phi)
        estimate = targets.value(self.maximum.repeated(len(phi)))
        r = np.sign(estimate - g) * np.sqrt(2 * np.maximum(self.maximum.value - value, 0))
        length = np.linalg.norm(g_gradient[:, :n_free], axis=1)
        normal = g_gradient[:, :n_free] / length[:, None]
        score = (normal * gradient[:, :n_free]).sum(axis=1)

        # The negative Hessian of the Lagrangian, bordered by n, has the determinant −det j̃.
        bordered = np.zeros((len(phi), n_free + 1, n_free + 1))
        bordered[:, :n_free, :n_free] = ((score / length)[:, None, None] * g_hessian - hessian)[:, :n_free, :n_free]
        bordered[:, :n_free, n_free] = bordered[:, n_free, :n_free] = normal
        sign, log_determinant = np.linalg.slogdet(np.nan_to_num(bordered))
        ratio = np.sqrt(-sign * np.exp(log_determinant - np.linalg.slogdet(self.maximum.information)[1]))
        if self.stopped_at_failure:
            q = score * ratio * (phi[:, -1] / self.maximum.phi[-1]) ** self.likelihood.size
        else:
            q = self._severini_factor(phi, normal) / ratio
        modified = r + np.log(q / r) / r
        exists = (np.abs(r) >= _MIN_ROOT) & (ratio > _MIN_DETERMINANT_RATIO) & np.isfinite(modified)
        variance = (normal * np.linalg.solve(self.maximum.information, normal.T).T).sum(axis=1)
        # Where r* and r differ in sign, the value lies between the estimate and its bias-corrected version. It is
        # accepted at every level, so r* is taken as 0.
        return r, np.where(exists, np.where(modified * r > 0, modified, 0), np.nan), ratio**2 / variance

    def _corrections(
        self, targets: TargetQuantities, side: Array, r: Array, start: StationaryPoints | None = None
    ) -> tuple[Array, StationaryPoints]:
        """Return the correction |r*| − |r| where each quantity has a given |r| on its side, and the maxima there.

        The correction is NaN where r* has broken down.
        """
        maxima = self.contours.newton.solve(targets, side * r, True, start)
        _, modified, curvature = self._plain_and_modified(targets, maxima.phi)
        correction = np.abs(modified) - r
        exists = maxima.solved & (curvature > _MIN_RELATIVE_CURVATURE) & (np.abs(correction) < _MAX_CORRECTION)
        return np.where(exists, correction, np.nan), maxima

    def _is_regular(self, targets: TargetQuantities, side: Array, r: Array, start: StationaryPoints) -> Array:
        """Return a mask of the quantities that still have an r* at the first point of the grid at or after |r|."""
        return ~np.isnan(self._corrections(targets, side, _GRID_STEP * np.ceil(r / _GRID_STEP), start)[0])

    def _follow_grid(
        self, targets: TargetQuantities, side: Array, is_past: Callable[[Array, Array], Array]
    ) -> _RootPath:
        """Follow each constrained maximum along the grid, until r* breaks down or `is_past(|r|, |r*|)`.

        Several points of the grid are solved for at once, and those before the first failure are kept. Newton's method
        may have failed only because it started far away, so r* has broken down only if the very next point fails.
        """
        newton = self.contours.newton
        points = newton.wald_point(targets, side * _GRID_STEP, True)
        path = _RootPath(
            r=np.zeros(len(side)),
            correction=np.zeros(len(side)),
            has_ended=np.zeros(len(side), dtype=bool),
            points=points,
        )
        active = np.arange(len(side))
        while len(active):
            r = path.r[active, None] + _GRID_STEP * np.arange(1, _GRID_BATCH + 1)
            rows = active.repeat(_GRID_BATCH)
            start = points.take(rows) if path.r.any() else None
            correction, maxima = self._corrections(targets.take(rows), side[rows], r.ravel(), start)
            modified = r + correction.reshape(r.shape)
            rise = np.diff(modified, axis=1, prepend=(path.r + path.correction)[active, None])
            is_kept = np.logical_and.accumulate((rise > -_RISE_TOLERANCE) & (r < _GRID_END), axis=1)
            is_done = is_kept & is_past(r, modified)
            has_moved, has_finished = is_kept[:, 0], is_done.any(axis=1)
            # Move to the first grid point that is far enough, or else to the last regular one.
            column = np.where(has_finished, is_done.argmax(axis=1), is_kept.sum(axis=1) - 1)
            last = (np.arange(len(active)) * _GRID_BATCH + column)[has_moved]
            moved = active[has_moved]
            path.r[moved], path.correction[moved] = r.ravel()[last], correction[last]
            points.phi[moved], points.nu[moved] = maxima.phi[last], maxima.nu[last]
            path.has_ended[active] = ~has_moved
            active = active[has_moved & ~has_finished]
        return path

    def _is_regular_up_to(self, target: TargetQuantities, side: Array, r: float) -> bool:
        """Return whether one quantity's r* exists and rises all the way to |r|.

        A search for a limit asks this many times, so the furthest regular |r| is cached.
        """
        key = target.function, target.x.tobytes(), target.at.tobytes(), side.item()
        if self._regular_up_to.get(key, 0.0) < r:
            far_enough = max(r, _GRID_STEP * _GRID_BATCH)
            self._regular_up_to[key] = self._follow_grid(
                target, side, lambda reached, _: reached >= far_enough
            ).r.item()
        return self._regular_up_to[key] >= r

    def statistic(self, target: TargetQuantities, plain: float, phi: Array) -> float:
        """Return r*² for a test of one quantity, given its `plain` statistic W and its constrained maximum φ."""
        if not _MIN_ROOT**2 <= plain < math.inf:
            return plain
        side, r = np.sign(target.value(phi[None]) - target.value(self.maximum.phi[None])), np.sqrt([plain])
        is_regular = not self.is_fragile or self._is_regular_up_to(target, side, r.item())
        if is_regular and not self.may_have_plateau:
            return float(self.modified_roots(target, phi[None])[0] ** 2)
        # Here φ may be far along a flat ridge. The correction is taken where Newton's method finds the same r.
        correction, maximum = self._corrections(target, side, r)
        if not is_regular or np.isnan(correction[0]) or not self._is_regular(target, side, r, maximum)[0]:
            path = self._follow_grid(target, side, lambda reached, _: reached >= r)
            correction, _ = self._corrections(target, side, r, path.points)
            correction = np.where(path.has_ended | np.isnan(correction), path.correction, correction)
        return float(max(r[0] + correction[0], 0.0) ** 2)

    def _limits_by_secant(
        self, targets: TargetQuantities, side: Array, critical_value: float, start: _RootPath | None = None
    ) -> tuple[Array, Array, StationaryPoints]:
        def modified(rows: Array, phi: Array) -> Array:
            return np.abs(self.modified_roots(targets.take(rows), phi))

        return solve_for_modified_root(self.contours.newton, targets, side, modified, critical_value, start)

    def _limits_along_paths(self, targets: TargetQuantities, side: Array, critical_value: float) -> tuple[Array, Array]:
        """Return |r| at each limit, and the limit itself, after following r* along the grid from the estimate.

        Where r* breaks down first, |r| comes from the last correction, and the limit is left as NaN.
        """
        path = self._follow_grid(targets, side, lambda _, modified: modified >= critical_value)
        r, limits, _ = self._limits_by_secant(targets, side, critical_value, path)
        return np.where(path.has_ended, critical_value - path.correction, r), np.where(path.has_ended, np.nan, limits)

    def limits(self, targets: TargetQuantities, threshold: float) -> Array:
        """Return the (k, 2) lower and upper limits of k quantities.

        Each is the plain likelihood-ratio limit at the |r| for which r*² equals the `threshold`.
        """
        both, side = targets.on_both_sides()
        critical_value = math.sqrt(threshold)
        if self.is_fragile:
            r, limits = self._limits_along_paths(both, side, critical_value)
        else:
            r, limits, points = self._limits_by_secant(both, side, critical_value)
            if self.may_have_plateau and len(rows := np.flatnonzero(~self._is_regular(both, side, r, points))):
                r[rows], limits[rows] = self._limits_along_paths(both.take(rows), side[rows], critical_value)
        if self.may_have_plateau:
            # Newton's solution is not the limit if the region reaches τ = 0, or has a further extreme.
            is_open = self.maximum.value_at_zero_tau >= self.maximum.value - r**2 / 2
            limits[is_open | self.contours.reaches_further(both, side * r, limits)] = np.nan
        # Where |r| is known, a scan over τ finds the limit. Failing that, the test is inverted.
        if len(rows := np.flatnonzero(np.isnan(limits) & ~np.isnan(r))):
            limits[rows] = self.contours.scanned_limits(both.take(rows), side[rows], r[rows] ** 2)
        for i in np.flatnonzero(np.isnan(limits)):
            limits[i] = self._bracketed_limit(both.take(np.array([i])), side[i], threshold)
        return limits.reshape(-1, 2)

    def _bracketed_limit(self, target: TargetQuantities, side: float, threshold: float) -> float:
        """Return one limit by inverting the test, which is slow but needs neither derivatives nor a good start."""
        start = float(target.value(self.maximum.phi[None])[0])

        def statistic(value: float) -> float:
            if target.direction:
                return self.statistic(target, *self.contours.test(target, value))
            # The quantity is log sigma. Past the smallest τ that is tried, which stands for 0, nothing changes.
            tau = max(self.maximum.phi[-1] * np.exp(start - value), math.exp(self.contours.slices.min_log_tau))
            return self.statistic(target, *self.contours.test_parameters(target.x[:0], np.empty(0), tau))

        return find_crossing(statistic, start, side, threshold, precision=1e-9)
