"""From right-, left- or interval-censored rows to a parametric likelihood."""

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
from elsurv._parametric.contour import Contours
from elsurv._parametric.families import Family
from elsurv._parametric.histories import Histories
from elsurv._parametric.likelihood import Likelihood
from elsurv._parametric.quantities import TimeScale
from elsurv._types import Array

_BLOCK = 32768  # Rows handled at a time, so that temporaries stay in cache.


def compress(y: Array, kind: Array, counts: Array | None, width: float) -> tuple[Array, Array, Array]:
    """Replace the (n,) values in each bin of this width, and each boolean `kind`, by two. Return y, kind and counts.

    The two match the bin's count, mean m, variance v and third moment μ₃: they are m + s/2 ∓ ρ, with s = μ₃/v and
    ρ = √(v + s²/4), and have the shares ½ ± s/4ρ. A sum of exp(τy) is then off by about (τ × width)⁴ / 4320 of itself.
    """
    lowest = y.min()
    size = 2 * (int((y.max() - lowest) / width) + 1)
    moments = np.zeros((4, size))
    for start in range(0, len(y), _BLOCK):
        part = slice(start, start + _BLOCK)
        place = (y[part] - lowest) / width
        cell = place.astype(np.intp)
        place -= cell
        cell = 2 * cell + kind[part]
        term = np.ones(len(cell)) if counts is None else counts[part]
        for power in range(4):
            moments[power] += np.bincount(cell, term, size)
            term = term * place
    cell = np.flatnonzero(moments[0])
    total = moments[0, cell]
    mean, square, cube = moments[1:, cell] / total
    variance = np.maximum(square - mean**2, 0)
    spread = variance > 1e-10  # Otherwise the bin holds one value, to rounding.
    skew = np.where(spread, (cube - 3 * mean * variance - mean**3) / variance, 0)
    radius = np.sqrt(variance + skew**2 / 4) * spread
    tilt = np.where(spread, skew / (4 * radius), 0)
    middle = cell // 2 + mean + skew / 2
    points = lowest + width * np.concatenate([middle - radius, middle + radius])
    return points, np.tile(cell % 2 == 1, 2), np.concatenate([total * (0.5 + tilt), total * (0.5 - tilt)])


MOST_LEVELS = 12
"""Of the covariates, on probability paper."""

_MANY_ROWS = 20_000  # From here, right-censored rows with no covariates are compressed,
_BIN = 0.025  # in bins this wide in z, which moves a limit by about 1e-9 of itself.
_LARGEST_START = 10.0  # The first guess at τ keeps every |z| below this.


class Levels(NamedTuple):
    """The distinct rows of the covariates as the user gave them, and which of them each row of the sample has."""

    covariates: pd.DataFrame
    codes: Array


class Lifetimes(NamedTuple):
    """Rows that survive from `entry` to `lower` and fail by `upper`, in the user's own units."""

    sample: Sample
    upper: Array | None
    """None for right censoring, where the sample says it all."""
    design: Design
    censoring: str
    landmark: float | None
    levels: "Levels | None"

    def bounds(self) -> tuple[Array, Array, Array]:
        """Return `entry`, `lower` and `upper`."""
        sample = self.sample
        entry = np.maximum(
            np.zeros(len(sample.time)) if sample.entry is None else sample.entry, max(self.landmark or 0.0, 0.0)
        )
        upper = np.where(sample.event, sample.time, np.inf) if self.upper is None else self.upper
        lower = np.where(sample.event, sample.time, 0) if self.censoring == "left" else sample.time
        return entry, np.maximum(lower, entry), upper

    def last_time(self) -> float:
        _, lower, upper = self.bounds()
        return float(np.where(upper < np.inf, upper, lower).max())

    def counts(self) -> GroupCounts:
        failed = self.sample.cause if self.upper is None else self.upper < np.inf
        return GroupCounts.of(replace(self.sample, cause=failed, landmark=self.landmark))

    def is_informative(self) -> Array:
        """Mark the rows that are in the likelihood, which are all but those censored at time 0."""
        _, lower, upper = self.bounds()
        return np.asarray((lower > 0) | (upper < np.inf))

    def histories(self) -> Histories | None:
        """Return the subjects behind the informative rows, or None if there are no entry times to cut them by."""
        if self.sample.entry is None:
            return None
        rows = self.is_informative()
        entry, lower, upper = (bound[rows] for bound in self.bounds())
        subject = self.sample.subject
        x = self.sample.x if subject is None else subject[:, None]
        return Histories(entry, lower, upper == np.inf, x[rows], self.sample.counts[rows])

    def has_late_entry(self, histories: Histories | None) -> bool:
        """Say whether some subject is first seen after the start, which is the landmark if there is one."""
        if histories is None:
            return False
        entry = self.bounds()[0][self.is_informative()]
        return bool(((entry > max(self.landmark or 0.0, 0.0)) & (histories.has_earlier < 1)).any())

    def stopped_at_failure(self, histories: Histories | None) -> bool:
        """Say whether all were watched from the start, and the data are complete or censored at their last failure."""
        time, is_event = self.sample.time, self.sample.event
        if self.upper is not None or not is_event.any() or self.has_late_entry(histories):
            return False
        is_censored = ~is_event
        if histories is not None:
            is_censored[self.is_informative()] &= histories.has_later < 1
        last = time.max()
        return bool(after(time[is_censored].min(initial=last)) >= last and after(time[is_event].max()) >= last)


def refuse_failures_at_zero(failed_by: Array, durations: Any, name: str = "durations") -> None:
    if not failed_by.all():
        rows = columns.rows(columns.numbers(durations, name) == 0, durations)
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
    _check_something_is_seen(sample, upper, name)
    sample.count_levels(design, sample.event if upper is None else upper < np.inf)
    return Lifetimes(sample, upper, design, censoring, landmark, _levels(call.covariates, design, sample))


