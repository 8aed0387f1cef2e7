"""What the Cox and Fine–Gray fitters both predict: hazards, and exp(−Λ) with its limits."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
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


def starts(conditional_after: ArrayLike | None, count: int) -> Array | None:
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
            settings.check_prediction_size(len(INTERVAL_COLUMNS) * len(x) * np.size(at))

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
        """The estimate at the covariates' means, by the fit's own method for ties, with a column for each stratum."""
        return self._baseline("baseline cumulative hazard")

    @property
    @numerical
    def baseline_hazard_(self) -> pd.DataFrame:
        """The jumps of `baseline_cumulative_hazard_`."""
        cumulative = self._baseline("baseline hazard")
        return cumulative - cumulative.shift(fill_value=0.0)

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
        start = starts(conditional_after, len(x))
        return pd.DataFrame(self._curves.cumulative_hazards(x, strata, at, start), index=at, columns=table.index)

    def _survival_interval(
        self, times: ArrayLike, X: Any, alpha: float | None, alternative: Alternative
    ) -> pd.DataFrame:
        at = settings.points(times, "times")
        table, values = self._intervals(self._curves.survival, at, X, alpha, alternative, 1.0)
        return pd.DataFrame(values, index=row_index(table, self._given_names, at), columns=INTERVAL_COLUMNS)

    def _survival_curves(self, X: Any, ci_show: bool) -> list[tuple[str, pd.DataFrame]]:
        """Return the legend's label for each row of `X`, and the curve to draw, with any limits."""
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
                curves.append(
                    (label, pd.DataFrame(values, index=np.append(self._model.settings.landmark or 0.0, times)))
                )
        return curves

    @staticmethod
    def _draw_curves(curves: list[tuple[str, pd.DataFrame]], ax: "Axes | None", ylabel: str, **kwargs: Any) -> "Axes":
        if "label" in kwargs:
            label = kwargs.pop("label")
            curves = [(label if len(curves) == 1 else f"{label}: {own}", table) for own, table in curves]
        return _plots.curves(ax, curves, ylabel, **{"drawstyle": "steps-post"} | _plots.line_style(kwargs))
