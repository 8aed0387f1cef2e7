"""The joint test of a vector of hazard integrals, by a damped Newton method on the dual problem.

The notation is that of `tilt`, except that the parameter θ = Σ g x, each row's g and the multiplier λ now have q
components, and a row's x depends on λ·g. By Lagrange duality, the likelihood-ratio statistic W satisfies

    W / 2 = max over λ of λ·θ − K(λ),  where K(0) = 0 and ∇K = Σ g x.

For the Poisson likelihood, for example, K = −Σ d log(1 − λ·g / R). The function that is maximised is called the dual.
It is concave, with gradient θ − Σ g x and Hessian −Σ g g′ dx/d(λ·g).

As every x is positive, θ is possible only if it is a positive combination of the rows of g. Otherwise the dual has no
maximum, and W is infinite. The solver detects this when a step that raises λ·θ shrinks every jump, or when the jump
of a row with events vanishes.

The maximum may lie at a pole, as when a row with no events has to take a jump. Then a logarithmic barrier keeps λ off
the poles. It amounts to giving every row a fraction of an event, and that fraction is reduced in stages towards 0.

`solve` makes one test, with all these safeguards. `plain_steps` makes many at once, with none.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtrs
from scipy.optimize import nnls

from elsurv._core.hazard.tilt import jump_terms, terms
from elsurv._core.solvers import MAX_SHRINK, RIDGE, TINY, ZERO_RATIO, line_search
from elsurv._errors import NotConverged
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

_BARRIERS = tuple(10.0**-power for power in range(12))  # The fraction of an event that each row is given, by stage.
_MAX_APPROACH = 0.9  # A step covers at most this fraction of the way to a pole.

# The "change" of a step is the largest relative change that it makes in any row's distance to its pole.
_LINE_SEARCH_CHANGE = 0.1  # Below this, the quadratic approximation holds and no line search is needed.
_QUADRATIC_CHANGE = 0.02  # Below this, Newton's method converges quadratically until rounding stops it.
_CHANGE_TOLERANCE = 1e-4  # Below this, the square of the change is negligible.
_DECREMENT_TOLERANCE = 1e-13  # The Newton decrement at convergence, relative to 1 + the value of the dual.

_RANK_TOLERANCE = 1e-11  # A direction whose singular value is below this fraction of the largest does not move θ.
_SPAN_TOLERANCE = 1e-10  # θ may lie this far, relative to its size, from the span of the rows of g.
_MAX_STEPS = 300
_MAX_BINOMIAL_STEPS = 25  # The binomial dual is finite at its poles, so a slow approach to one is left to the barrier.
_MAX_PLAIN_STEPS = 25  # A test that `plain_steps` has not finished in this many is left to `solve`.
_MIN_DETERMINANT = 1e-8  # So is one in which the components' correlation matrix has a smaller determinant than this.


class HazardSolution(NamedTuple):
    """The maximum of the hazard likelihood under a constraint on θ."""

    statistic: float
    """The likelihood-ratio statistic W, which is infinite if θ is impossible."""
    lam: Array
    """(q,) The Lagrange multipliers."""
    x: Array | None
    """(m,) Each row's jump h, or −log(1 − h) for the binomial likelihood. It is None if θ is impossible."""


class _UnboundedDual(Exception):
    """Raised when the dual has no maximum, which means that no jumps can give θ."""


