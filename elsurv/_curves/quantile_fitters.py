"""Quantiles of survival time in one sample or two, and points on a ROC curve."""

from typing import Any, Self, get_args

from numpy.typing import ArrayLike

from elsurv._base.parameter_fitter import BatchFitter
from elsurv._curves.quantile_model import QuantileBatch, QuantileSpec, ROCBatch
from elsurv._data import settings
from elsurv._data.design import Design
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._data.tables import count
from elsurv._inference.batch import Posing
from elsurv._inference.groups import ONE_SAMPLE, TWO_SAMPLES, GroupCounts
from elsurv._inference.model import Model
from elsurv._interval.arm import Arm
from elsurv._interval.quantile import IntervalQuantile
from elsurv._interval.reading import OneSampleIntervals
from elsurv._types import CalibrationName, Contrast, Within


class QuantileELFitter(OneSampleIntervals):
    """Empirical likelihood for a quantile of survival time, such as the median.

    Both limits are included in the interval. A quantile or limit that is not reached is `inf`.

    Parameters
    ----------
    quantile : float
        The share that has had the event. (lifelines' `percentile` counts survivors.)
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

    def _posing(self, sample: Sample) -> Posing:
        return QuantileBatch, count(sample), QuantileSpec(float(self.quantile), ONE_SAMPLE)

    def _interval_model(self, sample: Sample, within: Within) -> Model:
        model = IntervalQuantile(Arm(sample, within), float(self.quantile), GroupCounts.of(sample), self._calibration())
        model.warn_if_not_reached()
        return model


class _TwoCurveFitter(BatchFitter[Model]):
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

    def _posing(self, sample: Sample) -> Posing:
        return QuantileBatch, count(sample), QuantileSpec(float(self.quantile), TWO_SAMPLES[self.contrast])


class ROCELFitter(_TwoCurveFitter):
    """Empirical likelihood for a point on the ROC curve of two censored samples.

    The parameter is the share of the other group above the cutoff that leaves `false_positive_rate` of the reference
    group above it. The cutoff is profiled out, and test results give it as `cutoff`.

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

    def _posing(self, sample: Sample) -> Posing:
        return ROCBatch, count(sample), float(self.false_positive_rate)

    def _posing_for_many(self, sample: Sample, design: Design) -> None:
        return None
