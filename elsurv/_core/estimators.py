"""Point estimates for censored regression, and the sandwich scale on which they are searched for and profiled."""

import math

import numpy as np
from scipy import optimize

from elsurv._core import Array, NotConverged, from_end
from elsurv._core.equations import CaseWeighted, Equation, EventScores
from elsurv._core.residuals import Ranked, Rows


def _least_squares(x: Array, y: Array, weights: Array) -> Array:
    root = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq((x * root).T, y * root, rcond=None)[0])


def _rough_axes(rows: Rows, beta: Array) -> Array:
    """Return a square root of the covariance that least squares would have with this many events."""
    residuals, share = rows.y - beta @ rows.x, rows.counts / rows.counts.sum()
    variance = max(share @ (residuals - share @ residuals) ** 2, 1e-12 * np.ptp(rows.y) ** 2)
    information = (rows.x * share) @ rows.x.T * (rows.counts @ rows.event) / variance
    return np.linalg.inv(np.linalg.cholesky(information)).T


def _off_ties(beta: Array, axes: Array) -> Array:
    """Move a hair from an estimate, where residuals often tie, so that rounding cannot choose their order."""
    moved: Array = beta + 1e-4 * axes @ np.sqrt(np.arange(2.0, len(beta) + 2))
    return moved


def _slopes(equation: Equation, beta: Array, axes: Array) -> Array:
    """Difference the estimating function over ± each axis, widening any over which it is flat."""
    for width in 2.0 ** np.arange(8):
        ahead, behind = np.split(equation.totals(beta + width * np.vstack([axes.T, -axes.T])), 2)
        slopes: Array = (ahead - behind).T / (2 * width)
        if np.linalg.cond(slopes) < 1e7:
            return slopes
    raise NotConverged("the estimating equation is flat in some direction. Remove a covariate, or add events.")


def sandwich(equation: Equation, beta: Array) -> tuple[Array, Array]:
    """Return a square root of the sandwich covariance at β, and the matrix that whitens the estimating function."""
    axes = _rough_axes(equation.rows, beta)
    beta = _off_ties(beta, axes)
    spread = equation.spread(beta)
    root = np.linalg.cholesky(spread + 1e-10 * np.trace(spread) * np.eye(len(beta)))
    for _ in range(2):
        factor = axes @ np.linalg.solve(_slopes(equation, beta, axes), root)
        axes = np.linalg.cholesky(factor @ factor.T)
    return axes, np.linalg.inv(root)


def _approach(equation: Equation, beta: Array, precision: float) -> tuple[Array, Array, float]:
    """Step toward a root of a function that may have none, halving the pace each time a step reverses.

    Return β, the sandwich axes, and the size of the function that is left, in standard errors.
    """
    for _ in range(8):
        axes, whiten = sandwich(equation, beta)
        beta = _off_ties(beta, axes)
        inverse, start = np.linalg.inv(_slopes(equation, beta, axes)), beta
        pace, previous = 1.0, np.zeros(len(beta))
        for _ in range(200):
            total = equation.totals(beta[None])[0]
            step = -inverse @ total
            pace *= 0.5 if step @ previous < 0 else 1.0
            beta, previous = beta + pace * axes @ step, step
            if pace * np.linalg.norm(step) < precision:
                break
        if np.linalg.norm(np.linalg.solve(axes, beta - start)) < 2 + 10 * precision:
            break
    return beta, axes, float(np.linalg.norm(whiten @ total))


def root(equation: Equation, start: Array) -> Array:
    beta, axes, left = _approach(equation, start, 1e-10 if len(equation.rows.y) < 10_000 else 1e-4)
    if left > 1e-8:
        # A step function need not reach 0, but it must change sign nearby along every axis.
        size = len(beta)
        around = equation.totals(beta + 0.5 * np.vstack([axes.T, -axes.T]))
        direction = np.linalg.solve(_slopes(equation, beta, axes), around.T)
        if left > 1 and ((direction[:, :size].diagonal() < 0) | (direction[:, size:].diagonal() > 0)).any():
            raise NotConverged("the estimating equation has no root near its starting value.")
    return beta


def _gehan_loss(rows: Rows, betas: Array) -> tuple[Array, Array]:
    """Return Σᵢ Σⱼ δᵢ (eⱼ − eᵢ)⁺ and a subgradient at each β. A gap counts once for each event below and row above."""
    residuals = rows.y - betas @ rows.x
    order = np.argsort(residuals, axis=1)
    counts, events = rows.counts[order], (rows.counts * rows.event)[order]
    above, below = from_end(counts), np.cumsum(events, axis=1)
    loss = (np.diff(np.take_along_axis(residuals, order, axis=1)) * below[:, :-1] * above[:, 1:]).sum(axis=1)
    pull = np.empty(residuals.shape)
    np.put_along_axis(pull, order, events * above - counts * below, axis=1)
    return loss, pull @ rows.x.T


