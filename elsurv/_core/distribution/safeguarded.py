"""The safeguarded solver for one contrast of means: any cells, any censoring, and any θ, possible or not."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._core.distribution import constrained, newton
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.distribution.newton import Points
from elsurv._core.solvers import ROUNDING, TINY, crossing
from elsurv._errors import NotConverged
from elsurv._types import Array


class CellMeans(NamedTuple):
    """The parameters p′numerator / p′denominator of one group within one stratum. Both are (m, q).

    The cells of one `pool` have one parameter: the sum of their numerators' means, times their `proportion`, over that
    of their denominators'. So a group's rate is that of its distribution over all the strata.
    """

    likelihood: DistributionLikelihood
    numerator: Array
    denominator: Array | None
    estimate: Array
    """(q,)"""
    pool: int | None = None
    proportion: float = 1.0

    def centred(self, value: Array) -> Array:
        """Return the columns whose mean is 0 exactly when the parameters equal `value`."""
        columns: Array = self.numerator - (value if self.denominator is None else value * self.denominator)
        return columns

    def gradient(self, value: Array, divisor: Array) -> Array:
        """Return the (m, q) gradient in the masses, where the parameters and their divisors have these values."""
        return self.numerator if self.denominator is None else np.asarray(self.centred(value) / divisor)


def pool_numbers(cells: Sequence[CellMeans]) -> Array:
    """Number each cell's pool from 0. A cell that is in none is its own."""
    if cells[0].pool is None:
        return np.arange(len(cells))
    return np.unique(np.array([cell.pool for cell in cells]), return_inverse=True)[1]


def pool_means(cells: Sequence[CellMeans], values: Array) -> Array:
    """Replace each of (..., cells) values by its pool's mean. A pool's cells are next to each other."""
    if cells[0].pool is None:
        return values
    pools = pool_numbers(cells)
    starts = pools.searchsorted(np.arange(pools[-1] + 1))
    return np.add.reduceat(values * [cell.proportion for cell in cells], starts, axis=-1)[..., pools]


_LIMIT_START_SHARE = 0.01  # The share of one subject that the walk to a limit first gives each optional point.
_SAME_PAYOFF = 1e-14  # Payoffs this close, relative to the largest, are equal.
_BRACKET_PRECISION = 1e-12
_GRID = 13  # Values of the nuisance parameter that are tried before the best is refined.
_SHORTEST_STRIDE = 1e-4  # Of the way from the estimate to θ.
_NEARLY_EMPTY = 1e-3  # A path that stalls with a mass below this share of its start has met the boundary.


def is_estimate(theta: Array, estimate: Array) -> bool:
    pairs = zip(theta.tolist(), estimate.tolist(), strict=True)
    return all(value == own or abs(value - own) < ROUNDING * abs(value) for value, own in pairs)


