"""A progress bar that appears only when a run turns out to be long."""

import sys
import time

from elsurv._errors import progress_listener

PATIENCE = 2.0
"""Seconds before the bar appears."""

_REFRESH = 0.2  # Seconds between redrawings.
_LENGTH = 30


class progress:
    """Show what the work inside reports through `report_progress`. Inside another bar, it only keeps that one going."""

    def __init__(self, title: str) -> None:
        self.title = title
        self.share: float | None = None
        self.shown = False

    def __enter__(self) -> None:
        self.start = time.monotonic()
        self.due = self.start + PATIENCE
        self.outer = progress_listener.get()
        self.token = progress_listener.set(self._update)

    def _update(self, share: float | None) -> None:
        if self.outer is not None:
            self.outer(None)
            return
        if share is not None:
            self.share = share
        now = time.monotonic()
        if now >= self.due:
            self.due = now + _REFRESH
            self._draw(now)

    def _draw(self, now: float) -> None:
        self.shown = True
        bar = "" if self.share is None else f" [{'#' * int(_LENGTH * self.share):<{_LENGTH}}] {self.share:4.0%}"
        print(f"\r{self.title}{bar} {now - self.start:.0f} s", end="", file=sys.stderr, flush=True)

    def __exit__(self, error: object, *details: object) -> None:
        progress_listener.reset(self.token)
        if self.shown:
            if error is None:
                self.share = 1.0
                self._draw(time.monotonic())
            print(file=sys.stderr)
