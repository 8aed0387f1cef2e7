"""lifelines' names for a parametric model's parameters and predictions."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from lifelines.fitters import KnownModelParametricUnivariateFitter
from lifelines.plotting import qq_plot
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.subjects import check_subjects_are_named
from elsurv._errors import UnsupportedError, numerical
from elsurv._models.parametric.model import ParametricModel
from elsurv._models.parametric.quantity import QuantityModel
from elsurv._types import Array
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._lifelines import Unavailable, left_to_lifelines

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMELINE = 500


def _parameter(name: str, families: tuple[str, ...], is_shape: bool, value: Any, words: str) -> property:
    """Make a property that is `value` of sigma, or of the intercept, in the families that have this name."""

    @numerical
    def read(self: "LifelinesNames") -> float:
        model = self._model
        if model.distribution not in families:
            raise Unavailable(
                f"lifelines has `{name}` for the {' and '.join(families)} only, and this is a {model.distribution} fit."
            )
        if not is_shape and model.size > 1:
            raise Unavailable(f"With covariates, `{name}` differs from row to row. Use scale_interval(X).")
        return float(value(np.float64(model.sigma if is_shape else model.estimate[0])))

    return property(read, doc=words)


class LifelinesNames(CovariateFitter[ParametricModel], KnownModelParametricUnivariateFitter):  # type: ignore[misc]
    """This is one of lifelines' known models only so that its plots accept it. None of that class's code runs."""

    label: Any = None

    lambda_ = _parameter("lambda_", ("weibull", "exponential"), False, np.exp, "The Weibull or exponential scale.")
    rho_ = _parameter("rho_", ("weibull",), True, np.reciprocal, "The Weibull shape.")
    mu_ = _parameter("mu_", ("lognormal",), False, np.positive, "The mean of log T, for the lognormal.")
    sigma_ = _parameter(
        "sigma_", ("lognormal",), True, np.positive, "The standard deviation of log T, for the lognormal."
    )
    alpha_ = _parameter("alpha_", ("loglogistic",), False, np.exp, "The log-logistic scale.")
    beta_ = _parameter("beta_", ("loglogistic",), True, np.reciprocal, "The log-logistic shape.")

    @property
    def _class_name(self) -> str:
        return self._model.distribution

    @property
    def _censoring_type(self) -> CensoringType:
        return CensoringType(self._model.data.censoring)

    @property
    def durations(self) -> Array:
        return self._model.data.sample.time.copy()

    lower_bound = durations

    @property
    def timeline(self) -> Array:
        """Evenly spaced times over the data, at which lifelines' `cdf_plot` draws the fit."""
        return np.linspace(self.durations.min(), self._model.data.last_time(), _TIMELINE)

    @property
    def upper_bound(self) -> Array:
        return self._model.data.bounds()[2].copy()

    @property
    def event_observed(self) -> Array:
        return self._model.data.sample.event.astype(int)

    @property
    def weights(self) -> Array:
        return self._model.data.sample.counts.copy()

    @property
    def entry(self) -> Array | None:
        entry = self._model.data.bounds()[0]
        return entry if entry.any() else None

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion."""
        check_subjects_are_named(self._model.data.sample, "The sample size in the BIC")
        return len(self._model.names) * math.log(self._model.counts.subjects[0]) - 2 * self._model.log_likelihood

    @numerical
    def predict_percentile(self, X: Any = None, *, p: float = 0.5) -> pd.Series:
        """Return, for each row of covariates, the time at which the share `p` survives."""
        model = QuantityModel(self._model, "quantile", 1 - settings.share(p, "p"), X)
        return pd.Series(model.estimate, index=model.table.index)

    def predict_median(self, X: Any = None) -> pd.Series:
        """Return the median life for each row of covariates."""
        return self.predict_percentile(X)

    @numerical
    def predict_survival_function(self, X: Any, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return survival with a row for each time, by default those in the data, and a column for each row of `X`."""
        model = QuantityModel(
            self._model, "survival", np.unique(self.durations) if times is None else times, X, "times"
        )
        return pd.DataFrame(
            model.estimate.reshape(-1, len(model.places)).T, index=model.places, columns=model.table.index
        )

    def percentile(self, p: float) -> float:
        """Return the time at which the share `p` survives."""
        if self._model.size > 1:
            raise Unavailable("With covariates, the median differs from row to row. Use predict_median(X).")
        return float(self.predict_percentile(p=p).iloc[0])

    @property
    def median_survival_time_(self) -> float:
        """The median life."""
        return self.percentile(0.5)

    def qq_plot(self, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Plot the Kaplan–Meier quantiles against the fitted ones, as `lifelines.plotting.qq_plot` does."""
        if self._model.size > 1 or self._model.data.censoring == "interval":
            raise UnsupportedError(
                "A quantile plot needs one law for all units, and failures at known times.", "Use plot_probability."
            )
        with np.errstate():  # lifelines changes numpy's error settings.
            drawn: Axes = qq_plot(self, ax=ax, **kwargs)
        return drawn


left_to_lifelines(
    LifelinesNames,
    "conditional_time_to_event_ confidence_interval_cumulative_density_ confidence_interval_cumulative_hazard_ "
    "confidence_interval_density_ confidence_interval_hazard_ confidence_interval_survival_function_ "
    "cumulative_density_at_times density_at_times divide event_table plot_cumulative_density plot_density predict "
    "subtract",
    "Use its `*_interval` and `*_at_times` methods, or lifelines' own fitter.",
)
