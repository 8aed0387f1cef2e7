"""Running one fitter on many data sets: in batches where that is possible, and otherwise one at a time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from elsurv._base.base_fitter import BaseFitter
from elsurv._data.calls import OtherColumns
from elsurv._data.columns import InputTable
from elsurv._data.design import Design
from elsurv._data.frames import FrameForm
from elsurv._data.sample import Sample
from elsurv._errors import NotConverged, NotEstimableError, UnsupportedError, collected_warnings
from elsurv._inference.batch import BATCH_ROWS, BatchModel, BatchResults, Spec
from elsurv._parallel import run_tasks
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array
from elsurv.reporting._progress import progress

T = TypeVar("T")
F = TypeVar("F", bound="ManyFits")
Grouping = tuple[Array, Segments]
"""The order that sorts rows by data set, and the segment of that order which belongs to each data set."""

_LARGER_THAN_A_BATCH = 12_000_000  # In bytes. `_fill_part` gives the reason.
_NO_ROWS = "No rows are left once those with no weight, no time at risk or an exit before the landmark are left out."


def unfitted_copy(fitter: Any) -> Any:
    """Return a fitter with the same settings and no results. A fitted one would take its data to every worker."""
    return type(fitter)(**fitter.get_params())


def frame_form_of(fitter: BaseFitter[Any]) -> FrameForm:
    """Return the description of how the fitter's `fit` takes a frame and the names of its columns."""
    form: FrameForm = type(fitter).fit.frame_form  # type: ignore[attr-defined]
    return form


def _fill_part(part: "F", datasets: Array, work: Callable[..., T], *arguments: Any) -> "tuple[F, Array, T]":
    """Run one task of `ManyFits.in_parts`. A worker has only a copy of the part, so the part is returned too."""
    # glibc hands freed memory back to the system, and a batch then spends up to half its time on fresh pages.
    # It keeps that memory once it has seen a larger array freed. This one is never touched.
    np.empty(_LARGER_THAN_A_BATCH, dtype=np.uint8)
    return part, datasets, work(part, *arguments)


