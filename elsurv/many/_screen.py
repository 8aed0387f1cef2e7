"""One outcome against each of many columns."""

import functools
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import false_discovery_control

from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._cox.batch import CoxSpec, stack
from elsurv._data import columns
from elsurv._data.columns import as_column, as_table
from elsurv._data.design import Design, uncoded_covariates
from elsurv._data.features import Features
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables
from elsurv._errors import UnsupportedError, collected_warnings, numerical, report_progress
from elsurv._inference.batch import BATCH_ROWS, BatchModel, BatchResults, Spec
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array
from elsurv.many._fits import frame_form_of
from elsurv.many._results import NUMBERS, Results, check_fitter
from elsurv.reporting._progress import progress

_GROUPS = ("lower", "higher")


def _as_pandas(values: Any) -> pd.Series | pd.DataFrame:
    """Return checked input in a form from which rows can be taken by position."""
    table = as_table(values)
    if table is not None:
        return table.to_pandas().reset_index(drop=True)
    kind = pd.DataFrame if np.ndim(values) == 2 else pd.Series
    return kind(as_column(values)).reset_index(drop=True)


class _Screen(ABC):
    """The outcome, checked and sorted once, against which blocks of features are then solved.

    `sample` has the rows that the fitter keeps, in order of time, and `rows` has their places among the user's.
    """

    def __init__(self, results: Results, given: dict[str, Any], stand_in: dict[str, Any], size: int) -> None:
        self.results = results
        self.design = Design()
        sample = results.fitter._sample(**given | stand_in, design=self.design, dataset=np.arange(size))
        assert sample.dataset is not None
        order = np.lexsort([sample.event, sample.time])
        self.rows = sample.dataset[order]
        groups = _GROUPS if sample.groups else ()
        self.sample = replace(sample, dataset=None, group=None, groups=groups).take(order)
        self.spec = results.fitter._batch_spec(self.sample, self.design)
        self.given = {name: _as_pandas(values) for name, values in given.items()}

    def coded(self, block: Array) -> Array:
        """Return the (n, B) features as the fitter is to see them. Missing values stay NaN."""
        return block

    @abstractmethod
    def together(self, datasets: Array, block: Array) -> Array:
        """Solve for (rows, B) features at once, and mark those that are left to be fitted alone."""

    @abstractmethod
    def _with_feature(self, given: dict[str, Any], values: Array) -> dict[str, Any]:
        """Add a feature to the columns of a single fit."""

    def alone(self, dataset: int, values: Array) -> None:
        is_known = ~np.isnan(values)
        given = {name: column[is_known] for name, column in self.given.items()}
        self.results.fit_alone(dataset, self._with_feature(given, values[is_known]))

    def _stacked(self, block: Array) -> tuple[Sample, Array]:
        """Return a sample in which each feature is a problem, with the rows that have it, and its value in each."""
        is_known = ~np.isnan(block.T)
        by_feature = Segments(is_known.sum(axis=1))
        sample = self.sample.take(np.broadcast_to(np.arange(len(block)), is_known.shape)[is_known])
        return replace(sample, dataset=by_feature.owner, n_datasets=by_feature.count), block.T[is_known]

    def _solve(self, datasets: Array, spec: Spec[BatchModel], tables: Tables) -> Array:
        with progress("Block"):
            solved = BatchResults(spec, tables, self.results.fitter._calibration(), len(datasets))
            return self.results.add_solved(datasets, solved)


