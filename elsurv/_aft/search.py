"""The steps of a search over β, for a regression statistic that is a step function.

Why there is a search
---------------------
Let U(β) be the estimating function, and W(β) = −2 log R the likelihood-ratio statistic for U(β) = 0. A β is *accepted*
if W is at most a threshold c. Profiling leads to two problems of optimisation:

- A confidence limit is the largest value of a coefficient at any accepted β.
- A test is the least W among the β that give some coefficients their null values.

W jumps whenever two residuals change order, or in a quantile regression whenever one changes sign. It is a roughly
quadratic *trend* with many small jumps on top, so its derivatives say nothing, and it has many local optima. The
accepted set has a ragged edge, and may be in several pieces. The search returns only points at which it has evaluated
W. So a limit can fall short of the true one but never pass it, and a test's W can be too large but never too small.

Coordinates
-----------
Each search has its own *frame*, a (p, p) matrix F, and works with points z that stand for β = estimate + Fz. The frame
is chosen so that FF′ is the sandwich covariance. Distances in z are then in standard errors, and the trend of W is
about |z|². It is also rotated so that the coefficients of interest depend only on the leading coordinates. A limit is
therefore the accepted point with the largest first coordinate z₁, and *outward* means toward larger z₁. A test holds
its leading coordinates fixed. The other coordinates are the nuisance parameters.

The stages, which `profile` puts together
-----------------------------------------
1. `follow_trend` solves the problem for the trend, by Gauss–Newton steps whose differences span many jumps.
2. `bisect_line` finds where a line leaves the accepted set, which turns that solution into an accepted point.
3. `explore_limits` and `explore_minima` try quasi-random points in a shrinking neighbourhood, and keep the best.
4. `best_corner` tries the points at which a quantile regression's limit must lie.

With very many rows the jumps are negligible, and the last two stages are left out. Nothing is random, so the same data
always give the same result.

Shapes
------
One call of the equation can evaluate many points, so s searches run together. `frames` is (s, p, p), `thresholds` is
(s,), and points are (s, p), or (s, k, p) where each search has k of them. `active` indexes the unfinished searches.
"""

import functools
import itertools
import math

import numpy as np
from scipy.stats import qmc

from elsurv._aft.covariance import sandwich
from elsurv._aft.equations import EstimatingEquation, QuantileEquation
from elsurv._aft.estimators import SMOOTH_FROM_ROWS
from elsurv._inference.corrections import largest_leverage
from elsurv._types import Array, Progress

UNBOUNDED_DISTANCE = 1e3
"""A limit that is this many standard errors from the estimate, or more, is reported as infinite."""

_MAX_LINE_LENGTH = 100 * UNBOUNDED_DISTANCE  # A line that is still accepted at this length is followed no further.
_ROUNDING_DIGITS = 9  # W is rounded, so that points on one of its steps tie exactly, whatever the covariates' units.

# Gauss–Newton steps
_MAX_TREND_STEPS = 8
_DIFFERENCE_WIDTH = 0.3  # Slopes are differences over this distance, which spans many jumps.
_TREND_TOLERANCE = 0.03  # A shorter step ends the iteration, since the jumps hide anything finer.
_REVERSAL_SHRINKAGE = 0.6  # The step size is multiplied by this each time that the direction reverses.
_UNDERFLOW_DISTANCE = 40.0  # Beyond this a p-value underflows, so the cheaper score statistic can stand in for W.
_NEGLIGIBLE_LEVERAGE = 1e-3  # An event's leverage is 1 / k in a level that has k of them.
_TREND_PROGRESS = 0.3  # The fraction of the progress bar that these steps fill.

# The quasi-random search. These were chosen against a fine grid: see tests/calibration/profile_accuracy.py.
_MAX_LIMIT_ROUNDS = 40
_TEST_ROUNDS = 14  # By then the radius is a fiftieth of the first, and lies within one step of W.
_CANDIDATES_PER_DIMENSION = 32  # In each round, for each nuisance coordinate of a limit.
_MIN_CANDIDATES = 16
_MAX_CANDIDATES = 192
_ROUND_BUDGET = 2e5  # Rows times candidates. With more rows the jumps are smaller, and fewer candidates are needed.
_N_PUSHED = 3  # This many of a round's most promising candidates are pushed outward,
_PUSH_DISTANCES = np.array([0.004, 0.015, 0.04, 0.08, 0.14, 0.22, 0.35, 0.6])  # by these fractions of the radius.
_STALL_GAIN = 0.02  # A round that moves the limit by less than this fraction of the radius has stalled,
_STALL_SHRINKAGE = 0.72  # and the radius is then multiplied by this.

