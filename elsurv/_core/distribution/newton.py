"""Newton's method on the distributions of several samples at once: to a limit, or to a constrained maximum.

A parameter enters only through its gradient in the masses: for each sample, an (m, q) matrix whose product with a
change in the masses is the change in the parameter.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution.likelihood import DiscreteDistribution, DistributionLikelihood, System, mass_change
from elsurv._core.solvers import MOST_SHRINK, ON_THRESHOLD, StepDamping, limit_multiplier, line_search
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

Likelihoods = Sequence[DistributionLikelihood]
Points = list[DiscreteDistribution]
Gradient = Callable[[Points], list[Array]]
Constraint = Callable[[Points], tuple[Array, list[Array]]]
"""Returns a constraint's (q,) residual, and its gradient."""

_BARRIERS = tuple(10.0**-power for power in range(2, 13))  # Events given to each optional point, in turn.
_SETTLED = 1e-10  # The error left in ℓ when the steps stop.
_SMALL_CHANGE = 1e-3  # The last step changes no mass by more than this share.
_SAFE_CHANGE = 0.05  # Below this relative change the quadratic model holds, and no line search is needed.
_NOISE = 1e-9  # Steps this short that no longer shrink are rounding error.
_HOLDS = 1e-7  # A constraint holds if its residual is within this share of its terms.
_FREE_STEPS = 10  # A curved parameter takes this many whole steps before a reversal slows it.
_MOST_LIMIT_STEPS = 150
_MOST_TEST_STEPS = 400
_STEPS_TO_A_PLANE = 4  # A linear constraint that is not reached in this many needs a feasible start.
_LONGEST_STEP = 1e3
_CYCLING_STEPS = 60  # Under a tiny barrier, an optional mass that should grow has done so by then.
_TRACE = 1e-4  # In subjects: less mass than this on an optional point is the barrier's doing.


class _Step(NamedTuple):
    survival: list[Array]
    """The change in each sample's survival values."""
    relative: list[Array]
    """The change in each sample's masses, as a share of them."""
    longest: float
    """The largest multiple of the step that may be taken."""
    change: float
    """The largest relative change in any mass."""

    @classmethod
    def of(cls, points: Points, steps: list[Array]) -> "_Step":
        relative = [mass_change(step) / point.mass for point, step in zip(points, steps, strict=True)]
        shrink = -min([float(own.min()) for own in relative])
        growth = max([float(own.max()) for own in relative])
        return cls(steps, relative, MOST_SHRINK / shrink if shrink > 0 else math.inf, max(shrink, growth))

    def take(self, likelihoods: Likelihoods, points: Points, size: float) -> Points:
        parts = zip(likelihoods, points, self.survival, self.relative, strict=True)
        return [own.moved(point, size * step, size * relative) for own, point, step, relative in parts]

    def decrement(self, systems: list[System], directions: list[Array], eta: Array) -> float:
        """Return the step's squared length in the metric of H, which is (∇ℓ + ηa)·step."""
        parts = zip(systems, directions, self.survival, strict=True)
        return sum([float((system.gradient + eta.dot(a)).dot(step)) for system, a, step in parts])

    def length(self, likelihoods: Likelihoods) -> float:
        """Return Σ d (Δp/p)², a squared length that is positive even where H is not."""
        return sum(float(own.events @ relative**2) for own, relative in zip(likelihoods, self.relative, strict=True))

    def is_last(self, decrement: float, barrier: float, quadratic: bool) -> bool:
        if self.longest < 1:
            return False
        if barrier:
            return decrement < 0.05 * barrier
        # A true Newton step leaves an error of about its decrement times its change. Any other converges linearly.
        return decrement * (self.change if quadratic else 100) < _SETTLED and self.change < _SMALL_CHANGE


def statistic(points: Points) -> float:
    return max(2 * sum(point.drop for point in points), 0.0)


def _barriers(likelihoods: Likelihoods) -> Sequence[float]:
    return (0.0,) if all(own.optional is None for own in likelihoods) else _BARRIERS


