"""Quantiles in one sample or two, and ROC points."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from elsurv._core.hazard.quantiles import Quantile, QuantileContrast, ROCPoint, Shares, threshold_shares
from elsurv._core.influence import cluster_sums
from elsurv._data.sample import Sample
from elsurv._data.times import after, distinct, just_past
from elsurv._errors import DataWarning, FewEventsWarning, NotEstimableError, UnboundedWarning, warn
from elsurv._models.base import Columns, Model, Outcome
from elsurv._models.calibration import Calibration, padding
from elsurv._models.comparison import Comparison
from elsurv._models.counts import GroupCounts
from elsurv._models.curves.timed import TimedCurve
from elsurv._models.quantiles.calibrated import Calibrated, Ratio
from elsurv._types import Array, Facts

NOT_REACHED = "not reached"

_SHARING_THRESHOLD = 3.841458820694124  # Shares come from the 95% intervals at every level, so that intervals nest.
_NO_VARIANCE = 1e-12  # A design effect below this is rounding error.

_Problem = Quantile | QuantileContrast | Calibrated | Ratio


class StepModel(Model):
    """Components that are each read off one survival curve or two."""

    values: list[float]
    words: str
    joining_word = ""

    def __init__(self, sample: Sample, landmark: float | None, calibration: Calibration) -> None:
        self.calibration = calibration.for_sample(sample)
        self.counts = GroupCounts.of(sample, landmark)
        self.wheres = [sample.where(group) for group in range(len(self.counts.events))]
        samples = [sample] if sample.group is None else [sample.cell(rows) for rows in sample.cell_rows()]
        # Two samples are not padded. Their small-sample form shares out the threshold instead.
        added = 0.0 if sample.groups else padding(calibration, 1)
        self.curves = [TimedCurve(own, True, landmark, added) for own in samples]
        for curve, where in zip(self.curves, self.wheres, strict=True):
            if not len(curve.time):
                warn(FewEventsWarning, f"There are no events{where}. The interval allows for unseen ones.")

    def _read_at(self, times: Sequence[float]) -> None:
        """Check each curve up to the time at which it is read."""
        for curve, time, where in zip(self.curves, times, self.wheres, strict=True):
            curve.check_follow_up(float(just_past(np.array(time))), where)
            self.fewest_events = min(self.fewest_events, float(curve.events_by(np.array([time]))[0]))

    def _shared_clusters(self, times: Sequence[float], shares: Shares) -> tuple[float, Array | None]:
        """Return the design effect 1 − 2ρ√(f₀f₁), and each cluster's influence on a contrast of quantiles.

        Here ρ is the correlation of the two curves at these times, and f their shares of the variance.
        """
        clusters = [curve.sample.cluster for curve in self.curves if curve.sample and curve.sample.cluster is not None]
        if not clusters:
            return 1.0, None
        first, second = (curve.influence(time) for curve, time in zip(self.curves, times, strict=True))
        by_row = np.zeros((len(first) + len(second), 2))
        by_row[: len(first), 0] = first
        by_row[len(first) :, 1] = second
        influence = cluster_sums(by_row, np.concatenate(clusters))
        influence = np.nan_to_num(influence / np.linalg.norm(influence, axis=0)) * np.sqrt(shares)
        effect = 1 - 2 * float(influence[:, 0] @ influence[:, 1])
        return effect if effect > _NO_VARIANCE else 1.0, influence[:, :1] - influence[:, 1:]

    @property
    def estimate(self) -> Array:
        return np.array(self.values)

    def facts(self) -> Facts:
        return [("estimand", self.words), ("likelihood", "empirical, binomial"), *self.counts.facts(self.joining_word)]

    def _jumps(self, statistic: float, starts: Sequence[float | None], targets: Sequence[float]) -> Columns:
        """Return each curve's jumps once the step that begins at its `start` is moved to its target."""
        if statistic == math.inf:
            return {"time": np.empty(0), "jump": np.empty(0), **self.counts.labels(np.empty(0, dtype=int))}
        parts = [
            curve.constrained(None if start is None else float(just_past(np.array(max(start, -1e300)))), target)
            for curve, start, target in zip(self.curves, starts, targets, strict=True)
        ]
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return joined | self.counts.labels(np.repeat(np.arange(len(parts)), [len(part["time"]) for part in parts]))


