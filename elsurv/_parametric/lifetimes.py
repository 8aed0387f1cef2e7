"""Reading right-, left- or interval-censored lifetimes, and fitting a parametric likelihood to them.

Every row is put in one form: it survives from `entry` to `lower`, and fails by `upper`. Log times and covariates are
then centred and scaled, and the likelihood is maximised in φ = (b, τ), where the standardised error is z = τy − x·b for
standardised log time y. A long right-censored sample is first compressed to a few thousand weighted points.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from elsurv._data import bounds, columns
from elsurv._data.calls import FitArguments
from elsurv._data.columns import InputTable
from elsurv._data.design import Design, no_covariates, standardise, uncoded_covariates
from elsurv._data.sample import Sample
from elsurv._data.subjects import check_one_event_each
from elsurv._data.times import after
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._inference.groups import GroupCounts
from elsurv._parametric.contour import LikelihoodContours
from elsurv._parametric.families import LocationScaleFamily
from elsurv._parametric.histories import LinkedHistories
from elsurv._parametric.likelihood import ParametricLikelihood
from elsurv._parametric.quantities import TimeScale
from elsurv._types import Array

MAX_LEVELS = 12
"""The largest number of distinct rows of covariates that are plotted as the levels of a life test."""

_BLOCK_ROWS = 32768  # The rows that are handled at a time, so that temporary arrays stay in cache.
_MANY_ROWS = 20_000  # A right-censored sample with no covariates is compressed if it has this many rows.
_BIN_WIDTH = 0.025  # Its bins are this wide in z, which moves a limit by about 1e-9 of itself.
_MAX_START_Z = 10.0  # The first guess at τ keeps every |z| below this.


def compress(y: Array, failed: Array, counts: Array | None, width: float) -> tuple[Array, Array, Array]:
    """Replace the (n,) values y in each bin of a given `width` by two weighted points with the same first moments.

    Failures and censored rows, which the mask `failed` tells apart, are binned separately. `counts` is None if every
    row is one unit. Return the new y, `failed` and `counts`.

    The two points match the bin's count, mean m, variance v and third central moment μ₃. With s = μ₃/v and ρ = √(v +
    s²/4), they are m + s/2 ∓ ρ, and they have the fractions ½ ± s/4ρ of the count. A sum of exp(τy) then has a relative
    error of about (τ × width)⁴ / 4320.
    """
    lowest = y.min()
    size = 2 * (int((y.max() - lowest) / width) + 1)
    moments = np.zeros((4, size))
    for start in range(0, len(y), _BLOCK_ROWS):
        block = slice(start, start + _BLOCK_ROWS)
        # Positions are measured in bin widths from the left edge of the bin. Odd bins hold the failures.
        position = (y[block] - lowest) / width
        bins = position.astype(np.intp)
        position -= bins
        bins = 2 * bins + failed[block]
        term = np.ones(len(bins)) if counts is None else counts[block]
        for power in range(4):
            moments[power] += np.bincount(bins, term, size)
            term = term * position
    bins = np.flatnonzero(moments[0])
    total = moments[0, bins]
    mean, square, cube = moments[1:, bins] / total
    variance = np.maximum(square - mean**2, 0)
    has_spread = variance > 1e-10  # Otherwise the bin holds one value, to rounding.
    skew = np.where(has_spread, (cube - 3 * mean * variance - mean**3) / variance, 0)
    radius = np.sqrt(variance + skew**2 / 4) * has_spread
    tilt = np.where(has_spread, skew / (4 * radius), 0)
    middle = bins // 2 + mean + skew / 2
    points = lowest + width * np.concatenate([middle - radius, middle + radius])
    return points, np.tile(bins % 2 == 1, 2), np.concatenate([total * (0.5 + tilt), total * (0.5 - tilt)])


class CovariateLevels(NamedTuple):
    """The distinct rows of the covariates, such as the stress levels of an accelerated test.

    `covariates` holds them sorted, as the user gave them. The (n,) `codes` say which of them each row of the sample
    has.
    """

    covariates: pd.DataFrame
    codes: Array


class Lifetimes(NamedTuple):
    """Censored lifetimes in the user's own units: each row survives from `entry` to `lower`, and fails by `upper`."""

    sample: Sample
    upper: Array | None
    """(n,) The upper bounds for left or interval censoring, or None for right censoring, which `sample` describes."""
    design: Design
    """The coding of the covariates."""
    censoring: str
    """One of "right", "left" and "interval"."""
    landmark: float | None
    levels: CovariateLevels | None
    """The distinct rows of the covariates, or None if there are more than `MAX_LEVELS`."""

    def bounds(self) -> tuple[Array, Array, Array]:
        """Return the (n,) times `entry`, `lower` and `upper`. No row enters before the landmark."""
        sample = self.sample
        entry = np.maximum(
            np.zeros(len(sample.time)) if sample.entry is None else sample.entry, max(self.landmark or 0.0, 0.0)
        )
        upper = np.where(sample.event, sample.time, np.inf) if self.upper is None else self.upper
        lower = np.where(sample.event, sample.time, 0) if self.censoring == "left" else sample.time
        return entry, np.maximum(lower, entry), upper

    def last_time(self) -> float:
        """Return the largest finite time in the data."""
        _, lower, upper = self.bounds()
        return float(np.where(upper < np.inf, upper, lower).max())

    def counts(self) -> GroupCounts:
        failed = self.sample.cause if self.upper is None else self.upper < np.inf
        return GroupCounts.of(replace(self.sample, cause=failed, landmark=self.landmark))

    def is_informative(self) -> Array:
        """Return a mask of the rows that are in the likelihood, which are all but those censored at time 0."""
        _, lower, upper = self.bounds()
        return np.asarray((lower > 0) | (upper < np.inf))

    def histories(self) -> LinkedHistories | None:
        """Return the links between the informative rows, or None if there are no entry times and so no links."""
        if self.sample.entry is None:
            return None
        rows = self.is_informative()
        entry, lower, upper = (bound[rows] for bound in self.bounds())
        subject = self.sample.subject
        x = self.sample.x if subject is None else subject[:, None]
        return LinkedHistories(entry, lower, upper == np.inf, x[rows], self.sample.counts[rows])

    def has_late_entry(self, histories: LinkedHistories | None) -> bool:
        """Return whether some subject is first seen after the start, which is the landmark if there is one."""
        if histories is None:
            return False
        entry = self.bounds()[0][self.is_informative()]
        return bool(((entry > max(self.landmark or 0.0, 0.0)) & (histories.has_earlier < 1)).any())

    def stopped_at_failure(self, histories: LinkedHistories | None) -> bool:
        """Return whether the data are complete or Type II censored, with every subject observed from the start.

        Under Type II censoring, the life test stops at a failure, and all the survivors are censored then.
        """
        time, is_event = self.sample.time, self.sample.event
        if self.upper is not None or not is_event.any() or self.has_late_entry(histories):
            return False
        is_censored = ~is_event
        if histories is not None:
            is_censored[self.is_informative()] &= histories.has_later < 1
        last = time.max()
        return bool(after(time[is_censored].min(initial=last)) >= last and after(time[is_event].max()) >= last)


