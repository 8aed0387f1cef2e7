"""The calibrated tests of quantile contrasts and ROC points, each with the limits that invert it."""

from typing import NamedTuple, Protocol

import numpy as np

from elsurv._types import Array

_MOST_GAIN = 0.6  # Sharing the threshold adds at most this to √W.
_NUDGE = 1e-9  # A threshold that is moved by this share is clear of the rounding in a statistic.


class Stepped(Protocol):
    """Problems with one component. Each question has its `dataset`, and a threshold or a θ."""

    def limits(self, dataset: Array, threshold: Array, /) -> Array:
        """Return a row of (lower, upper) for each question."""

    def solve(self, dataset: Array, theta: Array, /) -> tuple[Array, Array]:
        """Return each question's statistic, and a row of the steps at which it is reached."""


class Calibrated(NamedTuple):
    """The `plain` least sum or, if there is one, the statistic with a `shared` threshold; over a design `effect`.

    Sharing is right near 5%, and far too sure in the tail, where one sample's interval has reached the end of its
    data. So √W is the lesser of the shared one's and the plain one's plus `_MOST_GAIN`. If a group has no events,
    nothing is added, so that the interval holds the plain one.
    """

    plain: Stepped
    shared: Stepped | None
    effect: float
    has_events: Array
    """(p,) Whether both groups have."""

    def limits(self, dataset: Array, threshold: Array) -> Array:
        threshold = threshold * self.effect
        if self.shared is None:
            return self.plain.limits(dataset, threshold)
        limits = self.shared.limits(dataset, threshold)
        root = np.sqrt(threshold) - _MOST_GAIN * self.has_events[dataset]
        if (is_capped := root > 0).any():
            lower, upper = self.plain.limits(dataset[is_capped], root[is_capped] ** 2).T
            limits[is_capped, 0] = np.minimum(limits[is_capped, 0], lower)
            limits[is_capped, 1] = np.maximum(limits[is_capped, 1], upper)
        return limits

    def solve(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        statistic, steps = self.plain.solve(dataset, theta)
        if self.shared is not None:
            cap = (np.sqrt(statistic) + _MOST_GAIN * self.has_events[dataset]) ** 2
            shared, shared_steps = self.shared.solve(dataset, theta)
            statistic, steps = np.minimum(shared, cap), np.where((shared <= cap)[:, None], shared_steps, steps)
        return statistic / self.effect, steps


class Ratios:
    """Ratios of quantiles, whose test of 1 is the difference's test of 0.

    The two have different shares, as a ratio's widths are on the log scale. Shares that changed with θ would leave
    gaps among the accepted values. So on the side of the estimate that holds 1, the ratio's statistic is raised or
    lowered, by no more than is needed, to pass through the difference's at 1.
    """

    def __init__(self, ratio: Stepped, difference: Stepped, estimate: Array) -> None:
        self.ratio = ratio
        self.difference = difference
        self.estimate = estimate
        self._known = np.full((2, len(estimate)), np.nan)

    def _at_no_effect(self, dataset: Array) -> Array:
        """Return the ratio's own statistics, and the difference's."""
        if len(missing := dataset[np.isnan(self._known[0, dataset])]):
            self._known[0, missing] = self.ratio.solve(missing, np.ones(len(missing)))[0]
            self._known[1, missing] = self.difference.solve(missing, np.zeros(len(missing)))[0]
        return self._known[:, dataset]

    def limits(self, dataset: Array, threshold: Array) -> Array:
        limits = self.ratio.limits(dataset, threshold)
        found, wanted = self._at_no_effect(dataset)
        if len(moved := np.flatnonzero((found <= threshold) != (wanted <= threshold))):
            nudged = found * np.where(wanted <= threshold, 1 + _NUDGE, 1 - _NUDGE)
            side = np.where(self.estimate[dataset[moved]] > 1, 0, 1)
            limits[moved, side] = self.ratio.limits(dataset[moved], nudged[moved])[np.arange(len(moved)), side]
        return limits

    def solve(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        statistic, steps = self.ratio.solve(dataset, theta)
        found, wanted = self._at_no_effect(dataset)
        lowered = np.where(statistic <= found * (1 + _NUDGE), np.minimum(statistic, wanted), statistic)
        raised = np.where(statistic > found * (1 - _NUDGE), np.maximum(statistic, wanted), statistic)
        is_toward_1 = (theta < self.estimate[dataset]) == (self.estimate[dataset] > 1)
        return np.where(is_toward_1, np.where(wanted < found, lowered, raised), statistic), steps