class ConstrainedSolver:
    """q components that are all fixed at once. Column j of every cell is component j's.

    θ is Σ C f over the cells, divided by Σ D f if there is a D. The `coefficients` C and `divisors` D are (q, cells).
    """

    def __init__(self, cells: Sequence[CellMeans], coefficients: Array, divisors: Array | None = None) -> None:
        self.cells = cells
        self.coefficients = coefficients
        self.divisors = divisors
        self.values = np.array([cell.estimate for cell in cells]).T
        """(q, cells) f at the estimate."""
        self.estimate = self._contrast(self.values)

    def _contrast(self, values: Array) -> Array:
        top: Array = (self.coefficients * values).sum(axis=1)
        return top if self.divisors is None else top / (self.divisors * values).sum(axis=1)

    @functools.cached_property
    def likelihoods(self) -> list[DistributionLikelihood]:
        return [cell.likelihood for cell in self.cells]

    @functools.cached_property
    def _pools(self) -> Array:
        return pool_numbers(self.cells)

    @functools.cached_property
    def _has_linear_cells(self) -> bool:
        return all(cell.denominator is None for cell in self.cells)

    def _divisors(self, points: Points) -> Array:
        """Return the (q, cells) means of the cells' denominators."""
        divisors = np.ones(self.values.shape)
        for i, (cell, point) in enumerate(zip(self.cells, points, strict=True)):
            if cell.denominator is not None:
                divisors[:, i] = point.mass @ cell.denominator
        return pool_means(self.cells, divisors)

    def _values(self, points: Points) -> Array:
        means = np.array([point.mass @ cell.numerator for cell, point in zip(self.cells, points, strict=True)]).T
        return means if self._has_linear_cells else np.asarray(pool_means(self.cells, means) / self._divisors(points))

    def _gradient(self, points: Points, weights: Array) -> list[Array]:
        """Return the gradient in each cell's masses of Σ weights × f."""
        if self._has_linear_cells:
            return [weight * cell.numerator for cell, weight in zip(self.cells, weights.T, strict=True)]
        each = zip(self.cells, weights.T, self._values(points).T, self._divisors(points).T, strict=True)
        return [weight * cell.gradient(value, divisor) for cell, weight, value, divisor in each]

    def gradient(self, points: Points) -> list[Array]:
        """Return the gradient of θ in each cell's masses, times the divisor squared, which may be 0."""
        if self.divisors is None:
            return self._gradient(points, self.coefficients)
        values = self._values(points)
        top, divisor = ((rows * values).sum(axis=1, keepdims=True) for rows in (self.coefficients, self.divisors))
        return self._gradient(points, divisor * self.coefficients - top * self.divisors)

    def _theta(self, points: Points) -> Array:
        return self._contrast(self._values(points))

    # Limits, for one component

    def limits(self, threshold: float, found: Sequence[float] = (math.nan, math.nan)) -> tuple[float, float]:
        """Return the lower and upper limit. `found` has any that are known already."""
        open_below, open_above = self._open_sides(threshold)
        lower, upper = found
        estimate = float(self.estimate[0])
        if open_below or not lower < estimate:
            lower = -math.inf if open_below else self._limit(-1, threshold)
        if open_above or not upper > estimate:
            upper = math.inf if open_above else self._limit(1, threshold)
        return min(self._within_range(lower), estimate), max(self._within_range(upper), estimate)

    def _limits_of(self, row: Array, threshold: float) -> tuple[float, float]:
        """Return the limits of a ratio's numerator or divisor alone."""
        used = row[0].nonzero()[0]
        return ConstrainedSolver([self.cells[i] for i in used], row[:, used]).limits(threshold)

    def _open_sides(self, threshold: float) -> tuple[bool, bool]:
        """Say whether a ratio has no lower limit, and no upper one, because its divisor may be 0."""
        if self.divisors is None:
            return False, False
        below = [cell for cell, divisor in zip(self.cells, self.divisors[0], strict=True) if divisor]
        if all(cell.numerator.min() >= 0 for cell in below) and self.values[0] @ self.divisors[0] > 0:
            with_events = (cell.numerator[cell.likelihood.events > 0].any() for cell in below)
            if any(cell.numerator.min() > 0 for cell in below) or any(with_events):
                return False, False
        low, high = self._limits_of(self.divisors, threshold)
        if low > 0 or high < 0:
            return False, False
        if low < 0 < high:
            return True, True
        signed = np.sign(low + high) * np.array(self._limits_of(self.coefficients, threshold))
        return bool(signed.min() < 0), bool(signed.max() > 0)

    def _end_of_range(self, side: int, threshold: float) -> float | None:
        """Return the end of θ's range if it is accepted, which needs every event to be at that end."""
        best = [own.best for own in self.likelihoods]
        ends = []
        is_at_end = True
        for own, gradient in zip(self.likelihoods, self.gradient(best), strict=True):
            signed = side * gradient[:, 0]
            extreme = signed >= signed.max() - _SAME_PAYOFF * np.abs(signed).max()
            if not extreme[own.events > 0].all():
                return None
            is_at_end &= not own.best.mass[~extreme].any()
            mass = (own.best.mass + 1e-30) * extreme
            ends.append(own.at(mass / mass.sum()))
        if is_at_end:
            return float(self.estimate[0])
        theta = self._theta(ends)
        statistic = self.statistic(theta) if np.isfinite(theta[0]) else newton.statistic(ends)
        return float(theta[0]) if statistic <= threshold else None

    def _limit(self, side: int, threshold: float) -> float:
        likelihoods = self.likelihoods
        if any(own.optional is not None for own in likelihoods):
            end = self._end_of_range(side, threshold)
            if end is not None:
                return end

        def gradient(points: Points) -> list[Array]:
            return [side * own for own in self.gradient(points)]

        starts = [[own.inside(_LIMIT_START_SHARE) for own in likelihoods]]
        if constrained.may_have_local_optima(likelihoods, gradient(starts[0])):
            for masses in constrained.restarts(likelihoods, threshold):
                starts.append([own.at(mass) for own, mass in zip(likelihoods, masses, strict=True)])
        linear = self.divisors is None and self._has_linear_cells
        ends = [newton.walk_to_limit(likelihoods, start, gradient, threshold, linear) for start in starts]
        reached = [side * float(self._theta(end)[0]) for end in ends if end is not None]
        if ends[0] is not None and max(reached) > side * self.estimate[0]:
            return side * max(reached)
        return self._bracketed_limit(side, threshold)

    def _within_range(self, limit: float) -> float:
        """Bring back a limit that rounding has carried past what any distribution can give."""
        ranges = self._ranges[:, 0]
        if self.divisors is None:
            ends = self.coefficients[0] * ranges
            return float(np.clip(limit, ends.min(axis=0).sum(), ends.max(axis=0).sum()))
        is_positive = min(ranges.min(), self.coefficients.min(), self.divisors.min()) >= 0
        return max(limit, 0.0) if is_positive else limit

    def _bracketed_limit(self, side: int, threshold: float) -> float:
        """Find a limit by repeated tests: the slow and sure way, for the rare sample where the steps cycle."""
        start = float(self.estimate[0])
        if self.divisors is not None and math.isinf(start):
            return 1 / ConstrainedSolver(self.cells, self.divisors, self.coefficients)._limit(-side, threshold)
        step = 0.1 * side * (abs(start) or float(np.abs(self.values).max()) or 1.0)
        return crossing(lambda t: self.statistic(np.array([t])), start, step, threshold, precision=_BRACKET_PRECISION)

    # Tests

    def statistic(self, theta: Array) -> float:
        if is_estimate(theta, self.estimate):
            return 0.0
        points = self.solve(theta)
        return math.inf if points is None else newton.statistic(points)

    def solve(self, theta: Array) -> Points | None:
        """Maximise ℓ with the components at θ. Return None if no distribution can put them there."""
        if is_estimate(theta, self.estimate):
            return [own.best for own in self.likelihoods]
        # The constraint is Σ weights × f = target. A ratio is multiplied out, and an infinite one has a divisor of 0.
        weights, target = self.coefficients, theta
        if self.divisors is not None:
            weights = np.where(np.isinf(theta[:, None]), self.divisors, weights - theta[:, None] * self.divisors)
            target = np.zeros(len(theta))
        if not np.isfinite(target).all():
            return None
        denominators = [cell.denominator for cell in self.cells if cell.denominator is not None]
        is_quotient = np.any([(own != 1).any(axis=0) for own in denominators], axis=0)
        curved = np.flatnonzero(is_quotient & (np.count_nonzero(self._by_pool(weights), axis=1) > 1))
        if not len(curved):
            return constrained.solve_linear(self.likelihoods, self._linear_columns(weights, target))
        return self._solve_curved(weights, target, curved)

    def _by_pool(self, weights: Array) -> Array:
        """Sum (q, cells) weights within each pool."""
        return np.add.reduceat(weights, np.unique(self._pools, return_index=True)[1], axis=1)

    def _linear_columns(self, weights: Array, target: Array) -> list[Array]:
        """Write the constraint as Σ p′g = 0. Each pool is centred at its estimate, but the last takes up the rest."""
        last = weights.shape[1] - 1 - (weights[:, ::-1] != 0).argmax(axis=1)
        is_last = self._pools == self._pools[last, None]
        rest = target - (weights * np.where(is_last, 0, self.values)).sum(axis=1)
        centres = np.where(is_last, (rest / (weights * is_last).sum(axis=1))[:, None], self.values)
        return [own * cell.centred(centre) for cell, own, centre in zip(self.cells, weights.T, centres.T, strict=True)]

    @functools.cached_property
    def _ranges(self) -> Array:
        """(2, q, cells) The least and greatest value that each cell's parameters can take."""
        ends = []
        for cell in self.cells:
            if cell.denominator is None:
                ends.append([cell.numerator.min(axis=0), cell.numerator.max(axis=0)])
            else:  # A point with no time and no event has no rate.
                rates = cell.numerator / cell.denominator
                ends.append([np.fmin.reduce(rates), np.fmax.reduce(rates)])
        least, greatest = np.array(ends).transpose(1, 2, 0)
        starts = np.unique(self._pools, return_index=True)[1]
        return np.array([np.fmin.reduceat(least, starts, 1), np.fmax.reduceat(greatest, starts, 1)])[..., self._pools]

    def _solve_curved(self, weights: Array, target: Array, curved: Array) -> Points | None:
        """Solve a constraint that links quotients of means, such as average hazards, in several cells.

        Its target is moved out from the estimate in strides that halve until Newton's steps can follow.
        """
        ends = np.where(weights != 0, weights * self._ranges, 0)
        if (target < ends.min(axis=0).sum(axis=1)).any() or (target > ends.max(axis=0).sum(axis=1)).any():
            return None
        inside = points = [own.inside(constrained.START_SHARE) for own in self.likelihoods]
        gap = (weights * self._values(points)).sum(axis=1) - target
        is_pair = len(curved) == 1 and self._pools[-1] == 1
        remaining, stride = 1.0, 1.0
        while remaining > 0 and stride > _SHORTEST_STRIDE:
            goal = target + max(remaining - stride, 0) * gap

            def constraint(at: Points, goal: Array = goal) -> tuple[Array, list[Array]]:
                return (weights * self._values(at)).sum(axis=1) - goal, self._gradient(at, weights)

            moved = newton.ascend(self.likelihoods, points, constraint, feasible=False, linear=False)
            if moved is None and is_pair and len(target) == 1:  # The search below covers every value.
                break
            if moved is None:
                stride = min(stride, remaining) / 4
            else:
                points, remaining, stride = moved, remaining - stride, 2 * stride
        # With few events the constraint bends enough to hold a second optimum, which a pair can search for.
        if is_pair and (remaining > 0 or not self._is_mild(newton.statistic(points))):
            known = None if remaining > 0 else points
            found = [self._search_pair(weights, target, int(curved[0]), known), known]
            return min((own for own in found if own is not None), key=newton.statistic, default=None)
        if remaining <= 0:
            return points
        # The path ends at the edge of what is possible if it has emptied a point at which an event was seen.
        for own, new, old in zip(self.likelihoods, points, inside, strict=True):
            if ((new.mass < _NEARLY_EMPTY * old.mass) & (own.events > 0)).any():
                return None
        raise NotConverged("the joint test of these average hazards did not settle.", "Test them one at a time.")

    def _is_mild(self, statistic: float) -> bool:
        """Say whether W is small beside the counts, so that ℓ is close to quadratic and has one optimum."""
        return bool(statistic < np.bincount(self._pools, [own.events[:-1].sum() for own in self.likelihoods]).min())

    def _search_pair(self, weights: Array, target: Array, row: int, known: Points | None) -> Points | None:
        """Search over the first of two pools' values in the one curved row. Given that, every constraint is linear.

        `known` is an optimum that has been found already, which may be only a local one.
        """
        others = np.arange(len(target)) != row
        linear = [columns[:, others] for columns in self._linear_columns(weights, target)]

        pools = self._pools
        pair = self._by_pool(weights)[row]
        values = self.values[row, [0, -1]]

        def partner(value: Array | float, of: int) -> Array:
            return np.asarray((target[row] - pair[of] * value) / pair[1 - of])

        def solve(value: float) -> Points | None:
            centres = np.outer([value, partner(value, 0)], np.ones(len(target)))
            own = [
                cell.proportion * cell.centred(centres[i])[:, [row]] for cell, i in zip(self.cells, pools, strict=True)
            ]
            if others.any():
                columns = [np.column_stack([linear[i], own[i] * np.eye(2)[pool]]) for i, pool in enumerate(pools)]
                return constrained.solve_linear(self.likelihoods, columns)
            halves = slice(int(pools.argmax())), slice(int(pools.argmax()), None)
            first, second = (constrained.solve_linear(self.likelihoods[half], own[half]) for half in halves)
            return None if first is None or second is None else first + second

        def cost(value: float) -> float:
            try:
                points = solve(value)
            except NotConverged:  # This value is at the edge of what is possible, where W rises without bound.
                points = None
            return 1 / TINY if points is None else newton.statistic(points)

        # Each pool's statistic rises away from its estimate, so the best value leaves both between theirs.
        first_range, second_range = self._ranges[:, row, [0, -1]].T
        allowed = np.sort(partner(second_range, 1))
        low, high = max(first_range[0], allowed[0]), min(first_range[1], allowed[1])
        ends = np.sort([values[0], partner(values[1], 1)])
        grid = np.linspace(ends[0], ends[1], _GRID)
        if others.any():  # The other constraints can pull both values the same way, so look further out too.
            further = np.abs(values).max() * np.geomspace(0.05, _GRID, _GRID)
            whole = np.linspace(low, min(high, ends[1] + further[-1]), 4 * _GRID)
            grid = np.concatenate([ends[0] - further, grid, ends[1] + further, whole])
        grid = np.unique(np.clip(grid, low, high))
        costs = [cost(value) for value in grid]
        best = int(np.argmin(costs))
        left, right = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        if known is not None and left < self._values(known)[row, 0] < right and newton.statistic(known) <= costs[best]:
            return known
        refined = minimize_scalar(lambda s: cost(left + s * (right - left)), bounds=(0, 1), options={"xatol": 1e-8})
        return solve(left + refined.x * (right - left) if refined.fun < costs[best] else grid[best])
