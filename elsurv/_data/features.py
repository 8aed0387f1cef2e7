"""`Features`, the very wide table that `screen` tests one column at a time.

The table may have many thousands of columns, so it is converted to floats a block at a time, and never copied whole.
"""

from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from elsurv._data import labels
from elsurv._data.columns import InputTable, as_column, as_table
from elsurv._errors import collected_warnings
from elsurv._segments import as_slice, true_indices
from elsurv._types import Array

# What `pandas.api.types.infer_dtype` may call a column whose values are numbers, whatever its dtype.
_NUMERIC_CONTENTS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def _as_floats(column: pd.Series) -> Array:
    """Convert a column whose dtype is not numeric to floats, with NaN for a missing value.

    The column must hold either numbers or at most two labels, which become 0 and 1.
    """
    name = f"features[{column.name!r}]"
    if pd.api.types.infer_dtype(column) in _NUMERIC_CONTENTS:
        return np.asarray(column.astype(object).where(column.notna(), np.nan), dtype=float)
    codes, _ = labels.categories(column, name, allow_missing=True, may_be_number=True)
    present = np.unique(codes[codes >= 0])
    if len(present) > 2:
        raise TypeError(
            f"`{name}` holds {len(present)} different values that are not numbers, and a feature must be numbers or "
            "two labels. Convert it, or leave it out."
        )
    return np.where(codes < 0, np.nan, present.searchsorted(codes))


class Features:
    """A table of candidate features, with a row for each subject and a column for each feature.

    It is built from a frame, a column or an array. Unnamed columns are called x0, x1 and so on.

    Attributes
    ----------
    table : InputTable
        The features, as the user gave them.
    index : pandas.Index
        The name of each feature.
    """

    def __init__(self, values: Any) -> None:
        table = as_table(values)
        if table is None:
            values = as_column(values)
            if sparse.issparse(values):
                raise TypeError("`features` is a sparse matrix. Pass its toarray(), in parts if it is large.")
            if np.ndim(values) not in (1, 2):
                raise ValueError("`features` must be a frame or an array, with a row per subject and a column each.")
            frame = pd.DataFrame(values, copy=False)
            if getattr(values, "name", None) is None:
                frame.columns = [f"x{j}" for j in range(frame.shape[1])]
            table = InputTable(frame)
        if not table.names:
            raise ValueError("`features` has no columns. Pass at least one.")
        self.table = table
        native = pd.DataFrame(table.native) if isinstance(table.native, np.ndarray) else table.native
        if isinstance(native, pd.DataFrame):
            self.index, self._frame = native.columns, native
            self._is_numeric = np.array([dtype.kind in "fiub" for dtype in native.dtypes])
        else:
            self.index, self._frame = pd.Index(table.names), nw.from_native(native)
            self._is_numeric = np.array(
                [dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean for dtype in self._frame.schema.values()]
            )
        # Convert each non-numeric column once, so that a bad one is refused now and not in the middle of the work.
        for j in true_indices(~self._is_numeric):
            self._non_numeric_column(j)

    def _non_numeric_column(self, j: int) -> Array:
        """Return the (n,) values of column `j`, whose dtype is not numeric, as floats."""
        if isinstance(self._frame, pd.DataFrame):
            return _as_floats(pd.Series(as_column(self._frame.iloc[:, j])))
        return _as_floats(InputTable(self.table.native, [self.index[j]])[self.index[j]])

    def _numeric_columns(self, positions: Array) -> Array:
        """Return the (n, k) values of the k numeric columns at these positions, as floats."""
        if isinstance(self._frame, pd.DataFrame):
            return np.asarray(self._frame.iloc[:, as_slice(positions)].to_numpy(float, na_value=np.nan))
        return np.asarray(self._frame[:, positions.tolist()].to_numpy(), dtype=float)

    def blocks(self, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the positions of up to `width` columns at a time, and their (n, width) values, with NaN if missing."""
        for start in range(0, len(self.index), width):
            positions = np.arange(start, min(start + width, len(self.index)))
            is_numeric = self._is_numeric[positions]
            block = np.empty((len(self.table), len(positions)))
            if is_numeric.any():
                block[:, as_slice(is_numeric.nonzero()[0])] = self._numeric_columns(positions[is_numeric])
            with collected_warnings():  # The constructor has given them.
                for j in np.flatnonzero(~is_numeric):
                    block[:, j] = self._non_numeric_column(positions[j])
            yield positions, block
