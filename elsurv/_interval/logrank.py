"""The log-rank test of interval-censored groups: Owen's test that their mean scores in the pooled fit are equal."""

from collections.abc import Sequence

import numpy as np

from elsurv._core.distribution import newton
from elsurv._core.distribution.means import CellLayout, MeanContrasts
from elsurv._core.survival import from_end
from elsurv._data import settings
from elsurv._data.sample import Sample
from elsurv._data.times import after
from elsurv._errors import FewEventsWarning, NotEstimableError, warn
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import Comparison, GroupCounts, repeat_labels
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._interval import arm
from elsurv._interval.arm import Arm
from elsurv._segments import Segments, true_indices
from elsurv._types import Array, Facts

_DIGITS = 9  # Scores that agree to these are one score, as the estimate has no more.


def _informative(sample: Sample) -> Sample:
    """Drop the subjects who were last seen before any event is known to have happened.

    Their intervals hold all the mass of the pooled estimate, so they say nothing of who fails first. Their scores are
    exactly 0, and would only dilute the variance of their group's.
    """
    upper = sample.upper
    is_kept = (upper < np.inf) | (after(sample.time) >= upper.min())
    for group in true_indices(np.bincount(np.asarray(sample.group), is_kept, len(sample.groups)) == 0):
        raise NotEstimableError(
            f"Nobody{sample.location(group)} is followed until an event in any group, so the data do not compare it.",
            "Check the bounds, or leave that group out.",
        )
    return sample.take(np.flatnonzero(is_kept))


class IntervalLogrank(Model):
    """A component is a sum of scores, which like observed minus expected events is positive for early failure."""

    is_vector = True
    no_effect = 0.0

    def __init__(self, sample: Sample, comparison: Comparison, calibration: Calibration) -> None:
        assert comparison.of_scores is not None
        settings.check_independent(
            (comparison.of_scores - comparison.of_scores.mean(axis=1, keepdims=True)).T, comparison.labels, "contrasts"
        )
        self.comparison = comparison
        self.names = list(comparison.labels)
        self.calibration = calibration
        self.counts = GroupCounts.of(sample)
        self.fewest_events = min(self.counts.events)
        sample = _informative(sample)
        scores = Arm(sample).fit.scores().round(_DIGITS)
        if not np.ptp(scores):
            raise NotEstimableError(
                "All the intervals overlap, so the data put no subject before another.", "Check the bounds."
            )
        groups = sample.partition(sample.group, len(sample.groups))
        points, counts = zip(
            *(self._points(sample, group, rows, scores) for group, rows in enumerate(groups)), strict=True
        )

        size = np.array([sample.counts[rows].sum() for rows in groups])
        of_means = np.diag(size) - np.outer(size, size) / size.sum()  # A group's total is n (its mean − the mean).
        self._permutation_variance = (
            comparison.of_scores @ of_means @ comparison.of_scores.T * (sample.counts @ scores**2) / (size.sum() - 1)
        )
        layout = CellLayout(
            Segments(np.array(list(map(len, points)))), Segments(np.ones(len(size), dtype=int)), size**0
        )
        at_risk = np.concatenate(list(map(from_end, counts)))
        g = np.concatenate(points)[:, None]
        self.means = MeanContrasts(np.concatenate(counts), at_risk, g, None, layout, comparison.of_scores @ of_means)

    def _points(self, sample: Sample, group: int, rows: Array, scores: Array) -> tuple[Array, Array]:
        """Return a group's distinct scores and their counts. With no events or one score, add the two extremes."""
        points, place = np.unique(scores[rows], return_inverse=True)
        counts = np.bincount(place, sample.counts[rows])
        if self.counts.events[group] and len(points) > 1:
            return points, counts
        lacks = "are no events" if not self.counts.events[group] else "is only one score"
        warn(FewEventsWarning, f"There {lacks}{sample.location(group)}. The test allows for unseen ones.")
        unseen = np.setdiff1d([scores.min(), scores.max()], points)
        return np.append(unseen, points), np.append(np.zeros(len(unseen)), counts)

    @property
    def estimate(self) -> Array:
        return np.asarray(self.means.estimate[0])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self.means.hypothesis(0, [j]).limits(c) for j, c in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        solved = self.means.hypothesis(0, which).solve(theta)
        if solved is None:
            return ConstrainedFit(np.inf, {"score": np.empty(0), "mass": np.empty(0), "group": []})
        points, by_group = self.means.cells.take(groups := self.means.involved(0, which)[1])
        columns = {"score": self.means.g[points, 0], "mass": np.concatenate([point.mass for point in solved])}
        return ConstrainedFit(
            newton.statistic(solved), columns | {"group": repeat_labels(self.counts.groups, by_group.spread(groups))}
        )

    def classical_test(self) -> tuple[float, int, float]:
        """Return the statistic, degrees of freedom and p-value, with the variance of the scores' permutations."""
        statistic = float(self.estimate @ np.linalg.solve(self._permutation_variance, self.estimate))
        return statistic, len(self.names), self.p_value(statistic, range(len(self.names)))

    def facts(self) -> Facts:
        description = self.comparison.preamble + "Finkelstein's log-rank scores"
        return [("estimand", description), *arm.facts("anywhere"), *self.counts.facts()]

    def notes(self) -> list[str]:
        few = f"Few events ({self.fewest_events:.3g} in one group): the p-values may be too small."
        return [f"{few} Compare classical_test()."] if self.cautions() else []
