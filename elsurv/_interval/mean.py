"""Survival at a time, the restricted mean and time lost, for interval-censored data in one arm or two.

In each arm the estimand is linear in the masses, θ = Σ g p. A difference is then the linear combination θ₁ − θ₀, and
the hypothesis that a ratio is ρ says that θ₁ − ρθ₀ = 0. So every limit and test comes from raising some combination
Σ c θ above its estimate, until the likelihood-ratio statistic W = −2 log R reaches a threshold or the combination
reaches its null value. To lower a combination is to raise its negative.

The two directions are separate problems, because each arm's mass needs different support points for each: see `arm`.
W is 0 over the open range that lies between their two forms of the estimate.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._core.turnbull.likelihood import IntervalRows
from elsurv._data.sample import Sample
from elsurv._errors import FewEventsWarning, NotConverged, NotEstimableError, UnboundedWarning, UnsupportedError, warn
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import cause_of, check_horizons
from elsurv._inference.groups import Comparison, GroupCounts, repeat_labels
from elsurv._inference.model import Columns, ConstrainedFit, Model
from elsurv._interval.arm import (
    ArmEstimand,
    IntervalCensoredArm,
    likelihood_facts,
    open_range_facts,
    survival_calibration,
)
from elsurv._interval.upper_limit import UpperLimitSolver
from elsurv._types import Array, Facts, Within
from elsurv.estimands import restricted_mean, survival_at, time_lost

_MAX_RATIO_STEPS = 100
_RATIO_TOLERANCE = 1e-6  # A last step of this relative size leaves an error of about its square.


def check_interval_estimand(estimands: Sequence[Any]) -> None:
    """Refuse anything but a single estimand of a type that has an interval-censored form."""
    if len(estimands) > 1:
        raise UnsupportedError("Interval censoring takes one estimand at a time.", "Fit each of them separately.")
    if type(estimands[0]) not in (restricted_mean, time_lost, survival_at) or cause_of(estimands[0]) is not None:
        raise UnsupportedError(
            "With interval censoring the estimand must be restricted_mean(tau), time_lost(tau) or survival_at(t).",
            "For another, use ParametricLRFitter.",
        )


class _ArmCombination:
    """A linear combination Σ c θ over the arms, with the `solver` that raises it.

    For each arm, `estimand_pairs` has the estimand on the points that serve to lower it, and then on those that serve
    to raise it. The sign of the arm's coefficient c chooses between them. The solver sees the points of all the arms
    end to end, and gives them one Lagrange multiplier.
    """

    def __init__(
        self, arms: Sequence[IntervalCensoredArm], estimand_pairs: Sequence[Sequence[ArmEstimand]], coefficients: Array
    ) -> None:
        self.arms = arms
        self.estimands = [pair[int(c > 0)] for pair, c in zip(estimand_pairs, coefficients, strict=True)]
        self.runs = IntervalRows.joined([estimand.support.runs for estimand in self.estimands])
        g = np.concatenate([estimand.g for estimand in self.estimands])
        mass = np.concatenate([estimand.support.mass for estimand in self.estimands])
        row_probability = np.concatenate([arm.turnbull.probability for arm in arms])
        self.solver = UpperLimitSolver(self.runs, mass, row_probability, coefficients[self.runs.arm] * g)

    def thetas_at_limit(self, threshold: float) -> Array:
        """Return each arm's θ at the upper limit of the combination."""
        masses = np.split(self.solver.limit(threshold).mass, self.runs.starts[1:])
        return np.array([estimand.value(mass) for estimand, mass in zip(self.estimands, masses, strict=True)])

    def columns(self, mass: Array | None, groups: Sequence[Any]) -> Columns:
        """Return the `time`, `mass` and any `group` of a constrained distribution. They are empty if there is none."""
        masses = np.split(np.zeros(len(self.runs.arm)) if mass is None else mass, self.runs.starts[1:])
        tables = [
            arm.mass_columns(arm_mass, is_late=estimand.support is arm.turnbull.late)
            for arm, arm_mass, estimand in zip(self.arms, masses, self.estimands, strict=True)
        ]
        columns = {name: np.concatenate([table[name] for table in tables]) for name in ("time", "mass")}
        codes = np.arange(len(tables)).repeat([len(table["time"]) for table in tables])
        return columns | ({"group": repeat_labels(groups, codes)} if groups else {})


