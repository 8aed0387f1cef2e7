"""The risk sets of a Cox model, and the sums over them that its partial likelihood needs.

There are n rows and T distinct event times. Row i has covariates xᵢ, a weight wᵢ and the risk score rᵢ = wᵢ exp(xᵢβ).
Each event contributes a ratio to the partial likelihood, whose *denominator* is a sum of risk scores over the risk set.
If d events are tied at one time, R is the sum of r over that time's risk set, and D is the sum over the d events, then

- Breslow's method uses the one denominator R, with multiplicity m = d;
- Efron's (1977) method uses the d denominators R − f D, for f = 0, 1/d, ..., (d − 1)/d, each with multiplicity m = 1.

We number the denominators of all the times j = 0, ..., J − 1, and write S⁰ⱼ for their values. The *event probability*

    πⱼᵢ = rᵢ / S⁰ⱼ

is the conditional probability that row i is the one in the j-th risk set to have the event. It is 0 if the row is not
at risk, and it has the further factor 1 − fⱼ if the row is one of that time's events, so that Σᵢ πⱼᵢ = 1.

The likelihood and all its derivatives can be written as products with the (J, n) matrix π or its transpose. That
matrix is never formed. A product takes O(n) time by cumulative sums, or O(n log n) by a binary tree when the hazards
are so unequal that cumulative sums would be inaccurate.
"""

import functools
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from elsurv._segments import Segments
from elsurv._types import Array

# Of Efron's denominators at one time, this many of the last are kept exactly. The earlier ones are grouped into runs,
# each as long as this fraction of the number that follow it. That changes the log-likelihood by under 1e-11 of itself.
_EXACT_DENOMINATORS = 400
_RUN_FRACTION = 0.01
_MAX_DENOMINATOR_RATIO = 1e7  # Up to this ratio of denominators, differences of cumulative sums keep nine digits.
_MIN_DENOMINATOR = 1e-250  # A smaller sum of risk scores is too close to underflow.
_MAX_ROWS_FOR_ALL_COLUMNS = 5000  # With more rows, the means of risk sets are taken one column at a time.


class Denominators(NamedTuple):
    """The J denominators of the partial likelihood, in order of event time."""

    time_index: Array
    """(J,) The index of each one's event time."""
    fraction: Array
    """(J,) The fraction f of that time's events that has been removed from the risk set."""
    multiplicity: Array
    """(J,) The weighted number m of events that have this denominator."""


def breslow_denominators(events: Array) -> Denominators:
    """Return Breslow's denominators, one for each time, from the (T,) weighted numbers of `events`."""
    return Denominators(time_index=np.arange(len(events)), fraction=np.zeros(len(events)), multiplicity=events)


def efron_denominators(events: Array, n_tied: Array) -> Denominators:
    """Return Efron's denominators, `n_tied` for each time, which divide its weighted `events` equally.

    Both arguments are (T,), and `n_tied` holds whole numbers. Frequency weights can tie millions of events, so a run of
    nearly equal denominators is replaced by two, at the mean of its f plus and minus their standard deviation. This is
    the two-point Gaussian quadrature of the sum over the run.
    """
    if np.count_nonzero(n_tied == 1) == len(n_tied):
        return breslow_denominators(events)
    n_exact = np.minimum(n_tied, _EXACT_DENOMINATORS).astype(np.int64)
    time_index = np.repeat(np.arange(len(n_tied)), n_exact)
    # The number of the time's events that are still in the risk set, d (1 − f), counts down to 1.
    remaining = np.repeat(np.cumsum(n_exact), n_exact) - np.arange(len(time_index)) * 1.0
    n_represented = np.ones(len(time_index))
    if n_tied.max() > _EXACT_DENOMINATORS:
        powers = np.arange(np.log(n_tied.max() / _EXACT_DENOMINATORS) / np.log1p(_RUN_FRACTION) + 2)
        crowded_times = np.flatnonzero(n_tied > _EXACT_DENOMINATORS)
        edges = np.minimum(np.floor(_EXACT_DENOMINATORS * (1 + _RUN_FRACTION) ** powers), n_tied[crowded_times, None])
        row, run = np.nonzero(np.diff(edges, axis=1))
        length = edges[row, run + 1] - edges[row, run]
        mean = edges[row, run] + (length + 1) / 2
        deviation = np.sqrt((length**2 - 1) / 12)
        time_index = np.concatenate([time_index, crowded_times[row], crowded_times[row]])
        remaining = np.concatenate([remaining, mean - deviation, mean + deviation])
        n_represented = np.concatenate([n_represented, length / 2, length / 2])
        order = np.lexsort([-remaining, time_index])
        time_index, remaining, n_represented = time_index[order], remaining[order], n_represented[order]
    return Denominators(
        time_index=time_index,
        fraction=1 - remaining / n_tied[time_index],
        multiplicity=n_represented * (events / n_tied)[time_index],
    )


