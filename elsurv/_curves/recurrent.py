"""The mean cumulative function of recurrent events in one group, and its difference or ratio between two.

Each subject stays at risk, whatever events it has, until its follow-up ends. With d events among R subjects at each
event time, the mean number of events by t is the Nelson–Aalen sum Σ d / R. Its likelihood-ratio statistic W, which is
−2 log of the ratio, is that of the Poisson likelihood, divided by the design effect of the subjects as clusters. That
gives the interval the robust variance of Nelson (1995). W is referred to Student's t, as that variance is estimated.
See "Whole curves" and "Mean counts" in docs/methods.md.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._core.influence import running_variance
from elsurv._core.solvers import grid_maximise
from elsurv._curves.cumulative import CumulativeHazards, TimePoints
from elsurv._data import columns, labels, settings
from elsurv._data.columns import listed
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._data.times import after, before, distinct
from elsurv._errors import NotEstimableError, UnboundedWarning, UnobservedTimeWarning, report_progress, warn
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.curve import Curve, CurveAt
from elsurv._inference.groups import TWO_SAMPLES, GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._segments import Segments
from elsurv._types import Array, Contrast, Facts

_MIN_DESIGN_EFFECT = 1e-9  # A design effect below this is rounding error, as when all subjects have the same events.
_ANGLES = np.linspace(1e-6, math.pi / 2 - 1e-6, 9)  # The first grid of the ways to divide a contrast's threshold.
_RELATIVE_TOLERANCE = 1e-8  # The searches for a contrast's limit and for its statistic converge to this.
_TIMES_PER_BATCH = 2000  # A contrast's limits are found at this many times together, which bounds the memory.
_LIKELIHOOD = ("likelihood", "empirical, poisson, scaled for the variation between subjects")


def read_recurrent(
    times: Any,
    events: Any,
    *,
    subjects: Any,
    groups: Any,
    reference: Any,
    landmark: float | None,
    ends_at_last_event: bool,
) -> Sample:
    """Check the arguments of `MeanCumulativeELFitter.fit`, and return them as a sample whose clusters are the subjects.

    It has a row for each event, and then exactly one censored row for each subject, at the end of its follow-up.
    """
    if subjects is None:
        raise TypeError("This fitter needs `subjects=`, the subject of each row, or after a frame `subject_col=`.")
    if groups is None and reference is not None:
        raise ValueError("`reference` names one of the `groups`. Give those too.")
    subject, names = labels.present(*labels.categories(subjects, "subjects"))
    if groups is None:
        sample = read_sample(times, events, name="times")
    else:
        sample = read_groups(times, events, groups=groups, reference=reference, exactly_two=True, name="times")
    columns.check_aligned({"times": times, "subjects": subjects}, {"times": sample.time, "subjects": subject})

    def refuse_subjects(is_wrong: Array, fault: str, remedy: str) -> None:
        if is_wrong.any():
            raise ValueError(f"{fault}: {listed([names[i] for i in np.flatnonzero(is_wrong)])}. {remedy}")

    # A subject's follow-up ends at its row with no event, or else at its last event.
    n_subjects, is_end = len(names), ~sample.event
    if not settings.boolean(ends_at_last_event, "ends_at_last_event") and not is_end.any():
        raise ValueError(
            "Every row is an event, so the data do not say when any subject's follow-up ended. Add a row with no event "
            "at the end of each subject's follow-up, also for those who had none. If observation really did stop at "
            "each subject's last event, pass ends_at_last_event=True."
        )
    refuse_subjects(
        np.bincount(subject[is_end], minlength=n_subjects) > 1,
        "These subjects have several rows with no event",
        "Keep only the one that ends each subject's follow-up.",
    )
    last_time = np.zeros(n_subjects)
    np.maximum.at(last_time, subject, sample.time)
    end = last_time.copy()
    end[subject[is_end]] = sample.time[is_end]
    refuse_subjects(
        last_time > after(end), "These subjects have an event after the end of their follow-up", "Correct their times."
    )
    group = None
    if sample.group is not None:
        # The mean of a subject's group codes is 0 or 1 only if they are all the same.
        mean_code = np.bincount(subject, sample.group) / np.bincount(subject)
        refuse_subjects(
            mean_code % 1 > 0, "These subjects are in both groups", "Give each subject one group, or two labels."
        )
        group = np.append(sample.group[sample.event], mean_code.astype(sample.group.dtype))

    event_rows = np.flatnonzero(sample.event)
    time = np.append(sample.time[event_rows], end)
    sample = Sample(
        time=time,
        cause=np.arange(len(time)) < len(event_rows),
        group=group,
        cluster=np.append(subject[event_rows], np.arange(n_subjects)),
        groups=sample.groups,
    )
    return sample if landmark is None else _past_landmark(sample, landmark)


def _past_landmark(sample: Sample, landmark: float) -> Sample:
    """Return the rows after a landmark, with the subjects who are left numbered anew."""
    sample = sample.take(np.flatnonzero(sample.time > after(settings.number(landmark, "landmark"))))
    group = np.zeros(len(sample.time)) if sample.group is None else sample.group
    if len(np.unique(group)) < max(len(sample.groups), 1):
        raise NotEstimableError(
            f"In some group, nobody is followed past landmark={landmark}.", "Choose an earlier one."
        )
    return replace(sample, cluster=np.unique(np.asarray(sample.cluster), return_inverse=True)[1], landmark=landmark)


def split_by_group(sample: Sample) -> list[Sample]:
    """Return each group's rows as a sample, with its subjects numbered anew."""
    groups = [sample.subsample(rows) for rows in sample.partition(sample.group, len(sample.groups))]
    return [replace(group, cluster=np.unique(np.asarray(group.cluster), return_inverse=True)[1]) for group in groups]