def _in_survival(gradient: list[Array]) -> list[Array]:
    """Turn each (m, q) gradient in the masses into a (q, m − 1) one in the survival values."""
    return [(own[1:] - own[:-1]).T for own in gradient]


def _systems(
    likelihoods: Likelihoods, points: Points, directions: list[Array], barrier: float, definite: bool
) -> list[System]:
    report_progress()
    parts = zip(likelihoods, points, directions, strict=True)
    return [own.newton(point, a, barrier, definite) for own, point, a in parts]


def _limit_step(
    likelihoods: Likelihoods, points: Points, directions: list[Array], barrier: float, threshold: float
) -> tuple[_Step, float, bool]:
    """Return the limit step, its squared length, and whether H was the true one."""
    for definite in (False, True):
        systems = _systems(likelihoods, points, directions, barrier, definite)
        shortfall = threshold
        variance = 0.0
        for point, a, (gradient, (u, v), _) in zip(points, directions, systems, strict=True):
            shortfall += float(gradient.dot(u)) - 2 * point.drop
            variance += float(a[0].dot(v))
        negatives = sum(system.negatives for system in systems)
        # One negative direction is harmless if the parameter's level set does not contain it.
        if not negatives or (negatives == 1 and variance < 0 and shortfall < 0):
            break
    eta = limit_multiplier(shortfall, variance)
    step = _Step.of(points, [system.solutions[0] + eta * system.solutions[1] for system in systems])
    decrement = step.length(likelihoods) if negatives else step.decrement(systems, directions, eta[None])
    return step, decrement, not definite


def walk_to_limit(
    likelihoods: Likelihoods, points: Points, gradient: Gradient, threshold: float, linear: bool
) -> Points | None:
    """Maximise one parameter where W is the threshold, by the limit step. Return None if the steps do not settle."""
    directions = _in_survival(gradient(points))
    for barrier in _barriers(likelihoods):
        pace = StepDamping()
        for count in range(_MOST_LIMIT_STEPS):
            step, decrement, exact = _limit_step(likelihoods, points, directions, barrier, threshold)
            if not math.isfinite(decrement):
                return None
            size = 1.0 if linear or count < _FREE_STEPS else pace.of(np.concatenate(step.relative))
            points = step.take(likelihoods, points, min(size, step.longest))
            if not linear:
                directions = _in_survival(gradient(points))
            if step.is_last(decrement, barrier, linear and exact):
                break
        else:
            return None
    return points if abs(statistic(points) - threshold) < ON_THRESHOLD * (1 + threshold) else None


def _constrained_step(
    likelihoods: Likelihoods, points: Points, residual: Array, gradient: list[Array], barrier: float
) -> tuple[_Step, float, bool]:
    """Return the Newton step that removes the residual, its squared length, and whether H was the true one.

    The step is u + ηv, with η from the Schur complement: (a H⁻¹ a′) η = −residual − a·u.
    """
    directions = _in_survival(gradient)
    for definite in (False, True):
        systems = _systems(likelihoods, points, directions, barrier, definite)
        products = np.sum([a @ system.solutions.T for a, system in zip(directions, systems, strict=True)], axis=0)
        schur = products[:, 1:]
        negatives = sum(system.negatives for system in systems)
        # H is definite along the constraint if the complement has as many negative eigenvalues as it has.
        if not negatives or (np.isfinite(schur).all() and negatives == (np.linalg.eigvalsh(schur) < 0).sum()):
            break
    wanted = -residual - products[:, 0]
    scale = np.sqrt(np.abs(schur.diagonal()))
    unit = schur / scale / scale[:, None]
    if len(residual) > 1 and np.isfinite(unit).all():
        eta = np.linalg.lstsq(unit, wanted / scale, rcond=1e-15)[0] / scale
    else:  # One constraint, or one that nothing moves, in which case the step is not finite and the caller stops.
        eta = wanted / schur.diagonal()
    step = _Step.of(points, [system.solutions[0] + eta @ system.solutions[1:] for system in systems])
    return step, abs(step.decrement(systems, directions, eta)), not definite


