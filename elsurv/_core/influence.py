"""Influence functions of estimates that are built from discrete hazards, and the robust variances that they give.

The influence of a row of the data is the derivative of the estimate with respect to the logarithm of that row's
weight. The robust (sandwich) variance V* sums the influences within each cluster, and then adds up the squares of
those sums. The design effect of Rao and Scott (1981) is V* divided by the variance that the likelihood implies.
"""

import numpy as np

from elsurv._core.survival import restarting_cumsum
from elsurv._errors import report_progress
from elsurv._types import Array


def row_influence(effect: Array, hazard: Array, first: Array, stop: Array, failed: Array) -> Array:
    """Return the (n, q) influence of each row, per unit of weight, on a function θ of m hazards h = d / R.

    Here d counts the events at a time point and R those at risk. The influence of row i is a martingale integral,

        Σⱼ effectⱼ (dNᵢⱼ − Yᵢⱼ hⱼ),

    where Yᵢⱼ is 1 if the row is at risk at time point j, and dNᵢⱼ is 1 if it has its event there.

    Parameters
    ----------
    effect : (m, q) array
        The derivative ∂θ/∂h at each time point, divided by R.
    hazard : (m,) array
        The hazards h.
    first, stop : (n,) arrays
        Row i is at risk at the time points from `first[i]` to `stop[i]` − 1.
    failed : (n,) boolean array
        Whether each row has an event, which is then at the last of its time points.
    """
    expected = np.zeros((len(hazard) + 1, effect.shape[1]))
    np.cumsum(effect * hazard[:, None], axis=0, out=expected[1:])
    influence: Array = expected.take(first, axis=0) - expected.take(stop, axis=0)
    event_rows = failed.nonzero()[0]
    influence[event_rows] += effect.take(stop[event_rows] - 1, axis=0)
    return influence


def cluster_sums(values: Array, cluster: Array | None) -> Array:
    """Sum (n, q) values within clusters, which are numbered from 0. If `cluster` is None, each row is a cluster."""
    if cluster is None:
        return values
    return np.column_stack([np.bincount(cluster, column) for column in values.T])


def robust_variance(influence: Array, cluster: Array | None) -> Array:
    """Return the (q, q) robust variance V* = Σ s s′, where s is a cluster's sum of the (n, q) influences."""
    sums = cluster_sums(influence, cluster)
    return np.asarray(sums.T @ sums)


def running_variance(
    effect: Array, hazard: Array, first: Array, stop: Array, failed: Array, weight: Array, cluster: Array | None
) -> Array:
    """Return the (m,) robust variances V* of a cumulative estimate, such as a cumulative hazard, at each time point.

    The arguments are those of `row_influence`, except that `effect` is (m,). `weight` and `cluster` are (n,).

    Let Aₖ be the sum of effect × hazard over the first k time points. A cluster's influence on the estimate after k
    points has the form a + b Aₖ, where a and b change only when one of its rows enters or leaves the risk set. So

        V* = Σ a² + 2 Aₖ Σ ab + Aₖ² Σ b²,

    with sums over the clusters. Each of the three is a running sum of changes, so one pass serves every k.
    """
    n_points = len(hazard)
    expected = np.append(0.0, np.cumsum(effect * hazard))
    event_effect = np.append(0.0, effect)[stop] * failed
    # Each row changes a and b twice, at its entry and then at its exit. `position` time points precede each.
    position = np.column_stack([first, stop]).ravel()
    change_a = (weight[:, None] * np.column_stack([expected[first], event_effect - expected[stop]])).ravel()
    change_b = np.column_stack([-weight, weight]).ravel()
    report_progress()
    # Accumulate the changes within each cluster, to get its a and b just after each change.
    if cluster is None:
        a, b = change_a.copy(), change_b.copy()
        a[1::2] += a[::2]
        b[1::2] = 0
    else:
        clusters = np.repeat(cluster.astype(np.int64), 2)
        order = np.argsort(clusters * (n_points + 1) + position)
        clusters, position, change_a, change_b = clusters[order], position[order], change_a[order], change_b[order]
        is_first = np.append(True, clusters[1:] != clusters[:-1])
        a, b = (restarting_cumsum(change, is_first) for change in (change_a, change_b))
    report_progress()
    old_a = a - change_a
    old_b = b - change_b
    # These are the changes in a², ab and b².
    changes = change_a * (a + old_a), a * b - old_a * old_b, change_b * (b + old_b)
    aa, ab, bb = (np.cumsum(np.bincount(position, change, n_points + 1))[1:] for change in changes)
    return np.asarray(aa + expected[1:] * (2 * ab + expected[1:] * bb))
