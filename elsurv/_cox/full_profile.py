"""Confidence limits and tests for standardised survival and its contrasts, from the profile of the full likelihood.

The likelihood-ratio statistic W for a value of some function g of the parameters is twice the fall in ℓ when g is held
at that value. The confidence limits of g are its least and greatest values at which W is at most a threshold c.

Both are found by Newton's method. Let a be the gradient of g, and H minus the Hessian of ℓ. Each step is u + ηv, where
u = H⁻¹∇ℓ and v = H⁻¹a. For a test, η is chosen so that g reaches its value. For a limit, it is chosen so that W reaches
c (Venzon and Moolgavkar 1988). The steps leave out the curvature of g, which Anderson's acceleration largely makes up
for. They can still fail in a very small sample. A test then falls back on the method of multipliers (Hestenes 1969),
and a limit on a bracketed search with that test.

The likelihood under a hypothesis can have several local maxima, or peaks. They tend to occur when some rows' hazard
ratios are poorly known, and they often make the steps slow. In either case we start again from points around the
estimate of β, and keep the highest peak or the furthest limit. If the data say almost nothing of some row's hazard
ratio, there can be peaks that none of the starts leads to. A result is then refused unless the starts agree.

In a robust fit, W is divided by the design effect of g, which is its sandwich variance over a·v. We take a at the fit
under the hypothesis, so that a test of no effect is the same as that of the exposure's coefficient. The exception is
a prediction for fixed rows at one level. There a is taken at the estimate, so that the design effect at each time is
one number, which `quantile_limits` can bound.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from elsurv._core.solvers import MAX_SHRINK, AndersonAcceleration, find_crossing, limit_multiplier
from elsurv._cox.full_likelihood import FullLikelihood, LikelihoodPoint, solve_positive
from elsurv._cox.standardised_survival import StandardisedSurvival
from elsurv._errors import NotConverged, NotEstimableError
from elsurv._inference.design_effect import DesignEffect
from elsurv._types import Array

# Newton's method. The length of a step is measured in standard errors.
_MAX_STEPS = 80
_MAX_TRUSTED_STEPS = 7  # A solution that takes more steps than this may be on a lower peak.
_MAX_TRUSTED_ERROR = 1.0  # So may any solution, if some row's log hazard ratio has a larger standard error than this.
_MAX_SEARCHED_ERROR = 2.0  # With a standard error larger than this, the starts must all lead to one solution.
_AGREEMENT = 1e-3  # Solutions that differ by less than this fraction are taken to be the same.
_STARTING_STATISTICS = 0.1, 9.0  # The least and the greatest W at the other starts of a test.
# A limit that is not trusted is confirmed by its test, whose statistic must be within this fraction of the threshold.
_STATISTIC_TOLERANCE = 1e-3
_TOLERANCE = 1e-7  # The error that may be left in a limit, in standard errors, or in W or a design effect.
_ROUNDING_PER_EVENT = 1e-14  # A step cannot be made shorter than the rounding error of W.
_MAX_COEFFICIENT_STEP = 1.0
_MAX_RELATIVE_GROWTH = 4.0  # No jump of a baseline, and no subject's mass, grows by more than this multiple of itself.

# The method of multipliers.
_FIRST_PENALTY = 10.0  # The penalty μ on the squared distance from the hypothesis, in the first round.
_PENALTY_GROWTH = 4.0  # The factor by which μ grows in each round.
_MAX_ROUNDS = 16
_ROUND_TOLERANCE = 1e-9  # The rounds end when the squared length of a Newton step is below this multiple of 1 + W.
_MAX_CHANGE = 60.0  # No parameter moves further than this from its estimate.
_REJECTION_FACTOR = 4.0  # In the search for a limit, a test may stop at this multiple of the threshold.

Scale = Callable[[float], tuple[float, float]]
"""A function of φ, which returns its value and its derivative."""


def phi_itself(phi: float) -> tuple[float, float]:
    return phi, 1.0


class Target(NamedTuple):
    """The function g, which is scale(φ) at one level, minus its value at the reference level if there is one."""

    level: int
    bounds: tuple[float, float]
    """The range of g."""
    reference: int | None = None
    scale: Scale = phi_itself


def _levels_of(targets: Sequence[Target]) -> set[int]:
    return {level for target in targets for level in (target.level, target.reference) if level is not None}


class _TestStep(NamedTuple):
    """Newton's step towards the maximum of ℓ under a hypothesis."""

    step: Array
    squared_length: float
    statistic: float
    """W at the end of the step, in the quadratic model of ℓ."""
    gradients: Array
    """The gradient a of each of the hypothesis's functions."""


