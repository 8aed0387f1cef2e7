"""The planned test, run on simulated trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, get_args

import numpy as np
import pandas as pd

from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._cox.base_fitter import ProportionalHazardsFitter
from elsurv._curves.contrast_fitter import TwoSampleSurvivalELFitter
from elsurv._data import settings
from elsurv._data.design import Design
from elsurv._errors import UnsupportedError, collected_warnings
from elsurv._inference.batch import BatchResults
from elsurv._inference.estimand import is_built_in
from elsurv._inference.one_sided import one_sided_p
from elsurv._mean.fitters import TwoSampleMeanELFitter
from elsurv._segments import Segments
from elsurv._types import Alternative, Array
from elsurv.estimands import restricted_mean, survival_at
from elsurv.many._fits import Fits, frame_form_of
from elsurv.trial._plan import Direction
from elsurv.trial._planning.scenario import Trials

ARM = "arm"
"""The name of a regression's one covariate."""
_LOOKS_LIKE_A_RATIO = 0.7  # As a logarithm this is a margin of over 2, which no trial has. As a ratio it is usual.


@dataclass(frozen=True)
class Analysis:
    """A fitter, of which only the settings are used, and the arguments of its `test`."""

    fitter: Any
    direction: Direction
    theta: Any

    def __post_init__(self) -> None:
        fitter = self.fitter
        if isinstance(fitter, type):
            raise TypeError(f"`fitter` must be made first: write {fitter.__name__}(...).")
        if not self.is_maximal and not (
            isinstance(fitter, ParameterFitter) and (self.is_regression or self._takes_groups)
        ):
            raise TypeError(
                "`fitter` must compare two arms, as TwoSampleHazardDiffELFitter, TwoSampleMeanELFitter and "
                f"CoxPHELFitter do, and not be {type(fitter).__name__}."
            )
        fitter._check_settings()
        settings.choice(self.direction, "alternative", get_args(Direction))
        if vars(fitter).get("strata") is not None:
            raise ValueError("A plan has no strata. Leave `strata` out of the fitter.")
        if self.is_maximal and self.theta is not None:
            raise UnsupportedError(
                "The maximal test is of equal curves, and takes no `theta`.",
                "For a margin at one time, use TwoSampleMeanELFitter(survival_at(t)).",
            )
        if self.direction in ("benefit", "harm") and self.rises_with_survival is None:
            raise ValueError(
                f"alternative={self.direction!r} needs one estimand from elsurv.estimands, whose direction is known. "
                "For any other, use 'less' or 'greater'."
            )
        if self.is_log_ratio and isinstance(self.theta, Real) and float(self.theta) >= _LOOKS_LIKE_A_RATIO:
            raise ValueError(
                f"This fitter's `theta` is the logarithm of a ratio, so theta={self.theta} would be a margin of "
                f"{np.exp(float(self.theta)):.3g}. For a margin of {self.theta}, pass theta=np.log({self.theta}). If "
                f"you do mean the logarithm, pass theta={{{ARM!r}: {self.theta}}}."
            )

    @property
    def rises_with_survival(self) -> bool | None:
        """Whether the fitter's parameter is greater when the treated live longer, or None if that is not known."""
        fitter = self.fitter
        if isinstance(fitter, ProportionalHazardsFitter):
            return False
        if "estimand" not in vars(fitter):  # Quantiles, curves, lives and regressions of time.
            return True
        if vars(fitter).get("contrasts") is not None or vars(fitter).get("reference_estimand") is not None:
            return None
        if fitter.estimand is None:  # The mean life, or else the log-rank test.
            return isinstance(fitter, TwoSampleMeanELFitter)
        part, *others = fitter.estimand if isinstance(fitter.estimand, list | tuple) else [fitter.estimand]
        if others or not is_built_in(part):
            return None
        return isinstance(part, restricted_mean | survival_at)

    @property
    def alternative(self) -> Alternative:
        """The side of the null value on which the fitter's own parameter lies."""
        if self.direction == "benefit" or self.direction == "harm":
            return "greater" if self.rises_with_survival == (self.direction == "benefit") else "less"
        return self.direction

    @property
    def is_log_ratio(self) -> bool:
        return self.is_regression and vars(self.fitter).get("transform", "log") == "log"

    @property
    def is_maximal(self) -> bool:
        return isinstance(self.fitter, TwoSampleSurvivalELFitter)

    @property
    def is_regression(self) -> bool:
        return frame_form_of(self.fitter).has_formula

    @property
    def _takes_groups(self) -> bool:
        return "groups" in frame_form_of(self.fitter).stands_for.values()

    def columns(self, time: Array, event: Array, arm: Array) -> dict[str, pd.Series | pd.DataFrame]:
        """Return the keywords of the fitter's `fit`."""
        arms = {"X": pd.DataFrame({ARM: arm})} if self.is_regression else {"groups": pd.Series(arm)}
        return {"durations": pd.Series(time, copy=False), "events": pd.Series(event, copy=False), **arms}

    def hypothesis(self, names: Sequence[Any], no_effect: float | None) -> tuple[Array, list[int]]:
        """Return the null value, and which of a fit's components it is for."""
        theta = no_effect if self.theta is None else self.theta
        if theta is None:
            raise TypeError("This fitter has no natural null value. Give `theta`.")
        if np.isscalar(theta):
            theta = dict.fromkeys([ARM] if self.is_regression else names, theta)
        values, which = settings.hypothesis(theta, names)
        if self.alternative != "two-sided" and len(which) > 1:
            raise ValueError("A one-sided `alternative` needs a single component. Give the fitter one estimand.")
        return values, which


