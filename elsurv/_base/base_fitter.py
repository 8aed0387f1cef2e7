"""What every fitter has, whatever it estimates: settings, a fitted state, and pickling."""

import contextlib
import copy
import functools
import inspect
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NoReturn, Self, TypeVar, get_args

import pandas as pd

from elsurv._data.settings import check_alpha, check_random_state, choice, seed_from
from elsurv._errors import (
    DataWarning,
    Note,
    NotFittedError,
    UnsupportedError,
    collected_warnings,
    numerical_errors,
    warn,
)
from elsurv._inference.calibration import Bootstrap, Calibration, Exact
from elsurv._types import Array, CalibrationName
from elsurv.reporting._printer import Printable
from elsurv.reporting._progress import progress

M = TypeVar("M")
T = TypeVar("T")

INTERVAL_COLUMNS = ("estimate", "lower", "upper")


class Unavailable(NotImplementedError, AttributeError, ValueError):
    """A member that this fitter does not have. As an AttributeError it makes `hasattr` false."""


class _UnavailableMember(property):
    """A member that lifelines' class or a similar fitter has, and this one lacks. Reading it says what to use."""


def mark_unavailable(owner: type, names: str, instead: str) -> None:
    """Have each of some members of a class raise an error that says what to use `instead`, and hide it from `dir`."""

    def member(name: str) -> _UnavailableMember:
        def refuse(self: Any) -> NoReturn:
            raise Unavailable(f"{type(self).__name__} has no `{name}`. {instead}")

        return _UnavailableMember(refuse)

    for name in names.split():
        setattr(owner, name, member(name))


def _available(owner: object, names: Iterable[str]) -> list[str]:
    """Leave out the names that `mark_unavailable` has given to a fitter or to its class."""
    return [name for name in names if not isinstance(inspect.getattr_static(owner, name, None), _UnavailableMember)]


class _FitterClass(type):
    """The type of the fitters' classes, which lets `dir` and `help` of a class list only the members that work."""

    def __dir__(cls) -> list[str]:
        return _available(cls, super().__dir__())


@functools.lru_cache(maxsize=256, typed=True)
def _index(*names: Any) -> pd.Index:
    return pd.Index(names, tupleize_cols=False)


def labelled_frame(values: Array, rows: Sequence[Any], columns: Sequence[str]) -> pd.DataFrame:
    """Label a copy of a small array. Building an Index costs as much as an interval, so indexes are cached."""
    return pd.DataFrame(values.copy(), index=_index(*rows).view(), columns=_index(*columns).view(), copy=False)


def limit_columns(label: Any, alpha: float) -> list[str]:
    """Return lifelines' names for the columns of the lower and upper limits, such as "KM_estimate_lower_0.95"."""
    level = f"{1 - alpha:g}"
    return [f"{label}_lower_{level}", f"{label}_upper_{level}"]


@dataclass(kw_only=True)
class FittedState(Generic[M]):
    """Everything that one call to `fit` leaves behind. It is replaced whole, so a failed refit changes nothing."""

    model: M
    alpha: float
    label: Any
    notes: list[Note]
    """The warnings so far, which the printed page repeats."""
    timeline: Array | None = None
    """The times at which the user asked for a curve to be shown."""
    ci_labels: list[str] | None = None
    """The user's names for the columns of the lower and upper limits."""
    sub_fits: Mapping[Any, Any] = field(default_factory=dict)
    """Fits that are kept beside the model: a fitter for each failure mode or group, or a curve for each contrast."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """Results that were computed on first use. All can be computed again from the other fields."""


def lazy(method: Callable[[Any], T]) -> Callable[[Any], T]:
    """Compute a result on first use, and keep it until the next fit."""

    @functools.wraps(method)
    def wrapper(self: "BaseFitter[Any]") -> T:
        cache = self._fitted.cache
        if method.__name__ not in cache:
            cache[method.__name__] = method(self)
        result: T = cache[method.__name__]
        return result

    return wrapper


@contextlib.contextmanager
def computing(title: str, notes: list[Note] | None = None) -> Iterator[list[Note]]:
    """Run a computation for the user, under a progress bar with this `title`.

    Inside it, numpy's warnings about infinities and NaN are off, as the solvers check for those themselves. elsurv's
    own warnings are collected, and each is issued once at the end. They are also added to the list of `notes` that is
    yielded.
    """
    issued = [] if notes is None else notes
    cautions: list[Note] = []
    try:
        with numerical_errors(), progress(title), collected_warnings() as cautions:
            yield issued
    except ValueError:  # Only a mistake in the input is still worth a warning, as it may be the cause.
        cautions = [caution for caution in cautions if caution.kind is DataWarning]
        raise
    finally:
        for caution in dict.fromkeys(cautions):
            issued.append(caution)
            warn(caution.kind, caution.cause, caution.remedy)


class _LostFunction:
    """Stands in for a lambda or local function in a fitted object's pickle, which holds its values instead."""

    def __repr__(self) -> str:
        return "<function left out of the pickle>"

    def __call__(self, *args: Any) -> NoReturn:
        raise ValueError(
            "The estimand was a lambda or a local function, so the pickle kept only its values on the fitted data. "
            "To fit again, give it anew with set_params."
        )


