"""A vector of hazard integrals over one stacked table."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.hazard.joint import Solution
from elsurv._core.hazard.tilt import TEST_PRECISION, Tilt, jump_terms, poles, search, terms
from elsurv._types import Array

_AT_POLE = 1 - 1e-6  # Beyond this share of the way to a row's pole, λ no longer determines that row's jump.
_NO_GAP = 1e-12  # In standard errors: a resampled estimate this near θ is θ.
_BATCH = 200_000  # Numbers in each array of a batch of resamples.


class HazardIntegral:
    """θ = offset + Σ g x over m rows of d events among R at risk. `g` is (m, q), and `offset` is (q,)."""

    def __init__(self, events: Array, at_risk: Array, g: Array, offset: Array | float, binomial: bool) -> None:
        self.events = events
        self.at_risk = at_risk
        self.g = g
        self.offset = np.zeros(g.shape[1]) + offset
        self.binomial = binomial
        self.pole = poles(events, at_risk, binomial)
        odds = events / self.pole
        self.estimate = self.offset + (np.log1p(odds) if binomial else odds).dot(g)
        if binomial:  # A jump of 1 makes −log(1 − h) infinite.
            certain = g[events == at_risk]
            self.estimate += np.where(certain != 0, certain * np.inf, 0).sum(axis=0)

    def _tilt(self, j: int) -> Tilt:
        return Tilt(self.events, self.pole, self.g[:, j], self.binomial)

    def variance(self) -> Array:
        """Return the (q, q) variance of the estimate that the likelihood implies, Σ g g′ dx/dλ."""
        slope = jump_terms(self.events, self.pole, self.binomial)[1]
        variance: Array = (self.g.T * slope) @ self.g
        return variance

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        """Return the limits of component j."""
        lower, upper = self._tilt(j).limits(threshold)
        offset = self.offset.item(j)
        estimate = self.estimate.item(j)
        return min(offset + lower, estimate), max(offset + upper, estimate)

    def solve(self, theta: Array, which: Sequence[int]) -> Solution:
        """Fix the components `which` at θ, and leave the others free."""
        if theta.tolist() == self.estimate.take(which).tolist():
            return self.at_multiplier(np.zeros(self.g.shape[1]))[0]._replace(lam=np.zeros(len(which)))
        if not all(map(math.isfinite, theta.tolist())):
            return Solution(np.inf, np.full(len(which), np.inf), None)
        target = theta - self.offset.take(which)
        if len(which) > 1:
            return joint.solve(self.events, self.pole, self.g[:, which], target, self.binomial)
        statistic, lam = self._tilt(which[0]).solve(float(target[0]))
        if statistic == np.inf:
            return Solution(statistic, np.array([lam]), None)
        g = self.g[:, which[0]]
        shift = lam * g
        x = jump_terms(self.events, self.pole - shift, self.binomial)[0]
        nearest = int((shift / self.pole).argmax())
        if shift[nearest] > _AT_POLE * self.pole[nearest]:  # θ still determines the jump.
            x[nearest] += (target[0] - g @ x) / g[nearest]
        return Solution(statistic, np.array([lam]), x)

    def at_multiplier(self, lam: Array) -> tuple[Solution, Array]:
        """Return the solution at a given λ, and its θ. Past a pole, θ is infinite."""
        shift = self.g @ lam
        beyond = (shift > self.pole) | ((shift == self.pole) & (self.events > 0))
        if beyond.any():
            return Solution(np.inf, lam, None), np.copysign(np.inf, self.g[beyond].sum(axis=0))
        x, _, half = terms(self.events, self.pole, np.where(self.events > 0, shift, 0), self.binomial)
        theta = self.offset + x @ self.g if lam.any() else self.estimate.copy()
        return Solution(max(2 * float(half.sum()), 0.0), lam, x), theta

    def jumps(self, x: Array) -> Array:
        """Turn each row's x into its jump h."""
        return -np.expm1(-x) if self.binomial else x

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
            used = counted & (events > 0)
            thetas = (counted * x) @ g
            pole = np.broadcast_to(poles(events, at_risk, self.binomial), events.shape)
            if len(which) == 1:
                yield self._scalar_tests(events, pole, used * g[:, 0], thetas[:, 0])
            else:
                tables = zip(events, pole, used, thetas, strict=True)
                yield np.array([self._joint_test(d[rows], p[rows], g[rows], theta) for d, p, rows, theta in tables])

    def _joint_test(self, events: Array, pole: Array, g: Array, theta: Array) -> float:
        if not len(events):
            return np.inf if theta.any() else 0.0
        return joint.solve(events, pole, g, theta, self.binomial).statistic

    def _scalar_tests(self, events: Array, pole: Array, g: Array, theta: Array) -> Array:
        """Test b tables at once, from (b, m) arrays and a θ each. `g` is 0 wherever a row is left out."""
        x, slope = jump_terms(events, pole, self.binomial)
        gap = theta - (g * x).sum(axis=1)
        variance = (g * g * slope).sum(axis=1)
        side = np.where(gap > 0, 1.0, -1.0)
        nearest = 1 / np.maximum((side[:, None] * g / pole).max(axis=1), 0)
        moves = np.abs(gap) > _NO_GAP * np.sqrt(variance)
        impossible = moves & (nearest == np.inf) & (side * theta >= 0)
        rows = np.flatnonzero(moves & ~impossible)

        def evaluate(lam: Array, which: Array) -> tuple[Array, Array, Array]:
            own = rows[which]
            x, slope, half = terms(events[own], pole[own], lam[:, None] * g[own], self.binomial)
            return (g[own] * x).sum(axis=1), (g[own] ** 2 * slope).sum(axis=1), 2 * half.sum(axis=1)

        guess = np.abs(gap) / variance
        found = search(evaluate, side[rows], nearest[rows], guess[rows], target=theta[rows], precision=TEST_PRECISION)
        statistics = np.where(impossible, np.inf, 0.0)
        statistics[rows] = found.at_target(theta[rows])
        return statistics


def batch_sizes(count: int, width: int) -> Iterator[int]:
    """Split `count` resamples of `width` numbers into batches that stay in cache."""
    size = max(_BATCH // width, 20)
    return (min(size, count - done) for done in range(0, count, size))
