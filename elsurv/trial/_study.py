"""The data, settings and results of an analysed study, from which every page and plot of its report is made."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.subjects import subjects_are_known
from elsurv._data.times import time_zero
from elsurv._errors import numerical
from elsurv._types import Array
from elsurv.reporting._numbers import show
from elsurv.reporting._progress import progress
from elsurv.trial._analysis import ReportAnalysis
from elsurv.trial._rows import ReportRow
from elsurv.trial._settings import ReportSettings
from elsurv.trial._subgroup_batch import SubgroupBatch
from elsurv.trial._table import RowTitles, rate_unit


class Subgroup(NamedTuple):
    """The subjects who have one value of one column of `by`, with their results once they have been analysed.

    All the subjects together are a `Subgroup` too, whose `variable` and `name` are None.
    """

    variable: Any
    """The name of the column."""
    name: Any
    """The value in that column."""
    members: Array
    """The indices of the subgroup's rows in the sample."""
    is_missing: bool = False
    """Whether these are the subjects who have no value in the column."""
    tau: float = math.nan
    """The subgroup's horizon."""
    rows: Sequence[ReportRow] = ()

    def most_adjusted_rows(self, measure: str, contrast: str) -> list[ReportRow]:
        """Return a measure's rows of a contrast: the adjusted ones, or else the stratified ones, or else the plain."""
        for kind in (f"adjusted {contrast}", f"stratified {contrast}", contrast):
            if rows := [row for row in self.rows if (row.measure, row.kind) == (measure, kind)]:
                return rows
        return []


class UserLabels(NamedTuple):
    """The user's names for the columns of the data, for the report, and for the unit of time."""

    duration: Any
    group: Any
    weights: Any
    strata: Sequence[Any]
    by: Sequence[Any]
    by_is_list: bool
    """Whether `by` was given as a list. If so, a subgroup is labelled by its column as well as by its value."""
    title: str | None
    time_unit: str | None


@dataclass(eq=False)
class AnalysedStudy:
    """A study's data, with the settings and the results of its report."""

    sample: Sample
    settings: ReportSettings
    labels: UserLabels
    all_subjects: Subgroup
    """All the subjects and their horizon, with no results. Those are in `overall`."""
    subgroups: Sequence[Subgroup]
    """The subgroups with their results. Without `by` there is one, which has all the subjects."""
    input_warnings: Sequence[str]
    """The warnings that were given when the data were read, as footnotes."""

    @functools.cached_property
    @numerical
    def overall(self) -> Subgroup:
        """All the subjects with their results. With `by`, these are computed only when a page or a plot needs them."""
        if not self.labels.by:
            return self.subgroups[0]
        with progress("Report"):
            analysis = ReportAnalysis(SubgroupBatch(self.sample, self.settings.cause), self.settings)
            (rows,) = analysis.rows(np.array([self.all_subjects.tau]))
        return self.all_subjects._replace(rows=rows)

    @functools.cached_property
    def titles(self) -> RowTitles:
        """The units of the rows' titles. Every subgroup's rates are in the unit that suits the overall rates."""
        return RowTitles(
            time_unit=self.labels.time_unit,
            rate_per=rate_unit(self.overall.rows),
            periods=self.settings.periods.tolist(),
            subjects="Subjects" if subjects_are_known(self.sample) else "Rows",
            landmark=time_zero(self.sample.landmark),
        )

    @property
    def n_arms(self) -> int:
        return len(self.sample.groups)

    def arm_of(self, row: ReportRow) -> int:
        """Return the index of the arm that a row compares with the reference."""
        return list(self.sample.groups).index(row.group)

    def arm_name(self, arm: int) -> str:
        """Return an arm's label. One that is not text follows the name of its column, as in "dose 10"."""
        label = self.sample.groups[arm]
        return label if isinstance(label, str) else f"{self.labels.group} {show(label, digits=12)}"

    @property
    def comparison(self) -> str:
        """The phrase that says which arms are compared, such as "low, high against placebo"."""
        return f"{', '.join(map(self.arm_name, range(1, self.n_arms)))} against {self.arm_name(0)}"
