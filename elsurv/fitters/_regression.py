"""Censored linear regression on a transform of time, with a profile interval for each coefficient."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from elsurv._core import Array, estimators
from elsurv._core.equations import CaseWeighted, Equation, EventScores, Redistributed
from elsurv._core.profile import Profiler
from elsurv._core.residuals import Rows
from elsurv._data import estimand, settings
from elsurv._data.calls import Call
from elsurv._data.regression_rows import TRANSFORMS, Regression, check_no_lone_event, read_regression
from elsurv._errors import numerical, warn
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._model import Census, Facts, Model, Outcome
from elsurv.reporting._printer import percent
from elsurv.reporting._progress import progress


class RegressionModel(Model):
    """`estimator` returns standardised coefficients. If the equation has no intercept, neither has the estimate."""

    is_vector = True
    no_effect = 0.0

    def __init__(
        self, data: Regression, equation: Equation, estimator: Callable[[], Array], transform: str, words: Facts
    ) -> None:
        self.data, self.equation, self.estimator, self.transform, self.words = (
            data,
            equation,
            estimator,
            transform,
            words,
        )
        self.census, size = Census([data.totals]), len(equation.rows.x)
        self.to_user = data.to_user[-size:, -size:]
        self.names = ["Intercept", *data.design.names][-size:]
        self._limits: dict[tuple[float, int], Array] = {}

    @functools.cached_property
    def _centre(self) -> Array:
        return self.estimator()[-len(self.names) :]

    @functools.cached_property
    def _profiler(self) -> Profiler:
        return Profiler(self.equation, self._centre)

    @property
    def estimate(self) -> Array:
        return self.to_user @ self._centre

    @functools.cached_property
    def intercept(self) -> float:
        if len(self.names) < len(self.data.to_user):
            level = estimators.residual_mean(self.equation.rows, self._centre)
            return float(self.data.to_user[0] @ np.append(level, self._centre))
        return float(self.estimate[0]) if self.data.design.intercept else 0.0

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        if missing := [j for j in which if (alpha, j) not in self._limits]:
            with progress("Profile limits") as update:
                found = self._profiler.limits(self.to_user[missing], self.threshold(alpha, [0]), update)
            if np.isinf(found).any():
                warn("Some limits are infinite: there are too few events to rule out any size of effect on that side.")
            if (found == self.estimate[missing, None]).any():
                warn("Some limits are the estimate itself: ties or too few events make every value near it rejected.")
            self._limits.update(zip([(alpha, j) for j in missing], found, strict=True))
        return np.array([self._limits[alpha, j] for j in which])

    def _minimise(self, thetas: Array, which: Array) -> tuple[Array, Array]:
        if which.shape[1] == len(self.names):
            betas = np.linalg.solve(self.to_user, thetas.T).T
            return self.equation.evaluate(betas)[0], betas
        with progress("Profile tests") as update:
            return self._profiler.minimise(self.to_user[which], thetas, update)

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return float(self._minimise(theta[None], np.array([which]))[0][0])

    def null_statistics(self, null: Array) -> list[float]:
        return list(self._minimise(null[:, None], np.arange(len(null))[:, None])[0])

    def default_theta(self) -> Any:
        return dict.fromkeys(self.data.design.names, 0.0) or None

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        (statistic,), (beta,) = self._minimise(theta[None], np.array([which]))
        return Outcome(statistic, functools.partial(self._constrained, statistic, beta))

    def _constrained(self, statistic: float, beta: Array) -> dict[str, Array]:
        time, mass = self.equation.constrained(beta) if statistic < np.inf else (np.empty(0), np.empty(0))
        if len(self.names) < len(self.data.to_user):
            time = time + self.data.to_user[0, 1:] @ beta  # Undo the centring of the covariates.
        return {"time": time, "mass": mass}

    def facts(self) -> Facts:
        response = "duration" if self.transform == "identity" else f"{self.transform}(duration)"
        return [("estimand", f"coefficients of a linear model for {response}"), *self.words, *self.census.facts()]

    def notes(self) -> list[str]:
        scale = [] if self.transform == "log" else ["exp(coef) is a time ratio only with transform='log'."]
        return [*super().notes(), *scale]


def _slopes_only(rows: Rows) -> Rows:
    return rows._replace(x=rows.x[1:], extent=rows.extent[1:])


class _RegressionTest(CovariateFitter[RegressionModel]):
    transform: str

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.transform, "transform", TRANSFORMS)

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
        model = self._model
        matrix, index = model.data.design.rows(X)
        line = model.intercept + matrix @ model.estimate[len(model.names) - matrix.shape[1] :]
        return pd.Series({"log": np.exp(line), "log10": 10**line, "identity": line}[model.transform], index=index)

    @numerical
    def _summary(self) -> pd.DataFrame:
        table, level = super()._summary(), percent(self._fitted.alpha)
        coef, lower, upper = table.to_numpy().T[:3]
        columns = {"coef": coef, "exp(coef)": np.exp(coef), f"coef lower {level}": lower, f"coef upper {level}": upper}
        columns |= {f"exp(coef) lower {level}": np.exp(lower), f"exp(coef) upper {level}": np.exp(upper)}
        return pd.DataFrame(columns, index=table.index).join(table.iloc[:, 3:]).rename_axis("covariate")

    def _plotted(self) -> list[int]:
        """Leave out the intercept, whose size would hide the effects."""
        return list(range(len(self._model.names)))[-len(self._model.data.design.names) :]


class BuckleyJamesELTest(_RegressionTest):
    """Least-squares regression for censored durations (Buckley and James 1979).

    Parameters
    ----------
    method : {"hazard", "distribution", "martingale"}
        The form of the likelihood. Only "hazard" holds its level under censoring. The others reproduce emplik's
        `bjtest` and `bjtestII`, and give the intercept an interval.
    transform : {"log", "log10", "identity"}
        The function of duration that is linear in the covariates.
    fit_intercept : bool
        False needs a `method` other than "hazard".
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

    def __init__(
        self,
        method: str = "hazard",
        *,
        transform: str = "log",
        fit_intercept: bool = True,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.method, self.transform, self.fit_intercept = method, transform, fit_intercept
        self.alpha, self.label = alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.method, "method", ("hazard", "distribution", "martingale"))
        if not settings.switch(self.fit_intercept, "fit_intercept") and self.method == "hazard":
            raise ValueError(
                "method='hazard' does not see the intercept, so cannot hold it at 0. "
                "Keep fit_intercept=True, or use method='distribution'."
            )

    def _build(self, call: Call) -> RegressionModel:
        hazard = self.method == "hazard"
        data = read_regression(call, self.transform, self.fit_intercept, hazard or not self.fit_intercept)
        equation: Equation = Redistributed(data.rows, self.method == "distribution")
        if hazard:
            equation = EventScores(_slopes_only(data.rows), "least squares", False)
        words = [("estimator", "Buckley-James"), ("likelihood", f"empirical, {self.method} form")]
        return RegressionModel(
            data, equation, functools.partial(estimators.buckley_james, data.rows), self.transform, words
        )


