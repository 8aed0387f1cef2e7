"""`MarginalResult`: the standardised estimates from `marginal`, with a fitter's intervals, tests and exports."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from elsurv._base.base_fitter import FittedState, computing, mark_unavailable
from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._cox.marginal_model import MarginalModel
from elsurv.reporting._numbers import minus_log2_p
from elsurv.reporting._page import Page

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MarginalResult(ParameterFitter[MarginalModel]):
    """Standardised estimates at each level of an exposure, and their contrasts. It is made by `marginal`.

    Its rows are the levels, with the reference first and names such as "stage = II", and then the contrasts. With two
    levels the last row is called "difference" or "ratio", and with more each is like "difference, stage = II". Only the
    contrasts have p-values in `summary`.

    `test()` is of no effect at any level. `test` also takes a value for each contrast, or a dict of some rows' names.
    """

    def __init__(self, fit: FittedState[MarginalModel]) -> None:
        self._fit = fit

    def _summary_table(self) -> pd.DataFrame:
        model = self._model
        with computing("Testing"):
            statistics = model.statistics_alone(np.full(len(model.contrasts), model.no_effect), model.contrasts)
        p = [model.p_value(statistic, [j]) for statistic, j in zip(statistics, model.contrasts, strict=True)]
        table = super()._summary_table()
        table["p"] = [np.nan] * model.n_levels + p
        table["-log2(p)"] = [np.nan] * model.n_levels + list(map(minus_log2_p, p, statistics))
        return table

    def _printed(self, table: pd.DataFrame) -> pd.DataFrame:
        """Leave the levels' p-values blank."""
        table = table.astype(object)
        table.iloc[: self._model.n_levels, -2:] = None
        return table

    def _page(self, decimals: int | None) -> Page:
        label = self._fitted.label
        title = "Standardised estimates" + ("" if label == self._default_label else f": {label}")
        return dataclasses.replace(super()._page(decimals), title=title)

    def __repr__(self) -> str:
        return self._page(None).ascii()

    def _forest_rows(self) -> list[int]:
        return self._model.contrasts

    def plot(self, ax: "Axes | None" = None, *, component: Any = None, **kwargs: Any) -> "Axes":
        """Plot the profile of the contrast with its limits, or with three or more levels each contrast's interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        component : str, optional
            Plot the profile of the row that has this name.
        **kwargs
            Passed to matplotlib's `plot`.
        """
        if component is None and self._model.n_levels == 2:
            component = self._model.names[-1]
        return super().plot(ax, component=component, **kwargs)


mark_unavailable(
    MarginalResult, "get_params set_params", "It is a result. Change the fitter, and call `marginal` again."
)
