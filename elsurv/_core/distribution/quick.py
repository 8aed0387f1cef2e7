"""Which components of a contrast the fast paths can serve, and how they are posed. A result is NaN where none can.

The masses' Newton steps serve every problem, and these are in front of them because the benchmark's rows for means
and for the report take several times as long without them.
"""

import math
from collections.abc import Sequence

import numpy as np

from elsurv._core.distribution import tilted
from elsurv._core.distribution.cell import Cell, pool_means, pool_numbers
from elsurv._core.distribution.components import Components, contrast
from elsurv._core.distribution.likelihood import SMALL_RISK_SET
from elsurv._types import Array

_LARGE = 20_000  # Points from which the closed form is tried first.
_MOST_TOGETHER = 8_000  # Components times cells times points that are solved in one array, which then stays in cache.


def fit_together(cells: Sequence[Cell], count: int) -> bool:
    """Say whether some components are solved faster in one array over all the cells, than each over its own."""
    return count * len(cells) * max(len(cell.events) for cell in cells) <= _MOST_TOGETHER


def is_mild(cells: Sequence[Cell], statistic: float) -> bool:
    """Say whether W is small beside the counts, so that ℓ is close to quadratic and has one optimum."""
    counts = [cell.event_count for cell in cells]
    return bool(statistic < min(counts if cells[0].pool is None else np.bincount(pool_numbers(cells), counts)))


def _is_regular(cells: Sequence[Cell], statistic: float) -> bool:
    """Say whether every point has events, and delayed entry cannot have left a second optimum."""
    if not all(cell.has_events_throughout for cell in cells):
        return False
    if all(cell.fewest_survivors >= SMALL_RISK_SET * statistic for cell in cells):
        return True
    if all(cell.is_concave for cell in cells):
        return True
    changes = cells[0].changes  # One sample with one monotone g has only one optimum.
    is_one_mean = len(cells) == len(changes) == 1 and cells[0].denominator is None
    return is_one_mean and not changes.min() < 0 < changes.max()


def _stacked(arrays: list[Array], fill: float) -> Array:
    """Stack a (k, m) array for each cell, as (k, cell, point). The shorter ones are filled out."""
    if len(arrays) == 1:
        return arrays[0][:, None]
    stacked = np.full((len(arrays[0]), len(arrays), max(own.shape[1] for own in arrays)), fill)
    for i, own in enumerate(arrays):
        stacked[:, i, : own.shape[1]] = own
    return stacked


def _linear_form(payoffs: list[Array], columns: Array) -> tuple[Array, Array]:
    """Write each problem's mean in each cell as g₁ + Σ a S. Return g₁ as (p, cells), and a as (p, cells, points)."""
    first = np.array([payoff[0] for payoff in payoffs]).T
    changes = _stacked([(payoff[1:] - payoff[:-1]).T for payoff in payoffs], 0.0)
    return first.take(columns, axis=0), changes if len(changes) == 1 else changes.take(columns, axis=0)


def _of(changes: Array, problems: Array | slice) -> Array:
    """Return some problems' changes. With one estimand they all share the same, which is not copied."""
    return changes if len(changes) == 1 else changes[problems]


def _iterate(problem: Components, which: Sequence[int], goal: Array, to_limit: bool) -> Array:
    """Iterate the tilt, with a problem for each of the components `which` and its goal."""
    cells = problem.cells
    columns = problem.columns.take(which)
    coefficients, divisors = problem.rows(which)
    first, changes = _linear_form([cell.numerator for cell in cells], columns)
    denominators = [cell.denominator for cell in cells if cell.denominator is not None]
    below = _linear_form(denominators, columns) if denominators else None

    def parameter(survival: Array, own: Array | slice) -> tuple[Array, Array]:
        gradient = _of(changes, own)
        values = first[own] + np.add.reduce(gradient * survival, axis=2)
        if below is not None:
            slope = _of(below[1], own)
            denominator = pool_means(cells, below[0][own] + np.add.reduce(slope * survival, axis=2))
            values = pool_means(cells, values) / denominator
            gradient = (gradient - values[..., None] * slope) / denominator[..., None]
        theta, slopes = contrast(coefficients[own], None if divisors is None else divisors[own], values)
        return theta, slopes[..., None] * gradient

    events = _stacked([cell.events[None, :-1] for cell in cells], 0.0)
    survivors = _stacked([cell.survivors[None] for cell in cells], 1.0)
    return tilted.solve(events, survivors, parameter, goal, to_limit=to_limit)


def _linear_limits(problem: Components, threshold: float) -> Sequence[float] | None:
    """Return the limits of a contrast of plain means, if they can be had with no chain of tilts."""
    cells = problem.cells
    coefficients = problem.coefficients[0].tolist()
    if sum(len(cell.events) for cell in cells) <= _LARGE:
        return None
    samples = [
        (cell.events[:-1], cell.survivors, coefficient * cell.changes[0] * cell.survival)
        for cell, coefficient in zip(cells, coefficients, strict=True)
    ]
    distances = tilted.closed_form_limits(samples, threshold)
    return None if distances is None else (problem.estimate + distances).tolist()


def limits(problem: Components, thresholds: Sequence[float], which: Sequence[int]) -> Sequence[Sequence[float]]:
    """Return the (lower, upper) of each of the components `which`."""
    cells = problem.cells
    if not _is_regular(cells, max(thresholds)):
        return [(math.nan, math.nan)] * len(which)
    if len(problem.columns) == 1 and problem.divisors is None and all(cell.denominator is None for cell in cells):
        found = _linear_limits(problem, thresholds[0])
        if found is not None:
            return [found]
    goal = np.array([side * math.sqrt(threshold) for threshold in thresholds for side in (-1, 1)])
    twice = [j for j in which for _ in (-1, 1)]
    if fit_together(cells, len(which)):
        ends = _iterate(problem, twice, goal, True)
    else:  # One side at a time halves the memory.
        ends = np.concatenate([_iterate(problem, [j], own, True) for j, own in zip(twice, goal[:, None], strict=True)])
    pairs: Sequence[Sequence[float]] = ends.reshape(-1, 2).tolist()
    return pairs


def statistics(problem: Components, theta: Array, which: Sequence[int]) -> list[float]:
    """Return W for each of the components `which` alone, at its own value in θ."""
    cells = problem.cells
    if not _is_regular(cells, 1.0):
        return [math.nan] * len(which)
    return [
        max(found, 0.0) if is_mild(cells, found) and _is_regular(cells, max(found, 2.0)) else math.nan
        for found in _iterate(problem, which, theta, False).tolist()
    ]
