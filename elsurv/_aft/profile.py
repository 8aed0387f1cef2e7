"""Profile limits and tests of regression coefficients. See "Profile intervals" in docs/methods.md.

A limit is the furthest accepted point that a search finds, and a test is the least statistic that one finds. The
two share their work, so that they agree: a test starts from the points behind the limits too, and with few events a
limit is followed by tests of values beyond it.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._aft.equations import CaseWeighted, Equation, EventScores, QuantileWeighted
from elsurv._aft.least_squares import LeastSquares
from elsurv._aft.search import UNBOUNDED, Search
from elsurv._types import Array, Progress

FEW_EVENTS = 40
"""With fewer, the accepted values of a coefficient can come in separate pieces."""

# Where values are tested past a limit, as shares of its distance.
_BEYOND = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 2, 5, 20])
_BEYOND_COSTLY = np.array([0.05, 0.3])  # The same where each statistic is itself a search over distributions.
_BEYOND_ALONE = np.geomspace(0.001, 1000, 400)  # The same for a lone coefficient, whose tests need no search.
_MOST_EXTENSIONS = 4
_NEAR_NULL = 1.5  # A limit that this multiple of its distance would take past 0 is followed by a test of 0.
_PATIENCE = 12
_PATIENCE_BEFORE_CORNERS = 3
_MOST_CORNER_DIMENSIONS = 4


def _silent(proportion: float) -> None:
    """Report no progress."""


class Found(NamedTuple):
    """A statistic or a limit for each of s searches, and the (s, p) β at which each was found."""

    values: Array
    betas: Array


class Profiler:
    def __init__(self, equation: Equation, estimate: Array) -> None:
        self.equation = equation
        self.estimate = estimate
        self.has_few_events = equation.rows.event.sum() < FEW_EVENTS
        self.direct = LeastSquares(equation) if type(equation) is CaseWeighted and equation.psi is None else None

    @functools.cached_property
    def search(self) -> Search:
        return Search(self.equation, self.estimate)

    def limits(self, combinations: Array, threshold: Array, progress: Progress) -> Found:
        """Return the largest accepted value of each of the (s, p) combinations of β, at its own threshold."""
        direct: list[Array | None] = [None] * len(combinations)
        if self.direct is not None:
            for i, combination in enumerate(combinations):
                direct[i] = self.direct.limit(combination, float(threshold[i]))
                progress((i + 1) / len(combinations))
        betas = np.array([self.estimate if beta is None else beta for beta in direct])
        unbounded = np.zeros(len(betas), dtype=bool)
        rows = np.flatnonzero([beta is None or self.has_few_events for beta in direct])
        if len(rows):
            searched, unbounded[rows] = self._search_limits(combinations[rows], betas[rows], threshold[rows], progress)
            betas[rows] = searched
        return Found(np.where(unbounded, np.inf, (combinations * betas).sum(axis=1)), betas)

    def _search_limits(
        self, combinations: Array, accepted: Array, threshold: Array, progress: Progress
    ) -> tuple[Array, Array]:
        """Search for limits beyond some accepted β. Return their β, and which are unbounded."""
        search = self.search
        frames = np.array([search.frame(row[None])[0] for row in combinations])
        outward = np.tile(np.eye(search.size)[0], (len(frames), 1))
        z = search.follow_trend(frames, np.sqrt(threshold)[:, None] * outward, 0, threshold, progress)[0]
        z[z[:, 0] <= 0] = outward[0]
        z = search.push(frames, 0 * z, z, 1.0, 0.02 if search.is_rough else 0.002, threshold)
        if search.is_rough:
            z = self._refine(frames, z, threshold, progress)
        known = search.coordinates(frames, accepted)
        z = np.where(known[:, :1] > z[:, :1], known, z)

        active = np.flatnonzero(z[:, 0] < UNBOUNDED)
        for _ in range(_MOST_EXTENSIONS if search.is_rough else 0):
            further = {i: self._accepted_beyond(combinations[i], frames[i], z[i], threshold[i]) for i in active}
            active = np.array([i for i, point in further.items() if point is not None], dtype=int)
            if not len(active):
                break
            z[active] = self._refine(frames[active], np.array([further[i] for i in active]), threshold[active], _silent)
            active = active[z[active, 0] < UNBOUNDED]
        return search.betas(frames, z[:, None]), z[:, 0] >= UNBOUNDED

    def _refine(self, frames: Array, z: Array, threshold: Array, progress: Progress) -> Array:
        """Move accepted points as far out as the jumps around them allow."""
        search, equation = self.search, self.equation
        if isinstance(equation, QuantileWeighted) and search.size <= _MOST_CORNER_DIMENSIONS:
            z = search.explore_limits(frames, z, threshold, _PATIENCE_BEFORE_CORNERS, progress)
            z = np.array([search.best_corner(equation, *own) for own in zip(frames, z, threshold, strict=True)])
        else:
            z = search.explore_limits(frames, z, threshold, _PATIENCE, progress)
        return search.push(frames, z, np.tile(np.eye(search.size)[0], (len(z), 1)), 1e-3, 2e-3, threshold)

    def _accepted_beyond(self, combination: Array, frame: Array, z: Array, threshold: float) -> Array | None:
        """Test some values past a limit. Return the point of the furthest that is accepted, if any is."""
        centre = combination @ self.estimate
        unit = combination @ frame[:, 0]
        distance = max(z[0], 0.1) * unit
        reached = centre + z[0] * unit
        values = np.empty(0)
        if self.has_few_events:
            ladder = _BEYOND if isinstance(self.equation, EventScores) else _BEYOND_COSTLY
            values = reached + distance * (ladder if len(z) > 1 else _BEYOND_ALONE)
        if reached < 0 and (self.has_few_events or centre + _NEAR_NULL * distance > 0):
            values = np.append(values, 0.0)  # A summary prints the test of 0 beside the limits.
        if not len(values):
            return None
        fixed = np.tile(combination, (len(values), 1, 1))
        known = np.tile(self.estimate + frame @ z, (len(values), 1))
        statistics, betas = self._search_minima(fixed, values[:, None], _silent, known)
        accepted = np.flatnonzero(statistics <= threshold)
        if not len(accepted):
            return None
        point: Array = self.search.coordinates(frame[None], betas[accepted[[values[accepted].argmax()]]])[0]
        return point

    def minimise(self, fixed: Array, values: Array, progress: Progress, known: Array | None = None) -> Found:
        """Return the least W found where `fixed[i]` β = `values[i]`, which are (s, q, p) and (s, q).

        `known` has a β for each search from which to start too, on the ray through it from the estimate.
        """
        statistics = np.full(len(fixed), np.inf)
        betas = np.tile(self.estimate, (len(fixed), 1))
        if self.direct is not None:
            for i in range(len(fixed)):
                statistics[i], betas[i] = self.direct.minimise(fixed[i], values[i]) or (np.inf, self.estimate)
                progress((i + 1) / len(fixed))
        rows = np.flatnonzero((statistics == np.inf) | self.has_few_events)
        if len(rows):
            searched = self._search_minima(fixed[rows], values[rows], progress, None if known is None else known[rows])
            better = ~(statistics[rows] < searched.values)
            statistics[rows[better]] = searched.values[better]
            betas[rows[better]] = searched.betas[better]
        return Found(statistics, betas)

    def _search_minima(self, fixed: Array, values: Array, progress: Progress, known: Array | None) -> Found:
        search = self.search
        held = fixed.shape[1]
        frames, moves = map(np.array, zip(*map(search.frame, fixed), strict=True))
        z = np.zeros((len(fixed), search.size))
        z[:, :held] = np.linalg.solve(moves, (values - fixed @ self.estimate)[..., None])[..., 0]
        starts = list(search.follow_trend(frames, z, held, None, progress)) if held < search.size else [z]
        starts = starts[: 1 + search.is_rough]
        if known is not None:
            ray = search.coordinates(frames, known)
            for start in (np.nan_to_num(ray * z[:, :1] / ray[:, :1], posinf=0, neginf=0), ray):
                starts.append(np.hstack([z[:, :held], start[:, held:]]))
        least, z = search.explore_minima(frames, np.stack(starts, axis=1), held, progress)
        return Found(least, search.betas(frames, z[:, None]))
