"""Newton's method on the distributions of several samples, towards a confidence limit or a constrained maximum.

The notation is that of `likelihood`. The samples are independent, so ℓ is the sum of their log-likelihoods, and
H = −∇²ℓ has a tridiagonal block for each. W = −2 log R is the likelihood-ratio statistic. In this file c is its
threshold, and not a count of censorings.

A parameter θ with q components enters only through its gradient with respect to the masses. For each sample that is
an (m, q) matrix, and for a mean Σ g p it is just g. Its differences between neighbouring points are a = ∂θ/∂S.

A constrained maximum satisfies ∇ℓ + ηa = 0 for some Lagrange multipliers η. So every step in S has the form

    u + ηv,  where u = H⁻¹∇ℓ and v = H⁻¹a,

and only the choice of η differs. `walk_to_limit` chooses it so that the step lands on W = c, which is the limit step
of Venzon and Moolgavkar (1988). `constrained_maximum` chooses it so that the step lands on the constraint.

A step is shortened if it would take most of some mass away. Its Newton decrement, (∇ℓ + ηa)·step, is its squared
length in the metric of H, and measures the distance to the solution. If there are optional points, the whole iteration
is repeated for a sequence of shrinking barriers, each time from the last solution.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from elsurv._core.distribution.likelihood import DiscreteDistribution, DistributionLikelihood, NewtonSystem, mass_change
from elsurv._core.solvers import MAX_SHRINK, THRESHOLD_TOLERANCE, StepDamping, limit_multiplier, line_search
from elsurv._errors import NotConverged, report_progress
from elsurv._types import Array

Likelihoods = Sequence[DistributionLikelihood]
Distributions = list[DiscreteDistribution]
"""An iterate of Newton's method: one distribution for each sample."""
Gradient = Callable[[Distributions], list[Array]]
"""A function that returns the (m, q) gradient of a parameter with respect to each sample's masses."""
Constraint = Callable[[Distributions], tuple[Array, list[Array]]]
"""A function that returns a constraint's (q,) residual, which is 0 where it holds, and the gradient of that."""

_BARRIERS = tuple(10.0**-power for power in range(2, 13))  # The fraction of an event at each optional point, by stage.
_LIKELIHOOD_TOLERANCE = 1e-10  # The steps stop when the error that is left in ℓ is below this.
_CHANGE_TOLERANCE = 1e-3  # The last step must also change no mass by more than this fraction.
_LINE_SEARCH_CHANGE = 0.05  # Below this relative change in the masses, ℓ is nearly quadratic and needs no line search.
_DECREMENT_NOISE = 1e-9  # A decrement that is this small and no longer falls is rounding error.
_RESIDUAL_TOLERANCE = 1e-7  # A constraint holds if its residual is within this fraction of the size of its terms.
_UNDAMPED_STEPS = 10  # With a nonlinear parameter, oscillation is damped only after this many steps.
_MAX_LIMIT_STEPS = 150
_MAX_TEST_STEPS = 400
_MAX_INFEASIBLE_STEPS = 4  # A linear constraint that is not met in this many steps needs a start that satisfies it.
_MAX_STEP_SIZE = 1e3  # A step is never stretched to more than this multiple of itself.
_CYCLING_STEPS = 60  # Under a tiny barrier, an optional mass that should grow has done so within this many steps.
_MIN_SUBJECTS = 1e-4  # An optional point with less mass than this many subjects has it only because of the barrier.


