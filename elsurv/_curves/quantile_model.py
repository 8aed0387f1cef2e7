"""The models of a quantile, of a contrast of two quantiles, and of a point on the ROC curve.

Each model fits the Kaplan–Meier curves, chooses the test that suits its calibration and design, and gives the warnings
and refusals. The likelihood-ratio statistics W = −2 log R and their limits come from `quantile_search`, `roc` and
`quantile_calibration`. The small-sample correction of one sample is pseudo-events. That of two samples is to share the
threshold between them, in fractions f₀ + f₁ = 1 that follow their variances.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from elsurv._core.influence import cluster_sums
from elsurv._curves.cell_curves import CellCurves
from elsurv._curves.quantile_calibration import CalibratedTwoSampleTest, QuantileRatioTest, StepFunctionTest
from elsurv._curves.quantile_search import QuantileContrasts, threshold_fractions
from elsurv._curves.roc import ROCPoint
from elsurv._data.subjects import check_one_event_each
from elsurv._data.tables import Tables
from elsurv._data.times import after, distinct, just_past, time_zero
from elsurv._errors import DataWarning, FewEventsWarning, NotEstimableError, UnboundedWarning
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, Notes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.estimand import NOT_REACHED, describe_quantile
from elsurv._inference.groups import ONE_SAMPLE, Comparison, GroupCounts, cell_labels
from elsurv._inference.model import Columns, ConstrainedFit
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

# The 95% point of χ². At every level, the fractions of the threshold come from the 95% intervals, so intervals nest.
_THRESHOLD_95 = 3.841458820694124
_MIN_DESIGN_EFFECT = 1e-12  # A design effect below this is rounding error.
_FIRST_DATASET = np.zeros(1, dtype=int)


@dataclass(frozen=True, kw_only=True)
class QuantileSpec(Spec["QuantileBatch"]):
    """The specification of a quantile of one sample, or of its difference or ratio between two."""

    proportion: float
    """The proportion that has had the event by the quantile."""
    comparison: Comparison = ONE_SAMPLE

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "QuantileBatch":
        return QuantileBatch(tables, self, calibration, notes)


@dataclass(frozen=True, kw_only=True)
class ROCSpec(Spec["ROCBatch"]):
    """The specification of one point on the ROC curve of two samples."""

    false_positive_rate: float
    """The reference group's survival at the cutoff."""

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "ROCBatch":
        return ROCBatch(tables, self.false_positive_rate, calibration, notes)


class StepFunctionBatch(BatchModel):
    """The base of the models whose one parameter is read off the Kaplan–Meier curves of one group or two.

    Attributes
    ----------
    curves : CellCurves
        The curve of each cell, which here is one group of one data set.
    inference : StepFunctionTest
        The parameter's tests and limits, which a subclass sets.
    description : str
        The parameter in words, which a subclass sets.
    has_pseudo_events : (cells,) array
        Whether each curve has pseudo-events. Only a single sample can.
    shares_threshold : bool
        Whether two samples have their small-sample correction.
    has_events : (data sets,) array
        Whether every group has events.
    """

    inference: StepFunctionTest
    description: str

    def __init__(self, tables: Tables, comparison: Comparison, calibration: Calibration, notes: Notes) -> None:
        check_one_event_each(tables.sample)
        super().__init__(tables, comparison, calibration, notes)
        cells = self.cells
        self.curves = CellCurves(tables, binomial=True, calibration=calibration if cells.n_groups == 1 else None)
        self.has_pseudo_events = np.zeros(len(cells), dtype=bool)
        self.shares_threshold = cells.n_groups > 1 and corrections.applies(calibration)
        self.is_corrected = np.full((cells.n_datasets, 1), self.shares_threshold)
        if self.shares_threshold:
            self.calibration = self.calibration.corrected(corrections.SHARED_THRESHOLD)
        has_no_events = self.curves.times.segments.sizes == 0
        self.has_events = ~cells.by_dataset.any(has_no_events)
        for cell in true_indices(has_no_events):
            cause = f"There are no events{cells.location_of(cell)}. The interval allows for unseen ones."
            notes.warn(cells.dataset[cell], FewEventsWarning, cause)

    def _calibrated_test(
        self, tables: Tables, plain: StepFunctionTest, shared: StepFunctionTest, times: Array, fractions: Array
    ) -> CalibratedTwoSampleTest:
        """Combine the `plain` test and the one with a `shared` threshold, and allow for clusters that span the groups.

        Each curve already has its own design effect. What such clusters add is the factor 1 − 2ρ√(f₀f₁). Here ρ is the
        correlation of the two curves at their `times`, and the (1, 2) `fractions` f are their parts of the variance.
        This also records the `cluster_influence` on the contrast.
        """
        sample, design_effect = tables.sample, 1.0
        if sample is not None and sample.cluster is not None:
            # Each row has its influence in the column of its group, and 0 in the other.
            row_influence = self.curves.influence(tables, times)[:, None] * np.eye(2)[sample.group]
            influence = cluster_sums(row_influence, sample.cluster)
            influence = np.nan_to_num(influence / np.linalg.norm(influence, axis=0)) * np.sqrt(fractions)
            self.cluster_influence = influence[:, :1] - influence[:, 1:]
            design_effect = 1 - 2 * float(influence[:, 0] @ influence[:, 1])
        return CalibratedTwoSampleTest(
            plain=plain,
            shared=shared if self.shares_threshold else None,
            design_effect=design_effect if design_effect > _MIN_DESIGN_EFFECT else 1.0,
            has_events=self.has_events,
        )

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        return self.inference.limits(dataset, threshold)

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        return self.inference.test(dataset, theta[:, 0])[0]

    def facts(self, counts: GroupCounts) -> Facts:
        return [
            ("estimand", self.description),
            ("likelihood", "empirical, binomial"),
            *counts.facts(self.comparison.joining_word),
        ]

    def _constrained_jumps(self, statistic: float, starts: Sequence[float | None], targets: Sequence[float]) -> Columns:
        """Return the jumps of each curve's hazard under a hypothesis, or no rows if its `statistic` is infinite.

        Curve i is constrained to have −log S = `targets[i]` on the step that begins at `starts[i]`. If that is None,
        the curve is left as it was estimated.
        """
        if statistic == math.inf:
            return {"time": np.empty(0), "jump": np.empty(0), **cell_labels(self.cells, np.empty(0, dtype=int))}
        fits = []
        for curve, (start, target) in enumerate(zip(starts, targets, strict=True)):
            # A first step may start at −∞, but the time within it must be finite.
            time = None if start is None else float(just_past(np.array(max(start, -1e300))))
            fits.append(self.curves.constrained_jumps(curve, time, target, self.has_pseudo_events[[curve]]))
        columns = {name: np.concatenate([fit[name] for fit in fits]) for name in ("time", "jump")}
        return columns | cell_labels(self.cells, np.repeat(np.arange(len(fits)), [len(fit["time"]) for fit in fits]))


