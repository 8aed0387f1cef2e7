"""The quantities that can be asked of a parametric model, on the user's scales."""

import math
from collections.abc import Callable, Sequence
from typing import Any, get_args

import numpy as np

from elsurv._data import columns, settings
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.families import LogLogistic
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantities import Targets
from elsurv._types import Array, Facts, QuantityName

_ORIGIN = -1e5  # The log time that stands for 0 in a hazard.


class QuantityModel(Model):
    """One kind of quantity, at every pair of a covariate row and one of some `places`: times, or shares.

    With an `age`, it is for units that have survived to that age, and every time counts from there.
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
            self.age, self.origin = parent.read_ages(age, "conditional_after", one=True).item(), 0.0
            self.time_scale = parent.time_scale._replace(start=float(parent.time_scale.y(np.array(self.age))))
        self.quantity = settings.choice(quantity, "quantity", get_args(QuantityName))
        if (at is None) != (quantity in ("mean", "scale")):
            raise ValueError(
                f"The {quantity} takes no `at`." if at is not None else f"quantity={quantity!r} needs `{argument}`."
            )
        self.table = parent.design.table(X)
        x = parent.fitted.rows(parent.design, self.table)
        self.places = places = np.zeros(1) if at is None else settings.points(at, argument)
        settings.check_prediction_size(x.size * len(places))
        function, scaled = self._working_scale(argument)
        direction = 1 if quantity in ("quantile", "mean", "scale") else -1
        self.targets = Targets(function, direction, np.repeat(x, len(places), axis=0), np.tile(scaled, len(x)))
        self.is_probability = quantity in ("survival", "cumulative_hazard")
        # At the origin, survival is 1 by definition.
        self.moving = np.tile((places > self.origin) | (not self.is_probability), len(x))
        self.bounds = (0.0, 1.0 if quantity == "survival" else np.inf)
        self.names = [quantity + ("" if at is None else f"({place:.12g})") for place in places.tolist()] * len(x)

    def _working_scale(self, argument: str) -> tuple[Callable[[Array, Array, Array], Array], Array]:
        scale, places = self.time_scale, self.places
        if self.quantity == "quantile":
            return scale.log_quantile, -np.log1p([-settings.proportion(proportion, argument) for proportion in places])
        if self.quantity in ("mean", "scale"):
            return scale.log_mean if self.quantity == "mean" else scale.log_scale, places
        origin = self.origin
        if (places < origin).any():
            raise ValueError(
                f"`{argument}` holds {columns.listed(places[places < origin])}. Use times from {origin:g} on."
            )
        return scale.log_hazard if self.quantity == "hazard" else scale.z, np.maximum(
            scale.y(self.age + places), _ORIGIN / scale.unit
        )

    def _to_user(self, values: Array) -> Array:
        if not self.is_probability:
            return np.maximum(np.exp(values) - self.age, 0.0)
        cumulative = self.parent.time_scale.family.cumulative(values)
        return np.exp(-cumulative) if self.quantity == "survival" else cumulative

    def _to_working(self, values: Array) -> Array:
        if not self.is_probability:
            return np.asarray(np.log(values + self.age))
        return self.parent.time_scale.family.inverse(-np.log(values) if self.quantity == "survival" else values)

    @property
    def estimate(self) -> Array:
        values = np.full(len(self.moving), -np.inf)
        if self.moving.any():
            values[self.moving] = self.parent.contours.estimate(self.targets.take(self.moving))
        return self._to_user(values)

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        return self.limits_at([self.threshold(alpha, [0])], which)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        rows = np.asarray(which)
        moving = self.moving[rows]
        values = np.full((len(rows), 2), -np.inf)
        if moving.any():
            values[moving] = self.parent.target_limits(self.targets.take(rows[moving]), thresholds[0])
        return self._limits_to_user(values, thresholds[0])

    def _limits_to_user(self, values: Array, threshold: float) -> Array:
        parent = self.parent
        if self.quantity == "mean" and isinstance(parent.time_scale.family, LogLogistic):
            largest = parent.sigma_known or np.exp(parent.target_limits(parent.log_sigma, threshold)[0, 1])
            values[:, 1] += np.inf if largest >= 1 else 0  # The mean is infinite from sigma = 1.
        return self._to_user(values)[:, :: -1 if self.quantity == "survival" else 1]

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        (value,) = self._to_working(theta)
        contours = self.parent.contours
        if not self.moving[0] or np.isnan(value):
            return self.parent.outcome(0.0 if value == -np.inf else math.inf, contours.maximum.phi, self.targets)
        return self.parent.outcome(*contours.test(self.targets, float(value)), self.targets)

    def facts(self) -> Facts:
        return self.parent.facts()
