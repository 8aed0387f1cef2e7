"""The labels of predictions at given rows of covariates, for the index of a frame or the legend of a plot."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurv._data.columns import InputTable
from elsurv._types import Array
from elsurv.reporting._numbers import show


class _NamedRow(int):
    """A row's number, which prints as its covariates. It is still looked up as the number."""

    description: str

    def __str__(self) -> str:
        return self.description

    __repr__ = __str__


def describe_rows(table: InputTable, names: Sequence[Any]) -> list[str]:
    """Return "name=value" for the covariates that differ between the rows, or for all if none does."""
    columns = {name: table[name].tolist() for name in names}
    shown = {name: values for name, values in columns.items() if len(set(values)) > 1} or columns
    return [", ".join(f"{name}={show(values[i])}" for name, values in shown.items()) for i in range(len(table.index))]


def legend_labels(table: InputTable, names: Sequence[Any]) -> list[str]:
    """Name rows by their own labels if they have text for labels, and otherwise by their covariates."""
    return list(map(str, table.index)) if table.index.inferred_type == "string" else describe_rows(table, names)


def row_index(table: InputTable, names: Sequence[Any], points: Array | None, point_name: str = "timeline") -> pd.Index:
    """Return the index for each pair of a row of covariates and one of some `points`, which are times or proportions.

    A single row needs no label. Rows that are merely numbered are shown by their covariates.
    """
    rows = table.index.to_flat_index()
    if points is not None and len(rows) == 1:
        return pd.Index(points, name=point_name)
    if names and rows.inferred_type == "integer" and rows.name is None and rows.is_unique:
        numbered = [_NamedRow(number) for number in rows]
        for row, description in zip(numbered, describe_rows(table, names), strict=True):
            row.description = description
        rows = pd.Index(numbered, dtype=object)
    if points is None:
        return rows
    row_codes, row_levels = pd.factorize(rows.to_numpy())
    point_codes, point_levels = pd.factorize(points)
    return pd.MultiIndex(
        [pd.Index(row_levels, dtype=rows.dtype, tupleize_cols=False), point_levels],
        [np.repeat(row_codes, len(points)), np.tile(point_codes, len(rows))],
        names=[rows.name or "covariates", point_name],
    )
