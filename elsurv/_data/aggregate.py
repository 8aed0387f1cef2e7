"""`aggregate`, which reduces a large frame to its distinct rows and their counts.

The counting is written with narwhals, so it runs in whichever library holds the frame, such as Polars, DuckDB or Spark.
Only the small result is brought into pandas.
"""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from elsurv._data import columns, settings
from elsurv._data.columns import AGGREGATED_ROWS_KEY, InputTable
from elsurv._data.design import name_list
from elsurv._data.times import MAX_SLACK, TOLERANCE

_ALL_FLOATS_WHOLE = 2.0**52  # Every float beyond this is a whole number already.
_FLOAT32_TOLERANCE = 2.0**-23  # The relative precision of a float32, within which two such times are tied.


def _rounded_up(name: str, step: float, tolerance: float) -> nw.Expr:
    """Return an expression that rounds a column of times up to a multiple of `step`.

    A time within the relative `tolerance` of a multiple is taken to be that multiple. Otherwise rounding error in a
    quotient such as 0.3 / 0.1 could send it up to the next one.
    """
    time = nw.col(name).cast(nw.Float64)
    steps = time / step
    slack = (tolerance * steps.abs()).clip(upper_bound=MAX_SLACK * min(1 / step, 1))
    rounded = (steps - slack).ceil().cast(nw.Float64) * step
    # Spark's ceiling is an integer, which cannot hold NaN or infinity, so those never reach it.
    return nw.when(steps.abs() < _ALL_FLOATS_WHOLE).then(rounded).otherwise(time).alias(name)


def _select_columns(frame: Any, keys: Sequence[Any], names: Sequence[str]) -> Any:
    """Return the columns `keys` as a lazy frame, renamed to the plain `names`.

    They are renamed because some libraries would parse a name such as "ph.ecog" or "^t.*$" as a path or a pattern.
    """
    if isinstance(frame, pd.DataFrame):
        return nw.from_native(InputTable(frame).to_pandas(keys).set_axis(names, axis=1)).lazy()
    if hasattr(frame, "unify_dictionaries"):  # Arrow groups by a dictionary only if all its chunks share it.
        frame = frame.select(keys).unify_dictionaries()
    lazy = nw.from_native(frame).lazy()
    positions = [lazy.columns.index(key) for key in keys]
    if lazy.implementation.is_duckdb():
        quoted = (key.replace('"', '""') for key in keys)
        return nw.from_native(frame.project(", ".join(map('"{}" AS {}'.format, quoted, names))))
    if lazy.implementation.is_spark_like():
        lazy = nw.from_native(frame.toDF(*(f"column_{j}" for j in range(len(frame.columns)))))
    return lazy.select(nw.nth(j).alias(name) for j, name in zip(positions, names, strict=True))


def _sort_unknown_categories(frame: Any, result: pd.DataFrame) -> pd.DataFrame:
    """Sort the categories of each column whose categories a Dask frame did not know in advance.

    Dask returns those in whatever order its partitions happen to have them.
    """
    for name in result.select_dtypes("category"):
        if not frame[name].cat.known:
            result[name] = result[name].cat.reorder_categories(result[name].cat.categories.sort_values())
    return result


def _check_column_names(frame: Any, keys: list[Any]) -> None:
    """Refuse anything but a frame that has all the columns `keys`, which must differ from each other and "count"."""
    table = nw.from_native(frame, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"`frame` must be a pandas, Polars, Arrow, Dask, DuckDB or Spark frame, not {type(frame).__name__}."
        )
    if absent := [key for key in keys if not pd.api.types.is_hashable(key) or key not in table.columns]:
        raise ValueError(f"The frame has no column {absent[0]!r:.60}. It has {columns.listed(table.columns)}.")
    if len(set(keys)) < len(keys) or "count" in keys:
        raise ValueError(
            f"Each column may be named once, and none may be called 'count', but they are {keys}. Rename one."
        )


