"""The results of many problems: their numbers, their status and their notes. No problem's fault ends another."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np

from elsurv._core.no_events import exact_statistic, exact_threshold
from elsurv._core.solvers import widen_to_estimate
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables, count
from elsurv._errors import Note, Refusal, UnboundedWarning, collected_warnings, numerical_errors, warn
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.design_effect import DesignEffect, RatioEffect
from elsurv._inference.groups import Comparison, GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

T = TypeVar("T")


class Notes:
    """The notes of `count` problems. A refused problem is carried along, and is never solved."""

    def __init__(self, count: int) -> None:
        self.count = count
        self.refused = np.zeros(count, dtype=bool)
        self.by_dataset: dict[int, list[Note]] = {}

    def warn(self, dataset: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        if not self.refused[dataset]:
            self.by_dataset.setdefault(int(dataset), []).append(Note(kind, cause, remedy, int(dataset)))

    def refuse(self, dataset: int, error: Refusal) -> None:
        """End a problem. The first reason stands, in place of any warnings."""
        if not self.refused[dataset]:
            self.refused[dataset] = True
            self.by_dataset[int(dataset)] = [Note(type(error), error.cause, error.remedy, int(dataset))]

    def attempt(self, dataset: int, work: Callable[..., T], *arguments: Any) -> T | None:
        """Do some work for one problem alone, and note what it warns of or raises. Return None if it is refused."""
        if self.refused[dataset]:
            return None
        with collected_warnings() as cautions:
            try:
                result = work(*arguments)
            except Refusal as error:
                self.refuse(dataset, error)
                return None
        for caution in cautions:
            self.warn(dataset, caution.kind, caution.cause, caution.remedy)
        return result

    def take_over(self, other: "Notes", datasets: Array) -> None:
        """Adopt the notes of a batch that was made of the marked problems."""
        numbers = datasets.nonzero()[0].tolist()
        self.refused[datasets] = other.refused
        for i, notes in other.by_dataset.items():
            self.by_dataset[numbers[i]] = [note._replace(dataset=numbers[i]) for note in notes]


class RaisingNotes(Notes):
    """The notes of a single fit, which warns and raises at once."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(count)

    def warn(self, dataset: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        warn(kind, cause, remedy)

    def refuse(self, dataset: int, error: Refusal) -> None:
        raise error

    def attempt(self, dataset: int, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)


class QuietNotes(Notes):
    """The notes of problems that are parts of one result. That gives its own warnings, and fails with any part."""

    def warn(self, dataset: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        pass

    def refuse(self, dataset: int, error: Refusal) -> None:
        raise error


BATCH_ROWS = 65_536
"""About this many rows are fitted together, so that their arrays stay in the processor's cache."""
_ON_SEGMENT = 1e-9  # A point this near a segment, as a share of its length, is on it.


class BatchModel(ABC):
    """p problems with the same q components. A subclass poses them from `Tables`, and solves for plain W.

    Questions are asked as arrays with an entry for each: the `dataset`, its `component` or its several components
    `which`, and a `threshold` or θ. A problem may be asked many things. One that is refused is asked nothing.
    """

    names: Sequence[Any]
    estimate: Array
    """(p, q)"""
    is_corrected: Array
    """(p, q) Whether a component has a small-sample correction, which `calibration` names."""
    fewest_events: Array | None = None
    """(p,) The least number of events that any group has, for a method that has no correction."""
    design_effect: DesignEffect | RatioEffect | None = None
    cluster_influence: Array | None = None
    """(clusters, q) Each cluster's influence on the estimate of one problem, up to a factor for each component."""
    corrected_estimate: Array | None = None
    """(p, q) Where W is 0, if a correction has moved that from the estimate."""
    uncorrected: "BatchModel | None" = None
    """The same problems with no pseudo-events, if some components need those too. See `_record_pseudo_events`."""
    has_names_by_dataset = False
    """Whether `name_of` can differ from `names`."""
    is_vector = False
    infinite: str | None = None

    def __init__(self, tables: Tables, comparison: Comparison, calibration: Calibration, notes: Notes) -> None:
        self.cells = tables.cells
        self.comparison = comparison
        self.no_effect = comparison.no_effect
        self.calibration = calibration if tables.sample is None else corrections.for_design(calibration, tables.sample)
        self.notes = notes

    @abstractmethod
    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each question, where plain W reaches its threshold."""

    @abstractmethod
    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return plain W for each question. `which` and θ are (questions, w), and the other components are free."""

    def name_of(self, dataset: int, component: int) -> Any:
        """Return a component's name in one problem, which may have a horizon of its own."""
        return self.names[component]

    # What a single fit needs too

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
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

    def may_divide_by_zero(self, dataset: Array, limits: Array, threshold: Array) -> Array:
        """Mark the rows of `limits` that are unbounded because the divisor of a ratio may be 0."""
        return np.zeros(len(dataset), dtype=bool)

    def _record_pseudo_events(
        self, is_small: Array, is_constant: Array, tables: Tables, spec: "Spec[BatchModel]"
    ) -> None:
        """Note which (p, q) components have pseudo-events, and build the problems without them where that is needed.

        A component `is_constant` if it rests on a group with no events or no survivors. An unseen event may then be
        more plausible elsewhere than where the pseudo-event is, so it has the wider of the two intervals, and the
        lesser statistic. A component that is not small, in a problem that has some that are, has no pseudo-events.
        """
        self.is_corrected = is_small
        self._is_exact = corrections.is_exact_without_events(self.calibration, self.cells.groups)
        is_large = ~is_small & is_small.any(axis=1, keepdims=True)
        description = corrections.PSEUDO_EVENTS_IN_PART if is_large.any() else corrections.PSEUDO_EVENTS
        if self._is_exact and is_constant.any():
            description = f"{description}, and {corrections.EXACT_WITHOUT_EVENTS}"
        self.calibration = self.calibration.corrected(description)
        is_needed = np.any(is_constant | is_large, axis=1)
        if is_needed.any():
            notes = Notes(len(is_large))
            notes.refused |= ~is_needed
            self.uncorrected = spec.build(tables, self.calibration.uncorrected(), notes)
            self.uncorrected.notes = self.notes
            self._is_constant = is_constant & ~notes.refused[:, None]
            self._is_large = is_large & ~notes.refused[:, None]

    def _within(self, dataset: Array, component: Array, threshold: Array) -> Array:
        if self.design_effect is None:
            limits = self.limits_at(dataset, component, threshold)
        else:
            limits = self.design_effect.limits(self.limits_at, dataset, component, threshold)
        if self.corrected_estimate is not None:
            limits = widen_to_estimate(limits, self.estimate[dataset, component])
        if self.uncorrected is None:
            return limits
        if (asked := self._is_large[dataset, component]).any():
            limits[asked] = self.uncorrected._within(dataset[asked], component[asked], threshold[asked])
        if (asked := self._is_constant[dataset, component]).any():
            own = exact_threshold(threshold[asked]) if self._is_exact else threshold[asked]
            wider = self.uncorrected._within(dataset[asked], component[asked], own)
            limits[asked, 0] = np.minimum(limits[asked, 0], wider[:, 0])
            limits[asked, 1] = np.maximum(limits[asked, 1], wider[:, 1])
        return limits

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each question, where `statistics` reaches its threshold."""
        limits = self._within(dataset, component, threshold)
        if self.comparison.divisors is not None:
            for unbounded in np.unique(dataset[self.may_divide_by_zero(dataset, limits, threshold)]):
                self.notes.warn(unbounded, UnboundedWarning, *self.unbounded_ratio)
        return limits

    unbounded_ratio: tuple[str, str]
    """The cause and the remedy to give when that is so."""

    def _stretched(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Move to the corrected estimate any θ between that and the estimate, as the interval must hold both."""
        if self.corrected_estimate is None:
            return theta
        corrected = self.corrected_estimate[dataset[:, None], which]
        return np.where(is_between(theta, self.estimate[dataset[:, None], which], corrected)[:, None], corrected, theta)

    def _effects(self, dataset: Array, which: Array, theta: Array) -> Array:
        if self.design_effect is None:
            return np.ones(len(dataset))
        return self.design_effect.at(dataset, which, theta, self.estimate[dataset[:, None], which])

    def statistics(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return the statistic for each question, from (questions, w) components and their θ."""
        moved = self._stretched(dataset, which, theta)
        statistic: Array = self.statistics_at(dataset, which, moved) / self._effects(dataset, which, moved)
        if self.uncorrected is None:
            return statistic
        if (asked := self._is_large[dataset[:, None], which].all(axis=1)).any():
            statistic[asked] = self.uncorrected.statistics(dataset[asked], which[asked], theta[asked])
        if (asked := self._is_constant[dataset[:, None], which].any(axis=1) & (statistic > 0)).any():
            other = self.uncorrected.statistics(dataset[asked], which[asked], theta[asked])
            is_exact = self._is_exact and which.shape[1] == 1
            statistic[asked] = np.minimum(statistic[asked], exact_statistic(other) if is_exact else other)
        return statistic

    def test(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Return the first problem's statistic, as `statistics` does, with the solution that goes with it."""
        if self.uncorrected is not None and self._is_large[0, which].all():
            return self.uncorrected.test(theta, which)
        spec = np.zeros(1, dtype=int), np.array([which])
        (moved,) = self._stretched(*spec, theta[None])
        outcome = self.constrain(moved, which)
        outcome = outcome._replace(statistic=outcome.statistic / float(self._effects(*spec, moved[None])[0]))
        if self.uncorrected is None or not self._is_constant[0, which].any():
            return outcome
        other = self.uncorrected.test(theta, which)
        if self._is_exact and len(which) == 1:
            other = other._replace(statistic=float(exact_statistic(other.statistic)))
        return min(outcome, other, key=lambda found: found.statistic)


def is_between(point: Array, start: Array, end: Array) -> Array:
    """Mark the rows whose point is on the segment from `start` to `end`, which no choice of reference group changes."""
    way = end - start
    longest = np.arange(len(way)), np.abs(way).argmax(axis=1)
    proportion = np.fmin(np.fmax((point - start)[longest] / way[longest], 0), 1)
    is_on_it = np.abs(start + proportion[:, None] * way - point) <= _ON_SEGMENT * np.abs(way[longest])[:, None]
    is_in_box = (np.minimum(start, end) <= point) & (point <= np.maximum(start, end))
    return np.where(np.isfinite(way).all(axis=1), is_on_it.all(axis=1), is_in_box.all(axis=1))


B = TypeVar("B", bound=BatchModel, covariant=True)


class Spec(ABC, Generic[B]):
    """A specification of what is to be estimated, apart from the data. Each subclass is a frozen dataclass.

    One specification serves a single fit and a batch alike: it counts the tables that it needs from a sample, and
    builds the model from them.
    """

    def count(self, sample: Sample) -> Tables:
        """Count the events and the risk sets that the model needs."""
        return count(sample)

    @abstractmethod
    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> B:
        """Fit the model to every data set in the tables."""


class SingleFit(Model, Generic[B]):
    """The `Model` that a fitter keeps: a batch that has only one data set, and that warns and raises at once."""

    def __init__(self, spec: Spec[B], tables: Tables, calibration: Calibration) -> None:
        assert tables.sample is not None
        self.batch = batch = spec.build(tables, calibration, RaisingNotes())
        self.counts = GroupCounts.of(tables.sample)
        self.names = [batch.name_of(0, j) for j in range(len(batch.names))]
        self.calibration = batch.calibration
        self.is_vector = batch.is_vector
        self.no_effect = batch.no_effect
        self.infinite = batch.infinite
        if batch.fewest_events is not None:
            self.fewest_events = float(batch.fewest_events[0])

    @property
    def common_names(self) -> Sequence[Any]:
        return self.batch.names

    @property
    def estimate(self) -> Array:
        return np.asarray(self.batch.estimate[0])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return self.batch.limits(np.zeros(len(which), dtype=int), np.array(which), np.array(thresholds))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        return self.batch.test(theta, which)

    def statistics_alone(self, theta: Array, which: Sequence[int]) -> list[float]:
        first = np.zeros(len(which), dtype=int)
        found: list[float] = self.batch.statistics(first, np.array(which)[:, None], theta[:, None]).tolist()
        return found

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return self.batch.resample(which, rng, count)

    def _boundary(self, statistic: Callable[[Array], float], *shape: Any) -> Array:
        return self.batch.boundary(lambda: Model._boundary(self, statistic, *shape), statistic)

    def facts(self) -> Facts:
        return self.batch.facts(self.counts)


class BatchResults:
    """Poses a `kind` of `BatchModel`. Its methods give NaN for a problem that is refused, and add to the `notes`.

    `count` is the number of problems, if the question makes more than the tables have.
    """

    def __init__(self, spec: Spec[BatchModel], tables: Tables, calibration: Calibration, count: int = 0) -> None:
        self.count = count or tables.cells.n_datasets
        self.notes = Notes(self.count)
        self.batch: BatchModel | None = None
        self.failure: Refusal | None = None
        """What ended all the problems at once, if anything did."""
        with self._for_all():
            self.batch = spec.build(tables, calibration, self.notes)

    @contextlib.contextmanager
    def _for_all(self) -> Iterator[None]:
        """Give every problem the warnings and the refusal that name none, as those about the settings do not."""
        with collected_warnings() as cautions:
            try:
                with numerical_errors():
                    yield
            except Refusal as error:
                self.failure = error
                for dataset in range(self.count):
                    self.notes.refuse(dataset, error)
        for dataset in true_indices(~self.notes.refused) if cautions else ():
            self.notes.by_dataset[dataset] = [
                *(note._replace(dataset=dataset) for note in cautions),
                *self.notes_of(dataset),
            ]

    def notes_of(self, dataset: int) -> Sequence[Note]:
        return self.notes.by_dataset.get(dataset, ())

    def intervals(self, alpha: float, component: int = 0) -> Array:
        """Return a row of (estimate, lower, upper) for each problem."""
        table = np.full((self.count, 3), np.nan)
        dataset = np.flatnonzero(~self.notes.refused)
        if self.batch is None or not len(dataset):
            return table
        with self._for_all():
            threshold = np.full(len(dataset), self.batch.calibration.threshold(alpha))
            table[dataset, 0] = self.batch.estimate[dataset, component]
            table[dataset, 1:] = self.batch.limits(dataset, np.full(len(dataset), component), threshold)
        table[self.notes.refused] = np.nan
        return table

    def p_values(
        self, which: Sequence[int] | None = None, asked: Array | bool = True, theta: Array | float | None = None
    ) -> Array:
        """Return each problem's p-value for θ, by default no effect, in some components, which by default are all."""
        p = np.full(self.count, np.nan)
        dataset = np.flatnonzero(~self.notes.refused & asked)
        if self.batch is None or not len(dataset):
            return p
        components = range(len(self.batch.names)) if which is None else which
        with self._for_all():
            each = np.tile(components, (len(dataset), 1))
            null = np.full(each.shape, self.batch.no_effect if theta is None else theta)
            statistics = self.batch.statistics(dataset, each, null)
            p[dataset] = [self.batch.calibration.p_value(value, components) for value in statistics.tolist()]
        p[self.notes.refused] = np.nan
        return p
