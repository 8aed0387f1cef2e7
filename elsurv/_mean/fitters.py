"""Intervals and tests for ∫g dF, in one censored sample or two."""

from collections.abc import Sequence
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from elsurv._data import columns, settings
from elsurv._data.design import Design
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, either_events, read_doubly_censored, read_groups, read_sample
from elsurv._errors import UnsupportedError
from elsurv._inference.batch import Posing, SingleFit
from elsurv._inference.estimand import read_estimands
from elsurv._inference.groups import ONE_SAMPLE, TWO_SAMPLES, Comparison
from elsurv._inference.model import Model
from elsurv._interval.mean import IntervalMean, check_estimand
from elsurv._interval.reading import GroupIntervals, IntervalFitter, OneSampleIntervals
from elsurv._mean.adjusted import AdjustedModel
from elsurv._mean.double_censoring import DoublyCensoredModel
from elsurv._mean.estimand_values import MeanSpec, cause_of, lifetime
from elsurv._mean.model import MeanBatch
from elsurv._types import CalibrationOrBootstrap, Contrast, Within
from elsurv.estimands import MeanEstimand


def reading_options(spec: MeanSpec, landmark: float | None) -> dict[str, Any]:
    """Return what `read_sample` needs to know of a mean: its landmark, and what the columns may hold."""
    return {
        "landmark": landmark,
        "lifetimes": any(part is lifetime or isinstance(part, MeanEstimand) for part in spec.parts),
        "competing": any(cause_of(part) is not None for part in spec.parts),
    }


class _MeanFitter(IntervalFitter):
    estimand: Any
    landmark: float | None
    contrast: Contrast = "difference"
    _calibrations = get_args(CalibrationOrBootstrap)

    def _question(self) -> MeanSpec:
        comparison = self._comparison()
        if self.estimand is None:
            return MeanSpec([lifetime], comparison, False, "mean")
        parts = read_estimands(self.estimand, (MeanEstimand,), type(self).__name__)
        return MeanSpec(parts, comparison, isinstance(self.estimand, list | tuple))

    def _comparison(self) -> Comparison:
        return ONE_SAMPLE

    def _posing(self, sample: Sample, value_names: Sequence[Any] = ()) -> Posing:
        spec = self._question()._replace(value_names=value_names).with_causes(sample.causes)
        return MeanBatch, spec.tables(sample), spec

    def _check_for_intervals(self, within: Within) -> None:
        check_estimand(self._question().parts)

    def _interval_model(self, sample: Sample, within: Within) -> Model:
        return IntervalMean.of(sample, self._question(), within, self._calibration())


