"""The base of the fitters that have covariates: terms, contrasts, a journal's page, and lifelines' names."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from elsurv._base.base_fitter import INTERVAL_COLUMNS, computing, labelled_frame, lazy
from elsurv._base.inference import sided_limits
from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._base.regression_report import EffectScale, ModelPage, read_labels, term_lines
from elsurv._data import settings
from elsurv._errors import UnboundedWarning, warn
from elsurv._inference.coefficients import CoefficientModel, TermTest
from elsurv._segments import true_indices
from elsurv._types import Alternative, Array, Facts
from elsurv.reporting._numbers import percent

M = TypeVar("M", bound=CoefficientModel)


def coefficient_columns(table: pd.DataFrame, level: str) -> pd.DataFrame:
    """Give a summary lifelines' names for its columns, and add their exponentials."""
    coef, lower, upper = table.to_numpy().T[:3]
    columns = {"coef": coef, "exp(coef)": np.exp(coef), f"coef lower {level}": lower, f"coef upper {level}": upper}
    columns |= {f"exp(coef) lower {level}": np.exp(lower), f"exp(coef) upper {level}": np.exp(upper)}
    columns |= {name: table[name].to_numpy() for name in table.columns[3:]}
    return pd.DataFrame(columns, index=table.index.rename("covariate"))


def tests_frame(tests: Sequence[TermTest]) -> pd.DataFrame:
    """Return a frame with a row for each term's test."""
    terms = pd.Index([test[0] for test in tests], name="term", tupleize_cols=False)
    return pd.DataFrame([test[1:] for test in tests], terms, ["test_statistic", "degrees_of_freedom", "p"])


def _contrast_name(names: Sequence[Any], multipliers: Array) -> str:
    """Write a contrast as a sum, such as "a - 2 * b"."""
    text = ""
    for j in true_indices(multipliers):
        size = "" if abs(multipliers[j]) == 1 else f"{abs(multipliers[j]):g} * "
        text += f" {'-' if multipliers[j] < 0 else '+'} {size}{names[j]}"
    return text.removeprefix(" + ").lstrip(" ")


class RegressionFitter(ParameterFitter[M]):
    """A fitter whose components include the coefficients of covariates."""

    def _by_covariate(self, values: Array, name: str) -> pd.Series:
        index = pd.Index(self._model.names, name="covariate", tupleize_cols=False)
        return pd.Series(values, index=index, name=name, copy=True)

    @property
    def params_(self) -> pd.Series:
        """The estimated coefficients, under lifelines' name. In a Cox model they are log hazard ratios."""
        return self._by_covariate(self._estimate(), "coef")

    @property
    @lazy
    def confidence_intervals_(self) -> pd.DataFrame:
        """The limits, under lifelines' name and with its column names."""
        fit = self._fitted
        columns = [f"{percent(fit.alpha)} {side}-bound" for side in ("lower", "upper")]
        return labelled_frame(self._limits(fit.alpha), fit.model.names, columns).rename_axis("covariate")

    def term_tests(self) -> pd.DataFrame:
        """Test each term of the formula, or each column of `X`, with all the others in the model.

        A factor or a spline has several coefficients, which are tested together. A term that is also in an
        interaction is tested where the other variable is 0, or at its reference level.

        Returns
        -------
        DataFrame
            A row per term, with `test_statistic`, `degrees_of_freedom` and `p`. Each is that of `test(term)`.
        """
        model = self._model
        with computing("Testing"):
            tests = model.term_tests()
        return tests_frame(tests)

    def _report_heading(self) -> tuple[str, EffectScale, Facts]:
        """Return the default title of `report`, what its estimates are, and its lines about the model."""
        raise NotImplementedError

    def report(self, *, title: str | None = None, labels: Mapping[Any, str] | None = None) -> ModelPage:
        """Return a page for a journal, which has `print_summary`, all the exports, and `plot` for a forest plot.

        It has plain labels, each level's counts and the reference level, "ratio (lower, upper)", and the p-value of
        `term_tests` for each term. A spline has that p-value alone.

        Parameters
        ----------
        title : str, optional
        labels : dict, optional
            Words for some of the variables, such as ``{"age": "Age, per year"}``.
        """
        fit, model = self._fitted, self._model
        labels = read_labels(labels, model)
        default_title, effect, facts = self._report_heading()
        title = settings.text(title, "title") or default_title
        if not model.terms:
            raise ValueError("This model has no covariates, so it has no table. Use print_summary.")
        table = self._table(self._limits(fit.alpha))
        with computing("Report"):
            lines = list(term_lines(model, table, effect, labels))
        facts = [*model.counts.facts(), *facts]
        counted = f"Events/{model.counts.unit}"
        return ModelPage(model, title, facts, counted, effect.name, fit.alpha, lines, fit.notes, effect, lines)

    def contrast_interval(
        self, contrast: Mapping[Any, float], *, alpha: float | None = None, alternative: Alternative = "two-sided"
    ) -> pd.DataFrame:
        """Return the profile interval for a linear combination of the coefficients, on their own scale.

        Parameters
        ----------
        contrast : dict
            A multiplier for some of the names in `params_`. With "trt * male" as the formula, the effect of treatment
            among men is ``{"trt": 1, "trt:male": 1}``.
        alpha, alternative
            As in `interval`.

        Returns
        -------
        DataFrame
            One row, with `estimate`, `lower` and `upper`.
        """
        alpha = self._alpha(alpha)
        multipliers = self._model.read_contrast(contrast)
        with computing("Limits"):
            row = self._contrast(multipliers, alpha, alternative)
        return labelled_frame(row[None], [_contrast_name(self._model.names, multipliers)], INTERVAL_COLUMNS)

    def _contrast(self, multipliers: Array, alpha: float, alternative: Alternative) -> Array:
        """Return a contrast's estimate and its two limits."""
        model, j = self._model.reparametrised(multipliers)
        limits = sided_limits(lambda two_sided: model.limits(two_sided, [j]), alpha, alternative)
        if not np.isfinite(model.estimate[j]):
            warn(UnboundedWarning, "The data give this contrast no finite estimate. Its limits stand.")
        return np.append(model.estimate[j], limits)
