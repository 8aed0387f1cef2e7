"""The base class of the Cox and Fine–Gray fitters, which turns a fitted `CoxModel` into labelled tables and plots."""

import functools
import textwrap
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self, get_args

import numpy as np
import pandas as pd
from lifelines.exceptions import ProportionalHazardAssumptionError
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import INTERVAL_COLUMNS, FittedState, computing, lazy
from elsurv._base.regression_fitter import RegressionFitter, coefficient_columns, tests_frame
from elsurv._base.regression_report import EffectScale
from elsurv._base.row_labels import legend_labels, row_index
from elsurv._cox.bootstrap import BootstrapCoxModel, CoxBootstrapCalibration
from elsurv._cox.checks import CoxChecks
from elsurv._cox.effect_curve import effect_curve
from elsurv._cox.exposure import read_exposure
from elsurv._cox.marginal_model import MarginalModel, check_marginal_estimand
from elsurv._cox.marginal_result import MarginalResult
from elsurv._cox.model import CoxModel
from elsurv._cox.predictions import CoxPredictor, plotted_times
from elsurv._cox.rows import CoxSettings
from elsurv._cox.standardisation import Standardisation
from elsurv._data import settings
from elsurv._data.calls import FitArguments
from elsurv._data.design import name_list
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each
from elsurv._data.tables import number_at_risk
from elsurv._errors import numerical, progress_between
from elsurv._inference.calibration import Calibration
from elsurv._inference.one_sided import one_sided_limits, two_sided_alpha
from elsurv._types import (
    Alternative,
    Array,
    CalibrationOrBootstrap,
    Contrast,
    Facts,
    Residual,
    ScoringMethod,
    Ties,
    TimeTransform,
)
from elsurv.estimands import MeanEstimand
from elsurv.reporting import _at_risk, _forest, _plots, _residual_plots
from elsurv.reporting._numbers import count_text, interval_text, p_text, percent, places_for, show
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CHECKED_TRANSFORMS: tuple[TimeTransform, ...] = ("km", "rank")
_NON_PROPORTIONAL_ADVICE = (
    "The hazard ratio of such a term is an average over time. If the term is only adjusted for, make it, or bands of "
    "it, the `strata`. If it is of interest, fit again with a `landmark`, or compare restricted means with "
    "TwoSampleMeanELFitter. A curved effect that was entered as a straight line can fail this test too. "
    "plot_proportional_hazards() shows how large the change is."
)


