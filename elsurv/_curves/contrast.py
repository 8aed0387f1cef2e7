"""The difference or the ratio of two survival curves, at every time. At each it is that of the means `survival_at`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._curves.cell_curves import TimedCurves
from elsurv._data.sample import Sample
from elsurv._data.tables import count
from elsurv._data.times import after, before, distinct
from elsurv._errors import (
    FewEventsWarning,
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    collected_warnings,
    report_progress,
    warn,
)
from elsurv._inference.batch import SingleFit
from elsurv._inference.calibration import MAXIMAL_DRAWS, Calibration, Maximal
from elsurv._inference.curve import Curve
from elsurv._inference.groups import TWO_SAMPLES
from elsurv._inference.model import Model
from elsurv._mean.horizons import at_horizons, limits_at_horizons
from elsurv._mean.model import LIKELIHOOD, MeanBatch, MeanSpec
from elsurv._types import Alternative, Array, Contrast, Facts
from elsurv.estimands import survival_at

_BLOCK = 500_000  # Normal numbers that are held at once.
_SEED = 0


class Steps(NamedTuple):
    """The m event times of one curve."""

    time: Array
    """(m,)"""
    variance: Array
    """(m,) What each adds to Greenwood's variance of log S, d / R(R − d)."""
    passed: Array
    """(t,) How many of them there have been by each of the t times at which the curves are compared."""
    sign: int
    """Of the curve's logarithm in the contrast."""


