"""The risk sets of Fine and Gray (1999), in which a subject with a competing event stays at risk.

After a competing event at s, the subject has the weight G(t−) / G(s−) at t, where G is the chance of being uncensored.
That is a factor of the row times a factor of the time. So a risk set is the usual one, plus G(t−) times a second one
that only ever gains rows, and no row has to be repeated for each time. Groups that have their own G have a second
risk set each.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._core.cox.risk_sets import RiskSets, Shares, breslow_slots
from elsurv._types import Array


class SecondSets:
    """k `rows` of some `sets` that share a curve of censoring. Each stays at risk from its `stop` to its `end` − 1.

    `at_exit` is those rows' (k,) G(s−), and `uncensored` is the (T,) G(t−).
    """

    def __init__(self, sets: RiskSets, rows: Array, end: Array, at_exit: Array, uncensored: Array) -> None:
        self.rows = rows
        edges = np.append(sets.by_time.starts, sets.by_time.total)
        first, stop = edges[sets.stop[rows]], edges[end]
        changes = np.bincount(first, minlength=edges[-1] + 1) - np.bincount(stop, minlength=edges[-1] + 1)
        is_reached = np.cumsum(changes)[:-1] > 0
        self.reached = np.flatnonzero(is_reached)[::-1]
        """The slots at which any of the rows is at risk. Taken from the last, their second sets only lose rows."""
        self.log_uncensored = np.log(uncensored[sets.slots.time[self.reached]])
        later = np.append(np.cumsum(is_reached[::-1])[::-1], 0)
        nobody = np.zeros(len(rows), dtype=bool)
        slots = breslow_slots(np.zeros(len(self.reached)))
        self.sets = RiskSets(later[stop], later[first], nobody, sets.weight[rows] / at_exit, slots)


class LingeringSets(RiskSets):
    """Some `sets`, together with the `seconds` of each group that has its own curve of censoring."""

    def __init__(self, sets: RiskSets, seconds: Sequence[SecondSets]) -> None:
        super().__init__(sets.first, sets.stop, sets.died, sets.weight, sets.slots)
        self.seconds = seconds

    @property
    def ever_at_risk(self) -> Array:
        marks = super().ever_at_risk
        for second in self.seconds:
            marks[second.rows] = True
        return marks

    def shares(self, predictor: Array) -> Shares:
        shares = super().shares(predictor)
        for second in self.seconds:
            shares = _MixedShares(second, shares, second.sets.shares(predictor[second.rows]))
        return shares


class _MixedShares:
    """π as a mixture of the `usual` one and that of some second sets, each in proportion to its part of S⁰."""

    def __init__(self, sets: SecondSets, usual: Shares, second: Shares) -> None:
        self.sets = sets
        self.usual = usual
        self.second = second
        log_second = second.log_total + sets.log_uncensored
        self.log_total = usual.log_total.copy()
        self.log_total[sets.reached] = np.logaddexp(usual.log_total[sets.reached], log_second)
        self.usual_part = np.exp(usual.log_total - self.log_total)[:, None]
        self.second_part = np.exp(log_second - self.log_total[sets.reached])[:, None]

    def slot_means(self, values: Array) -> Array:
        means: Array = self.usual_part * self.usual.slot_means(values)
        means[self.sets.reached] += self.second_part * self.second.slot_means(values.take(self.sets.rows, axis=0))
        return means

    def row_sums(self, values: Array) -> Array:
        sums = self.usual.row_sums(self.usual_part * values)
        sums[self.sets.rows] += self.second.row_sums(self.second_part * values[self.sets.reached])
        return sums
