"""The supremum of a parametric likelihood, which few failures may leave unattained."""

import math
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import scan
from elsurv._errors import NotConverged
from elsurv._parametric.likelihood import Likelihood
from elsurv._parametric.slices import Slices
from elsurv._types import Array

_DEGENERATE = 1e7  # A τ this large means that sigma is going to 0.
_LEVEL = 1e-9  # Values of ℓ this close are equal.
_ONE_PEAK = 30  # With delayed entry and fewer failures than this, ℓ may have several peaks in τ.
_FLAT = 1e-8  # An information below this, for each failure up to one, means that a coefficient is going to infinity.


class Maximum(NamedTuple):
    phi: Array
    """The maximum, or a point far along the way to the supremum."""
    value: float
    information: Array
    """−∇²ℓ in the parameters that are free."""
    at_floor: bool
    """Whether the supremum is approached as τ goes to 0."""
    at_ceiling: bool
    """Whether it is approached as τ goes to ∞."""
    floor_value: float
    """The largest ℓ as τ goes to 0."""
    exists: bool

    def repeated(self, count: int) -> Array:
        """Return a batch of points that are all at the maximum."""
        return self.phi[None].repeat(count, axis=0)


def _peak(likelihood: Likelihood, start: Array) -> tuple[Array, float]:
    """Return the highest point that Newton's method, or where that is unsure a scan over τ, can find."""
    moves_tau = likelihood.any_failure and not likelihood.fixed_scale
    basis = np.eye(likelihood.size)[:, : likelihood.size - (not moves_tau)]
    (phi,), local, (settled,) = likelihood.maximise(start[None], basis)
    value = float(local.value[0])
    if likelihood.failures and phi[-1] > _DEGENERATE:
        raise NotConverged(
            "the likelihood grows without bound as sigma goes to 0, since the model can pass exactly through every "
            "failure with no survivor beyond it.",
            "Use a law whose shape is fixed, such as the exponential, or a model with fewer parameters.",
        )
    unsure = not settled or (likelihood.truncated and likelihood.failures < _ONE_PEAK)
    if unsure and likelihood.may_flatten and not likelihood.fixed_scale:
        slices = Slices(likelihood, phi if settled else start)
        grid = np.linspace(slices.floor, math.log(30 * slices.phi[-1]), 60)
        (best,), log_tau, _ = scan(lambda log_tau, _: slices.centres(np.exp(log_tau))[1].value, grid, 1)
        if best > value + _LEVEL or not settled:
            return slices.centres(np.exp(log_tau))[0][0], float(best)
    if not settled or not math.isfinite(value):
        raise NotConverged("the likelihood's maximum was not reached.")
    return phi, value


def find_maximum(likelihood: Likelihood, start: Array) -> Maximum:
    phi, value = _peak(likelihood, start)
    slices = Slices(likelihood, phi)
    floor_value = -math.inf
    at_ceiling = False
    if not likelihood.fixed_scale:
        if not likelihood.failures:
            at_ceiling = slices.centres(np.array([100 * max(phi[-1], 1)]))[1].value[0] >= value - _LEVEL
        if likelihood.may_flatten:
            (at_floor_phi,), local = slices.centres(np.exp([slices.floor]))
            floor_value = float(local.value[0])
            if floor_value >= value - _LEVEL and not at_ceiling:
                phi = at_floor_phi
    at_floor = floor_value >= value - _LEVEL

    (value,), _, (hessian,) = likelihood(phi[None])
    free = likelihood.size - likelihood.fixed_scale
    least_information = np.linalg.eigvalsh(-hessian[:-1, :-1])[0]
    curved = least_information > _FLAT * (min(1.0, likelihood.failures or 1.0) + 0.01 * abs(value))
    exists = bool(curved and not at_floor and not at_ceiling)
    return Maximum(phi, float(value), -hessian[:free, :free], at_floor, bool(at_ceiling), floor_value, exists)
