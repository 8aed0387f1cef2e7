"""Point estimates for censored regression. Distances are in standard errors, and each result is a (p,) β."""

import math

import numpy as np
from scipy import optimize

from elsurv._aft.covariance import least_squares_axes, off_ties, sandwich, slopes
from elsurv._aft.equations import CaseWeighted, Equation, EventScores, QuantileWeighted
from elsurv._aft.residuals import Ranked, RegressionRows
from elsurv._core.survival import from_end
from elsurv._errors import NotConverged
from elsurv._types import Array

MANY_ROWS = 10_000
"""From here the steps of U are so small that it can be treated as smooth."""

_MOST_RESCALINGS = 8
_MOST_ROOT_STEPS = 200
_STALE_SCALE = 2.0  # After moving this far, the slopes are taken again.
_FIRST_BOX = 0.1  # The half-width of the first trust box of the cutting planes.
_LEVEL = 1e-9  # A plane with this share of the steepest one's slope is level, but for rounding.
_CHEAP_CUTS = 5000  # With fewer numbers than this in X, extra cuts cost less than the linear programs that they save.
_SAME_ITERATE = 1e-10
_MOST_ITERATES = 5000
_SETTLED_ITERATES = 0.01  # Iterates of a long table that all stay this close have converged, for every purpose.
_LONG_WORK = 5e6  # Rows times iterates, after which a cycle is no longer waited for.


def least_squares(x: Array, y: Array, weights: Array) -> Array:
    root = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq((x * root).T, y * root, rcond=None)[0])


def _approach(equation: Equation, beta: Array, precision: float) -> tuple[Array, Array, float]:
    """Take Newton steps toward a root of a U that may have none, halving their length each time one reverses.

    Return β, the sandwich axes, and the size of U that is left.
    """
    for _ in range(_MOST_RESCALINGS):
        axes, whiten = sandwich(equation, beta)
        start = beta = off_ties(beta, axes)
        inverse = np.linalg.inv(slopes(equation, beta, axes))
        pace = 1.0
        previous = np.zeros(len(beta))
        for _ in range(_MOST_ROOT_STEPS):
            total = equation.totals(beta[None])[0]
            step = -inverse @ total
            if step @ previous < 0:
                pace /= 2
            beta = beta + pace * axes @ step
            previous = step
            if pace * np.linalg.norm(step) < precision:
                break
        if np.linalg.norm(np.linalg.solve(axes, beta - start)) < _STALE_SCALE + 10 * precision:
            break
    return beta, axes, float(np.linalg.norm(whiten @ total))


def root(equation: Equation, start: Array) -> Array:
    """Find a root of U. A step function need not reach 0, but must be small there or change sign along every axis."""
    beta, axes, left = _approach(equation, start, 1e-10 if len(equation.rows.y) < MANY_ROWS else 1e-4)
    if left > 1:
        around = equation.totals(beta + 0.5 * np.vstack([axes.T, -axes.T]))
        ahead, behind = np.split(np.linalg.solve(slopes(equation, beta, axes), around.T), 2, axis=1)
        if (ahead.diagonal() < 0).any() or (behind.diagonal() > 0).any():
            raise NotConverged("the estimating equation has no root near its starting value.")
    return beta


def _gehan_loss(rows: RegressionRows, betas: Array) -> tuple[Array, Array]:
    """Return Σᵢ Σⱼ δᵢ (eⱼ − eᵢ)⁺ and a subgradient at each β. A gap counts once for each event below and row above."""
    residuals = rows.y - betas @ rows.x
    order = np.argsort(residuals, axis=1)
    counts = rows.counts[order]
    events = (rows.counts * rows.event)[order]
    above = from_end(counts)
    below = np.cumsum(events, axis=1)
    gaps = np.diff(np.take_along_axis(residuals, order, axis=1))
    derivative = np.empty(residuals.shape)
    np.put_along_axis(derivative, order, events * above - counts * below, axis=1)
    return (gaps * below[:, :-1] * above[:, 1:]).sum(axis=1), derivative @ rows.x.T


def _lowest_in_box(heights: Array, gradients: Array, radius: float) -> Array | None:
    """Return the move, within ±radius on each axis, that minimises the highest of the planes height + gradient·move."""
    size = gradients.shape[1]
    reach = radius * np.abs(gradients).sum(axis=1)
    live = heights + reach >= (heights - reach).max()
    unit = float(max(np.median(reach[live]), _LEVEL * reach[live].max())) or 1.0
    found = optimize.linprog(
        np.append(np.zeros(size), 1.0),
        A_ub=np.column_stack([gradients[live] * (radius / unit), -np.ones(live.sum())]),
        b_ub=-heights[live] / unit,
        bounds=[(-1, 1)] * size + [(None, None)],
        options={"presolve": False},
    )
    return np.asarray(radius * found.x[:size]) if found.success else None


