"""A sample's cumulative hazard on the time axis, with the conventions for the ends of its follow-up."""

import functools

import numpy as np

from elsurv._core.hazard.cumulative import Cumulative, Places
from elsurv._core.hazard.integral import HazardIntegral
from elsurv._core.hazard.quantiles import Steps
from elsurv._core.influence import row_influence, running_variance
from elsurv._core.survival import kaplan_meier
from elsurv._data.sample import Sample
from elsurv._data.subjects import cluster_scale, normalised
from elsurv._data.table import risk_table
from elsurv._data.times import after, before, distinct, just_past, slack
from elsurv._models.base import Columns
from elsurv._models.conventions import follow_up
from elsurv._models.means.points import Points, RowPlaces, row_places
from elsurv._types import Array

_NO_VARIANCE = 1e-9  # A design effect below this is rounding error.
_SAME_COUNT = 1e-12  # Sums of fractional weights that differ by this share are equal.


class TimedCurve:
    """Σ h if not `binomial`, and −log S if it is. `time` holds the event times."""

    def __init__(self, sample: Sample, binomial: bool, landmark: float | None, padding: float = 0.0) -> None:
        self.sample = normalised(sample) if sample.robust else None
        self.table = table = risk_table(self.sample or sample)
        self.landmark = landmark
        rows = (table.events > 0).nonzero()[0]
        self.time = table.time[rows]
        self.cumulative = Cumulative(table.events[rows], table.at_risk[rows], binomial, padding)
        self.origin = table.origin(landmark)
        self.end = float(table.time[-1])
        # Negative values are not lifetimes, and have no origin unless entry or a landmark gives them one.
        self.is_signed = self.origin < 0 and landmark is None and (table.entries is None or np.isinf(table.entries[0]))
        self.design_effects = None if self.sample is None else self._design_effects(self.sample)

    def check_follow_up(self, stop: float, where: str = "") -> None:
        """Warn of anything before `stop` that delayed entry has left unobserved, or to a handful of subjects."""
        if self.table.entries is None:
            return
        certain = self.time[(self.cumulative.hazard == 1) & (self.time < self.end) & (self.time <= stop)]
        if len(certain):
            follow_up.warn_of_certain_jump(certain[-1], where, "survival is estimated as 0 from there")
        follow_up.check(self.table, self.landmark, self.landmark, stop, where)

    @functools.cached_property
    def survival(self) -> Array:
        """The Kaplan–Meier curve after each number of jumps."""
        return np.append(1.0, kaplan_meier(self.cumulative.hazard))

    @functools.cached_property
    def greenwood(self) -> Array:
        """Greenwood's variance of log S after each number of jumps."""
        curve = self.cumulative
        return np.append(0.0, np.cumsum(curve.hazard / (curve.at_risk - curve.events)))

    def events_by(self, times: Array) -> Array:
        return np.asarray(np.append(0.0, np.cumsum(self.cumulative.events))[self.jumps_by(times)])

    def jumps_by(self, times: Array) -> Array:
        return self.time.searchsorted(after(times), side="right")

    def _row_terms(self, sample: Sample) -> tuple[Array, RowPlaces]:
        """Return ∂θ/∂h over R at each jump, and where each row is among the jumps."""
        curve = self.cumulative
        effect = np.where(curve.hazard < 1, 1 / (curve.at_risk - curve.events * curve.binomial), 0)
        return effect, row_places(self.table, sample, (), Points(self.time, curve.events, curve.at_risk))

    def _design_effects(self, sample: Sample) -> Array:
        """Return V* / V after each number of jumps. With no events or no survivors, a cluster counts as a subject."""
        curve = self.cumulative
        effect, places = self._row_terms(sample)
        robust = running_variance(effect, curve.hazard, *places, sample.counts, sample.cluster)
        ratio = robust / np.cumsum(effect * curve.hazard)
        varies = (ratio > _NO_VARIANCE) & (curve.estimate[1:] < np.inf)
        return np.where(np.append(False, varies), np.append(0.0, ratio), 1 / cluster_scale(sample))

    def influence(self, time: float) -> Array:
        """Return each row's influence on the curve at one time, for a robust sample."""
        assert self.sample is not None
        effect, places = self._row_terms(self.sample)
        size = int(self.jumps_by(np.array([time]))[0])
        own = row_influence(effect[:size, None], self.cumulative.hazard[:size], *places.within(size))
        return np.asarray(own[:, 0] * self.sample.counts)

    @functools.cached_property
    def _before_events(self) -> tuple[Array, Array]:
        """The times before the first event at which the least risk set so far falls, and it before and from each."""
        table = self.table
        first = self.time[0] if len(self.time) else self.end
        changes = [table.time] if table.entries is None else [table.time, table.entries]
        marks = np.concatenate([times[: times.searchsorted(first)] for times in changes])
        marks = distinct(np.append(self.origin, marks[marks > self.origin]))
        at_risk = table.at_risk_after(marks)
        smallest = np.minimum.accumulate(np.where(at_risk > 0, at_risk, np.inf))
        at_origin = table.at_risk_at(marks[:1])[0] if self.landmark is None else 0.0
        falls = np.append(True, smallest[1:] < smallest[:-1] * (1 - _SAME_COUNT))
        return marks[falls], np.append(at_origin or smallest[0], smallest[falls])

    def places(self, times: Array, jumps: Array | None = None) -> Places:
        """Place increasing times on the curve. `jumps` is `jumps_by(times)`, if that is at hand."""
        jumps = self.jumps_by(times) if jumps is None else jumps
        # Only the places before the first event need a risk set, and theirs is the smallest so far.
        marks, smallest = self._before_events
        early = int(jumps.searchsorted(1))
        at_risk = np.full(len(times), smallest[-1])
        at_risk[:early] = smallest[marks.searchsorted(before(times[:early]))]
        if not self.is_signed:
            at_risk[: times.searchsorted(before(self.origin))] = np.inf
        unobserved = times > (after(self.end) if self.table.ends_censored else np.inf)
        effects = None if self.design_effects is None else self.design_effects[jumps]
        return Places(
            jumps, at_risk, unobserved, effects, self.table.outliving(times) if self.cumulative.padding else None
        )

    def own_times(self) -> tuple[Array, Array]:
        """Return the origin and every time of entry or exit, with the number of jumps by each."""
        table = self.table
        if table.entries is not None:
            times = distinct(np.concatenate([[self.origin], table.entries[table.entries > self.origin], table.time]))
            return times, self.jumps_by(times)
        jumps = np.cumsum(table.events > 0)
        if self.origin >= before(float(table.time[0])):
            return table.time.copy(), jumps
        return np.append(self.origin, table.time), np.append(0, jumps)

    def steps(self) -> Steps:
        """Cut the curve wherever its likelihood changes."""
        if self.cumulative.padding:
            start = self.own_times()[0]
        else:
            start = distinct(np.concatenate([self._before_events[0], self.time, [self.end]]))
        within = just_past(start)
        if self.is_signed:
            within = np.append(2 * start[0] - 1, within)
            start = np.append(-np.inf, start)
        return Steps(self.cumulative, start, self.places(within), self.table.ends_censored, slack)

    def constrained(self, time: float | None, target: float) -> Columns:
        """Return the jumps that give the curve a possible target at `time`; for None, the fitted ones."""
        curve = self.cumulative
        times = self.time
        jumps = curve.hazard.copy()
        if time is None:
            return {"time": times, "jump": jumps}
        place = self.places(np.array([time]))
        has_two_forms = curve.padding and curve.has_no_variation(place)[0]
        if has_two_forms and curve.unpadded.statistics(place, target)[0] == curve.statistics(place, target)[0]:
            curve = curve.unpadded
        count = int(place.jumps[0])
        excess = target - curve.estimate[count]
        if not curve.statistics(place, target)[0] and not (place.unobserved[0] and excess > 0):
            return {"time": times, "jump": jumps}
        if (place.unobserved[0] and excess > 0) or not (count or curve.padding):  # One unseen jump takes it all.
            jump = -np.expm1(-excess) if curve.binomial else excess
            return {"time": np.insert(times, count, time), "jump": np.insert(jumps, count, jump)}

        events, at_risk = curve.events, curve.at_risk
        if curve.padding and place.outliving is not None:
            subject = 1.0 if place.design_effect is None else float(place.design_effect[0])
            added, at_risk, last = curve.padded_rows(place.outliving, subject)
            times, jumps = np.insert(times, count, time), np.insert(jumps, count, 0)
            events, at_risk = np.insert(events, count, added), np.insert(at_risk, count, last)
            count += 1
        tilted = np.flatnonzero(jumps[:count] < 1)
        if curve.binomial or curve.padding or not len(tilted):
            tilted = np.arange(count)
        problem = HazardIntegral(
            events[tilted], at_risk[tilted], np.ones((len(tilted), 1)), count - len(tilted), curve.binomial
        )
        x = problem.solve(np.array([target]), [0]).x
        assert x is not None
        jumps[tilted] = problem.jumps(x)
        return {"time": times, "jump": jumps}
