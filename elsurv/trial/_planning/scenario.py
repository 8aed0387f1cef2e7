"""A plan's checked assumptions, and the trials that are drawn from them.

Each subject has three uniform draws, which give the date of entry, the time to the event and the time to dropout. A
date counts from the start of accrual, and a time from the subject's entry. The time to the event is the first at which
the arm's cumulative hazard reaches a standard exponential draw. In each period, the treated arm's cumulative hazard
grows by that period's hazard ratio times as much as the control arm's does.

Every trial has its own stretch of one random stream. So a subject's draws do not depend on the number of subjects, on
the number of trials or on the test, and two powers differ by less simulation noise than they otherwise would.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from elsurv._data import settings
from elsurv._data.times import after
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._types import Array
from elsurv.reporting._numbers import time_text
from elsurv.trial._planning.control import HOW_TO_EXTRAPOLATE, ControlDistribution

_STREAM_PERIOD = 2**128
# Successive trials start this many draws apart. It is the golden section of the period, which spreads them evenly.
_DRAWS_BETWEEN_TRIALS = 0x9E3779B97F4A7C15F39CC0605CEDC835
MAX_TRIAL_SIZE = 10_000_000
"""The most subjects in a trial. One such trial and its test take about 2 GB."""
# The multiples of these, modulo 1, fill the unit square evenly. They give a noise-free trial its entries and dropouts.
_IRRATIONAL_STEPS = np.array([(math.sqrt(5) - 1) / 2, math.sqrt(2) - 1])


class BeyondPilotError(NotEstimableError):
    """The error that a trial would follow a subject for longer than the pilot study did."""


def _beyond_pilot_error(cause: str, known_until: float, remedy: str) -> BeyondPilotError:
    return BeyondPilotError(
        f"{cause}, but the curve `control` was observed only to {time_text(known_until)}.",
        f"{remedy} {HOW_TO_EXTRAPOLATE}",
    )


class SimulatedTrials(NamedTuple):
    """The data of k simulated trials, each of which was planned for n subjects."""

    time: Array
    """(k, n) The time from entry to the event or the censoring."""
    event: Array
    """(k, n) Whether the event was observed."""
    has_entered: Array
    """(k, n) Whether the subject entered by the analysis. A trial may reach its count of events during accrual."""
    arm: Array
    """(n,) 0 for control and 1 for treated, which is the same in every trial."""
    duration: Array
    """(k,) The time from the start of accrual to the analysis."""

    def to_columns(self) -> tuple[Array, Array, Array, Array]:
        """Return the index of the trial, the time, the event and the arm of every subject who has entered."""
        kept = slice(None) if self.has_entered.all() else self.has_entered.ravel()
        trial = np.arange(len(self.time)).repeat(len(self.arm))
        return trial[kept], self.time.ravel()[kept], self.event.ravel()[kept], np.tile(self.arm, len(self.time))[kept]


def read_hazard_ratios(hazard_ratio: Any) -> dict[float, float]:
    """Check the argument `hazard_ratio`, and return the ratio in each period by the period's start, in order."""
    if not isinstance(hazard_ratio, Mapping):
        return {0.0: settings.positive(hazard_ratio, "hazard_ratio")}
    ratios = {
        settings.number(start, "each start in hazard_ratio"): settings.positive(ratio, f"hazard_ratio[{start!r}]")
        for start, ratio in hazard_ratio.items()
    }
    if min(ratios, default=None) != 0:
        raise ValueError("The first start in `hazard_ratio` must be 0, as in {0: 1, 6: 0.7} for a delayed effect.")
    return dict(sorted(ratios.items()))


def _uniform_draws(seed: int, runs: range, n: int) -> Array:
    """Return (k, n, 3) uniform draws for the k trials numbered `runs`, each from its own stretch of the stream."""
    stream = np.random.PCG64DXSM(seed).advance(runs.start * _DRAWS_BETWEEN_TRIALS % _STREAM_PERIOD)
    generator = np.random.Generator(stream)
    draws = np.empty((len(runs), n, 3))
    for trial in draws:
        generator.random(out=trial)
        stream.advance(_DRAWS_BETWEEN_TRIALS - trial.size)
    return draws


