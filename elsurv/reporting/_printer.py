"""Printing and export for anything that can lay itself out as a page."""

import dataclasses
import os
import sys
from collections.abc import Sequence
from typing import Any

import pandas as pd

from elsurv._data.settings import choice, position
from elsurv.reporting._latex import latex
from elsurv.reporting._page import Page
from elsurv.reporting._word import word

_STYLES = {"ascii": Page.ascii, "html": Page.html, "latex": latex, "markdown": Page.markdown}


class Printable:
    """A result that can be printed and exported. A subclass has only to provide `_page`."""

    def _page(self, decimals: int | None) -> Page:
        """Lay the result out as a page, with these decimal places or, with None, significant digits."""
        raise NotImplementedError

    def print_summary(
        self, decimals: int | None = None, style: str | None = None, columns: Sequence[str] | None = None, **facts: Any
    ) -> None:
        """Print what was estimated, from which data, and the results.

        Parameters
        ----------
        decimals : int, optional
            Decimal places. The default is significant digits.
        style : {"ascii", "html", "latex", "markdown"}, optional
            The default is a rendered table in a notebook, and "ascii" elsewhere.
        columns : list of str, optional
            Show only these columns.
        **facts
            Further lines for the heading, as in lifelines.
        """
        if style is not None:
            choice(style, "style", _STYLES)
        page = self._page(decimals)
        page = dataclasses.replace(page, facts=[*page.facts, *((key, str(value)) for key, value in facts.items())])
        if columns is not None:
            kept = [0, *(position(name, page.columns) for name in columns)]
            heading, *rows = ([row[i] for i in kept] for row in [page.columns, *page.rows])
            page = dataclasses.replace(page, columns=heading, rows=rows)
        # A notebook has imported IPython already, and unlike a terminal it has a kernel.
        ipython = sys.modules.get("IPython")
        if style is None and ipython is not None and hasattr(ipython.get_ipython(), "kernel"):
            from IPython.display import display

            display({"text/html": page.html(), "text/plain": page.ascii()}, raw=True)
        else:
            print(_STYLES[style or "ascii"](page))

    def to_frame(self, decimals: int | None = None) -> pd.DataFrame:
        """Return the printed table as a frame of text. `summary` has the numbers."""
        return self._page(decimals).frame()

    def to_html(self, decimals: int | None = None) -> str:
        """Return the printed page as a fragment of HTML."""
        return self._page(decimals).html()

    def to_latex(self, decimals: int | None = None) -> str:
        """Return the printed page as a fragment of LaTeX, which needs no package and fits an article."""
        return latex(self._page(decimals))

    def to_markdown(self, decimals: int | None = None) -> str:
        """Return the printed page as Markdown."""
        return self._page(decimals).markdown()

    def to_docx(self, path: Any, decimals: int | None = None) -> Any:
        """Write the printed page to a Word file, and return the document. This needs python-docx."""
        document = word(self._page(decimals))
        document.save(os.fspath(path) if isinstance(path, os.PathLike) else path)
        return document

    def _repr_html_(self) -> str | None:
        return self.to_html()


class Document(Printable):
    """A result that is meant only to be read, and so shows its whole page at a prompt."""

    def __repr__(self) -> str:
        return self._page(None).ascii()
