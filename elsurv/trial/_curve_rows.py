"""The report's rows that are read from the arms' survival or incidence curves.

These are the quantiles, the maximal test of two whole curves, and the measures that the model for means estimates:
survival or incidence at a time, the restricted mean, the time lost to a cause, and the average hazard.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from elsurv import estimands
from elsurv._curves.contrast import ContrastCurve
from elsurv._curves.quantile_model import QuantileSpec
from elsurv._data.tables import Tables
from elsurv._data.times import time_zero
from elsurv._errors import UnsupportedError
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, Notes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.one_sided import two_sided_alpha
from elsurv._mean.adjusted import AdjustedModel
from elsurv._mean.model import MeanSpec
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.trial._common_value import BatchEffects, ModelEffect, equal_quantiles_p
from elsurv.trial._rows import ReportRow, RowBatch, RowBuilder
from elsurv.trial._settings import AT_TIMES, TIMES_LIVED

# The time 0 is a placeholder for each subgroup's own time or horizon, and 1 is the code of the cause of interest.
_MEAN_ESTIMANDS = {
    "survival": estimands.survival_at(0),
    "rmst": estimands.restricted_mean(0),
    "average_hazard": estimands.average_hazard(0),
    "incidence": estimands.incidence_at(0, 1),
    "time_lost": estimands.time_lost(0, 1),
}


def _quantile_proportion(row: RowBatch) -> float:
    """Return the proportion of subjects who have had the event by a row's quantile."""
    return 0.5 if row.measure == "median" else float(row.times[0])


