"""Profile-likelihood estimates, limits and tests for the quantities of one parametric fit.

Let ℓ be the log-likelihood in φ = (b, τ), ℓ̂ its supremum, and W = 2(ℓ̂ − ℓ) the likelihood-ratio statistic. The limits
of a quantity g(φ) are its extremes on the contour W = c, for a threshold c. The test of a value of g takes the least W
at which g has that value. In both cases ∇ℓ + ν∇g = 0 for some multiplier ν. `LagrangeNewton` solves that for a whole
batch of quantities at once, and `LikelihoodSlices` takes over wherever it fails. Quantities are on their working
scales.
"""

import math

import numpy as np
from scipy.linalg import null_space

from elsurv._parametric.likelihood import ParametricLikelihood
from elsurv._parametric.maximum import find_maximum
from elsurv._parametric.newton import LagrangeNewton
from elsurv._parametric.quantities import TargetQuantities
from elsurv._parametric.slices import SINGLE_PEAK_FAILURES, LikelihoodSlices, diverges_with_eta
from elsurv._types import Array

# A quantity that is unbounded where ℓ is this close to its supremum has an infinite estimate.
_NEAR_SUPREMUM_DROP = 1e-4
_EXTREME_TOLERANCE = 1e-6  # Two local extremes of a quantity that are this close are the same.
_ESTIMATE_TOLERANCE = 1e-5  # A quantity that differs by more than this between equally good fits has no estimate.
_DIVERGENT_CHANGE = 0.5  # A quantity that moves this much as τ falls tenfold is on its way to infinity.


