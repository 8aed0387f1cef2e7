"""A system that fails by the first of several independent modes."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.frames import takes_frames
from elsurv._data.labels import check_cause
from elsurv._data.sample import Sample, either_events, read_sample
from elsurv._errors import NotEstimableError, UnsupportedError, numerical
from elsurv._models.base import Model
from elsurv._models.counts import GroupCounts
from elsurv._models.parametric import probability_paper
from elsurv._models.parametric.lifetimes import refuse_failures_at_zero
from elsurv._models.parametric.modes import FailureModes
from elsurv._types import Alternative, Array, CalibrationName, Distribution
from elsurv.fitters._estimator import working
from elsurv.fitters._inference import INTERVAL_COLUMNS, complement, run_test, sided
from elsurv.fitters._parametric import ParametricLRFitter
from elsurv.fitters._parametric_parts import PartsFitter
from elsurv.reporting import _paper, _plots
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FailureModesLRFitter(PartsFitter[FailureModes]):
    """A law for each cause of failure, and likelihood-ratio limits for the system that has them all.

    The modes are taken as independent, which the data cannot check. The components are each mode's scale and shape.

    Parameters
    ----------
    distribution : str or dict
        One law for all the modes, or a law for each. A dict may name a mode that has not been seen.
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
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.calibration == "small_sample":
            raise UnsupportedError("A system of failure modes has no validated small-sample form.", "Use 'auto'.")
        for law in self.distribution.values() if isinstance(self.distribution, Mapping) else [self.distribution]:
            settings.choice(law, "distribution", get_args(Distribution))
        for shape in self.shape.values() if isinstance(self.shape, Mapping) else [self.shape]:
            ParametricLRFitter(shape=shape)

    def _laws(self, causes: list[Any]) -> dict[Any, dict[str, Any]]:
        """Return the settings of each mode: those in the data, and then any others that are named."""
        laws, shapes = self.distribution, self.shape
        named = [cause for own in (laws, shapes) if isinstance(own, Mapping) for cause in own]
        modes = list(dict.fromkeys([*causes, *named]))
        for cause in named:
            check_cause(cause)
        if isinstance(laws, Mapping) and (lacking := [cause for cause in modes if cause not in laws]):
            raise ValueError(f"`distribution` has no law for {listed(lacking)}. Give one for each mode.")
        if not causes:
            raise NotEstimableError(
                "There are no failures of any mode.", "Use ParametricLRFitter with a known `shape`."
            )
        return {
            cause: {
                "distribution": laws[cause] if isinstance(laws, Mapping) else laws,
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
            parts = {}
            for code, (cause, law) in enumerate(self._laws(list(sample.causes)).items(), 1):
                name = cause if isinstance(cause, str) else f"mode {cause}"
                own = replace(sample, cause=sample.cause == code, extra={"has_failed": sample.event})
                parts[cause] = self._fit_part(f"For mode {cause!r}", name, own, **law)
            models = {cause: part._model for cause, part in parts.items()}
            model = FailureModes(models, GroupCounts.of(sample), self._calibration())
        self._keep(model, notes, label)
        self._fitted.cache |= {"parts": parts, "sample": sample.copy()}
        return self

    @property
    def modes_(self) -> dict[Any, ParametricLRFitter]:
        """Each mode's own fit, in which the others' failures are censored. It describes that mode acting alone."""
        return dict(self._parts)

    def _interval(self, quantity: str, at: Any, alpha: float | None, alternative: Alternative) -> pd.DataFrame:
        level = self._level(alpha)
        argument = "quantile" if quantity == "quantile" else "times"
        with working("Limits"):
            model = self._model.system(quantity, at, argument)
            limits = sided(lambda own: model.limits(own, range(len(model.names))), level, alternative, model.bounds)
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
        """Return the share of systems that have failed by each time, with its limits."""
        return complement(lambda side: self._interval("survival", times, alpha, side), alternative)

    def quantile_interval(
        self, quantile: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the time by which each share of systems has failed, with its limits."""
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

    def _system_curve(self, ci_show: bool, times: Array) -> Array:
        with working("Limits"):
            model = self._model.system("survival", times)
            limits = [model.limits(self._fitted.alpha, range(len(times)))] if ci_show else []
            return np.asarray(1 - np.column_stack([model.estimate, *limits]))

    @numerical
    def plot_probability(self, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any) -> "Axes":
        """Plot the system's failures and curve, with its limits, over each mode's own points and line.

        The paper is that of the first mode. The arguments are as in `ParametricLRFitter.plot_probability`.
        """
        parts = list(self._parts.values())
        label = kwargs.pop("label", "system" if self._fitted.label == self._default_label else self._fitted.label)
        system_style, *styles = _plots.each_style(kwargs, 1 + len(parts))
        points = probability_paper.positions(self._fitted.cache["sample"])
        curve = functools.partial(self._system_curve, ci_show)
        lines = [_paper.Line(label, *points, curve, points[0], system_style)]
        for part, style in zip(parts, styles, strict=True):
            if part._model.fewest_events:
                (line,) = part._paper_lines(None, False, None, {"linestyle": "--"} | style)
                lines.append(line._replace(span=points[0]))
        return _paper.draw(ax, parts[0]._paper(), lines)
