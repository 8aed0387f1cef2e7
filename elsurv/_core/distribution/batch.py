"""Many tests of linear constraints on right-censored samples at once, for profile searches and resampling.

The samples are laid end to end, so that one tridiagonal solve takes a Newton step in all of them. There is no line
search, and `constrained.solve_linear` finishes any problem that these steps leave. The benchmark's bootstrap and
median regression rows, with thousands of small tests each, rest on this.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution import constrained, newton
from elsurv._core.distribution.likelihood import DistributionLikelihood, curvature, mass_change, newton_system
from elsurv._core.solvers import MOST_SHRINK, RIDGE, TINY
from elsurv._types import Array

_MOST_STEPS = 40
_SETTLED = 1e-9  # The squared length of the last step, and the share of its terms within which a constraint holds.
_SMALL_CHANGE = 1e-3
_NEAR_BOUNDARY = 1e-7  # A mass that has shrunk by this factor leaves its problem to the safeguarded solver.
_LONG = 1000  # Points a problem, from which matrix products beat one pass over all the outer products.


class Stack(NamedTuple):
    """One entry for each point. A problem is one sample or several in a row, and its constraints are Σ p g = 0."""

    events: Array
    right: Array
    """The count c in the gap after the point."""
    mass: Array
    survival: Array
    """Survival after the point, which is exactly 0 at the end of each sample and nowhere else."""
    problem: Array
    g: Array
    """(q, points)"""

    def take(self, points: Array | slice) -> "Stack":
        events, right, mass, survival, problem = (column[points] for column in self[:5])
        return Stack(events, right, mass, survival, problem, self.g[:, points])

    def likelihood(self) -> DistributionLikelihood:
        """Return the likelihood of a stack of one sample."""
        return DistributionLikelihood(self.events, self.right[:-1], None, self.mass)

    def variance(self) -> Array:
        """Return the (q, q) variance of Σ p g for a stack of one sample: the inverse curvature of its statistic."""
        likelihood = self.likelihood()
        directions = np.diff(self.g, axis=1)
        return np.asarray(directions @ likelihood.newton(likelihood.best, directions, 0.0, False).solutions[1:].T)

    def solve_alone(self) -> newton.Points | None:
        """Solve a stack of one problem by the safeguarded method."""
        ends = np.flatnonzero(self.survival == 0) + 1
        samples = [self.take(slice(start, stop)) for start, stop in zip([0, *ends], ends, strict=False)]
        return constrained.solve_linear([own.likelihood() for own in samples], [own.g.T for own in samples])


def _step(stack: Stack, starts: Array, owner: Array) -> tuple[Array, Array] | None:
    """Return the Newton step in the gaps between all the points, and each problem's squared step length."""
    g = stack.g
    fixed = stack.survival[:-1] == 0
    survival = np.where(fixed, 1, stack.survival[:-1])
    local = curvature(stack.events, stack.mass, stack.right[:-1], survival)
    directions = (g[:, 1:] - g[:, :-1]) * ~fixed
    system = newton_system(local, directions, fixed)
    if system.negatives:  # Delayed entry: use the Hessian in log S, which is definite.
        raised = local.of_gap - np.minimum(local.gradient, 0) / survival
        system = newton_system(local._replace(of_gap=raised), directions, fixed)
    if system.negatives:
        return None

    if len(survival) > _LONG * len(starts):
        parts = map(slice, starts, np.append(starts[1:], len(survival)))
        products = np.array([directions[:, part] @ system.solutions[:, part].T for part in parts])
    else:
        products = np.add.reduceat(directions[:, None] * system.solutions, starts, axis=2).transpose(2, 0, 1)
    identity = np.eye(len(g))
    schur = products[:, :, 1:] * (1 + RIDGE * identity) + TINY * identity
    wanted = -np.add.reduceat(g * stack.mass, starts, axis=1).T - products[:, :, 0]
    eta = np.linalg.solve(schur, wanted[..., None])[..., 0].T
    eta = eta.take(owner[:-1], axis=1) if len(starts) > 1 else np.broadcast_to(eta, directions.shape)
    step = system.solutions[0] + np.einsum("ji,ji->i", eta, system.solutions[1:])
    return step, np.add.reduceat((system.gradient + np.einsum("ji,ji->i", eta, directions)) * step, starts)


def statistics(stack: Stack, size: int, is_possible: Callable[[Array], Array] | None = None) -> Array:
    """Return W for each problem, numbered from 0 to `size` − 1, or infinity for any with no points.

    `is_possible` may mark which of some problems have any solution, which spares the others the slow solver.
    """
    result = np.full(size, np.inf)
    drop = np.zeros(size)
    pending = np.bincount(stack.problem, minlength=size) > 0
    work = stack
    floor = _NEAR_BOUNDARY * stack.mass
    for _ in range(_MOST_STEPS):
        new = np.append(True, work.problem[1:] != work.problem[:-1])
        starts = np.flatnonzero(new)
        owner = np.cumsum(new) - 1
        found = _step(work, starts, owner) if len(work.mass) > starts[-1] + 1 else None
        if found is None:
            break
        step, length = found
        relative = mass_change(step) / work.mass
        shrink = -np.minimum.reduceat(relative, starts)
        share = (MOST_SHRINK / np.maximum(shrink, MOST_SHRINK))[owner]
        step = np.append(step, 0) * share
        relative *= share
        gain = work.events * np.log1p(relative) + work.right * np.log1p(step / np.maximum(work.survival, TINY))
        problems = work.problem[starts]
        drop[problems] -= np.add.reduceat(gain, starts)
        work = work._replace(mass=work.mass * (1 + relative), survival=work.survival + step)

        stopped = (np.abs(length) < _SETTLED) & (shrink < _SMALL_CHANGE)
        if stopped.any():  # Steps also stop where constraints contradict each other, so see that they hold.
            terms = work.g * work.mass
            missed, scale = (np.add.reduceat(part, starts, axis=1) for part in (terms, np.abs(terms)))
            settled = problems[stopped & (np.abs(missed) <= _SETTLED * scale).all(axis=0)]
            result[settled] = np.maximum(2 * drop[settled], 0)
            pending[settled] = False
        going = ~stopped & np.logical_and.reduceat(work.mass > floor, starts)
        if not going.all():
            work = work.take(going[owner])
            floor = floor[going[owner]]
    left = np.flatnonzero(pending)
    for i in left if is_possible is None or not len(left) else left[is_possible(left)]:
        points = stack.take(slice(*stack.problem.searchsorted([i, i + 1]))).solve_alone()
        result[i] = np.inf if points is None else newton.statistic(points)
    return result
