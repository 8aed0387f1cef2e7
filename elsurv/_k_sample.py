"""Tests of equality, and contrasts, over any number of groups.

This fitter takes rank weights, hazards and means alike, so it stands above those families and has no model of its own.
"""

from collections.abc import Mapping
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from elsurv._base.parameter_fitter import BatchFitter
from elsurv._data import bounds, settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, read_groups
from elsurv._errors import UnsupportedError, numerical
from elsurv._hazard.classical_test import classical_test
from elsurv._hazard.model import HazardSpec
from elsurv._inference.batch import SingleFit
from elsurv._inference.estimand import read_estimands
from elsurv._inference.groups import check_contrasts, compare_several_groups
from elsurv._inference.model import Model
from elsurv._interval.logrank import IntervalCensoredLogrank
from elsurv._interval.reading import read_intervals, refuses_entry_and_cluster
from elsurv._mean.fitters import reading_options
from elsurv._mean.model import MeanSpec
from elsurv._types import Alternative, CalibrationOrBootstrap, Within
from elsurv.estimands import HazardEstimand, MeanEstimand, RankWeight, logrank
from elsurv.reporting._result import LikelihoodRatioResult


class KSampleELFitter(BatchFitter[Model]):
    """Empirical likelihood for comparisons of two or more groups.

    The components are each other group against the reference, and are named after it. So `test()` is the test of
    equality, and `plot()` is a forest plot.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        A rank weight, whose components are each group's observed minus expected events; a mean estimand such as
        `restricted_mean(tau)` or `incidence_at(t, cause)`; or `cumulative_hazard(t)`. A plain function g(t) is taken
        as a mean. The default is `logrank()`.
    contrasts : dict, optional
        Other components, as ``{name: {group: coefficient}}``. A group that is left out has the coefficient 0.
    landmark, calibration, random_state, alpha, label
        As in `HazardIntegralELFitter`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> from elsurv.estimands import restricted_mean
    >>> df = load_veteran()
    >>> fitter = KSampleELFitter(restricted_mean(90)).fit(df["time"], df["died"], groups=df["celltype"])
    >>> round(fitter.test().test_statistic, 3), fitter.test().degrees_of_freedom
    (14.676, 3)
    """

    estimand: Any
    contrasts: Mapping[Any, Mapping[Any, float]] | None
    landmark: float | None
    _calibrations = get_args(CalibrationOrBootstrap)

    def __init__(
        self,
        estimand: Any = None,
        *,
        contrasts: Mapping[Any, Mapping[Any, float]] | None = None,
        landmark: float | None = None,
        calibration: CalibrationOrBootstrap = "auto",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        check_contrasts(self.contrasts)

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
        """Fit to right-censored samples. The arguments are as in `TwoSampleHazardDiffELFitter.fit`.

        With `strata`, scores and hazards are summed over them, and means are averaged, weighted by the strata's sizes.
        """
        columns = {"entry": entry, "weights": weights, "robust": robust, "cluster": cluster, "subjects": subjects}
        columns |= {"groups": groups, "reference": reference, "strata": strata}
        return self._fit_columns(durations, events, event_observed, label, **columns)

    def _estimands(self) -> tuple[list[Any], type]:
        """Return the estimands, and the one base class that they all have. A plain function counts as a mean."""
        kinds = RankWeight, HazardEstimand, MeanEstimand
        given = logrank() if self.estimand is None else self.estimand
        estimands = read_estimands(given, kinds, type(self).__name__)
        their_kinds = {
            next((kind for kind in kinds if isinstance(estimand, kind)), MeanEstimand) for estimand in estimands
        }
        if len(their_kinds) > 1:
            raise TypeError(
                "The estimands must be all rank weights, all hazards or all means. Fit each kind separately."
            )
        return estimands, their_kinds.pop()

    def _sample(self, **columns: Any) -> Sample:
        estimands, kind = self._estimands()
        options = reading_options(estimands, self.landmark) if kind is MeanEstimand else {}
        return read_groups(**columns, exactly_two=False, for_more="", **options | {"landmark": self.landmark})

    def _spec(self, sample: Sample) -> HazardSpec | MeanSpec:
        estimands, kind = self._estimands()
        is_list = isinstance(self.estimand, list | tuple)
        comparison = compare_several_groups(sample.groups, self.contrasts, kind is RankWeight)
        if kind is not MeanEstimand:
            return HazardSpec(
                estimands=estimands, reference_estimands=estimands, comparison=comparison, is_list=is_list
            )
        return MeanSpec(estimands=estimands, comparison=comparison, is_list=is_list).with_causes(sample.causes)

    def _check_for_intervals(self, within: Within) -> None:
        if self._estimands()[0] != [logrank()]:
            raise UnsupportedError(
                "With interval censoring this fitter has only the log-rank test.",
                "For means, compare two groups at a time with TwoSampleMeanELFitter.",
            )
        if within != "anywhere":
            raise UnsupportedError("The log-rank test assumes nothing within intervals.", "Leave `within` out.")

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

        The groups may be seen on unlike schedules. `groups` and `reference` are as in `fit`, and the other arguments as
        in `CensoredMeanELFitter.fit_interval_censoring`.
        """
        with self._fitting() as notes:
            settings.choice(within, "within", get_args(Within))
            self._check_for_intervals(within)
            sample = read_intervals(
                self,
                lower_bound,
                upper_bound,
                robust,
                groups=groups,
                reference=reference,
                weights=weights,
                exactly_two=False,
            )
            if bounds.is_right_censored(sample):
                spec = self._spec(sample)
                model: Model = SingleFit(spec, spec.count(sample), self._calibration())
            else:
                comparison = compare_several_groups(sample.groups, self.contrasts, ranks=True)
                model = IntervalCensoredLogrank(sample, comparison, self._calibration())
        return self._keep(model, notes, label)

    @numerical
    def classical_test(self, *, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Return the classical score test of no effect for a rank weight, which is that of R's `survdiff`.

        With `robust` or `cluster` it is the robust score test. With interval censoring it has the variance of the
        scores' permutations, which holds only if the groups are of like size or are seen on like schedules.

        Parameters
        ----------
        alternative : {"two-sided", "less", "greater"}
            For a single component. "less" is that the other group has fewer events than expected.
        """
        return classical_test(self._model, alternative)

    def _forest_rows(self) -> list[int]:
        return list(range(len(self._model.names)))
