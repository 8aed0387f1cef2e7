"""The limits and tests of a contrast of two survival curves at many times, from those of each curve alone.

The two groups are independent, so the likelihood-ratio statistic for their cumulative hazards Λ₀ and Λ₁ at one time is
the sum W₀(Λ₀) + W₁(Λ₁) of their own statistics. `cumulative` gives each curve's own limits and statistics at all times
together, in time that is nearly linear. What is left, at each time, is a search in one variable.

- A *limit* at the threshold c divides that threshold between the groups, as c₀ + c₁ = c. The upper limit of S₁ − S₀ or
  S₁ / S₀ joins the upper limit of S₁ at c₁ to the lower limit of S₀ at c₀, for the division that makes it greatest.
- The *test* of equal curves takes the least W₀(Λ) + W₁(Λ), over a common Λ between the two estimates.

Each search starts from the solution that normal estimates would have, given Greenwood's variances V₀ and V₁ of Λ. It
needs a smooth objective with one optimum. The limits for which that may fail are NaN here, and the caller solves them
as contrasts of means. They are at the times when a group has no events or no survivors, or when its upper limit of S
is more than e times its estimate. Short of that, W is convex in S as well as in Λ.
"""

from collections.abc import Iterator

import numpy as np

from elsurv._core.solvers import smooth_maxima
from elsurv._curves.cell_curves import CellCurves
from elsurv._curves.cumulative import TimePoints
from elsurv._errors import report_progress
from elsurv._inference import corrections
from elsurv._types import Array, Contrast

GROUPS = 0, 1
"""The reference group, and the other."""
_BLOCK_TIMES = 16_000  # So many times are solved together, which bounds the memory.
_EQUAL_HAZARDS = 1e-10  # Two cumulative hazards with this relative difference differ only by rounding.

PointPair = tuple[TimePoints, TimePoints]
"""The same p times on each of the two curves."""


def _blocks(curves: CellCurves, times: Array) -> Iterator[tuple[Array, PointPair]]:
    """Yield the indices of some times at which both groups have events and survivors, and those times on each curve.

    If either group needs pseudo-events then both get them. In one block, either all the times have them or none does.
    """
    estimates = np.array([curves.cumulative.estimate[curves.index_at(group, times)] for group in GROUPS])
    is_regular = ((estimates > 0) & (estimates < np.inf)).all(axis=0)
    is_small = curves.needs_pseudo_events(0, times) | curves.needs_pseudo_events(1, times)
    n_done = 0
    for is_corrected in (False, True):
        indices = np.flatnonzero(is_regular & (is_small == is_corrected))
        for start in range(0, len(indices), _BLOCK_TIMES):
            block = indices[start : start + _BLOCK_TIMES]
            pseudo_events = np.full(len(block), corrections.pseudo_events(len(GROUPS))) if is_corrected else None
            reference, other = (
                curves.time_points(group, times[block], has_pseudo_events=is_small[block])._replace(
                    pseudo_events=pseudo_events
                )
                for group in GROUPS
            )
            yield block, (reference, other)
            n_done += len(block)
            report_progress(n_done / len(times))


def _variances(curves: CellCurves, points: TimePoints) -> Array:
    """Return the (p,) variances of Λ on one curve, which are Greenwood's times any design effect."""
    greenwood = curves.greenwood[curves.cumulative.index_after(points.curve, points.n_jumps)]
    return np.asarray(greenwood if points.design_effect is None else greenwood * points.design_effect)


