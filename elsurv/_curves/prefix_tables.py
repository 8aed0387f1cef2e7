"""The limits and tests of prefixes of many tables, each sent to the solver that is faster for it.

A table has a row of d events among R at risk for each event time of one curve, and a *prefix* is its first few rows. A
*problem* is to find the confidence limits of a prefix's cumulative hazard θ, or the statistic W, which is −2 log of
the likelihood ratio, at one value of θ. `prefixes` has the formulas.

Many problems on one table go to a `PrefixSolver`, whose power series they share. All the others, such as a few on each
of a thousand small tables, are stacked and solved together by `HazardTilts`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.hazard.tilt import HazardTilts, poles
from elsurv._core.solvers import SOLVER_BLOCK_ROWS
from elsurv._curves.prefixes import MAX_RELATIVE_SHIFT, SMALLEST_THRESHOLD, AddedRows, PrefixSolver
from elsurv._segments import Segments, true_indices
from elsurv._types import Array

_MIN_TERMS_FOR_SERIES = 16_000  # A table gets a `PrefixSolver` if the lengths of its problems sum to more than this.


class PrefixProblems(NamedTuple):
    """A list of p problems, in order of table and then of length. Each may have a row of pseudo-events added.

    Under the binomial likelihood, the pseudo-events are subjects, and as many subjects again are added who survive. So
    every earlier risk set gains twice `added_events`.
    """

    table: Array
    """(p,) The index of each problem's table."""
    length: Array
    """(p,) How many of that table's rows it has."""
    added_events: Array | None = None
    """(p,) The d of the added row."""
    added_at_risk: Array | None = None
    """(p,) The R of the added row."""

    def take(self, indices: Array | slice) -> "PrefixProblems":
        if self.added_events is None or self.added_at_risk is None:
            return PrefixProblems(table=self.table[indices], length=self.length[indices])
        return PrefixProblems(
            table=self.table[indices],
            length=self.length[indices],
            added_events=self.added_events[indices],
            added_at_risk=self.added_at_risk[indices],
        )


def _differs_from_previous(*columns: Array | None) -> Array:
    """Return a mask of the first position, and of those at which any column differs from the position before."""
    present = [column for column in columns if column is not None]
    differs = np.zeros(len(present[0]), dtype=bool)
    differs[:1] = True
    for column in present:
        differs[1:] |= column[1:] != column[:-1]
    return differs


