"""The searches that the engines share, and the tolerances that they share.

A constant that belongs to one algorithm is named and explained at the top of that algorithm's file.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from elsurv._errors import NotConverged
from elsurv._types import Array

ROUNDING = 4e-16
"""Two numbers this close, relative to their size, differ only in their last bit or two."""
TINY = 1e-300
"""Stands in for 0 where a quantity must be positive, and is still a normal float."""
RIDGE = 1e-14
"""Added to a diagonal, as a share of it, so that a system that is singular to rounding can be solved."""
VANISHED = 1e-13
"""A mass or a jump that has shrunk by this factor is 0 to rounding, so θ is on or outside the boundary."""
MOST_SHRINK = 0.8
"""No positive quantity loses more than this share of itself in one step, which keeps Newton off the boundary."""
BATCH = 32_768
"""About this many rows of many small problems are solved at a time, so that their arrays stay in cache."""
ON_THRESHOLD = 1e-7
"""A limit is returned only if its statistic is within this of the threshold, relative to 1 + c."""

_SUFFICIENT_RISE = 0.05  # A step must gain this share of what its slope promises (Armijo's rule).
_MOST_HALVINGS = 60  # By then the step is below rounding.
_MOST_ROOT_STEPS = 2000  # Bisection alone crosses the whole range of floats in about 1,100.
_SLOW_PROGRESS = 0.9  # A Newton step that is not this much shorter than the last gives way to bisection.
_MOST_GROWTH = 9  # Before a root is bracketed, a step goes at most this many times as far again.
_NO_CROSSING = 1e150  # A statistic that has not crossed at this many times the start never will.
_DOUBLINGS = 100  # A bracket grows by doubling this often, and only then by leaps.
_ZOOMS = 12  # Each narrows a scan fourfold.
_SECANT_STEPS = 6
_LAST_SECANT = 1e-6  # A secant step this short leaves an error of about its 1.6th power.
_LONGEST_SECANT = 0.25  # A longer one, as a share of x, may have jumped a corner.


def newton_roots(
    function: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    cap: Array | float,
    tolerance: float,
    absolute: float = math.inf,
) -> Array:
    """Find the root in (0, cap] of each of several increasing functions, by Newton's method inside a bracket.

    `function(x, which)` returns the values and slopes of the functions numbered `which`. Its last call for each is
    within both the relative `tolerance` and the `absolute` one of the root returned. A function that is still negative
    at `cap` returns that.
    """
    x = np.minimum(start, cap)
    caps = np.zeros(len(x)) + cap
    roots = np.empty(len(x))
    which = np.arange(len(x))
    if not len(x):
        return roots

    value, slope = function(x, which)
    low = np.zeros(len(x))
    high = last_step = np.full(len(x), np.inf)
    for _ in range(_MOST_ROOT_STEPS):
        below = value < 0
        low = np.where(below, x, low)
        high = np.where(below, high, x)
        step = np.where((slope > 0) & (slope < np.inf), -value / slope, np.where(below, np.inf, -np.inf))
        proposed = x + step
        length = np.abs(step)
        close = length <= np.minimum(tolerance * x, absolute)
        roots[which] = np.where(close, proposed, x)
        done = close | (below & (x == caps)) | (value == 0) | (high - low <= ROUNDING * x + TINY)
        if done.all():
            return roots

        trusted = (low < proposed) & (proposed < high) & (length <= _SLOW_PROGRESS * last_step)
        bracketed = np.where(trusted, proposed, (low + high) / 2)
        proposed = np.where(high == np.inf, np.minimum(proposed, x + _MOST_GROWTH * (x + 1)), bracketed)
        last_step = np.abs(proposed - x)
        x = np.minimum(proposed, caps)
        if done.any():
            going = ~done
            x, low, high, last_step, caps, which = (a[going] for a in (x, low, high, last_step, caps, which))
        value, slope = function(x, which)
    raise NotConverged("the search for a limit did not settle.")


def crossing(
    statistic: Callable[[float], float], start: float, step: float, threshold: float, *, precision: float = 1e-16
) -> float:
    """Find where a statistic passes a threshold, going from the accepted `start` in the direction of `step`.

    This is the search for a statistic with no derivative: it may jump and may be infinite. `step` is a guess at the
    distance, good or bad, and `precision` is relative to the distance found. The point returned is an accepted one,
    or is infinite if the statistic never passes.
    """
    root = math.sqrt(threshold)
    accepted = start

    def excess(x: float) -> float:
        nonlocal accepted
        value = statistic(x)
        gap = min(math.sqrt(max(value, 0.0)), 10 * root + 1) - root  # Capped, since Brent's method needs numbers.
        # The gap is never exactly 0, so that a step at the height of the threshold is followed to its end.
        if not value <= threshold:
            return max(gap, ROUNDING**2)
        if abs(x - start) > abs(accepted - start):
            accepted = x
        return min(gap, -(ROUNDING**2))

    tries = 0
    while excess(start + step) < 0:
        tries += 1
        step *= 2.0 if tries < _DOUBLINGS else 1e4
        if abs(step) > _NO_CROSSING * max(abs(start), 1.0) or math.isinf(start + step):
            return math.copysign(math.inf, step)
    rejected = start + step
    while accepted == start:
        step /= 16
        if start + step == start:
            return start
        if excess(start + step) >= 0:
            rejected = start + step
    tolerance = max(precision * abs(accepted - start), math.ulp(0.0))
    _, report = brentq(excess, accepted, rejected, xtol=tolerance, maxiter=1000, full_output=True, disp=False)
    if not report.converged:
        raise NotConverged("the search for a limit did not settle.")
    return accepted


def scan(
    objective: Callable[[Array, Array], Array],
    grid: Array,
    size: int,
    is_enough: Callable[[Array, Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Maximise `size` functions by zooming in on a grid. Return the maxima, where they are, and the grid's values.

    `objective(x, which)` evaluates function `which[i]` at `x[i]`. The zooming ends early once every maximum so far
    `is_enough`, given how far it is above the lower of its neighbours, which for a concave function bounds its error.
    """
    each = np.arange(size)
    points = np.tile(grid, (size, 1))
    first = None
    for _ in range(_ZOOMS):
        values = objective(points.ravel(), np.repeat(each, points.shape[1])).reshape(points.shape)
        values[np.isnan(values)] = -np.inf
        first = values if first is None else first
        best, middle = values.max(axis=1), points[each, values.argmax(axis=1)]
        below = np.maximum((points < middle[:, None]).sum(axis=1) - 1, 0)
        above = np.minimum((points <= middle[:, None]).sum(axis=1), points.shape[1] - 1)
        rise = best - np.minimum(values[each, below], values[each, above])
        if len(grid) == 1 or (is_enough is not None and (is_enough(best, rise) | np.isinf(best)).all()):
            break
        left, right = points[each, below], points[each, above]
        points = np.hstack(
            [np.linspace(left, middle, 4, endpoint=False, axis=1), np.linspace(middle, right, 5, axis=1)]
        )
    assert first is not None
    return best, middle, first


