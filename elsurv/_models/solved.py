"""The results of many problems: their numbers, their status and their notes. No problem's fault ends another."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from elsurv._data.tables import Tables
from elsurv._errors import Note, Refusal, collected_warnings, numerical_errors
from elsurv._models import doubt
from elsurv._models.calibration import Calibration, SmallSample
from elsurv._models.counts import FEW_EVENTS
from elsurv._models.notes import Notes
from elsurv._models.problems import Problems
from elsurv._segments import marked
from elsurv._types import Array


class Solved:
    """Poses a `kind` of `Problems`. Its methods give NaN for a problem that is refused, and add to the `notes`.

    As in a single fit, default results with few events are checked against the small-sample ones.
    `count` is the number of problems, if the question makes more than the tables have.
    """

    def __init__(
        self, kind: Callable[..., Problems], tables: Tables, question: Any, calibration: Calibration, count: int = 0
    ) -> None:
        self._arguments = kind, tables, question
        self.count = count or tables.cells.problems
        self.notes = Notes(self.count)
        self.problems: Problems | None = None
        self.failure: Refusal | None = None
        """What ended all the problems at once, if anything did."""
        with self._for_all():
            self.problems = kind(tables, question, calibration, self.notes)

    @contextlib.contextmanager
    def _for_all(self) -> Iterator[None]:
        """Give every problem the warnings and the refusal that name none, as those about the settings do not."""
        with collected_warnings() as cautions:
            try:
                with numerical_errors():
                    yield
            except Refusal as error:
                self.failure = error
                for problem in range(self.count):
                    self.notes.refuse(problem, error)
        for problem in marked(~self.notes.refused) if cautions else ():
            self.notes.by_problem[problem] = [
                *(note._replace(problem=problem) for note in cautions),
                *self.notes_of(problem),
            ]

    def notes_of(self, problem: int) -> Sequence[Note]:
        return self.notes.by_problem.get(problem, ())

    def intervals(self, alpha: float, component: int = 0, asked: Array | bool = True) -> Array:
        """Return a row of (estimate, lower, upper) for each problem, or for those that are marked as `asked`."""
        table = np.full((self.count, 3), np.nan)
        problem = np.flatnonzero(~self.notes.refused & asked)
        if self.problems is None or not len(problem):
            return table
        with self._for_all():
            threshold = np.full(len(problem), self.problems.calibration.threshold(alpha))
            table[problem, 0] = self.problems.estimate[problem, component]
            table[problem, 1:] = self.problems.limits(problem, np.full(len(problem), component), threshold)

        if self.problems.has_horizon and (is_doubted := self._is_in_doubt(self.problems)).any():
            wider = self._small_sample.intervals(alpha, component, is_doubted & asked)[:, 1:]
            for i in marked(doubt.further_out(table[:, 1:], wider, "two-sided") > doubt.FURTHER_OUT):
                words = self._reason(self.problems, i), [self.problems.name_of(i, component)]
                self.notes.attempt(i, doubt.warn_if_further_out, *words, table[[i], 1:], wider[[i]], "two-sided")
        table[self.notes.refused] = np.nan
        return table

    def p_values(
        self, which: Sequence[int] | None = None, asked: Array | bool = True, theta: float | None = None
    ) -> Array:
        """Return each problem's p-value for θ, by default no effect, in some components, which by default are all."""
        p = np.full(self.count, np.nan)
        problem = np.flatnonzero(~self.notes.refused & asked)
        if self.problems is None or not len(problem):
            return p
        components = range(len(self.problems.names)) if which is None else which
        with self._for_all():
            each = np.tile(components, (len(problem), 1))
            null = np.full(each.shape, self.problems.no_effect if theta is None else theta)
            statistics = self.problems.statistics(problem, each, null)
            p[problem] = [self.problems.calibration.p_value(value, components) for value in statistics.tolist()]

        if (is_doubted := self._is_in_doubt(self.problems) & (p < doubt.SIGNIFICANT)).any():
            other = self._small_sample.p_values(which, is_doubted, theta)
            for i in marked(is_doubted):
                self.notes.attempt(i, doubt.warn_if_too_small, self._reason(self.problems, i), p[i], other[i])
        p[self.notes.refused] = np.nan
        return p

    @functools.cached_property
    def _small_sample(self) -> "Solved":
        return Solved(*self._arguments, SmallSample())

    def _is_in_doubt(self, problems: Problems) -> Array:
        is_doubted = problems.fewest_events < FEW_EVENTS
        if problems.holds_certain_jumps is not None:
            is_doubted |= problems.holds_certain_jumps
        return np.asarray(is_doubted & ~self.notes.refused & problems.calibration.is_default)

    @staticmethod
    def _reason(problems: Problems, problem: int) -> str:
        return doubt.reason(problems.fewest_events[problem], FEW_EVENTS, problems.cells.groups > 1)
