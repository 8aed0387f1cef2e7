"""The members that every fitter of a few components shares."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._core import Array, chi2, region
from elsurv._data import settings
from elsurv._errors import numerical, warn
from elsurv.fitters._estimator import Estimator, lazy
from elsurv.fitters._inference import (
    INTERVAL_COLUMNS,
    frame,
    labelled,
    limit_columns,
    plot_profile,
    run_profile,
    run_test,
    sided,
)
from elsurv.fitters._model import Model
from elsurv.reporting import _plots
from elsurv.reporting._printer import Page, percent
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M", bound=Model)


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
        limits = sided(self._limits, self._level(alpha), alternative)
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
        level = self._level(alpha)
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
