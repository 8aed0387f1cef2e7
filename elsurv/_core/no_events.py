"""The exact test for a sample with no events, expressed on the scale of the χ² distribution.

Let W = −2 log R be the likelihood-ratio statistic. If no event was seen, the maximum of the likelihood is 1, so the
ratio R = exp(−W / 2) is itself the probability of seeing no event under the hypothesis. That probability is the exact
one-sided p-value. A two-sided interval at level 1 − α therefore ends where W = −2 log(α / 2).
"""

import numpy as np
from scipy import special

from elsurv._types import Array


def exact_threshold(chi2_threshold: Array | float) -> Array:
    """Return the exact threshold −2 log(α / 2) that replaces the 1 − α quantile of χ² on one degree of freedom."""
    return np.asarray(-2 * special.log_ndtr(-np.sqrt(chi2_threshold)))


def exact_statistic(statistic: Array | float) -> Array:
    """Convert W to the χ² value whose p-value is the exact two-sided one, min(2 exp(−W / 2), 1)."""
    return np.asarray(np.minimum(special.ndtri_exp(-np.divide(statistic, 2)), 0.0) ** 2)
