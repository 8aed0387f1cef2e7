"""The failures to come among the units that are still in service.

Prediction limits for the failures among units in service (after Tian, Nordman and Meeker 2022).

A count y among N is accepted if, for some φ, W(φ) plus the binomial deviance of y at the share that φ expects is at
most c. So the furthest y splits c as r² + ρ²: the share is its own limit at r², and y has the deviance ρ² from it.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import expit

from elsurv._core.solvers import newton_roots, scan
from elsurv._data import columns, settings
from elsurv._data.sample import read_weights
from elsurv._data.subjects import check_subjects_are_named, first_and_last_rows
from elsurv._errors import NotEstimableError, UnsupportedError, report_progress
from elsurv._inference.calibration import NoFailures
from elsurv._parametric.independent_fits import Parts
from elsurv._parametric.joint import Smooth
from elsurv._parametric.lifetimes import compress
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantities import TimeScale
from elsurv._types import Array

_CELLS = 200_000  # Units times points that are handled at once.
_MANY_UNITS = 2000  # From here, units with the same covariates are compressed,
_BIN = 0.01  # in bins this wide in z.
_ANGLES = np.linspace(0, math.pi / 2, 9)
_LARGEST_LOG_ODDS = 700.0


class Fleet(NamedTuple):
    """The n kinds of unit in service."""

    scale: TimeScale
    ages: Array
    """(n,)"""
    x: Array
    """(n, p)"""
    counts: Array
    """(n,)"""

    def merged(self, tau: float) -> "Fleet":
        """Return fewer kinds of unit that fail at the same rate, at about this τ."""
        if len(self.ages) < _MANY_UNITS or np.ptp(self.x, axis=0).any():
            return self
        is_new = self.ages == 0
        log_ages, width = np.log(self.ages[~is_new]), _BIN * self.scale.unit / tau
        ages, counts = np.zeros(1), self.counts[is_new].sum(keepdims=True)
        if len(log_ages):
            if np.ptp(log_ages) > width * len(log_ages):
                return self
            log_ages, _, more = compress(log_ages, np.zeros(len(log_ages), dtype=bool), self.counts[~is_new], width)
            ages, counts = np.append(ages, np.exp(log_ages)), np.append(counts, more)
        return Fleet(self.scale, ages, self.x[:1].repeat(len(ages), axis=0), counts)

    def log_odds(self, parts: Sequence[Array], horizons: Array) -> Array:
        """Return the log odds of the share that fails within each horizon."""
        (phi,) = parts
        tau = phi[..., -1:]
        failing, surviving = np.zeros((2, *phi.shape[:-1]))
        size = max(_CELLS // max(tau.size, 1), 1)
        for start in range(0, len(self.ages), size):
            ages, x, counts = (column[start : start + size] for column in (self.ages, self.x, self.counts))
            z = tau * self.scale.y(ages + horizons[:, None]) - phi[..., :-1] @ x.T
            cumulative = self.scale.family.between(z, tau * np.log1p(horizons[:, None] / ages) / self.scale.unit)
            failing -= np.expm1(-cumulative) @ counts
            surviving += np.exp(-cumulative) @ counts
            report_progress()
        return np.asarray(np.log(failing) - np.log(surviving))


def _most_failures(log_odds: Array, size: float, root: Array) -> Array:
    """Return the largest count, not yet whole, whose binomial deviance from a share has this root."""
    log_odds = log_odds.clip(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)
    expected, rest = size * special.expit(log_odds), size * special.expit(-log_odds)

    def miss(more: Array, which: Array) -> tuple[Array, Array]:
        failed, left = expected[which] + more, np.maximum(rest[which] - more, 0.0)
        deviance = 2 * (special.kl_div(failed, expected[which]) + special.kl_div(left, rest[which]))
        return np.sqrt(deviance) - root[which], (np.log(failed / left) - log_odds[which]) / np.sqrt(deviance)

    guess = root * np.sqrt(expected * rest / size) + root**2 / 8
    return np.asarray(expected + newton_roots(miss, np.maximum(guess, 1e-9), rest, 1e-10))


def prediction_limits(targets: Smooth, size: float, threshold: float) -> Array:
    """Return the least and the greatest whole count that is accepted, for each of some log odds among `size` units."""
    sides = np.tile([-1.0, 1.0], len(targets.at))

    def furthest(angle: Array, which: Array) -> Array:
        """On the lower side, this is the greatest count of survivors."""
        log_odds = targets.joint.limits(targets.take(which // 2), sides[which] * math.sqrt(threshold) * np.sin(angle))
        return _most_failures(sides[which] * log_odds, size, math.sqrt(threshold) * np.cos(angle))

    def whole(count: Array) -> Array:
        return np.minimum(np.floor(count + 1e-9 * size), size)

    counts, _, _ = scan(furthest, _ANGLES, len(sides), lambda best, rise: whole(best) == whole(best + rise))
    return np.sort(np.column_stack([size - whole(counts[::2]), whole(counts[1::2])]), axis=1)


def _own_survivors(model: ParametricModel) -> Fleet:
    """Return the fit's units that are still running: those whose last row is censored, and not by another mode."""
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
    return Fleet(model.time_scale, ages, model.fitted.standardised(matrix), counts)


def _read_fleet(model: ParametricModel, ages: Any, weights: Any, X: Any) -> Fleet:
    if ages is None:
        if weights is not None or X is not None:
            raise ValueError("`weights` and `X` describe the units whose `ages` are given. Give those too.")
        return _own_survivors(model)
    found = model.read_ages(ages, "ages")
    if X is not None and not model.design.inputs:
        raise ValueError("This model has no covariates, so leave `X` out.")
    x = model.fitted.rows(model.design, model.design.table(X))
    counts = np.ones(len(found))
    if weights is not None:
        weights = weights if np.ndim(weights) else np.full(len(found), weights)
        counts = read_weights(weights)
    read = {"ages": found, "weights": counts} | ({} if len(x) == 1 else {"X": x})
    columns.check_aligned({"ages": ages, "weights": weights, "X": X if len(x) > 1 else None}, read)
    return Fleet(model.time_scale, found, np.broadcast_to(x, (len(found), x.shape[1])), counts)


class Forecast:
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
        self.parts = Parts({None: model}, "", model.calibration)
        joint = self.parts.joint
        self.targets = Smooth(joint, fleet.merged(joint.split(joint.newton.phi)[0][-1]).log_odds, self.horizons)

    def expected(self) -> Array:
        return np.asarray(self.size * expit(self.parts.joint.estimate(self.targets)))

    def limits(self, alpha: float) -> Array:
        threshold = self.parts.calibration.threshold(alpha)
        self.parts.check_bounded(threshold)
        return prediction_limits(self.targets, self.size, threshold)
