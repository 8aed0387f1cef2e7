"""The log-likelihood in φ = (b, τ), where z = τy − x·b and y is standardised log time.

A row that lives from z₀ to z adds H(z₀) − H(z), an exact failure adds log h(z) + log τ, and a failure between z₀
and z adds log(1 − exp(H(z₀) − H(z))). Without delayed entry ℓ is concave in φ.
Every function takes a batch of k points, as a (k, p + 1) array.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import MOST_SHRINK, RIDGE, line_search, solve_definite
from elsurv._errors import report_progress
from elsurv._parametric.families import Family
from elsurv._types import Array

_ROWS = 8192  # Rows handled at a time,
_CELLS = 32768  # and rows times points, so that temporaries stay in cache.
_CERTAIN = 300.0  # A failure is certain, to rounding, in a span with this much cumulative hazard.
_MOST_STEPS = 300
_NOISE = 1e-13  # The rounding error of ℓ, relative to 1 + |ℓ|.
_LONGEST_STEP = 30.0  # Beyond three times the size of φ itself.
_STEEP = 20.0  # A decrement this large, with a gain beyond the quadratic model's, marks the side of an exponential.


class Spans(NamedTuple):
    """Stretches of log time, one for each of r rows."""

    a: Array
    """(p + 1, r) The coefficients (−x, y) of z at their ends."""
    gap: Array
    """Their lengths in y, which are infinite from the origin."""
    counts: Array
    failed: Array
    """1 where the row fails exactly at the end, and otherwise 0."""
    row: Array

    def blocks(self) -> Iterator["Spans"]:
        for start in range(0, len(self.gap), _ROWS):
            yield Spans(*(np.ascontiguousarray(part[..., start : start + _ROWS]) for part in self))


class Local(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array

    def take(self, points: Array) -> "Local":
        return Local(self.value[points], self.gradient[points], self.hessian[points])


class _End(NamedTuple):
    """The (k, r) first and second derivatives of some rows' terms in the z at one end of their spans."""

    a: Array
    first: Array
    second: Array


class _Terms(NamedTuple):
    """Some rows' terms, for one subject each, without their log τ."""

    spans: Spans
    value: Array
    ends: list[_End]
    coupling: Array | None
    """For failures within a span, the Hessian also has −coupling times the square of the gradient."""


