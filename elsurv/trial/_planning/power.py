"""The simulated power of a test, which is the proportion of simulated trials in which it rejects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from elsurv._errors import NotesWarning, progress_between, warn
from elsurv._inference.batch import BATCH_ROWS
from elsurv._parallel import run_tasks
from elsurv.trial._planning.planned_test import PlannedTest, TrialPValues
from elsurv.trial._planning.scenario import Scenario

_MIN_PROPORTION_TO_WARN = 0.01  # A smaller proportion of the trials can hardly change the power.
_SMALL_BATCH = 8  # So many trials take a second or less, even if they are fitted one at a time.


@dataclass
class SimulationTotals:
    """The totals over `runs` simulated trials, each of n subjects."""

    n: int
    runs: int
    rejected: int = 0
    """The number of trials in which the test rejected the null hypothesis."""
    events: int = 0
    """The sum of the trials' numbers of events."""
    duration: float = 0.0
    """The sum of the trials' durations."""
    refused: int = 0
    """The number of trials that the fitter refused. They count as not rejecting."""
    warned: int = 0
    """The number of trials that were tested, but with a warning."""
    unfinished: int = 0
    """The number of trials that ran out of subjects before they had their count of events."""
    fitted_alone: int = 0
    """The number of trials that could not be tested in a batch."""
    first_refusal: str = ""
    first_warning: str = ""

    @property
    def power(self) -> float:
        return self.rejected / self.runs

    @property
    def standard_error(self) -> float:
        """The binomial standard error of the power."""
        return math.sqrt(self.power * (1 - self.power) / self.runs)

    def add(self, later: "SimulationTotals") -> None:
        """Add the totals of some later trials."""
        self.runs += later.runs
        self.rejected += later.rejected
        self.events += later.events
        self.duration += later.duration
        self.refused += later.refused
        self.warned += later.warned
        self.unfinished += later.unfinished
        self.fitted_alone += later.fitted_alone
        self.first_refusal = self.first_refusal or later.first_refusal
        self.first_warning = self.first_warning or later.first_warning

    def add_notes(self, results: TrialPValues) -> None:
        """Count the refusals and the warnings in a batch of trials, and keep the text of the first of each."""
        for trial, notes in sorted(results.notes.items()):
            if results.refused[trial]:
                self.refused += 1
                self.first_refusal = self.first_refusal or notes[0]
            elif notes:
                self.warned += 1
                self.first_warning = self.first_warning or notes[0]

    def caveats(self) -> list[str]:
        """Return a sentence about any refused trials, and one each if many trials are unfinished or have warnings."""
        of_all = f"of {self.runs:,} trials with n={self.n}"
        caveats = []
        if self.refused:
            caveats.append(f"{self.refused:,} {of_all} are refused, and do not reject. The first: {self.first_refusal}")
        if self.unfinished >= _MIN_PROPORTION_TO_WARN * self.runs:
            caveats.append(f"{self.unfinished:,} {of_all} never reach their `events`, and end when everybody has left.")
        if self.warned >= _MIN_PROPORTION_TO_WARN * self.runs:
            caveats.append(f"{self.warned:,} {of_all} have a warning. The first: {self.first_warning}")
        return caveats


def _simulate_batch(scenario: Scenario, test: PlannedTest, n: int, runs: range, seed: int) -> SimulationTotals:
    """Simulate and test the trials numbered `runs`, with n subjects each."""
    trials = scenario.draw(n, seed, runs)
    results = TrialPValues(test, trials, seed + runs.start)
    if runs.start == 0:  # If the user's call is at fault, that is raised at once, and not counted as refusals.
        results.check_call()
    events = trials.event.sum(axis=1)
    totals = SimulationTotals(
        n=n,
        runs=len(runs),
        rejected=int(np.count_nonzero(results.p < test.fitter.alpha)),
        events=int(events.sum()),
        duration=float(trials.duration.sum()),
        unfinished=int(np.count_nonzero(events < (scenario.events or 0))),
        fitted_alone=results.n_fitted_alone,
    )
    totals.add_notes(results)
    return totals


def simulate_tests(
    scenario: Scenario, test: PlannedTest, n: int, runs: int, seed: int, n_jobs: int | None
) -> SimulationTotals:
    """Simulate and test `runs` trials of n subjects, on `n_jobs` workers.

    They are drawn a batch at a time and only their totals are kept, so memory does not grow with the number of runs.
    A few come first, to show whether the fitter must take them one at a time. If so, the later batches are small too.
    """
    batch_size = max(BATCH_ROWS // n, 1)
    n_first = min(_SMALL_BATCH, batch_size, runs)
    with progress_between(0, n_first / runs):
        totals = _simulate_batch(scenario, test, n, range(n_first), seed)
    if totals.fitted_alone == n_first:
        batch_size = n_first
    starts = range(n_first, runs, batch_size)
    tasks = ((scenario, test, n, range(start, min(start + batch_size, runs)), seed) for start in starts)
    with progress_between(n_first / runs, 1):
        for later in run_tasks(_simulate_batch, tasks, len(starts), n_jobs):
            totals.add(later)
    return totals


def warn_of_caveats(totals_by_size: Sequence[SimulationTotals], preface: str = "") -> None:
    """Give one warning, which starts with the `preface`, for the caveats at all the sample sizes."""
    if caveats := [caveat for totals in totals_by_size for caveat in totals.caveats()]:
        warn(NotesWarning, preface + " ".join(caveats))


def power_table(totals_by_size: Sequence[SimulationTotals], preface: str = "") -> pd.DataFrame:
    """Return the table of `TrialPlan.power`, with a row for each sample size, and warn of any caveats."""
    warn_of_caveats(totals_by_size, preface)
    rows = [(t.power, t.standard_error, t.events / t.runs, t.duration / t.runs, t.refused) for t in totals_by_size]
    index = pd.Index([totals.n for totals in totals_by_size], name="n")
    return pd.DataFrame(rows, index=index, columns=["power", "standard_error", "events", "duration", "refused"])
