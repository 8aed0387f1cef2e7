"""From tables to the rows of a hazard problem, through the conventions: as integrals, or as sums of rank scores."""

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
from elsurv._hazard.scores import Scores
from elsurv._inference import corrections, estimand, sampling
from elsurv._inference.batch import Notes
from elsurv._inference.calibration import Calibration
from elsurv._inference.design_effect import DesignEffect
from elsurv._inference.follow_up import check_cell_horizons, check_delayed_entry, hold_unit_jumps, is_zero_in_arm
from elsurv._inference.rows import LikelihoodRows
from elsurv._segments import Segments, true_indices
from elsurv._types import Array
from elsurv.estimands import RankWeight

if TYPE_CHECKING:
    from elsurv._hazard.model import HazardSpec

_TIMES_A_WEIGHT = 4  # With fewer event times, different weights can be collinear through no fault of the call.


@dataclass
class Posed:
    """p problems with q components. The `rows` have a column of g for each component, and may be in any order."""

    names: Sequence[Any]
    rows: LikelihoodRows
    fewest_events: Array
    offset: Array | float = 0.0
    """(p, q) What the jumps of 1 that are held fixed add."""
    estimate: Array | None = None
    """(p, q) That of the observed rows, if others with events were added."""
    is_small: Array | None = None
    """(p, q) The integrals that have pseudo-events, if any has."""
    is_constant: Array | None = None
    """(p, q) Those among them that rest on an arm with no events or no survivors."""
    everywhere: LikelihoodRows | None = None
    """With pseudo-events for several estimands, their g wherever subjects are at risk, which shows any collinearity."""
    design_effect: DesignEffect | None = None
    scores: Scores | None = None


def rows_by_dataset(rows: LikelihoodRows, cells: Cells) -> tuple[LikelihoodRows, Segments]:
    """Gather each problem's rows."""
    if cells.n_datasets == 1:
        return rows, Segments.one(len(rows.time))
    dataset = cells.dataset[rows.cell]
    order = dataset.argsort(kind="stable") if (dataset[1:] < dataset[:-1]).any() else slice(None)
    return rows.take(order), Segments.of(dataset[order], cells.n_datasets)


def is_moving(g: Array) -> Array:
    """Mark the rows of g that are not all 0."""
    moves: Array = g[:, 0] != 0
    for column in g.T[1:]:  # With few columns this is several times faster than `any`.
        moves |= column != 0
    return moves


def _estimate(rows: LikelihoodRows, cells: Cells, offset: Array | float, binomial: bool) -> Array:
    rows, segments = rows_by_dataset(rows, cells)
    return HazardIntegrals(rows.events, rows.at_risk, rows.g, segments, offset, binomial).estimate


def _variance(rows: LikelihoodRows, cells: Cells, binomial: bool) -> Array:
    rows, segments = rows_by_dataset(rows, cells)
    return variance(rows.events, rows.at_risk, rows.g, segments, binomial)


def _contrasted(rows: LikelihoodRows, cells: Cells, coefficients: Array) -> LikelihoodRows:
    """Turn each group's own e estimands into its share of all q = r e components."""
    if coefficients.size == 1:
        return rows
    g = coefficients.T.take(cells.group[rows.cell], axis=0)[:, :, None] * rows.g[:, None]
    return replace(rows, g=g.reshape(len(g), len(coefficients) * rows.g.shape[1]))


def check_follow_up(tables: Tables, spec: "HazardSpec", notes: Notes) -> None:
    """Refuse horizons past the end of follow-up, and warn of time that the estimands span but nobody observed."""
    kinds = [(np.ones(len(tables.cells), dtype=bool), spec.parts)]
    if spec.reference_parts is not spec.parts:
        kinds = [(tables.cells.group == 0, spec.reference_parts), (tables.cells.group > 0, spec.parts)]
    for is_own, parts in kinds:
        if horizons := estimand.horizons(parts):
            check_cell_horizons(tables, np.where(is_own[:, None], horizons, np.nan), lambda _, own=parts: own, notes)  # type: ignore[misc]
    for is_own, parts in kinds if tables.entries is not None else ():
        for part in parts:
            if not isinstance(part, RankWeight):  # A rank weight is 0 wherever a group has nobody at risk.
                horizon = estimand.horizon(part)
                stop = np.where(is_own, tables.end if horizon is None else horizon, -np.inf)
                g = functools.partial(estimand.probe, part, width=1)
                check_delayed_entry(tables, getattr(part, "since", None) or 0.0, stop, notes, g)


