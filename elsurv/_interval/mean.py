"""Survival, the restricted mean and time lost, in one arm or as a contrast of two."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._core.turnbull.likelihood import Runs
from elsurv._data.sample import Sample
from elsurv._errors import FewEventsWarning, NotConverged, NotEstimableError, UnboundedWarning, UnsupportedError, warn
from elsurv._inference import estimand
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import cause_of
from elsurv._inference.groups import Comparison, GroupCounts, repeat_labels
from elsurv._inference.model import Columns, ConstrainedFit, Model
from elsurv._interval import arm
from elsurv._interval.arm import Arm, Payoff
from elsurv._interval.upper_limit import UpperLimit
from elsurv._types import Array, Facts, Within
from elsurv.estimands import restricted_mean, survival_at, time_lost

_MOST_RATIO_STEPS = 100
_SETTLED_RATIO = 1e-6  # A last step of this share leaves an error of about its square.


def check_estimand(parts: Sequence[Any]) -> None:
    if len(parts) > 1:
        raise UnsupportedError("Interval censoring takes one estimand at a time.", "Fit each of them separately.")
    if type(parts[0]) not in (restricted_mean, time_lost, survival_at) or cause_of(parts[0]) is not None:
        raise UnsupportedError(
            "With interval censoring the estimand must be restricted_mean(tau), time_lost(tau) or survival_at(t).",
            "For another, use ParametricLRFitter.",
        )


class Combination:
    """Σ cθ over the arms, which is to be raised. `bounds` has each arm's payoff for its least θ and its greatest."""

    def __init__(self, arms: Sequence[Arm], bounds: Sequence[Sequence[Payoff]], coefficients: Array) -> None:
        self.arms = arms
        self.payoffs = [pair[int(c > 0)] for pair, c in zip(bounds, coefficients, strict=True)]
        self.runs = Runs.joined([payoff.side.runs for payoff in self.payoffs])
        g = np.concatenate([payoff.g for payoff in self.payoffs])
        mass = np.concatenate([payoff.side.mass for payoff in self.payoffs])
        chance = np.concatenate([own.fit.chance for own in arms])
        self.rising = UpperLimit(self.runs, mass, chance, coefficients[self.runs.arm] * g)

    def at_limit(self, threshold: float) -> Array:
        """Return each arm's θ where the combination has its upper limit."""
        masses = np.split(self.rising.limit(threshold).mass, self.runs.starts[1:])
        return np.array([payoff.mean(mass) for payoff, mass in zip(self.payoffs, masses, strict=True)])

    def columns(self, mass: Array | None, groups: Sequence[Any]) -> Columns:
        masses = np.split(np.zeros(len(self.runs.arm)) if mass is None else mass, self.runs.starts[1:])
        each = zip(self.arms, masses, self.payoffs, strict=True)
        parts = [own.placed(mass, payoff.side is own.fit.late) for own, mass, payoff in each]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in ("time", "mass")}
        codes = np.arange(len(parts)).repeat([len(part["time"]) for part in parts])
        return columns | ({"group": repeat_labels(groups, codes)} if groups else {})


