"""One contrast across the report's subgroups: its interaction tests, its table and its forest plot."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, get_args

import numpy as np
import pandas as pd

from elsurv._data import settings
from elsurv._errors import NotEstimableError, numerical
from elsurv._models.common_value import common_value_p
from elsurv._models.notes import Notes
from elsurv._types import Contrast
from elsurv.reporting import _forest, _plots
from elsurv.reporting._numbers import brief, check_decimals, count_text, p_text, percent
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Document
from elsurv.reporting._progress import progress
from elsurv.trial import _table
from elsurv.trial._analysis import Analysis
from elsurv.trial._lines import Row, footnotes
from elsurv.trial._plan import COX, RISES_WITH_SURVIVAL
from elsurv.trial._report import Report, Subgroup
from elsurv.trial._subjects import in_batches

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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


class Subgroups(Report):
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
        return math.nan if p is None else p, footnotes(notes.by_problem.get(0, ()))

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
        words = self._words
        for row in rows:
            arm = [self._arm(list(self._groups).index(row.group))] if len(self._groups) > 2 else []
            if not self._names.by:
                yield self._entry(": ".join([words.title(row), *arm]), self._overall, row)
                continue
            what = [words.title(row)] if len(set(map(words.title, rows))) > 1 else []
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
            return [f"Estimates are {words}." for words in titles if words]
        return [f"{', '.join(own)}: {words}." for words, own in titles.items()]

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

    def __init__(self, report: Subgroups, rows: Sequence[Row], entries: Sequence[Entry]) -> None:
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
