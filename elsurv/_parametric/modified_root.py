"""The modified root r* = r + log(q / r) / r, which is closer to normal than r = ±√W when failures are few.

With hats at the maximum and tildes under the hypothesis, let n be the unit gradient of the quantity, ĵ the observed
information, and j̃ the information along the constraint. Let ℓᵢ and uᵢ be a subject's log-likelihood and score.

- Under time or random censoring (Severini 1999), with S = Σ ûᵢũᵢ′ and Q = Σ ûᵢ (ℓ̂ᵢ − ℓ̃ᵢ),
  q = det S × n·S⁻¹Q / det(Σ ûᵢûᵢ′) × √(det ĵ / det j̃).
- For complete data, or a test that stopped at a failure, it is the form for the prior 1/σ:
  q = n·∇ℓ̃ × √(det j̃ / det ĵ) × (τ̃ / τ̂)ᵖ⁺¹, for p coefficients.

The formula can break down as r grows. With delayed entry or no exact failure times, the constrained maximum can slide
away to infinity, where q does not exist. With few failures for each parameter, q can pass through 0, where r* turns
back. So we follow r* outwards over a fixed grid of r. From the last point up to which it exists and rises, the
correction r* − r is held constant. The test and the limits use the same grid, and so they agree.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import crossing
from elsurv._parametric.contour import Contours
from elsurv._parametric.newton import Newton, Quantities, Stationary
from elsurv._parametric.quantities import Targets
from elsurv._types import Array

_SMALL_ROOT = 0.05  # Below this r, log(q / r) / r is mostly rounding error, and r is used as it is.
_FLAT = 1e-4  # Below this √(det j̃ / det ĵ) the constrained maximum is at infinity, where there is no r*.
_LEAST_CURVATURE = 0.05  # A constrained maximum with less than this share of the information is sliding away.
_LARGEST_CORRECTION = 0.9  # Such a maximum also shows itself in a correction that outgrows this.
_SINGULAR = 1e-9  # The scores' variance is rounding error in a direction where it is this share of the information.
_GRID_STEP = 0.25
_GRID_END = 8.0
_POINTS_AT_ONCE = 12  # Of the grid. This reaches r = 3, which is far enough for most limits.
_FEW_FAILURES = 5  # For each parameter. With more, a breakdown of r* was not seen to end again further out.
_NEAR_FLOOR = 16.0  # If W stays below this as σ grows without bound, the maximum may slide away at a usual level.
_MOST_STEPS = 12
_ROUNDING = 1e-6  # Of r*, which may stay at 0 for some way.
_SETTLED = 1e-4  # Of r*. The secant step that follows leaves an error of about 1e-7.
_BATCH = 2_000_000  # Rows times points whose scores are held at once.


class _Path(NamedTuple):
    """How far along the grid each quantity's r* was followed: that |r|, and |r*| − |r| and the maximum there."""

    r: Array
    correction: Array
    has_ended: Array
    """Whether r* broke down at the next point of the grid."""
    points: Stationary


def solve_for_modified_root(
    newton: Newton,
    targets: Quantities,
    side: Array,
    modified: Callable[[Array, Array], Array],
    wanted: float,
    start: _Path | None = None,
) -> tuple[Array, Array, Stationary]:
    """Find the |r| at which each quantity's |r*| is as `wanted`, by secant steps. `modified(rows, φ)` gives |r*|.

    Return that |r| and the quantity there, which are NaN where the search fails, and the last points reached.
    """
    solutions = np.full((2, len(side)), np.nan)
    active = np.arange(len(side))
    r = np.full(len(side), wanted) if start is None else np.maximum(wanted - start.correction, _SMALL_ROOT)
    points = found = newton.wald_point(targets, side * r, True) if start is None else start.points
    last = None
    for _ in range(_MOST_STEPS):
        own = targets.take(active)
        found = newton.solve(own, side[active] * r, True, found)
        points.phi[active], points.nu[active] = found.phi, found.nu
        miss = modified(active, found.phi) - wanted
        now = np.array([r, own.value(found.phi), miss])
        # The secant carries both r and the quantity to where the miss is 0.
        step = np.array([r - miss, now[1]]) if last is None else (now - miss * (now - last) / (miss - last[2]))[:2]
        done = found.solved & (np.abs(miss) < _SETTLED) & (last is not None)
        solutions[:, active[done]] = np.where(np.isfinite(step), step, now[:2])[:, done]
        going = found.solved & ~done & (step[0] > _SMALL_ROOT)
        active, r, last = active[going], step[0, going], now[:, going]
        found = found.take(going)
        if not len(active):
            break
    return solutions[0], solutions[1], points


