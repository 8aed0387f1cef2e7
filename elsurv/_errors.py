"""How elsurv warns, fails, and says that it is still working."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple, ParamSpec, TypeVar

import numpy as np
from lifelines.exceptions import ConvergenceError, StatisticalWarning

P = ParamSpec("P")
T = TypeVar("T")

_NOT_THE_USER = os.path.dirname(__file__) + os.sep, contextlib.__file__
_FRACTION = re.compile(r"\d+\.\d+(e[-+]\d+)?")


class NotFittedError(ValueError, AttributeError):
    """A result was asked for before `fit`. As an AttributeError it makes `hasattr` false."""


class Refusal(Exception):
    """An error that ends one problem and need not end others. Its text is the `cause`, and then the `remedy`."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(f"{cause} {remedy}".rstrip())
        self.cause = cause
        self.remedy = remedy


class NotEstimableError(Refusal, ValueError):
    """The input is valid, but these data cannot support this estimate."""


class UnsupportedError(Refusal, ValueError):
    """This combination of settings has no validated method. The message names the nearest one that has."""


class NotConverged(Refusal, ConvergenceError):  # type: ignore[misc]
    """A solver stopped short of its answer, so no number is returned. This is a lifelines `ConvergenceError`."""

    def __init__(self, cause: str = "", remedy: str = "") -> None:
        super().__init__(cause, remedy)
        self.cause = f"No converged answer was found: {cause}"

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".rstrip()


class FewEventsWarning(StatisticalWarning):  # type: ignore[misc]
    """A result rests on few events, or on none."""


class FewClustersWarning(StatisticalWarning):  # type: ignore[misc]
    """A robust result rests on few clusters."""


class UnobservedTimeWarning(StatisticalWarning):  # type: ignore[misc]
    """A result depends on a stretch of time in which few subjects, or none, were observed."""


class UnboundedWarning(StatisticalWarning):  # type: ignore[misc]
    """An estimate or a limit is infinite, or is not reached."""


class WeightsWarning(StatisticalWarning):  # type: ignore[misc]
    """The weights may not be what the method assumes."""


class DataWarning(StatisticalWarning):  # type: ignore[misc]
    """Something in the input may be a slip."""


class CompetingRisksWarning(StatisticalWarning):  # type: ignore[misc]
    """A result treats competing events as censored, and so is not the chance of anything that is observed."""


class NotesWarning(StatisticalWarning):  # type: ignore[misc]
    """Some of many fits have a warning or no result. Their `note` says which."""


class Note(NamedTuple):
    """A warning or a refusal, kept for later. A warning gives its `text`, and a footnote its `cause`."""

    kind: type[Exception]
    cause: str
    remedy: str = ""
    dataset: int = 0

    @property
    def text(self) -> str:
        return f"{self.cause} {self.remedy}".rstrip()


_collector: ContextVar[list[Note] | None] = ContextVar("collector", default=None)
progress_listener: ContextVar[Callable[[float | None], None] | None] = ContextVar("progress_listener", default=None)


def report_progress(proportion: float | None = None) -> None:
    """Tell any progress bar what share of the work is done, or with None only that it goes on."""
    listener = progress_listener.get()
    if listener is not None:
        listener(proportion)


class collected_warnings:
    """Gather elsurv's warnings in a list. Unlike `warnings.catch_warnings`, this is safe across threads."""

    def __enter__(self) -> list[Note]:
        notes: list[Note] = []
        self._token = _collector.set(notes)
        return notes

    def __exit__(self, *details: object) -> None:
        _collector.reset(self._token)


class _Message(str):
    """A warning's text, which equals any that differs only in its decimal fractions.

    By default Python shows each text once for each line of the user's code. So a loop of fits gives one warning of a
    kind, and not one for every sample's own times and limits.
    """

    def __hash__(self) -> int:
        return hash(_FRACTION.sub("", self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and _FRACTION.sub("", self) == _FRACTION.sub("", other)


def warn(kind: type[Exception], cause: str, remedy: str = "") -> None:
    """Issue a warning that points at the user's own line."""
    note = Note(kind, cause, remedy)
    collected = _collector.get()
    if collected is not None:
        collected.append(note)
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USER):
        frame = frame.f_back
        level += 1
    assert issubclass(kind, Warning)
    warnings.warn(_Message(note.text), kind, stacklevel=level)


@contextlib.contextmanager
def numerical_errors() -> Iterator[None]:
    """Ignore the user's `np.seterr`, and report a singular system as a failure."""
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise NotConverged(str(error)) from error


def numerical(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a way into the core, which runs under `numerical_errors`."""
    return numerical_errors()(function)
