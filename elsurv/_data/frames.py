"""The frame form of `fit`: a frame and the names of its columns, in place of the columns. One reader serves all."""

import functools
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Concatenate, NoReturn, ParamSpec, Protocol, TypeVar, cast, overload

import numpy as np
import pandas as pd

from elsurv._data.calls import OtherColumns
from elsurv._data.columns import as_table, check_counts_are_used
from elsurv._data.design import column_of, columns_of, name_list
from elsurv._data.formula import mentions
from elsurv._errors import UnsupportedError

P = ParamSpec("P")
S = TypeVar("S")
F = TypeVar("F", bound=Callable[..., Any])
Fitted = TypeVar("Fitted", covariant=True)

_NAMED_BY = {
    "durations": "duration_col",
    "times": "duration_col",
    "subjects": "subject_col",
    "events": "event_col",
    "event_observed": "event_col",
    "groups": "group_col",
    "strata": "strata_col",
    "entry": "entry_col",
    "weights": "weights_col",
    "cluster": "cluster_col",
    "censoring_groups": "censoring_group_col",
    "values": "values_col",
    "left_censored": "left_censored_col",
    "lower_bound": "lower_bound_col",
    "upper_bound": "upper_bound_col",
}
_SEVERAL = ("strata_col", "values_col", "covariates")
"""These take one name or a list."""


