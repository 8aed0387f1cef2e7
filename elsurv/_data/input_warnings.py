"""Warnings about input that is valid but is probably a mistake.

Three mistakes are looked for: a label that is spelt in two ways, numbers that have arrived as text, and a row id that
is about to be used as a covariate. The data are never changed.

`codes` and `levels` are a column of labels as `labels.categories` reads it. `values` is the user's column, and `name`
is the argument's name; both are for the message.
"""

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
_NUMBER_WITH_COMMA = re.compile(r"\s*[-+−]?\d[\d.'’\s]*,\d[\d.,]*\s*")  # Such as 45,5 and 1,200.
_MISSING_VALUE_TEXT = re.compile(r"\W*(na|n/a|nan|null|none)?\W*", re.IGNORECASE)  # Ways of writing "missing".
# Column names such as id, patient_id, USUBJID, rowNumber, subjectID and pandas' "Unnamed: 0".
_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?id|id[\W_].*|(u?subj(ect)?|pat(ient)?|row)[\W_]?(id|no|number)?|index|unnamed: 0)|.*[a-z]I[dD]"
)
_MIN_ROWS_FOR_ID = 10  # Fewer rows can be in order, or all differ, by chance.
_MAX_ROWS_PER_ID = 5  # A column that is named as an id may repeat this often, as in start-stop rows.


def _has_text(levels: list[Any]) -> bool:
    return any(issubclass(level_type, str) for level_type in set(map(type, levels)))


def warn_of_alike_labels(codes: Array, levels: list[Any], values: Any, name: str) -> None:
    """Warn of labels that differ only in case, spaces or Unicode form, and name the rows of the rarer spellings."""
    if not _has_text(levels):
        return
    spellings: dict[str, list[int]] = {}
    for code, level in enumerate(levels):
        if isinstance(level, str):
            canonical = "".join(unicodedata.normalize("NFKC", level).casefold().split())
            spellings.setdefault(canonical, []).append(code)
    if all(len(variants) == 1 for variants in spellings.values()):
        return
    counts = np.bincount(codes[codes >= 0], minlength=len(levels))
    in_use = ([code for code in variants if counts[code]] for variants in spellings.values())
    # List each label's spellings with the commonest first.
    alike = [sorted(variants, key=lambda code: -counts[code]) for variants in in_use if len(variants) > 1]
    if alike:
        is_rarer = np.isin(codes, [code for variants in alike for code in variants[1:]])
        shown = "; ".join(
            " and ".join(repr(levels[code]) for code in variants) for variants in alike[: columns.MAX_LISTED]
        )
        warn(
            DataWarning,
            f"Some labels in `{name}` differ only in case, spaces or Unicode form, and are kept apart: {shown}. "
            f"The rarer spellings are at {columns.describe_rows(is_rarer, values)}.",
            "If they are the same, spell them alike.",
        )


def warn_of_numbers_as_text(codes: Array, levels: list[Any], values: Any, name: str, may_be_number: bool) -> None:
    """Warn of a column that holds text, although most of its rows look like numbers.

    Groups may well be called "1", "2" and "placebo". So a column of labels brings a warning only if it also has a
    number with a comma, or a word for a missing value. A covariate `may_be_number`, and then any such column does.
    """
    if not _has_text(levels):
        return
    is_plain_number = np.array(
        [isinstance(level, Real) or bool(_PLAIN_NUMBER.fullmatch(str(level))) for level in levels]
    )
    has_comma = np.array([bool(_NUMBER_WITH_COMMA.fullmatch(str(level))) for level in levels])
    if 2 * np.count_nonzero((is_plain_number | has_comma)[codes[codes >= 0]]) <= np.count_nonzero(codes >= 0):
        return
    if not may_be_number:
        is_suspect = has_comma | [bool(_MISSING_VALUE_TEXT.fullmatch(str(level))) for level in levels]
    elif not is_plain_number.all():
        is_suspect = ~is_plain_number
    else:
        is_suspect = np.array([isinstance(level, str) for level in levels])
    if is_suspect.any():
        suspects = [levels[code] for code in np.flatnonzero(is_suspect)]
        warn(
            DataWarning,
            f"`{name}` looks like numbers but holds text, such as {columns.listed(suspects)} at "
            f"{columns.describe_rows(is_suspect[codes] & (codes >= 0), values)}, "
            "so each value is taken as a label of its own.",
            "Convert it with pd.to_numeric, or if it does hold labels, make it categorical.",
        )


def _looks_like_id(column: pd.Series) -> bool:
    """Say whether a column appears to identify rows or subjects.

    It does if it is named like an id and its values seldom repeat. Under any other name its values must all differ, and
    be text, increasing integers, or consecutive integers in any order.
    """
    if _ID_NAME.fullmatch(str(column.name)):
        return bool(_MAX_ROWS_PER_ID * column.nunique() >= len(column))
    if len(column) < _MIN_ROWS_FOR_ID or column.dtype.kind not in "iuO" or not column.iloc[:_MIN_ROWS_FOR_ID].is_unique:
        return False
    if column.dtype.kind == "O":
        return pd.api.types.infer_dtype(column) in ("string", "categorical") and bool(column.is_unique)
    is_like_a_counter = column.is_monotonic_increasing or column.max() - column.min() < len(column)
    return bool(is_like_a_counter and column.is_unique)


def warn_of_row_id(column: pd.Series) -> None:
    """Warn of a column that looks like an id, and that is a covariate only because no formula was given."""
    if _looks_like_id(column):
        warn(
            DataWarning,
            f"The column {column.name!r} looks like a row id, and with no `formula` it is taken as a covariate.",
            "Drop it, or name the covariates in a `formula`.",
        )
