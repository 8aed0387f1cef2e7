"""The two-arm report as a frame, as a page and as plots."""

import functools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._data import settings
from elsurv._data.sample import Sample
from elsurv._errors import collected_warnings
from elsurv.fitters._curves import KaplanMeierELFitter
from elsurv.fitters._quantile_model import NOT_REACHED
from elsurv.reporting import _plots
from elsurv.reporting._printer import Page, Printable, check_decimals, percent, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LIGHT: dict[str, Any] = {"ci_no_lines": True, "ci_alpha": 0.2}
_WORDS = {
    "subjects": "Subjects",
    "events": "Events",
    "median": "Median",
    "survival": "Survival at {}",
    "rmst": "RMST to {}",
    "average_hazard": "Average hazard to {}",
    "logrank": "Log-rank test",
    "combined": "Combined test",
}


class Row(NamedTuple):
    measure: str
    time: float
    kind: str
    group: Any
    estimate: float
    lower: float
    upper: float
    p: float
    note: str

    @property
    def title(self) -> str:
        return _WORDS[self.measure].format(show(self.time, digits=8))

    def interval(self, decimals: int | None) -> str:
        if self.measure in ("subjects", "events"):
            return f"{self.estimate:.12g}"
        if math.isnan(self.estimate):
            return "" if self.kind == "test" else "n/a"
        infinite = NOT_REACHED if (self.measure, self.kind) == ("median", "arm") else None
        finite = [abs(value) for value in self[4:7] if math.isfinite(value)]
        if decimals is None and any(value % 1 for value in finite):  # Four digits of the largest, for all three.
            decimals = max(3 - math.floor(math.log10(max(finite))), 0)
        return "{} ({}, {})".format(*(show(value, decimals, infinite=infinite) for value in self[4:7]))

    def p_text(self) -> str:
        return "" if math.isnan(self.p) else "<0.0001" if self.p < 1e-4 else f"{self.p:.{3 if self.p >= 0.01 else 4}f}"


class Subgroup(NamedTuple):
    name: Any
    tau: float
    arms: Sequence[Sample]
    rows: Sequence[Row]


