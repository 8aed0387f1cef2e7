"""The report as a frame and as a page."""

import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._data.sample import Sample
from elsurv._data.subjects import effective_size, subjects_are_known
from elsurv._data.times import time_zero
from elsurv._errors import numerical
from elsurv._types import Array, Facts
from elsurv.reporting._footnotes import for_reader
from elsurv.reporting._numbers import check_decimals, percent, show
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Printable
from elsurv.reporting._progress import progress
from elsurv.trial import _table
from elsurv.trial._analysis import Analysis
from elsurv.trial._lines import Row
from elsurv.trial._plan import CAUSE_SPECIFIC_COX, COX, Plan
from elsurv.trial._subjects import Subjects

_MOST_SHOWN = 20  # With more subgroups, a notebook shows only
_PREVIEWED = 3  # this many.
_LEGEND = {
    "follow_up": "Follow-up is by the reverse Kaplan-Meier method.",
    "rmst": "RMST is the restricted mean survival time.",
    "rate": "The limits of the event rate take the hazard as constant.",
    "logrank": "The likelihood-ratio log-rank test is an empirical likelihood form of the usual one.",
    "logrank_classical": "The standard log-rank test (Mantel-Haenszel) is the one that an analysis plan means.",
    "combined": "The combined test joins the log-rank and Fleming-Harrington (0, 1) weights.",
    "maximal": "The maximal test is of the largest difference in survival, at any time.",
}
_RATES = {"average_hazard": "average hazard", "rate": "event rate"}
_ALTERNATIVES = {
    "less": "that each is less than no effect",
    "greater": "that each is greater than no effect",
    "benefit": "towards fewer or later events than the reference",
    "harm": "towards more or earlier events than the reference",
}


def _joined(names: Iterable[Any]) -> str:
    return ", ".join(map(str, names))


class Subgroup(NamedTuple):
    variable: Any
    name: Any
    members: Array
    """Its rows of the sample."""
    is_missing: bool
    """Whether these are the subjects with no value in the column."""
    tau: float = math.nan
    rows: Sequence[Row] = ()


class Names(NamedTuple):
    """What the user calls things."""

    time: Any
    group: Any
    weights: Any
    strata: Sequence[Any]
    by: Sequence[Any]
    by_is_list: bool
    title: str | None
    time_unit: str | None


