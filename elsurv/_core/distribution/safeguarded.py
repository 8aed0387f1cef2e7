"""The safeguarded solver for the confidence limits and tests of one contrast of means.

It handles any number of cells, any censoring, and any hypothesised θ, possible or not. The batched solver passes it
whatever that could not finish. W = −2 log R is the likelihood-ratio statistic.

A cell is one group within one stratum, and has its own likelihood and masses p. Its value f is a mean p′g, or a
quotient of two means, such as an average hazard. The parameter is θ = Σ C f, or the ratio Σ C f / Σ D f, with sums over
the cells.

A limit is found by the limit steps of `newton`. If those do not converge, it is bracketed by repeated tests.

A test is made linear in the masses wherever that is possible, and then goes to `constrained.solve_linear`:

- A ratio is multiplied out, as Σ (C − θD) f = 0.
- A hypothesis about one quotient is multiplied out too, as p′(numerator − f × denominator) = 0.

Only a constraint that links several quotients stays nonlinear. That is solved by continuation from the estimate. If it
links two, a search over the value of the first also checks for a better local optimum.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._core.distribution import constrained, newton
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.distribution.newton import Distributions
from elsurv._core.solvers import ROUNDING, TINY, find_crossing
from elsurv._errors import NotConverged
from elsurv._types import Array

_LIMIT_START_PROPORTION = 0.01  # The steps to a limit start with this proportion of a subject on each optional point.
_TIE_TOLERANCE = 1e-14  # Values of g that are this close, relative to the largest, are equal.
_BRACKET_PRECISION = 1e-12  # The relative precision of a limit that is found by repeated tests.
_GRID_SIZE = 13  # This many values of a nuisance parameter are tried before the best is refined.
_MIN_STRIDE = 1e-4  # Continuation gives up at strides below this fraction of the way from the estimate to θ.
_BOUNDARY_SHRINKAGE = 1e-3  # If it gives up with a mass below this fraction of its start, it has met the boundary.


class CellMeans(NamedTuple):
    """The q values f of one cell: the means p′numerator, or the quotients p′numerator / p′denominator.

    With strata, a group's quotient is that of its distribution over all the strata together. Its cells then form a
    pool, and all have the same value: the weighted sum of their numerators' means, divided by the weighted sum of their
    denominators' means. A cell that is in no pool is treated as a pool of one.
    """

    likelihood: DistributionLikelihood
    numerator: Array
    """(m, q)"""
    denominator: Array | None
    """(m, q), or None for plain means."""
    estimate: Array
    """(q,) The values f at the maximum of the likelihood."""
    pool: int | None = None
    """The label of the cell's pool, if it is in one."""
    weight: float = 1.0
    """The cell's weight in its pool."""

    def centred(self, value: Array) -> Array:
        """Return numerator − value × denominator: the (m, q) columns whose mean is 0 exactly when f equals `value`."""
        return np.asarray(self.numerator - (value if self.denominator is None else value * self.denominator))

    def gradient(self, value: Array, divisor: Array) -> Array:
        """Return the (m, q) gradient of f with respect to the masses, leaving out the cell's weight in its pool.

        A quotient's gradient depends on its current `value`, and on `divisor`, the current mean of its denominator.
        """
        return self.numerator if self.denominator is None else np.asarray(self.centred(value) / divisor)


def pool_numbers(cells: Sequence[CellMeans]) -> Array:
    """Return the number of each cell's pool, counting from 0."""
    if cells[0].pool is None:
        return np.arange(len(cells))
    return np.unique(np.array([cell.pool for cell in cells]), return_inverse=True)[1]


def pool_means(cells: Sequence[CellMeans], values: Array) -> Array:
    """Replace each of (..., cells) values by its pool's weighted mean. The cells of a pool must be adjacent."""
    if cells[0].pool is None:
        return values
    pools = pool_numbers(cells)
    starts = pools.searchsorted(np.arange(pools[-1] + 1))
    return np.add.reduceat(values * [cell.weight for cell in cells], starts, axis=-1)[..., pools]


def is_estimate(theta: Array, estimate: Array) -> bool:
    """Say whether every component of θ equals its estimate, to rounding."""
    pairs = zip(theta.tolist(), estimate.tolist(), strict=True)
    return all(value == fitted or abs(value - fitted) < ROUNDING * abs(value) for value, fitted in pairs)


