"""Predictions from a Cox model: lifelines' point predictions, and limits for survival and the restricted mean."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.design import name_list
from elsurv._errors import numerical, report_progress
from elsurv._models.cox.curves import CoxCurves
from elsurv._models.cox.model import CoxModel
from elsurv._types import Alternative, Array
from elsurv.fitters._covariates import CoefficientFitter
from elsurv.fitters._estimator import lazy, working
from elsurv.fitters._inference import INTERVAL_COLUMNS, sided
from elsurv.fitters._rows import legend_labels, row_index
from elsurv.reporting import _plots
from elsurv.reporting._progress import progress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED = 150  # A plot shows at most this many of the event times.


def _starts(conditional_after: ArrayLike | None, count: int) -> Array | None:
    start = None if conditional_after is None else settings.points(conditional_after, "conditional_after")
    if start is not None and len(start) != count:
        raise ValueError(
            f"`conditional_after` has {len(start)} value(s), and needs one for each of the {count} rows of `X`."
        )
    return start


class CoxPredictions(CoefficientFitter[CoxModel]):
    @property
    @lazy
    def _curves(self) -> CoxCurves:
        return CoxCurves(self._model)

    @property
    def _given_names(self) -> list[Any]:
        return list(dict.fromkeys([*self._model.design.inputs, *self._model.strata_names]))

    def _intervals(
        self, solve: Callable[..., Array], at: Any, X: Any, alpha: float | None, alternative: Alternative, most: float
    ) -> tuple[Any, Array]:
        """Return the rows of `X`, and the table that `solve(row, stratum, at, alpha)` gives for each in turn."""
        level = self._level(alpha)
        with working("Limits"):
            table, x, strata = self._curves.new_rows(X)

            def every(own: float) -> Array:
                parts = []
                for row, stratum in zip(x, strata.tolist(), strict=True):
                    with progress("Limits"):
                        parts.append(solve(row, stratum, at, own))
                    report_progress(len(parts) / len(x))
                return np.vstack([np.empty((0, 3)), *parts])

            found: list[Array] = []

            def limits(own: float) -> Array:
                found.append(every(own))
                return found[0][:, 1:]

            ends = sided(limits, level, alternative, (0.0, most))
            return table, np.column_stack([found[0][:, 0], ends])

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
        at = settings.points(times, "times")
        table, values = self._intervals(self._curves.survival, at, X, alpha, alternative, 1.0)
        return pd.DataFrame(values, index=row_index(table, self._given_names, at), columns=INTERVAL_COLUMNS)

    def restricted_mean_interval(
        self, tau: float, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the restricted mean survival time up to `tau` for each row of `X`, as `survival_interval` does."""
        horizon = settings.number(tau, "tau")
        table, values = self._intervals(self._curves.restricted_mean, horizon, X, alpha, alternative, horizon)
        return pd.DataFrame(values, index=row_index(table, self._given_names, None), columns=INTERVAL_COLUMNS)

    @property
    def timeline(self) -> Array:
        """The default times for predicted curves."""
        given: Array | None = self._fitted.cache["given timeline"]
        return self._model.exit_times() if given is None else given.copy()

    @numerical
    def _baseline(self, name: str) -> pd.DataFrame:
        model = self._model
        times = model.exit_times()
        columns = list(model.counts.strata) or [name]
        return pd.DataFrame(self._curves.baselines(times), index=times, columns=pd.Index(columns, tupleize_cols=False))

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """Breslow's estimate at the covariates' means, with a column for each stratum."""
        return self._baseline("baseline cumulative hazard")

    @property
    @numerical
    def baseline_hazard_(self) -> pd.DataFrame:
        """The jumps of `baseline_cumulative_hazard_`."""
        cumulative = self._baseline("baseline hazard")
        return cumulative - cumulative.shift(fill_value=0.0)

    @property
    @numerical
    def baseline_survival_(self) -> pd.DataFrame:
        """The survival that goes with `baseline_cumulative_hazard_`."""
        return np.exp(-self._baseline("baseline survival"))

    @numerical
    def predict_log_partial_hazard(self, X: Any) -> pd.Series:
        """Return (x − x̄)β for each row of covariates."""
        table, x, _ = self._curves.new_rows(X, with_strata=False)
        return pd.Series(self._curves.log_partial_hazard(x), index=table.index)

    @numerical
    def predict_partial_hazard(self, X: Any) -> pd.Series:
        """Return exp((x − x̄)β) for each row of covariates."""
        return np.exp(self.predict_log_partial_hazard(X))

    @numerical
    def predict_cumulative_hazard(
        self, X: Any, times: ArrayLike | None = None, conditional_after: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return the cumulative hazard, with a row for each time and a column for each row of `X`.

        `conditional_after` gives a time that each row has survived already, from which its `times` are counted.
        """
        table, x, strata = self._curves.new_rows(X)
        at = self.timeline if times is None else settings.points(times, "times", allow=np.inf)
        start = _starts(conditional_after, len(x))
        return pd.DataFrame(self._curves.cumulative_hazards(x, strata, at, start), index=at, columns=table.index)

    @numerical
    def predict_survival_function(
        self, X: Any, times: ArrayLike | None = None, conditional_after: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return survival, as `predict_cumulative_hazard` returns its negative logarithm."""
        return np.exp(-self.predict_cumulative_hazard(X, times, conditional_after))

    @numerical
    def predict_percentile(
        self, X: Any, p: float = 0.5, conditional_after: ArrayLike | None = None
    ) -> float | pd.Series:
        """Return the first time at which the share `p`, or less, survives: a float for one row, and `inf` if never."""
        table, x, strata = self._curves.new_rows(X)
        values = self._curves.percentiles(x, strata, settings.share(p, "p"), _starts(conditional_after, len(x)))
        times = pd.Series(values, index=table.index, name=p)
        return float(times.iloc[0]) if len(times) == 1 else times

    def predict_median(self, X: Any, conditional_after: ArrayLike | None = None) -> float | pd.Series:
        """Return the median survival time for each row of covariates."""
        return self.predict_percentile(X, 0.5, conditional_after)

    def predict_expectation(self, X: Any, conditional_after: ArrayLike | None = None) -> pd.Series:
        """Return the area under each curve by lifelines' trapezoid rule. `restricted_mean_interval` is exact."""
        with working("Predicting"):
            table, x, strata = self._curves.new_rows(X)
            areas = self._curves.areas(x, strata, self.timeline, _starts(conditional_after, len(x)))
            return pd.Series(areas, index=table.index)

    def plot_survival_function(
        self, X: Any, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the predicted curve of each row of `X`, with its pointwise limits. Other keywords go to matplotlib."""
        model = self._curves
        with working("Limits"):
            table, x, strata = model.new_rows(X)
            curves = []
            for label, row, stratum in zip(legend_labels(table, self._given_names), x, strata.tolist(), strict=True):
                events, end = model.follow_up(stratum)
                if ci_show and len(events):
                    times = np.append(
                        events[np.unique(np.linspace(0, len(events) - 1, _PLOTTED).round().astype(int))], end
                    )
                    values = model.survival(row, stratum, times, self._fitted.alpha)
                else:
                    times = np.append(events, end)
                    values = np.exp(-model.cumulative_hazards(row[None], np.array([stratum]), times, None))
                values = np.vstack([[1.0, np.nan, np.nan][: values.shape[1]], values])
                curves.append((label, pd.DataFrame(values, index=np.append(self._model.landmark or 0.0, times))))
        if "label" in kwargs:
            label = kwargs.pop("label")
            curves = [(label if len(curves) == 1 else f"{label}: {own}", table) for own, table in curves]
        return _plots.curves(ax, curves, "survival", **{"drawstyle": "steps-post"} | _plots.line_style(kwargs))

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
