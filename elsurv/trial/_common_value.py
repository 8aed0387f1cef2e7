"""Likelihood-ratio tests that several parameters, each estimated from different subjects, have one common value.

The parameters are either a treatment effect in m subgroups, which gives the test of interaction, or a quantile in m
arms. Let Wᵢ(θ) = −2 log Rᵢ(θ) be the likelihood-ratio statistic for the hypothesis that the i-th parameter is θ. If
the estimates are independent, the statistic for a common value is

    min over θ of Σ Wᵢ(θ),

which is referred to χ² on m − 1 degrees of freedom.

With clusters, each Wᵢ has its own reference distribution, and a cluster that spans subgroups makes their estimates
correlated. So each subgroup's p-value for θ is turned into a normal score zᵢ(θ), with the sign of the estimate less θ,
and the statistic is

    min over θ of z(θ)′ C⁻¹ z(θ),

where C is the correlation matrix of the estimates. Without clusters zᵢ² = Wᵢ and C is the identity, so the two agree.
"""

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

_SMOOTH_GRID_SIZE = 9  # The search for a common value tries this many equally spaced values, and as many estimates.
_STEPPED_GRID_SIZE = 41  # If the statistics are step functions, it tries this many, and all the estimates.
_MAX_CANDIDATE_TIMES = 820  # At most this many event times are tried as the common quantile of several arms.
_MAX_STATISTIC = 1e100  # It stands in for an infinite statistic, so that the arithmetic of the search stays finite.
_MIN_CORRELATION_EIGENVALUE = 1e-9  # A correlation matrix with a smaller eigenvalue is taken to be singular.


class BatchEffects(NamedTuple):
    """A treatment effect in each of k subgroups that were fitted as one batch."""

    model: BatchModel
    component: int
    """The component of the model's parameter that is the effect."""
    is_ratio: bool
    """Whether that component is a ratio. If so, the common value is sought for its logarithm."""
    clusters: Array | None
    """With clusters the batch has one subgroup, and these are the codes that its clusters have in the whole study, in
    the order of the model's `cluster_influence`."""

    @property
    def estimates(self) -> Array:
        """The (k,) estimates, on the scale on which the common value is sought."""
        estimates = self.model.estimate[:, self.component]
        return np.log(estimates) if self.is_ratio else estimates

    def statistics(self, value: float, as_chi2: bool) -> Array:
        """Return the (k,) statistics W for a common value, or with `as_chi2` their squared normal scores z²."""
        report_progress()
        k = len(self.model.estimate)
        theta = np.full((k, 1), np.exp(value) if self.is_ratio else value)
        w = np.minimum(self.model.statistics(np.arange(k), np.full((k, 1), self.component), theta), _MAX_STATISTIC)
        # z² is held to at most W, which keeps it finite where the p-value underflows.
        return np.minimum(w, list(map(self.model.calibration.as_chi2, w.tolist()))) if as_chi2 else w


class ModelEffect(NamedTuple):
    """A treatment effect in one subgroup, from a model that has no batched form.

    Its members are those of `BatchEffects`, with k = 1.
    """

    model: Model
    component: int = 0
    is_ratio: bool = False
    clusters: Array | None = None

    @property
    def estimates(self) -> Array:
        estimates = self.model.estimate[[self.component]]
        return np.log(estimates) if self.is_ratio else estimates

    def statistics(self, value: float, as_chi2: bool) -> Array:
        report_progress()
        theta = np.array([np.exp(value) if self.is_ratio else value])
        w = min(self.model.statistic(theta, [self.component]), _MAX_STATISTIC)
        return np.array([min(w, self.model.calibration.as_chi2(w)) if as_chi2 else w])


def common_effect_p(effects: Sequence[BatchEffects | ModelEffect]) -> float:
    """Return the p-value of the test of interaction, whose null hypothesis is that all the effects are equal.

    The statistic is the minimum of z′C⁻¹z. If clusters span subgroups, C is itself estimated from those clusters, which
    may be few. Then the same quadratic form in the signed roots of W is also referred to Hotelling's T² distribution,
    and the larger of the two p-values is returned.
    """
    estimates = np.concatenate([np.empty(0), *(effect.estimates for effect in effects)])
    if len(estimates) < 2:
        raise NotEstimableError("Fewer than two subgroups have an estimate, so there is nothing to compare.")
    is_stepped = any(isinstance(effect.model, QuantileBatch) for effect in effects)
    precision, hotelling = _dependence_between_subgroups(effects)

    def p_value(calibration: Calibration, as_chi2: bool) -> float:
        def quadratic_form(value: float) -> float:
            squares = np.concatenate([effect.statistics(value, as_chi2) for effect in effects])
            z = np.copysign(np.sqrt(squares), estimates - value)
            return float(squares.sum() if precision is None else z @ precision @ z)

        return calibration.p_value(_minimise(quadratic_form, estimates, is_stepped), range(len(estimates) - 1))

    p = p_value(Calibration(), as_chi2=True)
    return p if hotelling is None else max(p, p_value(hotelling, as_chi2=False))


