"""The report's forest plot, of several measures in all the subjects, or of one measure in every subgroup."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from elsurv.reporting import _forest, _plots
from elsurv.trial._page_text import describe_adjustment
from elsurv.trial._rows import ReportRow
from elsurv.trial._settings import RISES_WITH_SURVIVAL
from elsurv.trial._study import AnalysedStudy
from elsurv.trial._subgroup_lines import (
    FLAG_NOTE,
    SubgroupLine,
    arm_headings,
    estimate_heading,
    measure_heading,
    subgroup_lines,
)
from elsurv.trial._table import MeasureFormat

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_forest(
    study: AnalysedStudy,
    overall_rows: Sequence[ReportRow],
    ax: "Axes | None",
    style: dict[str, Any],
    *,
    is_ratio: bool,
    favours: Sequence[str] | None,
) -> "Axes":
    """Draw some overall contrasts, which are all ratios or all differences, and their counterparts in any subgroups.

    `ax` and `favours` are as in `GroupComparison.plot_forest`, and `style` holds its further keywords.
    """
    lines = list(subgroup_lines(study, overall_rows))
    number_format = MeasureFormat([line.row for line in lines if line.row is not None], study.titles, decimals=None)
    intervals = np.array(
        [[math.nan] * 3 if (row := line.row) is None else [row.estimate, row.lower, row.upper] for line in lines]
    )
    no_effect, scale = (1.0, 1.0) if is_ratio else (0.0, number_format.scale)

    reference, other = arm_headings(study)
    axis_label = f"{other} {'/' if is_ratio else '−'} {reference}"
    headings = {measure_heading(study, row, number_format) for row in overall_rows}
    if len(headings) == 1 and study.labels.by:  # Otherwise the lines' labels name their measures.
        axis_label = f"{headings.pop()}\n{axis_label}"
    # The sides of no effect can be named only if a greater value is better for every measure, or worse for every one.
    greater_is_better = {row.measure in RISES_WITH_SURVIVAL for row in overall_rows}
    if favours is None and len(greater_is_better) == 1:
        left_and_right = (reference, other) if greater_is_better.pop() else (other, reference)
        favours = [f"Favours {arm}" for arm in left_and_right]

    may_resize = ax is None
    ax = _plots.axes(ax)
    if is_ratio:
        _plots.ratio_scale(ax)
    is_flagged = np.array([bool(line.flag) for line in lines])
    emphasis = _forest.Emphasis(np.array([sum(line.events) for line in lines]), is_flagged)
    _forest.forest(
        ax, [line.label + line.flag for line in lines], intervals * scale, no_effect, axis_label, emphasis, **style
    )
    _forest.columns(ax, _text_columns(study, overall_rows, lines, number_format), may_resize)
    notes = _adjustment_notes(study, overall_rows) + ([FLAG_NOTE] if is_flagged.any() else [])
    _forest.beneath(ax, no_effect, favours or (), "\n".join(notes))
    if study.labels.by:  # The labels that are not indented are headings, and are bold.
        _forest.align_labels_left(ax, [not line.label.startswith(" ") for line in lines])
    return ax


def _text_columns(
    study: AnalysedStudy, overall_rows: Sequence[ReportRow], lines: Sequence[SubgroupLine], number_format: MeasureFormat
) -> list[tuple[str, list[str]]]:
    """Return the heading and the texts of each column beside the plot. Only subgroups have counts and interactions."""
    texts = ["" if line.row is None else number_format.text(line.row) for line in lines]
    estimates = estimate_heading(study, overall_rows), texts
    if not study.labels.by:
        return [estimates]
    counts = [
        (f"{_forest.narrow(arm)}\nevents/{study.titles.subjects.lower()}", [line.count_texts[i] for line in lines])
        for i, arm in enumerate(arm_headings(study))
    ]
    return [*counts, estimates, ("Interaction\np", [line.interaction_text for line in lines])]


def _adjustment_notes(study: AnalysedStudy, rows: Sequence[ReportRow]) -> list[str]:
    """Say how some rows are adjusted. If they are not all adjusted alike, each note names its measures."""
    titles_with: dict[str, dict[str, None]] = {}  # The inner dictionaries are ordered sets.
    for row in rows:
        titles_with.setdefault(describe_adjustment(study, row), {})[study.titles.title(row)] = None
    if len(titles_with) == 1:
        return [f"Estimates are {adjustment}." for adjustment in titles_with if adjustment]
    return [f"{', '.join(titles)}: {adjustment}." for adjustment, titles in titles_with.items()]
