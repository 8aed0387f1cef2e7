"""Estimates, tests and limits for many small Cox models at once, each with the same number p of covariates.

For a small model, the overhead of a numpy call outweighs its arithmetic. So the rows of S data sets are stacked end to
end, and each data set has B alternative sets of covariates. That makes M = S B models, numbered by data set and then by
alternative, and each numpy call works on them all. `fit_many` has many data sets and B = 1. A screen of many features,
or the bootstrap, has one data set and a large B.

The formulas are those of `likelihood` and `profile`, and W = −2 log R is the likelihood-ratio statistic. But the Newton
steps here have no line search, and nothing to fall back on. A model that is irregular, or does not converge, gets NaN,
and the caller then fits it alone. Distances are in standard deviations of the covariates.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import limit_multiplier, solve_definite
from elsurv._cox import modified_root
from elsurv._cox.bartlett import HighLeverageEvents
from elsurv._cox.risk_sets import RiskSets
from elsurv._segments import Segments
from elsurv._types import Array

_MAX_PREDICTOR_WITH_ENTRY = 8.0  # With a larger |xβ|, subtracting those who have yet to enter loses too many digits.
_MAX_STEPS = 15
_MAX_STEP_LENGTH = 1.5
_GAIN_TOLERANCE = 1e-8  # A maximum has been reached when a step would gain less than this in ℓ,
_STEP_TOLERANCE = 1e-3  # and is shorter than this.
_STATISTIC_TOLERANCE = 1e-8  # The error in W that the last step to a limit may leave.
_MIN_INFORMATION_PER_EVENT = 1e-6  # With less, a covariate may be constant, or collinear with others.
_MAX_EVENTS = 1e6  # With more, ℓ has too few digits left for W.
_TINY_GAP = 1e-5  # Distinct values of a standardised covariate that are this close suggest an outlier elsewhere.
_RANGE_ERROR = 0.1  # The relative error that the last Newton step may leave in a range of log hazards.
_MONOTONE_DISTANCE = 20.0  # A likelihood is monotone if, this far from 0,
_MONOTONE_SCORE = 1e-10  # its score is below this.


class StackedRiskSets(NamedTuple):
    """The risk sets of S data sets, whose rows, event times and denominators are laid end to end."""

    sets: RiskSets
    """The risk sets of all the rows, each of which must be at risk at some event. Cumulative sums restart in each
    stratum, so a row that is at risk from its stratum's first event time has 0 as its `first`."""
    rows: Segments
    """The range of rows that belongs to each data set."""
    times: Segments
    """The range of event times that belongs to each stratum of each data set."""
    denominators: Segments
    """The range of denominators that belongs to each data set."""

    def spread_to_rows(self, values: Array) -> Array:
        """Expand the data sets' (S, B) values to an array that broadcasts against the rows' (n, B)."""
        return values if self.rows.count == 1 else self.rows.spread(values)


class StackedCoxDerivatives(NamedTuple):
    """The partial log-likelihoods of M models, and their first two derivatives."""

    value: Array
    """(M,)"""
    score: Array
    """(M, p)"""
    information: Array
    """(M, p, p)"""


