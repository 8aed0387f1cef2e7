"""Reading the exposure of a standardised estimate from the user's frames: its levels, and the population under each."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._cox.model import CoxModel
from elsurv._cox.population import Population
from elsurv._cox.predictions import CoxPredictor
from elsurv._data import labels
from elsurv._data.columns import InputTable, describe_rows, listed
from elsurv._data.design import read_new_rows
from elsurv._data.sample import read_weights, with_reference_first
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._types import Array
from elsurv.reporting._numbers import show

_MAX_LEVELS = 50
_CHANCE_OF_CONSTANT = 1e-3  # A covariate that is constant at a level is refused, if that is less likely than this.
_EXACT_R_SQUARED = 1 - 1e-6  # Above this, one column is a linear function of another, up to the rounding in a file.
_SAME_COVARIATE = 1e-8  # In standard deviations. A formula may round differently when its rows are in another order.
_COMPUTED_REMEDY = "If a column was computed from the exposure, write the computation in a Cox model's formula instead."
_FITTED_ROWS_REMEDY = (
    "Pass the frame that `fit` was given, unchanged. To average over other rows, pass them as `over=`."
)


class Exposure(NamedTuple):
    """A column whose k levels are compared, with the population in which that is done."""

    column: Any
    levels: Sequence[Any]
    """The reference level is the first."""
    observed: Array
    """(n,) The index of the level that each of the model's sorted rows had."""
    population: Population
    population_description: str

    @property
    def level_names(self) -> list[str]:
        """A name for each level, such as "stage = II"."""
        return [f"{self.column} = {show(level, digits=15)}" for level in self.levels]


def read_exposure(predictor: CoxPredictor, df: Any, column: Any, reference: Any, over: Any) -> Exposure:
    """Check the arguments of `marginal`, and build the population's design matrix at each level of the exposure.

    The rows go through the model's formula again for each level, so that interactions change with the exposure.
    """
    model = predictor.model
    names = model.input_names
    if not pd.api.types.is_hashable(column) or column not in names:
        raise ValueError(
            f"`column` must name a variable of the model or of its strata, one of {listed(names)}, not {column!r:.60}."
        )
    table = read_new_rows(df, names, "df")
    if len(table) != (n_fitted := len(model.input_labels.row_labels)):
        raise ValueError(f"`df` has {len(table)} rows, and the model was fitted to {n_fitted}. {_FITTED_ROWS_REMEDY}")
    fitted = table.take(model.rows.input_rows).to_pandas(names)

    observed, levels = labels.present(*labels.categories(fitted[column], f"df[{column!r}]"))
    if not 2 <= len(levels) <= _MAX_LEVELS:
        raise UnsupportedError(
            f"{column!r} has {len(levels)} distinct value(s) in the fitted rows, and from 2 to {_MAX_LEVELS} can be "
            "compared.",
            "For a continuous variable, fit categories of it, or draw its hazard ratio with plot_effect.",
        )
    if reference is not None:
        observed, levels = with_reference_first(observed, levels, reference)
    # Each level is taken from a row that has it, so that it keeps the column's own type.
    values = fitted[column].array.take([(observed == code).argmax() for code in range(len(levels))])

    if over is None:
        x, strata = zip(*_at_each_level(predictor, fitted, column, values, "df"), strict=True)
        as_observed = observed, np.arange(len(observed))
        _check_rows_are_fitted(predictor, fitted, np.array(x)[as_observed], np.array(strata)[as_observed])
        population, description = Population.of_fitted_subjects(model, x, strata), "the fitted subjects"
    else:
        table = InputTable(fitted)
        observed_strata = predictor.stratum_codes(table, "A row of `df` is in")
        _check_rows_are_fitted(predictor, fitted, predictor.scaled_rows(table, "df"), observed_strata)
        population, description = _given_population(predictor, over, names, column, values)
    exposure = Exposure(column, levels, observed, population, description)
    design = model.design
    held = [j for j, term in enumerate(design.sources) if all(column not in f.inputs for f in design.factors(term))]
    check_exposure_can_be_set(model, exposure, held)
    return exposure


