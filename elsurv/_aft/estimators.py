"""The point estimates of censored regression, each of which is a (p,) vector β of standardised coefficients.

- Gehan's rank estimate minimises a convex, piecewise linear loss, and is found exactly by cutting planes.
- The log-rank estimate and case-weighted M-estimates are roots of an estimating function U, found by Newton's method.
- The Buckley–James estimate comes from least squares on imputed responses, iterated.
- Case-weighted least squares has a closed form, and case-weighted quantile regression is a linear program.

Distances and tolerances are in standard errors, along the axes that `covariance` defines, so that no estimate depends
on the units of the data. A residual is e = y − x′β, and w is the number of subjects in a row.
"""

import math

import numpy as np
from scipy import optimize

from elsurv._aft.covariance import break_ties, jacobian, least_squares_axes, sandwich
from elsurv._aft.equations import CaseWeightedEquation, EstimatingEquation, EventScoreEquation, QuantileEquation
from elsurv._aft.residuals import SortedResiduals
from elsurv._aft.rows import RegressionRows
from elsurv._core.survival import from_end
from elsurv._errors import NotConverged
from elsurv._types import Array

SMOOTH_FROM_ROWS = 10_000
"""With this many distinct rows or more, the jumps of U are so small that it can be treated as smooth."""

# Newton's method
_MAX_JACOBIANS = 8
_MAX_NEWTON_STEPS = 200  # With each Jacobian.
_STALE_JACOBIAN_DISTANCE = 2.0  # After β has moved this far, the Jacobian is estimated again.

# Cutting planes
_FIRST_BOX_RADIUS = 0.1  # The half-width of the first trust region.
_NEGLIGIBLE_SLOPE = 1e-9  # A plane with this fraction of the steepest one's slope is horizontal, but for rounding.
_MAX_SIZE_FOR_EXTRA_CUTS = 5000  # With fewer numbers in x, extra planes cost less than the linear programs they save.

# The Buckley–James iteration
_MAX_ITERATIONS = 5000
_RECURRENCE_TOLERANCE = 1e-10  # Two iterates this close are the same.
_CYCLE_BUDGET = 5e6  # Rows times iterations. After this much work on large data, an exact cycle is not waited for,
_CONVERGENCE_TOLERANCE = 0.01  # and iterates that all stay this close together have converged, for every purpose.


def _weighted_least_squares(x: Array, y: Array, weights: Array) -> Array:
    """Return the β that minimises Σ weight × (y − x′β)², for (p, n) covariates x."""
    root_weights = np.sqrt(weights)
    return np.asarray(np.linalg.lstsq((x * root_weights).T, y * root_weights, rcond=None)[0])


def _approach_root(equation: EstimatingEquation, beta: Array, tolerance: float) -> tuple[Array, Array, float]:
    """Take Newton steps from β toward a root of U, until a step is shorter than the tolerance.

    A step function may jump over 0, and full steps would then swing from side to side for ever. So the step size is
    halved each time that the direction reverses. The Jacobian is kept fixed until β has moved far.

    Return the last β, the axes of the sandwich covariance, and the length √(U′V⁻¹U) of the last U, with V its variance.
    """
    for _ in range(_MAX_JACOBIANS):
        axes, whitening = sandwich(equation, beta)
        start = beta = break_ties(beta, axes)
        inverse_jacobian = np.linalg.inv(jacobian(equation, beta, axes))
        step_size = 1.0
        previous_step = np.zeros(len(beta))
        for _ in range(_MAX_NEWTON_STEPS):
            total = equation.totals(beta[None])[0]
            step = -inverse_jacobian @ total
            if step @ previous_step < 0:
                step_size /= 2
            beta = beta + step_size * axes @ step
            previous_step = step
            if step_size * np.linalg.norm(step) < tolerance:
                break
        if np.linalg.norm(np.linalg.solve(axes, beta - start)) < _STALE_JACOBIAN_DISTANCE + 10 * tolerance:
            break
    return beta, axes, float(np.linalg.norm(whitening @ total))


def _find_root(equation: EstimatingEquation, start: Array) -> Array:
    """Return a root of U near `start`.

    A step function need not reach 0. So a point counts as a root if U is within one standard deviation of 0 there, or
    if U changes sign within half a standard error along every axis.
    """
    tolerance = 1e-10 if len(equation.rows.y) < SMOOTH_FROM_ROWS else 1e-4
    beta, axes, score_length = _approach_root(equation, start, tolerance)
    if score_length > 1:
        around = equation.totals(beta + 0.5 * np.vstack([axes.T, -axes.T]))
        # Multiplied by the inverse Jacobian, component j of U should rise through 0 along axis j.
        ahead, behind = np.split(np.linalg.solve(jacobian(equation, beta, axes), around.T), 2, axis=1)
        if (ahead.diagonal() < 0).any() or (behind.diagonal() > 0).any():
            raise NotConverged("the estimating equation has no root near its starting value.")
    return beta


