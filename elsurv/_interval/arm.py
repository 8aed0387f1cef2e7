"""One group's interval-censored rows on the time axis: its estimate, and what its points add to an estimand."""

import functools
from typing import NamedTuple

import numpy as np

from elsurv._core.turnbull.estimate import Side, Turnbull
from elsurv._data.bounds import distinct_bounds
from elsurv._data.sample import Sample
from elsurv._data.times import after, before, slack
from elsurv._inference.calibration import Calibration, Inflated
from elsurv._interval import threshold
from elsurv._types import Array, Facts, Within

_ASSUMED = {
    "anywhere": "nothing is assumed",
    "uniform": "events are spread evenly between neighbouring bounds",
}


class Payoff(NamedTuple):
    """An estimand's (J,) g on the points of one side."""

    side: Side
    g: Array

    @property
    def estimate(self) -> float:
        return self.mean(self.side.mass)

    def mean(self, mass: Array) -> float:
        """Return Σ g p. It is exact if all the mass has one g, as at the end of θ's range."""
        g = self.g[mass > 0]
        return float(np.clip(mass @ self.g, g.min(), g.max()))


class Arm:
    """Methods that take `is_late` use the points that lengthen life if it is true, and those that shorten it if not."""

    def __init__(self, sample: Sample, within: Within = "anywhere") -> None:
        self.within = within
        self.is_uniform = within == "uniform"
        self.ends, lower, upper = distinct_bounds(sample.time, sample.upper)
        self.fit = fit = Turnbull(self.ends[:-1], lower, upper, sample.counts)
        self.end = float(self.ends[fit.opens[-1] // 2]) if fit.closes[-1] == fit.infinity else np.inf
        """The time after which the data say nothing, if some outlive it."""

    def side(self, is_late: bool) -> Side:
        return self.fit.late if is_late else self.fit.early

    def cell(self, times: Array) -> Array:
        """Return the cell that each time is in. A negative time is in none, and gets −1."""
        place = self.fit.times.searchsorted(after(times), side="right") - 1
        return np.where(place < 0, -1, 2 * place + (self.ends[place] < before(times)))

    def events_by(self, times: Array) -> Array:
        """Count the rows whose event may have come by each time. They are in order of their first cell."""
        fit = self.fit
        running = np.append(0.0, np.cumsum(fit.weight * (fit.right < fit.infinity)))
        return np.asarray(running[fit.left.searchsorted(self.cell(times), side="right")])

    def spans(self, is_late: bool) -> tuple[Array, Array]:
        """Return the times over which each point's mass is spread. They are equal if it has one place."""
        fit, cells = self.fit, self.side(is_late).cells
        place = cells // 2
        if not self.is_uniform:
            return self.ends[place], self.ends[place]
        is_spread = ~np.isin(cells, fit.left[fit.left == fit.right]) & (place + (not is_late) < len(fit.times))
        start = place - (is_spread & is_late)
        return self.ends[start], self.ends[start + is_spread]

    def time_lived(self, tau: float, is_late: bool) -> Payoff:
        """Return the mean of min(T, τ) on each point."""
        start, stop = self.spans(is_late)
        lived = np.clip(tau, start, stop) - start
        g = np.where(stop > start, lived * (1 - lived / (stop - start) / 2), 0.0) + np.minimum(start, tau)
        return Payoff(self.side(is_late), np.where(start < before(tau), g, tau))

    def survival(self, time: float, is_late: bool) -> Payoff:
        """Return the share of each point's mass that outlives a time."""
        side = self.side(is_late)
        start, stop = self.spans(is_late)
        is_later = side.cells > self.cell(np.array([time]))
        return Payoff(side, np.where(stop > start, np.clip((stop - time) / (stop - start), 0, 1), is_later))

    # Survival's threshold and its edge guard

    @functools.cached_property
    def diffuse_share(self) -> float:
        return threshold.diffuse_share(self.fit)

    @functools.cached_property
    def _safe_cells(self) -> tuple[Array, Array]:
        """For each cell, that from which the lower limit of survival is taken, and that for the upper."""
        times = self.fit.times
        is_before, is_after = threshold.unsafe_times(self.fit, self.diffuse_share, slack(times))
        cells = np.arange(self.fit.infinity)
        next_end, last_end = np.minimum((cells + 1) // 2, len(times) - 1), cells // 2
        safe_ahead, safe_behind = np.flatnonzero(~is_before), np.flatnonzero(~is_after)
        later = np.where(is_before[next_end], 2 * safe_ahead[safe_ahead.searchsorted(next_end)], cells)
        earlier = np.where(is_after[last_end], 2 * safe_behind[safe_behind.searchsorted(last_end, "right") - 1], cells)
        return np.maximum.accumulate(later), earlier

    def safe_times(self, times: Array, is_late: bool) -> Array:
        """Return the times from which one limit of survival at these is taken."""
        cell = self.cell(times)
        safe = self._safe_cells[is_late][cell]
        return np.where((safe == cell) | (cell < 0), times, self.ends[safe // 2])

    def guarded_survival(self, time: float, is_late: bool) -> Payoff:
        """Return the payoff from which one limit of survival at a time is taken."""
        return self.survival(float(self.safe_times(np.array(time), is_late)), is_late)

    def placed(self, mass: Array, is_late: bool) -> dict[str, Array]:
        """Return the `time` and `mass` of the points that have any. A spread mass is put at its middle."""
        start, stop = self.spans(is_late)
        return {"time": ((start + stop) / 2)[mass > 0], "mass": mass[mass > 0]}


def for_survival(calibration: Calibration, *arms: Arm) -> Calibration:
    """Return the calibration of S(t), its quantiles and its contrasts."""
    factor = threshold.factor(float(np.mean([arm.diffuse_share for arm in arms])))
    return calibration if factor == 1 else Inflated(calibration, factor, "for the spread of the visits")


def facts(within: Within) -> Facts:
    return [("likelihood", "empirical, interval-censored"), ("within intervals", _ASSUMED[within])]


def open_range(lowest: float, highest: float, subject: str = "estimate") -> Facts:
    """Say how far the data leave an estimate open, if they do."""
    shown = f"{lowest:.6g}", f"{highest:.6g}"
    return [] if shown[0] == shown[1] else [(f"{subject} is open", f"from {shown[0]} to {shown[1]}")]
