"""Contrasts of the means of right-censored samples, in one data set or many: their estimates and variances.

Each of p data sets has k groups. An arm is one group of one data set, and a cell is one stratum of an arm. Each cell
has its own distribution, which is estimated by Kaplan–Meier on its support points. A point has d events among R at
risk, K = R − d survivors, hazard h = d / R, and survival S just after it.

There are e estimands, each given by its function g at the points. Summing by parts, a cell's mean is

    Σ g p = g₁ + Σ aS,  where aᵢ = gᵢ₊₁ − gᵢ.

An arm's value f of an estimand is the weighted sum of its cells' means. An estimand that is a quotient, such as the
average hazard, divides that by the like sum for a second function, its denominator.

The parameters are contrasts of the arms' values. Each row of the (r, k) matrices C and D gives

    θ = Σ C f,  or θ = Σ C f / Σ D f if there is a D,

with sums over the groups. So a single mean, a difference, a ratio, a k-sample test, a trend and a stratified effect
are all rows of C and D. There are q = r × e components in all. Component j = row × e + column applies that row of the
matrices to the estimand in that column of f.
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
    """How m support points are grouped into c cells, and the cells into arms. Each data set has k arms in a row."""

    cells: Segments
    """The points of each cell."""
    arms: Segments
    """The cells of each arm."""
    weights: Array
    """(c,) The weight of each cell's mean in the value of its arm."""


