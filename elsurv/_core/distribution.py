"""Newton's method on one or two chains: to a limit, or to a constrained maximum.

A parameter enters only through its influence: for each chain, a matrix whose product with a change in the masses is
the change in the parameter.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core import Array, NotConverged
from elsurv._core.chain import Chain, Point, mass_change

Points = list[Point]
Linearisation = Callable[[Points], tuple[Array, list[Array]]]
"""Return a constraint's residual, and its influence."""

_SHRINK = 0.8  # No mass loses more than this share in one step.
_BARRIERS = tuple(10.0**-power for power in range(2, 13))


class _Step(NamedTuple):
    survival: list[Array]
    relative: list[Array]
    room: float
    """The longest multiple of the step that may be taken."""
    largest: float

    @classmethod
    def of(cls, points: Points, steps: list[Array]) -> "_Step":
        relative = [mass_change(step) / point.mass for point, step in zip(points, steps, strict=True)]
        shrink, grow = -min([float(r.min()) for r in relative]), max([float(r.max()) for r in relative])
        return cls(steps, relative, _SHRINK / shrink if shrink > 0 else math.inf, max(shrink, grow))

    def take(self, chains: Sequence[Chain], points: Points, size: float) -> Points:
        parts = zip(chains, points, self.survival, self.relative, strict=True)
        if size == 1:
            return [chain.moved(point, step, relative) for chain, point, step, relative in parts]
        return [chain.moved(point, size * step, size * relative) for chain, point, step, relative in parts]

    def length(self, chains: Sequence[Chain]) -> float:
        """Return Σ d (Δp/p)², a squared length that is positive even where H is not."""
        return sum(float(chain.events @ r**2) for chain, r in zip(chains, self.relative, strict=True))


def _barriers(chains: Sequence[Chain]) -> Sequence[float]:
    return (0.0,) if all(chain.optional is None for chain in chains) else _BARRIERS


def _settled(length: float, step: _Step, barrier: float, quadratic: bool) -> bool:
    if step.room < 1:
        return False
    if barrier:
        return length < 0.05 * barrier
    # Newton's error after a step is its squared length times about its largest relative change.
    return length * (step.largest if quadratic else 100) < 1e-10 and step.largest < 1e-3


def statistic(points: Points) -> float:
    return max(2 * sum(point.drop for point in points), 0.0)


def _gaps(influence: list[Array]) -> list[Array]:
    return [(g[1:] - g[:-1]).T for g in influence]


def walk_to_limit(
    chains: Sequence[Chain], points: Points, influence: Callable[[Points], list[Array]], threshold: float, linear: bool
) -> Points | None:
    """Maximise one parameter where the statistic is the threshold. Return None if the steps do not settle.

    With u = H⁻¹∇ℓ and v = H⁻¹a, the step u + ηv reaches the threshold in the quadratic model of ℓ when
    η² a·v = threshold − 2 drop + ∇ℓ·u.
    """
    directions = None
    for barrier in _barriers(chains):
        for _ in range(150):
            if directions is None or not linear:
                directions = _gaps(influence(points))
            for definite in (False, True):
                systems = [
                    c.newton(p, a, barrier, definite) for c, p, a in zip(chains, points, directions, strict=True)
                ]
                slack, spread, negatives = threshold, 0.0, 0
                for point, a, (gradient, (u, v), count) in zip(points, directions, systems, strict=True):
                    slack += float(gradient.dot(u)) - 2 * point.drop
                    spread += float(a[0].dot(v))
                    negatives += count
                # One negative direction is harmless if the parameter's level set does not contain it.
                if not negatives or (negatives == 1 and spread < 0 and slack < 0):
                    break
            if not spread or not math.isfinite(slack / spread):
                return None
            eta = math.sqrt(max(slack / spread, 0.0))
            step = _Step.of(points, [system.solutions[0] + eta * system.solutions[1] for system in systems])
            length = 0.0
            for a, system, change in zip(directions, systems, step.survival, strict=True):
                length += float(system.gradient.dot(change)) + eta * float(a[0].dot(change))
            if negatives:
                length = step.length(chains)
            points = step.take(chains, points, min(1.0, step.room))
            if _settled(length, step, barrier, linear and not definite):
                break
        else:
            return None
    return points if abs(statistic(points) - threshold) < 1e-7 * (1 + threshold) else None


