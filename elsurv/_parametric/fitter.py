"""Profile-likelihood intervals for Weibull, lognormal, log-logistic and exponential models."""

import contextlib
import functools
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
from elsurv._base.regression_report import ModelPage, ReportLine, read_labels, term_lines
from elsurv._base.row_labels import legend_labels, row_index
from elsurv._data import settings
from elsurv._data.calls import FitArguments, read_lifelines
from elsurv._data.columns import InputTable, listed
from elsurv._data.frames import takes_formulas
from elsurv._data.sample import Sample, either_events
from elsurv._data.subjects import check_subjects_are_named
from elsurv._errors import Note, NotEstimableError, UnsupportedError, numerical
from elsurv._inference.calibration import Calibration
from elsurv._inference.model import Model
from elsurv._parametric import probability_paper
from elsurv._parametric.forecast import Forecast
from elsurv._parametric.lifetimes import Lifetimes, lifetimes_of, read_lifetimes
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantity_model import QuantityModel
from elsurv._parametric.report import DISTRIBUTION_NAMES, LIFE_RATIO, life_lines, shape_line
from elsurv._parametric.shape_scale import STANDS_FOR, ShapeScale, as_fitted, usual_names
from elsurv._types import Alternative, Array, CalibrationOrExact, Distribution, QuantityName
from elsurv.reporting import _paper as sheets
from elsurv.reporting import _plots
from elsurv.reporting._numbers import count_text, percent, show
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TIMELINE = 500


def _parameter(name: str, families: tuple[str, ...], is_shape: bool, value: Any, description: str) -> property:
    """Make a property that is `value` of sigma, or of the intercept, in the families that have this name."""

    @numerical
    def read(self: "ParametricLRFitter") -> float:
        model = self._model
        if model.distribution not in families:
            raise Unavailable(
                f"lifelines has `{name}` for the {' and '.join(families)} only, and this is a {model.distribution} fit."
            )
        if not is_shape and model.size > 1:
            raise Unavailable(f"With covariates, `{name}` differs from row to row. Use scale_interval(X).")
        return float(value(np.float64(model.sigma if is_shape else model.estimate[0])))

    return property(read, doc=description)


_SPANNED = 0.03, 0.9  # The shares between which a line is on its sheet.
_STRESSES = 30  # At which lives are drawn.
_PAPER = {
    "weibull": "Weibull",
    "lognormal": "Lognormal",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential, on Weibull",
}


def _read_use(use: Any, stress: Any, inputs: list[Any]) -> dict[Any, Any]:
    """Return the conditions of use by name: none, the plotted stress alone, or all the model's inputs."""
    if isinstance(use, pd.Series):
        use = use.to_dict()
    if not isinstance(use, Mapping):
        return {} if use is None else {stress: use}
    if set(use) not in ({stress}, set(inputs)):
        raise ValueError(
            f"`use` must name {stress!r} alone, or all of {listed(inputs)}, but names {listed(list(use))}."
        )
    return dict(use)


