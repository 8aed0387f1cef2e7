"""The plots that the fitters and the report share."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from elsurv._types import Array
from elsurv.reporting._numbers import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}

_MATHEMATICS = re.compile(r"(?<!\\)\$(?!\s)[^$]*[^$\s\\]\$(?!\d)")  # As in pandoc, so that "$5 to $10" is not.
_LINE = 14  # Points from one row of the at-risk table to the next.
_FOREST_ROW = 0.27  # Inches.


def axes(ax: "Axes | None") -> "Axes":
    """Return the given axes or the current ones. Importing pyplot is left until a plot needs it."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def plain(label: Any) -> str:
    """Return a label that matplotlib can draw. Mathtext stays as it is, and any other $ is shown as itself."""
    text = str(label)
    if "$" in text and "$" not in _MATHEMATICS.sub("", text).replace(r"\$", ""):
        from matplotlib.mathtext import MathTextParser

        try:
            MathTextParser("path").parse(text)
        except ValueError:
            pass
        else:
            return text
    return re.sub(r"(?<!\\)\$", r"\\$", text)


def line_style(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out matplotlib's short names, such as `ls` and `ms`, so that they can replace our defaults."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    return dict(normalize_kwargs(dict(keywords), Line2D))


def each_style(keywords: Mapping[str, Any], count: int) -> list[dict[str, Any]]:
    """Return a style for each of several lines. A list of colours gives one to each in turn, as does a `cmap`."""
    from matplotlib import colormaps
    from matplotlib.colors import is_color_like

    style = line_style(keywords)
    cmap = style.pop("cmap", style.pop("colormap", None))
    if cmap is not None and style.get("color") is None:
        style["color"] = [tuple(colour) for colour in colormaps.get_cmap(cmap)(np.linspace(0, 1, count))]
    colours = style.get("color")
    if colours is None or is_color_like(colours) or isinstance(colours, str):
        return [dict(style) for _ in range(count)]
    return [style | {"color": colours[i % len(colours)]} for i in range(count)]


def make_room(ax: "Axes") -> None:
    """Let the figure lay itself out so that no label is cut off, unless its owner has chosen a layout."""
    figure: Any = ax.figure
    if hasattr(figure, "get_layout_engine") and figure.get_layout_engine() is None and len(figure.axes) == 1:
        figure.set_layout_engine("tight")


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
    make_room(ax)
    return ax


def ratio_scale(ax: "Axes") -> None:
    """Use a log axis that is labelled with plain numbers."""
    from matplotlib import ticker

    class Locator(ticker.Locator):
        def __call__(self) -> Any:
            low, high = ax.get_xlim()
            if high < 4 * low:
                return ticker.MaxNLocator(5).tick_values(low, high)
            return ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,), numticks=8).tick_values(low, high)

    ax.set_xscale("log")
    ax.xaxis.set(major_locator=Locator(), major_formatter="{x:g}", minor_locator=ticker.NullLocator())


def forest(
    ax: "Axes | None", names: Sequence[Any], table: Array, null: float | None, xlabel: str, **kwargs: Any
) -> "Axes":
    """Draw a row for each (estimate, lower, upper). An interval with no end runs to an arrow at the edge."""
    ax = axes(ax)
    rows = np.arange(len(names))
    drawable = np.isfinite(table) & ((table > 0) | (ax.get_xscale() != "log"))
    style: dict[str, Any] = {"marker": "s", "markersize": 5, "linestyle": "none"} | line_style(kwargs)
    (points,) = ax.plot(np.where(drawable[:, 0], table[:, 0], np.nan), rows, **style)
    if null is not None:
        ax.axvline(null, **GUIDE)
    ax.update_datalim([(x, 0) for x in [*table[drawable], *([] if null is None else [null])]])
    ax.autoscale_view()
    left, right = ax.get_xlim()
    ax.hlines(rows, table[:, 1].clip(left, right), table[:, 2].clip(left, right), color=points.get_color())
    for beyond, edge, marker in ((table[:, 1] < left, left, "<"), (table[:, 2] > right, right, ">")):
        if beyond.any():  # An empty line that is not clipped collapses a constrained layout.
            ax.plot(np.full(beyond.sum(), edge), rows[beyond], marker, color=points.get_color(), clip_on=False)
    ax.set_yticks(rows, [plain(name) for name in names])
    ax.set(xlim=(left, right), ylim=(len(names) - 0.4, -0.6), xlabel=plain(xlabel))
    make_room(ax)
    return ax


def _text_width(ax: "Axes", texts: Sequence[str], weight: str = "normal") -> float:
    """Return the width in points of the widest of some texts."""
    probes = [ax.text(0, 0, text, weight=weight) for text in texts]
    width = max(probe.get_window_extent().width for probe in probes) * 72 / ax.figure.dpi
    for probe in probes:
        probe.remove()
    return float(width)


