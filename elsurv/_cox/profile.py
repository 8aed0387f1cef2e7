"""The maximum of the partial likelihood, and the profile tests and confidence limits of its coefficients.

Let ℓ be the partial log-likelihood and β̂ its maximiser. The likelihood-ratio statistic for a value of some of the
coefficients is

    W = −2 log R = 2 (ℓ(β̂) − ℓ(β̃)),

where β̃ maximises ℓ with those coefficients held at that value. A confidence limit is a value at which W equals a given
threshold. The covariates are standardised, so every distance here is a log hazard ratio per standard deviation.

Two things complicate the search. The likelihood may be *monotone*: it then rises towards a finite supremum as some
coefficient goes to infinity, as when one group has no events. And with Firth's penalty it need not be concave, so it
can have several local maxima.

The file has Newton's method first, then the search for further local maxima, and then `CoxProfile`, which uses both.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.linalg.lapack import dposv

from elsurv._core.solvers import find_crossing, limit_multiplier, line_search, solve_definite
from elsurv._cox.likelihood import CoxDerivatives, PartialLikelihood
from elsurv._errors import NotConverged
from elsurv._types import Array

# Newton's method. Its "decrement", the step times the score, is the gain in 2ℓ that the quadratic model predicts.
_MAX_NEWTON_STEPS = 500
_DECREMENT_TOLERANCE = 1e-10  # It has converged when the decrement is below this, plus the rounding error of ℓ.
_RELATIVE_ROUNDING = 1e-14  # The rounding error of ℓ or of the score, relative to the size of its terms.
# With strata or late entry, ℓ has only nine correct digits. So the method has also converged when the decrement is
# below the first of these, and the step achieves less than the second as a fraction of it.
_STALLED_DECREMENT = 2e-6
_STALLED_GAIN_FRACTION = 1e-3
_MAX_STEP_LENGTH = 5.0  # A step may be this much longer than the largest coefficient.
_DIVERGING_STEP_LENGTH = 1e-3  # A step this long that gains nothing shows that the maximum is at infinity.
_STEPS_WITHOUT_PENALTY_CURVATURE = 5  # After these, the curvature of Firth's penalty is included, by differences.
_DIFFERENCE_WIDTH = 1e-5

# The search for further local maxima under Firth's penalty.
_IMPRECISE_LOG_HAZARD_VARIANCE = 0.25  # It is made if one standard error changes some row's log hazard by over a half.
_SCAN_START = 0.5  # The scan of a coefficient starts where it changes the most extreme row's log hazard by this,
_SCAN_END = 20.0  # ends at this absolute value,
_SCAN_RATIO = 1.4  # and moves by this factor at a time.
_MAX_START_DEFICIT = 20.0  # A further starting point is tried only if its ℓ is within this of the best maximum.
_MAX_RESTART_STEPS = 40
_SAME_MAXIMUM_TOLERANCE = 1e-2  # Two maxima are the same if no coefficient moves any row's log hazard by more.

# Tests and limits.
_STATISTIC_ROUNDING = 1e-13  # The rounding error of W, relative to the size of ℓ.
_MAX_LIMIT_STEPS = 15  # Newton's method for a limit gives way to a bracketed search after this many steps,
_MAX_LIMIT_STEP_LENGTH = 3.0  # or if one step is longer than this.
_LIMIT_TOLERANCE = 1e-7  # The squared length of the last step to a limit. The remaining error is of about this size.
_MAX_FINITE_LIMIT = 1e10  # A profile that is flat this far out meets the threshold only through rounding error.
_FLAT_PROFILE_DISTANCE = 20.0  # A profile that is still flat this much further out is taken to be flat for ever,
_FLAT_PROFILE_STATISTIC = 1e-5  # where "flat" means that W is below this.
_MIN_RESCALED_COEFFICIENT = 1e-3  # Scaling β up from a smaller coefficient would start where ℓ has no digits left.
_THRESHOLD_TOLERANCE = 1e-5  # A limit whose W misses the threshold by more was found on a lower local maximum.


# Newton's method


def maximise(
    likelihood: PartialLikelihood,
    start: CoxDerivatives,
    free: Array,
    max_steps: int = _MAX_NEWTON_STEPS,
    needs_information: bool = True,
) -> tuple[CoxDerivatives, bool]:
    """Maximise ℓ over the coefficients with the indices `free`, by Newton's method with a line search.

    Return the last point, and whether the maximum is finite. A monotone likelihood is recognised because the predicted
    gain goes to 0 while the step does not. Unless the caller `needs_information`, that of a nearby point may serve.
    """
    current = start
    if not len(free):
        return current, True
    score_rounding = _RELATIVE_ROUNDING * (likelihood.multiplicity.sum() + np.abs(likelihood.event_x_sum[free]))
    for iteration in range(max_steps):
        curvature, tolerance = current.information[free][:, free], _DECREMENT_TOLERANCE
        if likelihood.firth and iteration >= _STEPS_WITHOUT_PENALTY_CURVATURE:
            curvature = _curvature_by_differences(likelihood, current, free)
        elif likelihood.firth:
            tolerance *= 1e-3  # Without the penalty's curvature, the steps converge only linearly.
        score = np.where(np.abs(current.score[free]) < score_rounding, 0, current.score[free])
        step = np.zeros(len(current.beta))
        step[free] = solve_definite(curvature[None], score[None])[0]
        decrement = float(step[free] @ score)
        length = float(np.abs(step).max())
        noise = _RELATIVE_ROUNDING * (abs(current.value) + float(np.abs(likelihood.event_x_sum * current.beta).sum()))
        has_converged = decrement < tolerance + noise
        if has_converged and (length > _DIVERGING_STEP_LENGTH or (np.abs(curvature.diagonal()) < score_rounding).any()):
            return current, False

        # The line search sees only the gains, so we keep the points that it tries. The last is the one it accepts.
        trials = [current]

        def gain_at(size: Array, _: Array, step: Array = step, trials: list[CoxDerivatives] = trials) -> Array:
            beta = trials[0].beta + size[0] * step
            trials.append(likelihood(beta) if needs_information else likelihood.near(beta, trials[0]))
            return np.array([trials[-1].value - trials[0].value])

        size = min(1.0, (_MAX_STEP_LENGTH + float(np.abs(current.beta).max())) / (length or 1.0))
        allowed_loss = noise + _DECREMENT_TOLERANCE if has_converged else noise
        has_moved = line_search(gain_at, np.array([size]), np.array([decrement]), allowed_loss)[0]
        gain = trials[-1].value - current.value if has_moved else 0.0
        current = trials[-1] if has_moved else current
        has_stalled = decrement < _STALLED_DECREMENT and gain < _STALLED_GAIN_FRACTION * decrement
        if has_converged or has_stalled:
            return current, has_converged or length <= _DIVERGING_STEP_LENGTH
        if not has_moved:
            break
    raise NotConverged("the partial likelihood's maximum was not reached.", "Use fewer covariates, or merge levels.")


def _curvature_by_differences(likelihood: PartialLikelihood, point: CoxDerivatives, free: Array) -> Array:
    """Return minus the Hessian of the penalised ℓ in the `free` coefficients, by forward differences of the score."""
    shifted_scores = [likelihood(point.beta + _DIFFERENCE_WIDTH * np.eye(len(point.beta))[j]).score[free] for j in free]
    slopes = (point.score[free] - np.array(shifted_scores)) / _DIFFERENCE_WIDTH
    return np.asarray((slopes + slopes.T) / 2)


# Further local maxima under Firth's penalty


def _imprecise_coefficients(likelihood: PartialLikelihood, point: CoxDerivatives, free: Array) -> Array:
    """Return the indices of the `free` coefficients of which one standard error changes some row's hazard appreciably.

    Only for those can Firth's penalty be as curved as the likelihood, and so create a second local maximum.
    """
    variance = point.inverse_information().diagonal()
    return np.asarray(free[(likelihood.max_abs_x**2 * variance)[free] > _IMPRECISE_LOG_HAZARD_VARIANCE])


def _scan_for_starts(likelihood: PartialLikelihood, maximum: CoxDerivatives, free: Array) -> Iterator[CoxDerivatives]:
    """Evaluate ℓ on grids along some lines through a local maximum, and yield the other local maxima of each grid.

    There is a line along the axis of each imprecise coefficient, and one that scales all the free coefficients at once.
    """
    axes = np.eye(len(maximum.beta))
    lines = []
    for j in _imprecise_coefficients(likelihood, maximum, free):
        sizes = np.exp(np.arange(np.log(_SCAN_START / likelihood.max_abs_x[j]), np.log(_SCAN_END), np.log(_SCAN_RATIO)))
        lines.append((axes[j], np.concatenate([-sizes, sizes]) - maximum.beta[j]))
    if lines and len(free) > 1:
        lines.append((maximum.beta * axes[free].sum(axis=0), _SCAN_RATIO ** np.arange(-8.0, 7) - 1))
    for direction, distances in lines:
        distances = np.union1d(distances, 0)
        points = [likelihood(maximum.beta + distance * direction) if distance else maximum for distance in distances]
        values = np.array([-np.inf, *(point.value for point in points), -np.inf])
        is_other_maximum = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & (distances != 0)
        yield from itertools.compress(points, is_other_maximum)


def _local_maxima(likelihood: PartialLikelihood, starts: Sequence[CoxDerivatives], free: Array) -> list[CoxDerivatives]:
    """Return the distinct local maxima of the penalised likelihood that can be found, the highest first.

    Newton's method is run from the first of the `starts`. If some coefficient is imprecise there, it is run from the
    other starts too, and then from the points that a scan around the best maximum suggests, until none is better.
    """
    maxima: list[CoxDerivatives] = []

    def add_if_new(point: CoxDerivatives) -> None:
        distances = (np.abs((point.beta - known.beta) * likelihood.max_abs_x).max() for known in maxima)
        if all(distance > _SAME_MAXIMUM_TOLERANCE for distance in distances):
            maxima.append(point)
            maxima.sort(key=lambda maximum: -maximum.value)

    def restart_from(points: Iterable[CoxDerivatives]) -> None:
        for start in points:
            with contextlib.suppress(NotConverged):  # Far out, the information can be too small to give a direction.
                if start.value > maxima[0].value - _MAX_START_DEFICIT:
                    add_if_new(maximise(likelihood, start, free, _MAX_RESTART_STEPS)[0])

    add_if_new(maximise(likelihood, starts[0], free)[0])
    if len(_imprecise_coefficients(likelihood, maxima[0], free)):
        restart_from(starts[1:])
        scanned = None
        while maxima[0] is not scanned:
            scanned = maxima[0]
            restart_from(_scan_for_starts(likelihood, scanned, free))
    return maxima


# Tests and limits


class CoxProfile:
    """The profile likelihood of the coefficients of a Cox model. Creating it maximises the `likelihood`.

    Attributes
    ----------
    maximum : CoxDerivatives
        The global maximum or, if the likelihood is monotone, a point at which ℓ is within 1e-10 of its supremum.
    is_finite : bool
        Whether the maximum is attained, so that the likelihood is not monotone.
    local_maxima : list of CoxDerivatives
        Every local maximum that was found, the highest first. Without Firth's penalty there is only one.
    """

    def __init__(self, likelihood: PartialLikelihood) -> None:
        self.likelihood = likelihood
        self.n_coefficients = likelihood.x.shape[1]
        free = np.arange(self.n_coefficients)
        maximum, self.is_finite = maximise(likelihood, likelihood.at_zero, free)
        self.local_maxima = _local_maxima(likelihood, [maximum], free) if likelihood.firth else [maximum]
        self.maximum = self.local_maxima[0]

    @property
    def estimate(self) -> Array:
        """(p,) The estimate. A coefficient is ±∞ if its profile is flat on one side, and NaN if it is flat on both."""
        if self.is_finite:
            return self.maximum.beta
        below, above = self._is_unbounded.T
        return np.asarray(self.maximum.beta + np.where(below, -np.inf, 0) + np.where(above, np.inf, 0))

    @functools.cached_property
    def _is_unbounded(self) -> Array:
        """(p, 2) Whether each coefficient can go to −∞, and to +∞, with no loss of likelihood."""
        is_unbounded = np.zeros((self.n_coefficients, 2), dtype=bool)
        if self.is_finite:
            return is_unbounded
        for j, beta in enumerate(self.maximum.beta):
            for column, side in enumerate((-1, 1)):
                far_value = side * (_FLAT_PROFILE_DISTANCE + 2 * abs(beta))
                is_unbounded[j, column] = self.constrain(np.array([far_value]), [j])[0] < _FLAT_PROFILE_STATISTIC
        return is_unbounded

    def statistic_at(self, point: CoxDerivatives) -> float:
        """Return W at a point, which is twice the fall in ℓ from the maximum.

        With very large frequency weights, the difference of two values of ℓ has no correct digits. Integrating the
        score by the trapezoid rule is then more accurate, so it is used whenever the two agree to within rounding.
        """
        maximum = self.maximum
        by_values = 2 * (maximum.value - point.value)
        by_scores = float((maximum.score + point.score) @ (maximum.beta - point.beta))
        return by_scores if abs(by_values - by_scores) < _STATISTIC_ROUNDING * abs(maximum.value) else by_values

    def constrain(self, values: Array, fixed: Sequence[int], local_only: bool = False) -> tuple[float, Array]:
        """Maximise ℓ with the coefficients that have the indices `fixed` held at `values`. Return W and the (p,) β̃.

        With `local_only`, the first local maximum of a penalised likelihood is accepted, and no other is looked for.
        """
        likelihood, beta_hat = self.likelihood, self.maximum.beta
        free = np.array([j for j in range(self.n_coefficients) if j not in fixed], dtype=int)

        # The candidate starting points are the estimate, zero, a multiple of the estimate, and the other local maxima.
        starts = [beta_hat.copy(), np.zeros(self.n_coefficients)]
        if self.is_finite and len(free):  # Near the estimate, the quadratic model of ℓ gives the best start.
            information, shift = self.maximum.information, values - beta_hat[fixed]
            starts[0][free] -= np.linalg.solve(information[np.ix_(free, free)], information[free][:, fixed] @ shift)
        is_irregular = likelihood.firth or not self.is_finite
        if is_irregular and len(fixed) == 1 and abs(beta_hat[fixed[0]]) > _MIN_RESCALED_COEFFICIENT:
            starts.append(beta_hat * values[0] / beta_hat[fixed[0]])
        starts += [maximum.beta.copy() for maximum in self.local_maxima[1:]]
        for start in starts:
            start[fixed] = values
        starts = starts if len(free) else starts[:1]
        candidates = [likelihood.near(start, self.maximum) if start.any() else likelihood.at_zero for start in starts]
        candidates.sort(key=lambda point: -point.value)

        best = candidates[0]
        if best.value > -np.inf and likelihood.firth and not local_only:
            best = _local_maxima(likelihood, [point for point in candidates if point.value > -np.inf], free)[0]
        elif best.value > -np.inf:
            best, _ = maximise(likelihood, best, free, needs_information=not self.is_finite)
        return max(self.statistic_at(best), 0.0), best.beta

    def limit(self, j: int, side: int, threshold: float) -> float:
        """Return the lower (`side` = −1) or upper (+1) limit of coefficient j, at which W reaches the `threshold`.

        Newton's method is tried first, and a bracketed search on W takes over if it fails.
        """
        if self._is_unbounded[j, int(side > 0)]:
            return side * math.inf

        def statistic(value: float, local_only: bool = False) -> float:
            return self.constrain(np.array([value]), [j], local_only)[0]

        def bracketed_limit(start: float, local_only: bool) -> float:
            limit = find_crossing(
                lambda value: statistic(value, local_only), start, side * 1.0, threshold, precision=1e-11
            )
            return limit if abs(limit) < _MAX_FINITE_LIMIT else side * math.inf

        # The interval must contain every local maximum that the test accepts.
        accepted = [maximum.beta[j] for maximum in self.local_maxima if self.statistic_at(maximum) <= threshold]
        outermost = float(side * max(side * value for value in accepted))
        limit = self._newton_limit(j, side, threshold) if self.is_finite else None
        if limit is None or side * (limit - outermost) <= 0:
            limit = bracketed_limit(outermost, local_only=True)
        if (
            not self.likelihood.firth
            or not len(_imprecise_coefficients(self.likelihood, self.maximum, np.arange(self.n_coefficients)))
            or math.isinf(limit)
        ):
            return limit

        # The search has followed one local maximum of a penalised likelihood. Check that no other is higher here.
        excess = statistic(limit) - threshold
        if abs(excess) < _THRESHOLD_TOLERANCE:
            return limit
        return bracketed_limit(limit if excess < 0 else outermost, local_only=False)

    def _newton_limit(self, j: int, side: int, threshold: float) -> float | None:
        """Find a limit by the method of Venzon and Moolgavkar (1988). Return None if it does not converge.

        With U the score, I the information and a the j-th unit vector, let u = I⁻¹U and v = I⁻¹a. Each step is u + ηv,
        where η is chosen so that W equals the threshold in the quadratic model of ℓ.
        """
        current = self.maximum
        a = 1.0 * (np.arange(self.n_coefficients) == j)
        tolerance, max_steps = _LIMIT_TOLERANCE, _MAX_LIMIT_STEPS
        if self.likelihood.firth:  # I leaves out the curvature of the penalty, so the steps converge only linearly.
            tolerance, max_steps = _LIMIT_TOLERANCE**2, 2 * _MAX_LIMIT_STEPS
        for _ in range(max_steps):
            _, solutions, is_singular = dposv(current.information, np.array([current.score, a]).T)
            u, v = solutions.T
            shortfall = threshold - self.statistic_at(current) + current.score @ u
            step = u + side * limit_multiplier(shortfall, v[j]) * v
            if is_singular or not np.abs(step).max() <= _MAX_LIMIT_STEP_LENGTH:
                return None
            if step @ current.information @ step < tolerance and shortfall > 0:
                return float(current.beta[j] + step[j])
            current = self.likelihood.near(current.beta + step, current)
            if current.value == -np.inf:
                return None
        return None
