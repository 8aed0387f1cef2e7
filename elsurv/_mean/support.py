"""Building the support points of a mean from the tables of events and risk sets.

A support point is a time at which the estimated distribution has mass. It has d events among R at risk, and a value of
each of the e functions g. There is a point for each event time or, with competing risks, for each cause at each time.
If follow-up ends with subjects still event-free, one more point holds their mass.

A cell is one group within one stratum of one data set, and each of the c cells has its own distribution. An arm is one
group over all its strata. Its mean is the average of its cells' means, weighted by the strata's proportions of the
subjects, which are the same in every arm.

`MeanSupport` holds one set of points, ready for the solver. `SupportBuilder` checks the data and makes the observed
support, and from that the supports that small samples need.
"""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from elsurv._core.distribution.batch_solver import BatchSolver
from elsurv._core.distribution.means import CellLayout, MeanContrasts
from elsurv._core.distribution.one_step import OneStepMeans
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
from elsurv._inference.rows import LikelihoodRows, is_event_time
from elsurv._mean import restriction
from elsurv._mean.estimand_values import OTHER_CAUSE, EstimandValues, constant_estimands, difference_in_g
from elsurv._mean.few_events import with_pseudo_events, with_pseudo_values, with_unseen_events
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array

if TYPE_CHECKING:
    from elsurv._mean.model import MeanSpec

_USE_HORIZON = "Use an estimand with a horizon, such as restricted_mean."


def _tied_points(tables: Tables, row: Array, events: Array, earlier_events: Array) -> LikelihoodRows:
    """Return points at these rows of the tables, where a row may repeat.

    Points that have one time are taken to occur one after another. So each one's risk set is its row's, less the
    `earlier_events` of that row.
    """
    points = LikelihoodRows.of(tables, row)
    # Fractional weights do not cancel exactly, so the last of those who empty a risk set is given all that is left.
    empties = points.events == points.at_risk
    empties[:-1] &= row[1:] > row[:-1]
    return replace(points, events=events, at_risk=np.where(empties, events, points.at_risk - earlier_events))


def event_points(tables: Tables) -> LikelihoodRows:
    """Return a point for each event time or, with competing risks, for each cause at each event time."""
    if tables.by_cause is None:
        return LikelihoodRows.of(tables, is_event_time(tables).nonzero()[0])
    flat_index = np.flatnonzero(is_event_time(tables))
    row, column = np.divmod(flat_index, tables.by_cause.shape[1])
    events = tables.by_cause.take(flat_index)
    points = _tied_points(tables, row, events, tables.by_cause.cumsum(axis=1).take(flat_index) - events)
    return replace(points, cause=np.array([*tables.causes, OTHER_CAUSE])[column])


def _value_points(tables: Tables) -> LikelihoodRows:
    """Return the points of one sample in which the user has given each row its own value of g.

    Every row that has the event, or is censored at the last time, is a point. Tied rows keep separate masses.
    """
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None and sample.values is not None
    rows = np.flatnonzero(sample.event | (exit_row == len(tables.time) - 1))
    rows = rows[np.lexsort([*sample.values[rows].T, ~sample.event[rows], exit_row[rows]])]
    table_row, events = exit_row[rows], sample.counts[rows]
    events_before = events.cumsum() - events
    tied_events_before = events_before - events_before[table_row.searchsorted(table_row)]
    return replace(_tied_points(tables, table_row, events, tied_events_before), g=sample.values[rows])


def _up_to_last_change(points: LikelihoodRows, by_cell: Segments) -> Segments:
    """Return segments that count each cell's points up to the last at which any g or denominator changes."""
    is_change = np.zeros(len(points.time), dtype=bool)
    for values in (points.g, points.denominator):
        if values is not None:
            for column in values.T:
                is_change[1:] |= column[1:] != column[:-1]
    is_change[by_cell.starts] = True
    return Segments(by_cell.last(is_change) + 1 - by_cell.starts)


def _stratum_proportions(tables: Tables) -> Array:
    """Return, for each cell, the proportion of its data set's subjects who are in its stratum."""
    cells, sample = tables.cells, tables.sample
    if not cells.stratum_names:
        return np.ones(len(cells))
    if sample is None or sample.entry is None:
        sizes = np.bincount(cells.dataset_stratum, tables.not_exited[tables.rows.starts])
    else:
        sizes = _subjects_by_stratum(sample)
    stratum_size = sizes[cells.dataset_stratum]
    return np.asarray(stratum_size / cells.by_arm.spread(cells.by_arm.sum(stratum_size)))


