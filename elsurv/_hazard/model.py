"""The model of a hazard integral ∫ g dΛ in one sample, or of its contrasts over several, such as the rank tests.

W stands for the likelihood-ratio statistic, −2 log R. There are p data sets, each with the same q components.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.hazard import joint
from elsurv._core.hazard.integral import HazardIntegrals
from elsurv._core.hazard.joint import HazardSolution
from elsurv._data.settings import check_independent, may_be_collinear
from elsurv._data.tables import Tables
from elsurv._errors import FewEventsWarning, NotEstimableError, UnsupportedError
from elsurv._hazard.rows import check_follow_up, has_nonzero_g, integral_rows, rows_by_dataset, score_rows
from elsurv._hazard.scores import RankScores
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

_ZERO_EIGENVALUE = 1e-10  # An eigenvalue of a variance matrix is 0 if it is below this fraction of the largest.


@dataclass(frozen=True, kw_only=True)
class HazardSpec(Spec["HazardBatch"]):
    """Which hazard integrals to estimate, how the groups are compared, and under which likelihood."""

    estimands: Sequence[Any]
    """The estimands: named ones, rank weights, or functions g(t)."""
    reference_estimands: Sequence[Any]
    """The estimands of the reference group. This is the very same list, unless the user gave others."""
    comparison: Comparison
    binomial: bool = False
    """Whether the likelihood is the binomial one, and not the Poisson one."""
    last_as_event: bool = False
    """Whether the largest time is taken as an event, even if it is censored."""
    is_list: bool = False
    """Whether the user gave a list of estimands. Results are then vectors, even if it has only one."""
    plain_description: str = "hazard integral of g(t)"
    """What a summary calls an estimand that is a plain function."""

    @property
    def is_rank_test(self) -> bool:
        """Whether every estimand is a rank weight, and all the groups have the same ones."""
        return self.estimands is self.reference_estimands and all(
            isinstance(weight, RankWeight) for weight in self.estimands
        )

    @property
    def has_rank_weights(self) -> bool:
        return any(isinstance(weight, RankWeight) for weight in (*self.estimands, *self.reference_estimands))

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
        """(r, k) Each group's coefficient in the r contrasts of a rank test. Two samples test the second group."""
        return (
            np.array([[0.0, 1.0]]) if self.comparison.score_coefficients is None else self.comparison.score_coefficients
        )

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "HazardBatch":
        return HazardBatch(tables, self, calibration, notes)


class ScoreTests(NamedTuple):
    """The classical score test of a rank statistic in each of p data sets."""

    scores: Array
    """(p, q) The rank statistics U."""
    statistic: Array
    """(p,) U′V⁻¹U"""
    degrees: Array
    """(p,) The degrees of freedom, which are the rank of V."""
    p: Array


