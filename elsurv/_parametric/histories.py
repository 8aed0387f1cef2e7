"""Start–stop rows that continue one another. The likelihood does not care who is who, but its correction r* does."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from elsurv._data.times import merged
from elsurv._types import Array


class Histories:
    """The subjects behind n rows with (n, p) covariates `x`, which run from `entry` to `stop`.

    A row is taken to continue a censored one if it enters as that one stops, with the same covariates. Such a pair of
    a time and covariates is a junction. Where several rows meet at one, each is equally likely to continue each. If the
    subjects are named, their codes take the place of the covariates, and nothing is left to chance.
    """

    def __init__(self, entry: Array, stop: Array, is_censored: Array, x: Array, counts: Array) -> None:
        self.counts = counts
        times = merged(np.concatenate([entry, stop]))
        junction = np.unique(times, return_inverse=True)[1]
        if x.shape[1] and np.isin(times[: len(entry)], times[len(entry) :]).any():
            junction = np.unique(np.column_stack([junction, np.vstack([x, x])]), axis=0, return_inverse=True)[1].ravel()
        self._size = int(junction.max()) + 1
        self._start, self._stop = np.split(junction, 2)
        self._entering = np.bincount(self._start, counts, self._size)
        self._stopping = np.bincount(self._stop, counts * is_censored, self._size)
        self._is_censored = is_censored
        continuing = np.minimum(self._entering, self._stopping)
        self.subjects = float(counts.sum() - continuing.sum())
        self.has_earlier = (continuing / self._entering)[self._start]
        """(n,) The chance that each row continues an earlier one."""
        self.has_later = np.where(is_censored, (continuing / self._stopping)[self._stop], 0.0)
        """(n,) The chance that a later row continues it."""

    def _along(self, values: Array, near: Array, far: Array, weight: Array, is_linked: Array) -> Array:
        """Return the expected sum of (n, q) values over the rows on one side of each row, along its history.

        Each row meets its neighbours on that side at its `far` junction, and `is_linked` to one with some chance. The
        neighbours are the rows whose `near` junction that is, and each is the one with the chance `weight`.
        """
        shape = self._size, len(values)
        average = sparse.csc_array((weight, (near, np.arange(len(values)))), shape)
        onward = sparse.csc_array((weight * is_linked, (near, far)), (self._size, self._size))
        at_junction = spsolve(sparse.csc_array(sparse.identity(self._size)) - onward, average @ values)
        return np.asarray(is_linked[:, None] * at_junction.reshape(self._size, -1)[far])

    def subject_totals(self, values: Array) -> Array:
        """Give each row the expected sum of the (n, q) values over all the rows of its subject."""
        if not self.has_earlier.any():
            return values
        stopping = np.where(self._is_censored, self.counts / self._stopping[self._stop], 0.0)
        earlier = self._along(values, self._stop, self._start, stopping, self.has_earlier)
        later = self._along(values, self._start, self._stop, self.counts / self._entering[self._start], self.has_later)
        return np.asarray(earlier + values + later)
