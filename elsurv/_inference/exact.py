"""Exact bounds, whose coverage is guaranteed.

The Poisson bounds are for a life whose shape is known, and those of Clopper and Pearson (1934) for a proportion that
survives.
"""

import bisect
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from elsurv._errors import NotEstimableError
from elsurv._inference.calibration import Exact
from elsurv._inference.model import ConstrainedFit
from elsurv._types import Array

_MOST_UNITS = 10**12
_ROUNDING = 1e-12  # So that 0.3² is at most 1 − 0.91.


def _exact_test(plain: ConstrainedFit, at_most: float, at_least: float, expects_more: bool) -> ConstrainedFit:
    """Replace a likelihood-ratio test by the exact one.

    `at_most` and `at_least` are the probabilities, under the hypothesis, of at most and of at least the observed number
    of failures. `expects_more` says whether the hypothesis expects more failures than were observed. The two-sided
    p-value is twice the lesser tail, and the statistic is the χ² value that has it.
    """
    p = min(2 * at_most, 2 * at_least, 1.0)
    statistic = Exact.statistic_for(p) if p > 0 else plain.statistic
    return plain._replace(statistic=statistic, tails=(at_most, at_least) if expects_more else (at_least, at_most))


class Poisson(NamedTuple):
    """Exact inference for the expected number of failures μ, which is the total time on test over the mean life.

    If the test stopped at a fixed time, the number of failures has a Poisson distribution with mean μ. If it stopped at
    a failure, μ has a gamma distribution. Either way, the tails are incomplete gamma functions.
    """

    failures: float
    stopped_at_failure: bool

    @property
    def _upper_shape(self) -> float:
        """The shape of the gamma distribution that gives the upper limit of μ."""
        return self.failures + (not self.stopped_at_failure)

    def limits(self, threshold: float) -> Array:
        """Return the least μ and the greatest."""
        tail = Exact.tail(threshold)
        return np.array([special.gammaincinv(self.failures, tail), special.gammainccinv(self._upper_shape, tail)])

    def test(self, plain: ConstrainedFit, expected: float) -> ConstrainedFit:
        """Test the hypothesis that μ is `expected`."""
        at_most, at_least = special.gammaincc(self._upper_shape, expected), special.gammainc(self.failures, expected)
        return _exact_test(plain, at_most, at_least, expected > self.failures)


def binomial_limits(failed: Array, size: float, threshold: float) -> Array:
    """Return Clopper and Pearson's (lower, upper) for survival, for each count of failures among `size` units."""
    tail, survived = Exact.tail(threshold), size - failed
    lower = np.where(survived > 0, special.betaincinv(survived, failed + 1, tail), 0.0)
    upper = np.where(failed > 0, 1 - special.betaincinv(failed, survived + 1, tail), 1.0)
    return np.column_stack([lower, upper])


def binomial_test(failed: float, size: float, survival: float, constrained: Any) -> ConstrainedFit:
    """Return the exact binomial test that the probability of surviving is `survival`."""
    if not 0 <= survival <= 1:
        return ConstrainedFit(math.inf, constrained)
    survived = size - failed
    at_most = special.betainc(survived, failed + 1, survival) if survived else 1.0
    at_least = special.betainc(failed, survived + 1, 1 - survival) if failed else 1.0
    return _exact_test(ConstrainedFit(math.inf, constrained), at_most, at_least, survival * size < survived)


def least_units(failure_probability: float, failures: int, tail: float) -> int:
    """Return the least n for which at most so many `failures` among n units has a probability of at most `tail`."""

    def is_enough(size: int) -> bool:
        return bool(stats.binom.cdf(failures, size, failure_probability) <= tail * (1 + _ROUNDING))

    sizes = range(failures + 1, _MOST_UNITS)
    index = bisect.bisect_left(sizes, True, key=is_enough)
    if index == len(sizes):
        raise NotEstimableError(f"That needs over {_MOST_UNITS:,} units.", "Test each for longer, or ask for less.")
    return sizes[index]
