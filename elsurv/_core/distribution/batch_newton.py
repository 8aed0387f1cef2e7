"""Newton's method in many right-censored problems at once, towards their confidence limits or constrained maxima.

A problem is one optimisation: one limit, or one test. It involves one or more independent samples, each with the
log-likelihood ℓ = Σ d log p + Σ c log S of `likelihood`. W = −2 log R is its likelihood-ratio statistic.

The support points of a problem's samples are laid end to end, and so are the problems. We call the result a stack.
Its matrix H = −∇²ℓ is block diagonal, and so is still tridiagonal, and one call to LAPACK takes a step in every
problem. Each point is stored with the gap that follows it. The last point of a sample has no gap, and its S stays 0.

The steps u + ηv are those of `newton`, with a = ∂θ/∂S, u = H⁻¹∇ℓ and v = H⁻¹a, but with no line search and no sequence
of barriers. A problem leaves the stack when it converges. One that does not converge gives NaN, and the caller passes
it to the safeguarded solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv

from elsurv._core.distribution import constrained, newton
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.solvers import MAX_SHRINK, RIDGE, TINY, limit_multiplier
from elsurv._segments import Segments
from elsurv._types import Array

NEGLIGIBLE_EVENTS = 1e-11
"""A point with no events is given this many, as a fixed barrier that keeps its mass positive. W moves by under 1e-9."""

_MAX_STEPS = 40
_STATISTIC_TOLERANCE = 1e-9  # The last step may leave this much error in W, relative to 1 + W.
_CHANGE_TOLERANCE = 0.01  # It must also change no mass by more than this fraction.
_LINEAR_RATE = 0.1  # A step that converges only linearly leaves an error of about this fraction of its decrement.
_TARGET_TOLERANCE = 1e-8  # The gap between θ and its target may be worth this much of W, relative to 1 + W.
_THRESHOLD_TOLERANCE = 3e-5  # Once W is within this fraction of the threshold, a limit is extrapolated linearly.
_MIN_EIGENVALUE = 1e-8  # Constraints whose correlation matrix has a smaller eigenvalue than this are collinear.
_MIN_MASS_RATIO = 1e-7  # A problem is given up if the mass of a point with a whole event shrinks by this factor.
_MIN_FRACTIONAL_MASS_RATIO = 1e-12  # This is the factor for a fraction of an event, whose mass costs less to shrink.


class StackedState(NamedTuple):
    """The counts and the current distributions of a stack of problems, with an entry for each of its m points."""

    events: Array
    """(m,) The count d at the point."""
    right: Array
    """(m,) The count c of right-censorings minus entries, in the gap after the point."""
    mass: Array
    """(m,) The mass p."""
    survival: Array
    """(m,) S after the point, which is exactly 0 at the end of each sample and nowhere else."""
    problems: Segments
    """The points of each problem."""
    g: Array
    """(q, m) A problem's q parameters are Σ p g over its points, unless `NonlinearParameters` says otherwise."""

    def take(self, points: Array, problems: Segments) -> "StackedState":
        """Return the stack of only these points, which `problems` divides into problems."""
        events, right, mass, survival = (column[points] for column in self[:4])
        return StackedState(events, right, mass, survival, problems, self.g.take(points, axis=1))

    def likelihood(self) -> DistributionLikelihood:
        """Return the likelihood of a stack that holds one sample, at its maximum."""
        return DistributionLikelihood(self.events, right=self.right[:-1], left=None, mass=self.mass)

    def variance(self) -> Array:
        """Return the (q, q) variance a H⁻¹ a′ of Σ p g, for a stack that holds one sample, at its maximum."""
        likelihood = self.likelihood()
        directions = np.diff(self.g, axis=1)
        system = likelihood.newton_system(likelihood.maximum, directions, barrier=0.0, definite=False)
        return np.asarray(directions @ system.solutions[1:].T)

    def solve_alone(self) -> newton.Distributions | None:
        """Maximise the likelihood under Σ p g = 0 by the safeguarded method, for a stack that holds one problem."""
        ends = np.flatnonzero(self.survival == 0) + 1
        samples = [
            self.take(points, Segments.single(len(points))) for points in np.split(np.arange(ends[-1]), ends[:-1])
        ]
        return constrained.solve_linear([sample.likelihood() for sample in samples], [sample.g.T for sample in samples])


