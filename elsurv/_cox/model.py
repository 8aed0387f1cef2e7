"""A fitted Cox or Fine–Gray model: its estimates, variances, tests and limits, in the units of the user's covariates.

`CoxProfile` works with standardised covariates, and with the plain likelihood-ratio statistic W = −2 log R. This file
converts to and from those units, refuses the data that cannot support a fit, and adjusts W in four ways.

Robust fits
    With sampling weights or clusters, and always in the Fine–Gray model, the inverse information is not the variance of
    the estimate. W is then divided by the design effect, which is the sandwich variance over the inverse information
    (Rao and Scott 1981). By default that sandwich is first corrected for subjects or clusters of high leverage.
Few events
    With few events for each coefficient, the estimates are too far from 0 by a factor of about 1 + κ. A value θ is then
    tested by W((1 + κ) θ) / (1 + κ)², which shrinks the limits towards 0. The estimate stays as it is, and is always
    accepted. See "Shrinkage in the Cox model" in docs/methods.md for κ.
Joint tests
    Single events can have high leverage in a sample of any size. W is then divided by the factor that `bartlett`
    describes in place of (1 + κ)², if that factor is the larger.
Extrapolation
    If some subjects lie far from all the events, the signed root of one coefficient's W is off centre. It is then
    shifted towards 0, as `modified_root` describes.
"""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from elsurv._core.influence import cluster_sums
from elsurv._cox import modified_root
from elsurv._cox.bartlett import HighLeverageEvents
from elsurv._cox.leverage import added_influence
from elsurv._cox.likelihood import PartialLikelihood, lacks_information
from elsurv._cox.outliers import check_information_has_digits, check_values_are_told_apart, standardise_covariates
from elsurv._cox.profile import CoxProfile
from elsurv._cox.rows import CoxInputLabels, CoxRows, CoxSettings
from elsurv._data.calls import FitArguments
from elsurv._data.columns import as_table, listed, numbers
from elsurv._data.design import Design, uncoded_covariates
from elsurv._data.sample import Sample
from elsurv._data.tables import count
from elsurv._data.times import distinct
from elsurv._errors import (
    NotConverged,
    NotEstimableError,
    UnboundedWarning,
    UnsupportedError,
    collected_warnings,
    report_progress,
    warn,
)
from elsurv._inference import corrections
from elsurv._inference.batch import is_between
from elsurv._inference.calibration import Calibration, FewClusters
from elsurv._inference.coefficients import CoefficientModel
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit
from elsurv._types import Array, Facts

_MAX_EVENTS = 1e13  # With more weighted events, rounding error hides whether a search has converged.
_LITTLE_INFORMATION = 1e-4  # For each event. A standardised covariate usually has about 1.
_SUM_OF_SQUARES_ROUNDING = 1e-9  # A smaller fraction of a sum of squares is rounding error.


