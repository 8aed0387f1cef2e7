"""Limits and tests for contrasts of means over any number of samples.

Each sample, or cell, has parameters f. Component j is θⱼ = Σ C[j, cell] f[cell], or that over Σ D[j, cell] f[cell].
A single mean, a difference, a ratio, a k-sample test, a trend and a stratified effect are all rows of C and D.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._core.distribution import constrained, newton, tilted
from elsurv._core.distribution.cell import Cell
from elsurv._core.distribution.likelihood import SMALL_RISK_SET, DistributionLikelihood
from elsurv._core.distribution.newton import Points
from elsurv._core.solvers import ROUNDING, TINY, crossing
from elsurv._errors import NotConverged
from elsurv._types import Array

_LIMIT_START_SHARE = 0.01  # The share of one subject that the walk to a limit first gives each optional point.
_SAME_PAYOFF = 1e-14  # Payoffs this close, relative to the largest, are equal.
_BRACKET_PRECISION = 1e-12
_LARGE = 20_000  # Points from which the closed form is tried first.
_GRID = 13  # Values of the nuisance parameter that are tried before the best is refined.
_SHORTEST_STRIDE = 1e-4  # Of the way from the estimate to θ.
_NEARLY_EMPTY = 1e-3  # A path that stalls with a mass below this share of its start has met the boundary.


class Contrasts:
    """`coefficients` C and `divisors` D are (q, cells), and `columns` (q,) says which estimand each component uses."""

    def __init__(
        self, cells: Sequence[Cell], coefficients: Array, divisors: Array | None, columns: Array | None = None
    ) -> None:
        self.cells = cells
        self.coefficients = coefficients
        self.divisors = divisors
        self.columns = np.arange(len(coefficients)) if columns is None else columns
        self.values = np.array([cell.estimate for cell in cells]).T[self.columns]
        """(q, cells) Each cell's estimate."""
        self.estimate = self.contrast(self.values)

    def contrast(self, values: Array) -> Array:
        top: Array = (self.coefficients * values).sum(axis=-1)
        return top if self.divisors is None else top / (self.divisors * values).sum(axis=-1)

    def slopes(self, values: Array) -> Array:
        """Return ∂θ/∂f, of the same shape as the values f."""
        if self.divisors is None:
            return self.coefficients
        divisor = (self.divisors * values).sum(axis=-1, keepdims=True)
        slopes: Array = (self.coefficients - self.contrast(values)[..., None] * self.divisors) / divisor
        return slopes

    def variance(self) -> Array:
        """Return the (q, q) variance of the estimate that the likelihood implies."""
        slopes = self.slopes(self.values)
        pairs = np.ix_(self.columns, self.columns)
        parts = [np.outer(own, own) * cell.variance()[pairs] for cell, own in zip(self.cells, slopes.T, strict=True)]
        return np.asarray(np.sum(parts, axis=0))

    def part(self, which: Sequence[int]) -> tuple["Hypothesis", list[int]]:
        """Return the components `which` over only the cells that they involve, and the numbers of those cells."""
        coefficients = self.coefficients[which]
        divisors = None if self.divisors is None else self.divisors[which]
        involved = coefficients.any(axis=0) if divisors is None else coefficients.any(axis=0) | divisors.any(axis=0)
        used: list[int] = np.flatnonzero(involved).tolist()
        cells = [self.cells[i].with_columns(self.columns[which]) for i in used]
        return Hypothesis(cells, coefficients[:, used], None if divisors is None else divisors[:, used]), used

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        return self.part([j])[0].own_limits(threshold)

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.part(which)[0].own_statistic(theta)

    def masses(self, theta: Array, which: Sequence[int]) -> list[Array] | None:
        """Return every cell's masses when the components `which` are fixed at θ, or None if they cannot be."""
        part, used = self.part(which)
        points = part.solve(theta)
        if points is None:
            return None
        masses = [cell.likelihood.best.mass for cell in self.cells]
        for i, point in zip(used, points, strict=True):
            masses[i] = point.mass
        return masses


