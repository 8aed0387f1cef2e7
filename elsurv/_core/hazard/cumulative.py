"""A cumulative hazard at any places on the time axis: Σ h for the Poisson likelihood, and −log S for the binomial."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.hazard.prefixes import Prefixes
from elsurv._types import Array


class Places(NamedTuple):
    """Times in increasing order, as the likelihood sees them. Each array has a value per time."""

    jumps: Array
    """How many event times have passed."""
    at_risk: Array
    """The risk set in which an unseen event would fall. It is infinite before the time origin."""
    unobserved: Array
    """Whether the time is past a censored end of follow-up, where the hazard may be as large as one likes."""
    design_effect: Array | None = None
    """What the statistic is divided by."""

    def take(self, rows: Array | slice) -> "Places":
        effect = None if self.design_effect is None else self.design_effect[rows]
        return Places(self.jumps[rows], self.at_risk[rows], self.unobserved[rows], effect)


class _Part(NamedTuple):
    """Some places, and the problems in one table that serve them."""

    where: Array | slice
    table: Prefixes
    length: Array
    added_pole: Array | None
    held: Array | float
    """The sum of the jumps of 1 that the table leaves out."""

    def by_held_sum(self) -> Iterator[tuple[Array | slice, Prefixes, Array, Array | None, float]]:
        """Split the places into runs that have one value of `held`."""
        if isinstance(self.held, float):
            if len(self.length):
                yield self.where, self.table, self.length, self.added_pole, self.held
            return
        assert isinstance(self.where, np.ndarray)
        for held in np.unique(self.held).tolist():
            own = self.held == held
            yield self.where[own], self.table, self.length[own], None, held


class Cumulative:
    """From (m,) event counts and risk sets. With `padding`, each place has a row of that many events added at it.

    Unpadded, a place before the first event has one row with no events, so W = 2Rθ. A Poisson jump of 1 is then
    tilted only until there is another kind, and a binomial one always.
    """

    def __init__(self, events: Array, at_risk: Array, binomial: bool, padding: float = 0.0) -> None:
        self.events = events
        self.at_risk = at_risk
        self.binomial = binomial
        self.padding = padding
        self.hazard = events / at_risk
        self.estimate = np.append(0.0, np.cumsum(-np.log1p(-self.hazard) if binomial else self.hazard))
        self._tables: dict[str, Prefixes] = {}

    def padded_rows(self, places: Places) -> tuple[Array, Array]:
        """Return the risk sets of the table and of each place's added row, once they are padded.

        A binomial table gains two subjects: the one who fails in the added row, and one who outlives it.
        """
        if self.binomial:
            return self.at_risk + 2 * self.padding, places.at_risk + 2 * self.padding
        return self.at_risk, np.maximum(places.at_risk, 1)

    def _table(self, name: str, rows: Array | slice, at_risk: Array) -> Prefixes:
        if name not in self._tables:
            self._tables[name] = Prefixes(self.events[rows], at_risk[rows], self.binomial, self.padding)
        return self._tables[name]

    def _parts(self, places: Places) -> Iterator[_Part]:
        jumps = places.jumps
        if self.padding:
            where = np.flatnonzero(places.at_risk < np.inf)
            at_risk, added = self.padded_rows(places)
            table = self._table("all", slice(None), at_risk)
            yield _Part(where, table, jumps[where], added[where] - self.padding * self.binomial, 0.0)
        elif self.binomial:
            later = slice(int(jumps.searchsorted(1)), None)
            yield _Part(later, self._table("all", slice(None), self.at_risk), jumps[later], None, 0.0)
        else:
            tilted = self.hazard < 1
            length = np.append(0, np.cumsum(tilted))[jumps]
            where = np.flatnonzero(length)
            yield _Part(
                where, self._table("tilted", tilted, self.at_risk), length[where], None, (jumps - length)[where]
            )
            where = np.flatnonzero((length == 0) & (jumps > 0))
            yield _Part(where, self._table("held", ~tilted, self.at_risk), jumps[where], None, 0.0)

    def limits(self, places: Places, threshold: Array | float) -> Array:
        """Return the (2, p) lower and upper limits at p places."""
        effect = 1.0 if places.design_effect is None else places.design_effect
        thresholds = np.broadcast_to(threshold * effect, places.jumps.shape)
        limits = np.zeros((2, len(thresholds)))
        np.divide(threshold * effect / 2, places.at_risk, out=limits[1])
        for where, table, length, added_pole, held in self._parts(places):
            if not len(length):
                continue
            own = thresholds[where]
            first, copies = _distinct(length, own, added_pole)
            found = table.limits(length[first], own[first], None if added_pole is None else added_pole[first])
            for side in (0, 1):
                limits[side, where] = found[side].take(copies) + held
        estimate = self.estimate[places.jumps]
        np.minimum(limits[0], estimate, out=limits[0])
        np.maximum(limits[1], estimate, out=limits[1])
        limits[1, places.unobserved] = np.inf
        return limits

    def _padded_estimate(self, places: Places) -> Array:
        at_risk, added = self.padded_rows(places)
        hazard, last = self.events / at_risk, self.padding / added
        if self.binomial:
            hazard, last = -np.log1p(-hazard), -np.log1p(-last)
        estimate: Array = np.append(0.0, np.cumsum(hazard))[places.jumps] + last
        return estimate

    def statistics(self, places: Places, target: float) -> Array:
        """Return W at each place, for one value of the cumulative hazard."""
        statistic = np.full(len(places.jumps), np.inf)
        if 0 < target < np.inf:
            statistic = 2 * target * places.at_risk
            for part in self._parts(places):
                for where, table, length, added_pole, held in part.by_held_sum():
                    first, copies = _distinct(length, added_pole)
                    pole = None if added_pole is None else added_pole[first]
                    found = table.statistics(length[first], target - held, pole) if target > held else None
                    statistic[where] = np.inf if found is None else found[copies]
        # The interval is stretched to hold the unpadded estimate, and runs on for ever in unobserved time.
        estimate = self.estimate[places.jumps]
        padded = self._padded_estimate(places) if self.padding else estimate
        highest = np.where(places.unobserved, np.inf, np.maximum(estimate, padded))
        statistic[(np.minimum(estimate, padded) <= target) & (target <= highest)] = 0
        return statistic if places.design_effect is None else statistic / places.design_effect


def _distinct(length: Array, *others: Array | None) -> tuple[Array, Array]:
    """Return the first of each run of equal problems, and for every problem the number of its run."""
    new = np.ones(len(length), dtype=bool)
    np.not_equal(length[1:], length[:-1], out=new[1:])
    for column in others:
        if column is not None:
            new[1:] |= column[1:] != column[:-1]
    return new.nonzero()[0], np.add.accumulate(new, dtype=np.intp) - 1
