"""Building the rows (d, R, g) of a hazard integral from the tables of events and risk sets.

A row is a time with d events among R at risk, and the parameter is θ = Σ g × (the hazard's jump) over the rows. A
contrast of groups is one such sum too: the groups' rows are stacked, and each group's g is multiplied by its
coefficient in the contrast. Strata are stacked in the same way.

There are two ways to get the rows. `integral_rows` evaluates each group's function g, and `score_rows` takes the scores
of a rank test. Throughout, p data sets each have k groups, e estimands and r contrasts, and so q = r e components.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from elsurv._core.hazard.integral import HazardIntegrals, variance
from elsurv._core.influence import robust_variance, row_influence
from elsurv._data.settings import check_independent, may_be_collinear
from elsurv._data.tables import Cells, Tables
from elsurv._errors import FewEventsWarning, UnsupportedError
from elsurv._hazard.few_events import pseudo_event_rows, unseen_event_rows
from elsurv._hazard.integrands import Integrands
from elsurv._hazard.scores import RankScores
from elsurv._inference import corrections, sampling
from elsurv._inference.batch import Notes
from elsurv._inference.calibration import Calibration
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.estimand import component_names, horizon, horizons, probe
from elsurv._inference.follow_up import check_cell_horizons, check_delayed_entry, hold_unit_jumps, is_zero_in_arm
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments, true_indices
from elsurv._types import Array
from elsurv.estimands import RankWeight

if TYPE_CHECKING:
    from elsurv._hazard.model import HazardSpec

# With no more event times than this for each rank weight, different weights can be collinear by chance.
_FEWEST_TIMES_PER_WEIGHT = 4


@dataclass(kw_only=True)
class HazardRows:
    """The rows of a hazard integral in p data sets, with what was learnt while they were built."""

    names: Sequence[Any]
    """The names of the q components."""
    rows: LikelihoodRows
    """These have a column of g for each component, and may be in any order."""
    fewest_events: Array
    """(p,) The least number of events that any group has in the range of any estimand."""
    offset: Array | float = 0.0
    """(p, q) The contribution to θ of the jumps of 1 that are held fixed."""
    estimate: Array | None = None
    """(p, q) The estimate from the observed events alone, if the rows may have pseudo-events too."""
    has_pseudo_events: Array | None = None
    """(p, q) Which integrals need pseudo-events. It is None if none does."""
    is_degenerate: Array | None = None
    """(p, q) Which integrals rest on a group with no events or no survivors. It is None if none has pseudo-events."""
    candidates: LikelihoodRows | None = None
    """The g of several estimands at all the times at risk. Pseudo-events hide any collinearity, and these show it."""
    design_effect: DesignEffect | None = None
    scores: RankScores | None = None


def rows_by_dataset(rows: LikelihoodRows, cells: Cells) -> tuple[LikelihoodRows, Segments]:
    """Sort rows by data set. Return them, and the segment of them that belongs to each data set."""
    if cells.n_datasets == 1:
        return rows, Segments.single(len(rows.time))
    dataset = cells.dataset[rows.cell]
    order = dataset.argsort(kind="stable") if (dataset[1:] < dataset[:-1]).any() else slice(None)
    return rows.take(order), Segments.from_labels(dataset[order], cells.n_datasets)


def has_nonzero_g(g: Array) -> Array:
    """Say which rows of the (m, q) g are not all 0. Only those bear on θ."""
    is_nonzero: Array = g[:, 0] != 0
    for column in g.T[1:]:  # With few columns this is several times faster than `any`.
        is_nonzero |= column != 0
    return is_nonzero


def _estimate(rows: LikelihoodRows, cells: Cells, offset: Array | float, binomial: bool) -> Array:
    """Return the (p, q) integrals at the Nelson–Aalen jumps d / R."""
    rows, by_dataset = rows_by_dataset(rows, cells)
    return HazardIntegrals(rows.events, rows.at_risk, rows.g, by_dataset, offset, binomial).estimate


def _implied_variance(rows: LikelihoodRows, cells: Cells, binomial: bool) -> Array:
    """Return the (p, q, q) variance of the estimate that the curvature of the likelihood implies."""
    rows, by_dataset = rows_by_dataset(rows, cells)
    return variance(rows.events, rows.at_risk, rows.g, by_dataset, binomial)


def _contrasted(rows: LikelihoodRows, cells: Cells, coefficients: Array) -> LikelihoodRows:
    """Multiply each row's e values of g by its group's r `coefficients`, to give its g for all q components."""
    if coefficients.size == 1:
        return rows
    g = coefficients.T.take(cells.group[rows.cell], axis=0)[:, :, None] * rows.g[:, None]
    return replace(rows, g=g.reshape(len(g), len(coefficients) * rows.g.shape[1]))


def check_follow_up(tables: Tables, spec: "HazardSpec", notes: Notes) -> None:
    """Refuse horizons past the end of follow-up, and warn of time that the estimands span but nobody observed."""
    if tables.entries is None and tables.landmark is None:  # Then only a horizon past some cell's end needs a check.
        every_horizon = horizons([*spec.estimands, *spec.reference_estimands])
        if max(every_horizon, default=-np.inf) <= min(tables.end.tolist()):
            return
    # Each pair has a mask of some cells, and the estimands of those cells.
    pairs = [(np.ones(len(tables.cells), dtype=bool), spec.estimands)]
    if spec.reference_estimands is not spec.estimands:
        pairs = [(tables.cells.group == 0, spec.reference_estimands), (tables.cells.group > 0, spec.estimands)]

    def estimands_of(cell: int) -> Sequence[Any]:
        return spec.estimands if tables.cells.group[cell] > 0 else spec.reference_estimands

    for in_cells, estimands in pairs:
        if given := horizons(estimands):
            check_cell_horizons(tables, np.where(in_cells[:, None], given, np.nan), estimands_of, notes)
    if tables.entries is None:
        return
    for in_cells, estimands in pairs:
        for estimand in estimands:
            if not isinstance(estimand, RankWeight):  # A rank weight is 0 wherever a group has nobody at risk.
                start, stop = getattr(estimand, "since", None) or 0.0, horizon(estimand)
                stops = np.where(in_cells, tables.end if stop is None else stop, -np.inf)
                check_delayed_entry(tables, start, stops, notes, functools.partial(probe, estimand, width=1))


def score_rows(tables: Tables, spec: "HazardSpec", is_small_sample: bool, notes: Notes) -> HazardRows:
    """Build the rows of a rank test from its scores.

    The rows get pseudo-events under the small-sample correction. So do those of any data set in which a group has no
    events, as its likelihood could otherwise move in only one direction.
    """
    cells, comparison, coefficients = tables.cells, spec.comparison, spec.score_coefficients
    weight_names = component_names(spec.estimands, [1] * len(spec.estimands))
    names = comparison.names(weight_names)
    check_independent(coefficients.T - coefficients.mean(axis=1), comparison.labels, "contrasts")
    scores = RankScores(tables, spec.estimands, coefficients)
    if len(weight_names) > 1:
        weights = scores.weights[scores.is_compared]
        by_dataset = scores.times.by_dataset.among(scores.is_compared.nonzero()[0])
        has_enough_times = by_dataset.sizes > _FEWEST_TIMES_PER_WEIGHT * len(weight_names)
        for dataset in true_indices(has_enough_times & may_be_collinear(by_dataset.products(weights, weights))):
            notes.attempt(dataset, check_independent, weights[by_dataset.slice(dataset)], weight_names, "estimands")

    rows = observed = scores.rows()
    events = np.bincount(cells.arm[observed.cell], observed.events * has_nonzero_g(observed.g), cells.by_arm.count)
    events = events.reshape(cells.n_datasets, cells.n_groups)
    fewest_events = events.min(axis=1)
    has_pseudo_events = (fewest_events == 0) | is_small_sample
    if has_pseudo_events.any():
        rows = scores.with_pseudo_events(tables, observed, has_pseudo_events)
    if not is_small_sample:
        for dataset in true_indices(has_pseudo_events):
            notes.warn(
                dataset,
                FewEventsWarning,
                f"There are no events{cells.location(events[dataset].argmin())} while other groups are at risk. "
                "A fraction of an event is added to each group, as in the small-sample calibration.",
            )

    # W is scaled to the robust variance if the design needs it, and otherwise to the hypergeometric one for ties.
    design_effect = None
    if tables.sample is not None and tables.sample.robust:
        robust = robust_variance(scores.influence(tables), tables.sample.unit)
        design_effect = DesignEffect(_implied_variance(observed, cells, binomial=False), robust[None])
    elif is_small_sample and (scores.events > 1).any():
        design_effect = DesignEffect(*scores.variances())
    return HazardRows(
        names=names,
        rows=rows,
        fewest_events=fewest_events,
        estimate=_estimate(observed, cells, offset=0.0, binomial=False),
        design_effect=design_effect,
        scores=scores,
    )


def _robust_design(tables: Tables, rows: LikelihoodRows, spec: "HazardSpec") -> tuple[Array, DesignEffect]:
    """Allow for sampling weights or clusters, in two steps (Rao and Scott 1981).

    First, each group's counts are to be multiplied by a factor that makes the variance of its likelihood equal to its
    robust variance. Those (k,) factors are returned, with the design effect that then remains for the contrasts. That
    differs from 1 if, for example, clusters span the groups.
    """
    sample, cells, binomial = tables.sample, tables.cells, spec.binomial
    assert sample is not None
    coefficients = spec.comparison.coefficients
    free = replace(rows, g=rows.g * (rows.events < rows.at_risk)[:, None])  # A jump of 1 adds no variance.
    if spec.is_rank_test:
        factors = np.ones(cells.n_groups)
        influence = RankScores(tables, spec.estimands, spec.score_coefficients).influence(tables)
    elif spec.has_rank_weights:
        raise UnsupportedError(
            "`robust` and `cluster` take rank weights alone, with no other kind of estimand.", "Fit those separately."
        )
    else:
        # This is ∂θ/∂h divided by R. For a jump h, ∂θ/∂h is g, or g / (1 − h) in the binomial likelihood.
        effect = np.nan_to_num(free.g / (rows.at_risk - rows.events * binomial)[:, None])
        on_group = row_influence(effect, rows.events / rows.at_risk, *sampling.risk_ranges(tables, tables.events > 0))
        on_group *= sample.counts[:, None]
        implied = variance(rows.events, rows.at_risk, free.g, rows.by_cell(len(cells)).merged(cells.by_arm), binomial)
        factors = sampling.count_factors(implied.diagonal(axis1=1, axis2=2), on_group, sample, sample.group)
        row_coefficients = coefficients.T[[0] if sample.group is None else sample.group]
        influence = (row_coefficients[:, :, None] * on_group[:, None]).reshape(len(on_group), -1)
    factor = factors[cells.group[rows.cell]]
    scaled = replace(free, events=factor * rows.events, at_risk=factor * rows.at_risk)
    implied = _implied_variance(_contrasted(scaled, cells, coefficients), cells, binomial)
    return factors, DesignEffect(implied, robust_variance(influence, sample.unit)[None])


def _sample_sizes(tables: Tables, rows: LikelihoodRows, integrands: Integrands) -> Array:
    """Return the (cells, e) sizes m by which `corrections.needs_pseudo_events` judges whether a sample is small.

    m is the proportion who have the event in an estimand's range, times the fewest at risk in that range. The range
    ends at the estimand's horizon or, if it has none, at the last event at which its g is not 0.
    """
    by_cell = rows.by_cell(len(tables.cells))
    is_in_range = rows.g != 0
    surviving = by_cell.reduce(np.multiply, 1 - (rows.events / rows.at_risk)[:, None] * is_in_range, 1.0)
    sizes = 1 - surviving
    for cells, estimands in integrands.cells_and_estimands():
        for j, estimand in enumerate(estimands):
            if (end := horizon(estimand)) is None:
                stop = np.append(rows.time, 0.0)[by_cell.last(is_in_range[:, j])[cells]]
            else:
                stop = np.full(len(cells), end)
            since = getattr(estimand, "since", None)
            sizes[cells, j] *= corrections.fewest_at_risk(tables, cells, stop, -np.inf if since is None else since)
    return np.asarray(sizes)


def _with_pseudo_events(
    rows: LikelihoodRows, integrands: Integrands, spec: "HazardSpec", is_small: Array, has_events: Array
) -> LikelihoodRows:
    """Add pseudo-events to the rows of the contrasts, in each of the (p,) data sets that `is_small`.

    `has_events` is (p k, e), and says whether each group of each data set has an event in each estimand's range.
    """
    tables, cells = integrands.tables, integrands.tables.cells
    fraction = corrections.pseudo_events(cells.n_groups)
    for members, estimands in integrands.cells_and_estimands():
        small_cells = members[is_small[cells.dataset[members]]]
        candidates_in = integrands.candidates_in
        added = pseudo_event_rows(tables, small_cells, estimands, candidates_in, has_events, fraction, spec.binomial)
        rows = rows.joined(*(_contrasted(more, cells, spec.comparison.coefficients) for more in added))
    if not spec.binomial:
        return rows
    # Two fractional subjects join every binomial risk set: the one who has the added event, and a survivor.
    return replace(rows, at_risk=rows.at_risk + 2 * fraction * is_small[cells.dataset[rows.cell]])


def integral_rows(tables: Tables, spec: "HazardSpec", calibration: Calibration, notes: Notes) -> HazardRows:
    """Build the rows of each group's integrals, or of their contrasts, with pseudo-events where they are needed."""
    cells, binomial, coefficients = tables.cells, spec.binomial, spec.comparison.coefficients
    event_rows = (tables.events > 0).nonzero()[0]
    integrands = Integrands(tables, spec.estimands, spec.reference_estimands)
    rows = integrands.at(LikelihoodRows.of(tables, event_rows))
    names = spec.comparison.names(component_names(spec.estimands, integrands.widths))
    design_effect = None
    if tables.sample is not None and tables.sample.robust:
        factors, design_effect = _robust_design(tables, rows, spec)
        tables = integrands.tables = tables.scaled(factors[cells.group])
        rows = replace(LikelihoodRows.of(tables, event_rows), g=rows.g)
    by_arm = rows.by_cell(len(cells)).merged(cells.by_arm)
    events = by_arm.sum(rows.events[:, None] * (rows.g != 0)).reshape(cells.n_datasets, cells.n_groups, -1)

    shape = len(cells), rows.g.shape[1]
    is_small = corrections.needs_pseudo_events(calibration, shape, lambda: _sample_sizes(tables, rows, integrands))
    has_pseudo_events = np.count_nonzero(is_small) > 0

    # A jump of 1 is held fixed, as in the published method, unless it is a Poisson jump with pseudo-events beside it.
    # That choice can be made for the whole batch, since a data set that is not small has no such jump in its range.
    unit_jumps = None
    if binomial or not has_pseudo_events:
        rows, unit_jumps = hold_unit_jumps(rows, tables, notes)
    contrasts = _contrasted(rows, cells, coefficients)
    built = HazardRows(names=names, rows=contrasts, fewest_events=events.min(axis=(1, 2)), design_effect=design_effect)
    if unit_jumps is not None and not binomial:
        built.offset = _estimate(_contrasted(unit_jumps, cells, coefficients), cells, offset=0.0, binomial=False)

    if has_pseudo_events:
        built.estimate = _estimate(contrasts, cells, built.offset, binomial)
        built.has_pseudo_events = spec.comparison.components_using(cells.by_arm.any(is_small))
        built.is_degenerate = spec.comparison.components_using(events == 0) | np.isinf(built.estimate)
        if rows.g.shape[1] > 1:
            built.candidates = _contrasted(integrands.candidates_in(np.arange(len(cells))), cells, coefficients)
        is_small_dataset = cells.by_dataset.any(np.asarray(is_small.any(axis=1)))
        has_events = events.reshape(cells.by_arm.count, -1) > 0
        built.rows = _with_pseudo_events(contrasts, integrands, spec, is_small_dataset, has_events)
    elif unit_jumps is not None or not events.all():
        lacks_events = is_zero_in_arm(rows, cells)
        if lacks_events.any():
            unseen = unseen_event_rows(integrands.candidates_in, lacks_events, cells, notes)
            built.rows = contrasts.joined(_contrasted(unseen, cells, coefficients))
    return built
