"""A shortcut for very large samples: the confidence limits of a linear contrast of means from a series, with no steps.

Each support point has d events among R at risk, K = R − d survivors, and survival S after it. Let a = ∂θ/∂S, and let
Aᵢ = Σ aⱼSⱼ over j ≥ i. Under a constraint on θ, the likelihood is greatest at the hazards

    h = d / (R + λA).

That is the binomial tilt of `hazard.tilt` with g = −A, except that A itself depends on λ through S. Allowing for that
dependence, θ = θ̂ + V (λ + tλ² + uλ³ + …), where

    V  = Σ w₁A²
    Vt = (3/2) Σ aSL² − Σ w₂A³
    Vu = 2 Σ w₁B² − 4 Σ w₂A²B + (2/3) Σ aSL³ + Σ w₃A⁴.

Here wₖ = (K⁻ᵏ − R⁻ᵏ) / k, L is the cumulative sum of w₁A, and Bᵢ = Σ aⱼSⱼLⱼ over j ≥ i. All are taken at the estimate,
and V is Greenwood's variance. `series_limit` turns these coefficients into the limits.
"""

import numpy as np

from elsurv._core.hazard.tilt import series_limit, taylor_coefficients
from elsurv._core.survival import from_end
from elsurv._types import Array

_MAX_TILT = 0.005  # If every |λA / K| is below this, the series is within 4e-9 of the interval's width.


def distances(samples: list[tuple[Array, Array, Array]], threshold: float) -> Array:
    """Return how far the lower limit is below the estimate, and how far the upper limit is above it.

    Each of the independent samples is given as its d, K and aS, with an element for each gap between support points.
    `threshold` is the value of the likelihood-ratio statistic at the limits. Both distances are NaN if the samples are
    too small for the series to be accurate.
    """
    variance = second = third = max_rate = 0.0
    for events, survivors, terms in samples:
        area = from_end(terms)  # A
        w1, w2, w3 = taylor_coefficients(events, survivors, area, True, 3)  # These are w₁A, w₂A² and w₃A³.
        cumulative = np.cumsum(w1)  # L
        weighted_terms = terms * cumulative
        area_change = from_end(weighted_terms)  # B
        weighted_terms *= cumulative  # aSL²
        variance += w1 @ area
        second += 1.5 * weighted_terms.sum() - w2 @ area
        third += 2 * (events / (survivors * (survivors + events))) @ area_change**2 - 4 * w2 @ area_change
        third += 2 / 3 * weighted_terms @ cumulative + w3 @ area
        max_rate = max(max_rate, float(np.abs(area / survivors).max(initial=0)))
    x = np.sqrt(np.divide(threshold, variance))
    if not x * max_rate < _MAX_TILT:
        return np.full(2, np.nan)
    odd, even = series_limit(x, np.divide(second, variance), np.divide(third, variance))
    return np.asarray(variance * np.array([odd - even, odd + even]))
