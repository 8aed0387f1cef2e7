"""Limits and tests for the survival, hazard, quantiles and means of a parametric fit, on the user's scales.

The solvers see each quantity on a working scale. That of the survival S and the cumulative hazard is the z for which
H(z) = −log S, where H is the cumulative hazard of the standardised error. That of a restricted mean is the
logit of its position between the origin and its horizon. That of the others is their logarithm.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np
from scipy.special import expit

from elsurv._data import columns, settings
from elsurv._data.times import after
from elsurv._errors import NotEstimableError
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.families import LogLogistic
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantities import TargetQuantities
from elsurv._types import Array, Facts, QuantityName

_LOG_TIME_ZERO = -1e5  # The log time that stands for time 0, so that the hazard there can be computed.


class QuantityModel(Model):
    """One type of quantity of a parametric fit, with a component for each pair of a covariate row and a point.

    Parameters
    ----------
    parent : ParametricModel
    quantity : str
        One of the names in `QuantityName`.
    at : array-like or None
        The points: times, or for quantiles the proportions failed. The mean and the scale take None, and the
        restricted mean takes one horizon.
    X : optional
        The rows of covariates. The components run through all the points for one row, and then for the next.
    argument : str
        The user's name for `at`, for error messages.
    age : float, optional
        If given, the quantity is for units that have survived to this age, and every time counts from there.

    Attributes
    ----------
    points : array
        The values in `at`, or a single 0 if there are none.
    origin : float
        The earliest time that may be asked for: the landmark, or 0.
    targets : TargetQuantities
        The components on their working scale.
    bounds : pair of floats
        The least and the greatest value that the quantity can have.
    is_estimated : boolean array
        Whether each component depends on the parameters. At the origin, survival is 1 by definition.
    """

    def __init__(
        self, parent: ParametricModel, quantity: str, at: Any, X: Any, argument: str = "at", age: Any = None
    ) -> None:
        self.parent = parent
        self.counts = parent.counts
        self.calibration = parent.calibration
        self.fewest_events = parent.fewest_events
        self.time_scale = parent.time_scale
        self.age, self.origin = 0.0, parent.counts.landmark or 0.0
        if age is not None:
            self.age, self.origin = parent.read_ages(age, "conditional_after", is_scalar=True).item(), 0.0
            self.time_scale = parent.time_scale._replace(start=float(parent.time_scale.y(np.array(self.age))))
        self.quantity = settings.choice(quantity, "quantity", get_args(QuantityName))
        if (at is None) != (quantity in ("mean", "scale")):
            raise ValueError(
                f"The {quantity} takes no `at`." if at is not None else f"quantity={quantity!r} needs `{argument}`."
            )
        self.table = parent.design.table(X)
        x = parent.fitted.rows(parent.design, self.table)
        self.points = points = np.zeros(1) if at is None else settings.points(at, argument)
        settings.check_prediction_size(x.size * len(points))
        function, working_points = self._working_scale(argument)
        direction = 1 if quantity in ("quantile", "mean", "restricted_mean", "scale") else -1
        self.targets = TargetQuantities(
            function=function,
            direction=direction,
            x=np.repeat(x, len(points), axis=0),
            at=np.tile(working_points, len(x)),
        )
        self.is_on_z_scale = quantity in ("survival", "cumulative_hazard")
        self.is_estimated = np.tile((points > self.origin) | (not self.is_on_z_scale), len(x))
        self.bounds = (0.0, 1.0 if quantity == "survival" else np.inf)
        if quantity == "restricted_mean":
            self.bounds = (max(self.origin, 0.0), settings.number(at, argument))
        self.names = [quantity + ("" if at is None else f"({point:.12g})") for point in points.tolist()] * len(x)

    def _working_scale(self, argument: str) -> tuple[Callable[[Array, Array, Array], Array], Array]:
        """Return the function for the quantity on its working scale, and the points in the form that it takes."""
        scale, points = self.time_scale, self.points
        if self.quantity == "quantile":
            return scale.log_quantile, -np.log1p([-settings.proportion(proportion, argument) for proportion in points])
        if self.quantity in ("mean", "scale"):
            return scale.log_mean if self.quantity == "mean" else scale.log_scale, points
        if self.quantity == "restricted_mean":
            self._check_horizon(points.min(), argument)
            return scale.logit_restricted_mean, scale.y(self.age + points)
        if (points < self.origin).any():
            raise ValueError(
                f"`{argument}` holds {columns.listed(points[points < self.origin])}. Use times from {self.origin:g} on."
            )
        y = np.maximum(scale.y(self.age + points), _LOG_TIME_ZERO / scale.unit)
        return (scale.log_hazard if self.quantity == "hazard" else scale.z), y

    def _check_horizon(self, horizon: float, argument: str) -> None:
        """Refuse the horizon of a restricted mean if it leaves no time after the origin."""
        if self.origin > 0 and horizon <= after(self.origin):
            raise NotEstimableError(
                f"restricted_mean({horizon:.12g}) ends before landmark={self.origin} is passed.",
                "Choose a later horizon.",
            )
        if self.age + horizon <= after(self.age):
            raise ValueError(
                f"`{argument}` must be positive, and more than a rounding error in any age, not {horizon:g}."
            )

    def _to_user(self, values: Array) -> Array:
        if self.quantity == "restricted_mean":
            origin, horizon = self.bounds
            return np.asarray(np.minimum(origin + (horizon - origin) * expit(values), horizon))
        if not self.is_on_z_scale:
            return np.maximum(np.exp(values) - self.age, 0.0)
        cumulative = self.parent.time_scale.family.cumulative_hazard(values)
        return np.exp(-cumulative) if self.quantity == "survival" else cumulative

    def _to_working(self, values: Array) -> Array:
        if self.quantity == "restricted_mean":
            origin, horizon = self.bounds
            return np.asarray(np.log(values - origin) - np.log(horizon - values))
        if not self.is_on_z_scale:
            return np.asarray(np.log(values + self.age))
        return self.parent.time_scale.family.inverse_cumulative_hazard(
            -np.log(values) if self.quantity == "survival" else values
        )

    @property
    def estimate(self) -> Array:
        values = np.full(len(self.is_estimated), -np.inf)
        if self.is_estimated.any():
            values[self.is_estimated] = self.parent.contours.estimate(self.targets.take(self.is_estimated))
        return self._to_user(values)

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        return self.limits_at([self.threshold(alpha, [0])], which)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        rows = np.asarray(which)
        is_estimated = self.is_estimated[rows]
        values = np.full((len(rows), 2), -np.inf)
        if is_estimated.any():
            values[is_estimated] = self.parent.working_limits(self.targets.take(rows[is_estimated]), thresholds[0])
        return self._limits_to_user(values, thresholds[0])

    def _limits_to_user(self, values: Array, threshold: float) -> Array:
        """Convert (k, 2) limits from the working scale, keeping the lower one first."""
        parent = self.parent
        if self.quantity == "mean" and isinstance(parent.time_scale.family, LogLogistic):
            # The log-logistic mean is infinite if σ ≥ 1, so it is unbounded if σ's own upper limit reaches 1.
            largest_sigma = parent.sigma_known or np.exp(parent.working_limits(parent.log_sigma, threshold)[0, 1])
            values[:, 1] += np.inf if largest_sigma >= 1 else 0
        limits = self._to_user(values)
        return limits[:, ::-1] if self.quantity == "survival" else limits

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        parent = self.parent
        if self.quantity == "restricted_mean" and theta[0] == self.bounds[1]:
            # No finite parameters reach the horizon, but an estimate or a limit can round to it, and must be accepted.
            if theta[0] == self.estimate[0]:
                return parent.outcome(0.0, parent.contours.maximum.phi, self.targets)
            theta = np.nextafter(theta, 0)
        (value,) = self._to_working(theta)
        # A value that is known by definition, or is outside the quantity's range, needs no maximisation.
        if not self.is_estimated[0] or np.isnan(value):
            return parent.outcome(0.0 if value == -np.inf else math.inf, parent.contours.maximum.phi, self.targets)
        return parent.outcome(*parent.contours.test(self.targets, float(value)), self.targets)

    def facts(self) -> Facts:
        return self.parent.facts()
