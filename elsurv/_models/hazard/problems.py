"""∫g dΛ in one sample, and its contrasts over several, the rank tests among them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.hazard.integral import HazardIntegral
from elsurv._core.hazard.joint import Solution
from elsurv._core.influence import robust_variance, row_influence
from elsurv._data.pooled import PooledTable, marked
from elsurv._data.sample import Sample
from elsurv._data.settings import check_independent
from elsurv._data.table import RiskTable, risk_table
from elsurv._errors import FewEventsWarning, NotEstimableError, UnsupportedError, warn
from elsurv._models import estimand, sampling
from elsurv._models.base import Columns, Model, Outcome, Unpadded, if_possible
from elsurv._models.calibration import Calibration, padding
from elsurv._models.comparison import Comparison
from elsurv._models.conventions import follow_up
from elsurv._models.design_effect import DesignEffect
from elsurv._models.hazard import integrands as hazard_rows
from elsurv._models.hazard.integrands import Counted, Integrands, Rows
from elsurv._models.hazard.scores import Scores
from elsurv._types import Array, Facts
from elsurv.estimands import RankWeight

_SINGULAR = 1e-10  # A direction with this share of the largest variance has none.
_TIMES_A_WEIGHT = 4  # With fewer event times, different weights can be collinear through no fault of the call.
_MATTERS = 0.01  # Held jumps of 1 matter if tilting them would add this share to the variance.


class HazardQuestion(NamedTuple):
    """What is to be estimated."""

    parts: Sequence[Any]
    reference_parts: Sequence[Any]
    comparison: Comparison
    binomial: bool = False
    last_as_event: bool = False
    landmark: float | None = None
    is_list: bool = False
    plain_words: str = "hazard integral of g(t)"

    @property
    def is_rank_test(self) -> bool:
        return self.parts is self.reference_parts and all(isinstance(part, RankWeight) for part in self.parts)


def _contrasted(rows: Rows, coefficients: Array) -> Rows:
    """Turn each group's own (r, e) estimands into its share of every component."""
    if coefficients.size == 1:
        return rows
    g = coefficients.T.take(rows.group, axis=0)[:, :, None] * rows.g[:, None]
    return Rows(*rows[:-1], g.reshape(len(g), len(coefficients) * rows.g.shape[1]))


def _moving(g: Array) -> Array:
    """Mark the rows of g that are not all 0."""
    moves: Array = g[:, 0] != 0
    for column in g.T[1:]:  # With few columns this is several times faster than `any`.
        moves |= column != 0
    return moves


def _variance(rows: Rows, binomial: bool) -> Array:
    """Return the variance that the likelihood of some rows implies. A binomial jump of 1 has none."""
    rows = rows.take(rows.events < rows.at_risk) if binomial else rows
    return HazardIntegral(rows.events, rows.at_risk, rows.g, 0.0, binomial).variance()