@dataclass(frozen=True)
class Scenario:
    """The checked assumptions of a `TrialPlan`, from which trials can be drawn."""

    control: ControlDistribution
    hazard_ratios: Mapping[float, float]
    """The hazard ratio in each period, by the period's start. The starts increase from 0."""
    accrual: float
    """The length of the time over which entry is uniform."""
    follow_up: float | None
    """The time from the end of accrual to the analysis, or None if the trial waits for `events`."""
    events: int | None
    """The number of events at which the analysis takes place, or None if the trial has a fixed `follow_up`."""
    dropout: float
    """The constant hazard of dropping out."""
    allocation: float
    """The number of treated subjects for each control."""

    def __post_init__(self) -> None:
        if (self.follow_up is None) == (self.events is None):
            raise ValueError("Give either `follow_up` or `events`, to say when the trial ends.")
        if self.follow_up is None:
            return
        duration = self.accrual + self.follow_up
        if not duration:
            raise ValueError("`accrual` and `follow_up` are both 0, so nobody is followed. Make one positive.")
        if duration > after(self.control.known_until):
            raise _beyond_pilot_error(
                f"The first subject would be followed to {time_text(duration)}",
                self.control.known_until,
                "Shorten `accrual` or `follow_up`.",
            )

    @property
    def has_effect(self) -> bool:
        """Whether the hazard ratio differs from 1 at any time that a subject can reach."""
        duration = math.inf if self.follow_up is None else self.accrual + self.follow_up
        return any(ratio != 1 for start, ratio in self.hazard_ratios.items() if start < duration)

    def treated_among(self, n: Any) -> Any:
        """Return how many of the first n subjects are treated, for a number n or for an array of them."""
        return np.floor(n * self.allocation / (1 + self.allocation) + 0.5).astype(int)

    @property
    def fewest_subjects(self) -> int:
        """The smallest n that puts a subject in each arm, and is at least the number of events to be waited for."""
        n = math.floor((1 + max(self.allocation, 1 / self.allocation)) / 2)
        while not 0 < self.treated_among(n) < n:
            n += 1
        return max(n, self.events or 0)

    def read_size(self, n: Any) -> int:
        """Check that a trial can be simulated with the user's number of subjects, and return that number."""
        size = settings.whole_number(n, "n", 2)
        if size > MAX_TRIAL_SIZE:
            raise UnsupportedError(f"n={size} is too many to simulate: the limit is {MAX_TRIAL_SIZE:,}.", "Lower `n`.")
        if self.events is not None and size < self.events:
            raise ValueError(
                f"The trial waits for {self.events} events, which n={size} subjects cannot have. Raise `n`."
            )
        if size < self.fewest_subjects:
            raise ValueError(f"n={size} leaves an arm empty at this `allocation`. Use at least {self.fewest_subjects}.")
        return size

    def _arms(self, n: int) -> Array:
        """Return the (n,) arms. They take turns in the planned ratio, so a subject's arm does not depend on n."""
        return np.asarray(np.diff(self.treated_among(np.arange(n + 1))), dtype=np.int8)

    def draw(self, n: int, seed: int, runs: range) -> SimulatedTrials:
        """Simulate the trials numbered `runs`, with n subjects each."""
        return self._trials_from(_uniform_draws(seed, runs, n), self._arms(n))

    def noise_free_trial(self, n: int) -> SimulatedTrials:
        """Return one trial of n subjects, in each arm of which the draws are spread evenly and are not random."""
        arm = self._arms(n)
        draws = np.empty((n, 3))
        for members in (np.flatnonzero(arm == 0), np.flatnonzero(arm == 1)):
            rank = np.arange(len(members)) + 0.5
            u_entry, u_dropout = np.outer(_IRRATIONAL_STEPS, rank) % 1
            draws[members] = np.column_stack([u_entry, rank / len(members), u_dropout])
        return self._trials_from(draws[None], arm)

    def _trials_from(self, draws: Array, arm: Array) -> SimulatedTrials:
        """Turn (k, n, 3) uniform draws into k trials, whose subjects are in the (n,) arms."""
        u_entry, u_event, u_dropout = np.moveaxis(draws, 2, 0)
        n, treated = len(arm), arm.nonzero()[0]
        entry_date = self.accrual * u_entry
        cumulative_hazard = -np.log(1 - u_event)
        cumulative_hazard[:, treated] = self._on_control_scale(cumulative_hazard[:, treated])
        event_time = self.control.inverse_cumulative_hazard(cumulative_hazard)
        exit_time = np.minimum(event_time, -np.log(1 - u_dropout) / self.dropout) if self.dropout else event_time

        # Events are decided by their dates and not by their times. Otherwise the event that ends a trial could be lost,
        # since the date of the analysis less the date of entry can round to below its time.
        exit_date = entry_date + exit_time
        event_date = np.where(event_time == exit_time, exit_date, np.inf)
        analysis_date = self._analysis_dates(event_date, exit_date)[:, None]
        time = np.where(exit_date <= analysis_date, exit_time, analysis_date - entry_date)
        if time.max() > after(self.control.known_until):
            raise _beyond_pilot_error(
                f"With n={n}, some trials follow a subject for too long before they have {self.events} events",
                self.control.known_until,
                "Plan more subjects, fewer `events` or a fixed `follow_up`.",
            )
        return SimulatedTrials(
            time=time,
            event=event_date <= analysis_date,
            has_entered=entry_date <= analysis_date,
            arm=arm,
            duration=analysis_date[:, 0],
        )

    def _on_control_scale(self, treated_hazard: Array) -> Array:
        """Return the control arm's cumulative hazard H₀ at the times when the treated arm's, H₁, has these values.

        In a period that starts at s and has the hazard ratio ρ, H₀(t) = H₀(s) + (H₁(t) − H₁(s)) / ρ.
        """
        starts, ratios = np.array(list(self.hazard_ratios.items())).T
        if len(ratios) == 1:
            return np.asarray(treated_hazard / ratios[0])
        control_at_start = np.append(0.0, self.control.cumulative_hazard(starts[1:]))
        treated_at_start = np.append(0.0, np.cumsum(ratios[:-1] * np.diff(control_at_start)))
        period = treated_at_start[1:].searchsorted(treated_hazard)
        return np.asarray(control_at_start[period] + (treated_hazard - treated_at_start[period]) / ratios[period])

    def _analysis_dates(self, event_date: Array, exit_date: Array) -> Array:
        """Return the (k,) dates of the trials' analyses, from the subjects' (k, n) dates of event and of exit.

        A trial that runs out of subjects before it has its count of events ends at its last exit.
        """
        if self.events is None:
            assert self.follow_up is not None
            return np.full(len(event_date), self.accrual + self.follow_up)
        last_event_date = np.partition(event_date, self.events - 1, axis=1)[:, self.events - 1]
        return np.asarray(np.minimum(last_event_date, exit_date.max(axis=1)))
