"""Panels of residuals against transformed time, one for each coefficient."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from elsurv._types import Array
from elsurv.reporting._numbers import p_text
from elsurv.reporting._plots import GUIDE, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ACROSS = 3  # Panels in a row.
_PANEL = 3.6, 2.9  # Inches.
_MOST_POINTS = 2000  # Of more residuals, an evenly spaced share is drawn.
_TICKS = 5


def panels(ax: Any, count: int) -> Array:
    """Return the user's axes as an array, or with None a new figure's."""
    if ax is not None:
        if np.size(ax) != count:
            raise ValueError(
                f"`ax` has {np.size(ax)} axes for {count} coefficient(s). Give one each, or use `columns`."
            )
        return np.ravel(ax)
    from matplotlib import pyplot

    across, down = min(count, _ACROSS), math.ceil(count / _ACROSS)
    figure = pyplot.figure(figsize=(across * _PANEL[0], down * _PANEL[1]), layout="constrained")
    return np.array([figure.add_subplot(down, across, i + 1) for i in range(count)])


def residuals(ax: "Axes", x: Array, values: Array, estimate: float) -> None:
    step = math.ceil(len(x) / _MOST_POINTS)
    ax.plot(x[::step], values[::step], ".", color="0.65", markersize=4)
    ax.axhline(estimate, **GUIDE)


def smooth(ax: "Axes", x: Array, values: Array, margin: Array | None, **kwargs: Any) -> None:
    (line,) = ax.plot(x, values, **kwargs)
    if margin is not None:
        ax.fill_between(x, values - margin, values + margin, color=line.get_color(), alpha=0.2, linewidth=0)


def label(ax: "Axes", x: Array, time: Array, name: Any, term: Any, p: float) -> None:
    """Mark round times on an axis in which the sorted `time` lies at `x`, and name the coefficient and its test."""
    even = np.interp(np.linspace(x[0], x[-1], 2 * _TICKS + 1)[1::2], x, time)
    ticks = np.unique([float(f"{value:.2g}") for value in even])
    ticks = ticks[(time[0] <= ticks) & (ticks <= time[-1])]
    ax.set_xticks(np.interp(ticks, time, x), [f"{tick:g}" for tick in ticks])
    tested = "p" if term == name else f"{term}: p"
    result = "" if math.isnan(p) else f"\n{tested} {'' if p_text(p).startswith('<') else '= '}{p_text(p)}"
    ax.set_title(plain(name) + plain(result), fontsize="medium")
    ax.set(xlabel="time", ylabel="log hazard ratio")
