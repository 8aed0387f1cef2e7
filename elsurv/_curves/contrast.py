"""The difference or ratio of two survival curves at every time, with its simultaneous band and the maximal test.

At one time t, the contrast is that of the two groups' means of `survival_at(t)`, and has the limits and the
likelihood-ratio statistic W(t) = −2 log R that `elsurv._mean` gives it. That costs as much as the whole sample at each
time. So for a long curve, `two_curves` finds the same numbers from the two curves' own.

The *maximal test* of equal curves takes the largest W(t) over a window of time (Chang and McKeague 2016). If the curves
are equal, the signed root of W(t) behaves in a large sample like the Gaussian process

    X(t) = Σ over the two groups of ± Σⱼ Zⱼ √vⱼ, divided by its standard deviation.

The inner sum is over the group's event times up to t, the Zⱼ are independent standard normal, and vⱼ is that time's
term in Greenwood's variance of log S. The distribution of the largest X(t)² is simulated, from a fixed seed. The band
is the pointwise limits at the threshold that this distribution gives, so it agrees with the test.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import widen_to_estimate
from elsurv._curves.cell_curves import CellCurves
from elsurv._curves.two_curves import GROUPS, contrast_limits, equality_statistics
from elsurv._data.sample import Sample
from elsurv._data.tables import count
from elsurv._data.times import after, before, distinct
from elsurv._errors import (
    FewEventsWarning,
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    collected_warnings,
    progress_between,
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

_MIN_AT_RISK = 6  # The default window ends at the last event with this many at risk in each group.
_MAX_NORMALS_HELD = 500_000  # The simulation draws about this many normal numbers at a time, which bounds its memory.
_MAX_TERMS_AS_MEANS = 75_000  # Up to this product of the numbers of times and events, means are quicker.
_SEED = 0


class GreenwoodTerms(NamedTuple):
    """One group's part in the process X(t): its m event times, and their terms in Greenwood's variance."""

    time: Array
    """(m,) The event times."""
    variance: Array
    """(m,) d / R(R − d), for d events among R at risk."""
    n_passed: Array
    """(t,) How many of the event times have passed by each of the t times at which the curves are compared."""
    sign: int
    """The sign of this group's log S in the contrast."""


class MaximalTestOutcome(NamedTuple):
    """The result of the maximal test."""

    statistic: float
    """The largest W(t) in the window."""
    p: float
    time: float
    """The time at which W(t) is largest."""


