"""The Cox model under calibration="bootstrap", whose tests and limits are standardised by simulation.

Let W = −2 log R be the likelihood-ratio statistic for a value θ of one coefficient, and r = sign(estimate − θ) √W its
signed root. With few events, r has neither a mean of 0 nor a standard deviation of 1. So we estimate both from samples
that are simulated under θ, and refer z = (r − mean) / sd to the normal distribution (Pierce and Bellio 2015).

The simulation is run at only three values of θ, which we call the *anchors*: 0 and the two plain 95% limits. Between
them z is interpolated as a function of r. Every test and interval of a coefficient uses that one increasing function,
so they always agree.

For several coefficients, W is divided by a Bartlett factor: its mean per degree of freedom, in samples that are
simulated with those coefficients at 0. See "The Cox model" in docs/methods.md.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._cox.bootstrap_samples import N_SAMPLES, CoxBootstrapSampler
from elsurv._cox.model import CoxModel
from elsurv._cox.risk_sets import RiskSets
from elsurv._cox.rows import CoxSettings
from elsurv._data.sample import Sample
from elsurv._errors import UnsupportedError
from elsurv._inference.calibration import Calibration
from elsurv._segments import Segments
from elsurv._types import Array

_MAX_SUBJECTS = 10_000  # Each bootstrap sample needs a fit to all the subjects.
_ANCHOR_ALPHA = 0.05  # The anchors are the plain limits for this α, whichever level is asked for.
_MIN_ANCHOR_GAP = 0.3  # An anchor is used only if both its r and its z differ by this much from each earlier one's.
_MAX_ROOT_RATIO = 4.0  # Standardising never multiplies or divides a root by more than this, so that 0 stays 0.
_MIN_STANDARD_DEVIATION = 0.5  # Simulated roots that vary less are nearly all alike, and say nothing of the tails.
_PREDICTOR_DECIMALS = 6  # Tied subjects are sorted by xβ to this many decimals, however the covariates are coded.


class CoxBootstrapCalibration(Calibration):
    """The calibration of a `BootstrapCoxModel`. The statistic is standardised, so its critical values are χ²'s."""

    distribution = f"chi-squared, standardised by {N_SAMPLES} fixed bootstrap samples"

    def __init__(self) -> None:
        super().__init__("bootstrap")


class StandardisedRoot:
    """The standardised signed root z, as an increasing function of the plain signed root r.

    `anchors` gives (r, mean, standard deviation) at some values of the coefficient, in order of priority. The function
    is (r − mean) / sd at each anchor, and is linear between them. Beyond them, it keeps the outermost mean and standard
    deviation. An anchor is left out if it is too near an earlier one, or if it would make the function decrease.
    """

    def __init__(self, anchors: Sequence[tuple[float, float, float]]) -> None:
        knots: list[tuple[float, float, float]] = []
        for root, mean, deviation in anchors:
            z = (root - mean) / deviation
            gaps = (min(abs(root - knot_r), np.sign(root - knot_r) * (z - knot_z)) for knot_r, knot_z, _ in knots)
            if all(gap > _MIN_ANCHOR_GAP for gap in gaps):
                knots.append((root, z, deviation))
        self.roots, self.z_values, self.deviations = np.array(sorted(knots) or [(0.0, 0.0, 1.0)]).T

    def __call__(self, root: float) -> float:
        return _interpolate(root, self.roots, self.z_values, slopes=1 / self.deviations)

    def inverse(self, z: float) -> float:
        return _interpolate(z, self.z_values, self.roots, slopes=self.deviations)


def _interpolate(x: float, knots: Array, values: Array, slopes: Array) -> float:
    """Interpolate linearly, extrapolate with the first or last of the `slopes`, and bound the result's ratio to x."""
    y = np.interp(x, knots, values) + min(x - knots[0], 0) * slopes[0] + max(x - knots[-1], 0) * slopes[-1]
    return float(np.median([y, x / _MAX_ROOT_RATIO, x * _MAX_ROOT_RATIO]))


