"""The Kaplan–Meier product, and the running sums that the solvers share. All work along the last axis."""

import numpy as np

from elsurv._types import Array


def from_end(values: Array) -> Array:
    """Return the reverse cumulative sum: the sum of each value and all those after it."""
    return np.add.accumulate(values[..., ::-1], axis=-1)[..., ::-1]


def kaplan_meier(hazard: Array) -> Array:
    """Return the survival just after each discrete hazard: Sᵢ = Π (1 − hⱼ) over j ≤ i (Kaplan and Meier 1958)."""
    return np.multiply.accumulate(1.0 - hazard, axis=-1)


def lagged(values: Array, first: float) -> Array:
    """Shift the values one position later, and put `first` in front. With `first` = 1, this turns S(t) into S(t−)."""
    moved = np.empty_like(values)
    moved[..., :1] = first
    moved[..., 1:] = values[..., :-1]
    return moved


def masses(hazard: Array) -> Array:
    """Return the probability masses pᵢ = hᵢ Sᵢ₋₁ of the distribution that has the discrete hazards h."""
    return np.asarray(hazard * lagged(kaplan_meier(hazard), 1.0))


def restarting_cumsum(values: Array, first: Array) -> Array:
    """Return cumulative sums of (n,) values that restart wherever the mask `first` is true, as `first[0]` must be."""
    total = values.cumsum()
    starts = first.nonzero()[0]
    before = total[starts] - values[starts]
    sums: Array = total - before.repeat(np.concatenate([starts[1:], [len(values)]]) - starts)
    return sums