class QuantileModel(StepModel):
    infinite: str | None = NOT_REACHED

    def __init__(
        self, sample: Sample, share: float, comparison: Comparison, landmark: float | None, calibration: Calibration
    ) -> None:
        if comparison.divisors is not None and sample.time.min() < 0:
            raise ValueError("A ratio of quantiles needs `durations` that are not negative. Use contrast='difference'.")
        super().__init__(sample, landmark, calibration)
        self.quantiles = [Quantile(curve.steps(), share) for curve in self.curves]
        times = [own.estimate for own in self.quantiles]
        self._read_at(times)
        self.comparison = comparison
        self.names = comparison.names([f"quantile({share:.12g})"])
        self.is_vector = len(self.names) > 1
        self.words = "median" if share == 0.5 else f"time by which {100 * share:.10g}% have had the event"
        contrast = "difference" if comparison.divisors is None else "ratio"
        if sample.groups:
            self.words = f"{contrast} of the {self.words}"
            self.no_effect = comparison.no_effect
            self.joining_word = comparison.joining_word
            self.infinite = None

        self.group: list[int] = comparison.coefficients.argmax(axis=1).tolist()
        """The group that each component is about, alone or against the reference."""
        self.problems = [self._problem(comparison, row, sample) for row in range(len(self.names))]
        self.values = [problem.estimate for problem in self.problems]
        if any(map(math.isnan, self.values)):
            cause, remedy = ("is not reached", "smaller") if times[0] == math.inf else ("is 0", "larger")
            raise NotEstimableError(
                f"The {share:g} quantile {cause} in either group, so their {contrast} is undefined.",
                f"Use a {remedy} `quantile`, or compare restricted means.",
            )
        for time, where in zip(times, self.wheres, strict=True):
            if time == math.inf:
                warn(
                    UnboundedWarning,
                    f"The {share:g} quantile is not reached{where}: it lies past the end of follow-up.",
                )

    def _contrast(self, other: Quantile, is_ratio: bool) -> tuple[Calibrated, Array | None]:
        """Return a group's contrast with the reference, and each cluster's influence on it."""
        pair = self.quantiles[0], other
        plain = QuantileContrast(*pair, is_ratio)
        shares = threshold_shares(*plain.widths(_SHARING_THRESHOLD))
        effect, influence = self._shared_clusters([quantile.estimate for quantile in pair], shares)
        shared = QuantileContrast(*pair, is_ratio, shares) if self.calibration.is_small_sample else None
        return Calibrated(plain, shared, effect, min(self.counts.events) > 0), influence

    def _problem(self, comparison: Comparison, row: int, sample: Sample) -> _Problem:
        other = self.quantiles[self.group[row]]
        is_ratio = comparison.divisors is not None
        if not is_ratio and comparison.coefficients[row, 0] >= 0:
            return other
        if not self.calibration.is_small_sample and sample.cluster is None:
            return QuantileContrast(self.quantiles[0], other, is_ratio)
        contrast, self.cluster_influence = self._contrast(other, is_ratio)
        return Ratio(contrast, self._contrast(other, False)[0]) if is_ratio else contrast

    def _own_limits(self, j: int, threshold: float) -> tuple[float, float]:
        lower, upper = self.problems[j].limits(threshold)
        is_ratio = self.comparison.divisors is not None
        if is_ratio and upper == math.inf and self.quantiles[0].limits(threshold)[0] == 0:
            warn(
                UnboundedWarning,
                "The interval for the reference group's quantile covers 0, so that for the ratio is unbounded.",
            )
        return lower, upper

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self._own_limits(j, c) for j, c in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        (j,) = which
        problem = self.problems[j]
        steps = [-1] * len(self.quantiles)
        if isinstance(problem, Quantile):
            (statistic,), (steps[self.group[j]],) = problem.at(theta)
        else:
            statistic, (steps[0], steps[self.group[j]]) = problem.solve(float(theta[0]))
        starts = [
            None if step < 0 or not own.on_steps(step, step)[0] else float(own.start[step])
            for own, step in zip(self.quantiles, steps, strict=True)
        ]
        targets = [own.target for own in self.quantiles]
        return Outcome(float(statistic), functools.partial(self._jumps, statistic, starts, targets))


