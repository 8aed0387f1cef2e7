"""The Cox model under calibration="bootstrap". See "The Cox model" in docs/methods.md.

The likelihood ratio in samples drawn from a Cox model, given the observed order of deaths and censorings.

At each exit in turn, somebody leaves from those still at risk: at a death in proportion to exp(xβ), and at a censoring
uniformly (Pierce and Bellio 2015). So every draw has the observed risk sets' sizes, and only the covariates move.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._cox.batch_solver import Stacked, StackedLikelihood
from elsurv._cox.likelihood import PartialLikelihood
from elsurv._cox.model import CoxModel
from elsurv._cox.profile import Profile
from elsurv._cox.risk_sets import RiskSets
from elsurv._cox.rows import CoxSettings
from elsurv._data.sample import Sample
from elsurv._errors import UnsupportedError, report_progress
from elsurv._inference.calibration import Calibration
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

DRAWS = 500
_SEED = 1972
_BLOCK = 1_000_000  # Values of the covariates that are solved together.
_MOST_STEPS = 40  # A draw that has not settled by then goes alone.
_SETTLED = 1e-6  # The gain in ℓ that a last step may promise.
_NOTHING = 100 * _SETTLED  # A smaller W is mostly the steps' own error, which its root would magnify.
_LONGEST_STEP = 2.0  # In standard deviations of a covariate, beyond the size of β itself.
_RIDGE = 1e-9  # For each death. It keeps a step finite where the likelihood has levelled off.
_FURTHEST_START = 10.0  # The largest xβ from which Newton's method is started.


def who_leaves(log_risk: Array, died: Array, stratum: Array, clocks: Array) -> Array:
    """Return the (n, B) subject who leaves at each of n exits, which are in order of `stratum` and then time.

    Each subject has (2, B, n) exponential `clocks`, one for censoring and one, sped up by its risk, for death. They
    have no memory, so at each exit the next to leave is whoever is left with the earliest clock of that kind.
    """
    keys = np.log(clocks) - np.array([0 * log_risk, log_risk])[:, None]
    queues = (keys + stratum * (np.ptp(keys) + 1)).argsort(axis=2).reshape(2, -1)
    draws, size = clocks.shape[1:]
    offset = size * np.arange(draws)
    heads = np.array([offset, offset])
    has_left = np.zeros(draws * size, dtype=bool)
    leaving = np.empty((size, draws), dtype=np.intp)
    for i, kind in enumerate(died.astype(int).tolist()):
        queue, head = queues[kind], heads[kind]
        late = np.flatnonzero(has_left[offset + queue[head]])
        while len(late):
            head[late] += 1
            late = late[has_left[offset[late] + queue[head[late]]]]
        leaving[i] = queue[head]
        has_left[offset + leaving[i]] = True
        head += 1
    return leaving


def _suprema(stacked: Stacked, x: Array, beta: Array, free: Array) -> tuple[Array, Array]:
    """Raise each of B likelihoods, of (p, n, B) covariates, from its (B, p) β until it gains no more, even at infinity.

    Only the coefficients `free` move. Return β and ℓ, which is NaN where the steps did not settle.
    """
    likelihood = StackedLikelihood(stacked, list(x))
    value, score, information = likelihood(beta)
    ridge = _RIDGE * stacked.sets.slots.deaths.sum() * np.eye(len(free))
    best_beta, best = beta.copy(), np.full(len(beta), np.nan)
    going, pace = np.arange(len(beta)), np.ones(len(beta))
    for _ in range(_MOST_STEPS):
        step = np.zeros(beta.shape)
        step[:, free] = np.linalg.solve(information[:, free][:, :, free] + ridge, score[:, free, None])[..., 0]
        gain = (score * step).sum(axis=1) / 2
        longest = _LONGEST_STEP + np.abs(beta).max(axis=1)
        step *= (pace * longest / np.maximum(np.abs(step).max(axis=1), longest))[:, None]
        is_done = np.abs(gain) < _SETTLED
        best_beta[going[is_done]], best[going[is_done]] = (beta + step)[is_done], (value + gain)[is_done]
        if is_done.all():
            break
        if is_done.any():
            state = going, pace, beta, step, value, score, information
            going, pace, beta, step, value, score, information = (own[~is_done] for own in state)
            likelihood = StackedLikelihood(stacked, list(x.take(going, axis=2)))
        tried = likelihood(beta + step)
        rose = tried.value > value
        beta = np.where(rose[:, None], beta + step, beta)
        value[rose], score[rose], information[rose] = (own[rose] for own in tried)
        pace = np.where(rose, 1.0, pace / 4)
    return best_beta, best


class Draws:
    """For n subjects in order of exit, with no weights or entry times, who are all at risk at some death."""

    def __init__(self, sets: RiskSets, x: Array, times: Segments) -> None:
        """`x` is their (n, p) standardised covariates, and `times` has each stratum's event times."""
        self.sets = sets
        self.x = x
        self.stratum = times.owner[sets.stop - 1]
        from_start = RiskSets(0 * sets.first, sets.stop, sets.died, sets.weight, sets.slots)
        self.stacked = Stacked(from_start, Segments.one(len(x)), times, Segments.one(len(sets.slots.time)))

    def signed_roots(self, beta: Array, which: list[int]) -> Array:
        """Return √W, in each draw from β, for its own values of the coefficients `which`. The first gives the sign."""
        clocks = np.random.default_rng(_SEED).exponential(size=(2, DRAWS, len(self.x)))
        predictor = self.x @ beta
        leaving = who_leaves(predictor, self.sets.died, self.stratum, clocks)
        every = np.arange(len(beta))
        free = np.setdiff1d(every, which)
        start = beta.copy()
        start[free] *= _FURTHEST_START / max(np.abs(predictor).max(), _FURTHEST_START)

        roots = []
        for block in np.array_split(leaving, 1 + DRAWS * self.x.size // _BLOCK, axis=1):
            x = self.x.T.take(block, axis=1)
            held_beta, held = _suprema(self.stacked, x, np.tile(start, (block.shape[1], 1)), free)
            estimate, best = _suprema(self.stacked, x, held_beta, every)
            statistic = 2 * (best - held)
            for draw in true_indices(np.isnan(statistic)):
                profile = Profile(PartialLikelihood(self.sets, self.x[block[:, draw]], firth=False))
                statistic[draw], estimate[draw] = profile.solve(beta[which], which)[0], profile.best.beta
            statistic[statistic < _NOTHING] = 0.0
            roots.append(np.copysign(np.sqrt(statistic), (estimate - beta)[:, which[0]]))
            report_progress()
        return np.concatenate(roots)


_MOST_SUBJECTS = 10_000  # Every draw is a fit of them all.
_ANCHOR_ALPHA = 0.05  # Roots are standardised at the plain limits of this level, whichever level is asked for.
_APART = 0.3  # A root, or its standardised value, must differ by this from that of no effect to count beside it.
_MOST_CHANGE = 4.0  # No root is multiplied or divided by more than this, so that 0 stays 0.
_LEAST_DEVIATION = 0.5  # Draws that vary less than this are nearly all alike, and say nothing of the tails.
_DIGITS = 6  # Of xβ, which orders tied subjects in the same way however the covariates are coded.


class ParametricBootstrap(Calibration):
    """The thresholds are those of χ², as `BootstrapCox` standardises its statistic to have that distribution."""

    distribution = f"chi-squared, standardised by {DRAWS} fixed bootstrap samples"

    def __init__(self) -> None:
        super().__init__("bootstrap")


class Standardised:
    """An increasing function z(r) of the signed root, from the (r, mean, deviation) at some values of the coefficient.

    It is (r − mean) / deviation at each, is linear between them, and keeps the outermost mean and deviation beyond.
    """

    def __init__(self, anchors: Sequence[tuple[float, float, float]]) -> None:
        points: list[tuple[float, float, float]] = []
        for root, mean, deviation in anchors:
            z = (root - mean) / deviation
            if all(min(abs(root - r), np.sign(root - r) * (z - own)) > _APART for r, own, _ in points):
                points.append((root, z, deviation))
        self.roots, self.values, self.deviations = np.array(sorted(points) or [(0.0, 0.0, 1.0)]).T

    @staticmethod
    def _along(x: float, xs: Array, ys: Array, slopes: Array) -> float:
        y = np.interp(x, xs, ys) + min(x - xs[0], 0) * slopes[0] + max(x - xs[-1], 0) * slopes[-1]
        return float(np.median([y, x / _MOST_CHANGE, x * _MOST_CHANGE]))

    def of(self, root: float) -> float:
        return self._along(root, self.roots, self.values, 1 / self.deviations)

    def root_for(self, z: float) -> float:
        return self._along(z, self.values, self.roots, self.deviations)


def _refuse_unvalidated(sample: Sample, settings: CoxSettings) -> None:
    faults = {
        "firth=True": settings.firth,
        "sampling weights, `robust` or `cluster`": sample.robust,
        "entry times or start-stop rows": sample.entry is not None,
        "`weights` that are not whole numbers": (sample.counts % 1).any(),
        f"over {_MOST_SUBJECTS:,} subjects": sample.counts.sum() > _MOST_SUBJECTS,
    }
    for description, has_fault in faults.items():
        if has_fault:
            cause = f"The Cox model's calibration='bootstrap' does not take {description}."
            raise UnsupportedError(cause, "Use calibration='auto'.")


class BootstrapCox(CoxModel):
    """One coefficient's signed root is standardised by its mean and deviation in draws from the constrained fit.

    Several coefficients' W is divided by its mean, over its degrees of freedom, in draws with no effect of them.
    """

    def __init__(self, sample: Sample, names: Sequence[Any], settings: CoxSettings, calibration: Calibration) -> None:
        _refuse_unvalidated(sample, settings)
        super().__init__(sample, names, settings, calibration)

    def _maximise(self) -> None:
        super()._maximise()
        self._standardised: dict[int, Standardised] = {}
        self._bartlett: dict[tuple[int, ...], float] = {}

        # Each subject gets a row. Their order decides their random numbers, so it must not be the user's.
        sets, x = self.likelihood.sets, self.likelihood.x
        order = np.lexsort([*x.T, (x @ self.profile.best.beta).round(_DIGITS), ~sets.died, sets.stop])
        rows = order.repeat((sets.weight * sets.ever_at_risk)[order].astype(int))
        subjects = RiskSets(sets.first[rows], sets.stop[rows], sets.died[rows], np.ones(len(rows)), sets.slots)
        self._draws = Draws(subjects, x[rows], Segments(np.bincount(self.rows.stratum)))

    def _signed(self, statistic: float, j: int, value: float) -> float:
        return math.copysign(math.sqrt(statistic), self.profile.best.beta[j] - value)

    def _standardised_root(self, j: int) -> Standardised:
        if j not in self._standardised:
            threshold = self.threshold(_ANCHOR_ALPHA, [j])
            anchors = []
            for value in filter(math.isfinite, [0.0, *(self.profile.limit(j, side, threshold) for side in (-1, 1))]):
                statistic, beta = self.profile.solve(np.array([value]), [j])
                roots = self._draws.signed_roots(beta, [j])
                anchors.append((self._signed(statistic, j, value), roots.mean(), max(roots.std(), _LEAST_DEVIATION)))
            self._standardised[j] = Standardised(anchors)
        return self._standardised[j]

    def _plain_threshold(self, threshold: float, j: int, side: int) -> float:
        return self._standardised_root(j).root_for(-side * math.sqrt(threshold)) ** 2

    def _calibrated(self, statistic: float, theta: Array, which: Sequence[int]) -> float:
        if statistic in (0, math.inf):
            return statistic
        if len(which) == 1:
            (j,) = which
            return self._standardised_root(j).of(self._signed(statistic, j, theta[0] * self.scale[j])) ** 2
        key = tuple(which)
        if key not in self._bartlett:
            roots = self._draws.signed_roots(self.profile.solve(np.zeros(len(key)), list(key))[1], list(key))
            self._bartlett[key] = max(float(np.mean(roots**2)) / len(key), _LEAST_DEVIATION**2)
        return statistic / self._bartlett[key]
