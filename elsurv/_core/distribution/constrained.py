"""The maximum of several samples' likelihoods under linear constraints, for any hypothesis, possible or not.

The notation is that of `likelihood`. Each sample has masses p and an (m, q) matrix g, called its `columns` here. The q
constraints are Σ p′g = 0, with the sum over the samples. For example, the hypothesis that one sample has mean θ takes
g = t − θ at its support points t. `solve_linear` distinguishes three cases:

- Near the estimate, Newton's steps reach the constraints from the unconstrained maximum.
- Further out, they need a start that satisfies the constraints. Owen's empirical likelihood for uncensored data gives
  one, or shows that there is none.
- On the boundary of what is possible, the constraints force some optional points to have no mass. A linear program
  finds which, and the problem is solved again without them.

With delayed entry there may be several local optima. The solver then restarts from other masses, and keeps the result
with the smallest likelihood-ratio statistic W.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from elsurv._core.distribution.newton import Distributions, Likelihoods, constrained_maximum, statistic
from elsurv._core.hazard import joint
from elsurv._errors import NotConverged
from elsurv._types import Array

START_PROPORTION = 0.05
"""A starting distribution gives each optional point this proportion of the mass of one subject."""

RESTARTING = contextvars.ContextVar("restarting", default=True)
"""Whether the solvers look for other local optima after they have found one."""

_BOUNDARY_SHRINKAGE = 1e-10  # If a feasible start shrinks some mass by this factor, θ may be on the boundary.
_RANK_TOLERANCE = 1e-10  # A scaled constraint that varies less than this over the points does not depend on the masses.
_MAX_SCALED_MASS = 1e7  # This bounds the linear program, which therefore treats masses below its inverse as 0.
# A scaled constraint that misses the boundary by less than this is on it. A confidence limit can lie there.
_BOUNDARY_TOLERANCE = 1e-9


@contextlib.contextmanager
def without_restarts() -> Iterator[None]:
    """Within this context, accept the first local optimum. The caller must check its results with restarts."""
    token = RESTARTING.set(False)
    try:
        yield
    finally:
        RESTARTING.reset(token)


def _equality_constraints(columns: list[Array]) -> tuple[Array, Array]:
    """Write all the conditions on the samples' concatenated masses p as G′p = b, and return G and b.

    The first columns of G say that each sample's masses sum to 1, and the last q are the constraints Σ p′g = 0.
    """
    membership = np.repeat(np.eye(len(columns)), [len(g) for g in columns], axis=0)
    return np.hstack([membership, np.vstack(columns)]), np.append(np.ones(len(columns)), np.zeros(columns[0].shape[1]))


def _by_sample(values: Array, columns: list[Array]) -> list[Array]:
    """Split values at the concatenated support points into an array for each sample."""
    return np.split(values, np.cumsum([len(g) for g in columns])[:-1])


def _feasible_start(likelihoods: Likelihoods, masses: Sequence[Array], columns: list[Array]) -> Distributions | None:
    """Return distributions near `masses` that satisfy the constraints, or None if no positive masses satisfy them.

    The given masses are treated as the weights of uncensored data. Owen's empirical likelihood then tilts them to
    meet the constraints. That is a concave problem, which `hazard.joint` solves with no need of a good start.
    """
    sizes = np.concatenate([np.full(len(mass), float(len(mass))) for mass in masses])
    x = joint.solve(np.concatenate(masses) * sizes, sizes, *_equality_constraints(columns)).x
    if x is None:
        return None
    return [
        likelihood.at(mass / mass.sum()) for likelihood, mass in zip(likelihoods, _by_sample(x, columns), strict=True)
    ]


def _possible_points(likelihoods: Likelihoods, columns: list[Array]) -> list[Array] | None:
    """Find the support points that can have positive mass under the constraints, as a boolean mask for each sample.

    Return None if the constraints cannot hold, or leave no mass for a point with events, as the likelihood is then 0.

    The linear program maximises Σ x subject to G′(x + y) = s b, with 0 ≤ x ≤ 1, y ≥ 0 and s ≥ 0. The masses x + y may
    be scaled up by any factor s, so each x reaches 1 if its point can have any mass at all, and otherwise is 0.
    """
    g, target = _equality_constraints(columns)
    g = sparse.csr_matrix(g.T)
    size = g.shape[1]
    program = linprog(
        np.append(-np.ones(size), np.zeros(size + 1)),
        A_eq=sparse.hstack([g, g, -target[:, None]]),
        b_eq=np.zeros(len(target)),
        bounds=np.repeat([[0, 1], [0, _MAX_SCALED_MASS]], [size, size + 1], axis=0),
    )
    if not program.success:
        raise NotConverged("it could not be decided whether any distribution satisfies θ.")
    can_have_mass = _by_sample(program.x[:size] > 0.5, columns)
    for likelihood, is_kept in zip(likelihoods, can_have_mass, strict=True):
        if not (is_kept.any() and is_kept[likelihood.events > 0].all()):
            return None
    return can_have_mass


def _solve_on_boundary(likelihoods: Likelihoods, columns: list[Array], tolerance: float) -> Distributions | None:
    """Maximise ℓ after removing the points that the constraints force to have no mass.

    On the remaining points, some combinations of the constraints no longer depend on the masses. Those must hold to
    within `tolerance`, and are then dropped. Return None if they do not, if no point is forced to be empty, or if the
    reduced problem has no solution.
    """
    can_have_mass = _possible_points(likelihoods, columns)
    if can_have_mass is None or all(is_kept.all() for is_kept in can_have_mass):
        return None
    kept_columns = [g[is_kept] for g, is_kept in zip(columns, can_have_mass, strict=True)]
    # Each sample's masses sum to 1, so Σ p′g is this constant plus Σ p′(g − g[0]).
    residual = np.sum([g[0] for g in kept_columns], axis=0)
    _, singular_values, axes = np.linalg.svd(np.linalg.qr(np.vstack([g - g[0] for g in kept_columns]), mode="r"))
    rank = int((singular_values > _RANK_TOLERANCE).sum())
    if (np.abs(axes[rank:] @ residual) > tolerance).any():
        return None
    # A sample with one point left has all its mass there. The first of the others carries the constant.
    masses = [is_kept * 1.0 for is_kept in can_have_mass]
    free = [i for i, is_kept in enumerate(can_have_mass) if is_kept.sum() > 1]
    if free:
        reduced = [(kept_columns[i] - kept_columns[i][0] + residual * (i == free[0])) @ axes[:rank].T for i in free]
        solved = solve_linear([likelihoods[i].restricted_to(can_have_mass[i]) for i in free], reduced)
        if solved is None:
            return None
        for i, distribution in zip(free, solved, strict=True):
            masses[i][can_have_mass[i]] = distribution.mass
    distributions = [likelihood.at(mass) for likelihood, mass in zip(likelihoods, masses, strict=True)]
    return distributions if np.isfinite(statistic(distributions)) else None


def _maximise_from(
    likelihoods: Likelihoods, start: Distributions | None, columns: list[Array], feasible: bool
) -> Distributions | None:
    """Run Newton's method under Σ p′g = 0. Return None if there is no start, or if the steps do not converge."""

    def constraint(distributions: Distributions) -> tuple[Array, list[Array]]:
        return np.sum([fit.mass @ g for fit, g in zip(distributions, columns, strict=True)], axis=0), columns

    return None if start is None else constrained_maximum(likelihoods, start, constraint, feasible=feasible)


