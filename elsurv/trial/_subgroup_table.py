"""The page that shows one contrast in every subgroup, with the tests of interaction."""

from collections.abc import Sequence

from elsurv.reporting._footnotes import Footnotes
from elsurv.reporting._numbers import check_decimals
from elsurv.reporting._page import Page
from elsurv.reporting._printer import Document
from elsurv.trial._page_text import analysis_facts, describe_adjustment, legend_sentences
from elsurv.trial._rows import ReportRow
from elsurv.trial._study import AnalysedStudy
from elsurv.trial._subgroup_lines import FLAG_NOTE, arm_headings, estimate_heading, measure_heading, subgroup_lines
from elsurv.trial._table import MeasureFormat, corrections_used

_INTERACTION_NOTE = "The interaction p tests that a variable's subgroups share one effect."


class SubgroupTable(Document):
    """The table of one contrast by subgroup, which `GroupComparison.subgroup_table` returns.

    It is made from a study and the overall rows of one measure. It has `print_summary` and the `to_*` exports.
    """

    def __init__(self, study: AnalysedStudy, overall_rows: Sequence[ReportRow]) -> None:
        self._study = study
        self._overall_rows = overall_rows
        self._lines = list(subgroup_lines(study, overall_rows))

    def _page(self, decimals: int | None) -> Page:
        check_decimals(decimals)
        study, overall_rows = self._study, self._overall_rows
        rows = [line.row for line in self._lines if line.row is not None]
        number_format = MeasureFormat(rows, study.titles, decimals)

        count_headings = [f"{arm}, events/{study.titles.subjects.lower()}" for arm in arm_headings(study)]
        columns = ["", *count_headings, estimate_heading(study, overall_rows), "Interaction p"]
        footnotes, body = Footnotes(), []
        for line in self._lines:
            row = line.row
            estimate = "" if row is None else number_format.text(row) + line.flag + footnotes.mark(row.notes)
            interaction = line.interaction_text + footnotes.mark(line.interaction_notes)
            body.append([line.label, *line.count_texts, estimate, interaction])

        measures = [overall_rows[0].measure]
        headings = dict.fromkeys(measure_heading(study, row, number_format) for row in overall_rows)
        default_title = f"{'; '.join(headings)} by subgroup: {study.comparison}"
        adjustment = describe_adjustment(study, overall_rows[0])
        facts = analysis_facts(
            study, study.settings._replace(measures=measures), [("estimates", adjustment)] if adjustment else []
        )
        if study.labels.title:  # The user's title need not say which effect is shown.
            facts = [("effect", default_title), *facts]

        notes = [
            " ".join([*legend_sentences(study, measures, body), _INTERACTION_NOTE]),
            corrections_used(rows),
            *study.input_warnings,
            FLAG_NOTE if any(line.flag for line in self._lines) else "",
            *footnotes.lines(),
        ]
        return Page(study.labels.title or default_title, facts, columns, body, notes, is_formal=True)
