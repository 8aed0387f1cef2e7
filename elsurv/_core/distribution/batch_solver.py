"""The batched solver for contrasts of means: many confidence limits and tests, found together.

The notation is that of `means`. A problem is one optimisation: one limit, or one test, in one data set.
W is the likelihood-ratio statistic, twice the drop in the log-likelihood ℓ. Each problem goes through these stages:

1. It may need no iteration, because its answer is the estimate, is beyond the range of θ, or comes from `closed_form`.
2. Otherwise the cells on which it depends are copied into a stack, for `batch_newton`.
3. A problem with one component starts from the hazards d / (R + λA). The exact solution has that form, and the start
   takes A at the estimate and λ from Greenwood's variance.
4. Newton's steps are taken in the whole stack.

The answer is NaN if the steps do not converge, or if the optimum that they found may be only a local one. The caller
passes those problems to the safeguarded solver.
"""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution import closed_form
from elsurv._core.distribution.batch_newton import (
    NEGLIGIBLE_EVENTS,
    NonlinearParameters,
    StackedState,
    StackSolutions,
    walk,
)
from elsurv._core.distribution.constrained import RESTARTING
from elsurv._core.distribution.likelihood import SMALL_RISK_SET, right_censored
from elsurv._core.distribution.means import MeanContrasts
from elsurv._core.solvers import MAX_SHRINK, ROUNDING, SOLVER_BLOCK_ROWS
from elsurv._core.survival import restarting_cumsum
from elsurv._errors import report_progress
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array

_MIN_CLOSED_FORM_POINTS = 20_000  # The closed form is tried first for a problem with more support points than this.
_RANGE_TOLERANCE = 1e-14  # A value that is this close to the end of its range, relative to its size, is at the end.
_MIN_STATISTIC = 2.0  # In judging whether a risk set is small beside W, W counts as at least this.


class _ContrastProblems(NamedTuple):
    """The contrasts that n problems constrain. Each problem has w components, and a data set has k arms."""

    arm: Array
    """(n, k) The indices of the arms of each problem's data set."""
    column: Array
    """(n, w) The estimand of each component, as a column of the values f."""
    coefficients: Array
    """(n, k, w) Each component's row of C."""
    divisors: Array | None
    """(n, k, w) Each component's row of D, if the contrasts are ratios."""
    slopes: Array
    """(n, k, w) A positive multiple of the derivatives ∂θ/∂f at the estimate."""

    def take(self, indices: Array) -> "_ContrastProblems":
        return _ContrastProblems(
            arm=self.arm[indices],
            column=self.column[indices],
            coefficients=self.coefficients[indices],
            divisors=None if self.divisors is None else self.divisors[indices],
            slopes=self.slopes[indices],
        )

    def look_up(self, values: Array) -> Array:
        """Select from (arms, e) values the (n, k, w) ones for each problem's arms and components."""
        return values[self.arm[:, :, None], self.column[:, None]]

    @property
    def is_involved(self) -> Array:
        """An (n, k) mask of the arms on which each problem's contrast depends."""
        weights = self.coefficients if self.divisors is None else np.abs(self.coefficients) + np.abs(self.divisors)
        return np.asarray(weights.any(axis=2))


class _InitialStack(NamedTuple):
    """A stack of problems at their estimates, with what is needed to choose their starting values."""

    stack: StackedState
    nonlinear: NonlinearParameters | None
    cells: Segments
    """The points of each cell in the stack."""
    survivors: Array
    """(points,) K."""
    area: Array
    """(points, w) The sums A, weighted by the problems' `slopes`, so that they are those of θ and not of f."""


