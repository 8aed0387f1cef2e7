"""From a risk table to a curve on the time axis."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from elsurv._core import Array
from elsurv._core.cumulative import Cumulative, Places
from elsurv._core.hazard import HazardIntegral
from elsurv._core.steps import Steps
from elsurv._data.table import RiskTable
from elsurv._data.times import after, before, distinct, just_past
from elsurv._errors import warn


class TimedCurve:
    """A cumulative hazard with the times of its jumps."""

    def __init__(self, table: RiskTable, binomial: bool, landmark: float | None, who: str = "") -> None:
        rows = table.events.nonzero()[0]
        self.time, events, at_risk = table.time[rows], table.events[rows], table.at_risk[rows]
        self.cumulative = Cumulative(events, at_risk, binomial)
        self.origin, self.end, self.ends_censored = table.origin(landmark), float(table.time[-1]), table.ends_censored
        # Negative values are not lifetimes, and have no origin unless entry or a landmark gives them one.
        self._signed = self.origin < 0 and landmark is None and (table.entries is None or np.isinf(table.entries[0]))
        early = self.time[(events == at_risk) & (self.time < self.end)]
        if len(early):
            warn(
                f"Everybody at risk{who} has the event at {early[-1]:.12g}, before others have entered, so survival is "
                f"estimated as 0 from there. To start after it, pass landmark={early[-1]:.12g}."
            )
        # Until the first event, the limits rest on the smallest risk set so far.
        first = self.time[0] if len(rows) else self.end
        changes = [table.time] if table.entries is None else [table.time, table.entries]
        marks = np.concatenate([times[: times.searchsorted(first)] for times in changes])
        self._marks = distinct(np.append(self.origin, marks[marks > self.origin]))
        risk = table.at_risk_at(just_past(self._marks))
        quiet = np.minimum.accumulate(np.where(risk > 0, risk, np.inf))
        opening = table.at_risk_at(self._marks[:1])[0] if landmark is None else 0.0
        self._quiet = np.append(opening or quiet[0], quiet)

    def places(self, times: Array) -> Places:
        quiet = self._quiet[self._marks.searchsorted(before(times))]
        return Places(
            self.time.searchsorted(after(times), side="right"), np.where(after(times) < self.origin, np.inf, quiet)
        )

    def steps(self) -> Steps:
        start = distinct(np.concatenate([self._marks, self.time, [self.end]]))
        places = self.places(just_past(start))
        if self._signed:
            start = np.append(-np.inf, start)
            places = Places(np.append(0, places.jumps), np.append(self._quiet[0], places.quiet))
        return Steps(self.cumulative, start, places, self.ends_censored)

    def constrained(self, time: float | None, target: float) -> Mapping[str, Any]:
        """Return the jumps that give the cumulative hazard a possible target at `time`; for None, the fitted ones."""
        curve = self.cumulative
        times, jumps = self.time, curve.events / curve.at_risk
        count = 0 if time is None else int(times.searchsorted(after(time), side="right"))
        if time is None or target == curve.estimate[count]:
            return {"time": times, "jump": jumps}
        if not count:
            return {
                "time": np.append(time, times),
                "jump": np.append(-np.expm1(-target) if curve.binomial else target, jumps),
            }
        tilted = np.flatnonzero(jumps[:count] < 1)
        if curve.binomial or not len(tilted):
            tilted = np.arange(count)
        offset = np.array([float(count - len(tilted))])
        problem = HazardIntegral(
            curve.events[tilted], curve.at_risk[tilted], np.ones((len(tilted), 1)), offset, curve.binomial
        )
        x = problem.solve(np.array([target]), [0]).x
        assert x is not None
        jumps[tilted] = problem.jumps(x)
        return {"time": times, "jump": jumps}