class _HazardDual:
    """The dual function λ·θ − K(λ) of one test, with the current λ of Newton's method on it.

    The arguments are those of `solve`.

    Attributes
    ----------
    lam : (q,) array
        The current multipliers, which start at 0.
    value : float
        The dual at `lam`, without any barrier.
    distance : (m,) array
        Each row's pole − λ·g. It is updated by differences, which keeps it accurate very near a pole.
    max_distance : (m,) array
        The distance beyond which the jump of a row with events has vanished.
    """

    def __init__(self, events: Array, pole: Array, g: Array, theta: Array, binomial: bool) -> None:
        self.events = events
        self.pole = pole
        self.g = g
        self.theta = theta
        self.binomial = binomial
        self.lam = np.zeros(len(theta))
        self.distance = pole.copy()
        self.max_distance = np.where(events > 0, pole / ZERO_RATIO, np.inf)
        self.value = 0.0

    def jumps(self, barrier: float) -> tuple[Array, Array]:
        """Return each row's x and its derivative with respect to λ·g, including the barrier's fraction of an event."""
        x, slope = jump_terms(self.events, self.distance, self.binomial)
        if barrier:
            return x + barrier / self.distance, slope + barrier / self.distance**2
        return x, slope

    def _gain(self, step: Array, shift: Array) -> float:
        """Return the increase in the dual over a `step` in λ, which changes each row's λ·g by `shift`."""
        x, _, half_statistic = terms(self.events, self.distance, shift, self.binomial)
        return float(step @ self.theta + (half_statistic - shift * x).sum())

    def _newton_step(self, barrier: float) -> tuple[Array, float]:
        """Return Newton's step in λ, and the Newton decrement, which is the product of that step and the gradient.

        The Hessian is factored through the QR decomposition of its square root. Forming it would square the condition
        number.
        """
        x, slope = self.jumps(barrier)
        gradient = self.theta - x @ self.g
        factor = dgeqrf(self.g * np.sqrt(slope)[:, None])[0][: len(gradient)]  # Only its upper triangle is read.
        whitened = dtrtrs(factor, gradient, trans=1)[0]
        return dtrtrs(factor, whitened)[0], float(whitened @ whitened)

    def _take_step(self, step: Array, decrement: float, barrier: float) -> float:
        """Move λ along a step, as far as the poles and a line search allow.

        Return the largest relative change that the full step would make in any row's distance to its pole.
        """
        shift = self.g @ step
        approach = shift / self.distance  # The fraction of the way to each pole that the full step covers.
        max_approach: float = approach.item(approach.argmax())
        if max_approach <= 0 and step @ self.theta > 0:
            raise _UnboundedDual  # λ·θ rises and K does not, however far this step is followed.
        change: float = max(max_approach, -approach.item(approach.argmin()))

        def rise(sizes: Array, _: Array) -> Array:
            (size,) = sizes
            if size * change < _LINE_SEARCH_CHANGE:
                return np.array([np.inf])  # So short a step is always accepted.
            return np.array([self._gain(size * step, size * shift) + barrier * np.log1p(-size * approach).sum()])

        size = _MAX_APPROACH / max(max_approach, _MAX_APPROACH)
        if size * change >= _LINE_SEARCH_CHANGE:
            (size,) = line_search(rise, np.array([size]), np.array([decrement]))
        self.value += self._gain(size * step, size * shift)
        self.lam = self.lam + size * step
        self.distance = self.distance - size * shift
        if np.count_nonzero(self.distance > self.max_distance):
            raise _UnboundedDual
        return change

    def maximise(self, steps: int) -> bool:
        """Maximise the dual with no barrier, in at most this many steps. Return whether the steps converged."""
        last_decrement = np.inf
        for _ in range(steps):
            step, decrement = self._newton_step(0.0)
            if not math.isfinite(decrement):
                return False
            change = self._take_step(step, decrement, 0.0)
            if decrement <= _DECREMENT_TOLERANCE * (1 + self.value) and change < _CHANGE_TOLERANCE:
                return True
            if change < _QUADRATIC_CHANGE and decrement >= last_decrement:
                return True  # The decrement should be falling quadratically, so only rounding error is left.
            last_decrement = decrement if change < _QUADRATIC_CHANGE else np.inf
        return False

    def follow_barriers(self) -> None:
        """Maximise the dual plus barrier × Σ log(distance) for ever smaller barriers, to reach a maximum at a pole."""
        # A stage ends when the decrement is below this multiple of the barrier. A row with no events may have to keep
        # a jump of 0, and then it adds the barrier to every decrement.
        allowance = 0.01 + 1.01 * np.count_nonzero(self.events == 0)
        for barrier in _BARRIERS:
            for _ in range(_MAX_STEPS):
                step, decrement = self._newton_step(barrier)
                if not math.isfinite(decrement):
                    raise NotConverged("the multipliers of the joint test are not finite.")
                is_full_step = (self.g @ step / self.distance).max() <= _MAX_APPROACH
                self._take_step(step, decrement, barrier)
                if is_full_step and decrement <= barrier * allowance:
                    break
            else:
                raise NotConverged("the multipliers of the joint test did not converge.")