class NonlinearParameters(NamedTuple):
    """The parameters of a stack's problems, when they are quotients or ratios of means and so not linear in p.

    The points of each problem are divided into arms, one for each group. An arm's value is Σ p g, divided by
    Σ p × `denominator` if there is one. A problem's parameter is Σ `coefficients` × value over its arms, divided by
    Σ `divisors` × value if there are divisors.
    """

    arms: Segments
    """The points of each arm."""
    by_problem: Segments
    """The arms of each problem."""
    denominator: Array | None
    """(q, m)"""
    coefficients: Array
    """(arms, q)"""
    divisors: Array | None
    """(arms, q)"""

    def take(self, points: Array, problems: Array) -> "NonlinearParameters":
        """Return the parameters of only the problems with these indices, whose support points are `points`."""
        arms, by_problem = self.by_problem.take(problems)
        denominator = None if self.denominator is None else self.denominator.take(points, axis=1)
        divisors = None if self.divisors is None else self.divisors[arms]
        return NonlinearParameters(
            arms=Segments(self.arms.sizes[arms]),
            by_problem=by_problem,
            denominator=denominator,
            coefficients=self.coefficients[arms],
            divisors=divisors,
        )

    def at(self, stack: StackedState) -> tuple[Array, Array]:
        """Return the (problems, q) parameters at the stack's masses, and their (q, m) gradients in those masses."""
        gradient = stack.g
        values = self.arms.sum((stack.g * stack.mass).T)
        scale: Array | float = 1.0
        if self.denominator is not None:
            scale = self.arms.sum((self.denominator * stack.mass).T)
            values /= scale
            gradient = gradient - self.arms.spread(values).T * self.denominator
        theta = self.by_problem.sum(self.coefficients * values)
        slopes = self.coefficients
        if self.divisors is not None:
            divisor = self.by_problem.sum(self.divisors * values)
            theta /= divisor
            slopes = (slopes - self.by_problem.spread(theta) * self.divisors) / self.by_problem.spread(divisor)
        return theta, gradient * self.arms.spread(slopes / scale).T


class StackSolutions(NamedTuple):
    """The solution of each problem in a stack, with NaN for those that did not converge."""

    theta: Array
    """(problems, q) The parameters."""
    statistic: Array
    """(problems,) W."""
    constraint_gradient: Array | None
    """(m,) η·a, which equals −∇ℓ at a solution. It is kept only with delayed entry, to check for other optima."""


def _newton_system(stack: StackedState, directions: Array, is_gap: Array) -> tuple[Array, Array]:
    """Return the (m,) ∇ℓ, and a (1 + q, m) array of u = H⁻¹∇ℓ and then v = H⁻¹a for each direction a.

    `is_gap` is false at the last point of each sample. Its row of H is cut off from its neighbours and its gradient
    is 0, so that its S stays 0. Delayed entry can make H indefinite, and then its diagonal is raised to that of the
    Hessian with respect to log S, in which ℓ is concave.
    """
    survival = stack.survival + ~is_gap  # This puts 1 in place of each 0, to be divided by.
    gradient = stack.right / survival
    diagonal = gradient / survival
    mass_score = stack.events / stack.mass
    gradient[:-1] += mass_score[1:] - mass_score[:-1]
    gradient *= is_gap
    mass_curvature = mass_score / stack.mass
    diagonal += mass_curvature
    diagonal[:-1] += mass_curvature[1:]
    off_diagonal = -mass_curvature[1:] * (is_gap[1:] & is_gap[:-1])
    del mass_score, mass_curvature
    right_sides = np.concatenate([gradient[None], directions]).T

    *_, solutions, failed = dptsv(diagonal, off_diagonal, right_sides)
    if failed:
        diagonal -= np.minimum(gradient, 0) / survival * stack.problems.spread(stack.problems.any(stack.right < 0))
        *_, solutions, failed = dptsv(diagonal, off_diagonal, right_sides)
    failed_problems = []
    while failed:  # LAPACK names the row at which rounding has spoilt a problem. Take that problem out of the system.
        failed_problems.append(stack.problems.slice(int(stack.problems.stops.searchsorted(failed))))
        diagonal[failed_problems[-1]] = 1
        off_diagonal[failed_problems[-1]] = 0
        *_, solutions, failed = dptsv(diagonal, off_diagonal, right_sides)
    for span in failed_problems:
        solutions[span] = np.nan
    return gradient, solutions.T


def _multipliers(products: Array, residual: Array) -> Array:
    """Return the (problems, q) η for which the step u + ηv removes the residual of the constraints.

    It solves (a·v) η = −residual − a·u. The (problems, q, 1 + q) `products` hold a·u and then a·v.
    """
    required_change = -residual - products[:, :, 0]
    if required_change.shape[1] == 1:
        return np.asarray(required_change / (products[:, :, 1] + TINY))
    identity = np.eye(required_change.shape[1])
    schur = np.nan_to_num(products[:, :, 1:]) * (1 + RIDGE * identity) + TINY * identity
    return np.asarray(np.linalg.solve(schur, required_change[..., None])[..., 0])


