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

    def take(self, rows: Array) -> "Stationary":
        return Stationary(self.phi[rows], self.nu[rows], self.solved[rows])


def _solve_regular(systems: Array, sides: Array) -> Array:
    """Solve (k, p, p) systems for (k, p) sides. The solution of one that is singular, or not finite, is NaN."""
    try:
        return np.asarray(np.linalg.solve(systems, sides[..., None])[..., 0])
    except np.linalg.LinAlgError:
        is_regular = np.linalg.slogdet(systems)[0] != 0
        solutions = np.full(sides.shape, np.nan)
        solutions[is_regular] = np.linalg.solve(systems[is_regular], sides[is_regular, :, None])[..., 0]
        return solutions


def _is_constrained_maximum(bordered: Array) -> Array:
    """Say which bordered Hessians have exactly one negative eigenvalue. Up to 3 × 3, the determinant tells."""
    if bordered.shape[1] <= 3:
        return np.asarray(np.linalg.det(bordered) < 0)
    return np.asarray((np.linalg.eigvalsh(bordered) < 0).sum(axis=1) == 1)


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
        values = targets.value(maximum.repeated(len(targets.at)))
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
        value, slope, _ = targets.derivatives(self.maximum.repeated(len(goal)))
        slope = slope[:, : self.free]
        toward = slope @ np.linalg.inv(self.maximum.information)
        variance = (toward * slope).sum(axis=1)
        nu = goal / np.sqrt(variance) if on_level else (goal - value) / variance
        return nu[:, None] * toward, nu

    def _share_allowed(self, phi: Array, step: Array) -> Array:
        by_tau = np.abs(step[:, -1]) / (_MOST_TAU_CHANGE * phi[:, -1]) * (not self.likelihood.fixed_scale)
        by_size = np.maximum.reduce(np.abs(step.T)) / (2 + np.maximum.reduce(np.abs(phi.T)))
        return np.asarray(1 / np.maximum(1, np.maximum(by_tau, by_size)))

    def stationary(self, targets: Targets, goal: Array, on_level: bool, start: Stationary | None = None) -> Stationary:
        """Solve ∇ℓ + ν∇g = 0 where `goal` is the signed root of W if `on_level`, and otherwise the value of g."""
        free = self.free
        if start is None:
            phi = self.maximum.repeated(len(goal))
            step, nu = self._wald_point(targets, goal, on_level)
            step *= self._share_allowed(phi, step)[:, None]
        else:
            phi, nu, step = start.phi.copy(), start.nu.copy(), np.zeros((len(goal), free))
        solved = np.zeros(len(goal), dtype=bool)
        active = np.flatnonzero(np.isfinite(nu))
        step = step[active]
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            own = phi[active]
            own[:, :free] += step
            phi[active] = own
            step, nu_step, bordered = self._newton_step(targets.take(active), own, nu[active], goal[active], on_level)
            share = self._share_allowed(own, step)
            step = step * share[:, None]
            nu[active] += nu_step * share

            length = np.add.reduce((step @ self.maximum.information) * step, axis=1)
            going = length < np.inf
            close = ((length < _SETTLED**2) & (np.abs(step[:, -1]) < _SETTLED * own[:, -1])).nonzero()[0]
            if len(close):
                done = active[close]
                phi[done, :free] += step[close]
                points_outward = nu[done] * goal[done] > 0 if on_level else True
                solved[done] = _is_constrained_maximum(bordered[close]) & points_outward
                going[close] = False
            active, step = active[going], step[going]
        return Stationary(phi, nu, solved)

    def _newton_step(
        self, targets: Targets, phi: Array, nu: Array, goal: Array, on_level: bool
    ) -> tuple[Array, Array, Array]:
        """Return the steps in φ and ν, which are NaN where there are none, and the bordered Hessians."""
        free = self.free
        value, gradient, hessian = self.likelihood(phi)
        g, slope, bend = targets.derivatives(phi)
        bordered = np.zeros((len(phi), free + 1, free + 1))
        bordered[:, :free, :free] = -(hessian + nu[:, None, None] * bend)[:, :free, :free]
        bordered[:, :free, free] = bordered[:, free, :free] = -slope[:, :free]
        system = bordered
        sides = np.empty((len(phi), free + 1))
        sides[:, :free] = (gradient + nu[:, None] * slope)[:, :free]
        sides[:, free] = g - goal
        if on_level:
            system = bordered.copy()
            system[:, free, :free] = -gradient[:, :free]
            sides[:, free] = value - self.maximum.value + goal * goal / 2
        sides[~np.isfinite(value + g + np.add.reduce(system, axis=(1, 2)))] = np.nan
        steps = _solve_regular(system, sides)
        return steps[:, :free], steps[:, free], bordered

    def is_closed(self, threshold: float) -> bool:
        """Say whether the region W ≤ c surrounds a maximum, and stays clear of τ = 0."""
        return self.maximum.exists and self.maximum.floor_value < self.maximum.value - threshold / 2

    def _limit_points(self, targets: Targets, threshold: float) -> Stationary:
        """Solve for each quantity's lower limit and then its upper one, wherever Newton's method can."""
        both, side = targets.on_both_sides()
        if self.is_closed(threshold):
            return self.stationary(both, side * math.sqrt(threshold), True)
        return Stationary(self.maximum.repeated(len(side)), side, np.zeros(len(side), dtype=bool))

    def limits(self, targets: Targets, threshold: float) -> Array:
        """Return a row of (lower, upper) for each quantity."""
        phi, _, solved = self._limit_points(targets, threshold)
        both, side = targets.on_both_sides()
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
