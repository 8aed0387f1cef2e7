"""Coding covariates as a numeric design matrix, both for the rows of a fit and for new rows to predict.

The covariates may be an array, a frame, or a frame with a formula. Three words are used throughout:

- An *input* is a column that the user gives, such as `stage`.
- A *term* is one summand of the model, such as `C(stage)` or `age:sex`. With no formula, each input is a term.
- A *column* of the design matrix has one coefficient. A categorical term has a column for each level except its
  reference level, as in `stage[T.II]` (treatment coding).
"""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from elsurv._data import columns, labels, settings, terms
from elsurv._data.columns import InputTable, as_column, as_table
from elsurv._data.formula import TOO_MANY_LEVELS_REMEDY, Formula
from elsurv._errors import NotEstimableError
from elsurv._types import Array

_ONE_EMPTY_ROW = pd.DataFrame(index=pd.RangeIndex(1))
_MAX_ROWS_FOR_MEDIAN = 4096  # An input's typical value is the median of at most this many evenly spaced rows.
_MAX_PROBE_ROWS = 40  # At most this many fitted rows are coded again alone, in `Design._depends_on_other_rows`.
_CONSTANT_TOLERANCE = 1e-14  # A covariate is constant if its standard deviation is within this fraction of its mean.


def no_covariates() -> pd.DataFrame:
    """Return a frame of one row and no columns. Copying one is many times faster than making one."""
    return _ONE_EMPTY_ROW.copy()


def column_of(table: InputTable, name: Any, argument: str) -> Any:
    """Return the column called `name`, or None if `name` is None. `argument` is for the error message."""
    if name is None:
        return None
    if not pd.api.types.is_hashable(name) or name not in table.names:
        description = repr(name) if np.ndim(name) == 0 else "an array"
        raise ValueError(
            f"`{argument}` must name a column of the frame, one of {columns.listed(table.names)}, not {description}."
        )
    return table[name]


def name_list(names: Any) -> list[Any]:
    """Return an argument that is None, one column name, or several, as a list of names."""
    if names is None:
        return []
    return list(names) if isinstance(names, list | tuple | pd.Index) else [names]


def columns_of(table: InputTable, names: Any, argument: str) -> pd.DataFrame | None:
    """Return the one or several columns called `names` as a pandas frame, or None if there are no names."""
    selected = [(name, column_of(table, name, argument).array) for name in name_list(names)]
    return pd.DataFrame(dict(selected), index=table.index) if selected else None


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


def read_new_rows(values: Any, needed: list[Any], argument: str) -> InputTable:
    """Read rows of covariates, given as a frame, a dict, a Series or an array, under the name `argument`.

    They must have all the `needed` columns. An array has those columns in that order.
    """
    if values is None:
        if needed:
            raise ValueError(f"This model has covariates, so pass `{argument}` with {columns.listed(needed)}.")
        return InputTable(no_covariates())
    if isinstance(values, pd.Series) and set(needed) <= set(values.index):
        values = pd.DataFrame([values.to_dict()], index=[0 if values.name is None else values.name])
    if isinstance(values, Mapping):
        values = pd.DataFrame(values if any(map(np.ndim, values.values())) else [values])
    table = as_table(values)
    if table is None:
        array = np.array(values, dtype=object, ndmin=1)
        if array.ndim == 1:  # This is a column if only one is needed, and otherwise a single row.
            array = array.reshape((-1, 1) if len(needed) == 1 else (1, -1))
        if array.ndim != 2 or array.shape[1] != len(needed):
            raise ValueError(f"`{argument}` must have {len(needed)} column(s): {columns.listed(needed)}.")
        table = InputTable(pd.DataFrame(array, columns=needed).infer_objects())
    absent = [label for label in needed if label not in table.names]
    if absent:
        raise ValueError(
            f"`{argument}` lacks {columns.listed(absent)}. Pass the columns that the model was fitted with."
        )
    return table


