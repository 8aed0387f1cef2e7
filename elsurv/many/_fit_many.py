"""`fit_many`, which fits once for each segment of a frame. Each segment is one data set."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._data import labels, settings
from elsurv._data.calls import OtherColumns
from elsurv._data.columns import InputTable, as_table
from elsurv._data.design import Design, column_of, name_list
from elsurv._data.sample import Sample
from elsurv._data.subjects import first_and_last_rows
from elsurv._errors import collected_warnings, numerical
from elsurv._parametric.fitter import ParametricLRFitter
from elsurv._segments import grouped
from elsurv._types import Array
from elsurv.many._fits import Grouping, frame_form_of
from elsurv.many._results import NUMBERS, TermResults, check_fitter
from elsurv.reporting._progress import progress

_RESULT_COLUMNS = ("term", *NUMBERS, "subjects", "events", "note")


def _key_codes(key: pd.Series, name: str) -> Array:
    """Return codes from 0 for the values that occur in one `by` column, in order, with missing values last."""
    codes, levels = labels.categories(key, name, allow_missing=True)
    codes = codes.astype(np.intp, copy=False)
    if codes.min(initial=0) < 0:
        codes, levels = np.where(codes < 0, len(levels), codes), [*levels, None]
    return labels.present(codes, levels)[0]


def _read_keys(table: InputTable, by: Sequence[Any]) -> tuple[Array, dict[Any, pd.Series]]:
    """Return the index of each row's data set, and the `by` columns. Data sets are in order of those columns."""
    if not by:
        raise ValueError("`by` must name a column, or a list of them. For a single fit, call the fitter's `fit`.")
    key_columns = [column_of(table, name, "by") for name in by]
    if taken := [name for name in by if name in _RESULT_COLUMNS or by.count(name) > 1]:
        raise ValueError(f"`by` names {taken[0]!r}, which the result would then have twice. Rename that column.")
    keys = dict(zip(by, key_columns, strict=True))
    dataset, *others = (_key_codes(key, f"by[{name!r}]") for name, key in keys.items())
    for codes in others:
        dataset = pd.factorize(dataset * (codes.max(initial=0) + 1) + codes, sort=True)[0]
    return dataset, keys


def _whole_if_possible(counts: Array) -> Array:
    """Return counts as integers, unless some are fractional or too large to be exact."""
    return counts if (counts % 1).any() or counts.max() >= 2.0**53 else counts.astype(np.int64)


def _count_subjects_and_events(sample: Sample, kept_rows: Grouping) -> tuple[Array, Array]:
    """Count each data set's subjects and events. Sampling weights are not counted."""
    assert sample.dataset is not None
    order, by_dataset = kept_rows
    weight = None if sample.robust else sample.weight
    if sample.subject is not None:
        first = first_and_last_rows(replace(sample, group=None))[0]
        subjects = np.bincount(sample.dataset[first], None if weight is None else weight[first], by_dataset.count)
    else:
        subjects = by_dataset.sizes if weight is None else by_dataset.sum(weight[order])
    events = by_dataset.sum((sample.event if weight is None else sample.event * weight)[order])
    return _whole_if_possible(subjects), _whole_if_possible(events)


def _fit_datasets(
    results: TermResults, columns: dict[str, Any], design: Design, sample: Sample, dataset: Array
) -> tuple[Grouping, Grouping]:
    """Fit every data set, and record it in `results`. Return the frame's rows and the sample's, grouped by data set.

    `columns` has the arguments of `fit` for the whole frame, and `dataset` has the index of each of its rows. The fits
    that are made one at a time use those. Batches use `sample`, which has the checked rows, and may have left some out.
    """
    assert sample.dataset is not None
    count = results.count
    results.reference_levels = design.reference_levels()
    every_row = grouped(dataset, count)
    kept_rows = every_row if sample.dataset is dataset else grouped(sample.dataset, count)
    # Sampling weights and the reference group mean one thing in every data set, whatever its own rows would suggest.
    if sample.robust and (sample.counts % 1).any():
        columns["robust"] = True
    if sample.groups:
        columns["reference"] = sample.groups[0]

    def fit(results: TermResults, is_selected: Array | bool = True) -> None:
        is_left = results.solve(sample, design, kept_rows, is_selected)
        if is_left.any():
            if isinstance(others := columns.get("X"), OtherColumns):  # Rows are taken by position, from pandas.
                columns["X"] = others._replace(table=InputTable(others.table.to_pandas(design.inputs)))
            results.one_at_a_time(columns, every_row, is_left)

    with progress("Fitting"):
        fit(results)
        results.retry_each_estimand(fit)
    return every_row, kept_rows


