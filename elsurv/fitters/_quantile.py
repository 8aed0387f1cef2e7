"""Quantiles of survival time in one sample or two, and points on a ROC curve."""

from typing import Any, Self

from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.sample import Sample, arms, either_events, read_sample, read_two_samples
from elsurv._errors import numerical
from elsurv.fitters._base import Fitter
from elsurv.fitters._quantile_model import QuantileModel, ROCModel, StepModel


class QuantileELFitter(Fitter[QuantileModel]):
    """Empirical likelihood for a quantile of survival time, such as the median.

    Both limits are included in the interval. A quantile or limit that is not reached is `inf`.

    Parameters
    ----------
    quantile : float
        The share that has had the event. (lifelines' `percentile` counts survivors.)
    landmark : float, optional
        Condition on survival past this time. The residual life is the result minus the landmark.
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

    def __init__(
        self, quantile: float = 0.5, *, landmark: float | None = None, alpha: float = 0.05, label: str | None = None
    ) -> None:
        self.quantile, self.landmark, self.alpha, self.label = quantile, landmark, alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.share(self.quantile, "quantile")

    @numerical
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data. The arguments are as in `HazardIntegralELFitter.fit`."""
        self._check_settings()
        rows = durations, either_events(events, event_observed), entry, weights
        sample = read_sample(*rows, landmark=self.landmark, lifetimes=False)
        return self._keep(QuantileModel([sample], (), self.landmark, float(self.quantile), "difference"), label)


class _TwoCurveFitter(Fitter[StepModel]):
    landmark: float | None

    def _build(self, samples: list[Sample], groups: list[Any]) -> StepModel:
        raise NotImplementedError

    @numerical
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        reference: Any = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples. The arguments are as in `TwoSampleHazardDiffELFitter.fit`."""
        self._check_settings()
        rows = durations, either_events(events, event_observed), entry, weights
        sample, names = read_two_samples(*rows, groups, reference, landmark=self.landmark, lifetimes=False)
        return self._keep(self._build(arms(sample), names), label)


class TwoSampleQuantileELFitter(_TwoCurveFitter):
    """Empirical likelihood for the difference or ratio of two quantiles. Both limits are included in the interval.

    Parameters
    ----------
    quantile, landmark, alpha, label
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

    def __init__(
        self,
        quantile: float = 0.5,
        *,
        contrast: str = "difference",
        landmark: float | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.quantile, self.contrast, self.landmark, self.alpha, self.label = quantile, contrast, landmark, alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.share(self.quantile, "quantile")
        settings.choice(self.contrast, "contrast", ("difference", "ratio"))

    def _build(self, samples: list[Sample], groups: list[Any]) -> QuantileModel:
        if self.contrast == "ratio" and min(sample.time.min() for sample in samples) < 0:
            raise ValueError("A ratio of quantiles needs `durations` that are not negative. Use contrast='difference'.")
        return QuantileModel(samples, groups, self.landmark, float(self.quantile), self.contrast)


class ROCELFitter(_TwoCurveFitter):
    """Empirical likelihood for a point on the ROC curve of two censored samples.

    The parameter is the share of the other group above the cutoff that leaves `false_positive_rate` of the reference
    group above it. The cutoff is profiled out, and test results give it as `cutoff`.

    Parameters
    ----------
    false_positive_rate : float
        The reference group's survival at the cutoff. It is also the parameter's value under no effect.
    landmark, alpha, label
        As in `QuantileELFitter`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> df = load_veteran()
    >>> round(ROCELFitter(0.5).fit(df["time"], df["died"], groups=df["trt"]).test().test_statistic, 4)
    1.2706
    """

    def __init__(
        self,
        false_positive_rate: float = 0.5,
        *,
        landmark: float | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.false_positive_rate, self.landmark, self.alpha, self.label = false_positive_rate, landmark, alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.share(self.false_positive_rate, "false_positive_rate")

    def _build(self, samples: list[Sample], groups: list[Any]) -> ROCModel:
        return ROCModel(samples, groups, self.landmark, float(self.false_positive_rate))
