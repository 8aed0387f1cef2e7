"""What W is divided by, when sampling weights or clusters give an estimate another variance than its likelihood's."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

from elsurv._types import Array

Limits = Callable[[Sequence[float], Sequence[int]], Array]
"""Given thresholds for some components, returns a row of (lower, upper) for each."""

_NO_VARIANCE = 1e-12  # A variance this far below the other one of its pair is 0.
_SINGULAR = 1e-10  # A direction with this share of the largest variance has none.
_BRACKET_STEP = 0.25  # In the logarithm of a design effect.


class DesignEffect:
    """The estimate's (q, q) variance is `actual`, and the likelihood takes it as `implied`.

    For one component the effect is their ratio. For several it is their ratio along the line from the estimate to θ,
    which leaves W with a χ² law on all its degrees of freedom. A component with either variance at 0 is not scaled.
    """

    def __init__(self, implied: Array, actual: Array) -> None:
        ratio = actual.diagonal() / implied.diagonal()
        self.scaled = (ratio > _NO_VARIANCE) & (ratio < 1 / _NO_VARIANCE)
        self.ratio = np.where(self.scaled, ratio, 1.0)
        self.unit = np.sqrt(implied.diagonal())
        self.implied, self.actual = (matrix / self.unit / self.unit[:, None] for matrix in (implied, actual))

    def at(self, theta: Array, estimate: Array, which: Sequence[int]) -> float:
        """Return the effect for the test of θ, given the estimates of the same components."""
        kept = np.asarray(which)[self.scaled[which]]
        direction = (theta - estimate)[self.scaled[which]] / self.unit[kept]
        if len(which) == 1 or not direction.any() or not np.isfinite(direction).all():
            return float(self.ratio[which].mean())
        implied, actual = (
            direction @ np.linalg.pinv(matrix[np.ix_(kept, kept)], rcond=_SINGULAR, hermitian=True) @ direction
            for matrix in (self.implied, self.actual)
        )
        return float(implied / actual) if implied > 0 and actual > 0 else float(self.ratio[which].mean())

    def limits(self, limits_at: Limits, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return limits_at(np.multiply(thresholds, self.ratio[which]).tolist(), which)


class RatioEffect:
    """A ratio is tested as numerator − θ × divisor = 0, and has that contrast's design effect, which varies with θ.

    So a ratio of 1 and a difference of 0 are one test. `values` holds q numerators and then q divisors, and the
    variances are (2q, 2q).
    """

    def __init__(self, values: Array, implied: Array, actual: Array) -> None:
        self.values = values
        self.implied = implied
        self.actual = actual

    def at(self, theta: Array, estimate: Array, which: Sequence[int]) -> float:
        numerators, divisors = np.split(np.eye(len(self.values)), 2)
        angle = np.arctan(theta)[:, None]  # This scales the contrast, so that an infinite θ is the divisor alone.
        rows = np.cos(angle) * numerators[which] - np.sin(angle) * divisors[which]
        effect = DesignEffect(rows @ self.implied @ rows.T, rows @ self.actual @ rows.T)
        return effect.at(np.zeros(len(which)), rows @ self.values, range(len(which)))

    def _limit(self, limits_at: Limits, threshold: float, j: int, side: int) -> float:
        """Find the limit whose threshold is scaled by the design effect at that very limit."""

        @functools.cache
        def limit(log_effect: float) -> Array:
            return limits_at([threshold * math.exp(log_effect)], [j])[:, side]

        def excess(log_effect: float) -> float:
            theta = limit(log_effect)
            return log_effect - math.log(self.at(theta, theta, [j]))

        # The search starts from the effect at a ratio of 1, so that the limit is on the side of 1 that the test is.
        near = math.log(self.at(np.ones(1), np.ones(1), [j]))
        step = -math.copysign(_BRACKET_STEP, excess(near))
        while excess(near + step) * step < 0:
            near += step
        return float(limit(brentq(excess, near, near + step, xtol=1e-8))[0])

    def limits(self, limits_at: Limits, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        pairs = zip(thresholds, which, strict=True)
        return np.array([[self._limit(limits_at, threshold, j, side) for side in (0, 1)] for threshold, j in pairs])
