"""Models that are made of independent parametric fits, such as two populations."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from elsurv._core.solvers import crossing
from elsurv._data.times import time_zero
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import GroupCounts, repeat_labels
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.joint import Joint, Smooth
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.modified_root import solve_for_modified_root
from elsurv._parametric.quantities import Targets
from elsurv._types import Array, Facts

_SAME = 1e-5  # Two limits of a log ratio that are this close are at one optimum.


class Parts:
    """Independent fits, by their labels. `kind` is the word for one, such as "group"."""

    def __init__(self, models: Mapping[Any, ParametricModel], kind: str, calibration: Calibration) -> None:
        self.calibration = calibration
        self.models = models
        self.kind = kind
        self.joint = Joint([model.contours for model in models.values()])
        self.fewest_events = min(model.fewest_events for model in models.values())

    def check_bounded(self, threshold: float = 0.0) -> None:
        """Refuse a part that has failures, but whose region W ≤ c does not close."""
        for label, model in self.models.items():
            if model.fewest_events and not model.contours.is_closed(threshold):
                where = f" in {self.kind} {label!r}" if self.kind else ""
                raise NotEstimableError(
                    f"The failures{where} do not bound the model's parameters, as when a level has none, or a few come "
                    "after late entry.",
                    "Use a law whose shape is fixed, such as the exponential, or merge levels.",
                )

    def constrained(self, phi: Array) -> dict[str, Any]:
        """Return the columns for a constrained fit."""
        models = list(self.models.values())
        values = [model.parameters(own) for model, own in zip(models, self.joint.split(phi), strict=True)]
        labels = repeat_labels(list(self.models), np.repeat(np.arange(len(models)), list(map(len, values))))
        names = [name for model in models for name in model.names]
        return {self.kind: labels, "parameter": names, "value": np.concatenate(values)}


class JointQuantity(Model):
    """The exponentials of a smooth `function` of some parts, at some places. For survival, that is its −log."""

    def __init__(
        self,
        parts: Parts,
        function: Callable[[Sequence[Array], Array], Array],
        at: Array,
        names: Sequence[Any],
        counts: GroupCounts,
        is_survival: bool = False,
    ) -> None:
        parts.check_bounded()
        self.parts = parts
        self.targets = Smooth(parts.joint, function, at)
        self.names = names
        self.counts = counts
        self.calibration = parts.calibration
        self.fewest_events = parts.fewest_events
        self.is_survival = is_survival
        self.bounds = (0.0, 1.0 if is_survival else np.inf)

    def _to_user(self, values: Array) -> Array:
        return np.asarray(np.exp(-np.exp(values)) if self.is_survival else np.exp(values))

    @functools.cached_property
    def estimate(self) -> Array:
        return self._to_user(self.parts.joint.estimate(self.targets))

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        self.parts.check_bounded(thresholds[0])
        rows = np.asarray(which)
        limits = self.estimate[rows, None].repeat(2, axis=1)
        is_moving = self._is_moving(rows)
        roots = np.tile([-1.0, 1.0], np.count_nonzero(is_moving)) * math.sqrt(thresholds[0])
        found = self.parts.joint.limits(self.targets.take(rows[is_moving].repeat(2)), roots)
        limits[is_moving] = np.sort(self._to_user(found).reshape(-1, 2), axis=1)
        return limits

    def _is_moving(self, rows: Array) -> Array:
        """At the origin, survival is 1 by definition."""
        return np.asarray((self.targets.at[rows] > (self.counts.landmark or 0)) | (not self.is_survival))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        rows = np.asarray(which)
        value = float(np.log(-np.log(theta[0]) if self.is_survival else theta[0]))
        value = value if self._is_moving(rows)[0] or theta[0] == 1 else math.nan
        return self._outcome(self.targets.take(rows), value)

    def _outcome(self, target: Smooth, value: float) -> ConstrainedFit:
        statistic, phi = self._test(target, value)
        return ConstrainedFit(
            statistic, self.parts.constrained(phi) if statistic < math.inf else {"parameter": [], "value": []}
        )

    def _test(self, target: Smooth, value: float) -> tuple[float, Array]:
        return self.parts.joint.test(target, value)

    def facts(self) -> Facts:
        return self.counts.facts()


class Ratio(JointQuantity):
    """A quantity in the second of two groups, divided by that in the first. `own` gives its logarithm in each.

    Under a hypothesis about the ratio, each group is at the constrained maximum for some value of its own quantity. So
    W is the sum of the groups' r², and the small-sample statistic is the sum of their r*².
    """

    no_effect = 1.0

    def __init__(self, parts: Parts, own: Sequence[Targets], name: str, counts: GroupCounts) -> None:
        self.models = list(parts.models.values())
        self.own = own
        super().__init__(parts, self._log_ratio, own[0].at, [name], counts)
        self.has_modified_root = all(model.can_have_modified_root for model in self.models) and any(
            model.has_modified_root for model in self.models
        )
        if self.has_modified_root:
            self.calibration = self.calibration.corrected(corrections.MODIFIED_ROOT_OF_GROUPS)

    def _log_ratio(self, parts: Sequence[Array], at: Array) -> Array:
        reference, other = (
            own.function(phi[..., 0], phi[..., 1], at) for own, phi in zip(self.own, parts, strict=True)
        )
        return np.asarray(other - reference)

    def _modified_statistic(self, phi: Array) -> float:
        total = 0.0
        for model, target, own_phi in zip(self.models, self.own, self.parts.joint.split(phi), strict=True):
            plain = 2 * (model.contours.maximum.value - model.contours.likelihood(own_phi[None]).value[0])
            total += model.adjusted.statistic(target, max(float(plain), 0.0), own_phi)
        return total

    def _test(self, target: Smooth, value: float) -> tuple[float, Array]:
        statistic, phi = super()._test(target, value)
        return self._modified_statistic(phi) if self.has_modified_root and 0 < statistic < math.inf else statistic, phi

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        if not self.has_modified_root:
            return super().limits_at(thresholds, which)
        self.parts.check_bounded(thresholds[0])
        joint, sides = self.parts.joint, np.array([-1.0, 1.0])

        def modified(_: Array, phi: Array) -> Array:
            return np.sqrt([self._modified_statistic(point) for point in phi])

        both = self.targets.take(np.zeros(2, dtype=int))
        roots, limits, _ = solve_for_modified_root(joint.newton, both, sides, modified, math.sqrt(thresholds[0]))
        for i, (side, root) in enumerate(zip(sides.tolist(), roots.tolist(), strict=True)):
            self.parts.check_bounded(np.fmax(root**2, 0.0))
            # With few failures, another local optimum may reach further than the one that Newton's method followed.
            if math.isnan(root) or abs(joint.limits(self.targets, np.array([side * root]))[0] - limits[i]) > _SAME:
                start = float(joint.estimate(self.targets)[0])
                limits[i] = crossing(
                    lambda value: self._test(self.targets, value)[0], start, side, thresholds[0], precision=1e-9
                )
        return self._to_user(limits)[None]


class TwoPopulations(Ratio):
    """The ratio of one quantile in two groups, each with its own shape and scale."""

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
        own = [Targets(model.time_scale.log_remaining_life, 1, np.ones((1, 1)), at) for model in models.values()]
        super().__init__(Parts(models, "group", calibration), own, f"quantile({proportion:.12g})", counts)

    def shape_ratio(self) -> Ratio:
        if self.models[0].sigma_known:
            raise UnsupportedError("The exponential law has a shape of 1 in both groups.", "Fit the Weibull.")
        own = [model.log_sigma._replace(function=model.time_scale.log_shape) for model in self.models]
        return Ratio(self.parts, own, "the ratio of the shapes", self.counts)

    def facts(self) -> Facts:
        law = self.models[0].distribution
        own = "" if self.models[0].sigma_known else ", with each group's own shape"
        shapes = ", ".join(f"{1 / model.sigma:.4g} in group {label}" for label, model in self.parts.models.items())
        counted = ", counted from the landmark" if time_zero(self.counts.landmark) else ""
        estimand = ("estimand", f"ratio of the B{100 * self.proportion:.10g} lives{counted}")
        return [
            estimand,
            ("likelihood", law + own),
            *self.counts.facts("divided by"),
            *[("shapes", shapes)] * bool(own),
        ]
