"""Rows of censored data: the rules that tie one column to another, and the split into groups."""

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

Reader = Callable[[Any, str], Array]
FurtherColumn = Literal["values", "upper_bound", "left_censored", "censoring_groups"]
"""The fields of a `Sample` that only some fitters read, each from the argument of the same name."""

NAME_THE_SUBJECTS = "Name the subject of each row with `subjects=`, or after a frame `subject_col=`."

_ROUNDING = 1e-12
_LARGEST_TOTAL = 1e300  # Of the weights, which leaves room for the sums that are made from it.


@dataclass(frozen=True)
class Sample:
    """Checked rows. The arrays may be the user's own: never write to them, and copy what outlives `fit`."""

    time: Array
    cause: Array
    """0 for a censoring, and otherwise 1 plus the place in `causes`. With one kind of event it is boolean."""
    entry: Array | None = None
    weight: Array | None = None
    group: Array | None = None
    """The place in `groups`, so 0 in the reference group."""
    stratum: Array | None = None
    cluster: Array | None = None
    covariates: Array | None = None
    """(n, p) The design matrix, with no column of ones."""
    values: Array | None = None
    """(n, q) Each row's value of g, if the user gave those in place of an estimand."""
    upper_bound: Array | None = None
    """With interval censoring, the event is in (`time`, `upper_bound`]. The two are equal if it is exact."""
    left_censored: Array | None = None
    """With double censoring, whether the event is known only to be before `time`."""
    competing: Array | None = None
    """In a model of one cause, whether the row ended in an event of another cause, which `cause` takes as censored."""
    censoring_groups: Array | None = None
    """In the Fine–Gray model, codes for the groups that each have a separate distribution of censoring."""
    causes: Sequence[Any] = ()
    groups: Sequence[Any] = ()
    strata: Sequence[Any] = ()
    robust: bool = False
    """Whether the weights are sampling weights. If so, `weight` is never None."""
    landmark: float | None = None
    """Every row is followed past this time."""
    dataset: Array | None = None
    """Which of several `datasets` each row is in. Each is analysed as if it were alone."""
    n_datasets: int = 1
    input_row: Array | None = None
    """Which of the user's rows each is, if some were dropped when they were read."""
    subject: Array | None = None
    """The subject of each row, if the user has named them, or has given clusters that are subjects."""
    continued: int = 0
    """If there is no `subject`, how many rows look as if they continue an earlier row."""
    may_continue: bool = False
    """If there is no `subject`, whether any row enters just as another is censored, even if that may be by chance."""
    recurs: bool = False
    """Whether some subject is at risk again after an event. If there is no `subject`, whether it looks so."""
    lacks_clusters: bool = False
    """Whether events recur in subjects who are not named, and the user has not said that the rows are independent."""
    not_at_risk: "Sample | None" = None
    """The subjects who were dropped when they were read, as they were censored before any time at risk."""

    def _columns(self) -> dict[str, Array]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}

    def take(self, rows: Array | slice) -> "Sample":
        taken: dict[str, Any] = {name: column[rows] for name, column in self._columns().items()}
        return replace(self, **taken)

    def cell(self, rows: Array | slice) -> "Sample":
        """Return some rows as a single sample, with no groups or strata."""
        plain = replace(
            self, group=None, stratum=None, groups=(), strata=(), covariates=None, dataset=None, n_datasets=1
        )
        return plain.take(rows)

    def of_group(self, group: int) -> "Sample":
        """Return one group as a single sample, with its own subjects who are `not_at_risk`."""
        others = self.not_at_risk
        if others is not None:
            others = others.cell(np.flatnonzero(others.group == others.groups.index(self.groups[group])))
        return replace(self.cell(np.flatnonzero(self.group == group)), not_at_risk=others)

    def copy(self) -> "Sample":
        """Return a sample that shares no array with the user."""
        copies: dict[str, Any] = {name: np.array(column) for name, column in self._columns().items()}
        return replace(self, **copies)

    @property
    def event(self) -> Array:
        return self.cause if self.cause.dtype.kind == "b" else self.cause != 0

    @property
    def counts(self) -> Array:
        return np.ones(len(self.time)) if self.weight is None else self.weight

    @property
    def x(self) -> Array:
        """(n, p) The covariates, with p = 0 if there are none."""
        return np.empty((len(self.time), 0)) if self.covariates is None else self.covariates

    @property
    def upper(self) -> Array:
        """The time by which each event is known to have happened. It is infinite for a right-censored row."""
        return np.where(self.event, self.time, np.inf) if self.upper_bound is None else self.upper_bound

    @property
    def unit(self) -> Array | None:
        """Each row's independent unit, for a robust variance: its cluster, or else its subject. None is the row."""
        return self.subject if self.cluster is None else self.cluster

    def count_levels(self, design: Design, is_event: Array) -> None:
        """Have the design that coded the covariates count who is in each level. Sampling weights are not counted."""
        if design.names:
            counts = np.ones(len(self.time)) if self.robust else self.counts
            design.count(self.x, counts, is_event, self.subject)

    def input_rows(self, rows: Array) -> Array:
        """Return which of the user's rows some of these are, in a sample that is as it was read."""
        return rows if self.input_row is None else self.input_row[rows]

    def partition(self, codes: Array | None, count: int) -> list[Array]:
        """Return the numbers of the rows that have each of `count` codes."""
        if codes is None:
            return [np.arange(len(self.time))]
        if count <= 4:
            return [(codes == code).nonzero()[0] for code in range(count)]
        order = np.argsort(codes, kind="stable")
        return np.split(order, codes[order].searchsorted(np.arange(1, count)))

    def location(self, group: int, stratum: int | None = None) -> str:
        """Return the phrase, such as " in group 'a'", that says which rows a message is about."""
        return describe_location(self.groups, group, self.strata, stratum)


