"""What the regression and parametric fitters share: `fit`, and lifelines' names for results."""

import contextlib
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data.calls import Call
from elsurv._data.frames import takes_formulas
from elsurv._data.sample import Sample, either_events
from elsurv._errors import NotEstimableError
from elsurv._models.base import Model
from elsurv._models.calibration import Calibration
from elsurv._types import Array
from elsurv.fitters._base import Fitter
from elsurv.fitters._estimator import lazy
from elsurv.fitters._inference import frame
from elsurv.reporting._numbers import percent

M = TypeVar("M", bound=Model)


def coefficient_columns(table: pd.DataFrame, level: str) -> pd.DataFrame:
    """Give a summary lifelines' names for its columns, and add their exponentials."""
    coef, lower, upper = table.to_numpy().T[:3]
    columns = {"coef": coef, "exp(coef)": np.exp(coef), f"coef lower {level}": lower, f"coef upper {level}": upper}
    columns |= {f"exp(coef) lower {level}": np.exp(lower), f"exp(coef) upper {level}": np.exp(upper)}
    columns |= {name: table[name].to_numpy() for name in table.columns[3:]}
    return pd.DataFrame(columns, index=table.index.rename("covariate"))


class CoefficientFitter(Fitter[M]):
    @property
    def params_(self) -> pd.Series:
        """The estimates, under lifelines' name."""
        return self.estimate_

    @property
    @lazy
    def confidence_intervals_(self) -> pd.DataFrame:
        """The limits, under lifelines' name and with its column names."""
        fit = self._fitted
        columns = [f"{percent(fit.alpha)} {side}-bound" for side in ("lower", "upper")]
        return frame(self._limits(fit.alpha), fit.model.names, columns).rename_axis("covariate")


class CovariateFitter(CoefficientFitter[M]):
    _prints_joint_test = False

    def _read(self, call: Call) -> Any:
        raise NotImplementedError

    def _build(self, data: Any, calibration: Calibration) -> M:
        raise NotImplementedError

    def _sample(self, design: Any = None, problem: Array | None = None, **columns: Any) -> Sample:
        call = Call.of(**columns)
        with contextlib.suppress(NotEstimableError):  # That is for each problem to say of its own rows.
            self._read(call)
        return call.sample(design, landmark=vars(self).get("landmark"), lifetimes=False, problem=problem)

    @takes_formulas
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        X: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data. Only `ParametricLRFitter` supports delayed entry.

        Parameters
        ----------
        durations, events, weights, entry, label, event_observed
            As in `HazardIntegralELFitter.fit`.
        X : frame or array, optional
            The covariates, with no column of ones. Text and categorical columns are coded against their first level.
        formula : str, optional
            After a frame, the right-hand side of a formula, such as "age + C(stage)". With none, every column that
            is not named in another argument is a covariate.
        """
        with self._fitting() as notes:
            events = either_events(events, event_observed)
            data = self._read(Call.of(X, durations=durations, events=events, entry=entry, weights=weights))
            model = self._pose(self._build, data)
        return self._keep(model, notes, label)
