"""Probability paper, on which a lifetime distribution is a straight line (Nelson 1982).

The horizontal axis is log time. The vertical axis is labelled with the proportion failed, F, but is linear in z, the
quantile at F of the family's standard distribution. On Weibull paper, z = log(−log(1 − F)).
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._types import Array
from elsurv.reporting import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TICKS = [1e-6, 1e-5, 1e-4, 1e-3, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999]
_LEAST_TICK_SPACING = 11.0  # In points.
_ALWAYS_SHOWN = 0.05, 0.8  # The vertical axis covers at least these proportions failed.
_Z_MARGINS = np.array([-0.6, 0.4])  # It reaches this much further in z, below and above, than it needs to.
_TIME_MARGIN = 1.3  # The horizontal axis reaches further by this factor, at each end.
_TIMES_PER_CURVE = 40


class ProbabilityPaper(NamedTuple):
    """The probability paper of one family of distributions."""

    name: str
    to_z: Callable[[Array], Array]
    """Returns z, given proportions failed."""
    from_z: Callable[[Array], Array]
    """The inverse of `to_z`."""
    origin: float
    """The landmark, or 0. The proportion failed is defined only after this time."""


class PaperLine(NamedTuple):
    """One fitted distribution to draw on probability paper, with the points of its data."""

    label: Any
    time: Array
    """The times of the points."""
    failed: Array
    """Their plotting positions, which are nonparametric estimates of the proportion failed."""
    curve: Callable[[Array], Array]
    """Given some times, returns a column of the fitted proportions failed, and perhaps two more of their limits."""
    span: Array
    """Further times that the horizontal axis must cover."""
    style: Mapping[str, Any]


def _set_up_axes(ax: "Axes", paper: ProbabilityPaper) -> None:
    """Give the axes the scales, ticks, labels and grid of this paper."""
    from matplotlib import ticker

    def forward(proportion: Any) -> Any:
        with np.errstate(all="ignore"):
            return paper.to_z(np.clip(proportion, 1e-12, 1 - 1e-12))

    def backward(z: Any) -> Any:
        with np.errstate(all="ignore"):
            return paper.from_z(np.asarray(z))

    class ProbabilityLocator(ticker.Locator):
        """The ticks of the vertical axis. From the highest down, it keeps each round proportion that has room."""

        def __call__(self) -> Any:
            points_per_z = ax.bbox.height * 72 / ax.figure.dpi / np.ptp(forward(ax.get_ylim()))
            ticks = [_TICKS[-1]]
            for tick in _TICKS[-2::-1]:
                if points_per_z * (forward(ticks[-1]) - forward(tick)) >= _LEAST_TICK_SPACING:
                    ticks.append(tick)
            return ticks[::-1]

    _plots.ratio_scale(ax)
    ax.set_yscale("function", functions=(forward, backward))
    ax.yaxis.set(major_locator=ProbabilityLocator(), major_formatter=lambda proportion, _: f"{100 * proportion:g}")
    ax.set(ylabel="percent failed", xlabel="time", title=f"{paper.name} probability paper")
    ax.grid(color="0.9", linewidth=0.6)
    ax.set_axisbelow(True)


def draw(ax: "Axes | None", paper: ProbabilityPaper, lines: Sequence[PaperLine]) -> "Axes":
    """Draw some fits. Axes that are probability paper already keep their scales, and grow to hold old and new."""
    ax = _plots.axes(ax)
    failed = np.concatenate([_ALWAYS_SHOWN, *(line.failed for line in lines)])
    proportions = paper.from_z(paper.to_z(np.array([failed.min(), failed.max()])) + _Z_MARGINS)
    spanned = np.concatenate([times for line in lines for times in (line.time, line.span)])
    time_range = np.array([spanned.min() / _TIME_MARGIN, spanned.max() * _TIME_MARGIN])
    if ax.get_yscale() == "function" and ax.lines:
        proportions, time_range = np.append(proportions, ax.get_ylim()), np.append(time_range, ax.get_xlim())
    else:
        _set_up_axes(ax, paper)

    times = np.geomspace(max(time_range.min(), paper.origin * 1.001), time_range.max(), _TIMES_PER_CURVE)
    for line in lines:
        fitted, *limits = line.curve(times).T
        (drawn,) = ax.plot(times, fitted, label=_plots.safe_label(line.label), **line.style)
        if limits:
            ax.fill_between(times, limits[1], limits[0], color=drawn.get_color(), alpha=0.15, linewidth=0)
        if len(line.time):
            ax.plot(line.time, line.failed, "o", color=drawn.get_color(), markersize=4, zorder=3)
    ax.set(xlim=(time_range.min(), time_range.max()), ylim=(proportions.min(), proportions.max()))
    _plots.clear_legend(ax)
    _plots.make_room(ax)
    return ax
