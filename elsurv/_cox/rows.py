"""The rows behind a Cox model: how they are read, and their risk sets."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._core.influence import cluster_sums
from elsurv._cox.likelihood import PartialLikelihood, without_information
from elsurv._cox.risk_sets import FineGrayRiskSets, RiskSets, SecondSets, breslow_slots, efron_slots
from elsurv._data import labels, settings
from elsurv._data.calls import FitArguments
from elsurv._data.columns import InputTable, listed
from elsurv._data.design import Design
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables, count
from elsurv._errors import NotEstimableError
from elsurv._inference.sampling import risk_ranges
from elsurv._types import Array


def _censoring_codes(values: Any, name: str) -> Array:
    codes, levels = labels.present(*labels.categories(values, name))
    settings.check_size(len(levels), "censoring groups", "Merge them: each needs enough subjects for a curve.")
    return codes


class CoxSettings(NamedTuple):
    ties: str = "efron"
    firth: bool = False
    landmark: float | None = None
    cause: Any = None
    is_subdistribution: bool = False
    """Whether the hazard is Fine and Gray's, and not the cause-specific one."""

    def read(self, call: FitArguments, design: Design | None, dataset: Array | None = None) -> Sample:
        """Check a call's rows. With a cause, the events are its own, and `competing` marks the others."""
        further = (
            {} if call.censoring_groups is None else {"censoring_groups": (call.censoring_groups, _censoring_codes)}
        )
        sample = call.sample(
            design, landmark=self.landmark, dataset=dataset, competing=self.cause is not None, further=further
        )
        if design is not None and not design.names:
            raise ValueError("There are no covariates. Pass `X=`, or a frame with more columns, or a `formula`.")
        if self.cause is not None:
            sample = self._of_one_cause(sample)
        return sample if design is None else self._without_baseline_columns(sample, design)

    def _of_one_cause(self, sample: Sample) -> Sample:
        if self.cause not in sample.causes:
            found = f"The causes there are {listed(sample.causes)}" if sample.causes else "There are no events at all"
            raise NotEstimableError(f"cause={self.cause!r} appears nowhere in the data. {found}.", "Check `events`.")
        is_own = sample.cause == sample.causes.index(self.cause) + 1
        return replace(sample, cause=is_own, causes=[self.cause], competing=sample.event & ~is_own)

    def _without_baseline_columns(self, sample: Sample, design: Design) -> Sample:
        """Drop the columns that a formula's interactions bring along, but that the baseline hazard already holds.

        In `arm:period` or `grade * site`, the period or the stratum is the same for all in a risk set. So it has no
        coefficient of its own, though its interactions have. A term's later columns are kept before its earlier ones.
        """
        may_go = design.in_interactions()
        if not may_go.any() or not sample.event.any() or (sample.entry is None and sample.stratum is None):
            return sample
        rows = CoxRows(sample, self)
        x = sample.x[rows.order]
        x = (x - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
        term = pd.factorize(pd.Series(design.sources))[0]
        order = np.lexsort([-np.arange(len(term)), term])
        information = PartialLikelihood(rows.sets, x[:, order], firth=False).at_zero.information
        is_kept = np.ones(len(order), dtype=bool)
        is_kept[order] = ~(without_information(information, rows.deaths.sum()) & may_go[order])
        if is_kept.all() or not is_kept.any():
            return sample
        design.keep(is_kept)
        return replace(sample, covariates=sample.x[:, is_kept])


class Source(NamedTuple):
    """Where the rows of a fit came from."""

    labels: pd.Index
    """Of all the user's rows."""
    columns: dict[str, Any]
    """After a frame, the column that each argument named."""

    @classmethod
    def of(cls, call: FitArguments) -> "Source":
        given = {name: getattr(call, name) for name in ("durations", "events", "entry", "weights", "censoring_groups")}
        if isinstance(call.covariates, InputTable):
            return cls(call.covariates.index, {name: own.name for name, own in given.items() if own is not None})
        labelled = [own for own in (*given.values(), call.covariates) if isinstance(own, pd.Series | pd.DataFrame)]
        return cls(labelled[0].index if labelled else pd.RangeIndex(len(call.durations)), {})


def no_events() -> NotEstimableError:
    return NotEstimableError(
        "There are no events, and a hazard ratio is estimated from events alone.", "Check `events`."
    )


def risk_sets(tables: Tables, ties: str) -> tuple[Array, RiskSets, Array]:
    """Return the sample's rows in order of exit, their risk sets, and the rows of the tables that have events."""
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None
    event_rows = (tables.events > 0).nonzero()[0]
    deaths = tied = tables.events[event_rows]
    if ties != "breslow" and sample.weight is not None:
        # Counts are so many deaths. Other weights share out each time's rows, as in R.
        dataset = tables.rows.spread(tables.cells.dataset)
        fractions = np.bincount(dataset[exit_row], sample.weight % 1, tables.cells.n_datasets)
        are_counts = (fractions[dataset[event_rows]] == 0) & (not sample.robust)
        tied = np.where(are_counts, deaths, np.bincount(exit_row, sample.event)[event_rows])
    slots = breslow_slots(deaths) if ties == "breslow" else efron_slots(deaths, tied)
    order = exit_row.argsort()
    first, stop, died = (column[order] for column in risk_ranges(tables, tables.events > 0))
    return order, RiskSets(first, stop, died, sample.counts[order], slots), event_rows


def _with_competing(tables: Tables, order: Array, sets: RiskSets, event_rows: Array) -> RiskSets:
    """Keep those with a competing event at risk to the end of their stratum.

    Each stratum has its own Kaplan–Meier curve of censoring, for each of any `censoring_groups`.
    """
    sample, exit_row = tables.sample, tables.exit_row
    assert sample is not None and exit_row is not None and sample.competing is not None
    is_competing = sample.competing
    group = np.zeros(len(exit_row), dtype=int) if sample.censoring_groups is None else sample.censoring_groups
    exits = exit_row[order]
    end = tables.rows.among(event_rows).stops[tables.rows.owner[exits]]
    stays = is_competing[order] & (end > sets.stop)
    seconds = []
    for code in np.unique(group[order][stays]):
        counts = sample.counts * (group == code)
        leaving = np.bincount(exit_row, counts)
        censored = np.bincount(exit_row, counts * ~(sample.event | is_competing))
        # Events come first, so only those who outlive a time, and those censored at it, could be censored at it.
        outliving = np.append(tables.rows.from_end(leaving)[1:], 0.0)
        outliving[tables.rows.ends] = 0
        staying = np.where(censored > 0, outliving / (outliving + censored), 1.0)
        uncensored = tables.rows.lagged(tables.rows.running(np.multiply, staying), 1.0)
        rows = np.flatnonzero(stays & (group[order] == code))
        seconds.append(SecondSets(sets, rows, end[rows], uncensored[exits[rows]], uncensored[event_rows]))
    return FineGrayRiskSets(sets, seconds) if seconds else sets


class CoxRows:
    """A sample's rows in order of exit, and their risk `sets`. `time`, `stratum` and `deaths` are the event times'."""

    def __init__(self, sample: Sample, chosen: CoxSettings, tables: Tables | None = None) -> None:
        """`tables` are those of the sample, with its rows, if they have been counted."""
        if not sample.event.any():
            raise no_events()
        tables = tables or count(sample, with_rows=True)
        self.order, self.sets, event_rows = risk_sets(tables, chosen.ties)
        if chosen.is_subdistribution:
            self.sets = _with_competing(tables, self.order, self.sets, event_rows)
        self.sample = replace(sample, covariates=None, input_row=None).take(self.order)
        self.places = sample.input_rows(self.order)
        """Which of the user's rows each is."""
        self.time = tables.time[event_rows]
        self.stratum = tables.rows.among(event_rows).spread(tables.cells.stratum)
        self.deaths = tables.events[event_rows]
        self.weight_scale = float(self.sets.weight[0] / sample.counts[self.order[0]])
        """The weights in `sets` over the user's."""

    def sorted(self) -> Array:
        """Return the order by stratum, time and event, in which the user's own settles what is left."""
        strata = [] if self.sample.stratum is None else [self.sample.stratum]
        return np.lexsort([self.places, self.sets.died, self.sample.time, *strata])

    def by_unit(self, influence: Array) -> Array:
        """Turn the rows' (n, q) influences into those of independent units, as rows whose squares sum to V*."""
        if self.sample.robust:
            return cluster_sums(influence, self.sample.unit)
        return np.asarray(influence / np.sqrt(self.sets.weight)[:, None])  # w subjects have influence / w each.