def _given_population(
    predictor: CoxPredictor, over: Any, names: list[Any], column: Any, values: Any
) -> tuple[Population, str]:
    """Read the rows of `over`, which need all the `names` but the exposure's. Return them with their description."""
    others = [name for name in names if name != column]
    given = read_new_rows(over, others, "over")
    if not len(given):
        raise ValueError("`over` has no rows. Give it some, or leave it out to average over the fitted subjects.")
    description = f"{len(given)} given row{'s' if len(given) > 1 else ''}, taken as fixed"
    weight = np.ones(len(given))
    weights_name = predictor.model.input_labels.column_names.get("weights")
    if weights_name in given.names:
        weight = read_weights(given[weights_name])
        description += f", weighted by {weights_name}"
    rows = given.take(np.flatnonzero(weight)).to_pandas(others)
    x, strata = zip(*_at_each_level(predictor, rows, column, values, "over"), strict=True)
    predictor.check_distance(np.vstack(x), "over")
    return Population(x, strata, weight[weight > 0]), description


def _at_each_level(
    predictor: CoxPredictor, rows: pd.DataFrame, column: Any, values: Any, argument: str
) -> Iterator[tuple[Array, Array]]:
    """Yield the scaled covariates and the strata of some rows, with `column` set to each of the `values`."""
    for i, value in enumerate(values.tolist()):
        changed = rows.copy()
        changed[column] = values.take(np.full(len(rows), i))
        table = InputTable(changed)
        # The error for an unknown stratum goes on to name it.
        error_start = f"With {column} = {show(value)}, some rows of `{argument}` would be in"
        yield predictor.scaled_rows(table, argument), predictor.stratum_codes(table, error_start)


def _check_rows_are_fitted(predictor: CoxPredictor, frame: pd.DataFrame, x: Array, strata: Array) -> None:
    """Refuse a `frame` whose covariates `x` or whose `strata` are not those of the model's sorted rows."""
    fitted_strata = predictor.rows.sample.stratum
    differs = (np.abs(x - predictor.model.x) > _SAME_COVARIATE * (1 + np.abs(x))).any(axis=1)
    differs |= strata != (0 if fitted_strata is None else fitted_strata)
    if differs.any():
        raise ValueError(
            f"`df` differs from the fitted data at {describe_rows(differs, frame.index.to_series())}. "
            f"{_FITTED_ROWS_REMEDY}"
        )


def check_exposure_can_be_set(model: CoxModel, exposure: Exposure, held: Sequence[int]) -> None:
    """Refuse if setting the exposure, while the columns `held` of the model stay as they are, gives impossible rows.

    That happens if the user has computed a column from the exposure. A dummy variable, or a product with an exposure of
    0 or 1, is constant at one level. So is a covariate that rules out a level for some subjects, in which case the
    data say nothing of what that level would do to them. A product with any other coding is, at each level, a linear
    function of its other factor.
    """
    x, names = model.x[:, held], [model.names[j] for j in held]
    is_product = ~np.eye(len(held), dtype=bool)
    for level, level_name in enumerate(exposure.level_names):
        at_level = x[exposure.observed == level]
        is_constant = np.ptp(at_level, axis=0) == 0
        for j in np.flatnonzero(is_constant):
            if np.mean(x[:, j] == at_level[0, j]) ** len(at_level) < _CHANCE_OF_CONSTANT:
                raise NotEstimableError(
                    f"Every row with {level_name} has the same value of {names[j]!r}, so that level would be predicted "
                    "for combinations that never occur.",
                    f"{_COMPUTED_REMEDY} Otherwise fit only the subjects who could have had any level.",
                )
        centred = (at_level - at_level.mean(axis=0)) * ~is_constant
        products = centred.T @ centred
        is_product &= products**2 > _EXACT_R_SQUARED * np.outer(products.diagonal(), products.diagonal())
    if is_product.any():
        first, second = np.argwhere(is_product)[0]
        raise NotEstimableError(
            f"At each level of {exposure.column!r}, {names[second]!r} is a linear function of {names[first]!r}, so one "
            "of them would have to change with the exposure.",
            _COMPUTED_REMEDY,
        )
