"""An active-set Newton method for the masses p that maximise ℓ + λθ, where θ = Σ g p is a mean.

The notation is that of `likelihood`. With the Lagrange multiplier λ = 0, the maximum is Turnbull's estimate. With
λ > 0, it is the constrained maximum of ℓ at some larger θ. The caller may change λ at every step, to steer towards a
confidence limit or a hypothesised θ.

The slope dⱼ is the directional derivative of the objective when mass is moved towards point j:

    dⱼ = sⱼ − Σ p s,  with sⱼ = λgⱼ + the sum of w / P over the rows that contain j,

where Σ p s is over the arm of j. The objective is concave, so no masses can raise it by more than the largest slope in
each arm. The solver therefore stops when no slope is above a tolerance.

One step has three parts:

1. Choose a working set: the points that have mass, and a few with positive slopes.
2. Maximise the quadratic approximation to the objective on that set. While the result has negative masses, drop points
   from the set and maximise again.
3. Move towards that maximum, with a line search.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import ZERO_RATIO, line_search
from elsurv._core.turnbull.likelihood import IntervalRows, Laplacian
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

# Apart from rounding, a solution may miss the maximum of ℓ, or its likelihood-ratio statistic's target, by this much.
_LIKELIHOOD_TOLERANCE = 1e-8
_SLOPE_ROUNDING = 1e-11  # The rounding error in a slope, relative to Σ w + λ.
_SUM_ROUNDING = 1e-13  # The rounding error in ℓ, relative to Σ w.
_MAX_SHRINK = 0.9  # No row's probability may lose more than this fraction of itself in one step.
_LINE_SEARCH_CHANGE = 0.1  # A step that changes no row's probability by more than this fraction needs no line search.
_MAX_STEPS = 500


class TiltedMasses(NamedTuple):
    """A distribution, with the Lagrange multiplier of the objective ℓ + λθ that it goes with."""

    mass: Array
    """(J,) The masses p."""
    multiplier: float
    """The multiplier λ."""


class QuadraticModel(NamedTuple):
    """The quadratic approximation to the objective on one working set, from which a caller can choose the next λ.

    With the gradient r = ∇ℓ + λ∇θ, let u = H⁻¹r and v = H⁻¹∇θ. If λ changes by Δλ, Newton's step is u + Δλ v.
    """

    multiplier: float
    """The current λ."""
    mass: Array
    """(J,) The masses from which that step starts. They differ from the current ones if points have been dropped."""
    loss: float
    """The amount by which the approximation to ℓ is lower at `mass` than at the current masses."""
    decrement: float
    """The Newton decrement r·u."""
    drift: float
    """∇θ·u, the change in θ if λ stays as it is."""
    variance: float
    """∇θ·v, the further change in θ for each unit of Δλ."""


Steering = Callable[[QuadraticModel], float]
"""A function that chooses the λ of the next step."""


def _keep_multiplier(model: QuadraticModel) -> float:
    return model.multiplier


class ActiveSetSolver:
    """The state of the active-set Newton method that maximises ℓ + λθ.

    Parameters
    ----------
    runs : Runs
        The rows of the data.
    g : (J,) array
        The function whose mean is θ. The tolerances assume that its range is at most 1.
    start : Tilted
        The starting masses and λ. Every row must have a positive probability.

    Attributes
    ----------
    mass : (J,) array
        The current masses.
    multiplier : float
        The current λ.
    probability : (n,) array
        Each row's current probability P.
    total : float
        The total weight Σ w.
    tolerance : float
        The accuracy that can be expected of ℓ, allowing for rounding.
    """

    def __init__(self, runs: IntervalRows, g: Array, start: TiltedMasses) -> None:
        self.runs = runs
        self.g = g
        self.total = float(runs.weight.sum())
        self.tolerance = _LIKELIHOOD_TOLERANCE + _SUM_ROUNDING * self.total
        self._move_to(*start)

    def _move_to(self, mass: Array, multiplier: float) -> None:
        """Make these masses and this λ current, and compute the slopes d, with their parts from ℓ and from θ."""
        runs = self.runs
        self.mass = mass = mass / runs.arm_totals(mass)
        self.multiplier = multiplier
        self.probability = runs.probabilities(mass)
        slope = runs.point_sums(runs.weight / self.probability)
        self._likelihood_slope = slope - runs.arm_totals(mass * slope)
        self._theta_slope = self.g - runs.arm_totals(mass * self.g)
        self._slope = self._likelihood_slope + multiplier * self._theta_slope

    @property
    def is_at_maximum(self) -> bool:
        """Whether no slope is positive, to within the tolerance."""
        return bool(self._slope.max() <= _LIKELIHOOD_TOLERANCE + _SLOPE_ROUNDING * (self.total + self.multiplier))

    def _working_set(self) -> Array:
        """Return a (J,) mask of the points on which the next step may put mass.

        These are the points that have mass, and the one with the steepest positive slope between each two of those.
        The point whose slope would be the first to turn positive as λ grows is included too, so that θ is able to rise.
        """
        has_mass = self.mass > 0
        slope = np.where(has_mass, 0.0, self._slope)
        steepest = np.maximum.reduceat(slope, np.append(0, has_mass.nonzero()[0]))
        is_working = has_mass | ((slope > 0) & (slope == steepest[has_mass.cumsum()]))
        # A point's slope turns positive when λ reaches minus this ratio.
        ratio = np.where(self._theta_slope > ZERO_RATIO, self._likelihood_slope / self._theta_slope, -np.inf)
        is_working[ratio.argmax()] |= self.g.any()
        return np.asarray(is_working)

    def _model_maximum(self, start: Array, is_working: Array, steer: Steering, multiplier: float) -> TiltedMasses:
        """Maximise the quadratic approximation on the working set, ignoring that masses must not be negative.

        The approximation is about the current masses, but the step is taken from `start`, which has no mass outside the
        working set. `steer` chooses λ. If θ cannot move on this set, λ is the given `multiplier`.
        """
        runs, g = self.runs.among(is_working), self.g[is_working]
        scores = runs.weight / self.probability
        edge_weights = scores / self.probability
        loss = 0.0
        if start is not self.mass:  # Evaluate the approximation, and its gradient, at the start.
            probability_change = self.runs.row_sums(start - self.mass)
            loss = float((edge_weights * probability_change / 2 - scores) @ probability_change)
            scores = scores - edge_weights * probability_change
        theta_gradient = np.concatenate([[0.0], g[:-1] - g[1:], [0.0]])
        gradient = runs.node_gradient(scores) + self.multiplier * theta_gradient
        u, v = Laplacian(runs, edge_weights).solve(np.array([gradient, theta_gradient]))

        model = QuadraticModel(
            multiplier=self.multiplier,
            mass=start,
            loss=loss,
            decrement=gradient @ u,
            drift=theta_gradient @ u,
            variance=theta_gradient @ v,
        )
        multiplier = steer(model) if model.variance > 0 else multiplier
        step = u + (multiplier - self.multiplier) * v
        mass = start.copy()
        mass[is_working] += step[1:] - step[:-1]  # The step is in F, whose differences are the masses.
        return TiltedMasses(mass, multiplier)

    def _feasible_maximum(self, steer: Steering, is_careful: bool) -> TiltedMasses:
        """Drop points from the working set until the maximum of the quadratic approximation has no negative mass.

        Points that were just added are dropped first. After that, the quick rule drops every point whose mass is
        negative. The careful rule drops only those that reach 0 first on the way to the maximum, which ensures that
        the step goes uphill.
        """
        is_working = self._working_set()
        start = self.mass
        target = TiltedMasses(start, self.multiplier)
        while True:
            target = self._model_maximum(start, is_working, steer, target.multiplier)
            is_negative = target.mass < 0
            if not is_negative.any():
                return target
            is_dropped = is_negative & (start == 0)
            if not is_dropped.any():
                fraction_to_zero = np.where(is_negative, start / (start - target.mass), np.inf)
                fraction = fraction_to_zero.min() if is_careful else 1.0
                is_dropped = fraction_to_zero <= fraction
                start = np.where(is_dropped, 0.0, np.maximum(start + fraction * (target.mass - start), 0.0))
                start /= self.runs.arm_totals(start)
            is_working &= ~is_dropped

    def step(self, steer: Steering = _keep_multiplier, is_careful: bool = False) -> None:
        """Take one step: move towards the maximum of the quadratic approximation, as far as a line search allows.

        `steer` chooses the new λ, and by default keeps it. `is_careful` selects the careful rule for dropping points.
        """
        report_progress()
        target, multiplier = self._feasible_maximum(steer, is_careful)
        change = target - self.mass
        growth = self.runs.row_sums(change) / self.probability
        size = 1.0
        if np.abs(growth).max() > _LINE_SEARCH_CHANGE:
            theta_gain = multiplier * (self.g @ change)
            slope = self.runs.weight @ growth + theta_gain
            if slope <= 0 and not is_careful:  # The quick rule gave a step that goes downhill, so try again.
                self._move_to(self.mass, multiplier)
                self.step(is_careful=True)
                return

            def rise(size: Array, _: Array) -> Array:
                return np.asarray(self.runs.weight @ np.log1p(size * growth) + size * theta_gain)

            max_size = _MAX_SHRINK / max(-growth.min(), _MAX_SHRINK)
            (size,) = line_search(rise, np.array([max_size]), np.array([slope]), self.tolerance)
        self._move_to(target if size == 1 else self.mass + size * change, multiplier)

    def maximise(self) -> TiltedMasses:
        """Keep λ fixed, and step to the maximum. The careful rule takes over after half of the steps allowed."""
        for count in range(_MAX_STEPS):
            if self.is_at_maximum:
                return TiltedMasses(self.mass, self.multiplier)
            self.step(is_careful=2 * count > _MAX_STEPS)
        raise NotConverged("the interval-censored likelihood's maximum was not reached.")