def _block_limits(curves: CellCurves, pair: PointPair, contrast: Contrast, threshold: float) -> Array:
    """Return the (p, 2) limits of a contrast at the times of one block."""
    cumulative = curves.cumulative
    estimates = np.array([cumulative.estimate_at(points) for points in pair])
    least = np.array([cumulative.plain_limits(points, np.full(estimates.shape[1], threshold))[0] for points in pair])
    convex = np.flatnonzero((estimates - least < 1).all(axis=0))

    # Problem 2i is the lower limit at the i-th of those times, and problem 2i + 1 is the upper one.
    time_index, side = convex.repeat(2), np.tile([-1, 1], len(convex))

    def outward_limit(ratio: Array, problems: Array) -> Array:
        """Return the limits, times their sides, when √(c₁ / c₀) has this ratio. A ratio's are on the log scale."""
        thresholds = threshold / (1 + ratio**2), threshold / (1 + ratio**-2)
        reference, other = (
            cumulative.plain_limits(points.take(time_index[problems]), group_threshold)
            for points, group_threshold in zip(pair, thresholds, strict=True)
        )
        # The contrast rises with the reference group's Λ, and falls with the other group's.
        is_upper = side[problems] > 0
        hazard_0, hazard_1 = np.where(is_upper, reference[1], reference[0]), np.where(is_upper, other[0], other[1])
        value = hazard_0 - hazard_1 if contrast == "ratio" else np.exp(-hazard_1) - np.exp(-hazard_0)
        return np.asarray(side[problems] * value)

    # With normal estimates, the best ratio is that of the two standard errors on the scale of the contrast.
    errors = np.sqrt([_variances(curves, points) for points in pair])
    if contrast == "difference":
        errors *= np.exp(-estimates)
    values = side * smooth_maxima(outward_limit, (errors[1] / errors[0])[time_index])
    limits = np.full((estimates.shape[1], 2), np.nan)
    limits[convex] = (np.exp(values) if contrast == "ratio" else values).reshape(-1, 2)
    return limits


def contrast_limits(curves: CellCurves, times: Array, contrast: Contrast, threshold: float) -> Array:
    """Return a row of (lower, upper) for each of the increasing times, or of NaN for one that is left to the caller.

    With pseudo-events these limits need not hold the estimate.
    """
    limits = np.full((len(times), 2), np.nan)
    for block, pair in _blocks(curves, times):
        limits[block] = _block_limits(curves, pair, contrast, threshold)
    return limits


def _block_statistics(curves: CellCurves, pair: PointPair) -> Array:
    """Return the (p,) statistics for equal survival at the times of one block."""
    cumulative = curves.cumulative
    estimates = np.array([cumulative.estimate_at(points) for points in pair])
    # Pseudo-events move the estimates to where the limits meet as their threshold goes to 0.
    corrected = np.array(
        [cumulative.plain_limits(points, np.zeros(estimates.shape[1])).mean(axis=0) for points in pair]
    )
    # W is 0 if no effect lies between the estimate of the contrast and its value with the pseudo-events.
    gap, corrected_gap = estimates[1] - estimates[0], corrected[1] - corrected[0]
    differs = np.flatnonzero((gap * corrected_gap > 0) & (np.abs(corrected_gap) > _EQUAL_HAZARDS * corrected[0]))

    def minus_statistic(ratio: Array, problems: Array) -> Array:
        """Return −W at the weighted mean of the two estimates in which the other group has this ratio of the weight."""
        time_index = differs[problems]
        common = (corrected[0, time_index] + ratio * corrected[1, time_index]) / (1 + ratio)
        reference, other = (cumulative.plain_statistics(points.take(time_index), common) for points in pair)
        return np.asarray(-(reference + other))

    # With normal estimates, the best weights are the inverses of the variances.
    reference_variance, other_variance = (_variances(curves, points)[differs] for points in pair)
    statistics = np.zeros(estimates.shape[1])
    statistics[differs] = -smooth_maxima(minus_statistic, reference_variance / other_variance)
    return np.maximum(statistics, 0.0)


def equality_statistics(curves: CellCurves, times: Array) -> Array:
    """Return W for equal survival at each of the increasing times, by which both groups have events and survivors."""
    statistics = np.full(len(times), np.nan)
    for block, pair in _blocks(curves, times):
        statistics[block] = _block_statistics(curves, pair)
    return statistics
