"""Profile confidence limits and tests for linear combinations of regression coefficients.

A β is accepted if its likelihood-ratio statistic W = −2 log R is at most a threshold. A limit is the furthest accepted
value that a search finds, and a test is the least W that a search finds under the hypothesis. `search` explains why
neither is exact, and defines the frames, the points z and the stages that this file puts together.

Two inexact searches could disagree, with a limit that its own test rejects. So they use each other's work. A test also
starts from the β at which a limit was found, and with few events a limit is followed by tests of values beyond it.
See "Profile intervals" in docs/methods.md.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._aft.equations import CaseWeightedEquation, EstimatingEquation, EventScoreEquation, QuantileEquation
from elsurv._aft.least_squares import LeastSquaresSolver
from elsurv._aft.search import UNBOUNDED_DISTANCE, CoefficientSearch
from elsurv._types import Array, Progress

_CONNECTED_FROM_EVENTS = 40  # With fewer distinct events, a coefficient's accepted values can be in separate pieces.

# A probe is a test of a value beyond a limit. These are the probes' distances past it, as multiples of its own distance
# from the estimate.
_PROBES = np.array([0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 2, 5, 20])  # For the weighted log-rank equations.
_COSTLY_PROBES = np.array([0.05, 0.3])  # For the other equations, whose W is costly to maximise over distributions.
_ONE_COEFFICIENT_PROBES = np.geomspace(0.001, 1000, 400)  # With no nuisance coefficients, a test needs no search.
_MAX_PROBE_ROUNDS = 4
_ZERO_PROBE_REACH = 1.5  # If this multiple of its distance would take a limit past 0, then 0 is probed.

_MAX_STALLS = 12  # The quasi-random search for a limit ends after this many rounds that gain almost nothing,
_MAX_STALLS_BEFORE_CORNERS = 3  # or after this many if the corners of a quantile regression are tried next.
_MAX_COEFFICIENTS_FOR_CORNERS = 4


def _no_progress(fraction: float) -> None:
    """Ignore a report of progress."""


class ProfileOptima(NamedTuple):
    """The results of s searches, which are all for limits or all for tests."""

    values: Array
    """(s,) Each limit, or each test's statistic."""
    betas: Array
    """(s, p) The β at which each was found."""


