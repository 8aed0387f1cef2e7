"""pandas, Polars and Arrow containers, seen as pandas ones. Categories are read here and nowhere else."""

from collections.abc import Iterable
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from elsurv._types import Array


def _from_dictionary(column: Any) -> pd.Categorical:
    """Read an Arrow dictionary column. A null may be among its codes or among its values."""
    if hasattr(column, "chunks"):
        column = column.unify_dictionaries().combine_chunks()
    renumbered, levels = pd.factorize(pd.Series(column.dictionary.to_pylist(), dtype=object))
    codes = column.indices.cast("int64").fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(
        np.append(renumbered, -1)[codes], levels.infer_objects(), ordered=column.type.ordered
    )


def _from_narwhals(column: nw.Series[Any]) -> Any:
    """Return a pandas array for a Polars or Arrow column whose values numpy would change, and otherwise None."""
    dtype = column.dtype
    if dtype in (nw.Enum, nw.Categorical):
        # Only an Enum has an order of its own. A Polars Categorical's is that of first appearance.
        levels = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Categorical(column.to_list(), levels, ordered=levels is not None)
    if dtype.is_integer() and column.null_count():  # numpy would make floats of them.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:  # numpy has no time zones.
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(dtype.time_zone).array
    return None


def as_column(values: Any) -> Any:
    """Unwrap a frame of one column, and give a column pandas' type wherever numpy's would lose something."""
    if isinstance(values, np.ndarray | list):
        return values
    if not isinstance(values, pd.Series):
        table = as_table(values) if getattr(values, "shape", ())[1:] == (1,) else None
        if table is not None:
            return table[table.names[0]]
        if hasattr(getattr(values, "type", None), "index_type"):
            return _from_dictionary(values)
        if hasattr(values, "to_pylist") and hasattr(values, "type"):  # Of Arrow's arrays, narwhals takes chunked ones.
            values = pd.arrays.ArrowExtensionArray(values).__arrow_array__()
        found = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(found, nw.Series) and (converted := _from_narwhals(found)) is not None:
            return converted
    if hasattr(getattr(getattr(values, "dtype", None), "pyarrow_dtype", None), "index_type"):
        categorical = _from_dictionary(pd.array(values).__arrow_array__())
        return pd.Series(categorical, values.index, name=values.name) if isinstance(values, pd.Series) else categorical
    return values


class Table:
    """An eager frame whose columns are converted one at a time, so that those not asked for are never read."""

    def __init__(self, native: Any, names: Iterable[Any] | None = None, rows: Array | slice = slice(None)) -> None:
        self.native = native
        if names is None:
            names = native.column_names if hasattr(type(native), "column_names") else native.columns
        self.names = list(names)
        self.rows = rows
        """Those of the native frame that this one has."""
        self.index = (native.index if isinstance(native, pd.DataFrame) else pd.RangeIndex(len(native)))[rows]
        self.shape = len(self.index), len(self.names)

    def __len__(self) -> int:
        return len(self.index)

    def __getitem__(self, name: Any) -> pd.Series:
        if self.names.count(name) > 1:
            raise ValueError(f"Column names repeat: there are several called {name!r}. Give each its own name.")
        column = as_column(self.native[name])
        if not isinstance(column, pd.Series):
            column = pd.Series(column if isinstance(column, ExtensionArray) else np.asarray(column), name=name)
        return column if isinstance(self.rows, slice) else column.iloc[self.rows]

    def without(self, names: Iterable[Any]) -> "Table":
        dropped = list(names)
        return Table(self.native, [name for name in self.names if name not in dropped], self.rows)

    def take(self, rows: Array) -> "Table":
        return Table(self.native, self.names, np.arange(len(self.native))[self.rows][rows])

    def to_pandas(self, names: Iterable[Any] | None = None) -> pd.DataFrame:
        chosen = self.names if names is None else names
        return pd.DataFrame({name: self[name].array for name in chosen}, index=self.index)


def as_table(values: Any) -> Table | None:
    """Return a pandas, Polars or Arrow frame, or a structured array, as a `Table`, and None for anything else."""
    if isinstance(values, Table):
        return values
    if isinstance(values, np.ndarray) and values.dtype.names:
        return Table(values, values.dtype.names)
    if values is None or isinstance(values, np.ndarray | list | pd.Series):
        return None
    if isinstance(values, pd.DataFrame) or hasattr(values, "column_names"):
        return Table(values)
    frame = nw.from_native(values, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            f"A lazy frame ({type(values).__name__}) cannot be fitted as it is. Collect it first, or reduce it to "
            "counts with elsurv.aggregate."
        )
    return Table(values, frame.columns) if isinstance(frame, nw.DataFrame) else None
