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
from elsurv._core.survival import from_end, kaplan_meier
from elsurv._types import Array

Parameter = Callable[[Array, Array], tuple[Array, Array]]
"""Given S and the numbers of the problems that it belongs to, return their θ and a."""

_MOST_ROUNDS = 30
_MOST_SHRINK = 0.7  # No K + B loses more than this share in a round.
_SETTLED = 1e-10  # The squared length of the last step, relative to c. The result's error is of this order.
_CLOSED_FORM = 0.005  # max |B / K| below which the series is within 4e-9 of the interval's width.


def solve(events: Array, survivors: Array, parameter: Parameter, goal: Array, *, to_limit: bool) -> Array:
    """Return each problem's limit, where `goal` is ±√c, or its W, where `goal` is θ.

    `events` and `survivors` are d and K = R − d, for each problem or shared by all.
    """
    result = np.full(len(goal), np.nan)
    which = np.arange(len(goal))
    shift = np.zeros((1, *events.shape[1:]))  # B
    for _ in range(_MOST_ROUNDS):
        distance = survivors + shift
        _, slope, half = terms(events, survivors, -shift, True)
        survival = kaplan_meier(slope * distance)
        theta, gradient = parameter(survival, which)
        area = from_end(gradient * survival)  # A
        weighted = slope * area
        statistic = 2 * half.sum(axis=(1, 2))
        variance = (weighted * area).sum(axis=(1, 2))
        if to_limit:
            shortfall = goal**2 - statistic + (slope * shift * shift).sum(axis=(1, 2))
            lam = np.copysign(limit_multiplier(shortfall, variance), goal)
        else:
            lam = (goal - theta + (weighted * shift).sum(axis=(1, 2))) / variance
        step = lam[:, None, None] * area - shift
        length = (slope * step * step).sum(axis=(1, 2))

        settled = length < _SETTLED * (goal**2 if to_limit else 1 + statistic)
        if settled.any():
            found = theta + (weighted * step).sum(axis=(1, 2)) if to_limit else statistic + 2 * lam * (goal - theta)
            result[which[settled]] = found[settled]
        going = ~settled & np.isfinite(length)
        if not going.any():
            break
        shrink = -(step / distance).min(axis=(1, 2), keepdims=True)
        shift = shift + step * (_MOST_SHRINK / np.maximum(shrink, _MOST_SHRINK))
        if not going.all():
            which, goal, shift = which[going], goal[going], shift[going]
            if len(events) > 1:
                events, survivors = events[going], survivors[going]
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