class PrefixTables:
    """Several tables of events and risk sets, laid end to end, which solve problems on their prefixes.

    `events` and `at_risk` are (m,), and `rows` says which rows belong to each table. The likelihood is `binomial`, or
    else Poisson.
    """

    def __init__(self, events: Array, at_risk: Array, rows: Segments, binomial: bool) -> None:
        self.events = events
        self.at_risk = at_risk
        self.rows = rows
        self.binomial = binomial
        self._solvers: dict[int, PrefixSolver] = {}  # By table, for problems that leave its risk sets as they are.

    def limits(self, problems: PrefixProblems, threshold: Array) -> Array:
        """Return the (2, p) lower and upper limits of θ, at which W reaches each problem's `threshold`."""
        # Times between the same two events often give the same problem, which is solved only once.
        is_distinct = _differs_from_previous(*problems, threshold)
        distinct = is_distinct.nonzero()[0]
        problems, threshold = problems.take(distinct), np.maximum(threshold[distinct], SMALLEST_THRESHOLD)
        limits = np.empty((2, len(threshold)))
        series_sets, stacked_sets = self._split(problems)
        for indices in series_sets:
            solver, added = self._series_solver(problems.take(indices))
            limits[:, indices] = solver.limits(problems.length[indices], threshold[indices], added)
        for indices in stacked_sets:
            limits[:, indices] = np.maximum(
                self._stacked_solver(problems.take(indices)).limits(threshold[indices]).T, 0.0
            )
        return np.asarray(limits.take(is_distinct.cumsum() - 1, axis=1))

    def statistics(self, problems: PrefixProblems, target: Array) -> Array:
        """Return a (2, p) array of each problem's W at θ = `target` > 0, and of its estimate with any added row."""
        is_distinct = _differs_from_previous(*problems, target)
        problems, target = problems.take(is_distinct), target[is_distinct]
        results = np.empty((2, len(target)))
        series_sets, stacked_sets = self._split(problems)
        for indices in series_sets:
            solver, added = self._series_solver(problems.take(indices))
            results[:, indices] = solver.statistics(problems.length[indices], target[indices], added)
        for indices in stacked_sets:
            stacked = self._stacked_solver(problems.take(indices))
            results[:, indices] = stacked.statistics(target[indices])[0], stacked.estimate * stacked.scale
        return np.asarray(results.take(is_distinct.cumsum() - 1, axis=1))

    def _split(self, problems: PrefixProblems) -> tuple[list[Array | slice], Iterator[Array]]:
        """Return the indices of each set of problems that gets a `PrefixSolver`, and of each batch of the others.

        With a design effect, each binomial problem adds a different number of subjects to the risk sets. Problems can
        share a solver only if those numbers are close, so they are first put into classes on a geometric scale.
        """
        size_class, order = None, np.arange(len(problems.table))
        added_events = problems.added_events
        if self.binomial and added_events is not None and np.count_nonzero(_differs_from_previous(added_events)) > 1:
            size_class = np.floor(np.log(added_events) / np.log1p(MAX_RELATIVE_SHIFT))
            order = np.lexsort([size_class, problems.table])
            size_class = size_class[order]
        edges = np.append(_differs_from_previous(problems.table, size_class).nonzero()[0], len(problems.table))
        if len(edges) == 2:  # There is only one set, so nothing is gained by stacking.
            return [slice(None)], iter(())
        sets = Segments(np.diff(edges))
        is_large = sets.sum(problems.length[order]) > _MIN_TERMS_FOR_SERIES
        others = order[sets.spread(~is_large)]
        batches = (others[batch] for batch in Segments(problems.length[others] + 1).batches(SOLVER_BLOCK_ROWS))
        return [order[sets.slice(i)] for i in true_indices(is_large)], batches

    def _series_solver(self, problems: PrefixProblems) -> tuple[PrefixSolver, AddedRows | None]:
        """Return the solver for some problems on one table, and what each of them adds to that table."""
        table = int(problems.table[0])
        rows = self.rows.slice(table)
        added = None
        if problems.added_events is not None and problems.added_at_risk is not None:
            pole = problems.added_at_risk - problems.added_events if self.binomial else problems.added_at_risk
            added = AddedRows(events=problems.added_events, pole=pole)
        if added is None or not self.binomial:
            if table not in self._solvers:
                self._solvers[table] = PrefixSolver(self.events[rows], self.at_risk[rows], self.binomial)
            return self._solvers[table], added
        # The risk sets gain the fewest subjects that any problem adds. Each problem's further subjects are its shift.
        fewest = added.events.min()
        if added.events.max() > fewest:
            added = added._replace(shift=2 * (added.events - fewest))
        rows = slice(rows.start, rows.start + problems.length[-1])
        return PrefixSolver(self.events[rows], self.at_risk[rows] + 2 * fewest, self.binomial), added

    def _stacked_solver(self, problems: PrefixProblems) -> HazardTilts:
        """Return a solver in which each problem has a copy of its prefix, followed by any added row."""
        rows = Segments(problems.length + (problems.added_events is not None))
        source_rows = rows.counted_from(self.rows.starts[problems.table])
        # An added row is first copied from the row after the prefix, for which the last table needs a spare one.
        events, at_risk = (np.append(column, 0.0).take(source_rows) for column in (self.events, self.at_risk))
        if problems.added_events is not None:
            if self.binomial:
                at_risk += rows.spread(2 * problems.added_events)
            events[rows.ends] = problems.added_events
            at_risk[rows.ends] = problems.added_at_risk
        return HazardTilts(events, poles(events, at_risk, self.binomial), np.ones(rows.total), rows, self.binomial)