class LikelihoodContours:
    """A maximised parametric likelihood, which finds limits and tests on its contours.

    Parameters
    ----------
    likelihood : ParametricLikelihood
    start : (p + 1,) array
        The φ from which to maximise it.

    Attributes
    ----------
    n_free : int
        The number of free parameters, which excludes τ if σ is known.
    maximum : ParametricMaximum
    newton, slices
        The fast solver and the safeguarded one.
    has_peak_in_tau : bool
        Whether the maximum exists, or ℓ is concave and only b goes to infinity, as when a group has no failures.
    """

    def __init__(self, likelihood: ParametricLikelihood, start: Array) -> None:
        self.likelihood = likelihood
        self.n_free = likelihood.size - likelihood.fixed_scale
        self.maximum = maximum = find_maximum(likelihood, start)
        self.slices = LikelihoodSlices(likelihood, maximum.phi)
        self.has_peak_in_tau = maximum.exists or (
            bool(likelihood.failures) and not (likelihood.truncated or maximum.at_zero_tau or maximum.at_infinite_tau)
        )
        self.newton = LagrangeNewton(
            likelihood=likelihood,
            phi=maximum.phi,
            value=maximum.value,
            information=maximum.information,
            tau_indices=[] if likelihood.fixed_scale else [likelihood.size - 1],
            is_flat=not maximum.exists,
        )
        self._log_tau_ranges: dict[float, tuple[float, float]] = {}

    def estimate(self, targets: TargetQuantities) -> Array:
        """Return the maximum likelihood estimate of each quantity.

        If ℓ has no maximum, this is the value that the quantity tends to on the way to the supremum. That may be
        infinite, and is NaN if the data do not determine it.
        """
        maximum = self.maximum
        values = targets.value(maximum.repeated(len(targets.at)))
        if maximum.exists:
            return values
        if maximum.at_zero_tau and not maximum.at_infinite_tau:
            # Compare with a τ that is ten times as large, to see which quantities diverge as τ goes to 0.
            drift = values - targets.value(self.slices.maximise_at(np.full(len(values), 10 * maximum.phi[-1]))[0])
            values = np.where(np.abs(drift) > _DIVERGENT_CHANGE, np.copysign(np.inf, drift), values)
        if maximum.at_zero_tau and maximum.at_infinite_tau and self.likelihood.any_failure and targets.direction:
            # Every τ fits equally well, as with one time of inspection. A quantity has an estimate only if it is the
            # same at all of them.
            at_other_tau = targets.value(self.slices.maximise_at(np.full(len(values), 2 * maximum.phi[-1]))[0])
            values = np.where(np.abs(at_other_tau - values) > _ESTIMATE_TOLERANCE, np.nan, values)
        if not targets.direction:  # This is log σ, which is NaN if the supremum is approached at both ends of τ.
            return values - (np.inf if maximum.at_infinite_tau else 0) + (np.inf if maximum.at_zero_tau else 0)
        # A quantity that is unbounded on one side has an infinite estimate. If it is on both, the sum is NaN.
        low, high = self._range_near_supremum(targets, _NEAR_SUPREMUM_DROP, maximum.phi[-1])
        values = values + np.where(low == -np.inf, low, 0) + np.where(high == np.inf, high, 0)
        if maximum.at_infinite_tau and (is_finite := np.isfinite(values)).any():
            # Go nearer to the supremum. A quantity that it determines is left with a much smaller range. Any other
            # either moves away, as the hazard does before the first failure, or may lie anywhere in its range.
            nearer_low, nearer_high = self._range_near_supremum(targets, _NEAR_SUPREMUM_DROP / 100, 2 * maximum.phi[-1])
            is_wide = is_finite & (nearer_high - nearer_low > (high - low) / 2 + _EXTREME_TOLERANCE)
            falls, rises = nearer_high < high - _DIVERGENT_CHANGE, nearer_low > low + _DIVERGENT_CHANGE
            values = np.where(is_wide, np.select([falls, rises], [-np.inf, np.inf], np.nan), values)
        return np.asarray(values)

    def _range_near_supremum(self, targets: TargetQuantities, drop: float, tau: float) -> tuple[Array, Array]:
        """Return each quantity's least and greatest value at one τ, where ℓ is within a `drop` of its supremum."""
        log_tau_range = math.log(tau), math.log(tau)
        sides = (np.full(len(targets.at), side) for side in (-1, 1))
        low, high = (self.slices.limits(targets, side, self.maximum.value - drop, log_tau_range) for side in sides)
        return low, high

    def is_closed(self, threshold: float) -> bool:
        """Return whether the region W ≤ `threshold` surrounds a maximum, and stays clear of τ = 0."""
        return self.maximum.exists and self.maximum.value_at_zero_tau < self.maximum.value - threshold / 2

    def reaches_further(self, targets: TargetQuantities, roots: Array, values: Array) -> Array:
        """Return a mask of the quantities that go beyond their `values` somewhere in the region W ≤ r².

        The sign of each r in `roots` gives the side. With delayed entry and few failures the region can bend back as σ
        grows. A quantity then has a second local extreme near the region's largest σ, which Newton's method does not
        find from the estimate. So we evaluate it at that largest σ.
        """
        likelihood = self.likelihood
        if not likelihood.truncated or likelihood.fixed_scale or likelihood.failures >= SINGLE_PEAK_FAILURES:
            return np.zeros(len(roots), dtype=bool)
        distinct_roots, root_index = np.unique(np.abs(roots), return_inverse=True)
        log_sigma = TargetQuantities(
            function=lambda _, tau, __: -np.log(tau),
            direction=0,
            x=np.zeros((len(distinct_roots), likelihood.size - 1)),
            at=distinct_roots,
        )
        phi, _, solved = self.newton.solve(log_sigma, distinct_roots, True).take(root_index)
        return np.asarray(solved & (np.sign(roots) * (targets.value(phi) - values) > _EXTREME_TOLERANCE))

    def _limits_from_flat_maximum(
        self, targets: TargetQuantities, side: Array, threshold: float
    ) -> tuple[Array, Array]:
        """Return the limits when a coefficient's estimate is infinite, and a mask of those that were found.

        There is no Wald solution to start from. So Newton's method starts from the point of the region that has the
        furthest η at the maximum's own τ.
        """
        slices, level = self.slices, self.maximum.value - threshold / 2
        phi, eta = self.maximum.repeated(len(side)), np.zeros(len(side))
        distinct_x, row_of = np.unique(targets.x, axis=0, return_inverse=True)
        for row, x in enumerate(distinct_x):
            tau = self.maximum.phi[[-1, -1]]
            eta_limits = slices.extreme_eta(x, np.array([-1, 1]), tau, level)
            points, _ = slices.maximise_constrained(
                *slices.maximise_at(tau), x[None], np.where(np.isfinite(eta_limits), eta_limits, 0)[:, None]
            )
            has_x = np.flatnonzero(row_of.ravel() == row)
            end = (side[has_x] * targets.direction > 0).astype(int)
            phi[has_x], eta[has_x] = points[end], eta_limits[end]
        start = self.newton.start_at(targets, phi)
        start.nu[np.isinf(eta)] = np.nan
        solution = self.newton.solve(targets, side * math.sqrt(threshold), True, start)
        is_unbounded = diverges_with_eta(targets, eta, phi[:, -1])
        return np.where(is_unbounded, side * np.inf, targets.value(solution.phi)), solution.solved | is_unbounded

    def limits(self, targets: TargetQuantities, threshold: float) -> Array:
        """Return the (k, 2) least and greatest values of k quantities over the region W ≤ `threshold`."""
        both, side = targets.on_both_sides()
        limits, solved = np.empty(len(side)), np.zeros(len(side), dtype=bool)
        if self.is_closed(threshold):
            phi, _, solved = self.newton.solve(both, side * math.sqrt(threshold), True)
            limits = both.value(phi)
            solved &= ~self.reaches_further(both, side * math.sqrt(threshold), limits)
        elif self.has_peak_in_tau and not self.maximum.exists and targets.direction:
            limits, solved = self._limits_from_flat_maximum(both, side, threshold)
        if not solved.all():
            rows = np.flatnonzero(~solved)
            limits[rows] = self.scanned_limits(both.take(rows), side[rows], np.full(len(rows), threshold))
        return limits.reshape(-1, 2)

    def log_tau_range(self, threshold: float) -> tuple[float, float]:
        """Return the range of log τ in the region W ≤ `threshold`."""
        if threshold not in self._log_tau_ranges:
            self._log_tau_ranges[threshold] = self.slices.log_tau_range(self.maximum.value - threshold / 2)
        return self._log_tau_ranges[threshold]

    def scanned_limits(self, targets: TargetQuantities, side: Array, thresholds: Array) -> Array:
        """Return each quantity's limit on its own side and at its own threshold, by a scan over τ."""
        levels = self.maximum.value - thresholds / 2
        # The limits of a quantity that depends on τ alone are the ends of the range of τ, so each needs its own range.
        each = np.arange(len(side))
        return np.concatenate(
            [
                self.slices.limits(
                    targets.take(rows), side[rows], levels[rows], self.log_tau_range(thresholds[rows].max())
                )
                for rows in ([each] if targets.direction else each[:, None])
            ]
        )

    def _statistic(self, value: float) -> float:
        """Return W for a value of ℓ."""
        return max(2 * float(self.maximum.value - value), 0.0)

    def _has_higher_peak(self, target: TargetQuantities, phi: Array, log_likelihood: float) -> bool:
        """Return whether a local constrained maximum φ, at which ℓ is `log_likelihood`, is beaten by another one.

        It is if the quantity goes beyond its value at φ within the contour through φ.
        """
        value = target.value(phi)
        side = np.sign(value - target.value(self.maximum.phi[None]))
        return bool(self.reaches_further(target, side * math.sqrt(self._statistic(log_likelihood)), value)[0])

    def test(self, target: TargetQuantities, value: float) -> tuple[float, Array]:
        """Return W for the hypothesis that one quantity equals `value`, and the constrained maximum φ."""
        if not math.isfinite(value):
            return 0.0 if self.estimate(target)[0] == value else math.inf, self.maximum.phi
        if self.maximum.exists:
            phi, _, (solved,) = self.newton.solve(target, np.array([value]), False)
            log_likelihood = self.likelihood(phi).value[0] if solved else -math.inf
            if log_likelihood > self.maximum.value_at_zero_tau and not self._has_higher_peak(
                target, phi, log_likelihood
            ):
                return self._statistic(log_likelihood), phi[0]

        def eta(tau: Array) -> Array:
            return target.take(np.zeros(len(tau), dtype=int)).eta(np.array(value), tau)[:, None]

        best, phi = self.slices.profile(target.x, eta)
        return self._statistic(best), phi

    def test_parameters(self, rows: Array, values: Array, tau: float | None) -> tuple[float, Array]:
        """Return W and the constrained maximum φ for a linear hypothesis about the coefficients b / τ.

        The hypothesis is `rows` @ b / τ = `values`, where `rows` is (q, p). If `tau` is given, it fixes τ as well.
        """
        likelihood = self.likelihood
        if likelihood.fixed_scale:
            tau = float(self.maximum.phi[-1])
        # If every parameter is fixed, there is nothing to maximise.
        if tau is not None and len(rows) == likelihood.size - 1:
            phi = np.append(np.linalg.solve(rows, values) * tau, tau)[None]
            return self._statistic(likelihood(phi).value[0]), phi[0]
        if tau is not None or self.has_peak_in_tau:
            start_tau = np.array([self.maximum.phi[-1] if tau is None else tau])
            phi, derivatives = self.slices.maximise_at(start_tau)
            if len(rows):
                phi, derivatives = self.slices.maximise_constrained(
                    phi, derivatives, rows, start_tau * values[None], is_final=tau is not None
                )
            if tau is not None:
                return self._statistic(derivatives.value[0]), phi[0]
            # The constraint is linear in φ, so Newton's method can move along it.
            phi, derivatives, (converged,) = likelihood.maximise(phi, null_space(np.column_stack([rows, -values])))
            if converged and self._is_global_maximum(phi[0], float(derivatives.value[0]), rows, values):
                return self._statistic(derivatives.value[0]), phi[0]
        best, point = self.slices.profile(rows, lambda tau: np.outer(tau, values))
        return self._statistic(best), point

    def _is_global_maximum(self, phi: Array, value: float, rows: Array, values: Array) -> bool:
        """Return whether a local maximum under a linear hypothesis beats any second peak, and any ℓ as τ goes to 0."""
        if not math.isfinite(value) or phi[-1] < math.exp(self.slices.min_log_tau):
            return False
        if len(rows) == 1 and self.maximum.exists:
            coefficient = TargetQuantities(function=lambda eta, tau, _: eta / tau, direction=1, x=rows, at=np.zeros(1))
            if self._has_higher_peak(coefficient, phi[None], value):
                return False
        if value > self.maximum.value_at_zero_tau:
            return True
        smallest_tau = np.exp([self.slices.min_log_tau])
        _, at_smallest_tau = self.slices.maximise_constrained(
            *self.slices.maximise_at(smallest_tau), rows, smallest_tau * values[None]
        )
        return bool(value > at_smallest_tau.value[0])
