"""What a family of fitters supplies to the base class."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core import Array, chi2

Facts = list[tuple[str, str]]

_FEW_EVENTS = 15


class Outcome(NamedTuple):
    statistic: float
    constrained: Mapping[str, Any] | Callable[[], Mapping[str, Any]]
    """The columns of the result's `constrained` frame, or a function that makes them when they are first wanted."""
    details: Mapping[str, Any] = {}
    """Further attributes of the result."""


class Census(NamedTuple):
    """Who was in the data: (subjects, events) for each group, the reference first."""

    totals: Sequence[tuple[float, float]]
    groups: Sequence[Any] = ()
    landmark: float | None = None

    def facts(self, contrast: str = "difference") -> Facts:
        counts = [f"{subjects:.12g} subjects, {events:.12g} events" for subjects, events in self.totals]
        facts = [] if self.landmark is None else [("landmark", f"survivors past {self.landmark:.12g}")]
        if not self.groups:
            return [*facts, ("data", counts[0])]
        reference, other = self.groups
        word = {"difference": "minus", "ratio": "divided by"}.get(contrast, contrast)
        return [
            *facts,
            ("contrast", f"group {other} {word} group {reference}"),
            ("reference group", str(reference)),
            (f"group {other}", counts[1]),
            (f"group {reference}", counts[0]),
        ]

    def notes(self) -> list[str]:
        fewest = min(events for _, events in self.totals)
        if fewest >= _FEW_EVENTS:
            return []
        where = " in one group" if self.groups else ""
        return [f"Few events ({fewest:.12g}{where}): the intervals may cover less often than stated."]

    def label_rows(self, sizes: Sequence[int]) -> dict[str, Any]:
        """Return the `group` column for a frame with this many rows from each group, if there are groups."""
        return {"group": repeat_labels(self.groups, np.repeat([0, 1], sizes))} if self.groups else {}


def repeat_labels(labels: Sequence[Any], codes: Array) -> Array:
    numeric = all(isinstance(label, int | float) for label in labels)
    table = np.array(labels) if numeric else np.fromiter(labels, dtype=object)
    result: Array = table[codes]
    return result


class Model(ABC):
    """A fitted likelihood for a few named components."""

    names: Sequence[Any]
    census: Census
    is_vector: bool = False
    no_effect: float | None = None
    """The natural null value of each component, if there is one."""
    infinite: str | None = None
    """The word to print for an infinite result."""

    @property
    @abstractmethod
    def estimate(self) -> Array: ...

    @abstractmethod
    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        """Return a row of two-sided (lower, upper) for each of the components `which`."""

    @abstractmethod
    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        """Fix the components `which` at θ and profile out the rest."""

    @abstractmethod
    def facts(self) -> Facts:
        """Say in words what was estimated, how, and from which data."""

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.solve(theta, which).statistic

    def null(self) -> Array | None:
        return None if self.no_effect is None else np.full(len(self.names), self.no_effect)

    def default_theta(self) -> Any:
        """Return what `test` tests when it is given nothing."""
        return self.null()

    def null_statistics(self, null: Array) -> list[float]:
        """Test each component alone."""
        return [self.statistic(null[[j]], [j]) for j in range(len(null))]

    @property
    def calibration(self) -> str:
        return "chi-squared"

    def threshold(self, alpha: float, which: Sequence[int]) -> float:
        return chi2.threshold(alpha, len(which))

    def p_value(self, statistic: float, which: Sequence[int]) -> float:
        return chi2.p_value(statistic, len(which))

    def notes(self) -> list[str]:
        return self.census.notes()
