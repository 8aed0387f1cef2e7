"""`fit_interval_censoring`, for the fitters that assume no distribution."""

from typing import Any, Self, get_args

from numpy.typing import ArrayLike

from elsurv._base.base_fitter import BaseFitter
from elsurv._base.parameter_fitter import BatchFitter
from elsurv._data import bounds, settings
from elsurv._data.frames import takes_frames
from elsurv._data.sample import Sample, read_groups, read_sample
from elsurv._errors import UnsupportedError
from elsurv._inference.batch import SingleFit
from elsurv._inference.model import Model
from elsurv._types import Within


def read_intervals(
    fitter: BaseFitter[Any], lower: Any, upper: Any, entry: Any, robust: bool | None, cluster: Any, **columns: Any
) -> Sample:
    """Refuse what has no validated form with interval censoring, and check the rows."""
    is_robust = robust is not None and settings.switch(robust, "robust")
    unstudied = {
        "`entry`": (entry is not None, "With exact times, use `fit`."),
        "`robust` or `cluster`": (is_robust or cluster is not None, "`weights` may be counts."),
        "`landmark`": (vars(fitter)["landmark"] is not None, "A row may lie on either side of it. Set landmark=None."),
        "another `calibration`": (vars(fitter)["calibration"] not in ("auto", "chi2"), "Use calibration='auto'."),
    }
    for description, (is_given, remedy) in unstudied.items():
        if is_given:
            raise UnsupportedError(f"Interval censoring has no validated form with {description}.", remedy)
    read = read_groups if "groups" in columns else read_sample
    sample = read(lower, **columns, robust=robust, **bounds.reading_options(upper))
    if sample.robust:
        raise UnsupportedError(
            "Some `weights` are not whole numbers, and interval censoring has no validated form with sampling weights.",
            "If they are counts, pass robust=False.",
        )
    return bounds.with_bounds(sample, lower, upper)


class IntervalFitter(BatchFitter[Model]):
    def _check_for_intervals(self, within: Within) -> None:
        """Refuse an estimand that interval censoring does not take."""

    def _interval_model(self, sample: Sample, within: Within) -> Model:
        raise NotImplementedError

    def _fit_intervals(self, within: Within, label: Any, *rows: Any, **columns: Any) -> Self:
        with self._fitting() as notes:
            settings.choice(within, "within", get_args(Within))
            self._check_for_intervals(within)
            sample = read_intervals(self, *rows, **columns)
            if bounds.is_right_censored(sample):
                model: Model = SingleFit(*self._posing(sample), self._calibration())
            else:
                model = self._interval_model(sample, within)
        return self._keep(model, notes, label)


class OneSampleIntervals(IntervalFitter):
    @takes_frames
    def fit_interval_censoring(
        self,
        lower_bound: ArrayLike,
        upper_bound: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        within: Within = "anywhere",
        label: str | None = None,
        entry: None = None,
        robust: bool | None = None,
        cluster: None = None,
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
        entry, robust, cluster
            Refused, as they have no validated form here. robust=False takes fractional weights as counts.

        Examples
        --------
        >>> from elsurv import QuantileELFitter
        >>> QuantileELFitter().fit_interval_censoring([0, 2, 6], [2, 6, 9], weights=[10, 30, 10]).interval().to_numpy()
        array([[4., 2., 6.]])
        """
        return self._fit_intervals(within, label, lower_bound, upper_bound, entry, robust, cluster, weights=weights)


class GroupIntervals(IntervalFitter):
    _has_two_groups = True

    @takes_frames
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
        entry: None = None,
        robust: bool | None = None,
        cluster: None = None,
    ) -> Self:
        """Fit to groups whose events are known only to lie in (`lower_bound`, `upper_bound`].

        The groups may be seen on unlike schedules. `groups` and `reference` are as in `fit`, and the other arguments as
        in `CensoredMeanELFitter.fit_interval_censoring`.
        """
        columns = {"groups": groups, "reference": reference, "weights": weights, "exactly_two": self._has_two_groups}
        return self._fit_intervals(within, label, lower_bound, upper_bound, entry, robust, cluster, **columns)
