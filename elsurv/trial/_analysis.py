"""The analysis of a batch of subgroups, in which each measure is sent to the builder of its rows."""

from collections.abc import Iterator, Sequence

from elsurv._types import Array
from elsurv.trial._common_value import BatchEffects, ModelEffect
from elsurv.trial._curve_rows import CurveRowBuilder
from elsurv.trial._exposure_rows import FollowUpRowBuilder, RateRowBuilder, TotalRowBuilder
from elsurv.trial._hazard_rows import CoxRowBuilder, RankTestRowBuilder
from elsurv.trial._rows import ReportRow, RowBatch
from elsurv.trial._settings import COUNTS, ReportSettings
from elsurv.trial._standardised_rows import StandardisedRowBuilder
from elsurv.trial._subgroup_batch import SubgroupBatch

_BUILDERS = TotalRowBuilder, FollowUpRowBuilder, RateRowBuilder, CurveRowBuilder, CoxRowBuilder, RankTestRowBuilder


class ReportAnalysis:
    """The analysis that a report's `settings` call for, applied to the `data` of a batch of k subgroups."""

    def __init__(self, data: SubgroupBatch, settings: ReportSettings) -> None:
        counts = COUNTS if data.has_cause else ("subjects", "events")
        self._measures = *counts, *settings.measures
        builders = [builder_class(data, settings) for builder_class in _BUILDERS]
        self._builder_of = {measure: builder for builder in builders for measure in builder.measures}
        self._standardised = StandardisedRowBuilder(data, settings)
        self._standardised_measures = self._standardised.measures if settings.adjustment == "cox" else ()

    def rows(self, tau: Array) -> list[Sequence[ReportRow]]:
        """Return, for each subgroup, all its rows in order. `tau` is (k,), and holds each subgroup's horizon."""
        row_batches: list[RowBatch] = []
        for measure in self._measures:
            row_batches += self._builder_of[measure].rows(measure, tau)
            if measure in self._standardised_measures:
                row_batches += self._standardised.rows(measure, tau)
        return list(zip(*(row.to_rows() for row in row_batches), strict=True))

    def effects(self, template: ReportRow, arm: int) -> Iterator[BatchEffects | ModelEffect]:
        """Yield the subgroups' models of an arm's contrast, which has the measure, time and kind of `template`."""
        if template.kind.startswith("adjusted") and template.measure in self._standardised_measures:
            return self._standardised.effects(template, arm)
        return self._builder_of[template.measure].effects(template, arm)
