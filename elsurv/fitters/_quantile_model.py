"""Fitted quantiles and ROC points."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from elsurv._core import Array
from elsurv._core.steps import Quantile, QuantileContrast, ROCPoint
from elsurv._data.curves import TimedCurve
from elsurv._data.sample import Sample
from elsurv._data.table import risk_table
from elsurv._data.times import after, distinct, just_past
from elsurv._errors import in_groups, warn
from elsurv.fitters._model import Census, Facts, Model, Outcome

NOT_REACHED = "not reached"


class StepModel(Model):
    """A scalar that is read off one or two survival curves."""

    value: float
    words: str
    contrast = "difference"

    def __init__(self, samples: Sequence[Sample], groups: Sequence[Any], landmark: float | None) -> None:
        whos = in_groups(groups)
        self.curves = [TimedCurve(risk_table(s), True, landmark, who) for s, who in zip(samples, whos, strict=True)]
        self.census = Census([sample.totals() for sample in samples], groups, landmark)
        for curve, who in zip(self.curves, whos, strict=True):
            if not len(curve.time):
                warn(f"There are no events{who}. The interval allows for unseen ones.")

    @property
    def estimate(self) -> Array:
        return np.array([self.value])

    def facts(self) -> Facts:
        return [("estimand", self.words), ("likelihood", "empirical, binomial"), *self.census.facts(self.contrast)]

    def _jumps(self, statistic: float, starts: Sequence[float | None], targets: Sequence[float]) -> Mapping[str, Any]:
        """Return each curve's jumps once the step that begins at its `start` is moved to its target."""
        if statistic == math.inf:
            return {"time": np.empty(0), "jump": np.empty(0), **self.census.label_rows([0, 0])}
        parts = [
            curve.constrained(None if start is None else float(just_past(np.array(max(start, -1e300)))), target)
            for curve, start, target in zip(self.curves, starts, targets, strict=True)
        ]
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return joined | self.census.label_rows([len(part["time"]) for part in parts])


class QuantileModel(StepModel):
    infinite: str | None = NOT_REACHED

    def __init__(
        self, samples: Sequence[Sample], groups: Sequence[Any], landmark: float | None, share: float, contrast: str
    ) -> None:
        super().__init__(samples, groups, landmark)
        self.quantiles = [Quantile(curve.steps(), share) for curve in self.curves]
        self.names, self.contrast = [f"quantile({share:.12g})"], contrast
        self.words = "median" if share == 0.5 else f"time by which {100 * share:.10g}% have had the event"
        self.problem: Quantile | QuantileContrast = self.quantiles[0]
        if groups:
            self.problem = QuantileContrast(self.quantiles[0], self.quantiles[1], contrast == "ratio")
            self.words = f"{contrast} of the {self.words}"
            self.no_effect, self.infinite = float(contrast == "ratio"), None
        self.value = self.problem.estimate
        unreached = [quantile.estimate == math.inf for quantile in self.quantiles]
        if math.isnan(self.value):
            cause, remedy = ("is not reached", "smaller") if all(unreached) else ("is 0", "larger")
            raise ValueError(
                f"The {share:g} quantile {cause} in either group, so their {contrast} is undefined. "
                f"Use a {remedy} `quantile`, or compare restricted means."
            )
        self.unreached = [f" in group {name!r}" for name, no in zip(groups, unreached, strict=False) if no]
        if any(unreached):
            warn(f"The {share:g} quantile is not reached{''.join(self.unreached)}: it lies past the end of follow-up.")

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        limits = self.problem.limits(self.threshold(alpha, which))
        if self.contrast == "ratio" and self.quantiles[0].limits(self.threshold(alpha, which))[0] == 0:
            warn("The interval for the reference group's quantile covers 0, so that for the ratio is unbounded.")
        return np.array([limits])

    def _search(self, theta: float) -> tuple[float, list[int]]:
        if isinstance(self.problem, QuantileContrast):
            return self.problem.solve(theta)
        statistic, step = self.problem.at(np.array([theta]))
        return float(statistic[0]), [int(step[0])]

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self._search(float(theta[0]))[0]

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        statistic, steps = self._search(float(theta[0]))
        starts = [
            None if step < 0 or not own.on_steps(step, step)[0] else float(own.start[step])
            for own, step in zip(self.quantiles, steps, strict=True)
        ]
        return Outcome(statistic, self._jumps(statistic, starts, [own.target for own in self.quantiles]))

    def notes(self) -> list[str]:
        return [*super().notes(), *(f"The quantile is {NOT_REACHED}{who}." for who in self.unreached)]


class ROCModel(StepModel):
    def __init__(self, samples: Sequence[Sample], groups: Sequence[Any], landmark: float | None, rate: float) -> None:
        super().__init__(samples, groups, landmark)
        first, second = (curve.steps() for curve in self.curves)
        starts = np.concatenate([first.start, second.start])
        cutoffs = np.append(starts[np.isinf(starts)][:1], distinct(starts[np.isfinite(starts)]))
        self.problem = ROCPoint(first, second, cutoffs, rate)
        cutoff, other = self.problem.reference.estimate, self.curves[1]
        if cutoff > (after(other.end) if other.ends_censored else np.finfo(float).max):
            who = groups[int(cutoff < math.inf)]
            raise ValueError(
                f"The cutoff for false_positive_rate={rate:g} lies past the end of follow-up in group {who!r}. "
                "Choose a larger rate."
            )
        self.value, self.no_effect, self.names = self.problem.estimate, rate, [f"roc({rate:.12g})"]
        self.words = f"true positive rate at a false positive rate of {rate:.12g}"
        self.contrast = "against"

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        lower, upper, attained = self.problem.limits(self.threshold(alpha, which))
        if not attained:
            warn(
                "Ties make the reference group's curve jump far past this false positive rate, so that no cutoff has "
                "it. The interval covers the cutoffs on both sides of the jump."
            )
        return np.array([[lower, upper]])

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.problem.solve(float(theta[0]))[0]

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        statistic, step = self.problem.solve(float(theta[0]))
        cutoff = float(self.problem.cutoffs[step])
        jumps = self._jumps(statistic, [cutoff, cutoff], [self.problem.reference.target, float(-np.log(theta[0]))])
        return Outcome(statistic, jumps, {"cutoff": cutoff})
