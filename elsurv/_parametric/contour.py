"""Limits and tests of parametric quantities, solved for directly on the likelihood's contours.

At a limit of g, or under a hypothesis about it, ∇ℓ + ν∇g = 0. `Newton` solves that for a whole batch of quantities at
once. `Slices` takes over wherever it fails.
"""

import math

import numpy as np
from scipy.linalg import null_space

from elsurv._parametric.likelihood import Likelihood
from elsurv._parametric.maximum import find_maximum
from elsurv._parametric.newton import Newton
from elsurv._parametric.quantities import Targets
from elsurv._parametric.slices import ONE_PEAK, Slices, is_endless
from elsurv._types import Array

_NEAR_SUPREMUM = 1e-4  # A quantity that is unbounded this close to the supremum of ℓ has an infinite estimate.
_SAME_VALUE = 1e-6  # Two local extremes of a quantity that are this close are one.
_SAME_ESTIMATE = 1e-5
_DRIFTING = 0.5  # A quantity that moves this much as τ falls tenfold is on its way to infinity.


class Contours:
    def __init__(self, likelihood: Likelihood, start: Array) -> None:
        self.likelihood = likelihood
        self.free = likelihood.size - likelihood.fixed_scale
        self.maximum = find_maximum(likelihood, start)
        self.slices = Slices(likelihood, self.maximum.phi)
        maximum = self.maximum
        self.has_peak_in_tau = maximum.exists or (
            bool(likelihood.failures) and not (likelihood.truncated or maximum.at_floor or maximum.at_ceiling)
        )
        """Whether the maximum exists, or ℓ is concave and only b runs away, as when a group has no failures."""
        taus = [] if likelihood.fixed_scale else [likelihood.size - 1]
        self.newton = Newton(likelihood, maximum.phi, maximum.value, maximum.information, taus, not maximum.exists)
        self._spans: dict[float, tuple[float, float]] = {}

    def estimate(self, targets: Targets) -> Array:
        """Return each quantity at the maximum, or its limit on the way to the supremum. That is NaN if it has none."""
        maximum = self.maximum
        values = targets.value(maximum.repeated(len(targets.at)))
        if maximum.exists:
            return values
        if maximum.at_floor and not maximum.at_ceiling:
            drift = values - targets.value(self.slices.centres(np.full(len(values), 10 * maximum.phi[-1]))[0])
            values = np.where(np.abs(drift) > _DRIFTING, np.copysign(np.inf, drift), values)
        if maximum.at_floor and maximum.at_ceiling and self.likelihood.any_failure and targets.direction:
            # Every τ fits equally well, as with one time of inspection. Only what they all agree on has an estimate.
            other = targets.value(self.slices.centres(np.full(len(values), 2 * maximum.phi[-1]))[0])
            values = np.where(np.abs(other - values) > _SAME_ESTIMATE, np.nan, values)
        if not targets.direction:
            return values - (np.inf if maximum.at_ceiling else 0) + (np.inf if maximum.at_floor else 0)
        low, high = self._range_near_supremum(targets, _NEAR_SUPREMUM, maximum.phi[-1])
        values = values + np.where(low == -np.inf, low, 0) + np.where(high == np.inf, high, 0)
        if maximum.at_ceiling and (is_finite := np.isfinite(values)).any():
            # Go nearer to the supremum. A quantity that it determines is left with a much smaller range. Any other
            # either moves away, as the hazard does before the first failure, or may lie anywhere in its range.
            later_low, later_high = self._range_near_supremum(targets, _NEAR_SUPREMUM / 100, 2 * maximum.phi[-1])
            is_wide = is_finite & (later_high - later_low > (high - low) / 2 + _SAME_VALUE)
            falls, rises = later_high < high - _DRIFTING, later_low > low + _DRIFTING
            values = np.where(is_wide, np.select([falls, rises], [-np.inf, np.inf], np.nan), values)
        return np.asarray(values)

    def _range_near_supremum(self, targets: Targets, drop: float, tau: float) -> tuple[Array, Array]:
        """Return each quantity's least and greatest value at one τ, where ℓ is within a `drop` of its supremum."""
        span = math.log(tau), math.log(tau)
        sides = (np.full(len(targets.at), side) for side in (-1, 1))
        low, high = (self.slices.limits(targets, side, self.maximum.value - drop, span) for side in sides)
        return low, high

    def is_closed(self, threshold: float) -> bool:
        """Say whether the region W ≤ c surrounds a maximum, and stays clear of τ = 0."""
        return self.maximum.exists and self.maximum.floor_value < self.maximum.value - threshold / 2

    def reaches_further(self, targets: Targets, roots: Array, values: Array) -> Array:
        """Mark the quantities that go beyond their `values`, on the side of their signed `roots` r, within W ≤ r².

        With delayed entry and few failures the region can bend back as σ grows. A quantity then has a second local
        extreme near the region's largest σ, which Newton's method does not find from the estimate. We look there.
        """
        likelihood = self.likelihood
        if not likelihood.truncated or likelihood.fixed_scale or likelihood.failures >= ONE_PEAK:
            return np.zeros(len(roots), dtype=bool)
        distinct, copies = np.unique(np.abs(roots), return_inverse=True)
        nowhere = np.zeros((len(distinct), likelihood.size - 1))
        log_sigma = Targets(lambda _, tau, __: -np.log(tau), 0, nowhere, distinct)
        phi, _, solved = self.newton.solve(log_sigma, distinct, True).take(copies)
        return np.asarray(solved & (np.sign(roots) * (targets.value(phi) - values) > _SAME_VALUE))

    def _beside_flat_maximum(self, targets: Targets, side: Array, threshold: float) -> tuple[Array, Array]:
        """Return the limits, and which were found, by starting from the furthest points at the maximum's own τ."""
        slices, level = self.slices, self.maximum.value - threshold / 2
        phi, eta = self.maximum.repeated(len(side)), np.zeros(len(side))
        distinct, row_of = np.unique(targets.x, axis=0, return_inverse=True)
        for row, x in enumerate(distinct):
            tau = self.maximum.phi[[-1, -1]]
            ends = slices.extreme(x, np.array([-1, 1]), tau, level)
            points, _ = slices.pinned(*slices.centres(tau), x[None], np.where(np.isfinite(ends), ends, 0)[:, None])
            own = np.flatnonzero(row_of.ravel() == row)
            end = (side[own] * targets.direction > 0).astype(int)
            phi[own], eta[own] = points[end], ends[end]
        start = self.newton.start_at(targets, phi)
        start.nu[np.isinf(eta)] = np.nan
        found = self.newton.solve(targets, side * math.sqrt(threshold), True, start)
        is_unbounded = is_endless(targets, eta, phi[:, -1])
        return np.where(is_unbounded, side * np.inf, targets.value(found.phi)), found.solved | is_unbounded

    def limits(self, targets: Targets, threshold: float) -> Array:
        """Return a row of (lower, upper) for each quantity."""
        both, side = targets.on_both_sides()
        limits, solved = np.empty(len(side)), np.zeros(len(side), dtype=bool)
        if self.is_closed(threshold):
            phi, _, solved = self.newton.solve(both, side * math.sqrt(threshold), True)
            limits = both.value(phi)
            solved &= ~self.reaches_further(both, side * math.sqrt(threshold), limits)
        elif self.has_peak_in_tau and not self.maximum.exists and targets.direction:
            limits, solved = self._beside_flat_maximum(both, side, threshold)
        if not solved.all():
            rows = np.flatnonzero(~solved)
            limits[rows] = self.scanned_limits(both.take(rows), side[rows], np.full(len(rows), threshold))
        return limits.reshape(-1, 2)

    def _span(self, threshold: float) -> tuple[float, float]:
        if threshold not in self._spans:
            self._spans[threshold] = self.slices.span(self.maximum.value - threshold / 2)
        return self._spans[threshold]

    def scanned_limits(self, targets: Targets, side: Array, thresholds: Array) -> Array:
        """Return each quantity's limit on its own side and at its own threshold, by a scan over τ."""
        levels = self.maximum.value - thresholds / 2
        # The limits of a quantity that depends on τ alone are the ends of the span, so each needs its own.
        each = np.arange(len(side))
        return np.concatenate(
            [
                self.slices.limits(targets.take(rows), side[rows], levels[rows], self._span(thresholds[rows].max()))
                for rows in ([each] if targets.direction else each[:, None])
            ]
        )

    def _statistic(self, value: float) -> float:
        return max(2 * float(self.maximum.value - value), 0.0)

    def _has_higher_peak(self, target: Targets, phi: Array, reached: float) -> bool:
        """Say whether one quantity's value at a constrained peak φ, where ℓ is `reached`, has a higher peak too."""
        value = target.value(phi)
        side = np.sign(value - target.value(self.maximum.phi[None]))
        return bool(self.reaches_further(target, side * math.sqrt(self._statistic(reached)), value)[0])

    def test(self, target: Targets, value: float) -> tuple[float, Array]:
        """Return W for one quantity's value, and the constrained φ."""
        if not math.isfinite(value):
            return 0.0 if self.estimate(target)[0] == value else math.inf, self.maximum.phi
        if self.maximum.exists:
            phi, _, (solved,) = self.newton.solve(target, np.array([value]), False)
            reached = self.likelihood(phi).value[0] if solved else -math.inf
            if reached > self.maximum.floor_value and not self._has_higher_peak(target, phi, reached):
                return self._statistic(reached), phi[0]

        def eta(tau: Array) -> Array:
            return target.take(np.zeros(len(tau), dtype=int)).eta(np.array(value), tau)[:, None]

        best, phi = self.slices.profile(target.x, eta)
        return self._statistic(best), phi

    def test_parameters(self, rows: Array, values: Array, tau: float | None) -> tuple[float, Array]:
        """Return W and φ where the (q, p) `rows` times b / τ equal `values`, with τ fixed if it is given."""
        likelihood = self.likelihood
        if likelihood.fixed_scale:
            tau = float(self.maximum.phi[-1])
        if tau is not None and len(rows) == likelihood.size - 1:
            phi = np.append(np.linalg.solve(rows, values) * tau, tau)[None]
            return self._statistic(likelihood(phi).value[0]), phi[0]
        if tau is not None or self.has_peak_in_tau:
            held = np.array([self.maximum.phi[-1] if tau is None else tau])
            phi, local = self.slices.centres(held)
            if len(rows):
                phi, local = self.slices.pinned(phi, local, rows, held * values[None], final=tau is not None)
            if tau is not None:
                return self._statistic(local.value[0]), phi[0]
            # The constraint is linear in φ, so Newton's method can move along it.
            phi, local, (settled,) = likelihood.maximise(phi, null_space(np.column_stack([rows, -values])))
            if settled and self._is_highest(phi[0], float(local.value[0]), rows, values):
                return self._statistic(local.value[0]), phi[0]
        best, point = self.slices.profile(rows, lambda tau: np.outer(tau, values))
        return self._statistic(best), point

    def _is_highest(self, phi: Array, value: float, rows: Array, values: Array) -> bool:
        """Say whether a constrained peak is above anything that the constraint allows as τ goes to 0."""
        if not math.isfinite(value) or phi[-1] < math.exp(self.slices.floor):
            return False
        if len(rows) == 1 and self.maximum.exists:
            coefficient = Targets(lambda eta, tau, _: eta / tau, 1, rows, np.zeros(1))
            if self._has_higher_peak(coefficient, phi[None], value):
                return False
        if value > self.maximum.floor_value:
            return True
        floor = np.exp([self.slices.floor])
        return bool(value > self.slices.pinned(*self.slices.centres(floor), rows, floor * values[None])[1].value[0])
