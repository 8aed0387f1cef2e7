"""A parametric fit as a page for a journal or a test report."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from elsurv._base.regression_report import EffectScale, ReportLine
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantity_model import QuantityModel
from elsurv.reporting._numbers import show

DISTRIBUTION_NAMES = {
    "weibull": "Weibull",
    "lognormal": "Lognormal",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential",
}
_SCALES = {"weibull": "characteristic life", "lognormal": "median", "loglogistic": "median", "exponential": "mean life"}
LIFE_RATIO = EffectScale("Life ratio", np.exp, is_of_life=True)


def shape_line(model: ParametricModel, alpha: float) -> ReportLine:
    """The lognormal law is known by its sigma, and the others by their shape, which is its reciprocal."""
    label, power = ("Sigma (standard deviation of log life)", 1) if model.distribution == "lognormal" else ("Shape", -1)
    if model.sigma_known:
        return ReportLine(label, numbers=f"{show(model.sigma_known**power)} (fixed)")
    limits = model.limits(alpha, [model.size])[0] ** power
    return ReportLine(label, numbers=[np.float64(model.sigma) ** power, *limits[::power]])


def life_lines(
    model: ParametricModel, proportions: list[float], X: Any, alpha: float, unit: str
) -> Iterator[ReportLine]:
    asked: list[tuple[str, float | None, str]] = [("scale", None, f"Scale ({_SCALES[model.distribution]})")]
    asked += [("quantile", proportion, f"B{100 * proportion:g} life") for proportion in proportions]
    asked += [("mean", None, "Mean life")] * (model.distribution != "exponential")
    for quantity, at, label in asked:
        own = QuantityModel(model, quantity, at, X)
        yield ReportLine(label + unit, numbers=[*own.estimate, *own.limits(alpha, [0])[0]])
