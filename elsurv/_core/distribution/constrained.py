"""The maximum of several samples' likelihoods under linear constraints Σ p′g = 0, wherever θ lies.

There are three cases, and `solve_linear` tells them apart:

- Near the estimate, Newton's steps reach the constraints from the maximum.
- Further out they need a start that satisfies the constraints. Owen's tilt gives one, or shows that there is none.
- On the boundary, the constraints force some optional points to be empty. A linear program finds which, and the
  problem is solved again without them.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from elsurv._core.distribution.newton import Likelihoods, Points, ascend, statistic
from elsurv._core.hazard import joint
from elsurv._errors import NotConverged
from elsurv._types import Array

START_SHARE = 0.05
"""The share of one subject that a start gives to each optional point."""

_NEARLY_EMPTY = 1e-10  # A start that shrinks a mass by this factor may be on the boundary.
_FLAT = 1e-10  # A scaled constraint that varies less than this over the points says nothing.
_MOST_MASS = 1e7  # Caps the linear program, and so treats masses below its inverse as 0.
_ON_BOUNDARY = 1e-9  # A scaled constraint that misses a boundary by less than this is on it, as a limit can be.

RESTARTING = contextvars.ContextVar("restarting", default=True)


@contextlib.contextmanager
def without_restarts() -> Iterator[None]:
    """Take the first optimum found, for a caller that will check its results with restarts."""
    token = RESTARTING.set(False)
    try:
        yield
    finally:
        RESTARTING.reset(token)


def _stacked(columns: list[Array]) -> tuple[Array, Array]:
    """Return G and b such that G′p = b says that each sample's masses sum to 1, and that the constraints hold."""
    member = np.repeat(np.eye(len(columns)), [len(own) for own in columns], axis=0)
    return np.hstack([member, np.vstack(columns)]), np.append(np.ones(len(columns)), np.zeros(columns[0].shape[1]))


def _by_sample(values: Array, columns: list[Array]) -> list[Array]:
    return np.split(values, np.cumsum([len(own) for own in columns])[:-1])


def _feasible_start(likelihoods: Likelihoods, masses: Sequence[Array], columns: list[Array]) -> Points | None:
    """Tilt masses, as Owen's likelihood does, until the constraints hold. Return None if no positive masses can."""
    sizes = np.concatenate([np.full(len(mass), float(len(mass))) for mass in masses])
    x = joint.solve(np.concatenate(masses) * sizes, sizes, *_stacked(columns)).x
    if x is None:
        return None
    return [own.at(mass / mass.sum()) for own, mass in zip(likelihoods, _by_sample(x, columns), strict=True)]


def _possible_points(likelihoods: Likelihoods, columns: list[Array]) -> list[Array] | None:
    """Mark the points that can have mass under the constraints. Return None if a point with events cannot.

    The masses x + y may sum to any s, so each 0 ≤ x ≤ 1 reaches 1 if it can be positive at all.
    """
    g, target = _stacked(columns)
    g = sparse.csr_matrix(g.T)
    size = g.shape[1]
    found = linprog(
        np.append(-np.ones(size), np.zeros(size + 1)),
        A_eq=sparse.hstack([g, g, -target[:, None]]),
        b_eq=np.zeros(len(target)),
        bounds=np.repeat([[0, 1], [0, _MOST_MASS]], [size, size + 1], axis=0),
    )
    if not found.success:
        raise NotConverged("it could not be decided whether any distribution satisfies θ.")
    possible = _by_sample(found.x[:size] > 0.5, columns)
    pairs = zip(likelihoods, possible, strict=True)
    return possible if all(kept.any() and kept[own.events > 0].all() for own, kept in pairs) else None


