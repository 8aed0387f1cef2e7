"""The rows of the two-arm report, each from one fitter."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from elsurv import estimands
from elsurv._core import Array
from elsurv._data import settings
from elsurv._data.design import as_frame, column_of
from elsurv._data.sample import Factor, Sample, arms, read_two_samples, split
from elsurv._data.times import after
from elsurv._errors import collected_warnings, numerical
from elsurv.fitters._hazard import TwoSampleHazardDiffELFitter
from elsurv.fitters._mean import CensoredMeanELFitter, TwoSampleMeanELFitter
from elsurv.fitters._quantile import QuantileELFitter, TwoSampleQuantileELFitter
from elsurv.reporting._comparison import GroupComparison, Row, Subgroup

_COMBINED = [estimands.logrank(), estimands.fleming_harrington(0, 1)]


def _columns(sample: Sample) -> dict[str, Any]:
    return {"durations": sample.time, "events": sample.event, "entry": sample.entry, "weights": sample.weight}


def _row(measure: str, time: float, kind: str, group: Any, compute: Callable[[], Sequence[float]]) -> Row:
    """Make a row, whose note holds any warnings, or the reason why there are no numbers."""
    with collected_warnings() as notes:
        try:
            numbers = compute()
        except ValueError as error:
            numbers = [np.nan] * 4
            notes[:] = [str(error)]
    estimate, lower, upper, p = numbers
    said = (note for note in dict.fromkeys(notes) if "not whole numbers" not in note)
    return Row(measure, time, kind, group, estimate, lower, upper, p, " ".join(said))


class _Analysis:
    """The rows for one subgroup."""

    def __init__(self, sample: Sample, groups: Sequence[Any], alpha: float) -> None:
        self.sample, self.groups, self.alpha, self.arms = sample, groups, alpha, arms(sample)

    def _both(self, fitter: Any, **options: Any) -> Any:
        for name, arm in zip(self.groups, self.arms, strict=True):
            if not len(arm.time):
                raise ValueError(f"There are no subjects in group {name!r}.")
        labels = pd.Categorical.from_codes(self.sample.extra["other"].view(np.int8), self.groups)
        return fitter.fit(**_columns(self.sample), groups=labels, **options)

    def _interval(self, fitter: Any) -> Array:
        table: Array = fitter._table(fitter._limits(self.alpha))[0]
        return table

    def _measure(self, name: str, time: float, one: Callable[..., Any], two: Callable[..., Any]) -> Iterator[Row]:
        def own(arm: Sample) -> list[float]:
            if not len(arm.time):
                raise ValueError("There are no subjects in this group.")
            return [*self._interval(one().fit(**_columns(arm))), np.nan]

        tested: list[float] = []  # A difference of 0 and a ratio of 1 are one hypothesis.

        def contrast(kind: str) -> list[float]:
            fitter = self._both(two(contrast=kind))
            tested[:] = tested or [fitter.test().p_value]
            return [*self._interval(fitter), *tested]

        for group, arm in zip(self.groups, self.arms, strict=True):
            yield _row(name, time, "arm", group, functools.partial(own, arm))
        for kind in ("difference", "ratio"):
            yield _row(name, time, kind, self.groups[1], functools.partial(contrast, kind))

    def _mean(self, name: str, estimand: Any, time: float) -> Iterator[Row]:
        one, two = (
            functools.partial(fitter, estimand(time)) for fitter in (CensoredMeanELFitter, TwoSampleMeanELFitter)
        )
        return self._measure(name, time, one, two)

    def _rank_test(self, estimand: Any) -> list[float]:
        fitter = self._both(TwoSampleHazardDiffELFitter(estimand), strata=self.sample.extra.get("strata"))
        return [np.nan, np.nan, np.nan, fitter.test().p_value]

    def rows(self, tau: float, times: Array) -> Iterator[Row]:
        for i, name in enumerate(("subjects", "events")):
            for group, arm in zip(self.groups, self.arms, strict=True):
                yield Row(name, np.nan, "arm", group, float(arm.totals()[i]), np.nan, np.nan, np.nan, "")
        yield from self._measure("median", np.nan, QuantileELFitter, TwoSampleQuantileELFitter)
        for time in times.tolist():
            yield from self._mean("survival", estimands.survival_at, time)
        yield from self._mean("rmst", estimands.restricted_mean, tau)
        yield from self._mean("average_hazard", estimands.average_hazard, tau)
        for name, estimand in (("logrank", _COMBINED[0]), ("combined", _COMBINED)):
            yield _row(name, np.nan, "test", self.groups[1], functools.partial(self._rank_test, estimand))


def _supported_horizon(sample: Sample, otherwise: float) -> float:
    """Return the earliest censored end of follow-up, or `otherwise` if both curves reach 0."""
    ends = [
        arm.time.max()
        for arm in arms(sample)
        if len(arm.time) and not arm.event[after(arm.time) >= arm.time.max()].all()
    ]
    return float(min(ends, default=otherwise))


@numerical
def compare_groups(
    df: Any,
    duration_col: str,
    event_col: str,
    group_col: str,
    *,
    reference: Any = None,
    tau: float | None = None,
    times: ArrayLike | None = None,
    entry_col: str | None = None,
    weights_col: str | None = None,
    strata_col: str | None = None,
    by: str | None = None,
    alpha: float = 0.05,
) -> GroupComparison:
    """Compare two arms: medians, survival, restricted means, average hazards and rank tests, in one report.

    Parameters
    ----------
    df : frame
    duration_col, event_col, group_col, entry_col, weights_col : str
        Column names.
    reference : optional
        The arm to compare against. The default is the first category, or else the first in sort order.
    tau : float, optional
        The horizon of the restricted mean and the average hazard. The default is the largest that both arms
        support, found in each subgroup; give one to make subgroups comparable.
    times : array-like, optional
        Times at which to compare survival.
    strata_col : str, optional
        Stratify the rank tests by this column. The other rows are not stratified.
    by : str, optional
        Repeat the report for each value of this column.
    alpha : float
        One minus the confidence level.

    Returns
    -------
    GroupComparison
        With `summary`, `print_summary`, `plot` and `plot_forest`. A row that the data cannot support has no numbers,
        and the reason in its `note`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> table = compare_groups(load_veteran(), "time", "died", "trt", tau=365).summary
    >>> table.query("measure == 'rmst' and kind == 'difference'")[["estimate", "lower", "upper"]].round(3).to_numpy()
    array([[ -6.567, -44.918,  33.113]])
    """
    level, frame = settings.check_alpha(alpha), as_frame(df)
    if frame is None:
        raise TypeError(
            f"`df` must be a pandas, Polars or Arrow frame, not {type(df).__name__}. Reduce a lazy one with aggregate."
        )
    if tau is not None and settings.number(tau, "tau") <= 0:
        raise ValueError(f"`tau` must be positive, not {tau}.")
    at = np.empty(0) if times is None else np.unique(settings.points(times, "times"))
    if (at < 0).any():
        raise ValueError(f"`times` must not be negative, but holds {at[0]:g}.")
    named = {
        "duration_col": duration_col,
        "event_col": event_col,
        "entry_col": entry_col,
        "weights_col": weights_col,
        "group_col": group_col,
    }
    subgroups = Factor()
    extra = {
        key: (column_of(frame, name, argument), reader)
        for key, name, argument, reader in (("strata", strata_col, "strata_col", Factor()), ("by", by, "by", subgroups))
        if name is not None
    }
    durations, events, entry, weights, labels = (column_of(frame, name, argument) for argument, name in named.items())
    sample, groups = read_two_samples(durations, events, entry, weights, labels, reference, extra=extra)
    if by is None and tau is not None and tau > after(largest := _supported_horizon(sample, np.inf)):
        raise ValueError(
            f"tau={tau} is past the end of follow-up in one arm. The largest valid horizon is {largest:.15g}."
        )
    parts = []
    for code, rows in (split(sample, "by") if by is not None else {0: sample}).items():
        horizon = _supported_horizon(rows, rows.time.max()) if tau is None else float(tau)
        analysis = _Analysis(rows, groups, level)
        parts.append(
            Subgroup(
                None if by is None else subgroups.levels[code], horizon, analysis.arms, list(analysis.rows(horizon, at))
            )
        )
    return GroupComparison(parts, groups, level, duration_col, group_col, strata_col, by)