def _step_size(
    likelihoods: Likelihoods, points: Points, step: _Step, decrement: float, barrier: float, exact: bool
) -> float:
    """Choose how much of a step to take along a constraint that already holds, so that ℓ rises."""

    def gain(size: float) -> float:
        moved = step.take(likelihoods, points, size)
        total = sum(old.drop - new.drop for old, new in zip(points, moved, strict=True))
        for own, relative in zip(likelihoods, step.relative, strict=True):
            if own.optional is not None:
                total += barrier * float(np.log1p(size * relative[own.optional]).sum())
        return total

    def rise(sizes: Array, _: Array) -> Array:
        return np.array([np.inf if sizes[0] * step.change <= _SAFE_CHANGE else gain(sizes[0])])

    size = min(1.0, step.longest)
    if size * step.change > _SAFE_CHANGE and decrement > _NOISE:
        (size,) = line_search(rise, np.array([size]), np.array([decrement]))
    # The definite H is too cautious near a saddle, so longer steps are tried too.
    while not exact and 2 * size <= min(step.longest, _LONGEST_STEP) and gain(2 * size) > gain(size):
        size *= 2
    return size


def ascend(
    likelihoods: Likelihoods, points: Points, constraint: Constraint, *, feasible: bool, linear: bool = True
) -> Points | None:
    """Maximise ℓ under a constraint. Return None if the steps do not settle.

    A full step satisfies a linear constraint, and from then on a line search makes ℓ rise at every step.
    """
    concave = all(own.concave for own in likelihoods)
    for barrier in _barriers(likelihoods):
        previous = math.inf
        pace = StepDamping()
        for count in range(_MOST_TEST_STEPS):
            step, decrement, exact = _constrained_step(likelihoods, points, *constraint(points), barrier)
            gives_up = not feasible and count == (_STEPS_TO_A_PLANE if linear else _MOST_LIMIT_STEPS)
            if gives_up or not math.isfinite(decrement + step.change):
                return None
            if feasible:
                size = _step_size(likelihoods, points, step, decrement, barrier, exact)
            else:
                size = min(1.0 if count < _FREE_STEPS else pace.of(np.concatenate(step.relative)), step.longest)
                feasible = linear and size == 1
            points = step.take(likelihoods, points, size)

            if not concave:
                decrement = max(decrement, step.length(likelihoods))
            at_rounding = exact and previous <= decrement < _NOISE * (1 + statistic(points))
            # An optional mass can fall below the rounding of the residual, and then it cycles.
            cycling = 0 < barrier < _SETTLED and count >= _CYCLING_STEPS and decrement < 0.1 * _SETTLED
            if (feasible and (at_rounding or cycling)) or step.is_last(decrement, barrier, linear and exact):
                break
            previous = decrement if step.change < _SAFE_CHANGE else math.inf
        else:
            return None
    # Steps also stop where constraints contradict each other, so see that they hold.
    residual, gradient = constraint(points)
    scale = np.sum([point.mass @ np.abs(own) for point, own in zip(points, gradient, strict=True)], axis=0)
    return points if (np.abs(residual) <= _HOLDS * scale + 1e-15).all() else None


def maximise(likelihood: DistributionLikelihood) -> None:
    """Move a likelihood from its start to its maximum, which left censoring leaves with no closed form."""
    no_constraint = np.empty(0), [np.empty((len(likelihood.events), 0))]
    points = ascend([likelihood], [likelihood.best], lambda _: no_constraint, feasible=True)
    if points is None:
        raise NotConverged("the maximum likelihood distribution did not settle.")
    mass = points[0].mass
    if likelihood.optional is not None and likelihood.left is not None:
        # The barrier leaves a trace of mass where there should be none. Solve again without those points.
        subjects = likelihood.events.sum() + likelihood.right.sum() + likelihood.left.sum()
        kept = ~likelihood.optional | (mass * subjects > _TRACE)
        if 1 < kept.sum() < len(mass):
            reduced = likelihood.keeping(kept)
            maximise(reduced)
            cleared = np.zeros(len(mass))
            cleared[kept] = reduced.best.mass
            if likelihood.at(cleared).drop <= points[0].drop + _SETTLED:
                mass = cleared
    likelihood.set_maximum(mass / mass.sum())
