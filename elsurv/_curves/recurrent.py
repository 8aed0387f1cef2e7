"""The mean number of recurrent events by each time, in one group, and its contrast between two.

It is the Poisson cumulative hazard of subjects who stay at risk until their follow-up ends, clustered by subject.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._core.influence import running_variance
from elsurv._core.solvers import scan
from elsurv._curves.cumulative import Cumulative, Places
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


def read_recurrent(
    times: Any,
    events: Any,
    subjects: Any,
    groups: Any,
    reference: Any,
    landmark: float | None,
    ends_at_last_event: bool,
) -> Sample:
    """Return the events, and then a censored row at the end of each follow-up. The subjects are the clusters."""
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

    def refuse(is_wrong: Array, fault: str, remedy: str) -> None:
        if is_wrong.any():
            raise ValueError(f"{fault}: {listed([names[i] for i in np.flatnonzero(is_wrong)])}. {remedy}")

    count, is_end = len(names), ~sample.event
    if not settings.switch(ends_at_last_event, "ends_at_last_event") and not is_end.any():
        raise ValueError(
            "Every row is an event, so the data do not say when any subject's follow-up ended. Add a row with no event "
            "at the end of each subject's follow-up, also for those who had none. If observation really did stop at "
            "each subject's last event, pass ends_at_last_event=True."
        )
    refuse(
        np.bincount(subject[is_end], minlength=count) > 1,
        "These subjects have several rows with no event",
        "Keep only the one that ends each subject's follow-up.",
    )
    last = np.zeros(count)
    np.maximum.at(last, subject, sample.time)
    end = last.copy()
    end[subject[is_end]] = sample.time[is_end]
    refuse(last > after(end), "These subjects have an event after the end of their follow-up", "Correct their times.")
    group = None
    if sample.group is not None:
        proportion = np.bincount(subject, sample.group) / np.bincount(subject)
        refuse(proportion % 1 > 0, "These subjects are in both groups", "Give each subject one group, or two labels.")
        group = np.append(sample.group[sample.event], proportion.astype(sample.group.dtype))

    rows = np.flatnonzero(sample.event)
    time, cluster = np.append(sample.time[rows], end), np.append(subject[rows], np.arange(count))
    sample = Sample(time, np.arange(len(time)) < len(rows), group=group, cluster=cluster, groups=sample.groups)
    if landmark is None:
        return sample
    sample = sample.take(np.flatnonzero(time > after(settings.number(landmark, "landmark"))))
    if len(np.unique(0 * sample.time if sample.group is None else sample.group)) < max(len(sample.groups), 1):
        raise NotEstimableError(
            f"In some group, nobody is followed past landmark={landmark}.", "Choose an earlier one."
        )
    return replace(sample, cluster=np.unique(np.asarray(sample.cluster), return_inverse=True)[1], landmark=landmark)


_NO_VARIANCE = 1e-9  # A design effect below this is rounding error, as when all the subjects have the same events.
_ANGLES = np.linspace(1e-6, math.pi / 2 - 1e-6, 9)
_SETTLED = 1e-8  # Of a contrast's limit, as a share of it.
_TIMES_A_BATCH = 2000
_LIKELIHOOD = ("likelihood", "empirical, poisson, scaled for the variation between subjects")


class _Recurrent(Curve):
    """Its sample is as `read_recurrent` gives it."""

    end: float

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        counts = self.counts
        subjects = [rows - events for rows, events in zip(counts.subjects, counts.events, strict=True)]
        self.counts = GroupCounts(subjects, counts.events, counts.groups, landmark=counts.landmark)

    def _allow_for_unequal_rates(self, residuals: Sequence[Array]) -> None:
        """Lower the t law's degrees of freedom if a few subjects have most of the variation in the `residuals`."""
        self.calibration = corrections.for_unequal_rates(self.calibration, corrections.satterthwaite_degrees(residuals))

    @property
    def origin(self) -> float:
        return max(self.sample.landmark or 0.0, 0.0)

    def observed_times(self) -> Array:
        times = distinct(np.append(self.origin, self.sample.time))
        return times[times <= after(self.end)]

    def warn_if_unobserved(self, times: Array) -> None:
        if (times > after(self.end)).any():
            cause = (
                f"Follow-up ends at {self.end:.12g}. A later mean count is only carried forward, with no upper limit."
            )
            warn(UnobservedTimeWarning, cause)

    def at(self, time: float) -> Model:
        return CurveAt(self, time, self.calibration, self._constrain)

    def _constrain(self, time: float, theta: float) -> ConstrainedFit:
        statistic = self.statistic(np.array([time]), theta)
        if statistic < math.inf:
            return ConstrainedFit(statistic, {"time": np.array([time]), "value": np.array([theta])})
        return ConstrainedFit(statistic, {"time": np.empty(0), "value": np.empty(0)})

    @abstractmethod
    def statistic(self, time: Array, theta: float) -> float:
        """Return W for the hypothesis that the curve has the value θ at one time."""


