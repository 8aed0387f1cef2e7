"""The full likelihood of the coefficients, the baseline hazards, and the distribution of the covariates.

The partial likelihood has no baseline hazard in it, so limits for survival use the full likelihood of Johansen (1983).
The j-th term of the partial likelihood stands for mⱼ events, and has the denominator S⁰ⱼ(β), which is the sum of the
hazard ratios in its risk set (see `risk_sets`). Write the baseline's jump for that term as mⱼ exp(yⱼ) / S⁰ⱼ(β). At
y = 0 that is Breslow's or Efron's estimate, and the full log-likelihood splits exactly into two parts:

    ℓ = ℓ_partial(β) + Σⱼ mⱼ (yⱼ − exp(yⱼ) + 1).

With competing risks, each cause-specific hazard adds two such parts.

A mean over the fitted subjects is also uncertain because they are a sample. So subject i, whose weight is mᵢ, gets a
probability in proportion to mᵢ exp(yᵢ). Owen's (1988) empirical log-likelihood for those probabilities is one more sum
of the same form, which is why a subject has the same letters as a jump.

All the parameters are kept in one vector, which has each cause's β, then each cause's y, and then the subjects' y.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.linalg.lapack import dposv

from elsurv._cox.likelihood import CoxDerivatives
from elsurv._cox.model import CoxModel
from elsurv._cox.population import Population
from elsurv._cox.risk_sets import EventProbabilities
from elsurv._types import Array

MAX_LOG_HAZARD = 300.0
"""Log jumps and log hazard ratios are held within this distance of 0, so that their products cannot overflow."""


def solve_positive(matrix: Array, right_side: Array) -> Array:
    """Solve a positive definite system. If the matrix is not so, return NaN, which makes the caller's step fail."""
    _, solution, has_failed = dposv(matrix, right_side)
    return np.full(right_side.shape, np.nan) if has_failed else np.asarray(solution)


class CauseTerms(NamedTuple):
    """One cause's part of the likelihood, at one value of the parameters."""

    partial: CoxDerivatives
    probabilities: EventProbabilities
    jumps: Array
    """(J,) The baseline's jump for each denominator, where the scaled covariates are 0."""
    jumps_by_time: Array
    """(T,) Their sum at each event time."""


class LikelihoodPoint(NamedTuple):
    """The full likelihood at one value of the parameters."""

    parameters: Array
    statistic: float
    """W, which is twice the fall in ℓ from its maximum."""
    score: Array
    """The gradient of ℓ."""
    causes: Sequence[CauseTerms]
    subject_factors: Array
    """exp(y) for each subject. It is empty if the rows of covariates are fixed."""


