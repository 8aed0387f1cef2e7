"""∫g dF in one sample, and its contrasts over groups and strata."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core.distribution.cell import Cell, pooled
from elsurv._core.distribution.constrained import without_restarts
from elsurv._core.distribution.contrasts import Contrasts
from elsurv._core.distribution.resample import resample
from elsurv._core.influence import cluster_sums, robust_variance, row_influence
from elsurv._data.sample import Sample
from elsurv._data.settings import check_independent
from elsurv._data.subjects import normalised, total_weight
from elsurv._data.table import risk_table
from elsurv._data.times import after
from elsurv._errors import NotEstimableError, UnboundedWarning, UnsupportedError, report_progress, warn
from elsurv._models import estimand, sampling
from elsurv._models.base import Columns, Model, Outcome, Unpadded, if_possible
from elsurv._models.calibration import Calibration, padding
from elsurv._models.comparison import ONE_SAMPLE, Comparison
from elsurv._models.conventions import follow_up
from elsurv._models.counts import GroupCounts, repeat_labels
from elsurv._models.design_effect import DesignEffect, RatioEffect
from elsurv._models.means.double_censoring import doubly_censored
from elsurv._models.means.payoffs import Payoffs, cause_codes, cause_of
from elsurv._models.means.points import Support, row_places
from elsurv._types import Array, Facts


class MeanQuestion(NamedTuple):
    """What is to be estimated."""

    parts: Sequence[Any]
    comparison: Comparison = ONE_SAMPLE
    landmark: float | None = None
    is_list: bool = False
    plain_words: str = "mean of g(t)"
    value_names: Sequence[Any] = ()
    """The names of the sample's own `values`, if those stand in place of `parts`."""


