"""The decorators that let a method such as `fit` take a frame and column names, in place of the columns.

A fitter's method is written once, in its *column form*, and a decorator adds the *frame form*:

    fit(durations, events, groups=arm)          # The column form
    fit(df, "time", "died", group_col="arm")    # The frame form

`FrameForm` derives the second signature from the first, and translates each call, so that the method itself only ever
receives columns. `takes_frames` and `takes_formulas` are the decorators.
"""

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

_FRAME_ARGUMENTS = {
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
"""For each argument that takes a column, the argument of the frame form that takes the column's name."""
_LIST_ARGUMENTS = ("strata_col", "values_col", "covariates")
"""The arguments of the frame form that take either one name or a list of names."""


class FrameForm:
    """The frame form of one method: its signature, and the translation of its calls into the column form.

    Attributes
    ----------
    name : str
        The name of the method.
    has_formula : bool
        Whether the method is a regression, whose `X` comes from a `formula`. Otherwise any `X` is named by
        `covariates`.
    parameters : list of inspect.Parameter
        The parameters of the column form, without `self`.
    n_positional : int
        How many of those may be passed by position.
    signature : inspect.Signature
        The signature of the frame form.
    stands_for : dict
        For each argument of the frame form, the argument of the column form that it becomes.
    frame_only_keywords, column_only_keywords : set of str
        The arguments that belong to only one of the two forms.
    refused : dict
        The cause and the remedy for each argument, in either form, that the decorator `refuses` has named.
    """

    def __init__(self, method: Callable[..., Any], has_formula: bool) -> None:
        self.name = method.__name__
        self.has_formula = has_formula
        self.parameters = list(inspect.signature(method).parameters.values())[1:]
        self.n_positional = sum(parameter.kind is not parameter.KEYWORD_ONLY for parameter in self.parameters)
        frame_arguments = _FRAME_ARGUMENTS | {"X": "formula" if has_formula else "covariates"}
        self.stands_for: dict[str, str] = {}
        parameters = [inspect.Parameter("df", inspect.Parameter.POSITIONAL_OR_KEYWORD)]
        for parameter in self.parameters:
            name = frame_arguments.get(parameter.name, parameter.name)
            if name not in self.stands_for:  # `events` and `event_observed` both become `event_col`.
                self.stands_for[name] = parameter.name
                parameters.append(parameter.replace(name=name, annotation=parameter.empty))
        self.signature = inspect.Signature(parameters)
        column_names = {parameter.name for parameter in self.parameters}
        self.frame_only_keywords = self.signature.parameters.keys() - column_names
        self.column_only_keywords = column_names - self.signature.parameters.keys()
        refused: Mapping[str, tuple[str, str]] = getattr(method, "refused", {})
        self.refused = {**refused, **{_FRAME_ARGUMENTS[name]: reason for name, reason in refused.items()}}

    def _refuse(self, fault: str) -> NoReturn:
        """Raise a TypeError that says what is wrong with a call, and shows how to write it in each form."""
        pairs = [(name, column) for name, column in self.stands_for.items() if name != column]
        n_by_position = min(self.n_positional, 2)
        column_call = [column if i < n_by_position else f"{column}=..." for i, (_, column) in enumerate(pairs)]
        frame_call = [repr(name) if i < n_by_position else f"{name}=..." for i, (name, _) in enumerate(pairs)]
        raise TypeError(
            f"{fault} Call {self.name}({', '.join(column_call)}) with columns, "
            f"or {self.name}(df, {', '.join(frame_call)}) with a frame and names."
        )

    def is_used(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> bool:
        """Say whether a call is in the frame form.

        It is if it starts with a frame, and either goes on to name columns or is a regression's. Otherwise a frame in
        first position is taken as data, so that a frame of one column can serve as that column.
        """
        if as_table(args[0] if args else keywords.get("df")) is None:
            return False
        has_name = len(args) > 1 and args[1] is not None and pd.api.types.is_scalar(args[1])
        has_keyword = any(keywords.get(name) is not None for name in self.frame_only_keywords)
        return self.has_formula or has_name or has_keyword or len(args) > self.n_positional

    def as_columns(self, args: Sequence[Any], keywords: Mapping[str, Any]) -> Mapping[str, Any]:
        """Check a call that is in the column form, and return its keywords."""
        if len(args) > self.n_positional:
            self._refuse(f"{self.name}() got too many positional arguments.")
        for parameter, value in zip(self.parameters, args, strict=False):
            if parameter.name in keywords:
                self._refuse(f"{self.name}() got `{parameter.name}` twice.")
            if parameter.name in self.refused and value is not None:
                raise UnsupportedError(*self.refused[parameter.name])
        if self.has_formula and args and (np.ndim(args[0]) == 0 or np.shape(args[0])[1:] not in ((), (1,))):
            self._refuse("The first argument must be one column of durations, or a frame; not fit(X, y).")
        return self._check_keywords(keywords, self.frame_only_keywords)

    def _check_keywords(self, keywords: Mapping[str, Any], misplaced: set[str]) -> dict[str, Any]:
        """Refuse the keywords that are `misplaced`, being of the other form, or `refused`, and return the rest.

        Such a keyword is simply dropped if its value is None.
        """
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
        """Translate a call in the frame form into the keywords of the column form.

        `reserved` names columns that the caller uses for something else, and which must not become covariates.
        """
        keywords = dict(keywords)
        if "strata_col" in self.stands_for and keywords.get("strata_col") is None:
            # lifelines calls this argument `strata`, and takes it either in `fit` or in the constructor.
            strata = keywords.pop("strata", None)
            keywords["strata_col"] = vars(fitter).get("strata") if strata is None else strata
        keywords = self._check_keywords(keywords, self.column_only_keywords)
        try:
            given = self.signature.bind(*args, **keywords).arguments
        except TypeError as error:
            self._refuse(f"After a frame, {self.name} takes column names: {error}.")
        table = as_table(given.pop("df"))
        assert table is not None

        # Replace each name by its column. Options, and the formula, pass through as they are.
        columns, used = {}, list(reserved)
        for name, value in given.items():
            is_required = self.signature.parameters[name].default is inspect.Parameter.empty
            if name not in self.frame_only_keywords or name == "formula":
                column = value
            elif (value is None and is_required) or (name not in _LIST_ARGUMENTS and np.ndim(value)):
                self._refuse(f"After a frame, `{name}` must be the name of a column; not fit(X, y).")
            elif name in _LIST_ARGUMENTS and (name != "values_col" or np.ndim(value)):
                column = columns_of(table, value, name)
                used += name_list(value)
            else:
                column = column_of(table, value, name)
                used.append(value)
            columns[self.stands_for[name]] = column
        if self.has_formula:
            # With no formula, or for a formula's ".", the covariates are the columns that no argument has named. A
            # formula may also use a named column explicitly, unless it is part of the outcome.
            formula = given.get("formula")
            outcome = [given.get(name) for name in list(self.stands_for)[:2]]
            not_covariates = [name for name in used if formula is None or not mentions(formula, name)]
            columns["X"] = OtherColumns(table.without([*outcome, *not_covariates]), formula)
        if not mentions(given.get("formula"), "count"):
            check_counts_are_used(table, given.get("duration_col"), given.get("event_col"), used)
        return columns

    def add_to_help(self, method: Callable[..., Any]) -> None:
        """Add the frame form to the signature and the docstring that `help` shows for the method.

        The type annotations are left out, since one ArrayLike expands to three lines.
        """
        unannotated = [
            parameter.replace(annotation=parameter.empty) for parameter in inspect.signature(method).parameters.values()
        ]
        frame_only = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None)
            for name in self.signature.parameters
            if name in self.frame_only_keywords
        ]
        vars(method)["__signature__"] = inspect.Signature([*unannotated, *frame_only])
        summary, _, rest = inspect.cleandoc(method.__doc__ or "").partition("\n\n")
        form = f"A pandas, Polars or Arrow frame may come first, and names then stand for its columns:\n``{self.name}"
        method.__doc__ = f"{summary}\n\n{form}{self.signature}``.\n\n{rest}"


