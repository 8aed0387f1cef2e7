"""What can be asked of a model. Each quantity depends on φ through η = x·b and τ, and is monotone in η."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._core.parametric.families import Family

_STEP = 1e-4
_ETA, _TAU = np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]])[..., None] * _STEP


class Clock(NamedTuple):
    """The model's time scale, y = (log t − centre) / unit. Quantities are conditional on y > `start`."""

    family: Family
    centre: float
    unit: float
    start: float

    def y(self, times: Array) -> Array:
        return np.asarray((np.log(times) - self.centre) / self.unit)

    def location(self, eta: Array, tau: Array, at: Array) -> Array:
        return np.asarray(eta / tau)

    def log_sigma(self, eta: Array, tau: Array, at: Array) -> Array:
        return np.asarray(np.log(self.unit / tau))

    def z(self, eta: Array, tau: Array, y: Array) -> Array:
        """Return the z whose H is the cumulative hazard since the start."""
        if self.start == -np.inf:
            return np.asarray(tau * y - eta)
        return self.family.inverse(self.family.between(tau * y - eta, tau * (y - self.start)))

    def log_hazard(self, eta: Array, tau: Array, y: Array) -> Array:
        log_time = self.centre + self.unit * y
        return np.asarray(self.family.log_hazard(tau * y - eta)[0] + np.log(tau / self.unit) - log_time)

    def log_quantile(self, eta: Array, tau: Array, spent: Array) -> Array:
        if self.start > -np.inf:
            spent = spent + self.family.cumulative(tau * self.start - eta)
        y = (self.family.inverse(spent) + eta) / tau
        return np.asarray(self.centre + self.unit * np.where(spent < np.inf, y, self.start))

    def log_mean(self, eta: Array, tau: Array, at: Array) -> Array:
        sigma = self.unit / tau
        return np.asarray(self.centre + sigma * eta + self.family.log_mean(sigma, tau * self.start - eta))


class Targets(NamedTuple):
    """A batch of one kind of quantity, on a scale on which it is close to linear."""

    function: Callable[[Array, Array, Array], Array]
    direction: int
    """Whether it rises (1) or falls (−1) with η, or does not depend on it (0)."""
    x: Array
    at: Array

    def take(self, rows: Array) -> "Targets":
        return Targets(self.function, self.direction, self.x[rows], self.at[rows])

    def value(self, phi: Array) -> Array:
        return self.function((self.x * phi[:, :-1]).sum(axis=1), phi[:, -1], self.at)

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]:
        """Return the value, gradient and Hessian in φ, by differences. At a limit their error counts squared."""
        eta, tau = (self.x * phi[:, :-1]).sum(axis=1), phi[:, -1]
        g, east, west, north, south, both, neither = self.function(eta + _ETA, tau * (1 + _TAU), self.at)
        slopes = np.stack([east - west, north - south], axis=1) / (2 * _STEP)
        along, across = east + west - 2 * g, north + south - 2 * g
        mixed = (both + neither - 2 * g - along - across) / 2
        bends = np.stack([along, mixed, mixed, across], axis=1).reshape(-1, 2, 2) / _STEP**2
        chain = np.zeros((len(phi), 2, phi.shape[1]))
        chain[:, 0, :-1], chain[:, 1, -1] = self.x, 1 / tau
        return g, (slopes[:, None] @ chain)[:, 0], chain.transpose(0, 2, 1) @ bends @ chain

    def eta(self, value: Array, tau: Array) -> Array:
        """Return the η at which each quantity has a value, or NaN if there is none."""
        low, high = np.full(len(tau), -30.0), np.full(len(tau), 30.0)
        for _ in range(60):
            middle = (low + high) / 2
            short = self.direction * (self.function(np.sinh(middle), tau, self.at) - value) < 0
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        found = np.abs(self.function(np.sinh(low), tau, self.at) - value) < 1e-6 * (1 + np.abs(value))
        return np.where(found, np.sinh(low), np.nan)