class FrameForm:
    """The frame form of a method that takes columns. With `has_formula` its X is a formula's, and else `covariates`."""

    def __init__(self, method: Callable[..., Any], has_formula: bool) -> None:
        self.name = method.__name__
        self.has_formula = has_formula
        self.parameters = list(inspect.signature(method).parameters.values())[1:]
        self.places = sum(parameter.kind is not parameter.KEYWORD_ONLY for parameter in self.parameters)
        named_by = _NAMED_BY | {"X": "formula" if has_formula else "covariates"}
        self.stands_for: dict[str, str] = {}
        """Each argument of the frame form, and that of the column form which it becomes."""
        parameters = [inspect.Parameter("df", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
        for parameter in self.parameters:
            name = named_by.get(parameter.name, parameter.name)
            if name not in self.stands_for:
                self.stands_for[name] = parameter.name
                parameters.append(parameter.replace(name=name, annotation=parameter.empty))
        self.signature = inspect.Signature(parameters)
        column_names = {parameter.name for parameter in self.parameters}
        self.own_keywords = self.signature.parameters.keys() - column_names
        self.other_keywords = column_names - self.signature.parameters.keys()
        refused: Mapping[str, tuple[str, str]] = getattr(method, "refused", {})
        self.refused = {**refused, **{_NAMED_BY[name]: reason for name, reason in refused.items()}}
        """The cause and the remedy for each argument, of either form, that `refuses` has named."""

    def _refuse(self, fault: str) -> NoReturn:
        """Say what is wrong with a call, and show both forms."""
        columns = [(name, column) for name, column in self.stands_for.items() if name != column]
        first = min(self.places, 2)
        given = [column if i < first else f"{column}=..." for i, (_, column) in enumerate(columns)]
        named = [repr(name) if i < first else f"{name}=..." for i, (name, _) in enumerate(columns)]
        raise TypeError(
            f"{fault} Call {self.name}({', '.join(given)}) with columns, "
            f"or {self.name}(df, {', '.join(named)}) with a frame and names."
        )

    def is_used(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> bool:
        """Say whether a call is in this form. A frame of one column, with no names after it, is a column."""
        if as_table(args[0] if args else keywords.get("df")) is None:
            return False
        has_name = len(args) > 1 and args[1] is not None and pd.api.types.is_scalar(args[1])
        has_keyword = any(keywords.get(name) is not None for name in self.own_keywords)
        return self.has_formula or has_name or has_keyword or len(args) > self.places

    def as_columns(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> Mapping[str, Any]:
        """Check a call that is in the column form, and return its keywords."""
        if len(args) > self.places or any(parameter.name in keywords for parameter in self.parameters[: len(args)]):
            self._refuse(f"{self.name}() got too many positional arguments, or one twice.")
        if self.has_formula and args and (np.ndim(args[0]) == 0 or np.shape(args[0])[1:] not in ((), (1,))):
            self._refuse("The first argument must be one column of durations, or a frame; not fit(X, y).")
        return self._without(keywords, self.own_keywords)

    def _without(self, keywords: Mapping[str, Any], misplaced: set[str]) -> dict[str, Any]:
        for name in misplaced.intersection(keywords):
            if keywords[name] is not None:
                self._refuse(f"`{name}` belongs to the other form of {self.name}.")
        for name in self.refused:
            if keywords.get(name) is not None:
                raise UnsupportedError(*self.refused[name])
        return {name: value for name, value in keywords.items() if name not in misplaced and name not in self.refused}

    def read(
        self, fitter: Any, args: Sequence[Any], keywords: Mapping[str, Any], reserved: Sequence[Any] = ()
    ) -> dict[str, Any]:
        """Turn a call in this form into the keywords of the column form. No `reserved` column becomes a covariate."""
        keywords = dict(keywords)
        if "strata_col" in self.stands_for and keywords.get("strata_col") is None:
            # lifelines says `strata`, in `fit` or in the constructor.
            strata = keywords.pop("strata", None)
            keywords["strata_col"] = vars(fitter).get("strata") if strata is None else strata
        keywords = self._without(keywords, self.other_keywords)
        try:
            given = self.signature.bind(*args, **keywords).arguments
        except TypeError as error:
            self._refuse(f"After a frame, {self.name} takes column names: {error}.")
        table = as_table(given.pop("df"))
        assert table is not None

        columns, used = {}, list(reserved)
        for name, value in given.items():
            is_required = self.signature.parameters[name].default is inspect.Parameter.empty
            if name not in self.own_keywords or name == "formula":
                column = value
            elif (value is None and is_required) or (name not in _SEVERAL and np.ndim(value)):
                self._refuse(f"After a frame, `{name}` must be the name of a column; not fit(X, y).")
            elif name in _SEVERAL and (name != "values_col" or np.ndim(value)):
                column = columns_of(table, value, name)
                used += name_list(value)
            else:
                column = column_of(table, value, name)
                used.append(value)
            columns[self.stands_for[name]] = column
        if self.has_formula:
            # With no formula, or for its ".", the covariates are the columns with no other job. A formula may name any
            # column but the outcome.
            formula = given.get("formula")
            outcome = [given.get(name) for name in list(self.stands_for)[:2]]
            others = [name for name in used if formula is None or not mentions(formula, name)]
            columns["X"] = OtherColumns(table.without([*outcome, *others]), formula)
        if not mentions(given.get("formula"), "count"):
            check_counts_are_used(table, given.get("duration_col"), given.get("event_col"), used)
        return columns

    def describe(self, method: Callable[..., Any]) -> None:
        """Add this form to what `help` shows of the method. Types are left out, as one ArrayLike fills three lines."""
        plain = [own.replace(annotation=own.empty) for own in inspect.signature(method).parameters.values()]
        more = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name in self.signature.parameters
            if name in self.own_keywords
        ]
        vars(method)["__signature__"] = inspect.Signature([*plain, *more])
        summary, _, rest = inspect.cleandoc(method.__doc__ or "").partition("\n\n")
        form = f"A pandas, Polars or Arrow frame may come first, and names then stand for its columns:\n``{self.name}"
        method.__doc__ = f"{summary}\n\n{form}{self.signature}``.\n\n{rest}"


class _EitherForm(Protocol[P, Fitted]):
    """What an editor sees of a fitter's method."""

    @overload
    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Fitted: ...

    @overload
    def __call__(
        self,
        df: Any,
        duration_col: Hashable = ...,
        event_col: Hashable = None,
        *more: Any,
        group_col: Hashable = None,
        strata_col: Hashable | Sequence[Hashable] = None,
        entry_col: Hashable = None,
        weights_col: Hashable = None,
        cluster_col: Hashable = None,
        subject_col: Hashable = None,
        formula: str | None = None,
        **options: Any,
    ) -> Fitted: ...


class _Method(Protocol[P]):
    frame_form: FrameForm

    @overload
    def __get__(self, fitter: None, owner: Any = None) -> "_Method[P]": ...

    @overload
    def __get__(self, fitter: S, owner: Any = None) -> _EitherForm[P, S]: ...


def _with_form(method: Callable[..., Any], has_formula: bool) -> Any:
    form = FrameForm(method, has_formula)

    @functools.wraps(method)
    def either_form(self: Any, *args: Any, **keywords: Any) -> Any:
        if form.is_used(args, keywords):
            return method(self, **form.read(self, args, keywords))
        return method(self, *args, **form.as_columns(args, keywords))

    form.describe(either_form)
    vars(either_form)["frame_form"] = form
    return either_form


def refuses(*names: str, cause: str, remedy: str) -> Callable[[F], F]:
    """Name columns that similar fitters take and this method does not. Passing one is an error that says what to do."""

    def mark(method: F) -> F:
        vars(method)["refused"] = dict.fromkeys(names, (cause, remedy))
        return method

    return mark


def takes_frames(method: Callable[Concatenate[Any, P], Any]) -> _Method[P]:
    """Give a method that takes columns its frame form."""
    return cast(_Method[P], _with_form(method, has_formula=False))


def takes_formulas(method: Callable[Concatenate[Any, P], Any]) -> _Method[P]:
    """Do the same for a regression, whose X is then a formula's, or else every other column."""
    return cast(_Method[P], _with_form(method, has_formula=True))
