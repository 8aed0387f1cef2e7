"""Cumulative hazards at any places on their time axes: Σ h for the Poisson likelihood, and −log S for the binomial."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.hazard.prefix_tables import Asked, PrefixTables
from elsurv._segments import Segments, inserted
from elsurv._types import Array


class Places(NamedTuple):
    """Times as the likelihood sees them, in order of curve and then time. Each array has a value per time."""

    curve: Array
    jumps: Array
    """How many of the curve's event times have passed."""
    at_risk: Array
    """Before the first of them, the risk set in which an unseen event would fall. It is infinite before the origin."""
    unobserved: Array
    """Whether the time is past a censored end of follow-up, where the hazard may be as large as one likes."""
    design_effect: Array | None = None
    """What the statistic is divided by."""
    outliving: Array | None = None
    """On a padded curve, how many are known to outlive the time."""

    def take(self, rows: Array | slice) -> "Places":
        effect = None if self.design_effect is None else self.design_effect[rows]
        outliving = None if self.outliving is None else self.outliving[rows]
        return Places(self.curve[rows], self.jumps[rows], self.at_risk[rows], self.unobserved[rows], effect, outliving)


class _Part(NamedTuple):
    """Some places, and the problems in some tables that serve them."""

    where: Array
    """Marks the places."""
    tables: PrefixTables
    asked: Asked
    held: Array | int = 0
    """The sum of the jumps of 1 that the tables leave out."""


class Cumulative:
    """From (m,) event counts and risk sets, of which each curve has its `rows`.

    With `padding`, each place has a row of that many events added at it. Unpadded, a place before the first event has
    one row with no events, so W = 2Rθ. A Poisson jump of 1 is then tilted only until there is another kind, and a
    binomial one always.
    """

    def __init__(self, events: Array, at_risk: Array, rows: Segments, binomial: bool, padding: float = 0.0) -> None:
        self.events = events
        self.at_risk = at_risk
        self.rows = rows
        self.binomial = binomial
        self.padding = padding
        self.hazard = events / at_risk
        self._levels = Segments(rows.sizes + 1)
        self.estimate = self.running(-np.log1p(-self.hazard) if binomial else self.hazard)

    def running(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Accumulate (m,) values. The result has a level for each number of each curve's jumps, from none."""
        return self._levels.running(operation, inserted(values, self.rows.starts, operation.identity))

    def level(self, curve: Array | int, jumps: Array) -> Array:
        """Return the places of these numbers of jumps in the results of `running`."""
        return jumps if self.rows.count == 1 else self._levels.starts[curve] + jumps

    def estimate_at(self, places: Places) -> Array:
        return self.estimate[self.level(places.curve, places.jumps)]

    @functools.cached_property
    def unpadded(self) -> "Cumulative":
        return Cumulative(self.events, self.at_risk, self.rows, self.binomial)

    def has_no_variation(self, places: Places) -> Array:
        """Mark the places with no events or no survivors. There a padded interval must hold the unpadded one."""
        return np.asarray((places.jumps == 0) | (self.estimate_at(places) == np.inf))

    def padded(self, places: Places) -> Asked:
        """Return the places' problems, each with a row added among those who outlive it.

        With a design effect, that much weight counts as one subject. A Poisson row counts at least one.
        """
        assert places.outliving is not None
        subject = np.ones(len(places.jumps)) if places.design_effect is None else places.design_effect
        added = self.padding * subject
        at_risk = places.outliving + 2 * added if self.binomial else np.maximum(places.outliving, subject)
        return Asked(places.curve, places.jumps, added, at_risk)

    @functools.cached_property
    def _tables(self) -> PrefixTables:
        return PrefixTables(self.events, self.at_risk, self.rows, self.binomial)

    def _tables_of(self, is_kept: Array) -> PrefixTables:
        kept = is_kept.nonzero()[0]
        return PrefixTables(self.events[kept], self.at_risk[kept], self.rows.among(kept), self.binomial)

    def _parts(self, places: Places) -> Iterator[_Part]:
        curve, jumps = places.curve, places.jumps
        is_tilted = self.hazard < 1
        if self.padding:
            where = places.at_risk < np.inf
            yield _Part(where, self._tables, self.padded(places).take(where))
        elif self.binomial or is_tilted.all():
            where = jumps > 0
            yield _Part(where, self._tables, Asked(curve[where], jumps[where]))
        else:
            length = self.running(is_tilted.astype(np.intp))[self.level(curve, jumps)]
            where = length > 0
            yield _Part(where, self._tables_of(is_tilted), Asked(curve[where], length[where]), (jumps - length)[where])
            where = (length == 0) & (jumps > 0)
            yield _Part(where, self._tables_of(~is_tilted), Asked(curve[where], jumps[where]))

    def limits(self, places: Places, threshold: Array | float) -> Array:
        """Return the (2, p) lower and upper limits at p places."""
        effect = 1.0 if places.design_effect is None else places.design_effect
        thresholds = np.broadcast_to(threshold * effect, places.jumps.shape)
        limits = np.zeros((2, len(thresholds)))
        np.divide(threshold * effect / 2, places.at_risk, out=limits[1])
        for where, tables, asked, held in self._parts(places):
            for side, found in zip(limits, tables.limits(asked, thresholds[where]), strict=True):
                side[where] = found + held
        estimate = self.estimate_at(places)
        np.minimum(limits[0], estimate, out=limits[0])
        np.maximum(limits[1], estimate, out=limits[1])
        limits[1, places.unobserved] = np.inf
        if self.padding and (rows := self.has_no_variation(places)).any():
            lower, upper = self.unpadded.limits(places.take(rows), np.broadcast_to(threshold, rows.shape)[rows])
            limits[:, rows] = np.minimum(limits[0, rows], lower), np.maximum(limits[1, rows], upper)
        return limits

    def statistics(self, places: Places, target: float) -> Array:
        """Return W at each place, for one value of the cumulative hazard."""
        estimate = self.estimate_at(places)
        padded = estimate.copy()
        statistic = np.full(len(estimate), np.inf)
        if 0 < target < np.inf:
            statistic = np.where(places.jumps == 0, 2 * target * places.at_risk, np.inf)
            for where, tables, asked, held in self._parts(places):
                rest = np.full(len(asked.length), target) - held
                is_possible = rest > 0
                solved = where.nonzero()[0][is_possible]
                statistic[solved], own_estimate = tables.statistics(asked.take(is_possible), rest[is_possible])
                if self.padding:
                    padded[solved] = own_estimate
        # The interval is stretched to hold the unpadded estimate, and runs on for ever in unobserved time.
        highest = np.where(places.unobserved, np.inf, np.maximum(estimate, padded))
        statistic[(np.minimum(estimate, padded) <= target) & (target <= highest)] = 0
        if places.design_effect is not None:
            statistic /= places.design_effect
        if self.padding and (rows := self.has_no_variation(places)).any():
            statistic[rows] = np.minimum(statistic[rows], self.unpadded.statistics(places.take(rows), target))
        return statistic