# Screening a quantile regression's candidates by the score statistic
_MIN_EVENTS_TO_SCREEN = 300  # With this many, the score statistic ranks the candidates much as W does,
_SHORTLIST_SIZE = 8  # so W is computed for only this many of them.
_SCREENING_MARGIN = 0.05  # The root of the score statistic predicts a short move's change in √W to within this.

# The corners of the regions on which a quantile regression's W is constant
_MAX_PLANES = 60  # At most this many of the nearest planes are intersected,
_MAX_CORNERS = 5000  # and no more than make this many corners.
_MAX_CORNERS_TESTED = 100  # W is computed at this many of those.
_CORNER_OFFSET = 1e-7  # A corner is tested where its planes' residuals are this far from 0, so that they have signs.


@functools.lru_cache(maxsize=8)
def _halton_points(p: int, n_candidates: int) -> Array:
    """Return a (rounds, n_candidates, p) array of Halton points, which fill the cube [−1, 1]ᵖ evenly."""
    in_unit_cube = qmc.Halton(p, seed=0).random(_MAX_LIMIT_ROUNDS * n_candidates)
    return np.asarray(2 * in_unit_cube.reshape(_MAX_LIMIT_ROUNDS, n_candidates, p) - 1)


@functools.lru_cache(maxsize=8)
def _subsets(n: int, size: int) -> Array:
    """Return every subset of this size of the indices below n, one in each row."""
    return np.array(list(itertools.combinations(range(n), size)))


