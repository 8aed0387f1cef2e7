"""The model of a mean ∫ g dF in one sample, and of its contrasts over groups and strata.

`MeanSpec` says what to estimate, and `MeanBatch` fits it to p data sets at once. The estimands give e columns of g, and
the comparison has r contrasts of the groups. Each pair is one of the q = r e components of θ, numbered by contrast and
then by column. W = −2 log R is the likelihood-ratio statistic, and a limit is a θ at which W reaches a threshold.
"""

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
from elsurv._mean.estimand_values import constant_estimands
from elsurv._mean.support import MeanSupport, SupportBuilder
from elsurv._segments import true_indices
from elsurv._types import Array, Facts

LIKELIHOOD = ("likelihood", "empirical, of the distribution")
"""The line of a page that names the method."""


def check_estimands(solver: ConstrainedSolver, names: Sequence[str]) -> None:
    """Refuse estimands of which one is a linear combination of the others, as their gradients in the masses show."""
    gradient = solver.gradient([likelihood.interior_start(0.5) for likelihood in solver.likelihoods])
    check_independent(np.vstack([g - g[0] for g in gradient]), names, "estimands")


@dataclass(frozen=True, kw_only=True)
class MeanSpec(Spec["MeanBatch"]):
    """A specification of the means to estimate, and of how groups are compared."""

    estimands: Sequence[Any]
    """The estimands. Each is a `MeanEstimand` or a plain function g(t)."""
    comparison: Comparison = ONE_SAMPLE
    is_list: bool = False
    """Whether the user gave a list of estimands. Results are then vectors, even if it has only one."""
    plain_description: str = "mean of g(t)"
    """What a page calls the mean of a plain function."""
    value_names: Sequence[Any] = ()
    """The names of the columns of `values`, if the user gave each row's g in place of an estimand."""
    causes: Sequence[Any] = ()
    """The labels of the causes, whose codes count from 1."""
    horizons: Array | None = None
    """(p,) Each data set's own horizon, if they differ. There must then be a single estimand, which is built in."""

    def with_causes(self, causes: Sequence[Any]) -> "MeanSpec":
        """Return a copy that has the data's causes. An estimand's cause that they lack is added, with a warning."""
        known = list(causes)
        for cause in map(cause_of, self.estimands):
            if cause is not None and cause not in known:
                present = f"The causes there are {listed(causes)}" if causes else "There are no events at all"
                warn(
                    DataWarning,
                    f"cause={cause!r} appears nowhere in the data. {present}.",
                    "Check that it is not a mistake.",
                )
                known.append(cause)
        return replace(self, causes=known)

    @property
    def cause_codes(self) -> list[int | None]:
        """The code of each estimand's cause, or None if any event counts."""
        return [None if cause is None else self.causes.index(cause) + 1 for cause in map(cause_of, self.estimands)]

    def count(self, sample: Sample, with_rows: bool = False) -> Tables:
        """Count the events and the risk sets, with the events of each estimand's cause apart."""
        causes = sorted({code for code in self.cause_codes if code is not None})
        return count(sample, causes, with_rows or bool(self.value_names))

    def estimands_of(self, dataset: int) -> Sequence[Any]:
        """Return the estimands with one data set's horizon, which is the first field of a built-in estimand."""
        if self.horizons is None:
            return self.estimands
        (estimand,) = self.estimands
        return [replace(estimand, **{fields(estimand)[0].name: float(self.horizons[dataset])})]

    def build(self, tables: Tables, calibration: Calibration, notes: Notes) -> "MeanBatch":
        return MeanBatch(tables, self, calibration, notes)


