"""The share of simulated trials in which the planned test rejects."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from elsurv._errors import NotesWarning, report_progress, warn
from elsurv._inference.batch import BATCH_ROWS
from elsurv.reporting._progress import progress
from elsurv.trial._planning.analysis import Analysis, PValues
from elsurv.trial._planning.scenario import Scenario

_WORTH_A_WARNING = 0.01  # A smaller share of the trials can hardly change the power.


@dataclass
class Tally:
    """Totals over `runs` trials of n subjects."""

    n: int
    runs: int
    rejected: int = 0
    events: int = 0
    duration: float = 0.0
    refused: int = 0
    warned: int = 0
    unfinished: int = 0
    """Those that ran out of subjects before their count of events."""
    first_refusal: str = ""
    first_warning: str = ""

    @property
    def power(self) -> float:
        return self.rejected / self.runs

    @property
    def standard_error(self) -> float:
        return math.sqrt(self.power * (1 - self.power) / self.runs)

    def add_notes(self, tests: PValues) -> None:
        for trial, notes in sorted(tests.notes.items()):
            if tests.refused[trial]:
                self.refused += 1
                self.first_refusal = self.first_refusal or notes[0]
            elif notes:
                self.warned += 1
                self.first_warning = self.first_warning or notes[0]

    def remarks(self) -> list[str]:
        """Say what the power rests on, if that is not plain."""
        of_all = f"of {self.runs:,} trials with n={self.n}"
        said = []
        if self.refused:
            said.append(f"{self.refused:,} {of_all} are refused, and do not reject. The first: {self.first_refusal}")
        if self.unfinished >= _WORTH_A_WARNING * self.runs:
            said.append(f"{self.unfinished:,} {of_all} never reach their `events`, and end when everybody has left.")
        if self.warned >= _WORTH_A_WARNING * self.runs:
            said.append(f"{self.warned:,} {of_all} have a warning. The first: {self.first_warning}")
        return said


def simulate_tests(scenario: Scenario, analysis: Analysis, n: int, runs: int, seed: int) -> Tally:
    """Draw and test a batch of trials at a time, and keep only the totals."""
    tally = Tally(n, runs)
    step = max(BATCH_ROWS // n, 1)
    for start in range(0, runs, step):
        batch = range(start, min(start + step, runs))
        trials = scenario.draw(n, seed, batch)
        with progress("Batch"):
            tests = PValues(analysis, trials, seed + start)
        if not start:
            tests.check_call()
        events = trials.event.sum(axis=1)
        tally.rejected += int(np.count_nonzero(tests.p < analysis.fitter.alpha))
        tally.events += int(events.sum())
        tally.duration += float(trials.duration.sum())
        tally.unfinished += int(np.count_nonzero(events < (scenario.events or 0)))
        tally.add_notes(tests)
        report_progress(batch.stop / runs)
    return tally


def warn_of(tallies: Sequence[Tally], preface: str = "") -> None:
    if remarks := [remark for tally in tallies for remark in tally.remarks()]:
        warn(NotesWarning, preface + " ".join(remarks))


def power_table(tallies: Sequence[Tally], preface: str = "") -> pd.DataFrame:
    """Return a row for each tally. One warning has all their remarks."""
    warn_of(tallies, preface)
    rows = [(t.power, t.standard_error, t.events / t.runs, t.duration / t.runs, t.refused) for t in tallies]
    index = pd.Index([tally.n for tally in tallies], name="n")
    return pd.DataFrame(rows, index, ["power", "standard_error", "events", "duration", "refused"])
