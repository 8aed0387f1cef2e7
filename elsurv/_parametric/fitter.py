"""The fitter of Weibull, lognormal, log-logistic and exponential models, with profile-likelihood intervals."""

import contextlib
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from lifelines.fitters import KnownModelParametricUnivariateFitter
from lifelines.plotting import qq_plot
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, Unavailable, computing, mark_unavailable
from elsurv._base.inference import complement, plot_profile, run_profile, run_test, sided_limits
from elsurv._base.regression_fitter import RegressionFitter
from elsurv._base.regression_report import ModelPage
from elsurv._base.row_labels import row_index
from elsurv._data import settings
from elsurv._data.calls import FitArguments, read_lifelines
from elsurv._data.frames import takes_formulas
from elsurv._data.sample import Sample, either_events
from elsurv._data.subjects import check_subjects_are_named
from elsurv._errors import NotEstimableError, UnsupportedError, numerical
from elsurv._inference.calibration import Calibration
from elsurv._inference.model import Model
from elsurv._parametric import plots
from elsurv._parametric.forecast import Forecast
from elsurv._parametric.lifetimes import Lifetimes, lifetimes_of, read_lifetimes
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantity_model import QuantityModel
from elsurv._parametric.report import life_report
from elsurv._parametric.shape_scale import ALIASES, fitted_value, lifelines_parameter, with_aliases
from elsurv._types import Alternative, Array, CalibrationOrExact, Distribution, QuantityName
from elsurv.reporting import _paper
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMELINE_POINTS = 500


