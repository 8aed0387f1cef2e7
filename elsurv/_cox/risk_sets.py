"""The risk sets of Fine and Gray (1999), in which a subject with a competing event stays at risk.

After a competing event at s, the subject has the weight G(t−) / G(s−) at t, where G is the chance of being uncensored.
That is a factor of the row times a factor of the time. So a risk set is the usual one, plus G(t−) times a second one
that only ever gains rows, and no row has to be repeated for each time. Groups that have their own G have a second
risk set each.

Who is at risk for each death, and sums over them. Everything here is O(n), or O(n log n) at extreme hazards.

Deaths are put in J slots. A slot has a time, a count m, and the fraction f by which its time's deaths have already
left its risk set. For Breslow's ties a time has one slot, with f = 0. For Efron's (1977) it has d, with f = l / d.
With rᵢ = wᵢ exp(xᵢβ) and S⁰ⱼ the sum of r over slot j's risk set, row i's share of that slot is πⱼᵢ = rᵢ / S⁰ⱼ.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from elsurv._segments import Segments
from elsurv._types import Array

_EXACT_SLOTS = 400  # The last slots of a time are kept one by one. Earlier ones are taken in runs, by two nodes each,
_RUN = 0.01  # of this share of the slots that follow, which changes ℓ by under 1e-11 of itself.
_MOST_CANCELLATION = 1e7  # The ratio of risk-set sums up to which differences of running sums keep nine digits.
_SMALLEST_SUM = 1e-250


class Slots(NamedTuple):
    time: Array
    fraction: Array
    deaths: Array


def breslow_slots(deaths: Array) -> Slots:
    """Give each time one slot for all its (T,) `deaths`."""
    return Slots(np.arange(len(deaths)), np.zeros(len(deaths)), deaths)


def efron_slots(deaths: Array, tied: Array) -> Slots:
    """Give each time `tied` slots, which share its `deaths` equally. Both are (T,), and `tied` is whole."""
    if np.count_nonzero(tied == 1) == len(tied):
        return breslow_slots(deaths)
    exact = np.minimum(tied, _EXACT_SLOTS).astype(np.int64)
    time = np.repeat(np.arange(len(tied)), exact)
    left = np.repeat(np.cumsum(exact), exact) - np.arange(len(time)) * 1.0  # d − l
    size = np.ones(len(time))
    if tied.max() > _EXACT_SLOTS:
        runs = np.arange(np.log(tied.max() / _EXACT_SLOTS) / np.log1p(_RUN) + 2)
        large = np.flatnonzero(tied > _EXACT_SLOTS)
        edges = np.minimum(np.floor(_EXACT_SLOTS * (1 + _RUN) ** runs), tied[large, None])
        row, run = np.nonzero(np.diff(edges, axis=1))
        length = edges[row, run + 1] - edges[row, run]
        middle = edges[row, run] + (length + 1) / 2
        spread = np.sqrt((length**2 - 1) / 12)
        time = np.concatenate([time, large[row], large[row]])
        left = np.concatenate([left, middle - spread, middle + spread])
        size = np.concatenate([size, length / 2, length / 2])
        order = np.lexsort([-left, time])
        time, left, size = time[order], left[order], size[order]
    return Slots(time, 1 - left / tied[time], size * (deaths / tied)[time])


class Shares(Protocol):
    """The matrix π at one β, which is never formed."""

    log_total: Array
    """(J,) log S⁰"""

    def slot_means(self, values: Array) -> Array:
        """Return π times (n, k) values: their mean over each slot's risk set."""

    def row_sums(self, values: Array) -> Array:
        """Return π′ times (J, k) values: each row's share of them."""


class _Ties(NamedTuple):
    """The s `slots` whose fraction is not 0, at t times, and the r `rows` that died at those times."""

    slots: Array
    rows: Array
    deaths: sparse.csr_matrix
    """(t, r) 1 where a row died."""
    fractions: sparse.csr_matrix
    """(s, t) Each slot's f, at its time."""
    deaths_by_row: sparse.csc_matrix
    fractions_by_time: sparse.csc_matrix


