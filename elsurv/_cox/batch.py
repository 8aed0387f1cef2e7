"""Cox models of many problems. Small ones are solved together, and any other goes alone to `CoxModel`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from elsurv._core.solvers import widen_to_estimate
from elsurv._cox.batch_solver import CoxBatchSolver, Stacked
from elsurv._cox.model import CoxModel, monotone
from elsurv._cox.risk_sets import RiskSets
from elsurv._cox.rows import CoxSettings, no_events, risk_sets
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables, count
from elsurv._errors import UnboundedWarning
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, Notes, Spec, is_between
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import Comparison
from elsurv._segments import Segments, grouped, true_indices
from elsurv._types import Array

_MOST_COVARIATES = 12  # Solving together takes a sum for each pair.


@dataclass(frozen=True, kw_only=True)
class CoxSpec(Spec["CoxBatch"]):
    """A Cox model, with the names of its covariates."""

    names: Sequence[Any]
    """Of the sample's covariates."""
    settings: CoxSettings = field(default_factory=CoxSettings)
    features: Array | None = None
    """(n, B) If given, the one sample has B problems. Each has its own column of these before the covariates."""
    stacked: tuple[Array, Stacked] | None = None
    """What `stack` gives for the tables, if that is known."""

    def count(self, sample: Sample) -> Tables:
        return count(sample, with_rows=True)

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "CoxBatch":
        return CoxBatch(tables, self, calibration, notes)


def stack(tables: Tables, ties: str) -> tuple[Array, Stacked]:
    """Return the sample's rows that are at risk at some event, in order of exit, and their risk sets."""
    order, sets, event_rows = risk_sets(tables, ties)
    times = tables.rows.among(event_rows)
    cell = tables.rows.owner[tables.exit_row][order]
    kept = sets.ever_at_risk
    first = np.where(sets.first > times.starts[cell], sets.first, 0)
    sets = RiskSets(first[kept], sets.stop[kept], sets.died[kept], sets.weight[kept], sets.slots)
    dataset, n_datasets = tables.cells.dataset, tables.cells.n_datasets
    slots = Segments.of(times.spread(dataset)[sets.slots.time], n_datasets)
    return order[kept], Stacked(sets, Segments.of(dataset[cell[kept]], n_datasets), times, slots)


def _several(tables: Tables, spec: CoxSpec) -> CoxBatchSolver:
    assert tables.sample is not None
    rows, stacked = spec.stacked or stack(tables, spec.settings.ties)
    x = tables.sample.x[rows].T[:, :, None]
    if spec.features is not None:
        own = spec.features[rows]
        x = np.concatenate([own[None], np.broadcast_to(x, (len(x), *own.shape))])
    return CoxBatchSolver(stacked, x)


class CoxBatch(BatchModel):
    """The tables have their rows, and no groups."""

    def __init__(self, tables: Tables, spec: CoxSpec, calibration: Calibration, notes: Notes) -> None:
        super().__init__(tables.without_sample(), Comparison(np.ones((1, 1)), no_effect=0.0), calibration, notes)
        assert tables.sample is not None
        corrections.check_rows_are_independent(calibration, tables.sample)
        self.sample = tables.sample
        self.spec = spec
        self.names = spec.names
        self.count = n_datasets = notes.count
        for dataset in true_indices(
            np.resize(self.cells.by_dataset.sum(tables.rows.sum(tables.events)) == 0, n_datasets)
        ):
            notes.refuse(dataset, no_events())

        self._given_calibration = calibration
        self.several = None
        self.shrinkage = np.ones(n_datasets)
        """(p,) As in `CoxModel`."""
        self.estimate = np.full((n_datasets, len(self.names)), np.nan)
        is_plain = not spec.settings.firth and not spec.settings.is_subdistribution
        if is_plain and n_datasets > 1 and len(self.names) <= _MOST_COVARIATES and not notes.refused.all():
            self.several = _several(tables, spec)
            self.estimate = self.several.estimate.copy()
            shrinkage = corrections.cox_shrinkage(calibration, tables, len(self.names), spec.settings.ties)
            self.shrinkage = np.resize(shrinkage, n_datasets)
        for dataset in true_indices(np.isinf(self.estimate)):
            notes.warn(dataset, UnboundedWarning, *monotone(self.names, self.estimate[dataset]))
        self._models: dict[int, CoxModel | None] = {}
        for dataset in true_indices(np.isnan(self.estimate[:, 0])):
            if model := self._alone(dataset):
                self.estimate[dataset] = model.estimate
                self.shrinkage[dataset] = model.shrinkage
                self.calibration, self.cluster_influence = model.calibration, model.cluster_influence
        self.is_corrected = np.broadcast_to(self.shrinkage[:, None] > 1, self.estimate.shape)
        if self.calibration.correction and n_datasets == 1:  # The one model has named its own corrections.
            self.is_corrected = np.ones_like(self.is_corrected)
        elif self.is_corrected.any():
            self.calibration = self.calibration.corrected(corrections.SHRINKAGE)

    def _alone(self, dataset: int) -> CoxModel | None:
        if dataset not in self._models and not self.notes.refused[dataset]:
            sample = self.sample if self.sample.dataset is None else self.sample.take(self.sample.dataset == dataset)
            if self.spec.features is not None:
                x = np.column_stack([self.spec.features[:, dataset], sample.x])
                sample = replace(sample, covariates=x)
            sample = replace(sample, dataset=None, n_datasets=1)
            arguments = sample, self.names, self.spec.settings, self._given_calibration
            self._models[dataset] = self.notes.attempt(dataset, CoxModel, *arguments)
        return self._models.get(dataset)

    def _rounds(self, dataset: Array) -> Iterator[tuple[Array, Array]]:
        """Yield the questions in rounds that have each problem at most once, with the marks of those problems."""
        order, by_dataset = grouped(dataset, self.count)
        for rank in range(by_dataset.sizes.max()):
            asked = by_dataset.sizes > rank
            yield order[by_dataset.starts[asked] + rank], asked

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        limits = np.full((len(dataset), 2), np.nan)
        if self.several is not None:
            shrinkage = self.shrinkage[dataset]
            inflated = threshold * shrinkage**2
            for questions, asked in self._rounds(dataset):
                own = questions[asked.cumsum() - 1]  # A problem that is not asked takes another's question, unsolved.
                for column, side in enumerate((-1, 1)):
                    limits[questions, column] = self.several.limits(component[own], side, inflated[own], asked)[asked]
            limits = widen_to_estimate(limits / shrinkage[:, None], self.estimate[dataset, component])
        for i in true_indices(np.isnan(limits).any(axis=1)):
            if model := self._alone(dataset[i]):
                found = self.notes.attempt(dataset[i], model.limits_at, [threshold[i]], [component[i]])
                limits[i] = np.nan if found is None else found[0]
        return limits

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        statistic = np.full(len(dataset), np.nan)
        if self.several is not None:
            estimate, shrinkage = self.estimate[dataset[:, None], which], self.shrinkage[dataset, None]
            for questions, asked in self._rounds(dataset):
                held = np.full(self.estimate.shape, np.nan)
                held[dataset[questions, None], which[questions]] = (theta * shrinkage)[questions]
                statistic[questions] = self.several.statistics(held, asked)[asked]
            statistic /= shrinkage[:, 0] ** 2
            statistic[is_between(theta, estimate, estimate / shrinkage)] = 0
        for i in true_indices(np.isnan(statistic)):
            if model := self._alone(dataset[i]):
                found = self.notes.attempt(dataset[i], model.statistic, theta[i], which[i].tolist())
                statistic[i] = np.nan if found is None else found
        return statistic
