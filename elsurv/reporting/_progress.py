"""A progress bar that appears only when a run turns out to be long."""

import time

from tqdm import tqdm

from elsurv._errors import progress_listener

PATIENCE = 2.0
"""Seconds before the bar appears."""


class _ProgressBar(tqdm):  # type: ignore[misc]
    """A tqdm bar with no monitoring thread, which tqdm would otherwise leave running."""

    monitor_interval = 0


class progress:
    """A context manager that shows, as a bar with this title, the progress of the work inside it.

    The work calls `report_progress` with the proportion that is done, or with None to say only that it is still going.
    Inside another `progress` it shows no bar of its own, and only keeps the outer bar's clock running.
    """

    def __init__(self, title: str) -> None:
        self.title = title
        self.proportion = 0.0
        self.bar: _ProgressBar | None = None
        """It is made only when it is due, since making one costs as much as a small fit."""

    def __enter__(self) -> None:
        self.due = time.monotonic() + PATIENCE
        self.outer = progress_listener.get()
        self.token = progress_listener.set(self._update)

    def _update(self, proportion: float | None) -> None:
        if self.outer is not None:
            self.outer(None)
            return
        if proportion is not None:
            self.proportion = proportion
        if self.bar is None and time.monotonic() >= self.due:
            self.bar = _ProgressBar(desc=self.title, total=100, miniters=0, bar_format="{l_bar}{bar}| {elapsed}")
        if self.bar is not None:
            self.bar.update(int(100 * self.proportion) - self.bar.n)

    def __exit__(self, error: object, *details: object) -> None:
        progress_listener.reset(self.token)
        if self.bar is not None:
            if error is None:
                self._update(1.0)
            self.bar.close()
