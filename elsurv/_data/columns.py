"""One column of user input at a time, from any container and dtype to a checked numpy array."""

import datetime
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from numbers import Real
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


class InputTable:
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

    def without(self, names: Iterable[Any]) -> "InputTable":
        dropped = list(names)
        return InputTable(self.native, [name for name in self.names if name not in dropped], self.rows)

    def take(self, rows: Array) -> "InputTable":
        return InputTable(self.native, self.names, np.arange(len(self.native))[self.rows][rows])

    def to_pandas(self, names: Iterable[Any] | None = None) -> pd.DataFrame:
        chosen = self.names if names is None else names
        return pd.DataFrame({name: self[name].array for name in chosen}, index=self.index)


def as_table(values: Any) -> InputTable | None:
    """Return a pandas, Polars or Arrow frame, or a structured array, as a `InputTable`, and None for anything else."""
    if isinstance(values, InputTable):
        return values
    if isinstance(values, np.ndarray) and values.dtype.names:
        return InputTable(values, values.dtype.names)
    if values is None or isinstance(values, np.ndarray | list | pd.Series):
        return None
    if isinstance(values, pd.DataFrame) or hasattr(values, "column_names"):
        return InputTable(values)
    frame = nw.from_native(values, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(
            f"A lazy frame ({type(values).__name__}) cannot be fitted as it is. Collect it first, or reduce it to "
            "counts with elsurv.aggregate."
        )
    return InputTable(values, frame.columns) if isinstance(frame, nw.DataFrame) else None


DISTINCT_ROWS = "distinct rows from elsurv.aggregate"  # A key of the result's `attrs`, which its columns inherit.
_WITHOUT_COUNTS = (
    "This is a table from `aggregate`, each of whose rows stands for `count` subjects. Pass weights_col='count', or "
    "with columns weights=table['count']."
)


def check_not_aggregated(durations: Any) -> None:
    """Refuse a column of a table from `aggregate`, in a fit with no weights. One that was expanded again is longer."""
    if isinstance(durations, pd.Series) and 0 < len(durations) <= durations.attrs.get(DISTINCT_ROWS, 0):
        raise ValueError(_WITHOUT_COUNTS)


def check_counts_are_used(table: InputTable, duration_col: Any, event_col: Any, used: Sequence[Any]) -> None:
    """Refuse a frame that is laid out as `aggregate` does, as after a round trip through a file, if `count` is idle."""
    if table.names[:2] != [duration_col, event_col] or table.names[-1] != "count" or "count" in map(str, used):
        return
    counts = table["count"]
    are_counts = counts.dtype.kind in "iu" and counts.min() >= 1 and counts.max() > 1
    if are_counts and not table.to_pandas(table.names[:-1]).duplicated().any():
        raise ValueError(f"{_WITHOUT_COUNTS} If `count` is something else, rename that column or drop it.")


SHOWN = 5
"""A message lists at most this many rows or values."""
LEAST_INEXACT = 2.0**53
"""From here on, floats do not hold every whole number."""
_INDEXED = pd.Series, pd.DataFrame
_FROM_DATES = "lifelines.utils.datetimes_to_durations makes durations and events from dates, blank ones included."
# For these columns a blank has a meaning, and dropping its row would bias the fit.
_IF_MISSING = {
    "durations": "A subject with no end date is still event-free: give the time to the end of follow-up, as a "
    f"censoring. Dropping such rows would delete the survivors. {_FROM_DATES}",
    "events": "A blank often means that nothing has happened yet. Mark such a row as censored, with 0, or among causes "
    "with 'censored'. Dropping such rows would delete the survivors.",
    "left_censored": "For a row that is not left-censored, use 0.",
    "upper_bound": "For a unit that had not failed by its last inspection, use inf. Dropping it would bias the fit.",
    "lower_bound": "For a unit that had failed by its first inspection, use 0. Dropping it would bias the fit.",
    "entry": "For a subject who was observed from the start, use 0. Otherwise fill the values in.",
}
_COMPETING = (
    "For competing risks, keep the codes and use AalenJohansenELFitter, or incidence_at(t, cause) in a mean fitter, "
    "or cause= in FineGrayELFitter or CoxPHELFitter. "
    "Treating the other causes as censored gives a cause-specific hazard, but overstates the risk."
)
_TIME_TYPES = (datetime.date, datetime.timedelta, datetime.time, np.datetime64, np.timedelta64, pd.Period)


def listed(values: Any) -> str:
    """Show the first few of some values."""
    first = values[:SHOWN]
    text = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in first)
    return text + (f", ... ({len(values)} in all)" if len(values) > SHOWN else "")