def as_scores(tables: Tables, spec: "HazardSpec", is_small_sample: bool, notes: Notes) -> Posed:
    """Write a rank test as sums of scores. If a group has no events, the test always gets pseudo-events."""
    cells, comparison, coefficients = tables.cells, spec.comparison, spec.score_coefficients
    weight_names = estimand.component_names(spec.parts, [1] * len(spec.parts))
    names = comparison.names(weight_names)
    check_independent(coefficients.T - coefficients.mean(axis=1), comparison.labels, "contrasts")
    scores = Scores(tables, spec.parts, coefficients)
    if len(weight_names) > 1:
        weights = scores.weights[scores.is_compared]
        compared = scores.times.by_dataset.among(scores.is_compared.nonzero()[0])
        has_enough = compared.sizes > _TIMES_A_WEIGHT * len(weight_names)
        for i in true_indices(has_enough & may_be_collinear(compared.products(weights, weights))):
            notes.attempt(i, check_independent, weights[compared.slice(i)], weight_names, "estimands")

    observed = scores.rows()
    events = np.bincount(cells.arm[observed.cell], observed.events * is_moving(observed.g), cells.by_arm.count)
    events = events.reshape(cells.n_datasets, cells.groups)
    posed = Posed(names, observed, events.min(axis=1), estimate=_estimate(observed, cells, 0.0, False), scores=scores)
    has_pseudo_events = (posed.fewest_events == 0) | is_small_sample
    if has_pseudo_events.any():
        posed.rows = scores.with_pseudo_events(tables, observed, has_pseudo_events)
    if not is_small_sample:
        for i in true_indices(has_pseudo_events):
            notes.warn(
                i,
                FewEventsWarning,
                f"There are no events{cells.location(events[i].argmin())} while other groups are at risk. "
                "A fraction of an event is added to each group, as in the small-sample calibration.",
            )

    if tables.sample is not None and tables.sample.robust:
        actual = robust_variance(scores.influence(tables), tables.sample.unit)
        posed.design_effect = DesignEffect(_variance(observed, cells, False), actual[None])
    elif is_small_sample and (scores.deaths > 1).any():
        posed.design_effect = DesignEffect(*scores.variances())
    return posed


def _weighed(tables: Tables, rows: LikelihoodRows, spec: "HazardSpec") -> tuple[Array, DesignEffect]:
    """Return the factors that give each group of a robust design its variance, and the design effect that is left."""
    sample, cells, binomial = tables.sample, tables.cells, spec.binomial
    assert sample is not None
    coefficients = spec.comparison.coefficients
    tilted = replace(rows, g=rows.g * (rows.events < rows.at_risk)[:, None])
    if spec.is_rank_test:
        factors = np.ones(cells.groups)
        influence = Scores(tables, spec.parts, spec.score_coefficients).influence(tables)
    elif spec.has_rank_weights:
        raise UnsupportedError(
            "`robust` and `cluster` take rank weights alone, with no other kind of estimand.", "Fit those separately."
        )
    else:  # ∂θ/∂h is g, or g / (1 − h) for the binomial likelihood.
        effect = np.nan_to_num(tilted.g / (rows.at_risk - rows.events * binomial)[:, None])
        own = row_influence(effect, rows.events / rows.at_risk, *sampling.risk_ranges(tables, tables.events > 0))
        own *= sample.counts[:, None]
        implied = variance(rows.events, rows.at_risk, tilted.g, rows.by_cell(len(cells)).merged(cells.by_arm), binomial)
        factors = sampling.count_factors(implied.diagonal(axis1=1, axis2=2), own, sample, sample.group)
        signs = coefficients.T[[0] if sample.group is None else sample.group]
        influence = (signs[:, :, None] * own[:, None]).reshape(len(own), -1)
    factor = factors[cells.group[rows.cell]]
    tilted = replace(tilted, events=factor * rows.events, at_risk=factor * rows.at_risk)
    implied = _variance(_contrasted(tilted, cells, coefficients), cells, binomial)
    return factors, DesignEffect(implied, robust_variance(influence, sample.unit)[None])


