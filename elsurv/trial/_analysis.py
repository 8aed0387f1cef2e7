"""The rows of the report, each solved for a whole batch of subgroups at once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv import estimands
from elsurv._data.counter import count
from elsurv._data.design import Design, uncoded_covariates
from elsurv._errors import DataWarning, FewEventsWarning, Note, NotEstimableError, UnsupportedError, WeightsWarning
from elsurv._models.calibration import Calibration, SmallSample
from elsurv._models.common_value import Part, equal_quantiles
from elsurv._models.comparison import ONE_SAMPLE, TWO_SAMPLES, Comparison, several_samples
from elsurv._models.counts import FEW_EVENTS
from elsurv._models.cox.problems import CoxProblems, CoxQuestion
from elsurv._models.hazard.posing import HazardQuestion
from elsurv._models.hazard.problems import HazardProblems
from elsurv._models.means.adjusted import AdjustedModel
from elsurv._models.means.payoffs import MeanQuestion
from elsurv._models.means.problems import MeanProblems
from elsurv._models.notes import Notes, Raising
from elsurv._models.problems import Posing
from elsurv._models.quantiles.problems import QuantileProblems, QuantileQuestion
from elsurv._models.solved import Solved
from elsurv._segments import marked
from elsurv._types import Array
from elsurv.trial._subjects import Subjects

_CALIBRATIONS = {"chi2": Calibration(), "small_sample": SmallSample()}
_RANK_WEIGHTS: dict[str, list[estimands.RankWeight]] = {
    "logrank": [estimands.logrank()],
    "combined": [estimands.logrank(), estimands.fleming_harrington(0, 1)],
}
# Each subgroup has its own horizon, which takes the place of these.
_MEANS = {
    "survival": estimands.survival_at(0),
    "rmst": estimands.restricted_mean(0),
    "average_hazard": estimands.average_hazard(0),
    "incidence": estimands.incidence_at(0, 1),
    "time_lost": estimands.time_lost(0, 1),
}


class Row(NamedTuple):
    measure: str
    time: float
    kind: str
    group: Any
    estimate: float
    lower: float
    upper: float
    p: float
    notes: tuple[str, ...] = ()
    calibration: str = ""


class Plan(NamedTuple):
    """What the user asked for."""

    times: Array
    alpha: float
    cause: Any
    calibration: str | None
    """With None, a row in which an arm has under `FEW_EVENTS` events has the small-sample one."""
    covariates: pd.DataFrame | None
    """Indexed by the sample's extra column "row"."""


def footnotes(notes: Sequence[Note]) -> tuple[str, ...]:
    """Return the causes of some notes. Warnings about the input were given once, when it was read."""
    return tuple(dict.fromkeys(note.cause for note in notes if note.kind not in (WeightsWarning, DataWarning)))


class _Line:
    """One row of every subgroup's report. `numbers` has the estimate, the two limits and p."""

    def __init__(self, measure: str, times: Array, kind: str, group: Any, calibrations: Array) -> None:
        self.measure = measure
        self.times = times
        self.kind = kind
        self.group = group
        self.calibrations = calibrations
        self.numbers = np.full((len(times), 4), np.nan)
        self.notes = Notes(len(times))

    def batches(self) -> Iterator[tuple[Array, Calibration]]:
        """Mark, for each calibration, the subgroups that have it and are not refused."""
        for name, calibration in _CALIBRATIONS.items():
            if (is_own := (self.calibrations == name) & ~self.notes.refused).any():
                yield is_own, calibration

    def rows(self) -> list[Row]:
        self.numbers[self.notes.refused] = np.nan
        notes = {problem: footnotes(own) for problem, own in self.notes.by_problem.items()}
        columns = zip(self.times.tolist(), self.numbers.tolist(), self.calibrations.tolist(), strict=True)
        return [
            Row(self.measure, time, self.kind, self.group, *numbers, notes.get(i, ()), calibration)  # type: ignore[call-arg]
            for i, (time, numbers, calibration) in enumerate(columns)
        ]


