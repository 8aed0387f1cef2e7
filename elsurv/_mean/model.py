"""∫g dF in one sample, and its contrasts over groups and strata."""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from elsurv._core.distribution.constrained import without_restarts
from elsurv._core.distribution.means import MeanContrasts
from elsurv._core.distribution.resample import resample
from elsurv._core.distribution.safeguarded import ConstrainedSolver
from elsurv._core.influence import cluster_sums, robust_variance
from elsurv._core.solvers import widen_to_estimate
from elsurv._data.columns import listed
from elsurv._data.sample import Sample
from elsurv._data.settings import check_independent
from elsurv._data.tables import Tables, count
from elsurv._errors import DataWarning, NotEstimableError, UnsupportedError, report_progress, warn
from elsurv._inference import corrections
from elsurv._inference.batch import BatchModel, Notes, Spec
from elsurv._inference.calibration import Calibration
from elsurv._inference.design_effect import DesignEffect, RatioEffect
from elsurv._inference.estimand import cause_of
from elsurv._inference.groups import ONE_SAMPLE, Comparison, GroupCounts, cell_labels, repeat_labels
from elsurv._inference.model import Columns, ConstrainedFit
from elsurv._mean.estimand_values import constant
from elsurv._mean.support import Observed, Posed
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

LIKELIHOOD = ("likelihood", "empirical, of the distribution")


def check_estimands(hypothesis: ConstrainedSolver, names: Sequence[str]) -> None:
    """Refuse estimands of which one is a combination of the others."""
    gradient = hypothesis.gradient([own.inside(0.5) for own in hypothesis.likelihoods])
    check_independent(np.vstack([g - g[0] for g in gradient]), names, "estimands")


@dataclass(frozen=True, kw_only=True)
class MeanSpec(Spec["MeanBatch"]):
    """What is to be estimated."""

    parts: Sequence[Any]
    comparison: Comparison = ONE_SAMPLE
    is_list: bool = False
    plain_description: str = "mean of g(t)"
    value_names: Sequence[Any] = ()
    """The names of the sample's own `values`, if those stand in place of `parts`."""
    causes: Sequence[Any] = ()
    """The labels of the causes, whose codes count from 1."""
    horizons: Array | None = None
    """(p,) Each problem's own horizon for the one built-in estimand, if they differ."""

    def with_causes(self, causes: Sequence[Any]) -> "MeanSpec":
        """Take the data's causes. An estimand's cause that they lack gets a code of its own, and a warning."""
        known = list(causes)
        for cause in map(cause_of, self.parts):
            if cause is not None and cause not in known:
                found = f"The causes there are {listed(causes)}" if causes else "There are no events at all"
                warn(
                    DataWarning,
                    f"cause={cause!r} appears nowhere in the data. {found}.",
                    "Check that it is not a slip.",
                )
                known.append(cause)
        return replace(self, causes=known)

    @property
    def codes(self) -> list[int | None]:
        """The code of each estimand's cause."""
        return [None if cause is None else self.causes.index(cause) + 1 for cause in map(cause_of, self.parts)]

    def count(self, sample: Sample, with_rows: bool = False) -> Tables:
        """Count the tables, with the events of each estimand's cause apart."""
        causes = sorted({code for code in self.codes if code is not None})
        return count(sample, causes, with_rows or bool(self.value_names))

    def parts_of(self, dataset: int) -> Sequence[Any]:
        if self.horizons is None:
            return self.parts
        (part,) = self.parts
        return [replace(part, **{fields(part)[0].name: float(self.horizons[dataset])})]

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "MeanBatch":
        return MeanBatch(tables, self, calibration, notes)


