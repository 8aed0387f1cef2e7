"""A progress bar that appears only when a run turns out to be long, and only where somebody can watch it."""

import functools
import time
from typing import Any

from elsurv._errors import progress_listener

PATIENCE = 2.0
"""Seconds before the bar appears."""

_BAR_FORMAT = "{l_bar}{bar}| {elapsed}"
_COUNTER_FORMAT = "{desc}: {elapsed}{postfix}"


@functools.cache
def _bar_class() -> Any:
    """Return tqdm's bar for a terminal or a notebook, without the monitoring thread that it would leave running.

    It is imported late, because in a notebook with no ipywidgets the import gives a warning that says to install it.
    """
    from tqdm.auto import tqdm

    return type("ProgressBar", (tqdm,), {"monitor_interval": 0})


class progress:
    """A context manager that shows, as a bar with this title, the progress of the work inside it.

    The work calls `report_progress` with the proportion that is done, or with None after each step of an iteration
    whose length is not known. Until a proportion has been reported, the bar is only a count of those steps. Nothing is
    written if the standard error stream is a file or a pipe.

    Inside another `progress` it shows no bar of its own, and passes on each report as a step.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self.proportion: float | None = None
        self.steps = 0
        self.bar: Any = None
        """It is made only when it is due, since making one costs as much as a small fit."""

    def __enter__(self) -> None:
        self.due = time.monotonic() + PATIENCE
        self.outer = progress_listener.get()
        self.token = progress_listener.set(self._update)

    def _update(self, proportion: float | None) -> None:
        if self.outer is not None:
            self.outer(None)
            return
        self.steps += 1
        if proportion is not None:
            self.proportion = proportion
        if self.bar is None and time.monotonic() < self.due:
            return
        is_counter = self.proportion is None
        bar_format = _COUNTER_FORMAT if is_counter else _BAR_FORMAT
        if self.bar is None:
            self.bar = _bar_class()(desc=self.title, total=100, miniters=0, bar_format=bar_format, disable=None)
        self.bar.bar_format = bar_format
        self.bar.postfix = f"step {self.steps:,}"
        self.bar.update(int(100 * (self.proportion or 0.0)) - self.bar.n)

    def __exit__(self, error: object, *details: object) -> None:
        progress_listener.reset(self.token)
        if self.bar is not None:
            if error is None:
                self._update(1.0)
            self.bar.close()