class ParametricLRFitter(RegressionFitter[ParametricModel], KnownModelParametricUnivariateFitter):  # type: ignore[misc]
    """Likelihood-ratio intervals in the model log T = Intercept + Xβ + sigma·Z.

    Each ``*_interval`` method returns columns `estimate`, `lower` and `upper`, and takes `alpha` and `alternative`
    as `interval` does. Its `X` is a frame, dict or array of covariate rows; with several, the result has a row for
    each pair of a covariate row and a time. With `conditional_after`, it is for units that have survived to that age,
    and its times count from there. Wherever a method takes a component's name, it also takes "shape", for 1 / sigma,
    and "scale", for exp(Intercept).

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
    label: Any = None  # This hides lifelines' read-only property, so that the setting can be stored.
    _calibrations = get_args(CalibrationOrExact)
    _prints_joint_test = False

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

    # Fitting

    @takes_formulas
    def fit(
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
        """Fit to right-censored data.

        Parameters
        ----------
        durations, events, weights, entry, subjects, label, event_observed
            As in `HazardIntegralELFitter.fit`. Weights are counts, and fractions are refused.
        X : frame or array, optional
            The covariates, with no column of ones. Text and categorical columns are coded against their first level.
        formula : str, optional
            After a frame, the right-hand side of a formula, such as "age + C(stage)". With none, every column that
            is not named in another argument is a covariate.
        """
        events = either_events(events, event_observed)
        columns = {"entry": entry, "weights": weights, "subjects": subjects}
        return self._fit_censored("right", None, label, durations=durations, events=events, X=X, **columns)

    fit_right_censoring = fit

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
        columns = {"entry": entry, "weights": weights, "subjects": subjects}
        return self._fit_censored("left", None, label, durations=durations, events=events, X=X, **columns)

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

    def _fit_censored(self, censoring: str, upper_bound: Any, label: Any, **columns: Any) -> Self:
        with self._fitting() as notes:
            data = read_lifetimes(FitArguments.of(**columns), self.landmark, censoring, upper_bound)
            model = self._build(data, self._calibration())
        return self._keep(model, notes, label)

    def _fit_sample(self, sample: Sample) -> Self:
        """Fit to rows that have been read already, such as one group or one failure mode of a larger model."""
        with self._fitting() as notes:
            model = self._build(lifetimes_of(sample), self._calibration())
        return self._keep(model, notes, None)

    def _sample(self, design: Any = None, dataset: Array | None = None, **columns: Any) -> Sample:
        """Read and check the rows of a batch of data sets, which are then fitted one at a time."""
        call = FitArguments.of(**columns)
        # Whether there is anything to fit is decided for each data set, from its own rows.
        with contextlib.suppress(NotEstimableError):
            read_lifetimes(call, self.landmark, "right", None)
        return call.sample(design, landmark=self.landmark, lifetimes=False, dataset=dataset)

    def _build(self, data: Lifetimes, calibration: Calibration) -> ParametricModel:
        return ParametricModel(data, self.distribution, self.shape, calibration)

    # Estimates

    @property
    def log_likelihood_(self) -> float:
        """The maximised log-likelihood."""
        return self._model.log_likelihood

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return 2 * len(self._model.names) - 2 * self.log_likelihood_

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion."""
        check_subjects_are_named(self._model.data.sample, "The sample size in the BIC")
        return len(self._model.names) * math.log(self._model.counts.subjects[0]) - 2 * self._model.log_likelihood

    @property
    def median_survival_time_(self) -> float:
        """The median life."""
        return self.percentile(0.5)

    lambda_ = lifelines_parameter("lambda_", ("weibull", "exponential"), np.exp, "The Weibull or exponential scale.")
    rho_ = lifelines_parameter("rho_", ("weibull",), np.reciprocal, "The Weibull shape.", is_shape=True)
    mu_ = lifelines_parameter("mu_", ("lognormal",), np.positive, "The mean of log T, for the lognormal.")
    sigma_ = lifelines_parameter(
        "sigma_", ("lognormal",), np.positive, "The standard deviation of log T, for the lognormal.", is_shape=True
    )
    alpha_ = lifelines_parameter("alpha_", ("loglogistic",), np.exp, "The log-logistic scale.")
    beta_ = lifelines_parameter("beta_", ("loglogistic",), np.reciprocal, "The log-logistic shape.", is_shape=True)

    def _summary_table(self) -> pd.DataFrame:
        """Add rows for the shape and, with no covariates, the scale and the B10 life. The shape's test is sigma's."""
        table, model = super()._summary_table(), self._model
        rows = {}
        if "sigma" in table.index and "shape" not in table.index:
            estimate, lower, upper, *tests = table.loc["sigma"].to_numpy()
            rows["shape"] = [*1 / np.array([estimate, upper, lower]), *tests]
        if model.n_coefficients == 1:
            rows["scale"] = list(np.exp(table.loc["Intercept"].to_numpy()))
            rows["B10 life"] = self.quantile_interval(0.1).iloc[0].tolist()
        added = pd.DataFrame.from_dict(rows, orient="index", columns=table.columns)
        return pd.concat([table, added]) if rows else table

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put the rows that `_summary_table` adds first, and leave out the intercept's p-value."""
        if "p" in table:  # An intercept of 0 is a life of 1 in whatever unit the times have, and so no hypothesis.
            table = table.astype(object)
            table.loc["Intercept", ["p", "-log2(p)"]] = None
        n_parameters = len(self._model.names)
        return pd.concat([table.iloc[n_parameters:], table.iloc[:n_parameters]])

    # The fitted data, under the names that lifelines' functions read

    @property
    def durations(self) -> Array:
        return self._model.data.sample.time.copy()

    lower_bound = durations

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
    def timeline(self) -> Array:
        """Evenly spaced times over the data, at which lifelines' `cdf_plot` draws the fit."""
        return np.linspace(self.durations.min(), self._model.data.last_time(), _TIMELINE_POINTS)

    @property
    def _class_name(self) -> str:
        return self._model.distribution

    @property
    def _censoring_type(self) -> CensoringType:
        return CensoringType(self._model.data.censoring)

    # Intervals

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
        """Return the proportion that has failed by each time, with its limits."""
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
        """Return the time by which each proportion has failed, with its limits. The B10 life is that for 0.1."""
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

    def restricted_mean_interval(
        self,
        tau: float,
        X: Any = None,
        *,
        conditional_after: float | None = None,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return the restricted mean life, the mean of min(T, `tau`), with its limits.

        `tau` must be past any landmark. It and the result count from time 0, or from `conditional_after` if given.
        """
        return self._interval("restricted_mean", settings.number(tau, "tau"), X, alpha, alternative, conditional_after)

    def scale_interval(
        self, X: Any = None, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the scale exp(Intercept + Xβ), with its limits. For a Weibull, that is the characteristic life."""
        return self._interval("scale", None, X, alpha, alternative)

    def shape_interval(self, *, alpha: float | None = None, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Return the shape 1 / sigma, with its limits. A known shape is its own two limits."""
        model = self._model
        level = self._alpha(alpha)

        def limits(two_sided_alpha: float) -> Array:
            sigma = (
                np.full((1, 2), model.sigma)
                if model.sigma_known
                else model.limits(two_sided_alpha, [model.n_coefficients])
            )
            return np.asarray(1 / sigma[:, ::-1])

        with computing("Limits"):
            row = [np.divide(1, model.sigma), *sided_limits(limits, level, alternative, (0.0, np.inf))[0]]
        return pd.DataFrame([row], index=["shape"], columns=INTERVAL_COLUMNS)

    def acceleration_interval(
        self, X: Any, *, use: Any, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the acceleration factor of each row of `X`: life at the one row `use`, over life at that row."""
        model, level = self._model, self._alpha(alpha)
        design = model.design
        if not design.names:
            raise ValueError("This model has no stresses. Fit it with a formula, such as 'arrhenius(celsius)'.")
        table, in_use = design.table(X), design.rows(design.table(use))
        if len(in_use) != 1:
            raise ValueError(f"`use` must be one row of stresses, and has {len(in_use)}.")
        log_factors = np.zeros((len(table.index), 3))
        with computing("Limits"):
            for row, change in zip(log_factors, in_use - design.rows(table), strict=True):
                # The log factor is a contrast of the coefficients, with 0 for the intercept and for sigma.
                if change.any():
                    row[:] = self._contrast(
                        np.pad(change, (1, len(model.names) - model.n_coefficients)), level, alternative
                    )
            return pd.DataFrame(np.exp(log_factors), row_index(table, design.inputs, None), INTERVAL_COLUMNS)

    def _interval(
        self, quantity: str, at: Any, X: Any, alpha: float | None, alternative: Alternative, age: Any = None
    ) -> pd.DataFrame:
        """Return the table of one quantity's estimates and limits, for units that have survived to any `age`."""
        level = self._alpha(alpha)
        argument = {"quantile": "quantile", "restricted_mean": "tau"}.get(quantity, "times")
        with computing("Limits"):
            model = QuantityModel(self._model, quantity, at, X, argument, age)
            limits = sided_limits(lambda a: model.limits(a, range(len(model.names))), level, alternative, model.bounds)
            values = np.column_stack([model.estimate, limits])
            name = "quantile" if quantity == "quantile" else "timeline"
            points = None if at is None or quantity == "restricted_mean" else model.points
            index = row_index(model.table, self._model.design.inputs, points, name)
            return pd.DataFrame(values, index=index, columns=INTERVAL_COLUMNS)

    # Tests and profiles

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
        quantity : {"hazard", "survival", "cumulative_hazard", "quantile", "mean", "restricted_mean", "scale"}, optional
            Test this in place of the parameters.
        at : float, optional
            The quantity's time. For a quantile it is the proportion failed, and for a restricted mean it is `tau`.
        X : optional
            The quantity's row of covariates.
        alternative : {"two-sided", "less", "greater"}
        """
        return run_test(self._model_to_test(quantity, at, X, theta), theta, alternative)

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
        return run_profile(self._model_to_test(quantity, at, X, component), thetas, component, self._fitted.alpha)

    @numerical
    def _model_to_test(self, quantity: QuantityName | None, at: Any, X: Any, names: Any = None) -> Model:
        """Return the model of one `quantity` at one point, or with no quantity that of the parameters `names`."""
        if quantity is None:
            if at is not None or X is not None:
                raise ValueError("`at` and `X` need a `quantity`, such as quantity='hazard'.")
            return self._named(names)
        model = QuantityModel(self._model, quantity, at, X)
        if len(model.names) != 1:
            raise ValueError("A test or profile is of one number. Give one value for `at`, and one row for `X`.")
        return model

    def _named(self, names: Any) -> Model:
        return with_aliases(self._model, names)

    def _as_fitted(self, theta: Any, covariates: Sequence[Any]) -> Any:
        if not isinstance(theta, Mapping):
            return theta
        aliases = {"shape"}.difference(covariates) if covariates else ALIASES
        return dict(
            (ALIASES[name], fitted_value(name, value)) if name in aliases else (name, value)
            for name, value in theta.items()
        )

    # Predictions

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
    def _at_times(self, quantity: str, times: ArrayLike, label: str | None, X: Any) -> pd.Series:
        model = QuantityModel(self._model, quantity, times, X, "times")
        index = row_index(model.table, self._model.design.inputs, model.points)
        return pd.Series(model.estimate, index=index, name=self._fitted.label if label is None else label)

    @numerical
    def predict_survival_function(self, X: Any, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return survival with a row for each time, by default those in the data, and a column for each row of `X`."""
        times = np.unique(self.durations) if times is None else times
        model = QuantityModel(self._model, "survival", times, X, "times")
        survival = model.estimate.reshape(-1, len(model.points)).T
        return pd.DataFrame(survival, index=model.points, columns=model.table.index)

    @numerical
    def predict_percentile(self, X: Any = None, p: float = 0.5) -> float | pd.Series:
        """Return the time at which the proportion `p` survives: a float for one row of `X`, or else a Series."""
        model = QuantityModel(self._model, "quantile", 1 - settings.proportion(p, "p"), X)
        times = pd.Series(model.estimate, index=model.table.index, name=p)
        return float(times.iloc[0]) if len(times) == 1 else times

    def predict_median(self, X: Any = None) -> float | pd.Series:
        """Return the median life: a float for one row of `X`, or else a Series."""
        return self.predict_percentile(X)

    def percentile(self, p: float) -> float:
        """Return the time at which the proportion `p` survives."""
        if self._model.n_coefficients > 1:
            raise Unavailable("With covariates, the median differs from row to row. Use predict_median(X).")
        return self.predict_percentile(p=p)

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

        The limits allow both for the uncertainty in the parameters and for chance. A failed unit is not replaced.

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
        level = self._alpha(alpha)
        with computing("Forecast"):
            forecast = Forecast(self._model, horizons, ages, weights, X)
            limits = sided_limits(forecast.limits, level, alternative, (0, forecast.size)).astype(np.int64)
            table = dict(zip(INTERVAL_COLUMNS, [forecast.expected(), *limits.T], strict=True))
        return pd.DataFrame(table, index=pd.Index(forecast.horizons, name="horizon"))

    # The report

    def report(
        self,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        quantiles: ArrayLike = (0.01, 0.1, 0.5),
        X: Any = None,
        time_unit: str | None = None,
    ) -> ModelPage:
        """Return a page for a journal: the shape, the scale and the B-lives, and then any covariates' life ratios.

        Parameters
        ----------
        title, labels
            As in `CoxPHELFitter.report`.
        quantiles : array-like
            The proportions that have failed by each B-life.
        X : optional
            The one row of covariates for the scale and the lives. The default is their medians and commonest levels.
        time_unit : str, optional
            Such as "hours". It is only a label.
        """
        fit, options = self._fitted, {"title": title, "labels": labels, "X": X, "time_unit": time_unit}
        return life_report(self._model, fit, lambda: self._table(self._limits(fit.alpha)), quantiles, **options)

    # Plots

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
        model = self._model_to_test(quantity, at, X)
        if quantity is None:
            return super().plot(ax, component=component, **kwargs)
        return plot_profile(model, None, self._fitted.alpha, ax, **kwargs)

    def _forest_rows(self) -> list[int]:
        """Show the covariates' effects if there are any."""
        return list(range(1, self._model.n_coefficients)) or super()._forest_rows()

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

    def plot_cumulative_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        times: ArrayLike | None = None,
        X: Any = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the cumulative hazard, as `plot_hazard` plots the hazard."""
        return self._plot_curve("cumulative_hazard", ax, times, X, ci_show, **kwargs)

    def _plot_curve(self, quantity: str, ax: "Axes | None", times: Any, X: Any, ci_show: bool, **kwargs: Any) -> "Axes":
        alpha, label = self._fitted.alpha if ci_show else None, kwargs.pop("label", None)
        label = self._fitted.label if label is None else label
        return plots.plot_curves(
            ax, self._model, quantity, label, label == self._default_label, times=times, X=X, alpha=alpha, style=kwargs
        )

    @numerical
    def plot_probability(
        self, ax: "Axes | None" = None, *, X: Any = None, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the failures on the family's probability paper, with the fitted line and its pointwise limits.

        A failure is plotted midway up its Kaplan–Meier jump, and inspection data at Turnbull's estimate.
        Axes that hold such a plot already keep its paper, and grow to hold both.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        X : frame or dict, optional
            Further rows of covariates to draw a line for, such as the use level of an accelerated test. Each level in
            the data has its own points and line, if there are at most 12.
        ci_show : bool
            Whether to shade the limits.
        **kwargs
            Passed to matplotlib's `plot` for the lines. A list of colours gives one to each.
        """
        lines = self._paper_lines(X, ci_show, kwargs.pop("label", None), kwargs)
        return _paper.draw(ax, plots.paper_for(self._model), lines)

    @numerical
    def _paper_lines(self, X: Any, ci_show: bool, label: Any, style: Mapping[str, Any]) -> list[_paper.PaperLine]:
        """Return this fit's lines on probability paper. The fitters of several fits draw them on one sheet."""
        if label is None and self._fitted.label != self._default_label:
            label = self._fitted.label
        return plots.paper_lines(self._model, X, self._fitted.alpha if ci_show else None, label, style)

    @numerical
    def plot_life_stress(
        self,
        ax: "Axes | None" = None,
        *,
        stress: Any = None,
        use: Any = None,
        quantiles: ArrayLike = (0.1, 0.5),
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot B-lives against a stress, with the failures and the units that were still running.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        stress : str, optional
            The column for the horizontal axis, if the model has several. Each level of the others has its own colour.
        use : float or dict, optional
            A stress, such as that in use, to which the lines are extended. A dict that has the other stresses too
            adds the lives at those conditions, in a colour of their own.
        quantiles : array-like
            The proportions that have failed at each line.
        ci_show : bool
            Whether to shade the limits of the first.
        **kwargs
            Passed to matplotlib's `plot` for the lines.
        """
        alpha, label = self._fitted.alpha if ci_show else None, kwargs.pop("label", None)
        return plots.plot_life_stress(
            ax, self._model, stress=stress, use=use, quantiles=quantiles, alpha=alpha, label=label, style=kwargs
        )

    def qq_plot(self, ax: "Axes | None" = None, **kwargs: Any) -> "Axes":
        """Plot the Kaplan–Meier quantiles against the fitted ones, as `lifelines.plotting.qq_plot` does."""
        if self._model.n_coefficients > 1 or self._model.data.censoring == "interval":
            raise UnsupportedError(
                "A quantile plot needs one distribution for all units, and failures at known times.",
                "Use plot_probability.",
            )
        with np.errstate():  # lifelines changes numpy's error settings.
            axes: Axes = qq_plot(self, ax=ax, **kwargs)
        return axes


mark_unavailable(
    ParametricLRFitter,
    "conditional_time_to_event_ confidence_interval_cumulative_density_ confidence_interval_cumulative_hazard_ "
    "confidence_interval_density_ confidence_interval_hazard_ confidence_interval_survival_function_ "
    "cumulative_density_at_times density_at_times divide event_table plot_cumulative_density plot_density predict "
    "subtract",
    "Use its `*_interval` and `*_at_times` methods, or lifelines' own fitter.",
)
