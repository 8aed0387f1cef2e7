"""The hazard tilt for a vector θ, by damped Newton on its convex dual.

With R = 1, g = −(x − μ) and θ = 0 the Poisson problem is also Owen's empirical likelihood for a mean.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtrs

from elsurv._core import Array, NotConverged

_VANISHED = 1e13  # A jump that has shrunk by this factor is 0 to rounding, so θ is on or outside the boundary.
_BARRIERS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-11)


class Solution(NamedTuple):
    statistic: float
    lam: Array
    x: Array | None
    """Each row's h, or −log(1 − h) for the binomial likelihood. None if θ is impossible."""


class _Impossible(Exception):
    pass


class _Dual:
    """The iterate. Slacks R − λg are updated by differences, which keeps them accurate next to a pole."""

    def __init__(self, events: Array, pole: Array, g: Array, theta: Array, binomial: bool) -> None:
        self.events, self.pole, self.g, self.theta, self.binomial = events, pole, g, theta, binomial
        self.lam, self.slack, self.value = np.zeros(len(theta)), pole.copy(), 0.0

    def x(self, barrier: float) -> Array:
        ratio = self.events / self.slack
        result: Array = (np.log1p(ratio) if self.binomial else ratio) + barrier / self.slack
        return result

    def _gain(self, step: Array, shift: Array) -> float:
        """Return the rise of λ·θ − K(λ) over a step, where K′ = Σ g x."""
        d, slack = self.events, self.slack
        if self.binomial:
            ratio, total = d / (slack - shift), slack + d
            change = d * np.log1p(-shift / total) + slack * np.log1p(shift * ratio / total) - shift * np.log1p(ratio)
            return float(step @ self.theta + change.sum())
        return float(step @ self.theta + d @ np.log1p(-shift / slack))

    def ascend(self, barrier: float, tolerance: float, steps: int) -> bool:
        """Maximise the dual, with `barrier` extra events in each row to keep λ off the poles."""
        d, previous = self.events, np.inf
        for _ in range(steps):
            slack = self.slack
            curvature = d / (slack * (slack + d if self.binomial else slack)) + barrier / slack**2
            gradient = self.theta - self.x(barrier) @ self.g
            factor = np.linalg.qr(self.g * np.sqrt(curvature)[:, None], mode="r")
            whitened = dtrtrs(factor, gradient, trans=1)[0]
            step, decrement = dtrtrs(factor, whitened)[0], float(whitened @ whitened)
            if not np.isfinite(decrement):
                return False
            shift = self.g @ step
            shrink = shift / slack
            worst = float(shrink.max())
            if worst <= 0 and step @ self.theta > 0:
                raise _Impossible  # The dual rises for ever along this step.
            size = min(1.0, 0.9 / worst) if worst > 0 else 1.0
            settled = decrement <= tolerance * (1 if barrier else 1 + self.value) and size == 1
            for _ in range(60):
                gain = self._gain(size * step, size * shift)
                rise = gain + (barrier * np.log1p(-size * shrink).sum() if barrier else 0.0)
                if rise >= 0.1 * size * decrement or size * np.abs(shrink).max() < 0.1:
                    break
                size /= 2
            self.lam, self.slack, self.value = self.lam + size * step, slack - size * shift, self.value + gain
            if (self.slack > _VANISHED * self.pole)[d > 0].any():
                raise _Impossible
            largest = float(np.abs(shrink).max())
            if settled and (barrier or largest < 1e-4):
                return True
            if not barrier and largest < 0.02 and decrement >= previous:
                return True  # Newton is in its quadratic range and gains nothing: this is the floor of rounding.
            previous = decrement if largest < 0.02 else np.inf
        return False


def solve(events: Array, pole: Array, g: Array, theta: Array, binomial: bool = False) -> Solution:
    """Return 2 max over λ of λ·θ − K(λ), or infinity if θ is outside the cone of the rows of g."""
    impossible = Solution(np.inf, np.full(len(theta), np.inf), None)
    rate = g / pole[:, None]
    scale = np.abs(rate).max(axis=0)
    scale[scale == 0] = 1
    # Whitening makes units irrelevant, and drops the directions in which no row moves θ.
    _, spread, axes = np.linalg.svd(np.linalg.qr(rate / scale, mode="r"))
    rank = int((spread > 1e-11 * spread[0]).sum())
    target = theta / scale
    if (np.abs(axes[rank:] @ target) > 1e-10 * np.abs(target).max()).any():
        return impossible
    if not rank:
        return Solution(0.0, np.zeros(len(theta)), np.log1p(events / pole) if binomial else events / pole)
    basis = axes[:rank].T / spread[:rank] / scale[:, None]
    problem = events, pole, g @ basis, theta @ basis, binomial
    try:
        dual, barrier = _Dual(*problem), 0.0
        if not (events.all() and dual.ascend(0.0, 1e-13, 25 if binomial else 300)):
            dual, empty = _Dual(*problem), int((events == 0).sum())
            for barrier in _BARRIERS:
                # A row with no events may have to keep a jump of 0, and then adds `barrier` to every decrement.
                if not dual.ascend(barrier, barrier * (0.01 + 1.01 * empty), 300):
                    raise NotConverged("the multipliers of the joint test did not settle.")
    except _Impossible:
        return impossible
    return Solution(max(2 * dual.value, 0.0), basis @ dual.lam, dual.x(barrier))
