"""The log-rank test for interval-censored groups.

Let S be Turnbull's estimate from all the groups pooled. A row (L, R] has the log-rank score of Finkelstein (1986),

    [S(L) log S(L) − S(R) log S(R)] / [S(L) − S(R)],

which is positive for an early event. If the groups have one distribution, their mean scores are equal. That is tested
by Owen's (1988) empirical likelihood for means, with the scores taken as uncensored observations. Each group keeps its
own variance, so unlike the classical permutation test this one does not need the groups to have the same visits.
"""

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
from elsurv._interval.arm import IntervalCensoredArm, likelihood_facts
from elsurv._segments import Segments
from elsurv._types import Array, Facts

_SCORE_DIGITS = 9  # Scores that agree to this many decimal places are equal, since the estimate is no more precise.


def _informative_rows(sample: Sample) -> Sample:
    """Drop the subjects who were last seen before any event is known to have happened.

    Their intervals hold all the mass of the pooled estimate, so they say nothing of who fails first. Their scores are
    exactly 0, and would only dilute the variance of their group's scores.
    """
    is_kept = (sample.upper < np.inf) | (after(sample.time) >= sample.upper.min())
    n_kept = np.bincount(np.asarray(sample.group), is_kept, len(sample.groups))
    if not n_kept.all():
        raise NotEstimableError(
            f"Nobody{sample.location(int(n_kept.argmin()))} is followed until an event in any group, so the data do "
            "not compare it.",
            "Check the bounds, or leave that group out.",
        )
    return sample.take(np.flatnonzero(is_kept))


class IntervalCensoredLogrank(Model):
    """The model for the log-rank comparison of k interval-censored groups.

    A group's total score plays the part of its observed minus expected events, and is positive if it fails early. Each
    component of the model is one of the linear combinations of those totals that the `comparison` lists. `means` is the
    empirical likelihood of the components, as contrasts of the groups' mean scores.
    """

    is_vector = True
    no_effect = 0.0

    def __init__(self, sample: Sample, comparison: Comparison, calibration: Calibration) -> None:
        contrasts = comparison.score_coefficients
        assert contrasts is not None
        # The totals sum to 0, so adding a constant to a contrast's coefficients does not make it a new one.
        settings.check_independent(
            (contrasts - contrasts.mean(axis=1, keepdims=True)).T, comparison.labels, "contrasts"
        )
        self.comparison = comparison
        self.names = list(comparison.labels)
        self.calibration = calibration
        self.counts = GroupCounts.of(sample)
        self.fewest_events = min(self.counts.events)

        sample = _informative_rows(sample)
        scores = IntervalCensoredArm(sample).turnbull.scores().round(_SCORE_DIGITS)
        if not np.ptp(scores):
            raise NotEstimableError(
                "All the intervals overlap, so the data put no subject before another.", "Check the bounds."
            )
        group_rows = sample.partition(sample.group, len(sample.groups))
        supports, counts = zip(
            *(self._score_support(sample, group, rows, scores) for group, rows in enumerate(group_rows)), strict=True
        )

        # A group's total is its size times (its mean − the pooled mean), and this (k, k) matrix takes the means to the
        # totals. Multiplied by the variance of the pooled scores, it is also the totals' permutation covariance.
        sizes = np.array([sample.counts[rows].sum() for rows in group_rows])
        to_totals = np.diag(sizes) - np.outer(sizes, sizes) / sizes.sum()
        self._permutation_variance = (
            contrasts @ to_totals @ contrasts.T * (sample.counts @ scores**2) / (sizes.sum() - 1)
        )
        # Each group is one uncensored sample, in which every score is an event, and there are no strata.
        points_by_group = Segments(np.array([len(support) for support in supports]))
        layout = CellLayout(points_by_group, Segments(np.ones(len(sizes), dtype=int)), np.ones_like(sizes))
        at_risk = np.concatenate([from_end(group_counts) for group_counts in counts])
        g = np.concatenate(supports)[:, None]
        self.means = MeanContrasts(np.concatenate(counts), at_risk, g, None, layout, contrasts @ to_totals)

    def _score_support(self, sample: Sample, group: int, rows: Array, scores: Array) -> tuple[Array, Array]:
        """Return the distinct scores of a group, whose indices in the sample are `rows`, and the count of each.

        A group with no events, or with only one score, would seem to have a mean with almost no uncertainty. So it may
        also put mass on the lowest and the highest score of all the groups, which are added with counts of 0.
        """
        distinct, index = np.unique(scores[rows], return_inverse=True)
        counts = np.bincount(index, sample.counts[rows])
        if self.counts.events[group] and len(distinct) > 1:
            return distinct, counts
        reason = "is only one score" if self.counts.events[group] else "are no events"
        warn(FewEventsWarning, f"There {reason}{sample.location(group)}. The test allows for unseen ones.")
        unseen = np.setdiff1d([scores.min(), scores.max()], distinct)
        return np.append(unseen, distinct), np.append(np.zeros(len(unseen)), counts)

    @property
    def estimate(self) -> Array:
        return np.asarray(self.means.estimate[0])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array(
            [self.means.constrained_solver(0, [j]).limits(c) for j, c in zip(which, thresholds, strict=True)]
        )

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        distributions = self.means.constrained_solver(0, which).solve(theta)
        if distributions is None:
            return ConstrainedFit(np.inf, {"score": np.empty(0), "mass": np.empty(0), "group": []})
        _, groups = self.means.involved_cells(0, which)
        points, by_group = self.means.cells.take(groups)
        columns = {
            "score": self.means.g[points, 0],
            "mass": np.concatenate([distribution.mass for distribution in distributions]),
            "group": repeat_labels(self.counts.groups, by_group.spread(groups)),
        }
        return ConstrainedFit(newton.statistic(distributions), columns)

    def classical_test(self) -> tuple[float, int, float]:
        """Return the statistic, degrees of freedom and p-value of the χ² test with the permutation covariance."""
        statistic = float(self.estimate @ np.linalg.solve(self._permutation_variance, self.estimate))
        return statistic, len(self.names), self.p_value(statistic, range(len(self.names)))

    def facts(self) -> Facts:
        return [
            ("estimand", self.comparison.preamble + "Finkelstein's log-rank scores"),
            *likelihood_facts("anywhere"),
            *self.counts.facts(),
        ]

    def notes(self) -> list[str]:
        few = f"Few events ({self.fewest_events:.3g} in one group): the p-values may be too small."
        return [f"{few} Compare classical_test()."] if self.cautions() else []
