"""∫g dΛ in one sample, and its contrasts over several, the rank tests among them."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.hazard.integral import HazardIntegrals
from elsurv._core.hazard.joint import Solution
from elsurv._data.settings import check_independent, may_be_collinear
from elsurv._data.tables import Tables
from elsurv._errors import FewEventsWarning, NotEstimableError, UnsupportedError
from elsurv._hazard.rows import as_integrals, as_scores, check_follow_up, is_moving, rows_by_dataset
from elsurv._hazard.scores import Scores
from elsurv._inference import corrections, estimand
from elsurv._inference.batch import BatchModel, Notes, Spec
from elsurv._inference.calibration import Calibration, FewClusters
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.follow_up import last_as_event
from elsurv._inference.groups import Comparison, GroupCounts, cell_labels
from elsurv._inference.model import Columns, ConstrainedFit
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import as_slice, true_indices
from elsurv._types import Array, Facts
from elsurv.estimands import RankWeight

_SINGULAR = 1e-10  # A direction with this share of the largest variance has none.


@dataclass(frozen=True, kw_only=True)
class HazardSpec(Spec["HazardBatch"]):
    """What is to be estimated."""

    parts: Sequence[Any]
    reference_parts: Sequence[Any]
    comparison: Comparison
    binomial: bool = False
    last_as_event: bool = False
    is_list: bool = False
    plain_description: str = "hazard integral of g(t)"

    @property
    def is_rank_test(self) -> bool:
        return self.parts is self.reference_parts and all(isinstance(part, RankWeight) for part in self.parts)

    @property
    def has_rank_weights(self) -> bool:
        return any(isinstance(part, RankWeight) for part in (*self.parts, *self.reference_parts))

    @property
    def why_no_correction(self) -> UnsupportedError | None:
        """The reason, if there is no small-sample correction for these estimands."""
        if self.has_rank_weights and not self.is_rank_test:
            return UnsupportedError(
                "calibration='small_sample' takes rank weights alone, with no `reference_estimand` and no other kind "
                "of estimand beside them.",
                "Fit those separately.",
            )
        if self.is_rank_test and self.binomial:
            return UnsupportedError(
                "The small-sample rank test has its own correction for ties, and no binomial form.",
                "Use likelihood='poisson'.",
            )
        return None

    @property
    def score_coefficients(self) -> Array:
        return np.array([[0.0, 1.0]]) if self.comparison.of_scores is None else self.comparison.of_scores

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "HazardBatch":
        return HazardBatch(tables, self, calibration, notes)


class HazardBatch(BatchModel):
    """`rows` has every row, with a column of g for each component. `integrals` has the `used` ones, which move some.

    A sum of scores may have a component that no row moves. That is not `informative`, and every θ is accepted for it.
    """

    design_effect: DesignEffect | None

    def __init__(self, tables: Tables, spec: HazardSpec, calibration: Calibration, notes: Notes) -> None:
        corrections.check_rows_are_independent(calibration, tables.sample)
        super().__init__(tables, spec.comparison, calibration, notes)
        self.description = _describe(spec)
        self.is_robust = tables.sample is not None and tables.sample.robust
        counted = last_as_event(tables) if spec.last_as_event else tables
        check_follow_up(counted, spec, notes)
        may_correct = corrections.applies(calibration, spec.why_no_correction)
        if spec.is_rank_test and (may_correct or spec.comparison.labels):
            posed = as_scores(counted, spec, may_correct, notes)
        else:
            posed = as_integrals(counted, spec, calibration if may_correct else Calibration(), notes)
        self.names = posed.names
        self.is_vector = spec.is_list or len(self.names) > 1 or bool(spec.comparison.labels)
        self.fewest_events = None if may_correct else posed.fewest_events
        self.design_effect = posed.design_effect
        self.is_rank_test = spec.is_rank_test
        self._scores = posed.scores
        self._for_scores = (counted.without_sample(), spec) if self.is_rank_test else None

        self.rows, segments = rows_by_dataset(posed.rows, self.cells)
        used = is_moving(self.rows.g).nonzero()[0]
        self.used = as_slice(used)
        events, at_risk, g = self.rows.events[self.used], self.rows.at_risk[self.used], self.rows.g[self.used]
        self.integrals = HazardIntegrals(events, at_risk, g, segments.among(used), posed.offset, spec.binomial)
        self.informative = self.integrals.rows.any(g != 0)
        self.estimate = self.integrals.estimate
        if posed.estimate is not None:
            self.estimate, self.corrected_estimate = posed.estimate, self.integrals.estimate
        self._check_estimable(posed.everywhere)
        self.is_corrected = np.full(self.estimate.shape, may_correct and spec.is_rank_test)
        if posed.is_small is not None and posed.is_constant is not None:
            self._record_pseudo_events(posed.is_small, posed.is_constant, tables, spec)
        elif self.is_corrected.any():
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS)

    def _check_estimable(self, everywhere: LikelihoodRows | None) -> None:
        integrals, notes = self.integrals, self.notes
        for dataset in () if self.informative.all() else true_indices(~self.informative.all(axis=1)):
            name = self.names[self.informative[dataset].argmin()]
            nothing = "is 0 wherever subjects are at risk, so there is nothing to"
            if self._scores is None:
                remedy = "Check its times against those of the data; a rank weight needs both groups at risk at once."
                notes.refuse(dataset, NotEstimableError(f"{name} {nothing} estimate.", remedy))
            notes.warn(dataset, FewEventsWarning, f"The score for {name!r} {nothing} test, and its p-value is 1.")
        if self._scores is None and len(self.names) > 1:
            g, by_dataset = integrals.g, integrals.rows
            if everywhere is not None:
                everywhere, by_dataset = rows_by_dataset(everywhere, self.cells)
                g = everywhere.g
            for dataset in true_indices(may_be_collinear(by_dataset.products(g, g))):
                notes.attempt(dataset, check_independent, g[by_dataset.slice(dataset)], self.names, "estimands")
        for dataset in true_indices(np.isnan(self.estimate)) if integrals.binomial else ():
            cause = "Nobody survives in either group, so the binomial estimate is ∞ − ∞."
            notes.refuse(dataset, NotEstimableError(cause, "Use likelihood='poisson', or an earlier horizon."))

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        known = self.informative[dataset, component]
        if known.all():
            return self.integrals.limits(dataset, component, threshold)
        limits = np.tile([-np.inf, np.inf], (len(dataset), 1))
        limits[known] = self.integrals.limits(dataset[known], component[known], threshold[known])
        return limits

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        integrals = self.integrals
        known = self.informative[dataset[:, None], which]
        theta = np.where(known, theta, integrals.estimate[dataset[:, None], which])
        if which.shape[1] == 1:
            return integrals.statistics(dataset, which[:, 0], theta[:, 0])
        places, rows = integrals.rows.take(dataset)
        g = integrals.g[places[:, None], rows.spread(which)]
        target = theta - integrals.offset[dataset[:, None], which]
        found = joint.plain_steps(integrals.events[places], integrals.pole[places], g, rows, target, integrals.binomial)
        for i in true_indices(np.isnan(found)):
            solution = self.notes.attempt(dataset[i], self._solve, dataset[i], theta[i], which[i])
            found[i] = np.nan if solution is None else solution.statistic
        return found

    def _solve(self, dataset: int, theta: Array, which: Sequence[int]) -> Solution:
        known = self.informative[dataset, which]
        solution = self.integrals.solve(dataset, theta[known], np.compress(known, which).tolist())
        lam = np.zeros(len(which))
        lam[known] = solution.lam
        return solution._replace(lam=lam)

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        return self._outcome(self._solve(0, theta, which))

    def tilt(self, lam: Array) -> tuple[ConstrainedFit, Array]:
        """Return the first problem's outcome at a given multiplier, and its θ."""
        solution, reached = self.integrals.at_multiplier(lam)
        theta = np.where(self.informative[0], reached, self.estimate[0])
        effect = 1.0
        if self.design_effect is not None:
            effect = self.design_effect.of_one(theta, self.estimate[0], range(len(theta)))
        return self._outcome(solution._replace(statistic=solution.statistic / effect)), theta

    def _outcome(self, solution: Solution) -> ConstrainedFit:
        return ConstrainedFit(solution.statistic, functools.partial(self._jumps, solution.x), {"lam": solution.lam})

    def _jumps(self, x: Array | None) -> Columns:
        rows = self.rows
        jumps = rows.events / rows.at_risk
        if x is not None:
            jumps[self.used] = self.integrals.jumps(x)
        order = slice(0) if x is None else np.lexsort([rows.time, rows.cell])
        return {"time": rows.time[order], "jump": jumps[order], **cell_labels(self.cells, rows.cell[order])}

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return self.integrals.resample(which, rng, count)

    def classical_test(self) -> tuple[Array, Array, Array, Array]:
        """Return each problem's scores U, U′V⁻¹U, its degrees of freedom and p. V is hypergeometric, or robust."""
        assert self._for_scores is not None
        tables, spec = self._for_scores
        scores = self._scores or Scores(tables, spec.parts, spec.score_coefficients)
        sums = scores.sums()
        robust = self.design_effect if self.is_robust else None
        spread, axes = np.linalg.eigh(scores.variances()[1] if robust is None else robust.actual)
        is_kept = spread > _SINGULAR * spread[:, -1:]
        squares = np.einsum("pi,pij->pj", sums, axes) ** 2 / spread
        statistic = np.where(is_kept, squares, 0).sum(axis=1)
        degrees = np.maximum(is_kept.sum(axis=1), 1)
        law = self.calibration if isinstance(self.calibration, FewClusters) else Calibration()
        p = [law.p_value(value, range(size)) for value, size in zip(statistic.tolist(), degrees.tolist(), strict=True)]
        return sums, statistic, degrees, np.array(p)

    def facts(self, counts: GroupCounts) -> Facts:
        strata = [("strata", f"{len(counts.strata)}, summed over")] if counts.strata else []
        return [*self.description, *counts.facts(self.comparison.joining_word), *strata]


def _describe(spec: HazardSpec) -> Facts:
    description = [("estimand", spec.comparison.preamble + estimand.describe(spec.parts, spec.plain_description))]
    if spec.reference_parts is not spec.parts:
        own = estimand.describe(spec.reference_parts, "hazard integral of its own g(t)")
        description.append(("in the reference group", own))
    rule = ", with the largest time taken as an event" if spec.last_as_event else ""
    return [*description, ("likelihood", f"empirical, {'binomial' if spec.binomial else 'poisson'}{rule}")]
