"""The report's rows that compare the arms' hazards within any strata: the rank tests, and the Cox models."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from elsurv import estimands
from elsurv._cox.batch import CoxBatch, CoxSpec
from elsurv._cox.checks import CoxChecks
from elsurv._cox.model import CoxModel
from elsurv._cox.rows import CoxSettings
from elsurv._data.sample import Sample
from elsurv._data.settings import redundant_columns
from elsurv._data.subjects import check_recurrent_events_have_clusters
from elsurv._data.tables import Tables
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._hazard.model import HazardBatch, HazardSpec
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, BatchResults, Notes, RaisingNotes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.one_sided import two_sided_alpha
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.trial._common_value import BatchEffects, ModelEffect
from elsurv.trial._rows import ReportRow, RowBatch, RowBuilder
from elsurv.trial._settings import COX, ReportSettings
from elsurv.trial._subgroup_batch import SubgroupBatch

_FINE_GRAY = "subdistribution_hazard_ratio"
_RANK_WEIGHTS: dict[str, list[estimands.RankWeight]] = {
    "logrank": [estimands.logrank()],
    "logrank_classical": [estimands.logrank()],
    "combined": [estimands.logrank(), estimands.fleming_harrington(0, 1)],
}


class RankTestRowBuilder(RowBuilder):
    """The builder of the rank tests, in which any competing events are censored.

    "logrank" is the empirical likelihood-ratio form of the log-rank test, and "logrank_classical" is the standard score
    test. "combined" is a joint likelihood-ratio test with two weights: the log-rank weight, and the Fleming–Harrington
    (0, 1) weight, which stresses late differences.
    """

    measures = tuple(_RANK_WEIGHTS)

    def __init__(self, data: SubgroupBatch, settings: ReportSettings) -> None:
        super().__init__(data, settings)
        self._logrank_fits: dict[tuple[int, ...], BatchResults] = {}
        """For each set of arms, any log-rank fit that allows small-sample corrections. The standard test reuses it."""

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        test = self._classical_test if measure == "logrank_classical" else self._likelihood_ratio_test
        yield test(measure, "test", self.all_arms)
        if len(self.groups) > 2 and measure != "combined":
            yield from (test(measure, "pairwise test", [0, arm]) for arm in self.all_arms[1:])

    def _fit(self, row: RowBatch, datasets: Array, calibration: Calibration) -> BatchResults:
        """Fit the model of a row's weighted hazards to the subgroups in the boolean mask `datasets`."""
        tables = self.data.tables(row.arms, datasets, strata=True, competing=False)
        # With no correction, two arms are compared by a difference. That holds any unit jump of the hazard fixed, as
        # the two-sample fitter does.
        is_difference = len(row.arms) == 2 and not calibration.allows_correction
        comparison = self.comparison("difference" if is_difference else "test", row.arms, ranks=True)
        weights = _RANK_WEIGHTS[row.measure]
        spec = HazardSpec(estimands=weights, reference_estimands=weights, comparison=comparison)
        return BatchResults(spec, tables, calibration)

    def _likelihood_ratio_test(self, measure: str, kind: str, arms: Sequence[int]) -> RowBatch:
        row = self.start_row(measure, self.no_times, kind, arms)
        if measure == "combined":  # A joint test of two weights has no direction.
            row.side = "two-sided"
        row.scores = np.zeros(self.data.n_datasets)
        if (datasets := row.not_refused).any():
            results = self._fit(row, datasets, row.calibration)
            if measure == "logrank" and row.calibration.allows_correction:
                self._logrank_fits[tuple(arms)] = results
            row.p[datasets] = results.p_values()
            if results.batch is not None:
                row.scores[datasets] = results.batch.estimate[:, 0]
            row.record_notes(datasets, results)
        return row

    def _classical_test(self, measure: str, kind: str, arms: Sequence[int]) -> RowBatch:
        """Compute the standard log-rank test, U′V⁻¹U, where U is the observed less the expected events.

        V is the hypergeometric variance of U, or its robust variance if there are sampling weights or clusters.
        """
        row = self.start_row(measure, self.no_times, kind, arms, calibration="chi2")
        row.scores = np.zeros(self.data.n_datasets)
        if (datasets := row.not_refused).any():
            results = self._logrank_fits.get(tuple(arms)) or self._fit(row, datasets, Calibration("small_sample"))
            if not isinstance(results.batch, HazardBatch):  # The fit failed, and its notes say why.
                row.notes.adopt(results.notes, datasets)
                return row
            # The fit's own warnings are about the likelihood ratio, which this test does not use.
            notes = Notes(results.count)
            if outcome := notes.attempt(0, results.batch.classical_test):
                scores, _, _, p = outcome
                row.scores[datasets], row.p[datasets] = scores[:, 0], p
            row.notes.adopt(notes, datasets)
        return row


