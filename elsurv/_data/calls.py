"""What a model with covariates is given: columns, the rest of a frame, or a fitted lifelines model."""

from typing import Any, NamedTuple

import numpy as np

from elsurv._data import slips
from elsurv._data.columns import InputTable
from elsurv._data.design import Design
from elsurv._data.sample import Sample, read_sample
from elsurv._types import Distribution


class OtherColumns(NamedTuple):
    """The X of the frame form. With no formula, every column is a covariate."""

    table: InputTable
    formula: str | None


class FitArguments(NamedTuple):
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
        """Gather the arguments of the column form."""
        if not isinstance(X, OtherColumns):
            return cls(covariates=X, **columns)
        for name in X.table.names if X.formula is None else ():
            slips.warn_of_row_id(X.table[name])
        return cls(covariates=X.table, formula=X.formula, **columns)

    def sample(self, design: Design | None, **options: Any) -> Sample:
        """Check the rows, and code their covariates."""
        columns = {"strata": self.strata, "cluster": self.cluster, "covariates": self.covariates}
        return read_sample(
            self.durations,
            self.events,
            self.entry,
            self.weights,
            subjects=self.subjects,
            robust=self.robust,
            design=design,
            **columns,
            **options,
        )


def read_lifelines(fitted: Any) -> tuple[Distribution, str, dict[str, Any], Any]:
    """Return a lifelines model's distribution, kind of censoring, data and upper bounds."""
    import lifelines
    from lifelines.utils import CensoringType

    kinds: dict[str, Distribution] = {
        "Weibull": "weibull",
        "LogNormal": "lognormal",
        "LogLogistic": "loglogistic",
        "Exponential": "exponential",
    }
    found = [ours for theirs, ours in kinds.items() if isinstance(fitted, getattr(lifelines, f"{theirs}Fitter"))]
    if not found:
        raise TypeError(
            f"from_lifelines takes a WeibullFitter, LogNormalFitter, LogLogisticFitter or ExponentialFitter, not "
            f"{type(fitted).__name__}. For covariates, call fit(df, duration_col, event_col, formula=...)."
        )
    if not hasattr(fitted, "log_likelihood_"):
        raise ValueError("The lifelines model has no data yet. Call its `fit` first.")
    entry = np.where(np.asarray(fitted.entry) > 0, fitted.entry, -np.inf) if np.any(fitted.entry) else None
    if CensoringType.is_interval_censoring(fitted):
        if entry is not None:
            raise ValueError("Delayed entry with interval censoring is not supported. Fit the model without `entry`.")
        # lifelines clips the bounds to [1e-20, 1e25].
        lower = np.where(fitted.lower_bound > 1e-20, fitted.lower_bound, 0)
        upper = np.where(fitted.upper_bound < 1e25, fitted.upper_bound, np.inf)
        return found[0], "interval", {"durations": lower, "weights": fitted.weights}, upper
    censoring = "left" if CensoringType.is_left_censoring(fitted) else "right"
    columns = {
        "durations": fitted.durations,
        "events": fitted.event_observed,
        "entry": entry,
        "weights": fitted.weights,
    }
    return found[0], censoring, columns, None
