"""Owen's (1988) test that uncensored rows u, with counts w, have mean 0.

The masses are w / (n (1 + λ·u)), and W = 2 max over λ of Σ w log(1 + λ·u). That is the Poisson tilt with R = 1,
g = −u and θ = 0.
"""

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.solvers import RIDGE, TINY, VANISHED
from elsurv._types import Array

_MOST_STEPS = 80  # On the boundary a tilt doubles at each step, and takes over 40 to show that.
_MOST_SHRINK = 0.7
_SETTLED = 1e-7  # The step that follows this decrement leaves an error of about its square.


def solve(scores: Array, counts: Array) -> tuple[float, Array]:
    """Return W for (n, q) scores, and the masses, of which there are none if W is infinite."""
    statistic, _, x = joint.solve(counts, np.ones(len(counts)), -scores, np.zeros(scores.shape[1]))
    return statistic, np.empty(0) if x is None else x / x.sum()


def statistics(scores: Array, counts: Array) -> Array:
    """Return W for each of b problems, from (b, q, n) scores of similar scales and (b, n) counts, which may be 0.

    Plain Newton steps are taken in all the problems at once, and `solve` finishes any that they leave. A regression
    profile tests thousands of small problems, and this is what makes its table fast in the benchmark.
    """
    size, width, _ = scores.shape
    result = np.full(size, np.inf)
    active = np.arange(size)
    u = scores
    w = counts
    tilt = np.ones(counts.shape)  # 1 + λ·u
    for _ in range(_MOST_STEPS):
        scaled = u / tilt[:, None]
        weighted = scaled * w[:, None]
        gradient = weighted.sum(axis=2)
        information = weighted @ scaled.transpose(0, 2, 1)
        information += np.eye(width) * (RIDGE * information + TINY)
        step = np.linalg.solve(information, gradient[..., None])[..., 0]
        change = (step[:, None] @ scaled)[:, 0]
        shrink = -change.min(axis=1)
        tilt = tilt * (1 + change * (_MOST_SHRINK / np.maximum(shrink, _MOST_SHRINK))[:, None])

        settled = (step * gradient).sum(axis=1) < _SETTLED
        result[active[settled]] = 2 * (w[settled] * np.log(tilt[settled])).sum(axis=1)
        # If no tilt shrinks, or one grows without bound, then 0 is outside the hull of the rows.
        going = ~settled & (shrink > 0) & (tilt.max(axis=1) * VANISHED < 0.1)
        if not going.all():
            active, u, w, tilt = (values[going] for values in (active, u, w, tilt))
        if not len(active):
            break
    for i in active:
        used = counts[i] > 0
        result[i] = solve(scores[i].T[used], counts[i][used])[0]
    return result.clip(min=0)
