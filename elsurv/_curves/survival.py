"""The Kaplan–Meier curve with Clopper and Pearson's limits, which hold until the first censoring."""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from elsurv._curves import band
from elsurv._curves.cell_curves import TimedCurves
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each
from elsurv._data.tables import count
from elsurv._data.times import after, before, distinct, just_past
from elsurv._errors import NotEstimableError, UnobservedTimeWarning, UnsupportedError, collected_warnings, warn
from elsurv._inference import corrections, exact
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.calibration import Calibration
from elsurv._inference.curve import CurveAt, SurvivalCurve, warn_past_end
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._types import Array, Facts

_HALF = 0.5 * (1 + 1e-10)  # A curve within rounding of half its height has reached it.


class HazardCurve(SurvivalCurve):
    """The Kaplan–Meier curve if `survival`, and otherwise the Nelson–Aalen one."""

    def __init__(self, sample: Sample, survival: bool, calibration: Calibration) -> None:
        if survival:
            check_one_event_each(sample)
        corrections.check_rows_are_independent(calibration, sample)
        super().__init__(sample, calibration)
        self.survival = survival
        self.description = "survival" if survival else "cumulative hazard"
        self.estimand_name = "survival_at" if survival else "cumulative_hazard"
        self.bounds = (0.0, 1.0 if survival else np.inf)
        self._record_pseudo_events()
        self.curve = self._timed_curve(sample, calibration)
        self.end = float(self.curve.tables.end[0])
        self.ends_censored = bool(self.curve.tables.ends_censored[0])

    def _timed_curve(self, sample: Sample, calibration: Calibration) -> TimedCurves:
        curve = TimedCurves(count(sample), self.survival, calibration)
        curve.check_follow_up(np.inf, RaisingNotes())
        return curve

    @functools.cached_property
    def as_survival(self) -> "HazardCurve":
        with collected_warnings():
            return self if self.survival else HazardCurve(self.sample, True, self.curve.calibration)

    @functools.cached_property
    def _own(self) -> tuple[Array, Array]:
        times, jumps = self.curve.observed_times()
        return times.values, jumps

    @property
    def origin(self) -> float:
        return float(self.curve.origin[0])

    def observed_times(self) -> Array:
        return self._own[0]

    def values(self, times: Array | None) -> Array:
        jumps = self._own[1] if times is None else self.curve.jumps_by(0, times)
        return np.asarray((self.curve.survival if self.survival else self.curve.cumulative.estimate)[jumps])

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        limits = self.curve.cumulative.limits(
            self.curve.places(0, *(self._own if times is None else [times])), threshold
        )
        return np.exp(-limits[::-1]).T if self.survival else limits.T

    def events_by(self, times: Array) -> Array:
        return self.curve.events_by(0, times)

    def correction_at(self, times: Array) -> str:
        """Name the small-sample correction that the curve has at one time, if it has any."""
        place = self.curve.places(0, times)
        if place.pseudo_events is None:
            return ""
        if self.curve.cumulative.is_exact and self.curve.cumulative.has_no_variation(place)[0]:
            return f"{corrections.PSEUDO_EVENTS}, and {corrections.EXACT_WITHOUT_EVENTS}"
        return corrections.PSEUDO_EVENTS

    def warn_if_unobserved(self, times: Array) -> None:
        if self.ends_censored and (times > after(self.end)).any():
            limit = "lower limit of survival is 0" if self.survival else "upper limit of the hazard is infinite"
            warn_past_end(self.end, limit)

    def open_range(self, times: Array | None) -> Array:
        values = self.values(times)
        is_beyond = self.ends_censored and times is not None and times > after(self.end)
        return np.column_stack([np.where(is_beyond, 0.0, values), values])

    def log_likelihood(self) -> float:
        curve = self.curve.cumulative
        return float((xlogy(curve.events, curve.hazard) + xlogy(curve.at_risk - curve.events, 1 - curve.hazard)).sum())

    def at(self, time: float) -> Model:
        calibration = self.calibration.corrected(self.correction_at(np.array([time])))
        return CurveAt(self, time, calibration, self.constrain)

    def constrain(self, time: float, theta: float) -> ConstrainedFit:
        target = float(-np.log(theta) if self.survival else theta)
        if theta == self.values(np.array([time]))[0]:
            return ConstrainedFit(0.0, self.curve.constrained(0, None, target))
        statistic = float(self.curve.cumulative.statistics(self.curve.places(0, np.array([time])), target)[0])
        if statistic == math.inf:
            return ConstrainedFit(statistic, {"time": np.empty(0), "jump": np.empty(0)})
        return ConstrainedFit(statistic, functools.partial(self.curve.constrained, 0, time, target))

    def quantile(self, proportion: float) -> float:
        return float(self.curve.quantile(proportion)[0]) if proportion else self.origin

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        threshold = np.array([self.calibration.threshold(alpha)])
        quantiles, _ = self.curve.quantiles(proportion)
        ((lower, upper),) = quantiles.limits(np.zeros(1, dtype=int), threshold).tolist()
        return lower, upper

    def residual_medians(self, times: Array) -> Array:
        own = self.observed_times()
        falling = -self.values(None)
        reached = falling.searchsorted(-_HALF * self.values(times))
        return np.asarray(np.append(own, np.inf)[reached] - times).clip(min=0)

    def wald_variance(self, times: Array) -> Array:
        curve = self.curve.cumulative
        terms = (
            curve.hazard / (curve.at_risk - curve.events)
            if self.survival
            else (1 - curve.hazard) * curve.hazard / curve.at_risk
        )
        jumps = self.curve.jumps_by(0, times)
        effect = 1.0 if self.curve.design_effects is None else self.curve.design_effects[jumps]
        return np.asarray(np.append(0.0, np.cumsum(np.where(np.isfinite(terms), terms, 0)))[jumps] * effect)

    def band(self, start: float | None, stop: float | None, alpha: float) -> tuple[Array, float]:
        if self.sample.robust:
            raise UnsupportedError(
                "A band has no validated form with sampling weights, `robust` or `cluster`. The pointwise limits do.",
                "If `weights` are counts, pass robust=False.",
            )
        curve = self.curve
        variance = curve.greenwood[1:]
        event_times = curve.times.values
        usable = event_times[np.isfinite(variance)]
        if not len(usable):
            raise NotEstimableError(
                "A band needs an event that leaves survivors, and there is none.", "Use the pointwise limits."
            )
        first = usable[0] if start is None else max(start, usable[0])
        last = usable[-1] if stop is None else stop
        extinct = event_times[len(usable)] if len(usable) < len(event_times) else np.inf
        if first > after(last) or first > after(self.end) or first >= before(extinct):
            raise NotEstimableError(
                f"The window from start={start} to stop={stop} holds none of the curve.",
                f"Choose one that overlaps {usable[0]:.12g} to {usable[-1]:.12g}.",
            )
        # With pseudo-events, the limits change at each censoring too.
        changes = np.append(usable, self.observed_times()[curve.needs_pseudo_events(0, *self._own)])
        times = distinct(np.append(first, changes[(changes > first) & (changes <= after(last)) & (changes < extinct)]))
        if times[-1] < before(min(last, self.end)) and last < before(extinct):
            times = np.append(times, min(last, self.end))
        low, high = variance[usable.searchsorted(after(times[[0, -1]]), side="right") - 1]
        return times, band.critical_value(float(high / low), math.sqrt(self.calibration.threshold(alpha)))

    def facts(self) -> Facts:
        likelihood = "empirical, " + ("binomial" if self.survival else "poisson")
        return [
            ("estimand", f"{self.description}, with pointwise limits"),
            ("likelihood", likelihood),
            *self.counts.facts(),
        ]


