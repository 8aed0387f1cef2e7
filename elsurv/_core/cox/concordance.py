"""Harrell's concordance: the weighted share of pairs, of a death and somebody who outlives it, that are ranked rightly.

Those who outlive a death are its risk set, less the others who die then. Tied predictions count a half.
"""

import numpy as np

from elsurv._core.cox.lingering import LingeringSets
from elsurv._core.cox.risk_sets import RiskSets
from elsurv._types import Array


def _weight_below(first: Array, stop: Array, rank: Array, weight: Array, time: Array, bounds: Array) -> Array:
    """For (k,) times and (b, k) bounds, sum the weights of the rows with `first` ≤ `time` < `stop` and a lower `rank`.

    A row is a weight on the times before `stop`, less one on those before `first`. The times before any number are
    a block for each of its binary digits, so each digit takes one sort.
    """
    end, rank, weight = np.append(stop, first), np.tile(rank, 2), np.append(weight, -weight)
    span = bounds.max() + 1
    sums = np.zeros(bounds.shape)
    for digit in range(int(end.max()).bit_length()):
        rows = np.flatnonzero((end >> digit) % 2)
        keys = ((end[rows] >> digit) - 1) * span + rank[rows]
        order = keys.argsort()
        keys, running = keys[order], np.append(0.0, np.cumsum(weight[rows[order]]))
        block = (time >> digit) * span
        sums += running[keys.searchsorted(block + bounds)] - running[keys.searchsorted(block)]
    return sums


def ranked_pairs(sets: RiskSets, predictor: Array) -> tuple[float, float]:
    """Return the weight of the pairs in which the death has the higher (n,) predictor, and that of all pairs."""
    rank = np.unique(predictor, return_inverse=True)[1]
    dead = np.flatnonzero(sets.died)
    time = sets.stop[dead] - 1
    bounds = np.array([rank[dead], rank[dead] + 1, np.full(len(dead), rank.max() + 1)])
    sums = _weight_below(sets.first, sets.stop - sets.died, rank, sets.weight, time, bounds)
    for second in sets.seconds if isinstance(sets, LingeringSets) else []:
        place = np.full(sets.times, -1)
        place[sets.slots.time[second.reached]] = np.arange(len(second.reached))
        own = place[time]
        found = _weight_below(second.sets.first, second.sets.stop, rank[second.rows], second.sets.weight, own, bounds)
        sums += np.where(own >= 0, np.exp(second.log_uncensored[own]) * found, 0.0)
    below, not_above, every = sums @ sets.weight[dead]
    return float(below + not_above) / 2, float(every)
