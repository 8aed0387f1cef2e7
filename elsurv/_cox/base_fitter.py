"""What the Cox and Fine–Gray fitters share: `fit`, the tables and the forest plot."""

import textwrap
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from lifelines.exceptions import ProportionalHazardAssumptionError
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, computing, lazy
from elsurv._base.inference import sided_limits
from elsurv._base.regression_fitter import RegressionFitter, coefficient_columns, tests_frame
from elsurv._base.regression_report import EffectScale
from elsurv._base.row_labels import legend_labels, row_index
from elsurv._cox.bootstrap import BootstrapCox, ParametricBootstrap
from elsurv._cox.checks import CoxChecks
from elsurv._cox.model import CoxModel
from elsurv._cox.predictions import CoxCurves
from elsurv._cox.rows import CoxSettings
from elsurv._data import settings
from elsurv._data.calls import FitArguments
from elsurv._data.design import name_list
from elsurv._data.sample import Sample
from elsurv._errors import numerical, report_progress
from elsurv._inference.calibration import Calibration
from elsurv._types import (
    Alternative,
    Array,
    CalibrationOrBootstrap,
    Facts,
    Residual,
    ScoringMethod,
    Ties,
    TimeTransform,
)
from elsurv.reporting import _forest, _plots, _residual_plots
from elsurv.reporting._numbers import count_text, interval_text, p_text, percent, places_for
from elsurv.reporting._progress import progress
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED = 150  # A plot shows at most this many of the event times.


def starts(conditional_after: ArrayLike | None, count: int) -> Array | None:
    start = None if conditional_after is None else settings.points(conditional_after, "conditional_after")
    if start is not None and len(start) != count:
        raise ValueError(
            f"`conditional_after` has {len(start)} value(s), and needs one for each of the {count} rows of `X`."
        )
    return start


_CHECKED: tuple[TimeTransform, ...] = ("km", "rank")
_ADVICE = (
    "The hazard ratio of such a term is an average over time. If the term is only adjusted for, make it, or bands of "
    "it, the `strata`. If it is of interest, fit again with a `landmark`, or compare restricted means with "
    "TwoSampleMeanELFitter. A curved effect that was entered as a straight line can fail this test too. "
    "plot_proportional_hazards() shows how large the change is."
)