class QuantileBatch(StepFunctionBatch):
    """The model of a quantile, or of its difference or ratio between two groups, in each of several data sets.

    `quantiles` holds each curve's separate tests. A ratio is of the times that have passed since `time_zero`.
    """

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
        self.quantiles, self.has_pseudo_events = self.curves.quantile_tests(proportion)
        self.time_zero = time_zero(tables.landmark)
        if self.has_pseudo_events.any():
            self.is_corrected = self.has_pseudo_events[:, None]
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS)
        self.curves.check_follow_up(just_past(self.quantiles.estimate), notes)

        self.names = [f"quantile({proportion:.12g})"]
        self.description = describe_quantile(proportion)
        contrast = "ratio" if is_ratio else "difference"
        if cells.n_groups == 1:
            self.infinite = NOT_REACHED
            self.inference, self.estimate = self.quantiles, self.quantiles.estimate[:, None]
        else:
            self.description = f"{contrast} of the {self.description}"
            if is_ratio and self.time_zero:
                self.description += ", counted from the landmark"
            self.estimate = QuantileContrasts(self.quantiles, is_ratio, self.time_zero).estimate[:, None]
            self.inference = self._contrast_test(tables, is_ratio)

        # A contrast is undefined if both quantiles are infinite, and a ratio also if both are 0.
        for dataset in true_indices(np.isnan(self.estimate)):
            fault, better = (
                ("is not reached", "smaller") if self.quantiles.estimate[2 * dataset] else ("is 0", "larger")
            )
            cause = f"The {proportion:g} quantile {fault} in either group, so their {contrast} is undefined."
            notes.refuse(dataset, NotEstimableError(cause, f"Use a {better} `quantile`, or compare restricted means."))
        for cell in true_indices(np.isinf(self.quantiles.estimate)):
            notes.warn(
                cells.dataset[cell],
                UnboundedWarning,
                f"The {proportion:g} quantile is not reached{cells.location_of(cell)}: "
                "it lies past the end of follow-up.",
            )

    def _contrast_test(self, tables: Tables, is_ratio: bool) -> StepFunctionTest:
        """Return the test of the difference or ratio, with any small-sample correction and allowance for clusters."""

        def calibrated(is_ratio: bool) -> CalibratedTwoSampleTest:
            plain = QuantileContrasts(self.quantiles, is_ratio, self.time_zero)
            fractions = threshold_fractions(plain.widths(_THRESHOLD_95))
            shared = QuantileContrasts(self.quantiles, is_ratio, self.time_zero, fractions)
            return self._calibrated_test(tables, plain, shared, self.quantiles.estimate, fractions)

        if not self.shares_threshold and (tables.sample is None or tables.sample.cluster is None):
            return QuantileContrasts(self.quantiles, is_ratio, self.time_zero)
        difference = calibrated(is_ratio=False)
        return QuantileRatioTest(calibrated(is_ratio=True), difference, self.estimate[:, 0]) if is_ratio else difference

    def may_divide_by_zero(self, dataset: Array, limits: Array, threshold: Array) -> Array:
        """Return a mask of the ratios with no upper limit whose reference group's interval reaches `time_zero`."""
        mask: Array = limits[:, 1] == np.inf
        if mask.any():
            mask[mask] = self.quantiles.limits(2 * dataset[mask], threshold[mask])[:, 0] == self.time_zero
        return mask

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        (statistic,), (steps,) = self.inference.test(_FIRST_DATASET, theta)
        # A curve is left as it is if the hypothesis puts it on no step, or on one where its W is 0.
        starts = [
            None if step < 0 or self.quantiles.statistics_on(step[None])[0] == 0 else float(self.quantiles.start[step])
            for step in steps
        ]
        targets = [self.quantiles.target] * len(steps)
        return ConstrainedFit(float(statistic), functools.partial(self._constrained_jumps, statistic, starts, targets))


