"""The hazard tilt along one multiplier λ (Pan and Zhou 2002; Zhou, note).

A table has d events among R at risk in each row. Under the constraint Σ g x = θ the jumps are h = d / (R − λg),
where x is h for the Poisson likelihood and −log(1 − h) for the binomial one. Then dW/dλ = 2λ dθ/dλ.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from elsurv._core.solvers import ROUNDING, newton_roots
from elsurv._segments import Segments
from elsurv._types import Array

Number = TypeVar("Number", float, Array)

_SLIVER = 1e-15  # The share that survives a binomial jump of 1. It moves no statistic by more than rounding does.
_NEAR_POLE = 34.0  # −log(1 − λ/pole) beyond which λ is its pole, to rounding.
_FAR = 350.0  # log(1 + λ) beyond which λ² overflows.
_FURTHEST_START = 2.0  # A search starts at most 1 − e⁻² of the way to its pole.
LIMIT_PRECISION = 3e-4  # Of λ. `TiltSolutions.at_threshold` leaves an error of about its cube.
TEST_PRECISION = 1e-4  # The same for `TiltSolutions.at_target`.
_CURVED = 0.01  # |W − c| / c beyond which λ has stopped at a pole, where θ is linear in W.
_LEAST_DIVISOR = 0.5  # A first guess is at most doubled by its bend.
_SERIES_HOLDS = 0.2  # The series for λ is trusted if it is within this share of that guess.
_PRECISION = 1e-3  # Of λ, for the limits of `HazardTilts`. It leaves them within 3e-10 of their width.
_NO_GAP = 1e-12  # In standard errors: an estimate this near θ is θ.


def rest_of_the_way(lam: Number, slope: Number, shortfall: Number) -> tuple[Number, Number]:
    """Return the first two terms of θ's change on the way to W = c, in r = c − W: r/2λ and −r²/8λ³θ′."""
    first = shortfall / (2 * lam)
    return first, -first * first / (2 * lam * slope)


class TiltSolutions(NamedTuple):
    """Several solutions, one in each place of these arrays."""

    lam: Array
    theta: Array
    slope: Array
    """dθ/dλ."""
    statistic: Array

    def at_threshold(self, threshold: Array | float) -> Array:
        """Carry θ the rest of the way to W = c, by its series."""
        shortfall = threshold - self.statistic
        first, second = rest_of_the_way(self.lam, self.slope, shortfall)
        limit: Array = self.theta + first + np.where(np.abs(shortfall) < _CURVED * threshold, second, 0.0)
        return limit

    def at_target(self, target: Array | float) -> Array:
        """Carry W the rest of the way to θ = target, by its series. Past a pole the first term is exact."""
        gap = target - self.theta
        step = gap / self.slope
        second = np.where(np.abs(step) < _CURVED * np.abs(self.lam), step, 0.0)
        statistic: Array = np.maximum(self.statistic + gap * (2 * self.lam + second), 0)
        return statistic


Evaluate = Callable[[Array, Array], tuple[Array, Array, Array]]
"""Given λ and the numbers of some problems, return their θ, dθ/dλ and W."""


def poles(events: Array, at_risk: Array, binomial: bool) -> Array:
    """Return the value of λg at which each row's x is infinite: R, or R − d for the binomial likelihood."""
    return np.maximum(at_risk - events, _SLIVER * at_risk) if binomial else at_risk


def jump_terms(events: Array | float, distance: Array, binomial: bool) -> tuple[Array, Array]:
    """Return each row's x and its derivative in λg, at a `distance` from its pole."""
    ratio = events / distance
    return (np.log1p(ratio), ratio / (distance + events)) if binomial else (ratio, ratio / distance)


def terms(events: Array | float, pole: Array, shift: Array, binomial: bool) -> tuple[Array, Array, Array]:
    """Return each row's x, its derivative in λg, and its share of W / 2, at λg = `shift`. Shapes broadcast.

    The share is λg h + d log(1 − λg/R) for Poisson, and R log(1 − λg/R) − (R − d) log(1 − λg/(R − d)) for binomial.
    """
    distance = pole - shift
    x, slope = jump_terms(events, distance, binomial)
    if not binomial:
        return x, slope, shift * x + events * np.log1p(-shift / pole)
    at_risk = pole + events
    fraction = shift / at_risk
    # Rearranged, so that the terms of a large risk set do not cancel.
    gain = np.maximum(fraction * events / distance, ROUNDING / 4 - 1)
    return x, slope, events * np.log1p(-fraction) + pole * np.log1p(gain)