class MeanCount(_Recurrent):
    """A jump d / R may pass 1. So the likelihood is posed with R in units small enough that none does."""

    description = "mean number of events"
    estimand_name = "mean_count"
    bounds = (0.0, math.inf)

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.ends = np.sort(sample.time[~sample.event])
        self.end = float(self.ends[-1])
        self.times = distinct(sample.time[sample.event])
        passed = self._jumps_by(sample.time)
        events = np.bincount(passed[sample.event], minlength=len(self.times) + 1)[1:].astype(float)
        at_risk = self._at_risk(self.times)
        self.units = 2 * float((events / at_risk).max(initial=1.0))
        self.cumulative = Cumulative(events, self.units * at_risk, Segments.one(len(events)), binomial=False)

        # An event's row is at risk at no time, and a subject's last row at all of them.
        places = np.where(sample.event, passed, 0), passed, sample.event
        actual = running_variance(1 / at_risk, events / at_risk, *places, np.ones(len(passed)), sample.cluster)
        ratio = np.append(1.0, actual / np.cumsum(events / at_risk**2))
        self.design_effects = np.where(ratio > _NO_VARIANCE, ratio, 1.0)

        assert sample.cluster is not None
        expected = np.append(0.0, np.cumsum(events / at_risk))[passed]
        self.residuals = np.bincount(sample.cluster, np.where(sample.event, 1.0, -expected)) / len(self.ends)
        """Each subject's events less the mean count by the end of its follow-up, over the number of subjects."""
        self._allow_for_unequal_rates([self.residuals])

    def _jumps_by(self, times: Array) -> Array:
        return self.times.searchsorted(after(times), side="right")

    def _at_risk(self, times: Array) -> Array:
        return np.asarray(len(self.ends) - self.ends.searchsorted(before(times)), dtype=float)

    def _places(self, times: Array) -> Places:
        jumps = self._jumps_by(times)
        is_early = times < 0 if self.sample.landmark is None else times <= after(self.origin)
        at_risk = np.where(is_early, np.inf, self.units * self._at_risk(np.minimum(times, self.end)))
        return Places(
            np.zeros(len(times), dtype=int), jumps, at_risk, times > after(self.end), self.design_effects[jumps]
        )

    def values(self, times: Array | None) -> Array:
        return np.asarray(
            self.units * self.cumulative.estimate[self._jumps_by(self.observed_times() if times is None else times)]
        )

    def events_by(self, times: Array) -> Array:
        return self.cumulative.running(self.cumulative.events)[self._jumps_by(times)]

    def limits_at(self, times: Array | None, threshold: Array | float) -> Array:
        return (
            self.units
            * self.cumulative.limits(self._places(self.observed_times() if times is None else times), threshold).T
        )

    def statistic(self, time: Array, theta: float) -> float:
        return float(self.cumulative.statistics(self._places(time), theta / self.units)[0])

    def facts(self) -> Facts:
        return [("estimand", f"{self.description}, with pointwise limits"), _LIKELIHOOD, *self.counts.facts()]


def by_group(sample: Sample) -> list[Sample]:
    """Return each group's rows, with its subjects numbered anew."""
    cells = [sample.cell(rows) for rows in sample.partition(sample.group, len(sample.groups))]
    return [replace(cell, cluster=np.unique(np.asarray(cell.cluster), return_inverse=True)[1]) for cell in cells]


