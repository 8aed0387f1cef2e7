"""The failures to come among the units that are still in service."""

from typing import Any

import numpy as np
from scipy.special import expit

from elsurv._core.parametric.forecast import Fleet, prediction_limits
from elsurv._core.parametric.joint import Smooth
from elsurv._data import columns, settings
from elsurv._data.sample import read_weights
from elsurv._data.subjects import check_subjects_are_named, first_and_last_rows
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._models.calibration import NoFailures
from elsurv._models.parametric.joint import Parts
from elsurv._models.parametric.model import ParametricModel
from elsurv._types import Array


def _own_survivors(model: ParametricModel) -> Fleet:
    """Return the fit's units that are still running: those whose last row is censored, and not by another mode."""
    sample, remedy = model.data.sample, "Or give the `ages` of the units in service."
    check_subjects_are_named(sample, "The number of units in service", remedy, strict=True)
    _, lower, upper = model.data.bounds()
    is_running = (upper == np.inf) & ~sample.extra.get("has_failed", np.False_)
    _, rows = first_and_last_rows(sample)
    rows = rows[is_running[rows]]
    ages, counts = lower[rows], sample.counts[rows]
    matrix = sample.extra["X"][rows] if model.design.names else np.empty((len(rows), 0))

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
