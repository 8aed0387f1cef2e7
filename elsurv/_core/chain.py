"""One sample's nonparametric likelihood, in its survival values. See "Means" in docs/methods.md.

With masses p on m ordered points, and survival values S and F = 1 − S in the m − 1 gaps between them,

    ℓ = Σ d log p + Σ c log S + Σ l log F,

where c counts right-censorings minus entries in a gap, and l left-censorings. −∇²ℓ is tridiagonal in S.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv, dpttrs

from elsurv._core import Array, from_end

_STIFF = 1e-9  # A pivot this far below its diagonal has lost too many digits to cancellation.


class Point(NamedTuple):
    """A distribution. Every field is updated by differences, so that small masses and small drops stay accurate."""

    mass: Array
    survival: Array
    failure: Array | None
    drop: float
    """The maximum of ℓ minus its value here."""


class System(NamedTuple):
    gradient: Array
    solutions: Array
    """H⁻¹ times the gradient, then times each direction, a row each."""
    negatives: int
    """How many eigenvalues of H are negative."""


def product_limit(hazard: Array) -> Array:
    """Return the masses that go with discrete hazards."""
    mass = hazard.copy()
    mass[1:] *= np.cumprod(1 - hazard[:-1])
    return mass


def mass_change(step: Array) -> Array:
    change = np.empty(len(step) + 1)
    change[0], change[-1] = -step[0], step[-1]
    np.subtract(step[:-1], step[1:], out=change[1:-1])
    return change


class Chain:
    """The counts d, c and l. `mass` is the maximiser, or a starting point until `settle` is called."""

    def __init__(self, events: Array, right: Array, left: Array | None, mass: Array) -> None:
        self.events, self.right, self.left = events, right, left
        self.optional = None if events.all() else events == 0
        self.concave = bool(right.min() >= 0)
        self.settle(mass)

    @classmethod
    def from_risk_sets(cls, events: Array, at_risk: Array) -> "Chain":
        """Build the chain of right-censored data, whose last point takes all the mass that is left."""
        events = np.append(events[:-1], at_risk[-1])
        right = at_risk[:-1] - events[:-1] - at_risk[1:]
        right[np.abs(right) < 1e-13 * at_risk[:-1]] = 0  # Sums of fractional weights do not cancel exactly.
        hazard = events / at_risk
        hazard[-1] = 1
        return cls(events, right, None, product_limit(hazard))

    def risk_sets(self) -> Array:
        """Return the number at risk at each point of a right-censored chain."""
        return from_end(self.events + np.append(self.right, 0))

    def keeping(self, kept: Array) -> "Chain":
        """Return the chain without the optional points that are not marked. Its `best` is only a starting point."""
        at = np.flatnonzero(kept)
        left = None if self.left is None else np.add.reduceat(self.left[: at[-1]], at[:-1])
        mass = self.inside(1e-3).mass[at]
        return Chain(self.events[at], np.add.reduceat(self.right[: at[-1]], at[:-1]), left, mass / mass.sum())

    def settle(self, mass: Array) -> None:
        self.best = Point(mass, from_end(mass[1:]), None if self.left is None else np.cumsum(mass[:-1]), 0.0)

    def at(self, mass: Array) -> Point:
        survival = from_end(mass[1:])
        failure = None if self.left is None else np.cumsum(mass[:-1])
        drop = 0.0
        for counts, new, old in zip(
            (self.events, self.right, self.left), (mass, survival, failure), self.best[:3], strict=True
        ):
            if counts is not None and new is not None and old is not None:
                used = counts != 0
                drop += counts[used] @ np.log(old[used] / new[used])
        return Point(mass, survival, failure, float(drop))

    def inside(self, share: float) -> Point:
        """Return the maximiser, with about `share` of one subject moved to each point that may have no mass."""
        if self.optional is None:
            return self.best
        mass = self.best.mass + self.optional * share / (1 + self.events.sum() + np.abs(self.right).sum())
        return self.at(mass / mass.sum())

    def moved(self, point: Point, step: Array, relative: Array) -> Point:
        """Add `step` to the survival values. `relative` is the change in each mass, as a share of it."""
        gain = self.events.dot(np.log1p(relative)) + self.right.dot(np.log1p(step / point.survival))
        failure = None
        if self.left is not None and point.failure is not None:
            gain += self.left.dot(np.log1p(-step / point.failure))
            failure = point.failure - step
        return Point(point.mass + point.mass * relative, point.survival + step, failure, point.drop - float(gain))

    def newton(self, point: Point, directions: Array, barrier: float, definite: bool) -> System:
        """Solve with H = −∇²ℓ, counting `barrier` events at each optional point.

        `definite` makes H positive definite by the smaller of two additions to its diagonal: one brings it up to
        the Hessian in log S, and the other removes the entries.
        """
        force = (self.events if self.optional is None else self.events + barrier * self.optional) / point.mass
        spring = force / point.mass
        if self.optional is not None:  # Without this, H is singular in the limit when no censoring holds S in place.
            spring += 1e-6 * self.events.sum() * self.optional
        pull = self.right / point.survival
        sides = np.empty((1 + len(directions), len(pull)))
        gradient = force[1:] - force[:-1]
        gradient += pull
        anchor = pull / point.survival
        if self.left is not None and point.failure is not None:
            push = self.left / point.failure
            gradient -= push
            anchor += push / point.failure
        if definite and not self.concave:
            to_log, to_zero = np.minimum(gradient, 0), np.minimum(pull, 0)
            anchor -= max(to_log, to_zero, key=point.survival.dot) / point.survival
        sides[0], sides[1:] = gradient, directions
        diagonal = spring[:-1] + spring[1:]
        diagonal += anchor
        if len(diagonal) == 1:
            return System(gradient, sides / diagonal, int(diagonal[0] <= 0))
        pivots, _, solutions, failed = dptsv(diagonal, -spring[1:-1], sides.T, overwrite_e=True)
        if not failed and (pivots / diagonal).min() > _STIFF:
            return System(gradient, solutions.T, 0)
        pivots = _pivots(spring, anchor)
        return System(gradient, dpttrs(pivots, -spring[1:-1] / pivots[:-1], sides.T)[0].T, int((pivots <= 0).sum()))

    def restarts(self, threshold: float) -> Iterator[Array]:
        """Yield masses that spend a drop of about threshold / 2 on one of the least certain jumps, each way."""
        events = self.events
        at_risk = self.risk_sets()
        hazard = np.append(np.clip(events[:-1] / at_risk[:-1], 1e-4 / at_risk[:-1], 1 - 1e-4), 1.0)
        left = np.maximum(at_risk - events, 1e-4)[:-1]
        count = 8 if len(events) < 200 else 3
        for j in np.argsort(left, kind="stable")[:count]:
            up = 1 - (1 - hazard[j]) * max(np.exp(-threshold / (2 * left[j])), 1e-6)
            down = hazard[j] * max(np.exp(-threshold / (2 * events[j])), 1e-6)
            for value in (up, down):
                altered = hazard.copy()
                altered[j] = value
                yield product_limit(altered)


def _pivots(spring: Array, anchor: Array) -> Array:
    """Factor H as LAPACK does, but with no cancellation, and carrying on past a negative pivot."""
    springs = spring.tolist()
    held, pivots = springs[0], []
    for own, onward in zip(anchor.tolist(), springs[1:], strict=True):
        held += own
        pivots.append((held + onward) or -1e-16 * onward)
        held *= onward / pivots[-1]
    return np.array(pivots)
