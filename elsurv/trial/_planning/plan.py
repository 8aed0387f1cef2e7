"""The public class `TrialPlan`: the assumptions of a two-arm trial, and the power that a test has under them."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv._data import settings
from elsurv._errors import DataWarning, numerical, progress_between, warn
from elsurv.reporting import _plots
from elsurv.reporting._progress import progress
from elsurv.trial._planning import sentences
from elsurv.trial._planning.control import read_control
from elsurv.trial._planning.planned_test import ARM, PlannedTest
from elsurv.trial._planning.power import SimulationTotals, power_table, simulate_tests, warn_of_caveats
from elsurv.trial._planning.scenario import Scenario, read_hazard_ratios
from elsurv.trial._planning.search import SampleSizeSearch
from elsurv.trial._planning.table import HeadedTable
from elsurv.trial._settings import Direction

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RandomState = int | np.random.Generator | None


def _name_of(fitter: Any) -> Any:
    """Return a fitter's name in a legend, which is its label if it has one, and otherwise its settings."""
    label = fitter.get_params()["label"]
    return repr(fitter) if label is None else label


def _one_for_each_fitter(value: Any, name: str, count: int) -> Sequence[Any]:
    """Return a value of the argument `name` for each of `count` fitters, from a list of them or from a single value."""
    if not isinstance(value, list | tuple):
        return [value] * count
    if len(value) != count:
        raise ValueError(
            f"`{name}` has {len(value)} value(s). Give one for each of the {count} fitter(s), or just one."
        )
    return value


