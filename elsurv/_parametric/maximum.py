"""The supremum of the log-likelihood ℓ in φ = (b, τ), and whether it is attained.

With few failures the maximum likelihood estimate may not exist: ℓ may keep rising as a coefficient in b goes to
infinity, or as τ, which is proportional to 1/σ, goes to 0 or to infinity. Confidence limits still exist then, so these
cases are recorded rather than refused.
"""

import math
from typing import NamedTuple

import numpy as np

from elsurv._core.solvers import grid_maximise
from elsurv._errors import NotConverged
from elsurv._parametric.likelihood import ParametricLikelihood
from elsurv._parametric.slices import LikelihoodSlices
from elsurv._types import Array

_DEGENERATE_TAU = 1e7  # A τ this large means that sigma is going to 0.
_LOG_LIKELIHOOD_TOLERANCE = 1e-9  # Values of ℓ this close are taken as equal.
_UNIMODAL_FAILURES = 30  # With delayed entry and fewer failures than this, ℓ may have several peaks in τ.
# An information below this, for each failure up to one, means that a coefficient is going to infinity.
_MIN_INFORMATION = 1e-8


class ParametricMaximum(NamedTuple):
    """The maximum of a parametric log-likelihood, or its supremum if there is no maximum."""

    phi: Array
    """(p + 1,) The maximum likelihood estimate, or a point far along the way to the supremum."""
    value: float
    """The log-likelihood there."""
    information: Array
    """The observed information −∇²ℓ in the free parameters."""
    at_zero_tau: bool
    """Whether the supremum is approached as τ goes to 0."""
    at_infinite_tau: bool
    """Whether it is approached as τ goes to ∞."""
    value_at_zero_tau: float
    """The largest ℓ as τ goes to 0."""
    exists: bool
    """Whether the supremum is attained at a finite φ."""

    def repeated(self, count: int) -> Array:
        """Return a batch of points that are all at the maximum."""
        return self.phi[None].repeat(count, axis=0)


def _highest_peak(likelihood: ParametricLikelihood, start: Array) -> tuple[Array, float]:
    """Return the φ with the highest ℓ that can be found, and that ℓ.

    Newton's method is tried first. If it fails, or ℓ may have several peaks, the profile of ℓ in τ is scanned too.
    """
    moves_tau = likelihood.any_failure and not likelihood.fixed_scale
    basis = np.eye(likelihood.size)[:, : likelihood.size if moves_tau else -1]
    (phi,), derivatives, (converged,) = likelihood.maximise(start[None], basis)
    value = float(derivatives.value[0])
    if likelihood.failures and phi[-1] > _DEGENERATE_TAU:
        raise NotConverged(
            "the likelihood grows without bound as sigma goes to 0, since the model can pass exactly through every "
            "failure with no survivor beyond it.",
            "Use a distribution whose shape is fixed, such as the exponential, or a model with fewer parameters.",
        )
    needs_scan = not converged or (likelihood.truncated and likelihood.failures < _UNIMODAL_FAILURES)
    if needs_scan and likelihood.may_have_plateau and not likelihood.fixed_scale:
        slices = LikelihoodSlices(likelihood, phi if converged else start)
        grid = np.linspace(slices.min_log_tau, math.log(30 * slices.phi[-1]), 60)
        (best,), log_tau, _ = grid_maximise(
            lambda log_tau, _: slices.maximise_at(np.exp(log_tau))[1].value, grid, 1, zoom=slices.zoom(1)
        )
        if best > value + _LOG_LIKELIHOOD_TOLERANCE or not converged:
            return slices.maximise_at(np.exp(log_tau))[0][0], float(best)
    if not converged or not math.isfinite(value):
        raise NotConverged("the likelihood's maximum was not reached.")
    return phi, value


def find_maximum(likelihood: ParametricLikelihood, start: Array) -> ParametricMaximum:
    """Maximise ℓ from `start`, and find out whether its supremum lies at a finite φ or is only approached."""
    phi, value = _highest_peak(likelihood, start)
    slices = LikelihoodSlices(likelihood, phi)
    value_at_zero_tau = -math.inf
    at_infinite_tau = False
    if not likelihood.fixed_scale:
        # The density of an exact failure time would make ℓ fall, or grow without bound, as τ goes to infinity.
        if not likelihood.failures:
            at_infinite_tau = (
                slices.maximise_at(np.array([100 * max(phi[-1], 1)]))[1].value[0] >= value - _LOG_LIKELIHOOD_TOLERANCE
            )
        if likelihood.may_have_plateau:
            (phi_at_zero_tau,), derivatives = slices.maximise_at(np.exp([slices.min_log_tau]))
            value_at_zero_tau = float(derivatives.value[0])
            if value_at_zero_tau >= value - _LOG_LIKELIHOOD_TOLERANCE and not at_infinite_tau:
                phi = phi_at_zero_tau
    at_zero_tau = value_at_zero_tau >= value - _LOG_LIKELIHOOD_TOLERANCE

    (value,), _, (hessian,) = likelihood(phi[None])
    n_free = likelihood.size - likelihood.fixed_scale
    least_information = np.linalg.eigvalsh(-hessian[:-1, :-1])[0]
    is_curved = least_information > _MIN_INFORMATION * (min(1.0, likelihood.failures or 1.0) + 0.01 * abs(value))
    exists = bool(is_curved and not at_zero_tau and not at_infinite_tau)
    return ParametricMaximum(
        phi=phi,
        value=float(value),
        information=-hessian[:n_free, :n_free],
        at_zero_tau=at_zero_tau,
        at_infinite_tau=bool(at_infinite_tau),
        value_at_zero_tau=value_at_zero_tau,
        exists=exists,
    )
