"""Contrasts of means over any number of samples, as the rows of two matrices.

Each sample, or cell, has parameters f. Component j is θⱼ = Σ C[j, cell] f[cell], divided by Σ D[j, cell] f[cell] if
that row of D is not all 0. A single mean, a difference, a ratio, a k-sample test, a trend and a stratified effect are
all rows of C and D.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._core.distribution.cell import Cell
from elsurv._types import Array


def contrast(coefficients: Array, divisors: Array | None, values: Array) -> tuple[Array, Array]:
    """Return the (q,) θ and the (q, cells) ∂θ/∂f, from (q, cells) C, D and f."""
    top = np.add.reduce(coefficients * values, axis=1)
    if divisors is None:
        return top, coefficients
    divisor = np.add.reduce(divisors * values, axis=1) + ~np.logical_or.reduce(divisors, axis=1)
    theta = top / divisor
    return theta, (coefficients - theta[:, None] * divisors) / divisor[:, None]


class Components:
    """`coefficients` C and `divisors` D are (q, cells), and `columns` (q,) says which estimand each component uses."""

    def __init__(
        self, cells: Sequence[Cell], coefficients: Array, divisors: Array | None, columns: Array | None = None
    ) -> None:
        self.cells = cells
        self.coefficients = coefficients
        self.divisors = divisors
        self.columns = np.arange(len(coefficients)) if columns is None else columns
        self.values = np.array([cell.estimate for cell in cells]).T.take(self.columns, axis=0)
        """(q, cells) Each cell's estimate."""
        self.estimate, self.slopes = contrast(coefficients, divisors, self.values)

    def rows(self, which: Sequence[int]) -> tuple[Array, Array | None]:
        """Return some rows of C and D, with None for D if none of them has a divisor."""
        divisors = None if self.divisors is None else self.divisors.take(which, axis=0)
        has_divisors = divisors is not None and np.count_nonzero(divisors)
        return self.coefficients.take(which, axis=0), divisors if has_divisors else None

    def variance(self) -> Array:
        """Return the (q, q) variance of the estimate that the likelihood implies."""
        pairs = np.ix_(self.columns, self.columns)
        slopes = self.slopes.T
        parts = [np.outer(own, own) * cell.variance()[pairs] for cell, own in zip(self.cells, slopes, strict=True)]
        return np.asarray(np.sum(parts, axis=0))
