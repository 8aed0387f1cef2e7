"""Many small Cox models at once, each with the same few covariates.

These are plain Newton steps, with no line search. A result is NaN where they do not settle, and is then for `Profile`.
Every call works on all P problems, whichever of them are `asked`.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import limit_multiplier, solve_definite
from elsurv._cox.risk_sets import RiskSets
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


def by_dataset(values: list[Array]) -> Array:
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
        self._death_total = by_dataset([rows.dot((sets.weight * sets.died)[:, None], column) for column in x])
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
        score = self._death_total - by_dataset([slots.dot(hazard, own) for own in sums])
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


_MOST_STEPS = 15
_LONGEST_STEP = 1.5  # In standard deviations of a covariate, as every distance here is.
_SETTLED_GAIN = 1e-8  # A maximum is reached when a step gains less than this,
_SETTLED_STEP = 1e-3  # and is shorter than this.
_SETTLED_LIMIT = 1e-8  # The error in W that the last step to a limit may leave.
_LEAST_INFORMATION = 1e-6  # For each event. With less, a covariate may say nothing, or repeat others.
_MOST_EVENTS = 1e6  # With more, ℓ has too few digits left for W.
_BUNCHED = 1e-5  # Neighbouring rows that differ by less than this are bunched.
_FAR = 20.0  # A likelihood whose score this far out is below `_LEVEL` rises for ever.
_LEVEL = 1e-10


def _capped(step: Array, longest: float = _LONGEST_STEP) -> Array:
    return np.asarray(step * longest / np.maximum(np.abs(step).max(axis=1, keepdims=True), longest))


class CoxBatchSolver:
    """From (p, n, B) covariates. Each of the S samples has B models, as a screen's one sample does, so P = S B."""

    def __init__(self, stacked: Stacked, x: Array) -> None:
        self.stacked = stacked
        sets, rows, _, slots = stacked
        self.size = len(x)
        self.x, scales = [], []
        for column in x:
            centred = column - self.stacked.by_row(rows.dot(np.ones((rows.total, 1)), column) / rows.sizes[:, None])
            scales.append(np.sqrt(rows.dot(centred, centred) / rows.sizes[:, None]))
            centred *= self.stacked.by_row(np.where(scales[-1] > 0, 1 / scales[-1], 0))
            self.x.append(centred)
        self.scale = by_dataset(scales)
        self._at = StackedLikelihood(stacked, self.x)

        zero = np.zeros(self.scale.shape)
        self._at_zero = at_zero = self._at(zero)
        deaths = slots.sum(sets.slots.deaths).repeat(x.shape[2])
        least_information = np.linalg.eigvalsh(at_zero.information)[:, 0]
        is_regular = (least_information > _LEAST_INFORMATION * deaths) & (deaths < _MOST_EVENTS)
        is_regular &= ~self._has_far_values()
        is_monotone, highest = self._monotone(is_regular)
        is_free = np.ones(zero.shape, dtype=bool)
        self.beta, self.best, self._information = self._maximise(zero, at_zero, is_free, is_regular & ~is_monotone)
        self.beta[is_monotone] = np.copysign(np.inf, at_zero.score[is_monotone])
        self.best[is_monotone] = highest[is_monotone]
        self.estimate = self.beta / self.scale
        self._start = np.where(np.isfinite(self.beta), self.beta, 0)

    def _has_far_values(self) -> Array:
        """Mark the models in which a few values, such as a code for missing, leave most of the others bunched."""
        is_bunched = []
        for x in self.x:
            gaps = np.abs(x - self.stacked.rows.lagged(x, np.nan))
            apart, bunched = (
                self.stacked.rows.sum(gaps > _BUNCHED),
                self.stacked.rows.sum((gaps > 0) & (gaps <= _BUNCHED)),
            )
            is_bunched.append(2 * bunched > apart)
        return np.asarray(by_dataset(is_bunched).any(axis=1))

    def _monotone(self, asked: Array) -> tuple[Array, Array]:
        """Mark the models of one two-valued covariate whose ℓ rises for ever, and return the level that it nears."""
        x = self.x[0]
        if self.size == 1:
            is_inside = (x > self.stacked.by_row(self.stacked.rows.min(x))) & (
                x < self.stacked.by_row(self.stacked.rows.max(x))
            )
            asked = asked & ~self.stacked.rows.any(is_inside).ravel()
        if self.size > 1 or not asked.any():
            return np.zeros(len(asked), dtype=bool), self._at_zero.value
        far = self._at(np.copysign(_FAR, self._at_zero.score) * asked[:, None])
        return asked & (np.abs(far.score[:, 0]) < _LEVEL) & ~np.isnan(far.value), far.value

    def _maximise(self, beta: Array, local: Locals, is_free: Array, asked: Array) -> tuple[Array, Array, Array]:
        """Maximise over the (P, p) coefficients that are free. Return β, ℓ and the information nearby."""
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
        return best_beta, best, local.information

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
        local = self._at(beta) if beta[asked].any() else self._at_zero
        return np.asarray(np.maximum(2 * (self.best - self._maximise(beta, local, is_free, asked)[1]), 0.0))
