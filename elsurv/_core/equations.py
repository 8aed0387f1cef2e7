"""The estimating equations of censored regression, and their likelihood ratios. See "Regression" in docs/methods.md."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core import Array, batch, owen
from elsurv._core.batch import Stack
from elsurv._core.residuals import Ranked, Rows

_CELLS = 200_000  # Numbers per array in one batch of β, so that the work stays in cache and memory stays small.


class Terms(NamedTuple):
    """Each subject's term in the equation. `scores` has axes (covariate, β, row)."""

    scores: Array
    counts: Array
    residuals: Array
    stack: Stack | None
    """The constrained distributions, if the likelihood is that of the distribution and not Owen's."""


class Equation(ABC):
    smooth = False

    def __init__(self, rows: Rows) -> None:
        self.rows = rows

    @abstractmethod
    def terms(self, betas: Array, chains: bool = True) -> Terms: ...

    def _batches(self, betas: Array) -> list[Array]:
        return np.array_split(betas, min(len(betas), 1 + len(betas) * self.rows.x.size // _CELLS))

    def totals(self, betas: Array) -> Array:
        """Return the estimating function at each β."""
        parts = (self.terms(part, chains=False) for part in self._batches(betas))
        return np.vstack([np.einsum("jbi,bi->bj", terms.scores, terms.counts) for terms in parts])

    def spread(self, beta: Array) -> Array:
        """Return the variance of the estimating function, as the likelihood sees it."""
        scores, counts, _, stack = self.terms(beta[None])
        if stack is not None:
            return stack.variance()
        variance: Array = (scores[:, 0] * counts) @ scores[:, 0].T
        return variance

    def evaluate(self, betas: Array) -> tuple[Array, Array]:
        """Return the statistic and the estimating function at each β."""
        statistics, totals = [], []
        for part in self._batches(betas):
            scores, counts, _, stack = self.terms(part)
            totals.append(np.einsum("jbi,bi->bj", scores, counts))
            statistics.append(
                owen.statistics(scores.transpose(1, 0, 2), counts)
                if stack is None
                else batch.statistics(stack, len(part))
            )
        return np.concatenate(statistics), np.vstack(totals)

    def constrained(self, beta: Array) -> tuple[Array, Array]:
        """Return the residuals of the events and their masses under a β whose statistic is finite."""
        scores, counts, residuals, stack = self.terms(beta[None])
        used = counts[0] > 0
        if stack is None:
            mass = owen.solve(scores[:, 0, used].T, counts[0, used])[1]
        else:
            points = stack.solve_alone()
            mass = np.empty(0) if points is None else points[0].mass
        return residuals[0, used][: len(mass)], mass


class EventScores(Equation):
    """u = φ (x − x̄) at each event, with φ = R (Gehan), 1 (log-rank) or e − E[e | later] (Buckley–James)."""

    def __init__(self, rows: Rows, weight: str, distribution: bool) -> None:
        super().__init__(rows)
        self.weight, self.distribution = weight, distribution

    def terms(self, betas: Array, chains: bool = True) -> Terms:
        ranked = Ranked(self.rows, betas)
        scores = ranked.contrasts()
        if self.weight != "logrank":
            scores *= ranked.at_risk / ranked.at_risk[:, :1] if self.weight == "gehan" else -ranked.remaining()
        if self.distribution:
            scores *= ranked.event
            stack = ranked.stack(scores / ranked.unit_mass) if chains else None
            return Terms(scores, ranked.w * (ranked.event | ranked.final), ranked.e, stack)
        events = np.flatnonzero(ranked.event).reshape(len(betas), -1)
        return Terms(
            scores.reshape(len(scores), -1).take(events, axis=1), ranked.w.take(events), ranked.e.take(events), None
        )


class Redistributed(Equation):
    """The Buckley–James equation as a mean: Σ p e A, with A = x / p + Σ x / S over earlier censorings."""

    def __init__(self, rows: Rows, distribution: bool) -> None:
        super().__init__(rows)
        self.distribution = distribution

    def terms(self, betas: Array, chains: bool = True) -> Terms:
        ranked = Ranked(self.rows, betas)
        failed = ranked.event | ranked.final
        passed = ranked.x * np.where(failed, 0, ranked.w / ranked.survival)
        g = ranked.e * (ranked.x / ranked.unit_mass + ranked.at_first(np.cumsum(passed, axis=2) - passed))
        stack = ranked.stack(g) if self.distribution and chains else None
        return Terms(g * ranked.unit_mass * failed, ranked.w * failed, ranked.e, stack)


class CaseWeighted(Equation):
    """Σ p ψ(e) x, where p is the Kaplan–Meier mass of the response itself, so that the chain does not depend on β."""

    def __init__(self, rows: Rows, quantile: float | None, psi: Callable[[Array], Array] | None) -> None:
        super().__init__(rows)
        self.quantile, self.psi, self.smooth = quantile, psi, quantile is None and psi is None
        ranked = Ranked(rows, np.zeros((1, len(rows.x))))
        self.chain = ranked.stack(ranked.x)
        self.y = ranked.e[ranked.event | ranked.final]

    def evaluate(self, betas: Array) -> tuple[Array, Array]:
        if self.quantile is None:
            return super().evaluate(betas)
        # A quantile's statistic depends only on which residuals are negative, and nearby β often agree on that.
        below = np.vstack([np.packbits(self._negative(part), axis=1) for part in self._batches(betas)])
        _, first, inverse = np.unique(below.view(f"V{below.shape[1]}").ravel(), return_index=True, return_inverse=True)
        statistics, totals = super().evaluate(betas[first])
        return statistics[inverse], totals[inverse]

    def _negative(self, betas: Array) -> Array:
        return np.asarray(self.y - betas @ self.chain.g < -self.rows.rounding(betas))

    def terms(self, betas: Array, chains: bool = True) -> Terms:
        chain, size = self.chain, len(betas)
        residuals = value = self.y - betas @ chain.g
        if self.quantile is not None:
            value = self.quantile - self._negative(betas)
        elif self.psi is not None:
            value = self.psi(residuals.ravel()).reshape(residuals.shape)
        g, stack = chain.g[:, None] * value, None
        if chains:
            events, right, mass, survival = (np.tile(part, size) for part in chain[:4])
            stack = Stack(events, right, mass, survival, np.repeat(np.arange(size), len(self.y)), g.reshape(len(g), -1))
        return Terms(g * (chain.mass / chain.events), np.broadcast_to(chain.events, residuals.shape), residuals, stack)