def _gehan_loss(rows: RegressionRows, betas: Array) -> tuple[Array, Array]:
    """Return Gehan's loss and a subgradient of it, as (b,) and (b, p) arrays, at the (b, p) values of β.

    The loss is Σᵢ Σⱼ wᵢ wⱼ δᵢ max(eⱼ − eᵢ, 0), where δ is the event indicator. One sort does instead of the double sum,
    since the gap between two neighbouring residuals counts once for each pair of an event below it and a subject above.
    """
    residuals = rows.y - betas @ rows.x
    order = np.argsort(residuals, axis=1)
    counts = rows.counts[order]
    events = (rows.counts * rows.event)[order]
    subjects_above = from_end(counts)
    events_below = np.cumsum(events, axis=1)
    gaps = np.diff(np.take_along_axis(residuals, order, axis=1))
    derivative = np.empty(residuals.shape)  # With respect to each row's fitted value x′β.
    np.put_along_axis(derivative, order, events * subjects_above - counts * events_below, axis=1)
    return (gaps * events_below[:, :-1] * subjects_above[:, 1:]).sum(axis=1), derivative @ rows.x.T


def _minimise_planes(heights: Array, gradients: Array, radius: float) -> Array | None:
    """Return the move, within ±radius on each axis, that minimises the highest of k planes height + gradient·move.

    `heights` is (k,) and `gradients` is (k, p). This is a linear program in the move and in a bound on all the planes.
    The result is None if the program fails.
    """
    p = gradients.shape[1]
    max_rise = radius * np.abs(gradients).sum(axis=1)
    can_be_highest = heights + max_rise >= (heights - max_rise).max()
    # The program has absolute tolerances, so the box is scaled to ±1, and a typical plane to a rise of 1 within it.
    scale = float(max(np.median(max_rise[can_be_highest]), _NEGLIGIBLE_SLOPE * max_rise[can_be_highest].max())) or 1.0
    solution = optimize.linprog(
        np.append(np.zeros(p), 1.0),
        A_ub=np.column_stack([gradients[can_be_highest] * (radius / scale), -np.ones(can_be_highest.sum())]),
        b_ub=-heights[can_be_highest] / scale,
        bounds=[(-1, 1)] * p + [(None, None)],
        options={"presolve": False},
    )
    return np.asarray(radius * solution.x[:p]) if solution.success else None


