"""The hazard tilt along one multiplier λ. See "Hazard integrals" in docs/methods.md.

Under the constraint Σ g x = θ the jumps are h = d / (R − λg) (Pan and Zhou 2002), where x is h for the Poisson
likelihood and −log(1 − h) for the binomial one. The statistic W(λ) has derivative 2λ dθ/dλ.
"""

import math
from collections.abc import Callable

import numpy as np

from elsurv._core import Array
from elsurv._core.roots import newton_root, newton_roots

_BLOCK = 8192  # Rows summed at a time, so that temporaries stay in cache.
NEAR_POLE = 34.0  # −log(1 − λ/pole) beyond which λ is its pole, to rounding.
FAR = 700.0  # log(1 + λ) beyond which λ overflows.


def room(events: Array, at_risk: Array, binomial: bool) -> Array:
    """Return the value of λg at which each row has its pole.

    A binomial jump of 1 keeps a sliver of a survivor, which moves no statistic by more than rounding does.
    """
    return np.maximum(at_risk - events, 1e-15 * at_risk) if binomial else at_risk


def terms(events: Array, pole: Array, shift: Array, binomial: bool) -> tuple[Array, Array, Array]:
    """Return each row's x, its derivative in λg, and half its statistic, at λg = `shift`."""
    slack = pole - shift
    ratio = events / slack
    if not binomial:
        return ratio, ratio / slack, shift * ratio + events * np.log1p(-shift / pole)
    at_risk = pole + events
    # R log1p(−λg/R) − (R − d) log1p(−λg/(R − d)), rearranged so that large risk sets do not cancel.
    half = events * np.log1p(-shift / at_risk) + pole * np.log1p(np.maximum(shift * ratio / at_risk, -1 + 1e-16))
    return np.log1p(ratio), ratio / (slack + events), half


class Tilt:
    """One component of a hazard integral. Rows with no events bound λ and add nothing else."""

    def __init__(self, events: Array, pole: Array, g: Array, binomial: bool) -> None:
        rate = g / pole
        highest, lowest = float(rate.max()), float(rate.min())
        self.scale = max(highest, -lowest)
        rate /= self.scale
        self.reach = {1: highest / self.scale, -1: -lowest / self.scale}
        self.binomial = binomial
        self.blocks = [
            (events[i : i + _BLOCK], pole[i : i + _BLOCK], rate[i : i + _BLOCK]) for i in range(0, len(g), _BLOCK)
        ]
        self.any_events = bool(events @ (rate != 0))
        self.estimate = self.variance = 0.0
        for d, top, u in self.blocks:
            self.estimate += float((u * top) @ np.log1p(d / top) if binomial else d @ u)
            self.variance += float((d * top / (top + d) if binomial else d) @ (u * u))

    def _at(self, lam: float) -> tuple[float, float, float]:
        """Return W, θ and dθ/dλ, in scaled units."""
        half = theta = slope = 0.0
        for events, pole, rate in self.blocks:
            if self.binomial:
                g = rate * pole
                x, dx, halves = terms(events, pole, lam * g, True)
                theta += float(g @ x)
                slope += float(g @ (g * dx))
                half += float(halves.sum())
            else:  # `terms`, with the sums pushed into dot products.
                z = rate * -lam
                tilted = rate / (1 + z)
                part = float(events.dot(tilted))
                theta += part
                slope += float(events.dot(tilted * tilted))
                half += lam * part + float(events.dot(np.log1p(z)))
        return max(2 * half, 0.0), theta, slope

    def _search(self, side: int, guess: float, threshold: float | None, target: float) -> tuple[float, ...]:
        """Find λ where W is `threshold` or else θ is `target`, in a variable that stretches its range to (0, ∞).

        Return λ, W and θ at the last point tried. Both callers use formulas that are stationary in λ.
        """
        reach = self.reach[side]
        last: tuple[float, ...] = ()

        def residual(s: float) -> tuple[float, float]:
            nonlocal last
            size, pace = (-math.expm1(-s) / reach, math.exp(-s) / reach) if reach > 0 else (math.expm1(s), math.exp(s))
            statistic, theta, slope = self._at(side * size)
            last = side * size, statistic, theta
            if threshold is None:
                return side * (theta - target), slope * pace
            root = math.sqrt(statistic)
            return root - math.sqrt(threshold), size * slope * pace / root if root else 0.0

        if reach > 0:
            start, cap = min(guess * reach, 2.0), NEAR_POLE
        else:
            start, cap = math.log1p(guess), FAR
        newton_root(residual, start, cap, 1e-13 if threshold is None else 3e-6)
        return last

    def limit(self, side: int, threshold: float) -> float:
        """Return the θ on one side at which W is the threshold.

        The last line is exact even when λ has stopped at a pole, past which W is linear in θ.
        """
        if not self.any_events and self.reach[side] <= 0:
            return 0.0
        guess = math.sqrt(threshold / self.variance) if self.variance else math.inf
        lam, statistic, theta = self._search(side, guess, threshold, 0.0)
        if self.reach[side] <= 0 and statistic < 0.99 * threshold:  # λ overflowed on its way to θ = 0.
            return 0.0
        return (theta + (threshold - statistic) / (2 * lam)) * self.scale

    def solve(self, theta: float) -> tuple[float, float]:
        """Return the statistic at θ and its multiplier."""
        target = theta / self.scale
        gap = target - self.estimate
        if abs(gap) <= 4e-16 * abs(target):
            return 0.0, 0.0
        side = 1 if gap > 0 else -1
        if self.reach[side] <= 0 and side * target >= 0:
            return math.inf, side * math.inf
        lam, statistic, reached = self._search(
            side, abs(gap) / self.variance if self.variance else math.inf, None, target
        )
        return max(statistic + 2 * lam * (target - reached), 0.0), lam / self.scale


def search_many(
    evaluate: Callable[[Array, Array], tuple[Array, Array, Array]],
    side: Array,
    pole: Array,
    guess: Array,
    threshold: Array | None,
    target: Array | None,
) -> tuple[Array, Array, Array]:
    """Run `Tilt`'s search on many problems at once, and return their λ, θ and W.

    `evaluate(lam, which)` returns θ, dθ/dλ and W. Each |λ| stays below its `pole`, which may be infinite.
    """
    bounded = np.isfinite(pole)
    unit = np.where(bounded, pole, guess)
    lam, theta, statistic = np.empty((3, len(side)))

    def residual(s: Array, which: Array) -> tuple[Array, Array]:
        flip = np.where(bounded[which], -1.0, 1.0)
        size, pace = unit[which] * flip * np.expm1(flip * s), unit[which] * np.exp(flip * s)
        lam[which] = side[which] * size
        theta[which], slope, statistic[which] = evaluate(lam[which], which)
        if target is not None:
            return side[which] * (theta[which] - target[which]), slope * pace
        assert threshold is not None
        root = np.sqrt(np.maximum(statistic[which], 0))
        return root - np.sqrt(threshold[which]), size * slope * pace / root

    newton_roots(residual, np.minimum(guess / unit, 2.0), np.where(bounded, NEAR_POLE, FAR / 2), 1e-6)
    return lam, theta, statistic
