"""Searches over β for a regression statistic, which jumps whenever two residuals change order.

A search runs in a frame of coordinates z, in which the sandwich covariance is the identity and the coefficients of
interest come first. So distances are in standard errors, and the trend of W is about |z|². Gauss–Newton steps find
the optimum of that trend, and quasi-random points then find the best of the jumps around it.

Everything is deterministic. Arrays have a leading axis of s searches, which share each batch of evaluations:
frames are (s, p, p), thresholds are (s,), and points are (s, p), or (s, k, p) for k points each.
"""

import functools
import itertools
import math

import numpy as np
from scipy.stats import qmc

from elsurv._aft.covariance import sandwich
from elsurv._aft.equations import Equation, QuantileWeighted
from elsurv._aft.estimators import MANY_ROWS
from elsurv._types import Array, Progress

UNBOUNDED = 1e3
"""A limit further out than this is infinite."""

_FURTHEST = 100 * UNBOUNDED
_UNDERFLOW = 40.0  # Beyond this distance a p-value underflows, so the cheaper score statistic may steer.
_DIGITS = 9  # W is rounded, so that points on one step tie exactly, whatever the covariates' units.

# Gauss–Newton steps
_DIFFERENCE = 0.3  # Slopes are taken over this distance, which spans many jumps.
_TREND_STEPS = 8
_TREND_PRECISION = 0.03  # The jumps hide anything finer.
_REVERSAL = 0.6  # Steps shrink by this factor each time one reverses.
_TREND_SHARE = 0.3  # Of the progress bar.

# The quasi-random search. These were chosen against a fine grid: see tests/calibration/profile_accuracy.py.
_MOST_ROUNDS = 40
_TEST_ROUNDS = 14  # By then the radius is a fiftieth of the first, and inside one step.
_TRIES_A_DIMENSION = 32
_FEWEST_TRIES = 16
_MOST_TRIES = 192
_TRIES_BUDGET = 2e5  # Rows times tries in a round. With more rows the jumps are smaller, and fewer tries do.
_SCREENED_EVENTS = 300  # From here a quantile regression's score statistic ranks its tries much as W does,
_SHORTLIST = 8  # so W is found for only this many of them.
_SCREEN_MARGIN = 0.05  # It predicts a short move's change in √W to within this.
_PUSHED = 3  # The most promising tries of a round are pushed outward,
_LADDER = np.array([0.004, 0.015, 0.04, 0.08, 0.14, 0.22, 0.35, 0.6])  # by these shares of the radius.
_STALL = 0.02  # A round that gains less than this share of the radius has stalled,
_NARROWING = 0.72  # and the radius shrinks by this factor.

# The corners of a quantile regression's cells
_MOST_CORNERS = 5000
_NEAREST_PLANES = 60
_CORNERS_TESTED = 100
_INSIDE_CORNER = 1e-7


@functools.lru_cache(maxsize=8)
def _halton(width: int, count: int) -> Array:
    """Return `count` points in the cube [−1, 1] for each round."""
    points: Array = 2 * qmc.Halton(width, seed=0).random(_MOST_ROUNDS * count).reshape(_MOST_ROUNDS, count, width) - 1
    return points


@functools.lru_cache(maxsize=8)
def _subsets(count: int, size: int) -> Array:
    return np.array(list(itertools.combinations(range(count), size)))


