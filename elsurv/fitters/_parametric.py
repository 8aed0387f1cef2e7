"""Profile-likelihood intervals for Weibull, lognormal, log-logistic and exponential models."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.calls import Call, read_lifelines
from elsurv._data.frames import takes_formulas
from elsurv._data.sample import Sample, either_events
from elsurv._errors import numerical
from elsurv._models.base import Model
from elsurv._models.calibration import Calibration
from elsurv._models.parametric.lifetimes import Lifetimes, lifetimes_of, read_lifetimes
from elsurv._models.parametric.model import ParametricModel
from elsurv._models.parametric.quantity import QuantityModel
from elsurv._models.parametric.usual import STANDS_FOR, UsualParameters, as_fitted, usual_names
from elsurv._types import Alternative, CalibrationOrExact, Distribution, QuantityName
from elsurv.fitters._inference import plot_profile, run_profile, run_test
from elsurv.fitters._parametric_intervals import ParametricIntervals
from elsurv.fitters._parametric_names import LifelinesNames
from elsurv.fitters._parametric_page import ParametricPage
from elsurv.fitters._parametric_plots import ParametricPlots
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ParametricLRFitter(ParametricPlots, ParametricPage, ParametricIntervals, LifelinesNames):
    """Likelihood-ratio intervals in the model log T = Intercept + Xβ + sigma·Z.

    Each ``*_interval`` method returns columns `estimate`, `lower` and `upper`, and takes `alpha` and `alternative`
    as `interval` does. Its `X` is a frame, dict or array of covariate rows; with several, the result has a row for
    each pair of a covariate row and a time. With `conditional_after`, it is for units that have survived to that age,
    and its times count from there. Wherever a component is named, "shape" and "scale" may be.

    Parameters
    ----------
    distribution : {"weibull", "lognormal", "loglogistic", "exponential"}
        The distribution of T. The exponential has sigma = 1.
    shape : float, optional
        A known shape, which is 1 / sigma. With it a Weibull fit needs no failures (Weibayes).
    landmark : float, optional
        Fit to those who survive past this time, and condition every quantity on that.
    calibration : {"auto", "chi2", "small_sample", "exact"}
        "auto" uses the modified signed root r* (Severini 1999), which holds the level with few failures, wherever
        that exists. "small_sample" refuses where it does not. "chi2" is the plain likelihood ratio.
        "exact" gives guaranteed bounds, for an exponential life or a Weibull of known `shape`.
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

    distribution: Distribution
    shape: float | None
    landmark: float | None
    _calibrations = get_args(CalibrationOrExact)

    def __init__(
        self,
        distribution: Distribution = "weibull",
        *,
        shape: float | None = None,
        landmark: float | None = None,
        calibration: CalibrationOrExact = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.distribution, "distribution", get_args(Distribution))
        if self.shape is not None:
            settings.positive(self.shape, "shape")
        if self.shape is not None and self.shape != 1 and self.distribution == "exponential":
            raise ValueError("The exponential has a shape of 1. For another, use distribution='weibull'.")

    def _read(self, call: Call) -> Lifetimes:
        return read_lifetimes(call, self.landmark, "right", None)

    def _build(self, data: Lifetimes, calibration: Calibration) -> ParametricModel:
        return ParametricModel(data, self.distribution, self.shape, calibration)

    def _fit_censored(self, censoring: str, upper_bound: Any, label: Any, **columns: Any) -> Self:
        with self._fitting() as notes:
            data = read_lifetimes(Call.of(**columns), self.landmark, censoring, upper_bound)
            model = self._build(data, self._calibration())
        return self._keep(model, notes, label)

    def _fit_sample(self, sample: Sample) -> Self:
        """Fit to rows that the fitter of a larger model has read."""
        with self._fitting() as notes:
            model = self._build(lifetimes_of(sample), self._calibration())
        return self._keep(model, notes, None)

    fit_right_censoring = LifelinesNames.fit

    @takes_formulas
    def fit_left_censoring(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        X: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to data in which a row with no event failed before its duration. The arguments are those of `fit`."""
        events = either_events(events, event_observed)
        return self._fit_censored(
            "left",
            None,
            label,
            durations=durations,
            events=events,
            X=X,
            entry=entry,
            weights=weights,
            subjects=subjects,
        )

    @takes_formulas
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
        return self._fit_censored("interval", upper_bound, label, durations=lower_bound, X=X, weights=weights)

    @classmethod
    def from_lifelines(cls, fitted: Any, *, calibration: CalibrationOrExact = "auto") -> Self:
        """Fit the same model to the data of a fitted univariate lifelines model, keeping its `alpha` and label."""
        distribution, censoring, columns, upper_bound = read_lifelines(fitted)
        fitter = cls(distribution, calibration=calibration, alpha=fitted.alpha, label=fitted.label)
        return fitter._fit_censored(censoring, upper_bound, None, **columns)

    @property
    def log_likelihood_(self) -> float:
        """The maximised log-likelihood."""
        return self._model.log_likelihood

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._model.names) - 2 * self.log_likelihood_

    def _summary_table(self) -> pd.DataFrame:
        """Add the law's own parameters. Limits transform with them, and sigma's test is the shape's."""
        table, model = super()._summary_table(), self._model
        own = {}
        if "sigma" in table.index and "shape" not in table.index:
            estimate, lower, upper, *tests = table.loc["sigma"].to_numpy()
            own["shape"] = [*1 / np.array([estimate, upper, lower]), *tests]
        if model.size == 1:
            own["scale"] = list(np.exp(table.loc["Intercept"].to_numpy()))
            own["B10 life"] = self.quantile_interval(0.1).iloc[0].tolist()
        return pd.concat([table, pd.DataFrame.from_dict(own, orient="index", columns=table.columns)]) if own else table

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Lead with the law's own parameters."""
        if "p" in table:  # An intercept of 0 is a life of 1 in whatever unit the times have, and so no hypothesis.
            table = table.astype(object)
            table.loc["Intercept", ["p", "-log2(p)"]] = None
        fitted = len(self._model.names)
        return pd.concat([table.iloc[fitted:], table.iloc[:fitted]])

    def _named(self, names: Any) -> Model:
        given = [names] if isinstance(names, str) else names.index if isinstance(names, pd.Series) else names
        usual = (
            usual_names(self._model, [name for name in given if isinstance(name, str)]) if np.iterable(given) else []
        )
        return UsualParameters(self._model, usual) if usual else self._model

    def _as_fitted(self, theta: Any, covariates: Sequence[Any]) -> Any:
        if not isinstance(theta, Mapping):
            return theta
        usual = {"shape"}.difference(covariates) if covariates else STANDS_FOR
        return dict(
            (STANDS_FOR[name], as_fitted(name, value)) if name in usual else (name, value)
            for name, value in theta.items()
        )

    @numerical
    def _subject(self, quantity: QuantityName | None, at: Any, X: Any, names: Any = None) -> Model:
        if quantity is None:
            if at is not None or X is not None:
                raise ValueError("`at` and `X` need a `quantity`, such as quantity='hazard'.")
            return self._named(names)
        model = QuantityModel(self._model, quantity, at, X)
        if len(model.names) != 1:
            raise ValueError("A test or profile is of one number. Give one value for `at`, and one row for `X`.")
        return model

    def test(
        self,
        theta: Any = None,
        *,
        quantity: QuantityName | None = None,
        at: float | None = None,
        X: Any = None,
        alternative: Alternative = "two-sided",
    ) -> LikelihoodRatioResult:
        """Test that the parameters, or one quantity, equal `theta`.

        Parameters
        ----------
        theta : float, sequence or dict, optional
            For the parameters, a value each, a dict of some, or a term's name. The default is no effect of any
            covariate.
        quantity : {"hazard", "survival", "cumulative_hazard", "quantile", "mean", "scale"}, optional
            Test this in place of the parameters.
        at : float, optional
            The quantity's time, or for a quantile its share.
        X : optional
            The quantity's row of covariates.
        alternative : {"two-sided", "less", "greater"}
        """
        return run_test(self._subject(quantity, at, X, theta), theta, alternative)

    def profile(
        self,
        thetas: ArrayLike | None = None,
        *,
        component: Any = None,
        quantity: QuantityName | None = None,
        at: float | None = None,
        X: Any = None,
    ) -> pd.DataFrame:
        """Return `theta`, `statistic` and `p` for a parameter named by `component`, or a quantity as in `test`."""
        return run_profile(self._subject(quantity, at, X, component), thetas, component, self._fitted.alpha)

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        component: Any = None,
        quantity: QuantityName | None = None,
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
