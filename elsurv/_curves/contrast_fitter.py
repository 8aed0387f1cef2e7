"""The public fitter that compares two whole survival curves. Its mathematics is in `contrast`."""

import math
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import computing
from elsurv._base.curve_fitter import PointwiseFitter
from elsurv._base.inference import run_test
from elsurv._curves.contrast import ContrastCurve
from elsurv._data import settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import either_events, read_groups
from elsurv._errors import NotEstimableError, UnsupportedError, collected_warnings, progress_between
from elsurv._inference.one_sided import one_sided_limits
from elsurv._types import Alternative, Array, CalibrationName, Contrast, Facts
from elsurv.reporting import _plots
from elsurv.reporting._numbers import p_text, percent, show
from elsurv.reporting._result import LikelihoodRatioResult, NamedValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class TwoSampleSurvivalELFitter(PointwiseFitter[ContrastCurve]):
    """The difference or ratio of two survival curves at every time, with a simultaneous band and the maximal test.

    It shows when curves part, and its test has power where they cross. The contrast is the other group's survival
    against the reference group's, up to the first censored end of follow-up.

    Parameters
    ----------
    contrast : {"difference", "ratio"}
        The other group's survival minus the reference group's, or divided by it.
    landmark, calibration, alpha, label
        As in `KaplanMeierELFitter`.

    References
    ----------
    Chang and McKeague (2016). See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> fitter = TwoSampleSurvivalELFitter().fit(load_veteran(), "time", "died", group_col="trt")
    >>> fitter.survival_interval(90).round(3).to_numpy()
    array([[-0.167, -0.327,  0.001]])
    >>> round(fitter.test().test_statistic, 3)
    4.714
    """

    contrast: Contrast
    landmark: float | None

    def __init__(
        self,
        contrast: Contrast = "difference",
        *,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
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
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples.

        Parameters
        ----------
        durations, events, groups, reference, entry, weights, label, event_observed
            As in `TwoSampleHazardDiffELFitter.fit`.
        robust, cluster, subjects
            As there. They allow pointwise limits and tests, but not the band or the maximal test.
        timeline : array-like, optional
            The times at which the frames show the contrast. It changes no estimate.
        """
        columns = durations, either_events(events, event_observed), entry, weights
        design: dict[str, Any] = {"robust": robust, "cluster": cluster, "subjects": subjects, "landmark": self.landmark}
        with self._fitting() as notes:
            sample = read_groups(*columns, groups=groups, reference=reference, exactly_two=True, **design)
            curve = ContrastCurve(sample, self.contrast, self._calibration())
            if timeline is not None:
                curve.warn_if_unobserved(settings.points(timeline, "timeline"))
        return self._keep_curve(curve, notes, timeline, label, alpha=None, ci_labels=None)

    def survival_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the contrast at any times. Each is a pointwise interval."""
        return self._interval(times, alpha, alternative)

    def _window(self, start: float | None, stop: float | None, alternative: Alternative) -> Array:
        """Check the arguments that the band and the maximal test share, and return the times in the window."""
        settings.choice(alternative, "alternative", get_args(Alternative))
        return self._model.window(*settings.window(start, stop))

    def confidence_band(
        self,
        start: float | None = None,
        stop: float | None = None,
        *,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return limits that hold at all times in a window at once. They agree with the maximal `test`.

        Parameters
        ----------
        start, stop : float, optional
            The window. It is cut to the times by which both groups have had an event and still have survivors. By
            default it ends at the last event with six at risk in each group.
        alpha, alternative
            As in `interval`.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` at the window's start and its event times. `attrs["critical_value"]` is the
            square root of the threshold. It comes from a fixed set of random draws, and so is the same on every run.
        """
        model = self._model
        alpha = self._alpha(alpha)
        with computing("Band"):
            times = self._window(start, stop, alternative)
            with progress_between(0, 0.8):
                threshold = model.maximal_calibration(times, alternative).threshold(alpha)
            with progress_between(0.8, 1):
                limits = model.limits_at(times, threshold)
        table = self._table(times, one_sided_limits(limits, alternative, model.bounds))
        table.attrs["critical_value"] = math.sqrt(threshold)
        return table

    def test(
        self,
        theta: float | None = None,
        *,
        at: float | None = None,
        start: float | None = None,
        stop: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> LikelihoodRatioResult:
        """Test that the curves are equal throughout a window or, with `at`, test their contrast at one time.

        Without `at`, this is the maximal test, whose statistic is the largest of the pointwise ones. It rejects just
        when `confidence_band` excludes no effect at some time. With `at`, it is the test of
        `TwoSampleMeanELFitter(survival_at(at))`, and agrees with `survival_interval`.

        Parameters
        ----------
        theta : float, optional
            The contrast at the time `at` under the null hypothesis. The default is no effect, which is a difference
            of 0 or a ratio of 1.
        at : float, optional
            The time of a pointwise test.
        start, stop : float, optional
            The window of the maximal test, as in `confidence_band`.
        alternative : {"two-sided", "less", "greater"}
            With `at`, "greater" is that the contrast is above `theta`. Without it, "greater" is that at some time the
            other group survives better than the reference.

        Returns
        -------
        lifelines.statistics.StatisticalResult
            The maximal test also has `time`, at which the statistic is largest. Its `constrained` is the fit with the
            curves equal there.

        Examples
        --------
        >>> from elsurv.datasets import load_veteran
        >>> fitter = TwoSampleSurvivalELFitter().fit(load_veteran(), "time", "died", group_col="trt")
        >>> round(fitter.test(at=90).p_value, 2)
        0.05
        """
        if at is None:
            if theta is not None:
                raise ValueError(
                    "`theta` is the contrast at one time, and needs that time as `at`. Without `at` this is the "
                    "maximal test, whose only hypothesis is that the curves are equal."
                )
            return self._maximal_test(start, stop, alternative)
        if start is not None or stop is not None:
            raise ValueError(
                "`at` is for a test at one time, and `start` and `stop` are for the maximal test over a window. "
                "Give one or the other."
            )
        return run_test(self._at(at), theta, alternative)

    def _maximal_test(self, start: float | None, stop: float | None, alternative: Alternative) -> LikelihoodRatioResult:
        model = self._model
        with computing("Testing") as notes:
            times = self._window(start, stop, alternative)
            statistic, p, time = model.maximal_test(times, alternative)
            null = np.array([model.no_effect])
            with collected_warnings():  # `fit` has already warned about the follow-up.
                constrained = model.at(time).constrain(null, [0]).constrained
        name = f"the {model.description} from {show(times[0])} to {show(times[-1])}"
        return LikelihoodRatioResult(
            statistic=statistic,
            p_value=p,
            theta=NamedValues(values=null, names=[name], is_vector=False),
            alternative=alternative,
            constrained=constrained,
            calibration=model.maximal_calibration(times, alternative).description,
            notes=notes,
            test_name="Maximal likelihood-ratio test",
            time=time,
        )

    def _more_facts(self, decimals: int | None) -> Facts:
        """Add the maximal test to the printed summary, or the reason why there is none."""
        try:
            result = self.test()
        except (NotEstimableError, UnsupportedError) as error:
            return [("maximal test", f"none. {error.cause}")]
        largest = f"the statistic is largest, {show(result.test_statistic, decimals)}, at {show(result.time)}"
        return [("maximal test", f"of {result.name[0]}: p {p_text(result.p_value, '= ')}; {largest}")]

    def plot(
        self, ax: "Axes | None" = None, *, band: bool | tuple[float, float] = True, ci_show: bool = True, **kwargs: Any
    ) -> "Axes":
        """Plot the contrast with its pointwise limits and its band, and mark the times at which the curves part.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        band : bool or (start, stop)
            Draw the band over the default window or this one. Pass False for a fit that has no band.
        ci_show : bool
            Shade the pointwise limits.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        model = self._model
        window = () if isinstance(band, bool) else band
        band_table = self.confidence_band(*window) if band else None
        curve = self.summary if ci_show else self.estimate_.to_frame()
        reference, other = model.counts.groups
        sign = "/" if model.contrast == "ratio" else "−"
        ylabel = f"{model.contrast.capitalize()} of survival, {other} {sign} {reference}"
        level = percent(self._fitted.alpha)
        label = kwargs.pop("label", "estimate" if self.label == self._default_label else self.label)
        return _plots.contrast(ax, label, curve, band_table, model.no_effect, level, ylabel, **kwargs)
