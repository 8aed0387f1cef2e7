"""Turnbull's survival curve, with pointwise limits."""

from typing import NoReturn

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.times import after
from elsurv._errors import UnsupportedError, report_progress
from elsurv._inference.calibration import Calibration
from elsurv._inference.curve import SurvivalCurve, warn_past_end
from elsurv._inference.groups import ONE_SAMPLE
from elsurv._inference.model import Model
from elsurv._interval import arm
from elsurv._interval.arm import Arm
from elsurv._interval.mean import IntervalMean
from elsurv._interval.quantile import IntervalQuantile, open_quantile
from elsurv._interval.upper_limit import UpperLimit
from elsurv._types import Array, Facts
from elsurv.estimands import survival_at

_MOST_SOLVED = 2000  # If more limits than this are wanted on one side,
_SOLVED_OF_MANY = 200  # this many are solved, and each of the others is the next one outward.


class IntervalCurve(SurvivalCurve):
    """On each side the likelihood of S(t) depends only on its cut, the number of that side's points up to t."""

    description = "survival"
    estimand_name = "survival_at"
    origin = 0.0

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.arm = Arm(sample)
        self._plain_calibration = calibration
        self.calibration = arm.for_survival(calibration, self.arm)
        self._solved: dict[tuple[float, bool], dict[int, float]] = {}

    def observed_times(self) -> Array:
        return self.arm.fit.times

    def open_range(self, times: Array | None) -> Array:
        fit = self.arm.fit
        cell = self.arm.cell(fit.times if times is None else times)
        survival = fit.survival
        return np.column_stack([survival[cells.searchsorted(cell, side="right")] for cells in (fit.opens, fit.closes)])

    def values(self, times: Array | None) -> Array:
        """Return the middle of the open range. Past the end of follow-up, carry the curve forward."""
        return np.asarray(self.open_range(None if times is None else np.minimum(times, self.arm.end)).mean(axis=1))

    def log_likelihood(self) -> float:
        return self.arm.fit.log_likelihood

    def _one_side(self, times: Array, threshold: float, is_late: bool) -> Array:
        side, sign = self.arm.side(is_late), 1.0 if is_late else -1.0
        cuts = side.cells.searchsorted(self.arm.cell(self.arm.safe_times(times, is_late)), side="right")
        wanted = np.unique(cuts)
        if len(wanted) > _MOST_SOLVED:
            wanted = wanted[np.linspace(0, len(wanted) - 1, _SOLVED_OF_MANY).round().astype(int)]
        solved = self._solved.setdefault((threshold, is_late), {})
        found = None
        for count, cut in enumerate(wanted.tolist()):
            if cut not in solved:
                g = sign * (np.arange(len(side.cells)) >= cut)
                found = UpperLimit(side.runs, side.mass, self.arm.fit.chance, g).limit(threshold, found)
                later = found.mass[cut:].sum()
                solved[cut] = later / (later + found.mass[:cut].sum())
            report_progress((is_late + count / len(wanted)) / 2)
        outward = wanted.searchsorted(cuts, side="right") - 1 if is_late else wanted.searchsorted(cuts)
        return np.asarray(np.array([solved[cut] for cut in wanted.tolist()])[outward])

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        at = self.observed_times() if times is None else times
        return np.column_stack([self._one_side(at, threshold, is_late) for is_late in (False, True)])

    def events_by(self, times: Array) -> Array:
        return self.arm.events_by(times)

    def warn_if_unobserved(self, times: Array) -> None:
        if (times > after(self.arm.end)).any():
            warn_past_end(self.arm.end, "lower limit of survival is 0")

    def at(self, time: float) -> Model:
        if time < 0:
            raise ValueError(f"`at` is {time}, and lifetimes start at 0. Choose a later time.")
        return IntervalMean([self.arm], survival_at(time), ONE_SAMPLE, self.counts, self._plain_calibration)

    def quantile(self, proportion: float) -> float:
        return float(np.mean(open_quantile(self.arm, proportion))) if proportion else self.origin

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        ((lower, upper),) = IntervalQuantile(self.arm, proportion, self.counts, self._plain_calibration).limits(
            alpha, [0]
        )
        return lower, upper

    def residual_medians(self, times: Array) -> NoReturn:
        raise UnsupportedError("Remaining life is not worked out for interval censoring.", "Use ParametricLRFitter.")

    def wald_variance(self, times: Array) -> NoReturn:
        raise UnsupportedError(
            "An interval-censored curve has no valid Wald variance.",
            "To compare two at a time t, use TwoSampleMeanELFitter(survival_at(t)).fit_interval_censoring.",
        )

    def band(self, start: float | None, stop: float | None, alpha: float) -> NoReturn:
        raise UnsupportedError("A band has no validated form for interval censoring.", "Use the pointwise limits.")

    def _widest_opening(self) -> Facts:
        """Say where, before the end of follow-up, the data leave the curve most open."""
        fit = self.arm.fit
        heights = fit.mass * ((fit.opens < fit.closes) & (fit.closes < fit.infinity))
        if not heights.any():
            return []
        j = int(heights.argmax())
        start, stop = self.arm.ends[[fit.opens[j] // 2, fit.closes[j] // 2]]
        highest, lowest = fit.survival[j : j + 2]
        return [("most open", f"from {lowest:.4g} to {highest:.4g}, between {start:.6g} and {stop:.6g}")]

    def facts(self) -> Facts:
        estimand = ("estimand", "survival, with pointwise limits")
        median = arm.open_range(*open_quantile(self.arm, 0.5), "median")
        return [estimand, *arm.facts("anywhere"), *self._widest_opening(), *median, *self.counts.facts()]
