"""One contrast across a report's subgroups, as the lines that its subgroup table and its forest plot both show.

For each overall row that is chosen, there is a line for all the subjects. Then each column of `by` has a heading, with
the p-value of its test of interaction, and a line for each of its subgroups. Without `by`, there are only the overall
lines.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, get_args

from elsurv._data import settings
from elsurv._errors import NotEstimableError, numerical
from elsurv._inference.batch import Notes
from elsurv._types import Contrast
from elsurv.reporting._numbers import count_text, p_text, percent, time_text
from elsurv.reporting._progress import progress
from elsurv.trial._analysis import ReportAnalysis
from elsurv.trial._common_value import common_effect_p
from elsurv.trial._rows import ReportRow, footnote_texts
from elsurv.trial._settings import COX
from elsurv.trial._study import AnalysedStudy, Subgroup
from elsurv.trial._subgroup_batch import in_batches
from elsurv.trial._table import MeasureFormat

_FLAG_BELOW_EVENTS = 5  # A line is flagged if one of its arms has fewer events than this.
_FLAG = "‡"
FLAG_NOTE = f"{_FLAG} An arm has under {_FLAG_BELOW_EVENTS} events."


class SubgroupLine(NamedTuple):
    """One line of a subgroup table or a forest plot: either a contrast in some subjects, or a variable's heading."""

    label: str
    row: ReportRow | None = None
    """The contrast, or None in a heading."""
    events: Sequence[float] = ()
    """The numbers of events in the reference arm and in the row's arm."""
    subjects: Sequence[float] = ()
    """The numbers of subjects in the same two arms."""
    interaction_p: float | None = None
    """In a heading, the p-value of the variable's test of interaction."""
    interaction_notes: Sequence[str] = ()

    @property
    def flag(self) -> str:
        """The symbol for an estimate that rests on very few events, or an empty string."""
        is_flagged = self.row and self.row.fewest_events < _FLAG_BELOW_EVENTS and not math.isnan(self.row.estimate)
        return _FLAG if is_flagged else ""

    @property
    def count_texts(self) -> list[str]:
        """The text "events/subjects" for each of the two arms, which is blank in a heading."""
        pairs = zip(self.events, self.subjects, strict=True)
        return [f"{count_text(events)}/{count_text(subjects)}" for events, subjects in pairs] or ["", ""]

    @property
    def interaction_text(self) -> str:
        return "" if self.interaction_p is None else p_text(self.interaction_p) or "NE"


def contrast_rows(study: AnalysedStudy, measure: str | None, contrast: Contrast) -> list[ReportRow]:
    """Return the overall rows of a measure's contrast, in the most adjusted form that the report has.

    There is one for each arm but the reference, at each of the measure's times. If `measure` is None, it takes the
    default that `GroupComparison.plot_forest` describes.
    """
    settings.choice(contrast, "contrast", get_args(Contrast))
    measures = list(dict.fromkeys(row.measure for row in study.overall.rows if row.kind == contrast))
    if not measures:
        raise ValueError(f"No row of this report has a {contrast}. Change `contrast`, or the report's `measures`.")
    if measure is None and contrast == "ratio" and not study.labels.by:
        return [row for name in measures for row in study.overall.most_adjusted_rows(name, contrast)]
    if measure is None:
        usual_difference = "rmst" if study.settings.cause is None else "time_lost"
        usual = "hazard_ratio" if contrast == "ratio" else usual_difference
        measure = usual if usual in measures else measures[0]
    return study.overall.most_adjusted_rows(settings.choice(measure, "measure", measures), contrast)


def _matching_row(subgroup: Subgroup, overall: ReportRow) -> ReportRow:
    """Return a subgroup's counterpart of an overall row. Its time may differ, if the subgroup has its own horizon."""
    key = overall.measure, overall.kind, overall.group
    matches = [row for row in subgroup.rows if (row.measure, row.kind, row.group) == key]
    return next((row for row in matches if row.time == overall.time), matches[0])


