"""Harrell's concordance index, with weights, strata, late entry and competing events.

A pair of rows is *comparable* if one has an event and the other outlives it. Those who outlive an event are its risk
set, less the others who have an event at the same time. The pair is *concordant* if the row with the event has the
higher linear predictor, and tied predictors count a half. A pair's weight is the product of its rows' weights, and the
index is the weighted proportion of comparable pairs that are concordant. The pairs are counted by sorting, and are
never listed.
"""

import numpy as np

from elsurv._cox.fine_gray_risk_sets import FineGrayRiskSets
from elsurv._cox.risk_sets import RiskSets
from elsurv._types import Array


def count_pairs(sets: RiskSets, predictor: Array) -> tuple[float, float]:
    """Return the total weights of the concordant pairs and of the comparable pairs, for an (n,) linear predictor."""
    rank = np.unique(predictor, return_inverse=True)[1]
    event_rows = np.flatnonzero(sets.has_event)
    time = sets.stop[event_rows] - 1
    # For each event, count those who outlive it with a lower rank, with a lower or equal rank, and with any rank.
    bounds = np.array([rank[event_rows], rank[event_rows] + 1, np.full(len(event_rows), rank.max() + 1)])
    sums = _weight_ranked_below(sets.first, sets.stop - sets.has_event, rank, sets.weight, time, bounds)
    if isinstance(sets, FineGrayRiskSets):
        # Add the rows that stay at risk after a competing event. Their risk sets have their own numbering of the times,
        # and we give the index −1 to a time at which none of them is at risk.
        for group in sets.competing:
            index_of_time = np.full(sets.n_times, -1)
            index_of_time[sets.denominators.time_index[group.denominators]] = np.arange(len(group.denominators))
            index, extra = index_of_time[time], group.reversed_sets
            extra_sums = _weight_ranked_below(extra.first, extra.stop, rank[group.rows], extra.weight, index, bounds)
            sums += np.where(index >= 0, np.exp(group.log_uncensored[index]) * extra_sums, 0.0)
    lower, lower_or_equal, comparable = sums @ sets.weight[event_rows]
    return float(lower + lower_or_equal) / 2, float(comparable)


def _weight_ranked_below(first: Array, stop: Array, rank: Array, weight: Array, time: Array, bounds: Array) -> Array:
    """Sum the weights of the rows that are at risk at a time, `first` ≤ time < `stop`, and have a rank below a bound.

    The first four arguments are (n,). `time` holds k indices of event times, and `bounds` and the result are (b, k).

    A row is treated as its weight on the times [0, stop), less its weight on [0, first). As in a binary indexed tree,
    a range [0, end) is the union of one aligned block of 2ᵈ times for each binary digit d that is set in `end`. For
    each digit we sort the rows by block and then by rank, so that each sum is a difference of two cumulative sums.
    """
    end, rank, weight = np.append(stop, first), np.tile(rank, 2), np.append(weight, -weight)
    keys_per_block = bounds.max() + 1
    sums = np.zeros(bounds.shape)
    for digit in range(int(end.max()).bit_length()):
        rows = np.flatnonzero((end >> digit) % 2)
        keys = ((end[rows] >> digit) - 1) * keys_per_block + rank[rows]
        order = keys.argsort()
        keys, cumulative = keys[order], np.append(0.0, np.cumsum(weight[rows[order]]))
        block_start = (time >> digit) * keys_per_block
        sums += cumulative[keys.searchsorted(block_start + bounds)] - cumulative[keys.searchsorted(block_start)]
    return sums
