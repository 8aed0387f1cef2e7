"""One sample's likelihood together with the means that are wanted of it, for the safeguarded solver."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._types import Array


class Cell(NamedTuple):
    """The parameters p′numerator / p′denominator of one group within one stratum. Both are (m, q).

    The cells of one `pool` have one parameter: the sum of their numerators' means, each times its `share`, over that
    of their denominators'. So a group's rate is that of its distribution over all the strata.
    """

    likelihood: DistributionLikelihood
    numerator: Array
    denominator: Array | None
    estimate: Array
    """(q,)"""
    pool: int | None = None
    share: float = 1.0

    def centred(self, value: Array) -> Array:
        """Return the columns whose mean is 0 exactly when the parameters equal `value`."""
        columns: Array = self.numerator - (value if self.denominator is None else value * self.denominator)
        return columns

    def gradient(self, value: Array, divisor: Array) -> Array:
        """Return the (m, q) gradient in the masses, where the parameters and their divisors have these values."""
        return self.numerator if self.denominator is None else np.asarray(self.centred(value) / divisor)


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
