"""`screen`, which tests one outcome against each of many columns, or features.

The outcome with one feature is a data set. The features are read in blocks of B columns, and each block is solved as a
batch. A two-sample fitter takes a feature as its groups, and a regression takes it as a covariate.
"""

import functools
import math
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import false_discovery_control

from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._cox.batch import CoxSpec, stack_risk_sets
from elsurv._data import columns, settings
from elsurv._data.columns import as_column, as_table
from elsurv._data.design import Design, uncoded_covariates
from elsurv._data.features import Features
from elsurv._data.sample import Sample
from elsurv._data.tables import Tables
from elsurv._errors import UnsupportedError, collected_warnings, numerical
from elsurv._inference.batch import BATCH_ROWS, BatchModel, BatchResults, Spec
from elsurv._segments import Segments, as_slice, true_indices
from elsurv._types import Array
from elsurv.many._fits import frame_form_of
from elsurv.many._results import NUMBERS, TermResults, check_fitter
from elsurv.reporting._progress import progress

_GROUPS = ("lower", "higher")  # The labels of a feature's two groups. The first is the reference.


def _as_pandas(values: Any) -> pd.Series | pd.DataFrame:
    """Return checked input in a form from which rows can be taken by position."""
    table = as_table(values)
    if table is not None:
        return table.to_pandas().reset_index(drop=True)
    container = pd.DataFrame if np.ndim(values) == 2 else pd.Series
    return container(as_column(values)).reset_index(drop=True)


class _Screen(ABC):
    """An outcome that has been checked and sorted once, against which blocks of features are then solved.

    `given` has the arguments of the fitter's `fit`, apart from the feature. The fitter cannot check them without one,
    so `placeholder` has an argument that stands for it. There are `n_rows` rows.

    Attributes
    ----------
    sample : Sample
        The rows that the fitter keeps, in order of time.
    rows : array
        The position of each of those among the user's rows.
    spec : Spec or None
        It is None if the fitter has no batched form.
    term : str or None
        The name of the feature's coefficient in a regression.
    """

    term: str | None = None

    def __init__(self, fitter: Any, given: dict[str, Any], placeholder: dict[str, Any], n_rows: int) -> None:
        self.design = Design()
        # Each row is labelled with its own position, to learn which rows the fitter keeps.
        sample = fitter._sample(**given | placeholder, design=self.design, dataset=np.arange(n_rows))
        assert sample.dataset is not None
        order = np.lexsort([sample.event, sample.time])
        self.rows = sample.dataset[order]
        groups = _GROUPS if sample.groups else ()
        self.sample = replace(sample, dataset=None, group=None, groups=groups).take(order)
        self.spec = fitter._batch_spec(self.sample, self.design)
        self.given = {name: _as_pandas(values) for name, values in given.items()}

    def coded(self, block: Array) -> Array:
        """Return the (n, B) features as the fitter is to see them. Missing values stay NaN."""
        return block

    @abstractmethod
    def _solve_block(self, results: TermResults, datasets: Array, block: Array) -> Array:
        """Solve the (rows, B) features as a batch, and return a mask of those that are left to be fitted alone."""

    @abstractmethod
    def _with_feature(self, given: dict[str, Any], values: Array) -> dict[str, Any]:
        """Return the arguments of a single fit, with the feature's values among them."""

    def fit_block(self, results: TermResults, all_rows: Array) -> tuple[Array, Array]:
        """Fit the (n, B) features as the data sets of `results`. Return their numbers of subjects and events."""
        # A single fit takes the user's rows, and a batch takes those that the fitter keeps.
        coded = self.coded(all_rows)
        block = all_rows[self.rows]
        coded_block = block if coded is all_rows else coded[self.rows]
        is_left = _refuse_unusable(block, coded_block, results)
        if self.spec is not None and is_left.any():
            usable = is_left.nonzero()[0]
            is_left[usable] = self._solve_block(results, usable, coded_block[:, as_slice(usable)])
        for j in true_indices(is_left):  # Each of these is fitted by itself, on the rows where it is not missing.
            is_known = ~np.isnan(coded[:, j])
            given = {name: column[is_known] for name, column in self.given.items()}
            results.fit_alone(j, self._with_feature(given, coded[is_known, j]))
        if len(results.terms) > 1:
            raise UnsupportedError("A screen has one result a feature, and this fitter has several.", "Screen each.")
        is_known = ~np.isnan(block)
        return is_known.sum(axis=0), is_known[self.sample.event].sum(axis=0)

    def _stacked(self, block: Array) -> tuple[Sample, Array]:
        """Return a sample with a data set for each feature, and the feature's value in each of its rows.

        A data set is a copy of the outcome's rows, less those where its feature is missing.
        """
        is_known = ~np.isnan(block.T)
        by_feature = Segments(is_known.sum(axis=1))
        sample = self.sample.take(np.broadcast_to(np.arange(len(block)), is_known.shape)[is_known])
        return replace(sample, dataset=by_feature.labels, n_datasets=by_feature.count), block.T[is_known]


