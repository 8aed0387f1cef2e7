"""Confidence limits and tests of cumulative hazards at any times, with the small-sample correction.

At an event time with d events among R at risk, the hazard jumps by h = d / R. The parameter θ is a sum over the jumps
up to a time: the Nelson–Aalen sum Σ h under the Poisson likelihood, or −log S = −Σ log(1 − h) under the binomial one.
The statistic W for a value of θ is −2 log of its likelihood ratio, and the limits are where W reaches a threshold.

This file knows nothing of the time axis. It is told what it needs about each time in `TimePoints`, turns those into
problems for `prefix_tables`, and deals with these special cases:

- **No events yet.** One unseen event is allowed for, in a risk set of size R. Then W = 2Rθ.
- **Unit jumps**, where all who are at risk have the event. Under the binomial likelihood such a jump is free to move,
  like any other. Under the Poisson one it is held at 1, unless all the jumps so far are unit jumps.
- **Past a censored end of follow-up**, the hazard may be as large as one likes. The upper limit is infinite.
- **Pseudo-events.** The small-sample correction adds a row at the time in question, with a fraction of an event. Every
  jump is then free to move. That row raises the estimate, so W is taken as 0 between the two estimates, and the
  interval holds both. If there are no events or no survivors by that time, the interval is the wider of those with and
  without the pseudo-events.
- **A design effect**, from sampling weights or clusters, divides W (Rao and Scott 1981).
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._core.no_events import exact_statistic, exact_threshold
from elsurv._curves.prefix_tables import PrefixProblems, PrefixTables
from elsurv._segments import Segments, as_slice, inserted
from elsurv._types import Array


class TimePoints(NamedTuple):
    """What the likelihood needs to know about each of p times, in order of curve and then time. All arrays are (p,)."""

    curve: Array
    """The index of the curve on which the time lies."""
    n_jumps: Array
    """How many of that curve's event times have passed."""
    at_risk: Array
    """Before the first event, the risk set in which an unseen event would fall. It is infinite before the origin."""
    is_unobserved: Array
    """Whether the time is past a censored end of follow-up."""
    design_effect: Array | None = None
    """What the statistic is divided by."""
    pseudo_events: Array | None = None
    """The fraction of an event that is added at the time, which may be 0. It is None if no time has any."""
    n_survivors: Array | None = None
    """With `pseudo_events`, how many subjects are known to outlive the time."""

    def take(self, indices: Array | slice) -> "TimePoints":
        return TimePoints(*(None if column is None else column[indices] for column in self))  # type: ignore[arg-type]

    def uncorrected(self) -> "TimePoints":
        """Return the same times with no pseudo-events."""
        return self._replace(pseudo_events=None, n_survivors=None)


class _PrefixTask(NamedTuple):
    """The optimisation problems of some of the time points, with the tables in which they are to be solved."""

    mask: Array
    """(p,) Which of the time points these are."""
    tables: PrefixTables
    problems: PrefixProblems
    n_fixed_jumps: Array | int = 0
    """For each problem, the number of unit jumps that are held fixed. The tables omit them, and each adds 1 to θ."""


