"""A page as a Word document, whose table has a journal's three horizontal rules. Lengths are in points.

python-docx is optional, and so is imported inside the functions.
"""

import re
from collections.abc import Sequence
from typing import Any

from elsurv.reporting._layout import GAP, INDENT, ColumnBlock, PrintFormat, lay_out
from elsurv.reporting._page import Page, indent_of, is_heading, split_marks

_FONT = "Times New Roman"
_MARGIN = 58
# The width of the text on A4 or on Letter, whichever is narrower.
_PORTRAIT_WIDTH, _LANDSCAPE_WIDTH = 595 - 2 * _MARGIN, 792 - 2 * _MARGIN
_PAPERS = [  # In order of preference.
    PrintFormat(text_width=_PORTRAIT_WIDTH, font_size=9, digit_width=4.5),
    PrintFormat(text_width=_PORTRAIT_WIDTH, font_size=8, digit_width=4.0),
    PrintFormat(text_width=_LANDSCAPE_WIDTH, font_size=9, digit_width=4.5),
    PrintFormat(text_width=_LANDSCAPE_WIDTH, font_size=8, digit_width=4.0),
]
_WIDEST_GAP = 18  # Between two columns.
_SPACE_BEFORE_LEVEL = re.compile(r" (?=\([\d.]+% CI\)$)")  # A heading that must wrap is broken here.
_NAMESPACE = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'


def _xml_element(name: str, content: str = "") -> Any:
    """Return an element of Word's XML, for the settings that python-docx does not offer."""
    from docx.oxml import parse_xml

    return parse_xml(f"<w:{name} {_NAMESPACE}>{content}</w:{name}>")


def _write(
    paragraph: Any, text: str, size: float, space_before: float = 0.0, keep_with_next: bool = False, bold: bool = False
) -> None:
    """Fill a paragraph with text of this font size. `keep_with_next` forbids a page break after it."""
    from docx.shared import Pt

    paragraph.paragraph_format.space_before = Pt(space_before)
    paragraph.paragraph_format.keep_with_next = keep_with_next
    run = paragraph.add_run(text)
    run.font.size, run.bold = Pt(size), bold


def _add_rules(cells: Sequence[Any], *sides: str) -> None:
    """Draw a line along these sides, "top" or "bottom", of each cell."""
    lines = "".join(f'<w:{side} w:val="single" w:sz="6" w:color="000000"/>' for side in sides)
    for cell in cells:
        cell._tc.get_or_add_tcPr().append(_xml_element("tcBorders", lines))


def _add_table(document: Any, page: Page, paper: PrintFormat, block: ColumnBlock) -> None:
    """Add one block of the page's columns to the document, as a table of fixed widths."""
    from docx.enum.table import WD_ALIGN_VERTICAL
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Pt, Twips

    spare = paper.text_width - paper.digit_width * sum(block.widths)
    gap = min(spare / max(len(block.widths) - 1, 1), _WIDEST_GAP)
    # A twip is a twentieth of a point. Every column but the first includes the gap before it.
    widths = [Twips(int(20 * (paper.digit_width * width + (gap if i else 0)))) for i, width in enumerate(block.widths)]
    table = document.add_table(len(block.cells), len(widths))
    table.autofit = False
    no_margins = "".join(f'<w:{side} w:w="0" w:type="dxa"/>' for side in ("left", "right"))
    table._tbl.tblPr.insert_element_before(_xml_element("tblCellMar", no_margins), "w:tblLook")
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width

    rows = zip(table.rows, block.cells, [page.columns, *page.rows], [True, *page.stays_with_next()], strict=True)
    for number, (row, cells, texts, keep_with_next) in enumerate(rows):
        row._tr.get_or_add_trPr().append(_xml_element("cantSplit"))
        is_bold = number == 0 or is_heading(texts)
        for i, (cell, lines) in enumerate(zip(row.cells, cells, strict=True)):
            cell.width = widths[i]
            paragraph = cell.paragraphs[0]
            # Word wraps labels and headings by itself. The lines of a result are fixed.
            is_result = number > 0 and i > 0
            unbroken = texts[0].strip() if i == 0 else page.columns[block.columns[i]]
            unbroken = _SPACE_BEFORE_LEVEL.sub("\n", unbroken) if len(lines) > 1 else unbroken
            text, marks = split_marks("\n".join(lines)) if is_result else (unbroken, "")
            _write(paragraph, text, paper.font_size, 2, keep_with_next, is_bold)
            if marks:
                raised = paragraph.add_run(marks).font
                raised.size, raised.superscript = Pt(paper.font_size), True
            paragraph.paragraph_format.space_after = Pt(2)
            if i:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT
                paragraph.paragraph_format.left_indent = Pt(0 if is_result else GAP * paper.digit_width)
            else:
                paragraph.paragraph_format.left_indent = Pt(INDENT * paper.digit_width * indent_of(texts[0]))
    table.rows[0]._tr.get_or_add_trPr().append(_xml_element("tblHeader"))  # The headings repeat on every sheet.
    _add_rules(table.rows[0].cells, "top", "bottom")
    for cell in table.rows[0].cells:
        cell.vertical_alignment = WD_ALIGN_VERTICAL.BOTTOM
    if page.rows:
        _add_rules(table.rows[-1].cells, "bottom")


def word(page: Page) -> Any:
    """Return the page as a python-docx `Document`."""
    try:
        import docx
        from docx.enum.section import WD_ORIENT
        from docx.shared import Pt
    except ImportError as error:
        raise ImportError("to_docx needs python-docx. Install it with: pip install python-docx") from error

    paper, blocks = lay_out(page, _PAPERS)
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    normal = document.styles["Normal"]
    normal.font.name, normal.font.size = _FONT, Pt(paper.font_size)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(0), 1.0
    section = document.sections[0]
    section.left_margin = section.right_margin = Pt(_MARGIN)
    if paper.text_width == _LANDSCAPE_WIDTH:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width, section.page_height = section.page_height, section.page_width

    _write(document.add_paragraph(), page.title, 11, keep_with_next=True, bold=True)
    _write(document.add_paragraph(), "\n".join(page.fact_lines()), paper.font_size, 3, keep_with_next=True)
    for block in blocks:
        _write(document.add_paragraph(), "", paper.font_size, keep_with_next=True)
        _add_table(document, page, paper, block)
    for note in page.notes:
        _write(document.add_paragraph(), note, 8, 3)
    return document
