"""The marginal effect in a randomised trial, adjusted by balancing the covariates' means between the arms.

Covariate adjustment in a randomised trial (Qin and Lawless 1994; Wu and Ying 2011).

Each of n rows, with count w, has a weight P, and ℓ = Σ w log P. The weights keep each arm's total, and give the
covariates equal means in the two arms: A′P = b. θ(P) is the contrast of the weighted Kaplan–Meier estimates.
Steps are taken in √w log P, where the Hessian of ℓ is the identity.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._core.distribution.means import MeanContrasts
from elsurv._core.hazard import joint
from elsurv._core.influence import row_influence
from elsurv._core.solvers import MOST_SHRINK, ON_THRESHOLD, VANISHED, StepDamping, crossing, limit_multiplier
from elsurv._data.columns import listed
from elsurv._data.design import Design
from elsurv._data.sample import Sample
from elsurv._data.settings import check_independent, redundant_columns
from elsurv._data.subjects import (
    check_one_event_each,
    check_subjects_are_named,
    first_and_last_rows,
    has_gaps,
    one_row_each,
)
from elsurv._data.times import after
from elsurv._errors import NotConverged, NotEstimableError, UnsupportedError
from elsurv._inference.batch import RaisingNotes
from elsurv._inference.calibration import Calibration, Inflated
from elsurv._inference.groups import GroupCounts, cell_labels
from elsurv._inference.model import Columns, ConstrainedFit, Model
from elsurv._mean.estimand_values import constant
from elsurv._mean.model import MeanSpec
from elsurv._mean.support import Observed
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

Parameter = Callable[[Array], tuple[Array, Array]]
"""Given the weights P, return the (q,) θ and its (n, q) gradient in log P."""

_MOST_STEPS = 500
_SETTLED = 1e-13  # The squared length of the last step.


def balancing_weights(counts: Array, in_second: Array, covariates: Array) -> tuple[Array, Array, Array] | None:
    """Return A, b and the weights that maximise ℓ, or None if no positive weights balance the (n, k) covariates."""
    arms = np.column_stack([~in_second, in_second]) * 1.0
    totals = counts @ arms
    constraints = np.column_stack([arms, covariates * (arms @ (counts.sum() / totals * [-1, 1]))[:, None]])
    target = np.append(totals, np.zeros(covariates.shape[1]))
    weights = joint.solve(counts, np.ones(len(counts)), constraints, target).x
    return None if weights is None else (constraints, target, weights)


class Balanced:
    """Limits and tests of θ, measured from the balanced `weights`."""

    def __init__(self, counts: Array, constraints: Array, target: Array, weights: Array, parameter: Parameter) -> None:
        self.counts = counts
        self.root = np.sqrt(counts)
        self.constraints = constraints
        self.target = target
        self.weights = weights
        self.parameter = parameter
        self.estimate = parameter(weights)[0]

    def _statistic(self, weights: Array) -> float:
        return float(2 * self.counts @ np.log(self.weights / weights))

    def _walk(self, which: list[int], multiplier: Callable[[Array, Array, Array, Array, Array], Array]) -> Array | None:
        """Take steps u + vη, where `multiplier(P, θ, a, u, v)` chooses η. Return None if a weight vanishes."""
        weights = self.weights
        pace = StepDamping()
        for _ in range(_MOST_STEPS):
            theta, gradient = self.parameter(weights)
            a = gradient[:, which] / self.root[:, None]
            normals = self.constraints * (weights / self.root)[:, None]
            # u is the Newton step that keeps the balance, and v is the part of a that leaves it alone.
            sides = normals.T @ np.column_stack([self.root, a])
            sides[:, 0] += weights @ self.constraints - self.target
            projected = normals @ np.linalg.solve(normals.T @ normals, sides)
            u = self.root - projected[:, 0]
            v = a - projected[:, 1:]
            step = u + v @ multiplier(weights, theta[which], a, u, v)
            relative = step / self.root
            weights = weights * (1 + relative * min(pace.of(step), MOST_SHRINK / max(-relative.min(), MOST_SHRINK)))
            if step @ step < _SETTLED:
                return weights
            if not (weights > VANISHED * self.weights).all():
                return None
        raise NotConverged("the balancing weights did not settle; θ may be at the very edge of what is possible.")

    def _limit(self, j: int, side: int, threshold: float) -> float:
        def multiplier(weights: Array, theta: Array, a: Array, u: Array, v: Array) -> Array:
            shortfall = threshold - self._statistic(weights) + 2 * self.root @ u - u @ u
            return side * limit_multiplier(shortfall, (a * v).sum(axis=0))

        weights = self._walk([j], multiplier)
        if weights is not None and abs(self._statistic(weights) - threshold) < ON_THRESHOLD * (1 + threshold):
            return float(self.parameter(weights)[0][j])
        step = 0.1 * side * (abs(self.estimate[j]) or 1.0)
        return crossing(lambda t: self.solve(np.array([t]), [j])[0], self.estimate[j], step, threshold, precision=1e-10)

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        return self._limit(j, -1, threshold), self._limit(j, 1, threshold)

    def solve(self, target: Array, which: list[int]) -> tuple[float, Array | None]:
        """Return W and the weights when the components `which` are fixed. W is infinite if they cannot be."""

        def multiplier(weights: Array, theta: Array, a: Array, u: Array, v: Array) -> Array:
            return np.asarray(np.linalg.lstsq(a.T @ v, target - theta - u @ a, rcond=None)[0])

        weights = self._walk(which, multiplier) if np.isfinite(target).all() else None
        if weights is None or not np.allclose(
            self.parameter(weights)[0][which], target, atol=1e-6 * np.abs(self.estimate[which] - target).max() + 1e-12
        ):
            return np.inf, None
        return max(self._statistic(weights), 0.0), weights


def _check_combination(sample: Sample, calibration: Calibration) -> None:
    if sample.stratum is not None:
        raise UnsupportedError("`X` and `strata` cannot be combined.", "Put the strata among the columns of `X`.")
    if sample.robust:
        raise UnsupportedError(
            "`X` is for randomised rows that count equally, so not with `robust`, `cluster` or sampling weights.",
            "Leave one out.",
        )
    if calibration.name not in ("auto", "chi2"):
        raise UnsupportedError(
            "With `X`, the threshold has its own correction for small samples.", "Use calibration='auto'."
        )


def _whole_histories(sample: Sample) -> Sample:
    """Return a row for each subject, with the covariates that it had at baseline."""
    check_one_event_each(sample)
    check_subjects_are_named(sample, "The balance of the covariates")
    if sample.subject is None:
        return sample
    first, _ = first_and_last_rows(sample)
    if has_gaps(sample) or len(first) > len(np.unique(sample.subject)):
        raise NotEstimableError(
            "Some subjects change arm, or leave and come back, so covariates cannot be balanced between the arms.",
            "Fit without them.",
        )
    return replace(one_row_each(sample), covariates=sample.x[first])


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
    def __init__(self, sample: Sample, spec: MeanSpec, design: Design, calibration: Calibration) -> None:
        _check_combination(sample, calibration)
        sample = _whole_histories(sample)
        self.counts = GroupCounts.of(sample)
        self.comparison = spec.comparison
        self.no_effect = spec.comparison.no_effect
        self.covariates = design.inputs
        observed = Observed(
            spec.count(replace(sample, covariates=None), with_rows=True), spec, calibration, RaisingNotes()
        )
        assert sample.group is not None and observed.payoffs is not None
        self.description = f"adjusted {spec.comparison.preamble}{observed.payoffs.describe()}"
        self.cells = observed.cells
        own_names = observed.payoffs.own_names()
        self._common_names = observed.names
        self.names = observed.names if own_names is None else own_names.of(0)
        self.is_vector = spec.is_list or len(self.names) > 1
        for cell in true_indices(constant(observed.posed.points, observed.posed.by_cell)):
            raise NotEstimableError(
                f"There are no events, or no survivors,{self.cells.location_of(cell)} in the estimand's range, and the "
                "adjustment needs both.",
                "Leave out `X`.",
            )
        horizon = np.fmin(observed.payoffs.last_horizon[0], np.inf)
        is_counted = sample.event & (sample.time <= after(horizon))
        self.fewest_events = float(np.bincount(sample.group, sample.counts * is_counted).min())
        self.points = observed.posed.points.take(observed.posed.kept)
        self.layout = observed.posed.layout
        self.places = observed.risk_ranges()

        counts = sample.counts.copy()
        x = sample.x - counts @ sample.x / counts.sum()
        kept = np.flatnonzero(~redundant_columns(x * (np.ptp(x, axis=0) > 0)))  # Collinear columns add no constraint.
        x = x[:, kept] / np.abs(x[:, kept]).max(axis=0)
        left = counts.sum() - 2 - len(kept)
        if left < 1:
            raise NotEstimableError(f"There are {len(kept)} covariates for {counts.sum():g} subjects.", "Use fewer.")
        self.calibration = Inflated(calibration, (counts.sum() - 2) / left, f"for {len(kept)} covariate(s)")
        balanced = balancing_weights(counts, sample.group == 1, x)
        if balanced is None:
            raise _unbalanced(counts, sample.group == 1, x, [design.sources[j] for j in kept])
        self.dataset = Balanced(counts, *balanced, self._parameter)
        check_independent(self._parameter(self.dataset.weights)[1], self.names, "estimands")

    def _means(self, weights: Array) -> MeanContrasts:
        """Count each arm's events and risk sets under some weights."""
        first, stop, failed = self.places
        points, size = self.points, len(self.points.time) + 1
        events = np.bincount(stop, weights * failed, size)[1:]
        leaving = (np.bincount(stop, weights, size) - np.bincount(first, weights, size))[1:]
        leaving[self.layout.cells.ends] = 0  # That place counts only the next arm's first entries.
        at_risk = self.layout.cells.from_end(leaving)
        comparison = self.comparison
        return MeanContrasts(
            events, at_risk, points.g, points.denominator, self.layout, comparison.coefficients, comparison.divisors
        )

    def _parameter(self, weights: Array) -> tuple[Array, Array]:
        means = self._means(weights)
        effects = means.hazard_effects() * means.slopes()[self.points.cell]
        return means.estimate[0], row_influence(effects, means.hazard, *self.places) * weights[:, None]

    @property
    def common_names(self) -> Sequence[Any]:
        return self._common_names

    @property
    def estimate(self) -> Array:
        return self.dataset.estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self.dataset.limits(j, c) for j, c in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        statistic, weights = self.dataset.solve(theta, list(which))
        return ConstrainedFit(statistic, functools.partial(self._distributions, weights))

    def _distributions(self, weights: Array | None) -> Columns:
        if weights is None:
            return {"time": np.empty(0), "mass": np.empty(0), **cell_labels(self.cells, np.empty(0, dtype=int))}
        means = self._means(weights)
        mass = means.hazard * means.cells.lagged(means.survival, 1.0)
        return {"time": self.points.time, "mass": mass, **cell_labels(self.cells, self.points.cell)}

    def facts(self) -> Facts:
        likelihood = ("likelihood", "empirical, of the subjects' weights")
        balanced = ("balanced on", listed(self.covariates))
        return [("estimand", self.description), likelihood, balanced, *self.counts.facts(self.comparison.joining_word)]

    def notes(self) -> list[str]:
        needs = "The adjustment needs randomisation: it sharpens the marginal effect, and does not remove confounding."
        return [needs, *super().notes()]