class EventProbabilities(Protocol):
    """The (J, n) matrix π of event probabilities at one value of β, known through its products with other arrays."""

    log_denominator: Array
    """(J,) log S⁰"""

    def risk_set_means(self, values: Array) -> Array:
        """Return the (J, k) product of π with (n, k) values: their risk-weighted mean over each risk set."""

    def row_sums(self, values: Array) -> Array:
        """Return the (n, k) product of π′ with (J, k) values: for each row i, the sum Σⱼ πⱼᵢ valuesⱼ."""


class _EfronCorrection(NamedTuple):
    """The sparse matrices that give the term f D of Efron's denominators, at the t times that have tied events."""

    denominators: Array
    """(s,) The indices of the denominators whose fraction f is not 0."""
    rows: Array
    """(r,) The indices of the rows that have their event at one of those times."""
    events: sparse.csr_matrix
    """(t, r) 1 at each row's event time."""
    fractions: sparse.csr_matrix
    """(s, t) Each denominator's f, at its time."""
    events_transposed: sparse.csc_matrix
    fractions_transposed: sparse.csc_matrix


class RiskSets:
    """The risk sets of a partial likelihood, given as the range of event times at which each row is at risk.

    The event times are numbered through all the strata, one stratum after another. A stratum is therefore only a range
    of indices, and needs no special treatment.

    Parameters
    ----------
    first, stop : (n,) arrays of int
        Row i is at risk at the event times with indices `first[i]` to `stop[i]` − 1.
    has_event : (n,) array of bool
        Whether the row has its event at the last of those times.
    weight : (n,) array
        The weights w.
    denominators : Denominators
        The denominators of Breslow's or Efron's method.

    Attributes
    ----------
    n_times : int
        The number T of event times.
    has_efron_ties : bool
        Whether any time has more than one denominator.
    has_late_starts : bool
        Whether any row is first at risk after the first event time, because of late entry or a later stratum. The sums
        over risk sets then involve subtraction, which can lose digits.
    increments : (T, n) sparse matrix
        Each row of the data has +1 at its last time at risk, and −1 at the time before its first. Cumulative sums from
        the last time backwards give the indicators of being at risk. `increments_by_row` is the transpose.
    by_time : Segments
        The range of denominators that belongs to each event time.
    """

    def __init__(self, first: Array, stop: Array, has_event: Array, weight: Array, denominators: Denominators) -> None:
        self.first = first
        self.stop = stop
        self.has_event = has_event
        self.weight = weight
        self.denominators = denominators
        self.n_times = int(denominators.time_index[-1]) + 1
        self.has_efron_ties = bool(denominators.fraction.any())
        self.has_late_starts = bool(first.any())
        if self.has_late_starts:
            times, signs = [stop - 1, first - 1], [stop > first, -1.0 * ((first > 0) & (stop > first))]
        else:
            times, signs = [stop - 1], [stop > 0]
        self.increments_by_row = self._sparse_by_time(times, signs)
        self.increments = self.increments_by_row.T
        self.by_time = Segments.from_labels(denominators.time_index, self.n_times)

    def _sparse_by_time(self, times: list[Array], values: list[Array]) -> sparse.csr_matrix:
        """Return the (n, T) matrix whose row i has `values[k][i]` in the column `times[k][i]`, for each k."""
        columns = np.maximum(np.column_stack(times).ravel(), 0)  # The index −1 occurs only with the value 0.
        entries = np.column_stack(values).ravel().astype(np.float64)
        row_starts = np.arange(0, len(columns) + 1, len(times))
        matrix = sparse.csr_matrix((entries, columns, row_starts), (len(self.stop), self.n_times))
        matrix.eliminate_zeros()
        return matrix

    @property
    def ever_at_risk(self) -> Array:
        """(n,) Whether each row is in any risk set."""
        return np.asarray(self.stop > self.first)

    def probabilities(self, predictor: Array) -> EventProbabilities:
        """Return the event probabilities π for the (n,) linear predictor xβ."""
        by_cumulative_sums = _CumulativeSumProbabilities(self, predictor)
        return by_cumulative_sums if by_cumulative_sums.is_accurate else _TreeProbabilities(self, predictor)

    def means_at_event(self, values: Array) -> Array:
        """Return, for each row with an event, the mean of (J, k) values over the denominators of its event time.

        The result is (n, k), and is 0 in the censored rows.
        """
        multiplicity = self.denominators.multiplicity[:, None]
        means = self.by_time.sum(multiplicity * values) / self.by_time.sum(multiplicity)
        return np.where(self.has_event[:, None], means[self.stop - 1], 0.0)

    def sums_by_denominator(self, sums_by_time: Array, values: Array) -> Array:
        """Return the (J, k) sums of (n, k) values over each denominator's risk set.

        `sums_by_time` holds their (T, k) sums over each time's whole risk set. Efron's method subtracts from those the
        fraction f of the values of that time's events.
        """
        if not self.has_efron_ties:
            return sums_by_time
        efron = self._efron_correction
        sums = sums_by_time.take(self.denominators.time_index, axis=0)
        sums[efron.denominators] -= efron.fractions @ (efron.events @ values[efron.rows])
        return sums

    def sums_by_row(self, cumulative: Array, values: Array) -> Array:
        """Return the (n, k) sums of (J, k) values over the denominators in which each row is at risk.

        `cumulative` holds the cumulative sums of the values. Under Efron's method, a row counts with the weight 1 − f
        in the denominators of its own event time.
        """
        if not self.has_efron_ties:
            return np.asarray(self.increments_by_row @ cumulative)
        efron = self._efron_correction
        sums: Array = self.increments_by_row @ cumulative.take(self.by_time.ends, axis=0)
        sums[efron.rows] -= efron.events_transposed @ (efron.fractions_transposed @ values[efron.denominators])
        return sums

    @functools.cached_property
    def _efron_correction(self) -> _EfronCorrection:
        reduced = self.denominators.fraction.nonzero()[0]
        tied_times, time_position = np.unique(self.denominators.time_index[reduced], return_inverse=True)
        rows = (self.has_event & np.isin(self.stop - 1, tied_times)).nonzero()[0]
        coordinates = tied_times.searchsorted(self.stop[rows] - 1), np.arange(len(rows))
        events = sparse.csr_matrix((np.ones(len(rows)), coordinates), (len(tied_times), len(rows)))
        fractions = sparse.csr_matrix((self.denominators.fraction[reduced], (np.arange(len(reduced)), time_position)))
        return _EfronCorrection(
            denominators=reduced,
            rows=rows,
            events=events,
            fractions=fractions,
            events_transposed=events.T,
            fractions_transposed=fractions.T,
        )

    @functools.cached_property
    def tree(self) -> tuple[Array, Array, Array, Array, Array]:
        """The risk sets as a segment tree, in which every sum over a risk set is one of positive terms.

        The leaves of a binary tree are the event times. Each row is assigned to the O(log T) nodes that together cover
        its range of times, so a time's risk set is made up of the rows of the nodes on the path from its leaf to the
        root. Each time has one extra node for the rows that have their event then, which a denominator weights by
        1 − f.

        Returns
        -------
        row_node, row : arrays of int
            The pairs of a node and a row that is assigned to it.
        denominator, path_node, path_weight : arrays
            The triples of a denominator, a node on its path, and the weight of that node.
        """
        # The root is node 1, and node k has the children 2k and 2k + 1. So time t is the leaf n_leaves + t, and its
        # extra node can be numbered 2 n_leaves + t.
        n_leaves = 1 << (self.n_times - 1).bit_length()
        low = self.first + n_leaves
        high = self.stop - self.has_event + n_leaves
        nodes = [2 * n_leaves + self.stop[self.has_event] - 1]
        rows = [self.has_event.nonzero()[0]]
        # Climb one level at a time. A node at an end of the range [low, high) is taken if its sibling is outside it.
        while (low < high).any():
            takes_low = (low < high) & (low % 2 == 1)
            nodes.append(low[takes_low])
            rows.append(takes_low.nonzero()[0])
            low = low + takes_low
            takes_high = (low < high) & (high % 2 == 1)
            high = high - takes_high
            nodes.append(high[takes_high])
            rows.append(takes_high.nonzero()[0])
            low, high = low // 2, high // 2
        time = self.denominators.time_index
        paths = np.column_stack([(time[:, None] + n_leaves) >> np.arange(n_leaves.bit_length()), 2 * n_leaves + time])
        path_weight = np.ones(paths.shape)
        path_weight[:, -1] = 1 - self.denominators.fraction
        denominator = np.repeat(np.arange(len(time)), paths.shape[1])
        return np.concatenate(nodes), np.concatenate(rows), denominator, paths.ravel(), path_weight.ravel()


