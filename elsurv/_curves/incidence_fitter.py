"""The public fitter of the Aalen–Johansen curve, usable in place of lifelines'. Its mathematics is in `incidence`."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from lifelines import AalenJohansenFitter
from lifelines.utils import CensoringType
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import computing, lazy, mark_unavailable
from elsurv._base.curve_fitter import CurveFitter
from elsurv._curves.incidence import IncidenceCurve
from elsurv._data.frames import takes_frames
from elsurv._data.labels import check_cause
from elsurv._data.sample import either_events, read_sample
from elsurv._errors import collected_warnings, numerical
from elsurv._types import Alternative, Array, CalibrationName
from elsurv.reporting import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AalenJohansenELFitter(CurveFitter[IncidenceCurve], AalenJohansenFitter):  # type: ignore[misc]
    """The cumulative incidence of one cause among several, with likelihood-ratio limits.

    It has the attributes and plots of lifelines' `AalenJohansenFitter`. The estimate is immediate at any size. Limits
    are solved when they are first read, at a cost that grows with the square of the number of event times, so for a
    long curve ask `incidence_interval` for the times that you need.

    Parameters
    ----------
    cause : number or str, optional
        The code or label of the cause whose incidence is to be estimated. It may instead be given to `fit`.
    jitter_level, seed, calculate_variance
        Accepted so that a lifelines script runs unchanged. Ties need no jitter here.
    alpha, label, landmark, calibration
        As in `KaplanMeierELFitter`.

    References
    ----------
    Aalen and Johansen (1978). See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_mgus2
    >>> df = load_mgus2()
    >>> curve = AalenJohansenELFitter(cause=1).fit(df["time"], df["cause"])
    >>> curve.incidence_interval(240).round(4).to_numpy()
    array([[0.0998, 0.0824, 0.1212]])
    """

    _default_label = "AJ_estimate"
    _estimate_name = _estimation_method = "cumulative_density_"
    _censoring_type = CensoringType.RIGHT

    cause: Any

    def __init__(
        self,
        jitter_level: float = 0.0001,
        seed: int | None = None,
        alpha: float = 0.05,
        calculate_variance: bool = True,
        *,
        cause: Any = None,
        label: str | None = None,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.cause is not None:
            check_cause(self.cause)

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        event_observed: ArrayLike | None = None,
        event_of_interest: Any = None,
        timeline: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        label: str | None = None,
        alpha: float | None = None,
        ci_labels: Sequence[str] | None = None,
        weights: ArrayLike | None = None,
        *,
        cause: Any = None,
        events: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data with competing risks. The arguments are lifelines', in lifelines' order.

        Parameters
        ----------
        event_observed, events : array-like
            0 or "censored" for a censoring, and a code or label for each cause.
        cause, event_of_interest : number or str, optional
            The cause whose incidence is to be estimated, in place of the constructor's. `event_of_interest` is
            lifelines' name for it. Give only one of the two.
        durations, timeline, entry, label, alpha, ci_labels, weights, robust, cluster, subjects
            As in `KaplanMeierELFitter.fit`.
        """
        events = either_events(events, event_observed)
        if cause is not None and event_of_interest is not None:
            raise TypeError("`cause` and `event_of_interest` are two names for one argument. Pass only one.")
        if cause is None:
            cause = self.cause if event_of_interest is None else event_of_interest
        if cause is None or events is None:
            raise TypeError(
                "`fit` needs the causes, and the one to estimate: fit(durations, events, cause=...). "
                "`cause` may also be given to the constructor."
            )
        check_cause(cause)
        with self._fitting() as notes:
            sample = read_sample(
                durations,
                events,
                entry,
                weights,
                competing=True,
                robust=robust,
                cluster=cluster,
                subjects=subjects,
                landmark=self.landmark,
            )
            curve = IncidenceCurve(sample, cause, self._calibration())
        return self._keep_curve(curve, notes, timeline, label, alpha, ci_labels)

    fit_right_censoring = fit

    @property
    def event_observed(self) -> Array:
        """Each row's cause, or 0 for a censoring."""
        sample = self._model.sample
        return np.asarray(pd.Series([0, *sample.causes]).to_numpy()[sample.cause])

    @property
    @lazy
    def event_table(self) -> pd.DataFrame:
        """lifelines' table of entries and exits, with a column for the events of this cause."""
        table = self._entries_and_exits()
        table[self.label_cmprisk] = np.diff(self._model.unscaled_events_by(table.index.to_numpy()), prepend=0.0)
        return table

    @property
    def label_cmprisk(self) -> str:
        """The name of this cause's column in `event_table`, as in lifelines."""
        return f"observed_{self._model.cause}"

    @property
    @lazy
    def cumulative_density_(self) -> pd.DataFrame:
        """The cumulative incidence, in a column named as lifelines names it."""
        return self._frame(self._values(), [f"CIF_{self._model.cause}"], "event_at")

    @property
    def confidence_interval_cumulative_density_(self) -> pd.DataFrame:
        return self.confidence_interval_

    @property
    @lazy
    @numerical
    def variance_(self) -> pd.Series:
        """The delta-method variance, which the limits do not use."""
        return self._frame(self._model.variance(self._times), ["variance"], "event_at")["variance"]

    def incidence_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the cumulative incidence at any times."""
        return self._interval(times, alpha, alternative)

    def cumulative_density_at_times(self, times: ArrayLike, label: str | None = None) -> pd.Series:
        """Return the cumulative incidence at any times."""
        return self._at_times(times, label)

    def _draw_cause(self, model: IncidenceCurve, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
        """Draw one cause's curve with lifelines' plotting code, which is given a stand-in for a lifelines fitter."""
        times = self.timeline
        limits = np.zeros((len(times), 2))
        if style.get("ci_show", True):
            is_solved = model is self._model and "_pointwise" in self._fitted.cache
            with computing("Limits"):
                limits = self._pointwise() if is_solved else model.plotted_limits(times, self._fitted.alpha)
        stand_in = SimpleNamespace(
            label=self.label,
            _label=self.label,
            timeline=times,
            event_table=self.event_table if style.get("show_censors") else None,
            cumulative_density_=self._frame(model.values(times), [self.label]),
            confidence_interval_cumulative_density_=self._frame(limits, self.ci_labels),
            cumulative_density_at_times=lambda at: pd.Series(model.values(at)),
        )
        return self._draw(stand_in, "cumulative_density_", ax, **style)[0]

    @numerical
    def plot(self, ax: "Axes | None" = None, *, all_causes: bool = False, **kwargs: Any) -> "Axes":
        """Plot the incidence with its pointwise limits. Those of a long curve are interpolated between solved ones.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        all_causes : bool
            Draw every cause, each labelled with its own name.
        **kwargs
            lifelines' options, such as `ci_show` and `at_risk_counts`, and matplotlib's. A list of colours gives one
            to each cause.
        """
        model = self._model
        if not all_causes:
            return self._draw_cause(model, ax, kwargs)
        causes = model.sample.causes or [model.cause]
        for cause, style in zip(causes, _plots.each_style(kwargs, len(causes)), strict=True):
            with collected_warnings():  # The fit has given them already.
                curve = model if cause == model.cause else model.for_cause(cause)
            style["label"] = cause if isinstance(cause, str) else f"cause {cause}"
            ax = self._draw_cause(curve, ax, style | {"at_risk_counts": False, "event_counts": False})
        assert ax is not None
        # The causes have the same subjects at risk, so the table under the plot has one row for them all.
        self._write_counts(
            ax, "all", "black", None, kwargs.get("at_risk_counts", False), kwargs.get("event_counts", False)
        )
        return ax

    plot_cumulative_density = plot


mark_unavailable(
    AalenJohansenELFitter,
    "conditional_time_to_event_ median_survival_time_ percentile",
    "One cause's incidence has no survival curve to take a quantile of. "
    "Fit KaplanMeierELFitter to all the causes together.",
)
mark_unavailable(
    AalenJohansenELFitter,
    "cumulative_hazard_at_times hazard_at_times plot_cumulative_hazard plot_density plot_hazard "
    "plot_survival_function survival_function_at_times",
    "Use `plot` or cumulative_density_at_times for the cumulative incidence.",
)
