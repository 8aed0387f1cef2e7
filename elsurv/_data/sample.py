"""Rows of censored data: the rules that tie one column to another, and the split into groups."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._core import Array
from elsurv._data import columns
from elsurv._data.settings import check_width, number
from elsurv._data.times import after
from elsurv._errors import warn

Reader = Callable[[Any, str], Array]


class Sample(NamedTuple):
    """Checked rows. The arrays may be the user's own: never write to them, and copy what outlives `fit`."""

    time: Array
    event: Array
    entry: Array | None
    weight: Array | None
    extra: Mapping[str, Array]

    def take(self, rows: Array) -> "Sample":
        return Sample(
            self.time[rows],
            self.event[rows],
            None if self.entry is None else self.entry[rows],
            None if self.weight is None else self.weight[rows],
            {name: values[rows] for name, values in self.extra.items()},
        )

    @property
    def counts(self) -> Array:
        return np.ones(len(self.time)) if self.weight is None else self.weight

    def totals(self) -> tuple[float, float]:
        """Count the subjects and the events."""
        if self.weight is None:
            return len(self.time), int(np.count_nonzero(self.event))
        return float(self.weight.sum()), float(self.weight[self.event].sum())


def either_events(events: Any, event_observed: Any) -> Any:
    """Accept lifelines' name for `events`."""
    if event_observed is None:
        return events
    if events is not None:
        raise TypeError("`events` and `event_observed` are two names for one argument. Pass only one.")
    return event_observed


def read_weights(weights: Any, name: str = "weights") -> Array:
    weight = columns.numbers(weights, name)
    if (weight < 0).any():
        raise ValueError(f"`{name}` is negative at {columns.rows(weight < 0, weights)}. Weights are counts of rows.")
    if len(weight) and not weight.any():
        raise ValueError(f"`{name}` is 0 in every row. Weights are counts of rows, so some must be positive.")
    if (weight != np.rint(weight)).any():
        warn("Some weights are not whole numbers. The χ² calibration assumes that weights are counts of rows.")
    return weight


def read_sample(
    durations: Any,
    events: Any = None,
    entry: Any = None,
    weights: Any = None,
    *,
    landmark: float | None = None,
    lifetimes: bool = True,
    extra: Mapping[str, tuple[Any, Reader]] | None = None,
    left_censored: Any = None,
    name: str = "durations",
) -> Sample:
    """Check the columns, then drop the rows that add nothing.

    `lifetimes` refuses negative durations. `extra` gives further columns, each with the function that reads it.
    """
    time = columns.numbers(durations, name)
    given, read = {name: durations}, {name: time}
    if events is not None:
        given["events"], read["events"] = events, columns.flags(events, "events")
    if entry is not None:
        given["entry"], read["entry"] = entry, columns.numbers(entry, "entry", allow=-np.inf)
    if weights is not None:
        given["weights"], read["weights"] = weights, read_weights(weights)
    others = {}
    flagged = {} if left_censored is None else {"left_censored": (left_censored, columns.flags)}
    for key, (values, reader) in {**(extra or {}), **flagged}.items():
        given[key] = values
        read[key] = others[key] = reader(values, key)
    columns.check_aligned(given, read)
    if lifetimes and time.min() < 0:
        raise ValueError(
            f"`{name}` is negative at {columns.rows(time < 0, durations)}. Lifetimes start at 0: "
            "correct or drop those rows."
        )
    event = np.ones(len(time), dtype=bool) if events is None else read["events"]
    if flagged and (both := event & read["left_censored"]).any():
        raise ValueError(
            f"`events` and `left_censored` are both set at {columns.rows(both, durations)}. "
            "A left-censored row has events = 0."
        )
    sample = Sample(time, event, read.get("entry"), read.get("weights"), others)
    if entry is None and weights is None and landmark is None:
        return sample
    return _informative(sample, landmark, durations)


