"""Many problems of one kind, posed and solved together. A single fit is the case of one problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from elsurv._core.hazard.integral import holding
from elsurv._data.tables import Tables
from elsurv._errors import UnboundedWarning
from elsurv._models.base import Model, Outcome
from elsurv._models.calibration import Calibration
from elsurv._models.comparison import Comparison
from elsurv._models.counts import GroupCounts
from elsurv._models.design_effect import DesignEffect, RatioEffect
from elsurv._models.notes import Notes, Raising
from elsurv._types import Array, Facts

_ON_SEGMENT = 1e-9  # A point this near a segment, as a share of its length, is on it.


class Problems(ABC):
    """p problems with the same q components. A subclass poses them from `Tables`, and solves for plain W.

    Questions are asked as arrays with an entry for each: the `problem`, its `component` or its several components
    `which`, and a `threshold` or θ. A problem may be asked many things. One that is refused is asked nothing.
    """

    names: Sequence[Any]
    estimate: Array
    """(p, q)"""
    fewest_events: Array
    """(p,) The least number of events that any group has in the estimand's range."""
    holds_certain_jumps: Array | None = None
    """(p,) Whether jumps of 1 that matter are held fixed."""
    design_effect: DesignEffect | RatioEffect | None = None
    cluster_influence: Array | None = None
    """(clusters, q) Each cluster's influence on the estimate of one problem, up to a factor for each component."""
    padded_estimate: Array | None = None
    """(p, q) Where W is 0, if padding has moved that from the estimate."""
    unpadded: "Problems | None" = None
    """The default form of small-sample problems, for the (p, q) components that are marked as `lacking`."""
    lacking: Array
    has_horizon = False
    is_vector = False
    infinite: str | None = None

    def __init__(self, tables: Tables, comparison: Comparison, calibration: Calibration, notes: Notes) -> None:
        self.cells = tables.cells
        self.comparison = comparison
        self.no_effect = comparison.no_effect
        self.calibration = calibration if tables.sample is None else calibration.for_sample(tables.sample)
        self.notes = notes

    @abstractmethod
    def limits_at(self, problem: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each question, where plain W reaches its threshold."""

    @abstractmethod
    def statistics_at(self, problem: Array, which: Array, theta: Array) -> Array:
        """Return plain W for each question. `which` and θ are (questions, w), and the other components are free."""

    def name_of(self, problem: int, component: int) -> Any:
        return self.names[component]

    # What a single fit needs too

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        """Return plain W for the first problem, with the solution that goes with it."""
        raise NotImplementedError

    def facts(self, counts: GroupCounts) -> Facts:
        """Say in words what was estimated, how, and from which data."""
        raise NotImplementedError

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        raise NotImplementedError

    def boundary(self, trace: Callable[[], Array], statistic: Callable[[Array], float]) -> Array:
        """Return the boundary of the first problem's joint region, which `trace` finds from the `statistic`."""
        return trace()

    # Limits and tests

    def may_divide_by_zero(self, problem: Array, limits: Array, threshold: Array) -> Array:
        """Mark the rows of `limits` that are unbounded because the divisor of a ratio may be 0."""
        return np.zeros(len(problem), dtype=bool)

    def _hold_default_form(self, lacking: Array, tables: Tables, question: Any) -> None:
        """Widen the (p, q) components that rest on a group with no events or no survivors, to hold the default form.

        Padding puts its event where one would move θ most. After heavy censoring one is cheaper elsewhere, as the
        default form knows. So such a component has the wider of the two intervals, and the lesser statistic.
        """
        if lacking.any():
            notes = Notes(len(lacking))
            notes.refused |= ~lacking.any(axis=1)
            kind: Callable[..., Problems] = type(self)
            self.unpadded = kind(tables, question, Calibration(), notes)
            self.unpadded.notes = self.notes
            self.lacking = lacking & ~notes.refused[:, None]

    def _within(self, problem: Array, component: Array, threshold: Array) -> Array:
        if self.design_effect is None:
            limits = self.limits_at(problem, component, threshold)
        else:
            limits = self.design_effect.limits(self.limits_at, problem, component, threshold)
        if self.padded_estimate is not None:
            limits = holding(limits, self.estimate[problem, component])
        if self.unpadded is not None and (lacks := self.lacking[problem, component]).any():
            wider = self.unpadded._within(problem[lacks], component[lacks], threshold[lacks])
            limits[lacks, 0] = np.minimum(limits[lacks, 0], wider[:, 0])
            limits[lacks, 1] = np.maximum(limits[lacks, 1], wider[:, 1])
        return limits

    def limits(self, problem: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each question, where `statistics` reaches its threshold."""
        limits = self._within(problem, component, threshold)
        if self.comparison.divisors is not None:
            for unbounded in np.unique(problem[self.may_divide_by_zero(problem, limits, threshold)]):
                self.notes.warn(unbounded, UnboundedWarning, *self.unbounded_ratio)
        return limits

    unbounded_ratio: tuple[str, str]
    """The cause and the remedy to give when that is so."""

    def _stretched(self, problem: Array, which: Array, theta: Array) -> Array:
        """Move to the padded estimate any θ between that and the estimate, as the interval must hold both."""
        if self.padded_estimate is None:
            return theta
        padded = self.padded_estimate[problem[:, None], which]
        return np.where(_is_between(theta, self.estimate[problem[:, None], which], padded)[:, None], padded, theta)

    def _effects(self, problem: Array, which: Array, theta: Array) -> Array:
        if self.design_effect is None:
            return np.ones(len(problem))
        return self.design_effect.at(problem, which, theta, self.estimate[problem[:, None], which])

    def statistics(self, problem: Array, which: Array, theta: Array) -> Array:
        """Return the statistic for each question, from (questions, w) components and their θ."""
        theta = self._stretched(problem, which, theta)
        statistic: Array = self.statistics_at(problem, which, theta) / self._effects(problem, which, theta)
        if self.unpadded is not None:
            lacks = self.lacking[problem[:, None], which].any(axis=1) & (statistic > 0)
            if lacks.any():
                other = self.unpadded.statistics(problem[lacks], which[lacks], theta[lacks])
                statistic[lacks] = np.minimum(statistic[lacks], other)
        return statistic

    def test(self, theta: Array, which: Sequence[int]) -> Outcome:
        """Return the first problem's statistic, as `statistics` does, with the solution that goes with it."""
        question = np.zeros(1, dtype=int), np.array([which])
        (theta,) = self._stretched(*question, theta[None])
        outcome = self.constrain(theta, which)
        outcome = outcome._replace(statistic=outcome.statistic / float(self._effects(*question, theta[None])[0]))
        if self.unpadded is not None and self.lacking[0, which].any():
            return min(outcome, self.unpadded.test(theta, which), key=lambda found: found.statistic)
        return outcome


def _is_between(point: Array, start: Array, end: Array) -> Array:
    """Mark the rows whose point is on the segment from `start` to `end`, which no choice of reference group changes."""
    way = end - start
    longest = np.arange(len(way)), np.abs(way).argmax(axis=1)
    share = np.fmin(np.fmax((point - start)[longest] / way[longest], 0), 1)
    is_on_it = np.abs(start + share[:, None] * way - point) <= _ON_SEGMENT * np.abs(way[longest])[:, None]
    is_in_box = (np.minimum(start, end) <= point) & (point <= np.maximum(start, end))
    return np.where(np.isfinite(way).all(axis=1), is_on_it.all(axis=1), is_in_box.all(axis=1))


Posing = tuple[Callable[..., Problems], Tables, Any]
"""A kind of `Problems`, with its tables and its question."""

P = TypeVar("P", bound=Problems, covariant=True)


class OneProblem(Model, Generic[P]):
    """The `Model` that a fitter keeps, for a `kind` of `Problems`."""

    def __init__(self, kind: Callable[..., P], tables: Tables, question: Any, calibration: Calibration) -> None:
        assert tables.sample is not None
        self.problems = problems = kind(tables, question, calibration, Raising())
        self.counts = GroupCounts.of(tables.sample)
        self.names = problems.names
        self.calibration = problems.calibration
        self.is_vector = problems.is_vector
        self.no_effect = problems.no_effect
        self.infinite = problems.infinite
        self.has_horizon = problems.has_horizon
        self.fewest_events = float(problems.fewest_events[0])
        self.holds_certain_jumps = problems.holds_certain_jumps is not None and bool(problems.holds_certain_jumps[0])

    @property
    def estimate(self) -> Array:
        return np.asarray(self.problems.estimate[0])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return self.problems.limits(np.zeros(len(which), dtype=int), np.array(which), np.array(thresholds))

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        return self.problems.test(theta, which)

    def statistics_alone(self, theta: Array, which: Sequence[int]) -> list[float]:
        first = np.zeros(len(which), dtype=int)
        found: list[float] = self.problems.statistics(first, np.array(which)[:, None], theta[:, None]).tolist()
        return found

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return self.problems.resample(which, rng, count)

    def _boundary(self, statistic: Callable[[Array], float], *shape: Any) -> Array:
        return self.problems.boundary(lambda: Model._boundary(self, statistic, *shape), statistic)

    def facts(self) -> Facts:
        return self.problems.facts(self.counts)
