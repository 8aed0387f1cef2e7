"""The maximum of a parametric likelihood, and limits and tests solved for directly on its contours."""

import functools
import math

import numpy as np
from scipy.linalg import null_space

from elsurv._core import Array, NotConverged
from elsurv._core.parametric.likelihood import Likelihood
from elsurv._core.parametric.quantities import Targets
from elsurv._core.parametric.slices import Slices, scan


class Contours:
    def __init__(self, likelihood: Likelihood, start: Array) -> None:
        self.likelihood = likelihood
        self.free = likelihood.size - likelihood.family.fixed_scale
        self.basis = np.eye(likelihood.size)[:, : self.free]
        # Whether the supremum is approached as τ goes to 0, and to ∞.
        self.at_floor = self.at_ceiling = False
        self.phi = self._maximum(start)
        self.top, _, hessian = (part[0] for part in likelihood(self.phi[None]))
        self.information = -hessian[: self.free, : self.free]
        self.slices = Slices(likelihood, self.phi)
        scale = min(1.0, likelihood.failures or 1.0)
        curved = np.linalg.eigvalsh(self.information[: likelihood.size - 1, : likelihood.size - 1])[
            0
        ] > 1e-8 * scale + 1e-10 * abs(self.top)
        self.exists = bool(curved and not self.at_floor and not self.at_ceiling)
        self._spans: dict[float, tuple[float, float]] = {}

    def _maximum(self, start: Array) -> Array:
        likelihood = self.likelihood
        basis = self.basis if likelihood.any_failure else self.basis[:, : likelihood.size - 1]
        (phi,), local, (settled,) = likelihood.maximise(start[None], basis)
        if not likelihood.family.fixed_scale:
            if likelihood.failures and phi[-1] > 1e7:
                raise NotConverged(
                    "the likelihood grows without bound as sigma goes to 0, since the model can pass exactly through "
                    "every failure with no survivor beyond it. Use distribution='exponential', or fewer covariates."
                )
            slices, top = Slices(likelihood, phi if settled else start), local.value[0]
            if likelihood.may_flatten and (not settled or (likelihood.truncated and likelihood.failures < 30)):
                grid = np.linspace(slices.floor, math.log(30 * slices.phi[-1]), 60)
                (best,), log_tau, _ = scan(lambda t, _: slices.centres(np.exp(t))[1].value, grid, 1)
                if best > top + 1e-9 or not settled:
                    phi, top, settled = slices.centres(np.exp(log_tau))[0][0], best, True
            if likelihood.may_flatten:
                (edge,), (value,) = (found := slices.centres(np.exp([slices.floor])))[0], found[1].value
                self.at_floor = value >= top - 1e-9
            if not likelihood.failures:
                self.at_ceiling = slices.centres(np.array([100 * max(phi[-1], 1)]))[1].value[0] >= top - 1e-9
            if self.at_floor and not self.at_ceiling:
                phi = edge
        if not settled or not np.isfinite(local.value[0]):
            raise NotConverged("the likelihood's maximum was not reached.")
        return np.asarray(phi)

    def estimate(self, targets: Targets) -> Array:
        """Return each quantity at the maximum, or its limit on the way to the supremum. That is NaN if it has none."""
        values = targets.value(np.tile(self.phi, (len(targets.at), 1)))
        if self.exists:
            return values
        if self.at_floor and not self.at_ceiling:
            further = targets.value(self.slices.centres(np.full(len(values), 10 * self.phi[-1]))[0])
            values = np.where(np.abs(values - further) > 0.5, np.copysign(np.inf, values - further), values)
        if not targets.direction:
            return values - (np.inf if self.at_ceiling else 0) + (np.inf if self.at_floor else 0)
        log_tau = math.log(self.phi[-1])
        down, up = (
            self.slices.limits(targets, np.full(len(values), side), self.top - 1e-4, (log_tau, log_tau))
            for side in (-1, 1)
        )
        return np.asarray(values + np.where(down == -np.inf, down, 0) + np.where(up == np.inf, up, 0))

    @functools.cached_property
    def _at_floor(self) -> float:
        if self.likelihood.family.fixed_scale or not self.likelihood.may_flatten:
            return -math.inf
        return float(self.slices.centres(np.exp([self.slices.floor]))[1].value[0])

    def span(self, threshold: float) -> tuple[float, float]:
        if threshold not in self._spans:
            self._spans[threshold] = self.slices.span(self.top - threshold / 2)
        return self._spans[threshold]

    def _newton(self, targets: Targets, goal: Array, on_level: bool) -> tuple[Array, Array]:
        """Solve ∇ℓ + ν∇g = 0 from the Wald point. Return φ, and which rows reached a true local optimum.

        If `on_level`, `goal` is the signed root of the threshold, and otherwise it is the value of g.
        """
        free, phi = self.free, np.tile(self.phi, (len(goal), 1))
        value, slope, _ = targets.derivatives(phi)
        toward = np.linalg.solve(self.information, np.nan_to_num(slope[:, :free]).T).T
        variance = (toward * slope[:, :free]).sum(axis=1)
        nu = goal / np.sqrt(variance) if on_level else (goal - value) / variance
        solved, active = np.zeros(len(goal), dtype=bool), np.flatnonzero(np.isfinite(nu))
        step, turn = nu[active, None] * toward[active], np.zeros(len(active))
        for _ in range(30):
            move = step @ self.basis.T
            size = 1 / np.maximum(
                1,
                np.maximum(
                    np.abs(move[:, -1]) / (0.6 * phi[active, -1]),
                    np.abs(move).max(axis=1) / (2 + np.abs(phi[active]).max(axis=1)),
                ),
            )
            phi[active] += size[:, None] * move
            nu[active] += size * turn
            active = active[~solved[active]]
            if not len(active):
                break
            ell, gradient, hessian = self.likelihood(phi[active])
            g, slope, bend = targets.take(active).derivatives(phi[active])
            system = np.zeros((len(active), free + 1, free + 1))
            system[:, :free, :free] = -(hessian + nu[active, None, None] * bend)[:, :free, :free]
            system[:, :free, free] = system[:, free, :free] = -slope[:, :free]
            bordered = system.copy()
            if on_level:
                system[:, free, :free] = -gradient[:, :free]
            fine = np.isfinite(system.sum(axis=(1, 2)) + ell + g) & (np.linalg.slogdet(system)[0] != 0)
            active, system, bordered, ell, gradient, g, slope = (
                a[fine] for a in (active, system, bordered, ell, gradient[:, :free], g, slope[:, :free])
            )
            miss = ell - self.top + goal[active] ** 2 / 2 if on_level else g - goal[active]
            sides = np.column_stack([gradient + nu[active, None] * slope, miss])
            answer = np.linalg.solve(system, sides[..., None])[..., 0]
            step, turn = answer[:, :free], answer[:, free]
            length = np.sqrt(((step @ self.information) * step).sum(axis=1))
            close = np.flatnonzero((length < 1e-5) & (np.abs(step[:, -1]) < 1e-5 * phi[active, -1]))
            optimum = (np.linalg.eigvalsh(bordered[close]) < 0).sum(axis=1) == 1
            solved[active[close]] = optimum & ((nu * goal)[active[close]] > 0 if on_level else True)
        return phi, solved

    def limits(self, targets: Targets, threshold: float) -> Array:
        """Return a row of (lower, upper) for each quantity."""
        count, level = len(targets.at), self.top - threshold / 2
        both, side = targets.take(np.repeat(np.arange(count), 2)), np.tile([-1.0, 1.0], count)
        limits, solved = np.empty(2 * count), np.zeros(2 * count, dtype=bool)
        if self.exists and self._at_floor < level:
            phi, solved = self._newton(both, side * math.sqrt(threshold), True)
            limits = both.value(phi)
        if not solved.all():
            rows = np.flatnonzero(~solved)
            limits[rows] = self.slices.limits(both.take(rows), side[rows], level, self.span(threshold))
        return limits.reshape(-1, 2)

    def _statistic(self, value: float) -> float:
        return max(2 * float(self.top - value), 0.0)

    def test(self, target: Targets, value: float) -> tuple[float, Array]:
        """Return the statistic for one quantity's value, and the constrained φ."""
        if not math.isfinite(value):
            return 0.0 if self.estimate(target)[0] == value else math.inf, self.phi
        if self.exists:
            phi, (solved,) = self._newton(target, np.array([value]), False)
            if solved and (found := self.likelihood(phi).value[0]) > self._at_floor:
                return self._statistic(found), phi[0]

        def eta(tau: Array) -> Array:
            return target.take(np.zeros(len(tau), dtype=int)).eta(np.array(value), tau)[:, None]

        best, phi = self.slices.profile(target.x, eta)
        return self._statistic(best), phi

    def test_parameters(self, rows: Array, values: Array, tau: float | None) -> tuple[float, Array]:
        """Return the statistic and φ where `rows` times b / τ equals `values`, with τ fixed if it is given."""
        if self.likelihood.family.fixed_scale:
            tau = float(self.phi[-1])
        if len(rows) == self.likelihood.size - 1 and tau is not None:
            phi = np.append(np.linalg.solve(rows, values) * tau, tau)[None]
            return self._statistic(self.likelihood(phi).value[0]), phi[0]
        if tau is not None or (self.exists and not self.likelihood.may_flatten):
            held = self.phi[-1:] if tau is None else np.array([tau])
            phi, local = self.slices.centres(held)
            if len(rows):
                phi, local = self.slices.pinned(phi, local, rows, held * values[None], final=tau is not None)
            settled = np.array([True])
            if tau is None:
                phi, local, settled = self.likelihood.maximise(phi, null_space(np.column_stack([rows, -values])))
            if tau is not None or (settled[0] and np.isfinite(local.value[0])):
                return self._statistic(local.value[0]), phi[0]
        best, point = self.slices.profile(rows, lambda tau: np.outer(tau, values))
        return self._statistic(best), point
