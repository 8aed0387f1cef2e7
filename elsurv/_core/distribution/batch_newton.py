"""Newton's method in many right-censored problems at once, to their limits or to their constrained maxima.

A lane is one limit or one test. Its cells are laid end to end, and so are the lanes, so that one tridiagonal solve
takes a step in them all. The steps are those of `newton`, with no line search. A lane that does not settle gives NaN,
and is for the caller to pass to the safeguarded solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv

from elsurv._core.distribution import constrained, newton
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.solvers import MOST_SHRINK, RIDGE, TINY, limit_multiplier
from elsurv._segments import Segments
from elsurv._types import Array

UNSEEN = 1e-11
"""The events that stand in for none, at a point which may have no mass. They move W by under 1e-9."""

_MOST_STEPS = 40
_SETTLED = 1e-9  # The error left in W by the last step, relative to 1 + W.
_SMALL_CHANGE = 0.01  # That step changes no mass by more than this share.
# A true Newton step on a concave ℓ leaves an error of its squared length times the square of that change.
_SLOW = 0.1  # Any other leaves about this share of its squared length.
_ARRIVED = 1e-8  # What is then left between a test and its target, measured in the same way.
_NEARLY = 3e-5  # From within this share of its threshold, a limit is carried the rest of the way by its slope.
_WELL_POSED = 1e-8  # The least eigenvalue that the correlations of several constraints may have.
_NEAR_BOUNDARY = 1e-7  # A lane is given up if the mass of a whole event has shrunk by this factor,
_FRACTION_NEAR_BOUNDARY = 1e-12  # or that of a fraction of one, which costs less to shrink, by this.


class StackedState(NamedTuple):
    """An entry for each of m points. A lane's q parameters are Σ p g, unless it has `Quotients`."""

    events: Array
    right: Array
    """The count c in the gap after the point."""
    mass: Array
    survival: Array
    """Survival after the point, which is exactly 0 at the end of each cell and nowhere else."""
    lanes: Segments
    g: Array
    """(q, m)"""

    def take(self, points: Array, lanes: Segments) -> "StackedState":
        events, right, mass, survival = (column[points] for column in self[:4])
        return StackedState(events, right, mass, survival, lanes, self.g.take(points, axis=1))

    def likelihood(self) -> DistributionLikelihood:
        """Return the likelihood of a stack of one cell."""
        return DistributionLikelihood(self.events, self.right[:-1], None, self.mass)

    def variance(self) -> Array:
        """Return the (q, q) variance of Σ p g for a stack of one cell: the inverse curvature of its statistic."""
        likelihood = self.likelihood()
        directions = np.diff(self.g, axis=1)
        return np.asarray(directions @ likelihood.newton(likelihood.best, directions, 0.0, False).solutions[1:].T)

    def solve_alone(self) -> newton.Points | None:
        """Maximise the likelihood of a stack of one lane where Σ p g = 0, by the safeguarded method."""
        ends = np.flatnonzero(self.survival == 0) + 1
        cells = [self.take(points, Segments.one(len(points))) for points in np.split(np.arange(ends[-1]), ends[:-1])]
        return constrained.solve_linear([cell.likelihood() for cell in cells], [cell.g.T for cell in cells])


class Quotients(NamedTuple):
    """Parameters that are not linear in the masses. The lanes are made of a arms, each a run of points.

    An arm's value is Σ p g, over Σ p `denominator` if there is one. A lane's parameter is Σ `coefficients` × value,
    over Σ `divisors` × value if there are any.
    """

    arms: Segments
    by_lane: Segments
    """Each lane's arms."""
    denominator: Array | None
    """(q, m)"""
    coefficients: Array
    """(a, q)"""
    divisors: Array | None

    def take(self, points: Array, lanes: Array) -> "Quotients":
        arms, by_lane = self.by_lane.take(lanes)
        denominator = None if self.denominator is None else self.denominator.take(points, axis=1)
        divisors = None if self.divisors is None else self.divisors[arms]
        return Quotients(Segments(self.arms.sizes[arms]), by_lane, denominator, self.coefficients[arms], divisors)

    def at(self, stack: StackedState) -> tuple[Array, Array]:
        """Return the (lanes, q) parameters, and their (q, m) gradients in the masses."""
        gradient = stack.g
        values = self.arms.sum((stack.g * stack.mass).T)
        scale: Array | float = 1.0
        if self.denominator is not None:
            scale = self.arms.sum((self.denominator * stack.mass).T)
            values /= scale
            gradient = gradient - self.arms.spread(values).T * self.denominator
        theta = self.by_lane.sum(self.coefficients * values)
        slopes = self.coefficients
        if self.divisors is not None:
            divisor = self.by_lane.sum(self.divisors * values)
            theta /= divisor
            slopes = (slopes - self.by_lane.spread(theta) * self.divisors) / self.by_lane.spread(divisor)
        return theta, gradient * self.arms.spread(slopes / scale).T