class CumulativeHazards:
    """The cumulative hazards of c curves, with their limits and tests.

    A curve with k jumps takes k + 1 values, counting the one before any jump. A *running array* holds something for
    each of those, curve after curve, and so has m + c entries. `running` makes one, and `index_after` indexes it.

    Attributes
    ----------
    events, at_risk, hazard : (m,) arrays
        d, R and h at the event times of all the curves.
    rows : Segments
        Which of the m rows belong to each curve.
    binomial : bool
        Whether the likelihood is binomial, and θ is −log S. Otherwise it is Poisson, and θ is Σ h.
    is_exact : bool
        Whether, at a corrected time with no events or no survivors, the interval without the pseudo-events is the exact
        one of `elsurv._core.no_events`.
    estimate : running array
        The estimate of θ.
    """

    def __init__(self, events: Array, at_risk: Array, rows: Segments, binomial: bool, is_exact: bool = False) -> None:
        self.events = events
        self.at_risk = at_risk
        self.rows = rows
        self.binomial = binomial
        self.is_exact = is_exact
        self.hazard = events / at_risk
        self._running_segments = Segments(rows.sizes + 1)
        self.estimate = self.running(-np.log1p(-self.hazard) if binomial else self.hazard)

    def running(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Return the running array of the sums, or the products, of (m,) values along each curve."""
        return self._running_segments.running(operation, inserted(values, self.rows.starts, operation.identity))

    def index_after(self, curve: Array | int, n_jumps: Array) -> Array:
        """Return the index, in a running array, of each curve's value after so many jumps."""
        return n_jumps if self.rows.count == 1 else self._running_segments.starts[curve] + n_jumps

    def estimate_at(self, points: TimePoints) -> Array:
        return self.estimate[self.index_after(points.curve, points.n_jumps)]

    def is_degenerate(self, points: TimePoints) -> Array:
        """Return a mask of the times by which there have been no events, or at which there are no survivors."""
        return np.asarray((points.n_jumps == 0) | (self.estimate_at(points) == np.inf))

    # From time points to optimisation problems

    def problems_with_pseudo_events(self, points: TimePoints) -> PrefixProblems:
        """Return each time's problem, with a row of pseudo-events added among the subjects who outlive that time.

        With a design effect, that much weight counts as one subject. A binomial row's risk set includes the added
        subjects, who are twice the pseudo-events. A Poisson row has at least one subject at risk.
        """
        assert points.pseudo_events is not None and points.n_survivors is not None
        one_subject = np.ones(len(points.n_jumps)) if points.design_effect is None else points.design_effect
        events = points.pseudo_events * one_subject
        at_risk = points.n_survivors + 2 * events if self.binomial else np.maximum(points.n_survivors, one_subject)
        return PrefixProblems(table=points.curve, length=points.n_jumps, added_events=events, added_at_risk=at_risk)

    @functools.cached_property
    def _tables(self) -> PrefixTables:
        return PrefixTables(self.events, self.at_risk, self.rows, self.binomial)

    def _tables_of(self, row_mask: Array) -> PrefixTables:
        """Return the tables with only some of their rows."""
        kept = row_mask.nonzero()[0]
        return PrefixTables(self.events[kept], self.at_risk[kept], self.rows.among(kept), self.binomial)

    def _tasks(self, points: TimePoints) -> Iterator[_PrefixTask]:
        """Yield the problems of times that all have pseudo-events, or all have none.

        A time before the origin has no problem. Nor has one with no events and no pseudo-events, as its W is 2Rθ.
        """
        curve, n_jumps = points.curve, points.n_jumps
        is_below_one = self.hazard < 1
        if points.pseudo_events is not None:
            mask = points.at_risk < np.inf
            yield _PrefixTask(mask, self._tables, self.problems_with_pseudo_events(points).take(mask))
        elif self.binomial or is_below_one.all():
            mask = n_jumps > 0
            yield _PrefixTask(mask, self._tables, PrefixProblems(curve[mask], n_jumps[mask]))
        else:
            # Once there has been a smaller jump, the Poisson unit jumps are held fixed.
            n_smaller = self.running(is_below_one.astype(np.intp))[self.index_after(curve, n_jumps)]
            mask = n_smaller > 0
            problems = PrefixProblems(curve[mask], n_smaller[mask])
            yield _PrefixTask(mask, self._tables_of(is_below_one), problems, n_fixed_jumps=(n_jumps - n_smaller)[mask])
            # Until then they are all that can move.
            mask = (n_smaller == 0) & (n_jumps > 0)
            yield _PrefixTask(mask, self._tables_of(~is_below_one), PrefixProblems(curve[mask], n_jumps[mask]))

    # Limits

    def limits(self, points: TimePoints, threshold: Array | float) -> Array:
        """Return the (2, p) lower and upper limits of θ at p times, for one `threshold` of W or for one at each."""
        if points.pseudo_events is None:
            return self._limits(points, threshold)
        threshold = np.broadcast_to(threshold, points.n_jumps.shape)
        limits = np.empty((2, len(threshold)))
        has_pseudo_events = points.pseudo_events > 0
        corrected = np.flatnonzero(has_pseudo_events)
        if len(corrected) < len(threshold):
            plain = as_slice(np.flatnonzero(~has_pseudo_events))
            limits[:, plain] = self._limits(points.uncorrected().take(plain), threshold[plain])
        limits[:, corrected] = self._limits(points.take(corrected), threshold[corrected])

        # With no events or no survivors, the interval is widened to hold the one without pseudo-events.
        if len(degenerate := corrected[self.is_degenerate(points.take(corrected))]):
            plain_threshold = exact_threshold(threshold[degenerate]) if self.is_exact else threshold[degenerate]
            lower, upper = self._limits(points.uncorrected().take(degenerate), plain_threshold)
            limits[:, degenerate] = np.minimum(limits[0, degenerate], lower), np.maximum(limits[1, degenerate], upper)
        return limits

    def _limits(self, points: TimePoints, threshold: Array | float) -> Array:
        """Return the (2, p) limits at times that all have pseudo-events, or all have none."""
        design_effect = 1.0 if points.design_effect is None else points.design_effect
        thresholds = np.broadcast_to(threshold * design_effect, points.n_jumps.shape)
        # Start from the limits for no events, which are 0 and the θ at which 2Rθ is the threshold.
        limits = np.zeros((2, len(thresholds)))
        np.divide(threshold * design_effect / 2, points.at_risk, out=limits[1])
        for mask, tables, problems, n_fixed_jumps in self._tasks(points):
            for side, solved in zip(limits, tables.limits(problems, thresholds[mask]), strict=True):
                side[mask] = solved + n_fixed_jumps
        # The interval must hold the uncorrected estimate.
        estimate = self.estimate_at(points)
        np.minimum(limits[0], estimate, out=limits[0])
        np.maximum(limits[1], estimate, out=limits[1])
        limits[1, points.is_unobserved] = np.inf
        return limits

    # Tests

    def statistics(self, points: TimePoints, target: float) -> Array:
        """Return the (p,) values of W for the hypothesis that θ = `target`, at each of p times."""
        if points.pseudo_events is None:
            return self._statistics(points, target)
        has_pseudo_events = points.pseudo_events > 0
        statistic = np.full(len(has_pseudo_events), np.inf)
        statistic[has_pseudo_events] = self._statistics(points.take(has_pseudo_events), target)

        # With no events or no survivors, W is the lesser of its values with and without the pseudo-events.
        if (needs_plain := ~has_pseudo_events | self.is_degenerate(points)).any():
            plain = self._statistics(points.uncorrected().take(needs_plain), target)
            if self.is_exact:
                plain = np.where(has_pseudo_events[needs_plain], exact_statistic(plain), plain)
            statistic[needs_plain] = np.minimum(statistic[needs_plain], plain)
        return statistic

    def _statistics(self, points: TimePoints, target: float) -> Array:
        """Return the (p,) values of W at times that all have pseudo-events, or all have none."""
        estimate = self.estimate_at(points)
        corrected_estimate = estimate.copy()
        statistic = np.full(len(estimate), np.inf)
        if 0 < target < np.inf:
            statistic = np.where(points.n_jumps == 0, 2 * target * points.at_risk, np.inf)
            for mask, tables, problems, n_fixed_jumps in self._tasks(points):
                # The jumps that are free to move must make up the rest of the target, and their sum is positive.
                remainder = np.full(len(problems.length), target) - n_fixed_jumps
                is_possible = remainder > 0
                solved = mask.nonzero()[0][is_possible]
                statistic[solved], estimates = tables.statistics(problems.take(is_possible), remainder[is_possible])
                if points.pseudo_events is not None:
                    corrected_estimate[solved] = estimates
        # W is 0 between the two estimates, and at any larger target past the end of follow-up.
        highest = np.where(points.is_unobserved, np.inf, np.maximum(estimate, corrected_estimate))
        statistic[(np.minimum(estimate, corrected_estimate) <= target) & (target <= highest)] = 0
        if points.design_effect is not None:
            statistic /= points.design_effect
        return statistic

    # The likelihood alone, for a contrast of two curves, which has rules of its own for the special cases

    def plain_limits(self, points: TimePoints, threshold: Array) -> Array:
        """Return the (2, p) binomial limits at times that have events and survivors, without widening them.

        Either all the times must have pseudo-events, or none.
        """
        (task,) = self._tasks(points)
        design_effect = 1.0 if points.design_effect is None else points.design_effect
        return task.tables.limits(task.problems, threshold * design_effect)

    def plain_statistics(self, points: TimePoints, target: Array) -> Array:
        """Return the (p,) values of W at each such time's own `target`."""
        (task,) = self._tasks(points)
        design_effect = 1.0 if points.design_effect is None else points.design_effect
        return np.asarray(task.tables.statistics(task.problems, target)[0] / design_effect)

    # Bounds on the statistic, which spare a quantile's interval most of its tests

    def statistic_bounds(self, points: TimePoints, target: float) -> tuple[Array, Array]:
        """Return (p,) lower and upper bounds on the binomial W at θ = `target`, from running sums alone.

        Each curve must have the same `pseudo_events` at all its times, and there must be no design effect. At a time
        with no events or no survivors, the upper bound is infinite.
        """
        lower, upper = self._bounds(points, target)
        is_degenerate = self.is_degenerate(points)
        upper[is_degenerate] = np.inf
        # As in `statistics`, such a time has the lesser of the values with and without its pseudo-events.
        if points.pseudo_events is not None and (needs_plain := is_degenerate & (points.pseudo_events > 0)).any():
            plain, _ = self._bounds(points.uncorrected().take(needs_plain), target)
            lower[needs_plain] = np.minimum(lower[needs_plain], exact_statistic(plain) if self.is_exact else plain)
        return lower, upper

    def _bounds(self, points: TimePoints, target: float) -> tuple[Array, Array]:
        """Bound the corrected W at the times that have pseudo-events, and the plain W at the others.

        W lies between the values of `_statistic_of_equal_risk_sets` at the fewest survivors R − d and at the largest R.
        Also, once a curve has passed the target, each further row can only raise W. So a lower bound still holds later.
        """
        # Running arrays, with the added subjects in the risk sets but without the added row.
        pseudo_events = np.zeros(self.rows.count)
        if points.pseudo_events is not None:
            pseudo_events[points.curve] = points.pseudo_events
        at_risk = self.at_risk + 2 * self.rows.spread(pseudo_events)
        survivors = at_risk - self.events
        estimate = self.running(np.log1p(self.events / survivors))
        variance = self.running(self.events / (at_risk * survivors))
        fewest = self._running_segments.running(np.minimum, inserted(survivors, self.rows.starts, np.inf))
        most = self._running_segments.spread(self.rows.max(at_risk))
        has_passed = (target < estimate) & (estimate < np.inf)
        lower_so_far = np.where(has_passed, _statistic_of_equal_risk_sets(target - estimate, variance, most), 0.0)
        lower_so_far = self._running_segments.running(np.maximum, lower_so_far)

        # Their values at the time points, with the added row. Infinite survivors make a row that adds nothing.
        index = self.index_after(points.curve, points.n_jumps)
        estimate, variance, fewest, most = estimate[index], variance[index], fewest[index], most[index]
        if points.pseudo_events is not None and points.n_survivors is not None:
            row_survivors = np.where(points.pseudo_events > 0, points.n_survivors + points.pseudo_events, np.inf)
            estimate = estimate + np.log1p(points.pseudo_events / row_survivors)
            variance = variance + points.pseudo_events / (row_survivors * (row_survivors + points.pseudo_events))
            fewest = np.minimum(fewest, row_survivors)
            most = np.maximum(most, points.n_survivors + 2 * points.pseudo_events)
        extremes = [_statistic_of_equal_risk_sets(target - estimate, variance, size) for size in (fewest, most)]
        # `fmax` and `fmin` replace a bound that is NaN.
        lower, upper = np.fmax(np.minimum(*extremes), lower_so_far[index]), np.fmin(np.maximum(*extremes), np.inf)

        has_no_rows = (points.n_jumps == 0) & (pseudo_events[points.curve] == 0)
        lower[has_no_rows] = 2 * target * points.at_risk[has_no_rows]
        # W is 0 between the corrected estimate and the plain one, and at any larger target past the end of follow-up.
        plain_estimate = self.estimate[index]
        highest = np.where(points.is_unobserved, np.inf, np.maximum(plain_estimate, estimate))
        lower[(np.minimum(plain_estimate, estimate) <= target) & (target <= highest)] = 0
        return lower, upper


def _statistic_of_equal_risk_sets(distance: Array, variance: Array, at_risk: Array) -> Array:
    """Return W at a `distance` Δ from the estimate, if every row had K `at_risk` and the estimate had the `variance` V.

    It is the Poisson statistic 2 K² V (u − log(1 + u)), with u = Δ / KV. For a survival curve, V is Greenwood's sum.
    """
    u = np.maximum(distance / (at_risk * variance), -1.0)
    return np.asarray(2 * at_risk**2 * variance * (u - np.log1p(u)))
