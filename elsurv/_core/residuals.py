"""Sorted residuals of a censored regression, with their risk sets and Kaplan–Meier curve, for many β at once.

Residuals within rounding are tied. Tied events share one risk set and come before tied censorings, and every
censoring tied at the maximum counts as an event.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core import Array, from_end
from elsurv._core.batch import Stack

_TIE = 64 * np.finfo(float).eps


class Rows(NamedTuple):
    """Distinct rows in a fixed order, with standardised covariates."""

    y: Array
    event: Array
    counts: Array
    x: Array
    """A row per covariate."""
    extent: Array
    """Each covariate's largest size before it was centred, which sets its rounding error."""

    def rounding(self, betas: Array) -> Array:
        tolerance: Array = _TIE * (1 + np.abs(self.y).max() + np.abs(betas) @ self.extent)
        return tolerance[:, None]


class Ranked:
    """Arrays have axes (β, rank), or (covariate, β, rank)."""

    def __init__(self, rows: Rows, betas: Array) -> None:
        residuals = rows.y - betas @ rows.x
        self.rows, self.order = rows, np.argsort(residuals, axis=1)
        size = residuals.shape[1]
        self.e = residuals.take(self.order + size * np.arange(len(betas))[:, None])
        self.event, self.w = rows.event[self.order], rows.counts[self.order]
        self.ends = np.ones(residuals.shape, dtype=bool)
        np.greater(np.diff(self.e, axis=1), rows.rounding(betas), out=self.ends[:, :-1])
        self._first = self._last = None
        if not self.ends.all():
            last = np.flatnonzero(self.ends)
            lengths = np.diff(last, prepend=-1)
            self._first, self._last = (
                np.repeat(a, lengths).reshape(residuals.shape) for a in (last - lengths + 1, last)
            )
            self.e = self.at_first(self.e)
        self.at_risk = self.at_first(from_end(self.w))
        self.final = self.e == self.e[:, -1:]

    def at_first(self, values: Array) -> Array:
        """Give each rank the value at the first rank of its tie."""
        return values if self._first is None else values.reshape(*values.shape[:-2], -1).take(self._first, axis=-1)

    def at_last(self, values: Array) -> Array:
        return values if self._last is None else values.take(self._last)

    @functools.cached_property
    def x(self) -> Array:
        return self.rows.x.take(self.order, axis=1)

    @functools.cached_property
    def _failed(self) -> tuple[Array, Array]:
        """The weight that each rank counts as an event, and its running sum within each tie."""
        own = self.w * (self.event | self.final)
        if self._first is None:
            return own, own
        running = np.cumsum(own, axis=1)
        return own, running - self.at_first(running - own)

    @functools.cached_property
    def survival(self) -> Array:
        """The Kaplan–Meier curve just after each residual."""
        factors = 1 - self._failed[1] * self.ends / self.at_risk
        factors[:, -1] = 0
        return self.at_last(np.cumprod(factors, axis=1))

    @functools.cached_property
    def unit_mass(self) -> Array:
        """The Kaplan–Meier mass of one subject with an event at each residual."""
        before = np.ones(self.e.shape)
        before[:, 1:] = self.survival[:, :-1]
        mass: Array = self.at_first(before) / self.at_risk
        return mass

    def remaining(self) -> Array:
        """Return E[e | e > eᵢ] − eᵢ, which is 0 at the maximum."""
        area = np.zeros(self.e.shape)
        area[:, :-1] = from_end(self.survival[:, :-1] * np.diff(self.e, axis=1))
        mean: Array = area / np.where(self.final, 1, self.survival)
        return mean

    def contrasts(self) -> Array:
        """Return x − x̄, with x̄ the mean over each risk set."""
        contrast: Array = self.x - self.at_first(from_end(self.x * self.w)) / self.at_risk
        return contrast

    def stack(self, g: Array) -> Stack:
        """Lay out each β's chain, with a point per event and these constraints."""
        own, running = self._failed
        points = np.flatnonzero(own)
        after = np.where(self.final, self.at_last(running) - running, self.at_risk - running).take(points)
        unit, events = self.unit_mass.take(points), own.take(points)
        right = np.where(after > 0, after - np.append((after + events)[1:], 0), 0)
        problem = points // self.e.shape[1]
        return Stack(events, right, events * unit, after * unit, problem, g.reshape(len(g), -1).take(points, axis=1))
