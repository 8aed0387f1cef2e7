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
_SLOW = 0.1  # A step that leaves out some curvature leaves an error of about this share of its squared length.
_ARRIVED = 1e-8  # What is then left between a lane and its goal, measured in the same way.
_WELL_POSED = 1e-8  # The least eigenvalue that the correlations of several constraints may have.
_NEAR_BOUNDARY = 1e-7  # A lane is given up if the mass of a whole event has shrunk by this factor,
_FRACTION_NEAR_BOUNDARY = 1e-12  # or that of a fraction of one, which costs less to shrink, by this.


class Stack(NamedTuple):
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

    def take(self, points: Array, lanes: Segments) -> "Stack":
        events, right, mass, survival = (column[points] for column in self[:4])
        return Stack(events, right, mass, survival, lanes, self.g.take(points, axis=1))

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

    def at(self, stack: Stack) -> tuple[Array, Array]:
        """Return the (lanes, q) parameters, and a positive multiple of their (q, m) gradients in the masses."""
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
            slopes = self.by_lane.spread(divisor) * slopes - self.by_lane.spread(theta) * self.divisors
            theta /= divisor
        return theta, gradient * self.arms.spread(slopes / scale).T


class Ends(NamedTuple):
    """Where the lanes have settled, or NaN."""

    theta: Array
    """(lanes, q)"""
    statistic: Array
    pull: Array
    """(m,) η·a, the gradient in S that the constraints balance."""


def _next(values: Array) -> Array:
    """Move the values along the last axis one place earlier. The last stays as it is."""
    return np.concatenate([values[..., 1:], values[..., -1:]], axis=-1)


def _solve(stack: Stack, directions: Array, is_gap: Array) -> tuple[Array, Array, Array]:
    """Return ∇ℓ, the (1 + q, m) H⁻¹ times that and each direction, and which lanes had their true H.

    Delayed entry can make H indefinite, and then the Hessian in log S stands in for it. S stays 0 at a cell's end.
    """
    survival = np.where(is_gap, stack.survival, 1.0)
    mass_score = stack.events / stack.mass
    gap_score = stack.right / survival
    of_mass = mass_score / stack.mass
    gradient = (_next(mass_score) - mass_score + gap_score) * is_gap
    diagonal = of_mass + _next(of_mass) + gap_score / survival
    links = -of_mass[1:] * (is_gap[1:] & is_gap[:-1])
    sides = np.vstack([gradient, directions]).T

    is_true = np.ones(stack.lanes.count, dtype=bool)
    *_, solutions, failed = dptsv(diagonal, links, sides)
    if failed:
        is_true = ~stack.lanes.any(stack.right < 0)
        diagonal -= np.minimum(gradient, 0) / survival * stack.lanes.spread(~is_true)
        *_, solutions, failed = dptsv(diagonal, links, sides)
    lost = []
    while failed:  # Rounding has spoilt a lane, which is taken out of the system.
        lost.append(stack.lanes.slice(int(stack.lanes.stops.searchsorted(failed))))
        diagonal[lost[-1]] = 1
        links[lost[-1]] = 0
        *_, solutions, failed = dptsv(diagonal, links, sides)
    for lane in lost:
        solutions[lane] = np.nan
    return gradient, solutions.T, is_true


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