class ROCBatch(StepFunctionBatch):
    """The model of the true positive rate at a given false positive `rate`. It takes only one data set.

    `point` is the plain test, with no shared threshold, which also holds the estimate and the possible cutoffs.
    """

    def __init__(self, tables: Tables, rate: float, calibration: Calibration, notes: Notes) -> None:
        comparison = Comparison(coefficients=np.array([[0.0, 1.0]]), no_effect=rate, joining_word="against")
        super().__init__(tables, comparison, calibration, notes)
        # A cutoff may be the start of a step of either curve. If any step starts at −∞, that is kept once.
        steps = self.curves.steps(self.has_pseudo_events)
        starts = steps.start.values
        cutoffs = np.append(starts[np.isinf(starts)][:1], distinct(starts[np.isfinite(starts)]))
        self.point = point = ROCPoint(steps, cutoffs, rate)
        cutoff = float(point.cutoff_tests.estimate[0])
        # An infinite cutoff is past the reference group's follow-up. A finite one may be past the other group's.
        if cutoff > (after(tables.end[1]) if tables.ends_censored[1] else np.finfo(float).max):
            raise NotEstimableError(
                f"The cutoff for false_positive_rate={rate:g} lies past the end of follow-up"
                f"{self.cells.location_of(0 if cutoff == math.inf else 1)}.",
                "Choose a larger rate.",
            )
        times = np.full(2, cutoff)
        self.curves.check_follow_up(just_past(times), notes)

        self.estimate = np.array([[point.estimate]])
        self.names = [f"roc({rate:.12g})"]
        self.description = f"true positive rate at a false positive rate of {rate:.12g}"
        fractions = self._threshold_fractions(cutoff)
        self.inference = self._calibrated_test(
            tables, point, ROCPoint(steps, cutoffs, rate, fractions), times, fractions
        )
        if point.is_tied and point.statistic_beside_jump > _THRESHOLD_95:
            notes.warn(
                0,
                DataWarning,
                "Ties make the reference group's curve jump far past this false positive rate, so that no cutoff has "
                "it. The interval covers the cutoffs on both sides of the jump.",
            )

    def _threshold_fractions(self, cutoff: float) -> Array:
        """Return the (1, 2) fractions of the threshold, from the width that each group gives to a 95% interval for θ.

        The reference group's width is how far the other group's curve falls over the cutoff's interval. If that has no
        upper limit, it is twice the fall up to the estimate. The other group's width is that of Greenwood's interval at
        the estimated cutoff. If its standard error is 0, one subject's part of the curve takes its place.
        """
        curves, estimate = self.curves, self.point.estimate
        (cutoff_limits,) = self.point.cutoff_tests.limits(_FIRST_DATASET, np.array([_THRESHOLD_95]))
        at_lower, at_upper = curves.survival[curves.index_at(1, cutoff_limits)]
        reference_width = at_lower - at_upper if np.isfinite(cutoff_limits[1]) else 2 * (at_lower - estimate)

        (index,) = curves.index_at(1, np.array([cutoff]))
        design_effect = 1.0 if curves.design_effects is None else curves.design_effects[index]
        standard_error = np.nan_to_num(estimate * np.sqrt(curves.greenwood[index] * design_effect))
        if standard_error == 0:
            standard_error = design_effect / curves.tables.rows.max(curves.tables.at_risk)[1]
        return threshold_fractions(np.array([[reference_width, 2 * math.sqrt(_THRESHOLD_95) * standard_error]]))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        (statistic,), ((step,),) = self.inference.test(_FIRST_DATASET, theta)
        cutoff = float(self.point.cutoffs[step])
        targets = [self.point.cutoff_tests.target, float(-np.log(theta[0]))]
        starts = [cutoff, cutoff] if statistic else [None, None]
        jumps = functools.partial(self._constrained_jumps, statistic, starts, targets)
        return ConstrainedFit(float(statistic), jumps, details={"cutoff": cutoff})
