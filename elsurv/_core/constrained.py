"""The maximum of a distribution's likelihood under linear constraints, wherever θ lies."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from elsurv._core import Array, NotConverged, dual
from elsurv._core.chain import Chain
from elsurv._core.distribution import Points, ascend, statistic


def _system(columns: list[Array]) -> tuple[Array, Array]:
    """Stack the constraints under those that each chain's masses sum to 1."""
    member = np.repeat(np.eye(len(columns)), [len(own) for own in columns], axis=0)
    return np.hstack([member, np.vstack(columns)]), np.append(np.ones(len(columns)), np.zeros(columns[0].shape[1]))


def _by_chain(values: Array, columns: list[Array]) -> list[Array]:
    return np.split(values, np.cumsum([len(own) for own in columns])[:-1])


def feasible_start(chains: Sequence[Chain], masses: Sequence[Array], columns: list[Array]) -> Points | None:
    """Tilt masses, as Owen's likelihood does, until Σ pᵀ columns = 0. Return None if no positive masses can."""
    sizes = np.concatenate([np.full(len(mass), float(len(mass))) for mass in masses])
    x = dual.solve(np.concatenate(masses) * sizes, sizes, *_system(columns)).x
    if x is None:
        return None
    return [chain.at(mass / mass.sum()) for chain, mass in zip(chains, _by_chain(x, columns), strict=True)]


def _face(columns: list[Array]) -> list[Array]:
    """Mark the points that can have mass under the constraints.

    Masses x + y may sum to any s, so each 0 ≤ x ≤ 1 reaches 1 if it can be positive at all.
    """
    g, target = _system(columns)
    scale = np.abs(g).max(axis=0)
    g = sparse.csr_matrix((g / np.where(scale, scale, 1)).T)
    size = g.shape[1]
    found = linprog(
        np.append(-np.ones(size), np.zeros(size + 1)),
        A_eq=sparse.hstack([g, g, -target[:, None]]),
        b_eq=np.zeros(len(target)),
        bounds=np.repeat([[0, 1], [0, 1e7]], [size, size + 1], axis=0),
    )
    if not found.success:
        raise NotConverged("it could not be decided whether any distribution satisfies θ.")
    return _by_chain(found.x[:size] > 0.5, columns)


def _solve_on_face(chains: Sequence[Chain], columns: list[Array], face: list[Array]) -> Points | None:
    """Solve without the optional points that θ forces to be empty, and the constraints that then say nothing."""
    masses = [kept * 1.0 for kept in face]
    free = [i for i, kept in enumerate(face) if kept.sum() > 1]
    scale = np.abs(np.vstack(columns)).max(axis=0)
    left = [g[kept] / np.where(scale, scale, 1) for g, kept in zip(columns, face, strict=True)]
    residual = np.sum([g[0] for g in left], axis=0)
    _, spread, axes = np.linalg.svd(np.linalg.qr(np.vstack([g - g[0] for g in left]), mode="r"))
    rank = int((spread > 1e-10).sum())
    if (np.abs(axes[rank:] @ residual) > 1e-13).any():
        return None
    if free:
        moved = [(left[i] - left[i][0] + residual * (i == free[0])) @ axes[:rank].T for i in free]
        points = solve_linear([chains[i].keeping(face[i]) for i in free], moved)
        if points is None:
            return None
        for i, point in zip(free, points, strict=True):
            masses[i][face[i]] = point.mass
    points = [chain.at(mass) for chain, mass in zip(chains, masses, strict=True)]
    return points if np.isfinite(statistic(points)) else None


def solve_linear(chains: Sequence[Chain], columns: list[Array]) -> Points | None:
    """Maximise ℓ where Σ pᵀ columns = 0. Return None if that is impossible."""
    scale = np.max([np.abs(g).max(axis=0) for g in columns], axis=0)
    if not np.isfinite(scale).all():
        return None
    columns = [g / np.where(scale > 0, scale, 1) for g in columns]

    def constraint(points: Points) -> tuple[Array, list[Array]]:
        return np.sum([point.mass @ g for point, g in zip(points, columns, strict=True)], axis=0), columns

    inside = [chain.inside(0.05) for chain in chains]
    regular = all(chain.optional is None for chain in chains)
    best = ascend(chains, inside, constraint, feasible=False) if regular else None
    if best is None:
        start = feasible_start(chains, [point.mass for point in inside], columns)
        if not regular and (
            start is None or min((a.mass / b.mass).min() for a, b in zip(start, inside, strict=True)) < 1e-10
        ):
            face = _face(columns)
            possible = all(
                kept.any() and kept[chain.events > 0].all() for chain, kept in zip(chains, face, strict=True)
            )
            if possible and not all(kept.all() for kept in face) and (found := _solve_on_face(chains, columns, face)):
                return found
        if start is None:
            return None
        best = ascend(chains, start, constraint, feasible=True)
    if columns[0].size and needs_restarts(chains, columns):
        for altered in restarts(chains, 8.0 if best is None else max(statistic(best), 2.0)):
            start = feasible_start(chains, altered, columns)
            other = None if start is None else ascend(chains, start, constraint, feasible=True)
            if other is not None and (best is None or statistic(other) < statistic(best)):
                best = other
    if best is None and all(kept[chain.events > 0].all() for chain, kept in zip(chains, _face(columns), strict=True)):
        raise NotConverged("the constrained distribution did not settle; θ is at the very edge of what is possible.")
    return best


def needs_restarts(chains: Sequence[Chain], influence: list[Array]) -> bool:
    """Say whether delayed entry may have left several local optima. One sample with a monotone g has only one."""
    if all(chain.concave for chain in chains):
        return False
    gaps = np.diff(influence[0], axis=0)
    return len(chains) > 1 or gaps.shape[1] > 1 or bool(gaps.min() < 0 < gaps.max())


def restarts(chains: Sequence[Chain], threshold: float) -> list[list[Array]]:
    masses = [chain.inside(0.05).mass for chain in chains]
    return [
        [*masses[:i], mass, *masses[i + 1 :]]
        for i, chain in enumerate(chains)
        if not chain.concave
        for mass in chain.restarts(threshold)
    ]
