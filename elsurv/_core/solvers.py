"""General numerical methods that the likelihoods share: root finders, maximisers, a line search and Newton's steps.

W = −2 log R is the likelihood-ratio statistic, c is its threshold, and ℓ is the log-likelihood. Several functions here
solve many independent problems at once. They pass their callback the indices of the problems that are still active,
so that finished ones cost nothing.

The public constants are the tolerances that several solvers share. A constant that belongs to one algorithm is named
and explained at the top of that algorithm's file.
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
"""This stands in for 0 where a quantity must be positive. It is still a normal float."""
RIDGE = 1e-14
"""A matrix's diagonal is raised by this fraction of itself, so that a numerically singular system can be solved."""
ZERO_RATIO = 1e-13
"""A mass or a jump that has shrunk by this factor is 0 to rounding, so θ is on or beyond the edge of its range."""
MAX_SHRINK = 0.8
"""No positive quantity may lose more than this fraction of itself in one Newton step, so that it stays positive."""
SOLVER_BLOCK_ROWS = 32_768
"""Many small problems are solved in batches of about this many rows, so that their arrays stay in cache."""
THRESHOLD_TOLERANCE = 1e-7
"""A confidence limit is returned only if its W is within this distance of c, relative to 1 + c."""

# For `newton_roots`
_MAX_ROOT_STEPS = 2000  # Bisection alone crosses the whole range of floats in about 1,100 steps.
_MAX_STEP_RATIO = 0.9  # A Newton step that is longer than this fraction of the last one gives way to bisection.
_MAX_GROWTH = 9  # Until the root is bracketed, a step from x is at most this multiple of x + 1.

# For `smooth_maxima`
_LOG_DIFFERENCE_WIDTH = 3e-3
_MAXIMUM_TOLERANCE = 3e-4  # The last relative step. It leaves an error of under 1e-9 of the curvature in log x.

# For `find_crossing`
_MAX_DISTANCE = 1e150  # A statistic that has not crossed at this multiple of the starting value never will.
_MAX_DOUBLINGS = 100  # A bracket is doubled this many times, and only then grows by larger factors.

# For `grid_maximise`
_FINEST_SPACING = 2.5e-7  # The zooming ends once the grid's spacing is this fraction of what it was at first.

# For `secant`
_MAX_SECANT_STEPS = 6
_SECANT_TOLERANCE = 1e-6  # A relative step this short leaves an error of about its 1.6th power.
_MAX_SECANT_STEP = 0.25  # A step longer than this fraction of x may have jumped over a corner of the function.

# For `AndersonAcceleration`
_ANDERSON_MEMORY = 3  # This many of the last changes are combined.
_ANDERSON_RIDGE = 1e-10  # They may be nearly parallel, so the diagonal of their products is raised by this fraction.

# For `line_search`
_ARMIJO_FRACTION = 0.05  # A step must gain this fraction of what its initial slope predicts.
_MAX_HALVINGS = 60  # After this many, the step is lost in rounding.


def newton_roots(
    function: Callable[[Array, Array], tuple[Array, Array]],
    start: Array,
    cap: Array | float,
    tolerance: float,
    absolute: float = math.inf,
) -> Array:
    """Find the root in (0, cap] of each of several increasing functions, by Newton's method safeguarded by bisection.

    Parameters
    ----------
    function : callable
        ``function(x, active)`` returns the values and the slopes, at `x`, of the functions whose indices are `active`.
        Its last call for each function is within the tolerances of the root that is returned, so a caller may keep
        other results from that call.
    start : (p,) array
        A positive starting value for each function.
    cap : (p,) array or float
        The upper bound of the search. It is returned for a function that is still negative there.
    tolerance, absolute : float
        The relative and the absolute tolerance. A search ends when Newton's step is within both.
    """
    x = np.minimum(start, cap)
    caps = np.zeros(len(x)) + cap
    roots = np.empty(len(x))
    active = np.arange(len(x))
    if not len(x):
        return roots

    value, slope = function(x, active)
    low = np.zeros(len(x))
    high = last_step = np.full(len(x), np.inf)
    for _ in range(_MAX_ROOT_STEPS):
        is_below = value < 0
        low = np.where(is_below, x, low)
        high = np.where(is_below, high, x)
        # With no usable slope, the step is infinite and towards the root. The safeguards below then shorten it.
        step = np.where((slope > 0) & (slope < np.inf), -value / slope, np.where(is_below, np.inf, -np.inf))
        proposed = x + step
        length = np.abs(step)
        is_close = length <= np.minimum(tolerance * x, absolute)
        roots[active] = np.where(is_close, proposed, x)
        is_done = is_close | (is_below & (x == caps)) | (value == 0) | (high - low <= ROUNDING * x + TINY)
        if is_done.all():
            return roots

        # Bisect if Newton's step leaves the bracket or shrinks too slowly. With no bracket yet, limit its growth.
        is_trusted = (low < proposed) & (proposed < high) & (length <= _MAX_STEP_RATIO * last_step)
        bracketed = np.where(is_trusted, proposed, (low + high) / 2)
        proposed = np.where(high == np.inf, np.minimum(proposed, x + _MAX_GROWTH * (x + 1)), bracketed)
        last_step = np.abs(proposed - x)
        x = np.minimum(proposed, caps)
        if is_done.any():
            unfinished = ~is_done
            x, low, high, last_step, caps, active = (a[unfinished] for a in (x, low, high, last_step, caps, active))
        value, slope = function(x, active)
    raise NotConverged("the search for a limit did not converge.")