class ROCModel(StepModel):
    joining_word = "against"

    def __init__(self, sample: Sample, rate: float, landmark: float | None, calibration: Calibration) -> None:
        super().__init__(sample, landmark, calibration)
        first, second = (curve.steps() for curve in self.curves)
        starts = np.concatenate([first.start, second.start])
        cutoffs = np.append(starts[np.isinf(starts)][:1], distinct(starts[np.isfinite(starts)]))
        self.problem = problem = ROCPoint(first, second, cutoffs, rate)
        cutoff = problem.reference.estimate
        other = self.curves[1]
        if cutoff > (after(other.end) if other.table.ends_censored else np.finfo(float).max):
            raise NotEstimableError(
                f"The cutoff for false_positive_rate={rate:g} lies past the end of follow-up"
                f"{self.wheres[int(cutoff < math.inf)]}.",
                "Choose a larger rate.",
            )
        self._read_at([cutoff, cutoff])
        self.values = [problem.estimate]
        self.no_effect = rate
        self.names = [f"roc({rate:.12g})"]
        self.words = f"true positive rate at a false positive rate of {rate:.12g}"
        shares = self._shares(cutoff)
        shared = ROCPoint(first, second, cutoffs, rate, shares) if calibration.is_small_sample else None
        effect, _ = self._shared_clusters([cutoff, cutoff], shares)
        self.calibrated = Calibrated(problem, shared, effect, min(self.counts.events) > 0)
        if (
            problem.is_tied
            and problem.reference.on_steps(max(problem.centre - 1, 0), problem.centre).min() > _SHARING_THRESHOLD
        ):
            warn(
                DataWarning,
                "Ties make the reference group's curve jump far past this false positive rate, so that no cutoff has "
                "it. The interval covers the cutoffs on both sides of the jump.",
            )

    def _shares(self, cutoff: float) -> Shares:
        """Compare how far the cutoff's interval moves the second curve with the width of that curve's own."""
        other = self.curves[1]
        ends = np.array(self.problem.reference.limits(_SHARING_THRESHOLD))
        low, high = other.survival[other.jumps_by(ends)]
        from_cutoff = low - high if np.isfinite(ends[1]) else 2 * (low - self.problem.estimate)
        jumps = other.jumps_by(np.array([cutoff]))[0]
        effect = 1.0 if other.design_effects is None else other.design_effects[jumps]
        error = (
            np.nan_to_num(self.problem.estimate * np.sqrt(other.greenwood[jumps] * effect))
            or effect / other.table.at_risk.max()
        )
        return threshold_shares(from_cutoff, 2 * math.sqrt(_SHARING_THRESHOLD) * error)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self.calibrated.limits(thresholds[0])])

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        statistic, step = self.calibrated.solve(float(theta[0]))
        cutoff = float(self.problem.cutoffs[step])
        targets = [self.problem.reference.target, float(-np.log(theta[0]))]
        starts = [cutoff if statistic else None] * 2
        return Outcome(statistic, functools.partial(self._jumps, statistic, starts, targets), {"cutoff": cutoff})
