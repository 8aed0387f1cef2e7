"""Many fits of one fitter. They are solved together where they can be, and otherwise one at a time."""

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
"""The order that sorts rows by problem, and each problem's share of that order."""

_LARGER_THAN_A_BATCH = 12_000_000  # Bytes.
_NO_ROWS = "No rows are left once those with no weight, no time at risk or an exit before the landmark are left out."


def frame_form_of(fitter: BaseFitter[Any]) -> FrameForm:
    form: FrameForm = type(fitter).fit.frame_form  # type: ignore[attr-defined]
    return form


class Fits(ABC):
    """Which of `count` problems are refused, and their notes. A subclass reads its numbers from each fit."""

    def __init__(self, fitter: Any, count: int) -> None:
        # glibc hands freed memory back to the system, and a batch then spends up to half its time on fresh pages.
        # It keeps that memory once it has seen a larger array freed. This one is never touched.
        np.empty(_LARGER_THAN_A_BATCH, dtype=np.uint8)
        self.fitter = fitter
        self.count = count
        self.notes: dict[int, list[str]] = {}
        self.refused = np.zeros(count, dtype=bool)
        self._faults: list[Exception] = []

    @abstractmethod
    def _read_solved(self, datasets: Array, solved: BatchResults) -> None:
        """Keep the numbers of some problems that were posed together."""

    @abstractmethod
    def _read_fitted(self, dataset: int, fitter: Any) -> None:
        """Keep the numbers of one problem's own fit. Whatever may refuse it goes through `_attempt`."""

    def refuse(self, dataset: int, reason: str) -> None:
        self.refused[dataset] = True
        self.notes[dataset] = [reason]

    def add_solved(self, datasets: Array, solved: BatchResults) -> Array:
        """Take the results of a batch. Mark the problems that failed with the whole."""
        if solved.batch is not None:
            self._read_solved(datasets, solved)
        if isinstance(solved.failure, UnsupportedError):
            raise solved.failure
        if solved.failure is not None:
            return np.ones(len(datasets), dtype=bool)
        self.refused[datasets] = solved.notes.refused
        for i, notes in solved.notes.by_dataset.items():
            self.notes[int(datasets[i])] = [note.text for note in notes]
        return np.zeros(len(datasets), dtype=bool)

    def _settings_for(self, dataset: int) -> dict[str, Any]:
        return copy.deepcopy(dict(self.fitter.get_params()))

    def fit_alone(self, dataset: int, columns: Mapping[str, Any]) -> None:
        """Fit a copy of the fitter to one problem."""
        fitter = type(self.fitter)(**self._settings_for(dataset))
        self.refused[dataset] = False
        with collected_warnings() as cautions, progress("Fitting"):
            self._attempt(dataset, lambda: fitter.fit(**columns))
            if not self.refused[dataset]:
                self._read_fitted(dataset, fitter)
        if not self.refused[dataset]:
            self.notes[dataset] = [caution.text for caution in cautions]

    def _attempt(self, dataset: int, work: Callable[[], T]) -> T | None:
        try:
            return work()
        except (ValueError, NotConverged) as error:
            self.refuse(dataset, str(error))
            if self._may_be_in_call(error):
                self._faults.append(error.with_traceback(None))
            return None

    def _may_be_in_call(self, error: Exception) -> bool:
        return not isinstance(error, NotEstimableError | NotConverged)

    def check_call(self) -> None:
        """Raise a fault that has left no result at all, as it is then in the call, and not in some of the data."""
        if self._faults and self.refused.all():
            raise self._faults[0]

    def solve(self, sample: Sample, design: Design, kept_rows: Grouping, is_wanted: Array | bool = True) -> Array:
        """Refuse or solve what can be done for the wanted problems together. Mark those left to be fitted alone."""
        is_complete = self._refuse_unfit(sample) & is_wanted
        is_left = ~self.refused & is_wanted
        if spec := self.fitter._batch_spec(sample, design):
            is_left &= self._together(sample, kept_rows, is_complete, spec) | ~is_complete
            if design.names:  # A refusal may be for a level that these rows lack, which their own fit leaves out.
                order, members = kept_rows
                is_left |= self.refused & members.any(sample.event[order]) & is_wanted
        return is_left

    def _refuse_unfit(self, sample: Sample) -> Array:
        """Refuse the problems that have no rows, or nothing to compare. Mark those that have rows in every group."""
        assert sample.dataset is not None
        groups = max(len(sample.groups), 1)
        arm = sample.dataset if sample.group is None else sample.dataset * groups + sample.group
        is_present = np.bincount(arm, minlength=self.count * groups).reshape(-1, groups) > 0
        for dataset in true_indices(~is_present[:, 0] | (is_present.sum(axis=1) < min(groups, 2))):
            absent = f"There are no subjects{sample.location(int(is_present[dataset].argmin()))}."
            self.refuse(dataset, absent if is_present[dataset].any() else _NO_ROWS)
        return np.asarray(is_present.all(axis=1))

    def _together(self, sample: Sample, grouping: Grouping, is_wanted: Array, spec: Spec[BatchModel]) -> Array:
        """Solve the marked problems a batch at a time. Mark those whose batch failed."""
        order, members = grouping
        wanted = is_wanted.nonzero()[0]
        has_failed = np.zeros(self.count, dtype=bool)
        for batch in Segments(members.sizes[wanted]).batches(BATCH_ROWS):
            datasets = wanted[batch]
            places, rows = members.take(datasets)
            own = replace(sample, dataset=None).take(order[as_slice(places)])
            own = replace(own, dataset=rows.owner, n_datasets=len(datasets))
            with progress("Batch"):
                results = BatchResults(spec, spec.count(own), self.fitter._calibration())
                has_failed[datasets] = self.add_solved(datasets, results)
            report_progress((batch[-1] + 1) / len(wanted))
        return has_failed

    def one_at_a_time(self, columns: Mapping[str, Any], grouping: Grouping, is_wanted: Array) -> None:
        def part(column: Any, rows: Array) -> Any:
            if isinstance(column, OtherColumns):
                return column._replace(table=InputTable(column.table.native.iloc[rows]))
            return column.iloc[rows] if isinstance(column, pd.Series | pd.DataFrame) else column

        order, members = grouping
        wanted = true_indices(is_wanted)
        for done, i in enumerate(wanted, 1):
            self.fit_alone(i, {name: part(column, order[members.slice(i)]) for name, column in columns.items()})
            report_progress(done / len(wanted))