def _informative(sample: Sample, landmark: float | None, source: Any) -> Sample:
    keep = np.ones(len(sample.time), dtype=bool) if sample.weight is None else sample.weight > 0
    if sample.entry is not None:
        late = sample.entry > after(sample.time)
        if late.any():
            raise ValueError(
                f"`entry` is after the exit time at {columns.rows(late, source)}. Durations are exit times, "
                "on the same clock as entry, and not lengths of stay. Correct or drop those rows."
            )
        stayed = sample.time > after(sample.entry)
        lost = keep & ~stayed & sample.event
        if lost.any():
            warn(
                f"Dropped {columns.rows(lost, source)}: an event at the time of entry has no time at risk. "
                "To count it, make its entry earlier."
            )
        keep &= stayed
        if not keep.any():
            raise ValueError("`entry` equals the exit time in every row, so nobody is ever at risk. Check `entry`.")
    if landmark is not None:
        last = sample.time[keep].max()
        keep &= sample.time > after(number(landmark, "landmark"))
        if not keep.any():
            raise ValueError(f"Nobody is followed past landmark={landmark}. Choose a landmark below {last:.12g}.")
    return sample if keep.all() else sample.take(np.flatnonzero(keep))


def read_values(values: Any, weights: Any) -> tuple[Array, Array, Array]:
    """Read uncensored rows. Return copies of those that have weight, their weights, and their index labels."""
    check_width(values, "columns in `values`")
    read = {"values": columns.matrix(values, "values")}
    read["weights"] = np.ones(len(read["values"])) if weights is None else read_weights(weights)
    columns.check_aligned({"values": values, "weights": weights}, read)
    rows = np.flatnonzero(read["weights"])
    labels = values.index.to_numpy()[rows] if isinstance(values, pd.Series | pd.DataFrame) else rows
    return read["values"][rows], read["weights"][rows], labels


class Factor:
    """A reader for a column of labels, which remembers the levels behind its codes."""

    levels: list[Any]

    def __call__(self, values: Any, name: str) -> Array:
        codes, self.levels = columns.categories(values, name)
        return codes


def split(sample: Sample, key: str) -> dict[int, Sample]:
    """Split the rows by one of their coded columns."""
    codes = sample.extra[key]
    order = np.argsort(codes, kind="stable")
    parts = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return {int(codes[part[0]]): sample.take(part) for part in parts}


def reference_first(codes: Array, levels: list[Any], reference: Any, name: str = "groups") -> list[int]:
    """Return the codes of the two groups that are present, the reference's first."""
    present: list[int] = np.bincount(codes).nonzero()[0].tolist()
    names = [levels[code] for code in present]
    if len(present) != 2:
        dropped = " once rows with no weight or no time at risk are left out" if len(present) < len(levels) else ""
        raise ValueError(
            f"`{name}` must hold exactly two groups, but holds {len(present)}{dropped}: {columns.listed(names)}. "
            "Select the rows of the two groups to compare."
        )
    if reference is None:
        return present
    if reference not in names:
        raise ValueError(f"reference={reference!r} is not one of the groups. Choose one of {columns.listed(names)}.")
    return present if names[0] == reference else present[::-1]


def read_two_samples(
    durations: Any, events: Any, entry: Any, weights: Any, groups: Any, reference: Any, **options: Any
) -> tuple[Sample, list[Any]]:
    """Read rows with a group each. The extra column "other" is false in the reference group, whose name comes first."""
    if groups is None:
        raise TypeError("A two-sample fitter needs `groups=`, a column that says which group each row is in.")
    factor = Factor()
    extra = {"groups": (groups, factor), **options.pop("extra", {})}
    sample = read_sample(durations, events, entry, weights, extra=extra, **options)
    others = dict(sample.extra)
    codes = others.pop("groups")
    order = reference_first(codes, factor.levels, reference)
    others["other"] = codes == order[1]
    return Sample(*sample[:4], others), [factor.levels[code] for code in order]


def arms(sample: Sample) -> list[Sample]:
    """Split two samples into the reference group and the other."""
    other = sample.extra["other"]
    bare = Sample(*sample[:4], {})
    return [bare.take((~other).nonzero()[0]), bare.take(other.nonzero()[0])]
