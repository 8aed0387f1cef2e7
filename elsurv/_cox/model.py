"""The Cox model on the user's scales. Its predictions are in `curves`."""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from elsurv._core.influence import cluster_sums
from elsurv._cox.likelihood import PartialLikelihood, without_information
from elsurv._cox.profile import Profile
from elsurv._cox.rows import CoxRows, CoxSettings, Source
from elsurv._data.calls import FitArguments
from elsurv._data.columns import as_table, listed
from elsurv._data.design import Design, standardise
from elsurv._data.sample import Sample
from elsurv._data.tables import count
from elsurv._data.times import distinct
from elsurv._errors import NotEstimableError, UnboundedWarning, UnsupportedError, report_progress, warn
from elsurv._inference import corrections
from elsurv._inference.batch import is_between
from elsurv._inference.calibration import Calibration, FewClusters
from elsurv._inference.coefficients import CoefficientModel
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

_TYPICAL_ROWS = 4096  # A covariate's typical spread is judged from at most this many rows.
_FAR = 100.0  # A standard deviation this many times the typical spread is that of a few far values.
_FURTHEST = 1e8  # In typical spreads. The square of a value further out leaves the information no digits.
_NO_SHARE = 1e-9  # A share of a sum of squares that is rounding error.


def standardised(given: Array, weight: Array, at_risk: Array, names: list[Any]) -> tuple[Array, Array, Array]:
    """Return the (n, p) covariates with unit spread, their centres and their scales.

    Only the rows that are `at_risk` at some event count, and the others are set to 0. A covariate with far values is
    measured from its median, in units of its median distance from there.
    """
    rows = given if at_risk.all() else given[at_risk]
    _, centre, scale = standardise(rows, weight[at_risk], names, among=" among those at risk at an event")
    for j, column in enumerate(rows[:: 1 + len(rows) // _TYPICAL_ROWS].T):
        middle = np.sort(column)[len(column) // 2]
        distances = np.sort(np.abs(column[column != middle] - middle))
        if len(distances) and scale[j] > _FAR * distances[len(distances) // 2]:
            centre[j], scale[j] = middle, distances[len(distances) // 2]
            furthest = rows[np.abs(rows[:, j] - middle).argmax(), j]
            if abs(furthest - middle) > _FURTHEST * scale[j]:
                raise NotEstimableError(
                    f"The covariate {names[j]!r} has the value {furthest:.12g}, which is over {_FURTHEST:g} times as "
                    "far out as is typical.",
                    "If that is a code for missing, drop its rows. Otherwise take logarithms.",
                )
    x = (given - centre) / scale
    x[~at_risk] = 0
    return x, centre, scale


def _within(x: Array, codes: Array) -> Array:
    """Subtract from each row the mean of the rows that have its code."""
    return np.asarray(x - cluster_sums(x, codes)[codes] / np.bincount(codes)[codes, None])


def fitted_between_clusters(x: Array, cluster: Array, stratum: Array, names: list[Any]) -> int:
    """Count the parameters that use up clusters: the baseline, and each direction of x that is constant within them.

    Refuse covariates that single out one cluster, as an arm of one cluster does. That cluster's residuals then sum
    to 0, so the robust variance leaves out its own variation.
    """
    if not np.ptp(cluster):
        raise NotEstimableError(
            "There is only one cluster, so the variation between clusters cannot be estimated.",
            "Use a finer `cluster`.",
        )
    basis, factor = np.linalg.qr(_within(x, stratum))
    # A cluster's indicator, centred within strata, is in the span of x if its projection there has all its length.
    cells, sizes = np.unique(cluster.astype(np.int64) * (stratum.max() + 1) + stratum, return_counts=True)
    cell_cluster, cell_stratum = np.divmod(cells, stratum.max() + 1)
    length = np.bincount(cell_cluster, sizes * (1 - sizes / np.bincount(stratum)[cell_stratum]))
    projection = cluster_sums(basis, cluster)
    is_alone = (length > 0) & ((projection**2).sum(axis=1) > (1 - _NO_SHARE) * length)
    if is_alone.any():
        name = names[int(np.abs(np.linalg.solve(factor, projection[is_alone.argmax()])).argmax())]
        raise NotEstimableError(
            f"The covariate {name!r} sets one cluster apart, as when an arm is a single cluster, so the variation "
            "between clusters cannot be estimated.",
            "Use a finer `cluster`, merge levels, or make them strata.",
        )
    share_within = np.linalg.svd(_within(x, cluster) @ np.linalg.inv(factor), compute_uv=False) ** 2
    return 1 + int(np.count_nonzero(share_within < _NO_SHARE))


_MOST_EVENTS = 1e13  # With more, rounding hides whether a search has settled.


def _strata_names(strata: Any) -> list[Any]:
    """Return the columns in which new rows are to name their stratum."""
    table = as_table(strata)
    if table is not None:
        return table.names
    return [] if strata is None else [getattr(strata, "name", None) or "stratum"]


def _monotone_in(names: Sequence[Any], estimate: Array) -> str:
    infinite = listed([name for name, value in zip(names, estimate, strict=True) if not math.isfinite(value)])
    return f"The likelihood is monotone in {infinite}: it rises for ever, as when one group has no events."


def monotone(names: Sequence[Any], estimate: Array) -> tuple[str, str]:
    """Return the cause and the remedy for an estimate that is not finite."""
    cause = _monotone_in(names, estimate)
    cause += " The estimate and one limit are infinite, and the other limit and the test stand."
    if np.isnan(estimate).any():
        cause += " An estimate that is NaN is not determined by the data at all."
    return cause, "firth=True gives finite ones."


class CoxModel(CoefficientModel):
    """The proportional hazards model, fitted to a sample that has covariates.

    With few events for each coefficient, the estimates are too far from 0 by the factor `shrinkage`, which is 1 + κ.
    A value θ is then tested by W((1 + κ) θ) / (1 + κ)². The estimate stays as it is, and is always accepted.
    """

    no_effect = 0.0
    design_effect: DesignEffect | None = None
    cluster_influence: Array | None = None
    strata_names: list[Any]
    source: Source

    @classmethod
    def read(cls, call: FitArguments, settings: CoxSettings, calibration: Calibration) -> Self:
        """Fit to a user's call, and keep what is needed to read new rows."""
        design = Design(call.formula)
        sample = settings.read(call, design)
        sample.count_levels(design, sample.event)
        model = cls(sample, design.names, settings, calibration)
        model.design = design
        model.strata_names = _strata_names(call.strata)
        model.source = Source.of(call)
        return model

    def __init__(self, sample: Sample, names: Sequence[Any], settings: CoxSettings, calibration: Calibration) -> None:
        corrections.check_rows_are_independent(calibration, sample)
        self.names = list(names)
        self.settings = settings
        tables = count(sample, with_rows=True)
        self.rows = rows = CoxRows(sample, settings, tables)
        self.is_robust = sample.robust or settings.is_subdistribution
        if settings.firth and sample.robust:
            raise UnsupportedError(
                "Firth's penalty has no validated form with sampling weights, `robust` or `cluster`.",
                "Use firth=False.",
            )
        self.counts = GroupCounts.of(sample)
        self.has_censoring_groups = settings.is_subdistribution and sample.censoring_groups is not None
        self.competing_events = 0.0
        if sample.competing is not None:
            self.competing_events = GroupCounts.of(replace(sample, cause=sample.competing)).events[0]

        at_risk = rows.sets.ever_at_risk
        given = sample.x.take(rows.order, axis=0)
        x, self.centre, self.scale = standardised(given, rows.sets.weight, at_risk, self.names)
        self.means = (np.average(given, axis=0, weights=rows.sets.weight) - self.centre) / self.scale
        """Of the standardised covariates, over all the rows."""
        self.likelihood = PartialLikelihood(rows.sets, x, settings.firth)
        self._check_information()
        self.shrinkage = 1.0
        with_firth = UnsupportedError(
            "Firth's penalty is itself a correction for small samples, and takes no other.", "Use calibration='auto'."
        )
        if corrections.applies(calibration, with_firth if settings.firth else None):
            self.shrinkage = float(corrections.cox_shrinkage(calibration, tables, len(self.names), settings.ties)[0])
        if self.shrinkage > 1:
            calibration = calibration.corrected(corrections.SHRINKAGE)
        self.calibration = calibration
        if (cluster := rows.sample.cluster) is not None:
            strata = np.zeros(len(x), dtype=int) if rows.sample.stratum is None else rows.sample.stratum
            fitted = fitted_between_clusters(x[at_risk], cluster[at_risk], strata[at_risk], self.names)
            self.calibration = FewClusters(calibration, int(cluster.max()) + 1, fitted)
        self._maximise()
        if not np.isfinite(self.estimate).all():
            self._explain_monotone()
        if sample.recurs and self.cluster_influence is not None:
            degrees = [corrections.satterthwaite_degrees([column]) for column in self.cluster_influence.T]
            self.calibration = corrections.for_unequal_rates(self.calibration, float(np.median(degrees)))

    def _maximise(self) -> None:
        """Find the estimate of the `likelihood`, and its variance."""
        self.profile = Profile(self.likelihood)
        self._estimate = self.profile.estimate / self.scale
        self._against_zero: list[float] = []
        self.model_variance = self.variance = np.linalg.pinv(self.profile.best.information, hermitian=True)
        """Of the standardised coefficients. `variance` is the robust one, if the fit is."""
        if self.is_robust:
            influence = self.likelihood.score_residuals(self.profile.best.beta) @ self.model_variance
            influence = self.rows.by_unit(influence)
            self.cluster_influence = None if self.rows.sample.cluster is None else influence
            self.variance = influence.T @ influence
            units = np.outer(self.scale, self.scale)
            self.design_effect = DesignEffect((self.model_variance / units)[None], (self.variance / units)[None])

    def recombined(self, contrast: Array) -> tuple[Self, int]:
        """With c the contrast, scaled so that |cⱼ| = 1, xβ is cⱼxⱼ times c·β, plus (xₖ − cₖcⱼxⱼ)βₖ for each other k."""
        standard = contrast / self.scale
        j = int(np.abs(standard).argmax())
        x = self.likelihood.x
        column = np.sign(standard[j]) * x[:, j]
        x = x - np.outer(column, standard / abs(standard[j]))
        x[:, j] = column
        twin = copy.copy(self)
        twin.scale = self.scale.copy()
        twin.scale[j] = 1 / abs(standard[j])
        twin.likelihood = PartialLikelihood(self.likelihood.sets, x, self.settings.firth)
        twin._maximise()
        return twin, j

    def _check_information(self) -> None:
        """Refuse a covariate that does not vary within any risk set, beyond what those before it do."""
        for j in true_indices(without_information(self.likelihood.at_zero.information, self.rows.deaths.sum())):
            how = "constant, or collinear with those before it," if j else "constant"
            raise NotEstimableError(
                f"The covariate {self.names[j]!r} is {how} among those at risk at each event, as it is when the strata "
                "determine it. The data say nothing of its effect: remove it."
            )

    def _explain_monotone(self) -> None:
        if self.is_robust:
            raise NotEstimableError(
                f"{_monotone_in(self.names, self.estimate)} There is then no robust variance.",
                "Merge levels, or leave that covariate out.",
            )
        warn(UnboundedWarning, *monotone(self.names, self.estimate))

    @property
    def estimate(self) -> Array:
        return self._estimate

    @property
    def covariance(self) -> Array:
        finite = np.isfinite(self.estimate)
        return np.where(finite & finite[:, None], self.variance / self.scale / self.scale[:, None], np.inf)

    @property
    def standard_errors(self) -> Array:
        return np.asarray(np.sqrt(self.covariance.diagonal()))

    def null_statistics(self, null: Array) -> list[float]:
        self._against_zero = self._against_zero or super().null_statistics(null)
        return self._against_zero

    @property
    def signed_roots(self) -> Array:
        return np.asarray(np.copysign(np.sqrt(self.null_statistics(np.zeros(len(self.names)))), self.estimate))

    @property
    def log_likelihood(self) -> float:
        """The maximum, for the user's own weights and covariates."""
        value = self.profile.best.value + self.settings.firth * np.log(self.scale).sum()
        return float((value + self.rows.deaths.sum() * math.log(self.rows.weight_scale)) / self.rows.weight_scale)

    def check_precision(self) -> None:
        if (events := self.rows.deaths.sum()) > _MOST_EVENTS:
            raise UnsupportedError(
                f"The weights count {events:.3g} events, and the limit for an interval is {_MOST_EVENTS:g}.",
                "If they are sampling weights, pass robust=True. Otherwise use standard_errors_, which is exact here.",
            )

    def exit_times(self) -> Array:
        return distinct(self.rows.sample.time)

    def _calibrated(self, statistic: float, theta: Array, which: Sequence[int]) -> float:
        """Turn the plain W into the statistic that is referred to the calibration's law."""
        effect = self.design_effect
        return statistic if effect is None else statistic / effect.of_one(theta, self.estimate[which], which)

    def _plain_threshold(self, threshold: float, j: int, side: int) -> float:
        """Return the plain W at which, on one side of coefficient j, that statistic reaches a threshold."""
        return threshold if self.design_effect is None else threshold * float(self.design_effect.ratio[0, j])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        self.check_precision()
        limits = np.empty((len(which), 2))
        for i, (j, threshold) in enumerate(zip(which, thresholds, strict=True)):
            inflated = threshold * self.shrinkage**2
            found = [self.profile.limit(j, side, self._plain_threshold(inflated, j, side)) for side in (-1, 1)]
            limits[i] = found / self.scale[j] / self.shrinkage
            report_progress((i + 1) / len(which))
        estimate = self.estimate[list(which)]
        return np.column_stack([np.fmin(limits[:, 0], estimate), np.fmax(limits[:, 1], estimate)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        finite = np.isfinite(theta)
        if not ((theta == self.estimate[which]) | np.isnan(self.estimate[which]))[~finite].all():
            return ConstrainedFit(math.inf, {"parameter": [], "value": np.empty(0)})
        held = np.asarray(which)[finite]
        if self.shrinkage > 1:
            estimate = self.estimate[None, which]
            theta = (
                estimate[0]
                if is_between(theta[None], estimate, estimate / self.shrinkage)[0]
                else theta * self.shrinkage
            )
        statistic, beta = self.profile.solve(theta[finite] * self.scale[held], held.tolist())
        statistic = self._calibrated(statistic, theta, which) / self.shrinkage**2
        return ConstrainedFit(statistic, {"parameter": self.names, "value": beta / self.scale / self.shrinkage})

    def facts(self) -> Facts:
        likelihood = f"partial, {self.settings.ties.capitalize()}'s ties" + ", Firth's penalty" * self.settings.firth
        likelihood += ", scaled by the sandwich" * self.settings.is_subdistribution
        strata = [("strata", str(len(self.counts.strata)))] if self.counts.strata else []
        fit = ("log-likelihood", f"{self.log_likelihood:.8g}")
        shrunk = [("limits shrunk by", f"a factor of {self.shrinkage:.4g}")] if self.shrinkage > 1 else []
        return [*self._estimand(), ("likelihood", likelihood), *self.counts.facts(), *strata, fit, *shrunk]

    def _estimand(self) -> Facts:
        if self.settings.cause is None:
            return [("estimand", "log hazard ratios")]
        kind = "subdistribution" if self.settings.is_subdistribution else "cause-specific"
        cause = f"{self.settings.cause}, beside {self.competing_events:.12g} competing events"
        return [("estimand", f"log {kind} hazard ratios"), ("cause", cause), *self.censoring_facts()]

    def censoring_facts(self) -> Facts:
        return [("censoring", "estimated in each of the censoring groups")] if self.has_censoring_groups else []

    def notes(self) -> list[str]:
        method = "Limits and p-values are from the profile likelihood, and z is the signed root of its ratio."
        return [method, *super().notes()]

    def method_words(self) -> str:
        return super().method_words() + ", scaled by the sandwich variance" * self.is_robust
