"""The Cox estimate, and profile limits and tests for its coefficients. Distances are in standardised units."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from elsurv._core.cox.likelihood import Local, PartialLikelihood
from elsurv._core.solvers import crossing, limit_multiplier, line_search, solve_definite
from elsurv._errors import NotConverged
from elsurv._types import Array

_MOST_STEPS = 500
_SETTLED = 1e-10  # The gain in 2ℓ that a further step promises, beyond the rounding of ℓ.
_ROUNDING = 1e-14  # Of ℓ, relative to its size.
_LONGEST_STEP = 5.0  # Beyond the size of β itself.
_STILL_MOVING = 1e-3  # A step this long that gains nothing is on its way to infinity.
_QUICK_STEPS = 15  # Of the limit step, before a bracketed search takes over,
_LONGEST_QUICK_STEP = 3.0  # as it does if one is longer than this.
_QUICK_SETTLED = 1e-7  # The squared length of the last limit step. The error left is of about this size.
_FIRTH_STEPS = 5  # After these, the curvature of the penalty is taken into account, by differences.
_ONLY_ROUNDING = 1e10  # A profile that is level this far out meets the threshold only through rounding error.
_FAR = 20.0  # A profile that is still level this much further out is level for ever,
_LEVEL = 1e-6  # where level means that W is below this.


def maximise(likelihood: PartialLikelihood, start: Local, free: Array) -> tuple[Local, bool]:
    """Maximise over the coefficients numbered `free`, by Newton's method with a line search.

    Also say whether the maximum is finite. On a monotone likelihood the gain goes to 0 while the step does not.
    """
    local = start
    if not len(free):
        return local, True
    for count in range(_MOST_STEPS):
        curvature = local.information[free][:, free]
        if likelihood.firth and count >= _FIRTH_STEPS:
            curvature = _curvature_by_differences(likelihood, local, free)
        step = np.zeros(len(local.beta))
        rounding = _ROUNDING * (1 + np.abs(likelihood.death_total[free]))
        score = np.where(np.abs(local.score[free]) < rounding, 0, local.score[free])
        step[free] = solve_definite(curvature[None], score[None])[0]
        decrement = float(step[free] @ score)
        length = float(np.abs(step).max())
        noise = _ROUNDING * (abs(local.value) + float(np.abs(likelihood.death_total * local.beta).sum()))
        is_last = decrement < _SETTLED * (1e-3 if likelihood.firth and count < _FIRTH_STEPS else 1) + noise
        if is_last and (length > _STILL_MOVING or (np.abs(curvature.diagonal()) < rounding).any()):
            return local, False
        tried = [local]

        def rise(size: Array, _: Array, step: Array = step, tried: list[Local] = tried) -> Array:
            tried.append(likelihood(tried[0].beta + size[0] * step))
            return np.array([tried[-1].value - tried[0].value])

        size = min(1.0, (_LONGEST_STEP + float(np.abs(local.beta).max())) / (length or 1.0))
        if not line_search(rise, np.array([size]), np.array([decrement]), noise + _SETTLED * is_last)[0]:
            if is_last:
                return local, True
            break
        local = tried[-1]
        if is_last:
            return local, True
    raise NotConverged("the partial likelihood's maximum was not reached. Try firth=True, or fewer covariates.")


def _curvature_by_differences(likelihood: PartialLikelihood, local: Local, free: Array) -> Array:
    width = 1e-5
    moved = [likelihood(local.beta + width * np.eye(len(local.beta))[j]).score[free] for j in free]
    slopes = (local.score[free] - np.array(moved)) / width
    return np.asarray((slopes + slopes.T) / 2)


class Profile:
    """`best` is the maximum or, if that is not `finite`, a β at which ℓ is within 1e-10 of its supremum."""

    def __init__(self, likelihood: PartialLikelihood) -> None:
        self.likelihood = likelihood
        self.size = likelihood.x.shape[1]
        self.best, self.finite = maximise(likelihood, likelihood.at_zero, np.arange(self.size))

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

    def solve(self, values: Array, which: Sequence[int]) -> tuple[float, Array]:
        """Return W, and β, when the coefficients `which` are held at `values`."""
        free = np.array([j for j in range(self.size) if j not in which], dtype=int)
        starts = [self.best.beta.copy(), np.zeros(self.size)]
        gap = values - self.best.beta[which]
        if self.finite and len(free):  # The quadratic model's answer is the best start near the estimate.
            information = self.best.information
            starts[0][free] -= np.linalg.solve(information[np.ix_(free, free)], information[free][:, which] @ gap)
        elif not self.finite and len(which) == 1 and self.best.beta[which[0]]:
            starts.append(self.best.beta * values[0] / self.best.beta[which[0]])
        for start in starts:
            start[which] = values
        starts = starts if len(free) else starts[:1]
        tried = [self.likelihood(start) if start.any() else self.likelihood.at_zero for start in starts]
        local = max(tried, key=lambda own: own.value)
        if local.value > -np.inf:
            local, _ = maximise(self.likelihood, local, free)
        return max(2 * (self.best.value - local.value), 0.0), local.beta

    def _quick_limit(self, j: int, side: int, threshold: float) -> float | None:
        """Take the limit step from the estimate. Return None if it strays or does not settle."""
        local = self.best
        direction = 1.0 * (np.arange(self.size) == j)
        settled = _QUICK_SETTLED**2 if self.likelihood.firth else _QUICK_SETTLED  # Firth's steps converge linearly.
        for _ in range(_QUICK_STEPS * (1 + self.likelihood.firth)):
            _, solutions, is_singular = dposv(local.information, np.array([local.score, direction]).T)
            u, v = solutions.T
            shortfall = threshold - 2 * (self.best.value - local.value) + local.score @ u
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
        limit = self._quick_limit(j, side, threshold) if self.finite else None
        if limit is not None:
            return limit
        start = float(self.best.beta[j])
        limit = crossing(
            lambda value: self.solve(np.array([value]), [j])[0], start, side * 1.0, threshold, precision=1e-11
        )
        return limit if abs(limit) < _ONLY_ROUNDING else side * math.inf
