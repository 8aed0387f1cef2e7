"""From tables to the means' engine, through the conventions."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from elsurv._core.distribution.batch_solver import BatchSolver
from elsurv._core.distribution.means import CellLayout, MeanContrasts
from elsurv._core.influence import row_influence
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each, check_subjects_are_named, cluster_totals, first_and_last_rows
from elsurv._data.tables import Cells, Tables
from elsurv._errors import NotEstimableError, UnobservedTimeWarning
from elsurv._inference import corrections, estimand, sampling
from elsurv._inference.batch import Notes
from elsurv._inference.calibration import Calibration
from elsurv._inference.follow_up import (
    check_cell_horizons,
    check_delayed_entry,
    refuse_mass_after_unit_jump,
    with_censored_ends,
)
from elsurv._inference.groups import Comparison
from elsurv._inference.rows import LikelihoodRows, is_point
from elsurv._mean import restriction
from elsurv._mean.estimand_values import OTHER_CAUSE, EstimandValues, constant, excess
from elsurv._mean.few_events import with_pseudo_events, with_pseudo_values, with_unseen_events
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array

if TYPE_CHECKING:
    from elsurv._mean.model import MeanSpec


def _one_after_another(tables: Tables, row: Array, events: Array, earlier: Array) -> LikelihoodRows:
    """Return points at these rows, which may repeat. The `earlier` events of its row have left each one's risk set."""
    points = LikelihoodRows.of(tables, row)
    # Fractional weights do not cancel exactly, so the last of those who empty a risk set is given all that is left.
    empties = points.events == points.at_risk
    empties[:-1] &= row[1:] > row[:-1]
    return replace(points, events=events, at_risk=np.where(empties, events, points.at_risk - earlier))


def event_points(tables: Tables) -> LikelihoodRows:
    """Return a point for each event time or, with competing risks, for each cause at each."""
    if tables.by_cause is None:
        return LikelihoodRows.of(tables, is_point(tables).nonzero()[0])
    places = np.flatnonzero(is_point(tables))
    row, column = np.divmod(places, tables.by_cause.shape[1])
    events = tables.by_cause.take(places)
    points = _one_after_another(tables, row, events, tables.by_cause.cumsum(axis=1).take(places) - events)
    return replace(points, cause=np.array([*tables.causes, OTHER_CAUSE])[column])


def value_points(tables: Tables) -> LikelihoodRows:
    """Return the points of one cell in which each row has its own g. Tied rows keep separate masses."""
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None
    values = sample.values
    assert values is not None
    rows = np.flatnonzero(sample.event | (exit_row == len(tables.time) - 1))
    rows = rows[np.lexsort([*values[rows].T, ~sample.event[rows], exit_row[rows]])]
    row, events = exit_row[rows], sample.counts[rows]
    passed = events.cumsum() - events
    return replace(_one_after_another(tables, row, events, passed - passed[row.searchsorted(row)]), g=values[rows])


def up_to_last_change(points: LikelihoodRows, by_cell: Segments) -> Segments:
    """Count each cell's points until its estimands stop changing. Later hazards never move."""
    is_change = np.zeros(len(points.time), dtype=bool)
    for payoff in [points.g] if points.denominator is None else [points.g, points.denominator]:
        for column in payoff.T:
            is_change[1:] |= column[1:] != column[:-1]
    is_change[by_cell.starts] = True
    return Segments(by_cell.last(is_change) + 1 - by_cell.starts)


_USE_HORIZON = "Use an estimand with a horizon, such as restricted_mean."


class Posed:
    """All the `points`, and the `means` on those that are `kept` because they can move an estimand."""

    def __init__(
        self, points: LikelihoodRows, cells: Cells, proportion: Array, comparison: Comparison, notes: Notes
    ) -> None:
        self.points = points
        self.by_cell = points.by_cell(len(cells))
        self.layout = CellLayout(up_to_last_change(points, self.by_cell), cells.by_arm, proportion)
        own = points.take(as_slice(self.kept))
        refuse_mass_after_unit_jump(own, cells, notes)
        self.means = MeanContrasts(
            own.events, own.at_risk, own.g, own.denominator, self.layout, comparison.coefficients, comparison.divisors
        )
        for arm in () if own.denominator is None else true_indices(self.means.scale == 0):
            dataset, group = divmod(arm, cells.groups)
            cause = f"No time is lived{cells.location(group)} before the horizon, so the average hazard is undefined."
            notes.refuse(dataset, NotEstimableError(cause))

    @property
    def kept(self) -> Array:
        return self.layout.cells.counted_from(self.by_cell.starts)

    @property
    def last(self) -> Array:
        """(c,) The last point that is kept."""
        return np.asarray(self.by_cell.starts + self.layout.cells.sizes - 1)

    @functools.cached_property
    def lanes(self) -> BatchSolver:
        return BatchSolver(self.means)

    def spread_out(self, masses: Array) -> Array:
        """Give every point its mass, from those of the kept ones. Each cell's last is shared as the data share it."""
        by_cell, last = self.by_cell, self.last
        hazard = np.nan_to_num(self.points.events / self.points.at_risk)
        hazard[self.kept] *= np.isin(self.kept, last)
        hazard[by_cell.ends] = 1
        rest = hazard * by_cell.lagged(by_cell.running(np.multiply, 1 - hazard), 1.0)
        spread = np.zeros(len(hazard))
        spread[self.kept] = masses
        return np.where(np.arange(len(hazard)) < by_cell.spread(last), spread, by_cell.spread(spread[last]) * rest)


