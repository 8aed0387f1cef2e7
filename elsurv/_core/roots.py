"""Safeguarded searches along one line."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from elsurv._core import Array, NotConverged


def newton_root(function: Callable[[float], tuple[float, float]], start: float, cap: float, tolerance: float) -> float:
    """Find the root in (0, cap] of an increasing function, which returns its value and slope.

    Newton steps are bisected when they leave the bracket or stop shrinking. The function's last call is within
    the relative `tolerance` of the point returned. If the function is still negative at `cap`, that is returned.
    """
    low, high = 0.0, math.inf
    x, previous = min(start, cap), math.inf
    for _ in range(2000):
        value, slope = function(x)
        if value < 0:
            if x == cap:
                return cap
            low = x
        else:
            high = x
        step = -value / slope if 0 < slope < math.inf else math.copysign(math.inf, -value)
        if abs(step) <= tolerance * x:
            return x + step
        if value == 0 or high - low <= 4e-16 * x + 1e-300:
            return x
        if high == math.inf:
            step = min(step, cap - x)
        elif not low < x + step < high or abs(step) > 0.9 * previous:
            step = (low + high) / 2 - x
        x, previous = min(x + step, cap), abs(step)
    raise NotConverged("the search for the multiplier did not settle.")


def newton_roots(
    function: Callable[[Array, Array], tuple[Array, Array]], start: Array, cap: Array | float, tolerance: float
) -> Array:
    """Run `newton_root` on many functions at once. `function(x, which)` evaluates those still being searched."""
    x = np.minimum(start, cap)
    caps = np.broadcast_to(cap, x.shape)
    roots = np.empty_like(x)
    which = np.arange(len(x))
    low, high, previous = np.zeros_like(x), np.full_like(x, np.inf), np.full_like(x, np.inf)
    for _ in range(2000):
        if not len(which):
            return roots
        value, slope = function(x, which)
        below = value < 0
        low, high = np.where(below, x, low), np.where(below, high, x)
        step = np.where((slope > 0) & (slope < np.inf), -value / slope, np.where(below, np.inf, -np.inf))
        close = np.abs(step) <= tolerance * x
        done = close | (below & (x == caps)) | (value == 0) | (high - low <= 4e-16 * x + 1e-300)
        roots[which] = np.where(close, x + step, x)
        inside = (low < x + step) & (x + step < high) & (np.abs(step) <= 0.9 * previous)
        step = np.where(high == np.inf, np.minimum(step, 9 * x + 9), np.where(inside, step, (low + high) / 2 - x))
        x, previous = np.minimum(x + step, caps), np.abs(step)
        if done.any():
            x, low, high, previous, caps, which = (a[~done] for a in (x, low, high, previous, caps, which))
    raise NotConverged("the search for a limit did not settle.")


def crossing(
    statistic: Callable[[float], float], start: float, step: float, threshold: float, *, precision: float = 1e-13
) -> float:
    """Find where a statistic passes a threshold, going from the accepted `start` in the direction of `step`.

    `step` is a guess at the distance, good or bad. The statistic may jump and may be infinite. The point returned
    is an accepted one, or is infinite if the statistic never passes.
    """
    root = math.sqrt(threshold)
    accepted = start

    def excess(x: float) -> float:
        nonlocal accepted
        value = statistic(x)
        if value <= threshold and abs(x - start) > abs(accepted - start):
            accepted = x
        # Never exactly 0, so that a step at the height of the threshold is followed to its end.
        gap = min(math.sqrt(max(value, 0.0)), 10 * root + 1) - root
        return min(gap, -1e-18) if value <= threshold else max(gap, 1e-18)

    rejected, tries = start + step, 0
    while excess(rejected) < 0:
        # Grow slowly at first, so as not to call the statistic far outside the interval.
        tries += 1
        step *= 2.0 if tries < 100 else 1e4
        rejected = start + step
        if abs(step) > 1e150 * max(abs(start), 1.0) or math.isinf(rejected):
            return math.copysign(math.inf, step)
    while accepted == start:
        step /= 16
        if start + step == start:
            return start
        if excess(start + step) >= 0:
            rejected = start + step
    tolerance = max(precision * abs(accepted - start) * 1e-3, 5e-324)
    _, report = brentq(
        excess, accepted, rejected, xtol=tolerance, rtol=9e-16, maxiter=1000, full_output=True, disp=False
    )
    if not report.converged:
        raise NotConverged("the search for a limit did not settle.")
    return accepted
