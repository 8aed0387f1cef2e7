"""Limits and tests of cumulative hazards at any times: Σ h for the Poisson likelihood, and −log S for the binomial.

Here h = d / R is the jump at an event time with d events among R at risk. The times at which results are wanted are
described by `Places`. At such a time, the small-sample correction adds a fraction of an event, called a pseudo-event.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.no_events import exact_statistic, exact_threshold
from elsurv._curves.prefix_tables import Asked, PrefixTables
from elsurv._segments import Segments, as_slice, inserted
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
    pseudo_events: Array | None = None
    """The fraction of a pseudo-event that is added at the time, which may be 0."""
    outliving: Array | None = None
    """With `pseudo_events`, how many are known to outlive the time."""

    def take(self, rows: Array | slice) -> "Places":
        return Places(*(None if column is None else column[rows] for column in self))  # type: ignore[arg-type]

    def uncorrected(self) -> "Places":
        return self._replace(pseudo_events=None, outliving=None)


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

    A time with `pseudo_events` has a row of that many events added at it. Without them, a time before the first event
    has one row with no events, so W = 2Rθ. A Poisson jump of 1 is then free to move only until there is a smaller
    jump, and a binomial one always is.

    If there are no events or no survivors by a corrected time, it has the wider of its intervals with and without the
    pseudo-events. If `is_exact`, the one without them is the exact interval of `no_events`.
    """

    def __init__(self, events: Array, at_risk: Array, rows: Segments, binomial: bool, is_exact: bool = False) -> None:
        self.events = events
        self.at_risk = at_risk
        self.rows = rows
        self.binomial = binomial
        self.is_exact = is_exact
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

    def has_no_variation(self, places: Places) -> Array:
        """Mark the times with no events or no survivors."""
        return np.asarray((places.jumps == 0) | (self.estimate_at(places) == np.inf))

    def with_pseudo_events(self, places: Places) -> Asked:
        """Return the likelihood problem of each time, with a row added among those who outlive that time.

        With a design effect, that much weight counts as one subject. A Poisson row counts at least one.
        """
        assert places.pseudo_events is not None and places.outliving is not None
        subject = np.ones(len(places.jumps)) if places.design_effect is None else places.design_effect
        added = places.pseudo_events * subject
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
        if places.pseudo_events is not None:
            where = places.at_risk < np.inf
            yield _Part(where, self._tables, self.with_pseudo_events(places).take(where))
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
        if places.pseudo_events is None:
            return self._limits(places, threshold)
        threshold = np.broadcast_to(threshold, places.jumps.shape)
        limits = np.empty((2, len(threshold)))
        has_pseudo_events = places.pseudo_events > 0
        corrected = np.flatnonzero(has_pseudo_events)
        if len(corrected) < len(threshold):
            plain = as_slice(np.flatnonzero(~has_pseudo_events))
            limits[:, plain] = self._limits(places.uncorrected().take(plain), threshold[plain])
        limits[:, corrected] = self._limits(places.take(corrected), threshold[corrected])
        if len(both := corrected[self.has_no_variation(places.take(corrected))]):
            own = exact_threshold(threshold[both]) if self.is_exact else threshold[both]
            lower, upper = self._limits(places.uncorrected().take(both), own)
            limits[:, both] = np.minimum(limits[0, both], lower), np.maximum(limits[1, both], upper)
        return limits

    def _limits(self, places: Places, threshold: Array | float) -> Array:
        """Return the limits at times that all have pseudo-events, or all have none."""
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
        return limits

    def statistics(self, places: Places, target: float) -> Array:
        """Return W at each place, for one value of the cumulative hazard."""
        if places.pseudo_events is None:
            return self._statistics(places, target)
        has_pseudo_events = places.pseudo_events > 0
        statistic = np.full(len(has_pseudo_events), np.inf)
        statistic[has_pseudo_events] = self._statistics(places.take(has_pseudo_events), target)
        if (is_plain := ~has_pseudo_events | self.has_no_variation(places)).any():
            plain = self._statistics(places.uncorrected().take(is_plain), target)
            if self.is_exact:
                plain = np.where(has_pseudo_events[is_plain], exact_statistic(plain), plain)
            statistic[is_plain] = np.minimum(statistic[is_plain], plain)
        return statistic

    def _statistics(self, places: Places, target: float) -> Array:
        """Return W at times that all have pseudo-events, or all have none."""
        estimate = self.estimate_at(places)
        corrected = estimate.copy()
        statistic = np.full(len(estimate), np.inf)
        if 0 < target < np.inf:
            statistic = np.where(places.jumps == 0, 2 * target * places.at_risk, np.inf)
            for where, tables, asked, held in self._parts(places):
                rest = np.full(len(asked.length), target) - held
                is_possible = rest > 0
                solved = where.nonzero()[0][is_possible]
                statistic[solved], own_estimate = tables.statistics(asked.take(is_possible), rest[is_possible])
                if places.pseudo_events is not None:
                    corrected[solved] = own_estimate
        # The interval is stretched to hold the uncorrected estimate, and runs on for ever in unobserved time.
        highest = np.where(places.unobserved, np.inf, np.maximum(estimate, corrected))
        statistic[(np.minimum(estimate, corrected) <= target) & (target <= highest)] = 0
        if places.design_effect is not None:
            statistic /= places.design_effect
        return statistic

    def statistic_bounds(self, places: Places, target: float) -> tuple[Array, Array]:
        """Return a lower and an upper bound of the binomial W at each time, from running sums alone.

        Each curve must have the same `pseudo_events` at all its times, and no design effect. A time with no events or
        no survivors gets only a lower bound.
        """
        lower, upper = self._bounds(places, target)
        has_no_variation = self.has_no_variation(places)
        upper[has_no_variation] = np.inf
        if places.pseudo_events is not None and (both := has_no_variation & (places.pseudo_events > 0)).any():
            plain = self._bounds(places.uncorrected().take(both), target)[0]
            lower[both] = np.minimum(lower[both], exact_statistic(plain) if self.is_exact else plain)
        return lower, upper

    def _bounds(self, places: Places, target: float) -> tuple[Array, Array]:
        """Bound the corrected W at the times that have pseudo-events, and elsewhere the plain one.

        W lies between the values of `_statistic_of_equal_risk_sets` at the fewest survivors R − d and at the largest R.
        Once a curve has passed the target, each further row can only raise W.
        """
        added = np.zeros(self.rows.count)
        if places.pseudo_events is not None:
            added[places.curve] = places.pseudo_events
        at_risk = self.at_risk + 2 * self.rows.spread(added)
        survivors = at_risk - self.events
        estimate = self.running(np.log1p(self.events / survivors))
        variance = self.running(self.events / (at_risk * survivors))
        fewest = self._levels.running(np.minimum, inserted(survivors, self.rows.starts, np.inf))
        most = self._levels.spread(self.rows.max(at_risk))
        has_passed = (target < estimate) & (estimate < np.inf)
        so_far = np.where(has_passed, _statistic_of_equal_risk_sets(target - estimate, variance, most), 0.0)
        so_far = self._levels.running(np.maximum, so_far)

        level = self.level(places.curve, places.jumps)
        estimate, variance, fewest, most = estimate[level], variance[level], fewest[level], most[level]
        if places.pseudo_events is not None and places.outliving is not None:
            left = np.where(places.pseudo_events > 0, places.outliving + places.pseudo_events, np.inf)
            estimate = estimate + np.log1p(places.pseudo_events / left)
            variance = variance + places.pseudo_events / (left * (left + places.pseudo_events))
            fewest = np.minimum(fewest, left)
            most = np.maximum(most, places.outliving + 2 * places.pseudo_events)
        ends = [_statistic_of_equal_risk_sets(target - estimate, variance, size) for size in (fewest, most)]
        lower, upper = np.fmax(np.minimum(*ends), so_far[level]), np.fmin(np.maximum(*ends), np.inf)

        has_no_rows = (places.jumps == 0) & (added[places.curve] == 0)
        lower[has_no_rows] = 2 * target * places.at_risk[has_no_rows]
        # W is 0 between the corrected estimate and the plain one, and for any larger target past the end of follow-up.
        plain = self.estimate[level]
        highest = np.where(places.unobserved, np.inf, np.maximum(plain, estimate))
        lower[(np.minimum(plain, estimate) <= target) & (target <= highest)] = 0
        return lower, upper


def _statistic_of_equal_risk_sets(distance: Array, variance: Array, at_risk: Array) -> Array:
    """Return W at a `distance` Δ from the estimate, if every row had K at risk and Greenwood's sum were V.

    It is 2 K² V (u − log(1 + u)), with u = Δ / KV.
    """
    u = np.maximum(distance / (at_risk * variance), -1.0)
    return np.asarray(2 * at_risk**2 * variance * (u - np.log1p(u)))
