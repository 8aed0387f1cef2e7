"""The likelihoods: arrays in, arrays out. This package imports numpy and scipy only.

Callers run it under ``np.errstate(all="ignore")``: infinities mark poles and are tested for, never trapped.
"""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


class NotConverged(ArithmeticError):
    """A solver stopped short of its answer. The fitters turn this into lifelines' ConvergenceError."""


def from_end(values: Array) -> Array:
    """Return the sum of each value and those after it, along the last axis."""
    return values[..., ::-1].cumsum(axis=-1)[..., ::-1]
