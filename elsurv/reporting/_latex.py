"""A page as LaTeX that needs no package, and fits the text width of an article."""

import textwrap
import unicodedata
from collections.abc import Iterator, Sequence

from elsurv.reporting._page import Page

_TEXT_WIDTH = 340.0  # In points, as are the next two.
_CHARACTER = 4.3  # At \footnotesize, for digits and lower case. Capitals and signs are wider, and punctuation narrower.
_SMALLER = 0.9  # The width at \scriptsize, which a table takes if it still does not fit.
_PADDING = 6.0  # Between columns.
_LONGEST_LABEL = 24  # Characters, beyond which the first column wraps.
_ROWS_A_BLOCK = 24  # A tabular cannot break across pages, so a long table comes in blocks.

_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu o pi rho varsigma sigma tau upsilon "
    "phi chi psi omega"
)
_CAPITALS = r"\Gamma \Delta \Theta \Lambda \Xi \Pi \Sigma \Phi \Psi \Omega"
_SIGNS = r"\geq \leq \neq \approx \pm \times \div - \infty \to \leftarrow \mu \cdot ^\circ ^2 ^3 \dagger"
_MATHEMATICS = {
    **{chr(ord("α") + i): f"\\{name}" if name != "o" else name for i, name in enumerate(_GREEK.split())},
    **dict(zip("ΓΔΘΛΞΠΣΦΨΩ", _CAPITALS.split(), strict=True)),
    **dict(zip("≥≤≠≈±×÷−∞→←µ·°²³†", _SIGNS.split(), strict=True)),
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
    "£": r"\pounds{}",
    **{character: f"${command}$" for character, command in _MATHEMATICS.items()},
}
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327", "`'^~=u.\"rHvc", strict=True)
)


def _character(character: str) -> str:
    if character in _ESCAPES or character.isascii():
        return _ESCAPES.get(character, character)
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    # XeTeX and LuaTeX can set any character. pdfTeX shows its code point, and does not stop.
    return rf"\ifdefined\Umathchar {character}\else{{[}}U+{ord(character):04X}{{]}}\fi{{}}"


def escape(text: str) -> str:
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _width(text: str) -> float:
    def share(character: str) -> float:
        if not character.isascii():
            return 2.0
        return 1.5 if character.isupper() or character in "%&mw<>-" else 0.75 if character in " .,()il" else 1.0

    return _CHARACTER * sum(map(share, text))


def _wrapped(text: str, longest: int) -> list[str]:
    """Break a text at spaces, or failing that anywhere, into lines of at most this many characters."""
    return textwrap.wrap(" ".join(text.split()), longest, break_on_hyphens=False) or [""]


def _lines(text: str, column: int, is_heading: bool, tight: bool) -> list[str]:
    """Split a cell into lines. In a `tight` table an interval goes beneath its estimate."""
    if column == 0:
        indent = text[: len(text) - len(text.lstrip())]
        return [indent + line for line in _wrapped(text, _LONGEST_LABEL)]
    if tight and is_heading:
        return _wrapped(text, 12)
    estimate, gap, rest = text.partition(" (")
    return [estimate, "(" + rest] if tight and gap else [text]


def _cell(lines: Sequence[str], column: int) -> str:
    def line(text: str) -> str:
        shown = escape(text.strip())
        if column and text[:1] in "-(":  # A number, whose signs are minus signs.
            shown = shown.replace("(-", "($-$").replace(" -", " $-$")
            shown = "$-$" + shown[1:] if shown.startswith("-") else shown
        return r"\quad " * ((len(text) - len(text.lstrip())) // 2) + shown

    if len(lines) == 1:
        return line(lines[0])
    return (
        rf"\begin{{tabular}}[t]{{@{{}}{'r' if column else 'l'}@{{}}}}" + r"\\".join(map(line, lines)) + r"\end{tabular}"
    )


def _column_blocks(widths: Sequence[float]) -> Iterator[list[int]]:
    """Split the columns into runs that fit beside the first."""
    block = [0]
    for column in range(1, len(widths)):
        if len(block) > 1 and sum(widths[i] for i in block) + widths[column] > _TEXT_WIDTH:
            yield block
            block = [0]
        block.append(column)
    yield block


def latex(page: Page) -> str:
    for tight in (False, True):
        table = [
            [_lines(text, i, row is page.columns, tight) for i, text in enumerate(row)]
            for row in [page.columns, *page.rows]
        ]
        widths = [
            _PADDING + max(_width(line) for cell in column for line in cell) for column in zip(*table, strict=True)
        ]
        if sum(widths) <= _TEXT_WIDTH:
            break
    size = r"\footnotesize"
    if sum(widths) > _TEXT_WIDTH:
        size, widths = r"\scriptsize", [_PADDING + _SMALLER * (width - _PADDING) for width in widths]
    facts = [escape(f"{key}: {value}") for key, value in page.facts]
    parts = ["{\\raggedright\n" + " \\\\\n".join([rf"\noindent\textbf{{{escape(page.title)}}}", *facts]) + "\\par}"]
    for block in _column_blocks(widths):
        heading, *rows = (" & ".join(_cell(row[i], i) for i in block) + r" \\" for row in table)
        for start in range(0, max(len(rows), 1), _ROWS_A_BLOCK):
            opening = r"\medskip\noindent{" + size + r"\setlength{\tabcolsep}{3pt}\begin{tabular}"
            opening += "{@{}l" + "r" * (len(block) - 1) + "@{}}"
            body = rows[start : start + _ROWS_A_BLOCK]
            parts.append("\n".join([opening, r"\hline", heading, r"\hline", *body, r"\hline", r"\end{tabular}}"]))
    parts += [rf"\smallskip\noindent{{\footnotesize\raggedright {escape(note)}\par}}" for note in page.notes]
    return "\n\n".join(parts) + "\n"