class _SurvivalStep(NamedTuple):
    """A proposed change in the survival probabilities of all the samples."""

    survival: list[Array]
    """The (m − 1,) change in each sample's S."""
    relative: list[Array]
    """The (m,) relative change Δp / p in each sample's masses."""
    max_size: float
    """The largest multiple of the step that may be taken without shrinking some mass too much."""
    change: float
    """The largest |Δp / p|."""

    @classmethod
    def of(cls, distributions: Distributions, steps: list[Array]) -> "_SurvivalStep":
        """Describe the step that changes each sample's S by its element of `steps`."""
        relative = [mass_change(step) / start.mass for start, step in zip(distributions, steps, strict=True)]
        shrink = -min([float(changes.min()) for changes in relative])
        growth = max([float(changes.max()) for changes in relative])
        max_size = MAX_SHRINK / shrink if shrink > 0 else math.inf
        return cls(survival=steps, relative=relative, max_size=max_size, change=max(shrink, growth))

    def take(self, likelihoods: Likelihoods, distributions: Distributions, size: float) -> Distributions:
        """Return the distributions after `size` times this step."""
        by_sample = zip(likelihoods, distributions, self.survival, self.relative, strict=True)
        return [
            likelihood.moved(start, size * step, size * relative) for likelihood, start, step, relative in by_sample
        ]

    def decrement(self, systems: list[NewtonSystem], directions: list[Array], eta: Array) -> float:
        """Return the Newton decrement (∇ℓ + ηa)·step, which is the step's squared length in the metric of H."""
        by_sample = zip(systems, directions, self.survival, strict=True)
        return sum([float((system.gradient + eta.dot(a)).dot(step)) for system, a, step in by_sample])

    def length(self, likelihoods: Likelihoods) -> float:
        """Return Σ d (Δp / p)², a squared length of the step that is positive even where H is indefinite."""
        return sum(
            float(likelihood.events @ relative**2)
            for likelihood, relative in zip(likelihoods, self.relative, strict=True)
        )

    def is_last(self, decrement: float, barrier: float, quadratic: bool) -> bool:
        """Say whether the iteration has converged once this step is taken.

        `quadratic` says that it is a true Newton step: H was not modified, and the parameter is linear. Under a
        barrier, the solution need only be accurate to a fraction of that barrier.
        """
        if self.max_size < 1:
            return False
        if barrier:
            return decrement < 0.05 * barrier
        # A true Newton step leaves an error of about its decrement times its change. Any other converges linearly.
        error = decrement * (self.change if quadratic else 100)
        return error < _LIKELIHOOD_TOLERANCE and self.change < _CHANGE_TOLERANCE


def statistic(distributions: Distributions) -> float:
    """Return the likelihood-ratio statistic W of these distributions: twice their total drop in ℓ."""
    return max(2 * sum(distribution.drop for distribution in distributions), 0.0)


def _barriers(likelihoods: Likelihoods) -> Sequence[float]:
    """Return the barriers under which to solve in turn. With no optional points there is one stage, with none."""
    return (0.0,) if all(likelihood.optional is None for likelihood in likelihoods) else _BARRIERS


def _survival_directions(gradient: list[Array]) -> list[Array]:
    """Convert each (m, q) gradient with respect to the masses into the (q, m − 1) gradient a with respect to S."""
    return [(g[1:] - g[:-1]).T for g in gradient]


def _newton_systems(
    likelihoods: Likelihoods, distributions: Distributions, directions: list[Array], barrier: float, definite: bool
) -> list[NewtonSystem]:
    """Return u and v for each sample. The arguments are those of `DistributionLikelihood.newton`."""
    report_progress()
    by_sample = zip(likelihoods, distributions, directions, strict=True)
    return [likelihood.newton_system(distribution, a, barrier, definite) for likelihood, distribution, a in by_sample]


def _limit_step(
    likelihoods: Likelihoods, distributions: Distributions, directions: list[Array], barrier: float, threshold: float
) -> tuple[_SurvivalStep, float, bool]:
    """Return the limit step, its squared length, and whether it used the true H.

    The step is u + ηv with η² = (c − W + ∇ℓ·u) / (a·v), as `limit_multiplier` derives. The true H is used if it is
    positive definite in the directions that leave θ unchanged. Otherwise its diagonal is raised.
    """
    for definite in (False, True):
        systems = _newton_systems(likelihoods, distributions, directions, barrier, definite)
        shortfall, variance = threshold, 0.0
        for distribution, a, (gradient, (u, v), _) in zip(distributions, directions, systems, strict=True):
            shortfall += float(gradient.dot(u)) - 2 * distribution.drop
            variance += float(a[0].dot(v))
        n_negative = sum(system.n_negative for system in systems)
        # With one negative eigenvalue, H is still definite where θ is constant if a·v < 0. The shortfall must then be
        # negative too, for η to be real.
        if not n_negative or (n_negative == 1 and variance < 0 and shortfall < 0):
            break
    eta = limit_multiplier(shortfall, variance)
    step = _SurvivalStep.of(distributions, [system.solutions[0] + eta * system.solutions[1] for system in systems])
    decrement = step.length(likelihoods) if n_negative else step.decrement(systems, directions, eta[None])
    return step, decrement, not definite


