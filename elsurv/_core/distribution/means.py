"""Contrasts of the means of right-censored samples, in one problem or many: their estimates and variances.

Each arm has e values f: the mean of g over its cells, weighted by their shares, and divided by that of a denominator
if there is one. A row of the (r, k) matrices C and D gives θ = Σ C f, divided by Σ D f if there is a D. So a single
mean, a difference, a ratio, a k-sample test, a trend and a stratified effect are all rows of C and D. Component
j = row × e + column has that row of the matrices, and that column of f.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.distribution.safeguarded import CellMeans, ConstrainedSolver
from elsurv._segments import Segments
from elsurv._types import Array


class CellLayout(NamedTuple):
    """How m points make up c cells, and those the k arms of each problem."""

    cells: Segments
    """Each cell's points."""
    arms: Segments
    """Each arm's cells."""
    proportion: Array
    """(c,) Each cell's weight in its arm."""


class MeanContrasts:
    """From (m,) d and R, and (m, e) g and denominators. A cell's last point takes all the mass that is left."""

    def __init__(
        self,
        events: Array,
        at_risk: Array,
        g: Array,
        denominator: Array | None,
        layout: CellLayout,
        coefficients: Array,
        divisors: Array | None = None,
    ) -> None:
        self.events = events
        self.at_risk = at_risk
        self.g = g
        self.denominator = denominator
        self.cells, self.arms, self.proportion = layout
        self.coefficients = coefficients
        self.divisors = divisors
        self.groups = coefficients.shape[1]
        self.width = g.shape[1]
        self.hazard = np.fmin(events / at_risk, 1.0)
        self.hazard[self.cells.ends] = 1
        self.survival = self.cells.running(np.multiply, 1 - self.hazard)

        self.cell_means = self._cell_means(g)
        """(c, e)"""
        self.values = self.arms.sum(self.proportion[:, None] * self.cell_means)
        """(arms, e) f"""
        self.scale = np.ones(self.values.shape)
        """(arms, e) The means of the denominators."""
        if denominator is not None:
            self.scale = self.arms.sum(self.proportion[:, None] * self._cell_means(denominator))
            self.values /= self.scale
        by_dataset = self.values.reshape(-1, self.groups, self.width)
        self.top = (coefficients @ by_dataset).reshape(len(by_dataset), -1)
        """(p, q) Σ C f"""
        self.bottom = np.ones(self.top.shape) if divisors is None else (divisors @ by_dataset).reshape(self.top.shape)
        self.estimate = self.top / self.bottom
        self._likelihoods: dict[int, DistributionLikelihood] = {}

    def _strips(self, payoff: Array) -> Array:
        """Return (gᵢ₊₁ − gᵢ) Sᵢ, which is 0 at each cell's end."""
        strips = np.zeros(payoff.shape)
        np.subtract(payoff[1:], payoff[:-1], out=strips[:-1])
        strips *= self.survival[:, None]
        return strips

    def _cell_means(self, payoff: Array) -> Array:
        return np.asarray(payoff[self.cells.starts] + self.cells.sum(self._strips(payoff)))

    @functools.cached_property
    def arm_points(self) -> Segments:
        return self.cells.merged(self.arms)

    def strips(self) -> Array:
        """Return the (m, e) aS, where a = ∂f/∂S for a cell whose share is 1."""
        if self.denominator is None:
            return self._strips(self.g)
        values, scale = self.arm_points.spread(self.values), self.arm_points.spread(self.scale)
        return np.asarray((self._strips(self.g) - values * self._strips(self.denominator)) / scale)

    @functools.cached_property
    def area(self) -> Array:
        """(m, e) Aᵢ = Σ aⱼSⱼ over the rest of the cell, from j = i."""
        return self.cells.from_end(self.strips())

    @property
    def survivors(self) -> Array:
        """K = R − d"""
        return np.asarray(self.at_risk - self.events)

    def hazard_effects(self) -> Array:
        """Return the (m, e) ∂f/∂h over R, which is −A / K, as `row_influence` needs it."""
        survivors = self.survivors[:, None]
        return np.where(survivors > 0, -self.area / survivors, 0)

    def cell_variances(self) -> Array:
        """Return Greenwood's (c, e, e) variances, Σ AA′ d / (RK)."""
        effects = self.hazard_effects()
        return self.cells.products(effects * (self.hazard * self.survivors)[:, None], effects)

    # For the first problem

    def slopes(self) -> Array:
        """Return the (c, q) derivatives of θ in each cell's own f."""
        slopes = self.coefficients.T.repeat(self.width, axis=1)
        if self.divisors is not None:
            slopes = (slopes - self.estimate[0] * self.divisors.T.repeat(self.width, axis=1)) / self.bottom[0]
        return np.asarray(self.arms.spread(slopes) * self.proportion[:, None])

    def variance(self) -> Array:
        """Return the (q, q) variance of the estimate that the likelihood implies."""
        slopes = self.slopes()
        columns = np.arange(slopes.shape[1]) % self.width
        pairs = zip(slopes, self.cell_variances(), strict=True)
        return np.asarray(sum(np.outer(slope, slope) * variance[np.ix_(columns, columns)] for slope, variance in pairs))

    # One problem, for the safeguarded solver

    def likelihood(self, cell: int) -> DistributionLikelihood:
        if cell not in self._likelihoods:
            points = self.cells.slice(cell)
            self._likelihoods[cell] = DistributionLikelihood.from_risk_sets(self.events[points], self.at_risk[points])
        return self._likelihoods[cell]

    @functools.cached_property
    def _is_rate(self) -> Array:
        """(e,) Whether each column has a denominator. Beside one that has, the others have 1s."""
        return np.asarray((self.denominator != 1).any(axis=0))  # type: ignore[union-attr]

    def _cell(self, cell: int, arm: int, columns: Array) -> CellMeans:
        points = self.cells.slice(cell)
        denominator = None if self.denominator is None else self.denominator[points][:, columns]
        own = self.likelihood(cell), self.g[points][:, columns]
        if denominator is None or not self._is_rate[columns].any():
            return CellMeans(*own, None, self.cell_means[cell, columns])
        if self.arms.sizes[arm] == 1:
            return CellMeans(*own, denominator, self.values[arm, columns])
        return CellMeans(*own, denominator, self.values[arm, columns], arm, self.proportion[cell])

    def involved(self, dataset: int, which: Sequence[int]) -> tuple[Array, Array]:
        """Return the cells on which some components depend, and the group of each."""
        rows = np.floor_divide(which, self.width)
        weights = np.abs(self.coefficients) + np.abs(0 if self.divisors is None else self.divisors)
        groups = np.flatnonzero(weights[rows].any(axis=0))
        cells, by_group = self.arms.take(dataset * self.groups + groups)
        return cells, by_group.spread(groups)

    def hypothesis(self, dataset: int, which: Sequence[int]) -> ConstrainedSolver:
        rows, columns = np.divmod(which, self.width)
        cells, group = self.involved(dataset, which)
        own = [self._cell(cell, dataset * self.groups + g, columns) for cell, g in zip(cells, group, strict=True)]
        divisors = None if self.divisors is None else self.divisors[rows][:, group] * self.proportion[cells]
        return ConstrainedSolver(own, self.coefficients[rows][:, group] * self.proportion[cells], divisors)
