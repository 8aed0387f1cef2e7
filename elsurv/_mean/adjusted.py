"""The marginal effect in a randomised trial, adjusted for baseline covariates.

Randomisation makes the covariates' expectations equal in the two arms. Imposing that on the empirical likelihood, as a
side constraint, sharpens the estimate with no model for the outcome (Qin and Lawless 1994; Wu and Ying 2011).

Each of n rows has a count w, and is given a weight P. The log-likelihood is ℓ = Σ w log P. The weights must keep each
arm's total count, and give the k covariates equal weighted means in the two arms. These *balance constraints* are
linear, and are written A′P = b, with A of shape (n, 2 + k). The parameter θ(P) is the contrast of the arms' weighted
Kaplan–Meier means, and its estimate is at the weights P̂ that maximise ℓ under the constraints. The likelihood-ratio
statistic for another value of θ is W = −2 log R = 2 Σ w log(P̂ / P), at the best balanced P that gives that value.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from elsurv._core.distribution.means import MeanContrasts
from elsurv._core.hazard import joint
from elsurv._core.influence import row_influence
from elsurv._core.solvers import (
    MAX_SHRINK,
    THRESHOLD_TOLERANCE,
    ZERO_RATIO,
    StepDamping,
    find_crossing,
    limit_multiplier,
)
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
from elsurv._mean.estimand_values import constant_estimands
from elsurv._mean.model import MeanSpec
from elsurv._mean.support import SupportBuilder
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

ThetaOfWeights = Callable[[Array], tuple[Array, Array]]
"""Given the weights P, return the (q,) θ and its (n, q) gradient in log P."""
StepMultiplier = Callable[[Array, Array, Array, Array, Array], Array]
"""Given P, θ, a, u and v, as `BalancedProfile` defines them, return the η of the next step."""

_MOST_NEWTON_STEPS = 500
_SQUARED_STEP_TOLERANCE = 1e-13


def _balancing_weights(counts: Array, in_second_arm: Array, covariates: Array) -> tuple[Array, Array, Array] | None:
    """Return A, b and P̂, or None if no positive weights balance the (n, k) covariates."""
    arms = np.column_stack([~in_second_arm, in_second_arm]) * 1.0
    totals = counts @ arms
    # Summed with these factors, a weighted covariate is a multiple of the second arm's mean minus the first's.
    factor = arms @ (counts.sum() / totals * [-1, 1])
    constraints = np.column_stack([arms, covariates * factor[:, None]])
    target = np.append(totals, np.zeros(covariates.shape[1]))
    weights = joint.solve(counts, np.ones(len(counts)), constraints, target).x
    return None if weights is None else (constraints, target, weights)


class BalancedProfile:
    """The profile likelihood of θ under the balance constraints, which gives its limits and tests.

    `counts` is w, `constraints` is A, `target` is b, and `weights` is P̂.

    Newton steps are taken in the coordinates √w log P, where the gradient of ℓ is √w and its curvature is taken as the
    identity. Let a be the gradient of θ there. Each step is u + vη, where u is the Newton step for ℓ that meets the
    balance constraints, and v is the projection of a on the directions that leave the balance as it is. A limit and a
    test differ only in their choice of the multiplier η.
    """

    def __init__(
        self, counts: Array, constraints: Array, target: Array, weights: Array, theta_of: ThetaOfWeights
    ) -> None:
        self.counts = counts
        self.root_counts = np.sqrt(counts)
        self.constraints = constraints
        self.target = target
        self.weights = weights
        self.theta_of = theta_of
        self.estimate = theta_of(weights)[0]

    def _statistic(self, weights: Array) -> float:
        return float(2 * self.counts @ np.log(self.weights / weights))

    def _iterate(self, which: list[int], multiplier: StepMultiplier) -> Array | None:
        """Step from P̂ to convergence, for the components `which`. Return the weights, or None if one vanishes."""
        weights = self.weights
        damping = StepDamping()
        for _ in range(_MOST_NEWTON_STEPS):
            theta, gradient = self.theta_of(weights)
            a = gradient[:, which] / self.root_counts[:, None]
            # Remove from ∇ℓ and from a their projections on the constraints' normals. The first column also makes up
            # for any imbalance that there is now.
            normals = self.constraints * (weights / self.root_counts)[:, None]
            right_sides = normals.T @ np.column_stack([self.root_counts, a])
            right_sides[:, 0] += weights @ self.constraints - self.target
            projected = normals @ np.linalg.solve(normals.T @ normals, right_sides)
            u = self.root_counts - projected[:, 0]
            v = a - projected[:, 1:]
            step = u + v @ multiplier(weights, theta[which], a, u, v)
            # The step is shortened if it oscillates, or if a weight would lose over `MAX_SHRINK` of itself.
            relative_change = step / self.root_counts
            fraction = min(damping.next_fraction(step), MAX_SHRINK / max(-relative_change.min(), MAX_SHRINK))
            weights = weights * (1 + relative_change * fraction)
            if step @ step < _SQUARED_STEP_TOLERANCE:
                return weights
            if not (weights > ZERO_RATIO * self.weights).all():
                return None
        raise NotConverged("the balancing weights did not converge; θ may be at the very edge of what is possible.")

    def _limit(self, j: int, side: int, threshold: float) -> float:
        """Return the lower limit of component j if `side` is −1, or the upper if it is 1.

        In the quadratic model a step takes W to W − 2 √w·u + u·u + η² a·v, and η is chosen to make that the threshold
        (Venzon and Moolgavkar 1988). If the steps do not end on the threshold, the limit is bracketed by tests.
        """

        def multiplier(weights: Array, theta: Array, a: Array, u: Array, v: Array) -> Array:
            shortfall = threshold - self._statistic(weights) + 2 * self.root_counts @ u - u @ u
            return side * limit_multiplier(shortfall, (a * v).sum(axis=0))

        weights = self._iterate([j], multiplier)
        if weights is not None and abs(self._statistic(weights) - threshold) < THRESHOLD_TOLERANCE * (1 + threshold):
            return float(self.theta_of(weights)[0][j])
        step = 0.1 * side * (abs(self.estimate[j]) or 1.0)
        return find_crossing(
            lambda t: self.solve(np.array([t]), [j])[0], self.estimate[j], step, threshold, precision=1e-10
        )

    def limits(self, j: int, threshold: float) -> tuple[float, float]:
        return self._limit(j, -1, threshold), self._limit(j, 1, threshold)

    def solve(self, null: Array, which: list[int]) -> tuple[float, Array | None]:
        """Return W and the weights when the components `which` are held at `null`. W is infinite if they cannot be.

        Each η solves θ + a′(u + vη) = `null`, which is the hypothesis to first order.
        """

        def multiplier(weights: Array, theta: Array, a: Array, u: Array, v: Array) -> Array:
            return np.asarray(np.linalg.lstsq(a.T @ v, null - theta - u @ a, rcond=None)[0])

        weights = self._iterate(which, multiplier) if np.isfinite(null).all() else None
        tolerance = 1e-6 * np.abs(self.estimate[which] - null).max() + 1e-12
        if weights is None or not np.allclose(self.theta_of(weights)[0][which], null, atol=tolerance):
            return np.inf, None
        return max(self._statistic(weights), 0.0), weights


def _check_combination(sample: Sample, calibration: Calibration) -> None:
    """Refuse the options that cannot be combined with covariates."""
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


def _imbalance_error(counts: Array, in_second_arm: Array, x: Array, names: list[Any]) -> NotEstimableError:
    """Name the first covariate that cannot be balanced alone, or else the first that cannot with those before it."""
    columns = range(x.shape[1])
    failing_alone = (j for j in columns if _balancing_weights(counts, in_second_arm, x[:, [j]]) is None)
    failing_together = (j for j in columns if _balancing_weights(counts, in_second_arm, x[:, : j + 1]) is None)
    j, how = next(failing_alone, None), ""
    if j is None:
        j, how = next(failing_together), " together with those before it"
    return NotEstimableError(
        f"The arms cannot be balanced on the covariate {names[j]!r}{how}: their "
        "values do not overlap, as when a level is seen in one arm only.",
        "Merge its levels, or leave it out.",
    )


class AdjustedModel(Model):
    """A contrast of two randomised arms' means, with the covariates of `design` balanced between the arms.

    The threshold is multiplied by (N − 2) / (N − 2 − k), for N subjects and k covariates.

    Attributes
    ----------
    points : LikelihoodRows
        The support points that can move θ. Their times and g are fixed, and their counts change with the weights.
    layout : CellLayout
        Which of those points belong to each arm.
    risk_ranges : RiskRanges
        The points at which each row is at risk.
    profile : BalancedProfile
    """

    def __init__(self, sample: Sample, spec: MeanSpec, design: Design, calibration: Calibration) -> None:
        _check_combination(sample, calibration)
        sample = _whole_histories(sample)
        self.counts = GroupCounts.of(sample)
        self.comparison = spec.comparison
        self.no_effect = spec.comparison.no_effect
        self.covariates = design.inputs
        builder = SupportBuilder(
            spec.count(replace(sample, covariates=None), with_rows=True), spec, calibration, RaisingNotes()
        )
        observed, estimands = builder.observed, builder.estimands
        assert sample.group is not None and estimands is not None
        self.description = f"adjusted {spec.comparison.preamble}{estimands.describe()}"
        self.cells = builder.cells
        restricted_names = estimands.names_by_dataset()
        self._common_names = builder.names
        self.names = builder.names if restricted_names is None else restricted_names.of(0)
        self.is_vector = spec.is_list or len(self.names) > 1
        if constant_cells := true_indices(constant_estimands(observed.points, observed.by_cell)):
            raise NotEstimableError(
                f"There are no events, or no survivors,{self.cells.location_of(constant_cells[0])} in the estimand's "
                "range, and the adjustment needs both.",
                "Leave out `X`.",
            )
        horizon = np.fmin(estimands.last_horizon[0], np.inf)  # No horizon is NaN, which this makes infinite.
        is_counted = sample.event & (sample.time <= after(horizon))
        self.fewest_events = float(np.bincount(sample.group, sample.counts * is_counted).min())
        self.points = observed.points.take(observed.kept)
        self.layout = observed.layout
        self.risk_ranges = builder.risk_ranges()

        # Centre and scale the covariates, and drop the constant and collinear ones, which add no constraint.
        counts = sample.counts.copy()
        x = sample.x - counts @ sample.x / counts.sum()
        kept = np.flatnonzero(~redundant_columns(x * (np.ptp(x, axis=0) > 0)))
        x = x[:, kept] / np.abs(x[:, kept]).max(axis=0)
        residual_degrees = counts.sum() - 2 - len(kept)
        if residual_degrees < 1:
            raise NotEstimableError(f"There are {len(kept)} covariates for {counts.sum():g} subjects.", "Use fewer.")
        self.calibration = Inflated(calibration, (counts.sum() - 2) / residual_degrees, f"for {len(kept)} covariate(s)")
        balanced = _balancing_weights(counts, sample.group == 1, x)
        if balanced is None:
            raise _imbalance_error(counts, sample.group == 1, x, [design.sources[j] for j in kept])
        self.profile = BalancedProfile(counts, *balanced, self._theta_of)
        check_independent(self._theta_of(self.profile.weights)[1], self.names, "estimands")

    def _means(self, weights: Array) -> MeanContrasts:
        """Return the arms' Kaplan–Meier means when the rows have these (n,) weights."""
        first, stop, failed = self.risk_ranges
        size = len(self.points.time) + 1
        events = np.bincount(stop, weights * failed, size)[1:]
        # A risk set is the sum of the exits less the entries, after its own point and after each later one.
        net_exits = (np.bincount(stop, weights, size) - np.bincount(first, weights, size))[1:]
        net_exits[self.layout.cells.ends] = 0  # An arm's last point has counted only the next arm's first entries.
        return MeanContrasts(
            events=events,
            at_risk=self.layout.cells.from_end(net_exits),
            g=self.points.g,
            denominator=self.points.denominator,
            layout=self.layout,
            coefficients=self.comparison.coefficients,
            divisors=self.comparison.divisors,
        )

    def _theta_of(self, weights: Array) -> tuple[Array, Array]:
        """Return the (q,) θ at these weights, and its (n, q) gradient in log P, which is the rows' influence."""
        means = self._means(weights)
        effects = means.hazard_effects() * means.slopes()[self.points.cell]
        return means.estimate[0], row_influence(effects, means.hazard, *self.risk_ranges) * weights[:, None]

    @property
    def common_names(self) -> Sequence[Any]:
        return self._common_names

    @property
    def estimate(self) -> Array:
        return self.profile.estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        return np.array([self.profile.limits(j, threshold) for j, threshold in zip(which, thresholds, strict=True)])

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        statistic, weights = self.profile.solve(theta, list(which))
        return ConstrainedFit(statistic, functools.partial(self._distributions, weights))

    def _distributions(self, weights: Array | None) -> Columns:
        """Return the columns of a test's `constrained` frame: each arm's Kaplan–Meier masses under these weights."""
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
        return [
            "The adjustment needs randomisation: it sharpens the marginal effect, and does not remove confounding.",
            *super().notes(),
        ]