def refuse_failures_at_zero(failed_by: Array, durations: Any, name: str = "durations") -> None:
    """Raise an error if any of the times `failed_by` is 0. The user's `durations` serve to name the rows."""
    if not failed_by.all():
        rows = columns.describe_rows(columns.numbers(durations, name) == 0, durations)
        raise ValueError(
            f"`{name}` is 0 at {rows}, and these models give a failure at 0 no chance. "
            "Give such a failure a small positive time, or treat it as left-censored at one."
        )


def read_lifetimes(call: FitArguments, landmark: float | None, censoring: str, upper_bound: Any = None) -> Lifetimes:
    """Read rows whose `censoring` is "right", "left" or "interval". For intervals, durations are lower bounds."""
    if landmark is not None and censoring != "right":
        raise UnsupportedError(
            f"`landmark` cannot be used with {censoring} censoring, as a row may lie on either side of it.",
            "Set landmark=None.",
        )
    design = Design(call.formula)
    options = bounds.reading_options(upper_bound) if censoring == "interval" else {"name": "durations"}
    name = options["name"]
    sample = call.sample(design, landmark=landmark, **options).copy()
    check_one_event_each(sample)
    upper = None if censoring == "right" else sample.time
    if censoring == "interval":
        upper = bounds.upper_bounds(sample, call.durations, upper_bound)
    refuse_failures_at_zero(sample.time[sample.event] if upper is None else upper, call.durations, name)
    for reserved in {"Intercept", "sigma"} & set(design.names):
        raise ValueError(f"A covariate is named {reserved!r}, as a parameter is. Rename or remove it.")
    _check_has_follow_up(sample, upper, name)
    sample.count_levels(design, sample.event if upper is None else upper < np.inf)
    return Lifetimes(
        sample=sample,
        upper=upper,
        design=design,
        censoring=censoring,
        landmark=landmark,
        levels=_covariate_levels(call.covariates, design, sample),
    )


