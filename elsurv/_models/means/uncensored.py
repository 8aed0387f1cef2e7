"""Owen's empirical likelihood for the mean of uncensored rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._core.distribution.lanes import Lanes
from elsurv._core.distribution.means import Layout, Means
from elsurv._core.hazard import owen
from elsurv._core.survival import from_end
from elsurv._data import settings
from elsurv._errors import NotEstimableError
from elsurv._models.base import Model, Outcome
from elsurv._models.calibration import Calibration
from elsurv._segments import Segments
from elsurv._types import Array, Facts


class OwenModel(Model):
    def __init__(
        self, values: Array, weights: Array, rows: Array, names: Sequence[Any], calibration: Calibration
    ) -> None:
        varies = np.ptp(values, axis=0) > 0
        if not varies.all():
            raise NotEstimableError(
                f"{names[int(varies.argmin())]!r} is constant in `values`, so it is redundant.", "Remove it."
            )
        settings.check_independent(values - values[0], names, "columns of `values`")
        self.values = values
        self.weights = weights
        self.rows = rows
        self.names = names
        self.calibration = calibration
        self.is_vector = len(names) > 1

    @property
    def estimate(self) -> Array:
        mean: Array = self.weights @ self.values / self.weights.sum()
        return mean

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """Each column is a censored mean in which nobody is censored."""
        limits = []
        for j, threshold in zip(which, thresholds, strict=True):
            points, place = np.unique(self.values[:, j], return_inverse=True)
            events = np.bincount(place, self.weights)
            layout = Layout(Segments.one(len(points)), Segments.one(1), np.ones(1))
            means = Means(events, from_end(events), points[:, None], None, layout, np.ones((1, 1)))
            (found,) = Lanes(means).limits(np.zeros(1, dtype=int), np.zeros(1, dtype=int), np.array([threshold]))
            limits.append(means.hypothesis(0, [0]).limits(threshold, found))
        return np.array(limits)

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        if not np.isfinite(theta).all():
            return Outcome(np.inf, {"row": self.rows[:0], "mass": np.empty(0)})
        statistic, mass = owen.solve(self.values[:, which] - theta, self.weights)
        return Outcome(statistic, {"row": self.rows[: len(mass)], "mass": mass})

    def facts(self) -> Facts:
        return [("estimand", "mean"), ("likelihood", "empirical"), ("data", f"{self.weights.sum():.12g} subjects")]
