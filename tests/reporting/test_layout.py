"""How Word and LaTeX tables are fitted to paper, which `rendered.py` checks on the paper itself."""

import re

import pytest
from docx.enum.section import WD_ORIENT

from elsurv.reporting._latex import escape, latex
from elsurv.reporting._layout import width_of, wrapped
from elsurv.reporting._page import Page
from elsurv.reporting._word import word
from tests.reporting.pages import pages

LONG = Page(
    "Title",
    [("a", "b")],
    ["", "Ratio (95% CI)"],
    [row for i in range(30) for row in ([f"Heading {i}", ""], ["  first", "-1 (-2, 3)† [1]"], ["  second", "2"])],
    ["A note on 'this'."],
)


def test_widths_and_wrapping():
    assert width_of("-1.5") == pytest.approx(1.67 + 2.56) and width_of("Aé†") == pytest.approx(1.5 + 2 + 0.85 * 0.9)
    assert wrapped("111 222 (95% CI) 1234567890", 8.9) == ["111 222", "(95% CI)", "12345678", "90"]


@pytest.mark.parametrize("name", ["two_arms", "four_small_arms", "cox_summary", "subgroups"])
def test_word_gives_every_number_room_and_has_three_rules(name):
    page = pages()[name]._page(None)
    document = word(page)
    (table,), section = document.tables, document.sections[0]
    assert sum(column.width for column in table.columns) <= section.page_width - 2 * section.left_margin
    assert (section.orientation == WD_ORIENT.LANDSCAPE) == (
        name == "cox_summary" and section.page_width > section.page_height
    )
    for row, texts in zip(table.rows[1:], page.rows, strict=True):
        assert [cell.text for cell in row.cells] == [texts[0].strip(), *texts[1:]]
        for cell in row.cells[1:]:  # Times has digits of half its size, and narrower punctuation.
            runs = cell.paragraphs[0].runs
            assert cell.width >= runs[0].font.size * (
                sum(map(str.isalnum, cell.text)) / 2 + len(re.findall(r"\W", cell.text)) / 4
            )
    rules = [re.findall(r"<w:(top|bottom) ", row._tr.xml) for row in table.rows]
    assert [set(sides) for sides in rules if sides] == [{"top", "bottom"}, {"bottom"}] and rules[-1]
    assert ["tblHeader" in row._tr.xml for row in table.rows[:2]] == [True, False]


def test_word_keeps_headings_with_their_rows_and_raises_marks():
    rows = word(LONG).tables[0].rows
    labels = [row.cells[0].paragraphs[0] for row in rows[:4]]
    assert [label.paragraph_format.keep_with_next for label in labels] == [True, True, False, False]
    assert [(label.runs[0].bold, label.paragraph_format.left_indent.pt) for label in labels[1:3]] == [
        (True, 0),
        (False, 9),
    ]
    assert [(run.text, run.font.superscript) for run in rows[2].cells[1].paragraphs[0].runs] == [
        ("-1 (-2, 3)", None),
        ("† [1]", True),
    ]
    assert all("cantSplit" in row._tr.xml for row in rows) and '<sup style="line-height:0">† [1]</sup>' in LONG.html()


def test_latex_cuts_a_long_table_before_a_heading_and_repeats_its_own():
    pieces = latex(LONG).split(r"\begin{minipage}")[1:]
    assert len(pieces) == 3 and "Title" in pieces[0] and all(piece.count(r"Ratio (95\% CI)") == 1 for piece in pieces)
    assert all(piece.count("Heading") == piece.count("second") for piece in pieces)
    assert (
        sum(piece.count(r"\quad first & $-$1 ($-$2, 3)\textsuperscript{$\dagger$ {[}1{]}}") for piece in pieces) == 30
    )
    assert r"\textbf{Heading 29}" in pieces[-1] and "on `this'" in pieces[-1]


def test_latex_keeps_a_row_whole_if_it_can_and_loses_no_column_if_it_cannot():
    for name in ("two_arms", "four_small_arms"):
        (row,) = re.findall("^Combined test.*", pages()[name].to_latex(), re.MULTILINE)
        assert row.count("&") == 5
    assert r"1.51\\(1.27, 1.78)" in pages()["two_arms"].to_latex() and "1113 (42.1" in pages()["two_arms"].to_latex()
    assert "& 1.51 (1.27, 1.78) &" in pages()["subgroups"].to_latex()
    assert [row.count("&") for row in re.findall("^karno.*", pages()["cox_summary"].to_latex(), re.MULTILINE)] == [6, 4]


def test_latex_sets_signs():
    expected = (
        r"\textsuperscript{\textregistered}\,{\scriptsize 1/2}\oe{}\texteuro{}\textsuperscript{6}\textsubscript{2}"
    )
    assert escape("®½œ€⁶₂") == expected


def test_words_blocks_of_columns_are_separate_tables_and_latex_gives_columns_room():
    wide = Page("Title", [], ["", *map(str, range(30))], [["row", *["-0.00012345"] * 30]])
    tags = [part.tag.rpartition("}")[2] for part in word(wide).element.body][2:-1]
    assert tags == ["p", "tbl"] * (len(tags) // 2) and len(tags) > 2  # Word joins tables that touch.
    assert r"\tabcolsep}{7.0pt}" in latex(LONG) and sum(map(len, re.findall("12345", latex(wide)))) == 5 * 30
