"""Owen's empirical likelihood for the mean of uncensored rows."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from elsurv._core import Array, owen
from elsurv._data import settings
from elsurv._data.sample import read_values
from elsurv._errors import numerical
from elsurv.fitters._base import Fitter
from elsurv.fitters._mean import value_names
from elsurv.fitters._model import Facts, Model, Outcome


class OwenModel(Model):
    def __init__(self, values: Array, counts: Array, rows: Any, names: Sequence[Any]) -> None:
        self.values, self.counts, self.rows, self.names = values, counts, rows, names
        self.is_vector = len(names) > 1

    @property
    def estimate(self) -> Array:
        mean: Array = self.counts @ self.values / self.counts.sum()
        return mean

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        return np.array([owen.limits(self.values[:, j], self.counts, self.threshold(alpha, [j])) for j in which])

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        statistic, mass = owen.solve(self.values[:, which] - theta, self.counts)
        return Outcome(statistic, {"row": self.rows[: len(mass)], "mass": mass})

    def facts(self) -> Facts:
        return [("estimand", "mean"), ("likelihood", "empirical"), ("data", f"{self.counts.sum():.12g} subjects")]

    def notes(self) -> list[str]:
        return []


class UncensoredMeanELFitter(Fitter[OwenModel]):
    """Owen's empirical likelihood for the mean of uncensored rows, in any dimension.

    Parameters
    ----------
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> fitter = UncensoredMeanELFitter().fit(load_veteran()[["karno", "age"]])
    >>> round(fitter.test([60, 57]).test_statistic, 4)
    2.5502
    """

    def __init__(self, *, alpha: float = 0.05, label: str | None = None) -> None:
        self.alpha, self.label = alpha, label
        self._check_settings()

    @numerical
    def fit(self, values: ArrayLike, *, weights: ArrayLike | None = None, label: str | None = None) -> Self:
        """Fit to rows of values.

        Parameters
        ----------
        values : array-like
            One column, or a frame or array with a column per component.
        weights : array-like, optional
            How many subjects each row stands for.
        label : str, optional
            The name for this fit's results.
        """
        self._check_settings()
        matrix, counts, rows = read_values(values, weights)
        names = value_names(values, matrix)
        if not (varies := np.ptp(matrix, axis=0) > 0).all():
            raise ValueError(f"{names[int(varies.argmin())]!r} is constant in `values`, so it is redundant. Remove it.")
        settings.check_independent(matrix - matrix[0], names, "columns of `values`")
        return self._keep(OwenModel(matrix, counts, rows, names), label)
