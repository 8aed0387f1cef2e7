"""Standardising the covariates of a Cox model when they may have outliers, such as a code for a missing value.

The searches measure their steps and tolerances in standardised units. If outliers set a covariate's standard deviation,
the other values would be squeezed together, although they may be what determines the coefficient. So the scale is then
taken from those other values.

A long tail is not a set of outliers. The last column of a spline basis, for example, is 0 up to the last knot, and its
other values span many orders of magnitude. It keeps its standard deviation as its scale.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from elsurv._cox.likelihood import CoxDerivatives, PartialLikelihood
from elsurv._data.design import standardise
from elsurv._errors import NotEstimableError
from elsurv._types import Array

_MAX_ROWS_FOR_MEDIAN = 4096  # A covariate's median and median deviation are taken from at most this many rows.
_OUTLIER_RATIO = 100.0  # Outliers are at least this many times as far from the median as any other value.
_MAX_OUTLIER_DISTANCE = 1e8  # In standardised units. The square of a larger value leaves the information no digits.
_VALUE_ROUNDING = 1e-14  # Values that differ by a smaller fraction are equal but for rounding, like 0.1 + 0.2 and 0.3.
_MAX_CANCELLATION = 1e12  # A difference that is this many times smaller than its terms has four correct digits left.
_SQUEEZED_SPREAD = 1e-4  # In standardised units, a group of values is squeezed together if its range is below this,
_WIDE_GAP = 0.1  # and every other value is further away than this.
_REMEDY = "If that is a code for missing, drop its rows. Otherwise take logarithms."


def standardise_covariates(
    covariates: Array, weight: Array, is_at_risk: Array, names: list[Any]
) -> tuple[Array, Array, Array]:
    """Return the standardised (n, p) covariates, and their (p,) centres and scales.

    The centre and scale are the weighted mean and standard deviation among the rows that are at risk at some event.
    The other rows are not in the likelihood, and are set to 0. A covariate with outliers is instead centred at its
    median, and scaled by the root mean square of the nonzero deviations from it, outliers apart.
    """
    at_risk = covariates if is_at_risk.all() else covariates[is_at_risk]
    _, centre, scale = standardise(at_risk, weight[is_at_risk], names, among=" among those at risk at an event")
    for j, column in enumerate(at_risk.T):
        # Most covariates need no search, as their standard deviation is not far above their median nonzero deviation.
        subsample = column[:: 1 + len(column) // _MAX_ROWS_FOR_MEDIAN]
        median = np.sort(subsample)[len(subsample) // 2]
        distances = np.sort(np.abs(subsample[subsample != median] - median))
        if len(distances) and scale[j] <= _OUTLIER_RATIO * distances[(len(distances) - 1) // 2]:
            continue

        is_outlier = _find_outliers(column, median)
        if is_outlier.any():
            centre[j] = median
            scale[j] = np.sqrt(np.mean((column[~is_outlier & (column != median)] - median) ** 2))
            furthest = column[np.abs(column - median).argmax()]
            if abs(furthest - median) > _MAX_OUTLIER_DISTANCE * scale[j]:
                raise NotEstimableError(
                    f"The covariate {names[j]!r} has the value {furthest:.12g}, which is over "
                    f"{_MAX_OUTLIER_DISTANCE:g} times as far out as is typical.",
                    _REMEDY,
                )
    x = (covariates - centre) / scale
    x[~is_at_risk] = 0
    return x, centre, scale


def _rounding_error(value: float, column: Array) -> float:
    """Return the distance within which a covariate's other values equal this one but for rounding.

    A value near 0 can be the rounded difference of larger ones, as 1e-17 can beside 1. A huge value does not raise that
    allowance any further, as it may be a code.
    """
    return _VALUE_ROUNDING * max(abs(value), min(float(np.abs(column).max()), 1.0))


def _find_outliers(column: Array, median: float) -> Array:
    """Return an (n,) mask of the values that lie beyond a wide gap in the distances from the median.

    Outliers must be a minority. So we count the rows before the gap, apart from those with their commonest value, and
    require at least as many as lie beyond it. Otherwise, in a spline column with many zeros and one tiny value, every
    other value would be an outlier.
    """
    distances = np.abs(column - median)
    distinct = np.unique(distances[distances > _rounding_error(median, column)])
    for last_before_gap in distinct[:-1][distinct[1:] > _OUTLIER_RATIO * distinct[:-1]]:
        is_beyond: Array = distances > last_before_gap
        _, counts = np.unique(column[~is_beyond], return_counts=True)
        if counts.sum() - counts.max() >= is_beyond.sum():
            return is_beyond
    return np.zeros(len(column), dtype=bool)


def check_values_are_told_apart(covariates: Array, scale: Array, names: Sequence[Any], is_in_doubt: Array) -> None:
    """Refuse a covariate whose values standardising has squeezed together, if its coefficient `is_in_doubt`.

    A code for missing that is too common to count as an outlier sets its covariate's `scale`. That does no harm while
    the coded rows determine the coefficient. But if they are all censored, say, then the other values determine it, and
    the search cannot tell those apart. It fails, or ends with almost no information, as at an infinite estimate.
    """
    for j in np.flatnonzero(is_in_doubt).tolist():
        values = np.sort(covariates[:, j])
        for group in np.split(values, 1 + np.flatnonzero(np.diff(values) > _WIDE_GAP * scale[j])):
            is_squeezed = _rounding_error(group[0], values) < np.ptp(group) < _SQUEEZED_SPREAD * scale[j]
            if is_squeezed and len(group) > 2:  # In a long tail, two values can be this close by chance.
                furthest = values[np.abs(values - group[0]).argmax()]
                raise NotEstimableError(
                    f"The covariate {names[j]!r} has the value {furthest:.12g}, which is so far from those between "
                    f"{group[0]:.12g} and {group[-1]:.12g} that the fit cannot tell them apart.",
                    _REMEDY,
                )


def check_information_has_digits(likelihood: PartialLikelihood, maximum: CoxDerivatives, names: Sequence[Any]) -> None:
    """Refuse a fit whose information at the maximum is mostly rounding error.

    The information sums the variances of x over the risk sets, each as a mean square less a squared mean. If an outlier
    has nearly all of a risk set's hazard, as it can when it has the first event, those two are huge and nearly equal.
    """
    largest_allowed = _MAX_CANCELLATION * maximum.information.diagonal()
    if (likelihood.multiplicity.sum() * likelihood.max_abs_x**2 < largest_allowed).all():
        return  # No mean square can be too large.
    expected_events = likelihood.sets.probabilities(likelihood.x @ maximum.beta).row_sums(likelihood.multiplicity)
    has_no_digits = expected_events[:, 0] @ likelihood.x**2 > largest_allowed
    if has_no_digits.any():
        raise NotEstimableError(
            f"The covariate {names[int(has_no_digits.argmax())]!r} has a value so far from the rest that its standard "
            "error is lost in rounding.",
            _REMEDY,
        )
