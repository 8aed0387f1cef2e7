"""The limits and tests of `MeanContrasts`, solved together. NaN marks those that are left to the safeguarded solver."""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution import closed_form
from elsurv._core.distribution.batch_newton import UNSEEN, Ends, Quotients, StackedState, walk
from elsurv._core.distribution.constrained import RESTARTING
from elsurv._core.distribution.likelihood import SMALL_RISK_SET, right_censored
from elsurv._core.distribution.means import MeanContrasts
from elsurv._core.solvers import BATCH, MOST_SHRINK, ROUNDING
from elsurv._core.survival import restarting_cumsum
from elsurv._errors import report_progress
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array

_LARGE = 20_000  # Points from which the closed form is tried first.
_SAME_VALUE = 1e-14  # A value this close to the end of its range, relative to its size, is there.
_LEAST_STATISTIC = 2.0  # A risk set is judged against a W of at least this.


class _Asked(NamedTuple):
    """L lanes with w components each. Every array of three axes is (L, k, w), with an entry for each arm."""

    arm: Array
    """(L, k)"""
    column: Array
    """(L, w)"""
    coefficients: Array
    divisors: Array | None
    slopes: Array
    """A positive multiple of the parameters' derivatives in the arms' values, at the estimate."""

    def take(self, lanes: Array) -> "_Asked":
        divisors = None if self.divisors is None else self.divisors[lanes]
        return _Asked(self.arm[lanes], self.column[lanes], self.coefficients[lanes], divisors, self.slopes[lanes])

    def of(self, values: Array) -> Array:
        """Look up (arms, e) values for every arm and component."""
        return values[self.arm[:, :, None], self.column[:, None]]

    @property
    def is_involved(self) -> Array:
        """(L, k)"""
        weights = self.coefficients if self.divisors is None else np.abs(self.coefficients) + np.abs(self.divisors)
        return np.asarray(weights.any(axis=2))


class _LaidOut(NamedTuple):
    """Some lanes at their estimates."""

    stack: StackedState
    quotients: Quotients | None
    cells: Segments
    survivors: Array
    area: Array
    """(points, w) A, for the lanes' `slopes`."""