class CensoredMeanELFitter(_MeanFitter, OneSampleIntervals):
    """Empirical likelihood for a mean of censored data, such as the restricted mean survival time.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        `restricted_mean(tau)`, `time_lost(tau)`, `survival_at(t)`, `average_hazard(tau)`, any function g(t),
        or a list of them. The default is the mean, which if anybody is censored is restricted to the last time, and is
        named so. With `incidence_at(t, cause)` or `time_lost(tau, cause)`,
        `events` holds 0 or "censored" for a censoring, and a code or label for each competing cause.
    landmark : float, optional
        Condition on survival past this time. The mean residual life is the result minus the landmark.
    calibration : {"auto", "chi2", "small_sample", "bootstrap"}
        Where thresholds and p-values come from, as in `HazardIntegralELFitter`.
    random_state : int or numpy Generator, optional
        Makes the bootstrap repeatable.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    References
    ----------
    Owen (2001), chapter 6; Aalen and Johansen (1978). See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> from elsurv.estimands import restricted_mean
    >>> df = load_pbc()
    >>> CensoredMeanELFitter(restricted_mean(3652.5)).fit(df["time"], df["died"]).interval().round(1)
                             estimate   lower   upper
    restricted_mean(3652.5)    2616.4  2483.8  2743.1
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        landmark: float | None = None,
        calibration: CalibrationOrBootstrap = "auto",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        values: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data.

        Parameters
        ----------
        durations, events, entry, weights, robust, cluster, subjects, label, event_observed
            As in `HazardIntegralELFitter.fit`.
        values : array-like, optional
            Each row's own value of g, or a column of them per component, in place of an estimand.
        """
        given = {
            "entry": entry,
            "weights": weights,
            "robust": robust,
            "cluster": cluster,
            "subjects": subjects,
            "values": values,
        }
        with self._fitting() as notes:
            sample = self._sample(durations=durations, events=either_events(events, event_observed), **given)
            names = () if values is None else columns.value_names(values, sample.extra["values"].shape[1])
            model = SingleFit(*self._posing(sample, names), self._calibration())
        return self._keep(model, notes, label)

    def _sample(self, values: Any = None, **given: Any) -> Sample:
        options = reading_options(self._question(), self.landmark)
        if values is None:
            return read_sample(**given, **options)
        if self.estimand is not None:
            raise ValueError("`values` stands in place of an estimand. Give one or the other.")
        settings.check_width(values, "columns in `values`")
        options |= {"lifetimes": False, "extra": {"values": (values, columns.matrix)}}
        sample = read_sample(**given, **options)
        settings.check_size(sample.extra["values"].shape[1], "columns in `values`")
        return sample

    @takes_frames
    def fit_left_censoring(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to left-censored data, where a row with no event is known only to be below its duration.

        The arguments are those of `fit`.
        """
        return self._fit_both(durations, either_events(events, event_observed), None, weights, label)

    @takes_frames
    def fit_double_censoring(
        self,
        durations: ArrayLike,
        events: ArrayLike,
        left_censored: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        label: str | None = None,
    ) -> Self:
        """Fit to data with both left and right censoring.

        Parameters
        ----------
        durations, events, weights, label
            As in `fit`.
        left_censored : array-like
            1 or True where the value is below its duration. A row with neither flag is right-censored.
        """
        if left_censored is None:
            raise TypeError("`left_censored` must be a column of 0 and 1. With right censoring only, call `fit`.")
        return self._fit_both(durations, events, left_censored, weights, label)

    def _fit_both(self, durations: Any, events: Any, left_censored: Any, weights: Any, label: Any) -> Self:
        spec = self._question()
        if self.landmark is not None:
            raise UnsupportedError(
                "`landmark` cannot be used with left censoring, as a left-censored row may lie on either side of it.",
                "Set landmark=None.",
            )
        with self._fitting() as notes:
            sample = read_doubly_censored(
                durations, events, left_censored, weights, **reading_options(spec, self.landmark)
            )
            if sample.extra["left_censored"].any():
                model: Model = DoublyCensoredModel(sample, spec.with_causes(sample.causes), self._calibration())
            else:
                model = SingleFit(*self._posing(sample), self._calibration())
        return self._keep(model, notes, label)


class TwoSampleMeanELFitter(_MeanFitter, GroupIntervals):
    """Empirical likelihood for the difference or ratio of a mean between two censored samples.

    Parameters
    ----------
    estimand, landmark, calibration, random_state, alpha, label
        As in `CensoredMeanELFitter`.
    contrast : {"difference", "ratio"}
        The other group's value minus the reference group's, or divided by it.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> from elsurv.estimands import restricted_mean
    >>> df = load_veteran()
    >>> fitter = TwoSampleMeanELFitter(restricted_mean(365)).fit(df["time"], df["died"], groups=df["trt"])
    >>> fitter.interval().round(3)
                          estimate   lower   upper
    restricted_mean(365)    -6.567 -45.011  33.065
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        contrast: Contrast = "difference",
        landmark: float | None = None,
        calibration: CalibrationOrBootstrap = "auto",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.contrast, "contrast", get_args(Contrast))

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        reference: Any = None,
        strata: ArrayLike | None = None,
        X: Any = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples.

        Parameters
        ----------
        durations, events, groups, reference, entry, weights, robust, cluster, subjects, label, event_observed
            As in `TwoSampleHazardDiffELFitter.fit`.
        strata : array-like, optional
            Estimate each group within these strata, and average over them at the sample's own mix.
        X : frame or array, optional
            Baseline covariates of a randomised trial, whose means are then balanced between the groups. The effect
            is still the marginal one. Text and categories are allowed. After a frame, name them as `covariates`.
        """
        given = {"entry": entry, "weights": weights, "robust": robust, "cluster": cluster, "subjects": subjects}
        given |= {"groups": groups, "reference": reference, "strata": strata}
        if X is None:
            return self._fit_columns(durations, events, event_observed, label, **given)
        design = Design()
        with self._fitting() as notes:
            events = either_events(events, event_observed)
            sample = self._sample(durations=durations, events=events, X=X, design=design, **given)
            model = AdjustedModel(sample, self._question().with_causes(sample.causes), design, self._calibration())
        return self._keep(model, notes, label)

    def _comparison(self) -> Comparison:
        return TWO_SAMPLES[self.contrast]

    def _sample(self, X: Any = None, **given: Any) -> Sample:
        return read_groups(
            **given,
            covariates=X,
            exactly_two=True,
            for_more="KSampleELFitter",
            **reading_options(self._question(), self.landmark),
        )