class Ends(NamedTuple):
    """Where the lanes have settled, or NaN."""

    theta: Array
    """(lanes, q)"""
    statistic: Array
    pull: Array | None
    """(m,) η·a, the gradient in S that the constraints balance. It is kept only if some enter late."""


def _solve(stack: StackedState, directions: Array, is_gap: Array) -> tuple[Array, Array]:
    """Return ∇ℓ, and the (1 + q, m) H⁻¹ times that and each direction.

    Delayed entry can make H indefinite, and then the Hessian in log S stands in for it. S stays 0 at a cell's end.
    """
    survival = stack.survival + ~is_gap
    gradient = stack.right / survival
    diagonal = gradient / survival
    mass_score = stack.events / stack.mass
    gradient[:-1] += mass_score[1:] - mass_score[:-1]
    gradient *= is_gap
    of_mass = mass_score / stack.mass
    diagonal += of_mass
    diagonal[:-1] += of_mass[1:]
    links = -of_mass[1:] * (is_gap[1:] & is_gap[:-1])
    del mass_score, of_mass
    sides = np.concatenate([gradient[None], directions]).T

    *_, solutions, failed = dptsv(diagonal, links, sides)
    if failed:
        diagonal -= np.minimum(gradient, 0) / survival * stack.lanes.spread(stack.lanes.any(stack.right < 0))
        *_, solutions, failed = dptsv(diagonal, links, sides)
    lost = []
    while failed:  # Rounding has spoilt a lane, which is taken out of the system.
        lost.append(stack.lanes.slice(int(stack.lanes.stops.searchsorted(failed))))
        diagonal[lost[-1]] = 1
        links[lost[-1]] = 0
        *_, solutions, failed = dptsv(diagonal, links, sides)
    for lane in lost:
        solutions[lane] = np.nan
    return gradient, solutions.T


def _multipliers(products: Array, residual: Array) -> Array:
    """Return the (lanes, q) η for which the step u + ηv removes the residual, from the (lanes, q, 1 + q) a·[u, v]."""
    wanted = -residual - products[:, :, 0]
    if wanted.shape[1] == 1:
        return np.asarray(wanted / (products[:, :, 1] + TINY))
    identity = np.eye(wanted.shape[1])
    schur = np.nan_to_num(products[:, :, 1:]) * (1 + RIDGE * identity) + TINY * identity
    return np.asarray(np.linalg.solve(schur, wanted[..., None])[..., 0])


def _is_well_posed(variance: Array) -> Array:
    """Mark the lanes whose constraints are far enough from collinear, given their (lanes, q, q) variances."""
    error = np.sqrt(np.abs(variance.diagonal(axis1=1, axis2=2)))
    correlation = np.nan_to_num(variance / error[:, None] / error[:, :, None])
    return np.asarray(np.linalg.eigvalsh(np.where(np.eye(variance.shape[1]), 1, correlation))[:, 0] > _WELL_POSED)


class _Step(NamedTuple):
    survival: Array
    """(m,) The change in S."""
    eta: Array
    """(lanes, q)"""
    length: Array
    """Each lane's squared length in the metric of H."""
    variance: Array
    """(lanes, q, q) a H⁻¹ a′"""


def _step(
    stack: StackedState, directions: Array, is_gap: Array, residual: Array | None, shortfall: Array | None
) -> _Step:
    """Return the step u + ηv that removes each lane's (q,) `residual`, or else that raises its W by the `shortfall`."""
    lanes = stack.lanes
    gradient, solutions = _solve(stack, directions, is_gap)
    products = lanes.products(directions.T, solutions.T)
    if residual is None:
        eta = limit_multiplier(shortfall + lanes.sum(gradient * solutions[0]), products[:, 0, 1])[:, None]
    else:
        eta = _multipliers(products, residual)
    step = solutions[0]
    for multiplier, direction, solution in zip(eta.T, directions, solutions[1:], strict=True):
        by_point = lanes.spread(multiplier)
        step += by_point * solution
        gradient += by_point * direction
    return _Step(step, eta, np.abs(lanes.sum(gradient * step)), products[:, :, 1:])


def _moved(stack: StackedState, step: Array, is_gap: Array) -> tuple[StackedState, Array, Array]:
    """Take as much of a step as is safe. Return the stack, each lane's rise in W, and its largest relative change."""
    lanes = stack.lanes
    relative = -step
    relative[1:] += step[:-1]
    relative /= stack.mass
    shrink = -lanes.min(relative)
    change = np.maximum(shrink, lanes.max(relative))
    if shrink.max() > MOST_SHRINK:
        proportion = lanes.spread(MOST_SHRINK / np.maximum(shrink, MOST_SHRINK))
        step = step * proportion
        relative *= proportion
    gain = stack.events * np.log1p(relative) + stack.right * np.log1p(step / (stack.survival + ~is_gap))
    moved = StackedState(stack.events, stack.right, stack.mass * (1 + relative), stack.survival + step, lanes, stack.g)
    return moved, -2 * lanes.sum(gain), change


