"""The links between start–stop rows that belong to one subject.

The likelihood is the same however a subject's follow-up is cut into rows. But the modified signed root r* sums scores
over subjects, so it must know which rows continue one another.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from elsurv._data.times import merge_ties
from elsurv._types import Array


class LinkedHistories:
    """The subjects behind n start–stop rows, as far as the rows reveal them.

    A row is taken to continue a censored one if it enters as that one stops, with the same covariates. We call such a
    pair of a time and covariates a junction. Where several rows meet at a junction, each that enters is equally likely
    to continue each that stops.

    Parameters
    ----------
    entry, stop : (n,) arrays
        The times at which the rows start and end.
    is_censored : (n,) boolean array
    x : (n, p) array
        The covariates. If the subjects are named, their codes are passed instead, and every link is then known.
    counts : (n,) array
        The number of units that each row stands for.

    Attributes
    ----------
    subjects : float
        The number of subjects.
    has_earlier, has_later : (n,) arrays
        The probability that each row continues an earlier one, and that a later one continues it.
    """

    def __init__(self, entry: Array, stop: Array, is_censored: Array, x: Array, counts: Array) -> None:
        self.counts = counts
        times = merge_ties(np.concatenate([entry, stop]))
        junction = np.unique(times, return_inverse=True)[1]
        if x.shape[1] and np.isin(times[: len(entry)], times[len(entry) :]).any():
            junction = np.unique(np.column_stack([junction, np.vstack([x, x])]), axis=0, return_inverse=True)[1].ravel()
        self._n_junctions = int(junction.max()) + 1
        # The sparse solver of scipy 1.11 takes only 32-bit indices.
        self._entry_junction, self._stop_junction = np.split(junction.astype(np.intc), 2)
        self._entering = np.bincount(self._entry_junction, counts, self._n_junctions)
        self._stopping = np.bincount(self._stop_junction, counts * is_censored, self._n_junctions)
        self._is_censored = is_censored
        continuing = np.minimum(self._entering, self._stopping)
        self.subjects = float(counts.sum() - continuing.sum())
        self.has_earlier = (continuing / self._entering)[self._entry_junction]
        self.has_later = np.where(is_censored, (continuing / self._stopping)[self._stop_junction], 0.0)

    def _sum_along(self, values: Array, near: Array, far: Array, weight: Array, link_probability: Array) -> Array:
        """Return the expected sum of (n, q) `values` over all the earlier rows, or all the later rows, of each subject.

        A row has a neighbour in that direction with probability `link_probability`, and meets it at its `far` junction.
        The candidates are the rows that have this as their `near` junction, and each is the neighbour with probability
        `weight`. So the expected sums s from the junctions on solve s = average @ values + onward @ s.
        """
        shape = self._n_junctions, len(values)
        average = sparse.csc_array((weight, (near, np.arange(len(values)))), shape)
        onward = sparse.csc_array((weight * link_probability, (near, far)), (self._n_junctions, self._n_junctions))
        at_junction = spsolve(sparse.csc_array(sparse.identity(self._n_junctions)) - onward, average @ values)
        return np.asarray(link_probability[:, None] * at_junction.reshape(self._n_junctions, -1)[far])

    def subject_totals(self, values: Array) -> Array:
        """Return, for each row, the expected sum of the (n, q) `values` over all the rows of its subject."""
        if not self.has_earlier.any():
            return values
        stopping = np.where(self._is_censored, self.counts / self._stopping[self._stop_junction], 0.0)
        earlier = self._sum_along(values, self._stop_junction, self._entry_junction, stopping, self.has_earlier)
        later = self._sum_along(
            values,
            self._entry_junction,
            self._stop_junction,
            self.counts / self._entering[self._entry_junction],
            self.has_later,
        )
        return np.asarray(earlier + values + later)
