"""A system with independent modes of failure.

A system that fails when the first of its independent modes does: its cumulative hazard is the sum of theirs.

Each method takes the modes' (..., k, 2) φ and k places, and returns the (..., k) logarithms of a quantity.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.solvers import crossing, newton_roots
from elsurv._data import columns, settings
from elsurv._data.sample import Sample
from elsurv._errors import Note
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.independent_fits import JointQuantity, Parts
from elsurv._parametric.joint import Smooth
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantities import TimeScale
from elsurv._parametric.shape_scale import ShapeScale
from elsurv._types import Array, Facts

# The mean is the integral of survival, by the trapezoid rule in v, where log time is its centre plus a multiple of
# sinh v. A mode's drop is always a few of its own widths from the latest time, so these nodes resolve one of any shape.
_SPACING = 0.06
_V = _SPACING * np.arange(-320, 321)
_LOG_TIMES, _LOG_WEIGHTS = 1e-5 * np.sinh(_V), np.log(1e-5 * _SPACING * np.cosh(_V))
_NEGLIGIBLE = -30.0  # A last term whose logarithm is not this far below the sum's belongs to an infinite integral.
_PRECISION = 1e-8  # Of Newton's last step for a quantile, which leaves an error of its square.


class Series(NamedTuple):
    scales: Sequence[TimeScale]
    origin: float
    """The landmark, or 0."""
    latest: float
    """The last time in the data."""

    def _cumulative(self, parts: Sequence[Array], log_time: Array) -> Array:
        total = np.zeros(1)
        for scale, phi in zip(self.scales, parts, strict=True):
            eta, tau, y = phi[..., 0], phi[..., 1], (log_time - scale.centre) / scale.unit
            z = tau * y - eta
            is_whole = scale.start == -np.inf
            total = total + (
                scale.family.cumulative(z) if is_whole else scale.family.between(z, tau * (y - scale.start))
            )
        return total

    def log_cumulative_hazard(self, parts: Sequence[Array], times: Array) -> Array:
        return np.asarray(np.log(self._cumulative(parts, np.log(times))))

    def log_quantile(self, parts: Sequence[Array], cumulative: Array) -> Array:
        """Solve for the log time at which the sum reaches `cumulative`, between bounds that the modes' own give."""
        shape = parts[0].shape[:-1]
        parts = [phi.reshape(-1, 2) for phi in parts]
        wanted = np.broadcast_to(cumulative, shape).ravel()
        pairs = list(zip(self.scales, parts, strict=True))
        earliest, latest = (
            np.min([scale.log_quantile(phi[:, 0], phi[:, 1], wanted / proportion) for scale, phi in pairs], axis=0)
            for proportion in (2 * len(parts), 0.5)
        )
        rows = np.flatnonzero(np.isfinite(latest - earliest) & (latest > earliest))

        def miss(distance: Array, which: Array) -> tuple[Array, Array]:
            own = rows[which]
            log_time = earliest[own] + distance
            total = self._cumulative([phi[own] for phi in parts], log_time)
            hazards = (
                scale.log_hazard(phi[own, 0], phi[own, 1], (log_time - scale.centre) / scale.unit)
                for scale, phi in pairs
            )
            return np.log(total / wanted[own]), sum(np.exp(log_hazard + log_time) for log_hazard in hazards) / total

        width = (latest - earliest)[rows]
        latest[rows] = earliest[rows] + newton_roots(miss, width / 2, width, _PRECISION)
        return np.asarray(latest.reshape(shape))

    def log_mean(self, parts: Sequence[Array], at: Array) -> Array:
        log_origin = math.log(self.origin) if self.origin else -math.inf
        log_further = math.log(self.latest - self.origin) + _LOG_TIMES
        cumulative = self._cumulative([phi[..., None, :] for phi in parts], np.logaddexp(log_origin, log_further))
        terms = log_further + _LOG_WEIGHTS - cumulative
        largest = terms.max(axis=-1)
        total = largest + np.log(np.exp(terms - largest[..., None]).sum(axis=-1))
        return np.where(terms[..., -1] - total < _NEGLIGIBLE, np.logaddexp(log_origin, total), np.inf)


SYSTEM_QUANTITIES = "survival", "quantile", "mean"

_EARLIEST = (
    1e-12  # A limit of a life that is under this share of the way from the origin to its estimate is the origin.
)
_SYSTEM_PRECISION = 1e-7  # Of one that is found by inverting the limits of survival.


