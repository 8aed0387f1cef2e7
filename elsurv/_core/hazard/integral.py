"""Vectors of hazard integrals, for one problem or many."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.hazard.joint import Solution
from elsurv._core.hazard.scalar import JUMP_PRECISION, ScalarTilt
from elsurv._core.hazard.tilt import HazardTilts, jump_terms, poles, terms
from elsurv._core.solvers import BATCH, widen_to_estimate
from elsurv._segments import Segments, as_slice
from elsurv._types import Array

_AT_POLE = 1 - 1e-6  # Beyond this share of the way to a row's pole, λ no longer determines that row's jump.
_RESAMPLED = 200_000  # Numbers in each array of a batch of resamples.


class HazardIntegrals:
    """In each of p problems, θ = offset + Σ g x over its `rows` of d events among R at risk.

    `events` and `at_risk` are (m,), `g` is (m, q), and `offset` is (p, q). x is as in `tilt`.
    """

    def __init__(
        self, events: Array, at_risk: Array, g: Array, rows: Segments, offset: Array | float, binomial: bool
    ) -> None:
        self.events = events
        self.at_risk = at_risk
        self.g = g
        self.rows = rows
        self.offset = np.zeros((rows.count, g.shape[1])) + offset
        self.binomial = binomial
        self.pole = poles(events, at_risk, binomial)
        x = events / self.pole
        if binomial:  # A jump of 1 makes −log(1 − h) infinite.
            x = np.where(events == at_risk, np.inf, np.log1p(x))
        parts = x[:, None] * g
        self.estimate = self.offset + rows.sum(np.where(g != 0, parts, 0) if binomial else parts)

    def _tilts(self, dataset: Array, component: Array) -> HazardTilts:
        places, rows = self.rows.take(dataset)
        own = as_slice(places) if (dataset[1:] > dataset[:-1]).all() else places
        g = self.g[own, component[0]] if (component == component[0]).all() else self.g[places, rows.spread(component)]
        return HazardTilts(self.events[own], self.pole[own], g, rows, self.binomial)

    def _scalar(self, dataset: int, component: int) -> ScalarTilt:
        rows = self.rows.slice(dataset)
        return ScalarTilt(self.events[rows], self.pole[rows], self.g[rows, component], self.binomial)

    def _batches(self, dataset: Array) -> list[Array]:
        return Segments(self.rows.sizes[dataset]).batches(BATCH)

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each of some problems, at its own component and threshold."""
        limits = np.empty((len(dataset), 2))
        left = list(range(len(dataset)))
        if self.rows.count == 1:
            for i in tuple(left):
                if found := self._scalar(0, component[i]).limits(float(threshold[i])):
                    limits[i] = found
                    left.remove(i)
        for batch in self._batches(dataset[left]) if left else ():
            asked = np.take(left, batch)
            limits[asked] = self._tilts(dataset[asked], component[asked]).limits(threshold[asked])
        limits += self.offset[dataset, component, None]
        return widen_to_estimate(limits, self.estimate[dataset, component])

    def statistics(self, dataset: Array, component: Array, theta: Array) -> Array:
        """Return W for each of some problems, when its own component is fixed at its θ."""
        if self.rows.count == 1 and len(dataset) <= self.g.shape[1]:
            return np.array([self.solve(0, theta[i, None], [j]).statistic for i, j in enumerate(component)])
        statistic = np.empty(len(dataset))
        target = theta - self.offset[dataset, component]
        for batch in self._batches(dataset):
            statistic[batch] = self._tilts(dataset[batch], component[batch]).statistics(target[batch])[0]
        return np.where(theta == self.estimate[dataset, component], 0.0, statistic)

    def solve(self, dataset: int, theta: Array, which: Sequence[int]) -> Solution:
        """Fix the components `which` of one problem at θ, and leave the others free."""
        rows = self.rows.slice(dataset)
        events, pole = self.events[rows], self.pole[rows]
        if theta.tolist() == self.estimate[dataset].take(which).tolist():
            return Solution(0.0, np.zeros(len(which)), jump_terms(events, pole, self.binomial)[0])
        if not all(map(math.isfinite, theta.tolist())):
            return Solution(np.inf, np.full(len(which), np.inf), None)
        target = theta - self.offset[dataset].take(which)
        if len(which) > 1:
            return joint.solve(events, pole, self.g[rows][:, which], target, self.binomial)

        g = self.g[rows, which[0]]
        found = self._scalar(dataset, which[0]).solve(float(target[0]))
        if found is None:
            (statistic,), (lam,) = self._tilts(np.array([dataset]), np.array(which)).statistics(target, JUMP_PRECISION)
            found = float(statistic), float(lam)
        statistic, lam = found
        if statistic == np.inf:
            return Solution(statistic, np.array([lam]), None)
        shift = lam * g
        x = jump_terms(events, pole - shift, self.binomial)[0]
        nearest = int((shift / pole).argmax())
        if shift[nearest] > _AT_POLE * pole[nearest]:  # θ still determines the jump.
            x[nearest] += (target[0] - g @ x) / g[nearest]
        return Solution(statistic, np.array([lam]), x)

    def jumps(self, x: Array) -> Array:
        """Turn each row's x into its jump h."""
        return -np.expm1(-x) if self.binomial else x

    # For one problem

    def at_multiplier(self, lam: Array) -> tuple[Solution, Array]:
        """Return the solution at a given λ, and its θ. Past a pole, θ is infinite."""
        shift = self.g @ lam
        beyond = (shift > self.pole) | ((shift == self.pole) & (self.events > 0))
        if beyond.any():
            return Solution(np.inf, lam, None), np.copysign(np.inf, self.g[beyond].sum(axis=0))
        x, _, half = terms(self.events, self.pole, np.where(self.events > 0, shift, 0), self.binomial)
        theta = self.offset[0] + x @ self.g if lam.any() else self.estimate[0].copy()
        return Solution(max(2 * float(half.sum()), 0.0), lam, x), theta

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        """Yield, in batches, the statistic at the estimate in `count` tables drawn from the fitted hazards.

        Each event count is binomial on its observed risk set, which keeps rank weights as they are.
        """
        at_risk = self.at_risk
        g = self.g[:, which]
        g = g / np.abs(g / at_risk[:, None]).max(axis=0)
        x = jump_terms(self.events, self.pole, self.binomial)[0]
        for size in batch_sizes(count, len(at_risk)):
            events = rng.binomial(np.rint(at_risk).astype(np.int64), self.events / at_risk, (size, len(x))) * 1.0
            counted = (events < at_risk) | (not self.binomial)  # A binomial integral leaves out its jumps of 1.
            theta = (counted * x) @ g
            is_used = counted & (events > 0)
            row = is_used.nonzero()[1]
            tables = Segments(is_used.sum(axis=1))
            events = events[is_used]
            pole = poles(events, at_risk[row], self.binomial)
            if len(which) == 1:
                yield HazardTilts(events, pole, g[row, 0], tables, self.binomial).statistics(theta[:, 0])[0]
            else:
                yield joint.statistics(events, pole, g[row], tables, theta, self.binomial)


def variance(events: Array, at_risk: Array, g: Array, rows: Segments, binomial: bool) -> Array:
    """Return each segment's (q, q) variance in the likelihood, Σ g g′ dx/dλ. A binomial jump of 1 has none."""
    slope = events / at_risk / (at_risk - events * binomial)
    return rows.products(g * np.where(slope < np.inf, slope, 0)[:, None], g)


def batch_sizes(count: int, width: int) -> Iterator[int]:
    """Split `count` resamples of `width` numbers into batches that stay in cache."""
    size = max(_RESAMPLED // width, 20)
    return (min(size, count - done) for done in range(0, count, size))
