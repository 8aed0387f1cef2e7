"""A plan's checked assumptions, and the trials that are drawn from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurv._data import settings
from elsurv._data.times import after
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._types import Array
from elsurv.reporting._numbers import brief
from elsurv.trial._planning.laws import EXTRAPOLATE, Law

# Each trial has its own stretch of one random stream. They are this far apart: the golden section of its period.
_STRIDE = 0x9E3779B97F4A7C15F39CC0605CEDC835
_PERIOD = 2**128
_LARGEST_TRIAL = 10_000_000  # Subjects. One such trial and its test take about 2 GB.


class PastThePilot(NotEstimableError):
    """A trial would follow a subject for longer than the pilot study did."""


def _past_the_pilot(what: str, end: float, remedy: str) -> PastThePilot:
    return PastThePilot(f"{what}, but the curve `control` was observed only to {brief(end)}.", remedy + EXTRAPOLATE)


class Trials(NamedTuple):
    """k trials, each planned for n subjects."""

    time: Array
    """(k, n) From entry to the event or the censoring."""
    event: Array
    """(k, n)"""
    has_entered: Array
    """(k, n) A trial may reach its count of events before accrual ends."""
    arm: Array
    """(n,) 0 for control and 1 for treated."""
    duration: Array
    """(k,) From the start of accrual to the analysis."""

    def rows(self) -> tuple[Array, Array, Array, Array]:
        """Return the trial, time, event and arm of every subject who has entered."""
        kept = slice(None) if self.has_entered.all() else self.has_entered.ravel()
        trial = np.arange(len(self.time)).repeat(len(self.arm))
        return trial[kept], self.time.ravel()[kept], self.event.ravel()[kept], np.tile(self.arm, len(self.time))[kept]


def read_ratios(hazard_ratio: Any) -> dict[float, float]:
    """Return the hazard ratio from each start, in order."""
    if not isinstance(hazard_ratio, Mapping):
        return {0.0: settings.positive(hazard_ratio, "hazard_ratio")}
    ratios = {
        settings.number(start, "each start in hazard_ratio"): settings.positive(ratio, f"hazard_ratio[{start!r}]")
        for start, ratio in hazard_ratio.items()
    }
    if min(ratios, default=None) != 0:
        raise ValueError("The first start in `hazard_ratio` must be 0, as in {0: 1, 6: 0.7} for a delayed effect.")
    return dict(sorted(ratios.items()))


def _uniforms(seed: int, runs: range, n: int) -> Array:
    """Return (k, n, 3) draws. A subject's depend neither on n nor on which other trials are drawn."""
    stream = np.random.PCG64DXSM(seed).advance(runs.start * _STRIDE % _PERIOD)
    generator = np.random.Generator(stream)
    draws = np.empty((len(runs), n, 3))
    for trial in draws:
        generator.random(out=trial)
        stream.advance(_STRIDE - trial.size)
    return draws


@dataclass(frozen=True)
class Scenario:
    """The fields are those of `TrialPlan`."""

    law: Law
    ratios: Mapping[float, float]
    accrual: float
    follow_up: float | None
    events: int | None
    dropout: float
    allocation: float

    def __post_init__(self) -> None:
        if (self.follow_up is None) == (self.events is None):
            raise ValueError("Give either `follow_up` or `events`, to say when the trial ends.")
        if self.follow_up is None:
            return
        longest = self.accrual + self.follow_up
        if not longest:
            raise ValueError("`accrual` and `follow_up` are both 0, so nobody is followed. Make one positive.")
        if longest > after(self.law.end):
            what = f"The first subject would be followed to {brief(longest)}"
            raise _past_the_pilot(what, self.law.end, "Shorten `accrual` or `follow_up`. ")

    @property
    def has_effect(self) -> bool:
        longest = math.inf if self.follow_up is None else self.accrual + self.follow_up
        return any(ratio != 1 for start, ratio in self.ratios.items() if start < longest)

    def treated_among(self, n: Any) -> Any:
        return np.floor(n * self.allocation / (1 + self.allocation) + 0.5).astype(int)

    @property
    def fewest_subjects(self) -> int:
        """The least n that has a subject in each arm, and as many as the events to be waited for."""
        n = math.floor((1 + max(self.allocation, 1 / self.allocation)) / 2)
        while not 0 < self.treated_among(n) < n:
            n += 1
        return max(n, self.events or 0)

    def read_size(self, n: Any) -> int:
        size = settings.whole(n, "n", 2)
        if size > _LARGEST_TRIAL:
            raise UnsupportedError(f"n={size} is too many to simulate: the limit is {_LARGEST_TRIAL:,}.", "Lower `n`.")
        if self.events is not None and size < self.events:
            raise ValueError(
                f"The trial waits for {self.events} events, which n={size} subjects cannot have. Raise `n`."
            )
        if size < self.fewest_subjects:
            raise ValueError(f"n={size} leaves an arm empty at this `allocation`. Use at least {self.fewest_subjects}.")
        return size

    def _on_control_scale(self, hazard: Array) -> Array:
        """Return the control arm's cumulative hazard at the time when the treated arm's has reached these values."""
        starts, ratios = np.array(list(self.ratios.items())).T
        control = np.append(0.0, self.law.hazard(starts[1:]))
        treated = np.append(0.0, np.cumsum(ratios[:-1] * np.diff(control)))
        period = treated[1:].searchsorted(hazard)
        return np.asarray(control[period] + (hazard - treated[period]) / ratios[period])

    def _cut(self, event_date: Array, exit_date: Array) -> Array:
        """Return the date of each trial's analysis. One that runs out of subjects ends with its last exit."""
        if self.events is None:
            assert self.follow_up is not None
            return np.full(len(event_date), self.accrual + self.follow_up)
        last_event = np.partition(event_date, self.events - 1, axis=1)[:, self.events - 1]
        return np.asarray(np.minimum(last_event, exit_date.max(axis=1)))

    def draw(self, n: int, seed: int, runs: range) -> Trials:
        for_entry, for_life, for_dropout = np.moveaxis(_uniforms(seed, runs, n), 2, 0)
        arm = np.diff(self.treated_among(np.arange(n + 1))).astype(np.int8)
        treated = arm.nonzero()[0]
        entry = self.accrual * for_entry
        hazard = -np.log(1 - for_life)
        hazard[:, treated] = self._on_control_scale(hazard[:, treated])
        life = self.law.life(hazard)
        stay = np.minimum(life, -np.log(1 - for_dropout) / self.dropout) if self.dropout else life

        # Events are decided by their dates, since the cut less the entry can round below the last one's time.
        exit_date = entry + stay
        event_date = np.where(life == stay, exit_date, np.inf)
        cut = self._cut(event_date, exit_date)[:, None]
        time = np.where(exit_date <= cut, stay, cut - entry)
        if time.max() > after(self.law.end):
            what = f"With n={n}, some trials follow a subject for too long before they have {self.events} events"
            raise _past_the_pilot(what, self.law.end, "Plan more subjects, fewer `events` or a fixed `follow_up`. ")
        return Trials(time, event_date <= cut, entry <= cut, arm, cut[:, 0])
