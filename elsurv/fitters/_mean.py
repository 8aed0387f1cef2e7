"""Intervals and tests for ∫g dF, in one censored sample or two."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from elsurv._core import Array, distribution, resample
from elsurv._core.means import Means
from elsurv._data import columns, estimand, settings, support
from elsurv._data.mean_columns import Estimands
from elsurv._data.sample import Sample, arms, either_events, read_sample, read_two_samples
from elsurv._data.support import Support
from elsurv._data.table import risk_table
from elsurv._errors import in_groups, numerical, warn
from elsurv.estimands import _MeanEstimand
from elsurv.fitters._calibration import CalibratedFitter, ResampledModel
from elsurv.fitters._model import Census, Facts, Outcome


class MeanModel(ResampledModel):
    def __init__(
        self,
        supports: Sequence[Support],
        names: Sequence[Any],
        census: Census,
        words: str,
        is_list: bool,
        contrast: str = "difference",
    ) -> None:
        self.supports, self.names, self.census, self.words, self.contrast = supports, names, census, words, contrast
        self.problem = problem = Means([own.arm for own in supports], contrast == "ratio")
        self.is_vector = is_list or len(names) > 1
        self.no_effect = float(problem.ratio) if census.groups else None
        if np.isnan(problem.estimate).any():
            raise ValueError(
                f"{names[int(np.isnan(problem.estimate).argmax())]} is 0 in both groups, so the ratio is 0 / 0. "
                "Use contrast='difference', or a later horizon."
            )
        if len(names) > 1:
            influence = problem.influence([chain.inside(0.5) for chain in problem.chains], slice(None))
            settings.check_independent(np.vstack([g - g[0] for g in influence]), names, "estimands")

    @property
    def estimate(self) -> Array:
        return self.problem.estimate

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        limits = np.array([self.problem.limits(j, self.threshold(alpha, [j])) for j in which])
        if self.problem.ratio and np.isinf(limits).any():
            warn(
                "The interval for the reference group's value covers 0, so that for the ratio is unbounded. "
                "contrast='difference' has finite limits."
            )
        return limits

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.problem.statistic(theta, which)

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        points = self.problem.solve(theta, which)
        if points is None:
            return Outcome(np.inf, {"time": np.empty(0), "mass": np.empty(0), **self.census.label_rows([0, 0])})
        constrained = {
            "time": np.concatenate([own.time for own in self.supports]),
            "mass": np.concatenate([own.spread(point.mass) for own, point in zip(self.supports, points, strict=True)]),
            **self.census.label_rows([len(own.time) for own in self.supports]),
        }
        return Outcome(distribution.statistic(points), constrained)

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Array:
        return resample.mean_statistics(self.problem, list(which), rng, count)

    def facts(self) -> Facts:
        kind = {"difference": "difference in ", "ratio": "ratio of "}[self.contrast] if self.census.groups else ""
        likelihood = ("likelihood", "empirical, of the distribution")
        return [("estimand", kind + self.words), likelihood, *self.census.facts(self.contrast)]


def _identity(t: Array) -> Array:
    return t


class _MeanFitter(CalibratedFitter[MeanModel]):
    estimand: Any
    landmark: float | None
    contrast = "difference"

    def _parts(self) -> tuple[list[Any], bool]:
        """Return the estimands, and whether they are of a lifetime, which cannot be negative."""
        self._check_settings()
        if self.estimand is None:
            return [_identity], True
        parts = estimand.read_estimands(self.estimand, (_MeanEstimand,), type(self).__name__)
        return parts, any(isinstance(part, _MeanEstimand) for part in parts)

    def _finish(
        self, samples: list[Sample], supports: list[Support], estimands: Estimands, groups: Sequence[Any], label: Any
    ) -> Self:
        names = estimand.component_names(estimands.parts, estimands.widths)
        words = estimand.describe(estimands.parts, "mean" if self.estimand is None else "mean of g(t)")
        census = Census([sample.totals() for sample in samples], groups, self.landmark)
        model = MeanModel(supports, names, census, words, isinstance(self.estimand, list | tuple), self.contrast)
        return self._keep_calibrated(model, samples, label)

    def _fit_samples(self, samples: list[Sample], parts: list[Any], groups: Sequence[Any], label: Any) -> Self:
        tables = [risk_table(sample) for sample in samples]
        estimand.check_horizons(parts, estimand.largest_horizon(tables), self.landmark)
        estimands = [Estimands(parts, self.landmark, who) for who in in_groups(groups)]
        return self._finish(samples, list(map(support.right_censored, tables, estimands)), estimands[0], groups, label)


class CensoredMeanELFitter(_MeanFitter):
    """Empirical likelihood for a mean of censored data, such as the restricted mean survival time.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        `restricted_mean(tau)`, `time_lost(tau)`, `survival_at(t)`, `average_hazard(tau)`, any function g(t),
        or a list of them. The default is the mean.
    landmark : float, optional
        Condition on survival past this time. The mean residual life is the result minus the landmark.
    calibration : {"chi2", "bootstrap"}
        Where thresholds and p-values come from. "bootstrap" keeps the level better when there are few events.
    random_state : int or numpy Generator, optional
        Makes the bootstrap repeatable.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> from elsurv.estimands import restricted_mean
    >>> df = load_pbc()
    >>> CensoredMeanELFitter(restricted_mean(3652.5)).fit(df["time"], df["died"]).interval().round(1)
                             estimate   lower   upper
    restricted_mean(3652.5)    2616.4  2484.2  2743.6
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        landmark: float | None = None,
        calibration: str = "chi2",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.estimand, self.landmark, self.alpha, self.label = estimand, landmark, alpha, label
        self.calibration, self.random_state = calibration, random_state
        self._check_settings()

    @numerical
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        values: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data.

        Parameters
        ----------
        durations, events, entry, weights, label, event_observed
            As in `HazardIntegralELFitter.fit`.
        values : array-like, optional
            Each row's own value of g, or a column of them per component, in place of an estimand.
        """
        parts, lifetimes = self._parts()
        rows = durations, either_events(events, event_observed), entry, weights
        if values is None:
            return self._fit_samples(
                [read_sample(*rows, landmark=self.landmark, lifetimes=lifetimes)], parts, (), label
            )
        if self.estimand is not None:
            raise ValueError("`values` stands in place of an estimand. Give one or the other.")
        settings.check_width(values, "columns in `values`")
        sample = read_sample(*rows, landmark=self.landmark, lifetimes=False, extra={"values": (values, columns.matrix)})
        names, census = value_names(values, sample.extra["values"]), Census([sample.totals()], (), self.landmark)
        model = MeanModel([support.per_row(sample)], names, census, "mean of the given values", False)
        return self._keep_calibrated(model, [sample], label)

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

    @numerical
    def _fit_both(self, durations: Any, events: Any, left_censored: Any, weights: Any, label: Any) -> Self:
        parts, lifetimes = self._parts()
        if self.landmark is not None:
            raise ValueError(
                "`landmark` cannot be used with left censoring, as a left-censored row may lie on either side of it. "
                "Set landmark=None."
            )
        sample = read_sample(durations, events, None, weights, lifetimes=lifetimes, left_censored=left_censored)
        if left_censored is None:
            sample = sample._replace(extra={"left_censored": ~sample.event})
        if not sample.extra["left_censored"].any():
            return self._fit_samples([sample], parts, (), label)
        if self.calibration != "chi2":
            raise ValueError("calibration='bootstrap' is for right censoring. Use calibration='chi2'.")
        estimands = Estimands(parts, None)
        return self._finish([sample], [support.doubly_censored(sample, estimands)], estimands, (), label)


def value_names(values: Any, matrix: Array) -> list[Any]:
    """Name the components after a frame's columns, or else as for a plain function."""
    settings.check_size(matrix.shape[1], "columns in `values`")
    names = columns.column_names(values, matrix.shape[1], "theta_")
    return ["theta"] if names == ["theta_0"] else names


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
    restricted_mean(365)    -6.567 -44.918  33.113
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        contrast: str = "difference",
        landmark: float | None = None,
        calibration: str = "chi2",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.estimand, self.contrast, self.landmark, self.alpha, self.label = estimand, contrast, landmark, alpha, label
        self.calibration, self.random_state = calibration, random_state
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.contrast, "contrast", ("difference", "ratio"))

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
        parts, lifetimes = self._parts()
        rows = durations, either_events(events, event_observed), entry, weights
        sample, names = read_two_samples(*rows, groups, reference, landmark=self.landmark, lifetimes=lifetimes)
        return self._fit_samples(arms(sample), parts, names, label)
