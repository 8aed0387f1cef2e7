"""Plots for checking proportional hazards, with a panel for each coefficient (Grambsch and Therneau 1994).

A panel shows the scaled Schoenfeld residuals against x, a transformation of time. Their smooth estimates the log hazard
ratio as a function of time, and is level if the hazards are proportional.
"""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from elsurv._types import Array
from elsurv.reporting._numbers import p_text
from elsurv.reporting._plots import GUIDE, safe_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS_PER_ROW = 3
_PANEL_INCHES = 3.6, 2.9
_MOST_POINTS = 2000  # If there are more residuals, an evenly spaced subset is drawn.
_N_TICKS = 5


def panels(ax: Any, count: int) -> Array:
    """Return an array of `count` axes: those that the user gave as `ax`, or else those of a new figure."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(
                f"`ax` has {np.size(ax)} axes for {count} coefficient(s). Give one each, or use `columns`."
            )
        return np.ravel(ax)
    from matplotlib import pyplot

    n_columns, n_rows = min(count, _PANELS_PER_ROW), math.ceil(count / _PANELS_PER_ROW)
    figure = pyplot.figure(figsize=(n_columns * _PANEL_INCHES[0], n_rows * _PANEL_INCHES[1]), layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, i + 1) for i in range(count)])


def residuals(ax: "Axes", x: Array, values: Array, estimate: float) -> None:
    """Draw the residuals, and a level line at the coefficient's estimate."""
    step = math.ceil(len(x) / _MOST_POINTS)
    ax.plot(x[::step], values[::step], ".", color="0.65", markersize=4)
    ax.axhline(estimate, **GUIDE)


def smooth(ax: "Axes", x: Array, values: Array, margin: Array | None, **kwargs: Any) -> None:
    """Draw the smooth of the residuals, with a band of ± `margin` if that is given."""
    (line,) = ax.plot(x, values, **kwargs)
    if margin is not None:
        ax.fill_between(x, values - margin, values + margin, color=line.get_color(), alpha=0.2, linewidth=0)


def label(ax: "Axes", x: Array, time: Array, name: Any, term: Any, p: float) -> None:
    """Label a panel's axes, and title it with the coefficient's `name` and the p-value of its `term`.

    The sorted times `time` are drawn at `x`. The ticks are at round times that are about evenly spaced in x.
    """
    evenly_spaced = np.interp(np.linspace(x[0], x[-1], 2 * _N_TICKS + 1)[1::2], x, time)
    ticks = np.unique([float(f"{value:.2g}") for value in evenly_spaced])
    ticks = ticks[(time[0] <= ticks) & (ticks <= time[-1])]
    ax.set_xticks(np.interp(ticks, time, x), [f"{tick:g}" for tick in ticks])
    tested = "p" if term == name else f"{term}: p"
    result = "" if math.isnan(p) else f"\n{tested} {'' if p_text(p).startswith('<') else '= '}{p_text(p)}"
    ax.set_title(safe_label(name) + safe_label(result), fontsize="medium")
    ax.set(xlabel="time", ylabel="log hazard ratio")
