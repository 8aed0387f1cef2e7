"""The distributions of Z, each through its hazard h and cumulative hazard H."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from elsurv._core import Array


class Family(ABC):
    fixed_scale = False

    @abstractmethod
    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        """Return log h and its first two derivatives."""

    @abstractmethod
    def cumulative(self, z: Array) -> Array:
        """Return H."""

    @abstractmethod
    def between(self, z: Array, gap: Array) -> Array:
        """Return H(z) − H(z − gap) with no cancellation. The gap may be infinite."""

    @abstractmethod
    def inverse(self, cumulative: Array) -> Array:
        """Return the z at which H has this value."""

    @abstractmethod
    def log_mean(self, sigma: Array, z: Array) -> Array:
        """Return log E[exp(σZ) | Z > z]."""


class Weibull(Family):
    """Z has the smallest extreme value distribution."""

    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        return z, np.ones_like(z), np.zeros_like(z)

    def cumulative(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def between(self, z: Array, gap: Array) -> Array:
        return np.asarray(-np.exp(z) * np.expm1(-gap))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(np.log(cumulative))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        spent = np.exp(z)
        exact = special.gammaln(1 + sigma) + np.log(special.gammaincc(1 + sigma, spent)) + spent
        series = sigma * z + np.log1p(sigma / spent * (1 + (sigma - 1) / spent * (1 + (sigma - 2) / spent)))
        return np.asarray(np.where(spent < 600 + 2 * sigma, exact, series))


class Exponential(Weibull):
    fixed_scale = True


class LogNormal(Family):
    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        tail = special.erfcx(np.maximum(z, -20) / math.sqrt(2))
        value = np.where(z < -20, -z * z / 2 - math.log(2 * math.pi) / 2, -np.log(tail * math.sqrt(math.pi / 2)))
        hazard, far = np.exp(value), z > 1e3  # Far out, h − z cancels and its series takes over.
        slope = np.where(far, (1 - 2 / z**2) / z, hazard - z)
        return value, slope, np.where(far, -1 / z**2, hazard * slope - 1)

    def cumulative(self, z: Array) -> Array:
        return np.asarray(-special.log_ndtr(-z))

    def between(self, z: Array, gap: Array) -> Array:
        low = z - gap
        ratio = special.erfcx(low / math.sqrt(2)) / special.erfcx(z / math.sqrt(2))
        return np.where(low > 1, gap * (z + low) / 2 + np.log(ratio), self.cumulative(z) - self.cumulative(low))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(-special.ndtri_exp(-cumulative))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        return np.asarray(sigma**2 / 2 + self.between(z, sigma))


class LogLogistic(Family):
    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        survival = special.expit(-z)
        return special.log_expit(z), survival, -survival * special.expit(z)

    def cumulative(self, z: Array) -> Array:
        return np.asarray(-special.log_expit(-z))

    def between(self, z: Array, gap: Array) -> Array:
        close = -np.log1p(special.expit(z) * np.expm1(-gap))
        late = gap + self.cumulative(-z) - self.cumulative(gap - z)
        return np.where(gap < 1, close, np.where(z > gap, late, self.cumulative(z) - self.cumulative(z - gap)))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(cumulative + np.log(-np.expm1(-cumulative)))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        tail = np.log(special.betainc(1 - sigma, 1 + sigma, special.expit(-z))) + self.cumulative(z)
        exact = np.where(z < 40, special.betaln(1 + sigma, 1 - sigma) + tail, sigma * z - np.log1p(-sigma))
        return np.where(sigma < 1, exact, np.inf)


FAMILIES = {"weibull": Weibull(), "lognormal": LogNormal(), "loglogistic": LogLogistic(), "exponential": Exponential()}
