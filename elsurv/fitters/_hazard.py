"""Intervals and tests for ∫g dΛ, in one sample or two."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from elsurv._core import Array, resample
from elsurv._core.dual import Solution
from elsurv._data import settings
from elsurv._data.estimand import describe, read_estimands
from elsurv._data.hazard_rows import Cell, HazardRows, two_sample_cells
from elsurv._data.sample import Factor, either_events, read_sample, read_two_samples
from elsurv._errors import numerical
from elsurv.estimands import _HazardEstimand, _RankWeight, logrank
from elsurv.fitters._calibration import CalibratedFitter, ResampledModel
from elsurv.fitters._inference import labelled, report
from elsurv.fitters._model import Census, Facts, Outcome, repeat_labels
from elsurv.reporting._result import LikelihoodRatioResult


class HazardModel(ResampledModel):
    def __init__(self, rows: HazardRows, census: Census, words: Facts, is_list: bool, strata: Sequence[Any]) -> None:
        self.rows, self.census, self.words, self.strata = rows, census, words, strata
        self.problem, self.names = rows.problem, rows.names
        self.is_vector = is_list or len(self.names) > 1
        self.no_effect = 0.0 if census.groups else None

    @property
    def estimate(self) -> Array:
        return self.problem.estimate

    def limits(self, alpha: float, which: Sequence[int]) -> Array:
        return np.array([self.problem.limits(j, self.threshold(alpha, [j])) for j in which])

    def statistic(self, theta: Array, which: Sequence[int]) -> float:
        return self.problem.solve(theta, which).statistic

    def solve(self, theta: Array, which: Sequence[int]) -> Outcome:
        return self.outcome(self.problem.solve(theta, which), which)

    def outcome(self, solution: Solution, which: Sequence[int]) -> Outcome:
        groups = self.rows.by_group
        columns = {"time": np.concatenate([rows.time for rows in groups])}
        columns["jump"] = columns["time"] if solution.x is None else self.rows.jumps(solution.x)
        sizes = [len(rows.time) for rows in groups]
        keys = [columns["time"], np.repeat(range(len(groups)), sizes)]
        columns |= self.census.label_rows(sizes)
        if self.strata:
            keys.insert(1, np.concatenate([rows.strata() for rows in groups]))
            columns["stratum"] = repeat_labels(self.strata, keys[1])
        order = slice(0) if solution.x is None else np.lexsort(keys)
        constrained = {name: column[order] for name, column in columns.items()}
        return Outcome(solution.statistic, constrained, {"lam": labelled(self, solution.lam, which)})

    def resample(self, which: Sequence[int], rng: np.random.Generator, count: int) -> Array:
        return resample.hazard_statistics(self.problem, list(which), rng, count)

    def facts(self) -> Facts:
        strata = [("strata", f"{len(self.strata)}, summed over")] if self.strata else []
        return [*self.words, *self.census.facts(), *strata]

    def notes(self) -> list[str]:
        notes, null, every = super().notes(), self.null(), list(range(len(self.names)))
        if null is not None and len(every) > 1:
            statistic = self.statistic(null, every)
            p = self.p_value(statistic, every)
            notes.append(
                f"Combined test of no effect: {statistic:.5g} on {len(every)} degrees of freedom, p = {p:.3g}."
            )
        return notes


class _HazardFitter(CalibratedFitter[HazardModel]):
    estimand: Any
    likelihood: str
    last_as_event: bool
    landmark: float | None

    def _check_settings(self) -> None:
        super()._check_settings()
        settings.choice(self.likelihood, "likelihood", ("poisson", "binomial"))
        settings.switch(self.last_as_event, "last_as_event")

    def _finish(
        self, cells: list[list[Cell]], words: Facts, groups: Sequence[Any], strata: Sequence[Any], label: Any
    ) -> Self:
        rows = HazardRows(cells, groups, self.likelihood == "binomial", self.landmark)
        totals = [[cell.sample.totals() for cell in own] for own in cells]
        census = Census([(sum(n for n, _ in own), sum(d for _, d in own)) for own in totals], groups, self.landmark)
        rule = ", with the largest time taken as an event" if self.last_as_event else ""
        words.append(("likelihood", f"empirical, {self.likelihood}{rule}"))
        model = HazardModel(rows, census, words, isinstance(self.estimand, list | tuple), strata)
        return self._keep_calibrated(model, [cell.sample for own in cells for cell in own], label)

    @numerical
    def tilt(self, lam: ArrayLike) -> LikelihoodRatioResult:
        """Return the test at the jumps d / (R − λg), whose `theta` is the integral of those jumps.

        Parameters
        ----------
        lam : float or sequence
            The multiplier λ, one per component. Where a denominator is not positive, the statistic is infinite.
        """
        model = self._model
        multiplier = settings.points(lam, "lam")
        every = range(len(model.names))
        if len(multiplier) != len(every):
            raise ValueError(f"`lam` has {len(multiplier)} value(s), and needs one for each of {model.names}.")
        solution, theta = model.problem.tilt(multiplier)
        return report(model, model.outcome(solution, every), theta, every, "two-sided")


class HazardIntegralELFitter(_HazardFitter):
    """Empirical likelihood for an integral of the hazard, such as the cumulative hazard at a time.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        `cumulative_hazard(t)`, any function g(t), or a list of them. The default is g = 1.
    likelihood : {"poisson", "binomial"}
        "poisson" estimates ∫g dΛ. "binomial" estimates −∫g log(1 − dΛ), and suits small or tied samples.
    last_as_event : bool
        Treat the largest time as an event, even if it is censored.
    landmark : float, optional
        Condition on survival past this time.
    calibration : {"chi2", "bootstrap"}
        Where thresholds and p-values come from. "bootstrap" keeps the level better when there are few events.
    random_state : int or numpy Generator, optional
        Makes the bootstrap repeatable.
    alpha : float
        One minus the confidence level.
    label : str, optional
        The name used in column headings and plots.

    Examples
    --------
    >>> from elsurv.datasets import load_pbc
    >>> from elsurv.estimands import cumulative_hazard
    >>> df = load_pbc()
    >>> fitter = HazardIntegralELFitter(cumulative_hazard(1826.25)).fit(df["time"], df["died"])
    >>> fitter.interval().round(5)
                                estimate    lower    upper
    cumulative_hazard(1826.25)   0.35197  0.29036  0.42223
    >>> round(fitter.test(0.3).p_value, 3)
    0.102
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        likelihood: str = "poisson",
        last_as_event: bool = False,
        landmark: float | None = None,
        calibration: str = "chi2",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.estimand, self.likelihood, self.last_as_event = estimand, likelihood, last_as_event
        self.landmark, self.alpha, self.label = landmark, alpha, label
        self.calibration, self.random_state = calibration, random_state
        self._check_settings()

    @numerical
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to right-censored data.

        Parameters
        ----------
        durations : array-like
            The time at which each subject left observation.
        events, event_observed : array-like, optional
            1 or True for an event, 0 or False for a censoring. The default is all events.
        entry : array-like, optional
            The time at which each subject came under observation.
        weights : array-like, optional
            How many subjects each row stands for.
        label : str, optional
            The name for this fit's results.
        """
        self._check_settings()
        whole = self.estimand is None
        parts = read_estimands(np.ones_like if whole else self.estimand, (_HazardEstimand,), type(self).__name__)
        sample = read_sample(
            durations,
            either_events(events, event_observed),
            entry,
            weights,
            landmark=self.landmark,
            lifetimes=whole or any(isinstance(part, _HazardEstimand) for part in parts),
        )
        words = describe(parts, "cumulative hazard over all follow-up" if whole else "hazard integral of g(t)")
        return self._finish([[Cell(sample, parts, 0, self.last_as_event)]], [("estimand", words)], (), (), label)


class TwoSampleHazardDiffELFitter(_HazardFitter):
    """Empirical likelihood for a difference of hazard integrals, which includes the weighted log-rank tests.

    The difference is the other group's integral minus the reference group's.

    Parameters
    ----------
    estimand : estimand, function or list, optional
        `cumulative_hazard(t)`, a rank weight such as `gehan()`, any function g(t), or a list of them.
        The default is `logrank()`. With a list of rank weights, `test()` is the combined test.
    reference_estimand : estimand, function or list, optional
        A different g for the reference group.
    likelihood, last_as_event, landmark, calibration, random_state, alpha, label
        As in `HazardIntegralELFitter`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> df = load_veteran()
    >>> fitter = TwoSampleHazardDiffELFitter().fit(df["time"], df["died"], groups=df["trt"], strata=df["celltype"])
    >>> round(fitter.test().test_statistic, 4)
    0.674
    """

    def __init__(
        self,
        estimand: Any = None,
        *,
        reference_estimand: Any = None,
        likelihood: str = "poisson",
        last_as_event: bool = False,
        landmark: float | None = None,
        calibration: str = "chi2",
        random_state: int | np.random.Generator | None = None,
        alpha: float = 0.05,
        label: str | None = None,
    ) -> None:
        self.estimand, self.reference_estimand = estimand, reference_estimand
        self.likelihood, self.last_as_event = likelihood, last_as_event
        self.landmark, self.alpha, self.label = landmark, alpha, label
        self.calibration, self.random_state = calibration, random_state
        self._check_settings()

    @numerical
    def fit(
        self,
        durations: ArrayLike,
        events: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        reference: Any = None,
        strata: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        label: str | None = None,
        event_observed: ArrayLike | None = None,
    ) -> Self:
        """Fit to two right-censored samples.

        Parameters
        ----------
        durations, events, entry, weights, label, event_observed
            As in `HazardIntegralELFitter.fit`.
        groups : array-like
            Which of the two groups each row is in.
        reference : optional
            The group to compare against. The default is the first category, or else the first in sort order.
        strata : array-like, optional
            Compare within these strata, and sum over them.
        """
        self._check_settings()
        accepted, name = (_HazardEstimand, _RankWeight), type(self).__name__
        parts = theirs = read_estimands(logrank() if self.estimand is None else self.estimand, accepted, name)
        words = [("estimand", "difference in " + describe(parts, "hazard integral of g(t)"))]
        if self.reference_estimand is not None:
            theirs = read_estimands(self.reference_estimand, accepted, name)
            words.append(("in the reference group", describe(theirs, "hazard integral of its own g(t)")))
        factor = Factor()
        sample, names = read_two_samples(
            durations,
            either_events(events, event_observed),
            entry,
            weights,
            groups,
            reference,
            landmark=self.landmark,
            lifetimes=any(isinstance(part, accepted) for part in parts + theirs),
            extra={} if strata is None else {"strata": (strata, factor)},
        )
        cells = two_sample_cells(sample, [theirs, parts], self.last_as_event)
        return self._finish(cells, words, names, () if strata is None else factor.levels, label)
