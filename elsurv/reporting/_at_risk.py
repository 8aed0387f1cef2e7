"""The table of numbers at risk beneath a plot of curves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from elsurv._types import Array
from elsurv.reporting import _plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.text import Text
    from matplotlib.transforms import Bbox

# These three distances are multiples of the font size.
_ROW_SPACING = 1.4
_HEADING_OFFSET = 3.8  # From the axes down to the table's heading, past the ticks and the axis label.
_NAME_MARGIN = 1.0  # Between the rows' names and their first numbers.
_LEAST_FONT_SCALE = 0.55  # Crowded counts shrink to no less than this fraction of their size.
_LEAST_PLOT_FRACTION = 0.4  # The plot keeps this much of its width and height, however large the table is.


class AtRiskRow(NamedTuple):
    """One curve's row in the table of numbers at risk.

    Given an array of times, `at_risk` returns the number at risk at each, and `events` the number of events so far.
    """

    label: Any
    colour: Any
    at_risk: Callable[[Array], Array]
    events: Callable[[Array], Array] | None = None

    def texts(self, times: Array) -> list[str]:
        numbers = [f"{number:.0f}" for number in self.at_risk(times)]
        if self.events is None:
            return numbers
        return [f"{number} ({events:.0f})" for number, events in zip(numbers, self.events(times), strict=True)]


class _AtRiskTable:
    """The table of numbers at risk under one set of axes, with a column at each tick.

    It is installed as the axes' locator, which matplotlib calls for their position whenever it draws or measures them.
    So the numbers follow later changes of the ticks and limits, and the axes can shrink to leave room for the table.

    Attributes
    ----------
    previous_locator : callable or None
        The locator that the axes had before. It still gives the box that the axes and the table divide between them.
    texts : list
        Everything that has been written, with the heading first. `count_texts` has those that are counts.
    ticks : array or None
        The times at which the counts were written, or None if they must be written again.
    widest_count : float
        The width in points of the widest count, at its full size.
    room : (2,) array
        The space in points that the table takes to the left of the axes, and below them.
    """

    def __init__(self, ax: "Axes") -> None:
        self.ax = ax
        self.previous_locator = ax.get_axes_locator()
        self.rows: list[AtRiskRow] = []
        self.texts: list[Text] = []
        self.ticks: Array | None = None
        self.count_texts: list[Text] = []
        self.widest_count = 0.0
        self.room = np.zeros(2)

    def get_subplotspec(self) -> Any:
        """Tell a tight layout which cell of its grid the axes have."""
        return self.ax.get_subplotspec()

    @property
    def is_cleared(self) -> bool:
        """Whether the user has cleared the axes since the table was written."""
        return self.texts[0] not in self.ax.texts

    def refresh(self) -> None:
        """Write the table again, unless the visible ticks are the same as last time."""
        from matplotlib import rcParams

        ax, font_size = self.ax, rcParams["font.size"]
        low, high = sorted(ax.get_xlim())
        ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high], dtype=float)
        if self.ticks is not None and np.array_equal(ticks, self.ticks):
            return
        self.ticks = ticks
        while self.texts:
            self.texts.pop().remove()
        counts = [row.texts(ticks) if len(ticks) else [] for row in self.rows]
        self.count_texts = []
        self.widest_count = _plots.text_width(ax, [text for texts in counts for text in texts] or [""])
        margin = _NAME_MARGIN * font_size + _plots.text_width(ax, [texts[0] for texts in counts if texts] or [""]) / 2

        def write(text: str, time: float | None, line: int, **style: Any) -> None:
            """Write on a line of the table, centred under a time or, with None, in the left margin."""
            x, x_units, align = (0.0, "axes fraction", "right") if time is None else (time, "data", "center")
            offset = -margin if time is None else 0.0, -font_size * (_HEADING_OFFSET + _ROW_SPACING * line)
            style = {"ha": align, "va": "top", "annotation_clip": False, **style}
            self.texts.append(ax.annotate(text, (x, 0), offset, (x_units, "axes fraction"), "offset points", **style))

        names = [_plots.safe_label(row.label) for row in self.rows]
        width = _plots.text_width(ax, names)
        heading = "At risk (events)" if any(row.events for row in self.rows) else "At risk"
        write(heading, None, 0, weight="bold", ha="left")
        self.texts[0].set_x(-margin - width)
        for line, (row, name, texts) in enumerate(zip(self.rows, names, counts, strict=True), 1):
            write(name, None, line, color=row.colour)
            for tick, text in zip(ticks, texts, strict=True):
                write(text, tick, line)
                self.count_texts.append(self.texts[-1])
        self.room = np.array([margin + width, font_size * (_HEADING_OFFSET + _ROW_SPACING * (len(self.rows) + 1))])

    def __call__(self, ax: "Axes", renderer: Any) -> "Bbox":
        """Return the axes' box, as fractions of the figure, once the table has taken its room."""
        from matplotlib.transforms import Bbox

        box = ax.get_position(original=True) if self.previous_locator is None else self.previous_locator(ax, renderer)
        if self.is_cleared:
            return box
        self.refresh()
        table_size = np.minimum(
            self.room * ax.figure.dpi / 72 / ax.figure.bbox.size, (1 - _LEAST_PLOT_FRACTION) * np.array(box.size)
        )
        self._shrink_crowded_counts((box.width - table_size[0]) * ax.figure.bbox.width * 72 / ax.figure.dpi)
        return Bbox([box.p0 + table_size, box.p1])

    def _shrink_crowded_counts(self, width: float) -> None:
        """Make the counts smaller if, on axes that are this many points wide, they would touch."""
        from matplotlib import rcParams

        assert self.ticks is not None
        tick_positions = (self.ax.transScale + self.ax.transLimits).transform(
            np.column_stack([self.ticks, np.ones(len(self.ticks))])
        )
        spacing = width * np.abs(np.diff(tick_positions[:, 0])).min(initial=np.inf)
        font_size = rcParams["font.size"]
        for text in self.count_texts:
            text.set_fontsize(
                font_size * np.clip(spacing / (self.widest_count + font_size / 2), _LEAST_FONT_SCALE, 1.0)
            )


def add_row(ax: "Axes", row: AtRiskRow) -> None:
    """Add a row to the table under some axes, starting a table if they have none."""
    table: Any = ax.get_axes_locator()
    if not isinstance(table, _AtRiskTable):
        table = _AtRiskTable(ax)
        ax.set_axes_locator(table)
    elif table.is_cleared:
        table.rows, table.texts = [], []
    table.rows.append(row)
    table.ticks = None
    table.refresh()
    _plots.make_room(ax)
