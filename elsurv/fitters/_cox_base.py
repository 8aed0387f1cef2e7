"""What the Cox and Fine–Gray fitters share: `fit`, the tables and the forest plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._data.calls import Call
from elsurv._data.design import name_list
from elsurv._data.frames import takes_formulas
from elsurv._data.sample import Sample, either_events
from elsurv._models.calibration import Calibration
from elsurv._models.cox.bootstrap import BootstrapCox, ParametricBootstrap
from elsurv._models.cox.model import CoxModel
from elsurv._models.cox.rows import CoxSettings
from elsurv._types import Array, CalibrationOrBootstrap, Facts, Ties
from elsurv.fitters._covariates import coefficient_columns
from elsurv.fitters._cox_checks import CoxDiagnostics
from elsurv.fitters._cox_predictions import CoxPredictions
from elsurv.fitters._journal import Effect
from elsurv.reporting import _forest, _plots
from elsurv.reporting._numbers import count_text, interval_text, percent, places_for
from elsurv.reporting._result import LikelihoodRatioResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class ProportionalHazardsFitter(CoxPredictions, CoxDiagnostics):
    ties: Ties
    strata: Any
    landmark: float | None
    calibration: CalibrationOrBootstrap

    def _settings(self) -> CoxSettings:
        raise NotImplementedError

    def _calibration(self) -> Calibration:
        return ParametricBootstrap() if self.calibration == "bootstrap" else super()._calibration()

    def _build(self, call: Call, calibration: Calibration) -> CoxModel:
        kind = BootstrapCox if calibration.name == "bootstrap" else CoxModel
        return kind.read(call, self._settings(), calibration)

    @takes_formulas
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        X: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        robust: bool | None = None,
        cluster: ArrayLike | None = None,
        subjects: ArrayLike | None = None,
        censoring_groups: ArrayLike | None = None,
        timeline: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
        show_progress: bool = False,
        initial_point: Any = None,
        batch_mode: bool | None = None,
        fit_options: Any = None,
    ) -> Self:
        """Fit to right-censored data.

        Parameters
        ----------
        durations, events, X, formula, label, event_observed
            As in `ParametricLRFitter.fit`. With a `cause`, `events` has 0 for a censoring, and a code or label for
            each cause.
        strata : optional
            One column or several, or after a frame their names. Each stratum has its own baseline.
        entry : optional
            When each row came under observation. With this, a subject may have several start-stop rows. The
            Fine-Gray model refuses it.
        weights, robust, cluster, subjects : optional
            As in `HazardIntegralELFitter.fit`. A row with a count equals that many rows, under both rules for ties.
        censoring_groups : array-like, optional
            For the Fine-Gray model alone. Each of these groups has its own curve of censoring, as it needs if, for
            example, one arm drops out sooner.
        timeline : array-like, optional
            The default times for predicted curves.
        show_progress, initial_point, batch_mode, fit_options : optional
            lifelines' controls of its own solver, which are accepted so that its scripts run, and change no result.
        """
        columns = {"durations": durations, "events": either_events(events, event_observed), "entry": entry}
        columns |= {"weights": weights, "strata": self.strata if strata is None else strata, "cluster": cluster}
        columns |= {"subjects": subjects, "censoring_groups": censoring_groups}
        times = None if timeline is None else np.sort(settings.points(timeline, "timeline"))
        with self._fitting() as notes:
            call = Call.of(X, robust=robust, **columns)
            model = self._build(call, self._calibration())
        self._keep(model, notes, label)
        self._fitted.cache["given timeline"] = times
        return self

    fit_right_censoring = fit

    def _sample(
        self, design: Any = None, problem: Array | None = None, robust: bool | None = None, **columns: Any
    ) -> Sample:
        return self._settings().read(Call.of(robust=robust, **columns), design, problem)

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

    def _journal(self) -> tuple[str, Effect, Facts]:
        model = self._model
        chosen = model.settings
        facts = [("ties", f"{chosen.ties.capitalize()}'s method"), *[("penalty", "Firth's")] * chosen.firth]
        if model.counts.strata:
            facts.append(("strata", f"{', '.join(map(str, model.strata_names))} ({len(model.counts.strata)})"))
        if chosen.cause is None:
            return "Cox proportional hazards model", Effect("Hazard ratio", np.exp), facts
        facts.insert(0, ("cause", f"{chosen.cause}, beside {count_text(model.competing_events)} competing events"))
        if chosen.is_subdistribution:
            return "Fine-Gray model", Effect("Subdistribution hazard ratio", np.exp), [*facts, *model.censoring_facts()]
        return "Cox model of a cause-specific hazard", Effect("Hazard ratio", np.exp), facts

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
        words = "log " * (not hazard_ratios) + "subdistribution " * self._model.settings.is_subdistribution
        words += "hazard ratio"
        style = {
            name: value for name, value in kwargs.items() if name not in ("ecolor", "elinewidth", "capsize", "fmt")
        }
        _forest.forest(ax, [names[j] for j in rows], table, float(hazard_ratios), words, **style)
        texts = [interval_text(row, max(places_for(row[:1]), 2)) for row in table]
        _forest.columns(ax, [(f"Estimate ({percent(fit.alpha)} interval)", texts)], resize)
        return ax