def describe_location(groups: Sequence[Any], group: int, strata: Sequence[Any], stratum: int | None) -> str:
    """Name one of the `groups`, and any one of the `strata`, for a message. The phrase is empty for a single sample."""
    parts = [f"group {groups[group]!r}"] if groups else []
    if strata and stratum is not None:
        parts.append(f"stratum {strata[stratum]!r}")
    return f" in {' of '.join(parts)}" if parts else ""


def either_events(events: Any, event_observed: Any) -> Any:
    """Accept lifelines' name for `events`."""
    if event_observed is None:
        return events
    if events is not None:
        raise TypeError("`events` and `event_observed` are two names for one argument. Pass only one.")
    return event_observed


def read_weights(weights: Any) -> Array:
    """Read weights. If all are whole numbers but for rounding, as 0.1 × 30 is, they are made exactly so."""
    weight = columns.numbers(weights, "weights")
    if (weight < 0).any():
        raise ValueError(f"`weights` is negative at {columns.rows(weight < 0, weights)}. Correct or drop those rows.")
    if len(weight) and not weight.any():
        raise ValueError("`weights` is 0 in every row. Some must be positive.")
    if not weight.sum() < _LARGEST_TOTAL:
        raise ValueError("`weights` are so large that their sum overflows. Check them, or divide them by a constant.")
    whole = np.rint(weight)
    return whole if (np.abs(weight - whole) <= _ROUNDING * whole).all() else weight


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
    further: Mapping[FurtherColumn, tuple[Any, Reader]] | None = None,
    covariates: Any = None,
    design: Design | None = None,
    name: str = "durations",
    dataset: Array | None = None,
) -> Sample:
    """Check the columns, then drop the rows that add nothing.

    `competing` allows several causes, and `lifetimes` refuses negative durations. `further` gives more columns, each
    with the function that reads it. The `design` codes the `covariates` of the rows that are kept.
    `dataset` is a code for each row, which the sample keeps. With `robust` None, weights that are not all whole numbers
    are sampling weights, and subjects with recurrent events are clusters.
    """
    if robust is not None:
        settings.switch(robust, "robust")
    if weights is None:
        check_not_aggregated(durations)
    time = columns.numbers(durations, name)
    given = {name: durations}
    read = {name: time}
    levels: dict[str, list[Any]] = {}
    if events is not None:
        given["events"] = events
        if competing:
            read["events"], levels["events"] = labels.causes(events, "events")
        else:
            read["events"] = columns.flags(events, "events")
    if entry is not None:
        given["entry"] = entry
        read["entry"] = columns.numbers(entry, "entry", allow=-np.inf)
    if weights is not None:
        given["weights"] = weights
        read["weights"] = read_weights(weights)
    may_cluster = robust is not False
    if robust is None:
        robust = weights is not None and bool((read["weights"] % 1).any())
    robust = bool(robust) or cluster is not None
    if groups is not None:
        given["groups"] = groups
        read["groups"], levels["groups"] = labels.categories(groups, "groups")
    for key, values in (("strata", strata), ("cluster", cluster), ("subjects", subjects)):
        if values is not None:
            given[key] = values
            read[key], levels[key] = labels.combinations(values, key)
    others: dict[str, Any] = {}
    for key, (values, reader) in (further or {}).items():
        given[key] = values
        read[key] = others[key] = reader(values, key)
    uncoded = {} if covariates is None else {"X": uncoded_covariates(covariates, "X")}
    columns.check_aligned(given | {"X": covariates}, read | uncoded)
    if lifetimes and time.min() < 0:
        remedy = columns.remedy_for_missing(name) if name == "lower_bound" else "Correct or drop those rows."
        raise ValueError(f"`{name}` is negative at {columns.rows(time < 0, durations)}. Lifetimes start at 0. {remedy}")

    cause = np.ones(len(time), dtype=bool) if events is None else read["events"]
    weight = read.get("weights", np.ones(len(time))) if robust else read.get("weights")
    sample = Sample(
        time=time,
        cause=cause,
        entry=read.get("entry"),
        weight=weight,
        group=read.get("groups"),
        stratum=read.get("strata"),
        cluster=read.get("cluster"),
        causes=levels.get("events", [1]),
        robust=robust,
        landmark=landmark,
        dataset=dataset,
        **others,
    )
    is_at_risk = _rows_at_risk(sample, durations)
    if subjects is not None or entry is not None:
        sample = _with_subjects(sample, is_at_risk, read.get("subjects"), durations)
    if sample.recurs and sample.cluster is None and may_cluster:
        if sample.subject is None:
            sample = replace(sample, lacks_clusters=True)
        else:
            sample = replace(sample, cluster=sample.subject, robust=True, weight=sample.counts)
            levels["cluster"] = list(range(len(time)))
    if landmark is not None:
        is_at_risk = _past_landmark(sample, is_at_risk, landmark)
    kept = None if is_at_risk is None or is_at_risk.all() else np.flatnonzero(is_at_risk)
    if kept is not None:
        not_at_risk = replace(_never_at_risk(sample, kept), groups=levels.get("groups", ()))
        sample = replace(sample.take(kept), input_row=kept, not_at_risk=not_at_risk)
    if design is not None and uncoded:
        sample = replace(sample, covariates=design.fit(uncoded["X"], "X", kept))
    if sample.group is not None:
        sample = _with_groups(sample, *labels.present(sample.group, levels["groups"]), reference)
    if sample.stratum is not None:
        stratum, names = labels.present(sample.stratum, levels["strata"])
        sample = replace(sample, stratum=stratum, strata=names)
    if sample.cluster is not None:
        sample = replace(sample, cluster=labels.present(sample.cluster, levels["cluster"])[0])
    return sample


