"""Formulas, through formulaic, with a refusal wherever it would drop a row or lose a level."""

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

TOO_MANY_LEVELS = "Leave out an id, merge rare levels, or convert numbers that arrived as text with pd.to_numeric."
_DECLARED = re.compile(r"\bC\(\s*(`?)(?P<name>(?<=`)[^`]+|[\w.]+)\1\s*[,)]")  # A categorical column.
_KELVIN = 273.15
_KELVIN_AN_ELECTRONVOLT = 11604.518  # The reciprocal of Boltzmann's constant.


def mentions(formula: Any, name: Any) -> bool:
    """Say whether a name stands in a formula as a word of its own."""
    return bool(re.search(rf"(?<![\w.]){re.escape(str(name))}(?![\w.])", f"{formula}"))


def arrhenius(celsius: Any) -> Any:
    """Return 1 / kT, whose coefficient in a model of log life is the activation energy in electronvolts."""
    if np.any(celsius <= -_KELVIN):
        raise ValueError(f"arrhenius takes degrees Celsius, which are above {-_KELVIN}. Check the column.")
    return _KELVIN_AN_ELECTRONVOLT / (celsius + _KELVIN)


class _OnDemand(Mapping[Any, Any]):
    """The columns that a formula may use, each read once, and only if formulaic asks for it."""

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
            self.failure = error  # formulaic would report it in its own words.
            raise

    def __contains__(self, name: object) -> bool:
        return name in self.table.names

    def __iter__(self) -> Iterator[Any]:
        return iter(self.table.names)

    def __len__(self) -> int:
        return len(self.table.names)


def _check_levels(values: Any, levels: Collection[Any]) -> None:
    """Refuse values that are not among some levels, which formulaic would code as the reference level."""
    if others := [value for value in pd.Series(values).dropna().unique() if value not in levels]:
        raise ValueError(f"it has the levels {columns.listed(list(levels))}, and not {columns.listed(others)}.")


def _categorical(data: Any, *contrasts: Any, levels: Collection[Any] | None = None, **options: Any) -> Any:
    """Stand in for formulaic's C(), and check any `levels` that it is given."""
    if levels is not None:
        _check_levels(data, levels)
    return C(data, *contrasts, levels=levels, **options)


class _Checked(PandasMaterializer):  # type: ignore[misc]
    """Looks at the factors once they are evaluated. It refuses new levels, or too many columns, before any is made."""

    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, inputs: _OnDemand, functions: Mapping[str, Any]) -> None:
        self._inputs = inputs
        super().__init__(pd.DataFrame(np.empty((len(inputs.index), 0))), context={"C": _categorical, **functions})

    @property
    def data_context(self) -> _OnDemand:
        """Where formulaic looks a column up."""
        return self._inputs

    def _contrasts(self, expression: str) -> int:
        factor = self.factor_cache[expression]
        if factor.metadata.kind.value != "categorical":
            return 1
        return max(int(pd.Series(factor.values.__wrapped__).nunique()) - 1, 1)

    def _build_model_matrix(self, spec: Any, drop_rows: Any) -> Any:
        for expression, (_, state) in spec.encoder_state.items():
            if "categories" in state:
                _check_levels(self.factor_cache[expression].values.__wrapped__, state["categories"])
        counts = {str(term): math.prod(self._contrasts(own.expr) for own in term.factors) for term in spec.formula}
        counts.pop("1", None)
        for term, count in counts.items():
            settings.check_size(count, f"covariates in the term {term!r}", TOO_MANY_LEVELS)
        settings.check_size(sum(counts.values()), "covariates", TOO_MANY_LEVELS)
        return super()._build_model_matrix(spec, drop_rows)


