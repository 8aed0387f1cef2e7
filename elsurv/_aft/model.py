"""The fitted model of a censored regression, and the functions that build one for each estimator.

The model converts between the user's coefficients and the standardised ones β, caches the searches for limits, and
applies the small-sample corrections to the likelihood-ratio statistic W = −2 log R. There are two of those, which
"Regression with few events" in docs/methods.md describes:

- Rank and Buckley–James regression take the lesser of W and the score statistic.
- Case-weighted regression divides W by the ratio of the jackknife variance to the variance that the likelihood implies.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from elsurv._aft import estimators
from elsurv._aft.covariance import implied_and_jackknife_covariances
from elsurv._aft.equations import (
    BuckleyJamesEquation,
    CaseWeightedEquation,
    EstimatingEquation,
    EventScoreEquation,
    QuantileEquation,
    ScoreTestEquation,
)
from elsurv._aft.estimators import SMOOTH_FROM_ROWS
from elsurv._aft.profile import ProfileOptima, RegressionProfiler
from elsurv._aft.rows import RegressionData, RegressionRows
from elsurv._data import functions
from elsurv._errors import (
    FewEventsWarning,
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    progress_between,
    report_progress,
    warn,
)
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration, StudentT
from elsurv._inference.coefficients import CoefficientModel
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.model import Columns, ConstrainedFit
from elsurv._types import Array, Facts

_MAX_LEVERAGE = 1 - 1e-10  # An event with more leverage than this determines a coefficient by itself.


class RegressionModel(CoefficientModel):
    """A censored linear regression, with profile-likelihood limits and tests for its p coefficients.

    Nothing is computed until it is needed. The coefficients are those of the equations, so if these have no intercept,
    then neither has `estimate`.

    Parameters
    ----------
    data
        The rows, and how they were made from the user's.
    equations
        One or two forms of the estimating equation. The first has the likelihood ratio. A second has the score
        statistic, and the model then takes the lesser of the two, so that its interval is the least that holds both.
    estimator
        Returns the standardised estimate. Any intercept that the equations lack is dropped from it.
    method_facts
        The lines of a summary that name the estimator and the likelihood.
    calibration
        Gives the thresholds and the p-values.
    uses_jackknife
        Whether W is scaled by the jackknife variance, which needs a case-weighted equation.
    """

    no_effect = 0.0

    def __init__(
        self,
        data: RegressionData,
        equations: Sequence[EstimatingEquation],
        estimator: Callable[[], Array],
        method_facts: Facts,
        calibration: Calibration,
        uses_jackknife: bool = False,
    ) -> None:
        corrections.check_weights_are_counts(calibration, data.weights)
        self.data = data
        self.design = data.design
        self.equations = equations
        self.equation = equations[0]
        self.estimator = estimator
        self.method_facts = method_facts
        self.uses_jackknife = uses_jackknife
        self.calibration = calibration
        self.counts = data.counts
        self.fewest_events = data.counts.events[0]
        p = len(self.equation.rows.x)
        self.to_user = data.to_user[-p:, -p:]
        """(p, p) The matrix that converts the standardised coefficients β to the user's."""
        self.names = ["Intercept", *data.design.names][-p:]
        self._limit_cache: dict[tuple[float, int], ProfileOptima] = {}
        """For a threshold and a coefficient's index, the (equations, 2) limits and their (equations, 2, p) β."""

    # Estimates

    @functools.cached_property
    def _beta(self) -> Array:
        return self.estimator()[-len(self.names) :]

    @property
    def estimate(self) -> Array:
        return self.to_user @ self._beta

    @functools.cached_property
    def intercept(self) -> float:
        """The intercept in the user's units. If the equations lack it, it is the Kaplan–Meier mean of the residuals."""
        if len(self.names) < len(self.data.to_user):
            standardised = estimators.residual_mean(self.equation.rows, self._beta)
            return float(self.data.to_user[0] @ np.append(standardised, self._beta))
        return float(self.estimate[0]) if self.design.intercept else 0.0

    def predict(self, matrix: Array) -> Array:
        """Return the duration on the fitted line for each row of coded covariates, which have no column of ones."""
        slopes = self.estimate[len(self.names) - matrix.shape[1] :]
        response = self.intercept + matrix @ slopes
        return np.asarray({"log": np.exp(response), "log10": 10**response, "identity": response}[self.data.transform])

    def reparametrised(self, contrast: Array) -> tuple[Self, int]:
        # The standardised problem is the same, and only one row of the conversion to the user's coefficients changes.
        j = int(np.abs(contrast).argmax())
        model = copy.copy(self)
        model._beta = self._beta
        model._limit_cache = {}
        model.to_user = self.to_user.copy()
        model.to_user[j] = contrast @ self.to_user
        return model, j

    # The jackknife scaling

    @functools.cached_property
    def _covariances(self) -> tuple[Array, Array]:
        assert isinstance(self.equation, CaseWeightedEquation)
        return implied_and_jackknife_covariances(self.equation, self._beta)

    @property
    def _design_effect(self) -> DesignEffect | None:
        """The ratio by which W is divided to give a case-weighted estimate the jackknife variance, if it is used."""
        if not self.uses_jackknife:
            return None
        implied, jackknife = (self.to_user @ covariance @ self.to_user.T for covariance in self._covariances)
        return DesignEffect(implied[None], jackknife[None])

    # Limits

    @functools.cached_property
    def _profilers(self) -> list[RegressionProfiler]:
        return [RegressionProfiler(equation, self._beta) for equation in self.equations]

    def _cache_limits(self, threshold: float, which: Sequence[int]) -> None:
        """Find each equation's two limits for those of the coefficients `which` that are not yet in the cache."""
        missing = [j for j in which if (threshold, j) not in self._limit_cache]
        if not missing:
            return
        # Each coefficient has two searches. Its lower limit is minus the upper limit of its negative.
        signs = np.tile([-1.0, 1.0], len(missing))
        combinations = np.repeat(self.to_user[missing], 2, axis=0) * signs[:, None]
        thresholds = np.full(len(signs), threshold, dtype=float)
        if (effect := self._design_effect) is not None:
            thresholds *= effect.ratio[0, missing].repeat(2)
        optima = []
        for i, profiler in enumerate(self._profilers):
            with progress_between(i / len(self.equations), (i + 1) / len(self.equations)):
                optima.append(profiler.limits(combinations, thresholds, report_progress))
        values, betas = map(np.array, zip(*optima, strict=True))
        for i, j in enumerate(missing):
            pair = slice(2 * i, 2 * i + 2)
            # An interval always holds its estimate.
            limits = np.clip((signs * values)[:, pair], [-np.inf, self.estimate[j]], [self.estimate[j], np.inf])
            self._limit_cache[threshold, j] = ProfileOptima(limits, betas[:, pair])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        threshold = thresholds[0]  # It is the same for every coefficient.
        self._cache_limits(threshold, which)
        by_equation = np.array([self._limit_cache[threshold, j].values for j in which])
        limits = np.column_stack([by_equation[:, :, 0].min(axis=1), by_equation[:, :, 1].max(axis=1)])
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

    # Tests

    def _cached_limit(self, j: int, value: float) -> tuple[EstimatingEquation, Array] | None:
        """If this value is a cached limit of coefficient j, return the equation and the β at which it was found."""
        for (_, coefficient), (limits, betas) in self._limit_cache.items():
            if coefficient == j and value in limits:
                equation_index, side = np.argwhere(limits == value)[-1]
                return self.equations[equation_index], betas[equation_index, side]
        return None

    def _minimise(self, thetas: Array, which: Array) -> tuple[Array, Array]:
        """Test s hypotheses, each of which fixes q coefficients: those in a row of `which`, at that row of `thetas`.

        Both arrays are (s, q). Return the (equations, s) statistics, before any scaling by the jackknife, and the
        (equations, s, p) β at which they were found.
        """
        if which.shape[1] == len(self.names):  # No coefficient is left to profile out.
            betas = np.linalg.solve(self.to_user, thetas.T).T
            optima = [ProfileOptima(equation.evaluate(betas)[0], betas) for equation in self.equations]
        else:
            limit_betas: Any = [None] * len(self.equations)
            if which.shape[1] == 1 and len(self.equation.rows.y) < SMOOTH_FROM_ROWS:
                # The search also starts from the limit on its side of the estimate. That is always the 95% limit, so
                # that the result does not depend on which intervals have been asked for before.
                threshold = self.threshold(0.05, [0])
                self._cache_limits(threshold, range(len(self.names)))
                nearer_limits = [
                    self._limit_cache[threshold, j].betas[:, int(value > self.estimate[j])]
                    for j, value in zip(which[:, 0].tolist(), thetas[:, 0], strict=True)
                ]
                limit_betas = np.stack(nearer_limits, axis=1)
            optima = []
            for i, (profiler, starts) in enumerate(zip(self._profilers, limit_betas, strict=True)):
                with progress_between(i / len(self.equations), (i + 1) / len(self.equations)):
                    optima.append(profiler.minimise(self.to_user[which], thetas, report_progress, starts))
        statistics, betas = map(np.array, zip(*optima, strict=True))
        return statistics, betas

    def null_statistics(self, null: Array) -> list[float]:
        """Test each coefficient alone at its value in `null`, with all the searches run together."""
        statistics = self._minimise(null[:, None], np.arange(len(null))[:, None])[0].min(axis=0)
        if (effect := self._design_effect) is not None:
            statistics = statistics / effect.ratio[0]
        return list(np.where(null == self.estimate, 0.0, statistics))

    def default_theta(self) -> Any:
        """Return the hypothesis that every slope is 0, which leaves any intercept free."""
        return dict.fromkeys(self.design.names, 0.0) or None

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        cached_limit = self._cached_limit(which[0], float(theta[0])) if len(which) == 1 else None
        statistic, equation, beta = np.inf, self.equation, np.zeros(len(self.names))
        if np.isfinite(theta).all():  # An infinite value is rejected, unless it is a limit.
            statistics, betas = self._minimise(theta[None], np.array([which]))
            least = int(statistics.argmin())
            statistic, equation, beta = statistics[least, 0], self.equations[least], betas[least, 0]
        if cached_limit is not None:  # Its own β is tried too, so that no limit is rejected by its test.
            limit_equation, limit_beta = cached_limit
            (at_limit,), _ = limit_equation.evaluate(limit_beta[None])
            if at_limit < statistic:
                statistic, equation, beta = at_limit, limit_equation, limit_beta
        if (effect := self._design_effect) is not None:
            statistic /= effect.of_one(theta, self.estimate[which], which)
        # A U with jumps changes sign at the estimate without being 0 there, so the estimate is accepted by rule.
        # A test of all the coefficients needs no estimate, and none is computed only for this comparison.
        is_estimate = "_beta" in vars(self) and np.array_equal(theta, self.estimate[which])
        columns = functools.partial(self._constrained_columns, equation, statistic, beta)
        return ConstrainedFit(0.0 if is_estimate else float(statistic), columns)

    def _constrained_columns(self, equation: EstimatingEquation, statistic: float, beta: Array) -> Columns:
        """Return the residuals at β as `time`, with their constrained `mass`. Both are empty if W is infinite."""
        residuals, mass = equation.constrained_distribution(beta) if statistic < np.inf else (np.empty(0), np.empty(0))
        if len(self.names) < len(self.data.to_user):
            residuals = residuals + self.data.to_user[0, 1:] @ beta  # Undo the centring of the covariates.
        return {"time": residuals, "mass": mass}

    # Descriptions

    def facts(self) -> Facts:
        transform = self.data.transform
        response = "duration" if transform == "identity" else f"{transform}(duration)"
        return [
            ("estimand", f"coefficients of a linear model for {response}"),
            *self.method_facts,
            *self.counts.facts(),
        ]

    def method_description(self) -> str:
        return f"profile empirical likelihood ratio ({self.calibration.description})"

    def notes(self) -> list[str]:
        if self.data.transform == "log":
            return super().notes()
        return [*super().notes(), "exp(coef) is a time ratio only with transform='log'."]