class ProportionalHazardsFitter(RegressionFitter[CoxModel]):
    """The base class of the fitters of proportional hazards regression, `CoxPHELFitter` and `FineGrayELFitter`.

    It has what the two have in common: the coefficients, the checks of the model, and the predicted hazards. A subclass
    adds its constructor, `_settings` and `fit`, and the predictions that have a meaning for its own type of hazard.
    """

    # Settings

    ties: Ties
    strata: Any
    landmark: float | None
    calibration: CalibrationOrBootstrap

    def _settings(self) -> CoxSettings:
        """Return the constructor's arguments that define the model."""
        raise NotImplementedError

    def _calibration(self) -> Calibration:
        return CoxBootstrapCalibration() if self.calibration == "bootstrap" else super()._calibration()

    # Fitting

    def _fit_columns(self, X: Any, strata: Any, timeline: ArrayLike | None, label: Any, **columns: Any) -> Self:
        """Fit the model to the arguments of `fit`, and keep the result."""
        times = None if timeline is None else np.sort(settings.points(timeline, "timeline"))
        with self._fitting() as notes:
            call = FitArguments.of(X, strata=self.strata if strata is None else strata, **columns)
            calibration = self._calibration()
            model_class = BootstrapCoxModel if calibration.name == "bootstrap" else CoxModel
            model = model_class.read(call, self._settings(), calibration)
        return self._keep(model, notes, label, timeline=times)

    def _sample(
        self, design: Any = None, dataset: Array | None = None, robust: bool | None = None, **columns: Any
    ) -> Sample:
        """Check the columns of a batch of data sets as `fit` would, without fitting them."""
        return self._settings().read(FitArguments.of(robust=robust, **columns), design, dataset)

    # Estimates

    @property
    def hazard_ratios_(self) -> pd.Series:
        """The hazard ratios."""
        with np.errstate(over="ignore"):
            return self._by_covariate(np.exp(self._estimate()), "exp(coef)")

    @property
    def standard_errors_(self) -> pd.Series:
        """The Wald standard errors, which are robust if the fit is. The confidence limits do not use them."""
        return self._by_covariate(self._model.standard_errors, "se")

    @property
    def variance_matrix_(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients: the inverse information, or in a robust fit the sandwich."""
        return pd.DataFrame(self._model.covariance, index=self.params_.index, columns=self.params_.index)

    @property
    def log_likelihood_(self) -> float:
        """The maximised partial log-likelihood, with Firth's penalty if that is used."""
        return self._model.log_likelihood

    @property
    def AIC_partial_(self) -> float:
        """Akaike's information criterion, from the partial likelihood."""
        return 2 * len(self._model.names) - 2 * self.log_likelihood_

    def _summary_table(self) -> pd.DataFrame:
        """Return the summary with lifelines' columns, in lifelines' order."""
        table = coefficient_columns(super()._summary_table(), percent(self._fitted.alpha))
        table.insert(2, "se(coef)", self._model.standard_errors)
        table.insert(7, "cmp to", 0.0)
        table.insert(8, "z", self._model.signed_roots)
        return table

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        return table.drop(columns="cmp to")

    def _report_heading(self) -> tuple[str, EffectScale, Facts]:
        model = self._model
        facts = [("ties", f"{model.settings.ties.capitalize()}'s method")]
        if model.settings.firth:
            facts.append(("penalty", "Firth's"))
        if model.counts.strata:
            facts.append(("strata", f"{', '.join(map(str, model.strata_names))} ({len(model.counts.strata)})"))
        if (cause := model.settings.cause) is None:
            return "Cox proportional hazards model", EffectScale("Hazard ratio", np.exp), facts
        facts.insert(0, ("cause", f"{cause}, beside {count_text(model.competing_events)} competing events"))
        if model.settings.is_subdistribution:
            facts += model.censoring_facts()
            return "Fine-Gray model", EffectScale("Subdistribution hazard ratio", np.exp), facts
        return "Cox model of a cause-specific hazard", EffectScale("Hazard ratio", np.exp), facts

    # Tests and checks

    def log_likelihood_ratio_test(self) -> LikelihoodRatioResult:
        """Test that every coefficient is 0."""
        return self.test()

    def proportional_hazards_test(self, transform: TimeTransform = "km") -> pd.DataFrame:
        """Test whether each term's effect changes with time, as R's `cox.zph` does.

        The coefficients are allowed to be β + γ g(t), and this is the score test of γ = 0 (Grambsch and Therneau 1994).
        A robust fit uses the sandwich variance of the score. In any other, the statistic is too large if a term rests
        on a few events, as the ends of a spline do. Every calibration but "chi2" then corrects it. R does not.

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
        coefficients, terms = self._coefficient_indices(columns), self._model.terms
        term_rows = [i for i, indices in enumerate(terms.values()) if set(indices).intersection(coefficients)]
        with computing("Testing"):
            checks = CoxChecks.of(self._model, training_df)
            tests = {transform: tests_frame(checks.slope_tests(transform, terms)) for transform in _CHECKED_TRANSFORMS}
        p_values = pd.DataFrame({f"p, {transform}": table["p"].iloc[term_rows] for transform, table in tests.items()})
        failed = p_values.index[p_values.min(axis=1) < threshold]

        if len(failed):
            print(p_values.rename_axis(None).to_string(float_format=p_text), end="\n\n")
            print(f"The effect changes with time (p < {threshold:g}) for: {', '.join(map(str, failed))}.")
            if advice:
                print(textwrap.fill(_NON_PROPORTIONAL_ADVICE, 100))
        else:
            print(f"No term shows a change with time at p < {threshold:g}.")
        panels = self._draw_trends(checks, "km", coefficients, None, bool(plot_n_bootstraps)) if show_plots else []
        if len(failed) and raise_on_fail:
            raise ProportionalHazardAssumptionError(f"Hazards are not proportional in {list(failed)}.")
        return [[panel] for panel in panels]

    def _coefficient_indices(self, columns: Any) -> list[int]:
        """Return the indices of the coefficients that `columns` names, singly or by term. None names them all."""
        names, terms = self._model.names, self._model.terms
        indices = []
        for name in name_list(columns) or names:
            indices += terms[name] if name in terms else [settings.position(name, names)]
        return indices

    def compute_residuals(self, training_dataframe: Any = None, kind: Residual = "martingale") -> pd.DataFrame:
        """Return residuals, labelled as the rows were, in order of stratum and time. They equal R's for the same fit.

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
            residuals = checks.residuals(kind)
        rows, names = checks.rows, checks.input_labels.column_names
        index = checks.input_labels.row_labels[rows.input_rows]
        if kind in ("martingale", "deviance"):
            # The columns are named afterwards, since the user's names may repeat.
            table = pd.DataFrame({0: rows.sample.time, 1: rows.sets.has_event, 2: residuals[:, 0]}, index)
            table = table.set_axis([names.get("durations", "durations"), names.get("events", "events"), kind], axis=1)
        else:
            table = pd.DataFrame(residuals, index, self.params_.index)
        order = rows.display_order()
        return table.iloc[order[rows.sets.has_event[order]] if kind.endswith("schoenfeld") else order]

    @property
    @lazy
    def concordance_index_(self) -> float:
        """Harrell's concordance index on the fitted rows.

        Among the pairs of subjects in one stratum of whom we know which had the event first, it is the weighted
        proportion in which that subject has the higher predicted hazard. Tied predictions count a half.
        """
        return self.score(scoring_method="concordance_index")

    def score(self, df: Any = None, scoring_method: ScoringMethod = "log_likelihood") -> float:
        """Measure how well the fitted coefficients predict some data. A higher score is better.

        Parameters
        ----------
        df : frame, optional
            A frame that has the columns of the fit. The default is the fitted rows.
        scoring_method : {"log_likelihood", "concordance_index"}
            The first is the partial log-likelihood, divided by the number of rows or by the sum of their weights. The
            second is as in `concordance_index_`.
        """
        settings.choice(scoring_method, "scoring_method", get_args(ScoringMethod))
        with computing("Scoring"):
            checks = CoxChecks.of(self._model, df)
            return checks.mean_log_likelihood() if scoring_method == "log_likelihood" else checks.concordance()

    # Predictions

    @property
    @lazy
    def _predictor(self) -> CoxPredictor:
        return CoxPredictor(self._model)

    @property
    def timeline(self) -> Array:
        """The default times for predicted curves: those that `fit` was given, or else the distinct exit times."""
        given = self._fitted.timeline
        return self._model.exit_times() if given is None else given.copy()

    @property
    def baseline_cumulative_hazard_(self) -> pd.DataFrame:
        """The cumulative hazard at the means of the covariates, with a column for each stratum.

        It treats tied events by the same method as the fit.
        """
        return self._baseline_frame("baseline cumulative hazard")

    @property
    @numerical
    def baseline_hazard_(self) -> pd.DataFrame:
        """The jumps of `baseline_cumulative_hazard_`."""
        cumulative = self._baseline_frame("baseline hazard")
        return cumulative - cumulative.shift(fill_value=0.0)

    @numerical
    def _baseline_frame(self, name: str) -> pd.DataFrame:
        """Return the baseline cumulative hazard at the exit times. With no strata, its one column has this `name`."""
        times = self._model.exit_times()
        columns = pd.Index(list(self._model.counts.strata) or [name], tupleize_cols=False)
        return pd.DataFrame(self._predictor.baseline_hazards(times), index=times, columns=columns)

    @numerical
    def predict_log_partial_hazard(self, X: Any) -> pd.Series:
        """Return (x − x̄)β for each row x of `X`, which is its log hazard ratio against the covariates' means x̄."""
        table, x, _ = self._predictor.read_rows(X, with_strata=False)
        return pd.Series(self._predictor.log_partial_hazard(x), index=table.index)

    @numerical
    def predict_partial_hazard(self, X: Any) -> pd.Series:
        """Return exp((x − x̄)β) for each row x of `X`, which is its hazard ratio against the covariates' means x̄."""
        return np.exp(self.predict_log_partial_hazard(X))

    @numerical
    def predict_cumulative_hazard(
        self, X: Any, times: ArrayLike | None = None, conditional_after: ArrayLike | None = None
    ) -> pd.DataFrame:
        """Return the cumulative hazard, with a row for each time and a column for each row of `X`.

        Parameters
        ----------
        X : frame, dict or array
            Rows of covariates. With strata, each row also names its stratum.
        times : array-like, optional
            The default is `timeline`.
        conditional_after : array-like, optional
            For each row, a time that it has already survived. Its hazard and its `times` are counted from there.
        """
        table, x, strata = self._predictor.read_rows(X)
        times = self.timeline if times is None else settings.points(times, "times", allow=np.inf)
        hazards = self._predictor.cumulative_hazards(x, strata, times, self._start_times(conditional_after, len(x)))
        return pd.DataFrame(hazards, index=times, columns=table.index)

    @staticmethod
    def _start_times(conditional_after: ArrayLike | None, n_rows: int) -> Array | None:
        """Read the argument `conditional_after`, which must have one time for each row of `X`."""
        start = None if conditional_after is None else settings.points(conditional_after, "conditional_after")
        if start is not None and len(start) != n_rows:
            raise ValueError(
                f"`conditional_after` has {len(start)} value(s), and needs one for each of the {n_rows} rows of `X`."
            )
        return start

    def _prediction_intervals(
        self,
        limits_of_row: Callable[..., Array],
        points: Any,
        X: Any,
        alpha: float | None,
        alternative: Alternative,
        bounds: tuple[float, float],
    ) -> tuple[Any, Array]:
        """Return the rows of `X` as a table, and (estimate, lower, upper) for each of them at each of the `points`.

        `limits_of_row(row, stratum, points, alpha)` is a method of the predictor that gives one row's two-sided limits.
        `bounds` is the range of the predicted quantity, which supplies the open end of a one-sided interval.
        """
        alpha = self._alpha(alpha)
        with computing("Limits"):
            table, x, strata = self._predictor.read_rows(X)
            settings.check_prediction_size(len(INTERVAL_COLUMNS) * len(x) * np.size(points))
            alpha = two_sided_alpha(alpha, alternative)
            intervals = []
            for i, stratum in enumerate(strata.tolist()):
                with progress_between(i / len(x), (i + 1) / len(x)):
                    intervals.append(limits_of_row(x[i], stratum, points, alpha))
            values = np.vstack([np.empty((0, 3)), *intervals])
            return table, np.column_stack([values[:, 0], one_sided_limits(values[:, 1:], alternative, bounds)])

    def _probability_intervals(
        self,
        limits_of_row: Callable[..., Array],
        times: ArrayLike,
        X: Any,
        alpha: float | None,
        alternative: Alternative,
    ) -> pd.DataFrame:
        """Return the frame of `_prediction_intervals` for a survival or an incidence, at each of the user's times."""
        times = settings.points(times, "times")
        table, values = self._prediction_intervals(limits_of_row, times, X, alpha, alternative, bounds=(0.0, 1.0))
        return pd.DataFrame(values, index=row_index(table, self._model.input_names, times), columns=INTERVAL_COLUMNS)

    def incidence_interval(
        self, times: ArrayLike, X: Any, *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return a subject's absolute risk of the event by each time, with limits for both β and the baseline.

        With competing risks this is the cumulative incidence of the fitter's `cause`. In `CoxPHELFitter` that depends
        on the hazard of every cause, so each other cause is fitted too, with the same covariates and strata. With no
        `cause`, the risk is one minus survival. With late entry, it counts from the first entry or from any `landmark`.

        Parameters
        ----------
        times : array-like
            One time or several, which must not be before the first event in the row's stratum.
        X : frame, dict or array
            Rows of covariates. With strata, each row also names its stratum, in the columns that `fit` was given, or
            else in one called "stratum".
        alpha : float, optional
            One minus the level. The default is the fitter's.
        alternative : {"two-sided", "less", "greater"}
            As in scipy, "less" gives an upper bound and "greater" a lower one.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` for each time. If `X` has several rows, the index is of rows and times.

        Examples
        --------
        >>> import elsurv
        >>> fitter = elsurv.CoxPHELFitter(cause=1).fit(elsurv.datasets.load_mgus2(), "time", "cause", formula="age")
        >>> fitter.incidence_interval(240, {"age": 60}).round(3).loc[240].tolist()
        [0.13, 0.102, 0.163]
        """
        check_one_event_each(self._model.rows.sample)
        return self._probability_intervals(self._predictor.incidence_limits, times, X, alpha, alternative)

    # Standardised estimates

    def _standardisation(self, df: Any, column: Any, reference: Any, over: Any) -> Standardisation:
        check_one_event_each(self._model.rows.sample)  # This is the likeliest reason for a subject's several rows.
        return Standardisation(self._predictor, read_exposure(self._predictor, df, column, reference, over))

    def marginal(
        self,
        estimand: MeanEstimand,
        df: Any,
        column: Any,
        *,
        contrast: Contrast = "difference",
        reference: Any = None,
        over: Any = None,
    ) -> MarginalResult:
        """Return survival, a risk or a restricted mean at each level of an exposure, adjusted by standardisation.

        For each level, the model predicts the estimand for every subject as if all had that level, and the predictions
        are averaged. The limits allow for the errors in β, in the baseline, and in the subjects' mix of covariates. The
        contrast is a causal effect only if the model is right and leaves out no confounder.

        Parameters
        ----------
        estimand
            `survival_at(t)`, `incidence_at(t)`, `restricted_mean(tau)` or `time_lost(tau)`. If the fitter has a
            `cause`, it is `incidence_at(t, cause)` or `time_lost(tau, cause)`. A cause-specific model then fits the
            other causes with the same covariates.
        df : frame
            The frame that `fit` was given.
        column : str
            The exposure. It is a variable of the formula, or a column of the strata, which frees it from proportional
            hazards. Its levels are the values that it has in the fitted rows. Write any dummy variables or interactions
            of it in the formula, since other columns of the frame stay as they are when it is set.
        contrast : {"difference", "ratio"}
            How each level is compared with the reference.
        reference : optional
            The level to compare against. The default is the first category, or else the first in sort order.
        over : frame or dict, optional
            Rows of covariates to average over, in place of the fitted subjects. They are taken as fixed. If they have
            the fit's column of weights, it is used. Start-stop rows need this, unless their subjects are named and only
            the exposure changes with time.

        Returns
        -------
        MarginalResult
            It has a fitter's `summary`, `interval`, `test`, `plot` and exports, with a row for each level and then one
            for each contrast.

        Examples
        --------
        >>> import elsurv
        >>> df = elsurv.datasets.load_veteran()
        >>> fitter = elsurv.CoxPHELFitter().fit(df, "time", "died", formula="trt + karno + age")
        >>> fitter.marginal(elsurv.estimands.survival_at(90), df, "trt").interval().round(3)
                    estimate  lower  upper
        trt = 1        0.465  0.368  0.563
        trt = 2        0.409  0.314  0.509
        difference    -0.056 -0.162  0.053
        """
        fit = self._fitted
        check_marginal_estimand(estimand, fit.model.settings.cause)
        settings.choice(contrast, "contrast", get_args(Contrast))
        with computing("Standardising", list(fit.notes)) as notes:
            model = MarginalModel(self._standardisation(df, column, reference, over), estimand, contrast)
        return MarginalResult(FittedState(model=model, alpha=fit.alpha, label=fit.label, notes=notes))

    # Plots

    def plot(
        self,
        ax: "Axes | Sequence[Any] | None" = None,
        *,
        columns: Sequence[Any] | None = None,
        hazard_ratios: bool = True,
        component: Any = None,
        **kwargs: Any,
    ) -> "Axes":
        """Draw a forest plot of the hazard ratios, or one coefficient's profile likelihood.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            A list here is taken as `columns`, which is the first argument in lifelines.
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
        alpha, names = self._fitted.alpha, self._model.names
        shown = [settings.position(name, names) for name in (names if columns is None else name_list(columns))]
        table = self._table(self._limits(alpha))[shown]
        is_new_figure = ax is None
        ax = _plots.axes(ax)
        axis_label = "subdistribution hazard ratio" if self._model.settings.is_subdistribution else "hazard ratio"
        if hazard_ratios:
            with np.errstate(all="ignore"):
                table = np.exp(table)
            _plots.ratio_scale(ax)
        else:
            axis_label = f"log {axis_label}"
        # lifelines draws with `errorbar`. The keywords that only that function takes are accepted, and ignored.
        style = {key: value for key, value in kwargs.items() if key not in ("ecolor", "elinewidth", "capsize", "fmt")}
        no_effect = 1.0 if hazard_ratios else 0.0
        _forest.forest(ax, [names[j] for j in shown], table, no_effect, axis_label, **style)
        texts = [interval_text(row, max(places_for(row[:1]), 2)) for row in table]
        _forest.columns(ax, [(f"Estimate ({percent(alpha)} interval)", texts)], is_new_figure)
        return ax

    def plot_effect(
        self,
        column: Any,
        *,
        reference: Any = None,
        at: Mapping[Any, Any] | None = None,
        ax: "Axes | None" = None,
        ci_show: bool = True,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the hazard ratio along one covariate, with pointwise profile limits.

        It uses every term that the covariate is in, such as a spline. The covariate's values in the data are
        marked along the axis. An effect with one coefficient is drawn over them all. One with several is drawn only
        at values that have about ten events on each side, as its limits are not reliable further out. With clusters,
        there must also be five clusters on each side. A categorical covariate gets a point and an interval for each
        level.

        Parameters
        ----------
        column : str
            The covariate, as it is named in the data.
        reference : optional
            The value at which the ratio is 1. The default is the median, or the nearest end of the curve if that is
            outside it. For a categorical covariate it is the first level.
        at : dict, optional
            Values of the variables that it interacts with. The default is their medians or commonest levels. The plot's
            title shows them.
        ax : matplotlib Axes, optional
        ci_show : bool
            Draw the limits.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        with computing("Limits"):
            curve = effect_curve(self._model, column, reference, at, self._fitted.alpha)
            ratios = np.exp(curve.table if ci_show else curve.table[:, :1])
        name = f"{self._report_heading()[1].name} against {column} = {show(curve.reference)}"
        if ci_show:
            name += f" ({percent(self._fitted.alpha)} CI)"
        ax = _plots.axes(ax)
        if curve.observed is None:
            _plots.ratio_scale(ax)
            levels = [f"{column} = {show(value)}" for value in curve.values]
            _forest.forest(ax, levels, np.broadcast_to(ratios, (len(levels), 3)), 1.0, name, **kwargs)
        else:
            _plots.effect(ax, curve.values, ratios, curve.reference, curve.observed, **kwargs)
            ax.set(xlabel=_plots.safe_label(column), ylabel=_plots.safe_label(name))
        if curve.conditions:
            conditions = ", ".join(f"{other} = {show(value)}" for other, value in curve.conditions.items())
            ax.set_title(_plots.safe_label(f"At {conditions}"))
        return ax

    def plot_marginal(
        self,
        df: Any,
        column: Any,
        times: ArrayLike | None = None,
        *,
        reference: Any = None,
        over: Any = None,
        ax: "Axes | None" = None,
        ci_show: bool = True,
        at_risk_counts: bool = True,
        cumulative: bool = False,
        **kwargs: Any,
    ) -> "Axes":
        """Plot the standardised survival at each level of an exposure, or with a `cause` its cumulative incidence.

        At each time, a curve and its limits are those of `marginal`.

        Parameters
        ----------
        df : frame
            The frame that `fit` was given.
        column : str
            The exposure, which is a variable of the formula or a column of the strata.
        times : array-like, optional
            The times to compute, which are then joined by straight lines. The default is a step curve at up to 150 of
            the event times, to the end of follow-up.
        reference : optional
            The level to draw first.
        over : frame or dict, optional
            Rows of covariates to average over, in place of the fitted subjects.
        ax : matplotlib Axes, optional
        ci_show : bool
            Shade the pointwise limits. They start once every stratum has had an event.
        at_risk_counts : bool
            Add a table of the numbers who were observed at risk at each level.
        cumulative : bool
            Plot 1 − S. With a cause, the plot is always cumulative.
        **kwargs
            Passed to matplotlib's `plot`. A list of colours gives one to each level.
        """
        model, cause = self._model, self._model.settings.cause
        if times is not None:
            times = np.unique(settings.points(times, "times"))
            if not len(times):
                raise ValueError("`times` is empty. Give some, or leave it out to draw the whole curves.")
            kwargs = {"drawstyle": "default"} | _plots.line_style(kwargs)
        is_risk = cumulative or cause is not None
        with computing("Curves"):
            standardisation = self._standardisation(df, column, reference, over)
            curves = standardisation.curves(times, self._fitted.alpha, is_risk=is_risk, ci_show=ci_show)

        exposure, origin = standardisation.exposure, self._predictor.origin
        quantity = "risk" if cumulative else "survival"
        if cause is not None:
            quantity = f"cumulative incidence of cause {cause}"
        ax = self._draw_curves(
            list(zip(exposure.level_names, curves, strict=True)), ax, f"standardised {quantity}", **kwargs
        )
        ax.set(xlim=(origin, None), ylim=(0, None if is_risk else 1.02))
        ax.set_xlabel(_plots.safe_label(model.input_labels.column_names.get("durations", "timeline")))
        if at_risk_counts:
            for level, (name, line) in enumerate(zip(exposure.level_names, ax.lines[-len(curves) :], strict=True)):
                sample = model.rows.sample.subsample(exposure.observed == level)
                at_risk = functools.partial(number_at_risk, sample, origin=origin)
                _at_risk.add_row(ax, _at_risk.AtRiskRow(name, line.get_color(), at_risk))
        return ax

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
            As in `proportional_hazards_test`. It sets the spacing of the time axis.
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
        checks = CoxChecks.of(self._model)
        panels = self._draw_trends(checks, transform, self._coefficient_indices(columns), ax, ci_show, **kwargs)
        return panels[0] if len(panels) == 1 else panels

    def _draw_trends(
        self, checks: CoxChecks, transform: str, coefficients: list[int], ax: Any, ci_show: bool, /, **kwargs: Any
    ) -> Any:
        """Draw a panel of residuals for each of some coefficients, labelled with its term's test. Return the axes."""
        model = self._model
        with computing("Smoothing"):
            # The global test comes last, and is left out.
            tests = zip(model.terms.values(), checks.slope_tests(transform, model.terms), strict=False)
            term_and_p = {j: (term, p) for indices, (term, _, _, p) in tests for j in indices}
            trend = checks.trend(transform, self._fitted.alpha)
        panels = _residual_plots.panels(ax, len(coefficients))
        for panel, j in zip(panels, coefficients, strict=True):
            half_width = trend.half_width[:, j] if ci_show else None
            _residual_plots.residuals(panel, trend.transformed_time, trend.residuals[:, j], model.estimate[j])
            _residual_plots.smooth(panel, trend.grid, trend.smooth[:, j], half_width, **kwargs)
            _residual_plots.label(panel, trend.transformed_time, trend.time, model.names[j], *term_and_p[j])
        return panels

    def _survival_curves(self, X: Any, ci_show: bool) -> list[tuple[str, pd.DataFrame]]:
        """Return a legend label and a frame of exp(−Λ) by time for each row of `X`, with its limits if `ci_show`."""
        predictor = self._predictor
        with computing("Limits"):
            table, x, strata = predictor.read_rows(X)
            curves = []
            for label, row, stratum in zip(
                legend_labels(table, self._model.input_names), x, strata.tolist(), strict=True
            ):
                event_times, end = predictor.follow_up(stratum)
                if ci_show and len(event_times):
                    times = np.append(plotted_times(event_times), end)
                    values = predictor.survival_limits(row, stratum, times, self._fitted.alpha)
                else:
                    times = np.append(event_times, end)
                    values = np.exp(-predictor.cumulative_hazards(row[None], np.array([stratum]), times, start=None))
                # The curve starts at 1, and has no limits before the first event.
                values = np.vstack([[1.0, np.nan, np.nan][: values.shape[1]], values])
                times = np.append(self._model.settings.landmark or 0.0, times)
                curves.append((label, pd.DataFrame(values, index=times)))
        return curves

    @staticmethod
    def _draw_curves(curves: list[tuple[str, pd.DataFrame]], ax: "Axes | None", ylabel: str, **kwargs: Any) -> "Axes":
        """Draw labelled step curves. A `label` keyword replaces one curve's label, or goes before those of several."""
        if "label" in kwargs:
            label = kwargs.pop("label")
            curves = [(label if len(curves) == 1 else f"{label}: {row_label}", table) for row_label, table in curves]
        return _plots.curves(ax, curves, ylabel, **{"drawstyle": "steps-post"} | _plots.line_style(kwargs))
