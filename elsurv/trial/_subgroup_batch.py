"""The data of a batch of subgroups, with the totals and the risk sets from which the report's rows are computed.

A report with many subgroups would be slow if each were fitted alone. So the subgroups' data are stacked into one
sample, in which each subgroup is a separate data set, and every model is fitted to all the data sets at once. A report
with no subgroups is a batch of one. Below, k is the number of data sets, and n is the number of rows of data in all.
"""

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


class SubgroupBatch:
    """The stacked data of k subgroups that are analysed together.

    Parameters
    ----------
    sample : Sample
        Its groups are the arms, with the reference first, and its data sets are the subgroups.
    cause : optional
        The cause of interest, or None if there are no competing risks.

    Attributes
    ----------
    sample : Sample
        With a cause of interest, the causes are recoded: 1 is that cause, and 2 is any other.
    is_event_of_interest : (n,) array of bool
    arm, dataset : (n,) array of int
        The index of each row's arm, and of its subgroup.
    subjects, events, competing_events, person_time : (k, arms) array
        The totals in each arm of each subgroup. Each has the name of the report's measure that shows it.
    """

    def __init__(self, sample: Sample, cause: Any) -> None:
        assert sample.group is not None
        self.is_event_of_interest = sample.event
        if cause is not None:
            code = list(sample.causes).index(cause) + 1 if cause in sample.causes else -1  # No row has the code −1.
            self.is_event_of_interest = sample.cause == code
            recoded = np.where(self.is_event_of_interest, 1, 2 * sample.event)
            sample = replace(sample.with_original_causes(), cause=recoded, causes=(1, 2))
        self.sample = sample
        self.has_cause = cause is not None
        self.n_datasets = sample.n_datasets
        self.arm: Array = np.asarray(sample.group)
        self.dataset = np.zeros(len(sample.time), dtype=np.intp) if sample.dataset is None else sample.dataset
        self._dataset_and_arm = self.dataset * len(sample.groups) + self.arm
        self._cached_tables: dict[Any, Tables] = {}

    # Totals in each arm of each subgroup

    def _total(self, values: Array | bool = True) -> Array:
        """Sum (n,) values into (k, arms) totals. Weights are applied if they are counts, but not sampling weights."""
        weight = np.ones(len(self.arm)) if self.sample.robust else self.sample.counts
        totals = np.bincount(self._dataset_and_arm, weight * values, self.n_datasets * len(self.sample.groups))
        return totals.reshape(self.n_datasets, -1)

    @functools.cached_property
    def subjects(self) -> Array:
        """The numbers of subjects, or of rows if the rows' subjects are not named."""
        if self.sample.subject is None:
            return self._total()
        is_first_row = np.zeros(len(self.arm), dtype=bool)
        is_first_row[first_and_last_rows(self.sample)[0]] = True
        return self._total(is_first_row)

    @functools.cached_property
    def events(self) -> Array:
        return self._total(self.is_event_of_interest)

    @property
    def competing_events(self) -> Array:
        return self._total(self.sample.event & ~self.is_event_of_interest)

    @functools.cached_property
    def person_time(self) -> Array:
        """The total times at risk. Each row counts from its entry, or from the landmark if that is later."""
        sample = self.sample
        start = np.maximum(0.0 if sample.entry is None else sample.entry, time_zero(sample.landmark))
        return self._total(sample.time - start)

    def events_by(self, times: Array) -> Array:
        """Return the (k, arms) numbers of events of interest up to (k,) times, one for each subgroup."""
        return self._total(self.is_event_of_interest & (self.sample.time <= after(times)[self.dataset]))

    # Selections from the data

    def mask_of(self, dataset: int) -> Array:
        """Return the (k,) boolean mask that selects one subgroup."""
        return np.asarray(np.arange(self.n_datasets) == dataset)

    def during(self, start: float, stop: float) -> "SubgroupBatch":
        """Keep the rows that are at risk at some time in (`start`, `stop`], and censor them at `stop`."""
        sample = self.sample
        is_followed = sample.time > after(start)
        if sample.entry is not None:
            is_followed &= after(sample.entry) < stop
        sample = sample.take(np.flatnonzero(is_followed))
        exits_later = sample.time > after(stop)
        sample = replace(sample, time=np.where(exits_later, stop, sample.time), cause=sample.cause * ~exits_later)
        return SubgroupBatch(sample, 1 if self.has_cause else None)

    def select(self, arms: Sequence[int], datasets: Array, strata: bool = False, competing: bool = True) -> Sample:
        """Return the rows of some arms in some subgroups, with the arms, subgroups and clusters numbered afresh.

        `datasets` is a (k,) boolean mask. The strata are kept only if `strata` is true. If `competing` is false, the
        events of other causes become censorings.
        """
        sample = self.sample
        new_index = np.full(len(sample.groups), -1)  # It stays −1 for an arm that is left out.
        new_index[list(arms)] = np.arange(len(arms))
        sample = replace(
            sample,
            cause=sample.cause if competing else self.is_event_of_interest,
            group=new_index[self.arm] if len(arms) > 1 else None,
            groups=[sample.groups[arm] for arm in arms] if len(arms) > 1 else (),
            stratum=sample.stratum if strata else None,
            strata=sample.strata if strata else (),
            dataset=(datasets.cumsum() - 1)[self.dataset] if self.n_datasets > 1 else None,
            n_datasets=int(datasets.sum()),
        )
        if len(arms) < len(new_index) or not datasets.all():
            sample = sample.take(np.flatnonzero((new_index >= 0)[self.arm] & datasets[self.dataset]))
        if sample.cluster is not None:
            sample = replace(sample, cluster=np.unique(sample.cluster, return_inverse=True)[1])
        return sample

    def tables(self, arms: Sequence[int], datasets: Array, strata: bool = False, competing: bool = True) -> Tables:
        """Count the events and risk sets of what `select` returns. The tables are cached, as many rows need them."""
        strata &= self.sample.stratum is not None
        competing &= self.has_cause
        key = tuple(arms), datasets.tobytes(), strata, competing
        if key not in self._cached_tables:
            self._cached_tables[key] = count(self.select(arms, datasets, strata, competing), [1] if competing else [])
        return self._cached_tables[key]

    # Horizons

    def supported_horizons(self, strata: bool) -> Array:
        """Return, for each subgroup, the latest time up to which every arm's survival curve is known.

        A curve whose follow-up ends in a censoring is unknown after that time, and one that reaches 0 is known for
        ever. So the result is ∞ if every curve reaches 0. With `strata`, each arm has a curve in each stratum, except
        in a subgroup where some stratum lacks an arm, since that subgroup has no stratified rows.
        """
        tables = self.tables(range(len(self.sample.groups)), np.ones(self.n_datasets, dtype=bool), strata)
        cells = tables.cells
        ends = cells.by_dataset.min(np.where(tables.ends_censored, tables.end, np.inf))
        lacks_an_arm = cells.by_dataset.any(cells.cell_of_stratum.min(axis=0)[cells.dataset_stratum] < 0)
        return np.where(lacks_an_arm, self.supported_horizons(strata=False), ends) if cells.stratum_names else ends

    def default_horizons(self) -> Array:
        """Return each subgroup's default τ: its supported horizon with strata, or its last time if that is earlier."""
        last_time = np.full(self.n_datasets, -np.inf)
        np.maximum.at(last_time, self.dataset, self.sample.time)
        return np.asarray(np.minimum(self.supported_horizons(strata=True), last_time))

    def earliest_stratum_ends(self) -> Array:
        """Return, for each subgroup, the first time at which follow-up has ended in all the arms of some stratum."""
        stratum = np.zeros_like(self.dataset) if self.sample.stratum is None else self.sample.stratum
        ends = np.full((self.n_datasets, stratum.max() + 1), np.nan)
        np.fmax.at(ends, (self.dataset, stratum), self.sample.time)
        return np.asarray(np.nanmin(ends, axis=1))


def in_batches(sample: Sample, members: Sequence[Array], cause: Any) -> Iterator[tuple[Array, SubgroupBatch]]:
    """Stack subgroups into batches, and yield the indices of each batch's subgroups with their data.

    `members[i]` holds the rows of `sample` that are in subgroup i. With sampling weights or clusters, each subgroup is
    a batch by itself, because a robust variance is computed for one data set at a time.
    """
    segments = Segments(np.array([len(rows) for rows in members], dtype=int))
    batches = np.arange(segments.count)[:, None] if sample.robust else segments.batches(BATCH_ROWS)
    for indices in batches:
        stacked = sample.take(np.concatenate([members[i] for i in indices]))
        if len(indices) > 1:
            stacked = replace(stacked, dataset=Segments(segments.sizes[indices]).labels, n_datasets=len(indices))
        yield indices, SubgroupBatch(stacked, cause)
        report_progress(float(segments.stops[indices[-1]] / segments.total))