def rows(bad: Array, source: Any = None) -> str:
    """Name the first few marked rows: by index label if they came from pandas, else by position."""
    where = np.flatnonzero(bad)
    names = source.index[where] if isinstance(source, pd.Series | pd.DataFrame) else where
    return f"row{'s' if len(where) > 1 else ''} {listed(names)}"


def column(values: Any, name: str) -> Array:
    """Return one column as a one-dimensional array, of whatever dtype."""
    if isinstance(values, np.ndarray) and values.dtype.names:
        raise TypeError(
            f"`{name}` is a structured array, with the fields {listed(values.dtype.names)}. Pass one field, such as "
            f"{name}[{values.dtype.names[-1]!r}]."
        )
    if type(values) is np.ndarray and values.ndim == 1:
        return values
    values = as_column(values)
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), None, values.data) if values.mask.any() else values.data  # type: ignore[call-overload]
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"`{name}` has rows of different lengths. Pass one value per row.") from error
    if isinstance(values, list | tuple):
        # numpy would turn a NaN among strings into "nan", and round large whole numbers that are beside one.
        is_rounded = array.dtype.kind == "f" and (np.abs(array) >= LEAST_INEXACT).any()
        array = np.array(values, dtype=object) if is_rounded or array.dtype.kind in "US" else array
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        found = f"{values!r:.60}" if array.ndim == 0 else f"shape {array.shape}"
        raise ValueError(
            f"`{name}` must be one column, with a value per row, but has {found}. "
            "Pass a list, an array or a Series, such as df['time']."
        )
    return array


def remedy_for_missing(name: str) -> str:
    return _IF_MISSING.get(name, "Drop those rows, or fill the values in.")


def refuse_missing(missing: Array, values: Any, name: str) -> None:
    if np.count_nonzero(missing):
        raise ValueError(f"`{name}` is missing at {rows(missing, values)}. {remedy_for_missing(name)}")


def _floats(array: Array, values: Any, name: str, remedy: str) -> Array:
    kind = array.dtype.kind
    if kind == "f" and array.dtype.itemsize == 4:
        return _as_typed(array)
    if kind in "fiub":
        return array.astype(np.float64, copy=False)
    types = set(map(type, array)) - {type(pd.NaT)}
    if any(issubclass(t, _TIME_TYPES) for t in types):
        is_time = np.array([isinstance(value, _TIME_TYPES) for value in array])
        for_blanks = remedy_for_missing(name) if name.endswith("_bound") else _FROM_DATES
        raise TypeError(
            f"`{name}` holds dates or timedeltas, which have no unit of their own, at {rows(is_time, values)}. Convert "
            f"them to numbers, for example (stop - start) / pd.Timedelta(days=1). {for_blanks}"
        )
    refuse_missing(pd.isna(array), values, name)
    wrong = {t for t in types if not issubclass(t, Real | Decimal | np.bool_)}
    if wrong:
        bad = np.array([type(value) in wrong for value in array])
        text = pd.Series(array).astype(str)
        unreadable = bad & pd.to_numeric(text, errors="coerce").isna().to_numpy()
        bad = unreadable if unreadable.any() else bad  # One "." is what turns a whole column of a file into text.
        raise TypeError(
            f"`{name}` holds text or other values that are not real numbers: {listed(text[bad].unique().tolist())} "
            f"at {rows(bad, values)}. {remedy}"
        )
    return array.astype(np.float64)


