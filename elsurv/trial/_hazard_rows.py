"""The report's rows that compare the arms' hazards within any strata: the rank tests, and the Cox models."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from elsurv import estimands
from elsurv._cox.batch import CoxSpec
from elsurv._cox.checks import CoxChecks
from elsurv._cox.model import CoxModel
from elsurv._cox.rows import CoxSettings
from elsurv._data.sample import Sample
from elsurv._data.settings import redundant_columns
from elsurv._data.subjects import check_recurrent_events_have_clusters
from elsurv._data.tables import Tables
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._hazard.model import HazardBatch, HazardSpec
from elsurv._inference.batch import BatchModel, BatchResults, Notes, RaisingNotes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.one_sided import two_sided_alpha
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.trial._common_value import ModelPart, Part
from elsurv.trial._lines import Line, Row, Section
from elsurv.trial._plan import COX, Plan
from elsurv.trial._subjects import Subjects

_SUBDISTRIBUTION = "subdistribution_hazard_ratio"
_RANK_WEIGHTS: dict[str, list[estimands.RankWeight]] = {
    "logrank": [estimands.logrank()],
    "logrank_classical": [estimands.logrank()],
    "combined": [estimands.logrank(), estimands.fleming_harrington(0, 1)],
}


class RankTests(Section):
    measures = tuple(_RANK_WEIGHTS)

    def __init__(self, subjects: Subjects, plan: Plan) -> None:
        super().__init__(subjects, plan)
        self._scores: dict[tuple[int, ...], BatchResults] = {}
        """The small-sample log-rank problems of some arms, which the classical test shares."""

    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        test = self._classical if measure == "logrank_classical" else self._likelihood_ratio
        yield test(measure, "test", self.every)
        if len(self.groups) > 2 and measure != "combined":
            yield from (test(measure, "pairwise test", [0, arm]) for arm in self.every[1:])

    def _solved(self, line: Line, datasets: Array, calibration: Calibration) -> BatchResults:
        tables = self.subjects.tables(line.arms, datasets, strata=True, competing=False)
        # With no correction, two arms hold their jumps of 1 fixed, as their own fitter does.
        is_pair = len(line.arms) == 2 and not calibration.allows_correction
        comparison = self.comparison("difference" if is_pair else "test", line.arms, ranks=True)
        weights = _RANK_WEIGHTS[line.measure]
        spec = HazardSpec(parts=weights, reference_parts=weights, comparison=comparison)
        return BatchResults(spec, tables, calibration)

    def _likelihood_ratio(self, measure: str, kind: str, arms: Sequence[int]) -> Line:
        line = self.line(measure, self.no_time, kind, arms)
        if measure == "combined":
            line.side = "two-sided"
        line.scores = np.zeros(self.subjects.count)
        if (datasets := line.unrefused).any():
            solved = self._solved(line, datasets, line.calibration)
            if measure == "logrank" and line.calibration.allows_correction:
                self._scores[tuple(arms)] = solved
            line.numbers[datasets, 3] = solved.p_values()
            if solved.batch is not None:
                line.scores[datasets] = solved.batch.estimate[:, 0]
            line.take_over(datasets, solved.batch, solved.notes)
        return line

    def _classical(self, measure: str, kind: str, arms: Sequence[int]) -> Line:
        line = self.line(measure, self.no_time, kind, arms, "chi2")
        line.scores = np.zeros(self.subjects.count)
        if (datasets := line.unrefused).any():
            solved = self._scores.get(tuple(arms)) or self._solved(line, datasets, Calibration("small_sample"))
            if not isinstance(solved.batch, HazardBatch):
                line.notes.take_over(solved.notes, datasets)
                return line
            notes = Notes(solved.count)  # Warnings are about the likelihood ratio, which this test does not use.
            if found := notes.attempt(0, solved.batch.classical_test):
                line.scores[datasets], line.numbers[datasets, 3] = found[0][:, 0], found[3]
            line.notes.take_over(notes, datasets)
        return line


class CoxRows(Section):
    """Every model has all the arms. A period's is fitted to the follow-up in that period alone."""

    measures = COX

    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        if measure == "proportional_hazards":
            yield self._proportional_hazards()
        elif measure == "period_hazard_ratio":
            for start, period in self._periods():
                yield from period._ratios(measure, np.full(len(tau), start))
        else:
            yield from self._ratios(measure, self.no_time)
            if self.plan.covariates is not None:
                yield from self._adjusted(measure)

    def _periods(self) -> Iterator[tuple[float, "CoxRows"]]:
        origin = self.subjects.sample.landmark or 0.0
        for start, stop in itertools.pairwise([-np.inf, *self.plan.periods, np.inf]):
            yield max(start, origin), CoxRows(self.subjects.during(start, stop), self.plan)

    def _begun(self, measure: str, times: Array, kind: str, arms: Sequence[int]) -> Line:
        # "small_sample" differs from "auto" here only in that it would refuse Firth's penalty.
        line = self.line(measure, times, kind, arms, "chi2" if self.plan.calibration == "chi2" else "auto")
        line.is_exponential = True
        line.arms = self.every
        self.refuse_missing(line, self.every)
        if measure == _SUBDISTRIBUTION and self.subjects.sample.entry is not None:
            for dataset in range(len(times)):
                line.notes.refuse(
                    dataset, UnsupportedError("The Fine-Gray model has no validated form with entry times.")
                )
        return line

    def _settings(self, measure: str) -> CoxSettings:
        is_subdistribution = measure == _SUBDISTRIBUTION
        firth = self.plan.firth and not is_subdistribution
        return CoxSettings(self.plan.ties, firth, is_subdistribution=is_subdistribution)

    def _sample(self, datasets: Array) -> tuple[Sample, list[str]]:
        """Return the marked subgroups' rows, with the arms but the reference as covariates, and the names of those."""
        sample = self.subjects.chosen(self.every, datasets, strata=True)
        is_in_arm = np.eye(len(self.groups))[sample.group, 1:]
        sample = replace(
            sample,
            cause=sample.cause == 1,
            competing=sample.cause == 2,
            covariates=is_in_arm,
            censoring_groups=sample.group,  # Arms can differ in dropout, so each has its own curve of censoring.
            group=None,
            groups=(),
        )
        return sample, list(map(str, self.groups[1:]))

    def specify(self, line: Line, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        sample, names = self._sample(datasets)
        spec = CoxSpec(names=names, settings=self._settings(line.measure))
        return spec, spec.count(sample)

    def _ratios(self, measure: str, times: Array) -> list[Line]:
        lines = [self._begun(measure, times, "ratio", [0, arm]) for arm in self.every[1:]]
        if len(self.groups) > 2:
            lines.append(self._begun(measure, times, "test", self.every))
        if (datasets := lines[0].unrefused).any():
            solved = BatchResults(*self.specify(lines[0], datasets), lines[0].calibration)
            for component, line in enumerate(lines):
                if line.kind == "ratio":
                    line.numbers[datasets, :3] = solved.intervals(
                        two_sided_alpha(self.plan.alpha, line.side), component
                    )
                line.numbers[datasets, 3] = solved.p_values([component] if line.kind == "ratio" else None)
                line.take_over(datasets, solved.batch, solved.notes)
        return lines

    def _with_covariates(self, dataset: int) -> tuple[Sample, list[str]]:
        """Return what `_sample` does for one subgroup, with those of the covariates that vary there."""
        sample, names = self._sample(self.subjects.only(dataset))
        design, x = self.coded_covariates(sample)
        kept = np.flatnonzero(~redundant_columns((x - x.mean(axis=0)) * (np.ptp(x, axis=0) > 0)))
        sample = replace(sample, covariates=np.column_stack([sample.x, x[:, kept]]))
        return sample, names + [design.names[j] for j in kept]

    def _adjusted(self, measure: str) -> list[Line]:
        lines = [self._begun(measure, self.no_time, "adjusted ratio", [0, arm]) for arm in self.every[1:]]
        alpha, arms = two_sided_alpha(self.plan.alpha, lines[0].side), range(len(lines))

        def numbers(dataset: int) -> Array:
            model = CoxModel(*self._with_covariates(dataset), self._settings(measure), lines[0].calibration)
            for line in lines:
                line.corrections[dataset] = model.calibration.correction
            p = [model.p_value(statistic, [0]) for statistic in model.statistics_alone(np.zeros(len(arms)), arms)]
            return np.column_stack([model.estimate[arms], model.limits(alpha, arms), p])

        notes = lines[0].notes
        for dataset in range(self.subjects.count):
            found = notes.attempt(dataset, numbers, dataset)
            for line, own in zip(lines, () if found is None else found, strict=False):
                line.numbers[dataset] = own
        for line in lines:
            line.notes = notes
        return lines

    def _proportional_hazards(self) -> Line:
        line = self._begun("proportional_hazards", self.no_time, "test", self.every)
        line.side = "two-sided"
        self.refuse_unless(line, check_recurrent_events_have_clusters)

        def p_value(dataset: int) -> float:
            model = CoxModel(*self._sample(self.subjects.only(dataset)), self._settings(line.measure), Calibration())
            ((*_, p),) = CoxChecks.of(model).slope_tests("km", {})
            if np.isnan(p):
                raise NotEstimableError("There are too few event times or clusters to test proportional hazards.")
            return p

        for dataset in range(self.subjects.count):
            line.numbers[dataset, 3] = line.notes.attempt(dataset, p_value, dataset)
        return line

    def contrast(self, like: Row, arm: int) -> Line:
        return self._begun(like.measure, np.full(self.subjects.count, like.time), like.kind, [0, arm])

    def component(self, arm: int) -> int:
        return arm - 1

    def parts(self, like: Row, arm: int) -> Iterator[Part | ModelPart]:
        if like.kind != "adjusted ratio":
            own = dict(self._periods())[like.time] if like.measure == "period_hazard_ratio" else self
            yield from Section.parts(own, like, arm)
            return
        line = self.contrast(like, arm)
        for dataset in true_indices(line.unrefused):
            sample, names = self._with_covariates(dataset)
            spec = CoxSpec(names=names, settings=self._settings(like.measure))
            batch = spec.build(spec.count(sample), line.calibration, RaisingNotes())
            yield Part(batch, self.component(arm), False, self.clusters(line))
