"""The values of mean estimands on a support, and at the unseen points that a sample may need."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._core import Array
from elsurv._data import estimand
from elsurv._data.hazard_rows import cheapest
from elsurv._data.settings import check_size
from elsurv._data.times import just_past
from elsurv._errors import warn
from elsurv.estimands import _MeanEstimand


class Columns(NamedTuple):
    """The estimands at some times: the mean of `top`, over that of `bottom` if there is one."""

    top: Array
    bottom: Array | None

    def take(self, rows: Array | slice) -> "Columns":
        return Columns(self.top[rows], None if self.bottom is None else self.bottom[rows])

    def insert(self, at: Array, new: "Columns") -> "Columns":
        bottom = None if self.bottom is None or new.bottom is None else np.insert(self.bottom, at, new.bottom, axis=0)
        return Columns(np.insert(self.top, at, new.top, axis=0), bottom)

    def excess(self, other: "Columns") -> Array:
        """Return how far mass on each row would move the parameters from their values at the one row of `other`."""
        if self.bottom is None or other.bottom is None:
            excess: Array = self.top - other.top
        else:
            excess = self.top * other.bottom - other.top * self.bottom
        return excess

    def idle(self) -> Array:
        """Mark the components that no distribution on these points can move."""
        return np.asarray(~self.excess(self.take(slice(1))).any(axis=0))

    def changes(self) -> Array:
        """Mark, for each gap between points and each component, whether the estimands change across it."""
        changed: Array = self.top[1:] != self.top[:-1]
        return changed if self.bottom is None else changed | (self.bottom[1:] != self.bottom[:-1])


class Estimands:
    def __init__(self, parts: Sequence[Any], landmark: float | None, who: str = "") -> None:
        self.parts, self.landmark, self.who = parts, landmark, who
        self.widths: list[int] = []

    def _assemble(self, tops: list[Array], times: Array) -> Columns:
        bottoms = [
            part._denominator(times, self.landmark or 0.0) if isinstance(part, _MeanEstimand) else None
            for part in self.parts
        ]
        top = tops[0] if len(tops) == 1 else np.hstack(tops)
        if all(bottom is None for bottom in bottoms):
            return Columns(top, None)
        pairs = zip(tops, bottoms, strict=True)
        return Columns(top, np.hstack([np.ones_like(t) if b is None else b[:, None] for t, b in pairs]))

    def at(self, times: Array, ends_censored: bool) -> Columns:
        """Evaluate on the support. Named estimands see the mass left at a censored end as just after it."""
        seen = np.append(times[:-1], just_past(times[-1:])) if ends_censored else times
        tops = [estimand.evaluate(part, seen if isinstance(part, _MeanEstimand) else times) for part in self.parts]
        self.widths = [top.shape[1] for top in tops]
        check_size(sum(self.widths), "components in the estimand")
        if ends_censored:
            self.warn_if_placed(tops, times, -1)
        return self._assemble(tops, seen)

    def warn_if_placed(self, tops: Sequence[Array], times: Array, end: int) -> None:
        """Warn if it matters that the mass beyond the last time (`end` is −1) or the first (0) was put at that time."""
        for part, top in zip(self.parts, tops, strict=True):
            if end and isinstance(part, _MeanEstimand):
                continue
            span = abs(times[end]) or times[-1] - times[0] or 1.0
            beyond = times[end] + span * np.array([1e-9, 0.01, 0.5, 0.999] + [9, 1e3] * -end) * (1 if end else -1)
            if not (np.abs(estimand.probe(part, beyond, top.shape[1]) - top[end]) <= 1e-12 * np.abs(top[end])).all():
                warn_placed(times[end], self.who, end)
                return

    def probe(self, times: Array) -> Columns:
        pairs = zip(self.parts, self.widths, strict=True)
        return self._assemble([estimand.probe(part, times, width) for part, width in pairs], times)

    def unseen(self, columns: Columns, times: Array, cost: Array) -> tuple[Array, Columns]:
        """Choose among `times` for the components that are constant on the support, by gain for the `cost` of mass."""
        new, first = self.probe(times), columns.take(slice(1))
        excess = new.excess(first)
        usable = np.isfinite(excess).all(axis=1) & (cost > 0)
        gain = np.where(usable[:, None] & (np.abs(excess) > 1e-10 * np.abs(first.top)), excess / cost[:, None], 0)
        picks = [cheapest(column) for column in gain.T[columns.idle()]]
        if not all(picks):
            raise ValueError(
                f"The estimand takes one value at every time that the data{self.who} cover, so there is nothing to "
                "estimate. Check its times against those of the data."
            )
        warn(
            f"The estimand does not vary{self.who}: there are no events, or no survivors, in its range. "
            "The interval allows for unseen ones, at the time where they are hardest to rule out."
        )
        rows = np.array(sorted(set().union(*picks)))
        return rows, new.take(rows)


def warn_placed(time: float, who: str, end: int) -> None:
    remedy = "Use an estimand with a horizon, such as restricted_mean." if end else "Make g constant below that time."
    warn(
        f"The {'largest' if end else 'smallest'} time{who}, {time:.12g}, is censored. The mass beyond it was put at "
        f"that time, and the result depends on this. {remedy}"
    )
