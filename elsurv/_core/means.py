"""Means and ratios of means, in one sample or contrasted between two."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from elsurv._core import Array, NotConverged, constrained, distribution
from elsurv._core.chain import Chain
from elsurv._core.distribution import Points
from elsurv._core.roots import crossing


class Arm(NamedTuple):
    """A sample's likelihood and its parameters pᵀtop / pᵀbottom, with a column per component."""

    chain: Chain
    top: Array
    bottom: Array | None = None

    def value(self, mass: Array, which: Sequence[int] | slice) -> Array:
        value: Array = mass @ self.top[:, which]
        return value if self.bottom is None else value / (mass @ self.bottom[:, which])

    def influence(self, mass: Array, which: Sequence[int] | slice) -> Array:
        if self.bottom is None:
            return self.top[:, which]
        influence: Array = self.level(self.value(mass, which), which) / (mass @ self.bottom[:, which])
        return influence

    def level(self, value: Array, which: Sequence[int] | slice) -> Array:
        """Return the columns whose mean is 0 exactly when the parameters equal `value`."""
        columns: Array = self.top[:, which] - (value if self.bottom is None else value * self.bottom[:, which])
        return columns

    def is_linear(self, j: int) -> bool:
        return self.bottom is None or bool((self.bottom[:, j] == 1).all())


