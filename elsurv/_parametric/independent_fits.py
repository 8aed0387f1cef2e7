"""Models that are made of independent parametric fits, and the ratio of a quantity between two such fits.

The likelihood-ratio statistic W = −2 log R of independent fits is the sum of their own statistics. `joint` finds the
limits and tests on a logarithmic working scale, and the models here convert them to the user's.
"""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from elsurv._core.solvers import find_crossing
from elsurv._data.times import time_zero
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import GroupCounts, repeat_labels
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.joint import JointLikelihood, JointTargets
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.modified_root import solve_for_modified_root
from elsurv._parametric.quantities import TargetQuantities
from elsurv._types import Array, Facts

_LIMIT_TOLERANCE = 1e-5  # Two limits of a log ratio that are this close come from the same optimum.


class IndependentFits:
    """Several independent parametric fits, with their joint likelihood.

    `models` maps each fit's label to its model. `noun` is the word for one fit in messages, such as "group" or "mode".
    """

    def __init__(self, models: Mapping[Any, ParametricModel], noun: str, calibration: Calibration) -> None:
        self.calibration = calibration
        self.models = models
        self.noun = noun
        self.joint = JointLikelihood([model.contours for model in models.values()])
        self.fewest_events = min(model.fewest_events for model in models.values())

    def check_bounded(self, threshold: float = 0.0) -> None:
        """Raise an error if some fit has failures, but its region W ≤ `threshold` does not surround a maximum."""
        for label, model in self.models.items():
            if model.fewest_events and not model.contours.is_closed(threshold):
                where = f" in {self.noun} {label!r}" if self.noun else ""
                raise NotEstimableError(
                    f"The failures{where} do not bound the model's parameters, as when a level has none, or a few come "
                    "after late entry.",
                    "Use a distribution whose shape is fixed, such as the exponential, or merge levels.",
                )

    def constrained(self, phi: Array) -> dict[str, Any]:
        """Return the columns of a test's table of constrained parameters, for a joint φ."""
        models = list(self.models.values())
        values = [model.parameters(fit_phi) for model, fit_phi in zip(models, self.joint.split(phi), strict=True)]
        labels = repeat_labels(list(self.models), np.repeat(np.arange(len(models)), list(map(len, values))))
        names = [name for model in models for name in model.names]
        return {self.noun: labels, "parameter": names, "value": np.concatenate(values)}


class JointQuantity(Model):
    """A positive quantity that depends on several independent fits, with a component for each point in `at`.

    `function` gives the logarithm of the quantity, in the form that `JointTargets` describes. If `is_survival`, it
    gives the logarithm of the cumulative hazard, log(−log S).
    """

    def __init__(
        self,
        fits: IndependentFits,
        function: Callable[[Sequence[Array], Array], Array],
        at: Array,
        names: Sequence[Any],
        counts: GroupCounts,
        is_survival: bool = False,
    ) -> None:
        fits.check_bounded()
        self.fits = fits
        self.targets = JointTargets(joint=fits.joint, function=function, at=at)
        self.names = names
        self.counts = counts
        self.calibration = fits.calibration
        self.fewest_events = fits.fewest_events
        self.is_survival = is_survival
        self.bounds = (0.0, 1.0 if is_survival else np.inf)

    def _to_user(self, values: Array) -> Array:
        return np.asarray(np.exp(-np.exp(values)) if self.is_survival else np.exp(values))

    @functools.cached_property
    def estimate(self) -> Array:
        return self._to_user(self.fits.joint.estimate(self.targets))

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        self.fits.check_bounded(thresholds[0])
        rows = np.asarray(which)
        limits = self.estimate[rows, None].repeat(2, axis=1)
        is_estimated = self._is_estimated(rows)
        roots = np.tile([-1.0, 1.0], np.count_nonzero(is_estimated)) * math.sqrt(thresholds[0])
        log_limits = self.fits.joint.limits(self.targets.take(rows[is_estimated].repeat(2)), roots)
        limits[is_estimated] = np.sort(self._to_user(log_limits).reshape(-1, 2), axis=1)
        return limits

    def _is_estimated(self, rows: Array) -> Array:
        """Return a mask of the components that depend on the parameters. At the origin, survival is 1 by definition."""
        return np.asarray((self.targets.at[rows] > (self.counts.landmark or 0)) | (not self.is_survival))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        rows = np.asarray(which)
        value = float(np.log(-np.log(theta[0]) if self.is_survival else theta[0]))
        value = value if self._is_estimated(rows)[0] or theta[0] == 1 else math.nan
        return self._outcome(self.targets.take(rows), value)

    def _outcome(self, target: JointTargets, value: float) -> ConstrainedFit:
        statistic, phi = self._test(target, value)
        return ConstrainedFit(
            statistic, self.fits.constrained(phi) if statistic < math.inf else {"parameter": [], "value": []}
        )

    def _test(self, target: JointTargets, value: float) -> tuple[float, Array]:
        return self.fits.joint.test(target, value)

    def facts(self) -> Facts:
        return self.counts.facts()


