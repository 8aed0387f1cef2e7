"""Each row's influence on an estimate, and the variances that follow from it when rows come in clusters.

A row's influence is the derivative of the estimate in the logarithm of its weight. Summed within clusters, the sum
of its squares is the robust variance V*. The design effect of Rao and Scott (1981) is V* over the likelihood's own.
"""

import numpy as np

from elsurv._core.survival import restarting_cumsum
from elsurv._types import Array


def row_influence(effect: Array, hazard: Array, first: Array, stop: Array, failed: Array) -> Array:
    """Return the (n, q) influence per unit of weight, Σⱼ effectⱼ (dNⱼ − Yⱼ hⱼ), on a function of m hazards h = d / R.

    `effect` is (m, q), and is ∂θ/∂h over R. Row i is at risk at points `first[i]` to `stop[i]` − 1, and if it
    `failed`, did so at the last of them.
    """
    expected = np.zeros((len(hazard) + 1, effect.shape[1]))
    np.cumsum(effect * hazard[:, None], axis=0, out=expected[1:])
    influence: Array = expected.take(first, axis=0) - expected.take(stop, axis=0)
    rows = failed.nonzero()[0]
    influence[rows] += effect.take(stop[rows] - 1, axis=0)
    return influence


def cluster_sums(values: Array, cluster: Array | None) -> Array:
    """Sum (n, q) values within clusters, which are coded from 0. With None, each row is its own."""
    if cluster is None:
        return values
    return np.column_stack([np.bincount(cluster, column) for column in values.T])


def robust_variance(influence: Array, cluster: Array | None) -> Array:
    """Return the (q, q) variance V*, from (n, q) influences."""
    sums = cluster_sums(influence, cluster)
    variance: Array = sums.T @ sums
    return variance


def running_variance(
    effect: Array, hazard: Array, first: Array, stop: Array, failed: Array, weight: Array, cluster: Array | None
) -> Array:
    """Return V* for every prefix of a scalar Σ over m hazards, in one pass. The arguments are as in `row_influence`.

    After k points a cluster's influence is a + b·Aₖ, with A the running sum of effect × hazard, and a and b change
    only when one of its rows enters or leaves. So V* = Σa² + 2A Σab + A² Σb², and each sum is a running one.
    """
    size = len(hazard)
    expected = np.append(0.0, np.cumsum(effect * hazard))
    own_event = np.append(0.0, effect)[stop] * failed
    # Two changes for each row, its entry and then its exit, each taking effect after this many points.
    when = np.column_stack([first, stop]).ravel()
    change_a = (weight[:, None] * np.column_stack([expected[first], own_event - expected[stop]])).ravel()
    change_b = np.column_stack([-weight, weight]).ravel()
    if cluster is None:
        a, b = change_a.copy(), change_b.copy()
        a[1::2] += a[::2]
        b[1::2] = 0
    else:
        owner = np.repeat(cluster.astype(np.int64), 2)
        order = np.argsort(owner * (size + 1) + when)
        owner, when, change_a, change_b = (values[order] for values in (owner, when, change_a, change_b))
        starts = np.append(True, owner[1:] != owner[:-1])
        a, b = (restarting_cumsum(change, starts) for change in (change_a, change_b))
    old_a = a - change_a
    old_b = b - change_b
    changes = change_a * (a + old_a), a * b - old_a * old_b, change_b * (b + old_b)
    aa, ab, bb = (np.cumsum(np.bincount(when, change, size + 1))[1:] for change in changes)
    variance: Array = aa + expected[1:] * (2 * ab + expected[1:] * bb)
    return variance