def walk_to_limit(
    likelihoods: Likelihoods, distributions: Distributions, gradient: Gradient, threshold: float, linear: bool
) -> Distributions | None:
    """Return the distributions at the upper confidence limit of a scalar θ: those with the largest θ at which W = c.

    Limit steps are repeated from the starting `distributions`, whose masses must be positive. `linear` says that θ is
    linear in the masses, so that its `gradient` is constant. For a lower limit, negate the gradient. The result is
    None if the steps do not converge.
    """
    directions = _survival_directions(gradient(distributions))
    for barrier in _barriers(likelihoods):
        damping = StepDamping()
        for count in range(_MAX_LIMIT_STEPS):
            step, decrement, true_hessian = _limit_step(likelihoods, distributions, directions, barrier, threshold)
            if not math.isfinite(decrement):
                return None
            size = 1.0 if linear or count < _UNDAMPED_STEPS else damping.next_fraction(np.concatenate(step.relative))
            distributions = step.take(likelihoods, distributions, min(size, step.max_size))
            if not linear:
                directions = _survival_directions(gradient(distributions))
            if step.is_last(decrement, barrier, linear and true_hessian):
                break
        else:
            return None
    return distributions if abs(statistic(distributions) - threshold) < THRESHOLD_TOLERANCE * (1 + threshold) else None


def _constrained_step(
    likelihoods: Likelihoods, distributions: Distributions, residual: Array, gradient: list[Array], barrier: float
) -> tuple[_SurvivalStep, float, bool]:
    """Return the Newton step that removes a constraint's residual, its squared length, and whether it used the true H.

    The step u + ηv changes the residual by a·u + (a H⁻¹ a′) η. So η solves (a H⁻¹ a′) η = −residual − a·u. That (q, q)
    matrix is the Schur complement of H in the equations for a constrained maximum.
    """
    directions = _survival_directions(gradient)
    for definite in (False, True):
        systems = _newton_systems(likelihoods, distributions, directions, barrier, definite)
        products = np.sum([a @ system.solutions.T for a, system in zip(directions, systems, strict=True)], axis=0)
        schur = products[:, 1:]
        n_negative = sum(system.n_negative for system in systems)
        # H is positive definite along the constraint if it and the complement have equally many negative eigenvalues.
        if not n_negative or (np.isfinite(schur).all() and n_negative == (np.linalg.eigvalsh(schur) < 0).sum()):
            break
    required_change = -residual - products[:, 0]
    # The complement is scaled to a unit diagonal, so that the units of the constraints do not matter.
    scale = np.sqrt(np.abs(schur.diagonal()))
    scaled_schur = schur / scale / scale[:, None]
    if len(residual) > 1 and np.isfinite(scaled_schur).all():
        eta = np.linalg.lstsq(scaled_schur, required_change / scale, rcond=1e-15)[0] / scale
    else:
        # This solves a single constraint. If no mass affects some constraint, η is not finite and the caller stops.
        eta = required_change / schur.diagonal()
    step = _SurvivalStep.of(distributions, [system.solutions[0] + eta @ system.solutions[1:] for system in systems])
    return step, abs(step.decrement(systems, directions, eta)), not definite


def _step_size(
    likelihoods: Likelihoods,
    distributions: Distributions,
    step: _SurvivalStep,
    decrement: float,
    barrier: float,
    true_hessian: bool,
) -> float:
    """Choose the multiple of a step to take along a constraint that already holds, so that ℓ rises."""

    def gain(size: float) -> float:
        """Return the increase in ℓ, with the barrier's terms, over this multiple of the step."""
        moved = step.take(likelihoods, distributions, size)
        total = sum(old.drop - new.drop for old, new in zip(distributions, moved, strict=True))
        for likelihood, relative in zip(likelihoods, step.relative, strict=True):
            if likelihood.optional is not None:
                total += barrier * float(np.log1p(size * relative[likelihood.optional]).sum())
        return total

    def rise(sizes: Array, _: Array) -> Array:
        # An infinite gain makes the line search accept a step that is short enough to be safe.
        return np.array([np.inf if sizes[0] * step.change <= _LINE_SEARCH_CHANGE else gain(sizes[0])])

    size = min(1.0, step.max_size)
    if size * step.change > _LINE_SEARCH_CHANGE and decrement > _DECREMENT_NOISE:
        (size,) = line_search(rise, np.array([size]), np.array([decrement]))
    # Near a saddle point the modified H gives steps that are too short, so longer ones are tried too.
    while not true_hessian and 2 * size <= min(step.max_size, _MAX_STEP_SIZE) and gain(2 * size) > gain(size):
        size *= 2
    return size


