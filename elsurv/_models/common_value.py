"""The test that several fits, each to its own subjects, share one value: of an effect in subgroups, or of a median."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._errors import NotEstimableError, report_progress
from elsurv._models.base import Model
from elsurv._models.calibration import Calibration, FewClusters
from elsurv._models.quantiles.problems import StepModel
from elsurv._types import Array

_GRID = 9  # Values that are tried, beside the estimates, before the best is refined,
_STEPPED_GRID = 41  # and if the statistics are step functions.
_LARGEST = 1e100  # Stands in for an infinite statistic.
_SINGULAR = 1e-9  # A correlation matrix with an eigenvalue below this has no inverse.


class Part(NamedTuple):
    """One fit's component. The common value is sought for its logarithm if it `is_ratio`."""

    model: Model
    component: int
    is_ratio: bool
    clusters: Array | None
    """The fit's clusters, in its own order, by codes that all the parts share."""

    @property
    def estimate(self) -> float:
        estimate = self.model.estimate[self.component]
        return float(np.log(estimate) if self.is_ratio else estimate)

    def statistic(self, value: float) -> float:
        report_progress()
        theta = np.exp([value]) if self.is_ratio else np.array([value])
        return min(self.model.statistic(theta, [self.component]), _LARGEST)


def _least(total: Callable[[float], float], estimates: Array, count: int) -> float:
    """Minimise a statistic over the values between the estimates."""
    finite = estimates[np.isfinite(estimates)]
    if not len(finite):
        raise NotEstimableError("No subgroup has a finite estimate, so there is nothing to compare.")
    low, high = finite.min(), finite.max()
    if len(finite) < len(estimates):  # The common value may lie beyond all the finite ones.
        reach = 2 * (high - low + np.abs(finite).max() + 1)
        low, high = low - reach * (estimates.min() < low), high + reach * (estimates.max() > high)
    grid = np.union1d(np.linspace(low, high, count), finite)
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
        law = part.model.calibration
        assert part.model.cluster_influence is not None and isinstance(law, FewClusters)
        column[every.searchsorted(clusters)] = part.model.cluster_influence[:, part.component]
        fitted = max(fitted, law.clusters - law.degrees)
    influence = np.nan_to_num(influence / np.linalg.norm(influence, axis=0))
    correlation = influence.T @ influence
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] < _SINGULAR:
        raise NotEstimableError(f"{len(every)} clusters are too few to compare {len(parts)} subgroups.", "Merge some.")
    return correlation, FewClusters(Calibration(), len(every), fitted)


def common_value_p(parts: Sequence[Part], candidates: Array | None = None) -> float:
    """Return the p-value of the least z′C⁻¹z over a common value, which is among the `candidates` if any are given.

    Each z is the normal score of a part's own test, so it allows for that part's few clusters, and C is their
    correlation. For independent parts with no clusters, that is the least sum of the statistics. If clusters span the
    parts, C is itself estimated from few. Then the signed roots of W are referred to Hotelling's law too, and the
    larger p-value stands.
    """
    if len(parts) < 2:
        raise NotEstimableError("Fewer than two subgroups have an estimate, so there is nothing to compare.")
    estimates = np.array([part.estimate for part in parts])
    shared = _shared_clusters(parts)
    precision = np.eye(len(parts)) if shared is None else np.linalg.inv(shared[0])

    count = _STEPPED_GRID if isinstance(parts[0].model, StepModel) else _GRID

    def p_value(law: Calibration, as_chi2: bool) -> float:
        def total(value: float) -> float:
            squares = [part.statistic(value) for part in parts]
            if as_chi2:
                squares = [min(part.model.calibration.as_chi2(w), w) for part, w in zip(parts, squares, strict=True)]
            z = np.copysign(np.sqrt(squares), estimates - value)
            return float(z @ precision @ z)

        least = _least(total, estimates, count) if candidates is None else min(map(total, candidates))
        return law.p_value(least, range(len(parts) - 1))

    p = p_value(Calibration(), as_chi2=True)
    return p if shared is None else max(p, p_value(shared[1], as_chi2=False))
