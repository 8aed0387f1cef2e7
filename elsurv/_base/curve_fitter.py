"""The bases of the fitters that estimate a function of time, with pointwise limits."""

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from lifelines.plotting import _plot_estimate
from lifelines.utils import survival_table_from_events
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, BaseFitter, computing, lazy, limit_columns
from elsurv._base.inference import run_profile, run_test, sided_limits
from elsurv._data import settings
from elsurv._data.sample import Sample
from elsurv._data.tables import number_at_risk, number_of_events
from elsurv._data.times import after
from elsurv._errors import Note, numerical
from elsurv._inference.curve import Curve
from elsurv._types import Alternative, Array, Facts
from elsurv.reporting import _at_risk, _plots
from elsurv.reporting._numbers import percent
from elsurv.reporting._page import Page
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

C = TypeVar("C", bound=Curve)

_PRINTED_ROWS = 20  # A longer curve is printed at this many evenly spaced rows.


class PointwiseFitter(BaseFitter[C]):
    """A fitter whose result is a `Curve`. This class supplies its timeline, limits, profiles and summary."""

    @property
    def label(self) -> Any:
        """The fitted curve's label, as in lifelines; before a fit, the constructor's."""
        return vars(self)["label"] if self._fit is None else self._fit.label

    @label.setter
    def label(self, value: Any) -> None:
        vars(self)["label"] = value

    def _keep_curve(
        self,
        curve: C,
        notes: list[Note],
        timeline: ArrayLike | None,
        label: Any,
        alpha: float | None,
        ci_labels: Sequence[str] | None,
        sub_fits: Mapping[Any, Any] | None = None,
    ) -> Self:
        """Check lifelines' arguments about how a curve is shown, and end the fit."""
        alpha = None if alpha is None else settings.check_alpha(alpha)
        if ci_labels is not None and (isinstance(ci_labels, str) or len(ci_labels) != 2):
            raise ValueError(f"`ci_labels` must be two names, for the lower and upper limits, not {ci_labels!r}.")
        shown = None if timeline is None else np.sort(settings.points(timeline, "timeline"))
        names = None if ci_labels is None else list(ci_labels)
        return self._keep(curve, notes, label, alpha=alpha, timeline=shown, ci_labels=names, sub_fits=sub_fits)

    @property
    def _times(self) -> Array | None:
        """The user's timeline, or None for the observed times."""
        return self._fitted.timeline

    @property
    def timeline(self) -> Array:
        """The times in the index of each frame."""
        return (self._model.observed_times() if self._times is None else self._times).copy()

    def _frame(self, values: Array, columns: Sequence[Any], index_name: str | None = "timeline") -> pd.DataFrame:
        """Label values that have a row for each time in the timeline."""
        index = pd.Index(self.timeline, name=index_name)
        return pd.DataFrame(values, index=index, columns=pd.Index(columns, tupleize_cols=False), copy=True)

    @numerical
    @lazy
    def _values(self) -> Array:
        """Return the curve on the timeline."""
        return self._model.values(self._times)

    @property
    @lazy
    def estimate_(self) -> pd.Series:
        """The curve, with a row per time."""
        return self._frame(self._values(), [self.label]).iloc[:, 0]

    @property
    def ci_labels(self) -> list[str]:
        """The names of the columns of the lower and upper limits."""
        return self._fitted.ci_labels or limit_columns(self.label, self._fitted.alpha)

    def _limits(self, times: Array | None, alpha: float) -> Array:
        """Return the two-sided limits at these times, or with None at the observed ones."""
        if times is not None:
            self._model.warn_if_unobserved(times)
        return self._model.limits(times, alpha)

    @lazy
    def _pointwise(self) -> Array:
        """Return the limits on the timeline, at the fit's level."""
        with computing("Limits", self._fitted.notes):
            return self._limits(self._times, self._fitted.alpha)

    @property
    @lazy
    def confidence_interval_(self) -> pd.DataFrame:
        """The pointwise limits, with a row per time."""
        return self._frame(self._pointwise(), self.ci_labels, None)

    @numerical
    def _table(self, times: Array, limits: Array, curve: Curve | None = None) -> pd.DataFrame:
        """Put the values of the fitted curve, or of another `curve`, beside some limits."""
        values = np.column_stack([(curve or self._model).values(times), limits])
        return pd.DataFrame(values, index=pd.Index(times, name="timeline", copy=True), columns=INTERVAL_COLUMNS)

    def _interval(
        self, times: ArrayLike, alpha: float | None, alternative: Alternative, curve: Curve | None = None
    ) -> pd.DataFrame:
        """Return the interval of the fitted curve, or of another `curve`, at the user's times."""
        model = curve or self._model
        at = settings.points(times, "times")
        alpha = self._alpha(alpha)
        with computing("Limits"):
            limits = sided_limits(functools.partial(model.checked_limits, at), alpha, alternative, model.bounds)
        return self._table(at, limits, model)

    def interval(self, *, alpha: float | None = None, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` on the timeline, at any level or on one side, with no refit."""
        alpha = self._alpha(alpha)
        with computing("Limits"):
            limits = sided_limits(functools.partial(self._limits, self._times), alpha, alternative, self._model.bounds)
        return self._table(self.timeline, limits)

    def _at(self, time: float, curve: Curve | None = None) -> Any:
        """Return the value at one time of the fitted curve, or of another `curve`, as a `Model`."""
        model = curve or self._model
        at = settings.number(time, "at")
        with computing("Fitting"):
            model.warn_if_unobserved(np.array([at]))
            return model.at(at)

    def profile(self, thetas: ArrayLike | None = None, *, at: float) -> pd.DataFrame:
        """Return `theta`, `statistic` and `p` over a range of values for the curve at the time `at`."""
        return run_profile(self._at(at), thetas, None, self._fitted.alpha)

    @numerical
    def predict(self, times: ArrayLike, interpolate: bool = False) -> float | pd.Series:
        """Return the curve at any times, whatever the timeline: a float for one time, and otherwise a Series."""
        model = self._model
        at = settings.points(times, "times", allow=np.inf)
        values = np.interp(at, model.observed_times(), model.values(None)) if interpolate else model.values(at)
        return float(values[0]) if len(at) == 1 else pd.Series(values, index=np.ravel(times), name=self.label)

    def _summary_at(self, times: Array, limits: Array) -> pd.DataFrame:
        level = percent(self._fitted.alpha)
        return self._table(times, limits).set_axis(["estimate", f"lower {level}", f"upper {level}"], axis=1)

    @property
    def summary(self) -> pd.DataFrame:
        """The curve and its pointwise limits, with a row per time."""
        return self._summary_at(self.timeline, self._pointwise())

    def _more_facts(self, decimals: int | None) -> Facts:
        """Return any lines that a subclass adds to the heading of a summary, such as the median."""
        return []

    @numerical
    def _page(self, decimals: int | None) -> Page:
        fit, model = self._fitted, self._model
        times = self.timeline
        notes = []
        if len(times) > _PRINTED_ROWS:
            notes.append(f"{_PRINTED_ROWS} of {len(times)} times are shown; `summary` has them all.")
            times = times[np.linspace(0, len(times) - 1, _PRINTED_ROWS).round().astype(int)]
        with computing("Limits", fit.notes):
            table = self._summary_at(times, self._limits(times, fit.alpha))
        facts = [*model.facts(), *self._more_facts(decimals), ("calibration", model.calibration.description)]
        return Page.of(f"{type(self).__name__}: {self.label}", facts, table, decimals, [*notes, *self._warnings()])


class CurveFitter(PointwiseFitter[C]):
    """The curve of one sample, with the attributes and plots that lifelines' curves have.

    A subclass also inherits from a lifelines class, so that lifelines' helpers accept it. That class's constructor and
    `fit` are never called, and the attributes that they would set are properties here.
    """

    _estimate_name: str
    landmark: float | None

    _label = PointwiseFitter.label

    def _exits(self) -> Sample:
        """Return the fitted rows, for a result that needs their exit times. Interval-censored rows have none."""
        return self._model.sample

    @property
    def durations(self) -> Array:
        """The exit time of each fitted row."""
        return self._exits().time.copy()

    @property
    def event_observed(self) -> Array:
        """1 for each fitted row whose event was seen at a known time, and otherwise 0."""
        sample = self._model.sample
        return np.asarray(sample.upper == sample.time).astype(int)

    @property
    def entry(self) -> Array | None:
        """The entry time of each fitted row, if any were given."""
        entry = self._model.sample.entry
        return None if entry is None else entry.copy()

    @property
    def weights(self) -> Array:
        """The weight of each fitted row."""
        return self._model.sample.counts.copy()

    @property
    @lazy
    def event_table(self) -> pd.DataFrame:
        """lifelines' table of entries and exits. Its `at_risk` includes those who enter at that very time."""
        return self._entries_and_exits()

    def _entries_and_exits(self) -> pd.DataFrame:
        sample = self._exits()
        times = self._model.observed_times()
        entry = np.maximum(times[0] if sample.entry is None else sample.entry, np.full(len(sample.time), times[0]))
        exits, entries = (times[times.searchsorted(after(t), side="right") - 1] for t in (sample.time, entry))
        return survival_table_from_events(exits, sample.event, entries, weights=sample.weight)

    def at_risk_at_times(self, times: ArrayLike) -> pd.Series:
        """Count those with entry < t ≤ duration, and at the origin those who enter then, without sampling weights."""
        at = settings.points(times, "times")
        return pd.Series(number_at_risk(self._exits(), at, self._model.origin), index=np.ravel(times), name=self.label)

    def test(self, theta: float, *, at: float, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Test that the curve has the value `theta` at the time `at`."""
        return run_test(self._at(at), theta, alternative)

    def _at_times(self, times: ArrayLike, label: str | None) -> pd.Series:
        return pd.Series(self.predict(times), index=np.ravel(times), name=self.label if label is None else label)

    def _draw(self, source: Any, name: str, ax: "Axes | None", **kwargs: Any) -> tuple["Axes", Any]:
        """Draw with lifelines' own code, from the attributes of `source`. Return the axes and the curve's colour."""
        ax = _plots.axes(ax)
        (style,) = _plots.each_style(kwargs, 1)
        style["label"] = _plots.safe_label(style.get("label", self.label))
        counts = style.pop("at_risk_counts", False), style.pop("event_counts", False)
        with np.errstate():  # lifelines may change numpy's error settings.
            _plot_estimate(source, estimate=name, ax=ax, **style)
        style["color"] = ax.lines[-1].get_color()
        self._write_counts(ax, style["label"], style["color"], self._model.code, *counts)
        return ax, style["color"]

    def _write_counts(
        self, ax: "Axes", label: Any, colour: Any, cause: int | None, at_risk_counts: bool, event_counts: bool
    ) -> None:
        """Add the curve's row to the table under a plot. It holds this fit's rows, whatever is fitted later."""
        if at_risk_counts or event_counts:
            at_risk = functools.partial(number_at_risk, self._exits(), origin=self._model.origin)
            events = functools.partial(number_of_events, self._exits(), cause) if event_counts else None
            _at_risk.add_row(ax, _at_risk.AtRiskRow(label, colour, at_risk, events))
