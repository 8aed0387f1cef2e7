"""Forest plots: a row for each estimate and its interval, with columns of text beside them."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._types import Array
from elsurv.reporting._plots import GUIDE, axes, line_style, make_room, safe_label, text_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_HEIGHT = 0.27  # In inches.
_SMALLEST_MARKER, _LARGEST_MARKER = 2.5, 11.0  # In points, for markers that are sized by weight.
_HEADING_CHARACTERS = 16  # The length of a line in a column's heading.
_CAPTION_OFFSET = 22.0  # In points, from the axes down to the words beneath their ticks.


class Emphasis(NamedTuple):
    """The prominence of each row of a forest plot."""

    weight: Array
    """The area of a row's marker is in proportion to its weight."""
    is_weak: Array
    """Whether a row rests on little data. It then has an open marker, and its limits do not stretch the axis."""


def forest(
    ax: "Axes | None",
    names: Sequence[Any],
    table: Array,
    null: float | None,
    xlabel: str,
    emphasis: Emphasis | None = None,
    /,
    **kwargs: Any,
) -> "Axes":
    """Draw a forest plot of the (rows, 3) `table` of estimates, lower limits and upper limits.

    A dashed line shows the `null` value. An interval that leaves the axis ends in an arrow at its edge.
    """
    ax = axes(ax)
    rows = np.arange(len(names))
    is_drawable = np.isfinite(table) & ((table > 0) | (ax.get_xscale() != "log"))
    user_style = line_style(kwargs)
    is_sized = emphasis is not None and np.ptp(emphasis.weight) > 0 and "markersize" not in user_style
    style: dict[str, Any] = {
        "marker": "s",
        "markersize": _SMALLEST_MARKER if is_sized else 5,
        "linestyle": "none",
    } | user_style
    estimates = np.where(is_drawable[:, 0], table[:, 0], np.nan)
    (points,) = ax.plot(estimates, rows, **style)
    colour = points.get_color()
    if null is not None:
        ax.axvline(null, **GUIDE)
    # The axis is scaled to the null and the rows that are not weak, and the intervals are then clipped to it.
    if emphasis is not None and is_drawable[~emphasis.is_weak].any():
        is_drawable[emphasis.is_weak] = False
    ax.update_datalim([(x, 0) for x in [*table[is_drawable], *([] if null is None else [null])]])
    ax.autoscale_view()
    left, right = ax.get_xlim()
    ax.hlines(rows, table[:, 1].clip(left, right), table[:, 2].clip(left, right), color=colour)
    if emphasis is not None and is_sized:
        area = np.maximum(_LARGEST_MARKER**2 * emphasis.weight / emphasis.weight.max(), (_SMALLEST_MARKER + 1) ** 2)
        faces = ["white" if is_weak else colour for is_weak in emphasis.is_weak]
        ax.scatter(estimates, rows, area, marker=style["marker"], facecolors=faces, edgecolors=colour, zorder=3)
    for beyond, edge, marker in ((table[:, 1] < left, left, "<"), (table[:, 2] > right, right, ">")):
        if beyond.any():  # An empty line that is not clipped collapses a constrained layout.
            ax.plot(np.full(beyond.sum(), edge), rows[beyond], marker, color=colour, clip_on=False)
    ax.set_yticks(rows, [safe_label(name) for name in names])
    ax.set(xlim=(left, right), ylim=(len(names) - 0.4, -0.6), xlabel=safe_label(xlabel))
    make_room(ax)
    return ax


def narrow(heading: str) -> str:
    """Wrap a heading into short lines."""
    return textwrap.fill(heading, _HEADING_CHARACTERS, break_long_words=False)


def beneath(ax: "Axes", null: float, favours: Sequence[str], footnote: str) -> None:
    """Write captions under a forest plot.

    `favours` has the words for the left and the right of the `null` value, or is empty. They go under the ticks, and
    any `footnote` goes beside them, to the right of the axes.
    """
    for description, side in zip(favours, (-1, 1), strict=False):
        text = safe_label(narrow(f"← {description}" if side < 0 else f"{description}\u00a0→"))
        where = (null, 0), (6 * side, -_CAPTION_OFFSET), ("data", "axes fraction"), "offset points"
        written = ax.annotate(text, *where, ha="right" if side < 0 else "left", va="top", annotation_clip=False)
        ax.xaxis.labelpad = max(ax.xaxis.labelpad, 10 + written.get_window_extent().height * 72 / ax.figure.dpi)
    if footnote:
        ax.annotate(
            footnote, (1, 0), (14, -_CAPTION_OFFSET), "axes fraction", "offset points", va="top", fontsize="small"
        )


def columns(ax: "Axes", texts_by_heading: Sequence[tuple[str, Sequence[str]]], resize: bool) -> None:
    """Write columns of text, aligned on the right, beside a forest plot. If `resize`, fit the figure to them."""
    offset = 0.0
    for name, texts in texts_by_heading:
        heading = safe_label(name)
        offset += 14 + max(text_width(ax, texts), text_width(ax, [heading], "bold"))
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
        label_width = text_width(ax, [label.get_text() for label in ax.get_yticklabels()], "bold")
        figure.set_size_inches((label_width + offset) / 72 + 3.8, 2.2 + _ROW_HEIGHT * len(ax.get_yticks()))


def align_labels_left(ax: "Axes", bold: Sequence[bool]) -> None:
    """Align a forest plot's row labels on the left, so that their indents show, and make some bold."""
    tick_labels = ax.get_yticklabels()
    ax.tick_params(axis="y", pad=8 + text_width(ax, [label.get_text() for label in tick_labels], "bold"))
    for label, is_bold in zip(ax.get_yticklabels(), bold, strict=True):
        label.set(horizontalalignment="left", weight="bold" if is_bold else "normal")
