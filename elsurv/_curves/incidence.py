"""The Aalen–Johansen cumulative incidence of one cause among several, at every time.

The likelihood has an *event row* for each cause at each of its event times, with d events among R at risk, and the
hazard h = d / R. Causes that are tied are taken one after another. With S the Kaplan–Meier curve of all the causes
together, the incidence after k rows is (Aalen and Johansen 1978)

    Fₖ = Σ hⱼ Sⱼ₋₁, over the rows j ≤ k that are of the cause.

At one time t this is the mean of `incidence_at(t, cause)`. So its likelihood-ratio limits and tests come from
`elsurv._mean`, which solves many times together.
"""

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
from elsurv._inference.model import Model
from elsurv._inference.rows import is_event_time
from elsurv._inference.sampling import risk_ranges
from elsurv._mean.horizons import at_horizons, limits_at_horizons
from elsurv._mean.model import LIKELIHOOD, MeanSpec
from elsurv._mean.support import event_points
from elsurv._types import Array, Facts
from elsurv.estimands import incidence_at

_ONE_WITHIN_ROUNDING = 1 - 1e-9  # An incidence above this is 1.
_MIN_DESIGN_EFFECT, _MAX_DESIGN_EFFECT = 1e-9, 1e9  # Outside these, one of the two variances is only rounding error.
_LIMITS_PER_PLOT = 100  # A plot of a long curve solves the limits at about this many times, and interpolates the rest.


