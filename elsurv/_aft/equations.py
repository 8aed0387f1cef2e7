"""The estimating equations U(β) = 0 of censored regression, and the statistics that test them.

Every method takes b values of β at once, as a (b, p) array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._aft.residuals import Ranked, RegressionRows
from elsurv._core.distribution.batch_newton import StackedState
from elsurv._core.distribution.batch_newton import statistics as stacked_statistics
from elsurv._core.hazard import owen
from elsurv._core.survival import from_end
from elsurv._segments import Segments
from elsurv._types import Array

_BATCH = 50_000  # Numbers in each array of a batch of β, so that the work stays in cache and memory stays small.
_SINGULAR = 1e-11  # An eigenvalue this far below the terms that make a variance is 0.
_REMEMBERED_BYTES = 20_000_000  # Of the sign patterns whose statistics a quantile regression keeps.


class Terms(NamedTuple):
    """Each subject's term in the equation."""

    scores: Array
    """(p, b, n)"""
    counts: Array
    """(b, n)"""
    residuals: Array
    """(b, n)"""
    stack: StackedState | None
    """The constrained distributions, if the likelihood is that of the distribution and not Owen's."""

    def totals(self) -> Array:
        return np.asarray(np.einsum("jbi,bi->bj", self.scores, self.counts))