def _shares(tables: Tables) -> Array:
    """Return each cell's stratum's share of its problem's subjects."""
    cells, sample = tables.cells, tables.sample
    if not cells.stratum_names:
        return np.ones(len(cells))
    if sample is None or sample.entry is None:
        sizes = np.bincount(cells.dataset_stratum, tables.not_exited[tables.rows.starts])
    else:
        sizes = _subjects_by_stratum(sample)
    return np.asarray(
        sizes[cells.dataset_stratum] / cells.by_arm.spread(cells.by_arm.sum(sizes[cells.dataset_stratum]))
    )


def _subjects_by_stratum(sample: Sample) -> Array:
    """Return the weight of the subjects in each stratum of each problem, where a subject may have several rows."""
    if sample.subject is None and sample.cluster is not None:  # Within a cluster, adjoining rows count once.
        strata = (sample.cell(rows) for rows in sample.partition(sample.stratum, len(sample.strata)) if len(rows))
        return np.array([cluster_totals(own, own.counts).sum() for own in strata])
    check_subjects_are_named(sample, "Each stratum's share of a stratified mean")
    assert sample.stratum is not None
    dataset = 0 if sample.dataset is None else sample.dataset
    stratum = np.unique(dataset * len(sample.strata) + sample.stratum.astype(np.intp), return_inverse=True)[1]
    first, last = first_and_last_rows(sample)
    if (stratum[first] != stratum[last]).any():
        raise NotEstimableError(
            "Some subjects change stratum, so the strata have no shares of the subjects for a stratified mean.",
            "Stratify by what was known at baseline.",
        )
    return np.bincount(stratum[first], sample.counts[first], stratum.max() + 1)


def _check_strata(cells: Cells, notes: Notes) -> None:
    for group, layer in zip(*(cells.cell_of_stratum < 0).nonzero(), strict=True) if cells.stratum_names else ():
        other = cells.cell_of_stratum[:, layer].max()
        where = cells.location(group, cells.stratum[other])
        cause = f"There are no subjects{where}, so that stratum has no effect to estimate."
        notes.refuse(cells.dataset[other], NotEstimableError(cause, "Merge strata."))


