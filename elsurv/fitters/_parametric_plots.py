"""The plots of a parametric model."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.containers import Table
from elsurv._errors import numerical
from elsurv._models.parametric import probability_paper
from elsurv._models.parametric.model import ParametricModel
from elsurv._models.parametric.quantity import QuantityModel
from elsurv._types import Array
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._estimator import working
from elsurv.fitters._rows import legend_labels
from elsurv.reporting import _paper as sheets
from elsurv.reporting import _plots
from elsurv.reporting._numbers import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPANNED = 0.03, 0.9  # The shares between which a line is on its sheet.
_STRESSES = 30  # At which lives are drawn.
_PAPER = {
    "weibull": "Weibull",
    "lognormal": "Lognormal",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential, on Weibull",
}


def _read_use(use: Any, stress: Any, inputs: list[Any]) -> dict[Any, Any]:
    """Return the conditions of use by name: none, the plotted stress alone, or all the model's inputs."""
    if isinstance(use, pd.Series):
        use = use.to_dict()
    if not isinstance(use, Mapping):
        return {} if use is None else {stress: use}
    if set(use) not in ({stress}, set(inputs)):
        raise ValueError(
            f"`use` must name {stress!r} alone, or all of {listed(inputs)}, but names {listed(list(use))}."
        )
    return dict(use)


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
        Axes that hold such a plot already keep its paper, and grow to hold both.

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
        return sheets.draw(ax, self._paper(), self._paper_lines(X, ci_show, kwargs.pop("label", None), kwargs))

    def _paper(self) -> sheets.Paper:
        model = self._model
        return sheets.Paper(_PAPER[model.distribution], model.paper, model.from_paper, model.counts.landmark or 0.0)

    def _failed_by(self, X: Any, ci_show: bool, times: Array) -> Array:
        ((_, table),) = self._curves("survival", times, X, ci_show, None)
        return np.asarray(1 - table.to_numpy())

    @numerical
    def _paper_lines(self, X: Any, ci_show: bool, label: Any, style: Mapping[str, Any]) -> list[sheets.Line]:
        """Return a line for each level of the covariates in the data, and for each other row of `X`."""
        model, design = self._model, self._model.design
        levels = probability_paper.levels(model.data, required=X is None)
        rows = [level.covariates for level in levels] + (
            [] if X is None else [design.table(X).to_pandas(design.inputs)]
        )
        if label is None and self._fitted.label != self._default_label:
            label = self._fitted.label
        shown: list[Table | None] = [None]
        names = [f"fit, with {percent(self._fitted.alpha)} limits" if ci_show else "fit"] if label is None else [label]
        if design.inputs:
            distinct = pd.concat(rows, ignore_index=True).drop_duplicates(ignore_index=True)
            shown = [Table(distinct.iloc[[i]]) for i in range(len(distinct))]
            names = [
                own if label is None else f"{label}: {own}" for own in legend_labels(Table(distinct), design.inputs)
            ]

        lines = []
        for i, (row, own_style) in enumerate(zip(shown, _plots.each_style(style, len(shown)), strict=True)):
            time, failed = levels[i][1:] if i < len(levels) else (np.empty(0), np.empty(0))
            # A line spans the times at which it crosses the paper. With no failures, it spans those of the data.
            span = QuantityModel(model, "quantile", _SPANNED, row).estimate
            span = np.where(np.isfinite(span) & (span > 0), span, np.array([0.1, 3]) * model.data.last_time())
            lines.append(
                sheets.Line(names[i], time, failed, functools.partial(self._failed_by, row, ci_show), span, own_style)
            )
        return lines

    @numerical
    def plot_life_stress(
        self,
        ax: "Axes | None" = None,
        *,
        stress: Any = None,
        use: Any = None,
        quantiles: ArrayLike = (0.1, 0.5),
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot B-lives against a stress, with the failures and the units that were still running.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        stress : str, optional
            The column for the horizontal axis, if the model has several. Each level of the others has its own colour.
        use : float or dict, optional
            A stress, such as that in use, to which the lines are extended. A dict that has the other stresses too
            adds the lives at those conditions, in a colour of their own.
        quantiles : array-like
            The shares that have failed at each line.
        ci_show : bool
            Whether to shade the limits of the first.
        **kwargs
            Passed to matplotlib's `plot` for the lines.
        """
        model, inputs = self._model, self._model.design.inputs
        tested = probability_paper.stress_points(model.data, stress)
        stress = inputs[0] if stress is None else stress
        conditions = _read_use(use, stress, inputs)
        in_use = [settings.number(conditions.pop(stress), "use")] if conditions else []
        ends = np.append(tested[stress].to_numpy(float), in_use)
        stresses = np.linspace(ends.min(), ends.max(), _STRESSES)
        shares = settings.points(quantiles, "quantiles")
        others = [name for name in inputs if name != stress]
        groups = [own for _, own in tested.groupby(others, observed=True)] if others else [tested]
        levels = [{name: group[name].iloc[0] for name in others} for group in groups]
        if conditions and conditions not in levels:
            groups, levels = [*groups, tested.iloc[:0]], [*levels, conditions]
        label = kwargs.pop("label", None)

        ax = _plots.axes(ax)
        for group, level, style in zip(groups, levels, _plots.each_style(kwargs, len(groups)), strict=True):
            rows = {name: [level[name]] * len(stresses) for name in others} | {stress: stresses}
            lives = {}
            for i, share in enumerate(shares):
                curves = self._curves("quantile", share, rows, ci_show and not i, None)
                lives[f"B{100 * share:g} life"] = np.vstack([table for _, table in curves])
            words = [*([] if label is None else [label]), *(f"{name}={level[name]}" for name in others)]
            times, is_failed = (group.index.get_level_values(name).to_numpy() for name in ("time", "failed"))
            points = [np.array([group[stress][marked], times[marked]]) for marked in (is_failed, ~is_failed)]
            _plots.life_stress(ax, "".join(f"{own}, " for own in words), stresses, lives, points, **style)
        for value in in_use:
            ax.axvline(value, **_plots.GUIDE)
        _plots.ratio_scale(ax, "y")
        ax.set(xlabel=_plots.plain(stress), ylabel="life")
        _plots.clear_legend(ax)
        _plots.make_room(ax)
        return ax
