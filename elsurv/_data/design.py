"""Covariates: from an array, a frame or a formula to a numeric matrix, for the fitted rows and for new ones."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError

from elsurv._data import columns, labels, settings
from elsurv._data.containers import Table, as_column, as_table
from elsurv._errors import NotEstimableError
from elsurv._types import Array

_ONE_EMPTY_ROW = pd.DataFrame(index=pd.RangeIndex(1))
_TYPICAL_ROWS = 4096
_MOST_PROBES = 40  # Fitted rows that are coded again alone, to see whether a formula summarises a column.


def no_covariates() -> pd.DataFrame:
    """Return a frame of one row and no columns. Copying one is many times faster than making one."""
    return _ONE_EMPTY_ROW.copy()


def column_of(table: Table, name: Any, argument: str) -> Any:
    """Return the column that an argument names, or None if it names none."""
    if name is None:
        return None
    if not pd.api.types.is_hashable(name) or name not in table.names:
        found = repr(name) if np.ndim(name) == 0 else "an array"
        raise ValueError(
            f"`{argument}` must name a column of the frame, one of {columns.listed(table.names)}, not {found}."
        )
    return table[name]


def name_list(names: Any) -> list[Any]:
    """Read an argument that is None, a column name, or a list of them."""
    return [] if names is None else list(names) if isinstance(names, list | tuple | pd.Index) else [names]


def columns_of(table: Table, names: Any, argument: str) -> pd.DataFrame | None:
    """Return the columns that an argument names, one or several, or None if it names none."""
    found = {name: column_of(table, name, argument).array for name in name_list(names)}
    return pd.DataFrame(found, index=table.index) if found else None


class _OnDemand(Mapping[Any, Any]):
    """The columns that a formula may use, each read only if formulaic asks for it."""

    def __init__(self, design: "Design", table: Table) -> None:
        self.design = design
        self.table = table
        self.failure: Exception | None = None

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self.table.names:
            raise KeyError(name)
        try:
            return pd.Series(self.design.read(self.table[name], "df"))
        except (TypeError, ValueError) as error:
            self.failure = error  # formulaic would report it in its own words.
            raise

    def __contains__(self, name: object) -> bool:
        return name in self.table.names

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


class Design:
    """A reader of covariates that remembers how it coded them. The matrix has no column of ones."""

    def __init__(self, formula: str | None = None, intercept: bool = True) -> None:
        self.formula = formula
        self.intercept = intercept
        self.names: list[Any] = []
        """Of the matrix's columns."""
        self.sources: list[Any] = []
        """The input, or the term of the formula, that each of them comes from."""
        self._kinds: dict[Any, list[Any] | str] = {}
        """For each input, its levels, or else its dtype's kind, as they were at `fit`."""
        self.typical: dict[Any, Any] = {}
        """Each input's median or commonest level, judged from at most a few thousand evenly spaced rows."""
        self._spec: Any = None
        self._probes: tuple[pd.DataFrame, Array] | None = None

    @property
    def inputs(self) -> list[Any]:
        """The names of the columns that the user gives."""
        return list(self._kinds)

    def read(self, column: pd.Series, argument: str) -> Any:
        """Check one input, and give it the kind and the levels that it had when it was first read."""
        name = f"{argument}[{column.name!r}]"
        if column.name not in self._kinds:
            is_factor = isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string"
            if is_factor:
                codes, self._kinds[column.name] = labels.present(*labels.categories(column, name))
                self.typical[column.name] = (
                    self._kinds[column.name][int(np.bincount(codes, minlength=1).argmax())] if len(codes) else None
                )
                return pd.Categorical.from_codes(codes, self._kinds[column.name])
            self._kinds[column.name] = column.dtype.kind
        kind = self._kinds[column.name]
        if isinstance(kind, str):
            values = columns.numbers(column, name)
            if column.name not in self.typical and len(values):
                some = np.sort(values[:: 1 + len(values) // _TYPICAL_ROWS])
                self.typical[column.name] = some[len(some) // 2]
            whole = values.astype(bool if kind == "b" else np.int64) if kind in "biu" else values
            return whole if (whole == values).all() else values
        codes = pd.Index(kind, dtype=object).get_indexer(pd.Index(column.astype(object), dtype=object))
        if (codes < 0).any():
            raise ValueError(
                f"`{name}` is missing or has a new level at {columns.rows(codes < 0, column)}. "
                f"The levels in the fit are {columns.listed(kind)}."
            )
        return pd.Categorical.from_codes(codes, kind)

    def __call__(self, values: Any, name: str) -> Array:
        """Code the rows of a fit."""
        values = values if as_table(values) is not None else as_column(values)
        if isinstance(values, pd.Series | pd.Categorical):
            label = getattr(values, "name", None)
            values = pd.Series(values).to_frame("x0" if label is None else label)
        table = as_table(values)
        if table is not None and self.formula is not None:
            matrix = self._fit_formula(table)
        elif table is not None:
            settings.check_width(table, "covariates")
            matrix = self._encode(table, name)
        else:
            settings.check_width(values, "covariates")
            matrix = columns.matrix(values, name)
            self.sources = self.names = [f"x{j}" for j in range(matrix.shape[1])]
            self._kinds = dict.fromkeys(self.names, "f")
        settings.check_size(matrix.shape[1], "covariates")
        return matrix

    def _encode(self, table: Table, argument: str) -> Array:
        parts = [np.empty((len(table.index), 0))]
        names: list[Any] = []
        sources: list[Any] = []
        has_baseline = self.intercept
        for label in self.inputs or table.names:
            values = self.read(table[label], argument)
            if isinstance(values, pd.Categorical):
                # The first level is the baseline, unless no intercept stands for it or it is the only one.
                levels = values.categories.tolist()
                first = int(has_baseline and len(levels) > 1)
                has_baseline = True
                names += [f"{label}[{'T.' * first}{level}]" for level in levels[first:]]
                settings.check_size(len(names), "covariates, counting each level of a categorical column")
                parts.append(values.codes[:, None] == np.arange(first, len(levels)))
            else:
                names.append(label)
                parts.append(values[:, None])
            sources += [label] * parts[-1].shape[1]
        self.names, self.sources = names, sources
        return np.hstack(parts)

    def _fit_formula(self, table: Table) -> Array:
        others = _OnDemand(self, table)
        try:
            parsed = formulaic.Formula(f"{self.formula}" + ("" if self.intercept else " - 1"))
            if hasattr(parsed, "lhs"):
                raise ValueError("`formula` is the right-hand side only, as in lifelines: 'age + C(stage)'.")
            # formulaic lists most of the variables. It finds any others, such as those inside `center`, on demand.
            listed = {name: others[name] for name in table.names if name in parsed.required_variables}
            used = pd.DataFrame(listed, index=range(len(table.index)))
            coded = parsed.get_model_matrix(used, na_action="ignore", context=others)
        except FormulaicError as error:
            raise others.failure or self._misfit(error) from error
        if self.intercept and "Intercept" not in coded.columns:
            raise ValueError(
                "`formula` removes the intercept. Leave it in, or pass fit_intercept=False where that is offered."
            )
        self._spec = coded.model_spec
        self._kinds = {name: self._kinds[name] for name in table.names if name in self._kinds}
        self.sources = self.names = [label for label in coded.columns if label != "Intercept"]
        matrix = self._numbers(coded, table.index)
        ends = [matrix.argmin(axis=0), matrix.argmax(axis=0)] if len(matrix) else []
        extremes = np.unique(np.array(ends, dtype=int))[:_MOST_PROBES]
        self._probes = table.to_pandas(self.inputs).iloc[extremes].copy(), matrix[extremes]
        return matrix

    def _misfit(self, error: Exception) -> ValueError:
        return ValueError(f"The formula {self.formula!r} does not fit these columns or levels: {error}")

    def _numbers(self, coded: Any, index: pd.Index) -> Array:
        if not self.names:
            return np.empty((len(index), 0))
        return columns.matrix(pd.DataFrame(coded[self.names]).set_axis(index), "formula")

    def _apply_formula(self, table: Table) -> Array:
        used = pd.DataFrame({name: self.read(table[name], "X") for name in self.inputs}, index=range(len(table.index)))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DataMismatchWarning)
                return self._numbers(self._spec.get_model_matrix(used), table.index)
        except (FormulaicError, DataMismatchWarning) as error:
            raise self._misfit(error) from error

    def _refuse_summaries(self) -> None:
        """Refuse to predict from a formula whose value in a row depends on the other rows."""
        if self._probes is None:
            return
        rows, expected = self._probes
        try:
            alone = [self._apply_formula(Table(rows.iloc[[i]]))[0] for i in range(len(rows))]
            agrees = np.allclose(alone, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max(initial=0))
        except ValueError:
            agrees = False
        if not agrees:
            raise ValueError(
                f"The formula {self.formula!r} summarises a column, so new rows would be coded differently from the "
                "fitted ones. Use center(x) or scale(x), which remember the fitted data, "
                "or add the column to the frame."
            )
        self._probes = None

    def table(self, values: Any, more: list[Any] | None = None) -> Table:
        """Read new rows, given as a frame, a dict, a Series or an array. They need the inputs, and `more` columns."""
        needed = [*self.inputs, *(more or [])]
        if values is None:
            if needed:
                raise ValueError(f"This model has covariates, so pass `X` with {columns.listed(needed)}.")
            return Table(no_covariates())
        if isinstance(values, pd.Series) and set(needed) <= set(values.index):
            values = pd.DataFrame([values.to_dict()], index=[0 if values.name is None else values.name])
        if isinstance(values, Mapping):
            values = pd.DataFrame(values if any(map(np.ndim, values.values())) else [values])
        table = as_table(values)
        if table is None:
            array = np.array(values, dtype=object, ndmin=1)
            array = array.reshape((-1, 1) if len(needed) == 1 else (1, -1)) if array.ndim == 1 else array
            if array.ndim != 2 or array.shape[1] != len(needed):
                raise ValueError(f"`X` must have {len(needed)} column(s): {columns.listed(needed)}.")
            table = Table(pd.DataFrame(array, columns=needed).infer_objects())
        absent = [label for label in needed if label not in table.names]
        if absent:
            raise ValueError(f"`X` lacks {columns.listed(absent)}. Pass the columns that the model was fitted with.")
        return table

    def rows(self, table: Table) -> Array:
        """Code new rows as the fitted ones were."""
        if not self.inputs:
            return np.empty((len(table.index), 0))
        if self._spec is None:
            return self._encode(table, "X")
        self._refuse_summaries()
        return self._apply_formula(table)


def standardise(matrix: Array, counts: Array, names: list[Any], centred: bool = True) -> tuple[Array, Array, Array]:
    """Return the covariates with unit spread, their centres and their scales, refusing any that is redundant."""
    share = counts / counts.sum()
    centre = share @ matrix
    standard = matrix - centre * centred
    scale = np.sqrt(share @ standard**2)
    constant = scale <= 1e-14 * np.abs(centre) * centred
    if constant.any():
        raise NotEstimableError(
            f"The covariate {names[int(constant.argmax())]!r} is constant. Remove it: `X` needs no column of ones."
        )
    standard /= scale
    settings.check_independent(standard, names, "covariates")
    return standard, centre * centred, scale