def gehan(rows: Rows) -> Array:
    """Minimise Gehan's convex, piecewise linear loss exactly, by cutting planes in a trust box."""
    beta = _least_squares(rows.x, rows.y - np.average(rows.y, weights=rows.counts), rows.counts)
    beta, axes, _ = _approach(EventScores(rows, "gehan", False), beta, 0.02)
    size = len(beta)
    star = np.vstack([np.eye(size), -np.eye(size)])
    points, losses, slopes = np.empty((0, size)), np.empty(0), np.empty((0, size))
    new, radius, best = np.vstack([np.zeros(size), 0.1 * star]), 0.1, 0
    for _ in range(200 + 100 * size):
        for part in np.array_split(new, min(len(new), 1 + new.size * len(rows.y) // 10**6)):
            loss, slope = _gehan_loss(rows, beta + part @ axes.T)
            points, losses, slopes = (
                np.vstack([points, part]),
                np.append(losses, loss),
                np.vstack([slopes, slope @ axes]),
            )
        noise = 1e-14 * losses[best]
        improved = losses.min() < losses[best] - noise
        if improved:
            challenger = int(np.argmax(losses <= losses.min() + noise))
            moved, best = np.abs(points[challenger] - points[best]).max(), challenger
            radius = max(2 * moved, radius / 4)
        else:
            radius *= 0.7
        # Each cut is a linear function of the move from the best point, which is in units of the radius.
        heights = losses - losses[best] + ((points[best] - points) * slopes).sum(axis=1)
        reach = radius * np.abs(slopes).sum(axis=1)
        live = heights + reach >= (heights - reach).max()
        unit = float(np.median(reach[live])) or 1.0
        found = optimize.linprog(
            np.append(np.zeros(size), 1.0),
            A_ub=np.column_stack([slopes[live] * (radius / unit), -np.ones(live.sum())]),
            b_ub=-heights[live] / unit,
            bounds=[(-1, 1)] * size + [(None, None)],
            options={"presolve": False},
        )
        if not found.success:
            break
        move = radius * found.x[:size]
        if (heights + slopes @ move).max() >= -10 * noise:  # By convexity, nothing anywhere is lower.
            estimate: Array = beta + axes @ points[best]
            return estimate
        new = points[best] + np.vstack([move, move / 2])
        if len(rows.y) * size < 5000:  # Cuts cost less than programs do.
            new = np.vstack([new, new[0] + 0.1 * radius * star, points[best] + 0.02 * radius * star])
    raise NotConverged("the Gehan loss has no minimum that could be found. Remove a covariate, or add events.")


def rank(equation: EventScores) -> Array:
    beta = gehan(equation.rows)
    return beta if equation.weight == "gehan" else root(equation, beta)


def buckley_james(rows: Rows) -> Array:
    """Iterate least squares on imputed responses until an iterate recurs, and average the cycle."""
    weighted = rows.x * rows.counts
    projection = np.linalg.solve(weighted @ rows.x.T, weighted)
    beta = projection @ rows.y
    whiten = np.linalg.inv(_rough_axes(rows, beta))
    history = np.empty((5000, len(beta)))
    for count in range(len(history)):
        history[count] = whiten @ beta
        ranked = Ranked(rows, beta[None])
        raised = np.empty(len(rows.y))
        raised[ranked.order[0]] = (ranked.remaining() * ~ranked.event)[0]
        beta = projection @ (rows.y + raised)
        distance = np.abs(history[: count + 1] - whiten @ beta).max(axis=1)
        recurs = np.flatnonzero(distance < 1e-10 + 1e-14 * np.abs(history[count]).max())
        # With many rows a cycle can be too long to close. The iterates then wander in a tiny region, which is averaged.
        wanders = count >= 60 and count * len(rows.y) > 5e6 and distance[count // 2 :].max() < 1e-2
        if len(recurs) or wanders or (count == len(history) - 1 and distance[count // 2 :].max() < 0.2):
            return np.linalg.solve(whiten, history[recurs[-1] if len(recurs) else count // 2 : count + 1].mean(axis=0))
    raise NotConverged("the Buckley-James iteration does not settle. RankRegELTest has an estimate that always does.")


def case_weighted(equation: CaseWeighted) -> Array:
    x, y, mass = equation.chain.g, equation.y, equation.chain.mass
    beta = _least_squares(x, y, mass)
    if equation.quantile is not None:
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


def residual_mean(rows: Rows, beta: Array) -> float:
    """Return the Kaplan–Meier mean of the residuals."""
    ranked = Ranked(rows, beta[None])
    return float((ranked.e * ranked.unit_mass * ranked.w)[ranked.event | ranked.final].sum())