def _as_typed(array: Array) -> Array:
    """Widen float32 to the short decimal that it stands for, so that float32(0.1) ties with 0.1."""
    wide = array.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.maximum(6 - np.floor(np.log10(np.abs(wide))), 0)
        short = np.rint(wide * scale) / scale
        return np.where(short.astype(np.float32) == array, short, wide)


def numbers(values: Any, name: str, *, allow: float | None = None) -> Array:
    """Read finite numbers, or the one infinity given as `allow`. The result may be the user's own array."""
    array = _floats(column(values, name), values, name, "Convert them first, for example with pd.to_numeric.")
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < len(finite):
        refuse_missing(np.isnan(array), values, name)
        bad = ~finite if allow is None else ~finite & (array != allow)
        if bad.any():
            remedy = _IF_MISSING.get(name, "Give a finite value, or drop those rows.")
            raise ValueError(f"`{name}` is infinite at {rows(bad, values)}. {remedy}")
    return array


def flags(values: Any, name: str) -> Array:
    """Read a column of 0 and 1, or of booleans."""
    array = column(values, name)
    if array.dtype.kind == "b":
        return array
    remedy = "Compare with the code that means yes, for example df['status'] == 2."
    if array.dtype.kind not in "iuf":
        several = name == "events" and len(pd.unique(array)) > 2
        array = _floats(array, values, name, _COMPETING if several else remedy)
    result: Array = array == 1
    if np.count_nonzero(result) != np.count_nonzero(array):
        refuse_missing(np.isnan(array), values, name)
        bad = ~result & (array != 0)
        if set(array) <= {1, 2}:
            remedy = f"This looks like R's coding, 1 for censored and 2 for an event. {remedy}"
        elif name == "events" and len(np.unique(array[array != 0])) > 1:
            remedy = _COMPETING
        raise ValueError(
            f"`{name}` must be 0, 1 or boolean, but holds {listed(np.unique(array[bad]))} "
            f"at {rows(bad, values)}. {remedy}"
        )
    return result


def check_aligned(given: Mapping[str, Any], read: Mapping[str, Array | InputTable]) -> None:
    """Refuse columns whose lengths differ, or whose pandas indexes do."""
    first, size = "", -1
    indexed, index = "", None
    for name, array in read.items():
        if size < 0:
            first, size = name, len(array)
        elif len(array) != size:
            raise ValueError(
                f"`{name}` has {len(array)} rows but `{first}` has {size}. Pass one value per row in each."
            )
        values = given[name]
        if isinstance(values.native if isinstance(values, InputTable) else values, _INDEXED):
            if index is None:
                indexed, index = name, values.index
            elif not index.equals(values.index):
                differ = np.asarray(index.to_flat_index(), object) != np.asarray(values.index.to_flat_index(), object)
                raise ValueError(
                    f"The index of `{name}` differs from that of `{indexed}`, at {rows(differ)} by position. "
                    "Take both from one frame, or pass .to_numpy() to match rows by position."
                )
    if size == 0:
        raise ValueError(f"`{first}` is empty. Pass at least one row.")


def matrix(values: Any, name: str) -> Array:
    """Read one column of finite numbers or several, as a two-dimensional array."""
    table = as_table(values)
    if table is not None:
        parts = [numbers(table[label], f"{name}[{label!r}]") for label in table.names]
    else:
        try:
            array = values if isinstance(values, np.ndarray) else np.asarray(as_column(values))
        except ValueError as error:
            raise ValueError(f"`{name}` has rows of different lengths. Give each row the same columns.") from error
        if array.ndim != 2:
            return numbers(values, name)[:, None]
        parts = [numbers(own, f"{name}[:, {j}]") for j, own in enumerate(array.T)]
    if not parts:
        raise ValueError(f"`{name}` has no columns. Pass at least one.")
    return np.column_stack(parts)


def value_names(values: Any, width: int) -> list[Any]:
    """Name components after a frame's columns, or else theta, or theta_0, theta_1 and so on."""
    table = as_table(values)
    if table is not None:
        return table.names
    return ["theta"] if width == 1 else [f"theta_{j}" for j in range(width)]
