"""Prediction limits for the number of failures among the units that are still in service.

The method follows Tian, Nordman and Meeker (2022). Let W(φ) be the likelihood-ratio statistic of the fitted data at the
parameters φ, and π(φ) the proportion of the N units that is expected to fail within the horizon. A count y is accepted
if, for some φ, W(φ) plus the binomial deviance of y from Nπ(φ) is at most the threshold c.

So the furthest accepted count splits c as r² + ρ²: π is at its own confidence limit for the threshold r², and y has the
deviance ρ² from it. With r = √c sin(a) and ρ = √c cos(a), a scan over the angle a finds the best split.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import expit

from elsurv._core.solvers import grid_maximise, newton_roots
from elsurv._data import columns, settings
from elsurv._data.sample import read_weights
from elsurv._data.subjects import check_subjects_are_named, first_and_last_rows
from elsurv._errors import NotEstimableError, UnsupportedError, report_progress
from elsurv._inference.calibration import NoFailures
from elsurv._parametric.independent_fits import IndependentFits
from elsurv._parametric.joint import JointTargets
from elsurv._parametric.lifetimes import compress
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantities import TimeScale
from elsurv._types import Array

_BLOCK_ELEMENTS = 200_000  # The units times values of φ that are handled at once.
_MANY_UNITS = 2000  # A fleet with one row of covariates is compressed if it has this many ages.
_BIN_WIDTH = 0.01  # Its bins of age are this wide in the standardised error z.
_SPLIT_ANGLES = np.linspace(0, math.pi / 2, 9)  # The first grid of the angle a.
_MAX_LOG_ODDS = 700.0  # A little beyond this, the odds overflow.


class Fleet(NamedTuple):
    """The units in service, in n groups that each have one age and one row of covariates."""

    scale: TimeScale
    ages: Array
    """(n,) The age that each group has reached."""
    x: Array
    """(n, p) Its standardised covariates, with a first column of ones."""
    counts: Array
    """(n,) Its number of units."""

    def merged(self, tau: float) -> "Fleet":
        """Return a fleet of fewer groups that expects nearly the same failures, for values of τ near this one.

        A fleet that is small, has several rows of covariates, or has widely scattered ages is returned as it is.
        """
        if len(self.ages) < _MANY_UNITS or np.ptp(self.x, axis=0).any():
            return self
        is_new = self.ages == 0
        log_ages, width = np.log(self.ages[~is_new]), _BIN_WIDTH * self.scale.unit / tau
        ages, counts = np.zeros(1), self.counts[is_new].sum(keepdims=True)
        if len(log_ages):
            if np.ptp(log_ages) > width * len(log_ages):
                return self
            log_ages, _, bin_counts = compress(
                log_ages, np.zeros(len(log_ages), dtype=bool), self.counts[~is_new], width
            )
            ages, counts = np.append(ages, np.exp(log_ages)), np.append(counts, bin_counts)
        return Fleet(scale=self.scale, ages=ages, x=self.x[:1].repeat(len(ages), axis=0), counts=counts)

    def log_odds(self, phis: Sequence[Array], horizons: Array) -> Array:
        """Return log(π / (1 − π)), where π is the proportion of the fleet that is expected to fail within each horizon.

        `phis` holds one fit's (..., k, p + 1) φ, and `horizons` is (k,).
        """
        (phi,) = phis
        tau = phi[..., -1:]
        failing, surviving = np.zeros((2, *phi.shape[:-1]))
        block_size = max(_BLOCK_ELEMENTS // max(tau.size, 1), 1)
        for start in range(0, len(self.ages), block_size):
            ages, x, counts = (column[start : start + block_size] for column in (self.ages, self.x, self.counts))
            z = tau * self.scale.y(ages + horizons[:, None]) - phi[..., :-1] @ x.T
            cumulative = self.scale.family.hazard_between(z, tau * np.log1p(horizons[:, None] / ages) / self.scale.unit)
            failing -= np.expm1(-cumulative) @ counts
            surviving += np.exp(-cumulative) @ counts
            report_progress()
        return np.asarray(np.log(failing) - np.log(surviving))


def _most_failures(log_odds: Array, size: float, root: Array) -> Array:
    """Return the count y above Nπ whose binomial deviance is `root`², or N if none is. It need not be whole.

    N is `size`, and π has these `log_odds`. The deviance is 2[y log(y / Nπ) + (N − y) log((N − y) / (N − Nπ))].
    """
    log_odds = log_odds.clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
    expected, expected_survivors = size * special.expit(log_odds), size * special.expit(-log_odds)

    def residual(excess: Array, which: Array) -> tuple[Array, Array]:
        failed, survived = expected[which] + excess, np.maximum(expected_survivors[which] - excess, 0.0)
        deviance = 2 * (special.kl_div(failed, expected[which]) + special.kl_div(survived, expected_survivors[which]))
        return np.sqrt(deviance) - root[which], (np.log(failed / survived) - log_odds[which]) / np.sqrt(deviance)

    guess = root * np.sqrt(expected * expected_survivors / size) + root**2 / 8
    return np.asarray(expected + newton_roots(residual, np.maximum(guess, 1e-9), expected_survivors, 1e-10))


def prediction_limits(targets: JointTargets, size: float, threshold: float) -> Array:
    """Return the (k, 2) least and greatest whole counts that are accepted among `size` units.

    `targets` are the log odds of failure within each of k horizons.
    """
    sides = np.tile([-1.0, 1.0], len(targets.at))

    def furthest(angle: Array, which: Array) -> Array:
        """Return the greatest count of failures for a split of c, or for a lower limit the greatest of survivors."""
        log_odds = targets.joint.limits(targets.take(which // 2), sides[which] * math.sqrt(threshold) * np.sin(angle))
        return _most_failures(sides[which] * log_odds, size, math.sqrt(threshold) * np.cos(angle))

    def whole(count: Array) -> Array:
        return np.minimum(np.floor(count + 1e-9 * size), size)

    # The scan stops refining once that could no longer change the whole count.
    counts, _, _ = grid_maximise(
        furthest, _SPLIT_ANGLES, len(sides), lambda best, rise: whole(best) == whole(best + rise)
    )
    return np.sort(np.column_stack([size - whole(counts[::2]), whole(counts[1::2])]), axis=1)


def _surviving_units(model: ParametricModel) -> Fleet:
    """Return the fitted units that are still running: those whose last row is censored, and not by another mode."""
    sample, remedy = model.data.sample, "Or give the `ages` of the units in service."
    check_subjects_are_named(sample, "The number of units in service", remedy, strict=True)
    _, lower, upper = model.data.bounds()
    is_running = upper == np.inf
    if sample.competing is not None:
        is_running &= ~sample.competing
    _, rows = first_and_last_rows(sample)
    rows = rows[is_running[rows]]
    ages, counts = lower[rows], sample.counts[rows]
    matrix = sample.x[rows]

    # Units that have only just entered are not in the likelihood, but they are in service.
    unseen = sample.not_at_risk
    if unseen is not None and len(unseen.time) and model.data.censoring == "right":
        if model.design.names or unseen.time.min() < (model.counts.landmark or 0.0):
            raise NotEstimableError(
                "Some running units are not in the fit, as they have only just entered or are younger than a landmark.",
                "Give the `ages` of the units to forecast" + (", and their `X`." if model.design.names else "."),
            )
        ages, counts = np.append(ages, unseen.time), np.append(counts, unseen.counts)
        matrix = np.empty((len(ages), 0))
    if not len(ages):
        raise NotEstimableError("Every unit in the data has failed.", "Give the `ages` of those in service.")
    return Fleet(scale=model.time_scale, ages=ages, x=model.fitted.standardised(matrix), counts=counts)


def _read_fleet(model: ParametricModel, ages: Any, weights: Any, X: Any) -> Fleet:
    """Return the fleet that the user describes, or with no `ages` the fitted units that are still running."""
    if ages is None:
        if weights is not None or X is not None:
            raise ValueError("`weights` and `X` describe the units whose `ages` are given. Give those too.")
        return _surviving_units(model)
    unit_ages = model.read_ages(ages, "ages")
    if X is not None and not model.design.inputs:
        raise ValueError("This model has no covariates, so leave `X` out.")
    x = model.fitted.rows(model.design, model.design.table(X))
    counts = np.ones(len(unit_ages))
    if weights is not None:
        weights = weights if np.ndim(weights) else np.full(len(unit_ages), weights)
        counts = read_weights(weights)
    arrays = {"ages": unit_ages, "weights": counts} | ({} if len(x) == 1 else {"X": x})
    columns.check_aligned({"ages": ages, "weights": weights, "X": X if len(x) > 1 else None}, arrays)
    return Fleet(
        scale=model.time_scale, ages=unit_ages, x=np.broadcast_to(x, (len(unit_ages), x.shape[1])), counts=counts
    )


class Forecast:
    """The number of failures to come in a fleet within each of some horizons, under a fitted `model`.

    The other arguments are those of `ParametricLRFitter.forecast`. `size` is the number of units, and `targets` holds
    the log odds of failure within each horizon.
    """

    def __init__(self, model: ParametricModel, horizons: Any, ages: Any, weights: Any, X: Any) -> None:
        if not (model.calibration.name in ("auto", "chi2") or isinstance(model.calibration, NoFailures)):
            raise UnsupportedError("A forecast has no small-sample or exact form.", "Fit with calibration='auto'.")
        if not model.fewest_events and model.design.names:
            raise NotEstimableError("With no failures, the data say nothing of the covariates.", "Fit without them.")
        self.horizons = settings.points(horizons, "horizons")
        if (self.horizons <= 0).any():
            raise ValueError(
                f"`horizons` are further times in service, and must be positive, not {self.horizons.min():g}."
            )
        fleet = _read_fleet(model, ages, weights, X)
        if (fleet.counts % 1).any():
            raise ValueError("A forecast counts units, so their `weights` must be whole numbers.")
        self.size = float(fleet.counts.sum())
        self.fits = IndependentFits({None: model}, "", model.calibration)
        tau = self.fits.joint.split(self.fits.joint.newton.phi)[0][-1]
        self.targets = JointTargets(joint=self.fits.joint, function=fleet.merged(tau).log_odds, at=self.horizons)

    def expected(self) -> Array:
        return np.asarray(self.size * expit(self.fits.joint.estimate(self.targets)))

    def limits(self, alpha: float) -> Array:
        threshold = self.fits.calibration.threshold(alpha)
        self.fits.check_bounded(threshold)
        return prediction_limits(self.targets, self.size, threshold)
