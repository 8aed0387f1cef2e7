"""The search for the smallest number of subjects n at which a test has a target power.

It starts from the n that a noise-free trial implies, and checks that by a short simulation. If the check agrees and n
is large, that n is the answer: it is then more precise than any that a simulation could find in reasonable time.
Otherwise n is refined by simulation, as follows.

Let r be the signed square root of the likelihood-ratio statistic W = −2 log R, and z its normal critical value. Under
the alternative, r is about normal with variance 1 and a mean that grows as √n. So if the power at n is π, that mean is
z + Φ⁻¹(π), and the target power is expected at

    n × [(z + Φ⁻¹(target)) / (z + Φ⁻¹(π))]².

The search takes such steps in log n, within a bracket of the sizes that have failed and passed. It stops at a power
that is at most one standard error above the target, or at a bracket whose width is 1% of n.

There is no noise-free trial for the maximal test, or for a trial that waits for a count of events. Then, or if the
check disagrees, the search has stages. The first finds n roughly from a few trials, and each later stage refines the
last one's answer with eight times as many. It gives up as soon as the best power at any n is three standard errors
short of the target.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import binomtest

from elsurv._errors import NotEstimableError, progress_between
from elsurv.reporting._progress import progress
from elsurv.trial._planning.noise_free import implied_size
from elsurv.trial._planning.planned_test import PlannedTest
from elsurv.trial._planning.power import SimulationTotals, simulate_tests
from elsurv.trial._planning.scenario import MAX_TRIAL_SIZE, BeyondPilotError, Scenario
from elsurv.trial._settings import Direction

# With this many subjects and this many events, the size that a noise-free trial implies has its power to within 0.01.
# With 100 events and unequal arms, the error was 0.02.
_LARGE_N = 2000
_LARGE_EVENTS = 250
_CHECK_SUBJECTS = 20_000_000  # The check of such a size simulates about this many subjects in all, which takes seconds,
_MIN_CHECK_RUNS = 50  # but at least this many trials.
_CHECK_LEVEL = 1e-4  # A check disagrees if the binomial test of the target power has a smaller p-value than this.
_MAX_GROWTH = 100  # The search then goes no further than this multiple of the implied size.

_MAX_SUBJECTS_PER_EVENT = 8  # The limit if the trial waits for a count of events. More would hardly ever help.
_INITIAL_SUBJECTS = 100
_MIN_STAGE_RUNS = 16
_STAGE_FACTOR = 8  # Each stage has this many times the runs of the one before.
_MAX_LOG_STEP = math.log(4)
# With a fixed count of events the steps are shorter. More subjects make a shorter trial, so the power can rise and then
# fall again, and a long step could pass over its peak.
_MAX_LOG_STEP_WITH_EVENTS = math.log(2)
_SIZE_TOLERANCE = 0.01  # In the usual number of runs, n is known no better than to this fraction of itself.
_GIVE_UP_STANDARD_ERRORS = 3.0
_MIN_EXPECTED_FAILURES = 2  # If fewer trials are expected not to reject, a power of 1 would pass for the target.
_CHECK_THE_EFFECT = "Check the effect, the horizon and `theta`."
_OPPOSITE_DIRECTION: dict[str, Direction] = {"less": "greater", "greater": "less", "benefit": "harm", "harm": "benefit"}


class SampleSize(NamedTuple):
    """The result of a search."""

    totals: SimulationTotals
    """The simulated trials at the n that was found."""
    is_implied: bool
    """Whether n is from a noise-free trial, so that those trials only check it."""


class SampleSizeSearch:
    """The search for the smallest n at which a `test` has the `target` power in trials drawn from a `scenario`.

    Attributes
    ----------
    seed : int
        The seed of the trials, which is the same at every n.
    n_jobs : int or None
        The number of workers.
    min_n, max_n : int
        The range of the sample sizes that may be tried.
    max_step : float
        The longest step in log n.
    critical_value : float
        The normal critical value z of the test's signed root.
    """

    def __init__(self, scenario: Scenario, test: PlannedTest, target: float, seed: int, n_jobs: int | None) -> None:
        self.scenario = scenario
        self.test = test
        self.target = target
        self.seed = seed
        self.n_jobs = n_jobs
        self.min_n = scenario.fewest_subjects
        size_limit = MAX_TRIAL_SIZE if scenario.events is None else _MAX_SUBJECTS_PER_EVENT * scenario.events
        self.max_n = max(size_limit, self.min_n)
        self.max_step = _MAX_LOG_STEP if scenario.events is None else _MAX_LOG_STEP_WITH_EVENTS
        self.critical_value = -ndtri(test.fitter.alpha / (2 if test.alternative == "two-sided" else 1))

    def smallest(self, runs: int) -> SampleSize:
        """Find n, with at most `runs` trials at any one size."""
        self._check_target(runs)
        stages = [runs]
        while stages[0] >= _STAGE_FACTOR * _MIN_STAGE_RUNS:
            stages.insert(0, stages[0] // _STAGE_FACTOR)
        if self.scenario.events is not None:
            return SampleSize(self._search(self.min_n, stages), is_implied=False)
        if self.test.is_maximal:
            return SampleSize(self._search(max(_INITIAL_SUBJECTS, self.min_n), stages), is_implied=False)

        n, is_large = self._implied_start()
        # A small size is checked only roughly, as it is then refined with all the runs.
        n_checks = min(runs, max(_CHECK_SUBJECTS // n if is_large else runs // _STAGE_FACTOR**2, _MIN_CHECK_RUNS))
        with progress_between(0, 1 if is_large else 0):
            check = self._simulate(n, n_checks)
        agrees = binomtest(check.rejected, check.runs, self.target).pvalue > _CHECK_LEVEL
        if agrees and is_large:
            return SampleSize(check, is_implied=True)
        self.max_n = min(self.max_n, _MAX_GROWTH * n)
        return SampleSize(self._search(n, [runs] if agrees else stages), is_implied=False)

    def _implied_start(self) -> tuple[int, bool]:
        """Return the size that a noise-free trial implies, and whether it is large. Refuse one that is out of reach."""
        with progress("Noise-free trial"):
            implied = implied_size(self.scenario, self.test, self.target)
        if implied.n > self.max_n:
            cause = f"A power of {self.target:g} cannot be reached with {self.max_n:,} subjects, the most in a plan."
            if implied.n < _MAX_GROWTH * self.max_n and not implied.is_wrong_side:
                cause += f" It needs about {round(implied.n / 1e6):,} million."
            raise NotEstimableError(cause, _CHECK_THE_EFFECT)
        if implied.is_wrong_side:
            raise self._wrong_side_error()
        return max(math.ceil(implied.n), self.min_n), implied.n >= _LARGE_N and implied.events >= _LARGE_EVENTS

    def _search(self, n: int, stages: list[int]) -> SimulationTotals:
        """Search from n, in stages that have these numbers of runs. Return the totals at the n that the last finds."""
        runs = stages[-1]
        for i, stage_runs in enumerate(stages):
            with progress_between(sum(stages[:i]) / sum(stages), sum(stages[: i + 1]) / sum(stages)):
                best = self._search_stage(n, stage_runs)
            leeway = 0.0 if stage_runs == runs else _GIVE_UP_STANDARD_ERRORS * self._standard_error(stage_runs)
            if best.power + leeway < self.target:
                raise self._unreachable_error(best)
            n = best.n
            if best.power >= self.target:  # The next stage starts from where the target is expected.
                n = min(max(round(n * math.exp(self._log_step(best))), self.min_n), self.max_n)
        return best

    def _search_stage(self, n: int, runs: int) -> SimulationTotals:
        """Search from n with a fixed number of runs.

        Return the totals at the smallest n that is found to have the target power, or else at the n with most power.
        """
        failed: list[SimulationTotals] = []  # Their sizes increase, so the last is the lower end of the bracket.
        passed = None
        min_step = _SIZE_TOLERANCE
        n_tried = 0
        while True:
            # The number of tries is not known in advance, so each fills half of what is left of the progress bar.
            with progress_between(1 - 0.5**n_tried, 1 - 0.5 ** (n_tried + 1)):
                latest = self._simulate(n, runs)
            n_tried += 1
            if latest.power >= self.target:
                passed = latest
            else:
                failed.append(latest)
                self._check_direction(latest)
            below = failed[-1].n if failed else self.min_n - 1
            above = passed.n if passed else self.max_n + 1
            is_narrow = above - below <= (max(1, _SIZE_TOLERANCE * above) if passed and failed else 1)
            if is_narrow or (passed and passed.power <= self.target + self._standard_error(runs)):
                return passed or max(failed, key=lambda totals: (totals.power, totals.n))

            # The shortest step doubles each time, so that a power that hardly changes with n is soon crossed.
            step = min(max(abs(self._log_step(latest)), min_step), self.max_step)
            min_step *= 2
            guess = n * math.exp(-step if latest is passed else step)
            if passed and failed and not below < guess < above:  # Bisect the bracket in log n.
                guess = math.sqrt(below * above)
            n = min(max(round(guess), below + 1), above - 1)

    def _simulate(self, n: int, runs: int) -> SimulationTotals:
        """Return the totals at n. A size at which the trials outlast the pilot study's curve counts as having no power.

        That sends the search to larger sizes, whose trials have their count of events sooner.
        """
        try:
            return simulate_tests(self.scenario, self.test, n, runs, self.seed, self.n_jobs)
        except BeyondPilotError:
            if n == self.max_n:
                raise
            return SimulationTotals(n, runs)

    def _log_step(self, totals: SimulationTotals) -> float:
        """Return the change in log n that should give just over the target power, by the formula of this module."""
        # The aim is the middle of the powers at which the search stops, but at most halfway from the target to 1.
        aim = min(self.target + self._standard_error(totals.runs) / 2, (1 + self.target) / 2)
        power = np.clip(totals.power, 0.5 / totals.runs, 1 - 0.5 / totals.runs)  # This keeps Φ⁻¹ finite.
        mean_root = self.critical_value + ndtri(power)
        step = 2 * math.log((self.critical_value + ndtri(aim)) / mean_root) if mean_root > 0 else math.inf
        return min(max(step, -self.max_step), self.max_step)

    def _standard_error(self, runs: int) -> float:
        """Return the binomial standard error of a simulated power, if the true power is the target."""
        return math.sqrt(self.target * (1 - self.target) / runs)

    # Targets that cannot be reached

    def _check_target(self, runs: int) -> None:
        """Refuse a target that needs no subjects, that so few runs cannot measure, or that has no effect to detect."""
        alpha = self.test.fitter.alpha
        if self.target <= alpha:
            raise ValueError(f"`power` must be above the fitter's alpha of {alpha:g}. Write 90% as 0.9.")
        if round(runs * (1 - self.target), 6) < _MIN_EXPECTED_FAILURES:
            min_runs = math.ceil(round(_MIN_EXPECTED_FAILURES / (1 - self.target), 6))
            raise ValueError(f"runs={runs} cannot tell a power of {self.target:g} from 1. Use at least {min_runs}.")
        if not self.scenario.has_effect and self.test.theta is None:
            raise NotEstimableError(
                f"A power of {self.target:g} cannot be reached, as the arms are alike throughout the trial.",
                "Change `hazard_ratio`, or for non-inferiority give the margin as `theta`.",
            )

    def _check_direction(self, totals: SimulationTotals) -> None:
        """Stop at once if a one-sided test never rejects, and would have the target power on its other side."""
        if (
            self.test.alternative == "two-sided"
            or totals.rejected
            or totals.refused == totals.runs
            or not totals.events
        ):
            return
        opposite = dataclasses.replace(self.test, direction=_OPPOSITE_DIRECTION[self.test.direction])
        other_side = simulate_tests(self.scenario, opposite, totals.n, totals.runs, self.seed, self.n_jobs)
        if other_side.power >= max(self.target, 0.5):
            raise self._wrong_side_error()

    def _wrong_side_error(self) -> NotEstimableError:
        return NotEstimableError(
            f"A power of {self.target:g} cannot be reached, as the effect is not on the side of "
            f"alternative={self.test.direction!r}.",
            f"Use {_OPPOSITE_DIRECTION[self.test.direction]!r}, or check `theta`. A benefit is less hazard, but a "
            "greater mean life.",
        )

    def _unreachable_error(self, best: SimulationTotals) -> NotEstimableError:
        """Return the error for a search that failed, given the totals at the n that had the most power."""
        cause = f"A power of {self.target:g} cannot be reached with {self.min_n:,} to {self.max_n:,} subjects."
        if best.refused > (1 - self.target) * best.runs:
            return NotEstimableError(f"{cause} Too many trials are refused: {best.first_refusal}")
        best_power = f"The most found is {best.power:.2f}, in {best.runs:,} trials with n={best.n}."
        remedy = _CHECK_THE_EFFECT if self.scenario.events is None else "Plan more `events`."
        return NotEstimableError(f"{cause} {best_power}", remedy)
