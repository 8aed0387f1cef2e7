"""Turnbull's (1976) survival curve for interval-censored data, with pointwise likelihood-ratio limits.

The lower limit of S(t) puts mass on the early support points that `arm` defines, and the upper limit on the late ones.
On either set, S(t) is the total mass of the points after t. So a limit depends on t only through its *cut*, which is
the number of points up to t, and it is solved once for each distinct cut.
"""

from typing import NoReturn

import numpy as np

from elsurv._data.sample import Sample
from elsurv._data.times import after
from elsurv._errors import UnsupportedError, report_progress
from elsurv._inference.calibration import Calibration
from elsurv._inference.curve import SurvivalCurve, warn_past_end
from elsurv._inference.groups import ONE_SAMPLE
from elsurv._inference.model import Model
from elsurv._interval.arm import IntervalCensoredArm, likelihood_facts, open_range_facts, survival_calibration
from elsurv._interval.mean import IntervalCensoredMean
from elsurv._interval.quantile import IntervalCensoredQuantile, quantile_open_range
from elsurv._interval.upper_limit import UpperLimitSolver
from elsurv._types import Alternative, Array, Facts
from elsurv.estimands import survival_at

_MAX_EXACT_CUTS = 2000  # If the limits on one side have more distinct cuts than this,
_N_THINNED_CUTS = 200  # only this many are solved, and each of the others takes the next solved limit that is wider.


