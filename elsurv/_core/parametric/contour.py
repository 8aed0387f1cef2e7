"""Limits and tests of parametric quantities, solved for directly on the likelihood's contours.

At a limit of g, or under a hypothesis about it, ∇ℓ + ν∇g = 0. Newton's method solves that for a whole batch of
quantities at once. `Slices` takes over wherever it fails, or the maximum does not exist.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from elsurv._core.parametric.likelihood import Likelihood
from elsurv._core.parametric.maximum import find_maximum
from elsurv._core.parametric.quantities import Targets
from elsurv._core.parametric.slices import Slices
from elsurv._types import Array

_MOST_STEPS = 30
_SETTLED = 1e-5  # In standard errors. The step of this length that ends a search leaves an error of its square.
_MOST_TAU_CHANGE = 0.6  # In one step, as a share of τ, which keeps τ positive.
_NEAR_SUPREMUM = 1e-4  # A quantity that is unbounded this close to the supremum of ℓ has an infinite estimate.
_DRIFTING = 0.5  # A quantity that moves this much as τ falls tenfold is on its way to infinity.


class Stationary(NamedTuple):
    """Solutions of ∇ℓ + ν∇g = 0, one for each quantity."""

    phi: Array
    nu: Array
    solved: Array
    """Which of them are true local optima."""


class Contours:
    def __init__(self, likelihood: Likelihood, start: Array) -> None:
        self.likelihood = likelihood
        self.free = likelihood.size - likelihood.fixed_scale
        self.maximum = find_maximum(likelihood, start)
        self.slices = Slices(likelihood, self.maximum.phi)
        self._spans: dict[float, tuple[float, float]] = {}

    def estimate(self, targets: Targets) -> Array:
        """Return each quantity at the maximum, or its limit on the way to the supremum. That is NaN if it has none."""
        maximum = self.maximum
        values = targets.value(np.tile(maximum.phi, (len(targets.at), 1)))
        if maximum.exists:
            return values
        if maximum.at_floor and not maximum.at_ceiling:
            drift = values - targets.value(self.slices.centres(np.full(len(values), 10 * maximum.phi[-1]))[0])
            values = np.where(np.abs(drift) > _DRIFTING, np.copysign(np.inf, drift), values)
        if not targets.direction:
            return values - (np.inf if maximum.at_ceiling else 0) + (np.inf if maximum.at_floor else 0)
        log_tau = math.log(maximum.phi[-1])
        level = maximum.value - _NEAR_SUPREMUM
        low, high = (
            self.slices.limits(targets, np.full(len(values), side), level, (log_tau, log_tau)) for side in (-1, 1)
        )
        return np.asarray(values + np.where(low == -np.inf, low, 0) + np.where(high == np.inf, high, 0))

    def _wald_point(self, targets: Targets, goal: Array, on_level: bool) -> tuple[Array, Array]:
        """Return the steps from the maximum, and the ν, that the quadratic model of ℓ gives."""
        value, slope, _ = targets.derivatives(np.tile(self.maximum.phi, (len(goal), 1)))
        slope = slope[:, : self.free]
        toward = np.linalg.solve(self.maximum.information, np.nan_to_num(slope).T).T
        variance = (toward * slope).sum(axis=1)
        nu = goal / np.sqrt(variance) if on_level else (goal - value) / variance
        return nu[:, None] * toward, nu

    def _share_allowed(self, phi: Array, step: Array) -> Array:
        by_tau = np.abs(step[:, -1]) / (_MOST_TAU_CHANGE * phi[:, -1]) * (not self.likelihood.fixed_scale)
        by_size = np.abs(step).max(axis=1) / (2 + np.abs(phi).max(axis=1))
        return np.asarray(1 / np.maximum(1, np.maximum(by_tau, by_size)))

    def stationary(self, targets: Targets, goal: Array, on_level: bool, start: Stationary | None = None) -> Stationary:
        """Solve ∇ℓ + ν∇g = 0 where `goal` is the signed root of W if `on_level`, and otherwise the value of g."""
        free = self.free
        if start is None:
            phi = np.tile(self.maximum.phi, (len(goal), 1))
            step, nu = self._wald_point(targets, goal, on_level)
        else:
            phi, nu, step = start.phi.copy(), start.nu.copy(), np.zeros((len(goal), free))
        solved = np.zeros(len(goal), dtype=bool)
        active = np.flatnonzero(np.isfinite(nu))
        step = np.column_stack([step[active], np.zeros(len(active))])  # In the free parameters, then ν.
        for _ in range(_MOST_STEPS):
            step *= self._share_allowed(phi[active], step[:, :free])[:, None]
            phi[active, :free] += step[:, :free]
            nu[active] += step[:, free]
            active = active[~solved[active]]
            if not len(active):
                break
            value, gradient, hessian = self.likelihood(phi[active])
            g, slope, bend = targets.take(active).derivatives(phi[active])
            bordered = np.zeros((len(active), free + 1, free + 1))
            bordered[:, :free, :free] = -(hessian + nu[active, None, None] * bend)[:, :free, :free]
            bordered[:, :free, free] = bordered[:, free, :free] = -slope[:, :free]
            system = bordered.copy()
            miss = g - goal[active]
            if on_level:
                system[:, free, :free] = -gradient[:, :free]
                miss = value - self.maximum.value + goal[active] ** 2 / 2
            sides = np.column_stack([(gradient + nu[active, None] * slope)[:, :free], miss])

            usable = np.isfinite(system.sum(axis=(1, 2)) + value + g) & (np.linalg.slogdet(system)[0] != 0)
            active = active[usable]
            step = np.linalg.solve(system[usable], sides[usable, :, None])[..., 0]
            moves = step[:, :free]
            length = np.sqrt(((moves @ self.maximum.information) * moves).sum(axis=1))
            close = np.flatnonzero((length < _SETTLED) & (np.abs(moves[:, -1]) < _SETTLED * phi[active, -1]))
            # At a constrained maximum the bordered Hessian has one negative eigenvalue, and ν points outward.
            is_maximum = (np.linalg.eigvalsh(bordered[usable][close]) < 0).sum(axis=1) == 1
            solved[active[close]] = is_maximum & ((nu * goal)[active[close]] > 0 if on_level else True)
        return Stationary(phi, nu, solved)

    def is_closed(self, threshold: float) -> bool:
        """Say whether the region W ≤ c surrounds a maximum, and stays clear of τ = 0."""
        return self.maximum.exists and self.maximum.floor_value < self.maximum.value - threshold / 2

    def limits(self, targets: Targets, threshold: float) -> Array:
        """Return a row of (lower, upper) for each quantity."""
        both, side = targets.on_both_sides()
        limits = np.empty(len(side))
        solved = np.zeros(len(side), dtype=bool)
        if self.is_closed(threshold):
            phi, _, solved = self.stationary(both, side * math.sqrt(threshold), True)
            limits = both.value(phi)
        if not solved.all():
            level = self.maximum.value - threshold / 2
            if threshold not in self._spans:
                self._spans[threshold] = self.slices.span(level)
            rows = np.flatnonzero(~solved)
            limits[rows] = self.slices.limits(both.take(rows), side[rows], level, self._spans[threshold])
        return limits.reshape(-1, 2)

    def _statistic(self, value: float) -> float:
        return max(2 * float(self.maximum.value - value), 0.0)

    def test(self, target: Targets, value: float) -> tuple[float, Array]:
        """Return W for one quantity's value, and the constrained φ."""
        if not math.isfinite(value):
            return 0.0 if self.estimate(target)[0] == value else math.inf, self.maximum.phi
        if self.maximum.exists:
            phi, _, (solved,) = self.stationary(target, np.array([value]), False)
            reached = self.likelihood(phi).value[0] if solved else -math.inf
            if reached > self.maximum.floor_value:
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
        if tau is not None or self.maximum.exists:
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
        if value > self.maximum.floor_value:
            return True
        floor = np.exp([self.slices.floor])
        return bool(value > self.slices.pinned(*self.slices.centres(floor), rows, floor * values[None])[1].value[0])