class Hypothesis(Contrasts):
    """Components that are all fixed at once. Column j of every cell belongs to component j."""

    @functools.cached_property
    def likelihoods(self) -> list[DistributionLikelihood]:
        return [cell.likelihood for cell in self.cells]

    @property
    def _has_linear_cells(self) -> bool:
        return all(cell.denominator is None for cell in self.cells)

    def _values(self, points: Points) -> Array:
        return np.array([cell.value(point.mass) for cell, point in zip(self.cells, points, strict=True)]).T

    def _gradient(self, points: Points, weights: Array) -> list[Array]:
        """Return the gradient in each cell's masses of Σ weights × f."""
        return [own * cell.gradient(point.mass) for cell, point, own in zip(self.cells, points, weights.T, strict=True)]

    def gradient(self, points: Points) -> list[Array]:
        """Return the gradient of θ in each cell's masses, times the divisor squared, which may be 0."""
        if self.divisors is None:
            return self._gradient(points, self.coefficients)
        values = self._values(points)
        top, divisor = ((rows * values).sum(axis=1, keepdims=True) for rows in (self.coefficients, self.divisors))
        return self._gradient(points, divisor * self.coefficients - top * self.divisors)

    # The fast paths, for one component

    def _is_regular(self, statistic: float) -> bool:
        """Say whether every point has events, and delayed entry cannot have left a second optimum."""
        for cell in self.cells:
            if not (cell.is_right_censored and cell.events[:-1].all() and cell.at_risk[-1] > 0):
                return False
        if all(cell.survivors.min() >= SMALL_RISK_SET * statistic for cell in self.cells):
            return True
        if all((cell.survivors >= cell.at_risk[1:] * (1 - 1e-12)).all() for cell in self.cells):
            return True  # No risk set grows, so ℓ is concave.
        gradient = self.gradient([own.best for own in self.likelihoods])
        return self._has_linear_cells and not constrained.may_have_local_optima(self.likelihoods, gradient)

    def _filled(self, columns: list[Array], fill: float) -> Array:
        """Stack one array for each cell, as (1, cell, point)."""
        if len(columns) == 1:
            return columns[0][None, None]
        stacked = np.full((1, len(columns), max(map(len, columns))), fill)
        for row, column in zip(stacked[0], columns, strict=True):
            row[: len(column)] = column
        return stacked

    def _tilted(self, goal: Array, to_limit: bool) -> Array:
        def linear_form(payoffs: list[Array]) -> tuple[Array, Array]:
            changes = self._filled([payoff[1:, 0] - payoff[:-1, 0] for payoff in payoffs], 0.0)
            return np.array([payoff[0, 0] for payoff in payoffs]), changes

        first, changes = linear_form([cell.numerator for cell in self.cells])
        denominators = [cell.denominator for cell in self.cells if cell.denominator is not None]
        below = linear_form(denominators) if denominators else None

        def parameter(survival: Array, _: Array) -> tuple[Array, Array]:
            values = first + (changes * survival).sum(axis=2)
            gradient = changes
            if below is not None:
                denominator = below[0] + (below[1] * survival).sum(axis=2)
                values = values / denominator
                gradient = (changes - values[..., None] * below[1]) / denominator[..., None]
            return self.contrast(values), self.slopes(values)[..., None] * gradient

        events = self._filled([cell.events[:-1] for cell in self.cells], 0.0)
        survivors = self._filled([cell.survivors for cell in self.cells], 1.0)
        return tilted.solve(events, survivors, parameter, goal, to_limit=to_limit)

    def _quick_limits(self, threshold: float) -> Array:
        """Return the two limits, with NaN for any that the fast paths do not reach."""
        if not self._is_regular(threshold):
            return np.full(2, np.nan)
        is_large = sum(len(cell.events) for cell in self.cells) > _LARGE
        if is_large and self.divisors is None and self._has_linear_cells:
            samples = [
                (cell.events[:-1], cell.survivors, coefficient * np.diff(cell.numerator[:, 0]) * cell.survival)
                for cell, coefficient in zip(self.cells, self.coefficients[0], strict=True)
            ]
            distances = tilted.closed_form_limits(samples, threshold)
            if distances is not None:
                return np.asarray(self.estimate + distances)
        goals = math.sqrt(threshold) * np.array([-1.0, 1.0])
        if is_large:  # One side at a time halves the memory.
            return np.concatenate([self._tilted(goal, to_limit=True) for goal in goals[:, None]])
        return self._tilted(goals, to_limit=True)

    # Limits, for one component

    def own_limits(self, threshold: float) -> tuple[float, float]:
        open_below, open_above = self._open_sides(threshold)
        lower, upper = self._quick_limits(threshold).tolist()
        estimate = float(self.estimate[0])
        if open_below or not lower < estimate:
            lower = -math.inf if open_below else self._limit(-1, threshold)
        if open_above or not upper > estimate:
            upper = math.inf if open_above else self._limit(1, threshold)
        if -math.inf < lower < 0 and (self.divisors is not None or len(self.cells) == 1):  # It may have to be positive.
            lower = self._within_range(lower)
        return min(lower, estimate), max(upper, estimate)

    def _open_sides(self, threshold: float) -> tuple[bool, bool]:
        """Say whether a ratio has no lower limit, and no upper one, because its divisor may be 0."""
        if self.divisors is None:
            return False, False
        below = [cell for cell, divisor in zip(self.cells, self.divisors[0], strict=True) if divisor]
        if all(cell.numerator.min() >= 0 for cell in below) and self.values[0] @ self.divisors[0] > 0:
            with_events = (cell.numerator[cell.likelihood.events > 0].any() for cell in below)
            if any(cell.numerator.min() > 0 for cell in below) or any(with_events):
                return False, False
        low, high = Contrasts(self.cells, self.divisors, None).limits(0, threshold)
        if low > 0 or high < 0:
            return False, False
        if low < 0 < high:
            return True, True
        signed = np.sign(low + high) * np.array(Contrasts(self.cells, self.coefficients, None).limits(0, threshold))
        return bool(signed.min() < 0), bool(signed.max() > 0)

    def _end_of_range(self, side: int, threshold: float) -> float | None:
        """Return the end of θ's range if it is accepted, which needs every event to be at that end."""
        best = [own.best for own in self.likelihoods]
        ends = []
        is_estimate = True
        for own, gradient in zip(self.likelihoods, self.gradient(best), strict=True):
            signed = side * gradient[:, 0]
            extreme = signed >= signed.max() - _SAME_PAYOFF * np.abs(signed).max()
            if not extreme[own.events > 0].all():
                return None
            is_estimate &= not own.best.mass[~extreme].any()
            mass = (own.best.mass + 1e-30) * extreme
            ends.append(own.at(mass / mass.sum()))
        if is_estimate:
            return float(self.estimate[0])
        theta = self.contrast(self._values(ends))
        statistic = self.own_statistic(theta) if np.isfinite(theta[0]) else newton.statistic(ends)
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
        reached = [side * float(self.contrast(self._values(end))[0]) for end in ends if end is not None]
        if ends[0] is not None and max(reached) > side * self.estimate[0]:
            return self._within_range(side * max(reached))
        return self._within_range(self._bracketed_limit(side, threshold))

    def _within_range(self, limit: float) -> float:
        """Bring back a limit that rounding has carried past what any distribution can give."""
        ranges = self._ranges()[:, 0]
        if self.divisors is None:
            ends = self.coefficients[0] * ranges
            return float(np.clip(limit, ends.min(axis=0).sum(), ends.max(axis=0).sum()))
        is_positive = min(ranges.min(), self.coefficients.min(), self.divisors.min()) >= 0
        return max(limit, 0.0) if is_positive else limit

    def _bracketed_limit(self, side: int, threshold: float) -> float:
        """Find a limit by repeated tests: the slow and sure way, for the rare sample where the steps cycle."""
        start = float(self.estimate[0])
        if self.divisors is not None and math.isinf(start):
            return 1 / Hypothesis(self.cells, self.divisors, self.coefficients)._limit(-side, threshold)
        step = 0.1 * side * (abs(start) or float(np.abs(self.values).max()) or 1.0)
        return crossing(
            lambda t: self.own_statistic(np.array([t])), start, step, threshold, precision=_BRACKET_PRECISION
        )

    # Tests

    def _is_estimate(self, theta: Array) -> bool:
        return bool(((theta == self.estimate) | (np.abs(theta - self.estimate) < ROUNDING * np.abs(theta))).all())

    def _is_mild(self, statistic: float) -> bool:
        """Say whether W is small beside the counts, so that ℓ is close to quadratic and has one optimum."""
        return statistic < min(float(cell.events[:-1].sum()) for cell in self.cells)

    def own_statistic(self, theta: Array) -> float:
        if self._is_estimate(theta):
            return 0.0
        if len(theta) == 1 and self._is_regular(1.0):
            (statistic,) = self._tilted(theta, to_limit=False).tolist()
            if self._is_mild(statistic) and self._is_regular(max(statistic, 2.0)):
                return max(float(statistic), 0.0)
        points = self.solve(theta)
        return math.inf if points is None else newton.statistic(points)

    def solve(self, theta: Array) -> Points | None:
        """Maximise ℓ with the components at θ. Return None if no distribution can put them there."""
        if self._is_estimate(theta):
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
        curved = np.flatnonzero(is_quotient & (np.count_nonzero(weights, axis=1) > 1))
        if not len(curved):
            return constrained.solve_linear(self.likelihoods, self._linear_columns(weights, target))
        return self._solve_curved(weights, target, curved)

    def _linear_columns(self, weights: Array, target: Array) -> list[Array]:
        """Write the constraint as Σ p′g = 0. Each cell is centred at its estimate, but the last takes up the rest."""
        each = np.arange(len(target))
        last = weights.shape[1] - 1 - (weights[:, ::-1] != 0).argmax(axis=1)
        centres = self.values.copy()
        centres[each, last] = 0
        centres[each, last] = (target - (weights * centres).sum(axis=1)) / weights[each, last]
        return [own * cell.centred(centre) for cell, own, centre in zip(self.cells, weights.T, centres.T, strict=True)]

    def _ranges(self) -> Array:
        """Return the (2, q, cells) least and greatest value that each cell's parameters can take."""
        payoffs = [cell.numerator / (1 if cell.denominator is None else cell.denominator) for cell in self.cells]
        return np.array([[np.fmin.reduce(own), np.fmax.reduce(own)] for own in payoffs]).transpose(1, 2, 0)

    def _solve_curved(self, weights: Array, target: Array, curved: Array) -> Points | None:
        """Solve a constraint that links quotients of means, such as average hazards, in several cells.

        Its target is moved out from the estimate in strides that halve until Newton's steps can follow.
        """
        ends = np.where(weights != 0, weights * self._ranges(), 0)
        if (target < ends.min(axis=0).sum(axis=1)).any() or (target > ends.max(axis=0).sum(axis=1)).any():
            return None
        inside = points = [own.inside(constrained.START_SHARE) for own in self.likelihoods]
        gap = (weights * self._values(points)).sum(axis=1) - target
        is_pair = len(curved) == 1 and len(self.cells) == 2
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
            found = [self._search_pair(weights, target, int(curved[0])), None if remaining > 0 else points]
            return min((own for own in found if own is not None), key=newton.statistic, default=None)
        if remaining <= 0:
            return points
        # The path ends at the edge of what is possible if it has emptied a point at which an event was seen.
        for own, new, old in zip(self.likelihoods, points, inside, strict=True):
            if ((new.mass < _NEARLY_EMPTY * old.mass) & (own.events > 0)).any():
                return None
        raise NotConverged("the joint test of these average hazards did not settle. Test them one at a time.")

    def _search_pair(self, weights: Array, target: Array, row: int) -> Points | None:
        """Search over the first of two cells' values in the one curved row. Given that, every constraint is linear."""
        others = np.arange(len(target)) != row
        linear = [columns[:, others] for columns in self._linear_columns(weights, target)]

        def partner(value: Array | float, of: int) -> Array:
            return np.asarray((target[row] - weights[row, of] * value) / weights[row, 1 - of])

        def solve(value: float) -> Points | None:
            centres = np.outer([value, partner(value, 0)], np.ones(len(target)))
            own = [cell.centred(centre)[:, [row]] for cell, centre in zip(self.cells, centres, strict=True)]
            if others.any():
                columns = [np.column_stack([linear[i], own[i] * np.eye(2)[i]]) for i in range(2)]
                return constrained.solve_linear(self.likelihoods, columns)
            first, second = (constrained.solve_linear([self.likelihoods[i]], [own[i]]) for i in range(2))
            return None if first is None or second is None else first + second

        def cost(value: float) -> float:
            try:
                points = solve(value)
            except NotConverged:  # This value is at the edge of what is possible, where W rises without bound.
                points = None
            return 1 / TINY if points is None else newton.statistic(points)

        # Each cell's statistic rises away from its estimate, so the best value leaves both between theirs.
        first_range, second_range = self._ranges()[:, row].T
        allowed = np.sort(partner(second_range, 1))
        low, high = max(first_range[0], allowed[0]), min(first_range[1], allowed[1])
        ends = np.sort([self.values[row, 0], partner(self.values[row, 1], 1)])
        grid = np.linspace(ends[0], ends[1], _GRID)
        if others.any():  # The other constraints can pull both values the same way, so look further out too.
            further = np.abs(self.values[row]).max() * np.geomspace(0.05, _GRID, _GRID)
            whole = np.linspace(low, min(high, ends[1] + further[-1]), 4 * _GRID)
            grid = np.concatenate([ends[0] - further, grid, ends[1] + further, whole])
        grid = np.unique(np.clip(grid, low, high))
        costs = [cost(value) for value in grid]
        best = int(np.argmin(costs))
        left, right = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        refined = minimize_scalar(lambda s: cost(left + s * (right - left)), bounds=(0, 1), options={"xatol": 1e-8})
        return solve(left + refined.x * (right - left) if refined.fun < costs[best] else grid[best])
