"""Running independent tasks on several processor cores or on a cluster, through joblib.

The division of a job into tasks never depends on the number of workers, and the results are read in the order of the
tasks. So `n_jobs` changes no result.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import joblib

from elsurv._errors import Note, collected_warnings, numerical_errors, progress_between, warn

T = TypeVar("T")


def _run_one(work: Callable[..., T], arguments: tuple[Any, ...]) -> tuple[T, list[Note]]:
    """Run a task, and return its result with its warnings. A worker inherits no settings, so they are made here."""
    with numerical_errors(), collected_warnings() as notes:
        return work(*arguments), notes


def run_tasks(work: Callable[..., T], tasks: Iterable[tuple[Any, ...]], count: int, n_jobs: int | None) -> Iterator[T]:
    """Yield `work(*arguments)` for each of the `count` tuples of arguments in `tasks`, in order.

    `n_jobs` is the number of workers, as in joblib. Only a few tasks are prepared ahead of the workers, so memory does
    not grow with their number. A task's warnings are issued in the caller's process, and so is any error.
    """
    # A single task gains nothing from workers, which take seconds to start. Arrays are copied to the workers, because
    # those that joblib would otherwise share through a file are read-only.
    parallel = joblib.Parallel(n_jobs if count > 1 else 1, return_as="generator", max_nbytes=None)
    outcomes = parallel(joblib.delayed(_run_one)(work, arguments) for arguments in tasks)
    for n_done in range(count):
        with progress_between(n_done / count, (n_done + 1) / count):
            result, notes = next(outcomes)
        for note in notes:
            warn(note.kind, note.cause, note.remedy)
        yield result
    next(outcomes, None)  # Reaching the end lets joblib release its workers.