def smooth_maxima(function: Callable[[Array, Array], Array], start: Array) -> Array:
    """Return the greatest value of each of several smooth functions of x > 0, each of which has one peak.

    ``function(x, index)`` evaluates function ``index[i]`` at ``x[i]``, for every i. The indices never decrease. `start`
    holds a guess at each peak. Newton's method finds where the slope is 0, with central differences in log x.
    """
    maxima = np.empty(len(start))
    factors = np.exp(_LOG_DIFFERENCE_WIDTH * np.array([-1.0, 0.0, 1.0]))

    def minus_slope(x: Array, active: Array) -> tuple[Array, Array]:
        below, value, above = function(np.outer(x, factors).ravel(), active.repeat(3)).reshape(-1, 3).T
        slope = (above - below) / (2 * _LOG_DIFFERENCE_WIDTH)
        curvature = (2 * value - below - above) / _LOG_DIFFERENCE_WIDTH**2
        # Close to the peak, the top of the parabola through the three points is more accurate than any of them.
        is_close = np.abs(slope) < _LOG_DIFFERENCE_WIDTH * curvature
        maxima[active] = value + np.where(is_close, slope**2 / (2 * curvature), 0.0)
        return -slope, curvature / x

    newton_roots(minus_slope, start, 1 / ZERO_RATIO, _MAXIMUM_TOLERANCE)
    return maxima


def find_crossing(
    statistic: Callable[[float], float], start: float, step: float, threshold: float, *, precision: float = 1e-16
) -> float:
    """Find where a statistic crosses a threshold, by bracketing the crossing and then applying Brent's method.

    A value is accepted if its statistic is at most the threshold. The search goes from `start`, which must be
    accepted, in the direction of `step`. The size of `step` is a guess at the distance, and may be a poor one.
    `precision` is relative to the distance that is found.

    No derivative is needed, and the statistic may jump or be infinite. The result is the furthest accepted value
    that was tried, or ±∞ if the statistic never crosses the threshold.
    """
    root = math.sqrt(threshold)
    accepted = start

    def excess(x: float) -> float:
        """Return √W − √c, which is nearly linear in x, and record the furthest accepted x."""
        nonlocal accepted
        value = statistic(x)
        gap = min(math.sqrt(max(value, 0.0)), 10 * root + 1) - root  # Brent's method needs a finite value.
        # The gap is never exactly 0, so that a flat stretch at the height of the threshold is followed to its end.
        if not value <= threshold:
            return max(gap, ROUNDING**2)
        if abs(x - start) > abs(accepted - start):
            accepted = x
        return min(gap, -(ROUNDING**2))

    # Go outward until a value is rejected.
    expansions = 0
    while excess(start + step) < 0:
        expansions += 1
        step *= 2.0 if expansions < _MAX_DOUBLINGS else 1e4
        if abs(step) > _MAX_DISTANCE * max(abs(start), 1.0) or math.isinf(start + step):
            return math.copysign(math.inf, step)
    rejected = start + step
    # If the first guess was already too far, come back until a value other than the start is accepted.
    while accepted == start:
        step /= 16
        if start + step == start:
            return start
        if excess(start + step) >= 0:
            rejected = start + step
    tolerance = max(precision * abs(accepted - start), math.ulp(0.0))
    _, report = brentq(excess, accepted, rejected, xtol=tolerance, maxiter=1000, full_output=True, disp=False)
    if not report.converged:
        raise NotConverged("the search for a limit did not converge.")
    return accepted


