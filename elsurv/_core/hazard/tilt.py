"""Confidence limits and tests for a scalar hazard integral, found by a search in its Lagrange multiplier.

Each row of a risk table has d events among R at risk, a hazard jump h, and a value g of the integrand. The parameter
is θ = Σ g x, and there are two forms of the log-likelihood (Pan and Zhou 2002):

    Poisson:   ℓ = Σ d log h − R h,                  with x = h
    binomial:  ℓ = Σ d log h + (R − d) log(1 − h),   with x = −log(1 − h)

For both, the maximum of ℓ + λθ is at the tilted jumps

    h = d / (R − λg).

So the multiplier λ alone indexes the constrained maxima, and λ = 0 gives the estimate θ̂. Both θ and the
likelihood-ratio statistic W = −2 log(likelihood ratio) are explicit functions of λ. θ increases with λ, and

    dW/dλ = 2λ dθ/dλ.

A confidence limit solves W(λ) = c for the threshold c, and a test solves θ(λ) = θ₀. Either needs one search for a
root, where a profile likelihood would need two nested ones (Zhou's note on hazard integrals). We call one limit or
one test a problem, and solve many problems at once.

A row's pole is the value of λg at which its x becomes infinite: R for the Poisson likelihood, and R − d for the
binomial. λ must stay short of the nearest pole. A row with no events has x = 0 until λ reaches its pole. There λ stops
and that row's jump grows instead, so that from then on W is linear in θ.

Each search has three stages. It takes its first λ from the Taylor series

    θ = θ̂ + V (λ + tλ² + uλ³ + zλ⁴ + …),

in which V is the variance of θ̂. It takes Newton's steps until λ is close. Then a second-order correction covers the
rest of the way, which saves the last evaluations.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np

from elsurv._core.solvers import ROUNDING, newton_roots
from elsurv._segments import Segments
from elsurv._types import Array

Number = TypeVar("Number", float, Array)

LIMIT_PRECISION = 3e-4
"""The relative precision of λ at a limit. `TiltSolutions.at_threshold` leaves an error of about its cube."""
TEST_PRECISION = 1e-4
"""The relative precision of λ in a test. `TiltSolutions.at_target` leaves an error of about its cube."""

_TABLE_LIMIT_PRECISION = 1e-3  # `HazardTilts` uses this, which leaves limits within 3e-10 of the interval's width.
# A binomial jump of 1 is treated as leaving this fraction alive. That moves no statistic by more than rounding does.
_MIN_SURVIVING_FRACTION = 1e-15
_SEARCH_CAP_WITH_POLE = 34.0  # Once −log(1 − λ/pole) exceeds this, λ equals its pole to rounding.
_SEARCH_CAP_WITHOUT_POLE = 350.0  # Once log(1 + λ) exceeds this, λ² overflows.
_MAX_START = 2.0  # A search starts at most 1 − e⁻² of the way to its pole.
# A search that ends with a larger relative gap than this has stopped at a pole, where θ is linear in W.
_MAX_SECOND_ORDER_GAP = 0.01
_MIN_GUESS_DIVISOR = 0.5  # Allowing for curvature at most doubles the first guess at λ.
_SERIES_TOLERANCE = 0.2  # The series for λ is trusted if it is within this fraction of that guess.
_ESTIMATE_TOLERANCE = 1e-12  # A tested value that is within this many standard errors of the estimate has W = 0.


def limit_correction(lam: Number, slope: Number, shortfall: Number) -> tuple[Number, Number]:
    """Return the first- and second-order terms of the change in θ that takes W to the threshold c.

    `slope` is θ′ = dθ/dλ and `shortfall` is r = c − W. As dθ/dW = 1 / (2λ), the terms are r / (2λ) and −r² / (8λ³θ′).
    """
    first = shortfall / (2 * lam)
    return first, -first * first / (2 * lam * slope)


class TiltSolutions(NamedTuple):
    """The constrained maxima of p problems, as (p,) arrays of the multiplier λ and of θ, dθ/dλ and W there."""

    lam: Array
    theta: Array
    slope: Array
    statistic: Array

    def at_threshold(self, threshold: Array | float) -> Array:
        """Return the θ at which W equals the threshold, by extrapolating from solutions that are close to it."""
        shortfall = threshold - self.statistic
        first, second = limit_correction(self.lam, self.slope, shortfall)
        is_close = np.abs(shortfall) < _MAX_SECOND_ORDER_GAP * threshold
        limit: Array = self.theta + first + np.where(is_close, second, 0.0)
        return limit

    def at_target(self, target: Array | float) -> Array:
        """Return W at θ = target, by extrapolating from solutions that are close to it.

        For a gap Δ in θ, W changes by 2λΔ + Δ² / θ′. If λ has stopped at a pole, the first term alone is exact.
        """
        gap = target - self.theta
        step = gap / self.slope
        second = np.where(np.abs(step) < _MAX_SECOND_ORDER_GAP * np.abs(self.lam), step, 0.0)
        statistic: Array = np.maximum(self.statistic + gap * (2 * self.lam + second), 0)
        return statistic


Evaluate = Callable[[Array, Array], tuple[Array, Array, Array]]
"""A function that takes λ for some problems, and the indices of those problems, and returns their θ, dθ/dλ and W."""


def poles(events: Array, at_risk: Array, binomial: bool) -> Array:
    """Return each row's pole, the value of λg at which its x is infinite: R, or R − d for the binomial likelihood."""
    return np.maximum(at_risk - events, _MIN_SURVIVING_FRACTION * at_risk) if binomial else at_risk


