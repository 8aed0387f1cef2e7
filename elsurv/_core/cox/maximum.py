"""The maximum of the partial likelihood over some of its coefficients. Distances are in standardised units."""

import numpy as np

from elsurv._core.cox.likelihood import Local, PartialLikelihood
from elsurv._core.solvers import line_search, solve_definite
from elsurv._errors import NotConverged
from elsurv._types import Array

_MOST_STEPS = 500
_SETTLED = 1e-10  # The gain in 2ℓ that a further step promises, beyond the rounding of ℓ.
_ROUNDING = 1e-14  # Of ℓ, relative to its size.
_STALLED = 2e-6  # With strata or entry, running sums leave ℓ nine digits. So a promise below this counts as settled
_NO_GAIN = 1e-3  # if a step keeps less than this share of it.
_LONGEST_STEP = 5.0  # Beyond the size of β itself.
_STILL_MOVING = 1e-3  # A step this long that gains nothing is on its way to infinity.
_FIRTH_STEPS = 5  # After these, the curvature of the penalty is taken into account, by differences.


def maximise(likelihood: PartialLikelihood, start: Local, free: Array, steps: int = _MOST_STEPS) -> tuple[Local, bool]:
    """Maximise over the coefficients numbered `free`, by Newton's method with a line search.

    Also say whether the maximum is finite. On a monotone likelihood the gain goes to 0 while the step does not.
    """
    local = start
    if not len(free):
        return local, True
    deaths = likelihood.count.sum()
    for count in range(steps):
        curvature = local.information[free][:, free]
        if likelihood.firth and count >= _FIRTH_STEPS:
            curvature = _curvature_by_differences(likelihood, local, free)
        step = np.zeros(len(local.beta))
        rounding = _ROUNDING * (deaths + np.abs(likelihood.death_total[free]))
        score = np.where(np.abs(local.score[free]) < rounding, 0, local.score[free])
        step[free] = solve_definite(curvature[None], score[None])[0]
        decrement = float(step[free] @ score)
        length = float(np.abs(step).max())
        noise = _ROUNDING * (abs(local.value) + float(np.abs(likelihood.death_total * local.beta).sum()))
        is_last = decrement < _SETTLED * (1e-3 if likelihood.firth and count < _FIRTH_STEPS else 1) + noise
        if is_last and (length > _STILL_MOVING or (np.abs(curvature.diagonal()) < rounding).any()):
            return local, False
        tried = [local]

        def rise(size: Array, _: Array, step: Array = step, tried: list[Local] = tried) -> Array:
            tried.append(likelihood(tried[0].beta + size[0] * step))
            return np.array([tried[-1].value - tried[0].value])

        size = min(1.0, (_LONGEST_STEP + float(np.abs(local.beta).max())) / (length or 1.0))
        has_moved = line_search(rise, np.array([size]), np.array([decrement]), noise + _SETTLED * is_last)[0]
        gain = tried[-1].value - local.value if has_moved else 0.0
        local = tried[-1] if has_moved else local
        if is_last or (decrement < _STALLED and gain < _NO_GAIN * decrement):
            return local, is_last or length <= _STILL_MOVING
        if not has_moved:
            break
    raise NotConverged("the partial likelihood's maximum was not reached.", "Use fewer covariates, or merge levels.")


def _curvature_by_differences(likelihood: PartialLikelihood, local: Local, free: Array) -> Array:
    width = 1e-5
    moved = [likelihood(local.beta + width * np.eye(len(local.beta))[j]).score[free] for j in free]
    slopes = (local.score[free] - np.array(moved)) / width
    return np.asarray((slopes + slopes.T) / 2)
