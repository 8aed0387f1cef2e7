"""The public classes for censored linear regression: Buckley–James, rank and case-weighted.

Each regresses a transform of the duration on the covariates, assumes no distribution for the errors, and gives every
coefficient a profile empirical-likelihood interval. They differ only in their settings and the model that they build.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, Self, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._aft.model import RegressionModel, build_buckley_james, build_case_weighted, build_rank
from elsurv._aft.rows import TRANSFORMS, RegressionData, read_regression
from elsurv._base.regression_fitter import RegressionFitter, coefficient_columns
from elsurv._base.regression_report import EffectScale
from elsurv._data import settings
from elsurv._data.calls import FitArguments
from elsurv._data.frames import refuses, takes_formulas
from elsurv._data.sample import Sample, either_events
from elsurv._errors import NotEstimableError, numerical
from elsurv._inference.calibration import Calibration
from elsurv._types import Array, BuckleyJamesMethod, CalibrationName, Facts, RankMethod, RankScore, Transform
from elsurv.reporting._numbers import percent

# How a report shows a coefficient, for each transform of the duration.
_EFFECT_SCALES = {
    "log": EffectScale("Time ratio", np.exp, is_of_life=True),
    "log10": EffectScale("Time ratio", functools.partial(np.power, 10.0)),
    "identity": EffectScale("Difference in time", np.positive, is_ratio=False),
}


class _CensoredRegressionFitter(RegressionFitter[RegressionModel]):
    """The base of the three fitters for censored linear regression, with their `fit`, `predict` and `intercept_`.

    A subclass stores its settings, and supplies `_read` and `_build`.
    """

    transform: Transform
    _prints_joint_test = False

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.transform, "transform", TRANSFORMS)

    def _read(self, call: FitArguments) -> RegressionData:
        """Check the arguments of `fit`, and return the rows, with an intercept if the settings call for one."""
        raise NotImplementedError

    def _build(self, data: RegressionData, calibration: Calibration) -> RegressionModel:
        """Return the model for this class's estimator."""
        raise NotImplementedError

    def _sample(self, design: Any = None, dataset: Array | None = None, **columns: Any) -> Sample:
        """Read the rows of all the data sets in a batch together, and refuse any input that `fit` would refuse."""
        call = FitArguments.of(**columns)
        # Whether the coefficients can be estimated is decided later, for each data set from its own rows.
        with contextlib.suppress(NotEstimableError):
            self._read(call)
        return call.sample(design, lifetimes=False, dataset=dataset)

    @takes_formulas
    @refuses(
        "entry",
        "subjects",
        cause="The regression tests do not support delayed `entry` or `subjects`.",
        remedy="Use ParametricLRFitter or CoxPHELFitter, which do.",
    )
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        X: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit the linear model to right-censored data.

        The data are checked here. The estimates, limits and p-values are computed when they are first used.

        Parameters
        ----------
        durations, events, label, event_observed
            As in `HazardIntegralELFitter.fit`. Durations must be positive, unless `transform` is "identity".
        X : frame or array, optional
            The covariates, with no column of ones. Text and categorical columns are coded against their first level,
            except that with ``fit_intercept=False`` the first such column has a coefficient for every level. Covariates
            are required unless the intercept is among `params_`, which it never is for `RankRegELTest`, or for
            `BuckleyJamesELTest` with ``method="hazard"``.
        weights : array-like, optional
            How many subjects each row stands for. Sampling weights are not supported, so fractions are refused, except
            that ``calibration="chi2"`` takes them as counts and warns.
        formula : str, optional
            After a frame, the right-hand side of a formula, such as "age + C(stage)". With none, every column that
            is not named in another argument is a covariate.

        Returns
        -------
        self
            The fitted object.
        """
        with self._fitting() as notes:
            events = either_events(events, event_observed)
            data = self._read(FitArguments.of(X, durations=durations, events=events, weights=weights))
            model = self._build(data, self._calibration())
        return self._keep(model, notes, label)

    @property
    @numerical
    def intercept_(self) -> float:
        """The intercept. Where it is not among `params_`, it is the Kaplan–Meier mean of the residuals."""
        return self._model.intercept

    @numerical
    def predict(self, X: Any) -> pd.Series:
        """Return the duration on the fitted line, for each row of covariates.

        This is the inverse transform of the intercept plus Xβ: a geometric mean under a logarithm, or the quantile
        in a quantile regression.
        """
        design = self._model.design
        table = design.table(X)
        return pd.Series(self._model.predict(design.rows(table)), index=table.index)

    def _summary_table(self) -> pd.DataFrame:
        return coefficient_columns(super()._summary_table(), percent(self._fitted.alpha))

    def _report_heading(self) -> tuple[str, EffectScale, Facts]:
        transform = self._model.data.transform
        title = "Censored linear regression" if transform == "identity" else "Accelerated failure time model"
        return title, _EFFECT_SCALES[transform], self._model.method_facts[:1]

    def _forest_rows(self) -> list[int]:
        """Leave out the intercept, whose size would hide the effects."""
        return super()._forest_rows()[-len(self._model.design.names) :]


class BuckleyJamesELTest(_CensoredRegressionFitter):
    """Least-squares regression for censored durations (Buckley and James 1979).

    Parameters
    ----------
    method : {"hazard", "distribution", "martingale"}
        The form of the likelihood. Only "hazard" holds its level under censoring. The others reproduce emplik's
        `bjtest` and `bjtestII`, and give the intercept an interval.
    transform : {"log", "log10", "identity"}
        The function of duration that is linear in the covariates.
    fit_intercept : bool
        Whether the model has an intercept. False needs a `method` other than "hazard".
    calibration : {"auto", "chi2", "small_sample"}
        With few events the likelihood ratio is too large, so "small_sample" takes the lesser of it and the score
        statistic. "auto" does that unless hundreds of events bear on every coefficient. "chi2" never does.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_stanford2
    >>> fitter = BuckleyJamesELTest().fit(load_stanford2(), "time", "event", formula="age + t5")
    >>> round(float(fitter.params_["age"]), 4)
    -0.0342
    """

    method: BuckleyJamesMethod
    fit_intercept: bool

    def __init__(
        self,
        method: BuckleyJamesMethod = "hazard",
        *,
        transform: Transform = "log",
        fit_intercept: bool = True,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.method, "method", get_args(BuckleyJamesMethod))
        if not settings.boolean(self.fit_intercept, "fit_intercept") and self.method == "hazard":
            raise ValueError(
                "method='hazard' does not see the intercept, so cannot hold it at 0. "
                "Keep fit_intercept=True, or use method='distribution'."
            )

    def _read(self, call: FitArguments) -> RegressionData:
        needs_covariates = self.method == "hazard" or not self.fit_intercept
        return read_regression(call, self.transform, intercept=self.fit_intercept, needs_covariates=needs_covariates)

    def _build(self, data: RegressionData, calibration: Calibration) -> RegressionModel:
        return build_buckley_james(data, self.method, calibration)


class RankRegELTest(_CensoredRegressionFitter):
    """Rank regression for censored durations: the accelerated failure time model with no error distribution.

    Parameters
    ----------
    score : {"gehan", "logrank"}
        The rank weight. Gehan's has a convex loss, which is minimised exactly.
    method : {"hazard", "distribution"}
        The form of the likelihood. They agree closely, and "hazard" is faster.
    transform, calibration, alpha, label
        As in `BuckleyJamesELTest`.

    Examples
    --------
    >>> from elsurv.datasets import load_stanford2
    >>> df = load_stanford2()
    >>> fitter = RankRegELTest(transform="log10").fit(df["time"], df["event"], X=df[["age", "t5"]])
    >>> fitter.params_.round(4).to_dict()
    {'age': -0.0211, 't5': -0.0265}
    """

    score: RankScore
    method: RankMethod

    def __init__(
        self,
        score: RankScore = "gehan",
        *,
        method: RankMethod = "hazard",
        transform: Transform = "log",
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.score, "score", get_args(RankScore))
        settings.choice(self.method, "method", get_args(RankMethod))

    def _read(self, call: FitArguments) -> RegressionData:
        return read_regression(call, self.transform, intercept=True, needs_covariates=True)

    def _build(self, data: RegressionData, calibration: Calibration) -> RegressionModel:
        return build_rank(data, self.score, self.method, calibration)


class CaseWeightedELTest(_CensoredRegressionFitter):
    """Least-squares, quantile or M-regression with Kaplan–Meier weights.

    It is valid only if censoring does not depend on the covariates.

    Parameters
    ----------
    quantile : float, optional
        Fit this quantile, such as 0.5 for the median.
    psi : function, optional
        Solve Σ ψ(residual) x = 0 for this increasing ψ. With neither this nor `quantile`, fit least squares.
    calibration : {"auto", "chi2", "small_sample"}
        "auto" and "small_sample" scale the statistic by the jackknife variance. They refuse data that are too heavily
        censored for that to hold the level. "chi2" is emplik's method, with neither the scaling nor the refusal.
    transform, fit_intercept, alpha, label
        As in `BuckleyJamesELTest`.

    Examples
    --------
    >>> from elsurv.datasets import load_stanford2
    >>> fitter = CaseWeightedELTest(0.5, transform="log10", calibration="chi2")
    >>> _ = fitter.fit(load_stanford2(), "time", "event", formula="age + t5")
    >>> fitter.params_.round(3).to_dict()
    {'Intercept': 4.165, 'age': -0.015, 't5': -0.554}
    """

    quantile: float | None
    psi: Any
    fit_intercept: bool

    def __init__(
        self,
        quantile: float | None = None,
        *,
        psi: Callable[[Any], Any] | None = None,
        transform: Transform = "log",
        fit_intercept: bool = True,
        calibration: CalibrationName = "auto",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self._store(locals())

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.boolean(self.fit_intercept, "fit_intercept")
        if self.quantile is not None:
            settings.proportion(self.quantile, "quantile")
            if self.psi is not None:
                raise ValueError("`quantile` and `psi` each choose the loss. Give only one.")
        if self.psi is not None and not callable(self.psi):
            raise TypeError(f"`psi` must be a function of the residual, not {self.psi!r:.60}.")

    def _read(self, call: FitArguments) -> RegressionData:
        return read_regression(
            call, self.transform, intercept=self.fit_intercept, needs_covariates=not self.fit_intercept
        )

    def _build(self, data: RegressionData, calibration: Calibration) -> RegressionModel:
        return build_case_weighted(data, self.quantile, self.psi, calibration)
