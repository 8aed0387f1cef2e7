"""Covariates: from an array, a frame or a formula to a numeric matrix, for the fitted rows and for new ones."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from elsurv._data import columns, labels, settings, terms
from elsurv._data.columns import InputTable, as_column, as_table
from elsurv._data.formula import TOO_MANY_LEVELS, Formula
from elsurv._errors import NotEstimableError
from elsurv._types import Array

_ONE_EMPTY_ROW = pd.DataFrame(index=pd.RangeIndex(1))
_TYPICAL_ROWS = 4096
_MOST_PROBES = 40  # Fitted rows that are coded again alone, to see whether a formula summarises a column.


def no_covariates() -> pd.DataFrame:
    """Return a frame of one row and no columns. Copying one is many times faster than making one."""
    return _ONE_EMPTY_ROW.copy()


def column_of(table: InputTable, name: Any, argument: str) -> Any:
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


def columns_of(table: InputTable, names: Any, argument: str) -> pd.DataFrame | None:
    """Return the columns that an argument names, one or several, or None if it names none."""
    found = [(name, column_of(table, name, argument).array) for name in name_list(names)]
    return pd.DataFrame(dict(found), index=table.index) if found else None


def uncoded_covariates(values: Any, name: str) -> InputTable:
    """Read a frame, a column or an array of covariates as a table. Unnamed columns are x0, x1 and so on."""
    table = as_table(values)
    if table is not None:
        return table
    values = as_column(values)
    if isinstance(values, pd.Series | pd.Categorical):
        label = getattr(values, "name", None)
        return InputTable(pd.Series(values).to_frame("x0" if label is None else label))
    settings.check_width(values, "covariates")
    matrix = columns.matrix(values, name)
    return InputTable(pd.DataFrame(matrix, columns=[f"x{j}" for j in range(matrix.shape[1])], copy=False))


class Design:
    """A reader of covariates that remembers how it coded them. The matrix has no column of ones."""

    def __init__(self, formula: str | None = None, intercept: bool = True) -> None:
        self.formula = None if formula is None else Formula(formula, intercept)
        self.intercept = intercept
        self.names: list[Any] = []
        """Of the matrix's columns."""
        self.sources: list[Any] = []
        """The input, or the term of the formula, that each of them comes from."""
        self._kinds: dict[Any, pd.CategoricalDtype | str] = {}
        """For each input, its levels, or else its dtype's kind, as they were at `fit`."""
        self.typical: dict[Any, Any] = {}
        """Each input's median or commonest level, judged from at most a few thousand evenly spaced rows."""
        self._flags: set[Any] = set()
        """The inputs that held only 0 and 1."""
        self.totals: dict[Any, Array] = {}
        """What `count` found, for each term."""
        self._texts: set[Any] = set()
        """The inputs that held text, and were not categorical."""
        self._kept: Array | slice = slice(None)
        self._probes: tuple[pd.DataFrame, Array] | None = None

    @property
    def inputs(self) -> list[Any]:
        """The names of the columns that the user gives."""
        return list(self._kinds)

    @property
    def _whole(self) -> list[Any]:
        return [name for name, kind in self._kinds.items() if isinstance(kind, str) and kind in "iu"]

    def factors(self, term: Any) -> list[terms.Factor]:
        """Return the variables that are multiplied in one of the `sources`."""
        if term in self._flags:
            return [terms.flag(term, str(self._kinds[term]))]
        if self.formula is not None:
            return self.formula.factors(term, self._whole)
        return [terms.Factor(str(term), term, list(map(str, getattr(self._kinds[term], "categories", ()))))]

    def variables_by_column(self) -> list[set[str]]:
        """Return the variables of each column's term: one for a main effect, and several for an interaction."""
        return [{factor.expression for factor in self.factors(term)} for term in self.sources]

    def in_interactions(self) -> Array:
        """Mark the columns whose term is an interaction, or is part of one."""
        if self.formula is None:
            return np.zeros(len(self.names), dtype=bool)
        variables = self.variables_by_column()
        interactions = [own for own in variables if len(own) > 1]
        return np.array([any(own <= other for other in interactions) for own in variables], dtype=bool)

    def keep(self, is_kept: Array) -> None:
        """Leave some of a fitted formula's columns out of the model, and out of the new rows that it codes."""
        self._kept = is_kept
        self.names = list(itertools.compress(self.names, is_kept))
        self.sources = list(itertools.compress(self.sources, is_kept))

    def reference_levels(self) -> dict[str, str]:
        """Return the first level of each categorical variable, by the variable's expression."""
        factors = (factor for term in dict.fromkeys(self.sources) for factor in self.factors(term))
        return {factor.expression: factor.levels[0] for factor in factors if factor.levels}

    def count(self, matrix: Array, counts: Array, is_event: Array, subject: Array | None) -> None:
        """Sum each column of a fit over its events and its subjects, for `terms.levels`.

        A subject with several rows counts once in each of a term's levels that it was ever in.
        """

        def totals(is_counted: Array | bool) -> Array:
            weights = np.stack([counts * is_event, counts * is_counted])
            return np.column_stack([weights @ matrix, weights.sum(axis=1)])

        if subject is None:
            self.totals = dict.fromkeys(self.sources, totals(True))
            return
        for term in dict.fromkeys(self.sources):
            own = matrix[:, [source == term for source in self.sources]]
            self.totals[term] = totals(~pd.DataFrame(np.column_stack([subject, own])).duplicated().to_numpy())

    def _is_declared(self, name: Any) -> bool:
        return self.formula is not None and self.formula.declares(name)

    def _first_levels(self, column: pd.Series, name: str) -> pd.Categorical:
        """Read text or categories for the first time, and remember the levels that occur, and their order."""
        codes, levels = labels.present(
            *labels.categories(column, name, may_be_number=not self._is_declared(column.name))
        )
        self._kinds[column.name] = dtype = pd.CategoricalDtype(levels, getattr(column.dtype, "ordered", False))
        if not isinstance(column.dtype, pd.CategoricalDtype):
            self._texts.add(column.name)
        self.typical[column.name] = levels[int(np.bincount(codes).argmax())]
        return pd.Categorical.from_codes(codes, dtype=dtype)

    def read(self, column: pd.Series, argument: str) -> Any:
        """Check one input, and give it the kind and the levels that it had when it was first read."""
        name = f"{argument}[{column.name!r}]"
        if column.name not in self._kinds:
            if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string":
                return self._first_levels(column, name)
            self._kinds[column.name] = column.dtype.kind
        kind = self._kinds[column.name]
        if isinstance(kind, str):
            values = columns.numbers(column, name)
            if column.name not in self.typical:
                some = np.sort(values[:: 1 + len(values) // _TYPICAL_ROWS])
                self.typical[column.name] = some[len(some) // 2]
                if some[0] >= 0 and some[-1] <= 1 and ((values == 0) | (values == 1)).all():
                    self._flags.add(column.name)
            # Integers stay floats, as they would overflow in a power. Those that are 0 or 1 cannot, and allow & and |.
            if (
                kind in "iu"
                and np.abs(values).max(initial=0) >= columns.LEAST_INEXACT
                and self._is_declared(column.name)
            ):
                return np.asarray(column.to_numpy(dtype=object).tolist())  # These are ids, which floats would merge.
            is_flag = kind in "biu" and ((values == 0) | (values == 1)).all()
            return values.astype(bool if kind == "b" else np.int64) if is_flag else values
        codes = kind.categories.astype(object).get_indexer(pd.Index(column.astype(object), dtype=object))
        if (codes < 0).any():
            raise ValueError(
                f"`{name}` is missing or has a new level at {columns.rows(codes < 0, column)}. "
                f"The levels in the fit are {columns.listed(kind.categories)}."
            )
        return pd.Categorical.from_codes(codes, dtype=kind)

    def fit(self, table: InputTable, name: str, rows: Array | None = None) -> Array:
        """Code the rows of a fit: these, or with None all."""
        table = table if rows is None else table.take(rows)
        if self.formula is None:
            settings.check_width(table, "covariates")
            matrix = self._encode(table, name)
        else:
            matrix = self._fit_formula(self.formula, table)
        settings.check_size(matrix.shape[1], "covariates")
        return matrix

    def _encode(self, table: InputTable, argument: str) -> Array:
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
                settings.check_size(len(names), f"covariates, with the levels of {label!r}", TOO_MANY_LEVELS)
                parts.append(values.codes[:, None] == np.arange(first, len(levels)))
            else:
                names.append(label)
                parts.append(values[:, None])
            sources += [label] * parts[-1].shape[1]
        self.names, self.sources = names, sources
        return np.hstack(parts)

    def _read_for_formula(self, column: pd.Series, argument: str) -> Any:
        """Check one input. Text stays text, since what a formula computes from a categorical column is categorical."""
        values = self.read(column, argument)
        return np.asarray(values, dtype=object) if column.name in self._texts else values

    def _fit_formula(self, formula: Formula, table: InputTable) -> Array:
        matrix = formula.fit(table, lambda column: self._read_for_formula(column, "df"))
        self._kinds = {name: self._kinds[name] for name in table.names if name in self._kinds}
        self.names, self.sources = formula.names(self._whole), formula.terms()
        ends = [matrix.argmin(axis=0), matrix.argmax(axis=0)]
        extremes = np.unique(np.array(ends, dtype=int))[:_MOST_PROBES]
        self._probes = table.to_pandas(self.inputs).iloc[extremes].copy(), matrix[extremes]
        return matrix

    def _apply_formula(self, formula: Formula, table: InputTable) -> Array:
        return formula.rows(table, lambda column: self._read_for_formula(column, "X"))

    def _summarises(self, formula: Formula) -> bool:
        """Say whether a formula's value in a row depends on other rows, in a way that it does not remember."""
        if self._probes is None:
            return False
        rows, expected = self._probes
        try:
            alone = [self._apply_formula(formula, InputTable(rows.iloc[[i]]))[0] for i in range(len(rows))]
        except ValueError:
            return True
        return not np.allclose(alone, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max(initial=0))

    def is_row_wise(self) -> bool:
        """Say whether some rows alone would be coded as they were among all, if they had every level."""
        return self.formula is None or not (self.formula.remembers_data or self._summarises(self.formula))

    def _refuse_summaries(self, formula: Formula) -> None:
        if self._summarises(formula):
            raise ValueError(
                f"The formula {formula.text!r} summarises a column, so new rows would be coded differently from the "
                "fitted ones. Use center(x) or scale(x), which remember the fitted data, "
                "or add the column to the frame."
            )
        self._probes = None

    def table(self, values: Any, more: list[Any] | None = None) -> InputTable:
        """Read new rows, given as a frame, a dict, a Series or an array. They need the inputs, and `more` columns."""
        needed = [*self.inputs, *(more or [])]
        if values is None:
            if needed:
                raise ValueError(f"This model has covariates, so pass `X` with {columns.listed(needed)}.")
            return InputTable(no_covariates())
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
            table = InputTable(pd.DataFrame(array, columns=needed).infer_objects())
        absent = [label for label in needed if label not in table.names]
        if absent:
            raise ValueError(f"`X` lacks {columns.listed(absent)}. Pass the columns that the model was fitted with.")
        return table

    def rows(self, table: InputTable) -> Array:
        """Code new rows as the fitted ones were."""
        if not self.inputs:
            return np.empty((len(table.index), 0))
        if self.formula is None:
            return self._encode(table, "X")
        self._refuse_summaries(self.formula)
        return self._apply_formula(self.formula, table)[:, self._kept]


def standardise(
    matrix: Array, counts: Array, names: list[Any], centred: bool = True, among: str = ""
) -> tuple[Array, Array, Array]:
    """Return the covariates with unit spread, their centres and their scales, refusing any that is redundant."""
    proportion = counts / counts.sum()
    centre = proportion @ matrix
    standard = matrix - centre * centred
    scale = np.sqrt(proportion @ standard**2)
    constant = scale <= 1e-14 * np.abs(centre) * centred
    if constant.any():
        raise NotEstimableError(
            f"The covariate {names[int(constant.argmax())]!r} is constant{among}.",
            "Remove it: `X` needs no column of ones.",
        )
    standard /= scale
    settings.check_independent(standard, names, "covariates")
    return standard, centre * centred, scale
