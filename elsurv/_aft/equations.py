"""The estimating equations U(β) = 0 of censored regression, and the statistics that test a value of β.

Write e = y − x′β for a row's residual, w for the number of subjects in the row, and π for the Kaplan–Meier mass of one
of them. Each estimating function is a sum U = Σ w u of scores u, which are vectors of length p. The likelihood-ratio
statistic W = −2 log R tests U = 0 in one of two forms:

- Owen's (1988) empirical likelihood tests that the scores have mean 0, as if they were an uncensored sample.
- The distribution form writes U as Σ w π g with g = u / π, which is the mean of g under a Kaplan–Meier distribution.
  It tests that mean by the empirical likelihood for right-censored data (Owen 2001, chapter 6).

The searches need U and W at very many points, so the methods take b values of β at once, as a (b, p) array `betas`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._aft.residuals import SortedResiduals
from elsurv._aft.rows import RegressionRows
from elsurv._core.distribution.batch_newton import StackedState
from elsurv._core.distribution.batch_newton import statistics as stacked_statistics
from elsurv._core.hazard import owen
from elsurv._segments import Segments
from elsurv._types import Array

_CHUNK_SIZE = 50_000  # The numbers in one array of a chunk of β. The work then stays in cache, and needs little memory.
_SINGULAR_EIGENVALUE = 1e-11  # A variance's eigenvalue is 0 below this fraction of the terms that make the variance.
_MAX_CACHE_BYTES = 20_000_000  # The total size of the sign patterns whose statistics a quantile regression keeps.


class EquationTerms(NamedTuple):
    """The m terms of the sum U = Σ w u, at each of b values of β."""

    scores: Array
    """(p, b, m) The scores u."""
    counts: Array
    """(b, m) The counts w. A row that has no term in the sum either is left out or has a count of 0."""
    residuals: Array
    """(b, m) The residual of each term's row."""
    distributions: StackedState | None
    """The b Kaplan–Meier distributions with their g, for the distribution form. It is None for Owen's form."""

    def totals(self) -> Array:
        """Return the (b, p) values of U."""
        return np.asarray(np.einsum("jbi,bi->bj", self.scores, self.counts))


