"""What a death at some time, of some cause, adds to each mean estimand."""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from elsurv._data import functions
from elsurv._data.columns import listed
from elsurv._data.settings import check_size
from elsurv._data.times import TOLERANCE, just_past
from elsurv._errors import DataWarning, FewEventsWarning, NotEstimableError, UnobservedTimeWarning, warn
from elsurv._models import estimand
from elsurv._models.hazard.integrands import most_influential
from elsurv._types import Array
from elsurv.estimands import MeanEstimand

OTHER_CAUSE = -1
"""The code of a point whose cause no estimand asks about."""

_SAME_PAYOFF = 10 * TOLERANCE  # A time just past another does not count as having another payoff.
_UNCHANGED = 1e-12
# Where g is tried beyond the last time and the first, as shares of that time.
_LATER = np.array([1e-9, 0.01, 0.5, 1, 9, 1e3])
_EARLIER = np.array([-1e-9, -0.01, -0.5, -0.999])


class Payoff(NamedTuple):
    """The estimands at m points, as (m, e) arrays: the mean of `numerator`, over that of any `denominator`."""

    numerator: Array
    denominator: Array | None

    def take(self, index: Any) -> "Payoff":
        return Payoff(self.numerator[index], None if self.denominator is None else self.denominator[index])

    def insert(self, at: Array, new: "Payoff") -> "Payoff":
        numerator = np.insert(self.numerator, at, new.numerator, axis=0)
        if self.denominator is None or new.denominator is None:
            return Payoff(numerator, None)
        return Payoff(numerator, np.insert(self.denominator, at, new.denominator, axis=0))

    def excess(self, other: "Payoff") -> Array:
        """Return how far mass on each point would move the parameters from their values at the one point `other`."""
        if self.denominator is None or other.denominator is None:
            return np.asarray(self.numerator - other.numerator)
        return np.asarray(self.numerator * other.denominator - other.numerator * self.denominator)

    def constant(self) -> Array:
        """Mark the components that no distribution on these points can move."""
        return np.asarray(~self.excess(self.take(slice(1))).any(axis=0))

    def varies(self) -> bool:
        """Say whether every component can be moved. The first point and the last usually show it."""
        return all(self.take(-1).excess(self.take(0)).tolist()) or not self.constant().any()

    def last_change(self) -> int:
        """Return the number of the last point whose payoff is not that of the one before, or 0."""
        differs = self.numerator[1:] != self.numerator[:-1]
        if self.denominator is not None:
            differs |= self.denominator[1:] != self.denominator[:-1]
        from_last = differs.ravel()[::-1]
        if not np.count_nonzero(from_last):
            return 0
        return len(differs) - int(from_last.argmax() // differs.shape[1])


def cause_of(part: Any) -> Any:
    return getattr(part, "cause", None) if isinstance(part, MeanEstimand) else None


def cause_codes(parts: Sequence[Any], causes: Sequence[Any]) -> list[int | None]:
    """Return the code of each estimand's cause. One that the data lack gets a code of its own, and a warning."""
    known = list(causes)
    for cause in map(cause_of, parts):
        if cause is not None and cause not in known:
            found = f"The causes there are {listed(causes)}" if causes else "There are no events at all"
            warn(DataWarning, f"cause={cause!r} appears nowhere in the data. {found}.", "Check that it is not a slip.")
            known.append(cause)
    return [None if cause is None else known.index(cause) + 1 for cause in map(cause_of, parts)]


class Payoffs:
    """The estimands of one fit. `origin` is where observation begins, and `codes` are as from `cause_codes`."""

    def __init__(
        self, parts: Sequence[Any], codes: Sequence[int | None], origin: float, landmark: float | None
    ) -> None:
        self.parts = parts
        self.codes = codes
        self.origin = origin
        self.landmark = landmark
        self.causes = sorted({code for code in codes if code is not None})
        self.horizons = estimand.horizons(parts)
        self.last_horizon = max(self.horizons) if len(self.horizons) == len(parts) else None
        self.widths: list[int] = []

    def starting_at(self, origin: float) -> "Payoffs":
        """Return the same estimands for a group whose observation begins at another time."""
        twin = copy.copy(self)
        twin.origin = origin
        return twin

    def by_column(self, values: Sequence[Any]) -> list[Any]:
        """Repeat a value for each part once for each of its columns."""
        return [value for value, width in zip(values, self.widths, strict=True) for _ in range(width)]

    def _assemble(self, blocks: list[Array], time: Array, cause: Array | None) -> Payoff:
        if cause is not None:
            blocks = [
                g if code is None else g * (cause == code)[:, None] for g, code in zip(blocks, self.codes, strict=True)
            ]
        numerator = blocks[0] if len(blocks) == 1 else np.hstack(blocks)
        below = [part.denominator(time, self.origin) if isinstance(part, MeanEstimand) else None for part in self.parts]
        if all(own is None for own in below):
            return Payoff(numerator, None)
        pairs = zip(blocks, below, strict=True)
        denominators = [np.ones(g.shape) * (1.0 if own is None else own[:, None]) for g, own in pairs]
        return Payoff(numerator, np.concatenate(denominators, axis=1))

    def at(self, time: Array, cause: Array | None, ends_censored: bool, where: str) -> Payoff:
        """Evaluate on the support. Named estimands see the mass that is left at a censored end as just after it."""
        seen = time
        if ends_censored and any(isinstance(part, MeanEstimand) for part in self.parts):
            seen = np.concatenate([time[:-1], just_past(time[-1:])])
        blocks = [estimand.evaluate(part, seen if isinstance(part, MeanEstimand) else time) for part in self.parts]
        self.widths[:] = [g.shape[1] for g in blocks]  # In place, as each group's copy shares the list.
        check_size(sum(self.widths), "components in the estimand")
        if ends_censored and self.last_horizon is None:
            self.warn_if_placed(blocks, time, True, where)
        return self._assemble(blocks, seen, cause)

    def probe(self, time: Array, cause: int | Array | None) -> Payoff:
        """Evaluate away from the support, with NaN wherever an estimand is undefined."""
        blocks = [estimand.probe(part, time, width) for part, width in zip(self.parts, self.widths, strict=True)]
        causes = np.broadcast_to(OTHER_CAUSE if cause is None else cause, time.shape) if self.causes else None
        return self._assemble(blocks, time, causes)

    def warn_if_placed(self, blocks: Sequence[Array], time: Array, is_last: bool, where: str) -> None:
        """Warn if it matters that the mass beyond the last time, or the first, was put at that time."""
        end = -1 if is_last else 0
        span = abs(time[end]) or time[-1] - time[0] or 1.0
        beyond = time[end] + span * (_LATER if is_last else _EARLIER)
        for part, g in zip(self.parts, blocks, strict=True):
            if is_last and estimand.horizon(part) is not None:
                continue
            pairs = zip(g[end].tolist(), functions.probe(part, beyond, g.shape[1]).T.tolist(), strict=True)
            if not all(math.isclose(value, own, rel_tol=_UNCHANGED) for own, values in pairs for value in values):
                warn_placed(where, is_last)
                return

    def unseen(self, payoff: Payoff, time: Array, cost: Array, where: str) -> tuple[Array, Array, Payoff]:
        """Choose points for the components that are constant on the support, by their gain for the `cost` of mass.

        Return their places among the candidate times, their causes and their payoffs.
        """
        first = payoff.take(slice(1))
        codes = self.by_column(self.codes)
        picks: set[tuple[int, int]] = set()
        for j in np.flatnonzero(payoff.constant()):
            excess = self.probe(time, codes[j]).excess(first)
            usable = np.isfinite(excess).all(axis=1) & (cost > 0)
            usable &= np.abs(excess[:, j]) > _SAME_PAYOFF * abs(first.numerator[0, j])
            own = most_influential(np.where(usable, excess[:, j] / cost, 0))
            if not own:
                raise nothing_to_estimate(where)
            picks |= {(place, codes[j] or OTHER_CAUSE) for place in own}
        warn(
            FewEventsWarning,
            f"The estimand does not vary{where}: there are no events, or no survivors, in its range. "
            "The interval allows for unseen ones, at the time where they are hardest to rule out.",
        )
        places, causes = np.array(sorted(picks)).T
        return places, causes, self.probe(time[places], causes)


def nothing_to_estimate(where: str) -> NotEstimableError:
    return NotEstimableError(
        f"The estimand takes one value at every time that the data{where} cover, so there is nothing to estimate.",
        "Check its times against those of the data.",
    )


def warn_placed(where: str, is_last: bool) -> None:
    remedy = (
        "Use an estimand with a horizon, such as restricted_mean." if is_last else "Make g constant below that time."
    )
    warn(
        UnobservedTimeWarning,
        f"The {'largest' if is_last else 'smallest'} time{where} is censored. The mass beyond it was put at that "
        f"time, and the result depends on this.",
        remedy,
    )
