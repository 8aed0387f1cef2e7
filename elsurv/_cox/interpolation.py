"""Interpolation on a regular grid, which turns a sum over all subjects and all times into one over a few nodes.

A subject's survival is a smooth function f of its log hazard ratio η. Let Lᵢ be the weights of Lagrange's polynomial
through the eight nodes of the grid that are nearest to ηᵢ. Then

    f(ηᵢ) ≈ Σ_g Lᵢ_g f(node g),   and so   Σᵢ pᵢ f(ηᵢ) ≈ Σ_g (Σᵢ pᵢ Lᵢ_g) f(node g).

So f is needed only at the nodes, however many subjects there are. With two causes η is a pair, and the weights are
products of those on the two axes. With one cause, the logarithms of the baseline hazard are put on a grid too.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from elsurv._types import Array

_NEIGHBOURS = 8
# The distance between nodes, by the number of axes. Survival is then right to about ten digits with one axis, and to
# about seven with two. With more axes, a grid would have more nodes than most data sets have rows.
_SPACING = {1: 1 / 8, 2: 1 / 4}
MAX_AXES = max(_SPACING)
# Row k has each neighbour's coefficient of uᵏ in Lagrange's polynomial, where u is the distance from their centre.
_LAGRANGE_COEFFICIENTS = np.linalg.inv(np.vander(np.arange(_NEIGHBOURS) - (_NEIGHBOURS - 1) / 2, increasing=True))


class Nodes(NamedTuple):
    """The G places at which a smooth function is evaluated, in order to know it at n points."""

    values: Array
    """(G, axes)"""
    weights: sparse.csr_matrix | None = None
    """(n, G) Lagrange's weights L, or None if the nodes are the points themselves."""

    def to_nodes(self, masses: Array) -> Array:
        """Return the (G,) masses at the nodes that give the same sums as these (n,) masses at the points."""
        return masses if self.weights is None else np.asarray(masses @ self.weights)

    def to_points(self, values: Array) -> Array:
        """Interpolate a function at the points, from its (G,) or (G, q) values at the nodes."""
        return values if self.weights is None else np.asarray(self.weights @ values)


def grid_nodes(points: Array) -> Nodes:
    """Return the nodes of a regular grid that surround some (n, axes) points, with the points' weights on them."""
    n, n_axes = points.shape
    position = points / _SPACING[n_axes]
    cell = np.floor(position)
    lowest_cell = cell.min(axis=0)
    shape = (cell.max(axis=0) - lowest_cell).astype(int) + _NEIGHBOURS

    # A point has eight neighbours along each axis. Each is given its position in a flattened array of that shape.
    weights, neighbours = np.ones((n, 1)), np.zeros((n, 1), dtype=np.int32)
    for axis in range(n_axes):
        powers = np.ones((_NEIGHBOURS, n))
        powers[1] = position[:, axis] - cell[:, axis] - 0.5
        for k in range(2, _NEIGHBOURS):
            np.multiply(powers[k - 1], powers[1], out=powers[k])
        on_axis = (cell[:, axis, None] - lowest_cell[axis]).astype(np.int32) + np.arange(_NEIGHBOURS, dtype=np.int32)
        weights = (weights[:, :, None] * (powers.T @ _LAGRANGE_COEFFICIENTS)[:, None]).reshape(n, -1)
        neighbours = (neighbours[:, :, None] * int(shape[axis]) + on_axis[:, None]).reshape(n, -1)

    # Keep only the nodes that are some point's neighbours.
    is_used = np.bincount(neighbours.ravel()) > 0
    columns = (is_used.cumsum(dtype=np.int32) - 1).take(neighbours.ravel())
    row_starts = np.arange(0, weights.size + 1, weights.shape[1])
    indices = np.column_stack(np.unravel_index(np.flatnonzero(is_used), tuple(shape)))
    values = (indices + lowest_cell - (_NEIGHBOURS // 2 - 1)) * _SPACING[n_axes]
    return Nodes(values, sparse.csr_matrix((weights.ravel(), columns, row_starts), (n, len(values))))