class IntervalCensoredCurve(SurvivalCurve):
    """The survival curve of one interval-censored `sample`, which assumes nothing about where in a gap the events lie.

    Its limits are pointwise, and have the threshold and the edge guard that `threshold` describes. It has no band, Wald
    variance or median remaining life.
    """

    description = "survival"
    estimand_name = "survival_at"
    origin = 0.0

    def __init__(self, sample: Sample, calibration: Calibration) -> None:
        super().__init__(sample, calibration)
        self.arm = IntervalCensoredArm(sample)
        self._unadjusted_calibration = calibration  # For the models of one time or one quantile, which adjust it.
        self.calibration = survival_calibration(calibration, self.arm)
        self._limit_cache: dict[tuple[float, bool], dict[int, float]] = {}
        """For a threshold and a value of `is_late`, the limit at each cut that has been solved."""

    def observed_times(self) -> Array:
        return self.arm.turnbull.times

    def open_range(self, times: Array | None) -> Array:
        """Return the lowest and the highest survival that any maximum of the likelihood has, in a row for each time.

        The lowest curve drops at the start of each innermost interval, and the highest at its end.
        """
        turnbull = self.arm.turnbull
        intervals = self.arm.interval_at(turnbull.times if times is None else times)
        n_drops = [
            drops.searchsorted(intervals, side="right") for drops in (turnbull.innermost_first, turnbull.innermost_last)
        ]
        return np.asarray(turnbull.survival[np.column_stack(n_drops)])

    def values(self, times: Array | None) -> Array:
        """Return the middle of the open range. Past the end of follow-up, carry the curve forward."""
        observed = None if times is None else np.minimum(times, self.arm.follow_up_end)
        return np.asarray(self.open_range(observed).mean(axis=1))

    def log_likelihood(self) -> float:
        return self.arm.turnbull.log_likelihood

    def _one_sided_limits(self, times: Array, threshold: float, is_late: bool) -> Array:
        """Return the upper limit of survival at each time if `is_late`, and otherwise the lower limit."""
        support, sign = self.arm.support(is_late), 1.0 if is_late else -1.0
        cuts = support.intervals.searchsorted(self.arm.interval_at(self.arm.safe_times(times, is_late)), side="right")
        solved_cuts = np.unique(cuts)
        if len(solved_cuts) > _MAX_EXACT_CUTS:
            solved_cuts = solved_cuts[np.linspace(0, len(solved_cuts) - 1, _N_THINNED_CUTS).round().astype(int)]

        limits = self._limit_cache.setdefault((threshold, is_late), {})
        solution = None  # Each cut starts from the solution at the one before.
        for n_done, cut in enumerate(solved_cuts.tolist()):
            if cut not in limits:
                g = sign * (np.arange(len(support.intervals)) >= cut)
                solver = UpperLimitSolver(support.runs, support.mass, self.arm.turnbull.probability, g)
                solution = solver.limit(threshold, start=solution)
                # Dividing by the total makes the limit exactly 1 if there is no mass before the cut.
                mass_after = solution.mass[cut:].sum()
                limits[cut] = mass_after / (mass_after + solution.mass[:cut].sum())
            report_progress((is_late + n_done / len(solved_cuts)) / 2)
        # A cut that was skipped takes an earlier cut's upper limit, or a later cut's lower limit.
        nearest = solved_cuts.searchsorted(cuts, side="right") - 1 if is_late else solved_cuts.searchsorted(cuts)
        return np.asarray(np.array([limits[cut] for cut in solved_cuts.tolist()])[nearest])

    def limits_at(self, times: Array | None, threshold: float) -> Array:
        times = self.observed_times() if times is None else times
        return np.column_stack([self._one_sided_limits(times, threshold, is_late) for is_late in (False, True)])

    def events_by(self, times: Array) -> Array:
        return self.arm.events_by(times)

    def warn_if_unobserved(self, times: Array) -> None:
        if (times > after(self.arm.follow_up_end)).any():
            warn_past_end(self.arm.follow_up_end, "lower limit of survival is 0")

    def at(self, time: float) -> Model:
        if time < 0:
            raise ValueError(f"`at` is {time}, and lifetimes start at 0. Choose a later time.")
        return IntervalCensoredMean(
            [self.arm], survival_at(time), ONE_SAMPLE, self.counts, self._unadjusted_calibration
        )

    def quantile(self, proportion: float) -> float:
        return float(np.mean(quantile_open_range(self.arm, proportion))) if proportion else self.origin

    def quantile_limits(self, proportion: float, alpha: float) -> tuple[float, float]:
        model = IntervalCensoredQuantile(self.arm, proportion, self.counts, self._unadjusted_calibration)
        lower, upper = model.limits(alpha, [0])[0]
        return lower, upper

    def residual_medians(self, times: Array) -> NoReturn:
        raise UnsupportedError("Remaining life is not worked out for interval censoring.", "Use ParametricLRFitter.")

    def wald_variance(self, times: Array) -> NoReturn:
        raise UnsupportedError(
            "An interval-censored curve has no valid Wald variance.",
            "To compare two at a time t, use TwoSampleMeanELFitter(survival_at(t)).fit_interval_censoring.",
        )

    def band(self, start: float | None, stop: float | None, alpha: float, alternative: Alternative) -> NoReturn:
        raise UnsupportedError("A band has no validated form for interval censoring.", "Use the pointwise limits.")

    def _widest_range_facts(self) -> Facts:
        """Return the line of a summary that says where, before the end of follow-up, the open range is widest.

        Inside an innermost interval, the width of the open range is that interval's mass. An exact time has no inside.
        """
        turnbull = self.arm.turnbull
        widths = turnbull.mass * (
            (turnbull.innermost_first < turnbull.innermost_last) & (turnbull.innermost_last < turnbull.infinity)
        )
        if not widths.any():
            return []
        j = int(widths.argmax())
        start, stop = self.arm.bounds[[turnbull.innermost_first[j] // 2, turnbull.innermost_last[j] // 2]]
        highest, lowest = turnbull.survival[j : j + 2]
        return [("most open", f"from {lowest:.4g} to {highest:.4g}, between {start:.6g} and {stop:.6g}")]

    def facts(self) -> Facts:
        return [
            ("estimand", "survival, with pointwise limits"),
            *likelihood_facts("anywhere"),
            *self._widest_range_facts(),
            *open_range_facts(*quantile_open_range(self.arm, 0.5), "median"),
            *self.counts.facts(),
        ]
