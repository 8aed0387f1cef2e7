"""The log-likelihood ℓ of censored and left-truncated lifetimes, with its derivatives and its maximisation.

Let y be standardised log time, and x the p covariates, of which the first is 1. The parameters are φ = (b, τ), and the
standardised error is z = τy − x·b, with hazard h and cumulative hazard H. A row contributes

- H(z₀) − H(z) for surviving from z₀ to z,
- log h(z) + log τ for failing exactly at z, and
- log(1 − exp(H(z₀) − H(z))) for failing between z₀ and z, having survived to z₀.

Without delayed entry ℓ is concave in φ. Every function takes a batch of k values of φ, as a (k, p + 1) array.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import MAX_SHRINK, RIDGE, line_search, solve_definite
from elsurv._errors import report_progress
from elsurv._parametric.families import LocationScaleFamily
from elsurv._types import Array

# The rows, and the rows times values of φ, that are handled at a time, so that temporary arrays stay in cache.
_BLOCK_ROWS = 8192
_BLOCK_ELEMENTS = 32768
_SURE_FAILURE_HAZARD = 300.0  # Over a span with this much integrated hazard, failure has probability 1 to rounding.
_MAX_NEWTON_STEPS = 300
_RELATIVE_ROUNDING = 1e-13  # The rounding error of ℓ, relative to 1 + |ℓ|.
_MAX_STEP_LENGTH = 30.0  # No component of a step may exceed this plus three times the largest component of φ.
# A Newton decrement this large, with a gain beyond the quadratic model's, shows that ℓ is behaving as an exponential.
_STEEP_DECREMENT = 20.0


class TimeSpans(NamedTuple):
    """Intervals of standardised log time, one for each of m rows, that the rows either survive or fail within."""

    a: Array
    """(p + 1, m) The vector (−x, y) at the end of each span, so that z = φ·a there."""
    gap: Array
    """(m,) The length of each span in y, which is infinite if it starts at time 0."""
    counts: Array
    """(m,) The number of units that each row stands for."""
    failed: Array
    """(m,) 1 where the row fails exactly at the end of its span, and otherwise 0."""
    row: Array
    """(m,) The index of each row among all the rows of the likelihood."""

    def blocks(self) -> Iterator["TimeSpans"]:
        for start in range(0, len(self.gap), _BLOCK_ROWS):
            yield TimeSpans(*(np.ascontiguousarray(field[..., start : start + _BLOCK_ROWS]) for field in self))


class ParametricDerivatives(NamedTuple):
    """The (k,) log-likelihood at k values of φ, with its (k, p + 1) gradient and (k, p + 1, p + 1) Hessian."""

    value: Array
    gradient: Array
    hessian: Array

    def take(self, points: Array) -> "ParametricDerivatives":
        return ParametricDerivatives(self.value[points], self.gradient[points], self.hessian[points])


class _EndpointDerivatives(NamedTuple):
    """The derivatives of m rows' log-likelihood terms with respect to the z at one end of their spans.

    `first` and `second` are (k, m). `a` is the (p + 1, m) gradient of that z in φ, for the chain rule.
    """

    a: Array
    first: Array
    second: Array


class _SpanTerms(NamedTuple):
    """The (k, m) log-likelihood terms of some spans, for one unit each and without log τ, and their derivatives."""

    spans: TimeSpans
    value: Array
    ends: list[_EndpointDerivatives]
    coupling: Array | None
    """For failures within a span, each term's Hessian also has −coupling times the outer square of its gradient."""