class TwoGroupRatio(JointQuantity):
    """The ratio of a quantity in the second of two groups to that in the first.

    `group_targets` gives the logarithm of the quantity in each group. Under a hypothesis about the ratio, each group is
    at the constrained maximum for some value of its own quantity. So W is the sum of the groups' squared signed roots
    r², and the small-sample statistic is the sum of their squared modified roots r*².
    """

    no_effect = 1.0

    def __init__(
        self, fits: IndependentFits, group_targets: Sequence[TargetQuantities], name: str, counts: GroupCounts
    ) -> None:
        self.models = list(fits.models.values())
        self.group_targets = group_targets
        super().__init__(fits, self._log_ratio, group_targets[0].at, [name], counts)
        self.has_modified_root = all(model.can_have_modified_root for model in self.models) and any(
            model.has_modified_root for model in self.models
        )
        if self.has_modified_root:
            self.calibration = self.calibration.corrected(corrections.MODIFIED_ROOT_OF_GROUPS)

    def _log_ratio(self, phis: Sequence[Array], at: Array) -> Array:
        reference, other = (
            target.function(phi[..., 0], phi[..., 1], at) for target, phi in zip(self.group_targets, phis, strict=True)
        )
        return np.asarray(other - reference)

    def _modified_statistic(self, phi: Array) -> float:
        """Return the sum of the groups' r*² at a constrained maximum φ."""
        total = 0.0
        for model, target, group_phi in zip(self.models, self.group_targets, self.fits.joint.split(phi), strict=True):
            plain = 2 * (model.contours.maximum.value - model.contours.likelihood(group_phi[None]).value[0])
            total += model.modified_root.statistic(target, max(float(plain), 0.0), group_phi)
        return total

    def _test(self, target: JointTargets, value: float) -> tuple[float, Array]:
        statistic, phi = super()._test(target, value)
        return self._modified_statistic(phi) if self.has_modified_root and 0 < statistic < math.inf else statistic, phi

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        if not self.has_modified_root:
            return super().limits_at(thresholds, which)
        self.fits.check_bounded(thresholds[0])
        joint, sides = self.fits.joint, np.array([-1.0, 1.0])

        def modified(_: Array, phi: Array) -> Array:
            return np.sqrt([self._modified_statistic(point) for point in phi])

        both = self.targets.take(np.zeros(2, dtype=int))
        roots, limits, _ = solve_for_modified_root(joint.newton, both, sides, modified, math.sqrt(thresholds[0]))
        for i, (side, root) in enumerate(zip(sides.tolist(), roots.tolist(), strict=True)):
            self.fits.check_bounded(np.fmax(root**2, 0.0))
            # With few failures, another local optimum may reach further than the one that Newton's method followed.
            # Then, or if that failed, the limit is found by inverting the test.
            if (
                math.isnan(root)
                or abs(joint.limits(self.targets, np.array([side * root]))[0] - limits[i]) > _LIMIT_TOLERANCE
            ):
                start = float(joint.estimate(self.targets)[0])
                limits[i] = find_crossing(
                    lambda value: self._test(self.targets, value)[0], start, side, thresholds[0], precision=1e-9
                )
        return self._to_user(limits)[None]


class BLifeRatio(TwoGroupRatio):
    """The ratio of one quantile of life in two groups, each with its own shape and scale.

    The quantile is the time by which a `proportion` has failed, or B-life. After a landmark, it counts from there.
    """

    def __init__(
        self, models: Mapping[Any, ParametricModel], proportion: float, counts: GroupCounts, calibration: Calibration
    ) -> None:
        self.proportion = proportion
        for label, model in models.items():
            if not model.fewest_events and not model.sigma_known:
                raise NotEstimableError(
                    f"There are no failures in group {label!r}, so the data say nothing of its shape.",
                    "Assume one shape, with ParametricLRFitter and the group as a covariate.",
                )
        if not any(counts.events):
            raise NotEstimableError("There are no failures in either group, so the ratio of their lives is undefined.")
        at = np.array([-math.log1p(-proportion)])
        group_targets = [
            TargetQuantities(function=model.time_scale.log_remaining_life, direction=1, x=np.ones((1, 1)), at=at)
            for model in models.values()
        ]
        super().__init__(
            IndependentFits(models, "group", calibration), group_targets, f"quantile({proportion:.12g})", counts
        )

    def shape_ratio(self) -> TwoGroupRatio:
        """Return the model for the ratio of the two groups' shapes, from the same fits."""
        if self.models[0].sigma_known:
            raise UnsupportedError("The exponential distribution has a shape of 1 in both groups.", "Fit the Weibull.")
        group_targets = [model.log_sigma._replace(function=model.time_scale.log_shape) for model in self.models]
        return TwoGroupRatio(self.fits, group_targets, "the ratio of the shapes", self.counts)

    def facts(self) -> Facts:
        distribution = self.models[0].distribution
        counted = ", counted from the landmark" if time_zero(self.counts.landmark) else ""
        estimand = ("estimand", f"ratio of the B{100 * self.proportion:.10g} lives{counted}")
        if self.models[0].sigma_known:
            return [estimand, ("likelihood", distribution), *self.counts.facts("divided by")]
        shapes = ", ".join(f"{1 / model.sigma:.4g} in group {label}" for label, model in self.fits.models.items())
        likelihood = ("likelihood", f"{distribution}, with each group's own shape")
        return [estimand, likelihood, *self.counts.facts("divided by"), ("shapes", shapes)]
