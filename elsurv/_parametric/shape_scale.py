"""A parametric model under the engineer's names: the shape 1 / sigma, and the scale exp(Intercept)."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.model import ParametricModel
from elsurv._types import Array, Facts

STANDS_FOR = {"shape": "sigma", "scale": "Intercept"}


def usual_names(model: ParametricModel, names: Collection[Any]) -> list[str]:
    """Return those of some names that are the usual ones, and not a covariate's. Refuse any that the model lacks."""
    usual = [name for name in STANDS_FOR if name in names and name not in (*model.names, *model.terms)]
    if "scale" in usual and model.size > 1:
        raise ValueError("With covariates, the scale differs from row to row. Ask for quantity='scale', with `X`.")
    if "shape" in usual and model.sigma_known:
        raise ValueError("This model's shape is fixed, so it has no interval or test. Fit a Weibull with no `shape`.")
    for name in usual:
        if STANDS_FOR[name] in names:
            raise ValueError(f"{name!r} and {STANDS_FOR[name]!r} are two names for one parameter. Give only one.")
    return usual


def as_fitted(name: str, value: Any) -> Any:
    """Return the sigma that goes with a shape, or the intercept that goes with a scale."""
    positive = np.maximum(value, 0.0)
    with np.errstate(divide="ignore"):
        return 1 / positive if name == "shape" else np.log(positive)


class ShapeScale(Model):
    """The `parent`, with the parameters that some `usual` names stand for transformed, and their limits too."""

    is_vector = True

    def __init__(self, parent: ParametricModel, usual: Sequence[str]) -> None:
        self.parent = parent
        self.usual = {parent.names.index(STANDS_FOR[name]): name for name in usual}
        self.names = [self.usual.get(j, name) for j, name in enumerate(parent.names)]
        self.counts = parent.counts
        self.calibration = parent.calibration
        self.fewest_events = parent.fewest_events

    def shown(self, values: Array, which: Sequence[int]) -> Array:
        """Transform the parent's values, which have a row for each of the components `which`."""
        shown = np.array(values, dtype=float)
        for row, j in enumerate(which):
            if j in self.usual:
                shown[row] = 1 / shown[row] if self.usual[j] == "shape" else np.exp(shown[row])
        return shown

    @property
    def estimate(self) -> Array:
        return self.shown(self.parent.estimate, range(len(self.names)))

    def hypothesis(self, theta: Any) -> tuple[Array, list[int]]:
        if isinstance(theta, str):
            theta = {theta: 1.0}
        if not isinstance(theta, Mapping | pd.Series):
            return super().hypothesis(theta)
        fitted = {STANDS_FOR[name] if name in self.usual.values() else name: value for name, value in theta.items()}
        return self.parent.hypothesis(fitted)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.sort(self.shown(self.parent.limits_at(thresholds, which), which), axis=1)

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        pairs = zip(which, theta, strict=True)
        fitted = [as_fitted(self.usual[j], value) if j in self.usual else value for j, value in pairs]
        return self.parent.constrain(np.array(fitted), which)

    def region(self, alpha: float, which: list[int]) -> Array:
        return self.shown(self.parent.region(alpha, which).T, which).T

    def facts(self) -> Facts:
        return self.parent.facts()