class ParametricLikelihood:
    """The log-likelihood of a location-scale model for n rows of censored and left-truncated log times.

    Parameters
    ----------
    family : LocationScaleFamily
        The distribution of the error.
    fixed_scale : bool
        Whether σ is known, in which case τ is held at 1.
    entry, lower, upper : (n,) arrays
        Values of y. A row survives from `entry` to `lower`. It fails there if `upper` is equal to `lower`, is
        right-censored there if `upper` is infinite, and otherwise fails between the two.
    x : (p, n) array
        The covariates, with a first row of ones.
    counts : (n,) array
        The number of units that each row stands for.

    Attributes
    ----------
    size : int
        The length p + 1 of φ.
    failures : float
        The number of failures whose times are known exactly.
    any_failure, truncated : bool
        Whether there is a failure of any kind, and whether any row enters late.
    latest : float
        The largest finite y.
    has_bounded_life : bool
        Whether some life is known exactly, or is known to lie between two times after its entry.
    may_have_plateau : bool
        Whether ℓ may level off at a finite value as τ goes to 0.
    """

    def __init__(
        self,
        family: LocationScaleFamily,
        fixed_scale: bool,
        entry: Array,
        lower: Array,
        upper: Array,
        x: Array,
        counts: Array,
    ) -> None:
        self.family = family
        self.fixed_scale = fixed_scale
        self.size = len(x) + 1
        self.counts = counts
        is_exact = lower == upper
        has_survived = lower > entry
        is_interval_censored = ~is_exact & (upper < np.inf)
        self.failures = float(counts @ is_exact)
        self.latest = float(np.where(upper < np.inf, upper, lower).max())
        self.any_failure = bool((upper < np.inf).any())
        self.truncated = bool((entry > -np.inf).any())
        self.has_bounded_life = bool((is_exact | (is_interval_censored & has_survived)).any())
        self.may_have_plateau = self.truncated or not self.has_bounded_life

        def spans(rows: Array, start: Array, end: Array) -> list[TimeSpans]:
            a = np.vstack([-x[:, rows], end[rows]])
            whole = TimeSpans(
                a=a, gap=(end - start)[rows], counts=counts[rows], failed=is_exact[rows] * 1.0, row=rows.nonzero()[0]
            )
            return list(whole.blocks())

        self._survival_spans = spans(has_survived, entry, lower)
        self._failure_spans = spans(is_interval_censored, lower, upper)
        self.batch_size = max(1, _BLOCK_ELEMENTS // min(len(counts), _BLOCK_ROWS))

    def _start_derivatives(self, z: Array, spans: TimeSpans, tau: Array) -> _EndpointDerivatives:
        """Return the derivatives of H at the starts of the spans, given z at their ends. They are 0 at time 0."""
        starts_late = spans.gap < np.inf
        gap = np.where(starts_late, spans.gap, 0)
        a = spans.a.copy()
        a[-1] -= gap
        log_hazard, slope, _ = self.family.log_hazard(z - tau * gap)
        hazard = np.where(starts_late, np.exp(log_hazard), 0)
        return _EndpointDerivatives(a, hazard, hazard * slope)

    def _terms(self, phi: Array) -> Iterator[_SpanTerms]:
        """Yield the terms of ℓ a block at a time: survival and exact failures first, then failures within intervals."""
        family = self.family
        tau = phi[:, -1:]
        for spans in self._survival_spans:
            z = phi @ spans.a
            log_hazard, slope, curvature = family.log_hazard(z)
            hazard = np.exp(log_hazard)
            cumulative = family.hazard_between(z, tau * spans.gap) if self.truncated else family.cumulative_hazard(z)
            ends = [
                _EndpointDerivatives(spans.a, slope * spans.failed - hazard, curvature * spans.failed - hazard * slope)
            ]
            if self.truncated:
                ends.append(self._start_derivatives(z, spans, tau))
            yield _SpanTerms(spans=spans, value=log_hazard * spans.failed - cumulative, ends=ends, coupling=None)
        for spans in self._failure_spans:
            z = phi @ spans.a
            cumulative = family.hazard_between(z, tau * spans.gap)
            may_survive = cumulative < _SURE_FAILURE_HAZARD
            # With Δ for the integrated hazard, the term is log(1 − exp(−Δ)). Its derivative in Δ is the odds of
            # surviving the span, and its second derivative is −exp(Δ) times the square of those odds.
            odds = 1 / np.expm1(cumulative)
            log_hazard, slope, _ = family.log_hazard(z)
            start = self._start_derivatives(z, spans, tau)
            at_end, at_start, slope_at_start = (
                np.where(may_survive, odds * h, 0) for h in (np.exp(log_hazard), start.first, start.second)
            )
            ends = [
                _EndpointDerivatives(spans.a, at_end, at_end * slope),
                _EndpointDerivatives(start.a, -at_start, -slope_at_start),
            ]
            yield _SpanTerms(
                spans=spans,
                value=np.log(-np.expm1(-cumulative)),
                ends=ends,
                coupling=np.exp(np.where(may_survive, cumulative, 0)),
            )

    def _evaluate(self, phi: Array) -> ParametricDerivatives:
        """Sum the terms of ℓ and their derivatives over the rows, for a batch that is small enough to take at once."""
        report_progress()
        tau = phi[:, -1]
        value = self.failures * np.log(tau)
        gradient = np.zeros(phi.shape)
        hessian = np.zeros((*phi.shape, self.size))
        gradient[:, -1] = self.failures / tau
        hessian[:, -1, -1] = -self.failures / tau**2
        for spans, terms, ends, coupling in self._terms(phi):
            value += terms @ spans.counts
            for a, first, second in ends:
                weighted = a * spans.counts
                gradient += first @ weighted.T
                # Both branches add Σ count × second × aa′. With many values of φ it is cheaper to form each aa′ first.
                if len(phi) > self.size:
                    hessian += (second @ (weighted[:, None] * a).reshape(self.size**2, -1).T).reshape(hessian.shape)
                else:
                    hessian += (second[:, None] * weighted) @ a.T
            if coupling is not None:
                scores = sum(end.first[:, None] * end.a for end in ends)
                hessian -= (scores * (coupling * spans.counts)[:, None]) @ np.swapaxes(scores, 1, 2)
        has_overflowed = ~np.isfinite(value + hessian.sum(axis=(1, 2)))
        if np.count_nonzero(has_overflowed):
            value[has_overflowed] = -np.inf
            gradient[has_overflowed] = 0
            hessian[has_overflowed] = -np.eye(self.size)
        return ParametricDerivatives(value, gradient, hessian)

    def __call__(self, phi: Array) -> ParametricDerivatives:
        """Return ℓ and its derivatives. Where they overflow, ℓ is −∞."""
        if len(phi) <= self.batch_size:
            return self._evaluate(phi)
        batches = [self._evaluate(phi[i : i + self.batch_size]) for i in range(0, len(phi), self.batch_size)]
        return ParametricDerivatives(*map(np.concatenate, zip(*batches, strict=True)))

    def by_row(self, phi: Array) -> tuple[Array, Array]:
        """Return the (k, n) log-likelihood of one unit in each row, and its (k, p + 1, n) score."""
        tau = phi[:, -1:]
        value = np.zeros((len(phi), len(self.counts)))
        score = np.zeros((*phi.shape, len(self.counts)))
        for spans, terms, ends, _ in self._terms(phi):
            value[:, spans.row] += terms + np.log(tau) * spans.failed
            score[:, :, spans.row] += sum(end.first[:, None] * end.a for end in ends)
            score[:, -1, spans.row] += spans.failed / tau
        return value, score

    def _newton_steps(self, phi: Array, derivatives: ParametricDerivatives, basis: Array) -> tuple[Array, Array, Array]:
        """Return Newton's steps within the span of the columns of `basis`, their decrements, and their largest sizes.

        The decrement is the gradient times the step, which is twice the gain that the quadratic model of ℓ predicts.
        The largest size is the multiple of the step that neither goes too far nor takes τ too close to 0.
        """
        gradient = derivatives.gradient @ basis
        # The ridge keeps rounding from steering along a direction in which ℓ is flat.
        scale = np.abs(derivatives.hessian[:, 0, 0]) + np.abs(derivatives.gradient[:, 0])
        ridge = RIDGE * scale[:, None, None] * np.eye(basis.shape[1])
        coordinates = solve_definite(ridge - basis.T @ derivatives.hessian @ basis, gradient)
        step = coordinates @ basis.T
        length_cap = (_MAX_STEP_LENGTH + 3 * np.abs(phi).max(axis=1)) / np.abs(step).max(axis=1)
        tau_cap = MAX_SHRINK * phi[:, -1] / np.abs(np.minimum(step[:, -1], 0))
        return step, (coordinates * gradient).sum(axis=1), np.minimum(length_cap, tau_cap)

    def maximise(self, phi: Array, basis: Array) -> tuple[Array, ParametricDerivatives, Array]:
        """Maximise ℓ from each of k starting points, by Newton's method with a line search.

        φ moves only within the span of the columns of the (p + 1, q) `basis`. Return the final φ, ℓ and its derivatives
        there, and a (k,) mask of the searches that converged. A maximum at infinity counts as converged once ℓ has
        stopped rising.
        """
        phi = phi.copy()
        derivatives = self(phi)
        converged = np.ones(len(phi), dtype=bool)
        active = np.flatnonzero(np.isfinite(derivatives.value) & bool(basis.size))
        first_size = np.ones(len(phi))
        for _ in range(_MAX_NEWTON_STEPS):
            if not len(active):
                return phi, derivatives, converged
            start, before = phi[active], derivatives.take(active)
            step, decrement, largest_size = self._newton_steps(start, before, basis)
            after = derivatives.take(active)

            # The default of `state` binds this iteration's arrays to the function.
            def rise(
                size: Array,
                which: Array,
                state: tuple[Array, Array, ParametricDerivatives, ParametricDerivatives] = (start, step, before, after),
            ) -> Array:
                """Return the gain in ℓ from steps of these sizes, and record the new derivatives in `after`."""
                start, step, before, after = state
                for field, values in zip(after, self(start[which] + size[:, None] * step[which]), strict=True):
                    field[which] = values
                return np.asarray(after.value[which] - before.value[which])

            noise = _RELATIVE_ROUNDING * (1 + np.abs(before.value))
            size = line_search(rise, np.minimum(first_size[active], largest_size), decrement, noise)
            has_moved = size > 0
            phi[active[has_moved]] += (size[:, None] * step)[has_moved]
            for field, values in zip(derivatives, after, strict=True):
                field[active[has_moved]] = values[has_moved]
            gain = np.where(has_moved, after.value - before.value, 0)
            # Where ℓ behaves as an exponential, Newton's method gains more than it predicts but moves only one unit a
            # step. The next step then starts at twice the size.
            first_size[active] = np.where(
                (gain > 0.6 * decrement) & (decrement > _STEEP_DECREMENT), 2 * np.maximum(size, 1), 1
            )
            # A search that gains nothing while its gradient promises more has failed. But far out on a plateau the
            # gradient is rounding error, and so is the gain that it promises.
            rounding = 1e3 * noise + 1e-9 + _RELATIVE_ROUNDING * np.abs(start).max(axis=1) ** 2 * self.truncated
            promises_more = decrement * np.minimum(largest_size, 1.0) > rounding
            converged[active[(gain <= noise) & promises_more]] = False
            active = active[(decrement > 10 * noise) & (gain > noise)]
        converged[active] = False
        return phi, derivatives, converged
