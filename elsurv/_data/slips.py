"""Warnings about what is probably a slip: labels spelt in two ways, numbers as text, and an id as a covariate."""

import re
import unicodedata
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from elsurv._data import columns
from elsurv._errors import DataWarning, warn
from elsurv._types import Array

_PLAIN_NUMBER = re.compile(r"\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")
_LOCAL_NUMBER = re.compile(r"\s*[-+−]?\d[\d.'’\s]*,\d[\d.,]*\s*")  # Such as 45,5 and 1,200.
_BLANK = re.compile(r"\W*(na|n/a|nan|null|none)?\W*", re.IGNORECASE)  # How programs and people write "missing".
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|(u?subj(ect)?|pat(ient)?|row)[\W_]?(id|no|number)?|index|unnamed: 0)|.*[a-z]I[dD]"
)
_FEWEST_IDS = 10  # Fewer rows can be in order, or all differ, by chance.
_ROWS_AN_ID = 5  # A column that is named as an id may repeat this often, as in start-stop rows.


def _has_text(levels: list[Any]) -> bool:
    return any(issubclass(kind, str) for kind in set(map(type, levels)))


def warn_of_alike_labels(codes: Array, levels: list[Any], values: Any, name: str) -> None:
    """Warn of labels that differ only in case, spaces or Unicode form, and name the rows of the rarer spellings."""
    if not _has_text(levels):
        return
    spellings: dict[str, list[int]] = {}
    for code, level in enumerate(levels):
        if isinstance(level, str):
            spellings.setdefault("".join(unicodedata.normalize("NFKC", level).casefold().split()), []).append(code)
    if all(len(same) == 1 for same in spellings.values()):
        return
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    in_use = ([code for code in same if counts[code]] for same in spellings.values())
    alike = [sorted(same, key=lambda code: -counts[code]) for same in in_use if len(same) > 1]
    if alike:
        rarer = np.isin(codes, [code for same in alike for code in same[1:]])
        shown = "; ".join(" and ".join(repr(levels[code]) for code in same) for same in alike[: columns.SHOWN])
        warn(
            DataWarning,
            f"Some labels in `{name}` differ only in case, spaces or Unicode form, and are kept apart: {shown}. "
            f"The rarer spellings are at {columns.rows(rarer, values)}.",
            "If they are the same, spell them alike.",
        )


def warn_of_numbers_as_text(codes: Array, levels: list[Any], values: Any, name: str, may_be_number: bool) -> None:
    """Warn if most rows of a column that holds text are numbers.

    Groups may well be called "1", "2" and "placebo", so labels bring a warning only for a blank or a decimal comma.
    A covariate `may_be_number`, and then any such column does.
    """
    if not _has_text(levels):
        return
    is_plain = np.array([isinstance(level, Real) or bool(_PLAIN_NUMBER.fullmatch(str(level))) for level in levels])
    is_local = np.array([bool(_LOCAL_NUMBER.fullmatch(str(level))) for level in levels])
    if 2 * np.count_nonzero((is_plain | is_local)[codes[codes >= 0]]) <= np.count_nonzero(codes >= 0):
        return
    is_odd = ~is_plain if may_be_number else is_local | [bool(_BLANK.fullmatch(str(level))) for level in levels]
    if may_be_number and not is_odd.any():
        is_odd = np.array([isinstance(level, str) for level in levels])
    if is_odd.any():
        odd = [levels[code] for code in np.flatnonzero(is_odd)]
        warn(
            DataWarning,
            f"`{name}` looks like numbers but holds text, such as {columns.listed(odd)} at "
            f"{columns.rows(is_odd[codes] & (codes >= 0), values)}, so each value is taken as a label of its own.",
            "Convert it with pd.to_numeric, or if it does hold labels, make it categorical.",
        )


def _looks_like_id(column: pd.Series) -> bool:
    if _ID_NAME.fullmatch(str(column.name)):
        return bool(_ROWS_AN_ID * column.nunique() >= len(column))
    if len(column) < _FEWEST_IDS or column.dtype.kind not in "iuO" or not column.iloc[:_FEWEST_IDS].is_unique:
        return False
    if column.dtype.kind == "O":
        return pd.api.types.infer_dtype(column) in ("string", "categorical") and bool(column.is_unique)
    is_counted = column.is_monotonic_increasing or column.max() - column.min() < len(column)
    return bool(is_counted and column.is_unique)


def warn_of_row_id(column: pd.Series) -> None:
    """Warn of a column that is named as an id, or whose values all differ and are text, in order or consecutive."""
    if _looks_like_id(column):
        warn(
            DataWarning,
            f"The column {column.name!r} looks like a row id, and with no `formula` it is taken as a covariate.",
            "Drop it, or name the covariates in a `formula`.",
        )