class StackedPartialLikelihood:
    """The partial log-likelihoods of M models. `x` is a list of p standardised covariates, each of which is (n, B)."""

    def __init__(self, stacked: StackedRiskSets, x: list[Array]) -> None:
        self.stacked = stacked
        self.x = x
        sets, rows = stacked.sets, stacked.rows
        self._denominators_by_stratum = sets.by_time.merged(stacked.times)
        self._multiplicity = sets.denominators.multiplicity[:, None]
        self._event_x_sum = _by_model([rows.dot((sets.weight * sets.has_event)[:, None], column) for column in x])
        self._has_entry = rows.any(sets.first > 0).repeat(x[0].shape[1])

    def _risk_set_sums(self, values: Array) -> Array:
        """Return the (J, B) sums of (n, B) values over each denominator's risk set."""
        sets = self.stacked.sets
        return sets.sums_by_denominator(self.stacked.times.from_end(sets.increments @ values), values)

    def predictor(self, beta: Array) -> Array:
        """Return the (n, B) linear predictors at the (M, p) `beta`."""
        coefficients = beta.T.reshape(len(self.x), self.stacked.rows.count, -1)
        return functools.reduce(
            np.add, (x * self.stacked.spread_to_rows(b) for x, b in zip(self.x, coefficients, strict=True))
        )

    def schoenfeld_residuals(self, beta: Array) -> Array:
        """Return the (n, B, p) values of x − x̄ at each row's event, which are 0 in the censored rows."""
        sets = self.stacked.sets
        risk = sets.weight[:, None] * np.exp(self.predictor(beta))
        s0 = self._risk_set_sums(risk)
        residuals = [
            x * sets.has_event[:, None] - sets.means_at_event(self._risk_set_sums(risk * x) / s0) for x in self.x
        ]
        return np.stack(residuals, axis=-1)

    def __call__(self, beta: Array) -> StackedCoxDerivatives:
        """Evaluate each model at its row of the (M, p) `beta`. An unreliable value is NaN, and its derivatives 0."""
        sets, rows, _, denominators = self.stacked
        p = len(self.x)
        predictor = self.predictor(beta)
        risk = np.exp(predictor)
        risk *= sets.weight[:, None]
        s0 = self._risk_set_sums(risk)
        jumps = self._multiplicity / s0  # The jumps of the baseline hazard.
        expected_events = risk * sets.sums_by_row(self._denominators_by_stratum.running(np.add, jumps), jumps)
        s1 = [self._risk_set_sums(risk * x) for x in self.x]  # The risk-set mean x̄ is S¹ / S⁰.

        value = (self._event_x_sum * beta).sum(axis=1) - denominators.dot(self._multiplicity, np.log(s0)).ravel()
        score = self._event_x_sum - _by_model([denominators.dot(jumps, sums) for sums in s1])
        information = np.empty((len(beta), p, p))
        for i in range(p):
            by_row = expected_events * self.x[i]
            by_denominator = jumps * s1[i]
            by_denominator /= s0  # We divide by S⁰ twice, since its square can underflow.
            for j in range(i + 1):
                entry = rows.dot(by_row, self.x[j]) - denominators.dot(by_denominator, s1[j])
                information[:, i, j] = information[:, j, i] = entry.ravel()

        is_unreliable = ~np.isfinite(value + information.sum(axis=(1, 2)))
        if sets.has_late_starts:
            is_unreliable |= self._has_entry & (rows.max(np.abs(predictor)).ravel() > _MAX_PREDICTOR_WITH_ENTRY)
        value[is_unreliable] = np.nan
        score[is_unreliable] = 0
        information[is_unreliable] = 0
        return StackedCoxDerivatives(value=value, score=score, information=information)