class Analysis:
    def __init__(self, subjects: Subjects, plan: Plan) -> None:
        self.subjects = subjects
        self.plan = plan
        self.groups = subjects.sample.groups
        self.every = range(len(self.groups))
        self.no_time = np.full(subjects.count, np.nan)

    def _line(
        self, measure: str, times: Array, kind: str, arms: Sequence[int], calibration: str | None = None
    ) -> _Line:
        """Begin a line about some arms. It is filed under the last of them, or under none if it tests over two."""
        subjects = self.subjects
        is_few = subjects.events_by(times)[:, arms].min(axis=1) < FEW_EVENTS
        chosen = calibration or self.plan.calibration
        calibrations = np.where(is_few, chosen or "small_sample", chosen or "chi2")
        line = _Line(measure, times, kind, None if len(arms) > 2 else self.groups[arms[-1]], calibrations)
        for problem, i in zip(*(subjects.sizes[:, arms] == 0).nonzero(), strict=True):
            line.notes.refuse(problem, NotEstimableError(f"There are no subjects{subjects.sample.where(arms[i])}."))
        return line

    def _comparison(self, kind: str, ranks: bool = False) -> Comparison:
        if kind == "test":
            return several_samples(self.groups, None, ranks)
        return ONE_SAMPLE if kind == "arm" else TWO_SAMPLES["ratio" if kind == "ratio" else "difference"]

    def _mean_question(self, line: _Line, problems: Array) -> MeanQuestion:
        comparison = self._comparison(line.kind)
        return MeanQuestion([_MEANS[line.measure]], comparison, causes=(1, 2), horizons=line.times[problems])

    def _posing(self, line: _Line, arms: Sequence[int], problems: Array) -> Posing:
        if line.measure == "hazard_ratio":
            sample = self.subjects.chosen(self.every, problems, strata=True, competing=False)
            is_in_arm = np.eye(len(self.groups))[sample.group, 1:]
            tables = count(replace(sample, group=None, groups=(), extra={"X": is_in_arm}), with_rows=True)
            return CoxProblems, tables, CoxQuestion(list(map(str, self.groups[1:])))
        tables = self.subjects.tables(arms, problems, strata=line.kind == "stratified difference")
        if line.measure == "median":
            return QuantileProblems, tables, QuantileQuestion(0.5, self._comparison(line.kind))
        return MeanProblems, tables, self._mean_question(line, problems)

    def _solved(
        self, measure: str, times: Array, kind: str, arms: Sequence[int], known_p: Array | None = None
    ) -> _Line:
        line = self._line(measure, times, kind, arms)
        if known_p is not None:
            line.numbers[:, 3] = known_p
        for problems, calibration in line.batches():
            solved = Solved(*self._posing(line, arms, problems), calibration)
            if kind != "arm":
                p = line.numbers[problems, 3]
                line.numbers[problems, 3] = np.fmax(p, solved.p_values(asked=np.isnan(p)))
            if kind != "test":
                line.numbers[problems, :3] = solved.intervals(self.plan.alpha)
            line.notes.take_over(solved.notes, problems)
        return line

    def _adjusted(self, measure: str, times: Array, arm: int, covariates: pd.DataFrame) -> _Line:
        line = self._line(measure, times, "adjusted difference", [0, arm], "chi2")

        def numbers(problem: int) -> list[float]:
            is_own = np.arange(len(times)) == problem
            sample = self.subjects.chosen([0, arm], is_own)
            design = Design()
            x = design.fit(uncoded_covariates(covariates.iloc[sample.extra["row"]], "X"), "X", None)
            question = self._mean_question(line, is_own)
            model = AdjustedModel(replace(sample, extra={"X": x}), question, design, Calibration())
            p = model.p_value(model.statistic(np.zeros(1), [0]), [0])
            return [*model.estimate, *model.limits(self.plan.alpha, [0])[0], p]

        for problem in range(len(times)):
            line.numbers[problem] = line.notes.attempt(problem, numbers, problem) or np.nan
        return line

    def _equal_medians(self) -> _Line:
        line = self._line("median", self.no_time, "test", self.every)
        if self.subjects.sample.cluster is not None:
            line.notes.refuse(
                0, UnsupportedError("There is no test that several medians are equal when there are clusters.")
            )
        for problems, calibration in line.batches():
            notes = Notes(int(problems.sum()))
            question = QuantileQuestion(0.5, ONE_SAMPLE)
            arms = [
                QuantileProblems(self.subjects.tables([arm], problems), question, calibration, notes)
                for arm in self.every
            ]
            line.numbers[problems, 3] = equal_quantiles(arms, notes)
            line.notes.take_over(notes, problems)
        return line

    def _measure(self, measure: str, times: Array) -> Iterator[_Line]:
        for arm in self.every:
            yield self._solved(measure, times, "arm", [arm])
        for arm in self.every[1:]:
            difference = self._solved(measure, times, "difference", [0, arm])
            yield difference
            yield self._solved(
                measure, times, "ratio", [0, arm], difference.numbers[:, 3]
            )  # It is the same hypothesis.
            if measure != "median" and self.subjects.sample.stratum is not None:
                yield self._solved(measure, times, "stratified difference", [0, arm])
            if measure != "median" and self.plan.covariates is not None:
                yield self._adjusted(measure, times, arm, self.plan.covariates)
        if len(self.groups) > 2:
            yield self._equal_medians() if measure == "median" else self._solved(measure, times, "test", self.every)

    def _rank_tests(self) -> Iterator[_Line]:
        def solved(measure: str, problems: Array, calibration: Calibration) -> Solved:
            tables = self.subjects.tables(self.every, problems, strata=True, competing=False)
            # By default two arms hold their jumps of 1 fixed, as their own fitter does.
            is_pair = len(self.groups) == 2 and calibration.is_default
            comparison = self._comparison("difference" if is_pair else "test", ranks=True)
            weights = _RANK_WEIGHTS[measure]
            return Solved(HazardProblems, tables, HazardQuestion(weights, weights, comparison), calibration)

        scores = None
        for measure in _RANK_WEIGHTS:
            line = self._line(measure, self.no_time, "test", self.every, self.plan.calibration or "small_sample")
            for problems, calibration in line.batches():
                found = solved(measure, problems, calibration)
                if measure == "logrank" and calibration.is_small_sample:
                    scores = found
                line.numbers[problems, 3] = found.p_values()
                line.notes.take_over(found.notes, problems)
            yield line

        line = self._line("logrank_classical", self.no_time, "test", self.every, "chi2")
        for problems, _ in line.batches():
            scores = scores or solved("logrank", problems, SmallSample())
            notes = Notes(scores.count)  # Warnings are about the likelihood ratio, which this test does not use.
            if isinstance(scores.problems, HazardProblems):
                found_p = notes.attempt(0, scores.problems.classical_test)
                line.numbers[problems, 3] = np.nan if found_p is None else found_p[2]
            line.notes.take_over(scores.notes if scores.problems is None else notes, problems)
        yield line

    def _hazard_ratios(self) -> list[_Line]:
        kinds = ["ratio"] * len(self.every[1:]) + ["test"] * (len(self.groups) > 2)
        lines = [self._line("hazard_ratio", self.no_time, kind, self.every, "chi2") for kind in kinds]
        for line, group in zip(lines, self.groups[1:], strict=False):
            line.group = group
        for problems, calibration in lines[0].batches():
            solved = Solved(*self._posing(lines[0], self.every, problems), calibration)
            for problem in marked(self.subjects.events[problems].sum(axis=1) < FEW_EVENTS):
                cause = "With so few events, the hazard ratio's interval may cover less often than stated."
                solved.notes.warn(problem, FewEventsWarning, cause)
            for component, line in enumerate(lines):
                if line.kind == "ratio":
                    line.numbers[problems, :3] = np.exp(solved.intervals(self.plan.alpha, component))
                line.numbers[problems, 3] = solved.p_values([component] if line.kind == "ratio" else None)
                line.notes.take_over(solved.notes, problems)
        return lines

    def _counts(self) -> Iterator[_Line]:
        subjects = self.subjects
        totals = {"subjects": subjects.sizes, "events": subjects.events}
        if subjects.has_cause:
            totals["competing_events"] = subjects.total(subjects.sample.event & ~subjects.counted)
        for measure, by_arm in totals.items():
            for group, counts in zip(self.groups, by_arm.T, strict=True):
                line = _Line(measure, self.no_time, "arm", group, np.full(subjects.count, ""))
                line.numbers[:, 0] = counts
                yield line

    def rows(self, tau: Array) -> list[Sequence[Row]]:
        """Return the rows of each subgroup, which has its own horizon."""
        times = [np.full(len(tau), time) for time in self.plan.times]
        if self.subjects.has_cause:
            measures = [*(("incidence", time) for time in times or [tau]), ("time_lost", tau)]
        else:
            measures = [
                ("median", self.no_time),
                *(("survival", time) for time in times),
                ("rmst", tau),
                ("average_hazard", tau),
            ]
        lines = [*self._counts(), *(line for measure in measures for line in self._measure(*measure))]
        lines += [*self._rank_tests(), *self._hazard_ratios()]
        return list(zip(*(line.rows() for line in lines), strict=True))

    def parts(self, like: Row, arm: int) -> Iterator[Part]:
        """Pose an arm's contrast with the reference in every subgroup, for the test that it is the same in all."""
        is_cox = like.measure == "hazard_ratio"
        arms = self.every if is_cox else [0, arm]
        times = np.full(self.subjects.count, like.time)
        line = self._line(like.measure, times, like.kind, arms, "chi2" if is_cox else None)
        cluster = self.subjects.sample.cluster
        clusters = None if cluster is None else np.unique(cluster[np.isin(self.subjects.group, arms)])
        for problems, calibration in line.batches():
            kind, tables, question = self._posing(line, arms, problems)
            posed = kind(tables, question, calibration, Raising(tables.cells.problems))
            # Cox's coefficients are logarithms already.
            yield Part(posed, arm - 1 if is_cox else 0, like.kind == "ratio" and not is_cox, clusters)

    def small_sample_until(self, arm: int) -> float:
        """Return the time before which one subgroup's arm has the small-sample calibration, if none was chosen."""
        if self.plan.calibration is not None:
            return -math.inf
        sample = self.subjects.sample
        rows = np.flatnonzero((self.subjects.group == arm) & self.subjects.counted)
        rows = rows[np.argsort(sample.time[rows])]
        events = np.cumsum(np.ones(len(rows)) if sample.robust else sample.counts[rows])
        return float(np.append(sample.time[rows], np.inf)[events.searchsorted(FEW_EVENTS)])