class IncidenceCurve(Curve):
    """The cumulative incidence of one `cause`, with its pointwise limits and tests.

    Attributes
    ----------
    plain_calibration : Calibration
        The user's setting, before the sample's design is allowed for. The model of each time starts from it.
    spec : MeanSpec
        The incidence as a mean. Its horizon is replaced by each time in turn.
    end : float
        The time after which the data say nothing. It is infinite if follow-up ends with nobody event-free.
    event_rows
        The m event rows of all the causes, up to `end`.
    is_of_cause, hazard, survival : (m,) arrays
        Whether each row is of this cause, its h, and S just after it.
    incidence : (m + 1,) array
        The estimate after each number of rows, from none.
    """

    estimand_name = "incidence_at"

    def __init__(self, sample: Sample, cause: Any, calibration: Calibration) -> None:
        check_one_event_each(sample)
        super().__init__(sample, calibration)
        self.cause = cause
        self.plain_calibration = calibration
        self._record_pseudo_events()
        self.description = f"cumulative incidence of cause {cause!r}"
        self.spec = MeanSpec(estimands=[incidence_at(0, cause)]).with_causes(sample.causes)
        (self.code,) = self.spec.cause_codes
        self.tables = tables = self.spec.count(self.sample)
        rows = event_points(tables)
        self.end = float(tables.end[0]) if tables.ends_censored[0] else np.inf
        # With delayed entry, all who are at risk may have an event before others enter. S is 0 from then on.
        unit_jumps = np.flatnonzero((rows.events == rows.at_risk) & (rows.time < tables.end))
        if len(unit_jumps):
            warn(
                UnobservedTimeWarning,
                *follow_up.unit_jump_message(rows.time[unit_jumps[-1]], "", "no later event counts"),
            )
            self.end = float(rows.time[unit_jumps[0]])
            rows = rows.take(slice(unit_jumps[0] + 1))
        follow_up.check_delayed_entry(tables, -np.inf, np.inf, RaisingNotes())
        self.event_rows = rows
        self.is_of_cause = np.asarray(rows.cause == self.code)
        self.hazard = rows.events / rows.at_risk
        self.survival = kaplan_meier(self.hazard)
        self.incidence = np.append(0.0, np.cumsum(self.hazard * lagged(self.survival, 1.0) * self.is_of_cause))

    def for_cause(self, cause: Any) -> "IncidenceCurve":
        """Return the curve of another cause in the same sample."""
        return IncidenceCurve(self.sample, cause, self.plain_calibration)

    # The estimate

    @property
    def origin(self) -> float:
        return float(self.tables.origin[0])

    def observed_times(self) -> Array:
        entries = np.empty(0) if self.tables.entries is None else self.tables.entries.time.values
        return distinct(np.concatenate([[self.origin], entries[entries > self.origin], self.tables.time]))

    def _rows_by(self, times: Array | None) -> Array:
        """Count the event rows up to and including each time."""
        times = self.observed_times() if times is None else times
        return self.event_rows.time.searchsorted(after(times), side="right")

    def _through_last_of_cause(self, n_rows: Array) -> Array:
        """Reduce each number of rows so that it ends with a row of this cause. The rows dropped leave F as it is."""
        row_numbers = np.where(self.is_of_cause, np.arange(len(self.is_of_cause)) + 1, 0)
        return np.asarray(np.maximum.accumulate(np.append(0, row_numbers))[n_rows])

    def values(self, times: Array | None) -> Array:
        return np.asarray(self.incidence[self._rows_by(times)].clip(max=1))

    def events_by(self, times: Array) -> Array:
        return np.asarray(np.append(0.0, np.cumsum(self.event_rows.events * self.is_of_cause))[self._rows_by(times)])

    def unscaled_events_by(self, times: Array) -> Array:
        """Count this cause's events by each time, with the weights as the user gave them."""
        rows = np.flatnonzero(self.sample.cause == self.code)
        rows = rows[np.argsort(self.sample.time[rows])]
        totals = np.append(0.0, np.cumsum(self.sample.counts[rows]))
        return totals[self.sample.time[rows].searchsorted(after(times), side="right")]

    # Variances

    def variance(self, times: Array | None) -> Array:
        """Return the delta-method variance at each time, multiplied by any design effect."""
        n_rows = self._rows_by(times)
        return np.asarray(self._variance[n_rows] * self._design_effects(n_rows))

    @functools.cached_property
    def _variance(self) -> Array:
        """The (m + 1,) delta-method variances of F after each number of rows.

        After k rows it is Σ wⱼ (bⱼ − Fₖ)² over j ≤ k, where w = h / (R − d), and bⱼ is Fⱼ, plus Sⱼ if the row is of
        this cause. The square is multiplied out, so that three running sums serve every k.
        """
        survivors = self.event_rows.at_risk - self.event_rows.events
        w = np.where(survivors > 0, self.hazard / survivors, 0)
        incidence = self.incidence[1:]
        b = incidence + self.is_of_cause * self.survival
        variance = np.cumsum(w * b * b) - 2 * incidence * np.cumsum(w * b) + incidence**2 * np.cumsum(w)
        return np.append(0.0, variance).clip(min=0)

    def _effect_of_one_event(self, k: int) -> Array:
        """Return how much one more event in each of the first k rows would raise Fₖ, which is ∂Fₖ/∂h divided by R.

        For row j it is the gain, Sⱼ if the row is of this cause, less the later gains Fₖ − Fⱼ, all divided by R − d.
        """
        net_gain = self.is_of_cause[:k] * self.survival[:k] - (self.incidence[k] - self.incidence[1 : k + 1])
        survivors = (self.event_rows.at_risk - self.event_rows.events)[:k]
        return np.where(survivors > 0, net_gain / survivors, 0)

    def _design_effects(self, n_rows: Array) -> Array:
        """Return the robust variance over the delta-method one, after each of these numbers of rows.

        It is 1 unless there are sampling weights or clusters. Where there is no variance to go by, it is the value that
        makes a cluster count as one subject.
        """
        sample = self.tables.sample
        if sample is None or not sample.robust:
            return np.ones(len(n_rows))
        ranges = risk_ranges(self.tables, is_event_time(self.tables))
        distinct_n_rows, inverse = np.unique(self._through_last_of_cause(n_rows), return_inverse=True)
        design_effects = np.full(len(distinct_n_rows), 1 / cluster_scale(sample))
        for i, k in enumerate(distinct_n_rows.tolist()):
            influence = row_influence(self._effect_of_one_event(k)[:, None], self.hazard[:k], *ranges.within(k))
            ratio = robust_variance(influence * sample.counts[:, None], sample.unit)[0, 0] / self._variance[k]
            if _MIN_DESIGN_EFFECT < ratio < _MAX_DESIGN_EFFECT:
                design_effects[i] = ratio
        return np.asarray(design_effects[inverse])

    # Limits and tests

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        """Return the (t, 2) limits. Both are 0 before follow-up starts, and the upper one is 1 after it ends."""
        requested_times = self.observed_times() if times is None else times
        times = np.minimum(requested_times, self.end)
        starts_late = self.tables.entries is not None or self.tables.landmark is not None
        started = np.flatnonzero(times > after(self.origin) if starts_late else times >= 0)
        n_rows = self._through_last_of_cause(self._rows_by(times[started]))

        # With no pseudo-events, the interval changes only at events of this cause, from the first on. Any other time
        # copies the interval of the time before it.
        has_pseudo_events = self._needs_pseudo_events(times[started], n_rows)
        is_new = (np.diff(n_rows, prepend=0) > 0) | (n_rows == 0) | has_pseudo_events | lagged(has_pseudo_events, True)
        # The corrected times before the first event are solved both with pseudo-events and without. They are kept in a
        # batch of their own, so that the later times are not.
        batches = np.split(times[started[is_new]], [np.count_nonzero(has_pseudo_events & (n_rows == 0))])
        limits = np.zeros((len(times), 2))
        limits[started] = np.concatenate([self._solve(batch, threshold) for batch in batches])[is_new.cumsum() - 1]

        estimate = self.values(times)
        limits[:, 0] = np.minimum(limits[:, 0], estimate)
        limits[:, 1] = np.where(requested_times > after(self.end), 1.0, np.maximum(limits[:, 1], estimate))
        return limits.clip(0, 1)

    def _needs_pseudo_events(self, times: Array, n_rows: Array) -> Array:
        """Return a mask of the times, given with their numbers of rows, at which the mean gets pseudo-events."""

        def sample_sizes() -> Array:
            at_risk = corrections.fewest_at_risk(self.tables, 0, times) / self._design_effects(n_rows)
            return np.asarray(at_risk * self.incidence[n_rows])

        return corrections.needs_pseudo_events(self.calibration, times.shape, sample_sizes)

    def _solve(self, times: Array, threshold: float) -> Array:
        """Return the (t, 2) limits of the mean at increasing times. Each time's counts are over its design effect."""
        tables = self.tables.until(self.tables.time.searchsorted([after(self.end)], side="right") - 1)
        factors = 1 / self._design_effects(self._rows_by(times))
        return limits_at_horizons(at_horizons(tables, self.spec, times, self.plain_calibration, factors), threshold)

    def plotted_limits(self, times: Array, alpha: float) -> Array:
        """Return (t, 2) limits that are only for a plot. Those of a long curve are interpolated between solved ones.

        What is interpolated, in the rank of the event, is the distance to each limit in standard errors of logit F.
        That changes slowly, except near the two ends of the curve, so the solved events are closest together there.
        """
        # Each event of this cause at which logit F has a standard error, as the number of rows up to it.
        events = np.flatnonzero(self.is_of_cause) + 1
        events = events[(self._variance[events] > 0) & (self.incidence[events] < _ONE_WITHIN_ROUNDING)]
        if len(events) <= 2 * _LIMITS_PER_PLOT:
            return self.limits(times, alpha)
        from_end = np.geomspace(1, len(events) / 2, _LIMITS_PER_PLOT // 2).round().astype(int)
        solved_ranks = np.unique([from_end - 1, len(events) - from_end])

        def logit_and_error(n_rows: Array) -> tuple[Array, Array]:
            """Return logit F and its standard error, each as a column."""
            estimate = self.incidence[n_rows]
            return logit(estimate)[:, None], (np.sqrt(self._variance[n_rows]) / (estimate * (1 - estimate)))[:, None]

        centre, error = logit_and_error(events[solved_ranks])
        distances = (logit(self.limits(self.event_rows.time[events[solved_ranks] - 1], alpha)) - centre) / error
        n_rows = self._through_last_of_cause(self._rows_by(times))
        is_inside = (n_rows >= events[0]) & (n_rows <= events[-1]) & (times <= self.end)
        centre, error = logit_and_error(n_rows[is_inside])
        ranks = events.searchsorted(n_rows[is_inside])
        interpolated = np.column_stack([np.interp(ranks, solved_ranks, side) for side in distances.T])
        limits = np.empty((len(times), 2))
        limits[is_inside] = expit(centre + error * interpolated)
        limits[~is_inside] = self.limits(times[~is_inside], alpha)
        return limits

    def warn_if_unobserved(self, times: Array) -> None:
        if (times > after(self.end)).any():
            warn(
                UnobservedTimeWarning,
                f"The curve ends at {self.end:.12g} with subjects still event-free, so the data say nothing of later "
                "times. There the estimate is only carried forward, and the upper limit is 1.",
            )

    def at(self, time: float) -> Model:
        spec = replace(self.spec, estimands=[incidence_at(time, self.cause)])
        return SingleFit(spec, spec.count(self.sample), self.plain_calibration)

    def name_at(self, time: float) -> str:
        return f"incidence_at({time:.12g}, cause={self.cause!r})"

    def facts(self) -> Facts:
        sample = self.sample
        events = (sample.cause == self.code).sum() if sample.robust else self.event_rows.events @ self.is_of_cause
        return [
            ("estimand", f"{self.description}, with pointwise limits"),
            LIKELIHOOD,
            *self.counts.facts(),
            ("of this cause", f"{events:.12g} events"),
        ]
