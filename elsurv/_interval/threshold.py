"""The critical value for interval-censored survival S(t), and the times at which it is not to be trusted.

Both are rules that were chosen by simulation, and neither has a proof.

**The critical value.** With exact times, or with visits on a fixed grid, the likelihood-ratio statistic W = −2 log R
for S(t) has the χ² distribution. With visits that are spread out continuously it has the distribution of Banerjee and
Wellner (2001), which is close to that of 0.59 χ². The *diffuseness* s, between 0 and 1, measures how far the data lie
from the first case toward the second, and the critical value is (1 − 0.41 s) times that of χ².

**The edge guard.** Where visits come in clusters, the estimate has a spike at each edge of a cluster, and there even
the χ² limits are too short. Such a time is called *unsafe*, and its limit is taken from the nearest safe time on the
side that widens the interval.
"""

import numpy as np

from elsurv._core.turnbull.estimate import TurnbullEstimate
from elsurv._core.turnbull.likelihood import Laplacian
from elsurv._types import Array

_BANERJEE_WELLNER_FACTOR = 0.59  # The ratio of their distribution's quantiles to those of χ².
_MAX_POINTS_FOR_FULL_INVERSE = 150  # With more support points, only the tridiagonal part of H is inverted.
_MIN_DIFFUSENESS_TO_GUARD = 0.1  # Up to this s, no time is unsafe.
_N_WINDOW_WIDTHS = 6  # Each is half of the one before.
# A time is unsafe if the bounds on one side of it exceed this multiple of those on the other by more than this margin.
_UNSAFE_RATIO, _UNSAFE_MARGIN = 2, 6


def _row_bounds(turnbull: TurnbullEstimate) -> tuple[Array, Array, Array]:
    """List the 2n bounds of the n distinct rows, with all the lower ones first.

    Return each one's index among the distinct times, the flat stretch of the estimate that it lies in, and its row.
    """
    time_index = np.append(turnbull.left, turnbull.right) // 2
    stretch = np.append(turnbull.support.first, turnbull.support.stop)
    return time_index, stretch, np.tile(np.arange(len(turnbull.left)), 2)


def diffuseness(turnbull: TurnbullEstimate) -> float:
    """Return s, which is 0 for exact times, near 0 for a grid of visits, and near 1 for visits that are spread out.

    The estimated curve has flat stretches between its support points. Let H be the information matrix of their heights,
    to which a row with w subjects and probability P contributes w / P² at each of its bounds. Stretch j has two
    fractions:

    - The local fraction of its variance is 1 / (Hⱼⱼ (H⁻¹)ⱼⱼ), which is what would remain if all the other heights were
      known.
    - The diffuse fraction of its information Hⱼⱼ is what comes from inexact rows, leaving out the one time in the
      stretch whose bounds contribute most. On a grid, that time has it all.

    s is the mean of their product, weighted by the number of bounds in each stretch. The first and last stretches,
    whose heights are fixed at 1 and 0, are left out.
    """
    is_inexact = turnbull.left < turnbull.right
    if len(turnbull.mass) < 2 or not (is_inexact & (turnbull.right < turnbull.infinity)).any():
        return 0.0
    row_information = turnbull.weight / turnbull.probability**2
    information = Laplacian(turnbull.support, row_information)
    variance = information.inverse_diagonal(len(turnbull.mass) > _MAX_POINTS_FOR_FULL_INVERSE)
    local_fraction = 1 / (information.diagonal * variance)

    time_index, stretch, row = _row_bounds(turnbull)
    inexact_information = (row_information * is_inexact)[row]
    most_at_one_time = np.zeros(information.nodes)
    np.maximum.at(most_at_one_time, stretch, np.bincount(time_index, inexact_information)[time_index] * is_inexact[row])
    diffuse_fraction = (np.bincount(stretch, inexact_information) - most_at_one_time) / information.diagonal
    weights = np.bincount(stretch, turnbull.weight[row]) * information.is_free
    return float(np.average(local_fraction * diffuse_fraction, weights=weights))


def chi2_factor(s: float) -> float:
    """Return the factor by which the χ² critical value is multiplied, for the diffuseness s."""
    return 1 - (1 - _BANERJEE_WELLNER_FACTOR) * s


def unsafe_times(turnbull: TurnbullEstimate, s: float, slack: Array) -> tuple[Array, Array]:
    """Return two boolean masks of the m distinct times: those unsafe for a lower limit, and for an upper limit.

    A time is unsafe for the lower limit if it is just before a cluster of bounds, that is, if a window after it holds
    far more of them than a window of the same width that ends at it. For the upper limit it is the other way round.
    The widest window is twice the last bound divided by the number of support points.

    `s` is the diffuseness. `slack` is each time's rounding error, within which a bound at a window's edge is inside it.
    """
    times = turnbull.times
    unsafe_for_lower, unsafe_for_upper = np.zeros((2, len(times)), dtype=bool)
    if s > _MIN_DIFFUSENESS_TO_GUARD:
        time_index, _, row = _row_bounds(turnbull)
        # Bounds of 0 and of infinity are not visits, and are not counted.
        n_at = np.bincount(time_index, turnbull.weight[row], len(times))[: len(times)] * (times > 0)
        cumulative = np.append(0.0, n_at.cumsum())
        for width in 2 * times[-1] / len(turnbull.mass) / 2.0 ** np.arange(_N_WINDOW_WIDTHS):
            n_before = cumulative[:-1] - cumulative[(times + slack).searchsorted(times - width)]
            n_after = cumulative[(times - slack).searchsorted(times + width, side="right")] - cumulative[1:]
            unsafe_for_lower |= n_after > _UNSAFE_RATIO * (n_before + n_at) + _UNSAFE_MARGIN
            unsafe_for_upper |= n_before > _UNSAFE_RATIO * (n_after + n_at) + _UNSAFE_MARGIN
    return unsafe_for_lower, unsafe_for_upper
