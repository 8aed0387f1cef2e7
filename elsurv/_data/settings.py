"""Checks on the arguments that are not columns, and on the size and the rank of a model.

A function that is named after a kind of value, such as `number` or `choice`, takes the user's `value` and the `name` of
the argument. It returns the value as a plain Python type, or raises an error that names the argument.
"""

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
"""The most components that a parameter may have, and the most covariates or groups that a model may have."""
MAX_PREDICTED = 100_000_000
"""The most numbers that one prediction may need."""
# A column is redundant if no more than this fraction of its length lies outside the span of the earlier columns.
_COLLINEARITY_TOLERANCE = 1e-9
# Columns are clearly independent if the smallest eigenvalue of their correlation matrix is above this.
_SAFE_EIGENVALUE = 1e-6


def number(value: Any, name: str, *, finite: bool = True) -> float:
    """Read a real number, which must not be a boolean or NaN. It may be infinite only if `finite` is False."""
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
    """Read a number that is strictly between 0 and 1."""
    if not 0 < number(value, name) < 1:
        raise ValueError(f"`{name}` must be strictly between 0 and 1, not {value}. Write 10% as 0.1.")
    return float(value)


def positive(value: Any, name: str, *, may_be_zero: bool = False) -> float:
    if number(value, name) < 0 or (value == 0 and not may_be_zero):
        raise ValueError(f"`{name}` must be {'0 or more' if may_be_zero else 'positive'}, not {value}.")
    return float(value)


def whole_number(value: Any, name: str, least: int) -> int:
    """Read a whole number that is no smaller than `least`."""
    if number(value, name) % 1 or value < least:
        raise ValueError(f"`{name}` must be a whole number from {least}, not {value}.")
    return int(value)


def worker_count(n_jobs: Any) -> int | None:
    """Read `n_jobs`, which is None or a whole number other than 0. A negative one counts back from all the cores."""
    if n_jobs is not None and (number(n_jobs, "n_jobs") % 1 or not n_jobs):
        raise ValueError(f"`n_jobs` must be None, a number of workers, or -1 for one on every core, not {n_jobs}.")
    return None if n_jobs is None else int(n_jobs)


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
    """Read a string that must be one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, options))}, not {value!r:.60}.")
    return value


def text(value: Any, name: str) -> str | None:
    """Read a string, or None."""
    if value is not None and not isinstance(value, str):
        raise TypeError(f"`{name}` must be text, not {value!r:.60}.")
    return value


def boolean(value: Any, name: str) -> bool:
    """Read True or False. Other values that Python would treat as true or false are refused."""
    if not isinstance(value, (bool, np.bool_)):
        raise TypeError(f"`{name}` must be True or False, not {value!r:.60}.")
    return bool(value)


def points(values: Any, name: str, *, allow: float | None = None) -> Array:
    """Read one number or several, as a new one-dimensional array. `allow` is an infinity that they may include."""
    return numbers(np.atleast_1d(values) if np.ndim(values) == 0 else values, name, allow=allow).copy()


def window(start: Any, stop: Any) -> tuple[float | None, float | None]:
    """Read the two ends of an interval of time, each of which may be None or infinite."""
    return (
        None if start is None else number(start, "start", finite=False),
        None if stop is None else number(stop, "stop", finite=False),
    )


def check_size(count: int, what: str, remedy: str = "Use fewer.") -> None:
    """Refuse more than `MAX_COMPONENTS` of something. `what` is its name in the plural, for the message."""
    if count > MAX_COMPONENTS:
        raise UnsupportedError(f"There are {count} {what}, and the limit is {MAX_COMPONENTS}.", remedy)


def check_width(values: Any, what: str) -> None:
    """Refuse a frame or an array that has too many columns, before any of them is read."""
    shape: Sequence[int] = getattr(values, "shape", ())
    if len(shape) == 2:
        check_size(shape[1], what)


def check_prediction_size(numbers: int) -> None:
    if numbers > MAX_PREDICTED:
        raise UnsupportedError(
            f"This prediction needs {numbers:,} numbers, and the limit is {MAX_PREDICTED:,}.",
            "Give fewer `times`, or predict for some rows of `X` at a time.",
        )


def position(name: Any, names: Sequence[Any]) -> int:
    """Return the index of the component called `name` among the `names` of a parameter's components."""
    if name not in names:
        raise ValueError(f"There is no component {name!r}. The names are {listed(names)}.")
    return list(names).index(name)


