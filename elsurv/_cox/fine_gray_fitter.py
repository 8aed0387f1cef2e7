"""The Fine–Gray model for the cumulative incidence of one cause."""

from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import mark_unavailable
from elsurv._base.inference import complement
from elsurv._cox.base_fitter import ProportionalHazardsFitter
from elsurv._cox.rows import CoxSettings
from elsurv._data import settings
from elsurv._data.frames import refuses, takes_formulas
from elsurv._data.labels import check_cause
from elsurv._data.sample import either_events
from elsurv._errors import numerical
from elsurv._types import Alternative, CalibrationName, Ties

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FineGrayELFitter(ProportionalHazardsFitter):
    """Proportional subdistribution hazards: how covariates change the cumulative incidence of one cause.

    It has the calls, tables and checks of `CoxPHELFitter`. The likelihood ratio is scaled by the sandwich variance.
    Censoring may depend on the strata and on any `censoring_groups` of `fit`, but not otherwise on the covariates.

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

    @takes_formulas
    @refuses(
        "entry",
        cause="The Fine-Gray model has no validated form with entry times or start-stop rows.",
        remedy="Use CoxPHELFitter(cause=...) for the cause-specific hazard, or a common `landmark`.",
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
        """Fit to right-censored data.

        Parameters
        ----------
        durations, events, X, formula, label, event_observed
            As in `ParametricLRFitter.fit`. With a `cause`, `events` has 0 for a censoring, and a code or label for
            each cause.
        strata : optional
            One column or several, or after a frame their names. Each stratum has its own baseline.
        weights, robust, cluster, subjects : optional
            As in `HazardIntegralELFitter.fit`. A row with a count equals that many rows, under both rules for ties.
        censoring_groups : array-like, optional
            Each of these groups has its own curve of censoring, as it needs if, for
            example, one arm drops out sooner.
        timeline : array-like, optional
            The default times for predicted curves.
        show_progress, initial_point, batch_mode, fit_options : optional
            lifelines' controls of its own solver, which are accepted so that its scripts run, and change no result.
        """
        columns = {"durations": durations, "events": either_events(events, event_observed), "weights": weights}
        columns |= {"cluster": cluster, "subjects": subjects, "robust": robust}
        return self._fit_columns(X, strata, timeline, label, censoring_groups=censoring_groups, **columns)

    fit_right_censoring = fit

    def _settings(self) -> CoxSettings:
        return CoxSettings(self.ties, landmark=self.landmark, cause=self.cause, is_subdistribution=True)

    @numerical
    def predict_cumulative_incidence(self, X: Any, times: ArrayLike | None = None) -> pd.DataFrame:
        """Return the chance of this cause by each time, with a row for each time and a column for each row of `X`."""
        return -np.expm1(-self.predict_cumulative_hazard(X, times))

    def incidence_interval(
        self, times: ArrayLike, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the incidence, as `CoxPHELFitter.survival_interval` does."""
        return complement(lambda side: self._survival_interval(times, X, alpha, side), alternative)

    def plot_cumulative_incidence(
        self, X: Any, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the predicted incidence for each row of `X`, with pointwise limits. Other keywords go to matplotlib."""
        curves = [(label, 1 - curve) for label, curve in self._survival_curves(X, ci_show)]
        return self._draw_curves(curves, ax, f"cumulative incidence of cause {self._model.settings.cause}", **kwargs)


mark_unavailable(
    FineGrayELFitter,
    "baseline_survival_ plot_partial_effects_on_outcome plot_survival_function predict_expectation predict_median "
    "predict_percentile predict_survival_function restricted_mean_interval survival_interval",
    "One cause's incidence is not a survival curve. Use predict_cumulative_incidence or incidence_interval.",
)
