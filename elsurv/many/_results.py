"""Collecting each term's estimate, limits and p-value from many fits, with their notes.

A term is one row of a fitter's summary, such as an estimand, a contrast of groups or a regression coefficient.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from elsurv._base.parameter_fitter import ParameterFitter
from elsurv._data import settings
from elsurv._data.columns import listed
from elsurv._data.design import Design
from elsurv._errors import Note, NotesWarning, warn
from elsurv._inference.batch import BatchResults
from elsurv._inference.estimand import is_built_in
from elsurv._k_sample import KSampleELFitter
from elsurv._segments import true_indices
from elsurv._types import Array
from elsurv.many._fits import ManyFits

NUMBERS = ("estimate", "lower", "upper", "p")
"""The columns of each term's results."""


class TermResults(ManyFits):
    """The estimate, limits and p-value of each term, in the fits to `count` data sets.

    Attributes
    ----------
    terms : dict
        A (count, 4) array of `NUMBERS` for each term, with NaN where a data set has none.
    theta : float, sequence, dict or None
        The user's null values.
    optional_terms : list
        The terms that a data set may lack, as it does if it has no row in a group or at a covariate's level.
    reference_levels : dict
        The reference level of each categorical covariate, as chosen from all the data sets together.
    only_term : optional
        If this is set, no other term is read. It must be the first term of a batch.
    """

    def __init__(
        self,
        fitter: ParameterFitter[Any],
        count: int,
        n_jobs: int | None,
        theta: Any = None,
        optional_terms: Sequence[Any] = (),
    ) -> None:
        super().__init__(fitter, count, n_jobs)
        self.theta = theta.to_dict() if isinstance(theta, pd.Series) and theta.index.dtype.kind != "i" else theta
        self.theta = fitter._as_fitted(self.theta, optional_terms)
        self.optional_terms = optional_terms
        self.reference_levels: Mapping[str, str] = {}
        self.only_term: Any = None

    def _clear(self, count: int) -> None:
        super()._clear(count)
        self.terms: dict[Any, Array] = {}
        self._fitted_terms: dict[int, Sequence[Any]] = {}
        """The terms of each data set that was fitted alone."""
        self._names_by_dataset: dict[tuple[int, Any], Any] = {}
        """The name of a (data set, term) that has a horizon of its own, such as a mean restricted to the last time."""

    def _include(self, datasets: Array, part: Self) -> None:
        super()._include(datasets, part)
        for term, numbers in part.terms.items():
            self._numbers(term)[datasets] = numbers
        self._fitted_terms |= {int(datasets[i]): terms for i, terms in part._fitted_terms.items()}
        self._names_by_dataset |= {(int(datasets[i]), term): name for (i, term), name in part._names_by_dataset.items()}

    def _numbers(self, term: Any) -> Array:
        """Return a term's (count, 4) array, which starts as NaN when the term is first seen."""
        if term not in self.terms:
            self.terms[term] = np.full((self.count, len(NUMBERS)), np.nan)
        return self.terms[term]

    def _is_absent(self, term: Any, names: Sequence[Any]) -> bool:
        """Say whether a term is missing from a fit's `names` only because its data set lacks a group or a level."""
        if term in self.optional_terms:
            return term not in names
        # With several groups and a list of estimands, the terms are named "group: estimand".
        prefixes = (f"{group}: " for group in self.optional_terms if str(term).startswith(f"{group}: "))
        return any(not any(str(name).startswith(prefix) for name in names) for prefix in prefixes)

    def _null_values(self, names: Sequence[Any], no_effect: Any) -> Array:
        """Return the value to test in each component: the user's, or else that of no effect, or else NaN."""
        theta = self.theta
        if isinstance(theta, Mapping) and theta:
            theta = {name: value for name, value in theta.items() if not self._is_absent(name, names)} or None
        null = np.full(len(names), np.nan)
        for given in (no_effect, theta):  # The user's values come second, and so replace the others.
            if given is not None:
                values, which = settings.null_hypothesis([given] * len(names) if np.isscalar(given) else given, names)
                null[which] = values
        return null

    def _read_batch(self, datasets: Array, batch_results: BatchResults) -> None:
        assert batch_results.batch is not None
        names = batch_results.batch.names if self.only_term is None else batch_results.batch.names[:1]
        for j, null in enumerate(self._null_values(names, batch_results.batch.no_effect).tolist()):
            numbers = self._numbers(names[j])
            numbers[datasets, :3] = batch_results.intervals(self.fitter.alpha, j)
            numbers[datasets, 3] = np.nan if np.isnan(null) else batch_results.p_values([j], theta=null)
            if batch_results.batch.has_names_by_dataset:
                for i in true_indices(~batch_results.notes.refused):
                    self._names_by_dataset[int(datasets[i]), names[j]] = batch_results.batch.name_of(i, j)

    def _read_fitted(self, dataset: int, fitter: Any) -> None:
        model = fitter._model
        names = list(model.common_names) if self.only_term is None else [self.only_term]
        fitted_names = dict(zip(model.common_names, model.names, strict=True))
        null = self._null_values(names, model.default_theta() if self.only_term is None else 0.0)
        rebased = self._terms_with_another_reference(model)

        def read_terms() -> None:
            table = fitter.interval()
            for name, value in zip(names, null.tolist(), strict=True):
                if name in rebased:
                    continue
                fitted_name = fitted_names[name]
                p = np.nan if np.isnan(value) else fitter.test({fitted_name: value}).p_value
                self._numbers(name)[dataset] = *table.iloc[list(table.index).index(fitted_name)], p
                if fitted_name != name:
                    self._names_by_dataset[dataset, name] = fitted_name
            self._fitted_terms[dataset] = [name for name in names if name not in rebased]

        self._attempt(dataset, read_terms)

    def _terms_with_another_reference(self, model: Any) -> set[Any]:
        """Return the terms of one fit whose meaning has changed, because its rows lack a covariate's reference level.

        Those are the covariate's own levels and interactions, the main effects in those, and any intercept.
        """
        if not self.reference_levels or not hasattr(model, "design"):
            return set()
        design: Design = model.design
        moved = {name for name, level in design.reference_levels().items() if level != self.reference_levels.get(name)}
        if not moved:
            return set()
        variables = design.variables_by_column()
        affected = [used for used in variables if used & moved]
        columns = zip(design.names, variables, strict=True)
        return {"Intercept", *(name for name, used in columns if any(used <= other for other in affected))}

    def retry_each_estimand(self, fit: Callable[["TermResults", Array], None]) -> None:
        """Fit a list's estimands one by one in the refused data sets, whose follow-up may reach only some horizons.

        `fit(results, is_selected)` must fit the selected data sets with the fitter of `results`, and record them there.
        """
        parameters, is_refused = self.fitter.get_params(), self.refused.copy()
        estimands = parameters.get("estimand")
        if not isinstance(estimands, list | tuple) or len(estimands) < 2 or not is_refused.any():
            return
        if parameters.get("reference_estimand") is not None or not all(map(is_built_in, estimands)):
            return  # A user's own function may have any number of terms.
        datasets = np.flatnonzero(is_refused)
        self.notes |= {dataset: [] for dataset in datasets.tolist()}
        for j, estimand in enumerate(estimands):
            # With several groups, a list's terms are named "group: estimand", and one estimand's by the group alone.
            suffix = f": {estimand}" if isinstance(self.fitter, KSampleELFitter) else ""
            fitter = type(self.fitter)(**parameters | {"estimand": estimand})
            theta = self._theta_of(j, len(estimands), str(estimand), suffix)
            single = TermResults(fitter, self.count, self.n_jobs, theta, self.optional_terms)
            fit(single, is_refused)
            fitted = datasets[~single.refused[datasets]]
            terms = list(single.terms) if suffix else [str(estimand)]
            for term in terms:
                numbers = self._numbers(f"{term}{suffix}")
                numbers[datasets] = np.nan
                numbers[fitted] = single._numbers(term)[fitted]
            for dataset in datasets.tolist():
                self.notes[dataset] += single.notes.get(dataset, [])
            self.refused[fitted] = False

    def _theta_of(self, j: int, n_estimands: int, name: str, suffix: str) -> Any:
        """Return the user's null values for estimand j of the list, as a fit of that estimand alone takes them."""
        if not isinstance(self.theta, Mapping):
            return list(self.theta)[j::n_estimands] if np.ndim(self.theta) else self.theta
        single_names = {f"{group}{suffix}": group for group in self.optional_terms} if suffix else {name: name}
        return {single_names[term]: value for term, value in self.theta.items() if term in single_names} or None

    def term_column(self) -> pd.Index:
        """Return the name of each term in each data set, in order of data set."""
        terms = list(self.terms)
        if not self._names_by_dataset:
            return pd.Index(terms, tupleize_cols=False).take(np.tile(np.arange(len(terms)), self.count))
        names = [self._names_by_dataset.get((dataset, term), term) for dataset in range(self.count) for term in terms]
        return pd.Index(names, tupleize_cols=False)

    def finish(self, input_warnings: Sequence[Note], noun: str) -> tuple[Array, Array]:
        """Return the (count, terms, 4) numbers, and each data set's note as text.

        A single warning counts the notes, calling the data sets by the plural `noun`, and repeats the `input_warnings`.
        """
        self.check_call()
        for dataset, fitted in self._fitted_terms.items():
            if absent := [term for term in self.terms if term not in fitted]:
                self.notes[dataset].append(
                    f"There is no term {listed(absent)}, as a group or a level has no rows. Without a covariate's "
                    "reference level, none of its other levels has an estimate."
                )
        numbers = np.stack(list(self.terms.values()) or [self._numbers(None)], axis=1)
        numbers[self.refused] = np.nan
        notes = np.full(self.count, "", dtype=object)
        for dataset, texts in self.notes.items():
            notes[dataset] = " ".join(dict.fromkeys(texts))

        sentences = list(dict.fromkeys(warning.text for warning in input_warnings))
        if n_noted := len(true_indices(notes != "")):
            n_refused = np.count_nonzero(self.refused)
            sentences.insert(
                0,
                f"Of {self.count:,} {noun}, {n_refused:,} have no result, and {n_noted - n_refused:,} have a warning. "
                "See the column `note`.",
            )
        if sentences:
            warn(NotesWarning if n_noted else input_warnings[0].kind, " ".join(sentences))
        return numbers, notes


def check_fitter(fitter: Any) -> None:
    """Raise an error unless this is a fitter with a fixed list of terms, and valid settings."""
    if isinstance(fitter, type):
        raise TypeError(f"`fitter` must be made first: write {fitter.__name__}(...).")
    if not isinstance(fitter, ParameterFitter):
        raise TypeError(
            f"`fitter` must be an elsurv fitter with a fixed list of components, not {type(fitter).__name__}. For "
            "points on a curve, use CensoredMeanELFitter with survival_at(t) or incidence_at(t, cause), "
            "HazardIntegralELFitter or QuantileELFitter."
        )
    fitter._check_settings()
