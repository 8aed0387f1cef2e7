"""The hazard tilt along one multiplier λ (Pan and Zhou 2002; Zhou, note).

A table has d events among R at risk in each row. Under the constraint Σ g x = θ the jumps are h = d / (R − λg),
where x is h for the Poisson likelihood and −log(1 − h) for the binomial one. Then dW/dλ = 2λ dθ/dλ.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from elsurv._core.solvers import ROUNDING, newton_roots
from elsurv._types import Array

Number = TypeVar("Number", float, Array)

_BLOCK = 8192  # Rows summed at a time, so that temporaries stay in cache.
_SLIVER = 1e-15  # The share that survives a binomial jump of 1. It moves no statistic by more than rounding does.
_NEAR_POLE = 34.0  # −log(1 − λ/pole) beyond which λ is its pole, to rounding.
_FAR = 350.0  # log(1 + λ) beyond which λ² overflows.
_FURTHEST_START = 2.0  # A search starts at most 1 − e⁻² of the way to its pole.
LIMIT_PRECISION = 3e-4  # Of λ. `Tilted.at_threshold` leaves an error of about its cube.
TEST_PRECISION = 1e-6  # Of λ. `Tilted.at_target` leaves an error of about its square.
_JUMP_PRECISION = 1e-13  # Of λ, where λ and the jumps are reported too.
_CLOSE = 1e-3  # |W − c| / c within which `_rest_of_the_way` is good to 1e-10 of the width.
_CURVED = 0.01  # |W − c| / c beyond which λ has stopped at a pole, where θ is linear in W.
_QUICK_STEPS = 4  # Plain Newton steps for a limit,
_QUICK_TEST_STEPS = 8  # and for a test, before either is left to `search`.
_QUICK_REACH = 0.8  # Of the way to a pole, beyond which a test is left to `search`.


def _rest_of_the_way(lam: Number, slope: Number, shortfall: Number) -> tuple[Number, Number]:
    """Return the first two terms of θ's change on the way to W = c, in r = c − W: r/2λ and −r²/8λ³θ′."""
    first = shortfall / (2 * lam)
    return first, -first * first / (2 * lam * slope)


class Tilted(NamedTuple):
    """Several solutions, one in each place of these arrays."""

    lam: Array
    theta: Array
    slope: Array
    """dθ/dλ."""
    statistic: Array

    def at_threshold(self, threshold: Array | float) -> Array:
        """Carry θ the rest of the way to W = c, by its series."""
        shortfall = threshold - self.statistic
        first, second = _rest_of_the_way(self.lam, self.slope, shortfall)
        limit: Array = self.theta + first + np.where(np.abs(shortfall) < _CURVED * threshold, second, 0.0)
        return limit

    def at_target(self, target: Array | float) -> Array:
        """Carry W the rest of the way to θ = target. This is stationary in λ, and exact past a pole."""
        statistic: Array = np.maximum(self.statistic + 2 * self.lam * (target - self.theta), 0)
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
) -> Tilted:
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
    return Tilted(*found)


