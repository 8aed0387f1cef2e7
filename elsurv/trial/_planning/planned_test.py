"""The test that a protocol plans, and its p-values in a batch of simulated trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Self, get_args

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
from elsurv.many._fits import ManyFits, frame_form_of
from elsurv.trial._planning.scenario import SimulatedTrials
from elsurv.trial._settings import Direction

ARM = "arm"
"""The name of the treatment indicator, which is the only covariate of a regression."""
# A null value this large is taken for a ratio that was given in place of its logarithm. As a logarithm it would be a
# margin of over 2, which no trial has, whereas as a ratio it is usual.
_MAX_LOG_MARGIN = 0.7


@dataclass(frozen=True)
class PlannedTest:
    """The hypothesis test that is run on each trial: a fitter, with the arguments of its method `test`."""

    fitter: Any
    """A two-sample fitter or a regression. Only its settings are used, and it is never fitted itself."""
    direction: Direction
    """The alternative hypothesis as the user gave it, which may be "benefit" or "harm"."""
    theta: Any
    """The null value on the fitter's scale, or None for no effect."""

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
        if self.is_log_ratio and isinstance(self.theta, Real) and float(self.theta) >= _MAX_LOG_MARGIN:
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
        if "estimand" not in vars(fitter):  # It compares quantiles, survival curves or lives, or is a model of time.
            return True
        if vars(fitter).get("contrasts") is not None or vars(fitter).get("reference_estimand") is not None:
            return None
        if fitter.estimand is None:  # The default estimand is the mean life, or else the log-rank weight.
            return isinstance(fitter, TwoSampleMeanELFitter)
        estimand, *others = fitter.estimand if isinstance(fitter.estimand, list | tuple) else [fitter.estimand]
        if others or not is_built_in(estimand):
            return None
        return isinstance(estimand, restricted_mean | survival_at)

    @property
    def alternative(self) -> Alternative:
        """The side of the null value on which the fitter's parameter lies under the alternative hypothesis."""
        if self.direction == "benefit" or self.direction == "harm":
            return "greater" if self.rises_with_survival == (self.direction == "benefit") else "less"
        return self.direction

    @property
    def is_log_ratio(self) -> bool:
        """Whether the parameter is the logarithm of a hazard ratio or of a time ratio."""
        return self.is_regression and vars(self.fitter).get("transform", "log") == "log"

    @property
    def is_maximal(self) -> bool:
        """Whether this is the maximal test of two whole curves, which has no single parameter."""
        return isinstance(self.fitter, TwoSampleSurvivalELFitter)

    @property
    def is_regression(self) -> bool:
        return frame_form_of(self.fitter).has_formula

    @property
    def _takes_groups(self) -> bool:
        return "groups" in frame_form_of(self.fitter).stands_for.values()

    def without_bootstrap(self) -> "PlannedTest":
        """Return the same test with χ² in place of a bootstrap, which has that as its limit in large trials."""
        parameters = self.fitter.get_params()
        if parameters["calibration"] != "bootstrap":
            return self
        return replace(self, fitter=type(self.fitter)(**parameters | {"calibration": "chi2"}))

    def fit_arguments(self, time: Array, event: Array, arm: Array) -> dict[str, pd.Series | pd.DataFrame]:
        """Return the subjects' data as keywords of the fitter's `fit`, with the arm as a covariate or as a group."""
        arms = {"X": pd.DataFrame({ARM: arm})} if self.is_regression else {"groups": pd.Series(arm)}
        return {"durations": pd.Series(time, copy=False), "events": pd.Series(event, copy=False), **arms}

    def null_hypothesis(self, names: Sequence[Any], no_effect: float | None) -> tuple[Array, list[int]]:
        """Return the null values, and the indices of the components that they are for among a model's `names`.

        A single number is the null value of the arm's coefficient in a regression, and otherwise of every component.
        """
        theta = no_effect if self.theta is None else self.theta
        if theta is None:
            raise TypeError("This fitter has no natural null value. Give `theta`.")
        if np.isscalar(theta):
            theta = dict.fromkeys([ARM] if self.is_regression else names, theta)
        values, components = settings.null_hypothesis(theta, names)
        if self.alternative != "two-sided" and len(components) > 1:
            raise ValueError("A one-sided `alternative` needs a single component. Give the fitter one estimand.")
        return values, components


