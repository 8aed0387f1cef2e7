"""The groups of a sample: which are compared with which, and how many subjects and events each has."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.sample import Sample
from elsurv._data.subjects import effective_size, first_and_last_rows, subjects_are_known
from elsurv._data.tables import Cells
from elsurv._errors import DataWarning, warn
from elsurv._types import Array, Facts

FEW_EVENTS = 15
"""With fewer in a group, a method that has no small-sample correction says so in its summary."""


class Comparison(NamedTuple):
    """The r contrasts of k groups that are to be estimated. The reference group is the first.

    Each contrast is Σ coefficient × (the group's value). If there are `divisors`, it is that sum divided by Σ
    denominator × (the group's value), which is how a ratio is written.
    """

    coefficients: Array
    """(r, k)"""
    divisors: Array | None = None
    """(r, k)"""
    labels: Sequence[Any] = ()
    """A name for each contrast. There are none for one sample or two, whose components are named by estimand."""
    no_effect: float | None = None
    """The value of every contrast when the groups are alike, if there is one."""
    joining_word: str = ""
    """The word between the names of two groups in a summary, such as "minus"."""
    preamble: str = ""
    """What goes before the estimand's description."""
    score_coefficients: Array | None = None
    """(r, k) The contrasts for a k-sample rank test, which combine each group's observed minus expected events."""

    def names(self, estimands: Sequence[Any]) -> list[Any]:
        """Name the components. There is one for each pair of a contrast and an estimand."""
        if not self.labels:
            return list(estimands)
        settings.check_size(len(self.labels) * len(estimands), "components")
        if len(estimands) == 1:
            return list(self.labels)
        return [f"{label}: {name}" for label in self.labels for name in estimands]

    def components_using(self, is_marked: Array) -> Array:
        """Say which components depend on some of the groups' estimands.

        `is_marked` is a (p k, e) mask of the e estimands in each group of p data sets. The result is (p, r e).
        """
        is_involved = (
            self.coefficients != 0 if self.divisors is None else (self.coefficients != 0) | (self.divisors != 0)
        )
        by_dataset = is_marked.reshape(-1, is_involved.shape[1], is_marked.shape[-1])
        return np.asarray(is_involved @ by_dataset).reshape(len(by_dataset), -1)


ONE_SAMPLE = Comparison(np.ones((1, 1)))
TWO_SAMPLES = {
    "difference": Comparison(
        coefficients=np.array([[-1.0, 1.0]]), no_effect=0.0, joining_word="minus", preamble="difference in "
    ),
    "ratio": Comparison(
        coefficients=np.array([[0.0, 1.0]]),
        divisors=np.array([[1.0, 0.0]]),
        no_effect=1.0,
        joining_word="divided by",
        preamble="ratio of ",
    ),
}


def check_contrasts(contrasts: Any) -> None:
    """Refuse a `contrasts` argument that is not a dict of dicts."""
    if contrasts is None:
        return
    if not (
        isinstance(contrasts, Mapping) and contrasts and all(isinstance(row, Mapping) for row in contrasts.values())
    ):
        raise TypeError(
            "`contrasts` must be {name: {group: coefficient}}, such as {'trend': {'low': -1, 'high': 1}}, "
            f"not {contrasts!r:.60}."
        )


def compare_several_groups(
    groups: Sequence[Any], contrasts: Mapping[Any, Mapping[Any, float]] | None, ranks: bool
) -> Comparison:
    """Return the comparison of each other group with the reference, or that of the user's own `contrasts`.

    With `ranks` the values compared are rank scores, which sum to 0 over the groups.
    """
    if contrasts is None:
        scores = np.eye(len(groups))[1:]
        preamble = "observed minus expected events in each group: " if ranks else "each group minus the reference in "
        return Comparison(
            scores - np.eye(len(groups))[0],
            labels=list(groups[1:]),
            no_effect=0.0,
            preamble=preamble,
            score_coefficients=scores,
        )
    matrix = np.zeros((len(contrasts), len(groups)))
    for row, (name, coefficients) in zip(matrix, contrasts.items(), strict=True):
        for group, coefficient in coefficients.items():
            if group not in groups:
                raise ValueError(
                    f"The contrast {name!r} names {group!r}, which is not a group. They are {listed(groups)}."
                )
            row[groups.index(group)] = settings.number(coefficient, f"contrasts[{name!r}][{group!r}]")
        if not (np.ptp(row) if ranks else row.any()):
            raise ValueError(f"The contrast {name!r} compares nothing. Give the groups different coefficients.")
    uneven = np.abs(matrix.sum(axis=1)) > 1e-9 * np.abs(matrix).sum(axis=1)
    if uneven.any() and not ranks:  # Scores sum to 0, so for them a constant in the coefficients changes nothing.
        warn(
            DataWarning,
            f"The coefficients of {list(contrasts)[int(uneven.argmax())]!r} do not sum to 0, so it is not 0 when the "
            "groups are alike, and has no default test.",
            "For a trend, subtract the coefficients' mean.",
        )
        return Comparison(matrix, labels=list(contrasts), preamble="combinations of ")
    return Comparison(
        matrix, labels=list(contrasts), no_effect=0.0, preamble="contrasts of ", score_coefficients=matrix
    )


def repeat_labels(labels: Sequence[Any], codes: Array) -> Array:
    """Return the label of each code. Numbers of one type stay numbers, and anything else becomes objects."""
    is_one_type = len(set(map(type, labels))) == 1 and isinstance(labels[0], int | float)
    table = np.array(labels) if is_one_type else np.fromiter(labels, dtype=object)
    result: Array = table[codes]
    return result


class GroupCounts(NamedTuple):
    """The numbers of subjects and of events in each group, the reference first, for summaries.

    Weights that are counts are counted, and sampling weights are not.
    """

    subjects: Sequence[float]
    events: Sequence[float]
    groups: Sequence[Any] = ()
    strata: Sequence[Any] = ()
    landmark: float | None = None
    effective: Sequence[float] | None = None
    """Kish's effective sample size, if the design is robust and has no clusters."""
    design: str = ""
    """A description of any sampling weights and clusters."""
    unit: str = "subjects"
    """What `subjects` counts. It is "rows" if a subject may have several, and the user has not named them."""

    @classmethod
    def of(cls, sample: Sample) -> "GroupCounts":
        """Count a sample's subjects and events."""
        size = max(len(sample.groups), 1)

        def total(rows: Array | slice) -> list[float]:
            """Count some rows in each group."""
            weight = None if sample.robust or sample.weight is None else sample.weight[rows]
            if sample.group is not None:
                return np.bincount(sample.group[rows], weight, size).astype(float).tolist()  # type: ignore[no-any-return]
            return [float(sample.event[rows].size if weight is None else weight.sum())]

        subjects = total(slice(None) if sample.subject is None else first_and_last_rows(sample)[0])
        unit = "subjects" if subjects_are_known(sample) else "rows"
        counts = cls(subjects, total(sample.event), sample.groups, sample.strata, sample.landmark, unit=unit)
        if not sample.robust:
            return counts
        design = "sampling weights" if np.ptp(sample.counts) else "equal weights"
        design += f", {len(sample.time)} rows"
        if sample.cluster is not None:  # The effective size would then depend on how alike a cluster's rows are.
            return counts._replace(design=f"robust: {design} in {sample.cluster.max() + 1} clusters")
        effective = [effective_size(sample.subsample(rows)) for rows in sample.partition(sample.group, size)]
        return counts._replace(effective=effective, design=f"robust: {design}")

    def _describe_group(self, i: int) -> str:
        subjects, events = (
            f"{count:.0f}" if count % 1 == 0 else f"{count:.1f}" for count in (self.subjects[i], self.events[i])
        )
        effective = "" if self.effective is None else f", effective sample size {self.effective[i]:.1f}"
        return f"{subjects} {self.unit}, {events} events{effective}"

    def facts(self, contrast: str = "") -> Facts:
        """Describe the data. `contrast` is the word that joins two groups, such as "minus"."""
        facts = [] if self.landmark is None else [("landmark", f"survivors past {self.landmark:.12g}")]
        if self.design:
            facts.append(("design", self.design))
        if not self.groups:
            return [*facts, ("data", self._describe_group(0))]
        if contrast:
            facts.append(("contrast", f"group {self.groups[1]} {contrast} group {self.groups[0]}"))
        facts.append(("reference group", str(self.groups[0])))
        return facts + [(f"group {self.groups[i]}", self._describe_group(i)) for i in [*range(1, len(self.groups)), 0]]


def cell_labels(cells: Cells, cell: Array) -> dict[str, Array]:
    """Return the `group` and `stratum` columns for rows in these cells, where the data have them."""
    columns = {"group": repeat_labels(cells.group_names, cells.group[cell])} if cells.group_names else {}
    if cells.stratum_names:
        columns["stratum"] = repeat_labels(cells.stratum_names, cells.stratum[cell])
    return columns
