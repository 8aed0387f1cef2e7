"""The design effect of Rao and Scott (1981), by which W is divided under sampling weights or clusters.

The likelihood treats its rows as independent counts, and so implies a variance for the estimate. The design effect is
the actual, robust variance divided by that implied one. An interval from the scaled W has the width of the sandwich
interval, and the shape of the likelihood.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import brentq

from elsurv._types import Array

Limits = Callable[[Array, Array, Array], Array]
"""Given some data sets, with a component and a threshold each, returns a row of (lower, upper) for each."""

_NO_VARIANCE = 1e-12  # A variance this far below the other one of its pair is 0.
_ZERO_EIGENVALUE = 1e-10  # An eigenvalue of a variance matrix is 0 if it is below this fraction of the largest.
_BRACKET_STEP = 0.25  # In the logarithm of a design effect.


class DesignEffect:
    """The design effects of q components in p data sets, from their (p, q, q) `implied` and `actual` variances.

    For one component the effect is the ratio of the two variances. For a joint test of θ, with δ = θ − estimate, it is
    (δ′ implied⁻¹ δ) / (δ′ actual⁻¹ δ), which leaves W with a χ² distribution on all its degrees of freedom. A component
    is not scaled if either of its variances is 0.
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
        inverse_error = np.where(is_scaled, self.implied[dataset[:, None], which, which] ** -0.5, 0)
        direction = np.where(is_scaled, (theta - estimate) * inverse_error, 0)

        def squared_length(variance: Array) -> Array:
            block = np.nan_to_num(variance[dataset[:, None, None], which[:, :, None], which[:, None]])
            standardised = block * inverse_error[:, :, None] * inverse_error[:, None]
            precision = np.linalg.pinv(standardised, rcond=_ZERO_EIGENVALUE, hermitian=True)
            return np.asarray(np.einsum("ti,tij,tj->t", direction, precision, direction))

        effect = squared_length(self.implied) / squared_length(self.actual)
        return np.where((effect > 0) & (effect < np.inf), effect, average)

    def of_one(self, theta: Array, estimate: Array, which: Sequence[int]) -> float:
        """Return the effect in one test of the first data set."""
        return float(self.at(np.zeros(1, dtype=int), np.array([which]), theta[None], estimate[None])[0])

    def limits(self, limits_at: Limits, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return the limits at which W divided by the effect reaches each threshold."""
        return limits_at(dataset, component, threshold * self.ratio[dataset, component])


class RatioEffect:
    """The design effect of a ratio, which depends on the value θ that is tested.

    A ratio is tested as numerator − θ × divisor = 0, and takes the design effect of that contrast. So a ratio of 1
    and a difference of 0 have one test. There is one data set, whose `values` are the q numerators and then the q
    divisors, with (2q, 2q) variances.
    """

    def __init__(self, values: Array, implied: Array, actual: Array) -> None:
        self.values = values
        self.implied = implied
        self.actual = actual

    def _at(self, which: Array, theta: Array) -> float:
        """Return the effect in the test that the ratios `which` equal θ."""
        numerators, divisors = np.split(np.eye(len(self.values)), 2)
        angle = np.arctan(theta)[:, None]  # This scales the contrast, so that an infinite θ is the divisor alone.
        contrasts = np.cos(angle) * numerators[which] - np.sin(angle) * divisors[which]
        effect = DesignEffect(
            (contrasts @ self.implied @ contrasts.T)[None], (contrasts @ self.actual @ contrasts.T)[None]
        )
        return effect.of_one(np.zeros(len(which)), contrasts @ self.values, range(len(which)))

    def at(self, dataset: Array, which: Array, theta: Array, estimate: Array) -> Array:
        return np.array(list(map(self._at, which, theta)))

    def _limit(self, limits_at: Limits, component: Array, threshold: Array, side: int) -> float:
        """Find one limit of a ratio, whose threshold is scaled by the design effect at that very limit.

        This is a fixed point. We search for the logarithm of an effect whose limit has that same effect.
        """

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
        requests = zip(component[:, None], threshold[:, None], strict=True)
        return np.array([[self._limit(limits_at, *request, side) for side in (0, 1)] for request in requests])