class HazardBatch(BatchModel):
    """The empirical likelihood of q hazard integrals, or of their contrasts, in each of p data sets.

    Attributes
    ----------
    rows : LikelihoodRows
        Every event time and added row, in order of data set, with a column of g for each component.
    used : array or slice
        Which of those rows have some g that is not 0. The jumps of the others are never changed.
    integrals : HazardIntegrals
        The solver, which is given only those rows.
    is_informative : (p, q) array
        Whether any row bears on a component. A rank score may be 0 at every event, and every θ is then accepted.
    """

    design_effect: DesignEffect | None

    def __init__(self, tables: Tables, spec: HazardSpec, calibration: Calibration, notes: Notes) -> None:
        corrections.check_rows_are_independent(calibration, tables.sample)
        super().__init__(tables, spec.comparison, calibration, notes)
        self.description = _describe(spec)
        self.is_robust = tables.sample is not None and tables.sample.robust
        self.is_rank_test = spec.is_rank_test
        counted = last_as_event(tables) if spec.last_as_event else tables
        check_follow_up(counted, spec, notes)

        # A rank test of two samples with no correction is built as a difference of integrals, as it was published.
        may_correct = corrections.applies(calibration, spec.why_no_correction)
        if self.is_rank_test and (may_correct or spec.comparison.labels):
            built = score_rows(counted, spec, may_correct, notes)
        else:
            built = integral_rows(counted, spec, calibration if may_correct else Calibration(), notes)
        self.names = built.names
        self.is_vector = spec.is_list or len(self.names) > 1 or bool(spec.comparison.labels)
        self.fewest_events = None if may_correct else built.fewest_events
        self.design_effect = built.design_effect
        self._scores = built.scores
        self._rank_test_input = (counted.without_sample(), spec) if self.is_rank_test else None

        self.rows, by_dataset = rows_by_dataset(built.rows, self.cells)
        used = has_nonzero_g(self.rows.g).nonzero()[0]
        self.used = as_slice(used)
        events, at_risk, g = self.rows.events[self.used], self.rows.at_risk[self.used], self.rows.g[self.used]
        self.integrals = HazardIntegrals(events, at_risk, g, by_dataset.among(used), built.offset, spec.binomial)
        self.is_informative = self.integrals.rows.any(g != 0)
        self.estimate = self.integrals.estimate
        if built.estimate is not None:  # Pseudo-events move the maximum of the likelihood, but not what is reported.
            self.estimate, self.corrected_estimate = built.estimate, self.integrals.estimate
        self._check_estimable(built.candidates)

        self.is_corrected = np.full(self.estimate.shape, may_correct and self.is_rank_test)
        if built.has_pseudo_events is not None and built.is_degenerate is not None:
            self._record_pseudo_events(built.has_pseudo_events, built.is_degenerate, tables, spec)
        elif self.is_corrected.any():
            self.calibration = self.calibration.corrected(corrections.PSEUDO_EVENTS)

    def _check_estimable(self, candidates: LikelihoodRows | None) -> None:
        """Refuse the data sets in which an integral is always 0, is collinear with others, or is undefined."""
        integrals, notes = self.integrals, self.notes
        if not self.is_informative.all():
            for dataset in true_indices(~self.is_informative.all(axis=1)):
                name = self.names[self.is_informative[dataset].argmin()]
                is_zero = "is 0 wherever subjects are at risk, so there is nothing to"
                if self._scores is None:
                    remedy = (
                        "Check its times against those of the data; a rank weight needs both groups at risk at once."
                    )
                    notes.refuse(dataset, NotEstimableError(f"{name} {is_zero} estimate.", remedy))
                notes.warn(dataset, FewEventsWarning, f"The score for {name!r} {is_zero} test, and its p-value is 1.")
        if self._scores is None and len(self.names) > 1:
            g, by_dataset = integrals.g, integrals.rows
            if candidates is not None:
                candidates, by_dataset = rows_by_dataset(candidates, self.cells)
                g = candidates.g
            for dataset in true_indices(may_be_collinear(by_dataset.products(g, g))):
                notes.attempt(dataset, check_independent, g[by_dataset.slice(dataset)], self.names, "estimands")
        if integrals.binomial:
            for dataset in true_indices(np.isnan(self.estimate)):
                cause = "Nobody survives in either group, so the binomial estimate is ∞ − ∞."
                notes.refuse(dataset, NotEstimableError(cause, "Use likelihood='poisson', or an earlier horizon."))

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        informative = self.is_informative[dataset, component]
        if informative.all():
            return self.integrals.limits(dataset, component, threshold)
        limits = np.tile([-np.inf, np.inf], (len(dataset), 1))
        limits[informative] = self.integrals.limits(
            dataset[informative], component[informative], threshold[informative]
        )
        return limits

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        integrals = self.integrals
        informative = self.is_informative[dataset[:, None], which]
        theta = np.where(informative, theta, integrals.estimate[dataset[:, None], which])
        if which.shape[1] == 1:
            return integrals.statistics(dataset, which[:, 0], theta[:, 0])

        # Joint tests take plain Newton steps together. Any that does not converge goes alone to the safeguarded solver.
        rows, by_test = integrals.rows.take(dataset)
        g = integrals.g[rows[:, None], by_test.spread(which)]
        target = theta - integrals.offset[dataset[:, None], which]
        statistics = joint.plain_steps(
            integrals.events[rows], integrals.pole[rows], g, by_test, target, integrals.binomial
        )
        for i in true_indices(np.isnan(statistics)):
            solution = self.notes.attempt(dataset[i], self._solve, dataset[i], theta[i], which[i])
            statistics[i] = np.nan if solution is None else solution.statistic
        return statistics

    def _solve(self, dataset: int, theta: Array, which: Sequence[int]) -> HazardSolution:
        """Maximise one data set's likelihood with the components `which` held at θ. Uninformative ones get λ = 0."""
        informative = self.is_informative[dataset, which]
        solution = self.integrals.solve(dataset, theta[informative], np.compress(informative, which).tolist())
        lam = np.zeros(len(which))
        lam[informative] = solution.lam
        return solution._replace(lam=lam)

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        return self._constrained_fit(self._solve(0, theta, which))

    def tilt(self, lam: Array) -> tuple[ConstrainedFit, Array]:
        """Return the fit of the first data set that has the jumps d / (R − λg), and the θ that those jumps give."""
        solution, integral = self.integrals.at_multiplier(lam)
        theta = np.where(self.is_informative[0], integral, self.estimate[0])
        effect = 1.0
        if self.design_effect is not None:
            effect = self.design_effect.of_one(theta, self.estimate[0], range(len(theta)))
        return self._constrained_fit(solution._replace(statistic=solution.statistic / effect)), theta

    def _constrained_fit(self, solution: HazardSolution) -> ConstrainedFit:
        return ConstrainedFit(solution.statistic, functools.partial(self._jumps, solution.x), {"lam": solution.lam})

    def _jumps(self, x: Array | None) -> Columns:
        """Return the table of the hazard's jumps at a solution x. It has no rows if θ was impossible, and x is None."""
        rows = self.rows
        jumps = rows.events / rows.at_risk
        if x is not None:
            jumps[self.used] = self.integrals.jumps(x)
        order = slice(0) if x is None else np.lexsort([rows.time, rows.cell])
        return {"time": rows.time[order], "jump": jumps[order], **cell_labels(self.cells, rows.cell[order])}

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return self.integrals.resample(which, rng, count)

    def classical_test(self) -> ScoreTests:
        """Refer U′V⁻¹U to χ², where U are the rank statistics, and V is their hypergeometric or robust variance.

        V may be singular, so the quadratic form is summed over the eigenvectors that have some variance. With clusters,
        the reference distribution allows for their number.
        """
        assert self._rank_test_input is not None
        tables, spec = self._rank_test_input
        scores = self._scores or RankScores(tables, spec.estimands, spec.score_coefficients)
        sums = scores.sums()
        robust = self.design_effect if self.is_robust else None
        eigenvalues, eigenvectors = np.linalg.eigh(scores.variances()[1] if robust is None else robust.actual)
        has_variance = eigenvalues > _ZERO_EIGENVALUE * eigenvalues[:, -1:]
        squares = np.einsum("pi,pij->pj", sums, eigenvectors) ** 2 / eigenvalues
        statistics = np.where(has_variance, squares, 0).sum(axis=1)
        degrees = np.maximum(has_variance.sum(axis=1), 1)
        reference = self.calibration if isinstance(self.calibration, FewClusters) else Calibration()
        tests = zip(statistics.tolist(), degrees.tolist(), strict=True)
        p = [reference.p_value(statistic, range(size)) for statistic, size in tests]
        return ScoreTests(scores=sums, statistic=statistics, degrees=degrees, p=np.array(p))

    def facts(self, counts: GroupCounts) -> Facts:
        strata = [("strata", f"{len(counts.strata)}, summed over")] if counts.strata else []
        return [*self.description, *counts.facts(self.comparison.joining_word), *strata]


def _describe(spec: HazardSpec) -> Facts:
    """Return the lines of a summary that name the estimand and the likelihood."""
    facts = [("estimand", spec.comparison.preamble + estimand.describe(spec.estimands, spec.plain_description))]
    if spec.reference_estimands is not spec.estimands:
        reference = estimand.describe(spec.reference_estimands, "hazard integral of its own g(t)")
        facts.append(("in the reference group", reference))
    likelihood = "empirical, binomial" if spec.binomial else "empirical, poisson"
    if spec.last_as_event:
        likelihood += ", with the largest time taken as an event"
    return [*facts, ("likelihood", likelihood)]