class BatchSolver:
    """The attributes have a value for each point of `means`, with `UNSEEN` events at those that have none."""

    def __init__(self, means: MeanContrasts) -> None:
        self.means = means
        cells = means.cells
        self.events = means.events.copy()
        self.events[cells.ends] = means.at_risk[cells.ends]
        self.survivors = means.survivors
        """K, with 1 at each cell's end, where there is no hazard to tilt."""
        self.survivors[cells.ends] = 1
        self.right = np.zeros(cells.total)
        self.right[:-1] = right_censored(means.events, means.at_risk)
        self.right[cells.ends] = 0
        self.has_entry = bool(self.right.min() < 0)
        self.survival = means.survival
        self.has_unseen = not self.events.all()
        if self.has_unseen:
            unseen = UNSEEN * (self.events == 0)
            self.events = self.events + unseen
            self.survivors += cells.from_end(unseen) - unseen
            surviving = self.survivors / (self.survivors + self.events)
            surviving[cells.ends] = 0
            self.survival = cells.running(np.multiply, surviving)

    @functools.cached_property
    def mass(self) -> Array:
        hazard = self.events / (self.events + self.survivors)
        hazard[self.means.cells.ends] = 1
        return np.asarray(hazard * self.means.cells.lagged(self.survival, 1.0))

    @functools.cached_property
    def _range(self) -> tuple[Array, Array]:
        """The (arms, e) least and greatest that each value can be. For a quotient over strata they are only bounds."""
        means = self.means
        if means.denominator is None:
            proportion = means.proportion[:, None]
            return means.arms.sum(proportion * means.cells.min(means.g)), means.arms.sum(
                proportion * means.cells.max(means.g)
            )
        rates = means.g / means.denominator
        return means.arm_points.reduce(np.fmin, rates, np.nan), means.arm_points.reduce(np.fmax, rates, np.nan)

    def _reach(self, asked: _Asked, weights: Array) -> Array:
        """Return the (L, w) greatest that Σ weights × value can be."""
        least, greatest = map(asked.of, self._range)
        return np.asarray(np.where(weights != 0, weights * np.where(weights > 0, greatest, least), 0).sum(axis=1))

    def _asked(self, dataset: Array, which: Array) -> _Asked:
        means = self.means
        row, column = np.divmod(which, means.width)
        arm = dataset[:, None] * means.groups + np.arange(means.groups)
        slopes = coefficients = means.coefficients[row].transpose(0, 2, 1)
        divisors = None
        if means.divisors is not None:
            divisors = means.divisors[row].transpose(0, 2, 1)
            top, bottom = (part[dataset[:, None], which][:, None] for part in (means.top, means.bottom))
            slopes = bottom * coefficients - top * divisors
        return _Asked(arm, column, coefficients, divisors, slopes)

    def _sizes(self, asked: _Asked) -> Array:
        return np.asarray((self.means.arm_points.sizes[asked.arm] * asked.is_involved).sum(axis=1))

    def limits(self, dataset: Array, component: Array, threshold: Array) -> Array:
        """Return a row of (lower, upper) for each of some problems, at its own component and threshold."""
        means = self.means
        twice = np.arange(len(dataset)).repeat(2)
        side = np.tile([-1.0, 1.0], len(dataset))
        threshold = threshold[twice]
        estimate = side * means.estimate[dataset, component][twice]
        asked = self._asked(dataset[twice], component[twice, None])
        signs = side[:, None, None]
        asked = asked._replace(coefficients=signs * asked.coefficients, slopes=signs * asked.slopes)

        # Each lane is now an upper limit. One whose estimate is at the end of its range has nowhere to go.
        values = asked.of(means.values)
        least, greatest = map(asked.of, self._range)
        room = np.where(asked.slopes > 0, greatest - values, values - least)
        is_at_end = ((asked.slopes == 0) | (room <= _SAME_VALUE * np.abs(values))).all(axis=(1, 2))
        limits = np.where(is_at_end, estimate, np.nan)
        if asked.divisors is None and means.denominator is None:
            for i in true_indices(self._sizes(asked)[1::2] > _LARGE) if means.cells.total > _LARGE else ():
                pair = slice(2 * i, 2 * i + 2)
                limits[pair] = np.fmin(limits[pair], estimate[pair] + self._closed_form(asked, 2 * i + 1, threshold))
        is_left = np.isnan(limits)
        if asked.divisors is not None:  # With negative values, a divisor may pass through 0.
            is_signed = (least < 0).any(axis=(1, 2))
            limits[is_signed] = np.nan
            is_left &= ~is_signed

        left = is_left.nonzero()[0]
        limits[left] = self._solve(asked.take(left), None, threshold[left])[0][:, 0]
        if asked.divisors is None:
            limits = np.minimum(limits, self._reach(asked, asked.coefficients)[:, 0])
        return np.asarray(side * np.maximum(limits, estimate)).reshape(-1, 2)

    def _closed_form(self, asked: _Asked, lane: int, threshold: Array) -> Array:
        """Return how far a large problem's limits are below its estimate and above, or NaN."""
        means = self.means
        strips = means.strips()[:, asked.column[lane, 0]]
        samples = []
        for arm, coefficient in zip(asked.arm[lane], asked.coefficients[lane, :, 0], strict=True):
            for cell in range(means.arms.starts[arm], means.arms.stops[arm]) if coefficient else ():
                gaps = slice(means.cells.starts[cell], means.cells.ends[cell])
                samples.append(
                    (self.events[gaps], self.survivors[gaps], coefficient * means.proportion[cell] * strips[gaps])
                )
        return np.full(2, np.nan) if self.has_unseen else closed_form.distances(samples, threshold[lane])

    def statistics(self, dataset: Array, which: Array, theta: Array) -> Array:
        """Return W for each of some problems, when its own (L, w) components are fixed at θ."""
        means = self.means
        estimate = means.estimate[dataset[:, None], which]
        is_estimate = ((theta == estimate) | (np.abs(theta - estimate) < ROUNDING * np.abs(theta))).all(axis=1)
        asked = self._asked(dataset, which)
        weights, target = asked.coefficients, theta
        if asked.divisors is not None:  # A ratio is tested as numerator − θ × divisor = 0.
            weights, target = weights - theta[:, None] * asked.divisors, 0 * theta
        asked = _Asked(asked.arm, asked.column, weights, None, weights)
        is_outside = ((target > self._reach(asked, weights)) | (-target > self._reach(asked, -weights))).any(axis=1)
        statistic = np.where(is_estimate, 0.0, np.where(is_outside, np.inf, np.nan))

        left = (np.isnan(statistic) & np.isfinite(target).all(axis=1)).nonzero()[0]
        asked, target = asked.take(left), target[left]
        found = self._solve(asked, target, None)[1]
        if means.denominator is not None:
            found[~self._has_one_optimum(asked, target, found)] = np.nan
        statistic[left] = found
        return statistic

    def _has_one_optimum(self, asked: _Asked, target: Array, statistic: Array) -> Array:
        """Mark the tests of quotients that cannot bend enough to hold a second optimum.

        In one arm the constraint is linear. For two in a fixed ratio, each one's W rises ever faster away from its
        estimate, on the log scale. Otherwise W must be small beside the counts, so that ℓ is close to quadratic.
        """
        events = self.means.arm_points.sum(self.events * (self.survival > 0))
        fewest = np.where(asked.is_involved, events[asked.arm], np.inf).min(axis=1)
        arms = asked.is_involved.sum(axis=1)
        is_fixed_ratio = (arms == 2) & (target.shape[1] == 1) & (target[:, 0] == 0)
        return np.asarray((arms == 1) | is_fixed_ratio | (statistic < fewest))

    def _solve(self, asked: _Asked, target: Array | None, threshold: Array | None) -> tuple[Array, Array]:
        """Return each lane's (L, w) parameters and its W, a batch at a time."""
        theta = np.empty(asked.column.shape)
        statistic = np.empty(len(theta))
        batches = Segments(self._sizes(asked) * asked.column.shape[1]).batches(BATCH)
        for batch in batches:
            goals = (None if goal is None else goal[batch] for goal in (target, threshold))
            theta[batch], statistic[batch], _ = self._walk(asked.take(batch) if len(batches) > 1 else asked, *goals)
            report_progress()
        return theta, statistic

    def _lay_out(self, asked: _Asked) -> _LaidOut:
        means = self.means
        lane, group = asked.is_involved.nonzero()
        by_lane = Segments.of(lane, len(asked.arm))
        cell, by_arm = means.arms.take(asked.arm[lane, group])
        places, cells = means.cells.take(cell)
        points = as_slice(places) if by_lane.count == 1 else places
        arms = cells.merged(by_arm)
        lanes = arms.merged(by_lane)

        def at_points(values: Array, weights: Array | None = None) -> Array:
            """Return the (points, w) values of the lanes' own columns, times their cells' shares and arms' weights."""
            is_one_column = means.width == asked.column.shape[1] == 1
            own = values[points] if is_one_column else values[places[:, None], lanes.spread(asked.column)]
            factor = means.proportion[cell, None] * (1 if weights is None else by_arm.spread(weights[lane, group]))
            return np.asarray(own * cells.spread(factor))

        quotients = None
        if asked.divisors is None and means.denominator is None:
            g = at_points(self._centred, asked.coefficients)
        else:
            g = at_points(means.g)
            denominator = None if means.denominator is None else at_points(means.denominator).T
            divisors = None if asked.divisors is None else asked.divisors[lane, group]
            quotients = Quotients(arms, by_lane, denominator, asked.coefficients[lane, group], divisors)
        stack = StackedState(
            self.events[points], self.right[points], self.mass[points], self.survival[points], lanes, g.T
        )
        return _LaidOut(stack, quotients, cells, self.survivors[points], at_points(means.area, asked.slopes))

    @functools.cached_property
    def _centred(self) -> Array:
        """g less its mean in each cell, which loses no digits to a distant origin."""
        return np.asarray(self.means.g - self.means.cells.spread(self.means.cell_means))

    def _walk(self, asked: _Asked, target: Array | None, threshold: Array | None) -> Ends:
        stack, quotients, cells, survivors, area = self._lay_out(asked)
        estimate = (asked.coefficients * asked.of(self.means.values)).sum(axis=1)
        statistic = np.zeros(len(estimate))
        if len(stack.g) == 1:
            gap = None if target is None else (target - estimate)[:, 0]
            stack, statistic = _tilted(stack, cells, survivors, area[:, 0], gap, threshold)
        del area

        offset = estimate if quotients is None else 0.0
        shifted = None if target is None else target - offset
        ends = walk(stack, statistic, target=shifted, threshold=threshold, quotients=quotients)
        ends.theta[:] += offset
        if ends.pull is not None and RESTARTING.get():
            is_doubtful = _may_have_other_optima(stack, cells, survivors, ends.statistic, ends.pull)
            ends.theta[is_doubtful] = ends.statistic[is_doubtful] = np.nan
        return ends


