"""Quantiles in one sample or two, and ROC points."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._core.influence import cluster_sums
from elsurv._curves.cell_curves import TimedCurves
from elsurv._curves.quantile_calibration import Calibrated, Ratios, Stepped
from elsurv._curves.quantile_search import QuantileContrasts, threshold_shares
from elsurv._curves.roc import ROCPoint
from elsurv._data.subjects import check_one_event_each
from elsurv._data.tables import Tables
from elsurv._data.times import after, distinct, just_past, time_zero
from elsurv._errors import DataWarning, FewEventsWarning, NotEstimableError, UnboundedWarning
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, Notes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import NOT_REACHED, quantile_words
from elsurv._inference.groups import ONE_SAMPLE, Comparison, GroupCounts, cell_labels
from elsurv._inference.model import Columns, ConstrainedFit
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

_SHARING_THRESHOLD = 3.841458820694124  # Shares come from the 95% intervals at every level, so that intervals nest.
_NO_VARIANCE = 1e-12  # A design effect below this is rounding error.
_FIRST = np.zeros(1, dtype=int)


@dataclass(frozen=True, kw_only=True)
class QuantileSpec(Spec["QuantileBatch"]):
    """A quantile of one sample, or its difference or ratio between two."""

    proportion: float
    """The proportion that has had the event by the quantile."""
    comparison: Comparison = ONE_SAMPLE

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "QuantileBatch":
        return QuantileBatch(tables, self, calibration, notes)


@dataclass(frozen=True, kw_only=True)
class ROCSpec(Spec["ROCBatch"]):
    """One point on the ROC curve of two samples."""

    false_positive_rate: float

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "ROCBatch":
        return ROCBatch(tables, self.false_positive_rate, calibration, notes)


class StepBatch(BatchModel):
    """One component, which is read off one survival curve or two."""

    stepped: Stepped
    description: str

    def __init__(self, tables: Tables, comparison: Comparison, calibration: Calibration, notes: Notes) -> None:
        check_one_event_each(tables.sample)
        super().__init__(tables, comparison, calibration, notes)
        cells = self.cells
        # Two samples get no pseudo-events. Their small-sample form shares out the threshold instead.
        self.curves = TimedCurves(tables, True, calibration if cells.groups == 1 else None)
        self.has_pseudo_events = np.zeros(len(cells), dtype=bool)
        self.shares_threshold = cells.groups > 1 and corrections.applies(calibration)
        self.is_corrected = np.full((cells.n_datasets, 1), self.shares_threshold)
        if self.shares_threshold:
            self.calibration = self.calibration.corrected(corrections.SHARED_THRESHOLD)
        has_events = self.curves.times.segments.sizes > 0
        self.has_events = ~cells.by_dataset.any(~has_events)
        for cell in true_indices(~has_events):
            cause = f"There are no events{cells.location_of(cell)}. The interval allows for unseen ones."
            notes.warn(cells.dataset[cell], FewEventsWarning, cause)

    def _read_at(self, times: Array) -> None:
        """Check each curve up to the time at which it is read."""
        self.curves.check_follow_up(just_past(times), self.notes)

    def _calibrated(
        self, tables: Tables, plain: Stepped, shared: Stepped, times: Array, proportions: Array
    ) -> Calibrated:
        """Clusters that span the two groups have the design effect 1 − 2ρ√(f₀f₁).

        Here ρ is the correlation of the two curves at these times, and f their shares of the variance.
        """
        sample, effect = tables.sample, 1.0
        if sample is not None and sample.cluster is not None:
            by_row = self.curves.influence(tables, times)[:, None] * np.eye(2)[sample.group]
            influence = cluster_sums(by_row, sample.cluster)
            influence = np.nan_to_num(influence / np.linalg.norm(influence, axis=0)) * np.sqrt(proportions)
            self.cluster_influence = influence[:, :1] - influence[:, 1:]
            effect = 1 - 2 * float(influence[:, 0] @ influence[:, 1])
        effect = effect if effect > _NO_VARIANCE else 1.0
        return Calibrated(plain, shared if self.shares_threshold else None, effect, self.has_events)

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        return self.stepped.limits(dataset, threshold)

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        return self.stepped.solve(dataset, theta[:, 0])[0]

    def facts(self, counts: GroupCounts) -> Facts:
        return [
            ("estimand", self.description),
            ("likelihood", "empirical, binomial"),
            *counts.facts(self.comparison.joining_word),
        ]

    def _jumps(self, statistic: float, starts: Sequence[float | None], targets: Sequence[float]) -> Columns:
        """Return each curve's jumps once the step that begins at its `start` is moved to its target."""
        if statistic == math.inf:
            return {"time": np.empty(0), "jump": np.empty(0), **cell_labels(self.cells, np.empty(0, dtype=int))}
        times = [None if start is None else float(just_past(np.array(max(start, -1e300)))) for start in starts]
        parts = list(map(self.curves.constrained, range(len(times)), times, targets, self.has_pseudo_events[:, None]))
        joined = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        return joined | cell_labels(self.cells, np.repeat(np.arange(len(parts)), [len(part["time"]) for part in parts]))


