"""The risks of n subjects in one stratum, with their derivatives, under one cause of events or under several.

The stratum has T event times of the cause of interest up to a horizon. Let Fᵢ(t) be subject i's probability of that
event by t. Its *risk* here is a weighted mean Rᵢ = Σⱼ Δⱼ Fᵢ(tⱼ), and its *survival* is 1 − Rᵢ. For the risk at the
horizon, the last weight Δ is 1 and the others are 0. For a restricted mean or a time lost, Δⱼ is in proportion to the
time from tⱼ to the next event. Such a mean starts at the first event in any stratum, so in a stratum whose own first
event is later, the weights sum to less than 1.

Subject i has the hazard ratio rᵢₖ = exp(ηᵢₖ) for cause k, whose baseline has the jumps dΛₖ.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core.survival import from_end
from elsurv._cox.interpolation import MAX_AXES, Nodes, grid_nodes
from elsurv._data.times import after, before
from elsurv._errors import report_progress
from elsurv._types import Array

# A direct sum over n subjects and T times has nT terms. A grid is quicker if that exceeds this multiple of n + T.
_MIN_TERMS_FOR_GRID = 60
_MIN_ROWS_FOR_TWO_AXES = 1000  # A grid for two causes has several hundred nodes.
_BLOCK_SIZE = 30_000  # With several causes, about this many pairs of a subject and a time are held at once.


class RowRisks(NamedTuple):
    """The risks of n subjects, and the derivatives of the risks.

    Survival may be too small for a float. So it, and both derivatives, are multiplied by exp(`log_scale`).
    """

    risk: Array
    """(n,)"""
    survival: Array
    """(n,) This is 1 − `risk`, but is accurate when it is small."""
    predictor_derivative: Array
    """(n, K) The derivative of each subject's risk in its own ηₖ."""
    jump_derivatives: Sequence[Array]
    """For each cause, the derivative of the total risk Σᵢ pᵢ Rᵢ in each of its jumps."""
    log_scale: float = 0.0


def single_cause_risks(
    predictor: Array, proportions: Array, jumps: Array, weights: Array, first_weight: float
) -> RowRisks:
    """Return the risks when Fᵢ(t) = 1 − exp(−rᵢ Λ(t)), as in Cox's model with one cause and in Fine and Gray's.

    `predictor` is the (n, 1) η, and `proportions` the (n,) p. `jumps` and the `weights` Δ are (T,), and `first_weight`
    is that of the time before the first event, 1 − ΣΔ. F depends only on η + log Λ, so both may be put on a grid.
    """
    is_used = weights > 0
    baseline = np.cumsum(jumps)[is_used]
    n_rows, n_times = len(predictor), len(baseline)
    nodes_of = grid_nodes if n_rows * n_times > _MIN_TERMS_FOR_GRID * (n_rows + n_times) else Nodes
    rows, times = nodes_of(predictor), nodes_of(np.log(baseline)[:, None])
    node_weights = times.to_nodes(weights[is_used])

    hazard = np.exp(rows.values + times.values.T)
    log_scale = 0.0 if first_weight else float(hazard.min())
    survival = np.exp(log_scale - hazard)
    slope = hazard * survival  # This is the derivative of F in η, and also in log Λ.
    baseline_derivative = np.zeros(len(jumps))
    baseline_derivative[is_used] = weights[is_used] * times.to_points(rows.to_nodes(proportions) @ slope) / baseline
    return RowRisks(
        risk=rows.to_points(np.expm1(-hazard).dot(-node_weights)),
        survival=first_weight + rows.to_points(survival.dot(node_weights)),
        predictor_derivative=rows.to_points(slope.dot(node_weights))[:, None],
        jump_derivatives=[from_end(baseline_derivative)],
        log_scale=log_scale,
    )


def competing_risks(
    predictor: Array, proportions: Array, times: Sequence[Array], jumps: Sequence[Array], weights: Array
) -> RowRisks:
    """Return the risks of the first of K causes, each of which has its own cause-specific hazard.

    Let hₖ = rₖ dΛₖ be a subject's hazard of cause k at one time, H = Σₖ hₖ, and B = Σₖ rₖ Λₖ(t−). That time adds

        P = exp(−B) (1 − exp(−H)) h₁ / H

    to the cumulative incidence F. This is the form in R's survival package, and F cannot exceed 1.

    `predictor` is the (n, K) η, and `proportions` the (n,) p. `times` and `jumps` have an array for each cause, and the
    `weights` Δ belong to the first cause's T times.
    """
    n_causes = len(times)
    # At each of the T times, find every cause's baseline just before it, and any jump at the time itself.
    n_earlier = [cause_times.searchsorted(before(times[0])) for cause_times in times]
    is_tied = [times[k].searchsorted(after(times[0]), side="right") > n_earlier[k] for k in range(n_causes)]
    baseline_before = np.array([np.append(0.0, np.cumsum(jumps[k]))[n_earlier[k]] for k in range(n_causes)])  # (K, T)
    jump_at_time = np.array([np.append(jumps[k], 0.0)[n_earlier[k]] * is_tied[k] for k in range(n_causes)])  # (K, T)
    tail_weight = from_end(weights)  # An event counts in F at its own time and at all later ones.

    is_large = len(predictor) > _MIN_ROWS_FOR_TWO_AXES and len(tail_weight) > _MIN_TERMS_FOR_GRID
    rows = grid_nodes(predictor) if is_large and n_causes <= MAX_AXES else Nodes(predictor)
    ratio, node_proportions = np.exp(rows.values), rows.to_nodes(proportions)
    weighted_ratio = (ratio * node_proportions[:, None]).T
    risk, predictor_derivative = np.zeros(len(ratio)), np.zeros(ratio.shape)
    baseline_derivative, jump_derivative = np.empty(baseline_before.shape), np.empty(baseline_before.shape)
    block_length = max(_BLOCK_SIZE // len(ratio), 1)
    for start in range(0, len(tail_weight), block_length):
        block = slice(start, start + block_length)
        total = ratio @ jump_at_time[:, block]  # H
        any_event = -np.expm1(-total)
        # A time's contribution to R is P times the tail weight. Its derivative in B is minus itself.
        weighted_hazard = ratio[:, :1] * (jump_at_time[0, block] * tail_weight[block])
        contribution = np.exp(-ratio @ baseline_before[:, block]) * any_event / total * weighted_hazard
        total_derivative = contribution * (1 / any_event - 1 - 1 / total)
        risk += contribution.sum(axis=1)
        predictor_derivative += total_derivative @ jump_at_time[:, block].T - contribution @ baseline_before[:, block].T
        baseline_derivative[:, block] = -weighted_ratio @ contribution
        jump_derivative[:, block] = weighted_ratio @ total_derivative
        # P is also in proportion to h₁, and so to the first cause's jump and to its hazard ratio.
        jump_derivative[0, block] += node_proportions @ contribution / jump_at_time[0, block]
        report_progress()
    predictor_derivative *= ratio
    predictor_derivative[:, 0] += risk

    jump_derivatives = []
    for k in range(n_causes):
        size = len(jumps[k]) + 1
        through_later_times = from_end(np.bincount(n_earlier[k], baseline_derivative[k], size))[1:]
        through_own_time = np.bincount(n_earlier[k], jump_derivative[k] * is_tied[k], size)[:-1]
        jump_derivatives.append(through_later_times + through_own_time)
    risk = rows.to_points(risk)
    return RowRisks(
        risk=risk,
        survival=1 - risk,
        predictor_derivative=rows.to_points(predictor_derivative),
        jump_derivatives=jump_derivatives,
    )
