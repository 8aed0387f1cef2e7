"""The bootstrap for means: the likelihood-ratio statistic at the estimate, in samples drawn from the fitted model.

Samples are drawn as risk tables, with d events among R at risk at each support point. So they do not depend on the
order of the rows of the data, or on how those were grouped.
"""

from collections.abc import Iterator

import numpy as np

from elsurv._core.distribution import batch_newton
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.distribution.safeguarded import ConstrainedSolver
from elsurv._core.hazard.integral import batch_sizes
from elsurv._core.survival import kaplan_meier, masses
from elsurv._segments import Segments
from elsurv._types import Array

_ZERO_TOLERANCE = 1e-12  # Once g is scaled to a largest absolute value of 1, anything smaller than this is 0.


def _simulate_risk_tables(
    likelihood: DistributionLikelihood, rng: np.random.Generator, size: int
) -> tuple[Array, Array]:
    """Follow `size` simulated cohorts through the fitted hazards of event and of censoring. Return (size, m) d and R.

    Without delayed entry this is Efron's (1981) bootstrap of rows, except that the last subject at risk is never
    censored, so that every sample reaches the horizon. Subjects who entered late always enter when they did.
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
        else:  # A negative count is of entries. They join only a cohort in which somebody is still alive.
            alive = (alive - round(censored)) * (alive > 0)
    at_risk[:, -1] = events[:, -1] = alive
    return events, at_risk


def resample(solver: ConstrainedSolver, rng: np.random.Generator, count: int) -> Iterator[Array]:
    """Yield `count` bootstrap statistics, in batches.

    Let g be the gradient of θ with respect to the masses, centred at its fitted mean in each sample. Each resample
    tests that Σ p′g = 0. For a linear θ that is the test of the original estimate, and otherwise it is its linear
    approximation.
    """
    likelihoods = solver.likelihoods
    gradient = solver.gradient([likelihood.maximum for likelihood in likelihoods])
    columns = [g - likelihood.maximum.mass @ g for likelihood, g in zip(likelihoods, gradient, strict=True)]
    scale = np.abs(np.vstack(columns)).max(axis=0)
    columns = [g / np.where(scale > 0, scale, 1) for g in columns]
    all_columns = np.vstack(columns)
    for size in batch_sizes(count, len(all_columns)):
        tables = []
        low, high = np.zeros((2, size, len(scale)))  # The range of Σ p′g, with mass only where there are events.
        for likelihood, g in zip(likelihoods, columns, strict=True):
            events, at_risk = _simulate_risk_tables(likelihood, rng, size)
            hazard = events / np.maximum(at_risk, 1)
            tables.append((events, at_risk, masses(hazard), kaplan_meier(hazard)))
            low += np.where(events[..., None] > 0, g, np.inf).min(axis=1)
            high += np.where(events[..., None] > 0, g, -np.inf).max(axis=1)
        events, at_risk, mass, survival = map(np.hstack, zip(*tables, strict=True))
        # A resample whose range does not contain 0 is given no points, which makes its statistic infinite.
        is_possible = ((low < -_ZERO_TOLERANCE) & (high > _ZERO_TOLERANCE)).all(axis=1, keepdims=True)
        draw, point = np.nonzero((events > 0) & is_possible)
        events, at_risk, mass, survival = (values[draw, point] for values in (events, at_risk, mass, survival))
        right = np.where(survival > 0, at_risk - events - np.append(at_risk[1:], 0), 0)
        by_resample = Segments.from_labels(draw, size)
        statistics = batch_newton.statistics(
            batch_newton.StackedState(events, right, mass, survival, by_resample, g=all_columns.T.take(point, axis=1))
        )
        # If the range is the single value 0, the constraint holds whatever the masses are.
        statistics[(np.maximum(-low, high) <= _ZERO_TOLERANCE).all(axis=1)] = 0
        yield statistics
