"""Turnbull's (1976) estimate of a distribution from interval-censored data, and the support of its constrained forms.

The m distinct endpoints of the data cut the time axis into elementary intervals, which are numbered in order:

- number 2k is endpoint k itself, a single time;
- number 2k + 1 is the open gap that follows endpoint k;
- number 2m is infinity.

A row (L, R] covers the elementary intervals from the gap after L up to R. An exact time covers just one.

The estimate has mass only on innermost intervals, each of which runs from a left end to the next right end with no
other left end between. Under a constraint that is no longer so, because it can pay to move mass earlier or later than
the likelihood alone would. `TurnbullEstimate.early` and `TurnbullEstimate.late` hold the support points that are then
needed.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.survival import from_end
from elsurv._core.turnbull.active_set import ActiveSetSolver, TiltedMasses
from elsurv._core.turnbull.likelihood import IntervalRows
from elsurv._types import Array

_EM_STEPS = 5  # This many steps of the EM algorithm improve the starting masses.
_EXTRA_START_POINTS = 10  # The start has this many evenly spaced points, besides those that the rows need.
_MASS_TOLERANCE = 1e-4  # A mass is 0 if it is below this fraction of the lightest row's proportion of the total weight.


class DirectedSupport(NamedTuple):
    """The J support points that are needed to move the estimate in one direction, earlier or later."""

    intervals: Array
    """(J,) The elementary interval of each point."""
    runs: IntervalRows
    """The rows of the data, on these points."""
    mass: Array
    """(J,) The estimate, with the mass of each innermost interval at its end in that direction."""


class TurnbullEstimate:
    """The nonparametric maximum likelihood estimate of a distribution, from interval-censored rows.

    Parameters
    ----------
    times : (m,) array
        The distinct finite endpoints, in increasing order and starting with 0.
    lower, upper : (n,) arrays
        The indices in `times` of each row's L and R, with m for infinity. They are equal for an exact time.
    weight : (n,) array
        The weight of each row.

    Attributes
    ----------
    infinity : int
        The number 2m of the elementary interval at infinity.
    left, right, weight : arrays
        The first and the last elementary interval of each distinct row, and its total weight.
    distinct_row : (n,) array
        The distinct row that each given row equals.
    innermost_first, innermost_last : (K,) arrays
        The first and the last elementary interval of each of the K innermost intervals that have mass.
    mass : (K,) array
        The estimated masses of those.
    support : Runs
        The distinct rows, with those K intervals as the support points.
    probability : array
        The estimated probability P of each distinct row.
    """

    def __init__(self, times: Array, lower: Array, upper: Array, weight: Array) -> None:
        self.times = times
        self.infinity = 2 * len(times)
        # Encode each row's first and last elementary interval as one integer, to find the distinct rows.
        codes = (2 * lower + (lower < upper)) * (self.infinity + 1) + 2 * upper
        rows, distinct_row = np.unique(codes, return_inverse=True)
        self.left, self.right = np.divmod(rows, self.infinity + 1)
        self.weight = np.bincount(distinct_row, weight)
        self.distinct_row = distinct_row

        # A left end opens an innermost interval if no other left end comes before the next right end.
        self._left_ends, self._right_ends = (
            np.flatnonzero(np.bincount(intervals)) for intervals in (self.left, self.right)
        )
        next_right_end = self._right_ends[self._right_ends.searchsorted(self._left_ends)]
        is_innermost = np.append(next_right_end[:-1] < next_right_end[1:], True)
        runs = self._runs_on(next_right_end[is_innermost])
        merged = runs.merged()
        start = TiltedMasses(mass=_starting_masses(merged), multiplier=0.0)
        mass = ActiveSetSolver(merged, g=np.zeros(len(runs.arm)), start=start).maximise().mass
        has_mass = mass > _MASS_TOLERANCE * self.weight.min() / self.weight.sum()
        self.innermost_first, self.innermost_last = (
            self._left_ends[is_innermost][has_mass],
            next_right_end[is_innermost][has_mass],
        )
        self.support = runs.among(has_mass)
        self.mass = mass[has_mass] / mass[has_mass].sum()
        self.probability = self.support.probabilities(self.mass)

    @property
    def log_likelihood(self) -> float:
        return float(self.weight @ np.log(self.probability))

    @property
    def survival(self) -> Array:
        """The (K + 1,) estimated survival before each innermost interval that has mass, and after the last."""
        return np.concatenate([[1.0], from_end(self.mass[1:]), [0.0]])

    def _runs_on(self, intervals: Array) -> IntervalRows:
        """Return the distinct rows, on support points that lie in these increasing elementary intervals."""
        # Count the support points that lie before each elementary interval.
        n_before = np.bincount(intervals + 1, minlength=self.infinity + 2).cumsum()
        first, stop = n_before[self.left], n_before[self.right + 1]
        return IntervalRows(
            first, stop, self.weight, starts=np.zeros(1, dtype=int), arm=np.zeros(len(intervals), dtype=int)
        )

    def _side(self, intervals: Array, support: Array) -> DirectedSupport:
        """Return the support points `intervals`, with the estimate's K masses placed in the intervals `support`."""
        mass = np.bincount(intervals.searchsorted(support), self.mass, len(intervals))
        return DirectedSupport(intervals, runs=self._runs_on(intervals), mass=mass)

    @functools.cached_property
    def early(self) -> DirectedSupport:
        """The support for constraints that shorten life: 0, and every left end.

        Mass can be moved back to the nearest left end without leaving any row's interval, so no other point is needed.
        """
        return self._side(np.append(0, self._left_ends[self._left_ends > 0]), self.innermost_first)

    @functools.cached_property
    def late(self) -> DirectedSupport:
        """The support for constraints that lengthen life: every right end, and infinity. It mirrors `early`."""
        return self._side(
            np.append(self._right_ends[self._right_ends < self.infinity], self.infinity), self.innermost_last
        )

    def scores(self) -> Array:
        """Return the (n,) log-rank scores of the given rows (Finkelstein 1986).

        The score of a row (L, R] is [S(L) log S(L) − S(R) log S(R)] / P, where S is the estimated survival function.
        """
        survival = self.survival
        entropy = np.where(survival > 0, survival * np.log(survival), 0.0)
        return np.asarray(
            ((entropy[self.support.first] - entropy[self.support.stop]) / self.probability)[self.distinct_row]
        )


def _starting_masses(runs: IntervalRows) -> Array:
    """Return starting masses that give every row a positive probability, and have few points.

    The points are the fewest that put one in every row's interval, and some evenly spaced ones. A few steps of
    Turnbull's self-consistency (EM) algorithm then set their masses.
    """
    size = len(runs.arm)
    earliest_stop = np.full(size + 1, size + 1)
    np.minimum.at(earliest_stop, runs.first, runs.stop)
    # For each point, this is the earliest stop among the rows that start there or later. Greedily choose the last point
    # of the row that stops first, and repeat among the rows that start after it.
    next_stop = np.minimum.accumulate(earliest_stop[::-1])[::-1].tolist()
    stops = [next_stop[0]]
    while next_stop[stops[-1]] <= size:
        stops.append(next_stop[stops[-1]])
    mass = np.zeros(size)
    mass[np.array(stops) - 1] = mass[np.linspace(0, size - 1, _EXTRA_START_POINTS).astype(int)] = 1
    for _ in range(_EM_STEPS):
        mass *= runs.point_sums(runs.weight / runs.row_sums(mass))
        mass /= mass.sum()
    return mass
