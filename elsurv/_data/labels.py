"""Columns of labels: groups, strata, clusters and causes, as integer codes and the levels behind them."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from elsurv._data import columns, slips
from elsurv._data.columns import as_column, as_table
from elsurv._errors import DataWarning, warn
from elsurv._types import Array

_CENSORED_WORDS = ("", "0", "censor", "censored", "censoring")


def categories(
    values: Any, name: str, *, allow_missing: bool = False, may_be_number: bool = False
) -> tuple[Array, list[Any]]:
    """Read labels as codes and levels: in category order if there is one, and else in sort order. Missing is −1.

    A column `may_be_number` if numbers in it would not have been read as labels, as with a covariate.
    """
    values = as_column(values)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
        if len(categorical) < len(categorical.categories):  # As in a small part of a large frame.
            used, codes = np.unique(categorical.codes, return_inverse=True)
            codes, levels = codes - np.count_nonzero(used < 0), categorical.categories[used[used >= 0]].tolist()
        else:
            codes, levels = categorical.codes, categorical.categories.tolist()
    elif isinstance(getattr(values, "dtype", None), ExtensionDtype):
        # As a numpy array, nullable integers would become floats, and dates and periods slow objects.
        codes, found = pd.factorize(values, sort=True)
        levels = found.tolist()
        slips.warn_of_numbers_as_text(codes, levels, values, name, may_be_number)
    else:
        array = columns.column(values, name)
        if array.dtype.kind in "iufb" and len(array):  # Two numbers are told apart faster than by hashing.
            low, high = array.item(array.argmin()), array.item(array.argmax())
            is_high = array == high
            if low < high and np.count_nonzero(is_high) + np.count_nonzero(array == low) == len(array):
                return is_high.view(np.int8), [low, high]
        try:
            codes, found = pd.factorize(array, sort=True)
        except TypeError as error:
            raise TypeError(f"`{name}` holds labels that cannot be sorted ({error}). Make them all text.") from error
        levels = pd.Index(found, tupleize_cols=False).tolist()
        slips.warn_of_numbers_as_text(codes, levels, values, name, may_be_number)
    if not allow_missing:
        columns.refuse_missing(codes < 0, values, name)
    slips.warn_of_alike_labels(codes, levels, values, name)
    return codes, levels


def combinations(values: Any, name: str) -> tuple[Array, list[Any]]:
    """Read one column of labels, or several, whose levels are then the tuples that occur."""
    table = as_table(values)
    if table is None and isinstance(values, np.ndarray) and values.ndim == 2:
        table = as_table(pd.DataFrame(values))
    if table is None or len(table.names) == 1:
        return categories(values if table is None else table[table.names[0]], name)
    parts = [categories(table[label], f"{name}[{label!r}]") for label in table.names]
    combined = np.zeros(len(table.index), dtype=np.int64)
    for codes, levels in parts:
        _, first, combined = np.unique(combined * len(levels) + codes, return_index=True, return_inverse=True)
    named = [[levels[code] for code in codes[first].tolist()] for codes, levels in parts]
    return combined, list(zip(*named, strict=True))


def present(codes: Array, levels: list[Any]) -> tuple[Array, list[Any]]:
    """Leave out the levels that no row has."""
    counts = np.bincount(codes, minlength=len(levels))
    if np.count_nonzero(counts) == len(levels):
        return codes, levels
    used = counts > 0
    return (np.cumsum(used) - 1)[codes], [level for level, kept in zip(levels, used, strict=True) if kept]


def is_censored(label: Any) -> bool:
    return label.strip().casefold() in _CENSORED_WORDS if isinstance(label, str) else bool(label == 0)


def check_cause(label: Any) -> None:
    if label is None or np.ndim(label) or pd.isna(label) or is_censored(label):
        raise ValueError(f"`cause` must be the code or label of one kind of event, not {label!r}.")


def causes(values: Any, name: str) -> tuple[Array, list[Any]]:
    """Read competing events. The code is 0 for a censoring, and otherwise 1 plus the cause's place in the list."""
    codes, levels = present(*categories(values, name))
    found = [level for level in levels if not is_censored(level)]
    if any(isinstance(level, Real) and not float(level).is_integer() for level in found):
        raise ValueError(
            f"`{name}` must hold 0 for a censoring and a whole number or a label for each cause, but holds "
            f"{columns.listed(found)}. Check that it is the right column."
        )
    if len(found) == len(levels) > 1 and (found == [1, 2] or any(isinstance(level, str) for level in found)):
        warn(
            DataWarning,
            f"No row of `{name}` is marked as censored, so {columns.listed(found)} are all taken as causes.",
            "Mark a censoring with 0 or 'censored'.",
        )
    renumbered = np.cumsum([not is_censored(level) for level in levels]) * [not is_censored(v) for v in levels]
    return renumbered.astype(np.int32)[codes], found
