"""What W is divided by, when sampling weights or clusters give an estimate another variance than its likelihood's."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

from elsurv._types import Array

Limits = Callable[[Array, Array, Array], Array]
"""Given some problems, with a component and a threshold each, returns a row of (lower, upper) for each."""

_NO_VARIANCE = 1e-12  # A variance this far below the other one of its pair is 0.
_SINGULAR = 1e-10  # A direction with this share of the largest variance has none.
_BRACKET_STEP = 0.25  # In the logarithm of a design effect.


class DesignEffect:
    """In each of p problems the estimate's variance is `actual`, and the likelihood takes it as `implied`: (p, q, q).

    For one component the effect is their ratio. For several it is their ratio along the line from the estimate to θ,
    which leaves W with a χ² law on all its degrees of freedom. A component with either variance at 0 is not scaled.
    """

    def __init__(self, implied: Array, actual: Array) -> None:
        self.implied = implied
        self.actual = actual
        ratio = actual.diagonal(axis1=1, axis2=2) / implied.diagonal(axis1=1, axis2=2)
        self.is_scaled = (ratio > _NO_VARIANCE) & (ratio < 1 / _NO_VARIANCE)
        self.ratio = np.where(self.is_scaled, ratio, 1.0)

    def at(self, dataset: Array, which: Array, theta: Array, estimate: Array) -> Array:
        """Return the effect in each of some tests, from (tests, w) components, their θ and their estimates."""
        average: Array = self.ratio[dataset[:, None], which].mean(axis=1)
        if which.shape[1] == 1:
            return average
        is_scaled = self.is_scaled[dataset[:, None], which]
        inverse_unit = np.where(is_scaled, self.implied[dataset[:, None], which, which] ** -0.5, 0)
        direction = np.where(is_scaled, (theta - estimate) * inverse_unit, 0)

        def squared_length(variance: Array) -> Array:
            block = np.nan_to_num(variance[dataset[:, None, None], which[:, :, None], which[:, None]])
            unit_free = block * inverse_unit[:, :, None] * inverse_unit[:, None]
            precision = np.linalg.pinv(unit_free, rcond=_SINGULAR, hermitian=True)
            return np.asarray(np.einsum("ti,tij,tj->t", direction, precision, direction))

        effect = squared_length(self.implied) / squared_length(self.actual)
        return np.where((effect > 0) & (effect < np.inf), effect, average)

    def of_one(self, theta: Array, estimate: Array, which: Sequence[int]) -> float:
        """Return the effect in one test of the first problem."""
        return float(self.at(np.zeros(1, dtype=int), np.array([which]), theta[None], estimate[None])[0])

    def limits(self, limits_at: Limits, dataset: Array, component: Array, threshold: Array) -> Array:
        return limits_at(dataset, component, threshold * self.ratio[dataset, component])


class RatioEffect:
    """A ratio is tested as numerator − θ × divisor = 0, and has that contrast's design effect, which varies with θ.

    So a ratio of 1 and a difference of 0 are one test. There is one problem, whose `values` are q numerators and then
    q divisors, with (2q, 2q) variances.
    """

    def __init__(self, values: Array, implied: Array, actual: Array) -> None:
        self.values = values
        self.implied = implied
        self.actual = actual

    def _at(self, which: Array, theta: Array) -> float:
        numerators, divisors = np.split(np.eye(len(self.values)), 2)
        angle = np.arctan(theta)[:, None]  # This scales the contrast, so that an infinite θ is the divisor alone.
        rows = np.cos(angle) * numerators[which] - np.sin(angle) * divisors[which]
        effect = DesignEffect((rows @ self.implied @ rows.T)[None], (rows @ self.actual @ rows.T)[None])
        return effect.of_one(np.zeros(len(which)), rows @ self.values, range(len(which)))

    def at(self, dataset: Array, which: Array, theta: Array, estimate: Array) -> Array:
        return np.array(list(map(self._at, which, theta)))

    def _limit(self, limits_at: Limits, component: Array, threshold: Array, side: int) -> float:
        """Find the limit of one component whose threshold is scaled by the design effect at that very limit."""

        @functools.cache
        def limit(log_effect: float) -> Array:
            return limits_at(np.zeros(1, dtype=int), component, threshold * math.exp(log_effect))[:, side]

        def excess(log_effect: float) -> float:
            return log_effect - math.log(self._at(component, limit(log_effect)))

        # The search starts from the effect at a ratio of 1, so that the limit is on the side of 1 that the test is.
        near = math.log(self._at(component, np.ones(1)))
        step = -math.copysign(_BRACKET_STEP, excess(near))
        while excess(near + step) * step < 0:
            near += step
        return float(limit(brentq(excess, near, near + step, xtol=1e-8))[0])

    def limits(self, limits_at: Limits, dataset: Array, component: Array, threshold: Array) -> Array:
        pairs = zip(component[:, None], threshold[:, None], strict=True)
        return np.array([[self._limit(limits_at, *pair, side) for side in (0, 1)] for pair in pairs])
