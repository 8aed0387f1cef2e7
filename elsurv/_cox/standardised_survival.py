"""The standardised survival of a population at each level of an exposure, as a function of a model's parameters.

Let Rᵢ be subject i's risk, as `row_risks` defines it, and pᵢ its proportion of the population. The standardised risk is
R = Σᵢ pᵢ Rᵢ, and the standardised survival is 1 − R. We work with

    φ = log(−log(1 − R)),

which is nearly linear in the parameters, and which keeps the digits of both a tiny risk and a tiny survival.

For a restricted mean or a time lost, R is the mean of the cumulative incidence from the first event time t₁ to the
horizon τ. The time lost is then (τ − t₁) R, and the restricted mean is t₁ + (τ − t₁) (1 − R).
"""

import math
from typing import NamedTuple

import numpy as np

from elsurv._cox.full_likelihood import MAX_LOG_HAZARD, FullLikelihood, LikelihoodPoint
from elsurv._cox.population import Population
from elsurv._cox.row_risks import RowRisks, competing_risks, single_cause_risks
from elsurv._data.times import after, before
from elsurv._errors import NotEstimableError
from elsurv._types import Array

_MIN_PHI = -250.0
_MAX_PHI = 7.0  # Above this, survival underflows to 0.
# With several causes, a risk this close to 1 is lost to rounding, and one this close to 0 is far outside the data.
_MIN_COMPETING_PROBABILITY = 1e-12


class _StratumTimes(NamedTuple):
    """The event times of one stratum up to the horizon."""

    indices: list[slice]
    """For each cause, their range among all that cause's event times."""
    weights: Array
    """(T,) The weights Δ of the first cause's times."""
    first_weight: float
    """The weight of the time before the first of them."""


