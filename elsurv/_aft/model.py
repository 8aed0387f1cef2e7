"""Censored linear regression on a transform of time, with a profile interval for each coefficient."""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from elsurv._aft import estimators
from elsurv._aft.covariance import covariances
from elsurv._aft.equations import CaseWeighted, Equation, EventScores, QuantileWeighted, Redistributed, RiskSetScores
from elsurv._aft.estimators import MANY_ROWS
from elsurv._aft.profile import Profiler
from elsurv._aft.residuals import RegressionRows
from elsurv._aft.rows import Regression
from elsurv._data import functions
from elsurv._errors import (
    FewEventsWarning,
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    report_progress,
    warn,
)
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration, StudentT
from elsurv._inference.coefficients import CoefficientModel
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.model import Columns, ConstrainedFit
from elsurv._types import Array, Facts

_ALONE = 1 - 1e-10  # An event with this leverage determines a coefficient by itself.


class RegressionModel(CoefficientModel):
    """`estimator` returns standardised coefficients. If the equation has no intercept, neither has the estimate.

    The first of the `equations` has the likelihood ratio. A second has the score statistic, and the model then takes
    the lesser of the two, so that its interval is the hull of theirs.
    """

    no_effect = 0.0

    def __init__(
        self,
        data: Regression,
        equations: Sequence[Equation],
        estimator: Callable[[], Array],
        description: Facts,
        calibration: Calibration,
        takes_jackknife: bool = False,
    ) -> None:
        corrections.check_weights_are_counts(calibration, data.weights)
        self.data = data
        self.design = data.design
        self.equations = equations
        self.equation = equation = equations[0]
        self.estimator = estimator
        self.description = description
        self.takes_jackknife = takes_jackknife
        self.calibration = calibration
        self.counts = data.counts
        self.fewest_events = data.counts.events[0]
        size = len(equation.rows.x)
        self.to_user = data.to_user[-size:, -size:]
        self.names = ["Intercept", *data.design.names][-size:]
        self._found: dict[tuple[float, int], tuple[Array, Array]] = {}
        """For a threshold and a coefficient, each equation's two limits, and the β behind each of those."""

    @functools.cached_property
    def _beta(self) -> Array:
        return self.estimator()[-len(self.names) :]

    @functools.cached_property
    def _profilers(self) -> list[Profiler]:
        return [Profiler(equation, self._beta) for equation in self.equations]

    @functools.cached_property
    def _covariances(self) -> tuple[Array, Array]:
        assert isinstance(self.equation, CaseWeighted)
        return covariances(self.equation, self._beta)

    @property
    def _design_effect(self) -> DesignEffect | None:
        """What W is divided by, to give a case-weighted estimate the jackknife's variance."""
        if not self.takes_jackknife:
            return None
        return DesignEffect(*((self.to_user @ own @ self.to_user.T)[None] for own in self._covariances))

    @property
    def estimate(self) -> Array:
        return self.to_user @ self._beta

    def recombined(self, contrast: Array) -> tuple[Self, int]:
        j = int(np.abs(contrast).argmax())
        twin = copy.copy(self)
        twin._beta = self._beta
        twin._found = {}
        twin.to_user = self.to_user.copy()
        twin.to_user[j] = contrast @ self.to_user
        return twin, j

    @functools.cached_property
    def intercept(self) -> float:
        if len(self.names) < len(self.data.to_user):
            level = estimators.residual_mean(self.equation.rows, self._beta)
            return float(self.data.to_user[0] @ np.append(level, self._beta))
        return float(self.estimate[0]) if self.design.intercept else 0.0

    def predict(self, matrix: Array) -> Array:
        """Return the duration on the fitted line, for coded covariates."""
        line = self.intercept + matrix @ self.estimate[len(self.names) - matrix.shape[1] :]
        return np.asarray({"log": np.exp(line), "log10": 10**line, "identity": line}[self.data.transform])

    def _search_limits(self, threshold: float, which: Sequence[int]) -> None:
        missing = [j for j in which if (threshold, j) not in self._found]
        if not missing:
            return
        sides = np.tile([-1.0, 1.0], len(missing))
        combinations = np.repeat(self.to_user[missing], 2, axis=0) * sides[:, None]
        effect = self._design_effect
        thresholds = np.full(len(sides), threshold) * (1.0 if effect is None else effect.ratio[0, missing].repeat(2))
        found = [profiler.limits(combinations, thresholds, report_progress) for profiler in self._profilers]
        values, betas = map(np.array, zip(*found, strict=True))
        for i, j in enumerate(missing):
            limits, behind = (sides * values)[:, 2 * i : 2 * i + 2], betas[:, 2 * i : 2 * i + 2]
            self._found[threshold, j] = np.clip(limits, [-np.inf, self.estimate[j]], [self.estimate[j], np.inf]), behind

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        threshold = thresholds[0]
        self._search_limits(threshold, which)
        each = np.array([self._found[threshold, j][0] for j in which])
        limits = np.column_stack([each[:, :, 0].min(axis=1), each[:, :, 1].max(axis=1)])
        if np.isinf(limits).any():
            warn(
                UnboundedWarning,
                "Some limits are infinite: there are too few events to rule out any size of effect on that side.",
            )
        if (limits == self.estimate[which, None]).any():
            warn(
                FewEventsWarning,
                "Some limits are the estimate itself: ties or too few events make every value near it rejected.",
            )
        return limits

    def _behind_limit(self, j: int, value: float) -> tuple[Equation, Array] | None:
        """Return the equation and the β at which a limit was found, if this value is one."""
        for (_, k), (limits, betas) in self._found.items():
            if k == j and value in limits:
                number, side = np.argwhere(limits == value)[-1]
                return self.equations[number], betas[number, side]
        return None

    def _minimise(self, thetas: Array, which: Array) -> tuple[Array, Array]:
        """Return each equation's statistics and β for several hypotheses, each of which fixes as many coefficients."""
        if which.shape[1] == len(self.names):
            betas = np.linalg.solve(self.to_user, thetas.T).T
            found = [(equation.evaluate(betas)[0], betas) for equation in self.equations]
        else:
            starts: Any = [None] * len(self.equations)
            if which.shape[1] == 1 and len(self.equation.rows.y) < MANY_ROWS:
                # The search starts from the 95% limit on its side too, whatever has been asked for before.
                threshold = self.threshold(0.05, [0])
                self._search_limits(threshold, range(len(self.names)))
                pairs = zip(which[:, 0].tolist(), thetas[:, 0], strict=True)
                behind = [self._found[threshold, j][1][:, int(value > self.estimate[j])] for j, value in pairs]
                starts = np.stack(behind, axis=1)
            found = [
                profiler.minimise(self.to_user[which], thetas, report_progress, known)
                for profiler, known in zip(self._profilers, starts, strict=True)
            ]
        statistics, betas = map(np.array, zip(*found, strict=True))
        return statistics, betas

    def null_statistics(self, null: Array) -> list[float]:
        statistics = self._minimise(null[:, None], np.arange(len(null))[:, None])[0].min(axis=0)
        if (effect := self._design_effect) is not None:
            statistics = statistics / effect.ratio[0]
        return list(np.where(null == self.estimate, 0.0, statistics))

    def default_theta(self) -> Any:
        return dict.fromkeys(self.design.names, 0.0) or None

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        behind = self._behind_limit(which[0], float(theta[0])) if len(which) == 1 else None
        statistic, equation, beta = np.inf, self.equation, np.zeros(len(self.names))
        if np.isfinite(theta).all():  # Otherwise only a limit can be accepted.
            statistics, betas = self._minimise(theta[None], np.array([which]))
            least = int(statistics.argmin())
            statistic, equation, beta = statistics[least, 0], self.equations[least], betas[least, 0]
        if behind is not None:
            (at_limit,), _ = behind[0].evaluate(behind[1][None])
            if at_limit < statistic:
                statistic, (equation, beta) = at_limit, behind
        if (effect := self._design_effect) is not None:
            statistic /= effect.of_one(theta, self.estimate[which], which)
        outcome = ConstrainedFit(float(statistic), functools.partial(self._constrained, equation, statistic, beta))
        # A stepped equation changes sign at the estimate without being 0 there, so the estimate is accepted by rule.
        is_estimate = "_beta" in vars(self) and np.array_equal(theta, self.estimate[which])
        return outcome._replace(statistic=0.0) if is_estimate else outcome

    def _constrained(self, equation: Equation, statistic: float, beta: Array) -> Columns:
        time, mass = equation.constrained(beta) if statistic < np.inf else (np.empty(0), np.empty(0))
        if len(self.names) < len(self.data.to_user):
            time = time + self.data.to_user[0, 1:] @ beta  # Undo the centring of the covariates.
        return {"time": time, "mass": mass}

    def facts(self) -> Facts:
        transform = self.data.transform
        response = "duration" if transform == "identity" else f"{transform}(duration)"
        return [("estimand", f"coefficients of a linear model for {response}"), *self.description, *self.counts.facts()]

    def method_words(self) -> str:
        return f"profile empirical likelihood ratio ({self.calibration.description})"

    def notes(self) -> list[str]:
        scale = [] if self.data.transform == "log" else ["exp(coef) is a time ratio only with transform='log'."]
        return [*super().notes(), *scale]


