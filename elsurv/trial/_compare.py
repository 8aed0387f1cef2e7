"""The public function `compare_groups`, which reads a study's data, splits it into subgroups and analyses them."""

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
from elsurv.reporting._footnotes import for_reader
from elsurv.reporting._progress import progress
from elsurv.trial._analysis import ReportAnalysis
from elsurv.trial._report import GroupComparison
from elsurv.trial._settings import Adjustment, Direction, Measure, ReportSettings, read_settings
from elsurv.trial._study import AnalysedStudy, Subgroup, UserLabels
from elsurv.trial._subgroup_batch import SubgroupBatch, in_batches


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
    adjustment: Adjustment = "balance",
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
        Add differences and hazard ratios that are adjusted for these baseline columns.
    adjustment : {"balance", "cox"}
        "balance" is for a randomised trial. It makes the covariates' means equal in the arms, and assumes no model.
        "cox" is for data that are not randomised. It standardises each arm's survival, incidence, restricted mean and
        time lost, as `CoxPHELFitter.marginal` does, and the figure then shows the standardised curves.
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
        Add the times by which these proportions of the subjects have had the event. The measure "quantile" alone gives
        the quartiles.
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
    names = {"duration_col": duration_col, "event_col": event_col, "entry_col": entry_col, "weights_col": weights_col}
    columns = [column_of(table, name, argument) for argument, name in names.items()]
    check_counts_are_used(table, duration_col, event_col, [weights_col, *name_list(covariates), *name_list(by)])
    covariate_frame = columns_of(table, covariates, "covariates")

    # Warnings about the data are collected for the page's footnotes, and are given once the arguments are checked.
    with collected_warnings() as input_warnings:
        sample = read_groups(
            *columns,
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
        # Each row keeps its position in the user's frame, by which its covariates and its subgroups are found.
        sample = replace(sample, input_row=sample.input_rows(np.arange(len(sample.time))))
        if calibration == "chi2":  # The published methods take the rows as independent, throughout the report.
            sample = replace(sample, lacks_clusters=False)
        if covariate_frame is not None:  # Bad values raise an error now, and not in the middle of the report.
            Design().fit(InputTable(covariate_frame), "covariates", sample.input_row)
        subgroups = list(_split_into_subgroups(table, sample, name_list(by)))
        if cause is not None and cause not in sample.causes:
            warn(
                DataWarning,
                f"cause={cause!r} appears nowhere in the data, whose causes are {listed(sample.causes)}.",
                "Check that it is not a mistake.",
            )
    report_settings = read_settings(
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
        covariates=None if covariate_frame is None else covariate_frame.copy(),
        adjustment=adjustment,
        ties=ties,
        firth=firth,
    )
    user_labels = UserLabels(
        duration=duration_col,
        group=group_col,
        weights=weights_col,
        strata=name_list(strata_col),
        by=name_list(by),
        by_is_list=isinstance(by, list | tuple),
        title=settings.text(title, "title"),
        time_unit=settings.text(time_unit, "time_unit"),
    )
    for note in input_warnings:
        warn(note.kind, note.cause, note.remedy)

    all_subjects, subgroups = _analyse(sample, subgroups, report_settings, tau)
    study = AnalysedStudy(
        sample=sample,
        settings=report_settings,
        labels=user_labels,
        all_subjects=all_subjects,
        subgroups=subgroups,
        input_warnings=[for_reader(note.cause) for note in input_warnings],
    )
    return GroupComparison(study)


def _split_into_subgroups(table: InputTable, sample: Sample, by: Sequence[Any]) -> Iterator[Subgroup]:
    """Yield a subgroup, with no results yet, for each value that occurs in each column, and for its missing values."""
    for variable in by:
        codes, levels = labels.categories(column_of(table, variable, "by"), f"by[{variable!r}]", allow_missing=True)
        codes = np.where(codes < 0, len(levels), codes)[sample.input_row]  # Missing values get the last code.
        missing = "missing"
        while missing in levels:  # A real subgroup has that name.
            missing = f"({missing})"
        for name, members in zip([*levels, missing], sample.partition(codes, len(levels) + 1), strict=True):
            if len(members):
                yield Subgroup(variable=variable, name=name, members=members, is_missing=name is missing)


def _analyse(
    sample: Sample, subgroups: Sequence[Subgroup], report_settings: ReportSettings, tau: float | None
) -> tuple[Subgroup, list[Subgroup]]:
    """Return all the subjects with their horizon, and the subgroups with their horizons and results.

    If there are no subgroups, all the subjects are analysed as one. A `tau` that they cannot support is then an error,
    whereas with subgroups it only refuses the rows that it affects.
    """

    def horizons(data: SubgroupBatch) -> Array:
        if tau is not None:
            return np.full(data.n_datasets, float(tau))
        if report_settings.adjustment == "cox":  # A model's curve is not known after its stratum's last time.
            return np.asarray(np.minimum(data.default_horizons(), data.earliest_stratum_ends()))
        return data.default_horizons()

    all_data = SubgroupBatch(sample, report_settings.cause)
    largest = all_data.supported_horizons(strata=False)[0]
    if not subgroups and tau is not None and tau > after(largest):
        raise NotEstimableError(
            f"tau={tau} is past the end of follow-up in one arm. The largest valid horizon is {largest:.15g}."
        )
    all_subjects = Subgroup(
        variable=None, name=None, members=np.arange(len(sample.time)), tau=float(horizons(all_data)[0])
    )

    analysed = []
    with progress("Report"):
        if not subgroups:
            (rows,) = ReportAnalysis(all_data, report_settings).rows(np.array([all_subjects.tau]))
            return all_subjects, [all_subjects._replace(rows=rows)]
        for indices, data in in_batches(sample, [subgroup.members for subgroup in subgroups], report_settings.cause):
            taus = horizons(data)
            with progress("Subgroups"):
                results = zip(indices, taus.tolist(), ReportAnalysis(data, report_settings).rows(taus), strict=True)
            analysed += [subgroups[i]._replace(tau=horizon, rows=rows) for i, horizon, rows in results]
    return all_subjects, analysed