def _event_score_equations(
    rows: RegressionRows, weight: str, method: str, calibration: Calibration
) -> tuple[list[EstimatingEquation], Calibration]:
    """Return the weighted log-rank equation for the slopes of rows that have an intercept, and its calibration.

    If few events bear on some coefficient, the score test is added as a second equation, and the calibration says so.
    """
    slope_rows = rows._replace(x=rows.x[1:], x_magnitude=rows.x_magnitude[1:])
    equation = EventScoreEquation(slope_rows, weight, is_distribution_form=method == "distribution")
    leverage = corrections.largest_leverage(rows.x[:, rows.event], rows.counts[rows.event])
    if not corrections.needs_score_test(calibration, leverage):
        return [equation], calibration
    return [equation, ScoreTestEquation(slope_rows, weight)], calibration.corrected(corrections.LESSER_STATISTIC)


def build_buckley_james(data: RegressionData, method: str, calibration: Calibration) -> RegressionModel:
    """Build the model of `BuckleyJamesELTest`. Its hazard form is for the slopes, and the others for all of β."""
    if method == "hazard":
        equations, calibration = _event_score_equations(data.rows, "least squares", method, calibration)
    else:
        # These forms have no small-sample correction, so a calibration that insists on one is refused.
        refusal = UnsupportedError("The small-sample test is of the slopes alone.", "Use it with method='hazard'.")
        corrections.applies(calibration, refusal)
        equations = [BuckleyJamesEquation(data.rows, is_distribution_form=method == "distribution")]
    estimator = functools.partial(estimators.buckley_james, data.rows)
    method_facts = [("estimator", "Buckley-James"), ("likelihood", f"empirical, {method} form")]
    return RegressionModel(data, equations, estimator, method_facts, calibration)