class HazardModel(Model):
    """`rows` has every row, with a column of g for each component. `problem` has the rows that any of them moves."""

    design_effect: DesignEffect | None

    def __init__(self, counted: Counted, question: HazardQuestion, calibration: Calibration) -> None:
        sample, table = counted.sample, counted.table
        self.calibration = calibration.for_sample(sample)
        self.counts = counted.counts
        self.comparison = question.comparison
        self.no_effect = question.comparison.no_effect
        self.binomial = question.binomial
        self.words = self._describe(question)
        self._check_follow_up(counted, question)

        self.scores: Scores | None = None
        if question.is_rank_test and (calibration.is_small_sample or question.comparison.labels):
            self._pose_scores(sample, table, question)
        else:
            self._pose_integrals(counted, question)
        self.is_vector = question.is_list or len(self.names) > 1 or bool(question.comparison.labels)

    def _describe(self, question: HazardQuestion) -> Facts:
        words = [("estimand", question.comparison.preamble + estimand.describe(question.parts, question.plain_words))]
        if question.reference_parts is not question.parts:
            own = estimand.describe(question.reference_parts, "hazard integral of its own g(t)")
            words.append(("in the reference group", own))
        rule = ", with the largest time taken as an event" if question.last_as_event else ""
        return [*words, ("likelihood", f"empirical, {'binomial' if question.binomial else 'poisson'}{rule}")]

    def _check_follow_up(self, counted: Counted, question: HazardQuestion) -> None:
        """Refuse horizons past the end of follow-up, and warn of time that the estimands span but nobody observed."""
        sample, table, one, _ = counted
        horizons = estimand.horizons(question.parts)
        self.has_horizon = bool(horizons)
        if question.reference_parts is not question.parts:
            horizons += estimand.horizons(question.reference_parts)
        if horizons and (question.landmark is not None or not table.reaches(max(horizons))):
            _check_horizons(sample, table, question)
        if sample.entry is None or question.is_rank_test:  # A rank weight is 0 wherever a group has nobody at risk.
            return
        for cell, rows in enumerate(sample.cell_rows()):
            group, stratum = divmod(cell, max(len(sample.strata), 1))
            if len(rows):
                own = risk_table(sample.take(rows)) if one is None else one
                parts = question.parts if group else question.reference_parts
                _warn_of_entry(own, parts, question.landmark, sample.where(group, stratum))

    def _pose_scores(self, sample: Sample, table: PooledTable, question: HazardQuestion) -> None:
        if question.binomial:
            raise UnsupportedError(
                "The small-sample rank test has its own correction for ties, and no binomial form.",
                "Use likelihood='poisson'.",
            )
        comparison = question.comparison
        weight_names = estimand.component_names(question.parts, [1] * len(question.parts))
        self.names = comparison.names(weight_names)
        coefficients = _score_coefficients(comparison)
        check_independent(coefficients.T - coefficients.mean(axis=1), comparison.labels, "contrasts")
        self.scores = scores = Scores(table, question.parts, coefficients)
        compared = np.count_nonzero(scores.share, axis=0) > 1
        if np.count_nonzero(compared) > _TIMES_A_WEIGHT * len(weight_names):
            check_independent(scores.weights[compared], weight_names, "estimands")
        observed = scores.rows()
        self.rows = observed
        by_group = np.bincount(observed.group, observed.events * _moving(observed.g), len(sample.groups))
        self.fewest_events = float(by_group.min())
        if self.calibration.is_small_sample or not self.fewest_events:
            padded = scores
            if sample.entry is not None and scores.size == 1:  # The first exit does not show who was at the origin.
                extended = hazard_rows.with_origins(sample, question.landmark)
                padded = Scores(hazard_rows.count(extended, None, question.last_as_event), question.parts, coefficients)
            self.rows = padded.padded_rows()
        if not self.fewest_events and not self.calibration.is_small_sample:
            warn(
                FewEventsWarning,
                f"There are no events{sample.where(int(by_group.argmin()))} while other groups are at risk. "
                "A fraction of an event is added to each group, as calibration='small_sample' does.",
            )
        if sample.robust:
            influence = scores.influence(sample, _failed(sample, table, question.last_as_event))
            self.design_effect = DesignEffect(_variance(observed, False), robust_variance(influence, sample.cluster))
        elif self.calibration.is_small_sample and (scores.events.sum(axis=0) > 1).any():
            self.design_effect = DesignEffect(*scores.variances())
        self._pose(0.0, strict=False)
        self._estimate = (observed.events / observed.at_risk) @ observed.g
        self.padded_estimate = np.where(self.informative, 0, self._estimate)
        self.padded_estimate[self.informative] = self.problem.estimate

    def _pose_integrals(self, counted: Counted, question: HazardQuestion) -> None:
        sample, table = counted.sample, counted.table
        groups = len(table.events)
        coefficients = question.comparison.coefficients
        integrands = Integrands(question.parts, question.reference_parts)
        rows = integrands.rows(table, *marked(table.events))
        self.names = question.comparison.names(estimand.component_names(question.parts, integrands.widths[False]))
        factors = self._weigh(sample, table, rows, question) if sample.robust else None
        rows = rows.scaled(factors)
        events = _events_in_range(rows, groups)
        self.fewest_events = min(events)

        def candidates() -> Rows:
            knots = estimand.horizons([*question.parts, *question.reference_parts])
            extended = hazard_rows.with_candidate_times(sample, knots, question.landmark)
            return integrands.candidates(hazard_rows.count(extended, None, question.last_as_event)).scaled(factors)

        added = padding(self.calibration, groups)
        if added and any(isinstance(part, RankWeight) for part in (*question.parts, *question.reference_parts)):
            raise UnsupportedError(
                "calibration='small_sample' takes rank weights alone, "
                "with no `reference_estimand` and no other kind of "
                "estimand beside them.",
                "Fit those separately.",
            )
        offset: Array | float = 0.0
        if question.binomial or not added:
            rows, held = hazard_rows.hold_certain_jumps(rows, sample, table)
            if held is not None:
                held = _contrasted(held, coefficients)
                offset = 0.0 if question.binomial else held.g.sum(axis=0)
                tilted = _variance(_contrasted(rows, coefficients), False).diagonal()
                self.holds_certain_jumps = bool((_variance(held, False).diagonal() > _MATTERS * tilted).any())
        self.rows = _contrasted(rows, coefficients)
        if added:
            self._estimate = HazardIntegral(
                self.rows.events, self.rows.at_risk, self.rows.g, offset, self.binomial
            ).estimate
            extra = hazard_rows.padding_rows(integrands, sample, candidates, added, factors, self.binomial)
            self.rows = self.rows.joined(_contrasted(extra, coefficients))
            if self.binomial:  # Two subjects join every risk set: the one who has the added event, and a survivor.
                self.rows = self.rows._replace(at_risk=self.rows.at_risk + 2 * added)
            has_no_events = np.reshape(events, (-1, groups)).T == 0
            lacking = (np.abs(coefficients) @ has_no_events > 0).ravel() | np.isinf(self._estimate)
            if lacking.any() and (default := if_possible(HazardModel, counted, question, Calibration())):
                self.unpadded = Unpadded(default, lacking)
        elif not self.fewest_events or held is not None:
            idle = hazard_rows.unmoved(rows, groups)
            if idle.any():
                self.rows = self.rows.joined(
                    _contrasted(hazard_rows.unseen_events(candidates(), idle, sample), coefficients)
                )
        self._pose(offset)
        if added:
            self.padded_estimate = self.problem.estimate
        else:
            self._estimate = self.problem.estimate

    def _weigh(self, sample: Sample, table: PooledTable, rows: Rows, question: HazardQuestion) -> Array | None:
        """Set the design effect, and return the factors that give each group its robust variance, if it has one."""
        failed = _failed(sample, table, question.last_as_event)
        coefficients = question.comparison.coefficients
        if question.is_rank_test:
            influence = Scores(table, question.parts, _score_coefficients(question.comparison)).influence(
                sample, failed
            )
            tilted = _contrasted(rows.take(rows.events < rows.at_risk), coefficients)
            self.design_effect = DesignEffect(
                _variance(tilted, self.binomial), robust_variance(influence, sample.cluster)
            )
            return None
        if any(isinstance(part, RankWeight) for part in (*question.parts, *question.reference_parts)):
            raise UnsupportedError(
                "`robust` and `cluster` take rank weights alone, with no other kind of estimand.",
                "Fit those separately.",
            )
        factors = np.ones(len(table.events))
        columns = marked(table.events)[1]
        influence = np.empty((len(sample.time), len(coefficients), rows.g.shape[1]))
        tilted = rows._replace(g=rows.g * (rows.events < rows.at_risk)[:, None])
        for group, members in enumerate(sample.partition(sample.group, len(factors))):
            mine = rows.group == group
            own = integral_influence(tilted.take(mine), columns[mine], table, members, failed, self.binomial)
            own *= sample.counts[members, None]
            implied = _variance(tilted.take(mine), self.binomial).diagonal()
            factors[group] = sampling.count_factor(implied, own, sample.cell(members))
            influence[members] = coefficients[:, group, None] * own[:, None]
        implied = _variance(_contrasted(tilted.scaled(factors), coefficients), self.binomial)
        self.design_effect = DesignEffect(
            implied, robust_variance(influence.reshape(len(influence), -1), sample.cluster)
        )
        return factors

    def _pose(self, offset: Array | float, strict: bool = True) -> None:
        """Hand the rows that matter to the core. Unless `strict`, a component may have no information of its own."""
        g = self.rows.g
        used = _moving(g).nonzero()[0]
        informative = [len(used) > 0] if g.shape[1] == 1 else [bool(own.any()) for own in g.T]
        self.informative: Array = np.array(informative)
        if not all(informative):
            name = self.names[informative.index(False)]
            subject = name if strict else f"The score for {name!r}"
            message = f"{subject} is 0 wherever subjects are at risk, so there is nothing to "
            if strict:
                raise NotEstimableError(
                    f"{message}estimate.",
                    "Check its times against those of the data; a rank weight needs both groups at risk at once.",
                )
            warn(FewEventsWarning, f"{message}test, and its p-value is 1.")
            g = g[:, self.informative]
        # The rows in use are often one run, such as all those up to a horizon, and then need no copy.
        is_run = len(used) and used.item(-1) - used.item(0) + 1 == len(used)
        self.used = slice(used.item(0), used.item(-1) + 1) if is_run else used
        g = g[self.used]
        if strict:
            check_independent(g, self.names, "estimands")
        self.problem = HazardIntegral(
            self.rows.events[self.used], self.rows.at_risk[self.used], g, offset, self.binomial
        )
        if self.binomial and np.isnan(self.problem.estimate).any():
            raise NotEstimableError(
                "Nobody survives in either group, so the binomial estimate is ∞ − ∞.",
                "Use likelihood='poisson', or an earlier horizon.",
            )

    @property
    def estimate(self) -> Array:
        return self._estimate

    def _column(self, j: int) -> int:
        return sum(self.informative[:j].tolist())

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        pairs = zip(which, thresholds, strict=True)
        return np.array(
            [self.problem.limits(self._column(j), c) if self.informative[j] else (-np.inf, np.inf) for j, c in pairs]
        )

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        kept = self.informative[which]
        columns = [self._column(j) for j in which if self.informative[j]]
        lam = np.zeros(len(which))
        if not columns:
            return self.outcome(self.problem.at_multiplier(np.zeros(self.problem.g.shape[1]))[0]._replace(lam=lam))
        solution = self.problem.solve(theta[kept], columns)
        lam[kept] = solution.lam
        return self.outcome(solution._replace(lam=lam))

    def tilt(self, lam: Array) -> tuple[Outcome, Array]:
        """Return the outcome at a given multiplier, and its θ."""
        solution, reached = self.problem.at_multiplier(lam[self.informative])
        theta = self.estimate.copy()
        theta[self.informative] = reached
        effect = 1.0 if self.design_effect is None else self.design_effect.at(theta, self.estimate, range(len(theta)))
        return self.outcome(Solution(solution.statistic / effect, lam, solution.x)), theta

    def outcome(self, solution: Solution) -> Outcome:
        return Outcome(solution.statistic, functools.partial(self._jumps, solution.x), {"lam": solution.lam})

    def _jumps(self, x: Array | None) -> Columns:
        rows = self.rows
        jumps = rows.events / rows.at_risk
        if x is not None:
            jumps[self.used] = self.problem.jumps(x)
        keys = [rows.time, rows.group] if rows.stratum is None else [rows.time, rows.stratum, rows.group]
        order = slice(0) if x is None else np.lexsort(keys)
        columns = {"time": rows.time, "jump": jumps, **self.counts.labels(rows.group, rows.stratum)}
        return {name: column[order] for name, column in columns.items()}

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return self.problem.resample([self._column(j) for j in which], rng, count)

    def classical_statistic(self) -> tuple[float, int]:
        """Return the score test U′V⁻¹U of no effect and its degrees of freedom. V is hypergeometric, or robust."""
        assert self.scores is not None
        variance = self.scores.variances()[1]
        if self.counts.effective is not None and self.design_effect is not None:
            unit = self.design_effect.unit
            variance = np.nan_to_num(self.design_effect.actual) * unit * unit[:, None]
        spread, axes = np.linalg.eigh(variance)
        kept = spread > _SINGULAR * spread[-1]
        return float(((self.estimate @ axes)[kept] ** 2 / spread[kept]).sum()), max(int(np.count_nonzero(kept)), 1)

    def facts(self) -> Facts:
        strata = [("strata", f"{len(self.counts.strata)}, summed over")] if self.counts.strata else []
        return [*self.words, *self.counts.facts(self.comparison.joining_word), *strata]


