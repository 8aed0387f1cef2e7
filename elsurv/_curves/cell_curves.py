"""The Kaplan–Meier or Nelson–Aalen curves of several samples, on the time axis.

A *cell* is one group within one stratum of one data set, and each cell has a curve. At an event time with d events
among R at risk, its hazard jumps by h = d / R. From those counts alone, `cumulative` finds limits and the statistic W,
which is −2 log of the likelihood ratio. This file works out what it needs to know about any given time: how many jumps
have passed, who was at risk before the first event, whether follow-up has ended, the design effect, and whether
pseudo-events are needed.

The *design effect* is the robust (sandwich) variance of the estimate, divided by the variance that the likelihood
implies. With sampling weights or clusters, W is divided by it (Rao and Scott 1981).
"""

import functools

import numpy as np

from elsurv._core.hazard.integral import HazardIntegrals
from elsurv._core.influence import row_influence, running_variance
from elsurv._core.no_events import exact_statistic
from elsurv._curves.cumulative import CumulativeHazards, TimePoints
from elsurv._curves.quantile_search import REACHED_TOLERANCE, CurveSteps, QuantileTests
from elsurv._data.subjects import cluster_scale, subject_scale
from elsurv._data.tables import Tables
from elsurv._data.times import after, before, distinct_within, just_past
from elsurv._inference import corrections
from elsurv._inference.batch import Notes
from elsurv._inference.calibration import Calibration
from elsurv._inference.follow_up import check_delayed_entry
from elsurv._inference.model import Columns
from elsurv._inference.sampling import risk_ranges
from elsurv._segments import Segments, SortedSegments, inserted
from elsurv._types import Array

_MIN_DESIGN_EFFECT = 1e-9  # A design effect below this is rounding error.
_COUNT_TOLERANCE = 1e-12  # Sums of fractional weights that differ by less than this fraction are equal.
_MANY_TIMES = 20_000  # If one curve is looked up at this many times,
_LOOKUP_STRIDE = 256  # its risk sets are first looked up only once in this many.


def _union_of_times(*time_sets: SortedSegments) -> SortedSegments:
    """Return the distinct times that each curve has in any of the sets."""
    curve = np.concatenate([time_set.segments.labels for time_set in time_sets])
    times = np.concatenate([time_set.values for time_set in time_sets])
    order, is_first = distinct_within(curve, times)
    return SortedSegments(
        times[order[is_first]], Segments.from_labels(curve[order[is_first]], time_sets[0].segments.count)
    )


def _times_between(times: SortedSegments, start: Array, stop: Array) -> SortedSegments:
    """Return each curve's times that are after its `start` and before its `stop`."""
    curves = np.arange(len(start))
    first = times.search(curves, start, "right")
    segments = Segments(np.maximum(times.search(curves, stop) - first, 0))
    return SortedSegments(times.values[segments.counted_from(first)], segments)


def _one_time_each(times: Array) -> SortedSegments:
    """Return the set of times in which curve i has only `times[i]`."""
    return SortedSegments(times, Segments(np.ones(len(times), dtype=int)))