class RegressionProfiler:
    """The profile likelihood of one estimating `equation`, around its (p,) `estimate`.

    Attributes
    ----------
    may_be_disconnected
        Whether there are so few events that the accepted values of a coefficient may not form an interval.
    least_squares
        The solver for case-weighted least squares, or None for any other equation. Where there is one, the search is
        used only if it fails, or to look for a better optimum if `may_be_disconnected`.
    """

    def __init__(self, equation: EstimatingEquation, estimate: Array) -> None:
        self.equation = equation
        self.estimate = estimate
        self.may_be_disconnected = equation.rows.event.sum() < _CONNECTED_FROM_EVENTS
        self.least_squares = None
        if type(equation) is CaseWeightedEquation and equation.psi is None:
            self.least_squares = LeastSquaresSolver(equation)

    @functools.cached_property
    def search(self) -> CoefficientSearch:
        return CoefficientSearch(self.equation, self.estimate)

    # Limits

    def limits(self, combinations: Array, thresholds: Array, progress: Progress) -> ProfileOptima:
        """Return the largest accepted value of each of s linear combinations of β, which may be infinite.

        `combinations` is (s, p), and `thresholds` is (s,). For a lower limit, negate the combination and the result.
        """
        solved: list[Array | None] = [None] * len(combinations)
        if self.least_squares is not None:
            for i, combination in enumerate(combinations):
                solved[i] = self.least_squares.limit(combination, float(thresholds[i]))
                progress((i + 1) / len(combinations))
        betas = np.array([self.estimate if beta is None else beta for beta in solved])
        is_unbounded = np.zeros(len(betas), dtype=bool)
        to_search = np.flatnonzero([beta is None or self.may_be_disconnected for beta in solved])
        if len(to_search):
            betas[to_search], is_unbounded[to_search] = self._search_limits(
                combinations[to_search], betas[to_search], thresholds[to_search], progress
            )
        return ProfileOptima(np.where(is_unbounded, np.inf, (combinations * betas).sum(axis=1)), betas)

    def _search_limits(
        self, combinations: Array, accepted_betas: Array, thresholds: Array, progress: Progress
    ) -> tuple[Array, Array]:
        """Search for s limits, each at least as far out as one of the (s, p) `accepted_betas`.

        Return the (s, p) β at the limits, and an (s,) mask of those that are unbounded.
        """
        search = self.search
        frames = np.array([search.frame(combination[None])[0] for combination in combinations])
        outward = np.tile(np.eye(search.p)[0], (len(frames), 1))
        # If W were exactly |z|², the limit would be at √c along the first axis.
        z, _ = search.follow_trend(frames, np.sqrt(thresholds)[:, None] * outward, 0, thresholds, progress)
        z[z[:, 0] <= 0] = outward[0]  # A search that ended on the wrong side of the estimate takes the first axis.
        # Find an accepted point near z, on the line to it from the estimate.
        z = search.bisect_line(frames, 0 * z, z, thresholds, guess=1.0, stride=0.02 if search.has_jumps else 0.002)
        if search.has_jumps:
            z = self._refine_limits(frames, z, thresholds, progress)
        accepted_points = search.to_points(frames, accepted_betas)
        z = np.where(accepted_points[:, :1] > z[:, :1], accepted_points, z)

        # Probe beyond each limit. If a probe is accepted, carry on from there, and then probe again.
        active = np.flatnonzero(z[:, 0] < UNBOUNDED_DISTANCE)
        n_rounds = _MAX_PROBE_ROUNDS if search.has_jumps else 0
        for _ in range(n_rounds):
            further = {i: self._probe_beyond(combinations[i], frames[i], z[i], thresholds[i]) for i in active}
            active = np.array([i for i, point in further.items() if point is not None], dtype=int)
            if not len(active):
                break
            starts = np.array([further[i] for i in active])
            z[active] = self._refine_limits(frames[active], starts, thresholds[active], _no_progress)
            active = active[z[active, 0] < UNBOUNDED_DISTANCE]
        return search.to_betas(frames, z[:, None]), z[:, 0] >= UNBOUNDED_DISTANCE

    def _refine_limits(self, frames: Array, z: Array, thresholds: Array, progress: Progress) -> Array:
        """Move the accepted (s, p) points z as far outward as the jumps of W around them allow."""
        search, equation = self.search, self.equation
        if isinstance(equation, QuantileEquation) and search.p <= _MAX_COEFFICIENTS_FOR_CORNERS:
            z = search.explore_limits(frames, z, thresholds, _MAX_STALLS_BEFORE_CORNERS, progress)
            z = np.array([search.best_corner(equation, frames[i], z[i], thresholds[i]) for i in range(len(z))])
        else:
            z = search.explore_limits(frames, z, thresholds, _MAX_STALLS, progress)
        # Finish at the edge of the accepted set, by going straight outward.
        outward = np.tile(np.eye(search.p)[0], (len(z), 1))
        return search.bisect_line(frames, z, outward, thresholds, guess=1e-3, stride=2e-3)

    def _probe_beyond(self, combination: Array, frame: Array, z: Array, threshold: float) -> Array | None:
        """Test some values beyond the limit at the (p,) point z. Return the point of the furthest accepted, or None."""
        estimate = combination @ self.estimate
        standard_error = combination @ frame[:, 0]
        distance = max(z[0], 0.1) * standard_error
        limit = estimate + z[0] * standard_error
        values = np.empty(0)
        if self.may_be_disconnected:
            probes = _PROBES if isinstance(self.equation, EventScoreEquation) else _COSTLY_PROBES
            values = limit + distance * (probes if len(z) > 1 else _ONE_COEFFICIENT_PROBES)
        # A summary prints the test of 0 beside the limits, so those two above all must agree.
        if limit < 0 and (self.may_be_disconnected or estimate + _ZERO_PROBE_REACH * distance > 0):
            values = np.append(values, 0.0)
        if not len(values):
            return None

        fixed = np.tile(combination, (len(values), 1, 1))
        limit_betas = np.tile(self.estimate + frame @ z, (len(values), 1))
        statistics, betas = self._search_minima(fixed, values[:, None], _no_progress, limit_betas)
        accepted = np.flatnonzero(statistics <= threshold)
        if not len(accepted):
            return None
        furthest = accepted[values[accepted].argmax()]
        return np.asarray(self.search.to_points(frame[None], betas[[furthest]])[0])

    # Tests

    def minimise(
        self, fixed: Array, values: Array, progress: Progress, limit_betas: Array | None = None
    ) -> ProfileOptima:
        """Return the least W that is found under each of s hypotheses `fixed[i]` β = `values[i]`.

        `fixed` is (s, q, p), and `values` is (s, q). If q is 1, the (s, p) `limit_betas` may give each search the β at
        a confidence limit, from which it then starts too.
        """
        statistics = np.full(len(fixed), np.inf)
        betas = np.tile(self.estimate, (len(fixed), 1))
        if self.least_squares is not None:
            for i in range(len(fixed)):
                statistics[i], betas[i] = self.least_squares.minimise(fixed[i], values[i]) or (np.inf, self.estimate)
                progress((i + 1) / len(fixed))
        to_search = np.flatnonzero((statistics == np.inf) | self.may_be_disconnected)
        if len(to_search):
            starts = None if limit_betas is None else limit_betas[to_search]
            searched = self._search_minima(fixed[to_search], values[to_search], progress, starts)
            is_better = ~(statistics[to_search] < searched.values)
            statistics[to_search[is_better]] = searched.values[is_better]
            betas[to_search[is_better]] = searched.betas[is_better]
        return ProfileOptima(statistics, betas)

    def _search_minima(
        self, fixed: Array, values: Array, progress: Progress, limit_betas: Array | None
    ) -> ProfileOptima:
        """Do what `minimise` does, by the search alone."""
        search = self.search
        q = fixed.shape[1]
        frames, slopes = map(np.array, zip(*map(search.frame, fixed), strict=True))
        # The hypothesis sets the first q coordinates. If W were exactly |z|², the best of the others would be 0.
        z = np.zeros((len(fixed), search.p))
        z[:, :q] = np.linalg.solve(slopes, (values - fixed @ self.estimate)[..., None])[..., 0]
        starts = [z]
        if q < search.p:
            last, best = search.follow_trend(frames, z, q, None, progress)
            starts = [last, best] if search.has_jumps else [last]
        if limit_betas is not None:
            # Two more starts take their nuisance coordinates from the limit. One has those at which the ray from the
            # estimate through the limit meets the hypothesis, and the other has the limit's unchanged.
            at_limit = search.to_points(frames, limit_betas)
            on_ray = np.nan_to_num(at_limit * z[:, :1] / at_limit[:, :1], posinf=0, neginf=0)
            starts += [np.hstack([z[:, :q], point[:, q:]]) for point in (on_ray, at_limit)]
        least, z = search.explore_minima(frames, np.stack(starts, axis=1), q, progress)
        return ProfileOptima(least, search.to_betas(frames, z[:, None]))
