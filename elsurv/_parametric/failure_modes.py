"""A series system, which fails as soon as any of its independent failure modes does.

Each mode has its own parametric fit, with parameters φ = (b, τ), in which the other modes' failures are censored. The
system's cumulative hazard H(t) is the sum of the modes', and its survival is exp(−H). Its quantiles and its mean have
no closed form, and are found by Newton's method and by quadrature. W is the likelihood-ratio statistic −2 log R.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.solvers import find_crossing, newton_roots
from elsurv._data import columns, settings
from elsurv._data.sample import Sample
from elsurv._errors import Note
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._inference.groups import GroupCounts
from elsurv._inference.model import ConstrainedFit, Model
from elsurv._parametric.independent_fits import IndependentFits, JointQuantity
from elsurv._parametric.joint import JointTargets
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantities import TimeScale
from elsurv._parametric.shape_scale import ShapeScale
from elsurv._types import Array, Facts

SYSTEM_QUANTITIES = "survival", "quantile", "mean"

# The mean is the integral of survival, by the trapezoid rule in v, where log time is that of the latest observation
# plus a multiple of sinh v. A mode's survival always falls within a few of its own σ of the latest time, so these nodes
# resolve a mode of any shape.
_NODE_SPACING = 0.06
_NODES = _NODE_SPACING * np.arange(-320, 321)
_LOG_TIMES, _LOG_WEIGHTS = 1e-5 * np.sinh(_NODES), np.log(1e-5 * _NODE_SPACING * np.cosh(_NODES))
_NEGLIGIBLE_LOG_TERM = -30.0  # The integral is infinite unless its last term, over the sum, has a logarithm below this.
_QUANTILE_TOLERANCE = 1e-8  # Newton's last step for a quantile, which leaves an error of about its square.
# A lower limit of a life that is under this fraction of the way from the origin to its estimate is the origin.
_MIN_LIFE_FRACTION = 1e-12
_INVERSION_TOLERANCE = 1e-7  # The precision of a limit of a life that is found by inverting the limits of survival.


class SeriesSystem(NamedTuple):
    """The cumulative hazard, quantiles and mean of a series system, as functions of its modes' parameters.

    Each public method takes a list of the modes' (..., k, 2) φ and k points, and returns the (..., k) logarithms of a
    quantity. All are conditional on survival to the `origin`.
    """

    scales: Sequence[TimeScale]
    """The time scale and the family of each mode."""
    origin: float
    """The landmark, or 0."""
    latest: float
    """The last time in the data."""

    def _cumulative_hazard(self, phis: Sequence[Array], log_time: Array) -> Array:
        total = np.zeros(1)
        for scale, phi in zip(self.scales, phis, strict=True):
            total = total + scale.cumulative_hazard(phi[..., 0], phi[..., 1], (log_time - scale.centre) / scale.unit)
        return total

    def log_cumulative_hazard(self, phis: Sequence[Array], times: Array) -> Array:
        return np.asarray(np.log(self._cumulative_hazard(phis, np.log(times))))

    def log_quantile(self, phis: Sequence[Array], cumulative: Array) -> Array:
        """Return the log time at which the system's cumulative hazard reaches `cumulative`, by Newton's method.

        With m modes, the root comes after the first of them reaches 1 / 2m of that value, and before the first reaches
        twice it.
        """
        shape = phis[0].shape[:-1]
        phis = [phi.reshape(-1, 2) for phi in phis]
        goal = np.broadcast_to(cumulative, shape).ravel()
        pairs = list(zip(self.scales, phis, strict=True))
        earliest, latest = (
            np.min([scale.log_quantile(phi[:, 0], phi[:, 1], goal / divisor) for scale, phi in pairs], axis=0)
            for divisor in (2 * len(phis), 0.5)
        )
        rows = np.flatnonzero(np.isfinite(latest - earliest) & (latest > earliest))

        def residual(distance: Array, which: Array) -> tuple[Array, Array]:
            active = rows[which]
            log_time = earliest[active] + distance
            total = self._cumulative_hazard([phi[active] for phi in phis], log_time)
            hazards = (
                scale.log_hazard(phi[active, 0], phi[active, 1], (log_time - scale.centre) / scale.unit)
                for scale, phi in pairs
            )
            return np.log(total / goal[active]), sum(np.exp(log_hazard + log_time) for log_hazard in hazards) / total

        width = (latest - earliest)[rows]
        latest[rows] = earliest[rows] + newton_roots(residual, width / 2, width, _QUANTILE_TOLERANCE)
        return np.asarray(latest.reshape(shape))

    def log_mean(self, phis: Sequence[Array], at: Array) -> Array:
        """Return the logarithm of the mean life, which is the origin plus the integral of survival from there on."""
        log_origin = math.log(self.origin) if self.origin else -math.inf
        log_elapsed = math.log(self.latest - self.origin) + _LOG_TIMES
        cumulative = self._cumulative_hazard([phi[..., None, :] for phi in phis], np.logaddexp(log_origin, log_elapsed))
        terms = log_elapsed + _LOG_WEIGHTS - cumulative
        largest = terms.max(axis=-1)
        total = largest + np.log(np.exp(terms - largest[..., None]).sum(axis=-1))
        return np.where(terms[..., -1] - total < _NEGLIGIBLE_LOG_TERM, np.logaddexp(log_origin, total), np.inf)


class SystemQuantiles(JointQuantity):
    """The quantiles of a system's life, which are the times t at which H(t) = h, for h = −log(1 − proportion).

    A value of t is tested through the equivalent hypothesis H(t) = h, since H is smoother in the parameters.
    """

    def __init__(
        self, fits: IndependentFits, series: SeriesSystem, proportions: Sequence[float], counts: GroupCounts
    ) -> None:
        names = [f"quantile({proportion:.12g})" for proportion in proportions]
        super().__init__(fits, series.log_quantile, -np.log1p(-np.array(proportions)), names, counts)
        self.series = series

    def _log_cumulative_hazard_at(self, time: float) -> JointTargets:
        return JointTargets(self.fits.joint, self.series.log_cumulative_hazard, np.array([time]))

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        origin, time = self.series.origin, theta[0]
        if time == origin:  # No parameters put a quantile at the origin itself, so we test a time just after it.
            time += _MIN_LIFE_FRACTION * (self.estimate[which[0]] - origin)
        cumulative = self.targets.at[which[0]]
        return self._outcome(
            self._log_cumulative_hazard_at(time), math.log(cumulative) if origin < time < math.inf else math.nan
        )

    def _lower_limit(self, row: int, threshold: float) -> float:
        """Return the lower limit of one quantile, which is the first time at which the upper limit of H reaches h."""
        origin, root = self.series.origin, np.array([math.sqrt(threshold)])

        def statistic(log_elapsed: float) -> float:
            """Return a stand-in for W, which is within the threshold at just the times at which W is."""
            (highest,) = self.fits.joint.limits(self._log_cumulative_hazard_at(origin + math.exp(log_elapsed)), root)
            return float(threshold * self.targets.at[row] * np.exp(-highest))

        start = math.log(self.estimate[row] - origin)
        if statistic(start + math.log(_MIN_LIFE_FRACTION)) <= threshold:
            return origin
        return origin + math.exp(find_crossing(statistic, start, -1.0, threshold, precision=_INVERSION_TOLERANCE))

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        """Return the limits of the quantiles, allowing for a mode that has no failures and no known shape.

        Such a mode may strike at once, or just after the data end. The quantile jumps on the way to either extreme, and
        H does not. So the quantile's lower limit is then found from the limits of H.
        """
        if all(model.fewest_events or model.sigma_known for model in self.fits.models.values()):
            return super().limits_at(thresholds, which)
        self.fits.check_bounded(thresholds[0])
        upper = self.fits.joint.limits(self.targets.take(np.asarray(which)), np.sqrt(thresholds))
        return np.column_stack([[self._lower_limit(row, thresholds[0]) for row in which], np.exp(upper)])


class FailureModesModel(Model):
    """A model of independent failure modes, whose components are the scale and the shape of each mode.

    `models` maps each mode's label to its fit. The method `system` gives the quantities that depend on all the modes.
    """

    is_vector = True

    def __init__(self, models: Mapping[Any, ParametricModel], sample: Sample, calibration: Calibration) -> None:
        self.fits = IndependentFits(models, "mode", calibration)
        self.sample = sample.copy()
        self.counts = GroupCounts.of(sample)
        self.calibration = calibration
        if any(model.has_modified_root for model in models.values()):
            self.calibration = calibration.corrected(corrections.MODIFIED_ROOT_OF_MODES)
        self.fewest_events = self.fits.fewest_events
        self.modes = [ShapeScale(model, ["scale", "shape"][: len(model.names)]) for model in models.values()]
        self.components = [(mode, j) for mode in self.modes for j in range(len(mode.names))]
        """For each component, its mode and its index among that mode's parameters."""
        self.names = [f"{label}: {name}" for label, mode in zip(models, self.modes, strict=True) for name in mode.names]
        self.latest = next(iter(models.values())).data.last_time()

    @property
    def estimate(self) -> Array:
        return np.concatenate([mode.estimate for mode in self.modes])

    def _calibration_of(self, which: Sequence[int]) -> Calibration:
        """Return the calibration for some components. A single one has its mode's, which with no failures is exact."""
        return self.components[which[0]][0].calibration if len(which) == 1 else self.calibration

    def threshold(self, alpha: float, which: Sequence[int]) -> float:
        return self._calibration_of(which).threshold(alpha, which)

    def p_value(self, statistic: float, which: Sequence[int]) -> float:
        return self._calibration_of(which).p_value(statistic, which)

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        components = [self.components[component] for component in which]
        return np.vstack([mode.limits_at([c], [j]) for c, (mode, j) in zip(thresholds, components, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        """Fix the components `which` at θ. The modes are independent, so their statistics add."""
        statistic, values = 0.0, []
        for mode in self.modes:
            rows = [i for i, component in enumerate(which) if self.components[component][0] is mode]
            if not rows:
                values.append(mode.estimate)
                continue
            outcome = mode.constrain(theta[rows], [self.components[which[i]][1] for i in rows])
            statistic += outcome.statistic
            if statistic == math.inf:
                return ConstrainedFit(statistic, {"parameter": [], "value": []})
            assert not callable(outcome.constrained)
            values.append(mode.transformed(outcome.constrained["value"], range(len(mode.names))))
        return ConstrainedFit(statistic, {"parameter": self.names, "value": np.concatenate(values)})

    def system(self, quantity: str, at: Any, argument: str = "at") -> JointQuantity:
        """Return the model for the system's survival at some times, its quantiles at some proportions, or its mean.

        `argument` is the user's name for `at`, for error messages.
        """
        settings.choice(quantity, "quantity", SYSTEM_QUANTITIES)
        if (at is None) != (quantity == "mean"):
            raise ValueError("The mean takes no `at`." if at is not None else f"The {quantity} needs `{argument}`.")
        origin = max(self.counts.landmark or 0.0, 0.0)
        series = SeriesSystem([model.time_scale for model in self.fits.models.values()], origin, self.latest)
        if quantity == "mean":
            return JointQuantity(self.fits, series.log_mean, np.zeros(1), ["mean"], self.counts)
        points = settings.points(at, argument)
        if quantity == "quantile":
            proportions = [settings.proportion(point, argument) for point in points]
            return SystemQuantiles(self.fits, series, proportions, self.counts)
        names = [f"survival({time:.12g})" for time in points]
        if (points < origin).any():
            raise ValueError(
                f"`{argument}` holds {columns.listed(points[points < origin])}. Use times from {origin:g} on."
            )
        return JointQuantity(self.fits, series.log_cumulative_hazard, points, names, self.counts, is_survival=True)

    @property
    def lacks_correction(self) -> bool:
        """Each mode's own parameters are corrected, but the quantities of the whole system are not."""
        return self.calibration.is_automatic

    def cautions(self) -> list[Note]:
        few = f"Few failures ({self.fewest_events:.3g} of one mode), and no small-sample correction for the system"
        cause = f"{few}: its intervals may cover less often than stated."
        return [note._replace(cause=cause) for note in super().cautions()]

    def facts(self) -> Facts:
        modes = [
            (f"mode {label}", f"{fit.distribution}, {fit.fewest_events:.12g} failures")
            for label, fit in self.fits.models.items()
        ]
        estimand = ("estimand", "each mode's scale and shape")
        return [estimand, ("likelihood", "independent modes in series"), *self.counts.facts(), *modes]
