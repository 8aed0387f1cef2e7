"""The upper confidence limit of θ = Σ g p for interval-censored data, and the test of a value above the estimate.

The masses p that maximise the log-likelihood ℓ at a given θ also maximise ℓ + λθ, for some Lagrange multiplier λ ≥ 0.
Both θ and the likelihood-ratio statistic W = −2 log R increase with λ. So a limit is at the λ where W reaches its
threshold, and a test is at the λ where θ reaches its null value.

`_core.turnbull` takes Newton steps on ℓ + λθ. This file chooses a new λ at every step, so that p and λ converge
together. If they do not, it falls back on a bracketed search for λ, with a full maximisation at each trial.

For a lower limit, or the test of a value below the estimate, the caller negates g.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from elsurv._core.solvers import ZERO_RATIO, find_crossing, limit_multiplier
from elsurv._core.turnbull.active_set import ActiveSetSolver, QuadraticModel, Steering, TiltedMasses
from elsurv._core.turnbull.likelihood import IntervalRows
from elsurv._errors import NotConverged
from elsurv._types import Array

_MAX_JOINT_STEPS = (
    80  # Then λ is bracketed. Near the end of its range, θ needs a step for each halving of the distance.
)
_BRACKET_TOLERANCE = 1e-12  # Of λ, relative to its size.
_BRACKET_ERROR_FACTOR = 1e3  # A bracketed solution may have this many times the error: θ is only as precise as p.


class UpperLimitSolver:
    """The solver that raises θ = Σ g p above its estimate, in one group or summed over several.

    Parameters
    ----------
    runs
        Which of the J candidate support points each of the n rows holds. The points are those that serve to raise θ.
    mass
        The estimate's (J,) masses on those points, which sum to 1 in each group.
    row_probability
        The (n,) probability of each row's interval under the estimate.
    g
        The (J,) values of the estimand's function.

    Notes
    -----
    Internally, g is shifted to have a maximum of 0 in each group, and scaled to have a range of 1. The internal θ is
    then minus its distance from its greatest possible value, and so keeps its precision as it nears that value.
    """

    def __init__(self, runs: IntervalRows, mass: Array, row_probability: Array, g: Array) -> None:
        self.runs = runs
        self.unconstrained = TiltedMasses(mass, 0.0)
        self.row_probability = row_probability
        max_g = np.maximum.reduceat(g, runs.starts)
        shifted_g = g - max_g[runs.arm]
        self._max_theta = float(max_g.sum())
        self._scale = float(-shifted_g.min()) or 1.0
        self._g = shifted_g / self._scale
        self._estimate = float(mass @ self._g)

    def _statistic(self, ascent: ActiveSetSolver) -> float:
        """Return W = −2 Σ w log(P / P̂) at the current masses, where P̂ is a row's probability under the estimate."""
        return -2 * float(self.runs.weight @ np.log(ascent.probability / self.row_probability))

    def _solve(
        self,
        start: TiltedMasses,
        multiplier_rule: Callable[[ActiveSetSolver], Steering],
        error: Callable[[ActiveSetSolver], float],
    ) -> ActiveSetSolver:
        """Maximise ℓ + λθ at the λ for which `error` is 0. The error must increase with λ, and be on the scale of W.

        Given the current iterate, `multiplier_rule` returns the function that chooses the next step's λ from Newton's
        quadratic model of ℓ.
        """
        ascent = ActiveSetSolver(self.runs, self._g, start)
        for _ in range(_MAX_JOINT_STEPS):
            if ascent.is_at_maximum and abs(error(ascent)) <= ascent.tolerance:
                return ascent
            ascent.step(multiplier_rule(ascent))

        # The fallback starts from the estimate. `find_crossing` needs a positive threshold, so 1 is added to the error.
        ascent = ActiveSetSolver(self.runs, self._g, self.unconstrained)

        @functools.cache  # Each solve starts from the last, so a second at the same λ could differ by rounding.
        def error_plus_one(multiplier: float) -> float:
            nonlocal ascent
            ascent = ActiveSetSolver(self.runs, self._g, TiltedMasses(ascent.mass, multiplier))
            ascent.maximise()
            return 1 + error(ascent)

        multiplier = find_crossing(error_plus_one, 0.0, math.sqrt(ascent.total), 1.0, precision=_BRACKET_TOLERANCE)
        # This call goes around the cache, so that it leaves `ascent` at the solution.
        if not abs(error_plus_one.__wrapped__(multiplier) - 1) <= _BRACKET_ERROR_FACTOR * ascent.tolerance:
            raise NotConverged("the search for the interval-censored likelihood's multiplier did not converge.")
        return ascent

    def limit(self, threshold: float, start: TiltedMasses | None = None) -> TiltedMasses:
        """Return the masses that have the largest θ with W at most the threshold, and their multiplier λ.

        `start` may be the solution of a similar problem on the same points. Each step's λ is that at which the
        quadratic model of ℓ puts W on the threshold (Venzon and Moolgavkar 1988).
        """
        if self._estimate == 0:  # The estimate already has the greatest possible θ.
            return self.unconstrained

        def multiplier_rule(ascent: ActiveSetSolver) -> Steering:
            shortfall = threshold - self._statistic(ascent)

            def to_threshold(model: QuadraticModel) -> float:
                # With H = −∇²ℓ, a step with λ = 0 would lower W by ∇ℓ′H⁻¹∇ℓ. The model has that form for ∇ℓ + λ∇θ.
                lam = model.multiplier
                recoverable = model.decrement - 2 * lam * model.drift + lam**2 * model.variance
                return float(limit_multiplier(shortfall - 2 * model.loss + recoverable, model.variance))

            return to_threshold

        solution = self._solve(
            start or self.unconstrained, multiplier_rule, lambda ascent: self._statistic(ascent) - threshold
        )
        return TiltedMasses(solution.mass, solution.multiplier)

    def test(self, theta: float) -> tuple[float, Array | None]:
        """Return the least W over the masses whose Σ g p is at least θ, and the masses that attain it.

        W is 0 if the estimate is among them. It is infinite, with None for the masses, if θ is above the estimate and
        is at or beyond its greatest possible value.
        """
        target = (theta - self._max_theta) / self._scale
        if target <= self._estimate + ZERO_RATIO:
            return 0.0, self.unconstrained.mass
        if target >= -ZERO_RATIO:
            return math.inf, None

        def to_target(model: QuadraticModel) -> float:
            """Return the λ, or 0 if it is negative, at which Newton's step takes θ to the target."""
            return max(model.multiplier + (target - model.mass @ self._g - model.drift) / model.variance, 0.0)

        def error(ascent: ActiveSetSolver) -> float:
            """Return the error in θ on the scale of W, by multiplying it by λ plus the number of subjects."""
            return float(ascent.mass @ self._g - target) * (ascent.total + ascent.multiplier)

        solution = self._solve(self.unconstrained, lambda _: to_target, error)
        return max(self._statistic(solution), 0.0), solution.mass