def grid_maximise(
    objective: Callable[[Array, Array], Array],
    grid: Array,
    size: int,
    is_enough: Callable[[Array, Array], Array] | None = None,
    zoom: int = 4,
) -> tuple[Array, Array, Array]:
    """Maximise `size` functions of one variable, by evaluating them on a grid and then zooming in on the best point.

    Parameters
    ----------
    objective : callable
        ``objective(x, index)`` evaluates function ``index[i]`` at ``x[i]``, for every i. NaN counts as −∞.
    grid : (k,) array
        The increasing points at which every function is first evaluated.
    size : int
        The number of functions.
    is_enough : callable, optional
        ``is_enough(best, rise)`` says which maxima are precise enough, and the zooming ends early once all are.
        `rise` is the height of each maximum above the lower of its two neighbours on the current grid. For a concave
        function, that bounds the error.
    zoom : int
        Each grid is this many times finer than the last. A large factor takes fewer calls, but more points in all.

    Returns
    -------
    maxima, locations : (size,) arrays
    grid_values : (size, k) array
        The values of the functions on the first grid.
    """
    functions = np.arange(size)
    points = np.tile(grid, (size, 1))
    grid_values = None
    for _ in range(1 + math.ceil(-math.log(_FINEST_SPACING, zoom))):
        values = objective(points.ravel(), np.repeat(functions, points.shape[1])).reshape(points.shape)
        values[np.isnan(values)] = -np.inf
        grid_values = values if grid_values is None else grid_values
        best, argmax = values.max(axis=1), points[functions, values.argmax(axis=1)]
        # These are the positions of the best point's two neighbours.
        below = np.maximum((points < argmax[:, None]).sum(axis=1) - 1, 0)
        above = np.minimum((points <= argmax[:, None]).sum(axis=1), points.shape[1] - 1)
        rise = best - np.minimum(values[functions, below], values[functions, above])
        if len(grid) == 1 or (is_enough is not None and (is_enough(best, rise) | np.isinf(best)).all()):
            break
        left, right = points[functions, below], points[functions, above]
        points = np.hstack(
            [np.linspace(left, argmax, zoom, endpoint=False, axis=1), np.linspace(argmax, right, zoom + 1, axis=1)]
        )
    assert grid_values is not None
    return best, argmax, grid_values


def secant(function: Callable[[float], float], x: float, slope: float) -> tuple[float, float] | None:
    """Find the positive root of an increasing function by the secant method, from good guesses `x` and `slope`.

    Return the root and the slope there, or None if the guesses were poor. This is a shortcut for a sequence of similar
    roots, each of which gives the guesses for the next. The caller falls back on `find_crossing`.
    """
    value = function(x)
    for count in range(_MAX_SECANT_STEPS):
        step = -value / slope
        if not (slope > 0 and abs(step) < _MAX_SECANT_STEP * x):
            return None
        if not step or (count and abs(step) < _SECANT_TOLERANCE * x):
            return x + step, slope
        x += step
        previous = value
        value = function(x)
        slope = (value - previous) / step
    return None


def line_search(rise: Callable[[Array, Array], Array], size: Array, slope: Array, noise: Array | float = 0.0) -> Array:
    """Run several backtracking line searches: halve each step until it raises its objective enough (Armijo's rule).

    Parameters
    ----------
    rise : callable
        ``rise(size, active)`` returns the gains in the objectives whose indices are `active`, for steps of these
        sizes. Its last call for each search is at the size that is returned.
    size : (p,) array
        The step sizes to try first.
    slope : (p,) array
        The derivative of each objective with respect to the step size, at size 0.
    noise : (p,) array or float
        A gain that falls short by no more than this is accepted, as the difference may be rounding error.

    Returns
    -------
    (p,) array
        The accepted step sizes, with 0 where no size gains enough.
    """
    size = size.copy()
    active = np.arange(len(size))
    required_slope = _ARMIJO_FRACTION * slope
    for _ in range(_MAX_HALVINGS):
        if not len(active):
            return size
        required_gain = np.minimum(size, 1.0) * required_slope - noise
        active = active[~(rise(size[active], active) >= required_gain[active])]
        if len(active):
            size[active] /= 2
    size[active] = 0
    return size