def _tilted(
    stack: StackedState, cells: Segments, survivors: Array, area: Array, gap: Array | None, threshold: Array | None
) -> tuple[StackedState, Array]:
    """Move the lanes from their maxima to the hazards d / (R + xA), and return their W there too.

    To first order, that raises the parameter by xV and W by x²V, where V is Greenwood's variance.
    """
    lanes, events = stack.lanes, stack.events
    at_risk = survivors + events
    rate = area / survivors
    variance = lanes.sum(rate * area * events / at_risk)
    x = np.sqrt(threshold / variance) if gap is None else gap / variance
    x = np.where(np.isfinite(x), x, 0.0)
    x *= MOST_SHRINK / np.maximum(-lanes.min(lanes.spread(x) * rate), MOST_SHRINK)
    shift = lanes.spread(x) * area

    survival_gain = np.log1p(events * shift / (survivors * (at_risk + shift)))  # Of log(1 − h).
    statistic = 2 * lanes.sum(events * np.log1p(shift / at_risk) - survivors * survival_gain)
    is_first = np.zeros(len(events), dtype=bool)
    is_first[cells.starts] = True
    growth = np.exp(restarting_cumsum(np.where(np.isfinite(survival_gain), survival_gain, 0), is_first))
    mass = stack.mass * cells.lagged(growth, 1.0) * at_risk / (at_risk + shift)
    return stack._replace(mass=mass, survival=stack.survival * growth), statistic