class Observed:
    """The points as they were observed, and their other forms. `payoffs` is None if each row has its own values."""

    def __init__(self, tables: Tables, spec: "MeanSpec", calibration: Calibration, notes: Notes) -> None:
        check_one_event_each(tables.sample)
        self.tables = tables
        self.cells = cells = tables.cells
        self.comparison = spec.comparison
        self.notes = notes
        _check_strata(cells, notes)
        self.proportion = _shares(tables)
        self.payoffs: EstimandValues | None = None
        self.names: Sequence[Any] = spec.value_names
        if spec.value_names:
            self.censored_ends = np.empty(0, dtype=int)
            points = self._value_points()
        else:
            self.payoffs = payoffs = EstimandValues(tables, spec, lambda: restriction.common_end(tables, calibration))
            for cell in true_indices(payoffs.is_cut_short):
                cause = (
                    f"The largest time{cells.location_of(cell)} is censored. The mass beyond it was put at that time."
                )
                notes.warn(cells.dataset[cell], UnobservedTimeWarning, cause, _USE_HORIZON)
            check_cell_horizons(tables, payoffs.horizons, lambda cell: spec.parts_of(cells.dataset[cell]), notes)
            points = with_censored_ends(event_points(tables), tables)
            self.censored_ends = points.by_cell(len(cells)).ends[tables.ends_censored]
            points = payoffs.at(points, self.censored_ends)
            self.names = estimand.component_names(spec.parts, payoffs.widths)
        self.posed = self.pose(points)
        if tables.entries is not None:
            # A rate counts only the time under observation. Any other mean takes survival to the first entry as given.
            start = 0.0 if self.payoffs is None or points.denominator is None else self.payoffs.origin
            stop = self._last_time if self.payoffs is None else self._or_last_time(self.payoffs.last_horizon)
            check_delayed_entry(tables, start, stop, notes)

    def _value_points(self) -> LikelihoodRows:
        points = value_points(self.tables)
        if constant(points, Segments.one(len(points.time))).any():
            cause = "`values` is constant over the rows that carry mass, so there is nothing to estimate."
            self.notes.refuse(0, NotEstimableError(cause))
        if self.tables.ends_censored[0]:
            cause = "The largest time is censored. The mass beyond it was put on the `values` of the rows at that time."
            self.notes.warn(0, UnobservedTimeWarning, cause, _USE_HORIZON)
        return points

    def pose(self, points: LikelihoodRows, comparison: Comparison | None = None) -> Posed:
        return Posed(points, self.cells, self.proportion, comparison or self.comparison, self.notes)

    @property
    def _last_time(self) -> Array:
        """(c,) The time after which the estimands do not change on the points."""
        return self.posed.points.time[self.posed.last]

    def _or_last_time(self, horizon: Array) -> Array:
        return np.where(np.isnan(horizon), self._last_time, horizon)

    def sample_sizes(self) -> Array:
        """Return the (cells, e) m of `corrections.needs_pseudo_events`.

        The events in an estimand's range are those at which g is not yet its final value. The range ends at the
        horizon or, if there is none, at the point from which g keeps that value.
        """
        means, points = self.posed.means, self.posed.points.take(as_slice(self.posed.kept))
        by_cell = means.cells
        is_in_range = excess(points, slice(None), points, by_cell.spread(by_cell.ends)) != 0
        mass = means.hazard * by_cell.lagged(means.survival, 1.0)
        sizes = by_cell.sum(mass[:, None] * is_in_range)
        cells = np.arange(by_cell.count)
        for j in range(means.width):
            stop = np.full(by_cell.count, np.nan)
            if self.payoffs is not None:
                stop = self.payoffs.horizons[:, self.payoffs.column_parts[j]]
            if np.isnan(stop).any():
                stop = np.where(np.isnan(stop), points.time[by_cell.last(is_in_range[:, j]) + 1], stop)
            sizes[:, j] *= corrections.fewest_at_risk(self.tables, cells, stop)
        return sizes

    def with_unseen_events(self) -> Posed:
        if self.payoffs is None:
            return self.posed
        points = with_unseen_events(self.posed.points, self.tables, self.payoffs, self.notes)
        return self.posed if points is self.posed.points else self.pose(points)

    def with_pseudo_events(self, columns: Array, added: Array) -> Posed:
        """Return some of the estimands with pseudo-events. Each of the p problems has its own `added` fraction."""
        points = self.posed.points
        if self.payoffs is None:
            return self.pose(with_pseudo_values(points, columns, float(added[0])))
        estimates = self.posed.means.values[self.cells.arm]
        weight = added[self.cells.dataset] * self.proportion
        return self.pose(with_pseudo_events(points, self.tables, self.payoffs, estimates, columns, weight, self.notes))

    # For one problem whose tables have their rows

    def risk_ranges(self) -> sampling.RiskRanges:
        """Place the sample's rows among the kept points. A cell's last has no hazard, and no row fails there."""
        is_event = np.ones(len(self.posed.points.time), dtype=bool)
        is_event[self.censored_ends] = False
        has_hazard = np.zeros(len(is_event), dtype=bool)
        has_hazard[np.delete(self.posed.kept, self.posed.layout.cells.ends)] = True
        marks = is_point(self.tables)
        marks[marks] = has_hazard[is_event]
        first, stop, failed = sampling.risk_ranges(self.tables, marks)
        earlier_ends = self.cell_of_rows()
        return sampling.RiskRanges(first + earlier_ends, stop + earlier_ends, failed)

    def cell_of_rows(self) -> Array:
        return self.tables.rows.owner[self.tables.exit_row]

    def weigh(self) -> Array:
        """Scale each cell's counts to give it its robust variance. Return each row's (n, e) influence on its cell."""
        sample, means, points = self.tables.sample, self.posed.means, self.posed.points
        assert sample is not None
        influence = row_influence(means.hazard_effects(), means.hazard, *self.risk_ranges()) * sample.counts[:, None]
        implied = means.cell_variances().diagonal(axis1=1, axis2=2)
        factors = sampling.count_factors(implied, influence, sample, self.cell_of_rows())
        factor = factors[points.cell]
        self.tables = self.tables.scaled(factors)
        self.posed = self.pose(replace(points, events=factor * points.events, at_risk=factor * points.at_risk))
        return np.asarray(influence)
