"""The nonparametric likelihood of one censored sample, as a function of its survival probabilities.

A distribution puts masses p on m ordered support points. Between neighbouring points lie m − 1 gaps. In gap i the
survival function is Sᵢ = pᵢ₊₁ + … + pₘ, and the distribution function is Fᵢ = 1 − Sᵢ. The log-likelihood is

    ℓ = Σ d log p + Σ c log S + Σ l log F

(Owen 2001, chapter 6; Turnbull 1976). Here d counts the events at a point, c the right-censorings minus the delayed
entries in a gap, and l the left-censorings in a gap.

The free variables are the m − 1 values of S, so the masses pᵢ = Sᵢ₋₁ − Sᵢ always sum to 1. Each term of ℓ involves at
most two neighbouring values, so H = −∇²ℓ is tridiagonal:

    ∂ℓ/∂Sᵢ  = dᵢ₊₁ / pᵢ₊₁ − dᵢ / pᵢ + cᵢ / Sᵢ − lᵢ / Fᵢ
    Hᵢ,ᵢ    = dᵢ / pᵢ² + dᵢ₊₁ / pᵢ₊₁² + cᵢ / Sᵢ² + lᵢ / Fᵢ²
    Hᵢ,ᵢ₊₁  = −dᵢ₊₁ / pᵢ₊₁²

Two things complicate the maximisation. Delayed entry can make some c negative, and then ℓ need not be concave in S.
And a point with no events, which we call optional, may have a mass of 0, as no term d log p keeps it positive. The
solvers keep it positive with a logarithmic barrier: a fraction of an event, which they reduce in stages towards 0.

W is the likelihood-ratio statistic, which is twice the drop in ℓ from its maximum.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dptsv, dpttrs

from elsurv._core.solvers import ROUNDING
from elsurv._core.survival import from_end, masses
from elsurv._types import Array

SMALL_RISK_SET = 10.0
"""With delayed entry, a second local optimum needs a point at which fewer survive than this multiple of W."""

_MIN_PIVOT_RATIO = 1e-9  # A pivot below this fraction of its diagonal element has lost too many digits to cancellation.
_COUNT_TOLERANCE = 1e-13  # With fractional weights, a count below this fraction of the risk set is rounding error.
# Each optional point gets this much curvature for every event in the sample. That keeps H regular when nothing else
# determines the S beside that point.
_OPTIONAL_CURVATURE = 1e-6
_MIN_RESTART_HAZARD = 1e-4  # A restart begins from hazards that are this far below 1, and have this many events.
_MIN_RESTART_FACTOR = 1e-6  # It then multiplies one hazard, or its complement, by no less than this.


class DiscreteDistribution(NamedTuple):
    """A distribution on the m support points, with its log-likelihood.

    The solvers update each field by its own change, and do not recompute one from another. That keeps small masses
    and small drops accurate.
    """

    mass: Array
    """(m,) The masses p."""
    survival: Array
    """(m − 1,) S in the gaps."""
    failure: Array | None
    """(m − 1,) F in the gaps. It is kept only if there are left-censorings."""
    drop: float
    """The maximum of ℓ minus its value here, which is W / 2."""


class LikelihoodDerivatives(NamedTuple):
    """The gradient of ℓ with respect to S, and the two kinds of term that make up H."""

    gradient: Array
    """(m − 1,) ∇ℓ."""
    mass_curvature: Array
    """(m,) d / p². A point adds this to the diagonal of H in the gaps on both its sides, and subtracts it between."""
    gap_curvature: Array
    """(m − 1,) c / S² + l / F², which is on the diagonal only."""


class NewtonSystem(NamedTuple):
    """The solutions of the linear systems in H from which a Newton step is built."""

    gradient: Array
    """(m − 1,) ∇ℓ."""
    solutions: Array
    """(1 + q, m − 1) First u = H⁻¹∇ℓ, and then v = H⁻¹a for each of q directions a."""
    n_negative: int
    """The number of negative eigenvalues of H."""


def right_censored(events: Array, at_risk: Array) -> Array:
    """Return the count c = Rᵢ − dᵢ − Rᵢ₊₁ in each of the m − 1 gaps, from the (m,) events d and risk sets R."""
    right = at_risk[:-1] - events[:-1] - at_risk[1:]
    return np.where(np.abs(right) < _COUNT_TOLERANCE * at_risk[:-1], 0.0, right)


def mass_change(step: Array) -> Array:
    """Return the change in the m masses when the m − 1 survival probabilities change by `step`."""
    change = np.empty(len(step) + 1)
    change[0] = -step[0]
    change[-1] = step[-1]
    np.subtract(step[:-1], step[1:], out=change[1:-1])
    return change


def right_censored_derivatives(events: Array, mass: Array, right: Array, survival: Array) -> LikelihoodDerivatives:
    """Return the derivatives with respect to S of Σ d log p + Σ c log S, where `right` holds the counts c."""
    mass_score = events / mass
    gap_score = right / survival
    return LikelihoodDerivatives(
        gradient=mass_score[1:] - mass_score[:-1] + gap_score,
        mass_curvature=mass_score / mass,
        gap_curvature=gap_score / survival,
    )


def newton_system(derivatives: LikelihoodDerivatives, directions: Array) -> NewtonSystem:
    """Apply H⁻¹ to the gradient, and to each of the (q, m − 1) directions.

    LAPACK's solver for positive definite tridiagonal systems is tried first. If H is indefinite, or its factorisation
    has lost too many digits, the pivots are computed again by `_stable_pivots`. H has as many negative eigenvalues as
    negative pivots.
    """
    right_sides = np.empty((1 + len(directions), len(derivatives.gradient)))
    right_sides[0] = derivatives.gradient
    right_sides[1:] = directions
    diagonal = derivatives.mass_curvature[:-1] + derivatives.mass_curvature[1:] + derivatives.gap_curvature
    off_diagonal = -derivatives.mass_curvature[1:-1]
    if len(diagonal) == 1:
        return NewtonSystem(right_sides[0], right_sides / diagonal, n_negative=int(diagonal[0] <= 0))
    pivots, _, solutions, failed = dptsv(diagonal, off_diagonal, right_sides.T)
    if not failed and (pivots / diagonal).min() > _MIN_PIVOT_RATIO:
        return NewtonSystem(right_sides[0], solutions.T, n_negative=0)
    pivots = _stable_pivots(derivatives)
    solutions = dpttrs(pivots, off_diagonal / pivots[:-1], right_sides.T)[0]
    return NewtonSystem(right_sides[0], solutions.T, n_negative=int((pivots <= 0).sum()))


def _stable_pivots(derivatives: LikelihoodDerivatives) -> Array:
    """Return the pivots D of the factorisation H = LDL′, without cancellation, and continuing past a negative one.

    Write a pivot as k + w, where w is the curvature of the next mass and k is carried from the earlier points. The
    usual recurrence carries w − w² / (k + w) to the next gap, which cancels if w is large. This one carries the equal
    quantity kw / (k + w). A pivot of exactly 0 is replaced by a tiny negative one.
    """
    carried, *later = derivatives.mass_curvature.tolist()
    pivots = []
    for gap_curvature, mass_curvature in zip(derivatives.gap_curvature.tolist(), later, strict=True):
        carried += gap_curvature
        pivots.append((carried + mass_curvature) or -ROUNDING * mass_curvature)
        carried *= mass_curvature / pivots[-1]
    return np.array(pivots)


class DistributionLikelihood:
    """The log-likelihood ℓ = Σ d log p + Σ c log S + Σ l log F of one sample.

    Parameters
    ----------
    events : (m,) array
        The counts d.
    right : (m − 1,) array
        The counts c of right-censorings minus entries.
    left : (m − 1,) array or None
        The counts l of left-censorings, if there are any.
    mass : (m,) array
        The masses that maximise ℓ. If those are not known yet, give starting values, and call `newton.maximise`.

    Attributes
    ----------
    maximum : DiscreteDistribution
        The distribution with those masses, from which every drop in ℓ is measured.
    optional : (m,) boolean array or None
        Which points have no events. It is None if all have some.
    concave : bool
        Whether no c is negative, which makes ℓ concave in S.
    """

    def __init__(self, events: Array, right: Array, left: Array | None, mass: Array) -> None:
        self.events = events
        self.right = right
        self.left = left
        self.optional = None if events.all() else events == 0
        self.concave = bool(right.min() >= 0)
        self.set_maximum(mass)

    @classmethod
    def from_risk_sets(cls, events: Array, at_risk: Array) -> "DistributionLikelihood":
        """Build the likelihood of right-censored data, whose maximum is the Kaplan–Meier estimate, from (m,) d and R.

        Everybody who is at risk at the last point counts as an event there, so that it takes all the remaining mass.
        """
        events = np.append(events[:-1], at_risk[-1])
        hazard = events / at_risk
        hazard[-1] = 1
        return cls(events, right=right_censored(events, at_risk), left=None, mass=masses(hazard))

    def risk_sets(self) -> Array:
        """Return the (m,) numbers at risk R, for data with no left-censoring."""
        return from_end(self.events + np.append(self.right, 0))

    def restricted_to(self, is_kept: Array) -> "DistributionLikelihood":
        """Return the likelihood on only the points where the mask `is_kept` is true. The others must be optional.

        The counts in gaps that merge are added up. The `maximum` of the result is only a starting value.
        """
        kept = np.flatnonzero(is_kept)
        right = np.add.reduceat(self.right[: kept[-1]], kept[:-1])
        left = None if self.left is None else np.add.reduceat(self.left[: kept[-1]], kept[:-1])
        mass = self.interior_start(1e-3).mass[kept]
        return DistributionLikelihood(self.events[kept], right, left, mass / mass.sum())

    def _distribution(self, mass: Array) -> DiscreteDistribution:
        """Return the distribution with these masses, leaving its drop in ℓ at 0."""
        failure = None if self.left is None else np.cumsum(mass[:-1])
        return DiscreteDistribution(mass=mass, survival=from_end(mass[1:]), failure=failure, drop=0.0)

    def set_maximum(self, mass: Array) -> None:
        """Record these masses as the maximum, from which drops in ℓ are measured."""
        self.maximum = self._distribution(mass)

    def at(self, mass: Array) -> DiscreteDistribution:
        """Return the distribution with these (m,) masses, and with its drop in ℓ from the maximum."""
        distribution = self._distribution(mass)
        drop = 0.0
        # The counts d, c and l go with the first three fields, which are p, S and F.
        for counts, new, old in zip(
            (self.events, self.right, self.left), distribution[:3], self.maximum[:3], strict=True
        ):
            if counts is not None and new is not None and old is not None:
                is_counted = counts != 0
                drop += counts[is_counted] @ np.log(old[is_counted] / new[is_counted])
        return distribution._replace(drop=float(drop))

    def interior_start(self, proportion: float) -> DiscreteDistribution:
        """Return a distribution near the maximum that has no mass of 0, from which Newton's method can start.

        Each optional point is given about this `proportion` of the mass of one subject.
        """
        if self.optional is None:
            return self.maximum
        subjects = 1 + self.events.sum() + np.abs(self.right).sum()
        mass = self.maximum.mass + self.optional * proportion / subjects
        return self.at(mass / mass.sum())

    def moved(self, distribution: DiscreteDistribution, step: Array, relative: Array) -> DiscreteDistribution:
        """Return the distribution after adding the (m − 1,) `step` to its survival probabilities.

        `relative` is the (m,) relative change Δp / p that this step makes in the masses.
        """
        # S is a sum of masses, so it shrinks no faster than they do. Rounding could otherwise take a tiny S below 0.
        step = np.maximum(step, relative.min() * distribution.survival)
        gain = self.events.dot(np.log1p(relative)) + self.right.dot(np.log1p(step / distribution.survival))
        failure = None
        if self.left is not None and distribution.failure is not None:
            gain += self.left.dot(np.log1p(-step / distribution.failure))
            failure = distribution.failure - step
        return DiscreteDistribution(
            mass=distribution.mass + distribution.mass * relative,
            survival=distribution.survival + step,
            failure=failure,
            drop=distribution.drop - float(gain),
        )

    def newton_system(
        self, distribution: DiscreteDistribution, directions: Array, barrier: float, definite: bool
    ) -> NewtonSystem:
        """Compute ∇ℓ and H at a distribution, and apply H⁻¹ to ∇ℓ and to each of the (q, m − 1) directions.

        Each optional point is counted as having `barrier` events.

        If `definite` is true and ℓ is not concave, the diagonal of H is raised to make it positive definite. Two
        additions would each ensure that, and the smaller is used. One brings H up to the Hessian with respect to log S,
        in which ℓ is concave. The other removes the terms of the entries, where c is negative.
        """
        events = self.events if self.optional is None else self.events + barrier * self.optional
        gradient, mass_curvature, gap_curvature = right_censored_derivatives(
            events, distribution.mass, self.right, distribution.survival
        )
        if self.optional is not None:
            mass_curvature += _OPTIONAL_CURVATURE * self.events.sum() * self.optional
        if self.left is not None and distribution.failure is not None:
            gradient -= self.left / distribution.failure
            gap_curvature += self.left / distribution.failure**2
        if definite and not self.concave:
            to_log = np.minimum(gradient, 0)
            to_no_entry = np.minimum(self.right / distribution.survival, 0)
            # Both are at most 0, so the one with the larger weighted sum is the smaller addition.
            gap_curvature -= max(to_log, to_no_entry, key=distribution.survival.dot) / distribution.survival
        return newton_system(LikelihoodDerivatives(gradient, mass_curvature, gap_curvature), directions)

    def restarts(self, statistic: float) -> Iterator[Array]:
        """Yield other starting masses, from which to look for the local optima that delayed entry can cause.

        Such an optimum meets a constraint by a large change in one hazard that a small risk set determines poorly. So
        for each of the smallest risk sets, one start raises its hazard and another lowers it. Each goes far enough to
        make W about equal to `statistic`.
        """
        events = self.events
        at_risk = self.risk_sets()
        hazard = np.clip(events[:-1] / at_risk[:-1], _MIN_RESTART_HAZARD / at_risk[:-1], 1 - _MIN_RESTART_HAZARD)
        survivors = np.maximum(at_risk - events, _MIN_RESTART_HAZARD)[:-1]
        n_tried = 8 if len(events) < 200 else 3
        smallest_risk_sets = np.argsort(survivors, kind="stable")[:n_tried]
        for j in smallest_risk_sets[survivors[smallest_risk_sets] < SMALL_RISK_SET * statistic]:
            raised = 1 - (1 - hazard[j]) * max(np.exp(-statistic / (2 * survivors[j])), _MIN_RESTART_FACTOR)
            lowered = hazard[j] * max(np.exp(-statistic / (2 * events[j])), _MIN_RESTART_FACTOR)
            for value in (raised, lowered):
                altered = np.append(hazard, 1.0)
                altered[j] = value
                yield masses(altered)
