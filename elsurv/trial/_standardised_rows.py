"""The report's adjusted rows under `adjustment="cox"`, which are standardised from a Cox model.

In each subgroup, one model is fitted to all the arms, with the arms' indicators and the covariates, and within any
strata. Its predictions under each arm are averaged over all that subgroup's subjects. With a cause of interest, each
cause's hazard has a model of its own. The numbers are therefore those of `CoxPHELFitter.marginal`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from elsurv import estimands
from elsurv._cox.exposure import Exposure, check_exposure_can_be_set
from elsurv._cox.marginal_model import MarginalModel
from elsurv._cox.model import CoxModel
from elsurv._cox.population import Population
from elsurv._cox.predictions import CoxPredictor
from elsurv._cox.rows import CoxSettings
from elsurv._cox.standardisation import Standardisation
from elsurv._data.times import time_zero
from elsurv._inference.calibration import Calibration
from elsurv._inference.one_sided import two_sided_alpha
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.trial._common_value import ModelEffect
from elsurv.trial._hazard_rows import CoxRowBuilder
from elsurv.trial._rows import ReportRow, RowBatch, RowBuilder
from elsurv.trial._settings import AT_TIMES, STANDARDISED, TIMES_LIVED, ReportSettings
from elsurv.trial._subgroup_batch import SubgroupBatch


class StandardisedRowBuilder(RowBuilder):
    """The builder of each arm's standardised survival, incidence, restricted mean or time lost, and their contrasts."""

    measures = STANDARDISED

    def __init__(self, data: SubgroupBatch, settings: ReportSettings) -> None:
        super().__init__(data, settings)
        self._standardisations: dict[int, Standardisation] = {}

    def standardisation(self, dataset: int) -> Standardisation:
        """Fit one subgroup's model, and put all its subjects in each arm in turn."""
        if dataset in self._standardisations:
            return self._standardisations[dataset]
        settings = self.settings
        sample, names = CoxRowBuilder(self.data, settings).adjusted_regression_data(dataset)
        cox_settings = CoxSettings(settings.ties, settings.firth, cause=settings.cause)
        model = CoxModel(sample, names, cox_settings, Calibration(settings.cox_calibration))
        predictor = CoxPredictor(model)

        indicators = slice(len(self.groups) - 1)
        x = [model.x for _ in self.all_arms]
        for arm_x, arm_row in zip(x, np.eye(len(self.groups))[:, 1:], strict=True):
            arm_x[:, indicators] = (arm_row - model.centre[indicators]) / model.scale[indicators]
        stratum = model.rows.sample.stratum
        strata = [np.zeros(len(sample.time), dtype=int) if stratum is None else stratum] * len(x)
        exposure = Exposure(
            column="arm",
            levels=self.groups,
            observed=self.data.arm[self.data.dataset == dataset][model.rows.order],
            population=Population.of_fitted_subjects(model, x, strata),
            population_description="all the arms' subjects",
        )
        check_exposure_can_be_set(model, exposure, held=range(indicators.stop, len(names)))
        self._standardisations[dataset] = Standardisation(predictor, exposure)
        return self._standardisations[dataset]

    def rows(self, measure: str, tau: Array) -> Iterator[RowBatch]:
        points = self.settings.times.tolist() if measure in AT_TIMES else []
        for times in [np.full(len(tau), point) for point in points] or [tau]:
            for arm in self.all_arms:
                row = self._solve(self._start(measure, times, "adjusted arm", arm), arm)
                if measure in TIMES_LIVED:  # The model's values count from 0, and the report's from any landmark.
                    row.intervals -= time_zero(self.data.sample.landmark)
                yield row
            for arm in self.all_arms[1:]:
                for kind in ("adjusted difference", "adjusted ratio"):
                    yield self._solve(self._start(measure, times, kind, arm), self.component_of(arm))

    def component_of(self, arm: int) -> int:
        return len(self.groups) + arm - 1  # The contrasts come after the arms' own values.

    def effects(self, template: ReportRow, arm: int) -> Iterator[ModelEffect]:
        row = self._start(template.measure, np.full(self.data.n_datasets, template.time), template.kind, arm)
        for dataset in true_indices(row.not_refused):
            is_ratio = template.kind == "adjusted ratio"
            yield ModelEffect(self._model(row, dataset), self.component_of(arm), is_ratio, self.clusters_of(row))

    def _start(self, measure: str, times: Array, kind: str, arm: int) -> RowBatch:
        """Start the row of one arm's value or contrast, whose model needs subjects in all the arms."""
        row = self.start_row(measure, times, kind, [arm] if kind == "adjusted arm" else [0, arm], until=times)
        row.arms = self.all_arms
        self.refuse_empty_arms(row)
        return row

    def _model(self, row: RowBatch, dataset: int) -> MarginalModel:
        time, cause = float(row.times[dataset]), self.settings.cause
        by_measure: dict[str, Any] = {
            "survival": estimands.survival_at(time),
            "incidence": estimands.incidence_at(time, cause),
            "rmst": estimands.restricted_mean(time),
            "time_lost": estimands.time_lost(time, cause),
        }
        contrast = "ratio" if row.kind == "adjusted ratio" else "difference"
        return MarginalModel(self.standardisation(dataset), by_measure[row.measure], contrast)

    def _solve(self, row: RowBatch, component: int) -> RowBatch:
        """Fill in a row from one component of each subgroup's model."""

        def fill(dataset: int) -> None:
            model = self._model(row, dataset)
            (limits,) = model.limits(two_sided_alpha(self.settings.alpha, row.side), [component])
            row.intervals[dataset] = model.estimate[component], *limits
            row.corrections[dataset] = model.calibration.correction
            if component in model.contrasts:
                row.p[dataset] = model.p_value(model.statistic(np.array([model.no_effect]), [component]), [component])

        for dataset in range(self.data.n_datasets):
            row.notes.attempt(dataset, fill, dataset)
        return row
