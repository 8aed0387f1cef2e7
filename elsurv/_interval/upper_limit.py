"""The upper limit of θ = Σ g p, and the test of a larger value. To lower θ, negate g."""

import functools
import math
from collections.abc import Callable

import numpy as np

from elsurv._core.solvers import VANISHED, crossing, limit_multiplier
from elsurv._core.turnbull.active_set import Ascent, Quadratic, Steering, Tilted
from elsurv._core.turnbull.likelihood import Runs
from elsurv._errors import NotConverged
from elsurv._types import Array

_STEERED_STEPS = 80  # After these, λ is bracketed. Near its boundary, θ takes a step for each halving.
_BRACKET_PRECISION = 1e-12
_BRACKET_MISS = 1e3  # Times the usual miss, since θ is then only as precise as the masses.


class UpperLimit:
    """From the estimate's (J,) `mass`, on points that suit this direction, and its (n,) `chance`.

    Inside, g is at most 0 in each arm and has a range of 1. So θ is minus what it lacks of its greatest value, and
    keeps its digits as it nears that.
    """

    def __init__(self, runs: Runs, mass: Array, chance: Array, g: Array) -> None:
        self.runs = runs
        self.fitted = Tilted(mass, 0.0)
        self.chance = chance
        highest = np.maximum.reduceat(g, runs.starts)
        below = g - highest[runs.arm]
        self._greatest = float(highest.sum())
        self._unit = float(-below.min()) or 1.0
        self._g = below / self._unit
        self._estimate = float(mass @ self._g)

    def _statistic(self, ascent: Ascent) -> float:
        return -2 * float(self.runs.weight @ np.log(ascent.chance / self.chance))

    def _solve(self, start: Tilted, steer: Callable[[Ascent], Steering], miss: Callable[[Ascent], float]) -> Ascent:
        """Find the λ at which the `miss`, which rises with it on the scale of W, is 0."""
        ascent = Ascent(self.runs, self._g, start)
        for _ in range(_STEERED_STEPS):
            if ascent.is_at_maximum and abs(miss(ascent)) <= ascent.tolerance:
                return ascent
            ascent.step(steer(ascent))

        ascent = Ascent(self.runs, self._g, self.fitted)

        @functools.cache  # Each solve starts from the last, so a second at the same λ could differ by rounding.
        def raised_miss(multiplier: float) -> float:
            nonlocal ascent
            ascent = Ascent(self.runs, self._g, Tilted(ascent.mass, multiplier))
            ascent.maximise()
            return 1 + miss(ascent)

        multiplier = crossing(raised_miss, 0.0, math.sqrt(ascent.total), 1.0, precision=_BRACKET_PRECISION)
        if not abs(raised_miss.__wrapped__(multiplier) - 1) <= _BRACKET_MISS * ascent.tolerance:
            raise NotConverged("the search for the interval-censored likelihood's multiplier did not settle.")
        return ascent

    def limit(self, threshold: float, start: Tilted | None = None) -> Tilted:
        """Return the masses with the largest θ at which W is at most the threshold. `start` is a like problem's."""
        if self._estimate == 0:
            return self.fitted

        def steer(ascent: Ascent) -> Steering:
            room = threshold - self._statistic(ascent)

            def to_threshold(model: Quadratic) -> float:
                old = model.multiplier
                regained = model.decrement - 2 * old * model.drift + old**2 * model.variance  # ∇ℓ′H⁻¹∇ℓ
                return float(limit_multiplier(room - 2 * model.loss + regained, model.variance))

            return to_threshold

        found = self._solve(start or self.fitted, steer, lambda ascent: self._statistic(ascent) - threshold)
        return Tilted(found.mass, found.multiplier)

    def test(self, theta: float) -> tuple[float, Array | None]:
        """Return the least W of any masses with θ or more, and those masses if there are any."""
        target = (theta - self._greatest) / self._unit
        if target <= self._estimate + VANISHED:
            return 0.0, self.fitted.mass
        if target >= -VANISHED:
            return math.inf, None

        def to_target(model: Quadratic) -> float:
            return max(model.multiplier + (target - model.mass @ self._g - model.drift) / model.variance, 0.0)

        def miss(ascent: Ascent) -> float:
            return float(ascent.mass @ self._g - target) * (ascent.total + ascent.multiplier)

        found = self._solve(self.fitted, lambda _: to_target, miss)
        return max(self._statistic(found), 0.0), found.mass
