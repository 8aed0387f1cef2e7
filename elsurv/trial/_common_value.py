"""The test that problems with their own subjects share one value: of an effect in subgroups, or of a median."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._curves.quantile_model import QuantileBatch
from elsurv._data.times import distinct_within
from elsurv._errors import NotEstimableError, report_progress
from elsurv._inference.batch import BatchModel, Notes
from elsurv._inference.calibration import Calibration, FewClusters
from elsurv._inference.model import Model
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

_GRID = 9  # Values that are tried, and as many of the estimates, before the best is refined.
_STEPPED_GRID = 41  # The same if the statistics are step functions. Then all the estimates are tried.
_COMMON_QUANTILES = 820  # At most this many event times are tried as the quantile that several arms share.
_LARGEST = 1e100  # Stands in for an infinite statistic.
_SINGULAR = 1e-9  # A correlation matrix with an eigenvalue below this has no inverse.


class Part(NamedTuple):
    """One component of some problems. The common value is sought for its logarithm if it `is_ratio`."""

    batch: BatchModel
    component: int
    is_ratio: bool
    clusters: Array | None
    """Those of one problem, in its own order, by codes that all the parts share."""

    @property
    def estimates(self) -> Array:
        estimates = self.batch.estimate[:, self.component]
        return np.log(estimates) if self.is_ratio else estimates

    def statistics(self, value: float, as_chi2: bool) -> Array:
        report_progress()
        count = len(self.batch.estimate)
        theta = np.full((count, 1), np.exp(value) if self.is_ratio else value)
        found = np.minimum(
            self.batch.statistics(np.arange(count), np.full((count, 1), self.component), theta), _LARGEST
        )
        return np.minimum(found, list(map(self.batch.calibration.as_chi2, found.tolist()))) if as_chi2 else found


class ModelPart(NamedTuple):
    """The same for the one component of a single model, which has no clusters."""

    model: Model

    @property
    def estimates(self) -> Array:
        return self.model.estimate

    def statistics(self, value: float, as_chi2: bool) -> Array:
        report_progress()
        found = min(self.model.statistic(np.array([value]), [0]), _LARGEST)
        return np.array([min(found, self.model.calibration.as_chi2(found)) if as_chi2 else found])


def _least(total: Callable[[float], float], estimates: Array, is_stepped: bool) -> float:
    """Minimise a statistic over the values between the estimates."""
    finite = estimates[np.isfinite(estimates)]
    if not len(finite):
        raise NotEstimableError("No subgroup has a finite estimate, so there is nothing to compare.")
    low, high = finite.min(), finite.max()
    if len(finite) < len(estimates):  # The common value may lie beyond all the finite ones.
        reach = 2 * (high - low + np.abs(finite).max() + 1)
        low, high = low - reach * (estimates.min() < low), high + reach * (estimates.max() > high)
    tried = finite if is_stepped else np.quantile(finite, np.linspace(0, 1, _GRID), method="nearest")
    grid = np.union1d(np.linspace(low, high, _STEPPED_GRID if is_stepped else _GRID), tried)
    totals = [total(value) for value in grid]
    best = int(np.argmin(totals))
    around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(total, bounds=around, options={"xatol": 1e-6 * (high - low) + 1e-300})
    return float(min(refined.fun, totals[best]))


def _shared_clusters(parts: Sequence[Part]) -> tuple[Array, FewClusters] | None:
    """Return the estimates' correlations and the law for all their clusters, or None if no cluster is in two parts."""
    codes = [part.clusters for part in parts if part.clusters is not None]
    every = np.unique(np.concatenate(codes)) if codes else np.empty(0)
    if len(every) == sum(map(len, codes)):
        return None
    influence = np.zeros((len(every), len(parts)))
    fitted = 0
    for column, part, clusters in zip(influence.T, parts, codes, strict=True):
        law = part.batch.calibration
        assert part.batch.cluster_influence is not None and isinstance(law, FewClusters)
        column[every.searchsorted(clusters)] = part.batch.cluster_influence[:, part.component]
        fitted = max(fitted, law.fitted)
    influence = np.nan_to_num(influence / np.linalg.norm(influence, axis=0))
    correlation = influence.T @ influence
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        raise NotEstimableError(f"{len(every)} clusters are too few to compare {len(parts)} subgroups.", "Merge some.")
    return correlation, FewClusters(Calibration(), len(every), fitted)


def common_value_p(parts: Sequence[Part | ModelPart]) -> float:
    """Return the p-value of the least z′C⁻¹z over a common value.

    Each z is the normal score of a part's own test, so it allows for that part's few clusters, and C is their
    correlation. For independent parts with no clusters, that is the least sum of the statistics. If clusters span the
    parts, C is itself estimated from few. Then the signed roots of W are referred to Hotelling's law too, and the
    larger p-value stands.
    """
    estimates = np.concatenate([np.empty(0), *(part.estimates for part in parts)])
    if len(estimates) < 2:
        raise NotEstimableError("Fewer than two subgroups have an estimate, so there is nothing to compare.")
    batched = [part for part in parts if isinstance(part, Part)]
    shared = _shared_clusters(batched)
    precision = None if shared is None else np.linalg.inv(shared[0])

    def p_value(law: Calibration, as_chi2: bool) -> float:
        def total(value: float) -> float:
            squares = np.concatenate([part.statistics(value, as_chi2) for part in parts])
            z = np.copysign(np.sqrt(squares), estimates - value)
            return float(squares.sum() if precision is None else z @ precision @ z)

        least = _least(total, estimates, any(isinstance(part.batch, QuantileBatch) for part in batched))
        return law.p_value(least, range(len(estimates) - 1))

    p = p_value(Calibration(), as_chi2=True)
    return p if shared is None else max(p, p_value(shared[1], as_chi2=False))


def equal_quantiles(arms: Sequence[QuantileBatch], name: str, notes: Notes) -> Array:
    """Return each problem's p-value for one quantile in all its arms, from the least sum of their statistics.

    Each statistic is a step function, so the least sum is at an event time between the estimates.
    """
    estimates = np.hstack([arm.estimate for arm in arms])
    dataset = np.concatenate([arm.curves.times.segments.owner for arm in arms])
    times = np.concatenate([arm.curves.times.values for arm in arms])
    order, is_first = distinct_within(dataset, times)
    dataset, times = dataset[order[is_first]], times[order[is_first]]
    is_between = (times >= estimates.min(axis=1)[dataset]) & (times <= estimates.max(axis=1)[dataset])
    between = Segments.of(dataset[is_between], len(estimates))
    for i in true_indices(between.sizes == 0):
        notes.refuse(i, NotEstimableError(f"No arm's {name} is reached, so there is nothing to compare."))

    tried = Segments(np.minimum(between.sizes, _COMMON_QUANTILES))
    rank = tried.counted_from(np.zeros(tried.count, dtype=int))
    spacing = (between.sizes - 1) / np.maximum(tried.sizes - 1, 1)
    theta = times[is_between][tried.spread(between.starts) + np.rint(rank * tried.spread(spacing)).astype(int), None]
    total = np.sum([arm.statistics(tried.owner, np.zeros(theta.shape, dtype=int), theta) for arm in arms], axis=0)
    return np.array([Calibration().p_value(least, range(len(arms) - 1)) for least in tried.min(total).tolist()])
