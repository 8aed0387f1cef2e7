"""Owen's (1988) empirical likelihood test that uncensored vectors have mean 0.

The data are vectors u, called scores here, with counts w that sum to n. Among the distributions on those vectors that
have mean 0, the likelihood is greatest at the masses w / (n (1 + λ·u)). The likelihood-ratio statistic is

    W = −2 log R = 2 max over λ of Σ w log(1 + λ·u),

and is infinite unless 0 is inside the convex hull of the scores. This is the Poisson problem of `joint` with d = w,
risk sets of 1, g = −u and θ = 0, so that solver serves here too.
"""

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.solvers import RIDGE, TINY, ZERO_RATIO
from elsurv._types import Array

_MAX_STEPS = 80  # With 0 on the boundary of the hull, 1 + λ·u doubles at each step, and takes over 40 to show that.
_MAX_SHRINK = 0.7  # No 1 + λ·u may lose more than this fraction of itself in one step.
_DECREMENT_TOLERANCE = 1e-7  # A step with a smaller Newton decrement leaves an error of about the square of this.


def solve(scores: Array, counts: Array) -> tuple[float, Array]:
    """Return W and the (n,) masses, for (n, q) scores and (n,) counts. If W is infinite, the masses are empty."""
    statistic, _, x = joint.solve(counts, np.ones(len(counts)), -scores, np.zeros(scores.shape[1]))
    return statistic, np.empty(0) if x is None else x / x.sum()


def statistics(scores: Array, counts: Array) -> Array:
    """Return W for each of b separate tests, from (b, q, n) scores and (b, n) counts.

    The q components must have similar scales, and counts may be 0. Newton's steps, with no line search, are taken in
    all the tests at once, and `solve` finishes any that do not converge. Profiling a regression coefficient takes
    thousands of small tests, so its speed depends on this function.
    """
    n_problems, n_components, _ = scores.shape
    result = np.full(n_problems, np.inf)
    active = np.arange(n_problems)
    u = scores
    w = counts
    denominator = np.ones(counts.shape)  # 1 + λ·u
    for _ in range(_MAX_STEPS):
        scaled = u / denominator[:, None]
        weighted = scaled * w[:, None]
        gradient = weighted.sum(axis=2)
        information = weighted @ scaled.transpose(0, 2, 1)
        information += np.eye(n_components) * (RIDGE * information + TINY)
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        # This is the relative change in each 1 + λ·u. The step is shortened so that they all stay positive.
        change = (step[:, None] @ scaled)[:, 0]
        shrink = -change.min(axis=1)
        denominator = denominator * (1 + change * (_MAX_SHRINK / np.maximum(shrink, _MAX_SHRINK))[:, None])

        has_converged = (step * gradient).sum(axis=1) < _DECREMENT_TOLERANCE
        result[active[has_converged]] = 2 * (w[has_converged] * np.log(denominator[has_converged])).sum(axis=1)
        # If no denominator shrinks, or one grows without bound, then 0 is not inside the hull and W stays infinite.
        is_active = ~has_converged & (shrink > 0) & (denominator.max(axis=1) * ZERO_RATIO < 0.1)
        if not is_active.all():
            active, u, w, denominator = (values[is_active] for values in (active, u, w, denominator))
        if not len(active):
            break
    for i in active:
        is_counted = counts[i] > 0
        result[i] = solve(scores[i].T[is_counted], counts[i][is_counted])[0]
    return result.clip(min=0)
