"""A correction to the test and the limits of one Cox coefficient, in a fit that extrapolates to some of its subjects.

Let r be the signed root of the likelihood-ratio statistic W. It should be standard normal. But suppose that some
subjects lie far from all the events, as those at the end of a spline do if their hazard is low. The likelihood is then
far from quadratic, and the mean of r can be half a unit from 0, however large the sample.

Barndorff-Nielsen's modified signed root allows for that. In an exponential family, which the partial likelihood
resembles, it is

    r* = r + log(q / r) / r,    q = t √(det Î / det Ĩ).

Here t is the Wald statistic. Î and Ĩ are the information of the other coefficients, at the estimate and at the
constrained maximum (Pierce and Peters 1992).

We compute |r| − |r*| at each uncorrected 95% limit, and call it the *shift* on that side of the estimate. Every test
on that side subtracts the shift from |r|, so the tests and the limits agree at every level. A negative shift is not
used, so an interval can only widen. See "Extrapolation in the Cox model" in docs/methods.md.
"""

import math

import numpy as np
from scipy import special

from elsurv._types import Array

THRESHOLD = float(special.chdtri(1, 0.05))
"""The value of W at which the shift is computed."""
LEAST_RANGE = 2.0
"""See `correction_weight`. This and the next two were chosen by simulation."""
_NEGLIGIBLE_SHIFT = 0.05  # A smaller shift is not made, and one that is twice as large is made in full.
_LARGEST_SHIFT = 1.0  # As an estimate tends to infinity, q tends to 0 and r* breaks down.


def correction_weight(log_hazard_range: Array) -> Array:
    """Return the fraction of its shifts that a coefficient takes, which is 0 unless the fit extrapolates.

    Move the coefficient by one standard error, and estimate the others again in the quadratic approximation to the
    likelihood. The argument is the range, over the subjects, of the resulting changes in their log hazards. The weight
    rises from 0 to 1 as that rises from 2 to 3.
    """
    return np.asarray(np.clip(log_hazard_range - LEAST_RANGE, 0, 1))


def root_shift(
    component: Array, estimate: Array, limit: Array, information: Array, limit_information: Array, shrinkage: Array
) -> Array:
    """Return the (M,) shifts on one side of the estimate, for one coefficient in each of M models.

    `component` holds the indices of those coefficients. Each `estimate` and `limit` is in standard errors, and has its
    (M, p, p) information. Part of the shift may already have been made by the factor `shrinkage`, and is left out.
    """
    is_other = np.arange(information.shape[1]) != component[:, None]
    is_kept, identity = is_other[:, None] & is_other[:, :, None], np.eye(information.shape[1])
    at_estimate, at_limit = (
        np.linalg.slogdet(np.where(is_kept, matrix, identity))[1] for matrix in (information, limit_information)
    )
    root, wald = math.sqrt(THRESHOLD), limit - estimate
    shift = (np.log(root / np.abs(wald)) + (at_limit - at_estimate) / 2) / root
    shift -= np.maximum(-np.sign(wald) * (shrinkage - 1) * estimate, 0)
    return np.asarray(np.clip(np.minimum(shift, 2 * (shift - _NEGLIGIBLE_SHIFT)), 0, _LARGEST_SHIFT))


def shifted_statistic(statistic: Array | float, shift: Array | float) -> Array:
    """Return the statistic whose root is less by the `shift`, but not below 0."""
    return np.where(shift == 0, statistic, np.maximum(np.sqrt(statistic) - shift, 0) ** 2)


def shifted_threshold(threshold: Array | float, shift: Array | float) -> Array:
    """Return the statistic that `shifted_statistic` turns into the `threshold`."""
    return np.asarray(threshold + shift * (2 * np.sqrt(threshold) + shift))