def _event_scores(
    rows: RegressionRows, weight: str, method: str, calibration: Calibration
) -> tuple[list[Equation], Calibration]:
    """Return the equations in the slopes alone, with the score test's if it is needed, and their calibration."""
    slopes = rows._replace(x=rows.x[1:], extent=rows.extent[1:])
    equations: list[Equation] = [EventScores(slopes, weight, method == "distribution")]
    leverage = corrections.largest_leverage(rows.x[:, rows.event], rows.counts[rows.event])
    if not corrections.needs_score_test(calibration, leverage):
        return equations, calibration
    return [*equations, RiskSetScores(slopes, weight, False)], calibration.corrected(corrections.LESSER_STATISTIC)


def buckley_james(data: Regression, method: str, calibration: Calibration) -> RegressionModel:
    if method == "hazard":
        equations, calibration = _event_scores(data.rows, "least squares", method, calibration)
    else:
        no_form = UnsupportedError("The small-sample test is of the slopes alone.", "Use it with method='hazard'.")
        corrections.applies(calibration, no_form)
        equations = [Redistributed(data.rows, method == "distribution")]
    description = [("estimator", "Buckley-James"), ("likelihood", f"empirical, {method} form")]
    return RegressionModel(
        data, equations, functools.partial(estimators.buckley_james, data.rows), description, calibration
    )