def _is_well_conditioned(variance: Array) -> Array:
    """Say which problems' constraints are far enough from collinear, given their (problems, q, q) variances."""
    error = np.sqrt(np.abs(variance.diagonal(axis1=1, axis2=2)))
    correlation = np.nan_to_num(variance / error[:, None] / error[:, :, None])
    return np.asarray(np.linalg.eigvalsh(np.where(np.eye(variance.shape[1]), 1, correlation))[:, 0] > _MIN_EIGENVALUE)


class _StackedStep(NamedTuple):
    """The Newton step u + ηv of every problem in a stack."""

    survival: Array
    """(m,) The change in S."""
    eta: Array
    """(problems, q) The Lagrange multipliers η."""
    decrement: Array
    """(problems,) The Newton decrement, which is the step's squared length in the metric of H."""
    variance: Array
    """(problems, q, q) The variance a H⁻¹ a′ of the parameters."""


def _propose_step(stack: StackedState, directions: Array, is_gap: Array, miss: Array, is_test: bool) -> _StackedStep:
    """Return each problem's Newton step, given the (q, m) `directions` a.

    In a test, `miss` is the (problems, q) θ − target, and the step removes it. For a limit, `miss` is the (problems,)
    threshold − W, and the step is the limit step of `limit_multiplier`.
    """
    problems = stack.problems
    gradient, solutions = _newton_system(stack, directions, is_gap)
    products = problems.products(directions.T, solutions.T)
    if is_test:
        eta = _multipliers(products, miss)
    else:
        eta = limit_multiplier(miss + problems.sum(gradient * solutions[0]), products[:, 0, 1])[:, None]
    # Turn u into u + ηv, and ∇ℓ into ∇ℓ + ηa, in place.
    step = solutions[0]
    for multiplier, direction, solution in zip(eta.T, directions, solutions[1:], strict=True):
        by_point = problems.spread(multiplier)
        step += by_point * solution
        gradient += by_point * direction
    return _StackedStep(
        survival=step, eta=eta, decrement=np.abs(problems.sum(gradient * step)), variance=products[:, :, 1:]
    )


def _take_step(stack: StackedState, statistic: Array, step: Array, is_gap: Array) -> tuple[StackedState, Array, Array]:
    """Add an (m,) step to S, shortened in any problem where it would shrink some mass too much.

    Return the new stack, each problem's new W, and the largest |Δp / p| that its full step would have made.
    """
    problems = stack.problems
    relative = -step
    relative[1:] += step[:-1]
    relative /= stack.mass
    shrink = -problems.min(relative)
    change = np.maximum(shrink, problems.max(relative))
    if shrink.max() > MAX_SHRINK:
        size = problems.spread(MAX_SHRINK / np.maximum(shrink, MAX_SHRINK))
        step = step * size
        relative *= size
    gain = stack.events * np.log1p(relative) + stack.right * np.log1p(step / (stack.survival + ~is_gap))
    moved = stack._replace(mass=stack.mass * (1 + relative), survival=stack.survival + step)
    return moved, statistic - 2 * problems.sum(gain), change


def _check_convergence(
    step: _StackedStep, change: Array, is_quadratic: Array, theta: Array, statistic: Array, goal: Array, is_test: bool
) -> tuple[Array, Array, Array]:
    """Judge each problem after a step that has brought it to `theta` and `statistic`.

    `change` is the step's largest |Δp / p|, and `goal` is the target of a test or the threshold of a limit. Return a
    mask of the problems that have converged, a mask of those that can move no further, and the θ to report.
    """
    # A true Newton step on a concave ℓ leaves an error of about its decrement times the square of its change.
    error = step.decrement * np.where(is_quadratic, change**2, _LINEAR_RATE)
    has_stopped = (change < _CHANGE_TOLERANCE) & (error < _STATISTIC_TOLERANCE * (1 + statistic))
    is_stuck = has_stopped & (error < _STATISTIC_TOLERANCE**2)
    # Steps also stop where they cannot go on, as when constraints contradict each other, so check that they arrived.
    if is_test:
        has_arrived = np.abs(step.eta * (theta - goal)).sum(axis=1) < _TARGET_TOLERANCE * (1 + statistic)
        has_converged = has_stopped & has_arrived
        if theta.shape[1] > 1:
            has_converged[has_converged] = _is_well_conditioned(step.variance[has_converged])
        return has_converged, is_stuck, theta
    has_converged = has_stopped & (np.abs(goal - statistic) < _THRESHOLD_TOLERANCE * goal)
    # As dW/dθ = 2η, this covers the rest of the way to the threshold.
    return has_converged, is_stuck, theta + (goal - statistic)[:, None] / (2 * step.eta)


