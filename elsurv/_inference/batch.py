"""Fitting one model to many data sets at once, such as the subgroups of a report or the trials of a simulation.

A batch is solved with array operations over all its data sets, which is far quicker than a loop of small fits. Each
data set gets the result that it would get alone, and a fault in one does not end the others. A single fit is a batch of
one, so there is only one implementation of each method.

    Spec ──count──▶ Tables ──build──▶ BatchModel ──▶ SingleFit (one data set) or BatchResults (many)

Throughout, there are p data sets that each have the same q components, and W is the likelihood-ratio statistic.
"""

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

BATCH_ROWS = 65_536
"""About this many rows are fitted together, so that their arrays stay in the processor's cache."""
_ON_SEGMENT = 1e-9  # A point is on a line segment if its distance is below this fraction of the segment's length.


class Notes:
    """The warnings about each of `count` data sets, or the reason why it has no result.

    A data set that is `refused` stays in the arrays of its batch, but is never solved.
    """

    def __init__(self, count: int) -> None:
        self.count = count
        self.refused = np.zeros(count, dtype=bool)
        self.by_dataset: dict[int, list[Note]] = {}

    def warn(self, dataset: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        """Record a warning about one data set, unless it has been refused."""
        if not self.refused[dataset]:
            self.by_dataset.setdefault(int(dataset), []).append(Note(kind, cause, remedy, int(dataset)))

    def refuse(self, dataset: int, error: Refusal) -> None:
        """Record that a data set has no result. The first reason stands, and replaces any warnings."""
        if not self.refused[dataset]:
            self.refused[dataset] = True
            self.by_dataset[int(dataset)] = [Note(type(error), error.cause, error.remedy, int(dataset))]

    def attempt(self, dataset: int, work: Callable[..., T], *arguments: Any) -> T | None:
        """Call `work` for one data set, and record its warnings or its refusal. Return None if it is refused."""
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

    def adopt(self, other: "Notes", datasets: Array) -> None:
        """Copy in the notes of a smaller batch, which was made of the data sets in the mask `datasets`."""
        indices = datasets.nonzero()[0].tolist()
        self.refused[datasets] = other.refused
        for i, notes in other.by_dataset.items():
            self.by_dataset[indices[i]] = [note._replace(dataset=indices[i]) for note in notes]


class RaisingNotes(Notes):
    """The notes of a single fit, which are not stored. A warning is issued, and a refusal raised, at once."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(count)

    def warn(self, dataset: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        warn(kind, cause, remedy)

    def refuse(self, dataset: int, error: Refusal) -> None:
        raise error

    def attempt(self, dataset: int, work: Callable[..., T], *arguments: Any) -> T:
        return work(*arguments)


class QuietNotes(Notes):
    """The notes of data sets that are only parts of one result, such as the times of a curve.

    That result gives its own warnings, so these are dropped. A refusal of any part is raised, and ends the whole.
    """

    def warn(self, dataset: int, kind: type[Exception], cause: str, remedy: str = "") -> None:
        pass

    def refuse(self, dataset: int, error: Refusal) -> None:
        raise error


class BatchModel(ABC):
    """The likelihoods of p data sets, each with the same q components.

    A subclass builds them from `Tables`, and supplies `limits_at` and `statistics_at` for the plain W. This class adds
    what is the same in every family: the design effect, and the handling of pseudo-events. Callers use `limits`,
    `statistics` and `test`, which include both.

    Limits and tests are requested in arrays, with an entry for each request: its `dataset`, its `component` (or for a
    joint test its w components `which`), and its `threshold` or θ. A data set may be in many requests. One that has
    been refused must be in none.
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
    """(clusters, q) Each cluster's influence on the estimate, up to a factor. Clustered batches have one data set."""
    corrected_estimate: Array | None = None
    """(p, q) Where W is 0, if a correction has moved that from the estimate."""
    uncorrected: "BatchModel | None" = None
    """The same model with no pseudo-events, if some components need those too. See `_record_pseudo_events`."""
    has_names_by_dataset = False
    """Whether `name_of` can differ from `names`."""
    is_vector = False
    """As in `Model`, and so is `infinite`."""
    infinite: str | None = None
    unbounded_ratio: tuple[str, str]
    """The cause and the remedy to give when the interval of a ratio is unbounded."""

    def __init__(self, tables: Tables, comparison: Comparison, calibration: Calibration, notes: Notes) -> None:
        self.cells = tables.cells
        self.comparison = comparison
        self.no_effect = comparison.no_effect
        self.calibration = calibration if tables.sample is None else corrections.for_design(calibration, tables.sample)
        self.notes = notes

    @abstractmethod
    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each request, where the plain W reaches its threshold."""

    @abstractmethod
    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return the plain W of each request. `which` and θ are (requests, w), and other components are free."""

    def name_of(self, dataset: int, component: int) -> Any:
        """Return a component's name in one data set, whose horizon may differ from the others'."""
        return self.names[component]

    # What a single fit needs too

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Return the plain W of the first data set, with the constrained maximum that gives it."""
        raise NotImplementedError

    def facts(self, counts: GroupCounts) -> Facts:
        """Say in words what was estimated, how, and from which data."""
        raise NotImplementedError

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        """Yield the statistics of `count` bootstrap samples of the first data set, some at a time."""
        raise NotImplementedError

    def boundary(self, trace: Callable[[], Array], statistic: Callable[[Array], float]) -> Array:
        """Return the boundary of the first data set's joint region, which `trace` finds from the `statistic`."""
        return trace()

    # Limits and tests

    def may_divide_by_zero(self, dataset: Array, limits: Array, threshold: Array) -> Array:
        """Say which rows of `limits` are unbounded because the denominator of a ratio may be 0."""
        return np.zeros(len(dataset), dtype=bool)

    def _record_pseudo_events(
        self, is_small: Array, is_degenerate: Array, tables: Tables, spec: "Spec[BatchModel]"
    ) -> None:
        """Record which (p, q) components have pseudo-events, and build the model without them if that is needed too.

        The model without them serves two kinds of component:

        - One that `is_degenerate` rests on a group with no events or no survivors. An unseen event may then be more
          plausible elsewhere than where the pseudo-event is. So it takes the wider of the two intervals, and the
          lesser of the two statistics.
        - One that does not need pseudo-events, in a data set where others do, takes the uncorrected result alone.
        """
        self.is_corrected = is_small
        self._is_exact = corrections.is_exact_without_events(self.calibration, self.cells.n_groups)
        is_large = ~is_small & is_small.any(axis=1, keepdims=True)
        description = corrections.PSEUDO_EVENTS_IN_PART if is_large.any() else corrections.PSEUDO_EVENTS
        if self._is_exact and is_degenerate.any():
            description = f"{description}, and {corrections.EXACT_WITHOUT_EVENTS}"
        self.calibration = self.calibration.corrected(description)
        is_needed = np.any(is_degenerate | is_large, axis=1)
        if is_needed.any():
            notes = Notes(len(is_large))
            notes.refused |= ~is_needed
            self.uncorrected = spec.build(tables, self.calibration.uncorrected(), notes)
            self.uncorrected.notes = self.notes
            self._is_degenerate = is_degenerate & ~notes.refused[:, None]
            self._is_large = is_large & ~notes.refused[:, None]

    def _corrected_limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return the limits of each request, allowing for the design effect and for pseudo-events."""
        if self.design_effect is None:
            limits = self.limits_at(dataset, component, threshold)
        else:
            limits = self.design_effect.limits(self.limits_at, dataset, component, threshold)
        if self.corrected_estimate is not None:
            limits = widen_to_estimate(limits, self.estimate[dataset, component])
        if self.uncorrected is None:
            return limits
        if (large := self._is_large[dataset, component]).any():
            limits[large] = self.uncorrected._corrected_limits(dataset[large], component[large], threshold[large])
        if (degenerate := self._is_degenerate[dataset, component]).any():
            plain_threshold = exact_threshold(threshold[degenerate]) if self._is_exact else threshold[degenerate]
            wider = self.uncorrected._corrected_limits(dataset[degenerate], component[degenerate], plain_threshold)
            limits[degenerate, 0] = np.minimum(limits[degenerate, 0], wider[:, 0])
            limits[degenerate, 1] = np.maximum(limits[degenerate, 1], wider[:, 1])
        return limits

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each request, where `statistics` reaches its threshold."""
        limits = self._corrected_limits(dataset, component, threshold)
        if self.comparison.divisors is not None:
            for unbounded in np.unique(dataset[self.may_divide_by_zero(dataset, limits, threshold)]):
                self.notes.warn(unbounded, UnboundedWarning, *self.unbounded_ratio)
        return limits

    def _move_to_corrected_estimate(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Replace any θ that lies between the estimate and the corrected estimate by the corrected estimate.

        Its statistic is then 0, so that the test accepts the estimate at every level, just as the interval holds it.
        """
        if self.corrected_estimate is None:
            return theta
        corrected = self.corrected_estimate[dataset[:, None], which]
        return np.where(is_between(theta, self.estimate[dataset[:, None], which], corrected)[:, None], corrected, theta)

    def _design_effects(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return the design effect by which each request's W is divided."""
        if self.design_effect is None:
            return np.ones(len(dataset))
        return self.design_effect.at(dataset, which, theta, self.estimate[dataset[:, None], which])

    def statistics(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return the statistic of each request, from its (requests, w) components and their θ."""
        moved = self._move_to_corrected_estimate(dataset, which, theta)
        statistic: Array = self.statistics_at(dataset, which, moved) / self._design_effects(dataset, which, moved)
        if self.uncorrected is None:
            return statistic
        if (large := self._is_large[dataset[:, None], which].all(axis=1)).any():
            statistic[large] = self.uncorrected.statistics(dataset[large], which[large], theta[large])
        if (degenerate := self._is_degenerate[dataset[:, None], which].any(axis=1) & (statistic > 0)).any():
            other = self.uncorrected.statistics(dataset[degenerate], which[degenerate], theta[degenerate])
            is_exact = self._is_exact and which.shape[1] == 1
            statistic[degenerate] = np.minimum(statistic[degenerate], exact_statistic(other) if is_exact else other)
        return statistic

    def test(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Return the first data set's statistic, as `statistics` does, with the constrained maximum."""
        if self.uncorrected is not None and self._is_large[0, which].all():
            return self.uncorrected.test(theta, which)
        request = np.zeros(1, dtype=int), np.array([which])
        (moved,) = self._move_to_corrected_estimate(*request, theta[None])
        fit = self.constrain(moved, which)
        fit = fit._replace(statistic=fit.statistic / float(self._design_effects(*request, moved[None])[0]))
        if self.uncorrected is None or not self._is_degenerate[0, which].any():
            return fit
        other = self.uncorrected.test(theta, which)
        if self._is_exact and len(which) == 1:
            other = other._replace(statistic=float(exact_statistic(other.statistic)))
        return min(fit, other, key=lambda fit: fit.statistic)


def is_between(point: Array, start: Array, end: Array) -> Array:
    """Say, for each row of the (m, w) arrays, whether `point` is on the line segment from `start` to `end`.

    With several components a segment is used, and not a box, since a box would depend on the choice of the reference
    group. Only where an end is infinite does the box serve.
    """
    direction = end - start
    longest = np.arange(len(direction)), np.abs(direction).argmax(axis=1)
    proportion = np.fmin(np.fmax((point - start)[longest] / direction[longest], 0), 1)
    is_on_it = (
        np.abs(start + proportion[:, None] * direction - point) <= _ON_SEGMENT * np.abs(direction[longest])[:, None]
    )
    is_in_box = (np.minimum(start, end) <= point) & (point <= np.maximum(start, end))
    return np.where(np.isfinite(direction).all(axis=1), is_on_it.all(axis=1), is_in_box.all(axis=1))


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
        statistics: list[float] = self.batch.statistics(first, np.array(which)[:, None], theta[:, None]).tolist()
        return statistics

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return self.batch.resample(which, rng, count)

    def _boundary(self, statistic: Callable[[Array], float], *shape: Any) -> Array:
        return self.batch.boundary(lambda: Model._boundary(self, statistic, *shape), statistic)

    def facts(self) -> Facts:
        return self.batch.facts(self.counts)


class BatchResults:
    """The intervals and p-values of many data sets, with NaN and a note for each that has no result.

    `count` is the number of data sets, if the specification makes more than the tables have. A screen of many features
    does so, as they all share one outcome.
    """

    def __init__(self, spec: Spec[BatchModel], tables: Tables, calibration: Calibration, count: int = 0) -> None:
        self.count = count or tables.cells.n_datasets
        self.notes = Notes(self.count)
        self.batch: BatchModel | None = None
        self.failure: Refusal | None = None
        """What ended all the data sets at once, if anything did."""
        with self._noting_for_all():
            self.batch = spec.build(tables, calibration, self.notes)

    @contextlib.contextmanager
    def _noting_for_all(self) -> Iterator[None]:
        """Give every data set the warnings, and any refusal, that name no data set, as those about settings do not."""
        with collected_warnings() as cautions:
            try:
                with numerical_errors():
                    yield
            except Refusal as error:
                self.failure = error
                for dataset in range(self.count):
                    self.notes.refuse(dataset, error)
        if cautions:
            for dataset in true_indices(~self.notes.refused):
                shared = [note._replace(dataset=dataset) for note in cautions]
                self.notes.by_dataset[dataset] = [*shared, *self.notes_of(dataset)]

    def notes_of(self, dataset: int) -> Sequence[Note]:
        return self.notes.by_dataset.get(dataset, ())

    def intervals(self, alpha: float, component: int = 0) -> Array:
        """Return a row of (estimate, lower, upper) of one component for each data set."""
        table = np.full((self.count, 3), np.nan)
        dataset = np.flatnonzero(~self.notes.refused)
        if self.batch is None or not len(dataset):
            return table
        with self._noting_for_all():
            threshold = np.full(len(dataset), self.batch.calibration.threshold(alpha))
            table[dataset, 0] = self.batch.estimate[dataset, component]
            table[dataset, 1:] = self.batch.limits(dataset, np.full(len(dataset), component), threshold)
        table[self.notes.refused] = np.nan
        return table

    def p_values(
        self, which: Sequence[int] | None = None, asked: Array | bool = True, theta: Array | float | None = None
    ) -> Array:
        """Return each data set's p-value for the joint hypothesis that the components `which` equal θ.

        By default all the components are tested for no effect. Data sets outside the mask `asked` get NaN.
        """
        p = np.full(self.count, np.nan)
        dataset = np.flatnonzero(~self.notes.refused & asked)
        if self.batch is None or not len(dataset):
            return p
        components = range(len(self.batch.names)) if which is None else which
        with self._noting_for_all():
            which_each = np.tile(components, (len(dataset), 1))
            null = np.full(which_each.shape, self.batch.no_effect if theta is None else theta)
            statistics = self.batch.statistics(dataset, which_each, null)
            p[dataset] = [self.batch.calibration.p_value(value, components) for value in statistics.tolist()]
        p[self.notes.refused] = np.nan
        return p
