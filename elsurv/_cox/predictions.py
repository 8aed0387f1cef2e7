"""The predictions of a fitted Cox model at given covariates: hazards, survival, quantiles and restricted means.

A subject with covariates x has the cumulative hazard Λ(t) = Λ₀(t) exp(xβ) and the survival S(t) = exp(−Λ(t)). Each
stratum has its own baseline Λ₀, which is a step function with a jump at each of the stratum's event times. Hazards are
kept as logarithms for as long as possible, so that they cannot overflow.

The confidence limits come from `full_profile` and `quantile_limits`. This file chooses their thresholds, and
refuses those that the data cannot support.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._cox.full_likelihood import FullLikelihood
from elsurv._cox.full_profile import FullProfile
from elsurv._cox.model import CoxModel
from elsurv._cox.population import Population
from elsurv._cox.quantile_limits import CoxQuantileSearch
from elsurv._cox.standardised_survival import StandardisedSurvival
from elsurv._data.columns import InputTable, listed
from elsurv._data.settings import MAX_COMPONENTS, check_prediction_size
from elsurv._data.tables import Tables, count
from elsurv._data.times import after
from elsurv._errors import NotEstimableError, UnobservedTimeWarning, UnsupportedError, report_progress, warn
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.follow_up import check_delayed_entry
from elsurv._segments import indices_by_code
from elsurv._types import Array

_QUANTILE_TOLERANCE = 1e-10  # A cumulative hazard within this relative distance of a level has reached it.
_MAX_BLOCK_SIZE = 100_000  # About this many values of survival, times by rows, are held at once.
_MAX_BASELINE_SIZE = 5_000_000  # With over MAX_COMPONENTS strata, a table of baselines has at most this many numbers.
_MAX_LOG_HAZARD_RATIO = 100.0  # A row whose hazard is further than this from a typical subject's gets no limits.
_MAX_PLOTTED_TIMES = 150  # A curve with confidence limits is drawn at no more than this many of the event times.


def plotted_times(event_times: Array) -> Array:
    """Return the event times at which a curve is drawn with its limits.

    If there are many, some are chosen that are spread both in rank and in time, so that sparse late steps are kept.
    """
    if len(event_times) <= _MAX_PLOTTED_TIMES:
        return event_times
    position = np.linspace(0, 1, len(event_times)) + (event_times - event_times[0]) / np.ptp(event_times)
    shown = np.interp(np.linspace(0, 2, _MAX_PLOTTED_TIMES), position, np.arange(len(event_times)))
    return np.asarray(event_times[np.unique(shown.round().astype(int))])


class CoxPredictor:
    """The predictions of a fitted `model`, with their confidence limits.

    The methods take covariates and strata in the form that `read_rows` returns: `x` is (k, p) and standardised as in
    the model, and `strata` holds k integer codes. The methods for limits take one `row` of `x` and its `stratum`.
    """

    def __init__(self, model: CoxModel) -> None:
        model.check_estimate_is_finite()
        self.model = model
        self.rows = model.rows
        self.beta = model.profile.maximum.beta

    def read_rows(self, X: Any, with_strata: bool = True) -> tuple[InputTable, Array, Array]:
        """Read the user's rows of covariates. Return them as a table, as standardised `x`, and as codes of strata."""
        model = self.model
        names = model.strata_names if with_strata else []
        table = model.design.table(X, [name for name in names if name not in model.design.inputs])
        x = self.scaled_rows(table)
        return table, x, self.stratum_codes(table, "`X` names") if names else np.zeros(len(x), dtype=int)

    def scaled_rows(self, table: InputTable, argument: str = "X") -> Array:
        """Code the covariates of some rows as the model has them. `argument` is what error messages call the table."""
        return np.asarray((self.model.design.rows(table, argument) - self.model.centre) / self.model.scale)

    def stratum_codes(self, table: InputTable, error_start: str) -> Array:
        """Return the code of each row's stratum. The error for an unknown stratum begins with `error_start`."""
        strata = self.model.counts.strata
        columns = [table[name].tolist() for name in self.model.strata_names]
        if not columns:
            return np.zeros(len(table), dtype=int)
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        codes = {label: code for code, label in enumerate(strata)}
        for label in dict.fromkeys(labels):
            if label not in codes:
                raise ValueError(f"{error_start} the stratum {label!r}, which the fit lacks. It has {listed(strata)}.")
        return np.array([codes[label] for label in labels], dtype=int)

    # The baseline hazard

    @functools.cached_property
    def _log_jumps(self) -> Array:
        """(T,) The logarithm of the baseline hazard's jump at each event time, at the standardised covariates 0.

        The jump is Σ m / S⁰ over the time's denominators (see `risk_sets`). With Breslow's method for ties, that is
        Breslow's estimator d / S⁰. With Efron's, the d events leave the risk set one by one, as they do in the
        likelihood. So under either method a prediction equals the estimate that its confidence interval reports.
        """
        sets = self.model.likelihood.sets
        log_denominator = sets.probabilities(self.model.likelihood.x @ self.beta).log_denominator
        log_terms = np.log(sets.denominators.multiplicity) - log_denominator
        return np.asarray(np.logaddexp.reduceat(log_terms, sets.by_time.starts))

    @functools.cached_property
    def ends_of_follow_up(self) -> Array:
        """For each stratum, the time past which nobody in it is observed. That is the time of its last row."""
        sample = self.rows.sample
        if sample.stratum is None:
            return sample.time[-1:]
        return np.asarray(sample.time[sample.stratum.searchsorted(np.arange(len(sample.strata)), side="right") - 1])

    def follow_up(self, stratum: int) -> tuple[Array, float]:
        """Return a stratum's event times, and the end of its follow-up."""
        return self.rows.event_times[self.rows.time_indices(stratum)], float(self.ends_of_follow_up[stratum])

    @property
    def origin(self) -> float:
        """The time at which observation begins. It is 0, unless a landmark or the first entry is later."""
        return float(self._unweighted_tables.origin.min())

    def _log_baselines(self, strata: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, for each distinct code in `strata`, the indices at which it occurs, its event times, and log Λ₀.

        Entry j of log Λ₀ is the value after j of the event times, so the first is −∞.
        """
        for code, rows in indices_by_code(strata).items():
            indices = self.rows.time_indices(code)
            log_baseline = np.append(-np.inf, np.logaddexp.accumulate(self._log_jumps[indices]))
            yield rows, self.rows.event_times[indices], log_baseline

    # Point predictions

    def log_partial_hazard(self, x: Array) -> Array:
        """Return each row's log hazard ratio against a subject at the means of the covariates."""
        return np.asarray((x - self.model.x_mean) @ self.beta)

    def _hazards_between(self, x: Array, strata: Array, start: Array, times: Array) -> Array:
        """Return the (t, k) increases Λ(times) − Λ(start), for a (k,) `start` and for `times` of (t, k) or (t, 1)."""
        hazards = np.empty((len(times), len(x)))
        for rows, event_times, log_baseline in self._log_baselines(strata):
            end = times if times.shape[1] == 1 else times[:, rows]
            at_end = log_baseline[event_times.searchsorted(after(end), side="right")]
            at_start = log_baseline[event_times.searchsorted(after(start[rows]), side="right")]
            log_increase = np.where(at_end > at_start, at_end + np.log(-np.expm1(at_start - at_end)), -np.inf)
            hazards[:, rows] = np.exp(log_increase + x[rows] @ self.beta)
        return hazards

    def cumulative_hazards(self, x: Array, strata: Array, times: Array, start: Array | None) -> Array:
        """Return the (t, k) cumulative hazards at t times. With a (k,) `start`, hazard and time count from there."""
        check_prediction_size(len(x) * len(times))
        if start is None:
            return self._hazards_between(x, strata, np.full(len(x), -np.inf), times[:, None])
        return self._hazards_between(x, strata, start, times[:, None] + start)

    def baseline_hazards(self, times: Array) -> Array:
        """Return the cumulative hazard at the means of the covariates, with a column for each stratum."""
        n_strata = max(len(self.model.counts.strata), 1)
        if n_strata > MAX_COMPONENTS and n_strata * len(times) > _MAX_BASELINE_SIZE:
            raise UnsupportedError(
                f"A baseline for {n_strata} strata at {len(times)} times is too large: the limit is "
                f"{_MAX_BASELINE_SIZE:,} numbers.",
                "Use predict_survival_function for the strata and times you need.",
            )
        return self.cumulative_hazards(np.tile(self.model.x_mean, (n_strata, 1)), np.arange(n_strata), times, None)

    def percentiles(self, x: Array, strata: Array, survival: float, start: Array | None) -> Array:
        """Return the first time at which each row's curve is at most `survival`, or infinity if there is none.

        With a (k,) `start`, the curve is conditional on surviving to then, and the time is counted from then.
        """
        # The baseline must rise by −log(survival) / exp(xβ).
        log_rise = math.log(-math.log(survival)) - _QUANTILE_TOLERANCE - x @ self.beta
        times = np.empty(len(x))
        for rows, event_times, log_baseline in self._log_baselines(strata):
            n_passed = 0 if start is None else event_times.searchsorted(after(start[rows]), side="right")
            log_target = np.logaddexp(log_baseline[n_passed], log_rise[rows])
            n_needed = np.maximum(log_baseline.searchsorted(log_target), n_passed + 1)
            times[rows] = np.append(event_times, np.inf)[n_needed - 1]
        return times if start is None else times - start

    def areas(self, x: Array, strata: Array, start: Array | None) -> Array:
        """Return the area under each row's survival curve, from 0 to the last exit time.

        With a (k,) `start`, the curve is conditional on surviving to then, and the area is counted from then.
        """
        times = np.append(0.0, self.model.exit_times())[:, None]
        areas = np.empty(len(x))
        for rows in np.array_split(np.argsort(strata), 1 + len(x) * len(times) // _MAX_BLOCK_SIZE):
            block_start = np.full(len(rows), -np.inf) if start is None else start[rows]
            grid = times if start is None else np.maximum(times, block_start)
            survival = np.exp(-self._hazards_between(x[rows], strata[rows], block_start, grid[:-1]))
            areas[rows] = (survival * np.diff(grid, axis=0)).sum(axis=0)
            report_progress()
        return areas

    # Predictions with confidence limits

    @functools.cached_property
    def _likelihood(self) -> FullLikelihood:
        return FullLikelihood([self.model])

    @functools.cached_property
    def incidence_likelihood(self) -> FullLikelihood:
        """The likelihood of the cumulative incidence, which in a cause-specific model has every cause's hazard."""
        if self.model.settings.is_subdistribution or not self.model.competing_events:
            return self._likelihood
        return FullLikelihood([self.model, *self.model.fit_competing_causes()])

    def survival_limits(self, row: Array, stratum: int, times: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for the survival exp(−Λ) at each time, at the level 1 − α."""
        self._check_row(row, stratum)
        phi = self._phi_limits_over_time(self._likelihood, row, stratum, times, alpha)
        return np.asarray(np.exp(-np.exp(phi[:, [0, 2, 1]])))

    def incidence_limits(self, row: Array, stratum: int, times: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for the cumulative incidence by each time, at the level 1 − α."""
        self._check_row(row, stratum)
        phi = self._phi_limits_over_time(self.incidence_likelihood, row, stratum, times, alpha)
        return np.asarray(-np.expm1(-np.exp(phi)))

    def _phi_limits_over_time(
        self, likelihood: FullLikelihood, row: Array, stratum: int, times: Array, alpha: float
    ) -> Array:
        """Return a row of (estimate, lower, upper) for φ = log(−log survival) at each time."""
        if not len(times):
            return np.empty((0, 3))
        self.check_times(np.array([stratum]), times, is_mean=False, may_pass_end=True)
        event_times, end = self.follow_up(stratum)
        # Times between the same two events have the same limits, so we solve once for each last event.
        last_events, inverse = np.unique(event_times.searchsorted(after(times), side="right") - 1, return_inverse=True)
        population = Population.of_one_row(row, stratum)
        table = np.empty((len(last_events), 3))
        for i, time in enumerate(event_times[last_events].tolist()):
            survival = StandardisedSurvival(likelihood, population, time, is_mean=False)
            table[i] = self.phi_limits(survival, 0, alpha)
            report_progress((i + 1) / len(last_events))
        table = table[inverse]
        table[times > after(end), 2] = np.inf  # After follow-up ends, the data do not bound survival from below.
        return table

    def restricted_mean_limits(self, row: Array, stratum: int, tau: float, alpha: float) -> Array:
        """Return (estimate, lower, upper) for the mean survival time restricted to τ, at the level 1 − α.

        Survival is 1 up to the first event time t₁. So the restricted mean is t₁ + (τ − t₁) times the mean of the
        survival curve between t₁ and τ.
        """
        self._check_row(row, stratum)
        self.check_times(np.array([stratum]), np.array([tau]), is_mean=True)
        survival = StandardisedSurvival(self._likelihood, Population.of_one_row(row, stratum), tau, is_mean=True)
        mean_survival = np.exp(-np.exp(self.phi_limits(survival, 0, alpha)[[0, 2, 1]]))
        return np.asarray(survival.start + (tau - survival.start) * mean_survival)

    def quantile_limits(self, row: Array, stratum: int, quantiles: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for each quantile of the survival time, at the level 1 − α.

        Each entry is one of the stratum's event times, or is infinite if it is not reached by the last of them. But a
        lower limit that is not reached is the end of follow-up, after which the data no longer bound survival.
        """
        if not len(quantiles):
            return np.empty((0, 3))
        self._check_row(row, stratum)
        event_times, end = self.follow_up(stratum)

        population = Population.of_one_row(row, stratum)

        def limit_of_phi(index: int, side: int, threshold: float) -> float:
            profile = FullProfile(StandardisedSurvival(self._likelihood, population, event_times[index], is_mean=False))
            return profile.limit(profile.level_target(0), side, threshold, rescale=False)

        search = CoxQuantileSearch(
            self.model,
            row,
            first_time=self.rows.time_indices(stratum).start,
            threshold=self._threshold(alpha),
            limit_of_phi=limit_of_phi,
        )
        indices = np.empty((len(quantiles), 3), dtype=int)
        for i, quantile in enumerate(quantiles):
            survival = min(1 - quantile, math.nextafter(1.0, 0.0))  # For a tiny quantile, 1 − q rounds to 1.
            estimate = int(
                event_times.searchsorted(self.percentiles(row[None], np.array([stratum]), survival, None)[0])
            )
            target = math.log(-math.log(survival)) - _QUANTILE_TOLERANCE
            # The upper limit of φ reaches the target no later than the estimate does, and the lower limit no sooner.
            lower = search.first_crossing(1, target, start=0, stop=estimate)
            upper = search.first_crossing(-1, target, start=estimate, stop=len(event_times))
            indices[i] = estimate, lower, upper
            report_progress((i + 1) / len(quantiles))
        # The result rests on the follow-up to its latest time, or to the last event if that is not reached.
        self.check_times(np.array([stratum]), event_times.take([indices.max()], mode="clip"), is_mean=False)
        table: Array = np.append(event_times, np.inf)[indices]
        table[:, 1] = np.minimum(table[:, 1], end)
        return table

    def _threshold(self, alpha: float) -> float:
        """Return the critical value of W, multiplied by the square of the model's shrinkage factor."""
        return self.model.threshold(alpha, [0]) * self.model.shrinkage**2

    def phi_limits(self, survival: StandardisedSurvival, level: int, alpha: float) -> Array:
        """Return (estimate, lower, upper) for φ at one level of a population."""
        profile = FullProfile(survival)
        target = profile.level_target(level)
        limits = [profile.limit(target, side, self._threshold(alpha)) for side in (-1, 1)]
        return np.array([profile.estimate(target), *limits])

    def check_model(self) -> None:
        """Refuse if the model allows no limits for any prediction."""
        if self.model.settings.firth:
            raise UnsupportedError(
                "Limits for predictions are not worked out with Firth's penalty.", "Use firth=False for them."
            )
        if self.model.calibration.name == "bootstrap":
            raise UnsupportedError(
                "calibration='bootstrap' is for coefficients and contrasts, and not for limits of predictions.",
                "Use calibration='auto' for them.",
            )
        self.model.check_precision()

    def check_distance(self, x: Array, argument: str = "X") -> None:
        """Refuse any of the user's (k, p) rows whose hazard is far from that of all the subjects."""
        predictor = x @ self.beta
        if abs(furthest := predictor[np.abs(predictor).argmax()]) > _MAX_LOG_HAZARD_RATIO:
            raise NotEstimableError(
                f"A row of `{argument}` has a hazard exp({furthest:.3g}) times a typical subject's, which is too far "
                "from the data to have limits.",
                "Check its units.",
            )

    def first_events(self, strata: Array) -> Array:
        """Return the first event time in each of some strata, and refuse a stratum that has none."""
        if len(empty := np.setdiff1d(strata, self.rows.event_strata)):
            raise NotEstimableError(
                f"There are no events{self.rows.sample.location(0, empty[0])}, so its baseline has no limits.",
                "Merge strata.",
            )
        return np.asarray(self.rows.event_times[self.rows.event_strata.searchsorted(strata)])

    def _check_row(self, row: Array, stratum: int) -> None:
        """Refuse if the model, the row or its stratum allows no limits at any time."""
        self.check_model()
        self.check_distance(row[None])
        self.first_events(np.array([stratum]))

    def check_times(self, strata: Array, times: Array, is_mean: bool, may_pass_end: bool = False) -> None:
        """Refuse, or warn of, times that the follow-up of some strata does not cover.

        With `is_mean`, the one time is τ. A time after the end of follow-up is refused unless it `may_pass_end`.
        """
        first_events, ends = self.first_events(strata), self.ends_of_follow_up[strata]
        first_event, end = first_events.max(), ends.min()
        is_too_early = times.min() <= after(first_event) if is_mean else after(times.min()) < first_event
        if is_too_early:
            location = self.rows.sample.location(0, strata[first_events.argmax()])
            location += "" if self.rows.sample.landmark is None else " after the landmark"
            curve = "KaplanMeierELFitter" if self.model.settings.cause is None else "AalenJohansenELFitter"
            raise NotEstimableError(
                f"The first event{location} is at {first_event:.12g}, and limits are not worked out before it.",
                f"Choose a later time, or use {curve}.",
            )
        if times.max() > after(end):
            location = self.rows.sample.location(0, strata[ends.argmin()])
            message = f"Follow-up{location} ends at {end:.12g}, so the data say nothing of later times."
            if not may_pass_end:
                raise NotEstimableError(f"{message} The largest valid horizon is {end:.15g}.")
            warn(
                UnobservedTimeWarning,
                f"{message} There the estimate is only carried forward, and survival has the lower limit 0.",
            )
        if self.rows.sample.entry is not None:
            # With late entry, warn of any stretch before the last time in which few or none of a stratum are at risk.
            stop = np.where(np.isin(self._unweighted_tables.cells.stratum, strata), times.max(), -np.inf)
            check_delayed_entry(self._unweighted_tables, 0.0 if is_mean else -np.inf, stop, RaisingNotes())

    @functools.cached_property
    def _unweighted_tables(self) -> Tables:
        """The numbers of rows at risk and of events at each exit time of each stratum."""
        return count(replace(self.rows.sample, weight=None, robust=False))