def lifetimes_of(sample: Sample) -> Lifetimes:
    """Return the lifetimes in a right-censored sample with no covariates, such as one group of a larger model."""
    check_one_event_each(sample)
    _check_has_follow_up(sample, None, "durations")
    design = Design()
    return Lifetimes(
        sample=sample.copy(),
        upper=None,
        design=design,
        censoring="right",
        landmark=sample.landmark,
        levels=_covariate_levels(None, design, sample),
    )


def _check_has_follow_up(sample: Sample, upper: Array | None, name: str) -> None:
    if not sample.time.any() and (upper is None or np.isinf(upper).all()):
        raise NotEstimableError("Every row is censored at time 0, so there is nothing to fit.", f"Check `{name}`.")


def _covariate_levels(covariates: Any, design: Design, sample: Sample) -> CovariateLevels | None:
    """Return the distinct rows of the covariates, or None if they are too many to be the levels of a life test."""
    if not design.names:
        return CovariateLevels(no_covariates(), np.zeros(len(sample.time), dtype=np.int8))
    # The first rows are usually enough to show that there are too many.
    if len(np.unique(sample.x[: 20 * MAX_LEVELS], axis=0)) > MAX_LEVELS:
        return None
    # Irrational multipliers give keys that are, in practice, equal only for equal rows.
    key = sample.x @ np.sqrt(np.arange(2, sample.x.shape[1] + 2))
    _, first, codes = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > MAX_LEVELS:
        return None
    table = uncoded_covariates(covariates, "X")
    given = table.to_pandas(design.inputs).iloc[sample.input_rows(first)].reset_index(drop=True)
    order = given.sort_values(design.inputs).index.to_numpy()
    return CovariateLevels(given.iloc[order], np.argsort(order)[codes])


class StandardisedFit(NamedTuple):
    """A likelihood that has been maximised on standardised scales, with what is needed to return to the user's."""

    contours: LikelihoodContours
    time_scale: TimeScale
    centre: Array
    """(p − 1,) What is subtracted from each covariate, other than the intercept."""
    scale: Array
    """(p − 1,) What each is then divided by."""
    jacobian: float
    """The log Jacobian, which is added to the log-likelihood of standardised log time to give that of time."""

    def rows(self, design: Design, table: InputTable) -> Array:
        """Return the standardised design matrix for a table of new covariates."""
        return self.standardised(design.rows(table))

    def standardised(self, matrix: Array) -> Array:
        """Centre and scale the columns of a design matrix, and put a column of ones before them."""
        return np.column_stack([np.ones(len(matrix)), (matrix - self.centre) / self.scale])


