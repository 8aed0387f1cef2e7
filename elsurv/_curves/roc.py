"""The test and confidence limits of one point on the ROC curve of two censored samples.

Let S₀ be the reference group's survival curve, and S₁ the other group's. For a given false positive rate, the *cutoff*
t is where S₀(t) = rate, and the parameter is the true positive rate θ = S₁(t). The cutoff is a quantile of the
reference group, and is a nuisance parameter. So the likelihood-ratio statistic W = −2 log R is the least, over t, of
W₀(t) + W₁(t), where W₀ tests S₀(t) = rate and W₁ tests S₁(t) = θ. If the threshold is shared between the samples in
fractions f₀ and f₁, it is the least of max(W₀ / f₀, W₁ / f₁). Both are step functions of t, and are searched step by
step, as in `quantile_search`.

At the estimated cutoff, S₀ jumps past the rate. Ties there can be broken in any order, so that jump is itself a
cutoff, at which S₁ may take any value within its own jump at that time.
"""

import math

import numpy as np

from elsurv._curves.quantile_search import DECISIVE_STATISTIC, CurveSteps, QuantileTests, combined_statistic
from elsurv._segments import Segments, SortedSegments
from elsurv._types import Array

# W₀ at the jump is at most this. It is just under the smallest two-sided threshold, the median of χ², so the jump is
# accepted at every level.
_MAX_JUMP_STATISTIC = 0.45
_FIRST_CURVE = np.zeros(1, dtype=int)


