"""`Sample`, the checked rows of censored data from which every fit starts, and the functions that read one.

A row is followed over the interval (entry, time], and ends in an event or is censored. Usually a row is a subject, but
a subject's follow-up may also be split into several start–stop rows (see `histories`).

`columns` and `labels` check one column at a time. This file applies the rules that involve several columns, such as
that entry comes before exit, and drops the rows that carry no information. `read_sample` is the general reader, and the
other `read_` functions adapt it to particular kinds of data.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from elsurv._data import columns, histories, labels, settings
from elsurv._data.columns import check_not_aggregated
from elsurv._data.design import Design, uncoded_covariates
from elsurv._data.times import after
from elsurv._errors import DataWarning, NotEstimableError, warn
from elsurv._types import Array

ColumnReader = Callable[[Any, str], Array]
"""A function that checks one column, given its values and the argument's name, and returns it as an array."""
FurtherColumn = Literal["values", "upper_bound", "left_censored", "censoring_groups"]
"""The fields of a `Sample` that only some fitters read, each from the argument of the same name."""

SUBJECTS_REMEDY = "Name the subject of each row with `subjects=`, or after a frame `subject_col=`."

_WHOLE_WEIGHT_TOLERANCE = 1e-12  # A weight within this relative distance of a whole number is taken to be one.
_MAX_TOTAL_WEIGHT = 1e300  # This is far enough below the largest float that later sums do not overflow.


