"""ℓ = Σ w log P, where P is the mass on the run of points that a row holds.

With F the running sum of the masses, P = F[stop] − F[first]. So −∇²ℓ, in F, is the Laplacian of a graph that has a node
between each two points, and for each row an edge of weight w / P². F is fixed at the two ends of each arm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from elsurv._types import Array

_MOST_DENSE = 300  # Points up to which the Laplacian is factored whole.
_ROUNDER = 2.0**12  # Adding and taking away this rounds a mass to 40 binary places, and sums of such are exact.


class Runs(NamedTuple):
    """n rows over J points. Row i holds the points from `first[i]` to `stop[i]` − 1, which all lie in one arm."""

    first: Array
    stop: Array
    weight: Array
    starts: Array
    """(arms,) Each arm's first point."""
    arm: Array
    """(J,) Each point's arm."""

    @classmethod
    def joined(cls, arms: Sequence["Runs"]) -> "Runs":
        sizes = [len(runs.arm) for runs in arms]
        starts = np.cumsum([0, *sizes[:-1]])
        first = np.concatenate([runs.first + start for runs, start in zip(arms, starts, strict=True)])
        stop = np.concatenate([runs.stop + start for runs, start in zip(arms, starts, strict=True)])
        return cls(
            first, stop, np.concatenate([runs.weight for runs in arms]), starts, np.arange(len(arms)).repeat(sizes)
        )

    def among(self, is_kept: Array) -> "Runs":
        """Return the same rows over only some of the points."""
        rank = _running(is_kept)
        return Runs(rank[self.first], rank[self.stop], self.weight, rank[self.starts], self.arm[is_kept])

    def merged(self) -> "Runs":
        """Return the same likelihood, with one row for all those that hold the same points."""
        nodes = len(self.arm) + 1
        pairs, alike = np.unique(self.first * nodes + self.stop, return_inverse=True)
        return Runs(pairs // nodes, pairs % nodes, np.bincount(alike, self.weight), self.starts, self.arm)

    def by_arm(self, values: Array) -> Array:
        """Give each point the sum of its arm's (J,) values."""
        return np.asarray(np.add.reduceat(values, self.starts)[self.arm])

    def sums(self, values: Array) -> Array:
        """Return each row's sum of (J,) values."""
        running = _running(values)
        return np.asarray(running[self.stop] - running[self.first])

    def chances(self, mass: Array) -> Array:
        """Return P. A small one would lose its digits as a difference of sums, so masses are summed in two parts."""
        coarse = (mass + _ROUNDER) - _ROUNDER
        return np.asarray(self.sums(coarse) + self.sums(mass - coarse))

    def at_nodes(self, values: Array) -> Array:
        """Return the (J + 1,) gradient in F of Σ values × P."""
        nodes = len(self.arm) + 1
        return np.bincount(self.stop, values, nodes) - np.bincount(self.first, values, nodes)

    def at_points(self, values: Array) -> Array:
        """Return, for each point, the sum of the (n,) values of the rows that hold it."""
        return np.asarray(-self.at_nodes(values)[:-1].cumsum())


def _running(values: Array) -> Array:
    """Return the sum before each value, and then the total."""
    return np.concatenate([[0], values.cumsum()])


class Laplacian:
    """The (J + 1, J + 1) H for (n,) edge weights. A node at which F is fixed has a row and column of the identity."""

    def __init__(self, runs: Runs, edges: Array) -> None:
        self.runs = runs
        self.nodes = len(runs.arm) + 1
        self.is_free = np.ones(self.nodes, dtype=bool)
        self.is_free[runs.starts] = self.is_free[-1] = False
        edges = edges * (runs.stop > runs.first)
        degree = np.bincount(runs.first, edges, self.nodes) + np.bincount(runs.stop, edges, self.nodes)
        self.diagonal = np.where(self.is_free, degree, 1.0)
        self._links = -edges * (self.is_free[runs.first] & self.is_free[runs.stop])

    def _lower_triangle(self) -> Array:
        matrix = np.bincount(self.runs.stop * self.nodes + self.runs.first, self._links, self.nodes**2)
        matrix[:: self.nodes + 1] = self.diagonal
        return matrix.reshape(self.nodes, self.nodes)

    def _beside_diagonal(self) -> Array:
        first, stop = self.runs.first, self.runs.stop
        return np.bincount(first, self._links * (stop == first + 1), self.nodes)[:-1]

    def _times(self, vector: Array) -> Array:
        first, stop = self.runs.first, self.runs.stop
        from_later = np.bincount(first, self._links * vector[stop], self.nodes)
        from_earlier = np.bincount(stop, self._links * vector[first], self.nodes)
        return np.asarray(self.diagonal * vector + from_later + from_earlier)

    def solve(self, gradients: Array) -> Array:
        """Return H⁻¹ times each of (k, J + 1) gradients, which is 0 where F is fixed."""
        gradients = gradients * self.is_free
        if self.nodes <= _MOST_DENSE:
            _, solutions, is_singular = lapack.dposv(self._lower_triangle().T, gradients.T, overwrite_a=True)
            if is_singular:
                raise np.linalg.LinAlgError("the likelihood's curvature is lost in rounding.")
            return np.asarray(solutions.T)
        # Conjugate gradients, preconditioned by the tridiagonal part. Newton's next step mends what they leave.
        shape = self.nodes, self.nodes
        pivots, beside, _ = lapack.dpttrf(self.diagonal, self._beside_diagonal())
        tridiagonal = LinearOperator(shape, lambda vector: lapack.dpttrs(pivots, beside, vector)[0], dtype=float)
        matrix = LinearOperator(shape, self._times, dtype=float)
        return np.array([cg(matrix, gradient, M=tridiagonal, atol=0.0)[0] for gradient in gradients])

    def inverse_diagonal(self, is_tridiagonal: bool) -> Array:
        """Return the diagonal of H⁻¹, or of the inverse of H's tridiagonal part."""
        if not is_tridiagonal:
            lower = self._lower_triangle()
            return np.asarray(np.linalg.inv(lower + np.tril(lower, -1).T).diagonal())
        beside = self._beside_diagonal()
        forward = lapack.dpttrf(self.diagonal, beside)[0]
        backward = lapack.dpttrf(self.diagonal[::-1], beside[::-1])[0][::-1]
        return np.asarray(1 / (forward + backward - self.diagonal))
