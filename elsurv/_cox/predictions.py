"""The predictions of a fitted Cox model at given covariates: hazards, survival, quantiles and restricted means.

A subject with covariates x has the cumulative hazard Λ(t) = Λ₀(t) exp(xβ) and the survival S(t) = exp(−Λ(t)). Each
stratum has its own baseline Λ₀, which is a step function with a jump at each of the stratum's event times. Hazards are
kept as logarithms for as long as possible, so that they cannot overflow.

The confidence limits come from `prediction_limits` and `quantile_limits`. This file chooses their thresholds, and
refuses those that the data cannot support.
"""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._cox.model import CoxModel
from elsurv._cox.prediction_limits import CoxPredictionProfile
from elsurv._cox.quantile_limits import CoxQuantileSearch
from elsurv._data.columns import InputTable, listed
from elsurv._data.settings import MAX_COMPONENTS, check_prediction_size
from elsurv._data.tables import Tables, count
from elsurv._data.times import after, before
from elsurv._errors import NotEstimableError, UnobservedTimeWarning, UnsupportedError, report_progress, warn
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.follow_up import check_delayed_entry
from elsurv._types import Array

_QUANTILE_TOLERANCE = 1e-10  # A cumulative hazard within this relative distance of a level has reached it.
_MAX_BLOCK_SIZE = 100_000  # About this many values of survival, times by rows, are held at once.
_MAX_BASELINE_SIZE = 5_000_000  # With over MAX_COMPONENTS strata, a table of baselines has at most this many numbers.
_MAX_LOG_HAZARD_RATIO = 100.0  # A row whose hazard is further than this from a typical subject's gets no limits.


