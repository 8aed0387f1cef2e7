"""Sampling weights and clusters. See "Weights and clusters" in docs/methods.md."""

import numpy as np

from elsurv._core.influence import robust_variance
from elsurv._data.sample import Sample
from elsurv._data.subjects import cluster_scale
from elsurv._types import Array

_NO_VARIANCE = 1e-12  # A robust variance this far below the likelihood's is 0.


def count_factor(implied: Array, influence: Array, sample: Sample) -> float:
    """Return what to multiply one group's counts by, so that its likelihood's variances become the robust ones.

    `implied` is (e,) and `influence` is (n, e). With several estimands their design effects are averaged. A group
    with no events has no variance to go by, and is counted as Kish's effective number of its clusters.
    """
    effects = robust_variance(influence, sample.cluster).diagonal() / implied
    effects = effects[(effects > _NO_VARIANCE) & np.isfinite(effects)]
    return float(1 / effects.mean()) if len(effects) else cluster_scale(sample)