def taylor(events: Array | float, distance: Array, unit: Array | float, binomial: bool, count: int) -> Iterator[Array]:
    """Yield each row's first `count` Taylor coefficients of x in (λg − λ₀g) / unit, from the first power on.

    `distance` is from λ₀g to the pole. The pth coefficient is d / distanceᵖ⁺¹ for Poisson, and for binomial it is
    (distance⁻ᵖ − (distance + d)⁻ᵖ) / p, by a recurrence that does not cancel.
    """
    near = unit / distance
    if not binomial:
        term = near * events / distance
        yield term
        for _ in range(count - 1):
            term = term * near
            yield term
        return
    total = distance + events
    far = unit / total
    term = carry = near * events / total
    yield term
    for power in range(2, count + 1):
        carry = carry * far
        term = term * near + carry
        yield term / power


def series_multiplier(x: Number, t: Number, u: Number, z: Number) -> Number:
    """Return λ at a limit, if θ = θ̂ + V(λ + tλ² + uλ³ + zλ⁴ + …) and x = ±√(c / V). The error is of order x⁵."""
    third = 10 * t * t / 9 - 3 * u / 4
    fourth = t * (3 * u - 64 * t * t / 27) - 4 * z / 5
    multiplier: Number = x * (1 + x * (-2 * t / 3 + x * (third + x * fourth)))
    return multiplier


