"""The report's rows about who was followed, and for how long: counts, follow-up, person-time and crude rates."""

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
from elsurv._errors import NotEstimableError, UnboundedWarning, UnsupportedError
from elsurv._hazard.model import HazardSpec
from elsurv._inference.batch import BatchModel, Spec
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.trial._lines import Line, Row, Section
from elsurv.trial._plan import COUNTS
from elsurv.trial._subjects import Subjects


class Totals(Section):
    measures = *COUNTS, "person_time"

    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        subjects = self.subjects
        if measure == "competing_events":
            by_arm = subjects.total(subjects.sample.event & ~subjects.counted)
        else:
            by_arm = getattr(subjects, "sizes" if measure == "subjects" else measure)
        for arm in self.every:
            line = Line(measure, self.no_time, "arm", [arm], self.groups[arm])
            line.numbers[:, 0] = by_arm[:, arm]
            yield line


class FollowUp(Section):
    """The median of the reverse Kaplan–Meier curve, in which censorings are the events.

    A subject's follow-up runs from its first entry, or from the landmark if that is later, to its last exit.
    """

    measures = ("follow_up",)

    @functools.cached_property
    def _reversed(self) -> Subjects:
        sample = one_row_each(self.subjects.sample)
        start = np.maximum(0.0 if sample.entry is None else sample.entry, time_zero(sample.landmark))
        lengths = replace(sample, time=sample.time - start, cause=~sample.event, entry=None, landmark=None)
        return Subjects(replace(lengths, recurs=False), None)

    def specify(self, line: Line, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        return QuantileSpec(proportion=0.5), self._reversed.tables(line.arms, datasets)

    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        check = functools.partial(check_subjects_are_named, result="The length of follow-up", strict=True)
        for arm in self.every:
            line = self.line(measure, self.no_time, "arm", [arm])
            self.refuse_unless(line, check)
            self.solved(line)
            for dataset in true_indices(
                ~line.notes.refused
            ):  # The curve's own warnings would call the censorings events.
                line.notes.by_dataset.pop(dataset, None)
                if np.isinf(line.numbers[dataset, 0]):
                    cause = "Too few subjects are censored for the median follow-up to be reached."
                    line.notes.warn(dataset, UnboundedWarning, cause)
            yield line


class Rates(Section):
    """Events over person-time, with the Poisson likelihood d log λ − λT of a constant hazard.

    That is the likelihood of one hazard jump with d events among T at risk, and its profile for a ratio is Breslow's.
    So each arm is posed as a single time. T is counted in units that are small enough to keep the jump below 1.
    """

    measures = ("rate",)

    @functools.cached_property
    def _units(self) -> float:
        """How many of those units there are in the user's."""
        rates = self.subjects.events / self.subjects.person_time
        return 2 * float(rates[np.isfinite(rates)].max(initial=0)) or 1.0

    @functools.cached_property
    def _pooled(self) -> Subjects:
        events, at_risk = self.subjects.events, self._units * self.subjects.person_time
        weights = np.stack([at_risk - events, events])
        failed, dataset, group = (weights > 0).nonzero()
        count = self.subjects.count
        sample = Sample(np.ones(len(group)), failed > 0, weight=weights[weights > 0], group=group, groups=self.groups)
        return Subjects(replace(sample, dataset=dataset if count > 1 else None, n_datasets=count), None)

    def _begun(self, kind: str, arms: Sequence[int]) -> Line:
        line = self.line("rate", self.no_time, kind, arms, "chi2")
        line.is_exponential = kind == "ratio"
        self.refuse_unless(line, check_recurrent_events_have_clusters)
        if self.subjects.sample.robust:
            cause = "Poisson limits for a rate do not hold with sampling weights or clusters. The average hazard's do."
            line.notes.refuse(0, UnsupportedError(cause))
        for dataset in true_indices((self.subjects.person_time[:, arms] == 0).any(axis=1)):
            line.notes.refuse(dataset, NotEstimableError("An arm has no time at risk, and so no rate."))
        return line

    def contrast(self, like: Row, arm: int) -> Line:
        return self._begun(like.kind, [0, arm])

    def specify(self, line: Line, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        if line.kind in ("ratio", "test"):
            sample = self._pooled.chosen(line.arms, datasets)
            is_in_arm = np.eye(len(line.arms))[sample.group, 1:]
            tables = count(replace(sample, group=None, groups=(), covariates=is_in_arm), with_rows=True)
            return CoxSpec(names=list(map(str, sample.groups[1:])), settings=CoxSettings("breslow")), tables
        per_unit = [functools.partial(np.full_like, fill_value=self._units)]
        spec = HazardSpec(parts=per_unit, reference_parts=per_unit, comparison=self.comparison(line.kind, line.arms))
        return spec, self._pooled.tables(line.arms, datasets)

    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        lines = [self.solved(self._begun("arm", [arm])) for arm in self.every]
        for arm in self.every[1:]:
            ratio = self.solved(self._begun("ratio", [0, arm]))
            lines += [self.solved(self._begun("difference", [0, arm]), same_test=ratio), ratio]
        if len(self.groups) > 2:
            lines.append(self.solved(self._begun("test", self.every)))
        for line in lines:
            line.warn_of_few_events(line.fewest_events, "rate")
        return iter(lines)
