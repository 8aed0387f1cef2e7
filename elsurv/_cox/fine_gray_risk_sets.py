"""The risk sets of Fine and Gray (1999), in which a subject stays at risk after a competing event.

Let G(t) be the Kaplan–Meier estimate of the probability of being uncensored at t. A subject with a competing event at
time s is in the risk set of each later time t, with the weight G(t−) / G(s−). That weight is a factor of the time
multiplied by a factor of the row. So, in the notation of `risk_sets`, each denominator of the partial likelihood is

    S⁰(t) = (the usual denominator) + G(t−) Σ rᵢ / G(sᵢ−),

where the sum is over the rows with a competing event before t. It is one more cumulative sum, and no row has to be
repeated for each time. If groups of subjects have separate curves G, each group adds a sum of its own.
"""

from collections.abc import Sequence

import numpy as np

from elsurv._cox.risk_sets import EventProbabilities, RiskSets, breslow_denominators
from elsurv._data.tables import Tables
from elsurv._types import Array


class CompetingEventRows:
    """The k rows of one censoring group that stay at risk after a competing event.

    Parameters
    ----------
    sets : RiskSets
        The usual risk sets, which these rows leave at their competing event.
    rows : (k,) array of int
        The indices of the rows.
    end : (k,) array of int
        A row stays at risk at the event times with indices from its `sets.stop` to its `end` − 1.
    uncensored_at_exit : (k,) array
        G(s−) at each row's competing event.
    uncensored : (T,) array
        G(t−) at each event time.

    Attributes
    ----------
    denominators : (a,) array of int
        The indices of the denominators to which any of the rows contributes, from the last to the first.
    log_uncensored : (a,) array
        log G(t−) at each of those.
    reversed_sets : RiskSets
        The risk sets of these rows alone at those denominators, with the weights w / G(s−). In reversed time a
        stratum's rows only ever leave, as in ordinary survival data.
    """

    def __init__(self, sets: RiskSets, rows: Array, end: Array, uncensored_at_exit: Array, uncensored: Array) -> None:
        self.rows = rows
        # Turn each row's range of event times into a range of denominators.
        edges = np.append(sets.by_time.starts, sets.by_time.total)
        first, stop = edges[sets.stop[rows]], edges[end]
        net_entries = np.bincount(first, minlength=edges[-1] + 1) - np.bincount(stop, minlength=edges[-1] + 1)
        has_rows = np.cumsum(net_entries)[:-1] > 0
        self.denominators = np.flatnonzero(has_rows)[::-1]
        self.log_uncensored = np.log(uncensored[sets.denominators.time_index[self.denominators]])
        reversed_index = np.append(np.cumsum(has_rows[::-1])[::-1], 0)
        self.reversed_sets = RiskSets(
            first=reversed_index[stop],
            stop=reversed_index[first],
            has_event=np.zeros(len(rows), dtype=bool),
            weight=sets.weight[rows] / uncensored_at_exit,
            denominators=breslow_denominators(np.zeros(len(self.denominators))),
        )


class FineGrayRiskSets(RiskSets):
    """The risk sets of the subdistribution hazard: the usual `sets`, plus each censoring group's `competing` rows."""

    def __init__(self, sets: RiskSets, competing: Sequence[CompetingEventRows]) -> None:
        super().__init__(sets.first, sets.stop, sets.has_event, sets.weight, sets.denominators)
        self.competing = competing

    @property
    def ever_at_risk(self) -> Array:
        is_at_risk = super().ever_at_risk
        for group in self.competing:
            is_at_risk[group.rows] = True
        return is_at_risk

    def probabilities(self, predictor: Array) -> EventProbabilities:
        probabilities = super().probabilities(predictor)
        for group in self.competing:
            within_group = group.reversed_sets.probabilities(predictor[group.rows])
            probabilities = _FineGrayProbabilities(group, probabilities, within_group)
        return probabilities


class _FineGrayProbabilities:
    """The event probabilities π after one `group` of rows with competing events has been added to the risk sets.

    They are a mixture of the probabilities `without_group` and those `within_group`. The two (·, 1) mixing weights are
    the fractions of each denominator S⁰ that the two sets of rows contribute.
    """

    def __init__(
        self, group: CompetingEventRows, without_group: EventProbabilities, within_group: EventProbabilities
    ) -> None:
        self.group = group
        self.without_group = without_group
        self.within_group = within_group
        log_added = within_group.log_denominator + group.log_uncensored
        self.log_denominator = without_group.log_denominator.copy()
        self.log_denominator[group.denominators] = np.logaddexp(self.log_denominator[group.denominators], log_added)
        self.other_fraction = np.exp(without_group.log_denominator - self.log_denominator)[:, None]
        self.group_fraction = np.exp(log_added - self.log_denominator[group.denominators])[:, None]

    def risk_set_means(self, values: Array) -> Array:
        means: Array = self.other_fraction * self.without_group.risk_set_means(values)
        group_means = self.within_group.risk_set_means(values.take(self.group.rows, axis=0))
        means[self.group.denominators] += self.group_fraction * group_means
        return means

    def row_sums(self, values: Array) -> Array:
        sums = self.without_group.row_sums(self.other_fraction * values)
        sums[self.group.rows] += self.within_group.row_sums(self.group_fraction * values[self.group.denominators])
        return sums


def fine_gray_risk_sets(tables: Tables, order: Array, sets: RiskSets, event_rows: Array) -> RiskSets:
    """Extend the usual risk sets, so that a row with a competing event stays at risk to the end of its stratum.

    The censoring curve G is estimated separately in each stratum, and within it in each of any `censoring_groups`.
    `order`, `sets` and `event_rows` are what `rows.build_risk_sets` returns for the `tables`.
    """
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None and sample.competing is not None
    group = np.zeros(len(exit_row), dtype=int) if sample.censoring_groups is None else sample.censoring_groups
    sorted_exit_row = exit_row[order]
    stratum_end = tables.rows.among(event_rows).stops[tables.rows.labels[sorted_exit_row]]
    stays_at_risk = sample.competing[order] & (stratum_end > sets.stop)
    competing = []
    for code in np.unique(group[order][stays_at_risk]):
        weight = sample.counts * (group == code)
        n_exits = np.bincount(exit_row, weight)
        n_censored = np.bincount(exit_row, weight * ~(sample.event | sample.competing))
        # At a tied time events come first. So those at risk of censoring are the censored and those who exit later.
        n_later = np.append(tables.rows.from_end(n_exits)[1:], 0.0)
        n_later[tables.rows.ends] = 0
        factors = np.where(n_censored > 0, n_later / (n_later + n_censored), 1.0)
        uncensored = tables.rows.lagged(tables.rows.running(np.multiply, factors), 1.0)  # G(t−)
        rows = np.flatnonzero(stays_at_risk & (group[order] == code))
        competing.append(
            CompetingEventRows(
                sets,
                rows,
                end=stratum_end[rows],
                uncensored_at_exit=uncensored[sorted_exit_row[rows]],
                uncensored=uncensored[event_rows],
            )
        )
    return FineGrayRiskSets(sets, competing) if competing else sets
