"""A parametric fit as a page for a journal or a test report: its shape, scale, B-lives and life ratios."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._base.base_fitter import FittedState, computing
from elsurv._base.regression_report import EffectScale, ModelPage, ReportLine, read_labels, term_lines
from elsurv._data import settings
from elsurv._errors import Note
from elsurv._parametric.model import ParametricModel
from elsurv._parametric.quantity_model import QuantityModel
from elsurv._types import Facts
from elsurv.reporting._numbers import count_text, show

DISTRIBUTION_NAMES = {
    "weibull": "Weibull",
    "lognormal": "Lognormal",
    "loglogistic": "Log-logistic",
    "exponential": "Exponential",
}
_SCALE_MEANINGS = {
    "weibull": "characteristic life",
    "lognormal": "median",
    "loglogistic": "median",
    "exponential": "mean life",
}
_LIFE_RATIO = EffectScale("Life ratio", np.exp, is_of_life=True)


def life_report(
    model: ParametricModel,
    fit: FittedState[ParametricModel],
    coefficient_table: Callable[[], pd.DataFrame],
    quantiles: ArrayLike,
    *,
    title: str | None,
    labels: Mapping[Any, str] | None,
    X: Any,
    time_unit: str | None,
) -> ModelPage:
    """Build the page of `ParametricLRFitter.report`, which describes `quantiles` and the keyword arguments.

    `coefficient_table` returns the estimates and limits of the parameters. It is called only if there are covariates.
    """
    covariate_labels = read_labels(labels, model)
    proportions = [settings.proportion(point, "quantiles") for point in settings.points(quantiles, "quantiles")]
    inputs = model.design.inputs
    if X is not None and not inputs:
        raise ValueError("This model has no covariates, so leave `X` out.")
    X = (model.design.typical or None) if X is None else X
    table = model.design.table(X)
    if len(table.index) != 1:
        raise ValueError(f"The page's lives are for one row of `X`, and it has {len(table.index)}.")

    notes: list[Note] = []
    with computing("Report", notes):
        lines = [_shape_line(model, fit.alpha)]
        suffix = f", {time_unit}" if settings.text(time_unit, "time_unit") else ""
        lives = _life_lines(model, proportions, X, fit.alpha, suffix)
        if inputs:
            row = ", ".join(f"{covariate_labels.get(name, name)} {show(table[name].iloc[0])}" for name in inputs)
            lines += [ReportLine(f"At {row}"), *(line._replace(label=f"  {line.label}") for line in lives)]
            effects = list(term_lines(model, coefficient_table(), _LIFE_RATIO, covariate_labels))
            lines += [ReportLine("Life ratios"), *(line._replace(label=f"  {line.label}") for line in effects)]
        else:
            effects = []
            lines += lives

    unit = "units" if model.counts.unit == "subjects" else model.counts.unit
    title = settings.text(title, "title") or f"{DISTRIBUTION_NAMES[model.distribution]} life analysis"
    facts, notes = _facts(model, unit), [*fit.notes, *notes]
    return ModelPage(model, title, facts, f"Failures/{unit}", "Estimate", fit.alpha, lines, notes, _LIFE_RATIO, effects)


def _facts(model: ParametricModel, unit: str) -> Facts:
    """Return the lines above the table, which describe the data and the model. `unit` is the word for the rows."""
    counts, name = model.counts, DISTRIBUTION_NAMES[model.distribution]
    facts = [("data", f"{count_text(counts.subjects[0])} {unit}, {count_text(counts.events[0])} failures")]
    if model.data.censoring != "right":
        facts.append(("censoring", model.data.censoring))
    facts += [fact for fact in counts.facts() if fact[0] == "landmark"]
    return [*facts, ("model", f"{name}, with one shape for all units" if model.design.inputs else name)]


def _shape_line(model: ParametricModel, alpha: float) -> ReportLine:
    """Return the line for the shape 1 / sigma, or for sigma itself, by which the lognormal is usually described."""
    label, power = ("Sigma (standard deviation of log life)", 1) if model.distribution == "lognormal" else ("Shape", -1)
    if model.sigma_known:
        return ReportLine(label, numbers=f"{show(model.sigma_known**power)} (fixed)")
    limits = model.limits(alpha, [model.n_coefficients])[0] ** power
    # Taking reciprocals reverses the order of the limits.
    return ReportLine(label, numbers=[np.float64(model.sigma) ** power, *limits[::power]])


def _life_lines(
    model: ParametricModel, proportions: list[float], X: Any, alpha: float, suffix: str
) -> Iterator[ReportLine]:
    """Yield the lines for the scale, each B-life and the mean life, at one row of covariates."""
    lives: list[tuple[str, float | None, str]] = [("scale", None, f"Scale ({_SCALE_MEANINGS[model.distribution]})")]
    lives += [("quantile", proportion, f"B{100 * proportion:g} life") for proportion in proportions]
    if model.distribution != "exponential":  # The exponential's mean is its scale.
        lives.append(("mean", None, "Mean life"))
    for quantity, at, label in lives:
        life = QuantityModel(model, quantity, at, X)
        yield ReportLine(label + suffix, numbers=[*life.estimate, *life.limits(alpha, [0])[0]])
