"""The report's rows about who was followed, and for how long: counts, follow-up, person-time and crude event rates."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from elsurv._cox.batch import CoxSpec
from elsurv._cox.rows import CoxSettings
from elsurv._curves.quantile_model import QuantileSpec
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_recurrent_events_have_clusters, check_subjects_are_named, one_row_each
from elsurv._data.tables import Tables, count
from elsurv._data.times import time_zero
from elsurv._errors import FewEventsWarning, NotEstimableError, UnboundedWarning, UnsupportedError
from elsurv._hazard.model import HazardSpec
from elsurv._inference.batch import BatchModel, Spec
from elsurv._inference.groups import FEW_EVENTS
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.trial._rows import ReportRow, RowBatch, RowBuilder
from elsurv.trial._settings import COUNTS
from elsurv.trial._subgroup_batch import SubgroupBatch


class TotalRowBuilder(RowBuilder):
    """The builder of each arm's totals of subjects, events, competing events and person-time, which have no limits."""

    measures = *COUNTS, "person_time"

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        totals = getattr(self.data, measure)
        for arm in self.all_arms:
            row = RowBatch(measure, self.no_times, "arm", [arm], group=self.groups[arm])
            row.intervals[:, 0] = totals[:, arm]
            yield row


class FollowUpRowBuilder(RowBuilder):
    """The builder of each arm's median follow-up, by the reverse Kaplan–Meier method.

    That method takes the censorings as the events, and the events as censorings. A subject's follow-up runs from its
    first entry, or from the landmark if that is later, to its last exit.
    """

    measures = ("follow_up",)

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        check = functools.partial(check_subjects_are_named, result="The length of follow-up", strict=True)
        for arm in self.all_arms:
            row = self.start_row(measure, self.no_times, "arm", [arm])
            self.refuse_unless(row, check)
            self.solve(row)
            for dataset in true_indices(row.not_refused):
                # The reversed curve's warnings are dropped, because they would speak of the censorings as events.
                row.notes.by_dataset.pop(dataset, None)
                if np.isinf(row.intervals[dataset, 0]):
                    cause = "Too few subjects are censored for the median follow-up to be reached."
                    row.notes.warn(dataset, UnboundedWarning, cause)
            yield row

    def specify(self, row: RowBatch, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        return QuantileSpec(proportion=0.5), self._reversed_data.tables(row.arms, datasets)

    @functools.cached_property
    def _reversed_data(self) -> SubgroupBatch:
        """The data with one row for each subject, whose time is its length of follow-up and whose event is reversed."""
        sample = one_row_each(self.data.sample)
        start = np.maximum(0.0 if sample.entry is None else sample.entry, time_zero(sample.landmark))
        sample = replace(sample, time=sample.time - start, cause=~sample.event, entry=None, landmark=None, recurs=False)
        return SubgroupBatch(sample, None)


class RateRowBuilder(RowBuilder):
    """The builder of the crude event rates, with limits that take each arm's hazard as constant.

    An arm with d events in a person-time T has the Poisson log-likelihood d log λ − λT, and its rate is λ = d / T. That
    is also the Poisson empirical likelihood of a single jump of the cumulative hazard, at a time when d of the T at
    risk have the event. For a ratio of rates, its profile is Cox's partial likelihood with Breslow's method for ties.

    So each arm is collapsed to a single time point, and the existing hazard and Cox models give the limits. A jump
    cannot exceed 1, so T is measured in a unit of time that is small enough to keep d / T below 1.
    """

    measures = ("rate",)

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        rows = [self.solve(self._start("arm", [arm])) for arm in self.all_arms]
        for arm in self.all_arms[1:]:
            ratio = self.solve(self._start("ratio", [0, arm]))
            rows += [self.solve(self._start("difference", [0, arm]), same_test=ratio), ratio]
        if len(self.groups) > 2:
            rows.append(self.solve(self._start("test", self.all_arms)))
        # A rate has no small-sample correction, so it gets a warning wherever it would need one.
        cause = "With so few events, the rate's interval may cover less often than stated."
        for row in rows:
            for dataset in true_indices(row.fewest_events < FEW_EVENTS):
                row.notes.warn(dataset, FewEventsWarning, cause)
        return iter(rows)

    def specify(self, row: RowBatch, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        if row.kind in ("ratio", "test"):
            sample = self._collapsed_data.select(row.arms, datasets)
            arm_indicators = np.eye(len(row.arms))[sample.group, 1:]
            tables = count(replace(sample, group=None, groups=(), covariates=arm_indicators), with_rows=True)
            return CoxSpec(names=list(map(str, sample.groups[1:])), settings=CoxSettings("breslow")), tables
        # The hazard model estimates g × the jump. This constant g turns the jump into a rate in the user's unit.
        g = [functools.partial(np.full_like, fill_value=self._time_scale)]
        spec = HazardSpec(estimands=g, reference_estimands=g, comparison=self.comparison(row.kind, row.arms))
        return spec, self._collapsed_data.tables(row.arms, datasets)

    def start_contrast(self, template: ReportRow, arm: int) -> RowBatch:
        return self._start(template.kind, [0, arm])

    def _start(self, kind: str, arms: Sequence[int]) -> RowBatch:
        """Start a row, and refuse it wherever the Poisson likelihood does not apply."""
        row = self.start_row("rate", self.no_times, kind, arms, calibration="chi2")
        row.is_log_scale = kind == "ratio"
        self.refuse_unless(row, check_recurrent_events_have_clusters)
        if self.data.sample.robust:  # The batch then has only one subgroup.
            cause = "Poisson limits for a rate do not hold with sampling weights or clusters. The average hazard's do."
            row.notes.refuse(0, UnsupportedError(cause))
        for dataset in true_indices((self.data.person_time[:, arms] == 0).any(axis=1)):
            row.notes.refuse(dataset, NotEstimableError("An arm has no time at risk, and so no rate."))
        return row

    @functools.cached_property
    def _time_scale(self) -> float:
        """The number of small units of time in one of the user's units. It makes the largest jump d / T equal to ½."""
        rates = self.data.events / self.data.person_time
        return 2 * float(rates[np.isfinite(rates)].max(initial=0)) or 1.0

    @functools.cached_property
    def _collapsed_data(self) -> SubgroupBatch:
        """The data with each arm as two weighted rows at time 1: d events, and T − d censorings."""
        events, at_risk = self.data.events, self._time_scale * self.data.person_time
        weights = np.stack([at_risk - events, events])
        status, dataset, arm = (weights > 0).nonzero()
        sample = Sample(
            time=np.ones(len(arm)),
            cause=status > 0,
            weight=weights[weights > 0],
            group=arm,
            groups=self.groups,
            dataset=dataset if self.data.n_datasets > 1 else None,
            n_datasets=self.data.n_datasets,
        )
        return SubgroupBatch(sample, None)