@numerical
def interaction_test(study: AnalysedStudy, variable: Any, overall: ReportRow) -> tuple[float, tuple[str, ...]]:
    """Test that the contrast in an overall row is the same in all the subgroups of one column of `by`.

    Subjects with a missing value are left out, and so are subgroups with no estimate. The result is the p-value and any
    warnings about it, or NaN and the reason why there is none.
    """
    subgroups = [subgroup for subgroup in study.subgroups if subgroup.variable == variable and not subgroup.is_missing]
    pairs = [(subgroup, _matching_row(subgroup, overall)) for subgroup in subgroups]
    members = [subgroup.members for subgroup, row in pairs if not math.isnan(row.estimate)]
    rows = [row for _, row in pairs if not math.isnan(row.estimate)]

    def p_value() -> float:
        if len({row.time for row in rows if not math.isnan(row.time)}) > 1:
            raise NotEstimableError("The subgroups have different horizons.", "Give one `tau` for all.")
        effects = [
            effect
            for _, data in in_batches(study.sample, members, study.settings.cause)
            for effect in ReportAnalysis(data, study.settings).effects(rows[0], study.arm_of(overall))
        ]
        return common_effect_p(effects)

    notes = Notes(1)
    with progress("Interaction"):
        p = notes.attempt(0, p_value)
    return math.nan if p is None else p, footnote_texts(notes.by_dataset.get(0, ()))


def subgroup_lines(study: AnalysedStudy, overall_rows: Sequence[ReportRow]) -> Iterator[SubgroupLine]:
    """Yield the lines for some overall rows. A label names the arm, or the measure, only if the lines differ in it."""
    title_of = study.titles.title
    for overall in overall_rows:
        arm = [study.arm_name(study.arm_of(overall))] if study.n_arms > 2 else []
        if not study.labels.by:
            yield _contrast_line(study, ": ".join([title_of(overall), *arm]), study.overall, overall)
            continue
        title = [title_of(overall)] if len(set(map(title_of, overall_rows))) > 1 else []
        yield _contrast_line(study, ", ".join(["Overall", *title, *arm]), study.overall, overall)
        for variable in study.labels.by:
            p, notes = interaction_test(study, variable, overall)
            yield SubgroupLine(str(variable), interaction_p=p, interaction_notes=notes)
            for subgroup in (subgroup for subgroup in study.subgroups if subgroup.variable == variable):
                row = _matching_row(subgroup, overall)
                horizon = (
                    f" (to {time_text(row.time)})" if row.time != overall.time and not math.isnan(row.time) else ""
                )
                yield _contrast_line(study, f"  {subgroup.name}{horizon}", subgroup, row)


def _contrast_line(study: AnalysedStudy, label: str, subgroup: Subgroup, contrast: ReportRow) -> SubgroupLine:
    """Return the line of a contrast in a subgroup, with the counts of the two arms that it compares."""
    counts = {(row.measure, row.group): row.estimate for row in subgroup.rows if row.measure in ("events", "subjects")}
    arms = study.sample.groups[0], contrast.group
    return SubgroupLine(
        label=label,
        row=contrast,
        events=[counts["events", arm] for arm in arms],
        subjects=[counts["subjects", arm] for arm in arms],
    )


# The headings that the table and the plot have in common


def arm_headings(study: AnalysedStudy) -> list[str]:
    """Name the reference arm and the arm that is compared with it, which with three or more is just "arm"."""
    return [study.arm_name(0), study.arm_name(1) if study.n_arms == 2 else "arm"]


def measure_heading(study: AnalysedStudy, row: ReportRow, number_format: MeasureFormat) -> str:
    """Name a row's measure. A difference of rates is followed by its unit, which a ratio does not need."""
    return study.titles.title(row) + (number_format.per if row.kind.endswith("difference") else "")


def estimate_heading(study: AnalysedStudy, rows: Sequence[ReportRow]) -> str:
    """Name the column of the estimates, as in "Hazard ratio (95% CI)" or "Difference (95% CI)"."""
    measures = {row.measure for row in rows}
    is_hazard_ratio = len(measures) == 1 and measures <= set(COX)
    contrast = "Hazard ratio" if is_hazard_ratio else rows[0].kind.split()[-1].capitalize()
    return f"{contrast} ({percent(study.settings.alpha)} CI)"
