"""Checks on the arguments that are not columns."""

import math
from collections.abc import Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from elsurv._core import Array
from elsurv._data.columns import listed, numbers

MAX_COMPONENTS = 200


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


def share(value: Any, name: str) -> float:
    if not 0 < number(value, name) < 1:
        raise ValueError(f"`{name}` must be strictly between 0 and 1, not {value}. Write 10% as 0.1.")
    return float(value)


def choice(value: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r:.60}.")
    return value


def switch(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, not {value!r:.60}.")
    return bool(value)


def points(values: Any, name: str, *, allow: float | None = None) -> Array:
    """Read one number or several, as a new array."""
    return numbers(np.atleast_1d(values) if np.ndim(values) == 0 else values, name, allow=allow).copy()


def check_size(count: int, what: str) -> None:
    if count > MAX_COMPONENTS:
        raise ValueError(f"There are {count} {what}, and the limit is {MAX_COMPONENTS}. Use fewer.")


def position(name: Any, names: Sequence[Any]) -> int:
    if name not in names:
        raise ValueError(f"There is no component {name!r}. The names are {listed(names)}.")
    return list(names).index(name)


def hypothesis(theta: Any, names: Sequence[Any]) -> tuple[Array, list[int]]:
    """Read a null value, as a vector or by name, and return it with the positions that it fixes."""
    if isinstance(theta, pd.Series) and not (isinstance(theta.index, pd.RangeIndex) and len(theta) == len(names)):
        theta = theta.to_dict()
    if isinstance(theta, Mapping):
        if not theta:
            raise ValueError(f"`theta` is empty. Name at least one of {listed(names)}.")
        which = sorted(position(name, names) for name in theta)
        return points([theta[names[j]] for j in which], "theta"), which
    values = points(theta, "theta")
    if len(values) != len(names):
        raise ValueError(
            f"`theta` has {len(values)} value(s) but there are {len(names)} component(s): {listed(names)}. "
            "Give a value for each, or a dict of some names."
        )
    return values, list(range(len(names)))


def check_independent(matrix: Array, names: Sequence[Any], what: str) -> None:
    """Refuse a matrix in which a column is a combination of those before it."""
    if matrix.shape[1] < 2:
        return
    scale = np.abs(matrix).max(axis=0)
    unit = matrix / np.where(scale > 0, scale, 1)
    left = np.zeros(matrix.shape[1])
    diagonal = np.abs(np.diagonal(np.linalg.qr(unit, mode="r")))
    left[: len(diagonal)] = diagonal
    redundant = left <= 1e-9 * np.linalg.norm(unit, axis=0)
    if redundant.any():
        raise ValueError(
            f"The {what} are collinear on these data: {names[int(redundant.argmax())]!r} is redundant, "
            "being constant or a combination of those before it. Remove it."
        )


def check_width(values: Any, what: str) -> None:
    """Refuse too many columns before any is read."""
    shape: Sequence[int] = getattr(values, "shape", ())
    if len(shape) == 2:
        check_size(shape[1], what)
