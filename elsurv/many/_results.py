"""Each term's estimate, limits and p-value in many fits, and their notes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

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
from elsurv.many._fits import Fits

NUMBERS = ("estimate", "lower", "upper", "p")


class Results(Fits):
    """For `count` problems, each term's (count, 4) `NUMBERS`. `theta` is the user's null value.

    A problem may lack some of the `optional` terms, as it does if it has no row with a covariate's level.
    """

    def __init__(
        self, fitter: ParameterFitter[Any], count: int, theta: Any = None, optional: Sequence[Any] = ()
    ) -> None:
        super().__init__(fitter, count)
        self.theta = theta.to_dict() if isinstance(theta, pd.Series) and theta.index.dtype.kind != "i" else theta
        self.theta = fitter._as_fitted(self.theta, optional)
        self.optional = optional
        self.terms: dict[Any, Array] = {}
        self.reference_levels: Mapping[str, str] = {}
        """Of the categorical covariates, over all the problems."""
        self.only: Any = None
        """If set, the one term that is wanted. A batch has it first."""
        self._fitted_terms: dict[int, Sequence[Any]] = {}
        self._own_names: dict[tuple[int, Any], Any] = {}
        """A term's name in one problem, where that has a horizon of its own."""

    def _numbers(self, term: Any) -> Array:
        if term not in self.terms:
            self.terms[term] = np.full((self.count, len(NUMBERS)), np.nan)
        return self.terms[term]

    def _null_values(self, names: Sequence[Any], no_effect: Any) -> Array:
        """Return the value to test in each component: the user's, or else that of no effect, or else NaN."""
        theta = self.theta
        if isinstance(theta, Mapping) and theta:
            absent = {*self.optional, *self.terms}.difference(names)
            theta = {name: value for name, value in theta.items() if name not in absent} or None
        null = np.full(len(names), np.nan)
        for given in (no_effect, theta):
            if given is not None:
                values, which = settings.hypothesis([given] * len(names) if np.isscalar(given) else given, names)
                null[which] = values
        return null

    def _read_solved(self, datasets: Array, solved: BatchResults) -> None:
        assert solved.batch is not None
        names = solved.batch.names if self.only is None else solved.batch.names[:1]
        for j, null in enumerate(self._null_values(names, solved.batch.no_effect).tolist()):
            numbers = self._numbers(names[j])
            numbers[datasets, :3] = solved.intervals(self.fitter.alpha, j)
            numbers[datasets, 3] = np.nan if np.isnan(null) else solved.p_values([j], theta=null)
            if solved.batch.has_names_by_dataset:
                for i in true_indices(~solved.notes.refused):
                    self._own_names[int(datasets[i]), names[j]] = solved.batch.name_of(i, j)

    def _read_fitted(self, dataset: int, fitter: Any) -> None:
        model = fitter._model
        names = list(model.common_names) if self.only is None else [self.only]
        own_names = dict(zip(model.common_names, model.names, strict=True))
        null = self._null_values(names, model.default_theta() if self.only is None else 0.0)
        rebased = self._against_another_level(model)

        def read_terms() -> None:
            table = fitter.interval()
            for name, value in zip(names, null.tolist(), strict=True):
                if name in rebased:
                    continue
                own = own_names[name]
                p = np.nan if np.isnan(value) else fitter.test({own: value}).p_value
                self._numbers(name)[dataset] = *table.iloc[list(table.index).index(own)], p
                if own != name:
                    self._own_names[dataset, name] = own
            self._fitted_terms[dataset] = [name for name in names if name not in rebased]

        self._attempt(dataset, read_terms)

    def _against_another_level(self, model: Any) -> set[Any]:
        """Return the terms of one fit whose meaning has changed, because its rows lack a covariate's reference level.

        Those are the covariate's own levels and interactions, the main effects in those, and any intercept.
        """
        if not self.reference_levels or not hasattr(model, "design"):
            return set()
        design: Design = model.design
        moved = {name for name, level in design.reference_levels().items() if level != self.reference_levels.get(name)}
        parts = design.variables_by_column()
        affected = [own for own in parts if own & moved]
        names = {name for name, own in zip(design.names, parts, strict=True) if any(own <= other for other in affected)}
        return names | {"Intercept"} if moved else set()

    def retry_each_estimand(self, fit: Callable[["Results", Array], None]) -> None:
        """Fit a list's estimands one by one in the problems that were refused, which may reach only some horizons."""
        given, is_refused = self.fitter.get_params(), self.refused.copy()
        parts = given.get("estimand")
        if not isinstance(parts, list | tuple) or len(parts) < 2 or not is_refused.any():
            return
        if given.get("reference_estimand") is not None or not all(map(is_built_in, parts)):
            return  # A user's own function may have any number of terms.
        datasets = np.flatnonzero(is_refused)
        self.notes |= {dataset: [] for dataset in datasets.tolist()}
        for j, part in enumerate(parts):
            # With several groups, a list's terms are named "group: estimand", and one estimand's by the group alone.
            suffix = f": {part}" if isinstance(self.fitter, KSampleELFitter) else ""
            fitter = type(self.fitter)(**given | {"estimand": part})
            alone = Results(fitter, self.count, self._theta_of(j, len(parts), str(part), suffix), self.optional)
            fit(alone, is_refused)
            found = datasets[~alone.refused[datasets]]
            for term in list(alone.terms) if suffix else [str(part)]:
                numbers = self._numbers(f"{term}{suffix}")
                numbers[datasets] = np.nan
                numbers[found] = alone._numbers(term)[found]
            for dataset in datasets.tolist():
                self.notes[dataset] += alone.notes.get(dataset, [])
            self.refused[found] = False

    def _theta_of(self, j: int, count: int, name: str, suffix: str) -> Any:
        """Return the user's null values for estimand j of so many, as its own fit would take them."""
        if not isinstance(self.theta, Mapping):
            return list(self.theta)[j::count] if np.ndim(self.theta) else self.theta
        groups = {f"{group}{suffix}": group for group in self.optional} if suffix else {name: name}
        return {groups[term]: value for term, value in self.theta.items() if term in groups} or None

    def term_column(self) -> pd.Index:
        """Return the name of each term in each problem, in order of problem."""
        terms = list(self.terms)
        if not self._own_names:
            return pd.Index(terms, tupleize_cols=False).take(np.tile(np.arange(len(terms)), self.count))
        names = [self._own_names.get((dataset, term), term) for dataset in range(self.count) for term in terms]
        return pd.Index(names, tupleize_cols=False)

    def finish(self, cautions: Sequence[Note], noun: str) -> tuple[Array, Array]:
        """Return the (count, terms, 4) numbers and each problem's note. One warning has the input's `cautions` too."""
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

        said = list(dict.fromkeys(caution.text for caution in cautions))
        if noted := len(true_indices(notes != "")):
            refused = np.count_nonzero(self.refused)
            counts = f"Of {self.count:,} {noun}, {refused:,} have no result, and {noted - refused:,} have a warning."
            said.insert(0, f"{counts} See the column `note`.")
        if said:
            warn(NotesWarning if noted else cautions[0].kind, " ".join(said))
        return numbers, notes


def check_fitter(fitter: Any) -> None:
    if isinstance(fitter, type):
        raise TypeError(f"`fitter` must be made first: write {fitter.__name__}(...).")
    if not isinstance(fitter, ParameterFitter):
        raise TypeError(
            f"`fitter` must be an elsurv fitter with a fixed list of components, not {type(fitter).__name__}. For "
            "points on a curve, use CensoredMeanELFitter with survival_at(t) or incidence_at(t, cause), "
            "HazardIntegralELFitter or QuantileELFitter."
        )
    fitter._check_settings()
