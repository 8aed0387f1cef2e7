"""`FineGrayELFitter`: regression for the cumulative incidence of one of several competing causes."""

from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import mark_unavailable
from elsurv._cox.base_fitter import ProportionalHazardsFitter
from elsurv._cox.rows import CoxSettings
from elsurv._data import settings
from elsurv._data.frames import refuses, takes_formulas
from elsurv._data.labels import check_cause
from elsurv._data.sample import either_events
from elsurv._errors import numerical
from elsurv._types import CalibrationName, Ties

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FineGrayELFitter(ProportionalHazardsFitter):
    """The Fine–Gray model of proportional subdistribution hazards, for the cumulative incidence of one cause.

    A subject with covariates x has the cumulative incidence F(t) = 1 − exp(−Λ₀(t) exp(xβ)), where the baseline Λ₀ is
    unspecified. So a positive coefficient raises the probability of this cause by every time. The estimate maximises a
    partial likelihood in which subjects stay at risk after a competing event, weighted by their probability of still
    being uncensored. Because of those weights, the likelihood ratio is always scaled by the sandwich variance.

    Censoring may depend on the strata and on any `censoring_groups` of `fit`, but not otherwise on the covariates. The
    tables, tests and checks are those of `CoxPHELFitter`.

    Parameters
    ----------
    cause
        The code or label, in `events`, of the cause to model. A censoring is 0 or "censored".
    calibration : {"auto", "chi2", "small_sample"}
        As in `CoxPHELFitter`, but with no bootstrap.
    ties, strata, landmark, alpha, label
        As in `CoxPHELFitter`.

    References
    ----------
    Fine and Gray (1999). See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_mgus2
    >>> fitter = FineGrayELFitter(cause=1).fit(load_mgus2(), "time", "cause", formula="age + male")
    >>> fitter.hazard_ratios_.round(3).to_dict()
    {'age': 0.983, 'male': 0.771}
    """

    # Settings

    cause: Any

    def __init__(
        self,
        cause: Any,
        *,
        ties: Ties = "efron",
        strata: Any = None,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        check_cause(self.cause)
        settings.choice(self.ties, "ties", get_args(Ties))

    def _settings(self) -> CoxSettings:
        return CoxSettings(ties=self.ties, landmark=self.landmark, cause=self.cause, is_subdistribution=True)

    # Fitting

    @takes_formulas
    @refuses(
        "entry",
        cause="The Fine-Gray model has no validated form with entry times or start-stop rows.",
        remedy="Use CoxPHELFitter(cause=...), whose incidence_interval and marginal give absolute risks, or a common "
        "`landmark`.",
    )
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        X: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        censoring_groups: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
        show_progress: bool = False,
        initial_point: Any = None,
        batch_mode: bool | None = None,
        fit_options: Any = None,
    ) -> Self:
        """Fit the Fine–Gray model to right-censored data with competing risks. It takes no entry times.

        Parameters
        ----------
        durations, X, formula, label
            As in `ParametricLRFitter.fit`.
        events, event_observed : array-like
            0 or "censored" for a censoring, and otherwise the code or label of the cause. The fitter's `cause` must be
            among them, and all the other causes compete with it.
        strata : optional
            One column or several, or after a frame their names. Each stratum has its own baseline, and its own
            Kaplan–Meier curve of censoring.
        weights, robust, cluster, subjects : optional
            As in `HazardIntegralELFitter.fit`, except that the sandwich variance is used whatever `robust` is. A row
            with a count equals that many rows, under both methods for ties.
        censoring_groups : array-like, optional
            The group of each row, if censoring differs between groups, as when one arm drops out sooner. Each group
            then has its own curve of censoring.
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
            weights=weights,
            robust=robust,
            cluster=cluster,
            subjects=subjects,
            censoring_groups=censoring_groups,
        )

    fit_right_censoring = fit

    # Predictions

    @numerical
    def predict_cumulative_incidence(self, X: Any, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return the probability of an event of this cause by each time, with a column for each row of `X`.

        It is 1 − exp(−`predict_cumulative_hazard`), and `X` and `times` are as in that method.
        """
        return -np.expm1(-self.predict_cumulative_hazard(X, times))

    # Plots

    def plot_cumulative_incidence(
        self, X: Any, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the predicted incidence for each row of `X`, with pointwise limits. Other keywords go to matplotlib."""
        curves = [(label, 1 - curve) for label, curve in self._survival_curves(X, ci_show)]
        return self._draw_curves(curves, ax, f"cumulative incidence of cause {self._model.settings.cause}", **kwargs)


mark_unavailable(
    FineGrayELFitter,
    "baseline_survival_ plot_partial_effects_on_outcome plot_survival_function predict_expectation predict_median "
    "predict_percentile predict_survival_function quantile_interval restricted_mean_interval survival_interval",
    "One cause's incidence is not a survival curve. Use predict_cumulative_incidence or incidence_interval.",
)
