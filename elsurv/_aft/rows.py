"""From a call to `fit` to the rows of a censored regression."""

from typing import NamedTuple

import numpy as np

from elsurv._aft.residuals import RegressionRows
from elsurv._data import columns, settings
from elsurv._data.calls import FitArguments
from elsurv._data.design import Design, standardise
from elsurv._data.times import merged
from elsurv._errors import NotEstimableError
from elsurv._inference.groups import GroupCounts
from elsurv._types import Array

TRANSFORMS = {"log": np.log, "log10": np.log10, "identity": np.positive}


class Regression(NamedTuple):
    rows: RegressionRows
    """With a leading row of ones in `x` if the model has an intercept."""
    to_user: Array
    """The matrix that takes standardised coefficients to the user's."""
    design: Design
    counts: GroupCounts
    transform: str
    weights: Array | None
    """As the user gave them."""


def distinct_rows(table: Array, counts: Array) -> tuple[Array, Array]:
    """Sort the rows, which are the table's columns, and merge equal ones. Then their order cannot change a rounding."""
    order = np.argsort(table[0])
    if not np.diff(table[0, order]).all():
        order = np.lexsort(table[::-1])
    table = table[:, order]
    starts = np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))
    return table[:, starts], np.add.reduceat(counts[order], starts)


def read_regression(call: FitArguments, transform: str, intercept: bool, needs_covariates: bool) -> Regression:
    design = Design(call.formula, intercept)
    sample = call.sample(design, lifetimes=transform != "identity")
    if not design.names and needs_covariates:
        raise ValueError("There are no covariates. Pass `X=`, or a frame with more columns, or a `formula`.")
    if intercept and "Intercept" in design.names:
        raise ValueError("A covariate is named 'Intercept'. Rename it, or remove it if it is a column of ones.")
    if transform != "identity" and not sample.time.all():
        zero = columns.numbers(call.durations, "durations") == 0
        raise ValueError(
            f"`durations` is 0 at {columns.rows(zero, call.durations)}, and has no logarithm. "
            "Give those rows a small positive time, or use transform='identity'."
        )
    sample.count_levels(design, sample.event)
    matrix = sample.x
    table, counts = distinct_rows(
        np.vstack([TRANSFORMS[transform](merged(sample.time)), sample.event, matrix.T]), sample.counts
    )
    y = table[0].copy()
    event = table[1] > 0
    raw = table[2:].T
    x, centre, scale = standardise(raw, counts, design.names, intercept)
    size = len(design.names) + intercept
    if event.sum() <= size:
        raise NotEstimableError(
            f"There are too few events: {event.sum()} distinct, where {size} coefficient(s) need at least {size + 1}.",
            "Use fewer covariates, or more data.",
        )
    if not np.ptp(y[event]):
        raise NotEstimableError(
            "Every event has the same duration, so there is nothing to regress.", "Check `durations`."
        )
    to_user = np.diag(1 / scale)
    extent = np.abs(raw).max(axis=0) / scale
    names = ["Intercept"] * intercept + design.names
    if intercept:
        x = np.column_stack([np.ones(len(y)), x])
        extent = np.append(1, extent)
        to_user = np.vstack([np.append(1, -centre / scale), np.column_stack([np.zeros(len(scale)), to_user])])
    separating = settings.redundant_columns(x[event])
    if separating.any():
        raise NotEstimableError(
            f"The covariate {names[int(separating.argmax())]!r} predicts censoring perfectly: among the rows with "
            "events it is constant, or follows from the others, as when a level has no events. Its coefficient is "
            "unbounded.",
            "Merge that level with another, or use ParametricLRFitter or CoxPHELFitter, which give one limit.",
        )
    rows = RegressionRows(y, event, counts, np.ascontiguousarray(x.T), extent)
    return Regression(rows, to_user, design, GroupCounts.of(sample), transform, sample.weight)
