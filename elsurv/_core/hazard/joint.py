"""The hazard tilt for a vector θ, by damped Newton on its concave dual.

W / 2 is the maximum over λ of λ·θ − K(λ), where ∇K = Σ g x(λ·g) and x is as in `tilt`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtrs
from scipy.optimize import nnls

from elsurv._core.hazard.tilt import jump_terms, terms
from elsurv._core.solvers import MOST_SHRINK, RIDGE, TINY, VANISHED, line_search
from elsurv._errors import NotConverged
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

_BARRIERS = tuple(10.0**-power for power in range(12))  # Events added to every row, to keep λ off the poles.
_MOST_APPROACH = 0.9  # A step covers at most this share of the way to a pole.
_SAFE_CHANGE = 0.1  # Below this relative change in every row the quadratic model holds, and no line search is needed.
_QUADRATIC = 0.02  # Below this relative change Newton converges quadratically, until rounding stops it.
_SETTLED_CHANGE = 1e-4  # A relative change whose square is negligible.
_SETTLED_GAIN = 1e-13  # Of the dual, relative to 1 + its value.
_FLAT = 1e-11  # A direction whose singular value is this far below the largest does not move θ.
_OFF_SPAN = 1e-10  # θ may stray this far, relative to its size, from the span of the rows of g.
_MOST_STEPS = 300
_MOST_BINOMIAL_STEPS = 25  # The binomial dual is finite at its poles, so a slow approach to one is left to the barrier.
_PLAIN_STEPS = 25  # Steps with no line search, in many problems at once, before each goes on alone.
_WELL_POSED = 1e-8  # Of the determinant of the correlations among the components, for those steps.


class Solution(NamedTuple):
    statistic: float
    lam: Array
    x: Array | None
    """(m,) Each row's h, or −log(1 − h) for the binomial likelihood. None if θ is impossible."""


class _Impossible(Exception):
    """The dual has no maximum."""


class _Dual:
    """The iterate. Distances to the poles are updated by differences, which keeps them accurate next to one."""

    def __init__(self, events: Array, pole: Array, g: Array, theta: Array, binomial: bool) -> None:
        self.events = events
        self.pole = pole
        self.g = g
        self.theta = theta
        self.binomial = binomial
        self.lam = np.zeros(len(theta))
        self.distance = pole.copy()
        self.furthest = np.where(events > 0, pole / VANISHED, np.inf)
        """The distance at which a jump that has events has vanished."""
        self.value = 0.0

    def jumps(self, barrier: float) -> tuple[Array, Array]:
        """Return each row's x and its derivative in λ·g."""
        x, slope = jump_terms(self.events, self.distance, self.binomial)
        return (x + barrier / self.distance, slope + barrier / self.distance**2) if barrier else (x, slope)

    def _gain(self, step: Array, shift: Array) -> float:
        """Return the rise of λ·θ − K(λ) over a step, which changes each λ·g by `shift`."""
        x, _, half = terms(self.events, self.distance, shift, self.binomial)
        return float(step @ self.theta + (half - shift * x).sum())

    def _newton_step(self, barrier: float) -> tuple[Array, float]:
        """Return the step in λ and its squared length. A QR factor is used, as the Hessian would square the error."""
        x, slope = self.jumps(barrier)
        gradient = self.theta - x @ self.g
        factor = dgeqrf(self.g * np.sqrt(slope)[:, None])[0][: len(gradient)]  # Only its upper triangle is read.
        whitened = dtrtrs(factor, gradient, trans=1)[0]
        return dtrtrs(factor, whitened)[0], float(whitened @ whitened)

    def _take(self, step: Array, decrement: float, barrier: float) -> float:
        """Move along a step. Return the largest relative change in a distance that the whole step would make."""
        shift = self.g @ step
        approach = shift / self.distance
        nearest: float = approach.item(approach.argmax())
        if nearest <= 0 and step @ self.theta > 0:
            raise _Impossible  # The dual rises for ever along this step.
        change: float = max(nearest, -approach.item(approach.argmin()))

        def rise(sizes: Array, _: Array) -> Array:
            (size,) = sizes
            if size * change < _SAFE_CHANGE:
                return np.array([np.inf])
            return np.array([self._gain(size * step, size * shift) + barrier * np.log1p(-size * approach).sum()])

        size = _MOST_APPROACH / max(nearest, _MOST_APPROACH)
        if size * change >= _SAFE_CHANGE:
            (size,) = line_search(rise, np.array([size]), np.array([decrement]))
        self.value += self._gain(size * step, size * shift)
        self.lam = self.lam + size * step
        self.distance = self.distance - size * shift
        if np.count_nonzero(self.distance > self.furthest):
            raise _Impossible
        return change

    def maximise(self, steps: int) -> bool:
        """Maximise the dual as it is, and say whether that settled."""
        previous = np.inf
        for _ in range(steps):
            step, decrement = self._newton_step(0.0)
            if not math.isfinite(decrement):
                return False
            change = self._take(step, decrement, 0.0)
            if decrement <= _SETTLED_GAIN * (1 + self.value) and change < _SETTLED_CHANGE:
                return True
            if change < _QUADRATIC and decrement >= previous:
                return True  # Newton gains nothing in its quadratic range: this is the floor of rounding.
            previous = decrement if change < _QUADRATIC else np.inf
        return False

    def follow_barriers(self) -> None:
        """Maximise under ever smaller barriers, for a maximum that may lie at a pole."""
        # A row with no events may have to keep a jump of 0, and then adds the barrier to every decrement.
        allowance = 0.01 + 1.01 * np.count_nonzero(self.events == 0)
        for barrier in _BARRIERS:
            for _ in range(_MOST_STEPS):
                step, decrement = self._newton_step(barrier)
                if not math.isfinite(decrement):
                    raise NotConverged("the multipliers of the joint test are not finite.")
                whole = (self.g @ step / self.distance).max() <= _MOST_APPROACH
                self._take(step, decrement, barrier)
                if whole and decrement <= barrier * allowance:
                    break
            else:
                raise NotConverged("the multipliers of the joint test did not settle.")