def series_limit(x: Array, t: Array, u: Array, z: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the odd and even parts in x of (θ − θ̂) / V at a limit, for the series above."""
    square = x * x
    t_squared = t * t
    odd = x * (1 + square * (0.25 * u - 2 / 9 * t_squared))
    even = square * (t / 3 + square * (0.2 * z + t * (8 / 27 * t_squared - 0.5 * u)))
    return odd, even


def search(
    evaluate: Evaluate,
    side: Array,
    pole: Array,
    guess: Array,
    *,
    threshold: Array | None = None,
    target: Array | None = None,
    precision: float = LIMIT_PRECISION,
) -> TiltSolutions:
    """For each of several problems, find the λ on its `side` at which W is its `threshold`, or θ its `target`.

    |λ| starts near `guess` and stays below `pole`, which may be infinite. The search runs in −log(1 − |λ|/pole), or
    in log(1 + |λ|/guess) if there is no pole, and on √W, which is nearly linear.
    """
    bounded = np.isfinite(pole)
    unit = np.where(bounded, pole, guess)
    sign = np.where(bounded, -1.0, 1.0)
    assert threshold is not None or target is not None
    goal = np.sqrt(threshold) if threshold is not None else target
    constants = np.array([side, unit, sign, goal])
    found = np.empty((4, len(side)))

    def residual(s: Array, which: Array) -> tuple[Array, Array]:
        side, unit, sign, goal = constants.take(which, axis=1)
        exponent = sign * s
        size = unit * sign * np.expm1(exponent)
        rate = unit * np.exp(exponent)  # d|λ|/ds
        lam = side * size
        theta, slope, statistic = evaluate(lam, which)
        found[:, which] = lam, theta, slope, statistic
        if threshold is None:
            return side * (theta - goal), slope * rate
        root = np.sqrt(np.maximum(statistic, 0.0))
        return root - goal, size * slope * rate / root

    start = np.fmin(sign * np.log1p(sign * guess / unit), _FURTHEST_START)
    # Far out, the variable is a logarithm, and a limit needs it to an absolute precision.
    absolute = math.inf if threshold is None else precision
    newton_roots(residual, start, np.where(bounded, _NEAR_POLE, _FAR), precision, absolute)
    return TiltSolutions(*found)


def _guess(x: Array, bend: Array, by_series: Array) -> Array:
    """Return |λ| from its series in x where that converges, and otherwise from x / (1 + bend × x), which is safe."""
    safe = x / np.fmax(1 + bend * x, _LEAST_DIVISOR)
    return np.asarray(np.abs(np.where(np.abs(by_series / safe - 1) < _SERIES_HOLDS, by_series, safe)))


class HazardTilts:
    """A hazard integral for each of p segments of m rows, all solved together.

    `events`, `pole` and `g` are (m,). A row with no events bounds λ and adds nothing else. Each g is scaled so that
    its nearest pole is at |λ| = 1, and then its units never matter.
    """

    def __init__(self, events: Array, pole: Array, g: Array, rows: Segments, binomial: bool) -> None:
        rate = g / pole
        self.highest = rows.max(rate)
        self.lowest = rows.min(rate)
        largest = np.maximum(self.highest, -self.lowest)
        self.scale = np.where(largest > 0, largest, 1.0)
        self.events = events
        self.pole = pole
        self.g = g / rows.spread(self.scale)
        self.rows = rows
        self.binomial = binomial
        self.estimate = rows.sum(jump_terms(events, pole, binomial)[0] * self.g)
        self.variance, *higher = (rows.sum(term * self.g) for term in taylor(events, pole, self.g, binomial, 4))
        self.series = [np.where(self.variance > 0, coefficient / self.variance, 0.0) for coefficient in higher]
        """t, u and z in θ = θ̂ + V(λ + tλ² + uλ³ + zλ⁴ + …), from which λ is first guessed."""

    def _nearest_pole(self, side: Array) -> Array:
        """Return the |λ| at which each problem meets a pole on its side, or ∞."""
        rate = np.where(side > 0, self.highest, -self.lowest)
        return np.where(rate > 0, self.scale / rate, np.inf)

    def _evaluator(self, problems: Array) -> Evaluate:
        """Return what `search` calls to evaluate these problems. It drops the rows of those that have settled."""
        columns = self.events, self.pole, self.g
        rows = self.rows

        def evaluate(lam: Array, which: Array) -> tuple[Array, Array, Array]:
            nonlocal columns, rows
            if len(which) < rows.count:
                places, rows = self.rows.take(problems[which])
                columns = self.events[places], self.pole[places], self.g[places]
            events, pole, g = columns
            x, slope, half = terms(events, pole, rows.spread(lam) * g, self.binomial)
            return rows.sum(x * g), rows.sum(slope * g * g), 2 * rows.sum(half)

        return evaluate

    def limits(self, threshold: Array) -> Array:
        """Return the (p, 2) values of θ at which W is c."""
        return np.column_stack([self._limits(np.full(len(threshold), side), threshold) for side in (-1.0, 1.0)])

    def _limits(self, side: Array, threshold: Array) -> Array:
        pole = self._nearest_pole(side)
        x = side * np.where(self.variance > 0, np.sqrt(threshold / self.variance), 1.0)
        guess = _guess(x, 2 / 3 * self.series[0], series_multiplier(x, *self.series))
        found = search(
            self._evaluator(np.arange(len(side))), side, pole, guess, threshold=threshold, precision=_PRECISION
        )
        # With no pole θ tends to 0, and gets there if W never reaches the threshold.
        vanishes = np.isinf(pole) & ~(found.statistic > (1 - _CURVED) * threshold)
        return np.asarray(np.where(vanishes, 0.0, found.at_threshold(threshold)) * self.scale)

    def statistics(self, theta: Array, precision: float = TEST_PRECISION) -> tuple[Array, Array]:
        """Return the (p,) W at each θ, and its multiplier to a relative `precision`."""
        target = theta / self.scale
        gap = target - self.estimate
        side = np.where(gap > 0, 1.0, -1.0)
        pole = self._nearest_pole(side)
        moves = np.abs(gap) > np.maximum(ROUNDING * np.abs(target), _NO_GAP * np.sqrt(self.variance))
        is_impossible = np.isinf(target) | (moves & np.isinf(pole) & (side * target >= 0))
        statistic = np.where(is_impossible, np.inf, 0.0)
        lam = side * statistic

        solved = (moves & ~is_impossible).nonzero()[0]
        target = target[solved]
        x = (gap / self.variance)[solved]
        t, u, z = (coefficient[solved] for coefficient in self.series)
        guess = _guess(x, t, x * (1 + x * (-t + x * (2 * t * t - u + x * (5 * t * (u - t * t) - z)))))
        found = search(self._evaluator(solved), side[solved], pole[solved], guess, target=target, precision=precision)
        statistic[solved] = found.at_target(target)
        lam[solved] = found.lam
        return statistic, lam / self.scale
