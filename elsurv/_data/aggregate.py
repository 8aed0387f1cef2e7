"""Counting the distinct rows of a frame on its own engine."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from elsurv._data import columns, settings
from elsurv._data.design import as_frame
from elsurv._data.times import TOLERANCE


def aggregate(
    frame: Any,
    duration_col: str,
    event_col: str,
    *,
    entry_col: str | None = None,
    by: str | Sequence[str] | None = None,
    resolution: float | None = None,
) -> pd.DataFrame:
    """Reduce a frame, however large, to its distinct rows and their counts.

    The nonparametric fitters depend on the data only through these counts, so fitting the result with
    ``weights=table["count"]`` gives the same answer. The counting runs in one pass on the frame's own engine.

    Parameters
    ----------
    frame : pandas, Polars, Arrow, Dask, DuckDB or Spark frame
    duration_col, event_col, entry_col : str
        Column names.
    by : str or list of str, optional
        Further columns to keep, such as groups and strata.
    resolution : float, optional
        Round times up to a multiple of this, so that continuous times make a small table. A row that then
        enters and exits at one time has no time at risk, and fitters drop it.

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
    table = nw.from_native(frame, pass_through=True)
    if not isinstance(table, nw.DataFrame | nw.LazyFrame):
        raise TypeError(
            f"`frame` must be a pandas, Polars, Arrow, Dask, DuckDB or Spark frame, not {type(frame).__name__}."
        )
    times = [duration_col] if entry_col is None else [duration_col, entry_col]
    groups = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    keys: list[Any] = [duration_col, event_col, *times[1:], *groups]
    schema = table.collect_schema()
    if absent := [key for key in keys if key not in schema]:
        raise ValueError(f"The frame has no column {absent[0]!r}. It has {columns.listed(schema.names())}.")
    if len({*keys, "count"}) <= len(keys):
        raise ValueError(
            f"Each column may be named once, and none may be called 'count', but they are {keys}. Rename one."
        )
    for name in times:
        if schema[name].is_temporal() or schema[name] == nw.String:
            raise TypeError(f"Column {name!r} holds {schema[name]}, and times must be numbers. Convert it first.")
    lazy = table.lazy().select(*map(nw.col, keys))
    if resolution is not None:
        if (step := settings.number(resolution, "resolution")) <= 0:
            raise ValueError(f"`resolution` must be positive, not {resolution}.")
        # A time within rounding of a multiple stays at it: 0.3 / 0.1 must not go up to 4.
        slack = {name: 2.0**-23 if schema[name] == nw.Float32 else TOLERANCE for name in times}
        steps = {name: nw.col(name).cast(nw.Float64) / step for name in times}
        lazy = lazy.with_columns(
            ((s * (1 - slack[name] * ((s > 0).cast(nw.Float64) * 2 - 1))).ceil() * step).alias(name)
            for name, s in steps.items()
        )
    counted = lazy.group_by(*keys, drop_null_keys=False).agg(nw.len().alias("count")).collect()
    result: pd.DataFrame = as_frame(counted.to_native())
    missing = {key: int(result["count"][result[key].isna()].sum()) for key in keys}
    if any(missing.values()):
        found = ", ".join(f"{key!r} in {count} row(s)" for key, count in missing.items() if count)
        raise ValueError(f"Values are missing: {found}. Filter or fill them in the frame before calling aggregate.")
    columns.flags(result[event_col].drop_duplicates(), event_col)
    result = result[result["count"] > 0].astype({"count": np.int64})
    return result.sort_values([*groups, *times, event_col], ignore_index=True)[[*keys, "count"]]