class QuantileBatch(StepBatch):
    unbounded_ratio = (
        "The interval for the reference group's quantile covers 0, so that for the ratio is unbounded.",
        "",
    )

    def __init__(self, tables: Tables, spec: QuantileSpec, calibration: Calibration, notes: Notes) -> None:
        proportion, comparison = spec.proportion, spec.comparison
        is_ratio = comparison.divisors is not None
        if is_ratio and tables.time.min() < 0:
            raise ValueError("A ratio of quantiles needs `durations` that are not negative. Use contrast='difference'.")
        super().__init__(tables, comparison, calibration, notes)
        cells = self.cells
        quantiles, self.has_pseudo_events = self.curves.quantiles(proportion)
        self.quantiles = quantiles
        self.zero = time_zero(tables.landmark)
        if self.has_pseudo_events.any():
            self.is_corrected = self.has_pseudo_events[:, None]
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS)
        self._read_at(quantiles.estimate)
        self.names = [f"quantile({proportion:.12g})"]
        self.description = quantile_words(proportion)
        contrast = "ratio" if is_ratio else "difference"
        if cells.groups == 1:
            self.infinite = NOT_REACHED
            self.stepped, self.estimate = quantiles, quantiles.estimate[:, None]
        else:
            self.description = f"{contrast} of the {self.description}"
            if is_ratio and self.zero:
                self.description += ", counted from the landmark"
            self.estimate = QuantileContrasts(quantiles, is_ratio, self.zero).estimate[:, None]
            self.stepped = self._contrasts(tables, is_ratio)

        for dataset in true_indices(np.isnan(self.estimate)):
            fault, better = ("is not reached", "smaller") if quantiles.estimate[2 * dataset] else ("is 0", "larger")
            cause = f"The {proportion:g} quantile {fault} in either group, so their {contrast} is undefined."
            notes.refuse(dataset, NotEstimableError(cause, f"Use a {better} `quantile`, or compare restricted means."))
        for cell in true_indices(np.isinf(quantiles.estimate)):
            cause = (
                f"The {proportion:g} quantile is not reached{cells.location_of(cell)}: "
                "it lies past the end of follow-up."
            )
            notes.warn(cells.dataset[cell], UnboundedWarning, cause)

    def _contrasts(self, tables: Tables, is_ratio: bool) -> Stepped:
        def calibrated(is_ratio: bool) -> Calibrated:
            plain = QuantileContrasts(self.quantiles, is_ratio, self.zero)
            proportions = threshold_shares(plain.widths(_SHARING_THRESHOLD))
            shared = QuantileContrasts(self.quantiles, is_ratio, self.zero, proportions)
            return self._calibrated(tables, plain, shared, self.quantiles.estimate, proportions)

        if not self.shares_threshold and (tables.sample is None or tables.sample.cluster is None):
            return QuantileContrasts(self.quantiles, is_ratio, self.zero)
        difference = calibrated(False)
        return Ratios(calibrated(True), difference, self.estimate[:, 0]) if is_ratio else difference

    def may_divide_by_zero(self, dataset: Array, limits: Array, threshold: Array) -> Array:
        is_open: Array = limits[:, 1] == np.inf
        if is_open.any():
            is_open[is_open] = self.quantiles.limits(2 * dataset[is_open], threshold[is_open])[:, 0] == self.zero
        return is_open

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        quantiles = self.quantiles
        (statistic,), (steps,) = self.stepped.solve(_FIRST, theta)
        starts = [
            None if step < 0 or not quantiles.on(step[None])[0] else float(quantiles.start[step]) for step in steps
        ]
        return ConstrainedFit(
            float(statistic), functools.partial(self._jumps, statistic, starts, [quantiles.target] * len(steps))
        )


