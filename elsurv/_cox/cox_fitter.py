"""The Cox model, with profile-likelihood limits, usable in place of lifelines' own."""

from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, computing, mark_unavailable
from elsurv._base.row_labels import row_index
from elsurv._cox.base_fitter import ProportionalHazardsFitter, starts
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
    """The proportional hazards model, with likelihood-ratio limits for hazard ratios, survival and restricted means.

    A script written for lifelines' `CoxPHFitter` runs with this class for fitting, printing, plotting and predicting.

    Parameters
    ----------
    ties : {"efron", "breslow"}
        The rule for tied deaths.
    firth : bool
        Add Firth's penalty, which keeps estimates finite and covers better with few events.
    cause : optional
        The code or label of one kind of event. The model is of its cause-specific hazard: the others count as censored.
    strata : str or list of str, optional
        The columns to stratify by, unless `fit` names some.
    landmark : float, optional
        Fit to those who survive past this time, and condition every prediction on that.
    calibration : {"auto", "chi2", "small_sample", "bootstrap"}
        With few events for each coefficient, the estimates are too far from 0. "auto" and "small_sample" then shrink
        the limits towards 0, and change no estimate. "chi2" gives the plain profile limits, as SAS and R do.
        "bootstrap" standardises each test in a fixed set of simulated samples, and takes some seconds.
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
        own = vars(self)
        if np.any(own["penalizer"]):
            raise UnsupportedError(
                f"A `penalizer` has no likelihood-ratio limits here. {_USE_LIFELINES} For few events, use firth=True."
            )
        splines = any(own[name] is not None for name in ("n_baseline_knots", "knots", "breakpoints"))
        if splines or own["baseline_estimation_method"] != "breslow" or self.ties in ("spline", "piecewise"):
            raise UnsupportedError(f"The baseline here is nonparametric, with no splines or pieces. {_USE_LIFELINES}")
        settings.choice(self.ties, "ties", get_args(Ties))
        settings.switch(self.firth, "firth")
        if self.cause is not None:
            check_cause(self.cause)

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
        """Fit to right-censored data.

        Parameters
        ----------
        durations, events, X, formula, label, event_observed
            As in `ParametricLRFitter.fit`. With a `cause`, `events` has 0 for a censoring, and a code or label for
            each cause.
        strata : optional
            One column or several, or after a frame their names. Each stratum has its own baseline.
        entry : optional
            When each row came under observation. With this, a subject may have several start-stop rows.
        weights, robust, cluster, subjects : optional
            As in `HazardIntegralELFitter.fit`. A row with a count equals that many rows, under both rules for ties.
        timeline : array-like, optional
            The default times for predicted curves.
        show_progress, initial_point, batch_mode, fit_options : optional
            lifelines' controls of its own solver, which are accepted so that its scripts run, and change no result.
        """
        columns = {"durations": durations, "events": either_events(events, event_observed), "weights": weights}
        columns |= {"cluster": cluster, "subjects": subjects, "robust": robust}
        return self._fit_columns(X, strata, timeline, label, entry=entry, **columns)

    fit_right_censoring = fit

    def _settings(self) -> CoxSettings:
        return CoxSettings(self.ties, self.firth, self.landmark, self.cause)

    def _batch_spec(self, sample: Sample, design: Design) -> CoxSpec | None:
        if sample.robust or self.firth or self.calibration == "bootstrap" or not design.is_row_wise():
            return None
        return CoxSpec(names=design.names, settings=CoxSettings(self.ties))

    def _check_survival(self) -> None:
        """Refuse survival if events recur, and warn that it ignores any competing events."""
        check_one_event_each(self._model.rows.sample)
        if self._model.competing_events:
            warn(
                CompetingRisksWarning,
                "This survival treats the competing events as censored, so it overstates the risk of cause "
                f"{self._model.settings.cause!r}.",
                "For that risk, use FineGrayELFitter's predict_cumulative_incidence.",
            )

    def survival_interval(
        self, times: ArrayLike, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for survival, profiling the coefficients and the baseline together.

        Parameters
        ----------
        times : array-like
            None may be before the stratum's first event.
        X : frame, dict or array
            Rows of covariates. With strata it also names each row's, in the columns that `fit` was given, or else in
            one called "stratum". With several rows, the result has one for each pair of a row and a time.
        alpha, alternative
            As in `interval`.
        """
        self._check_survival()
        return self._survival_interval(times, X, alpha, alternative)

    def restricted_mean_interval(
        self, tau: float, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the restricted mean survival time up to `tau` for each row of `X`, as `survival_interval` does."""
        self._check_survival()
        horizon = settings.number(tau, "tau")
        table, values = self._intervals(self._curves.restricted_mean, horizon, X, alpha, alternative, horizon)
        return pd.DataFrame(values, index=row_index(table, self._given_names, None), columns=INTERVAL_COLUMNS)

    @property
    @numerical
    def baseline_survival_(self) -> pd.DataFrame:
        """The survival that goes with `baseline_cumulative_hazard_`."""
        self._check_survival()
        return np.exp(-self._baseline("baseline survival"))

    @numerical
    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, conditional_after: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return survival, as `predict_cumulative_hazard` returns its negative logarithm."""
        self._check_survival()
        return np.exp(-self.predict_cumulative_hazard(X, times, conditional_after))

    @numerical
    def predict_percentile(
        self, X: Any, p: float = 0.5, conditional_after: ArrayLike | None = None
    ) -> float | pd.Series:
        """Return the first time at which the share `p`, or less, survives: a float for one row, and `inf` if never."""
        self._check_survival()
        table, x, strata = self._curves.new_rows(X)
        values = self._curves.percentiles(x, strata, settings.proportion(p, "p"), starts(conditional_after, len(x)))
        times = pd.Series(values, index=table.index, name=p)
        return float(times.iloc[0]) if len(times) == 1 else times

    def predict_median(self, X: Any, conditional_after: ArrayLike | None = None) -> float | pd.Series:
        """Return the median survival time for each row of covariates."""
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(self, X: Any, conditional_after: ArrayLike | None = None) -> pd.Series:
        """Return the area under each curve up to the last exit time, which is its mean life restricted to that time."""
        self._check_survival()
        with computing("Predicting"):
            table, x, strata = self._curves.new_rows(X)
            areas = self._curves.areas(x, strata, starts(conditional_after, len(x)))
            return pd.Series(areas, index=table.index)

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

        There is a curve for each stratum. Other keywords are those of `plot_survival_function`.
        """
        model = self._model
        names = name_list(covariates)
        for name in names:
            settings.position(name, model.design.inputs)
        if kwargs.pop("y", "survival_function") != "survival_function":
            raise ValueError("Only y='survival_function' is drawn here. Use lifelines' CoxPHFitter for the others.")
        varied = pd.DataFrame(np.array(values, dtype=object).reshape(-1, len(names)), columns=names).infer_objects()
        rows = [model.design.typical | own for own in varied.to_dict("records")]
        levels = [level if isinstance(level, tuple) else (level,) for level in model.counts.strata] or [()]
        strata = [dict(zip(model.strata_names, level, strict=True)) for level in levels]
        kwargs.setdefault("ci_show", False)
        ax = self.plot_survival_function(pd.DataFrame([row | own for own in strata for row in rows]), ax, **kwargs)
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
