"""Reading the arguments of `compare_groups`, and splitting its subjects into subgroups."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from elsurv._data import labels, settings
from elsurv._data.columns import InputTable, as_table, check_counts_are_used, listed
from elsurv._data.design import Design, column_of, columns_of, name_list
from elsurv._data.sample import Sample, read_groups
from elsurv._data.times import after
from elsurv._errors import DataWarning, NotEstimableError, collected_warnings, numerical, warn
from elsurv._types import Array, CalibrationName, Ties
from elsurv.estimands import incidence_at
from elsurv.reporting._progress import progress
from elsurv.trial._analysis import Analysis
from elsurv.trial._plan import Direction, Measure, read_plan
from elsurv.trial._report import GroupComparison, Names, Subgroup
from elsurv.trial._subjects import Subjects, in_batches


def _subgroups(table: InputTable, sample: Sample, by: Sequence[Any]) -> Iterator[Subgroup]:
    """Yield a subgroup, not yet analysed, for each value of each column."""
    for variable in by:
        codes, levels = labels.categories(column_of(table, variable, "by"), f"by[{variable!r}]", allow_missing=True)
        codes = np.where(codes < 0, len(levels), codes)[sample.input_row]
        missing = "missing"
        while missing in levels:  # A real subgroup has that name.
            missing = f"({missing})"
        for name, rows in zip([*levels, missing], sample.partition(codes, len(levels) + 1), strict=True):
            if len(rows):
                yield Subgroup(variable, name, rows, name is missing)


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
    strata_col: str | Sequence[str] | None = None,
    by: str | Sequence[str] | None = None,
    landmark: float | None = None,
    cause: Any = None,
    covariates: str | Sequence[str] | None = None,
    robust: bool | None = None,
    cluster_col: str | None = None,
    subject_col: str | None = None,
    calibration: CalibrationName = "auto",
    alpha: float = 0.05,
    title: str | None = None,
    time_unit: str | None = None,
    measures: Measure | Sequence[Measure] | None = None,
    quantiles: ArrayLike | None = None,
    periods: ArrayLike | None = None,
    ties: Ties = "efron",
    firth: bool = False,
    alternative: Direction = "two-sided",
) -> GroupComparison:
    """Compare two or more arms: medians, survival, restricted means, hazards and rank tests, in one report.

    Parameters
    ----------
    df : frame
    duration_col, event_col, group_col, entry_col, weights_col, cluster_col : str
        Column names.
    subject_col : str, optional
        The subject of each row, if a subject's follow-up may be cut into several start-stop rows.
    reference : optional
        The arm to compare against. The default is the first category, or else the first in sort order.
    tau : float, optional
        The horizon of the restricted mean and the average hazard. The default is the largest that every arm
        supports in every stratum, found in each subgroup; give one to make subgroups comparable.
    times : array-like, optional
        Times at which to compare survival.
    strata_col : str or list of str, optional
        Stratify the hazard ratio and the rank tests by these columns, and add stratified differences.
    by : str or list of str, optional
        Repeat the report for each value of each of these columns. Missing values are a subgroup of their own.
    landmark : float, optional
        Condition on survival past this time. Medians, restricted means and follow-up then count from it.
    cause : number or str, optional
        Report the incidence of this cause, and the time lost to it. `event_col` then holds 0 or "censored" for a
        censoring, and a code or label for each competing cause.
    covariates : str or list of str, optional
        Add differences and hazard ratios that are adjusted for these baseline columns, in a randomised trial.
    robust : bool, optional
        True takes the weights as sampling or propensity weights, and False as counts. By default they are counts if
        they are all whole numbers. `cluster_col` implies True.
    calibration : {"auto", "chi2", "small_sample"}
        As in the fitter that each row comes from. The page names the small-sample corrections that were used.
    alpha : float
        One minus the confidence level.
    title, time_unit : str, optional
        For the page. The unit, such as "months", is only a label.
    measures : list of str, optional
        The rows after the counts, in order. The default is "follow_up", "median", "survival" at any `times`, "rmst",
        "average_hazard", "hazard_ratio", "logrank", "combined" and "logrank_classical". With a `cause`, the second to
        the fifth give way to "incidence" and "time_lost", and "subdistribution_hazard_ratio" is added. There are also
        "quantile", "person_time", "rate", "period_hazard_ratio", "proportional_hazards" and "maximal".
    quantiles : array-like, optional
        Add the times by which these shares have had the event. The measure "quantile" alone gives the quartiles.
    periods : array-like, optional
        Add the hazard ratio in each period between these times, before the first and after the last.
    ties, firth
        For the hazard ratios, as in `CoxPHELFitter`.
    alternative : {"two-sided", "benefit", "harm", "less", "greater"}
        Give each contrast a one-sided test, and its bound at the same `alpha`. "benefit" is fewer or later events than
        in the reference arm, so it is "less" for a hazard and "greater" for survival. "less" and "greater" are as in
        scipy, for every row alike.

    Returns
    -------
    GroupComparison
        With `summary`, `print_summary`, the `to_*` exports, `subgroup_table`, `plot` and `plot_forest`. A row that
        the data cannot support has no numbers, and the reason in its `note`.

    Examples
    --------
    >>> from elsurv.datasets import load_veteran
    >>> table = compare_groups(load_veteran(), "time", "died", "trt", tau=365).summary
    >>> table.query("measure == 'rmst' and kind == 'difference'")[["estimate", "lower", "upper"]].round(3).to_numpy()
    array([[ -6.567, -45.011,  33.065]])
    """
    table = as_table(df)
    if table is None:
        raise TypeError(f"`df` must be a pandas, Polars or Arrow frame, not {type(df).__name__}.")
    if cause is not None:
        incidence_at(0, cause)  # This refuses anything that cannot be a cause.
    named = {"duration_col": duration_col, "event_col": event_col, "entry_col": entry_col, "weights_col": weights_col}
    rows = [column_of(table, name, argument) for argument, name in named.items()]
    check_counts_are_used(table, duration_col, event_col, [weights_col, *name_list(covariates), *name_list(by)])
    adjusted_for = columns_of(table, covariates, "covariates")

    with collected_warnings() as cautions:
        sample = read_groups(
            *rows,
            groups=column_of(table, group_col, "group_col"),
            exactly_two=False,
            reference=reference,
            strata=columns_of(table, strata_col, "strata_col"),
            cluster=column_of(table, cluster_col, "cluster_col"),
            subjects=column_of(table, subject_col, "subject_col"),
            robust=robust,
            competing=cause is not None,
            landmark=landmark,
        ).copy()
        sample = replace(sample, input_row=sample.input_rows(np.arange(len(sample.time))))
        if calibration == "chi2":  # The published methods take the rows as independent, in every line of the report.
            sample = replace(sample, lacks_clusters=False)
        if adjusted_for is not None:  # Bad values are an error now, and not in the middle of the report.
            Design().fit(InputTable(adjusted_for), "covariates", sample.input_row)
        subgroups = list(_subgroups(table, sample, name_list(by)))
        if cause is not None and cause not in sample.causes:
            warn(
                DataWarning,
                f"cause={cause!r} appears nowhere in the data, whose causes are {listed(sample.causes)}.",
                "Check that it is not a slip.",
            )
    plan = read_plan(
        sample,
        measures=measures,
        tau=tau,
        times=times,
        quantiles=quantiles,
        periods=periods,
        alpha=alpha,
        alternative=alternative,
        cause=cause,
        calibration=calibration,
        covariates=None if adjusted_for is None else adjusted_for.copy(),
        ties=ties,
        firth=firth,
    )
    description = settings.text(title, "title"), settings.text(time_unit, "time_unit")
    names = Names(
        duration_col,
        group_col,
        weights_col,
        name_list(strata_col),
        name_list(by),
        isinstance(by, list | tuple),
        *description,
    )
    for caution in cautions:
        warn(caution.kind, caution.cause, caution.remedy)
    everybody = Subjects(sample, cause)
    largest = everybody.supported_horizons(strata=False)[0]
    if not names.by and tau is not None and tau > after(largest):
        raise NotEstimableError(
            f"tau={tau} is past the end of follow-up in one arm. The largest valid horizon is {largest:.15g}."
        )

    def horizons(subjects: Subjects) -> Array:
        return subjects.default_horizons() if tau is None else np.full(subjects.count, float(tau))

    whole = Subgroup(None, None, np.arange(len(sample.time)), False, float(horizons(everybody)[0]))
    parts = []
    with progress("Report"):
        for batch, subjects in in_batches(sample, [part.members for part in subgroups], cause):
            own = horizons(subjects)
            found = zip(batch, own.tolist(), Analysis(subjects, plan).rows(own), strict=True)
            parts += [subgroups[i]._replace(tau=horizon, rows=results) for i, horizon, results in found]
        if not subgroups:
            parts = [whole._replace(rows=Analysis(everybody, plan).rows(np.array([whole.tau]))[0])]
    return GroupComparison(sample, whole, parts, plan, names, [caution.cause for caution in cautions])
