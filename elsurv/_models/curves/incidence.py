"""The cumulative incidence of one cause among several, at every time. At each it is the mean `incidence_at`."""

import functools
from typing import Any

import numpy as np
from scipy.special import expit, logit

from elsurv._core.distribution import tilted
from elsurv._core.distribution.likelihood import SMALL_RISK_SET
from elsurv._core.influence import robust_variance, row_influence
from elsurv._core.survival import kaplan_meier, lagged
from elsurv._data.sample import Sample
from elsurv._data.subjects import cluster_scale, normalised
from elsurv._data.table import risk_table
from elsurv._data.times import after, before, distinct
from elsurv._errors import UnobservedTimeWarning, collected_warnings, progress_listener, report_progress, warn
from elsurv._models.base import Model, if_possible
from elsurv._models.calibration import Calibration, SmallSample, padding
from elsurv._models.conventions import follow_up
from elsurv._models.curves.survival import Curve
from elsurv._models.means.payoffs import cause_codes
from elsurv._models.means.points import competing_points, row_places
from elsurv._models.means.problems import MeanModel, MeanQuestion
from elsurv._types import Array, Facts
from elsurv.estimands import incidence_at

_BATCH = 40_000  # Problems times points that are solved at once, so that the arrays stay in cache.
_CERTAIN = 1 - 1e-9  # An incidence above this is 1.
_PLOTTED = 100  # A plot of a longer curve solves about this many limits, and interpolates the rest.