def lifetimes_of(sample: Sample) -> Lifetimes:
    """Return right-censored rows that have been read already, as one part of a larger model, with no covariates."""
    check_one_event_each(sample)
    _check_something_is_seen(sample, None, "durations")
    design = Design()
    return Lifetimes(sample.copy(), None, design, "right", sample.landmark, _levels(None, design, sample))


def _check_something_is_seen(sample: Sample, upper: Array | None, name: str) -> None:
    if not sample.time.any() and (upper is None or np.isinf(upper).all()):
        raise NotEstimableError("Every row is censored at time 0, so there is nothing to fit.", f"Check `{name}`.")


def _levels(covariates: Any, design: Design, sample: Sample) -> Levels | None:
    """Find the stress levels of an accelerated test, if the covariates take few enough values to be those."""
    if not design.names:
        return Levels(no_covariates(), np.zeros(len(sample.time), dtype=np.int8))
    matrix = sample.x
    if len(np.unique(matrix[: 20 * MOST_LEVELS], axis=0)) > MOST_LEVELS:
        return None
    key = matrix @ np.sqrt(np.arange(2, matrix.shape[1] + 2))  # Equal only for equal rows, in practice.
    _, first, codes = np.unique(key, return_index=True, return_inverse=True)
    if len(first) > MOST_LEVELS:
        return None
    table = uncoded_covariates(covariates, "X")
    given = table.to_pandas(design.inputs).iloc[sample.input_rows(first)].reset_index(drop=True)
    order = given.sort_values(design.inputs).index.to_numpy()
    return Levels(given.iloc[order], np.argsort(order)[codes])


class Standardised(NamedTuple):
    """A likelihood on standardised scales, at its maximum, and the way back to the user's."""

    contours: Contours
    time_scale: TimeScale
    centre: Array
    scale: Array
    jacobian: float
    """What turns the log-likelihood of standardised log time into that of time."""

    def rows(self, design: Design, table: InputTable) -> Array:
        """Return new covariate rows as the model sees them."""
        return self.standardised(design.rows(table))

    def standardised(self, matrix: Array) -> Array:
        return np.column_stack([np.ones(len(matrix)), (matrix - self.centre) / self.scale])


def _fit(
    data: Lifetimes, family: Family, sigma: float | None, logs: Array, matrix: Array, counts: Array
) -> Standardised:
    """Standardise and maximise, from the (3, n) logarithms of `entry`, `lower` and `upper`."""
    x, centre, scale = standardise(matrix, counts, data.design.names)
    _, lower, upper = logs
    failed = upper < np.inf
    seen = np.where(failed, upper, lower)
    middle = float(np.average(seen, weights=counts))
    unit = sigma or (float(np.sqrt(np.average((seen - middle) ** 2, weights=counts))) if np.ptp(seen) else 1.0)
    y = (seen - middle) / unit
    likelihood = Likelihood(
        family, sigma is not None, *(logs - middle) / unit, np.vstack([np.ones(len(y)), x.T]), counts
    )  # type: ignore[call-arg]

    # The start is the Weibull fit with no covariates at a cautious τ.
    start = np.zeros(likelihood.size)
    start[-1] = 1.0 if sigma else min(1.0, _LARGEST_START / max(np.abs(y).max(), 1))
    largest = start[-1] * y.max()
    start[0] = largest + np.log(counts @ np.exp(start[-1] * y - largest) / (counts @ failed or 0.5))
    origin = (np.log(data.landmark) - middle) / unit if data.landmark and data.landmark > 0 else -np.inf
    jacobian = -float(counts @ np.where(lower == upper, seen + np.log(unit), 0))
    return Standardised(Contours(likelihood, start), TimeScale(family, middle, unit, origin), centre, scale, jacobian)


def _fit_compressed(data: Lifetimes, family: Family, sigma: float | None) -> Standardised | None:
    """Fit to a few weighted points. Return None if bins that are narrow enough for the fitted sigma are too many."""
    sample = data.sample
    log_time = np.log(sample.time)
    span = float(np.ptp(log_time))
    guess = sigma or 0.7 * float(log_time[:: len(log_time) // _MANY_ROWS].std())
    while 0 < span < _BIN * guess * len(log_time) / 20:
        y, failed, counts = compress(log_time, sample.event, sample.weight, _BIN * guess)
        logs = np.array([np.full(len(y), -np.inf), y, np.where(failed, y, np.inf)])
        fitted = _fit(data, family, sigma, logs, np.empty((len(y), 0)), counts)
        found = fitted.time_scale.unit / fitted.contours.maximum.phi[-1]
        if not fitted.contours.maximum.exists:
            return None
        if found > 0.6 * guess:
            return fitted
        guess = 0.8 * found
    return None


def fit_lifetimes(data: Lifetimes, family: Family, sigma: float | None) -> Standardised:
    """Maximise the likelihood, with `sigma` known if it is given."""
    sample = data.sample
    is_plain = data.upper is None and sample.entry is None and data.landmark is None and not data.design.names
    if is_plain and len(sample.time) >= _MANY_ROWS and sample.time.all():
        fitted = _fit_compressed(data, family, sigma)
        if fitted is not None:
            return fitted
    entry, lower, upper = data.bounds()
    useful = data.is_informative()
    matrix = sample.x
    return _fit(
        data,
        family,
        sigma,
        np.log([entry[useful], lower[useful], upper[useful]]),
        matrix[useful],
        sample.counts[useful],
    )