def simulate_maxima(reference: GreenwoodTerms, other: GreenwoodTerms, n_draws: int) -> Iterator[Array]:
    """Yield draws of the largest X(t) and the largest −X(t), in blocks of shape (draws, 2), from a fixed seed.

    The groups take their normal numbers in an order that depends on their data alone. So if the other group is made the
    reference, X changes only in sign.
    """
    groups = sorted([reference, other], key=lambda group: (group.time.tolist(), group.variance.tolist()))
    deviation = np.sqrt(sum(np.cumsum(group.variance)[group.n_passed - 1] for group in groups)).astype(np.float32)
    # The two groups' terms are merged in order of time, so that one cumulative sum gives the whole process.
    by_time = np.concatenate([group.time for group in groups]).argsort(kind="stable")
    steps = np.concatenate([group.sign * np.sqrt(group.variance) for group in groups])[by_time].astype(np.float32)
    last_passed = reference.n_passed + other.n_passed - 1
    rng = np.random.default_rng(_SEED)
    block_size = max(_MAX_NORMALS_HELD // len(steps), 1)
    for start in range(0, n_draws, block_size):
        normals = rng.standard_normal((len(steps), min(block_size, n_draws - start)), dtype=np.float32)
        walks = np.multiply(normals.take(by_time, axis=0).T, steps, order="C")  # It has a row for each draw.
        process = np.cumsum(walks, axis=1, out=walks).take(last_passed, axis=1)
        process /= deviation
        yield np.column_stack([process.max(axis=1), -process.min(axis=1)]).astype(float)


class ContrastCurve(Curve):
    """The other group's Kaplan–Meier curve minus the reference group's, or divided by it.

    Attributes
    ----------
    contrast : {"difference", "ratio"}
    plain_calibration : Calibration
        The user's setting, before the sample's design is allowed for. The model of each time starts from it.
    tables : Tables
        The two groups' events and risk sets.
    curves : CellCurves
        Their Kaplan–Meier curves.
    end : float
        The first time at which a group's follow-up ends in a censoring, or else the last at which the contrast is
        defined.
    """

    no_effect: float
    estimand_name = "survival_at"
    bounds = (-math.inf, math.inf)

    def __init__(self, sample: Sample, contrast: Contrast, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.contrast = contrast
        self.plain_calibration = calibration
        self._record_pseudo_events()
        self.comparison = TWO_SAMPLES[contrast]
        self.no_effect = 1.0 if contrast == "ratio" else 0.0
        self.description = f"{self.comparison.preamble}survival"
        self.tables = tables = count(self.sample)
        self.curves = CellCurves(tables, binomial=True, calibration=calibration)
        times = distinct(np.append(self.origin, tables.time))
        times = times[times <= after(np.where(tables.ends_censored, tables.end, np.inf).min())]
        if contrast == "ratio":  # Once both curves have reached 0, it is 0 / 0.
            times = times[self._survival(times).any(axis=0)]
        self._times = times
        self.end = float(times[-1])
        if self.end <= after(self.origin):
            raise NotEstimableError("The two groups are never followed at the same time.", "Check `durations`.")
        # The model of the last time makes every refusal, and gives every warning about follow-up, that any time would.
        with collected_warnings() as notes:
            self.at(self.end)
        for category, cause, remedy, _ in notes:
            if category is not FewEventsWarning:
                warn(category, cause, remedy)
        self._simulated_maxima: dict[bytes, Array] = {}  # By the times of the window.

    @property
    def origin(self) -> float:
        return float(self.tables.origin.min())

    def observed_times(self) -> Array:
        return np.asarray(self._times)

    def _survival(self, times: Array) -> Array:
        """Return the (2, t) Kaplan–Meier estimates of the two groups."""
        return np.array([self.curves.survival[self.curves.index_at(group, times)] for group in GROUPS])

    def values(self, times: Array | None) -> Array:
        if times is not None:
            self.warn_if_unobserved(times)
        return self._contrast_at(self._times if times is None else times)

    def _contrast_at(self, times: Array) -> Array:
        reference, other = self._survival(times)
        return np.asarray(other / reference if self.contrast == "ratio" else other - reference)

    def events_by(self, times: Array) -> Array:
        """Count the events by each time in the group that has fewer."""
        return np.asarray(np.minimum(*(self.curves.events_by(group, times) for group in GROUPS)))

    def warn_if_unobserved(self, times: Array) -> None:
        """Refuse times past the end, where the data do not even bound the contrast.

        The exception is a difference of two curves that have both reached 0.
        """
        is_defined_later = self.contrast == "difference" and not self.tables.ends_censored.any()
        if (times > after(self.end)).any() and not is_defined_later:
            raise NotEstimableError(
                f"The {self.description} cannot be estimated at {times.max():.12g}, past the end of a group's "
                "follow-up.",
                f"The largest valid time is {self.end:.15g}.",
            )

    # One time at a time

    def _spec(self, time: float) -> MeanSpec:
        return MeanSpec(estimands=[survival_at(time)], comparison=self.comparison)

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self._times if times is None else times
        # Before follow-up starts both curves are 1, and so both limits are the value of no effect.
        starts_late = self.tables.entries is not None or self.tables.landmark is not None
        has_started = times > after(self.origin) if starts_late else times >= 0
        limits = np.full((len(times), 2), self.no_effect)
        limits[has_started] = np.nan
        may_share_clusters = self.sample.robust and self.sample.unit is not None
        if len(times) * len(self.curves.times.values) > _MAX_TERMS_AS_MEANS and not may_share_clusters:
            from_curves = contrast_limits(self.curves, times[has_started], self.contrast, threshold)
            limits[has_started] = widen_to_estimate(from_curves, self._contrast_at(times[has_started]))
        is_left = np.isnan(limits[:, 0])
        means = at_horizons(self.tables, self._spec(0), times[is_left], self.plain_calibration)
        limits[is_left] = limits_at_horizons(means, threshold)
        return limits

    def checked_limits(self, times: Array, alpha: float) -> Array:
        limits = super().checked_limits(times, alpha)
        if np.isinf(limits).any():
            warn(UnboundedWarning, *MeanBatch.unbounded_ratio)
        has_no_events = (self.events_by(times) == 0) & (times > self.origin)
        if has_no_events.any() and not self.calibration.allows_correction:
            warn(
                FewEventsWarning,
                f"A group has no events by {times[has_no_events].max():.12g}. The interval allows for unseen ones.",
            )
        return limits

    def at(self, time: float) -> Model:
        return SingleFit(self._spec(time), self.tables, self.plain_calibration)

    # All the times at once

    def window(self, start: float | None, stop: float | None) -> Array:
        """Return the times at which the curves are compared in a window: its start, and the event times in it.

        The window is cut to the times by which both groups have had an event and still have survivors.
        """
        if self.sample.robust:
            raise UnsupportedError(
                "The band and the maximal test have no validated form with sampling weights or clusters.",
                "Use survival_interval, or compare restricted means. If `weights` are counts, pass robust=False.",
            )
        times = distinct(self.curves.times.values)
        times = times[(times <= after(self.end)) & (self.events_by(times) > 0)]
        has_survivors = self._survival(times).all(axis=0)
        falls_to_zero = times[~has_survivors].min(initial=np.inf)
        times = times[has_survivors]
        if not len(times):
            raise NotEstimableError(
                "There is no time by which both groups have had an event and have survivors.",
                "Use survival_interval, or the log-rank test.",
            )
        first = times[0] if start is None else max(start, times[0])
        if stop is None:
            at_risk = np.minimum(*(self.tables.at_risk_at(group, times) for group in GROUPS))
            stop = times[at_risk >= _MIN_AT_RISK].max(initial=-np.inf)
            if first > after(stop):
                raise NotEstimableError(
                    f"From {first:.12g} on, no event time has {_MIN_AT_RISK} at risk in each group.",
                    f"Choose a `stop` of up to {times[-1]:.12g}.",
                )
        if first > after(min(stop, self.end)) or first >= before(falls_to_zero):
            raise NotEstimableError(
                f"The window from start={start} to stop={stop} holds no time at which the curves can be compared.",
                f"Choose one that overlaps {times[0]:.12g} to {times[-1]:.12g}.",
            )
        return distinct(np.append(first, times[(times > first) & (times <= after(stop))]))

    def _greenwood_terms(self, group: int, times: Array) -> GreenwoodTerms:
        """Return a group's terms up to the last of a window's times."""
        cumulative = self.curves.cumulative
        n_passed = self.curves.jumps_by(group, times)
        rows = cumulative.rows.starts[group] + np.arange(n_passed[-1])
        return GreenwoodTerms(
            time=self.curves.times.values[rows],
            variance=cumulative.hazard[rows] / (cumulative.at_risk[rows] - cumulative.events[rows]),
            n_passed=n_passed,
            sign=-1 if group == 0 else 1,
        )

    def maximal_calibration(self, times: Array, alternative: Alternative) -> Calibration:
        """Return the distribution of the largest statistic at a window's times, if the curves are equal.

        The draws are of the difference of the log survival curves. If the curves are equal, that has the correlations
        of their difference and of their ratio alike, so the two contrasts have one test.
        """
        key = times.tobytes()
        if key not in self._simulated_maxima:
            blocks: list[Array] = []
            n_drawn = 0
            reference, other = (self._greenwood_terms(group, times) for group in GROUPS)
            for block in simulate_maxima(reference, other, MAXIMAL_DRAWS):
                blocks.append(block)
                n_drawn += len(block)
                report_progress(n_drawn / MAXIMAL_DRAWS)
            self._simulated_maxima[key] = np.concatenate(blocks)
        return Maximal(self.calibration, self._simulated_maxima[key], len(times), alternative != "two-sided")

    def maximal_test(self, times: Array, alternative: Alternative) -> MaximalTestOutcome:
        """Return the maximal test that there is no effect at any of a window's times.

        In a one-sided test, W(t) counts only where the estimate is on the side of the alternative.
        """
        with progress_between(0, 0.2):
            statistics = equality_statistics(self.curves, times)
        if alternative != "two-sided":
            statistics *= (self.values(times) > self.no_effect) == (alternative == "greater")
        statistic = float(statistics.max())
        with progress_between(0.2, 1):
            p = self.maximal_calibration(times, alternative).p_value(statistic)
        return MaximalTestOutcome(statistic=statistic, p=p, time=float(times[statistics.argmax()]))

    def facts(self) -> Facts:
        return [
            ("estimand", f"{self.description}, with pointwise limits"),
            LIKELIHOOD,
            *self.counts.facts(self.comparison.joining_word),
        ]