class CoxBatchSolver:
    """The profile likelihoods of M Cox models. Creating it maximises them all.

    Every method evaluates all M likelihoods. Its (M,) mask `requested` says for which of them a result is needed.

    Parameters
    ----------
    stacked : StackedRiskSets
        The risk sets of the S data sets.
    x : (p, n, B) array
        The covariates, in the user's units.

    Attributes
    ----------
    scale : (M, p) array
        The standard deviation of each covariate.
    beta, estimate : (M, p) arrays
        The estimates, for the standardised covariates and for the user's. They are NaN where no maximum was found.
    max_value : (M,) array
        The maximum or the supremum of each log-likelihood ℓ, or NaN.
    """

    def __init__(self, stacked: StackedRiskSets, x: Array) -> None:
        self.stacked = stacked
        sets, rows, _, denominators = stacked
        self.n_coefficients = len(x)
        self.x, scales = [], []
        for column in x:
            centred = column - stacked.spread_to_rows(rows.dot(np.ones((rows.total, 1)), column) / rows.sizes[:, None])
            scales.append(np.sqrt(rows.dot(centred, centred) / rows.sizes[:, None]))
            centred *= stacked.spread_to_rows(np.where(scales[-1] > 0, 1 / scales[-1], 0))
            self.x.append(centred)
        self.scale = _by_model(scales)
        self._likelihood = StackedPartialLikelihood(stacked, self.x)

        zero = np.zeros(self.scale.shape)
        self._at_zero = self._likelihood(zero)
        n_events = denominators.sum(sets.denominators.multiplicity).repeat(x.shape[2])
        least_information = np.linalg.eigvalsh(self._at_zero.information)[:, 0]
        is_regular = (least_information > _MIN_INFORMATION_PER_EVENT * n_events) & (n_events < _MAX_EVENTS)
        is_regular &= ~self._has_outliers()
        is_monotone, supremum = self._find_monotone(x[0], is_regular)
        self.beta, self.max_value, self._information = self._maximise(
            zero, self._at_zero, is_free=np.ones(zero.shape, dtype=bool), requested=is_regular & ~is_monotone
        )
        self.beta[is_monotone] = np.copysign(np.inf, self._at_zero.score[is_monotone])
        self.max_value[is_monotone] = supremum[is_monotone]
        self.estimate = self.beta / self.scale
        self._start = np.where(np.isfinite(self.beta), self.beta, 0)

    def _has_outliers(self) -> Array:
        """Return an (M,) mask of the models in which outliers, such as a code for missing, set a covariate's scale.

        Standardising then squeezes the other values together. So we look for many tiny gaps between successive rows,
        which needs no sorting.
        """
        rows, is_squeezed = self.stacked.rows, []
        for x in self.x:
            gaps = np.abs(x - rows.lagged(x, np.nan))
            n_tiny = rows.sum((gaps > 0) & (gaps <= _TINY_GAP))
            is_squeezed.append(2 * n_tiny > rows.sum(gaps > _TINY_GAP))
        return np.asarray(_by_model(is_squeezed).any(axis=1))

    def _find_monotone(self, x: Array, requested: Array) -> tuple[Array, Array]:
        """Return an (M,) mask of monotone likelihoods, and (M,) values that are their suprema where it is True.

        Only models with a single binary covariate are examined. Any other monotone likelihood fails to converge. `x`
        is the first covariate in the user's units, as standardising can round distinct values to the same one.
        """
        stacked = self.stacked
        if self.n_coefficients == 1:
            low, high = stacked.spread_to_rows(stacked.rows.min(x)), stacked.spread_to_rows(stacked.rows.max(x))
            requested = requested & ~stacked.rows.any((x > low) & (x < high)).ravel()
        if self.n_coefficients > 1 or not requested.any():
            return np.zeros(len(requested), dtype=bool), self._at_zero.value
        far_out = self._likelihood(np.copysign(_MONOTONE_DISTANCE, self._at_zero.score) * requested[:, None])
        return requested & (np.abs(far_out.score[:, 0]) < _MONOTONE_SCORE) & ~np.isnan(far_out.value), far_out.value

    def _maximise(
        self, beta: Array, current: StackedCoxDerivatives, is_free: Array, requested: Array
    ) -> tuple[Array, Array, Array]:
        """Maximise over the coefficients in the (M, p) mask `is_free`, from `beta` and the `current` derivatives there.

        Return the (M, p) maximisers, the (M,) maxima, and the (M, p, p) information at the last point evaluated.
        """
        maximiser, maximum = np.full(beta.shape, np.nan), np.full(len(beta), np.nan)
        is_active = requested
        for _ in range(_MAX_STEPS):
            # A fixed coefficient takes its row and column from the identity matrix, and a score of 0.
            curvature = np.where(
                is_free[:, None] & is_free[:, :, None], current.information, np.eye(self.n_coefficients)
            )
            score = np.where(is_free, current.score, 0)
            step = solve_definite(curvature, score) * is_free
            gain = (score * step).sum(axis=1) / 2
            is_active = is_active & ~np.isnan(current.value)
            has_converged = is_active & (gain < _GAIN_TOLERANCE) & (np.abs(step).max(axis=1) < _STEP_TOLERANCE)
            maximiser[has_converged] = (beta + step)[has_converged]
            maximum[has_converged] = (current.value + gain)[has_converged]
            is_active &= ~has_converged
            if not is_active.any():
                break
            beta = beta + np.where(is_active[:, None], _capped(step), 0)
            current = self._likelihood(beta)
        return maximiser, maximum, current.information

    @functools.cached_property
    def high_leverage_events(self) -> dict[int, HighLeverageEvents]:
        """The events that give a test its Bartlett factor, in each of the models that has a finite estimate."""
        residuals, weight = self._likelihood.schoenfeld_residuals(self._start), self.stacked.sets.weight
        models = np.flatnonzero(np.isfinite(self.beta).all(axis=1))
        variances = np.linalg.inv(self._likelihood(self._start).information[models])
        events = {}
        for model, variance in zip(models.tolist(), variances, strict=True):
            dataset, alternative = divmod(model, residuals.shape[1])
            rows = self.stacked.rows.slice(dataset)
            events[model] = HighLeverageEvents(residuals[rows, alternative], weight[rows], variance)
        return events

    def limits(self, component: Array, side: int, threshold: Array, requested: Array) -> Array:
        """Return each model's lower (`side` = −1) or upper (+1) limit for one coefficient, in the user's units.

        `component` holds the (M,) indices of those coefficients, and `threshold` the (M,) critical values.
        """
        beta = self._beta_at_limits(component, side, threshold, requested)
        return np.asarray((beta / self.scale)[np.arange(len(component)), component])

    def _beta_at_limits(self, component: Array, side: int, threshold: Array, requested: Array) -> Array:
        """Return all the (M, p) standardised coefficients at the `limits`.

        The steps are those of Venzon and Moolgavkar (1988), as in `CoxProfile`, and they start from the Wald limit.
        """
        entry = np.arange(len(component)), component  # This indexes each model's coefficient in an (M, p) array.
        a = side * np.eye(self.n_coefficients)[component]
        is_unbounded = side * self.beta[entry] == np.inf
        limits = np.where(is_unbounded[:, None], self.beta, np.nan)
        v = solve_definite(self._information, a)
        wald_step = _capped(v * np.sqrt(threshold / (side * v[entry]))[:, None], 2 * _MAX_STEP_LENGTH)
        is_active = requested & ~is_unbounded & ~np.isnan(self.max_value)
        beta = self._start + np.where(np.isfinite(self.beta) & is_active[:, None], wald_step, 0)
        for _ in range(_MAX_STEPS):
            if not is_active.any():
                break
            value, score, information = self._likelihood(beta)
            u, v = solve_definite(information, score), solve_definite(information, a)
            shortfall = threshold - 2 * (self.max_value - value) + (score * u).sum(axis=1)
            eta = limit_multiplier(shortfall, side * v[entry])[:, None]
            step = u + eta * v
            # The error left in W is of third order: the step's squared length, times a multiple of its largest entry.
            error = ((score + eta * a) * step).sum(axis=1) * np.minimum(5 * np.abs(step).max(axis=1), 1)
            has_converged = is_active & (error < _STATISTIC_TOLERANCE) & (shortfall > 0)
            limits[has_converged] = (beta + step)[has_converged]
            is_active &= ~has_converged & ~np.isnan(value)
            beta = beta + np.where(is_active[:, None], _capped(step), 0)
        return limits

    def _log_hazard_ranges(self, component: Array, information: Array) -> tuple[Array, Array]:
        """Return the (M,) ranges that `modified_root.correction_weight` takes, and the (M,) standard errors."""
        covariances = solve_definite(information, np.eye(self.n_coefficients)[component])
        errors = np.sqrt(covariances[np.arange(len(component)), component])
        changes, rows = self._likelihood.predictor(covariances / errors[:, None]), self.stacked.rows
        return (rows.max(changes) - rows.min(changes)).ravel(), errors

    def root_shifts(self, component: Array, shrinkage: Array, requested: Array) -> Array:
        """Return the (M, 2) shifts of `modified_root`, below and above one coefficient of each model, or NaN."""
        shifts = np.zeros((len(component), 2))
        rough_ranges, _ = self._log_hazard_ranges(component, self._information)
        requested = requested & np.isfinite(self.beta).all(axis=1)
        requested &= rough_ranges > (1 - _RANGE_ERROR) * modified_root.LEAST_RANGE
        if not requested.any():
            return shifts

        entry = np.arange(len(component)), component
        information = self._likelihood(self._start).information
        ranges, errors = self._log_hazard_ranges(component, information)
        for column, side in enumerate((-1, 1)):
            beta = self._beta_at_limits(component, side, np.full(len(component), modified_root.THRESHOLD), requested)
            at_limit = self._likelihood(np.where(np.isfinite(beta), beta, 0))
            limit = np.where(np.isnan(at_limit.value), np.nan, beta[entry])
            shifts[requested, column] = modified_root.root_shift(
                component, self.beta[entry] / errors, limit / errors, information, at_limit.information, shrinkage
            )[requested]
        return np.asarray(shifts * np.where(requested, modified_root.correction_weight(ranges), 0)[:, None])

    def statistics(self, theta: Array, requested: Array) -> Array:
        """Return each model's W, with its coefficients held at its row of the (M, p) θ, or free where that is NaN."""
        is_free = np.isnan(theta)
        requested = requested & ~np.isinf(theta).any(axis=1) & ~np.isnan(self.max_value)
        beta = np.where(is_free | ~requested[:, None], self._start, theta * self.scale)
        start = self._likelihood(beta) if beta[requested].any() else self._at_zero
        _, constrained_max, _ = self._maximise(beta, start, is_free, requested)
        return np.asarray(np.maximum(2 * (self.max_value - constrained_max), 0.0))


def _by_model(values: list[Array]) -> Array:
    """Rearrange a list of p arrays, each of which is (S, B), as one (M, p) array."""
    return np.column_stack([column.ravel() for column in values])


def _capped(step: Array, max_length: float = _MAX_STEP_LENGTH) -> Array:
    """Shorten each row of the (M, p) steps, if necessary, so that no entry exceeds `max_length` in size."""
    return np.asarray(step * max_length / np.maximum(np.abs(step).max(axis=1, keepdims=True), max_length))
