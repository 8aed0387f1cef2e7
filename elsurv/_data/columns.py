"""Reading one column of user input, from any container and any dtype, as a checked numpy array.

A column may be a list, a numpy array, or a pandas, Polars or Arrow series. The file has four parts:

- `as_column`, `InputTable` and `as_table` give the containers of those libraries one interface.
- Two checks catch a table from `aggregate` that is about to be fitted without its counts.
- `listed` and `rows` format values and rows for error messages.
- `column`, `numbers`, `indicators` and `matrix` read and check values, and `check_aligned` compares columns.

A reader takes the user's `values` and the `name` of the argument, for its error messages. Those say which rows are
wrong and what to do about it. No reader ever drops a row.
"""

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

AGGREGATED_ROWS_KEY = "distinct rows from elsurv.aggregate"
"""The key under which `aggregate` stores its number of rows in the result's `attrs`, which its columns inherit."""
MAX_LISTED = 5
"""A message lists at most this many rows or values."""
EXACT_INTEGER_LIMIT = 2.0**53
"""From this size on, floats cannot represent every whole number."""
_PANDAS_TYPES = pd.Series, pd.DataFrame
_TIME_TYPES = (datetime.date, datetime.timedelta, datetime.time, np.datetime64, np.timedelta64, pd.Period)

_DATES_REMEDY = "lifelines.utils.datetimes_to_durations makes durations and events from dates, blank ones included."
# In these columns a missing value has a meaning, and dropping its row would bias the fit.
_MISSING_VALUE_REMEDIES = {
    "durations": "A subject with no end date is still event-free: give the time to the end of follow-up, as a "
    f"censoring. Dropping such rows would delete the survivors. {_DATES_REMEDY}",
    "events": "A blank often means that nothing has happened yet. Mark such a row as censored, with 0, or among causes "
    "with 'censored'. Dropping such rows would delete the survivors.",
    "left_censored": "For a row that is not left-censored, use 0.",
    "upper_bound": "For a unit that had not failed by its last inspection, use inf. Dropping it would bias the fit.",
    "lower_bound": "For a unit that had failed by its first inspection, use 0. Dropping it would bias the fit.",
    "entry": "For a subject who was observed from the start, use 0. Otherwise fill the values in.",
}
_COMPETING_RISKS_REMEDY = (
    "For competing risks, keep the codes and use AalenJohansenELFitter, or incidence_at(t, cause) in a mean fitter, "
    "or cause= in FineGrayELFitter or CoxPHELFitter. "
    "Treating the other causes as censored gives a cause-specific hazard, but overstates the risk."
)
_UNUSED_COUNTS_MESSAGE = (
    "This is a table from `aggregate`, each of whose rows stands for `count` subjects. Pass weights_col='count', or "
    "with columns weights=table['count']."
)


def _from_arrow_dictionary(column: Any) -> pd.Categorical:
    """Convert an Arrow dictionary column to a Categorical. A null may be among its codes or among its values."""
    if hasattr(column, "chunks"):
        column = column.unify_dictionaries().combine_chunks()
    renumbered, levels = pd.factorize(pd.Series(column.dictionary.to_pylist(), dtype=object))
    codes = column.indices.cast("int64").fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(
        np.append(renumbered, -1)[codes], levels.infer_objects(), ordered=column.type.ordered
    )


def _from_narwhals(column: nw.Series[Any]) -> Any:
    """Convert a Polars or Arrow column to a pandas array if numpy would change its values. Otherwise return None."""
    dtype = column.dtype
    if dtype in (nw.Enum, nw.Categorical):
        # Only an Enum has a meaningful order. A Polars Categorical lists its levels in order of first appearance.
        levels = list(dtype.categories) if isinstance(dtype, nw.Enum) else None
        return pd.Categorical(column.to_list(), levels, ordered=levels is not None)
    if dtype.is_integer() and column.null_count():  # numpy would make floats of them.
        return pd.arrays.IntegerArray(column.fill_null(0).to_numpy(), column.is_null().to_numpy())
    if isinstance(dtype, nw.Datetime) and dtype.time_zone is not None:  # numpy has no time zones.
        in_utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(in_utc, tz="UTC").tz_convert(dtype.time_zone).array
    return None


