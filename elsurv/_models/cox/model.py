"""The Cox model on the user's scales. Its predictions are in `cox_curves`."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._core.cox.likelihood import PartialLikelihood
from elsurv._core.cox.profile import Profile
from elsurv._core.cox.risk_sets import RiskSets, breslow_slots, efron_slots
from elsurv._core.influence import cluster_sums
from elsurv._data.calls import Call
from elsurv._data.columns import listed
from elsurv._data.containers import as_table
from elsurv._data.design import Design
from elsurv._data.pooled import time_grid
from elsurv._data.sample import Sample, read_sample
from elsurv._data.subjects import normalised
from elsurv._data.times import distinct
from elsurv._errors import (
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    report_progress,
    warn,
)
from elsurv._models.base import Model, Outcome
from elsurv._models.calibration import Calibration, FewClusters
from elsurv._models.counts import FEW_EVENTS, GroupCounts
from elsurv._models.cox.covariates import fitted_between_clusters, standardised
from elsurv._models.design_effect import DesignEffect
from elsurv._types import Array, Facts

_NO_INFORMATION = 1e-11  # For each event, in a standardised covariate.
_EVENTS_A_COEFFICIENT = 5  # With fewer, as with few events in all, Firth's penalty is advised.
_MOST_EVENTS = 1e13  # With more, rounding hides whether a search has settled.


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
                "There are no events, and a hazard ratio is estimated from events alone.", "Check `events`."
            )
        if firth and sample.robust:
            raise UnsupportedError(
                "Firth's penalty has no validated form with `robust` or `cluster`.", "Use firth=False."
            )
        self.ties = ties
        self.firth = firth
        self.landmark = landmark
        self.strata_names = _strata_names(call.strata)
        self.counts = GroupCounts.of(sample, landmark)
        weighted = normalised(sample)
        self.weight_scale = float(weighted.counts[0] / sample.counts[0])
        self.sample = replace(sample, weight=None, extra={}, robust=False).copy()

        order, sets = self._risk_sets(weighted)
        at_risk = sets.stop > sets.first
        given = sample.extra["X"].take(order, axis=0)
        x, self.centre, self.scale = standardised(given, sets.weight, at_risk, self.names)
        self.means = (np.average(given, axis=0, weights=sets.weight) - self.centre) / self.scale
        """Of the standardised covariates, over all the rows."""
        self.cluster = None if sample.cluster is None else sample.cluster[order]
        self.likelihood = PartialLikelihood(sets, x, firth)
        self._check_information()
        self.calibration = calibration
        if self.cluster is not None:
            strata = np.zeros(len(x), dtype=int) if sample.stratum is None else sample.stratum[order]
            fitted = fitted_between_clusters(x[at_risk], self.cluster[at_risk], strata[at_risk], self.names)
            self.calibration = FewClusters(calibration, int(self.cluster.max()) + 1, fitted)
        self.profile = Profile(self.likelihood)
        self._estimate = self.profile.estimate / self.scale
        self._robust_variance: Array | None = None
        if not np.isfinite(self.estimate).all():
            self._explain_monotone(sample.robust)
        if sample.robust:
            influence = self.likelihood.score_residuals(self.profile.best.beta) @ self._model_variance
            influence = cluster_sums(influence, self.cluster)
            self.cluster_influence = None if self.cluster is None else influence
            self._robust_variance = robust = influence.T @ influence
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
                f"{cause} There is then no robust variance.", "Merge levels, or leave that covariate out."
            )
        unknown = (
            " An estimate that is NaN is not determined by the data at all." if np.isnan(self.estimate).any() else ""
        )
        warn(
            UnboundedWarning,
            f"{cause} The estimate and one limit are infinite, and the other limit and the test stand.{unknown}",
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

    def check_precision(self) -> None:
        if self.deaths.sum() > _MOST_EVENTS:
            raise UnsupportedError(
                f"The weights count {self.deaths.sum():.3g} events, and the limit for an interval is {_MOST_EVENTS:g}.",
                "If they are sampling weights, pass robust=True. Otherwise use standard_errors_, which is exact here.",
            )

    def exit_times(self) -> Array:
        return distinct(self.sample.time)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        self.check_precision()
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
