"""A frame that is printed under a heading, which a plan's table of power uses to say what was tested."""

from html import escape
from typing import ClassVar

import pandas as pd


class HeadedTable(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that is shown under a `heading` of a line or two, which says what was tested."""

    # pandas carries these attributes through rounding, slicing and pickling.
    _metadata: ClassVar[list[str]] = ["heading"]
    heading = ""

    @property
    def _constructor(self) -> type["HeadedTable"]:
        """The class that pandas gives to any frame that is derived from this one."""
        return HeadedTable

    def __repr__(self) -> str:
        return f"{self.heading}\n{super().__repr__()}" if self.heading else str(super().__repr__())

    def _repr_html_(self) -> str | None:
        table: str | None = super()._repr_html_()  # It is None if pandas is set not to write HTML.
        paragraphs = "".join(f"<p>{escape(line)}</p>\n" for line in self.heading.splitlines())
        return table and paragraphs + table