def jump_terms(events: Array | float, distance: Array, binomial: bool) -> tuple[Array, Array]:
    """Return each row's x, and the derivative of x with respect to λg.

    `distance` is s = pole − λg. Then x is d / s for the Poisson likelihood, and log(1 + d / s) for the binomial.
    """
    ratio = events / distance
    return (np.log1p(ratio), ratio / (distance + events)) if binomial else (ratio, ratio / distance)


def terms(events: Array | float, pole: Array, shift: Array, binomial: bool) -> tuple[Array, Array, Array]:
    """Return each row's x, the derivative of x with respect to λg, and the row's contribution to W / 2.

    `shift` is λg, and the arguments broadcast against each other. The contribution to W / 2 is

        Poisson:   λg h + d log(1 − λg / R)
        binomial:  R log(1 − λg / R) − (R − d) log(1 − λg / (R − d))
    """
    distance = pole - shift
    x, slope = jump_terms(events, distance, binomial)
    if not binomial:
        return x, slope, shift * x + events * np.log1p(-shift / pole)
    at_risk = pole + events
    fraction = shift / at_risk
    # The formula is rearranged so that the two terms of a large risk set do not cancel. The argument of the second
    # logarithm is kept positive despite rounding.
    gain = np.maximum(fraction * events / distance, ROUNDING / 4 - 1)
    return x, slope, events * np.log1p(-fraction) + pole * np.log1p(gain)


