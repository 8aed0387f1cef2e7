"""The quantities that a parametric model estimates, as functions of its parameters φ = (b, τ).

With y for standardised log time, the standardised error is z = τy − η, where η = x·b is the linear predictor. Its
hazard is h and its cumulative hazard H. Each quantity depends on φ only through η and τ, and is monotone in η. Each is
computed on a working scale, such as its logarithm, on which it is nearly linear in φ. That helps Newton's method, and
does not change a likelihood-ratio limit.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from elsurv._parametric.families import LocationScaleFamily
from elsurv._types import Array

_MAX_ASINH_ETA = 30.0  # Bisection for η is on the scale of its inverse sinh, within ± this.

_DIFFERENCE_STEP = 5e-4  # The step h of the central differences, which balances their truncation and rounding errors.
# The six points of the differences are a step each way in η, in τ, and in both together.
_NEIGHBOURS = np.array([[1, -1, 0, 0, 1, -1], [0, 0, 1, -1, 1, -1]]) * _DIFFERENCE_STEP
# These turn the six changes from the centre into the two first derivatives, and then the three second ones.
_FIRST_WEIGHTS = np.array([[1, -1, 0, 0, 0, 0], [0, 0, 1, -1, 0, 0]]) / (2 * _DIFFERENCE_STEP)
_SECOND_WEIGHTS = np.array([[2, 2, 0, 0, 0, 0], [-1, -1, -1, -1, 1, 1], [0, 0, 2, 2, 0, 0]]) / 2 / _DIFFERENCE_STEP**2
# Richardson's extrapolation joins the differences at two steps as (4 D(h) − D(2h)) / 3, whose error is of order h⁴.
_ETA_OFFSETS, _TAU_OFFSETS = np.hstack([np.zeros((2, 1)), _NEIGHBOURS, 2 * _NEIGHBOURS])[..., None]
_DIFFERENCE_WEIGHTS = (
    np.block([[4 * _FIRST_WEIGHTS, -_FIRST_WEIGHTS / 2], [4 * _SECOND_WEIGHTS, -_SECOND_WEIGHTS / 4]]) / 3
)


# A restricted mean is integrated over log time by the Gauss–Legendre rule, in panels whose edges follow both factors of
# the integrand t S(t). Some edges are where the cumulative hazard reaches these multiples of its value at the horizon,
# or of 1 if that is less. Before the first of them S is 1 to rounding, and after the last it is 0.
_EDGE_HAZARDS = np.append(np.exp([-37.0, -28, -20, -14, -9, -6, -4, -2, -1]), 2.0 ** np.arange(11))
_EDGE_DISTANCES = np.array([0.0, 2, 5, 10, 20, 40, 80])  # The other edges are this far before the horizon, in log time.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(10)
_BLOCK_INTEGRALS = 128  # The restricted means that are integrated at a time, so that temporary arrays stay in cache.


class TimeScale(NamedTuple):
    """A model's standardised log time, y = (log t − centre) / unit, and the quantities that are defined on it.

    Quantities are conditional on survival to y = `start`, which is −∞ if there is no such condition. The methods that
    take `eta` and `tau` serve as the `function` of `TargetQuantities`. Their third argument is the point at which the
    quantity is taken, and is ignored if it needs none.
    """

    family: LocationScaleFamily
    centre: float
    unit: float
    start: float

    def y(self, times: Array) -> Array:
        return np.asarray((np.log(times) - self.centre) / self.unit)

    def location(self, eta: Array, tau: Array, at: Array) -> Array:
        """Return η / τ, which is the location of the distribution of y."""
        return np.asarray(eta / tau)

    def log_scale(self, eta: Array, tau: Array, at: Array) -> Array:
        """Return μ, the location of the distribution of log T. The scale of T is exp(μ)."""
        return np.asarray(self.centre + self.unit * eta / tau)

    def log_sigma(self, eta: Array, tau: Array, at: Array) -> Array:
        return np.asarray(np.log(self.unit / tau))

    def log_shape(self, eta: Array, tau: Array, at: Array) -> Array:
        return -self.log_sigma(eta, tau, at)

    def cumulative_hazard(self, eta: Array, tau: Array, y: Array) -> Array:
        """Return the cumulative hazard from the start to y."""
        if self.start == -np.inf:
            return self.family.cumulative_hazard(tau * y - eta)
        return self.family.hazard_between(tau * y - eta, tau * (y - self.start))

    def z(self, eta: Array, tau: Array, y: Array) -> Array:
        """Return the z for which H(z) is the cumulative hazard from the start to y. It is survival's working scale."""
        if self.start == -np.inf:
            return np.asarray(tau * y - eta)
        return self.family.inverse_cumulative_hazard(self.family.hazard_between(tau * y - eta, tau * (y - self.start)))

    def log_hazard(self, eta: Array, tau: Array, y: Array) -> Array:
        """Return the logarithm of the hazard of T at y, which is h(z) / (σt)."""
        log_time = self.centre + self.unit * y
        return np.asarray(self.family.log_hazard(tau * y - eta)[0] + np.log(tau / self.unit) - log_time)

    def log_quantile(self, eta: Array, tau: Array, cumulative: Array) -> Array:
        """Return the log time at which the cumulative hazard since the start reaches `cumulative`.

        For the quantile by which a proportion q has failed, `cumulative` is −log(1 − q).
        """
        if self.start > -np.inf:
            cumulative = cumulative + self.family.cumulative_hazard(tau * self.start - eta)
        y = (self.family.inverse_cumulative_hazard(cumulative) + eta) / tau
        return np.asarray(self.centre + self.unit * np.where(cumulative < np.inf, y, self.start))

    def log_remaining_life(self, eta: Array, tau: Array, cumulative: Array) -> Array:
        """Return the logarithm of the time from the start to a quantile."""
        log_time = self.log_quantile(eta, tau, cumulative)
        if self.start == -np.inf:
            return log_time
        log_start = self.centre + self.unit * self.start
        return np.asarray(log_time + np.log(-np.expm1(np.fmin(log_start - log_time, 0.0))))

    def log_mean(self, eta: Array, tau: Array, at: Array) -> Array:
        """Return log E[T | survival to the start], with T counted from time 0."""
        sigma = self.unit / tau
        return np.asarray(self.centre + sigma * eta + self.family.log_mean(sigma, tau * self.start - eta))

    def logit_restricted_mean(self, eta: Array, tau: Array, y: Array) -> Array:
        """Return log(A / L), which is the working scale of the mean life restricted to the horizon y.

        Let S be survival given survival to the start. From there to the horizon, A = ∫ S dt is the expected time lived
        and L = ∫ (1 − S) dt the expected time lost. The restricted mean is the start time plus A. Near a short horizon
        it is almost constant in φ, but log L is not, so each integral is computed to its own relative precision.
        """
        arguments = np.array(np.broadcast_arrays(eta, tau, y))
        columns = arguments.reshape(3, -1, 1)
        logits = np.empty(columns.shape[1])
        for first in range(0, len(logits), _BLOCK_INTEGRALS):
            block = slice(first, first + _BLOCK_INTEGRALS)
            lived, lost = self._time_lived_and_lost(*columns[:, block])
            logits[block] = np.log(lived) - np.log(lost)
        return logits.reshape(arguments.shape[1:])

    def _time_lived_and_lost(self, eta: Array, tau: Array, horizon: Array) -> tuple[Array, Array]:
        """Return the (k,) integrals A and L as fractions of the horizon's time, for (k, 1) arguments."""
        hazard_scale = np.fmin(self.cumulative_hazard(eta, tau, horizon), 1.0)
        quantiles = (self.log_quantile(eta, tau, hazard_scale * _EDGE_HAZARDS) - self.centre) / self.unit
        edges = np.hstack([quantiles, horizon - _EDGE_DISTANCES / self.unit])
        first_edge = np.maximum(quantiles[:, :1], self.start)
        edges = np.sort(edges.clip(first_edge, horizon), axis=1)

        half_widths = np.diff(edges, axis=1)[..., None] / 2
        y = (edges[:, :-1, None] + half_widths * (1 + _GAUSS_NODES)).reshape(len(eta), -1)
        weights = (self.unit * half_widths * _GAUSS_WEIGHTS).reshape(y.shape) * np.exp(self.unit * (y - horizon))
        cumulative = self.cumulative_hazard(eta, tau, y)
        # Edges that coincide, or are at time 0, leave empty panels whose terms may be NaN.
        has_weight = weights > 0
        lived = np.sum(weights * np.exp(-cumulative), axis=1, where=has_weight)
        lost = np.sum(weights * -np.expm1(-cumulative), axis=1, where=has_weight)
        # All the time from the start to the first edge is lived.
        at_first_edge, at_start = (np.exp(self.unit * (end - horizon[:, 0])) for end in (edges[:, 0], self.start))
        return lived + (at_first_edge - at_start), lost


