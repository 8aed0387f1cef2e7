"""Estimates, confidence limits, tests and the bootstrap for vectors of hazard integrals, in one data set or many.

The notation is that of `tilt`: a row of a risk table has d events among R at risk, x is its hazard jump h (Poisson
likelihood) or −log(1 − h) (binomial), and W is the likelihood-ratio statistic. This file chooses the solver.
`ScalarTilt` is tried first for one component in one data set, `HazardTilts` takes one component in any number of data
sets, and `joint` tests several components together.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.hazard.joint import HazardSolution
from elsurv._core.hazard.scalar import JUMP_PRECISION, ScalarTilt
from elsurv._core.hazard.tilt import HazardTilts, jump_terms, poles, terms
from elsurv._core.solvers import SOLVER_BLOCK_ROWS, widen_to_estimate
from elsurv._segments import Segments, as_slice
from elsurv._types import Array

_AT_POLE_FRACTION = 1 - 1e-6  # Beyond this fraction of the way to a row's pole, λ does not determine its jump.
_RESAMPLE_BATCH_SIZE = 200_000  # Each array of a batch of resamples holds about this many numbers.


class HazardIntegrals:
    """The empirical likelihood of q hazard integrals θ = offset + Σ g x, in each of p data sets.

    Parameters
    ----------
    events, at_risk : (m,) arrays
        The counts d and R of all the data sets' risk tables, laid end to end.
    g : (m, q) array
        The integrands, with a column for each component of θ.
    rows : Segments
        The rows of each data set.
    offset : (p, q) array or float
        A part of θ that is fixed, and does not depend on these jumps.
    binomial : bool
        Whether the likelihood is binomial, and not Poisson.

    Attributes
    ----------
    pole : (m,) array
        The value of λ·g at which each row's x is infinite.
    estimate : (p, q) array
        θ at the observed jumps d / R.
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
        contributions = x[:, None] * g
        # An infinite x contributes nothing where g is 0.
        self.estimate = self.offset + rows.sum(np.where(g != 0, contributions, 0) if binomial else contributions)

    def _tilts(self, dataset: Array, component: Array) -> HazardTilts:
        """Return the batched solver for some pairs of a data set and a component."""
        positions, rows = self.rows.take(dataset)
        indexer = as_slice(positions) if (dataset[1:] > dataset[:-1]).all() else positions
        if (component == component[0]).all():
            g = self.g[indexer, component[0]]
        else:
            g = self.g[positions, rows.spread(component)]
        return HazardTilts(self.events[indexer], self.pole[indexer], g, rows, self.binomial)

    def _scalar(self, dataset: int, component: int) -> ScalarTilt:
        """Return the shortcut solver for one component in one data set."""
        rows = self.rows.slice(dataset)
        return ScalarTilt(self.events[rows], self.pole[rows], self.g[rows, component], self.binomial)

    def _batches(self, dataset: Array) -> list[Array]:
        """Split the positions in `dataset` into batches whose rows fit in cache."""
        return Segments(self.rows.sizes[dataset]).batches(SOLVER_BLOCK_ROWS)

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return (k, 2) lower and upper confidence limits.

        The arguments are (k,). Row i is the interval for `component[i]` in `dataset[i]`, on which W ≤ `threshold[i]`.
        """
        limits = np.empty((len(dataset), 2))
        unsolved = np.arange(len(dataset))
        if self.rows.count == 1:
            for i, (j, one_threshold) in enumerate(zip(component.tolist(), threshold.tolist(), strict=True)):
                limits[i] = self._scalar(0, j).limits(one_threshold) or np.nan
            unsolved = np.isnan(limits[:, 0]).nonzero()[0]
        if len(unsolved):
            for batch in self._batches(dataset[unsolved]):
                selected = unsolved[batch]
                limits[selected] = self._tilts(dataset[selected], component[selected]).limits(threshold[selected])
        limits += self.offset[dataset, component, None]
        return widen_to_estimate(limits, self.estimate[dataset, component])

    def statistics(self, dataset: Array, component: Array, theta: Array) -> Array:
        """Return the (k,) statistics W for the hypotheses that `component[i]` in `dataset[i]` equals `theta[i]`."""
        if self.rows.count == 1 and len(dataset) <= self.g.shape[1]:
            return np.array([self.solve(0, theta[i, None], [j]).statistic for i, j in enumerate(component)])
        statistic = np.empty(len(dataset))
        target = theta - self.offset[dataset, component]
        for batch in self._batches(dataset):
            statistic[batch] = self._tilts(dataset[batch], component[batch]).statistics(target[batch])[0]
        return np.where(theta == self.estimate[dataset, component], 0.0, statistic)

    def solve(self, dataset: int, theta: Array, components: Sequence[int]) -> HazardSolution:
        """Maximise one data set's likelihood with some `components` fixed at `theta`, and the others left free."""
        rows = self.rows.slice(dataset)
        events, pole = self.events[rows], self.pole[rows]
        if theta.tolist() == self.estimate[dataset].take(components).tolist():
            return HazardSolution(
                statistic=0.0, lam=np.zeros(len(components)), x=jump_terms(events, pole, self.binomial)[0]
            )
        if not all(map(math.isfinite, theta.tolist())):
            return HazardSolution(statistic=np.inf, lam=np.full(len(components), np.inf), x=None)
        target = theta - self.offset[dataset].take(components)
        if len(components) > 1:
            return joint.solve(events, pole, self.g[rows][:, components], target, self.binomial)

        g = self.g[rows, components[0]]
        statistic_and_lam = self._scalar(dataset, components[0]).solve(float(target[0]))
        if statistic_and_lam is None:
            tilts = self._tilts(np.array([dataset]), np.array(components))
            (statistic,), (lam,) = tilts.statistics(target, JUMP_PRECISION)
            statistic_and_lam = float(statistic), float(lam)
        statistic, lam = statistic_and_lam
        if statistic == np.inf:
            return HazardSolution(statistic=statistic, lam=np.array([lam]), x=None)
        shift = lam * g
        x = jump_terms(events, pole - shift, self.binomial)[0]
        nearest = int((shift / pole).argmax())
        if shift[nearest] > _AT_POLE_FRACTION * pole[nearest]:
            # λ does not determine the jump of a row at its pole. That jump is whatever makes the constraint hold.
            x[nearest] += (target[0] - g @ x) / g[nearest]
        return HazardSolution(statistic=statistic, lam=np.array([lam]), x=x)

    def jumps(self, x: Array) -> Array:
        """Convert each row's x to its hazard jump h."""
        return -np.expm1(-x) if self.binomial else x

    # Methods for a single data set

    def at_multiplier(self, lam: Array) -> tuple[HazardSolution, Array]:
        """Return the constrained maximum that has the (q,) multipliers λ, and its θ. Past a pole, θ is infinite."""
        shift = self.g @ lam
        is_past_pole = (shift > self.pole) | ((shift == self.pole) & (self.events > 0))
        if is_past_pole.any():
            return HazardSolution(statistic=np.inf, lam=lam, x=None), np.copysign(
                np.inf, self.g[is_past_pole].sum(axis=0)
            )
        x, _, half_statistic = terms(self.events, self.pole, np.where(self.events > 0, shift, 0), self.binomial)
        theta = self.offset[0] + x @ self.g if lam.any() else self.estimate[0].copy()
        return HazardSolution(statistic=max(2 * float(half_statistic.sum()), 0.0), lam=lam, x=x), theta

    def resample(self, components: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        """Yield bootstrap statistics, in batches: W for the test of the estimate in each of `count` simulated tables.

        Each event count is drawn as binomial, with the observed risk set and the fitted hazard. As the risk sets are
        fixed, the weights of a rank test stay as they are.
        """
        at_risk, g = self.at_risk, self.g[:, components]
        g = g / np.abs(g / at_risk[:, None]).max(axis=0)
        x = jump_terms(self.events, self.pole, self.binomial)[0]
        for size in batch_sizes(count, len(at_risk)):
            events = rng.binomial(np.rint(at_risk).astype(np.int64), self.events / at_risk, (size, len(x))) * 1.0
            # A binomial integral leaves out its jumps of 1, so the value that is tested leaves out those rows too.
            is_counted = (events < at_risk) | (not self.binomial)
            theta = (is_counted * x) @ g
            is_used = is_counted & (events > 0)
            row = is_used.nonzero()[1]
            tables = Segments(is_used.sum(axis=1))
            events = events[is_used]
            pole = poles(events, at_risk[row], self.binomial)
            if len(components) == 1:
                yield HazardTilts(events, pole, g[row, 0], tables, self.binomial).statistics(theta[:, 0])[0]
            else:
                yield joint.statistics(events, pole, g[row], tables, theta, self.binomial)


def variance(events: Array, at_risk: Array, g: Array, rows: Segments, binomial: bool) -> Array:
    """Return the (p, q, q) variances of the estimates that the likelihood implies, one for each segment of `rows`.

    The variance is Σ g g′ d / R² for the Poisson likelihood, and Greenwood's Σ g g′ d / (R (R − d)) for the binomial.
    A binomial jump of 1 contributes nothing.
    """
    slope = events / at_risk / (at_risk - events * binomial)
    return rows.products(g * np.where(slope < np.inf, slope, 0)[:, None], g)


def batch_sizes(count: int, width: int) -> Iterator[int]:
    """Split `count` resamples of `width` numbers each into batches that fit in cache, and yield their sizes."""
    size = max(_RESAMPLE_BATCH_SIZE // width, 20)
    return (min(size, count - done) for done in range(0, count, size))
