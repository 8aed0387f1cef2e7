"""The plots that the fitters share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from elsurv._core import Array
from elsurv.reporting._printer import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}


def axes(ax: "Axes | None") -> "Axes":
    """Return the given axes or the current ones. Importing pyplot is left until a plot needs it."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def plain(text: Any) -> str:
    """Keep matplotlib from reading a user's label as mathematics."""
    return str(text).replace("$", r"\$")


def profile(
    ax: "Axes | None", curve: pd.DataFrame, limits: Array, threshold: float, name: str, level: str, **kwargs: Any
) -> "Axes":
    """Draw a statistic against θ, with the threshold and the limits marked."""
    ax = axes(ax)
    (line,) = ax.plot(curve["theta"], np.minimum(curve["statistic"], 100 * threshold), **kwargs)
    ax.axhline(threshold, **GUIDE)
    for limit, side in zip(limits, (1, -1), strict=True):
        if np.isfinite(limit):
            ax.plot([limit, limit], [0, threshold], ":o", color=line.get_color(), markevery=[1], markersize=4)
            align = "left" if side > 0 else "right"
            ax.annotate(show(limit, digits=4), (limit, threshold), (5 * side, 4), textcoords="offset points", ha=align)
    ax.annotate(level, (0.5, threshold), (0, 4), ("axes fraction", "data"), "offset points", ha="center", color="0.35")
    ax.set(xlabel=plain(name), ylabel="−2 log likelihood ratio", ylim=(0, 2 * threshold))
    return ax


def forest(
    ax: "Axes | None", names: Sequence[Any], table: Array, null: float | None, xlabel: str, **kwargs: Any
) -> "Axes":
    """Draw a row for each (estimate, lower, upper). An interval with no end runs to an arrow at the edge."""
    ax = axes(ax)
    rows = np.arange(len(names))
    style = {"marker": "s", "markersize": 5, "linestyle": "none"} | kwargs
    (points,) = ax.plot(table[:, 0], rows, **style)
    if null is not None:
        ax.axvline(null, **GUIDE)
    drawable = np.isfinite(table) & ((table > 0) | (ax.get_xscale() != "log"))
    ax.update_datalim([(x, 0) for x in table[drawable]])
    ax.autoscale_view()
    left, right = ax.get_xlim()
    ax.hlines(rows, table[:, 1].clip(left, right), table[:, 2].clip(left, right), color=points.get_color())
    for beyond, edge, marker in ((table[:, 1] < left, left, "<"), (table[:, 2] > right, right, ">")):
        ax.plot(np.full(beyond.sum(), edge), rows[beyond], marker, color=points.get_color(), clip_on=False)
    ax.set_yticks(rows, [plain(name) for name in names])
    ax.set(xlim=(left, right), ylim=(len(names) - 0.4, -0.6), xlabel=plain(xlabel))
    return ax


def region(ax: "Axes | None", points: pd.DataFrame, centre: Array, **kwargs: Any) -> "Axes":
    ax = axes(ax)
    x, y = np.vstack([points, points.iloc[:1]]).T
    (line,) = ax.plot(x, y, **kwargs)
    ax.fill(x, y, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.plot(*centre, "+", color=line.get_color(), markersize=10)
    ax.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    return ax