class Design:
    """The coding of a model's covariates as a design matrix, which has no column of ones.

    `fit` codes the rows of a fit, and remembers each input's type and levels. For a prediction, `table` then reads the
    user's new rows, and `rows` codes them in the same way.

    Parameters
    ----------
    formula : str, optional
        The right-hand side of a formula. With none, every input is a term.
    intercept : bool
        Whether the model has an intercept, or something such as a baseline hazard that absorbs one. If not, the
        first categorical term has a column for every level.
    """

    def __init__(self, formula: str | None = None, intercept: bool = True) -> None:
        self.formula = None if formula is None else Formula(formula, intercept)
        self.intercept = intercept
        self.names: list[Any] = []
        """The name of each column of the design matrix."""
        self.sources: list[Any] = []
        """The term that each column of the design matrix belongs to."""
        self._input_types: dict[Any, pd.CategoricalDtype | str] = {}
        """The type of each input at `fit`: its levels if it is categorical, and otherwise its dtype's `kind`."""
        self.typical: dict[Any, Any] = {}
        """Each input's commonest level, or its median among at most a few thousand evenly spaced rows."""
        self.observed: dict[Any, Array] = {}
        """Each numeric input's sorted values in a few thousand evenly spaced rows, with its minimum and maximum. For
        one that the formula declares to be categorical, they are all its levels."""
        self._binary_inputs: set[Any] = set()
        """The inputs that held only 0 and 1."""
        self.totals: dict[Any, Array] = {}
        """For each term, the (2, p + 1) totals over events and over subjects that `count` records."""
        self._text_inputs: set[Any] = set()
        """The inputs that held text, and were not categorical."""
        self._kept_columns: Array | slice = slice(None)
        """The columns of the formula's matrix that are in the model. See `keep`."""
        self._probes: tuple[pd.DataFrame, Array] | None = None
        """A few fitted rows of the inputs, and the rows of the design matrix that the formula gave them."""

    @property
    def inputs(self) -> list[Any]:
        """The names of the columns that the user gives."""
        return list(self._input_types)

    @property
    def _integer_inputs(self) -> list[Any]:
        return [name for name, dtype in self._input_types.items() if isinstance(dtype, str) and dtype in "iu"]

    def factors(self, term: Any) -> list[terms.Factor]:
        """Return the variables whose product is a term: one for a main effect, and several for an interaction."""
        if term in self._binary_inputs:
            return [terms.binary_factor(term, str(self._input_types[term]))]
        if self.formula is not None:
            return self.formula.factors(term, self.inputs, self._integer_inputs)
        levels = [str(level) for level in getattr(self._input_types[term], "categories", ())]
        return [terms.Factor(expression=str(term), variable=term, inputs=[term], levels=levels)]

    def levels_of(self, name: Any) -> list[Any]:
        """Return the levels of an input that is categorical or has only two values, and none for a continuous one."""
        dtype = self._input_types[name]
        if isinstance(dtype, pd.CategoricalDtype):
            return list(dtype.categories.tolist())
        if dtype == "b":
            return [False, True]
        values = np.unique(self.observed[name])
        return list(values.tolist()) if len(values) == 2 or self._is_declared_categorical(name) else []

    def interacting_inputs(self, name: Any) -> list[Any]:
        """Return the other inputs that are in some term together with this one."""
        by_term = [{each for factor in self.factors(term) for each in factor.inputs} for term in set(self.sources)]
        return [other for other in self.inputs if other != name and any({name, other} <= term for term in by_term)]

    def transformed_inputs(self) -> list[Any]:
        """Return the continuous inputs of which the formula takes some function, such as a spline or a square."""
        factors = [factor for term in set(self.sources) - set(self.inputs) for factor in self.factors(term)]
        used = {name for factor in factors if factor.expression not in self.inputs for name in factor.inputs}
        return [name for name in self.inputs if name in used and not self.levels_of(name)]

    def variables_by_column(self) -> list[set[str]]:
        """Return, for each column of the design matrix, the expressions of the variables in its term."""
        return [{factor.expression for factor in self.factors(term)} for term in self.sources]

    def in_interactions(self) -> Array:
        """Return a (p,) mask of the columns whose term is an interaction, or is contained in one."""
        if self.formula is None:
            return np.zeros(len(self.names), dtype=bool)
        column_terms = self.variables_by_column()
        interactions = [term for term in column_terms if len(term) > 1]
        return np.array([any(term <= other for other in interactions) for term in column_terms], dtype=bool)

    def keep(self, is_kept: Array) -> None:
        """Keep only the columns of a fitted formula where `is_kept` is true, in the model and in any new rows."""
        self._kept_columns = is_kept
        self.names = list(itertools.compress(self.names, is_kept))
        self.sources = list(itertools.compress(self.sources, is_kept))

    def reference_levels(self) -> dict[str, str]:
        """Return the first level of each categorical variable, by the variable's expression."""
        factors = (factor for term in dict.fromkeys(self.sources) for factor in self.factors(term))
        return {factor.expression: factor.levels[0] for factor in factors if factor.levels}

    def count(self, matrix: Array, counts: Array, is_event: Array, subject: Array | None) -> None:
        """Record in `totals` the weighted sum of each column over the events and over the subjects.

        For a column that indicates a level, these are the numbers of events and of subjects at that level, which
        `terms.levels` reports. `matrix` is the (n, p) design matrix, and `counts` the (n,) weights. A subject with
        several rows counts once at each level of a term that it ever had.
        """

        def totals(is_counted: Array | bool) -> Array:
            weights = np.stack([counts * is_event, counts * is_counted])
            return np.column_stack([weights @ matrix, weights.sum(axis=1)])

        if subject is None:
            self.totals = dict.fromkeys(self.sources, totals(True))
            return
        for term in dict.fromkeys(self.sources):
            term_columns = matrix[:, [source == term for source in self.sources]]
            is_repeat = pd.DataFrame(np.column_stack([subject, term_columns])).duplicated().to_numpy()
            self.totals[term] = totals(~is_repeat)

    def _is_declared_categorical(self, name: Any) -> bool:
        return self.formula is not None and self.formula.declares(name)

    def _learn_levels(self, column: pd.Series, name: str) -> pd.Categorical:
        """Read text or categories for the first time, and remember the levels that occur, and their order."""
        codes, levels = labels.present(
            *labels.categories(column, name, may_be_number=not self._is_declared_categorical(column.name))
        )
        self._input_types[column.name] = dtype = pd.CategoricalDtype(levels, getattr(column.dtype, "ordered", False))
        if not isinstance(column.dtype, pd.CategoricalDtype):
            self._text_inputs.add(column.name)
        self.typical[column.name] = levels[int(np.bincount(codes).argmax())]
        return pd.Categorical.from_codes(codes, dtype=dtype)

    def read(self, column: pd.Series, argument: str) -> Any:
        """Check one input, and return it as a numeric array or a Categorical.

        The first call for an input records its type and levels, and later calls hold new rows to those. `argument` is
        what error messages call the table that the input is from.
        """
        name = f"{argument}[{column.name!r}]"
        if column.name not in self._input_types:
            if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(column) == "string":
                return self._learn_levels(column, name)
            self._input_types[column.name] = column.dtype.kind
        dtype = self._input_types[column.name]

        if isinstance(dtype, pd.CategoricalDtype):
            codes = dtype.categories.astype(object).get_indexer(pd.Index(column.astype(object), dtype=object))
            if (codes < 0).any():
                raise ValueError(
                    f"`{name}` is missing or has a new level at {columns.describe_rows(codes < 0, column)}. "
                    f"The levels in the fit are {columns.listed(dtype.categories)}."
                )
            return pd.Categorical.from_codes(codes, dtype=dtype)

        values = columns.numbers(column, name)
        if column.name not in self.typical:
            subsample = np.sort(values[:: 1 + len(values) // _MAX_ROWS_FOR_MEDIAN])
            self.typical[column.name] = subsample[len(subsample) // 2]
            if self._is_declared_categorical(column.name):
                self.observed[column.name] = np.unique(column.to_numpy())
            else:
                self.observed[column.name] = np.concatenate([[values.min()], subsample, [values.max()]])
            if subsample[0] >= 0 and subsample[-1] <= 1 and ((values == 0) | (values == 1)).all():
                self._binary_inputs.add(column.name)
        # Very large integers that are declared categorical are ids, which floats would merge.
        has_huge_integers = dtype in "iu" and np.abs(values).max(initial=0) >= columns.EXACT_INTEGER_LIMIT
        if has_huge_integers and self._is_declared_categorical(column.name):
            return np.asarray(column.to_numpy(dtype=object).tolist())
        # Other integers are left as floats, since a power in a formula could overflow them. A column of 0 and 1 cannot
        # overflow, and is converted back so that a formula may apply & and | to it.
        if dtype in "biu" and ((values == 0) | (values == 1)).all():
            return values.astype(bool if dtype == "b" else np.int64)
        return values

    def fit(self, table: InputTable, name: str, rows: Array | None = None) -> Array:
        """Learn the coding from a table of covariates, and return its (n, p) design matrix.

        `rows` selects the rows that are in the fit, by default all. `name` is what error messages call the table.
        """
        table = table if rows is None else table.take(rows)
        if self.formula is None:
            settings.check_width(table, "covariates")
            matrix = self._encode(table, name)
        else:
            matrix = self._fit_formula(self.formula, table)
        settings.check_size(matrix.shape[1], "covariates")
        return matrix

    def _encode(self, table: InputTable, argument: str) -> Array:
        """Return the design matrix when there is no formula: numbers as they are, and indicators for categories."""
        blocks = [np.empty((len(table.index), 0))]
        names: list[Any] = []
        sources: list[Any] = []
        has_intercept = self.intercept
        for label in self.inputs or table.names:
            values = self.read(table[label], argument)
            if isinstance(values, pd.Categorical):
                # The first level is the reference and gets no column, unless it is the only level or there is no
                # intercept. In that case the indicators sum to 1, and serve as the intercept for later terms.
                levels = values.categories.tolist()
                first_coded = int(has_intercept and len(levels) > 1)
                has_intercept = True
                prefix = "T." if first_coded else ""
                names += [f"{label}[{prefix}{level}]" for level in levels[first_coded:]]
                settings.check_size(len(names), f"covariates, with the levels of {label!r}", TOO_MANY_LEVELS_REMEDY)
                blocks.append(values.codes[:, None] == np.arange(first_coded, len(levels)))
            else:
                names.append(label)
                blocks.append(values[:, None])
            sources += [label] * blocks[-1].shape[1]
        self.names, self.sources = names, sources
        return np.hstack(blocks)

    def _read_for_formula(self, column: pd.Series, argument: str) -> Any:
        """Check one input of a formula.

        Text is handed on as text, because whatever a formula computed from a Categorical would be categorical too.
        """
        values = self.read(column, argument)
        return np.asarray(values, dtype=object) if column.name in self._text_inputs else values

    def _fit_formula(self, formula: Formula, table: InputTable) -> Array:
        """Fit the formula and return its design matrix. Keep as probes the rows where a column is least or greatest."""
        matrix = formula.fit(table, lambda column: self._read_for_formula(column, "df"))
        # List the inputs in the frame's order, and not in the order in which the formula read them.
        self._input_types = {name: self._input_types[name] for name in table.names if name in self._input_types}
        self.names, self.sources = formula.names(self._integer_inputs), formula.terms()
        extreme_rows = [matrix.argmin(axis=0), matrix.argmax(axis=0)]
        probe_rows = np.unique(np.array(extreme_rows, dtype=int))[:_MAX_PROBE_ROWS]
        self._probes = table.to_pandas(self.inputs).iloc[probe_rows].copy(), matrix[probe_rows]
        return matrix

    def _apply_formula(self, formula: Formula, table: InputTable, argument: str = "X") -> Array:
        return formula.rows(table, lambda column: self._read_for_formula(column, argument))

    def _depends_on_other_rows(self, formula: Formula) -> bool:
        """Say whether the formula uses a summary of the rows that it does not remember, as `I(x - x.mean())` does.

        The test is to code each of a few fitted rows alone, and to compare the result with its row in the fit.
        """
        if self._probes is None:
            return False
        rows, expected = self._probes
        try:
            alone = [self._apply_formula(formula, InputTable(rows.iloc[[i]]))[0] for i in range(len(rows))]
        except ValueError:
            return True
        return not np.allclose(alone, expected, rtol=1e-9, atol=1e-9 * np.abs(expected).max(initial=0))

    def is_row_wise(self) -> bool:
        """Say whether the coding of a row is independent of the other rows, apart from which levels occur in them.

        If so, a subset of the rows that has every level would be coded alone just as it is among all the rows.
        """
        return self.formula is None or not (self.formula.remembers_data or self._depends_on_other_rows(self.formula))

    def _check_new_rows_can_be_coded(self, formula: Formula) -> None:
        """Refuse a formula that would code new rows differently from the fitted ones. It needs to pass only once."""
        if self._depends_on_other_rows(formula):
            raise ValueError(
                f"The formula {formula.text!r} summarises a column, so new rows would be coded differently from the "
                "fitted ones. Use center(x) or scale(x), which remember the fitted data, "
                "or add the column to the frame."
            )
        self._probes = None

    def table(self, values: Any, more: list[Any] | None = None) -> InputTable:
        """Read the new rows of a prediction, which must have all the inputs and also the columns named in `more`."""
        return read_new_rows(values, [*self.inputs, *(more or [])], "X")

    def rows(self, table: InputTable, argument: str = "X") -> Array:
        """Return the design matrix of new rows, coded as the fitted rows were. Messages call the table `argument`."""
        if not self.inputs:
            return np.empty((len(table.index), 0))
        if self.formula is None:
            return self._encode(table, argument)
        self._check_new_rows_can_be_coded(self.formula)
        return self._apply_formula(self.formula, table, argument)[:, self._kept_columns]


def standardise(
    matrix: Array, counts: Array, names: list[Any], centred: bool = True, among: str = ""
) -> tuple[Array, Array, Array]:
    """Standardise the columns of an (n, p) design matrix, and refuse any that is constant or collinear with others.

    The result is z = (x − centre) / scale, with the (p,) centres and the (p,) scales. The centre is the mean of x
    under the weights `counts`, or 0 if not `centred`, and the scale is the weighted root mean square of x − centre.
    `names` are the columns' names, and `among` is a phrase that says which rows these are, both for error messages.
    """
    weight = counts / counts.sum()
    centre = weight @ matrix if centred else np.zeros(matrix.shape[1])
    standardised = matrix - centre
    scale = np.sqrt(weight @ standardised**2)
    is_constant = scale <= _CONSTANT_TOLERANCE * np.abs(centre)
    if is_constant.any():
        name = names[int(is_constant.argmax())]
        raise NotEstimableError(
            f"The covariate {name!r} is constant{among}.",
            settings.basis_remedy(name) or "Remove it: `X` needs no column of ones.",
        )
    standardised /= scale
    settings.check_independent(standardised, names, "covariates")
    return standardised, centre, scale