class _RecurrentEventCurve(Curve):
    """The base of the curves of recurrent events. The sample must be as `read_recurrent` returns it."""

    end: float
    """The last time at which every group has a subject under observation."""

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        # The base class has counted every row as a subject. Only the rows with no event are.
        counts = self.counts
        subjects = [rows - events for rows, events in zip(counts.subjects, counts.events, strict=True)]
        self.counts = GroupCounts(
            subjects=subjects, events=counts.events, groups=counts.groups, landmark=counts.landmark
        )

    def _allow_for_unequal_rates(self, residuals: Sequence[Array]) -> None:
        """Take Satterthwaite's degrees of freedom if a few subjects have most of the variation in the `residuals`."""
        self.calibration = corrections.for_unequal_rates(self.calibration, corrections.satterthwaite_degrees(residuals))

    @property
    def origin(self) -> float:
        return max(self.sample.landmark or 0.0, 0.0)

    def observed_times(self) -> Array:
        times = distinct(np.append(self.origin, self.sample.time))
        return times[times <= after(self.end)]

    def warn_if_unobserved(self, times: Array) -> None:
        if (times > after(self.end)).any():
            warn(
                UnobservedTimeWarning,
                f"Follow-up ends at {self.end:.12g}. A later mean count is only carried forward, with no upper limit.",
            )

    def at(self, time: float) -> Model:
        return CurveAt(self, time, self.calibration, self._constrain)

    def _constrain(self, time: float, theta: float) -> ConstrainedFit:
        statistic = self.statistic(np.array([time]), theta)
        if statistic < math.inf:
            return ConstrainedFit(statistic, {"time": np.array([time]), "value": np.array([theta])})
        return ConstrainedFit(statistic, {"time": np.empty(0), "value": np.empty(0)})

    @abstractmethod
    def statistic(self, time: Array, theta: float) -> float:
        """Return W for the hypothesis that the curve has the value θ at one time, which is given as a (1,) array."""