class MeanBatch(BatchModel):
    """The empirical likelihood of means of right-censored data, and of their contrasts, in p data sets.

    Limits and tests go first to a fast solver that takes all of them at once. It returns NaN for any that it cannot
    finish, and those go one by one to the safeguarded solver.

    Attributes
    ----------
    n_columns : int
        e
    joint_support : MeanSupport
        The support points for all the columns of g together, with any unseen events or pseudo-events.
    column_supports : list of MeanSupport
        The support points for each column by itself, with only its own pseudo-events. So an estimand has the same
        interval in a list as it has alone. This is empty unless there are pseudo-events and several columns.
    """

    unbounded_ratio = (
        "The interval for the reference group's value covers 0, so that for the ratio is unbounded.",
        "contrast='difference' has finite limits.",
    )

    def __init__(self, tables: Tables, spec: MeanSpec, calibration: Calibration, notes: Notes) -> None:
        super().__init__(tables, spec.comparison, calibration, notes)
        self.causes = spec.causes
        builder = SupportBuilder(tables, spec, calibration, notes)
        self._names_by_dataset = None if builder.estimands is None else builder.estimands.names_by_dataset()
        self.has_names_by_dataset = self._names_by_dataset is not None
        description = "mean of the given values" if builder.estimands is None else builder.estimands.describe()
        self.description = spec.comparison.preamble + description
        self.n_columns = len(builder.names)
        self.names = spec.comparison.names(builder.names)
        self.is_vector = spec.is_list or len(self.names) > 1 or bool(spec.comparison.labels)
        if tables.sample is not None and tables.sample.robust:
            self._allow_for_design(builder, tables.sample.unit)
        observed = builder.observed
        self.estimate = observed.means.estimate

        self.column_supports: list[MeanSupport] = []
        self.is_corrected = np.zeros(self.estimate.shape, dtype=bool)
        is_small = corrections.needs_pseudo_events(calibration, (len(self.cells), self.n_columns), builder.sample_sizes)
        if not is_small.any():
            self.joint_support = builder.with_unseen_events()
            self._check_estimable()
            return

        # If any cell of a data set is small, all its cells get pseudo-events.
        has_pseudo_events = self.cells.by_dataset.any(np.asarray(is_small.any(axis=1)))
        added = corrections.pseudo_events(self.cells.n_groups) * has_pseudo_events
        if self.cells.stratum_names and not (tables.sample is not None and tables.sample.robust):
            # Dividing W by a factor allows for each stratum's own means, as a t test's degrees of freedom do.
            identity = np.tile(np.eye(len(self.names)), (len(has_pseudo_events), 1, 1))
            factor = np.where(has_pseudo_events, corrections.stratum_factor(tables), 1.0)
            self.design_effect = DesignEffect(identity, identity * factor[:, None, None])
        columns = np.arange(self.n_columns)
        self.joint_support = builder.with_pseudo_events(columns, added)
        self.corrected_estimate = self.joint_support.means.estimate
        if self.n_columns > 1:
            self.column_supports = [builder.with_pseudo_events(column, added) for column in columns[:, None]]
            by_column = np.stack([support.means.estimate for support in self.column_supports], axis=2)
            self.corrected_estimate = by_column.reshape(self.estimate.shape)
        self._check_estimable()
        is_constant = constant_estimands(observed.points, observed.by_cell)
        rests_on_small = spec.comparison.components_using(self.cells.by_arm.any(is_small))
        rests_on_constant = spec.comparison.components_using(self.cells.by_arm.any(is_constant))
        self._record_pseudo_events(rests_on_small, rests_on_constant, tables, spec)

    def name_of(self, dataset: int, component: int) -> Any:
        if self._names_by_dataset is None:
            return self.names[component]
        return self.comparison.names(self._names_by_dataset.of(dataset))[component]

    def _check_estimable(self) -> None:
        """Refuse a ratio of 0 to 0, and contrasts or estimands that are linearly dependent."""
        for dataset, component in zip(*np.isnan(self.estimate).nonzero(), strict=True):
            cause = f"{self.name_of(dataset, component)} is 0 in both groups, so the ratio is 0 / 0."
            self.notes.refuse(dataset, NotEstimableError(cause, "Use contrast='difference', or a later horizon."))
        check_independent(self.comparison.coefficients.T, self.comparison.labels, "contrasts")
        if self.n_columns > 1:
            for dataset in true_indices(~self.notes.refused):
                first_contrast = self.joint_support.means.constrained_solver(dataset, range(self.n_columns))
                self.notes.attempt(dataset, check_estimands, first_contrast, self.names)

    def _allow_for_design(self, builder: SupportBuilder, cluster: Array | None) -> None:
        """Allow for sampling weights or clusters, in a single data set. See "Weights and clusters" in docs/methods.md.

        Each cell's counts are first scaled to give it its robust variance. One factor cannot do that for several
        columns, or for clusters that span cells. W is then also divided by a design effect (Rao and Scott 1981).
        """
        if builder.estimands is None:
            raise UnsupportedError(
                "`robust` and `cluster` need an estimand that is a function of time, and not `values`."
            )
        on_cell = builder.scale_to_robust_variance()
        if self.n_columns == 1 and (cluster is None or len(self.cells) == 1):
            return

        def on_components(means: MeanContrasts) -> Array:
            """Return each row's (n, q) influence on θ, by the chain rule from its influence on its cell's means."""
            return np.asarray(np.tile(on_cell, len(means.coefficients)) * means.slopes()[builder.cell_of_rows()])

        means = builder.observed.means
        influence = on_components(means)
        self.cluster_influence = None if cluster is None else cluster_sums(influence, cluster)
        if self.comparison.divisors is None:
            self.design_effect = DesignEffect(means.variance()[None], robust_variance(influence, cluster)[None])
            return
        # A ratio's design effect depends on θ, and needs the joint variance of its numerator and its divisor.
        stacked = Comparison(np.vstack([self.comparison.coefficients, self.comparison.divisors]))
        terms = builder.build(builder.observed.points, stacked).means
        self.design_effect = RatioEffect(
            terms.estimate[0], terms.variance(), robust_variance(on_components(terms), cluster)
        )

    def _by_support(self, which: Array) -> Iterator[tuple[MeanSupport, Array, Array]]:
        """Assign each limit or test to its support, given a row of `which` that lists its components.

        One that involves a single column of g uses that column's own support, if there is one. Yield each support that
        is needed, the indices of the rows that use it, and their components as that support numbers them.
        """
        contrast, column = np.divmod(which, self.n_columns)
        is_one_column = (column == column[:, :1]).all(axis=1) & bool(self.column_supports)
        for j, support in enumerate(self.column_supports):
            if len(rows := np.flatnonzero(is_one_column & (column[:, 0] == j))):
                yield support, rows, contrast[rows]
        if len(rows := np.flatnonzero(~is_one_column)):
            yield self.joint_support, rows, which[rows]

    def limits_at(self, dataset: Array, component: Array, threshold: Array) -> Array:
        limits = np.empty((len(dataset), 2))
        for support, rows, components in self._by_support(component[:, None]):
            limits[rows] = support.limits(dataset[rows], components[:, 0], threshold[rows])
            is_unsolved = np.isnan(limits[rows]).any(axis=1)
            for i, which in zip(rows[is_unsolved], components[is_unsolved], strict=True):
                safeguarded = support.means.constrained_solver(dataset[i], which)
                limits[i] = self.notes.attempt(dataset[i], safeguarded.limits, threshold[i], limits[i]) or np.nan
                report_progress()
        return widen_to_estimate(limits, self.estimate[dataset, component])

    def may_divide_by_zero(self, dataset: Array, limits: Array, threshold: Array) -> Array:
        return np.asarray(np.isinf(limits).any(axis=1))

    def _theta_on(self, support: MeanSupport, dataset: Array, which: Array, theta: Array) -> Array:
        """Return the θ to test on this support, so that W is 0 at the corrected estimate.

        The corrected estimate is from the columns' own supports, and the joint support's differs a little. So in a
        joint test, a component of θ that is at the former is moved to the latter.
        """
        if not self.column_supports or support is not self.joint_support or self.corrected_estimate is None:
            return theta
        index = dataset[:, None], which
        return np.where(theta == self.corrected_estimate[index], support.means.estimate[index], theta)

    def statistics_at(self, dataset: Array, which: Array, theta: Array) -> Array:
        statistic = np.empty(len(dataset))
        for support, rows, components in self._by_support(which):
            values = self._theta_on(support, dataset[rows], components, theta[rows])
            statistic[rows] = support.statistics(dataset[rows], components, values)
            is_unsolved = np.isnan(statistic[rows])
            for i, tested, value in zip(rows[is_unsolved], components[is_unsolved], values[is_unsolved], strict=True):
                safeguarded = support.means.constrained_solver(dataset[i], tested)
                result = self.notes.attempt(dataset[i], safeguarded.statistic, value)
                statistic[i] = np.nan if result is None else result
        return statistic

    def constrain(self, theta: Array, which: Sequence[int]) -> ConstrainedFit:
        dataset, components = np.zeros(1, dtype=int), np.array([which])
        statistic = float(self.statistics_at(dataset, components, theta[None])[0])
        return ConstrainedFit(statistic, functools.partial(self._distributions, dataset, components, theta, statistic))

    def _distributions(self, dataset: Array, which: Array, theta: Array, statistic: float) -> Columns:
        """Return the columns of a test's `constrained` frame: each cell's masses under the hypothesis."""
        ((support, _, components),) = self._by_support(which)
        means, points = support.means, support.points
        theta = self._theta_on(support, dataset, components, theta[None])[0]
        solution = means.constrained_solver(0, components[0]).solve(theta) if 0 < statistic < np.inf else None
        if statistic and solution is None:
            return {"time": np.empty(0), "mass": np.empty(0), **cell_labels(self.cells, np.empty(0, dtype=int))}
        # A cell keeps its Kaplan–Meier masses if the hypothesis does not involve it, or if W is 0.
        masses = [means.likelihood(cell).maximum.mass for cell in range(len(self.cells))]
        for cell, distribution in zip(means.involved_cells(0, components[0])[0], solution or (), strict=False):
            masses[cell] = distribution.mass
        columns = {"time": points.time.copy(), "mass": support.all_masses(np.concatenate(masses))}
        if points.cause is not None:
            columns["cause"] = repeat_labels(["none", *self.causes, "other"], points.cause)
        return columns | cell_labels(self.cells, points.cell)

    def boundary(self, trace: Callable[[], Array], statistic: Callable[[Array], float]) -> Array:
        """Return the boundary of a joint confidence region.

        With delayed entry the constrained likelihood can have several maxima, and the restarts that look for them are
        slow. So the boundary is traced without restarts, and every second point is checked with them. Only if they
        change W is it traced again.
        """
        if not self.joint_support.solver.has_entry:  # There is only one maximum.
            return trace()
        with without_restarts():
            points = trace()
            checked = [point for point in points[::2] if np.isfinite(point).all()]
            unrestarted = [statistic(point) for point in checked]
        return points if np.allclose(unrestarted, [statistic(point) for point in checked], rtol=1e-7) else trace()

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Iterator[Array]:
        return resample(self.joint_support.means.constrained_solver(0, which), rng, count)

    def facts(self, counts: GroupCounts) -> Facts:
        strata = [("strata", f"{len(counts.strata)}, weighted by their numbers of subjects")] if counts.strata else []
        return [("estimand", self.description), LIKELIHOOD, *counts.facts(self.comparison.joining_word), *strata]
