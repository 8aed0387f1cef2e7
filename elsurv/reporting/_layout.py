"""Fitting a page's table to paper, for the exports that must fix its line breaks: Word and LaTeX.

The unit of width is the width of a digit, and `room` is always an available width. Widths are estimated from a wide
serif typeface, so that they are enough for a narrower one.
"""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from elsurv.reporting._page import Page, indent_of, is_heading, split_marks

INDENT = 2.0
"""The width of one level of indentation in a row's label."""
GAP = 1.6
"""The least space between two columns."""

_CHARACTER_WIDTHS = {" ": 0.67, ".": 0.56, ",": 0.56, "(": 0.78, ")": 0.78, "[": 0.56, "]": 0.56, "†": 0.9, "‡": 0.9}
_CHARACTER_WIDTHS |= dict.fromkeys("ijl", 0.6) | dict.fromkeys("frst", 0.8) | dict.fromkeys("bdhnpuvxy", 1.12)
_CHARACTER_WIDTHS |= dict.fromkeys("%&mw<>-+=", 1.67) | dict.fromkeys("MW@", 2.0)
_CAPITAL_WIDTH = 1.5
_NON_ASCII_WIDTH = 2.0
_SUPERSCRIPT_SCALE = 0.85
_BOLD_SCALE = 1.12

_WIDEST_LABEL = 40.0  # A longer label wraps, however much room there is.
_ROOMY_LABEL = 24.0  # A table that leaves less for its labels is set more tightly, or smaller.
_NARROWEST_LABEL = 14.0  # A table that leaves less than this is cut into blocks of columns.
_WIDEST_HEADING = 25.0  # A longer heading wraps.
_WIDEST_HEADING_WORD = 17.0  # A longer word in a heading is broken.

_WORDS = re.compile(r"\([^()]{0,10}\)\S*|\S+")  # A short parenthesis, such as "(95% CI)", counts as one word.
_SPACE_BEFORE_INTERVAL = re.compile(r" (?=\([^%]*\))")  # A count's percentage is no interval, and stays on its line.

# The ways to set a table, from the most preferred. Each has the width to which a heading may widen its column, whether
# intervals go beneath their estimates, and the least width for the labels. Every paper is tried with each list before
# the next.
_ARRANGEMENTS = [
    [(_WIDEST_HEADING, False, _ROOMY_LABEL), (0.0, False, _ROOMY_LABEL)],
    [(0.0, True, _ROOMY_LABEL)],
    [(0.0, True, _NARROWEST_LABEL)],
]


class PrintFormat(NamedTuple):
    """A width of paper with a size of type. All three fields are in points."""

    text_width: float
    font_size: float
    digit_width: float


class ColumnBlock(NamedTuple):
    """A table that fits the paper. It has the column of labels, and then all or some of a page's other columns."""

    columns: list[int]
    """Their indices in the page, where the labels are 0."""
    cells: list[list[list[str]]]
    """The lines of text in each cell of each row. The first row has the headings."""
    widths: list[float]
    """The width of each column, without the gaps between them."""


class _WrappedColumn(NamedTuple):
    """One column of a page, with each of its cells broken into lines. The first cell is the heading."""

    page_index: int
    cells: list[list[str]]
    width: float


def _character_width(character: str) -> float:
    if character in _CHARACTER_WIDTHS:
        return _CHARACTER_WIDTHS[character]
    if character.isupper():
        return _CAPITAL_WIDTH
    return 1.0 if character.isascii() else _NON_ASCII_WIDTH


def width_of(text: str) -> float:
    """Estimate the width of a line of text. Any footnote marks at its end are set as superscripts."""
    body, marks = split_marks(text)
    return sum(map(_character_width, body)) + _SUPERSCRIPT_SCALE * sum(map(_character_width, marks))


def wrapped(text: str, room: float) -> list[str]:
    """Break a text into lines at its spaces. A word that has no room on a line of its own is broken anywhere."""
    lines: list[str] = []
    for word in _WORDS.findall(text):
        if lines and width_of(f"{lines[-1]} {word}") <= room:
            lines[-1] += f" {word}"
            continue
        lines.append("")
        for character in word:
            if lines[-1] and width_of(lines[-1] + character) > room:
                lines.append("")
            lines[-1] += character
    return lines or [""]


def _result_column(page: Page, index: int, heading_room: float, is_stacked: bool) -> _WrappedColumn:
    """Lay out a column of results, with its intervals beneath their estimates if it `is_stacked`.

    Only the heading wraps, so no number is ever broken. It may widen the column as far as `heading_room`.
    """
    heading = page.columns[index]
    lines = [_SPACE_BEFORE_INTERVAL.split(row[index], 1) if is_stacked else [row[index]] for row in page.rows]
    longest_word = min(max(map(width_of, _WORDS.findall(heading)), default=0.0), _WIDEST_HEADING_WORD)
    heading_width = max(longest_word, min(width_of(heading), heading_room))
    width = max([_BOLD_SCALE * heading_width, *(width_of(line) for cell in lines for line in cell)])
    return _WrappedColumn(index, [wrapped(heading, max(width / _BOLD_SCALE, heading_width)), *lines], width)


def _label_column(page: Page, room: float) -> _WrappedColumn:
    """Lay out the first column, whose labels wrap to fit this width."""
    cells, widths = [], []
    for row in [page.columns, *page.rows]:
        scale = _BOLD_SCALE if row is page.columns or is_heading(row) else 1.0
        indent = INDENT * indent_of(row[0])
        cells.append(wrapped(row[0], (room - indent) / scale))
        widths.append(indent + scale * max(map(width_of, cells[-1])))
    return _WrappedColumn(0, cells, max(widths))


def _total_width(columns: Sequence[_WrappedColumn]) -> float:
    return sum(GAP + column.width for column in columns)


def _block(page: Page, results: Sequence[_WrappedColumn], room: float) -> ColumnBlock:
    """Join columns of results to the labels, which take whatever the results leave of the width `room`."""
    columns = [_label_column(page, min(room - _total_width(results), _WIDEST_LABEL)), *results]
    cells = [list(row) for row in zip(*(column.cells for column in columns), strict=True)]
    return ColumnBlock([column.page_index for column in columns], cells, [column.width for column in columns])


def _split_columns(columns: Sequence[_WrappedColumn], room: float) -> Iterator[list[_WrappedColumn]]:
    """Divide the columns, in order, into runs that each fit in this width."""
    run: list[_WrappedColumn] = []
    for column in columns:
        if run and _total_width([*run, column]) > room:
            yield run
            run = []
        run.append(column)
    yield run


def lay_out(page: Page, papers: Sequence[PrintFormat]) -> tuple[PrintFormat, list[ColumnBlock]]:
    """Choose the first paper that keeps each row whole, if need be with its intervals beneath their estimates.

    Only a table that fits no paper is cut into several blocks of columns, which are set on the last paper.
    """
    label_width = _label_column(page, _WIDEST_LABEL).width
    for arrangements in _ARRANGEMENTS:
        for paper, (heading_room, is_stacked, label_room) in itertools.product(papers, arrangements):
            columns = [_result_column(page, index, heading_room, is_stacked) for index in range(1, len(page.columns))]
            room = paper.text_width / paper.digit_width
            if _total_width(columns) + min(label_width, label_room) <= room:
                return paper, [_block(page, columns, room)]
    return paper, [_block(page, run, room) for run in _split_columns(columns, room - min(label_width, _ROOMY_LABEL))]