def taylor_coefficients(
    events: Array | float, distance: Array, unit: Array | float, binomial: bool, count: int
) -> Iterator[Array]:
    """Yield each row's first `count` Taylor coefficients of x about some λ₀, starting with that of the first power.

    The series is in powers of (λg − λ₀g) / unit, so `unit` = g gives a series in λ − λ₀. `distance` is
    s = pole − λ₀g. The coefficient of the kth power is unitᵏ times

        Poisson:   d / sᵏ⁺¹
        binomial:  (s⁻ᵏ − (s + d)⁻ᵏ) / k

    The binomial difference is computed by a recurrence that only adds, so that no digits are lost to cancellation.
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
    """Return the approximate λ at a confidence limit, from the series θ = θ̂ + V (λ + tλ² + uλ³ + zλ⁴ + …).

    Here x = ±√(c / V) is the λ that the Wald interval would give. The result solves W(λ) = c with an error of order x⁵.
    """
    third = 10 * t * t / 9 - 3 * u / 4
    fourth = t * (3 * u - 64 * t * t / 27) - 4 * z / 5
    multiplier: Number = x * (1 + x * (-2 * t / 3 + x * (third + x * fourth)))
    return multiplier


def series_limit(x: Array, t: Array, u: Array, z: Array | float = 0.0) -> tuple[Array, Array]:
    """Return the series for (θ − θ̂) / V at a confidence limit, split into its odd and its even powers of x.

    The arguments are those of `series_multiplier`. With x > 0, the two limits are θ̂ + V (even ± odd), where

        odd = x + (u/4 − 2t²/9) x³  and  even = (t/3) x² + (z/5 − tu/2 + 8t³/27) x⁴.
    """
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
    """Solve p problems for λ: find where W equals the `threshold`, or else where θ equals the `target`.

    Newton's method is applied to √W, which is nearly linear, or to θ. It runs in the variable s = −log(1 − |λ| / pole),
    so that no step can pass the pole, or in s = log(1 + |λ| / guess) if there is no pole.

    Parameters
    ----------
    evaluate : callable
        Computes θ, dθ/dλ and W for the problems that are still active.
    side : (p,) array
        The sign of each λ, which is −1 below the estimate and 1 above it.
    pole : (p,) array
        The |λ| at which each problem meets its nearest pole on that side. It may be infinite.
    guess : (p,) array
        A first guess at |λ|.
    threshold, target : (p,) arrays
        Give the first for confidence limits, or the second for tests.
    precision : float
        The relative precision of s.

    Returns
    -------
    TiltSolutions
        The last evaluation of each problem. Its `at_threshold` or `at_target` gives the final answer.
    """
    has_pole = np.isfinite(pole)
    unit = np.where(has_pole, pole, guess)
    sign = np.where(has_pole, -1.0, 1.0)
    assert threshold is not None or target is not None
    goal = np.sqrt(threshold) if threshold is not None else target
    constants = np.array([side, unit, sign, goal])
    last_evaluation = np.empty((4, len(side)))

    def residual(s: Array, active: Array) -> tuple[Array, Array]:
        """Return the function of s whose root is sought, which is increasing, and its derivative."""
        side, unit, sign, goal = constants.take(active, axis=1)
        exponent = sign * s
        size = unit * sign * np.expm1(exponent)
        rate = unit * np.exp(exponent)  # d|λ|/ds
        lam = side * size
        theta, slope, statistic = evaluate(lam, active)
        last_evaluation[:, active] = lam, theta, slope, statistic
        if threshold is None:
            return side * (theta - goal), slope * rate
        root = np.sqrt(np.maximum(statistic, 0.0))
        return root - goal, size * slope * rate / root

    start = np.fmin(sign * np.log1p(sign * guess / unit), _MAX_START)
    # Far from the estimate s is a logarithm, so a limit needs it to an absolute precision too.
    absolute = math.inf if threshold is None else precision
    cap = np.where(has_pole, _SEARCH_CAP_WITH_POLE, _SEARCH_CAP_WITHOUT_POLE)
    newton_roots(residual, start, cap, precision, absolute)
    return TiltSolutions(*last_evaluation)


def _starting_multiplier(x: Array, curvature: Array, by_series: Array) -> Array:
    """Return a first guess at |λ|, given its first-order approximation x and its value `by_series` in powers of x.

    The series diverges in small samples. So it is used only where it is close to x / (1 + curvature × x), which agrees
    with it to second order and is always safe.
    """
    safe = x / np.fmax(1 + curvature * x, _MIN_GUESS_DIVISOR)
    return np.asarray(np.abs(np.where(np.abs(by_series / safe - 1) < _SERIES_TOLERANCE, by_series, safe)))


class HazardTilts:
    """The empirical likelihoods of p scalar hazard integrals, whose limits and tests are solved together.

    Parameters
    ----------
    events, pole, g : (m,) arrays
        The rows of all the risk tables, laid end to end. A row with no events bounds λ, and adds nothing else.
    rows : Segments
        The rows of each of the p tables.
    binomial : bool
        Whether the likelihood is binomial, and not Poisson.

    Attributes
    ----------
    scale : (p,) array
        Each table's g is divided by this, which puts its nearest pole at |λ| = 1, so that the units of g never matter.
        The public methods take and return values in the original units.
    estimate, variance : (p,) arrays
        θ̂ and V for the scaled g.
    """

    def __init__(self, events: Array, pole: Array, g: Array, rows: Segments, binomial: bool) -> None:
        rate = g / pole
        self._highest_rate = rows.max(rate)
        self._lowest_rate = rows.min(rate)
        largest = np.maximum(self._highest_rate, -self._lowest_rate)
        self.scale = np.where(largest > 0, largest, 1.0)
        self.events = events
        self.pole = pole
        self.g = g / rows.spread(self.scale)
        self.rows = rows
        self.binomial = binomial
        self.estimate = rows.sum(jump_terms(events, pole, binomial)[0] * self.g)
        self.variance, *higher = (
            rows.sum(term * self.g) for term in taylor_coefficients(events, pole, self.g, binomial, 4)
        )
        self._series = [np.where(self.variance > 0, coefficient / self.variance, 0.0) for coefficient in higher]
        """The coefficients t, u and z of θ = θ̂ + V (λ + tλ² + uλ³ + zλ⁴ + …), from which λ is first guessed."""

    def _nearest_pole(self, side: Array) -> Array:
        """Return the |λ| at which each table meets a pole on its `side` of the estimate, or ∞ if it meets none."""
        rate = np.where(side > 0, self._highest_rate, -self._lowest_rate)
        return np.where(rate > 0, self.scale / rate, np.inf)

    def _evaluator(self, tables: Array) -> Evaluate:
        """Return the function by which `search` evaluates these tables. It drops the rows of those that converge."""
        columns = self.events, self.pole, self.g
        rows = self.rows

        def evaluate(lam: Array, active: Array) -> tuple[Array, Array, Array]:
            nonlocal columns, rows
            if len(active) < rows.count:
                positions, rows = self.rows.take(tables[active])
                columns = self.events[positions], self.pole[positions], self.g[positions]
            events, pole, g = columns
            x, slope, half_statistic = terms(events, pole, rows.spread(lam) * g, self.binomial)
            return rows.sum(x * g), rows.sum(slope * g * g), 2 * rows.sum(half_statistic)

        return evaluate

    def limits(self, threshold: Array) -> Array:
        """Return the (p, 2) lower and upper values of θ at which W equals each table's threshold."""
        return np.column_stack([self._limits_on_side(np.full(len(threshold), side), threshold) for side in (-1.0, 1.0)])

    def _limits_on_side(self, side: Array, threshold: Array) -> Array:
        """Return the (p,) lower limits if `side` holds −1s, or the upper limits if it holds 1s."""
        pole = self._nearest_pole(side)
        x = side * np.where(self.variance > 0, np.sqrt(threshold / self.variance), 1.0)
        guess = _starting_multiplier(x, 2 / 3 * self._series[0], series_multiplier(x, *self._series))
        solutions = search(
            self._evaluator(np.arange(len(side))),
            side,
            pole,
            guess,
            threshold=threshold,
            precision=_TABLE_LIMIT_PRECISION,
        )
        # With no pole, every jump tends to 0 as |λ| grows. If W never reaches the threshold, the limit is θ = 0.
        is_zero = np.isinf(pole) & ~(solutions.statistic > (1 - _MAX_SECOND_ORDER_GAP) * threshold)
        return np.asarray(np.where(is_zero, 0.0, solutions.at_threshold(threshold)) * self.scale)

    def statistics(self, theta: Array, precision: float = TEST_PRECISION) -> tuple[Array, Array]:
        """Test one value of θ in each table. Return the (p,) statistics W, and their λ to a relative `precision`.

        Both are infinite for a value that no jumps can give.
        """
        target = theta / self.scale
        gap = target - self.estimate
        side = np.where(gap > 0, 1.0, -1.0)
        pole = self._nearest_pole(side)
        differs = np.abs(gap) > np.maximum(ROUNDING * np.abs(target), _ESTIMATE_TOLERANCE * np.sqrt(self.variance))
        # On a side with no pole the jumps can only shrink, so θ can approach 0 but cannot reach or pass it.
        is_impossible = np.isinf(target) | (differs & np.isinf(pole) & (side * target >= 0))
        statistic = np.where(is_impossible, np.inf, 0.0)
        lam = side * statistic

        searched = (differs & ~is_impossible).nonzero()[0]
        target = target[searched]
        x = (gap / self.variance)[searched]
        t, u, z = (coefficient[searched] for coefficient in self._series)
        # This inverts the series x = λ + tλ² + uλ³ + zλ⁴.
        by_series = x * (1 + x * (-t + x * (2 * t * t - u + x * (5 * t * (u - t * t) - z))))
        guess = _starting_multiplier(x, t, by_series)
        solutions = search(
            self._evaluator(searched), side[searched], pole[searched], guess, target=target, precision=precision
        )
        statistic[searched] = solutions.at_target(target)
        lam[searched] = solutions.lam
        return statistic, lam / self.scale