class ProportionalHazardsFitter(RegressionFitter[CoxModel]):
    ties: Ties
    strata: Any
    landmark: float | None
    calibration: CalibrationOrBootstrap

    def _settings(self) -> CoxSettings:
        raise NotImplementedError

    def _calibration(self) -> Calibration:
        return ParametricBootstrap() if self.calibration == "bootstrap" else super()._calibration()

    def _fit_columns(self, X: Any, strata: Any, timeline: ArrayLike | None, label: Any, **columns: Any) -> Self:
        """Do the work of `fit`."""
        times = None if timeline is None else np.sort(settings.points(timeline, "timeline"))
        with self._fitting() as notes:
            call = FitArguments.of(X, strata=self.strata if strata is None else strata, **columns)
            calibration = self._calibration()
            model_class = BootstrapCox if calibration.name == "bootstrap" else CoxModel
            model = model_class.read(call, self._settings(), calibration)
        return self._keep(model, notes, label, timeline=times)

    def _sample(
        self, design: Any = None, dataset: Array | None = None, robust: bool | None = None, **columns: Any
    ) -> Sample:
        return self._settings().read(FitArguments.of(robust=robust, **columns), design, dataset)

    def _by_covariate(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=pd.Index(self._model.names, name="covariate"), name=name, copy=True)

    @property
    def params_(self) -> pd.Series:
        """The log hazard ratios."""
        return self._by_covariate(self._estimate(), "coef")

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The hazard ratios."""
        with np.errstate(over="ignore"):
            return self._by_covariate(np.exp(self._estimate()), "exp(coef)")

    @property
    def standard_errors_(self) -> pd.Series:
        """Wald's standard errors, robust if the fit is. The limits do not use them."""
        return self._by_covariate(self._model.standard_errors, "se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance matrix behind `standard_errors_`."""
        return pd.DataFrame(self._model.covariance, index=self.params_.index, columns=self.params_.index)

    @property
    def log_likelihood_(self) -> float:
        """The maximised partial log-likelihood, with Firth's penalty if that is used."""
        return self._model.log_likelihood

    @property
    def AIC_partial_(self) -> float:
        """Akaike's criterion, from the partial likelihood."""
        return 2 * len(self._model.names) - 2 * self.log_likelihood_

    def log_likelihood_ratio_test(self) -> LikelihoodRatioResult:
        """Test that every coefficient is 0."""
        return self.test()

    def _summary_table(self) -> pd.DataFrame:
        table = coefficient_columns(super()._summary_table(), percent(self._fitted.alpha))
        table.insert(2, "se(coef)", self._model.standard_errors)
        table.insert(7, "cmp to", 0.0)
        table.insert(8, "z", self._model.signed_roots)
        return table

    def _report_heading(self) -> tuple[str, EffectScale, Facts]:
        model = self._model
        chosen = model.settings
        facts = [("ties", f"{chosen.ties.capitalize()}'s method"), *[("penalty", "Firth's")] * chosen.firth]
        if model.counts.strata:
            facts.append(("strata", f"{', '.join(map(str, model.strata_names))} ({len(model.counts.strata)})"))
        if chosen.cause is None:
            return "Cox proportional hazards model", EffectScale("Hazard ratio", np.exp), facts
        facts.insert(0, ("cause", f"{chosen.cause}, beside {count_text(model.competing_events)} competing events"))
        if chosen.is_subdistribution:
            return (
                "Fine-Gray model",
                EffectScale("Subdistribution hazard ratio", np.exp),
                [*facts, *model.censoring_facts()],
            )
        return "Cox model of a cause-specific hazard", EffectScale("Hazard ratio", np.exp), facts

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns="cmp to")

    def plot(
        self,
        ax: "Axes | Sequence[Any] | None" = None,
        *,
        columns: Sequence[Any] | None = None,
        hazard_ratios: bool = True,
        component: Any = None,
        **kwargs: Any,
    ) -> "Axes":
        """Draw a forest plot of the hazard ratios, or one coefficient's profile.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            A list here is taken as `columns`, which lifelines has first.
        columns : list of str, optional
            The coefficients to show.
        hazard_ratios : bool
            False shows the coefficients themselves.
        component : str, optional
            Plot the profile of this coefficient instead.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        if isinstance(ax, Sequence | pd.Index):
            if columns is not None:
                raise TypeError("plot() got `columns` twice. Pass the axes or the columns first, and name the other.")
            columns, ax = name_list(ax), None
        if component is not None:
            return super().plot(ax, component=component, **kwargs)
        fit, names = self._fitted, self._model.names
        rows = [settings.position(name, names) for name in (names if columns is None else name_list(columns))]
        table = self._table(self._limits(fit.alpha))[rows]
        resize = ax is None
        ax = _plots.axes(ax)
        if hazard_ratios:
            with np.errstate(all="ignore"):
                table = np.exp(table)
            _plots.ratio_scale(ax)
        description = "log " * (not hazard_ratios) + "subdistribution " * self._model.settings.is_subdistribution
        description += "hazard ratio"
        style = {
            name: value for name, value in kwargs.items() if name not in ("ecolor", "elinewidth", "capsize", "fmt")
        }
        _forest.forest(ax, [names[j] for j in rows], table, float(hazard_ratios), description, **style)
        texts = [interval_text(row, max(places_for(row[:1]), 2)) for row in table]
        _forest.columns(ax, [(f"Estimate ({percent(fit.alpha)} interval)", texts)], resize)
        return ax

    @property
    @lazy
    def _curves(self) -> CoxCurves:
        return CoxCurves(self._model)

    @property
    def _given_names(self) -> list[Any]:
        return list(dict.fromkeys([*self._model.design.inputs, *self._model.strata_names]))

    def _intervals(
        self, solve: Callable[..., Array], at: Any, X: Any, alpha: float | None, alternative: Alternative, most: float
    ) -> tuple[Any, Array]:
        """Return the rows of `X`, and the table that `solve(row, stratum, at, alpha)` gives for each in turn."""
        level = self._alpha(alpha)
        with computing("Limits"):
            table, x, strata = self._curves.new_rows(X)
            settings.check_prediction_size(len(INTERVAL_COLUMNS) * len(x) * np.size(at))

            def every(own: float) -> Array:
                parts = []
                for row, stratum in zip(x, strata.tolist(), strict=True):
                    with progress("Limits"):
                        parts.append(solve(row, stratum, at, own))
                    report_progress(len(parts) / len(x))
                return np.vstack([np.empty((0, 3)), *parts])

            found: list[Array] = []

            def limits(own: float) -> Array:
                found.append(every(own))
                return found[0][:, 1:]

            ends = sided_limits(limits, level, alternative, (0.0, most))
            return table, np.column_stack([found[0][:, 0], ends])

    @property
    def timeline(self) -> Array:
        """The default times for predicted curves."""
        given = self._fitted.timeline
        return self._model.exit_times() if given is None else given.copy()

    @numerical
    def _baseline(self, name: str) -> pd.DataFrame:
        model = self._model
        times = model.exit_times()
        columns = list(model.counts.strata) or [name]
        return pd.DataFrame(self._curves.baselines(times), index=times, columns=pd.Index(columns, tupleize_cols=False))

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """The estimate at the covariates' means, by the fit's own method for ties, with a column for each stratum."""
        return self._baseline("baseline cumulative hazard")

    @property
    @numerical
    def baseline_hazard_(self) -> pd.DataFrame:
        """The jumps of `baseline_cumulative_hazard_`."""
        cumulative = self._baseline("baseline hazard")
        return cumulative - cumulative.shift(fill_value=0.0)

    @numerical
    def predict_log_partial_hazard(self, X: Any) -> pd.Series:
        """Return (x − x̄)β for each row of covariates."""
        table, x, _ = self._curves.new_rows(X, with_strata=False)
        return pd.Series(self._curves.log_partial_hazard(x), index=table.index)

    @numerical
    def predict_partial_hazard(self, X: Any) -> pd.Series:
        """Return exp((x − x̄)β) for each row of covariates."""
        return np.exp(self.predict_log_partial_hazard(X))

    @numerical
    def predict_cumulative_hazard(
        self, X: Any, times: ArrayLike | None = None, conditional_after: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return the cumulative hazard, with a row for each time and a column for each row of `X`.

        `conditional_after` gives a time that each row has survived already, from which its `times` are counted.
        """
        table, x, strata = self._curves.new_rows(X)
        at = self.timeline if times is None else settings.points(times, "times", allow=np.inf)
        start = starts(conditional_after, len(x))
        return pd.DataFrame(self._curves.cumulative_hazards(x, strata, at, start), index=at, columns=table.index)

    def _survival_interval(
        self, times: ArrayLike, X: Any, alpha: float | None, alternative: Alternative
    ) -> pd.DataFrame:
        at = settings.points(times, "times")
        table, values = self._intervals(self._curves.survival, at, X, alpha, alternative, 1.0)
        return pd.DataFrame(values, index=row_index(table, self._given_names, at), columns=INTERVAL_COLUMNS)

    def _survival_curves(self, X: Any, ci_show: bool) -> list[tuple[str, pd.DataFrame]]:
        """Return the legend's label for each row of `X`, and the curve to draw, with any limits."""
        model = self._curves
        with computing("Limits"):
            table, x, strata = model.new_rows(X)
            curves = []
            for label, row, stratum in zip(legend_labels(table, self._given_names), x, strata.tolist(), strict=True):
                events, end = model.follow_up(stratum)
                if ci_show and len(events):
                    times = np.append(
                        events[np.unique(np.linspace(0, len(events) - 1, _PLOTTED).round().astype(int))], end
                    )
                    values = model.survival(row, stratum, times, self._fitted.alpha)
                else:
                    times = np.append(events, end)
                    values = np.exp(-model.cumulative_hazards(row[None], np.array([stratum]), times, None))
                values = np.vstack([[1.0, np.nan, np.nan][: values.shape[1]], values])
                curves.append(
                    (label, pd.DataFrame(values, index=np.append(self._model.settings.landmark or 0.0, times)))
                )
        return curves

    @staticmethod
    def _draw_curves(curves: list[tuple[str, pd.DataFrame]], ax: "Axes | None", ylabel: str, **kwargs: Any) -> "Axes":
        if "label" in kwargs:
            label = kwargs.pop("label")
            curves = [(label if len(curves) == 1 else f"{label}: {own}", table) for own, table in curves]
        return _plots.curves(ax, curves, ylabel, **{"drawstyle": "steps-post"} | _plots.line_style(kwargs))

    def proportional_hazards_test(self, transform: TimeTransform = "km") -> pd.DataFrame:
        """Test whether each term's effect changes with time, as R's `cox.zph` does.

        This is the score test of γ = 0 in β + γ g(t) (Grambsch and Therneau 1994). A robust fit uses the sandwich.

        Parameters
        ----------
        transform : {"km", "rank", "log", "identity"}
            The function g. "km" is one minus the pooled Kaplan–Meier curve, and "rank" ranks every row's duration.

        Returns
        -------
        DataFrame
            A row per term and then "global", with `test_statistic`, `degrees_of_freedom` and `p`.
        """
        settings.choice(transform, "transform", get_args(TimeTransform))
        with computing("Testing"):
            return tests_frame(CoxChecks.of(self._model).slope_tests(transform, self._model.terms))

    def _coefficients(self, columns: Any) -> list[int]:
        """Return the places of some coefficients, or of those of some terms. None is all."""
        names, terms = self._model.names, self._model.terms
        chosen = name_list(columns) or names
        return [j for name in chosen for j in (terms[name] if name in terms else [settings.position(name, names)])]

    def plot_proportional_hazards(
        self,
        transform: TimeTransform = "km",
        *,
        columns: Sequence[Any] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> Any:
        """Plot each coefficient against time: its scaled Schoenfeld residuals, their smooth, and the fitted constant.

        Parameters
        ----------
        transform
            As in `proportional_hazards_test`. It spaces the time axis.
        columns : list of str, optional
            The terms or coefficients to show.
        ax : matplotlib Axes, or one for each coefficient, optional
            The default is a new figure.
        ci_show : bool
            Shade the smooth's pointwise Wald band.
        **kwargs
            Passed to matplotlib's `plot`, for the smooth.

        Returns
        -------
        Axes, or an array of them if there are several coefficients.
        """
        settings.choice(transform, "transform", get_args(TimeTransform))
        panels = self._draw_trends(
            CoxChecks.of(self._model), transform, self._coefficients(columns), ax, ci_show, **kwargs
        )
        return panels[0] if len(panels) == 1 else panels

    def _draw_trends(
        self, checks: CoxChecks, transform: str, shown: list[int], ax: Any, ci_show: bool, /, **kwargs: Any
    ) -> Any:
        model = self._model
        with computing("Smoothing"):
            tests = zip(model.terms.values(), checks.slope_tests(transform, self._model.terms), strict=False)
            tested = {j: (term, p) for which, (term, _, _, p) in tests for j in which}
            trend = checks.trend(transform, self._fitted.alpha)
        panels = _residual_plots.panels(ax, len(shown))
        for panel, j in zip(panels, shown, strict=True):
            margin = trend.margin[:, j] if ci_show else None
            _residual_plots.residuals(panel, trend.transformed, trend.residuals[:, j], model.estimate[j])
            _residual_plots.smooth(panel, trend.grid, trend.smooth[:, j], margin, **kwargs)
            _residual_plots.label(panel, trend.transformed, trend.time, model.names[j], *tested[j])
        return panels

    def check_assumptions(
        self,
        training_df: Any = None,
        advice: bool = True,
        show_plots: bool = False,
        p_value_threshold: float = 0.01,
        plot_n_bootstraps: int = 15,
        columns: Sequence[Any] | None = None,
        raise_on_fail: bool = False,
    ) -> list[list["Axes"]]:
        """Print the terms that fail `proportional_hazards_test`, under the "km" or the "rank" transform.

        Parameters
        ----------
        training_df : frame, optional
            The frame of the fit, or some of its rows. The default is the fitted rows.
        advice : bool
            Say what to do about a failure.
        show_plots : bool
            Draw `plot_proportional_hazards`, and return a list of axes for each coefficient.
        p_value_threshold : float
            A term fails if its p-value is below this.
        plot_n_bootstraps : int
            lifelines' plots show their error by this many resamples. Here a band shows it, unless this is 0.
        columns : list of str, optional
            The terms to check. A coefficient's name stands for its term.
        raise_on_fail : bool
            Raise lifelines' `ProportionalHazardAssumptionError` after a failure.
        """
        threshold = settings.number(p_value_threshold, "p_value_threshold")
        if not 0 <= threshold <= 1:
            raise ValueError(f"`p_value_threshold` must be from 0 to 1, not {p_value_threshold}.")
        chosen = self._coefficients(columns)
        terms = [i for i, which in enumerate(self._model.terms.values()) if set(which).intersection(chosen)]
        with computing("Testing"):
            checks = CoxChecks.of(self._model, training_df)
            tests = {name: tests_frame(checks.slope_tests(name, self._model.terms)).iloc[terms] for name in _CHECKED}
        p = pd.DataFrame({f"p, {name}": table["p"] for name, table in tests.items()})
        failed = p.index[p.min(axis=1) < threshold]

        if len(failed):
            print(p.rename_axis(None).to_string(float_format=p_text), end="\n\n")
            print(f"The effect changes with time (p < {threshold:g}) for: {', '.join(map(str, failed))}.")
            if advice:
                print(textwrap.fill(_ADVICE, 100))
        else:
            print(f"No term shows a change with time at p < {threshold:g}.")
        panels = self._draw_trends(checks, "km", chosen, None, bool(plot_n_bootstraps)) if show_plots else []
        if len(failed) and raise_on_fail:
            raise ProportionalHazardAssumptionError(f"Hazards are not proportional in {list(failed)}.")
        return [[panel] for panel in panels]

    def compute_residuals(self, training_dataframe: Any = None, kind: Residual = "martingale") -> pd.DataFrame:
        """Return residuals, labelled as the rows were, in order of stratum and time. They are R's for the same fit.

        Parameters
        ----------
        training_dataframe : frame, optional
            The frame of the fit, or another with its columns, whose own risk sets are then used. The default is the
            fitted rows. A row with no weight or no time at risk is left out.
        kind : {"martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta"}
            The first two come after the duration and event columns, and the others have a column per coefficient.
            Schoenfeld's have a row per event, and as in lifelines the scaled ones do not include the estimate.
            "delta_beta" is about how far the estimate would fall without the row. The rest are for one subject,
            whatever the row's weight.
        """
        settings.choice(kind, "kind", get_args(Residual))
        with computing("Residuals"):
            checks = CoxChecks.of(self._model, training_dataframe)
            values = checks.residuals(kind)
        rows, names = checks.rows, checks.source.columns
        index = checks.source.labels[rows.places]
        if kind in ("martingale", "deviance"):
            labels = [names.get("durations", "durations"), names.get("events", "events"), kind]
            table = pd.DataFrame(dict(enumerate([rows.sample.time, rows.sets.died, values[:, 0]])), index)
            table = table.set_axis(labels, axis=1)
        else:
            table = pd.DataFrame(values, index, self.params_.index)
        order = rows.sorted()
        return table.iloc[order[rows.sets.died[order]] if kind.endswith("schoenfeld") else order]

    @property
    @lazy
    def concordance_index_(self) -> float:
        """Harrell's concordance: of the pairs in a stratum whose order is known, the weighted share ranked rightly."""
        return self.score(scoring_method="concordance_index")

    def score(self, df: Any = None, scoring_method: ScoringMethod = "log_likelihood") -> float:
        """Score the fitted coefficients on a frame that has the fit's columns, or by default on the fitted rows.

        "log_likelihood" is the partial log-likelihood over the number of rows, or the sum of their weights.
        "concordance_index" is as in `concordance_index_`.
        """
        settings.choice(scoring_method, "scoring_method", get_args(ScoringMethod))
        with computing("Scoring"):
            checks = CoxChecks.of(self._model, df)
            return checks.mean_log_likelihood() if scoring_method == "log_likelihood" else checks.concordance()