class ManyFits(ABC):
    """The fits of one fitter to `count` data sets. A subclass reads from each fit the numbers that it needs.

    Call `solve` for the data sets that can go in batches, and then `one_at_a_time` for those that it leaves. Each batch
    or single fit is a task for one of `n_jobs` workers. A task records its results in a *part*, which is an object of
    this class for only that task's data sets, and the part is then copied into the whole.

    Attributes
    ----------
    fitter : fitter
        An unfitted copy of the user's fitter.
    refused : (count,) array
        Whether each data set has no result.
    notes : dict
        The texts of a data set's warnings, or the reason for its refusal, by its index.
    """

    def __init__(self, fitter: Any, count: int, n_jobs: int | None) -> None:
        self.fitter = unfitted_copy(fitter)
        self.n_jobs = n_jobs
        self._clear(count)

    def _clear(self, count: int) -> None:
        """Start again with `count` data sets and no results. A subclass adds its own numbers."""
        self.count = count
        self.notes: dict[int, list[str]] = {}
        self.refused = np.zeros(count, dtype=bool)
        self._errors_in_call: list[Exception] = []

    def _part(self, datasets: Array) -> Self:
        """Return an object with the same settings and no results, for the data sets with these indices."""
        part = copy.copy(self)
        part._clear(len(datasets))
        return part

    def _include(self, datasets: Array, part: Self) -> None:
        """Copy in the results of the part that was made for these data sets. A subclass adds its own numbers."""
        self.refused[datasets] = part.refused
        self.notes |= {int(datasets[i]): notes for i, notes in part.notes.items()}
        self._errors_in_call += part._errors_in_call

    def in_parts(self, work: Callable[..., T], tasks: Iterable[tuple[Any, ...]], n_tasks: int) -> list[tuple[Array, T]]:
        """Call `work(part, *arguments)` for each of the `tasks`, which are tuples (datasets, *arguments).

        `work` must record its results in the part, in which the data sets are numbered from 0. Return a pair for each
        task, of its `datasets` and of whatever `work` returned.
        """
        calls = ((self._part(datasets), datasets, work, *arguments) for datasets, *arguments in tasks)
        returned = []
        for part, datasets, value in run_tasks(_fill_part, calls, n_tasks, self.n_jobs):
            self._include(datasets, part)
            returned.append((datasets, value))
        return returned

    @abstractmethod
    def _read_batch(self, datasets: Array, batch_results: BatchResults) -> None:
        """Keep the numbers of a batch. `datasets` has the index, among all the data sets, of each one in it."""

    @abstractmethod
    def _read_fitted(self, dataset: int, fitter: Any) -> None:
        """Keep the numbers of one data set's own fit. Any step that may refuse it must go through `_attempt`."""

    def refuse(self, dataset: int, reason: str) -> None:
        self.refused[dataset] = True
        self.notes[dataset] = [reason]

    def add_batch(self, datasets: Array, batch_results: BatchResults) -> Array:
        """Record the results and the notes of a batch, and return a mask of its data sets that must be fitted alone.

        That is all of them if the batch failed as a whole, as the cause may lie in only one. Settings that are not
        supported would fail in every fit, so that error is raised.
        """
        if batch_results.batch is not None:
            self._read_batch(datasets, batch_results)
        if isinstance(batch_results.failure, UnsupportedError):
            raise batch_results.failure
        if batch_results.failure is not None:
            return np.ones(len(datasets), dtype=bool)
        self.refused[datasets] = batch_results.notes.refused
        for i, notes in batch_results.notes.by_dataset.items():
            self.notes[int(datasets[i])] = [note.text for note in notes]
        return np.zeros(len(datasets), dtype=bool)

    def _settings_for(self, dataset: int) -> dict[str, Any]:
        """Return the constructor's arguments for one data set's own fit."""
        return copy.deepcopy(dict(self.fitter.get_params()))

    def fit_alone(self, dataset: int, columns: Mapping[str, Any]) -> None:
        """Fit a copy of the fitter to one data set. `columns` has the arguments of its `fit`."""
        fitter = type(self.fitter)(**self._settings_for(dataset))
        self.refused[dataset] = False
        with collected_warnings() as warnings, progress("Fitting"):
            self._attempt(dataset, lambda: fitter.fit(**columns))
            if not self.refused[dataset]:
                self._read_fitted(dataset, fitter)
        if not self.refused[dataset]:
            self.notes[dataset] = [warning.text for warning in warnings]

    def _attempt(self, dataset: int, work: Callable[[], T]) -> T | None:
        """Return the result of `work`. If it raises, refuse the data set with that reason and return None."""
        try:
            return work()
        except (ValueError, NotConverged) as error:
            self.refuse(dataset, str(error))
            if self._may_be_mistake_in_call(error):
                self._errors_in_call.append(error.with_traceback(None))
            return None

    def _may_be_mistake_in_call(self, error: Exception) -> bool:
        """Say whether an error may come from a mistake in the user's arguments, and not from one data set."""
        return not isinstance(error, NotEstimableError | NotConverged)

    def check_call(self) -> None:
        """Raise the first error that may be a mistake in the arguments, if no data set at all has a result."""
        if self._errors_in_call and self.refused.all():
            raise self._errors_in_call[0]

    def solve(self, sample: Sample, design: Design, kept_rows: Grouping, is_selected: Array | bool = True) -> Array:
        """Solve the selected data sets in batches, and return a mask of those that are left to be fitted alone.

        `sample` has the rows of all the data sets, and `kept_rows` groups them. A data set is left if the fitter has no
        batched form, if it lacks one of several groups, or if its batch failed.
        """
        is_complete = self._refuse_empty(sample) & is_selected
        is_left = ~self.refused & is_selected
        if spec := self.fitter._batch_spec(sample, design):
            has_failed = self._solve_in_batches(sample, kept_rows, is_complete, spec)
            is_left &= has_failed | ~is_complete
            if design.names:  # A refusal may be for a level that these rows lack, which their own fit leaves out.
                order, by_dataset = kept_rows
                is_left |= self.refused & by_dataset.any(sample.event[order]) & is_selected
        return is_left

    def _refuse_empty(self, sample: Sample) -> Array:
        """Refuse the data sets that have no rows, or nothing to compare. Return a mask of those with every group."""
        assert sample.dataset is not None
        groups = max(len(sample.groups), 1)
        arm = sample.dataset if sample.group is None else sample.dataset * groups + sample.group
        is_present = np.zeros((self.count, groups), dtype=bool)
        is_present.ravel()[arm] = True
        for dataset in true_indices(~is_present[:, 0] | (is_present.sum(axis=1) < min(groups, 2))):
            absent = f"There are no subjects{sample.location(int(is_present[dataset].argmin()))}."
            self.refuse(dataset, absent if is_present[dataset].any() else _NO_ROWS)
        return np.asarray(is_present.all(axis=1))

    def _solve_in_batches(
        self, sample: Sample, grouping: Grouping, is_selected: Array, spec: Spec[BatchModel]
    ) -> Array:
        """Solve the selected data sets a batch at a time, and return a mask of those whose batch failed."""
        order, by_dataset = grouping
        selected = is_selected.nonzero()[0]
        batches = Segments(by_dataset.sizes[selected]).batches(BATCH_ROWS)

        def task(datasets: Array) -> tuple[Array, Spec[BatchModel], Sample]:
            positions, rows = by_dataset.take(datasets)
            batch_sample = replace(sample, dataset=None, not_at_risk=None).take(order[as_slice(positions)])
            return datasets, spec, replace(batch_sample, dataset=rows.labels, n_datasets=len(datasets))

        tasks = (task(selected[batch]) for batch in batches)
        has_failed = np.zeros(self.count, dtype=bool)
        for datasets, failed in self.in_parts(ManyFits._solve_all, tasks, len(batches)):
            has_failed[datasets] = failed
        return has_failed

    def _solve_all(self, spec: Spec[BatchModel], sample: Sample) -> Array:
        """Solve all the data sets as one batch, and return a mask of those that must be fitted alone."""
        results = BatchResults(spec, spec.count(sample), self.fitter._calibration())
        return self.add_batch(np.arange(self.count), results)

    def one_at_a_time(self, columns: Mapping[str, Any], grouping: Grouping, is_selected: Array) -> None:
        """Fit each selected data set alone. `columns` has the arguments of `fit` for all the rows of `grouping`."""

        def take_rows(column: Any, rows: Array) -> Any:
            if isinstance(column, OtherColumns):
                return column._replace(table=InputTable(column.table.native.iloc[rows]))
            return column.iloc[rows] if isinstance(column, pd.Series | pd.DataFrame) else column

        def task(dataset: int) -> tuple[Array, int, dict[str, Any]]:
            order, by_dataset = grouping
            rows = order[by_dataset.slice(dataset)]
            return np.array([dataset]), 0, {name: take_rows(column, rows) for name, column in columns.items()}

        if selected := true_indices(is_selected):
            self.in_parts(type(self).fit_alone, map(task, selected), len(selected))
