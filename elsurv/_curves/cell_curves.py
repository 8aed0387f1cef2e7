"""The cells' cumulative hazards on the time axis, with the conventions for the ends of their follow-up."""

import functools

import numpy as np

from elsurv._core.hazard.integral import HazardIntegrals
from elsurv._core.influence import row_influence, running_variance
from elsurv._core.no_events import exact_statistic
from elsurv._curves.cumulative import Cumulative, Places
from elsurv._curves.quantile_search import REACHED, Quantiles, Steps
from elsurv._data.subjects import cluster_scale, subject_scale
from elsurv._data.tables import Tables
from elsurv._data.times import after, before, distinct_within, just_past, slack
from elsurv._inference import corrections
from elsurv._inference.batch import Notes
from elsurv._inference.calibration import Calibration
from elsurv._inference.follow_up import check_delayed_entry
from elsurv._inference.model import Columns
from elsurv._inference.sampling import risk_ranges
from elsurv._segments import Segments, Sorted, inserted
from elsurv._types import Array

_NO_VARIANCE = 1e-9  # A design effect below this is rounding error.
_LONG_CURVE, _BLOCK = 20_000, 256  # A curve with so many times has its risk sets looked up in blocks of this many.
_SAME_COUNT = 1e-12  # Sums of fractional weights that differ by this share are equal.


def _merged(*parts: Sorted) -> Sorted:
    """Return the distinct times that each curve has in any of the parts."""
    curve = np.concatenate([part.segments.owner for part in parts])
    times = np.concatenate([part.values for part in parts])
    order, is_first = distinct_within(curve, times)
    return Sorted(times[order[is_first]], Segments.of(curve[order[is_first]], parts[0].segments.count))


def _between(times: Sorted, start: Array, stop: Array) -> Sorted:
    """Return each curve's times that are after its `start` and before its `stop`."""
    curves = np.arange(len(start))
    first = times.search(curves, start, "right")
    segments = Segments(np.maximum(times.search(curves, stop) - first, 0))
    return Sorted(times.values[segments.counted_from(first)], segments)


def _each(times: Array) -> Sorted:
    """Return one time for each curve."""
    return Sorted(times, Segments(np.ones(len(times), dtype=int)))