class _TestSolution(NamedTuple):
    """A peak of ℓ under a hypothesis, which is one `last` step from a `point`."""

    point: LikelihoodPoint
    last: _TestStep
    n_steps: int


class _LimitSolution(NamedTuple):
    """A local extreme of g among the parameters whose W is at the threshold."""

    value: float
    n_steps: int


class _Convergence:
    """The rule that ends Newton's method.

    Each step is shorter than the last by a factor r, which grows with the curvature that the steps leave out. We take
    the largest factor that has been seen. A last step of length s then leaves an error of about r s² in a limit or in
    W, which are stationary there. In a robust fit it also leaves one of about r s in the design effect, which is not.
    """

    def __init__(self, likelihood: FullLikelihood) -> None:
        self.power = 1 if likelihood.models[0].is_robust else 2
        self.rounding = _ROUNDING_PER_EVENT * likelihood.counts.sum()
        self.lengths: list[float] = []

    def is_reached(self, squared_length: float) -> bool:
        """Record the next step, and say whether it can be the last."""
        length = math.sqrt(abs(squared_length))
        self.lengths.append(length)
        if length < self.rounding:
            return True
        factor = max((later / earlier for earlier, later in itertools.pairwise(self.lengths)), default=1.0)
        return min(factor, 1.0) * length**self.power < _TOLERANCE