class GroupComparison(Printable):
    """The result of `compare_groups`."""

    def __init__(
        self,
        parts: Sequence[Subgroup],
        groups: Sequence[Any],
        alpha: float,
        time: str,
        group: str,
        strata: str | None,
        by: str | None,
    ) -> None:
        self._parts, self._groups, self._alpha = parts, groups, alpha
        self._time, self._group, self._strata, self._by = time, group, strata, by

    @property
    def tau(self) -> float | pd.Series:
        """The horizon, or with `by` a Series of each subgroup's."""
        return (
            self._parts[0].tau
            if self._by is None
            else pd.Series({part.name: part.tau for part in self._parts}, name="tau")
        )

    @functools.cached_property
    def summary(self) -> pd.DataFrame:
        """One result a row.

        `measure` is subjects, events, median, survival, rmst, average_hazard, logrank or combined, and `time` is its
        time or horizon. `kind` is "arm" for the value in `group`, "difference" or "ratio" for `group` against the
        reference, or "test". Then come `estimate`, `lower`, `upper` and `p`, which are NaN where they do not apply,
        and `note`, with any warning or the reason for a missing result. With `by`, `subgroup` comes first.
        """
        table = pd.DataFrame(
            [(part.name, *row) for part in self._parts for row in part.rows], columns=["subgroup", *Row._fields]
        )
        return table.drop(columns="subgroup") if self._by is None else table

    def _arm(self, i: int) -> str:
        name = self._groups[i]
        return name if isinstance(name, str) else f"{self._group} {show(name, digits=12)}"

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        notes: dict[str, int] = {}

        def marked(text: str, row: Row) -> str:
            return f"{text} [{notes.setdefault(row.note, len(notes) + 1)}]".strip() if row.note else text

        lines = []
        for part in self._parts:
            if self._by is not None:
                lines.append([f"{self._by} = {part.name}", *[""] * 5])
            for title in dict.fromkeys(row.title for row in part.rows):
                rows = [row for row in part.rows if row.title == title]
                cells = [marked(row.interval(decimals), row) for row in rows if row.kind != "test"]
                p = marked(rows[0].p_text() or "n/a", rows[0]) if not cells else max(row.p_text() for row in rows)
                lines.append(["  " * (self._by is not None) + title, *cells, *[""] * (4 - len(cells)), p])
        horizons = {part.tau for part in self._parts}
        facts = [
            ("reference group", self._arm(0)),
            (
                "tau",
                show(horizons.pop(), digits=12)
                if len(horizons) == 1
                else "the largest that both arms support in each subgroup",
            ),
            ("intervals", f"{percent(self._alpha)}, empirical likelihood, chi-squared calibration"),
        ]
        if self._strata is not None:
            facts.append(("strata", f"{self._strata}, in the log-rank and combined tests only"))
        footer = [
            "RMST is the restricted mean survival time. "
            "The combined test joins the log-rank and Fleming-Harrington (0, 1) weights.",
            *(f"[{number}] {note}" for note, number in notes.items()),
        ]
        return Page(
            f"{self._arm(1)} against {self._arm(0)}",
            facts,
            ["", self._arm(0), self._arm(1), "Difference", "Ratio", "p"],
            lines,
            footer,
        )

    def __repr__(self) -> str:
        return self._page(None).ascii()

    def plot(
        self, ax: "Axes | None" = None, *, subgroup: Any = None, at_risk_counts: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot each arm's survival curve with its limits, over a table of the numbers at risk.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        subgroup : optional
            With `by`, the subgroup to plot. The default is all subjects.
        at_risk_counts : bool
            Whether to add the table.
        **kwargs
            Passed to `KaplanMeierELFitter.plot`.
        """
        parts = self._parts
        if subgroup is not None:
            parts = [parts[settings.position(subgroup, [part.name for part in parts])]]
        ax, curves, colours = _plots.axes(ax), [], []
        for i in (0, 1):
            arms = [part.arms[i] for part in parts]
            time, event, entry, weight = (
                None if arms[0][j] is None else np.concatenate([a[j] for a in arms]) for j in range(4)
            )
            if time is not None and len(time):
                with collected_warnings():  # The report has them already.
                    curves.append(
                        KaplanMeierELFitter(self._alpha).fit(
                            time, event, entry=entry, weights=weight, label=self._arm(i)
                        )
                    )
                curves[-1].plot(ax, **_LIGHT | kwargs)
                colours.append(ax.lines[-1].get_color())
        ax.set(
            xlabel=_plots.plain(self._time),
            ylabel="Survival",
            ylim=(0, 1.02),
            xlim=(min(c.timeline[0] for c in curves), None),
        )
        if subgroup is not None:
            ax.set_title(_plots.plain(f"{self._by} = {subgroup}"))
        if at_risk_counts:
            _plots.at_risk_table(
                ax, [(c.label, colour, c._model.table.at_risk_at) for c, colour in zip(curves, colours, strict=True)]
            )
        return ax

    def plot_forest(
        self, ax: "Axes | None" = None, *, measure: str | None = None, contrast: str = "ratio", **kwargs: Any
    ) -> "Axes":
        """Plot contrasts between the arms with their intervals, a row each.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        measure : {"median", "survival", "rmst", "average_hazard"}, optional
            The default is "rmst" for differences, the average hazard ratio across subgroups, and otherwise every ratio.
        contrast : {"ratio", "difference"}
        **kwargs
            Passed to matplotlib's `plot`.
        """
        ratio = settings.choice(contrast, "contrast", ("ratio", "difference")) == "ratio"
        if measure is None and (self._by is not None or not ratio):
            measure = "average_hazard" if ratio else "rmst"
        chosen = [(part, row) for part in self._parts for row in part.rows if row.kind == contrast]
        if measure is not None:
            settings.choice(measure, "measure", list(dict.fromkeys(row.measure for _, row in chosen)))
            chosen = [(part, row) for part, row in chosen if row.measure == measure]
        titles = {row.title for _, row in chosen}
        shared = titles.pop() if len(titles) == 1 and self._by is not None else None
        names = [
            row.title if self._by is None else str(part.name) + ("" if shared else f": {row.title}")
            for part, row in chosen
        ]
        ax = _plots.axes(ax)
        if ratio:
            _plots.ratio_scale(ax)
        xlabel = f"{shared + ': ' if shared else ''}{self._arm(1)} {'/' if ratio else '−'} {self._arm(0)}"
        _plots.forest(ax, names, np.array([row[4:7] for _, row in chosen]), float(ratio), xlabel, **kwargs)
        _plots.margin(
            ax, f"{contrast.capitalize()} ({percent(self._alpha)} interval)", [row.interval(None) for _, row in chosen]
        )
        return ax