def _subjects_by_stratum(sample: Sample) -> Array:
    """Return the total weight of the subjects in each stratum of each data set. A subject may have several rows."""
    if sample.subject is None and sample.cluster is not None:  # Within a cluster, adjoining rows count once.
        strata = (sample.subsample(rows) for rows in sample.partition(sample.stratum, len(sample.strata)) if len(rows))
        return np.array([cluster_totals(stratum, stratum.counts).sum() for stratum in strata])
    check_subjects_are_named(sample, "Each stratum's weight in a stratified mean")
    assert sample.stratum is not None
    dataset = 0 if sample.dataset is None else sample.dataset
    stratum = np.unique(dataset * len(sample.strata) + sample.stratum.astype(np.intp), return_inverse=True)[1]
    first, last = first_and_last_rows(sample)
    if (stratum[first] != stratum[last]).any():
        raise NotEstimableError(
            "Some subjects change stratum, so a stratified mean cannot weight the strata by their numbers of subjects.",
            "Stratify by what was known at baseline.",
        )
    return np.bincount(stratum[first], sample.counts[first], stratum.max() + 1)


def _check_strata(cells: Cells, notes: Notes) -> None:
    """Refuse each data set in which some stratum lacks a group."""
    if not cells.stratum_names:
        return
    for group, stratum in zip(*(cells.cell_of_stratum < 0).nonzero(), strict=True):
        other_cell = cells.cell_of_stratum[:, stratum].max()
        where = cells.location(group, cells.stratum[other_cell])
        cause = f"There are no subjects{where}, so that stratum has no effect to estimate."
        notes.refuse(cells.dataset[other_cell], NotEstimableError(cause, "Merge strata."))