def limit_multiplier(shortfall: Array | float, variance: Array | float) -> Array:
    """Return the multiplier η of the limit step, which is Newton's step towards a confidence limit.

    The method is that of Venzon and Moolgavkar (1988). It seeks the largest θ at which W = c directly, with no outer
    search over θ. With H = −∇²ℓ and a = ∇θ, let u = H⁻¹∇ℓ and v = H⁻¹a. In the quadratic approximation to ℓ, the step
    u + ηv maximises ℓ + ηθ, and changes W by η² (a·v) − ∇ℓ·u. So it lands on W = c when

        η² = (c − W + ∇ℓ·u) / (a·v).

    `shortfall` is that numerator, and `variance` is the denominator. If their ratio is negative then η is 0, which
    gives the ordinary Newton step towards the maximum of ℓ.
    """
    multiplier: Array = np.sqrt(np.maximum(np.divide(shortfall, variance), 0.0))
    return multiplier


class StepDamping:
    """A damping factor for an iteration that may oscillate.

    The limit step leaves out the second derivatives of θ, so without damping it can swing between two points for ever.
    `fraction` is the fraction of each step to take. It starts at 1, and is halved whenever a step undoes more than
    half of the one before.
    """

    def __init__(self) -> None:
        self.fraction = 1.0
        self._last_step: Array | None = None

    def next_fraction(self, step: Array) -> float:
        """Record the next proposed step, and return the fraction of it to take."""
        if self._last_step is not None and step @ self._last_step < -0.5 * (self._last_step @ self._last_step):
            self.fraction /= 2
        self._last_step = step
        return self.fraction


class AndersonAcceleration:
    """Anderson's (1965) acceleration of an iteration x ← x + f(x) that converges only linearly, or oscillates.

    The last few changes in the position x, and those in the step f, show how f depends on x. We find the combination
    of the changes in f that comes nearest to the present step, and move to where that part of the step would be 0.
    Lengths are measured in the `units` of each coordinate.
    """

    def __init__(self, units: Array) -> None:
        self.units = units
        self._last: tuple[Array, Array] | None = None
        self._changes: list[tuple[Array, Array]] = []

    def improve(self, position: Array, step: Array) -> Array:
        """Record the step that the iteration proposes at a position, and return a better one."""
        x, f = position / self.units, step / self.units
        last, self._last = self._last, (x, f)
        # If the step grows along the last move, its zero is a point that the iteration leaves, and must not be sought.
        if last is None or not (x - last[0]) @ (f - last[1]) < 0:
            self._changes = []
            return step
        self._changes = [*self._changes[1 - _ANDERSON_MEMORY :], (x - last[0], f - last[1])]
        in_x, in_f = map(np.array, zip(*self._changes, strict=True))
        products = in_f @ in_f.T
        combination = np.linalg.solve(products + _ANDERSON_RIDGE * np.diag(products.diagonal()), in_f @ f)
        return np.asarray(step - (combination @ in_x + combination @ in_f) * self.units)


def solve_definite(matrix: Array, vector: Array) -> Array:
    """Solve (b, p, p) symmetric systems for (b, p) right-hand sides, after making each matrix positive definite.

    Each eigenvalue is replaced by its absolute value, and is kept away from 0. A Newton step that is computed in this
    way goes uphill even where the objective is not concave.
    """
    if vector.shape[1] == 1:
        return np.asarray(vector / np.maximum(np.abs(matrix[:, 0]), 1e-100))
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(np.abs(values), 1e-15 * np.abs(values).max(axis=1, keepdims=True) + 1e-100)
    solution: Array = (axes @ ((vector[:, None] @ axes)[:, 0] / values)[..., None])[..., 0]
    return solution


def widen_to_estimate(limits: Array, estimate: Array) -> Array:
    """Widen (p, 2) rows of (lower, upper) limits, in place, so that each interval contains its estimate."""
    limits[:, 0] = np.minimum(limits[:, 0], estimate)
    limits[:, 1] = np.maximum(limits[:, 1], estimate)
    return limits