class FullProfile:
    """The profile likelihood of functions of one standardised `survival`."""

    def __init__(self, survival: StandardisedSurvival) -> None:
        self.survival = survival
        self.likelihood = survival.likelihood
        information = np.append(self.likelihood.information(self.likelihood.maximum).diagonal(), self.likelihood.counts)
        self._errors = information**-0.5
        """The standard error of each parameter, if the others were known."""
        self._predictor_errors: dict[int, float] = {}
        self._phi_at_maximum: dict[int, tuple[float, Array]] = {}

    def level_target(self, level: int) -> Target:
        """Return the target that is φ at one level."""
        return Target(level, self.survival.phi_range(level))

    def _evaluate(self, point: LikelihoodPoint, targets: Sequence[Target]) -> tuple[Array, Array]:
        """Return the (q,) values of some targets at a point, and their gradients as q rows."""
        levels = _levels_of(targets)
        if point is self.likelihood.maximum:
            phi = {level: self._estimated_phi(level) for level in levels}
        else:
            phi = {level: self.survival.phi(point, level) for level in levels}
        values, gradients = np.empty(len(targets)), np.empty((len(targets), len(point.parameters)))
        for i, target in enumerate(targets):
            values[i], slope = target.scale(phi[target.level][0])
            gradients[i] = slope * phi[target.level][1]
            if target.reference is not None:
                value, slope = target.scale(phi[target.reference][0])
                values[i] -= value
                gradients[i] -= slope * phi[target.reference][1]
        return values, gradients

    # At the estimate

    def _estimated_phi(self, level: int) -> tuple[float, Array]:
        """Return φ and its gradient at the maximum, where every search starts."""
        if level not in self._phi_at_maximum:
            self._phi_at_maximum[level] = self.survival.estimate(level)
        return self._phi_at_maximum[level]

    def estimate(self, target: Target) -> float:
        return float(self._evaluate(self.likelihood.maximum, [target])[0][0])

    def influence(self, targets: Sequence[Target]) -> Array:
        """Return each independent unit's influence on the estimates, with a column for each target."""
        return self.likelihood.influence(self._evaluate(self.likelihood.maximum, targets)[1])

    def _model_variance(self, gradients: Array) -> Array:
        return np.asarray(gradients @ self.likelihood.solve(self.likelihood.maximum, gradients).T)

    def _design_effect(self, targets: Sequence[Target], gradients: Array, parameters: Array) -> float:
        """Return the design effect in a test, given the `parameters` under its hypothesis and the `gradients` there."""
        if not self.likelihood.models[0].is_robust:
            return 1.0
        is_prediction = self.survival.population.fitted_rows is None and all(t.reference is None for t in targets)
        if is_prediction:
            gradients = self._evaluate(self.likelihood.maximum, targets)[1]
        effect = DesignEffect(self._model_variance(gradients)[None], self.likelihood.sandwich_variance(gradients)[None])
        change = gradients @ (parameters - self.likelihood.maximum.parameters)
        return effect.of_one(change, np.zeros(len(targets)), range(len(targets)))

    def bartlett_factor(self, targets: Sequence[Target], parameters: Array) -> float:
        """Return the Bartlett factor of a joint test, given the `parameters` under its hypothesis."""
        gradients = self._evaluate(self.likelihood.at(parameters), targets)[1]
        events = self.likelihood.models[0].high_leverage_events
        return events.factor_of_functions(
            gradients[:, self.likelihood.coefficients[0]], self._model_variance(gradients)
        )

    # Steps

    def _moved(self, point: LikelihoodPoint, step: Array, acceleration: AndersonAcceleration) -> LikelihoodPoint:
        """Take a step, which is in β and in relative changes of exp(y). A long step is shortened."""
        p = self.likelihood.n_coefficients
        step = acceleration.improve(point.parameters, step)
        overshoot = max(
            np.abs(step[:p]).max() / _MAX_COEFFICIENT_STEP,
            -step[p:].min() / MAX_SHRINK,
            step[p:].max() / _MAX_RELATIVE_GROWTH,
        )
        change = step / max(overshoot, 1.0)
        change[p:] = np.log1p(change[p:])
        return self.likelihood.at(point.parameters + change, near=point)

    def _other_starts(self, statistic: float) -> list[LikelihoodPoint]:
        """Return the points at which W is about this `statistic`, both ways along each principal axis of β."""
        likelihood, maximum = self.likelihood, self.likelihood.maximum
        information, axes = np.linalg.eigh(likelihood.information(maximum))
        directions = np.pad((axes / np.sqrt(information)).T, [(0, 0), (0, len(likelihood.counts))])

        def start_along(direction: Array) -> LikelihoodPoint:
            """Go along a direction, which is one standard error long, until W reaches the statistic."""

            def point_at(distance: float) -> LikelihoodPoint:
                return likelihood.at(maximum.parameters + distance * direction)

            guess = math.sqrt(statistic)
            return point_at(find_crossing(lambda x: point_at(x).statistic, 0.0, guess, statistic, precision=0.05))

        return [start_along(side * direction) for direction in directions for side in (-1, 1)]

    def _is_trusted(self, n_steps: int, targets: Sequence[Target]) -> bool:
        """Say whether a search that started at the estimate, and took `n_steps`, needs no other starting values."""
        return n_steps <= _MAX_TRUSTED_STEPS and self._predictor_error(targets) <= _MAX_TRUSTED_ERROR

    def _predictor_error(self, targets: Sequence[Target]) -> float:
        """Return the largest standard error of a row's log hazard ratio, at the levels of some targets."""
        levels = _levels_of(targets)
        for level in levels - self._predictor_errors.keys():
            self._predictor_errors[level] = self.survival.largest_predictor_error(level)
        return max(self._predictor_errors[level] for level in levels)

    def _check_search(self, solutions: Sequence[float], targets: Sequence[Target]) -> None:
        """Refuse if the highest peak may have been missed, given the `solutions` from the several starting values."""
        error = self._predictor_error(targets)
        if error > _MAX_SEARCHED_ERROR and not (solutions and np.allclose(solutions, solutions[0], rtol=_AGREEMENT)):
            raise NotEstimableError(
                "The likelihood has no clear maximum, as there are too few events for these covariates. One row's log "
                f"hazard ratio, against the mean of the covariates, has a standard error of {error:.3g}.",
                "Use fewer terms in the formula, or leave out rows with extreme covariates.",
            )

    def _test_step(self, point: LikelihoodPoint, targets: Sequence[Target], values: Array) -> _TestStep:
        current, gradients = self._evaluate(point, targets)
        solutions = self.likelihood.solve(point, np.vstack([point.score, gradients]))
        u, v = solutions[0], solutions[1:]
        eta = solve_positive(gradients @ v.T, values - current - gradients @ u)
        step = u + eta @ v
        squared_length = float((point.score + eta @ gradients) @ step)
        statistic = point.statistic - 2 * float(point.score @ step) + squared_length
        return _TestStep(step, squared_length, statistic=max(statistic, 0.0), gradients=gradients)

    # Tests

    def constrain(
        self, targets: Sequence[Target], values: Array, rescale: bool = True, ceiling: float = math.inf
    ) -> tuple[float, Array]:
        """Test that some targets have these values. Return the statistic, and the parameters under that hypothesis.

        The statistic is divided by any design effect, unless `rescale` is false. It is infinite, and there are no
        parameters, if a value is outside its target's range, or is found to have a statistic of over `ceiling`.
        """
        rejected = math.inf, np.empty(0)
        if not all(target.bounds[0] < value < target.bounds[1] for target, value in zip(targets, values, strict=True)):
            return rejected

        def effect(point: LikelihoodPoint, last: _TestStep) -> float:
            return self._design_effect(targets, last.gradients, point.parameters + last.step) if rescale else 1.0

        if peak := self._highest_peak(targets, values):
            return peak.last.statistic / effect(peak.point, peak.last), peak.point.parameters + peak.last.step
        for point, last in self._rounds_of_multipliers(targets, values):
            if abs(last.squared_length) < _ROUND_TOLERANCE * (1 + point.statistic):
                return last.statistic / effect(point, last), point.parameters + last.step
            if point.statistic > ceiling * effect(point, last):  # The point is only part of the way to the hypothesis.
                return rejected
        raise NotConverged(
            "the likelihood could not be maximised at this value of the survival or its contrast.",
            "Try a value, or covariates, nearer to the data.",
        )

    def _highest_peak(self, targets: Sequence[Target], values: Array) -> _TestSolution | None:
        """Maximise ℓ under a hypothesis, from several starts if need be. Return None if they all fail."""
        first = self._newton_test(self.likelihood.maximum, targets, values)
        if first and self._is_trusted(first.n_steps, targets):
            return first
        # A higher peak has a smaller W than the first, so that is as far as the other starts need to be.
        starts = self._other_starts(np.clip(first.last.statistic if first else math.inf, *_STARTING_STATISTICS))
        peaks = list(filter(None, [first, *(self._newton_test(start, targets, values) for start in starts)]))
        # Adding 1 keeps statistics that are 0, but for their rounding errors, from seeming to differ.
        self._check_search([1 + peak.last.statistic for peak in peaks], targets)
        return min(peaks, key=lambda peak: peak.last.statistic, default=None)

    def _newton_test(self, point: LikelihoodPoint, targets: Sequence[Target], values: Array) -> _TestSolution | None:
        """Climb from a point to a peak of ℓ under a hypothesis, by Newton's method. Return None if that fails."""
        acceleration = AndersonAcceleration(self._errors)
        convergence = _Convergence(self.likelihood)
        for n_steps in range(_MAX_STEPS):
            proposal = self._test_step(point, targets, values)
            if not math.isfinite(proposal.squared_length):
                return None
            if convergence.is_reached(proposal.squared_length):
                return _TestSolution(point, proposal, n_steps)
            point = self._moved(point, proposal.step, acceleration)
        return None

    def _rounds_of_multipliers(
        self, targets: Sequence[Target], values: Array
    ) -> Iterator[tuple[LikelihoodPoint, _TestStep]]:
        """Approach a hypothesis by the method of multipliers. Yield each round's point, and Newton's step from it.

        With d the targets' distances from their values, each round minimises W / 2 + λ·d + μ d·d / 2 by L-BFGS, and
        then adds μd to the multipliers λ. The parameters and d are measured in standard errors.
        """
        likelihood, maximum = self.likelihood, self.likelihood.maximum
        bounds = Bounds(-_MAX_CHANGE / self._errors, _MAX_CHANGE / self._errors)
        target_errors = np.sqrt(self._model_variance(self._evaluate(maximum, targets)[1]).diagonal())

        def evaluate(z: Array) -> tuple[LikelihoodPoint, Array, Array]:
            point = likelihood.at(maximum.parameters + z * self._errors)
            current, gradients = self._evaluate(point, targets)
            return point, (current - values) / target_errors, gradients / target_errors[:, None]

        def lagrangian(z: Array, multipliers: Array, penalty: float) -> tuple[float, Array]:
            point, distance, gradients = evaluate(z)
            value = point.statistic / 2 + (multipliers + penalty * distance / 2) @ distance
            return float(value), ((multipliers + penalty * distance) @ gradients - point.score) * self._errors

        z, multipliers, penalty = np.zeros(len(self._errors)), np.zeros(len(targets)), _FIRST_PENALTY
        options = {"gtol": 1e-9, "ftol": 0, "maxcor": 30, "maxiter": 500}
        for _ in range(_MAX_ROUNDS):
            z = minimize(lagrangian, z, (multipliers, penalty), "L-BFGS-B", True, bounds=bounds, options=options).x
            point, distance, _ = evaluate(z)
            yield point, self._test_step(point, targets, values)
            multipliers = multipliers + penalty * distance
            penalty *= _PENALTY_GROWTH

    # Limits

    def limit(self, target: Target, side: int, threshold: float, rescale: bool = True) -> float:
        """Return the lower (`side` = −1) or upper (+1) limit of a target, where `constrain` gives the `threshold`."""

        def statistic(value: float) -> float:
            return self.constrain([target], np.array([value]), rescale, ceiling=_REJECTION_FACTOR * threshold)[0]

        first = self._newton_limit(self.likelihood.maximum, target, side, threshold, rescale)
        if first and self._is_trusted(first.n_steps, [target]):
            return first.value
        starts = self._other_starts(threshold)
        others = [self._newton_limit(point, target, side, threshold, rescale) for point in starts]
        accepted = self.estimate(target)
        found = [solution.value for solution in (first, *others) if solution]
        self._check_search([value - accepted for value in found], [target])
        if found:
            furthest = max(found) if side > 0 else min(found)
            excess = statistic(furthest) / threshold - 1
            if abs(excess) < _STATISTIC_TOLERANCE:
                return furthest
            if excess < 0:
                accepted = furthest
        return self._bracketed_limit(statistic, target, accepted, side, threshold)

    def _bracketed_limit(
        self, statistic: Callable[[float], float], target: Target, accepted: float, side: int, threshold: float
    ) -> float:
        """Find a limit by repeated tests, going outward from an `accepted` value."""
        # The estimate may have rounded to an end of its range, where the test would reject it.
        start = np.clip(accepted, *np.nextafter(target.bounds, 0))
        gradient = self._evaluate(self.likelihood.maximum, [target])[1]
        guess = side * math.sqrt(self._model_variance(gradient).item())
        return find_crossing(statistic, float(start), guess, threshold, precision=1e-9)

    def _newton_limit(
        self, point: LikelihoodPoint, target: Target, side: int, threshold: float, rescale: bool
    ) -> _LimitSolution | None:
        """Go from a point to a limit by Newton's method. Return None if the steps do not converge."""
        acceleration = AndersonAcceleration(self._errors)
        convergence = _Convergence(self.likelihood)
        for n_steps in range(_MAX_STEPS):
            (value,), gradients = self._evaluate(point, [target])
            a = gradients[0]
            u, v = self.likelihood.solve(point, np.array([point.score, a]))
            effect = self._design_effect([target], gradients, point.parameters) if rescale else 1.0
            shortfall = threshold * effect - point.statistic + point.score @ u
            eta = side * float(limit_multiplier(shortfall, a @ v))
            step = u + eta * v
            squared_length = (point.score + eta * a) @ step
            if not math.isfinite(squared_length):
                return None
            if convergence.is_reached(squared_length):
                # With no shortfall, the step is towards the maximum of ℓ, and says nothing of the limit.
                return _LimitSolution(float(value + a @ step), n_steps) if shortfall > 0 else None
            point = self._moved(point, step, acceleration)
        return None