class Formula:
    """The right-hand side of a formula. Once it is fitted, it codes new rows as it did the first."""

    def __init__(self, text: str, intercept: bool) -> None:
        self.text = text
        self.intercept = intercept
        self._spec: Any = None
        self._functions = {"arrhenius": arrhenius} if re.search(r"\barrhenius\s*\(", f"{text}") else {}
        """Those of our own that it calls. They hide any column of the same name."""

    def declares(self, name: Any) -> bool:
        """Say whether a column is declared to be categorical, as in C(stage)."""
        return str(name) in (found["name"] for found in _DECLARED.finditer(f"{self.text}"))

    @contextlib.contextmanager
    def _refusing(self, inputs: _OnDemand) -> Iterator[None]:
        """Make a ValueError of whatever goes wrong in a formula, which is code and may raise anything."""
        try:
            yield
        except Refusal:
            raise
        except Exception as error:
            known = f"The columns are {columns.listed(inputs.table.names)}."
            misfit = ValueError(f"The formula {self.text!r} does not fit these columns or levels: {error} {known}")
            raise inputs.failure or misfit from error

    def fit(self, table: InputTable, read: Callable[[pd.Series], Any]) -> Array:
        """Code the rows of a fit. `read` checks each column that is used."""
        table = table.without(list(self._functions))
        if "Intercept" in table.names and (mentions(self.text, "Intercept") or mentions(self.text, ".")):
            raise ValueError("A column is named 'Intercept', which in a formula is the constant's name. Rename it.")
        inputs = _OnDemand(table, read)
        with self._refusing(inputs):
            every_column = {"__formulaic_variables_available__": [str(name) for name in table.names]}
            parsed = formulaic.Formula(f"{self.text}" + ("" if self.intercept else " - 1"), _context=every_column)
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ValueError(
                "`formula` is the right-hand side only, with no '~' or '|', as in lifelines: 'age + C(stage)'."
            )
        with self._refusing(inputs):
            coded = _Checked(inputs, self._functions).get_model_matrix(parsed)
        if self.intercept and "Intercept" not in coded.columns:
            raise ValueError(
                "`formula` removes the intercept. Leave it in, or pass fit_intercept=False where that is offered."
            )
        self._spec = coded.model_spec
        return self._numbers(coded, table.index)

    @property
    def remembers_data(self) -> bool:
        """Whether it keeps a summary of the fitted rows, as center(x) and splines do."""
        return any(self._spec.transform_state.values())

    def rows(self, table: InputTable, read: Callable[[pd.Series], Any]) -> Array:
        """Code new rows."""
        inputs = _OnDemand(table.without(list(self._functions)), read)
        with self._refusing(inputs):
            coded = _Checked(inputs, self._functions).get_model_matrix(self._spec)
        return self._numbers(coded, table.index)

    def _numbers(self, coded: Any, index: pd.Index) -> Array:
        dropped = ~np.isin(np.arange(len(index)), coded.index)
        if dropped.any():
            raise ValueError(
                f"A term of the formula {self.text!r} is missing at {columns.rows(dropped, index.to_series())}. "
                "Give every row a value or a level in each term, or drop those rows."
            )
        covariates = InputTable(coded.__wrapped__.set_axis(index)).without(["Intercept"])
        return columns.matrix(covariates, "formula") if covariates.shape[1] else np.empty((len(index), 0))

    def names(self, whole: Collection[Any]) -> list[str]:
        """Name the columns. The inputs in `whole` were read as floats, and their levels are written as integers."""
        names = [name for name in self._spec.column_names if name != "Intercept"]
        for factor, variables in self._spec.factor_variables.items():
            if any(variable in whole for variable in variables):
                level = re.compile(rf"({re.escape(factor.expr)}\[(?:\w+\.)?-?\d+)\.0\]")
                names = [level.sub(r"\1]", name) for name in names]
        return names

    def terms(self) -> list[str]:
        """Name the term that each column belongs to."""
        return [str(part.term) for part in self._spec.structure for name in part.columns if name != "Intercept"]

    def factors(self, term: str, whole: Collection[Any]) -> list[Factor]:
        """Return what is multiplied in a term. `whole` is as in `names`."""
        (found,) = (part.term for part in self._spec.structure if str(part.term) == term)
        factors = []
        for factor in found.factors:
            _, state = self._spec.encoder_state.get(factor.expr, (None, {}))
            is_whole = any(variable in whole for variable in self._spec.factor_variables[factor])
            levels = [str(level) for level in state.get("categories", ())]
            levels = [level.removesuffix(".0") for level in levels] if is_whole else levels
            declared = _DECLARED.match(factor.expr)
            factors.append(Factor(factor.expr, declared["name"] if declared else factor.expr, levels))
        return factors
