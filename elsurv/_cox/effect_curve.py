"""The log hazard ratio along one covariate, against a reference value of it, with profile limits.

Let x(v) be the row of the design matrix in which the covariate has the value v, and the other variables are held
fixed. The log hazard ratio is (x(v) − x(reference)) β. That is a contrast of the coefficients, whatever terms the
covariate is in, so it has the limits of `contrast_interval`.

If the effect has several coefficients, its ends rest on the few subjects who are there, and so do not have reliable
limits. Such a curve stops short of the ends of the data.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._cox.model import CoxModel
from elsurv._cox.rows import EVENTS_AT_EACH_END, UNITS_AT_EACH_END
from elsurv._data import settings
from elsurv._data.columns import InputTable, listed
from elsurv._errors import NotEstimableError, report_progress
from elsurv._types import Array

_GRID_POINTS = 25  # A continuous covariate is drawn at this many evenly spaced values, and as many quantiles.
_DIRECTION_DECIMALS = 12
_RANK_TOLERANCE = 1e-6  # In standardised units, a smaller departure from one direction is rounding error.


class EffectCurve(NamedTuple):
    """The effect of one covariate, at k of its values."""

    values: list[Any]
    reference: Any
    table: Array
    """(k, 3) The log hazard ratio and its limits."""
    observed: Array | None
    """Sorted values that the covariate has in the data, or None if it is categorical and `values` are its levels."""
    conditions: dict[Any, Any]
    """The values of the other variables on which the effect depends, because they are in a term with this one."""


def effect_curve(model: CoxModel, column: Any, reference: Any, at: Any, alpha: float) -> EffectCurve:
    """Check the arguments of `plot_effect`, and compute what it draws."""
    design = model.design
    if not pd.api.types.is_hashable(column) or column not in design.inputs:
        raise ValueError(f"`column` must name a covariate, one of {listed(design.inputs)}, not {column!r:.60}.")
    model.check_estimate_is_finite()

    interacting = design.interacting_inputs(column)
    if at is not None and (not isinstance(at, Mapping) or any(map(np.ndim, at.values()))):
        raise TypeError(f"`at` must be a dict with one value for each of some covariates, not {at!r:.60}.")
    if unused := [name for name in at or {} if name not in interacting]:
        raise ValueError(
            f"`at` names {listed(unused)}, but {column!r} interacts with {listed(interacting) or 'no other covariate'}."
        )
    row = design.typical | dict(at or {})
    design.rows(InputTable(pd.DataFrame([row])), "at")  # This refuses a bad value, in the user's one row.

    def design_rows(values: list[Any]) -> Array:
        return design.rows(InputTable(pd.DataFrame([row | {column: value} for value in values])), "at")

    observed = None
    if values := design.levels_of(column):
        reference = values[0] if reference is None else reference
        if reference not in values:
            raise ValueError(f"reference={reference!r} is not a level of {column!r}. Choose one of {listed(values)}.")
    else:
        observed = design.observed[column]
        low, high = observed[0], observed[-1]
        if column in model.effect_ranges and _is_curved(design_rows(_grid(observed, low, high)) / model.scale):
            low, high = _range_with_events(model, column)
        if reference is None:
            reference = float(np.clip(design.typical[column], low, high))
        reference = settings.number(reference, "reference")
        if not low <= reference <= high:
            raise ValueError(
                f"reference={reference:g} is outside the range in which the data show the effect of {column!r}, which "
                f"is from {low:g} to {high:g}. Choose a value in that range."
            )
        values = sorted({reference, *_grid(observed, low, high)})

    x = design_rows(values)
    table = _contrast_limits(model, x - x[values.index(reference)], alpha)
    return EffectCurve(values, reference, table, observed, conditions={name: row[name] for name in interacting})


def _grid(observed: Array, low: float, high: float) -> list[float]:
    """Return evenly spaced values from `low` to `high`, and the quantiles of the `observed` values in that range."""
    quantiles = np.quantile(observed, np.linspace(0, 1, _GRID_POINTS)).clip(low, high)
    return [*np.linspace(low, high, _GRID_POINTS).tolist(), *quantiles.tolist()]


def _is_curved(x: Array) -> bool:
    """Say whether some standardised rows of the design matrix differ in more than one combination of its columns."""
    return bool(np.linalg.matrix_rank(x - x[0], _RANK_TOLERANCE) > 1)


def _range_with_events(model: CoxModel, column: Any) -> tuple[float, float]:
    """Return the range over which a curved effect is drawn, or refuse it if there are too few events."""
    low, high = model.effect_ranges[column]
    if low >= high:
        needed = f"{EVENTS_AT_EACH_END} events"
        if model.rows.sample.cluster is not None:
            needed += f" and {UNITS_AT_EACH_END} clusters"
        raise NotEstimableError(
            f"A curved effect has reliable limits only where there are {needed} on each side, and no range of "
            f"{column!r} has so many.",
            "Give it a single coefficient, as a linear term or a logarithm.",
        )
    return low, high


def _contrast_limits(model: CoxModel, contrasts: Array, alpha: float) -> Array:
    """Return (estimate, lower, upper) for each row of `contrasts`. Multiples of one contrast are solved only once."""
    table = np.zeros((len(contrasts), 3))
    solved: dict[tuple[float, ...], Array] = {}
    for i in np.flatnonzero(contrasts.any(axis=1)):
        scaled = contrasts[i] / model.scale
        multiple = scaled[np.abs(scaled).argmax()]
        direction = tuple((scaled / multiple).round(_DIRECTION_DECIMALS))
        if direction not in solved:
            reparametrised, j = model.reparametrised(contrasts[i] / multiple)
            solved[direction] = np.append(reparametrised.estimate[j], reparametrised.limits(alpha, [j]))
        table[i] = multiple * solved[direction][[0, 1, 2] if multiple > 0 else [0, 2, 1]]
        report_progress((i + 1) / len(contrasts))
    return table