class Means:
    """θ is one arm's parameter, or the second arm's minus, or divided by, the first's."""

    def __init__(self, arms: Sequence[Arm], ratio: bool = False) -> None:
        self.arms, self.ratio = arms, ratio
        self.chains = [arm.chain for arm in arms]
        self.best = [chain.best for chain in self.chains]
        self.values = [arm.value(arm.chain.best.mass, slice(None)) for arm in arms]
        self.estimate = self._contrast(self.values)

    def _contrast(self, values: list[Array]) -> Array:
        if len(values) == 1:
            return values[0]
        contrast: Array = values[1] / values[0] if self.ratio else values[1] - values[0]
        return contrast

    def _is_linear(self, j: int) -> bool:
        return all(arm.is_linear(j) for arm in self.arms)

    def _values(self, points: Points, which: Sequence[int] | slice) -> list[Array]:
        return [arm.value(point.mass, which) for arm, point in zip(self.arms, points, strict=True)]

    def influence(self, points: Points, which: Sequence[int] | slice) -> list[Array]:
        """Return θ's influence, times the denominator squared if θ is a ratio."""
        own = [arm.influence(point.mass, which) for arm, point in zip(self.arms, points, strict=True)]
        if len(own) == 1:
            return own
        if not self.ratio:
            return [-own[0], own[1]]
        under, over = self._values(points, which)
        return [-over * own[0], under * own[1]]

    def open_sides(self, j: int, threshold: float) -> tuple[bool, bool]:
        """Say whether a ratio has no lower limit, and no upper one, because its denominator may be 0."""
        if not self.ratio:
            return False, False
        tops = [arm.top[:, j] for arm in self.arms]
        if tops[0].min() >= 0 and tops[0][self.chains[0].events > 0].any():
            return False, False
        low, high = Means(self.arms[:1]).limits(j, threshold)
        if low > 0 or high < 0:
            return False, False
        if low < 0 < high:
            return True, True
        products = np.sign(low + high) * np.array(Means(self.arms[1:]).limits(j, threshold))
        return bool(products.min() < 0), bool(products.max() > 0)

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        below, above = self.open_sides(j, threshold)
        lower = -math.inf if below else self._limit(j, -1, threshold)
        upper = math.inf if above else self._limit(j, 1, threshold)
        return lower, upper

    def _edge(self, j: int, side: int, threshold: float) -> float | None:
        """Return the end of θ's range if it is accepted, which needs every event to be at that end."""
        edge, already = [], True
        for chain, g in zip(self.chains, self.influence(self.best, [j]), strict=True):
            face = side * g[:, 0] >= (side * g).max() - 1e-14 * np.abs(g).max()
            if not face[chain.events > 0].all():
                return None
            already &= not chain.best.mass[~face].any()
            mass = (chain.best.mass + 1e-30) * face
            edge.append(chain.at(mass / mass.sum()))
        if already:
            return float(self.estimate[j])
        theta = self._contrast(self._values(edge, [j]))
        statistic = self.statistic(theta, [j]) if np.isfinite(theta[0]) else distribution.statistic(edge)
        return float(theta[0]) if statistic <= threshold else None

    def _limit(self, j: int, side: int, threshold: float) -> float:
        chains, column = self.chains, slice(j, j + 1)
        if any(chain.optional is not None for chain in chains) and (edge := self._edge(j, side, threshold)) is not None:
            return edge

        def influence(points: Points) -> list[Array]:
            return [side * g for g in self.influence(points, column)]

        linear = not self.ratio and self._is_linear(j)
        starts = [[chain.inside(0.01) for chain in chains]]
        if not all(chain.concave for chain in chains) and constrained.needs_restarts(chains, influence(starts[0])):
            for masses in constrained.restarts(chains, threshold):
                starts.append([chain.at(mass) for chain, mass in zip(chains, masses, strict=True)])
        ends = [distribution.walk_to_limit(chains, start, influence, threshold, linear) for start in starts]
        found = [side * float(self._contrast(self._values(end, column))[0]) for end in ends if end is not None]
        if ends[0] is not None and max(found) > side * self.estimate[j]:
            return side * max(found)
        return self._bracket(j, side, threshold)

    def _bracket(self, j: int, side: int, threshold: float) -> float:
        """Find a limit by repeated tests: the slow and sure way, for the rare sample where the steps cycle."""
        start = float(self.estimate[j])
        if math.isinf(start):
            return 1 / Means(self.arms[::-1], ratio=True)._limit(j, -side, threshold)
        step = 0.1 * side * (abs(start) or max(float(np.abs(values[j])) for values in self.values) or 1.0)
        return crossing(lambda theta: self.statistic(np.array([theta]), [j]), start, step, threshold, precision=1e-9)

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        points = self.solve(theta, which)
        return math.inf if points is None else distribution.statistic(points)

    def solve(self, theta: Array, which: Sequence[int]) -> Points | None:
        """Fix the components `which` at θ. Return None if no distribution can."""
        if (np.abs(theta - self.estimate[which]) <= 4e-16 * np.abs(theta)).all():
            return self.best
        if len(self.arms) == 1:
            return constrained.solve_linear(self.chains, [self.arms[0].level(theta, which)])
        # A ratio of 0 constrains the second arm alone, and that is linear whatever the estimand.
        curved = [i for i, j in enumerate(which) if not (self._is_linear(j) or (self.ratio and theta[i] == 0))]
        if not curved:
            return constrained.solve_linear(self.chains, self._columns(theta, which, self.values[0][which]))

        def constraint(points: Points) -> tuple[Array, list[Array]]:
            under, over = self._values(points, which)
            first, second = (arm.influence(point.mass, which) for arm, point in zip(self.arms, points, strict=True))
            return over - self._partner(under, theta), [-(theta if self.ratio else 1) * first, second]

        inside = [chain.inside(0.05) for chain in self.chains]
        points = distribution.ascend(self.chains, inside, constraint, feasible=False, linear=False)
        # With few events the constraint bends enough to hold a second optimum, so the search checks the steps.
        if points is not None and (len(which) > 1 or self._is_mild(points)):
            return points
        if len(which) > 1 and any(self.solve(theta[[i]], [j]) is None for i, j in enumerate(which)):
            return None
        if len(curved) > 1:
            raise NotConverged("the joint test of several average hazards did not settle. Test them one at a time.")
        return self._search(theta, which, curved[0])

    def _is_mild(self, points: Points) -> bool:
        """Say whether the statistic is small beside the counts, so that ℓ is close to quadratic."""
        return distribution.statistic(points) < min(float(chain.events[:-1].sum()) for chain in self.chains)

    def _partner(self, value: Array, theta: Array) -> Array:
        """Return the second arm's parameter, given the first's and θ."""
        partner: Array = value * theta if self.ratio else value + theta
        return partner

    def _columns(self, theta: Array, which: Sequence[int], value: Array) -> list[Array]:
        first = self.arms[0].level(value, which)
        return [-(theta if self.ratio else 1) * first, self.arms[1].level(self._partner(value, theta), which)]

    def _search(self, theta: Array, which: Sequence[int], i: int) -> Points | None:
        """Search over the first arm's value of one ratio of means. Given that value, the constraints are linear."""
        j = which[i]
        if self.ratio and theta[i] < 0:
            return None

        def solve(value: float) -> Points | None:
            values = self.values[0][which].copy()
            values[i] = value
            if len(which) == 1:
                targets = values, self._partner(values, theta)
                alone = [Means([arm]).solve(target, which) for arm, target in zip(self.arms, targets, strict=True)]
                return None if alone[0] is None or alone[1] is None else alone[0] + alone[1]
            first, second = self._columns(theta, which, values)
            own = np.column_stack([first, first[:, i]])
            own[:, i] = 0
            return constrained.solve_linear(self.chains, [own, np.column_stack([second, np.zeros(len(second))])])

        def cost(value: float) -> float:
            points = solve(value)
            return 1e300 if points is None else distribution.statistic(points)

        spans = [arm.top[:, j] / arm.bottom[:, j] for arm in self.arms if arm.bottom is not None]
        marks = np.array([spans[1].min(), spans[1].max(), self.values[1][j]])
        least, most, match = marks / theta[i] if self.ratio else marks - theta[i]
        low, high = max(spans[0].min(), least), min(spans[0].max(), most)
        if low > high:
            return None
        ends = np.clip(sorted([self.values[0][j], match]), low, high)
        if len(which) > 1:
            ends = np.array([low, min(high, 20 * max(ends[1], self.values[1][j]))])
        for count in (13,) if len(which) == 1 else (13, 400):  # Other constraints may leave only a narrow window.
            grid = ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, count) ** (1 if len(which) == 1 else 3)
            costs = [cost(value) for value in grid]
            if min(costs) < 1e300:
                break
        at = int(np.argmin(costs))
        left, right = grid[max(at - 1, 0)], grid[min(at + 1, len(grid) - 1)]
        refined = minimize_scalar(lambda s: cost(left + s * (right - left)), bounds=(0, 1), options={"xatol": 1e-8})
        return solve(left + refined.x * (right - left) if refined.fun < costs[at] else grid[at])
