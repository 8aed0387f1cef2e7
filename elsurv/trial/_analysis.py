"""The rows of the report for one set of subjects, each from one fitter."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from elsurv import estimands
from elsurv._data.sample import Sample
from elsurv._data.times import after
from elsurv._errors import (
    DataWarning,
    NotConverged,
    Note,
    NotEstimableError,
    UnsupportedError,
    WeightsWarning,
    collected_warnings,
)
from elsurv._types import Array
from elsurv.fitters._common_value import equal_values_p
from elsurv.fitters._cox import CoxPHELFitter
from elsurv.fitters._groups import KSampleELFitter
from elsurv.fitters._hazard import TwoSampleHazardDiffELFitter
from elsurv.fitters._mean import CensoredMeanELFitter, TwoSampleMeanELFitter
from elsurv.fitters._quantile import QuantileELFitter, TwoSampleQuantileELFitter

T = TypeVar("T")

FEW_EVENTS = 15
"""A row in which an arm has fewer events uses the small-sample calibration, unless one was chosen."""

_RANK_WEIGHTS = {"logrank": estimands.logrank(), "combined": [estimands.logrank(), estimands.fleming_harrington(0, 1)]}
_MEANS: dict[str, Callable[[float], estimands.MeanEstimand]] = {
    "survival": estimands.survival_at,
    "rmst": estimands.restricted_mean,
    "average_hazard": estimands.average_hazard,
}
_CAUSE_MEANS = {"incidence": estimands.incidence_at, "time_lost": estimands.time_lost}
_COMMON_MEDIANS = 820  # At most this many event times are tried as the median that several arms share.
_NO_NUMBERS = (math.nan,) * 4


class Row(NamedTuple):
    measure: str
    time: float
    kind: str
    group: Any
    estimate: float
    lower: float
    upper: float
    p: float
    notes: tuple[str, ...] = ()
    calibration: str = ""


class Plan(NamedTuple):
    """What the user asked for."""

    times: Array
    alpha: float
    landmark: float | None
    cause: Any
    calibration: str | None
    covariates: pd.DataFrame | None
    """Indexed by the sample's extra column "row"."""


def attempt(compute: Callable[[], T]) -> tuple[T | None, tuple[str, ...]]:
    """Return a result and the warnings about it, or None and the reason why the data cannot support it.

    Any other error is a fault, and is not caught. Warnings about the input were given once, when it was read.
    """
    with collected_warnings() as cautions:
        try:
            result: T | None = compute()
        except (NotEstimableError, UnsupportedError, NotConverged) as error:
            result = None
            cautions[:] = [Note(type(error), error.cause)]
    return result, tuple(
        dict.fromkeys(note.cause for note in cautions if note.kind not in (WeightsWarning, DataWarning))
    )


@functools.lru_cache(maxsize=8, typed=True)
def _categories(*labels: Any) -> pd.CategoricalDtype:
    """Return the dtype of some labels, which takes longer to make than a small fit does."""
    return pd.CategoricalDtype(pd.Index(labels, tupleize_cols=False))


def _labelled(codes: Array, labels: Sequence[Any]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, dtype=_categories(*labels), validate=False)


def _estimand(measure: str, time: float) -> estimands.MeanEstimand:
    return _MEANS[measure](time) if measure in _MEANS else _CAUSE_MEANS[measure](time, 1)


def _first_row(fitter: Any) -> list[float]:
    row: list[float] = fitter.interval().to_numpy()[0].tolist()
    return row