def signed_maxima(first: Steps, second: Steps, draws: int) -> Iterator[Array]:
    """Yield, in blocks, rows of the largest X(t) and the largest −X(t), from a fixed seed.

    X(t) = Σ over the curves of sign × Σⱼ≤ₜ Zⱼ √varianceⱼ, over its standard deviation (Chang and McKeague 2016).
    The curves take their Z in an order that depends on their steps alone, so that swapping them changes only a sign.
    """
    curves = sorted([first, second], key=lambda curve: (curve.time.tolist(), curve.variance.tolist()))
    spread = np.sqrt(sum(np.cumsum(curve.variance)[curve.passed - 1] for curve in curves))
    rng = np.random.default_rng(_SEED)
    size = max(_BLOCK // (len(first.time) + len(second.time)), 1)
    for start in range(0, draws, size):
        process = np.zeros((len(spread), min(size, draws - start)), dtype=np.float32)
        for curve in curves:
            walk = rng.standard_normal((len(curve.time), process.shape[1]), dtype=np.float32)
            walk *= np.sqrt(curve.variance, dtype=np.float32)[:, None]
            np.cumsum(walk, axis=0, out=walk)
            process += walk[curve.passed - 1] * (curve.sign / spread).astype(np.float32)[:, None]
        yield np.column_stack([process.max(axis=0), -process.min(axis=0)]).astype(float)


_LEAST_AT_RISK = 6  # In each group, at the end of the default window.
_GROUPS = 0, 1


class Maximum(NamedTuple):
    """The maximal test."""

    statistic: float
    p: float
    time: float
    """At which the statistic is largest."""


class ContrastCurve(Curve):
    """It runs to `end`, the first censored end of a group's follow-up, or else to the last time that it is defined."""

    no_effect: float
    estimand_name = "survival_at"
    bounds = (-math.inf, math.inf)

    def __init__(self, sample: Sample, contrast: Contrast, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.contrast = contrast
        self.plain_calibration = calibration
        self._record_pseudo_events()
        self.comparison = TWO_SAMPLES[contrast]
        self.no_effect = float(contrast == "ratio")
        self.description = f"{self.comparison.preamble}survival"
        self.tables = tables = count(self.sample)
        self.curves = TimedCurves(tables, True)
        times = distinct(np.append(self.origin, tables.time))
        times = times[times <= after(np.where(tables.ends_censored, tables.end, np.inf).min())]
        if contrast == "ratio":  # Once both curves have reached 0, it is 0 / 0.
            times = times[self._survival(times).any(axis=0)]
        self._times = times
        self.end = float(times[-1])
        if self.end <= after(self.origin):
            raise NotEstimableError("The two groups are never followed at the same time.", "Check `durations`.")
        with collected_warnings() as cautions:  # The last time has every refusal, and every warning about follow-up.
            self.at(self.end)
        for kind, cause, remedy, _ in cautions:
            if kind is not FewEventsWarning:
                warn(kind, cause, remedy)
        self._maxima: dict[bytes, Array] = {}

    @property
    def origin(self) -> float:
        return float(self.tables.origin.min())

    def observed_times(self) -> Array:
        return np.asarray(self._times)

    def _survival(self, times: Array) -> Array:
        """(2, t)"""
        return np.array([self.curves.survival[self.curves.level(group, times)] for group in _GROUPS])

    def values(self, times: Array | None) -> Array:
        if times is not None:
            self.warn_if_unobserved(times)
        reference, other = self._survival(self._times if times is None else times)
        return np.asarray(other / reference if self.contrast == "ratio" else other - reference)

    def events_by(self, times: Array) -> Array:
        return np.asarray(np.minimum(*(self.curves.events_by(group, times) for group in _GROUPS)))

    def warn_if_unobserved(self, times: Array) -> None:
        """Refuse times past the end. A contrast there is not even bounded by the data."""
        is_defined_later = self.contrast == "difference" and not self.tables.ends_censored.any()
        if (times > after(self.end)).any() and not is_defined_later:
            raise NotEstimableError(
                f"The {self.description} cannot be estimated at {times.max():.12g}, past the end of a group's "
                "follow-up.",
                f"The largest valid time is {self.end:.15g}.",
            )

    def _spec(self, time: float) -> MeanSpec:
        return MeanSpec(parts=[survival_at(time)], comparison=self.comparison)

    def _problems(self, times: Array) -> Iterator[tuple[Array, MeanBatch]]:
        return at_horizons(self.tables, self._spec(0), times, self.plain_calibration)

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self._times if times is None else times
        has_origin = self.tables.entries is not None or self.tables.landmark is not None
        is_observed = times > after(self.origin) if has_origin else times >= 0
        limits = np.full((len(times), 2), self.no_effect)
        limits[is_observed] = limits_at_horizons(self._problems(times[is_observed]), threshold)
        return limits

    def checked_limits(self, times: Array, alpha: float) -> Array:
        limits = super().checked_limits(times, alpha)
        if np.isinf(limits).any():
            warn(UnboundedWarning, *MeanBatch.unbounded_ratio)
        is_eventless = (self.events_by(times) == 0) & (times > self.origin)
        if is_eventless.any() and not self.calibration.allows_correction:
            cause = f"A group has no events by {times[is_eventless].max():.12g}. The interval allows for unseen ones."
            warn(FewEventsWarning, cause)
        return limits

    def at(self, time: float) -> Model:
        return SingleFit(self._spec(time), self.tables, self.plain_calibration)

    # All the times at once

    def window(self, start: float | None, stop: float | None) -> Array:
        """Return a window's start and its event times. It is cut to where both groups have events and survivors."""
        if self.sample.robust:
            raise UnsupportedError(
                "The band and the maximal test have no validated form with sampling weights or clusters.",
                "Use survival_interval, or compare restricted means. If `weights` are counts, pass robust=False.",
            )
        times = distinct(self.curves.times.values)
        times = times[(times <= after(self.end)) & (self.events_by(times) > 0)]
        is_usable = self._survival(times).all(axis=0)
        extinct = times[~is_usable].min(initial=np.inf)
        times = times[is_usable]
        if not len(times):
            raise NotEstimableError(
                "There is no time by which both groups have had an event and have survivors.",
                "Use survival_interval, or the log-rank test.",
            )
        first = times[0] if start is None else max(start, times[0])
        if stop is None:
            at_risk = np.minimum(*(self.tables.at_risk_at(group, times) for group in _GROUPS))
            stop = times[at_risk >= _LEAST_AT_RISK].max(initial=-np.inf)
            if first > after(stop):
                raise NotEstimableError(
                    f"From {first:.12g} on, no event time has {_LEAST_AT_RISK} at risk in each group.",
                    f"Choose a `stop` of up to {times[-1]:.12g}.",
                )
        if first > after(min(stop, self.end)) or first >= before(extinct):
            raise NotEstimableError(
                f"The window from start={start} to stop={stop} holds no time at which the curves can be compared.",
                f"Choose one that overlaps {times[0]:.12g} to {times[-1]:.12g}.",
            )
        return distinct(np.append(first, times[(times > first) & (times <= after(stop))]))

    def _steps(self, group: int, times: Array) -> Steps:
        curves = self.curves.cumulative
        passed = self.curves.jumps_by(group, times)
        rows = curves.rows.starts[group] + np.arange(passed[-1])
        variance = curves.hazard[rows] / (curves.at_risk[rows] - curves.events[rows])
        return Steps(self.curves.times.values[rows], variance, passed, 1 if group else -1)

    def over(self, times: Array, alternative: Alternative) -> Calibration:
        """Return the calibration of the largest statistic at a window's times.

        Its draws are of the difference of the log survival curves. If the curves are equal, that has the correlations
        of their difference and of their ratio alike, so the two contrasts have one test.
        """
        if times.tobytes() not in self._maxima:
            blocks: list[Array] = []
            for block in signed_maxima(self._steps(0, times), self._steps(1, times), MAXIMAL_DRAWS):
                blocks.append(block)
                report_progress()
            self._maxima[times.tobytes()] = np.concatenate(blocks)
        return Maximal(self.calibration, self._maxima[times.tobytes()], len(times), alternative != "two-sided")

    def maximum(self, times: Array, alternative: Alternative) -> Maximum:
        """Test no effect at any of a window's times. On one side, only the times on that side count."""
        statistics = np.empty(len(times))
        for batch, datasets in self._problems(times):
            null = np.full((len(batch), 1), self.no_effect)
            statistics[batch] = datasets.statistics(np.arange(len(batch)), np.zeros(null.shape, dtype=int), null)
        if alternative != "two-sided":
            statistics *= (self.values(times) > self.no_effect) == (alternative == "greater")
        statistic = float(statistics.max())
        return Maximum(statistic, self.over(times, alternative).p_value(statistic), float(times[statistics.argmax()]))

    def facts(self) -> Facts:
        estimand = ("estimand", f"{self.description}, with pointwise limits")
        return [estimand, LIKELIHOOD, *self.counts.facts(self.comparison.joining_word)]