class StandardisedSurvival:
    """The function φ of the parameters, at each level of the exposure.

    Parameters
    ----------
    likelihood : FullLikelihood
        It has a model for each cause that the risk depends on.
    population : Population
    horizon : float
    is_mean : bool
        Whether R is the mean over time of the cumulative incidence up to the horizon, and not its value there. Such a
        mean needs an event before the horizon in every stratum.

    Attributes
    ----------
    start : float
        For a mean, the earliest event time t₁ in any of the population's strata.
    """

    def __init__(self, likelihood: FullLikelihood, population: Population, horizon: float, is_mean: bool) -> None:
        self.likelihood = likelihood
        self.population = population
        self.horizon = horizon
        self.is_mean = is_mean
        rows, strata = likelihood.models[0].rows, population.used_strata
        self.start = float(rows.event_times[rows.event_strata.searchsorted(strata)].min()) if is_mean else math.nan
        self._times = {stratum: self._stratum_times(stratum) for stratum in strata.tolist()}

    def _stratum_times(self, stratum: int) -> _StratumTimes:
        last_time = before(self.horizon) if self.is_mean else after(self.horizon)
        indices = []
        for model in self.likelihood.models:
            of_stratum = model.rows.time_indices(stratum)
            n_times = model.rows.event_times[of_stratum].searchsorted(last_time, "left" if self.is_mean else "right")
            indices.append(slice(of_stratum.start, of_stratum.start + int(n_times)))
        times = self.likelihood.models[0].rows.event_times[indices[0]]
        if self.is_mean:
            weights = np.diff(times, prepend=self.start, append=self.horizon) / (self.horizon - self.start)
        else:
            weights = 1.0 * (np.arange(len(times) + 1) == len(times))
        return _StratumTimes(indices, weights=weights[1:], first_weight=float(weights[0]))

    def phi_range(self, level: int) -> tuple[float, float]:
        """Return the least and the greatest value that φ can have at a level.

        Survival is 1 until the first event of a stratum. So if strata have different first events, a restricted mean
        cannot fall all the way to t₁.
        """
        population = self.population
        by_stratum = population.rows_by_stratum[level]
        first_weights = [self._times[stratum].first_weight for stratum in by_stratum]
        if population.fitted_rows is None:
            totals = [population.weight[rows].sum() for rows in by_stratum.values()]
            least_survival = float(np.average(first_weights, weights=totals))
        else:  # The subjects' probabilities are free too, and may concentrate in the stratum with the earliest event.
            least_survival = min(first_weights)
        if len(self.likelihood.models) > 1:
            least_survival = max(least_survival, _MIN_COMPETING_PROBABILITY)
        return _MIN_PHI, min(float(np.log(-np.log(least_survival))), _MAX_PHI)

    def _stratum_risks(self, point: LikelihoodPoint, stratum: int, predictor: Array, proportions: Array) -> RowRisks:
        indices, weights, first_weight = self._times[stratum]
        jumps = [cause.jumps_by_time[times] for cause, times in zip(point.causes, indices, strict=True)]
        if not len(weights):  # The stratum has had no event yet.
            zeros = np.zeros(predictor.shape)
            return RowRisks(
                zeros[:, 0],
                1 - zeros[:, 0],
                predictor_derivative=zeros,
                jump_derivatives=list(map(np.zeros_like, jumps)),
            )
        if len(jumps) == 1:
            return single_cause_risks(predictor, proportions, jumps[0], weights, first_weight)
        times = [model.rows.event_times[times] for model, times in zip(self.likelihood.models, indices, strict=True)]
        return competing_risks(predictor, proportions, times, jumps, weights)

    def _risks(self, point: LikelihoodPoint, level: int, predictor: Array, proportions: Array) -> RowRisks:
        """Return the risks of the whole population at a level, by joining those of its strata."""
        by_stratum = self.population.rows_by_stratum[level]
        parts = [
            self._stratum_risks(point, code, predictor[rows], proportions[rows]) for code, rows in by_stratum.items()
        ]
        log_scale = min(part.log_scale for part in parts)
        risk, survival = np.empty((2, len(predictor)))
        predictor_derivative = np.empty(predictor.shape)
        jump_derivatives = [np.zeros(len(cause.jumps_by_time)) for cause in point.causes]
        for (stratum, rows), part in zip(by_stratum.items(), parts, strict=True):
            factor = math.exp(log_scale - part.log_scale)
            risk[rows] = part.risk
            survival[rows] = factor * part.survival
            predictor_derivative[rows] = factor * part.predictor_derivative
            for derivative, times, in_stratum in zip(
                jump_derivatives, self._times[stratum].indices, part.jump_derivatives, strict=True
            ):
                derivative[times] = factor * in_stratum
        return RowRisks(risk, survival, predictor_derivative, jump_derivatives, log_scale)

    def _covariates(self, level: int) -> list[Array]:
        """Return the population's covariates at a level, on the scale of each cause's model."""
        x = self.population.x[level]
        # The other causes' models have centred and scaled the first model's covariates again, on their own risk sets.
        return [x, *((x - model.centre) / model.scale for model in self.likelihood.models[1:])]

    def largest_predictor_error(self, level: int) -> float:
        """Return the largest standard error of any row's log hazard ratio, against the mean of the covariates."""
        variances = []
        for x, cause in zip(self._covariates(level), self.likelihood.maximum.causes, strict=True):
            centred = x - x.mean(axis=0)
            variances.append(np.einsum("ij,ij->i", centred @ np.linalg.inv(cause.partial.information), centred).max())
        return math.sqrt(max(variances))

    def phi(self, point: LikelihoodPoint, level: int) -> tuple[float, Array]:
        """Return φ at one level of the exposure, and its gradient in the parameters."""
        population, models = self.population, self.likelihood.models
        x = self._covariates(level)
        predictor = np.column_stack([x[k] @ cause.partial.beta for k, cause in enumerate(point.causes)])
        masses = population.weight if population.fitted_rows is None else population.weight * point.subject_factors
        proportions = masses / masses.sum()
        rows = self._risks(point, level, predictor.clip(-MAX_LOG_HAZARD, MAX_LOG_HAZARD), proportions)

        # Work with the risk or with the survival, whichever is the smaller and so has the more correct digits.
        risk, survival = proportions @ rows.risk, proportions @ rows.survival
        if risk < 0.5:
            minus_log_survival = -np.log1p(-risk)
            excess_risk = (rows.risk - risk) * np.exp(rows.log_scale)
        else:
            minus_log_survival = rows.log_scale - np.log(survival)
            excess_risk = survival - rows.survival
        gradient_of_risk = self.likelihood.gradient(
            point,
            beta_derivatives=[(proportions * rows.predictor_derivative[:, k]) @ x[k] for k in range(len(models))],
            jump_derivatives=rows.jump_derivatives,
            subject_derivative=np.empty(0) if population.fitted_rows is None else proportions * excess_risk,
        )
        return float(np.log(minus_log_survival)), gradient_of_risk / (survival * minus_log_survival)

    def estimate(self, level: int) -> tuple[float, Array]:
        """Return φ and its gradient at the maximum of the likelihood, and refuse if they are lost in rounding."""
        phi, gradient = self.phi(self.likelihood.maximum, level)
        survival = np.exp(-np.exp(phi))
        if (
            len(self.likelihood.models) > 1
            and not _MIN_COMPETING_PROBABILITY < survival < 1 - _MIN_COMPETING_PROBABILITY
        ):
            raise NotEstimableError(
                f"The predicted incidence rounds to {int(not survival > 0.5)}, and so has no limits.",
                "Check the units of the covariates.",
            )
        return phi, gradient
