"""Profile-likelihood intervals for Weibull, lognormal, log-logistic and exponential models."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._core.parametric.families import FAMILIES
from elsurv._data import settings
from elsurv._data.calls import Call, read_call
from elsurv._data.lifetimes import read_lifelines, read_lifetimes
from elsurv._errors import numerical
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._inference import INTERVAL_COLUMNS, plot_profile, run_profile, run_test, sided
from elsurv.fitters._model import Model
from elsurv.fitters._parametric_model import ParametricModel, QuantityModel
from elsurv.reporting import _plots
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ParametricLRFitter(CovariateFitter[ParametricModel]):
    """Likelihood-ratio intervals in the model log T = Intercept + Xβ + sigma·Z.

    Each ``*_interval`` method returns columns `estimate`, `lower` and `upper`, and takes `alpha` and `alternative`
    as `interval` does. Its `X` is a frame, dict or array of covariate rows; with several, the result has a row for
    each pair of a covariate row and a time.

    Parameters
    ----------
    distribution : {"weibull", "lognormal", "loglogistic", "exponential"}
        The distribution of T. The exponential has sigma = 1.
    landmark : float, optional
        Fit to those who survive past this time, and condition every quantity on that.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_genfan
    >>> df = load_genfan()
    >>> fitter = ParametricLRFitter("weibull").fit(df["hours"], df["failed"])
    >>> round(fitter.log_likelihood_, 2)
    -135.15
    >>> round(float(fitter.quantile_interval(0.1)["estimate"].iloc[0]))
    3137
    """

    def __init__(
        self,
        distribution: str = "weibull",
        *,
        landmark: float | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.distribution, self.landmark, self.alpha, self.label = distribution, landmark, alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.distribution, "distribution", FAMILIES)

    @numerical
    def _build(self, call: Call, censoring: str = "right", upper_bound: Any = None) -> ParametricModel:
        self._check_settings()
        data = read_lifetimes(call, FAMILIES[self.distribution], self.landmark, censoring, upper_bound)
        return ParametricModel(data, self.distribution, censoring, self.landmark)

    def fit_left_censoring(self, *args: Any, label: str | None = None, **kwargs: Any) -> Self:
        """Fit to data in which a row with no event failed before its duration. The arguments are those of `fit`."""
        return self._keep(self._build(read_call(args, kwargs), "left"), label)

    def fit_interval_censoring(
        self,
        lower_bound: ArrayLike,
        upper_bound: ArrayLike,
        *,
        X: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
    ) -> Self:
        """Fit to failures that are known only to lie between two times.

        Parameters
        ----------
        lower_bound, upper_bound : array-like
            Equal for an exact failure. A lower bound of 0 is left censoring, and an upper one of `inf` right.
        X, weights, label
            As in `fit`.
        """
        return self._keep(self._build(Call(lower_bound, None, None, weights, X, None), "interval", upper_bound), label)

    @classmethod
    def from_lifelines(cls, fitted: Any) -> Self:
        """Fit the same model to the data of a fitted univariate lifelines model, keeping its `alpha` and label."""
        distribution, censoring, call, upper_bound = read_lifelines(fitted)
        fitter = cls(distribution, alpha=fitted.alpha, label=fitted.label)
        return fitter._keep(fitter._build(call, censoring, upper_bound), None)

    @property
    def log_likelihood_(self) -> float:
        """The maximised log-likelihood."""
        return self._model.log_likelihood

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._model.names) - 2 * self.log_likelihood_

    @numerical
    def _interval(self, quantity: str, at: Any, X: Any, alpha: float | None, alternative: str) -> pd.DataFrame:
        model = QuantityModel(self._model, quantity, at, X, "quantile" if quantity == "quantile" else "times")
        limits = sided(model.limits, self._level(alpha), alternative, model.bounds)
        return pd.DataFrame(np.column_stack([model.estimate, limits]), index=model.index, columns=INTERVAL_COLUMNS)

    def hazard_interval(
        self, times: ArrayLike, X: Any = None, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return the hazard at each time, with its limits."""
        return self._interval("hazard", times, X, alpha, alternative)

    def survival_interval(
        self, times: ArrayLike, X: Any = None, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return the survival, or reliability, at each time, with its limits."""
        return self._interval("survival", times, X, alpha, alternative)

    def cumulative_hazard_interval(
        self, times: ArrayLike, X: Any = None, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return the cumulative hazard at each time, with its limits."""
        return self._interval("cumulative_hazard", times, X, alpha, alternative)

    def quantile_interval(
        self, quantile: ArrayLike, X: Any = None, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return the time by which each share has failed, with its limits. A share of 0.1 gives the B10 life."""
        return self._interval("quantile", quantile, X, alpha, alternative)

    def mean_interval(
        self, X: Any = None, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return the mean life, with its limits."""
        return self._interval("mean", None, X, alpha, alternative)

    @numerical
    def _at_times(self, quantity: str, times: ArrayLike, label: str | None, X: Any) -> pd.Series:
        model = QuantityModel(self._model, quantity, times, X, "times")
        return pd.Series(model.estimate, index=model.index, name=self._fitted.label if label is None else label)

    def hazard_at_times(self, times: ArrayLike, label: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the estimated hazard at each time."""
        return self._at_times("hazard", times, label, X)

    def survival_function_at_times(self, times: ArrayLike, label: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the estimated survival at each time."""
        return self._at_times("survival", times, label, X)

    def cumulative_hazard_at_times(self, times: ArrayLike, label: str | None = None, *, X: Any = None) -> pd.Series:
        """Return the estimated cumulative hazard at each time."""
        return self._at_times("cumulative_hazard", times, label, X)

    @numerical
    def _subject(self, quantity: str | None, at: Any, X: Any) -> Model:
        if quantity is None:
            if at is not None or X is not None:
                raise ValueError("`at` and `X` need a `quantity`, such as quantity='hazard'.")
            return self._model
        model = QuantityModel(self._model, quantity, at, X)
        if len(model.index) != 1:
            raise ValueError("A test or profile is of one number. Give one value for `at`, and one row for `X`.")
        return model

    def test(
        self,
        theta: Any = None,
        *,
        quantity: str | None = None,
        at: float | None = None,
        X: Any = None,
        alternative: str = "two-sided",
    ) -> LikelihoodRatioResult:
        """Test that the parameters, or one quantity, equal `theta`.

        Parameters
        ----------
        theta : float, sequence or dict, optional
            For the parameters, a value each or a dict of some. The default is no effect of any covariate.
        quantity : {"hazard", "survival", "cumulative_hazard", "quantile", "mean"}, optional
            Test this in place of the parameters.
        at : float, optional
            The quantity's time, or for a quantile its share.
        X : optional
            The quantity's row of covariates.
        alternative : {"two-sided", "less", "greater"}
        """
        return run_test(self._subject(quantity, at, X), theta, alternative)

    def profile(
        self,
        thetas: ArrayLike | None = None,
        *,
        component: Any = None,
        quantity: str | None = None,
        at: float | None = None,
        X: Any = None,
    ) -> pd.DataFrame:
        """Return `theta`, `statistic` and `p` for a parameter named by `component`, or a quantity as in `test`."""
        return run_profile(self._subject(quantity, at, X), thetas, component, self._fitted.alpha)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        component: Any = None,
        quantity: str | None = None,
        at: float | None = None,
        X: Any = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the profile of a parameter or a quantity, chosen as in `profile`, or else each parameter's interval."""
        model = self._subject(quantity, at, X)
        if quantity is None:
            return super().plot(ax, component=component, **kwargs)
        return plot_profile(model, None, self._fitted.alpha, ax, **kwargs)

    def _plotted(self) -> list[int]:
        """Show the covariates' effects if there are any."""
        return list(range(1, self._model.size)) or super()._plotted()

    def _plot_curve(self, quantity: str, ax: "Axes | None", times: Any, X: Any, ci_show: bool, **kwargs: Any) -> "Axes":
        if times is None:
            origin, (_, last) = self._model.census.landmark or 0, self._model.data.extent
            times = np.linspace(origin, last, 101)[quantity == "hazard" :]
        table = (
            self._interval(quantity, times, X, None, "two-sided")
            if ci_show
            else self._at_times(quantity, times, None, X).to_frame()
        )
        label = kwargs.pop("label", self._fitted.label)
        curves = (
            {label: table}
            if table.index.nlevels == 1
            else {f"{label}: {row}": rows.droplevel(0) for row, rows in table.groupby(level=0, sort=False)}
        )
        return _plots.curves(ax, curves, quantity.replace("_", " "), **kwargs)

    def plot_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        times: ArrayLike | None = None,
        X: Any = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the hazard with its pointwise limits, for each row of `X`. Other keywords go to matplotlib's `plot`."""
        return self._plot_curve("hazard", ax, times, X, ci_show, **kwargs)

    def plot_survival_function(
        self,
        ax: "Axes | None" = None,
        *,
        times: ArrayLike | None = None,
        X: Any = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot survival, as `plot_hazard` plots the hazard."""
        return self._plot_curve("survival", ax, times, X, ci_show, **kwargs)
