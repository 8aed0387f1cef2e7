"""Counting subjects who may have several start–stop rows or sampling weights, and the checks that go with that.

`histories` finds out which rows belong to one subject. Here those rows are put back together, so that splitting a row
in two changes no result, and results that need to know the subjects are refused if they are unknown.

With sampling weights w, Kish's effective sample size is (Σw)² / Σw². It is the number of equally weighted subjects
whose mean would be as precise as the weighted mean. Multiplying the weights by Σw / Σw² makes them sum to it.
"""

from dataclasses import replace

import numpy as np

from elsurv._data.histories import successive_rows
from elsurv._data.sample import SUBJECTS_REMEDY, Sample
from elsurv._data.times import distinct
from elsurv._errors import NotEstimableError
from elsurv._types import Array


def cluster_totals(sample: Sample, values: Array) -> Array:
    """Sum (n,) `values` over the subjects in each cluster. With no clusters, each subject is a cluster.

    Where some rows of a cluster exit at the time when others enter, they are taken to be the same subjects, whose
    follow-up continues. So the smaller of the two sums at that time is subtracted, and splitting a row in two changes
    no total.
    """
    unit = sample.unit
    if unit is None:
        return values
    totals = np.bincount(unit, values)
    if sample.entry is None:
        return totals
    # Give each exit and each entry one integer key for its (cluster, time) pair.
    times = np.concatenate([sample.time, sample.entry])
    grid = distinct(times)
    keys = np.tile(unit.astype(np.int64), 2) * len(grid) + grid.searchsorted(times, side="right") - 1
    keys, key_index = np.unique(keys, return_inverse=True)
    exiting, entering = (np.bincount(half, values, len(keys)) for half in np.split(key_index, 2))
    return totals - np.bincount(keys // len(grid), np.minimum(exiting, entering), len(totals))


def subject_scale(sample: Sample) -> float:
    """Return Σw / Σw² over subjects, the factor that makes their weights sum to Kish's effective sample size."""
    largest = sample.counts.max()
    weight = sample.counts / largest  # This keeps the squares from overflowing or underflowing.
    return float(cluster_totals(sample, weight).sum() / cluster_totals(sample, weight**2).sum() / largest)


def with_normalised_weights(sample: Sample) -> Sample:
    """Scale any sampling weights to sum to Kish's effective sample size, so that their unit never matters."""
    if not sample.robust:
        return sample
    return replace(sample, weight=sample.counts * subject_scale(sample))


def cluster_scale(sample: Sample) -> float:
    """Return Σw / Σw² with w the total weight of each cluster: the factor that makes a cluster count as one subject."""
    largest = sample.counts.max()
    totals = cluster_totals(sample, sample.counts / largest)
    return float(totals.sum() / (totals @ totals) / largest)


def effective_size(sample: Sample) -> float:
    """Return Kish's effective number of subjects, (Σw)² / Σw²."""
    return float(cluster_totals(sample, sample.counts).sum()) * subject_scale(sample)


def subjects_are_known(sample: Sample) -> bool:
    """Say whether the subjects can be counted.

    They can if they are named. Otherwise, entry times or clusters leave open that a subject has several rows.
    """
    return sample.subject is not None or (sample.entry is None and sample.cluster is None)


def first_and_last_rows(sample: Sample) -> tuple[Array, Array]:
    """Return the index of each subject's first row, and the index of its last row.

    A subject who is in several groups or data sets is listed once for each.
    """
    if sample.subject is None:
        rows = np.arange(len(sample.time))
        return rows, rows
    keys = [key for key in (sample.subject, sample.group, sample.dataset) if key is not None]
    order = np.lexsort([sample.time, *keys])
    starts_new_subject = np.any([np.diff(key[order].astype(np.int64)) != 0 for key in keys], axis=0)
    return order[np.append(True, starts_new_subject)], order[np.append(starts_new_subject, True)]


def one_row_each(sample: Sample) -> Sample:
    """Return one row for each subject, from its first entry to its last exit. Other columns come from its last row."""
    if sample.subject is None or sample.entry is None:
        return sample
    first, last = first_and_last_rows(sample)
    return replace(sample.take(last), entry=sample.entry[first])


def has_gaps(sample: Sample) -> bool:
    """Say whether some subject leaves observation and comes back."""
    if sample.subject is None or sample.entry is None:
        return False
    return not successive_rows(sample.subject, sample.entry, sample.time).adjoins.all()


def check_subjects_are_named(sample: Sample, result: str, other_remedy: str = "", *, strict: bool = False) -> None:
    """Refuse a result that needs to know the subjects, if the rows look like pieces of unnamed subjects' histories.

    `result` names that result in the message, and `other_remedy` is any further advice.

    A `strict` check refuses even where rows may adjoin by chance, as they do when times are rounded. It is for results
    that are computed from the censored rows themselves, where every piece that is mistaken for a subject adds error.
    """
    may_be_split = sample.has_adjoining_rows if strict else sample.n_continuing_rows > 0
    if may_be_split:
        raise NotEstimableError(
            f"Some rows enter just as others exit, so a subject may have several rows. {result} depends on which rows "
            "are one subject.",
            f"{SUBJECTS_REMEDY} {other_remedy}".rstrip(),
        )


def check_recurrent_events_have_clusters(sample: Sample | None) -> None:
    """Refuse to treat the recurrent events of unnamed subjects as independent.

    Subjects differ in their rates of events, so the true variance is far larger than independence would give.
    """
    if sample is not None and sample.lacks_clusters:
        raise NotEstimableError(
            "Many rows enter just as others have their event, so these look like recurrent events. Their variance "
            "depends on which rows are one subject.",
            f"{SUBJECTS_REMEDY} To take the rows as independent, pass robust=False. For the mean count of events, "
            "use MeanCumulativeELFitter.",
        )


def check_one_event_each(sample: Sample | None) -> None:
    """Refuse a distribution of lifetimes, and anything read from one, if subjects are at risk again after an event."""
    if sample is None or not sample.recurs:
        return
    remedy = "For the mean count of events, use MeanCumulativeELFitter. For the first event, drop the rows after it."
    if sample.subject is not None:
        raise NotEstimableError(
            "Some subjects are at risk again after an event, so there is no one time to event, and no survival curve. "
            "Recurrent events have a mean count instead.",
            remedy,
        )
    raise NotEstimableError(
        "Many rows enter just as others have their event, so these look like recurrent events, which have a mean count "
        "and no survival curve.",
        f"{remedy} If each row is a different subject, say so with `subjects=`, or after a frame `subject_col=`.",
    )
