"""Checks of a fitted Cox model: whether its hazards are proportional, its residuals, and how well it ranks.

The score for coefficients that change with time, β + γ g(t), at γ = 0 (Grambsch and Therneau 1994).

With V a slot's covariance of x, the information has the blocks I₀ = Σ m V, I₁ = Σ m g V and I₂ = Σ m g² V. Allowing for
β, with A = I₁ I₀⁻¹, the score is U₁ − A U₀ and its variance is I₂ − A I₁. U₀ is 0 at the plain estimate.

Harrell's concordance: the weighted share of pairs, of a death and somebody who outlives it, that are ranked rightly.

Those who outlive a death are its risk set, less the others who die then. Tied predictions count a half.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from lifelines.utils import concordance_index
from scipy.interpolate import CubicSpline

from elsurv._cox.likelihood import PartialLikelihood
from elsurv._cox.model import CoxModel
from elsurv._cox.risk_sets import FineGrayRiskSets, RiskSets
from elsurv._cox.rows import CoxRows, Source
from elsurv._data.calls import FitArguments
from elsurv._data.columns import as_table
from elsurv._data.design import column_of, columns_of
from elsurv._data.tables import count
from elsurv._data.times import after
from elsurv._errors import FewEventsWarning, NotEstimableError, warn
from elsurv._inference.coefficients import TermTest
from elsurv._inference.model import if_possible
from elsurv._types import Array

_NO_INFORMATION = 1e-9  # On a slope, as a share of that on its coefficient, where g has unit variance.
_LEAST_UNIT = 1e-3  # The latter counts as at least this for each death, as a covariate may be constant in new rows.


class Slopes:
    """For (T,) values `g`, one at each event time, which are not all equal."""

    def __init__(self, likelihood: PartialLikelihood, beta: Array, g: Array) -> None:
        sets, count = likelihood.sets, likelihood.count
        deaths = sets.by_time.sum(sets.slots.deaths)
        g = g - np.average(g, weights=deaths)
        g /= np.sqrt(np.average(g**2, weights=deaths))
        proportions = sets.proportions(likelihood.x @ beta)
        mean = proportions.slot_means(likelihood.x)
        by_slot = g[sets.slots.time, None]
        level, mixed, squared = (
            likelihood.information(proportions, mean, count * by_slot**power) for power in range(3)
        )
        self._unit = np.sqrt(np.maximum(level.diagonal(), _LEAST_UNIT * deaths.sum()))
        units = np.outer(self._unit, self._unit)
        allowance = np.linalg.pinv(level / units, _NO_INFORMATION, hermitian=True) / units @ mixed
        self.information = squared - mixed @ allowance
        """(p, p)"""
        self.residuals = likelihood.score_residuals(beta, g) - likelihood.score_residuals(beta) @ allowance
        """(n, p) Each row's share of the score."""
        self.score = self.residuals.sum(axis=0)

    def statistic(self, which: list[int], variance: Array) -> tuple[float, int]:
        """Test the slopes `which`, given the score's (p, p) variance. Return the statistic and its degrees of freedom.

        Directions in which the data say nothing, as for a level that is at risk at only one event, are left out.
        The statistic is NaN if none is left, or if the variance is singular in those that are.
        """
        block = np.ix_(which, which)
        unit = self._unit[which]
        sizes, axes = np.linalg.eigh(self.information[block] / np.outer(unit, unit))
        axes = axes[:, sizes > _NO_INFORMATION] / unit[:, None]
        sizes, turn = np.linalg.eigh(axes.T @ variance[block] @ axes)
        score = self.score[which] @ axes @ turn
        is_testable = len(sizes) and sizes[0] > _NO_INFORMATION
        return float((score**2 / sizes).sum()) if is_testable else math.nan, len(sizes)


def _weight_below(first: Array, stop: Array, rank: Array, weight: Array, time: Array, bounds: Array) -> Array:
    """For (k,) times and (b, k) bounds, sum the weights of the rows with `first` ≤ `time` < `stop` and a lower `rank`.

    A row is a weight on the times before `stop`, less one on those before `first`. The times before any number are
    a block for each of its binary digits, so each digit takes one sort.
    """
    end, rank, weight = np.append(stop, first), np.tile(rank, 2), np.append(weight, -weight)
    span = bounds.max() + 1
    sums = np.zeros(bounds.shape)
    for digit in range(int(end.max()).bit_length()):
        rows = np.flatnonzero((end >> digit) % 2)
        keys = ((end[rows] >> digit) - 1) * span + rank[rows]
        order = keys.argsort()
        keys, running = keys[order], np.append(0.0, np.cumsum(weight[rows[order]]))
        block = (time >> digit) * span
        sums += running[keys.searchsorted(block + bounds)] - running[keys.searchsorted(block)]
    return sums