def _standardise_and_fit(
    data: Lifetimes, family: LocationScaleFamily, sigma: float | None, logs: Array, matrix: Array, counts: Array
) -> StandardisedFit:
    """Standardise the log times and the covariates, and maximise the likelihood.

    `logs` holds the (3, n) logarithms of `entry`, `lower` and `upper`, and `matrix` the (n, p − 1) covariates. A known
    `sigma` is taken as the unit of log time, so that τ is 1.
    """
    x, centre, scale = standardise(matrix, counts, data.design.names)
    _, lower, upper = logs
    failed = upper < np.inf
    log_time = np.where(failed, upper, lower)
    middle = float(np.average(log_time, weights=counts))
    unit = sigma or (float(np.sqrt(np.average((log_time - middle) ** 2, weights=counts))) if np.ptp(log_time) else 1.0)
    y = (log_time - middle) / unit
    entry_y, lower_y, upper_y = (logs - middle) / unit
    likelihood = ParametricLikelihood(
        family,
        fixed_scale=sigma is not None,
        entry=entry_y,
        lower=lower_y,
        upper=upper_y,
        x=np.vstack([np.ones(len(y)), x.T]),
        counts=counts,
    )

    # Start from the Weibull fit with no covariates at a cautious τ, whose intercept has a closed form.
    start = np.zeros(likelihood.size)
    start[-1] = 1.0 if sigma else min(1.0, _MAX_START_Z / max(np.abs(y).max(), 1))
    largest = start[-1] * y.max()
    start[0] = largest + np.log(counts @ np.exp(start[-1] * y - largest) / (counts @ failed or 0.5))
    origin = (np.log(data.landmark) - middle) / unit if data.landmark and data.landmark > 0 else -np.inf
    jacobian = -float(counts @ np.where(lower == upper, log_time + np.log(unit), 0))
    return StandardisedFit(
        contours=LikelihoodContours(likelihood, start),
        time_scale=TimeScale(family=family, centre=middle, unit=unit, start=origin),
        centre=centre,
        scale=scale,
        jacobian=jacobian,
    )


def _fit_compressed(data: Lifetimes, family: LocationScaleFamily, sigma: float | None) -> StandardisedFit | None:
    """Fit a long right-censored sample through the few weighted points that `compress` gives.

    The bins must be narrow relative to σ, which is not yet known. So σ is guessed, and the fit is repeated if it proves
    much smaller. Return None if narrow enough bins are too many to save time, or if the fit has no maximum.
    """
    sample = data.sample
    log_time = np.log(sample.time)
    span = float(np.ptp(log_time))
    guessed_sigma = sigma or 0.7 * float(log_time[:: len(log_time) // _MANY_ROWS].std())
    while 0 < span < _BIN_WIDTH * guessed_sigma * len(log_time) / 20:
        y, failed, counts = compress(log_time, sample.event, sample.weight, _BIN_WIDTH * guessed_sigma)
        logs = np.array([np.full(len(y), -np.inf), y, np.where(failed, y, np.inf)])
        fitted = _standardise_and_fit(data, family, sigma, logs, np.empty((len(y), 0)), counts)
        fitted_sigma = fitted.time_scale.unit / fitted.contours.maximum.phi[-1]
        if not fitted.contours.maximum.exists:
            return None
        if fitted_sigma > 0.6 * guessed_sigma:
            return fitted
        guessed_sigma = 0.8 * fitted_sigma
    return None


def fit_lifetimes(data: Lifetimes, family: LocationScaleFamily, sigma: float | None) -> StandardisedFit:
    """Maximise the likelihood, with `sigma` known if it is given."""
    sample = data.sample
    is_plain = data.upper is None and sample.entry is None and data.landmark is None and not data.design.names
    if is_plain and len(sample.time) >= _MANY_ROWS and sample.time.all():
        fitted = _fit_compressed(data, family, sigma)
        if fitted is not None:
            return fitted
    entry, lower, upper = data.bounds()
    is_informative = data.is_informative()
    logs = np.log([entry[is_informative], lower[is_informative], upper[is_informative]])
    return _standardise_and_fit(data, family, sigma, logs, sample.x[is_informative], sample.counts[is_informative])