class MeanSupport:
    """The support points of every cell, with the estimates that they give and a solver for their limits and tests.

    Once every g has stopped changing, a constraint on the means cannot move the later hazards. So only the points up to
    the last change are *kept* for the solver, and each cell's last kept point holds all the mass that is left.

    Attributes
    ----------
    points : LikelihoodRows
        All the points, kept or not.
    by_cell : Segments
        The segment of `points` that belongs to each cell.
    layout : CellLayout
        How the kept points make up cells, and the cells arms. `proportion` is each cell's (c,) weight in its arm.
    means : MeanContrasts
        The Kaplan–Meier means on the kept points, and their contrasts.
    """

    def __init__(
        self, points: LikelihoodRows, cells: Cells, proportion: Array, comparison: Comparison, notes: Notes
    ) -> None:
        self.points = points
        self.by_cell = points.by_cell(len(cells))
        self.layout = CellLayout(_up_to_last_change(points, self.by_cell), cells.by_arm, proportion)
        kept = points.take(as_slice(self.kept))
        refuse_mass_after_unit_jump(kept, cells, notes)
        self.means = MeanContrasts(
            events=kept.events,
            at_risk=kept.at_risk,
            g=kept.g,
            denominator=kept.denominator,
            layout=self.layout,
            coefficients=comparison.coefficients,
            divisors=comparison.divisors,
        )
        if kept.denominator is None:
            return
        for arm in true_indices(self.means.denominator_means == 0):
            dataset, group = divmod(arm, cells.n_groups)
            cause = f"No time is lived{cells.location(group)} before the horizon, so the average hazard is undefined."
            notes.refuse(dataset, NotEstimableError(cause))

    @property
    def kept(self) -> Array:
        """The indices of the kept points."""
        return self.layout.cells.counted_from(self.by_cell.starts)

    @property
    def last_kept(self) -> Array:
        """(c,) The index of each cell's last kept point."""
        return np.asarray(self.by_cell.starts + self.layout.cells.sizes - 1)

    @functools.cached_property
    def solver(self) -> BatchSolver:
        return BatchSolver(self.means)

    @functools.cached_property
    def one_step(self) -> OneStepMeans | None:
        return OneStepMeans.of(self.means)

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return the limits that `BatchSolver.limits` would, by the shortcut wherever a mean has one step."""
        if self.one_step is None:
            return self.solver.limits(dataset, component, threshold)
        limits = np.empty((len(dataset), 2))
        is_easy = self.one_step.has_one_step[dataset]
        if len(easy := is_easy.nonzero()[0]):
            limits[easy] = self.one_step.limits(dataset[easy], threshold[easy])
        if len(others := (~is_easy).nonzero()[0]):
            limits[others] = self.solver.limits(dataset[others], component[others], threshold[others])
        return limits

    def statistics(self, dataset: Array, components: Array, theta: Array) -> Array:
        """Return the statistics that `BatchSolver.statistics` would, by the shortcut wherever a mean has one step."""
        if self.one_step is None:
            return self.solver.statistics(dataset, components, theta)
        statistics = np.empty(len(dataset))
        is_easy = self.one_step.has_one_step[dataset]
        if len(easy := is_easy.nonzero()[0]):
            statistics[easy] = self.one_step.statistics(dataset[easy], theta[easy, 0])
        if len(others := (~is_easy).nonzero()[0]):
            statistics[others] = self.solver.statistics(dataset[others], components[others], theta[others])
        return statistics

    def all_masses(self, kept_masses: Array) -> Array:
        """Return the mass of every point, given those of the kept points.

        The mass of a cell's last kept point is divided among it and the later points by their observed hazards d / R.
        """
        by_cell, last = self.by_cell, self.last_kept
        hazard = np.nan_to_num(self.points.events / self.points.at_risk)
        hazard[self.kept] *= np.isin(self.kept, last)
        hazard[by_cell.ends] = 1
        tail_fraction = hazard * by_cell.lagged(by_cell.running(np.multiply, 1 - hazard), 1.0)
        mass = np.zeros(len(hazard))
        mass[self.kept] = kept_masses
        return np.where(np.arange(len(hazard)) < by_cell.spread(last), mass, by_cell.spread(mass[last]) * tail_fraction)


class SupportBuilder:
    """The observed support of a specification's means, with methods that add to it for small samples.

    The constructor also checks that the data can estimate the means. Its warnings and refusals go to `notes`.

    Attributes
    ----------
    observed : MeanSupport
        The points as they were observed.
    estimands : EstimandValues or None
        It is None if the user has given each row its own values of g.
    names : list
        The names of the e columns of g.
    proportion : (c,) array
        Each cell's weight in its arm.
    censored_ends : array
        The indices of the points that hold those who are still event-free when follow-up ends.
    """

    def __init__(self, tables: Tables, spec: "MeanSpec", calibration: Calibration, notes: Notes) -> None:
        check_one_event_each(tables.sample)
        self.tables = tables
        self.cells = cells = tables.cells
        self.comparison = spec.comparison
        self.notes = notes
        _check_strata(cells, notes)
        self.proportion = _stratum_proportions(tables)
        self.estimands: EstimandValues | None = None
        self.names: Sequence[Any] = spec.value_names
        if spec.value_names:
            self.censored_ends = np.empty(0, dtype=int)
            points = self._checked_value_points()
        else:
            self.estimands = EstimandValues(tables, spec, lambda: restriction.common_end(tables, calibration))
            for cell in true_indices(self.estimands.is_cut_short):
                cause = (
                    f"The largest time{cells.location_of(cell)} is censored. The mass beyond it was put at that time."
                )
                notes.warn(cells.dataset[cell], UnobservedTimeWarning, cause, _USE_HORIZON)
            check_cell_horizons(
                tables, self.estimands.horizons, lambda cell: spec.estimands_of(cells.dataset[cell]), notes
            )
            points = with_censored_ends(event_points(tables), tables)
            self.censored_ends = points.by_cell(len(cells)).ends[tables.ends_censored]
            points = self.estimands.evaluate(points, self.censored_ends)
            self.names = estimand.component_names(spec.estimands, self.estimands.widths)
        self.observed = self.build(points)
        if tables.entries is not None:
            # A rate counts only the time under observation. Any other mean takes survival to the first entry as given.
            start = 0.0 if self.estimands is None or points.denominator is None else self.estimands.origin
            stop = self.observed.points.time[self.observed.last_kept]
            if self.estimands is not None:
                stop = np.where(np.isnan(self.estimands.last_horizon), stop, self.estimands.last_horizon)
            check_delayed_entry(tables, start, stop, notes)

    def _checked_value_points(self) -> LikelihoodRows:
        points = _value_points(self.tables)
        if constant_estimands(points, Segments.single(len(points.time))).any():
            cause = "`values` is constant over the rows that carry mass, so there is nothing to estimate."
            self.notes.refuse(0, NotEstimableError(cause))
        if self.tables.ends_censored[0]:
            cause = "The largest time is censored. The mass beyond it was put on the `values` of the rows at that time."
            self.notes.warn(0, UnobservedTimeWarning, cause, _USE_HORIZON)
        return points

    def build(self, points: LikelihoodRows, comparison: Comparison | None = None) -> MeanSupport:
        """Return the support that has these points, for the specification's comparison unless another is given."""
        return MeanSupport(points, self.cells, self.proportion, comparison or self.comparison, self.notes)

    # Small samples

    def sample_sizes(self) -> Array:
        """Return the (c, e) sizes m by which `corrections.needs_pseudo_events` judges whether a sample is small.

        m is the fewest at risk in an estimand's range of time, multiplied by the probability of an event in that range.
        The events in the range are those at which g is not yet its final value. The range ends at the horizon or, if
        there is none, at the point from which g keeps that value.
        """
        means, points = self.observed.means, self.observed.points.take(as_slice(self.observed.kept))
        by_cell = means.cells
        is_in_range = difference_in_g(points, slice(None), points, by_cell.spread(by_cell.ends)) != 0
        mass = means.hazard * by_cell.lagged(means.survival, 1.0)
        sizes = by_cell.sum(mass[:, None] * is_in_range)
        cells = np.arange(by_cell.count)
        for j in range(means.n_estimands):
            stop = np.full(by_cell.count, np.nan)
            if self.estimands is not None:
                stop = self.estimands.horizons[:, self.estimands.column_estimands[j]]
            if np.isnan(stop).any():
                stop = np.where(np.isnan(stop), points.time[by_cell.last(is_in_range[:, j]) + 1], stop)
            sizes[:, j] *= corrections.fewest_at_risk(self.tables, cells, stop)
        return sizes

    def with_unseen_events(self) -> MeanSupport:
        """Return the observed support, with a point for an unseen event wherever a mean could not otherwise move."""
        if self.estimands is None:
            return self.observed
        points = with_unseen_events(self.observed.points, self.tables, self.estimands, self.notes)
        return self.observed if points is self.observed.points else self.build(points)

    def with_pseudo_events(self, columns: Array, added: Array) -> MeanSupport:
        """Return the support of some `columns` of g, with pseudo-events.

        `added` is the weight of a pseudo-event in each data set, or 0. The strata divide it in their proportions.
        """
        points = self.observed.points
        if self.estimands is None:
            return self.build(with_pseudo_values(points, columns, float(added[0])))
        estimates = self.observed.means.values[self.cells.arm]
        weight = added[self.cells.dataset] * self.proportion
        points = with_pseudo_events(points, self.tables, self.estimands, estimates, columns, weight, self.notes)
        return self.build(points)

    # The influence of the sample's n rows. These methods need a single data set, whose tables have `exit_row`.

    def risk_ranges(self) -> sampling.RiskRanges:
        """Return the range of kept points at which each row of the sample is at risk.

        A cell's last kept point has no hazard to estimate, so it is in no range, and no row fails there.
        """
        is_event = np.ones(len(self.observed.points.time), dtype=bool)
        is_event[self.censored_ends] = False
        has_hazard = np.zeros(len(is_event), dtype=bool)
        has_hazard[np.delete(self.observed.kept, self.observed.layout.cells.ends)] = True
        is_counted = is_event_time(self.tables)
        is_counted[is_counted] = has_hazard[is_event]
        first, stop, failed = sampling.risk_ranges(self.tables, is_counted)
        # Those indices skip the last point of each earlier cell.
        n_earlier_cells = self.cell_of_rows()
        return sampling.RiskRanges(first + n_earlier_cells, stop + n_earlier_cells, failed)

    def cell_of_rows(self) -> Array:
        return self.tables.rows.labels[self.tables.exit_row]

    def scale_to_robust_variance(self) -> Array:
        """Rescale each cell's counts so that its Greenwood variance becomes its robust one.

        This replaces `tables` and `observed`. Return the (n, e) influence of each row on its own cell's means.
        """
        sample, means, points = self.tables.sample, self.observed.means, self.observed.points
        assert sample is not None
        influence = row_influence(means.hazard_effects(), means.hazard, *self.risk_ranges()) * sample.counts[:, None]
        greenwood = means.cell_variances().diagonal(axis1=1, axis2=2)
        cell_factor = sampling.count_factors(greenwood, influence, sample, self.cell_of_rows())
        factor = cell_factor[points.cell]
        self.tables = self.tables.scaled(cell_factor)
        self.observed = self.build(replace(points, events=factor * points.events, at_risk=factor * points.at_risk))
        return np.asarray(influence)
