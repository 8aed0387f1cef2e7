"""What every model with covariates can do with its coefficients: test them a term at a time, and combine them."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.design import Design
from elsurv._errors import report_progress
from elsurv._inference.model import Model
from elsurv._types import Array

TermTest = tuple[Any, float, int, float]
"""A name, and its statistic, degrees of freedom and p-value."""


class CoefficientModel(Model):
    """A regression model, whose components include the coefficients of the columns that its `design` coded."""

    is_vector = True
    design: Design

    @abstractmethod
    def reparametrised(self, contrast: Array) -> tuple[Self, int]:
        """Reparametrise the model so that a (p,) contrast of the coefficients is one of them.

        Return the new model, and the index of that coefficient. Its profile interval is then the contrast's.
        """

    @property
    def terms(self) -> dict[Any, list[int]]:
        """The indices among `names` of each term's coefficients. A factor or a spline has several."""
        indices: dict[Any, list[int]] = {}
        for term, name in zip(self.design.sources, self.design.names, strict=True):
            indices.setdefault(term, []).append(settings.position(name, self.names))
        return indices

    def method_description(self) -> str:
        """Say for a reader where the intervals and the p-values come from."""
        return f"profile likelihood ratio ({self.calibration.description})"

    def term_tests(self) -> list[TermTest]:
        """Test each term's coefficients against 0, with all the others free."""
        terms = self.terms
        if not terms:
            raise ValueError("This model has no covariates, so it has no terms. Fit it with `X=` or a `formula`.")
        tests = []
        for term, which in terms.items():
            statistic = self.statistic(np.zeros(len(which)), which)
            tests.append((term, statistic, len(which), self.p_value(statistic, which)))
            report_progress(len(tests) / len(terms))
        return tests

    def hypothesis(self, theta: Any) -> tuple[Array, list[int]]:
        """Let a term's name stand for all its coefficients, and a name with no value for 0."""
        terms = self.terms
        if isinstance(theta, str):
            theta = {theta: 0.0}
        if not isinstance(theta, Mapping):
            return super().hypothesis(theta)
        values: dict[Any, Any] = {}
        for key, value in theta.items():
            names = [self.names[j] for j in terms[key]] if key in terms else [key]
            if repeated := [name for name in names if name in values]:
                raise ValueError(f"`theta` gives {listed(repeated)} twice, once through its term. Give it once.")
            values |= dict.fromkeys(names, value)
        return super().hypothesis(values)

    def read_contrast(self, contrast: Any) -> Array:
        """Return a multiplier for each coefficient, from those of some names."""
        if not isinstance(contrast, Mapping | pd.Series):
            raise TypeError(
                f"`contrast` must be a dict of names and multipliers, such as {{{self.names[-1]!r}: 1}}, not "
                f"{contrast!r:.60}."
            )
        multipliers = np.zeros(len(self.names))
        for name, value in contrast.items():
            multipliers[settings.position(name, self.names)] += settings.number(value, f"contrast[{name!r}]")
        if not multipliers.any():
            raise ValueError(f"`contrast` has no multiplier but 0. Give one to some of {listed(self.names)}.")
        return multipliers
