"""A fitted parametric model, on the user's scales."""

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
from elsurv._parametric.histories import Histories
from elsurv._parametric.lifetimes import Lifetimes, fit_lifetimes
from elsurv._parametric.modified_root import AdjustedRoots
from elsurv._parametric.quantities import Targets
from elsurv._types import Array, Facts


class ParametricModel(CoefficientModel):
    """The coefficients are `offset` plus `rows` times b / τ."""

    def __init__(self, data: Lifetimes, distribution: str, shape: float | None, calibration: Calibration) -> None:
        corrections.check_weights_are_counts(calibration, data.sample.weight)
        self.data = data
        self.design = data.design
        self.distribution = distribution
        self.sigma_known = 1.0 if distribution == "exponential" else None if shape is None else 1 / shape
        self.fitted = fitted = fit_lifetimes(data, FAMILIES[distribution], self.sigma_known)
        self.contours = fitted.contours
        self.time_scale = fitted.time_scale
        self.counts = data.counts()
        self.fewest_events = self.counts.events[0]
        self.size = self.contours.likelihood.size - 1
        self.names = ["Intercept", *data.design.names, "sigma"][: self.contours.free]
        self.no_effect = 0.0 if data.design.names else None
        self.rows = np.diag(np.append(1, 1 / fitted.scale)) * self.time_scale.unit
        self.rows[0, 1:] = -self.time_scale.unit * fitted.centre / fitted.scale
        self.offset = np.append(self.time_scale.centre, np.zeros(self.size - 1))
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
        too_few = None
        if not self.contours.maximum.exists or self.fewest_events < len(self.names):
            too_few = NotEstimableError(
                f"calibration='small_sample' needs a finite estimate and a failure for each of the {len(self.names)} "
                f"parameter(s), and there are {self.fewest_events:g}.",
                "Use calibration='auto'.",
            )
        self.can_have_modified_root = corrections.applies(self.calibration, too_few)
        self.has_modified_root = self.can_have_modified_root and corrections.needs_modified_root(
            calibration, self.fewest_events, self._largest_leverage
        )
        if self.has_modified_root:
            self.calibration = self.calibration.corrected(corrections.MODIFIED_ROOT)

    def _largest_leverage(self) -> float:
        """Return the largest leverage of a failure among the failures."""
        sample = self.data.sample
        if not self.design.names:
            return 1 / self.fewest_events
        failed = sample.event if self.data.upper is None else self.data.upper < np.inf
        x = self.fitted.standardised(sample.x[failed]).T
        is_collinear = np.linalg.matrix_rank(x @ x.T) < len(x)
        return math.inf if is_collinear else corrections.largest_leverage(x, sample.counts[failed])

    @functools.cached_property
    def histories(self) -> Histories | None:
        return self.data.histories()

    def recombined(self, contrast: Array) -> tuple[Self, int]:
        if contrast[self.size :].any():
            raise UnsupportedError(
                "A contrast is of coefficients, and cannot hold sigma.", "For a quantile, use quantile_interval."
            )
        contrast = contrast[: self.size]
        j = int(np.abs(contrast).argmax())
        twin = copy.copy(self)
        vars(twin).pop("estimate", None)
        twin.rows, twin.offset = self.rows.copy(), self.offset.copy()
        twin.rows[j], twin.offset[j] = contrast @ self.rows, contrast @ self.offset
        return twin, j

    @functools.cached_property
    def adjusted(self) -> AdjustedRoots:
        # Past a landmark the model is no longer one of location and scale, which the form for a stopped test needs.
        has_landmark = (self.data.landmark or 0) > 0
        is_stopped = self.data.stopped_at_failure(self.histories) and not has_landmark
        has_late_entry = has_landmark or self.data.has_late_entry(self.histories)
        subject_totals = np.asarray if self.histories is None else self.histories.subject_totals
        return AdjustedRoots(self.contours, self.fewest_events, is_stopped, has_late_entry, subject_totals)

    def target_limits(self, targets: Targets, threshold: float) -> Array:
        """Return the limits of quantities on their working scales, from r* if the model has it."""
        if self.poisson is not None:  # The failures expected are in proportion to exp(−b).
            both, _ = targets.on_both_sides()
            phi = self.contours.maximum.repeated(len(both.at))
            phi[:, 0] -= np.tile(np.log(self.poisson.limits(threshold) / self.fewest_events), len(targets.at))
            return np.sort(both.value(phi).reshape(-1, 2), axis=1)
        return (self.adjusted if self.has_modified_root else self.contours).limits(targets, threshold)

    def parameters(self, phi: Array) -> Array:
        """Return the value of each of the `names` at a point."""
        return np.append(self.offset + self.rows @ phi[:-1] / phi[-1], self.time_scale.unit / phi[-1])[
            : len(self.names)
        ]

    def outcome(self, statistic: float, phi: Array, target: Targets | None) -> ConstrainedFit:
        """Label a constrained fit. `target` is the one quantity that was fixed, if only one was."""
        if self.has_modified_root and target is not None:
            statistic = self.adjusted.statistic(target, statistic, phi)
        elif self.has_modified_root:
            data = self.data
            subjects = data.sample.counts @ data.is_informative() if self.histories is None else self.histories.subjects
            statistic /= corrections.joint_test_factor(len(self.names), float(subjects), self.fewest_events)
        shown = len(self.names) * (statistic < math.inf)
        found = ConstrainedFit(statistic, {"parameter": self.names[:shown], "value": self.parameters(phi)[:shown]})
        if self.poisson is None or statistic == math.inf:
            return found
        return self.poisson.test(found, self.fewest_events * np.exp(self.contours.maximum.phi[0] - phi[0]))

    def coefficients(self, which: Sequence[int]) -> tuple[Targets, Array]:
        """Return targets of unit length, and their lengths."""
        norms = np.linalg.norm(self.rows[which], axis=1)
        return Targets(self.time_scale.location, 1, self.rows[which] / norms[:, None], np.zeros(len(norms))), norms

    @property
    def log_sigma(self) -> Targets:
        return Targets(self.time_scale.log_sigma, 0, np.zeros((1, self.size)), np.zeros(1))

    @functools.cached_property
    def estimate(self) -> Array:
        targets, norms = self.coefficients(range(self.size))
        coefficients = self.offset + norms * self.contours.estimate(targets)
        return np.append(coefficients, np.exp(self.contours.estimate(self.log_sigma)))[: len(self.names)]

    @property
    def sigma(self) -> float:
        return self.sigma_known or float(self.estimate[-1])

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        is_sigma = np.equal(which, self.size)
        own = [j for j in which if j < self.size]
        limits = np.empty((len(which), 2))
        if own:
            targets, norms = self.coefficients(own)
            limits[~is_sigma] = self.offset[own, None] + norms[:, None] * self.target_limits(targets, thresholds[0])
        if is_sigma.any():
            limits[is_sigma] = np.exp(self.target_limits(self.log_sigma, thresholds[0]))
        return limits

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        fixed = dict(zip(which, theta, strict=True))
        sigma = fixed.pop(self.size, None)
        own = list(fixed)
        targets, norms = self.coefficients(own)
        target = None if len(which) > 1 else targets if own else self.log_sigma
        if not np.isfinite(theta).all() or (sigma is not None and sigma <= 0):
            is_estimate = np.array_equal(theta, self.estimate[which])
            return self.outcome(0.0 if is_estimate else math.inf, self.contours.maximum.phi, target)
        values = (list(fixed.values()) - self.offset[own]) / norms
        tau = None if sigma is None else self.time_scale.unit / sigma
        return self.outcome(*self.contours.test_parameters(targets.x, values, tau), target)

    def null(self) -> Array | None:
        return None if self.no_effect is None else np.append(np.zeros(self.size), 1.0)[: len(self.names)]

    def default_theta(self) -> Any:
        return dict.fromkeys(self.design.names, 0.0) or None

    def facts(self) -> Facts:
        known = (
            []
            if self.sigma_known is None or self.distribution == "exponential"
            else [("known shape", f"{1 / self.sigma_known:.8g}")]
        )
        return [
            ("estimand", f"parameters of log(duration) = Intercept{' + X b' * (self.size > 1)} + sigma Z"),
            ("likelihood", f"{self.distribution}, {self.data.censoring}-censored"),
            *known,
            *(
                [("test stopped", "at a failure" if self.poisson.stopped_at_failure else "at a time")]
                if self.poisson
                else []
            ),
            *self.counts.facts(),
            ("log-likelihood", f"{self.log_likelihood:.8g}"),
        ]

    def notes(self) -> list[str]:
        if self.size == 1 or self.sigma_known:
            return super().notes()
        tested = "Each p-value tests 0, except that sigma's and the shape's test 1."
        shape = "The model assumes one shape for all rows. TwoSampleParametricLRFitter tests that for two groups."
        return [*super().notes(), tested, shape]

    @property
    def log_likelihood(self) -> float:
        return float(self.contours.maximum.value + self.fitted.jacobian)

    def read_ages(self, ages: Any, name: str, one: bool = False) -> Array:
        """Read the ages that some units have survived to."""
        found = np.array([settings.number(ages, name)]) if one else settings.points(ages, name)
        origin = max(self.counts.landmark or 0.0, 0.0)
        if (found < origin).any():
            raise ValueError(f"`{name}` holds {columns.listed(found[found < origin])}. Use ages from {origin:g} on.")
        return found

    def paper(self, failed: Array) -> Array:
        """Return the z by which these shares have failed, which is the vertical axis of probability paper."""
        return self.time_scale.family.inverse(-np.log1p(-failed))

    def from_paper(self, z: Array) -> Array:
        return np.asarray(-np.expm1(-self.time_scale.family.cumulative(z)))
