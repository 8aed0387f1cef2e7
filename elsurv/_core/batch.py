"""Many tests on right-censored chains at once, for profile searches and resampling.

The chains are laid end to end, so that one tridiagonal solve takes a Newton step in all of them.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv

from elsurv._core import Array, constrained, distribution
from elsurv._core.chain import Chain


class Stack(NamedTuple):
    """One entry per point. A problem is one chain or two in a row, and its constraints are Σ p g = 0."""

    events: Array
    right: Array
    """The count c in the gap after the point."""
    mass: Array
    survival: Array
    """Survival after the point, which is exactly 0 at the end of each chain and nowhere else."""
    problem: Array
    g: Array
    """A row per constraint."""

    def take(self, points: Array | slice) -> "Stack":
        return Stack(
            self.events[points],
            self.right[points],
            self.mass[points],
            self.survival[points],
            self.problem[points],
            self.g[:, points],
        )

    def variance(self) -> Array:
        """Return the variance of Σ p g for a stack of one chain: the inverse curvature of its statistic."""
        chain, gaps = Chain(self.events, self.right[:-1], None, self.mass), np.diff(self.g, axis=1)
        return np.asarray(gaps @ chain.newton(chain.best, gaps, 0.0, definite=False).solutions[1:].T)

    def solve_alone(self) -> distribution.Points | None:
        """Solve a stack of one problem by the slower, safeguarded method."""
        ends = np.flatnonzero(self.survival == 0) + 1
        parts = [self.take(slice(a, b)) for a, b in zip([0, *ends], ends, strict=False)]
        return constrained.solve_linear(
            [Chain(c.events, c.right[:-1], None, c.mass) for c in parts], [c.g.T for c in parts]
        )


def _step(stack: Stack, starts: Array, owner: Array) -> tuple[Array, Array] | None:
    """Return the Newton step in the survival values, and each problem's squared step length."""
    events, right, mass, survival, _, g = stack
    free = survival > 0
    safe = np.where(free, survival, 1)
    force, pull = events / mass, right / safe
    spring = force / mass
    sides = np.zeros((1 + len(g), len(mass)))
    sides[0, :-1], sides[1:, :-1] = force[1:] - force[:-1] + pull[:-1], g[:, 1:] - g[:, :-1]
    sides *= free
    diagonal = np.where(free, spring + np.append(spring[1:], 0) + pull / safe, 1)
    links = -spring[1:] * (free[1:] & free[:-1])
    _, _, solved, failed = dptsv(diagonal, links, sides.T)
    if failed:  # Delayed entry: use the Hessian in log S, as `Chain.newton` does.
        _, _, solved, failed = dptsv(diagonal - np.minimum(sides[0], 0) / safe, links, sides.T)
    if failed:
        return None
    if len(mass) > 1000 * len(starts):  # For long chains, matrix products beat one pass over all the outer products.
        parts = map(slice, starts, np.append(starts[1:], len(mass)))
        products = np.array([sides[1:, part] @ solved[part] for part in parts])
    else:
        products = np.add.reduceat(sides[1:, None] * solved.T, starts, axis=2).transpose(2, 0, 1)
    schur = products[:, :, 1:] * (1 + 1e-14 * np.eye(len(g))) + 1e-300 * np.eye(len(g))
    wanted = -np.add.reduceat(g * mass, starts, axis=1).T - products[:, :, 0]
    eta = np.linalg.solve(schur, wanted[..., None])[..., 0].T
    eta = eta[:, owner] if len(starts) > 1 else np.broadcast_to(eta, g.shape)
    step = solved[:, 0] + np.einsum("ji,ij->i", eta, solved[:, 1:])
    return step, np.add.reduceat((sides[0] + np.einsum("ji,ji->i", eta, sides[1:])) * step, starts)


def statistics(stack: Stack, size: int) -> Array:
    """Return the statistic of each problem, numbered from 0 to `size` − 1, or infinity for any with no points."""
    result, drop = np.full(size, np.inf), np.zeros(size)
    pending = np.bincount(stack.problem, minlength=size) > 0
    work, floor = stack, 1e-7 * stack.mass
    for _ in range(40):
        if not len(work.mass):
            break
        new = np.append(True, work.problem[1:] != work.problem[:-1])
        starts, owner = np.flatnonzero(new), np.cumsum(new) - 1
        if (found := _step(work, starts, owner)) is None:
            break
        step, length = found
        relative = (np.append(0, step[:-1]) - step) / work.mass
        shrink = -np.minimum.reduceat(relative, starts)
        size_of = (0.8 / np.maximum(shrink, 0.8))[owner]
        step, relative = step * size_of, relative * size_of
        gain = work.events * np.log1p(relative) + work.right * np.log1p(
            step / np.where(work.survival > 0, work.survival, 1)
        )
        ids = work.problem[starts]
        drop[ids] -= np.add.reduceat(gain, starts)
        work = work._replace(mass=work.mass * (1 + relative), survival=work.survival + step)
        settled = stopped = (np.abs(length) < 1e-9) & (shrink < 1e-3)
        if stopped.any():  # Steps also stop where constraints contradict each other, so see that they hold.
            terms = work.g * work.mass
            missed, scale = (np.add.reduceat(part, starts, axis=1) for part in (terms, np.abs(terms)))
            settled = stopped & (np.abs(missed) <= 1e-9 * scale).all(axis=0)
        result[ids[settled]], pending[ids[settled]] = np.maximum(2 * drop[ids[settled]], 0), False
        going = ~stopped & np.logical_and.reduceat(work.mass > floor, starts)
        if not going.all():
            work, floor = work.take(going[owner]), floor[going[owner]]
    for i in np.flatnonzero(pending):
        points = stack.take(slice(*stack.problem.searchsorted([i, i + 1]))).solve_alone()
        result[i] = np.inf if points is None else distribution.statistic(points)
    return result
