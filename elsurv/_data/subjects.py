"""Counting subjects, when one may have several start–stop rows. `histories` finds out which rows those are."""

from dataclasses import replace

import numpy as np

from elsurv._data.histories import links
from elsurv._data.sample import NAME_THE_SUBJECTS, Sample
from elsurv._data.times import distinct
from elsurv._errors import NotEstimableError
from elsurv._types import Array


def cluster_totals(sample: Sample, values: Array) -> Array:
    """Sum a value over each cluster's subjects. With no clusters, each subject is its own.

    Where some rows of a cluster leave at the time that others enter, follow-up only continues. So the lesser of the
    two sums there is taken off, and cutting a row in two changes no total.
    """
    unit = sample.unit
    if unit is None:
        return values
    totals = np.bincount(unit, values)
    if sample.entry is None:
        return totals
    times = np.concatenate([sample.time, sample.entry])
    levels = distinct(times)
    keys = np.tile(unit.astype(np.int64), 2) * len(levels) + levels.searchsorted(times, side="right") - 1
    keys, place = np.unique(keys, return_inverse=True)
    leaving, entering = (np.bincount(places, values, len(keys)) for places in np.split(place, 2))
    return totals - np.bincount(keys // len(levels), np.minimum(leaving, entering), len(totals))


def subject_scale(sample: Sample) -> float:
    """Return Σw / Σw² over subjects, which makes their weights sum to Kish's effective sample size."""
    largest = sample.counts.max()
    weight = sample.counts / largest
    return float(cluster_totals(sample, weight).sum() / cluster_totals(sample, weight**2).sum() / largest)


def normalised(sample: Sample) -> Sample:
    """Scale sampling weights so that they sum to Kish's effective sample size. Their own scale then never matters."""
    if not sample.robust:
        return sample
    return replace(sample, weight=sample.counts * subject_scale(sample))


def cluster_scale(sample: Sample) -> float:
    """Return Σw / Σw² over clusters, which makes a whole cluster count as one subject would."""
    largest = sample.counts.max()
    totals = cluster_totals(sample, sample.counts / largest)
    return float(totals.sum() / (totals @ totals) / largest)


def effective_size(sample: Sample) -> float:
    """Return Kish's effective number of subjects, (Σw)² / Σw²."""
    return float(cluster_totals(sample, sample.counts).sum()) * subject_scale(sample)


def subjects_are_known(sample: Sample) -> bool:
    """Say whether subjects can be counted. If they are not named, entry times or clusters allow several rows each."""
    return sample.subject is not None or (sample.entry is None and sample.cluster is None)


def first_and_last_rows(sample: Sample) -> tuple[Array, Array]:
    """Return the numbers of each subject's first row and last row, in each group of each problem that it is in."""
    if sample.subject is None:
        rows = np.arange(len(sample.time))
        return rows, rows
    keys = [key for key in (sample.subject, sample.group, sample.dataset) if key is not None]
    order = np.lexsort([sample.time, *keys])
    is_new = np.any([np.diff(key[order].astype(np.int64)) != 0 for key in keys], axis=0)
    return order[np.append(True, is_new)], order[np.append(is_new, True)]


def one_row_each(sample: Sample) -> Sample:
    """Return a row for each subject, from its first entry to its last exit. The rest is that of its last row."""
    if sample.subject is None or sample.entry is None:
        return sample
    first, last = first_and_last_rows(sample)
    return replace(sample.take(last), entry=sample.entry[first])


def has_gaps(sample: Sample) -> bool:
    """Say whether some subject leaves observation and comes back."""
    if sample.subject is None or sample.entry is None:
        return False
    return not links(sample.subject, sample.entry, sample.time).adjoins.all()


def check_subjects_are_named(sample: Sample, result: str, other_remedy: str = "", *, strict: bool = False) -> None:
    """Refuse a `result` that depends on who is who, if the rows look like pieces of histories that are not named.

    A `strict` check refuses even where rows may adjoin by chance, as they do when times are rounded. It is for results
    that are read from the censored rows themselves, so that every piece which is taken for a subject is an error.
    """
    if sample.may_continue if strict else sample.continued:
        raise NotEstimableError(
            f"Some rows enter just as others exit, so a subject may have several rows. {result} depends on which rows "
            "are one subject.",
            f"{NAME_THE_SUBJECTS} {other_remedy}".rstrip(),
        )


def check_recurrent_events_have_clusters(sample: Sample | None) -> None:
    """Refuse to take recurrent events as independent. Subjects differ in their rates, so the variance is far larger."""
    if sample is not None and sample.lacks_clusters:
        raise NotEstimableError(
            "Many rows enter just as others have their event, so these look like recurrent events. Their variance "
            "depends on which rows are one subject.",
            f"{NAME_THE_SUBJECTS} To take the rows as independent, pass robust=False. For the mean count of events, "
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
