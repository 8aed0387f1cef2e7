"""Cox models of many problems. Small ones are solved together, and any other goes alone to `CoxModel`."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.solvers import widen_to_estimate
from elsurv._cox.batch_solver import Several, Stacked
from elsurv._cox.model import CoxModel, monotone
from elsurv._cox.risk_sets import RiskSets
from elsurv._cox.rows import CoxSettings, no_events, risk_sets
from elsurv._data.tables import Tables
from elsurv._errors import UnboundedWarning
from elsurv._inference import corrections
from elsurv._inference.batch import Notes, Problems, is_between
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import Comparison
from elsurv._segments import Segments, grouped, marked
from elsurv._types import Array

_MOST_COVARIATES = 12  # Solving together takes a sum for each pair.


class CoxQuestion(NamedTuple):
    names: Sequence[Any]
    """Of the columns of the sample's extra "X"."""
    settings: CoxSettings = CoxSettings()
    features: Array | None = None
    """(n, B) If given, the one sample has B problems. Each has its own column of these before those of "X"."""
    stacked: tuple[Array, Stacked] | None = None
    """What `stack` gives for the tables, if that is known."""


def stack(tables: Tables, ties: str) -> tuple[Array, Stacked]:
    """Return the sample's rows that are at risk at some event, in order of exit, and their risk sets."""
    order, sets, event_rows = risk_sets(tables, ties)
    times = tables.rows.among(event_rows)
    cell = tables.rows.owner[tables.exit_row][order]
    kept = sets.ever_at_risk
    first = np.where(sets.first > times.starts[cell], sets.first, 0)
    sets = RiskSets(first[kept], sets.stop[kept], sets.died[kept], sets.weight[kept], sets.slots)
    problem, count = tables.cells.problem, tables.cells.problems
    slots = Segments.of(times.spread(problem)[sets.slots.time], count)
    return order[kept], Stacked(sets, Segments.of(problem[cell[kept]], count), times, slots)


def _several(tables: Tables, question: CoxQuestion) -> Several:
    assert tables.sample is not None
    rows, stacked = question.stacked or stack(tables, question.settings.ties)
    x = tables.sample.extra["X"][rows].T[:, :, None]
    if question.features is not None:
        own = question.features[rows]
        x = np.concatenate([own[None], np.broadcast_to(x, (len(x), *own.shape))])
    return Several(stacked, x)


class CoxProblems(Problems):
    """The tables have their rows, and no groups."""

    def __init__(self, tables: Tables, question: CoxQuestion, calibration: Calibration, notes: Notes) -> None:
        super().__init__(tables.without_sample(), Comparison(np.ones((1, 1)), no_effect=0.0), calibration, notes)
        assert tables.sample is not None
        corrections.check_rows_are_independent(calibration, tables.sample)
        self.sample = tables.sample
        self.question = question
        self.names = question.names
        self.count = count = notes.count
        for problem in marked(np.resize(self.cells.by_problem.sum(tables.rows.sum(tables.events)) == 0, count)):
            notes.refuse(problem, no_events())

        self._given_calibration = calibration
        self.several = None
        self.shrinkage = np.ones(count)
        """(p,) As in `CoxModel`."""
        self.estimate = np.full((count, len(self.names)), np.nan)
        is_plain = not question.settings.firth and not question.settings.is_subdistribution
        if is_plain and count > 1 and len(self.names) <= _MOST_COVARIATES and not notes.refused.all():
            self.several = _several(tables, question)
            self.estimate = self.several.estimate.copy()
            shrinkage = corrections.cox_shrinkage(calibration, tables, len(self.names), question.settings.ties)
            self.shrinkage = np.resize(shrinkage, count)
        for problem in marked(np.isinf(self.estimate)):
            notes.warn(problem, UnboundedWarning, *monotone(self.names, self.estimate[problem]))
        self._models: dict[int, CoxModel | None] = {}
        for problem in marked(np.isnan(self.estimate[:, 0])):
            if model := self._alone(problem):
                self.estimate[problem] = model.estimate
                self.shrinkage[problem] = model.shrinkage
                self.calibration, self.cluster_influence = model.calibration, model.cluster_influence
        self.is_corrected = np.broadcast_to(self.shrinkage[:, None] > 1, self.estimate.shape)
        if self.calibration.correction and count == 1:  # The one model has named its own corrections.
            self.is_corrected = np.ones_like(self.is_corrected)
        elif self.is_corrected.any():
            self.calibration = self.calibration.corrected(corrections.SHRINKAGE)

    def _alone(self, problem: int) -> CoxModel | None:
        if problem not in self._models and not self.notes.refused[problem]:
            sample = self.sample if self.sample.problem is None else self.sample.take(self.sample.problem == problem)
            if self.question.features is not None:
                x = np.column_stack([self.question.features[:, problem], sample.extra["X"]])
                sample = replace(sample, extra={"X": x})
            sample = replace(sample, problem=None, problems=1)
            arguments = sample, self.names, self.question.settings, self._given_calibration
            self._models[problem] = self.notes.attempt(problem, CoxModel, *arguments)
        return self._models.get(problem)

    def _rounds(self, problem: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the questions in rounds that have each problem at most once, with the marks of those problems."""
        order, by_problem = grouped(problem, self.count)
        for rank in range(by_problem.sizes.max()):
            asked = by_problem.sizes > rank
            yield order[by_problem.starts[asked] + rank], asked

    def limits_at(self, problem: Array, component: Array, threshold: Array) -> Array:
        limits = np.full((len(problem), 2), np.nan)
        if self.several is not None:
            shrinkage = self.shrinkage[problem]
            inflated = threshold * shrinkage**2
            for questions, asked in self._rounds(problem):
                own = questions[asked.cumsum() - 1]  # A problem that is not asked takes another's question, unsolved.
                for column, side in enumerate((-1, 1)):
                    limits[questions, column] = self.several.limits(component[own], side, inflated[own], asked)[asked]
            limits = widen_to_estimate(limits / shrinkage[:, None], self.estimate[problem, component])
        for i in marked(np.isnan(limits).any(axis=1)):
            if model := self._alone(problem[i]):
                found = self.notes.attempt(problem[i], model.limits_at, [threshold[i]], [component[i]])
                limits[i] = np.nan if found is None else found[0]
        return limits

    def statistics_at(self, problem: Array, which: Array, theta: Array) -> Array:
        statistic = np.full(len(problem), np.nan)
        if self.several is not None:
            estimate, shrinkage = self.estimate[problem[:, None], which], self.shrinkage[problem, None]
            for questions, asked in self._rounds(problem):
                held = np.full(self.estimate.shape, np.nan)
                held[problem[questions, None], which[questions]] = (theta * shrinkage)[questions]
                statistic[questions] = self.several.statistics(held, asked)[asked]
            statistic /= shrinkage[:, 0] ** 2
            statistic[is_between(theta, estimate, estimate / shrinkage)] = 0
        for i in marked(np.isnan(statistic)):
            if model := self._alone(problem[i]):
                found = self.notes.attempt(problem[i], model.statistic, theta[i], which[i].tolist())
                statistic[i] = np.nan if found is None else found
        return statistic