class IntervalMean(Model):
    """W is 0 over the range that the data leave open. Each side of it is a problem of its own."""

    def __init__(
        self, arms: Sequence[Arm], part: Any, comparison: Comparison, counts: GroupCounts, calibration: Calibration
    ) -> None:
        self.part = part
        self.arms = arms
        self.counts = counts
        self.comparison = comparison
        self.names = [self.part._name()]
        self.no_effect = self.comparison.no_effect
        self.is_ratio = self.comparison.divisors is not None
        self.fewest_events = min(float(own.events_by(np.array([self.part.horizon]))[0]) for own in arms)
        self.calibration = calibration
        self._bounds = [self._payoffs(own) for own in arms]
        self.ranges = np.array([[payoff.estimate for payoff in pair] for pair in self._bounds])
        """(arms, 2) The least and greatest θ of any maximum."""
        if isinstance(self.part, survival_at):
            self.calibration = arm.for_survival(calibration, *arms)
            self._bounds = [[own.guarded_survival(self.part.horizon, late) for late in (False, True)] for own in arms]

    @classmethod
    def of(
        cls, sample: Sample, part: Any, comparison: Comparison, within: Within, calibration: Calibration
    ) -> "IntervalMean":
        groups = sample.partition(sample.group, len(sample.groups))
        arms = [Arm(sample.take(rows), within) for rows in groups]
        model = cls(arms, part, comparison, GroupCounts.of(sample), calibration)
        if not model._greatest:
            raise NotEstimableError(f"{model.names[0]} is 0 whatever the data.", "Choose a later horizon.")
        for group, own in enumerate(arms):
            estimand.check_horizons([part], own.end, sample.location(group), None)
            least, greatest = model.ranges[group]
            if greatest == 0 or math.isclose(least, model._greatest):
                cause = f"The estimate{sample.location(group)} is that of no events or no survivors."
                warn(FewEventsWarning, f"{cause} The interval allows for unseen ones.")
        if model.is_ratio and not model.ranges.any():
            cause = f"{model.names[0]} is 0 in both groups, so the ratio is 0 / 0."
            raise NotEstimableError(cause, "Use contrast='difference', or another horizon.")
        return model

    @property
    def _greatest(self) -> float:
        return 1.0 if isinstance(self.part, survival_at) else float(self.part.horizon)

    def _payoffs(self, own: Arm) -> list[Payoff]:
        """Return the payoffs that serve an arm's least θ, and its greatest."""
        horizon = self.part.horizon
        if isinstance(self.part, survival_at):
            return [own.survival(horizon, is_late) for is_late in (False, True)]
        lived = [own.time_lived(horizon, is_late) for is_late in (False, True)]
        if isinstance(self.part, restricted_mean):
            return lived
        return [Payoff(side, horizon - g) for side, g in reversed(lived)]

    def _contrast(self, values: Array) -> float:
        return float(values[1] / values[0] if self.is_ratio else self.comparison.coefficients[0] @ values)

    @property
    def estimate(self) -> Array:
        return np.array([self._contrast(self.ranges.mean(axis=1))])

    def _raising(self, coefficients: Array) -> Combination:
        return Combination(self.arms, self._bounds, coefficients)

    def _greatest_ratio(self, top: int, threshold: float) -> float:
        """Find the limit of θ[top] − ρθ[other], set ρ to the ratio there, and repeat."""
        other = 1 - top
        if not (least := self._bounds[other][0].estimate):
            return math.inf
        ratio = self._bounds[top][1].estimate / least
        for _ in range(_MOST_RATIO_STEPS):
            values = self._raising(np.where(np.arange(2) == top, 1.0, -ratio)).at_limit(threshold)
            last, ratio = ratio, float(values[top] / values[other])
            if ratio - last <= _SETTLED_RATIO * ratio:
                return max(ratio, last)
        raise NotConverged("the search for a ratio's limit did not settle.")

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        (threshold,) = thresholds
        if self.is_ratio:
            limits = np.divide(1, self._greatest_ratio(0, threshold)), self._greatest_ratio(1, threshold)
            if limits[1] == math.inf:
                cause = "The interval for the reference group covers 0, so that for the ratio is unbounded."
                warn(UnboundedWarning, cause, "Use contrast='difference'.")
            return np.array([limits])
        (coefficients,) = self.comparison.coefficients
        return np.array([[coefficients @ self._raising(side * coefficients).at_limit(threshold) for side in (-1, 1)]])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        value = float(theta[0])
        coefficients, target = self.comparison.coefficients[0], value
        if self.is_ratio and value >= 0:  # θ₁ − ρθ₀ = 0, scaled so that ρ may be infinite.
            coefficients, target = np.array([-min(value, 1.0), 1 / max(value, 1.0)]), 0.0
        combinations = [self._raising(side * coefficients) for side in (-1, 1)]
        tests = [
            combination.rising.test(side * target) for side, combination in zip((-1, 1), combinations, strict=True)
        ]
        worse = int(tests[1][0] > tests[0][0])
        statistic, mass = tests[worse]
        return ConstrainedFit(statistic, combinations[worse].columns(mass, self.counts.groups))

    def facts(self) -> Facts:
        is_reference = np.arange(len(self.arms)) < len(self.arms) - 1
        lowest, highest = (self._contrast(np.where(is_reference, *self.ranges.T[::side])) for side in (-1, 1))
        return [
            ("estimand", self.comparison.preamble + self.part._describe()),
            *arm.facts(self.arms[0].within),
            *arm.open_range(lowest, highest),
            *self.counts.facts(self.comparison.joining_word),
        ]