class CoxModel(CoefficientModel):
    """A proportional hazards model that has been fitted to one sample of n rows with p covariates.

    Parameters
    ----------
    sample : Sample
        The checked data, with their covariates.
    names : sequence
        The names of the p coefficients.
    settings : CoxSettings
        Which model to fit.
    calibration : Calibration
        The user's choice of critical values. The attribute of this name also holds any corrections that the fit needs.

    Attributes
    ----------
    rows : CoxRows
        The sorted rows and their risk sets.
    centre, scale : (p,) arrays
        The standardised covariates are (x − centre) / scale, so their coefficients are the user's times `scale`.
    x_mean : (p,) array
        The weighted mean of the standardised covariates over all the rows. The baseline hazard is reported there.
    likelihood : PartialLikelihood
    profile : CoxProfile
        The likelihood of the standardised coefficients, and its profile.
    model_variance, variance : (p, p) arrays
        Two covariance matrices of the standardised coefficients. The first is the inverse information. The second is
        the sandwich variance if the fit `is_robust`, and otherwise equals the first.
    design_effect : DesignEffect or None
        In a robust fit, the factor by which W is divided.
    added_influence : (k, p) array
        In a robust fit, the rows that the correction for leverage adds to the units' influences. They count in the
        design effect, and not in `variance`.
    cluster_influence : (clusters, p) array or None
        Each cluster's influence on the standardised coefficients.
    shrinkage : float
        The factor 1 + κ, which is 1 if there is no correction for few events.
    counts : GroupCounts
    competing_events : float
        The numbers of subjects and events, and the number of events of other causes, for the printed summary.
    strata_names : list
    input_labels : CoxInputLabels
        The columns in which new rows name their stratum, and the user's other labels.
    effect_ranges : dict
        For each covariate that the formula transforms, the range in which there are enough events to show the shape of
        its effect. Only `read` sets these last three.
    """

    no_effect = 0.0
    design_effect: DesignEffect | None = None
    strata_names: list[Any]
    input_labels: CoxInputLabels
    effect_ranges: dict[Any, tuple[float, float]]

    # Fitting

    @classmethod
    def read(cls, call: FitArguments, settings: CoxSettings, calibration: Calibration) -> Self:
        """Fit the model to the arguments of a call to `fit`, and keep what is needed to read new rows later."""
        design = Design(call.formula)
        sample = settings.read(call, design)
        sample.count_levels(design, sample.event)
        model = cls(sample, design.names, settings, calibration)
        model.design = design
        has_corrected_joint_tests = calibration.allows_correction and len(model.names) > 1
        if has_corrected_joint_tests and model.high_leverage_events.largest_joint_factor > model.shrinkage**2:
            model.calibration = model.calibration.also_corrected(corrections.BARTLETT)
        model.strata_names = _strata_names(call.strata)
        model.input_labels = CoxInputLabels.of(call)
        model.effect_ranges = {}
        for name in design.transformed_inputs():
            column = uncoded_covariates(call.covariates, "X").take(model.rows.input_rows)[name]
            model.effect_ranges[name] = model.rows.range_with_events(numbers(column, name))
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

        # Build the likelihood of the standardised covariates.
        is_at_risk = rows.sets.ever_at_risk
        covariates = sample.x.take(rows.order, axis=0)
        x, self.centre, self.scale = standardise_covariates(covariates, rows.sets.weight, is_at_risk, self.names)
        self.x_mean = (np.average(covariates, axis=0, weights=rows.sets.weight) - self.centre) / self.scale
        self._x_never_at_risk = (covariates[~is_at_risk] - self.centre) / self.scale
        self.likelihood = PartialLikelihood(rows.sets, x, settings.firth)
        self._check_information()

        # Choose the corrections for few events and for few clusters.
        self.shrinkage = 1.0
        firth_refusal = UnsupportedError(
            "Firth's penalty is itself a correction for small samples, and takes no other.", "Use calibration='auto'."
        )
        if corrections.applies(calibration, firth_refusal if settings.firth else None):
            self.shrinkage = float(corrections.cox_shrinkage(calibration, tables, len(self.names), settings.ties)[0])
        self.calibration = calibration.corrected(corrections.SHRINKAGE) if self.shrinkage > 1 else calibration
        if (cluster := rows.sample.cluster) is not None:
            stratum = np.zeros(len(x), dtype=int) if rows.sample.stratum is None else rows.sample.stratum
            n_between = _count_cluster_parameters(x[is_at_risk], cluster[is_at_risk], stratum[is_at_risk], self.names)
            self.calibration = FewClusters(self.calibration, int(cluster.max()) + 1, n_between)

        try:
            self._maximise()
        except NotConverged:
            check_values_are_told_apart(covariates, self.scale, self.names, np.ones(len(self.names), dtype=bool))
            raise
        information_per_event = self.profile.maximum.information.diagonal() / rows.event_counts.sum()
        check_values_are_told_apart(covariates, self.scale, self.names, information_per_event < _LITTLE_INFORMATION)
        if np.isfinite(self.estimate).all():
            check_information_has_digits(self.likelihood, self.profile.maximum, self.names)
        else:
            self._report_monotone_likelihood()
        if len(self.added_influence):
            self.calibration = self.calibration.also_corrected(corrections.LEVERAGE)
        if self._root_weights.any():
            self.calibration = self.calibration.also_corrected(corrections.MODIFIED_ROOT_IF_WIDER)
        # With recurrent events, a few subjects may have most of the events, and then the variance rests on them alone.
        if sample.recurs and self.cluster_influence is not None:
            degrees = [corrections.satterthwaite_degrees([column]) for column in self.cluster_influence.T]
            self.calibration = corrections.for_unequal_rates(self.calibration, float(np.median(degrees)))

    def _check_information(self) -> None:
        """Refuse a covariate that is constant, or collinear with those before it, within every risk set."""
        is_redundant = lacks_information(self.likelihood.at_zero.information, self.rows.event_counts.sum())
        if is_redundant.any():
            j = int(is_redundant.argmax())
            fault = "constant, or collinear with those before it," if j else "constant"
            raise NotEstimableError(
                f"The covariate {self.names[j]!r} is {fault} among those at risk at each event, as it is when the "
                "strata determine it. The data say nothing of its effect: remove it."
            )

    def _maximise(self) -> None:
        """Maximise the `likelihood`, and compute the variance of the estimate.

        The sandwich variance is the sum of the outer products of the independent units' influences. A row's influence
        is its score residual times the inverse information.
        """
        self.profile = CoxProfile(self.likelihood)
        self._estimate = self.profile.estimate / self.scale
        self._null_statistics: list[float] = []
        maximum = self.profile.maximum
        self.model_variance = self.variance = self._corrected_variance = maximum.inverse_information()
        self.added_influence = np.empty((0, len(self.names)))
        if self.is_robust:
            residuals = self.rows.unit_influence(self.likelihood.score_residuals(maximum.beta))
            influence = residuals @ self.model_variance
            self.cluster_influence = None if self.rows.sample.cluster is None else influence
            self.variance = influence.T @ influence
            if corrections.applies(self.calibration) and np.isfinite(self.estimate).all():
                self.added_influence = added_influence(
                    self.rows, self.likelihood, maximum, self.model_variance, residuals
                )
            self._corrected_variance = self.variance + self.added_influence.T @ self.added_influence
            scales = np.outer(self.scale, self.scale)
            self.design_effect = DesignEffect(
                (self.model_variance / scales)[None], (self._corrected_variance / scales)[None]
            )
        self._root_weights = self._modified_root_weights(np.eye(len(self.names)))
        self._root_shifts: dict[tuple[int, int], float] = {}

    @functools.cached_property
    def high_leverage_events(self) -> HighLeverageEvents:
        """The events that give a test its Bartlett factor. There are none if the fit takes no correction.

        The bootstrap does not simulate the test of proportional hazards, so it takes the factor there.
        """
        is_corrected = self.calibration.allows_correction or self.calibration.name == "bootstrap"
        if not is_corrected or self.settings.firth:
            return HighLeverageEvents.none(self.model_variance)
        beta = self.profile.maximum.beta
        return HighLeverageEvents.of(self.likelihood, beta, self.model_variance, self.rows.sample.robust)

    def _report_monotone_likelihood(self) -> None:
        """Warn of an infinite estimate, or refuse it in a robust fit."""
        if self.is_robust:
            raise NotEstimableError(
                f"{_describe_monotone(self.names, self.estimate)} There is then no robust variance.",
                "Merge levels, or leave that covariate out.",
            )
        warn(UnboundedWarning, *monotone_warning(self.names, self.estimate))

    def reparametrised(self, contrast: Array) -> tuple[Self, int]:
        """Reparametrise the model so that a (p,) contrast is one of its coefficients. Return it and that one's index.

        Let c be the contrast of the standardised coefficients, scaled so that its largest entry has |cⱼ| = 1. Then

            xβ = cⱼxⱼ (c·β) + Σ_{k ≠ j} (xₖ − cₖcⱼxⱼ) βₖ,

        so c·β is the coefficient of the new covariate cⱼxⱼ. The new model serves for that coefficient alone.
        """
        c = contrast / self.scale
        j = int(np.abs(c).argmax())
        column = np.sign(c[j]) * self.likelihood.x[:, j]
        x = self.likelihood.x - np.outer(column, c / abs(c[j]))
        x[:, j] = column
        model = copy.copy(self)
        model.scale = self.scale.copy()
        model.scale[j] = 1 / abs(c[j])
        model.likelihood = PartialLikelihood(self.likelihood.sets, x, self.settings.firth)
        model._maximise()
        return model, j

    def fit_competing_causes(self) -> list["CoxModel"]:
        """Fit a model of each other cause's hazard, to this model's sorted rows and its standardised covariates."""
        sample = replace(self.rows.sample, covariates=self.x)
        assert sample.original_cause is not None and sample.competing is not None
        calibration = Calibration("auto" if self.calibration.allows_correction else "chi2")
        models = []
        for code in np.unique(sample.original_cause[sample.competing]).tolist():
            cause = sample.original_causes[code - 1]
            of_cause = replace(sample, cause=sample.original_cause == code, competing=None)
            try:
                with collected_warnings():  # They would repeat this model's own.
                    model = CoxModel(of_cause, self.names, self.settings._replace(cause=cause), calibration)
                model.check_estimate_is_finite()
            except NotEstimableError as error:
                raise NotEstimableError(
                    f"The incidence also depends on the hazard of cause {cause!r}, which cannot be fitted with the "
                    f"same covariates. {error.cause}",
                    "Merge rare causes or rare levels, or use FineGrayELFitter.",
                ) from error
            models.append(model)
        return models

    @property
    def x(self) -> Array:
        """(n, p) The standardised covariates of the sorted rows, including those rows that are in no risk set."""
        x: Array = self.likelihood.x.copy(order="F")
        x[~self.rows.sets.ever_at_risk] = self._x_never_at_risk
        return x

    # Estimates

    def check_estimate_is_finite(self) -> None:
        """Refuse a result that needs every coefficient to be finite."""
        if not np.isfinite(self.estimate).all():
            raise NotEstimableError(
                f"{_describe_monotone(self.names, self.estimate)} A coefficient is then infinite.",
                "Merge levels, or leave that covariate out. For predictions without limits, use firth=True.",
            )

    @property
    def estimate(self) -> Array:
        return self._estimate

    @property
    def covariance(self) -> Array:
        """(p, p) The covariance matrix in the user's units. It is infinite wherever a coefficient is not finite."""
        is_finite = np.isfinite(self.estimate)
        return np.where(is_finite & is_finite[:, None], self.variance / self.scale / self.scale[:, None], np.inf)

    @property
    def standard_errors(self) -> Array:
        return np.asarray(np.sqrt(self.covariance.diagonal()))

    @property
    def log_likelihood(self) -> float:
        """The maximised partial log-likelihood, for the user's own weights and covariates.

        Multiplying the weights by s turns ℓ into s ℓ − d log s, where d is the rescaled number of events.
        """
        value, weight_scale = self.profile.maximum.value, self.rows.weight_scale
        if self.settings.firth:  # The penalty ½ log det I depends on the units of the covariates.
            value += np.log(self.scale).sum()
        return float((value + self.rows.event_counts.sum() * math.log(weight_scale)) / weight_scale)

    @property
    def input_names(self) -> list[Any]:
        """The columns that a new row must have: the variables of the model, and then those of the strata."""
        return list(dict.fromkeys([*self.design.inputs, *self.strata_names]))

    def exit_times(self) -> Array:
        """Return the distinct times of events and censorings, in all the strata together."""
        return distinct(self.rows.sample.time)

    # Tests and limits

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Test that the coefficients with the indices `which` equal θ, with the others profiled out."""
        # An infinite value is rejected, unless the estimate equals it or is NaN. That coefficient is then left free.
        is_finite = np.isfinite(theta)
        if not ((theta == self.estimate[which]) | np.isnan(self.estimate[which]))[~is_finite].all():
            return ConstrainedFit(math.inf, {"parameter": [], "value": np.empty(0)})
        fixed = np.asarray(which)[is_finite]
        if self.shrinkage > 1:
            # Every value from the shrunken estimate to the estimate itself has W = 0.
            estimate = self.estimate[None, which]
            is_at_estimate = is_between(theta[None], estimate, estimate / self.shrinkage)[0]
            theta = estimate[0] if is_at_estimate else theta * self.shrinkage
        statistic, beta = self.profile.constrain(theta[is_finite] * self.scale[fixed], fixed.tolist())
        statistic = self._adjusted_statistic(statistic, theta, which)
        return ConstrainedFit(statistic, {"parameter": self.names, "value": beta / self.scale / self.shrinkage})

    def null_statistics(self, null: Array) -> list[float]:
        """Return the statistic for each coefficient's test of no effect. `null` is always 0, so they are cached."""
        self._null_statistics = self._null_statistics or super().null_statistics(null)
        return self._null_statistics

    @property
    def signed_roots(self) -> Array:
        """(p,) The square root of each coefficient's statistic for no effect, with the sign of its estimate."""
        return np.asarray(np.copysign(np.sqrt(self.null_statistics(np.zeros(len(self.names)))), self.estimate))

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """Return a row of (lower, upper) for each of the coefficients `which`, given a critical value for each."""
        self.check_precision()
        limits = np.empty((len(which), 2))
        for i, (j, threshold) in enumerate(zip(which, thresholds, strict=True)):
            standardised = [self.profile.limit(j, side, self._plain_threshold(threshold, j, side)) for side in (-1, 1)]
            limits[i] = standardised / self.scale[j] / self.shrinkage
            report_progress((i + 1) / len(which))
        # A shrunken interval is stretched, if necessary, to contain the estimate.
        estimate = self.estimate[list(which)]
        return np.column_stack([np.fmin(limits[:, 0], estimate), np.fmax(limits[:, 1], estimate)])

    def _adjusted_statistic(self, statistic: float, theta: Array, which: Sequence[int]) -> float:
        """Turn the plain W at θ into the statistic that is compared with the critical value."""
        if self.design_effect is not None:
            statistic /= self.design_effect.of_one(theta, self.estimate[which], which)
        if len(which) > 1:
            return statistic / max(self.shrinkage**2, self.high_leverage_events.factor(which))
        shift = self.root_shift(which[0], 1 if theta[0] > self.estimate[which[0]] else -1)
        return float(modified_root.shifted_statistic(statistic / self.shrinkage**2, shift))

    def _plain_threshold(self, threshold: float, j: int, side: int) -> float:
        """Return the plain W at which the adjusted statistic reaches a threshold, on one side of coefficient j."""
        shifted = float(modified_root.shifted_threshold(threshold, self.root_shift(j, side)))
        return shifted * self.shrinkage**2 * self._design_effect_of(j)

    def _design_effect_of(self, j: int) -> float:
        return 1.0 if self.design_effect is None else float(self.design_effect.ratio[0, j])

    def _modified_root_weights(self, contrasts: Array) -> Array:
        """Return the weight of the modified signed root for each row of (k, p) standardised `contrasts`."""
        if not self.calibration.allows_correction or self.settings.firth or not np.isfinite(self.estimate).all():
            return np.zeros(len(contrasts))
        # Each row of `moves` is the change in β along that contrast's profile, as it rises by one standard error.
        covariances = contrasts @ self.model_variance
        errors = np.sqrt(((contrasts @ self._corrected_variance) * contrasts).sum(axis=1))
        moves = covariances * (errors / (covariances * contrasts).sum(axis=1))[:, None]
        if 2 * (np.abs(moves) @ self.likelihood.max_abs_x).max() <= modified_root.LEAST_RANGE:
            return np.zeros(len(contrasts))  # This spares a large sample a pass over its rows.
        return modified_root.correction_weight(np.ptp(moves @ self.likelihood.x.T, axis=1))

    def root_shift(self, j: int, side: int) -> float:
        """Return what is subtracted from the square root of the statistic, in a test of coefficient j.

        `side` is −1 if the tested value is below the estimate, and +1 if it is above. See `modified_root`.
        """
        if self._root_weights[j] and (j, side) not in self._root_shifts:
            maximum, design_effect = self.profile.maximum, self._design_effect_of(j)
            limit = self.profile.limit(j, side, modified_root.THRESHOLD * design_effect)
            if math.isfinite(limit):
                at_limit = self.likelihood(self.profile.constrain(np.array([limit]), [j])[1])
                error = math.sqrt(self.model_variance[j, j] * design_effect)
                (shift,) = modified_root.root_shift(
                    np.array([j]),
                    maximum.beta[[j]] / error,
                    at_limit.beta[[j]] / error,
                    maximum.information[None],
                    at_limit.information[None],
                    np.array([self.shrinkage]),
                )
                self._root_shifts[j, side] = float(self._root_weights[j] * shift)
        return self._root_shifts.get((j, side), 0.0)

    def root_shifts_of_contrast(self, contrast: Array) -> dict[int, float]:
        """Return the `root_shift` on each side of a (p,) contrast of the coefficients."""
        if not contrast.any() or not self._modified_root_weights((contrast / self.scale)[None]).any():
            return {-1: 0.0, 1: 0.0}
        model, j = self.reparametrised(contrast)
        return {side: model.root_shift(j, side) for side in (-1, 1)}

    def check_precision(self) -> None:
        """Refuse to compute limits if the weights are so large that rounding error would determine them."""
        if (n_events := self.rows.event_counts.sum()) > _MAX_EVENTS:
            raise UnsupportedError(
                f"The weights count {n_events:.3g} events, and the limit for an interval is {_MAX_EVENTS:g}.",
                "If they are sampling weights, pass robust=True. Otherwise use standard_errors_, which is exact here.",
            )

    # Text for the printed summary

    def facts(self) -> Facts:
        likelihood = f"partial, {self.settings.ties.capitalize()}'s ties"
        if self.settings.firth:
            likelihood += ", Firth's penalty"
        if self.settings.is_subdistribution:
            likelihood += ", scaled by the sandwich"
        strata = [("strata", str(len(self.counts.strata)))] if self.counts.strata else []
        maximum = ("log-likelihood", f"{self.log_likelihood:.8g}")
        shrunk = [("limits shrunk by", f"a factor of {self.shrinkage:.4g}")] if self.shrinkage > 1 else []
        return [*self._estimand_facts(), ("likelihood", likelihood), *self.counts.facts(), *strata, maximum, *shrunk]

    def _estimand_facts(self) -> Facts:
        if self.settings.cause is None:
            return [("estimand", "log hazard ratios")]
        hazard = "subdistribution" if self.settings.is_subdistribution else "cause-specific"
        cause = f"{self.settings.cause}, beside {self.competing_events:.12g} competing events"
        return [("estimand", f"log {hazard} hazard ratios"), ("cause", cause), *self.censoring_facts()]

    def censoring_facts(self) -> Facts:
        return [("censoring", "estimated in each of the censoring groups")] if self.has_censoring_groups else []

    def notes(self) -> list[str]:
        method = "Limits and p-values are from the profile likelihood, and z is the signed root of its ratio."
        return [method, *super().notes()]

    def method_description(self) -> str:
        method = super().method_description()
        return f"{method}, scaled by the sandwich variance" if self.is_robust else method


