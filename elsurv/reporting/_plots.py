"""The plots that several fitters and the study report draw, and the tools that all plots use.

The tools come first. A plot takes its axes as `ax`, where None means the current axes, and passes any further keywords
to matplotlib as the style of its lines.
"""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from elsurv._types import Array
from elsurv.reporting._numbers import show

if TYPE_CHECKING:
    from matplotlib.axes import Axes

GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.9, "linestyle": "--"}
"""The style of a reference line, such as that at a threshold or at no effect."""

# Text between two dollar signs is mathtext. The rule is pandoc's, so that "$5 to $10" is not.
_MATHTEXT = re.compile(r"(?<!\\)\$(?!\s)[^$]*[^$\s\\]\$(?!\d)")
_TICKS_PER_DECADE = (1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)  # The choices for a log axis, from the densest.
_TICK_CHARACTER_WIDTH = 6  # In points.
_LEGEND_MARGIN = 4  # In pixels.
_LINE_STYLES = "-", "--", ":"


# Tools


def axes(ax: "Axes | None") -> "Axes":
    """Return the given axes or the current ones. Importing pyplot is left until a plot needs it."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.gca()


def safe_label(label: Any) -> str:
    """Return a label that matplotlib can draw. Mathtext stays as it is, and any other $ is shown as itself.

    A legend leaves out any label that starts with an underscore, so such a label gets an invisible first character.
    """
    text = str(label)
    if text.startswith("_") and text != "_nolegend_":
        text = f"\N{ZERO WIDTH SPACE}{text}"
    if "$" in text and "$" not in _MATHTEXT.sub("", text).replace(r"\$", ""):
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


def _tick_text(tick: float) -> str:
    return f"{tick:,.0f}" if 1e4 <= tick < 1e10 else f"{tick:g}"


def _ratio_ticks(low: float, high: float, length: float, is_vertical: bool) -> Array:
    """Return the densest set of round ticks whose labels have room on a log axis that is `length` points long."""
    from matplotlib import ticker

    decades = 10.0 ** np.arange(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    choices = [np.outer(decades, steps).ravel() for steps in _TICKS_PER_DECADE]
    choices += [decades[np.log10(decades).round() % every == 0] for every in (2, 3, 5, 10, 20, 50, 100)]
    if high < 3 * low:  # So short a range is nearly linear.
        choices = [ticker.MaxNLocator(bins, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high) for bins in (6, 4, 2)]  # type: ignore[misc]
    for choice in choices:
        ticks = choice[(low <= choice) & (choice <= high)]
        widest = 2 if is_vertical else max((len(_tick_text(tick)) for tick in ticks), default=0)
        if (length * np.diff(np.log(ticks)) / math.log(high / low) >= _TICK_CHARACTER_WIDTH * (widest + 1)).all():
            break
    return np.asarray(ticks)


def ratio_scale(ax: "Axes", which: Literal["x", "y"] = "x") -> None:
    """Use a log axis that is labelled with plain numbers."""
    from matplotlib import ticker

    axis = ax.xaxis if which == "x" else ax.yaxis

    class RatioLocator(ticker.LogLocator):
        """The ticks of a log axis, chosen for its length and limits at the time of drawing."""

        def __call__(self) -> Any:
            low, high = sorted(axis.get_view_interval())
            pixels = ax.bbox.width if which == "x" else ax.bbox.height
            return _ratio_ticks(low, high, pixels * 72 / ax.figure.dpi, is_vertical=which == "y")

    ax.set(**{f"{which}scale": "log"})
    axis.set(
        major_locator=RatioLocator(),
        major_formatter=lambda tick, _: _tick_text(tick),
        minor_locator=ticker.NullLocator(),
    )


def text_width(ax: "Axes", texts: Sequence[str], weight: str = "normal") -> float:
    """Return the width in points of the widest of some texts."""
    probes = [ax.text(0, 0, text, weight=weight) for text in texts]
    width = max(probe.get_window_extent().width for probe in probes) * 72 / ax.figure.dpi
    for probe in probes:
        probe.remove()
    return float(width)


def fit_height(ax: "Axes") -> None:
    """End the vertical axis just above whatever is drawn within the horizontal one."""
    drawn = [line.get_xydata() for line in ax.lines]
    drawn += [path.vertices for collection in ax.collections for path in collection.get_paths()]
    x, y = np.vstack(drawn).T
    if (top := np.nanmax(y[x <= max(ax.get_xlim())], initial=0.0)) > 0:
        ax.set_ylim(top=1.05 * top)


def clear_legend(ax: "Axes") -> None:
    """Put the legend where it hides no line or point: inside the axes if it can, and else beside them."""
    box = ax.legend(loc="best", fontsize="small").get_window_extent().padded(_LEGEND_MARGIN)

    def is_hidden(line: Any) -> bool:
        path = line.get_transform().transform_path(line.get_path())
        is_joined = line.get_linestyle() != "None"
        return bool(path.intersects_bbox(box, filled=False) if is_joined else box.count_contains(path.vertices))

    if any(map(is_hidden, ax.lines)):
        ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, fontsize="small")


# Plots


def profile(
    ax: "Axes | None", curve: pd.DataFrame, limits: Array, threshold: float, name: str, level: str, **kwargs: Any
) -> "Axes":
    """Draw the likelihood-ratio statistic against θ, with a line at the threshold and a mark at each limit.

    `curve` has the columns `theta` and `statistic`. `level` is the text of the confidence level.
    """
    ax = axes(ax)
    (line,) = ax.plot(curve["theta"], np.minimum(curve["statistic"], 100 * threshold), **kwargs)
    ax.axhline(threshold, **GUIDE)
    for limit, side in zip(limits, (1, -1), strict=True):
        if np.isfinite(limit):
            ax.plot([limit, limit], [0, threshold], ":o", color=line.get_color(), markevery=[1], markersize=4)
            align = "left" if side > 0 else "right"
            ax.annotate(show(limit, digits=4), (limit, threshold), (5 * side, 4), textcoords="offset points", ha=align)
    ax.annotate(level, (0.5, threshold), (0, 4), ("axes fraction", "data"), "offset points", ha="center", color="0.35")
    ax.set(xlabel=safe_label(name), ylabel="−2 log likelihood ratio", ylim=(0, 2 * threshold))
    make_room(ax)
    return ax


def region(ax: "Axes | None", points: pd.DataFrame, centre: Array, **kwargs: Any) -> "Axes":
    """Draw a joint confidence region from the `points` of its boundary, with a cross at the estimate, `centre`."""
    ax = axes(ax)
    x, y = np.vstack([points, points.iloc[:1]]).T
    (line,) = ax.plot(x, y, **kwargs)
    ax.fill(x, y, color=line.get_color(), alpha=0.15, linewidth=0)
    ax.plot(*centre, "+", color=line.get_color(), markersize=10)
    ax.set(xlabel=safe_label(points.columns[0]), ylabel=safe_label(points.columns[1]))
    make_room(ax)
    return ax


def curves(ax: "Axes | None", tables: Sequence[tuple[Any, pd.DataFrame]], ylabel: str, **kwargs: Any) -> "Axes":
    """Draw a curve for each (label, frame) in `tables`.

    A frame is indexed by time. It has a column of estimates, and perhaps two more of their lower and upper limits.
    """
    ax = axes(ax)
    for (label, table), style in zip(tables, each_style(kwargs, len(tables)), strict=True):
        estimate, *limits = table.to_numpy().T
        (line,) = ax.plot(table.index, estimate, label=safe_label(label), **style)
        if limits:
            step: Any = "post" if style.get("drawstyle") == "steps-post" else None
            ax.fill_between(
                table.index, limits[0], limits[1], color=line.get_color(), alpha=0.2, linewidth=0, step=step
            )
    ax.set(xlabel="timeline", ylabel=safe_label(ylabel))
    ax.legend()
    make_room(ax)
    return ax


def contrast(
    ax: "Axes | None",
    label: Any,
    curve: pd.DataFrame,
    band: pd.DataFrame | None,
    null: float,
    level: str,
    ylabel: str,
    **kwargs: Any,
) -> "Axes":
    """Draw the difference or the ratio of two survival curves, with any pointwise limits and simultaneous band.

    `null` is the value of no effect, which is 0 for a difference and 1 for a ratio. Wherever the band excludes it,
    a bar is drawn along that line.
    """
    style: dict[str, Any] = {"drawstyle": "steps-post"} | line_style(kwargs)
    ax = curves(ax, [(label, curve.replace(np.inf, np.nan))], ylabel, **style)
    colour = ax.lines[-1].get_color()
    if curve.shape[1] > 1:
        ax.collections[-1].set_label(f"{level} pointwise limits")
    if band is not None:
        limits = band[["lower", "upper"]]
        lines = ax.step(band.index, limits, where="post", color=colour, linestyle="--", linewidth=1)
        lines[0].set_label(f"{level} simultaneous band")
        is_apart = ((band["lower"] > null) | (band["upper"] < null)).to_numpy()
        if is_apart.any():
            until = np.append(band.index[1:], band.index[-1])
            # One line draws all the bars, as a NaN breaks it after each.
            intervals = np.column_stack([band.index, until, np.full(len(band), np.nan)])[is_apart].ravel()
            heights = np.full(len(intervals), null)
            bar: dict[str, Any] = {"linewidth": 4, "solid_capstyle": "butt", "marker": "|", "markersize": 4}
            ax.plot(intervals, heights, color=colour, label="the curves differ", **bar)
    ax.axhline(null, color=GUIDE["color"], linewidth=GUIDE["linewidth"], zorder=1)
    if null:
        ratio_scale(ax, "y")
    ax.legend()
    return ax


def effect(
    ax: "Axes | None", values: Sequence[float], ratios: Array, reference: float, observed: Array, **kwargs: Any
) -> "Axes":
    """Draw a ratio against a covariate, with a point at the `reference` and a rug of the `observed` values.

    `ratios` has a row for each of the `values`, with its estimate and any lower and upper limits.
    """
    ax = axes(ax)
    (line,) = ax.plot(values, ratios[:, 0], **kwargs)
    colour = line.get_color()
    if ratios.shape[1] > 1:
        ax.fill_between(values, ratios[:, 1], ratios[:, 2], color=colour, alpha=0.2, linewidth=0)
    ax.plot(reference, 1.0, "o", color=colour)
    ax.axhline(1.0, **GUIDE)
    rug: dict[str, Any] = {"color": "0.3", "alpha": 0.3, "markersize": 12, "transform": ax.get_xaxis_transform()}
    ax.plot(observed, np.zeros(len(observed)), "|", **rug)
    ratio_scale(ax, "y")
    make_room(ax)
    return ax


def power(ax: "Axes | None", tables: Sequence[tuple[Any, pd.DataFrame]], **kwargs: Any) -> "Axes":
    """Draw power against sample size for each (name, frame) in `tables`, with bars of ± 2 standard errors."""
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    ax = axes(ax)
    for (name, table), style in zip(tables, each_style(kwargs, len(tables)), strict=True):
        table = table.sort_index()
        label = f"{style['label']}: {name}" if "label" in style else name
        style = {"marker": "o", "markersize": 4, **style, "label": safe_label(label)}
        ax.errorbar(table.index, table["power"], 2 * table["standard_error"], **style)
    ax.set(xlabel="subjects", ylabel="power", ylim=(0, 1.02))
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    ax.yaxis.set_major_locator(MaxNLocator(11, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(axis="y", color="0.9")
    ax.legend()
    return ax


def life_stress(
    ax: "Axes", label: str, stresses: Array, lives: Mapping[str, Array], points: Sequence[Array], **style: Any
) -> None:
    """Draw lifetimes against the stress of an accelerated test, with the observed times.

    Each entry of `lives`, such as the B10 life, has a row for each of the `stresses`, with its estimate and any limits.
    `points` has the stresses and the times of the failures, and then those of the units that are still running.
    """
    for i, (name, table) in enumerate(lives.items()):
        estimate, *limits = table.T
        life_style: dict[str, Any] = {"linestyle": _LINE_STYLES[i % len(_LINE_STYLES)]} | style
        (line,) = ax.plot(stresses, estimate, label=safe_label(f"{label}{name}"), **life_style)
        style["color"] = line.get_color()
        if limits:
            ax.fill_between(stresses, limits[0], limits[1], color=line.get_color(), alpha=0.15, linewidth=0)
    for (stress, time), name, marker, face in zip(
        points, ("failed", "still running"), "o^", (None, "none"), strict=True
    ):
        if len(time):
            ax.plot(
                stress, time, marker, color=style["color"], mfc=face, markersize=5, label=safe_label(f"{label}{name}")
            )
