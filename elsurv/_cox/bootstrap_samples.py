"""Samples that are simulated from a Cox model, and the likelihood-ratio statistic W = −2 log R in each.

The simulation is conditional on the observed sequence of events and censorings in each stratum (Pierce and Bellio
2015). At each exit in turn, one of the subjects who are still at risk is drawn to leave: at an event with probability
proportional to exp(xβ), and at a censoring uniformly. Neither a baseline hazard nor a distribution of censoring is
needed. Every sample has risk sets of the observed sizes, and only the order of the covariates changes, so all the
samples can be fitted together.
"""

import numpy as np

from elsurv._cox.batch_solver import StackedPartialLikelihood, StackedRiskSets
from elsurv._cox.likelihood import PartialLikelihood
from elsurv._cox.profile import CoxProfile
from elsurv._cox.risk_sets import RiskSets
from elsurv._errors import report_progress
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

N_SAMPLES = 500
_SEED = 1972  # The random numbers are fixed, so that results are reproducible and every β uses the same ones.
_MAX_BLOCK_SIZE = 1_000_000  # The samples are fitted in blocks that have about this many values of the covariates.
_MAX_STEPS = 40  # A sample that has not converged after this many steps is fitted alone.
_GAIN_TOLERANCE = 1e-6  # A fit has converged when its next step would gain less than this in the log-likelihood ℓ.
_MIN_STATISTIC = 100 * _GAIN_TOLERANCE  # A smaller W is mostly convergence error, which its square root would magnify.
_MAX_STEP_LENGTH = 2.0  # A step may be this much longer than the largest standardised coefficient.
_RIDGE_PER_EVENT = 1e-9  # This is added to the information, to keep a step finite where the likelihood is flat.
_MAX_START_PREDICTOR = 10.0  # The free coefficients start nearer to 0 if some |xβ| is larger than this.