class TrialPValues(ManyFits):
    """The p-values of the planned test in k simulated trials, each of which is one data set.

    The trials are tested as a batch if the fitter allows it, and otherwise one at a time. No limits are computed.

    Parameters
    ----------
    test : PlannedTest
    trials : SimulatedTrials
    seed : int
        A bootstrap with no seed of its own uses this plus the index of the trial.

    Attributes
    ----------
    p : (k,) array
        Each trial's p-value, or NaN if the fitter refuses the trial.
    degrees : int
        The number of components that are tested together.
    n_fitted_alone : int
        How many of the trials could not be tested in a batch.
    """

    def __init__(self, test: PlannedTest, trials: SimulatedTrials, seed: int) -> None:
        super().__init__(test.fitter, len(trials.time), n_jobs=1)
        self.test = test
        self.seed = seed
        self.degrees = 1
        trial, *subjects = trials.to_columns()
        columns = test.fit_arguments(*subjects)
        is_remaining = np.ones(self.count, dtype=bool) if test.is_maximal else self._test_as_batch(trial, columns)
        self.n_fitted_alone = int(np.count_nonzero(is_remaining))
        if self.n_fitted_alone:
            self.one_at_a_time(columns, (np.arange(len(trial)), Segments.from_labels(trial, self.count)), is_remaining)
        self.p[self.refused] = np.nan

    def _clear(self, count: int) -> None:
        super()._clear(count)
        self.p = np.full(count, np.nan)

    def _part(self, datasets: Array) -> Self:
        part = super()._part(datasets)
        part.seed += int(datasets[0])  # A trial that is fitted alone is the only one in its part.
        return part

    def _include(self, datasets: Array, part: Self) -> None:
        super()._include(datasets, part)
        self.p[datasets] = part.p
        self.degrees = max(self.degrees, part.degrees)

    def _test_as_batch(self, trial: Array, columns: Mapping[str, Any]) -> Array:
        """Test together the trials that can be, and return the (k,) boolean mask of those that remain.

        `trial` holds the index of each subject's trial, and `columns` the keywords of `fit` for all the subjects.
        """
        design = Design()
        try:
            with collected_warnings():
                sample = self.fitter._sample(**columns, design=design, dataset=trial)
        except ValueError:  # As when a landmark leaves no subjects. A separate fit of each trial will give the reason.
            return np.ones(self.count, dtype=bool)
        return self.solve(
            sample, design, (np.arange(len(sample.time)), Segments.from_labels(sample.dataset, self.count))
        )

    def _read_batch(self, datasets: Array, solved: BatchResults) -> None:
        """Keep the p-values of the trials with the indices `datasets`, which were fitted as a batch."""
        model, alternative = solved.batch, self.test.alternative
        assert model is not None
        theta, components = self.test.null_hypothesis(model.names, model.no_effect)
        self.degrees = len(components)
        p = solved.p_values(components, theta=theta)
        is_above = model.estimate[:, components[0]] > theta[0]
        self.p[datasets] = p if alternative == "two-sided" else one_sided_p(p, is_above, alternative)

    def _read_fitted(self, dataset: int, fitter: Any) -> None:
        """Keep the p-value of one trial, to which this copy of the fitter has been fitted."""
        arguments = []  # The maximal test takes no null value.
        if not self.test.is_maximal:
            model = fitter._model
            theta, components = self.test.null_hypothesis(model.common_names, model.no_effect)
            self.degrees = len(components)
            arguments.append({model.names[j]: value for j, value in zip(components, theta.tolist(), strict=True)})
        result = self._attempt(dataset, lambda: fitter.test(*arguments, alternative=self.test.alternative))
        self.p[dataset] = np.nan if result is None else result.p_value

    def _may_be_mistake_in_call(self, error: Exception) -> bool:
        """Say whether an error may be the fault of the user's call.

        The data are simulated, so anything that is wrong with them, such as an empty arm, is only chance.
        """
        return isinstance(error, UnsupportedError)

    def _settings_for(self, dataset: int) -> dict[str, Any]:
        """Return the fitter's settings for one trial. A bootstrap with no seed gets one, so that results repeat."""
        params = super()._settings_for(dataset)
        is_unseeded = params["calibration"] == "bootstrap" and params.get("random_state", 0) is None
        return params | {"random_state": self.seed + dataset} if is_unseeded else params