def _rows_at_risk(sample: Sample, source: Any) -> Array | None:
    """Mark the rows that have weight and time at risk, or return None if there is no reason why any should not."""
    keep = None if sample.weight is None else sample.weight > 0
    if sample.entry is None:
        return keep
    late = sample.entry > after(sample.time)
    if late.any():
        raise ValueError(
            f"`entry` is after the exit time at {columns.rows(late, source)}. Durations are exit times, "
            "on the same clock as entry, and not lengths of stay. Correct or drop those rows."
        )
    has_weight = np.ones(len(late), dtype=bool) if keep is None else keep
    stayed = sample.time > after(sample.entry)
    lost = has_weight & ~stayed & sample.event
    if lost.any():
        warn(
            DataWarning,
            f"Dropped {columns.rows(lost, source)}: an event at the time of entry has no time at risk.",
            "To count it, make its entry earlier.",
        )
    keep = has_weight & stayed
    if not keep.any():
        raise ValueError("`entry` equals the exit time in every row, so nobody is ever at risk. Check `entry`.")
    return np.asarray(keep)


def _past_landmark(sample: Sample, is_at_risk: Array | None, landmark: float) -> Array:
    """Mark the rows, among those at risk, that are followed past a landmark."""
    is_at_risk = np.ones(len(sample.time), dtype=bool) if is_at_risk is None else is_at_risk
    keep: Array = is_at_risk & (sample.time > after(settings.number(landmark, "landmark")))
    if not keep.any():
        last = sample.time[is_at_risk].max()
        raise NotEstimableError(
            f"Nobody is followed past landmark={landmark}.", f"Choose a landmark below {last:.12g}."
        )
    return keep


