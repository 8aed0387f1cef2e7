"""The rows of a report, and the steps that are common to computing any of them.

A `ReportRow` is one finished result in one subgroup. While it is being computed, the same row of all the k subgroups in
a batch is held in a `RowBatch`. A `RowBuilder` starts a `RowBatch`, refuses it in the subgroups that cannot support it,
fits one model to the remaining subgroups together, and fills in the numbers.

Every row has a kind, which is the column `kind` of the report's summary:

- "arm" is the value of a measure in one arm, and "adjusted arm" is that value standardised for the covariates.
- "difference" and "ratio" are contrasts of one arm with the reference. "stratified difference", "adjusted difference"
  and "adjusted ratio" are contrasts that allow for the strata or the covariates.
- "test" is a test that all the arms are equal, and "pairwise test" is one that an arm equals the reference.

Arms are given by their indices, and the reference arm has the index 0.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data.design import Design, uncoded_covariates
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables
from elsurv._errors import DataWarning, Note, NotEstimableError, WeightsWarning
from elsurv._inference.batch import BatchModel, BatchResults, Notes, RaisingNotes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import ONE_SAMPLE, TWO_SAMPLES, Comparison, compare_several_groups
from elsurv._inference.one_sided import one_sided_limits, one_sided_p, two_sided_alpha
from elsurv._types import Alternative, Array
from elsurv.trial._common_value import BatchEffects, ModelEffect
from elsurv.trial._settings import ReportSettings
from elsurv.trial._subgroup_batch import SubgroupBatch


class ReportRow(NamedTuple):
    """One result of a report, in one subgroup. A number is NaN if it does not apply, or if the row was refused."""

    measure: str
    time: float
    """The measure's time or horizon, a quantile's proportion, or the start of a period."""
    kind: str
    group: Any
    """The label of the arm that is described or is compared with the reference, or None in a test of three or more."""
    estimate: float
    lower: float
    upper: float
    p: float
    notes: tuple[str, ...] = ()
    """The causes of any warnings, or the reason why the row was refused."""
    calibration: str = ""
    """It is "small_sample" if the row has a small-sample correction, "chi2" if it has none, and empty for a count."""
    correction: str = ""
    """The description of that correction."""
    fewest_events: float = math.inf
    """The smallest number of events that any of the row's arms has, in the time that the row covers."""
    side: Alternative = "two-sided"


def footnote_texts(notes: Sequence[Note]) -> tuple[str, ...]:
    """Return the distinct causes of some notes, except warnings about the input, which were given when it was read."""
    return tuple(dict.fromkeys(note.cause for note in notes if note.kind not in (WeightsWarning, DataWarning)))


