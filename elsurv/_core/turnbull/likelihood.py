"""The log-likelihood of interval-censored rows on a given set of support points, and its Hessian.

A distribution puts masses p on J ordered points. Each row's interval contains a run of consecutive points, and the
row's probability P is the sum of their masses. With a weight w for each row,

    ℓ = Σ w log P.

Let F be the cumulative sum of the masses. It has a value at each of J + 1 nodes: node j lies just before point j, and
node J after the last point. A row that contains the points from `first` to `stop` − 1 has P = F[stop] − F[first].

So each row involves only two values of F. The matrix H = −∇²ℓ with respect to F is therefore the Laplacian of a graph
on the nodes, in which each row is an edge of weight w / P².

Several independent samples, called arms, can be laid end to end. Each arm's masses sum to 1, so F is fixed at the two
ends of each arm.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse.linalg import LinearOperator, cg

from elsurv._types import Array

_MAX_DENSE_NODES = 300  # Up to this many nodes, H is factored as a dense matrix. Beyond, conjugate gradients are used.
# Adding this and subtracting it again rounds a mass to 40 binary places. Sums of such rounded masses are exact.
_ROUNDING_OFFSET = 2.0**12


class IntervalRows(NamedTuple):
    """The n interval-censored rows of a sample, each as the run of consecutive support points that it contains.

    Row i contains the points from `first[i]` to `stop[i]` − 1, which all lie in one arm. There are J points in all.
    """

    first: Array
    """(n,) The first point in each row's interval."""
    stop: Array
    """(n,) One more than the last point in each row's interval."""
    weight: Array
    """(n,) The weights w."""
    starts: Array
    """(arms,) The first point of each arm."""
    arm: Array
    """(J,) The arm of each point."""

    @classmethod
    def joined(cls, arms: Sequence["IntervalRows"]) -> "IntervalRows":
        """Lay several samples end to end, as the arms of one likelihood."""
        sizes = [len(runs.arm) for runs in arms]
        starts = np.cumsum([0, *sizes[:-1]])
        first = np.concatenate([runs.first + start for runs, start in zip(arms, starts, strict=True)])
        stop = np.concatenate([runs.stop + start for runs, start in zip(arms, starts, strict=True)])
        weight = np.concatenate([runs.weight for runs in arms])
        return cls(first=first, stop=stop, weight=weight, starts=starts, arm=np.arange(len(arms)).repeat(sizes))

    def among(self, is_kept: Array) -> "IntervalRows":
        """Return the same rows on only the points where the (J,) mask `is_kept` is true."""
        new_index = _cumsum_from_zero(is_kept)
        return IntervalRows(
            first=new_index[self.first],
            stop=new_index[self.stop],
            weight=self.weight,
            starts=new_index[self.starts],
            arm=self.arm[is_kept],
        )

    def merged(self) -> "IntervalRows":
        """Return the same likelihood with fewer rows, by adding up the weights of rows that contain the same points."""
        nodes = len(self.arm) + 1
        pairs, merged_row = np.unique(self.first * nodes + self.stop, return_inverse=True)
        return IntervalRows(
            first=pairs // nodes,
            stop=pairs % nodes,
            weight=np.bincount(merged_row, self.weight),
            starts=self.starts,
            arm=self.arm,
        )

    def arm_totals(self, values: Array) -> Array:
        """Sum (J,) values within each arm, and return for each point the total of its arm."""
        return np.asarray(np.add.reduceat(values, self.starts)[self.arm])

    def row_sums(self, values: Array) -> Array:
        """Return for each row the sum of the (J,) values at the points that it contains."""
        cumulative = _cumsum_from_zero(values)
        return np.asarray(cumulative[self.stop] - cumulative[self.first])

    def probabilities(self, mass: Array) -> Array:
        """Return each row's probability P under the (J,) masses.

        A small P would lose its digits as a difference of two cumulative sums. So each mass is split into a rounded
        part, whose sums are exact, and a tiny remainder, and the two are summed separately.
        """
        coarse = (mass + _ROUNDING_OFFSET) - _ROUNDING_OFFSET
        return np.asarray(self.row_sums(coarse) + self.row_sums(mass - coarse))

    def node_gradient(self, values: Array) -> Array:
        """Return the (J + 1,) gradient with respect to F of Σ values × P. With values w / P, this is ∇ℓ."""
        nodes = len(self.arm) + 1
        return np.bincount(self.stop, values, nodes) - np.bincount(self.first, values, nodes)

    def point_sums(self, values: Array) -> Array:
        """Return for each point the sum of the (n,) values of the rows that contain it. With w / P, this is ∂ℓ/∂p."""
        return np.asarray(-self.node_gradient(values)[:-1].cumsum())


