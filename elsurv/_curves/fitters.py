"""Kaplan–Meier and Nelson–Aalen curves with likelihood-ratio limits, usable in place of lifelines' own.

These are the public classes. They read the arguments, and label and plot the results. The curves themselves are in
`survival`, or in `elsurv._interval` for interval-censored data.
"""

import functools
from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from lifelines.plotting import create_dataframe_slicer
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, Unavailable, computing, lazy, mark_unavailable
from elsurv._base.curve_fitter import CurveFitter
from elsurv._base.inference import complement, sided_limits
from elsurv._curves.restricted_mean import restricted_mean_model
from elsurv._curves.survival import ClopperPearsonCurve, HazardCurve, LeftCensoredCurve
from elsurv._data import bounds, settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, either_events, read_sample
from elsurv._data.times import just_past
from elsurv._errors import UnsupportedError, numerical
from elsurv._inference.curve import SurvivalCurve
from elsurv._inference.estimand import NOT_REACHED
from elsurv._inference.one_sided import one_sided_limits
from elsurv._interval.curve import IntervalCensoredCurve
from elsurv._interval.reading import read_intervals, refuses_entry_and_cluster
from elsurv._types import Alternative, Array, CalibrationName, CalibrationOrExact, Facts
from elsurv.reporting._numbers import percent, show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OPEN_RANGE_OPACITY = 0.55  # Of the shading where interval-censored data leave the estimate undetermined.