class ParametricLRFitter(RegressionFitter[ParametricModel], KnownModelParametricUnivariateFitter):  # type: ignore[misc]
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

    def _sample(self, design: Any = None, dataset: Array | None = None, **columns: Any) -> Sample:
        call = FitArguments.of(**columns)
        with contextlib.suppress(NotEstimableError):  # That is for each data set to say of its own rows.
            read_lifetimes(call, self.landmark, "right", None)
        return call.sample(design, landmark=self.landmark, lifetimes=False, dataset=dataset)

    def _build(self, data: Lifetimes, calibration: Calibration) -> ParametricModel:
        return ParametricModel(data, self.distribution, self.shape, calibration)

    def _fit_censored(self, censoring: str, upper_bound: Any, label: Any, **columns: Any) -> Self:
        with self._fitting() as notes:
            data = read_lifetimes(FitArguments.of(**columns), self.landmark, censoring, upper_bound)
            model = self._build(data, self._calibration())
        return self._keep(model, notes, label)

    def _fit_sample(self, sample: Sample) -> Self:
        """Fit to rows that the fitter of a larger model has read."""
        with self._fitting() as notes:
            model = self._build(lifetimes_of(sample), self._calibration())
        return self._keep(model, notes, None)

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
        return ShapeScale(self._model, usual) if usual else self._model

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

    def _forest_rows(self) -> list[int]:
        """Show the covariates' effects if there are any."""
        return list(range(1, self._model.size)) or super()._forest_rows()

    def _interval(
        self, quantity: str, at: Any, X: Any, alpha: float | None, alternative: Alternative, age: Any = None
    ) -> pd.DataFrame:
        level = self._alpha(alpha)
        with computing("Limits"):
            model = QuantityModel(self._model, quantity, at, X, "quantile" if quantity == "quantile" else "times", age)
            limits = sided_limits(lambda a: model.limits(a, range(len(model.names))), level, alternative, model.bounds)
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
        model, level = self._model, self._alpha(alpha)
        design = model.design
        if not design.names:
            raise ValueError("This model has no stresses. Fit it with a formula, such as 'arrhenius(celsius)'.")
        table, in_use = design.table(X), design.rows(design.table(use))
        if len(in_use) != 1:
            raise ValueError(f"`use` must be one row of stresses, and has {len(in_use)}.")
        logs = np.zeros((len(table.index), 3))
        with computing("Limits"):
            for row, change in zip(logs, in_use - design.rows(table), strict=True):
                if change.any():
                    row[:] = self._contrast(np.pad(change, (1, len(model.names) - model.size)), level, alternative)
            return pd.DataFrame(np.exp(logs), index=row_index(table, design.inputs, None), columns=INTERVAL_COLUMNS)

    def shape_interval(self, *, alpha: float | None = None, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Return the shape 1 / sigma, with its limits. A known shape is its own two limits."""
        model = self._model
        level = self._alpha(alpha)

        def limits(own: float) -> Array:
            sigma = np.full((1, 2), model.sigma) if model.sigma_known else model.limits(own, [model.size])
            return np.asarray(1 / sigma[:, ::-1])

        with computing("Limits"):
            row = [np.divide(1, model.sigma), *sided_limits(limits, level, alternative, (0.0, np.inf))[0]]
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
        level = self._alpha(alpha)
        with computing("Forecast"):
            forecast = Forecast(self._model, horizons, ages, weights, X)
            limits = sided_limits(forecast.limits, level, alternative, (0, forecast.size)).astype(np.int64)
            table = dict(zip(INTERVAL_COLUMNS, [forecast.expected(), *limits.T], strict=True))
        return pd.DataFrame(table, index=pd.Index(forecast.horizons, name="horizon"))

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
            The shares that have failed by each B-life.
        X : optional
            The one row of covariates for the scale and the lives. The default is their medians and commonest levels.
        time_unit : str, optional
            Such as "hours". It is only a label.
        """
        fit, model = self._fitted, self._model
        named = read_labels(labels, model)
        proportions = [
            settings.proportion(proportion, "quantiles") for proportion in settings.points(quantiles, "quantiles")
        ]
        inputs = model.design.inputs
        if X is not None and not inputs:
            raise ValueError("This model has no covariates, so leave `X` out.")
        X = (model.design.typical or None) if X is None else X
        table = model.design.table(X)
        if len(table.index) != 1:
            raise ValueError(f"The page's lives are for one row of `X`, and it has {len(table.index)}.")

        notes: list[Note] = []
        with computing("Report", notes):
            lines = [shape_line(model, fit.alpha)]
            lives = life_lines(
                model, proportions, X, fit.alpha, f", {time_unit}" if settings.text(time_unit, "time_unit") else ""
            )
            if inputs:
                lines.append(
                    ReportLine(
                        "At " + ", ".join(f"{named.get(name, name)} {show(table[name].iloc[0])}" for name in inputs)
                    )
                )
                lines += [line._replace(label=f"  {line.label}") for line in lives]
                effects = term_lines(model, self._table(self._limits(fit.alpha)), LIFE_RATIO, named)
                lines += [ReportLine("Life ratios"), *(line._replace(label=f"  {line.label}") for line in effects)]
            else:
                lines += lives

        counts = model.counts
        unit = "units" if counts.unit == "subjects" else counts.unit
        law = DISTRIBUTION_NAMES[model.distribution]
        facts = [("data", f"{count_text(counts.subjects[0])} {unit}, {count_text(counts.events[0])} failures")]
        facts += [("censoring", model.data.censoring)] * (model.data.censoring != "right")
        facts += [fact for fact in counts.facts() if fact[0] == "landmark"]
        facts.append(("model", law + ", with one shape for all units" * bool(inputs)))
        title = settings.text(title, "title") or f"{law} life analysis"
        return ModelPage(model, title, facts, f"Failures/{unit}", "Estimate", fit.alpha, lines, [*fit.notes, *notes])

    def _curves(self, quantity: str, at: Any, X: Any, ci_show: bool, label: Any) -> list[tuple[Any, pd.DataFrame]]:
        """Return a label and a frame for each row of covariates."""
        with computing("Limits"):
            model = QuantityModel(self._model, quantity, at, X, "times")
            limits = [model.limits(self._fitted.alpha, range(len(model.names)))] if ci_show else []
            values = np.column_stack([model.estimate, *limits])
        inputs = self._model.design.inputs
        label = self._fitted.label if label is None else label
        labels = legend_labels(model.table, inputs) if inputs else [label]
        if inputs and label != self._default_label:
            labels = [label] if len(labels) == 1 else [f"{label}: {own}" for own in labels]
        frames = [pd.DataFrame(own, index=model.places) for own in np.split(values, len(labels))]
        return list(zip(labels, frames, strict=True))

    def _plot_curve(self, quantity: str, ax: "Axes | None", times: Any, X: Any, ci_show: bool, **kwargs: Any) -> "Axes":
        if times is None:
            times = np.linspace(self._model.counts.landmark or 0, self._model.data.last_time(), 101)[
                quantity == "hazard" :
            ]
        curves = self._curves(quantity, times, X, ci_show, kwargs.pop("label", None))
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
        return sheets.draw(ax, self._paper(), self._paper_lines(X, ci_show, kwargs.pop("label", None), kwargs))

    def _paper(self) -> sheets.Paper:
        model = self._model
        return sheets.Paper(_PAPER[model.distribution], model.paper, model.from_paper, model.counts.landmark or 0.0)

    def _failed_by(self, X: Any, ci_show: bool, times: Array) -> Array:
        ((_, table),) = self._curves("survival", times, X, ci_show, None)
        return np.asarray(1 - table.to_numpy())

    @numerical
    def _paper_lines(self, X: Any, ci_show: bool, label: Any, style: Mapping[str, Any]) -> list[sheets.Line]:
        """Return a line for each level of the covariates in the data, and for each other row of `X`."""
        model, design = self._model, self._model.design
        levels = probability_paper.levels(model.data, required=X is None)
        rows = [level.covariates for level in levels] + (
            [] if X is None else [design.table(X).to_pandas(design.inputs)]
        )
        if label is None and self._fitted.label != self._default_label:
            label = self._fitted.label
        shown: list[InputTable | None] = [None]
        names = [f"fit, with {percent(self._fitted.alpha)} limits" if ci_show else "fit"] if label is None else [label]
        if design.inputs:
            distinct = pd.concat(rows, ignore_index=True).drop_duplicates(ignore_index=True)
            shown = [InputTable(distinct.iloc[[i]]) for i in range(len(distinct))]
            names = [
                own if label is None else f"{label}: {own}"
                for own in legend_labels(InputTable(distinct), design.inputs)
            ]

        lines = []
        for i, (row, own_style) in enumerate(zip(shown, _plots.each_style(style, len(shown)), strict=True)):
            time, failed = levels[i][1:] if i < len(levels) else (np.empty(0), np.empty(0))
            # A line spans the times at which it crosses the paper. With no failures, it spans those of the data.
            span = QuantityModel(model, "quantile", _SPANNED, row).estimate
            span = np.where(np.isfinite(span) & (span > 0), span, np.array([0.1, 3]) * model.data.last_time())
            lines.append(
                sheets.Line(names[i], time, failed, functools.partial(self._failed_by, row, ci_show), span, own_style)
            )
        return lines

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
            The shares that have failed at each line.
        ci_show : bool
            Whether to shade the limits of the first.
        **kwargs
            Passed to matplotlib's `plot` for the lines.
        """
        model, inputs = self._model, self._model.design.inputs
        tested = probability_paper.stress_points(model.data, stress)
        stress = inputs[0] if stress is None else stress
        conditions = _read_use(use, stress, inputs)
        in_use = [settings.number(conditions.pop(stress), "use")] if conditions else []
        ends = np.append(tested[stress].to_numpy(float), in_use)
        stresses = np.linspace(ends.min(), ends.max(), _STRESSES)
        proportions = settings.points(quantiles, "quantiles")
        others = [name for name in inputs if name != stress]
        groups = [own for _, own in tested.groupby(others, observed=True)] if others else [tested]
        levels = [{name: group[name].iloc[0] for name in others} for group in groups]
        if conditions and conditions not in levels:
            groups, levels = [*groups, tested.iloc[:0]], [*levels, conditions]
        label = kwargs.pop("label", None)

        ax = _plots.axes(ax)
        for group, level, style in zip(groups, levels, _plots.each_style(kwargs, len(groups)), strict=True):
            rows = {name: [level[name]] * len(stresses) for name in others} | {stress: stresses}
            lives = {}
            for i, proportion in enumerate(proportions):
                curves = self._curves("quantile", proportion, rows, ci_show and not i, None)
                lives[f"B{100 * proportion:g} life"] = np.vstack([table for _, table in curves])
            description = [*([] if label is None else [label]), *(f"{name}={level[name]}" for name in others)]
            times, is_failed = (group.index.get_level_values(name).to_numpy() for name in ("time", "failed"))
            points = [np.array([group[stress][marked], times[marked]]) for marked in (is_failed, ~is_failed)]
            _plots.life_stress(ax, "".join(f"{own}, " for own in description), stresses, lives, points, **style)
        for value in in_use:
            ax.axvline(value, **_plots.GUIDE)
        _plots.ratio_scale(ax, "y")
        ax.set(xlabel=_plots.plain(stress), ylabel="life")
        _plots.clear_legend(ax)
        _plots.make_room(ax)
        return ax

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
        model = QuantityModel(self._model, "quantile", 1 - settings.proportion(p, "p"), X)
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


mark_unavailable(
    ParametricLRFitter,
    "conditional_time_to_event_ confidence_interval_cumulative_density_ confidence_interval_cumulative_hazard_ "
    "confidence_interval_density_ confidence_interval_hazard_ confidence_interval_survival_function_ "
    "cumulative_density_at_times density_at_times divide event_table plot_cumulative_density plot_density predict "
    "subtract",
    "Use its `*_interval` and `*_at_times` methods, or lifelines' own fitter.",
)