def _null_values(theta: Any) -> Array:
    """Read the null values of a parameter. They may be infinite, as an estimate or a limit can be."""
    given = theta.tolist() if isinstance(theta, np.ndarray) and theta.dtype == float else theta
    floats = given if type(given) is list else [given]
    if all(isinstance(value, float) and not math.isnan(value) for value in floats):  # Nothing is left to check.
        return np.array(floats)
    # `points` refuses infinities, so they are set aside while the other values are checked.
    values = np.atleast_1d(np.array(theta, dtype=object))
    is_infinite = (values == np.inf) | (values == -np.inf)
    checked = points(np.where(is_infinite, 0, values), "theta")
    checked[is_infinite.ravel()] = values[is_infinite]
    return checked


def null_hypothesis(theta: Any, names: Sequence[Any]) -> tuple[Array, list[int]]:
    """Read a null hypothesis about a parameter whose components have these `names`.

    `theta` is either a value for every component, or a dict or Series that gives values to some components by name. The
    result is the null values, and the increasing indices of the components that they fix.
    """
    if isinstance(theta, pd.Series) and not (isinstance(theta.index, pd.RangeIndex) and len(theta) == len(names)):
        theta = theta.to_dict()
    if isinstance(theta, Mapping):
        if not theta:
            raise ValueError(f"`theta` is empty. Name at least one of {listed(names)}.")
        fixed = sorted(position(name, names) for name in theta)
        return _null_values([theta[names[j]] for j in fixed]), fixed
    values = _null_values(theta)
    if len(values) != len(names):
        raise ValueError(
            f"`theta` has {len(values)} value(s) but there are {len(names)} component(s): {listed(names)}. "
            "Give a value for each, or a dict of some names."
        )
    return values, list(range(len(names)))


def may_be_collinear(products: Array) -> Array:
    """Screen matrices X for collinearity, from their (..., q, q) cross-products X′X.

    The result has shape (...), and is False where the columns of X are clearly independent. The test is on the smallest
    eigenvalue of X′X, scaled to have a unit diagonal. It is cheap, but too coarse to prove collinearity, which
    `redundant_columns` decides.
    """
    length = np.sqrt(products.diagonal(axis1=-2, axis2=-1))
    correlation = products / length[..., None] / length[..., None, :]
    correlation[~np.isfinite(correlation).all(axis=(-2, -1))] = 0  # A column of zeros, or overflow, fails the screen.
    return np.asarray(np.linalg.eigvalsh(correlation)[..., 0] <= _SAFE_EIGENVALUE)


def redundant_columns(matrix: Array) -> Array:
    """Return a (q,) mask of the columns of an (n, q) matrix that are linear combinations of earlier columns.

    In the QR decomposition of the matrix, |Rⱼⱼ| is the length of the residual of column j after regression on the
    earlier columns. A column is redundant if that is a negligible fraction of its own length.
    """
    if not may_be_collinear(matrix.T @ matrix):
        return np.zeros(matrix.shape[1], dtype=bool)
    scale = np.abs(matrix).max(axis=0)
    scaled = matrix / np.where(scale > 0, scale, 1)
    is_redundant = np.zeros(matrix.shape[1], dtype=bool)
    # A redundant column spoils the decomposition of those after it, so only the first is removed in each pass.
    while True:
        kept = np.flatnonzero(~is_redundant)
        residual_length = np.zeros(len(kept))  # With more columns than rows, the last ones have no residual.
        diagonal = np.abs(np.diagonal(np.linalg.qr(scaled[:, kept], mode="r")))
        residual_length[: len(diagonal)] = diagonal
        negligible = kept[residual_length <= _COLLINEARITY_TOLERANCE * np.linalg.norm(scaled[:, kept], axis=0)]
        is_redundant[negligible[:1]] = True
        if not len(negligible) or is_redundant.all():
            return is_redundant


def check_independent(matrix: Array, names: Sequence[Any], what: str) -> None:
    """Refuse a matrix with linearly dependent columns. The message uses their `names`, and calls them all `what`."""
    if matrix.shape[1] > 1 and (redundant := redundant_columns(matrix)).any():
        name = names[int(redundant.argmax())]
        raise NotEstimableError(
            f"The {what} are collinear on these data: {name!r} is redundant, being constant or a combination of those "
            "before it.",
            basis_remedy(name) or "Remove it.",
        )


def basis_remedy(name: Any) -> str | None:
    """Return the remedy for a redundant column of a spline or polynomial basis, which cannot be removed alone."""
    if str(name).startswith(("cr(", "cc(", "cs(")) and "constraints" not in name:  # These columns sum to 1.
        return "Give the spline constraints='center'."
    if str(name).startswith(("bs(", "cr(", "cc(", "cs(")):
        return "Tied values can put a knot on another or on the boundary. Lower `df`, or give the spline its `knots`."
    if str(name).startswith("poly("):
        return "Lower the degree, which must be less than the number of distinct values."
    return None
