"""The Cox estimate, and profile limits and tests for its coefficients. Distances are in standardised units."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from elsurv._core.cox.likelihood import Local, PartialLikelihood
from elsurv._core.cox.maximum import maximise
from elsurv._core.cox.peaks import find_peaks, loose
from elsurv._core.solvers import crossing, limit_multiplier
from elsurv._types import Array

_SUMMED_ROUNDING = 1e-13  # Of W, relative to the size of ℓ.
_QUICK_STEPS = 15  # Of the limit step, before a bracketed search takes over,
_LONGEST_QUICK_STEP = 3.0  # as it does if one is longer than this.
_QUICK_SETTLED = 1e-7  # The squared length of the last limit step. The error left is of about this size.
_ONLY_ROUNDING = 1e10  # A profile that is level this far out meets the threshold only through rounding error.
_FAR = 20.0  # A profile that is still level this much further out is level for ever,
_LEVEL = 1e-5  # where level means that W is below this.
_NEAR_ZERO = 1e-3  # Scaling β up from a smaller coefficient would start so far out that ℓ has no digits.
_ON_THRESHOLD = 1e-5  # A limit whose W is further below the threshold was found on a lower peak.


class Profile:
    """`best` is the maximum or, if that is not `finite`, a β at which ℓ is within 1e-10 of its supremum."""

    def __init__(self, likelihood: PartialLikelihood) -> None:
        self.likelihood = likelihood
        self.size = likelihood.x.shape[1]
        every = np.arange(self.size)
        self.best, self.finite = maximise(likelihood, likelihood.at_zero, every)
        self.peaks = find_peaks(self.likelihood, [self.best], every) if likelihood.firth else [self.best]
        """Every local maximum that was found, the highest first."""
        self.best = self.peaks[0]

    @functools.cached_property
    def _open_sides(self) -> Array:
        """(p, 2) Whether each coefficient can fall, and rise, for ever with no loss."""
        sides = np.zeros((self.size, 2), dtype=bool)
        for j in range(0 if self.finite else self.size):
            beta = self.best.beta[j]
            for column, side in enumerate((-1, 1)):
                far = side * (_FAR + 2 * abs(beta))
                sides[j, column] = self.solve(np.array([far]), [j])[0] < _LEVEL
        return sides

    @property
    def estimate(self) -> Array:
        """The coefficients: infinite where ℓ rises for ever on one side, and NaN where it is level on both."""
        if self.finite:
            return self.best.beta
        below, above = self._open_sides.T
        return np.asarray(self.best.beta + np.where(below, -np.inf, 0) + np.where(above, np.inf, 0))

    def _statistic(self, local: Local) -> float:
        """Return W. With vast counts ℓ has no digits left for it, and the trapezoid rule on the scores is closer."""
        by_values = 2 * (self.best.value - local.value)
        by_scores = float((self.best.score + local.score) @ (self.best.beta - local.beta))
        return by_scores if abs(by_values - by_scores) < _SUMMED_ROUNDING * abs(self.best.value) else by_values

    def solve(self, values: Array, which: Sequence[int], one_peak: bool = False) -> tuple[float, Array]:
        """Return W, and β, when the coefficients `which` are held at `values`. With `one_peak`, seek no other."""
        free = np.array([j for j in range(self.size) if j not in which], dtype=int)
        starts = [self.best.beta.copy(), np.zeros(self.size)]
        gap = values - self.best.beta[which]
        if self.finite and len(free):  # The quadratic model's answer is the best start near the estimate.
            information = self.best.information
            starts[0][free] -= np.linalg.solve(information[np.ix_(free, free)], information[free][:, which] @ gap)
        if (
            (self.likelihood.firth or not self.finite)
            and len(which) == 1
            and abs(self.best.beta[which[0]]) > _NEAR_ZERO
        ):
            starts.append(self.best.beta * values[0] / self.best.beta[which[0]])
        starts += [peak.beta.copy() for peak in self.peaks[1:]]
        for start in starts:
            start[which] = values
        starts = starts if len(free) else starts[:1]
        tried = [self.likelihood(start) if start.any() else self.likelihood.at_zero for start in starts]
        tried.sort(key=lambda local: -local.value)
        local = tried[0]
        if local.value > -np.inf and self.likelihood.firth and not one_peak:
            local = find_peaks(self.likelihood, [start for start in tried if start.value > -np.inf], free)[0]
        elif local.value > -np.inf:
            local, _ = maximise(self.likelihood, local, free)
        return max(self._statistic(local), 0.0), local.beta

    def _quick_limit(self, j: int, side: int, threshold: float) -> float | None:
        """Take the limit step from the estimate. Return None if it strays or does not settle."""
        local = self.best
        direction = 1.0 * (np.arange(self.size) == j)
        settled = _QUICK_SETTLED**2 if self.likelihood.firth else _QUICK_SETTLED  # Firth's steps converge linearly.
        for _ in range(_QUICK_STEPS * (1 + self.likelihood.firth)):
            _, solutions, is_singular = dposv(local.information, np.array([local.score, direction]).T)
            u, v = solutions.T
            shortfall = threshold - self._statistic(local) + local.score @ u
            step = u + side * limit_multiplier(shortfall, v[j]) * v
            if is_singular or not np.abs(step).max() <= _LONGEST_QUICK_STEP:
                return None
            if step @ local.information @ step < settled and shortfall > 0:
                return float(local.beta[j] + step[j])
            local = self.likelihood(local.beta + step)
            if local.value == -np.inf:
                return None
        return None

    def limit(self, j: int, side: int, threshold: float) -> float:
        """Return the lower (−1) or upper (1) limit of coefficient j."""
        if self._open_sides[j, int(side > 0)]:
            return side * math.inf

        def statistic(value: float, one_peak: bool = False) -> float:
            return self.solve(np.array([value]), [j], one_peak)[0]

        def search(start: float, one_peak: bool) -> float:
            limit = crossing(lambda value: statistic(value, one_peak), start, side * 1.0, threshold, precision=1e-11)
            return limit if abs(limit) < _ONLY_ROUNDING else side * math.inf

        accepted = [peak.beta[j] for peak in self.peaks if self._statistic(peak) <= threshold]
        start = float(side * max(side * value for value in accepted))
        limit = self._quick_limit(j, side, threshold) if self.finite else None
        if limit is None or side * (limit - start) <= 0:
            limit = search(start, one_peak=True)
        if (
            not self.likelihood.firth
            or not len(loose(self.likelihood, self.best, np.arange(self.size)))
            or math.isinf(limit)
        ):
            return limit
        excess = statistic(limit) - threshold
        return limit if abs(excess) < _ON_THRESHOLD else search(limit if excess < 0 else start, one_peak=False)