class MeanBatch(BatchModel):
    """`joint` has every component. If there are several, `alone[j]` has estimand j with its own pseudo-events."""

    unbounded_ratio = (
        "The interval for the reference group's value covers 0, so that for the ratio is unbounded.",
        "contrast='difference' has finite limits.",
    )

    def __init__(self, tables: Tables, spec: MeanSpec, calibration: Calibration, notes: Notes) -> None:
        super().__init__(tables, spec.comparison, calibration, notes)
        comparison = spec.comparison
        self.causes = spec.causes
        observed = Observed(tables, spec, calibration, notes)
        self._own_names = None if observed.payoffs is None else observed.payoffs.own_names()
        self.has_names_by_dataset = self._own_names is not None
        description = "mean of the given values" if observed.payoffs is None else observed.payoffs.describe()
        self.description = comparison.preamble + description
        self.width = len(observed.names)
        self.names = comparison.names(observed.names)
        self.is_vector = spec.is_list or len(self.names) > 1 or bool(comparison.labels)
        if tables.sample is not None and tables.sample.robust:
            self._weigh(observed, tables.sample.unit)
        self.estimate = observed.posed.means.estimate

        self.alone: list[Posed] = []
        self.is_corrected = np.zeros(self.estimate.shape, dtype=bool)
        is_small = corrections.needs_pseudo_events(calibration, (len(self.cells), self.width), observed.sample_sizes)
        if is_small.any():
            has_pseudo_events = self.cells.by_dataset.any(np.asarray(is_small.any(axis=1)))
            added = corrections.pseudo_events(self.cells.groups) * has_pseudo_events
            if self.cells.stratum_names and not (tables.sample is not None and tables.sample.robust):
                unit = np.tile(np.eye(len(self.names)), (len(has_pseudo_events), 1, 1))
                factor = np.where(has_pseudo_events, corrections.stratum_factor(tables), 1.0)
                self.design_effect = DesignEffect(unit, unit * factor[:, None, None])
            columns = np.arange(self.width)
            self.joint = observed.with_pseudo_events(columns, added)
            self.corrected_estimate = self.joint.means.estimate
            if self.width > 1:
                self.alone = [observed.with_pseudo_events(column, added) for column in columns[:, None]]
                by_column = np.stack([posed.means.estimate for posed in self.alone], axis=2)
                self.corrected_estimate = by_column.reshape(self.estimate.shape)
        else:
            self.joint = observed.with_unseen_events()
        self._check_estimable()
        if is_small.any():
            is_constant = constant(observed.posed.points, observed.posed.by_cell)
            small, fixed = (comparison.resting_on(self.cells.by_arm.any(marks)) for marks in (is_small, is_constant))
            self._record_pseudo_events(small, fixed, tables, spec)

    def name_of(self, dataset: int, component: int) -> Any:
        if self._own_names is None:
            return self.names[component]
        return self.comparison.names(self._own_names.of(dataset))[component]

    def _check_estimable(self) -> None:
        for dataset, component in zip(*np.isnan(self.estimate).nonzero(), strict=True):
            cause = f"{self.name_of(dataset, component)} is 0 in both groups, so the ratio is 0 / 0."
            self.notes.refuse(dataset, NotEstimableError(cause, "Use contrast='difference', or a later horizon."))
        check_independent(self.comparison.coefficients.T, self.comparison.labels, "contrasts")
        for dataset in true_indices(~self.notes.refused) if self.width > 1 else ():
            first_row = self.joint.means.hypothesis(dataset, range(self.width))
            self.notes.attempt(dataset, check_estimands, first_row, self.names)

    def _weigh(self, observed: Observed, cluster: Array | None) -> None:
        """Give each cell its robust variance, and set the design effect for what clusters across cells add to that."""
        if observed.payoffs is None:
            raise UnsupportedError(
                "`robust` and `cluster` need an estimand that is a function of time, and not `values`."
            )
        influence = observed.weigh()
        if self.width == 1 and (cluster is None or len(self.cells) == 1):
            return

        def on_components(means: MeanContrasts) -> Array:
            return np.asarray(np.tile(influence, len(means.coefficients)) * means.slopes()[observed.cell_of_rows()])

        means = observed.posed.means
        signed = on_components(means)
        self.cluster_influence = None if cluster is None else cluster_sums(signed, cluster)
        if self.comparison.divisors is None:
            self.design_effect = DesignEffect(means.variance()[None], robust_variance(signed, cluster)[None])
            return
        both = Comparison(np.vstack([self.comparison.coefficients, self.comparison.divisors]))
        parts = observed.pose(observed.posed.points, both).means
        self.design_effect = RatioEffect(
            parts.estimate[0], parts.variance(), robust_variance(on_components(parts), cluster)
        )

    def _forms(self, which: Array) -> Iterator[tuple[Posed, Array, Array]]:
        """Yield each form that serves some questions, which those are, and their components' numbers in it."""
        row, column = np.divmod(which, self.width)
        is_alone = (column == column[:, :1]).all(axis=1) & bool(self.alone)
        for j, posed in enumerate(self.alone):
            if len(asked := np.flatnonzero(is_alone & (column[:, 0] == j))):
                yield posed, asked, row[asked]
        if len(asked := np.flatnonzero(~is_alone)):
            yield self.joint, asked, which[asked]

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        limits = np.empty((len(dataset), 2))
        for posed, asked, own in self._forms(component[:, None]):
            limits[asked] = posed.lanes.limits(dataset[asked], own[:, 0], threshold[asked])
            is_flagged = np.isnan(limits[asked]).any(axis=1)
            for i, which in zip(asked[is_flagged], own[is_flagged], strict=True):
                alone = posed.means.hypothesis(dataset[i], which)
                limits[i] = self.notes.attempt(dataset[i], alone.limits, threshold[i], limits[i]) or np.nan
                report_progress()
        return widen_to_estimate(limits, self.estimate[dataset, component])

    def may_divide_by_zero(self, dataset: Array, limits: Array, threshold: Array) -> Array:
        return np.asarray(np.isinf(limits).any(axis=1))

    def _in_form(self, posed: Posed, dataset: Array, which: Array, theta: Array) -> Array:
        """Move a θ that is at an estimand's own corrected estimate to its estimate in the joint form."""
        if not self.alone or posed is not self.joint or self.corrected_estimate is None:
            return theta
        places = dataset[:, None], which
        return np.where(theta == self.corrected_estimate[places], posed.means.estimate[places], theta)

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        statistic = np.empty(len(dataset))
        for posed, asked, own in self._forms(which):
            values = self._in_form(posed, dataset[asked], own, theta[asked])
            statistic[asked] = posed.lanes.statistics(dataset[asked], own, values)
            is_flagged = np.isnan(statistic[asked])
            for i, components, value in zip(asked[is_flagged], own[is_flagged], values[is_flagged], strict=True):
                found = self.notes.attempt(dataset[i], posed.means.hypothesis(dataset[i], components).statistic, value)
                statistic[i] = np.nan if found is None else found
        return statistic

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        first, asked = np.zeros(1, dtype=int), np.array([which])
        statistic = float(self.statistics_at(first, asked, theta[None])[0])
        return ConstrainedFit(statistic, functools.partial(self._distributions, first, asked, theta, statistic))

    def _distributions(self, first: Array, which: Array, theta: Array, statistic: float) -> Columns:
        ((posed, _, own),) = self._forms(which)
        means, points = posed.means, posed.points
        theta = self._in_form(posed, first, own, theta[None])[0]
        solved = means.hypothesis(0, own[0]).solve(theta) if 0 < statistic < np.inf else None
        if statistic and solved is None:
            return {"time": np.empty(0), "mass": np.empty(0), **cell_labels(self.cells, np.empty(0, dtype=int))}
        masses = [means.likelihood(cell).best.mass for cell in range(len(self.cells))]
        for cell, point in zip(means.involved(0, own[0])[0], solved or (), strict=False):
            masses[cell] = point.mass
        columns = {"time": points.time.copy(), "mass": posed.spread_out(np.concatenate(masses))}
        if points.cause is not None:
            columns["cause"] = repeat_labels(["none", *self.causes, "other"], points.cause)
        return columns | cell_labels(self.cells, points.cell)

    def boundary(self, trace: Callable[[], Array], statistic: Callable[[Array], float]) -> Array:
        """Trace the first optimum. Only if restarts find a better one, at every other point, trace with them."""
        if not self.joint.lanes.has_entry:  # There is only one optimum.
            return trace()
        with without_restarts():
            points = trace()
            checked = [point for point in points[::2] if np.isfinite(point).all()]
            first = [statistic(point) for point in checked]
        return points if np.allclose(first, [statistic(point) for point in checked], rtol=1e-7) else trace()

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return resample(self.joint.means.hypothesis(0, which), rng, count)

    def facts(self, counts: GroupCounts) -> Facts:
        strata = [("strata", f"{len(counts.strata)}, weighted by their shares of the sample")] if counts.strata else []
        return [("estimand", self.description), LIKELIHOOD, *counts.facts(self.comparison.joining_word), *strata]
