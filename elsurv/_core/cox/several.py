"""Many small Cox models at once, each with the same few covariates. The formulas are those of `likelihood`.

These are plain Newton steps, with no line search. A result is NaN where they do not settle, and is then for `Profile`.
Every call works on all P problems, whichever of them are `asked`.
"""

from typing import NamedTuple

import numpy as np

from elsurv._core.cox.risk_sets import RiskSets
from elsurv._core.solvers import limit_multiplier, solve_definite
from elsurv._segments import Segments
from elsurv._types import Array

_MOST_STEPS = 15
_LONGEST_STEP = 1.5  # In standard deviations of a covariate, as every distance here is.
_SETTLED_GAIN = 1e-8  # A maximum is reached when a step gains less than this,
_SETTLED_STEP = 1e-3  # and is shorter than this.
_SETTLED_LIMIT = 1e-8  # The error in W that the last step to a limit may leave.
_LEAST_INFORMATION = 1e-6  # For each event. With less, a covariate may say nothing, or repeat others.
_MOST_EVENTS = 1e6  # With more, ℓ has too few digits left for W.
_LARGEST_WITH_ENTRY = 8.0  # Of xβ, beyond which subtracting those yet to enter loses too many digits.
_FAR = 20.0  # A likelihood whose score this far out is below `_LEVEL` rises for ever.
_LEVEL = 1e-10


class _Local(NamedTuple):
    value: Array
    """(P,)"""
    score: Array
    """(P, p)"""
    information: Array
    """(P, p, p)"""


def _capped(step: Array, longest: float = _LONGEST_STEP) -> Array:
    return np.asarray(step * longest / np.maximum(np.abs(step).max(axis=1, keepdims=True), longest))