class _EitherForm(Protocol[P, Fitted]):
    """The type of a decorated method once it is bound to a fitter. It shows both forms to editors and type checkers."""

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


class _DecoratedMethod(Protocol[P]):
    """The type of a decorated method as an attribute of its class. Binding it to a fitter gives an `_EitherForm`."""

    frame_form: FrameForm

    @overload
    def __get__(self, fitter: None, owner: Any = None) -> "_DecoratedMethod[P]": ...

    @overload
    def __get__(self, fitter: S, owner: Any = None) -> _EitherForm[P, S]: ...


def _add_frame_form(method: Callable[..., Any], has_formula: bool) -> Any:
    """Wrap a method so that it accepts both forms. The wrapper keeps its `FrameForm` as the attribute `frame_form`."""
    form = FrameForm(method, has_formula)

    @functools.wraps(method)
    def either_form(self: Any, *args: Any, **keywords: Any) -> Any:
        if form.is_used(args, keywords):
            return method(self, **form.read(self, args, keywords))
        return method(self, *args, **form.as_columns(args, keywords))

    form.add_to_help(either_form)
    vars(either_form)["frame_form"] = form
    return either_form


def refuses(*names: str, cause: str, remedy: str) -> Callable[[F], F]:
    """Return a decorator that names column arguments which similar fitters take, and this method does not.

    Passing one then raises an `UnsupportedError` with this `cause` and `remedy`, and not Python's bare TypeError. The
    decorator must be applied before, that is written below, `takes_frames` or `takes_formulas`.
    """

    def decorate(method: F) -> F:
        vars(method)["refused"] = dict.fromkeys(names, (cause, remedy))
        return method

    return decorate


def takes_frames(method: Callable[Concatenate[Any, P], Any]) -> _DecoratedMethod[P]:
    """Decorate a method that takes columns, so that it also takes a frame and column names."""
    return cast(_DecoratedMethod[P], _add_frame_form(method, has_formula=False))


def takes_formulas(method: Callable[Concatenate[Any, P], Any]) -> _DecoratedMethod[P]:
    """Decorate a regression's method as `takes_frames` does. Its `X` is then a formula's, or else all other columns."""
    return cast(_DecoratedMethod[P], _add_frame_form(method, has_formula=True))
