"""One contrast across the report's subgroups: its interaction tests, its table and its forest plot."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._curves.fitters import KaplanMeierELFitter
from elsurv._curves.incidence_fitter import AalenJohansenELFitter
from elsurv._data import settings
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each, effective_size, subjects_are_known
from elsurv._data.tables import number_at_risk, number_of_events
from elsurv._data.times import time_zero
from elsurv._errors import NotEstimableError, collected_warnings, numerical
from elsurv._inference.batch import Notes
from elsurv._types import Array, Contrast, Facts
from elsurv.reporting import _at_risk, _forest, _plots
from elsurv.reporting._footnotes import for_reader
from elsurv.reporting._numbers import brief, check_decimals, count_text, p_text, percent, show
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Document, Printable
from elsurv.reporting._progress import progress
from elsurv.trial import _table
from elsurv.trial._analysis import Analysis
from elsurv.trial._common_value import common_value_p
from elsurv.trial._lines import Row, footnotes
from elsurv.trial._plan import CAUSE_SPECIFIC_COX, COX, RISES_WITH_SURVIVAL, Plan
from elsurv.trial._subjects import Subjects, in_batches

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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


_SHORT_NAME = 12  # Characters. A longer name has a line of its own in the legend.
_LIGHT: dict[str, Any] = {"ci_no_lines": True, "ci_alpha": 0.2}


def _is_one_cluster(sample: Sample) -> bool:
    """Say whether an arm is a single cluster, and so has no limits."""
    return sample.cluster is not None and not np.ptp(sample.cluster)


_VERY_FEW = 5  # Events in an arm.
_FLAG = "‡"
_FLAG_NOTE = f"{_FLAG} An arm has under {_VERY_FEW} events."
_INTERACTION_NOTE = "The interaction p tests that a variable's subgroups share one effect."


class Entry(NamedTuple):
    """A line of the table or the plot. A heading has no `row`, and a variable's has its interaction test."""

    label: str
    row: Row | None = None
    events: Sequence[float] = ()
    """In the reference arm and the row's, as are the `subjects`."""
    subjects: Sequence[float] = ()
    p: float | None = None
    notes: Sequence[str] = ()

    @property
    def is_flagged(self) -> bool:
        return self.row is not None and self.row.fewest_events < _VERY_FEW and not math.isnan(self.row.estimate)

    def counts(self) -> list[str]:
        pairs = zip(self.events, self.subjects, strict=True)
        return [f"{count_text(events)}/{count_text(subjects)}" for events, subjects in pairs] or ["", ""]

    @property
    def p_text(self) -> str:
        return "" if self.p is None else p_text(self.p) or "NE"


def _like(part: Subgroup, row: Row) -> Row:
    """Return a subgroup's counterpart of an overall row. Its horizon may be its own."""
    alike = [own for own in part.rows if (own.measure, own.kind, own.group) == (row.measure, row.kind, row.group)]
    return next((own for own in alike if own.time == row.time), alike[0])


