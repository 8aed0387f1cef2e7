"""A shortcut for one hazard integral: plain Newton steps on a λ that is a Python float.

For one small table, `HazardTilts` spends several times as long on its arrays. It takes over wherever this returns None.
"""

import math

import numpy as np

from elsurv._core.hazard.tilt import jump_terms, rest_of_the_way, series_multiplier, taylor, terms
from elsurv._core.solvers import ROUNDING
from elsurv._types import Array

JUMP_PRECISION = 1e-13
"""Of λ, where λ and the jumps are reported too."""

_BLOCK = 8192  # Rows summed at a time, so that temporaries stay in cache.
_CLOSE = 1e-3  # |W − c| / c within which `rest_of_the_way` is good to 1e-10 of the width.
_LIMIT_STEPS = 4
_TEST_STEPS = 8
_REACH = 0.8  # Of the way to a pole, beyond which a test gives up.


class ScalarTilt:
    """From (m,) arrays, with g scaled as in `HazardTilts`."""

    def __init__(self, events: Array, pole: Array, g: Array, binomial: bool) -> None:
        rate = g / pole
        highest = float(rate.max())
        lowest = float(rate.min())
        self.scale = max(highest, -lowest)
        self.binomial = binomial
        self.pole_below = -self.scale / lowest if lowest < 0 else math.inf
        self.pole_above = self.scale / highest if highest > 0 else math.inf
        g = g / self.scale
        parts = (slice(start, start + _BLOCK) for start in range(0, len(g), _BLOCK))
        self.blocks = [(events[part], pole[part], g[part]) for part in parts]

    def _evaluate(self, lam: Array) -> tuple[Array, Array, Array]:
        """Return θ, dθ/dλ and W at each λ."""
        sums = []
        for events, pole, g in self.blocks:
            x, slope, half = terms(events, pole, lam[:, None] * g, self.binomial)
            sums.append((x.dot(g), slope.dot(g * g), 2 * half.sum(axis=1)))
        return sums[0] if len(sums) == 1 else tuple(np.sum(sums, axis=0))

    def _series(self) -> list[float]:
        """Return V, Vt, Vu and Vz, the first four coefficients of θ in λ."""
        sums = [np.dot([*taylor(events, pole, g, self.binomial, 4)], g) for events, pole, g in self.blocks]
        coefficients: list[float] = sum(sums[1:], sums[0]).tolist()
        return coefficients

    def limits(self, threshold: float) -> list[float] | None:
        """Return the two values of θ at which W is the threshold. From the series' λ, one step is usually enough."""
        variance, *higher = self._series()
        if not variance:
            return None
        x = math.sqrt(threshold / variance)
        t, u, z = (coefficient / variance for coefficient in higher)
        below = series_multiplier(-x, t, u, z)
        above = series_multiplier(x, t, u, z)
        for _ in range(_LIMIT_STEPS):
            if not -self.pole_below < below < 0 < above < self.pole_above:
                return None
            lam = np.array([below, above])
            theta, slope, statistic = self._evaluate(lam)
            shortfall = [threshold - value for value in statistic.tolist()]
            if all(abs(value) < _CLOSE * threshold for value in shortfall):
                rest = map(rest_of_the_way, (below, above), slope.tolist(), shortfall)
                return [self.scale * (value + sum(more)) for value, more in zip(theta.tolist(), rest, strict=True)]
            root = np.sqrt(statistic)
            below, above = (lam + (math.sqrt(threshold) - root) * root / (lam * slope)).tolist()
        return None

    def _value(self, lam: float) -> tuple[float, float]:
        """Return θ and dθ/dλ, which need no logarithms of W."""
        theta = slope = 0.0
        for events, pole, g in self.blocks:
            x, x_slope = jump_terms(events, pole - lam * g, self.binomial)
            theta += float(x.dot(g))
            slope += float((x_slope * g).dot(g))
        return theta, slope

    def solve(self, theta: float) -> tuple[float, float] | None:
        """Return W at θ, and its multiplier."""
        target = theta / self.scale
        lam = 0.0
        for _ in range(_TEST_STEPS + 1):
            if not -_REACH * self.pole_below < lam < _REACH * self.pole_above:
                return None
            value, slope = self._value(lam)
            if not lam and abs(target - value) <= ROUNDING * abs(target):
                return 0.0, 0.0
            step = (target - value) / slope if slope else math.inf
            lam += step
            if step * step <= JUMP_PRECISION * lam * lam < math.inf:  # The error left is of about this square.
                (value,), _, (statistic,) = self._evaluate(np.array([lam]))
                return max(float(statistic + 2 * lam * (target - value)), 0.0), lam / self.scale
        return None
