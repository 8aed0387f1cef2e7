"""Other names for a parametric model's parameters: the shape 1 / sigma, the scale exp(Intercept), and lifelines'.

We call "shape" and "scale" aliases of the fitted parameters. Each is a monotone function of one of them, so its
likelihood-ratio limits are that parameter's, transformed, and its test is that parameter's too.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurv._base.base_fitter import Unavailable
from elsurv._errors import numerical
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.model import ParametricModel
from elsurv._types import Array, Facts

ALIASES = {"shape": "sigma", "scale": "Intercept"}


def lifelines_parameter(
    name: str, distributions: tuple[str, ...], transform: Any, description: str, *, is_shape: bool = False
) -> property:
    """Make a fitter's property for one of lifelines' parameter names, which exists only for some `distributions`.

    It is a `transform` of sigma if `is_shape`, and otherwise of the intercept.
    """

    @numerical
    def read(fitter: Any) -> float:
        model: ParametricModel = fitter._model
        if model.distribution not in distributions:
            raise Unavailable(
                f"lifelines has `{name}` for the {' and '.join(distributions)} only, and this is a "
                f"{model.distribution} fit."
            )
        if not is_shape and model.n_coefficients > 1:
            raise Unavailable(f"With covariates, `{name}` differs from row to row. Use scale_interval(X).")
        return float(transform(np.float64(model.sigma if is_shape else model.estimate[0])))

    return property(read, doc=description)


def with_aliases(model: ParametricModel, names: Any) -> Model:
    """Return a view of the model under any aliases among `names`, and refuse an alias that this model does not have.

    `names` is one name, several, or a null value that is keyed by them. A covariate's name is never taken as an alias.
    """
    if isinstance(names, pd.Series):
        names = names.index
    names = [names] if isinstance(names, str) else names
    names = [name for name in names if isinstance(name, str)] if np.iterable(names) else []
    aliases = [name for name in ALIASES if name in names and name not in (*model.names, *model.terms)]
    if "scale" in aliases and model.n_coefficients > 1:
        raise ValueError("With covariates, the scale differs from row to row. Ask for quantity='scale', with `X`.")
    if "shape" in aliases and model.sigma_known:
        raise ValueError("This model's shape is fixed, so it has no interval or test. Fit a Weibull with no `shape`.")
    for name in aliases:
        if ALIASES[name] in names:
            raise ValueError(f"{name!r} and {ALIASES[name]!r} are two names for one parameter. Give only one.")
    return ShapeScale(model, aliases) if aliases else model


def fitted_value(name: str, value: Any) -> Any:
    """Return the sigma that goes with a shape, or the intercept that goes with a scale."""
    positive = np.maximum(value, 0.0)
    with np.errstate(divide="ignore"):
        return 1 / positive if name == "shape" else np.log(positive)


class ShapeScale(Model):
    """A view of the `parent` model in which the parameters that have the given `aliases` are transformed.

    The attribute `aliases` maps the index of each transformed component to its name.
    """

    is_vector = True

    def __init__(self, parent: ParametricModel, aliases: Sequence[str]) -> None:
        self.parent = parent
        self.aliases = {parent.names.index(ALIASES[name]): name for name in aliases}
        self.names = [self.aliases.get(j, name) for j, name in enumerate(parent.names)]
        self.counts = parent.counts
        self.calibration = parent.calibration
        self.fewest_events = parent.fewest_events

    def transformed(self, values: Array, which: Sequence[int]) -> Array:
        """Transform the parent's values, which have a row for each of the components `which`."""
        transformed = np.array(values, dtype=float)
        for row, j in enumerate(which):
            if j in self.aliases:
                transformed[row] = 1 / transformed[row] if self.aliases[j] == "shape" else np.exp(transformed[row])
        return transformed

    @property
    def estimate(self) -> Array:
        return self.transformed(self.parent.estimate, range(len(self.names)))

    def hypothesis(self, theta: Any) -> tuple[Array, list[int]]:
        """Read a null value that may be keyed by aliases. A name with no value is tested against 1."""
        if isinstance(theta, str):
            theta = {theta: 1.0}
        if not isinstance(theta, Mapping | pd.Series):
            return super().hypothesis(theta)
        # Only the keys are translated here. `constrain` converts the values.
        fitted = {ALIASES[name] if name in self.aliases.values() else name: value for name, value in theta.items()}
        return self.parent.hypothesis(fitted)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.sort(self.transformed(self.parent.limits_at(thresholds, which), which), axis=1)

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        pairs = zip(which, theta, strict=True)
        fitted = [fitted_value(self.aliases[j], value) if j in self.aliases else value for j, value in pairs]
        return self.parent.constrain(np.array(fitted), which)

    def region(self, alpha: float, which: list[int]) -> Array:
        return self.transformed(self.parent.region(alpha, which).T, which).T

    def facts(self) -> Facts:
        return self.parent.facts()