class _HazardCurveFitter(CurveFitter[SurvivalCurve]):
    """The base of the Kaplan–Meier and Nelson–Aalen fitters: their right-censored fit, quantiles, band and plot."""

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
        weights: ArrayLike | None = None,
        fit_options: None = None,
        *,
        events: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data. The arguments are lifelines', in lifelines' order.

        Parameters
        ----------
        durations, event_observed, events, entry, weights, robust, cluster, subjects, label
            As in `HazardIntegralELFitter.fit`.
        timeline : array-like, optional
            The times at which the frames show the curve. It changes no estimate.
        alpha : float, optional
            One minus the confidence level, for this fit.
        ci_labels : pair of str, optional
            Names for the columns of the lower and upper limits.
        fit_options : None
            Not used, as in lifelines.
        """
        columns = durations, either_events(events, event_observed), entry, weights
        with self._fitting() as notes:
            sample = read_sample(*columns, robust=robust, cluster=cluster, subjects=subjects, landmark=self.landmark)
            if vars(self)["calibration"] == "exact":
                curve: HazardCurve = ClopperPearsonCurve(sample, self._calibration())
            else:
                curve = HazardCurve(sample, self._calibration(), is_survival=isinstance(self, KaplanMeierFitter))
        return self._keep_curve(curve, notes, timeline, label, alpha, ci_labels)

    fit_right_censoring = fit

    @numerical
    def _wald_variance(self) -> pd.Series:
        """Return the variance that some of lifelines' functions read. The limits here do not use it."""
        return pd.Series(self._model.wald_variance(self.timeline), index=self.timeline)

    @numerical
    def quantile_interval(
        self, quantile: ArrayLike = 0.5, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the times by which given proportions have had the event, with limits, as `QuantileELFitter` does."""
        proportions = [
            settings.proportion(proportion, "quantile") for proportion in settings.points(quantile, "quantile")
        ]
        model = self._model.as_survival

        def two_sided_limits(alpha: float) -> Array:
            return np.array([model.quantile_limits(proportion, alpha) for proportion in proportions]).reshape(-1, 2)

        limits = sided_limits(two_sided_limits, self._alpha(alpha), alternative, (model.origin, np.inf))
        values = np.column_stack([[model.quantile(proportion) for proportion in proportions], limits])
        return pd.DataFrame(values, index=pd.Index(proportions, name="quantile"), columns=INTERVAL_COLUMNS)

    @numerical
    def confidence_band(
        self,
        start: float | None = None,
        stop: float | None = None,
        *,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return limits that hold at all times in a window at once: the equal-precision band of Nair (1984).

        Parameters
        ----------
        start, stop : float, optional
            The window. It is cut to run from the first event to the last that leaves survivors, which is the default.
        alpha : float, optional
            One minus the level. The default is the fitter's.
        alternative : {"two-sided", "less", "greater"}
            "less" gives only upper limits, and "greater" only lower ones. The other side is at the curve's bound. The
            critical value is that of the one-sided supremum, and so is a little above the two-sided one at 2α.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` at the window's ends and event times. `attrs["critical_value"]` is the
            square root of the threshold.
        """
        curve, alpha = self._model, self._alpha(alpha)
        times, critical = curve.band(*settings.window(start, stop), alpha, alternative)
        table = self._table(times, one_sided_limits(curve.limits_at(times, critical**2), alternative, curve.bounds))
        table.attrs["critical_value"] = critical
        return table

    def _draw_with_band(self, name: str, ax: "Axes | None", band: Any, **kwargs: Any) -> "Axes":
        """Draw the curve that is the attribute `name`, and its band if `band` is True or is a window."""
        window = () if isinstance(band, bool) else band
        table = self.confidence_band(*window) if band else None
        ax, colour = self._draw(self, name, ax, **kwargs)
        if table is not None:
            limits = table[["lower", "upper"]]
            shown = 1 - limits if name == "cumulative_density_" else limits
            lines = ax.step(table.index, shown, where="post", color=colour, linestyle="--", linewidth=1)
            lines[0].set_label(f"{percent(self._fitted.alpha)} simultaneous band")
            if ax.get_legend() is not None:
                ax.legend()
        return ax

    def plot(self, ax: "Axes | None" = None, *, band: bool | tuple[float, float] = False, **kwargs: Any) -> "Axes":
        """Plot the curve with its pointwise limits, and return the axes.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        band : bool or (start, stop)
            Add the simultaneous band, over the default window or this one.
        **kwargs
            lifelines' options, such as `ci_show`, `show_censors` and `at_risk_counts`, and matplotlib's.
            `event_counts=True` draws the table of numbers at risk with the events so far.
        """
        return self._draw_with_band(self._estimate_name, ax, band, **kwargs)


class KaplanMeierELFitter(_HazardCurveFitter, KaplanMeierFitter):  # type: ignore[misc]
    """The Kaplan–Meier curve with likelihood-ratio limits (Thomas and Grunkemeier 1975).

    It has the attributes, methods and plots of lifelines' `KaplanMeierFitter`, and works with lifelines' helpers.

    Parameters
    ----------
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.
    landmark : float, optional
        Condition on survival past this time.
    calibration : {"auto", "chi2", "small_sample", "exact"}
        "auto" applies a small-sample correction at the times with few events or few at risk. "small_sample" applies it
        at all times, and "chi2" at none. "exact" gives Clopper and Pearson's guaranteed limits, at times up to the
        first censoring.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> df = load_pbc()
    >>> curve = KaplanMeierELFitter().fit(df["time"], df["died"])
    >>> curve.survival_interval(365).round(4).to_numpy()
    array([[0.9282, 0.9009, 0.9504]])
    >>> curve.median_survival_time_
    3395.0
    """

    _default_label = "KM_estimate"
    _estimate_name = _estimation_method = "survival_function_"
    _calibrations = get_args(CalibrationOrExact)

    def __init__(
        self,
        alpha: float = 0.05,
        label: str | None = None,
        *,
        landmark: float | None = None,
        calibration: CalibrationOrExact = "auto",
    ) -> None:
        self._store(locals())

    # Fitting. `fit`, for right-censored data, is inherited.

    @takes_frames
    def fit_left_censoring(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        entry: None = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
        weights: ArrayLike | None = None,
        fit_options: None = None,
        *,
        events: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
    ) -> Self:
        """Fit to data in which a row with no event is known only to be below its duration. Arguments as in `fit`."""
        if vars(self)["calibration"] == "exact":
            raise UnsupportedError("Exact limits are not for left-censored data.", "Use calibration='auto'.")
        if self.landmark is not None or (entry is not None and np.any(entry)):
            raise UnsupportedError(
                "A left-censored curve cannot have `entry` or a `landmark`, as a row may lie on either side of one. "
                "ParametricLRFitter.fit_left_censoring takes `entry`."
            )
        events = either_events(events, event_observed)
        with self._fitting() as notes:
            sample = read_sample(durations, events, weights=weights, robust=robust, cluster=cluster)
            curve = LeftCensoredCurve(sample, self._calibration())
        return self._keep_curve(curve, notes, timeline, label, alpha, ci_labels)

    @takes_frames
    @refuses_entry_and_cluster
    def fit_interval_censoring(
        self,
        lower_bound: ArrayLike,
        upper_bound: ArrayLike,
        event_observed: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
        entry: None = None,
        weights: ArrayLike | None = None,
        tol: float = 1e-5,
        show_progress: bool = False,
        fit_options: None = None,
        *,
        robust: bool | None = None,
    ) -> Self:
        """Fit Turnbull's curve to events that lie in (`lower_bound`, `upper_bound`]. The arguments are lifelines'.

        In some intervals the data do not determine the curve. `survival_function_` has its highest and lowest value,
        as in lifelines, and every other estimate is their middle. Limits are solved when they are first read.

        Parameters
        ----------
        lower_bound, upper_bound : array-like
            Equal for an exact time. A lower bound of 0 is left censoring, and an upper one of `inf` right.
        event_observed : array-like, optional
            If given, it must be 1 for the exact rows and 0 for the others.
        timeline, label, alpha, ci_labels, weights, fit_options
            As in `fit`. Weights are counts.
        tol, show_progress
            Not needed. The likelihood is always maximised to within rounding, and slow work shows a bar.
        entry : None
            It keeps lifelines' position. Delayed entry has no validated form here.
        robust : False, optional
            False takes fractional weights as counts. Sampling weights have no validated form here.

        Examples
        --------
        >>> from elsurv import KaplanMeierELFitter
        >>> curve = KaplanMeierELFitter().fit_interval_censoring([0, 2, 6], [2, 6, np.inf], weights=[10, 20, 20])
        >>> curve.survival_interval([2, 4]).round(2).to_numpy()
        array([[0.8 , 0.68, 0.89],
               [0.6 , 0.27, 0.89]])
        """
        with self._fitting() as notes:
            settings.number(tol, "tol")
            sample = read_intervals(self, lower_bound, upper_bound, robust, weights=weights)
            if event_observed is not None:
                bounds.check_exact(event_observed, lower_bound, upper_bound)
            if bounds.is_right_censored(sample):
                curve: SurvivalCurve = HazardCurve(sample, self._calibration())
            else:
                curve = IntervalCensoredCurve(sample, self._calibration())
        label = next(name for name in (label, vars(self)["label"], "NPMLE_estimate") if name is not None)
        return self._keep_curve(curve, notes, timeline, label, alpha, ci_labels)

    # The curve and its limits on the timeline

    @property
    @lazy
    def survival_function_(self) -> pd.DataFrame:
        """The estimate of survival. After `fit_interval_censoring`, it has columns for its highest and lowest value."""
        return self._open_range_frame() if self._has_bounds else self._frame(self._values(), [self.label])

    @property
    @lazy
    def cumulative_density_(self) -> pd.DataFrame:
        """One minus `survival_function_`."""
        return 1 - self._open_range_frame() if self._has_bounds else self._frame(1 - self._values(), [self.label])

    @property
    def confidence_interval_survival_function_(self) -> pd.DataFrame:
        return self.confidence_interval_

    @property
    @lazy
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        return self._frame(1 - self._pointwise()[:, ::-1], self.ci_labels, None)

    # The curve and its limits at any times

    def survival_function_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return survival at any times."""
        return self._at_times(times, label)

    def cumulative_density_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return one minus survival at any times."""
        return 1 - self._at_times(times, label)

    def survival_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for survival at any times."""
        return self._interval(times, alpha, alternative)

    def cumulative_density_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for one minus survival at any times.

        Parameters
        ----------
        times : float or array-like
        alpha : float, optional
            One minus the level. The default is the fitter's.
        alternative : {"two-sided", "less", "greater"}
            "less" gives an upper bound on the probability of an event by each time, and "greater" a lower one.

        Examples
        --------
        >>> from elsurv.datasets import load_pbc
        >>> df = load_pbc()
        >>> KaplanMeierELFitter().fit(df["time"], df["died"]).cumulative_density_interval(365).round(4).to_numpy()
        array([[0.0718, 0.0496, 0.0991]])
        """
        return complement(lambda side: self._interval(times, alpha, side), alternative)

    # Summaries of the curve

    @property
    def median_survival_time_(self) -> float:
        """The first time at which survival is 0.5 or less, or `inf` if that is not reached."""
        return self.percentile(0.5)

    @numerical
    def percentile(self, p: float) -> float:
        """Return the first time at which survival is `p` or less."""
        if not 0 <= settings.number(p, "p") <= 1:
            raise ValueError(f"`p` is the proportion that survives, and must be between 0 and 1, not {p}.")
        return self._model.quantile(1 - p)

    @property
    @numerical
    def conditional_time_to_event_(self) -> pd.DataFrame:
        """The median remaining time of those who have survived to each time."""
        name = f"{self.label} - Conditional median duration remaining to event"
        return self._frame(self._model.residual_medians(self.timeline), [name])

    def restricted_mean_interval(
        self, tau: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the restricted mean survival time up to each horizon, with its limits.

        Each row is the result of `CensoredMeanELFitter(restricted_mean(tau))` for this fit's data, landmark and
        calibration. So with a landmark, it is the mean of min(T, τ) among those who survive past the landmark.

        Parameters
        ----------
        tau : float or array-like
            One horizon or several. None may be past a censored end of follow-up.
        alpha : float, optional
            One minus the level. The default is the fitter's.
        alternative : {"two-sided", "less", "greater"}
            As in scipy, "less" gives an upper bound and "greater" a lower one.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, indexed by `tau`.

        Examples
        --------
        >>> from elsurv.datasets import load_pbc
        >>> df = load_pbc()
        >>> KaplanMeierELFitter().fit(df["time"], df["died"]).restricted_mean_interval(3652.5).round(1).to_numpy()
        array([[2616.4, 2483.8, 2743.1]])
        """
        curve = self._model
        horizons = settings.points(tau, "tau")
        alpha = self._alpha(alpha)
        values = np.empty((len(horizons), 3))
        with computing("Limits"):
            for row, horizon in zip(values, horizons.tolist(), strict=True):
                model = restricted_mean_model(curve, horizon)
                row[0] = model.estimate[0]
                row[1:] = sided_limits(functools.partial(model.limits, which=[0]), alpha, alternative)[0]
        return pd.DataFrame(values, index=pd.Index(horizons, name="tau"), columns=INTERVAL_COLUMNS)

    def _more_facts(self, decimals: int | None) -> Facts:
        """Add the median to the printed summary, with its interval if the calibration has one."""
        if isinstance(self._model, ClopperPearsonCurve):
            return [("median", show(self.median_survival_time_, decimals, infinite=NOT_REACHED))]
        median, lower, upper = (show(time, decimals, infinite=NOT_REACHED) for time in self.quantile_interval().iloc[0])
        return [("median", f"{median} ({percent(self._fitted.alpha)} interval: {lower} to {upper})")]

    # After `fit_interval_censoring`

    @property
    def lower_bound(self) -> Array:
        """After `fit_interval_censoring`, each row's lower bound."""
        return self._interval_censored_curve("lower_bound").sample.time.copy()

    @property
    def upper_bound(self) -> Array:
        """After `fit_interval_censoring`, each row's upper bound."""
        return self._interval_censored_curve("upper_bound").sample.upper.copy()

    @property
    @numerical
    def log_likelihood_(self) -> float:
        """After `fit_interval_censoring`, the sum of the logarithms of each row's probability."""
        return self._interval_censored_curve("log_likelihood_").log_likelihood()

    @property
    def _has_bounds(self) -> bool:
        """Whether the last fit was by `fit_interval_censoring`."""
        return self._model.sample.upper_bound is not None

    def _interval_censored_curve(self, name: str) -> SurvivalCurve:
        """Return the fitted curve for the member `name`, which exists only after `fit_interval_censoring`."""
        if not self._has_bounds:
            raise Unavailable(f"`{name}` is only there after fit_interval_censoring.")
        return self._model

    @numerical
    def _open_range_frame(self) -> pd.DataFrame:
        """Return the highest and lowest survival that a maximum of the likelihood has, under lifelines' names."""
        columns = [f"{self.label}_upper", f"{self.label}_lower"]
        return self._frame(self._model.open_range(self._times)[:, ::-1], columns)

    def _exits(self) -> Sample:
        if isinstance(self._model, IntervalCensoredCurve):
            raise Unavailable(
                "Interval-censored rows have no exit times, and so no numbers at risk or censoring marks. "
                "Count them from `lower_bound` and `upper_bound`.",
            )
        return self._model.sample

    # Plots

    plot_survival_function = _HazardCurveFitter.plot

    def plot_cumulative_density(
        self, ax: "Axes | None" = None, *, band: bool | tuple[float, float] = False, **kwargs: Any
    ) -> "Axes":
        """Plot one minus survival. The arguments are those of `plot`."""
        return self._draw_with_band("cumulative_density_", ax, band, **kwargs)

    def plot_loglogs(self, *args: Any, **kwargs: Any) -> "Axes":
        """Plot log(−log S) against log time, as lifelines does. Where S is 0 or 1 there is no point."""
        with np.errstate(divide="ignore", invalid="ignore"):
            drawn: Axes = super().plot_loglogs(*args, **kwargs)
        return drawn

    @numerical
    def _draw(self, source: Any, name: str, ax: "Axes | None", **kwargs: Any) -> tuple["Axes", Any]:
        """Draw the curve. After `fit_interval_censoring`, also shade the range that the data leave undetermined."""
        if not self._has_bounds:
            return super()._draw(source, name, ax, **kwargs)
        model, times = self._model, self.timeline
        if kwargs.get("at_risk_counts") or kwargs.get("event_counts"):
            self._exits()  # Any refusal comes before anything is drawn.
        if self._times is None and isinstance(model, IntervalCensoredCurve):
            # The curve changes just after a lower bound, so it is drawn at those times too.
            times = np.union1d(times, just_past(times[:-1]))

        def as_frame(values: Array, columns: Sequence[Any]) -> pd.DataFrame:
            """Label columns of survival, or of one minus survival if that is being drawn."""
            return pd.DataFrame(values if name == "survival_function_" else 1 - values[:, ::-1], times, columns)

        with computing("Limits"):
            limits = self._limits(times, self._fitted.alpha) if kwargs.get("ci_show", True) else model.open_range(times)
        # lifelines' plotting code reads these attributes of a fitter.
        stand_in = SimpleNamespace(
            label=self.label,
            _label=self.label,
            timeline=times,
            event_table=self.event_table if kwargs.get("show_censors") else None,
            survival_function_at_times=self.survival_function_at_times,
            cumulative_density_at_times=self.cumulative_density_at_times,
        )
        setattr(stand_in, name, as_frame(model.values(times)[:, None], [self.label]))
        setattr(stand_in, f"confidence_interval_{name}", as_frame(limits, self.ci_labels))
        ax, colour = super()._draw(stand_in, name, ax, **kwargs)

        window = create_dataframe_slicer(kwargs.get("iloc"), kwargs.get("loc"), times)
        shaded = window(as_frame(model.open_range(times), ["low", "high"]))
        ax.fill_between(
            shaded.index, shaded["low"], shaded["high"], step="post", color=colour, alpha=_OPEN_RANGE_OPACITY, lw=0
        )
        return ax, colour

    # What lifelines' own functions read

    @property
    def _censoring_type(self) -> CensoringType:
        if self._has_bounds:
            return CensoringType.INTERVAL
        return CensoringType.LEFT if isinstance(self._model, LeftCensoredCurve) else CensoringType.RIGHT

    _cumulative_sq_ = property(_HazardCurveFitter._wald_variance)  # For its test at a fixed time.


class NelsonAalenELFitter(_HazardCurveFitter, NelsonAalenFitter):  # type: ignore[misc]
    """The Nelson–Aalen cumulative hazard with likelihood-ratio limits.

    It has the attributes, methods and plots of lifelines' `NelsonAalenFitter(nelson_aalen_smoothing=False)`.

    Parameters
    ----------
    alpha, label, landmark, calibration
        As in `KaplanMeierELFitter`, but with no exact limits.
    nelson_aalen_smoothing : False
        Accepted so that a lifelines script runs unchanged. Tied events are never smoothed.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> df = load_pbc()
    >>> NelsonAalenELFitter().fit(df["time"], df["died"]).cumulative_hazard_interval(1826.25).round(5).to_numpy()
    array([[0.35197, 0.29036, 0.42223]])
    """

    _default_label = "NA_estimate"
    _estimate_name = _estimation_method = "cumulative_hazard_"
    _censoring_type = CensoringType.RIGHT

    nelson_aalen_smoothing: bool

    def __init__(
        self,
        alpha: float = 0.05,
        nelson_aalen_smoothing: bool = False,
        *,
        label: str | None = None,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.nelson_aalen_smoothing:
            raise ValueError("The likelihood keeps tied events tied, so `nelson_aalen_smoothing` must be False.")

    @property
    @lazy
    def cumulative_hazard_(self) -> pd.DataFrame:
        """The estimate of the cumulative hazard, with a row per time."""
        return self._frame(self._values(), [self.label])

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        return self.confidence_interval_

    _cumulative_sq = property(_HazardCurveFitter._wald_variance)  # What lifelines' smoothed hazard reads.

    def cumulative_hazard_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the cumulative hazard at any times."""
        return self._interval(times, alpha, alternative)

    def cumulative_hazard_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return the cumulative hazard at any times."""
        return self._at_times(times, label)

    plot_cumulative_hazard = _HazardCurveFitter.plot


mark_unavailable(
    KaplanMeierELFitter,
    "cumulative_hazard_at_times hazard_at_times plot_cumulative_hazard plot_density plot_hazard",
    "It estimates survival, and its complement. Use NelsonAalenELFitter for the hazard.",
)
mark_unavailable(
    NelsonAalenELFitter,
    "conditional_time_to_event_ cumulative_density_at_times median_survival_time_ percentile plot_cumulative_density "
    "plot_density plot_survival_function survival_function_at_times",
    "It estimates the cumulative hazard. Use KaplanMeierELFitter for survival.",
)
mark_unavailable(NelsonAalenELFitter, "hazard_at_times", "Use smoothed_hazard_(bandwidth) for the hazard itself.")