def _may_have_other_optima(
    stack: StackedState, cells: Segments, survivors: Array, statistic: Array, pull: Array
) -> Array:
    """Mark the lanes in which delayed entry may have left a better optimum than the one found.

    That needs a cell whose risk set grows, and is somewhere small. A solution is the best if it also maximises
    ℓ + ηθ, whose stationary hazards are d / (R + B) with B = Σ ηaS. That sum lies between −`fall` and `rise`, and it is
    unique if the map from B through the hazards to B is a contraction. One cell with a monotone g has one optimum too.
    """
    by_lane = Segments.of(stack.lanes.owner[cells.starts], stack.lanes.count)
    smallest = cells.min(np.where(stack.survival > 0, survivors, np.inf))
    is_small = smallest < SMALL_RISK_SET * by_lane.spread(np.maximum(statistic, _LEAST_STATISTIC))

    rise = cells.from_end(np.maximum(pull, 0))
    fall = cells.from_end(np.maximum(-pull, 0))
    room = np.maximum(survivors - fall, 0)
    contraction = cells.sum(np.where(rise > 0, rise * stack.events / (room * (room + stack.events)), 0))
    is_monotone = (rise[cells.starts] == 0) | (fall[cells.starts] == 0)
    is_alone = by_lane.spread(by_lane.sizes == 1) & (len(stack.g) == 1)
    return by_lane.any(cells.any(stack.right < 0) & is_small & ~(contraction < 1) & ~(is_alone & is_monotone))