def solve(events: Array, pole: Array, g: Array, theta: Array, binomial: bool = False) -> HazardSolution:
    """Test a (q,) value of θ = Σ g x, given the (m,) events and poles of a risk table and its (m, q) integrands g.

    W is infinite if θ is not a positive combination of the rows of g.
    """
    impossible = HazardSolution(statistic=np.inf, lam=np.full(len(theta), np.inf), x=None)
    # Change to a basis in which the columns of g / pole are orthonormal. That makes the units irrelevant, and drops the
    # directions in which no row moves θ. In those directions, θ must be 0.
    rate = g / pole[:, None]
    scale = np.abs(rate).max(axis=0)
    scale[scale == 0] = 1
    _, singular_values, axes = np.linalg.svd(np.linalg.qr(rate / scale, mode="r"))
    rank = int((singular_values > _RANK_TOLERANCE * singular_values[0]).sum())
    target = theta / scale
    if (np.abs(axes[rank:] @ target) > _SPAN_TOLERANCE * np.abs(target).max()).any():
        return impossible
    if not rank:
        return HazardSolution(statistic=0.0, lam=np.zeros(len(theta)), x=jump_terms(events, pole, binomial)[0])
    basis = axes[:rank].T / singular_values[:rank] / scale[:, None]

    whitened_problem = events, pole, g @ basis, theta @ basis, binomial
    dual = _HazardDual(*whitened_problem)
    barrier = 0.0
    try:
        # The barrier is needed if some row has no events, or if Newton's method does not converge without it.
        if not (events.all() and dual.maximise(_MAX_BINOMIAL_STEPS if binomial else _MAX_STEPS)):
            dual = _HazardDual(*whitened_problem)
            dual.follow_barriers()
            barrier = _BARRIERS[-1]
    except _UnboundedDual:
        return impossible
    except NotConverged:
        # If two rows of g point in exactly opposite directions, rounding can hide that the dual is unbounded.
        # Non-negative least squares then decides whether θ is a positive combination of the rows.
        if nnls(dual.g.T, dual.theta)[1] > _SPAN_TOLERANCE * np.linalg.norm(dual.theta):
            return impossible
        raise
    return HazardSolution(statistic=max(2 * dual.value, 0.0), lam=basis @ dual.lam, x=dual.jumps(barrier)[0])


def plain_steps(events: Array, pole: Array, g: Array, rows: Segments, theta: Array, binomial: bool) -> Array:
    """Make p joint tests at once, by Newton's steps with no line search and no barrier.

    `events`, `pole` and the (m, q) `g` hold p risk tables, laid end to end as the segments `rows`. `theta` is (p, q).
    Return the (p,) statistics W, with NaN for each test that needs `solve`: one that has a row with no events, whose
    components are nearly collinear, or that does not converge.
    """
    result = np.full(rows.count, np.nan)
    identity = np.eye(g.shape[1])
    active = ((rows.sizes > 0) & ~rows.any(events == 0) & np.isfinite(theta).all(axis=1)).nonzero()[0]
    lam = np.zeros(theta.shape)
    for _ in range(_MAX_PLAIN_STEPS):
        if not len(active):
            break
        positions, segments = rows.take(active)
        active_g = g[positions]
        shift = np.einsum("ij,ij->i", segments.spread(lam[active]), active_g)
        x, slope, half_statistic = terms(events[positions], pole[positions], shift, binomial)
        gap = theta[active] - segments.sum(x[:, None] * active_g)
        curvature = segments.products(active_g * slope[:, None], active_g)
        is_regular = np.linalg.det(curvature) > _MIN_DETERMINANT * np.prod(curvature.diagonal(axis1=1, axis2=2), axis=1)
        step = np.linalg.solve(curvature + identity * (RIDGE * curvature + TINY), gap[..., None])[..., 0]

        approach = np.einsum("ij,ij->i", segments.spread(step), active_g) / (pole[positions] - shift)
        has_converged = is_regular & (segments.max(np.abs(approach)) < _CHANGE_TOLERANCE)
        # W at the current λ is extrapolated, to second order, across the gap that is left in θ.
        statistic = 2 * segments.sum(half_statistic) + ((2 * lam[active] + step) * gap).sum(axis=1)
        result[active[has_converged]] = np.maximum(statistic[has_converged], 0.0)
        lam[active] += step * (MAX_SHRINK / np.maximum(segments.max(approach), MAX_SHRINK))[:, None]
        active = active[is_regular & ~has_converged]
    return result


def statistics(events: Array, pole: Array, g: Array, rows: Segments, theta: Array, binomial: bool) -> Array:
    """Return the (p,) statistics W of `plain_steps`, after `solve` has finished the tests that it left."""
    result = plain_steps(events, pole, g, rows, theta, binomial)
    for i in true_indices(np.isnan(result)):
        span = rows.slice(i)
        if rows.sizes[i] and np.isfinite(theta[i]).all():
            result[i] = solve(events[span], pole[span], g[span], theta[i], binomial).statistic
        else:  # An empty table can give only θ = 0, and no table can give an infinite θ.
            result[i] = np.inf if theta[i].any() else 0.0
    return result
