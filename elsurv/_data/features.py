"""A table of very many columns, read a block at a time. It is never copied whole."""

from collections.abc import Iterator
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from elsurv._data import labels
from elsurv._data.columns import InputTable, as_column, as_table
from elsurv._segments import as_slice, true_indices
from elsurv._types import Array

_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty")


def _coded(column: pd.Series) -> Array:
    """Read a column that is not plainly numeric: as numbers, or as 0 and 1 for two labels. Missing values are NaN."""
    name = f"features[{column.name!r}]"
    if pd.api.types.infer_dtype(column) in _NUMBERS:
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
    """A frame, a column or an array of features. Unnamed columns are x0, x1 and so on."""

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
            self._is_plain = np.array([dtype.kind in "fiub" for dtype in native.dtypes])
        else:
            self.index, self._frame = pd.Index(table.names), nw.from_native(native)
            self._is_plain = np.array(
                [dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean for dtype in self._frame.schema.values()]
            )
        for j in true_indices(~self._is_plain):  # Text is refused now, and not in the middle of the work.
            self._other(j)

    def _other(self, j: int) -> Array:
        if isinstance(self._frame, pd.DataFrame):
            return _coded(pd.Series(as_column(self._frame.iloc[:, j])))
        return _coded(InputTable(self.table.native, [self.index[j]])[self.index[j]])

    def _plain(self, which: Array) -> Array:
        if isinstance(self._frame, pd.DataFrame):
            return np.asarray(self._frame.iloc[:, as_slice(which)].to_numpy(float, na_value=np.nan))
        return np.asarray(self._frame[:, which.tolist()].to_numpy(), dtype=float)

    def blocks(self, width: int) -> Iterator[tuple[Array, Array]]:
        """Yield the numbers of `width` columns at a time, with their (n, width) values. Missing values are NaN."""
        for start in range(0, len(self.index), width):
            which = np.arange(start, min(start + width, len(self.index)))
            is_plain = self._is_plain[which]
            block = np.empty((len(self.table), len(which)))
            if is_plain.any():
                block[:, as_slice(is_plain.nonzero()[0])] = self._plain(which[is_plain])
            for j in np.flatnonzero(~is_plain):
                block[:, j] = self._other(which[j])
            yield which, block
