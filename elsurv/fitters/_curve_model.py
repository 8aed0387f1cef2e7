"""A fitted survival or cumulative hazard curve, and its value at one time as a scalar parameter."""

import math
from collections.abc import Sequence

import numpy as np

from elsurv._core import Array, band, chi2
from elsurv._core.steps import Quantile
from elsurv._data.curves import TimedCurve
from elsurv._data.sample import Sample
from elsurv._data.table import risk_table
from elsurv._data.times import after, before, distinct
from elsurv.fitters._model import Census, Facts, Model, Outcome


class CurveModel:
    def __init__(self, sample: Sample, survival: bool, landmark: float | None) -> None:
        self.table, self.survival, self.landmark = risk_table(sample), survival, landmark
        self.curve = TimedCurve(self.table, survival, landmark)
        self.sample = sample.take(np.arange(len(sample.time)))  # A copy, for lifelines' attributes.
        self.census = Census([sample.totals()], (), landmark)
        self.words = "survival" if survival else "cumulative hazard"
        self.bounds = (0.0, 1.0 if survival else np.inf)
        self.timeline: Array | None = None
        self.columns: list[str] | None = None

    def own_times(self) -> Array:
        """Return the origin and every time of entry or exit."""
        entries = self.table.entries
        later = np.empty(0) if entries is None else entries[entries > self.curve.origin]
        return distinct(np.concatenate([[self.curve.origin], later, self.table.time]))

    def values(self, times: Array) -> Array:
        jumps = self.curve.time.searchsorted(after(times), side="right")
        curve = self.curve.cumulative
        return (
            np.append(1.0, np.cumprod(1 - curve.events / curve.at_risk))[jumps]
            if self.survival
            else curve.estimate[jumps]
        )

    def limits(self, times: Array, threshold: float) -> Array:
        places = self.curve.places(times)
        limits = np.column_stack([self.curve.cumulative.limit(places, side, threshold) for side in (-1, 1)])
        return np.exp(-limits[:, ::-1]) if self.survival else limits

    def quantile(self, share: float) -> Quantile:
        return Quantile(self.curve.steps(), share)

    def window(self, start: float | None, stop: float | None, alpha: float) -> tuple[Array, float]:
        """Return the times of a simultaneous band, and its critical value."""
        curve, time = self.curve.cumulative, self.curve.time
        variance = np.cumsum(curve.events / (curve.at_risk * (curve.at_risk - curve.events)))
        usable = time[np.isfinite(variance)]
        if not len(usable):
            raise ValueError(
                "A band needs an event that leaves survivors, and there is none. Use the pointwise limits."
            )
        first = usable[0] if start is None else max(start, usable[0])
        last = usable[-1] if stop is None else stop
        end = time[len(usable)] if len(usable) < len(time) else np.inf
        if first > after(last) or first > after(self.curve.end) or first >= before(end):
            raise ValueError(
                f"The window from start={start} to stop={stop} holds none of the curve. "
                f"Choose one that overlaps {usable[0]:.12g} to {usable[-1]:.12g}."
            )
        times = distinct(np.append(first, usable[(usable > first) & (usable <= after(last))]))
        if times[-1] < before(min(last, self.curve.end)) and last < before(end):
            times = np.append(times, min(last, self.curve.end))
        low, high = variance[usable.searchsorted(after(times[[0, -1]]), side="right") - 1]
        return times, band.critical_value(float(high / low), alpha)

    def facts(self) -> Facts:
        likelihood = "empirical, " + ("binomial" if self.survival else "poisson")
        return [("estimand", f"{self.words}, with pointwise limits"), ("likelihood", likelihood), *self.census.facts()]


class CurveAt(Model):
    def __init__(self, parent: CurveModel, time: float) -> None:
        self.parent, self.times, self.census = parent, np.array([time]), parent.census
        self.names = [f"{'survival_at' if parent.survival else 'cumulative_hazard'}({time:.12g})"]

    @property
    def estimate(self) -> Array:
        return self.parent.values(self.times)

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        return self.parent.limits(self.times, chi2.threshold(alpha))

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        curve, target = self.parent.curve, float(-np.log(theta[0]) if self.parent.survival else theta[0])
        statistic = float(curve.cumulative.statistic(curve.places(self.times), target)[0])
        if statistic == math.inf:
            return Outcome(statistic, {"time": np.empty(0), "jump": np.empty(0)})
        return Outcome(statistic, curve.constrained(float(self.times[0]), target))

    def facts(self) -> Facts:
        return self.parent.facts()
