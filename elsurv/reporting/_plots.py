"""The plots that the fitters share."""

from collections.abc import Callable, Mapping, Sequence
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
    style: dict[str, Any] = {"marker": "s", "markersize": 5, "linestyle": "none"} | kwargs
    (points,) = ax.plot(table[:, 0], rows, **style)
    if null is not None:
        ax.axvline(null, **GUIDE)
    drawable = np.isfinite(table) & ((table > 0) | (ax.get_xscale() != "log"))
    ax.update_datalim([(x, 0) for x in table[drawable]])
    ax.autoscale_view()
    left, right = ax.get_xlim()
    ax.hlines(rows, table[:, 1].clip(left, right), table[:, 2].clip(left, right), color=points.get_color())
    for beyond, edge, marker in ((table[:, 1] < left, left, "<"), (table[:, 2] > right, right, ">")):
        if beyond.any():  # An empty line that is not clipped collapses a constrained layout.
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


def curves(ax: "Axes | None", tables: Mapping[Any, pd.DataFrame], ylabel: str, **kwargs: Any) -> "Axes":
    """Draw smooth curves, each from a frame of estimates that may be followed by its limits."""
    ax = axes(ax)
    for label, table in tables.items():
        estimate, *limits = table.to_numpy().T
        (line,) = ax.plot(table.index, estimate, label=plain(label), **kwargs)
        if limits:
            ax.fill_between(table.index, limits[0], limits[1], color=line.get_color(), alpha=0.25, linewidth=0)
    ax.set(xlabel="timeline", ylabel=ylabel)
    ax.legend()
    return ax


def ratio_scale(ax: "Axes") -> None:
    """Use a log axis that is labelled with plain numbers."""
    from matplotlib import ticker

    class Locator(ticker.Locator):
        def __call__(self) -> Any:
            low, high = ax.get_xlim()
            if high < 4 * low:
                return ticker.MaxNLocator(6).tick_values(low, high)
            return ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)).tick_values(low, high)

    ax.set_xscale("log")
    ax.xaxis.set(major_locator=Locator(), major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def _make_room(ax: "Axes") -> None:
    figure: Any = ax.figure
    if figure.get_layout_engine() is None and len(figure.axes) == 1:
        figure.set_layout_engine("tight")


def margin(ax: "Axes", heading: str, texts: Sequence[str]) -> None:
    """Write a column of text to the right of a forest plot."""
    style: dict[str, Any] = {"xytext": (10, 0), "textcoords": "offset points", "annotation_clip": False}
    ax.annotate(heading, (1, 1), xycoords="axes fraction", va="bottom", weight="bold", **style)
    for row, text in enumerate(texts):
        ax.annotate(text, (1, row), xycoords=("axes fraction", "data"), va="center", **style)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    _make_room(ax)


def at_risk_table(ax: "Axes", rows: Sequence[tuple[str, Any, Callable[[Array], Array]]]) -> None:
    """Write the numbers at risk under the ticks. Each row is a label, a colour, and the function that counts."""
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])

    def write(text: str, x: float | None, line: int, **style: Any) -> None:
        place, across = (0.0, "axes fraction") if x is None else (x, "data")
        offset, align = (-22, "right") if x is None else (0, "center")
        ax.annotate(
            text,
            (place, 0),
            (offset, -42 - 14 * line),
            (across, "axes fraction"),
            "offset points",
            annotation_clip=False,
            ha=align,
            va="top",
            **style,
        )

    write("At risk", None, 0, weight="bold")
    for line, (label, colour, count) in enumerate(rows, 1):
        write(plain(label), None, line, color=colour)
        for tick, number in zip(ticks, count(ticks), strict=True):
            write(f"{number:.0f}", tick, line)
    _make_room(ax)