class PValues(Fits):
    """`p` has each trial's p-value, or NaN if it is refused. No limit is solved for."""

    def __init__(self, analysis: Analysis, trials: Trials, seed: int) -> None:
        super().__init__(analysis.fitter, len(trials.time))
        self.analysis = analysis
        self.seed = seed
        self.p = np.full(self.count, np.nan)
        trial, *rows = trials.rows()
        columns = analysis.columns(*rows)
        is_left = np.ones(self.count, dtype=bool) if analysis.is_maximal else self._as_batch(trial, columns)
        if is_left.any():
            self.one_at_a_time(columns, (np.arange(len(trial)), Segments.of(trial, self.count)), is_left)
        self.p[self.refused] = np.nan

    def _as_batch(self, trial: Array, columns: Mapping[str, Any]) -> Array:
        """Test together the trials that can be, and mark the others."""
        design = Design()
        try:
            with collected_warnings():
                sample = self.fitter._sample(**columns, design=design, dataset=trial)
        except ValueError:  # As when a landmark leaves nobody. Each trial's own fit says why.
            return np.ones(self.count, dtype=bool)
        return self.solve(sample, design, (np.arange(len(sample.time)), Segments.of(sample.dataset, self.count)))

    def _read_solved(self, datasets: Array, solved: BatchResults) -> None:
        posed, alternative = solved.batch, self.analysis.alternative
        assert posed is not None
        theta, which = self.analysis.hypothesis(posed.names, posed.no_effect)
        p = solved.p_values(which, theta=theta)
        is_above = posed.estimate[:, which[0]] > theta[0]
        self.p[datasets] = p if alternative == "two-sided" else one_sided_p(p, is_above, alternative)

    def _may_be_in_call(self, error: Exception) -> bool:
        """The rows are not the user's, so what is wrong with them, such as an empty arm, is only chance."""
        return isinstance(error, UnsupportedError)

    def _settings_for(self, dataset: int) -> dict[str, Any]:
        """Seed a bootstrap that has no seed of its own, so that results repeat."""
        given = super()._settings_for(dataset)
        is_unseeded = given["calibration"] == "bootstrap" and given.get("random_state", 0) is None
        return given | {"random_state": self.seed + dataset} if is_unseeded else given

    def _read_fitted(self, dataset: int, fitter: Any) -> None:
        null = []
        if not self.analysis.is_maximal:
            model = fitter._model
            theta, which = self.analysis.hypothesis(model.common_names, model.no_effect)
            null.append({model.names[j]: value for j, value in zip(which, theta.tolist(), strict=True)})
        result = self._attempt(dataset, lambda: fitter.test(*null, alternative=self.analysis.alternative))
        self.p[dataset] = np.nan if result is None else result.p_value
