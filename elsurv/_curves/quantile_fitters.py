"""The public fitters of a quantile of survival time, of a contrast of two quantiles, and of a point on a ROC curve.

Their models are in `quantile_model`, and that of an interval-censored quantile is in `elsurv._interval`.
"""

from typing import Any, Self, get_args

from numpy.typing import ArrayLike

from elsurv._base.parameter_fitter import BatchFitter, mark_single_component
from elsurv._curves.quantile_model import QuantileSpec, ROCSpec
from elsurv._data import bounds, settings
from elsurv._data.design import Design
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._inference.batch import SingleFit
from elsurv._inference.groups import TWO_SAMPLES, GroupCounts
from elsurv._inference.model import Model
from elsurv._interval.arm import IntervalCensoredArm
from elsurv._interval.quantile import IntervalCensoredQuantile
from elsurv._interval.reading import read_intervals, refuses_entry_and_cluster
from elsurv._types import CalibrationName, Contrast, Within


class QuantileELFitter(BatchFitter[Model]):
    """Empirical likelihood for a quantile of survival time, such as the median.

    Both limits are included in the interval. A quantile or limit that is not reached is `inf`.

    Parameters
    ----------
    quantile : float
        The proportion that has had the event by the quantile. (lifelines' `percentile` counts survivors.)
    landmark : float, optional
        Condition on survival past this time. The residual life is the result minus the landmark.
    calibration : {"auto", "chi2", "small_sample"}
        "auto" corrects one sample if it is small, and two samples at any size. "small_sample" always corrects, and
        "chi2" never does.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> df = load_pbc()
    >>> QuantileELFitter().fit(df["time"], df["died"]).interval()
                   estimate   lower   upper
    quantile(0.5)    3395.0  3086.0  3839.0
    """

    quantile: float
    landmark: float | None

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.proportion(self.quantile, "quantile")

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data. The arguments are as in `HazardIntegralELFitter.fit`."""
        columns = {"entry": entry, "weights": weights, "robust": robust, "cluster": cluster, "subjects": subjects}
        return self._fit_columns(durations, events, event_observed, label, **columns)

    def _sample(self, **columns: Any) -> Sample:
        return read_sample(**columns, landmark=self.landmark, lifetimes=False)

    def _spec(self, sample: Sample) -> QuantileSpec:
        return QuantileSpec(proportion=float(self.quantile))

    @takes_frames
    @refuses_entry_and_cluster
    def fit_interval_censoring(
        self,
        lower_bound: ArrayLike,
        upper_bound: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        within: Within = "anywhere",
        label: str | None = None,
        robust: bool | None = None,
    ) -> Self:
        """Fit to events that are known only to lie in (`lower_bound`, `upper_bound`].

        Parameters
        ----------
        lower_bound, upper_bound : array-like
            Equal for an exact time. A lower bound of 0 is left censoring, and an upper one of `inf` right.
        weights, label
            As in `fit`. Weights are counts.
        within : {"anywhere", "uniform"}
            What is assumed between neighbouring bounds. With "anywhere" the estimate is the middle of the range that
            the data leave open, and the interval holds all of it. "uniform" spreads events evenly, and is shorter.
        robust : False, optional
            False takes fractional weights as counts. Sampling weights have no validated form here.

        Examples
        --------
        >>> from elsurv import QuantileELFitter
        >>> QuantileELFitter().fit_interval_censoring([0, 2, 6], [2, 6, 9], weights=[10, 30, 10]).interval().to_numpy()
        array([[4., 2., 6.]])
        """
        with self._fitting() as notes:
            settings.choice(within, "within", get_args(Within))
            sample = read_intervals(self, lower_bound, upper_bound, robust, weights=weights)
            if bounds.is_right_censored(sample):
                spec = self._spec(sample)
                model: Model = SingleFit(spec, spec.count(sample), self._calibration())
            else:
                counts = GroupCounts.of(sample)
                model = IntervalCensoredQuantile(
                    IntervalCensoredArm(sample, within), float(self.quantile), counts, self._calibration()
                )
                model.warn_if_not_reached()
        return self._keep(model, notes, label)


class _TwoCurveFitter(BatchFitter[Model]):
    """The base of the fitters whose parameter is read off two survival curves. The values may be negative."""

    landmark: float | None

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        reference: Any = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples. The arguments are as in `TwoSampleHazardDiffELFitter.fit`."""
        columns = {"entry": entry, "weights": weights, "robust": robust, "cluster": cluster, "subjects": subjects}
        return self._fit_columns(
            durations, events, event_observed, label, groups=groups, reference=reference, **columns
        )

    def _sample(self, **columns: Any) -> Sample:
        return read_groups(**columns, exactly_two=True, landmark=self.landmark, lifetimes=False)


class TwoSampleQuantileELFitter(_TwoCurveFitter):
    """Empirical likelihood for the difference or ratio of two quantiles. Both limits are included in the interval.

    Parameters
    ----------
    quantile, landmark, calibration, alpha, label
        As in `QuantileELFitter`.
    contrast : {"difference", "ratio"}
        The other group's quantile minus the reference group's, or divided by it.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> df = load_veteran()
    >>> TwoSampleQuantileELFitter().fit(df["time"], df["died"], groups=df["trt"]).estimate_
    -51.0
    """

    quantile: float
    contrast: Contrast

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        contrast: Contrast = "difference",
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.proportion(self.quantile, "quantile")
        settings.choice(self.contrast, "contrast", get_args(Contrast))

    def _spec(self, sample: Sample) -> QuantileSpec:
        return QuantileSpec(proportion=float(self.quantile), comparison=TWO_SAMPLES[self.contrast])


class ROCELFitter(_TwoCurveFitter):
    """Empirical likelihood for a point on the ROC curve of two censored samples.

    The cutoff is the value that leaves the proportion `false_positive_rate` of the reference group above it. The
    parameter is the true positive rate: the proportion of the other group that is above that cutoff. The cutoff is
    profiled out, and test results give it as `cutoff`.

    Parameters
    ----------
    false_positive_rate : float
        The reference group's survival at the cutoff. It is also the parameter's value under no effect.
    landmark, calibration, alpha, label
        As in `QuantileELFitter`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> df = load_veteran()
    >>> round(ROCELFitter(0.5).fit(df["time"], df["died"], groups=df["trt"]).test().test_statistic, 4)
    2.3284
    """

    false_positive_rate: float

    def __init__(
        self,
        false_positive_rate: float = 0.5,
        *,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.proportion(self.false_positive_rate, "false_positive_rate")

    def _spec(self, sample: Sample) -> ROCSpec:
        return ROCSpec(false_positive_rate=float(self.false_positive_rate))

    def _batch_spec(self, sample: Sample, design: Design) -> None:
        """Have each data set fitted alone, as the model of a ROC point takes only one."""


mark_single_component(QuantileELFitter, TwoSampleQuantileELFitter, ROCELFitter)