def _solve_on_boundary(likelihoods: Likelihoods, columns: list[Array], tolerance: float) -> Points | None:
    """Solve without the points that must be empty, and the constraints that then hold to within `tolerance`."""
    possible = _possible_points(likelihoods, columns)
    if possible is None or all(kept.all() for kept in possible):
        return None
    left = [g[kept] for g, kept in zip(columns, possible, strict=True)]
    residual = np.sum([g[0] for g in left], axis=0)
    _, spread, axes = np.linalg.svd(np.linalg.qr(np.vstack([g - g[0] for g in left]), mode="r"))
    rank = int((spread > _FLAT).sum())
    if (np.abs(axes[rank:] @ residual) > tolerance).any():
        return None
    masses = [kept * 1.0 for kept in possible]
    free = [i for i, kept in enumerate(possible) if kept.sum() > 1]
    if free:
        reduced = [(left[i] - left[i][0] + residual * (i == free[0])) @ axes[:rank].T for i in free]
        solved = solve_linear([likelihoods[i].keeping(possible[i]) for i in free], reduced)
        if solved is None:
            return None
        for i, point in zip(free, solved, strict=True):
            masses[i][possible[i]] = point.mass
    points = [own.at(mass) for own, mass in zip(likelihoods, masses, strict=True)]
    return points if np.isfinite(statistic(points)) else None


def _ascend(likelihoods: Likelihoods, start: Points | None, columns: list[Array], feasible: bool) -> Points | None:
    def constraint(points: Points) -> tuple[Array, list[Array]]:
        return np.sum([point.mass @ g for point, g in zip(points, columns, strict=True)], axis=0), columns

    return None if start is None else ascend(likelihoods, start, constraint, feasible=feasible)


def solve_linear(likelihoods: Likelihoods, columns: list[Array]) -> Points | None:
    """Maximise ℓ where the sum over samples of p′g is 0, for (m, q) `columns` g. Return None if that is impossible."""
    scale = np.max([np.abs(g).max(axis=0) for g in columns], axis=0)
    if not np.isfinite(scale).all():
        return None
    columns = [g / np.where(scale > 0, scale, 1) for g in columns]
    inside = [own.inside(START_SHARE) for own in likelihoods]
    masses = [point.mass for point in inside]
    has_optional = any(own.optional is not None for own in likelihoods)

    best = None if has_optional else _ascend(likelihoods, inside, columns, feasible=False)
    if best is None:
        start = _feasible_start(likelihoods, masses, columns)
        shrunk = start is None or any((a.mass < _NEARLY_EMPTY * b).any() for a, b in zip(start, masses, strict=True))
        if has_optional and shrunk:
            best = _solve_on_boundary(likelihoods, columns, _ON_BOUNDARY)
        if best is not None or start is None:
            return best
        best = _ascend(likelihoods, start, columns, feasible=True)
    if best is None and has_optional:  # An optional mass may have to be too small for Newton's steps to hold.
        best = _solve_on_boundary(likelihoods, columns, 1 / _MOST_MASS)

    if (RESTARTING.get() or best is None) and columns[0].size and may_have_local_optima(likelihoods, columns):
        for altered in restarts(likelihoods, 8.0 if best is None else max(statistic(best), 2.0)):
            other = _ascend(likelihoods, _feasible_start(likelihoods, altered, columns), columns, feasible=True)
            if other is not None and (best is None or statistic(other) < statistic(best)):
                best = other
    if best is None and _possible_points(likelihoods, columns) is not None:
        raise NotConverged("the constrained distribution did not settle; θ is at the very edge of what is possible.")
    return best


def may_have_local_optima(likelihoods: Likelihoods, gradient: list[Array]) -> bool:
    """Say whether delayed entry may have left several optima. One sample with one monotone g has only one."""
    if all(own.concave for own in likelihoods):
        return False
    changes = np.diff(gradient[0], axis=0)
    return len(likelihoods) > 1 or changes.shape[1] > 1 or bool(changes.min() < 0 < changes.max())


def restarts(likelihoods: Likelihoods, statistic: float) -> list[list[Array]]:
    """Return further starting masses for all the samples, each of which alters one sample that has delayed entry."""
    masses = [own.inside(START_SHARE).mass for own in likelihoods]
    return [
        [*masses[:i], mass, *masses[i + 1 :]]
        for i, own in enumerate(likelihoods)
        if not own.concave
        for mass in own.restarts(statistic)
    ]
