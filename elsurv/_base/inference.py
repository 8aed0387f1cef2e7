"""The tests, profiles and one-sided limits of any `Model`, as the labelled results that the fitters return."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from elsurv._base.base_fitter import computing
from elsurv._data import settings
from elsurv._errors import Note, numerical, progress_between
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._inference.one_sided import one_sided_limits, one_sided_p, two_sided_alpha
from elsurv._types import Alternative, Array, ValueRange
from elsurv.reporting import _plots
from elsurv.reporting._numbers import percent
from elsurv.reporting._progress import progress
from elsurv.reporting._result import LikelihoodRatioResult, NamedValues

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 81
_LOG_SCALE_RATIO = 30  # A positive interval whose ends differ by more than this factor is shown on a log scale.
_HIGHEST_SHOWN = 1e3  # An infinite threshold is drawn at this height.
_OTHER_SIDE: dict[str, Alternative] = {"two-sided": "two-sided", "less": "greater", "greater": "less"}


def sided_limits(
    limits: Callable[[float], Array],
    alpha: float,
    alternative: Alternative,
    bounds: ValueRange = (-np.inf, np.inf),
) -> Array:
    """Return the limits for an alternative, from a function that gives the two-sided `limits` at any α."""
    return one_sided_limits(limits(two_sided_alpha(alpha, alternative)), alternative, bounds)


def complement(interval: Callable[[Alternative], pd.DataFrame], alternative: Alternative) -> pd.DataFrame:
    """Return the interval for one minus a probability, from a function that gives its `interval` on any side."""
    table = interval(_OTHER_SIDE[settings.choice(alternative, "alternative", _OTHER_SIDE)])
    return (1 - table[["estimate", "upper", "lower"]]).set_axis(table.columns, axis=1)


def named_values(model: Model, values: Array, which: Sequence[int]) -> NamedValues:
    """Label the `values` of the components `which` with their names."""
    return NamedValues(values, [model.names[j] for j in which], model.is_vector)


def likelihood_ratio_result(
    model: Model,
    fit: ConstrainedFit,
    theta: Array,
    which: Sequence[int],
    alternative: Alternative,
    notes: Sequence[Note] = (),
) -> LikelihoodRatioResult:
    """Turn the constrained `fit` at θ into a test result, with its p-value for the alternative."""
    p = model.p_value(fit.statistic, which)
    if alternative != "two-sided":
        is_above = model.estimate[which[0]] > theta[0]
        if fit.tails is None:
            p = float(one_sided_p(p, is_above, alternative))
        else:
            towards_estimate, away = fit.tails
            p = float(towards_estimate if is_above == (alternative == "greater") else away)
    description = model.calibration.description
    value = named_values(model, theta, which)
    return LikelihoodRatioResult(
        fit.statistic, p, value, alternative, fit.constrained, description, notes, **fit.details
    )


def run_test(model: Model, theta: Any, alternative: Alternative) -> LikelihoodRatioResult:
    """Read the user's hypothesis `theta`, and test it."""
    settings.choice(alternative, "alternative", get_args(Alternative))
    if theta is None:
        theta = model.default_theta()
    if theta is None:
        raise TypeError("`test` needs `theta`, the value under the null hypothesis.")
    values, which = model.hypothesis(theta)
    if alternative != "two-sided" and len(which) > 1:
        raise ValueError("A one-sided `alternative` needs a single component. Name one: test({name: value}).")
    with computing("Testing") as notes:
        return likelihood_ratio_result(model, model.constrain(values, which), values, which, alternative, notes)


def _grid(model: Model, j: int, alpha: float) -> Array:
    """Choose values of component j that cover its interval and some way past it, and include both limits."""
    key_values = np.append(model.limits(alpha, [j])[0], model.estimate[j])
    finite = key_values[np.isfinite(key_values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (-1.0, 1.0)
    width = high - low or abs(high) or 1.0
    if low > 0 and high > _LOG_SCALE_RATIO * low:
        grid = np.geomspace(low / (high / low) ** 0.2, high * (high / low) ** 0.2, _GRID_POINTS)
    else:
        below, above = width * np.where(np.isfinite(key_values[:2]), 0.25, 1.5)
        grid = np.linspace(low - below, high + above, _GRID_POINTS)
    # A grid point within rounding of a limit or of the estimate gives way to it.
    return np.union1d(grid[~np.isclose(grid[:, None], finite, rtol=1e-12, atol=0).any(axis=1)], finite)


@numerical
def run_profile(model: Model, thetas: Any, component: Any, alpha: float) -> pd.DataFrame:
    """Return a frame of θ, the statistic and the p-value, over the user's `thetas` or over a default grid.

    For a vector with no `component` named, rows of `thetas` are tested jointly. With no `thetas` either, each component
    is profiled in turn.
    """

    def table(labels: Any, points: Array, which: list[int]) -> pd.DataFrame:
        statistics = []
        with progress("Profile"):
            for i, point in enumerate(points):
                with progress_between(i / len(points), (i + 1) / len(points)):
                    statistics.append(model.statistic(point, which))
        return pd.DataFrame(
            {"theta": labels, "statistic": statistics, "p": [model.p_value(s, which) for s in statistics]}
        )

    size = len(model.names)
    if component is None and size > 1:
        if thetas is None:
            profiles = {name: run_profile(model, None, name, alpha) for name in model.names}
            return pd.concat(profiles, names=["component"]).droplevel(1)
        if np.ndim(thetas) != 2:
            raise ValueError("Give `thetas` a row per point and a column per component, or name a `component`.")
        rows = thetas[list(model.names)].to_numpy() if isinstance(thetas, pd.DataFrame) else thetas
        points = np.array([settings.null_hypothesis(row, model.names)[0] for row in rows])
        return table([tuple(point) for point in points.tolist()], points, list(range(size)))
    j = 0 if component is None else settings.position(component, model.names)
    grid = _grid(model, j, alpha) if thetas is None else settings.points(thetas, "thetas")
    profile = table(grid, grid[:, None], [j])
    # The default grid stops where θ is impossible, as a negative life is.
    return profile if thetas is not None else profile[profile["statistic"] < np.inf].reset_index(drop=True)


@numerical
def plot_profile(model: Model, component: Any, alpha: float, ax: "Axes | None", **kwargs: Any) -> "Axes":
    """Plot the statistic of one component against θ, with its threshold and its limits."""
    j = 0 if component is None else settings.position(component, model.names)
    curve = run_profile(model, None, model.names[j], alpha)
    limits = model.limits(alpha, [j])[0]
    threshold = model.threshold(alpha, [j])
    ax = _plots.profile(
        ax, curve, limits, min(threshold, _HIGHEST_SHOWN), str(model.names[j]), percent(alpha), **kwargs
    )
    if 0 < _LOG_SCALE_RATIO * curve["theta"].iloc[0] < curve["theta"].iloc[-1]:
        ax.set_xscale("log")
    return ax