class ROCPoint:
    """The true positive rate at a given false positive `rate`, in one data set, with the cutoff profiled out.

    It is made from the `steps` of the two groups' curves, which it cuts again at the same s times for both.

    Attributes
    ----------
    cutoffs : (s,) array
        The start of each common step.
    reference_steps, other_steps : CurveSteps
        Each group's curve on those steps.
    cutoff_tests : QuantileTests
        The reference group's tests of the cutoff, which give W₀.
    jump_step : int
        The step that starts at the estimated cutoff, where S₀ jumps past the rate.
    fractions : (1, 2) array or None
        Each group's fraction of the threshold. With None, the statistic is the least sum W₀ + W₁.
    """

    def __init__(self, steps: CurveSteps, cutoffs: Array, rate: float, fractions: Array | None = None) -> None:
        def on_common_steps(group: int) -> CurveSteps:
            # A cutoff that is before the group's origin takes its first step.
            containing = np.maximum(steps.containing(group, cutoffs), steps.start.segments.starts[group])
            return CurveSteps(
                cumulative=steps.cumulative,
                start=SortedSegments(cutoffs, Segments.single(len(cutoffs))),
                points=steps.points.take(containing),
                ends_censored=np.zeros(1, dtype=bool),
            )

        self.reference_steps, self.other_steps = on_common_steps(0), on_common_steps(1)
        self.cumulative = steps.cumulative
        self.cutoffs = cutoffs
        self.cutoff_tests = QuantileTests(self.reference_steps, 1 - rate)
        self.jump_step = int(self.cutoff_tests.estimate_step[0])
        self.fractions = fractions
        self._other_cumulative_hazard = self.cumulative.estimate_at(self.other_steps.points)

    def _other_survival(self, step: int) -> float:
        return math.exp(-self._other_cumulative_hazard[step])

    @property
    def estimate(self) -> float:
        return self._other_survival(self.jump_step)

    # The reference group's statistic, W₀

    @property
    def is_tied(self) -> bool:
        """Whether more than one event, counting both groups, is at the estimated cutoff."""
        reference_events = self.cumulative.events[self.reference_steps.points.n_jumps[self.jump_step] - 1]
        return bool(reference_events > 1 or self._other_survival(max(self.jump_step - 1, 0)) != self.estimate)

    @property
    def statistic_beside_jump(self) -> float:
        """The lesser W₀ of the two steps that meet at the estimated cutoff."""
        return float(self._reference_statistics(max(self.jump_step - 1, 0), self.jump_step).min())

    def _statistic_at_jump(self) -> float:
        """Return W₀ at the estimated cutoff. It is 0 if ties there can be split, or if the threshold is shared."""
        if self.is_tied or self.fractions is not None:
            return 0.0
        return min(self.statistic_beside_jump, _MAX_JUMP_STATISTIC)

    def _reference_statistics(self, first: int, last: int) -> Array:
        """Return W₀ on the steps from `first` to `last`, both included."""
        return self.cutoff_tests.statistics_on(np.arange(first, min(last + 1, len(self.cutoffs))))

    def _cutoff_statistics(self, first: int, last: int) -> Array:
        """Return the W₀ that is charged for using S₁ on each step from `first` to `last`, which must span the jump.

        At the jump, S₁ may have its value from either side, so both those steps are charged the jump's statistic.
        """
        statistic = self._reference_statistics(first, last)
        jump = self.jump_step - first
        if self.fractions is not None:  # The cutoff's interval is closed, so it touches the step after its last.
            statistic[jump + 1 :] = statistic[jump:-1].copy()
        statistic[max(jump - 1, 0) : jump + 1] = self._statistic_at_jump()
        return statistic

    def _accepted_steps(self, threshold: float) -> Array:
        """Return the indices of the steps on which W₀ is within a threshold, and that of the `jump_step`."""
        starts = self.cutoff_tests.accepted(_FIRST_CURVE, np.array([threshold])).start
        return self.cutoffs.searchsorted(starts[starts < np.inf])

    # Limits and tests. There is only one data set, so `dataset` is not used.

    def limits(self, dataset: Array, threshold: Array) -> Array:
        """Return the (p, 2) lower and upper limits of θ, for p thresholds."""
        return np.array([self._limits(value) for value in threshold.tolist()])

    def test(self, dataset: Array, theta: Array) -> tuple[Array, Array]:
        """Return the (p,) statistics at p values of θ, and the (p, 1) steps whose cutoffs give them."""
        statistics, steps = zip(*map(self._test, theta.tolist()), strict=True)
        return np.array(statistics), np.array(steps)[:, None]

    def _limits(self, threshold: float) -> tuple[float, float]:
        """Return the span of the intervals for S₁ at every accepted cutoff, each at the threshold that W₀ leaves."""
        accepted = self._accepted_steps(threshold)
        first = max(min(int(accepted.min()), self.jump_step - 1), 0)
        last = min(int(accepted.max()) + 1, len(self.cutoffs) - 1)
        reference = self._cutoff_statistics(first, last)
        if self.fractions is None:
            kept = np.flatnonzero(reference <= max(threshold, self._statistic_at_jump()))
            remainder = np.maximum(threshold - reference[kept], 0)
        else:
            kept = np.flatnonzero(reference <= self.fractions[0, 0] * threshold)
            remainder = np.full(len(kept), self.fractions[0, 1] * threshold)
        upper, lower = np.exp(-self.cumulative.limits(self.other_steps.points.take(first + kept), remainder))
        return float(lower.min()), float(upper.max())

    def _test(self, theta: float) -> tuple[float, int]:
        """Return the statistic at θ, and the step whose cutoff gives it."""
        if not 0 <= theta <= 1:
            return math.inf, self.jump_step
        if theta == self.estimate:
            return 0.0, self.jump_step
        if self.estimate < theta <= self._other_survival(max(self.jump_step - 1, 0)):  # θ is within the jump of S₁.
            return self._statistic_at_jump(), self.jump_step

        # W₀ is least where S₀ crosses the rate, and W₁ where S₁ crosses θ, so the best cutoff lies between the two.
        # But before the other group's first event, W₁ changes with its risk set. Those steps are searched too.
        target = -math.log(theta) if theta else math.inf
        crossings = self.jump_step, int(self.other_steps.first_reaching(target)[0])
        first_event_step = int(self.other_steps.points.n_jumps.searchsorted(1))
        first = max(min(crossings) - 1, 0)
        last = min(max(*crossings, first_event_step), len(self.cutoffs) - 1)
        if self.other_steps.points.design_effect is not None:  # Then W₁ may dip, so search every plausible cutoff.
            plausible = self._accepted_steps(DECISIVE_STATISTIC)
            first, last = min(first, int(plausible.min())), max(last, int(plausible.max()))
        other = self.cumulative.statistics(self.other_steps.points.take(slice(first, last + 1)), target)
        combined = combined_statistic(self._cutoff_statistics(first, last), other, self.fractions)
        return float(combined.min()), first + int(combined.argmin())
