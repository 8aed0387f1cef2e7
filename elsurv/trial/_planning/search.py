"""The least number of subjects that has a wanted power. Few trials find its size, and more and more refine it."""

import dataclasses
import math

import numpy as np
from scipy.special import ndtri

from elsurv._errors import NotEstimableError
from elsurv.reporting._progress import progress
from elsurv.trial._plan import Direction
from elsurv.trial._planning.analysis import Analysis
from elsurv.trial._planning.power import Tally, simulate_tests
from elsurv.trial._planning.scenario import PastThePilot, Scenario

_OPPOSITE: dict[str, Direction] = {"less": "greater", "greater": "less", "benefit": "harm", "harm": "benefit"}
MOST_SUBJECTS = 250_000
_SUBJECTS_AN_EVENT = 8  # The most that are tried for a count of events. More would hardly ever help.
_FIRST_GUESS = 100
_FEWEST_RUNS = 16
_STAGE_FACTOR = 8  # Each stage has this many times the runs of the one before.
_LONGEST_STEP = math.log(4)
_LONGEST_STEP_FOR_EVENTS = math.log(2)  # Their power can rise and fall again, as more subjects make a shorter trial.
_CLOSE = 0.01  # n is known no better than this share of itself, in the usual number of runs.
_OUT_OF_REACH = 3.0  # Standard errors.
_SURE_FAILURES = 2  # With fewer trials expected not to reject, a power of 1 would pass for the wanted one.


class Search:
    def __init__(self, scenario: Scenario, analysis: Analysis, wanted: float, seed: int) -> None:
        self.scenario = scenario
        self.analysis = analysis
        self.wanted = wanted
        self.seed = seed
        self.least = scenario.fewest_subjects
        self.most = max(MOST_SUBJECTS if scenario.events is None else _SUBJECTS_AN_EVENT * scenario.events, self.least)
        self.longest_step = _LONGEST_STEP if scenario.events is None else _LONGEST_STEP_FOR_EVENTS
        self.critical = -ndtri(analysis.fitter.alpha / (2 if analysis.alternative == "two-sided" else 1))

    def smallest(self, runs: int) -> Tally:
        self._check(runs)
        stages = [runs]
        while stages[0] >= _STAGE_FACTOR * _FEWEST_RUNS:
            stages.insert(0, stages[0] // _STAGE_FACTOR)
        n = max(_FIRST_GUESS, self.least) if self.scenario.events is None else self.least
        for own_runs in stages:
            best = self._stage(n, own_runs)
            leeway = 0.0 if own_runs == runs else _OUT_OF_REACH * self._error(own_runs)
            if best.power + leeway < self.wanted:
                raise self._out_of_reach(best)
            n = self._within_range(best.n * math.exp(self._step(best))) if best.power >= self.wanted else best.n
        return best

    def _check(self, runs: int) -> None:
        alpha = self.analysis.fitter.alpha
        if self.wanted <= alpha:
            raise ValueError(f"`power` must be above the fitter's alpha of {alpha:g}. Write 90% as 0.9.")
        if round(runs * (1 - self.wanted), 6) < _SURE_FAILURES:
            least = math.ceil(round(_SURE_FAILURES / (1 - self.wanted), 6))
            raise ValueError(f"runs={runs} cannot tell a power of {self.wanted:g} from 1. Use at least {least}.")
        if not self.scenario.has_effect and self.analysis.theta is None:
            raise NotEstimableError(
                f"A power of {self.wanted:g} cannot be reached, as the arms are alike throughout the trial.",
                "Change `hazard_ratio`, or for non-inferiority give the margin as `theta`.",
            )

    def _error(self, runs: int) -> float:
        return math.sqrt(self.wanted * (1 - self.wanted) / runs)

    def _within_range(self, n: float) -> int:
        return min(max(round(n), self.least), self.most)

    def _step(self, tally: Tally) -> float:
        """Return the change in log n that would give just over the wanted power, if the signed root grows as √n."""
        aim = min(self.wanted + self._error(tally.runs) / 2, (1 + self.wanted) / 2)
        seen = np.clip(tally.power, 0.5 / tally.runs, 1 - 0.5 / tally.runs)
        drift = self.critical + ndtri(seen)
        step = 2 * math.log((self.critical + ndtri(aim)) / drift) if drift > 0 else math.inf
        return min(max(step, -self.longest_step), self.longest_step)

    def _try(self, n: int, runs: int) -> Tally:
        try:
            with progress("Power"):
                return simulate_tests(self.scenario, self.analysis, n, runs, self.seed)
        except PastThePilot:  # More subjects have their events sooner.
            if n == self.most:
                raise
            return Tally(n, runs)

    def _stage(self, n: int, runs: int) -> Tally:
        """Return the least n that is found to have the power, or else the one with the most power."""
        failed: list[Tally] = []
        passed = None
        shortest_step = _CLOSE
        while True:
            tally = self._try(n, runs)
            if tally.power >= self.wanted:
                passed = tally
            else:
                failed.append(tally)
                self._check_side(tally)
            below = failed[-1].n if failed else self.least - 1
            above = passed.n if passed else self.most + 1
            is_close = above - below <= max(1, _CLOSE * above * bool(passed and failed))
            if is_close or (passed and passed.power <= self.wanted + self._error(runs)):
                return passed or max(failed, key=lambda own: (own.power, own.n))

            # The shortest step doubles, so that a power that hardly changes with n is soon crossed.
            size = min(max(abs(self._step(tally)), shortest_step), self.longest_step)
            shortest_step *= 2
            guess = n * math.exp(-size if tally is passed else size)
            if passed and failed and not below < guess < above:
                guess = math.sqrt(below * above)
            n = min(max(round(guess), below + 1), above - 1)

    def _check_side(self, tally: Tally) -> None:
        """Stop at once if a one-sided test never rejects, and would have the wanted power on its other side."""
        side = self.analysis.alternative
        if side == "two-sided" or tally.rejected or tally.refused == tally.runs or not tally.events:
            return
        direction = self.analysis.direction
        other = dataclasses.replace(self.analysis, direction=_OPPOSITE[direction])
        if simulate_tests(self.scenario, other, tally.n, tally.runs, self.seed).power >= max(self.wanted, 0.5):
            raise NotEstimableError(
                f"A power of {self.wanted:g} cannot be reached, as the effect is not on the side of "
                f"alternative={direction!r}.",
                f"Use {other.direction!r}, or check `theta`. A benefit is less hazard, but a greater mean life.",
            )

    def _out_of_reach(self, best: Tally) -> NotEstimableError:
        cause = f"A power of {self.wanted:g} cannot be reached with {self.least:,} to {self.most:,} subjects."
        if best.refused > (1 - self.wanted) * best.runs:
            return NotEstimableError(f"{cause} Too many trials are refused: {best.first_refusal}")
        found = f"The most found is {best.power:.2f}, in {best.runs:,} trials with n={best.n}."
        remedy = "Check the effect, the horizon and `theta`." if self.scenario.events is None else "Plan more `events`."
        return NotEstimableError(f"{cause} {found}", remedy)
