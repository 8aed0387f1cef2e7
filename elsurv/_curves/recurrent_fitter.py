"""The public fitter of the mean cumulative function of repeated events. Its mathematics is in `recurrent`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import computing
from elsurv._base.curve_fitter import PointwiseFitter
from elsurv._base.inference import run_test
from elsurv._curves.recurrent import MeanCountContrast, MeanCountCurve, read_recurrent, split_by_group
from elsurv._data import settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import either_events
from elsurv._errors import collected_warnings
from elsurv._inference.curve import Curve
from elsurv._inference.groups import FEW_EVENTS
from elsurv._types import Alternative, CalibrationName, Contrast
from elsurv.reporting import _plots
from elsurv.reporting._page import Page
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MeanCumulativeELFitter(PointwiseFitter[Curve]):
    """The mean number of events that a subject has by each time, with limits that allow for subjects who differ.

    With two groups, `estimate_`, `summary` and `interval` are of the other group's mean less the reference group's.
    The end of follow-up must be independent of later events, so a death that stops them is not allowed for.

    Parameters
    ----------
    landmark : float, optional
        Count the events after this time, among those who are followed past it.
    calibration : {"auto", "small_sample", "chi2"}
        All three refer the statistic to Student's t, with degrees of freedom from the number of subjects. The first two
        take fewer degrees of freedom if a few subjects have most of the events.
    alpha, label
        As in `KaplanMeierELFitter`.

    References
    ----------
    Nelson (1995). See the manual's bibliography.

    Examples
    --------
    >>> from elsurv.datasets import load_valve_seat
    >>> fitter = MeanCumulativeELFitter().fit(load_valve_seat(), "time", "status", subject_col="id")
    >>> fitter.mean_interval(653).round(2).to_numpy()
    array([[1.54, 1.01, 2.34]])
    """

    _default_label = "MCF_estimate"
    landmark: float | None
    calibration: CalibrationName

    def __init__(
        self,
        *,
        landmark: float | None = None,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    @takes_frames
    def fit(
        self,
        times: ArrayLike,
        events: ArrayLike | None = None,
        *,
        subjects: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        reference: Any = None,
        ends_at_last_event: bool = False,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to a row for each event, and one that ends each subject's follow-up.

        Parameters
        ----------
        times : array-like
            Each is counted from the start of its subject's follow-up. Several events at one time all count.
        events, event_observed : array-like, optional
            1 or True for an event, and 0 or False for the end of follow-up.
        subjects : array-like
            The subject of each row.
        groups, reference : optional
            Which of two groups each row's subject is in, and the one to compare against.
        ends_at_last_event : bool
            A subject with no closing row is followed to its last event. If no subject has one, the rows may well be a
            plain log of events, and are refused unless this is True.
        timeline, label
            As in `KaplanMeierELFitter.fit`.
        """
        with self._fitting() as notes:
            sample = read_recurrent(
                times,
                either_events(events, event_observed),
                subjects=subjects,
                groups=groups,
                reference=reference,
                landmark=self.landmark,
                ends_at_last_event=ends_at_last_event,
            )
            calibration = self._calibration()
            contrasts: dict[str, Curve] = {}
            if sample.groups:
                # Check the number of subjects here, so that a warning is given once and a refusal names the group.
                calibration.for_sample(sample)
                with collected_warnings():
                    arms = [MeanCountCurve(group, calibration) for group in split_by_group(sample)]
                    contrasts = {
                        name: MeanCountContrast(sample, arms, name, calibration) for name in get_args(Contrast)
                    }
            curve = contrasts["difference"] if contrasts else MeanCountCurve(sample, calibration)
        return self._keep_curve(curve, notes, timeline, label, alpha=None, ci_labels=None, sub_fits=contrasts)

    def _contrast(self, contrast: Contrast) -> Curve:
        """Return the curve of the two groups' difference, or of their ratio."""
        contrasts: Mapping[str, Curve] = self._fitted.sub_fits
        if not contrasts:
            raise ValueError("A contrast needs two groups. Fit with `groups=`.")
        return contrasts[settings.choice(contrast, "contrast", get_args(Contrast))]

    def _arms(self) -> dict[Any, Curve]:
        """Return each of two groups' curves under its label, or nothing if there are no groups."""
        model = self._model
        if not isinstance(model, MeanCountContrast):
            return {}
        return dict(zip(model.counts.groups, [model.reference, model.other], strict=True))

    def mean_interval(
        self, times: ArrayLike, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return `estimate`, `lower` and `upper` for the mean count by each time, in each group if there are two."""
        tables = {group: self._interval(times, alpha, alternative, arm) for group, arm in self._arms().items()}
        return pd.concat(tables, names=["group"]) if tables else self._interval(times, alpha, alternative)

    def contrast_interval(
        self,
        times: ArrayLike,
        contrast: Contrast = "difference",
        *,
        alpha: float | None = None,
        alternative: Alternative = "two-sided",
    ) -> pd.DataFrame:
        """Return the other group's mean count less the reference group's, or over it, by each time, with its limits."""
        return self._interval(times, alpha, alternative, self._contrast(contrast))

    def test(
        self,
        theta: float | None = None,
        *,
        at: float,
        contrast: Contrast | None = None,
        alternative: Alternative = "two-sided",
    ) -> LikelihoodRatioResult:
        """Test that the mean count at the time `at` is `theta`. With two groups, test their `contrast`."""
        return run_test(self._at(at, None if contrast is None else self._contrast(contrast)), theta, alternative)

    def _page(self, decimals: int | None) -> Page:
        page = super()._page(decimals)
        if (events := min(self._model.counts.events)) < FEW_EVENTS:
            page.notes = [*page.notes, f"Few events ({events:g}): the intervals may cover less often than stated."]
        return page

    def plot(self, ax: "Axes | None" = None, *, ci_show: bool = True, **kwargs: Any) -> "Axes":
        """Plot the mean count with its pointwise limits, for each group. Other keywords go to matplotlib's `plot`."""
        label = kwargs.pop("label", None if self.label == self._default_label else self.label)
        curves = {group if label is None else f"{label}: {group}": arm for group, arm in self._arms().items()}
        if not curves:
            curves = {label or self.label: self._model}
        tables = []
        with computing("Limits"):
            for name, curve in curves.items():
                times = curve.observed_times() if self._times is None else self._times
                limits = curve.limits(times, self._fitted.alpha).T if ci_show else ()
                tables.append((name, pd.DataFrame(np.column_stack([curve.values(times), *limits]), index=times)))
        style: dict[str, Any] = {"drawstyle": "steps-post"} | _plots.line_style(kwargs)
        return _plots.curves(ax, tables, "mean number of events", **style)
