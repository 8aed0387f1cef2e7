"""Kaplan–Meier and Nelson–Aalen curves with likelihood-ratio limits, usable in place of lifelines' own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from lifelines import KaplanMeierFitter, NelsonAalenFitter
from lifelines.plotting import _plot_estimate
from lifelines.utils import survival_table_from_events
from numpy.typing import ArrayLike

from elsurv._core import Array, chi2
from elsurv._data import settings
from elsurv._data.sample import either_events, read_sample
from elsurv._data.times import after
from elsurv._errors import numerical
from elsurv.fitters._curve_model import CurveAt, CurveModel
from elsurv.fitters._estimator import Estimator, lazy
from elsurv.fitters._inference import INTERVAL_COLUMNS, limit_columns, run_profile, run_test, sided
from elsurv.fitters._quantile_model import NOT_REACHED
from elsurv.reporting import _plots
from elsurv.reporting._printer import Page, percent, show
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PRINTED_ROWS = 20


class _CurveFitter(Estimator[CurveModel]):
    """What the two curves share. lifelines' constructors and `fit` are never called; its attributes are lazy here."""

    _estimate_name: str
    _censoring_type = "right"
    landmark: float | None

    def __init__(self, alpha: float = 0.05, *, label: str | None = None, landmark: float | None = None) -> None:
        self.alpha, self.label, self.landmark = alpha, label, landmark
        self._check_settings()

    @property
    def label(self) -> Any:
        """The fitted curve's label, as in lifelines; before a fit, the constructor's."""
        return vars(self)["label"] if self._fit is None else self._fit.label

    @label.setter
    def label(self, value: Any) -> None:
        vars(self)["label"] = value

    _label = label

    @numerical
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
    ) -> Self:
        """Fit to right-censored data. The arguments are lifelines', in lifelines' order.

        Parameters
        ----------
        durations, event_observed, events, entry, weights, label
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
        self._check_settings()
        level = None if alpha is None else settings.check_alpha(alpha)
        if ci_labels is not None and (isinstance(ci_labels, str) or len(ci_labels) != 2):
            raise ValueError(f"`ci_labels` must be two names, for the lower and upper limits, not {ci_labels!r}.")
        shown = None if timeline is None else np.sort(settings.points(timeline, "timeline"))
        sample = read_sample(durations, either_events(events, event_observed), entry, weights, landmark=self.landmark)
        model = CurveModel(sample, isinstance(self, KaplanMeierFitter), self.landmark)
        model.timeline, model.columns = shown, None if ci_labels is None else list(ci_labels)
        return self._keep(model, label, level)

    def fit_right_censoring(self, *args: Any, **kwargs: Any) -> Self:
        """Another name for `fit`."""
        return self.fit(*args, **kwargs)

    @property
    def durations(self) -> Array:
        return self._model.sample.time.copy()

    @property
    def event_observed(self) -> Array:
        return self._model.sample.event.astype(int)

    @property
    def entry(self) -> Array | None:
        entry = self._model.sample.entry
        return None if entry is None else entry.copy()

    @property
    def weights(self) -> Array:
        return self._model.sample.counts.copy()

    @property
    @lazy
    def timeline(self) -> Array:
        """The times in the index of each frame."""
        model = self._model
        return model.own_times() if model.timeline is None else model.timeline.copy()

    @property
    @lazy
    def event_table(self) -> pd.DataFrame:
        """lifelines' table of entries and exits. Its `at_risk` includes those who enter at that very time."""
        model = self._model
        sample, times = model.sample, model.own_times()
        entry = np.maximum(times[0] if sample.entry is None else sample.entry, np.full(len(sample.time), times[0]))
        exits, entries = (times[times.searchsorted(after(t), side="right") - 1] for t in (sample.time, entry))
        return survival_table_from_events(exits, sample.event, entries, weights=sample.weight)

    def _frame(self, values: Array, columns: Sequence[Any]) -> pd.DataFrame:
        return pd.DataFrame(values, index=pd.Index(self.timeline, name="timeline"), columns=columns, copy=True)

    @property
    @lazy
    def estimate_(self) -> pd.Series:
        """The curve, with a row per time."""
        return self._frame(self._model.values(self.timeline), [self.label]).iloc[:, 0]

    @property
    def ci_labels(self) -> list[str]:
        return self._model.columns or limit_columns(self.label, self._fitted.alpha)

    @numerical
    @lazy
    def _pointwise(self) -> Array:
        return self._model.limits(self.timeline, chi2.threshold(self._fitted.alpha))

    @property
    @lazy
    def confidence_interval_(self) -> pd.DataFrame:
        """The pointwise limits, with a row per time."""
        return self._frame(self._pointwise(), self.ci_labels).rename_axis(None)

    def _table(self, times: Array, limits: Array) -> pd.DataFrame:
        values = np.column_stack([self._model.values(times), limits])
        return pd.DataFrame(values, index=pd.Index(times, name="timeline", copy=True), columns=INTERVAL_COLUMNS)

    @numerical
    def _interval(self, times: ArrayLike, alpha: float | None, alternative: str) -> pd.DataFrame:
        model, at = self._model, settings.points(times, "times")
        limits = sided(lambda a: model.limits(at, chi2.threshold(a)), self._level(alpha), alternative, model.bounds)
        return self._table(at, limits)

    def interval(self, *, alpha: float | None = None, alternative: str = "two-sided") -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` on the timeline, at any level or on one side, with no refit."""
        return self._interval(self.timeline, alpha, alternative)

    @lazy
    @numerical
    def _survival_model(self) -> CurveModel:
        model = self._model
        return model if model.survival else CurveModel(model.sample, True, model.landmark)

    @numerical
    def quantile_interval(
        self, quantile: ArrayLike = 0.5, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return the times by which given shares have had the event, with limits, as `QuantileELFitter` does."""
        shares = [settings.share(share, "quantile") for share in settings.points(quantile, "quantile")]
        found = [self._survival_model().quantile(share) for share in shares]

        def limits(level: float) -> Array:
            return np.array([own.limits(chi2.threshold(level)) for own in found]).reshape(-1, 2)

        ends = sided(limits, self._level(alpha), alternative, (self._model.curve.origin, np.inf))
        values = np.column_stack([[own.estimate for own in found], ends])
        return pd.DataFrame(values, index=pd.Index(shares, name="quantile"), columns=INTERVAL_COLUMNS)

    @numerical
    def confidence_band(
        self, start: float | None = None, stop: float | None = None, *, alpha: float | None = None
    ) -> pd.DataFrame:
        """Return limits that hold at all times in a window at once.

        Parameters
        ----------
        start, stop : float, optional
            The window. It is cut to run from the first event to the last that leaves survivors, which is the default.
        alpha : float, optional
            One minus the level. The default is the fitter's.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` at the window's ends and event times. `attrs["critical_value"]` is the
            square root of the threshold.
        """
        ends = [
            None if t is None else settings.number(t, name, finite=False)
            for t, name in ((start, "start"), (stop, "stop"))
        ]
        times, critical = self._model.window(ends[0], ends[1], self._level(alpha))
        table = self._table(times, self._model.limits(times, critical**2))
        table.attrs["critical_value"] = critical
        return table

    def test(self, theta: float, *, at: float, alternative: str = "two-sided") -> LikelihoodRatioResult:
        """Test that the curve has the value `theta` at the time `at`."""
        return run_test(CurveAt(self._model, settings.number(at, "at")), theta, alternative)

    def profile(self, thetas: ArrayLike | None = None, *, at: float) -> pd.DataFrame:
        """Return `theta`, `statistic` and `p` over a range of values for the curve at the time `at`."""
        return run_profile(CurveAt(self._model, settings.number(at, "at")), thetas, None, self._fitted.alpha)

    def predict(self, times: ArrayLike, interpolate: bool = False) -> float | pd.Series:
        """Return the curve at any times, whatever the timeline: a float for one time, and otherwise a Series."""
        model, at = self._model, settings.points(times, "times", allow=np.inf)
        values = np.interp(at, own := model.own_times(), model.values(own)) if interpolate else model.values(at)
        return float(values[0]) if len(at) == 1 else pd.Series(values, index=np.ravel(times), name=self.label)

    def _at_times(self, times: ArrayLike, label: str | None) -> pd.Series:
        return pd.Series(self.predict(times), index=np.ravel(times), name=self.label if label is None else label)

    @property
    @lazy
    def summary(self) -> pd.DataFrame:
        """The curve and its pointwise limits, with a row per time."""
        level = percent(self._fitted.alpha)
        return self._table(self.timeline, self._pointwise()).set_axis(
            ["estimate", f"lower {level}", f"upper {level}"], axis=1
        )

    def _page(self, decimals: int | None) -> Page:
        table, facts = self.summary, self._model.facts()
        if self._model.survival:
            median, lower, upper = (show(t, decimals, infinite=NOT_REACHED) for t in self.quantile_interval().iloc[0])
            facts.append(("median", f"{median} ({percent(self._fitted.alpha)} interval: {lower} to {upper})"))
        notes = self._model.census.notes()
        if len(table) > _PRINTED_ROWS:
            notes.append(f"{_PRINTED_ROWS} of {len(table)} times are shown; `summary` has them all.")
            table = table.iloc[np.linspace(0, len(table) - 1, _PRINTED_ROWS).round().astype(int)]
        return Page.of(
            f"{type(self).__name__}: {self.label}", [*facts, ("calibration", "chi-squared")], table, decimals, notes
        )

    def _draw(self, name: str, ax: "Axes | None", band: Any, **kwargs: Any) -> "Axes":
        ax = _plots.axes(ax)
        table = self.confidence_band(*(() if band is True else band)) if band else None
        drawn = len(ax.lines)
        kwargs.setdefault("label", _plots.plain(self.label))
        with np.errstate():  # lifelines may change numpy's error settings.
            _plot_estimate(self, estimate=name, ax=ax, **kwargs)
        if table is not None:
            limits = table[["lower", "upper"]]
            style: dict[str, Any] = {"color": ax.lines[drawn].get_color(), "linestyle": "--", "linewidth": 1}
            lines = ax.step(table.index, 1 - limits if name == "cumulative_density_" else limits, where="post", **style)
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
        """
        return self._draw(self._estimate_name, ax, band, **kwargs)


