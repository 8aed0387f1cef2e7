"""The statistic at the estimate, in samples drawn from the fitted distributions.

Samples are drawn on the risk table, so they do not depend on the order of the rows or on how they were grouped.
"""

from collections.abc import Iterator

import numpy as np

from elsurv._core.distribution import batch_newton as stack
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.distribution.safeguarded import ConstrainedSolver
from elsurv._core.hazard.integral import batch_sizes
from elsurv._core.survival import kaplan_meier, masses
from elsurv._segments import Segments
from elsurv._types import Array

_ZERO = 1e-12  # For payoffs that are scaled to a largest size of 1.


def _follow(likelihood: DistributionLikelihood, rng: np.random.Generator, size: int) -> tuple[Array, Array]:
    """Follow `size` cohorts through the fitted hazards of event and censoring. Return (size, m) d and R.

    Without delayed entry this is Efron's (1981) bootstrap of rows, except that the last subject at risk is never
    censored, so that every sample reaches the horizon. Those who enter late always enter when they did.
    """
    observed = likelihood.risk_sets()
    events, at_risk = np.empty((2, size, len(observed)))
    alive = np.full(size, round(observed[0]))
    for i, (failed, censored) in enumerate(zip(likelihood.events, likelihood.right, strict=False)):
        at_risk[:, i] = alive
        drawn = rng.binomial(alive, min(failed / observed[i], 1))
        events[:, i] = drawn
        alive = alive - drawn
        if censored > 0:
            alive = np.maximum(alive - rng.binomial(alive, min(censored / (observed[i] - failed), 1)), alive > 0)
        else:
            alive = (alive - round(censored)) * (alive > 0)
    at_risk[:, -1] = events[:, -1] = alive
    return events, at_risk


def resample(hypothesis: ConstrainedSolver, rng: np.random.Generator, count: int) -> Iterator[Array]:
    """Yield, in batches, tests that θ's gradient has mean 0. For a linear θ, that is the test of the estimate."""
    likelihoods = hypothesis.likelihoods
    gradient = hypothesis.gradient([own.best for own in likelihoods])
    columns = [g - own.best.mass @ g for own, g in zip(likelihoods, gradient, strict=True)]
    scale = np.abs(np.vstack(columns)).max(axis=0)
    columns = [g / np.where(scale > 0, scale, 1) for g in columns]
    stacked = np.vstack(columns)
    for size in batch_sizes(count, len(stacked)):
        parts = []
        low, high = np.zeros((2, size, len(scale)))  # The range of Σ p g over the points that have events.
        for likelihood, g in zip(likelihoods, columns, strict=True):
            events, at_risk = _follow(likelihood, rng, size)
            hazard = events / np.maximum(at_risk, 1)
            parts.append((events, at_risk, masses(hazard), kaplan_meier(hazard)))
            low += np.where(events[..., None] > 0, g, np.inf).min(axis=1)
            high += np.where(events[..., None] > 0, g, -np.inf).max(axis=1)
        events, at_risk, mass, survival = map(np.hstack, zip(*parts, strict=True))
        possible = ((low < -_ZERO) & (high > _ZERO)).all(axis=1, keepdims=True)
        sample, point = np.nonzero((events > 0) & possible)
        events, at_risk, mass, survival = (values[sample, point] for values in (events, at_risk, mass, survival))
        right = np.where(survival > 0, at_risk - events - np.append(at_risk[1:], 0), 0)
        lanes = Segments.of(sample, size)
        statistics = stack.statistics(
            stack.StackedState(events, right, mass, survival, lanes, stacked.T.take(point, axis=1))
        )
        statistics[(np.maximum(-low, high) <= _ZERO).all(axis=1)] = 0
        yield statistics
