"""Running one fitter on many data sets: in batches where that is possible, and otherwise one at a time."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from elsurv._base.base_fitter import BaseFitter
from elsurv._data.calls import OtherColumns
from elsurv._data.columns import InputTable
from elsurv._data.design import Design
from elsurv._data.frames import FrameForm
from elsurv._data.sample import Sample
from elsurv._errors import NotConverged, NotEstimableError, UnsupportedError, collected_warnings, report_progress
from elsurv._inference.batch import BATCH_ROWS, BatchModel, BatchResults, Spec
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array
from elsurv.reporting._progress import progress

T = TypeVar("T")
Grouping = tuple[Array, Segments]
"""The order that sorts rows by data set, and the segment of that order which belongs to each data set."""

_LARGER_THAN_A_BATCH = 12_000_000  # In bytes. The constructor of `ManyFits` gives the reason.
_NO_ROWS = "No rows are left once those with no weight, no time at risk or an exit before the landmark are left out."


def frame_form_of(fitter: BaseFitter[Any]) -> FrameForm:
    """Return the description of how the fitter's `fit` takes a frame and the names of its columns."""
    form: FrameForm = type(fitter).fit.frame_form  # type: ignore[attr-defined]
    return form


class ManyFits(ABC):
    """The fits of one fitter to `count` data sets. A subclass reads from each fit the numbers that it needs.

    Call `solve` for the data sets that can go in batches, and then `one_at_a_time` for those that it leaves.

    Attributes
    ----------
    fitter : fitter
        Only its settings are used.
    refused : (count,) array
        Whether each data set has no result.
    notes : dict
        The texts of a data set's warnings, or the reason for its refusal, by its index.
    """

    def __init__(self, fitter: Any, count: int) -> None:
        # glibc hands freed memory back to the system, and a batch then spends up to half its time on fresh pages.
        # It keeps that memory once it has seen a larger array freed. This one is never touched.
        np.empty(_LARGER_THAN_A_BATCH, dtype=np.uint8)
        self.fitter = fitter
        self.count = count
        self.notes: dict[int, list[str]] = {}
        self.refused = np.zeros(count, dtype=bool)
        self._errors_in_call: list[Exception] = []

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
        is_present = np.bincount(arm, minlength=self.count * groups).reshape(-1, groups) > 0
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
        has_failed = np.zeros(self.count, dtype=bool)
        for batch in Segments(by_dataset.sizes[selected]).batches(BATCH_ROWS):
            datasets = selected[batch]
            positions, rows = by_dataset.take(datasets)
            batch_sample = replace(sample, dataset=None).take(order[as_slice(positions)])
            batch_sample = replace(batch_sample, dataset=rows.labels, n_datasets=len(datasets))
            with progress("Batch"):
                results = BatchResults(spec, spec.count(batch_sample), self.fitter._calibration())
                has_failed[datasets] = self.add_batch(datasets, results)
            report_progress((batch[-1] + 1) / len(selected))
        return has_failed

    def one_at_a_time(self, columns: Mapping[str, Any], grouping: Grouping, is_selected: Array) -> None:
        """Fit each selected data set alone. `columns` has the arguments of `fit` for all the rows of `grouping`."""

        def take_rows(column: Any, rows: Array) -> Any:
            if isinstance(column, OtherColumns):
                return column._replace(table=InputTable(column.table.native.iloc[rows]))
            return column.iloc[rows] if isinstance(column, pd.Series | pd.DataFrame) else column

        order, by_dataset = grouping
        selected = true_indices(is_selected)
        for n_done, dataset in enumerate(selected, 1):
            rows = order[by_dataset.slice(dataset)]
            self.fit_alone(dataset, {name: take_rows(column, rows) for name, column in columns.items()})
            report_progress(n_done / len(selected))