class BatchSolver:
    """The solver that finds many limits and tests of one `MeanContrasts` together.

    A point with no events, which is called optional, is given `NEGLIGIBLE_EVENTS`, so that every mass is positive.
    The arrays below have an element for each support point, and allow for those events.

    Attributes
    ----------
    events : (m,) array
        The counts d. At the last point of a cell, everybody who is at risk counts as an event.
    survivors : (m,) array
        K = R − d, with 1 at the last point of each cell, where there is no hazard to tilt.
    right : (m,) array
        The right-censorings minus the entries in the gap after each point.
    survival : (m,) array
        The estimate of S.
    has_entry, has_optional : bool
        Whether entries outnumber censorings in any gap, and whether any point is optional.
    """

    def __init__(self, means: MeanContrasts) -> None:
        self.means = means
        cells = means.cells
        ends = cells.ends
        self.events = means.events.copy()
        self.events[ends] = means.at_risk[ends]
        self.survivors = means.at_risk - means.events
        self.survivors[ends] = 1
        self.right = np.zeros(cells.total)
        self.right[:-1] = right_censored(means.events, means.at_risk)
        self.right[ends] = 0
        self.has_entry = bool(self.right.min() < 0)
        self.survival = means.survival
        self.has_optional = not self.events.all()
        if self.has_optional:
            added_events = NEGLIGIBLE_EVENTS * (self.events == 0)
            self.events = self.events + added_events
            self.survivors += cells.from_end(added_events) - added_events  # They survive all the earlier points.
            surviving = self.survivors / (self.survivors + self.events)
            surviving[ends] = 0
            self.survival = cells.running(np.multiply, surviving)

    @functools.cached_property
    def mass(self) -> Array:
        """The (m,) estimated masses p, which are all positive."""
        hazard = self.events / (self.events + self.survivors)
        hazard[self.means.cells.ends] = 1
        return np.asarray(hazard * self.means.cells.lagged(self.survival, 1.0))

    @functools.cached_property
    def _range(self) -> tuple[Array, Array]:
        """The (arms, e) least and greatest possible values f. For a quotient over strata, they are only bounds."""
        means = self.means
        if means.denominator is None:
            weights = means.cell_weights[:, None]
            least, greatest = means.cells.min(means.g), means.cells.max(means.g)
            return means.arms.sum(weights * least), means.arms.sum(weights * greatest)
        rates = means.g / means.denominator
        return means.arm_points.reduce(np.fmin, rates, np.nan), means.arm_points.reduce(np.fmax, rates, np.nan)

    def _greatest_possible(self, problems: _ContrastProblems, weights: Array) -> Array:
        """Return the (n, w) greatest values that Σ weights × f can take, for (n, k, w) weights."""
        least, greatest = map(problems.look_up, self._range)
        terms = weights * np.where(weights > 0, greatest, least)
        return np.asarray(np.where(weights != 0, terms, 0).sum(axis=1))

    def _build_problems(self, dataset: Array, components: Array) -> _ContrastProblems:
        """Describe n problems, given the (n,) data set of each and its (n, w) components of θ."""
        means = self.means
        row, column = np.divmod(components, means.n_estimands)
        arm = dataset[:, None] * means.n_groups + np.arange(means.n_groups)
        slopes = coefficients = means.coefficients[row].transpose(0, 2, 1)
        divisors = None
        if means.divisors is not None:
            divisors = means.divisors[row].transpose(0, 2, 1)
            numerator = means.contrast_numerator[dataset[:, None], components][:, None]
            divisor = means.contrast_divisor[dataset[:, None], components][:, None]
            slopes = divisor * coefficients - numerator * divisors  # The quotient rule, times the divisor squared.
        return _ContrastProblems(arm=arm, column=column, coefficients=coefficients, divisors=divisors, slopes=slopes)

    def _sizes(self, problems: _ContrastProblems) -> Array:
        """Return the number of support points that each problem involves."""
        return np.asarray((self.means.arm_points.sizes[problems.arm] * problems.is_involved).sum(axis=1))

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return (n, 2) lower and upper confidence limits, with NaN for those that are left to the safeguarded solver.

        The arguments are (n,). Row i is the interval for `component[i]` in `dataset[i]`, on which W ≤ `threshold[i]`.
        """
        means = self.means
        # Each interval is two problems. The lower limit of θ is minus the upper limit of −θ, so both are upper limits.
        interval = np.arange(len(dataset)).repeat(2)
        side = np.tile([-1.0, 1.0], len(dataset))
        threshold = threshold[interval]
        estimate = side * means.estimate[dataset, component][interval]
        problems = self._build_problems(dataset[interval], component[interval, None])
        signs = side[:, None, None]
        problems = problems._replace(coefficients=signs * problems.coefficients, slopes=signs * problems.slopes)

        # If the estimate is already the greatest possible value, it is the limit.
        values = problems.look_up(means.values)
        least, greatest = map(problems.look_up, self._range)
        room = np.where(problems.slopes > 0, greatest - values, values - least)
        is_at_end = ((problems.slopes == 0) | (room <= _RANGE_TOLERANCE * np.abs(values))).all(axis=(1, 2))
        limits = np.where(is_at_end, estimate, np.nan)
        # The closed form serves a large data set, if θ is linear in the masses.
        if problems.divisors is None and means.denominator is None and means.cells.total > _MIN_CLOSED_FORM_POINTS:
            for i in true_indices(self._sizes(problems)[1::2] > _MIN_CLOSED_FORM_POINTS):
                pair = slice(2 * i, 2 * i + 2)
                limits[pair] = np.fmin(limits[pair], estimate[pair] + self._closed_form(problems, 2 * i + 1, threshold))
        is_unsolved = np.isnan(limits)
        if problems.divisors is not None:
            # With negative values a divisor may pass through 0, which only the safeguarded solver allows for.
            has_negative_values = (least < 0).any(axis=(1, 2))
            limits[has_negative_values] = np.nan
            is_unsolved &= ~has_negative_values

        unsolved = is_unsolved.nonzero()[0]
        limits[unsolved] = self._solve(problems.take(unsolved), target=None, threshold=threshold[unsolved])[0][:, 0]
        if problems.divisors is None:
            limits = np.minimum(limits, self._greatest_possible(problems, problems.coefficients)[:, 0])
        return np.asarray(side * np.maximum(limits, estimate)).reshape(-1, 2)

    def _closed_form(self, problems: _ContrastProblems, problem: int, threshold: Array) -> Array:
        """Return how far a large data set's two limits are from its estimate, or NaN if the series does not apply.

        `problem` is the index of the problem for its upper limit.
        """
        means = self.means
        survival_terms = means.survival_terms()[:, problems.column[problem, 0]]
        samples = []
        for arm, coefficient in zip(problems.arm[problem], problems.coefficients[problem, :, 0], strict=True):
            if not coefficient:
                continue
            for cell in range(means.arms.starts[arm], means.arms.stops[arm]):
                gaps = slice(means.cells.starts[cell], means.cells.ends[cell])
                terms = coefficient * means.cell_weights[cell] * survival_terms[gaps]
                samples.append((self.events[gaps], self.survivors[gaps], terms))
        return np.full(2, np.nan) if self.has_optional else closed_form.distances(samples, threshold[problem])

    def statistics(self, dataset: Array, components: Array, theta: Array) -> Array:
        """Return W for each of n tests, with NaN for those that are left to the safeguarded solver.

        Test i holds the components `components[i]` of `dataset[i]` at `theta[i]`. Both of those arrays are (n, w).
        """
        means = self.means
        estimate = means.estimate[dataset[:, None], components]
        is_estimate = ((theta == estimate) | (np.abs(theta - estimate) < ROUNDING * np.abs(theta))).all(axis=1)
        problems = self._build_problems(dataset, components)
        weights, target = problems.coefficients, theta
        if problems.divisors is not None:  # A ratio is tested as numerator − θ × divisor = 0.
            weights, target = weights - theta[:, None] * problems.divisors, 0 * theta
        problems = _ContrastProblems(problems.arm, problems.column, coefficients=weights, divisors=None, slopes=weights)
        is_too_high = target > self._greatest_possible(problems, weights)
        is_too_low = -target > self._greatest_possible(problems, -weights)
        statistic = np.where((is_too_high | is_too_low).any(axis=1), np.inf, np.nan)
        statistic[is_estimate] = 0.0

        unsolved = (np.isnan(statistic) & np.isfinite(target).all(axis=1)).nonzero()[0]
        problems, target = problems.take(unsolved), target[unsolved]
        solved = self._solve(problems, target=target, threshold=None)[1]
        if means.denominator is not None:
            solved[~self._has_one_optimum(problems, target, solved)] = np.nan
        statistic[unsolved] = solved
        return statistic

    def _has_one_optimum(self, problems: _ContrastProblems, target: Array, statistic: Array) -> Array:
        """Say which tests of quotients cannot have a second local optimum, although their constraints are not linear.

        A constraint on one arm can be rewritten as a linear one. If two arms are held in a fixed ratio, each arm's W is
        convex in the logarithm of its value, so their sum has one minimum. In any other case, W must be smaller than
        every arm's count of events, so that ℓ is close to quadratic.
        """
        events = self.means.arm_points.sum(self.events * (self.survival > 0))
        fewest = np.where(problems.is_involved, events[problems.arm], np.inf).min(axis=1)
        arms = problems.is_involved.sum(axis=1)
        is_fixed_ratio = (arms == 2) & (target.shape[1] == 1) & (target[:, 0] == 0)
        return np.asarray((arms == 1) | is_fixed_ratio | (statistic < fewest))

    def _solve(self, problems: _ContrastProblems, target: Array | None, threshold: Array | None) -> tuple[Array, Array]:
        """Return the (n, w) θ and the (n,) W at each problem's solution, solving in batches that fit in cache.

        Give an (n, w) `target` for tests, or an (n,) `threshold` for upper limits.
        """
        theta = np.empty(problems.column.shape)
        statistic = np.empty(len(theta))
        batches = Segments(self._sizes(problems) * problems.column.shape[1]).batches(SOLVER_BLOCK_ROWS)
        for batch in batches:
            goals = (None if goal is None else goal[batch] for goal in (target, threshold))
            in_batch = problems.take(batch) if len(batches) > 1 else problems
            theta[batch], statistic[batch], _ = self._solve_batch(in_batch, *goals)
            report_progress()
        return theta, statistic

    def _build_stack(self, problems: _ContrastProblems) -> _InitialStack:
        """Copy the cells that each problem involves into one stack, with the masses at their estimates."""
        means = self.means
        # Go from the problems to the arms that they involve, then to those arms' cells, and to those cells' points.
        problem, group = problems.is_involved.nonzero()
        by_problem = Segments.from_labels(problem, len(problems.arm))
        cell, by_arm = means.arms.take(problems.arm[problem, group])
        positions, cells = means.cells.take(cell)
        points = as_slice(positions) if by_problem.count == 1 else positions
        arms = cells.merged(by_arm)
        problem_points = arms.merged(by_problem)

        def at_points(values: Array, weights: Array | None = None) -> Array:
            """Select from (m, e) values the (points, w) ones for the stack's points and their problems' estimands.

            Each is multiplied by the weight of its cell, and by the (n, k, w) `weights` of its arm if those are given.
            """
            if means.n_estimands == problems.column.shape[1] == 1:
                selected = values[points]
            else:
                selected = values[positions[:, None], problem_points.spread(problems.column)]
            arm_weights = 1 if weights is None else by_arm.spread(weights[problem, group])
            factor = means.cell_weights[cell, None] * arm_weights
            return np.asarray(selected * cells.spread(factor))

        nonlinear = None
        if problems.divisors is None and means.denominator is None:
            g = at_points(self._centred, problems.coefficients)
        else:
            g = at_points(means.g)
            denominator = None if means.denominator is None else at_points(means.denominator).T
            divisors = None if problems.divisors is None else problems.divisors[problem, group]
            nonlinear = NonlinearParameters(
                arms=arms,
                by_problem=by_problem,
                denominator=denominator,
                coefficients=problems.coefficients[problem, group],
                divisors=divisors,
            )
        stack = StackedState(
            self.events[points], self.right[points], self.mass[points], self.survival[points], problem_points, g.T
        )
        return _InitialStack(
            stack, nonlinear, cells, survivors=self.survivors[points], area=at_points(means.area, problems.slopes)
        )

    @functools.cached_property
    def _centred(self) -> Array:
        """The (m, e) values of g minus their cell's mean, so that no digits are lost if g is far from 0."""
        return np.asarray(self.means.g - self.means.cells.spread(self.means.cell_means))

    def _solve_batch(
        self, problems: _ContrastProblems, target: Array | None, threshold: Array | None
    ) -> StackSolutions:
        """Stack some problems, choose their starting values, and take Newton's steps to their solutions."""
        stack, nonlinear, cells, survivors, area = self._build_stack(problems)
        estimate = (problems.coefficients * problems.look_up(self.means.values)).sum(axis=1)
        statistic = np.zeros(len(estimate))
        if len(stack.g) == 1:
            gap = None if target is None else (target - estimate)[:, 0]
            stack, statistic = _tilted_start(stack, cells, survivors, area[:, 0], gap, threshold)
        del area

        # A linear parameter has a centred g, so the stack measures it from its estimate.
        offset = estimate if nonlinear is None else 0.0
        target = None if target is None else target - offset
        solutions = walk(stack, statistic, target=target, threshold=threshold, nonlinear=nonlinear)
        solutions.theta[:] += offset
        if solutions.constraint_gradient is not None and RESTARTING.get():
            may_be_local = _may_have_other_optima(
                stack, cells, survivors, solutions.statistic, solutions.constraint_gradient
            )
            solutions.theta[may_be_local] = solutions.statistic[may_be_local] = np.nan
        return solutions


