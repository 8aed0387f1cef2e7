"""The fitters of a hazard integral ∫ g dΛ, in one sample or as the difference of two."""

from collections.abc import Sequence
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from elsurv._base.inference import likelihood_ratio_result
from elsurv._base.parameter_fitter import BatchFitter
from elsurv._data import settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._errors import numerical
from elsurv._hazard.classical_test import classical_test
from elsurv._hazard.model import HazardBatch, HazardSpec
from elsurv._inference.batch import SingleFit
from elsurv._inference.estimand import read_estimands
from elsurv._inference.groups import ONE_SAMPLE, TWO_SAMPLES, Comparison
from elsurv._types import Alternative, CalibrationOrBootstrap, HazardLikelihood
from elsurv.estimands import Estimand, HazardEstimand, RankWeight, logrank
from elsurv.reporting._result import LikelihoodRatioResult


class _HazardFitter(BatchFitter[SingleFit[HazardBatch]]):
    """What the fitters of one sample and of two share: their settings, and `tilt`."""

    estimand: Any
    likelihood: HazardLikelihood
    last_as_event: bool
    landmark: float | None
    _calibrations = get_args(CalibrationOrBootstrap)

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.likelihood, "likelihood", get_args(HazardLikelihood))
        settings.boolean(self.last_as_event, "last_as_event")

    def _spec_of(
        self, estimands: Sequence[Any], reference_estimands: Sequence[Any], comparison: Comparison, description: str
    ) -> HazardSpec:
        """Join some estimands to the fitter's other settings. A plain function g(t) has this `description`."""
        return HazardSpec(
            estimands=estimands,
            reference_estimands=reference_estimands,
            comparison=comparison,
            binomial=self.likelihood == "binomial",
            last_as_event=self.last_as_event,
            is_list=isinstance(self.estimand, list | tuple),
            plain_description=description,
        )

    @numerical
    def tilt(self, lam: ArrayLike) -> LikelihoodRatioResult:
        """Return the test at the jumps d / (R − λg), whose `theta` is the integral of those jumps.

        Parameters
        ----------
        lam : float or sequence
            The multiplier λ, one per component. Where a denominator is not positive, the statistic is infinite.
        """
        model = self._model
        multiplier = settings.points(lam, "lam")
        if len(multiplier) != len(model.names):
            raise ValueError(f"`lam` has {len(multiplier)} value(s), and needs one for each of {model.names}.")
        constrained, theta = model.batch.tilt(multiplier)
        return likelihood_ratio_result(model, constrained, theta, range(len(theta)), "two-sided")


class HazardIntegralELFitter(_HazardFitter):
    """Empirical likelihood for an integral of the hazard, such as the cumulative hazard at a time.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        `cumulative_hazard(t)`, any function g(t), or a list of them. The default is g = 1.
    likelihood : {"poisson", "binomial"}
        "poisson" estimates ∫g dΛ. "binomial" estimates −∫g log(1 − dΛ), and suits small or tied samples.
    last_as_event : bool
        Treat the largest time as an event, even if it is censored.
    landmark : float, optional
        Condition on survival past this time.
    calibration : {"auto", "chi2", "small_sample", "bootstrap"}
        Where thresholds and p-values come from. "auto" applies a small-sample correction wherever the data need one.
        "small_sample" applies it at any size. "chi2" never does, and is the published method, with emplik's numbers.
    random_state : int or numpy Generator, optional
        Makes the bootstrap repeatable.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    References
    ----------
    Pan and Zhou (2002); Zhou's note on hazard integrals. See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> from elsurv.estimands import cumulative_hazard
    >>> df = load_pbc()
    >>> fitter = HazardIntegralELFitter(cumulative_hazard(1826.25)).fit(df["time"], df["died"])
    >>> fitter.interval().round(5)
                                estimate    lower    upper
    cumulative_hazard(1826.25)   0.35197  0.29036  0.42223
    >>> round(fitter.test(0.3).p_value, 3)
    0.102
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        likelihood: HazardLikelihood = "poisson",
        last_as_event: bool = False,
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
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data.

        Parameters
        ----------
        durations : array-like
            The time at which each subject left observation.
        events, event_observed : array-like, optional
            1 or True for an event, 0 or False for a censoring. The default is all events.
        entry : array-like, optional
            The time at which each subject came under observation.
        weights : array-like, optional
            How many subjects each row stands for, or its sampling weight.
        robust : bool, optional
            True takes `weights` as sampling or propensity weights, and scales the statistic by their design effect.
            False takes them as counts. By default they are counts if they are all whole numbers.
        cluster : array-like, optional
            Rows with the same label are not independent. This implies `robust`.
        subjects : array-like, optional
            The subject of each row, if follow-up may be cut into several rows with `entry` times. Clusters whose
            rows follow one another in time serve too. Subjects with recurrent events are taken as clusters, unless
            robust=False.
        label : str, optional
            The name for this fit's results.
        """
        columns = {"entry": entry, "weights": weights, "robust": robust, "cluster": cluster, "subjects": subjects}
        return self._fit_columns(durations, events, event_observed, label, **columns)

    def _estimands(self) -> list[Any]:
        estimand = np.ones_like if self.estimand is None else self.estimand
        return read_estimands(estimand, (HazardEstimand,), type(self).__name__)

    def _sample(self, **columns: Any) -> Sample:
        # Only the user's own function g(t) may be integrated over negative times.
        lifetimes = self.estimand is None or any(isinstance(estimand, Estimand) for estimand in self._estimands())
        return read_sample(**columns, landmark=self.landmark, lifetimes=lifetimes)

    def _spec(self, sample: Sample) -> HazardSpec:
        estimands = self._estimands()
        description = "cumulative hazard over all follow-up" if self.estimand is None else "hazard integral of g(t)"
        return self._spec_of(estimands, estimands, ONE_SAMPLE, description)