class EstimatingEquation(ABC):
    """An estimating equation U(β) = 0 for some `rows`, with its test. A subclass supplies the terms of U."""

    def __init__(self, rows: RegressionRows) -> None:
        self.rows = rows

    @abstractmethod
    def terms(self, betas: Array, with_distributions: bool = True) -> EquationTerms:
        """Return the terms of U. A caller that does not need W can save the cost of building the distributions."""

    def _chunks(self, betas: Array) -> list[Array]:
        """Split the values of β into chunks that are small enough to evaluate together."""
        return np.array_split(betas, min(len(betas), 1 + len(betas) * self.rows.x.size // _CHUNK_SIZE))

    def totals(self, betas: Array) -> Array:
        """Return the (b, p) values of U, which cost much less than those of W."""
        return np.vstack([self._totals_of_chunk(chunk) for chunk in self._chunks(betas)])

    def _totals_of_chunk(self, betas: Array) -> Array:
        return self.terms(betas, with_distributions=False).totals()

    def variance(self, beta: Array) -> Array:
        """Return the (p, p) variance V of U that the likelihood implies at one β, so that W is about U′V⁻¹U.

        For Owen's form it is Σ w uu′.
        """
        scores, counts, _, distributions = self.terms(beta[None])
        if distributions is not None:
            return distributions.variance()
        return np.asarray((scores[:, 0] * counts) @ scores[:, 0].T)

    def evaluate(self, betas: Array) -> tuple[Array, Array]:
        """Return the (b,) values of W and the (b, p) values of U. W is infinite if no distribution makes U zero."""
        statistics, totals = zip(*map(self._evaluate_chunk, self._chunks(betas)), strict=True)
        return np.concatenate(statistics), np.vstack(totals)

    def _evaluate_chunk(self, betas: Array) -> tuple[Array, Array]:
        terms = self.terms(betas)
        scores = terms.scores.transpose(1, 0, 2)
        if terms.distributions is None:
            return owen.statistics(scores, terms.counts), terms.totals()

        def is_feasible(indices: Array) -> Array:
            """Both forms need 0 inside the convex hull of the scores, and Owen's finds out far sooner whether it is."""
            return np.asarray(owen.statistics(scores[indices], terms.counts[indices]) < np.inf)

        return stacked_statistics(terms.distributions, is_feasible), terms.totals()

    def constrained_distribution(self, beta: Array) -> tuple[Array, Array]:
        """Return the events' residuals, and the masses on them that maximise the likelihood subject to U = 0.

        W must be finite at this β.
        """
        scores, counts, residuals, distributions = self.terms(beta[None])
        has_term = counts[0] > 0
        if distributions is None:
            mass = owen.solve(scores[:, 0, has_term].T, counts[0, has_term])[1]
        else:
            solution = distributions.solve_alone()
            mass = np.empty(0) if solution is None else solution[0].mass
        return residuals[0, has_term][: len(mass)], mass


class EventScoreEquation(EstimatingEquation):
    """The weighted log-rank equation, in which each event has the score u = φ (x − x̄).

    x̄ is the mean of the covariates over the event's risk set. A shift of all the residuals changes no score, so the
    equation has no intercept, and `rows` must not have one either.

    Parameters
    ----------
    weight
        Chooses φ. It is 1 for "logrank", and the proportion of subjects at risk for "gehan". For "least squares" it is
        eᵢ − E[e | e > eᵢ], which makes U the estimating function of Buckley and James (1979) for the slopes.
    is_distribution_form
        False gives Owen's test on the events' scores, which the fitters call the hazard form.
    """

    def __init__(self, rows: RegressionRows, weight: str, is_distribution_form: bool = False) -> None:
        super().__init__(rows)
        self.weight = weight
        self.is_distribution_form = is_distribution_form

    def _phi(self, residuals: SortedResiduals) -> Array | float:
        if self.weight == "logrank":
            return 1.0
        if self.weight == "gehan":
            return np.asarray(residuals.at_risk / residuals.at_risk[:, :1])
        return -residuals.mean_residual_life()

    def _totals_of_chunk(self, betas: Array) -> Array:
        """Return U as Σ w x m, which needs no means of the risk sets, and so never sorts the covariates.

        A row's m is its weighted martingale residual: its own φ if it is an event, less Σ w φ / R over the events whose
        risk sets hold it.
        """
        residuals = SortedResiduals(self.rows, betas)
        observed = residuals.counts * residuals.event * self._phi(residuals)
        expected = residuals.counts * residuals.at_last_of_tie(np.cumsum(observed / residuals.at_risk, axis=1))
        by_row = np.empty(observed.shape)
        np.put_along_axis(by_row, residuals.order, observed - expected, axis=1)
        return np.asarray(by_row @ self.rows.x.T)

    def terms(self, betas: Array, with_distributions: bool = True) -> EquationTerms:
        residuals = SortedResiduals(self.rows, betas)
        scores = residuals.x - residuals.risk_set_means()
        scores *= self._phi(residuals)
        if self.is_distribution_form:
            scores *= residuals.event  # A censoring at the largest residual has mass, but its score is 0.
            return EquationTerms(
                scores=scores,
                counts=residuals.counts * residuals.has_mass,
                residuals=residuals.e,
                distributions=residuals.distributions(scores / residuals.subject_mass) if with_distributions else None,
            )
        event_indices = np.flatnonzero(residuals.event).reshape(len(betas), -1)
        return EquationTerms(
            scores=scores.reshape(len(scores), -1).take(event_indices, axis=1),
            counts=residuals.counts.take(event_indices),
            residuals=residuals.e.take(event_indices),
            distributions=None,
        )


class ScoreTestEquation(EventScoreEquation):
    """The weighted log-rank equation, tested by the score statistic U′V⁻¹U in place of a likelihood ratio.

    V is the sum over the events of φ² times the covariance of x in the risk set. Owen's likelihood uses only the
    events' covariates, which are too few in a small sample, whereas V uses every subject's. The statistic is taken as 0
    if V is singular.
    """

    def _moments(self, betas: Array) -> tuple[Array, Array, Array]:
        """Return the (b, p) U, the (b, p, p) V, and the (b,) trace of V before the means x̄ are subtracted."""
        residuals = SortedResiduals(self.rows, betas)
        phi = self._phi(residuals)
        events = residuals.counts * residuals.event
        x = residuals.x.transpose(1, 0, 2)
        mean = residuals.risk_set_means().transpose(1, 0, 2)
        total = ((x - mean) @ (events * phi)[..., None])[..., 0]
        # A row's xx′ counts in the risk set of every event up to it, so no matrix is needed for each event.
        exposure = residuals.counts * residuals.at_last_of_tie(np.cumsum(events * phi**2 / residuals.at_risk, axis=1))
        second_moments = (x * exposure[:, None]) @ x.transpose(0, 2, 1)
        variance = second_moments - (mean * (events * phi**2)[:, None]) @ mean.transpose(0, 2, 1)
        return total, variance, np.trace(second_moments, axis1=1, axis2=2)

    def variance(self, beta: Array) -> Array:
        return np.asarray(self._moments(beta[None])[1][0])

    def _evaluate_chunk(self, betas: Array) -> tuple[Array, Array]:
        total, variance, uncentred_trace = self._moments(betas)
        eigenvalues, eigenvectors = np.linalg.eigh(variance)
        statistic = ((total[:, None] @ eigenvectors)[:, 0] ** 2 / eigenvalues).sum(axis=1)
        return np.where(eigenvalues[:, 0] > _SINGULAR_EIGENVALUE * uncentred_trace, statistic, 0.0), total

    def constrained_distribution(self, beta: Array) -> tuple[Array, Array]:
        """Return the Kaplan–Meier distribution of the residuals, since a score test does not change any mass."""
        residuals = SortedResiduals(self.rows, beta[None])
        return residuals.e[residuals.has_mass], (residuals.subject_mass * residuals.counts)[residuals.has_mass]


class BuckleyJamesEquation(EstimatingEquation):
    """The normal equations of Buckley and James (1979), written as a mean under the residuals' distribution.

    They are Σ w x e* = 0, where e* is e for an event, and E[e | e > eⱼ] for a censored residual eⱼ. That expectation is
    a sum over the later events. Collecting the terms of each event gives U = Σ w π g, with

        g = e (x / π + Σⱼ wⱼ xⱼ / S(eⱼ)),

    where j runs over the censored residuals below e, and S is the Kaplan–Meier curve. The intercept can be included.
    If not `is_distribution_form`, the test is Owen's on the scores u = π g, which the fitter calls the martingale form.
    """

    def __init__(self, rows: RegressionRows, is_distribution_form: bool) -> None:
        super().__init__(rows)
        self.is_distribution_form = is_distribution_form

    def terms(self, betas: Array, with_distributions: bool = True) -> EquationTerms:
        residuals = SortedResiduals(self.rows, betas)
        censored = residuals.x * np.where(residuals.has_mass, 0, residuals.counts / residuals.survival)
        censored_below = residuals.at_first_of_tie(np.cumsum(censored, axis=2) - censored)
        g = residuals.e * (residuals.x / residuals.subject_mass + censored_below)
        return EquationTerms(
            scores=g * residuals.subject_mass * residuals.has_mass,
            counts=residuals.counts * residuals.has_mass,
            residuals=residuals.e,
            distributions=residuals.distributions(g) if self.is_distribution_form and with_distributions else None,
        )


class CaseWeightedEquation(EstimatingEquation):
    """The equation Σ w π ψ(e) x = 0 of an M-estimator with Kaplan–Meier weights, tested in the distribution form.

    Here π is the Kaplan–Meier mass of the response y itself, so it does not depend on β, and the rows are sorted only
    once. `psi` is the function ψ. If it is None, ψ is the identity, which gives weighted least squares.

    Attributes
    ----------
    kaplan_meier
        The distribution of the response, on the m rows that have mass.
    x, y
        The (p, m) covariates and the (m,) responses of those rows.
    """

    def __init__(self, rows: RegressionRows, psi: Callable[[Array], Array] | None = None) -> None:
        super().__init__(rows)
        self.psi = psi
        responses = SortedResiduals(rows, np.zeros((1, len(rows.x))))  # At β = 0 the residuals are the responses.
        self.kaplan_meier = responses.distributions(responses.x)
        self.x = self.kaplan_meier.g
        self.y = responses.e[responses.has_mass]

    def _psi(self, residuals: Array, betas: Array) -> Array:
        """Return ψ of the (b, m) residuals, which are those at `betas`."""
        return residuals if self.psi is None else self.psi(residuals.ravel()).reshape(residuals.shape)

    def totals(self, betas: Array) -> Array:
        weighted_x = (self.x * self.kaplan_meier.mass).T
        return np.vstack([self._psi(self.y - chunk @ self.x, chunk) @ weighted_x for chunk in self._chunks(betas)])

    def terms(self, betas: Array, with_distributions: bool = True) -> EquationTerms:
        km = self.kaplan_meier
        residuals = self.y - betas @ self.x
        g = self.x[:, None] * self._psi(residuals, betas)
        distributions = None
        if with_distributions:  # Every β has the same distribution, and only g differs.
            distributions = StackedState(
                events=np.tile(km.events, len(betas)),
                right=np.tile(km.right, len(betas)),
                mass=np.tile(km.mass, len(betas)),
                survival=np.tile(km.survival, len(betas)),
                problems=Segments(np.full(len(betas), len(self.y))),
                g=g.reshape(len(g), -1),
            )
        return EquationTerms(
            scores=g * (km.mass / km.events),
            counts=np.broadcast_to(km.events, residuals.shape),
            residuals=residuals,
            distributions=distributions,
        )


class QuantileEquation(CaseWeightedEquation):
    """The case-weighted equation of a regression for the `quantile` q, in which ψ(e) = q − 1(e < 0).

    W depends on β only through the signs of the residuals. A search meets the same signs many times, so W is cached for
    each pattern of them.
    """

    def __init__(self, rows: RegressionRows, quantile: float) -> None:
        super().__init__(rows)
        self.quantile = quantile
        self._cache: dict[bytes, float] = {}

    def _psi(self, residuals: Array, betas: Array) -> Array:
        # A residual that is 0 but for rounding is not negative.
        is_negative = (residuals < -self.rows.tie_tolerance(betas)).astype(np.float64)
        return np.asarray(np.subtract(self.quantile, is_negative, out=is_negative))

    def _evaluate_chunk(self, betas: Array) -> tuple[Array, Array]:
        psi = self._psi(self.y - betas @ self.x, betas)
        patterns = [signs.tobytes() for signs in np.packbits(psi < 0, axis=1)]
        if len(self._cache) * len(patterns[0]) > _MAX_CACHE_BYTES:
            self._cache = {}
        cache = self._cache
        new_patterns = {pattern: i for i, pattern in enumerate(patterns) if pattern not in cache}
        if new_patterns:
            statistics, _ = super()._evaluate_chunk(betas[list(new_patterns.values())])
            cache.update(zip(new_patterns, statistics.tolist(), strict=True))
        return np.array([cache[pattern] for pattern in patterns]), psi @ (self.x * self.kaplan_meier.mass).T