def _tilted_start(
    stack: StackedState, cells: Segments, survivors: Array, area: Array, gap: Array | None, threshold: Array | None
) -> tuple[StackedState, Array]:
    """Move each problem from its maximum to the hazards d / (R + λA), and return the new stack with its W.

    To leading order, that raises θ by λV and W by λ²V, where V = Σ A² d / (RK) is Greenwood's variance. So a test takes
    λ = gap / V, where `gap` is the target minus the estimate, and a limit takes λ = √(threshold / V). Either is reduced
    if it would bring some K + λA close to 0, where the hazard is 1.
    """
    problems, events = stack.problems, stack.events
    at_risk = survivors + events
    rate = area / survivors
    variance = problems.sum(rate * area * events / at_risk)
    lam = np.sqrt(threshold / variance) if gap is None else gap / variance
    lam = np.where(np.isfinite(lam), lam, 0.0)
    lam *= MAX_SHRINK / np.maximum(-problems.min(problems.spread(lam) * rate), MAX_SHRINK)
    shift = problems.spread(lam) * area

    # This is the change in each log(1 − h). Its cumulative sum within a cell is the change in log S.
    survival_gain = np.log1p(events * shift / (survivors * (at_risk + shift)))
    statistic = 2 * problems.sum(events * np.log1p(shift / at_risk) - survivors * survival_gain)
    is_first = np.zeros(len(events), dtype=bool)
    is_first[cells.starts] = True
    growth = np.exp(restarting_cumsum(np.where(np.isfinite(survival_gain), survival_gain, 0), is_first))
    mass = stack.mass * cells.lagged(growth, 1.0) * at_risk / (at_risk + shift)
    return stack._replace(mass=mass, survival=stack.survival * growth), statistic


