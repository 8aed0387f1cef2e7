"""A cumulative hazard after any number of its jumps, with the conventions for none and for jumps of 1."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._core.curve import Prefixes


class Places(NamedTuple):
    """Points on the time axis, as the likelihood sees them."""

    jumps: Array
    """How many event times have passed."""
    quiet: Array
    """Before the first event, the smallest risk set so far."""

    def take(self, rows: Array | slice) -> "Places":
        return Places(self.jumps[rows], self.quiet[rows])


class Cumulative:
    """Σ h for the Poisson likelihood, and −log S for the binomial one, in which a jump of 1 is tilted."""

    def __init__(self, events: Array, at_risk: Array, binomial: bool) -> None:
        self.events, self.at_risk, self.binomial = events, at_risk, binomial
        hazard = events / at_risk
        self.estimate = np.append(0.0, np.cumsum(-np.log1p(-hazard) if binomial else hazard))
        tilted = np.ones(len(events), dtype=bool) if binomial else hazard < 1
        self._tilted = np.append(0, np.cumsum(tilted))
        self._main = Prefixes(events[tilted], at_risk[tilted], binomial) if tilted.any() else None
        # Poisson jumps of 1 are tilted only until there is another kind.
        lead = int(tilted.argmax()) if tilted.any() else len(events)
        self._lead = Prefixes(events[:lead], at_risk[:lead], binomial) if lead else None

    def _parts(self, jumps: Array) -> Iterator[tuple[Array, Prefixes, Array, Array]]:
        """Yield the places that each engine serves, their rows in it, and the jumps of 1 that it leaves out."""
        tilted = self._tilted[jumps]
        if self._main is not None and (where := np.flatnonzero(tilted)).size:
            yield where, self._main, tilted[where] - 1, jumps[where] - tilted[where]
        if self._lead is not None and (where := np.flatnonzero((tilted == 0) & (jumps > 0))).size:
            yield where, self._lead, jumps[where] - 1, np.zeros(len(where), dtype=int)

    def limit(self, places: Places, side: int, threshold: Array | float) -> Array:
        """Return one limit at each place. Places with the same jumps all get the largest of their thresholds."""
        thresholds = np.broadcast_to(threshold, places.jumps.shape)
        limit: Array = thresholds / (2 * places.quiet) * (side > 0)
        jumps = places.jumps
        if side > 0:
            endless = self.estimate[jumps] == np.inf
            limit[endless], jumps = np.inf, np.where(endless, 0, jumps)
        for where, engine, rows, offset in self._parts(jumps):
            by_row = np.full(len(engine.events), -1.0)
            np.maximum.at(by_row, rows, thresholds[where])
            wanted = np.flatnonzero(by_row >= 0)
            by_row[wanted] = engine.limit(wanted, side, by_row[wanted])
            limit[where] = by_row[rows] + offset
        return limit

    def statistic(self, places: Places, target: float) -> Array:
        """Return the statistic at each place, for one value of the cumulative hazard."""
        if not 0 < target < np.inf:
            return np.where(self.estimate[places.jumps] == target, 0.0, np.inf)
        statistic: Array = 2 * target * places.quiet
        for where, engine, rows, offset in self._parts(places.jumps):
            for held in np.unique(offset):
                wanted, inverse = np.unique(rows[offset == held], return_inverse=True)
                found = engine.statistic(wanted, target - held)[inverse] if target > held else np.inf
                statistic[where[offset == held]] = found
        return statistic