def ranked_pairs(sets: RiskSets, predictor: Array) -> tuple[float, float]:
    """Return the weight of the pairs in which the death has the higher (n,) predictor, and that of all pairs."""
    rank = np.unique(predictor, return_inverse=True)[1]
    dead = np.flatnonzero(sets.died)
    time = sets.stop[dead] - 1
    bounds = np.array([rank[dead], rank[dead] + 1, np.full(len(dead), rank.max() + 1)])
    sums = _weight_below(sets.first, sets.stop - sets.died, rank, sets.weight, time, bounds)
    for second in sets.seconds if isinstance(sets, FineGrayRiskSets) else []:
        place = np.full(sets.times, -1)
        place[sets.slots.time[second.reached]] = np.arange(len(second.reached))
        own = place[time]
        found = _weight_below(second.sets.first, second.sets.stop, rank[second.rows], second.sets.weight, own, bounds)
        sums += np.where(own >= 0, np.exp(second.log_uncensored[own]) * found, 0.0)
    below, not_above, every = sums @ sets.weight[dead]
    return float(below + not_above) / 2, float(every)


_KNOTS = 4  # Of the natural spline that smooths the residuals.
_GRID = 60  # Points at which it is drawn.
_NO_PAIRS = 1e-12  # A share of the weight of all pairs of a death and a row that is rounding error.


class Trend(NamedTuple):
    """What the plot of proportional hazards shows, for d deaths and k points of the smooth."""

    time: Array
    """(d,) Sorted."""
    transformed: Array
    """(d,) g(time)"""
    residuals: Array
    """(d, p) The scaled Schoenfeld residuals, plus the estimate."""
    grid: Array
    """(k,) Values of g."""
    smooth: Array
    """(k, p)"""
    margin: Array
    """(k, p) Half the width of its pointwise band."""