def _count_cluster_parameters(x: Array, cluster: Array, stratum: Array, names: list[Any]) -> int:
    """Count the parameters that are estimated between clusters, each of which costs a degree of freedom.

    They are the baseline hazard, and each linear combination of the (n, p) covariates that is constant within clusters.

    Covariates that single out one cluster are refused, as when an arm consists of one cluster. That cluster's residuals
    then sum to 0, so the robust variance would leave out its variation.
    """
    if not np.ptp(cluster):
        raise NotEstimableError(
            "There is only one cluster, so the variation between clusters cannot be estimated.",
            "Use a finer `cluster`.",
        )
    basis, triangle = np.linalg.qr(_centred_within(x, stratum))

    # Centre each cluster's indicator within strata. It is a combination of the covariates if its projection on their
    # orthonormal basis has its whole squared length.
    pairs, sizes = np.unique(cluster.astype(np.int64) * (stratum.max() + 1) + stratum, return_counts=True)
    pair_cluster, pair_stratum = np.divmod(pairs, stratum.max() + 1)
    squared_length = np.bincount(pair_cluster, sizes * (1 - sizes / np.bincount(stratum)[pair_stratum]))
    projection = cluster_sums(basis, cluster)
    is_apart = (squared_length > 0) & ((projection**2).sum(axis=1) > (1 - _SUM_OF_SQUARES_ROUNDING) * squared_length)
    if is_apart.any():
        combination = np.linalg.solve(triangle, projection[is_apart.argmax()])
        raise NotEstimableError(
            f"The covariate {names[int(np.abs(combination).argmax())]!r} sets one cluster apart, as when an arm is a "
            "single cluster, so the variation between clusters cannot be estimated.",
            "Use a finer `cluster`, merge levels, or make them strata.",
        )

    # For each of p orthogonal combinations of the covariates, find the fraction of its variation within clusters.
    fraction_within = np.linalg.svd(_centred_within(x, cluster) @ np.linalg.inv(triangle), compute_uv=False) ** 2
    return 1 + int(np.count_nonzero(fraction_within < _SUM_OF_SQUARES_ROUNDING))


def _centred_within(x: Array, group: Array) -> Array:
    """Subtract from each row of `x` the mean of the rows in its group."""
    return np.asarray(x - cluster_sums(x, group)[group] / np.bincount(group)[group, None])


def _strata_names(strata: Any) -> list[Any]:
    """Return the names of the columns in which new rows must give their stratum."""
    if strata is None:
        return []
    table = as_table(strata)
    return [getattr(strata, "name", None) or "stratum"] if table is None else table.names


def _describe_monotone(names: Sequence[Any], estimate: Array) -> str:
    infinite = listed([name for name, value in zip(names, estimate, strict=True) if not math.isfinite(value)])
    return f"The likelihood is monotone in {infinite}: it rises for ever, as when one group has no events."


def monotone_warning(names: Sequence[Any], estimate: Array) -> tuple[str, str]:
    """Return the cause and the remedy that make up the warning for an estimate that is not finite."""
    cause = _describe_monotone(names, estimate)
    cause += " The estimate and one limit are infinite, and the other limit and the test stand."
    if np.isnan(estimate).any():
        cause += " An estimate that is NaN is not determined by the data at all."
    return cause, "firth=True gives finite ones."
