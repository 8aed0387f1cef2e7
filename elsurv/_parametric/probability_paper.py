"""The observed points on probability paper and on a life–stress plot.

Probability paper (Nelson 1982) plots the proportion failed against log time, on a vertical scale that makes the model's
distribution function a straight line. A plotting position is a nonparametric estimate of that proportion, which allows
for censoring.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._core.survival import kaplan_meier, lagged
from elsurv._core.turnbull.estimate import TurnbullEstimate
from elsurv._data.bounds import distinct_bounds
from elsurv._data.columns import listed
from elsurv._data.sample import Sample
from elsurv._data.tables import count
from elsurv._errors import UnsupportedError
from elsurv._parametric.lifetimes import MAX_LEVELS, Lifetimes
from elsurv._types import Array

_PROPORTION_TOLERANCE = 1e-7  # A proportion this near 1 is 1, which is off the paper.


class LevelPositions(NamedTuple):
    """The plotting positions of the rows at one level of the covariates.

    `covariates` is that level, as a frame of one row, and `failed` is the proportion that has failed by each `time`.
    """

    covariates: pd.DataFrame
    time: Array
    failed: Array


def _turnbull_positions(lower: Array, upper: Array, counts: Array) -> tuple[Array, Array]:
    """Return the inspection times, and Turnbull's (1976) estimate of the proportion that has failed by each."""
    bounds, lower_index, upper_index = distinct_bounds(lower, upper)
    estimate = TurnbullEstimate(bounds[:-1], lower_index, upper_index, counts)
    times = bounds[estimate.innermost_last // 2]
    return times[times < np.inf], np.cumsum(estimate.mass)[times < np.inf]


def plotting_positions(sample: Sample) -> tuple[Array, Array]:
    """Return the failure times, and the midpoint of the Kaplan–Meier jump in the proportion failed at each.

    With no censoring or ties, the ith of n failures is at (i − ½) / n.
    """
    table = count(sample)
    survival = kaplan_meier(table.events / table.at_risk)
    failed = 1 - (survival + lagged(survival, 1.0)) / 2
    is_shown = (table.events > 0) & (failed < 1)
    return table.time[is_shown], failed[is_shown]


def positions_by_level(data: Lifetimes, required: bool) -> list[LevelPositions]:
    """Return the plotting positions at each level of the covariates.

    If there are too many levels, raise an error if the positions are `required`, and otherwise return none.
    """
    if data.levels is None:
        if required:
            raise UnsupportedError(
                f"The covariates take over {MAX_LEVELS} values, which is too many for points on probability paper.",
                "Pass `X` with the rows to draw a line for.",
            )
        return []
    sample = data.sample
    covariates, codes = data.levels
    levels = []
    _, lower, upper = data.bounds()
    for code, rows in enumerate(sample.partition(codes, len(covariates))):
        if data.upper is None:
            time, failed = plotting_positions(sample.subsample(rows))
        else:
            time, failed = _turnbull_positions(lower[rows], upper[rows], sample.counts[rows])
        is_on_paper = (failed > 0) & (failed < 1 - _PROPORTION_TOLERANCE)
        levels.append(
            LevelPositions(covariates=covariates.iloc[[code]], time=time[is_on_paper], failed=failed[is_on_paper])
        )
    return levels


def stress_points(data: Lifetimes, stress: Any) -> pd.DataFrame:
    """Return the points of a life–stress plot: each row's covariates, indexed by its `time` and whether it `failed`.

    A failure between two inspections is put midway between them.
    """
    inputs = data.design.inputs
    if stress not in inputs and (stress is not None or len(inputs) != 1):
        raise ValueError(f"`stress` must name one of the model's covariates, which are [{listed(inputs)}].")
    if data.levels is None:
        raise UnsupportedError(f"The covariates take over {MAX_LEVELS} values, and so are not the levels of a test.")
    covariates, codes = data.levels
    if not pd.api.types.is_numeric_dtype(covariates[inputs[0] if stress is None else stress]):
        raise ValueError("`stress` must be a column of numbers. For levels with names, use plot_probability.")
    _, lower, upper = data.bounds()
    is_failed = upper < np.inf
    index = pd.MultiIndex.from_arrays(
        [np.where(is_failed, (lower + upper) / 2, lower), is_failed], names=["time", "failed"]
    )
    return covariates.iloc[codes].set_axis(index)
