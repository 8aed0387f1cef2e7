"""The same Cox model fitted to each data set of a batch, for `fit_many`, `screen`, the study report and trial plans.

As many data sets as possible are solved together by `CoxBatchSolver`. Any for which it has no answer is fitted alone by
`CoxModel`, which is slower but has every safeguard. The two give the same results, and both apply the corrections for
few events, joint tests and extrapolation that `model` describes. W = −2 log R is the likelihood-ratio statistic.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from elsurv._core.solvers import widen_to_estimate
from elsurv._cox.batch_solver import CoxBatchSolver, StackedRiskSets
from elsurv._cox.model import CoxModel, monotone_warning
from elsurv._cox.modified_root import shifted_statistic, shifted_threshold
from elsurv._cox.risk_sets import RiskSets
from elsurv._cox.rows import CoxSettings, build_risk_sets, no_events_error
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables, count
from elsurv._errors import UnboundedWarning
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, Notes, Spec, is_between
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import Comparison
from elsurv._segments import Segments, grouped, true_indices
from elsurv._types import Array

_MAX_BATCH_COVARIATES = 12  # The batch solver makes a pass over the rows for each pair of covariates.


@dataclass(frozen=True, kw_only=True)
class CoxSpec(Spec["CoxBatch"]):
    """The specification of a Cox model that is to be fitted to each data set of a batch."""

    names: Sequence[Any]
    """The names of the coefficients."""
    settings: CoxSettings = field(default_factory=CoxSettings)
    features: Array | None = None
    """(n, B) If given, one sample makes B data sets. Each has one column of these, and then the sample's covariates."""
    stacked: tuple[Array, StackedRiskSets] | None = None
    """The risk sets of the tables and the order of their rows, if these have already been computed."""

    def count(self, sample: Sample) -> Tables:
        return count(sample, with_rows=True)

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "CoxBatch":
        return CoxBatch(tables, self, calibration, notes)


