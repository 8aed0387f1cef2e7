"""A Bartlett-type factor for tests of a Cox or Fine–Gray model in which single events have high leverage.

The χ² distribution of a statistic assumes that no one event matters much. That fails at the end of a spline and in a
rare level, whatever the size of the sample, and the statistic is then too large on average.

Let r = x − x̄ be an event's Schoenfeld residual, so that I⁻¹r is its influence on the estimate. Suppose that q functions
of β are tested, with the (q, p) gradient C and the (q, q) variance M. The event's influence on them is z = C I⁻¹r, and
its leverage in the test is h = z′M⁻¹z. These leverages sum to about q. Each is capped at 1, and the statistic is then
divided by

    1 + Σ max(h − 0.1, 0) / 2q.

The leverages belong to events and not to rows, so cutting a subject's follow-up into rows does not change them. See
"Events of high leverage" in docs/methods.md.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._cox.likelihood import PartialLikelihood, scaled_inverse
from elsurv._types import Array

_HIGH_LEVERAGE = 0.1  # This, and the 2 in the factor's denominator, were chosen by simulation.


class HighLeverageEvents:
    """The events of one fit that have high leverage in the test of all p coefficients. No other has it in any test.

    Parameters
    ----------
    residuals : (d, p) array
        The Schoenfeld residuals of the events. With sampling weights, each is multiplied by the root of its weight.
    counts : (d,) array
        The number of events that each stands for.
    variance : (p, p) array
        The inverse information I⁻¹.
    """

    def __init__(self, residuals: Array, counts: Array, variance: Array) -> None:
        influence = residuals @ variance
        leverage = (influence * residuals).sum(axis=1)
        is_high = leverage > _HIGH_LEVERAGE
        self._influence, self._leverage, self._counts = influence[is_high], leverage[is_high], counts[is_high]
        self._variance = variance

    @classmethod
    def of(
        cls, likelihood: PartialLikelihood, beta: Array, variance: Array, has_sampling_weights: bool
    ) -> "HighLeverageEvents":
        """Find these events at the estimate β, which has the inverse information `variance`."""
        has_event = likelihood.sets.has_event
        weight = likelihood.sets.weight[has_event]
        sampling_weight, counts = (weight, np.ones_like(weight)) if has_sampling_weights else (np.ones(1), weight)
        largest_residual = 2 * likelihood.max_abs_x
        if sampling_weight.max() * (largest_residual @ np.abs(variance) @ largest_residual) <= _HIGH_LEVERAGE:
            return cls.none(variance)  # This spares a large sample a pass over its rows.
        residuals = likelihood.schoenfeld_residuals(beta)[has_event]
        return cls(residuals * np.sqrt(sampling_weight)[:, None], counts, variance)

    @classmethod
    def none(cls, variance: Array) -> "HighLeverageEvents":
        """Return a set with no events, in which every factor is 1."""
        return cls(np.empty((0, len(variance))), np.empty(0), variance)

    def _factor(self, leverage: Array, degrees: int) -> float:
        excess = np.clip(leverage, _HIGH_LEVERAGE, 1) - _HIGH_LEVERAGE
        return 1 + float(self._counts @ excess) / (2 * degrees)

    def factor_of_functions(self, gradient: Array, variance: Array | None = None) -> float:
        """Return the factor in a test of q functions, from their (q, p) `gradient` in β.

        Their (q, q) `variance` is needed only if they also depend on other parameters, such as the baseline hazard.
        """
        if not len(self._counts):
            return 1.0
        if variance is None:
            variance = gradient @ self._variance @ gradient.T
        z = self._influence @ gradient.T
        return self._factor(((z @ scaled_inverse(variance)) * z).sum(axis=1), len(gradient))

    def factor(self, which: Sequence[int]) -> float:
        """Return the factor in a test of the coefficients with the indices `which`."""
        return self.factor_of_functions(np.eye(len(self._variance))[list(which)])

    @property
    def largest_joint_factor(self) -> float:
        """A bound on the factor of every test that has two or more degrees of freedom."""
        return self._factor(self._leverage, degrees=2)