class IntervalCensoredMean(Model):
    """The model for one linear estimand of interval-censored data, or for its difference or ratio between two arms.

    Parameters
    ----------
    arms
        One arm, or two with the reference first.
    estimand
        A `restricted_mean`, `time_lost` or `survival_at`.
    comparison
        How the arms' values are combined.
    counts
        The numbers of subjects and of events.
    calibration
        Gives the thresholds and the p-values. For survival at a time it is adjusted, as `threshold` describes.
    """

    def __init__(
        self,
        arms: Sequence[IntervalCensoredArm],
        estimand: Any,
        comparison: Comparison,
        counts: GroupCounts,
        calibration: Calibration,
    ) -> None:
        self.estimand = estimand
        self.arms = arms
        self.counts = counts
        self.comparison = comparison
        self.names = [estimand._name()]
        self.no_effect = comparison.no_effect
        self.is_ratio = comparison.divisors is not None
        self.fewest_events = min(float(arm.events_by(np.array([estimand.horizon]))[0]) for arm in arms)
        self.calibration = calibration
        self._estimand_pairs = [self._estimand_pair(arm) for arm in arms]
        self.open_ranges = np.array([[least.estimate, greatest.estimate] for least, greatest in self._estimand_pairs])
        """(arms, 2) The least and the greatest θ that any maximum of an arm's likelihood has."""
        if isinstance(estimand, survival_at):  # The edge guard changes the limits and tests, but not the estimate.
            self.calibration = survival_calibration(calibration, *arms)
            self._estimand_pairs = [
                [arm.guarded_survival(estimand.horizon, is_late) for is_late in (False, True)] for arm in arms
            ]

    @classmethod
    def of(
        cls, sample: Sample, estimand: Any, comparison: Comparison, within: Within, calibration: Calibration
    ) -> "IntervalCensoredMean":
        """Build the model from a sample. Refuse what its data cannot estimate, and warn of an extreme estimate."""
        arms = [
            IntervalCensoredArm(sample.take(rows), within)
            for rows in sample.partition(sample.group, len(sample.groups))
        ]
        model = cls(arms, estimand, comparison, GroupCounts.of(sample), calibration)
        max_theta = 1.0 if isinstance(estimand, survival_at) else float(estimand.horizon)
        if not max_theta:
            raise NotEstimableError(f"{model.names[0]} is 0 whatever the data.", "Choose a later horizon.")
        for group, arm in enumerate(arms):
            check_horizons([estimand], arm.follow_up_end, sample.location(group), None)
            least, greatest = model.open_ranges[group]
            if greatest == 0 or math.isclose(least, max_theta):
                warn(
                    FewEventsWarning,
                    f"The estimate{sample.location(group)} is that of no events or no survivors. "
                    "The interval allows for unseen ones.",
                )
        if model.is_ratio and not model.open_ranges.any():
            raise NotEstimableError(
                f"{model.names[0]} is 0 in both groups, so the ratio is 0 / 0.",
                "Use contrast='difference', or another horizon.",
            )
        return model

    def _estimand_pair(self, arm: IntervalCensoredArm) -> list[ArmEstimand]:
        """Return the estimand on the points of an arm that serve to lower it, and on those that serve to raise it."""
        horizon = self.estimand.horizon
        if isinstance(self.estimand, survival_at):
            return [arm.survival(horizon, is_late) for is_late in (False, True)]
        means = [arm.restricted_mean(horizon, is_late) for is_late in (False, True)]
        if isinstance(self.estimand, restricted_mean):
            return means
        # Time lost is τ minus the restricted mean, so the points that raise one lower the other.
        return [ArmEstimand(support, horizon - g) for support, g in reversed(means)]

    def _contrast(self, thetas: Array) -> float:
        """Combine a θ for each arm into the model's parameter."""
        return float(thetas[1] / thetas[0] if self.is_ratio else self.comparison.coefficients[0] @ thetas)

    def _combination(self, coefficients: Array) -> _ArmCombination:
        return _ArmCombination(self.arms, self._estimand_pairs, coefficients)

    @property
    def estimate(self) -> Array:
        return np.array([self._contrast(self.open_ranges.mean(axis=1))])

    def _upper_ratio_limit(self, numerator: int, threshold: float) -> float:
        """Return the upper limit of the ratio of the arm `numerator`'s θ to the other arm's.

        It is the ρ at which θ[numerator] − ρ θ[denominator] has an upper limit of 0. Starting from the top of the open
        range, each step finds the upper limit of that combination, and sets ρ to the ratio there. This is Newton's
        method, and ρ increases to its limit.
        """
        denominator = 1 - numerator
        if not (least_denominator := self._estimand_pairs[denominator][0].estimate):
            return math.inf
        ratio = self._estimand_pairs[numerator][1].estimate / least_denominator
        for _ in range(_MAX_RATIO_STEPS):
            thetas = self._combination(np.where(np.arange(2) == numerator, 1.0, -ratio)).thetas_at_limit(threshold)
            previous, ratio = ratio, float(thetas[numerator] / thetas[denominator])
            if ratio - previous <= _RATIO_TOLERANCE * ratio:
                return max(ratio, previous)
        raise NotConverged("the search for a ratio's limit did not converge.")

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        (threshold,) = thresholds
        if self.is_ratio:  # The lower limit of θ₁ / θ₀ is the reciprocal of the upper limit of θ₀ / θ₁.
            limits = np.divide(1, self._upper_ratio_limit(0, threshold)), self._upper_ratio_limit(1, threshold)
            if limits[1] == math.inf:
                warn(
                    UnboundedWarning,
                    "The interval for the reference group covers 0, so that for the ratio is unbounded.",
                    "Use contrast='difference'.",
                )
            return np.array([limits])
        (coefficients,) = self.comparison.coefficients
        lower, upper = (self._combination(sign * coefficients).thetas_at_limit(threshold) for sign in (-1, 1))
        return np.array([[coefficients @ lower, coefficients @ upper]])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Test that the parameter is at most θ, and that it is at least θ, and return the test with the larger W."""
        value = float(theta[0])
        coefficients, target = self.comparison.coefficients[0], value
        # For a ratio ρ, test θ₁ − ρθ₀ = 0, scaled so that ρ may be infinite. A negative ρ is tested as a value of the
        # numerator θ₁, and so is rejected.
        if self.is_ratio and value >= 0:
            coefficients, target = np.array([-min(value, 1.0), 1 / max(value, 1.0)]), 0.0
        lowering, raising = self._combination(-coefficients), self._combination(coefficients)
        statistic_below, mass_below = lowering.solver.test(-target)
        statistic_above, mass_above = raising.solver.test(target)
        if statistic_above > statistic_below:
            return ConstrainedFit(statistic_above, raising.columns(mass_above, self.counts.groups))
        return ConstrainedFit(statistic_below, lowering.columns(mass_below, self.counts.groups))

    def facts(self) -> Facts:
        # A contrast is lowest where the reference arm is at the top of its open range, and the other arm at the bottom.
        is_reference = np.arange(len(self.arms)) < len(self.arms) - 1
        least, greatest = self.open_ranges[:, 0], self.open_ranges[:, 1]
        return [
            ("estimand", self.comparison.preamble + self.estimand._describe()),
            *likelihood_facts(self.arms[0].within),
            *open_range_facts(
                lowest=self._contrast(np.where(is_reference, greatest, least)),
                highest=self._contrast(np.where(is_reference, least, greatest)),
            ),
            *self.counts.facts(self.comparison.joining_word),
        ]
