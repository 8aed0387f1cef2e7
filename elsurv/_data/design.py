"""Covariates: from an array, a frame or a formula to a numeric matrix, for the fitted rows and for new ones."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import formulaic
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from elsurv._core import Array
from elsurv._data import columns, settings


def as_frame(values: Any) -> pd.DataFrame | None:
    """Return a pandas, Polars or Arrow table as a pandas one, and None for anything else."""
    if isinstance(values, pd.DataFrame):
        return values
    if values is None or isinstance(values, np.ndarray | list | pd.Series):
        return None
    table = nw.from_native(values, eager_only=True, pass_through=True)
    if not isinstance(table, nw.DataFrame):
        return None

    def convert(column: Any) -> Any:
        if column.dtype == nw.Enum:
            return pd.Categorical(column.to_list(), categories=column.dtype.categories)
        return column.to_numpy()

    return pd.DataFrame({name: convert(table[name]) for name in table.columns})


def column_of(frame: pd.DataFrame, name: Any, argument: str) -> Any:
    """Return the column that an argument names, or None if it names none."""
    if name is None:
        return None
    if not pd.api.types.is_hashable(name) or name not in frame.columns:
        found = repr(name) if np.ndim(name) == 0 else "an array"
        raise ValueError(
            f"`{argument}` must name a column of the frame, one of {columns.listed(frame.columns)}, not {found}."
        )
    return frame[name]


def _is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column, skipna=True) == "string"


class Design:
    """A reader of covariates that remembers how it coded them. The matrix has no column of ones."""

    def __init__(self, formula: str | None = None, intercept: bool = True) -> None:
        self.formula, self.intercept = formula, intercept
        self.names: list[Any] = []
        self.inputs: list[Any] = []
        self._levels: dict[Any, tuple[list[Any], int]] = {}
        self._spec: Any = None

    def __call__(self, values: Any, name: str) -> Array:
        frame = as_frame(values.to_frame() if isinstance(values, pd.Series) and values.name is not None else values)
        if self.formula is not None and frame is not None:
            matrix = self._by_formula(frame)
        elif frame is None:
            settings.check_width(values, "covariates")
            matrix = columns.matrix(values, name)
            self.inputs = self.names = [f"x{j}" for j in range(matrix.shape[1])]
        else:
            settings.check_width(frame, "covariates")
            self.inputs = columns.column_names(frame, frame.shape[1], "x")
            for label, column in frame.items():
                if _is_factor(column):
                    codes, levels = columns.categories(column, f"{name}[{label!r}]")
                    levels = [levels[code] for code in np.unique(codes)]
                    # The first level is the baseline, unless no intercept stands for it or it is the only one.
                    first = int((self.intercept or bool(self._levels)) and len(levels) > 1)
                    self._levels[label] = levels, first
                    self.names += [f"{label}[{'T.' * first}{level}]" for level in levels[first:]]
                else:
                    self.names.append(label)
            settings.check_size(len(self.names), "covariates, counting each level of a categorical column")
            matrix = self._encode(frame, name)
        settings.check_size(matrix.shape[1], "covariates")
        return matrix

    def _encode(self, frame: pd.DataFrame, name: str) -> Array:
        parts = [np.empty((len(frame), 0))]
        for label in self.inputs:
            where = f"{name}[{label!r}]"
            if label in self._levels:
                levels, first = self._levels[label]
                codes = pd.Index(levels).get_indexer(frame[label].astype(object))
                if (codes < 0).any():
                    raise ValueError(
                        f"`{where}` is missing or has a new level at {columns.rows(codes < 0, frame)}. "
                        f"The levels in the fit are {columns.listed(levels)}."
                    )
                parts.append(codes[:, None] == np.arange(first, len(levels)))
            else:
                parts.append(columns.numbers(frame[label], where)[:, None])
        return np.hstack(parts)

    def _by_formula(self, frame: pd.DataFrame) -> Array:
        try:
            if self._spec is None:
                parsed = formulaic.Formula(f"{self.formula}" + ("" if self.intercept else " - 1"))
                if hasattr(parsed, "lhs"):
                    raise ValueError("`formula` is the right-hand side only, as in lifelines: 'age + C(stage)'.")
                # A variable inside a stateful transform is not always reported, so the text is searched too.
                needed = {str(v) for v in parsed.required_variables} | set(re.findall(r"[\w.]+", str(self.formula)))
                self.inputs = [label for label in frame.columns if label in needed]
            used = pd.DataFrame({label: self._plain(frame[label]) for label in self.inputs}, index=range(len(frame)))
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                if self._spec is None:
                    coded = parsed.get_model_matrix(used, na_action="ignore", context={})
                else:
                    coded = self._spec.get_model_matrix(used)
        except (FormulaicError, DataMismatchWarning) as error:
            raise ValueError(f"The formula {self.formula!r} does not fit these columns or levels: {error}") from error
        self._spec = coded.model_spec
        if self.intercept and "Intercept" not in coded.columns:
            raise ValueError(
                "`formula` removes the intercept. Leave it in, or pass fit_intercept=False where that is offered."
            )
        self.names = [label for label in coded.columns if label != "Intercept"]
        terms = pd.DataFrame(coded[self.names]).set_axis(frame.index)
        return columns.matrix(terms, "formula") if self.names else np.empty((len(frame), 0))

    @staticmethod
    def _plain(column: pd.Series) -> Any:
        """Check a column, and give it a dtype that formulaic reads as we do."""
        name = f"df[{column.name!r}]"
        if _is_factor(column):
            codes, levels = columns.categories(column, name)
            return pd.Categorical.from_codes(codes, levels).remove_unused_categories()
        values = columns.numbers(column, name)
        return column.to_numpy(bool if column.dtype.kind == "b" else np.int64) if column.dtype.kind in "biu" else values

    def rows(self, values: Any) -> tuple[Array, pd.Index]:
        """Code new rows as the fitted ones were, and return their index too."""
        if values is None:
            if self.names:
                raise ValueError(f"This model has covariates, so pass `X` with {columns.listed(self.inputs)}.")
            return np.empty((1, 0)), pd.RangeIndex(1)
        if isinstance(values, pd.Series) and set(self.inputs) <= set(values.index):
            values = values.to_dict()
        if isinstance(values, Mapping):
            values = pd.DataFrame(values if any(map(np.ndim, values.values())) else [values])
        frame = as_frame(values)
        if frame is None:
            array = np.array(values, dtype=object, ndmin=1)
            array = array.reshape((-1, 1) if len(self.inputs) == 1 else (1, -1)) if array.ndim == 1 else array
            if array.ndim != 2 or array.shape[1] != len(self.inputs):
                raise ValueError(f"`X` must have {len(self.inputs)} column(s): {columns.listed(self.inputs)}.")
            frame = pd.DataFrame(array, columns=self.inputs).infer_objects()
        if absent := [label for label in self.inputs if label not in frame.columns]:
            raise ValueError(f"`X` lacks {columns.listed(absent)}. Pass the columns that the model was fitted with.")
        return self._encode(frame, "X") if self._spec is None else self._by_formula(frame), frame.index


def standardise(matrix: Array, counts: Array, names: list[Any], centred: bool = True) -> tuple[Array, Array, Array]:
    """Return the covariates with unit spread, their centres and their scales, refusing any that is redundant."""
    share = counts / counts.sum()
    constant = np.ptp(matrix, axis=0) <= 1e-14 * np.abs(matrix).max(axis=0)
    if (refused := constant & (centred | ~matrix.any(axis=0))).any():
        raise ValueError(
            f"The covariate {names[int(refused.argmax())]!r} is constant. Remove it: `X` needs no column of ones."
        )
    centre = share @ matrix * centred
    scale = np.sqrt(share @ (matrix - centre) ** 2)
    standard = (matrix - centre) / scale
    settings.check_independent(standard, names, "covariates")
    return standard, centre, scale