class _AsGroups(_Screen):
    def __init__(self, results: Results, given: dict[str, Any], size: int) -> None:
        super().__init__(results, given, {"groups": np.arange(size) % 2}, size)

    def coded(self, block: Array) -> Array:
        ordered = np.sort(block.T, axis=1)  # Missing values come last.
        is_missing = np.isnan(block)
        last = len(block) - 1 - is_missing.sum(axis=0)
        each = np.arange(len(ordered))
        least, greatest = ordered[:, :1], ordered[each, last, None]
        has_many_values = ((ordered > least) & (ordered < greatest)).any(axis=1)
        # To be above the median is to be above the lower of the two middle values.
        cut = np.where(has_many_values, ordered[each, last // 2], least[:, 0])
        return np.where(is_missing, np.nan, block > cut)

    def together(self, datasets: Array, block: Array) -> Array:
        assert self.spec is not None
        sample, values = self._stacked(block)
        return self._solve(datasets, self.spec, self.spec.count(replace(sample, group=values.astype(np.int8))))

    def _with_feature(self, given: dict[str, Any], values: Array) -> dict[str, Any]:
        return given | {"groups": pd.Categorical.from_codes(values.astype(int), _GROUPS)}


class _AsCovariate(_Screen):
    """The feature is the first column of X."""

    def __init__(self, results: Results, given: dict[str, Any], size: int) -> None:
        others = uncoded_covariates(given.get("X", pd.DataFrame(index=range(size))), "X").to_pandas()
        self.term = "feature"
        while self.term in others:
            self.term += "_"
        results.only = self.term
        given = given | {"X": others}
        index = next((own.index for own in given.values() if isinstance(own, pd.Series)), others.index)
        stand_in = self._with_feature({"X": others}, np.sin(np.arange(size)))["X"].set_axis(index)
        super().__init__(results, given, {"X": stand_in}, size)

    def _with_feature(self, given: dict[str, Any], values: Array) -> dict[str, Any]:
        X = given["X"].copy()
        X.insert(0, self.term, values)
        return given | {"X": X}

    @functools.cached_property
    def _shared(self) -> tuple[Tables, CoxSpec]:
        """The tables and the risk sets, which serve every feature that has no missing value."""
        assert isinstance(self.spec, CoxSpec)
        tables = self.spec.count(replace(self.sample, covariates=self.sample.x[:, 1:]))
        return tables, replace(
            self.spec, stacked=stack(tables, self.spec.settings.ties) if tables.events.any() else None
        )

    def together(self, datasets: Array, block: Array) -> Array:
        assert self.spec is not None
        is_left = np.asarray(np.isnan(block).any(axis=0))
        complete, others = np.flatnonzero(~is_left), np.flatnonzero(is_left)
        if len(complete):
            tables, spec = self._shared
            spec = replace(spec, features=block[:, as_slice(complete)])
            is_left[complete] = self._solve(datasets[complete], spec, tables)
        if len(others):
            sample, values = self._stacked(block[:, others])
            sample.x[:, 0] = values
            # A refusal may be for a level of X that these rows lack, which their own fit leaves out.
            is_left[others] = (
                self._solve(datasets[others], self.spec, self.spec.count(sample))
                | self.results.refused[datasets[others]]
            )
        return is_left


def _kind_of_screen(fitter: ParameterFitter[Any], given: dict[str, Any]) -> type[_AsGroups | _AsCovariate]:
    form = frame_form_of(fitter)
    arguments = set(form.stands_for.values())
    if not form.has_formula and "groups" not in arguments:
        raise TypeError(
            f"A screen needs a regression or a two-sample fitter, and {type(fitter).__name__} is for one sample. "
            "For each of many samples, use fit_many."
        )
    for name in sorted(given.keys() - arguments):
        raise TypeError(f"{type(fitter).__name__} takes no `{name}`. Leave it out, or screen with CoxPHELFitter.")
    if vars(fitter).get("strata") is not None:
        raise ValueError("The fitter's own `strata` cannot be used in a screen. Pass their values to `screen` instead.")
    return _AsCovariate if form.has_formula else _AsGroups


def _refuse_unfit(datasets: Array, block: Array, coded: Array, results: Results) -> Array:
    """Refuse the features that cannot be compared with anything, given their (rows, B) values. Mark the others."""
    least, greatest = np.fmin.reduce(block), np.fmax.reduce(block)
    is_unsplit = least == greatest if coded is block else np.fmin.reduce(coded) == np.fmax.reduce(coded)
    faults = {
        "The feature is missing in every row.": np.isnan(least),
        "The feature has an infinite value. Make that finite or missing.": np.isinf(least) | np.isinf(greatest),
        "The feature is constant.": least == greatest,
        "The feature is not split by its median, as one side has no subjects. Make it two groups.": is_unsplit,
    }
    for reason, has_fault in faults.items():
        for dataset in datasets[has_fault & ~results.refused[datasets]].tolist():
            results.refuse(dataset, reason)
    return np.asarray(~results.refused[datasets])


@numerical
def screen(
    fitter: ParameterFitter[Any],
    durations: ArrayLike,
    events: ArrayLike | None,
    features: Any,
    *,
    X: Any = None,
    strata: ArrayLike | None = None,
) -> pd.DataFrame:
    """Test one outcome against each column of `features`, with an interval and a q-value for each.

    The columns are taken in blocks, so memory does not grow with their number. A column that cannot be fitted gets
    NaN and its reason, and one warning counts the notes.

    Parameters
    ----------
    fitter : fitter
        `CoxPHELFitter`, or another regression, takes the column as a covariate. A two-sample fitter takes it as the
        groups if it has two values, with the lower as the reference, and otherwise compares those above the median
        with the rest. Only the fitter's settings are used, and it is left unchanged.
    durations, events : array-like
        As in the fitter's `fit`.
    features : frame or array
        A row per subject, and a column per feature, of numbers or of two labels. A missing value drops that row for
        that column.
    X : frame or array, optional
        Covariates that every fit is adjusted for.
    strata : array-like, optional
        One column or several, as in the fitter's `fit`.

    Returns
    -------
    DataFrame
        A row per feature, with `estimate`, `lower`, `upper`, `p`, `q`, `subjects`, `events` and `note`. `p` tests no
        effect, and `q` is Benjamini and Hochberg's adjustment of it, over the features that have one.

    Examples
    --------
    >>> from elsurv import CoxPHELFitter
    >>> from elsurv.datasets import load_veteran
    >>> df = load_veteran()
    >>> screen(CoxPHELFitter(), df["time"], df["died"], df[["karno", "age"]]).loc[:, :"q"].round(3)
           estimate  lower  upper      p      q
    karno    -0.033 -0.043 -0.023  0.000  0.000
    age       0.007 -0.011  0.027  0.429  0.429
    """
    check_fitter(fitter)
    given = {"durations": durations, "events": events, "X": X, "strata": strata}
    given = {name: values for name, values in given.items() if values is not None}
    kind = _kind_of_screen(fitter, given)
    with collected_warnings() as cautions, progress("Screening"):
        table = Features(features)
        read: dict[str, Any] = {"durations": columns.numbers(durations, "durations"), "features": table.table}
        read |= {} if X is None else {"X": uncoded_covariates(X, "X")}
        columns.check_aligned(given | {"features": features}, read)
        results = Results(fitter, len(table.index))
        outcome = kind(results, given, len(table.table))
        subjects, deaths = np.zeros((2, results.count), dtype=np.int64)

        for datasets, whole in table.blocks(max(BATCH_ROWS // len(table.table), 1)):
            coded = outcome.coded(whole)
            block = whole[outcome.rows]
            kept = block if coded is whole else coded[outcome.rows]
            is_known = ~np.isnan(block)
            subjects[datasets], deaths[datasets] = is_known.sum(axis=0), is_known[outcome.sample.event].sum(axis=0)
            is_left = _refuse_unfit(datasets, block, kept, results)
            if outcome.spec is not None and is_left.any():
                fit = as_slice(is_left.nonzero()[0])
                is_left[fit] = outcome.together(datasets[fit], kept[:, fit])
            for j in true_indices(is_left):
                outcome.alone(datasets[j], coded[:, j])
                report_progress((datasets[j] + 1) / results.count)
            if len(results.terms) > 1:
                raise UnsupportedError(
                    "A screen has one result a feature, and this fitter has several.", "Screen each."
                )
            report_progress((datasets[-1] + 1) / results.count)

    numbers, notes = results.finish(cautions, "features")
    found = pd.DataFrame(numbers[:, 0], table.index.copy(), NUMBERS)
    q = found["p"].to_numpy(copy=True)
    q[~np.isnan(q)] = false_discovery_control(q[~np.isnan(q)])
    return found.assign(q=q, subjects=subjects, events=deaths, note=notes)