@dataclass(frozen=True)
class Sample:
    """A sample of n rows of censored data, which have been checked and stored as numpy arrays.

    Every array has one entry for each row, and a column that was not given is None. Labels are stored as integer codes,
    such as `group`, which index a list of the user's labels, such as `groups`.

    The arrays may be the user's own. Never write to them, and `copy` a sample that is kept after `fit` returns.
    """

    time: Array
    """(n,) The exit time, at which the row has its event or is censored. With interval censoring, the lower bound."""
    cause: Array
    """(n,) 0 if the row is censored, and k if it ends in an event of `causes[k - 1]`. Boolean if there is one cause."""
    entry: Array | None = None
    """(n,) The time of delayed entry (left truncation). The row is at risk at t if entry < t ≤ time. It may be −∞."""
    weight: Array | None = None
    """(n,) The number of subjects that the row stands for or, if `robust`, its sampling weight. None means all 1."""
    group: Array | None = None
    """(n,) The index of the row's group in `groups`. The reference group is 0."""
    stratum: Array | None = None
    """(n,) The index of the row's stratum in `strata`."""
    cluster: Array | None = None
    """(n,) A code for the row's cluster. Rows in one cluster may be dependent, and different clusters are not."""
    covariates: Array | None = None
    """(n, p) The design matrix, with no column of ones."""
    values: Array | None = None
    """(n, q) Each row's value of the function g whose mean is wanted, if the user gave values and no estimand."""
    upper_bound: Array | None = None
    """(n,) With interval censoring, the event is in (`time`, `upper_bound`]. The two are equal for an exact time."""
    left_censored: Array | None = None
    """(n,) With double censoring, whether the event is known only to be before `time`."""
    competing: Array | None = None
    """(n,) In a model of one cause, whether the row ended in another cause. In `cause`, such a row is censored."""
    original_cause: Array | None = None
    """(n,) If `cause` has been recoded to single out one cause, its earlier codes, which index `original_causes`."""
    censoring_groups: Array | None = None
    """(n,) In the Fine–Gray model, codes for the groups that each have a separate censoring distribution."""
    causes: Sequence[Any] = ()
    """The user's label for each cause of event. Ordinary events have the single label 1."""
    original_causes: Sequence[Any] = ()
    """The labels that go with `original_cause`."""
    groups: Sequence[Any] = ()
    """The user's label for each group, with the reference group first. It is empty if there are no groups."""
    strata: Sequence[Any] = ()
    """The user's label for each stratum. It is empty if there are no strata."""
    robust: bool = False
    """Whether the variance must be robust, as it must be with clusters.

    If so, the weights are sampling weights and not counts of subjects, and `weight` is never None.
    """
    landmark: float | None = None
    """The time on which a landmark analysis conditions, if there is one. Every row is followed past it."""
    dataset: Array | None = None
    """(n,) The index of the row's data set, when several are fitted in a batch. Each is analysed as if alone."""
    n_datasets: int = 1
    """The number of data sets in the batch."""
    input_row: Array | None = None
    """(n,) The position of the row in the user's input. It is None if no rows were dropped in reading."""
    subject: Array | None = None
    """(n,) A code for the row's subject, if the user named the subjects or gave clusters that are subjects."""
    n_continuing_rows: int = 0
    """When `subject` is None, the number of rows that appear to continue the follow-up of an earlier row."""
    has_adjoining_rows: bool = False
    """When `subject` is None, whether any row may continue another, even if their times are tied only by chance.

    It is true if some row enters just as another is censored, and whenever `n_continuing_rows` is positive.
    """
    recurs: bool = False
    """Whether some subject is at risk again after an event. When `subject` is None, whether it appears so."""
    lacks_clusters: bool = False
    """Whether events appear to recur in unnamed subjects, and the user has not declared the rows independent."""
    not_at_risk: "Sample | None" = None
    """The subjects who were dropped in reading because they were censored at entry, or by the landmark.

    They add nothing to a likelihood, but a forecast of future failures must count them.
    """

    def _columns(self) -> dict[str, Array]:
        """Return the fields that are arrays, by name."""
        fields = vars(self).items()
        return {name: value for name, value in fields if value is not None and isinstance(value, np.ndarray)}

    def take(self, rows: Array | slice) -> "Sample":
        """Return the sample of the given rows, which may be indices, a boolean mask or a slice."""
        taken: dict[str, Any] = {name: column[rows] for name, column in self._columns().items()}
        return replace(self, **taken)

    def subsample(self, rows: Array | slice) -> "Sample":
        """Return the given rows as a single sample, with no groups, strata, covariates or separate data sets."""
        plain = replace(
            self, group=None, stratum=None, groups=(), strata=(), covariates=None, dataset=None, n_datasets=1
        )
        return plain.take(rows)

    def of_group(self, group: int) -> "Sample":
        """Return one group as a single sample, together with that group's subjects in `not_at_risk`."""
        dropped = self.not_at_risk
        if dropped is not None:
            dropped = dropped.subsample(np.flatnonzero(dropped.group == dropped.groups.index(self.groups[group])))
        return replace(self.subsample(np.flatnonzero(self.group == group)), not_at_risk=dropped)

    def with_original_causes(self) -> "Sample":
        """Return the sample with a record of its causes, which are about to be recoded."""
        return replace(self, original_cause=self.cause, original_causes=self.causes)

    def copy(self) -> "Sample":
        """Return a sample that shares no array with the user."""
        copies: dict[str, Any] = {name: np.array(column) for name, column in self._columns().items()}
        return replace(self, **copies)

    @property
    def event(self) -> Array:
        """(n,) Whether each row ends in an event, of any cause."""
        return self.cause if self.cause.dtype.kind == "b" else self.cause != 0

    @property
    def counts(self) -> Array:
        """(n,) The weights, which are all 1 if none were given."""
        return np.ones(len(self.time)) if self.weight is None else self.weight

    @property
    def x(self) -> Array:
        """(n, p) The covariates, with p = 0 if there are none."""
        return np.empty((len(self.time), 0)) if self.covariates is None else self.covariates

    @property
    def upper(self) -> Array:
        """(n,) The time by which each event is known to have happened. It is infinite for a right-censored row."""
        return np.where(self.event, self.time, np.inf) if self.upper_bound is None else self.upper_bound

    @property
    def unit(self) -> Array | None:
        """(n,) The independent unit of each row, for a robust variance: its cluster, or else its subject.

        None means that every row is a separate unit.
        """
        return self.subject if self.cluster is None else self.cluster

    def count_levels(self, design: Design, is_event: Array) -> None:
        """Record in `design` the numbers of events and subjects at each level of each categorical covariate.

        These are for display, so they ignore sampling weights.
        """
        if design.names:
            counts = np.ones(len(self.time)) if self.robust else self.counts
            design.count(self.x, counts, is_event, self.subject)

    def input_rows(self, rows: Array) -> Array:
        """Return the positions in the user's input of the given rows.

        The sample must be as `read_sample` returned it, and not a subset or a reordering of that.
        """
        return rows if self.input_row is None else self.input_row[rows]

    def partition(self, codes: Array | None, count: int) -> list[Array]:
        """Split the rows by their (n,) `codes`, and return the row indices for each code from 0 to `count` − 1.

        If `codes` is None, all the rows form one subset.
        """
        if codes is None:
            return [np.arange(len(self.time))]
        if count <= 4:  # For a few codes, one pass for each is cheaper than a sort.
            return [(codes == code).nonzero()[0] for code in range(count)]
        order = np.argsort(codes, kind="stable")
        return np.split(order, codes[order].searchsorted(np.arange(1, count)))

    def location(self, group: int, stratum: int | None = None) -> str:
        """Return the phrase, such as " in group 'a'", that says which rows a message is about."""
        return describe_location(self.groups, group, self.strata, stratum)


