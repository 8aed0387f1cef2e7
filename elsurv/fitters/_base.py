"""The members that every fitter of a few components shares."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._core import Array, chi2, region
from elsurv._data import settings
from elsurv._errors import numerical, warn
from elsurv.fitters._estimator import Estimator, lazy
from elsurv.fitters._model import Model, Outcome
from elsurv.reporting import _plots
from elsurv.reporting._printer import Page, percent
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M", bound=Model)

INTERVAL_COLUMNS = ("estimate", "lower", "upper")


@functools.lru_cache(maxsize=256)
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def frame(values: Array, rows: Sequence[Any], columns: Sequence[str]) -> pd.DataFrame:
    """Label a copy of a small array. Building an Index costs more than a whole interval, so they are reused."""
    return pd.DataFrame(
        values.copy(), index=_index(tuple(rows)).copy(deep=True), columns=_index(tuple(columns)).copy(deep=True)
    )


def limit_columns(label: Any, alpha: float) -> list[str]:
    return [f"{label}_lower_{1 - alpha:g}", f"{label}_upper_{1 - alpha:g}"]


def sided(
    limits: Callable[[float], Array], alpha: float, alternative: str, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> Array:
    """Make two-sided `limits` one-sided if asked: one end at twice the α, and the other at its bound."""
    alpha = settings.check_alpha(alpha)
    if settings.choice(alternative, "alternative", chi2.ALTERNATIVES) == "two-sided":
        return limits(alpha)
    result = limits(min(2 * alpha, 1 - 1e-6)).copy()
    side = int(alternative == "greater")
    result[:, side] = bounds[side]
    return result


def labelled(model: Model, values: Array, which: Sequence[int]) -> float | pd.Series:
    if not model.is_vector:
        return float(values[0])
    return pd.Series(values, index=[model.names[j] for j in which], copy=True)


def report(
    model: Model, outcome: Outcome, theta: Array, which: Sequence[int], alternative: str
) -> LikelihoodRatioResult:
    p = model.p_value(outcome.statistic, which)
    if alternative != "two-sided":
        p = chi2.one_sided(p, model.estimate[which[0]] - theta[0], alternative)
    subject = ", ".join(str(model.names[j]) for j in which)
    value = labelled(model, theta, which)
    return LikelihoodRatioResult(
        outcome.statistic, p, value, alternative, subject, outcome.constrained, model.calibration, **outcome.details
    )


@numerical
def run_test(model: Model, theta: Any, alternative: str) -> LikelihoodRatioResult:
    settings.choice(alternative, "alternative", chi2.ALTERNATIVES)
    if theta is None and (theta := model.default_theta()) is None:
        raise TypeError("`test` needs `theta`, the value under the null hypothesis.")
    values, which = settings.hypothesis(theta, model.names)
    if alternative != "two-sided" and len(which) > 1:
        raise ValueError("A one-sided `alternative` needs a single component. Name one: test({name: value}).")
    return report(model, model.solve(values, which), values, which, alternative)


def _grid(model: Model, j: int, alpha: float) -> Array:
    """Choose values of θ that cover the interval and some way past it."""
    marks = np.append(model.limits(alpha, [j])[0], model.estimate[j])
    finite = marks[np.isfinite(marks)]
    low, high = (finite.min(), finite.max()) if len(finite) else (-1.0, 1.0)
    width = high - low or abs(high) or 1.0
    if low > 0 and high > 30 * low:
        grid = np.geomspace(low / (high / low) ** 0.2, high * (high / low) ** 0.2, 81)
    else:
        below, above = width * np.where(np.isfinite(marks[:2]), 0.25, 1.5)
        grid = np.linspace(low - below, high + above, 81)
    # A grid point within rounding of a mark gives way to it.
    return np.union1d(grid[~np.isclose(grid[:, None], finite, rtol=1e-12, atol=0).any(axis=1)], finite)


@numerical
def run_profile(model: Model, thetas: Any, component: Any, alpha: float) -> pd.DataFrame:
    def table(shown: Any, points: Array, which: list[int]) -> pd.DataFrame:
        statistics = [model.statistic(point, which) for point in points]
        return pd.DataFrame(
            {"theta": shown, "statistic": statistics, "p": [model.p_value(s, which) for s in statistics]}
        )

    size = len(model.names)
    if component is None and size > 1:
        if thetas is None:
            parts = {name: run_profile(model, None, name, alpha) for name in model.names}
            return pd.concat(parts, names=["component"]).droplevel(1)
        if np.ndim(thetas) != 2:
            raise ValueError("Give `thetas` a row per point and a column per component, or name a `component`.")
        rows = thetas[list(model.names)].to_numpy() if isinstance(thetas, pd.DataFrame) else thetas
        points = np.array([settings.hypothesis(row, model.names)[0] for row in rows])
        return table([tuple(point) for point in points.tolist()], points, list(range(size)))
    j = 0 if component is None else settings.position(component, model.names)
    grid = _grid(model, j, alpha) if thetas is None else settings.points(thetas, "thetas")
    return table(grid, grid[:, None], [j])


@numerical
def plot_profile(model: Model, component: Any, alpha: float, ax: "Axes | None", **kwargs: Any) -> "Axes":
    j = 0 if component is None else settings.position(component, model.names)
    curve = run_profile(model, None, model.names[j], alpha)
    limits, threshold = model.limits(alpha, [j])[0], model.threshold(alpha, [j])
    ax = _plots.profile(ax, curve, limits, min(threshold, 1e3), str(model.names[j]), percent(alpha), **kwargs)
    if 0 < 30 * curve["theta"].iloc[0] < curve["theta"].iloc[-1]:
        ax.set_xscale("log")
    return ax


class Fitter(Estimator[M]):
    @numerical
    def _limits(self, alpha: float) -> Array:
        fit = self._fitted
        if alpha not in fit.cache:
            fit.cache[alpha] = fit.model.limits(alpha, range(len(fit.model.names)))
        limits: Array = fit.cache[alpha]
        return limits

    @numerical
    def _table(self, limits: Array) -> Array:
        return np.column_stack([self._model.estimate, limits])

    @property
    @numerical
    def estimate_(self) -> float | pd.Series:
        """The estimate: a float, or a Series for a vector."""
        return labelled(self._model, self._model.estimate, range(len(self._model.names)))

    @property
    @lazy
    def confidence_interval_(self) -> pd.DataFrame:
        """The limits, with a row per component. Each component has its own profile interval."""
        fit = self._fitted
        return frame(self._limits(fit.alpha), fit.model.names, limit_columns(fit.label, fit.alpha))

    def interval(self, *, alpha: float | None = None, alternative: str = "two-sided") -> pd.DataFrame:
        """Return the interval at any level, or one side of it, with no refit.

        Parameters
        ----------
        alpha : float, optional
            One minus the level. The default is the fitter's.
        alternative : {"two-sided", "less", "greater"}
            As in scipy, "less" gives an upper bound and "greater" a lower one.

        Returns
        -------
        DataFrame
            Columns `estimate`, `lower` and `upper`, with a row per component.
        """
        limits = sided(self._limits, self._fitted.alpha if alpha is None else alpha, alternative)
        return frame(self._table(limits), self._model.names, INTERVAL_COLUMNS)

    def test(self, theta: Any = None, *, alternative: str = "two-sided") -> LikelihoodRatioResult:
        """Test that the parameter is `theta`.

        Parameters
        ----------
        theta : float, sequence or dict, optional
            A value per component, or a dict of some names, with the rest profiled out.
            Where no effect is a natural null, that is the default.
        alternative : {"two-sided", "less", "greater"}
            Where the true value lies, relative to `theta`, under the alternative.

        Returns
        -------
        lifelines.statistics.StatisticalResult
            With `test_statistic`, `p_value`, `degrees_of_freedom`, `theta` and `constrained`.
        """
        return run_test(self._model, theta, alternative)

    def profile(self, thetas: ArrayLike | None = None, *, component: Any = None) -> pd.DataFrame:
        """Return the statistic over a range of values, in columns `theta`, `statistic` and `p`.

        Parameters
        ----------
        thetas : array-like, optional
            The default spans the interval. For a joint profile of a vector, give a row per point.
        component : str, optional
            The component of a vector to profile. With neither argument, each is profiled in turn.
        """
        return run_profile(self._model, thetas, component, self._fitted.alpha)

    def _pair(self, components: Sequence[Any] | None) -> list[int]:
        names = self._model.names
        chosen = names if components is None else components
        if isinstance(chosen, str) or len(set(chosen)) != 2 or len(chosen) != 2:
            raise ValueError(
                f"A joint region needs two components, and this fit has {list(names)}. "
                "Fit a list of two estimands, or choose two names with `components=`."
            )
        return [settings.position(name, names) for name in chosen]

    @numerical
    def confidence_region(self, components: Sequence[Any] | None = None, *, alpha: float | None = None) -> pd.DataFrame:
        """Return points, in order, on the boundary of the joint region of two components.

        Parameters
        ----------
        components : pair of str, optional
            Needed if there are more than two. The others are profiled out.
        alpha : float, optional
            One minus the level. The default is the fitter's.
        """
        model, which = self._model, self._pair(components)
        level = self._fitted.alpha if alpha is None else settings.check_alpha(alpha)
        centre = model.estimate[which]
        if not np.isfinite(centre).all():
            raise ValueError("An estimate is infinite, so the region has no centre. Use `test` on the points you need.")
        reach = np.abs(model.limits(level, which) - centre[:, None])
        scale = np.where(np.isfinite(reach), reach, 0).max(axis=1)
        threshold = model.threshold(level, which)
        points = region.boundary(lambda t: model.statistic(t, which), centre, np.where(scale, scale, 1), threshold, 72)
        if not np.isfinite(points).all():
            warn("The region is unbounded in some directions, where its boundary points are infinite.")
        return pd.DataFrame(points, columns=[model.names[j] for j in which])

    @numerical
    def _summary(self) -> pd.DataFrame:
        fit, model = self._fitted, self._model
        level = percent(fit.alpha)
        table = frame(
            self._table(self._limits(fit.alpha)), model.names, ["estimate", f"lower {level}", f"upper {level}"]
        )
        if (null := model.null()) is not None:
            statistics = model.null_statistics(null)
            table["p"] = p = [model.p_value(statistic, [j]) for j, statistic in enumerate(statistics)]
            table["-log2(p)"] = list(map(chi2.surprise, p, statistics))
        return table

    @property
    @lazy
    def summary(self) -> pd.DataFrame:
        """The estimates and limits, with p-values where no effect is a natural null."""
        return self._summary()

    @numerical
    def _page(self, decimals: int | None) -> Page:
        fit, model = self._fitted, self._model
        title = type(self).__name__ + ("" if fit.label == self._default_label else f": {fit.label}")
        facts = [*model.facts(), ("calibration", model.calibration)]
        return Page.of(title, facts, self.summary, decimals, model.notes(), model.infinite)

    def plot(self, ax: "Axes | None" = None, *, component: Any = None, **kwargs: Any) -> "Axes":
        """Plot the profile with its threshold and limits, or for a vector each component's interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        component : str, optional
            Plot the profile of this component of a vector.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        fit, model = self._fitted, self._model
        kwargs.setdefault("label", _plots.plain(fit.label))
        if component is not None or len(model.names) == 1:
            return plot_profile(model, component, fit.alpha, ax, **kwargs)
        rows, xlabel = self._plotted(), f"estimate ({percent(fit.alpha)} interval)"
        table = self._table(self._limits(fit.alpha))[rows]
        return _plots.forest(ax, [model.names[j] for j in rows], table, model.no_effect, xlabel, **kwargs)

    def _plotted(self) -> list[int]:
        return list(range(len(self._model.names)))

    def plot_confidence_region(
        self, components: Sequence[Any] | None = None, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot the joint region of two components, as `confidence_region` finds it, and return the axes."""
        points = self.confidence_region(components)
        return _plots.region(ax, points, self._model.estimate[self._pair(components)], **kwargs)