@dataclass(frozen=True, eq=False)
class TrialPlan:
    """The assumptions of a two-arm trial. Power comes from simulating it, and running the planned test on each trial.

    Printing a plan gives its assumptions in words, and `dataclasses.replace` gives a variant.

    Parameters
    ----------
    control : float, frozen scipy distribution or fitted curve
        The control arm's time to the event: the median of an exponential distribution, a distribution such as
        ``scipy.stats.weibull_min(1.5, scale=15)``, or a pilot study's Kaplan-Meier, Nelson-Aalen or parametric fit,
        from elsurv or lifelines. No subject may be followed for longer than the pilot was.
    hazard_ratio : float or dict
        The hazard under treatment over the hazard under control. A dict gives the ratio from each time after a
        subject's entry, so ``{0: 1, 6: 0.6}`` is an effect that starts at time 6.
    accrual : float
        Entry is uniform over this time.
    follow_up : float, optional
        The analysis is this long after accrual ends.
    events : int, optional
        In place of `follow_up`, the analysis is when this many events have occurred, even if accrual has not ended.
    dropout : float
        The hazard of dropping out, in each arm. For a proportion q lost in a time t, it is −log(1 − q) / t.
    allocation : float
        The number of treated subjects for each control.
    time_unit : str, optional
        A word such as "months", for the printed paragraph.

    Examples
    --------
    >>> from elsurv import CoxPHELFitter
    >>> plan = TrialPlan(12, hazard_ratio=0.7, accrual=18, events=250)
    >>> plan.power(CoxPHELFitter(), 400, runs=1000).loc[400, ["power", "events", "duration"]].round(1).tolist()
    [0.8, 250.0, 29.9]
    """

    control: Any
    _: KW_ONLY
    hazard_ratio: float | Mapping[float, float]
    accrual: float
    follow_up: float | None = None
    events: int | None = None
    dropout: float = 0
    allocation: float = 1
    time_unit: str | None = None
    _scenario: Scenario = field(init=False, repr=False)

    @numerical
    def __post_init__(self) -> None:
        settings.text(self.time_unit, "time_unit")
        scenario = Scenario(
            control=read_control(self.control),
            hazard_ratios=read_hazard_ratios(self.hazard_ratio),
            accrual=settings.positive(self.accrual, "accrual", may_be_zero=True),
            follow_up=None
            if self.follow_up is None
            else settings.positive(self.follow_up, "follow_up", may_be_zero=True),
            events=None if self.events is None else settings.whole_number(self.events, "events", 1),
            dropout=settings.positive(self.dropout, "dropout", may_be_zero=True),
            allocation=settings.positive(self.allocation, "allocation"),
        )
        object.__setattr__(self, "_scenario", scenario)
        # `dataclasses.replace` makes a variant from the fields, so they are copied in case the user changes them later.
        object.__setattr__(self, "control", copy.copy(self.control))
        if isinstance(self.hazard_ratio, Mapping):
            object.__setattr__(self, "hazard_ratio", dict(self.hazard_ratio))

    def __str__(self) -> str:
        return sentences.assumptions(self._scenario, self.time_unit)

    @numerical
    def simulate(self, n: int, *, random_state: RandomState = 0, run: int = 0) -> pd.DataFrame:
        """Return one trial, as columns `time`, `event` and `arm`, which is 0 for control and 1 for treated.

        Runs 0, 1, 2 and so on are the very trials that `power` tests for this `random_state`. Those who would enter
        after the analysis have no row.
        """
        size, run = self._scenario.read_size(n), settings.whole_number(run, "run", 0)
        trials = self._scenario.draw(size, settings.seed_from(random_state), range(run, run + 1))
        _, time, event, arm = trials.to_columns()
        return pd.DataFrame({"time": time, "event": event, ARM: arm.astype(int)})

    @numerical
    def power(
        self,
        fitter: Any,
        n: ArrayLike,
        *,
        runs: int = 10_000,
        alternative: Direction = "two-sided",
        theta: Any = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return the proportion of simulated trials in which the fitter's test rejects.

        Parameters
        ----------
        fitter : fitter
            A two-sample fitter, or a regression such as `CoxPHELFitter`, with its own `alpha` and `calibration`.
            Only its settings are used, and it is left unchanged.
        n : int or sequence of int
            The subjects in both arms together.
        runs : int
            The number of trials for each n. Memory does not grow with it.
        alternative : {"two-sided", "benefit", "harm", "less", "greater"}
            "benefit" is fewer or later events under treatment, so it is "less" for a hazard and "greater" for a mean
            life. "less" and "greater" are as in the fitter's `test`.
        theta : float, sequence or dict, optional
            The null value, such as a non-inferiority margin, on the fitter's scale: for the Cox model, a log hazard
            ratio, such as ``np.log(1.3)``. A logarithm of 0.7 or more looks like a ratio, and must be given in a dict,
            as ``{"arm": 0.8}``. The default is no effect. A list of estimands is tested jointly.
        random_state : int, numpy Generator or None
            One seed gives the same subjects to every fitter and every n.
        n_jobs : int, optional
            The number of workers, or -1 for one on every core. The default is one, unless `joblib.parallel_config` says
            otherwise. Workers change no result. They take about two seconds to start, so they help only in a long job.

        Returns
        -------
        DataFrame
            A row for each n, with `power`, its `standard_error`, the mean `events` and `duration`, and the number of
            trials that the fitter `refused`. Those do not reject, and a warning gives the first one's reason. With a
            side or a margin, a line above the table says what the test sets out to show.
        """
        test, seed = PlannedTest(fitter, alternative, theta), settings.seed_from(random_state)
        with progress("Power"):
            return self._headed_table(test, self._simulate_each_size(test, n, runs, seed, n_jobs), seed)

    @numerical
    def sample_size(
        self,
        fitter: Any,
        power: float = 0.9,
        *,
        runs: int = 10_000,
        alternative: Direction = "two-sided",
        theta: Any = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """Return the row of `power` for the least n that has this power.

        The search starts from one trial with no random noise. If that needs 2,000 subjects or more, and 250 events,
        its n is returned. The row is then from a check by a few seconds' worth of trials, and at most `runs`, so its
        power may be a little below the target. Any other n is refined until its power in `runs` trials is within one
        standard error above the target. Either way, with the default `runs`, n is good to about 2%.

        A power that no n reaches raises `NotEstimableError`. The other arguments are those of `power`.
        """
        test, seed = PlannedTest(fitter, alternative, theta), settings.seed_from(random_state)
        target, n_jobs = settings.proportion(power, "power"), settings.worker_count(n_jobs)
        search = SampleSizeSearch(self._scenario, test, target, seed, n_jobs)
        with progress("Sample size"):
            totals, is_implied = search.smallest(settings.whole_number(runs, "runs", 1))
        if self.events is not None:
            warn(
                DataWarning,
                "With `events` fixed, n sets the trial's duration far more than its power, and the least n is slowest.",
                "Compare several with `power`, or plan a `follow_up` to find the events that are needed.",
            )
        source = sentences.source_of_size(totals, target) if is_implied else ""
        return self._headed_table(test, [totals], seed, source)

    @numerical
    def describe(
        self,
        fitter: Any,
        n: int,
        *,
        runs: int = 10_000,
        alternative: Direction = "two-sided",
        theta: Any = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
    ) -> str:
        """Return a paragraph for a protocol, with the assumptions, the test and its `power` for one n."""
        test, seed = PlannedTest(fitter, alternative, theta), settings.seed_from(random_state)
        with progress("Power"):
            (totals,) = self._simulate_each_size(test, self._scenario.read_size(n), runs, seed, n_jobs)
        paragraph = sentences.protocol(self._scenario, test, totals, seed, self.time_unit)
        warn_of_caveats([totals])
        return paragraph

    @numerical
    def plot_power(
        self,
        fitters: Any,
        n: ArrayLike,
        *,
        ax: "Axes | None" = None,
        runs: int = 10_000,
        alternative: Direction | Sequence[Direction] = "two-sided",
        theta: Any = None,
        random_state: RandomState = 0,
        n_jobs: int | None = None,
        **kwargs: Any,
    ) -> "Axes":
        """Plot each test's power against n, on the same trials. Bars span two standard errors on each side.

        Parameters
        ----------
        fitters : fitter, list or dict
            A dict gives each line its name. Otherwise that is the fitter's `label`, or its settings.
        n, runs, random_state, n_jobs
            As in `power`.
        ax : matplotlib Axes, optional
        alternative, theta
            As in `power`, or a list with one for each fitter.
        **kwargs
            Passed to matplotlib's `errorbar`.
        """
        if isinstance(fitters, Mapping):
            fitter_list = list(fitters.values())
        else:
            fitter_list = list(fitters) if isinstance(fitters, list | tuple) else [fitters]
        if not fitter_list:
            raise ValueError("`fitters` is empty. Give a fitter, a list of them, or a dict of them by name.")
        alternatives = _one_for_each_fitter(alternative, "alternative", len(fitter_list))
        null_values = _one_for_each_fitter(theta, "theta", len(fitter_list))
        tests = list(map(PlannedTest, fitter_list, alternatives, null_values))
        names = list(fitters) if isinstance(fitters, Mapping) else list(map(_name_of, fitter_list))
        seed = settings.seed_from(random_state)
        tables = []
        with progress("Power"):
            for i, (name, test) in enumerate(zip(names, tests, strict=True)):
                with progress_between(i / len(tests), (i + 1) / len(tests)):
                    totals_by_size = self._simulate_each_size(test, n, runs, seed, n_jobs)
                tables.append((name, power_table(totals_by_size, f"{name}: ")))
        return _plots.power(ax, tables, **kwargs)

    def _simulate_each_size(
        self, test: PlannedTest, n: ArrayLike, runs: int, seed: int, n_jobs: int | None
    ) -> list[SimulationTotals]:
        """Check the user's `n`, `runs` and `n_jobs`, and return the totals of that many trials for each sample size."""
        sizes = [self._scenario.read_size(size) for size in np.atleast_1d(np.asarray(n, dtype=object))]
        if not sizes:
            raise ValueError("`n` is empty. Give a number of subjects, or several.")
        runs, n_jobs = settings.whole_number(runs, "runs", 1), settings.worker_count(n_jobs)
        totals_by_size = []
        for i, size in enumerate(sizes):
            with progress_between(sum(sizes[:i]) / sum(sizes), sum(sizes[: i + 1]) / sum(sizes)):
                totals_by_size.append(simulate_tests(self._scenario, test, size, runs, seed, n_jobs))
        return totals_by_size

    def _headed_table(
        self, test: PlannedTest, totals_by_size: Sequence[SimulationTotals], seed: int, remark: str = ""
    ) -> pd.DataFrame:
        """Return the table of power, under a heading if the test has a side or a margin, or if there is a `remark`."""
        table = power_table(totals_by_size)
        # The heading is worded from a fit to one trial, so it takes the size at which the fewest trials are refused.
        least_refused = min(totals_by_size, key=lambda totals: totals.refused)
        hypothesis = sentences.heading(self._scenario, test, least_refused, seed)
        if hypothesis or remark:
            table = HeadedTable(table)
            table.heading = "\n".join(filter(None, [hypothesis, remark]))
        return table
