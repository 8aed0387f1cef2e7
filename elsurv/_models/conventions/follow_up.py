"""Warnings about stretches of time in which few subjects were at risk, or none."""

import numpy as np

from elsurv._data.table import RiskTable
from elsurv._data.times import after, before
from elsurv._errors import UnobservedTimeWarning, warn
from elsurv._types import Array

_THIN = 4.0  # An event among this many at risk, or fewer, moves a curve by a quarter or more.
_GROWTH = 4.0  # That is worth a warning if the risk set later grows to this many times the size,
_STEADY = 10.0  # and the landmark that it names is where this many are at risk.
_LATE_START = 0.1  # A first entry this far into an estimand's range leaves the start of that range unobserved.


def unobserved(table: RiskTable, landmark: float | None, start: float | None, stop: float) -> Array:
    """Return the (g, 2) stretches before `stop` in which nobody is at risk.

    `start` is where the estimand's range begins. With None it begins at the first entry, whenever that is.
    """
    gaps = table.gaps()
    first_entry = table.origin(landmark)
    if start is not None:
        start = start if landmark is None else max(start, landmark)
        if first_entry - start > _LATE_START * (stop - start):
            gaps = np.vstack([[start, first_entry], gaps])
        gaps = gaps[gaps[:, 1] > after(start)]
    within: Array = gaps[gaps[:, 0] < before(stop)]
    return within


def warn_of_gaps(gaps: Array, where: str) -> None:
    if len(gaps):
        more = f", and in {len(gaps) - 1} later stretch(es)" if len(gaps) > 1 else ""
        warn(
            UnobservedTimeWarning,
            f"Nobody is at risk{where} from {gaps[0, 0]:.12g} to {gaps[0, 1]:.12g}{more}, and the result assumes that "
            f"no event could happen then.",
            f"To start after that, pass landmark={gaps[-1, 1]:.12g}.",
        )


def warn_of_thin_start(table: RiskTable, start: float, stop: float, where: str) -> None:
    """Warn if an event in (start, stop] fell among very few at risk, before most of the sample had entered."""
    if table.entries is None:
        return
    peak = int(table.at_risk.argmax())
    time, events, at_risk = (column[:peak] for column in table[:3])
    thin = (events > 0) & (events < at_risk) & (at_risk <= _THIN) & (_GROWTH * at_risk <= table.at_risk[peak])
    thin &= (time > start) & (time <= after(stop))
    if thin.any():
        first = int(thin.argmax())
        last = np.flatnonzero((events > 0) & (at_risk < min(_STEADY, table.at_risk[peak] / 2)))[-1]
        warn(
            UnobservedTimeWarning,
            f"An event{where} at {time[first]:.12g} falls among only {at_risk[first]:.3g} at risk, "
            "before most subjects "
            f"have entered, and sets the level of all that follows.",
            f"To start later, pass landmark={time[last]:.12g}.",
        )


def warn_of_certain_jump(time: float, where: str, consequence: str) -> None:
    warn(UnobservedTimeWarning, *certain_jump(time, where, consequence))


def certain_jump(time: float, where: str, consequence: str) -> tuple[str, str]:
    return (
        f"Everybody at risk{where} has the event at {time:.12g}, before others have entered, so {consequence}.",
        f"To start after it, pass landmark={time:.12g}.",
    )


def check(table: RiskTable, landmark: float | None, start: float | None, stop: float, where: str) -> None:
    """Give both warnings for an estimand that runs from `start` to `stop`."""
    if table.entries is not None:
        warn_of_gaps(unobserved(table, landmark, start, stop), where)
        warn_of_thin_start(table, start or -np.inf, stop, where)
