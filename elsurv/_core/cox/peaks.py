"""The search for every peak of Firth's penalised likelihood, which is not concave."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from elsurv._core.cox.likelihood import Local, PartialLikelihood
from elsurv._core.cox.maximum import maximise
from elsurv._errors import NotConverged
from elsurv._types import Array

_LOOSE = 0.25  # The squared change in a log hazard, over one standard error, from which other peaks are looked for.
_SCAN_FROM = 0.5  # A coefficient is scanned from where it changes the furthest row's log hazard by this,
_SCAN_TO = 20.0  # to this size,
_SCAN_RATIO = 1.4  # in steps of this factor.
_HOPELESS = 20.0  # A further start is climbed if its ℓ is within this of the best peak,
_SIDE_STEPS = 40  # for at most this many steps.
_SAME_PEAK = 1e-2  # Peaks are one if no row's log hazard differs by more.


def loose(likelihood: PartialLikelihood, local: Local, free: Array) -> Array:
    """Return the free coefficients whose standard error would change some row's hazard by a good share.

    Only then can Firth's penalty bend as much as the likelihood does, and give it a second peak.
    """
    variance = np.linalg.pinv(local.information, hermitian=True).diagonal()
    return np.asarray(free[(likelihood.reach**2 * variance)[free] > _LOOSE])


def _humps(likelihood: PartialLikelihood, peak: Local, free: Array) -> Iterator[Local]:
    """Yield the other high points on some lines through a peak: along each loose axis, and out from the origin."""
    axes = np.eye(len(peak.beta))
    lines = []
    for j in loose(likelihood, peak, free):
        sizes = np.exp(np.arange(np.log(_SCAN_FROM / likelihood.reach[j]), np.log(_SCAN_TO), np.log(_SCAN_RATIO)))
        lines.append((axes[j], np.concatenate([-sizes, sizes]) - peak.beta[j]))
    if lines and len(free) > 1:
        lines.append((peak.beta * axes[free].sum(axis=0), _SCAN_RATIO ** np.arange(-8.0, 7) - 1))
    for direction, distances in lines:
        distances = np.union1d(distances, 0)
        tried = [likelihood(peak.beta + distance * direction) if distance else peak for distance in distances]
        values = np.array([-np.inf, *(local.value for local in tried), -np.inf])
        is_hump = (values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]) & (distances != 0)
        yield from itertools.compress(tried, is_hump)


def find_peaks(likelihood: PartialLikelihood, starts: Sequence[Local], free: Array) -> list[Local]:
    """Return the penalised likelihood's distinct local maxima, from some starts and the humps beside the best."""
    peaks: list[Local] = []

    def keep(peak: Local) -> None:
        if all(np.abs((peak.beta - known.beta) * likelihood.reach).max() > _SAME_PEAK for known in peaks):
            peaks.append(peak)
            peaks.sort(key=lambda local: -local.value)

    def try_climbs(others: Iterable[Local]) -> None:
        for start in others:
            with contextlib.suppress(NotConverged):  # A start far out may have no information left to steer by.
                if start.value > peaks[0].value - _HOPELESS:
                    keep(maximise(likelihood, start, free, _SIDE_STEPS)[0])

    keep(maximise(likelihood, starts[0], free)[0])
    if len(loose(likelihood, peaks[0], free)):
        try_climbs(starts[1:])
        scanned = None
        while peaks[0] is not scanned:
            scanned = peaks[0]
            try_climbs(_humps(likelihood, scanned, free))
    return peaks
