"""The figures of a parametric fit: its curves over time, probability paper, and the life–stress plot.

The plotting methods of `ParametricLRFitter` call these functions, and describe their arguments. Here `alpha` is None if
no limits are to be drawn.
"""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import computing
from elsurv._base.row_labels import legend_labels
from elsurv._data import settings
from elsurv._data.columns import InputTable, listed
from elsurv._parametric import probability_paper
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantity_model import QuantityModel
from elsurv._types import Array
from elsurv.reporting import _paper, _plots
from elsurv.reporting._numbers import percent

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SPANNED_PROPORTIONS = 0.03, 0.9  # Probability paper shows each fitted line between at least these proportions failed.
_STRESS_POINTS = 30  # The number of stresses at which each line of a life–stress plot is computed.
_PAPER_NAMES = {
    "weibull": "Weibull",
    "lognormal": "Lognormal",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential, on Weibull",
}


def _evaluate(
    model: ParametricModel, quantity: str, at: Any, X: Any, alpha: float | None
) -> tuple[QuantityModel, Array]:
    """Return a quantity's model, and a row for each of its components with the estimate and then any limits."""
    with computing("Limits"):
        curve = QuantityModel(model, quantity, at, X, "times")
        limits = [] if alpha is None else [curve.limits(alpha, range(len(curve.names)))]
        return curve, np.column_stack([curve.estimate, *limits])


def plot_curves(
    ax: "Axes | None",
    model: ParametricModel,
    quantity: str,
    label: Any,
    is_default_label: bool,
    *,
    times: Any,
    X: Any,
    alpha: float | None,
    style: Mapping[str, Any],
) -> "Axes":
    """Plot the hazard, survival or cumulative hazard against time, with a curve for each row of `X`.

    With covariates, the legend describes the rows. A label that the user chose goes before each description, or
    replaces it if there is only one row.
    """
    if times is None:
        times = np.linspace(model.counts.landmark or 0, model.data.last_time(), 101)
        if quantity == "hazard":  # The hazard at time 0 may be infinite.
            times = times[1:]
    curve, values = _evaluate(model, quantity, times, X, alpha)
    inputs = model.design.inputs
    labels = legend_labels(curve.table, inputs) if inputs else [label]
    if inputs and not is_default_label:
        labels = [label] if len(labels) == 1 else [f"{label}: {description}" for description in labels]
    frames = [pd.DataFrame(block, index=curve.points) for block in np.split(values, len(labels))]
    return _plots.curves(ax, list(zip(labels, frames, strict=True)), quantity.replace("_", " "), **style)


def paper_for(model: ParametricModel) -> _paper.ProbabilityPaper:
    """Return the probability paper on which the model's distribution function is a straight line."""
    return _paper.ProbabilityPaper(
        name=_PAPER_NAMES[model.distribution],
        to_z=model.to_paper,
        from_z=model.from_paper,
        origin=model.counts.landmark or 0.0,
    )


def _proportion_failed(model: ParametricModel, X: Any, alpha: float | None, times: Array) -> Array:
    """Return a column of the fitted proportion failed by each time, and then any of its limits."""
    return np.asarray(1 - _evaluate(model, "survival", times, X, alpha)[1])


def paper_lines(
    model: ParametricModel, X: Any, alpha: float | None, label: Any, style: Mapping[str, Any]
) -> list[_paper.PaperLine]:
    """Return a line on probability paper for each level of the covariates in the data, and each other row of `X`."""
    design = model.design
    levels = probability_paper.positions_by_level(model.data, required=X is None)
    frames = [level.covariates for level in levels]
    if X is not None:
        frames.append(design.table(X).to_pandas(design.inputs))
    rows: list[InputTable | None] = [None]
    if design.inputs:
        distinct = pd.concat(frames, ignore_index=True).drop_duplicates(ignore_index=True)
        rows = [InputTable(distinct.iloc[[i]]) for i in range(len(distinct))]
        descriptions = legend_labels(InputTable(distinct), design.inputs)
        names = [description if label is None else f"{label}: {description}" for description in descriptions]
    else:
        default_name = "fit" if alpha is None else f"fit, with {percent(alpha)} limits"
        names = [default_name if label is None else label]

    lines = []
    for i, (row, line_style) in enumerate(zip(rows, _plots.each_style(style, len(rows)), strict=True)):
        # The levels in the data come first. The rows of `X` after them have no points.
        time, failed = (levels[i].time, levels[i].failed) if i < len(levels) else (np.empty(0), np.empty(0))
        # A line spans the times at which it crosses the paper. With no failures, it spans those of the data.
        span = QuantityModel(model, "quantile", _SPANNED_PROPORTIONS, row).estimate
        span = np.where(np.isfinite(span) & (span > 0), span, np.array([0.1, 3]) * model.data.last_time())
        curve = functools.partial(_proportion_failed, model, row, alpha)
        lines.append(
            _paper.PaperLine(label=names[i], time=time, failed=failed, curve=curve, span=span, style=line_style)
        )
    return lines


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


def plot_life_stress(
    ax: "Axes | None",
    model: ParametricModel,
    *,
    stress: Any,
    use: Any,
    quantiles: ArrayLike,
    alpha: float | None,
    label: Any,
    style: Mapping[str, Any],
) -> "Axes":
    """Plot B-lives against one stress, with a set of lines and points for each level of the other covariates."""
    inputs = model.design.inputs
    units = probability_paper.stress_points(model.data, stress)
    stress = inputs[0] if stress is None else stress
    conditions = _read_use(use, stress, inputs)
    stress_in_use = [settings.number(conditions.pop(stress), "use")] if conditions else []
    all_stresses = np.append(units[stress].to_numpy(float), stress_in_use)
    stresses = np.linspace(all_stresses.min(), all_stresses.max(), _STRESS_POINTS)
    proportions = settings.points(quantiles, "quantiles")
    others = [name for name in inputs if name != stress]
    groups = [group for _, group in units.groupby(others, observed=True)] if others else [units]
    levels = [{name: group[name].iloc[0] for name in others} for group in groups]
    if conditions and conditions not in levels:  # Conditions of use that were not tested have lines, but no points.
        groups, levels = [*groups, units.iloc[:0]], [*levels, conditions]

    ax = _plots.axes(ax)
    for group, level, group_style in zip(groups, levels, _plots.each_style(style, len(groups)), strict=True):
        rows = {name: [level[name]] * len(stresses) for name in others} | {stress: stresses}
        lives = {}
        for i, proportion in enumerate(proportions):  # Only the first life has limits.
            _, lives[f"B{100 * proportion:g} life"] = _evaluate(
                model, "quantile", proportion, rows, None if i else alpha
            )
        prefix = "" if label is None else f"{label}, "
        prefix += "".join(f"{name}={level[name]}, " for name in others)
        times, is_failed = (group.index.get_level_values(name).to_numpy() for name in ("time", "failed"))
        points = [np.array([group[stress][mask], times[mask]]) for mask in (is_failed, ~is_failed)]
        _plots.life_stress(ax, prefix, stresses, lives, points, **group_style)
    for value in stress_in_use:
        ax.axvline(value, **_plots.GUIDE)
    _plots.ratio_scale(ax, "y")
    ax.set(xlabel=_plots.safe_label(stress), ylabel="life")
    _plots.clear_legend(ax)
    _plots.make_room(ax)
    return ax