def _count_distinct_rows(frame: Any, keys: list[Any], time_cols: list[str], resolution: float | None) -> pd.DataFrame:
    """Return each distinct row of the columns `keys`, with its `count`, in no particular order.

    Those of the keys that are `time_cols` must be numeric, and are first rounded up to the `resolution`, if any.
    """
    alias = {key: f"key_{j}" for j, key in enumerate(keys)}
    lazy = _select_columns(frame, keys, list(alias.values()))
    schema = lazy.collect_schema()
    for name in time_cols:
        if schema[alias[name]].is_temporal() or schema[alias[name]] == nw.String:
            raise TypeError(
                f"Column {name!r} holds {schema[alias[name]]}, and times must be numbers. Convert it first."
            )
    if resolution is not None:
        step = settings.positive(resolution, "resolution")
        tolerances = {
            alias[name]: _FLOAT32_TOLERANCE if schema[alias[name]] == nw.Float32 else TOLERANCE for name in time_cols
        }
        lazy = lazy.with_columns(_rounded_up(name, step, tolerance) for name, tolerance in tolerances.items())
    counted = lazy.group_by(*alias.values(), drop_null_keys=False).agg(nw.len().alias("count"))

    # By default DuckDB and Spark would hand their rows over through pyarrow, which may not be installed.
    backend = "pandas" if lazy.implementation.is_duckdb() or lazy.implementation.is_spark_like() else None
    result = InputTable(counted.collect(backend=backend).to_native()).to_pandas([*alias.values(), "count"])
    result.columns = pd.Index([*keys, "count"])
    # Only a Dask frame has partitions.
    return _sort_unknown_categories(frame, result) if hasattr(frame, "npartitions") else result


def _refuse_missing(
    result: pd.DataFrame, required: list[Any], duration_col: str, event_col: str, by_cols: list[Any]
) -> None:
    """Refuse missing values in the `required` columns of the counted rows, and say how many input rows have them."""
    n_missing = {key: int(result["count"][result[key].isna()].sum()) for key in required}
    if not any(n_missing.values()):
        return
    if n_missing[duration_col] or n_missing[event_col]:
        remedy = columns.remedy_for_missing("durations" if n_missing[duration_col] else "events")
    else:
        remedy = "Fill them in first."
    if any(n_missing.get(key) for key in by_cols):
        remedy += " To keep those of `by`, pass keep_missing=True."
    where = ", ".join(f"{key!r} in {count} row(s)" for key, count in n_missing.items() if count)
    raise ValueError(f"Values are missing: {where}. {remedy}")


def aggregate(
    frame: Any,
    duration_col: str,
    event_col: str,
    *,
    entry_col: str | None = None,
    by: str | Sequence[str] | None = None,
    resolution: float | None = None,
    keep_missing: bool = False,
) -> pd.DataFrame:
    """Reduce a frame, however large, to its distinct rows and their counts.

    The nonparametric fitters depend on the data only through these counts, so fitting the result with
    ``weights=table["count"]`` gives the same answer, and fitting it without is refused.
    The counting runs in one pass in the library that holds the frame.

    Parameters
    ----------
    frame : pandas, Polars, Arrow, Dask, DuckDB or Spark frame
    duration_col, event_col, entry_col : str
        Column names. The events may be 0 and 1, or a code or label for each competing cause.
    by : str or list of str, optional
        Further columns to keep, such as groups and strata.
    resolution : float, optional
        Round times up to a multiple of this, so that continuous times make a small table. A row that then
        enters and exits at one time has no time at risk, and fitters drop it.
    keep_missing : bool
        Count a missing value in a `by` column as a value of its own, as `fit_many` does. By default it is an error.

    Returns
    -------
    pandas.DataFrame
        The named columns and `count`, sorted. Missing values are an error that counts them; no row is dropped.

    Examples
    --------
    >>> df = pd.DataFrame({"time": [1.2, 1.7, 2.5], "died": [1, 1, 0]})
    >>> aggregate(df, "time", "died", resolution=1)
       time  died  count
    0   2.0     1      2
    1   3.0     0      1
    """
    settings.boolean(keep_missing, "keep_missing")
    time_cols = [duration_col] if entry_col is None else [duration_col, entry_col]
    by_cols = name_list(by)
    keys = [duration_col, event_col, *time_cols[1:], *by_cols]
    _check_column_names(frame, keys)

    result = _count_distinct_rows(frame, keys, time_cols, resolution)
    required = [key for key in keys if not (keep_missing and key in by_cols)]
    _refuse_missing(result, required, duration_col, event_col, by_cols)

    result = result[result["count"] > 0].astype({"count": np.int64})
    result = result.sort_values([*by_cols, *time_cols, event_col], ignore_index=True)
    if (result["count"] > 1).any():
        # This lets a fitter recognise the table, and refuse to fit it without its counts.
        result.attrs[AGGREGATED_ROWS_KEY] = len(result)
    return result
