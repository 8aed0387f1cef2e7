"""A parametric fit as a page for a journal or a test report."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._errors import Note
from elsurv._models.parametric.model import ParametricModel
from elsurv._models.parametric.quantity import QuantityModel
from elsurv.fitters._covariates import CovariateFitter
from elsurv.fitters._estimator import working
from elsurv.fitters._journal import Effect, Line, ModelPage, read_labels, term_lines
from elsurv.reporting._numbers import count_text, show

_LAWS = {"weibull": "Weibull", "lognormal": "Lognormal", "loglogistic": "Log-logistic", "exponential": "Exponential"}
_SCALES = {"weibull": "characteristic life", "lognormal": "median", "loglogistic": "median", "exponential": "mean life"}
_LIFE_RATIO = Effect("Life ratio", np.exp, is_of_life=True)


def _shape(model: ParametricModel, alpha: float) -> Line:
    """The lognormal law is known by its sigma, and the others by their shape, which is its reciprocal."""
    label, power = ("Sigma (standard deviation of log life)", 1) if model.distribution == "lognormal" else ("Shape", -1)
    if model.sigma_known:
        return Line(label, numbers=f"{show(model.sigma_known**power)} (fixed)")
    limits = model.limits(alpha, [model.size])[0] ** power
    return Line(label, numbers=[np.float64(model.sigma) ** power, *limits[::power]])


def _lives(model: ParametricModel, shares: list[float], X: Any, alpha: float, unit: str) -> Iterator[Line]:
    asked: list[tuple[str, float | None, str]] = [("scale", None, f"Scale ({_SCALES[model.distribution]})")]
    asked += [("quantile", share, f"B{100 * share:g} life") for share in shares]
    asked += [("mean", None, "Mean life")] * (model.distribution != "exponential")
    for quantity, at, label in asked:
        own = QuantityModel(model, quantity, at, X)
        yield Line(label + unit, numbers=[*own.estimate, *own.limits(alpha, [0])[0]])


class ParametricPage(CovariateFitter[ParametricModel]):
    def report(
        self,
        *,
        title: str | None = None,
        labels: Mapping[Any, str] | None = None,
        quantiles: ArrayLike = (0.01, 0.1, 0.5),
        X: Any = None,
        time_unit: str | None = None,
    ) -> ModelPage:
        """Return a page for a journal: the shape, the scale and the B-lives, and then any covariates' life ratios.

        Parameters
        ----------
        title, labels
            As in `CoxPHELFitter.report`.
        quantiles : array-like
            The shares that have failed by each B-life.
        X : optional
            The one row of covariates for the scale and the lives. The default is their medians and commonest levels.
        time_unit : str, optional
            Such as "hours". It is only a label.
        """
        fit, model = self._fitted, self._model
        named = read_labels(labels, model)
        shares = [settings.share(share, "quantiles") for share in settings.points(quantiles, "quantiles")]
        inputs = model.design.inputs
        if X is not None and not inputs:
            raise ValueError("This model has no covariates, so leave `X` out.")
        X = (model.design.typical or None) if X is None else X
        table = model.design.table(X)
        if len(table.index) != 1:
            raise ValueError(f"The page's lives are for one row of `X`, and it has {len(table.index)}.")

        notes: list[Note] = []
        with working("Report", notes):
            lines = [_shape(model, fit.alpha)]
            lives = _lives(
                model, shares, X, fit.alpha, f", {time_unit}" if settings.text(time_unit, "time_unit") else ""
            )
            if inputs:
                lines.append(
                    Line("At " + ", ".join(f"{named.get(name, name)} {show(table[name].iloc[0])}" for name in inputs))
                )
                lines += [line._replace(label=f"  {line.label}") for line in lives]
                effects = term_lines(model, self._table(self._limits(fit.alpha)), _LIFE_RATIO, named)
                lines += [Line("Life ratios"), *(line._replace(label=f"  {line.label}") for line in effects)]
            else:
                lines += lives

        counts = model.counts
        unit = "units" if counts.unit == "subjects" else counts.unit
        law = _LAWS[model.distribution]
        facts = [("data", f"{count_text(counts.subjects[0])} {unit}, {count_text(counts.events[0])} failures")]
        facts += [("censoring", model.data.censoring)] * (model.data.censoring != "right")
        facts += [fact for fact in counts.facts() if fact[0] == "landmark"]
        facts.append(("model", law + ", with one shape for all units" * bool(inputs)))
        title = settings.text(title, "title") or f"{law} life analysis"
        return ModelPage(model, title, facts, f"Failures/{unit}", "Estimate", fit.alpha, lines, [*fit.notes, *notes])
