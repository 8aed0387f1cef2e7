"""The public fitters of a mean ∫ g dF, in one censored sample or two.

They read the input and choose a model. Right-censored data go to `MeanBatch`, or with covariates to `AdjustedModel`.
Left-censored rows need `DoublyCensoredModel`, and other intervals need `IntervalCensoredMean`.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from elsurv._base.parameter_fitter import BatchFitter
from elsurv._data import bounds, columns, settings
from elsurv._data.design import Design
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, either_events, read_doubly_censored, read_groups, read_sample
from elsurv._errors import UnsupportedError
from elsurv._inference import corrections
from elsurv._inference.batch import SingleFit
from elsurv._inference.estimand import cause_of, read_estimands
from elsurv._inference.groups import ONE_SAMPLE, TWO_SAMPLES
from elsurv._inference.model import Model
from elsurv._interval.mean import IntervalCensoredMean, check_interval_estimand
from elsurv._interval.reading import read_intervals, refuses_entry_and_cluster
from elsurv._mean.adjusted import AdjustedModel
from elsurv._mean.double_censoring import DoublyCensoredModel
from elsurv._mean.estimand_values import lifetime
from elsurv._mean.model import MeanSpec
from elsurv._types import CalibrationOrBootstrap, Contrast, Within
from elsurv.estimands import MeanEstimand


def reading_options(estimands: Sequence[Any], landmark: float | None) -> dict[str, Any]:
    """Return the arguments of `read_sample`: the landmark, and whether the data are lifetimes and may have causes."""
    return {
        "landmark": landmark,
        "lifetimes": any(estimand is lifetime or isinstance(estimand, MeanEstimand) for estimand in estimands),
        "competing": any(cause_of(estimand) is not None for estimand in estimands),
    }


class _MeanFitter(BatchFitter[Model]):
    """The base of the fitters of one mean and of two. It reads their estimand, and fits interval-censored data."""

    estimand: Any
    landmark: float | None
    contrast: Contrast | None = None
    _calibrations = get_args(CalibrationOrBootstrap)

    def _estimands(self) -> list[Any]:
        if self.estimand is None:
            return [lifetime]
        return read_estimands(self.estimand, (MeanEstimand,), type(self).__name__)

    def _spec(self, sample: Sample) -> MeanSpec:
        spec = MeanSpec(
            estimands=self._estimands(),
            comparison=ONE_SAMPLE if self.contrast is None else TWO_SAMPLES[self.contrast],
            is_list=isinstance(self.estimand, list | tuple),
            plain_description="mean" if self.estimand is None else "mean of g(t)",
        )
        return spec.with_causes(sample.causes)

    def _fit_intervals(self, within: Within, label: Any, *rows: Any, **keywords: Any) -> Self:
        """Fit to interval-censored data. `rows` and `keywords` are the arguments of `read_intervals`."""
        with self._fitting() as notes:
            settings.choice(within, "within", get_args(Within))
            check_interval_estimand(self._estimands())
            sample = read_intervals(self, *rows, **keywords)
            spec = self._spec(sample)
            if bounds.is_right_censored(sample):
                model: Model = SingleFit(spec, spec.count(sample), self._calibration())
            else:
                model = IntervalCensoredMean.of(sample, spec.estimands[0], spec.comparison, within, self._calibration())
                model.is_vector = spec.is_list
        return self._keep(model, notes, label)


class CensoredMeanELFitter(_MeanFitter):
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
            spec = self._spec(sample)
            if sample.values is not None:
                spec = replace(spec, value_names=columns.value_names(values, sample.values.shape[1]))
            model = SingleFit(spec, spec.count(sample), self._calibration())
        return self._keep(model, notes, label)

    def _sample(self, values: Any = None, **given: Any) -> Sample:
        options = reading_options(self._estimands(), self.landmark)
        if values is None:
            return read_sample(**given, **options)
        if self.estimand is not None:
            raise ValueError("`values` stands in place of an estimand. Give one or the other.")
        settings.check_width(values, "columns in `values`")
        options |= {"lifetimes": False, "further": {"values": (values, columns.matrix)}}
        sample = read_sample(**given, **options)
        assert sample.values is not None
        settings.check_size(sample.values.shape[1], "columns in `values`")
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
        return self._fit_doubly_censored(durations, either_events(events, event_observed), None, weights, label)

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
        return self._fit_doubly_censored(durations, events, left_censored, weights, label)

    def _fit_doubly_censored(self, durations: Any, events: Any, left_censored: Any, weights: Any, label: Any) -> Self:
        """Fit to data that may have left-censored rows. If there are none, this is an ordinary right-censored fit."""
        options = reading_options(self._estimands(), self.landmark)
        if self.landmark is not None:
            raise UnsupportedError(
                "`landmark` cannot be used with left censoring, as a left-censored row may lie on either side of it.",
                "Set landmark=None.",
            )
        with self._fitting() as notes:
            sample = read_doubly_censored(durations, events, left_censored, weights, **options)
            spec = self._spec(sample)
            if np.any(sample.left_censored):
                model: Model = DoublyCensoredModel(sample, spec, self._calibration())
            else:
                corrections.check_weights_are_counts(self._calibration(), sample.weight)
                model = SingleFit(spec, spec.count(sample), self._calibration())
        return self._keep(model, notes, label)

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
        """
        return self._fit_intervals(within, label, lower_bound, upper_bound, robust, weights=weights)


class TwoSampleMeanELFitter(_MeanFitter):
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
            Estimate each group within these strata, and average over them, weighted by their numbers of subjects.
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
            model = AdjustedModel(sample, self._spec(sample), design, self._calibration())
        return self._keep(model, notes, label)

    @takes_frames
    @refuses_entry_and_cluster
    def fit_interval_censoring(
        self,
        lower_bound: ArrayLike,
        upper_bound: ArrayLike,
        *,
        groups: ArrayLike | None = None,
        reference: Any = None,
        weights: ArrayLike | None = None,
        within: Within = "anywhere",
        label: str | None = None,
        robust: bool | None = None,
    ) -> Self:
        """Fit to groups whose events are known only to lie in (`lower_bound`, `upper_bound`].

        The groups may be seen on different schedules. `groups` and `reference` are as in `fit`, and the other arguments
        as in `CensoredMeanELFitter.fit_interval_censoring`.
        """
        keywords = {"groups": groups, "reference": reference, "weights": weights, "exactly_two": True}
        return self._fit_intervals(within, label, lower_bound, upper_bound, robust, **keywords)

    def _sample(self, X: Any = None, **given: Any) -> Sample:
        return read_groups(
            **given,
            covariates=X,
            exactly_two=True,
            for_more="KSampleELFitter",
            **reading_options(self._estimands(), self.landmark),
        )