def constrained_maximum(
    likelihoods: Likelihoods,
    distributions: Distributions,
    constraint: Constraint,
    *,
    feasible: bool,
    linear: bool = True,
) -> Distributions | None:
    """Maximise ℓ under a constraint, from starting `distributions`. Return None if the steps do not converge.

    `feasible` says that the start satisfies the constraint, and `linear` that the constraint is linear in the masses.
    One full step satisfies a linear constraint, and from then on a line search makes ℓ rise at every step. A nonlinear
    constraint is approached by damped steps, with no line search.
    """
    concave = all(likelihood.concave for likelihood in likelihoods)
    for barrier in _barriers(likelihoods):
        last_decrement = math.inf
        damping = StepDamping()
        for count in range(_MAX_TEST_STEPS):
            step, decrement, true_hessian = _constrained_step(
                likelihoods, distributions, *constraint(distributions), barrier
            )
            gives_up = not feasible and count == (_MAX_INFEASIBLE_STEPS if linear else _MAX_LIMIT_STEPS)
            if gives_up or not math.isfinite(decrement + step.change):
                return None
            if feasible:
                size = _step_size(likelihoods, distributions, step, decrement, barrier, true_hessian)
            else:
                size = 1.0 if count < _UNDAMPED_STEPS else damping.next_fraction(np.concatenate(step.relative))
                size = min(size, step.max_size)
                feasible = linear and size == 1
            distributions = step.take(likelihoods, distributions, size)

            if not concave:
                decrement = max(decrement, step.length(likelihoods))
            is_noise = true_hessian and last_decrement <= decrement < _DECREMENT_NOISE * (1 + statistic(distributions))
            # An optional mass can become smaller than the rounding error of the residual, and then the steps cycle.
            is_tiny_barrier = 0 < barrier < _LIKELIHOOD_TOLERANCE
            is_cycling = is_tiny_barrier and count >= _CYCLING_STEPS and decrement < 0.1 * _LIKELIHOOD_TOLERANCE
            if (feasible and (is_noise or is_cycling)) or step.is_last(decrement, barrier, linear and true_hessian):
                break
            last_decrement = decrement if step.change < _LINE_SEARCH_CHANGE else math.inf
        else:
            return None
    # Steps also stop where constraints contradict each other, so check that they hold.
    residual, gradient = constraint(distributions)
    scale = np.sum([fit.mass @ np.abs(g) for fit, g in zip(distributions, gradient, strict=True)], axis=0)
    return distributions if (np.abs(residual) <= _RESIDUAL_TOLERANCE * scale + 1e-15).all() else None


def maximise(likelihood: DistributionLikelihood) -> None:
    """Find the unconstrained maximum of a likelihood, starting from its `maximum`, and store it there.

    This is needed with left-censoring, where the maximum has no closed form.
    """
    no_constraint = np.empty(0), [np.empty((len(likelihood.events), 0))]
    distributions = constrained_maximum([likelihood], [likelihood.maximum], lambda _: no_constraint, feasible=True)
    if distributions is None:
        raise NotConverged("the maximum likelihood distribution did not converge.")
    mass = distributions[0].mass
    if likelihood.optional is not None and likelihood.left is not None:
        # The barrier leaves a trace of mass where there should be none. Solve again without those points.
        subjects = likelihood.events.sum() + likelihood.right.sum() + likelihood.left.sum()
        is_kept = ~likelihood.optional | (mass * subjects > _MIN_SUBJECTS)
        if 1 < is_kept.sum() < len(mass):
            reduced = likelihood.restricted_to(is_kept)
            maximise(reduced)
            cleared = np.zeros(len(mass))
            cleared[is_kept] = reduced.maximum.mass
            if likelihood.at(cleared).drop <= distributions[0].drop + _LIKELIHOOD_TOLERANCE:
                mass = cleared
    likelihood.set_maximum(mass / mass.sum())