def _constrained_step(
    chains: Sequence[Chain], points: Points, residual: Array, influence: list[Array], barrier: float
) -> tuple[_Step, float, bool]:
    """Return the Newton step that removes the residual, its squared length, and whether H was the true one."""
    directions = _gaps(influence)
    for definite in (False, True):
        systems = [c.newton(p, a, barrier, definite) for c, p, a in zip(chains, points, directions, strict=True)]
        products = np.sum([a @ system.solutions.T for a, system in zip(directions, systems, strict=True)], axis=0)
        schur, negatives = products[:, 1:], sum(system.negatives for system in systems)
        if not negatives or (np.isfinite(schur).all() and negatives == (np.linalg.eigvalsh(schur) < 0).sum()):
            break
    wanted = -residual - products[:, 0]
    scale = np.sqrt(np.abs(schur.diagonal()))
    if len(residual) > 1 and np.isfinite(unit := schur / scale / scale[:, None]).all():
        eta = np.linalg.lstsq(unit, wanted / scale, rcond=1e-15)[0] / scale
    else:  # One constraint, or one that nothing moves, in which case the step is not finite and the caller stops.
        eta = wanted / schur.diagonal()
    step = _Step.of(points, [system.solutions[0] + eta @ system.solutions[1:] for system in systems])
    parts = zip(directions, systems, step.survival, strict=True)
    return step, abs(sum(float((system.gradient + eta @ a) @ change) for a, system, change in parts)), not definite


def _line_search(
    chains: Sequence[Chain], points: Points, step: _Step, length: float, barrier: float, exact: bool
) -> Points:
    def attempt(size: float) -> tuple[float, Points]:
        moved = step.take(chains, points, size)
        rise = sum(old.drop - new.drop for old, new in zip(points, moved, strict=True))
        for chain, relative in zip(chains, step.relative, strict=True):
            if chain.optional is not None:
                rise += barrier * float(np.log1p(size * relative[chain.optional]).sum())
        return rise, moved

    size = min(1.0, step.room)
    rise, moved = attempt(size)
    while rise < 0.05 * size * length and size * step.largest > 0.05 and length > 1e-9:
        size /= 2
        rise, moved = attempt(size)
    while not exact and 2 * size <= min(step.room, 1e3):  # The definite H is too cautious near a saddle.
        size *= 2
        further, candidate = attempt(size)
        if not further > rise:
            break
        rise, moved = further, candidate
    return moved


def ascend(
    chains: Sequence[Chain], points: Points, constraint: Linearisation, *, feasible: bool, linear: bool = True
) -> Points | None:
    """Maximise ℓ under a constraint. Return None if the steps do not settle.

    A full step satisfies a linear constraint, and from then on a line search makes ℓ rise at every step.
    """
    for barrier in _barriers(chains):
        previous = math.inf
        for count in range(400):
            step, length, exact = _constrained_step(chains, points, *constraint(points), barrier)
            if not math.isfinite(length + step.largest) or (not feasible and count == (4 if linear else 150)):
                return None
            if feasible:
                points = _line_search(chains, points, step, length, barrier, exact)
            else:
                points = step.take(chains, points, min(1.0, step.room))
                feasible = linear and step.room >= 1
            if not all(chain.concave for chain in chains):
                length = max(length, step.length(chains))
            at_rounding = feasible and exact and previous <= length < 1e-9 * (1 + statistic(points))
            # Under the smallest barriers an optional mass can be below the residual's rounding, and then cycles.
            # Sixty steps would have let it grow if it should.
            at_rounding |= feasible and 0 < barrier < 1e-10 and count >= 60 and length < 1e-11
            if at_rounding or _settled(length, step, barrier, linear and exact):
                break
            previous = length if step.largest < 0.05 else math.inf
        else:
            return None
    # Steps also stop where constraints contradict each other, so see that they hold.
    residual, influence = constraint(points)
    scale = np.sum([point.mass @ np.abs(g) for point, g in zip(points, influence, strict=True)], axis=0)
    return points if (np.abs(residual) <= 1e-7 * scale + 1e-15).all() else None


def maximise(chain: Chain) -> None:
    """Move a chain from its starting point to its maximum, which left censoring leaves with no closed form."""
    free = np.empty(0), [np.empty((len(chain.events), 0))]
    points = ascend([chain], [chain.best], lambda _: free, feasible=True)
    if points is None:
        raise NotConverged("the maximum likelihood distribution did not settle.")
    mass = points[0].mass
    if chain.optional is not None and chain.left is not None:
        # The barrier leaves a trace of mass where there should be none. Solve again without those points.
        subjects = chain.events.sum() + chain.right.sum() + chain.left.sum()
        kept = ~chain.optional | (mass * subjects > 1e-4)
        if 1 < kept.sum() < len(mass):
            reduced = chain.keeping(kept)
            maximise(reduced)
            cleared = np.zeros(len(mass))
            cleared[kept] = reduced.best.mass
            mass = cleared if chain.at(cleared).drop <= points[0].drop + 1e-10 else mass
    chain.settle(mass / mass.sum())