def walk(
    stack: Stack,
    statistic: Array,
    *,
    target: Array | None = None,
    threshold: Array | None = None,
    quotients: Quotients | None = None,
) -> Ends:
    """Go from the masses in the stack, at which each lane has this W, to its (lanes, q) `target` for the parameters.

    Or, with one parameter, go to its greatest value at which W is the `threshold`. Every mass must be positive.
    """
    ends = Ends(np.full((stack.lanes.count, len(stack.g)), np.nan), statistic * np.nan, np.zeros(len(stack.mass)))
    goal = target if threshold is None else threshold
    assert goal is not None
    lane = np.arange(stack.lanes.count)
    place = np.arange(len(stack.mass))
    floor = stack.mass * np.where(stack.events < 1, _FRACTION_NEAR_BOUNDARY, _NEAR_BOUNDARY)
    is_smooth = ~stack.lanes.any(stack.events <= UNSEEN) & (quotients is None)
    is_going = (stack.lanes.sizes > 1) & np.isfinite(statistic)
    is_going &= np.isfinite(stack.lanes.sum(np.abs(stack.g).sum(axis=0) / stack.mass))  # A NaN would spread to all.
    directions = None
    for _ in range(_MOST_STEPS):
        if not is_going.all():
            kept = is_going.nonzero()[0]
            points, lanes = stack.lanes.take(kept)
            stack, floor, place = stack.take(points, lanes), floor[points], place[points]
            lane, statistic, goal, is_smooth = lane[kept], statistic[kept], goal[kept], is_smooth[kept]
            quotients = None if quotients is None else quotients.take(points, kept)
            directions = None
        if not len(lane):
            break
        lanes = stack.lanes
        if directions is None:
            is_gap = stack.survival > 0
            theta, directions = _parameter(stack, quotients, is_gap)

        gradient, solutions, is_true = _solve(stack, directions, is_gap)
        products = lanes.products(directions.T, solutions.T)
        gain = lanes.sum(gradient * solutions[0])
        if threshold is None:
            eta = _multipliers(products, theta - goal)
        else:
            eta = limit_multiplier(goal - statistic + gain, products[:, 0, 1])[:, None]
        by_point = lanes.spread(eta).T
        step = solutions[0] + np.einsum("ji,ji->i", by_point, solutions[1:])
        pull = np.einsum("ji,ji->i", by_point, directions)
        length = np.abs(lanes.sum((gradient + pull) * step))

        relative = (np.append(0.0, step[:-1]) - step) / stack.mass
        shrink = -lanes.min(relative)
        change = np.maximum(shrink, lanes.max(relative))
        if not (shrink <= MOST_SHRINK).all():
            share = lanes.spread(MOST_SHRINK / np.maximum(shrink, MOST_SHRINK))
            step *= share
            relative *= share
        rise = stack.events * np.log1p(relative) + stack.right * np.log1p(step / np.where(is_gap, stack.survival, 1.0))
        statistic = statistic - 2 * lanes.sum(rise)
        stack = stack._replace(mass=stack.mass * (1 + relative), survival=stack.survival + step)
        if quotients is None:
            theta = lanes.sum((stack.g * stack.mass).T)
        else:
            theta, directions = _parameter(stack, quotients, is_gap)

        error = length * np.where(is_smooth & is_true, change, _SLOW)
        has_stopped = (change < _SMALL_CHANGE) & (error < _SETTLED * (1 + statistic))
        # Steps also stop where they cannot go on, as when constraints contradict each other, so see that they arrived.
        missed = np.abs(eta * (theta - goal)).sum(axis=1) if threshold is None else np.abs(statistic - goal)
        is_settled = has_stopped & (missed < _ARRIVED * (1 + statistic))
        if len(directions) > 1:
            is_settled[is_settled] = _is_well_posed(products[is_settled, :, 1:])
        if is_settled.any():
            ends.theta[lane[is_settled]] = theta[is_settled]
            ends.statistic[lane[is_settled]] = np.maximum(statistic[is_settled], 0.0)
            ends.pull[place] = pull
        is_going = ~(has_stopped if quotients is None else is_settled) & ~lanes.any(~(stack.mass > floor))
        if not is_going.any():
            break
    return ends


def _parameter(stack: Stack, quotients: Quotients | None, is_gap: Array) -> tuple[Array, Array]:
    """Return the (lanes, q) parameters, and their (q, m) gradients a in S."""
    theta, gradient = (stack.lanes.sum((stack.g * stack.mass).T), stack.g) if quotients is None else quotients.at(stack)
    return theta, (_next(gradient) - gradient) * is_gap


def statistics(stack: Stack, is_possible: Callable[[Array], Array] | None = None) -> Array:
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