class RankRegELTest(_RegressionTest):
    """Rank regression for censored durations: the accelerated failure time model with no error distribution.

    Parameters
    ----------
    score : {"gehan", "logrank"}
        The rank weight. Gehan's has a convex loss, which is minimised exactly.
    method : {"hazard", "distribution"}
        The form of the likelihood. They agree closely, and "hazard" is faster.
    transform, alpha, label
        As in `BuckleyJamesELTest`.

    Examples
    --------
    >>> from elsurv.datasets import load_stanford2
    >>> df = load_stanford2()
    >>> fitter = RankRegELTest(transform="log10").fit(df["time"], df["event"], X=df[["age", "t5"]])
    >>> fitter.params_.round(4).to_dict()
    {'age': -0.0211, 't5': -0.0265}
    """

    def __init__(
        self,
        score: str = "gehan",
        *,
        method: str = "hazard",
        transform: str = "log",
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.score, self.method, self.transform, self.alpha, self.label = score, method, transform, alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.score, "score", ("gehan", "logrank"))
        settings.choice(self.method, "method", ("hazard", "distribution"))

    def _build(self, call: Call) -> RegressionModel:
        data = read_regression(call, self.transform, True, True)
        equation = EventScores(_slopes_only(data.rows), self.score, self.method == "distribution")
        words = [("estimator", f"rank, {self.score} score"), ("likelihood", f"empirical, {self.method} form")]
        return RegressionModel(data, equation, functools.partial(estimators.rank, equation), self.transform, words)


class CaseWeightedELTest(_RegressionTest):
    """Least-squares, quantile or M-regression with Kaplan–Meier weights.

    It is valid only if censoring does not depend on the covariates.

    Parameters
    ----------
    quantile : float, optional
        Fit this quantile, such as 0.5 for the median.
    psi : function, optional
        Solve Σ ψ(residual) x = 0 for this increasing ψ. With neither this nor `quantile`, fit least squares.
    transform, fit_intercept, alpha, label
        As in `BuckleyJamesELTest`.

    Examples
    --------
    >>> from elsurv.datasets import load_stanford2
    >>> fitter = CaseWeightedELTest(0.5, transform="log10").fit(load_stanford2(), "time", "event", formula="age + t5")
    >>> fitter.params_.round(3).to_dict()
    {'Intercept': 4.165, 'age': -0.015, 't5': -0.554}
    """

    def __init__(
        self,
        quantile: float | None = None,
        *,
        psi: Callable[[Any], Any] | None = None,
        transform: str = "log",
        fit_intercept: bool = True,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.quantile, self.psi, self.transform, self.fit_intercept = quantile, psi, transform, fit_intercept
        self.alpha, self.label = alpha, label
        self._check_settings()

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.switch(self.fit_intercept, "fit_intercept")
        if self.quantile is not None:
            settings.share(self.quantile, "quantile")
            if self.psi is not None:
                raise ValueError("`quantile` and `psi` each choose the loss. Give only one.")
        if self.psi is not None and not callable(self.psi):
            raise TypeError(f"`psi` must be a function of the residual, not {self.psi!r:.60}.")

    def _build(self, call: Call) -> RegressionModel:
        data = read_regression(call, self.transform, self.fit_intercept, not self.fit_intercept)
        psi = None if self.psi is None else functools.partial(estimand.evaluate, self.psi)
        equation = CaseWeighted(data.rows, self.quantile, psi)
        check_no_lone_event(equation.chain.g)
        loss = f"{self.quantile:g} quantile" if self.quantile else "least squares" if psi is None else "M-regression"
        words = [("estimator", f"{loss}, Kaplan-Meier weighted"), ("likelihood", "empirical, distribution form")]
        return RegressionModel(
            data, equation, functools.partial(estimators.case_weighted, equation), self.transform, words
        )