class RiskSets:
    """Row i is at risk at the event times `first[i]` to `stop[i]` − 1, and if it `died`, did so at the last.

    Times are numbered through all the strata, so a stratum is only a range of them.
    """

    def __init__(self, first: Array, stop: Array, died: Array, weight: Array, slots: Slots) -> None:
        self.first = first
        self.stop = stop
        self.died = died
        self.weight = weight
        self.slots = slots
        self.times = int(slots.time[-1]) + 1
        self.has_ties = bool(slots.fraction.any())
        self.cancels = bool(first.any())
        ends = [stop - 1, first - 1] if self.cancels else [stop - 1]
        signs = [stop > first, -1.0 * ((first > 0) & (stop > first))] if self.cancels else [stop > 0]
        self.changes_by_row = self._marking(ends, signs)
        self.changes = self.changes_by_row.T
        """(T, n) Summed from the end, its rows give each time's risk set."""
        self.by_time = Segments.of(slots.time, self.times)
        """Each time's slots."""

    @property
    def ever_at_risk(self) -> Array:
        """(n,) Whether each row is in any risk set."""
        return np.asarray(self.stop > self.first)

    def _marking(self, times: list[Array], values: list[Array]) -> sparse.csr_matrix:
        """Return the (n, T) matrix in which every row has each of its `values` at one of its `times`."""
        size = len(self.stop)
        columns = np.maximum(np.column_stack(times).ravel(), 0)  # A time before the first has the value 0.
        entries = np.column_stack(values).ravel().astype(np.float64)
        marks = sparse.csr_matrix((entries, columns, np.arange(0, len(columns) + 1, len(times))), (size, self.times))
        marks.eliminate_zeros()
        return marks

    @functools.cached_property
    def _ties(self) -> _Ties:
        later = self.slots.fraction.nonzero()[0]
        times, number = np.unique(self.slots.time[later], return_inverse=True)
        rows = (self.died & np.isin(self.stop - 1, times)).nonzero()[0]
        places = times.searchsorted(self.stop[rows] - 1), np.arange(len(rows))
        deaths = sparse.csr_matrix((np.ones(len(rows)), places), (len(times), len(rows)))
        fractions = sparse.csr_matrix((self.slots.fraction[later], (np.arange(len(later)), number)))
        return _Ties(later, rows, deaths, fractions, deaths.T, fractions.T)

    def by_slot(self, sums: Array, values: Array) -> Array:
        """Turn the (T, k) sums of (n, k) values over each time's risk set into those over each slot's."""
        if not self.has_ties:
            return sums
        ties = self._ties
        sums = sums.take(self.slots.time, axis=0)
        sums[ties.slots] -= ties.fractions @ (ties.deaths @ values[ties.rows])
        return sums

    def by_row(self, running: Array, values: Array) -> Array:
        """Sum (J, k) values over the slots at which each row is at risk, given their `running` sums."""
        if not self.has_ties:
            return np.asarray(self.changes_by_row @ running)
        ties = self._ties
        sums: Array = self.changes_by_row @ running.take(self.by_time.ends, axis=0)
        sums[ties.rows] -= ties.deaths_by_row @ (ties.fractions_by_time @ values[ties.slots])
        return sums

    def own_slot_means(self, values: Array) -> Array:
        """Give each row that died the mean of (J, k) values over its time's slots, and the other rows 0."""
        count = self.slots.deaths[:, None]
        means = self.by_time.sum(count * values) / self.by_time.sum(count)
        return np.where(self.died[:, None], means[self.stop - 1], 0.0)

    def proportions(self, predictor: Array) -> Shares:
        """Return π for the (n,) linear predictor xβ."""
        quick = _RunningShares(self, predictor)
        return quick if quick.is_accurate else _TreeShares(self, predictor)

    @functools.cached_property
    def tree(self) -> tuple[Array, Array, Array, Array, Array]:
        """Cover each row's range with the nodes of a binary tree over the times, and list the nodes above each slot.

        A row that died is at its last time through a node of that time's deaths, which slots weigh by 1 − f.
        Return (node, row) pairs, then (slot, node, weight) triples.
        """
        leaves = 1 << (self.times - 1).bit_length()
        low = self.first + leaves
        high = self.stop - self.died + leaves
        nodes = [2 * leaves + self.stop[self.died] - 1]
        rows = [self.died.nonzero()[0]]
        while (low < high).any():
            odd = (low < high) & (low % 2 == 1)
            nodes.append(low[odd])
            rows.append(odd.nonzero()[0])
            low = low + odd
            odd = (low < high) & (high % 2 == 1)
            high = high - odd
            nodes.append(high[odd])
            rows.append(odd.nonzero()[0])
            low, high = low // 2, high // 2
        time = self.slots.time
        above = np.column_stack([(time[:, None] + leaves) >> np.arange(leaves.bit_length()), 2 * leaves + time])
        weight = np.ones(above.shape)
        weight[:, -1] = 1 - self.slots.fraction
        slot = np.repeat(np.arange(len(time)), above.shape[1])
        return np.concatenate(nodes), np.concatenate(rows), slot, above.ravel(), weight.ravel()