class CoxPredictor:
    """The predictions of a fitted `model`, with their confidence limits.

    The methods take covariates and strata in the form that `read_rows` returns: `x` is (k, p) and standardised as in
    the model, and `strata` holds k integer codes. The methods for limits take one `row` of `x` and its `stratum`.
    """

    def __init__(self, model: CoxModel) -> None:
        if not np.isfinite(model.estimate).all():
            raise NotEstimableError(
                "A coefficient is infinite, so there are no predictions.", "Use firth=True, or merge levels."
            )
        self.model = model
        self.rows = model.rows
        self.beta = model.profile.maximum.beta

    def read_rows(self, X: Any, with_strata: bool = True) -> tuple[InputTable, Array, Array]:
        """Read the user's rows of covariates. Return them as a table, as standardised `x`, and as codes of strata."""
        model = self.model
        names = model.strata_names if with_strata else []
        table = model.design.table(X, [name for name in names if name not in model.design.inputs])
        x = (model.design.rows(table) - model.centre) / model.scale
        if not names:
            return table, x, np.zeros(len(x), dtype=int)
        columns = [table[name].tolist() for name in names]
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        codes = {label: code for code, label in enumerate(model.counts.strata)}
        for label in labels:
            if label not in codes:
                raise ValueError(
                    f"`X` names the stratum {label!r}, which the fit lacks. It has {listed(model.counts.strata)}."
                )
        return table, x, np.array([codes[label] for label in labels], dtype=int)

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

    def _time_indices(self, stratum: int) -> slice:
        """Return the range of the model's event times that belongs to a stratum."""
        return slice(*self.rows.event_strata.searchsorted([stratum, stratum + 1]).tolist())

    def follow_up(self, stratum: int) -> tuple[Array, float]:
        """Return a stratum's event times, and the time past which nobody in it is observed."""
        sample = self.rows.sample
        exit_times = sample.time if sample.stratum is None else sample.time[sample.stratum == stratum]
        return self.rows.event_times[self._time_indices(stratum)], float(exit_times.max())

    @property
    def origin(self) -> float:
        """The time at which observation begins. It is 0, unless a landmark or the first entry is later."""
        return float(self._unweighted_tables.origin.min())

    def _log_baselines(self, strata: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield, for each distinct code in `strata`, the indices at which it occurs, its event times, and log Λ₀.

        Entry j of log Λ₀ is the value after j of the event times, so the first is −∞.
        """
        order = np.argsort(strata, kind="stable")
        codes, starts = np.unique(strata[order], return_index=True)
        for code, rows in zip(codes.tolist(), np.split(order, starts[1:]), strict=False):
            indices = self._time_indices(code)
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

    def survival_limits(self, row: Array, stratum: int, times: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for the survival at each time, at the level 1 − α."""
        if not len(times):
            return np.empty((0, 3))
        self._check_row(row, stratum)
        self._check_times(stratum, times, is_mean=False)
        event_times, end = self.follow_up(stratum)
        # Times between the same two events have the same limits, so we solve once for each number of jumps.
        distinct_n_jumps, inverse = np.unique(event_times.searchsorted(after(times), side="right"), return_inverse=True)
        threshold = self.model.threshold(alpha, [0])
        table = np.empty((len(distinct_n_jumps), 3))
        for i, n_jumps in enumerate(distinct_n_jumps):
            last_only = 1.0 * (np.arange(n_jumps) == n_jumps - 1)
            table[i] = self._mean_survival_limits(row, stratum, last_only, threshold)
            report_progress((i + 1) / len(distinct_n_jumps))
        table = table[inverse]
        table[times > after(end), 1] = 0  # After follow-up ends, the data do not bound survival from below.
        return table

    def restricted_mean_limits(self, row: Array, stratum: int, tau: float, alpha: float) -> Array:
        """Return (estimate, lower, upper) for the mean survival time restricted to τ, at the level 1 − α.

        Survival is 1 up to the first event time t₁. So the restricted mean is t₁ + (τ − t₁) times the mean of the
        survival curve between t₁ and τ.
        """
        self._check_row(row, stratum)
        self._check_times(stratum, np.array([tau]), is_mean=True)
        event_times = self.follow_up(stratum)[0]
        event_times = event_times[event_times < before(tau)]
        threshold = self.model.threshold(alpha, [0])
        mean_survival = self._mean_survival_limits(row, stratum, np.diff(event_times, append=tau), threshold)
        return np.asarray(event_times[0] + (tau - event_times[0]) * mean_survival)

    def quantile_limits(self, row: Array, stratum: int, quantiles: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for each quantile of the survival time, at the level 1 − α.

        Each entry is one of the stratum's event times, or is infinite if it is not reached by the last of them. But a
        lower limit that is not reached is the end of follow-up, after which the data no longer bound survival.
        """
        if not len(quantiles):
            return np.empty((0, 3))
        self._check_row(row, stratum)
        event_times, end = self.follow_up(stratum)

        def limit_of_phi(index: int, side: int, threshold: float) -> float:
            last_only = 1.0 * (np.arange(index + 1) == index)
            return self._profile(row, stratum, last_only).limit(side, threshold)

        search = CoxQuantileSearch(
            self.model,
            row,
            first_time=self._time_indices(stratum).start,
            threshold=self.model.threshold(alpha, [0]) * self.model.shrinkage**2,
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
        self._check_times(stratum, event_times.take([indices.max()], mode="clip"), is_mean=False)
        table: Array = np.append(event_times, np.inf)[indices]
        table[:, 1] = np.minimum(table[:, 1], end)
        return table

    def _profile(self, row: Array, stratum: int, weights: Array) -> CoxPredictionProfile:
        """Return the profile likelihood of a weighted mean of survival after a stratum's first few event times."""
        sets, first = self.model.likelihood.sets, self._time_indices(stratum).start
        # Under Efron's method a time may have several jumps. Its weight goes to the survival after the last of them.
        edges = np.append(sets.by_time.starts, sets.by_time.total)[first : first + len(weights) + 1]
        jump_weights = np.zeros(edges[-1] - edges[0])
        jump_weights[edges[1:] - 1 - edges[0]] = weights / weights.sum()
        return CoxPredictionProfile(self.model.likelihood, self.beta, row, slice(edges[0], edges[-1]), jump_weights)

    def _mean_survival_limits(self, row: Array, stratum: int, weights: Array, threshold: float) -> Array:
        """Return (estimate, lower, upper) for a weighted mean of survival after a stratum's first few event times.

        The critical value `threshold` is multiplied by the square of the model's shrinkage factor. In a robust fit it
        is also multiplied by this prediction's design effect, its sandwich variance over its model-based variance.
        """
        profile = self._profile(row, stratum, weights)
        threshold *= self.model.shrinkage**2
        if self.model.design_effect is not None:
            influence, model_variance = profile.influence()
            threshold *= (self.rows.unit_influence(influence[:, None]) ** 2).sum() / model_variance
        # Survival is exp(−exp φ), so its lower limit comes from the upper limit of φ.
        return np.exp(-np.exp([profile.estimate, profile.limit(1, threshold), profile.limit(-1, threshold)]))

    def _check_row(self, row: Array, stratum: int) -> None:
        """Refuse if the model, the row or its stratum allows no limits at any time."""
        if self.model.settings.firth:
            raise UnsupportedError(
                "Limits for predictions are not worked out with Firth's penalty.", "Use firth=False for them."
            )
        if self.model.calibration.name == "bootstrap":
            raise UnsupportedError(
                "calibration='bootstrap' is for coefficients and contrasts, and not for limits of predictions.",
                "Use calibration='auto' for them.",
            )
        if abs(row @ self.beta) > _MAX_LOG_HAZARD_RATIO:
            raise NotEstimableError(
                f"A row of `X` has a hazard exp({row @ self.beta:.3g}) times a typical subject's, which is too far "
                "from the data to have limits.",
                "Check its units.",
            )
        self.model.check_precision()
        if stratum not in self.rows.event_strata:
            raise NotEstimableError(
                f"There are no events{self.rows.sample.location(0, stratum)}, so its baseline has no limits.",
                "Merge strata.",
            )

    def _check_times(self, stratum: int, times: Array, is_mean: bool) -> None:
        """Refuse, or warn of, times that a stratum's follow-up does not cover. With `is_mean`, the one time is τ."""
        event_times, end = self.follow_up(stratum)
        location = self.rows.sample.location(0, stratum)
        is_too_early = times.min() <= after(event_times[0]) if is_mean else after(times.min()) < event_times[0]
        if is_too_early:
            raise NotEstimableError(
                f"The first event{location} is at {event_times[0]:.12g}, and limits are not worked out before it.",
                "Choose a later time, or use KaplanMeierELFitter.",
            )
        if times.max() > after(end):
            message = f"Follow-up{location} ends at {end:.12g}, so the data say nothing of later times."
            if is_mean:
                raise NotEstimableError(f"{message} The largest valid horizon is {end:.15g}.")
            warn(
                UnobservedTimeWarning,
                f"{message} There the estimate is only carried forward, and the lower limit is 0.",
            )
        if self.rows.sample.entry is not None:
            # With late entry, warn of any stretch before the last time in which few or none of the stratum are at risk.
            stop = np.where(self._unweighted_tables.cells.stratum == stratum, times.max(), -np.inf)
            check_delayed_entry(self._unweighted_tables, 0.0 if is_mean else -np.inf, stop, RaisingNotes())

    @functools.cached_property
    def _unweighted_tables(self) -> Tables:
        """The numbers of rows at risk and of events at each exit time of each stratum."""
        return count(replace(self.rows.sample, weight=None, robust=False))