def rank(data: Regression, score: str, method: str, calibration: Calibration) -> RegressionModel:
    equations, calibration = _event_scores(data.rows, score, method, calibration)
    estimator = functools.partial(estimators.rank, equations[0].rows, score)
    name = "rank, Gehan's score" if score == "gehan" else "rank, log-rank score"
    description = [("estimator", name), ("likelihood", f"empirical, {method} form")]
    return RegressionModel(data, equations, estimator, description, calibration)


def case_weighted(data: Regression, quantile: float | None, psi: Any, calibration: Calibration) -> RegressionModel:
    if quantile is not None:
        equation: CaseWeighted = QuantileWeighted(data.rows, quantile)
        loss = f"{quantile:g} quantile"
    else:
        equation = CaseWeighted(data.rows, None if psi is None else functools.partial(functions.evaluate, psi))
        loss = "least squares" if psi is None else "M-regression"
    points = equation.points
    if (np.linalg.qr(points.g.T)[0] ** 2).sum(axis=1).max() > _ALONE:
        raise NotEstimableError(
            "There are too few events: one of them determines a coefficient alone, as when a level of a covariate has "
            "a single event.",
            "Merge levels, or use RankRegELTest.",
        )
    takes_jackknife = corrections.applies(calibration)
    if takes_jackknife:
        rows = data.rows
        size, censored = rows.counts.sum(), rows.counts * ~rows.event
        is_last = rows.y == rows.y.max()
        at_end, last = censored @ is_last, rows.counts @ is_last
        # All at the last time count as events, and each of them stands for as many subjects.
        surviving = size * points.mass[-1] / points.events[-1] * last - (last - at_end)
        corrections.check_case_weighting(size, censored.sum(), at_end, surviving, quantile is not None)
        effective_events = 1 / float(points.mass @ (points.mass / points.events))  # Kish's number.
        degrees = corrections.jackknife_degrees(effective_events, len(rows.x))
        calibration = StudentT(calibration, degrees).corrected(corrections.JACKKNIFE)
    description = [("estimator", f"{loss}, Kaplan-Meier weighted"), ("likelihood", "empirical, distribution form")]
    estimator = functools.partial(estimators.case_weighted, equation)
    return RegressionModel(data, [equation], estimator, description, calibration, takes_jackknife)
