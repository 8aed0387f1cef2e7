"""The small-sample correction and the design effect of two-sample quantile tests and of ROC points.

The plain likelihood-ratio statistic W = −2 log R of two samples is the least, over a nuisance time, of the sum of their
separate statistics. Those are noisy step functions, and the least of their sum tends to be too small. So the
correction *shares the threshold*: each sample is given a fraction of it beforehand, as `quantile_search` describes.
The classes here adjust that statistic further, and each gives the confidence limits that invert its test. See "Rank
tests and contrasts of quantiles" in docs/methods.md.
"""

from typing import NamedTuple, Protocol

import numpy as np

from elsurv._types import Array

_MAX_ROOT_GAIN = 0.6  # Sharing the threshold adds at most this to √W.
_ROUNDING_MARGIN = 1e-9  # A threshold that is moved by this fraction is clear of the rounding in a statistic.


class StepFunctionTest(Protocol):
    """A test of a scalar θ whose statistic is found on the steps of survival curves, with the limits that invert it.

    Each method solves p problems at once. A problem is an entry in `dataset`, with its threshold or its θ.
    """

    def limits(self, dataset: Array, threshold: Array, /) -> Array:
        """Return the (p, 2) lower and upper limits."""

    def test(self, dataset: Array, theta: Array, /) -> tuple[Array, Array]:
        """Return the (p,) statistics, and for each a row of the steps at which it is reached."""


class CalibratedTwoSampleTest(NamedTuple):
    """A two-sample test with its small-sample correction, if it has one, and divided by a design effect.

    Sharing the threshold is accurate near the 5% level. It overstates the evidence in the far tail, where one sample's
    interval has reached the end of its data. So the corrected root is

        √W = min(√W_shared, √W_plain + 0.6).

    If a group has no events, the 0.6 is not added, so that the interval holds the plain one.
    """

    plain: StepFunctionTest
    """The test by the least sum of the two samples' statistics."""
    shared: StepFunctionTest | None
    """The test with a shared threshold, or None if there is no correction."""
    design_effect: float
    """What W is divided by, for clusters that span the two groups."""
    has_events: Array
    """(data sets,) Whether both groups have events."""

    def limits(self, dataset: Array, threshold: Array) -> Array:
        """Return the (p, 2) limits, which span the shared interval at c and the plain one at (√c − 0.6)²."""
        threshold = threshold * self.design_effect
        if self.shared is None:
            return self.plain.limits(dataset, threshold)
        limits = self.shared.limits(dataset, threshold)
        plain_root = np.sqrt(threshold) - _MAX_ROOT_GAIN * self.has_events[dataset]
        if (has_plain := plain_root > 0).any():
            lower, upper = self.plain.limits(dataset[has_plain], plain_root[has_plain] ** 2).T
            limits[has_plain, 0] = np.minimum(limits[has_plain, 0], lower)
            limits[has_plain, 1] = np.maximum(limits[has_plain, 1], upper)
        return limits

    def test(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        statistic, steps = self.plain.test(dataset, theta)
        if self.shared is not None:
            cap = (np.sqrt(statistic) + _MAX_ROOT_GAIN * self.has_events[dataset]) ** 2
            shared, shared_steps = self.shared.test(dataset, theta)
            statistic, steps = np.minimum(shared, cap), np.where((shared <= cap)[:, None], shared_steps, steps)
        return statistic / self.design_effect, steps


class QuantileRatioTest:
    """The test of a ratio of quantiles, adjusted so that its test of 1 is the difference's test of 0.

    Both say that the quantiles are equal, and so should have one p-value. But they share the threshold in different
    fractions, as a ratio's widths are on the log scale. Fractions that changed with θ would leave gaps among the
    accepted values. Instead, on the side of the estimate that holds 1, the ratio's statistic is raised or lowered, by
    no more than is needed, to pass through the difference's at 1.

    It is made from the unadjusted tests of the `ratio` and the `difference`, and the `estimate` of each ratio.
    """

    def __init__(self, ratio: StepFunctionTest, difference: StepFunctionTest, estimate: Array) -> None:
        self.ratio = ratio
        self.difference = difference
        self.estimate = estimate
        self._null_statistics = np.full((2, len(estimate)), np.nan)  # They are NaN until they are needed.

    def _at_no_effect(self, dataset: Array) -> Array:
        """Return a (2, p) array of the ratio's unadjusted statistic at 1, and of the difference's statistic at 0."""
        if len(missing := dataset[np.isnan(self._null_statistics[0, dataset])]):
            self._null_statistics[0, missing] = self.ratio.test(missing, np.ones(len(missing)))[0]
            self._null_statistics[1, missing] = self.difference.test(missing, np.zeros(len(missing)))[0]
        return self._null_statistics[:, dataset]

    def limits(self, dataset: Array, threshold: Array) -> Array:
        """Return the (p, 2) limits. They are adjusted only where the two tests disagree on no effect."""
        limits = self.ratio.limits(dataset, threshold)
        ratio_null, difference_null = self._at_no_effect(dataset)
        if len(disputed := np.flatnonzero((ratio_null <= threshold) != (difference_null <= threshold))):
            # The limit nearer to 1 is found again, at a threshold that only just accepts 1, or only just rejects it.
            margin = np.where(difference_null <= threshold, 1 + _ROUNDING_MARGIN, 1 - _ROUNDING_MARGIN)
            new_limits = self.ratio.limits(dataset[disputed], (ratio_null * margin)[disputed])
            side = np.where(self.estimate[dataset[disputed]] > 1, 0, 1)
            limits[disputed, side] = new_limits[np.arange(len(disputed)), side]
        return limits

    def test(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        statistic, steps = self.ratio.test(dataset, theta)
        ratio_null, difference_null = self._at_no_effect(dataset)
        # To lower the statistic at 1, cap it from the estimate as far as 1. To raise it, put a floor from 1 outward.
        just_below, just_above = ratio_null * (1 - _ROUNDING_MARGIN), ratio_null * (1 + _ROUNDING_MARGIN)
        lowered = np.where(statistic <= just_above, np.minimum(statistic, difference_null), statistic)
        raised = np.where(statistic > just_below, np.maximum(statistic, difference_null), statistic)
        adjusted = np.where(difference_null < ratio_null, lowered, raised)
        is_on_side_of_one = (theta < self.estimate[dataset]) == (self.estimate[dataset] > 1)
        return np.where(is_on_side_of_one, adjusted, statistic), steps