class Search:
    def __init__(self, equation: Equation, estimate: Array) -> None:
        self.equation = equation
        self.estimate = estimate
        self.size = len(estimate)
        self.axes, self.whiten = sandwich(equation, estimate)
        rows = equation.rows
        self.is_rough = len(rows.y) < MANY_ROWS
        # The jumps of √W are of order events^(−1/2), and a quadratic trend outgrows them at events^(−1/4).
        self.radius = min(1.0, 3 * float(rows.event.sum()) ** -0.25)
        affordable = np.clip(_TRIES_BUDGET / len(rows.y), 1.5 * _FEWEST_TRIES, _MOST_TRIES)
        self.tries = int(np.clip(_TRIES_A_DIMENSION * (self.size - 1), _FEWEST_TRIES, affordable))

    def frame(self, fixed: Array) -> tuple[Array, Array]:
        """Return axes whose first q alone move the (q, p) combinations `fixed` of β, and how much they move them."""
        turn, moves = np.linalg.qr((fixed @ self.axes).T, mode="complete")
        signs = np.ones(self.size)
        signs[: len(fixed)] = np.sign(moves.diagonal())
        return self.axes @ (turn * signs), (moves * signs[:, None])[: len(fixed)].T

    def betas(self, frames: Array, z: Array) -> Array:
        """Return the β of (s, k, p) points, a row each."""
        betas: Array = (self.estimate + z @ frames.transpose(0, 2, 1)).reshape(-1, self.size)
        return betas

    def coordinates(self, frames: Array, betas: Array) -> Array:
        """Return the (s, p) points that go with one β for each search."""
        return np.asarray(np.linalg.solve(frames, (betas - self.estimate)[..., None])[..., 0])

    def evaluate(self, frames: Array, z: Array) -> tuple[Array, Array]:
        """Return W and the whitened U at (s, k, p) points."""
        statistic, totals = self.equation.evaluate(self.betas(frames, z))
        return statistic.round(_DIGITS).reshape(z.shape[:2]), (totals @ self.whiten.T).reshape(z.shape)

    def _linearise(self, frames: Array, z: Array, held: int) -> tuple[Array, Array, Array]:
        """Return W, a vector r along U with |r|² = W, and the slopes of r in the coordinates after the first `held`."""
        distance = np.linalg.norm(z, axis=1)
        width = _DIFFERENCE + 0.01 * distance[:, None, None]
        ahead = np.eye(self.size)[held:]
        # A smooth statistic needs differences on one side only.
        points = z[:, None] + width * np.vstack([np.zeros(self.size), ahead, -ahead][: 2 + self.is_rough])
        statistic = np.full(points.shape[:2], np.inf)
        r = np.empty(points.shape)
        far = distance > _UNDERFLOW
        if not far.all():
            statistic[~far], r[~far] = self.evaluate(frames[~far], points[~far])
        if far.any():
            totals = self.equation.totals(self.betas(frames[far], points[far]))
            r[far] = (totals @ self.whiten.T).reshape(points[far].shape)
        stretch = np.sqrt(statistic) / np.linalg.norm(r, axis=2)
        r *= np.where(np.isfinite(stretch).all(axis=1, keepdims=True), stretch, 1)[..., None]
        behind = r[:, 1 + len(ahead) :] if self.is_rough else r[:, :1]
        slopes = (r[:, 1 : 1 + len(ahead)] - behind) / (width * (1 + self.is_rough))
        return statistic[:, 0], r[:, 0], slopes.transpose(0, 2, 1)

    def follow_trend(
        self, frames: Array, z: Array, held: int, threshold: Array | None, progress: Progress
    ) -> tuple[Array, Array]:
        """Head for the furthest first coordinate at the threshold or, with none, for the least W.

        Return the last point, and the one with the least W.
        """
        z = z.copy()
        best = z.copy()
        least = np.full(len(z), np.inf)
        active = np.arange(len(z))
        pace = np.ones(len(z))
        previous = np.zeros((len(z), self.size - held))
        for count in range(_TREND_STEPS):
            statistic, r, slopes = self._linearise(frames[active], z[active], held)
            better = active[statistic < least[active]]
            best[better] = z[better]
            least[active] = np.minimum(least[active], statistic)

            inverse = np.linalg.pinv(slopes, rcond=1e-6)
            if threshold is not None:  # Aim at the r of length √c that has the largest first coordinate.
                outward = inverse[:, 0] / np.linalg.norm(inverse[:, 0], axis=1, keepdims=True)
                r = r - np.sqrt(threshold[active, None]) * outward
            step = np.nan_to_num(-(inverse @ r[..., None])[..., 0])
            pace[active] *= np.where((step * previous[active]).sum(axis=1) < 0, _REVERSAL, 1)
            previous[active] = step
            length = pace[active] * np.linalg.norm(step, axis=1)
            distance = np.linalg.norm(z[active], axis=1)
            trusted = _DIFFERENCE * (1 + distance)
            z[active, held:] += step * (pace[active] / np.maximum(1, length / trusted))[:, None]
            progress(_TREND_SHARE * (count + 1) / _TREND_STEPS)
            active = active[length > _TREND_PRECISION * (1 + 0.05 * distance)]
            if not len(active):
                break
        return z, best

    def push(self, frames: Array, base: Array, direction: Array, start: float, gap: float, threshold: Array) -> Array:
        """Bisect for the threshold on each line from `base`, first trying `start` ± `gap`. Return the accepted ends."""
        low = np.zeros(len(base))
        high = np.full(len(base), np.inf)
        trial = np.full(len(base), start)
        active = np.arange(len(base))
        precision = 1e-5 if self.is_rough else 5e-4
        while len(active):
            points = base[active] + trial[active, None] * direction[active]
            inside = self.evaluate(frames[active], points[:, None])[0][:, 0] <= threshold[active]
            low[active[inside]] = trial[active[inside]]
            high[active[~inside]] = trial[active[~inside]]
            bracketed = np.maximum((low + high) / 2, np.where(low, 0, high - gap))
            trial = np.where(high == np.inf, low + gap, bracketed)
            gap *= 3
            active = np.flatnonzero((high - low > precision * (1 + low)) & (low < _FURTHEST))
        result: Array = base + low[:, None] * direction
        return result

    @property
    def _is_screened(self) -> bool:
        return isinstance(self.equation, QuantileWeighted) and len(self.equation.y) >= _SCREENED_EVENTS

    def _score_lengths(self, frames: Array, points: Array) -> Array:
        """Return the root of the score statistic at (s, k, p) points, which is cheap, and close to √W."""
        whitened = self.equation.totals(self.betas(frames, points)) @ self.whiten.T
        return np.asarray(np.linalg.norm(whitened, axis=1).reshape(points.shape[:2]).round(_DIGITS))

    def _shortlist(self, frames: Array, points: Array, allowance: Array | float) -> Array:
        """Keep the points worth evaluating: those whose score's length is least, beyond an allowance."""
        if not self._is_screened:
            return points
        excess = (self._score_lengths(frames, points) - allowance).round(_DIGITS)
        return np.take_along_axis(points, np.argsort(excess, axis=1, kind="stable")[:, :_SHORTLIST, None], axis=1)

    def explore_limits(self, frames: Array, z: Array, threshold: Array, patience: int, progress: Progress) -> Array:
        """Try points around each limit, push the most promising outward, and keep the furthest that is accepted.

        A search ends when it has stalled `patience` times.
        """
        z = z.copy()
        radius = self.radius * np.maximum(1, z[:, 0] / 2)
        stalls = np.zeros(len(z))
        for offsets in _halton(self.size, self.tries):
            active = np.flatnonzero((stalls < patience) & (z[:, 0] < UNBOUNDED))
            if not len(active):
                break
            scale = radius[active, None, None]
            each = np.arange(len(active))
            level = threshold[active, None]
            # Tries lie a little beyond the limit, and anywhere within the radius in the other coordinates.
            tried = z[active, None] + scale * np.column_stack([0.06 * (1 + offsets[:, 0]) ** 2, offsets[:, 1:]])
            # The trend of √W is a straight line, which says how far each point could go.
            reach = np.maximum(z[active, :1], 1) / np.sqrt(level)
            tried = self._shortlist(frames[active], tried, tried[..., 0] / reach)
            statistic = self.evaluate(frames[active], tried)[0]
            promise = tried[..., 0] - np.sqrt(statistic) * reach
            chosen = np.argsort(-promise, axis=1, kind="stable")[:, :_PUSHED]
            chosen = np.repeat(chosen, len(_LADDER), axis=1)
            parents = tried[each[:, None], chosen]
            pushed = parents.copy()
            pushed[..., 0] = z[active, :1] + scale[:, 0] * np.tile(_LADDER, _PUSHED)
            if self._is_screened:  # A push that is sure to be rejected is taken back, to where W is remembered.
                rise = self._score_lengths(frames[active], pushed) - self._score_lengths(frames[active], parents)
                hopeless = np.sqrt(statistic[each[:, None], chosen]) + rise > np.sqrt(level) + _SCREEN_MARGIN
                pushed[hopeless] = parents[hopeless]

            points = np.concatenate([tried, pushed], axis=1)
            accepted = np.hstack([statistic, self.evaluate(frames[active], pushed)[0]]) <= level
            gains = np.where(accepted, points[..., 0] - z[active, :1], 0)
            gain = gains.max(axis=1)
            z[active[gain > 0]] = points[each, gains.argmax(axis=1)][gain > 0]
            stalled = gain < _STALL * radius[active]
            radius[active] *= np.where(stalled, _NARROWING, np.where(gain > radius[active] / 2, 2, 1))
            stalls[active] += stalled
            progress(_TREND_SHARE + (1 - _TREND_SHARE) * float(stalls.mean()) / patience)
        return z

    def explore_minima(self, frames: Array, starts: Array, held: int, progress: Progress) -> tuple[Array, Array]:
        """Return the least W found from (s, k, p) starts, and its point, moving the coordinates after `held`."""
        each = np.arange(len(starts))
        radius = self.radius * (1 + 0.1 * np.linalg.norm(starts[:, 0, :held], axis=1))
        rounds = _TEST_ROUNDS if self.is_rough and held < self.size else 0
        offsets = _halton(self.size, self.tries) * (np.arange(self.size) >= held)
        for done in range(rounds + 1):
            statistic = self.evaluate(frames, starts)[0]
            z = starts[each, statistic.argmin(axis=1)]
            least = statistic.min(axis=1)
            tried = self._shortlist(frames, z[:, None] + radius[:, None, None] * offsets[done], 0.0)
            starts = np.concatenate([z[:, None], tried], axis=1)
            radius = radius * np.where(least < np.inf, 0.75, 1.3)  # Widen until a possible β is found.
            progress(_TREND_SHARE + (1 - _TREND_SHARE) * done / _TEST_ROUNDS)
        return least, z

    def best_corner(self, equation: QuantileWeighted, frame: Array, z: Array, threshold: float) -> Array:
        """Try the corners beyond a quantile regression's limit.

        Its statistic is constant on cells cut out by one plane for each event, and a limit is at the corner of a
        cell, which may be too thin for a random search to hit. Corners are where p planes meet.
        """
        normals = equation.points.g.T @ frame
        offsets = equation.y - self.estimate @ equation.points.g
        size = self.size
        count = max(
            k for k in range(size, min(len(offsets), _NEAREST_PLANES) + 1) if math.comb(k, size) <= _MOST_CORNERS
        )
        # With a discrete covariate many corners are equally far out. A slight slant chooses, where rounding would.
        outward = np.append(1, 1e-5 * np.sqrt(np.arange(2, size + 1)))
        for _ in range(10):
            distance = np.abs(offsets - normals @ z) / np.linalg.norm(normals, axis=1)
            planes = np.argsort(distance.round(_DIGITS), kind="stable")[_subsets(count, size)]
            planes = planes[np.abs(np.linalg.det(normals[planes] / np.abs(normals).max())) > 1e-10]
            inverse = np.linalg.inv(normals[planes])
            corners = (inverse @ offsets[planes, None])[..., 0]
            ahead = (corners[:, 0] > z[0] + 1e-4) & (corners[:, 0] < 1.5 * z[0] + 0.5)
            if not ahead.any():
                break
            # Of the cells around a corner, only the one that it is the tip of can have its limit there.
            inward = np.where(outward @ inverse[ahead] > 0, -_INSIDE_CORNER, _INSIDE_CORNER)
            points = corners[ahead] + (inverse[ahead] @ inward[..., None])[..., 0]
            score = self._score_lengths(frame[None], points[None])[0]
            points = points[
                np.argsort(score, kind="stable")[: 2 * _SHORTLIST if self._is_screened else _CORNERS_TESTED]
            ]
            accepted = points[self.evaluate(frame[None], points[None])[0][0] <= threshold]
            if not len(accepted):
                break
            z = accepted[(accepted @ outward).argmax()]
        return z
