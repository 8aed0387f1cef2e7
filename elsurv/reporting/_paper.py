"""Probability paper, on which a law of life is a straight line."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._types import Array
from elsurv.reporting import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = [1e-6, 1e-5, 1e-4, 1e-3, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999]
_TICK_ROOM = 11.0  # Points.
_SHOWN = 0.05, 0.8  # Every sheet has these shares,
_MARGINS = np.array([-0.6, 0.4])  # and this much more of z than its points need.
_WIDER = 1.3  # The same for the times, as a factor.
_TIMES = 40  # At which a line is drawn.


class Paper(NamedTuple):
    name: str
    to_z: Callable[[Array], Array]
    from_z: Callable[[Array], Array]
    origin: float
    """No time before this has a share."""


class Line(NamedTuple):
    label: Any
    time: Array
    failed: Array
    """The plotting positions, at those times."""
    curve: Callable[[Array], Array]
    """Returns, for some times, a column of the fitted shares, and any of their limits."""
    span: Array
    """Times that the sheet must have."""
    style: Mapping[str, Any]


def _rule(ax: "Axes", paper: Paper) -> None:
    from matplotlib import ticker

    def forward(proportion: Any) -> Any:
        with np.errstate(all="ignore"):
            return paper.to_z(np.clip(proportion, 1e-12, 1 - 1e-12))

    def backward(z: Any) -> Any:
        with np.errstate(all="ignore"):
            return paper.from_z(np.asarray(z))

    class Locator(ticker.Locator):
        def __call__(self) -> Any:
            """Return the round shares that have room, from the highest down."""
            points_a_z = ax.bbox.height * 72 / ax.figure.dpi / np.ptp(forward(ax.get_ylim()))
            ticks = [_TICKS[-1]]
            for tick in _TICKS[-2::-1]:
                ticks += [tick] * bool(points_a_z * (forward(ticks[-1]) - forward(tick)) >= _TICK_ROOM)
            return ticks[::-1]

    _plots.ratio_scale(ax)
    ax.set_yscale("function", functions=(forward, backward))
    ax.yaxis.set(major_locator=Locator(), major_formatter=lambda proportion, _: f"{100 * proportion:g}")
    ax.set(ylabel="percent failed", xlabel="time", title=f"{paper.name} probability paper")
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def draw(ax: "Axes | None", paper: Paper, lines: Sequence[Line]) -> "Axes":
    """Draw some fits. Axes that are a sheet already keep their ruling, and grow to hold both the old and the new."""
    ax = _plots.axes(ax)
    failed = np.concatenate([_SHOWN, *(line.failed for line in lines)])
    proportions = paper.from_z(paper.to_z(np.array([failed.min(), failed.max()])) + _MARGINS)
    spanned = np.concatenate([own for line in lines for own in (line.time, line.span)])
    ends = np.array([spanned.min() / _WIDER, spanned.max() * _WIDER])
    if ax.get_yscale() == "function" and ax.lines:
        proportions, ends = np.append(proportions, ax.get_ylim()), np.append(ends, ax.get_xlim())
    else:
        _rule(ax, paper)

    times = np.geomspace(max(ends.min(), paper.origin * 1.001), ends.max(), _TIMES)
    for line in lines:
        fitted, *limits = line.curve(times).T
        (drawn,) = ax.plot(times, fitted, label=_plots.plain(line.label), **line.style)
        if limits:
            ax.fill_between(times, limits[1], limits[0], color=drawn.get_color(), alpha=0.15, linewidth=0)
        if len(line.time):
            ax.plot(line.time, line.failed, "o", color=drawn.get_color(), markersize=4, zorder=3)
    ax.set(xlim=(ends.min(), ends.max()), ylim=(proportions.min(), proportions.max()))
    _plots.clear_legend(ax)
    _plots.make_room(ax)
    return ax
