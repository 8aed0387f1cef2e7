"""The marginal effect in a randomised trial, adjusted by balancing the covariates' means between the arms."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._core.distribution.balance import Balanced, balancing_weights
from elsurv._core.distribution.cell import Cell
from elsurv._core.distribution.components import Components
from elsurv._core.influence import row_influence
from elsurv._core.survival import from_end, masses
from elsurv._data.columns import listed
from elsurv._data.design import Design
from elsurv._data.sample import Sample
from elsurv._data.settings import check_independent, redundant_columns
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._models.base import Columns, Model, Outcome
from elsurv._models.calibration import Calibration, Inflated
from elsurv._models.counts import GroupCounts
from elsurv._models.estimand import describe
from elsurv._models.means.points import row_places
from elsurv._models.means.problems import Cells, MeanQuestion
from elsurv._types import Array, Facts


def _check_combination(sample: Sample, calibration: Calibration) -> None:
    if sample.stratum is not None:
        raise UnsupportedError("`X` and `strata` cannot be combined.", "Put the strata among the columns of `X`.")
    if sample.robust:
        raise UnsupportedError(
            "`X` is for randomised rows that count equally, and cannot go with `robust` or `cluster`.", "Leave one out."
        )
    if not calibration.is_default:
        raise UnsupportedError(
            "With `X`, the threshold has its own correction for small samples.", "Use calibration='chi2'."
        )


def _unbalanced(counts: Array, in_second: Array, x: Array, sources: list[Any]) -> NotEstimableError:
    """Name the first covariate that cannot be balanced alone, or else the first that cannot with those before it."""
    columns = range(x.shape[1])
    alone = (j for j in columns if balancing_weights(counts, in_second, x[:, [j]]) is None)
    together = (j for j in columns if balancing_weights(counts, in_second, x[:, : j + 1]) is None)
    j = next(alone, None)
    how = "" if j is not None else " together with those before it"
    return NotEstimableError(
        f"The arms cannot be balanced on the covariate {sources[next(together) if j is None else j]!r}{how}: their "
        "values do not overlap, as when a level is seen in one arm only.",
        "Merge its levels, or leave it out.",
    )


class AdjustedModel(Model):
    def __init__(self, sample: Sample, question: MeanQuestion, design: Design, calibration: Calibration) -> None:
        _check_combination(sample, calibration)
        self.counts = GroupCounts.of(sample, question.landmark)
        self.comparison = question.comparison
        self.no_effect = question.comparison.no_effect
        self.words = "adjusted " + question.comparison.preamble + describe(question.parts, question.plain_words)
        self.covariates = design.inputs
        cells = Cells(replace(sample, extra={}), question)
        assert cells.payoffs is not None and sample.group is not None
        self.names = cells.names
        self.is_vector = question.is_list or len(self.names) > 1
        for support in cells.supports:
            if not support.payoff.varies():
                raise NotEstimableError(
                    f"There are no events, or no survivors,{support.where} in the estimand's range, and the adjustment "
                    "needs both.",
                    "Leave out `X`.",
                )
        self.fewest_events = cells.fewest_events()
        self.rows = cells.rows
        self.observed = cells.observed
        self.times = [
            support.points.time[: len(cell.events)]
            for support, cell in zip(cells.supports, cells.observed, strict=True)
        ]
        self.places = [
            row_places(support.table, own, cells.payoffs.causes, support.points).within(len(cell.hazard))
            for support, own, cell in zip(cells.supports, cells.samples, cells.observed, strict=True)
        ]
        self.unadjusted = cells.contrasts(cells.observed, len(self.names))

        counts = sample.counts.copy()
        x = sample.extra["X"] - counts @ sample.extra["X"] / counts.sum()
        kept = np.flatnonzero(~redundant_columns(x * (np.ptp(x, axis=0) > 0)))  # Collinear columns add no constraint.
        x = x[:, kept] / np.abs(x[:, kept]).max(axis=0)
        left = counts.sum() - 2 - len(kept)
        if left < 1:
            raise NotEstimableError(f"There are {len(kept)} covariates for {counts.sum():g} subjects.", "Use fewer.")
        self.calibration = Inflated(calibration, (counts.sum() - 2) / left, f"for {len(kept)} covariate(s)")
        balanced = balancing_weights(counts, sample.group == 1, x)
        if balanced is None:
            raise _unbalanced(counts, sample.group == 1, x, [design.sources[j] for j in kept])
        self.problem = Balanced(counts, *balanced, self._parameter)
        check_independent(self._parameter(self.problem.weights)[1], self.names, "estimands")

    def _cells(self, weights: Array) -> list[Cell]:
        """Count each arm's events and risk sets under some weights."""
        cells = []
        for rows, (first, stop, failed), cell in zip(self.rows, self.places, self.observed, strict=True):
            own = weights[rows]
            size = len(cell.events)
            events = np.bincount(stop, own * failed, size + 1)[1:]
            at_risk = from_end(np.bincount(stop, own, size + 1) - np.bincount(first, own, size + 1))[1:]
            cells.append(Cell(events, at_risk, cell.numerator, cell.denominator))
        return cells

    def _parameter(self, weights: Array) -> tuple[Array, Array]:
        cells = self._cells(weights)
        problem = Components(cells, self.unadjusted.coefficients, self.unadjusted.divisors)
        gradient = np.empty((len(weights), len(self.names)))
        for rows, places, cell, slopes in zip(self.rows, self.places, cells, problem.slopes.T, strict=True):
            gradient[rows] = row_influence(cell.hazard_effects() * slopes, cell.hazard, *places)
        return problem.estimate, gradient * weights[:, None]

    @property
    def estimate(self) -> Array:
        return self.problem.estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self.problem.limits(j, c) for j, c in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        statistic, weights = self.problem.solve(theta, list(which))
        return Outcome(statistic, functools.partial(self._distributions, weights))

    def _distributions(self, weights: Array | None) -> Columns:
        cells = [] if weights is None else self._cells(weights)
        mass = [masses(np.append(cell.hazard, 1.0)) for cell in cells]
        group = np.repeat(np.arange(len(cells)), [len(own) for own in mass]) if cells else np.empty(0, dtype=int)
        time = np.concatenate(self.times)[: len(group)]
        return {"time": time, "mass": np.concatenate([np.empty(0), *mass]), **self.counts.labels(group)}

    def facts(self) -> Facts:
        likelihood = ("likelihood", "empirical, of the subjects' weights")
        balanced = ("balanced on", listed(self.covariates))
        return [("estimand", self.words), likelihood, balanced, *self.counts.facts(self.comparison.joining_word)]

    def notes(self) -> list[str]:
        needs = "The adjustment needs randomisation: it sharpens the marginal effect, and does not remove confounding."
        return [needs, *super().notes()]
