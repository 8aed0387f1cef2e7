"""A shortcut for the limits and tests of a single hazard integral: plain Newton steps on a λ that is a Python float.

The notation and the formulas are those of `tilt`. For one small table, `HazardTilts` spends several times as long on
handling its arrays. This solver has no bracket to fall back on, so it returns None whenever λ nears a pole or the
steps do not converge, and `HazardTilts` then takes over.
"""

import math

import numpy as np

from elsurv._core.hazard.tilt import jump_terms, limit_correction, series_multiplier, taylor_coefficients, terms
from elsurv._core.solvers import ROUNDING
from elsurv._types import Array

JUMP_PRECISION = 1e-13
"""The relative precision of λ in a test whose λ and jumps are reported as well as its statistic."""

_BLOCK_ROWS = 8192  # This many rows are summed at a time, so that the temporary arrays stay in cache.
_THRESHOLD_TOLERANCE = 1e-3  # Once |W − c| / c is below this, `limit_correction` is good to 1e-10 of the width.
_MAX_LIMIT_STEPS = 4
_MAX_TEST_STEPS = 8
_MAX_POLE_FRACTION = 0.8  # A test gives up once λ is this fraction of the way to a pole.


class ScalarTilt:
    """The empirical likelihood of one scalar hazard integral θ = Σ g x, from the (m,) rows of its risk table.

    Attributes
    ----------
    scale : float
        g is divided by this, which puts the nearest pole at |λ| = 1, as in `HazardTilts`.
    pole_below, pole_above : float
        The |λ| of the nearest pole on each side of 0, or ∞ if there is none.
    blocks : list
        The events, poles and scaled g, split into blocks of rows.
    """

    def __init__(self, events: Array, pole: Array, g: Array, binomial: bool) -> None:
        rate = g / pole
        highest = float(rate.max())
        lowest = float(rate.min())
        self.scale = max(highest, -lowest)
        self.binomial = binomial
        self.pole_below = -self.scale / lowest if lowest < 0 else math.inf
        self.pole_above = self.scale / highest if highest > 0 else math.inf
        g = g / self.scale
        spans = (slice(start, start + _BLOCK_ROWS) for start in range(0, len(g), _BLOCK_ROWS))
        self.blocks = [(events[span], pole[span], g[span]) for span in spans]

    def _evaluate(self, lam: Array) -> tuple[Array, Array, Array]:
        """Return θ, dθ/dλ and the likelihood-ratio statistic W at each of a few values of λ."""
        sums = []
        for events, pole, g in self.blocks:
            x, slope, half_statistic = terms(events, pole, lam[:, None] * g, self.binomial)
            sums.append((x.dot(g), slope.dot(g * g), 2 * half_statistic.sum(axis=1)))
        return sums[0] if len(sums) == 1 else tuple(np.sum(sums, axis=0))

    def _series_coefficients(self) -> list[float]:
        """Return V, Vt, Vu and Vz, the coefficients of λ to λ⁴ in the Taylor series of θ."""
        sums = [np.dot([*taylor_coefficients(events, pole, g, self.binomial, 4)], g) for events, pole, g in self.blocks]
        coefficients: list[float] = sum(sums[1:], sums[0]).tolist()
        return coefficients

    def limits(self, threshold: float) -> list[float] | None:
        """Return the lower and upper θ at which W equals the threshold, or None if the shortcut fails.

        Both values of λ start from their series, after which one evaluation is usually enough.
        """
        variance, *higher = self._series_coefficients()
        if not variance:
            return None
        x = math.sqrt(threshold / variance)
        t, u, z = (coefficient / variance for coefficient in higher)
        below = series_multiplier(-x, t, u, z)
        above = series_multiplier(x, t, u, z)
        for _ in range(_MAX_LIMIT_STEPS):
            if not -self.pole_below < below < 0 < above < self.pole_above:
                return None
            lam = np.array([below, above])
            theta, slope, statistic = self._evaluate(lam)
            shortfall = [threshold - value for value in statistic.tolist()]
            if all(abs(value) < _THRESHOLD_TOLERANCE * threshold for value in shortfall):
                corrections = map(limit_correction, (below, above), slope.tolist(), shortfall)
                pairs = zip(theta.tolist(), corrections, strict=True)
                return [self.scale * (value + sum(correction)) for value, correction in pairs]
            # Take Newton's step on √W, whose derivative is λθ′ / √W.
            root = np.sqrt(statistic)
            below, above = (lam + (math.sqrt(threshold) - root) * root / (lam * slope)).tolist()
        return None

    def _theta_and_slope(self, lam: float) -> tuple[float, float]:
        """Return θ and dθ/dλ at one λ. This saves the logarithms that W would need."""
        theta = slope = 0.0
        for events, pole, g in self.blocks:
            x, x_slope = jump_terms(events, pole - lam * g, self.binomial)
            theta += float(x.dot(g))
            slope += float((x_slope * g).dot(g))
        return theta, slope

    def solve(self, theta: float) -> tuple[float, float] | None:
        """Test a value of θ. Return W and the multiplier λ, or None if the shortcut fails."""
        target = theta / self.scale
        lam = 0.0
        for _ in range(_MAX_TEST_STEPS + 1):
            if not -_MAX_POLE_FRACTION * self.pole_below < lam < _MAX_POLE_FRACTION * self.pole_above:
                return None
            value, slope = self._theta_and_slope(lam)
            if not lam and abs(target - value) <= ROUNDING * abs(target):
                return 0.0, 0.0
            step = (target - value) / slope if slope else math.inf
            lam += step
            # Newton's method leaves a relative error of about the square of its last relative step.
            if step * step <= JUMP_PRECISION * lam * lam < math.inf:
                (value,), _, (statistic,) = self._evaluate(np.array([lam]))
                # As dW/dθ = 2λ, the second term allows for the gap that is left in θ.
                return max(float(statistic + 2 * lam * (target - value)), 0.0), lam / self.scale
        return None