class MeanCountCurve(_RecurrentEventCurve):
    """The mean cumulative function of one group: the mean number of events that a subject has by each time.

    Here a jump d / R may reach 1 or pass it, and no jump is special. `CumulativeHazards` would hold a unit jump fixed.
    So it is given risk sets that are multiplied by `scale`, which keeps every jump at a half or less. Under the Poisson
    likelihood, that divides the curve and its limits by `scale`, and leaves W as it is.

    Attributes
    ----------
    follow_up_ends : (subjects,) array
        The sorted times at which the subjects' follow-up ends.
    event_times : (m,) array
    design_effects : (m + 1,) array
        The robust variance over the Poisson one, Σ d / R², after each number of event times.
    residuals : (subjects,) array
        Each subject's events less the mean count by the end of its follow-up, divided by the number of subjects.
    """

    description = "mean number of events"
    estimand_name = "mean_count"
    bounds = (0.0, math.inf)

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.follow_up_ends = np.sort(sample.time[~sample.event])
        self.end = float(self.follow_up_ends[-1])
        self.event_times = distinct(sample.time[sample.event])
        n_jumps = self._jumps_by(sample.time)
        events = np.bincount(n_jumps[sample.event], minlength=len(self.event_times) + 1)[1:].astype(float)
        at_risk = self._at_risk(self.event_times)
        self.scale = 2 * float((events / at_risk).max(initial=1.0))
        self.cumulative = CumulativeHazards(events, self.scale * at_risk, Segments.single(len(events)), binomial=False)

        # For the robust variance, an event's row adds only its event, and is at risk at no time. A subject's closing
        # row is at risk at every event time up to its own.
        ranges = np.where(sample.event, n_jumps, 0), n_jumps, sample.event
        robust = running_variance(1 / at_risk, events / at_risk, *ranges, np.ones(len(n_jumps)), sample.cluster)
        ratio = np.append(1.0, robust / np.cumsum(events / at_risk**2))
        self.design_effects = np.where(ratio > _MIN_DESIGN_EFFECT, ratio, 1.0)

        assert sample.cluster is not None
        expected = np.append(0.0, np.cumsum(events / at_risk))[n_jumps]
        self.residuals = np.bincount(sample.cluster, np.where(sample.event, 1.0, -expected)) / len(self.follow_up_ends)
        self._allow_for_unequal_rates([self.residuals])

    def _jumps_by(self, times: Array) -> Array:
        report_progress()
        return self.event_times.searchsorted(after(times), side="right")

    def _at_risk(self, times: Array) -> Array:
        return np.asarray(len(self.follow_up_ends) - self.follow_up_ends.searchsorted(before(times)), dtype=float)

    def _time_points(self, times: Array) -> TimePoints:
        n_jumps = self._jumps_by(times)
        is_before_origin = times < 0 if self.sample.landmark is None else times <= after(self.origin)
        return TimePoints(
            curve=np.zeros(len(times), dtype=int),
            n_jumps=n_jumps,
            at_risk=np.where(is_before_origin, np.inf, self.scale * self._at_risk(np.minimum(times, self.end))),
            is_unobserved=times > after(self.end),
            design_effect=self.design_effects[n_jumps],
        )

    def values(self, times: Array | None) -> Array:
        times = self.observed_times() if times is None else times
        return np.asarray(self.scale * self.cumulative.estimate[self._jumps_by(times)])

    def events_by(self, times: Array) -> Array:
        return self.cumulative.running(self.cumulative.events)[self._jumps_by(times)]

    def limits_at(self, times: Array | None, threshold: Array | float) -> Array:
        """Return the (t, 2) limits at increasing times, for one threshold or for one at each time."""
        times = self.observed_times() if times is None else times
        return self.scale * self.cumulative.limits(self._time_points(times), threshold).T

    def statistic(self, time: Array, theta: float) -> float:
        return float(self.cumulative.statistics(self._time_points(time), theta / self.scale)[0])

    def facts(self) -> Facts:
        return [("estimand", f"{self.description}, with pointwise limits"), _LIKELIHOOD, *self.counts.facts()]


