"""The distributions of Z, each through its hazard h and cumulative hazard H."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from elsurv._types import Array


class Family(ABC):
    """Each method works element by element, and stays accurate far into both tails."""

    @abstractmethod
    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        """Return log h and its first two derivatives, which need only broadcast against it."""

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
        return z, np.array(1.0), np.array(0.0)

    def cumulative(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def between(self, z: Array, gap: Array) -> Array:
        return np.asarray(-np.exp(z) * np.expm1(-gap))

    def inverse(self, cumulative: Array) -> Array:
        return np.asarray(np.log(cumulative))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        cumulative = np.exp(z)
        exact = special.gammaln(1 + sigma) + np.log(special.gammaincc(1 + sigma, cumulative)) + cumulative
        series = sigma * z + np.log1p(
            sigma / cumulative * (1 + (sigma - 1) / cumulative * (1 + (sigma - 2) / cumulative))
        )
        # The incomplete gamma function underflows from about 700.
        return np.asarray(np.where(cumulative < 600 + 2 * sigma, exact, series))


class LogNormal(Family):
    """Z is standard normal."""

    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        tail = special.erfcx(np.maximum(z, -20) / math.sqrt(2))
        value = np.where(z < -20, -z * z / 2 - math.log(2 * math.pi) / 2, -np.log(tail * math.sqrt(math.pi / 2)))
        hazard = np.exp(value)
        far = z > 1e3  # Here h − z cancels, and its series takes over.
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
    """Z is standard logistic."""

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


FAMILIES = {"weibull": Weibull(), "lognormal": LogNormal(), "loglogistic": LogLogistic(), "exponential": Weibull()}
