"""The Cox estimate, and profile limits and tests for its coefficients. Distances are in standardised units."""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from elsurv._core.solvers import crossing, limit_multiplier, line_search, solve_definite
from elsurv._cox.likelihood import Local, PartialLikelihood
from elsurv._errors import NotConverged
from elsurv._types import Array

_MOST_STEPS = 500
_SETTLED = 1e-10  # The gain in 2ℓ that a further step promises, beyond the rounding of ℓ.
_ROUNDING = 1e-14  # Of ℓ, relative to its size.
_STALLED = 2e-6  # With strata or entry, running sums leave ℓ nine digits. So a promise below this counts as settled
_NO_GAIN = 1e-3  # if a step keeps less than this share of it.
_LONGEST_STEP = 5.0  # Beyond the size of β itself.
_STILL_MOVING = 1e-3  # A step this long that gains nothing is on its way to infinity.
_FIRTH_STEPS = 5  # After these, the curvature of the penalty is taken into account, by differences.


def maximise(likelihood: PartialLikelihood, start: Local, free: Array, steps: int = _MOST_STEPS) -> tuple[Local, bool]:
    """Maximise over the coefficients numbered `free`, by Newton's method with a line search.

    Also say whether the maximum is finite. On a monotone likelihood the gain goes to 0 while the step does not.
    """
    local = start
    if not len(free):
        return local, True
    deaths = likelihood.count.sum()
    for count in range(steps):
        curvature = local.information[free][:, free]
        if likelihood.firth and count >= _FIRTH_STEPS:
            curvature = _curvature_by_differences(likelihood, local, free)
        step = np.zeros(len(local.beta))
        rounding = _ROUNDING * (deaths + np.abs(likelihood.death_total[free]))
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
        has_moved = line_search(rise, np.array([size]), np.array([decrement]), noise + _SETTLED * is_last)[0]
        gain = tried[-1].value - local.value if has_moved else 0.0
        local = tried[-1] if has_moved else local
        if is_last or (decrement < _STALLED and gain < _NO_GAIN * decrement):
            return local, is_last or length <= _STILL_MOVING
        if not has_moved:
            break
    raise NotConverged("the partial likelihood's maximum was not reached.", "Use fewer covariates, or merge levels.")


def _curvature_by_differences(likelihood: PartialLikelihood, local: Local, free: Array) -> Array:
    width = 1e-5
    moved = [likelihood(local.beta + width * np.eye(len(local.beta))[j]).score[free] for j in free]
    slopes = (local.score[free] - np.array(moved)) / width
    return np.asarray((slopes + slopes.T) / 2)


_LOOSE = 0.25  # The squared change in a log hazard, over one standard error, from which other peaks are looked for.
_SCAN_FROM = 0.5  # A coefficient is scanned from where it changes the furthest row's log hazard by this,
_SCAN_TO = 20.0  # to this size,
_SCAN_RATIO = 1.4  # in steps of this factor.
_HOPELESS = 20.0  # A further start is climbed if its ℓ is within this of the best peak,
_SIDE_STEPS = 40  # for at most this many steps.
_SAME_PEAK = 1e-2  # Peaks are one if no row's log hazard differs by more.


def loose(likelihood: PartialLikelihood, local: Local, free: Array) -> Array:
    """Return the free coefficients whose standard error would change some row's hazard by a good share.

    Only then can Firth's penalty bend as much as the likelihood does, and give it a second peak.
    """
    variance = np.linalg.pinv(local.information, hermitian=True).diagonal()
    return np.asarray(free[(likelihood.reach**2 * variance)[free] > _LOOSE])


def _humps(likelihood: PartialLikelihood, peak: Local, free: Array) -> Iterator[Local]:
    """Yield the other high points on some lines through a peak: along each loose axis, and out from the origin."""
    axes = np.eye(len(peak.beta))
    lines = []
    for j in loose(likelihood, peak, free):
        sizes = np.exp(np.arange(np.log(_SCAN_FROM / likelihood.reach[j]), np.log(_SCAN_TO), np.log(_SCAN_RATIO)))
        lines.append((axes[j], np.concatenate([-sizes, sizes]) - peak.beta[j]))
    if lines and len(free) > 1:
        lines.append((peak.beta * axes[free].sum(axis=0), _SCAN_RATIO ** np.arange(-8.0, 7) - 1))
    for direction, distances in lines:
        distances = np.union1d(distances, 0)
        tried = [likelihood(peak.beta + distance * direction) if distance else peak for distance in distances]
        values = np.array([-np.inf, *(local.value for local in tried), -np.inf])
        is_hump = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & (distances != 0)
        yield from itertools.compress(tried, is_hump)


def find_peaks(likelihood: PartialLikelihood, starts: Sequence[Local], free: Array) -> list[Local]:
    """Return the penalised likelihood's distinct local maxima, from some starts and the humps beside the best."""
    peaks: list[Local] = []

    def keep(peak: Local) -> None:
        if all(np.abs((peak.beta - known.beta) * likelihood.reach).max() > _SAME_PEAK for known in peaks):
            peaks.append(peak)
            peaks.sort(key=lambda local: -local.value)

    def try_climbs(others: Iterable[Local]) -> None:
        for start in others:
            with contextlib.suppress(NotConverged):  # A start far out may have no information left to steer by.
                if start.value > peaks[0].value - _HOPELESS:
                    keep(maximise(likelihood, start, free, _SIDE_STEPS)[0])

    keep(maximise(likelihood, starts[0], free)[0])
    if len(loose(likelihood, peaks[0], free)):
        try_climbs(starts[1:])
        scanned = None
        while peaks[0] is not scanned:
            scanned = peaks[0]
            try_climbs(_humps(likelihood, scanned, free))
    return peaks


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
