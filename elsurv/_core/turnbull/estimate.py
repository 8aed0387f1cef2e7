"""Turnbull's (1976) estimate, and the points on which its constrained forms put their mass.

The m distinct ends cut time into cells. Cell 2k is the end k itself, cell 2k + 1 the gap after it, and cell 2m is
infinity. A row (L, R] starts in the gap after L and stops at R, and an exact row holds one cell.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.survival import from_end
from elsurv._core.turnbull.active_set import Ascent, Tilted
from elsurv._core.turnbull.likelihood import Runs
from elsurv._types import Array

_EM_STEPS = 5
_SPARE_POINTS = 10
_NO_MASS = 1e-4  # Of the lightest row's share.


class Side(NamedTuple):
    """The points that serve to move the estimate one way, and the estimate with its masses on them."""

    cells: Array
    runs: Runs
    mass: Array


class Turnbull:
    """From (m,) increasing `times` that start at 0, and the (n,) places among them of each row's ends, with m for ∞."""

    def __init__(self, times: Array, lower: Array, upper: Array, weight: Array) -> None:
        self.times = times
        self.infinity = 2 * len(times)
        rows, alike = np.unique((2 * lower + (lower < upper)) * (self.infinity + 1) + 2 * upper, return_inverse=True)
        self.left, self.right = np.divmod(rows, self.infinity + 1)
        """The first and last cell of each distinct row."""
        self.weight = np.bincount(alike, weight)
        self.alike = alike
        """(n,) Which of them each given row is."""

        # Mass can only lie in an innermost interval: a left end with no other before the next right end.
        self._lefts, self._rights = (np.flatnonzero(np.bincount(cells)) for cells in (self.left, self.right))
        closing = self._rights[self._rights.searchsorted(self._lefts)]
        is_innermost = np.append(closing[:-1] < closing[1:], True)
        runs = self.runs_over(closing[is_innermost])
        merged = runs.merged()
        mass = Ascent(merged, np.zeros(len(runs.arm)), Tilted(_first_guess(merged), 0.0)).maximise().mass
        has_mass = mass > _NO_MASS * self.weight.min() / self.weight.sum()
        self.opens, self.closes = self._lefts[is_innermost][has_mass], closing[is_innermost][has_mass]
        """(K,) The first and last cell of each innermost interval that has mass."""
        self.support = runs.among(has_mass)
        self.mass = mass[has_mass] / mass[has_mass].sum()
        self.chance = self.support.chances(self.mass)

    @property
    def log_likelihood(self) -> float:
        return float(self.weight @ np.log(self.chance))

    @property
    def survival(self) -> Array:
        """(K + 1,) The curve before each interval that has mass, and after the last."""
        return np.concatenate([[1.0], from_end(self.mass[1:]), [0.0]])

    def runs_over(self, cells: Array) -> Runs:
        earlier = np.bincount(cells + 1, minlength=self.infinity + 2).cumsum()  # How many lie before each cell.
        first, stop = earlier[self.left], earlier[self.right + 1]
        return Runs(first, stop, self.weight, np.zeros(1, dtype=int), np.zeros(len(cells), dtype=int))

    def _side(self, cells: Array, support: Array) -> Side:
        return Side(cells, self.runs_over(cells), np.bincount(cells.searchsorted(support), self.mass, len(cells)))

    @functools.cached_property
    def early(self) -> Side:
        """Mass that is moved back to the last left end loses no row. So those, and 0, serve to shorten life."""
        return self._side(np.append(0, self._lefts[self._lefts > 0]), self.opens)

    @functools.cached_property
    def late(self) -> Side:
        """Likewise the right ends, and infinity, serve to lengthen it."""
        return self._side(np.append(self._rights[self._rights < self.infinity], self.infinity), self.closes)

    def scores(self) -> Array:
        """Return each given row's log-rank score, [S(L) log S(L) − S(R) log S(R)] / P (Finkelstein 1986)."""
        survival = self.survival
        entropy = np.where(survival > 0, survival * np.log(survival), 0.0)
        return np.asarray(((entropy[self.support.first] - entropy[self.support.stop]) / self.chance)[self.alike])


def _first_guess(runs: Runs) -> Array:
    """Take a few EM steps on the fewest points that touch every row, and some evenly spaced ones."""
    size = len(runs.arm)
    soonest = np.full(size + 1, size + 1)
    np.minimum.at(soonest, runs.first, runs.stop)
    next_stop = np.minimum.accumulate(soonest[::-1])[::-1].tolist()  # Of the rows that start at each point or later.
    stops = [next_stop[0]]
    while next_stop[stops[-1]] <= size:
        stops.append(next_stop[stops[-1]])
    mass = np.zeros(size)
    mass[np.array(stops) - 1] = mass[np.linspace(0, size - 1, _SPARE_POINTS).astype(int)] = 1
    for _ in range(_EM_STEPS):
        mass *= runs.at_points(runs.weight / runs.sums(mass))
        mass /= mass.sum()
    return mass