class Tilt:
    """One component of a hazard integral, from (m,) arrays. Rows with no events bound λ and add nothing else.

    g is scaled so that the nearest pole is at |λ| = 1, and then its units never matter.
    """

    def __init__(self, events: Array, pole: Array, g: Array, binomial: bool) -> None:
        rate = g / pole
        highest = rate.item(rate.argmax())
        lowest = rate.item(rate.argmin())
        self.scale = max(highest, -lowest)
        self.binomial = binomial
        self.pole_below = -self.scale / lowest if lowest < 0 else math.inf
        self.pole_above = self.scale / highest if highest > 0 else math.inf
        g = g / self.scale
        self.blocks = [(events, pole, g)]
        if len(g) > _BLOCK:
            parts = (slice(start, start + _BLOCK) for start in range(0, len(g), _BLOCK))
            self.blocks = [(events[part], pole[part], g[part]) for part in parts]

    def _evaluate(self, lam: Array, which: Array | None = None) -> tuple[Array, Array, Array]:
        sums = []
        for events, pole, g in self.blocks:
            x, slope, half = terms(events, pole, lam[:, None] * g, self.binomial)
            sums.append((x.dot(g), slope.dot(g * g), 2 * np.add.reduce(half, axis=1)))
        return sums[0] if len(sums) == 1 else tuple(np.sum(sums, axis=0))

    def _series(self) -> list[float]:
        """Return V, Vt, Vu and Vz, the first four coefficients of θ in λ."""
        sums = [np.dot([*taylor(events, pole, g, self.binomial, 4)], g) for events, pole, g in self.blocks]
        coefficients: list[float] = sum(sums[1:], sums[0]).tolist()
        return coefficients

    def _quick_limits(self, threshold: float, variance: float, higher: list[float]) -> list[float] | None:
        """Take plain Newton steps on √W from the series' λ. Return None if one would pass a pole.

        One evaluation is usually enough, where `search` would spend several times as long on its arrays.
        """
        x = math.sqrt(threshold / variance)
        t, u, z = (coefficient / variance for coefficient in higher)
        below, above = series_multiplier(-x, t, u, z), series_multiplier(x, t, u, z)
        for _ in range(_QUICK_STEPS):
            if not -self.pole_below < below < 0 < above < self.pole_above:
                return None
            lam = np.array([below, above])
            theta, slope, statistic = self._evaluate(lam)
            shortfall = [threshold - value for value in statistic.tolist()]
            if all(abs(own) < _CLOSE * threshold for own in shortfall):
                rest = map(_rest_of_the_way, (below, above), slope.tolist(), shortfall)
                return [own + first + second for own, (first, second) in zip(theta.tolist(), rest, strict=True)]
            root = np.sqrt(statistic)
            below, above = (lam + (math.sqrt(threshold) - root) * root / (lam * slope)).tolist()
        return None

    def limits(self, threshold: float) -> tuple[float, float]:
        """Return the two values of θ at which W is the threshold."""
        variance, *higher = self._series()
        limits = self._quick_limits(threshold, variance, higher) if variance else None
        if limits is None:
            pole = np.array([self.pole_below, self.pole_above])
            guess = np.full(2, math.sqrt(threshold / variance) if variance else 1.0)
            found = search(self._evaluate, np.array([-1.0, 1.0]), pole, guess, threshold=np.full(2, threshold))
            # With no pole θ tends to 0, and gets there if W never reaches the threshold.
            vanishes = np.isinf(pole) & ~(found.statistic > (1 - _CURVED) * threshold)
            limits = np.where(vanishes, 0.0, found.at_threshold(threshold)).tolist()
        return limits[0] * self.scale, limits[1] * self.scale

    def _value(self, lam: float) -> tuple[float, float]:
        """Return θ and dθ/dλ, which need no logarithms of W."""
        theta = slope = 0.0
        for events, pole, g in self.blocks:
            x, own = jump_terms(events, pole - lam * g, self.binomial)
            theta += float(x.dot(g))
            slope += float((own * g).dot(g))
        return theta, slope

    def _quick_multiplier(self, lam: float, target: float) -> float | None:
        """Take plain Newton steps on θ from a first λ. Return None if they near its pole, or do not settle."""
        for _ in range(_QUICK_TEST_STEPS):
            if not (-_QUICK_REACH * self.pole_below < lam < _QUICK_REACH * self.pole_above):
                return None
            theta, slope = self._value(lam)
            step = (target - theta) / slope if slope else math.inf
            lam += step
            if step * step <= _JUMP_PRECISION * lam * lam:  # The error left is of about this square.
                return lam
        return None

    def solve(self, theta: float) -> tuple[float, float]:
        """Return the statistic at θ, and its multiplier."""
        target = theta / self.scale
        estimate, variance = self._value(0.0)
        gap = target - estimate
        if abs(gap) <= ROUNDING * abs(target):
            return 0.0, 0.0
        side = math.copysign(1.0, gap)
        pole = self.pole_above if gap > 0 else self.pole_below
        if pole == math.inf and side * target >= 0:
            return math.inf, side * math.inf
        guess = gap / variance if variance else side * math.inf
        lam = self._quick_multiplier(guess, target)
        if lam is None:
            sides, bounds, guesses, targets = np.array([[side], [pole], [abs(guess)], [target]])
            found = search(self._evaluate, sides, bounds, guesses, target=targets, precision=_JUMP_PRECISION)
        else:
            found = Tilted(np.array([lam]), *self._evaluate(np.array([lam])))
        return found.at_target(target).item(), found.lam.item() / self.scale