class LeftCensoredCurve(HazardCurve):
    """Survival from left-censored data. Reversed in time they are right-censored, and 1 − S(t) is the curve at −t."""

    def _timed_curve(self, sample: Sample, calibration: Calibration) -> TimedCurves:
        curve = TimedCurves(count(replace(sample, time=-sample.time)), True, calibration)
        curve.is_signed[0] = True
        return curve

    @staticmethod
    def _reversed(times: Array) -> Array:
        return -just_past(np.minimum(times, np.finfo(float).max / 2))

    @property
    def origin(self) -> float:
        return 0.0

    def observed_times(self) -> Array:
        return distinct(np.append(0.0, -self.curve.tables.time))

    def values(self, times: Array | None) -> Array:
        return 1 - super().values(self._reversed(self.observed_times() if times is None else times))

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        backwards = self._reversed(self.observed_times() if times is None else times)[::-1]
        return 1 - super().limits_at(backwards, threshold)[::-1, ::-1]

    def events_by(self, times: Array) -> Array:
        return super().events_by(self._reversed(times))

    def correction_at(self, times: Array) -> str:
        return super().correction_at(self._reversed(times))

    def warn_if_unobserved(self, times: Array) -> None:
        if self.ends_censored and (self._reversed(times) > self.end).any():
            warn(
                UnobservedTimeWarning,
                f"The smallest time, {-self.end:.12g}, is left-censored, so the data say nothing of earlier "
                "times. There the estimate is only carried back, and the upper limit of survival is 1.",
            )

    def constrain(self, time: float, theta: float) -> ConstrainedFit:
        when = self._reversed(np.array([time]))
        target = float(-np.log1p(-theta))
        is_estimate = theta == self.values(np.array([time]))[0]
        statistic = (
            0.0 if is_estimate else float(self.curve.cumulative.statistics(self.curve.places(0, when), target)[0])
        )
        columns: Any = {"time": np.empty(0), "jump": np.empty(0)}
        if statistic < math.inf:
            columns = self.curve.constrained(0, None if is_estimate else float(when[0]), target)
        return ConstrainedFit(statistic, {"time": -columns["time"][::-1], "jump": columns["jump"][::-1]})

    def quantile(self, proportion: float) -> float:
        own = self.observed_times()
        return float(np.append(own, np.inf)[(-self.values(None)).searchsorted(proportion - 1 - 1e-10)])

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        lower, upper = super().quantile_limits(1 - proportion, alpha)
        estimate = self.quantile(proportion)
        return min(max(-upper, 0.0), estimate), max(-lower, estimate)

    def wald_variance(self, times: Array) -> Array:
        survival = self.values(times)
        variance: Array = super().wald_variance(self._reversed(times)) * ((1 - survival) / survival) ** 2
        return np.nan_to_num(variance)

    def band(self, start: float | None, stop: float | None, alpha: float) -> tuple[Array, float]:
        raise UnsupportedError("A band is for right-censored data. The pointwise limits hold for left censoring.")

    def facts(self) -> Facts:
        return [*super().facts(), ("censoring", "left")]


