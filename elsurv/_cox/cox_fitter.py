"""`CoxPHELFitter`: Cox regression with profile-likelihood limits, which can replace lifelines' `CoxPHFitter`."""

from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, computing, mark_unavailable
from elsurv._base.row_labels import row_index
from elsurv._cox.base_fitter import ProportionalHazardsFitter
from elsurv._cox.batch import CoxSpec
from elsurv._cox.rows import CoxSettings
from elsurv._data import settings
from elsurv._data.design import Design, name_list
from elsurv._data.frames import refuses, takes_formulas
from elsurv._data.labels import check_cause
from elsurv._data.sample import Sample, either_events
from elsurv._data.subjects import check_one_event_each
from elsurv._errors import CompetingRisksWarning, UnsupportedError, numerical, warn
from elsurv._types import Alternative, CalibrationOrBootstrap, Ties

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USE_LIFELINES = "Use lifelines' CoxPHFitter for that."


class CoxPHELFitter(ProportionalHazardsFitter):
    """Cox's proportional hazards model, with likelihood-ratio limits for hazard ratios and for predictions.

    A subject with covariates x has the hazard λ₀(t) exp(xβ), where the baseline hazard λ₀ is unspecified. The estimate
    of β maximises the partial likelihood, and the limits and p-values come from its profile. A script written for
    lifelines' `CoxPHFitter` runs with this class for fitting, printing, plotting and predicting.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        The method for tied event times.
    firth : bool
        Add Firth's penalty, which keeps the estimates finite, and improves coverage when there are few events.
    cause : optional
        With competing risks, the code or label of one cause. The model is then of its cause-specific hazard, and
        events of the other causes count as censored.
    strata : str or list of str, optional
        The columns to stratify by, unless `fit` names some.
    landmark : float, optional
        Fit to those who survive past this time, and condition every prediction on that.
    calibration : {"auto", "chi2", "small_sample", "bootstrap"}
        With few events for each coefficient, the estimates are too far from 0. "auto" and "small_sample" then shrink
        the limits towards 0, and change no estimate. In a robust fit they also widen the limits where a few subjects
        or clusters have high leverage. They also correct a joint test, or a test of proportional hazards, that rests on
        single events. "chi2" gives the plain profile limits and tests, as SAS and R do. "bootstrap" standardises each
        test of the coefficients in a fixed set of simulated samples, and takes some seconds.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.
    baseline_estimation_method, penalizer, l1_ratio, n_baseline_knots, knots, breakpoints
        Accepted at lifelines' defaults, so that its scripts run. Penalties and splines are left to lifelines.

    References
    ----------
    Cox (1972); Efron (1977); Heinze and Schemper (2001); Johansen (1983). See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> fitter = CoxPHELFitter().fit(load_veteran(), "time", "died", formula="karno + trt + age")
    >>> fitter.interval().loc["karno"].round(4).tolist()
    [-0.0344, -0.0446, -0.0241]
    """

    # Settings

    firth: bool
    cause: Any
    _calibrations = get_args(CalibrationOrBootstrap)

    def __init__(
        self,
        ties: Ties = "efron",
        *,
        firth: bool = False,
        cause: Any = None,
        strata: Any = None,
        landmark: float | None = None,
        calibration: CalibrationOrBootstrap = "auto",
        alpha: float = 0.05,
        label: str | None = None,
        baseline_estimation_method: str = "breslow",
        penalizer: float = 0.0,
        l1_ratio: float = 0.0,
        n_baseline_knots: None = None,
        knots: None = None,
        breakpoints: None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        arguments = vars(self)
        if np.any(arguments["penalizer"]):
            raise UnsupportedError(
                f"A `penalizer` has no likelihood-ratio limits here. {_USE_LIFELINES} For few events, use firth=True."
            )
        has_knots = any(arguments[name] is not None for name in ("n_baseline_knots", "knots", "breakpoints"))
        if has_knots or arguments["baseline_estimation_method"] != "breslow" or self.ties in ("spline", "piecewise"):
            raise UnsupportedError(f"The baseline here is nonparametric, with no splines or pieces. {_USE_LIFELINES}")
        settings.choice(self.ties, "ties", get_args(Ties))
        settings.boolean(self.firth, "firth")
        if self.cause is not None:
            check_cause(self.cause)

    def _settings(self) -> CoxSettings:
        return CoxSettings(ties=self.ties, firth=self.firth, landmark=self.landmark, cause=self.cause)

    # Fitting

    @takes_formulas
    @refuses(
        "censoring_groups",
        cause="`censoring_groups` is for the Fine-Gray model. Cox's lets censoring depend on its covariates.",
        remedy="Leave it out.",
    )
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        X: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
        show_progress: bool = False,
        initial_point: Any = None,
        batch_mode: bool | None = None,
        fit_options: Any = None,
    ) -> Self:
        """Fit the Cox model to right-censored data, which may have late entry or start-stop rows.

        Parameters
        ----------
        durations, events, X, formula, label, event_observed
            As in `ParametricLRFitter.fit`. If the fitter has a `cause`, `events` has 0 for a censoring, and a code or
            label for each cause.
        strata : optional
            One column or several, or after a frame their names. Each stratum has its own baseline hazard.
        entry : array-like, optional
            The time at which each row came under observation. With this, a subject may have several start-stop rows.
        weights, robust, cluster, subjects : optional
            As in `HazardIntegralELFitter.fit`. A row with a count equals that many rows, under both methods for ties.
        timeline : array-like, optional
            The default times for predicted curves.
        show_progress, initial_point, batch_mode, fit_options : optional
            lifelines' controls of its own solver, which are accepted so that its scripts run, and change no result.
        """
        return self._fit_columns(
            X,
            strata,
            timeline,
            label,
            durations=durations,
            events=either_events(events, event_observed),
            entry=entry,
            weights=weights,
            robust=robust,
            cluster=cluster,
            subjects=subjects,
        )

    fit_right_censoring = fit

    def _batch_spec(self, sample: Sample, design: Design) -> CoxSpec | None:
        """Return the specification that fits many data sets together, or None if each must be fitted alone."""
        if sample.robust or self.firth or self.calibration == "bootstrap" or not design.is_row_wise():
            return None
        return CoxSpec(names=design.names, settings=CoxSettings(ties=self.ties))

    # Predictions

    def _check_survival(self) -> None:
        """Refuse to predict survival if events recur, and warn that it ignores any competing events."""
        check_one_event_each(self._model.rows.sample)
        if self._model.competing_events:
            warn(
                CompetingRisksWarning,
                "This survival treats the competing events as censored, so it overstates the risk of cause "
                f"{self._model.settings.cause!r}.",
                "For that risk, use incidence_interval, or `marginal` with incidence_at(t, cause).",
            )

    @property
    @numerical
    def baseline_survival_(self) -> pd.DataFrame:
        """The survival at the means of the covariates, which is exp(−`baseline_cumulative_hazard_`)."""
        self._check_survival()
        return np.exp(-self._baseline_frame("baseline survival"))

    @numerical
    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, conditional_after: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return the probability of survival, with a row for each time and a column for each row of `X`.

        It is exp(−`predict_cumulative_hazard`), and takes the same arguments.
        """
        self._check_survival()
        return np.exp(-self.predict_cumulative_hazard(X, times, conditional_after))

    @numerical
    def predict_percentile(
        self, X: Any, p: float = 0.5, conditional_after: ArrayLike | None = None
    ) -> float | pd.Series:
        """Return the first time at which the predicted survival is at most `p`, or `inf` if it never falls so far.

        The result is a float if `X` has one row, and otherwise a Series. `X` and `conditional_after` are as in
        `predict_cumulative_hazard`.
        """
        self._check_survival()
        table, x, strata = self._predictor.read_rows(X)
        survival, start = settings.proportion(p, "p"), self._start_times(conditional_after, len(x))
        times = pd.Series(self._predictor.percentiles(x, strata, survival, start), index=table.index, name=p)
        return float(times.iloc[0]) if len(times) == 1 else times

    def predict_median(self, X: Any, conditional_after: ArrayLike | None = None) -> float | pd.Series:
        """Return the median survival time for each row of `X`, which is `predict_percentile` with p = 0.5."""
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(self, X: Any, conditional_after: ArrayLike | None = None) -> pd.Series:
        """Return the mean survival time for each row of `X`, restricted to the last exit time in the data.

        This is the area under the row's predicted curve. The arguments are as in `predict_cumulative_hazard`.
        """
        self._check_survival()
        with computing("Predicting"):
            table, x, strata = self._predictor.read_rows(X)
            areas = self._predictor.areas(x, strata, self._start_times(conditional_after, len(x)))
            return pd.Series(areas, index=table.index)

    def survival_interval(
        self, times: ArrayLike, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the probability of surviving past each time, with limits that allow for both β and the baseline.

        Parameters
        ----------
        times : array-like
            One time or several, which must not be before the first event in the row's stratum.
        X : frame, dict or array
            Rows of covariates. With strata, each row also names its stratum, in the columns that `fit` was given, or
            else in one called "stratum".
        alpha, alternative
            As in `interval`.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` for each time. If `X` has several rows, the index is of rows and times.
        """
        self._check_survival()
        return self._probability_intervals(self._predictor.survival_limits, times, X, alpha, alternative)

    def quantile_interval(
        self, quantile: ArrayLike, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the time by which a given proportion of subjects have had the event, with its limits.

        The estimate is `predict_percentile(X, 1 - quantile)`. The limits invert `survival_interval`, by Brookmeyer and
        Crowley's construction. The lower limit is the first event time at which the lower limit of survival is at most
        1 − `quantile`, and the upper limit is the first at which the upper limit of survival is.

        Parameters
        ----------
        quantile : float or array-like
            One proportion or several, strictly between 0 and 1. The median is 0.5.
        X, alpha, alternative
            As in `survival_interval`.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` for each quantile. If `X` has several rows, the index is of rows and
            quantiles. An estimate or an upper limit is `inf` if it is not reached by the last event in the row's
            stratum, and a lower limit is then the end of follow-up. With a landmark, times still count from 0.

        Examples
        --------
        >>> from elsurv.datasets import load_veteran
        >>> fitter = CoxPHELFitter().fit(load_veteran(), "time", "died", formula="karno + trt")
        >>> fitter.quantile_interval(0.5, {"karno": 70, "trt": 1}).loc[0.5].tolist()
        [117.0, 90.0, 153.0]
        """
        self._check_survival()
        quantiles = np.array([settings.proportion(q, "quantile") for q in settings.points(quantile, "quantile")])
        table, values = self._prediction_intervals(
            self._predictor.quantile_limits, quantiles, X, alpha, alternative, bounds=(self._predictor.origin, np.inf)
        )
        index = row_index(table, self._model.input_names, quantiles, "quantile")
        return pd.DataFrame(values, index=index, columns=INTERVAL_COLUMNS)

    def restricted_mean_interval(
        self, tau: float, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the restricted mean survival time, which is the area under the survival curve, with its limits.

        Parameters
        ----------
        tau : float
            The horizon. It must be after the first event in the row's stratum, and within that stratum's follow-up.
        X, alpha, alternative
            As in `survival_interval`.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` for each row of `X`.
        """
        self._check_survival()
        horizon = settings.number(tau, "tau")
        table, values = self._prediction_intervals(
            self._predictor.restricted_mean_limits, horizon, X, alpha, alternative, bounds=(0.0, horizon)
        )
        return pd.DataFrame(values, index=row_index(table, self._model.input_names, None), columns=INTERVAL_COLUMNS)

    # Plots

    def plot_survival_function(
        self, X: Any, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the predicted curve of each row of `X`, with its pointwise limits. Other keywords go to matplotlib."""
        self._check_survival()
        return self._draw_curves(self._survival_curves(X, ci_show), ax, "survival", **kwargs)

    def plot_partial_effects_on_outcome(
        self, covariates: Any, values: ArrayLike, plot_baseline: bool = True, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot survival at some values of some covariates, with the others at their medians or commonest levels.

        Parameters
        ----------
        covariates : str or list of str
            The covariates to vary.
        values : array-like
            Their values, with an entry for each curve. With strata, each curve is drawn in every stratum.
        plot_baseline : bool
            Add `baseline_survival_` as a dotted line.
        ax : matplotlib Axes, optional
        **kwargs
            Passed to `plot_survival_function`. Here `ci_show` is False by default.
        """
        model = self._model
        names = name_list(covariates)
        for name in names:
            settings.position(name, model.design.inputs)  # This refuses a name that the model lacks.
        if kwargs.pop("y", "survival_function") != "survival_function":
            raise ValueError("Only y='survival_function' is drawn here. Use lifelines' CoxPHFitter for the others.")
        varied = pd.DataFrame(np.array(values, dtype=object).reshape(-1, len(names)), columns=names).infer_objects()
        rows = [model.design.typical | changes for changes in varied.to_dict("records")]
        levels = [level if isinstance(level, tuple) else (level,) for level in model.counts.strata] or [()]
        strata = [dict(zip(model.strata_names, level, strict=True)) for level in levels]
        X = pd.DataFrame([row | stratum for stratum in strata for row in rows])
        kwargs.setdefault("ci_show", False)
        ax = self.plot_survival_function(X, ax, **kwargs)
        if plot_baseline:
            baseline = self.baseline_survival_
            lines = ax.step(baseline.index, baseline.to_numpy(), ":", where="post", color="black")
            lines[0].set_label("baseline survival")
            ax.legend()
        return ax


mark_unavailable(
    CoxPHELFitter,
    "compute_followup_hazard_ratios fit_left_censoring plot_covariate_groups predict_hazard",
    _USE_LIFELINES,
)