def solve(events: Array, pole: Array, g: Array, theta: Array, binomial: bool = False) -> Solution:
    """Test θ, of shape (q,), on m rows with g of shape (m, q). W is infinite outside the cone of the rows of g."""
    impossible = Solution(np.inf, np.full(len(theta), np.inf), None)
    # Whitening makes units irrelevant, and drops the directions in which no row moves θ.
    rate = g / pole[:, None]
    scale = np.abs(rate).max(axis=0)
    scale[scale == 0] = 1
    _, spread, axes = np.linalg.svd(np.linalg.qr(rate / scale, mode="r"))
    rank = int((spread > _FLAT * spread[0]).sum())
    target = theta / scale
    if (np.abs(axes[rank:] @ target) > _OFF_SPAN * np.abs(target).max()).any():
        return impossible
    if not rank:
        return Solution(0.0, np.zeros(len(theta)), jump_terms(events, pole, binomial)[0])
    basis = axes[:rank].T / spread[:rank] / scale[:, None]

    dataset = events, pole, g @ basis, theta @ basis, binomial
    dual = _Dual(*dataset)
    barrier = 0.0
    try:
        if not (events.all() and dual.maximise(_MOST_BINOMIAL_STEPS if binomial else _MOST_STEPS)):
            dual = _Dual(*dataset)
            dual.follow_barriers()
            barrier = _BARRIERS[-1]
    except _Impossible:
        return impossible
    except NotConverged:  # Where two rows pull exactly against each other, rounding hides the dual's endless rise.
        if nnls(dual.g.T, dual.theta)[1] > _OFF_SPAN * np.linalg.norm(dual.theta):
            return impossible
        raise
    return Solution(max(2 * dual.value, 0.0), basis @ dual.lam, dual.jumps(barrier)[0])


def plain_steps(events: Array, pole: Array, g: Array, rows: Segments, theta: Array, binomial: bool) -> Array:
    """Return W for each of p segments of the rows, at its own row of (p, q) θ, or NaN if it is left for `solve`.

    Newton's steps are taken in all the problems at once, with no line search.
    """
    result = np.full(rows.count, np.nan)
    identity = np.eye(g.shape[1])
    active = ((rows.sizes > 0) & ~rows.any(events == 0) & np.isfinite(theta).all(axis=1)).nonzero()[0]
    lam = np.zeros(theta.shape)
    for _ in range(_PLAIN_STEPS):
        if not len(active):
            break
        places, segments = rows.take(active)
        scores = g[places]
        shift = np.einsum("ij,ij->i", segments.spread(lam[active]), scores)
        x, slope, half = terms(events[places], pole[places], shift, binomial)
        gap = theta[active] - segments.sum(x[:, None] * scores)
        curvature = segments.products(scores * slope[:, None], scores)
        is_regular = np.linalg.det(curvature) > _WELL_POSED * np.prod(curvature.diagonal(axis1=1, axis2=2), axis=1)
        step = np.linalg.solve(curvature + identity * (RIDGE * curvature + TINY), gap[..., None])[..., 0]

        approach = np.einsum("ij,ij->i", segments.spread(step), scores) / (pole[places] - shift)
        is_settled = is_regular & (segments.max(np.abs(approach)) < _SETTLED_CHANGE)
        statistic = 2 * segments.sum(half) + ((2 * lam[active] + step) * gap).sum(axis=1)
        result[active[is_settled]] = np.maximum(statistic[is_settled], 0.0)
        lam[active] += step * (MOST_SHRINK / np.maximum(segments.max(approach), MOST_SHRINK))[:, None]
        active = active[is_regular & ~is_settled]
    return result


def statistics(events: Array, pole: Array, g: Array, rows: Segments, theta: Array, binomial: bool) -> Array:
    """Return `plain_steps`, with `solve` finishing any problems that they leave."""
    result = plain_steps(events, pole, g, rows, theta, binomial)
    for i in true_indices(np.isnan(result)):
        part = rows.slice(i)
        if rows.sizes[i] and np.isfinite(theta[i]).all():
            result[i] = solve(events[part], pole[part], g[part], theta[i], binomial).statistic
        else:
            result[i] = np.inf if theta[i].any() else 0.0
    return result