class IncidenceCurve(Curve):
    """`points` are the events of every cause, and `is_own` marks those of the cause that is asked for."""

    estimand_name = "incidence_at"

    def __init__(self, sample: Sample, cause: Any, landmark: float | None, calibration: Calibration) -> None:
        super().__init__(sample, landmark, calibration)
        self.cause = cause
        self.plain_calibration = calibration
        self.words = f"cumulative incidence of cause {cause!r}"
        self.padding = padding(calibration, 1)
        (code,) = cause_codes([incidence_at(0, cause)], sample.causes)
        self.codes = [code or 0]
        self.weighted = normalised(self.sample)
        self.table = table = risk_table(self.weighted)
        points, ends_censored = competing_points(table, self.weighted, self.codes)
        self.end = float(table.time[-1]) if ends_censored else np.inf
        """After this time the data say nothing."""
        points = points.take(slice(len(points.time) - ends_censored))
        certain = np.flatnonzero((points.events == points.at_risk) & (points.time < table.time[-1]))
        if len(certain):
            follow_up.warn_of_certain_jump(points.time[certain[-1]], "", "no later event counts")
            self.end = float(points.time[certain[0]])
            points = points.take(slice(certain[0] + 1))
        follow_up.check(table, landmark, landmark, np.inf, "")
        self.points = points
        self.is_own = np.asarray(points.cause == code)
        self.hazard = points.events / points.at_risk
        self.survival = kaplan_meier(self.hazard)
        self.incidence = np.append(0.0, np.cumsum(self.hazard * lagged(self.survival, 1.0) * self.is_own))
        """The estimate after each number of points."""

    def _recalibrated(self, calibration: Calibration) -> Curve:
        return IncidenceCurve(self.sample, self.cause, self.landmark, calibration)

    def for_cause(self, cause: Any) -> "IncidenceCurve":
        return IncidenceCurve(self.sample, cause, self.landmark, self.plain_calibration)

    @property
    def origin(self) -> float:
        return self.table.origin(self.landmark)

    def own_times(self) -> Array:
        entries = np.empty(0) if self.table.entries is None else self.table.entries
        return distinct(np.concatenate([[self.origin], entries[entries > self.origin], self.table.time]))

    def _points_by(self, times: Array | None) -> Array:
        return self.points.time.searchsorted(after(self.own_times() if times is None else times), side="right")

    def values(self, times: Array | None) -> Array:
        return np.asarray(self.incidence[self._points_by(times)].clip(max=1))

    def events_by(self, times: Array) -> Array:
        return np.asarray(np.append(0.0, np.cumsum(self.points.events * self.is_own))[self._points_by(times)])

    def given_events_by(self, times: Array) -> Array:
        """Count this cause's events by each time, with the weights as they were given."""
        rows = np.flatnonzero(self.sample.cause == self.codes[0])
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
        sample = self.weighted
        if not sample.robust:
            return np.ones(len(counts))
        places = row_places(self.table, sample, self.codes, self.points)
        # Points of other causes since the last of this one change nothing.
        distinct_counts, copies = np.unique(self._through_last_own(counts), return_inverse=True)
        effects = np.full(len(distinct_counts), 1 / cluster_scale(sample))
        for i, count in enumerate(distinct_counts.tolist()):
            influence = row_influence(self._effects(count)[:, None], self.hazard[:count], *places.within(count))
            ratio = robust_variance(influence * sample.counts[:, None], sample.cluster)[0, 0] / self._variance[count]
            if 1e-9 < ratio < 1e9:
                effects[i] = ratio
        return np.asarray(effects[copies])

    def _through_last_own(self, counts: Array) -> Array:
        return np.asarray(np.maximum.accumulate(np.append(0, (np.arange(len(self.is_own)) + 1) * self.is_own))[counts])

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        asked = self.own_times() if times is None else times
        times = np.minimum(asked, self.end)
        counts = self._points_by(times)
        thresholds = threshold * self._design_effects(counts)
        observed = (
            times > after(self.origin) if self.table.entries is not None or self.landmark is not None else times >= 0
        )
        limits = np.zeros((len(times), 2))
        is_before_events = observed & (self._through_last_own(counts) == 0)
        if self.padding:
            rows = np.flatnonzero(observed)
            limits[rows] = self._solve(times[rows], counts[rows], thresholds[rows], threshold)
        else:
            counts = self._through_last_own(counts)
            rows = np.flatnonzero(counts)
            _, first, copies = np.unique(counts[rows], return_index=True, return_inverse=True)
            first = rows[first]
            limits[rows] = self._solve(times[first], counts[first], thresholds[first], threshold)[copies]
        unseen = self._before_first_event(times[is_before_events], thresholds[is_before_events])
        limits[is_before_events, 0] = 0
        limits[is_before_events, 1] = np.maximum(limits[is_before_events, 1], unseen)
        estimate = self.values(times)
        limits[:, 0] = np.minimum(limits[:, 0], estimate)
        limits[:, 1] = np.where(asked > after(self.end), 1.0, np.maximum(limits[:, 1], estimate))
        return limits.clip(0, 1)

    def _before_first_event(self, times: Array, thresholds: Array) -> Array:
        """Return the upper limits with one unseen event, at the time so far at which it would add the most."""
        if not len(times):
            return np.empty(0)
        candidates = self.table.candidates(self.landmark, times)
        at_risk = self.table.at_risk_at(candidates)
        passed = self.points.time.searchsorted(before(candidates))
        gain = np.where(at_risk > 0, np.append(1.0, self.survival)[passed] / at_risk, 0)
        best = np.maximum.accumulate(np.arange(len(gain)) * (gain >= np.maximum.accumulate(gain) * (1 - 1e-14)))
        chosen = best[candidates.searchsorted(after(times), side="right") - 1]
        size = int(passed[chosen].max())
        events = self.points.events[:size]
        survivors = self.points.at_risk[:size] - events
        batches = np.array_split(np.arange(len(times)), 1 + len(times) * size // _BATCH)
        return np.concatenate(
            [
                tilted.first_event_limits(events, survivors, passed[chosen[own]], at_risk[chosen[own]], thresholds[own])
                for own in batches
            ]
        )

    def _solve(self, times: Array, counts: Array, thresholds: Array, plain_threshold: float) -> Array:
        """Return the limits after these increasing numbers of points, in batches, and one by one where that fails."""
        limits = np.full((len(times), 2), np.nan)
        work = np.cumsum(2 * (counts + 1))
        easy = np.arange(len(times))
        if self.table.entries is not None:  # Small risk sets could hide a second optimum from the batch.
            smallest = np.minimum.accumulate(np.append(np.inf, self.points.at_risk - self.points.events))
            easy = np.flatnonzero(smallest[counts] >= SMALL_RISK_SET * thresholds)
        if self.padding and self.sample.robust:  # Each time's design effect depends on its own padding.
            easy = easy[:0]
        if self.padding:  # With no survivors and no other cause, the interval must hold the unpadded one.
            easy = easy[self.incidence[counts[easy]] < _CERTAIN]
        for batch in np.split(easy, np.flatnonzero(np.diff(work[easy] // _BATCH)) + 1) if len(easy) else ():
            limits[batch] = self._batch(times[batch], counts[batch], thresholds[batch])
            report_progress(float(work[batch[-1]] / work[-1]))
        for i in np.flatnonzero(np.isnan(limits).any(axis=1)):
            report_progress(float(work[i] / work[-1]))
            token = progress_listener.set(None)
            try:
                with collected_warnings():
                    limits[i] = self._mean_model(float(times[i]), self.plain_calibration).within([plain_threshold], [0])
            finally:
                progress_listener.reset(token)
        return limits

    def _batch(self, times: Array, counts: Array, thresholds: Array) -> Array:
        """Lay out each time's points in a row, with its padding after them, and solve both its limits."""
        size = int(counts[-1]) + 1
        is_used = np.arange(size) < counts[:, None]
        is_added = (np.arange(size) == counts[:, None]) & (self.padding > 0)
        own_events, at_risk, is_own = (np.append(column[: size - 1], 0) for column in (*self.points[1:3], self.is_own))
        events = own_events * is_used + self.padding * is_added
        survivors = np.where(is_used, at_risk - own_events + 2 * self.padding, 1.0)
        if self.padding:
            survivors[is_added] = self.table.outliving(times) + self.padding
        payoff = np.column_stack([is_own * is_used + is_added, np.zeros(len(times))])
        changes = np.diff(payoff, axis=1)
        # A point that leaves no survivors takes all the mass that is left, as the end of the row does.
        changes[survivors == 0] = events[survivors == 0] = 0
        survivors[survivors == 0] = 1
        first, changes, events, survivors = (
            np.repeat(own, 2, axis=0) for own in (payoff[:, 0], changes, events, survivors)
        )

        def parameter(survival: Array, which: Array | slice) -> tuple[Array, Array]:
            gradient = changes[which, None]
            return first[which] + (gradient * survival).sum(axis=(1, 2)), gradient

        goal = np.outer(np.sqrt(thresholds), [-1, 1]).ravel()
        return tilted.solve(events[:, None], survivors[:, None], parameter, goal, to_limit=True).reshape(-1, 2)

    def plotted_limits(self, times: Array, alpha: float) -> Array:
        """Return limits for a picture: exact at some events, and between them interpolated. They are never reported.

        What is interpolated, in the rank of the event, is the distance to each limit in standard errors of the logit.
        """
        own = np.flatnonzero(self.is_own) + 1
        own = own[(self._variance[own] > 0) & (self.incidence[own] < _CERTAIN)]
        own = own[self.points.time[own - 1] >= before(self.small_sample_until)]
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

    def _mean_model(self, time: float, calibration: Calibration) -> Model:
        return MeanModel(
            self.sample, MeanQuestion([incidence_at(time, self.cause)], landmark=self.landmark), calibration
        )

    def at(self, time: float) -> Model:
        model = self._mean_model(time, self.plain_calibration)
        if model.is_in_doubt:
            model.small_sample = if_possible(self._mean_model, time, SmallSample())
        return model

    def name_at(self, time: float) -> str:
        return f"incidence_at({time:.12g}, cause={self.cause!r})"

    def facts(self) -> Facts:
        sample = self.sample
        events = (sample.cause == self.codes[0]).sum() if sample.robust else self.points.events @ self.is_own
        own = ("of this cause", f"{events:.12g} events")
        likelihood = ("likelihood", "empirical, of the distribution")
        return [("estimand", f"{self.words}, with pointwise limits"), likelihood, *self.counts.facts(), own]