class CoxBootstrapSampler:
    """The simulator of bootstrap samples for n subjects, who have no weights or entry times.

    Parameters
    ----------
    sets : RiskSets
        The observed risk sets. The subjects are in order of exit, and each is at risk at some event.
    x : (n, p) array
        Their standardised covariates.
    times : Segments
        The range of event times that belongs to each stratum.
    """

    def __init__(self, sets: RiskSets, x: Array, times: Segments) -> None:
        self.sets = sets
        self.x = x
        self.stratum = times.labels[sets.stop - 1]
        self.stacked = StackedRiskSets(
            sets=RiskSets(np.zeros_like(sets.first), sets.stop, sets.has_event, sets.weight, sets.denominators),
            rows=Segments.single(len(x)),
            times=times,
            denominators=Segments.single(len(sets.denominators.time_index)),
        )

    def signed_roots(self, beta: Array, tested: list[int]) -> Array:
        """Simulate from the (p,) `beta`, and in each sample test that the coefficients `tested` have their true values.

        Return the signed root ±√W of each sample. Its sign is that of the error in the first tested coefficient.
        """
        clocks = np.random.default_rng(_SEED).exponential(size=(2, N_SAMPLES, len(self.x)))
        predictor = self.x @ beta
        exit_order = draw_exit_order(predictor, self.sets.has_event, self.stratum, clocks)
        all_indices = np.arange(len(beta))
        free = np.setdiff1d(all_indices, tested)
        start = beta.copy()
        start[free] *= _MAX_START_PREDICTOR / max(np.abs(predictor).max(), _MAX_START_PREDICTOR)

        roots = []
        for block in np.array_split(exit_order, 1 + N_SAMPLES * self.x.size // _MAX_BLOCK_SIZE, axis=1):
            x = self.x.T.take(block, axis=1)
            null_beta, null_value = _find_suprema(self.stacked, x, np.tile(start, (block.shape[1], 1)), free)
            estimate, max_value = _find_suprema(self.stacked, x, null_beta, all_indices)
            statistic = 2 * (max_value - null_value)
            for i in true_indices(np.isnan(statistic)):
                profile = CoxProfile(PartialLikelihood(self.sets, self.x[block[:, i]], firth=False))
                statistic[i], estimate[i] = profile.constrain(beta[tested], tested)[0], profile.maximum.beta
            statistic[statistic < _MIN_STATISTIC] = 0.0
            roots.append(np.copysign(np.sqrt(statistic), (estimate - beta)[:, tested[0]]))
            report_progress()
        return np.concatenate(roots)


def draw_exit_order(log_risk: Array, is_event: Array, stratum: Array, clocks: Array) -> Array:
    """Draw the subject who leaves at each of n exits, in each of B samples. Return their (n, B) indices.

    The exits are in order of `stratum` and then of time, and `is_event` says which are events. `log_risk` is each
    subject's xβ, and `clocks` holds (2, B, n) standard exponential variables.

    Each subject has one clock for censoring, and one for the event, which is divided by exp(xβ). At each exit, the
    remaining subject with the earliest clock of that type leaves. Exponential variables have no memory, so this gives
    the right probabilities at every exit, and the clocks need to be sorted only once.
    """
    n_samples, n = clocks.shape[1:]
    log_times = np.log(clocks) - np.array([np.zeros_like(log_risk), log_risk])[:, None]
    # For each type of exit, each sample has a queue of its subjects by stratum and clock. The queues lie end to end.
    queues = (log_times + stratum * (np.ptp(log_times) + 1)).argsort(axis=2).reshape(2, -1)
    offset = n * np.arange(n_samples)
    heads = np.array([offset, offset])
    has_left = np.zeros(n_samples * n, dtype=bool)
    exit_order = np.empty((n, n_samples), dtype=np.intp)
    for i, exit_type in enumerate(is_event.astype(int).tolist()):
        queue, head = queues[exit_type], heads[exit_type]
        # In each sample, skip the subjects who have already left by the other type of exit.
        skipping = np.flatnonzero(has_left[offset + queue[head]])
        while len(skipping):
            head[skipping] += 1
            skipping = skipping[has_left[offset[skipping] + queue[head[skipping]]]]
        exit_order[i] = queue[head]
        has_left[offset + exit_order[i]] = True
        head += 1
    return exit_order


def _find_suprema(stacked: StackedRiskSets, x: Array, beta: Array, free: Array) -> tuple[Array, Array]:
    """Maximise B likelihoods with (p, n, B) covariates over the coefficients `free`, starting from the (B, p) `beta`.

    Return the last β and the (B,) suprema of ℓ, which are NaN where Newton's method did not converge. Monotone
    likelihoods are common in small samples, so we require only that the gain goes to 0, and not that β converges.
    """
    likelihood = StackedPartialLikelihood(stacked, list(x))
    value, score, information = likelihood(beta)
    ridge = _RIDGE_PER_EVENT * stacked.sets.denominators.multiplicity.sum() * np.eye(len(free))
    final_beta, supremum = beta.copy(), np.full(len(beta), np.nan)
    active, damping = np.arange(len(beta)), np.ones(len(beta))
    for _ in range(_MAX_STEPS):
        step = np.zeros(beta.shape)
        step[:, free] = np.linalg.solve(information[:, free][:, :, free] + ridge, score[:, free, None])[..., 0]
        gain = (score * step).sum(axis=1) / 2
        max_length = _MAX_STEP_LENGTH + np.abs(beta).max(axis=1)
        step *= (damping * max_length / np.maximum(np.abs(step).max(axis=1), max_length))[:, None]
        has_converged = np.abs(gain) < _GAIN_TOLERANCE
        final_beta[active[has_converged]] = (beta + step)[has_converged]
        supremum[active[has_converged]] = (value + gain)[has_converged]
        if has_converged.all():
            break
        if has_converged.any():  # Go on with the other samples only.
            state = active, damping, beta, step, value, score, information
            active, damping, beta, step, value, score, information = (array[~has_converged] for array in state)
            likelihood = StackedPartialLikelihood(stacked, list(x.take(active, axis=2)))
        # A step is taken only if it raises ℓ. Otherwise the next attempt is a quarter as long.
        trial = likelihood(beta + step)
        is_better = trial.value > value
        beta = np.where(is_better[:, None], beta + step, beta)
        value[is_better], score[is_better], information[is_better] = (array[is_better] for array in trial)
        damping = np.where(is_better, 1.0, damping / 4)
    return final_beta, supremum
