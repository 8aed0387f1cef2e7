"""From the user's data to risk sets: the settings of a Cox model, and its rows in order of exit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._core.influence import cluster_sums
from elsurv._cox.fine_gray_risk_sets import fine_gray_risk_sets
from elsurv._cox.likelihood import PartialLikelihood, lacks_information
from elsurv._cox.risk_sets import RiskSets, breslow_denominators, efron_denominators
from elsurv._data import labels, settings
from elsurv._data.calls import FitArguments
from elsurv._data.columns import InputTable, listed
from elsurv._data.design import Design
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables, count
from elsurv._errors import NotEstimableError
from elsurv._inference.sampling import risk_ranges
from elsurv._types import Array

EVENTS_AT_EACH_END = 10
"""A curved effect has reliable limits only where at least this many events lie on each side,"""
UNITS_AT_EACH_END = 5
"""and in a robust fit, at least this many clusters or subjects."""
_COUNT_DECIMALS = 9  # So that rounding error cannot decide whether a sum of expected events is enough.


class CoxSettings(NamedTuple):
    """The choices that define a Cox or Fine–Gray model, apart from its data."""

    ties: str = "efron"
    """The method for tied events, "efron" or "breslow"."""
    firth: bool = False
    """Whether to add Firth's penalty to the likelihood."""
    landmark: float | None = None
    """If given, the model is of the subjects who survive past this time."""
    cause: Any = None
    """With competing risks, the code or label of the cause whose hazard is modelled."""
    is_subdistribution: bool = False
    """Whether that hazard is Fine and Gray's subdistribution hazard, and not the cause-specific one."""

    def read(self, call: FitArguments, design: Design | None, dataset: Array | None = None) -> Sample:
        """Check the arguments of a call to `fit`, and return them as a sample.

        `design` codes the covariates, and is None if they are not needed. In a batch, `dataset` says which data set
        each row is in.
        """
        further = {}
        if call.censoring_groups is not None:
            further["censoring_groups"] = (call.censoring_groups, _censoring_group_codes)
        sample = call.sample(
            design, landmark=self.landmark, dataset=dataset, competing=self.cause is not None, further=further
        )
        if design is not None and not design.names:
            raise ValueError("There are no covariates. Pass `X=`, or a frame with more columns, or a `formula`.")
        if self.cause is not None:
            sample = self._select_cause(sample)
        return sample if design is None else self._drop_absorbed_columns(sample, design)

    def _select_cause(self, sample: Sample) -> Sample:
        """Keep only the modelled cause's events as events, and record those of the other causes in `competing`."""
        if self.cause not in sample.causes:
            detail = f"The causes there are {listed(sample.causes)}" if sample.causes else "There are no events at all"
            raise NotEstimableError(f"cause={self.cause!r} appears nowhere in the data. {detail}.", "Check `events`.")
        has_cause = sample.cause == sample.causes.index(self.cause) + 1
        competing = sample.event & ~has_cause
        return replace(sample.with_original_causes(), cause=has_cause, causes=[self.cause], competing=competing)

    def _drop_absorbed_columns(self, sample: Sample, design: Design) -> Sample:
        """Drop the columns that come with a formula's interactions, but that the baseline hazard absorbs.

        In `arm:period`, or in `grade * site` with the sites as strata, the period or the site is the same for everybody
        in a risk set. So it has no coefficient of its own, though its interactions have. The columns are dropped from
        the `design` too.
        """
        is_droppable = design.in_interactions()
        if not is_droppable.any() or not sample.event.any() or (sample.entry is None and sample.stratum is None):
            return sample
        rows = CoxRows(sample, self)
        x = sample.x[rows.order]
        x = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
        # Of a collinear set of columns, the last is dropped. Reversing each term makes that its first level.
        term = pd.factorize(pd.Series(design.sources))[0]
        order = np.lexsort([-np.arange(len(term)), term])
        information = PartialLikelihood(rows.sets, x[:, order], firth=False).at_zero.information
        is_kept = np.ones(len(order), dtype=bool)
        is_kept[order] = ~(lacks_information(information, rows.event_counts.sum()) & is_droppable[order])
        if is_kept.all() or not is_kept.any():
            return sample
        design.keep(is_kept)
        return replace(sample, covariates=sample.x[:, is_kept])


def _censoring_group_codes(values: Any, name: str) -> Array:
    """Return an integer code for each row's censoring group, and refuse too many groups."""
    codes, levels = labels.present(*labels.categories(values, name))
    settings.check_size(len(levels), "censoring groups", "Merge them: each needs enough subjects for a curve.")
    return codes


class CoxInputLabels(NamedTuple):
    """The labels of the user's rows and columns, which are kept to label residuals and to read another frame."""

    row_labels: pd.Index
    """The labels of all the rows that were given, including any that the fit dropped."""
    column_names: dict[str, Any]
    """The name of the column behind each argument of `fit`. It is empty unless the data were given as a frame."""

    @classmethod
    def of(cls, call: FitArguments) -> "CoxInputLabels":
        """Collect the labels from a call to `fit`. Separate columns take the index of the first that has one."""
        given = {name: getattr(call, name) for name in ("durations", "events", "entry", "weights", "censoring_groups")}
        if isinstance(call.covariates, InputTable):
            names = {argument: column.name for argument, column in given.items() if column is not None}
            return cls(row_labels=call.covariates.index, column_names=names)
        indexed = [data for data in (*given.values(), call.covariates) if isinstance(data, pd.Series | pd.DataFrame)]
        return cls(row_labels=indexed[0].index if indexed else pd.RangeIndex(len(call.durations)), column_names={})