class AdjustedRoots:
    """Limits and tests from r*, for one fitted model with so many `failures`.

    `subject_totals` gives each row the sum of some (n, q) values over the rows of its subject.
    """

    def __init__(
        self,
        contours: Contours,
        failures: float,
        stopped_at_failure: bool,
        has_late_entry: bool,
        subject_totals: Callable[[Array], Array],
    ) -> None:
        self.contours = contours
        self.likelihood = contours.likelihood
        self.maximum = contours.maximum
        self.stopped_at_failure = stopped_at_failure
        self.may_flatten = has_late_entry or not self.likelihood.has_bounded_life
        self.is_fragile = failures < _FEW_FAILURES * contours.free or not contours.is_closed(_NEAR_FLOOR)
        """Whether r* may break down and then recover, so that it must be followed all the way from the estimate."""
        self._regular_up_to: dict[Hashable, float] = {}
        (self.row_values,), (scores,) = self.likelihood.by_row(self.maximum.phi[None])
        self.weighted_scores = subject_totals(scores[: contours.free].T).T * self.likelihood.counts
        variance = self.weighted_scores @ scores[: contours.free].T
        # With no more distinct subjects than parameters their scores are collinear, and there is no q.
        is_singular = np.abs(np.linalg.eigvals(np.linalg.solve(self.maximum.information, variance))).min() < _SINGULAR
        self.log_score_variance = np.nan if is_singular else np.linalg.slogdet(variance)[1]

    def _severini(self, phi: Array, normal: Array) -> Array:
        """Return det S × n·S⁻¹Q / det(Σ ûû′), as minus the determinant of S bordered by Q and n."""
        free = self.contours.free
        bordered = np.zeros((len(phi), free + 1, free + 1))
        size = max(_BATCH // self.weighted_scores.size, 1)
        for start in range(0, len(phi), size):
            part = slice(start, start + size)
            values, scores = self.likelihood.by_row(phi[part])
            bordered[part, :free, :free] = self.weighted_scores @ scores[:, :free].transpose(0, 2, 1)
            bordered[part, :free, free] = (self.row_values - values) @ self.weighted_scores.T
        bordered[:, free, :free] = normal
        sign, log_determinant = np.linalg.slogdet(bordered)
        return np.asarray(-sign * np.exp(log_determinant - self.log_score_variance))

    def roots(self, targets: Targets, phi: Array) -> Array:
        """Return r* at each quantity's constrained maximum φ, or r if there is none. Below the estimate, r > 0."""
        r, modified, _ = self._plain_and_modified(targets, phi)
        return np.where(np.isnan(modified), r, modified)

    def _plain_and_modified(self, targets: Targets, phi: Array) -> tuple[Array, Array, Array]:
        """Return r, r* or NaN, and det j̃ as a share of the same determinant at the estimate."""
        free = self.contours.free
        value, gradient, hessian = self.likelihood(phi)
        g, slope, bend = targets.derivatives(phi)
        estimate = targets.value(self.maximum.repeated(len(phi)))
        r = np.sign(estimate - g) * np.sqrt(2 * np.maximum(self.maximum.value - value, 0))
        length = np.linalg.norm(slope[:, :free], axis=1)
        normal = slope[:, :free] / length[:, None]
        score = (normal * gradient[:, :free]).sum(axis=1)

        bordered = np.zeros((len(phi), free + 1, free + 1))  # Its determinant is −det j̃.
        bordered[:, :free, :free] = ((score / length)[:, None, None] * bend - hessian)[:, :free, :free]
        bordered[:, :free, free] = bordered[:, free, :free] = normal
        sign, log_determinant = np.linalg.slogdet(np.nan_to_num(bordered))
        ratio = np.sqrt(-sign * np.exp(log_determinant - np.linalg.slogdet(self.maximum.information)[1]))
        if self.stopped_at_failure:
            q = score * ratio * (phi[:, -1] / self.maximum.phi[-1]) ** self.likelihood.size
        else:
            q = self._severini(phi, normal) / ratio
        adjusted = r + np.log(q / r) / r
        usable = (np.abs(r) >= _SMALL_ROOT) & (ratio > _FLAT) & np.isfinite(adjusted)
        variance = (normal * np.linalg.solve(self.maximum.information, normal.T).T).sum(axis=1)
        # Where r* and r differ in sign, the value lies between the estimate and its correction, and is accepted.
        return r, np.where(usable, np.where(adjusted * r > 0, adjusted, 0), np.nan), ratio**2 / variance

    def _corrections(
        self, targets: Targets, side: Array, r: Array, start: Stationary | None = None
    ) -> tuple[Array, Stationary]:
        """Return |r*| − |r| where each quantity has some |r| on one side, or NaN with no r*, and those points."""
        found = self.contours.newton.solve(targets, side * r, True, start)
        _, modified, curvature = self._plain_and_modified(targets, found.phi)
        correction = np.abs(modified) - r
        exists = found.solved & (curvature > _LEAST_CURVATURE) & (np.abs(correction) < _LARGEST_CORRECTION)
        return np.where(exists, correction, np.nan), found

    def _is_regular(self, targets: Targets, side: Array, r: Array, start: Stationary) -> Array:
        """Mark the quantities that still have an r* at the next point of the grid after |r|."""
        return ~np.isnan(self._corrections(targets, side, _GRID_STEP * np.ceil(r / _GRID_STEP), start)[0])

    def _follow(self, targets: Targets, side: Array, is_past: Callable[[Array, Array], Array]) -> _Path:
        """Follow each constrained maximum along the grid, until r* breaks down or `is_past(|r|, |r*|)`.

        Several points of the grid are solved for at once, and those before the first failure are kept. Newton's method
        may have failed only because it started far away, so r* has broken down only if the very next point fails.
        """
        newton = self.contours.newton
        points = newton.wald_point(targets, side * _GRID_STEP, True)
        path = _Path(np.zeros(len(side)), np.zeros(len(side)), np.zeros(len(side), dtype=bool), points)
        active = np.arange(len(side))
        while len(active):
            r = path.r[active, None] + _GRID_STEP * np.arange(1, _POINTS_AT_ONCE + 1)
            rows = active.repeat(_POINTS_AT_ONCE)
            start = points.take(rows) if path.r.any() else None
            correction, found = self._corrections(targets.take(rows), side[rows], r.ravel(), start)
            modified = r + correction.reshape(r.shape)
            rise = np.diff(modified, axis=1, prepend=(path.r + path.correction)[active, None])
            is_kept = np.logical_and.accumulate((rise > -_ROUNDING) & (r < _GRID_END), axis=1)
            is_done = is_kept & is_past(r, modified)
            has_moved, has_finished = is_kept[:, 0], is_done.any(axis=1)
            column = np.where(has_finished, is_done.argmax(axis=1), is_kept.sum(axis=1) - 1)
            last = (np.arange(len(active)) * _POINTS_AT_ONCE + column)[has_moved]
            moved = active[has_moved]
            path.r[moved], path.correction[moved] = r.ravel()[last], correction[last]
            points.phi[moved], points.nu[moved] = found.phi[last], found.nu[last]
            path.has_ended[active] = ~has_moved
            active = active[has_moved & ~has_finished]
        return path

    def _is_regular_up_to(self, target: Targets, side: Array, r: float) -> bool:
        """Say whether one quantity's r* exists and rises all the way to |r|. A search asks this many times."""
        key = target.function, target.x.tobytes(), target.at.tobytes(), side.item()
        if self._regular_up_to.get(key, 0.0) < r:
            far_enough = max(r, _GRID_STEP * _POINTS_AT_ONCE)
            self._regular_up_to[key] = self._follow(target, side, lambda reached, _: reached >= far_enough).r.item()
        return self._regular_up_to[key] >= r

    def statistic(self, target: Targets, plain: float, phi: Array) -> float:
        """Return r*² for one quantity, given its W and constrained φ."""
        if not _SMALL_ROOT**2 <= plain < math.inf:
            return plain
        side, r = np.sign(target.value(phi[None]) - target.value(self.maximum.phi[None])), np.sqrt([plain])
        is_regular = not self.is_fragile or self._is_regular_up_to(target, side, r.item())
        if is_regular and not self.may_flatten:
            return float(self.roots(target, phi[None])[0] ** 2)
        # Here φ may be far along a flat ridge. The correction is taken where Newton's method finds the same r.
        correction, found = self._corrections(target, side, r)
        if not is_regular or np.isnan(correction[0]) or not self._is_regular(target, side, r, found)[0]:
            path = self._follow(target, side, lambda reached, _: reached >= r)
            correction, _ = self._corrections(target, side, r, path.points)
            correction = np.where(path.has_ended | np.isnan(correction), path.correction, correction)
        return float(max(r[0] + correction[0], 0.0) ** 2)

    def _secant(
        self, targets: Targets, side: Array, wanted: float, start: _Path | None = None
    ) -> tuple[Array, Array, Stationary]:
        def modified(rows: Array, phi: Array) -> Array:
            return np.abs(self.roots(targets.take(rows), phi))

        return solve_for_modified_root(self.contours.newton, targets, side, modified, wanted, start)

    def _limits_along_paths(self, targets: Targets, side: Array, wanted: float) -> tuple[Array, Array]:
        """Return what `_secant` does, by following the paths. Where a path ends first, only its |r| is known."""
        path = self._follow(targets, side, lambda _, modified: modified >= wanted)
        r, limits, _ = self._secant(targets, side, wanted, path)
        return np.where(path.has_ended, wanted - path.correction, r), np.where(path.has_ended, np.nan, limits)

    def limits(self, targets: Targets, threshold: float) -> Array:
        """Return a row of (lower, upper) for each quantity. They are its plain limits at the r for which |r*| = √c."""
        both, side = targets.on_both_sides()
        wanted = math.sqrt(threshold)
        if self.is_fragile:
            r, limits = self._limits_along_paths(both, side, wanted)
        else:
            r, limits, points = self._secant(both, side, wanted)
            if self.may_flatten and len(rows := np.flatnonzero(~self._is_regular(both, side, r, points))):
                r[rows], limits[rows] = self._limits_along_paths(both.take(rows), side[rows], wanted)
        if self.may_flatten:
            is_open = self.maximum.floor_value >= self.maximum.value - r**2 / 2
            limits[is_open | self.contours.reaches_further(both, side * r, limits)] = np.nan
        if len(rows := np.flatnonzero(np.isnan(limits) & ~np.isnan(r))):
            limits[rows] = self.contours.scanned_limits(both.take(rows), side[rows], r[rows] ** 2)
        for i in np.flatnonzero(np.isnan(limits)):
            limits[i] = self._bracketed_limit(both.take(np.array([i])), side[i], threshold)
        return limits.reshape(-1, 2)

    def _bracketed_limit(self, target: Targets, side: float, threshold: float) -> float:
        start = float(target.value(self.maximum.phi[None])[0])

        def statistic(value: float) -> float:
            if target.direction:
                return self.statistic(target, *self.contours.test(target, value))
            # The quantity is log sigma. Past the smallest τ that is tried, which stands for 0, nothing changes.
            tau = max(self.maximum.phi[-1] * np.exp(start - value), math.exp(self.contours.slices.floor))
            return self.statistic(target, *self.contours.test_parameters(target.x[:0], np.empty(0), tau))

        return crossing(statistic, start, side, threshold, precision=1e-9)
