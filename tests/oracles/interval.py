"""Interval censoring by a general optimiser, on masses at every bound and on both sides of it."""

import numpy as np
from scipy import optimize

HAIR = 1e-8
FAR = 1e3


class Plain:
    def __init__(self, lower_bound, upper_bound, weights=None, marks=()):
        lower, upper = np.asarray(lower_bound, dtype=float), np.asarray(upper_bound, dtype=float)
        weights = np.ones(len(lower)) if weights is None else np.asarray(weights)
        lower, upper, self.weights = lower[weights > 0], upper[weights > 0], weights[weights > 0]
        self.ends = np.unique([0, *lower, *upper[upper < np.inf]])
        self.exact = lower[lower == upper]
        self.points = np.unique([*self.ends, *(self.ends + HAIR), *marks, *np.add(marks, HAIR), FAR])
        self.holds = ((lower[:, None] < self.points) | (lower == upper)[:, None]) & (self.points <= upper[:, None])
        self.holds &= self.points >= lower[:, None]

    def spread(self, g):
        """Return the mean of g over the gap that each point is in or ends, unless it is exact or past every bound."""
        values = g(self.points)
        for j, point in enumerate(self.points):
            if point > self.ends[-1]:
                values[j] = g(FAR)
            elif point not in self.exact:
                k = max(self.ends.searchsorted(point), 1)
                start, stop = self.ends[k - 1 : k + 1]
                cuts = np.array([start, np.clip(g.horizon, start, stop), stop])  # g is linear on each side.
                values[j] = np.average(g((cuts[1:] + cuts[:-1]) / 2), weights=np.diff(cuts))
        return values


def maximum(arms, payoffs=None, theta=None):
    """Return the largest log-likelihood of some arms, with Σ payoff × mass at θ if that is given."""
    sizes = [len(arm.points) for arm in arms]
    member = np.repeat(np.eye(len(arms)), sizes, axis=1)
    holds = np.vstack(
        [np.pad(arm.holds, [(0, 0), (sum(sizes[:i]), sum(sizes[i + 1 :]))]) for i, arm in enumerate(arms)]
    )
    weights = np.concatenate([arm.weights for arm in arms])
    total = weights.sum()

    def cost(mass):
        chance = np.maximum(holds @ mass, 1e-12)
        return -weights @ np.log(chance) / total, -(weights / chance) @ holds / total

    matrix, values = member, np.ones(len(arms))
    if theta is not None:
        matrix, values = np.vstack([member, np.concatenate(payoffs)]), np.append(values, theta)
    found = optimize.minimize(
        cost,
        1 / np.repeat(sizes, sizes),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * sum(sizes),
        constraints=optimize.LinearConstraint(matrix, values, values),
        options={"ftol": 1e-14, "maxiter": 2000},
    )
    return -found.fun * total


def statistic(arms, payoffs, theta):
    return 2 * (maximum(arms) - maximum(arms, payoffs, theta))


def diffuseness(lower, upper, left, right, mass, is_tridiagonal=False):
    """The threshold's s, from the support's intervals and masses, with each matrix written out."""
    holds = (
        (lower[:, None] <= left) & (right <= upper[:, None]) & ((lower[:, None] < right) | (lower == upper)[:, None])
    )
    edges = (holds @ mass) ** -2.0
    steps = np.diff(holds * 1.0, axis=1)  # 1 where a row starts in a flat stretch, and −1 where it stops in one.
    information = steps.T @ (edges[:, None] * steps)
    inverted = np.triu(np.tril(information, 1), -1) if is_tridiagonal else information
    local = 1 / (information.diagonal() * np.linalg.inv(inverted).diagonal())
    diffuse = []
    for step in steps.T:
        rows = (step != 0) & (lower < upper)
        time = np.where(step > 0, lower, upper)[rows]
        sums = [edges[rows][time == t].sum() for t in set(time)] or [0]
        diffuse.append(sum(sums) - max(sums))
    return np.average(local * diffuse / information.diagonal(), weights=np.abs(steps).sum(axis=0))


def unsafe(lower, upper, support, sign):
    """The times that the edge guard skips, for the lower limit (1) or the upper (−1), by counting."""
    ends = np.append(lower, upper)
    ends = ends[(ends > 0) & (ends < np.inf)]
    widths = 2 * ends.max() / support / 2.0 ** np.arange(6)

    def is_unsafe(ahead):
        return any(np.sum((ahead > 0) & (ahead <= w)) > 2 * np.sum((ahead <= 0) & (ahead >= -w)) + 6 for w in widths)

    return [u for u in np.unique([0, *ends]) if is_unsafe(sign * (ends - u))]