def _never_at_risk(sample: Sample, kept: Array) -> Sample:
    """Return the last row of each subject who has none of the `kept` rows, if that row is censored and has weight."""
    is_dropped = sample.counts > 0
    is_dropped[kept] = False
    rows = np.flatnonzero(is_dropped)
    if sample.subject is not None:
        rows = rows[~np.isin(sample.subject[rows], sample.subject[kept])]
        rows = rows[np.argsort(-sample.time[rows])]
        rows = rows[np.unique(sample.subject[rows], return_index=True)[1]]
    return sample.take(rows[~sample.event[rows]])


def _with_subjects(sample: Sample, is_at_risk: Array | None, subject: Array | None, source: Any) -> Sample:
    """Record each row's subject, from `subject` or from clusters that are subjects, or else how rows adjoin."""
    rows = np.arange(len(sample.time)) if is_at_risk is None else np.flatnonzero(is_at_risk)
    entry = np.full(len(rows), -np.inf) if sample.entry is None else sample.entry[rows]
    exit, is_event = sample.time[rows], sample.event[rows]
    owner = sample.cluster if subject is None else subject
    if owner is not None:
        if sample.dataset is not None:  # Each problem may number its subjects from 1.
            owner = pd.factorize(sample.dataset * (int(owner.max()) + 1) + owner)[0]
        found = histories.links(owner[rows], entry, exit)
        if subject is not None:
            _check_histories(sample, rows[found.earlier], rows[found.later], found.overlaps, source)
        if subject is not None or histories.are_histories(found):
            return replace(sample, subject=owner.astype(np.intp), recurs=bool(is_event[found.earlier].any()))
    continued, recurs = histories.signs_of_histories(entry, exit, is_event)
    # A few cut rows hardly change a robust variance, and may well be ties by chance.
    is_mostly_cut = continued >= max(histories.ENOUGH_EVIDENCE, np.count_nonzero(~is_event) / 2)
    if sample.robust and sample.cluster is None and is_mostly_cut:
        raise NotEstimableError(
            "Many rows enter just as others exit, so a subject may have several rows. The variance under sampling "
            "weights depends on which rows are one subject.",
            NAME_THE_SUBJECTS,
        )
    may_continue = continued > 0 or histories.any_adjoin(entry, exit[~is_event])
    return replace(sample, continued=continued, may_continue=may_continue, recurs=recurs)


