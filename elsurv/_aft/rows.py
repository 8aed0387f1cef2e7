"""Reading the arguments of `fit` into the rows of a censored regression.

The durations are transformed, equal rows are merged, and the covariates are standardised. All the mathematics in this
folder works with the coefficients of the standardised covariates, and only the model converts them to the user's units.
"""

from typing import NamedTuple

import numpy as np

from elsurv._data import columns, settings
from elsurv._data.calls import FitArguments
from elsurv._data.design import Design, standardise
from elsurv._data.times import merge_ties
from elsurv._errors import NotEstimableError
from elsurv._inference.groups import GroupCounts
from elsurv._types import Array

TRANSFORMS = {"log": np.log, "log10": np.log10, "identity": np.positive}

_TIE_TOLERANCE = 64 * np.finfo(float).eps  # Residuals this close, relative to the terms that make them, are equal.


class RegressionRows(NamedTuple):
    """The n distinct rows of a censored regression with p coefficients, in a fixed order."""

    y: Array
    """(n,) The response, which is the transformed duration."""
    event: Array
    """(n,) True for an event, and False for a censoring."""
    counts: Array
    """(n,) The number of subjects that each row stands for."""
    x: Array
    """(p, n) The standardised covariates."""
    x_magnitude: Array
    """(p,) Each scaled covariate's largest absolute value before it was centred, which sets its rounding error."""

    def tie_tolerance(self, betas: Array) -> Array:
        """Return the (b, 1) distance within which residuals are tied, for each of b values of β in a (b, p) array."""
        tolerance: Array = _TIE_TOLERANCE * (1 + np.abs(self.y).max() + np.abs(betas) @ self.x_magnitude)
        return tolerance[:, None]


class RegressionData(NamedTuple):
    """The data of a censored regression, with what is needed to report its results in the user's terms."""

    rows: RegressionRows
    """If the model has an intercept, the first row of `rows.x` is all ones."""
    to_user: Array
    """(p, p) The matrix that converts standardised coefficients to those of the user's covariates."""
    design: Design
    """How the covariates are named and coded."""
    counts: GroupCounts
    """The numbers of subjects and of events."""
    transform: str
    """The key in `TRANSFORMS` of the function that made the response."""
    weights: Array | None
    """The weights as the user gave them."""


def _distinct_rows(table: Array, counts: Array) -> tuple[Array, Array]:
    """Sort the rows of the data, merge those that are equal, and return them with their summed counts.

    `table` is (variables, n), so a row of the data is one of its columns. After sorting, the order in which the user
    gave the rows cannot change the rounding of any result.
    """
    order = np.argsort(table[0])
    if not np.diff(table[0, order]).all():  # The other variables are needed only to break ties in the first.
        order = np.lexsort(table[::-1])
    table = table[:, order]
    starts = np.flatnonzero(np.append(True, (table[:, 1:] != table[:, :-1]).any(axis=0)))
    return table[:, starts], np.add.reduceat(counts[order], starts)


def read_regression(call: FitArguments, transform: str, *, intercept: bool, needs_covariates: bool) -> RegressionData:
    """Check the arguments of `fit`, and refuse data from which the coefficients cannot be estimated.

    The covariates are scaled, and are centred too if there is an `intercept`. `needs_covariates` is true if the
    intercept alone would leave nothing to estimate or test.
    """
    design = Design(call.formula, intercept)
    sample = call.sample(design, lifetimes=transform != "identity")
    if not design.names and needs_covariates:
        raise ValueError("There are no covariates. Pass `X=`, or a frame with more columns, or a `formula`.")
    if intercept and "Intercept" in design.names:
        raise ValueError("A covariate is named 'Intercept'. Rename it, or remove it if it is a column of ones.")
    if transform != "identity" and not sample.time.all():
        is_zero = columns.numbers(call.durations, "durations") == 0
        raise ValueError(
            f"`durations` is 0 at {columns.describe_rows(is_zero, call.durations)}, and has no logarithm. "
            "Give those rows a small positive time, or use transform='identity'."
        )
    sample.count_levels(design, sample.event)

    response = TRANSFORMS[transform](merge_ties(sample.time))
    table, counts = _distinct_rows(np.vstack([response, sample.event, sample.x.T]), sample.counts)
    y = table[0].copy()
    event = table[1] > 0
    covariates = table[2:].T
    x, centre, scale = standardise(covariates, counts, design.names, intercept)
    n_coefficients = len(design.names) + intercept
    if event.sum() <= n_coefficients:
        raise NotEstimableError(
            f"There are too few events: {event.sum()} distinct, where {n_coefficients} coefficient(s) need at least "
            f"{n_coefficients + 1}.",
            "Use fewer covariates, or more data.",
        )
    if not np.ptp(y[event]):
        raise NotEstimableError(
            "Every event has the same duration, so there is nothing to regress.", "Check `durations`."
        )

    to_user = np.diag(1 / scale)
    x_magnitude = np.abs(covariates).max(axis=0) / scale
    names = ["Intercept", *design.names] if intercept else design.names
    if intercept:
        x = np.column_stack([np.ones(len(y)), x])
        x_magnitude = np.append(1, x_magnitude)
        # The user's intercept is the standardised one minus Σ βⱼ centreⱼ / scaleⱼ.
        to_user = np.vstack([np.append(1, -centre / scale), np.column_stack([np.zeros(len(scale)), to_user])])
    is_redundant = settings.redundant_columns(x[event])
    if is_redundant.any():
        raise NotEstimableError(
            f"The covariate {names[int(is_redundant.argmax())]!r} predicts censoring perfectly: among the rows with "
            "events it is constant, or follows from the others, as when a level has no events. Its coefficient is "
            "unbounded.",
            "Merge that level with another, or use ParametricLRFitter or CoxPHELFitter, which give one limit.",
        )
    return RegressionData(
        rows=RegressionRows(y=y, event=event, counts=counts, x=np.ascontiguousarray(x.T), x_magnitude=x_magnitude),
        to_user=to_user,
        design=design,
        counts=GroupCounts.of(sample),
        transform=transform,
        weights=sample.weight,
    )
