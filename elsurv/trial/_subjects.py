"""The subjects of a batch of subgroups, each of which is a problem, and the tables that its rows are made from."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.subjects import first_and_last_rows
from elsurv._data.tables import Tables, count
from elsurv._data.times import after, time_zero
from elsurv._errors import report_progress
from elsurv._inference.batch import BATCH_ROWS
from elsurv._segments import Segments
from elsurv._types import Array


class Subjects:
    """With a cause, `sample` has the code 1 for it and 2 for any other. `counted` marks the events of interest."""

    def __init__(self, sample: Sample, cause: Any) -> None:
        assert sample.group is not None
        self.counted = sample.event
        if cause is not None:
            self.counted = sample.cause == (list(sample.causes).index(cause) + 1 if cause in sample.causes else -1)
            sample = replace(sample, cause=np.where(self.counted, 1, 2 * sample.event), causes=(1, 2))
        self.sample = sample
        self.has_cause = cause is not None
        self.count = sample.n_datasets
        self.group: Array = np.asarray(sample.group)
        self.dataset = np.zeros(len(sample.time), dtype=np.intp) if sample.dataset is None else sample.dataset
        self._arm = self.dataset * len(sample.groups) + self.group
        self._tables: dict[Any, Tables] = {}

    def total(self, marks: Array | bool = True) -> Array:
        """Sum the subjects' marks or values, as (problems, groups). Sampling weights are not counted."""
        weight = np.ones(len(self._arm)) if self.sample.robust else self.sample.counts
        return np.bincount(self._arm, weight * marks, self.count * len(self.sample.groups)).reshape(self.count, -1)

    @functools.cached_property
    def sizes(self) -> Array:
        """Count the subjects, or the rows if their subjects are not named."""
        if self.sample.subject is None:
            return self.total()
        is_first = np.zeros(len(self._arm), dtype=bool)
        is_first[first_and_last_rows(self.sample)[0]] = True
        return self.total(is_first)

    @functools.cached_property
    def events(self) -> Array:
        return self.total(self.counted)

    @functools.cached_property
    def person_time(self) -> Array:
        sample = self.sample
        start = np.maximum(0.0 if sample.entry is None else sample.entry, time_zero(sample.landmark))
        return self.total(sample.time - start)

    def events_by(self, times: Array) -> Array:
        """Count the events up to each problem's time."""
        return self.total(self.counted & (self.sample.time <= after(times)[self.dataset]))

    def only(self, dataset: int) -> Array:
        return np.asarray(np.arange(self.count) == dataset)

    def during(self, start: float, stop: float) -> "Subjects":
        """Return those who are followed after `start` and by `stop`, and censor them there."""
        sample = self.sample
        is_followed = sample.time > after(start)
        if sample.entry is not None:
            is_followed &= after(sample.entry) < stop
        sample = sample.take(np.flatnonzero(is_followed))
        is_later = sample.time > after(stop)
        sample = replace(sample, time=np.where(is_later, stop, sample.time), cause=sample.cause * ~is_later)
        return Subjects(sample, 1 if self.has_cause else None)

    def chosen(self, arms: Sequence[int], datasets: Array, strata: bool = False, competing: bool = True) -> Sample:
        """Return some arms of the marked problems, numbered anew. Unless `competing`, other causes are censorings."""
        sample = self.sample
        place = np.full(len(sample.groups), -1)
        place[list(arms)] = np.arange(len(arms))
        sample = replace(
            sample,
            cause=sample.cause if competing else self.counted,
            group=place[self.group] if len(arms) > 1 else None,
            groups=[sample.groups[arm] for arm in arms] if len(arms) > 1 else (),
            stratum=sample.stratum if strata else None,
            strata=sample.strata if strata else (),
            dataset=(datasets.cumsum() - 1)[self.dataset] if self.count > 1 else None,
            n_datasets=int(datasets.sum()),
        )
        if len(arms) < len(place) or not datasets.all():
            sample = sample.take(np.flatnonzero((place >= 0)[self.group] & datasets[self.dataset]))
        if sample.cluster is not None:
            sample = replace(sample, cluster=np.unique(sample.cluster, return_inverse=True)[1])
        return sample

    def tables(self, arms: Sequence[int], datasets: Array, strata: bool = False, competing: bool = True) -> Tables:
        """Count what `chosen` returns."""
        strata &= self.sample.stratum is not None
        competing &= self.has_cause
        key = tuple(arms), datasets.tobytes(), strata, competing
        if key not in self._tables:
            self._tables[key] = count(self.chosen(arms, datasets, strata, competing), [1] if competing else [])
        return self._tables[key]

    def supported_horizons(self, strata: bool) -> Array:
        """Return each problem's earliest censored end of follow-up, or ∞ if every curve reaches 0.

        With `strata` that is over the arms' strata, in a problem whose strata all have every arm.
        """
        tables = self.tables(range(len(self.sample.groups)), np.ones(self.count, dtype=bool), strata)
        cells = tables.cells
        ends = cells.by_dataset.min(np.where(tables.ends_censored, tables.end, np.inf))
        is_incomplete = cells.by_dataset.any(cells.cell_of_stratum.min(axis=0)[cells.dataset_stratum] < 0)
        return np.where(is_incomplete, self.supported_horizons(False), ends) if cells.stratum_names else ends

    def default_horizons(self) -> Array:
        """Return the largest horizon that every arm supports, in each stratum too if there can be stratified rows."""
        last = np.full(self.count, -np.inf)
        np.maximum.at(last, self.dataset, self.sample.time)
        return np.asarray(np.minimum(self.supported_horizons(True), last))


def in_batches(sample: Sample, members: Sequence[Array], cause: Any) -> Iterator[tuple[Array, Subjects]]:
    """Yield the numbers of some subgroups, given by their rows, with their subjects. A robust design goes alone."""
    sizes = Segments(np.array([len(rows) for rows in members], dtype=int))
    for batch in np.arange(sizes.count)[:, None] if sample.robust else sizes.batches(BATCH_ROWS):
        stacked = sample.take(np.concatenate([members[i] for i in batch]))
        if len(batch) > 1:
            stacked = replace(stacked, dataset=Segments(sizes.sizes[batch]).owner, n_datasets=len(batch))
        yield batch, Subjects(stacked, cause)
        report_progress(float(sizes.stops[batch[-1]] / sizes.total))
