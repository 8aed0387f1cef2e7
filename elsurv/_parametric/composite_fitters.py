"""The fitters that combine several independent parametric fits: competing failure modes, and two populations."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self, TypeVar, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, computing
from elsurv._base.inference import complement, run_test, sided_limits
from elsurv._base.parameter_fitter import ParameterFitter, mark_single_component
from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.frames import takes_frames
from elsurv._data.labels import check_cause
from elsurv._data.sample import Sample, either_events, read_groups, read_sample
from elsurv._errors import (
    NotEstimableError,
    Refusal,
    UnsupportedError,
    WeightsWarning,
    collected_warnings,
    numerical,
    warn,
)
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import Model
from elsurv._parametric import plots, probability_paper
from elsurv._parametric.failure_modes import FailureModesModel
from elsurv._parametric.fitter import ParametricLRFitter
from elsurv._parametric.independent_fits import BLifeRatio
from elsurv._parametric.lifetimes import refuse_failures_at_zero
from elsurv._types import Alternative, Array, CalibrationName, Distribution
from elsurv.reporting import _paper, _plots
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M", bound=Model)


class CompositeParametricFitter(ParameterFitter[M]):
    """The base of the fitters that fit a `ParametricLRFitter` to each failure mode or group, and combine the fits."""

    landmark: float | None
    calibration: CalibrationName

    def _sub_fit(self, where: str, label: Any, sample: Sample, **options: Any) -> ParametricLRFitter:
        """Fit one distribution to rows that have been checked. Its warnings and errors are prefixed with `where`."""
        fitter = ParametricLRFitter(
            **options, landmark=self.landmark, calibration=self.calibration, alpha=self.alpha, label=label
        )
        with collected_warnings() as cautions:
            try:
                fitter._fit_sample(sample)
            except Refusal as error:
                error.cause = f"{where}: {error.cause}"
                error.args = (f"{error.cause} {error.remedy}",)
                raise
        for category, cause, remedy, _ in cautions:
            warn(category, cause if category is WeightsWarning else f"{where}: {cause}", remedy)
        return fitter

    @property
    def _sub_fits(self) -> Mapping[Any, ParametricLRFitter]:
        return self._fitted.sub_fits

    @property
    def log_likelihood_(self) -> float:
        """The maximised log-likelihood, which is the sum over the separate fits."""
        return sum(fitter.log_likelihood_ for fitter in self._sub_fits.values())

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return sum(fitter.AIC_ for fitter in self._sub_fits.values())


class FailureModesLRFitter(CompositeParametricFitter[FailureModesModel]):
    """A life distribution for each mode of failure, and likelihood-ratio limits for the system that has them all.

    The modes are taken as independent, which the data cannot check. The components are each mode's scale and shape.

    Parameters
    ----------
    distribution : str or dict
        One distribution for all the modes, or one for each. A dict may name a mode that has not been seen.
    shape : float or dict, optional
        A known shape for all the modes, or for some.
    landmark, alpha, label
        As in `ParametricLRFitter`.
    calibration : {"auto", "chi2"}
        "auto" corrects each mode's own parameters, as `ParametricLRFitter` does. The quantities of the whole system
        have no small-sample correction.

    Examples
    --------
    >>> from elsurv.datasets import load_mgus2
    >>> fitter = FailureModesLRFitter().fit(load_mgus2(), "time", "cause")
    >>> round(fitter.modes_[1].rho_, 2)
    1.18
    >>> fitter.survival_interval(120).round(3).to_numpy()
    array([[0.405, 0.382, 0.428]])
    """

    distribution: Distribution | Mapping[Any, Distribution]
    shape: float | Mapping[Any, float] | None

    def __init__(
        self,
        distribution: Distribution | Mapping[Any, Distribution] = "weibull",
        *,
        shape: float | Mapping[Any, float] | None = None,
        landmark: float | None = None,
        calibration: Literal["auto", "chi2"] = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.calibration == "small_sample":
            raise UnsupportedError("A system of failure modes has no validated small-sample form.", "Use 'auto'.")
        distributions = self.distribution.values() if isinstance(self.distribution, Mapping) else [self.distribution]
        shapes = self.shape.values() if isinstance(self.shape, Mapping) else [self.shape]
        for distribution in distributions:
            settings.choice(distribution, "distribution", get_args(Distribution))
        for shape in shapes:  # Constructing a fitter checks its shape.
            ParametricLRFitter(shape=shape)

    def _mode_settings(self, causes: list[Any]) -> dict[Any, dict[str, Any]]:
        """Return the `distribution` and `shape` of each mode: those in the data, and then any others that are named."""
        distributions, shapes = self.distribution, self.shape
        named = [cause for setting in (distributions, shapes) if isinstance(setting, Mapping) for cause in setting]
        modes = list(dict.fromkeys([*causes, *named]))
        for cause in named:
            check_cause(cause)
        if isinstance(distributions, Mapping) and (missing := [cause for cause in modes if cause not in distributions]):
            raise ValueError(f"`distribution` has no entry for {listed(missing)}. Give one for each mode.")
        if not causes:
            raise NotEstimableError(
                "There are no failures of any mode.", "Use ParametricLRFitter with a known `shape`."
            )
        return {
            cause: {
                "distribution": distributions[cause] if isinstance(distributions, Mapping) else distributions,
                "shape": shapes.get(cause) if isinstance(shapes, Mapping) else shapes,
            }
            for cause in modes
        }

    def _sample(self, design: Any = None, **columns: Any) -> Sample:
        return read_sample(**columns, competing=True, landmark=self.landmark)

    @takes_frames
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data, in which `events` has 0 or "censored", or else the code or label of the mode.

        The other arguments are as in `ParametricLRFitter.fit`.
        """
        events = either_events(events, event_observed)
        with self._fitting() as notes:
            sample = self._sample(durations=durations, events=events, entry=entry, weights=weights, subjects=subjects)
            refuse_failures_at_zero(sample.time[sample.event], durations)
            fitters = {}
            for code, (cause, options) in enumerate(self._mode_settings(list(sample.causes)).items(), 1):
                name = cause if isinstance(cause, str) else f"mode {cause}"
                mode_sample = replace(
                    sample, cause=sample.cause == code, competing=sample.event & (sample.cause != code)
                )
                fitters[cause] = self._sub_fit(f"For mode {cause!r}", name, mode_sample, **options)
            models = {cause: fitter._model for cause, fitter in fitters.items()}
            model = FailureModesModel(models, sample, self._calibration())
        return self._keep(model, notes, label, sub_fits=fitters)

    @property
    def modes_(self) -> dict[Any, ParametricLRFitter]:
        """Each mode's own fit, in which the others' failures are censored. It describes that mode acting alone."""
        return dict(self._sub_fits)

    @property
    def fitters_(self) -> dict[Any, ParametricLRFitter]:
        """The same fits as `modes_`, under the name that the other fitters use for their separate fits."""
        return self.modes_

    def _interval(self, quantity: str, at: Any, alpha: float | None, alternative: Alternative) -> pd.DataFrame:
        level = self._alpha(alpha)
        argument = "quantile" if quantity == "quantile" else "times"
        with computing("Limits"):
            model = self._model.system(quantity, at, argument)
            limits = sided_limits(
                lambda two_sided_alpha: model.limits(two_sided_alpha, range(len(model.names))),
                level,
                alternative,
                model.bounds,
            )
            values = np.column_stack([model.estimate, limits])
        name = "quantile" if quantity == "quantile" else "timeline"
        index = None if at is None else pd.Index(settings.points(at, argument), name=name)
        return pd.DataFrame(values, index=index, columns=INTERVAL_COLUMNS)

    def survival_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the system's reliability at each time."""
        return self._interval("survival", times, alpha, alternative)

    def cumulative_density_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the proportion of systems that have failed by each time, with its limits."""
        return complement(lambda side: self._interval("survival", times, alpha, side), alternative)

    def quantile_interval(
        self, quantile: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the time by which each proportion of systems has failed, with its limits."""
        return self._interval("quantile", quantile, alpha, alternative)

    def mean_interval(self, *, alpha: float | None = None, alternative: Alternative = "two-sided") -> pd.DataFrame:
        """Return the system's mean life, with its limits."""
        return self._interval("mean", None, alpha, alternative)

    @numerical
    def test(
        self,
        theta: Any = None,
        *,
        quantity: Literal["survival", "quantile", "mean"] | None = None,
        at: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> LikelihoodRatioResult:
        """Test some of the modes' parameters, or one `quantity` of the system, as `ParametricLRFitter.test` does."""
        if quantity is None and at is not None:
            raise ValueError("`at` needs a `quantity`, such as quantity='survival'.")
        one = None if at is None else settings.number(at, "at")
        model: Model = self._model if quantity is None else self._model.system(quantity, one)
        return run_test(model, theta, alternative)

    def _proportion_failed(self, ci_show: bool, times: Array) -> Array:
        """Return a column of the proportion of systems failed by each time, and if `ci_show` two of its limits."""
        with computing("Limits"):
            model = self._model.system("survival", times)
            limits = [model.limits(self._fitted.alpha, range(len(times)))] if ci_show else []
            return np.asarray(1 - np.column_stack([model.estimate, *limits]))

    @numerical
    def plot_probability(self, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any) -> "Axes":
        """Plot the system's failures and curve, with its limits, over each mode's own points and line.

        The paper is that of the first mode. The arguments are as in `ParametricLRFitter.plot_probability`.
        """
        fitters = list(self._sub_fits.values())
        label = kwargs.pop("label", "system" if self._fitted.label == self._default_label else self._fitted.label)
        system_style, *styles = _plots.each_style(kwargs, 1 + len(fitters))
        time, failed = probability_paper.plotting_positions(self._model.sample)
        curve = functools.partial(self._proportion_failed, ci_show)
        lines = [_paper.PaperLine(label=label, time=time, failed=failed, curve=curve, span=time, style=system_style)]
        for fitter, style in zip(fitters, styles, strict=True):
            if fitter._model.fewest_events:
                (line,) = fitter._paper_lines(X=None, ci_show=False, label=None, style={"linestyle": "--"} | style)
                lines.append(line._replace(span=time))
        return _paper.draw(ax, plots.paper_for(fitters[0]._model), lines)


class TwoSampleParametricLRFitter(CompositeParametricFitter[BLifeRatio]):
    """The ratio of two populations' B-lives, when each has its own shape and scale.

    The ratio is the other group's life over the reference group's. If the shapes differ it depends on the quantile,
    and one supplier can be better early and worse late.

    Parameters
    ----------
    distribution, landmark, calibration, alpha, label
        As in `ParametricLRFitter`, but with no exact limits.
    quantile : float
        The proportion that has failed by the B-life. The default is the B10 life.

    Examples
    --------
    >>> from elsurv.datasets import load_ifluid
    >>> df = load_ifluid().query("voltage >= 34")
    >>> fitter = TwoSampleParametricLRFitter().fit(df["time"], groups=df["voltage"])
    >>> fitter.interval().round(3).to_numpy()
    array([[0.291, 0.025, 2.229]])
    >>> round(fitter.equal_shape_test().p_value, 3)
    0.167
    """

    distribution: Distribution
    quantile: float

    def __init__(
        self,
        distribution: Distribution = "weibull",
        *,
        quantile: float = 0.1,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.distribution, "distribution", get_args(Distribution))
        settings.proportion(self.quantile, "quantile")

    def _sample(self, design: Any = None, **columns: Any) -> Sample:
        return read_groups(**columns, exactly_two=True, landmark=self.landmark)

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
        subjects: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples. The arguments are as in `TwoSampleHazardDiffELFitter.fit`."""
        columns = {
            "events": either_events(events, event_observed),
            "entry": entry,
            "weights": weights,
            "subjects": subjects,
        }
        with self._fitting() as notes:
            sample = self._sample(durations=durations, groups=groups, reference=reference, **columns)
            refuse_failures_at_zero(sample.time[sample.event], durations)
            fitters = {
                group: self._sub_fit(f"In group {group!r}", group, sample.of_group(i), distribution=self.distribution)
                for i, group in enumerate(sample.groups)
            }
            models = {group: fitter._model for group, fitter in fitters.items()}
            model = BLifeRatio(models, float(self.quantile), GroupCounts.of(sample), self._calibration())
        return self._keep(model, notes, label, sub_fits=fitters)

    @property
    def fitters_(self) -> dict[Any, ParametricLRFitter]:
        """Each group's own fit, with the reference first."""
        return dict(self._sub_fits)

    def equal_shape_test(self, *, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Test that the groups have one shape, as a regression assumes. "greater" is that the other's is larger."""
        return run_test(self._model.shape_ratio(), None, alternative)

    def plot_probability(self, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any) -> "Axes":
        """Plot both groups on one sheet, as `ParametricLRFitter.plot_probability` does. Equal shapes are parallel."""
        label = kwargs.pop("label", None)
        styles = _plots.each_style(kwargs, 2)
        lines = []
        for (group, fitter), style in zip(self._sub_fits.items(), styles, strict=True):
            lines += fitter._paper_lines(None, ci_show, group if label is None else f"{label}: {group}", style)
        return _paper.draw(ax, plots.paper_for(self._model.models[0]), lines)


mark_single_component(TwoSampleParametricLRFitter)
