"""The public class `GroupComparison`, which shows the results of `compare_groups` as frames, pages and plots."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.tables import number_at_risk
from elsurv._errors import numerical
from elsurv._types import Contrast
from elsurv.reporting._footnotes import Footnotes
from elsurv.reporting._numbers import check_decimals
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Printable
from elsurv.trial._forest_plot import plot_forest
from elsurv.trial._page_text import adjustment_facts, analysis_facts, legend_sentences
from elsurv.trial._study import AnalysedStudy, Subgroup
from elsurv.trial._subgroup_lines import contrast_rows, interaction_test
from elsurv.trial._subgroup_table import SubgroupTable
from elsurv.trial._survival_plot import plot_survival, time_origin
from elsurv.trial._table import corrections_used, table_lines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_SUBGROUPS_IN_FULL = 20  # A notebook or a prompt shows all the subgroups if there are at most this many.
_SUBGROUPS_IN_PREVIEW = 3  # Otherwise it shows this many.
_SUMMARY_FIELDS = "measure", "time", "kind", "group", "estimate", "lower", "upper", "p"  # A row's first fields.


class GroupComparison(Printable):
    """The report that compares the arms of a study. It is made by `compare_groups`, and not directly.

    `summary` has every result as a number. Printing the report gives the table for a reader, and the `to_*` methods
    export that table. `plot` draws the arms' curves, and `plot_forest` their contrasts. If the report has subgroups,
    `subgroup_table` and `interactions` compare one contrast between them.
    """

    def __init__(self, study: AnalysedStudy) -> None:
        self._study = study

    # The results as numbers

    @property
    def summary(self) -> pd.DataFrame:
        """A frame with one result in each row, as raw numbers.

        `measure` is subjects, events, competing_events, or one of the `measures` of `compare_groups`. `time` is its
        time or horizon, a quantile's proportion, or a period's start. `kind` is "arm" or "adjusted arm" for the value
        in `group`; "difference", "ratio", "stratified difference", "adjusted difference" or "adjusted ratio" for
        `group` against the reference; "test" for a test of all the arms; or, with three or more, "pairwise test" for
        one of `group` and the reference. Then come `estimate`, `lower`, `upper` and `p`, which are NaN where they do
        not apply, `note`, with any warning or the reason for a missing result, and `calibration`, which is
        "small_sample" if the row has a small-sample correction and "chi2" if it has none. With `by`, `subgroup` comes
        first, and with a list, `variable` before it.
        """
        records = [
            (subgroup.variable, subgroup.name, *row[: len(_SUMMARY_FIELDS)], " ".join(row.notes), row.calibration)
            for subgroup in self._study.subgroups
            for row in subgroup.rows
        ]
        table = pd.DataFrame(records, columns=["variable", "subgroup", *_SUMMARY_FIELDS, "note", "calibration"])
        if self._study.labels.by_is_list:
            return table
        return table.drop(columns=["variable"] if self._study.labels.by else ["variable", "subgroup"])

    @property
    def tau(self) -> float | pd.Series:
        """The horizon, or with `by` a Series of each subgroup's horizon."""
        labels, subgroups = self._study.labels, self._study.subgroups
        if not labels.by:
            return subgroups[0].tau
        horizons = {
            (subgroup.variable, subgroup.name) if labels.by_is_list else subgroup.name: subgroup.tau
            for subgroup in subgroups
        }
        return pd.Series(horizons, name="tau")

    @numerical
    def at_risk_table(self, times: ArrayLike, *, subgroup: Any = None) -> pd.DataFrame:
        """Return the numbers at risk, with a row for each arm and a column for each time.

        A subject is at risk at t if entry < t ≤ duration, and at the origin if that is when they enter. With
        `robust`, rows are counted and not weighted.
        """
        sample = self._study.sample.take(self._find_subgroup(subgroup).members)
        time_points, origin = settings.points(times, "times"), time_origin(sample)
        arms = [sample.subsample(rows) for rows in sample.partition(sample.group, self._study.n_arms)]
        counts = np.array(
            [number_at_risk(arm, time_points, origin) if len(arm.time) else 0 * time_points for arm in arms]
        )
        if not (counts % 1).any():  # The counts are fractional only if the weights are.
            counts = counts.astype(np.int64)
        index = pd.Index(sample.groups, name=self._study.labels.group, tupleize_cols=False)
        return pd.DataFrame(counts, index=index, columns=np.ravel(times))

    # Subgroups

    def interactions(self, measure: str | None = None, contrast: Contrast = "ratio") -> pd.DataFrame:
        """Test, for each column of `by`, that a contrast is the same in all its subgroups.

        This is the likelihood-ratio test of a common value, which allows for few clusters and for clusters that span
        subgroups. It leaves out missing values and subgroups with no estimate. Where `p` is NaN, as when the subgroups'
        horizons differ, `note` says why. The arguments are those of `plot_forest`.
        """
        records = []
        for row in contrast_rows(self._study, measure, contrast):
            for variable in self._study.labels.by:
                p, notes = interaction_test(self._study, variable, row)
                records.append((variable, row.measure, row.time, row.group, p, " ".join(notes)))
        return pd.DataFrame(records, columns=["variable", "measure", "time", "group", "p", "note"])

    def subgroup_table(self, measure: str | None = None, contrast: Contrast = "ratio") -> "SubgroupTable":
        """Return a page with a line for each subgroup: its events and subjects by arm, and one contrast.

        Each column of `by` has the p-value of `interactions`. The arguments are those of `plot_forest`, and the page
        has `print_summary` and all the exports.
        """
        if not self._study.labels.by:
            raise ValueError("This report has no subgroups. Name their columns with compare_groups(..., by=...).")
        return SubgroupTable(self._study, contrast_rows(self._study, measure, contrast))

    def _find_subgroup(self, label: Any) -> Subgroup:
        """Return the subgroup that a user names by its value or by a (column, value) pair. None names all subjects."""
        if label is None:
            return self._study.all_subjects
        pairs = [(subgroup.variable, subgroup.name) for subgroup in self._study.subgroups]
        labels = pairs if label in pairs else [name for _, name in pairs]
        if labels.count(label) > 1:
            raise ValueError(f"Several columns of `by` have the value {label!r}. Pass subgroup=(column, value).")
        return self._study.subgroups[settings.position(label, labels)]

    # Plots

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        subgroup: Any = None,
        at_risk_counts: bool = True,
        event_counts: bool = False,
        cumulative: bool = False,
        annotate: bool = False,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each arm's survival, or with a cause its incidence, with limits, over a table of the numbers at risk.

        With `adjustment="cox"` the curves are standardised for the covariates.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The table takes some of the space of these axes, and follows any later change of their ticks or limits.
        subgroup : optional
            With `by`, the subgroup to plot, or a pair of a column and its value. The default is all subjects.
        at_risk_counts : bool
            Whether to add the table.
        event_counts : bool
            Add to the table the events so far.
        cumulative : bool
            Plot 1 − S on an axis that fits it, which suits rare events. With a cause, the plot is always cumulative.
        annotate : bool
            Write in the legend each arm's hazard ratio, its interval and its p-value. With `covariates` it is the
            adjusted one, even where the curves are not adjusted.
        **kwargs
            Passed to `KaplanMeierELFitter.plot`. Standardised curves take `ci_show` and matplotlib's keywords. A list
            of colours gives one to each arm.
        """
        if event_counts and not at_risk_counts:
            raise ValueError("`event_counts` are written in the table of numbers at risk, so keep at_risk_counts=True.")
        return plot_survival(
            self._study,
            self._find_subgroup(subgroup),
            ax,
            kwargs,
            at_risk_counts=at_risk_counts,
            event_counts=event_counts,
            cumulative=cumulative,
            annotate=annotate,
        )

    def plot_forest(
        self,
        ax: "Axes | None" = None,
        *,
        measure: str | None = None,
        contrast: Contrast = "ratio",
        favours: Sequence[str] | None = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot contrasts between the arms with their intervals. With `by`, plot one overall and in each subgroup.

        A subgroup's marker has an area that grows with its events. A line in which an arm has under five is flagged.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            With none, the current figure is resized to fit.
        measure : str, optional
            Such as "hazard_ratio", "rmst" or "survival". The default is the hazard ratio across subgroups, and with no
            `by` every ratio. For differences it is "rmst", or with a cause "time_lost". A measure is shown adjusted if
            the report has it so, and otherwise stratified if it has that.
        contrast : {"ratio", "difference"}
        favours : pair of str, optional
            The words for the left of no effect and the right, or () for none. The default takes the event as bad, and
            is left out if the measures point different ways.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        if favours is not None and (isinstance(favours, str) or len(favours) not in (0, 2)):
            raise ValueError(f"`favours` must be two texts, for the left and the right, or (), not {favours!r:.60}.")
        rows = contrast_rows(self._study, measure, contrast)
        return plot_forest(self._study, rows, ax, kwargs, is_ratio=contrast == "ratio", favours=favours)

    # The printed page

    def __str__(self) -> str:
        return self._page(None).ascii()

    def __repr__(self) -> str:
        return self._preview().ascii()

    def _repr_html_(self) -> str:
        return self._preview().html()

    def _preview(self) -> Page:
        """Return the page that a notebook or a prompt shows, which is cut short if there are many subgroups."""
        return self._page(None, _SUBGROUPS_IN_PREVIEW if len(self._study.subgroups) > _MAX_SUBGROUPS_IN_FULL else None)

    @numerical
    def _page(self, decimals: int | None, max_subgroups: int | None = None) -> Page:
        """Lay out the results for all the subjects, and then those for each subgroup, up to `max_subgroups`."""
        check_decimals(decimals)
        study = self._study
        columns = [
            "",
            *map(study.arm_name, range(study.n_arms)),
            *(["Difference", "Ratio"] if study.n_arms == 2 else []),
            "p",
        ]
        shown = [study.overall, *study.subgroups[:max_subgroups]] if study.labels.by else study.subgroups
        indent = "  " if study.labels.by else ""
        footnotes, body = Footnotes(), []
        for subgroup in shown:
            if study.labels.by:
                all_subjects = f"All {study.titles.subjects.lower()}"
                heading = all_subjects if subgroup is study.overall else f"{subgroup.variable} = {subgroup.name}"
                body.append([heading, *[""] * len(columns[1:])])
            lines = table_lines(
                subgroup.rows,
                study.n_arms,
                study.titles,
                footnotes,
                decimals=decimals,
                has_one_outcome_each=not (study.sample.n_continuing_rows or study.sample.recurs),
            )
            body += [[indent + title, *texts] for title, *texts in lines]

        legend = legend_sentences(study, study.settings.measures, body)
        if study.n_arms > 2:
            legend.append("The last column tests all the arms at once, and no other p is adjusted for multiplicity.")
        corrections = corrections_used(row for subgroup in shown for row in subgroup.rows)
        notes = [" ".join(legend), corrections, *study.input_warnings, *footnotes.lines()]
        if max_subgroups is not None:
            notes.append(
                f"These are the first {max_subgroups} of {len(study.subgroups):,} subgroups. `summary`, "
                "`print_summary` and the exports have them all."
            )
        facts = analysis_facts(study, study.settings, adjustment_facts(study))
        return Page(study.labels.title or study.comparison, facts, columns, body, notes, is_formal=True)