class CoxChecks:
    """A model's coefficients, at some `rows` with the standardised covariates `x`: its own, or those of a new frame."""

    def __init__(self, model: CoxModel, rows: CoxRows, x: Array, source: Source | None = None) -> None:
        if not np.isfinite(model.estimate).all():
            raise NotEstimableError(
                "A coefficient is infinite, so the fit cannot be checked.", "Use firth=True, or merge levels."
            )
        self.model = model
        self.rows = rows
        self._source = source
        self.sets = rows.sets
        self.likelihood = PartialLikelihood(rows.sets, x, firth=False)
        self.beta = model.profile.best.beta

    @property
    def source(self) -> Source:
        return self._source or self.model.source

    @classmethod
    def of(cls, model: CoxModel, df: Any = None) -> "CoxChecks":
        """Take the fitted rows, or read a frame as that of the fit was."""
        if df is None:
            return cls(model, model.rows, model.likelihood.x)
        table = as_table(df)
        if table is None:
            raise TypeError(f"The data must be a pandas, Polars or Arrow frame, not {type(df).__name__}.")
        if not model.source.columns:
            raise ValueError(
                "This model was fitted to separate columns, so it cannot read a frame. Leave the frame out to use the "
                "fitted rows, or fit with fit(df, duration_col, event_col)."
            )
        columns = {argument: column_of(table, name, argument) for argument, name in model.source.columns.items()}
        call = FitArguments(
            **columns, strata=columns_of(table, model.strata_names, "strata"), robust=model.rows.sample.robust
        )
        rows = CoxRows(model.settings.read(call, None), model.settings)
        x = (model.design.rows(model.design.table(table).take(rows.places)) - model.centre) / model.scale
        x[~rows.sets.ever_at_risk] = 0
        return cls(model, rows, x, model.source._replace(labels=table.index))

    # Proportional hazards

    def _transformed(self, transform: str) -> Array:
        """Return g at each event time. The curve and the ranks are those of all the strata together."""
        time = self.rows.time
        if transform == "log" and time.min() == 0:
            raise NotEstimableError("An event is at time 0, which has no logarithm.", "Use another `transform`.")
        if transform in ("log", "identity"):
            g = np.log(time) if transform == "log" else time
        else:
            pooled = count(self.rows.sample.cell(slice(None)))
            if transform == "km":
                values = 1 - np.append(1.0, np.cumprod(1 - pooled.events / pooled.at_risk)[:-1])
            else:
                values = pooled.not_exited[0] - (pooled.not_exited + np.append(pooled.not_exited[1:], 0.0) - 1) / 2
            g = values[pooled.time.searchsorted(after(time), side="right") - 1]
        if after(g.min()) >= g.max():
            raise NotEstimableError(
                "All the events are at one time, so the data cannot show an effect that changes.", "Check `durations`."
            )
        return np.asarray(g)

    def slope_tests(self, transform: str, terms: Mapping[Any, list[int]]) -> list[TermTest]:
        """Test each of some terms for a slope in g(t), and then all the coefficients."""
        model = self.model
        slopes = Slopes(self.likelihood, self.beta, self._transformed(transform))
        variance = slopes.information
        if model.is_robust:
            units = self.rows.by_unit(slopes.residuals)
            variance = units.T @ units
            if self.rows.sample.cluster is not None:  # The law for few clusters is that of a centred variance.
                variance -= np.outer(slopes.score, slopes.score) / len(units)
        tests = []
        for term, which in [*terms.items(), ("global", list(range(len(model.names))))]:
            statistic, degrees = slopes.statistic(which, variance)
            p = None if math.isnan(statistic) else if_possible(model.p_value, statistic, range(degrees))
            if p is None:
                warn(FewEventsWarning, f"There are too few event times or clusters to test {term!r}, so its p is NaN.")
            tests.append((term, math.nan, degrees, math.nan) if p is None else (term, statistic, degrees, p))
        return tests

    def trend(self, transform: str, alpha: float) -> Trend:
        """Smooth the scaled residuals by least squares. Each has about the variance of β times the number of deaths."""
        model, sets = self.model, self.sets
        dead = np.flatnonzero(sets.died)
        by_time = self.rows.time[sets.stop[dead] - 1].argsort(kind="stable")
        dead = dead[by_time]
        g = self._transformed(transform)[sets.stop[dead] - 1]
        residuals = self.residuals("scaled_schoenfeld")[dead] + model.estimate

        distinct = np.unique(g)
        knots = np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct))))
        basis = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
        grid = np.linspace(knots[0], knots[-1], _GRID)
        weighted = basis(g) * sets.weight[dead, None]
        turned = basis(grid) @ np.linalg.pinv(weighted.T @ basis(g), hermitian=True)
        variance = np.outer((turned * basis(grid)).sum(axis=1), self.rows.deaths.sum() * model.standard_errors**2)
        margin = np.sqrt(model.threshold(alpha, [0]) * variance)
        return Trend(self.rows.time[sets.stop[dead] - 1], g, residuals, grid, turned @ (weighted.T @ residuals), margin)

    # Residuals and scores

    def residuals(self, kind: str) -> Array:
        """Return (n, 1) or (n, p) residuals. Each is that of one subject, but `delta_beta` is a whole row's."""
        model, sets, likelihood = self.model, self.sets, self.likelihood
        died, weight = sets.died[:, None], sets.weight[:, None]
        if kind == "score":
            return np.asarray(likelihood.score_residuals(self.beta) / weight * model.scale)
        if kind == "delta_beta":
            influence = likelihood.score_residuals(self.beta) * model.rows.weight_scale / self.rows.weight_scale
            return np.asarray(influence @ model.model_variance / model.scale)
        proportions = sets.proportions(likelihood.x @ self.beta)
        if kind in ("martingale", "deviance"):
            expected = np.maximum(proportions.row_sums(likelihood.count) / weight, 0.0)
            martingale: Array = died - expected
            deviance = np.maximum(-2 * (martingale + np.where(died, np.log(expected), 0.0)), 0.0)
            return martingale if kind == "martingale" else np.sign(martingale) * np.sqrt(deviance)
        schoenfeld = likelihood.x * died - sets.own_slot_means(proportions.slot_means(likelihood.x))
        if kind == "schoenfeld":
            return np.asarray(schoenfeld * model.scale)
        return np.asarray(model.rows.deaths.sum() * schoenfeld @ model.model_variance / model.scale)

    def mean_log_likelihood(self) -> float:
        """Return the partial log-likelihood, with no penalty, over the sum of the weights."""
        value = self.likelihood(self.beta).value + self.rows.deaths.sum() * math.log(self.rows.weight_scale)
        return float(value / self.sets.weight.sum())

    def concordance(self) -> float:
        sets = self.sets
        predictor = (self.likelihood.x * self.beta).sum(axis=1)  # A matrix product may round equal rows differently.
        is_plain = self.rows.sample.weight is None and not sets.cancels and not self.model.settings.is_subdistribution
        if is_plain and (sets.stop > sets.died).any():  # lifelines' knows nothing of weights, strata or entry.
            return float(concordance_index(sets.stop, -predictor, sets.died))
        right, every = ranked_pairs(sets, predictor)
        if not every > _NO_PAIRS * sets.weight.sum() * self.rows.deaths.sum():
            raise NotEstimableError("Nobody outlives an event, so there are no pairs to rank.", "Check `durations`.")
        return right / every