class KaplanMeierELFitter(_CurveFitter, KaplanMeierFitter):  # type: ignore[misc]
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

    @property
    @lazy
    def survival_function_(self) -> pd.DataFrame:
        return self.estimate_.to_frame().copy()

    @property
    @lazy
    def cumulative_density_(self) -> pd.DataFrame:
        return 1 - self.estimate_.to_frame()

    @property
    def confidence_interval_survival_function_(self) -> pd.DataFrame:
        return self.confidence_interval_

    @property
    @lazy
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        return self._frame(1 - self._pointwise()[:, ::-1], self.ci_labels).rename_axis(None)

    @property
    def median_survival_time_(self) -> float:
        """The first time at which survival is 0.5 or less, or `inf` if that is not reached."""
        return self.percentile(0.5)

    @numerical
    def percentile(self, p: float) -> float:
        """Return the first time at which the share `p`, or less, survives."""
        if not 0 <= settings.number(p, "p") <= 1:
            raise ValueError(f"`p` is the share that survives, and must be between 0 and 1, not {p}.")
        return self._model.quantile(1 - p).estimate

    def survival_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for survival at any times."""
        return self._interval(times, alpha, alternative)

    def survival_function_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return survival at any times."""
        return self._at_times(times, label)

    def cumulative_density_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return one minus survival at any times."""
        return 1 - self._at_times(times, label)

    plot_survival_function = _CurveFitter.plot

    def plot_cumulative_density(
        self, ax: "Axes | None" = None, *, band: bool | tuple[float, float] = False, **kwargs: Any
    ) -> "Axes":
        """Plot one minus survival. The arguments are those of `plot`."""
        return self._draw("cumulative_density_", ax, band, **kwargs)

    def fit_left_censoring(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: curves are for right censoring."""
        raise NotImplementedError(
            "KaplanMeierELFitter is for right censoring. Use CensoredMeanELFitter(survival_at(t)) for left censoring, "
            "or ParametricLRFitter for left or interval censoring."
        )

    fit_interval_censoring = fit_left_censoring


