"""How the coverage study draws its samples, and the true values."""

from dataclasses import dataclass

import numpy as np

HORIZON = 0.7
GRID = 0.1


@dataclass(frozen=True)
class Law:
    """A Weibull lifetime, which may be rounded up to the grid."""

    rate: float = 1.0
    shape: float = 1.0
    rounded: bool = False

    def draw(self, rng, n):
        return self.round(rng.exponential(size=n) ** (1 / self.shape) / self.rate)

    def round(self, times):
        return np.ceil(times / GRID - 1e-9) / (1 / GRID) if self.rounded else times

    def survival(self, t):
        return np.exp(-((self.rate * (np.floor(t / GRID + 1e-9) * GRID if self.rounded else t)) ** self.shape))

    def cumulative_hazard(self, t):
        if self.rounded:  # The sum of the jumps, which are equal, since only exponential lifetimes are rounded.
            return np.floor(t / GRID + 1e-9) * -np.expm1(-self.rate * GRID)
        return (self.rate * t) ** self.shape

    def quantile(self, share):
        return self.round((-np.log1p(-share)) ** (1 / self.shape) / self.rate)

    def restricted_mean(self):
        return HORIZON * self.survival((np.arange(7000) + 0.5) * HORIZON / 7000).mean()


@dataclass(frozen=True)
class Scenario:
    """One-sample methods draw from `other`. Two-sample ones draw half their rows from each law."""

    censoring: float
    """The rate of the exponential censoring time."""
    other: Law = Law()
    reference: Law = Law()
    end: float = np.inf
    late: bool = False
    share: float = 0.5
    """The quantile that is estimated."""

    def rows(self, rng, n, law):
        # Half the subjects enter late. For an exponential lifetime, that only shifts its start.
        entry = rng.uniform(0, HORIZON, n) * (np.arange(n) % 2) * self.late
        limit = law.round(rng.exponential(1 / self.censoring, n)) if self.censoring else np.inf
        life, limit = entry + law.draw(rng, n), np.minimum(entry + limit, self.end)
        return {"durations": np.minimum(life, limit), "events": life <= limit, "entry": entry}

    def one_sample(self, rng, n):
        return self.rows(rng, n, self.other)

    def two_samples(self, rng, n):
        first, second = self.rows(rng, n // 2, self.reference), self.rows(rng, n // 2, self.other)
        return {key: np.append(first[key], second[key]) for key in first} | {"groups": np.repeat([0, 1], n // 2)}


SCENARIOS = {
    "0% censored": Scenario(0),
    "30% censored": Scenario(3 / 7),
    "60% censored": Scenario(1.5),
    "rare events": Scenario(0.3, Law(0.36), Law(0.36), end=HORIZON, share=0.1),
    "crossing hazards": Scenario(3 / 7, Law(1.2, 2.0)),
    "ties": Scenario(3 / 7, Law(rounded=True), Law(rounded=True)),
    "delayed entry": Scenario(3 / 7, late=True),
}