def build_rank(data: RegressionData, score: str, method: str, calibration: Calibration) -> RegressionModel:
    """Build the model of `RankRegELTest`, whose coefficients are the slopes alone."""
    equations, calibration = _event_score_equations(data.rows, score, method, calibration)
    estimator = functools.partial(estimators.rank, equations[0].rows, score)
    name = "rank, Gehan's score" if score == "gehan" else "rank, log-rank score"
    method_facts = [("estimator", name), ("likelihood", f"empirical, {method} form")]
    return RegressionModel(data, equations, estimator, method_facts, calibration)


def build_case_weighted(
    data: RegressionData, quantile: float | None, psi: Any, calibration: Calibration
) -> RegressionModel:
    """Build the model of `CaseWeightedELTest`. With the jackknife, refuse data that are too heavily censored for it."""
    rows = data.rows
    if quantile is not None:
        equation: CaseWeightedEquation = QuantileEquation(rows, quantile)
        loss = f"{quantile:g} quantile"
    else:
        equation = CaseWeightedEquation(rows, None if psi is None else functools.partial(functions.evaluate, psi))
        loss = "least squares" if psi is None else "M-regression"
    leverages = (np.linalg.qr(equation.x.T)[0] ** 2).sum(axis=1)
    if leverages.max() > _MAX_LEVERAGE:
        raise NotEstimableError(
            "There are too few events: one of them determines a coefficient alone, as when a level of a covariate has "
            "a single event.",
            "Merge levels, or use RankRegELTest.",
        )

    uses_jackknife = corrections.applies(calibration)
    if uses_jackknife:
        km = equation.kaplan_meier
        n_subjects, censored = rows.counts.sum(), rows.counts * ~rows.event
        is_last = rows.y == rows.y.max()
        n_censored_last, n_last = censored @ is_last, rows.counts @ is_last
        # Everyone at the last time counts as an event, and has the same mass. So the first term is the number whom the
        # Kaplan–Meier curve takes to reach that time, and the second is the number who are seen to fail there.
        n_surviving = n_subjects * km.mass[-1] / km.events[-1] * n_last - (n_last - n_censored_last)
        corrections.check_case_weighting(n_subjects, censored.sum(), n_censored_last, n_surviving, quantile is not None)
        effective_events = 1 / float(km.mass @ (km.mass / km.events))  # Kish's number: 1 / Σ (a subject's mass)².
        degrees = corrections.jackknife_degrees(effective_events, len(rows.x))
        calibration = StudentT(calibration, degrees).corrected(corrections.JACKKNIFE)
    estimator = functools.partial(estimators.case_weighted, equation)
    method_facts = [("estimator", f"{loss}, Kaplan-Meier weighted"), ("likelihood", "empirical, distribution form")]
    return RegressionModel(data, [equation], estimator, method_facts, calibration, uses_jackknife)