class CoxRowBuilder(RowBuilder):
    """The builder of the hazard ratios, and of the test that they are constant in time.

    Every model is fitted to all the arms, with an indicator for each arm but the reference as its covariates. The
    subdistribution hazard ratio comes from the model of Fine and Gray (1999), and the others from Cox's (1972). A
    period's hazard ratio comes from a model that is fitted to the follow-up in that period alone.
    """

    measures = COX

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        if measure == "proportional_hazards":
            yield self._proportional_hazards_test()
        elif measure == "period_hazard_ratio":
            for start, builder in self._period_builders():
                yield from builder._ratios(measure, np.full(len(tau), start))
        else:
            yield from self._ratios(measure, self.no_times)
            if self.settings.covariates is not None:
                yield from self._adjusted_ratios(measure)

    def specify(self, row: RowBatch, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        sample, names = self._regression_data(datasets)
        spec = CoxSpec(names=names, settings=self._cox_settings(row.measure))
        return spec, spec.count(sample)

    def start_contrast(self, template: ReportRow, arm: int) -> RowBatch:
        return self._start(template.measure, np.full(self.data.n_datasets, template.time), template.kind, [0, arm])

    def component_of(self, arm: int) -> int:
        return arm - 1  # The reference arm has no coefficient.

    def effects(self, template: ReportRow, arm: int) -> Iterator[BatchEffects | ModelEffect]:
        if template.kind != "adjusted ratio":
            is_period = template.measure == "period_hazard_ratio"
            builder = dict(self._period_builders())[template.time] if is_period else self
            yield from RowBuilder.effects(builder, template, arm)
            return
        # Subgroups can differ in which covariates they keep, so each has a batch to itself.
        row = self.start_contrast(template, arm)
        for dataset in true_indices(row.not_refused):
            sample, names = self.adjusted_regression_data(dataset)
            spec = CoxSpec(names=names, settings=self._cox_settings(template.measure))
            yield BatchEffects(
                model=spec.build(spec.count(sample), row.calibration, RaisingNotes()),
                component=self.component_of(arm),
                is_ratio=False,  # The coefficient is a logarithm already.
                clusters=self.clusters_of(row),
            )

    # The data and settings of a model

    def _period_builders(self) -> Iterator[tuple[float, "CoxRowBuilder"]]:
        """Yield the start of each period, with a builder whose data are the follow-up in that period."""
        origin = self.data.sample.landmark or 0.0
        for start, stop in itertools.pairwise([-np.inf, *self.settings.periods, np.inf]):
            yield max(start, origin), CoxRowBuilder(self.data.during(start, stop), self.settings)

    def _cox_settings(self, measure: str) -> CoxSettings:
        firth = self.settings.firth and measure != _FINE_GRAY
        return CoxSettings(self.settings.ties, firth, is_subdistribution=measure == _FINE_GRAY)

    def _regression_data(self, datasets: Array) -> tuple[Sample, list[str]]:
        """Return the subgroups in a boolean mask, with the arms' indicators as covariates, and the names of those."""
        sample = self.data.select(self.all_arms, datasets, strata=True)
        sample = replace(
            sample,
            cause=sample.cause == 1,
            competing=sample.cause == 2,
            covariates=np.eye(len(self.groups))[sample.group, 1:],
            censoring_groups=sample.group,  # Arms can differ in dropout, so each has its own censoring distribution.
            group=None,
            groups=(),
        )
        return sample, list(map(str, self.groups[1:]))

    def adjusted_regression_data(self, dataset: int) -> tuple[Sample, list[str]]:
        """Return one subgroup's `_regression_data`, with the baseline covariates after the arms' indicators.

        A covariate is left out if, in this subgroup, it is constant or is a linear combination of those before it.
        """
        sample, names = self._regression_data(self.data.mask_of(dataset))
        design, x = self.coded_covariates(sample)
        centred = (x - x.mean(axis=0)) * (np.ptp(x, axis=0) > 0)  # A constant column is exactly 0, despite rounding.
        kept = np.flatnonzero(~redundant_columns(centred))
        sample = replace(sample, covariates=np.column_stack([sample.x, x[:, kept]]))
        return sample, names + [design.names[j] for j in kept]

    # The rows

    def _start(self, measure: str, times: Array, kind: str, arms: Sequence[int]) -> RowBatch:
        """Start a row that is about some arms, although its model needs subjects in all of them."""
        row = self.start_row(measure, times, kind, arms, self.settings.cox_calibration)
        row.is_log_scale = True
        row.arms = self.all_arms
        self.refuse_empty_arms(row)
        if measure == _FINE_GRAY and self.data.sample.entry is not None:
            for dataset in range(self.data.n_datasets):
                row.notes.refuse(
                    dataset, UnsupportedError("The Fine-Gray model has no validated form with entry times.")
                )
        return row

    def _ratios(self, measure: str, times: Array) -> list[RowBatch]:
        """Return each arm's hazard ratio, and with three or more arms the test that all the ratios are 1."""
        rows = [self._start(measure, times, "ratio", [0, arm]) for arm in self.all_arms[1:]]
        if len(self.groups) > 2:
            rows.append(self._start(measure, times, "test", self.all_arms))
        if (datasets := rows[0].not_refused).any():  # One model serves all the rows.
            results = BatchResults(*self.specify(rows[0], datasets), rows[0].calibration)
            for component, row in enumerate(rows):
                if row.kind == "ratio":
                    row.intervals[datasets] = results.intervals(
                        two_sided_alpha(self.settings.alpha, row.side), component
                    )
                row.p[datasets] = results.p_values([component] if row.kind == "ratio" else None)
                row.record_notes(datasets, results)
            if len(self.groups) > 2 and isinstance(batch := results.batch, CoxBatch):
                joint_test = rows[-1]
                for i, dataset in enumerate(true_indices(datasets)):
                    if batch.bartlett_factor(i, range(len(batch.names))) > batch.shrinkage[i] ** 2:
                        calibration = joint_test.calibration.corrected(joint_test.corrections[dataset])
                        joint_test.corrections[dataset] = calibration.also_corrected(corrections.BARTLETT).correction
        return rows

    def _adjusted_ratios(self, measure: str) -> list[RowBatch]:
        """Return each arm's hazard ratio from a model with the covariates, fitted to one subgroup at a time."""
        rows = [self._start(measure, self.no_times, "adjusted ratio", [0, arm]) for arm in self.all_arms[1:]]
        alpha, components = two_sided_alpha(self.settings.alpha, rows[0].side), range(len(rows))

        def fill(dataset: int) -> None:
            model = CoxModel(*self.adjusted_regression_data(dataset), self._cox_settings(measure), rows[0].calibration)
            statistics = model.statistics_alone(np.zeros(len(rows)), components)
            for row, statistic in zip(rows, statistics, strict=True):
                row.corrections[dataset] = model.calibration.correction
                row.p[dataset] = model.p_value(statistic, [0])
            intervals = np.column_stack([model.estimate[components], model.limits(alpha, components)])
            for row, interval in zip(rows, intervals, strict=True):
                row.intervals[dataset] = interval

        for row in rows:  # One model serves all the rows, so they have the same notes.
            row.notes = rows[0].notes
        for dataset in range(self.data.n_datasets):
            rows[0].notes.attempt(dataset, fill, dataset)
        return rows

    def _proportional_hazards_test(self) -> RowBatch:
        """Test that the hazard ratios are constant, by the score test of Grambsch and Therneau (1994).

        The alternative is that each log hazard ratio is linear in the Kaplan–Meier transform of time.
        """
        row = self._start("proportional_hazards", self.no_times, "test", self.all_arms)
        row.side = "two-sided"
        self.refuse_unless(row, check_recurrent_events_have_clusters)

        def fill(dataset: int) -> None:
            sample, names = self._regression_data(self.data.mask_of(dataset))
            model = CoxModel(sample, names, self._cox_settings(row.measure), row.calibration)
            ((*_, p),) = CoxChecks.of(model).slope_tests("km", {})  # With no terms named, there is only the joint test.
            if np.isnan(p):
                raise NotEstimableError("There are too few event times or clusters to test proportional hazards.")
            row.p[dataset] = p
            if not model.is_robust and model.high_leverage_events.factor(range(len(names))) > 1:
                row.corrections[dataset] = corrections.BARTLETT_OF_SLOPES

        for dataset in range(self.data.n_datasets):
            row.notes.attempt(dataset, fill, dataset)
        return row
