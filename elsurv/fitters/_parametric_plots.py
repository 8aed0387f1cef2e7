"""The plots of a parametric model."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data.containers import Table
from elsurv._errors import numerical
from elsurv._models.parametric import probability_paper
from elsurv._models.parametric.model import ParametricModel, QuantityModel
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._estimator import working
from elsurv.fitters._rows import legend_labels
from elsurv.reporting import _plots
from elsurv.reporting._numbers import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PAPER = {
    "weibull": "Weibull",
    "lognormal": "Lognormal",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential, on Weibull",
}


class ParametricPlots(CovariateFitter[ParametricModel]):
    def _curves(self, quantity: str, at: Any, X: Any, ci_show: bool, label: Any) -> list[tuple[Any, pd.DataFrame]]:
        """Return a label and a frame for each row of covariates."""
        with working("Limits"):
            model = QuantityModel(self._model, quantity, at, X, "times")
            limits = [model.limits(self._fitted.alpha, range(len(model.names)))] if ci_show else []
            values = np.column_stack([model.estimate, *limits])
        inputs = self._model.design.inputs
        label = self._fitted.label if label is None else label
        labels = legend_labels(model.table, inputs) if inputs else [label]
        if inputs and label != self._default_label:
            labels = [label] if len(labels) == 1 else [f"{label}: {own}" for own in labels]
        frames = [pd.DataFrame(own, index=model.places) for own in np.split(values, len(labels))]
        return list(zip(labels, frames, strict=True))

    def _plot_curve(self, quantity: str, ax: "Axes | None", times: Any, X: Any, ci_show: bool, **kwargs: Any) -> "Axes":
        if times is None:
            times = np.linspace(self._model.counts.landmark or 0, self._model.data.last_time(), 101)[
                quantity == "hazard" :
            ]
        curves = self._curves(quantity, times, X, ci_show, kwargs.pop("label", None))
        return _plots.curves(ax, curves, quantity.replace("_", " "), **kwargs)

    def plot_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        times: ArrayLike | None = None,
        X: Any = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the hazard with its pointwise limits, for each row of `X`. Other keywords go to matplotlib's `plot`."""
        return self._plot_curve("hazard", ax, times, X, ci_show, **kwargs)

    def plot_survival_function(
        self,
        ax: "Axes | None" = None,
        *,
        times: ArrayLike | None = None,
        X: Any = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot survival, as `plot_hazard` plots the hazard."""
        return self._plot_curve("survival", ax, times, X, ci_show, **kwargs)

    def plot_cumulative_hazard(
        self,
        ax: "Axes | None" = None,
        *,
        times: ArrayLike | None = None,
        X: Any = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the cumulative hazard, as `plot_hazard` plots the hazard."""
        return self._plot_curve("cumulative_hazard", ax, times, X, ci_show, **kwargs)

    @numerical
    def plot_probability(
        self, ax: "Axes | None" = None, *, X: Any = None, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the failures on the family's probability paper, with the fitted line and its pointwise limits.

        A failure is plotted midway up its Kaplan–Meier jump, and inspection data at Turnbull's estimate.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        X : frame or dict, optional
            Further rows of covariates to draw a line for, such as the use level of an accelerated test. Each level in
            the data has its own points and line, if there are at most 12.
        ci_show : bool
            Whether to shade the limits.
        **kwargs
            Passed to matplotlib's `plot` for the lines. A list of colours gives one to each.
        """
        model = self._model
        design = model.design
        levels = probability_paper.levels(model.data, required=X is None)
        rows = [level.covariates for level in levels] + (
            [] if X is None else [design.table(X).to_pandas(design.inputs)]
        )
        shown = Table(pd.concat(rows, ignore_index=True).drop_duplicates(ignore_index=True)) if design.inputs else None

        failed = np.concatenate([[0.05, 0.5], *(level.failed for level in levels)])
        low, high = model.from_paper(
            model.paper(np.array([failed.min(), max(failed.max(), 0.8)])) + np.array([-0.6, 0.4])
        )
        # Each line spans the times at which it crosses the paper. With no failures, it spans those of the data.
        spans = QuantityModel(model, "quantile", [low, high], shown).estimate.reshape(-1, 2)
        spans = np.where(np.isfinite(spans) & (spans > 0), spans, np.array([0.1, 3]) * model.data.last_time())
        label = kwargs.pop("label", None)
        names = (
            legend_labels(shown, design.inputs)
            if shown is not None
            else [f"fit, with {percent(self._fitted.alpha)} limits" if ci_show else "fit"]
        )

        ax = _plots.axes(ax)
        left = min([spans.min(), *(level.time.min() for level in levels if len(level.time))]) / 1.3
        right = max([spans.max(), *(level.time.max() for level in levels if len(level.time))]) * 1.3
        times = np.geomspace(max(left, (model.counts.landmark or 0) * 1.001), right, 80)
        curves = self._curves("survival", times, shown, ci_show, None)
        for i, ((_, table), style) in enumerate(zip(curves, _plots.each_style(kwargs, len(curves)), strict=True)):
            fitted, *limits = 1 - table.to_numpy().T
            name = names[i] if label is None else label if len(curves) == 1 else f"{label}: {names[i]}"
            (line,) = ax.plot(times, fitted, label=_plots.plain(name), **style)
            if limits:
                ax.fill_between(times, limits[1], limits[0], color=line.get_color(), alpha=0.15, linewidth=0)
            if i < len(levels):
                ax.plot(levels[i].time, levels[i].failed, "o", color=line.get_color(), markersize=4)
        _plots.probability_paper(ax, model.paper, model.from_paper, low, high)
        ax.set(xlim=(left, right), title=f"{_PAPER[model.distribution]} probability paper")
        ax.legend(loc="best")
        _plots.make_room(ax)
        return ax