def _sample_sizes(tables: Tables, rows: LikelihoodRows, integrands: Integrands) -> Array:
    """Return the (cells, e) m of `corrections.needs_pseudo_events`, from the rows of the events.

    An estimand's range ends at its horizon or, if it has none, at the last event at which its g is not 0.
    """
    by_cell = rows.by_cell(len(tables.cells))
    is_in_range = rows.g != 0
    surviving = by_cell.reduce(np.multiply, 1 - (rows.events / rows.at_risk)[:, None] * is_in_range, 1.0)
    sizes = 1 - surviving
    for cell, parts in integrands.by_kind():
        for j, part in enumerate(parts):
            horizon = estimand.horizon(part)
            if horizon is None:
                stop = np.append(rows.time, 0.0)[by_cell.last(is_in_range[:, j])[cell]]
            else:
                stop = np.full(len(cell), horizon)
            since = getattr(part, "since", None)
            sizes[cell, j] *= corrections.fewest_at_risk(tables, cell, stop, -np.inf if since is None else since)
    return np.asarray(sizes)


def as_integrals(tables: Tables, spec: "HazardSpec", calibration: Calibration, notes: Notes) -> Posed:
    """Build the contrasts of each group's own integrals, with pseudo-events in the problems that need them."""
    cells, binomial, coefficients = tables.cells, spec.binomial, spec.comparison.coefficients
    event_rows = (tables.events > 0).nonzero()[0]
    integrands = Integrands(tables, spec.parts, spec.reference_parts)
    rows = integrands.at(LikelihoodRows.of(tables, event_rows))
    names = spec.comparison.names(estimand.component_names(spec.parts, integrands.widths[False]))
    design_effect = None
    if tables.sample is not None and tables.sample.robust:
        factors, design_effect = _weighed(tables, rows, spec)
        tables = integrands.tables = tables.scaled(factors[cells.group])
        rows = replace(LikelihoodRows.of(tables, event_rows), g=rows.g)
    by_arm = rows.by_cell(len(cells)).merged(cells.by_arm)
    events = by_arm.sum(rows.events[:, None] * (rows.g != 0)).reshape(cells.n_datasets, cells.groups, -1)
    posed = Posed(names, rows, events.min(axis=(1, 2)), design_effect=design_effect)

    shape = len(cells), rows.g.shape[1]
    is_small = corrections.needs_pseudo_events(calibration, shape, lambda: _sample_sizes(tables, rows, integrands))
    has_pseudo_events = cells.by_dataset.any(np.asarray(is_small.any(axis=1)))
    is_any_corrected = bool(has_pseudo_events.any())

    # Pseudo-events let a Poisson jump of 1 be tilted. A problem too large to need them has no such jump in its range.
    held = None
    if binomial or not is_any_corrected:
        rows, held = hold_unit_jumps(rows, tables, notes)
    posed.rows = _contrasted(rows, cells, coefficients)
    if held is not None and not binomial:
        posed.offset = _estimate(_contrasted(held, cells, coefficients), cells, 0.0, False)

    if not is_any_corrected:
        if (held is not None or not events.all()) and (is_idle := is_zero_in_arm(rows, cells)).any():
            unseen_rows = unseen_event_rows(integrands.candidates_in, is_idle, cells, notes)
            posed.rows = posed.rows.joined(_contrasted(unseen_rows, cells, coefficients))
        return posed

    posed.estimate = _estimate(posed.rows, cells, posed.offset, binomial)
    posed.is_small = spec.comparison.resting_on(cells.by_arm.any(is_small))
    posed.is_constant = spec.comparison.resting_on(events == 0) | np.isinf(posed.estimate)
    if rows.g.shape[1] > 1:
        posed.everywhere = _contrasted(integrands.candidates_in(np.arange(len(cells))), cells, coefficients)
    added = corrections.pseudo_events(cells.groups)
    has_events = events.reshape(cells.by_arm.count, -1) > 0
    for cell, parts in integrands.by_kind():
        wanted = cell[has_pseudo_events[cells.dataset[cell]]]
        more = pseudo_event_rows(tables, wanted, parts, integrands.candidates_in, has_events, added, binomial)
        posed.rows = posed.rows.joined(*(_contrasted(own, cells, coefficients) for own in more))
    if binomial:  # Two subjects join every risk set: the one who has the added event, and a survivor.
        joining = 2 * added * has_pseudo_events[cells.dataset[posed.rows.cell]]
        posed.rows = replace(posed.rows, at_risk=posed.rows.at_risk + joining)
    return posed