def forest_columns(ax: "Axes", columns: Mapping[str, Sequence[str]], resize: bool) -> None:
    """Write columns of text, aligned on the right, beside a forest plot. If `resize`, fit the figure to them."""
    offset = 0.0
    for heading, texts in columns.items():
        offset += 14 + max(_text_width(ax, texts), _text_width(ax, [heading], "bold"))
        style: dict[str, Any] = {
            "xytext": (offset, 0),
            "textcoords": "offset points",
            "annotation_clip": False,
            "ha": "right",
        }
        ax.annotate(heading, (1, 1), xycoords="axes fraction", va="bottom", weight="bold", **style)
        for row, text in enumerate(texts):
            ax.annotate(text, (1, row), xycoords=("axes fraction", "data"), va="center", **style)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(axis="y", length=0)
    figure: Any = ax.figure
    if resize and len(figure.axes) == 1:
        labels = _text_width(ax, [label.get_text() for label in ax.get_yticklabels()], "bold")
        figure.set_size_inches((labels + offset) / 72 + 3.8, 1.3 + _FOREST_ROW * len(ax.get_yticks()))


def align_labels_left(ax: "Axes", bold: Sequence[bool]) -> None:
    """Align a forest plot's row labels on the left, so that their indents show, and make some bold."""
    labels = ax.get_yticklabels()
    ax.tick_params(axis="y", pad=8 + _text_width(ax, [label.get_text() for label in labels], "bold"))
    for label, is_bold in zip(ax.get_yticklabels(), bold, strict=True):
        label.set(horizontalalignment="left", weight="bold" if is_bold else "normal")


def region(ax: "Axes | None", points: pd.DataFrame, centre: Array, **kwargs: Any) -> "Axes":
    ax = axes(ax)
    x, y = np.vstack([points, points.iloc[:1]]).T
    (line,) = ax.plot(x, y, **kwargs)
    ax.fill(x, y, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.plot(*centre, "+", color=line.get_color(), markersize=10)
    ax.set(xlabel=plain(points.columns[0]), ylabel=plain(points.columns[1]))
    make_room(ax)
    return ax


def curves(ax: "Axes | None", tables: Sequence[tuple[Any, pd.DataFrame]], ylabel: str, **kwargs: Any) -> "Axes":
    """Draw labelled curves, each from a frame of estimates that may be followed by its limits."""
    ax = axes(ax)
    for (label, table), style in zip(tables, each_style(kwargs, len(tables)), strict=True):
        estimate, *limits = table.to_numpy().T
        (line,) = ax.plot(table.index, estimate, label=plain(label), **style)
        if limits:
            step: Any = "post" if style.get("drawstyle") == "steps-post" else None
            ax.fill_between(
                table.index, limits[0], limits[1], color=line.get_color(), alpha=0.2, linewidth=0, step=step
            )
    ax.set(xlabel="timeline", ylabel=plain(ylabel))
    ax.legend()
    make_room(ax)
    return ax


def probability_paper(
    ax: "Axes", to_paper: Callable[[Array], Array], from_paper: Callable[[Array], Array], low: float, high: float
) -> None:
    """Scale the axes so that a distribution is a straight line, and show the shares from `low` to `high` in percent."""
    from matplotlib import ticker

    def forward(share: Any) -> Any:
        with np.errstate(all="ignore"):
            return to_paper(np.clip(share, 1e-12, 1 - 1e-12))

    def backward(z: Any) -> Any:
        with np.errstate(all="ignore"):
            return from_paper(np.asarray(z))

    ax.set_xscale("log")
    ax.set_yscale("function", functions=(forward, backward))
    ticks = np.array(
        [1e-6, 1e-5, 1e-4, 1e-3, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999]
    )
    ax.yaxis.set(major_locator=ticker.FixedLocator(ticks.tolist()), major_formatter=lambda share, _: f"{100 * share:g}")
    ax.set(ylim=(low, high), ylabel="percent failed", xlabel="time")
    ax.grid(which="both", color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def at_risk_table(ax: "Axes", label: Any, colour: Any, count: Callable[[Array], Array]) -> None:
    """Add a row to the numbers at risk under the ticks, and write the whole table again for the present ticks."""
    rows, written = vars(ax).setdefault("_elsurv_at_risk", ([], []))
    if written and written[0] not in ax.texts:  # The axes have been cleared.
        rows.clear()
        written.clear()
    rows.append((plain(label), colour, count))
    while written:
        written.pop().remove()
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    counts = [[f"{number:.0f}" for number in own(ticks)] for _, _, own in rows]
    margin = 12 + _text_width(ax, [own[0] for own in counts if own] or [""]) / 2

    def write(text: str, x: float | None, line: int, **style: Any) -> None:
        place, across = (0.0, "axes fraction") if x is None else (x, "data")
        offset, align = (-margin, "right") if x is None else (0, "center")
        where = (place, 0), (offset, -3 * _LINE - _LINE * line), (across, "axes fraction"), "offset points"
        written.append(ax.annotate(text, *where, annotation_clip=False, ha=align, va="top", **style))

    write("At risk", None, 0, weight="bold")
    for line, ((name, own_colour, _), numbers) in enumerate(zip(rows, counts, strict=True), 1):
        write(name, None, line, color=own_colour)
        for tick, number in zip(ticks, numbers, strict=True):
            write(number, tick, line)
    make_room(ax)
