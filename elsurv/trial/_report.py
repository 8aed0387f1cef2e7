"""The report as a frame, as a page and as plots."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.counter import number_at_risk
from elsurv._data.sample import Sample
from elsurv._data.subjects import are_subjects, effective_size
from elsurv._errors import NotEstimableError, collected_warnings, numerical
from elsurv._models.common_value import common_value_p
from elsurv._models.counts import FEW_EVENTS
from elsurv._models.notes import Notes
from elsurv._types import Array, Contrast, Facts
from elsurv.fitters._incidence import AalenJohansenELFitter
from elsurv.fitters._survival_curves import KaplanMeierELFitter
from elsurv.reporting import _plots
from elsurv.reporting._numbers import check_decimals, p_text, percent, show
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Printable
from elsurv.reporting._progress import progress
from elsurv.trial import _table
from elsurv.trial._analysis import Analysis, Plan, Row, footnotes
from elsurv.trial._subjects import Subjects, in_batches

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LIGHT: dict[str, Any] = {"ci_no_lines": True, "ci_alpha": 0.2}
_MOST_SHOWN = 20  # With more subgroups, a notebook shows only
_PREVIEWED = 3  # this many.
_NOTHING = (math.nan,) * 3


class Subgroup(NamedTuple):
    variable: Any
    name: Any
    members: Array
    """Its rows of the sample."""
    is_missing: bool
    """Whether these are the subjects with no value in the column."""
    tau: float = math.nan
    rows: Sequence[Row] = ()


class Columns(NamedTuple):
    """The names that the user gave."""

    time: Any
    group: Any
    strata: Sequence[Any]
    by: Sequence[Any]
    by_is_list: bool


class GroupComparison(Printable):
    """The result of `compare_groups`."""

    def __init__(
        self,
        sample: Sample,
        whole: Subgroup,
        parts: Sequence[Subgroup],
        plan: Plan,
        columns: Columns,
        notes: Sequence[str],
    ) -> None:
        self._sample = sample
        self._everybody = whole
        self._parts = parts
        self._plan = plan
        self._columns = columns
        self._notes = notes
        self._groups = sample.groups
        self._unit = "Subjects" if are_subjects(sample) else "Rows"

    @functools.cached_property
    @numerical
    def _overall(self) -> Subgroup:
        """The rows for all the subjects, which with subgroups are made only when a page or a plot needs them."""
        whole = self._everybody
        if not self._columns.by:
            return self._parts[0]
        with progress("Report"):
            (rows,) = Analysis(Subjects(self._sample, self._plan.cause), self._plan).rows(np.array([whole.tau]))
        return whole._replace(rows=rows)

    @property
    def tau(self) -> float | pd.Series:
        """The horizon, or with `by` a Series of each subgroup's."""
        if not self._columns.by:
            return self._parts[0].tau
        return pd.Series(
            {(part.variable, part.name) if self._columns.by_is_list else part.name: part.tau for part in self._parts},
            name="tau",
        )

    @property
    def summary(self) -> pd.DataFrame:
        """One result a row, as raw numbers.

        `measure` is subjects, events, competing_events, median, survival, incidence, rmst, time_lost, average_hazard,
        logrank, combined, logrank_classical or hazard_ratio, and `time` is its time or horizon. `kind` is "arm" for
        the value in `group`; "difference", "ratio", "stratified difference" or "adjusted difference" for `group`
        against the reference; or "test". Then come `estimate`, `lower`, `upper` and `p`, which are NaN where they do
        not apply, `note`, with any warning or the reason for a missing result, and `calibration`. With `by`,
        `subgroup` comes first, and with a list, `variable` before it.
        """
        table = pd.DataFrame(
            [
                (part.variable, part.name, *row[:8], " ".join(row.notes), row.calibration)
                for part in self._parts
                for row in part.rows
            ],
            columns=["variable", "subgroup", *Row._fields[:8], "note", "calibration"],
        )
        return table.iloc[:, 0 if self._columns.by_is_list else 1 if self._columns.by else 2 :].copy()

    def _arm(self, i: int) -> str:
        name = self._groups[i]
        return name if isinstance(name, str) else f"{self._columns.group} {show(name, digits=12)}"

    def _facts(self) -> Facts:
        plan, sample = self._plan, self._sample
        horizons = {part.tau for part in self._parts}
        tau = (
            _table.brief(horizons.pop())
            if len(horizons) == 1
            else "the largest that every arm supports in each subgroup"
        )
        facts = [
            ("reference group", self._arm(0)),
            ("tau", tau),
            ("intervals", f"{percent(plan.alpha)}, likelihood ratio"),
        ]
        if plan.cause is not None:
            facts.append(
                ("cause", f"{plan.cause}; the hazard ratio and the rank tests are of its cause-specific hazard")
            )
        if sample.landmark is not None:
            facts.append(("landmark", f"survivors past {sample.landmark:.12g}"))
        if self._columns.strata:
            facts.append(
                (
                    "strata",
                    f"{', '.join(map(str, self._columns.strata))}, in the stratified rows, "
                    "the hazard ratio and the rank tests",
                )
            )
        if plan.covariates is not None:
            facts.append(
                (
                    "covariates",
                    f"{', '.join(map(str, plan.covariates))}, in the adjusted rows, which need randomisation",
                )
            )
        if sample.robust:
            clusters = "" if sample.cluster is None else f" in {sample.cluster.max() + 1} clusters"
            effective = f"effective sample size {effective_size(sample):.0f}"
            facts.append(("design", f"robust, {len(sample.time)} rows{clusters}, {effective}; the counts are of rows"))
        return facts

    @numerical
    def _page(self, decimals: int | None, most_subgroups: int | None = None) -> Page:
        check_decimals(decimals)
        numbers: dict[str, int] = {}

        def mark(text: str, row: Row) -> str:
            own = sorted({numbers.setdefault(note, len(numbers) + 1) for note in row.notes})
            dagger = _table.SMALL_SAMPLE_MARK * (row.calibration == "small_sample" and text != "NE")
            return text + dagger + (f" [{', '.join(map(str, own))}]" if own else "")

        arms = len(self._groups)
        heading = ["", *map(self._arm, range(arms)), *(["Difference", "Ratio"] if arms == 2 else []), "p"]
        rate_per = _table.rate_unit(self._overall.rows)
        lines = []
        for part in [self._overall, *self._parts[:most_subgroups]] if self._columns.by else self._parts:
            if self._columns.by:
                lines.append(
                    [
                        f"All {self._unit.lower()}" if part is self._overall else f"{part.variable} = {part.name}",
                        *[""] * len(heading[1:]),
                    ]
                )
            indent = "  " * bool(self._columns.by)
            lines += [
                [indent + first, *rest]
                for first, *rest in _table.lines(part.rows, arms, rate_per, decimals, mark, self._unit)
            ]

        text = " ".join(cell for line in lines for cell in line)
        why = (
            "calibration."
            if self._plan.calibration
            else f"calibration, which rank tests use, as do rows in which an arm has under {FEW_EVENTS} events."
        )
        legend = {
            "RMST": "RMST is the restricted mean survival time.",
            ", per ": f"The average hazard is in events per {rate_per:,.0f} units of time at risk.",
            "Combined": "The combined test joins the log-rank and Fleming-Harrington (0, 1) weights.",
            "NE": "NE is not estimable.",
        }
        footer = [" ".join(words for key, words in legend.items() if key in text)]
        if _table.SMALL_SAMPLE_MARK in text:
            footer.append(f"{_table.SMALL_SAMPLE_MARK} Small-sample {why}")
        footer += [*self._notes, *(f"[{number}] {note}" for note, number in numbers.items())]
        if most_subgroups is not None:
            footer.append(
                f"These are the first {most_subgroups} of {len(self._parts):,} subgroups. `summary`, `print_summary` "
                "and the exports have them all."
            )
        title = f"{', '.join(map(self._arm, range(1, arms)))} against {self._arm(0)}"
        return Page(title, self._facts(), heading, lines, footer)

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
        index = pd.Index(self._groups, name=self._columns.group, tupleize_cols=False)
        return pd.DataFrame(
            counts if (counts % 1).any() else counts.astype(np.int64), index=index, columns=np.ravel(times)
        )

    def _plot_arm(self, analysis: Analysis, arm: int, ax: "Axes", style: dict[str, Any]) -> None:
        """Draw an arm's curve with the limits that the table would have at each time."""
        plan = self._plan
        sample = analysis.subjects.chosen([arm], np.ones(1, dtype=bool))
        options: dict[str, Any] = {"alpha": plan.alpha, "landmark": sample.landmark, "label": self._arm(arm)}
        options["calibration"] = plan.calibration or "chi2"
        design: dict[str, Any] = {"entry": sample.entry, "weights": sample.weight, "robust": sample.robust}
        if sample.cluster is None or np.ptp(sample.cluster):
            design["cluster"] = sample.cluster
        else:  # One cluster has no limits.
            style = style | {"ci_show": False}
        if plan.cause is None:
            curve: Any = KaplanMeierELFitter(**options).fit(sample.time, sample.event, **design)
        else:
            curve = AalenJohansenELFitter(**options).fit(sample.time, sample.cause, 1, **design)
        curve._small_sample_until(analysis.small_sample_until(arm))
        curve.plot(ax, **_LIGHT | style)

    def plot(
        self, ax: "Axes | None" = None, *, subgroup: Any = None, at_risk_counts: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot each arm's survival, or with a cause its incidence, with limits, over a table of the numbers at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        subgroup : optional
            With `by`, the subgroup to plot, or a pair of a column and its value. The default is all subjects.
        at_risk_counts : bool
            Whether to add the table.
        **kwargs
            Passed to `KaplanMeierELFitter.plot`. A list of colours gives one to each arm.
        """
        part = self._part(subgroup)
        sample = self._sample.take(part.members)
        ax = _plots.axes(ax)
        analysis = Analysis(Subjects(sample, self._plan.cause), self._plan)
        arms = sample.partition(sample.group, len(self._groups))
        if self._plan.cause is None:
            layout: dict[str, Any] = {"ylabel": "Survival", "ylim": (0, 1.02)}
        else:
            layout = {"ylabel": _plots.plain(f"Cumulative incidence of cause {self._plan.cause}"), "ylim": (0, None)}
        layout |= {"xlabel": _plots.plain(self._columns.time), "xlim": (self._origin(sample), None)}
        if subgroup is not None:
            layout["title"] = _plots.plain(f"{part.variable} = {part.name}")
        layout = {name: kwargs.pop(name, default) for name, default in layout.items()}
        colours = {}
        for i, (rows, style) in enumerate(zip(arms, _plots.each_style(kwargs, len(arms)), strict=True)):
            if len(rows):
                with collected_warnings():  # The report has them already.
                    self._plot_arm(analysis, i, ax, style)
                colours[i] = ax.lines[-1].get_color()
        ax.set(**layout)
        for i, colour in colours.items() if at_risk_counts else ():
            _plots.at_risk_table(
                ax,
                self._arm(i),
                colour,
                functools.partial(number_at_risk, sample.cell(arms[i]), origin=self._origin(sample)),
            )
        _plots.make_room(ax)
        return ax

    def _chosen(self, measure: str | None, contrast: Contrast) -> list[Row]:
        """Return the overall rows of a contrast, for one measure or for all."""
        settings.choice(contrast, "contrast", get_args(Contrast))
        rows = [row for row in self._overall.rows if row.kind == contrast]
        if measure is None and contrast == "ratio" and not self._columns.by:
            return rows
        if measure is None:
            measure = (
                "time_lost" if self._plan.cause is not None else "average_hazard" if contrast == "ratio" else "rmst"
            )
        settings.choice(measure, "measure", list(dict.fromkeys(row.measure for row in rows)))
        return [row for row in rows if row.measure == measure]

    @staticmethod
    def _like(part: Subgroup, row: Row) -> Row:
        """Return a subgroup's counterpart of an overall row. Its horizon may be its own."""
        alike = [own for own in part.rows if (own.measure, own.kind, own.group) == (row.measure, row.kind, row.group)]
        return next((own for own in alike if own.time == row.time), alike[0])

    @numerical
    def _interaction(self, variable: Any, row: Row) -> tuple[float, str]:
        """Return the p-value, and any warning about it or the reason why there is none."""
        parts = [part for part in self._parts if part.variable == variable and not part.is_missing]
        pairs = [(part, self._like(part, row)) for part in parts]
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
        return math.nan if p is None else p, " ".join(footnotes(notes.by_problem.get(0, ())))

    def interactions(self, measure: str | None = None, contrast: Contrast = "ratio") -> pd.DataFrame:
        """Test, for each column of `by`, that a contrast is the same in all its subgroups.

        This is the likelihood-ratio test of a common value, which allows for few clusters and for clusters that span
        subgroups. It leaves out missing values and subgroups with no estimate. Where `p` is NaN, as when the subgroups'
        horizons differ, `note` says why. The arguments are those of `plot_forest`.
        """
        rows = self._chosen(measure, contrast)
        found = [
            (variable, row.measure, row.time, row.group, *self._interaction(variable, row))
            for row in rows
            for variable in self._columns.by
        ]
        return pd.DataFrame(found, columns=["variable", "measure", "time", "group", "p", "note"])

    def _forest_lines(self, rows: Sequence[Row]) -> list[tuple[str, Subgroup | None, Row | None, str]]:
        """Return each line's label, its subjects and row unless it is a heading, and its interaction p-value."""
        lines: list[tuple[str, Subgroup | None, Row | None, str]] = []
        for row in rows:
            arm = [self._arm(list(self._groups).index(row.group))] if len(self._groups) > 2 else []
            if not self._columns.by:
                lines.append((": ".join([_table.title(row), *arm]), self._overall, row, ""))
                continue
            what = [_table.title(row)] if len({_table.title(own) for own in rows}) > 1 else []
            lines.append((", ".join(["Overall", *what, *arm]), self._overall, row, ""))
            for variable in self._columns.by:
                lines.append((str(variable), None, None, p_text(self._interaction(variable, row)[0]) or "NE"))
                for part in (part for part in self._parts if part.variable == variable):
                    own = self._like(part, row)
                    horizon = (
                        f" (to {_table.brief(own.time)})" if own.time != row.time and not math.isnan(own.time) else ""
                    )
                    lines.append((f"    {part.name}{horizon}", part, own, ""))
        return lines

    def plot_forest(
        self, ax: "Axes | None" = None, *, measure: str | None = None, contrast: Contrast = "ratio", **kwargs: Any
    ) -> "Axes":
        """Plot contrasts between the arms with their intervals. With `by`, plot one overall and in each subgroup.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            With none, the current figure is resized to fit.
        measure : str, optional
            Such as "hazard_ratio", "rmst" or "survival". The default is "rmst" for differences, the average hazard
            ratio across subgroups, and otherwise every ratio. With a cause, it is "time_lost".
        contrast : {"ratio", "difference"}
        **kwargs
            Passed to matplotlib's `plot`.
        """
        rows = self._chosen(measure, contrast)
        lines = self._forest_lines(rows)
        is_ratio = contrast == "ratio"
        style = _table.Style(
            [row for _, _, row, _ in lines if row is not None], _table.rate_unit(self._overall.rows), None
        )
        scale = 1.0 if is_ratio else style.scale

        def count(part: Subgroup | None, row: Row | None, measure: str) -> str:
            if part is None or row is None:
                return ""
            pair = (self._groups[0], row.group)
            return f"{sum(own.estimate for own in part.rows if own.measure == measure and own.group in pair):.0f}"

        columns = {
            f"{contrast.capitalize()} ({percent(self._plan.alpha)} interval)": [
                "" if row is None else style.text(row) for _, _, row, _ in lines
            ]
        }
        if self._columns.by:
            counts = {
                heading: [count(part, row, name) for _, part, row, _ in lines]
                for heading, name in ((self._unit, "subjects"), ("Events", "events"))
            }
            columns = counts | columns | {"Interaction p": [p for *_, p in lines]}
        titles = {_table.title(row) for row in rows}
        what = (
            f"{_table.title(rows[0]) if is_ratio else style.title}\n" if len(titles) == 1 and self._columns.by else ""
        )
        other = self._arm(1) if len(self._groups) == 2 else "arm"

        resize = ax is None
        ax = _plots.axes(ax)
        if is_ratio:
            _plots.ratio_scale(ax)
        table = scale * np.array([_NOTHING if row is None else row[4:7] for _, _, row, _ in lines])
        _plots.forest(
            ax,
            [line[0] for line in lines],
            table,
            float(is_ratio),
            f"{what}{other} {'/' if is_ratio else '−'} {self._arm(0)}",
            **kwargs,
        )
        _plots.forest_columns(ax, columns, resize)
        if self._columns.by:
            _plots.align_labels_left(ax, [not line[0].startswith(" ") for line in lines])
        return ax
