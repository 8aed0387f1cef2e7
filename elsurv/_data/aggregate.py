"""Counting the distinct rows of a frame on its own engine."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from elsurv._data import columns, settings
from elsurv._data.columns import DISTINCT_ROWS, InputTable
from elsurv._data.design import name_list
from elsurv._data.times import MOST_SLACK, TOLERANCE

_WHOLE = 2.0**52  # Every float beyond this is a whole number already.


def _rounded_up(name: str, step: float, tolerance: float) -> nw.Expr:
    """Round a column up to a multiple of `step`. A time within rounding of one stays: 0.3 / 0.1 must not go up to 4."""
    time = nw.col(name).cast(nw.Float64)
    steps = time / step
    lowered = steps - (tolerance * steps.abs()).clip(upper_bound=MOST_SLACK * min(1 / step, 1))
    # Spark's ceiling is an integer, which cannot hold NaN or infinity, so those never reach it.
    return nw.when(steps.abs() < _WHOLE).then(lowered.ceil().cast(nw.Float64) * step).otherwise(time).alias(name)


def _selected(frame: Any, keys: Sequence[Any], names: Sequence[str]) -> Any:
    """Return some columns as a lazy frame, under plain names. An engine would parse one like "ph.ecog" or "^t.*$"."""
    if isinstance(frame, pd.DataFrame):
        return nw.from_native(InputTable(frame).to_pandas(keys).set_axis(names, axis=1)).lazy()
    if hasattr(frame, "unify_dictionaries"):  # Arrow groups by a dictionary only if all its chunks share it.
        frame = frame.select(keys).unify_dictionaries()
    lazy = nw.from_native(frame).lazy()
    places = [lazy.columns.index(key) for key in keys]
    if lazy.implementation.is_duckdb():
        quoted = (key.replace('"', '""') for key in keys)
        return nw.from_native(frame.project(", ".join(map('"{}" AS {}'.format, quoted, names))))
    if lazy.implementation.is_spark_like():
        lazy = nw.from_native(frame.toDF(*(f"column_{j}" for j in range(len(frame.columns)))))
    return lazy.select(nw.nth(j).alias(name) for j, name in zip(places, names, strict=True))


def _without_accidental_order(frame: Any, result: pd.DataFrame) -> pd.DataFrame:
    """Sort the categories that Dask has not yet seen, which come in whatever order its partitions have them."""
    for name in result.select_dtypes("category"):
        if not frame[name].cat.known:
            result[name] = result[name].cat.reorder_categories(result[name].cat.categories.sort_values())
    return result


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
    The counting runs in one pass on the frame's own engine.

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
    settings.switch(keep_missing, "keep_missing")
    table = nw.from_native(frame, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"`frame` must be a pandas, Polars, Arrow, Dask, DuckDB or Spark frame, not {type(frame).__name__}."
        )
    times = [duration_col] if entry_col is None else [duration_col, entry_col]
    groups = name_list(by)
    keys: list[Any] = [duration_col, event_col, *times[1:], *groups]
    if absent := [key for key in keys if not pd.api.types.is_hashable(key) or key not in table.columns]:
        raise ValueError(f"The frame has no column {absent[0]!r:.60}. It has {columns.listed(table.columns)}.")
    if len(set(keys)) < len(keys) or "count" in keys:
        raise ValueError(
            f"Each column may be named once, and none may be called 'count', but they are {keys}. Rename one."
        )
    plain = {key: f"key_{j}" for j, key in enumerate(keys)}
    lazy = _selected(frame, keys, list(plain.values()))
    schema = lazy.collect_schema()
    for name in times:
        if schema[plain[name]].is_temporal() or schema[plain[name]] == nw.String:
            raise TypeError(
                f"Column {name!r} holds {schema[plain[name]]}, and times must be numbers. Convert it first."
            )
    if resolution is not None:
        step = settings.positive(resolution, "resolution")
        tolerances = {plain[name]: 2.0**-23 if schema[plain[name]] == nw.Float32 else TOLERANCE for name in times}
        lazy = lazy.with_columns(_rounded_up(name, step, tolerance) for name, tolerance in tolerances.items())
    counted = lazy.group_by(*plain.values(), drop_null_keys=False).agg(nw.len().alias("count"))
    # By default these two engines would hand their rows over through pyarrow, which may not be installed.
    direct = lazy.implementation.is_duckdb() or lazy.implementation.is_spark_like()
    result = InputTable(counted.collect(backend="pandas" if direct else None).to_native()).to_pandas(
        [*plain.values(), "count"]
    )
    result.columns = pd.Index([*keys, "count"])
    if hasattr(frame, "npartitions"):
        result = _without_accidental_order(frame, result)
    needed = [key for key in keys if not (keep_missing and key in groups)]
    missing = {key: int(result["count"][result[key].isna()].sum()) for key in needed}
    if any(missing.values()):
        found = ", ".join(f"{key!r} in {count} row(s)" for key, count in missing.items() if count)
        blank = "durations" if missing[duration_col] else "events" if missing[event_col] else None
        remedy = "Fill them in first." if blank is None else columns.remedy_for_missing(blank)
        if any(missing.get(key) for key in groups):
            remedy += " To keep those of `by`, pass keep_missing=True."
        raise ValueError(f"Values are missing: {found}. {remedy}")
    result = result[result["count"] > 0].astype({"count": np.int64})
    result = result.sort_values([*groups, *times, event_col], ignore_index=True)
    if (result["count"] > 1).any():
        result.attrs[DISTINCT_ROWS] = len(result)
    return result