class TargetQuantities(NamedTuple):
    """A batch of k quantities g(φ) of one type, on their working scale, for which limits or tests are wanted."""

    function: Callable[[Array, Array, Array], Array]
    """The quantity as a function of η, τ and `at`, such as `TimeScale.log_hazard`."""
    direction: int
    """Whether it rises (1) or falls (−1) with η, or does not depend on it (0)."""
    x: Array
    """(k, p) The standardised covariates of each, so that η = x·b."""
    at: Array
    """(k,) The standardised log time y of each, or for a quantile its cumulative hazard."""

    def take(self, rows: Array) -> "TargetQuantities":
        return TargetQuantities(function=self.function, direction=self.direction, x=self.x[rows], at=self.at[rows])

    def on_both_sides(self) -> tuple["TargetQuantities", Array]:
        """Return each quantity twice, and the (2k,) sides: −1 for its lower limit and then 1 for its upper."""
        count = len(self.at)
        return self.take(np.arange(count).repeat(2)), np.arange(2 * count) % 2 * 2.0 - 1

    def value(self, phi: Array) -> Array:
        """Return each quantity at its own row of φ."""
        return self.function((self.x * phi[:, :-1]).sum(axis=1), phi[:, -1], self.at)

    def derivatives(self, phi: Array) -> tuple[Array, Array, Array]:
        """Return the (k,) values, (k, p + 1) gradients and (k, p + 1, p + 1) Hessians of the quantities in φ.

        The derivatives in η and τ are central differences, with a relative step in τ. A limit is a stationary value of
        g, so their error affects it only to second order. But r* uses the Hessian itself, so they are extrapolated.
        """
        x, tau = self.x, phi[:, -1]
        eta = np.add.reduce(x * phi[:, :-1], axis=1)
        values = self.function(eta + _ETA_OFFSETS, tau * (1 + _TAU_OFFSETS), self.at)
        g = values[0]
        by_eta, by_tau, by_eta_twice, by_both, by_tau_twice = _DIFFERENCE_WEIGHTS @ (values[1:] - g)
        gradient = np.empty(phi.shape)
        gradient[:, :-1] = by_eta[:, None] * x
        gradient[:, -1] = by_tau / tau
        hessian = np.empty((*phi.shape, phi.shape[1]))
        hessian[:, :-1, :-1] = (by_eta_twice[:, None] * x)[:, None] * x[..., None]
        hessian[:, :-1, -1] = hessian[:, -1, :-1] = (by_both / tau)[:, None] * x
        hessian[:, -1, -1] = by_tau_twice / tau**2
        return g, gradient, hessian

    def eta(self, value: Array, tau: Array) -> Array:
        """Return the η at which each quantity equals `value` at its own τ, by bisection, or NaN if there is none."""
        high = np.full(len(tau), _MAX_ASINH_ETA)
        low = -high
        for _ in range(60):
            middle = (low + high) / 2
            is_below_root = self.direction * (self.function(np.sinh(middle), tau, self.at) - value) < 0
            low = np.where(is_below_root, middle, low)
            high = np.where(is_below_root, high, middle)
        is_root = np.abs(self.function(np.sinh(low), tau, self.at) - value) < 1e-6 * (1 + np.abs(value))
        return np.where(is_root, np.sinh(low), np.nan)
