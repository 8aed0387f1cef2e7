"""Whole survival and cumulative hazard curves, and the value of any curve at one time as a scalar parameter."""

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
from elsurv._types import Array, Facts


class Curve(ABC):
    """An estimate with limits at every time. Methods take times in any order."""

    description: str
    estimand_name: str
    bounds = (0.0, 1.0)
    no_effect: float | None = None
    """The value of a contrast between groups that are alike."""
    code: Any = 1
    """Of the events that it counts, among the sample's causes."""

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
        """Return the estimate at these times, or with None at its own."""

    @abstractmethod
    def limits_at(self, times: Array | None, threshold: float) -> Array:
        """Return a row of (lower, upper) for each of these increasing times, or with None for its own."""

    @abstractmethod
    def events_by(self, times: Array) -> Array:
        """Count the events on which the curve rests at each time."""

    @abstractmethod
    def at(self, time: float) -> Model:
        """Return the curve's value at one time as a parameter."""

    @abstractmethod
    def warn_if_unobserved(self, times: Array) -> None: ...

    def _record_pseudo_events(self) -> None:
        """Have the calibration say that this kind of curve takes pseudo-events."""
        if self.calibration.is_automatic:
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS_IN_PART)
        elif self.calibration.allows_correction:
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS)

    def limits(self, times: Array | None, alpha: float) -> Array:
        threshold = self.calibration.threshold(alpha)
        if times is None or (times[1:] >= times[:-1]).all():
            return self.limits_at(times, threshold)
        ordered, place = np.unique(times, return_inverse=True)
        return np.asarray(self.limits_at(ordered, threshold)[place])

    def checked_limits(self, times: Array, alpha: float) -> Array:
        """Return the limits at times that the user has named, with any warnings about them."""
        self.warn_if_unobserved(times)
        return self.limits(times, alpha)

    @property
    @abstractmethod
    def origin(self) -> float: ...

    def name_at(self, time: float) -> str:
        return f"{self.estimand_name}({time:.12g})"

    @abstractmethod
    def facts(self) -> Facts: ...


def warn_past_end(end: float, limit: str) -> None:
    warn(
        UnobservedTimeWarning,
        f"Follow-up ends at {end:.12g} with subjects still event-free, so the data say nothing of later times. There "
        f"the estimate is only carried forward, and the {limit}.",
    )


class SurvivalCurve(Curve):
    """A curve for one kind of event, which has quantiles."""

    @property
    def as_survival(self) -> "SurvivalCurve":
        return self

    @abstractmethod
    def open_range(self, times: Array | None) -> Array:
        """Return a row of the lowest and highest survival that a maximum of the likelihood has at each time."""

    @abstractmethod
    def log_likelihood(self) -> float: ...

    @abstractmethod
    def quantile(self, proportion: float) -> float:
        """Return the first time by which this share has had the event."""

    @abstractmethod
    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]: ...

    @abstractmethod
    def residual_medians(self, times: Array) -> Array:
        """Return the further time, from each of these, until survival has halved."""

    @abstractmethod
    def wald_variance(self, times: Array) -> Array:
        """Return the variance behind lifelines' own limits: Greenwood's, or that of the Nelson–Aalen curve."""

    @abstractmethod
    def band(self, start: float | None, stop: float | None, alpha: float) -> tuple[Array, float]:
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
