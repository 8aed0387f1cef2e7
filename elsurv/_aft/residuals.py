"""Sorted residuals of a censored regression, with their risk sets and Kaplan–Meier curve, for many β at once.

Residuals within rounding are tied. Tied events share one risk set and come before tied censorings, and every
censoring tied at the maximum counts as an event.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution.batch_newton import StackedState
from elsurv._core.survival import from_end, kaplan_meier, lagged
from elsurv._errors import report_progress
from elsurv._segments import Segments
from elsurv._types import Array

_TIE = 64 * np.finfo(float).eps  # Residuals this close, relative to the terms that make them, are equal.


class RegressionRows(NamedTuple):
    """Distinct rows in a fixed order, with standardised covariates."""

    y: Array
    event: Array
    counts: Array
    x: Array
    """(p, n)"""
    extent: Array
    """Each covariate's largest size before it was centred, which sets its rounding error."""

    def rounding(self, betas: Array) -> Array:
        """Return the (b, 1) distance within which residuals are tied, for (b, p) coefficients."""
        tolerance: Array = _TIE * (1 + np.abs(self.y).max() + np.abs(betas) @ self.extent)
        return tolerance[:, None]


class Ranked:
    """The residuals e, counts w and covariates x in order of e. Axes are (β, rank), or (covariate, β, rank).

    `ends` marks the last rank of each tie, and `final` every rank that is tied at the maximum.
    """

    def __init__(self, rows: RegressionRows, betas: Array) -> None:
        report_progress()
        residuals = rows.y - betas @ rows.x
        self.rows = rows
        self.order = np.argsort(residuals, axis=1)
        size = residuals.shape[1]
        self.e = residuals.take(self.order + size * np.arange(len(betas))[:, None])
        self.event = rows.event[self.order]
        self.w = rows.counts[self.order]
        self.ends = np.ones(residuals.shape, dtype=bool)
        np.greater(np.diff(self.e, axis=1), rows.rounding(betas), out=self.ends[:, :-1])
        self._first = self._last = None
        if not self.ends.all():
            last = np.flatnonzero(self.ends)
            lengths = np.diff(last, prepend=-1)
            self._first = np.repeat(last - lengths + 1, lengths).reshape(residuals.shape)
            self._last = np.repeat(last, lengths).reshape(residuals.shape)
            self.e = self.at_first(self.e)
        self.at_risk = self.at_first(from_end(self.w))
        self.final = self.e == self.e[:, -1:]

    def at_first(self, values: Array) -> Array:
        """Give each rank the value at the first rank of its tie."""
        return values if self._first is None else values.reshape(*values.shape[:-2], -1).take(self._first, axis=-1)

    def at_last(self, values: Array) -> Array:
        """Give each rank the value at the last rank of its tie."""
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
        hazard = self._failed[1] * self.ends / self.at_risk
        hazard[:, -1] = 1
        return self.at_last(kaplan_meier(hazard))

    @functools.cached_property
    def unit_mass(self) -> Array:
        """The Kaplan–Meier mass of one subject with an event at each residual."""
        mass: Array = self.at_first(lagged(self.survival, 1.0)) / self.at_risk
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

    def stack(self, g: Array) -> StackedState:
        """Lay out each β's distribution, with a point per event and these constraints."""
        own, running = self._failed
        points = np.flatnonzero(own)
        after = np.where(self.final, self.at_last(running) - running, self.at_risk - running).take(points)
        unit = self.unit_mass.take(points)
        events = own.take(points)
        right = np.where(after > 0, after - np.append((after + events)[1:], 0), 0)
        lanes = Segments(np.count_nonzero(own, axis=1))
        return StackedState(
            events, right, events * unit, after * unit, lanes, g.reshape(len(g), -1).take(points, axis=1)
        )
