"""Fast paths for one parameter of right-censored samples. They give NaN where `newton` must take over.

With a = ∂θ/∂S and Aᵢ = Σ aⱼSⱼ over j ≥ i, the constrained hazards are h = d / (R + B), where B = λA. That is the
binomial tilt with g = −A, so the tilt is iterated until A settles. Every problem and both limits share one array,
which is what the benchmark's small fits and the incidence curve owe their speed to.

Arrays have axes (problem, sample, point). Samples of different lengths are filled with points where d = a = 0.
"""

from collections.abc import Callable

import numpy as np

from elsurv._core.hazard.tilt import series_limit, taylor, terms
from elsurv._core.solvers import limit_multiplier, newton_roots
from elsurv._core.survival import from_end
from elsurv._types import Array

Parameter = Callable[[Array, Array | slice], tuple[Array, Array]]
"""Given S and the problems that it belongs to, return their θ and a."""

_MOST_ROUNDS = 30
_MOST_SHRINK = 0.7  # No K + B loses more than this share in a round.
_SETTLED = 1e-10  # The squared length of the last step, relative to c. The result's error is of this order.
_CLOSED_FORM = 0.005  # max |B / K| below which the series is within 4e-9 of the interval's width.


def _sum(values: Array) -> Array:
    """Sum over each problem's samples and points."""
    sums: Array = np.add.reduce(values.reshape(len(values), -1), axis=1)
    return sums


def solve(events: Array, survivors: Array, parameter: Parameter, goal: Array, *, to_limit: bool) -> Array:
    """Return each problem's limit, where `goal` is ±√c, or its W, where `goal` is θ.

    `events` and `survivors` are d and K = R − d, for each problem or shared by all. The slope, S and W are those of
    the binomial `terms` at λg = −B. They are written out because this loop needs S, and not its logarithm, each round.
    """
    result = np.full(len(goal), np.nan)
    left = np.arange(len(goal))
    which: Array | slice = slice(None)
    at_risk = survivors + events
    odds = events / survivors
    shift = np.zeros((1, *events.shape[1:]))  # B
    for _ in range(_MOST_ROUNDS):
        distance = survivors + shift
        total = at_risk + shift
        slope = events / (total * distance)  # w, the derivative of −log(1 − h) in −B
        survival = np.multiply.accumulate(distance / total, axis=2)
        theta, gradient = parameter(survival, which)
        area = from_end(gradient * survival)  # A
        statistic = 2 * _sum(events * np.log1p(shift / at_risk) - survivors * np.log1p(odds * shift / total))

        weighted = slope * area
        variance = _sum(weighted * area)
        aligned = _sum(weighted * shift)
        shift_length = _sum(slope * shift * shift)
        if to_limit:
            scale = goal * goal
            lam = np.copysign(limit_multiplier(scale - statistic + shift_length, variance), goal)
        else:
            scale = 1 + statistic
            lam = (goal - theta + aligned) / variance
        rise = lam * variance - aligned  # The change in θ over the step λA − B,
        length = lam * (rise - aligned) + shift_length  # and that step's squared length.

        going = (length >= _SETTLED * scale) & (length < np.inf)
        if np.count_nonzero(going) < len(going):
            found = theta + rise if to_limit else statistic - shift_length + lam * lam * variance
            result[left] = np.where(np.abs(length) < _SETTLED * scale, found, np.nan)
            if not np.count_nonzero(going):
                break
        step = lam[:, None, None] * area - shift
        shrink = -np.minimum.reduce(step / distance, axis=(1, 2), keepdims=True)
        shift = shift + step * (_MOST_SHRINK / np.maximum(shrink, _MOST_SHRINK))
        if np.count_nonzero(going) < len(going):
            which = left = left[going]
            goal, shift = goal[going], shift[going]
            if len(events) > 1:
                events, survivors, at_risk, odds = (own[going] for own in (events, survivors, at_risk, odds))
    return result


def closed_form_limits(samples: list[tuple[Array, Array, Array]], threshold: float) -> Array | None:
    """Return the limits of a linear θ minus its estimate, from each sample's (m,) d, K and aS at the estimate.

    This is `series_limit` with the coefficients below, in which w₁, w₂, w₃ are those of the binomial tilt,
    L is the running sum of w₁A, and A′ᵢ = Σ aⱼSⱼLⱼ over j ≥ i. Return None if the samples are too small for it.
    """
    variance = second = third = reach = 0.0
    for events, survivors, weighted in samples:
        area = from_end(weighted)
        w1, w2, w3 = taylor(events, survivors, area, True, 3)  # Each times its power of A.
        running = np.cumsum(w1)
        moved = weighted * running
        later = from_end(moved)
        moved *= running
        variance += w1 @ area
        second += 1.5 * moved.sum() - w2 @ area
        third += 2 * (events / (survivors * (survivors + events))) @ later**2 - 4 * w2 @ later
        third += 2 / 3 * moved @ running + w3 @ area
        reach = max(reach, float(np.abs(area / survivors).max()))
    x = np.sqrt(np.divide(threshold, variance))
    if not x * reach < _CLOSED_FORM:
        return None
    odd, even = series_limit(x, np.divide(second, variance), np.divide(third, variance))
    return np.asarray(variance * np.array([even - odd, even + odd]))


def first_event_limits(events: Array, survivors: Array, count: Array, at_risk: Array, threshold: Array) -> Array:
    """Return the upper limits for the chance of a cause that has had no event, in each of p problems.

    A problem has the first `count` of these (m,) points of other causes, and then an empty point with `at_risk`.
    That is the binomial tilt at B = μ, with θ = Π (1 − d/(R + μ)) × μ/(at_risk + μ) and W = W(tilt) + 2R log(1 + μ/R).
    """
    own = events * (np.arange(len(events)) < count[:, None])

    def residual(mu: Array, which: Array) -> tuple[Array, Array]:
        _, slope, half = terms(own[which], survivors, -mu[:, None], True)
        risk = at_risk[which]
        statistic = 2 * half.sum(axis=1) + 2 * risk * np.log1p(mu / risk)
        return statistic - threshold[which], 2 * mu * slope.sum(axis=1) + 2 * risk / (risk + mu)

    mu = newton_roots(residual, threshold / 2, np.inf, 1e-10)
    survival = np.exp(-terms(own, survivors, -mu[:, None], True)[0].sum(axis=1))
    return np.asarray(survival * mu / (at_risk + mu))
