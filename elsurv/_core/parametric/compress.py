"""A long column of log times as a few weighted points, for which any smooth sum is nearly the same."""

import numpy as np

from elsurv._types import Array

_BLOCK = 32768  # Rows handled at a time, so that temporaries stay in cache.


def compress(y: Array, kind: Array, counts: Array | None, width: float) -> tuple[Array, Array, Array]:
    """Replace the (n,) values in each bin of this width, and each boolean `kind`, by two. Return y, kind and counts.

    The two match the bin's count, mean m, variance v and third moment μ₃: they are m + s/2 ∓ ρ, with s = μ₃/v and
    ρ = √(v + s²/4), and have the shares ½ ± s/4ρ. A sum of exp(τy) is then off by about (τ × width)⁴ / 4320 of itself.
    """
    lowest = y.min()
    size = 2 * (int((y.max() - lowest) / width) + 1)
    moments = np.zeros((4, size))
    for start in range(0, len(y), _BLOCK):
        part = slice(start, start + _BLOCK)
        place = (y[part] - lowest) / width
        cell = place.astype(np.intp)
        place -= cell
        cell = 2 * cell + kind[part]
        term = np.ones(len(cell)) if counts is None else counts[part]
        for power in range(4):
            moments[power] += np.bincount(cell, term, size)
            term = term * place
    cell = np.flatnonzero(moments[0])
    total = moments[0, cell]
    mean, square, cube = moments[1:, cell] / total
    variance = np.maximum(square - mean**2, 0)
    spread = variance > 1e-10  # Otherwise the bin holds one value, to rounding.
    skew = np.where(spread, (cube - 3 * mean * variance - mean**3) / variance, 0)
    radius = np.sqrt(variance + skew**2 / 4) * spread
    tilt = np.where(spread, skew / (4 * radius), 0)
    middle = cell // 2 + mean + skew / 2
    points = lowest + width * np.concatenate([middle - radius, middle + radius])
    return points, np.tile(cell % 2 == 1, 2), np.concatenate([total * (0.5 + tilt), total * (0.5 - tilt)])
