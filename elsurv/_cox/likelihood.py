"""Cox's (1972) partial likelihood, with or without Firth's (1993) penalty.

With x̄ⱼ the mean of x over slot j's risk set, in the notation of `risk_sets`,

    ℓ = Σ_deaths w xβ − Σ m log S⁰,   ∇ℓ = Σ_deaths w x − Σ m x̄,   I = X′ diag(π′m) X − Σ m x̄x̄′.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from elsurv._cox.risk_sets import RiskSets, Shares
from elsurv._errors import report_progress
from elsurv._types import Array

_NO_INFORMATION = 1e-11  # For each event, in a standardised covariate.


def without_information(information: Array, events: float) -> Array:
    """Mark the covariates that do not vary within any risk set, beyond what those before them do."""
    is_lost = np.zeros(len(information), dtype=bool)
    for j in range(len(information)):
        is_lost[j] = not information[j, j] > _NO_INFORMATION * events
        if not is_lost[j]:
            information = information - information[:, j, None] * information[j] / information[j, j]
    return is_lost


class Local(NamedTuple):
    """ℓ and its derivatives at one β. With Firth's penalty, `information` is still that of the plain likelihood."""

    beta: Array
    value: float
    score: Array
    information: Array


class PartialLikelihood:
    """For standardised (n, p) covariates."""

    def __init__(self, sets: RiskSets, x: Array, firth: bool) -> None:
        self.sets = sets
        self.x = x
        self.firth = firth
        self.count = sets.slots.deaths[:, None]
        self.death_total = (sets.weight * sets.died) @ x

    def __call__(self, beta: Array) -> Local:
        report_progress()
        proportions = self.sets.proportions(self.x @ beta)
        mean = proportions.slot_means(self.x)
        value = float(self.death_total @ beta - self.count[:, 0] @ proportions.log_total)
        score = self.death_total - self.count[:, 0] @ mean
        information = self.information(proportions, mean, self.count)
        if self.firth:
            sign, log_determinant = np.linalg.slogdet(information)
            if sign <= 0:
                return Local(beta, -np.inf, score, information)
            value += log_determinant / 2
            score = score + self._penalty_gradient(proportions, mean, np.linalg.inv(information))
        return Local(beta, value if math.isfinite(value) else -np.inf, score, information)

    def information(self, proportions: Shares, mean: Array, count: Array) -> Array:
        """Return the sum of the slots' covariances of x, each taken its (J, 1) `count` of times."""
        return np.asarray((self.x * proportions.row_sums(count)).T @ self.x - (count * mean).T @ mean)

    @functools.cached_property
    def at_zero(self) -> Local:
        return self(np.zeros(self.x.shape[1]))

    @functools.cached_property
    def reach(self) -> Array:
        """(p,) Each covariate's largest size."""
        return np.asarray(np.abs(self.x).max(axis=0))

    def _penalty_gradient(self, proportions: Shares, mean: Array, inverse: Array) -> Array:
        """Return the gradient of ½ log det I, which is ½ Σ m E[(x − x̄)′A(x − x̄) (x − x̄)] with A = I⁻¹.

        Multiplied out with q = x′Ax, it needs no array with three covariate axes (Heinze and Schemper 2001).
        """
        x = self.x
        q = ((x @ inverse) * x).sum(axis=1)
        turned = mean @ inverse
        expected = proportions.row_sums(self.count)[:, 0]  # Each row's expected number of deaths.
        by_row = q * expected - 2 * (x * proportions.row_sums(self.count * turned)).sum(axis=1)
        by_slot = 2 * (turned * mean).sum(axis=1) - proportions.slot_means(q[:, None])[:, 0]
        return np.asarray((by_row @ x + (self.count[:, 0] * by_slot) @ mean) / 2)

    def score_residuals(self, beta: Array, g: Array | None = None) -> Array:
        """Return each row's (n, p) share of the plain score, ∫ (x − x̄) dM. Times I⁻¹, it is the row's influence.

        With (T,) values `g`, it is ∫ g (x − x̄) dM.
        """
        sets = self.sets
        proportions = sets.proportions(self.x @ beta)
        mean = proportions.slot_means(self.x)
        weight, count = sets.weight, self.count
        if g is not None:
            weight, count = weight * g[sets.stop - 1], count * g[sets.slots.time, None]
        observed = weight[:, None] * (self.x * sets.died[:, None] - sets.own_slot_means(mean))
        return np.asarray(observed - self.x * proportions.row_sums(count) + proportions.row_sums(count * mean))