class Likelihood:
    """A row survives from `entry` to `lower`, then fails there, or by `upper`, or (if that is infinite) never.

    Those are (n,) values of y, and `x` is (p, n). With `fixed_scale`, τ is held at 1.
    """

    def __init__(
        self, family: Family, fixed_scale: bool, entry: Array, lower: Array, upper: Array, x: Array, counts: Array
    ) -> None:
        self.family = family
        self.fixed_scale = fixed_scale
        self.size = len(x) + 1
        self.counts = counts
        exact = lower == upper
        lived = lower > entry
        within = ~exact & (upper < np.inf)
        self.failures = float(counts @ exact)
        self.latest = float(np.where(upper < np.inf, upper, lower).max())
        self.any_failure = bool((upper < np.inf).any())
        self.truncated = bool((entry > -np.inf).any())
        self.has_bounded_life = bool((exact | (within & lived)).any())
        """Whether some life is known exactly, or lies between two times after its start."""
        self.may_flatten = self.truncated or not self.has_bounded_life
        """Whether ℓ may stay finite as τ goes to 0."""

        def spans(rows: Array, start: Array, end: Array) -> list[Spans]:
            a = np.vstack([-x[:, rows], end[rows]])
            return list(Spans(a, (end - start)[rows], counts[rows], exact[rows] * 1.0, rows.nonzero()[0]).blocks())

        self._lived = spans(lived, entry, lower)
        self._within = spans(within, lower, upper)
        self.batch = max(1, _CELLS // min(len(counts), _ROWS))

    def _start(self, z: Array, spans: Spans, tau: Array) -> _End:
        """Return the derivatives of H at the starts of the spans, which are 0 at the origin."""
        bounded = spans.gap < np.inf
        gap = np.where(bounded, spans.gap, 0)
        a = spans.a.copy()
        a[-1] -= gap
        log_hazard, slope, _ = self.family.log_hazard(z - tau * gap)
        hazard = np.where(bounded, np.exp(log_hazard), 0)
        return _End(a, hazard, hazard * slope)

    def _terms(self, phi: Array) -> Iterator[_Terms]:
        family = self.family
        tau = phi[:, -1:]
        for spans in self._lived:
            z = phi @ spans.a
            log_hazard, slope, bend = family.log_hazard(z)
            hazard = np.exp(log_hazard)
            cumulative = family.between(z, tau * spans.gap) if self.truncated else family.cumulative(z)
            ends = [_End(spans.a, slope * spans.failed - hazard, bend * spans.failed - hazard * slope)]
            if self.truncated:
                ends.append(self._start(z, spans, tau))
            yield _Terms(spans, log_hazard * spans.failed - cumulative, ends, None)
        for spans in self._within:
            z = phi @ spans.a
            cumulative = family.between(z, tau * spans.gap)
            uncertain = cumulative < _CERTAIN
            odds = 1 / np.expm1(cumulative)  # Of outliving the span.
            log_hazard, slope, _ = family.log_hazard(z)
            start = self._start(z, spans, tau)
            late, early, early_slope = (np.where(uncertain, odds * h, 0) for h in (np.exp(log_hazard), *start[1:]))
            ends = [_End(spans.a, late, late * slope), _End(start.a, -early, -early_slope)]
            yield _Terms(spans, np.log(-np.expm1(-cumulative)), ends, np.exp(np.where(uncertain, cumulative, 0)))

    def _evaluate(self, phi: Array) -> Local:
        report_progress()
        tau = phi[:, -1]
        value = self.failures * np.log(tau)
        gradient = np.zeros(phi.shape)
        hessian = np.zeros((*phi.shape, self.size))
        gradient[:, -1] = self.failures / tau
        hessian[:, -1, -1] = -self.failures / tau**2
        for spans, own, ends, coupling in self._terms(phi):
            value += own @ spans.counts
            for a, first, second in ends:
                weighted = a * spans.counts
                gradient += first @ weighted.T
                if len(phi) > self.size:  # Then the rows' own products are the fewer to form.
                    hessian += (second @ (weighted[:, None] * a).reshape(self.size**2, -1).T).reshape(hessian.shape)
                else:
                    hessian += (second[:, None] * weighted) @ a.T
            if coupling is not None:
                scores = sum(end.first[:, None] * end.a for end in ends)
                hessian -= (scores * (coupling * spans.counts)[:, None]) @ np.swapaxes(scores, 1, 2)
        lost = ~np.isfinite(value + hessian.sum(axis=(1, 2)))
        if np.count_nonzero(lost):
            value[lost] = -np.inf
            gradient[lost] = 0
            hessian[lost] = -np.eye(self.size)
        return Local(value, gradient, hessian)

    def __call__(self, phi: Array) -> Local:
        """Return ℓ and its derivatives. Where they overflow, ℓ is −∞."""
        if len(phi) <= self.batch:
            return self._evaluate(phi)
        parts = [self._evaluate(phi[i : i + self.batch]) for i in range(0, len(phi), self.batch)]
        return Local(*map(np.concatenate, zip(*parts, strict=True)))

    def by_row(self, phi: Array) -> tuple[Array, Array]:
        """Return one subject's log-likelihood in each row, as (k, n), and its score, as (k, p + 1, n)."""
        tau = phi[:, -1:]
        value = np.zeros((len(phi), len(self.counts)))
        score = np.zeros((*phi.shape, len(self.counts)))
        for spans, own, ends, _ in self._terms(phi):
            value[:, spans.row] += own + np.log(tau) * spans.failed
            score[:, :, spans.row] += sum(end.first[:, None] * end.a for end in ends)
            score[:, -1, spans.row] += spans.failed / tau
        return value, score

    def _newton_steps(self, phi: Array, local: Local, basis: Array) -> tuple[Array, Array, Array]:
        """Return the steps along the columns of `basis`, their decrements, and the longest multiples allowed."""
        gradient = local.gradient @ basis
        # The ridge keeps rounding from steering along a direction in which ℓ is flat.
        scale = np.abs(local.hessian[:, 0, 0]) + np.abs(local.gradient[:, 0])
        ridge = RIDGE * scale[:, None, None] * np.eye(basis.shape[1])
        along = solve_definite(ridge - basis.T @ local.hessian @ basis, gradient)
        step = along @ basis.T
        by_size = (_LONGEST_STEP + 3 * np.abs(phi).max(axis=1)) / np.abs(step).max(axis=1)
        by_tau = MOST_SHRINK * phi[:, -1] / np.abs(np.minimum(step[:, -1], 0))
        return step, (along * gradient).sum(axis=1), np.minimum(by_size, by_tau)

    def maximise(self, phi: Array, basis: Array) -> tuple[Array, Local, Array]:
        """Maximise from each point along the columns of `basis`, and say which searches settled.

        A maximum at infinity counts as settled once ℓ has stopped rising.
        """
        phi = phi.copy()
        local = self(phi)
        settled = np.ones(len(phi), dtype=bool)
        active = np.flatnonzero(np.isfinite(local.value) & bool(basis.size))
        stride = np.ones(len(phi))
        for _ in range(_MOST_STEPS):
            if not len(active):
                return phi, local, settled
            start, before = phi[active], local.take(active)
            step, decrement, longest = self._newton_steps(start, before, basis)
            after = local.take(active)

            def rise(
                size: Array, which: Array, of: tuple[Array, Array, Local, Local] = (start, step, before, after)
            ) -> Array:
                start, step, before, after = of
                for column, values in zip(after, self(start[which] + size[:, None] * step[which]), strict=True):
                    column[which] = values
                return np.asarray(after.value[which] - before.value[which])

            noise = _NOISE * (1 + np.abs(before.value))
            size = line_search(rise, np.minimum(stride[active], longest), decrement, noise)
            moved = size > 0
            phi[active[moved]] += (size[:, None] * step)[moved]
            for column, values in zip(local, after, strict=True):
                column[active[moved]] = values[moved]
            gain = np.where(moved, after.value - before.value, 0)
            # Down the side of an exponential, Newton gains more than it predicts and moves only one unit a step.
            stride[active] = np.where((gain > 0.6 * decrement) & (decrement > _STEEP), 2 * np.maximum(size, 1), 1)
            # Far out on a plateau the gradient is rounding error, and so is the gain that it promises.
            rounding = 1e3 * noise + 1e-9 + _NOISE * np.abs(start).max(axis=1) ** 2 * self.truncated
            promises_more = decrement * np.minimum(longest, 1.0) > rounding
            settled[active[(gain <= noise) & promises_more]] = False
            active = active[(decrement > 10 * noise) & (gain > noise)]
        settled[active] = False
        return phi, local, settled