class CurveRowBuilder(RowBuilder):
    """The builder of the rows for quantiles, for means, and for the maximal test."""

    measures = "median", "quantile", *_MEAN_ESTIMANDS, "maximal"

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        points = self.settings.quantiles if measure == "quantile" else self.settings.times.tolist()
        if measure == "maximal":
            yield from map(self._maximal_test, self.all_arms[1:])
        elif measure == "median":
            yield from self._rows_at(measure, self.no_times)
        elif measure in ("quantile", *AT_TIMES) and points:
            for point in points:
                yield from self._rows_at(measure, np.full(len(tau), point))
        else:
            yield from self._rows_at(measure, tau)

    def specify(self, row: RowBatch, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        tables = self.data.tables(row.arms, datasets, strata=row.kind == "stratified difference")
        if row.measure in _MEAN_ESTIMANDS:
            return self._mean_spec(row, datasets), tables
        comparison = self.comparison(row.kind, row.arms)
        return QuantileSpec(proportion=_quantile_proportion(row), comparison=comparison), tables

    def start_contrast(self, template: ReportRow, arm: int) -> RowBatch:
        return self._start(template.measure, np.full(self.data.n_datasets, template.time), template.kind, [0, arm])

    def effects(self, template: ReportRow, arm: int) -> Iterator[BatchEffects | ModelEffect]:
        if template.kind != "adjusted difference":
            return super().effects(template, arm)
        row = self.start_contrast(template, arm)
        return (ModelEffect(self._adjusted_model(row, dataset)) for dataset in true_indices(row.not_refused))

    def _start(self, measure: str, times: Array, kind: str, arms: Sequence[int]) -> RowBatch:
        """Start a row. A mean depends only on the events up to its time or horizon."""
        return self.start_row(measure, times, kind, arms, until=times if measure in _MEAN_ESTIMANDS else None)

    def _rows_at(self, measure: str, times: Array) -> Iterator[RowBatch]:
        """Yield a measure's rows at one time: each arm's value, each arm's contrasts, and any test of all the arms."""
        is_mean = measure in _MEAN_ESTIMANDS
        for arm in self.all_arms:
            row = self.solve(self._start(measure, times, "arm", [arm]))
            if measure in TIMES_LIVED:  # The model's values count from 0, and the report's from any landmark.
                row.intervals = np.maximum(row.intervals - time_zero(self.data.sample.landmark), 0.0)
            yield row
        for arm in self.all_arms[1:]:
            difference = self.solve(self._start(measure, times, "difference", [0, arm]))
            yield difference
            yield self.solve(self._start(measure, times, "ratio", [0, arm]), same_test=difference)
            if is_mean and self.data.sample.stratum is not None:
                yield self.solve(self._start(measure, times, "stratified difference", [0, arm]))
            if is_mean and self.settings.covariates is not None and self.settings.adjustment == "balance":
                yield self._solve_adjusted(self._start(measure, times, "adjusted difference", [0, arm]))
        if len(self.groups) > 2:
            test = self._start(measure, times, "test", self.all_arms)
            yield self.solve(test) if is_mean else self._solve_equal_quantiles(test)

    def _mean_spec(self, row: RowBatch, datasets: Array) -> MeanSpec:
        return MeanSpec(
            estimands=[_MEAN_ESTIMANDS[row.measure]],
            comparison=self.comparison(row.kind, row.arms),
            causes=(1, 2),
            horizons=row.times[datasets],
        )

    def _adjusted_model(self, row: RowBatch, dataset: int) -> AdjustedModel:
        """Fit one subgroup's difference, adjusted by balancing the covariates' means between the two arms."""
        mask = self.data.mask_of(dataset)
        sample = self.data.select(row.arms, mask)
        design, x = self.coded_covariates(sample)
        return AdjustedModel(replace(sample, covariates=x), self._mean_spec(row, mask), design, Calibration())

    def _solve_adjusted(self, row: RowBatch) -> RowBatch:
        """Fill in an adjusted difference. Its model has no batched form, so the subgroups are fitted one at a time."""
        if self.data.sample.robust:  # The batch then has only one subgroup.
            row.notes.refuse(0, UnsupportedError("There is no adjusted difference with sampling weights or clusters."))

        def fill(dataset: int) -> None:
            model = self._adjusted_model(row, dataset)
            row.p[dataset] = model.p_value(model.statistic(np.zeros(1), [0]), [0])
            (limits,) = model.limits(two_sided_alpha(self.settings.alpha, row.side), [0])
            row.intervals[dataset] = *model.estimate, *limits

        for dataset in range(self.data.n_datasets):
            row.notes.attempt(dataset, fill, dataset)
        return row

    def _solve_equal_quantiles(self, row: RowBatch) -> RowBatch:
        """Fill in the test that three or more arms have the same quantile."""
        if self.data.sample.cluster is not None:  # The batch then has only one subgroup.
            cause = f"There is no test that several {row.measure}s are equal when there are clusters."
            row.notes.refuse(0, UnsupportedError(cause))
        if (datasets := row.not_refused).any():
            notes = Notes(int(datasets.sum()))
            spec = QuantileSpec(proportion=_quantile_proportion(row))
            models = [spec.build(self.data.tables([arm], datasets), row.calibration, notes) for arm in self.all_arms]
            row.p[datasets] = equal_quantiles_p(models, row.measure, notes)
            row.notes.adopt(notes, datasets)
            is_corrected = np.any([model.is_corrected[:, 0] for model in models], axis=0)
            row.corrections[datasets] = np.where(is_corrected, corrections.PSEUDO_EVENTS, "")
        return row

    def _maximal_test(self, arm: int) -> RowBatch:
        """Test that an arm's survival curve equals the reference's, by the largest likelihood ratio over time."""
        row = self.start_row("maximal", self.no_times, "test" if len(self.groups) == 2 else "pairwise test", [0, arm])
        # This test's one-sided p-value is not half of its two-sided one. So it is computed here for the right side, and
        # the row is labelled two-sided, which keeps `to_rows` from converting it.
        side, row.side = row.side, "two-sided"

        def fill(dataset: int) -> None:
            curve = ContrastCurve(self.data.select(row.arms, self.data.mask_of(dataset)), "difference", row.calibration)
            row.corrections[dataset] = curve.calibration.correction
            row.p[dataset] = curve.maximal_test(curve.window(None, None), side).p

        for dataset in range(self.data.n_datasets):
            row.notes.attempt(dataset, fill, dataset)
        return row
