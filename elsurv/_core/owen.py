"""Owen's (1988) empirical likelihood for a mean of uncensored rows.

The masses are w / (n (1 + λ·u)), and the statistic for a mean of 0 is 2 max over λ of Σ w log(1 + λ·u).
"""

import math

import numpy as np

from elsurv._core import Array, dual
from elsurv._core.roots import newton_root


def solve(scores: Array, counts: Array) -> tuple[float, Array]:
    """Return the statistic for a mean of 0, and the masses, of which there are none if it is infinite."""
    statistic, _, x = dual.solve(counts, np.ones(len(counts)), -scores, np.zeros(scores.shape[1]))
    return statistic, np.empty(0) if x is None else x / x.sum()


def limits(values: Array, counts: Array, threshold: float) -> tuple[float, float]:
    """Return the limits for a scalar mean. The constrained masses are a family in one parameter, so no test is needed.

    With e the distance from the extreme value, they are proportional to w / (1 + κe), for κ from 0 to ∞.
    """
    share, total = counts / counts.sum(), float(counts.sum())

    def limit(end: float) -> float:
        span = float(np.abs(values - end).max())
        distance = np.abs(values - end) / span
        centred = distance - share @ distance

        def tilted(s: float) -> tuple[Array, Array]:
            """Return each 1 + κe as a relative departure from its mean, and the masses."""
            kappa = math.expm1(s)
            factor = (1 + kappa * distance) / (1 + kappa * (share @ distance))
            departure = kappa * centred / (1 + kappa * (share @ distance))
            return np.where(np.abs(departure) < 0.5, np.log1p(departure), np.log(factor)), share / factor

        def residual(s: float) -> tuple[float, float]:
            logs, mass = tilted(s)
            root = math.sqrt(max(2 * total * (share @ logs + math.log1p(share @ np.expm1(-logs))), 0.0))
            slope = (share - mass / mass.sum()) @ (distance / (math.exp(-s) - math.expm1(-s) * distance))
            return root - math.sqrt(threshold), total * float(slope) / root if root else 0.0

        guess = math.sqrt(threshold / (total * float(share @ centred**2)))
        mass = tilted(newton_root(residual, math.log1p(guess), 600.0, 1e-8))[1]
        return end + float(mass @ (values - end) / mass.sum())

    return limit(float(values.min())), limit(float(values.max()))


def statistics(scores: Array, counts: Array) -> Array:
    """Return the statistic for a mean of 0 in each of a batch of problems.

    `scores` has axes (problem, component, row) and components of similar scale. Rows may have a count of 0.
    """
    size, width, _ = scores.shape
    result = np.full(size, np.inf)
    active, u, w = np.arange(size), scores, counts
    tilt = np.ones(counts.shape)
    for _ in range(40):
        scaled = u / tilt[:, None]
        weighted = scaled * w[:, None]
        gradient = weighted.sum(axis=2)
        hessian = weighted @ scaled.transpose(0, 2, 1)
        hessian += np.eye(width) * (1e-14 * hessian + 1e-300)
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        change = (step[:, None] @ scaled)[:, 0]
        decrement, worst = (step * gradient).sum(axis=1), -change.min(axis=1)
        tilt = tilt * (1 + change * (0.7 / np.maximum(worst, 0.7))[:, None])
        settled = decrement < 1e-7  # The step just taken leaves an error of about the square of this.
        result[active[settled]] = 2 * (w[settled] * np.log(tilt[settled])).sum(axis=1)
        going = ~settled & (worst > 0) & (tilt.max(axis=1) < 1e12)
        if not going.all():
            active, u, w, tilt = active[going], u[going], w[going], tilt[going]
        if not len(active):
            break
    for i in active:
        used = counts[i] > 0
        result[i] = solve(scores[i].T[used], counts[i][used])[0]
    return result.clip(min=0)