_OTHER = "Use calibration='auto'."


class ExactCurve(HazardCurve):
    def __init__(self, sample: Sample, survival: bool, calibration: Calibration) -> None:
        super().__init__(sample, survival, calibration)
        is_late = sample.entry is not None and (sample.entry > after(self.origin)).any()
        if is_late or sample.robust or (sample.counts % 1).any():
            cause = "Exact limits are for whole units that are all watched from the start: no late entry, no clusters, "
            raise UnsupportedError(cause + "and no weights but counts.", _OTHER)
        self.binomial_until = float(sample.time[~sample.event].min(initial=np.inf))
        """The time up to which the survivors are a plain count of whole units."""

    def _check(self, times: Array) -> None:
        if (times > after(self.binomial_until)).any():
            raise UnsupportedError(
                f"Exact limits hold only up to the first censoring, at {self.binomial_until:.12g}.",
                f"Ask for times up to that, with survival_interval or a `timeline`. Or: {_OTHER}",
            )

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self.observed_times() if times is None else times
        self._check(times)
        limits = exact.binomial_limits(self.events_by(times), self.counts.subjects[0], threshold)
        limits[times < before(self.origin)] = 1
        return limits

    def constrain(self, time: float, theta: float) -> ConstrainedFit:
        times = np.array([time])
        self._check(times)
        plain = super().constrain(time, theta)
        if time < before(self.origin):
            return plain
        return exact.binomial_test(float(self.events_by(times)[0]), self.counts.subjects[0], theta, plain.constrained)

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        raise UnsupportedError("The exact calibration is for survival at a time, and not for quantiles.", _OTHER)

    def band(self, start: float | None, stop: float | None, alpha: float) -> tuple[Array, float]:
        raise UnsupportedError("The exact calibration is for survival at a time, and has no band.", _OTHER)

    def facts(self) -> Facts:
        return [super().facts()[0], ("limits", "binomial, by Clopper and Pearson"), *self.counts.facts()]