class CoxBatch(BatchModel):
    """Cox models with p coefficients, fitted to each of M data sets.

    Tests and limits are asked for as arrays with an entry for each request, which names its `dataset`. A data set may
    have any number of requests.

    Parameters
    ----------
    tables : Tables
        The tables of events, counted with their sample's rows and with no groups.
    spec : CoxSpec
        The model to fit.
    calibration : Calibration
        The user's choice of critical values.
    notes : Notes
        The record of each data set's warnings and refusals.

    Attributes
    ----------
    solver : CoxBatchSolver or None
        The solver of all the data sets together, or None if each is fitted alone.
    estimate : (M, p) array
        The log hazard ratios, which are NaN for a data set that is refused.
    shrinkage : (M,) array
        Each data set's factor 1 + κ, as in `CoxModel`.
    """

    def __init__(self, tables: Tables, spec: CoxSpec, calibration: Calibration, notes: Notes) -> None:
        super().__init__(tables.without_sample(), Comparison(np.ones((1, 1)), no_effect=0.0), calibration, notes)
        assert tables.sample is not None
        corrections.check_rows_are_independent(calibration, tables.sample)
        self.sample = tables.sample
        self.spec = spec
        self.names = spec.names
        self.n_datasets = n_datasets = notes.count
        # With `features`, the tables have one data set, and np.resize repeats its values for all of them.
        has_no_events = np.resize(self.cells.by_dataset.sum(tables.rows.sum(tables.events)) == 0, n_datasets)
        for dataset in true_indices(has_no_events):
            notes.refuse(dataset, no_events_error())

        # Solve the data sets together, if that is possible and worthwhile.
        self.solver = None
        self.shrinkage = np.ones(n_datasets)
        self.estimate = np.full((n_datasets, len(self.names)), np.nan)
        is_ordinary = not spec.settings.firth and not spec.settings.is_subdistribution
        if is_ordinary and n_datasets > 1 and len(self.names) <= _MAX_BATCH_COVARIATES and not notes.refused.all():
            self.solver = _build_solver(tables, spec)
            self.estimate = self.solver.estimate.copy()
            shrinkage = corrections.cox_shrinkage(calibration, tables, len(self.names), spec.settings.ties)
            self.shrinkage = np.resize(shrinkage, n_datasets)
        for dataset in true_indices(np.isinf(self.estimate)):
            notes.warn(dataset, UnboundedWarning, *monotone_warning(self.names, self.estimate[dataset]))

        # Each coefficient's shifts of the signed root are found when a test or a limit first needs them.
        self._shifts = np.zeros((*self.estimate.shape, 2))
        self._lacks_shifts = np.full(self.estimate.shape, calibration.allows_correction)

        # Fit the remaining ones alone.
        self._given_calibration = calibration
        self._single_models: dict[int, CoxModel | None] = {}
        for dataset in true_indices(np.isnan(self.estimate[:, 0])):
            if model := self._single_model(dataset):
                self.estimate[dataset] = model.estimate
                self.shrinkage[dataset] = model.shrinkage
                self.calibration, self.cluster_influence = model.calibration, model.cluster_influence

        self.is_corrected = np.broadcast_to(self.shrinkage[:, None] > 1, self.estimate.shape)
        if self.calibration.correction and n_datasets == 1:  # The single model has already named its corrections.
            self.is_corrected = np.ones_like(self.is_corrected)
        elif self.is_corrected.any():
            self.calibration = self.calibration.corrected(corrections.SHRINKAGE)

    def _single_model(self, dataset: int) -> CoxModel | None:
        """Return the model of one data set alone, which is fitted on first use. Return None if it is refused."""
        if dataset not in self._single_models and not self.notes.refused[dataset]:
            sample = self.sample if self.sample.dataset is None else self.sample.take(self.sample.dataset == dataset)
            if self.spec.features is not None:
                sample = replace(sample, covariates=np.column_stack([self.spec.features[:, dataset], sample.x]))
            sample = replace(sample, dataset=None, n_datasets=1)
            self._single_models[dataset] = self.notes.attempt(
                dataset, CoxModel, sample, self.names, self.spec.settings, self._given_calibration
            )
        return self._single_models.get(dataset)

    def _rounds(self, dataset: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Divide the requests into rounds, since the solver takes at most one for each data set at a time.

        Yield the indices of each round's requests, in order of data set, and the (M,) mask of those data sets. The
        solver needs an entry for every data set, so the third array has M indices. In it, a data set with no request
        borrows another's, and its result is ignored.
        """
        order, by_dataset = grouped(dataset, self.n_datasets)
        for rank in range(by_dataset.sizes.max()):
            has_request = by_dataset.sizes > rank
            requests = order[by_dataset.starts[has_request] + rank]
            yield requests, has_request, requests[has_request.cumsum() - 1]

    def _root_shifts(self, dataset: Array, component: Array) -> Array:
        """Return the shifts of the signed root below and above each request's coefficient."""
        assert self.solver is not None
        is_new = self._lacks_shifts[dataset, component]
        new_dataset, new_component = dataset[is_new], component[is_new]
        for requests, has_request, filled in self._rounds(new_dataset):
            shifts = self.solver.root_shifts(new_component[filled], self.shrinkage, has_request)
            self._shifts[new_dataset[requests], new_component[requests]] = shifts[has_request]
        self._lacks_shifts[dataset, component] = False
        return np.asarray(self._shifts[dataset, component])

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return (lower, upper) for each request, which is for one coefficient at one critical value."""
        limits = np.full((len(dataset), 2), np.nan)
        if self.solver is not None:
            shrinkage = self.shrinkage[dataset]
            inflated = shifted_threshold(threshold, self._root_shifts(dataset, component).T) * shrinkage**2
            for requests, has_request, filled in self._rounds(dataset):
                for column, side in enumerate((-1, 1)):
                    by_dataset = self.solver.limits(component[filled], side, inflated[column, filled], has_request)
                    limits[requests, column] = by_dataset[has_request]
            limits = widen_to_estimate(limits / shrinkage[:, None], self.estimate[dataset, component])
        for i in true_indices(np.isnan(limits).any(axis=1)):
            if model := self._single_model(dataset[i]):
                single_limits = self.notes.attempt(dataset[i], model.limits_at, [threshold[i]], [component[i]])
                limits[i] = np.nan if single_limits is None else single_limits[0]
        return limits

    def bartlett_factor(self, dataset: int, which: Sequence[int]) -> float:
        """Return the Bartlett factor of one data set's joint test of the coefficients `which`."""
        if not self._given_calibration.allows_correction:
            return 1.0
        if self.solver is not None and dataset in self.solver.high_leverage_events:
            return self.solver.high_leverage_events[dataset].factor(which)
        model = self._single_model(dataset)
        return model.high_leverage_events.factor(which) if model else 1.0

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return the statistic for each request, which holds the coefficients in its row of `which` at its row of θ."""
        statistic = np.full(len(dataset), np.nan)
        if self.solver is not None:
            estimate, shrinkage = self.estimate[dataset[:, None], which], self.shrinkage[dataset, None]
            for requests, has_request, _ in self._rounds(dataset):
                fixed_values = np.full(self.estimate.shape, np.nan)
                fixed_values[dataset[requests, None], which[requests]] = (theta * shrinkage)[requests]
                statistic[requests] = self.solver.statistics(fixed_values, has_request)[has_request]
            if which.shape[1] > 1:
                statistic /= np.maximum(shrinkage[:, 0] ** 2, list(map(self.bartlett_factor, dataset, which)))
            else:
                below, above = self._root_shifts(dataset, which[:, 0]).T
                shift = np.where((theta * shrinkage > estimate)[:, 0], above, below)
                statistic = shifted_statistic(statistic / shrinkage[:, 0] ** 2, shift)
            statistic[is_between(theta, estimate, estimate / shrinkage)] = 0
        for i in true_indices(np.isnan(statistic)):
            if model := self._single_model(dataset[i]):
                single_statistic = self.notes.attempt(dataset[i], model.statistic, theta[i], which[i].tolist())
                statistic[i] = np.nan if single_statistic is None else single_statistic
        return statistic


def stack_risk_sets(tables: Tables, ties: str) -> tuple[Array, StackedRiskSets]:
    """Return the indices of the sample's rows that are ever at risk at an event, and the stacked risk sets of those.

    The rows are in order of data set, stratum and exit time.
    """
    order, sets, event_rows = build_risk_sets(tables, ties)
    # The tables have no groups, so each of their cells is one stratum of one data set.
    times = tables.rows.among(event_rows)
    cell = tables.rows.labels[tables.exit_row][order]
    is_kept = sets.ever_at_risk
    first = np.where(sets.first > times.starts[cell], sets.first, 0)
    sets = RiskSets(
        first[is_kept], sets.stop[is_kept], sets.has_event[is_kept], sets.weight[is_kept], sets.denominators
    )
    dataset, n_datasets = tables.cells.dataset, tables.cells.n_datasets
    return order[is_kept], StackedRiskSets(
        sets=sets,
        rows=Segments.from_labels(dataset[cell[is_kept]], n_datasets),
        times=times,
        denominators=Segments.from_labels(times.spread(dataset)[sets.denominators.time_index], n_datasets),
    )


def _build_solver(tables: Tables, spec: CoxSpec) -> CoxBatchSolver:
    """Arrange the covariates as a (p, n, B) array, with any features first, and maximise every likelihood."""
    assert tables.sample is not None
    rows, stacked = spec.stacked or stack_risk_sets(tables, spec.settings.ties)
    x = tables.sample.x[rows].T[:, :, None]
    if spec.features is not None:
        features = spec.features[rows]
        x = np.concatenate([features[None], np.broadcast_to(x, (len(x), *features.shape))])
    return CoxBatchSolver(stacked, x)
