"""The masses p that maximise ℓ + λθ, where θ = Σ g p, by Newton's method on a working set of points.

The slope towards point j is dⱼ = Σ w / P over the rows that hold j, plus λgⱼ, less the mean of that in j's arm. As the
objective is concave, no masses gain more than the largest d, and that is the rule for stopping.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import VANISHED, line_search
from elsurv._core.turnbull.likelihood import Laplacian, Runs
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

_SETTLED = 1e-8  # The shortfall in ℓ, and the miss in W, that a solution may have beyond rounding.
_SLOPE_ROUNDING = 1e-11  # Of d, as a share of N + λ.
_SUM_ROUNDING = 1e-13  # Of ℓ, as a share of N.
_MOST_LOSS = 0.9  # No P loses more than this share of itself in one step.
_NEARLY_QUADRATIC = 0.1  # A step that changes no P by more than this share needs no line search.
_MOST_STEPS = 500


class Tilted(NamedTuple):
    mass: Array
    """(J,)"""
    multiplier: float
    """λ"""


class Quadratic(NamedTuple):
    """What Newton's model says on one working set. With r = ∇ℓ + λ∇θ, u = H⁻¹r and v = H⁻¹∇θ, a step is u + Δλ v."""

    multiplier: float
    mass: Array
    """(J,) Where that step starts."""
    loss: float
    """By how much the model's ℓ is lower there than at the present masses."""
    decrement: float
    """r·u"""
    drift: float
    """∇θ·u"""
    variance: float
    """∇θ·v"""


Steering = Callable[[Quadratic], float]
"""Chooses the λ of a step."""


def _held(model: Quadratic) -> float:
    return model.multiplier


class Ascent:
    """Steps from some masses, for a (J,) g whose range is at most 1."""

    def __init__(self, runs: Runs, g: Array, start: Tilted) -> None:
        self.runs = runs
        self.g = g
        self.total = float(runs.weight.sum())
        self.tolerance = _SETTLED + _SUM_ROUNDING * self.total
        self._move_to(*start)

    def _move_to(self, mass: Array, multiplier: float) -> None:
        runs = self.runs
        self.mass = mass = mass / runs.by_arm(mass)
        self.multiplier = multiplier
        self.chance = runs.chances(mass)
        slope = runs.at_points(runs.weight / self.chance)
        self._plain_slope = slope - runs.by_arm(mass * slope)
        self._gain = self.g - runs.by_arm(mass * self.g)
        self._slope = self._plain_slope + multiplier * self._gain

    @property
    def is_at_maximum(self) -> bool:
        return bool(self._slope.max() <= _SETTLED + _SLOPE_ROUNDING * (self.total + self.multiplier))

    def _working_set(self) -> Array:
        """Mark the support, the steepest point between each two of its points, and the first by which θ could rise."""
        has_mass = self.mass > 0
        slope = np.where(has_mass, 0.0, self._slope)
        steepest = np.maximum.reduceat(slope, np.append(0, has_mass.nonzero()[0]))
        is_working = has_mass | ((slope > 0) & (slope == steepest[has_mass.cumsum()]))
        is_working[np.where(self._gain > VANISHED, self._plain_slope / self._gain, -np.inf).argmax()] |= self.g.any()
        return np.asarray(is_working)

    def _model_maximum(self, start: Array, is_working: Array, steer: Steering, multiplier: float) -> Tilted:
        """Maximise Newton's model over the working set, from masses on it. Those found may be negative.

        The `multiplier` stands if θ cannot move on this set.
        """
        runs, g = self.runs.among(is_working), self.g[is_working]
        pull = runs.weight / self.chance
        edges = pull / self.chance
        loss = 0.0
        if start is not self.mass:
            moved = self.runs.sums(start - self.mass)
            loss = float((edges * moved / 2 - pull) @ moved)
            pull = pull - edges * moved
        of_theta = np.concatenate([[0.0], g[:-1] - g[1:], [0.0]])
        residual = runs.at_nodes(pull) + self.multiplier * of_theta
        u, v = Laplacian(runs, edges).solve(np.array([residual, of_theta]))

        model = Quadratic(self.multiplier, start, loss, residual @ u, of_theta @ u, of_theta @ v)
        multiplier = steer(model) if model.variance > 0 else multiplier
        step = u + (multiplier - self.multiplier) * v
        mass = start.copy()
        mass[is_working] += step[1:] - step[:-1]
        return Tilted(mass, multiplier)

    def _target(self, steer: Steering, is_careful: bool) -> Tilted:
        """Drop points from the working set until the model's maximum has no negative mass.

        A careful search drops only those that empty first on the way, which ensures a rise.
        """
        is_working = self._working_set()
        start = self.mass
        target = Tilted(start, self.multiplier)
        while True:
            target = self._model_maximum(start, is_working, steer, target.multiplier)
            is_negative = target.mass < 0
            if not is_negative.any():
                return target
            is_dropped = is_negative & (start == 0)
            if not is_dropped.any():
                reach = np.where(is_negative, start / (start - target.mass), np.inf)
                share = reach.min() if is_careful else 1.0
                is_dropped = reach <= share
                start = np.where(is_dropped, 0.0, np.maximum(start + share * (target.mass - start), 0.0))
                start /= self.runs.by_arm(start)
            is_working &= ~is_dropped

    def step(self, steer: Steering = _held, is_careful: bool = False) -> None:
        """Move towards the model's maximum, as far as the objective rises."""
        report_progress()
        weight = self.runs.weight
        target, multiplier = self._target(steer, is_careful)
        change = target - self.mass
        growth = self.runs.sums(change) / self.chance
        size = 1.0
        if np.abs(growth).max() > _NEARLY_QUADRATIC:
            tilt = multiplier * (self.g @ change)
            slope = weight @ growth + tilt
            if slope <= 0 and not is_careful:
                self._move_to(self.mass, multiplier)
                self.step(is_careful=True)
                return

            def rise(size: Array, _: Array) -> Array:
                return np.asarray(weight @ np.log1p(size * growth) + size * tilt)

            longest = _MOST_LOSS / max(-growth.min(), _MOST_LOSS)
            (size,) = line_search(rise, np.array([longest]), np.array([slope]), self.tolerance)
        self._move_to(target if size == 1 else self.mass + size * change, multiplier)

    def maximise(self) -> Tilted:
        """Keep λ as it is, and step until the objective is at its maximum."""
        for count in range(_MOST_STEPS):
            if self.is_at_maximum:
                return Tilted(self.mass, self.multiplier)
            self.step(is_careful=2 * count > _MOST_STEPS)
        raise NotConverged("the interval-censored likelihood's maximum was not reached.")
