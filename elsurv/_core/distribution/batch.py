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
_SETTLED_EXACTLY = 1e-6  # The same for a true Newton step, which leaves an error of about its square.
_SMALL_CHANGE = 1e-3
_NEAR_BOUNDARY = 1e-7  # A mass that has shrunk by this factor leaves its problem to the safeguarded solver.
_LONG = 4000  # Products a problem, from which matrix products beat one pass over all the outer products.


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
        g = self.g[:, points] if isinstance(points, slice) else self.g.take(points, axis=1)  # `take` keeps rows whole.
        return Stack(events, right, mass, survival, problem, g)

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


class _Layout(NamedTuple):
    """What stays the same from one step to the next, until some problems are done."""

    starts: Array
    """Each problem's first point."""
    sizes: Array
    fixed: Array
    """The gaps between samples, where S stays 0."""
    directions: Array
    """(q, gaps) The constraints' gradients in S."""

    @classmethod
    def of(cls, stack: Stack) -> "_Layout":
        starts = np.flatnonzero(np.append(True, stack.problem[1:] != stack.problem[:-1]))
        fixed = stack.survival[:-1] == 0
        directions = stack.g[:, 1:] - stack.g[:, :-1]
        directions *= ~fixed
        return cls(starts, np.diff(starts, append=len(stack.mass)), fixed, directions)


def _step(stack: Stack, layout: _Layout) -> tuple[Array, Array, bool] | None:
    """Return the Newton step in all the gaps, each problem's squared step length, and whether H was the true one."""
    g = stack.g
    starts, sizes, fixed, directions = layout
    survival = stack.survival[:-1] + fixed
    local = curvature(stack.events, stack.mass, stack.right[:-1], survival)
    system = newton_system(local, directions, fixed)
    exact = not system.negatives
    if not exact:  # Delayed entry: use the Hessian in log S, which is definite.
        raised = local.of_gap - np.minimum(local.gradient, 0) / survival
        system = newton_system(local._replace(of_gap=raised), directions, fixed)
    if system.negatives:
        return None

    if len(g) * system.solutions.size > _LONG * len(starts):
        parts = map(slice, starts, np.append(starts[1:], len(survival)))
        products = np.array([directions[:, part] @ system.solutions[:, part].T for part in parts])
    else:
        products = np.add.reduceat(directions[:, None] * system.solutions, starts, axis=2).transpose(2, 0, 1)
    identity = np.eye(len(g))
    schur = products[:, :, 1:] * (1 + RIDGE * identity) + TINY * identity
    wanted = -np.add.reduceat(g * stack.mass, starts, axis=1).T - products[:, :, 0]
    eta = np.linalg.solve(schur, wanted[..., None])[..., 0].T
    eta = eta.repeat(sizes, axis=1)[:, :-1] if len(starts) > 1 else np.broadcast_to(eta, directions.shape)
    step = system.solutions[0] + np.einsum("ji,ji->i", eta, system.solutions[1:])
    return step, np.add.reduceat((system.gradient + np.einsum("ji,ji->i", eta, directions)) * step, starts), exact


def _statistics_at(stack: Stack, mass: Array, survival: Array, starts: Array) -> Array:
    """Return each problem's W, given the `mass` and `survival` at its maximum."""
    loss = stack.events * np.log(mass / stack.mass) + stack.right * np.log((survival + TINY) / (stack.survival + TINY))
    return np.asarray(np.maximum(2 * np.add.reduceat(loss, starts), 0))


def statistics(stack: Stack, size: int, is_possible: Callable[[Array], Array] | None = None) -> Array:
    """Return W for each problem, numbered from 0 to `size` − 1, or infinity for any with no points.

    `is_possible` may mark which of some problems have any solution, which spares the others the slow solver.
    """
    result = np.full(size, np.inf)
    pending = np.bincount(stack.problem, minlength=size) > 0
    work = stack
    best_mass, best_survival = stack.mass, stack.survival
    layout = _Layout.of(work)
    for _ in range(_MOST_STEPS):
        starts, sizes = layout.starts, layout.sizes
        found = _step(work, layout) if sizes[-1] > 1 else None
        if found is None:
            break
        step, length, exact = found
        relative = mass_change(step) / work.mass
        shrink = -np.minimum.reduceat(relative, starts)
        step = np.append(step, 0)
        if (shrink > MOST_SHRINK).any():
            share = (MOST_SHRINK / np.maximum(shrink, MOST_SHRINK)).repeat(sizes)
            step *= share
            relative *= share
        work = work._replace(mass=work.mass * (1 + relative), survival=work.survival + step)

        stopped = (np.abs(length) < (_SETTLED_EXACTLY if exact else _SETTLED)) & (shrink < _SMALL_CHANGE)
        if stopped.any():  # Steps also stop where constraints contradict each other, so see that they hold.
            terms = work.g * work.mass
            missed, scale = (np.add.reduceat(part, starts, axis=1) for part in (terms, np.abs(terms)))
            is_settled = stopped & (np.abs(missed) <= _SETTLED * scale).all(axis=0)
            settled = work.problem[starts[is_settled]]
            result[settled] = _statistics_at(work, best_mass, best_survival, starts)[is_settled]
            pending[settled] = False
        going = ~stopped & np.logical_and.reduceat(work.mass > _NEAR_BOUNDARY * best_mass, starts)
        if not going.any():
            break
        if not going.all():
            kept = going.repeat(sizes).nonzero()[0]
            work, best_mass, best_survival = work.take(kept), best_mass[kept], best_survival[kept]
            layout = _Layout.of(work)
    left = np.flatnonzero(pending)
    for i in left if is_possible is None or not len(left) else left[is_possible(left)]:
        points = stack.take(slice(*stack.problem.searchsorted([i, i + 1]))).solve_alone()
        result[i] = np.inf if points is None else newton.statistic(points)
    return result