def _check_histories(sample: Sample, earlier: Array, later: Array, overlaps: Array, source: Any) -> None:
    """Refuse pairs of a subject's successive rows that overlap in time, or are in different clusters."""

    def named(is_wrong: Array) -> str:
        return columns.rows(np.isin(np.arange(len(sample.time)), [earlier[is_wrong], later[is_wrong]]), source)

    if overlaps.any():
        raise ValueError(
            f"Rows of one subject overlap in time, at {named(overlaps)}. A subject is at risk once at a time: give "
            "each of its rows an `entry` that is no earlier than the exit of the one before. Rows that are at risk "
            "together, such as two eyes, need a subject each."
        )
    if sample.cluster is not None and (moves := sample.cluster[earlier] != sample.cluster[later]).any():
        raise ValueError(f"A subject is in two clusters, at {named(moves)}. Give all its rows one `cluster`.")


def _with_groups(sample: Sample, codes: Array, names: list[Any], reference: Any) -> Sample:
    """Name the groups, and move the reference to the front."""
    if reference is not None and len(names) > 1:
        if reference not in names:
            raise ValueError(
                f"reference={reference!r} is not one of the groups. Choose one of {columns.listed(names)}."
            )
        first = names.index(reference)
        order = [first, *(code for code in range(len(names)) if code != first)]
        codes = np.argsort(order).astype(codes.dtype)[codes]
        names = [names[code] for code in order]
    return replace(sample, group=codes, groups=names)


def read_groups(*rows: Any, groups: Any = None, exactly_two: bool, for_more: str = "", **options: Any) -> Sample:
    """Read rows that are in two groups, or in two or more. The other arguments are those of `read_sample`.

    `for_more` names a fitter that answers the same question for more than two groups, if there is one.
    """
    if groups is None:
        raise TypeError(
            "This fitter needs `groups=`, a column that says which group each row is in, or after a frame `group_col=`."
        )
    sample = read_sample(*rows, groups=groups, **options)
    count = len(sample.groups)
    if count < 2 or (exactly_two and count > 2):
        dropped = " once rows with no weight or no time at risk are left out" if len(sample.time) < len(groups) else ""
        remedy = f"Select the rows of two groups, or use {for_more}." if for_more else "Select the rows of two groups."
        remedy = remedy if count > 2 else "Check the column."
        raise ValueError(
            f"`groups` must hold {'exactly' if exactly_two else 'at least'} two groups, but holds {count}{dropped}: "
            f"{columns.listed(sample.groups)}. {remedy}"
        )
    settings.check_size(count, "groups")
    return sample


def read_doubly_censored(durations: Any, events: Any, left_censored: Any, weights: Any, **options: Any) -> Sample:
    """Read doubly censored rows. If `left_censored` is None, it is every row that has no event."""
    if left_censored is None:
        sample = read_sample(durations, events, None, weights, **options)
        return replace(sample, left_censored=~sample.event)
    sample = read_sample(
        durations, events, None, weights, further={"left_censored": (left_censored, columns.flags)}, **options
    )
    if (sample.event & sample.left_censored).any():
        both = columns.flags(left_censored, "left_censored") & (events is None or columns.flags(events, "events"))
        raise ValueError(
            f"`events` and `left_censored` are both set at {columns.rows(both, durations)}. "
            "A left-censored row has events = 0."
        )
    return sample


def read_values(values: Any, weights: Any) -> tuple[Array, Array, Array]:
    """Read uncensored rows. Return copies of those that have weight, their weights, and their index labels."""
    settings.check_width(values, "columns in `values`")
    matrix = columns.matrix(values, "values")
    weight = np.ones(len(matrix)) if weights is None else read_weights(weights)
    columns.check_aligned({"values": values, "weights": weights}, {"values": matrix, "weights": weight})
    rows = np.flatnonzero(weight)
    index = values.index.to_numpy()[rows] if isinstance(values, pd.Series | pd.DataFrame) else rows
    return matrix[rows], weight[rows], index
