"""Recurrent events: a row for each event, and one that ends each subject's follow-up."""

from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._data import labels, settings
from elsurv._data.columns import listed
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._data.times import after
from elsurv._errors import NotEstimableError
from elsurv._types import Array


def read_recurrent(
    times: Any,
    events: Any,
    subjects: Any,
    groups: Any,
    reference: Any,
    landmark: float | None,
    ends_at_last_event: bool,
) -> Sample:
    """Return the events, and then a censored row at the end of each follow-up. The subjects are the clusters."""
    if subjects is None:
        raise TypeError("This fitter needs `subjects=`, the subject of each row, or after a frame `subject_col=`.")
    if groups is None and reference is not None:
        raise ValueError("`reference` names one of the `groups`. Give those too.")
    subject, names = labels.present(*labels.categories(subjects, "subjects"))
    options: dict[str, Any] = {"name": "times", "extra": {"subjects": (subjects, lambda *_: subject)}}
    if groups is None:
        sample = read_sample(times, events, **options)
    else:
        sample = read_groups(times, events, groups=groups, reference=reference, exactly_two=True, **options)

    def refuse(is_wrong: Array, fault: str, remedy: str) -> None:
        if is_wrong.any():
            raise ValueError(f"{fault}: {listed([names[i] for i in np.flatnonzero(is_wrong)])}. {remedy}")

    count, is_end = len(names), ~sample.event
    if not settings.switch(ends_at_last_event, "ends_at_last_event") and not is_end.any():
        raise ValueError(
            "Every row is an event, so the data do not say when any subject's follow-up ended. Add a row with no event "
            "at the end of each subject's follow-up, also for those who had none. If observation really did stop at "
            "each subject's last event, pass ends_at_last_event=True."
        )
    refuse(
        np.bincount(subject[is_end], minlength=count) > 1,
        "These subjects have several rows with no event",
        "Keep only the one that ends each subject's follow-up.",
    )
    last = np.zeros(count)
    np.maximum.at(last, subject, sample.time)
    end = last.copy()
    end[subject[is_end]] = sample.time[is_end]
    refuse(last > after(end), "These subjects have an event after the end of their follow-up", "Correct their times.")
    group = None
    if sample.group is not None:
        share = np.bincount(subject, sample.group) / np.bincount(subject)
        refuse(share % 1 > 0, "These subjects are in both groups", "Give each subject one group, or two labels.")
        group = np.append(sample.group[sample.event], share.astype(sample.group.dtype))

    rows = np.flatnonzero(sample.event)
    time, cluster = np.append(sample.time[rows], end), np.append(subject[rows], np.arange(count))
    sample = Sample(time, np.arange(len(time)) < len(rows), group=group, cluster=cluster, groups=sample.groups)
    if landmark is None:
        return sample
    sample = sample.take(np.flatnonzero(time > after(settings.number(landmark, "landmark"))))
    if len(np.unique(0 * sample.time if sample.group is None else sample.group)) < max(len(sample.groups), 1):
        raise NotEstimableError(
            f"In some group, nobody is followed past landmark={landmark}.", "Choose an earlier one."
        )
    return replace(sample, cluster=np.unique(np.asarray(sample.cluster), return_inverse=True)[1], landmark=landmark)
