"""The threshold for S(t), and the times at which it is not to be trusted. Both are rules chosen by simulation.

With exact times or a fixed grid of visits, W has the χ² law. With visits that are spread out it has that of Banerjee
and Wellner (2001), which is close to 0.59 χ². A share s says how far the data lie from the first case to the second.
"""

import numpy as np

from elsurv._core.turnbull.estimate import Turnbull
from elsurv._core.turnbull.likelihood import Laplacian
from elsurv._types import Array

_SPREAD_OUT = 0.59
_MOST_INVERTED = 150  # Points. With more, only the tridiagonal part of H is inverted.
_LEAST_GUARDED = 0.1  # With a smaller s, no time is unsafe.
_WIDTHS = 6  # Each is half the last.
_RATIO, _MARGIN = 2, 6  # A time is unsafe if it has this many times the ends on one side, and this many more.


def _ends(fit: Turnbull) -> tuple[Array, Array, Array]:
    """Return, for the two ends of every row, the place among the times, the node of the support, and the row."""
    place = np.append(fit.left, fit.right) // 2
    return place, np.append(fit.support.first, fit.support.stop), np.tile(np.arange(len(fit.left)), 2)


def diffuse_share(fit: Turnbull) -> float:
    """Return s: the mean, over the flat stretches of the estimate, of two shares multiplied together.

    One is the share of a stretch's variance that is its own. The other is the share of its information that comes from
    inexact rows, leaving out those that end at its commonest time.
    """
    is_inexact = fit.left < fit.right
    if len(fit.mass) < 2 or not (is_inexact & (fit.right < fit.infinity)).any():
        return 0.0
    edges = fit.weight / fit.chance**2
    laplacian = Laplacian(fit.support, edges)
    local = 1 / (laplacian.diagonal * laplacian.inverse_diagonal(len(fit.mass) > _MOST_INVERTED))

    place, node, row = _ends(fit)
    information = (edges * is_inexact)[row]
    largest = np.zeros(laplacian.nodes)
    np.maximum.at(largest, node, np.bincount(place, information)[place] * is_inexact[row])
    diffuse = (np.bincount(node, information) - largest) / laplacian.diagonal
    return float(np.average(local * diffuse, weights=np.bincount(node, fit.weight[row]) * laplacian.is_free))


def factor(share: float) -> float:
    """Return what the χ² threshold is multiplied by."""
    return 1 - (1 - _SPREAD_OUT) * share


def unsafe_times(fit: Turnbull, share: float, slack: Array) -> tuple[Array, Array]:
    """Mark the (m,) times just before a crowd of ends, and those just after one. Each is known to within its `slack`.

    The estimate has a spike there, which spoils the lower limit at the first kind and the upper limit at the second.
    """
    times = fit.times
    is_before, is_after = np.zeros((2, len(times)), dtype=bool)
    if share > _LEAST_GUARDED:
        place, _, row = _ends(fit)
        ends = np.bincount(place, fit.weight[row], len(times))[: len(times)] * (times > 0)
        running = np.append(0.0, ends.cumsum())
        for width in 2 * times[-1] / len(fit.mass) / 2.0 ** np.arange(_WIDTHS):
            earlier = running[:-1] - running[(times + slack).searchsorted(times - width)]
            later = running[(times - slack).searchsorted(times + width, side="right")] - running[1:]
            is_before |= later > _RATIO * (earlier + ends) + _MARGIN
            is_after |= earlier > _RATIO * (later + ends) + _MARGIN
    return is_before, is_after
