"""Plotting positions for probability paper, which allow for censoring."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from elsurv._core.survival import kaplan_meier, lagged
from elsurv._data.counter import count
from elsurv._data.times import after, before, distinct
from elsurv._errors import NotConverged, UnsupportedError
from elsurv._models.parametric.lifetimes import MOST_LEVELS, Lifetimes
from elsurv._types import Array

_SETTLED = 1e-7  # Of the masses, which is far finer than a plot shows.


class Level(NamedTuple):
    """The rows that share their covariates, which `covariates` holds as a frame of one row."""

    covariates: pd.DataFrame
    time: Array
    failed: Array


def _turnbull(lower: Array, upper: Array, counts: Array) -> tuple[Array, Array]:
    """Return the inspection times, and Turnbull's (1976) estimate of the share that has failed by each."""
    ends = distinct(upper)
    first = np.where(lower == upper, ends.searchsorted(before(lower)), ends.searchsorted(after(lower), side="right"))
    stop = ends.searchsorted(after(upper), side="right")
    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(100_000):
        running = np.append(0, np.cumsum(mass))
        share = counts / (running[stop] - running[first]) / counts.sum()
        previous = mass
        mass = mass * np.cumsum(np.bincount(first, share, len(ends) + 1) - np.bincount(stop, share, len(ends) + 1))[:-1]
        if np.abs(mass - previous).max() < _SETTLED:
            shown = np.isfinite(ends) & (mass > 1e-3 / counts.sum())
            return ends[shown], np.cumsum(mass)[shown]
    raise NotConverged("the plotting positions did not settle.")


def levels(data: Lifetimes, required: bool) -> list[Level]:
    """Return the plotting positions at each level of the covariates. With too many there are none, unless `required`.

    An exact failure is plotted midway up its Kaplan–Meier jump, which with no censoring is (i − ½) / n.
    """
    if data.levels is None:
        if required:
            raise UnsupportedError(
                f"The covariates take over {MOST_LEVELS} values, which is too many for points on probability paper.",
                "Pass `X` with the rows to draw a line for.",
            )
        return []
    sample = data.sample
    covariates, codes = data.levels
    found = []
    _, lower, upper = data.bounds()
    for code, rows in enumerate(sample.partition(codes, len(covariates))):
        if data.upper is None:
            table = count(sample.cell(rows))
            survival = kaplan_meier(table.events / table.at_risk)
            time, failed = table.time[table.events > 0], (1 - (survival + lagged(survival, 1.0)) / 2)[table.events > 0]
        else:
            time, failed = _turnbull(lower[rows], upper[rows], sample.counts[rows])
        inside = (failed > 0) & (failed < 1 - _SETTLED)
        found.append(Level(covariates.iloc[[code]], time[inside], failed[inside]))
    return found
