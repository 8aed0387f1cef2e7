"""Reading columns of labels, such as groups, strata, clusters and causes of event.

A column is returned as *codes* and *levels*. The levels are a list of the distinct labels, and the codes are an (n,)
integer array of each row's index in that list.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionDtype

from elsurv._data import columns, input_warnings
from elsurv._data.columns import as_column, as_table
from elsurv._errors import DataWarning, warn
from elsurv._types import Array

_CENSORED_LABELS = ("", "0", "censor", "censored", "censoring")


def categories(
    values: Any, name: str, *, allow_missing: bool = False, may_be_number: bool = False
) -> tuple[Array, list[Any]]:
    """Read one column of labels, and return its codes and levels.

    The levels are in the order of the categories if the column is categorical, and otherwise sorted. A missing label is
    an error unless `allow_missing`, and then has the code −1.

    `may_be_number` says that the column would have been used as numbers had it been numeric, as a covariate would.
    Numbers that arrive as text are then more likely to be a mistake, and bring a warning more readily.
    """
    values = as_column(values)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        categorical = values if isinstance(values, pd.Categorical) else pd.Categorical(values)
        # A small subset of a large frame can have far more categories than rows. List only those that occur.
        if len(categorical) < len(categorical.categories):
            used, codes = np.unique(categorical.codes, return_inverse=True)
            codes = codes - np.count_nonzero(used < 0)  # A missing label keeps the code −1.
            levels = categorical.categories[used[used >= 0]].tolist()
        else:
            codes, levels = categorical.codes, categorical.categories.tolist()
    elif isinstance(getattr(values, "dtype", None), ExtensionDtype):
        # In a numpy array, nullable integers would become floats, and dates and periods would become slow objects.
        codes, distinct = pd.factorize(values, sort=True)
        levels = distinct.tolist()
        input_warnings.warn_of_numbers_as_text(codes, levels, values, name, may_be_number)
    else:
        array = columns.column(values, name)
        # Two numeric labels, the usual case, are found faster by comparison than by hashing.
        if array.dtype.kind in "iufb" and len(array):
            low, high = array.item(array.argmin()), array.item(array.argmax())
            is_high = array == high
            if low < high and np.count_nonzero(is_high) + np.count_nonzero(array == low) == len(array):
                return is_high.view(np.int8), [low, high]
            if array.dtype.kind == "i" and high - low < len(array):  # So are integers in a short range, such as ids.
                offsets = np.subtract(array, low, dtype=np.intp)
                is_used = np.zeros(high - low + 1, dtype=bool)
                is_used[offsets] = True
                codes = offsets if is_used.all() else (is_used.cumsum() - 1)[offsets]
                return codes, (low + is_used.nonzero()[0]).tolist()
        try:
            codes, distinct = pd.factorize(array, sort=True)
        except TypeError as error:
            raise TypeError(f"`{name}` holds labels that cannot be sorted ({error}). Make them all text.") from error
        levels = pd.Index(distinct, tupleize_cols=False).tolist()
        input_warnings.warn_of_numbers_as_text(codes, levels, values, name, may_be_number)
    if not allow_missing:
        columns.refuse_missing(codes < 0, values, name)
    input_warnings.warn_of_alike_labels(codes, levels, values, name)
    return codes, levels


def combinations(values: Any, name: str) -> tuple[Array, list[Any]]:
    """Read one or several columns of labels, and return their codes and levels.

    With several columns, each level is a tuple: one of the combinations of labels that occur.
    """
    table = as_table(values)
    if table is None and isinstance(values, np.ndarray) and values.ndim == 2:
        table = as_table(pd.DataFrame(values))
    if table is None or len(table.names) == 1:
        return categories(values if table is None else table[table.names[0]], name)
    coded_columns = [categories(table[label], f"{name}[{label!r}]") for label in table.names]
    combined = np.zeros(len(table.index), dtype=np.int64)
    for codes, levels in coded_columns:  # Renumbering after each column keeps the combined code from overflowing.
        _, first_rows, combined = np.unique(combined * len(levels) + codes, return_index=True, return_inverse=True)
    labels_by_column = [[levels[code] for code in codes[first_rows].tolist()] for codes, levels in coded_columns]
    return combined, list(zip(*labels_by_column, strict=True))


def present(codes: Array, levels: list[Any]) -> tuple[Array, list[Any]]:
    """Drop the levels that no row has, and renumber the codes to match."""
    is_used = np.zeros(len(levels), dtype=bool)
    is_used[codes] = True
    if np.count_nonzero(is_used) == len(levels):
        return codes, levels
    return (np.cumsum(is_used) - 1)[codes], [level for level, kept in zip(levels, is_used, strict=True) if kept]


def is_censored(label: Any) -> bool:
    """Say whether a label in a column of causes means a censoring: it is 0, blank text, or a word like "censored"."""
    return label.strip().casefold() in _CENSORED_LABELS if isinstance(label, str) else bool(label == 0)


def check_cause(label: Any) -> None:
    """Refuse a `cause` argument that is missing, is not a single label, or means a censoring."""
    if label is None or np.ndim(label) or pd.isna(label) or is_censored(label):
        raise ValueError(f"`cause` must be the code or label of one kind of event, not {label!r}.")


def causes(values: Any, name: str) -> tuple[Array, list[Any]]:
    """Read a column of competing events, and return its codes and the list of causes.

    The code is 0 for a censoring, and k for the k-th cause in the list, counting from 1.
    """
    codes, levels = present(*categories(values, name))
    cause_labels = [level for level in levels if not is_censored(level)]
    if any(isinstance(level, Real) and not float(level).is_integer() for level in cause_labels):
        raise ValueError(
            f"`{name}` must hold 0 for a censoring and a whole number or a label for each cause, but holds "
            f"{columns.listed(cause_labels)}. Check that it is the right column."
        )
    # If nothing is censored, R's coding of 1 and 2, or a label such as "alive", may have been meant as a censoring.
    if len(cause_labels) == len(levels) > 1 and (
        cause_labels == [1, 2] or any(isinstance(level, str) for level in cause_labels)
    ):
        warn(
            DataWarning,
            f"No row of `{name}` is marked as censored, so {columns.listed(cause_labels)} are all taken as causes.",
            "Mark a censoring with 0 or 'censored'.",
        )
    is_cause = [not is_censored(level) for level in levels]
    renumbered = np.where(is_cause, np.cumsum(is_cause), 0)
    return renumbered.astype(np.int32)[codes], cause_labels
