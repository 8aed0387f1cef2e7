"""Checks on the arguments that are not columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from elsurv._data.columns import listed, numbers
from elsurv._errors import NotEstimableError, UnsupportedError
from elsurv._types import Array

MAX_COMPONENTS = 200
MAX_PREDICTED = 100_000_000
_COLLINEAR = 1e-9  # A column with less than this share of its length outside the span of the others is redundant.
_CLEARLY_INDEPENDENT = 1e-6  # A smallest eigenvalue of the correlations above this needs no closer look.


def number(value: Any, name: str, *, finite: bool = True) -> float:
    if type(value) is not float and (not isinstance(value, Real) or isinstance(value, bool | np.timedelta64)):
        raise TypeError(f"`{name}` must be a number, not {value!r:.60}.")
    if math.isnan(value) or (finite and math.isinf(value)):
        raise ValueError(f"`{name}` must be a finite number, not {value}.")
    return float(value)


def check_alpha(alpha: Any) -> float:
    value = number(alpha, "alpha")
    if not 0 < value <= 0.5:
        raise ValueError(f"`alpha` must be in (0, 0.5], not {alpha}. It is one minus the level: 0.05 gives 95%.")
    return value


def proportion(value: Any, name: str) -> float:
    if not 0 < number(value, name) < 1:
        raise ValueError(f"`{name}` must be strictly between 0 and 1, not {value}. Write 10% as 0.1.")
    return float(value)


def positive(value: Any, name: str, *, may_be_zero: bool = False) -> float:
    if number(value, name) < 0 or (value == 0 and not may_be_zero):
        raise ValueError(f"`{name}` must be {'0 or more' if may_be_zero else 'positive'}, not {value}.")
    return float(value)


def whole(value: Any, name: str, least: int) -> int:
    if number(value, name) % 1 or value < least:
        raise ValueError(f"`{name}` must be a whole number from {least}, not {value}.")
    return int(value)


def check_random_state(state: Any) -> None:
    is_generator = isinstance(state, np.random.Generator | np.random.RandomState)
    if not (state is None or is_generator or (isinstance(state, Integral) and int(state) >= 0)):
        raise ValueError(
            f"`random_state` must be None, a whole number from 0, or a numpy Generator, not {state!r:.60}."
        )


def seed_from(state: Any) -> int:
    """Draw a seed from a user's `random_state`."""
    check_random_state(state)
    source = state if isinstance(state, np.random.RandomState) else np.random.default_rng(state)
    return int.from_bytes(source.bytes(8))


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r:.60}.")
    return value


def text(value: Any, name: str) -> str | None:
    if value is not None and not isinstance(value, str):
        raise TypeError(f"`{name}` must be text, not {value!r:.60}.")
    return value


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"`{name}` must be True or False, not {value!r:.60}.")
    return bool(value)


def points(values: Any, name: str, *, allow: float | None = None) -> Array:
    """Read one number or several, as a new array."""
    return numbers(np.atleast_1d(values) if np.ndim(values) == 0 else values, name, allow=allow).copy()


def check_size(count: int, what: str, remedy: str = "Use fewer.") -> None:
    if count > MAX_COMPONENTS:
        raise UnsupportedError(f"There are {count} {what}, and the limit is {MAX_COMPONENTS}.", remedy)


def check_prediction_size(numbers: int) -> None:
    if numbers > MAX_PREDICTED:
        raise UnsupportedError(
            f"This prediction needs {numbers:,} numbers, and the limit is {MAX_PREDICTED:,}.",
            "Give fewer `times`, or predict for some rows of `X` at a time.",
        )


def position(name: Any, names: Sequence[Any]) -> int:
    if name not in names:
        raise ValueError(f"There is no component {name!r}. The names are {listed(names)}.")
    return list(names).index(name)


def _null_values(theta: Any) -> Array:
    """Read values of a parameter, which may be infinite, as an estimate or a limit can be."""
    given = theta.tolist() if isinstance(theta, np.ndarray) and theta.dtype == float else theta
    floats = given if type(given) is list else [given]
    if all(isinstance(value, float) and not math.isnan(value) for value in floats):  # Nothing is left to check.
        return np.array(floats)
    values = np.atleast_1d(np.array(theta, dtype=object))
    infinite = (values == np.inf) | (values == -np.inf)
    finite = points(np.where(infinite, 0, values), "theta")
    finite[infinite.ravel()] = values[infinite]
    return finite


def hypothesis(theta: Any, names: Sequence[Any]) -> tuple[Array, list[int]]:
    """Read a null value, as a vector or by name, and return it with the positions that it fixes."""
    if isinstance(theta, pd.Series) and not (isinstance(theta.index, pd.RangeIndex) and len(theta) == len(names)):
        theta = theta.to_dict()
    if isinstance(theta, Mapping):
        if not theta:
            raise ValueError(f"`theta` is empty. Name at least one of {listed(names)}.")
        which = sorted(position(name, names) for name in theta)
        return _null_values([theta[names[j]] for j in which]), which
    values = _null_values(theta)
    if len(values) != len(names):
        raise ValueError(
            f"`theta` has {len(values)} value(s) but there are {len(names)} component(s): {listed(names)}. "
            "Give a value for each, or a dict of some names."
        )
    return values, list(range(len(names)))


def may_be_collinear(products: Array) -> Array:
    """Mark the matrices X that need a closer look, from their (..., q, q) products X′X."""
    length = np.sqrt(products.diagonal(axis1=-2, axis2=-1))
    correlation = products / length[..., None] / length[..., None, :]
    correlation[~np.isfinite(correlation).all(axis=(-2, -1))] = 0
    return np.asarray(np.linalg.eigvalsh(correlation)[..., 0] <= _CLEARLY_INDEPENDENT)


def redundant_columns(matrix: Array) -> Array:
    """Mark the columns that are combinations of those before them."""
    if not may_be_collinear(matrix.T @ matrix):
        return np.zeros(matrix.shape[1], dtype=bool)
    scale = np.abs(matrix).max(axis=0)
    unit = matrix / np.where(scale > 0, scale, 1)
    redundant = np.zeros(matrix.shape[1], dtype=bool)
    while True:  # A redundant column spoils the factors of those after it, so it is taken out before they are judged.
        kept = np.flatnonzero(~redundant)
        left = np.zeros(len(kept))
        diagonal = np.abs(np.diagonal(np.linalg.qr(unit[:, kept], mode="r")))
        left[: len(diagonal)] = diagonal
        found = kept[left <= _COLLINEAR * np.linalg.norm(unit[:, kept], axis=0)]
        redundant[found[:1]] = True
        if not len(found) or redundant.all():
            return redundant


def check_independent(matrix: Array, names: Sequence[Any], what: str) -> None:
    """Refuse a matrix in which a column is a combination of those before it."""
    if matrix.shape[1] > 1 and (redundant := redundant_columns(matrix)).any():
        raise NotEstimableError(
            f"The {what} are collinear on these data: {names[int(redundant.argmax())]!r} is redundant, "
            "being constant or a combination of those before it.",
            "Remove it.",
        )


def check_width(values: Any, what: str) -> None:
    """Refuse too many columns before any is read."""
    shape: Sequence[int] = getattr(values, "shape", ())
    if len(shape) == 2:
        check_size(shape[1], what)


def window(start: Any, stop: Any) -> tuple[float | None, float | None]:
    """Read the two ends of a stretch of time, each of which may be None or infinite."""
    return (
        None if start is None else number(start, "start", finite=False),
        None if stop is None else number(stop, "stop", finite=False),
    )
