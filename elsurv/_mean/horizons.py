"""One estimand at many horizons, such as the cumulative incidence at each time of a curve.

The tables are copied once for each horizon, and the copies are fitted together as the data sets of a batch.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from elsurv._data.tables import Tables
from elsurv._data.times import after
from elsurv._errors import report_progress
from elsurv._inference.batch import QuietNotes
from elsurv._inference.calibration import Calibration
from elsurv._mean.model import MeanBatch, MeanSpec
from elsurv._segments import Segments
from elsurv._types import Array

_BATCH_ROWS = 100_000  # About this many rows, summed over the copies of the tables, are fitted at once.


def at_horizons(
    tables: Tables, spec: MeanSpec, times: Array, calibration: Calibration, factors: Array | None = None
) -> Iterator[tuple[Array, MeanBatch]]:
    """Fit `spec` with each of the increasing `times` as its horizon. Yield each batch, after the indices of its times.

    `factors` has a number for each time, by which the counts are multiplied. With sampling weights or clusters each
    horizon has its own robust variance, and so is a batch of its own.
    """
    n_cells = len(tables.cells)
    # Nothing after a horizon bears on the estimand, so a copy can stop at the first row beyond it.
    following = np.array([tables.times.search(cell, after(times), "right") for cell in range(n_cells)])
    last_rows = np.minimum(following, tables.rows.ends[:, None])
    by_horizon = Segments((last_rows + 1 - tables.rows.starts[:, None]).sum(axis=0))
    is_robust = tables.sample is not None and tables.sample.robust
    batches = np.arange(len(times))[:, None] if is_robust else by_horizon.batches(_BATCH_ROWS)
    for indices in batches:
        copies = tables if is_robust else tables.until(last_rows[:, indices[-1]]).copies(len(indices))
        if factors is not None:
            copies = copies.scaled(factors[indices].repeat(n_cells))
        yield indices, MeanBatch(copies, replace(spec, horizons=times[indices]), calibration, QuietNotes(len(indices)))
        report_progress(float(by_horizon.stops[indices[-1]] / by_horizon.total))


def limits_at_horizons(batches: Iterator[tuple[Array, MeanBatch]], threshold: float) -> Array:
    """Return a row of (lower, upper) for each horizon, from the batches that `at_horizons` yields."""
    limits = [np.empty((0, 2))]
    for indices, batch in batches:
        count = len(indices)
        limits.append(batch.limits(np.arange(count), np.zeros(count, dtype=int), np.full(count, threshold)))
    return np.concatenate(limits)
