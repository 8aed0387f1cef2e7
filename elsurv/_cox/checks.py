"""Checks of a fitted Cox model: the test of proportional hazards, its residuals, and its scores on old or new data.

The test is that of Grambsch and Therneau (1994). Let the coefficients change with time as β + γ g(t), for a chosen
function g, and take the score test that the slopes γ are 0. In the notation of `likelihood`, with Vⱼ the covariance of
the covariates over the j-th risk set, the information for (β, γ) at γ = 0 has the (p, p) blocks

    I₀ = Σⱼ mⱼ Vⱼ,   I₁ = Σⱼ mⱼ gⱼ Vⱼ,   I₂ = Σⱼ mⱼ gⱼ² Vⱼ.

Let U₀ and U₁ be the scores for β and γ, and let A = I₁ I₀⁻¹. The efficient score for γ, which allows for the estimation
of β, is U₁ − A U₀, and its variance is I₂ − A I₁. U₀ is 0 at the estimate, unless that is penalised or from other data.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from lifelines.utils import concordance_index
from scipy.interpolate import CubicSpline

from elsurv._cox.concordance import count_pairs
from elsurv._cox.likelihood import PartialLikelihood
from elsurv._cox.model import CoxModel
from elsurv._cox.rows import CoxInputLabels, CoxRows
from elsurv._data.calls import FitArguments
from elsurv._data.columns import as_table
from elsurv._data.design import column_of, columns_of
from elsurv._data.tables import count
from elsurv._data.times import after
from elsurv._errors import FewEventsWarning, NotEstimableError, warn
from elsurv._inference.coefficients import TermTest
from elsurv._inference.model import call_if_possible
from elsurv._types import Array

# With g scaled to unit variance, a slope is not testable if it has less than this fraction of its coefficient's
# information. A covariate may be constant in new data, so that information counts as at least the second of these.
_MIN_RELATIVE_INFORMATION = 1e-9
_MIN_INFORMATION_PER_EVENT = 1e-3
_SPLINE_KNOTS = 4  # The residuals are smoothed by a natural cubic spline with this many knots,
_SPLINE_POINTS = 60  # which is drawn at this many points.
_PAIR_WEIGHT_ROUNDING = 1e-12  # A smaller fraction of the weight of all pairs of an event and a row is rounding error.


class CoxSlopeScore:
    """The efficient score for the slopes γ in β + γ g(t), at γ = 0 and at given coefficients `beta`.

    `g` holds the function's values at the T event times, which must not all be equal.

    Attributes
    ----------
    score : (p,) array
        The efficient score U₁ − A U₀.
    information : (p, p) array
        Its model-based variance I₂ − A I₁.
    residuals : (n, p) array
        Each row's contribution to the score, from which a robust variance is computed.
    """

    def __init__(self, likelihood: PartialLikelihood, beta: Array, g: Array) -> None:
        sets = likelihood.sets
        event_counts = sets.by_time.sum(sets.denominators.multiplicity)
        # Standardising g does not change the test, and makes the three blocks of the information comparable.
        g = g - np.average(g, weights=event_counts)
        g /= np.sqrt(np.average(g**2, weights=event_counts))
        probabilities = sets.probabilities(likelihood.x @ beta)
        x_mean = probabilities.risk_set_means(likelihood.x)
        g_by_denominator = g[sets.denominators.time_index, None]
        i0, i1, i2 = (
            likelihood.information(probabilities, x_mean, likelihood.multiplicity * g_by_denominator**power)
            for power in range(3)
        )
        self._scale = np.sqrt(np.maximum(i0.diagonal(), _MIN_INFORMATION_PER_EVENT * event_counts.sum()))
        scales = np.outer(self._scale, self._scale)
        a_transposed = np.linalg.pinv(i0 / scales, _MIN_RELATIVE_INFORMATION, hermitian=True) / scales @ i1
        self.information = i2 - i1 @ a_transposed
        self.residuals = likelihood.score_residuals(beta, g) - likelihood.score_residuals(beta) @ a_transposed
        self.score = self.residuals.sum(axis=0)

    def _informative_directions(self, indices: list[int]) -> Array:
        """Return, as columns, the orthonormal combinations of some scaled slopes on which there is information."""
        scale = self._scale[indices]
        eigenvalues, directions = np.linalg.eigh(self.information[np.ix_(indices, indices)] / np.outer(scale, scale))
        return np.asarray(directions[:, eigenvalues > _MIN_RELATIVE_INFORMATION])

    def tested_contrasts(self, indices: list[int]) -> Array:
        """Return a (degrees, p) matrix of the contrasts of β whose slopes `statistic` tests."""
        return np.asarray(self._informative_directions(indices).T @ np.diag(self._scale)[indices])

    def statistic(self, indices: list[int], variance: Array) -> tuple[float, int]:
        """Return the score statistic for some of the slopes, and its degrees of freedom, given the (p, p) `variance`.

        Directions that have no information are left out, as for a level that is at risk at only one event time. The
        statistic is NaN if no direction is left, or if the variance is singular in those that are.
        """
        block = np.ix_(indices, indices)
        directions = self._informative_directions(indices) / self._scale[indices, None]
        variances, rotation = np.linalg.eigh(directions.T @ variance[block] @ directions)
        score = self.score[indices] @ directions @ rotation
        is_testable = len(variances) and variances[0] > _MIN_RELATIVE_INFORMATION
        return float((score**2 / variances).sum()) if is_testable else math.nan, len(variances)


class SchoenfeldTrend(NamedTuple):
    """An estimate of each coefficient as a function of time, from the residuals of d events, at k points of a grid."""

    time: Array
    """(d,) The times of the events, in increasing order."""
    transformed_time: Array
    """(d,) g at those times."""
    residuals: Array
    """(d, p) The scaled Schoenfeld residuals, plus the estimate."""
    grid: Array
    """(k,) Equally spaced values of g."""
    smooth: Array
    """(k, p) The spline through the residuals."""
    half_width: Array
    """(k, p) Half the width of its pointwise confidence band."""


class CoxChecks:
    """The diagnostics of a fitted model's coefficients, on the fitted rows or on those of another frame.

    Parameters
    ----------
    model : CoxModel
        The fitted model.
    rows : CoxRows
        The n rows on which to check it.
    x : (n, p) array
        Their covariates, standardised as in the model.
    input_labels : CoxInputLabels, optional
        The labels of the rows, if they are not the fitted ones.
    """

    def __init__(self, model: CoxModel, rows: CoxRows, x: Array, input_labels: CoxInputLabels | None = None) -> None:
        if not np.isfinite(model.estimate).all():
            raise NotEstimableError(
                "A coefficient is infinite, so the fit cannot be checked.", "Use firth=True, or merge levels."
            )
        self.model = model
        self.rows = rows
        self._input_labels = input_labels
        self.likelihood = PartialLikelihood(rows.sets, x, firth=False)
        self.beta = model.profile.maximum.beta

    @classmethod
    def of(cls, model: CoxModel, df: Any = None) -> "CoxChecks":
        """Return the checks on the fitted rows, or on a frame `df` that has the same columns as that of the fit."""
        if df is None:
            return cls(model, model.rows, model.likelihood.x)
        table = as_table(df)
        if table is None:
            raise TypeError(f"The data must be a pandas, Polars or Arrow frame, not {type(df).__name__}.")
        if not (column_names := model.input_labels.column_names):
            raise ValueError(
                "This model was fitted to separate columns, so it cannot read a frame. Leave the frame out to use the "
                "fitted rows, or fit with fit(df, duration_col, event_col)."
            )
        columns = {argument: column_of(table, name, argument) for argument, name in column_names.items()}
        call = FitArguments(
            **columns, strata=columns_of(table, model.strata_names, "strata"), robust=model.rows.sample.robust
        )
        rows = CoxRows(model.settings.read(call, design=None), model.settings)
        x = (model.design.rows(model.design.table(table).take(rows.input_rows)) - model.centre) / model.scale
        x[~rows.sets.ever_at_risk] = 0
        return cls(model, rows, x, CoxInputLabels(row_labels=table.index, column_names=column_names))

    @property
    def input_labels(self) -> CoxInputLabels:
        return self._input_labels or self.model.input_labels

    # Proportional hazards

    def _transformed_times(self, transform: str) -> Array:
        """Return the (T,) values of g at the event times.

        For "km", g is 1 − S(t−), where S is the Kaplan–Meier curve. For "rank", it is the midrank of t among all the
        exit times. Both are computed from all the strata together.
        """
        time = self.rows.event_times
        if transform == "log" and time.min() == 0:
            raise NotEstimableError("An event is at time 0, which has no logarithm.", "Use another `transform`.")
        if transform in ("log", "identity"):
            g = np.log(time) if transform == "log" else time
        else:
            pooled = count(self.rows.sample.subsample(slice(None)))
            if transform == "km":
                values = 1 - np.append(1.0, np.cumprod(1 - pooled.events / pooled.at_risk)[:-1])
            else:
                values = pooled.not_exited[0] - (pooled.not_exited + np.append(pooled.not_exited[1:], 0.0) - 1) / 2
            g = values[pooled.time.searchsorted(after(time), side="right") - 1]
        if after(g.min()) >= g.max():
            raise NotEstimableError(
                "All the events are at one time, so the data cannot show an effect that changes.", "Check `durations`."
            )
        return np.asarray(g)

    def slope_tests(self, transform: str, terms: Mapping[Any, list[int]]) -> list[TermTest]:
        """Test proportional hazards for each of the `terms`, and then for all the coefficients together.

        `terms` maps each name to the indices of its coefficients. A robust fit takes the variance of the score from the
        contributions of the independent units. In any other, the statistic is too large if single events have high
        leverage, so every calibration but "chi2" divides it by the Bartlett factor of the same coefficients.
        """
        model = self.model
        slopes = CoxSlopeScore(self.likelihood, self.beta, self._transformed_times(transform))
        variance = slopes.information
        if model.is_robust:
            contributions = self.rows.unit_influence(slopes.residuals)
            variance = contributions.T @ contributions
            if self.rows.sample.cluster is not None:  # The F distribution for few clusters assumes a centred variance.
                variance -= np.outer(slopes.score, slopes.score) / len(contributions)
        tests = []
        for term, indices in [*terms.items(), ("global", list(range(len(model.names))))]:
            statistic, degrees = slopes.statistic(indices, variance)
            if degrees and not model.is_robust:
                statistic /= model.high_leverage_events.factor_of_functions(slopes.tested_contrasts(indices))
            p = None if math.isnan(statistic) else call_if_possible(model.p_value, statistic, range(degrees))
            if p is None:
                warn(FewEventsWarning, f"There are too few event times or clusters to test {term!r}, so its p is NaN.")
                statistic = p = math.nan
            tests.append((term, statistic, degrees, p))
        return tests

    def trend(self, transform: str, alpha: float) -> SchoenfeldTrend:
        """Estimate each coefficient as a function of time, with a pointwise band at the level 1 − α.

        An event's scaled Schoenfeld residual plus the estimate has a mean of about β(t) (Grambsch and Therneau 1994),
        and a variance of about that of the estimate times the number of events. We regress these values on a natural
        cubic spline in g(t), by weighted least squares.
        """
        model, sets = self.model, self.rows.sets
        event_rows = np.flatnonzero(sets.has_event)
        event_rows = event_rows[self.rows.event_times[sets.stop[event_rows] - 1].argsort(kind="stable")]
        time_index = sets.stop[event_rows] - 1
        g = self._transformed_times(transform)[time_index]
        residuals = self.residuals("scaled_schoenfeld")[event_rows] + model.estimate

        distinct_g = np.unique(g)
        knots = np.quantile(distinct_g, np.linspace(0, 1, min(_SPLINE_KNOTS, len(distinct_g))))
        basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        grid = np.linspace(knots[0], knots[-1], _SPLINE_POINTS)
        # With B the basis at the events and b that at the grid, the smooth is b (B′WB)⁻¹ B′W times the residuals.
        weighted_basis = basis(g) * sets.weight[event_rows, None]
        projection = basis(grid) @ np.linalg.pinv(weighted_basis.T @ basis(g), hermitian=True)
        residual_variance = self.rows.event_counts.sum() * model.standard_errors**2
        variance = np.outer((projection * basis(grid)).sum(axis=1), residual_variance)
        return SchoenfeldTrend(
            time=self.rows.event_times[time_index],
            transformed_time=g,
            residuals=residuals,
            grid=grid,
            smooth=projection @ (weighted_basis.T @ residuals),
            half_width=np.sqrt(model.threshold(alpha, [0]) * variance),
        )

    # Residuals and scores

    def residuals(self, kind: str) -> Array:
        """Return residuals of one `kind`, in the units of the user's covariates.

        With δ a row's event indicator, E its expected number of events, and d the number of events, they are:

        - "martingale": M = δ − E, which is (n, 1);
        - "deviance": sign(M) √(−2 (M + δ log E)), which is (n, 1);
        - "schoenfeld": x − x̄ at the row's event time, and 0 for a censored row, which is (n, p) as are the rest;
        - "scaled_schoenfeld": that times d I⁻¹;
        - "score": ∫ (x − x̄) dM;
        - "delta_beta": the score residual times I⁻¹, which is about how far the estimate would fall without the row.

        The last is for the whole row. Each of the others is for one subject, whatever the row's weight.
        """
        model, sets, likelihood = self.model, self.rows.sets, self.likelihood
        has_event, weight = sets.has_event[:, None], sets.weight[:, None]
        if kind == "score":
            return np.asarray(likelihood.score_residuals(self.beta) / weight * model.scale)
        if kind == "delta_beta":
            # The weights of these rows are put on the scale of the fitted rows, from which the information comes.
            scores = likelihood.score_residuals(self.beta) * model.rows.weight_scale / self.rows.weight_scale
            return np.asarray(scores @ model.model_variance / model.scale)
        if kind in ("martingale", "deviance"):
            probabilities = sets.probabilities(likelihood.x @ self.beta)
            expected = np.maximum(probabilities.row_sums(likelihood.multiplicity) / weight, 0.0)
            martingale: Array = has_event - expected
            deviance = np.maximum(-2 * (martingale + np.where(has_event, np.log(expected), 0.0)), 0.0)
            return martingale if kind == "martingale" else np.sign(martingale) * np.sqrt(deviance)
        schoenfeld = likelihood.schoenfeld_residuals(self.beta)
        if kind == "schoenfeld":
            return np.asarray(schoenfeld * model.scale)
        return np.asarray(model.rows.event_counts.sum() * schoenfeld @ model.model_variance / model.scale)

    def mean_log_likelihood(self) -> float:
        """Return the unpenalised partial log-likelihood for the user's weights, divided by the sum of those weights."""
        value = self.likelihood(self.beta).value + self.rows.event_counts.sum() * math.log(self.rows.weight_scale)
        return float(value / self.rows.sets.weight.sum())

    def concordance(self) -> float:
        """Return Harrell's concordance index of the linear predictor."""
        sets = self.rows.sets
        predictor = (self.likelihood.x * self.beta).sum(axis=1)  # A matrix product may round equal rows differently.
        # lifelines' function serves if there are no weights, strata, entry times or subdistribution weights.
        is_simple = (
            self.rows.sample.weight is None and not sets.has_late_starts and not self.model.settings.is_subdistribution
        )
        if is_simple and (sets.stop > sets.has_event).any():
            return float(concordance_index(sets.stop, -predictor, sets.has_event))
        concordant, comparable = count_pairs(sets, predictor)
        if not comparable > _PAIR_WEIGHT_ROUNDING * sets.weight.sum() * self.rows.event_counts.sum():
            raise NotEstimableError("Nobody outlives an event, so there are no pairs to rank.", "Check `durations`.")
        return concordant / comparable
