"""The score for coefficients that change with time, β + γ g(t), at γ = 0 (Grambsch and Therneau 1994).

With V a slot's covariance of x, the information has the blocks I₀ = Σ m V, I₁ = Σ m g V and I₂ = Σ m g² V. Allowing for
β, with A = I₁ I₀⁻¹, the score is U₁ − A U₀ and its variance is I₂ − A I₁. U₀ is 0 at the plain estimate.
"""

import math

import numpy as np

from elsurv._core.cox.likelihood import PartialLikelihood
from elsurv._types import Array

_NO_INFORMATION = 1e-9  # On a slope, as a share of that on its coefficient, where g has unit variance.
_LEAST_UNIT = 1e-3  # The latter counts as at least this for each death, as a covariate may be constant in new rows.


class Slopes:
    """For (T,) values `g`, one at each event time, which are not all equal."""

    def __init__(self, likelihood: PartialLikelihood, beta: Array, g: Array) -> None:
        sets, count = likelihood.sets, likelihood.count
        deaths = sets.by_time.sum(sets.slots.deaths)
        g = g - np.average(g, weights=deaths)
        g /= np.sqrt(np.average(g**2, weights=deaths))
        shares = sets.shares(likelihood.x @ beta)
        mean = shares.slot_means(likelihood.x)
        by_slot = g[sets.slots.time, None]
        level, mixed, squared = (likelihood.information(shares, mean, count * by_slot**power) for power in range(3))
        self._unit = np.sqrt(np.maximum(level.diagonal(), _LEAST_UNIT * deaths.sum()))
        units = np.outer(self._unit, self._unit)
        allowance = np.linalg.pinv(level / units, _NO_INFORMATION, hermitian=True) / units @ mixed
        self.information = squared - mixed @ allowance
        """(p, p)"""
        self.residuals = likelihood.score_residuals(beta, g) - likelihood.score_residuals(beta) @ allowance
        """(n, p) Each row's share of the score."""
        self.score = self.residuals.sum(axis=0)

    def statistic(self, which: list[int], variance: Array) -> tuple[float, int]:
        """Test the slopes `which`, given the score's (p, p) variance. Return the statistic and its degrees of freedom.

        Directions in which the data say nothing, as for a level that is at risk at only one event, are left out.
        The statistic is NaN if none is left, or if the variance is singular in those that are.
        """
        block = np.ix_(which, which)
        unit = self._unit[which]
        sizes, axes = np.linalg.eigh(self.information[block] / np.outer(unit, unit))
        axes = axes[:, sizes > _NO_INFORMATION] / unit[:, None]
        sizes, turn = np.linalg.eigh(axes.T @ variance[block] @ axes)
        score = self.score[which] @ axes @ turn
        is_testable = len(sizes) and sizes[0] > _NO_INFORMATION
        return float((score**2 / sizes).sum()) if is_testable else math.nan, len(sizes)