class GroupComparison(Printable):
    """The result of `compare_groups`."""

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
        sample, description = self._sample, self._words
        facts = [("reference group", self._arm(0))]
        if plan.has_horizon:
            first, *others = {part.tau for part in self._parts}
            facts.append(
                ("tau", "the largest that every arm supports in each subgroup" if others else description.time(first))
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
            facts.append(("landmark", f"survivors past {description.time(sample.landmark)}"))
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
        description = []
        if self._plan.covariates is not None:
            is_adjusted = row.kind.startswith("adjusted")
            description.append(f"adjusted for {_joined(self._plan.covariates)}" if is_adjusted else "unadjusted")
        if self._names.strata:
            is_stratified = row.measure in COX or row.kind.startswith("stratified")
            description.append(f"stratified by {_joined(self._names.strata)}" if is_stratified else "unstratified")
        if self._names.weights is not None and self._sample.robust:
            description.append(f"weighted by {self._names.weights}")
        return "; ".join(description)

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
            legend += [
                f"The {description} is in {per}." for measure, description in _RATES.items() if measure in measures
            ]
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
        marks, description, are_whole = _table.Marks(), self._words, not (self._sample.continued or self._sample.recurs)
        lines = []
        shown = [self._overall, *self._parts[:most_subgroups]] if by else self._parts
        for part in shown:
            if by:
                name = f"All {self._unit.lower()}" if part is self._overall else f"{part.variable} = {part.name}"
                lines.append([name, *[""] * len(heading[1:])])
            own = _table.lines(part.rows, arms, description, are_whole, decimals, marks)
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

    def _part(self, subgroup: Any) -> Subgroup:
        if subgroup is None:
            return self._everybody
        pairs = [(part.variable, part.name) for part in self._parts]
        names = pairs if subgroup in pairs else [name for _, name in pairs]
        if names.count(subgroup) > 1:
            raise ValueError(f"Several columns of `by` have the value {subgroup!r}. Pass subgroup=(column, value).")
        return self._parts[settings.position(subgroup, names)]

    def _origin(self, sample: Sample) -> float:
        entered = 0.0 if sample.entry is None else max(float(sample.entry.min()), 0.0)
        return max(entered, sample.landmark or 0.0)

    @numerical
    def at_risk_table(self, times: ArrayLike, *, subgroup: Any = None) -> pd.DataFrame:
        """Return the numbers at risk, with a row for each arm and a column for each time.

        A subject is at risk at t if entry < t ≤ duration, and at the origin if that is when they enter. With
        `robust`, rows are counted and not weighted.
        """
        sample = self._sample.take(self._part(subgroup).members)
        at = settings.points(times, "times")
        arms = [sample.cell(rows) for rows in sample.partition(sample.group, len(self._groups))]
        counts = np.array([number_at_risk(arm, at, self._origin(sample)) if len(arm.time) else 0 * at for arm in arms])
        index = pd.Index(self._groups, name=self._names.group, tupleize_cols=False)
        return pd.DataFrame(
            counts if (counts % 1).any() else counts.astype(np.int64), index=index, columns=np.ravel(times)
        )

    def _curve(self, sample: Sample, arm: int) -> Any:
        """Fit an arm's curve, with the limits that the table would have at each time."""
        check_one_event_each(sample)
        plan = self._plan
        options: dict[str, Any] = {"alpha": plan.alpha, "landmark": sample.landmark, "label": self._arm(arm)}
        options["calibration"] = plan.calibration
        design: dict[str, Any] = {"entry": sample.entry, "weights": sample.weight, "robust": sample.robust}
        design["cluster"] = None if _is_one_cluster(sample) else sample.cluster
        # The whole sample's rows have been judged already, so an arm's are not judged again by their looks.
        design["subjects"] = np.arange(len(sample.time)) if sample.subject is None else sample.subject
        if plan.cause is None:
            return KaplanMeierELFitter(**options).fit(sample.time, sample.event, **design)
        return AalenJohansenELFitter(**options).fit(sample.time, sample.cause, 1, **design)

    def _hazard_ratios(self, part: Subgroup) -> tuple[str, list[str]]:
        """Write a heading, and each arm's hazard ratio and p. Incidence goes with that of the subdistribution."""
        measure = "subdistribution_hazard_ratio" if self._plan.has(["subdistribution_hazard_ratio"]) else "hazard_ratio"
        rows = self._most_adjusted(self._overall if part is self._everybody else part, measure, "ratio")
        if not rows:
            raise ValueError("`annotate` writes the hazard ratio, and this report has none. Add it to `measures`.")
        style = _table.Style(rows, self._words, None)
        sided_limits = "one-sided " * (self._plan.alternative != "two-sided")
        results = [style.text(row) + f", {sided_limits}p {p_text(row.p, '= ')}" * bool(p_text(row.p)) for row in rows]
        heading = [f"{style.title} ({percent(self._plan.alpha)} CI)", self._adjustment_of(rows[0])]
        return _plots.plain("\n".join(filter(None, heading))), ["reference", *results]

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

        Parameters
        ----------
        ax : matplotlib Axes, optional
            The table shares its place, and follows any later change of its ticks or limits.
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
            adjusted one, though the curves are not adjusted.
        **kwargs
            Passed to `KaplanMeierELFitter.plot`. A list of colours gives one to each arm.
        """
        if event_counts and not at_risk_counts:
            raise ValueError("`event_counts` are written in the table of numbers at risk, so keep at_risk_counts=True.")
        part = self._part(subgroup)
        heading, results = self._hazard_ratios(part) if annotate else ("", [])
        sample = self._sample.take(part.members)
        subjects = Subjects(sample, self._plan.cause)
        cause, unit = self._plan.cause, self._names.time_unit
        is_rising = cumulative or cause is not None
        layout: dict[str, Any] = {"ylabel": "Survival", "ylim": (0, 1.02)}
        if is_rising:
            layout = {"ylabel": "Cumulative incidence" + f" of cause {cause}" * (cause is not None), "ylim": (0, None)}
        layout |= {"xlabel": f"Time ({unit})" if unit else self._names.time, "xlim": (self._origin(sample), None)}
        if subgroup is not None:
            layout["title"] = f"{part.variable} = {part.name}"
        fits_height = is_rising and "ylim" not in kwargs
        layout = {name: kwargs.pop(name, own if "lim" in name else _plots.plain(own)) for name, own in layout.items()}

        ax = _plots.axes(ax)
        counts, lines = [], {}
        for arm, style in enumerate(_plots.each_style(kwargs, len(self._groups))):
            if not subjects.sizes[0, arm]:
                continue
            own = subjects.chosen([arm], np.ones(1, dtype=bool))
            with collected_warnings():  # The report has them already.
                curve = self._curve(own, arm)
                draw = curve.plot_cumulative_density if cumulative and cause is None else curve.plot
                draw(ax, **_LIGHT | style | ({"ci_show": False} if _is_one_cluster(own) else {}))
            lines[arm] = ax.lines[-1]
            at_risk = functools.partial(number_at_risk, own, origin=self._origin(sample))
            events = functools.partial(number_of_events, own, 1) if event_counts else None
            counts.append(_at_risk.Counts(self._arm(arm), lines[arm].get_color(), at_risk, events))
        ax.set(**layout)
        if fits_height:
            _plots.fit_height(ax)
        if annotate:  # In the legend, which matplotlib keeps off the data.
            gap = "\n" if max(len(self._arm(arm)) for arm in lines) > _SHORT_NAME else " "
            labels = [_plots.plain(f"{self._arm(arm)}:{gap}{results[arm]}") for arm in lines]
            ax.legend(lines.values(), labels, title=heading, alignment="left", fontsize="small", title_fontsize="small")
        for row in counts if at_risk_counts else ():
            _at_risk.add_row(ax, row)
        _plots.make_room(ax)
        return ax

    def _chosen(self, measure: str | None, contrast: Contrast) -> list[Row]:
        """Return the overall rows of a contrast, for one measure or for all. They are adjusted wherever they can be."""
        settings.choice(contrast, "contrast", get_args(Contrast))
        measures = list(dict.fromkeys(row.measure for row in self._overall.rows if row.kind == contrast))
        if not measures:
            raise ValueError(f"No row of this report has a {contrast}. Change `contrast`, or the report's `measures`.")
        if measure is None and contrast == "ratio" and not self._names.by:
            return [row for own in measures for row in self._most_adjusted(self._overall, own, contrast)]
        if measure is None:
            usual = "hazard_ratio" if contrast == "ratio" else "rmst" if self._plan.cause is None else "time_lost"
            measure = usual if usual in measures else measures[0]
        return self._most_adjusted(self._overall, settings.choice(measure, "measure", measures), contrast)

    @numerical
    def _interaction(self, variable: Any, row: Row) -> tuple[float, tuple[str, ...]]:
        """Return the p-value, and any warning about it or the reason why there is none."""
        parts = [part for part in self._parts if part.variable == variable and not part.is_missing]
        pairs = [(part, _like(part, row)) for part in parts]
        pairs = [(part, like) for part, like in pairs if not math.isnan(like.estimate)]
        arm = list(self._groups).index(row.group)

        def compute() -> float:
            if len({like.time for _, like in pairs if not math.isnan(like.time)}) > 1:
                raise NotEstimableError("The subgroups have different horizons.", "Give one `tau` for all.")
            batches = in_batches(self._sample, [part.members for part, _ in pairs], self._plan.cause)
            analyses = (Analysis(subjects, self._plan) for _, subjects in batches)
            return common_value_p([posed for analysis in analyses for posed in analysis.parts(pairs[0][1], arm)])

        notes = Notes(1)
        with progress("Interaction"):
            p = notes.attempt(0, compute)
        return math.nan if p is None else p, footnotes(notes.by_dataset.get(0, ()))

    def interactions(self, measure: str | None = None, contrast: Contrast = "ratio") -> pd.DataFrame:
        """Test, for each column of `by`, that a contrast is the same in all its subgroups.

        This is the likelihood-ratio test of a common value, which allows for few clusters and for clusters that span
        subgroups. It leaves out missing values and subgroups with no estimate. Where `p` is NaN, as when the subgroups'
        horizons differ, `note` says why. The arguments are those of `plot_forest`.
        """
        found = []
        for row in self._chosen(measure, contrast):
            for variable in self._names.by:
                p, notes = self._interaction(variable, row)
                found.append((variable, row.measure, row.time, row.group, p, " ".join(notes)))
        return pd.DataFrame(found, columns=["variable", "measure", "time", "group", "p", "note"])

    def _entry(self, label: str, part: Subgroup, row: Row) -> Entry:
        counts = {(own.measure, own.group): own.estimate for own in part.rows if own.measure in ("events", "subjects")}
        events, subjects = (
            [counts[name, arm] for arm in (self._groups[0], row.group)] for name in ("events", "subjects")
        )
        return Entry(label, row, events, subjects)

    def _entries(self, rows: Sequence[Row]) -> Iterator[Entry]:
        description = self._words
        for row in rows:
            arm = [self._arm(list(self._groups).index(row.group))] if len(self._groups) > 2 else []
            if not self._names.by:
                yield self._entry(": ".join([description.title(row), *arm]), self._overall, row)
                continue
            what = [description.title(row)] if len(set(map(description.title, rows))) > 1 else []
            yield self._entry(", ".join(["Overall", *what, *arm]), self._overall, row)
            for variable in self._names.by:
                p, notes = self._interaction(variable, row)
                yield Entry(str(variable), p=p, notes=notes)
                for part in (part for part in self._parts if part.variable == variable):
                    own = _like(part, row)
                    horizon = f" (to {brief(own.time)})" if own.time != row.time and not math.isnan(own.time) else ""
                    yield self._entry(f"  {part.name}{horizon}", part, own)

    def _pair(self) -> list[str]:
        """Name the reference arm, and the one that a line compares with it."""
        return [self._arm(0), self._arm(1) if len(self._groups) == 2 else "arm"]

    def _title(self, row: Row, style: _table.Style) -> str:
        """Name a row's measure. Only a difference needs its unit."""
        return self._words.title(row) + style.per * row.kind.endswith("difference")

    def _effect(self, rows: Sequence[Row]) -> str:
        """Name the column of the estimates."""
        measures = {row.measure for row in rows}
        is_cox = len(measures) == 1 and measures <= set(COX)
        return f"{'Hazard ratio' if is_cox else rows[0].kind.split()[-1].capitalize()} ({percent(self._plan.alpha)} CI)"

    def _adjustment_notes(self, rows: Sequence[Row]) -> list[str]:
        """Say what some rows allow for, naming the measures if they differ in that."""
        titles: dict[str, dict[str, None]] = {}
        for row in rows:
            titles.setdefault(self._adjustment_of(row), {})[self._words.title(row)] = None
        if len(titles) == 1:
            return [f"Estimates are {description}." for description in titles if description]
        return [f"{', '.join(own)}: {description}." for description, own in titles.items()]

    def subgroup_table(self, measure: str | None = None, contrast: Contrast = "ratio") -> "SubgroupTable":
        """Return a page with a line for each subgroup: its events and subjects by arm, and one contrast.

        Each column of `by` has the p-value of `interactions`. The arguments are those of `plot_forest`, and the page
        has `print_summary` and all the exports.
        """
        if not self._names.by:
            raise ValueError("This report has no subgroups. Name their columns with compare_groups(..., by=...).")
        rows = self._chosen(measure, contrast)
        return SubgroupTable(self, rows, list(self._entries(rows)))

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
        rows = self._chosen(measure, contrast)
        entries = list(self._entries(rows))
        shown = [entry.row for entry in entries if entry.row is not None]
        style = _table.Style(shown, self._words, None)
        is_ratio, by = contrast == "ratio", self._names.by
        reference, other = self._pair()

        columns = [(self._effect(rows), ["" if entry.row is None else style.text(entry.row) for entry in entries])]
        if by:
            counts = zip(self._pair(), zip(*(entry.counts() for entry in entries), strict=True), strict=True)
            columns[:0] = [(f"{_forest.narrow(arm)}\nevents/{self._unit.lower()}", list(own)) for arm, own in counts]
            columns.append(("Interaction\np", [entry.p_text for entry in entries]))
        directions = {row.measure in RISES_WITH_SURVIVAL for row in rows}
        if favours is None and len(directions) == 1:
            favours = [f"Favours {arm}" for arm in (other, reference)][:: -1 if directions.pop() else 1]
        titles = {self._title(row, style) for row in rows}
        what = f"{titles.pop()}\n" if len(titles) == 1 and by else ""

        resize = ax is None
        ax = _plots.axes(ax)
        if is_ratio:
            _plots.ratio_scale(ax)
        table = np.array([[math.nan] * 3 if entry.row is None else entry.row[4:7] for entry in entries])
        _forest.forest(
            ax,
            [entry.label + _FLAG * entry.is_flagged for entry in entries],
            table * (1.0 if is_ratio else style.scale),
            float(is_ratio),
            f"{what}{other} {'/' if is_ratio else '−'} {reference}",
            _forest.Emphasis(np.array([sum(e.events) for e in entries]), np.array([e.is_flagged for e in entries])),
            **kwargs,
        )
        _forest.columns(ax, columns, resize)
        notes = [*self._adjustment_notes(rows), _FLAG_NOTE * any(entry.is_flagged for entry in entries)]
        _forest.beneath(ax, float(is_ratio), favours or (), "\n".join(filter(None, notes)))
        if by:
            _forest.align_labels_left(ax, [not entry.label.startswith(" ") for entry in entries])
        return ax


class SubgroupTable(Document):
    """The result of `subgroup_table`."""

    def __init__(self, report: GroupComparison, rows: Sequence[Row], entries: Sequence[Entry]) -> None:
        self._report = report
        self._rows = rows
        self._entries = entries

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        report, entries = self._report, self._entries
        style = _table.Style([entry.row for entry in entries if entry.row is not None], report._words, decimals)
        marks = _table.Marks()
        lines = []
        for entry in entries:
            effect = "" if entry.row is None else marks(style.text(entry.row) + _FLAG * entry.is_flagged, entry.row)
            lines.append([entry.label, *entry.counts(), effect, entry.p_text + marks.mark(entry.notes)])

        counts = [f"{arm}, events/{report._unit.lower()}" for arm in report._pair()]
        heading = ["", *counts, report._effect(self._rows), "Interaction p"]
        measure = self._rows[0].measure
        titles = (report._title(row, style) for row in self._rows)
        subject = f"{'; '.join(dict.fromkeys(titles))} by subgroup: {report._comparison}"
        adjustment = report._adjustment_of(self._rows[0])
        facts = report._facts(
            report._plan._replace(measures=[measure]), [("estimates", adjustment)] if adjustment else []
        )
        facts[:0] = [("effect", subject)] if report._names.title else []
        legend = " ".join([*report._legend([measure], lines), _INTERACTION_NOTE])
        corrections = _table.corrections_used(entry.row for entry in entries if entry.row is not None)
        flag = _FLAG_NOTE * any(entry.is_flagged for entry in entries)
        notes = [legend, corrections, *report._notes, flag, *marks.lines()]
        return Page(report._names.title or subject, facts, heading, lines, notes, is_formal=True)
