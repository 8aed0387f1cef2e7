"""A fitted Cox model's predictions for given covariates. Hazards are kept as logarithms, which never overflow."""

import functools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._cox.model import CoxModel
from elsurv._cox.prediction_limits import Prediction
from elsurv._data.columns import InputTable, listed
from elsurv._data.settings import MAX_COMPONENTS, check_prediction_size
from elsurv._data.tables import Tables, count
from elsurv._data.times import after, before
from elsurv._errors import NotEstimableError, UnobservedTimeWarning, UnsupportedError, report_progress, warn
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.follow_up import check_delayed_entry
from elsurv._types import Array

_REACHED = 1e-10  # A cumulative hazard within this share of a level has reached it.
_BLOCK = 100_000  # Times by rows that are held at once.
_MOST_BASELINE_CELLS = 5_000_000  # With over MAX_COMPONENTS strata, a baseline frame has at most this many numbers.
_FURTHEST = 100.0  # The largest log hazard ratio, against a typical subject, that has limits.


class CoxCurves:
    """Rows of covariates `x` are standardised as in the model, and strata are given by their codes."""

    def __init__(self, model: CoxModel) -> None:
        if not np.isfinite(model.estimate).all():
            raise NotEstimableError(
                "A coefficient is infinite, so there are no predictions.", "Use firth=True, or merge levels."
            )
        self.model = model
        self.rows = model.rows
        self.beta = model.profile.best.beta

    def new_rows(self, X: Any, with_strata: bool = True) -> tuple[InputTable, Array, Array]:
        """Read covariate rows. Return them as given and standardised, and their strata's codes."""
        names = self.model.strata_names if with_strata else []
        table = self.model.design.table(X, [name for name in names if name not in self.model.design.inputs])
        x = (self.model.design.rows(table) - self.model.centre) / self.model.scale
        if not names:
            return table, x, np.zeros(len(x), dtype=int)
        columns = [table[name].tolist() for name in names]
        keys = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        codes = {level: code for code, level in enumerate(self.model.counts.strata)}
        for key in keys:
            if key not in codes:
                raise ValueError(
                    f"`X` names the stratum {key!r}, which the fit lacks. It has {listed(self.model.counts.strata)}."
                )
        return table, x, np.array([codes[key] for key in keys], dtype=int)

    def log_partial_hazard(self, x: Array) -> Array:
        """Return the log hazard ratio against the covariates' means."""
        return np.asarray((x - self.model.means) @ self.beta)

    @functools.cached_property
    def _log_jumps(self) -> Array:
        """The logarithm of the baseline hazard's jump at each event time, at x = 0.

        It is Breslow's d / S⁰ for Breslow's ties. For Efron's it is the sum of 1 / S⁰ over the time's d events, which
        leave the risk set one by one, as in the likelihood. So a prediction is the estimate of its own interval.
        """
        sets = self.model.likelihood.sets
        by_slot = np.log(sets.slots.deaths) - sets.proportions(self.model.likelihood.x @ self.beta).log_total
        return np.asarray(np.logaddexp.reduceat(by_slot, sets.by_time.starts))

    def _times_of(self, stratum: int) -> slice:
        return slice(*self.rows.stratum.searchsorted([stratum, stratum + 1]).tolist())

    def _baselines(self, strata: Array) -> Iterator[tuple[Array, Array, Array]]:
        """Yield each stratum's rows, its event times, and the log cumulative baseline after each number of those."""
        order = np.argsort(strata, kind="stable")
        codes, starts = np.unique(strata[order], return_index=True)
        for code, rows in zip(codes.tolist(), np.split(order, starts[1:]), strict=False):
            events = self._times_of(code)
            yield rows, self.rows.time[events], np.append(-np.inf, np.logaddexp.accumulate(self._log_jumps[events]))

    def _hazards(self, x: Array, strata: Array, times: Array, start: Array) -> Array:
        """Return each row's cumulative hazard from its `start` to `times`, which is (t, rows) or (t, 1)."""
        hazards = np.empty((len(times), len(x)))
        for rows, events, baseline in self._baselines(strata):
            ends = times if times.shape[1] == 1 else times[:, rows]
            until, since = (baseline[events.searchsorted(after(t), side="right")] for t in (ends, start[rows]))
            gained = np.where(until > since, until + np.log(-np.expm1(since - until)), -np.inf)
            hazards[:, rows] = np.exp(gained + x[rows] @ self.beta)
        return hazards

    def cumulative_hazards(self, x: Array, strata: Array, times: Array, start: Array | None) -> Array:
        """Return a column for each row of covariates. With `start`, each one's times are counted from there."""
        check_prediction_size(len(x) * len(times))
        if start is None:
            return self._hazards(x, strata, times[:, None], np.full(len(x), -np.inf))
        return self._hazards(x, strata, times[:, None] + start, start)

    def baselines(self, times: Array) -> Array:
        """Return the cumulative hazard at the covariates' means, with a column for each stratum."""
        count = max(len(self.model.counts.strata), 1)
        if count > MAX_COMPONENTS and count * len(times) > _MOST_BASELINE_CELLS:
            raise UnsupportedError(
                f"A baseline for {count} strata at {len(times)} times is too large: the limit is "
                f"{_MOST_BASELINE_CELLS:,} numbers.",
                "Use predict_survival_function for the strata and times you need.",
            )
        return self.cumulative_hazards(np.tile(self.model.means, (count, 1)), np.arange(count), times, None)

    def percentiles(self, x: Array, strata: Array, surviving: float, start: Array | None) -> Array:
        """Return the first time at which this share, or less, survives. With `start`, it is counted from there."""
        needed = math.log(-math.log(surviving)) - _REACHED - x @ self.beta
        times = np.empty(len(x))
        for rows, events, baseline in self._baselines(strata):
            passed = 0 if start is None else events.searchsorted(after(start[rows]), side="right")
            count = np.maximum(baseline.searchsorted(np.logaddexp(baseline[passed], needed[rows])), passed + 1)
            times[rows] = np.append(events, np.inf)[count - 1]
        return times if start is None else times - start

    def areas(self, x: Array, strata: Array, start: Array | None) -> Array:
        """Return the area under each step curve up to the last exit time: from 0, or from its `start` if it has one."""
        times = np.append(0.0, self.model.exit_times())[:, None]
        areas = np.empty(len(x))
        for rows in np.array_split(np.argsort(strata), 1 + len(x) * len(times) // _BLOCK):
            since = np.full(len(rows), -np.inf) if start is None else start[rows]
            grid = times if start is None else np.maximum(times, since)
            survival = np.exp(-self._hazards(x[rows], strata[rows], grid[:-1], since))
            areas[rows] = (survival * np.diff(grid, axis=0)).sum(axis=0)
            report_progress()
        return areas

    def follow_up(self, stratum: int) -> tuple[Array, float]:
        """Return a stratum's event times, and the time past which nobody in it is observed."""
        times = (
            self.rows.sample.time
            if self.rows.sample.stratum is None
            else self.rows.sample.time[self.rows.sample.stratum == stratum]
        )
        return self.rows.time[self._times_of(stratum)], float(times.max())

    def _check_prediction(self, row: Array, stratum: int, horizons: Array, is_mean: bool) -> None:
        if self.model.settings.firth:
            raise UnsupportedError(
                "Limits for predictions are not worked out with Firth's penalty.", "Use firth=False for them."
            )
        if self.model.calibration.name == "bootstrap":
            raise UnsupportedError(
                "calibration='bootstrap' is for coefficients and contrasts, and not for limits of predictions.",
                "Use calibration='auto' for them.",
            )
        if abs(row @ self.beta) > _FURTHEST:
            raise NotEstimableError(
                f"A row of `X` has a hazard exp({row @ self.beta:.3g}) times a typical subject's, which is too far "
                "from the data to have limits.",
                "Check its units.",
            )
        self.model.check_precision()
        events, end = self.follow_up(stratum)
        where = self.rows.sample.location(0, stratum)
        if not len(events):
            raise NotEstimableError(f"There are no events{where}, so its baseline has no limits.", "Merge strata.")
        if horizons.min() <= after(events[0]) if is_mean else after(horizons.min()) < events[0]:
            raise NotEstimableError(
                f"The first event{where} is at {events[0]:.12g}, and limits are not worked out before it.",
                "Choose a later time, or use KaplanMeierELFitter.",
            )
        if horizons.max() > after(end):
            message = f"Follow-up{where} ends at {end:.12g}, so the data say nothing of later times."
            if is_mean:
                raise NotEstimableError(f"{message} The largest valid horizon is {end:.15g}.")
            warn(
                UnobservedTimeWarning,
                f"{message} There the estimate is only carried forward, and the lower limit is 0.",
            )
        if self.rows.sample.entry is not None:
            stop = np.where(self._tables.cells.stratum == stratum, horizons.max(), -np.inf)
            check_delayed_entry(self._tables, 0.0 if is_mean else -np.inf, stop, RaisingNotes())

    @functools.cached_property
    def _tables(self) -> Tables:
        return count(replace(self.rows.sample, weight=None, robust=False))

    def _mean_survival(self, row: Array, stratum: int, lengths: Array, threshold: float) -> Array:
        """Return the estimate and limits of survival, averaged over the gaps after a stratum's first event times."""
        sets = self.model.likelihood.sets
        first = self._times_of(stratum).start
        edges = np.append(sets.by_time.starts, len(sets.slots.time))[first : first + len(lengths) + 1]
        weights = np.zeros(edges[-1] - edges[0])
        weights[edges[1:] - 1 - edges[0]] = lengths / lengths.sum()
        prediction = Prediction(self.model.likelihood, self.beta, row, slice(edges[0], edges[-1]), weights)
        threshold *= self.model.shrinkage**2
        if self.model.design_effect is not None:
            influence, variance = prediction.influence()
            threshold *= (self.rows.by_unit(influence[:, None]) ** 2).sum() / variance
        return np.exp(-np.exp([prediction.estimate, prediction.limit(1, threshold), prediction.limit(-1, threshold)]))

    def survival(self, row: Array, stratum: int, times: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for each time."""
        if not len(times):
            return np.empty((0, 3))
        self._check_prediction(row, stratum, times, False)
        events, end = self.follow_up(stratum)
        counts, copies = np.unique(events.searchsorted(after(times), side="right"), return_inverse=True)
        threshold = self.model.threshold(alpha, [0])
        table = np.empty((len(counts), 3))
        for i, size in enumerate(counts):
            table[i] = self._mean_survival(row, stratum, 1.0 * (np.arange(size) == size - 1), threshold)
            report_progress((i + 1) / len(counts))
        table = table[copies]
        table[times > after(end), 1] = 0
        return table

    def restricted_mean(self, row: Array, stratum: int, tau: float, alpha: float) -> Array:
        """Return (estimate, lower, upper). Everybody lives to the first event, and a share of the time after it."""
        self._check_prediction(row, stratum, np.array([tau]), True)
        events = self.follow_up(stratum)[0]
        events = events[events < before(tau)]
        proportion = self._mean_survival(row, stratum, np.diff(events, append=tau), self.model.threshold(alpha, [0]))
        return np.asarray(events[0] + (tau - events[0]) * proportion)
