"""One sample's nonparametric likelihood, in its survival values (Owen 2001, chapter 6; Turnbull 1976).

With masses p on m ordered points, and survival values S and F = 1 − S in the m − 1 gaps between them,

    ℓ = Σ d log p + Σ c log S + Σ l log F,

where c counts right-censorings minus entries in a gap, and l left-censorings. H = −∇²ℓ is tridiagonal in S.
A point with no events is optional: its mass may be 0.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv, dpttrs

from elsurv._core.solvers import ROUNDING
from elsurv._core.survival import from_end, masses
from elsurv._types import Array

SMALL_RISK_SET = 10.0
"""With delayed entry, a second optimum needs a point with fewer survivors than this many times the statistic."""

_STIFF = 1e-9  # A pivot this far below its diagonal has lost too many digits to cancellation.
_UNCANCELLED = 1e-13  # Sums of fractional weights cancel only to this share of the risk set.
_OPTIONAL_CURVATURE = 1e-6  # Per event. It keeps H regular when nothing else holds an optional point's S in place.
_RESTART_HAZARD = 1e-4  # A restart keeps hazards this far from 0 and 1,
_RESTART_FACTOR = 1e-6  # and shrinks a hazard or its complement by at most this factor.


class DiscreteDistribution(NamedTuple):
    """A distribution. Every field is updated by differences, so that small masses and small drops stay accurate."""

    mass: Array
    """(m,)"""
    survival: Array
    """(m − 1,)"""
    failure: Array | None
    """(m − 1,), kept only if there are left-censorings."""
    drop: float
    """The maximum of ℓ minus its value here."""


class Curvature(NamedTuple):
    """∇ℓ in the gaps, and H in two parts: its diagonal is `of_mass` on both sides plus `of_gap`."""

    gradient: Array
    of_mass: Array
    """(m,) d / p²"""
    of_gap: Array
    """(m − 1,) c / S² + l / F²"""


class System(NamedTuple):
    gradient: Array
    solutions: Array
    """(1 + q, m − 1) H⁻¹ times the gradient, then times each of q directions."""
    negatives: int
    """How many eigenvalues of H are negative."""


def right_censored(events: Array, at_risk: Array) -> Array:
    """Return the count c in each of the m − 1 gaps, from (m,) d and R."""
    right = at_risk[:-1] - events[:-1] - at_risk[1:]
    return np.where(np.abs(right) < _UNCANCELLED * at_risk[:-1], 0.0, right)


def mass_change(step: Array) -> Array:
    """Return the change in the m masses when the m − 1 survival values change by `step`."""
    change = np.empty(len(step) + 1)
    change[0] = -step[0]
    change[-1] = step[-1]
    np.subtract(step[:-1], step[1:], out=change[1:-1])
    return change


def curvature(events: Array, mass: Array, right: Array, survival: Array) -> Curvature:
    """Return the derivatives of Σ d log p + Σ c log S."""
    mass_score = events / mass
    gap_score = right / survival
    return Curvature(mass_score[1:] - mass_score[:-1] + gap_score, mass_score / mass, gap_score / survival)


def newton_system(local: Curvature, directions: Array) -> System:
    """Solve with H for the gradient and for (q, m − 1) directions."""
    sides = np.empty((1 + len(directions), len(local.gradient)))
    sides[0] = local.gradient
    sides[1:] = directions
    diagonal = local.of_mass[:-1] + local.of_mass[1:] + local.of_gap
    links = -local.of_mass[1:-1]
    if len(diagonal) == 1:
        return System(sides[0], sides / diagonal, int(diagonal[0] <= 0))
    pivots, _, solutions, failed = dptsv(diagonal, links, sides.T)
    if not failed and (pivots / diagonal).min() > _STIFF:
        return System(sides[0], solutions.T, 0)
    pivots = _careful_pivots(local)
    return System(sides[0], dpttrs(pivots, links / pivots[:-1], sides.T)[0].T, int((pivots <= 0).sum()))


def _careful_pivots(local: Curvature) -> Array:
    """Factor H as LAPACK does, but with no cancellation, and carrying on past a negative pivot."""
    carried, *later = local.of_mass.tolist()
    pivots = []
    for of_gap, of_mass in zip(local.of_gap.tolist(), later, strict=True):
        carried += of_gap
        pivots.append((carried + of_mass) or -ROUNDING * of_mass)
        carried *= of_mass / pivots[-1]
    return np.array(pivots)


class DistributionLikelihood:
    """The counts d (m,), c (m − 1,) and l (m − 1,). `mass` is the maximiser, or a start until `set_maximum`."""

    def __init__(self, events: Array, right: Array, left: Array | None, mass: Array) -> None:
        self.events = events
        self.right = right
        self.left = left
        self.optional = None if events.all() else events == 0
        self.concave = bool(right.min() >= 0)
        self.set_maximum(mass)

    @classmethod
    def from_risk_sets(cls, events: Array, at_risk: Array) -> "DistributionLikelihood":
        """Build the likelihood of right-censored data, whose last point takes all the mass that is left."""
        events = np.append(events[:-1], at_risk[-1])
        hazard = events / at_risk
        hazard[-1] = 1
        return cls(events, right_censored(events, at_risk), None, masses(hazard))

    def risk_sets(self) -> Array:
        """Return the number at risk at each point, for right-censored data."""
        return from_end(self.events + np.append(self.right, 0))

    def keeping(self, kept: Array) -> "DistributionLikelihood":
        """Return the likelihood without the optional points that are not marked. Its `best` is only a start."""
        at = np.flatnonzero(kept)
        right = np.add.reduceat(self.right[: at[-1]], at[:-1])
        left = None if self.left is None else np.add.reduceat(self.left[: at[-1]], at[:-1])
        mass = self.inside(1e-3).mass[at]
        return DistributionLikelihood(self.events[at], right, left, mass / mass.sum())

    def _point(self, mass: Array) -> DiscreteDistribution:
        return DiscreteDistribution(mass, from_end(mass[1:]), None if self.left is None else np.cumsum(mass[:-1]), 0.0)

    def set_maximum(self, mass: Array) -> None:
        self.best = self._point(mass)

    def at(self, mass: Array) -> DiscreteDistribution:
        """Return the distribution with these masses."""
        point = self._point(mass)
        drop = 0.0
        for counts, new, old in zip((self.events, self.right, self.left), point[:3], self.best[:3], strict=True):
            if counts is not None and new is not None and old is not None:
                used = counts != 0
                drop += counts[used] @ np.log(old[used] / new[used])
        return point._replace(drop=float(drop))

    def inside(self, proportion: float) -> DiscreteDistribution:
        """Return the maximiser, with about `proportion` of one subject moved to each optional point."""
        if self.optional is None:
            return self.best
        subjects = 1 + self.events.sum() + np.abs(self.right).sum()
        mass = self.best.mass + self.optional * proportion / subjects
        return self.at(mass / mass.sum())

    def moved(self, point: DiscreteDistribution, step: Array, relative: Array) -> DiscreteDistribution:
        """Add `step` to the survival values. `relative` is the change in each mass, as a share of it."""
        # S is a sum of masses, so it shrinks no faster than they do. Rounding could otherwise take a tiny S below 0.
        step = np.maximum(step, relative.min() * point.survival)
        gain = self.events.dot(np.log1p(relative)) + self.right.dot(np.log1p(step / point.survival))
        failure = None
        if self.left is not None and point.failure is not None:
            gain += self.left.dot(np.log1p(-step / point.failure))
            failure = point.failure - step
        return DiscreteDistribution(
            point.mass + point.mass * relative, point.survival + step, failure, point.drop - float(gain)
        )

    def newton(self, point: DiscreteDistribution, directions: Array, barrier: float, definite: bool) -> System:
        """Solve with H at a point, counting `barrier` events at each optional point.

        `definite` makes H positive definite by the smaller of two additions to its diagonal: one brings it up to
        the Hessian in log S, and the other removes the entries.
        """
        events = self.events if self.optional is None else self.events + barrier * self.optional
        gradient, of_mass, of_gap = curvature(events, point.mass, self.right, point.survival)
        if self.optional is not None:
            of_mass += _OPTIONAL_CURVATURE * self.events.sum() * self.optional
        if self.left is not None and point.failure is not None:
            gradient -= self.left / point.failure
            of_gap += self.left / point.failure**2
        if definite and not self.concave:
            to_log = np.minimum(gradient, 0)
            to_no_entry = np.minimum(self.right / point.survival, 0)
            of_gap -= max(to_log, to_no_entry, key=point.survival.dot) / point.survival
        return newton_system(Curvature(gradient, of_mass, of_gap), directions)

    def restarts(self, statistic: float) -> Iterator[Array]:
        """Yield starting masses that move one poorly determined jump up or down, far enough to cost `statistic`."""
        events = self.events
        at_risk = self.risk_sets()
        hazard = np.clip(events[:-1] / at_risk[:-1], _RESTART_HAZARD / at_risk[:-1], 1 - _RESTART_HAZARD)
        survivors = np.maximum(at_risk - events, _RESTART_HAZARD)[:-1]
        smallest = np.argsort(survivors, kind="stable")[: 8 if len(events) < 200 else 3]
        for j in smallest[survivors[smallest] < SMALL_RISK_SET * statistic]:
            raised = 1 - (1 - hazard[j]) * max(np.exp(-statistic / (2 * survivors[j])), _RESTART_FACTOR)
            lowered = hazard[j] * max(np.exp(-statistic / (2 * events[j])), _RESTART_FACTOR)
            for value in (raised, lowered):
                altered = np.append(hazard, 1.0)
                altered[j] = value
                yield masses(altered)