def _solve(results: TermResults, datasets: Array, spec: Spec[BatchModel], tables: Tables) -> Array:
    """Solve a batch and record its results. Return a mask of the data sets that must be fitted alone."""
    return results.add_batch(datasets, BatchResults(spec, tables, results.fitter._calibration(), len(datasets)))


class _GroupScreen(_Screen):
    """A screen by a two-sample fitter, in which each feature splits the subjects into two groups."""

    def __init__(self, fitter: Any, given: dict[str, Any], n_rows: int) -> None:
        super().__init__(fitter, given, {"groups": np.arange(n_rows) % 2}, n_rows)

    def coded(self, block: Array) -> Array:
        """Return 1 for the higher of a feature's two values, or if it has more, for a value above its median."""
        ordered = np.sort(block.T, axis=1)  # Missing values come last.
        is_missing = np.isnan(block)
        last = len(block) - 1 - is_missing.sum(axis=0)
        features = np.arange(len(ordered))
        least, greatest = ordered[:, :1], ordered[features, last, None]
        has_many_values = ((ordered > least) & (ordered < greatest)).any(axis=1)
        # To be above the median is to be above the lower of the two middle values.
        cut = np.where(has_many_values, ordered[features, last // 2], least[:, 0])
        return np.where(is_missing, np.nan, block > cut)

    def _solve_block(self, results: TermResults, datasets: Array, block: Array) -> Array:
        assert self.spec is not None
        sample, values = self._stacked(block)
        return _solve(results, datasets, self.spec, self.spec.count(replace(sample, group=values.astype(np.int8))))

    def _with_feature(self, given: dict[str, Any], values: Array) -> dict[str, Any]:
        return given | {"groups": pd.Categorical.from_codes(values.astype(int), _GROUPS)}


class _CovariateScreen(_Screen):
    """A screen by a regression, in which each feature is the first covariate, before the columns of `X`."""

    def __init__(self, fitter: Any, given: dict[str, Any], n_rows: int) -> None:
        others = uncoded_covariates(given.get("X", pd.DataFrame(index=range(n_rows))), "X").to_pandas()
        self.term = "feature"
        while self.term in others:  # Its name must differ from those in `X`.
            self.term += "_"
        given = given | {"X": others}
        index = next((column.index for column in given.values() if isinstance(column, pd.Series)), others.index)
        # The placeholder's values are arbitrary, but are neither constant nor likely to be collinear with `X`.
        placeholder = self._with_feature({"X": others}, np.sin(np.arange(n_rows)))["X"].set_axis(index)
        super().__init__(fitter, given, {"X": placeholder}, n_rows)

    def _with_feature(self, given: dict[str, Any], values: Array) -> dict[str, Any]:
        X = given["X"].copy()
        X.insert(0, self.term, values)
        return given | {"X": X}

    @functools.cached_property
    def _shared_risk_sets(self) -> tuple[Tables, CoxSpec]:
        """The tables, and a specification with the Cox risk sets. They serve every feature with no missing value."""
        assert isinstance(self.spec, CoxSpec)
        tables = self.spec.count(replace(self.sample, covariates=self.sample.x[:, 1:]))
        risk_sets = stack_risk_sets(tables, self.spec.settings.ties) if tables.events.any() else None
        return tables, replace(self.spec, stacked=risk_sets)

    def _solve_block(self, results: TermResults, datasets: Array, block: Array) -> Array:
        assert self.spec is not None
        is_left = np.asarray(np.isnan(block).any(axis=0))
        complete, incomplete = np.flatnonzero(~is_left), np.flatnonzero(is_left)
        if len(complete):
            tables, spec = self._shared_risk_sets
            spec = replace(spec, features=block[:, as_slice(complete)])
            is_left[complete] = _solve(results, datasets[complete], spec, tables)
        if len(incomplete):
            sample, values = self._stacked(block[:, incomplete])
            sample.x[:, 0] = values
            # A refusal may be for a level of X that these rows lack, which their own fit leaves out.
            is_left[incomplete] = (
                _solve(results, datasets[incomplete], self.spec, self.spec.count(sample))
                | results.refused[datasets[incomplete]]
            )
        return is_left


def _screen_class(fitter: ParameterFitter[Any], given: dict[str, Any]) -> type[_GroupScreen | _CovariateScreen]:
    """Choose the screen that suits the fitter, having checked that it takes the `given` arguments."""
    form = frame_form_of(fitter)
    arguments = set(form.stands_for.values())
    if not form.has_formula and "groups" not in arguments:
        raise TypeError(
            f"A screen needs a regression or a two-sample fitter, and {type(fitter).__name__} is for one sample. "
            "For each of many samples, use fit_many."
        )
    if unknown := given.keys() - arguments:
        raise TypeError(
            f"{type(fitter).__name__} takes no `{min(unknown)}`. Leave it out, or screen with CoxPHELFitter."
        )
    if vars(fitter).get("strata") is not None:
        raise ValueError("The fitter's own `strata` cannot be used in a screen. Pass their values to `screen` instead.")
    return _CovariateScreen if form.has_formula else _GroupScreen


def _refuse_unusable(block: Array, coded: Array, results: TermResults) -> Array:
    """Refuse the features that are missing, infinite or constant, and return a mask of the others.

    `block` has their (rows, B) values, and `coded` has the same as the fitter is to see them.
    """
    least, greatest = np.fmin.reduce(block), np.fmax.reduce(block)
    is_unsplit = least == greatest if coded is block else np.fmin.reduce(coded) == np.fmax.reduce(coded)
    reasons = {
        "The feature is missing in every row.": np.isnan(least),
        "The feature has an infinite value. Make that finite or missing.": np.isinf(least) | np.isinf(greatest),
        "The feature is constant.": least == greatest,
        "The feature is not split by its median, as one side has no subjects. Make it two groups.": is_unsplit,
    }
    for reason, applies in reasons.items():
        for dataset in true_indices(applies & ~results.refused):
            results.refuse(dataset, reason)
    return ~results.refused


@numerical
def screen(
    fitter: ParameterFitter[Any],
    durations: ArrayLike,
    events: ArrayLike | None,
    features: Any,
    *,
    X: Any = None,
    strata: ArrayLike | None = None,
    n_jobs: int | None = None,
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
    n_jobs : int, optional
        The number of workers, or -1 for one on every core. The default is one, unless `joblib.parallel_config` says
        otherwise. Workers change no result. They take about two seconds to start, so they help only in a long job.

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
    n_jobs = settings.worker_count(n_jobs)
    given = {"durations": durations, "events": events, "X": X, "strata": strata}
    given = {name: values for name, values in given.items() if values is not None}
    screen_class = _screen_class(fitter, given)
    with collected_warnings() as input_warnings, progress("Screening"):
        table = Features(features)
        checked: dict[str, Any] = {"durations": columns.numbers(durations, "durations"), "features": table.table}
        if X is not None:
            checked["X"] = uncoded_covariates(X, "X")
        columns.check_aligned(given | {"features": features}, checked)
        results = TermResults(fitter, len(table.index), n_jobs)
        screener = screen_class(fitter, given, len(table.table))
        results.only_term = screener.term

        # A fitter with no batched form takes one feature at a time, which keeps each worker's task short.
        width = 1 if screener.spec is None else max(BATCH_ROWS // len(table.table), 1)
        n_blocks = math.ceil(results.count / width)
        n_subjects, n_events = np.zeros((2, results.count), dtype=np.int64)
        for datasets, counts in results.in_parts(screener.fit_block, table.blocks(width), n_blocks):
            n_subjects[datasets], n_events[datasets] = counts

    numbers, notes = results.finish(input_warnings, "features")
    frame = pd.DataFrame(numbers[:, 0], table.index.copy(), NUMBERS)
    q = frame["p"].to_numpy(copy=True)
    q[~np.isnan(q)] = false_discovery_control(q[~np.isnan(q)])
    return frame.assign(q=q, subjects=n_subjects, events=n_events, note=notes)
