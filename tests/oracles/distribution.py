"""The nonparametric likelihood of a distribution, maximised by a general optimiser over the logs of its masses."""

import numpy as np
from scipy import optimize, special

NUDGE = 1e-10


class Likelihood:
    """A row's chance is the mass of the points that fit it, over the mass of those after its entry.

    `more` lists the times of a fitter's support, which may add points with no event to the usual ones.
    """

    def __init__(self, durations, events, entry=None, weights=None, left_censored=None, more=()):
        events = np.asarray(events, bool)
        left = np.zeros(len(events), bool) if left_censored is None else np.asarray(left_censored, bool)
        right = ~events & ~left
        place = durations + NUDGE * (right * 1.0 - left)
        order = np.argsort(place)
        after_right = np.append(True, right[order][:-1])
        points = [*durations[events], *place[order][left[order] & after_right]]
        if right[order[-1]]:
            points.append(place.max())
        self.points = np.unique(points)
        more = list(more)
        for point in np.round(self.points):
            more.remove(point)
        self.points = np.sort(np.append(self.points, more))
        t, own = self.points, durations[:, None]
        self.fits = np.where(events[:, None], t == own, np.where(left[:, None], t < own, t > own)) * 1.0
        self.seen = np.ones_like(self.fits) if entry is None else (t > entry[:, None]) * 1.0
        self.weights = np.ones(len(events)) if weights is None else weights

    def __call__(self, mass):
        return self.weights @ np.log(self.fits @ mass / (self.seen @ mass))

    def gradient(self, mass):
        return self.weights / (self.fits @ mass) @ self.fits - self.weights / (self.seen @ mass) @ self.seen


def maximise(likelihoods, constraint=None, starts=3, near=None):
    """Return the largest log-likelihood found where constraint(masses) is 0, and those masses.

    If random starts cannot meet the constraint, later ones are scattered around the masses `near`.
    """
    cuts = np.cumsum([len(own.points) for own in likelihoods])

    def masses(x):
        return [special.softmax(part) for part in np.split(x, cuts[:-1])]

    def cost(x):
        pairs = list(zip(likelihoods, masses(x), strict=True))
        slope = [mass * (own.gradient(mass) - own.gradient(mass) @ mass) for own, mass in pairs]
        return -sum(own(mass) for own, mass in pairs), -np.concatenate(slope)

    equal = [] if constraint is None else {"type": "eq", "fun": lambda x: constraint(masses(x))}
    rng, best = np.random.default_rng(0), (-np.inf, None)
    for start in range(5 * starts):
        if start >= starts and best[1] is not None:  # The later starts are for a constraint that is hard to meet.
            break
        x = rng.normal(0, 1.5 * (start > 0), cuts[-1])
        if near is not None and start >= starts:
            x = np.log(np.concatenate(near) + 1e-14) + 0.1 * x
        options = {"maxiter": 300, "ftol": 1e-13}
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                cost, x, jac=True, method="SLSQP", bounds=[(-35, 35)] * len(x), constraints=equal, options=options
            )
        if -found.fun > best[0] and (constraint is None or np.abs(constraint(masses(found.x))).max() < 1e-10):
            best = -found.fun, masses(found.x)
    return best


def least_drop(samples, gap):
    """Return W from a general optimiser. Each sample has masses on its events, and `gap` of them must be 0."""
    cuts = np.cumsum([np.count_nonzero(cause) for _, cause in samples])

    def masses(x):
        return [special.softmax(part) for part in np.split(x, cuts[:-1])]

    def cost(x):
        total = 0.0
        for (time, cause), mass in zip(samples, masses(x), strict=True):
            total += np.log(mass).sum() + np.log((time[cause > 0] > time[cause == 0, None]) @ mass).sum()
        return -2 * total

    options = {"method": "SLSQP", "options": {"ftol": 1e-13, "maxiter": 500}}
    free = optimize.minimize(cost, np.zeros(cuts[-1]), **options)
    held = optimize.minimize(cost, free.x, constraints={"type": "eq", "fun": lambda x: gap(masses(x))}, **options)
    assert held.success
    return held.fun - free.fun
