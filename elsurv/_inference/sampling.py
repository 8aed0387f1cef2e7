"""What the robust variance needs from a sample that has sampling weights or clusters.

Such a sample is always fitted alone, and never in a batch. See "Weights and clusters" in docs/methods.md.
"""

from typing import NamedTuple

import numpy as np

from elsurv._core.influence import robust_variance
from elsurv._data.sample import Sample
from elsurv._data.subjects import cluster_scale
from elsurv._data.tables import Tables
from elsurv._types import Array

_NO_VARIANCE = 1e-12  # A robust variance this far below the likelihood's is 0.


class RiskRanges(NamedTuple):
    """The event times at which each of a sample's n rows is at risk.

    Row i is at risk at the event times with the indices `first[i]` to `stop[i]` − 1. If it `failed`, it did so at the
    last.
    """

    first: Array
    stop: Array
    failed: Array

    def within(self, size: int) -> "RiskRanges":
        """Return the ranges as they would be if only the first `size` event times were kept."""
        return RiskRanges(np.minimum(self.first, size), np.minimum(self.stop, size), self.failed & (self.stop <= size))


def risk_ranges(tables: Tables, is_event_time: Array) -> RiskRanges:
    """Find the range of event times at which each row of the sample is at risk.

    The mask `is_event_time` says which entries of the tables count as event times. It has the shape of `tables.events`
    or, with competing risks, that of `tables.by_cause`, and the causes at one time then count one after another.
    """
    sample = tables.sample
    assert sample is not None and tables.exit_row is not None
    n_causes = 1 if is_event_time.ndim == 1 else is_event_time.shape[1]
    exit_index = tables.exit_row * n_causes
    if n_causes > 1:
        column = np.full(max(int(sample.cause.max()), *tables.causes) + 1, n_causes - 1)
        column[list(tables.causes)] = np.arange(n_causes - 1)
        exit_index += column[sample.cause.astype(np.intp)]
    points_before = np.append(0, np.cumsum(is_event_time))
    return RiskRanges(
        points_before[tables.first_rows() * n_causes],
        points_before[exit_index + 1],
        sample.event & is_event_time.ravel()[exit_index],
    )


def count_factors(implied: Array, influence: Array, sample: Sample, group: Array | None) -> Array:
    """Return the factor by which to multiply each group's counts, so that its likelihood has its robust variance.

    The factor is one over the group's design effect, which is averaged if there are several estimands. A group with no
    events has no variance to go by, and is counted as Kish's effective number of its clusters.

    Parameters
    ----------
    implied : (groups, e) array
        The variances that the groups' likelihoods imply.
    influence : (n, e) array
        Each row's influence on its own group's estimates.
    group : (n,) array or None
        The group of each row. Any other division of the rows serves too, such as that into cells.
    """
    factors = []
    for variance, members in zip(implied, sample.partition(group, len(implied)), strict=True):
        unit = None if sample.unit is None else sample.unit[members]
        effects = robust_variance(influence[members], unit).diagonal() / variance
        effects = effects[(effects > _NO_VARIANCE) & np.isfinite(effects)]
        factors.append(1 / effects.mean() if len(effects) else cluster_scale(sample.subsample(members)))
    return np.array(factors)