def describe_location(groups: Sequence[Any], group: int, strata: Sequence[Any], stratum: int | None) -> str:
    """Return a phrase for a message, such as " in group 'a' of stratum 2". It is empty for a single sample."""
    phrases = [f"group {groups[group]!r}"] if groups else []
    if strata and stratum is not None:
        phrases.append(f"stratum {strata[stratum]!r}")
    return f" in {' of '.join(phrases)}" if phrases else ""


def either_events(events: Any, event_observed: Any) -> Any:
    """Return the column of events, which may be passed as `events` or under lifelines' name, `event_observed`."""
    if event_observed is None:
        return events
    if events is not None:
        raise TypeError("`events` and `event_observed` are two names for one argument. Pass only one.")
    return event_observed


def read_weights(weights: Any) -> Array:
    """Check a column of weights, and return it as floats.

    If every weight is a whole number up to rounding error, as 0.1 × 30 is, they are all rounded, so that they are
    recognised as counts of subjects.
    """
    weight = columns.numbers(weights, "weights")
    if (weight < 0).any():
        raise ValueError(
            f"`weights` is negative at {columns.describe_rows(weight < 0, weights)}. Correct or drop those rows."
        )
    if len(weight) and not weight.any():
        raise ValueError("`weights` is 0 in every row. Some must be positive.")
    if not weight.sum() < _MAX_TOTAL_WEIGHT:
        raise ValueError("`weights` are so large that their sum overflows. Check them, or divide them by a constant.")
    rounded = np.rint(weight)
    return rounded if (np.abs(weight - rounded) <= _WHOLE_WEIGHT_TOLERANCE * rounded).all() else weight


