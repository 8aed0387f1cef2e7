"""Statistics at the estimate, in samples drawn from the fitted model. See "Small samples" in docs/methods.md.

Samples are drawn on the risk table, so they do not depend on the order of the rows or on how they were grouped.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from elsurv._core import Array, batch, dual
from elsurv._core.chain import Chain
from elsurv._core.hazard import HazardIntegral
from elsurv._core.means import Means
from elsurv._core.tilt import room, search_many, terms


def _batches(count: int, width: int) -> Iterator[int]:
    size = max(200_000 // width, 20)
    return (min(size, count - done) for done in range(0, count, size))


def _scalar_tilts(events: Array, pole: Array, g: Array, theta: Array, binomial: bool) -> Array:
    """Test a batch of tables, a row and a θ each. `g` is 0 wherever a row is left out."""
    x, slope, _ = terms(events, pole, np.zeros(1), binomial)
    gap, variance = theta - (g * x).sum(axis=1), (g * g * slope).sum(axis=1)
    side = np.where(gap > 0, 1.0, -1.0)
    bound = 1 / np.maximum((side[:, None] * g / pole).max(axis=1), 0)
    result = np.where((bound == np.inf) & (side * theta >= 0), np.inf, 0.0)
    moves = np.abs(gap) > 1e-12 * np.sqrt(variance)
    result[~moves] = 0
    rows = np.flatnonzero((result == 0) & moves)

    def evaluate(lam: Array, which: Array) -> tuple[Array, Array, Array]:
        own = rows[which]
        x, slope, half = terms(events[own], pole[own], lam[:, None] * g[own], binomial)
        return (g[own] * x).sum(axis=1), (g[own] ** 2 * slope).sum(axis=1), 2 * half.sum(axis=1)

    guess, target = (np.abs(gap) / variance)[rows], theta[rows]
    lam, reached, statistic = search_many(evaluate, side[rows], bound[rows], guess, None, target)
    result[rows] = np.maximum(statistic + 2 * lam * (target - reached), 0)
    return result


def hazard_statistics(problem: HazardIntegral, which: Sequence[int], rng: np.random.Generator, count: int) -> Array:
    """Draw each event count as a binomial on its observed risk set, which keeps rank weights as they are."""
    at_risk, g, binomial = problem.at_risk, problem.g[:, which], problem.binomial
    g = g / np.abs(g / at_risk[:, None]).max(axis=0)
    x = terms(problem.events, problem.pole, np.zeros(1), binomial)[0]
    found = []
    for size in _batches(count, len(at_risk)):
        events = rng.binomial(np.rint(at_risk).astype(np.int64), problem.events / at_risk, (size, len(x))) * 1.0
        counted = (events < at_risk) | (not binomial)  # A binomial integral leaves out its jumps of 1.
        used, thetas = counted & (events > 0), (counted * x) @ g
        pole = np.broadcast_to(room(events, at_risk, binomial), events.shape)
        if len(which) == 1:
            found += _scalar_tilts(events, pole, used * g[:, 0], thetas[:, 0], binomial).tolist()
            continue
        for d, top, u, theta in zip(events, pole, used, thetas, strict=True):
            empty = math.inf if theta.any() else 0.0
            found.append(dual.solve(d[u], top[u], g[u], theta, binomial).statistic if u.any() else empty)
    return np.array(found)


def _follow(chain: Chain, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Follow a cohort through the chain's hazards of event and censoring. Return its events and risk sets.

    Without delayed entry this is Efron's (1981) bootstrap of rows, except that the last subject at risk is never
    censored, so that every sample reaches the horizon. Those who enter late always enter when they did.
    """
    observed = chain.risk_sets()
    events, at_risk = np.empty((2, size, len(observed)))
    alive = np.full(size, round(observed[0]))
    for i, (d, gone) in enumerate(zip(chain.events, chain.right, strict=False)):
        at_risk[:, i] = alive
        events[:, i] = failed = rng.binomial(alive, min(d / observed[i], 1))
        alive = alive - failed
        if gone > 0:
            alive = np.maximum(alive - rng.binomial(alive, min(gone / (observed[i] - d), 1)), alive > 0)
        else:
            alive = (alive - round(gone)) * (alive > 0)
    at_risk[:, -1] = events[:, -1] = alive
    return events, at_risk


def mean_statistics(problem: Means, which: Sequence[int], rng: np.random.Generator, count: int) -> Array:
    """Test that the estimate's influence has mean 0, which for a linear hypothesis is the test of the estimate."""
    chains = problem.chains
    columns = [g - chain.best.mass @ g for chain, g in zip(chains, problem.influence(problem.best, which), strict=True)]
    scale = np.abs(np.vstack(columns)).max(axis=0)
    columns = [g / np.where(scale > 0, scale, 1) for g in columns]
    g, found = np.vstack(columns), []
    for size in _batches(count, len(g)):
        parts, low, high = [], np.zeros((size, len(which))), np.zeros((size, len(which)))
        for chain, own in zip(chains, columns, strict=True):
            events, at_risk = _follow(chain, rng, size)
            survival = np.cumprod(1 - events / np.maximum(at_risk, 1), axis=1)
            mass = np.hstack([np.ones((size, 1)), survival[:, :-1]]) * events / np.maximum(at_risk, 1)
            parts.append((events, at_risk, mass, survival))
            low += np.where(events[..., None] > 0, own, np.inf).min(axis=1)
            high += np.where(events[..., None] > 0, own, -np.inf).max(axis=1)
        events, at_risk, mass, survival = map(np.hstack, zip(*parts, strict=True))
        sample, point = np.nonzero((events > 0) & ((low < -1e-12) & (high > 1e-12)).all(axis=1, keepdims=True))
        events, at_risk, mass, survival = (a[sample, point] for a in (events, at_risk, mass, survival))
        right = np.where(survival > 0, at_risk - events - np.append(at_risk[1:], 0), 0)
        statistics = batch.statistics(batch.Stack(events, right, mass, survival, sample, g[point].T), size)
        statistics[(np.maximum(-low, high) <= 1e-12).all(axis=1)] = 0
        found.append(statistics)
    return np.concatenate(found)
