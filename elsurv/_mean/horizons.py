"""One question about one sample, or one pair, asked at many horizons. Each horizon is a problem."""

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

_BATCH = 100_000  # Rows in all the tables that are posed at once.


def at_horizons(
    tables: Tables, spec: MeanSpec, times: Array, calibration: Calibration, factors: Array | None = None
) -> Iterator[tuple[Array, MeanBatch]]:
    """Yield the places of some increasing times, and their problems, whose counts are multiplied by any `factors`.

    Tables that have a robust sample are posed a time at a time, as each has its own variance.
    """
    cells = len(tables.cells)
    following = np.array([tables.times.search(cell, after(times), "right") for cell in range(cells)])
    last_rows = np.minimum(following, tables.rows.ends[:, None])
    work = Segments((last_rows + 1 - tables.rows.starts[:, None]).sum(axis=0))
    is_robust = tables.sample is not None and tables.sample.robust
    for batch in np.arange(len(times))[:, None] if is_robust else work.batches(_BATCH):
        own = tables if is_robust else tables.until(last_rows[:, batch[-1]]).copies(len(batch))
        if factors is not None:
            own = own.scaled(factors[batch].repeat(cells))
        yield batch, MeanBatch(own, replace(spec, horizons=times[batch]), calibration, QuietNotes(len(batch)))
        report_progress(float(work.stops[batch[-1]] / work.total))


def limits_at_horizons(batches: Iterator[tuple[Array, MeanBatch]], threshold: float) -> Array:
    """Return a row of (lower, upper) for each horizon."""
    limits = [np.empty((0, 2))]
    for batch, datasets in batches:
        count = len(batch)
        limits.append(datasets.limits(np.arange(count), np.zeros(count, dtype=int), np.full(count, threshold)))
    return np.concatenate(limits)