class NelsonAalenELFitter(_CurveFitter, NelsonAalenFitter):  # type: ignore[misc]
    """The Nelson–Aalen cumulative hazard with likelihood-ratio limits.

    It has the attributes, methods and plots of lifelines' `NelsonAalenFitter(nelson_aalen_smoothing=False)`.

    Parameters
    ----------
    alpha, label, landmark
        As in `KaplanMeierELFitter`.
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

    def __init__(
        self,
        alpha: float = 0.05,
        *,
        label: str | None = None,
        landmark: float | None = None,
        nelson_aalen_smoothing: bool = False,
    ) -> None:
        self.nelson_aalen_smoothing = nelson_aalen_smoothing
        super().__init__(alpha, label=label, landmark=landmark)

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.nelson_aalen_smoothing:
            raise ValueError("The likelihood keeps tied events tied, so `nelson_aalen_smoothing` must be False.")

    @property
    @lazy
    def cumulative_hazard_(self) -> pd.DataFrame:
        return self.estimate_.to_frame().copy()

    @property
    def confidence_interval_cumulative_hazard_(self) -> pd.DataFrame:
        return self.confidence_interval_

    @property
    @lazy
    def _cumulative_sq(self) -> pd.Series:
        """The variance from which lifelines' smoothed hazard takes its Wald limits."""
        curve = self._model.curve
        events, at_risk = curve.cumulative.events, curve.cumulative.at_risk
        variance = np.append(0.0, np.cumsum((at_risk - events) * events / at_risk**3))
        return pd.Series(variance[curve.places(self.timeline).jumps], index=self.timeline)

    def cumulative_hazard_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the cumulative hazard at any times."""
        return self._interval(times, alpha, alternative)

    def cumulative_hazard_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return the cumulative hazard at any times."""
        return self._at_times(times, label)

    plot_cumulative_hazard = _CurveFitter.plot