class TimedCurves:
    """A curve for each cell: Σ h if not `binomial`, and −log S if it is. `times` holds the event times.

    Methods that take `curve` and `times` look up each time in its own curve, or all in one. The `calibration` says
    where each curve, as a single sample, gets pseudo-events.
    """

    def __init__(self, tables: Tables, binomial: bool, calibration: Calibration | None = None) -> None:
        self.calibration = calibration or Calibration()
        sample = tables.sample
        groups = []
        if sample is not None and sample.robust:  # Each group's weights sum to its own effective size.
            groups = sample.partition(sample.group, len(tables.cells))
            factors = np.array([subject_scale(sample.cell(rows)) for rows in groups])
            tables = tables.scaled(factors)
        self.tables = tables.without_sample()
        rows = (tables.events > 0).nonzero()[0]
        self.times = Sorted(tables.time[rows], tables.rows.among(rows))
        is_exact = corrections.is_exact_without_events(self.calibration, 1)
        self.cumulative = Cumulative(tables.events[rows], tables.at_risk[rows], self.times.segments, binomial, is_exact)
        self.origin = tables.origin
        # Negative values are not lifetimes, and have no origin unless entry or a landmark gives them one.
        self.is_signed = (self.origin < 0) & (tables.first_entry == -np.inf) & (tables.landmark is None)
        self.design_effects = self._design_effects(tables, groups, factors) if groups else None
        """V* / V at each level."""

    def check_follow_up(self, stop: Array | float, notes: Notes) -> None:
        """Warn of anything before `stop` that delayed entry has left unobserved, or to a handful of subjects."""
        check_delayed_entry(
            self.tables, -np.inf, stop, notes, after_certain_jump="survival is estimated as 0 from there"
        )

    @functools.cached_property
    def survival(self) -> Array:
        """The Kaplan–Meier curve at each level."""
        return self.cumulative.running(1 - self.cumulative.hazard, np.multiply)

    @functools.cached_property
    def greenwood(self) -> Array:
        """Greenwood's variance of log S at each level."""
        curves = self.cumulative
        return curves.running(curves.hazard / (curves.at_risk - curves.events))

    def jumps_by(self, curve: Array | int, times: Array) -> Array:
        return np.asarray(self.times.search(curve, after(times), "right") - self.times.segments.starts[curve])

    def level(self, curve: Array | int, times: Array) -> Array:
        return self.cumulative.level(curve, self.jumps_by(curve, times))

    def events_by(self, curve: Array | int, times: Array) -> Array:
        return self.cumulative.running(self.cumulative.events)[self.level(curve, times)]

    @property
    def _effects(self) -> Array:
        """∂θ/∂h over R at each jump."""
        curves = self.cumulative
        return np.where(curves.hazard < 1, 1 / (curves.at_risk - curves.events * curves.binomial), 0)

    def _design_effects(self, tables: Tables, groups: list[Array], factors: Array) -> Array:
        """With no events or no survivors there is no variance to go by, and a cluster counts as a subject."""
        assert tables.sample is not None
        first, stop, failed = risk_ranges(tables, tables.events > 0)
        effects = []
        for curve, (rows, factor) in enumerate(zip(groups, factors, strict=True)):
            jumps = self.times.segments.slice(curve)
            own = tables.sample.cell(rows)
            effect, hazard = self._effects[jumps], self.cumulative.hazard[jumps]
            places = first[rows] - jumps.start, stop[rows] - jumps.start, failed[rows]
            ratio = running_variance(effect, hazard, *places, factor * own.counts, own.unit) / np.cumsum(
                effect * hazard
            )
            has_survivors = np.cumsum(hazard == 1) * self.cumulative.binomial == 0
            subject = factor / cluster_scale(own)
            effects += [np.array([subject]), np.where((ratio > _NO_VARIANCE) & has_survivors, ratio, subject)]
        return np.concatenate(effects)

    def influence(self, tables: Tables, times: Array) -> Array:
        """Return, up to a factor for each curve, each row's influence on its own curve at that curve's time."""
        assert tables.sample is not None
        is_passed = self.times.values <= self.times.segments.spread(after(times))
        effect = (self._effects * is_passed)[:, None]
        influence = row_influence(effect, self.cumulative.hazard, *risk_ranges(tables, tables.events > 0))
        return np.asarray(influence[:, 0] * tables.sample.counts)

    @functools.cached_property
    def _before_events(self) -> tuple[Sorted, Array]:
        """The times before each first event at which the least risk set so far falls, and it before and from each."""
        tables = self.tables
        first_event = np.minimum(self.times.segments.min(self.times.values), tables.end)
        changes = [tables.times] if tables.entries is None else [tables.times, tables.entries.time]
        marks = _merged(_each(self.origin), *(_between(times, self.origin, first_event) for times in changes))
        by_curve = marks.segments
        at_risk = tables.at_risk_after(by_curve.owner, marks.values)
        smallest = by_curve.running(np.minimum, np.where(at_risk > 0, at_risk, np.inf))
        at_origin = tables.at_risk_at(np.arange(by_curve.count), self.origin) * (tables.landmark is None)
        is_fall = smallest < by_curve.lagged(smallest, np.inf) * (1 - _SAME_COUNT)
        is_fall[by_curve.starts] = True
        falls = is_fall.nonzero()[0]
        by_fall = by_curve.among(falls)
        first = np.where(at_origin > 0, at_origin, smallest[by_curve.starts])
        return Sorted(marks.values[falls], by_fall), inserted(smallest[falls], by_fall.starts, first)

    def _observed(self, curve: Array | int, times: Array) -> Array:
        """Move back to the end of follow-up any later time, of which the data say only what they say of that end."""
        return np.asarray(np.minimum(times, self.tables.end[curve]))

    def needs_pseudo_events(self, curve: Array | int, times: Array, jumps: Array | None = None) -> Array:
        """Mark the times at which a curve's value gets pseudo-events. `jumps` is `jumps_by`, if that is at hand."""

        def sample_sizes() -> Array:
            level = self.level(curve, times) if jumps is None else self.cumulative.level(curve, jumps)
            proportion: Array = 1 - self.survival[level]
            if self.design_effects is not None:
                proportion /= self.design_effects[level]
            if not isinstance(curve, int) or len(times) < _LONG_CURVE:
                return proportion * fewest(times)
            # The fewest at risk so far can only fall. So at most times a later one shows that m is large enough.
            sizes = proportion * fewest(np.append(times[_BLOCK::_BLOCK], times[-1])).repeat(_BLOCK)[: len(times)]
            is_unsure = sizes < corrections.LARGE_SAMPLE
            sizes[is_unsure] = proportion[is_unsure] * fewest(times[is_unsure])
            return np.asarray(sizes)

        def fewest(times: Array) -> Array:
            return corrections.fewest_at_risk(self.tables, curve, self._observed(curve, times))

        return corrections.needs_pseudo_events(self.calibration, times.shape, sample_sizes)

    def places(
        self, curve: Array | int, times: Array, jumps: Array | None = None, has_pseudo_events: Array | None = None
    ) -> Places:
        """Describe increasing times for the likelihood. By default each has pseudo-events if its curve needs them."""
        tables = self.tables
        jumps = self.jumps_by(curve, times) if jumps is None else jumps
        is_unobserved = times > np.where(tables.ends_censored, after(tables.end), np.inf)[curve]
        effects = None if self.design_effects is None else self.design_effects[self.cumulative.level(curve, jumps)]
        curves = np.broadcast_to(curve, times.shape)
        has_pseudo_events = (
            self.needs_pseudo_events(curve, times, jumps) if has_pseudo_events is None else has_pseudo_events
        )
        pseudo_events = outliving = None
        if has_pseudo_events.any():
            pseudo_events = corrections.pseudo_events(1) * has_pseudo_events
            outliving = np.zeros(len(times))
            own = curves[has_pseudo_events]
            outliving[has_pseudo_events] = tables.outliving(own, self._observed(own, times[has_pseudo_events]))

        at_risk = np.ones(len(times))
        if len(early := (jumps == 0).nonzero()[0]):  # Their risk set is the smallest so far.
            marks, smallest = self._before_events
            own, time = curves[early], times[early]
            is_too_early = (time < before(self.origin)[own]) & ~self.is_signed[own]
            at_risk[early] = np.where(is_too_early, np.inf, smallest[marks.search(own, before(time)) + own])
        return Places(curves, jumps, at_risk, is_unobserved, effects, pseudo_events, outliving)

    def observed_times(self) -> tuple[Sorted, Array]:
        """Return each curve's origin and every time of entry or exit, with the number of jumps by each."""
        tables = self.tables
        if tables.entries is not None:
            times = _merged(_each(self.origin), _between(tables.entries.time, self.origin, tables.end), tables.times)
            return times, self.jumps_by(times.segments.owner, times.values)
        starts = tables.rows.starts
        is_earlier = self.origin < before(tables.time[starts])
        times = Sorted(
            inserted(tables.time, starts[is_earlier], self.origin[is_earlier]),
            Segments(tables.rows.sizes + is_earlier),
        )
        return times, times.segments.running(np.add, inserted(tables.events > 0, starts[is_earlier], False))

    def quantile(self, proportion: float) -> Array:
        """Return the first time by which this share has had the event on each survival curve, or ∞."""
        jumps = self.times.segments
        after_jumps = np.delete(self.cumulative.estimate, jumps.starts + np.arange(jumps.count))
        first = jumps.first(after_jumps >= -np.log1p(-proportion) * (1 - REACHED))
        return np.asarray(np.append(self.times.values, np.inf)[first])

    def quantiles(self, proportion: float) -> tuple[Quantiles, Array]:
        """Return the tests of each curve's quantile, and which have pseudo-events. That is decided at the estimate."""
        curves = np.arange(self.times.segments.count)
        has_pseudo_events = np.zeros(len(curves), dtype=bool)
        if self.calibration.allows_correction:
            estimate = self.quantile(proportion)
            has_pseudo_events = self.needs_pseudo_events(curves, np.minimum(estimate, self.tables.end)) | np.isinf(
                estimate
            )
        return Quantiles(self.steps(has_pseudo_events), proportion), has_pseudo_events

    def steps(self, has_pseudo_events: Array) -> Steps:
        """Cut the curves wherever their likelihoods change. Each curve `has_pseudo_events` at all times, or at none."""
        jumps = None
        if has_pseudo_events.any():
            start, jumps = self.observed_times()
        else:
            start = _merged(self._before_events[0], self.times, _each(self.tables.end))
        within = just_past(start.values)
        if self.is_signed.any():
            first = start.segments.starts[self.is_signed]
            within = inserted(within, first, 2 * start.values[first] - 1)
            start = Sorted(inserted(start.values, first, -np.inf), Segments(start.segments.sizes + self.is_signed))
            jumps = None
        places = self.places(start.segments.owner, within, jumps, start.segments.spread(has_pseudo_events))
        return Steps(self.cumulative, start, places, self.tables.ends_censored, slack)

    def constrained(
        self, curve: int, time: float | None, target: float, has_pseudo_events: Array | None = None
    ) -> Columns:
        """Return the jumps that give a curve a possible target at `time`; for None, the fitted ones."""
        curves = self.cumulative
        rows = curves.rows.slice(curve)
        times, jumps = self.times.values[rows], curves.hazard[rows].copy()
        if time is None:
            return {"time": times, "jump": jumps}
        place = self.places(curve, np.array([time]), has_pseudo_events=has_pseudo_events)
        if place.pseudo_events is not None and curves.has_no_variation(place)[0]:
            plain = curves.statistics(place.uncorrected(), target)
            if (exact_statistic(plain) if curves.is_exact else plain)[0] == curves.statistics(place, target)[0]:
                place = place.uncorrected()
        is_any_corrected = place.pseudo_events is not None
        count = int(place.jumps[0])
        excess = target - curves.estimate_at(place)[0]
        is_beyond = place.unobserved[0] and excess > 0
        if not curves.statistics(place, target)[0] and not is_beyond:
            return {"time": times, "jump": jumps}
        if is_beyond or not (count or is_any_corrected):  # One unseen jump takes it all.
            jump = -np.expm1(-excess) if curves.binomial else excess
            return {"time": np.insert(times, count, time), "jump": np.insert(jumps, count, jump)}

        events, at_risk = curves.events[rows], curves.at_risk[rows]
        if is_any_corrected:
            _, _, added, added_at_risk = curves.with_pseudo_events(place)
            assert added is not None and added_at_risk is not None
            times, jumps = np.insert(times, count, time), np.insert(jumps, count, 0)
            events = np.insert(events, count, added)
            at_risk = np.insert(at_risk + 2 * added * curves.binomial, count, added_at_risk)
            count += 1
        tilted = np.flatnonzero(jumps[:count] < 1)
        if curves.binomial or is_any_corrected or not len(tilted):
            tilted = np.arange(count)
        size = len(tilted)
        g = np.ones((size, 1))
        integral = HazardIntegrals(
            events[tilted], at_risk[tilted], g, Segments.one(size), count - size, curves.binomial
        )
        x = integral.solve(0, np.array([target]), [0]).x
        assert x is not None
        jumps[tilted] = integral.jumps(x)
        return {"time": times, "jump": jumps}
