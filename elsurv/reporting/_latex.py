"""A page as LaTeX that needs no package, and fits the text width of an article.

A plain `tabular` cannot wrap its text or break across sheets, so both are done here. Lengths are in points.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence

from elsurv.reporting._layout import GAP, ColumnBlock, PrintFormat, lay_out, wrapped
from elsurv.reporting._page import Page, indent_of, is_heading, split_marks

_TEXT_WIDTH, _TEXT_HEIGHT = 345.0, 530.0  # Those of the `article` class.
_SIZE_COMMANDS = {
    PrintFormat(text_width=_TEXT_WIDTH, font_size=8, digit_width=4.25): r"\footnotesize",
    PrintFormat(text_width=_TEXT_WIDTH, font_size=7, digit_width=3.99): r"\scriptsize",
}
_LINE_SPACING = 1.2  # As a multiple of the font size.
_SPACE_AFTER_ROW = 2.0
_WIDEST_GAP = 14.0  # Between two columns.
_ROWS_TO_LOOK_BACK = 10  # A long table is cut before the least indented of this many rows.
_INDENT = r"\quad "  # This goes before a row's label once for each level of indentation.
_OPENING_QUOTE = re.compile(r"(?<!\S)'")
_MINUS_SIGN = re.compile(r"(?<![^ (])-(?=\d|inf)")

# The LaTeX for each character that pdfLaTeX cannot take as it is.
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu o pi rho varsigma sigma tau upsilon "
    "phi chi psi omega"
)
_CAPITALS = r"\Gamma \Delta \Theta \Lambda \Xi \Pi \Sigma \Phi \Psi \Omega"
_SIGNS = (
    r"\geq \leq \neq \approx \pm \times \div - \infty \to \leftarrow \mu \cdot ^\circ \dagger \ddagger \bullet \surd"
)
_MATHEMATICS = {
    **{chr(ord("α") + i): f"\\{name}" if name != "o" else name for i, name in enumerate(_GREEK.split())},
    **dict(zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS.split(), strict=True)),
    **dict(zip("≥≤≠≈±×÷−∞→←µ·°†‡•√", _SIGNS.split(), strict=True)),
}
_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': "''",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "–": "--",
    "—": "---",
    "‘": "`",
    "’": "'",
    "“": "``",
    "”": "''",
    "\u00a0": "~",
    "ß": r"\ss{}",
    "ø": r"\o{}",
    "Ø": r"\O{}",
    "æ": r"\ae{}",
    "Æ": r"\AE{}",
    "ł": r"\l{}",
    "Ł": r"\L{}",
    "œ": r"\oe{}",
    "Œ": r"\OE{}",
    "£": r"\pounds{}",
    "€": r"\texteuro{}",
    "¥": r"\textyen{}",
    "®": r"\textsuperscript{\textregistered}",
    "©": r"\copyright{}",
    "§": r"\S{}",
    "‰": r"\textperthousand{}",
    "…": r"\dots{}",
    "\u2044": "/",
    **{character: f"${command}$" for character, command in _MATHEMATICS.items()},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)
_VARIANT_FORMS = {
    "<super>": r"\textsuperscript{%s}",
    "<sub>": r"\textsubscript{%s}",
    "<fraction>": r"\,{\scriptsize %s}",
}
"""The LaTeX for characters that Unicode defines as a form of others, such as ⁶, ₂ and ½."""


def _escape_character(character: str) -> str:
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    form = unicodedata.decomposition(character).partition(" ")[0]
    if form in _VARIANT_FORMS:
        return _VARIANT_FORMS[form] % escape(unicodedata.normalize("NFKC", character))
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # XeTeX and LuaTeX can set any character. pdfTeX shows its code point, and does not stop.
    return rf"\ifdefined\Umathchar {character}\else{{[}}U+{ord(character):04X}{{]}}\fi{{}}"


def escape(text: str) -> str:
    """Return LaTeX that prints this text, whatever characters it has."""
    return "".join(map(_escape_character, unicodedata.normalize("NFC", text)))


def _result_line(line: str) -> str:
    """Return one line of a result, with true minus signs and raised footnote marks."""
    text, marks = split_marks(line)
    return escape(_MINUS_SIGN.sub("−", text)) + (rf"\textsuperscript{{{escape(marks)}}}" if marks else "")


def _cell(lines: Sequence[str], alignment: str, anchor: str = "t") -> str:
    """Return a cell. Several lines become a nested table, which is anchored at its top ("t") or its bottom ("b")."""
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[{anchor}]{{@{{}}{alignment}@{{}}}}" + r"\\".join(lines) + r"\end{tabular}"


def _row(texts: Sequence[str], cells: Sequence[Sequence[str]]) -> str:
    """Return a row of the table, given its `texts` in the page and its `cells` as they were broken into lines."""
    label_lines, *results = cells
    label = _INDENT * indent_of(texts[0]) + _cell([escape(line) for line in label_lines], "l")
    if is_heading(texts):
        label = rf"\textbf{{{label}}}"
    return " & ".join([label, *(_cell([_result_line(line) for line in lines], "r") for lines in results)])


def _row_ranges(page: Page, heights: Sequence[float], room: float, above: float) -> Iterator[range]:
    """Divide the rows into ranges that each fit in the height `room`, as a `tabular` cannot break across sheets.

    The first range has the height `above` already used. No range ends with a heading, if that can be avoided.
    """
    start, used = 0, above
    stays_with_next = page.stays_with_next()
    for row, height in enumerate(heights):
        if used + height > room and row > start:
            breaks = [i for i in range(row, max(start, row - _ROWS_TO_LOOK_BACK), -1) if not stays_with_next[i - 1]]
            stop = min(breaks, key=lambda i: indent_of(page.rows[i][0]), default=row)
            yield range(start, stop)
            start, used = stop, sum(heights[stop:row])
        used += height
    yield range(start, len(heights))


def _tabulars(page: Page, paper: PrintFormat, block: ColumnBlock, above: float) -> Iterator[str]:
    """Yield a `tabular`, with the headings, for each sheet of a block. The first has the height `above` over it."""
    headings, *rows = block.cells
    heading = " & ".join(
        _cell([escape(line) for line in lines], "r" if i else "l", "b") for i, lines in enumerate(headings)
    )
    spare = paper.text_width - paper.digit_width * sum(block.widths)
    gap = max(min(spare / max(len(headings) - 1, 1), _WIDEST_GAP), GAP * paper.digit_width)
    opening = rf"{{{_SIZE_COMMANDS[paper]}\setlength{{\tabcolsep}}{{{gap / 2:.1f}pt}}"
    opening += r"\begin{tabular}{@{}l" + "".join("r" for _ in headings[1:]) + "@{}}"
    space = rf"\noalign{{\vskip {_SPACE_AFTER_ROW:g}pt}}"
    heading_height, *heights = (
        _SPACE_AFTER_ROW + _LINE_SPACING * paper.font_size * max(map(len, row)) for row in block.cells
    )
    for row_range in _row_ranges(page, heights, _TEXT_HEIGHT - heading_height, above):
        body = [rf"{_row(page.rows[i], rows[i])} \\{space}" for i in row_range]
        rules = [rf"\hline{space}", rf"{heading} \\{space}", rf"\hline{space}"]
        yield "\n".join([opening, *rules, *body, r"\hline", r"\end{tabular}}"])


def latex(page: Page) -> str:
    """Return the page as a fragment of LaTeX."""
    paper, blocks = lay_out(page, list(_SIZE_COMMANDS))
    facts = page.fact_lines()
    lines_above = sum(len(wrapped(text, _TEXT_WIDTH / 6)) for text in [page.title, *facts])
    head = [rf"\textbf{{{escape(page.title)}}}\par", *(rf"{{\footnotesize {escape(fact)}\par}}" for fact in facts)]
    pieces = [piece for block in blocks for piece in _tabulars(page, paper, block, 12.0 * lines_above)]
    pieces[0] = "\n".join([*head, r"\medskip", pieces[0]])  # One box, so that the title stays with the table.
    paragraphs = [
        "\\medskip\\noindent\\begin{minipage}{\\linewidth}\\raggedright\n" + piece + "\n\\end{minipage}"
        for piece in pieces
    ]
    paragraphs += [
        rf"\smallskip\noindent{{\footnotesize\raggedright {escape(_OPENING_QUOTE.sub('‘', note))}\par}}"
        for note in page.notes
    ]
    return "\n\n".join(paragraphs) + "\n"
