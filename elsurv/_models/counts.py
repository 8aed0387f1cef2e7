"""Who was in the data, for summaries and for the labels of results."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.subjects import effective_size, first_and_last_rows, subjects_are_known
from elsurv._data.tables import Cells
from elsurv._types import Array, Facts

FEW_EVENTS = 15
"""With fewer in a group, a method that has no small-sample correction says so on its page."""


def repeat_labels(labels: Sequence[Any], codes: Array) -> Array:
    is_one_type = len(set(map(type, labels))) == 1 and isinstance(labels[0], int | float)
    table = np.array(labels) if is_one_type else np.fromiter(labels, dtype=object)
    result: Array = table[codes]
    return result


class GroupCounts(NamedTuple):
    """A value for each group, the reference first. Sampling weights are not counted."""

    subjects: Sequence[float]
    events: Sequence[float]
    groups: Sequence[Any] = ()
    strata: Sequence[Any] = ()
    landmark: float | None = None
    effective: Sequence[float] | None = None
    """Kish's effective sample size, if the design is robust and has no clusters."""
    design: str = ""
    unit: str = "subjects"
    """What `subjects` counts."""

    @classmethod
    def of(cls, sample: Sample) -> "GroupCounts":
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
        effective = [effective_size(sample.cell(rows)) for rows in sample.partition(sample.group, size)]
        return counts._replace(effective=effective, design=f"robust: {design}")

    def _of_group(self, i: int) -> str:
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
            return [*facts, ("data", self._of_group(0))]
        if contrast:
            facts.append(("contrast", f"group {self.groups[1]} {contrast} group {self.groups[0]}"))
        facts.append(("reference group", str(self.groups[0])))
        return facts + [(f"group {self.groups[i]}", self._of_group(i)) for i in [*range(1, len(self.groups)), 0]]


def cell_labels(cells: Cells, cell: Array) -> dict[str, Array]:
    """Return the `group` and `stratum` columns for rows in these cells, where the data have them."""
    columns = {"group": repeat_labels(cells.group_names, cells.group[cell])} if cells.group_names else {}
    if cells.stratum_names:
        columns["stratum"] = repeat_labels(cells.stratum_names, cells.stratum[cell])
    return columns
