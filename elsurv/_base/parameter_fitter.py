"""The base of the fitters that estimate a parameter with a few named components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import (
    INTERVAL_COLUMNS,
    BaseFitter,
    computing,
    labelled_frame,
    lazy,
    limit_columns,
    mark_unavailable,
)
from elsurv._base.inference import named_values, plot_profile, run_profile, run_test, sided_limits
from elsurv._data import settings
from elsurv._data.design import Design
from elsurv._data.sample import Sample, either_events
from elsurv._errors import numerical
from elsurv._inference.batch import BatchModel, SingleFit, Spec
from elsurv._inference.model import Model, call_if_possible
from elsurv._types import Alternative, Array
from elsurv.reporting import _forest, _plots
from elsurv.reporting._numbers import minus_log2_p, percent
from elsurv.reporting._page import Page
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

M = TypeVar("M", bound=Model)


class ParameterFitter(BaseFitter[M]):
    """A fitter whose result is a `Model`. This class supplies its intervals, tests, profiles, summary and plots."""

    _prints_joint_test = True
    """Whether a printed summary ends with the test of no effect in all the components together."""

    def _sample(self, **columns: Any) -> Sample:
        """Read and check the columns of a call to `fit`, which come under the names of its arguments.

        `fit_many` calls this once for all its data sets. It then also passes `dataset`, the code of each row's data
        set, and the `design` that is to code any covariates.
        """
        raise NotImplementedError

    def _batch_spec(self, sample: Sample, design: Design) -> Spec[BatchModel] | None:
        """Return the specification that fits this sample's data sets together, or None if each must be fitted alone."""
        return None

    def _named(self, names: Any) -> Model:
        """Return the model whose components have these names, which may be the keys of a θ.

        That is the fitted model, unless a subclass has a second parametrisation, as a Weibull's shape and scale are.
        """
        return self._model

    def _as_fitted(self, theta: Any, covariates: Sequence[Any]) -> Any:
        """Translate a θ from any second parametrisation, for a fit that is to have these covariates."""
        return theta

    def _limits(self, alpha: float) -> Array:
        """Return every component's two-sided limits."""
        fit = self._fitted
        key = "limits", alpha
        if key not in fit.cache:
            with computing("Limits", fit.notes if alpha == fit.alpha else None):
                fit.cache[key] = fit.model.limits(alpha, range(len(fit.model.names)))
        limits: Array = fit.cache[key]
        return limits

    @lazy
    def _estimate(self) -> Array:
        with computing("Estimating", self._fitted.notes):
            return self._model.estimate

    def _table(self, limits: Array) -> Array:
        """Put the estimates beside rows of (lower, upper)."""
        return np.column_stack([self._estimate(), limits])

    @property
    def estimate_(self) -> float | pd.Series:
        """The estimate: a float, or a Series for a vector."""
        return named_values(self._model, self._estimate(), range(len(self._model.names))).labelled()

    @property
    @lazy
    def confidence_interval_(self) -> pd.DataFrame:
        """The limits, with a row per component. Each component has its own profile interval."""
        fit = self._fitted
        return labelled_frame(self._limits(fit.alpha), fit.model.names, limit_columns(fit.label, fit.alpha))

    def interval(self, *, alpha: float | None = None, alternative: Alternative = "two-sided") -> pd.DataFrame:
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
        limits = sided_limits(self._limits, self._alpha(alpha), alternative, self._model.bounds)
        return labelled_frame(self._table(limits), self._model.names, INTERVAL_COLUMNS)

    def test(self, theta: Any = None, *, alternative: Alternative = "two-sided") -> LikelihoodRatioResult:
        """Test that the parameter is `theta`.

        Parameters
        ----------
        theta : float, sequence or dict, optional
            A value per component, or a dict of some names, with the rest profiled out.
            Where no effect is a natural null, that is the default. In a regression, a term's name stands for all its
            coefficients, and the name alone tests them against 0.
        alternative : {"two-sided", "less", "greater"}
            Where the true value lies, relative to `theta`, under the alternative.

        Returns
        -------
        lifelines.statistics.StatisticalResult
            With `test_statistic`, `p_value`, `degrees_of_freedom`, `theta` and `constrained`.
        """
        return run_test(self._named(theta), theta, alternative)

    def profile(self, thetas: ArrayLike | None = None, *, component: Any = None) -> pd.DataFrame:
        """Return the statistic over a range of values, in columns `theta`, `statistic` and `p`.

        Parameters
        ----------
        thetas : array-like, optional
            The default spans the interval. For a joint profile of a vector, give a row per point.
        component : str, optional
            The component of a vector to profile. With neither argument, each is profiled in turn.
        """
        return run_profile(self._named(component), thetas, component, self._fitted.alpha)

    def _pair(self, components: Sequence[Any] | None) -> list[int]:
        """Return the indices of the two components of a joint region."""
        names = self._named(components).names
        chosen = names if components is None else components
        if isinstance(chosen, str) or len(set(chosen)) != 2 or len(chosen) != 2:
            remedy = "Choose two names with `components=`."
            if "estimand" in vars(self):
                remedy = "Fit a list of two estimands, or choose two names with `components=`."
            raise ValueError(f"A joint region needs two components, and this fit has {list(names)}. {remedy}")
        return [settings.position(name, names) for name in chosen]

    def confidence_region(self, components: Sequence[Any] | None = None, *, alpha: float | None = None) -> pd.DataFrame:
        """Return points, in order, on the boundary of the joint region of two components.

        Parameters
        ----------
        components : pair of str, optional
            Needed if there are more than two. The others are profiled out.
        alpha : float, optional
            One minus the level. The default is the fitter's.
        """
        model = self._named(components)
        which = self._pair(components)
        alpha = self._alpha(alpha)
        with computing("Region"):
            points = model.region(alpha, which)
        return pd.DataFrame(points, columns=[model.names[j] for j in which])

    def _summary_table(self) -> pd.DataFrame:
        """Build the frame behind `summary`. A subclass may add rows or columns to it."""
        fit, model = self._fitted, self._model
        level = percent(fit.alpha)
        values = self._table(self._limits(fit.alpha))
        columns = ["estimate", f"lower {level}", f"upper {level}"]
        null = model.null()
        if null is not None:
            with computing("Testing"):
                statistics = model.null_statistics(null)
            p = [model.p_value(statistic, [j]) for j, statistic in enumerate(statistics)]
            values = np.column_stack([values, p, list(map(minus_log2_p, p, statistics))])
            columns += ["p", "-log2(p)"]
        return labelled_frame(values, model.names, columns)

    @property
    def summary(self) -> pd.DataFrame:
        """The estimates and limits, with p-values where no effect is a natural null."""
        return self._summary().copy()

    @lazy
    @numerical
    def _summary(self) -> pd.DataFrame:
        return self._summary_table()

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the form of the summary that is printed. A subclass may reorder or shorten it."""
        return table

    def _joint_test(self) -> list[str]:
        """Return a note with the test of no effect in every component, if there are several."""
        model = self._model
        theta = model.default_theta()
        if theta is None or len(theta) < 2 or not self._prints_joint_test:
            return []
        values, which = settings.null_hypothesis(theta, model.names)
        statistic = call_if_possible(model.statistic, values, which)
        p = None if statistic is None else call_if_possible(model.p_value, statistic, which)
        if p is None:
            return []
        return [f"Combined test of no effect: {statistic:.5g} on {len(which)} degrees of freedom, p = {p:.3g}."]

    @numerical
    def _page(self, decimals: int | None) -> Page:
        fit, model = self._fitted, self._model
        title = type(self).__name__ + ("" if fit.label == self._default_label else f": {fit.label}")
        facts = [*model.facts(), ("calibration", model.calibration.description)]
        table = self._printed(self.summary)
        return Page.of(
            title, facts, table, decimals, [*self._joint_test(), *model.notes(), *self._warnings()], model.infinite
        )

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
        kwargs["label"] = _plots.safe_label(kwargs.get("label", fit.label))
        rows = self._forest_rows()
        if component is not None or not rows:
            return plot_profile(self._named(component), component, fit.alpha, ax, **kwargs)
        xlabel = f"estimate ({percent(fit.alpha)} interval)"
        table = self._table(self._limits(fit.alpha))[rows]
        return _forest.forest(ax, [model.names[j] for j in rows], table, model.no_effect, xlabel, **kwargs)

    def _forest_rows(self) -> list[int]:
        """Return the components that `plot` shows in a forest plot. With none, it draws the profile instead."""
        size = len(self._model.names)
        return list(range(size)) if size > 1 else []

    def plot_confidence_region(
        self, components: Sequence[Any] | None = None, ax: "Axes | None" = None, **kwargs: Any
    ) -> "Axes":
        """Plot the joint region of two components, as `confidence_region` finds it, and return the axes."""
        points = self.confidence_region(components)
        with computing("Estimating"):
            centre = self._named(components).estimate[self._pair(components)]
        return _plots.region(ax, points, centre, **kwargs)


class BatchFitter(ParameterFitter[M]):
    """A fitter whose model can be fitted to many data sets at once. A single fit is a batch of one.

    A subclass reads its columns in `_sample`, and says what to estimate in `_spec`. The same two methods then serve
    `fit`, `fit_many`, `screen` and the simulations of a `TrialPlan`.
    """

    def _spec(self, sample: Sample) -> Spec[BatchModel]:
        """Turn the fitter's settings into a specification, for a sample with these groups and causes."""
        raise NotImplementedError

    def _fit_columns(self, durations: Any, events: Any, event_observed: Any, label: Any, **columns: Any) -> Self:
        """Do the work of `fit` for right-censored columns."""
        with self._fitting() as notes:
            sample = self._sample(durations=durations, events=either_events(events, event_observed), **columns)
            spec = self._spec(sample)
            model: Any = SingleFit(spec, spec.count(sample), self._calibration())
        return self._keep(model, notes, label)

    def _batch_spec(self, sample: Sample, design: Design) -> Spec[BatchModel] | None:
        has_more_columns = sample.covariates is not None or sample.values is not None
        if sample.robust or has_more_columns or vars(self)["calibration"] == "bootstrap":
            return None
        return self._spec(sample)


def mark_single_component(*fitter_classes: type) -> None:
    """Take the joint regions away from fitters that always estimate one number."""
    for fitter_class in fitter_classes:
        instead = "It estimates one number, and a joint region needs two components. Use `interval`."
        mark_unavailable(fitter_class, "confidence_region plot_confidence_region", instead)