def _gehan(rows: RegressionRows) -> Array:
    """Minimise Gehan's loss exactly, by the cutting-plane method with a box as its trust region.

    The loss is convex, so its value and subgradient at any point give a plane that lies below it everywhere. Each round
    finds where the highest of the planes so far is lowest, within a box around the best point, and adds the plane at
    that point. The loss is piecewise linear, so after finitely many rounds the planes match it around its minimum.
    """
    start = _weighted_least_squares(rows.x, rows.y - np.average(rows.y, weights=rows.counts), rows.counts)
    start, axes, _ = _approach_root(EventScoreEquation(rows, "gehan"), start, tolerance=0.02)

    # A point z stands for β = start + axes z.
    p = len(start)
    unit_moves = np.vstack([np.eye(p), -np.eye(p)])
    points, gradients = np.empty((2, 0, p))
    losses = np.empty(0)
    radius = _FIRST_BOX_RADIUS
    new_points = np.vstack([np.zeros(p), radius * unit_moves])
    best = 0
    for _ in range(200 + 100 * p):
        for chunk in np.array_split(new_points, min(len(new_points), 1 + new_points.size * len(rows.y) // 10**6)):
            loss, gradient = _gehan_loss(rows, start + chunk @ axes.T)
            points = np.vstack([points, chunk])
            losses = np.append(losses, loss)
            gradients = np.vstack([gradients, gradient @ axes])

        rounding = 1e-14 * losses[best]
        if losses.min() < losses[best] - rounding:
            new_best = int(np.argmax(losses <= losses.min() + rounding))  # The first of those that tie for the least.
            radius = max(2 * np.abs(points[new_best] - points[best]).max(), radius / 4)
            best = new_best
        else:
            radius *= 0.7

        # The height of each plane at the best point, relative to the loss there.
        heights = losses - losses[best] + ((points[best] - points) * gradients).sum(axis=1)
        move = _minimise_planes(heights, gradients, radius)
        if move is None:
            break
        # If no point in the box can have a lower loss, then by convexity no point anywhere can.
        if (heights + gradients @ move).max() >= -10 * rounding:
            return np.asarray(start + axes @ points[best])
        new_points = points[best] + np.vstack([move, move / 2])
        if rows.x.size < _MAX_SIZE_FOR_EXTRA_CUTS:
            around_new = new_points[0] + 0.1 * radius * unit_moves
            new_points = np.vstack([new_points, around_new, points[best] + 0.02 * radius * unit_moves])
    raise NotConverged("the Gehan loss has no minimum that could be found.", "Remove a covariate, or add events.")


def rank(rows: RegressionRows, weight: str) -> Array:
    """Return the rank estimate of the slopes, for the `weight` "gehan" or "logrank".

    The log-rank equation may have several roots. The estimate is the one that is reached from Gehan's.
    """
    beta = _gehan(rows)
    return beta if weight == "gehan" else _find_root(EventScoreEquation(rows, weight), beta)


def buckley_james(rows: RegressionRows) -> Array:
    """Return the estimate of Buckley and James (1979).

    Each iteration replaces every censored response by its conditional mean, under the Kaplan–Meier distribution of the
    residuals, and refits by least squares. The iterates often end in a cycle and not at one point. So the iteration
    runs until any earlier iterate recurs, and the estimate is the mean over that cycle.
    """
    weighted_x = rows.x * rows.counts
    projection = np.linalg.solve(weighted_x @ rows.x.T, weighted_x)  # (p, n) Takes responses to their least-squares β.
    beta = projection @ rows.y
    to_standard_errors = np.linalg.inv(least_squares_axes(rows, beta))
    history = np.empty((_MAX_ITERATIONS, len(beta)))
    is_large = len(rows.y) * _MAX_ITERATIONS > 2 * _CYCLE_BUDGET
    for iteration in range(_MAX_ITERATIONS):
        history[iteration] = to_standard_errors @ beta
        residuals = SortedResiduals(rows, beta[None])
        imputed = rows.y.copy()
        imputed[residuals.order[0]] += (residuals.mean_residual_life() * ~residuals.event)[0]
        beta = projection @ imputed

        distance = np.abs(history[: iteration + 1] - to_standard_errors @ beta).max(axis=1)
        recurring = np.flatnonzero(distance < _RECURRENCE_TOLERANCE + 1e-14 * np.abs(history[iteration]).max())
        if len(recurring):
            return np.linalg.solve(to_standard_errors, history[recurring[-1] : iteration + 1].mean(axis=0))
        # On large data a cycle can be very long and very narrow. The mean of the later half of the iterates then does.
        is_over_budget = is_large and iteration >= max(60, _CYCLE_BUDGET / len(rows.y))
        if is_over_budget and distance[iteration // 2 :].max() < _CONVERGENCE_TOLERANCE:
            return np.linalg.solve(to_standard_errors, history[iteration // 2 : iteration + 1].mean(axis=0))
    raise NotConverged(
        "the Buckley-James iteration neither converges nor cycles. RankRegELTest has an estimate that always exists."
    )


def case_weighted(equation: CaseWeightedEquation) -> Array:
    """Return the least-squares, quantile or M-estimate with Kaplan–Meier weights. The last two start from the first."""
    x, y, mass = equation.x, equation.y, equation.kaplan_meier.mass
    beta = _weighted_least_squares(x, y, mass)
    if isinstance(equation, QuantileEquation):
        return beta + _quantile_regression(x, y - beta @ x, mass, equation.quantile)
    return beta if equation.psi is None else _find_root(equation, beta)


def _quantile_regression(x: Array, y: Array, mass: Array, quantile: float) -> Array:
    """Return the β that minimises the check loss Σ mass × e (q − 1(e < 0)) for the quantile q, with (p, m) x.

    The dual linear program is the smaller one. It maximises Σ a y subject to Σ a x = 0, with each a between (q − 1) and
    q times its row's mass, and the Lagrange multipliers of its p constraints are the coefficients.
    """
    scale = math.sqrt(mass @ y**2) or 1.0
    bounds = np.outer(mass * len(mass), [quantile - 1, quantile])
    method = "highs-ds" if len(y) < 2000 else "highs-ipm"  # The dual simplex method, or an interior-point one.
    solution = optimize.linprog(
        -y / scale, A_eq=x, b_eq=np.zeros(len(x)), bounds=bounds, method=method, options={"presolve": False}
    )
    if not solution.success:
        raise NotConverged(f"the quantile regression's linear program failed. {solution.message}")
    return np.asarray(-scale * solution.eqlin.marginals)


def residual_mean(rows: RegressionRows, beta: Array) -> float:
    """Return the Kaplan–Meier mean of the residuals, which estimates the intercept if β holds only the slopes."""
    residuals = SortedResiduals(rows, beta[None])
    return float((residuals.e * residuals.subject_mass * residuals.counts)[residuals.has_mass].sum())
