"""Model formulas, such as "age + C(stage)", which are parsed and evaluated by the formulaic package.

Left to itself, formulaic drops a row that has a missing value, and codes an unknown level as if it were the reference
level. Either would silently change the analysis, so `Formula` raises an error instead.
"""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.materializers import PandasMaterializer
from formulaic.transforms import C

from elsurv._data import columns, settings
from elsurv._data.columns import InputTable
from elsurv._data.terms import Factor
from elsurv._errors import Refusal
from elsurv._types import Array

TOO_MANY_LEVELS_REMEDY = (
    "Leave out an id, merge rare levels, or convert numbers that arrived as text with pd.to_numeric."
)
_CATEGORICAL_CALL = re.compile(r"\bC\(\s*(`?)(?P<name>(?<=`)[^`]+|[\w.]+)\1\s*[,)]")
"""Matches a call that declares a column categorical, such as C(stage) or C(`tumour stage`, ...)."""
_ZERO_CELSIUS_IN_KELVIN = 273.15
_KELVIN_PER_ELECTRONVOLT = 11604.518  # The reciprocal of Boltzmann's constant.


def mentions(formula: Any, name: Any) -> bool:
    """Say whether a name occurs in a formula as a whole word."""
    return bool(re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", f"{formula}"))


def arrhenius(celsius: Any) -> Any:
    """Return the Arrhenius transform 1 / kT of a temperature in degrees Celsius, for use in a formula.

    T is the temperature in kelvins, and k is Boltzmann's constant. In a model of log lifetime, the coefficient of this
    covariate is the activation energy in electronvolts.
    """
    if np.any(celsius <= -_ZERO_CELSIUS_IN_KELVIN):
        raise ValueError(
            f"arrhenius takes degrees Celsius, which are above {-_ZERO_CELSIUS_IN_KELVIN}. Check the column."
        )
    return _KELVIN_PER_ELECTRONVOLT / (celsius + _ZERO_CELSIUS_IN_KELVIN)


class _LazyColumns(Mapping[Any, Any]):
    """The columns that a formula may use, as a mapping that reads each one only when formulaic first asks for it.

    `read` checks and converts one column of the `table`. If it raises an error, that is kept as `failure`.
    """

    def __init__(self, table: InputTable, read: Callable[[pd.Series], Any]) -> None:
        self.table = table
        self.index = pd.RangeIndex(len(table))
        self.read = functools.cache(lambda name: pd.Series(read(table[name])))
        self.failure: Exception | None = None

    def __getitem__(self, name: Any) -> pd.Series:
        if name not in self.table.names:
            raise KeyError(name)
        try:
            return self.read(name)
        except (TypeError, ValueError) as error:
            self.failure = error  # formulaic will wrap the error in one of its own, but ours is the clearer.
            raise

    def __contains__(self, name: object) -> bool:
        return name in self.table.names

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def _check_levels(values: Any, levels: Collection[Any]) -> None:
    """Refuse values that are not among the `levels`, which formulaic would code as the reference level."""
    if unknown := [value for value in pd.Series(values).dropna().unique() if value not in levels]:
        raise ValueError(f"it has the levels {columns.listed(list(levels))}, and not {columns.listed(unknown)}.")


def _categorical(data: Any, *contrasts: Any, levels: Collection[Any] | None = None, **options: Any) -> Any:
    """Stand in for formulaic's C(), and check any `levels` that it is given."""
    if levels is not None:
        _check_levels(data, levels)
    return C(data, *contrasts, levels=levels, **options)


class _CheckedMaterializer(PandasMaterializer):  # type: ignore[misc]
    """formulaic's builder of design matrices, with checks between evaluating the factors and coding them.

    It refuses new levels, or too many columns, before any column is built. It looks up columns in `inputs`, and the
    formula may call the extra `functions`.
    """

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, inputs: _LazyColumns, functions: Mapping[str, Any]) -> None:
        self._inputs = inputs
        super().__init__(pd.DataFrame(np.empty((len(inputs.index), 0))), context={"C": _categorical, **functions})

    @property
    def data_context(self) -> _LazyColumns:
        """Where formulaic looks a column up."""
        return self._inputs

    def _n_columns(self, expression: str) -> int:
        """Return the number of columns for a factor: 1 if it is numeric, and otherwise its number of contrasts."""
        factor = self.factor_cache[expression]
        if factor.metadata.kind.value != "categorical":
            return 1
        return max(int(pd.Series(factor.values.__wrapped__).nunique()) - 1, 1)

    def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
        for expression, (_, state) in spec.encoder_state.items():
            if "categories" in state:
                _check_levels(self.factor_cache[expression].values.__wrapped__, state["categories"])
        counts = {
            str(term): math.prod(self._n_columns(factor.expr) for factor in term.factors) for term in spec.formula
        }
        counts.pop("1", None)
        for term, count in counts.items():
            settings.check_size(count, f"covariates in the term {term!r}", TOO_MANY_LEVELS_REMEDY)
        settings.check_size(sum(counts.values()), "covariates", TOO_MANY_LEVELS_REMEDY)
        return super()._build_model_matrix(spec, drop_rows)