class ROCBatch(StepBatch):
    """There is only one."""

    def __init__(self, tables: Tables, rate: float, calibration: Calibration, notes: Notes) -> None:
        comparison = Comparison(coefficients=np.array([[0.0, 1.0]]), no_effect=rate, joining_word="against")
        super().__init__(tables, comparison, calibration, notes)
        steps = self.curves.steps(self.has_pseudo_events)
        starts = steps.start.values
        cutoffs = np.append(starts[np.isinf(starts)][:1], distinct(starts[np.isfinite(starts)]))
        self.point = point = ROCPoint(steps, cutoffs, rate)
        cutoff = float(point.reference.estimate[0])
        if cutoff > (after(tables.end[1]) if tables.ends_censored[1] else np.finfo(float).max):
            raise NotEstimableError(
                f"The cutoff for false_positive_rate={rate:g} lies past the end of follow-up"
                f"{self.cells.location_of(int(cutoff < math.inf))}.",
                "Choose a larger rate.",
            )
        self._read_at(np.full(2, cutoff))
        self.estimate = np.array([[point.estimate]])
        self.names = [f"roc({rate:.12g})"]
        self.description = f"true positive rate at a false positive rate of {rate:.12g}"
        proportions = self._shares(cutoff)
        self.stepped = self._calibrated(
            tables, point, ROCPoint(steps, cutoffs, rate, proportions), np.full(2, cutoff), proportions
        )
        if point.is_tied and point.beside_jump > _SHARING_THRESHOLD:
            notes.warn(
                0,
                DataWarning,
                "Ties make the reference group's curve jump far past this false positive rate, so that no cutoff has "
                "it. The interval covers the cutoffs on both sides of the jump.",
            )

    def _shares(self, cutoff: float) -> Array:
        """Compare how far the cutoff's interval moves the second curve with the width of that curve's own."""
        curves, estimate = self.curves, self.point.estimate
        (ends,) = self.point.reference.limits(_FIRST, np.array([_SHARING_THRESHOLD]))
        low, high = curves.survival[curves.level(1, ends)]
        from_cutoff = low - high if np.isfinite(ends[1]) else 2 * (low - estimate)
        (level,) = curves.level(1, np.array([cutoff]))
        effect = 1.0 if curves.design_effects is None else curves.design_effects[level]
        most_at_risk = curves.tables.rows.max(curves.tables.at_risk)[1]
        error = np.nan_to_num(estimate * np.sqrt(curves.greenwood[level] * effect)) or effect / most_at_risk
        return threshold_shares(np.array([[from_cutoff, 2 * math.sqrt(_SHARING_THRESHOLD) * error]]))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        (statistic,), ((step,),) = self.stepped.solve(_FIRST, theta)
        cutoff = float(self.point.cutoffs[step])
        targets = [self.point.reference.target, float(-np.log(theta[0]))]
        starts = [cutoff if statistic else None] * 2
        return ConstrainedFit(
            float(statistic), functools.partial(self._jumps, statistic, starts, targets), {"cutoff": cutoff}
        )