class _CumulativeSumProbabilities:
    """The event probabilities π, computed from cumulative sums of the rows that exit less those that enter.

    The (n, 1) `risk` scores and the (J, 1) `denominator` are divided by the largest exp(xβ), so that they cannot
    overflow. `is_accurate` is False if some denominator may have lost its digits to cancellation or underflow.
    """

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        self.sets = sets
        largest = predictor.item(predictor.argmax())
        self.risk = (sets.weight * np.exp(predictor - largest))[:, None]
        self.denominator = self._risk_set_sums(self.risk)
        self.log_denominator = np.log(self.denominator[:, 0]) + largest
        floor = self.denominator.max() / _MAX_DENOMINATOR_RATIO if sets.has_late_starts else _MIN_DENOMINATOR
        self.is_accurate = bool(self.denominator.item(self.denominator.argmin()) > floor)

    def _risk_set_sums(self, values: Array) -> Array:
        sums_by_time = np.add.accumulate((self.sets.increments @ values)[::-1])[::-1]
        return self.sets.sums_by_denominator(sums_by_time, values)

    def risk_set_means(self, values: Array) -> Array:
        # A long array is quicker a column at a time, because the running sums then read consecutive numbers.
        width = 1 if len(values) > _MAX_ROWS_FOR_ALL_COLUMNS else max(values.shape[1], 1)
        means = np.empty((len(self.denominator), values.shape[1]), order="F")
        for start in range(0, values.shape[1], width):
            columns = slice(start, start + width)
            np.divide(self._risk_set_sums(self.risk * values[:, columns]), self.denominator, out=means[:, columns])
        return means

    def row_sums(self, values: Array) -> Array:
        values = values / self.denominator
        return np.asarray(self.risk * self.sets.sums_by_row(np.add.accumulate(values), values))