class CellCurves:
    """The cumulative hazard of each of the c cells in some tables, as a function of time.

    It is −log S if the likelihood is `binomial`, and otherwise Σ h. Methods that take `curve` and `times` look up each
    time on the curve whose index is beside it, or all the times on one curve. A *running array* has an entry for each
    curve after each number of jumps, as `CumulativeHazards` explains, and `index_at` finds a time's entry in one.

    Attributes
    ----------
    tables : Tables
        The events and risk sets. Sampling weights are scaled to sum to each group's effective sample size.
    calibration : Calibration
        It decides at which times each curve, taken as a single sample, gets pseudo-events. By default none does.
    times : SortedSegments
        Each curve's event times.
    cumulative : CumulativeHazards
        The jumps at those times, with their limits and tests.
    origin : (c,) array
        The earliest time of which each cell's data speak.
    has_no_origin : (c,) array
        Whether an unseen event may come at any time, however early. That is so if the values are negative, and so are
        not lifetimes, unless delayed entry or a landmark gives them an origin.
    design_effects : running array or None
        It is None unless there are sampling weights or clusters.
    """

    def __init__(self, tables: Tables, binomial: bool, calibration: Calibration | None = None) -> None:
        self.calibration = calibration or Calibration()
        sample = tables.sample
        group_rows = []
        if sample is not None and sample.robust:
            group_rows = sample.partition(sample.group, len(tables.cells))
            weight_scales = np.array([subject_scale(sample.subsample(rows)) for rows in group_rows])
            tables = tables.scaled(weight_scales)
        self.tables = tables.without_sample()
        event_rows = (tables.events > 0).nonzero()[0]
        self.times = SortedSegments(tables.time[event_rows], tables.rows.among(event_rows))
        self.cumulative = CumulativeHazards(
            tables.events[event_rows],
            tables.at_risk[event_rows],
            self.times.segments,
            binomial,
            is_exact=corrections.is_exact_without_events(self.calibration, 1),
        )
        self.origin = tables.origin
        self.has_no_origin = (self.origin < 0) & (tables.first_entry == -np.inf) & (tables.landmark is None)
        self.design_effects = self._design_effects(tables, group_rows, weight_scales) if group_rows else None

    def check_follow_up(self, stop: Array | float, notes: Notes) -> None:
        """Warn of anything before `stop` that delayed entry has left unobserved, or to a handful of subjects."""
        check_delayed_entry(self.tables, -np.inf, stop, notes, after_unit_jump="survival is estimated as 0 from there")

    # Estimates

    @functools.cached_property
    def survival(self) -> Array:
        """The running array of the Kaplan–Meier estimate, S = Π (1 − h)."""
        return self.cumulative.running(1 - self.cumulative.hazard, np.multiply)

    @functools.cached_property
    def greenwood(self) -> Array:
        """The running array of Greenwood's variance of log S, which is Σ d / R(R − d)."""
        cumulative = self.cumulative
        return cumulative.running(cumulative.hazard / (cumulative.at_risk - cumulative.events))

    def jumps_by(self, curve: Array | int, times: Array) -> Array:
        """Count the curve's event times up to and including each time."""
        return np.asarray(self.times.search(curve, after(times), "right") - self.times.segments.starts[curve])

    def index_at(self, curve: Array | int, times: Array) -> Array:
        """Return the index of each time in a running array."""
        return self.cumulative.index_after(curve, self.jumps_by(curve, times))

    def events_by(self, curve: Array | int, times: Array) -> Array:
        return self.cumulative.running(self.cumulative.events)[self.index_at(curve, times)]

    def observed_times(self) -> tuple[SortedSegments, Array]:
        """Return each curve's origin and every time of entry or exit, and the number of jumps by each of those."""
        tables = self.tables
        if tables.entries is not None:
            entry_times = _times_between(tables.entries.time, self.origin, tables.end)
            times = _union_of_times(_one_time_each(self.origin), entry_times, tables.times)
            return times, self.jumps_by(times.segments.labels, times.values)
        # The exit times are sorted and distinct already, and need only the origin in front if it is earlier.
        starts = tables.rows.starts
        is_earlier = self.origin < before(tables.time[starts])
        times = SortedSegments(
            inserted(tables.time, starts[is_earlier], self.origin[is_earlier]),
            Segments(tables.rows.sizes + is_earlier),
        )
        return times, times.segments.running(np.add, inserted(tables.events > 0, starts[is_earlier], False))

    # Sampling weights and clusters

    @property
    def _effect_of_one_event(self) -> Array:
        """How much one more event at each jump would raise the cumulative hazard θ, which is ∂θ/∂h divided by R.

        That is 1 / (R − d) for the binomial likelihood, and 1 / R for the Poisson one. It is 0 at a unit jump.
        """
        cumulative = self.cumulative
        divisor = cumulative.at_risk - cumulative.events if cumulative.binomial else cumulative.at_risk
        return np.where(cumulative.hazard < 1, 1 / divisor, 0)

    def _design_effects(self, tables: Tables, group_rows: list[Array], weight_scales: Array) -> Array:
        """Return the running array of design effects, from each group's rows and the factor that scales its weights.

        With no events or no survivors there is no variance to go by. The design effect is then the one that makes a
        cluster count as one subject.
        """
        assert tables.sample is not None
        first, stop, failed = risk_ranges(tables, tables.events > 0)
        design_effects = []
        for curve, (rows, weight_scale) in enumerate(zip(group_rows, weight_scales, strict=True)):
            jumps = self.times.segments.slice(curve)
            group = tables.sample.subsample(rows)
            effect, hazard = self._effect_of_one_event[jumps], self.cumulative.hazard[jumps]
            ranges = first[rows] - jumps.start, stop[rows] - jumps.start, failed[rows]
            robust_variance = running_variance(effect, hazard, *ranges, weight_scale * group.counts, group.unit)
            ratio = robust_variance / np.cumsum(effect * hazard)
            is_usable = ratio > _MIN_DESIGN_EFFECT
            if self.cumulative.binomial:  # From the first unit jump on, there are no survivors.
                is_usable &= np.cumsum(hazard == 1) == 0
            fallback = weight_scale / cluster_scale(group)
            design_effects += [np.array([fallback]), np.where(is_usable, ratio, fallback)]
        return np.concatenate(design_effects)

    def influence(self, tables: Tables, times: Array) -> Array:
        """Return the (n,) influence of each row of the sample on its group's curve, at that curve's entry in `times`.

        A row's influence is the derivative of the estimate in the log of its weight. Each curve's influences are
        correct up to a common factor.
        """
        assert tables.sample is not None
        has_passed = self.times.values <= self.times.segments.spread(after(times))
        effect = (self._effect_of_one_event * has_passed)[:, None]
        influence = row_influence(effect, self.cumulative.hazard, *risk_ranges(tables, tables.events > 0))
        return np.asarray(influence[:, 0] * tables.sample.counts)

    # What the likelihood needs to know about a time

    def time_points(
        self, curve: Array | int, times: Array, n_jumps: Array | None = None, has_pseudo_events: Array | None = None
    ) -> TimePoints:
        """Describe increasing times for the limits and tests of `cumulative`.

        `n_jumps` is the result of `jumps_by`, if that is at hand. `has_pseudo_events` is a mask of the times to
        correct, which by default are those that `needs_pseudo_events`.
        """
        tables = self.tables
        n_jumps = self.jumps_by(curve, times) if n_jumps is None else n_jumps
        is_unobserved = times > np.where(tables.ends_censored, after(tables.end), np.inf)[curve]
        effects = self.design_effects
        curves = np.broadcast_to(curve, times.shape)

        if has_pseudo_events is None:
            has_pseudo_events = self.needs_pseudo_events(curve, times, n_jumps)
        pseudo_events = n_survivors = None
        if has_pseudo_events.any():
            pseudo_events = corrections.pseudo_events(1) * has_pseudo_events
            n_survivors = np.zeros(len(times))
            corrected_times = self._within_follow_up(curves[has_pseudo_events], times[has_pseudo_events])
            n_survivors[has_pseudo_events] = tables.survivors_past(curves[has_pseudo_events], corrected_times)

        # Before the first event, an unseen one is most plausible where the risk set has been smallest so far.
        at_risk = np.ones(len(times))
        if len(early := (n_jumps == 0).nonzero()[0]):
            fall_times, smallest = self._smallest_early_risk_sets
            early_curves, early_times = curves[early], times[early]
            is_before_origin = (early_times < before(self.origin)[early_curves]) & ~self.has_no_origin[early_curves]
            index = fall_times.search(early_curves, before(early_times)) + early_curves
            at_risk[early] = np.where(is_before_origin, np.inf, smallest[index])
        return TimePoints(
            curve=curves,
            n_jumps=n_jumps,
            at_risk=at_risk,
            is_unobserved=is_unobserved,
            design_effect=None if effects is None else effects[self.cumulative.index_after(curve, n_jumps)],
            pseudo_events=pseudo_events,
            n_survivors=n_survivors,
        )

    @functools.cached_property
    def _smallest_early_risk_sets(self) -> tuple[SortedSegments, Array]:
        """The smallest risk set so far, as a step function of time from each curve's origin to its first event.

        The first result holds the origin and each later time at which the function falls. The second holds, for each
        curve, its value at the origin itself and then its value just after each of those times. So it has one more
        entry for each curve. Empty risk sets are left out, as no event could have been seen in them.
        """
        tables = self.tables
        first_event = np.minimum(self.times.segments.min(self.times.values), tables.end)
        changes = [tables.times] if tables.entries is None else [tables.times, tables.entries.time]
        times = _union_of_times(
            _one_time_each(self.origin), *(_times_between(times, self.origin, first_event) for times in changes)
        )
        by_curve = times.segments
        at_risk = tables.at_risk_after(by_curve.labels, times.values)
        smallest = by_curve.running(np.minimum, np.where(at_risk > 0, at_risk, np.inf))
        is_fall = smallest < by_curve.lagged(smallest, np.inf) * (1 - _COUNT_TOLERANCE)
        is_fall[by_curve.starts] = True
        falls = is_fall.nonzero()[0]
        falls_by_curve = by_curve.among(falls)
        # Nobody is at risk at a landmark itself, or at the first entry. The risk set just after it is used instead.
        at_origin = tables.at_risk_at(np.arange(by_curve.count), self.origin)
        at_origin = np.where((at_origin > 0) & (tables.landmark is None), at_origin, smallest[by_curve.starts])
        return SortedSegments(times.values[falls], falls_by_curve), inserted(
            smallest[falls], falls_by_curve.starts, at_origin
        )

    def _within_follow_up(self, curve: Array | int, times: Array) -> Array:
        """Move any later time back to the end of follow-up. The data say of it only what they say of that end."""
        return np.asarray(np.minimum(times, self.tables.end[curve]))

    def needs_pseudo_events(self, curve: Array | int, times: Array, n_jumps: Array | None = None) -> Array:
        """Return a mask of the increasing times at which the calibration gives a curve pseudo-events.

        The default calibration goes by m, the fewest subjects at risk so far times the estimated proportion who have
        had the event, divided by any design effect. `n_jumps` is the result of `jumps_by`, if that is at hand.
        """

        def sample_sizes() -> Array:
            """Return m at each time, or a lower bound on it that is itself large enough to need no correction."""
            index = self.index_at(curve, times) if n_jumps is None else self.cumulative.index_after(curve, n_jumps)
            proportion: Array = 1 - self.survival[index]
            if self.design_effects is not None:
                proportion /= self.design_effects[index]
            if not isinstance(curve, int) or len(times) < _MANY_TIMES:
                return proportion * fewest_at_risk(times)
            # The fewest at risk so far can only fall. So at most times a later one shows that m is large enough.
            later_times = np.append(times[_LOOKUP_STRIDE::_LOOKUP_STRIDE], times[-1])
            sizes = proportion * fewest_at_risk(later_times).repeat(_LOOKUP_STRIDE)[: len(times)]
            may_be_small = sizes < corrections.LARGE_SAMPLE
            sizes[may_be_small] = proportion[may_be_small] * fewest_at_risk(times[may_be_small])
            return np.asarray(sizes)

        def fewest_at_risk(times: Array) -> Array:
            return corrections.fewest_at_risk(self.tables, curve, self._within_follow_up(curve, times))

        return corrections.needs_pseudo_events(self.calibration, times.shape, sample_sizes)

    # Quantiles, which need the binomial likelihood

    def quantile(self, proportion: float) -> Array:
        """Return the (c,) first times by which this proportion has had the event, or ∞ where it never has."""
        jumps = self.times.segments
        after_each_jump = np.delete(self.cumulative.estimate, jumps.starts + np.arange(jumps.count))
        first = jumps.first(after_each_jump >= -np.log1p(-proportion) * (1 - REACHED_TOLERANCE))
        return np.asarray(np.append(self.times.values, np.inf)[first])

    def quantile_tests(self, proportion: float) -> tuple[QuantileTests, Array]:
        """Return the tests of each curve's quantile, and a (c,) mask of the curves whose tests have pseudo-events.

        Whether a curve has them is decided once, at its estimated quantile. One that is not reached always has them, if
        the calibration allows a correction.
        """
        curves = np.arange(self.times.segments.count)
        has_pseudo_events = np.zeros(len(curves), dtype=bool)
        if self.calibration.allows_correction:
            estimate = self.quantile(proportion)
            is_small = self.needs_pseudo_events(curves, np.minimum(estimate, self.tables.end))
            has_pseudo_events = is_small | np.isinf(estimate)
        return QuantileTests(self.steps(has_pseudo_events), proportion), has_pseudo_events

    def steps(self, has_pseudo_events: Array) -> CurveSteps:
        """Cut each curve's time axis into the intervals on which its likelihood for S(t) does not change.

        `has_pseudo_events` is (c,), as a curve has them at all its times or at none.
        """
        n_jumps = None
        if has_pseudo_events.any():  # The added row's risk set changes at every entry and exit.
            start, n_jumps = self.observed_times()
        else:
            start = _union_of_times(self._smallest_early_risk_sets[0], self.times, _one_time_each(self.tables.end))
        inner_times = just_past(start.values)
        if self.has_no_origin.any():
            # Such a curve gets a first step from −∞. Its first time t is negative, so 2t − 1 lies in that step.
            first = start.segments.starts[self.has_no_origin]
            inner_times = inserted(inner_times, first, 2 * start.values[first] - 1)
            start = SortedSegments(
                inserted(start.values, first, -np.inf), Segments(start.segments.sizes + self.has_no_origin)
            )
            n_jumps = None
        points = self.time_points(start.segments.labels, inner_times, n_jumps, start.segments.spread(has_pseudo_events))
        return CurveSteps(
            cumulative=self.cumulative, start=start, points=points, ends_censored=self.tables.ends_censored
        )

    # The fit under a hypothesis

    def constrained_jumps(
        self, curve: int, time: float | None, target: float, has_pseudo_events: Array | None = None
    ) -> Columns:
        """Return the columns `time` and `jump` of the most likely hazard whose cumulative value at `time` is `target`.

        The target must be possible. If `time` is None there is no constraint, and these are the estimated jumps.
        """
        cumulative = self.cumulative
        rows = cumulative.rows.slice(curve)
        times, jumps = self.times.values[rows], cumulative.hazard[rows].copy()
        if time is None:
            return {"time": times, "jump": jumps}
        point = self.time_points(curve, np.array([time]), has_pseudo_events=has_pseudo_events)
        if point.pseudo_events is not None and cumulative.is_degenerate(point)[0]:
            # W is then the lesser of its values with and without the pseudo-events. Show the fit that gave it.
            plain = cumulative.statistics(point.uncorrected(), target)
            if (exact_statistic(plain) if cumulative.is_exact else plain)[0] == cumulative.statistics(point, target)[0]:
                point = point.uncorrected()
        is_corrected = point.pseudo_events is not None
        n_jumps = int(point.n_jumps[0])
        excess = target - cumulative.estimate_at(point)[0]
        rises_after_follow_up = point.is_unobserved[0] and excess > 0
        if cumulative.statistics(point, target)[0] == 0 and not rises_after_follow_up:
            return {"time": times, "jump": jumps}
        if rises_after_follow_up or (n_jumps == 0 and not is_corrected):  # One unseen jump takes all the excess.
            jump = -np.expm1(-excess) if cumulative.binomial else excess
            return {"time": np.insert(times, n_jumps, time), "jump": np.insert(jumps, n_jumps, jump)}

        events, at_risk = cumulative.events[rows], cumulative.at_risk[rows]
        if is_corrected:
            _, _, added_events, added_at_risk = cumulative.problems_with_pseudo_events(point)
            assert added_events is not None and added_at_risk is not None
            times, jumps = np.insert(times, n_jumps, time), np.insert(jumps, n_jumps, 0)
            events = np.insert(events, n_jumps, added_events)
            at_risk = np.insert(at_risk + 2 * added_events if cumulative.binomial else at_risk, n_jumps, added_at_risk)
            n_jumps += 1
        # Poisson unit jumps are held fixed, unless there are pseudo-events or no other jumps.
        free = np.flatnonzero(jumps[:n_jumps] < 1)
        if cumulative.binomial or is_corrected or not len(free):
            free = np.arange(n_jumps)
        g, n_fixed = np.ones((len(free), 1)), n_jumps - len(free)
        integral = HazardIntegrals(
            events[free], at_risk[free], g, Segments.single(len(free)), n_fixed, cumulative.binomial
        )
        x = integral.solve(0, np.array([target]), [0]).x
        assert x is not None
        jumps[free] = integral.jumps(x)
        return {"time": times, "jump": jumps}