class TwoSampleHazardDiffELFitter(_HazardFitter):
    """Empirical likelihood for a difference of hazard integrals, which includes the weighted log-rank tests.

    The difference is the other group's integral minus the reference group's.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        `cumulative_hazard(t)`, a rank weight such as `gehan()`, any function g(t), or a list of them.
        The default is `logrank()`. With a list of rank weights, `test()` is the combined test.
    reference_estimand : estimand, function or list, optional
        A different g for the reference group.
    likelihood, last_as_event, landmark, calibration, random_state, alpha, label
        As in `HazardIntegralELFitter`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> df = load_veteran()
    >>> fitter = TwoSampleHazardDiffELFitter().fit(df["time"], df["died"], groups=df["trt"], strata=df["celltype"])
    >>> round(fitter.test().test_statistic, 4)
    0.644
    """

    reference_estimand: Any

    def __init__(
        self,
        estimand: Any = None,
        *,
        reference_estimand: Any = None,
        likelihood: HazardLikelihood = "poisson",
        last_as_event: bool = False,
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
        groups: ArrayLike | None = None,
        reference: Any = None,
        strata: ArrayLike | None = None,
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
        durations, events, entry, weights, robust, cluster, subjects, label, event_observed
            As in `HazardIntegralELFitter.fit`.
        groups : array-like
            Which of the two groups each row is in.
        reference : optional
            The group to compare against. The default is the first category, or else the first in sort order.
        strata : array-like, optional
            Compare within these strata, and sum over them.
        """
        columns = {"entry": entry, "weights": weights, "robust": robust, "cluster": cluster, "subjects": subjects}
        columns |= {"groups": groups, "reference": reference, "strata": strata}
        return self._fit_columns(durations, events, event_observed, label, **columns)

    def _estimands(self) -> tuple[list[Any], list[Any]]:
        """Return the estimands of the other group, and those of the reference group."""
        accepted = HazardEstimand, RankWeight
        given = logrank() if self.estimand is None else self.estimand
        estimands = read_estimands(given, accepted, type(self).__name__)
        if self.reference_estimand is None:
            return estimands, estimands
        return estimands, read_estimands(self.reference_estimand, accepted, type(self).__name__)

    def _sample(self, **columns: Any) -> Sample:
        estimands, reference_estimands = self._estimands()
        lifetimes = any(isinstance(estimand, Estimand) for estimand in [*estimands, *reference_estimands])
        return read_groups(
            **columns, exactly_two=True, for_more="KSampleELFitter", landmark=self.landmark, lifetimes=lifetimes
        )

    def _spec(self, sample: Sample) -> HazardSpec:
        return self._spec_of(*self._estimands(), TWO_SAMPLES["difference"], "hazard integral of g(t)")

    @numerical
    def classical_test(self, *, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Return the classical score test of no effect for a rank weight, which is that of R's `survdiff`.

        With `robust` or `cluster` it is the robust score test.

        Parameters
        ----------
        alternative : {"two-sided", "less", "greater"}
            For a single component. "less" is that the other group has fewer events than expected.
        """
        return classical_test(self._model, alternative)