def _may_have_other_optima(
    stack: StackedState, cells: Segments, survivors: Array, statistic: Array, constraint_gradient: Array
) -> Array:
    """Say in which problems delayed entry may have left a better optimum than the one that was found.

    That needs a cell whose risk set grows, and is somewhere small beside W. Even then, two arguments can rule it out.

    First, a solution is the best if it also maximises ℓ + ηθ. The stationary points of that have hazards d / (R + B),
    where Bᵢ = Σ ηaⱼSⱼ over j ≥ i, and ηa is the `constraint_gradient`. There is only one if the map from B, through
    the hazards and S, back to B is a contraction. As 0 ≤ S ≤ 1, B lies between the sum of the negative ηa and the sum
    of the positive ones, and that gives a bound on the contraction factor.

    Second, a problem with one cell and one monotone g has only one optimum.
    """
    by_problem = Segments.from_labels(stack.problems.labels[cells.starts], stack.problems.count)
    smallest = cells.min(np.where(stack.survival > 0, survivors, np.inf))
    is_small = smallest < SMALL_RISK_SET * by_problem.spread(np.maximum(statistic, _MIN_STATISTIC))

    max_shift = cells.from_end(np.maximum(constraint_gradient, 0))
    max_negative_shift = cells.from_end(np.maximum(-constraint_gradient, 0))
    least_survivors = np.maximum(survivors - max_negative_shift, 0)  # A lower bound on K + B.
    bounds = max_shift * stack.events / (least_survivors * (least_survivors + stack.events))
    contraction = cells.sum(np.where(max_shift > 0, bounds, 0))
    is_monotone = (max_shift[cells.starts] == 0) | (max_negative_shift[cells.starts] == 0)
    is_single_mean = by_problem.spread(by_problem.sizes == 1) & (len(stack.g) == 1)
    is_unique = (contraction < 1) | (is_single_mean & is_monotone)
    return by_problem.any(cells.any(stack.right < 0) & is_small & ~is_unique)
