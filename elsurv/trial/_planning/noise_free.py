"""The sample size that one noise-free trial implies.

In a noise-free trial, the subjects' draws are spread evenly and are the same in both arms. So its estimates are close
to the true values, and its likelihood-ratio statistic W = −2 log R has no chance part. In random trials of the same
size, W has about a noncentral χ² distribution whose noncentrality is that W, and grows in proportion to the number of
subjects. So if a noise-free trial of m subjects has the statistic W, and the target power needs the noncentrality δ²,
then the sample size is

    n = m δ² / W.

For a one-sided test, δ = Φ⁻¹(1 − α) + Φ⁻¹(power). With proportional hazards and the log-rank test, n is very nearly
that of Schoenfeld's formula. Unlike that formula, it holds for any effect and any test that has a parameter.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from elsurv._core.solvers import TINY
from elsurv._errors import NotEstimableError
from elsurv.trial._planning.planned_test import PlannedTest, TrialPValues
from elsurv.trial._planning.scenario import Scenario

# The trial grows until W is about this large. That leaves an error of under 1% in n, and a p-value that is not yet 0.
_LARGE_STATISTIC = 600.0
_MAX_GROWTH = 16.0  # Each trial is at most this many times as large as the one before.
_FIRST_SIZE = 100
_MAX_SIZE = 1_000_000


class ImpliedSize(NamedTuple):
    """What a noise-free trial says of the size that a test needs."""

    n: float
    """The number of subjects, which is infinite if the test sees no effect."""
    events: float
    """The expected number of events among them."""
    statistic: float
    """The W of the noise-free trial."""
    is_wrong_side: bool
    """Whether a one-sided test would have its power only if it were turned round."""


def _noncentrality(test: PlannedTest, degrees: int, power: float) -> float:
    """Return the noncentrality δ² at which a test with these degrees of freedom has this power."""
    if test.alternative == "two-sided":
        return float(special.chndtrinc(special.chdtri(degrees, test.fitter.alpha), degrees, 1 - power))
    return float((special.ndtri(power) - special.ndtri(test.fitter.alpha)) ** 2)


def _size_from_trial(scenario: Scenario, test: PlannedTest, power: float, size: int) -> ImpliedSize | str:
    """Test one noise-free trial of `size` subjects. Return the size that it implies, or why the fitter refuses it."""
    trial = scenario.noise_free_trial(size)
    result = TrialPValues(test, trial, seed=0)
    result.check_call()
    if result.refused[0]:
        return result.notes[0][0]
    # The statistic is taken from the p-value, and so includes any correction that the test makes.
    p = max(float(result.p[0]), TINY)
    statistic = special.chdtri(result.degrees, p) if test.alternative == "two-sided" else special.ndtri(p) ** 2
    n = size * _noncentrality(test, result.degrees, power) / statistic if statistic else math.inf
    return ImpliedSize(
        n=float(n),
        events=float(n * np.mean(trial.event)),
        statistic=float(statistic),
        is_wrong_side=test.alternative != "two-sided" and p > 0.5,
    )


def implied_size(scenario: Scenario, test: PlannedTest, power: float) -> ImpliedSize:
    """Return the size at which a test has this power, from noise-free trials that grow until one is large enough.

    The fitter may refuse a small trial, as when nobody reaches a horizon, or only a large one. The result is from the
    last that it accepts. If there is none, or if that one needs a size which is refused, an error gives the reason.
    """
    test = test.without_bootstrap()
    implied = None
    size = max(_FIRST_SIZE, scenario.fewest_subjects)
    while True:
        outcome = _size_from_trial(scenario, test, power, size)
        growth = _MAX_GROWTH
        if isinstance(outcome, ImpliedSize):
            implied = outcome
            growth = min(_LARGE_STATISTIC / max(outcome.statistic, TINY), _MAX_GROWTH)
            if growth < 2 or size >= _MAX_SIZE:
                return implied
        elif implied is not None and implied.n < size:
            return implied
        elif implied is not None or size >= _MAX_SIZE:
            raise NotEstimableError(
                f"A power of {power:g} cannot be reached, as even a trial of {size:,} subjects is refused: {outcome}"
            )
        size = min(math.ceil(growth * size), _MAX_SIZE)
