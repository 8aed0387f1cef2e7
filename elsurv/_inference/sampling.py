"""Sampling weights and clusters. See "Weights and clusters" in docs/methods.md. A robust design is one problem."""

from typing import NamedTuple

import numpy as np

from elsurv._core.influence import robust_variance
from elsurv._data.sample import Sample
from elsurv._data.subjects import cluster_scale
from elsurv._data.tables import Tables
from elsurv._types import Array

_NO_VARIANCE = 1e-12  # A robust variance this far below the likelihood's is 0.


class RiskRanges(NamedTuple):
    """Row i of a sample is at risk at the points `first[i]` to `stop[i]` − 1, and `failed` at the last or not."""

    first: Array
    stop: Array
    failed: Array

    def within(self, size: int) -> "RiskRanges":
        """Return the places among the first `size` points."""
        return RiskRanges(np.minimum(self.first, size), np.minimum(self.stop, size), self.failed & (self.stop <= size))


def risk_ranges(tables: Tables, is_point: Array) -> RiskRanges:
    """Place each row of the sample among the points that are marked in the tables' `events`, or in `by_cause`."""
    sample = tables.sample
    assert sample is not None and tables.exit_row is not None
    width = 1 if is_point.ndim == 1 else is_point.shape[1]
    own = tables.exit_row * width
    if width > 1:
        column = np.full(max(int(sample.cause.max()), *tables.causes) + 1, width - 1)
        column[list(tables.causes)] = np.arange(width - 1)
        own += column[sample.cause.astype(np.intp)]
    passed = np.append(0, np.cumsum(is_point))
    return RiskRanges(passed[tables.first_rows() * width], passed[own + 1], sample.event & is_point.ravel()[own])


def count_factors(implied: Array, influence: Array, sample: Sample, part: Array | None) -> Array:
    """Return what to multiply the counts of each part of a sample by, so that its variances become the robust ones.

    `implied` is (parts, e), the variances of their likelihoods. `influence` is (n, e), and `part` is (n,). With several
    estimands their design effects are averaged. A part with no events has no variance to go by, and is counted as
    Kish's effective number of its clusters.
    """
    factors = []
    for variance, members in zip(implied, sample.partition(part, len(implied)), strict=True):
        unit = None if sample.unit is None else sample.unit[members]
        effects = robust_variance(influence[members], unit).diagonal() / variance
        effects = effects[(effects > _NO_VARIANCE) & np.isfinite(effects)]
        factors.append(1 / effects.mean() if len(effects) else cluster_scale(sample.cell(members)))
    return np.array(factors)