def secant(function: Callable[[float], float], x: float, slope: float) -> tuple[float, float] | None:
    """Find the positive root of an increasing function from good guesses at it and at the slope there.

    Return both, or None if the guesses were poor. It serves a run of similar roots, in front of `crossing`.
    """
    value = function(x)
    for count in range(_SECANT_STEPS):
        step = -value / slope
        if not (slope > 0 and abs(step) < _LONGEST_SECANT * x):
            return None
        if not step or (count and abs(step) < _LAST_SECANT * x):
            return x + step, slope
        x += step
        previous = value
        value = function(x)
        slope = (value - previous) / step
    return None


def line_search(rise: Callable[[Array, Array], Array], size: Array, slope: Array, noise: Array | float = 0.0) -> Array:
    """Halve each of several steps until it raises its objective enough. Return the sizes, with 0 where none does.

    `rise(size, which)` is the gain of the searches numbered `which`, and its last call for each is at the size
    returned. `slope` is the gain per unit of size at 0, and a shortfall within `noise` is put down to rounding.
    """
    size = size.copy()
    which = np.arange(len(size))
    promised = _SUFFICIENT_RISE * slope
    for _ in range(_MOST_HALVINGS):
        if not len(which):
            return size
        wanted = np.minimum(size, 1.0) * promised - noise
        which = which[~(rise(size[which], which) >= wanted[which])]
        if len(which):
            size[which] /= 2
    size[which] = 0
    return size


def limit_multiplier(shortfall: Array | float, variance: Array | float) -> Array:
    """Return the η of the limit step (Venzon and Moolgavkar 1988).

    With H = −∇²ℓ and a = ∇θ, let u = H⁻¹∇ℓ and v = H⁻¹a. In the quadratic model of ℓ, the step u + ηv goes to the
    largest θ at which W = c when η² (a·v) = c − W + ∇ℓ·u. `shortfall` is that right side, and `variance` is a·v.
    """
    multiplier: Array = np.sqrt(np.maximum(np.divide(shortfall, variance), 0.0))
    return multiplier


class StepDamping:
    """The share of each step to take, which halves whenever a step undoes over half of the last.

    The limit step leaves out the curvature of θ, and without this it can swing between two points for ever.
    """

    def __init__(self) -> None:
        self.proportion = 1.0
        self._last: Array | None = None

    def of(self, step: Array) -> float:
        if self._last is not None and step @ self._last < -0.5 * (self._last @ self._last):
            self.proportion /= 2
        self._last = step
        return self.proportion


def solve_definite(matrix: Array, vector: Array) -> Array:
    """Solve (b, p, p) symmetric systems for (b, p) vectors, after making each eigenvalue positive."""
    if vector.shape[1] == 1:
        return np.asarray(vector / np.maximum(np.abs(matrix[:, 0]), 1e-100))
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(np.abs(values), 1e-15 * np.abs(values).max(axis=1, keepdims=True) + 1e-100)
    solution: Array = (axes @ ((vector[:, None] @ axes)[:, 0] / values)[..., None])[..., 0]
    return solution


def widen_to_estimate(limits: Array, estimate: Array) -> Array:
    """Stretch rows of (lower, upper), in place, to hold their estimates."""
    limits[:, 0] = np.minimum(limits[:, 0], estimate)
    limits[:, 1] = np.maximum(limits[:, 1], estimate)
    return limits
