"""The cells of the coverage study, and how one is run."""

import warnings
import zlib

import numpy as np
from lifelines.exceptions import ConvergenceError

from elsurv._errors import numerical
from tests.calibration.methods import METHODS, REGRESSIONS
from tests.calibration.scenarios import SCENARIOS

SIZES = (20, 50, 200, 1000)


def applies(method, scenario, n):
    if method == "uncensored mean":
        return scenario in ("0% censored", "ties")
    if method in REGRESSIONS:
        return "censored" in scenario or (scenario in ("rare events", "ties") and n in (50, 200))
    if "bootstrap" in method:
        return n == 20 or (n == 50 and scenario in ("60% censored", "rare events"))
    return True


CELLS = [(m, s, n) for m in METHODS for s in SCENARIOS for n in SIZES if applies(m, s, n)]


def _score(truth, limits):
    """Return whether the truth is covered, below the interval or above it, and the width."""
    lower, upper = np.reshape(limits, (-1, 2)).T
    below, above = (truth < lower - 1e-9).any(), (truth > upper + 1e-9).any()
    return (
        not (below or above or np.isnan(limits).any()),
        below,
        above,
        np.nan_to_num(np.median(upper - lower), nan=np.inf, posinf=np.inf),
    )


def run_cell(method, scenario, n, runs=None):
    """A failure to converge counts as a miss. A sample that the fitter refuses, saying why, is counted and left out."""
    runs = runs or (500 if method in REGRESSIONS else 2000)
    events, ours, theirs, failed, refused = [], [], [], 0, 0
    for run in range(runs):
        rng = np.random.default_rng([zlib.crc32(scenario.encode()), n, run])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                count, truth, limits, comparator = numerical(METHODS[method])(SCENARIOS[scenario], rng, n)
                ours.append(_score(truth, limits))
                theirs += [] if comparator is None else [_score(truth, comparator)]
                events.append(count)
        except ConvergenceError:
            failed += 1
            ours.append((False, False, False, np.inf))
        except ValueError:
            refused += 1
    row = {
        "method": method,
        "scenario": scenario,
        "n": n,
        "runs": runs,
        "refused": refused,
        "failed": failed,
        "events": np.mean(events),
    }
    for prefix, scores in (("", ours), ("wald_", theirs)):
        if scores:
            covered, below, above, width = np.array(scores, dtype=float).T
            row |= {f"{prefix}coverage": covered.mean(), f"{prefix}below": below.mean(), f"{prefix}above": above.mean()}
            row |= {f"{prefix}width": np.median(width), f"{prefix}error": covered.std() / np.sqrt(len(covered))}
    return row
