"""One sample's Kaplan–Meier or Nelson–Aalen curve, with its pointwise limits, tests, quantiles and band.

With d events among R at risk at each event time, and h = d / R, the Kaplan–Meier curve is S = Π (1 − h), and the
Nelson–Aalen curve is Σ h. The limits of S are those of the cumulative hazard −log S under the binomial likelihood
(Thomas and Grunkemeier 1975). The limits of Σ h come from the Poisson likelihood. `cell_curves` finds both.

`HazardCurve` is for right-censored data. `LeftCensoredCurve` reverses time to use it for left-censored data, and
`ClopperPearsonCurve` replaces its limits by exact binomial ones. Interval censoring is in `elsurv._interval`.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import xlogy

from elsurv._curves import band
from elsurv._curves.cell_curves import CellCurves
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
from elsurv._inference.one_sided import two_sided_alpha
from elsurv._types import Alternative, Array, Facts

_HALF_WITHIN_ROUNDING = 0.5 * (1 + 1e-10)  # A curve that is within rounding of half its height has reached it.
_USE_AUTO = "Use calibration='auto'."


class HazardCurve(SurvivalCurve):
    """The Kaplan–Meier curve of a right-censored sample if `is_survival`, and otherwise its Nelson–Aalen curve.

    Where a method takes `times`, None stands for the curve's `observed_times`.

    Attributes
    ----------
    curves : CellCurves
        The hazard, with its limits and tests. It has only one curve, whose index is 0.
    end : float
        The last time of follow-up.
    ends_censored : bool
        Whether anybody is still event-free then. If so, the data say nothing of later times.
    """

    def __init__(self, sample: Sample, calibration: Calibration, *, is_survival: bool = True) -> None:
        if is_survival:
            check_one_event_each(sample)
        corrections.check_rows_are_independent(calibration, sample)
        super().__init__(sample, calibration)
        self.is_survival = is_survival
        self.description = "survival" if is_survival else "cumulative hazard"
        self.estimand_name = "survival_at" if is_survival else "cumulative_hazard"
        self.bounds = (0.0, 1.0 if is_survival else np.inf)
        self._record_pseudo_events()
        self.curves = self._fit_hazard(sample, calibration)
        self.end = float(self.curves.tables.end[0])
        self.ends_censored = bool(self.curves.tables.ends_censored[0])

    def _fit_hazard(self, sample: Sample, calibration: Calibration) -> CellCurves:
        curves = CellCurves(count(sample), binomial=self.is_survival, calibration=calibration)
        curves.check_follow_up(np.inf, RaisingNotes())
        return curves

    @functools.cached_property
    def as_survival(self) -> "HazardCurve":
        """The Kaplan–Meier curve of the same sample, from which quantiles are read."""
        with collected_warnings():  # The fit has given them already.
            return self if self.is_survival else HazardCurve(self.sample, self.curves.calibration)

    # The estimate

    @functools.cached_property
    def _observed_times_and_jumps(self) -> tuple[Array, Array]:
        """The `observed_times`, and the number of jumps by each."""
        times, n_jumps = self.curves.observed_times()
        return times.values, n_jumps

    @property
    def origin(self) -> float:
        return float(self.curves.origin[0])

    def observed_times(self) -> Array:
        return self._observed_times_and_jumps[0]

    def values(self, times: Array | None) -> Array:
        n_jumps = self._observed_times_and_jumps[1] if times is None else self.curves.jumps_by(0, times)
        return np.asarray((self.curves.survival if self.is_survival else self.curves.cumulative.estimate)[n_jumps])

    def events_by(self, times: Array) -> Array:
        return self.curves.events_by(0, times)

    def open_range(self, times: Array | None) -> Array:
        """Return the (t, 2) lowest and highest estimates of survival. They differ only past a censored end."""
        values = self.values(times)
        is_unobserved = self.ends_censored and times is not None and times > after(self.end)
        return np.column_stack([np.where(is_unobserved, 0.0, values), values])

    def log_likelihood(self) -> float:
        """Return the maximum of the binomial log-likelihood, Σ d log h + (R − d) log(1 − h)."""
        cumulative = self.curves.cumulative
        survivors = cumulative.at_risk - cumulative.events
        return float((xlogy(cumulative.events, cumulative.hazard) + xlogy(survivors, 1 - cumulative.hazard)).sum())

    def wald_variance(self, times: Array) -> Array:
        """Return Greenwood's variance of log S, Σ h / (R − d), or the Nelson–Aalen variance, Σ h (1 − h) / R.

        An infinite term, which comes from a unit jump, is left out. The sum is multiplied by any design effect.
        """
        cumulative = self.curves.cumulative
        if self.is_survival:
            terms = cumulative.hazard / (cumulative.at_risk - cumulative.events)
        else:
            terms = (1 - cumulative.hazard) * cumulative.hazard / cumulative.at_risk
        n_jumps = self.curves.jumps_by(0, times)
        design_effect = 1.0 if self.curves.design_effects is None else self.curves.design_effects[n_jumps]
        return np.asarray(np.append(0.0, np.cumsum(np.where(np.isfinite(terms), terms, 0)))[n_jumps] * design_effect)

    # Pointwise limits and tests

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times, n_jumps = self._observed_times_and_jumps if times is None else (times, None)
        limits = self.curves.cumulative.limits(self.curves.time_points(0, times, n_jumps), threshold)
        return np.exp(-limits[::-1]).T if self.is_survival else limits.T

    def correction_at(self, times: Array) -> str:
        """Name the small-sample correction that the curve has at one time, given as a (1,) array, or return ""."""
        point = self.curves.time_points(0, times)
        if point.pseudo_events is None:
            return ""
        if self.curves.cumulative.is_exact and self.curves.cumulative.is_degenerate(point)[0]:
            return f"{corrections.PSEUDO_EVENTS}, and {corrections.EXACT_WITHOUT_EVENTS}"
        return corrections.PSEUDO_EVENTS

    def warn_if_unobserved(self, times: Array) -> None:
        if self.ends_censored and (times > after(self.end)).any():
            limit = "lower limit of survival is 0" if self.is_survival else "upper limit of the hazard is infinite"
            warn_past_end(self.end, limit)

    def at(self, time: float) -> Model:
        calibration = self.calibration.corrected(self.correction_at(np.array([time])))
        return CurveAt(self, time, calibration, self.constrain)

    def constrain(self, time: float, theta: float) -> ConstrainedFit:
        """Return the likelihood-ratio statistic, and the fitted jumps, for a curve that has the value θ at a time."""
        target = float(-np.log(theta) if self.is_survival else theta)
        if theta == self.values(np.array([time]))[0]:
            return ConstrainedFit(0.0, self.curves.constrained_jumps(0, None, target))
        statistic = float(self.curves.cumulative.statistics(self.curves.time_points(0, np.array([time])), target)[0])
        if statistic == math.inf:
            return ConstrainedFit(statistic, {"time": np.empty(0), "jump": np.empty(0)})
        return ConstrainedFit(statistic, functools.partial(self.curves.constrained_jumps, 0, time, target))

    # Quantiles

    def quantile(self, proportion: float) -> float:
        return float(self.curves.quantile(proportion)[0]) if proportion else self.origin

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        tests, _ = self.curves.quantile_tests(proportion)
        ((lower, upper),) = tests.limits(np.zeros(1, dtype=int), np.array([self.calibration.threshold(alpha)])).tolist()
        return lower, upper

    def residual_medians(self, times: Array) -> Array:
        # Survival is negated because `searchsorted` needs values that increase.
        halved = (-self.values(None)).searchsorted(-_HALF_WITHIN_ROUNDING * self.values(times))
        return np.asarray(np.append(self.observed_times(), np.inf)[halved] - times).clip(min=0)

    # The simultaneous band

    def band(
        self, start: float | None, stop: float | None, alpha: float, alternative: Alternative
    ) -> tuple[Array, float]:
        """Return the times at which the equal-precision band of Nair (1984) changes, and its critical value.

        The window is cut to the times at which Greenwood's variance is positive and finite: from the first event, until
        the curve falls to 0 or follow-up ends.
        """
        if self.sample.robust:
            raise UnsupportedError(
                "A band has no validated form with sampling weights, `robust` or `cluster`. The pointwise limits do.",
                "If `weights` are counts, pass robust=False.",
            )
        event_times = self.curves.times.values
        usable_times = event_times[np.isfinite(self.curves.greenwood[1:])]
        if not len(usable_times):
            raise NotEstimableError(
                "A band needs an event that leaves survivors, and there is none.", "Use the pointwise limits."
            )
        first = usable_times[0] if start is None else max(start, usable_times[0])
        last = usable_times[-1] if stop is None else stop
        falls_to_zero = event_times[len(usable_times)] if len(usable_times) < len(event_times) else np.inf
        if first > after(last) or first > after(self.end) or first >= before(falls_to_zero):
            raise NotEstimableError(
                f"The window from start={start} to stop={stop} holds none of the curve.",
                f"Choose one that overlaps {usable_times[0]:.12g} to {usable_times[-1]:.12g}.",
            )
        # With pseudo-events, the limits change at each censoring too.
        is_corrected = self.curves.needs_pseudo_events(0, *self._observed_times_and_jumps)
        changes = np.append(usable_times, self.observed_times()[is_corrected])
        is_inside = (changes > first) & (changes <= after(last)) & (changes < falls_to_zero)
        times = distinct(np.append(first, changes[is_inside]))
        if times[-1] < before(min(last, self.end)) and last < before(falls_to_zero):
            times = np.append(times, min(last, self.end))
        return times, self._critical_value(times, alpha, alternative)

    def _critical_value(self, times: Array, alpha: float, alternative: Alternative) -> float:
        """Return the square root of the threshold for a band, on two sides or on one, at the times from `band`."""
        at_start, at_stop = self.curves.greenwood[self.curves.jumps_by(0, times[[0, -1]])]
        pointwise = math.sqrt(self.calibration.threshold(two_sided_alpha(alpha, alternative)))
        return band.critical_value(float(at_stop / at_start), pointwise, is_one_sided=alternative != "two-sided")

    def facts(self) -> Facts:
        return [
            ("estimand", f"{self.description}, with pointwise limits"),
            ("likelihood", "empirical, binomial" if self.is_survival else "empirical, poisson"),
            *self.counts.facts(),
        ]


class LeftCensoredCurve(HazardCurve):
    """The Kaplan–Meier curve of a left-censored sample, which is found by reversing time.

    If T is left-censored, −T is right-censored. `curves`, `end` and `ends_censored` are those of −T. Its survival curve
    just before −t is P(T ≤ t), which is 1 − S(t).
    """

    def _fit_hazard(self, sample: Sample, calibration: Calibration) -> CellCurves:
        curves = CellCurves(count(replace(sample, time=-sample.time)), binomial=True, calibration=calibration)
        curves.has_no_origin[0] = True  # An unseen T may be as large as one likes.
        return curves

    @staticmethod
    def _reversed(times: Array) -> Array:
        """Return the times just before −t. An infinite t is first made finite."""
        return -just_past(np.minimum(times, np.finfo(float).max / 2))

    @property
    def origin(self) -> float:
        return 0.0

    def observed_times(self) -> Array:
        return distinct(np.append(0.0, -self.curves.tables.time))

    def values(self, times: Array | None) -> Array:
        return 1 - super().values(self._reversed(self.observed_times() if times is None else times))

    def events_by(self, times: Array) -> Array:
        """Count the events on which the curve rests at each time, which are those after it."""
        return super().events_by(self._reversed(times))

    def wald_variance(self, times: Array) -> Array:
        """Return the variance of log S. By the delta method, it is that of log(1 − S) times ((1 − S) / S)²."""
        survival = self.values(times)
        variance: Array = super().wald_variance(self._reversed(times)) * ((1 - survival) / survival) ** 2
        return np.nan_to_num(variance)

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        # The reversed times must increase, and one minus an upper limit is a lower one.
        reversed_times = self._reversed(self.observed_times() if times is None else times)[::-1]
        return 1 - super().limits_at(reversed_times, threshold)[::-1, ::-1]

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
        """Test that S(t) = θ. The fitted jumps are those of the hazard in reversed time, listed in forward order."""
        reversed_time = self._reversed(np.array([time]))
        target = float(-np.log1p(-theta))
        is_estimate = theta == self.values(np.array([time]))[0]
        statistic = 0.0
        if not is_estimate:
            statistic = float(self.curves.cumulative.statistics(self.curves.time_points(0, reversed_time), target)[0])
        columns: Any = {"time": np.empty(0), "jump": np.empty(0)}
        if statistic < math.inf:
            columns = self.curves.constrained_jumps(0, None if is_estimate else float(reversed_time[0]), target)
        return ConstrainedFit(statistic, {"time": -columns["time"][::-1], "jump": columns["jump"][::-1]})

    def quantile(self, proportion: float) -> float:
        # This is the first time at which −S ≥ proportion − 1, to within rounding.
        reached = (-self.values(None)).searchsorted(proportion - 1 - 1e-10)
        return float(np.append(self.observed_times(), np.inf)[reached])

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        """Negate the limits of the opposite quantile of −T, and keep them at or above 0 and about the estimate."""
        lower, upper = super().quantile_limits(1 - proportion, alpha)
        estimate = self.quantile(proportion)
        return min(max(-upper, 0.0), estimate), max(-lower, estimate)

    def band(
        self, start: float | None, stop: float | None, alpha: float, alternative: Alternative
    ) -> tuple[Array, float]:
        raise UnsupportedError("A band is for right-censored data. The pointwise limits hold for left censoring.")

    def facts(self) -> Facts:
        return [*super().facts(), ("censoring", "left")]


class ClopperPearsonCurve(HazardCurve):
    """The Kaplan–Meier curve with the exact binomial limits of Clopper and Pearson (1934).

    If all the units are watched from the start, the number who have had the event is binomial up to the
    `first_censoring`. Later times are refused.
    """

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        has_late_entry = sample.entry is not None and (sample.entry > after(self.origin)).any()
        if has_late_entry or sample.robust or (sample.counts % 1).any():
            raise UnsupportedError(
                "Exact limits are for whole units that are all watched from the start: no late entry, no clusters, "
                "and no weights but counts.",
                _USE_AUTO,
            )
        self.first_censoring = float(sample.time[~sample.event].min(initial=np.inf))

    def _check_uncensored_by(self, times: Array) -> None:
        if (times > after(self.first_censoring)).any():
            raise UnsupportedError(
                f"Exact limits hold only up to the first censoring, at {self.first_censoring:.12g}.",
                f"Ask for times up to that, with survival_interval or a `timeline`. Or: {_USE_AUTO}",
            )

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self.observed_times() if times is None else times
        self._check_uncensored_by(times)
        limits = exact.binomial_limits(self.events_by(times), self.counts.subjects[0], threshold)
        limits[times < before(self.origin)] = 1
        return limits

    def constrain(self, time: float, theta: float) -> ConstrainedFit:
        """Return the exact binomial test that S(t) = θ, with the jumps of the likelihood's constrained fit."""
        times = np.array([time])
        self._check_uncensored_by(times)
        plain = super().constrain(time, theta)
        if time < before(self.origin):
            return plain
        return exact.binomial_test(float(self.events_by(times)[0]), self.counts.subjects[0], theta, plain.constrained)

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        raise UnsupportedError("The exact calibration is for survival at a time, and not for quantiles.", _USE_AUTO)

    def band(
        self, start: float | None, stop: float | None, alpha: float, alternative: Alternative
    ) -> tuple[Array, float]:
        raise UnsupportedError("The exact calibration is for survival at a time, and has no band.", _USE_AUTO)

    def facts(self) -> Facts:
        estimand, *_ = super().facts()
        return [estimand, ("limits", "binomial, by Clopper and Pearson"), *self.counts.facts()]
