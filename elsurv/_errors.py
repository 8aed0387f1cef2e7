"""The errors and warnings of elsurv, and the functions that issue warnings and report progress.

The public classes are exported by `elsurv.exceptions`. A message usually has two parts: its *cause* says what happened,
and its *remedy* says what the user can do. They are kept apart so that a table of many fits can show the cause alone.

All warnings go through `warn`. Inside `collected_warnings` they are stored as `Note`s and not issued, which is how a
fit keeps them for its summary.
"""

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

# A warning is attributed to the innermost frame whose file is not under one of these paths.
_INTERNAL_PATHS = os.path.dirname(__file__) + os.sep, contextlib.__file__
_DECIMAL_NUMBER = re.compile(r"\d+\.\d+(e[-+]\d+)?")


class NotFittedError(ValueError, AttributeError):
    """A result was asked for before `fit` was called. This is also an AttributeError, so that `hasattr` is false."""


class Refusal(Exception):
    """The base class of the errors that stop the fit of one data set, and need not stop the others in its batch.

    Its text is the `cause`, which says what happened, followed by the `remedy`, which says what to do.
    """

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
    """A result depends on an interval of time in which few subjects, or none, were observed."""


class UnboundedWarning(StatisticalWarning):  # type: ignore[misc]
    """An estimate or a limit is infinite, or is not reached."""


class WeightsWarning(StatisticalWarning):  # type: ignore[misc]
    """The weights may not be what the method assumes."""


class DataWarning(StatisticalWarning):  # type: ignore[misc]
    """Something in the input is probably a mistake, such as a label that is spelt in two ways."""


class CompetingRisksWarning(StatisticalWarning):  # type: ignore[misc]
    """A result treats competing events as censored, and so is not the probability of anything that is observed."""


class NotesWarning(StatisticalWarning):  # type: ignore[misc]
    """Some of many fits have a warning or no result. The `note` column of the table says which."""


class Note(NamedTuple):
    """A warning or a `Refusal` that is stored, to be issued or printed later.

    A warning shows its whole `text`, and a footnote shows only its `cause`.
    """

    kind: type[Exception]
    """The class of the warning or error."""
    cause: str
    """What happened."""
    remedy: str = ""
    """What the user can do about it, if anything."""
    dataset: int = 0
    """The index of the data set that it concerns, in a batch."""

    @property
    def text(self) -> str:
        return f"{self.cause} {self.remedy}".rstrip()


_collector: ContextVar[list[Note] | None] = ContextVar("collector", default=None)
"""The list to which `warn` appends, inside `collected_warnings`."""
progress_listener: ContextVar[Callable[[float | None], None] | None] = ContextVar("progress_listener", default=None)
"""The function to which `report_progress` reports, if anything is listening."""


def report_progress(proportion: float | None = None) -> None:
    """Tell any progress bar what proportion of the work is done. None says only that one more step has been taken."""
    listener = progress_listener.get()
    if listener is not None:
        listener(proportion)


@contextlib.contextmanager
def progress_between(start: float, stop: float) -> Iterator[None]:
    """Mark one stage of a job, which takes its progress from the proportion `start` to the proportion `stop`.

    The work inside reports the proportion of that stage which is done, and need not know of the rest of the job.
    """
    outer = progress_listener.get() or (lambda proportion: None)
    furthest = 0.0

    def report(proportion: float | None) -> None:
        nonlocal furthest
        furthest = max(furthest, proportion or 0.0)
        outer(None if proportion is None else start + furthest * (stop - start))

    token = progress_listener.set(report)
    try:
        yield
    finally:
        progress_listener.reset(token)
    outer(stop)


class collected_warnings:
    """A context manager that stores elsurv's warnings in a list of `Note`s, and does not issue them.

    Unlike `warnings.catch_warnings`, it is safe across threads.
    """

    def __enter__(self) -> list[Note]:
        notes: list[Note] = []
        self._token = _collector.set(notes)
        return notes

    def __exit__(self, *details: object) -> None:
        _collector.reset(self._token)


class _WarningText(str):
    """The text of a warning, which compares equal to any text that differs from it only in its decimal numbers.

    By default Python shows each distinct text once for each line of the user's code. With this comparison, a loop of
    fits shows a warning once, and not again for every sample whose times or limits differ.
    """

    def __hash__(self) -> int:
        return hash(_DECIMAL_NUMBER.sub("", self))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, str) and _DECIMAL_NUMBER.sub("", self) == _DECIMAL_NUMBER.sub("", other)


def warn(kind: type[Exception], cause: str, remedy: str = "") -> None:
    """Issue a warning of the class `kind`, attributed to the user's line. Inside `collected_warnings`, store it."""
    note = Note(kind, cause, remedy)
    collected = _collector.get()
    if collected is not None:
        collected.append(note)
        return
    frame: FrameType | None = sys._getframe()
    stack_level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_INTERNAL_PATHS):
        frame = frame.f_back
        stack_level += 1
    assert issubclass(kind, Warning)
    warnings.warn(_WarningText(note.text), kind, stacklevel=stack_level)


@contextlib.contextmanager
def numerical_errors() -> Iterator[None]:
    """Silence numpy's floating-point errors, whatever `np.seterr` says, and raise `NotConverged` if a matrix fails.

    The solvers let infinities and NaNs arise and then test for them. A `LinAlgError`, as from a singular matrix, means
    that a solver has failed.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except np.linalg.LinAlgError as error:
        raise NotConverged(str(error)) from error


def numerical(function: Callable[P, T]) -> Callable[P, T]:
    """Decorate an entry point to the numerical code, so that it runs under `numerical_errors`."""
    return numerical_errors()(function)