class BootstrapCoxModel(CoxModel):
    """A Cox model whose likelihood-ratio statistics are standardised by a parametric bootstrap.

    It takes the arguments of `CoxModel`. Each simulation is run when a test or a limit first needs it, and is cached.
    """

    def __init__(self, sample: Sample, names: Sequence[Any], settings: CoxSettings, calibration: Calibration) -> None:
        unsupported = {
            "firth=True": settings.firth,
            "sampling weights, `robust` or `cluster`": sample.robust,
            "entry times or start-stop rows": sample.entry is not None,
            "`weights` that are not whole numbers": (sample.counts % 1).any(),
            f"over {_MAX_SUBJECTS:,} subjects": sample.counts.sum() > _MAX_SUBJECTS,
        }
        for description, is_present in unsupported.items():
            if is_present:
                raise UnsupportedError(
                    f"The Cox model's calibration='bootstrap' does not take {description}.", "Use calibration='auto'."
                )
        super().__init__(sample, names, settings, calibration)

    def _maximise(self) -> None:
        """Maximise the likelihood, and prepare to simulate from it. A reparametrised copy runs this again."""
        super()._maximise()
        self._standardised_roots: dict[int, StandardisedRoot] = {}
        self._bartlett_factors: dict[tuple[int, ...], float] = {}

        # Expand frequency weights into one row for each subject. A subject's position decides its random numbers, so
        # the order must not depend on the user's: it is by exit, with events first, then by xβ, and then by x.
        sets, x = self.likelihood.sets, self.likelihood.x
        predictor = (x @ self.profile.maximum.beta).round(_PREDICTOR_DECIMALS)
        order = np.lexsort([*x.T, predictor, ~sets.has_event, sets.stop])
        rows = order.repeat((sets.weight * sets.ever_at_risk)[order].astype(int))
        sets = RiskSets(sets.first[rows], sets.stop[rows], sets.has_event[rows], np.ones(len(rows)), sets.denominators)
        self._sampler = CoxBootstrapSampler(sets, x[rows], times=Segments(np.bincount(self.rows.event_strata)))

    def _signed_root(self, statistic: float, j: int, value: float) -> float:
        """Return r, given the plain W for a `value` of the j-th standardised coefficient."""
        return math.copysign(math.sqrt(statistic), self.profile.maximum.beta[j] - value)

    def _standardised_root(self, j: int) -> StandardisedRoot:
        """Return the function z(r) for coefficient j, from simulations at its finite anchors."""
        if j not in self._standardised_roots:
            plain_limits = [self.profile.limit(j, side, self.threshold(_ANCHOR_ALPHA, [j])) for side in (-1, 1)]
            anchors = []
            for value in filter(math.isfinite, [0.0, *plain_limits]):
                statistic, beta = self.profile.constrain(np.array([value]), [j])
                roots = self._sampler.signed_roots(beta, [j])
                deviation = max(roots.std(), _MIN_STANDARD_DEVIATION)
                anchors.append((self._signed_root(statistic, j, value), roots.mean(), deviation))
            self._standardised_roots[j] = StandardisedRoot(anchors)
        return self._standardised_roots[j]

    def _adjusted_statistic(self, statistic: float, theta: Array, which: Sequence[int]) -> float:
        """Return z² for one coefficient, and W over its Bartlett factor for several."""
        if statistic in (0, math.inf):
            return statistic
        if len(which) == 1:
            (j,) = which
            return self._standardised_root(j)(self._signed_root(statistic, j, theta[0] * self.scale[j])) ** 2
        key = tuple(which)
        if key not in self._bartlett_factors:
            _, null_beta = self.profile.constrain(np.zeros(len(key)), list(key))
            roots = self._sampler.signed_roots(null_beta, list(key))
            self._bartlett_factors[key] = max(float(np.mean(roots**2)) / len(key), _MIN_STANDARD_DEVIATION**2)
        return statistic / self._bartlett_factors[key]

    def _plain_threshold(self, threshold: float, j: int, side: int) -> float:
        """Return the plain W at which z² reaches a threshold. The roots are positive at the lower limit."""
        return self._standardised_root(j).inverse(-side * math.sqrt(threshold)) ** 2
