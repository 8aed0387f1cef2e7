"""A progress bar that appears only when a run turns out to be long."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

PATIENCE = 5.0  # Seconds.


@contextlib.contextmanager
def progress(title: str) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the share of the work that is done."""
    start, shown = time.monotonic(), False

    def update(share: float) -> None:
        nonlocal shown
        if shown or time.monotonic() - start > PATIENCE:
            shown = True
            print(f"\r{title} [{'#' * int(30 * share):<30}] {share:4.0%}", end="", file=sys.stderr, flush=True)

    try:
        yield update
        if shown:
            update(1.0)
    finally:
        if shown:
            print(file=sys.stderr)