def walk(
    stack: StackedState,
    statistic: Array,
    *,
    target: Array | None = None,
    threshold: Array | None = None,
    nonlinear: NonlinearParameters | None = None,
) -> StackSolutions:
    """Take Newton's steps in all the problems of a stack, until each has converged or has been given up.

    Parameters
    ----------
    stack : StackedState
        The starting distributions, in which every mass must be positive.
    statistic : (problems,) array
        W at those distributions.
    target : (problems, q) array, optional
        Give this for tests. Each problem then maximises ℓ with its parameters at the target.
    threshold : (problems,) array, optional
        Give this for limits. Each problem then finds the greatest value of its one parameter at which W equals it.
    nonlinear : NonlinearParameters, optional
        The parameters, if they are not Σ p g.
    """
    goal, is_test = (target, True) if threshold is None else (threshold, False)
    assert goal is not None
    has_entry = stack.problems.any(stack.right < 0)
    result = StackSolutions(
        theta=np.full((stack.problems.count, len(stack.g)), np.nan),
        statistic=np.full(stack.problems.count, np.nan),
        constraint_gradient=np.zeros(stack.problems.total) if has_entry.any() else None,
    )
    # The stack shrinks as problems finish. `index` holds the original number of each problem that is still in it.
    original_starts, index = stack.problems.starts, np.arange(stack.problems.count)
    min_mass = stack.mass * np.where(stack.events < 1, _MIN_FRACTIONAL_MASS_RATIO, _MIN_MASS_RATIO)
    is_quadratic = ~has_entry & (stack.problems.min(stack.events) > NEGLIGIBLE_EVENTS) & (nonlinear is None)
    is_active = (stack.problems.sizes > 1) & np.isfinite(statistic)
    directions = None
    for _ in range(_MAX_STEPS):
        if not is_active.any():
            break
        if not is_active.all():
            kept = is_active.nonzero()[0]
            points, problems = stack.problems.take(kept)
            stack, min_mass = stack.take(points, problems), min_mass[points]
            index, statistic, goal, is_quadratic = index[kept], statistic[kept], goal[kept], is_quadratic[kept]
            nonlinear = None if nonlinear is None else nonlinear.take(points, kept)
            directions = None
        if directions is None:
            is_gap = stack.survival > 0
            theta, directions = _parameter_and_directions(stack, nonlinear, is_gap)
        is_active = np.asarray(np.isfinite(theta).all(axis=1))
        if not is_active.all():  # Drop those problems first, as one NaN would spread through the whole system.
            continue

        step = _propose_step(stack, directions, is_gap, theta - goal if is_test else goal - statistic, is_test)
        if result.constraint_gradient is not None:
            result.constraint_gradient[stack.problems.counted_from(original_starts[index])] = (
                stack.problems.spread(step.eta).T * directions
            ).sum(axis=0)
        stack, statistic, change = _take_step(stack, statistic, step.survival, is_gap)
        if nonlinear is None:  # The directions are constant.
            theta = stack.problems.sum((stack.g * stack.mass).T)
        else:
            theta, directions = _parameter_and_directions(stack, nonlinear, is_gap)

        has_converged, is_stuck, final = _check_convergence(step, change, is_quadratic, theta, statistic, goal, is_test)
        result.theta[index[has_converged]] = final[has_converged]
        result.statistic[index[has_converged]] = np.maximum(statistic[has_converged], 0.0)
        is_active = ~has_converged & ~is_stuck & ~stack.problems.any(~(stack.mass > min_mass))
    return result


def _parameter_and_directions(
    stack: StackedState, nonlinear: NonlinearParameters | None, is_gap: Array
) -> tuple[Array, Array]:
    """Return the (problems, q) parameters θ, and their (q, m) gradients a with respect to S."""
    if nonlinear is None:
        theta, gradient = stack.problems.sum((stack.g * stack.mass).T), stack.g
    else:
        theta, gradient = nonlinear.at(stack)
    directions = np.zeros(gradient.shape)
    np.subtract(gradient[:, 1:], gradient[:, :-1], out=directions[:, :-1], where=is_gap[:-1])
    return theta, directions


def statistics(stack: StackedState, is_possible: Callable[[Array], Array] | None = None) -> Array:
    """Return each problem's W for the test of Σ p g = 0, from a stack that is at its maximum.

    A problem with no points has an infinite W. The safeguarded solver finishes those that do not converge. To save it
    work, `is_possible` may take their indices, and return a mask of the ones that have any solution.
    """
    result = walk(
        stack, np.zeros(stack.problems.count), target=np.zeros((stack.problems.count, len(stack.g)))
    ).statistic
    unsolved = np.flatnonzero(np.isnan(result) & (stack.problems.sizes > 0))
    result[np.isnan(result)] = np.inf
    if is_possible is not None and len(unsolved):
        unsolved = unsolved[is_possible(unsolved)]
    for i in unsolved:
        distributions = stack.take(*stack.problems.take(np.array([i]))).solve_alone()
        result[i] = np.inf if distributions is None else newton.statistic(distributions)
    return result
