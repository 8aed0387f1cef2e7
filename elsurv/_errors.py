"""How elsurv warns and fails."""

import contextlib
import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import numpy as np
from lifelines.exceptions import ConvergenceError, StatisticalWarning

from elsurv._core import NotConverged

P = ParamSpec("P")
T = TypeVar("T")

_PACKAGE = os.path.dirname(__file__) + os.sep
_collector: ContextVar[list[str] | None] = ContextVar("collector", default=None)


class NotFittedError(ValueError, AttributeError):
    """A result was asked for before `fit`. As an AttributeError it makes `hasattr` false."""


@contextlib.contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Gather elsurv's warnings in a list. Unlike `warnings.catch_warnings`, this is safe across threads."""
    messages: list[str] = []
    token = _collector.set(messages)
    try:
        yield messages
    finally:
        _collector.reset(token)


def warn(message: str) -> None:
    """Issue a StatisticalWarning that points at the user's own line."""
    if (messages := _collector.get()) is not None:
        messages.append(message)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, StatisticalWarning, stacklevel=level)


def in_groups(groups: Sequence[Any]) -> list[str]:
    """Return the phrase that places a message in each group, or one empty phrase for a single sample."""
    return [f" in group {name!r}" for name in groups] or [""]


def numerical(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a way into the core: ignore the user's `np.seterr` there, and report failure as lifelines does."""

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        except (NotConverged, np.linalg.LinAlgError) as error:
            raise ConvergenceError(f"No converged answer was found: {error}") from error

    return wrapper