class FullLikelihood:
    """The full likelihood of some fitted `models`, one for each cause, with the cause of interest first.

    It has the empirical likelihood of the subjects too, if a `population` of fitted subjects is given.

    Attributes
    ----------
    coefficients, baselines : list of slice
        Where each cause's β, and its y, are in the vector of parameters.
    subjects : slice
        Where the subjects' y are.
    n_coefficients : int
        The number of all the causes' coefficients.
    counts : array
        The m that goes with each y: the numbers of events, and then the subjects' weights.
    maximum : LikelihoodPoint
    """

    def __init__(self, models: Sequence[CoxModel], population: Population | None = None) -> None:
        self.models = models
        self._subject_rows = None if population is None else population.fitted_rows
        counts = [model.likelihood.multiplicity[:, 0] for model in models]
        counts.append(np.empty(0) if population is None or self._subject_rows is None else population.weight)
        estimates = [model.profile.maximum.beta for model in models]
        edges = np.cumsum([0, *map(len, estimates), *map(len, counts)]).tolist()
        *parts, self.subjects = itertools.starmap(slice, itertools.pairwise(edges))
        self.coefficients, self.baselines = parts[: len(models)], parts[len(models) :]
        self.n_coefficients = edges[len(models)]
        self.counts = np.concatenate(counts)
        self.maximum = self.at(np.concatenate([*estimates, np.zeros(len(self.counts))]))

    def at(self, parameters: Array, near: LikelihoodPoint | None = None) -> LikelihoodPoint:
        """Evaluate the likelihood and its derivatives at some parameters.

        The information of β is costly. It is copied from the point `near`, by default the maximum, if that is close.
        """
        y = parameters[self.n_coefficients :]
        factor_less_one = np.expm1(y)
        statistic = 2 * float(self.counts @ (factor_less_one - y))
        factors = np.append(np.ones(self.n_coefficients), factor_less_one + 1)
        causes = []
        for k, model in enumerate(self.models):
            likelihood, beta = model.likelihood, parameters[self.coefficients[k]]
            probabilities = likelihood.sets.probabilities(likelihood.x @ beta)
            known = model.profile.maximum if near is None else near.causes[k].partial
            partial = likelihood.near(beta, known, probabilities)
            statistic += model.profile.statistic_at(partial)
            log_jumps = parameters[self.baselines[k]] - probabilities.log_denominator
            jumps = likelihood.multiplicity[:, 0] * np.exp(log_jumps.clip(-MAX_LOG_HAZARD, MAX_LOG_HAZARD))
            by_time = likelihood.sets.by_time.sum(jumps) if likelihood.sets.has_efron_ties else jumps
            causes.append(CauseTerms(partial, probabilities, jumps=jumps, jumps_by_time=by_time))
        score = np.concatenate([*(cause.partial.score for cause in causes), -self.counts * factor_less_one])
        return LikelihoodPoint(parameters, statistic, score, causes, subject_factors=factors[self.subjects])

    def information(self, point: LikelihoodPoint) -> Array:
        """Return the information of all the coefficients, which has a block for each cause."""
        blocks = [cause.partial.information for cause in point.causes]
        return blocks[0] if len(blocks) == 1 else np.asarray(block_diag(*blocks))

    def solve(self, point: LikelihoodPoint, vectors: Array) -> Array:
        """Multiply each row of `vectors` by H⁻¹, where H is minus the Hessian of ℓ at a point.

        Newton's steps change each factor exp(y) to exp(y) (1 + δ). The second derivative of ℓ in δ is −m at every
        point. So in β and δ, H is block diagonal, with the information of β and then the diagonal matrix of the m.
        """
        p = self.n_coefficients
        solutions = np.empty(vectors.shape)
        solutions[:, :p] = solve_positive(self.information(point), vectors[:, :p].T).T
        np.divide(vectors[:, p:], self.counts, out=solutions[:, p:])
        return solutions

    def gradient(
        self,
        point: LikelihoodPoint,
        beta_derivatives: Sequence[Array],
        jump_derivatives: Sequence[Array],
        subject_derivative: Array,
    ) -> Array:
        """Return a function's gradient in the parameters, by the chain rule.

        For each cause, `beta_derivatives` has its derivative in β with the jumps held fixed, and `jump_derivatives`
        that in each event time's jump. A jump is in proportion to exp(y), and its logarithm has the derivative −x̄ in β.
        """
        gradient = np.empty(len(point.parameters))
        for k, (model, cause) in enumerate(zip(self.models, point.causes, strict=True)):
            y_derivative = cause.jumps * jump_derivatives[k].take(model.likelihood.sets.denominators.time_index)
            through_jumps = cause.probabilities.row_sums(y_derivative[:, None])[:, 0] @ model.likelihood.x
            gradient[self.coefficients[k]] = beta_derivatives[k] - through_jumps
            gradient[self.baselines[k]] = y_derivative
        gradient[self.subjects] = subject_derivative
        return gradient

    @functools.cached_property
    def _score_residuals(self) -> list[Array]:
        return [model.likelihood.score_residuals(model.profile.maximum.beta) for model in self.models]

    def influence(self, gradients: Array) -> Array:
        """Return each independent unit's influence on q functions, which have the rows a of `gradients`.

        The result Z has q columns, and Z′Z is the sandwich variance. With v = H⁻¹a, a row's influence is v times its
        contribution to the score. That is its score residual in β, its observed less its expected events in each jump's
        y, and its weight in its own y. The residuals and H are those at the maximum, wherever a was computed.
        """
        v = self.solve(self.maximum, gradients).T
        rows = self.models[0].rows
        influence = np.zeros((len(rows.order), len(gradients)))
        for k, (model, cause) in enumerate(zip(self.models, self.maximum.causes, strict=True)):
            sets, baseline = model.likelihood.sets, self.baselines[k]
            observed = sets.weight[:, None] * sets.means_at_event(v[baseline])
            expected = cause.probabilities.row_sums(gradients.T[baseline])
            # The other causes' models were fitted to the first model's rows, and have sorted them again.
            positions = model.rows.order if k else slice(None)
            influence[positions] += observed - expected + self._score_residuals[k] @ v[self.coefficients[k]]
        if self._subject_rows is not None:
            influence[self._subject_rows] += gradients.T[self.subjects]
        return rows.unit_influence(influence)

    def sandwich_variance(self, gradients: Array) -> Array:
        """Return the (q, q) sandwich variance of q functions, with each model's correction for high leverage."""
        by_model = zip(self.models, self.coefficients, strict=True)
        added = [model.added_influence @ gradients.T[coefficients] for model, coefficients in by_model]
        influence = np.vstack([self.influence(gradients), *added])
        return np.asarray(influence.T @ influence)
