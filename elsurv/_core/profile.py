"""Profiles of a regression statistic, which is discontinuous in β. See "Profile intervals" in docs/methods.md.

Searches run in coordinates z in which the sandwich covariance is the identity, turned so that the coefficients of
interest come first. Gauss–Newton steps find the optimum of the statistic's trend, and a shrinking quasi-random
search then finds the best of the steps around it. Everything is deterministic, and many searches share each batch.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from elsurv._core import Array, estimators
from elsurv._core.equations import CaseWeighted, Equation

Progress = Callable[[float], None]

_UNBOUNDED = 1e5  # Standard errors beyond which a limit is infinite.
_FAR = 40.0  # Standard errors beyond which a p-value underflows, so that the cheaper score statistic may steer.
_MANY_ROWS = 10_000  # From here the steps are too small to be worth a search.
_LADDER = np.array([0.004, 0.015, 0.04, 0.08, 0.14, 0.22, 0.35, 0.6])
_ROUNDS = 40


@functools.lru_cache(maxsize=8)
def _halton(width: int, count: int) -> Array:
    """Return `count` points in [−1, 1] for each round."""
    points: Array = 2 * qmc.Halton(width, seed=0).random(_ROUNDS * count).reshape(_ROUNDS, count, width) - 1
    return points


@functools.lru_cache(maxsize=8)
def _subsets(count: int, size: int) -> Array:
    return np.array(list(itertools.combinations(range(count), size)))


class Profiler:
    def __init__(self, equation: Equation, centre: Array) -> None:
        self.equation, self.centre, self.size = equation, centre, len(centre)
        self.axes, self.whiten = estimators.sandwich(equation, centre)
        rows = equation.rows
        self.rough = not equation.smooth and len(rows.y) < _MANY_ROWS
        self.exact = equation.smooth and len(rows.y) < _MANY_ROWS
        self.radius = min(1.0, 3 * float(rows.event.sum()) ** -0.25)
        self.tries = int(np.clip(32 * (self.size - 1), 16, np.clip(2e5 / len(rows.y), 24, 192)))

    def _frame(self, fixed: Array) -> tuple[Array, Array]:
        """Return axes whose first few alone move the given combinations of β, and how much they move them."""
        turn, moves = np.linalg.qr((fixed @ self.axes).T, mode="complete")
        signs = np.ones(self.size)
        signs[: len(fixed)] = np.sign(moves.diagonal())
        return self.axes @ (turn * signs), (moves * signs[:, None])[: len(fixed)].T

    def _betas(self, frames: Array, z: Array) -> Array:
        betas: Array = (self.centre + z @ frames.transpose(0, 2, 1)).reshape(-1, self.size)
        return betas

    def _evaluate(self, frames: Array, z: Array) -> tuple[Array, Array]:
        """Return the statistic and whitened equation at points with axes (search, point, coordinate)."""
        statistic, totals = self.equation.evaluate(self._betas(frames, z))
        if not self.exact:
            statistic = statistic.round(9)  # Points on one step then tie exactly, whatever the covariates' units.
        return statistic.reshape(z.shape[:2]), (totals @ self.whiten.T).reshape(z.shape)

    def _linearise(self, frames: Array, z: Array, skip: int) -> tuple[Array, Array, Array]:
        """Return the statistic, a vector whose square it is, and its slopes in the coordinates after `skip`."""
        width = (0.3 if not self.exact else 0.01) + 0.01 * np.linalg.norm(z, axis=1)[:, None, None]
        ahead = np.eye(self.size)[skip:]
        central = len(self.equation.rows.y) < _MANY_ROWS
        stencil = np.vstack([np.zeros(self.size), ahead, -ahead] if central else [np.zeros(self.size), ahead])
        points, far = z[:, None] + width * stencil, np.linalg.norm(z, axis=1) > _FAR
        statistic, r = np.full(points.shape[:2], np.inf), np.empty(points.shape)
        if not far.all():
            statistic[~far], r[~far] = self._evaluate(frames[~far], points[~far])
        if far.any():
            totals = self.equation.totals(self._betas(frames[far], points[far]))
            r[far] = (totals @ self.whiten.T).reshape(points[far].shape)
        stretch = np.sqrt(statistic) / np.linalg.norm(r, axis=2)
        r *= np.where(np.isfinite(stretch).all(axis=1, keepdims=True), stretch, 1)[..., None]
        behind = r[:, 1 + len(ahead) :] if central else r[:, :1]
        return (
            statistic[:, 0],
            r[:, 0],
            ((r[:, 1 : 1 + len(ahead)] - behind) / (width * (1 + central))).transpose(0, 2, 1),
        )

    def _gauss_newton(
        self, frames: Array, z: Array, skip: int, threshold: float | None, progress: Progress
    ) -> tuple[Array, Array]:
        """Head for the furthest first coordinate at the threshold or, with none, for the least statistic.

        Return the last point, and the one with the least statistic.
        """
        z, best, least = z.copy(), z.copy(), np.full(len(z), np.inf)
        active, pace, previous = np.arange(len(z)), np.ones(len(z)), np.zeros((len(z), self.size - skip))
        steps, close = (40, 1e-4) if self.exact else (8, 0.03)
        for count in range(steps):
            statistic, r, slopes = self._linearise(frames[active], z[active], skip)
            better = active[statistic < least[active]]
            best[better], least[active] = z[better], np.minimum(least[active], statistic)
            inverse = np.linalg.pinv(slopes, rcond=1e-6)
            if threshold is not None:
                r = r - math.sqrt(threshold) * inverse[:, 0] / np.linalg.norm(inverse[:, 0], axis=1, keepdims=True)
            step = np.nan_to_num(-(inverse @ r[..., None])[..., 0])
            pace[active] *= np.where((step * previous[active]).sum(axis=1) < 0, 0.6, 1)
            previous[active] = step
            length, distance = pace[active] * np.linalg.norm(step, axis=1), np.linalg.norm(z[active], axis=1)
            z[active, skip:] += step * (pace[active] / np.maximum(1, length / (0.3 + 0.3 * distance)))[:, None]
            progress(0.3 * (count + 1) / steps)
            active = active[length > close * (1 + 0.05 * distance)]
            if not len(active):
                break
        return z, best

    def _push(self, frames: Array, base: Array, direction: Array, start: float, gap: float, threshold: float) -> Array:
        """Bracket the threshold on each line from `base`, stepping from `start` by `gap`. Return the accepted ends."""
        low, high = np.zeros(len(base)), np.full(len(base), np.inf)
        trial, active = np.full(len(base), start), np.arange(len(base))
        precision = 1e-10 if self.exact else 1e-5 if self.rough else 5e-4
        while len(active):
            points = base[active] + trial[active, None] * direction[active]
            inside = self._evaluate(frames[active], points[:, None])[0][:, 0] <= threshold
            low[active[inside]], high[active[~inside]] = trial[active[inside]], trial[active[~inside]]
            trial = np.where(high == np.inf, low + gap, np.maximum((low + high) / 2, np.where(low, 0, high - gap)))
            gap *= 3
            active = np.flatnonzero((high - low > precision * (1 + low)) & (low < _UNBOUNDED))
        result: Array = base + low[:, None] * direction
        return result

    def limits(self, combinations: Array, threshold: float, progress: Progress) -> Array:
        """Return the furthest accepted values found for each row's combination of β, down and up."""
        found = [self._frame(side * row[None]) for row in combinations for side in (-1, 1)]
        frames, units = np.array([frame for frame, _ in found]), np.array([moves[0, 0] for _, moves in found])
        outward = np.tile(np.eye(self.size)[0], (len(frames), 1))
        z = self._gauss_newton(frames, math.sqrt(threshold) * outward, 0, threshold, progress)[0]
        z[z[:, 0] <= 0] = outward[0]
        z = self._push(frames, 0 * z, z, 1.0, 0.02 if self.rough else 0.002, threshold)
        if self.rough:
            equation = self.equation
            if isinstance(equation, CaseWeighted) and equation.quantile is not None and self.size <= 4:
                z = self._explore(frames, z, threshold, 3, progress)
                z = np.array([self._corner(equation, *search, threshold) for search in zip(frames, z, strict=True)])
            else:
                z = self._explore(frames, z, threshold, 12, progress)
            z = self._push(frames, z, outward, 1e-3, 2e-3, threshold)
        reach = np.where(z[:, 0] < 0.01 * _UNBOUNDED, z[:, 0], np.inf) * units
        limits: Array = (combinations @ self.centre)[:, None] + reach.reshape(-1, 2) * [-1, 1]
        return limits

    def _explore(self, frames: Array, z: Array, threshold: float, patience: int, progress: Progress) -> Array:
        """Try points around each limit, push the most promising outward, and keep the furthest that is accepted."""
        radius = self.radius * np.maximum(1, z[:, 0] / 2)
        stalls = np.zeros(len(z))
        for offsets in _halton(self.size, self.tries):
            active = np.flatnonzero((stalls < patience) & (z[:, 0] < 0.01 * _UNBOUNDED))
            if not len(active):
                break
            scale, each = radius[active, None, None], np.arange(len(active))[:, None]
            tried = z[active, None] + scale * np.column_stack([0.06 * (1 + offsets[:, 0]) ** 2, offsets[:, 1:]])
            statistic = self._evaluate(frames[active], tried)[0]
            # The trend of the statistic's root has slope about 1, which says how far each point could go.
            promise = tried[..., 0] - np.sqrt(statistic) * np.maximum(z[active, :1], 1) / math.sqrt(threshold)
            pushed = np.repeat(tried[each, np.argsort(-promise, axis=1, kind="stable")[:, :3]], len(_LADDER), axis=1)
            pushed[..., 0] = z[active, :1] + scale[:, 0] * np.tile(_LADDER, 3)
            points = np.concatenate([tried, pushed], axis=1)
            accepted = np.hstack([statistic, self._evaluate(frames[active], pushed)[0]]) <= threshold
            gain = np.where(accepted, points[..., 0] - z[active, :1], 0)
            winner = gain.argmax(axis=1)
            gain = gain.max(axis=1)
            z[active[gain > 0]] = points[each[:, 0], winner][gain > 0]
            stalled = gain < 0.02 * radius[active]
            radius[active] *= np.where(stalled, 0.72, np.where(gain > 0.5 * radius[active], 2, 1))
            stalls[active] += stalled
            progress(0.3 + 0.7 * float(stalls.mean()) / patience)
        return z

    def _corner(self, equation: CaseWeighted, frame: Array, z: Array, threshold: float) -> Array:
        """Try the corners beyond a quantile regression's limit.

        Its statistic is constant on cells cut out by one plane per event, and a limit is at the corner of a cell,
        which may be too thin for a random search to hit. Corners are where as many planes meet as there are axes.
        """
        normals, offsets = equation.chain.g.T @ frame, equation.y - self.centre @ equation.chain.g
        size = self.size
        count = max(k for k in range(size, min(len(offsets), 60) + 1) if math.comb(k, size) <= 5000)
        # With a discrete covariate many corners are equally far out. A slight slant chooses, where rounding would.
        outward = np.append(1, 1e-5 * np.sqrt(np.arange(2, size + 1)))
        for _ in range(10):
            near = np.argsort((np.abs(offsets - normals @ z) / np.linalg.norm(normals, axis=1)).round(9), kind="stable")
            planes = near[_subsets(count, size)]
            planes = planes[np.abs(np.linalg.det(normals[planes] / np.abs(normals).max())) > 1e-10]
            inverse = np.linalg.inv(normals[planes])
            corners = (inverse @ offsets[planes, None])[..., 0]
            ahead = (corners[:, 0] > z[0] + 1e-4) & (corners[:, 0] < 1.5 * z[0] + 0.5)
            # Of the cells around a corner, only the one that it is the tip of can have its limit there.
            tips = np.where(outward @ inverse[ahead] > 0, -1e-7, 1e-7)
            points = corners[ahead] + (inverse[ahead] @ tips[..., None])[..., 0]
            if not len(points):
                break
            score = np.linalg.norm(equation.totals(self._betas(frame[None], points[None])) @ self.whiten.T, axis=1)
            points = points[np.argsort(score.round(9), kind="stable")[:100]]
            accepted = points[self._evaluate(frame[None], points[None])[0][0] <= threshold]
            if not len(accepted):
                break
            z = accepted[(accepted @ outward).argmax()]
        return z

    def minimise(self, fixed: Array, values: Array, progress: Progress) -> tuple[Array, Array]:
        """Return the least statistic found, and its β, where `fixed[i]` times β equals `values[i]`, for each i."""
        count = fixed.shape[1]
        found = [self._frame(rows) for rows in fixed]
        frames, z = np.array([frame for frame, _ in found]), np.zeros((len(fixed), self.size))
        z[:, :count] = [
            np.linalg.solve(moves, gap) for (_, moves), gap in zip(found, values - fixed @ self.centre, strict=True)
        ]
        last, best = self._gauss_newton(frames, z, count, None, progress)
        candidates = np.stack([last, best], axis=1) if self.rough or self.exact else last[:, None]
        radius, each = self.radius * (1 + 0.1 * np.linalg.norm(z, axis=1)), np.arange(len(z))
        rounds = _halton(self.size, self.tries)[: 14 * self.rough] * (np.arange(self.size) >= count)
        for done in range(len(rounds) + 1):
            statistic = self._evaluate(frames, candidates)[0]
            z, least = candidates[each, statistic.argmin(axis=1)], statistic.min(axis=1)
            if done < len(rounds):
                candidates = z[:, None] + radius[:, None, None] * np.vstack([np.zeros(self.size), rounds[done]])
                radius = radius * np.where(least < np.inf, 0.75, 1.3)
                progress(0.3 + 0.7 * done / len(rounds))
        return least, self.centre + (frames @ z[..., None])[..., 0]
