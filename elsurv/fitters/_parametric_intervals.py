"""What a parametric fit says of lives, hazards and reliability, with limits."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._errors import numerical
from elsurv._models.parametric.forecast import Forecast
from elsurv._models.parametric.model import ParametricModel
from elsurv._models.parametric.quantity import QuantityModel
from elsurv._types import Alternative, Array
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._estimator import working
from elsurv.fitters._inference import INTERVAL_COLUMNS, complement, sided
from elsurv.fitters._rows import row_index


class ParametricIntervals(CovariateFitter[ParametricModel]):
    def _interval(
        self, quantity: str, at: Any, X: Any, alpha: float | None, alternative: Alternative, age: Any = None
    ) -> pd.DataFrame:
        level = self._level(alpha)
        with working("Limits"):
            model = QuantityModel(self._model, quantity, at, X, "quantile" if quantity == "quantile" else "times", age)
            limits = sided(lambda a: model.limits(a, range(len(model.names))), level, alternative, model.bounds)
            values = np.column_stack([model.estimate, limits])
            name = "quantile" if quantity == "quantile" else "timeline"
            index = row_index(model.table, self._model.design.inputs, None if at is None else model.places, name)
            return pd.DataFrame(values, index=index, columns=INTERVAL_COLUMNS)

    def hazard_interval(
        self, times: ArrayLike, X: Any = None, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the hazard at each time, with its limits."""
        return self._interval("hazard", times, X, alpha, alternative)

    def survival_interval(
        self,
        times: ArrayLike,
        X: Any = None,
        *,
        conditional_after: float | None = None,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return the survival, or reliability, at each time, with its limits."""
        return self._interval("survival", times, X, alpha, alternative, conditional_after)

    def cumulative_density_interval(
        self,
        times: ArrayLike,
        X: Any = None,
        *,
        conditional_after: float | None = None,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return the share that has failed by each time, with its limits."""
        return complement(
            lambda side: self._interval("survival", times, X, alpha, side, conditional_after), alternative
        )

    def cumulative_hazard_interval(
        self, times: ArrayLike, X: Any = None, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the cumulative hazard at each time, with its limits."""
        return self._interval("cumulative_hazard", times, X, alpha, alternative)

    def quantile_interval(
        self,
        quantile: ArrayLike,
        X: Any = None,
        *,
        conditional_after: float | None = None,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return the time by which each share has failed, with its limits. A share of 0.1 gives the B10 life."""
        return self._interval("quantile", quantile, X, alpha, alternative, conditional_after)

    def mean_interval(
        self,
        X: Any = None,
        *,
        conditional_after: float | None = None,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return the mean life, with its limits."""
        return self._interval("mean", None, X, alpha, alternative, conditional_after)

    def scale_interval(
        self, X: Any = None, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the scale exp(Intercept + Xβ), with its limits. For a Weibull, that is the characteristic life."""
        return self._interval("scale", None, X, alpha, alternative)

    def acceleration_interval(
        self, X: Any, *, use: Any, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the acceleration factor of each row of `X`: life at the one row `use`, over life at that row."""
        model, level = self._model, self._level(alpha)
        design = model.design
        if not design.names:
            raise ValueError("This model has no stresses. Fit it with a formula, such as 'arrhenius(celsius)'.")
        table, in_use = design.table(X), design.rows(design.table(use))
        if len(in_use) != 1:
            raise ValueError(f"`use` must be one row of stresses, and has {len(in_use)}.")
        logs = np.zeros((len(table.index), 3))
        with working("Limits"):
            for row, change in zip(logs, in_use - design.rows(table), strict=True):
                if change.any():
                    row[:] = self._contrast(np.pad(change, (1, len(model.names) - model.size)), level, alternative)
            return pd.DataFrame(np.exp(logs), index=row_index(table, design.inputs, None), columns=INTERVAL_COLUMNS)

    def shape_interval(self, *, alpha: float | None = None, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Return the shape 1 / sigma, with its limits. A known shape is its own two limits."""
        model = self._model
        level = self._level(alpha)

        def limits(own: float) -> Array:
            sigma = np.full((1, 2), model.sigma) if model.sigma_known else model.limits(own, [model.size])
            return np.asarray(1 / sigma[:, ::-1])

        with working("Limits"):
            row = [np.divide(1, model.sigma), *sided(limits, level, alternative, (0.0, np.inf))[0]]
        return pd.DataFrame([row], index=["shape"], columns=INTERVAL_COLUMNS)

    @numerical
    def _at_times(self, quantity: str, times: ArrayLike, label: str | None, X: Any) -> pd.Series:
        model = QuantityModel(self._model, quantity, times, X, "times")
        index = row_index(model.table, self._model.design.inputs, model.places)
        return pd.Series(model.estimate, index=index, name=self._fitted.label if label is None else label)

    def hazard_at_times(self, times: ArrayLike, label: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the estimated hazard at each time."""
        return self._at_times("hazard", times, label, X)

    def survival_function_at_times(self, times: ArrayLike, label: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the estimated survival at each time."""
        return self._at_times("survival", times, label, X)

    def cumulative_hazard_at_times(self, times: ArrayLike, label: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the estimated cumulative hazard at each time."""
        return self._at_times("cumulative_hazard", times, label, X)

    def forecast(
        self,
        horizons: ArrayLike,
        *,
        ages: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        X: Any = None,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return how many of the units in service will fail within each horizon, with prediction limits.

        The limits allow both for the doubt about the parameters and for chance. A failed unit is not replaced.

        Parameters
        ----------
        horizons : array-like
            Further times in service.
        ages : array-like, optional
            The units' present ages. The default is those of the fit's own units that are still running, with their
            weights and `X`.
        weights : array-like, optional
            How many units have each of the `ages`.
        X : optional
            Their covariates: one row, or a row for each age.
        alpha, alternative
            As in `interval`.

        Returns
        -------
        DataFrame
            A row for each horizon, with the expected count as `estimate`, and whole numbers as `lower` and `upper`.
        """
        level = self._level(alpha)
        with working("Forecast"):
            forecast = Forecast(self._model, horizons, ages, weights, X)
            limits = sided(forecast.limits, level, alternative, (0, forecast.size)).astype(np.int64)
            table = dict(zip(INTERVAL_COLUMNS, [forecast.expected(), *limits.T], strict=True))
        return pd.DataFrame(table, index=pd.Index(forecast.horizons, name="horizon"))
