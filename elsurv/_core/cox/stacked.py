"""The partial likelihoods of many small Cox models at once. The formulas are those of `likelihood`."""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.cox.risk_sets import RiskSets
from elsurv._segments import Segments
from elsurv._types import Array

_LARGEST_WITH_ENTRY = 8.0  # Of xβ, beyond which subtracting those yet to enter loses too many digits.


class Locals(NamedTuple):
    value: Array
    """(P,)"""
    score: Array
    """(P, p)"""
    information: Array
    """(P, p, p)"""


def by_problem(values: list[Array]) -> Array:
    """Turn each covariate's (S, B) values into (P, p)."""
    return np.column_stack([own.ravel() for own in values])


class Stacked(NamedTuple):
    """The risk sets of S samples. Each has its `rows` and its `slots`, and each stratum its event `times`.

    Every row must be at risk at some event. One that is so from its stratum's start has 0 as its `first` in `sets`.
    """

    sets: RiskSets
    rows: Segments
    times: Segments
    slots: Segments

    def by_row(self, values: Array) -> Array:
        """Give each row its sample's (S, B) values."""
        return values if self.rows.count == 1 else self.rows.spread(values)


class StackedLikelihood:
    """From p standardised (n, B) covariates. Each of the S samples has B models, so there are P = S B."""

    def __init__(self, stacked: Stacked, x: list[Array]) -> None:
        self.stacked = stacked
        sets, rows, times, _ = stacked
        self.x = x
        self.size = len(x)
        self._slots_by_stratum = sets.by_time.merged(times)
        self._deaths = sets.slots.deaths[:, None]
        self._death_total = by_problem([rows.dot((sets.weight * sets.died)[:, None], column) for column in x])
        self._has_entry = rows.any(sets.first > 0).repeat(x[0].shape[1])

    def _slot_sums(self, values: Array) -> Array:
        sets, _, times, _ = self.stacked
        return sets.by_slot(times.from_end(sets.changes @ values), values)

    def __call__(self, beta: Array) -> Locals:
        """Return ℓ and its derivatives. Where they cannot be had, the value is NaN and the others are 0."""
        sets, rows, _, slots = self.stacked
        coefficients = beta.T.reshape(self.size, rows.count, -1)
        predictor = functools.reduce(
            np.add, (x * self.stacked.by_row(b) for x, b in zip(self.x, coefficients, strict=True))
        )
        risk = np.exp(predictor)
        risk *= sets.weight[:, None]
        total = self._slot_sums(risk)
        hazard = self._deaths / total
        expected = risk * sets.by_row(self._slots_by_stratum.running(np.add, hazard), hazard)  # Each row's deaths.
        sums = [self._slot_sums(risk * x) for x in self.x]

        value = (self._death_total * beta).sum(axis=1) - slots.dot(self._deaths, np.log(total)).ravel()
        score = self._death_total - by_problem([slots.dot(hazard, own) for own in sums])
        information = np.empty((len(beta), self.size, self.size))
        for i in range(self.size):
            by_row = expected * self.x[i]
            by_slot = hazard * sums[i]
            by_slot /= total  # Last, since the total's square can underflow.
            for j in range(i + 1):
                found = rows.dot(by_row, self.x[j]) - slots.dot(by_slot, sums[j])
                information[:, i, j] = information[:, j, i] = found.ravel()
        is_lost = ~np.isfinite(value + information.sum(axis=(1, 2)))
        if sets.cancels:
            is_lost |= self._has_entry & (rows.max(np.abs(predictor)).ravel() > _LARGEST_WITH_ENTRY)
        value[is_lost] = np.nan
        score[is_lost] = 0
        information[is_lost] = 0
        return Locals(value, score, information)