def _result_frame(
    results: TermResults, numbers: Array, keys: dict[Any, pd.Series], every_row: Grouping, by_dataset: dict[str, Array]
) -> pd.DataFrame:
    """Return a row for each term of each data set. `by_dataset` has the columns that all its terms share."""
    dataset = np.arange(results.count).repeat(len(results.terms))
    order, segments = every_row
    return pd.DataFrame(
        {name: key.array.take(order[segments.starts][dataset]) for name, key in keys.items()}
        | {"term": results.term_column()}
        | dict(zip(NUMBERS, numbers.reshape(-1, len(NUMBERS)).T, strict=True))
        | {name: column[dataset] for name, column in by_dataset.items()}
    )


@numerical
def fit_many(
    fitter: ParameterFitter[Any],
    df: Any,
    duration_col: Any,
    event_col: Any = None,
    *,
    by: Any,
    theta: Any = None,
    group_col: Any = None,
    reference: Any = None,
    strata_col: Any = None,
    entry_col: Any = None,
    weights_col: Any = None,
    robust: bool | None = None,
    cluster_col: Any = None,
    subject_col: Any = None,
    formula: str | None = None,
    covariates: Any = None,
    values_col: Any = None,
    strata: Any = None,
    n_jobs: int | None = None,
) -> pd.DataFrame:
    """Fit once for each value of `by`, and return every interval and p-value in one frame.

    Hazards, rank tests, means, quantiles and Cox models are solved together, which is many times faster than a loop.
    A segment of the data that cannot support the fit gets NaN and its reason, and one warning counts the notes.

    Parameters
    ----------
    fitter : fitter
        Any but a curve's. Only its settings are used, and it is left unchanged.
    df : frame
        A pandas, Polars or Arrow frame.
    duration_col, event_col : str
        Column names. For `UncensoredMeanELFitter`, `duration_col` names the values.
    by : str or list of str
        There is a fit for each combination of these columns that occurs. Missing values count as a value.
    theta : float, sequence or dict, optional
        What `p` tests: one value for all terms, a value for each, or a dict of some. The default is no effect.
    group_col, reference, strata_col, entry_col, weights_col, robust, cluster_col, subject_col
        As in the frame form of the fitter's `fit`. `strata` is lifelines' name for `strata_col`.
    formula, covariates, values_col
        Likewise. With no `formula`, a regression takes every other column but `by`, and `ParametricLRFitter` takes no
        covariates.
    n_jobs : int, optional
        The number of workers, or -1 for one on every core. The default is one, unless `joblib.parallel_config` says
        otherwise. Workers change no result. They take about two seconds to start, so they help only in a long job.

    Returns
    -------
    DataFrame
        A row for each term of each fit, in the order of `by`. It has the `by` columns, then `term`, `estimate`,
        `lower`, `upper`, `p`, `subjects`, `events` and `note`. `p` tests that term alone, and is NaN if there is
        nothing to test. `note` has the fit's warnings, or the reason why it has no result.

    Examples
    --------
    >>> from elsurv import QuantileELFitter
    >>> from elsurv.datasets import load_veteran
    >>> fit_many(QuantileELFitter(), load_veteran(), "time", "died", by="trt").drop(columns=["p", "note"])
       trt           term  estimate  lower  upper  subjects  events
    0    1  quantile(0.5)     103.0   56.0  126.0        69      64
    1    2  quantile(0.5)      52.0   43.0   90.0        68      64
    """
    check_fitter(fitter)
    n_jobs = settings.worker_count(n_jobs)
    table = as_table(df)
    if table is None:
        raise TypeError(f"`df` must be a pandas, Polars or Arrow frame, not {type(df).__name__}.")
    keywords = {
        "event_col": event_col,
        "group_col": group_col,
        "strata_col": strata_col,
        "entry_col": entry_col,
        "weights_col": weights_col,
        "cluster_col": cluster_col,
        "values_col": values_col,
        "strata": strata,
        "reference": reference,
        "formula": formula,
        "covariates": covariates,
        "subject_col": subject_col,
    }
    given = {name: value for name, value in keywords.items() if value is not None}
    if robust or "robust" in frame_form_of(fitter).stands_for:
        given["robust"] = robust

    with collected_warnings() as input_warnings:
        dataset, keys = _read_keys(table, name_list(by))
        columns = frame_form_of(fitter).read(fitter, (table, duration_col), given, name_list(by))
        if formula is None and isinstance(fitter, ParametricLRFitter):
            del columns["X"]
        design = Design(formula)
        sample = fitter._sample(**columns, design=design, dataset=dataset)
        results = TermResults(fitter, int(dataset.max()) + 1, n_jobs, theta, [*sample.groups, *design.names])
        every_row, kept_rows = _fit_datasets(results, columns, design, sample, dataset)
        subjects, events = _count_subjects_and_events(sample, kept_rows)

    numbers, notes = results.finish(input_warnings, "fits")
    return _result_frame(results, numbers, keys, every_row, {"subjects": subjects, "events": events, "note": notes})