class Several:
    """From (n, p) covariates, of which each problem has its `rows`, and each stratum its event `times`.

    Every row must be at risk at some event. One that is so from its stratum's start has 0 as its `first` in `sets`.
    """

    def __init__(self, sets: RiskSets, x: Array, rows: Segments, times: Segments, slots: Segments) -> None:
        self.sets = sets
        self.rows = rows
        self.times = times
        self.slots = slots
        self.size = x.shape[1]
        x = x - rows.spread(rows.sum(x) / rows.sizes[:, None])
        self.scale = np.sqrt(rows.sum(x**2) / rows.sizes[:, None])
        self.x = x = np.nan_to_num(x / rows.spread(self.scale))
        squares = (x[:, :, None] * x[:, None]).reshape(len(x), self.size**2)
        self._powers = sets.weight[:, None] * np.column_stack([np.ones(len(x)), x, squares])
        self._death_total = rows.sum((sets.weight * sets.died)[:, None] * x)
        self._has_entry = rows.any(sets.first > 0)

        zero = np.zeros(self.scale.shape)
        at_zero = self._at(zero)
        deaths = slots.sum(sets.slots.deaths)
        is_regular = (np.linalg.eigvalsh(at_zero.information)[:, 0] > _LEAST_INFORMATION * deaths) & (
            deaths < _MOST_EVENTS
        )
        is_monotone = np.zeros(rows.count, dtype=bool)
        if self.size == 1:
            far = self._at(np.copysign(_FAR, at_zero.score))
            is_monotone = is_regular & (np.abs(far.score[:, 0]) < _LEVEL) & ~np.isnan(far.value)
        self.beta, self.best = self._maximise(zero, at_zero, np.ones(zero.shape, dtype=bool), is_regular & ~is_monotone)
        if is_monotone.any():
            self.beta[is_monotone] = np.copysign(np.inf, at_zero.score[is_monotone])
            self.best[is_monotone] = far.value[is_monotone]
        self.estimate = self.beta / self.scale
        self._start = np.where(np.isfinite(self.beta), self.beta, 0)
        self._information = self._at(self._start).information

    def _at(self, beta: Array) -> _Local:
        """Return ℓ and its derivatives. Where they cannot be had, the value is NaN and the others are 0."""
        sets, size = self.sets, self.size
        predictor = np.einsum("ij,ij->i", self.x, self.rows.spread(beta))
        terms = np.exp(predictor)[:, None] * self._powers
        sums = sets.by_slot(self.times.from_end(sets.changes @ terms), terms)
        count = sets.slots.deaths[:, None]
        moments = sums[:, 1:] / sums[:, :1]
        mean = moments[:, :size]
        value = (self._death_total * beta).sum(axis=1) - self.slots.sum(count[:, 0] * np.log(sums[:, 0]))
        totals = self.slots.sum(count * moments)
        score = self._death_total - totals[:, :size]
        information = totals[:, size:].reshape(-1, size, size) - self.slots.products(count * mean, mean)
        is_lost = ~np.isfinite(value + information.sum(axis=(1, 2)))
        if sets.cancels:
            is_lost |= self._has_entry & (self.rows.max(np.abs(predictor)) > _LARGEST_WITH_ENTRY)
        value[is_lost] = np.nan
        score[is_lost] = 0
        information[is_lost] = 0
        return _Local(value, score, information)

    def _maximise(self, beta: Array, local: _Local, is_free: Array, asked: Array) -> tuple[Array, Array]:
        """Maximise over the (P, p) coefficients that are free. Return β and ℓ."""
        best_beta, best = np.full(beta.shape, np.nan), np.full(len(beta), np.nan)
        is_going = asked
        for _ in range(_MOST_STEPS):
            curvature = np.where(is_free[:, None] & is_free[:, :, None], local.information, np.eye(self.size))
            score = np.where(is_free, local.score, 0)
            step = solve_definite(curvature, score) * is_free
            gain = (score * step).sum(axis=1) / 2
            is_settled = is_going & (gain < _SETTLED_GAIN) & (np.abs(step).max(axis=1) < _SETTLED_STEP)
            is_settled &= ~np.isnan(local.value)
            best_beta[is_settled] = (beta + step)[is_settled]
            best[is_settled] = (local.value + gain)[is_settled]
            is_going = is_going & ~is_settled & ~np.isnan(local.value)
            if not is_going.any():
                break
            beta = beta + np.where(is_going[:, None], _capped(step), 0)
            local = self._at(beta)
        return best_beta, best

    def limits(self, component: Array, side: int, threshold: Array, asked: Array) -> Array:
        """Return each problem's limit for its own coefficient, by the limit step from Wald's point."""
        own = np.arange(len(component)), component
        direction = side * np.eye(self.size)[component]
        is_open = side * self.beta[own] == np.inf
        limits = np.where(is_open, self.beta[own], np.nan)
        turned = solve_definite(self._information, direction)
        wald = turned * np.sqrt(threshold / (side * turned[own]))[:, None]
        is_going = asked & ~is_open & ~np.isnan(self.best)
        beta = self._start + np.where(np.isfinite(self.beta) & is_going[:, None], _capped(wald, 2 * _LONGEST_STEP), 0)
        for _ in range(_MOST_STEPS):
            if not is_going.any():
                break
            value, score, information = self._at(beta)
            uphill, turned = solve_definite(information, score), solve_definite(information, direction)
            shortfall = threshold - 2 * (self.best - value) + (score * uphill).sum(axis=1)
            eta = limit_multiplier(shortfall, side * turned[own])[:, None]
            step = uphill + eta * turned
            error = ((score + eta * direction) * step).sum(axis=1) * np.minimum(5 * np.abs(step).max(axis=1), 1)
            is_settled = is_going & (error < _SETTLED_LIMIT) & (shortfall > 0)
            limits[is_settled] = (beta + step)[own][is_settled]
            is_going &= ~is_settled & ~np.isnan(value)
            beta = beta + np.where(is_going[:, None], _capped(step), 0)
        return np.asarray(limits / self.scale[own])

    def statistics(self, theta: Array, asked: Array) -> Array:
        """Return each problem's W, with its coefficients held at the (P, p) θ, or free where that is NaN."""
        is_free = np.isnan(theta)
        asked = asked & ~np.isinf(theta).any(axis=1) & ~np.isnan(self.best)
        beta = np.where(is_free | ~asked[:, None], self._start, theta * self.scale)
        return np.asarray(np.maximum(2 * (self.best - self._maximise(beta, self._at(beta), is_free, asked)[1]), 0.0))
