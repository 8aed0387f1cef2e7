"""What can be asked of a model. Each quantity depends on φ through η = x·b and τ, and is monotone in η."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._parametric.families import Family
from elsurv._types import Array

_STEP = 1e-4  # Of the central differences, which balances their truncation and rounding errors.
_LARGEST_ETA = 30.0  # η is bisected in its inverse sinh, which this bounds.
# The stencil: the centre, ±η, ±τ, and both together.
_ETA, _TAU = np.array([[0, 1, -1, 0, 0, 1, -1], [0, 0, 0, 1, -1, 1, -1]])[..., None] * _STEP
# What turns the changes from the centre into the two first derivatives, and then the three second ones.
_DIFFERENCES = np.vstack(
    [
        np.array([[1, -1, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0]]) / (2 * _STEP),
        np.array([[1, 1, 0, 0, 0, 0], [-0.5, -0.5, -0.5, -0.5, 0.5, 0.5], [0, 0, 1, 1, 0, 0]]) / _STEP**2,
    ]
)


class TimeScale(NamedTuple):
    """The model's time scale, y = (log t − centre) / unit. Quantities are conditional on y > `start`."""

    family: Family
    centre: float
    unit: float
    start: float

    def y(self, times: Array) -> Array:
        return np.asarray((np.log(times) - self.centre) / self.unit)

    def location(self, eta: Array, tau: Array, at: Array) -> Array:
        return np.asarray(eta / tau)

    def log_scale(self, eta: Array, tau: Array, at: Array) -> Array:
        return np.asarray(self.centre + self.unit * eta / tau)

    def log_sigma(self, eta: Array, tau: Array, at: Array) -> Array:
        return np.asarray(np.log(self.unit / tau))

    def log_shape(self, eta: Array, tau: Array, at: Array) -> Array:
        return -self.log_sigma(eta, tau, at)

    def z(self, eta: Array, tau: Array, y: Array) -> Array:
        """Return the z whose H is the cumulative hazard since the start."""
        if self.start == -np.inf:
            return np.asarray(tau * y - eta)
        return self.family.inverse(self.family.between(tau * y - eta, tau * (y - self.start)))

    def log_hazard(self, eta: Array, tau: Array, y: Array) -> Array:
        log_time = self.centre + self.unit * y
        return np.asarray(self.family.log_hazard(tau * y - eta)[0] + np.log(tau / self.unit) - log_time)

    def log_quantile(self, eta: Array, tau: Array, cumulative: Array) -> Array:
        if self.start > -np.inf:
            cumulative = cumulative + self.family.cumulative(tau * self.start - eta)
        y = (self.family.inverse(cumulative) + eta) / tau
        return np.asarray(self.centre + self.unit * np.where(cumulative < np.inf, y, self.start))

    def log_remaining_life(self, eta: Array, tau: Array, cumulative: Array) -> Array:
        """Return the logarithm of the time from the start to a quantile."""
        log_time = self.log_quantile(eta, tau, cumulative)
        if self.start == -np.inf:
            return log_time
        log_start = self.centre + self.unit * self.start
        return np.asarray(log_time + np.log(-np.expm1(np.fmin(log_start - log_time, 0.0))))

    def log_mean(self, eta: Array, tau: Array, at: Array) -> Array:
        sigma = self.unit / tau
        return np.asarray(self.centre + sigma * eta + self.family.log_mean(sigma, tau * self.start - eta))


class Targets(NamedTuple):
    """A batch of one kind of quantity, on a scale on which it is close to linear."""

    function: Callable[[Array, Array, Array], Array]
    direction: int
    """Whether it rises (1) or falls (−1) with η, or does not depend on it (0)."""
    x: Array
    """(k, p)"""
    at: Array
    """(k,) Each one's y, or for a quantile its cumulative hazard."""

    def take(self, rows: Array) -> "Targets":
        return Targets(self.function, self.direction, self.x[rows], self.at[rows])

    def on_both_sides(self) -> tuple["Targets", Array]:
        """Return each quantity twice, with the sides −1 and 1."""
        count = len(self.at)
        return self.take(np.arange(count).repeat(2)), np.arange(2 * count) % 2 * 2.0 - 1

    def value(self, phi: Array) -> Array:
        """Return each quantity at its own row of φ."""
        return self.function((self.x * phi[:, :-1]).sum(axis=1), phi[:, -1], self.at)

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]:
        """Return the value, gradient and Hessian in φ, by differences. At a limit their error counts squared."""
        x, tau = self.x, phi[:, -1]
        eta = np.add.reduce(x * phi[:, :-1], axis=1)
        values = self.function(eta + _ETA, tau * (1 + _TAU), self.at)
        g = values[0]
        by_eta, by_tau, by_eta_twice, by_both, by_tau_twice = _DIFFERENCES @ (values[1:] - g)
        gradient = np.empty(phi.shape)
        gradient[:, :-1] = by_eta[:, None] * x
        gradient[:, -1] = by_tau / tau
        hessian = np.empty((*phi.shape, phi.shape[1]))
        hessian[:, :-1, :-1] = (by_eta_twice[:, None] * x)[:, None] * x[..., None]
        hessian[:, :-1, -1] = hessian[:, -1, :-1] = (by_both / tau)[:, None] * x
        hessian[:, -1, -1] = by_tau_twice / tau**2
        return g, gradient, hessian

    def eta(self, value: Array, tau: Array) -> Array:
        """Return the η at which each quantity has a value, or NaN if there is none."""
        high = np.full(len(tau), _LARGEST_ETA)
        low = -high
        for _ in range(60):
            middle = (low + high) / 2
            short = self.direction * (self.function(np.sinh(middle), tau, self.at) - value) < 0
            low = np.where(short, middle, low)
            high = np.where(short, high, middle)
        found = np.abs(self.function(np.sinh(low), tau, self.at) - value) < 1e-6 * (1 + np.abs(value))
        return np.where(found, np.sinh(low), np.nan)