class Report(Printable):
    def __init__(
        self, sample: Sample, whole: Subgroup, parts: Sequence[Subgroup], plan: Plan, names: Names, notes: Sequence[str]
    ) -> None:
        self._sample = sample
        self._everybody = whole
        self._parts = parts
        self._plan = plan
        self._names = names
        self._notes = list(map(for_reader, notes))
        self._groups = sample.groups
        self._unit = "Subjects" if subjects_are_known(sample) else "Rows"

    @functools.cached_property
    @numerical
    def _overall(self) -> Subgroup:
        """The rows for all the subjects, which with subgroups are made only when a page or a plot needs them."""
        whole = self._everybody
        if not self._names.by:
            return self._parts[0]
        with progress("Report"):
            (rows,) = Analysis(Subjects(self._sample, self._plan.cause), self._plan).rows(np.array([whole.tau]))
        return whole._replace(rows=rows)

    @property
    def _words(self) -> _table.Words:
        rate_per = _table.rate_unit(self._overall.rows)
        return _table.Words(
            self._names.time_unit, rate_per, self._plan.periods.tolist(), self._unit, time_zero(self._sample.landmark)
        )

    @property
    def tau(self) -> float | pd.Series:
        """The horizon, or with `by` a Series of each subgroup's."""
        if not self._names.by:
            return self._parts[0].tau
        return pd.Series(
            {(part.variable, part.name) if self._names.by_is_list else part.name: part.tau for part in self._parts},
            name="tau",
        )

    @property
    def summary(self) -> pd.DataFrame:
        """One result a row, as raw numbers.

        `measure` is subjects, events, competing_events, or one of the `measures` of `compare_groups`. `time` is its
        time or horizon, a quantile's share, or a period's start. `kind` is "arm" for the value in `group`;
        "difference", "ratio", "stratified difference", "adjusted difference" or "adjusted ratio" for `group` against
        the reference; "test" for a test of all the arms; or, with three or more, "pairwise test" for one of `group`
        and the reference. Then come `estimate`, `lower`, `upper` and `p`, which are NaN where they do not apply,
        `note`, with any warning or the reason for a missing result, and `calibration`, which is "small_sample" if the
        row has a small-sample correction and "chi2" if it has none. With `by`, `subgroup` comes first, and with a list,
        `variable` before it.
        """
        table = pd.DataFrame(
            [
                (part.variable, part.name, *row[:8], " ".join(row.notes), row.calibration)
                for part in self._parts
                for row in part.rows
            ],
            columns=["variable", "subgroup", *Row._fields[:8], "note", "calibration"],
        )
        return table.iloc[:, 0 if self._names.by_is_list else 1 if self._names.by else 2 :].copy()

    def _arm(self, i: int) -> str:
        name = self._groups[i]
        return name if isinstance(name, str) else f"{self._names.group} {show(name, digits=12)}"

    @property
    def _comparison(self) -> str:
        return f"{', '.join(map(self._arm, range(1, len(self._groups))))} against {self._arm(0)}"

    def _facts(self, plan: Plan, adjustments: Facts) -> Facts:
        """Describe the analysis of a plan's measures, with what is said of its strata and covariates."""
        sample, words = self._sample, self._words
        facts = [("reference group", self._arm(0))]
        if plan.has_horizon:
            first, *others = {part.tau for part in self._parts}
            facts.append(
                ("tau", "the largest that every arm supports in each subgroup" if others else words.time(first))
            )
        facts.append(("intervals", f"{percent(plan.alpha)}, likelihood ratio"))
        if plan.alternative != "two-sided":
            rest = "arms' own intervals, and tests of several things at once or of an assumption, are two-sided"
            facts.append(("contrasts", f"one-sided, {_ALTERNATIVES[plan.alternative]}; {rest}"))
        if plan.has(COX):
            penalty = ", Firth's penalty" * (plan.firth and plan.has(CAUSE_SPECIFIC_COX))
            fine_gray = "; the subdistribution's by Fine and Gray's, with each arm's own censoring, unpenalised"
            fine_gray = fine_gray if penalty else fine_gray.removesuffix(", unpenalised")
            model = f"Cox's model, {plan.ties.capitalize()}'s ties{penalty}"
            facts.append(("hazard ratios", model + fine_gray * plan.has(["subdistribution_hazard_ratio"])))
        if plan.cause is not None:
            facts.append(
                ("cause", f"{plan.cause}; the hazard ratio and the rank tests are of its cause-specific hazard")
            )
        if sample.landmark is not None:
            facts.append(("landmark", f"survivors past {words.time(sample.landmark)}"))
        return [*facts, *adjustments, *self._design_facts()]

    def _adjustments(self) -> Facts:
        """Say where the whole report uses its strata and covariates."""
        facts = []
        if self._names.strata:
            where = "in the stratified rows, the hazard ratio and the rank tests"
            facts.append(("strata", f"{_joined(self._names.strata)}, {where}"))
        if self._plan.covariates is not None:
            where = "in the adjusted rows, which need randomisation"
            facts.append(("covariates", f"{_joined(self._plan.covariates)}, {where}"))
        return facts

    def _adjustment_of(self, row: Row) -> str:
        """Say what one contrast allows for, or that it does not, in a report that has strata or covariates."""
        words = []
        if self._plan.covariates is not None:
            is_adjusted = row.kind.startswith("adjusted")
            words.append(f"adjusted for {_joined(self._plan.covariates)}" if is_adjusted else "unadjusted")
        if self._names.strata:
            is_stratified = row.measure in COX or row.kind.startswith("stratified")
            words.append(f"stratified by {_joined(self._names.strata)}" if is_stratified else "unstratified")
        if self._names.weights is not None and self._sample.robust:
            words.append(f"weighted by {self._names.weights}")
        return "; ".join(words)

    @staticmethod
    def _most_adjusted(part: Subgroup, measure: str, contrast: str) -> list[Row]:
        """Return a measure's rows of a contrast: the adjusted ones, or else the stratified ones, or else the plain."""
        for kind in (f"adjusted {contrast}", f"stratified {contrast}", contrast):
            if rows := [row for row in part.rows if (row.measure, row.kind) == (measure, kind)]:
                return rows
        return []

    def _design_facts(self) -> Facts:
        """Say how the rows are weighted and clustered."""
        sample, column = self._sample, self._names.weights
        facts = []
        if column is not None and sample.robust:
            facts.append(("weights", f"{column}, as sampling weights; estimates are weighted, and counts are not"))
        elif column is not None:
            facts.append(("weights", f"{column}, as the number of subjects in each row"))
        if sample.cluster is not None:
            facts.append(("design", f"robust, {len(sample.time)} rows in {sample.cluster.max() + 1} clusters"))
        elif sample.robust:
            facts.append(("design", f"robust, effective sample size {effective_size(sample):.0f}"))
        return facts

    def _legend(self, measures: Sequence[str], lines: Sequence[Sequence[str]]) -> list[str]:
        legend = [_LEGEND[measure] for measure in measures if measure in _LEGEND]
        if (rate_per := self._words.rate_per) > 1:
            per = f"events per {rate_per:,.0f} {self._names.time_unit or 'units of time'} at risk"
            legend += [f"The {words} is in {per}." for measure, words in _RATES.items() if measure in measures]
        written = {word.strip("(,)") for line in lines for cell in line[1:] for word in cell.split()}
        if "NR" in written:
            legend.append("NR is not reached.")
        if "NE" in written:
            legend.append("NE is not estimable.")
        return legend

    @numerical
    def _page(self, decimals: int | None, most_subgroups: int | None = None) -> Page:
        check_decimals(decimals)
        arms, by = len(self._groups), self._names.by
        heading = ["", *map(self._arm, range(arms)), *(["Difference", "Ratio"] if arms == 2 else []), "p"]
        marks, words, are_whole = _table.Marks(), self._words, not (self._sample.continued or self._sample.recurs)
        lines = []
        shown = [self._overall, *self._parts[:most_subgroups]] if by else self._parts
        for part in shown:
            if by:
                name = f"All {self._unit.lower()}" if part is self._overall else f"{part.variable} = {part.name}"
                lines.append([name, *[""] * len(heading[1:])])
            own = _table.lines(part.rows, arms, words, are_whole, decimals, marks)
            lines += [["  " * bool(by) + first, *rest] for first, *rest in own]

        legend = self._legend(self._plan.measures, lines)
        if arms > 2:
            legend.append("The last column tests all the arms at once, and no other p is adjusted for multiplicity.")
        corrections = _table.corrections_used(row for part in shown for row in part.rows)
        footer = [" ".join(legend), corrections, *self._notes, *marks.lines()]
        if most_subgroups is not None:
            footer.append(
                f"These are the first {most_subgroups} of {len(self._parts):,} subgroups. `summary`, `print_summary` "
                "and the exports have them all."
            )
        return Page(
            self._names.title or self._comparison,
            self._facts(self._plan, self._adjustments()),
            heading,
            lines,
            footer,
            is_formal=True,
        )

    def _preview(self) -> Page:
        """Return the page that a notebook or a prompt shows, which is cut short if there are many subgroups."""
        return self._page(None, _PREVIEWED if len(self._parts) > _MOST_SHOWN else None)

    def __repr__(self) -> str:
        return self._preview().ascii()

    def _repr_html_(self) -> str:
        return self._preview().html()

    def __str__(self) -> str:
        return self._page(None).ascii()
