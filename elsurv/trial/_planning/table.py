"""The table of power that a plan returns."""

from html import escape
from typing import ClassVar

import pandas as pd


class HeadedTable(pd.DataFrame):  # type: ignore[misc]
    """A DataFrame that is shown under a sentence, its `heading`, which says what was tested."""

    # pandas carries these attributes through rounding, slicing and pickling.
    _metadata: ClassVar[list[str]] = ["heading"]
    heading = ""

    @property
    def _constructor(self) -> type["HeadedTable"]:
        return HeadedTable

    def __repr__(self) -> str:
        return f"{self.heading}\n{super().__repr__()}" if self.heading else str(super().__repr__())

    def _repr_html_(self) -> str | None:
        table: str | None = super()._repr_html_()
        return table and f"<p>{escape(self.heading)}</p>\n{table}"