class _TreeProbabilities:
    """The event probabilities π, as the product of two sparse matrices that follow `RiskSets.tree`.

    `rows_to_nodes` sums the rows of each node, and `nodes_to_denominators` sums the nodes on each denominator's path.
    Neither has a negative entry, and each sum is scaled by its own largest term. So the products stay accurate when
    hazards differ by many orders of magnitude, as they do on the way to an infinite coefficient.
    """

    def __init__(self, sets: RiskSets, predictor: Array) -> None:
        row_node, row, denominator, path_node, path_weight = sets.tree
        n_nodes, n_denominators = max(row_node.max(), path_node.max()) + 1, len(sets.denominators.time_index)
        log_risk = predictor + np.log(sets.weight)
        node_max = np.full(n_nodes, -np.inf)
        np.maximum.at(node_max, row_node, log_risk[row])
        self.rows_to_nodes = sparse.csr_matrix(
            (np.exp(log_risk[row] - node_max[row_node]), (row_node, row)), shape=(n_nodes, len(predictor))
        )
        path_max = node_max[path_node].reshape(n_denominators, -1).max(axis=1)
        node_factor = path_weight * np.exp(node_max[path_node] - path_max[denominator])
        total = np.bincount(denominator, node_factor * (self.rows_to_nodes @ np.ones(len(predictor)))[path_node])
        self.nodes_to_denominators = sparse.csr_matrix(
            (node_factor / total[denominator], (denominator, path_node)), shape=(n_denominators, n_nodes)
        )
        self.log_denominator = np.log(total) + path_max

    def risk_set_means(self, values: Array) -> Array:
        return np.asarray(self.nodes_to_denominators @ (self.rows_to_nodes @ values))

    def row_sums(self, values: Array) -> Array:
        return np.asarray(self.rows_to_nodes.T @ (self.nodes_to_denominators.T @ values))
