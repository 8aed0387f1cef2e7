"""One column of user input at a time, from any container and dtype to a checked numpy array."""

import datetime
from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from elsurv._data.containers import Table, as_column, as_table
from elsurv._types import Array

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


def check_aligned(given: Mapping[str, Any], read: Mapping[str, Array | Table]) -> None:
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
        if isinstance(values.native if isinstance(values, Table) else values, _INDEXED):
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