class SystemQuantiles(JointQuantity):
    """The time t at which the cumulative hazard reaches h. To test t is to test H(t) = h, which is the smoother."""

    def __init__(self, parts: Parts, series: Series, proportions: Sequence[float], counts: GroupCounts) -> None:
        names = [f"quantile({proportion:.12g})" for proportion in proportions]
        super().__init__(parts, series.log_quantile, -np.log1p(-np.array(proportions)), names, counts)
        self.series = series

    def _hazard_at(self, time: float) -> Smooth:
        return Smooth(self.parts.joint, self.series.log_cumulative_hazard, np.array([time]))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        origin, time = self.series.origin, theta[0]
        if time == origin:  # That is only approached.
            time += _EARLIEST * (self.estimate[which[0]] - origin)
        cumulative = self.targets.at[which[0]]
        return self._outcome(self._hazard_at(time), math.log(cumulative) if origin < time < math.inf else math.nan)

    def _earliest(self, row: int, threshold: float) -> float:
        """Return the first time at which the upper limit of H reaches h."""
        origin, root = self.series.origin, np.array([math.sqrt(threshold)])

        def statistic(log_further: float) -> float:
            """This is within the threshold just where W is."""
            (highest,) = self.parts.joint.limits(self._hazard_at(origin + math.exp(log_further)), root)
            return float(threshold * self.targets.at[row] * np.exp(-highest))

        start = math.log(self.estimate[row] - origin)
        if statistic(start + math.log(_EARLIEST)) <= threshold:
            return origin
        return origin + math.exp(crossing(statistic, start, -1.0, threshold, precision=_SYSTEM_PRECISION))

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """A mode with no failures and no known shape may strike at once, or just after the data end.

        The quantile jumps on the way to either, and H does not. So its lower limit is then found from those of H.
        """
        if all(model.fewest_events or model.sigma_known for model in self.parts.models.values()):
            return super().limits_at(thresholds, which)
        self.parts.check_bounded(thresholds[0])
        upper = self.parts.joint.limits(self.targets.take(np.asarray(which)), np.sqrt(thresholds))
        return np.column_stack([[self._earliest(row, thresholds[0]) for row in which], np.exp(upper)])


class FailureModes(Model):
    """Its components are each mode's scale and shape. `system` gives the quantities that depend on them all."""

    is_vector = True

    def __init__(self, models: Mapping[Any, ParametricModel], sample: Sample, calibration: Calibration) -> None:
        self.parts = Parts(models, "mode", calibration)
        self.sample = sample.copy()
        self.counts = GroupCounts.of(sample)
        self.calibration = calibration
        if any(model.has_modified_root for model in models.values()):
            self.calibration = calibration.corrected(corrections.MODIFIED_ROOT_OF_MODES)
        self.fewest_events = self.parts.fewest_events
        self.modes = [ShapeScale(own, ["scale", "shape"][: len(own.names)]) for own in models.values()]
        self.places = [(mode, j) for mode in self.modes for j in range(len(mode.names))]
        """The mode of each component, and its place there."""
        self.names = [f"{label}: {name}" for label, mode in zip(models, self.modes, strict=True) for name in mode.names]
        self.latest = next(iter(models.values())).data.last_time()

    @property
    def estimate(self) -> Array:
        return np.concatenate([mode.estimate for mode in self.modes])

    def _calibration_of(self, which: Sequence[int]) -> Calibration:
        """One parameter has its own mode's calibration, which with no failures is the exact one."""
        return self.places[which[0]][0].calibration if len(which) == 1 else self.calibration

    def threshold(self, alpha: float, which: Sequence[int]) -> float:
        return self._calibration_of(which).threshold(alpha, which)

    def p_value(self, statistic: float, which: Sequence[int]) -> float:
        return self._calibration_of(which).p_value(statistic, which)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        places = [self.places[component] for component in which]
        return np.vstack([mode.limits_at([c], [j]) for c, (mode, j) in zip(thresholds, places, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        statistic, values = 0.0, []
        for mode in self.modes:
            rows = [i for i, component in enumerate(which) if self.places[component][0] is mode]
            if not rows:
                values.append(mode.estimate)
                continue
            outcome = mode.constrain(theta[rows], [self.places[which[i]][1] for i in rows])
            statistic += outcome.statistic
            if statistic == math.inf:
                return ConstrainedFit(statistic, {"parameter": [], "value": []})
            assert not callable(outcome.constrained)
            values.append(mode.shown(outcome.constrained["value"], range(len(mode.names))))
        return ConstrainedFit(statistic, {"parameter": self.names, "value": np.concatenate(values)})

    def system(self, quantity: str, at: Any, argument: str = "at") -> JointQuantity:
        """Return the system's survival at some times, its quantiles at some shares, or its mean."""
        settings.choice(quantity, "quantity", SYSTEM_QUANTITIES)
        if (at is None) != (quantity == "mean"):
            raise ValueError("The mean takes no `at`." if at is not None else f"The {quantity} needs `{argument}`.")
        origin = max(self.counts.landmark or 0.0, 0.0)
        series = Series([model.time_scale for model in self.parts.models.values()], origin, self.latest)
        if quantity == "mean":
            return JointQuantity(self.parts, series.log_mean, np.zeros(1), ["mean"], self.counts)
        places = settings.points(at, argument)
        if quantity == "quantile":
            return SystemQuantiles(
                self.parts, series, [settings.proportion(own, argument) for own in places], self.counts
            )
        names = [f"survival({place:.12g})" for place in places]
        if (places < origin).any():
            raise ValueError(
                f"`{argument}` holds {columns.listed(places[places < origin])}. Use times from {origin:g} on."
            )
        return JointQuantity(self.parts, series.log_cumulative_hazard, places, names, self.counts, is_survival=True)

    @property
    def lacks_correction(self) -> bool:
        """Each mode's own parameters are corrected, but the quantities of the whole system are not."""
        return self.calibration.is_automatic

    def cautions(self) -> list[Note]:
        few = f"Few failures ({self.fewest_events:.3g} of one mode), and no small-sample correction for the system"
        cause = f"{few}: its intervals may cover less often than stated."
        return [note._replace(cause=cause) for note in super().cautions()]

    def facts(self) -> Facts:
        models = self.parts.models.items()
        modes = [(f"mode {label}", f"{own.distribution}, {own.fewest_events:.12g} failures") for label, own in models]
        estimand = ("estimand", "each mode's scale and shape")
        return [estimand, ("likelihood", "independent modes in series"), *self.counts.facts(), *modes]