class MeanCountContrast(_RecurrentEventCurve):
    """The `other` group's mean cumulative function minus the `reference` group's, or divided by it.

    The groups are independent, so W is the sum of their separate statistics, minimised over the pairs of means that
    have the contrast θ. A limit therefore divides the threshold c between the groups, as c sin²φ and c cos²φ. Each goes
    to the end of its interval, and the angle φ is the one that takes the contrast furthest.
    """

    estimand_name = "mean_count"

    def __init__(
        self, sample: Sample, arms: Sequence[MeanCountCurve], contrast: Contrast, calibration: Calibration
    ) -> None:
        super().__init__(sample, calibration)
        self.reference, self.other = arms
        self.comparison = TWO_SAMPLES[contrast]
        self.is_ratio = contrast == "ratio"
        self.no_effect = 1.0 if self.is_ratio else 0.0
        self.bounds = (0.0 if self.is_ratio else -math.inf, math.inf)
        self.description = f"{self.comparison.preamble}the {MeanCountCurve.description}"
        self.end = min(arm.end for arm in arms)
        self._allow_for_unequal_rates([arm.residuals for arm in arms])

    def _contrast(self, other: Array, reference: Array) -> Array:
        return np.asarray(other / reference if self.is_ratio else other - reference)

    def values(self, times: Array | None) -> Array:
        times = self.observed_times() if times is None else times
        values = self._contrast(self.other.values(times), self.reference.values(times))
        if np.isnan(values).any():
            raise NotEstimableError(
                f"Neither group has an event by {times[np.isnan(values)].max():.12g}, so their ratio is 0 / 0.",
                "Use contrast='difference', or a later time.",
            )
        return values

    def events_by(self, times: Array) -> Array:
        """Count the events by each time in the group that has fewer."""
        return np.asarray(np.minimum(self.reference.events_by(times), self.other.events_by(times)))

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self.observed_times() if times is None else times
        self.values(times)  # This refuses a ratio of 0 / 0.
        limits = np.empty((len(times), 2))
        for start in range(0, len(times), _TIMES_PER_BATCH):
            batch = slice(start, start + _TIMES_PER_BATCH)
            limits[batch] = self._search_for_limits(times[batch], threshold)
            report_progress(min(batch.stop / len(times), 1.0))
        if self.is_ratio and not self.reference.events_by(times).all():
            warn(UnboundedWarning, "The reference group has no events by then, so the ratio has no upper limit.")
        return limits

    def _search_for_limits(self, times: Array, threshold: float) -> Array:
        """Return the (t, 2) limits, by maximising 2t functions of the angle φ together."""

        def signed_limit(angle: Array, function: Array) -> Array:
            """Evaluate the functions. Number 2i is minus the lower limit at time i, and 2i + 1 is the upper limit."""
            time, side = np.divmod(function, 2)
            rows = np.arange(len(function))
            other = self.other.limits_at(times[time], threshold * np.sin(angle) ** 2)[rows, side]
            reference = self.reference.limits_at(times[time], threshold * np.cos(angle) ** 2)[rows, 1 - side]
            return np.asarray((2 * side - 1) * self._contrast(other, reference))

        maxima, _, _ = grid_maximise(
            signed_limit, _ANGLES, 2 * len(times), lambda best, error: error <= _RELATIVE_TOLERANCE * np.abs(best)
        )
        return np.asarray(maxima.reshape(-1, 2) * [-1, 1] + 0.0)  # Adding 0 turns −0 into 0.

    def statistic(self, time: Array, theta: float) -> float:
        """Return W, minimised over the reference group's mean.

        The best mean lies between that group's estimate, and the value that θ and the other group's estimate imply.
        """
        if theta == self.values(time)[0]:
            return 0.0
        if not self.bounds[0] <= theta < math.inf:
            return math.inf

        def total(reference_mean: float) -> float:
            other_mean = reference_mean * theta if self.is_ratio else reference_mean + theta
            return self.reference.statistic(time, reference_mean) + self.other.statistic(time, other_mean)

        estimate, other_estimate = self.reference.values(time)[0], self.other.values(time)[0]
        # Neither group's mean can be negative.
        if self.is_ratio:
            implied, least = (other_estimate / theta if theta else estimate), 0.0
        else:
            implied, least = other_estimate - theta, max(-theta, 0.0)
        low, high = sorted([max(estimate, least), max(implied, least)])
        interior = math.inf
        if low < high:
            interior = minimize_scalar(total, bounds=(low, high), options={"xatol": _RELATIVE_TOLERANCE * high}).fun
        return min(float(interior), total(low), total(high))

    def facts(self) -> Facts:
        return [
            ("estimand", f"{self.description}, with pointwise limits"),
            _LIKELIHOOD,
            *self.counts.facts(self.comparison.joining_word),
        ]