class Cells:
    """A sample split into its groups within its strata, with the points and payoffs of each."""

    def __init__(self, sample: Sample, question: MeanQuestion) -> None:
        self.sample = sample
        self.question = question
        self.rows: Sequence[Array | slice] = [slice(None)] if sample.group is None else sample.cell_rows()
        strata = max(len(sample.strata), 1)
        self.group = [cell // strata for cell in range(len(self.rows))]
        self.stratum = [cell % strata for cell in range(len(self.rows))]
        self.wheres = list(map(sample.where, self.group, self.stratum))
        self.samples = [sample] if sample.group is None else [sample.cell(rows) for rows in self.rows]
        for own, where in zip(self.samples, self.wheres, strict=True):
            if not len(own.time):
                raise NotEstimableError(
                    f"There are no subjects{where}, so that stratum has no effect to estimate.", "Merge strata."
                )
        tables = [risk_table(own) for own in self.samples]
        self.share = [1.0] * len(tables)
        """Each cell's stratum's share of the sample."""
        if sample.stratum is not None:
            sizes = np.array([total_weight(sample.cell(rows)) for rows in sample.partition(sample.stratum, strata)])
            self.share = (sizes / sizes.sum())[self.stratum].tolist()

        self.payoffs: Payoffs | None = None
        if question.value_names:
            self.supports = [Support.of_values(tables[0], sample)]
            self.names = list(question.value_names)
        else:
            codes = cause_codes(question.parts, sample.causes)
            self.payoffs = payoffs = Payoffs(question.parts, codes, 0.0, question.landmark)
            # A rate counts each group's time from its own first entry, in whichever stratum that is.
            origins = np.reshape([table.origin(question.landmark) for table in tables], (-1, strata)).min(axis=1)
            by_group = [payoffs.starting_at(max(origin, question.landmark or 0.0)) for origin in origins.tolist()]
            ends = [float(table.time[-1]) if table.ends_censored else np.inf for table in tables]
            estimand.check_horizons(question.parts, min(ends), self.wheres[ends.index(min(ends))], question.landmark)
            cells = zip(tables, self.samples, self.group, self.wheres, strict=True)
            self.supports = [Support.observed(table, rows, by_group[i], where) for table, rows, i, where in cells]
            self.names = estimand.component_names(question.parts, payoffs.widths)
        self.observed = self.of(self.supports)
        if sample.entry is not None:
            for support, cell in zip(self.supports, self.observed, strict=True):
                self._check_follow_up(support, cell)

    def of(self, supports: Sequence[Support]) -> list[Cell]:
        """Return a cell for each support. A group's rate is that of its distribution over all the strata."""
        cells = [support.cell() for support in supports]
        has_pools = self.sample.stratum is not None and cells[0].denominator is not None
        return pooled(cells, self.group, self.share) if has_pools else cells

    def _check_follow_up(self, support: Support, cell: Cell) -> None:
        payoffs = support.payoffs
        stop = None if payoffs is None else payoffs.last_horizon
        stop = float(support.points.time[len(cell.events) - 1]) if stop is None else stop
        # A rate counts only the time under observation. Any other mean takes survival to the first entry as given.
        start = 0.0 if payoffs is None or cell.denominator is None else payoffs.origin
        follow_up.check(support.table, self.question.landmark, start, stop, support.where)

    def contrasts(self, cells: Sequence[Cell], columns: int, comparison: Comparison | None = None) -> Contrasts:
        """Pose every row of the comparison for each of the cells' estimands. Strata are weighted by their shares."""
        comparison = comparison or self.question.comparison
        if columns == 1 and self.sample.stratum is None:
            return Contrasts(
                cells, comparison.coefficients, comparison.divisors, np.zeros(len(comparison.coefficients), int)
            )
        coefficients, divisors = (
            None if rows is None else np.repeat(rows[:, self.group] * self.share, columns, axis=0)
            for rows in (comparison.coefficients, comparison.divisors)
        )
        assert coefficients is not None
        return Contrasts(cells, coefficients, divisors, np.arange(len(coefficients)) % columns)

    def influence(self, i: int) -> Array:
        """Return the (n, e) influence of cell i's rows on its own estimates."""
        assert self.payoffs is not None
        cell, support, sample = self.observed[i], self.supports[i], self.samples[i]
        places = row_places(support.table, sample, self.payoffs.causes, support.points).within(len(cell.hazard))
        return np.asarray(row_influence(cell.hazard_effects(), cell.hazard, *places) * sample.counts[:, None])

    def signed_influence(self, influences: Sequence[Array], problem: Contrasts) -> Array:
        """Return every row's (n, q) influence on the components, from the influences on the cells' own estimates."""
        signed = np.empty((len(self.sample.time), len(problem.estimate)))
        for rows, influence, slopes in zip(self.rows, influences, problem.slopes.T, strict=True):
            signed[rows] = influence[:, problem.columns] * slopes
        return signed

    def fewest_events(self) -> float:
        """Count the events that any group has, of an estimand's cause and up to its horizon."""
        payoffs = self.payoffs
        ranges = (
            [(None, None)] if payoffs is None else zip(map(estimand.horizon, payoffs.parts), payoffs.codes, strict=True)
        )
        fewest = np.inf
        for horizon, code in ranges:
            by_group = [0.0] * (self.group[-1] + 1)
            for group, support, cell in zip(self.group, self.supports, self.observed, strict=True):
                points = support.points
                stop = len(points.time) - support.ends_censored
                in_range = len(cell.events) if horizon is None else points.time.searchsorted(after(horizon), "right")
                stop = min(stop, int(in_range))
                events = points.events[:stop]
                if code is not None and points.cause is not None:
                    events = events[points.cause[:stop] == code]
                by_group[group] += np.add.reduce(events)
            fewest = min(fewest, *by_group)
        return float(fewest)


class _Posed(NamedTuple):
    problem: Contrasts
    supports: Sequence[Support]

    @classmethod
    def of(cls, problem: Contrasts, supports: Sequence[Support]) -> "_Posed":
        """Keep the estimands' values and not the functions, which may be lambdas that cannot be pickled."""
        return cls(problem, [support._replace(payoffs=None) for support in supports])


class MeanModel(Model):
    """`joint` has every component. If they are padded apart, `alone[j]` has estimand j with its own padding."""

    def __init__(self, sample: Sample, question: MeanQuestion, calibration: Calibration) -> None:
        self._describe(sample, question, calibration)
        cells = Cells(normalised(sample), question)
        self.group, self.stratum = cells.group, cells.stratum
        self.width = width = len(cells.names)
        self._name(cells.names, question)
        if sample.robust:
            self._weigh(cells)
        self.fewest_events = cells.fewest_events()
        self.causes = [
            *sample.causes,
            *dict.fromkeys(c for c in map(cause_of, question.parts) if c not in (None, *sample.causes)),
        ]

        self.alone: list[_Posed] = []
        added = padding(calibration, len(sample.groups))
        if added:
            observed = cells.contrasts(cells.observed, width)
            self._estimate = observed.estimate
            is_constant = np.array([support.payoff.constant() for support in cells.supports]).T[observed.columns]
            is_involved = np.abs(observed.coefficients) + np.abs(0 if observed.divisors is None else observed.divisors)
            lacking = (is_constant & (is_involved > 0)).any(axis=1)
            if lacking.any() and (default := if_possible(MeanModel, sample, question, Calibration())):
                self.unpadded = Unpadded(default, lacking)
            self.joint = self._padded(cells, range(width), added)
            self.alone = [self._padded(cells, [j], added) for j in range(width)] if width > 1 else []
            self.padded_estimate = np.array(
                [self._problem([j])[0].problem.estimate[self._problem([j])[1][0]] for j in range(len(self.names))]
            )
        else:
            supports = [support.with_unseen_events() for support in cells.supports]
            is_changed = any(new is not old for new, old in zip(supports, cells.supports, strict=True))
            self.joint = _Posed.of(
                cells.contrasts(cells.of(supports) if is_changed else cells.observed, width), supports
            )
            self._estimate = self.joint.problem.estimate
        self._check_estimable()

    def _describe(self, sample: Sample, question: MeanQuestion, calibration: Calibration) -> None:
        self.calibration = calibration.for_sample(sample)
        self.counts = GroupCounts.of(sample, question.landmark)
        self.comparison = question.comparison
        self.no_effect = question.comparison.no_effect
        self.has_horizon = bool(estimand.horizons(question.parts))
        words = (
            "mean of the given values"
            if question.value_names
            else estimand.describe(question.parts, question.plain_words)
        )
        self.words = question.comparison.preamble + words

    def _name(self, estimands: Sequence[Any], question: MeanQuestion) -> None:
        self.names = question.comparison.names(estimands)
        self.is_vector = question.is_list or len(self.names) > 1 or bool(question.comparison.labels)

    def _check_estimable(self) -> None:
        if any(map(math.isnan, self.estimate.tolist())):
            raise NotEstimableError(
                f"{self.names[int(np.isnan(self.estimate).argmax())]} is 0 in both groups, so the ratio is 0 / 0.",
                "Use contrast='difference', or a later horizon.",
            )
        check_independent(self.comparison.coefficients.T, self.comparison.labels, "contrasts")
        if self.width > 1:
            first_row = self.joint.problem.part(range(self.width))
            gradient = first_row.gradient([own.inside(0.5) for own in first_row.likelihoods])
            check_independent(np.vstack([g - g[0] for g in gradient]), self.names, "estimands")

    def _weigh(self, cells: Cells) -> None:
        """Scale each cell's counts to give it its robust variance, and set what clusters across cells add to that."""
        if cells.payoffs is None:
            raise UnsupportedError(
                "`robust` and `cluster` need an estimand that is a function of time, and not `values`."
            )
        influences = [cells.influence(i) for i in range(len(cells.samples))]
        for i, (own, influence) in enumerate(zip(cells.samples, influences, strict=True)):
            factor = sampling.count_factor(cells.observed[i].variance().diagonal(), influence, own)
            cells.supports[i] = cells.supports[i].scaled(factor)
        cells.observed = cells.of(cells.supports)
        cluster = cells.sample.cluster
        if self.width == 1 and (cluster is None or len(influences) == 1):
            return
        problem = cells.contrasts(cells.observed, self.width)
        signed = cells.signed_influence(influences, problem)
        self.cluster_influence = None if cluster is None else cluster_sums(signed, cluster)
        if self.comparison.divisors is None:
            self.design_effect = DesignEffect(problem.variance(), robust_variance(signed, cluster))
            return
        both = Comparison(np.vstack([self.comparison.coefficients, self.comparison.divisors]))
        parts = cells.contrasts(cells.observed, self.width, both)
        actual = robust_variance(cells.signed_influence(influences, parts), cluster)
        self.design_effect = RatioEffect(parts.estimate, parts.variance(), actual)

    def _padded(self, cells: Cells, columns: Sequence[int], added: float) -> _Posed:
        pairs = zip(cells.supports, cells.share, strict=True)
        supports = [support.padded(columns, added * share) for support, share in pairs]
        return _Posed.of(cells.contrasts(cells.of(supports), len(columns)), supports)

    def _problem(self, which: Sequence[int]) -> tuple[_Posed, list[int]]:
        """Return the problem that serves these components, and their numbers in it."""
        if self.alone and len({j % self.width for j in which}) == 1:
            return self.alone[which[0] % self.width], [j // self.width for j in which]
        return self.joint, list(which)

    @property
    def estimate(self) -> Array:
        return self._estimate

    def limits_at(self, thresholds: Sequence[float], which: Sequence[int]) -> Array:
        if not self.alone:
            return self.joint.problem.limits(thresholds, which)
        limits = np.empty((len(which), 2))
        for i, (j, threshold) in enumerate(zip(which, thresholds, strict=True)):
            posed, own = self._problem([j])
            limits[i] = posed.problem.limits([threshold], own)[0]
            report_progress((i + 1) / len(which))
        return limits

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        limits = super().limits(alpha, which)
        if self.comparison.divisors is not None and np.isinf(limits).any():
            warn(
                UnboundedWarning,
                "The interval for the reference group's value covers 0, so that for the ratio is unbounded.",
                "contrast='difference' has finite limits.",
            )
        return limits

    def constrain(self, theta: Array, which: Sequence[int]) -> Outcome:
        posed, own = self._problem(which)
        if self.alone and posed is self.joint and self.padded_estimate is not None:
            theta = np.where(theta == self.padded_estimate[which], posed.problem.estimate[which], theta)
        return Outcome(posed.problem.statistic(theta, own), functools.partial(self._distributions, posed, theta, own))

    def statistics_alone(self, theta: Array, which: Sequence[int]) -> list[float]:
        if self.padded_estimate is None and self.design_effect is None:
            return self.joint.problem.statistics_alone(theta, which)
        return super().statistics_alone(theta, which)

    def _boundary(self, statistic: Callable[[Array], float], *shape: Any) -> Array:
        """Trace the first optimum. Only if restarts find a better one, at every other point, trace with them."""
        if all(cell.likelihood.concave for cell in self.joint.problem.cells):  # There is only one optimum.
            return super()._boundary(statistic, *shape)
        with without_restarts():
            points = super()._boundary(statistic, *shape)
            checked = [point for point in points[::2] if np.isfinite(point).all()]
            first = [statistic(point) for point in checked]
        if np.allclose(first, [statistic(point) for point in checked], rtol=1e-7):
            return points
        return super()._boundary(statistic, *shape)

    def _distributions(self, posed: _Posed, theta: Array, which: Sequence[int]) -> Columns:
        masses = posed.problem.masses(theta, which)
        if masses is None:
            none = np.empty(0, dtype=int)
            return {"time": np.empty(0), "mass": np.empty(0), **self.counts.labels(none, none)}
        parts = [support.distribution(mass) for support, mass in zip(posed.supports, masses, strict=True)]
        sizes = [len(part.time) for part in parts]
        columns = {
            "time": np.concatenate([part.time for part in parts]),
            "mass": np.concatenate([part.events for part in parts]),
        }
        causes = [part.cause for part in parts if part.cause is not None]
        if causes:
            columns["cause"] = repeat_labels(["none", *self.causes, "other"], np.concatenate(causes))
        return columns | self.counts.labels(np.repeat(self.group, sizes), np.repeat(self.stratum, sizes))

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return resample(self.joint.problem.part(which), rng, count)

    def facts(self) -> Facts:
        strata = (
            [("strata", f"{len(self.counts.strata)}, weighted by their shares of the sample")]
            if self.counts.strata
            else []
        )
        likelihood = ("likelihood", "empirical, of the distribution")
        return [("estimand", self.words), likelihood, *self.counts.facts(self.comparison.joining_word), *strata]


class DoublyCensoredModel(MeanModel):
    """One sample with left-censored rows, whose maximum has no closed form."""

    def __init__(self, sample: Sample, question: MeanQuestion, calibration: Calibration) -> None:
        if not calibration.is_default:
            raise UnsupportedError(
                "The small-sample and bootstrap calibrations are for right censoring.", "Use calibration='chi2'."
            )
        if any(cause_of(part) is not None for part in question.parts):
            raise UnsupportedError(
                "Competing risks need right-censored data.", "Use `fit`, or an estimand with no cause."
            )
        self._describe(sample, question, calibration)
        payoffs = Payoffs(question.parts, [None] * len(question.parts), 0.0, None)
        cell, self.time = doubly_censored(sample, payoffs)
        self.width = sum(payoffs.widths)
        self._name(estimand.component_names(question.parts, payoffs.widths), question)
        self.fewest_events = self.counts.events[0]
        self.alone = []
        self.joint = _Posed(Contrasts([cell], np.ones((self.width, 1)), None), [])
        self._estimate = self.joint.problem.estimate
        self._check_estimable()

    def _distributions(self, posed: _Posed, theta: Array, which: Sequence[int]) -> Columns:
        masses = posed.problem.masses(theta, which)
        return {"time": np.empty(0), "mass": np.empty(0)} if masses is None else {"time": self.time, "mass": masses[0]}
