"""A shortcut for the mean of a function with one step, such as a survival probability.

Suppose that g has the value g₀ at all of a sample's support points but the last, where it has the value g₁. With S for
the probability of surviving those earlier points, the mean is

    θ = g₀ (1 − S) + g₁ S,  where  −log S = −Σ log(1 − h)

over their hazards h. So θ is a monotone function of a binomial hazard integral, and has that integral's likelihood
ratio (Thomas and Grunkemeier 1975). Its limits and tests then need a search in only one variable.
"""

import numpy as np

from elsurv._core.distribution.means import MeanContrasts
from elsurv._core.hazard.integral import HazardIntegrals
from elsurv._types import Array


class OneStepMeans:
    """The limits and tests of those of p data sets whose mean has one step. Each data set must be a single cell.

    Attributes
    ----------
    has_one_step : (p,) array
        Whether a data set's g has one step, before which every point has events and survivors.
    before, after : (p,) arrays
        g₀ and g₁.
    hazards : HazardIntegrals
        The likelihood of −log S.
    """

    def __init__(self, means: MeanContrasts) -> None:
        cells, g = means.cells, means.g[:, 0]
        self.estimate = means.estimate[:, 0]
        self.before, self.after = g[cells.starts], g[cells.ends]
        is_irregular = (g != cells.spread(self.before)) | (means.events <= 0) | (means.events >= means.at_risk)
        is_irregular[cells.ends] = self.before == self.after
        self.has_one_step = ~cells.any(is_irregular)
        is_earlier = cells.spread(self.has_one_step)
        is_earlier[cells.ends] = False
        earlier = is_earlier.nonzero()[0]
        rows, ones = cells.among(earlier), np.ones((len(earlier), 1))
        self.hazards = HazardIntegrals(means.events[earlier], means.at_risk[earlier], ones, rows, 0.0, binomial=True)

    @classmethod
    def of(cls, means: MeanContrasts) -> "OneStepMeans | None":
        """Return the shortcut, or None if the parameter is not a single mean, or if g changes too often."""
        if not (means.coefficients.size == means.n_estimands == 1 and means.cells.count == means.arms.count):
            return None
        n_changes = np.count_nonzero(means.g[1:] != means.g[:-1])  # This counts one more between every two cells.
        return cls(means) if means.denominator is None and n_changes < 2 * means.cells.count else None

    def limits(self, dataset: Array, threshold: Array) -> Array:
        """Return the (n, 2) lower and upper limits in n data sets that each have one step."""
        cumulative = self.hazards.limits(dataset, np.zeros(len(dataset), dtype=int), threshold)
        limits = self.after[dataset, None] * np.exp(-cumulative) - self.before[dataset, None] * np.expm1(-cumulative)
        limits.sort(axis=1)
        return np.asarray(limits)

    def statistics(self, dataset: Array, theta: Array) -> Array:
        """Return the (n,) statistics W for a value θ in each of n data sets that have one step."""
        before, after = self.before[dataset], self.after[dataset]
        survival, failure = (theta - before) / (after - before), (after - theta) / (after - before)
        cumulative = np.where(failure < 0.5, -np.log1p(-failure), -np.log(np.maximum(survival, 0.0)))
        statistics = self.hazards.statistics(dataset, np.zeros(len(dataset), dtype=int), cumulative)
        return np.where(theta == self.estimate[dataset], 0.0, statistics)
