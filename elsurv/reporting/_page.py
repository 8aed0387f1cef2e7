"""A printed result, and its forms as text, HTML, Markdown, a frame and a Word document."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from elsurv.reporting._numbers import check_decimals, show

_RULE = "1px solid #888"
_MARKDOWN = re.compile(r"([\\`*_\[\]<>|$#~&])")
# Controls, line separators, and what XML or TeX cannot hold: lone surrogates and two non-characters.
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


def _one_line(text: str) -> str:
    return _CONTROL.sub(" ", text)


def frame_rows(frame: pd.DataFrame, decimals: int | None, infinite: str | None = None) -> list[list[str]]:
    """Format a frame's rows, each with its label first. `infinite` is the word for an infinite estimate or limit."""
    check_decimals(decimals)
    words = [None if column == "-log2(p)" else infinite for column in frame]
    return [
        [
            show(name, digits=8),
            *(
                "" if value is None else show(value, decimals, infinite=word)
                for value, word in zip(row, words, strict=True)
            ),
        ]
        for name, *row in frame.itertuples(name=None)
    ]


@dataclass
class Page:
    """A title, some facts, one table of text and some notes. A row with only its first cell is a heading."""

    title: str
    facts: Sequence[tuple[str, str]]
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def __post_init__(self) -> None:
        self.title = _one_line(self.title)
        self.facts = [(_one_line(key), _one_line(value)) for key, value in self.facts]
        self.columns = list(map(_one_line, self.columns))
        self.rows = [list(map(_one_line, row)) for row in self.rows]
        self.notes = list(dict.fromkeys(map(_one_line, self.notes)))

    @classmethod
    def of(
        cls,
        title: str,
        facts: Sequence[tuple[str, str]],
        frame: pd.DataFrame,
        decimals: int | None,
        notes: Sequence[str] = (),
        infinite: str | None = None,
    ) -> "Page":
        columns = [str(frame.index.name or ""), *map(str, frame.columns)]
        return cls(title, facts, columns, frame_rows(frame, decimals, infinite), notes)

    def frame(self) -> pd.DataFrame:
        labels = pd.Index([row[0] for row in self.rows], name=self.columns[0] or None)
        return pd.DataFrame([row[1:] for row in self.rows], index=labels, columns=list(self.columns[1:]))

    def ascii(self) -> str:
        width = max((len(key) for key, _ in self.facts), default=0)
        lines = [self.title, *(f"  {key:>{width}} = {value}" for key, value in self.facts), ""]
        table = [self.columns, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for first, *rest in table:
            cells = [first.ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(rest, widths[1:], strict=True))]
            lines.append("  ".join(cells).rstrip())
        return "\n".join([*lines, *([""] if self.notes else []), *self.notes])

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str, style: str = "") -> str:
            items = (
                f'<{tag} style="text-align:{"right" if i else "left"};padding:3px 12px;white-space:pre;{style}">'
                f"{html.escape(cell)}</{tag}>"
                for i, cell in enumerate(cells)
            )
            return f"<tr>{''.join(items)}</tr>"

        def body(cells: Sequence[str]) -> str:
            return line(cells, "td", "" if any(cells[1:]) else "font-weight:bold;padding-top:10px")

        facts = "<br>".join(f"{html.escape(key)}: {html.escape(value)}" for key, value in self.facts)
        return "\n".join(
            [
                f"<div><p><strong>{html.escape(self.title)}</strong><br>{facts}</p>",
                f'<table style="border-collapse:collapse;border-top:{_RULE};border-bottom:{_RULE}">',
                f"<thead>{line(self.columns, 'th', f'border-bottom:{_RULE}')}</thead>",
                f"<tbody>{''.join(map(body, self.rows))}</tbody></table>",
                *(f'<p style="font-size:90%;margin:4px 0">{html.escape(note)}</p>' for note in self.notes),
                "</div>",
            ]
        )

    def markdown(self) -> str:
        def text(words: str) -> str:
            return "&emsp;" * ((len(words) - len(words.lstrip())) // 2) + _MARKDOWN.sub(r"\\\1", words.strip())

        def line(cells: Sequence[str]) -> str:
            shown = list(map(text, cells))
            if shown[0] and not any(shown[1:]):
                shown[0] = f"**{shown[0]}**"
            return f"| {' | '.join(shown)} |"

        facts = "\n".join(f"- {text(key)}: {text(value)}" for key, value in self.facts)
        table = [line(self.columns), "|:---|" + "---:|" * (len(self.columns) - 1), *map(line, self.rows)]
        return "\n\n".join([f"**{text(self.title)}**", facts, "\n".join(table), *map(text, self.notes)]) + "\n"

    def docx(self) -> Any:
        try:
            import docx
            from docx.enum.section import WD_ORIENT
            from docx.enum.text import WD_ALIGN_PARAGRAPH
            from docx.shared import Inches, Pt
        except ImportError as error:
            raise ImportError("to_docx needs python-docx. Install it with: pip install python-docx") from error

        document = docx.Document()
        section = document.sections[0]
        lengths = [max(map(len, column)) + 3 for column in zip(self.columns, *self.rows, strict=True)]
        section.left_margin = section.right_margin = Inches(0.8)
        if sum(lengths) > 100:  # Characters that fit across an upright page.
            section.orientation = WD_ORIENT.LANDSCAPE
            section.page_width, section.page_height = section.page_height, section.page_width
        document.add_heading(self.title, level=2)
        document.add_paragraph("\n".join(f"{key}: {value}" for key, value in self.facts))
        table = document.add_table(1 + len(self.rows), len(self.columns))
        table.style = "Light List"
        table.autofit = False
        across = int(section.page_width or 0) - 2 * Inches(0.8)
        widths = [Inches(across * length / sum(lengths) / Inches(1)) for length in lengths]
        for column, width in zip(table.columns, widths, strict=True):
            column.width = width
        for number, (row, texts) in enumerate(zip(table.rows, [self.columns, *self.rows], strict=True)):
            for i, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
                cell.width = widths[i]
                paragraph = cell.paragraphs[0]
                paragraph.alignment = WD_ALIGN_PARAGRAPH.RIGHT if i else WD_ALIGN_PARAGRAPH.LEFT
                run = paragraph.add_run(text)
                run.font.size = Pt(9)
                run.bold = number == 0 or not any(texts[1:])
        for note in self.notes:
            paragraph = document.add_paragraph()
            paragraph.paragraph_format.space_after = Pt(0)
            paragraph.add_run(note).font.size = Pt(8)
        return document
