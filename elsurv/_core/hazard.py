"""Hazard integrals over stacked risk tables."""

from collections.abc import Sequence

import numpy as np

from elsurv._core import Array, dual
from elsurv._core.tilt import Tilt, room, terms


class HazardIntegral:
    """θ = offset + Σ g x over rows of d events among R at risk. `g` has a column per component."""

    def __init__(self, events: Array, at_risk: Array, g: Array, offset: Array, binomial: bool) -> None:
        self.events, self.at_risk, self.g, self.offset, self.binomial = events, at_risk, g, offset, binomial
        self.pole = room(events, at_risk, binomial)
        self.tilts = [Tilt(events, self.pole, column, binomial) for column in g.T]
        self.estimate = offset + [tilt.estimate * tilt.scale for tilt in self.tilts]
        if binomial and (certain := events == at_risk).any():
            sign = np.sign(g[certain])
            self.estimate += np.where(sign != 0, sign * np.inf, 0).sum(axis=0)

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        tilt, offset, estimate = self.tilts[j], float(self.offset[j]), float(self.estimate[j])
        lower = estimate if estimate == -np.inf else offset + tilt.limit(-1, threshold)
        upper = estimate if estimate == np.inf else offset + tilt.limit(1, threshold)
        return lower, upper

    def solve(self, theta: Array, which: Sequence[int]) -> dual.Solution:
        """Fix the components `which` at θ, and leave the others free."""
        target = theta - self.offset[which]
        if len(which) > 1:
            return dual.solve(self.events, self.pole, self.g[:, which], target, self.binomial)
        statistic, lam = self.tilts[which[0]].solve(float(target[0]))
        if statistic == np.inf:
            return dual.Solution(statistic, np.array([lam]), None)
        g = self.g[:, which[0]]
        x = terms(self.events, self.pole, lam * g, self.binomial)[0]
        nearest = int((lam * g / self.pole).argmax())
        if lam * g[nearest] > (1 - 1e-6) * self.pole[nearest]:  # λ no longer determines this jump, but θ does.
            x[nearest] += (target[0] - g @ x) / g[nearest]
        return dual.Solution(statistic, np.array([lam]), x)

    def tilt(self, lam: Array) -> tuple[dual.Solution, Array]:
        """Return the solution at a given multiplier, and its θ. Past a pole, θ is infinite."""
        shift = self.g @ lam
        beyond = (shift > self.pole) | ((shift == self.pole) & (self.events > 0))
        if beyond.any():
            return dual.Solution(np.inf, lam, None), np.copysign(np.inf, self.g[beyond].sum(axis=0))
        x, _, half = terms(self.events, self.pole, np.where(self.events > 0, shift, 0), self.binomial)
        theta = self.offset + x @ self.g if lam.any() else self.estimate.copy()
        return dual.Solution(max(2 * float(half.sum()), 0.0), lam, x), theta

    def jumps(self, x: Array) -> Array:
        return -np.expm1(-x) if self.binomial else x