class Formula:
    """The right-hand side of a model formula. Once it is fitted, it codes new rows as it did the fitted ones.

    `text` is the formula, and `intercept` says whether the model has an intercept, which decides how categorical terms
    are coded. The matrices that are returned never include the column of ones.
    """

    def __init__(self, text: str, intercept: bool) -> None:
        self.text = text
        self.intercept = intercept
        self._spec: Any = None
        """formulaic's `ModelSpec`, which records the fitted coding. It is None before `fit`."""
        self._functions = {"arrhenius": arrhenius} if re.search(r"\barrhenius\s*\(", f"{text}") else {}
        """The functions of elsurv that the formula calls. They hide any column of the same name."""

    def declares(self, name: Any) -> bool:
        """Say whether a column is declared to be categorical, as in C(stage)."""
        return str(name) in (match["name"] for match in _CATEGORICAL_CALL.finditer(f"{self.text}"))

    @contextlib.contextmanager
    def _as_value_errors(self, inputs: _LazyColumns) -> Iterator[None]:
        """Turn whatever goes wrong in a formula into a ValueError. A formula is code, and so may raise anything.

        A `Refusal`, and an error from reading one of the columns, are raised as they are.
        """
        try:
            yield
        except Refusal:
            raise
        except Exception as error:
            known = f"The columns are {columns.listed(inputs.table.names)}."
            mismatch = ValueError(f"The formula {self.text!r} does not fit these columns or levels: {error} {known}")
            raise inputs.failure or mismatch from error

    def fit(self, table: InputTable, read: Callable[[pd.Series], Any]) -> Array:
        """Learn the coding from a table, and return its (n, p) design matrix. `read` checks each column in use."""
        table = table.without(list(self._functions))
        if "Intercept" in table.names and (mentions(self.text, "Intercept") or mentions(self.text, ".")):
            raise ValueError("A column is named 'Intercept', which in a formula is the constant's name. Rename it.")
        inputs = _LazyColumns(table, read)
        with self._as_value_errors(inputs):
            # The parser needs the names of the columns in order to expand ".".
            every_column = {"__formulaic_variables_available__": [str(name) for name in table.names]}
            parsed = formulaic.Formula(f"{self.text}" + ("" if self.intercept else " - 1"), _context=every_column)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(
                "`formula` is the right-hand side only, with no '~' or '|', as in lifelines: 'age + C(stage)'."
            )
        with self._as_value_errors(inputs):
            coded = _CheckedMaterializer(inputs, self._functions).get_model_matrix(parsed)
        if self.intercept and "Intercept" not in list(coded.columns):
            raise ValueError(
                "`formula` removes the intercept. Leave it in, or pass fit_intercept=False where that is offered."
            )
        self._spec = coded.model_spec
        return self._to_matrix(coded, table.index)

    @property
    def remembers_data(self) -> bool:
        """Whether the coding uses a stored summary of the fitted rows, as center(x) and splines do."""
        return any(self._spec.transform_state.values())

    def rows(self, table: InputTable, read: Callable[[pd.Series], Any]) -> Array:
        """Return the design matrix of new rows. `read` checks each column that is used."""
        inputs = _LazyColumns(table.without(list(self._functions)), read)
        with self._as_value_errors(inputs):
            coded = _CheckedMaterializer(inputs, self._functions).get_model_matrix(self._spec)
        return self._to_matrix(coded, table.index)

    def _to_matrix(self, coded: Any, index: pd.Index) -> Array:
        """Convert formulaic's result to an array with no intercept, and refuse it if any row of `index` was dropped."""
        dropped = ~np.isin(np.arange(len(index)), coded.index)
        if dropped.any():
            raise ValueError(
                f"A term of the formula {self.text!r} is missing at "
                f"{columns.describe_rows(dropped, index.to_series())}. "
                "Give every row a value or a level in each term, or drop those rows."
            )
        # The columns are read in turn, since in pandas 3 a look-up by name makes Python repeat warnings it has shown.
        covariates = [
            columns.numbers(column, f"formula[{name!r}]")
            for name, column in coded.__wrapped__.set_axis(index).items()
            if name != "Intercept"
        ]
        return np.column_stack(covariates) if covariates else np.empty((len(index), 0))

    def names(self, integer_inputs: Collection[Any]) -> list[str]:
        """Return the name of each column of the design matrix.

        The `integer_inputs` were read as floats, so their levels are written as integers again: C(stage)[T.2.0] becomes
        C(stage)[T.2].
        """
        names = [name for name in self._spec.column_names if name != "Intercept"]
        for factor, variables in self._spec.factor_variables.items():
            if any(variable in integer_inputs for variable in variables):
                level = re.compile(rf"({re.escape(factor.expr)}\[(?:\w+\.)?-?\d+)\.0\]")
                names = [level.sub(r"\1]", name) for name in names]
        return names

    def terms(self) -> list[str]:
        """Return the term that each column of the design matrix belongs to."""
        return [str(coded.term) for coded in self._spec.structure for name in coded.columns if name != "Intercept"]

    def factors(self, term: str, inputs: Collection[Any], integer_inputs: Collection[Any]) -> list[Factor]:
        """Return the variables whose product is a term, given all the model's `inputs` and those that are integers."""
        (parsed_term,) = (coded.term for coded in self._spec.structure if str(coded.term) == term)
        factors = []
        for factor in parsed_term.factors:
            _, state = self._spec.encoder_state.get(factor.expr, (None, {}))
            used = [name for name in inputs if name in self._spec.factor_variables[factor]]
            levels = [str(level) for level in state.get("categories", ())]
            if any(name in integer_inputs for name in used):
                levels = [level.removesuffix(".0") for level in levels]
            declared = _CATEGORICAL_CALL.match(factor.expr)
            variable = declared["name"] if declared else factor.expr
            is_basis = not levels and any(f"{factor.expr}[" in name for name in self._spec.column_names)
            factors.append(Factor(factor.expr, variable=variable, inputs=used, levels=levels, is_basis=is_basis))
        return factors
