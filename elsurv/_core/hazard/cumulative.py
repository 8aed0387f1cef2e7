"""A cumulative hazard at any places on the time axis: Σ h for the Poisson likelihood, and −log S for the binomial."""

import functools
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
    outliving: Array | None = None
    """On a padded curve, how many are known to outlive the time."""

    def take(self, rows: Array | slice) -> "Places":
        effect, outliving = (
            None if column is None else column[rows] for column in (self.design_effect, self.outliving)
        )
        return Places(self.jumps[rows], self.at_risk[rows], self.unobserved[rows], effect, outliving)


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

    @functools.cached_property
    def unpadded(self) -> "Cumulative":
        return Cumulative(self.events, self.at_risk, self.binomial)

    def has_no_variation(self, places: Places) -> Array:
        """Mark the places with no events or no survivors. There a padded interval must hold the unpadded one."""
        return np.asarray((places.jumps == 0) | (self.estimate[places.jumps] == np.inf))

    def padded_rows(self, outliving: Array, subject: float) -> tuple[float, Array, Array]:
        """Return the added events, the table's risk sets, and those of the rows that are added among `outliving`.

        A binomial table gains two subjects: the one who fails in the added row, and one who outlives it. With a
        design effect, that much weight counts as one `subject`.
        """
        added = self.padding * subject
        if self.binomial:
            return added, self.at_risk + 2 * added, outliving + 2 * added
        return added, self.at_risk, np.maximum(outliving, subject)

    def _padded_tables(self, places: Places) -> Iterator[tuple[Array, float, Array, Array]]:
        """Yield the observed places that share a design effect, and then their `padded_rows`."""
        assert places.outliving is not None
        observed = np.flatnonzero(places.at_risk < np.inf)
        effects = np.ones(len(observed)) if places.design_effect is None else places.design_effect[observed]
        for run in np.split(np.arange(len(observed)), np.flatnonzero(np.diff(effects)) + 1) if len(observed) else ():
            yield observed[run], *self.padded_rows(places.outliving[observed[run]], float(effects[run[0]]))

    def _table(self, name: str, rows: Array | slice) -> Prefixes:
        if name not in self._tables:
            self._tables[name] = Prefixes(self.events[rows], self.at_risk[rows], self.binomial)
        return self._tables[name]

    def _parts(self, places: Places) -> Iterator[_Part]:
        jumps = places.jumps
        if self.padding:
            for where, added, at_risk, last in self._padded_tables(places):
                rows = slice(int(jumps[where[-1]]))
                table = Prefixes(self.events[rows], at_risk[rows], self.binomial, added)
                yield _Part(where, table, jumps[where], last - added * self.binomial, 0.0)
        elif self.binomial:
            later = slice(int(jumps.searchsorted(1)), None)
            yield _Part(later, self._table("all", slice(None)), jumps[later], None, 0.0)
        else:
            tilted = self.hazard < 1
            length = np.append(0, np.cumsum(tilted))[jumps]
            where = np.flatnonzero(length)
            yield _Part(where, self._table("tilted", tilted), length[where], None, (jumps - length)[where])
            where = np.flatnonzero((length == 0) & (jumps > 0))
            yield _Part(where, self._table("held", ~tilted), jumps[where], None, 0.0)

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
        if self.padding and (rows := self.has_no_variation(places)).any():
            lower, upper = self.unpadded.limits(places.take(rows), np.broadcast_to(threshold, rows.shape)[rows])
            limits[:, rows] = np.minimum(limits[0, rows], lower), np.maximum(limits[1, rows], upper)
        return limits

    def _padded_estimate(self, places: Places) -> Array:
        estimate = np.zeros(len(places.jumps))
        for where, added, at_risk, last in self._padded_tables(places):
            hazard, final = self.events / at_risk, added / last
            if self.binomial:
                hazard, final = -np.log1p(-hazard), -np.log1p(-final)
            estimate[where] = np.append(0.0, np.cumsum(hazard))[places.jumps[where]] + final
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
        if places.design_effect is not None:
            statistic /= places.design_effect
        if self.padding and (rows := self.has_no_variation(places)).any():
            statistic[rows] = np.minimum(statistic[rows], self.unpadded.statistics(places.take(rows), target))
        return statistic


def _distinct(length: Array, *others: Array | None) -> tuple[Array, Array]:
    """Return the first of each run of equal problems, and for every problem the number of its run."""
    new = np.ones(len(length), dtype=bool)
    np.not_equal(length[1:], length[:-1], out=new[1:])
    for column in others:
        if column is not None:
            new[1:] |= column[1:] != column[:-1]
    return new.nonzero()[0], np.add.accumulate(new, dtype=np.intp) - 1