class ConstrainedSolver:
    """The profile likelihood of a contrast θ of several cells' means, with all its q components held fixed at once.

    Component j is Σ C[j] f over the cells, divided by Σ D[j] f if there is a D. It uses column j of every cell.
    `solve` and `statistic` take any q, and `limits` needs q = 1.

    Parameters
    ----------
    cells : sequence of CellMeans
        The cells on which θ depends.
    coefficients, divisors : (q, cells) arrays
        The matrices C and D, which include the cells' weights. `divisors` is None unless θ is a ratio.

    Attributes
    ----------
    values : (q, cells) array
        The estimates of f.
    estimate : (q,) array
        The estimate of θ.
    """

    def __init__(self, cells: Sequence[CellMeans], coefficients: Array, divisors: Array | None = None) -> None:
        self.cells = cells
        self.coefficients = coefficients
        self.divisors = divisors
        self.values = np.array([cell.estimate for cell in cells]).T
        self.estimate = self._contrast(self.values)

    def _contrast(self, values: Array) -> Array:
        """Return the (q,) θ that the (q, cells) values f give."""
        numerator: Array = (self.coefficients * values).sum(axis=1)
        return numerator if self.divisors is None else numerator / (self.divisors * values).sum(axis=1)

    @functools.cached_property
    def likelihoods(self) -> list[DistributionLikelihood]:
        return [cell.likelihood for cell in self.cells]

    @functools.cached_property
    def _pools(self) -> Array:
        return pool_numbers(self.cells)

    @functools.cached_property
    def _has_linear_cells(self) -> bool:
        return all(cell.denominator is None for cell in self.cells)

    def _denominator_means(self, distributions: Distributions) -> Array:
        """Return the (q, cells) pooled means of the cells' denominators, with 1 where there is none."""
        divisors = np.ones(self.values.shape)
        for i, (cell, distribution) in enumerate(zip(self.cells, distributions, strict=True)):
            if cell.denominator is not None:
                divisors[:, i] = distribution.mass @ cell.denominator
        return pool_means(self.cells, divisors)

    def _values(self, distributions: Distributions) -> Array:
        """Return the (q, cells) values f under these distributions."""
        means = np.array([fit.mass @ cell.numerator for cell, fit in zip(self.cells, distributions, strict=True)]).T
        if self._has_linear_cells:
            return means
        return np.asarray(pool_means(self.cells, means) / self._denominator_means(distributions))

    def _gradient(self, distributions: Distributions, weights: Array) -> list[Array]:
        """Return the (m, q) gradient of Σ weights × f with respect to each cell's masses, for (q, cells) weights."""
        if self._has_linear_cells:
            return [weight * cell.numerator for cell, weight in zip(self.cells, weights.T, strict=True)]
        by_cell = zip(
            self.cells, weights.T, self._values(distributions).T, self._denominator_means(distributions).T, strict=True
        )
        return [weight * cell.gradient(value, divisor) for cell, weight, value, divisor in by_cell]

    def gradient(self, distributions: Distributions) -> list[Array]:
        """Return the (m, q) gradient of θ with respect to each cell's masses.

        For a ratio it is multiplied by (Σ D f)². That keeps its direction, and keeps it finite where Σ D f is 0.
        """
        if self.divisors is None:
            return self._gradient(distributions, self.coefficients)
        values = self._values(distributions)
        numerator, divisor = ((rows * values).sum(axis=1, keepdims=True) for rows in (self.coefficients, self.divisors))
        return self._gradient(distributions, divisor * self.coefficients - numerator * self.divisors)

    # Limits, for one component

    def limits(self, threshold: float, known: Sequence[float] = (math.nan, math.nan)) -> tuple[float, float]:
        """Return the lower and upper confidence limits, at which W equals the threshold.

        `known` holds any limit that another solver has found already, and NaN for any that it has not.
        """
        unbounded_below, unbounded_above = self._unbounded_sides(threshold)
        lower, upper = known
        estimate = float(self.estimate[0])
        if unbounded_below or not lower < estimate:
            lower = -math.inf if unbounded_below else self._limit(-1, threshold)
        if unbounded_above or not upper > estimate:
            upper = math.inf if unbounded_above else self._limit(1, threshold)
        return min(self._within_range(lower), estimate), max(self._within_range(upper), estimate)

    def _limits_of(self, row: Array, threshold: float) -> tuple[float, float]:
        """Return the limits of a ratio's numerator or divisor alone, given its (1, cells) row of C or D."""
        used = row[0].nonzero()[0]
        return ConstrainedSolver([self.cells[i] for i in used], row[:, used]).limits(threshold)

    def _unbounded_sides(self, threshold: float) -> tuple[bool, bool]:
        """Say whether a ratio has no lower limit, and whether it has no upper limit.

        A ratio is unbounded when its divisor's own interval reaches 0. If 0 is inside that interval, both sides are
        unbounded. If 0 is at one end, the divisor has one sign, and the signs that the numerator can take decide.
        """
        if self.divisors is None:
            return False, False
        # A shortcut: a divisor made of non-negative values cannot reach 0 if they are all positive in some cell, or if
        # an event was seen at a positive one.
        divisor_cells = [cell for cell, divisor in zip(self.cells, self.divisors[0], strict=True) if divisor]
        if all(cell.numerator.min() >= 0 for cell in divisor_cells) and self.values[0] @ self.divisors[0] > 0:
            with_events = (cell.numerator[cell.likelihood.events > 0].any() for cell in divisor_cells)
            if any(cell.numerator.min() > 0 for cell in divisor_cells) or any(with_events):
                return False, False
        low, high = self._limits_of(self.divisors, threshold)
        if low > 0 or high < 0:
            return False, False
        if low < 0 < high:
            return True, True
        signed = np.sign(low + high) * np.array(self._limits_of(self.coefficients, threshold))
        return bool(signed.min() < 0), bool(signed.max() > 0)

    def _accepted_end_of_range(self, side: int, threshold: float) -> float | None:
        """Return the extreme possible value of θ on one side if its W is within the threshold, and otherwise None.

        At that value, each cell has mass only on the points where its gradient is most extreme. So the likelihood is
        positive only if all the events are at those points.
        """
        best = [likelihood.maximum for likelihood in self.likelihoods]
        ends = []
        is_at_end = True  # Whether the estimate itself has all its mass on those points.
        for likelihood, gradient in zip(self.likelihoods, self.gradient(best), strict=True):
            signed = side * gradient[:, 0]
            is_extreme = signed >= signed.max() - _TIE_TOLERANCE * np.abs(signed).max()
            if not is_extreme[likelihood.events > 0].all():
                return None
            is_at_end &= not likelihood.maximum.mass[~is_extreme].any()
            mass = (
                likelihood.maximum.mass + 1e-30
            ) * is_extreme  # The extreme points may have no mass at the estimate.
            ends.append(likelihood.at(mass / mass.sum()))
        if is_at_end:
            return float(self.estimate[0])
        theta = self._contrast(self._values(ends))
        statistic = self.statistic(theta) if np.isfinite(theta[0]) else newton.statistic(ends)
        return float(theta[0]) if statistic <= threshold else None

    def _limit(self, side: int, threshold: float) -> float:
        """Return the lower limit if `side` is −1, or the upper limit if it is 1.

        If there may be several local optima, the limit steps are run from several starts, and the furthest result wins.
        """
        likelihoods = self.likelihoods
        if any(likelihood.optional is not None for likelihood in likelihoods):
            end = self._accepted_end_of_range(side, threshold)
            if end is not None:
                return end

        def gradient(distributions: Distributions) -> list[Array]:
            return [side * g for g in self.gradient(distributions)]

        starts = [[likelihood.interior_start(_LIMIT_START_PROPORTION) for likelihood in likelihoods]]
        if constrained.may_have_local_optima(likelihoods, gradient(starts[0])):
            for masses in constrained.restarts(likelihoods, threshold):
                starts.append([likelihood.at(mass) for likelihood, mass in zip(likelihoods, masses, strict=True)])
        linear = self.divisors is None and self._has_linear_cells
        ends = [newton.walk_to_limit(likelihoods, start, gradient, threshold, linear) for start in starts]
        reached = [side * float(self._contrast(self._values(end))[0]) for end in ends if end is not None]
        if ends[0] is not None and max(reached) > side * self.estimate[0]:
            return side * max(reached)
        return self._bracketed_limit(side, threshold)

    def _within_range(self, limit: float) -> float:
        """Clip a limit that rounding has carried beyond the values that any distributions can give."""
        ranges = self._ranges[:, 0]
        if self.divisors is None:
            ends = self.coefficients[0] * ranges
            return float(np.clip(limit, ends.min(axis=0).sum(), ends.max(axis=0).sum()))
        is_positive = min(ranges.min(), self.coefficients.min(), self.divisors.min()) >= 0
        return max(limit, 0.0) if is_positive else limit

    def _bracketed_limit(self, side: int, threshold: float) -> float:
        """Find a limit by a root search over repeated tests. This is slow but sure, for when the limit steps cycle."""
        start = float(self.estimate[0])
        if self.divisors is not None and math.isinf(start):  # A search cannot start at ∞, so invert the ratio.
            return 1 / ConstrainedSolver(self.cells, self.divisors, self.coefficients)._limit(-side, threshold)
        step = 0.1 * side * (abs(start) or float(np.abs(self.values).max()) or 1.0)
        return find_crossing(
            lambda t: self.statistic(np.array([t])), start, step, threshold, precision=_BRACKET_PRECISION
        )

    # Tests

    def statistic(self, theta: Array) -> float:
        """Return W for the test of a (q,) value of θ. It is infinite if that value is impossible."""
        if is_estimate(theta, self.estimate):
            return 0.0
        distributions = self.solve(theta)
        return math.inf if distributions is None else newton.statistic(distributions)

    def solve(self, theta: Array) -> Distributions | None:
        """Return the cells' distributions that maximise the likelihood at a (q,) θ, or None if θ is impossible."""
        if is_estimate(theta, self.estimate):
            return [likelihood.maximum for likelihood in self.likelihoods]
        # The constraint is Σ weights × f = target. A ratio is multiplied out, and an infinite one has a divisor of 0.
        weights, target = self.coefficients, theta
        if self.divisors is not None:
            weights = np.where(np.isinf(theta[:, None]), self.divisors, weights - theta[:, None] * self.divisors)
            target = np.zeros(len(theta))
        if not np.isfinite(target).all():
            return None
        denominators = [cell.denominator for cell in self.cells if cell.denominator is not None]
        is_quotient = np.any([(values != 1).any(axis=0) for values in denominators], axis=0)
        nonlinear_rows = np.flatnonzero(is_quotient & (np.count_nonzero(self._by_pool(weights), axis=1) > 1))
        if not len(nonlinear_rows):
            return constrained.solve_linear(self.likelihoods, self._linear_columns(weights, target))
        return self._solve_nonlinear(weights, target, nonlinear_rows)

    def _by_pool(self, weights: Array) -> Array:
        """Sum (q, cells) weights within each pool."""
        return np.add.reduceat(weights, np.unique(self._pools, return_index=True)[1], axis=1)

    def _linear_columns(self, weights: Array, target: Array) -> list[Array]:
        """Write the constraint Σ weights × f = target as Σ p′g = 0, and return each cell's (m, q) matrix g.

        Each pool's columns are centred at its estimate, except that the last pool in a constraint is centred at the
        value that meets the target. For plain means, any centres that meet the target would give the same constraint.
        For quotients, the result is exact only in the rows that involve a single pool.
        """
        last = weights.shape[1] - 1 - (weights[:, ::-1] != 0).argmax(axis=1)
        is_last = self._pools == self._pools[last, None]
        rest = target - (weights * np.where(is_last, 0, self.values)).sum(axis=1)
        centres = np.where(is_last, (rest / (weights * is_last).sum(axis=1))[:, None], self.values)
        by_cell = zip(self.cells, weights.T, centres.T, strict=True)
        return [weight * cell.centred(centre) for cell, weight, centre in by_cell]

    @functools.cached_property
    def _ranges(self) -> Array:
        """The (2, q, cells) least and greatest values f that any distributions can give. For a pool they are bounds."""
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

    def _solve_nonlinear(self, weights: Array, target: Array, nonlinear_rows: Array) -> Distributions | None:
        """Maximise the likelihood under Σ weights × f = target, where some rows link quotients in several pools.

        The method is continuation. A temporary goal moves from the estimate to the target, and each solution is the
        start for the next. The stride doubles after a success, and is quartered when Newton's steps cannot follow.
        """
        ends = np.where(weights != 0, weights * self._ranges, 0)
        if (target < ends.min(axis=0).sum(axis=1)).any() or (target > ends.max(axis=0).sum(axis=1)).any():
            return None
        inside = distributions = [
            likelihood.interior_start(constrained.START_PROPORTION) for likelihood in self.likelihoods
        ]
        gap = (weights * self._values(distributions)).sum(axis=1) - target
        is_pair = len(nonlinear_rows) == 1 and self._pools[-1] == 1
        remaining, stride = 1.0, 1.0
        while remaining > 0 and stride > _MIN_STRIDE:
            goal = target + max(remaining - stride, 0) * gap

            def constraint(at: Distributions, goal: Array = goal) -> tuple[Array, list[Array]]:
                return (weights * self._values(at)).sum(axis=1) - goal, self._gradient(at, weights)

            moved = newton.constrained_maximum(
                self.likelihoods, distributions, constraint, feasible=False, linear=False
            )
            if moved is None and is_pair and len(target) == 1:  # `_search_pair` covers every value.
                break
            if moved is None:
                stride = min(stride, remaining) / 4
            else:
                distributions, remaining, stride = moved, remaining - stride, 2 * stride
        # With few events, the constraint can curve enough to have a second optimum. For two pools we can search for it.
        if is_pair and (remaining > 0 or not self._is_nearly_quadratic(newton.statistic(distributions))):
            known = None if remaining > 0 else distributions
            optima = [self._search_pair(weights, target, int(nonlinear_rows[0]), known), known]
            return min((optimum for optimum in optima if optimum is not None), key=newton.statistic, default=None)
        if remaining <= 0:
            return distributions
        # If continuation stalled because it was emptying a point with events, the target is beyond what is possible.
        for likelihood, new, old in zip(self.likelihoods, distributions, inside, strict=True):
            if ((new.mass < _BOUNDARY_SHRINKAGE * old.mass) & (likelihood.events > 0)).any():
                return None
        raise NotConverged("the joint test of these average hazards did not converge.", "Test them one at a time.")

    def _is_nearly_quadratic(self, statistic: float) -> bool:
        """Say whether W is below every pool's count of events, so that ℓ is nearly quadratic and has one optimum."""
        events = [likelihood.events[:-1].sum() for likelihood in self.likelihoods]
        return bool(statistic < np.bincount(self._pools, events).min())

    def _search_pair(
        self, weights: Array, target: Array, row: int, known: Distributions | None
    ) -> Distributions | None:
        """Solve a constraint whose one nonlinear `row` links two pools, by profiling over the first pool's value.

        That value determines the second pool's, and with both fixed every constraint is linear. W is minimised over
        it on a grid, and the best point is then refined. `known` is an optimum that has been found already, if any,
        which may be only a local one.
        """
        is_linear_row = np.arange(len(target)) != row
        linear = [columns[:, is_linear_row] for columns in self._linear_columns(weights, target)]

        pools, pool_weights = self._pools, self._by_pool(weights)[row]
        values = self.values[row, [0, -1]]

        # Return the other pool's value that meets the target, when the pool numbered `of` has this one.
        def other_value(value: Array | float, of: int) -> Array:
            return np.asarray((target[row] - pool_weights[of] * value) / pool_weights[1 - of])

        # Maximise the likelihood with the first pool's quotient fixed at `value`.
        def solve(value: float) -> Distributions | None:
            centres = np.outer([value, other_value(value, 0)], np.ones(len(target)))
            fixed = [
                cell.weight * cell.centred(centres[i])[:, [row]] for cell, i in zip(self.cells, pools, strict=True)
            ]
            if is_linear_row.any():
                columns = [np.column_stack([linear[i], fixed[i] * np.eye(2)[pool]]) for i, pool in enumerate(pools)]
                return constrained.solve_linear(self.likelihoods, columns)
            # With no other constraint to link them, the two pools are separate problems.
            halves = slice(int(pools.argmax())), slice(int(pools.argmax()), None)
            first, second = (constrained.solve_linear(self.likelihoods[half], fixed[half]) for half in halves)
            return None if first is None or second is None else first + second

        # Return W at this value. A huge number stands for ∞, which the minimiser cannot take.
        def profile_statistic(value: float) -> float:
            try:
                distributions = solve(value)
            except NotConverged:  # This value is at the edge of what is possible, where W rises without bound.
                return 1 / TINY
            return 1 / TINY if distributions is None else newton.statistic(distributions)

        # Each pool's W rises with the distance from its estimate. So the best value lies between the first pool's
        # estimate and the value that would leave the second pool at its estimate.
        first_range, second_range = self._ranges[:, row, [0, -1]].T
        allowed = np.sort(other_value(second_range, 1))
        low, high = max(first_range[0], allowed[0]), min(first_range[1], allowed[1])
        ends = np.sort([values[0], other_value(values[1], 1)])
        grid = np.linspace(ends[0], ends[1], _GRID_SIZE)
        if is_linear_row.any():  # The other constraints can pull both values one way, so look further out too.
            further = np.abs(values).max() * np.geomspace(0.05, _GRID_SIZE, _GRID_SIZE)
            full_range = np.linspace(low, min(high, ends[1] + further[-1]), 4 * _GRID_SIZE)
            grid = np.concatenate([ends[0] - further, grid, ends[1] + further, full_range])
        grid = np.unique(np.clip(grid, low, high))
        statistics = [profile_statistic(value) for value in grid]
        best = int(np.argmin(statistics))
        left, right = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        # There is nothing to refine if the known optimum is in the best bracket, and is at least as good.
        if (
            known is not None
            and left < self._values(known)[row, 0] < right
            and newton.statistic(known) <= statistics[best]
        ):
            return known
        refined = minimize_scalar(
            lambda s: profile_statistic(left + s * (right - left)), bounds=(0, 1), options={"xatol": 1e-8}
        )
        return solve(left + refined.x * (right - left) if refined.fun < statistics[best] else grid[best])