def _dependence_between_subgroups(
    effects: Sequence[BatchEffects | ModelEffect],
) -> tuple[Array, FewClusters] | tuple[None, None]:
    """Return the (m, m) matrix C⁻¹, and the calibration by Hotelling's T² for all the clusters together.

    C is the correlation of the clusters' influences on the m estimates. If no cluster is in two subgroups, the
    estimates are independent, and both results are None.
    """
    codes = [effect.clusters for effect in effects if effect.clusters is not None]
    all_clusters = np.unique(np.concatenate(codes)) if codes else np.empty(0)
    if len(all_clusters) == sum(map(len, codes)):
        return None, None
    influence = np.zeros((len(all_clusters), len(effects)))
    n_fitted = 0  # The most parameters that any subgroup fits between clusters. Each costs a degree of freedom.
    for column, effect, clusters in zip(influence.T, effects, codes, strict=True):
        calibration = effect.model.calibration
        assert effect.model.cluster_influence is not None and isinstance(calibration, FewClusters)
        column[all_clusters.searchsorted(clusters)] = effect.model.cluster_influence[:, effect.component]
        n_fitted = max(n_fitted, calibration.fitted)
    influence = np.nan_to_num(influence / np.linalg.norm(influence, axis=0))
    correlation = influence.T @ influence
    np.fill_diagonal(correlation, 1)
    if np.linalg.eigvalsh(correlation)[0] < _MIN_CORRELATION_EIGENVALUE:
        raise NotEstimableError(
            f"{len(all_clusters)} clusters are too few to compare {len(effects)} subgroups.", "Merge some."
        )
    return np.linalg.inv(correlation), FewClusters(Calibration(), len(all_clusters), n_fitted)


def _minimise(statistic: Callable[[float], float], estimates: Array, is_stepped: bool) -> float:
    """Return the minimum of a statistic over the common values that lie between the estimates.

    A grid is tried first, and its best point is refined by Brent's method between that point's neighbours. The grid is
    finer if the statistic `is_stepped`, that is, a step function, as it is for quantiles.
    """
    finite = estimates[np.isfinite(estimates)]
    if not len(finite):
        raise NotEstimableError("No subgroup has a finite estimate, so there is nothing to compare.")
    low, high = finite.min(), finite.max()
    if len(finite) < len(estimates):  # The common value may lie beyond the finite estimates, towards an infinite one.
        reach = 2 * (high - low + np.abs(finite).max() + 1)
        low, high = low - reach * (estimates.min() < low), high + reach * (estimates.max() > high)
    sampled = finite if is_stepped else np.quantile(finite, np.linspace(0, 1, _SMOOTH_GRID_SIZE), method="nearest")
    grid = np.union1d(np.linspace(low, high, _STEPPED_GRID_SIZE if is_stepped else _SMOOTH_GRID_SIZE), sampled)
    statistics = [statistic(value) for value in grid]
    best = int(np.argmin(statistics))
    bracket = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(statistic, bounds=bracket, options={"xatol": 1e-6 * (high - low) + 1e-300})
    return float(min(refined.fun, statistics[best]))


def equal_quantiles_p(arms: Sequence[QuantileBatch], name: str, notes: Notes) -> Array:
    """Return the (k,) p-values for the hypothesis that m arms have the same quantile, in each of k data sets.

    `arms` holds each arm's model of its quantile in all the data sets. The statistic is the minimum over θ of Σ Wᵢ(θ).
    Each Wᵢ is a step function, so the minimum is at an event time between the smallest and the largest estimate. A
    data set with no such time is refused in `notes`, with a message that calls the quantile by its `name`.
    """
    # The candidates for θ are each data set's distinct event times that lie between its estimates.
    estimates = np.hstack([arm.estimate for arm in arms])
    dataset = np.concatenate([arm.curves.times.segments.labels for arm in arms])
    times = np.concatenate([arm.curves.times.values for arm in arms])
    order, is_first = distinct_within(dataset, times)
    dataset, times = dataset[order[is_first]], times[order[is_first]]
    is_candidate = (times >= estimates.min(axis=1)[dataset]) & (times <= estimates.max(axis=1)[dataset])
    candidates = Segments.from_labels(dataset[is_candidate], len(estimates))
    for i in true_indices(candidates.sizes == 0):
        notes.refuse(i, NotEstimableError(f"No arm's {name} is reached, so there is nothing to compare."))

    # If a data set has too many candidates, those that are tried are evenly spaced in rank.
    tried = Segments(np.minimum(candidates.sizes, _MAX_CANDIDATE_TIMES))
    rank = tried.counted_from(np.zeros(tried.count, dtype=int))
    spacing = (candidates.sizes - 1) / np.maximum(tried.sizes - 1, 1)
    positions = tried.spread(candidates.starts) + np.rint(rank * tried.spread(spacing)).astype(int)
    theta = times[is_candidate][positions, None]
    total = np.sum([arm.statistics(tried.labels, np.zeros(theta.shape, dtype=int), theta) for arm in arms], axis=0)
    return np.array([Calibration().p_value(minimum, range(len(arms) - 1)) for minimum in tried.min(total).tolist()])