def no_events_error() -> NotEstimableError:
    return NotEstimableError(
        "There are no events, and a hazard ratio is estimated from events alone.", "Check `events`."
    )


def build_risk_sets(tables: Tables, ties: str) -> tuple[Array, RiskSets, Array]:
    """Build the risk sets from tables of events that were counted together with their sample's rows.

    Returns
    -------
    order : (n,) array of int
        The order that sorts the sample's rows by data set, stratum and exit time.
    sets : RiskSets
        The risk sets of the rows in that order.
    event_rows : (T,) array of int
        The rows of the tables that have events, which are the event times of `sets`.
    """
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None
    event_rows = (tables.events > 0).nonzero()[0]
    events = n_tied = tables.events[event_rows]
    if ties != "breslow" and sample.weight is not None:
        # Efron's method needs the number of tied events. A row with a frequency weight counts as that many events.
        # With any other weights each row counts once, and the time's weight is divided equally among them, as in R.
        dataset = tables.rows.spread(tables.cells.dataset)
        fractional_parts = np.bincount(dataset[exit_row], sample.weight % 1, tables.cells.n_datasets)
        are_frequencies = (fractional_parts[dataset[event_rows]] == 0) & (not sample.robust)
        n_tied = np.where(are_frequencies, events, np.bincount(exit_row, sample.event)[event_rows])
    denominators = breslow_denominators(events) if ties == "breslow" else efron_denominators(events, n_tied)
    order = exit_row.argsort()
    first, stop, has_event = (column[order] for column in risk_ranges(tables, tables.events > 0))
    return order, RiskSets(first, stop, has_event, sample.counts[order], denominators), event_rows


class CoxRows:
    """The n rows of one sample, sorted by stratum and exit time, with their risk sets at the T event times.

    Parameters
    ----------
    sample : Sample
        The checked data.
    settings : CoxSettings
        These give the method for ties, and say whether the risk sets are Fine and Gray's.
    tables : Tables, optional
        The sample's tables of events, with its rows, if they have already been counted.

    Attributes
    ----------
    order : (n,) array of int
        The order that sorts the rows of the given sample.
    sample : Sample
        The sorted rows, without their covariates.
    input_rows : (n,) array of int
        The position of each sorted row in the user's data.
    sets : RiskSets
        The risk sets of the sorted rows.
    event_times, event_strata, event_counts : (T,) arrays
        Each event time, the code of its stratum, and its weighted number of events.
    weight_scale : float
        The ratio of the weights in `sets` to the user's. It is 1 unless they are sampling weights, which are rescaled.
    """

    def __init__(self, sample: Sample, settings: CoxSettings, tables: Tables | None = None) -> None:
        if not sample.event.any():
            raise no_events_error()
        tables = tables or count(sample, with_rows=True)
        self.order, self.sets, event_rows = build_risk_sets(tables, settings.ties)
        if settings.is_subdistribution:
            self.sets = fine_gray_risk_sets(tables, self.order, self.sets, event_rows)
        self.sample = replace(sample, covariates=None, input_row=None).take(self.order)
        self.input_rows = sample.input_rows(self.order)
        self.event_times = tables.time[event_rows]
        self.event_strata = tables.rows.among(event_rows).spread(tables.cells.stratum)
        self.event_counts = tables.events[event_rows]
        self.weight_scale = float(self.sets.weight[0] / sample.counts[self.order[0]])

    def time_indices(self, stratum: int) -> slice:
        """Return the range of the event times that belongs to a stratum."""
        return slice(*self.event_strata.searchsorted([stratum, stratum + 1]).tolist())

    def display_order(self) -> Array:
        """Return the order that sorts the rows by stratum, time and event indicator, and then as the user gave them."""
        strata = [] if self.sample.stratum is None else [self.sample.stratum]
        return np.lexsort([self.input_rows, self.sets.has_event, self.sample.time, *strata])

    def range_with_events(self, values: Array) -> tuple[float, float]:
        """Return the least and greatest of a covariate's (n,) values that have enough events at or beyond them.

        We count the mean of the observed events and those expected if no covariate had an effect. Observed events alone
        would end the range where they happen to be dense, and so where the hazard is overestimated. With too few
        events, the least value is above the greatest.
        """
        sets, unit = self.sets, self.sample.unit if self.sample.robust else None
        expected = sets.probabilities(np.zeros(len(values))).row_sums(sets.denominators.multiplicity[:, None])[:, 0]
        events = (sets.weight * sets.has_event + expected) / 2
        if self.sample.robust:  # A sampling weight does not make more events.
            events /= sets.weight
        rows = np.flatnonzero(sets.ever_at_risk)
        ascending = rows[values[rows].argsort()]

        def with_enough_before(order: Array) -> Array:
            has_enough = events[order].cumsum().round(_COUNT_DECIMALS) >= EVENTS_AT_EACH_END
            if unit is not None:
                has_enough &= (~pd.Index(unit[order]).duplicated()).cumsum() >= UNITS_AT_EACH_END
            return np.asarray(values[order[has_enough]])

        least = with_enough_before(ascending).min(initial=np.inf)
        return float(least), float(with_enough_before(ascending[::-1]).max(initial=-np.inf))

    def unit_influence(self, influence: Array) -> Array:
        """Turn the rows' (n, q) influences on an estimate into a matrix Z for which Z′Z is the robust variance.

        In a robust design, Z has a row for each independent unit, which is a cluster, a subject or a row. Otherwise
        the weights are frequencies: a row of weight w stands for w subjects, each with 1 / w of its influence.
        """
        if self.sample.robust:
            return cluster_sums(influence, self.sample.unit)
        return np.asarray(influence / np.sqrt(self.sets.weight)[:, None])
