"""Summaries as text, HTML and LaTeX."""

import html
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import pandas as pd

from elsurv._data.settings import choice

_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}"}
)
_RULE = "1px solid #888"


def show(value: Any, decimals: int | None = None, *, digits: int = 5, infinite: str | None = None) -> str:
    """Format a number to significant digits, or to `decimals` places unless that would print it as 0."""
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isinf(number) and infinite:
        return infinite
    if isinstance(value, Integral) or not math.isfinite(number):
        return str(value)
    if decimals is None:
        return f"{number:.0f}" if 10**digits - 1 <= abs(number) < 1e12 else f"{number + 0.0:.{digits}g}"
    return f"{number:.{decimals}{'e' if number and not round(number, decimals) else 'f'}}"


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.10g}%"


@dataclass
class Page:
    """A title, some facts, one table of text and some notes."""

    title: str
    facts: Sequence[tuple[str, str]]
    columns: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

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
        """Lay out a frame. `infinite` is the word for an infinite estimate or limit."""
        check_decimals(decimals)
        rows = [
            [show(name, digits=8)]
            + [
                show(v, decimals, infinite=None if c == "-log2(p)" else infinite)
                for c, v in zip(frame, row, strict=True)
            ]
            for name, *row in frame.itertuples(name=None)
        ]
        return cls(title, facts, [str(frame.index.name or ""), *map(str, frame.columns)], rows, notes)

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

    def latex(self) -> str:
        def line(cells: Sequence[str]) -> str:
            text = (cell.translate(_LATEX) for cell in cells)
            return " & ".join(r"\quad " + cell.lstrip() if cell.startswith(" ") else cell for cell in text) + r" \\"

        facts = [f"{key}: {value}".translate(_LATEX) for key, value in self.facts]
        return "\n".join(
            [
                " \\\\\n".join([rf"\noindent\textbf{{{self.title.translate(_LATEX)}}}", *facts]),
                "",
                rf"\medskip\noindent\begin{{tabular}}{{l{'r' * (len(self.columns) - 1)}}}",
                r"\hline",
                line(self.columns),
                r"\hline",
                *map(line, self.rows),
                r"\hline",
                r"\end{tabular}",
                *(f"\n\\noindent{{\\small {note.translate(_LATEX)}}}" for note in self.notes),
            ]
        )


def check_decimals(decimals: Any) -> None:
    if decimals is not None and (not isinstance(decimals, Integral) or int(decimals) < 0):
        raise ValueError(f"`decimals` must be a whole number of places, or None, not {decimals!r}.")


class Printable:
    """Printing and notebook display for anything that can lay itself out as a `Page`."""

    def _page(self, decimals: int | None) -> Page:
        raise NotImplementedError

    def print_summary(self, decimals: int | None = None, style: str | None = None) -> None:
        """Print what was estimated, from which data, and the results.

        Parameters
        ----------
        decimals : int, optional
            Decimal places. The default is significant digits.
        style : {"ascii", "html", "latex"}, optional
            The default is a rendered table in a notebook, and "ascii" elsewhere.
        """
        if style is not None:
            choice(style, "style", ("ascii", "html", "latex"))
        page = self._page(decimals)
        ipython = sys.modules.get("IPython")
        if style is None and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
            from IPython.display import display

            display({"text/html": page.html(), "text/plain": page.ascii()}, raw=True)
        else:
            print(getattr(page, style or "ascii")())

    def _repr_html_(self) -> str | None:
        return self._page(None).html()