def _check_horizons(sample: Sample, table: PooledTable, question: HazardQuestion) -> None:
    """Check each group's estimands against its earliest censored end of follow-up in any stratum."""
    group, row = table.ends()
    end = np.where(table.events[group, row] < table.at_risk[group, row], table.time[row], np.inf)
    order = end.argsort(kind="stable")
    for i in order[np.sort(np.unique(group[order], return_index=True)[1])]:
        where = sample.where(group[i], None if table.stratum is None else table.stratum[row[i]])
        parts = question.parts if group[i] else question.reference_parts
        estimand.check_horizons(parts, float(end[i]), where, question.landmark)


def _score_coefficients(comparison: Comparison) -> Array:
    return np.array([[0.0, 1.0]]) if comparison.of_scores is None else comparison.of_scores


def _failed(sample: Sample, table: PooledTable, last_as_event: bool) -> Array:
    """Mark the rows of the sample that the table counts as events."""
    if not last_as_event or table.grid is None:
        return sample.event
    is_end = np.zeros(table.events.shape, dtype=bool)
    is_end[table.ends()] = True
    return np.asarray(sample.event | is_end[0 if sample.group is None else sample.group, table.grid.last])


def _events_in_range(rows: Rows, groups: int) -> list[float]:
    """Count, for each group and estimand, the events at which g is not 0."""
    if groups == 1:
        counts: list[float] = rows.events.dot(rows.g != 0).tolist()
        return counts
    return [count for g in rows.g.T for count in np.bincount(rows.group, rows.events * (g != 0), groups).tolist()]