class MeanContrasts:
    """Kaplan–Meier estimates of means and of their contrasts, with their Greenwood variances.

    Parameters
    ----------
    events, at_risk : (m,) arrays
        The counts d and R at the support points of all the cells, laid end to end. The last point of a cell takes all
        the mass that is left.
    g : (m, e) array
        The function of each estimand at the points.
    denominator : (m, e) array or None
        The functions whose means divide those of g, if any estimand is a quotient. The other columns hold 1s.
    layout : CellLayout
        The cells and the arms.
    coefficients, divisors : (r, k) arrays
        The matrices C and D. `divisors` is None unless the contrasts are ratios.

    Attributes
    ----------
    n_groups, n_estimands : int
        The number of groups k, and the number of estimands e.
    hazard, survival : (m,) arrays
        h and S, which are 1 and 0 at the last point of each cell.
    cell_means : (c, e) array
        Each cell's mean of g.
    values : (arms, e) array
        Each arm's values f.
    denominator_means : (arms, e) array
        Each arm's means of the denominators, or 1s if there are none.
    contrast_numerator, contrast_divisor : (p, q) arrays
        Σ C f and Σ D f. The second is 1 if there is no D.
    estimate : (p, q) array
        The estimates of θ.
    """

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
        self.cells, self.arms, self.cell_weights = layout
        self.coefficients = coefficients
        self.divisors = divisors
        self.n_groups = coefficients.shape[1]
        self.n_estimands = g.shape[1]
        self.hazard = np.fmin(events / at_risk, 1.0)
        self.hazard[self.cells.ends] = 1
        self.survival = self.cells.running(np.multiply, 1 - self.hazard)

        self.cell_means = self._cell_means(g)
        self.values = self.arms.sum(self.cell_weights[:, None] * self.cell_means)
        self.denominator_means = np.ones(self.values.shape)
        if denominator is not None:
            self.denominator_means = self.arms.sum(self.cell_weights[:, None] * self._cell_means(denominator))
            self.values /= self.denominator_means
        by_dataset = self.values.reshape(-1, self.n_groups, self.n_estimands)
        shape = by_dataset.shape[0], coefficients.shape[0] * self.n_estimands
        self.contrast_numerator = (coefficients @ by_dataset).reshape(shape)
        self.contrast_divisor = np.ones(shape) if divisors is None else (divisors @ by_dataset).reshape(shape)
        self.estimate = self.contrast_numerator / self.contrast_divisor
        self._likelihoods: dict[int, DistributionLikelihood] = {}

    def _increments_times_survival(self, g: Array) -> Array:
        """Return the (m, e) terms (gᵢ₊₁ − gᵢ) Sᵢ of the cells' means. They are 0 at the end of each cell."""
        terms = np.zeros(g.shape)
        np.subtract(g[1:], g[:-1], out=terms[:-1])
        terms *= self.survival[:, None]
        return terms

    def _cell_means(self, g: Array) -> Array:
        """Return each cell's mean g₁ + Σ aS of the (m, e) values g."""
        return np.asarray(g[self.cells.starts] + self.cells.sum(self._increments_times_survival(g)))

    @functools.cached_property
    def arm_points(self) -> Segments:
        """The support points of each arm."""
        return self.cells.merged(self.arms)

    def survival_terms(self) -> Array:
        """Return the (m, e) products aS, where a = ∂f/∂S is the derivative that a cell of weight 1 would have."""
        if self.denominator is None:
            return self._increments_times_survival(self.g)
        values, scale = self.arm_points.spread(self.values), self.arm_points.spread(self.denominator_means)
        # This is the quotient rule.
        terms = self._increments_times_survival(self.g) - values * self._increments_times_survival(self.denominator)
        return np.asarray(terms / scale)

    @functools.cached_property
    def area(self) -> Array:
        """The (m, e) sums Aᵢ = Σ aⱼSⱼ from point i to the end of its cell.

        For a restricted mean, A is the area under the survival curve from that point to the horizon.
        """
        return self.cells.from_end(self.survival_terms())

    def hazard_effects(self) -> Array:
        """Return the (m, e) derivatives ∂f/∂h divided by R, which equal −A / K. `row_influence` takes these."""
        survivors = (self.at_risk - self.events)[:, None]
        return np.where(survivors > 0, -self.area / survivors, 0)

    def cell_variances(self) -> Array:
        """Return the (c, e, e) Greenwood variances Σ AA′ d / (RK) of the cells' unweighted contributions to f."""
        effects = self.hazard_effects()
        return self.cells.products(effects * (self.hazard * (self.at_risk - self.events))[:, None], effects)

    # Methods for the first data set

    def slopes(self) -> Array:
        """Return the (c, q) derivatives of θ with respect to each cell's contribution to f. They include its weight."""
        slopes = self.coefficients.T.repeat(self.n_estimands, axis=1)
        if self.divisors is not None:
            slopes = (
                slopes - self.estimate[0] * self.divisors.T.repeat(self.n_estimands, axis=1)
            ) / self.contrast_divisor[0]
        return np.asarray(self.arms.spread(slopes) * self.cell_weights[:, None])

    def variance(self) -> Array:
        """Return the (q, q) variance of the estimate that the likelihood implies, by the delta method."""
        slopes = self.slopes()
        columns = np.arange(slopes.shape[1]) % self.n_estimands
        pairs = zip(slopes, self.cell_variances(), strict=True)
        return np.asarray(sum(np.outer(slope, slope) * variance[np.ix_(columns, columns)] for slope, variance in pairs))

    # Methods that prepare one data set for the safeguarded solver

    def likelihood(self, cell: int) -> DistributionLikelihood:
        """Return the likelihood of one cell, which is built when it is first needed."""
        if cell not in self._likelihoods:
            points = self.cells.slice(cell)
            self._likelihoods[cell] = DistributionLikelihood.from_risk_sets(self.events[points], self.at_risk[points])
        return self._likelihoods[cell]

    @functools.cached_property
    def _is_quotient(self) -> Array:
        """An (e,) mask of the estimands that have a true denominator, and not a column of 1s."""
        return np.asarray((self.denominator != 1).any(axis=0))  # type: ignore[union-attr]

    def _cell_parameters(self, cell: int, arm: int, columns: Array) -> CellMeans:
        """Describe the estimands `columns` of one cell. For a quotient, the cells of a stratified arm are pooled."""
        points = self.cells.slice(cell)
        denominator = None if self.denominator is None else self.denominator[points][:, columns]
        likelihood, g = self.likelihood(cell), self.g[points][:, columns]
        if denominator is None or not self._is_quotient[columns].any():
            return CellMeans(likelihood, g, denominator=None, estimate=self.cell_means[cell, columns])
        estimate = self.values[arm, columns]
        if self.arms.sizes[arm] == 1:
            return CellMeans(likelihood, g, denominator, estimate)
        return CellMeans(likelihood, g, denominator, estimate, pool=arm, weight=self.cell_weights[cell])

    def involved_cells(self, dataset: int, components: Sequence[int]) -> tuple[Array, Array]:
        """Return the cells of a data set on which some components of θ depend, and the group of each of those cells."""
        rows = np.floor_divide(components, self.n_estimands)
        weights = self.coefficients if self.divisors is None else np.abs(self.coefficients) + np.abs(self.divisors)
        groups = np.flatnonzero(weights[rows].any(axis=0))
        cells, by_group = self.arms.take(dataset * self.n_groups + groups)
        return cells, by_group.spread(groups)

    def constrained_solver(self, dataset: int, components: Sequence[int]) -> ConstrainedSolver:
        """Return the safeguarded solver for the limits and tests of some components of θ in one data set."""
        rows, columns = np.divmod(components, self.n_estimands)
        cells, group = self.involved_cells(dataset, components)
        arms = dataset * self.n_groups + group
        cell_means = [self._cell_parameters(cell, arm, columns) for cell, arm in zip(cells, arms, strict=True)]
        divisors = None if self.divisors is None else self.divisors[rows][:, group] * self.cell_weights[cells]
        return ConstrainedSolver(cell_means, self.coefficients[rows][:, group] * self.cell_weights[cells], divisors)
