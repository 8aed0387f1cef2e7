"""The support of left- and right-censored data, and its maximum (Turnbull 1976).

Each distinct time has three slots, for left-censorings, events and right-censorings, in that order. Mass may fall on
events, on a left slot that is first or follows a right one, and on a right slot that is last.
"""

from typing import Any, NamedTuple

import numpy as np

from elsurv._core.distribution import newton
from elsurv._core.distribution.cell import Cell
from elsurv._core.distribution.likelihood import DistributionLikelihood
from elsurv._core.survival import from_end
from elsurv._data.sample import Sample
from elsurv._data.times import after, before, distinct, first_of_ties, just_past
from elsurv._errors import UnobservedTimeWarning, warn
from elsurv._models import estimand
from elsurv._models.means.payoffs import Payoff, Payoffs
from elsurv._types import Array

_LEFT, _EVENT, _RIGHT = range(3)


class _Slots(NamedTuple):
    time: Array
    kind: Array
    counts: Array
    carries: Array
    """Whether mass may fall on it."""

    def likelihood(self, mass: Array | None) -> DistributionLikelihood:
        _, kind, counts, carries = self
        size = int(carries.sum())
        point = np.cumsum(carries) - 1  # The last at or before each slot.
        events, left = (np.bincount(point[kind == k], counts[kind == k], size).astype(float) for k in (_EVENT, _LEFT))
        # A right slot that carries mass lies before its own point. Censorings before the first point say nothing.
        gap = (point - carries)[kind == _RIGHT]
        right = np.bincount(gap + 1, counts[kind == _RIGHT], size + 1).astype(float)[1:size]
        # A censoring that only an end point can satisfy is an event there.
        events[0] += left[0]
        events[-1] += right[-1]
        left[0] = right[-1] = 0
        if mass is None:
            mass = events + counts.sum() / size
            mass /= mass.sum()
        return DistributionLikelihood(events, right, left[:-1], mass)


def _warn_of_loose_mass(slots: _Slots, mass: Array, payoffs: Payoffs) -> None:
    """Warn if an estimand varies between a right-censoring and the next left-censoring, where mass has no one place."""
    places = np.flatnonzero(slots.carries)
    loose = places[(slots.kind[places] == _LEFT) & (places > 0) & (mass > 0)]
    start, stop = slots.time[loose - 1], slots.time[loose]
    near, far = (payoffs.probe(time, None) for time in (just_past(start), stop))
    varies = (near.numerator != far.numerator).any(axis=1)
    if varies.any():
        # The stretch that holds a horizon is the one to name.
        holds = [((start < horizon) & (horizon < stop)) for horizon in payoffs.horizons]
        first = int(np.argmax(varies * (1 + np.sum(holds, axis=0))))
        warn(
            UnobservedTimeWarning,
            f"The censoring puts some mass between {start[first]:.12g} and {stop[first]:.12g} but does not say where. "
            "It was put at the later time, and the result depends on this.",
            "Choose a horizon outside such a stretch, or use ParametricLRFitter.",
        )


def doubly_censored(sample: Sample, payoffs: Payoffs) -> tuple[Cell, Array]:
    """Return the cell, at its maximum, and the times of its points."""
    times = distinct(sample.time)
    kind = np.where(sample.extra["left_censored"], _LEFT, np.where(sample.event, _EVENT, _RIGHT))
    keys, inverse = np.unique(
        3 * (times.searchsorted(after(sample.time), side="right") - 1) + kind, return_inverse=True
    )
    kind = keys % 3
    carries = (kind == _EVENT) | ((kind == _LEFT) & np.append(True, kind[:-1] == _RIGHT))
    ends_censored = bool(kind[-1] == _RIGHT)
    carries[-1] |= ends_censored
    slots = _Slots(times[keys // 3], kind, np.bincount(inverse, sample.counts), carries)

    estimand.check_horizons(payoffs.parts, times[-1] if ends_censored else np.inf, "", None)
    payoff = payoffs.at(slots.time[carries], None, ends_censored, "")
    if kind[0] == _LEFT:
        blocks = np.split(payoff.numerator, np.cumsum(payoffs.widths)[:-1], axis=1)
        payoffs.warn_if_placed(blocks, slots.time[carries], False, "")
    mass = np.ones(1)
    if carries.sum() > 1:
        likelihood = slots.likelihood(None)
        newton.maximise(likelihood)
        mass = likelihood.best.mass
    _warn_of_loose_mass(slots, mass, payoffs)
    if payoff.constant().any():
        slots, payoff, mass = _with_unseen_events(slots, keys, times, payoff, mass, payoffs)
    likelihood = slots.likelihood(mass)
    no_risk_sets = np.full(len(likelihood.events), np.nan)
    return Cell(likelihood.events, no_risk_sets, *payoff, likelihood), slots.time[slots.carries]


def _with_unseen_events(
    slots: _Slots, keys: Array, times: Array, payoff: Payoff, mass: Array, payoffs: Payoffs
) -> tuple[_Slots, Payoff, Array]:
    """Add points with no events. The cost of mass at one is the number of subjects who could not have had it."""
    knots = np.concatenate([[min(0.0, times[0])], times, payoffs.horizons])
    time = np.sort(np.append(knots, just_past(knots[knots != 0])))
    time = time[first_of_ties(time)]
    at = keys.searchsorted(3 * times.searchsorted(before(time)) + np.isin(time, times))
    right_before = np.append(0, np.cumsum(slots.counts * (slots.kind == _RIGHT)))[at]
    left_after = np.append(from_end(slots.counts * (slots.kind == _LEFT)), 0)[at]
    picks, _, new = payoffs.unseen(payoff, time, np.maximum(slots.counts.sum() - right_before - left_after, 1e-9), "")
    at = at[picks]
    among = np.flatnonzero(slots.carries).searchsorted(at)
    added: tuple[Any, ...] = time[picks], _EVENT, 0, True
    slots = _Slots(*(np.insert(column, at, value) for column, value in zip(slots, added, strict=True)))
    return slots, payoff.insert(among, new), np.insert(mass, among, 0)
