"""The Cox model on the user's scales: its coefficients, and its predictions for given covariates."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._core.cox.likelihood import PartialLikelihood
from elsurv._core.cox.prediction import Prediction
from elsurv._core.cox.profile import Profile
from elsurv._core.cox.risk_sets import RiskSets, breslow_slots, efron_slots
from elsurv._core.influence import robust_variance
from elsurv._data.calls import Call
from elsurv._data.columns import listed
from elsurv._data.containers import Table, as_table
from elsurv._data.design import Design, standardise
from elsurv._data.pooled import time_grid
from elsurv._data.sample import Sample, read_sample
from elsurv._data.table import risk_table
from elsurv._data.times import after, before, distinct
from elsurv._errors import (
    NotEstimableError,
    UnboundedWarning,
    UnobservedTimeWarning,
    UnsupportedError,
    report_progress,
    warn,
)
from elsurv._models import follow_up, sampling
from elsurv._models.base import Model, Outcome
from elsurv._models.calibration import Calibration
from elsurv._models.counts import FEW_EVENTS, GroupCounts
from elsurv._models.design_effect import DesignEffect
from elsurv._types import Array, Facts

_NO_INFORMATION = 1e-11  # For each event, in a standardised covariate.
_EVENTS_A_COEFFICIENT = 5  # With fewer, as with few events in all, Firth's penalty is advised.


def _strata_names(strata: Any) -> list[Any]:
    """Return the columns in which new rows are to name their stratum."""
    table = as_table(strata)
    if table is not None:
        return table.names
    return [] if strata is None else [getattr(strata, "name", None) or "stratum"]


class CoxModel(Model):
    """`time` and `stratum` belong to the event times, and `slots` to the deaths at them."""

    is_vector = True
    no_effect = 0.0

    def __init__(self, call: Call, ties: str, firth: bool, landmark: float | None, calibration: Calibration) -> None:
        self.design = Design(call.formula)
        sample = read_sample(
            *call[:4],
            strata=call.strata,
            cluster=call.cluster,
            robust=call.robust,
            landmark=landmark,
            covariates=call.covariates,
            design=self.design,
        )
        self.names = self.design.names
        if not self.names:
            raise ValueError("There are no covariates. Pass `X=`, or a frame with more columns, or a `formula`.")
        if not sample.event.any():
            raise NotEstimableError(
                "There are no events, and a hazard ratio is estimated from events alone. Check `events`."
            )
        if firth and sample.robust:
            raise UnsupportedError("Firth's penalty has no validated form with `robust` or `cluster`. Use firth=False.")
        self.ties = ties
        self.firth = firth
        self.landmark = landmark
        self.strata_names = _strata_names(call.strata)
        self.calibration = calibration.for_sample(sample)
        self.counts = GroupCounts.of(sample, landmark)
        weighted = sampling.normalised(sample)
        self.weight_scale = float(weighted.counts[0] / sample.counts[0])
        self.sample = sample._replace(weight=None, extra={}, robust=False).copy()

        x, self.centre, self.scale = standardise(sample.extra["X"], sample.counts, self.names)
        order, sets = self._risk_sets(weighted)
        self.cluster = None if sample.cluster is None else sample.cluster[order]
        self.likelihood = PartialLikelihood(sets, x.take(order, axis=0), firth)
        self._check_information()
        self.profile = Profile(self.likelihood)
        self._estimate = self.profile.estimate / self.scale
        self._robust_variance: Array | None = None
        if not np.isfinite(self.estimate).all():
            self._explain_monotone(sample.robust)
        if sample.robust:
            influence = self.likelihood.score_residuals(self.profile.best.beta) @ self._model_variance
            self._robust_variance = robust = robust_variance(influence, self.cluster)
            self.design_effect = DesignEffect(
                *(own / self.scale / self.scale[:, None] for own in (self._model_variance, robust))
            )

    @functools.cached_property
    def _model_variance(self) -> Array:
        """Of the standardised coefficients."""
        return np.asarray(np.linalg.pinv(self.profile.best.information, hermitian=True))

    def _risk_sets(self, sample: Sample) -> tuple[Array, RiskSets]:
        """Number the event times through all the strata. Return the rows in order of exit, and their risk sets."""
        grid = time_grid(sample)
        order = np.argsort(grid.last)
        last = grid.last[order]
        died = sample.event[order]
        weight = sample.counts[order]
        deaths = np.bincount(last, weight * died, len(grid.time))
        columns = deaths.nonzero()[0]
        passed = np.append(0, np.cumsum(deaths > 0))
        first = np.zeros(len(order), dtype=np.intp) if grid.first is None else passed[grid.first[order]]
        self.time = grid.time[columns]
        self.stratum = np.zeros(len(columns), dtype=int) if grid.stratum is None else grid.stratum[columns]
        self.deaths = deaths[columns]
        if self.ties == "breslow":
            slots = breslow_slots(self.deaths)
        else:  # Counts are so many deaths. Other weights share out each time's rows, as in R.
            are_counts = not sample.robust and (sample.weight is None or not (weight % 1).any())
            slots = efron_slots(self.deaths, self.deaths if are_counts else np.bincount(last, died)[columns])
        return order, RiskSets(first, passed[last + 1], died, weight, slots)

    def _check_information(self) -> None:
        """Refuse a covariate that does not vary within any risk set, beyond what those before it do."""
        information = self.likelihood.at_zero.information
        floor = _NO_INFORMATION * self.deaths.sum()
        for j, name in enumerate(self.names):
            if not information[j, j] > floor:
                how = "constant, or collinear with those before it," if j else "constant"
                raise NotEstimableError(
                    f"The covariate {name!r} is {how} among those at risk at each event, as it is when the strata "
                    "determine it. The data say nothing of its effect: remove it."
                )
            information = information - information[:, j, None] * information[j] / information[j, j]

    def _explain_monotone(self, robust: bool) -> None:
        names = listed(
            [name for name, value in zip(self.names, self.estimate, strict=True) if not math.isfinite(value)]
        )
        cause = f"The likelihood is monotone in {names}: it rises for ever, as when one group has no events."
        if robust:
            raise NotEstimableError(
                f"{cause} There is then no robust variance. Merge levels, or leave that covariate out."
            )
        unknown = (
            " An estimate that is NaN is not determined by the data at all." if np.isnan(self.estimate).any() else ""
        )
        warn(
            UnboundedWarning,
            f"{cause} The estimate and one limit are infinite, and the other limit and the test stand.{unknown} "
            "firth=True gives finite ones.",
        )

    @property
    def estimate(self) -> Array:
        return self._estimate

    @property
    def covariance(self) -> Array:
        finite = np.isfinite(self.estimate)
        variance = self._model_variance if self._robust_variance is None else self._robust_variance
        return np.where(finite & finite[:, None], variance / self.scale / self.scale[:, None], np.inf)

    @property
    def standard_errors(self) -> Array:
        return np.asarray(np.sqrt(self.covariance.diagonal()))

    @functools.cached_property
    def _against_zero(self) -> list[float]:
        return super().null_statistics(np.zeros(len(self.names)))

    def null_statistics(self, null: Array) -> list[float]:
        return self._against_zero

    @property
    def signed_roots(self) -> Array:
        return np.asarray(np.copysign(np.sqrt(self._against_zero), self.estimate))

    @property
    def log_likelihood(self) -> float:
        """The maximum, for the user's own weights and covariates."""
        value = self.profile.best.value + self.firth * np.log(self.scale).sum()
        return float((value + self.deaths.sum() * math.log(self.weight_scale)) / self.weight_scale)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        limits = np.empty((len(which), 2))
        for i, (j, threshold) in enumerate(zip(which, thresholds, strict=True)):
            limits[i] = [self.profile.limit(j, side, threshold) / self.scale[j] for side in (-1, 1)]
            report_progress((i + 1) / len(which))
        return limits

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        finite = np.isfinite(theta)
        if not ((theta == self.estimate[which]) | np.isnan(self.estimate[which]))[~finite].all():
            return Outcome(math.inf, {"parameter": [], "value": np.empty(0)})
        held = np.asarray(which)[finite]
        statistic, beta = self.profile.solve(theta[finite] * self.scale[held], held.tolist())
        return Outcome(statistic, {"parameter": self.names, "value": beta / self.scale})

    def facts(self) -> Facts:
        likelihood = f"partial, {self.ties.capitalize()}'s ties" + ", Firth's penalty" * self.firth
        strata = [("strata", str(len(self.counts.strata)))] if self.counts.strata else []
        fit = ("log-likelihood", f"{self.log_likelihood:.8g}")
        return [("estimand", "log hazard ratios"), ("likelihood", likelihood), *self.counts.facts(), *strata, fit]

    def notes(self) -> list[str]:
        events = self.counts.events[0]
        notes = ["Limits and p-values are from the profile likelihood, and z is the signed root of its ratio."]
        if not self.firth and events < max(2 * FEW_EVENTS, _EVENTS_A_COEFFICIENT * len(self.names)):
            advice = "" if self.counts.effective else " firth=True covers better."
            notes.append(f"Few events ({events:g}): the intervals may cover less often than stated.{advice}")
        return notes

    # Predictions

    def _check_finite(self) -> None:
        if not np.isfinite(self.estimate).all():
            raise NotEstimableError(
                "A coefficient is infinite, so there are no predictions. Use firth=True, or merge levels."
            )

    def new_rows(self, X: Any, with_strata: bool = True) -> tuple[Table, Array, Array]:
        """Read covariate rows. Return them as given and standardised, and their strata's codes."""
        self._check_finite()
        names = self.strata_names if with_strata else []
        table = self.design.table(X, [name for name in names if name not in self.design.inputs])
        x = (self.design.rows(table) - self.centre) / self.scale
        if not names:
            return table, x, np.zeros(len(x), dtype=int)
        columns = [table[name].tolist() for name in names]
        keys = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        codes = {level: code for code, level in enumerate(self.counts.strata)}
        for key in keys:
            if key not in codes:
                raise ValueError(
                    f"`X` names the stratum {key!r}, which the fit lacks. It has {listed(self.counts.strata)}."
                )
        return table, x, np.array([codes[key] for key in keys])

    def log_partial_hazard(self, x: Array) -> Array:
        return np.asarray(x @ self.profile.best.beta)

    @functools.cached_property
    def _breslow_jumps(self) -> Array:
        """The baseline hazard at each event time, at the covariates' means. A first slot has the whole risk set."""
        self._check_finite()
        sets = self.likelihood.sets
        log_total = sets.shares(self.log_partial_hazard(self.likelihood.x)).log_total[sets.slot_starts]
        return np.asarray(self.deaths * np.exp(-log_total))

    def _times_of(self, stratum: int) -> slice:
        return slice(*self.stratum.searchsorted([stratum, stratum + 1]).tolist())

    def baseline(self, times: Array, stratum: int) -> Array:
        """Return Breslow's cumulative baseline hazard."""
        own = self._times_of(stratum)
        return np.asarray(
            np.append(0.0, np.cumsum(self._breslow_jumps[own]))[self.time[own].searchsorted(after(times), side="right")]
        )

    def cumulative_hazards(self, x: Array, strata: Array, times: Array, start: Array | None) -> Array:
        """Return a column for each row of covariates. With `start`, each one's times are counted from there."""
        baseline = np.empty((len(times), len(x)))
        for code in np.unique(strata).tolist():
            own = strata == code
            if start is None:
                baseline[:, own] = self.baseline(times, code)[:, None]
            else:
                baseline[:, own] = self.baseline(times[:, None] + start[own], code) - self.baseline(start[own], code)
        return np.asarray(baseline * np.exp(self.log_partial_hazard(x)))

    def exit_times(self) -> Array:
        return distinct(self.sample.time)

    def follow_up(self, stratum: int) -> tuple[Array, float]:
        """Return a stratum's event times, and the time past which nobody in it is observed."""
        times = self.sample.time if self.sample.stratum is None else self.sample.time[self.sample.stratum == stratum]
        return self.time[self._times_of(stratum)], float(times.max())

    def _where(self, stratum: int) -> str:
        return self.sample.where(0, stratum)

    def _check_prediction(self, stratum: int, horizons: Array, is_mean: bool) -> None:
        if self.firth:
            raise UnsupportedError(
                "Limits for predictions are not worked out with Firth's penalty. Use firth=False for them."
            )
        events, end = self.follow_up(stratum)
        where = self._where(stratum)
        if not len(events):
            raise NotEstimableError(f"There are no events{where}, so its baseline has no limits. Merge strata.")
        if horizons.min() <= after(events[0]) if is_mean else after(horizons.min()) < events[0]:
            raise NotEstimableError(
                f"The first event{where} is at {events[0]:.12g}, and limits are not worked out before it. "
                "Choose a later time, or use KaplanMeierELFitter."
            )
        if horizons.max() > after(end):
            message = f"Follow-up{where} ends at {end:.12g}, so the data say nothing of later times."
            if is_mean:
                raise NotEstimableError(f"{message} The largest valid horizon is {end:.15g}.")
            warn(
                UnobservedTimeWarning,
                f"{message} There the estimate is only carried forward, and the lower limit is 0.",
            )
        if self.sample.entry is not None:
            rows = self.sample.partition(self.sample.stratum, max(len(self.counts.strata), 1))[stratum]
            start = 0.0 if is_mean else self.landmark
            follow_up.check(risk_table(self.sample.take(rows)), self.landmark, start, float(horizons.max()), where)

    def _mean_survival(self, row: Array, stratum: int, lengths: Array, threshold: float) -> Array:
        """Return the estimate and limits of survival, averaged over the gaps after a stratum's first event times."""
        sets = self.likelihood.sets
        first = self._times_of(stratum).start
        edges = np.append(sets.slot_starts, len(sets.slots.time))[first : first + len(lengths) + 1]
        weights = np.zeros(edges[-1] - edges[0])
        weights[edges[1:] - 1 - edges[0]] = lengths / lengths.sum()
        prediction = Prediction(self.likelihood, self.profile.best.beta, row, slice(edges[0], edges[-1]), weights)
        if self.design_effect is not None:
            influence, variance = prediction.influence()
            threshold *= robust_variance(influence[:, None], self.cluster)[0, 0] / variance
        return np.exp(-np.exp([prediction.estimate, prediction.limit(1, threshold), prediction.limit(-1, threshold)]))

    def survival(self, row: Array, stratum: int, times: Array, alpha: float) -> Array:
        """Return a row of (estimate, lower, upper) for each time."""
        self._check_prediction(stratum, times, False)
        events, end = self.follow_up(stratum)
        counts, copies = np.unique(events.searchsorted(after(times), side="right"), return_inverse=True)
        threshold = self.threshold(alpha, [0])
        table = np.empty((len(counts), 3))
        for i, count in enumerate(counts):
            table[i] = self._mean_survival(row, stratum, 1.0 * (np.arange(count) == count - 1), threshold)
            report_progress((i + 1) / len(counts))
        table = table[copies]
        table[times > after(end), 1] = 0
        return table

    def restricted_mean(self, row: Array, stratum: int, tau: float, alpha: float) -> Array:
        """Return (estimate, lower, upper). Everybody lives to the first event, and a share of the time after it."""
        self._check_prediction(stratum, np.array([tau]), True)
        events = self.follow_up(stratum)[0]
        events = events[events < before(tau)]
        share = self._mean_survival(row, stratum, np.diff(events, append=tau), self.threshold(alpha, [0]))
        return np.asarray(events[0] + (tau - events[0]) * share)