def integral_influence(
    rows: Rows, columns: Array, table: PooledTable, members: Array, failed: Array, binomial: bool
) -> Array:
    """Return the (n, e) influence, per unit of weight, of one group's `members` on its integrals.

    Its `rows` are at these `columns` of the table. ∂θ/∂h is g, or g / (1 − h) for the binomial likelihood.
    """
    grid = table.grid
    assert grid is not None
    passed = np.zeros(len(grid.time) + 1, dtype=np.intp)
    passed[columns + 1] = 1
    passed = passed.cumsum()
    first = np.zeros(len(members), dtype=np.intp) if grid.first is None else passed[grid.first[members]]
    effect = np.nan_to_num(rows.g / (rows.at_risk - rows.events * binomial)[:, None])
    return row_influence(effect, rows.events / rows.at_risk, first, passed[grid.last[members] + 1], failed[members])


def _warn_of_entry(table: RiskTable, parts: Sequence[Any], landmark: float | None, where: str) -> None:
    """Warn of gaps and thin risk sets wherever some g is not 0."""
    for part in parts:
        if isinstance(part, RankWeight):
            continue
        stop = estimand.horizon(part)
        stop = float(table.time[-1]) if stop is None else stop
        start = getattr(part, "since", None) or 0.0
        gaps = follow_up.unobserved(table, landmark, start, stop)
        inside = np.minimum(gaps, stop) @ [[0.99, 0.5, 0.01], [0.01, 0.5, 0.99]]
        spanned = [bool(estimand.probe(part, times, 1).any()) for times in inside]
        follow_up.warn_of_gaps(gaps[np.array(spanned, dtype=bool)], where)
        follow_up.warn_of_thin_start(table, start or -np.inf, stop, where)
