"""The data that a regression model is given: as columns, as the rest of a frame, or in a fitted lifelines model."""

from typing import Any, NamedTuple

import numpy as np

from elsurv._data import input_warnings
from elsurv._data.columns import InputTable
from elsurv._data.design import Design
from elsurv._data.sample import Sample, read_sample
from elsurv._types import Distribution


class OtherColumns(NamedTuple):
    """The covariates of a call that passes a frame: the frame's remaining columns, and any formula that uses them.

    `FrameForm` passes this to `fit` as `X`.
    """

    table: InputTable
    """The columns that may be covariates."""
    formula: str | None
    """The right-hand side of the model's formula. If it is None, every column of `table` is a covariate."""


class FitArguments(NamedTuple):
    """The data arguments of a regression's `fit`, as the user gave them and before any is checked.

    `covariates` is the user's `X`, and `formula` the formula, if any, that codes it. `censoring_groups` belongs to the
    Fine–Gray model. The other fields are the arguments of `read_sample` with the same names.
    """

    durations: Any
    events: Any = None
    entry: Any = None
    weights: Any = None
    covariates: Any = None
    formula: str | None = None
    strata: Any = None
    cluster: Any = None
    robust: bool | None = False
    subjects: Any = None
    censoring_groups: Any = None

    @classmethod
    def of(cls, X: Any = None, **columns: Any) -> "FitArguments":
        """Collect the arguments of `fit`. `X` is either the covariates or the `OtherColumns` of a frame."""
        if not isinstance(X, OtherColumns):
            return cls(covariates=X, **columns)
        if X.formula is None:
            for name in X.table.names:
                input_warnings.warn_of_row_id(X.table[name])
        return cls(covariates=X.table, formula=X.formula, **columns)

    def sample(self, design: Design | None, **options: Any) -> Sample:
        """Read the columns as a `Sample`, whose covariates `design` codes. The `options` go to `read_sample`."""
        return read_sample(
            self.durations,
            self.events,
            self.entry,
            self.weights,
            strata=self.strata,
            cluster=self.cluster,
            subjects=self.subjects,
            robust=self.robust,
            covariates=self.covariates,
            design=design,
            **options,
        )


def read_lifelines(fitted: Any) -> tuple[Distribution, str, dict[str, Any], Any]:
    """Recover the model and the data from a fitted univariate parametric model of lifelines.

    The result is the name of the distribution; the kind of censoring, "right", "left" or "interval"; the columns, as
    fields of `FitArguments`; and the upper bounds, which are None unless the censoring is "interval".
    """
    import lifelines
    from lifelines.utils import CensoringType

    distributions: dict[str, Distribution] = {
        "Weibull": "weibull",
        "LogNormal": "lognormal",
        "LogLogistic": "loglogistic",
        "Exponential": "exponential",
    }
    matches = [
        ours for theirs, ours in distributions.items() if isinstance(fitted, getattr(lifelines, f"{theirs}Fitter"))
    ]
    if not matches:
        raise TypeError(
            f"from_lifelines takes a WeibullFitter, LogNormalFitter, LogLogisticFitter or ExponentialFitter, not "
            f"{type(fitted).__name__}. For covariates, call fit(df, duration_col, event_col, formula=...)."
        )
    if not hasattr(fitted, "log_likelihood_"):
        raise ValueError("The lifelines model has no data yet. Call its `fit` first.")
    # In lifelines an entry time of 0 means that there is no delayed entry.
    entry = np.where(np.asarray(fitted.entry) > 0, fitted.entry, -np.inf) if np.any(fitted.entry) else None
    if CensoringType.is_interval_censoring(fitted):
        if entry is not None:
            raise ValueError("Delayed entry with interval censoring is not supported. Fit the model without `entry`.")
        # lifelines clips the bounds to [1e-20, 1e25].
        lower = np.where(fitted.lower_bound > 1e-20, fitted.lower_bound, 0)
        upper = np.where(fitted.upper_bound < 1e25, fitted.upper_bound, np.inf)
        return matches[0], "interval", {"durations": lower, "weights": fitted.weights}, upper
    censoring = "left" if CensoringType.is_left_censoring(fitted) else "right"
    columns = {
        "durations": fitted.durations,
        "events": fitted.event_observed,
        "entry": entry,
        "weights": fitted.weights,
    }
    return matches[0], censoring, columns, None