class Analysis:
    def __init__(self, sample: Sample, plan: Plan, tau: float) -> None:
        self.sample = sample
        self.plan = plan
        self.tau = tau
        self.arms = sample.partition(sample.group, len(sample.groups))
        self._known: dict[tuple[int, ...], tuple[Array | slice, dict[str, Any]]] = {}
        self.counted = sample.event
        """The events that the hazard rows are about."""
        self.events = sample.event
        """The column that the mean fitters are given."""
        if plan.cause is not None:
            self.counted = sample.cause == (
                list(sample.causes).index(plan.cause) + 1 if plan.cause in sample.causes else -1
            )
            self.events = np.where(self.counted, 1, 2 * sample.event)

    def _columns(self, arms: tuple[int, ...]) -> tuple[Array | slice, dict[str, Any]]:
        """Return the rows of some arms, and the arguments of `fit` that every fitter shares."""
        if arms in self._known:
            return self._known[arms]
        sample = self.sample
        for arm in arms:
            if not len(self.arms[arm]):
                raise NotEstimableError(f"There are no subjects{sample.where(arm)}.")
        rows = slice(None) if len(arms) == len(self.arms) else np.concatenate([self.arms[arm] for arm in arms])
        optional = {"entry": sample.entry, "weights": sample.weight, "cluster": sample.cluster}
        columns: dict[str, Any] = {name: values[rows] for name, values in optional.items() if values is not None}
        columns |= {"durations": sample.time[rows], "robust": sample.robust}
        if len(arms) > 1 and sample.group is not None:
            columns["groups"] = _labelled(sample.group[rows], sample.groups)
        self._known[arms] = rows, columns
        return rows, columns

    def fit(
        self, fitter: Any, arms: Sequence[int], events: Array, *, strata: bool = False, adjusted: bool = False
    ) -> Any:
        """Fit to some arms, the reference first."""
        rows, columns = self._columns(tuple(arms))
        more: dict[str, Any] = {"events": events[rows]}
        if strata and self.sample.stratum is not None:
            more["strata"] = _labelled(self.sample.stratum[rows], self.sample.strata)
        if adjusted and self.plan.covariates is not None:
            more["X"] = self.plan.covariates.iloc[self.sample.extra["row"][rows]]
        return fitter.fit(**columns, **more)

    def _count(self, rows: Array, which: Array | None = None) -> float:
        weight = None if self.sample.robust else self.sample.weight
        chosen = rows if which is None else rows[which[rows]]
        return float(len(chosen) if weight is None else weight[chosen].sum())

    def _fewest_events(self, arms: Sequence[int], time: float) -> float:
        """Count the events that any of these arms has up to a time, which is NaN for all of follow-up."""
        in_range = self.counted if math.isnan(time) else self.counted & (self.sample.time <= after(time))
        return min(self._count(self.arms[arm], in_range) for arm in arms)

    def calibration(self, arms: Sequence[int], time: float) -> str:
        """Choose the calibration of a row about these arms up to a time."""
        return self.plan.calibration or ("small_sample" if self._fewest_events(arms, time) < FEW_EVENTS else "chi2")

    def fitter(
        self, measure: str, time: float, arms: Sequence[int], calibration: str, contrast: str = "difference"
    ) -> Any:
        """Return the unfitted fitter of a measure in one arm, two, or more."""
        options: dict[str, Any] = {"landmark": self.plan.landmark, "calibration": calibration, "alpha": self.plan.alpha}
        if measure == "median":
            return (
                QuantileELFitter(**options)
                if len(arms) == 1
                else TwoSampleQuantileELFitter(contrast=contrast, **options)
            )
        estimand = _estimand(measure, time)
        if len(arms) == 2:
            return TwoSampleMeanELFitter(estimand, contrast=contrast, **options)
        return (CensoredMeanELFitter if len(arms) == 1 else KSampleELFitter)(estimand, **options)

    def _row(
        self,
        measure: str,
        time: float,
        kind: str,
        arm: int | None,
        calibration: str,
        compute: Callable[[], Sequence[float]],
    ) -> Row:
        numbers, notes = attempt(compute)
        estimate, lower, upper, p = numbers or _NO_NUMBERS
        if arm is None:  # A test of two arms is filed under the second, and one of more under none.
            arm = 1 if len(self.arms) == 2 else None
        return Row(
            measure,
            time,
            kind,
            None if arm is None else self.sample.groups[arm],
            estimate,
            lower,
            upper,
            p,
            notes,
            calibration,
        )

    def _measures(self, measures: list[tuple[str, float]]) -> Iterator[Row]:
        for measure in measures:
            yield from self._measure(*measure)

    def _measure(self, measure: str, time: float) -> Iterator[Row]:
        every = range(len(self.arms))

        def row(kind: str, arms: Sequence[int], tested: list[float] | None, **design: bool) -> Row:
            calibration = "chi2" if design.get("adjusted") else self.calibration(arms, time)

            def compute() -> list[float]:
                unfitted = self.fitter(measure, time, arms, calibration, "ratio" if kind == "ratio" else "difference")
                fitter = self.fit(unfitted, arms, self.events, **design)
                if tested == []:
                    tested.append(fitter.test().p_value)
                return [*([math.nan] * 3 if kind == "test" else _first_row(fitter)), *(tested or [math.nan])]

            return self._row(measure, time, kind, None if kind == "test" else arms[-1], calibration, compute)

        for arm in every:
            yield row("arm", [arm], None)
        for arm in every[1:]:
            tested: list[float] = []  # A difference of 0 and a ratio of 1 are one hypothesis.
            yield row("difference", [0, arm], tested)
            yield row("ratio", [0, arm], tested)
            if measure != "median" and self.sample.stratum is not None:
                yield row("stratified difference", [0, arm], [], strata=True)
            if measure != "median" and self.plan.covariates is not None:
                yield row("adjusted difference", [0, arm], [], adjusted=True)
        if len(every) > 2:
            yield self._equal_medians() if measure == "median" else row("test", every, [])

    def _equal_medians(self) -> Row:
        every = range(len(self.arms))
        calibration = self.calibration(every, math.nan)

        def compute() -> list[float]:
            if self.sample.cluster is not None:
                raise UnsupportedError("There is no test that several medians are equal when there are clusters.")
            fitters = [
                self.fit(self.fitter("median", math.nan, [arm], calibration), [arm], self.events) for arm in every
            ]
            medians = np.array([fitter.estimate_ for fitter in fitters])
            # Each statistic is a step function, so the least sum is at an event time between the medians.
            times = np.unique(self.sample.time[self.events])
            times = times[(times >= medians.min()) & (times <= medians.max())]
            if not len(times):
                raise NotEstimableError("No arm's median is reached, so there is nothing to compare.")
            times = times[np.unique(np.linspace(0, len(times) - 1, _COMMON_MEDIANS).round().astype(int))]
            return [*_NO_NUMBERS[:3], equal_values_p([(fitter, None) for fitter in fitters], candidates=times)]

        return self._row("median", math.nan, "test", None, calibration, compute)

    def cox(self) -> Any:
        """Fit the Cox model of the arms, whose coefficients are in the order of the arms."""
        _, columns = self._columns(tuple(range(len(self.arms))))
        columns = dict(columns)
        groups = columns.pop("groups")
        names = _categories(*map(str, self.sample.groups[1:])).categories
        X = pd.DataFrame(groups.codes[:, None] == np.arange(1, len(self.arms)), columns=names, copy=False)
        fitter = CoxPHELFitter(landmark=self.plan.landmark, alpha=self.plan.alpha)
        return fitter.fit(**columns, events=self.counted, X=X, strata=self.sample.stratum)

    def _hazard_ratios(self) -> Iterator[Row]:
        cox, notes = attempt(self.cox)
        if cox is not None and sum(self._count(rows, self.counted) for rows in self.arms) < FEW_EVENTS:
            notes += ("With so few events, the hazard ratio's interval may cover less often than stated.",)

        def row(kind: str, arm: int | None) -> Row:
            def compute() -> Sequence[float]:
                if cox is None:
                    return _NO_NUMBERS
                if arm is None:
                    return [*_NO_NUMBERS[:3], cox.test().p_value]
                table = cox.interval()
                return [*np.exp(table.to_numpy()[arm - 1]), cox.test({table.index[arm - 1]: 0}).p_value]

            found = self._row("hazard_ratio", math.nan, kind, arm, "chi2", compute)
            return found._replace(notes=notes + found.notes)

        for arm in range(1, len(self.arms)):
            yield row("ratio", arm)
        if len(self.arms) > 2:
            yield row("test", None)

    def _rank_tests(self) -> Iterator[Row]:
        every = range(len(self.arms))
        calibration = self.plan.calibration or "small_sample"

        @functools.cache
        def fitted(measure: str, calibration: str) -> Any:
            # In the small-sample form the two fitters give one test, and only the second has the classical one too.
            kind = TwoSampleHazardDiffELFitter if len(every) == 2 and calibration == "chi2" else KSampleELFitter
            fitter = kind(_RANK_WEIGHTS[measure], landmark=self.plan.landmark, calibration=calibration)
            return self.fit(fitter, every, self.counted, strata=True)

        def test(measure: str) -> list[float]:
            return [*_NO_NUMBERS[:3], fitted(measure, calibration).test().p_value]

        def classical() -> list[float]:
            with collected_warnings():  # They are about the likelihood ratio, which this test does not use.
                return [*_NO_NUMBERS[:3], fitted("logrank", "small_sample").classical_test().p_value]

        for measure in _RANK_WEIGHTS:
            yield self._row(measure, math.nan, "test", None, calibration, functools.partial(test, measure))
        yield self._row("logrank_classical", math.nan, "test", None, "chi2", classical)

    def counts(self) -> Iterator[Row]:
        counted = {"subjects": None, "events": self.counted}
        if self.plan.cause is not None:
            counted["competing_events"] = self.sample.event & ~self.counted
        for measure, which in counted.items():
            for name, rows in zip(self.sample.groups, self.arms, strict=True):
                yield Row(measure, math.nan, "arm", name, self._count(rows, which), *_NO_NUMBERS[:3])

    def rows(self) -> list[Row]:
        times = self.plan.times.tolist()
        if self.plan.cause is None:
            means = [*(("survival", time) for time in times), ("rmst", self.tau), ("average_hazard", self.tau)]
            measured = [*self._measures([("median", math.nan)]), *self._measures(means)]
        else:
            means = [*(("incidence", time) for time in times or [self.tau]), ("time_lost", self.tau)]
            measured = list(self._measures(means))
        return [*self.counts(), *measured, *self._rank_tests(), *self._hazard_ratios()]

    def contrast(self, measure: str, time: float, arm: int, kind: str) -> tuple[Any, Array | None]:
        """Return the fitter of an arm's contrast with the reference, and the sorted codes of the clusters in it."""
        arms = range(len(self.arms)) if measure == "hazard_ratio" else [0, arm]
        clusters = self._columns(tuple(arms))[1].get("cluster")
        if measure == "hazard_ratio":
            fitter = self.cox()
        else:
            fitter = self.fit(self.fitter(measure, time, arms, self.calibration(arms, time), kind), arms, self.events)
        return fitter, None if clusters is None else np.unique(clusters)

    def small_sample_until(self, arm: int) -> float:
        """Return the time before which an arm's own rows switch to the small-sample calibration, if none was chosen."""
        if self.plan.calibration is not None:
            return -math.inf
        rows = self.arms[arm][self.counted[self.arms[arm]]]
        rows = rows[np.argsort(self.sample.time[rows])]
        events = np.cumsum(np.ones(len(rows)) if self.sample.robust else self.sample.counts[rows])
        return float(np.append(self.sample.time[rows], np.inf)[events.searchsorted(FEW_EVENTS)])