class CountContrast(_Recurrent):
    """W is the sum of the groups' own. So a limit shares the threshold between them, as goes furthest."""

    estimand_name = "mean_count"

    def __init__(self, sample: Sample, arms: Sequence[MeanCount], contrast: Contrast, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.reference, self.other = arms
        self.contrast = contrast
        self.is_ratio = contrast == "ratio"
        self.no_effect = float(self.is_ratio)
        self.bounds = (0.0 if self.is_ratio else -math.inf, math.inf)
        self.description = f"{TWO_SAMPLES[contrast].preamble}the {MeanCount.description}"
        self.end = min(arm.end for arm in arms)
        self._allow_for_unequal_rates([arm.residuals for arm in arms])

    def _combined(self, other: Array, reference: Array) -> Array:
        return np.asarray(other / reference if self.is_ratio else other - reference)

    def values(self, times: Array | None) -> Array:
        times = self.observed_times() if times is None else times
        values = self._combined(self.other.values(times), self.reference.values(times))
        if np.isnan(values).any():
            cause = f"Neither group has an event by {times[np.isnan(values)].max():.12g}, so their ratio is 0 / 0."
            raise NotEstimableError(cause, "Use contrast='difference', or a later time.")
        return values

    def events_by(self, times: Array) -> Array:
        return np.asarray(np.minimum(self.reference.events_by(times), self.other.events_by(times)))

    def _limits(self, times: Array, threshold: float) -> Array:
        def furthest(angle: Array, which: Array) -> Array:
            """Function 2i is minus the lower limit at time i, and 2i + 1 the upper."""
            time, side = np.divmod(which, 2)
            rows = np.arange(len(which))
            other = self.other.limits_at(times[time], threshold * np.sin(angle) ** 2)[rows, side]
            reference = self.reference.limits_at(times[time], threshold * np.cos(angle) ** 2)[rows, 1 - side]
            return np.asarray((2 * side - 1) * self._combined(other, reference))

        found, _, _ = scan(furthest, _ANGLES, 2 * len(times), lambda best, rise: rise <= _SETTLED * np.abs(best))
        return np.asarray(found.reshape(-1, 2) * [-1, 1] + 0.0)

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self.observed_times() if times is None else times
        self.values(times)  # This refuses a ratio of 0 / 0.
        limits = np.empty((len(times), 2))
        for start in range(0, len(times), _TIMES_A_BATCH):
            batch = slice(start, start + _TIMES_A_BATCH)
            limits[batch] = self._limits(times[batch], threshold)
            report_progress(min(batch.stop / len(times), 1.0))
        if self.is_ratio and not self.reference.events_by(times).all():
            warn(UnboundedWarning, "The reference group has no events by then, so the ratio has no upper limit.")
        return limits

    def statistic(self, time: Array, theta: float) -> float:
        """Minimise over the reference group's mean, between its estimate and that which the other's implies."""
        if theta == self.values(time)[0]:
            return 0.0
        if not self.bounds[0] <= theta < math.inf:
            return math.inf

        def total(mean: float) -> float:
            other = mean * theta if self.is_ratio else mean + theta
            return self.reference.statistic(time, mean) + self.other.statistic(time, other)

        own, other = self.reference.values(time)[0], self.other.values(time)[0]
        implied = (other / theta if theta else own) if self.is_ratio else other - theta
        least = 0.0 if self.is_ratio else max(-theta, 0.0)
        low, high = sorted([max(own, least), max(implied, least)])
        inside = (
            minimize_scalar(total, bounds=(low, high), options={"xatol": _SETTLED * high}).fun
            if low < high
            else math.inf
        )
        return min(float(inside), total(low), total(high))

    def facts(self) -> Facts:
        joining_word = TWO_SAMPLES[self.contrast].joining_word
        return [
            ("estimand", f"{self.description}, with pointwise limits"),
            _LIKELIHOOD,
            *self.counts.facts(joining_word),
        ]
