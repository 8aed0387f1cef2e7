"""A shortcut for very large tables: the limits of a contrast of means from their series, with no steps at all.

With a = ∂θ/∂S and Aᵢ = Σ aⱼSⱼ over j ≥ i, the constrained hazards are h = d / (R + λA). That is the binomial tilt
with g = −A, except that A itself moves with λ.
"""

import numpy as np

from elsurv._core.hazard.tilt import series_limit, taylor
from elsurv._core.survival import from_end
from elsurv._types import Array

_CLOSED_FORM = 0.005  # max |λA / K| below which the series is within 4e-9 of the interval's width.


def distances(samples: list[tuple[Array, Array, Array]], threshold: float) -> Array:
    """Return how far the limits of a linear θ are below and above its estimate, from each sample's (m,) d, K and aS.

    This is `series_limit` with the coefficients below, in which w₁, w₂, w₃ are those of the binomial tilt,
    L is the running sum of w₁A, and A′ᵢ = Σ aⱼSⱼLⱼ over j ≥ i. Return NaN if the samples are too small for it.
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
        reach = max(reach, float(np.abs(area / survivors).max(initial=0)))
    x = np.sqrt(np.divide(threshold, variance))
    if not x * reach < _CLOSED_FORM:
        return np.full(2, np.nan)
    odd, even = series_limit(x, np.divide(second, variance), np.divide(third, variance))
    return np.asarray(variance * np.array([odd - even, odd + even]))