def as_column(values: Any) -> Any:
    """Return a column in a form that numpy or pandas can read without loss.

    A frame of one column is unwrapped. Categories, integers with missing values and times with a zone become pandas
    arrays, since numpy has no such types. Anything else is left for numpy to convert.
    """
    if isinstance(values, np.ndarray | list):
        return values
    if not isinstance(values, pd.Series):
        table = as_table(values) if getattr(values, "shape", ())[1:] == (1,) else None
        if table is not None:
            return table[table.names[0]]
        # pyarrow may not be installed, so its types are recognised by their attributes.
        if hasattr(getattr(values, "type", None), "index_type"):  # An Arrow dictionary array.
            return _from_arrow_dictionary(values)
        if hasattr(values, "to_pylist") and hasattr(
            values, "type"
        ):  # Any other Arrow array. narwhals needs it chunked.
            values = pd.arrays.ArrowExtensionArray(values).__arrow_array__()
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series) and (converted := _from_narwhals(series)) is not None:
            return converted
    arrow_type = getattr(getattr(values, "dtype", None), "pyarrow_dtype", None)
    if hasattr(arrow_type, "index_type"):  # A pandas column that is backed by an Arrow dictionary array.
        categorical = _from_arrow_dictionary(pd.array(values).__arrow_array__())
        return pd.Series(categorical, values.index, name=values.name) if isinstance(values, pd.Series) else categorical
    return values


class InputTable:
    """A view of some rows and columns of the user's frame, which may be pandas, Polars, Arrow or a structured array.

    `table[name]` returns one column as a pandas Series. Columns are converted only when they are asked for, so those
    that a fit does not use are never read.

    Attributes
    ----------
    native : frame
        The user's frame, which must not be lazy.
    names : list
        The names of the columns in the view. The default is all.
    rows : array or slice
        The positions in `native` of the rows in the view. The only slice allowed is the default, which is all.
    index : pandas.Index
        The labels of those rows, which are their positions unless the frame is from pandas.
    shape : tuple
        The numbers of rows and columns in the view.
    """

    def __init__(self, native: Any, names: Iterable[Any] | None = None, rows: Array | slice = slice(None)) -> None:
        self.native = native
        if names is None:
            names = native.column_names if hasattr(type(native), "column_names") else native.columns
        self.names = list(names)
        self.rows = rows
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
        """Return a view that leaves out the named columns."""
        dropped = list(names)
        return InputTable(self.native, [name for name in self.names if name not in dropped], self.rows)

    def take(self, rows: Array) -> "InputTable":
        """Return a view of the given rows of this one."""
        return InputTable(self.native, self.names, np.arange(len(self.native))[self.rows][rows])

    def to_pandas(self, names: Iterable[Any] | None = None) -> pd.DataFrame:
        """Return the named columns, or by default all, as a pandas frame."""
        names = self.names if names is None else names
        return pd.DataFrame({name: self[name].array for name in names}, index=self.index)


def as_table(values: Any) -> InputTable | None:
    """Return a pandas, Polars or Arrow frame, or a structured array, as an `InputTable`, and anything else as None."""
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


def check_not_aggregated(durations: Any) -> None:
    """Refuse durations that come from a table made by `aggregate`. Only a fit with no weights calls this.

    A table that has been expanded back to one row for each subject is longer than `aggregate` recorded, and passes.
    """
    if isinstance(durations, pd.Series) and 0 < len(durations) <= durations.attrs.get(AGGREGATED_ROWS_KEY, 0):
        raise ValueError(_UNUSED_COUNTS_MESSAGE)


def check_counts_are_used(table: InputTable, duration_col: Any, event_col: Any, used: Sequence[Any]) -> None:
    """Refuse a frame that looks like a result of `aggregate`, unless its `count` is among the `used` columns.

    A table loses its `attrs` when it is written to a file and read back. So it is recognised here by its layout: the
    durations and events come first, the last column is a positive integer `count`, and no other row is repeated.
    """
    if table.names[:2] != [duration_col, event_col] or table.names[-1] != "count" or "count" in map(str, used):
        return
    counts = table["count"]
    are_counts = counts.dtype.kind in "iu" and counts.min() >= 1 and counts.max() > 1
    if are_counts and not table.to_pandas(table.names[:-1]).duplicated().any():
        raise ValueError(f"{_UNUSED_COUNTS_MESSAGE} If `count` is something else, rename that column or drop it.")


