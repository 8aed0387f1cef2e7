"""Guaranteed bounds: Poisson's for a life whose shape is known, and Clopper and Pearson's for a share that survives."""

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


def outcome(plain: ConstrainedFit, at_most: float, at_least: float, expects_more: bool) -> ConstrainedFit:
    """Replace a test by the exact one, from the chances of at most, and at least, the failures that were seen.

    Its statistic is the χ² value that has its two-sided p. A hypothesis `expects_more` failures than that, or fewer.
    """
    p = min(2 * at_most, 2 * at_least, 1.0)
    statistic = Exact.statistic_for(p) if p > 0 else plain.statistic
    return plain._replace(statistic=statistic, tails=(at_most, at_least) if expects_more else (at_least, at_most))


class Poisson(NamedTuple):
    """The number of failures expected in a test, μ, is its total time on test over the mean life.

    If the test stopped at a time, its count is Poisson's. If it stopped at a failure, μ has a gamma law.
    """

    failures: float
    stopped_at_failure: bool

    @property
    def _before_next(self) -> float:
        return self.failures + (not self.stopped_at_failure)

    def limits(self, threshold: float) -> Array:
        """Return the least μ and the greatest."""
        tail = Exact.tail(threshold)
        return np.array([special.gammaincinv(self.failures, tail), special.gammainccinv(self._before_next, tail)])

    def test(self, plain: ConstrainedFit, expected: float) -> ConstrainedFit:
        at_most, at_least = special.gammaincc(self._before_next, expected), special.gammainc(self.failures, expected)
        return outcome(plain, at_most, at_least, expected > self.failures)


def binomial_limits(failed: Array, size: float, threshold: float) -> Array:
    """Return a row of (lower, upper) for the share that survives, for each count of failures among `size` units."""
    tail, survived = Exact.tail(threshold), size - failed
    lower = np.where(survived > 0, special.betaincinv(survived, failed + 1, tail), 0.0)
    upper = np.where(failed > 0, 1 - special.betaincinv(failed, survived + 1, tail), 1.0)
    return np.column_stack([lower, upper])


def binomial_test(failed: float, size: float, survival: float, constrained: Any) -> ConstrainedFit:
    if not 0 <= survival <= 1:
        return ConstrainedFit(math.inf, constrained)
    survived = size - failed
    at_most = special.betainc(survived, failed + 1, survival) if survived else 1.0
    at_least = special.betainc(failed, survived + 1, 1 - survival) if failed else 1.0
    return outcome(ConstrainedFit(math.inf, constrained), at_most, at_least, survival * size < survived)


def least_units(share_failing: float, failures: int, tail: float) -> int:
    """Return the least n for which at most this many failures among n has at most the chance `tail`."""

    def is_enough(size: int) -> bool:
        return bool(stats.binom.cdf(failures, size, share_failing) <= tail * (1 + _ROUNDING))

    sizes = range(failures + 1, _MOST_UNITS)
    place = bisect.bisect_left(sizes, True, key=is_enough)
    if place == len(sizes):
        raise NotEstimableError(f"That needs over {_MOST_UNITS:,} units.", "Test each for longer, or ask for less.")
    return sizes[place]
