"""The interface of an estimate over time, such as a survival curve, and its value at one time as a parameter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from elsurv._data.sample import Sample
from elsurv._errors import UnobservedTimeWarning, warn
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._types import Alternative, Array, Facts


class Curve(ABC):
    """An estimate with pointwise limits at every time.

    A subclass gives the values and the limits at any threshold of W. Unless a method says otherwise, it takes times in
    any order, and None stands for the `observed_times`.
    """

    description: str
    """What the curve is, in words, such as "survival"."""
    estimand_name: str
    """The name of its value at one time, such as "survival_at"."""
    bounds = (0.0, 1.0)
    """The least and the greatest possible value."""
    no_effect: float | None = None
    """The value of a contrast between groups that are alike."""
    code: Any = 1
    """The code of the cause whose events it counts."""

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        # A copy, which lifelines' attributes are made from when they are first wanted.
        self.sample = sample.copy()
        self.calibration = corrections.for_design(calibration, sample)
        self.counts = GroupCounts.of(sample)

    @abstractmethod
    def observed_times(self) -> Array:
        """Return the origin and every time of entry or exit."""

    @abstractmethod
    def values(self, times: Array | None) -> Array:
        """Return the estimate at these times."""

    @abstractmethod
    def limits_at(self, times: Array | None, threshold: float) -> Array:
        """Return a row of (lower, upper) for each of these increasing times, where W reaches the threshold."""

    @abstractmethod
    def events_by(self, times: Array) -> Array:
        """Count the events on which the curve rests at each time."""

    @abstractmethod
    def at(self, time: float) -> Model:
        """Return the curve's value at one time as a parameter."""

    @abstractmethod
    def warn_if_unobserved(self, times: Array) -> None:
        """Warn if any of these times is outside the follow-up."""

    def _record_pseudo_events(self) -> None:
        """Have the calibration's description say that this kind of curve takes pseudo-events."""
        if self.calibration.is_automatic:
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS_IN_PART)
        elif self.calibration.allows_correction:
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS)

    def limits(self, times: Array | None, alpha: float) -> Array:
        """Return a row of two-sided (lower, upper) at level 1 − α for each time."""
        threshold = self.calibration.threshold(alpha)
        if times is None or (times[1:] >= times[:-1]).all():
            return self.limits_at(times, threshold)
        ordered, index = np.unique(times, return_inverse=True)
        return np.asarray(self.limits_at(ordered, threshold)[index])

    def checked_limits(self, times: Array, alpha: float) -> Array:
        """Return the limits at times that the user has named, with any warnings about them."""
        self.warn_if_unobserved(times)
        return self.limits(times, alpha)

    @property
    @abstractmethod
    def origin(self) -> float:
        """The time at which the curve starts."""

    def name_at(self, time: float) -> str:
        return f"{self.estimand_name}({time:.12g})"

    @abstractmethod
    def facts(self) -> Facts:
        """Say in words what was estimated, how, and from which data."""


def warn_past_end(end: float, limit: str) -> None:
    """Warn of times after a censored end of follow-up. `limit` says what becomes of the limits there."""
    warn(
        UnobservedTimeWarning,
        f"Follow-up ends at {end:.12g} with subjects still event-free, so the data say nothing of later times. There "
        f"the estimate is only carried forward, and the {limit}.",
    )


class SurvivalCurve(Curve):
    """A curve for one kind of event, which has quantiles."""

    @property
    def as_survival(self) -> "SurvivalCurve":
        """The same fit on the scale of survival, which a cumulative hazard needs for its quantiles."""
        return self

    @abstractmethod
    def open_range(self, times: Array | None) -> Array:
        """Return a row of the lowest and the highest survival that any maximum of the likelihood has at each time.

        They differ only under interval censoring, where the data may leave the curve undetermined within an interval.
        """

    @abstractmethod
    def log_likelihood(self) -> float:
        """Return the maximised nonparametric log-likelihood."""

    @abstractmethod
    def quantile(self, proportion: float) -> float:
        """Return the first time by which this proportion has had the event."""

    @abstractmethod
    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        """Return the two-sided limits of that time, at level 1 − α."""

    @abstractmethod
    def residual_medians(self, times: Array) -> Array:
        """Return the further time, from each of these, until survival has halved."""

    @abstractmethod
    def wald_variance(self, times: Array) -> Array:
        """Return the variance behind lifelines' own limits: Greenwood's, or that of the Nelson–Aalen curve."""

    @abstractmethod
    def band(
        self, start: float | None, stop: float | None, alpha: float, alternative: Alternative
    ) -> tuple[Array, float]:
        """Return the times of a simultaneous band, and its critical value."""


class CurveAt(Model):
    """The value of a curve at one time, as a scalar parameter. `constrain(time, θ)` fits the curve through a point."""

    def __init__(
        self, curve: Curve, time: float, calibration: Calibration, constrain: Callable[[float, float], ConstrainedFit]
    ) -> None:
        self.curve = curve
        self.time = time
        self.names = [curve.name_at(time)]
        self.counts = curve.counts
        self.calibration = calibration
        self.no_effect = curve.no_effect
        self._constrain = constrain

    @property
    def estimate(self) -> Array:
        return self.curve.values(np.array([self.time]))

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return self.curve.limits_at(np.array([self.time]), thresholds[0])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        return self._constrain(self.time, float(theta[0]))

    def facts(self) -> Facts:
        return self.curve.facts()