def listed(values: Any) -> str:
    """Format the first few values for a message, with the total number if there are more."""
    first = values[:MAX_LISTED]
    text = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in first)
    return text + (f", ... ({len(values)} in all)" if len(values) > MAX_LISTED else "")


def describe_rows(bad: Array, source: Any = None) -> str:
    """Name the first few rows where the mask `bad` is true, for a message: for example, "rows 3, 7".

    Rows are named by their index labels if the user's column, `source`, is from pandas, and otherwise by position.
    """
    positions = np.flatnonzero(bad)
    names = source.index[positions] if isinstance(source, pd.Series | pd.DataFrame) else positions
    return f"row{'s' if len(positions) > 1 else ''} {listed(names)}"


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
        is_rounded = array.dtype.kind == "f" and (np.abs(array) >= EXACT_INTEGER_LIMIT).any()
        if is_rounded or array.dtype.kind in "US":
            array = np.array(values, dtype=object)
    if array.ndim == 2 and array.shape[1] == 1:
        return array[:, 0]
    if array.ndim != 1:
        description = f"{values!r:.60}" if array.ndim == 0 else f"shape {array.shape}"
        raise ValueError(
            f"`{name}` must be one column, with a value per row, but has {description}. "
            "Pass a list, an array or a Series, such as df['time']."
        )
    return array


def remedy_for_missing(name: str) -> str:
    """Return the advice that an error message gives for a missing value in the argument `name`."""
    return _MISSING_VALUE_REMEDIES.get(name, "Drop those rows, or fill the values in.")


def refuse_missing(missing: Array, values: Any, name: str) -> None:
    """Raise an error that names the rows of `values` where the mask `missing` is true, if there are any."""
    if np.count_nonzero(missing):
        raise ValueError(f"`{name}` is missing at {describe_rows(missing, values)}. {remedy_for_missing(name)}")


def _to_floats(array: Array, values: Any, name: str, remedy: str) -> Array:
    """Convert an array to float64, and refuse dates, text and other objects that are not real numbers.

    `values` is the user's column, from which the array came, and `remedy` is the advice to give if it holds text.
    """
    if array.dtype.kind == "f" and array.dtype.itemsize == 4:
        return _widen_float32(array)
    if array.dtype.kind in "fiub":
        return array.astype(np.float64, copy=False)
    types = set(map(type, array)) - {type(pd.NaT)}
    if any(issubclass(t, _TIME_TYPES) for t in types):
        is_time = np.array([isinstance(value, _TIME_TYPES) for value in array])
        missing_remedy = remedy_for_missing(name) if name.endswith("_bound") else _DATES_REMEDY
        raise TypeError(
            f"`{name}` holds dates or timedeltas, which have no unit of their own, "
            f"at {describe_rows(is_time, values)}. "
            f"Convert them to numbers, for example (stop - start) / pd.Timedelta(days=1). {missing_remedy}"
        )
    refuse_missing(pd.isna(array), values, name)
    wrong_types = {t for t in types if not issubclass(t, Real | Decimal | np.bool_)}
    if wrong_types:
        is_wrong = np.array([type(value) in wrong_types for value in array])
        text = pd.Series(array).astype(str)
        is_unreadable = is_wrong & pd.to_numeric(text, errors="coerce").isna().to_numpy()
        # A single "." in a file makes its whole column text, so point at such values and not at the numbers.
        is_wrong = is_unreadable if is_unreadable.any() else is_wrong
        raise TypeError(
            f"`{name}` holds text or other values that are not real numbers: "
            f"{listed(text[is_wrong].unique().tolist())} at {describe_rows(is_wrong, values)}. {remedy}"
        )
    return array.astype(np.float64)


def _widen_float32(array: Array) -> Array:
    """Convert float32 to float64 by way of the short decimal that each value stands for.

    A plain cast turns float32(0.1) into 0.10000000149, which would not be tied with 0.1. So each value is rounded to 7
    significant digits, and the rounded value is used if it converts back to the same float32.
    """
    wide = array.astype(np.float64)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.maximum(6 - np.floor(np.log10(np.abs(wide))), 0)
        short = np.rint(wide * scale) / scale
        return np.where(short.astype(np.float32) == array, short, wide)