def _cumsum_from_zero(values: Array) -> Array:
    """Return the sum of the values before each position, followed by the total."""
    return np.concatenate([[0], values.cumsum()])


class Laplacian:
    """The (J + 1, J + 1) matrix H = −∇²ℓ with respect to F, which is the Laplacian of a weighted graph.

    Each row of `runs` is an edge between its two nodes, and has one of the (n,) `edge_weights` w / P². The diagonal of
    H holds the total weight of each node's edges, and an off-diagonal element is minus the weight that joins two nodes.
    A node at which F is fixed has a row and column of the identity matrix instead.

    Attributes
    ----------
    nodes : int
        The number of nodes, J + 1.
    is_free : (J + 1,) boolean array
        Whether F may vary at each node.
    diagonal : (J + 1,) array
        The diagonal of H.
    """

    def __init__(self, runs: IntervalRows, edge_weights: Array) -> None:
        self.runs = runs
        self.nodes = len(runs.arm) + 1
        self.is_free = np.ones(self.nodes, dtype=bool)
        self.is_free[runs.starts] = self.is_free[-1] = False
        edge_weights = edge_weights * (runs.stop > runs.first)  # A row that contains no point is not an edge.
        degree = np.bincount(runs.first, edge_weights, self.nodes) + np.bincount(runs.stop, edge_weights, self.nodes)
        self.diagonal = np.where(self.is_free, degree, 1.0)
        self._off_diagonal = -edge_weights * (self.is_free[runs.first] & self.is_free[runs.stop])

    def _lower_triangle(self) -> Array:
        """Return H as a dense matrix with only its lower triangle filled in."""
        matrix = np.bincount(self.runs.stop * self.nodes + self.runs.first, self._off_diagonal, self.nodes**2)
        matrix[:: self.nodes + 1] = self.diagonal
        return matrix.reshape(self.nodes, self.nodes)

    def _first_off_diagonal(self) -> Array:
        """Return the (J,) elements of H that join neighbouring nodes."""
        first, stop = self.runs.first, self.runs.stop
        return np.bincount(first, self._off_diagonal * (stop == first + 1), self.nodes)[:-1]

    def _multiply(self, vector: Array) -> Array:
        """Return H times a vector, without forming H."""
        first, stop = self.runs.first, self.runs.stop
        from_later = np.bincount(first, self._off_diagonal * vector[stop], self.nodes)
        from_earlier = np.bincount(stop, self._off_diagonal * vector[first], self.nodes)
        return np.asarray(self.diagonal * vector + from_later + from_earlier)

    def solve(self, gradients: Array) -> Array:
        """Return H⁻¹ times each row of the (k, J + 1) gradients. The results are 0 at the nodes where F is fixed."""
        gradients = gradients * self.is_free
        if self.nodes <= _MAX_DENSE_NODES:
            _, solutions, is_singular = lapack.dposv(self._lower_triangle().T, gradients.T, overwrite_a=True)
            if is_singular:
                raise np.linalg.LinAlgError("the likelihood's curvature is lost in rounding.")
            return np.asarray(solutions.T)
        # Use conjugate gradients, preconditioned by the tridiagonal part. The next Newton step corrects their error.
        shape = self.nodes, self.nodes
        pivots, off_diagonal, _ = lapack.dpttrf(self.diagonal, self._first_off_diagonal())
        tridiagonal = LinearOperator(shape, lambda vector: lapack.dpttrs(pivots, off_diagonal, vector)[0], dtype=float)
        matrix = LinearOperator(shape, self._multiply, dtype=float)
        return np.array([cg(matrix, gradient, M=tridiagonal, atol=0.0)[0] for gradient in gradients])

    def inverse_diagonal(self, is_tridiagonal: bool) -> Array:
        """Return the diagonal of H⁻¹, or if `is_tridiagonal`, that of the inverse of the tridiagonal part of H."""
        if not is_tridiagonal:
            lower = self._lower_triangle()
            return np.asarray(np.linalg.inv(lower + np.tril(lower, -1).T).diagonal())
        off_diagonal = self._first_off_diagonal()
        # The diagonal of a tridiagonal matrix's inverse follows from its pivots, eliminating from each end in turn.
        forward = lapack.dpttrf(self.diagonal, off_diagonal)[0]
        backward = lapack.dpttrf(self.diagonal[::-1], off_diagonal[::-1])[0][::-1]
        return np.asarray(1 / (forward + backward - self.diagonal))