def solve_linear(likelihoods: Likelihoods, columns: list[Array]) -> Distributions | None:
    """Maximise ℓ under the constraints Σ p′g = 0, where `columns` holds each sample's (m, q) matrix g.

    Return the samples' distributions, or None if no distributions with a positive likelihood satisfy the constraints.
    """
    scale = np.max([np.abs(g).max(axis=0) for g in columns], axis=0)
    if not np.isfinite(scale).all():
        return None
    columns = [g / np.where(scale > 0, scale, 1) for g in columns]
    inside = [likelihood.interior_start(START_PROPORTION) for likelihood in likelihoods]
    masses = [distribution.mass for distribution in inside]
    has_optional = any(likelihood.optional is not None for likelihood in likelihoods)

    # Try to reach the constraints from the maximum, and then from a feasible start or on the boundary.
    best = None if has_optional else _maximise_from(likelihoods, inside, columns, feasible=False)
    if best is None:
        start = _feasible_start(likelihoods, masses, columns)
        near_boundary = start is None or any(
            (tilted.mass < _BOUNDARY_SHRINKAGE * mass).any() for tilted, mass in zip(start, masses, strict=True)
        )
        if has_optional and near_boundary:
            best = _solve_on_boundary(likelihoods, columns, _BOUNDARY_TOLERANCE)
        if best is not None or start is None:
            return best
        best = _maximise_from(likelihoods, start, columns, feasible=True)
    if best is None and has_optional:
        # An optional mass may have to be too small for Newton's steps to resolve, so treat it as 0.
        best = _solve_on_boundary(likelihoods, columns, 1 / _MAX_SCALED_MASS)

    if (RESTARTING.get() or best is None) and columns[0].size and may_have_local_optima(likelihoods, columns):
        for restart_masses in restarts(likelihoods, 8.0 if best is None else max(statistic(best), 2.0)):
            start = _feasible_start(likelihoods, restart_masses, columns)
            candidate = _maximise_from(likelihoods, start, columns, feasible=True)
            if candidate is not None and (best is None or statistic(candidate) < statistic(best)):
                best = candidate
    if best is None and _possible_points(likelihoods, columns) is not None:
        raise NotConverged("the constrained distribution did not converge; θ is at the very edge of what is possible.")
    return best


def may_have_local_optima(likelihoods: Likelihoods, gradient: list[Array]) -> bool:
    """Say whether there may be several local optima, given the (m, q) gradient of θ in each sample's masses.

    That needs delayed entry. Even then, there is only one optimum for one sample with a single monotone g.
    """
    if all(likelihood.concave for likelihood in likelihoods):
        return False
    changes = np.diff(gradient[0], axis=0)
    return len(likelihoods) > 1 or changes.shape[1] > 1 or bool(changes.min() < 0 < changes.max())


def restarts(likelihoods: Likelihoods, statistic: float) -> list[list[Array]]:
    """List other starting values, each of which holds masses for all the samples.

    Each alters one sample that has delayed entry, by about enough to make W equal to `statistic`.
    """
    masses = [likelihood.interior_start(START_PROPORTION).mass for likelihood in likelihoods]
    return [
        [*masses[:i], mass, *masses[i + 1 :]]
        for i, likelihood in enumerate(likelihoods)
        if not likelihood.concave
        for mass in likelihood.restarts(statistic)
    ]
