"""The log-likelihood in φ = (b, τ), where z = τy − x·b and y is standardised log time.

Without delayed entry it is concave in φ. Every function takes a batch of points, a row each.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._core.parametric.families import Family

_ROWS, _CELLS = 8192, 32768  # Rows, and rows times points, handled at a time.


class Spans(NamedTuple):
    """Stretches of log time. `a` holds (−x, y) at their ends, a column each, and `gap` their lengths."""

    a: Array
    gap: Array
    counts: Array
    failed: Array
    """The count that fails exactly at the end."""

    def blocks(self) -> Iterator["Spans"]:
        for start in range(0, len(self.gap), _ROWS):
            yield Spans(*(np.ascontiguousarray(part[..., start : start + _ROWS]) for part in self))


class Local(NamedTuple):
    value: Array
    gradient: Array
    hessian: Array


def _outer(weights: Array, a: Array) -> Array:
    product: Array = (weights[:, None] * a) @ a.T
    return product


class Likelihood:
    """A row survives from `entry` to `lower`, then fails there, or by `upper`, or (if that is infinite) never."""

    def __init__(self, family: Family, entry: Array, lower: Array, upper: Array, x: Array, counts: Array) -> None:
        self.family, self.size = family, len(x) + 1
        exact = lower == upper
        lived, within = lower > entry, ~exact & (upper < np.inf)
        self.failures = float(counts @ exact)
        self.latest = float(np.where(upper < np.inf, upper, lower).max())
        self.any_failure = bool((upper < np.inf).any())
        self.truncated = bool((entry > -np.inf).any())
        self.may_flatten = self.truncated or not (exact | (within & lived)).any()
        """Whether ℓ may stay finite as τ goes to 0."""
        self._lived, self._within = (
            list(
                Spans(
                    np.vstack([-x[:, rows], end[rows]]), (end - start)[rows], counts[rows], (counts * exact)[rows]
                ).blocks()
            )
            for rows, start, end in ((lived, entry, lower), (within, lower, upper))
        )
        self._points = max(1, _CELLS // min(len(counts), _ROWS))

    def _start(self, z: Array, spans: Spans, tau: Array) -> tuple[Array, Array, Array]:
        """Return `a`, h and h′ at the starts of the spans, where h is 0 for a span that starts at the origin."""
        bounded = spans.gap < np.inf
        gap = np.where(bounded, spans.gap, 0)
        a = spans.a.copy()
        a[-1] -= gap
        log_hazard, slope, _ = self.family.log_hazard(z - tau * gap)
        hazard = np.where(bounded, np.exp(log_hazard), 0)
        return a, hazard, hazard * slope

    def _evaluate(self, phi: Array) -> Local:
        family, tau = self.family, phi[:, -1:]
        value = self.failures * np.log(tau[:, 0])
        gradient, hessian = np.zeros(phi.shape), np.zeros((*phi.shape, self.size))
        gradient[:, -1], hessian[:, -1, -1] = self.failures / tau[:, 0], -self.failures / tau[:, 0] ** 2
        for spans in self._lived:
            z = phi @ spans.a
            log_hazard, slope, bend = family.log_hazard(z)
            hazard = np.exp(log_hazard) * spans.counts
            spent = family.between(z, tau * spans.gap) if self.truncated else family.cumulative(z)
            value += log_hazard @ spans.failed - spent @ spans.counts
            gradient += (slope * spans.failed - hazard) @ spans.a.T
            hessian += _outer(bend * spans.failed - hazard * slope, spans.a)
            if self.truncated:
                a, hazard, rise = self._start(z, spans, tau)
                gradient += (hazard * spans.counts) @ a.T
                hessian += _outer(rise * spans.counts, a)
        for spans in self._within:  # Each adds log(1 − exp(−D)), with D the hazard spent in its span.
            z = phi @ spans.a
            spent = family.between(z, tau * spans.gap)
            value += np.log(-np.expm1(-spent)) @ spans.counts
            odds, open_ = 1 / np.expm1(spent), spent < 300
            log_hazard, slope, _ = family.log_hazard(z)
            a, early, early_rise = self._start(z, spans, tau)
            late, early, early_rise = (np.where(open_, odds * h, 0) for h in (np.exp(log_hazard), early, early_rise))
            pull = late[:, None] * spans.a - early[:, None] * a
            gradient += pull @ spans.counts
            hessian += _outer(late * slope * spans.counts, spans.a) - _outer(early_rise * spans.counts, a)
            hessian -= (pull * (np.exp(np.where(open_, spent, 0)) * spans.counts)[:, None]) @ pull.transpose(0, 2, 1)
        lost = ~np.isfinite(value + hessian.sum(axis=(1, 2)))
        value[lost], gradient[lost], hessian[lost] = -np.inf, 0, -np.eye(self.size)
        return Local(value, gradient, hessian)

    def __call__(self, phi: Array) -> Local:
        """Return ℓ and its derivatives. Where they overflow, ℓ is −∞."""
        if len(phi) <= self._points:
            return self._evaluate(phi)
        parts = [self._evaluate(phi[i : i + self._points]) for i in range(0, len(phi), self._points)]
        return Local(*map(np.concatenate, zip(*parts, strict=True)))

    def maximise(self, phi: Array, basis: Array) -> tuple[Array, Local, Array]:
        """Maximise from each point along the columns of `basis`, and say which searches settled.

        A maximum at infinity counts as settled once ℓ has stopped rising.
        """
        phi, local = phi.copy(), self(phi)
        settled = np.ones(len(phi), dtype=bool)
        active = np.flatnonzero(np.isfinite(local.value)) if basis.size else np.empty(0, dtype=int)
        boost = np.ones(len(phi))
        for _ in range(300):
            if not len(active):
                return phi, local, settled
            gradient = local.gradient[active] @ basis
            hessian = local.hessian[active]
            # The ridge keeps rounding from steering along a direction in which ℓ is flat.
            scale = np.abs(hessian[:, 0, 0]) + np.abs(local.gradient[active, 0])
            ridge = 1e-14 * scale[:, None, None] * np.eye(basis.shape[1])
            step = solve_definite(ridge - basis.T @ hessian @ basis, gradient)
            decrement, step = (step * gradient).sum(axis=1), step @ basis.T
            tau = phi[active, -1]
            longest = np.minimum(
                (30 + 3 * np.abs(phi[active]).max(axis=1)) / np.abs(step).max(axis=1),
                0.8 * tau / np.abs(np.minimum(step[:, -1], 0)),
            )
            size = np.minimum(boost[active], longest)
            noise = 1e-13 * (1 + np.abs(local.value[active]))
            trying, gained = np.flatnonzero(decrement > 1e-22), np.zeros(len(active))
            for _ in range(50):
                if not len(trying):
                    break
                rows = active[trying]
                moved = phi[rows] + size[trying, None] * step[trying]
                new = self(moved)
                gain = new.value - local.value[rows]
                good = gain >= 1e-4 * np.minimum(size[trying], 1) * decrement[trying] - noise[trying]
                phi[rows[good]], gained[trying[good]] = moved[good], gain[good]
                for old, part in zip(local, new, strict=True):
                    old[rows[good]] = part[good]
                trying = trying[~good]
                size[trying] /= 3
            # Down the side of an exponential Newton gains more than it predicts, and moves only one unit a step.
            boost[active] = np.where((gained > 0.6 * decrement) & (decrement > 20), 2 * np.maximum(size, 1), 1)
            stuck = (gained <= noise) & (decrement > 1e3 * noise + 1e-9)
            settled[active[stuck]] = False
            active = active[(decrement > 10 * noise) & (gained > noise)]
        settled[active] = False
        return phi, local, settled


def solve_definite(matrix: Array, vector: Array) -> Array:
    """Solve symmetric systems after making each eigenvalue positive."""
    if vector.shape[1] == 1:
        return np.asarray(vector / np.maximum(np.abs(matrix[:, 0]), 1e-100))
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(np.abs(values), 1e-15 * np.abs(values).max(axis=1, keepdims=True) + 1e-100)
    solution: Array = (axes @ ((vector[:, None] @ axes)[:, 0] / values)[..., None])[..., 0]
    return solution