class RowBatch:
    """One row of the report in each of the k subgroups of a batch, while it is being computed.

    Attributes
    ----------
    measure, kind, group
        As in `ReportRow`.
    times : (k,) array
        The row's `time` in each subgroup. These can differ, since each subgroup has its own default horizon.
    arms : sequence of int
        The arms whose data the row's model is fitted to.
    intervals : (k, 3) array
        The estimate and its two-sided limits.
    p : (k,) array
        The two-sided p-value.
    side : {"two-sided", "less", "greater"}
        The alternative hypothesis. `to_rows` makes the limits and the p-value one-sided to match it.
    scores : (k,) array or None
        For a test that has no estimate, a statistic whose sign gives the direction of the effect.
    is_log_scale : bool
        Whether `intervals` holds logarithms, which `to_rows` exponentiates.
    calibration : Calibration
        The calibration that is requested. For a count, its name is empty.
    corrections : (k,) array of str
        The description of the small-sample correction that was used, or an empty string.
    fewest_events : (k,) array
        As in `ReportRow`.
    notes : Notes
        Each subgroup's warnings, or the reason why the row is refused there.
    """

    def __init__(self, measure: str, times: Array, kind: str, arms: Sequence[int], group: Any) -> None:
        self.measure = measure
        self.times = times
        self.kind = kind
        self.arms = arms
        self.group = group
        self.intervals = np.full((len(times), 3), np.nan)
        self.p = np.full(len(times), np.nan)
        self.side: Alternative = "two-sided"
        self.scores: Array | None = None
        self.is_log_scale = False
        self.calibration = Calibration("")
        self.corrections = np.full(len(times), "", dtype=object)
        self.fewest_events = np.full(len(times), np.inf)
        self.notes = Notes(len(times))

    @property
    def not_refused(self) -> Array:
        """The (k,) boolean mask of the subgroups in which the row may still have a result."""
        return ~self.notes.refused

    def record_notes(self, datasets: Array, results: BatchResults) -> None:
        """Keep the notes and the small-sample corrections of a fit to the subgroups in the boolean mask `datasets`."""
        self.notes.adopt(results.notes, datasets)
        if (model := results.batch) is not None:
            self.corrections[datasets] = np.where(model.is_corrected.any(axis=1), model.calibration.correction, "")

    def to_rows(self) -> list[ReportRow]:
        """Return each subgroup's finished row, which is one-sided if it should be, and on the natural scale."""
        intervals, p = self.intervals.copy(), self.p
        if self.side != "two-sided":
            no_effect = 1.0 if self.kind.endswith("ratio") and not self.is_log_scale else 0.0
            effect = intervals[:, 0] if self.scores is None else self.scores
            p = one_sided_p(p, effect > no_effect, self.side)
            intervals[:, 1:] = one_sided_limits(intervals[:, 1:], self.side)
        if self.is_log_scale:
            intervals = np.exp(intervals)
        numbers = np.column_stack([intervals, p])
        numbers[self.notes.refused] = np.nan
        corrections = np.where(self.notes.refused, "", self.corrections).tolist()
        uncorrected = "chi2" if self.calibration.name else ""
        times, fewest_events = self.times.tolist(), self.fewest_events.tolist()
        return [
            ReportRow(
                measure=self.measure,
                time=times[dataset],
                kind=self.kind,
                group=self.group,
                estimate=estimate,
                lower=lower,
                upper=upper,
                p=p_value,
                notes=footnote_texts(self.notes.by_dataset.get(dataset, ())),
                calibration="small_sample" if corrections[dataset] else uncorrected,
                correction=corrections[dataset],
                fewest_events=fewest_events[dataset],
                side=self.side,
            )
            for dataset, (estimate, lower, upper, p_value) in enumerate(numbers.tolist())
        ]


