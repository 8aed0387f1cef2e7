"""What is to be said of each of many problems: its warnings, or why it has no result."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from elsurv._errors import Note, Refusal, collected_warnings, warn
from elsurv._types import Array

T = TypeVar("T")


class Notes:
    """The notes of `count` problems. A refused problem is carried along, and is never solved."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.refused = np.zeros(count, dtype=bool)
        self.by_problem: dict[int, list[Note]] = {}

    def warn(self, problem: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        if not self.refused[problem]:
            self.by_problem.setdefault(int(problem), []).append(Note(kind, cause, remedy, int(problem)))

    def refuse(self, problem: int, error: Refusal) -> None:
        """End a problem. The first reason stands, in place of any warnings."""
        if not self.refused[problem]:
            self.refused[problem] = True
            self.by_problem[int(problem)] = [Note(type(error), error.cause, error.remedy, int(problem))]

    def attempt(self, problem: int, work: Callable[..., T], *arguments: Any) -> T | None:
        """Do some work for one problem alone, and note what it warns of or raises. Return None if it is refused."""
        if self.refused[problem]:
            return None
        with collected_warnings() as cautions:
            try:
                result = work(*arguments)
            except Refusal as error:
                self.refuse(problem, error)
                return None
        for caution in cautions:
            self.warn(problem, caution.kind, caution.cause, caution.remedy)
        return result

    def take_over(self, other: "Notes", problems: Array) -> None:
        """Adopt the notes of a batch that was made of the marked problems."""
        numbers = problems.nonzero()[0].tolist()
        self.refused[problems] = other.refused
        for i, notes in other.by_problem.items():
            self.by_problem[numbers[i]] = [note._replace(problem=numbers[i]) for note in notes]


class Raising(Notes):
    """The notes of a single fit, which warns and raises at once."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(count)

    def warn(self, problem: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        warn(kind, cause, remedy)

    def refuse(self, problem: int, error: Refusal) -> None:
        raise error

    def attempt(self, problem: int, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)


class Quiet(Notes):
    """The notes of problems that are parts of one result. That gives its own warnings, and fails with any part."""

    def warn(self, problem: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        pass

    def refuse(self, problem: int, error: Refusal) -> None:
        raise error
