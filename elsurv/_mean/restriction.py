"""Where a mean with no horizon must stop, because censored data say nothing of lives beyond the end of follow-up.

A cell is one group within one stratum, and a problem is one of the data sets that are fitted together in a batch.
"""

from typing import Any

import numpy as np

from elsurv._data import functions
from elsurv._data.tables import Tables
from elsurv._data.times import just_past
from elsurv._inference import corrections
from elsurv._inference.calibration import Calibration
from elsurv._types import Array
from elsurv.estimands import MeanEstimand

_UNCHANGED = 1e-12
_SAME_COUNT = 1e-9  # Sums of fractional weights that differ by this share are equal.
# Where g is tried beyond the last time and the first, as shares of that time.
_LATER = np.array([1e-9, 0.01, 0.5, 1, 9, 1e3])
_EARLIER = np.array([-1e-9, -0.01, -0.5, -0.999])


def common_end(tables: Tables, calibration: Calibration) -> Array:
    """Return each problem's earliest last time among its cells that have a censoring, or NaN if none has.

    It does not matter whether that last time is itself an event. A row that ends as another enters is no censoring.
    """
    is_loss = tables.outliving_exits < tables.at_risk - tables.events - _SAME_COUNT * tables.at_risk
    has_censoring = tables.ends_censored | tables.rows.any(is_loss)
    by_dataset = tables.cells.by_dataset
    if not corrections.has_common_end(calibration):
        has_censoring &= by_dataset.spread(by_dataset.sizes == 1)
    return by_dataset.reduce(np.fmin, np.where(has_censoring, tables.end, np.nan), np.nan)


def has_no_late_entry(tables: Tables) -> Array:
    """Mark the cells, among those with no censoring, in which everybody is at risk from the origin."""
    if tables.entries is None:
        return np.ones(len(tables.cells), dtype=bool)
    at_origin = tables.at_risk_after(np.arange(len(tables.cells)), tables.origin)
    return np.asarray(at_origin >= tables.rows.sum(tables.events) * (1 - _SAME_COUNT))


def changes_beyond(estimand: Any, times: Array, tables: Tables, later: bool) -> Array:
    """Mark the cells in which g takes another value, or none, somewhere `later` than the cell's time, or earlier."""
    length = tables.end - tables.time[tables.rows.starts]
    span = np.where(times, np.abs(times), np.where(length, length, 1.0))
    beyond = times[:, None] + span[:, None] * (_LATER if later else _EARLIER)
    seen = just_past(times) if later and isinstance(estimand, MeanEstimand) else times
    width = functions.evaluate(estimand, tables.end[:1], finite=False).shape[1]
    values = functions.probe(estimand, np.column_stack([seen, beyond]).ravel(), width).reshape(len(times), -1, width)
    return np.asarray(~(np.abs(values - values[:, :1]) <= _UNCHANGED * np.abs(values[:, :1])).all(axis=(1, 2)))