class _RunningShares:
    """π by running sums of exits minus entries."""

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        self.sets = sets
        largest = predictor.item(predictor.argmax())
        self.risk = (sets.weight * np.exp(predictor - largest))[:, None]
        self.total = self._slot_sums(self.risk)
        self.log_total = np.log(self.total[:, 0]) + largest
        floor = self.total.max() / _MOST_CANCELLATION if sets.cancels else _SMALLEST_SUM
        self.is_accurate = bool(self.total.item(self.total.argmin()) > floor)

    def _slot_sums(self, values: Array) -> Array:
        by_time = np.add.accumulate((self.sets.changes @ values)[::-1])[::-1]
        return self.sets.by_slot(by_time, values)

    def slot_means(self, values: Array) -> Array:
        return np.asarray(self._slot_sums(self.risk * values) / self.total)

    def row_sums(self, values: Array) -> Array:
        values = values / self.total
        return np.asarray(self.risk * self.sets.by_row(np.add.accumulate(values), values))


class _TreeShares:
    """π as a product of two sparse matrices with no negative entry, each row scaled by its own largest term.

    This serves when hazards differ by many orders of magnitude, as they do on the way to an infinite coefficient.
    """

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        node, row, slot, above, weight = sets.tree
        log_risk = predictor + np.log(sets.weight)
        largest = np.full(max(node.max(), above.max()) + 1, -np.inf)
        np.maximum.at(largest, node, log_risk[row])
        shape = len(largest), len(predictor)
        self.cover = sparse.csr_matrix((np.exp(log_risk[row] - largest[node]), (node, row)), shape=shape)
        count = len(sets.slots.time)
        level = largest[above].reshape(count, -1).max(axis=1)
        terms = weight * np.exp(largest[above] - level[slot])
        total = np.bincount(slot, terms * (self.cover @ np.ones(len(predictor)))[above])
        self.combine = sparse.csr_matrix((terms / total[slot], (slot, above)), shape=(count, len(largest)))
        self.log_total = np.log(total) + level

    def slot_means(self, values: Array) -> Array:
        return np.asarray(self.combine @ (self.cover @ values))

    def row_sums(self, values: Array) -> Array:
        return np.asarray(self.cover.T @ (self.combine.T @ values))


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


class FineGrayRiskSets(RiskSets):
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

    def proportions(self, predictor: Array) -> Shares:
        proportions = super().proportions(predictor)
        for second in self.seconds:
            proportions = _MixedShares(second, proportions, second.sets.proportions(predictor[second.rows]))
        return proportions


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
