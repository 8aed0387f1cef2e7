"""A point on the ROC curve of two samples. Its nuisance time, the cutoff, is profiled out as in `quantiles`."""

import math

import numpy as np

from elsurv._curves.quantile_search import DECISIVE, Quantiles, Steps, combined
from elsurv._segments import Segments, Sorted
from elsurv._types import Array

_MEDIAN_CHI2 = 0.45  # Just under the smallest two-sided threshold, at α = 0.5.
_ONLY = np.zeros(1, dtype=int)


class ROCPoint:
    """The second sample's survival at the cutoff where the first's is a given rate, with the cutoff profiled out.

    The first curve jumps past the rate at the estimated cutoff. Ties there can be broken in any order, so that jump
    is itself a cutoff, at which the second curve may take any value in its own jump.
    """

    def __init__(self, steps: Steps, cutoffs: Array, rate: float, proportions: Array | None = None) -> None:
        start = Sorted(cutoffs, Segments.one(len(cutoffs)))
        holding = [np.maximum(steps.containing(i, cutoffs), steps.start.segments.starts[i]) for i in (0, 1)]
        self.first, self.second = (
            Steps(steps.cumulative, start, steps.places.take(own), np.zeros(1, dtype=bool), steps.slack)
            for own in holding
        )
        self.cumulative = steps.cumulative
        self.cutoffs = cutoffs
        self.reference = Quantiles(self.first, 1 - rate)
        self.centre = int(self.reference.centre[0])
        self.proportions = proportions
        self._second_hazard = self.cumulative.estimate_at(self.second.places)

    def survival(self, step: int) -> float:
        """Return the second curve on a step."""
        return math.exp(-self._second_hazard[step])

    def _on_steps(self, first: int, last: int) -> Array:
        """Return the first sample's statistic on a run of steps, both ends included."""
        return self.reference.on(np.arange(first, min(last + 1, len(self.cutoffs))))

    def _accepted_steps(self, threshold: float) -> Array:
        starts = self.reference.accepted(_ONLY, np.array([threshold])).start
        return self.cutoffs.searchsorted(starts[starts < np.inf])

    @property
    def beside_jump(self) -> float:
        """The first sample's statistic on the nearer side of its jump."""
        return float(self._on_steps(max(self.centre - 1, 0), self.centre).min())

    @property
    def estimate(self) -> float:
        return self.survival(self.centre)

    @property
    def is_tied(self) -> bool:
        """Whether more than one event, in either sample, is at the estimated cutoff."""
        own = self.cumulative.events[self.first.places.jumps[self.centre] - 1]
        return bool(own > 1 or self.survival(max(self.centre - 1, 0)) != self.estimate)

    def _jump_statistic(self) -> float:
        """Return the first sample's statistic at its jump: that of the nearer side, or 0 if ties can be split."""
        if self.is_tied or self.proportions is not None:
            return 0.0
        return min(self.beside_jump, _MEDIAN_CHI2)

    def _cutoff_statistics(self, first: int, last: int) -> Array:
        """Return the first sample's statistic on a run of steps that includes the two beside its jump."""
        statistic = self._on_steps(first, last)
        centre = self.centre - first
        if self.proportions is not None:  # The cutoff's interval is closed, so it includes the step that it ends on.
            statistic[centre + 1 :] = statistic[centre:-1].copy()
        statistic[max(centre - 1, 0) : centre + 1] = self._jump_statistic()
        return statistic

    def limits(self, dataset: Array, threshold: Array) -> Array:
        return np.array(list(map(self._limits, threshold.tolist())))

    def solve(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Return the statistic at each θ, and the step whose cutoff gives it."""
        statistics, steps = zip(*map(self._solve, theta.tolist()), strict=True)
        return np.array(statistics), np.array(steps)[:, None]

    def _limits(self, threshold: float) -> tuple[float, float]:
        accepted = self._accepted_steps(threshold)
        first = max(min(int(accepted.min()), self.centre - 1), 0)
        last = min(int(accepted.max()) + 1, len(self.cutoffs) - 1)
        used = self._cutoff_statistics(first, last)
        if self.proportions is None:
            rows = np.flatnonzero(used <= max(threshold, self._jump_statistic()))
            left = np.maximum(threshold - used[rows], 0)
        else:
            rows = np.flatnonzero(used <= self.proportions[0, 0] * threshold)
            left = np.full(len(rows), self.proportions[0, 1] * threshold)
        upper, lower = np.exp(-self.cumulative.limits(self.second.places.take(first + rows), left))
        return float(lower.min()), float(upper.max())

    def _solve(self, theta: float) -> tuple[float, int]:
        if not 0 <= theta <= 1:
            return math.inf, self.centre
        if theta == self.estimate:
            return 0.0, self.centre
        if self.estimate < theta <= self.survival(max(self.centre - 1, 0)):
            return self._jump_statistic(), self.centre
        target = -math.log(theta) if theta else math.inf
        crossings = self.centre, int(self.second.reaching(target)[0])
        # Before its first event a sample's statistic changes with its risk set, at steps that are searched too.
        eventful = int(self.second.places.jumps.searchsorted(1))
        first = max(min(crossings) - 1, 0)
        last = min(max(*crossings, eventful), len(self.cutoffs) - 1)
        if self.second.places.design_effect is not None:
            window = self._accepted_steps(DECISIVE)
            first, last = min(first, int(window.min())), max(last, int(window.max()))
        own = self.cumulative.statistics(self.second.places.take(slice(first, last + 1)), target)
        total = combined(self._cutoff_statistics(first, last), own, self.proportions)
        return float(total.min()), first + int(total.argmin())