def gehan(rows: RegressionRows) -> Array:
    """Minimise Gehan's convex, piecewise linear loss exactly, by cutting planes in a trust box."""
    beta = least_squares(rows.x, rows.y - np.average(rows.y, weights=rows.counts), rows.counts)
    beta, axes, _ = _approach(EventScores(rows, "gehan", False), beta, 0.02)
    size = len(beta)
    star = np.vstack([np.eye(size), -np.eye(size)])
    points, gradients = np.empty((2, 0, size))
    losses = np.empty(0)
    radius = _FIRST_BOX
    new = np.vstack([np.zeros(size), radius * star])
    best = 0
    for _ in range(200 + 100 * size):
        for part in np.array_split(new, min(len(new), 1 + new.size * len(rows.y) // 10**6)):
            loss, gradient = _gehan_loss(rows, beta + part @ axes.T)
            points = np.vstack([points, part])
            losses = np.append(losses, loss)
            gradients = np.vstack([gradients, gradient @ axes])
        noise = 1e-14 * losses[best]
        if losses.min() < losses[best] - noise:
            better = int(np.argmax(losses <= losses.min() + noise))
            radius = max(2 * np.abs(points[better] - points[best]).max(), radius / 4)
            best = better
        else:
            radius *= 0.7
        heights = losses - losses[best] + ((points[best] - points) * gradients).sum(axis=1)
        move = _lowest_in_box(heights, gradients, radius)
        if move is None:
            break
        if (heights + gradients @ move).max() >= -10 * noise:  # By convexity, nothing anywhere is lower.
            estimate: Array = beta + axes @ points[best]
            return estimate
        new = points[best] + np.vstack([move, move / 2])
        if rows.x.size < _CHEAP_CUTS:
            new = np.vstack([new, new[0] + 0.1 * radius * star, points[best] + 0.02 * radius * star])
    raise NotConverged("the Gehan loss has no minimum that could be found.", "Remove a covariate, or add events.")


def rank(rows: RegressionRows, weight: str) -> Array:
    """Return Gehan's estimate, or the root of the log-rank equation that is reached from it."""
    beta = gehan(rows)
    return beta if weight == "gehan" else root(EventScores(rows, weight, False), beta)


def buckley_james(rows: RegressionRows) -> Array:
    """Iterate least squares on imputed responses until an iterate recurs, and average the cycle."""
    weighted = rows.x * rows.counts
    projection = np.linalg.solve(weighted @ rows.x.T, weighted)
    beta = projection @ rows.y
    whiten = np.linalg.inv(least_squares_axes(rows, beta))
    history = np.empty((_MOST_ITERATES, len(beta)))
    for count in range(_MOST_ITERATES):
        history[count] = whiten @ beta
        ranked = Ranked(rows, beta[None])
        imputed = rows.y.copy()
        imputed[ranked.order[0]] += (ranked.remaining() * ~ranked.event)[0]
        beta = projection @ imputed

        distance = np.abs(history[: count + 1] - whiten @ beta).max(axis=1)
        recurs = np.flatnonzero(distance < _SAME_ITERATE + 1e-14 * np.abs(history[count]).max())
        if len(recurs):
            return np.linalg.solve(whiten, history[recurs[-1] : count + 1].mean(axis=0))
        is_long = len(rows.y) * _MOST_ITERATES > 2 * _LONG_WORK and count >= max(60, _LONG_WORK / len(rows.y))
        if is_long and distance[count // 2 :].max() < _SETTLED_ITERATES:
            return np.linalg.solve(whiten, history[count // 2 : count + 1].mean(axis=0))
    raise NotConverged(
        "the Buckley-James iteration neither settles nor cycles. RankRegELTest has an estimate that always exists."
    )


def case_weighted(equation: CaseWeighted) -> Array:
    x, y, mass = equation.points.g, equation.y, equation.points.mass
    beta = least_squares(x, y, mass)
    if isinstance(equation, QuantileWeighted):
        return beta + _quantile_regression(x, y - beta @ x, mass, equation.quantile)
    return beta if equation.psi is None else root(equation, beta)


def _quantile_regression(x: Array, y: Array, mass: Array, quantile: float) -> Array:
    """Solve the dual linear program, whose multipliers are the coefficients."""
    scale = math.sqrt(mass @ y**2) or 1.0
    bounds = np.outer(mass * len(mass), [quantile - 1, quantile])
    method = "highs-ds" if len(y) < 2000 else "highs-ipm"
    found = optimize.linprog(
        -y / scale, A_eq=x, b_eq=np.zeros(len(x)), bounds=bounds, method=method, options={"presolve": False}
    )
    if not found.success:
        raise NotConverged(f"the quantile regression's linear program failed. {found.message}")
    beta: Array = -scale * found.eqlin.marginals
    return beta


def residual_mean(rows: RegressionRows, beta: Array) -> float:
    """Return the Kaplan–Meier mean of the residuals."""
    ranked = Ranked(rows, beta[None])
    return float((ranked.e * ranked.unit_mass * ranked.w)[ranked.event | ranked.final].sum())
