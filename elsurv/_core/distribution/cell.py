"""One sample's likelihood together with the means that are wanted of it."""

import copy
import functools
from collections.abc import Sequence

import numpy as np

from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.survival import from_end, kaplan_meier
from elsurv._types import Array

_UNCANCELLED = 1e-12  # Sums of fractional weights cancel only to this share of the risk set.


class Cell:
    """The parameters p′numerator / p′denominator of one group within one stratum. Both are (m, e), for e estimands.

    Right-censored data give (m,) `events` and `at_risk`, and their last point takes all the mass that is left.
    Other data give their `likelihood`, at its maximum, and NaN for `at_risk`.
    """

    pool: int | None = None
    """Cells of one pool have one parameter: the sum of their numerators' means, each times its `share`, over that of
    their denominators'. See `pooled`."""
    share = 1.0

    def __init__(
        self,
        events: Array,
        at_risk: Array,
        numerator: Array,
        denominator: Array | None = None,
        likelihood: DistributionLikelihood | None = None,
    ) -> None:
        self.events = events
        self.at_risk = at_risk
        self.numerator = numerator
        self.denominator = denominator
        self.is_right_censored = likelihood is None
        if likelihood is not None:
            self.likelihood = likelihood
        self.hazard: Array = events[:-1] / at_risk[:-1]
        """(m − 1,) The estimated hazards before the last point."""
        self.survivors: Array = at_risk[:-1] - events[:-1]
        """(m − 1,) K = R − d before the last point."""
        self.survival = kaplan_meier(self.hazard) if likelihood is None else likelihood.best.survival
        """(m − 1,) The estimated survival between the points."""
        self.divisor = np.ones(numerator.shape[1]) if denominator is None else self.mean(denominator)
        self.estimate = self.mean(numerator) / self.divisor

    @functools.cached_property
    def likelihood(self) -> DistributionLikelihood:
        return DistributionLikelihood.from_risk_sets(self.events, self.at_risk)

    @property
    def changes(self) -> Array:
        """(e, m − 1) The numerators' change from each point to the next."""
        changes: Array = (self.numerator[1:] - self.numerator[:-1]).T
        return changes

    @functools.cached_property
    def event_count(self) -> float:
        return float(np.add.reduce(self.events[:-1]))

    @property
    def has_events_throughout(self) -> bool:
        """Whether the data are right-censored, and every point must carry mass."""
        before_last = self.events[:-1]
        return self.is_right_censored and np.count_nonzero(before_last) == len(before_last) and self.at_risk[-1] > 0

    @property
    def fewest_survivors(self) -> float:
        return float(self.survivors.item(self.survivors.argmin()))

    @functools.cached_property
    def is_concave(self) -> bool:
        """Whether no risk set grows, which makes the likelihood of right-censored data concave."""
        return not np.count_nonzero(self.survivors < self.at_risk[1:] * (1 - _UNCANCELLED))

    @property
    def is_positive(self) -> bool:
        """Whether every numerator is never negative, and has a positive mean."""
        return bool(self.numerator.item(self.numerator.argmin()) >= 0 and min(self.estimate.tolist()) > 0)

    def mean(self, payoff: Array) -> Array:
        """Return the estimated mean of each column, which is g₁ + Σ (gᵢ₊₁ − gᵢ) Sᵢ."""
        mean: Array = payoff[0] + self.survival.dot(payoff[1:] - payoff[:-1])
        return mean

    def with_columns(self, columns: Sequence[int] | Array) -> "Cell":
        """Return the same sample with these of its estimands."""
        if self.numerator.shape[1] == len(columns) == 1:
            return self
        denominator = None if self.denominator is None else self.denominator[:, columns]
        if denominator is not None and (denominator == 1).all():
            denominator = None
        twin = copy.copy(self)
        twin.likelihood = self.likelihood  # It is made once, and shared.
        twin.numerator, twin.denominator = self.numerator[:, columns], denominator
        twin.estimate, twin.divisor = self.estimate[columns], self.divisor[columns]
        return twin

    def centred(self, value: Array) -> Array:
        """Return the columns whose mean is 0 exactly when the parameters equal `value`."""
        columns: Array = self.numerator - (value if self.denominator is None else value * self.denominator)
        return columns

    def gradient(self, value: Array, divisor: Array) -> Array:
        """Return the (m, e) gradient in the masses, where the parameters and their divisors have these values."""
        return self.numerator if self.denominator is None else np.asarray(self.centred(value) / divisor)

    def hazard_effects(self) -> Array:
        """Return (m − 1, e) ∂θ/∂h over R at the estimate, which is −A / K, as `row_influence` needs it."""
        gradient = self.gradient(self.estimate, self.divisor)
        area = from_end(np.diff(gradient, axis=0).T * self.survival)
        return np.where(self.survivors > 0, -area / self.survivors, 0).T

    def variance(self) -> Array:
        """Return Greenwood's (e, e) variance of the estimate, Σ AA′ d / (RK)."""
        effects = self.hazard_effects()
        variance: Array = (effects.T * (self.hazard * self.survivors)) @ effects
        return variance


def pooled(cells: Sequence[Cell], pools: Sequence[int], shares: Sequence[float]) -> list[Cell]:
    """Give each group's strata the quotient of its standardised distribution, and not each a quotient of its own.

    The shares in a pool sum to 1. So a contrast that weighs the cells by their shares is that of the pools.
    """
    twins = [copy.copy(cell) for cell in cells]
    for twin, pool, share in zip(twins, pools, shares, strict=True):
        twin.pool, twin.share = pool, share
    means = pool_means(twins, np.array([[cell.estimate * cell.divisor, cell.divisor] for cell in cells]).T)
    for twin, (numerator, divisor) in zip(twins, means.T, strict=True):
        twin.estimate, twin.divisor = numerator / divisor, divisor
    return twins


def pool_numbers(cells: Sequence[Cell]) -> Array:
    """Number each cell's pool from 0. A cell that is in none is its own."""
    if cells[0].pool is None:
        return np.arange(len(cells))
    return np.unique(np.array([cell.pool for cell in cells]), return_inverse=True)[1]


def pool_means(cells: Sequence[Cell], values: Array) -> Array:
    """Replace each of (..., cells) values by its pool's mean. A pool's cells are next to each other."""
    if cells[0].pool is None:
        return values
    pools = pool_numbers(cells)
    starts = pools.searchsorted(np.arange(pools[-1] + 1))
    return np.add.reduceat(values * [cell.share for cell in cells], starts, axis=-1)[..., pools]