def read_sample(
    durations: Any,
    events: Any = None,
    entry: Any = None,
    weights: Any = None,
    *,
    groups: Any = None,
    reference: Any = None,
    strata: Any = None,
    cluster: Any = None,
    subjects: Any = None,
    robust: bool | None = False,
    competing: bool = False,
    landmark: float | None = None,
    lifetimes: bool = True,
    further: Mapping[FurtherColumn, tuple[Any, ColumnReader]] | None = None,
    covariates: Any = None,
    design: Design | None = None,
    name: str = "durations",
    dataset: Array | None = None,
) -> Sample:
    """Check the user's columns, and return them as a `Sample`.

    Rows that carry no information are dropped: those with no weight, those with no time at risk, and those that exit
    by the landmark.

    Parameters
    ----------
    durations, events, entry, weights, groups, strata, cluster, subjects : array-like
        The columns, as the user passed them to `fit`. If `events` is None, every row ends in an event.
    reference : optional
        The label of the group that is to come first.
    robust : bool or None
        Whether the weights are sampling weights, which they always are with clusters. None decides from the data: they
        are sampling weights unless all are whole numbers. Unless `robust` is False, subjects with recurrent events are
        treated as clusters.
    competing : bool
        Whether `events` may hold several causes, and not only 0 and 1.
    landmark : float, optional
        Keep only the rows that are followed past this time.
    lifetimes : bool
        Whether the durations are lifetimes, and so must not be negative.
    further : mapping, optional
        More fields of the sample, each with the user's column and the function that reads it.
    covariates : array-like or frame, optional
        The covariates, before they are coded.
    design : Design, optional
        It is fitted, in place, to the covariates of the rows that are kept, and makes their design matrix.
    name : str
        What error messages call the durations.
    dataset : array, optional
        The index of each row's data set, in a batch.
    """
    if robust is not None:
        settings.boolean(robust, "robust")
    if weights is None:
        check_not_aggregated(durations)
    given = {
        name: durations,
        "events": events,
        "entry": entry,
        "weights": weights,
        "groups": groups,
        "strata": strata,
        "cluster": cluster,
        "subjects": subjects,
        "X": covariates,
    }
    checked, levels = _read_columns(given, further or {}, name, competing=competing, lifetimes=lifetimes)
    time, weight = checked[name], checked.get("weights")

    # Decide whether the weights are counts or sampling weights.
    may_cluster_subjects = robust is not False
    if robust is None:
        robust = weight is not None and bool((weight % 1).any())
    robust = bool(robust) or cluster is not None
    if robust and weight is None:
        weight = np.ones(len(time))

    sample = Sample(
        time=time,
        cause=np.ones(len(time), dtype=bool) if events is None else checked["events"],
        entry=checked.get("entry"),
        weight=weight,
        group=checked.get("groups"),
        stratum=checked.get("strata"),
        cluster=checked.get("cluster"),
        causes=levels.get("events", [1]),
        robust=robust,
        landmark=landmark,
        dataset=dataset,
        **{field: checked[field] for field in further or ()},
    )

    # Find the rows that are ever at risk. The mask stays None while there is no reason to drop any.
    is_at_risk = None if weight is None else weight > 0
    if entry is not None:
        is_at_risk = _has_time_at_risk(sample, is_at_risk, durations)

    # Link the rows of each subject. This comes before the landmark, which would cut their histories short.
    if subjects is not None or entry is not None:
        sample = _with_subjects(sample, is_at_risk, checked.get("subjects"), durations)
    if sample.recurs and sample.cluster is None and may_cluster_subjects:
        if sample.subject is None:
            sample = replace(sample, lacks_clusters=True)
        else:
            sample = replace(sample, cluster=sample.subject, robust=True, weight=sample.counts)
            levels["cluster"] = list(range(len(time)))

    if landmark is not None:
        is_at_risk = _is_past_landmark(sample, is_at_risk, landmark)
    if is_at_risk is not None and not is_at_risk.all():
        sample = _keep_rows(sample, np.flatnonzero(is_at_risk), levels.get("groups", ()))

    # Covariates and labels are coded last, so that a level which only dropped rows have is left out.
    if design is not None and covariates is not None:
        sample = replace(sample, covariates=design.fit(checked["X"], "X", sample.input_row))
    return _with_labels(sample, levels, reference) if levels else sample