class Equation(ABC):
    def __init__(self, rows: RegressionRows) -> None:
        self.rows = rows

    @abstractmethod
    def terms(self, betas: Array, stacked: bool = True) -> Terms:
        """Return the terms of U, without their `stack` unless `stacked`."""

    def _batches(self, betas: Array) -> list[Array]:
        return np.array_split(betas, min(len(betas), 1 + len(betas) * self.rows.x.size // _BATCH))

    def totals(self, betas: Array) -> Array:
        """Return the (b, p) values of U."""
        return np.vstack([self.terms(part, stacked=False).totals() for part in self._batches(betas)])

    def variance(self, beta: Array) -> Array:
        """Return the (p, p) variance of U at one β, as the statistic sees it."""
        scores, counts, _, stack = self.terms(beta[None])
        return np.asarray((scores[:, 0] * counts) @ scores[:, 0].T) if stack is None else stack.variance()

    def _evaluate(self, betas: Array) -> tuple[Array, Array]:
        terms = self.terms(betas)
        scores = terms.scores.transpose(1, 0, 2)
        if terms.stack is None:
            return owen.statistics(scores, terms.counts), terms.totals()

        def is_possible(which: Array) -> Array:
            """Both likelihoods need 0 inside the hull of the scores, and Owen's finds that out far sooner."""
            return np.asarray(owen.statistics(scores[which], terms.counts[which]) < np.inf)

        return stacked_statistics(terms.stack, is_possible), terms.totals()

    def evaluate(self, betas: Array) -> tuple[Array, Array]:
        """Return the (b,) statistics and the (b, p) values of U."""
        statistics, totals = zip(*map(self._evaluate, self._batches(betas)), strict=True)
        return np.concatenate(statistics), np.vstack(totals)

    def constrained(self, beta: Array) -> tuple[Array, Array]:
        """Return the residuals of the events and their masses, under a β whose statistic is finite."""
        scores, counts, residuals, stack = self.terms(beta[None])
        used = counts[0] > 0
        if stack is None:
            mass = owen.solve(scores[:, 0, used].T, counts[0, used])[1]
        else:
            points = stack.solve_alone()
            mass = np.empty(0) if points is None else points[0].mass
        return residuals[0, used][: len(mass)], mass


class EventScores(Equation):
    """u = φ (x − x̄) at each event, with φ = R (Gehan), 1 (log-rank) or e − E[e | later] (Buckley and James 1979)."""

    def __init__(self, rows: RegressionRows, weight: str, distribution: bool) -> None:
        super().__init__(rows)
        self.weight = weight
        self.distribution = distribution

    def _phi(self, ranked: Ranked) -> Array | float:
        if self.weight == "logrank":
            return 1.0
        return ranked.at_risk / ranked.at_risk[:, :1] if self.weight == "gehan" else -ranked.remaining()

    def terms(self, betas: Array, stacked: bool = True) -> Terms:
        ranked = Ranked(self.rows, betas)
        scores = ranked.contrasts()
        scores *= self._phi(ranked)
        if self.distribution:
            scores *= ranked.event
            stack = ranked.stack(scores / ranked.unit_mass) if stacked else None
            return Terms(scores, ranked.w * (ranked.event | ranked.final), ranked.e, stack)
        events = np.flatnonzero(ranked.event).reshape(len(betas), -1)
        scores = scores.reshape(len(scores), -1).take(events, axis=1)
        return Terms(scores, ranked.w.take(events), ranked.e.take(events), None)


class RiskSetScores(EventScores):
    """The score test U′V⁻¹U, with V = Σ φ² Cov(x in the risk set) over events. It is 0 if V is singular.

    Owen's likelihood sees only the events' covariates, which are too few in a small sample. V sees everybody's.
    """

    def _moments(self, betas: Array) -> tuple[Array, Array, Array]:
        """Return U, V and the size of the terms in V."""
        ranked = Ranked(self.rows, betas)
        phi = self._phi(ranked)
        events = ranked.w * ranked.event
        x = ranked.x.transpose(1, 0, 2)
        mean = (ranked.at_first(from_end(ranked.x * ranked.w)) / ranked.at_risk).transpose(1, 0, 2)
        total = ((x - mean) @ (events * phi)[..., None])[..., 0]
        # A row's xx′ counts in the risk set of every event up to it, so no matrix is needed for each event.
        exposure = ranked.w * ranked.at_last(np.cumsum(events * phi**2 / ranked.at_risk, axis=1))
        squares = (x * exposure[:, None]) @ x.transpose(0, 2, 1)
        variance = squares - (mean * (events * phi**2)[:, None]) @ mean.transpose(0, 2, 1)
        return total, variance, np.trace(squares, axis1=1, axis2=2)

    def variance(self, beta: Array) -> Array:
        variance: Array = self._moments(beta[None])[1][0]
        return variance

    def _evaluate(self, betas: Array) -> tuple[Array, Array]:
        total, variance, size = self._moments(betas)
        values, axes = np.linalg.eigh(variance)
        statistic = ((total[:, None] @ axes)[:, 0] ** 2 / values).sum(axis=1)
        return np.where(values[:, 0] > _SINGULAR * size, statistic, 0.0), total

    def constrained(self, beta: Array) -> tuple[Array, Array]:
        """Return the Kaplan–Meier distribution of the residuals, since a score test tilts nothing."""
        ranked = Ranked(self.rows, beta[None])
        failed = ranked.event | ranked.final
        return ranked.e[failed], (ranked.unit_mass * ranked.w)[failed]


class Redistributed(Equation):
    """The Buckley–James equation as a mean: Σ p e A, with A = x / p + Σ x / S over earlier censorings."""

    def __init__(self, rows: RegressionRows, distribution: bool) -> None:
        super().__init__(rows)
        self.distribution = distribution

    def terms(self, betas: Array, stacked: bool = True) -> Terms:
        ranked = Ranked(self.rows, betas)
        failed = ranked.event | ranked.final
        censored = ranked.x * np.where(failed, 0, ranked.w / ranked.survival)
        earlier = ranked.at_first(np.cumsum(censored, axis=2) - censored)
        g = ranked.e * (ranked.x / ranked.unit_mass + earlier)
        stack = ranked.stack(g) if self.distribution and stacked else None
        return Terms(g * ranked.unit_mass * failed, ranked.w * failed, ranked.e, stack)


class CaseWeighted(Equation):
    """Σ p ψ(e) x, where p is the Kaplan–Meier mass of the response itself, and so does not depend on β.

    ψ is the identity unless it is given. `points` holds that distribution, with x as its g, and `y` its values.
    """

    def __init__(self, rows: RegressionRows, psi: Callable[[Array], Array] | None = None) -> None:
        super().__init__(rows)
        self.psi = psi
        ranked = Ranked(rows, np.zeros((1, len(rows.x))))
        self.points = ranked.stack(ranked.x)
        self.y = ranked.e[ranked.event | ranked.final]

    def _psi(self, residuals: Array, betas: Array) -> Array:
        return residuals if self.psi is None else self.psi(residuals.ravel()).reshape(residuals.shape)

    def totals(self, betas: Array) -> Array:
        x = self.points.g
        weighted = (x * self.points.mass).T
        return np.vstack([self._psi(self.y - part @ x, part) @ weighted for part in self._batches(betas)])

    def terms(self, betas: Array, stacked: bool = True) -> Terms:
        points = self.points
        residuals = self.y - betas @ points.g
        g = points.g[:, None] * self._psi(residuals, betas)
        stack = None
        if stacked:
            events, right, mass, survival = (np.tile(column, len(betas)) for column in points[:4])
            lanes = Segments(np.full(len(betas), len(self.y)))
            stack = StackedState(events, right, mass, survival, lanes, g.reshape(len(g), -1))
        counts = np.broadcast_to(points.events, residuals.shape)
        return Terms(g * (points.mass / points.events), counts, residuals, stack)


class QuantileWeighted(CaseWeighted):
    """ψ(e) = q − 1(e < 0). The statistic depends only on the residuals' signs, so it is remembered by them."""

    def __init__(self, rows: RegressionRows, quantile: float) -> None:
        super().__init__(rows)
        self.quantile = quantile
        self._known: dict[bytes, float] = {}

    def _psi(self, residuals: Array, betas: Array) -> Array:
        psi = (residuals < -self.rows.rounding(betas)).astype(np.float64)
        return np.asarray(np.subtract(self.quantile, psi, out=psi))

    def _evaluate(self, betas: Array) -> tuple[Array, Array]:
        psi = self._psi(self.y - betas @ self.points.g, betas)
        keys = [signs.tobytes() for signs in np.packbits(psi < 0, axis=1)]
        if len(self._known) * len(keys[0]) > _REMEMBERED_BYTES:
            self._known = {}
        known = self._known
        new = {key: i for i, key in enumerate(keys) if key not in known}
        if new:
            known.update(zip(new, super()._evaluate(betas[list(new.values())])[0].tolist(), strict=True))
        return np.array([known[key] for key in keys]), psi @ (self.points.g * self.points.mass).T