class CoefficientSearch:
    """The stages of the search over β, for one estimating `equation` and its (p,) `estimate`.

    Attributes
    ----------
    p
        The number of coefficients.
    axes
        A (p, p) square root of the sandwich covariance. Every frame is a rotation or reflection of it.
    whitening
        The (p, p) matrix that gives U unit variance. The squared length of the whitened U is the score statistic.
    has_jumps
        Whether there are few enough rows for the jumps of W to matter.
    is_near_score_test
        Whether so many events bear on every coefficient that W is very nearly the score statistic.
    radius
        The half-width of the neighbourhood in which the quasi-random search begins.
    n_candidates
        The number of points that it tries in each round.
    """

    def __init__(self, equation: EstimatingEquation, estimate: Array) -> None:
        self.equation = equation
        self.estimate = estimate
        self.p = len(estimate)
        self.axes, self.whitening = sandwich(equation, estimate)
        rows = equation.rows
        self.has_jumps = len(rows.y) < SMOOTH_FROM_ROWS
        self.is_near_score_test = not self.has_jumps and (
            largest_leverage(rows.x[:, rows.event], rows.counts[rows.event]) < _NEGLIGIBLE_LEVERAGE
        )
        # With d events the jumps of √W are of order d^(−1/2). The trend is quadratic in the nuisance coordinates, so it
        # outgrows them at a distance of order d^(−1/4), and no better point is likely to lie further away than that.
        self.radius = min(1.0, 3 * float(rows.event.sum()) ** -0.25)
        affordable = np.clip(_ROUND_BUDGET / len(rows.y), 1.5 * _MIN_CANDIDATES, _MAX_CANDIDATES)
        self.n_candidates = int(np.clip(_CANDIDATES_PER_DIMENSION * (self.p - 1), _MIN_CANDIDATES, affordable))

    # Coordinates and evaluation

    def frame(self, combinations: Array) -> tuple[Array, Array]:
        """Return a frame in which q linear combinations of β depend only on the first q coordinates.

        `combinations` is (q, p). The second result is the (q, q) matrix of their slopes in those coordinates. It is
        lower triangular with a positive diagonal, so a single combination increases with z₁.
        """
        q = len(combinations)
        rotation, triangle = np.linalg.qr((combinations @ self.axes).T, mode="complete")
        signs = np.ones(self.p)
        signs[:q] = np.sign(triangle.diagonal())
        return self.axes @ (rotation * signs), (triangle * signs[:, None])[:q].T

    def to_betas(self, frames: Array, points: Array) -> Array:
        """Convert (s, k, p) points to an (s × k, p) array of β."""
        return np.asarray(self.estimate + points @ frames.transpose(0, 2, 1)).reshape(-1, self.p)

    def to_points(self, frames: Array, betas: Array) -> Array:
        """Convert an (s, p) array, with one β for each search, to (s, p) points."""
        return np.asarray(np.linalg.solve(frames, (betas - self.estimate)[..., None])[..., 0])

    def _evaluate(self, frames: Array, points: Array) -> tuple[Array, Array]:
        """Return the (s, k) values of W and the (s, k, p) whitened U, at (s, k, p) points."""
        statistics, totals = self.equation.evaluate(self.to_betas(frames, points))
        whitened = totals @ self.whitening.T
        return statistics.round(_ROUNDING_DIGITS).reshape(points.shape[:2]), whitened.reshape(points.shape)

    # Stage 1: the trend

    def _linearise(self, frames: Array, z: Array, n_fixed: int) -> tuple[Array, Array, Array]:
        """Write W as a sum of squares |r|², and return W, r and the Jacobian of r at the (s, p) points z.

        The vector r is the whitened U, rescaled to the length √W. It is nearly linear in z, which is what Gauss–Newton
        steps need. The Jacobian is (s, p, p − n_fixed), and has a column for each coordinate that is free to move.
        """
        distance = np.linalg.norm(z, axis=1)
        width = _DIFFERENCE_WIDTH + 0.01 * distance[:, None, None]
        free_axes = np.eye(self.p)[n_fixed:]
        # Differences are central if W has jumps. For a smooth W, forward differences are enough.
        moves = [np.zeros(self.p), free_axes, -free_axes] if self.has_jumps else [np.zeros(self.p), free_axes]
        points = z[:, None] + width * np.vstack(moves)

        # W costs far more than U. In a large sample, its ratio to the score statistic at z serves nearby points too.
        n_with_statistic = 1 if self.is_near_score_test else points.shape[1]
        needs_statistic = np.zeros(points.shape[:2], dtype=bool)
        needs_statistic[distance <= _UNDERFLOW_DISTANCE, :n_with_statistic] = True
        betas = self.to_betas(frames, points).reshape(points.shape)
        statistics, totals = np.full(points.shape[:2], np.inf), np.empty(points.shape)
        if needs_statistic.any():
            statistics[needs_statistic], totals[needs_statistic] = self.equation.evaluate(betas[needs_statistic])
        if not needs_statistic.all():
            totals[~needs_statistic] = self.equation.totals(betas[~needs_statistic])
        statistics = statistics.round(_ROUNDING_DIGITS)
        r = totals @ self.whitening.T
        # If W is infinite or was not computed at any of a search's points, they all keep the whitened U as their r.
        rescaling = (np.sqrt(statistics) / np.linalg.norm(r, axis=2))[:, :n_with_statistic]
        r *= np.where(np.isfinite(rescaling).all(axis=1, keepdims=True), rescaling, 1)[..., None]

        ahead = r[:, 1 : 1 + len(free_axes)]
        slopes = (ahead - r[:, 1 + len(free_axes) :]) / (width * 2) if self.has_jumps else (ahead - r[:, :1]) / width
        return statistics[:, 0], r[:, 0], slopes.transpose(0, 2, 1)

    def follow_trend(
        self, frames: Array, z: Array, n_fixed: int, thresholds: Array | None, progress: Progress
    ) -> tuple[Array, Array]:
        """Take Gauss–Newton steps from the (s, p) points z, toward the solution that a smooth W would have.

        With `thresholds`, the aim is a limit: the largest z₁ at which W = c. With None it is a test: the least W with
        the first `n_fixed` coordinates held as they are. Each step solves its problem exactly for the linear
        approximation of r, where W = |r|².

        Return the last points, which have not been evaluated, and the evaluated points that had the least W.
        """
        z = z.copy()
        best = z.copy()
        least = np.full(len(z), np.inf)
        active = np.arange(len(z))
        step_size = np.ones(len(z))
        previous_step = np.zeros((len(z), self.p - n_fixed))
        for iteration in range(_MAX_TREND_STEPS):
            statistics, r, jacobian = self._linearise(frames[active], z[active], n_fixed)
            improved = active[statistics < least[active]]
            best[improved] = z[improved]
            least[active] = np.minimum(least[active], statistics)

            # A test aims at r = 0. A limit aims at the r of length √c that gives the largest z₁, and that r points
            # along the gradient of z₁ in r, which is the first row of the inverse Jacobian.
            inverse = np.linalg.pinv(jacobian, rcond=1e-6)
            if thresholds is not None:
                outward = inverse[:, 0] / np.linalg.norm(inverse[:, 0], axis=1, keepdims=True)
                r = r - np.sqrt(thresholds[active, None]) * outward
            step = np.nan_to_num(-(inverse @ r[..., None])[..., 0])

            # The jumps can make the steps swing to and fro, so they are damped. They also stay within a trust region.
            step_size[active] *= np.where((step * previous_step[active]).sum(axis=1) < 0, _REVERSAL_SHRINKAGE, 1)
            previous_step[active] = step
            length = step_size[active] * np.linalg.norm(step, axis=1)
            distance = np.linalg.norm(z[active], axis=1)
            trust_radius = _DIFFERENCE_WIDTH * (1 + distance)
            z[active, n_fixed:] += step * (step_size[active] / np.maximum(1, length / trust_radius))[:, None]
            progress(_TREND_PROGRESS * (iteration + 1) / _MAX_TREND_STEPS)
            active = active[length > _TREND_TOLERANCE * (1 + 0.05 * distance)]
            if not len(active):
                break
        return z, best

    # Stage 2: an accepted point on a line

    def bisect_line(
        self, frames: Array, origin: Array, direction: Array, thresholds: Array, *, guess: float, stride: float
    ) -> Array:
        """Find where each line `origin` + t × `direction`, for t ≥ 0, passes from accepted points to rejected ones.

        `origin` and `direction` are (s, p), and the origins are taken to be accepted. The first trial is t = `guess`.
        Later trials move from it by a `stride` that triples each time, until the crossing is bracketed, and then
        bisect. A line may cross more than once, and this finds a crossing near the guess.

        Return the (s, p) points at the accepted ends of the brackets.
        """
        accepted = np.zeros(len(origin))
        rejected = np.full(len(origin), np.inf)
        trial = np.full(len(origin), guess)
        active = np.arange(len(origin))
        tolerance = 1e-5 if self.has_jumps else 5e-4
        while len(active):
            points = origin[active] + trial[active, None] * direction[active]
            is_accepted = self._evaluate(frames[active], points[:, None])[0][:, 0] <= thresholds[active]
            accepted[active[is_accepted]] = trial[active[is_accepted]]
            rejected[active[~is_accepted]] = trial[active[~is_accepted]]
            # Stride outward until a trial is rejected, or inward until one is accepted, but never past the midpoint.
            inward_trial = np.maximum((accepted + rejected) / 2, np.where(accepted, 0, rejected - stride))
            trial = np.where(rejected == np.inf, accepted + stride, inward_trial)
            stride *= 3
            active = np.flatnonzero((rejected - accepted > tolerance * (1 + accepted)) & (accepted < _MAX_LINE_LENGTH))
        return np.asarray(origin + accepted[:, None] * direction)

    # Stage 3: the jumps around that point

    @property
    def _is_screened(self) -> bool:
        """Whether the score statistic chooses the candidates at which W, which costs far more, is computed."""
        return isinstance(self.equation, QuantileEquation) and len(self.equation.y) >= _MIN_EVENTS_TO_SCREEN

    def _score_roots(self, frames: Array, points: Array) -> Array:
        """Return the (s, k) square roots of the score statistic at (s, k, p) points. They are close to √W."""
        whitened = self.equation.totals(self.to_betas(frames, points)) @ self.whitening.T
        return np.asarray(np.linalg.norm(whitened, axis=1).reshape(points.shape[:2]).round(_ROUNDING_DIGITS))

    def _shortlist(self, frames: Array, points: Array, allowance: Array | float) -> Array:
        """Return those of the (s, k, p) points that are worth evaluating, which is all of them if none are screened.

        They are the points at which the root of the score statistic, minus the (s, k) `allowance`, is least.
        """
        if not self._is_screened:
            return points
        excess = (self._score_roots(frames, points) - allowance).round(_ROUNDING_DIGITS)
        return np.take_along_axis(points, np.argsort(excess, axis=1, kind="stable")[:, :_SHORTLIST_SIZE, None], axis=1)

    def explore_limits(self, frames: Array, z: Array, thresholds: Array, max_stalls: int, progress: Progress) -> Array:
        """Move the accepted (s, p) points z outward, by looking around them for nuisance values at which W dips.

        Each round has three steps:

        1. Evaluate W at quasi-random candidates a little beyond the current limit.
        2. Take the candidates at which W is lowest for their z₁, and try their nuisance values at several other z₁.
        3. Move to the accepted point with the largest z₁, if any is beyond the limit.

        The neighbourhood doubles after a large gain, and shrinks after a *stall*, which is a round that gains almost
        nothing. A search ends when it has stalled `max_stalls` times in all, or when its limit is unbounded.
        """
        z = z.copy()
        radius = self.radius * np.maximum(1, z[:, 0] / 2)
        stalls = np.zeros(len(z))
        for offsets in _halton_points(self.p, self.n_candidates):
            active = np.flatnonzero((stalls < max_stalls) & (z[:, 0] < UNBOUNDED_DISTANCE))
            if not len(active):
                break
            scale = radius[active, None, None]
            searches = np.arange(len(active))
            threshold = thresholds[active, None]

            # Step 1. Candidates lie up to 0.24 radii beyond the limit, and within one radius in the other coordinates.
            candidates = z[active, None] + scale * np.column_stack([0.06 * (1 + offsets[:, 0]) ** 2, offsets[:, 1:]])
            # The trend of √W is a straight line, from 0 at the estimate to √c at the limit.
            distance_per_root = np.maximum(z[active, :1], 1) / np.sqrt(threshold)
            candidates = self._shortlist(frames[active], candidates, candidates[..., 0] / distance_per_root)
            statistics = self._evaluate(frames[active], candidates)[0]

            # Step 2. Up to a constant, a candidate's promise is the z₁ at which that slope would take its W to c.
            promise = candidates[..., 0] - np.sqrt(statistics) * distance_per_root
            promising = np.argsort(-promise, axis=1, kind="stable")[:, :_N_PUSHED]
            promising = np.repeat(promising, len(_PUSH_DISTANCES), axis=1)
            unpushed = candidates[searches[:, None], promising]
            pushed = unpushed.copy()
            pushed[..., 0] = z[active, :1] + scale[:, 0] * np.tile(_PUSH_DISTANCES, _N_PUSHED)
            if self._is_screened:
                # A push that is sure to be rejected is undone. It then costs nothing, as its candidate's W is cached.
                rise = self._score_roots(frames[active], pushed) - self._score_roots(frames[active], unpushed)
                predicted_root = np.sqrt(statistics[searches[:, None], promising]) + rise
                is_hopeless = predicted_root > np.sqrt(threshold) + _SCREENING_MARGIN
                pushed[is_hopeless] = unpushed[is_hopeless]

            # Step 3.
            points = np.concatenate([candidates, pushed], axis=1)
            is_accepted = np.hstack([statistics, self._evaluate(frames[active], pushed)[0]]) <= threshold
            gains = np.where(is_accepted, points[..., 0] - z[active, :1], 0)
            gain = gains.max(axis=1)
            z[active[gain > 0]] = points[searches, gains.argmax(axis=1)][gain > 0]

            has_stalled = gain < _STALL_GAIN * radius[active]
            radius[active] *= np.select([has_stalled, gain > radius[active] / 2], [_STALL_SHRINKAGE, 2], default=1)
            stalls[active] += has_stalled
            progress(_TREND_PROGRESS + (1 - _TREND_PROGRESS) * float(stalls.mean()) / max_stalls)
        return z

    def explore_minima(self, frames: Array, starts: Array, n_fixed: int, progress: Progress) -> tuple[Array, Array]:
        """Look for the least W near the (s, k, p) `starts`, with the first `n_fixed` coordinates held as they are.

        Each round keeps the best point so far, and surrounds it with quasi-random candidates in a smaller neighbourhood
        than the last. If W is smooth, or no coordinate is free, the best start is taken as it is.

        Return the (s,) least values of W, and the (s, p) points at which they were found.
        """
        searches = np.arange(len(starts))
        radius = self.radius * (1 + 0.1 * np.linalg.norm(starts[:, 0, :n_fixed], axis=1))
        n_rounds = _TEST_ROUNDS if self.has_jumps and n_fixed < self.p else 0
        offsets = _halton_points(self.p, self.n_candidates) * (np.arange(self.p) >= n_fixed)
        for rounds_done in range(n_rounds + 1):
            statistics = self._evaluate(frames, starts)[0]
            z = starts[searches, statistics.argmin(axis=1)]
            least = statistics.min(axis=1)
            candidates = self._shortlist(frames, z[:, None] + radius[:, None, None] * offsets[rounds_done], 0.0)
            starts = np.concatenate([z[:, None], candidates], axis=1)
            radius = radius * np.where(least < np.inf, 0.75, 1.3)  # Until a finite W is found, the neighbourhood grows.
            progress(_TREND_PROGRESS + (1 - _TREND_PROGRESS) * rounds_done / _TEST_ROUNDS)
        return least, z

    # Stage 4: the corners of a quantile regression

    def best_corner(self, equation: QuantileEquation, frame: Array, z: Array, threshold: float) -> Array:
        """Move one accepted (p,) point z outward, to the furthest accepted corner that can be found near it.

        Each event's residual is 0 on one plane. These planes cut the space into convex regions, on each of which a
        quantile regression's W is constant. So a limit is at a corner of a region, where p planes meet, and that region
        may be too thin for a quasi-random point to hit. Each round intersects every p of the planes nearest to z, tests
        the corners that lie a moderate way beyond z, and moves to the furthest that is accepted.
        """
        # An event's residual at z is its residual at the estimate, minus normal·z.
        normals = equation.x.T @ frame
        residuals = equation.y - self.estimate @ equation.x
        p = self.p
        n_planes = max(k for k in range(p, min(len(residuals), _MAX_PLANES) + 1) if math.comb(k, p) <= _MAX_CORNERS)
        # With a discrete covariate many corners have the same z₁. A slight slant, and not rounding, breaks the tie.
        outward = np.append(1, 1e-5 * np.sqrt(np.arange(2, p + 1)))
        n_tested = 2 * _SHORTLIST_SIZE if self._is_screened else _MAX_CORNERS_TESTED
        for _ in range(10):
            distance = np.abs(residuals - normals @ z) / np.linalg.norm(normals, axis=1)
            planes = np.argsort(distance.round(_ROUNDING_DIGITS), kind="stable")[_subsets(n_planes, p)]
            # A set of planes meets in one point only if its normals are linearly independent.
            planes = planes[np.abs(np.linalg.det(normals[planes] / np.abs(normals).max())) > 1e-10]
            inverse = np.linalg.inv(normals[planes])
            corners = (inverse @ residuals[planes, None])[..., 0]
            is_ahead = (corners[:, 0] > z[0] + 1e-4) & (corners[:, 0] < 1.5 * z[0] + 0.5)
            if not is_ahead.any():
                break

            # Of the 2ᵖ regions around a corner, only one has the corner as its outermost point, and so could have the
            # limit there. Step just inside it, by leaving each plane along the edge that leads inward.
            inward = np.where(outward @ inverse[is_ahead] > 0, -_CORNER_OFFSET, _CORNER_OFFSET)
            points = corners[is_ahead] + (inverse[is_ahead] @ inward[..., None])[..., 0]
            score_roots = self._score_roots(frame[None], points[None])[0]
            points = points[np.argsort(score_roots, kind="stable")[:n_tested]]
            accepted = points[self._evaluate(frame[None], points[None])[0][0] <= threshold]
            if not len(accepted):
                break
            z = accepted[(accepted @ outward).argmax()]
        return z