def _read_columns(
    given: dict[str, Any],
    further: Mapping[FurtherColumn, tuple[Any, ColumnReader]],
    name: str,
    *,
    competing: bool,
    lifetimes: bool,
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Check each column separately, and then that they all have the same rows.

    `given` maps each argument's name to the user's column, or to None. The other arguments are as in `read_sample`.
    Two dicts are returned, also by name: the checked columns, and the labels of those columns that are now codes.
    """
    time = columns.numbers(given[name], name)
    checked: dict[str, Any] = {name: time}
    levels: dict[str, list[Any]] = {}
    if given["events"] is not None:
        if competing:
            checked["events"], levels["events"] = labels.causes(given["events"], "events")
        else:
            checked["events"] = columns.indicators(given["events"], "events")
    if given["entry"] is not None:
        checked["entry"] = columns.numbers(given["entry"], "entry", allow=-np.inf)
    if given["weights"] is not None:
        checked["weights"] = read_weights(given["weights"])
    if given["groups"] is not None:
        checked["groups"], levels["groups"] = labels.categories(given["groups"], "groups")
    for argument in ("strata", "cluster", "subjects"):
        if given[argument] is not None:
            checked[argument], levels[argument] = labels.combinations(given[argument], argument)
    for field, (values, reader) in further.items():
        given = given | {field: values}
        checked[field] = reader(values, field)
    if given["X"] is not None:
        checked["X"] = uncoded_covariates(given["X"], "X")

    columns.check_aligned(given, checked)
    if lifetimes and time.min() < 0:
        remedy = columns.remedy_for_missing(name) if name == "lower_bound" else "Correct or drop those rows."
        raise ValueError(
            f"`{name}` is negative at {columns.describe_rows(time < 0, given[name])}. Lifetimes start at 0. {remedy}"
        )
    return checked, levels


def _has_time_at_risk(sample: Sample, has_weight: Array | None, durations: Any) -> Array:
    """Check the entry times, and return a mask of the rows that have positive weight and exit after they enter.

    `has_weight` is None if there are no weights. `durations` is the user's column, whose index names the rows in
    messages.
    """
    assert sample.entry is not None
    enters_after_exit = sample.entry > after(sample.time)
    if enters_after_exit.any():
        raise ValueError(
            f"`entry` is after the exit time at {columns.describe_rows(enters_after_exit, durations)}. Durations "
            "are exit times, on the same clock as entry, and not lengths of stay. Correct or drop those rows."
        )
    has_weight = np.ones(len(sample.time), dtype=bool) if has_weight is None else has_weight
    exits_after_entry = sample.time > after(sample.entry)
    is_event_at_entry = has_weight & ~exits_after_entry & sample.event
    if is_event_at_entry.any():
        warn(
            DataWarning,
            f"Dropped {columns.describe_rows(is_event_at_entry, durations)}: "
            "an event at the time of entry has no time at risk.",
            "To count it, make its entry earlier.",
        )
    is_at_risk: Array = has_weight & exits_after_entry
    if not is_at_risk.any():
        raise ValueError("`entry` equals the exit time in every row, so nobody is ever at risk. Check `entry`.")
    return is_at_risk


def _is_past_landmark(sample: Sample, is_at_risk: Array | None, landmark: float) -> Array:
    """Return a mask of the rows that are at risk and exit after the landmark. `is_at_risk` may be None, for all."""
    is_at_risk = np.ones(len(sample.time), dtype=bool) if is_at_risk is None else is_at_risk
    is_past: Array = is_at_risk & (sample.time > after(settings.number(landmark, "landmark")))
    if not is_past.any():
        last_exit = sample.time[is_at_risk].max()
        raise NotEstimableError(
            f"Nobody is followed past landmark={landmark}.", f"Choose a landmark below {last_exit:.12g}."
        )
    return is_past


def _keep_rows(sample: Sample, kept: Array, group_labels: Sequence[Any]) -> Sample:
    """Return the sample of the `kept` rows, with a record of their positions and of the subjects who were dropped.

    A subject is dropped if none of its rows is kept. Its last row with positive weight goes into `not_at_risk`,
    provided that this row is censored.
    """
    is_dropped = sample.counts > 0
    is_dropped[kept] = False
    dropped = np.flatnonzero(is_dropped)
    if sample.subject is not None:
        dropped = dropped[~np.isin(sample.subject[dropped], sample.subject[kept])]
        # With the latest exits first, each subject's first occurrence is its last row.
        dropped = dropped[np.argsort(-sample.time[dropped])]
        dropped = dropped[np.unique(sample.subject[dropped], return_index=True)[1]]
    not_at_risk = replace(sample.take(dropped[~sample.event[dropped]]), groups=group_labels)
    return replace(sample.take(kept), input_row=kept, not_at_risk=not_at_risk)


def _with_subjects(sample: Sample, is_at_risk: Array | None, subject: Array | None, durations: Any) -> Sample:
    """Record which rows belong to one subject, and whether events recur.

    The subjects are known if the user named them in `subject`, or gave clusters that behave as subjects do. Otherwise
    the sample records only how far the times of entry and exit suggest that subjects have several rows.
    """
    rows = np.arange(len(sample.time)) if is_at_risk is None else np.flatnonzero(is_at_risk)
    entry = np.full(len(rows), -np.inf) if sample.entry is None else sample.entry[rows]
    exit, is_event = sample.time[rows], sample.event[rows]
    unit = sample.cluster if subject is None else subject
    if unit is not None:
        if sample.dataset is not None:  # Each data set may number its subjects from 1.
            unit = pd.factorize(sample.dataset * (int(unit.max()) + 1) + unit)[0]
        pairs = histories.successive_rows(unit[rows], entry, exit)
        if subject is not None:
            _check_histories(sample, rows[pairs.earlier], rows[pairs.later], pairs.overlaps, durations)
        if subject is not None or histories.clusters_are_subjects(pairs):
            return replace(sample, subject=unit.astype(np.intp), recurs=bool(is_event[pairs.earlier].any()))

    continued, recurs = histories.detect_split_rows(entry, exit, is_event)
    # A few split rows hardly change a robust variance, and may well be ties by chance.
    is_mostly_split = continued >= max(histories.MIN_EVIDENCE_ROWS, np.count_nonzero(~is_event) / 2)
    if sample.robust and sample.cluster is None and is_mostly_split:
        raise NotEstimableError(
            "Many rows enter just as others exit, so a subject may have several rows. The variance under sampling "
            "weights depends on which rows are one subject.",
            SUBJECTS_REMEDY,
        )
    has_adjoining_rows = continued > 0 or histories.any_adjoin(entry, exit[~is_event])
    return replace(sample, n_continuing_rows=continued, has_adjoining_rows=has_adjoining_rows, recurs=recurs)


def _check_histories(sample: Sample, earlier: Array, later: Array, overlaps: Array, durations: Any) -> None:
    """Refuse a subject whose successive rows overlap in time, or are in different clusters.

    `earlier`, `later` and `overlaps` describe the pairs of successive rows, as in `histories.SuccessiveRows`.
    """

    def describe_pairs(is_wrong: Array) -> str:
        is_in_wrong_pair = np.isin(np.arange(len(sample.time)), [earlier[is_wrong], later[is_wrong]])
        return columns.describe_rows(is_in_wrong_pair, durations)

    if overlaps.any():
        raise ValueError(
            f"Rows of one subject overlap in time, at {describe_pairs(overlaps)}. A subject is at risk once at a "
            "time: give each of its rows an `entry` that is no earlier than the exit of the one before. Rows that are "
            "at risk together, such as two eyes, need a subject each."
        )
    if sample.cluster is not None and (changes_cluster := sample.cluster[earlier] != sample.cluster[later]).any():
        raise ValueError(
            f"A subject is in two clusters, at {describe_pairs(changes_cluster)}. Give all its rows one `cluster`."
        )


def _with_labels(sample: Sample, levels: Mapping[str, list[Any]], reference: Any) -> Sample:
    """Attach the labels of the groups and strata, and renumber them and the clusters so that every code is in use."""
    if sample.group is not None:
        group, group_labels = labels.present(sample.group, levels["groups"])
        if reference is not None and len(group_labels) > 1:
            group, group_labels = with_reference_first(group, group_labels, reference)
        sample = replace(sample, group=group, groups=group_labels)
    if sample.stratum is not None:
        stratum, stratum_labels = labels.present(sample.stratum, levels["strata"])
        sample = replace(sample, stratum=stratum, strata=stratum_labels)
    if sample.cluster is not None:
        sample = replace(sample, cluster=labels.present(sample.cluster, levels["cluster"])[0])
    return sample


def with_reference_first(codes: Array, names: list[Any], reference: Any) -> tuple[Array, list[Any]]:
    """Renumber the groups so that the reference is group 0. The others keep their order."""
    if reference not in names:
        raise ValueError(f"reference={reference!r} is not one of the groups. Choose one of {columns.listed(names)}.")
    first = names.index(reference)
    order = [first, *(code for code in range(len(names)) if code != first)]
    return np.argsort(order).astype(codes.dtype)[codes], [names[code] for code in order]


def read_groups(*rows: Any, groups: Any = None, exactly_two: bool, for_more: str = "", **options: Any) -> Sample:
    """Read a sample that must have at least two groups, or `exactly_two`.

    `for_more` names a fitter that makes the same comparison of more than two groups, for the error message to suggest.
    The other arguments are those of `read_sample`.
    """
    if groups is None:
        raise TypeError(
            "This fitter needs `groups=`, a column that says which group each row is in, or after a frame `group_col=`."
        )
    sample = read_sample(*rows, groups=groups, **options)
    n_groups = len(sample.groups)
    if n_groups < 2 or (exactly_two and n_groups > 2):
        dropped = " once rows with no weight or no time at risk are left out" if len(sample.time) < len(groups) else ""
        remedy = f"Select the rows of two groups, or use {for_more}." if for_more else "Select the rows of two groups."
        remedy = remedy if n_groups > 2 else "Check the column."
        raise ValueError(
            f"`groups` must hold {'exactly' if exactly_two else 'at least'} two groups, but holds {n_groups}{dropped}: "
            f"{columns.listed(sample.groups)}. {remedy}"
        )
    settings.check_size(n_groups, "groups")
    return sample


def read_doubly_censored(durations: Any, events: Any, left_censored: Any, weights: Any, **options: Any) -> Sample:
    """Read a doubly censored sample, in which each row is an exact time, right-censored or left-censored.

    If `left_censored` is None, every row with no event is left-censored. The `options` go to `read_sample`.
    """
    if left_censored is None:
        sample = read_sample(durations, events, None, weights, **options)
        return replace(sample, left_censored=~sample.event)
    sample = read_sample(
        durations, events, None, weights, further={"left_censored": (left_censored, columns.indicators)}, **options
    )
    if (sample.event & sample.left_censored).any():
        both = columns.indicators(left_censored, "left_censored") & (
            events is None or columns.indicators(events, "events")
        )
        raise ValueError(
            f"`events` and `left_censored` are both set at {columns.describe_rows(both, durations)}. "
            "A left-censored row has events = 0."
        )
    return sample


def read_values(values: Any, weights: Any) -> tuple[Array, Array, Array]:
    """Read uncensored observations of a vector with q components, for Owen's empirical likelihood of a mean.

    The n rows with positive weight are kept. The result is a copy of their (n, q) values, their (n,) weights, and their
    (n,) index labels, which are positions unless the values came from pandas.
    """
    settings.check_width(values, "columns in `values`")
    matrix = columns.matrix(values, "values")
    weight = np.ones(len(matrix)) if weights is None else read_weights(weights)
    columns.check_aligned({"values": values, "weights": weights}, {"values": matrix, "weights": weight})
    rows = np.flatnonzero(weight)
    index = values.index.to_numpy()[rows] if isinstance(values, pd.Series | pd.DataFrame) else rows
    return matrix[rows], weight[rows], index
