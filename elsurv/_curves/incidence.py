"""The cumulative incidence of one cause among several, at every time. At each it is the mean `incidence_at`."""

import functools
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit, logit

from elsurv._core.influence import robust_variance, row_influence
from elsurv._core.survival import kaplan_meier, lagged
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each, cluster_scale
from elsurv._data.times import after, distinct
from elsurv._errors import UnobservedTimeWarning, warn
from elsurv._inference import corrections, follow_up
from elsurv._inference.batch import RaisingNotes, SingleFit
from elsurv._inference.calibration import Calibration
from elsurv._inference.curve import Curve
from elsurv._inference.follow_up import check_delayed_entry
from elsurv._inference.model import Model
from elsurv._inference.rows import is_point
from elsurv._inference.sampling import risk_ranges
from elsurv._mean.horizons import at_horizons, limits_at_horizons
from elsurv._mean.model import LIKELIHOOD, MeanSpec
from elsurv._mean.support import event_points
from elsurv._types import Array, Facts
from elsurv.estimands import incidence_at

_CERTAIN = 1 - 1e-9  # An incidence above this is 1.
_PLOTTED = 100  # A plot of a longer curve solves about this many limits, and interpolates the rest.


class IncidenceCurve(Curve):
    """`points` are the events of every cause, and `is_own` marks those of the cause that is asked for."""

    estimand_name = "incidence_at"

    def __init__(self, sample: Sample, cause: Any, calibration: Calibration) -> None:
        check_one_event_each(sample)
        super().__init__(sample, calibration)
        self.cause = cause
        self.plain_calibration = calibration
        self._record_pseudo_events()
        self.description = f"cumulative incidence of cause {cause!r}"
        self.spec = MeanSpec(parts=[incidence_at(0, cause)]).with_causes(sample.causes)
        (self.code,) = self.spec.codes
        self.tables = tables = self.spec.count(self.sample)
        points = event_points(tables)
        self.end = float(tables.end[0]) if tables.ends_censored[0] else np.inf
        """After this time the data say nothing."""
        certain = np.flatnonzero((points.events == points.at_risk) & (points.time < tables.end))
        if len(certain):
            warn(
                UnobservedTimeWarning,
                *follow_up.unit_jump_message(points.time[certain[-1]], "", "no later event counts"),
            )
            self.end = float(points.time[certain[0]])
            points = points.take(slice(certain[0] + 1))
        check_delayed_entry(tables, -np.inf, np.inf, RaisingNotes())
        self.points = points
        self.is_own = np.asarray(points.cause == self.code)
        self.hazard = points.events / points.at_risk
        self.survival = kaplan_meier(self.hazard)
        self.incidence = np.append(0.0, np.cumsum(self.hazard * lagged(self.survival, 1.0) * self.is_own))
        """The estimate after each number of points."""

    def for_cause(self, cause: Any) -> "IncidenceCurve":
        return IncidenceCurve(self.sample, cause, self.plain_calibration)

    @property
    def origin(self) -> float:
        return float(self.tables.origin[0])

    def observed_times(self) -> Array:
        entries = np.empty(0) if self.tables.entries is None else self.tables.entries.time.values
        return distinct(np.concatenate([[self.origin], entries[entries > self.origin], self.tables.time]))

    def _points_by(self, times: Array | None) -> Array:
        return self.points.time.searchsorted(after(self.observed_times() if times is None else times), side="right")

    def values(self, times: Array | None) -> Array:
        return np.asarray(self.incidence[self._points_by(times)].clip(max=1))

    def events_by(self, times: Array) -> Array:
        return np.asarray(np.append(0.0, np.cumsum(self.points.events * self.is_own))[self._points_by(times)])

    def given_events_by(self, times: Array) -> Array:
        """Count this cause's events by each time, with the weights as they were given."""
        rows = np.flatnonzero(self.sample.cause == self.code)
        rows = rows[np.argsort(self.sample.time[rows])]
        totals = np.append(0.0, np.cumsum(self.sample.counts[rows]))
        return totals[self.sample.time[rows].searchsorted(after(times), side="right")]

    def _effects(self, count: int) -> Array:
        """Return ∂F/∂h over R for the first `count` points: (its own gain, S, less all later gains) over K."""
        own = slice(count)
        gain = self.is_own[own] * self.survival[own] - (self.incidence[count] - self.incidence[1 : count + 1])
        survivors = (self.points.at_risk - self.points.events)[own]
        return np.where(survivors > 0, gain / survivors, 0)

    @functools.cached_property
    def _variance(self) -> Array:
        """The delta-method variance after each number of points, Σ w (b − F)², multiplied out into running sums."""
        survivors = self.points.at_risk - self.points.events
        w = np.where(survivors > 0, self.hazard / survivors, 0)
        b = self.incidence[1:] + self.is_own * self.survival
        total = self.incidence[1:]
        return np.append(0.0, np.cumsum(w * b * b) - 2 * total * np.cumsum(w * b) + total**2 * np.cumsum(w)).clip(min=0)

    def variance(self, times: Array | None) -> Array:
        counts = self._points_by(times)
        return np.asarray(self._variance[counts] * self._design_effects(counts))

    def _design_effects(self, counts: Array) -> Array:
        """Return V* / V after these numbers of points."""
        sample = self.tables.sample
        if sample is None or not sample.robust:
            return np.ones(len(counts))
        places = risk_ranges(self.tables, is_point(self.tables))
        # Points of other causes since the last of this one change nothing.
        distinct_counts, copies = np.unique(self._through_last_own(counts), return_inverse=True)
        effects = np.full(len(distinct_counts), 1 / cluster_scale(sample))
        for i, count in enumerate(distinct_counts.tolist()):
            influence = row_influence(self._effects(count)[:, None], self.hazard[:count], *places.within(count))
            ratio = robust_variance(influence * sample.counts[:, None], sample.unit)[0, 0] / self._variance[count]
            if 1e-9 < ratio < 1e9:
                effects[i] = ratio
        return np.asarray(effects[copies])

    def _through_last_own(self, counts: Array) -> Array:
        return np.asarray(np.maximum.accumulate(np.append(0, (np.arange(len(self.is_own)) + 1) * self.is_own))[counts])

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        asked = self.observed_times() if times is None else times
        times = np.minimum(asked, self.end)
        has_origin = self.tables.entries is not None or self.tables.landmark is not None
        observed = np.flatnonzero(times > after(self.origin) if has_origin else times >= 0)
        counts = self._through_last_own(self._points_by(times[observed]))
        # With no pseudo-events, the interval changes only at events of this cause, from the first on.
        has_pseudo_events = self._needs_pseudo_events(times[observed], counts)
        is_new = (np.diff(counts, prepend=0) > 0) | (counts == 0) | has_pseudo_events | lagged(has_pseudo_events, True)
        limits = np.zeros((len(times), 2))
        # The times before the first event are solved both with pseudo-events and without, and so go by themselves.
        parts = np.split(times[observed[is_new]], [np.count_nonzero(has_pseudo_events & (counts == 0))])
        limits[observed] = np.concatenate([self._solve(part, threshold) for part in parts])[is_new.cumsum() - 1]
        estimate = self.values(times)
        limits[:, 0] = np.minimum(limits[:, 0], estimate)
        limits[:, 1] = np.where(asked > after(self.end), 1.0, np.maximum(limits[:, 1], estimate))
        return limits.clip(0, 1)

    def _needs_pseudo_events(self, times: Array, counts: Array) -> Array:
        """Mark the times, with their numbers of points, at which the mean `incidence_at` gets pseudo-events."""

        def sample_sizes() -> Array:
            at_risk = corrections.fewest_at_risk(self.tables, 0, times) / self._design_effects(counts)
            return np.asarray(at_risk * self.incidence[counts])

        return corrections.needs_pseudo_events(self.calibration, times.shape, sample_sizes)

    def _solve(self, times: Array, threshold: float) -> Array:
        """Return the limits at increasing times."""
        tables = self.tables.until(self.tables.time.searchsorted([after(self.end)], side="right") - 1)
        factors = 1 / self._design_effects(self._points_by(times))
        return limits_at_horizons(at_horizons(tables, self.spec, times, self.plain_calibration, factors), threshold)

    def plotted_limits(self, times: Array, alpha: float) -> Array:
        """Return limits for a picture: exact at some events, and between them interpolated. They are never reported.

        What is interpolated, in the rank of the event, is the distance to each limit in standard errors of the logit.
        """
        own = np.flatnonzero(self.is_own) + 1
        own = own[(self._variance[own] > 0) & (self.incidence[own] < _CERTAIN)]
        if len(own) <= 2 * _PLOTTED:
            return self.limits(times, alpha)
        from_start = np.geomspace(1, len(own) / 2, _PLOTTED // 2).round().astype(int)
        ranks = np.unique([from_start - 1, len(own) - from_start])

        def scale(counts: Array) -> tuple[Array, Array]:
            estimate = self.incidence[counts]
            return logit(estimate)[:, None], (np.sqrt(self._variance[counts]) / (estimate * (1 - estimate)))[:, None]

        centre, error = scale(own[ranks])
        distance = (logit(self.limits(self.points.time[own[ranks] - 1], alpha)) - centre) / error
        counts = self._through_last_own(self._points_by(times))
        inside = (counts >= own[0]) & (counts <= own[-1]) & (times <= self.end)
        centre, error = scale(counts[inside])
        between = np.column_stack([np.interp(own.searchsorted(counts[inside]), ranks, side) for side in distance.T])
        limits = np.empty((len(times), 2))
        limits[inside] = expit(centre + error * between)
        limits[~inside] = self.limits(times[~inside], alpha)
        return limits

    def warn_if_unobserved(self, times: Array) -> None:
        if (times > after(self.end)).any():
            warn(
                UnobservedTimeWarning,
                f"The curve ends at {self.end:.12g} with subjects still event-free, so the data say nothing of later "
                "times. There the estimate is only carried forward, and the upper limit is 1.",
            )

    def at(self, time: float) -> Model:
        spec = replace(self.spec, parts=[incidence_at(time, self.cause)])
        return SingleFit(spec, spec.count(self.sample), self.plain_calibration)

    def name_at(self, time: float) -> str:
        return f"incidence_at({time:.12g}, cause={self.cause!r})"

    def facts(self) -> Facts:
        sample = self.sample
        events = (sample.cause == self.code).sum() if sample.robust else self.points.events @ self.is_own
        own = ("of this cause", f"{events:.12g} events")
        return [("estimand", f"{self.description}, with pointwise limits"), LIKELIHOOD, *self.counts.facts(), own]
