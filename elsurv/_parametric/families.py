"""The standard distributions of the error Z in the model log T = μ + σZ.

Each is described by its hazard h(z) and its cumulative hazard H(z) = −log P(Z > z). The exponential is the Weibull with
σ = 1.
"""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy import special

from elsurv._types import Array


class LocationScaleFamily(ABC):
    """A location-scale family for log T, given by the distribution of its standardised error Z.

    Each method works element by element, and stays accurate far into both tails.
    """

    @abstractmethod
    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        """Return log h(z) and its first two derivatives. A constant derivative may be returned as a scalar array."""

    @abstractmethod
    def cumulative_hazard(self, z: Array) -> Array:
        """Return the cumulative hazard H(z)."""

    @abstractmethod
    def hazard_between(self, z: Array, gap: Array) -> Array:
        """Return the integrated hazard H(z) − H(z − gap), computed without cancellation. The gap may be infinite."""

    @abstractmethod
    def inverse_cumulative_hazard(self, cumulative: Array) -> Array:
        """Return the z at which H(z) equals `cumulative`."""

    @abstractmethod
    def log_mean(self, sigma: Array, z: Array) -> Array:
        """Return log E[exp(σZ) | Z > z]. Adding μ gives the logarithm of the mean life of a unit that survives to z."""


class Weibull(LocationScaleFamily):
    """The Weibull family, in which Z has the smallest extreme value distribution: h(z) = H(z) = exp(z)."""

    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        return z, np.array(1.0), np.array(0.0)

    def cumulative_hazard(self, z: Array) -> Array:
        return np.asarray(np.exp(z))

    def hazard_between(self, z: Array, gap: Array) -> Array:
        return np.asarray(-np.exp(z) * np.expm1(-gap))

    def inverse_cumulative_hazard(self, cumulative: Array) -> Array:
        return np.asarray(np.log(cumulative))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        cumulative = np.exp(z)
        # The mean is Γ(1 + σ, H) exp(H), where Γ is the upper incomplete gamma function.
        exact = special.gammaln(1 + sigma) + np.log(special.gammaincc(1 + sigma, cumulative)) + cumulative
        series = sigma * z + np.log1p(
            sigma / cumulative * (1 + (sigma - 1) / cumulative * (1 + (sigma - 2) / cumulative))
        )
        # The incomplete gamma function underflows from about H = 700, so its asymptotic series takes over before that.
        return np.asarray(np.where(cumulative < 600 + 2 * sigma, exact, series))


class LogNormal(LocationScaleFamily):
    """The lognormal family, in which Z is standard normal: H(z) = −log Φ(−z)."""

    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        # The hazard is √(2/π) / erfcx(z/√2). Far to the left, where erfcx overflows, it equals the density.
        scaled_tail = special.erfcx(np.maximum(z, -20) / math.sqrt(2))
        value = np.where(z < -20, -z * z / 2 - math.log(2 * math.pi) / 2, -np.log(scaled_tail * math.sqrt(math.pi / 2)))
        hazard = np.exp(value)
        # The slope of log h is h − z. Far to the right that difference cancels, and its series takes over.
        is_far = z > 1e3
        slope = np.where(is_far, (1 - 2 / z**2) / z, hazard - z)
        return value, slope, np.where(is_far, -1 / z**2, hazard * slope - 1)

    def cumulative_hazard(self, z: Array) -> Array:
        return np.asarray(-special.log_ndtr(-z))

    def hazard_between(self, z: Array, gap: Array) -> Array:
        low = z - gap
        # In the right tail H(z) = z²/2 − log(erfcx(z/√2) / 2), and the two squares are subtracted algebraically.
        ratio = special.erfcx(low / math.sqrt(2)) / special.erfcx(z / math.sqrt(2))
        return np.where(
            low > 1, gap * (z + low) / 2 + np.log(ratio), self.cumulative_hazard(z) - self.cumulative_hazard(low)
        )

    def inverse_cumulative_hazard(self, cumulative: Array) -> Array:
        return np.asarray(-special.ndtri_exp(-cumulative))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        return np.asarray(sigma**2 / 2 + self.hazard_between(z, sigma))


class LogLogistic(LocationScaleFamily):
    """The log-logistic family, in which Z is standard logistic: H(z) = log(1 + exp(z))."""

    def log_hazard(self, z: Array) -> tuple[Array, Array, Array]:
        survival = special.expit(-z)
        return special.log_expit(z), survival, -survival * special.expit(z)

    def cumulative_hazard(self, z: Array) -> Array:
        return np.asarray(-special.log_expit(-z))

    def hazard_between(self, z: Array, gap: Array) -> Array:
        # There is a form for a short gap, one for the right tail, where H(z) = z + H(−z), and the plain difference.
        short_gap = -np.log1p(special.expit(z) * np.expm1(-gap))
        right_tail = gap + self.cumulative_hazard(-z) - self.cumulative_hazard(gap - z)
        return np.where(
            gap < 1,
            short_gap,
            np.where(z > gap, right_tail, self.cumulative_hazard(z) - self.cumulative_hazard(z - gap)),
        )

    def inverse_cumulative_hazard(self, cumulative: Array) -> Array:
        return np.asarray(cumulative + np.log(-np.expm1(-cumulative)))

    def log_mean(self, sigma: Array, z: Array) -> Array:
        # The mean is an incomplete beta function, which tends to the Pareto mean exp(σz) / (1 − σ) as z grows. It is
        # infinite if σ ≥ 1.
        tail = np.log(special.betainc(1 - sigma, 1 + sigma, special.expit(-z))) + self.cumulative_hazard(z)
        exact = np.where(z < 40, special.betaln(1 + sigma, 1 - sigma) + tail, sigma * z - np.log1p(-sigma))
        return np.where(sigma < 1, exact, np.inf)


FAMILIES = {"weibull": Weibull(), "lognormal": LogNormal(), "loglogistic": LogLogistic(), "exponential": Weibull()}