class RowBuilder(ABC):
    """The base class of the builders, each of which computes the rows of some `measures` in a batch of subgroups.

    A subclass defines `rows`. If it uses `solve`, it also defines `specify`, and if its contrasts can be tested for
    interaction, it defines `start_contrast` too.

    Attributes
    ----------
    data : SubgroupBatch
    settings : ReportSettings
    groups : sequence
        The labels of the arms.
    all_arms : range
        The indices of the arms.
    no_times : (k,) array
        NaN for each subgroup, as the `times` of a measure that has no time.
    """

    measures: Sequence[str]

    def __init__(self, data: SubgroupBatch, settings: ReportSettings) -> None:
        self.data = data
        self.settings = settings
        self.groups = data.sample.groups
        self.all_arms = range(len(self.groups))
        self.no_times = np.full(data.n_datasets, np.nan)

    # What a subclass defines

    @abstractmethod
    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        """Yield the rows of one measure, with their numbers. `tau` is (k,), and holds each subgroup's horizon."""

    def specify(self, row: RowBatch, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        """Return the specification of a row's model, and its tables for the subgroups in the boolean mask."""
        raise NotImplementedError

    def start_contrast(self, template: ReportRow, arm: int) -> RowBatch:
        """Start the row that compares an arm with the reference, with the measure, time and kind of `template`."""
        raise NotImplementedError

    def component_of(self, arm: int) -> int:
        """Return which component of the model's parameter is an arm's contrast with the reference."""
        return 0

    # Computing a row

    def start_row(
        self,
        measure: str,
        times: Array,
        kind: str,
        arms: Sequence[int],
        calibration: str | None = None,
        until: Array | None = None,
    ) -> RowBatch:
        """Return a row that has no numbers yet, and is refused in any subgroup where one of its arms is empty.

        The default `calibration` is the report's. If the row depends only on the events up to some time in each
        subgroup, `until` holds those (k,) times.
        """
        row = RowBatch(measure, times, kind, arms, group=None if len(arms) > 2 else self.groups[arms[-1]])
        events = self.data.events if until is None else self.data.events_by(until)
        row.fewest_events = events[:, arms].min(axis=1)
        row.calibration = Calibration(calibration or self.settings.calibration)
        if len(arms) == 2:
            row.side = self.settings.side_of(measure)
        self.refuse_empty_arms(row)
        return row

    def refuse_empty_arms(self, row: RowBatch) -> None:
        """Refuse a row in every subgroup where one of its arms has no subjects."""
        for dataset, i in np.argwhere(self.data.subjects[:, row.arms] == 0):
            cause = f"There are no subjects{self.data.sample.location(row.arms[i])}."
            row.notes.refuse(dataset, NotEstimableError(cause))

    def refuse_unless(self, row: RowBatch, check: Callable[[Sample], None]) -> None:
        """Refuse a row in every subgroup if the data as a whole fail a check."""
        for dataset in range(self.data.n_datasets):
            row.notes.attempt(dataset, check, self.data.sample)

    def solve(self, row: RowBatch, same_test: RowBatch | None = None) -> RowBatch:
        """Fit the model that `specify` gives for a row, fill in the row's intervals and p-values, and return it.

        `same_test` is a solved row with the same null hypothesis, as a difference of 0 is the same as a ratio of 1. Its
        p-values are reused, and new ones are computed only in the subgroups where it has none.
        """
        if same_test is not None:
            row.p[:] = same_test.p
        if (datasets := row.not_refused).any():
            results = BatchResults(*self.specify(row, datasets), row.calibration)
            if row.kind != "arm":
                known_p = row.p[datasets]
                row.p[datasets] = np.fmax(known_p, results.p_values(asked=np.isnan(known_p)))  # fmax ignores NaN.
            if row.kind != "test":
                row.intervals[datasets] = results.intervals(two_sided_alpha(self.settings.alpha, row.side))
            row.record_notes(datasets, results)
        return row

    def comparison(self, kind: str, arms: Sequence[int], ranks: bool = False) -> Comparison:
        """Return how a row of this kind combines its arms' values. `ranks` is true for a rank test."""
        if kind == "test":
            return compare_several_groups([self.groups[arm] for arm in arms], None, ranks)
        if kind == "arm":
            return ONE_SAMPLE
        return TWO_SAMPLES["ratio" if kind == "ratio" else "difference"]

    def coded_covariates(self, sample: Sample) -> tuple[Design, Array]:
        """Return the coding of the report's covariates in a sample's n rows, and their (n, p) design matrix."""
        assert self.settings.covariates is not None
        design = Design()
        return design, design.fit(uncoded_covariates(self.settings.covariates.iloc[sample.input_row], "X"), "X")

    # Testing for interaction

    def effects(self, template: ReportRow, arm: int) -> Iterator[BatchEffects | ModelEffect]:
        """Yield the models of an arm's contrast in every subgroup, for the test that it is the same in all of them.

        The contrast has the measure, time and kind of `template`.
        """
        row = self.start_contrast(template, arm)
        if (datasets := row.not_refused).any():
            spec, tables = self.specify(row, datasets)
            yield BatchEffects(
                model=spec.build(tables, row.calibration, RaisingNotes(tables.cells.n_datasets)),
                component=self.component_of(arm),
                is_ratio=template.kind == "ratio" and not row.is_log_scale,
                clusters=self.clusters_of(row),
            )

    def clusters_of(self, row: RowBatch) -> Array | None:
        """Return the sorted codes of the clusters that have subjects in a row's arms, or None without clusters."""
        cluster = self.data.sample.cluster
        return None if cluster is None else np.unique(cluster[np.isin(self.data.arm, row.arms)])
