"""The limiting law of the largest standardised difference between two Kaplan–Meier curves."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from elsurv._types import Array

_BLOCK = 500_000  # Normal numbers that are held at once.
_SEED = 0


class Steps(NamedTuple):
    """The m event times of one curve."""

    time: Array
    """(m,)"""
    variance: Array
    """(m,) What each adds to Greenwood's variance of log S, d / R(R − d)."""
    passed: Array
    """(t,) How many of them there have been by each of the t times at which the curves are compared."""
    sign: int
    """Of the curve's logarithm in the contrast."""


def signed_maxima(first: Steps, second: Steps, draws: int) -> Iterator[Array]:
    """Yield, in blocks, rows of the largest X(t) and the largest −X(t), from a fixed seed.

    X(t) = Σ over the curves of sign × Σⱼ≤ₜ Zⱼ √varianceⱼ, over its standard deviation (Chang and McKeague 2016).
    The curves take their Z in an order that depends on their steps alone, so that swapping them changes only a sign.
    """
    curves = sorted([first, second], key=lambda curve: (curve.time.tolist(), curve.variance.tolist()))
    spread = np.sqrt(sum(np.cumsum(curve.variance)[curve.passed - 1] for curve in curves))
    rng = np.random.default_rng(_SEED)
    size = max(_BLOCK // (len(first.time) + len(second.time)), 1)
    for start in range(0, draws, size):
        process = np.zeros((len(spread), min(size, draws - start)), dtype=np.float32)
        for curve in curves:
            walk = rng.standard_normal((len(curve.time), process.shape[1]), dtype=np.float32)
            walk *= np.sqrt(curve.variance, dtype=np.float32)[:, None]
            np.cumsum(walk, axis=0, out=walk)
            process += walk[curve.passed - 1] * (curve.sign / spread).astype(np.float32)[:, None]
        yield np.column_stack([process.max(axis=0), -process.min(axis=0)]).astype(float)