def _picklable(value: Any) -> Any:
    """Return an estimand, or a list of them, with a stand-in for each that pickle cannot store."""
    if isinstance(value, list | tuple):
        return type(value)(map(_picklable, value))
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return _LostFunction()
    return value


class BaseFitter(Printable, Generic[M], metaclass=_FitterClass):
    """The base of every fitter. `M` is the type of the model that it fits.

    It follows scikit-learn's conventions. The constructor only stores and checks its arguments, which are the settings.
    A `fit` method does its work inside `_fitting`, and ends by calling `_keep`. Results are read from the stored
    `FittedState`, and most are computed on first use.
    """

    alpha: float
    _default_label = "EL_estimate"
    _fit: FittedState[M] | None = None
    _calibrations: tuple[str, ...] = get_args(CalibrationName)
    """The values of the `calibration` setting that this class accepts."""

    def _store(self, arguments: dict[str, Any]) -> None:
        """Keep the constructor's arguments under their own names, as scikit-learn requires, and check them."""
        vars(self).update({name: value for name, value in arguments.items() if name not in ("self", "__class__")})
        self._check_settings()

    def _check_settings(self) -> None:
        """Refuse bad settings. This runs at construction, and again at `fit` in case they have been changed."""
        check_alpha(self.alpha)
        settings = vars(self)
        if settings.get("calibration") == "exact" and "exact" not in self._calibrations:
            raise UnsupportedError(
                f"{type(self).__name__} has no exact limits.",
                "KaplanMeierELFitter has them before any censoring, and ParametricLRFitter with a known shape.",
            )
        if "calibration" in settings:
            choice(settings["calibration"], "calibration", self._calibrations)
        check_random_state(settings.get("random_state"))

    def _calibration(self) -> Calibration:
        """Return the `Calibration` that the settings name."""
        name = vars(self)["calibration"]
        if name == "bootstrap":
            return Bootstrap(seed_from(vars(self)["random_state"]))
        return Exact() if name == "exact" else Calibration(name)

    @property
    def _fitted(self) -> FittedState[M]:
        """The state of the last successful fit."""
        if self._fit is None:
            raise NotFittedError(f"This {type(self).__name__} has no results yet. Call `fit` with your data first.")
        return self._fit

    @property
    def _model(self) -> M:
        return self._fitted.model

    def _alpha(self, alpha: float | None) -> float:
        """Check the `alpha` that was passed to a method, or return the fit's if there was none."""
        return self._fitted.alpha if alpha is None else check_alpha(alpha)

    def _fitting(self) -> contextlib.AbstractContextManager[list[Note]]:
        """Check the settings, which may have been changed by hand, and return the context in which to fit."""
        self._check_settings()
        return computing("Fitting")

    def _keep(
        self,
        model: M,
        notes: list[Note],
        label: Any,
        *,
        alpha: float | None = None,
        timeline: Array | None = None,
        ci_labels: list[str] | None = None,
        sub_fits: Mapping[Any, Any] | None = None,
    ) -> Self:
        """End a fit that has succeeded, by storing its `FittedState`. The label and α default to the constructor's."""
        label = vars(self)["label"] if label is None else label
        self._fit = FittedState(
            model=model,
            alpha=float(alpha or self.alpha),
            label=self._default_label if label is None else label,
            notes=notes,
            timeline=timeline,
            ci_labels=ci_labels,
            sub_fits=sub_fits or {},
        )
        return self

    @classmethod
    @functools.cache
    def _defaults(cls) -> dict[str, Any]:
        return {name: parameter.default for name, parameter in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments, as scikit-learn's estimators do."""
        return {name: vars(self)[name] for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change constructor arguments for the next `fit`. Results already fitted stay as they are."""
        current = self.get_params()
        for name in params.keys() - current.keys():
            raise ValueError(f"{type(self).__name__} has no parameter {name!r}. It has {', '.join(current)}.")
        type(self)(**current | params)
        vars(self).update(params)
        return self

    def __repr__(self) -> str:
        given = {name: repr(value) for name, value in self.get_params().items()}
        changed = [
            f"{name}={given[name]}" for name, default in self._defaults().items() if given[name] != repr(default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __dir__(self) -> list[str]:
        return _available(self, super().__dir__())

    def _warnings(self) -> list[str]:
        """Return the texts of the fit's warnings, which a printed summary repeats."""
        return [note.text for note in self._fitted.notes]

    def _repr_html_(self) -> str | None:
        return None if self._fit is None else super()._repr_html_()

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        if self._fit is not None:
            state.update({name: _picklable(value) for name, value in state.items() if name.endswith("estimand")})
        return state

    # Copies keep their functions, which they would lose by going through __getstate__.

    def __copy__(self) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(vars(self))
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        duplicate = object.__new__(type(self))
        vars(duplicate).update(copy.deepcopy(vars(self), memo))
        return duplicate


mark_unavailable(
    BaseFitter,
    "fit_interval_censoring",
    "Those that have it are the Kaplan-Meier, quantile, mean, two-sample mean and k-sample fitters, and for covariates "
    "ParametricLRFitter, whose Weibull model has proportional hazards.",
)
