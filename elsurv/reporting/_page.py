"""A printed result, and its forms as text, HTML, Markdown and a frame."""

import html
import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from elsurv.reporting._numbers import check_decimals, show

_CSS_RULE = "1px solid #888"
_MARKDOWN_INDENT = "&emsp;"  # Markdown drops leading spaces, but keeps this.
_MARKDOWN_SPECIALS = re.compile(r"([\\`*_\[\]<>|$#~&])")
# Control characters, line separators, and what XML or TeX cannot hold: lone surrogates and two non-characters.
_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_FOOTNOTE_MARKS = re.compile(r"[†‡]*( \[\d+(, \d+)*\])?$")


def indent_of(label: str) -> int:
    """Count the levels by which a row's label is indented. Each is two spaces."""
    return (len(label) - len(label.lstrip())) // 2


def is_heading(row: Sequence[str]) -> bool:
    """Say whether a row is a heading within the table, which has a label and no results."""
    return not any(row[1:])


def split_marks(cell: str) -> tuple[str, str]:
    """Separate a result from the footnote marks that follow it, which documents set as superscripts."""
    text = _FOOTNOTE_MARKS.sub("", cell)
    return text, cell[len(text) :]


def _one_line(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def frame_rows(frame: pd.DataFrame, decimals: int | None, infinite: str | None = None) -> list[list[str]]:
    """Format a frame's rows, each with its label first. `infinite` is the word for an infinite estimate or limit."""
    check_decimals(decimals)
    infinite_words = [None if column == "-log2(p)" else infinite for column in frame]
    return [
        [
            show(name, digits=8),
            *(
                "" if value is None else show(value, decimals, infinite=word)
                for value, word in zip(row, infinite_words, strict=True)
            ),
        ]
        for name, *row in frame.itertuples(name=None)
    ]


@dataclass
class Page:
    """A printed result, with a title, some facts, one table of text and some notes.

    Every text is kept on one line: control characters become spaces.

    Attributes
    ----------
    title : str
    facts : list of (str, str)
        The name and the value of each line under the title, such as the estimand and the data.
    columns : list of str
        The table's headings. The first is that of the rows' labels.
    rows : list of list of str
        Each row's label, which may be indented by pairs of spaces, and then its results. A row with no results is a
        heading.
    notes : list of str
        The sentences under the table. Empty and repeated ones are dropped.
    is_formal : bool
        Whether the page is for a journal, so that documents begin each fact with a capital.
    """

    title: str
    facts: Sequence[tuple[str, str]]
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    is_formal: bool = False

    def __post_init__(self) -> None:
        self.title = _one_line(self.title)
        self.facts = [(_one_line(key), _one_line(value)) for key, value in self.facts]
        self.columns = list(map(_one_line, self.columns))
        self.rows = [list(map(_one_line, row)) for row in self.rows]
        self.notes = list(dict.fromkeys(_one_line(note) for note in self.notes if note))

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
        """Return the page whose table is a frame of numbers. `infinite` is the word for an infinite value."""
        columns = [str(frame.index.name or ""), *map(str, frame.columns)]
        return cls(title, facts, columns, frame_rows(frame, decimals, infinite), notes)

    def fact_lines(self) -> list[str]:
        return [f"{key.capitalize() if self.is_formal else key}: {value}" for key, value in self.facts]

    def stays_with_next(self) -> list[bool]:
        """Say which rows a page break must not follow: headings, and rows with indented rows beneath them."""
        next_indents = [indent_of(row[0]) for row in self.rows[1:]] + [0]
        return [
            is_heading(row) or indent_of(row[0]) < next_indent
            for row, next_indent in zip(self.rows, next_indents, strict=False)
        ]

    def frame(self) -> pd.DataFrame:
        """Return the table as a frame of text, indexed by the rows' labels."""
        labels = pd.Index([row[0] for row in self.rows], name=self.columns[0] or None)
        return pd.DataFrame([row[1:] for row in self.rows], index=labels, columns=list(self.columns[1:]))

    def ascii(self) -> str:
        """Return the page as plain text, with its columns aligned by spaces."""
        width = max((len(key) for key, _ in self.facts), default=0)
        lines = [self.title, *(f"  {key:>{width}} = {value}" for key, value in self.facts), ""]
        table = [self.columns, *self.rows]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        for first, *rest in table:
            cells = [first.ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(rest, widths[1:], strict=True))]
            lines.append("  ".join(cells).rstrip())
        return "\n".join([*lines, *([""] if self.notes else []), *self.notes])

    def html(self) -> str:
        """Return the page as a fragment of HTML, with its styles inline."""

        def line(cells: Sequence[str], tag: str, style: str) -> str:
            def text(i: int) -> str:
                result, marks = split_marks(cells[i]) if i and tag == "td" else (cells[i], "")
                return html.escape(result) + (f'<sup style="line-height:0">{marks}</sup>' if marks else "")

            def layout(i: int) -> str:
                wrapping = "" if tag == "th" and " " in cells[i] else "white-space:pre;"  # Only headings may wrap.
                return f"text-align:{'right' if i else 'left'};padding:3px 10px;{wrapping}"

            items = (f'<{tag} style="{layout(i)}{style}">{text(i)}</{tag}>' for i in range(len(cells)))
            return f"<tr>{''.join(items)}</tr>"

        def body(cells: Sequence[str]) -> str:
            return line(cells, "td", "font-weight:bold;padding-top:10px" if is_heading(cells) else "")

        facts = "<br>".join(map(html.escape, self.fact_lines()))
        return "\n".join(
            [
                f"<div><p><strong>{html.escape(self.title)}</strong><br>{facts}</p>",
                f'<table style="border-collapse:collapse;border-top:{_CSS_RULE};border-bottom:{_CSS_RULE}">',
                f"<thead>{line(self.columns, 'th', f'vertical-align:bottom;border-bottom:{_CSS_RULE}')}</thead>",
                f"<tbody>{''.join(map(body, self.rows))}</tbody></table>",
                *(f'<p style="font-size:90%;margin:4px 0">{html.escape(note)}</p>' for note in self.notes),
                "</div>",
            ]
        )

    def markdown(self) -> str:
        """Return the page as Markdown."""

        def text(content: str) -> str:
            return _MARKDOWN_INDENT * indent_of(content) + _MARKDOWN_SPECIALS.sub(r"\\\1", content.strip())

        def line(cells: Sequence[str]) -> str:
            shown = list(map(text, cells))
            if shown[0] and is_heading(shown):
                shown[0] = f"**{shown[0]}**"
            return f"| {' | '.join(shown)} |"

        facts = "\n".join(f"- {text(fact)}" for fact in self.fact_lines())
        table = [line(self.columns), "|:---|" + "".join("---:|" for _ in self.columns[1:]), *map(line, self.rows)]
        return "\n\n".join([f"**{text(self.title)}**", facts, "\n".join(table), *map(text, self.notes)]) + "\n"
