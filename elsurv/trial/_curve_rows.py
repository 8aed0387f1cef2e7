"""The report's rows that are read off the arms' curves: quantiles, means, and the maximal test."""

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
from elsurv.trial._common_value import ModelPart, Part, equal_quantiles
from elsurv.trial._lines import Line, Row, Section
from elsurv.trial._plan import AT_TIMES, TIMES_LIVED

# Each subgroup has its own horizon, which takes the place of these.
_MEANS = {
    "survival": estimands.survival_at(0),
    "rmst": estimands.restricted_mean(0),
    "average_hazard": estimands.average_hazard(0),
    "incidence": estimands.incidence_at(0, 1),
    "time_lost": estimands.time_lost(0, 1),
}


def _share(line: Line) -> float:
    """Return the share that has had the event by a line's quantile."""
    return 0.5 if line.measure == "median" else float(line.times[0])


class CurveRows(Section):
    measures = "median", "quantile", *_MEANS, "maximal"

    def lines(self, measure: str, tau: Array) -> Iterator[Line]:
        if measure == "maximal":
            yield from map(self._maximal, self.every[1:])
            return
        places = {"median": [np.nan], "quantile": self.plan.quantiles} | dict.fromkeys(
            AT_TIMES, self.plan.times.tolist()
        )
        for times in [np.full(len(tau), place) for place in places.get(measure, [])] or [tau]:
            yield from self._block(measure, times)

    def _begun(self, measure: str, times: Array, kind: str, arms: Sequence[int]) -> Line:
        return self.line(measure, times, kind, arms, until=times if measure in _MEANS else None)

    def contrast(self, like: Row, arm: int) -> Line:
        return self._begun(like.measure, np.full(self.subjects.count, like.time), like.kind, [0, arm])

    def _block(self, measure: str, times: Array) -> Iterator[Line]:
        for arm in self.every:
            line = self.solved(self._begun(measure, times, "arm", [arm]))
            if measure in TIMES_LIVED:
                line.numbers[:, :3] = np.maximum(line.numbers[:, :3] - time_zero(self.subjects.sample.landmark), 0.0)
            yield line
        for arm in self.every[1:]:
            difference = self.solved(self._begun(measure, times, "difference", [0, arm]))
            yield difference
            yield self.solved(self._begun(measure, times, "ratio", [0, arm]), same_test=difference)
            if measure in _MEANS and self.subjects.sample.stratum is not None:
                yield self.solved(self._begun(measure, times, "stratified difference", [0, arm]))
            if measure in _MEANS and self.plan.covariates is not None:
                yield self._adjusted(self._begun(measure, times, "adjusted difference", [0, arm]))
        if len(self.groups) > 2:
            equality = self._begun(measure, times, "test", self.every)
            yield self.solved(equality) if measure in _MEANS else self._equal_quantiles(equality)

    def _mean_spec(self, line: Line, datasets: Array) -> MeanSpec:
        comparison = self.comparison(line.kind, line.arms)
        return MeanSpec(
            parts=[_MEANS[line.measure]], comparison=comparison, causes=(1, 2), horizons=line.times[datasets]
        )

    def specify(self, line: Line, datasets: Array) -> tuple[Spec[BatchModel], Tables]:
        tables = self.subjects.tables(line.arms, datasets, strata=line.kind == "stratified difference")
        if line.measure in _MEANS:
            return self._mean_spec(line, datasets), tables
        return QuantileSpec(proportion=_share(line), comparison=self.comparison(line.kind, line.arms)), tables

    def _adjusted_model(self, line: Line, dataset: int) -> AdjustedModel:
        is_own = self.subjects.only(dataset)
        sample = self.subjects.chosen(line.arms, is_own)
        design, x = self.coded_covariates(sample)
        return AdjustedModel(replace(sample, covariates=x), self._mean_spec(line, is_own), design, Calibration())

    def parts(self, like: Row, arm: int) -> Iterator[Part | ModelPart]:
        if like.kind != "adjusted difference":
            yield from super().parts(like, arm)
            return
        line = self.contrast(like, arm)
        yield from (ModelPart(self._adjusted_model(line, dataset)) for dataset in true_indices(line.unrefused))

    def _adjusted(self, line: Line) -> Line:
        if self.subjects.sample.robust:
            line.notes.refuse(0, UnsupportedError("There is no adjusted difference with sampling weights or clusters."))

        def numbers(dataset: int) -> list[float]:
            model = self._adjusted_model(line, dataset)
            p = model.p_value(model.statistic(np.zeros(1), [0]), [0])
            return [*model.estimate, *model.limits(two_sided_alpha(self.plan.alpha, line.side), [0])[0], p]

        for dataset in range(self.subjects.count):
            line.numbers[dataset] = line.notes.attempt(dataset, numbers, dataset) or np.nan
        return line

    def _equal_quantiles(self, line: Line) -> Line:
        if self.subjects.sample.cluster is not None:
            cause = f"There is no test that several {line.measure}s are equal when there are clusters."
            line.notes.refuse(0, UnsupportedError(cause))
        if (datasets := line.unrefused).any():
            notes = Notes(int(datasets.sum()))
            spec = QuantileSpec(proportion=_share(line))
            arms = [spec.build(self.subjects.tables([arm], datasets), line.calibration, notes) for arm in self.every]
            line.numbers[datasets, 3] = equal_quantiles(arms, line.measure, notes)
            line.notes.take_over(notes, datasets)
            is_corrected = np.any([arm.is_corrected[:, 0] for arm in arms], axis=0)
            line.corrections[datasets] = np.where(is_corrected, corrections.PSEUDO_EVENTS, "")
        return line

    def _maximal(self, arm: int) -> Line:
        line = self.line("maximal", self.no_time, "test" if len(self.groups) == 2 else "pairwise test", [0, arm])
        side, line.side = line.side, "two-sided"  # Its one-sided p-value is not half of the other.

        def p_value(dataset: int) -> float:
            curve = ContrastCurve(
                self.subjects.chosen(line.arms, self.subjects.only(dataset)), "difference", line.calibration
            )
            line.corrections[dataset] = curve.calibration.correction
            return curve.maximum(curve.window(None, None), side).p

        for dataset in true_indices(line.unrefused):
            line.numbers[dataset, 3] = line.notes.attempt(dataset, p_value, dataset)
        return line
