"""Where a mean with no horizon must stop, because censored data say nothing of lives beyond the end of follow-up.

If g still changes after the last time L, the estimand becomes the mean of g(min(T, L)). The functions here find L, and
whether g changes beyond it. A cell is one group within one stratum of one data set.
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

_G_TOLERANCE = 1e-12  # Values of g with this relative difference are equal.
_COUNT_TOLERANCE = 1e-9  # So are sums of fractional weights with this relative difference.
# The distances beyond the last time, or before the first, at which g is tried. They are multiples of that time.
_LATER_OFFSETS = np.array([1e-9, 0.01, 0.5, 1, 9, 1e3])
_EARLIER_OFFSETS = np.array([-1e-9, -0.01, -0.5, -0.999])


def common_end(tables: Tables, calibration: Calibration) -> Array:
    """Return L for each data set: the earliest last time among its cells that have a censoring, or NaN if none has.

    It does not matter whether that last time is itself an event. A row that ends as another enters is no censoring.
    The published method has no common end, so under its calibration only a data set with a single cell gets one.
    """
    is_censoring = tables.survivors_past_exits < tables.at_risk - tables.events - _COUNT_TOLERANCE * tables.at_risk
    has_censoring = tables.ends_censored | tables.rows.any(is_censoring)
    by_dataset = tables.cells.by_dataset
    if not corrections.has_common_end(calibration):
        has_censoring &= by_dataset.spread(by_dataset.sizes == 1)
    return by_dataset.reduce(np.fmin, np.where(has_censoring, tables.end, np.nan), np.nan)


def has_no_late_entry(tables: Tables) -> Array:
    """Say in which cells everybody is at risk from the origin. The answer holds only for cells with no censoring."""
    if tables.entries is None:
        return np.ones(len(tables.cells), dtype=bool)
    at_origin = tables.at_risk_after(np.arange(len(tables.cells)), tables.origin)
    return np.asarray(at_origin >= tables.rows.sum(tables.events) * (1 - _COUNT_TOLERANCE))


def changes_beyond(estimand: Any, times: Array, tables: Tables, later: bool) -> Array:
    """Say, for each cell's entry in `times`, whether g changes or is undefined somewhere `later`, or else earlier.

    A user's function cannot be inspected, so it is tried at a few times, from very near to very far.
    """
    # A time of 0 gives no scale. The length of follow-up then serves, or failing that, 1.
    length = tables.end - tables.time[tables.rows.starts]
    scale = np.where(times, np.abs(times), np.where(length, length, 1.0))
    beyond = times[:, None] + scale[:, None] * (_LATER_OFFSETS if later else _EARLIER_OFFSETS)
    start = just_past(times) if later and isinstance(estimand, MeanEstimand) else times
    width = functions.evaluate(estimand, tables.end[:1], finite=False).shape[1]
    g = functions.probe(estimand, np.column_stack([start, beyond]).ravel(), width).reshape(len(times), -1, width)
    is_unchanged = np.abs(g - g[:, :1]) <= _G_TOLERANCE * np.abs(g[:, :1])
    return np.asarray(~is_unchanged.all(axis=(1, 2)))
