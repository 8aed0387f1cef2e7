"""What the Cox model needs of its covariates: a scale that a far value cannot spoil, and enough clusters."""

from typing import Any

import numpy as np

from elsurv._core.influence import cluster_sums
from elsurv._data.design import standardise
from elsurv._errors import NotEstimableError
from elsurv._types import Array

_TYPICAL_ROWS = 4096  # A covariate's typical spread is judged from at most this many rows.
_FAR = 100.0  # A standard deviation this many times the typical spread is that of a few far values.
_FURTHEST = 1e8  # In typical spreads. The square of a value further out leaves the information no digits.
_NO_SHARE = 1e-9  # A share of a sum of squares that is rounding error.


def standardised(given: Array, weight: Array, at_risk: Array, names: list[Any]) -> tuple[Array, Array, Array]:
    """Return the (n, p) covariates with unit spread, their centres and their scales.

    Only the rows that are `at_risk` at some event count, and the others are set to 0. A covariate with far values is
    measured from its median, in units of its median distance from there.
    """
    rows = given if at_risk.all() else given[at_risk]
    _, centre, scale = standardise(rows, weight[at_risk], names, among=" among those at risk at an event")
    for j, column in enumerate(rows[:: 1 + len(rows) // _TYPICAL_ROWS].T):
        middle = np.sort(column)[len(column) // 2]
        distances = np.sort(np.abs(column[column != middle] - middle))
        if len(distances) and scale[j] > _FAR * distances[len(distances) // 2]:
            centre[j], scale[j] = middle, distances[len(distances) // 2]
            furthest = rows[np.abs(rows[:, j] - middle).argmax(), j]
            if abs(furthest - middle) > _FURTHEST * scale[j]:
                raise NotEstimableError(
                    f"The covariate {names[j]!r} has the value {furthest:.12g}, which is over {_FURTHEST:g} times as "
                    "far out as is typical.",
                    "If that is a code for missing, drop its rows. Otherwise take logarithms.",
                )
    x = (given - centre) / scale
    x[~at_risk] = 0
    return x, centre, scale


def _within(x: Array, codes: Array) -> Array:
    """Subtract from each row the mean of the rows that have its code."""
    return np.asarray(x - cluster_sums(x, codes)[codes] / np.bincount(codes)[codes, None])


def fitted_between_clusters(x: Array, cluster: Array, stratum: Array, names: list[Any]) -> int:
    """Count the parameters that use up clusters: the baseline, and each direction of x that is constant within them.

    Refuse covariates that single out one cluster, as an arm of one cluster does. That cluster's residuals then sum
    to 0, so the robust variance leaves out its own variation.
    """
    if not np.ptp(cluster):
        raise NotEstimableError(
            "There is only one cluster, so the variation between clusters cannot be estimated.",
            "Use a finer `cluster`.",
        )
    basis, factor = np.linalg.qr(_within(x, stratum))
    # A cluster's indicator, centred within strata, is in the span of x if its projection there has all its length.
    cells, sizes = np.unique(cluster.astype(np.int64) * (stratum.max() + 1) + stratum, return_counts=True)
    cell_cluster, cell_stratum = np.divmod(cells, stratum.max() + 1)
    length = np.bincount(cell_cluster, sizes * (1 - sizes / np.bincount(stratum)[cell_stratum]))
    projection = cluster_sums(basis, cluster)
    is_alone = (length > 0) & ((projection**2).sum(axis=1) > (1 - _NO_SHARE) * length)
    if is_alone.any():
        name = names[int(np.abs(np.linalg.solve(factor, projection[is_alone.argmax()])).argmax())]
        raise NotEstimableError(
            f"The covariate {name!r} sets one cluster apart, as when an arm is a single cluster, so the variation "
            "between clusters cannot be estimated.",
            "Use a finer `cluster`, merge levels, or make them strata.",
        )
    share_within = np.linalg.svd(_within(x, cluster) @ np.linalg.inv(factor), compute_uv=False) ** 2
    return 1 + int(np.count_nonzero(share_within < _NO_SHARE))
