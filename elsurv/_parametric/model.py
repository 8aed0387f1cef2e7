"""A fitted parametric model, with limits and tests for its coefficients and σ on the user's scales.

The user's model is log T = Intercept + Xβ + σZ. The solvers work in φ = (b, τ), on standardised log times and
covariates. This file converts between the two. It also decides whether inference rests on the likelihood-ratio
statistic W = −2 log R, on the modified signed root r*, or on the exact distribution of the number of failures.
"""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from elsurv._data import columns, settings
from elsurv._errors import FewEventsWarning, NotEstimableError, UnboundedWarning, UnsupportedError, warn
from elsurv._inference import corrections, exact
from elsurv._inference.calibration import Calibration, Exact, NoFailures
from elsurv._inference.coefficients import CoefficientModel
from elsurv._inference.model import ConstrainedFit
from elsurv._parametric.families import FAMILIES
from elsurv._parametric.histories import LinkedHistories
from elsurv._parametric.lifetimes import Lifetimes, fit_lifetimes
from elsurv._parametric.modified_root import ModifiedRootSolver
from elsurv._parametric.quantities import TargetQuantities
from elsurv._types import Array, Facts


class ParametricModel(CoefficientModel):
    """An accelerated failure time model, fitted by maximum likelihood.

    Its components are the intercept, the coefficients of the covariates, and σ unless that is known.

    Parameters
    ----------
    data : Lifetimes
    distribution : str
        A key of `FAMILIES`.
    shape : float or None
        The known value of 1/σ, if there is one.
    calibration : Calibration
        The calibration that the user asked for. The attribute of this name is the one that applies to these data.

    Attributes
    ----------
    n_coefficients : int
        The number p of coefficients, with the intercept.
    sigma_known : float or None
        The value of σ, if it is not estimated.
    offset, coefficient_map : (p,) and (p, p) arrays
        The user's coefficients are offset + coefficient_map @ b / τ.
    poisson : Poisson or None
        The distribution of the number of failures, if limits and tests are exact.
    can_have_modified_root, has_modified_root : bool
        Whether r* is allowed for this fit, and whether it is used.
    """

    def __init__(self, data: Lifetimes, distribution: str, shape: float | None, calibration: Calibration) -> None:
        corrections.check_weights_are_counts(calibration, data.sample.weight)
        self.data = data
        self.design = data.design
        self.distribution = distribution
        self.sigma_known = None if shape is None else 1 / shape
        if distribution == "exponential":
            self.sigma_known = 1.0
        self.fitted = fitted = fit_lifetimes(data, FAMILIES[distribution], self.sigma_known)
        self.contours = fitted.contours
        self.time_scale = fitted.time_scale
        self.counts = data.counts()
        self.fewest_events = self.counts.events[0]
        self.n_coefficients = self.contours.likelihood.size - 1
        self.names = ["Intercept", *data.design.names, "sigma"][: self.contours.n_free]
        self.no_effect = 0.0 if data.design.names else None
        self.coefficient_map = np.diag(np.append(1, 1 / fitted.scale)) * self.time_scale.unit
        self.coefficient_map[0, 1:] = -self.time_scale.unit * fitted.centre / fitted.scale
        self.offset = np.append(self.time_scale.centre, np.zeros(self.n_coefficients - 1))
        self._calibrate(calibration)
        if not self.fewest_events:
            warn(
                FewEventsWarning,
                "With no failures the maximum likelihood estimate does not exist. Intervals are open on one side, and "
                "the other is the exact bound, at which seeing no failure is as unlikely as the level allows.",
            )
        elif not self.contours.maximum.exists:
            warn(
                UnboundedWarning,
                "The maximum likelihood estimate does not exist, as when a group has no failures or inspections do not "
                "determine sigma. Such estimates are given as 0 or infinite, or as NaN if the data say nothing. "
                "Their limits hold.",
            )

    def _calibrate(self, calibration: Calibration) -> None:
        """Choose among exact limits, the modified signed root and the plain likelihood ratio, or refuse the choice."""
        self.calibration = calibration if self.fewest_events else NoFailures(calibration)
        data = self.data
        is_weibull = self.distribution in ("weibull", "exponential")
        is_poisson = is_weibull and len(self.names) == 1 and data.upper is None and not (data.sample.counts % 1).any()
        if isinstance(calibration, Exact) and not is_poisson:
            raise UnsupportedError(
                "Exact limits need an exponential life or a Weibull of known shape, with right censoring, no "
                "covariates, and no weights but counts.",
                "Give a `shape`, or use calibration='auto'.",
            )
        is_exact = isinstance(self.calibration, Exact)
        self.poisson = exact.Poisson(self.fewest_events, data.stopped_at_failure(self.histories)) if is_exact else None
        refusal = None
        if not self.contours.maximum.exists or self.fewest_events < len(self.names):
            refusal = NotEstimableError(
                f"calibration='small_sample' needs a finite estimate and a failure for each of the {len(self.names)} "
                f"parameter(s), and there are {self.fewest_events:g}.",
                "Use calibration='auto'.",
            )
        self.can_have_modified_root = corrections.applies(self.calibration, refusal)
        self.has_modified_root = self.can_have_modified_root and corrections.needs_modified_root(
            calibration, self.fewest_events, self._largest_leverage
        )
        if self.has_modified_root:
            self.calibration = self.calibration.corrected(corrections.MODIFIED_ROOT)

    def _largest_leverage(self) -> float:
        """Return the largest leverage in the design matrix of the failures alone, or infinity if that is singular."""
        sample = self.data.sample
        if not self.design.names:
            return 1 / self.fewest_events
        failed = sample.event if self.data.upper is None else self.data.upper < np.inf
        x = self.fitted.standardised(sample.x[failed]).T
        is_collinear = np.linalg.matrix_rank(x @ x.T) < len(x)
        return math.inf if is_collinear else corrections.largest_leverage(x, sample.counts[failed])

    @functools.cached_property
    def histories(self) -> LinkedHistories | None:
        return self.data.histories()

    def reparametrised(self, contrast: Array) -> tuple[Self, int]:
        if contrast[self.n_coefficients :].any():
            raise UnsupportedError(
                "A contrast is of coefficients, and cannot hold sigma.", "For a quantile, use quantile_interval."
            )
        contrast = contrast[: self.n_coefficients]
        j = int(np.abs(contrast).argmax())
        model = copy.copy(self)
        # The copy must not keep the cached estimate of the old coefficients.
        vars(model).pop("estimate", None)
        model.coefficient_map, model.offset = self.coefficient_map.copy(), self.offset.copy()
        model.coefficient_map[j], model.offset[j] = contrast @ self.coefficient_map, contrast @ self.offset
        return model, j

    @functools.cached_property
    def modified_root(self) -> ModifiedRootSolver:
        """The solver of limits and tests from r*."""
        # Past a landmark the model is no longer one of location and scale, which the form for a stopped test needs.
        has_landmark = (self.data.landmark or 0) > 0
        is_stopped = self.data.stopped_at_failure(self.histories) and not has_landmark
        has_late_entry = has_landmark or self.data.has_late_entry(self.histories)
        subject_totals = np.asarray if self.histories is None else self.histories.subject_totals
        return ModifiedRootSolver(
            self.contours,
            failures=self.fewest_events,
            stopped_at_failure=is_stopped,
            has_late_entry=has_late_entry,
            subject_totals=subject_totals,
        )

    def working_limits(self, targets: TargetQuantities, threshold: float) -> Array:
        """Return the (k, 2) limits of k quantities on their working scale: exact, from r*, or from W."""
        if self.poisson is not None:
            # The only parameter is b, and the expected number of failures is proportional to exp(−b). At the estimate
            # it equals the number observed, so its exact limits give those of b.
            both, _ = targets.on_both_sides()
            phi = self.contours.maximum.repeated(len(both.at))
            phi[:, 0] -= np.tile(np.log(self.poisson.limits(threshold) / self.fewest_events), len(targets.at))
            return np.sort(both.value(phi).reshape(-1, 2), axis=1)
        return (self.modified_root if self.has_modified_root else self.contours).limits(targets, threshold)

    def parameters(self, phi: Array) -> Array:
        """Return the user's parameters at one φ, in the order of `names`."""
        betas = self.offset + self.coefficient_map @ phi[:-1] / phi[-1]
        return np.append(betas, self.time_scale.unit / phi[-1])[: len(self.names)]

    def outcome(self, statistic: float, phi: Array, target: TargetQuantities | None) -> ConstrainedFit:
        """Return the result of a test, given its W and its constrained maximum φ, with the model's correction applied.

        `target` is the quantity that was fixed, or None if several were. One quantity takes r*² in place of W, and a
        joint test divides W by a Bartlett-type factor.
        """
        if self.has_modified_root and target is not None:
            statistic = self.modified_root.statistic(target, statistic, phi)
        elif self.has_modified_root:
            data = self.data
            subjects = data.sample.counts @ data.is_informative() if self.histories is None else self.histories.subjects
            statistic /= corrections.joint_test_factor(len(self.names), float(subjects), self.fewest_events)
        # An impossible hypothesis has no constrained parameters to show.
        n_shown = len(self.names) if statistic < math.inf else 0
        result = ConstrainedFit(statistic, {"parameter": self.names[:n_shown], "value": self.parameters(phi)[:n_shown]})
        if self.poisson is None or statistic == math.inf:
            return result
        return self.poisson.test(result, self.fewest_events * np.exp(self.contours.maximum.phi[0] - phi[0]))

    def coefficient_targets(self, which: Sequence[int]) -> tuple[TargetQuantities, Array]:
        """Return the coefficients `which` as quantities x·b / τ, with each x of unit length, and the lengths.

        A coefficient is its offset, plus its length times its quantity.
        """
        norms = np.linalg.norm(self.coefficient_map[which], axis=1)
        x = self.coefficient_map[which] / norms[:, None]
        return TargetQuantities(function=self.time_scale.location, direction=1, x=x, at=np.zeros(len(norms))), norms

    @property
    def log_sigma(self) -> TargetQuantities:
        return TargetQuantities(
            function=self.time_scale.log_sigma, direction=0, x=np.zeros((1, self.n_coefficients)), at=np.zeros(1)
        )

    @functools.cached_property
    def estimate(self) -> Array:
        targets, norms = self.coefficient_targets(range(self.n_coefficients))
        betas = self.offset + norms * self.contours.estimate(targets)
        return np.append(betas, np.exp(self.contours.estimate(self.log_sigma)))[: len(self.names)]

    @property
    def sigma(self) -> float:
        return self.sigma_known or float(self.estimate[-1])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        is_sigma = np.equal(which, self.n_coefficients)
        indices = [j for j in which if j < self.n_coefficients]
        limits = np.empty((len(which), 2))
        if indices:
            targets, norms = self.coefficient_targets(indices)
            limits[~is_sigma] = self.offset[indices, None] + norms[:, None] * self.working_limits(
                targets, thresholds[0]
            )
        if is_sigma.any():
            limits[is_sigma] = np.exp(self.working_limits(self.log_sigma, thresholds[0]))
        return limits

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        fixed = dict(zip(which, theta, strict=True))
        sigma = fixed.pop(self.n_coefficients, None)
        indices = list(fixed)
        targets, norms = self.coefficient_targets(indices)
        single_target = targets if indices else self.log_sigma
        target = None if len(which) > 1 else single_target
        if not np.isfinite(theta).all() or (sigma is not None and sigma <= 0):
            is_estimate = np.array_equal(theta, self.estimate[which])
            return self.outcome(0.0 if is_estimate else math.inf, self.contours.maximum.phi, target)
        values = (list(fixed.values()) - self.offset[indices]) / norms
        tau = None if sigma is None else self.time_scale.unit / sigma
        return self.outcome(*self.contours.test_parameters(targets.x, values, tau), target)

    def null(self) -> Array | None:
        """Return the values that the summary tests, 0 for each coefficient and 1 for σ, or None with no covariates."""
        return None if self.no_effect is None else np.append(np.zeros(self.n_coefficients), 1.0)[: len(self.names)]

    def default_theta(self) -> Any:
        return dict.fromkeys(self.design.names, 0.0) or None

    def facts(self) -> Facts:
        facts = [
            (
                "estimand",
                f"parameters of log(duration) = Intercept{' + X b' if self.n_coefficients > 1 else ''} + sigma Z",
            ),
            ("likelihood", f"{self.distribution}, {self.data.censoring}-censored"),
        ]
        if self.sigma_known is not None and self.distribution != "exponential":
            facts.append(("known shape", f"{1 / self.sigma_known:.8g}"))
        if self.poisson:
            facts.append(("test stopped", "at a failure" if self.poisson.stopped_at_failure else "at a time"))
        return [*facts, *self.counts.facts(), ("log-likelihood", f"{self.log_likelihood:.8g}")]

    def notes(self) -> list[str]:
        if self.n_coefficients == 1 or self.sigma_known:
            return super().notes()
        tested = "Each p-value tests 0, except that sigma's and the shape's test 1."
        shape = "The model assumes one shape for all rows. TwoSampleParametricLRFitter tests that for two groups."
        return [*super().notes(), tested, shape]

    @property
    def log_likelihood(self) -> float:
        return float(self.contours.maximum.value + self.fitted.jacobian)

    def read_ages(self, ages: Any, name: str, is_scalar: bool = False) -> Array:
        """Read the ages that some units have survived to, and refuse any before the landmark or before time 0."""
        values = np.array([settings.number(ages, name)]) if is_scalar else settings.points(ages, name)
        origin = max(self.counts.landmark or 0.0, 0.0)
        if (values < origin).any():
            raise ValueError(f"`{name}` holds {columns.listed(values[values < origin])}. Use ages from {origin:g} on.")
        return values

    def to_paper(self, failed: Array) -> Array:
        """Return the quantiles of Z at these proportions failed, which form the vertical axis of probability paper."""
        return self.time_scale.family.inverse_cumulative_hazard(-np.log1p(-failed))

    def from_paper(self, z: Array) -> Array:
        """Return the proportions failed at these values of Z, which is the inverse of `to_paper`."""
        return np.asarray(-np.expm1(-self.time_scale.family.cumulative_hazard(z)))