def numbers(values: Any, name: str, *, allow: float | None = None) -> Array:
    """Read a column of numbers as float64. They must be finite, or equal to the one infinity given as `allow`.

    The result may be the user's own array, so it must not be written to.
    """
    array = column(values, name)
    if array.dtype != np.float64:
        array = _to_floats(array, values, name, "Convert them first, for example with pd.to_numeric.")
    is_finite = np.isfinite(array)
    if np.count_nonzero(is_finite) < len(is_finite):
        refuse_missing(np.isnan(array), values, name)
        is_refused = ~is_finite if allow is None else ~is_finite & (array != allow)
        if is_refused.any():
            remedy = _MISSING_VALUE_REMEDIES.get(name, "Give a finite value, or drop those rows.")
            raise ValueError(f"`{name}` is infinite at {describe_rows(is_refused, values)}. {remedy}")
    return array


def indicators(values: Any, name: str) -> Array:
    """Read a column of 0 and 1, or of booleans, as a boolean array."""
    array = column(values, name)
    if array.dtype.kind == "b":
        return array
    remedy = "Compare with the code that means yes, for example df['status'] == 2."
    if array.dtype.kind not in "iuf":
        has_several_causes = name == "events" and len(pd.unique(array)) > 2
        array = _to_floats(array, values, name, _COMPETING_RISKS_REMEDY if has_several_causes else remedy)
    is_one: Array = array == 1
    if np.count_nonzero(is_one) != np.count_nonzero(array):  # Some value is neither 0 nor 1.
        refuse_missing(np.isnan(array), values, name)
        is_other = ~is_one & (array != 0)
        if set(array) <= {1, 2}:
            remedy = f"This looks like R's coding, 1 for censored and 2 for an event. {remedy}"
        elif name == "events" and len(np.unique(array[array != 0])) > 1:
            remedy = _COMPETING_RISKS_REMEDY
        raise ValueError(
            f"`{name}` must be 0, 1 or boolean, but holds {listed(np.unique(array[is_other]))} "
            f"at {describe_rows(is_other, values)}. {remedy}"
        )
    return is_one


def check_aligned(given: Mapping[str, Any], read: Mapping[str, Array | InputTable]) -> None:
    """Refuse columns that are empty, that differ in length, or whose pandas indexes differ.

    Both mappings are keyed by the argument's name. `given` has the user's columns, and `read` the checked ones.
    """
    first_name, size = "", -1
    index_name, index = "", None
    for name, array in read.items():
        if size < 0:
            first_name, size = name, len(array)
        elif len(array) != size:
            raise ValueError(
                f"`{name}` has {len(array)} rows but `{first_name}` has {size}. Pass one value per row in each."
            )
        values = given[name]
        if isinstance(values.native if isinstance(values, InputTable) else values, _PANDAS_TYPES):
            if index is None:
                index_name, index = name, values.index
            elif not index.equals(values.index):
                differ = np.asarray(index.to_flat_index(), object) != np.asarray(values.index.to_flat_index(), object)
                raise ValueError(
                    f"The index of `{name}` differs from that of `{index_name}`, at {describe_rows(differ)} by "
                    "position. Take both from one frame, or pass .to_numpy() to match rows by position."
                )
    if size == 0:
        raise ValueError(f"`{first_name}` is empty. Pass at least one row.")


def matrix(values: Any, name: str) -> Array:
    """Read one or several columns of finite numbers, as an (n, p) array."""
    table = as_table(values)
    if table is not None:
        checked = [numbers(table[label], f"{name}[{label!r}]") for label in table.names]
    else:
        try:
            array = values if isinstance(values, np.ndarray) else np.asarray(as_column(values))
        except ValueError as error:
            raise ValueError(f"`{name}` has rows of different lengths. Give each row the same columns.") from error
        if array.ndim != 2:
            return numbers(values, name)[:, None]
        checked = [numbers(array_column, f"{name}[:, {j}]") for j, array_column in enumerate(array.T)]
    if not checked:
        raise ValueError(f"`{name}` has no columns. Pass at least one.")
    return np.column_stack(checked)


def value_names(values: Any, width: int) -> list[Any]:
    """Name the `width` components of a mean: after a frame's columns, or else theta, or theta_0, theta_1 and so on."""
    table = as_table(values)
    if table is not None:
        return table.names
    return ["theta"] if width == 1 else [f"theta_{j}" for j in range(width)]