def walk(
    stack: StackedState,
    statistic: Array,
    *,
    target: Array | None = None,
    threshold: Array | None = None,
    quotients: Quotients | None = None,
) -> Ends:
    """Go from the masses in the stack, at which each lane has this W, to its (lanes, q) `target` for the parameters.

    Or, with one parameter, go to its greatest value at which W is the `threshold`. Every mass must be positive.
    """
    goal = target if threshold is None else threshold
    assert goal is not None
    lanes = stack.lanes
    has_entry = lanes.any(stack.right < 0)
    pull = np.zeros(lanes.total) if has_entry.any() else None
    ends = Ends(np.full((lanes.count, len(stack.g)), np.nan), np.full(lanes.count, np.nan), pull)
    first_place, lane = lanes.starts, np.arange(lanes.count)
    floor = stack.mass * np.where(stack.events < 1, _FRACTION_NEAR_BOUNDARY, _NEAR_BOUNDARY)
    is_quadratic = ~has_entry & (lanes.min(stack.events) > UNSEEN) & (quotients is None)
    is_going = (lanes.sizes > 1) & np.isfinite(statistic)
    directions = None
    for _ in range(_MOST_STEPS):
        if not is_going.all():
            kept = is_going.nonzero()[0]
            points, lanes = lanes.take(kept)
            stack, floor = stack.take(points, lanes), floor[points]
            lane, statistic, goal, is_quadratic = lane[kept], statistic[kept], goal[kept], is_quadratic[kept]
            quotients = None if quotients is None else quotients.take(points, kept)
            directions = None
        if not lanes.count:
            break
        if directions is None:
            is_gap = stack.survival > 0
            theta, directions = _parameter(stack, quotients, is_gap)
        is_going = np.asarray(np.isfinite(theta).all(axis=1))
        if not is_going.all():  # One NaN would spread through the whole system.
            continue

        wanted = (theta - goal, None) if threshold is None else (None, goal - statistic)
        step = _step(stack, directions, is_gap, *wanted)
        if pull is not None:
            pull[lanes.counted_from(first_place[lane])] = (lanes.spread(step.eta).T * directions).sum(axis=0)
        stack, rise, change = _moved(stack, step.survival, is_gap)
        statistic = statistic + rise
        if quotients is None:
            theta = lanes.sum((stack.g * stack.mass).T)
        else:
            theta, directions = _parameter(stack, quotients, is_gap)

        error = step.length * np.where(is_quadratic, change**2, _SLOW)
        has_stopped = (change < _SMALL_CHANGE) & (error < _SETTLED * (1 + statistic))
        # Steps also stop where they cannot go on, as when constraints contradict each other, so see that they arrived.
        if threshold is None:
            is_settled = has_stopped & (np.abs(step.eta * (theta - goal)).sum(axis=1) < _ARRIVED * (1 + statistic))
            if len(directions) > 1:
                is_settled[is_settled] = _is_well_posed(step.variance[is_settled])
            reached = theta
        else:
            is_settled = has_stopped & (np.abs(goal - statistic) < _NEARLY * goal)
            reached = theta + (goal - statistic)[:, None] / (2 * step.eta)  # dW/dθ is 2η.
        ends.theta[lane[is_settled]] = reached[is_settled]
        ends.statistic[lane[is_settled]] = np.maximum(statistic[is_settled], 0.0)
        is_stuck = has_stopped & (error < _SETTLED**2)
        is_going = ~is_settled & ~is_stuck & ~lanes.any(~(stack.mass > floor))
        if not is_going.any():
            break
    return ends


def _parameter(stack: StackedState, quotients: Quotients | None, is_gap: Array) -> tuple[Array, Array]:
    """Return the (lanes, q) parameters, and their (q, m) gradients a in S."""
    theta, gradient = (stack.lanes.sum((stack.g * stack.mass).T), stack.g) if quotients is None else quotients.at(stack)
    directions = np.zeros(gradient.shape)
    np.subtract(gradient[:, 1:], gradient[:, :-1], out=directions[:, :-1], where=is_gap[:-1])
    return theta, directions


def statistics(stack: StackedState, is_possible: Callable[[Array], Array] | None = None) -> Array:
    """Return each lane's W for Σ p g = 0, from its maximum, or infinity if it has no points.

    The safeguarded solver finishes those that are left. `is_possible` may mark which of them have any solution.
    """
    count = stack.lanes.count
    result = walk(stack, np.zeros(count), target=np.zeros((count, len(stack.g)))).statistic
    left = np.flatnonzero(np.isnan(result) & (stack.lanes.sizes > 0))
    result[np.isnan(result)] = np.inf
    for i in left if is_possible is None or not len(left) else left[is_possible(left)]:
        points = stack.take(*stack.lanes.take(np.array([i]))).solve_alone()
        result[i] = np.inf if points is None else newton.statistic(points)
    return result
